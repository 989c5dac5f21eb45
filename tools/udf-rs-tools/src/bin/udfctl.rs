// SPDX-License-Identifier: GPL-2.0

//! `udfctl`

#![forbid(unsafe_code)]

use std::io::{Error, ErrorKind};
use std::process::ExitCode;
use udf_rs_tools::common::cli;
use udf_rs_tools::udfctl::Verb;

fn main() -> ExitCode {
    let Err(error) = cli::parse::<Verb>(2).run() else {
        return ExitCode::SUCCESS;
    };
    if error.downcast_ref().map(Error::kind) != Some(ErrorKind::BrokenPipe) {
        cli::report("udfctl", &error);
    }
    ExitCode::FAILURE
}
