// SPDX-License-Identifier: GPL-2.0

//! The portable core: safe code that compiles into the module and on the host.
//!
//! It reaches its surroundings only through `crate::env` and `volume::device`.

// A panic in the kernel is a crash, and every value here may come from the medium.
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unreachable,
    clippy::unwrap_used
)]
#![forbid(unsafe_code)]

pub mod drive;
pub mod format;
pub mod iso9660;
pub mod secure;
pub mod tree;
pub mod volume;
