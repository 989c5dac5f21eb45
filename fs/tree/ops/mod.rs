// SPDX-License-Identifier: GPL-2.0

//! The public methods of [`Tree`](super::Tree).
//!
//! Each starts a transaction if it changes several nodes, asks the file's protector if it has one,
//! and calls down. Only these methods start a commit.

pub mod bound_names;
pub mod cached;
pub mod checksum;
pub mod defects;
pub mod file;
pub mod flags;
pub mod inode;
pub mod keys;
pub mod kinds;
pub mod names;
pub mod pace;
pub mod protected;
pub mod protected_txn;
pub mod recovery;
pub mod space;
pub mod sync;
pub mod xattr;
