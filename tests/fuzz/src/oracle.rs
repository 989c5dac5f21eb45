// SPDX-License-Identifier: GPL-2.0

//! What the VFS relies on, whatever the medium holds.

use udf_core::common::stat::{Listed, Mapping, Stat};
use udf_core::format::error::Result;
use udf_core::tree::MAX_FILE_SIZE;

/// The most names of one directory that are used, and the most files of one volume.
pub const MOST_NAMES: usize = 24;
pub const MOST_FILES: usize = 64;

/// Checks a name that a listing from `position` gives.
pub fn listed(listed: &Listed<'_>, position: u64) {
    let is_legal = !matches!(listed.name, b"" | b"." | b"..")
        && listed.name.len() <= 255
        && !listed.name.contains(&b'/')
        && !listed.name.contains(&0);
    assert!(is_legal, "{listed:?}");
    assert!(
        position <= listed.position && listed.position < listed.next,
        "{listed:?}"
    );
}

pub fn stat(stat: &Stat) {
    let times = [stat.accessed, stat.modified, stat.changed];
    assert!(
        stat.size <= MAX_FILE_SIZE && stat.mode <= 0o7777,
        "{stat:?}"
    );
    assert!(
        times.iter().all(|time| time.nanos < 1_000_000_000),
        "{stat:?}"
    );
}

pub fn link_target(target: &[u8]) {
    assert!(target.len() < 4096 && !target.contains(&0), "{target:?}");
}

/// Goes through the first mappings of a file of `size` bytes, as iomap does.
pub fn mappings(size: u64, map: impl Fn(u64) -> Result<Mapping>) -> Result {
    let mut offset = 0;
    for _ in 0..32 {
        let mapping = map(offset)?;
        let end = mapping.offset + mapping.len;
        assert!(
            (mapping.offset..end).contains(&offset),
            "{mapping:?} for {offset}"
        );
        offset = end;
        if offset >= size {
            break;
        }
    }
    Ok(())
}

/// Uses a result as the log and the caller do. Returns whether it is a success.
pub fn succeeds<T>(result: Result<T>) -> bool {
    result
        .map_err(|error| assert!(!error.to_string().is_empty()))
        .is_ok()
}
