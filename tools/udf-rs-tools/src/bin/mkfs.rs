// SPDX-License-Identifier: GPL-2.0

//! `mkfs.udf_rs`

#![forbid(unsafe_code)]

use udf_rs_tools::{common::cli, mkfs};

fn main() {
    let _: mkfs::Options = cli::parse(2);
}
