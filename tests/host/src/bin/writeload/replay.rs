// SPDX-License-Identifier: GPL-2.0

//! Replays what dm-log-writes recorded (Documentation/admin-guide/device-mapper/log-writes.rst).

use crate::crash::Promises;
use anyhow::{bail, ensure, Context, Result};
use std::fs;
use std::path::Path;
use udf_host_tests::writing::{Disk, Mount};

const MAGIC: u64 = 0x006a_7366_7773_6872;
const DISCARD: u64 = 1 << 2;
const MARK: u64 = 1 << 3;

enum Entry<'a> {
    Write(usize, &'a [u8]),
    Mark(&'a str),
}

fn parse(log: &[u8]) -> Result<Vec<Entry<'_>>> {
    let word = |at: usize| u64::from_le_bytes(log[at..][..8].try_into().unwrap());
    ensure!(word(0) == MAGIC, "this is not a log of writes");
    let sector = word(24) as u32 as usize;
    let mut entries = Vec::new();
    let mut at = sector;
    for _ in 0..word(16) {
        let [start, len] = [at, at + 8].map(|at| word(at) as usize * sector);
        let flags = word(at + 16);
        let text = &log[at + 32..][..word(at + 24) as usize];
        ensure!(flags & DISCARD == 0, "the workload discards nothing");
        if flags & MARK != 0 {
            entries.push(Entry::Mark(std::str::from_utf8(text)?));
        } else if len > 0 {
            entries.push(Entry::Write(start, &log[at + sector..][..len]));
        }
        at += sector + len;
    }
    Ok(entries)
}

/// Brings `image` to the state that it had at `mark`.
pub fn up_to(image: &Path, log: &Path, mark: &str) -> Result<()> {
    let mut bytes = fs::read(image)?;
    for entry in parse(&fs::read(log)?)? {
        match entry {
            Entry::Write(at, data) => bytes[at..][..data.len()].copy_from_slice(data),
            Entry::Mark(text) if text == mark => return Ok(fs::write(image, bytes)?),
            Entry::Mark(_) => {}
        }
    }
    bail!("the log has no mark {mark}")
}

/// Cuts the power after each entry. Prints how many cuts that was.
pub fn check_every_cut(image: &Path, log: &Path) -> Result<()> {
    let mut bytes = fs::read(image)?;
    let log = fs::read(log)?;
    let mut promises = Promises::default();
    let entries = parse(&log)?;
    for (index, entry) in entries.iter().enumerate() {
        match *entry {
            Entry::Write(at, data) => bytes[at..][..data.len()].copy_from_slice(data),
            Entry::Mark(text) => promises.note(text)?,
        }
        check(&Disk::new(bytes.clone()), &promises).with_context(|| format!("entry {index}"))?;
    }
    println!("{}", entries.len());
    Ok(())
}

fn check(disk: &Disk, promises: &Promises) -> Result<()> {
    disk.assert_recoverable();
    let mount = Mount::new(disk)?;
    promises.check(&mount)?;
    mount.unmount()?;
    disk.assert_clean();
    Ok(())
}
