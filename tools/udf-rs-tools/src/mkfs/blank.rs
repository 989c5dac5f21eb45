// SPDX-License-Identifier: GPL-2.0

//! Whether a target holds anything that a new volume would destroy.
//!
//! All of it is read. A copy of a failing disk, or a disk whose partition table was wiped, is
//! blank at its start and holds every file.

use super::progress::Progress;
use crate::common::foreign::{file_system, HEAD_LEN};
use crate::common::holes::next_data;
use anyhow::{bail, Context, Result};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use udf_core::device::mmc::{Drive, Method, Status, SECTOR_LEN};

const CHUNK: u64 = 1 << 20;
const UNKNOWN: &str = "cannot tell whether it is blank; give --force to overwrite it";
const CHECKED: &str = "checked for data, which --force skips";

/// The offset of the first sector that is not all zeros, or all ones like erased flash memory.
fn first_data(bytes: &[u8]) -> Option<u64> {
    const BLANKS: [[u8; 512]; 2] = [[0; 512], [0xff; 512]];
    let is_data = |sector: &[u8]| !BLANKS.iter().any(|blank| blank.starts_with(sector));
    let index = bytes.chunks(512).position(is_data)?;
    Some(index as u64 * 512)
}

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

/// Fails unless the disc is blank, or has only been formatted.
pub fn check_disc(drive: &Drive, status: &Status, progress: &mut Progress) -> Result<()> {
    /// The smallest ECC block. A drive refuses a read if any part of it was never recorded.
    const STEP: u32 = 16;
    const HOLDS_DATA: &str = "the disc holds data; give --force to erase it";
    if status.info.is_blank {
        return Ok(());
    } else if status.method != Ok(Method::Overwrite) {
        bail!(HOLDS_DATA);
    }
    let mut buffer = vec![0; STEP as usize * SECTOR_LEN];
    progress.start_slow(u64::from(status.capacity) * SECTOR_LEN as u64, CHECKED);
    for sector in (0..status.capacity).step_by(STEP as usize) {
        let block = &mut buffer[..STEP.min(status.capacity - sector) as usize * SECTOR_LEN];
        match drive.read(sector, block, false) {
            Ok(()) if first_data(block).is_some() => bail!(HOLDS_DATA),
            Err(sense) if !sense.is_blank() => return Err(sense).context(UNKNOWN),
            _ => progress.add(block.len() as u64),
        }
    }
    Ok(())
}
