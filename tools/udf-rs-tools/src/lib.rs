// SPDX-License-Identifier: GPL-2.0

//! The user-space tools of udf_rs. Each program is a thin `main` around one module.

// Only `drive::sg_io` and `common::label` are let off.
#![deny(unsafe_code)]

pub mod common;
pub mod drive;
pub mod fsck;
pub mod fuse;
pub mod mkfs;
pub mod reader;
pub mod resize;
pub mod secure;
pub mod udfctl;
