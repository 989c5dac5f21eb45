// SPDX-License-Identifier: GPL-2.0

//! `mkfs.udf_rs`: formats a volume, and fills it from a folder.

/// Make a UDF filesystem
#[derive(clap::Parser)]
#[command(name = "mkfs.udf_rs", bin_name = "mkfs.udf_rs", version)]
pub struct Options {}
