// SPDX-License-Identifier: GPL-2.0

//! Whether a target holds anything that a new volume would destroy.
//!
//! All of it is read. A copy of a failing disk, or a disk whose partition table was wiped, is
//! blank at its start and holds every file.

use super::progress::Progress;
use crate::common::holes::next_data;
use anyhow::{bail, Context, Result};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use udf_core::device::mmc::{Drive, Method, Status, SECTOR_LEN};

const CHUNK: u64 = 1 << 20;
const UNKNOWN: &str = "cannot tell whether it is blank; give --force to overwrite it";
const CHECKED: &str = "checked for data, which --force skips";

/// Only to give a name to what is found: any data at all needs `--force`.
const SIGNATURES: &[(u64, &[u8], &str)] = &[
    (32769, b"BEA01", "a UDF filesystem"),
    (32769, b"CD001", "an ISO 9660 filesystem"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 filesystem"),
    (65600, b"_BHRfS_M", "a Btrfs filesystem"),
    (0, b"XFSB", "an XFS filesystem"),
    (0, b"LUKS", "a LUKS volume"),
    (3, b"NTFS", "an NTFS filesystem"),
    (3, b"EXFAT", "an exFAT filesystem"),
    (54, b"FAT1", "a FAT filesystem"),
    (82, b"FAT32", "a FAT filesystem"),
    (510, b"\x55\xaa", "a partition table"),
];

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
    let known = SIGNATURES.iter().find(|&&(at, magic, _)| {
        let mut found = vec![0; magic.len()];
        file.read_exact_at(&mut found, at).is_ok() && found == magic
    });
    match known {
        Some(&(.., name)) => name.into(),
        None => format!("data, which may be a filesystem, from byte {first} on"),
    }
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
