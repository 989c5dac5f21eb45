// SPDX-License-Identifier: GPL-2.0

//! The flags of lsattr(1) and chattr(1). The VFS enforces them, and the file system keeps them.
//!
//! C header: [`include/linux/fileattr.h`](srctree/include/linux/fileattr.h)

use super::inode::{Inode, Locked};
use crate::linux::prelude::*;
use crate::linux::{bindings, from_status, Driver, FileSystem};

/// Each flag, with what stands for it in an inode and in the attributes of `statx`.
const FLAGS: [(u32, u32, u32); 6] = [
    (
        bindings::FS_APPEND_FL,
        bindings::S_APPEND,
        bindings::STATX_ATTR_APPEND,
    ),
    (bindings::FS_DIRSYNC_FL, bindings::S_DIRSYNC, 0),
    (
        bindings::FS_IMMUTABLE_FL,
        bindings::S_IMMUTABLE,
        bindings::STATX_ATTR_IMMUTABLE,
    ),
    (bindings::FS_NOATIME_FL, bindings::S_NOATIME, 0),
    (bindings::FS_NODUMP_FL, 0, bindings::STATX_ATTR_NODUMP),
    (bindings::FS_SYNC_FL, bindings::S_SYNC, 0),
];
/// Those that a new file does not take from its directory.
const OWN: u32 = bindings::FS_APPEND_FL | bindings::FS_IMMUTABLE_FL;

/// Where the flags of a file are kept.
pub(crate) trait Operations: FileSystem {
    /// The flags of `inode`, which are in memory.
    fn flags(inode: &Inode<Self>) -> u32;

    /// Replaces them.
    fn set_flags(inode: &Inode<Self>, flags: u32) -> Result;
}

/// One column of the rows of [`FLAGS`] that are in `flags`.
fn translate(flags: u32, column: impl Fn((u32, u32, u32)) -> u32) -> u32 {
    let rows = FLAGS.into_iter().filter(|row| flags & row.0 != 0);
    rows.fold(0, |all, row| all | column(row))
}

/// The flags that a file of the type of `inode` can have.
fn supported<T: FileSystem>(inode: &Inode<T>) -> u32 {
    let all = translate(u32::MAX, |row| row.0);
    match (inode.is_directory(), inode.is_regular()) {
        (true, _) => all,
        (_, true) => all & !bindings::FS_DIRSYNC_FL,
        _ => 0,
    }
}

fn flags<T: Driver>(inode: &Inode<T>) -> u32 {
    T::flags(inode) & supported(inode)
}

/// Has the VFS enforce the flags that `inode` records.
pub(super) fn enforce<T: Driver>(inode: &Inode<T>) {
    let [new, mask] = [flags(inode), u32::MAX].map(|flags| translate(flags, |row| row.1));
    // SAFETY: The inode is alive, and the field is changed atomically.
    unsafe { bindings::inode_set_flags(inode.as_raw(), new, mask) };
}

/// Gives the new `inode` what it inherits from `directory`.
pub(super) fn inherit<T: Driver>(inode: &Inode<T>, directory: &Inode<T>) -> Result {
    match flags(directory) & supported(inode) & !OWN {
        0 => Ok(()),
        flags => T::set_flags(inode, flags).map(|()| enforce(inode)),
    }
}

/// Adds the flags of `inode` to the answer to `statx`.
pub(super) fn describe<T: Driver>(inode: &Inode<T>, stat: &mut bindings::kstat) {
    stat.attributes |= u64::from(translate(flags(inode), |row| row.2));
    stat.attributes_mask |= u64::from(translate(u32::MAX, |row| row.2));
}

fn change<T: Driver>(inode: &Locked<T>, new: u32) -> Result {
    let old = flags(inode);
    if new & !supported(inode) != 0 {
        return Err(EOPNOTSUPP);
    } else if new == old {
        return Ok(());
    } else if new & old & bindings::FS_IMMUTABLE_FL != 0 {
        return Err(EPERM);
    }
    let becomes_immutable = new & bindings::FS_IMMUTABLE_FL != 0 && inode.is_regular();
    // Writing the pages out makes the next store to a mapping fault, and that waits here.
    let invalidate = becomes_immutable.then(|| inode.lock_invalidate());
    if becomes_immutable {
        inode.write_and_wait(0..u64::MAX)?;
    }
    T::set_flags(inode, new)?;
    enforce(inode);
    drop(invalidate);
    inode.sync_if_synchronous()
}

/// # Safety
///
/// The kernel calls this as `fileattr_get` for an inode of type `T`.
pub(super) unsafe extern "C" fn get<T: Driver>(
    dentry: *mut bindings::dentry,
    out: *mut kernel::bindings::file_kattr,
) -> c_int {
    // SAFETY: The caller holds the dentry, whose file is of type `T`.
    let flags = flags(unsafe { Inode::<T>::from_dentry(dentry) });
    // SAFETY: `out` is ours to fill.
    unsafe { bindings::fileattr_fill_flags(out.cast(), flags) };
    0
}

/// # Safety
///
/// The kernel calls this as `fileattr_set` for an inode of type `T`.
pub(super) unsafe extern "C" fn set<T: Driver>(
    _idmap: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    request: *mut kernel::bindings::file_kattr,
) -> c_int {
    // SAFETY: The request is valid during the call.
    let request = unsafe { &*request.cast::<bindings::file_kattr>() };
    // SAFETY: It only reads the request.
    if unsafe { bindings::fileattr_has_fsx(request) } {
        return EOPNOTSUPP.to_errno();
    }
    // SAFETY: The caller holds the dentry.
    let inode = unsafe { (*dentry).d_inode };
    // SAFETY: The inode is of type `T`, and the VFS holds its lock.
    let inode = unsafe { Locked::<T>::from_raw(inode) };
    from_status(change(inode, request.flags))
}
