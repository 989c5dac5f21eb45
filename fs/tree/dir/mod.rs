// SPDX-License-Identifier: GPL-2.0

//! Directories.
//!
//! A directory is a plain list of identifiers, so each gets an index in memory when it is first
//! used. A change is made in a staged copy of the chunk that holds the identifier.
//!
//! # Invariants
//!
//! * The index has exactly the names that can be opened, and says so if it may lack some.
//! * An identifier keeps its position and its length, so a listing can always go on.
//! * A directory that is damaged, or that cannot all be read, is not changed.

pub mod index;
pub mod link;
pub mod lookup;
pub mod rename;
pub mod scanner;
