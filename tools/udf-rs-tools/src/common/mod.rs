// SPDX-License-Identifier: GPL-2.0

//! What all the tools share.

pub mod acl;
pub mod blank;
pub mod boot_info;
pub mod checksum_table;
pub mod cli;
pub mod ddrescue;
pub mod device;
pub mod digest;
pub mod extents;
pub mod foreign;
pub mod growing;
pub mod holes;
#[allow(unsafe_code)]
pub mod label;
pub mod lists;
pub mod mounts;
pub mod overlay;
pub mod partitions;
pub mod patterns;
pub mod progress;
pub mod text;
pub mod view;
pub mod xattr;
