// SPDX-License-Identifier: GPL-2.0

//! Directories, as `getdents64` shows them.

use anyhow::{ensure, Result};
use rustix::fs::{FileType, RawDir};
use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Room for the longest name and no more, so that a listing resumes all the time.
const SMALL_BUFFER: usize = 288;

#[derive(Debug)]
pub struct Entry {
    pub name: OsString,
    pub inode: u64,
    pub kind: FileType,
    /// The position of the entry after this one.
    next: u64,
}

/// A file system may leave out a type whenever it likes.
impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        (&self.name, self.inode, self.next) == (&other.name, other.inode, other.next)
            && (self.kind == other.kind || [self.kind, other.kind].contains(&FileType::Unknown))
    }
}

fn read(directory: &File, buffer_len: usize, limit: usize) -> io::Result<Vec<Entry>> {
    let mut buffer = vec![MaybeUninit::uninit(); buffer_len];
    let mut raw = RawDir::new(directory, &mut buffer);
    let mut entries = Vec::new();
    while entries.len() < limit {
        let Some(entry) = raw.next().transpose()? else {
            break;
        };
        entries.push(Entry {
            name: OsStr::from_bytes(entry.file_name().to_bytes()).into(),
            inode: entry.ino(),
            kind: entry.file_type(),
            next: entry.next_entry_cookie(),
        });
    }
    Ok(entries)
}

/// Every entry, with `.` and `..`, in the file system's order.
pub fn list(path: &Path) -> io::Result<Vec<Entry>> {
    read(&File::open(path)?, 32 << 10, usize::MAX)
}

/// Prints each name with the type that the listing gives it.
pub fn print_types(path: &Path) -> Result<()> {
    let mut text = String::new();
    for Entry { name, kind, .. } in list(path)?.into_iter().skip(2) {
        text += &format!("{} {kind:?}\n", name.to_string_lossy());
    }
    print!("{text}");
    Ok(())
}

/// Checks that every position resumes the listing there, and that no other invents an entry.
pub fn check_positions(path: &Path) -> Result<()> {
    let all = list(path)?;
    let mut directory = File::open(path)?;
    ensure!(
        read(&directory, SMALL_BUFFER, usize::MAX)? == all,
        "the listing depends on the size of the buffer"
    );

    for (index, entry) in all.iter().enumerate().rev() {
        directory.seek(SeekFrom::Start(entry.next))?;
        let found = read(&directory, SMALL_BUFFER, 1)?;
        ensure!(
            found.first() == all.get(index + 1),
            "{found:?} follows {entry:?}"
        );
    }

    let names: HashSet<_> = all.iter().map(|entry| &entry.name).collect();
    for position in (0..200).chain([1 << 20, i32::MAX as u64]) {
        directory.seek(SeekFrom::Start(position))?;
        for entry in read(&directory, SMALL_BUFFER, 1)? {
            ensure!(names.contains(&entry.name), "{entry:?} at {position}");
        }
    }

    directory.rewind()?;
    ensure!(
        read(&directory, SMALL_BUFFER, usize::MAX)? == all,
        "the listing differs after a rewind"
    );
    Ok(())
}
