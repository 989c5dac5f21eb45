// SPDX-License-Identifier: GPL-2.0

//! Makes the kernel's allocations fail in turn, through `/proc/thread-self/fail-nth`, while a
//! volume is mounted, changed and unmounted.

use anyhow::{ensure, Context, Result};
use rustix::fs::{self, FallocateFlags, Mode, OFlags, XattrFlags};
use rustix::io::{pread, pwrite};
use rustix::mount::{mount, unmount, MountFlags, UnmountFlags};
use std::fs::File;
use std::path::Path;

/// The owner may do all, user 7 may read, and the group and the others nothing.
const ACL: &[u8] = b"\x02\0\0\0\x01\0\x07\0\xff\xff\xff\xff\x02\0\x04\0\x07\0\0\0\
    \x04\0\0\0\xff\xff\xff\xff\x10\0\x07\0\xff\xff\xff\xff\x20\0\0\0\xff\xff\xff\xff";

#[repr(align(4096))]
struct Aligned([u8; 20 << 10]);

/// Fails allocation 1, then 1 + `stride` and so on. Prints how many runs met their failure.
pub fn run(root: &Path, device: &str, stride: usize) -> Result<()> {
    let mut options = File::options();
    let control = options.read(true).write(true);
    let control = control.open("/proc/thread-self/fail-nth")?;
    for (runs, nth) in (1..).step_by(stride).enumerate() {
        pwrite(&control, nth.to_string().as_bytes(), 0)?;
        let mounted = mount(device, root, "udf_rs", MountFlags::empty(), None);
        let changed = mounted.and_then(|()| change(&root.join(runs.to_string())));
        let unmounted = mounted.and_then(|()| unmount(root, UnmountFlags::empty()));
        let mut left = [0];
        pread(&control, &mut left, 0)?;
        pwrite(&control, b"0", 0)?;
        if left != *b"0" {
            changed.and(unmounted).context("without any failure")?;
            println!("{runs}");
            break;
        }
        if mounted.is_ok() && unmounted.is_err() {
            unmount(root, UnmountFlags::empty())?;
        }
        ensure!(nth < 100_000, "the allocations do not end");
    }
    Ok(())
}

/// Calls each kind of operation, and leaves nothing if all succeed.
fn change(folder: &Path) -> rustix::io::Result<()> {
    let [file, twin, link] = &["file", "twin", "link"].map(|name| folder.join(name));
    let mut data = Aligned([7; 20 << 10]);
    let any = XattrFlags::empty();
    fs::mkdir(folder, Mode::RWXU)?;
    fs::setxattr(folder, "system.posix_acl_default", ACL, any)?;
    fs::symlink("file", link)?;
    let buffered = fs::open(file, OFlags::RDWR | OFlags::CREATE, Mode::RWXU)?;
    let direct = fs::open(link, OFlags::RDWR | OFlags::DIRECT, Mode::empty())?;
    pwrite(&buffered, b"small", 0)?;
    fs::fsync(&buffered)?;
    pwrite(&buffered, &data.0, 3000)?;
    pwrite(&direct, &data.0, 64 << 10)?;
    fs::fsetxattr(&buffered, "user.stream", &data.0[..5000], any)?;
    fs::fsync(&buffered)?;
    match fs::fallocate(&buffered, FallocateFlags::ZERO_RANGE, 5000, 9000) {
        Ok(()) | Err(rustix::io::Errno::OPNOTSUPP) => {}
        error => return error,
    }
    pread(&buffered, &mut data.0, 60 << 10)?;
    fs::ftruncate(&buffered, 10_000)?;
    fs::link(file, twin)?;
    fs::rename(twin, link)?;
    fs::listxattr(file, &mut data.0[..])?;
    fs::Dir::new(fs::open(folder, OFlags::DIRECTORY, Mode::empty())?)?
        .try_for_each(|entry| entry.map(drop))?;
    fs::unlink(file)?;
    fs::unlink(link)?;
    fs::rmdir(folder)
}
