// SPDX-License-Identifier: GPL-2.0

//! The portable core of udf_rs, built for the host.
//!
//! These are the module's own sources. Only [`env`] differs between the two builds.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod env;
pub mod image;

#[path = "../../../fs/core.rs"]
mod portable;
pub use portable::*;
