// SPDX-License-Identifier: GPL-2.0

//! The volumes that are mounted, by the module or by `udfctl mount`.

use super::device::loop_device_of;
use rustix::fs::{fcntl_lock, makedev, FlockOperation, Mode, OFlags};
use rustix::process::{fcntl_getlk, Flock, FlockType};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// What follows `fuse.` or `fuseblk.` in the type of a mount that `udfctl` serves.
pub const SUBTYPE: &str = "udf_rs";

pub struct Mount {
    pub source: PathBuf,
    pub folder: PathBuf,
    /// What `stat` gives as the device of its files.
    pub device: u64,
    pub is_fuse: bool,
}

/// A field of `mountinfo`, in which a backslash and three octal digits stand for a byte.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut path = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        path.push(digits.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}

fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
    let [_, kind, source, ..] = fields[fields.iter().position(|it| *it == b"-")?..] else {
        return None;
    };
    let is_fuse = match std::str::from_utf8(kind).ok()?.split_once('.') {
        Some(("fuse" | "fuseblk", SUBTYPE)) => true,
        // With `drop_in`, the module serves the types of the C drivers too.
        None if matches!(kind, b"udf_rs" | b"udf" | b"iso9660") => false,
        _ => return None,
    };
    let (major, minor) = std::str::from_utf8(fields.get(2)?).ok()?.split_once(':')?;
    Some(Mount {
        source: unescape(source),
        folder: unescape(fields.get(4)?),
        device: makedev(major.parse().ok()?, minor.parse().ok()?),
        is_fuse,
    })
}

/// The newest first, as it may hide another.
pub fn all() -> Vec<Mount> {
    let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
    table.rsplit(|&it| it == b'\n').filter_map(parse).collect()
}

/// The mount on the folder `path`, or of the device or image `path`.
pub fn find(path: &Path) -> Option<Mount> {
    // The folder of a server that has died cannot be looked at.
    let unseen = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    let path = std::path::absolute(path).ok()?;
    let path = path.canonicalize().ok().or_else(unseen).unwrap_or(path);
    let number = fs::metadata(&path).ok().and_then(|metadata| {
        if metadata.file_type().is_block_device() {
            return Some(metadata.rdev());
        }
        let device = Path::new("/dev").join(loop_device_of(&metadata)?);
        Some(fs::metadata(device).ok()?.rdev())
    });
    let mut all = all().into_iter();
    all.find(|it| it.folder == path || it.source == path || Some(it.device) == number)
}

/// Opens `path` only for its locks, which needs no disc in a drive.
fn open_for_locks(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
}

/// Lets other programs see that this one serves `device`, until it closes any handle of that.
/// The kernel does not wait for a FUSE server when it unmounts, so they have to.
pub fn announce_server(device: &Path) -> io::Result<File> {
    let file = open_for_locks(device)?;
    // Where there are no locks, nobody can wait.
    let _ = fcntl_lock(&file, FlockOperation::NonBlockingLockShared);
    Ok(file)
}

/// Waits until the server of `device` has closed the volume, if that is no longer mounted.
/// Returns whether it is done.
pub fn await_server(device: &Path, patience: Duration) -> bool {
    let Ok(file) = open_for_locks(device) else {
        return true;
    };
    let is_served = || {
        let lock = fcntl_getlk(&file, &Flock::from(FlockType::WriteLock));
        // Virtual machines lock single bytes of their disks.
        matches!(lock, Ok(Some(lock)) if lock.length == 0)
    };
    let start = Instant::now();
    while is_served() && find(device).is_none() {
        if start.elapsed() > patience {
            return false;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    true
}

#[cfg(test)]
mod tests {
    #[test]
    fn reads_odd_paths_and_only_our_types() {
        let line = br"40 1 0:33 / /a\040b\134 rw shared:1 - fuse.udf_rs /x\012y rw,user_id=0";
        let mount = super::parse(line).unwrap();
        assert_eq!(mount.folder.to_str(), Some(r"/a b\"));
        assert_eq!(mount.source.to_str(), Some("/x\ny"));
        assert!(super::parse(b"40 1 8:1 / /home rw - ext4 /dev/sda1 rw").is_none());
    }
}
