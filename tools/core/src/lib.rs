// SPDX-License-Identifier: GPL-2.0

//! The portable core of udf_rs, built for the host.
//!
//! These are the module's own sources. Only [`env`] differs between the two builds.

// A panic in the kernel is a crash, and every value in the core may come from the medium.
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unreachable,
    clippy::unwrap_used
)]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

#[allow(clippy::restriction)]
pub mod env;
#[allow(clippy::restriction)]
pub mod image;

#[path = "../../../fs/common/mod.rs"]
pub mod common;
#[path = "../../../fs/device/mod.rs"]
pub mod device;
#[path = "../../../fs/format/mod.rs"]
pub mod format;
#[path = "../../../fs/iso9660/mod.rs"]
pub mod iso9660;
#[path = "../../../fs/secure/mod.rs"]
pub mod secure;
#[path = "../../../fs/tree/mod.rs"]
pub mod tree;
#[path = "../../../fs/volume/mod.rs"]
pub mod volume;
