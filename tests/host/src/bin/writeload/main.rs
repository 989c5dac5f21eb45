// SPDX-License-Identifier: GPL-2.0

//! Workloads for the selftests that write, through system calls.

#![forbid(unsafe_code)]

mod content;
mod crash;
mod replay;
mod stress;

use anyhow::{bail, Result};
use std::path::Path;

const USAGE: &str = "usage: writeload content FILE SEED STEPS
       writeload stress DIR THREADS STEPS [SEED [protected]]
       writeload thrash DIR THREADS STEPS
       writeload crash DIR DM_NAME ROUNDS
       writeload replay IMAGE LOG [MARK]
       writeload replay-secure IMAGE LOG KEY_FILE";

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    match arguments[..] {
        ["content", file, seed, steps] => {
            content::run(Path::new(file), seed.parse()?, steps.parse()?)
        }
        ["stress", root, threads, steps, ref rest @ ..] => {
            let (seed, is_protected) = match rest {
                [] => (0, false),
                [seed] => (seed.parse()?, false),
                [seed, "protected"] => (seed.parse()?, true),
                _ => bail!(USAGE),
            };
            let seeds = seed * 100..seed * 100 + threads.parse::<u64>()?;
            stress::run(Path::new(root), seeds, steps.parse()?, is_protected)
        }
        ["thrash", root, threads, steps] => {
            stress::thrash(Path::new(root), threads.parse()?, steps.parse()?);
            Ok(())
        }
        ["crash", root, device, rounds] => crash::run(Path::new(root), device, rounds.parse()?),
        ["replay", image, log] => replay::check_every_cut(Path::new(image), Path::new(log)),
        ["replay", image, log, mark] => replay::up_to(Path::new(image), Path::new(log), mark),
        ["replay-secure", image, log, key] => {
            let _key = udf_host_tests::secure::key_of(std::fs::read(key)?[..].try_into()?);
            replay::check_every_cut(Path::new(image), Path::new(log))
        }
        _ => bail!(USAGE),
    }
}
