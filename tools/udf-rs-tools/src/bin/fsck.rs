// SPDX-License-Identifier: GPL-2.0

//! `fsck.udf_rs`

#![forbid(unsafe_code)]

use std::process::ExitCode;
use udf_rs_tools::common::cli;
use udf_rs_tools::fsck::cli::{status, Options};

fn main() -> ExitCode {
    cli::parse::<Options>(status::USAGE.into()).run().into()
}
