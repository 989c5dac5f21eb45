// SPDX-License-Identifier: GPL-2.0

//! Inspects a mounted file system in one process, because each costs dearly under emulation.

#![forbid(unsafe_code)]

mod directory;
mod dump;
mod starve;

use anyhow::{bail, Result};
use std::path::PathBuf;

const USAGE: &str = "usage: fsprobe dump DIR [+FIELD | -FIELD]...
       fsprobe seekdir DIR
       fsprobe types DIR
       fsprobe starve DIR DEVICE STRIDE";

fn main() -> Result<()> {
    let mut arguments = std::env::args_os().skip(1);
    let (Some(command), Some(path)) = (arguments.next(), arguments.next()) else {
        bail!(USAGE);
    };
    let path = PathBuf::from(path);
    let rest: Vec<String> = arguments.map(|a| a.to_string_lossy().into()).collect();
    match command.to_str() {
        Some("dump") => dump::dump(&path, &rest),
        Some("seekdir") => directory::check_positions(&path),
        Some("types") => directory::print_types(&path),
        Some("starve") if rest.len() == 2 => starve::run(&path, &rest[0], rest[1].parse()?),
        _ => bail!(USAGE),
    }
}
