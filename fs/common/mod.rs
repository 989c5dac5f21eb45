// SPDX-License-Identifier: GPL-2.0

//! What the trees of UDF and of ISO 9660 share.
//!
//! `vec.rs` lies here too, but is a part of each `env`.

pub mod name_index;
pub mod rank;
pub mod stat;
pub mod tiered;
