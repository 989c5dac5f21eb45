// SPDX-License-Identifier: GPL-2.0

//! The verbs for Secure UDF. They work on a mounted volume.

pub mod export;
pub mod import;
pub mod key;
pub mod log;
pub mod protect;
pub mod rule;
pub mod status;

use crate::common::cli::report;
use crate::common::text::escape_path;
use anyhow::{ensure, Context, Result};
use std::path::Path;
use walkdir::WalkDir;

#[derive(PartialEq, Eq)]
enum Order {
    FolderFirst,
    ContentsFirst,
}

/// Runs `visit` on `path` and on the files and directories below it on the same volume. A
/// failure is reported, and the rest are still visited.
fn each_file(path: &Path, order: Order, mut visit: impl FnMut(&Path) -> Result<()>) -> Result<()> {
    let mut failures = 0;
    let walk = WalkDir::new(path)
        .same_file_system(true)
        .sort_by_file_name();
    for entry in walk.contents_first(order == Order::ContentsFirst) {
        let entry = entry.map_err(|error| {
            let name = escape_path(error.path().unwrap_or(path));
            let cause = error.into_io_error().context("it is a loop");
            cause
                .map_or_else(|cause| cause, anyhow::Error::from)
                .context(name)
        });
        let visited = entry.and_then(|entry| {
            let kind = entry.file_type();
            if kind.is_file() || kind.is_dir() || entry.depth() == 0 {
                visit(entry.path())
            } else {
                Ok(())
            }
        });
        if let Err(error) = visited {
            report("udfctl", &error);
            failures += 1;
        }
    }
    ensure!(failures == 0, "{}: {failures} failed", escape_path(path));
    Ok(())
}
