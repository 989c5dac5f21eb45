// SPDX-License-Identifier: GPL-2.0

//! Whether a target holds anything that a new volume would destroy.
//!
//! All of it is read. A copy of a failing disk, or a disk whose partition table was wiped, is
//! blank at its start and holds every file.

use super::progress::Progress;
use crate::common::blank::{first_data, CHECKED, UNKNOWN};
use crate::common::foreign::{file_system, HEAD_LEN};
use crate::common::holes::next_data;
use anyhow::{bail, Context, Result};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

const CHUNK: u64 = 1 << 20;

/// Fails unless `range` of an image file or a block device is blank.
pub fn check_file(file: &File, range: Range<u64>, progress: &mut Progress) -> Result<()> {
    let mut buffer = vec![0; CHUNK as usize];
    let mut at = range.start;
    progress.start_slow(range.end.saturating_sub(at), CHECKED);
    while at < range.end {
        let data = next_data(file, at, range.end);
        let chunk = &mut buffer[..CHUNK.min(data.end - data.start) as usize];
        file.read_exact_at(chunk, data.start).context(UNKNOWN)?;
        if let Some(offset) = first_data(chunk) {
            let found = content(file, data.start + offset);
            bail!("it holds {found}; give --force to overwrite it");
        }
        let end = data.start + chunk.len() as u64;
        progress.add(end - at);
        at = end;
    }
    Ok(())
}

/// Words for what `file` holds, whose first data is at byte `first`.
fn content(file: &File, first: u64) -> String {
    let mut head = vec![0; HEAD_LEN];
    // This only gives it a name: any data at all needs `--force`.
    let _ = file.read_at(&mut head, 0);
    let known = match &head[32769..32774] {
        b"BEA01" => Some("a UDF filesystem"),
        b"CD001" => Some("an ISO 9660 filesystem"),
        _ => file_system(&head).or((head[510..512] == *b"\x55\xaa").then_some("a partition table")),
    };
    let unknown = || format!("data, which may be a filesystem, from byte {first} on");
    known.map_or_else(unknown, |name| name.replace("file system", "filesystem"))
}
