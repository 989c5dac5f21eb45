// SPDX-License-Identifier: GPL-2.0

//! The extended attributes of files on the host. No symbolic link is followed.

use super::mounts;
use rustix::fs::{lgetxattr, llistxattr, lsetxattr, stat, statfs, XattrFlags};
use rustix::io::{Errno, Result};
use std::ffi::OsStr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

pub const USER: &[u8] = b"user.";
const WINDOW: &str = "user.udf_rs.stream/";
/// The longest value, and the longest list of names, that Linux passes.
pub const VALUE_MAX: usize = 65_536;

/// A path for `name` in the open `directory`. Without `/proc` it is the `whole` path, which may be
/// too long. Only since Linux 6.13 are there calls that take a directory.
pub fn path_at(directory: &OwnedFd, name: &[u8], whole: impl FnOnce() -> PathBuf) -> PathBuf {
    static HAS_PROC: LazyLock<bool> = LazyLock::new(|| Path::new("/proc/self/fd").is_dir());
    if !*HAS_PROC {
        return whole();
    }
    PathBuf::from(format!("/proc/self/fd/{}", directory.as_raw_fd())).join(OsStr::from_bytes(name))
}

/// The names of the attributes, sorted.
pub fn list(path: &Path) -> Result<Vec<Vec<u8>>> {
    let mut names = Vec::with_capacity(VALUE_MAX);
    match llistxattr(path, rustix::buffer::spare_capacity(&mut names)) {
        Ok(_) | Err(Errno::NOTSUP) => {}
        Err(errno) => return Err(errno),
    }
    let names = names.split(|&byte| byte == 0).filter(|it| !it.is_empty());
    let mut names: Vec<_> = names.map(<[u8]>::to_vec).collect();
    names.sort_unstable();
    Ok(names)
}

pub fn get(path: &Path, name: &[u8]) -> Result<Vec<u8>> {
    let mut value = Vec::with_capacity(VALUE_MAX);
    lgetxattr(path, name, rustix::buffer::spare_capacity(&mut value))?;
    value.shrink_to_fit();
    Ok(value)
}

pub fn set(path: &Path, name: &[u8], value: &[u8]) -> Result<()> {
    lsetxattr(path, name, value, XattrFlags::empty())
}

/// The attribute through which udf_rs shows the stream `name` from byte `offset` on.
pub fn window(offset: u64, name: &[u8]) -> Vec<u8> {
    [format!("{WINDOW}{offset}/").as_bytes(), name].concat()
}

/// The offset and the stream of such an attribute.
pub fn parse_window(attribute: &[u8]) -> Option<(u64, &[u8])> {
    let rest = attribute.strip_prefix(WINDOW.as_bytes())?;
    let (offset, name) = rest.split_at(rest.iter().position(|&byte| byte == b'/')?);
    Some((std::str::from_utf8(offset).ok()?.parse().ok()?, &name[1..]))
}

/// Whether `path` is on a UDF volume. Any other would keep each window as an attribute of its own.
pub fn has_windows(path: &Path) -> Result<bool> {
    const UDF_MAGIC: u64 = 0x1501_3346;
    let device = stat(path)?.st_dev;
    let is_served = || {
        mounts::all()
            .iter()
            .any(|it| it.is_fuse && it.device == device)
    };
    Ok(statfs(path)?.f_type as u64 == UDF_MAGIC || is_served())
}

/// Shows `visit` the stream `name` a window at a time, and returns its length.
pub fn read_stream(
    get: impl Fn(&[u8]) -> anyhow::Result<Vec<u8>>,
    name: &[u8],
    mut visit: impl FnMut(&[u8]) -> anyhow::Result<()>,
) -> anyhow::Result<u64> {
    let mut len = 0;
    loop {
        let part = get(&window(len, name))?;
        visit(&part)?;
        len += part.len() as u64;
        if part.len() < VALUE_MAX {
            return Ok(len);
        }
    }
}
