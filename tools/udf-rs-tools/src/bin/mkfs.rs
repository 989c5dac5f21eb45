// SPDX-License-Identifier: GPL-2.0

//! `mkfs.udf_rs`

#![forbid(unsafe_code)]

use std::io::{stderr, stdout, Write};
use std::process::ExitCode;
use udf_rs_tools::common::cli;
use udf_rs_tools::mkfs::{self, Options};

fn main() -> ExitCode {
    let options: Options = cli::parse(2);
    match mkfs::run(&options) {
        Ok(plan) => {
            for line in plan.warnings.lines() {
                cli::warn("mkfs.udf_rs", &line);
            }
            let summary = if options.json {
                format!("{:#}\n", plan.to_json())
            } else {
                plan.to_string()
            };
            // The volume is whole even if nobody reads this.
            let _ = match () {
                () if options.quiet => Ok(()),
                () if options.is_piped() => stderr().write_all(summary.as_bytes()),
                () => stdout().write_all(summary.as_bytes()),
            };
            ExitCode::SUCCESS
        }
        Err(error) => {
            cli::report("mkfs.udf_rs", &error);
            ExitCode::FAILURE
        }
    }
}
