// SPDX-License-Identifier: GPL-2.0

//! Inspects a mounted file system in one process, because each costs dearly under emulation.

#![forbid(unsafe_code)]

mod directory;
mod dump;

use anyhow::{bail, Result};
use std::path::PathBuf;

const USAGE: &str = "usage: fsprobe dump DIR [+FIELD | -FIELD]...
       fsprobe seekdir DIR";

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
        _ => bail!(USAGE),
    }
}
