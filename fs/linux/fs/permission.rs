// SPDX-License-Identifier: GPL-2.0

//! Files that need more than their permission bits to be used, and who is using them.

use super::dentry::Dentry;
use super::inode::{Inode, InvalidateGuard, Locked};
use super::super_block::SuperBlock;
use super::xattr;
use crate::env::Vec;
use crate::linux::mm::folio::Folio;
use crate::linux::prelude::*;
use crate::linux::{bindings, from_status, zeroed, Driver, FileSystem};
use core::ptr::null_mut;
use kernel::error::{from_err_ptr, from_result};
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};

/// The operations on protected files.
pub(crate) trait Operations: FileSystem {
    /// What the names of the attributes that are requests start with.
    const REQUEST_PREFIX: &'static CStr;

    /// Whether any file of the volume can be protected. That does not change.
    fn may_protect(sb: &SuperBlock<Self>) -> bool;

    /// Whether `inode` is protected.
    fn is_protected(inode: &Inode<Self>) -> bool;

    /// Whether the current task may use the protected `inode` at all.
    fn check_access(inode: &Inode<Self>) -> Result;

    /// Sets or removes an ACL on a volume that may protect. An access ACL comes with its `mode`.
    fn set_acl(inode: &Inode<Self>, value: Option<&[u8]>, mode: Option<u16>) -> Result;

    /// The access or the default ACL on such a volume, or `ENODATA`.
    fn get_acl(inode: &Inode<Self>, is_default: bool) -> Result<Vec<u8>>;

    /// Answers `request`. `shrink` drops the unused names below the file.
    fn query(inode: &Inode<Self>, request: &[u8], shrink: &dyn Fn()) -> Result<Vec<u8>>;

    /// Carries out `request` on `inode`, which was found in `parent`. A file that was opened by
    /// its handle may be its own parent.
    fn command(parent: &Inode<Self>, inode: &Locked<Self>, request: &[u8], value: &[u8]) -> Result;
}

/// The user ID with which the current task uses files.
pub(crate) fn current_uid() -> u32 {
    // SAFETY: It may be called from any task.
    unsafe { bindings::current_fsuid().val }
}

/// Whether the current task is in the group `gid`.
pub(crate) fn is_in_group(gid: u32) -> bool {
    // SAFETY: It may be called from any task.
    unsafe { bindings::in_group_p(bindings::kgid_t { val: gid }) != 0 }
}

/// Fails unless whoever opened `file` may still use it. They need not be the current task.
///
/// # Safety
///
/// `file` is an open file of type `T`.
#[inline]
pub(in crate::linux) unsafe fn check_opener<T: Driver>(file: *mut bindings::file) -> Result {
    // SAFETY: The file keeps its inode and its credentials alive, and the task gets its own back.
    unsafe {
        let inode = Inode::<T>::from_raw((*file).f_inode);
        if !T::is_protected(inode) {
            return Ok(());
        }
        let own = bindings::override_creds((*file).f_cred);
        let allowed = T::check_access(inode);
        bindings::revert_creds(own);
        allowed
    }
}

impl<T: FileSystem> Inode<T> {
    /// The owner and the group.
    pub(crate) fn owner(&self) -> (u32, u32) {
        // SAFETY: The inode is alive.
        unsafe {
            (
                bindings::i_uid_read(self.as_raw()),
                bindings::i_gid_read(self.as_raw()),
            )
        }
    }

    /// Whether its permission bits and its ACL let the current task read it.
    pub(crate) fn may_read(&self) -> bool {
        let idmap = &raw mut bindings::nop_mnt_idmap;
        let mask = bindings::MAY_READ as c_int;
        // SAFETY: The inode is alive, and the map is static.
        unsafe { bindings::generic_permission(idmap, self.as_raw(), mask) == 0 }
    }
}

impl<T: FileSystem> InvalidateGuard<T> {
    /// Fills `out` from byte `offset` of a regular file, through the page cache.
    pub(crate) fn read(&self, mut offset: u64, mut out: &mut [u8]) -> Result {
        if !self.is_regular() || offset.saturating_add(out.len() as u64) > self.size() {
            return Err(EINVAL);
        }
        let mapping = self.mapping();
        let mut state = bindings::file_ra_state::default();
        let mut control = bindings::readahead_control {
            mapping,
            ra: &mut state,
            _index: (offset >> PAGE_SHIFT) as usize,
            ..zeroed!()
        };
        // SAFETY: The mapping is that of a regular file, and its invalidate lock is held.
        unsafe {
            bindings::page_cache_ra_unbounded(&mut control, out.len().div_ceil(PAGE_SIZE), 0)
        };
        while !out.is_empty() {
            // SAFETY: As above. The folio is up to date, and is referenced until it is put.
            let len = unsafe {
                let index = (offset >> PAGE_SHIFT) as usize;
                let folio =
                    from_err_ptr(bindings::read_cache_folio(mapping, index, None, null_mut()))?;
                let len = Folio::from_raw(folio).read(offset, out);
                bindings::folio_put(folio);
                len
            };
            (offset, out) = (offset + len as u64, &mut out[len..]);
        }
        Ok(())
    }
}

impl<T: FileSystem> SuperBlock<T> {
    /// Runs a `change` that the file system makes by itself, once the volume is not frozen.
    pub(crate) fn with_intwrite<R>(&self, change: impl FnOnce() -> R) -> R {
        // SAFETY: The superblock is alive.
        unsafe { bindings::sb_start_intwrite(self.as_raw()) };
        let result = change();
        // SAFETY: This ends what was started above.
        unsafe { bindings::sb_end_intwrite(self.as_raw()) };
        result
    }
}

pub(super) const fn handler<T: Driver>() -> bindings::xattr_handler {
    bindings::xattr_handler {
        prefix: T::REQUEST_PREFIX.to_bytes_with_nul().as_ptr(),
        get: Some(query::<T>),
        set: Some(command::<T>),
        ..zeroed!()
    }
}

// The kernel calls the following only for an inode of type `T` that has its data, and keeps their
// arguments alive meanwhile.

/// Only the directories of a volume that may protect get here: all others have `IOP_FASTPERM`.
///
/// # Safety
///
/// The kernel calls this as `permission`, as said above.
pub(super) unsafe extern "C" fn permission<T: Driver>(
    idmap: *mut bindings::mnt_idmap,
    raw: *mut bindings::inode,
    mask: c_int,
) -> c_int {
    // Under RCU the inode may have lost its data already.
    if mask as u32 & bindings::MAY_NOT_BLOCK != 0 {
        return ECHILD.to_errno();
    }
    // SAFETY: See above.
    let (allowed, inode) = unsafe {
        (
            bindings::generic_permission(idmap, raw, mask),
            Inode::<T>::from_raw(raw),
        )
    };
    if allowed == 0 && T::is_protected(inode) {
        from_status(T::check_access(inode))
    } else {
        allowed
    }
}

/// # Safety
///
/// The kernel calls this as `get`, as said above.
unsafe extern "C" fn query<T: Driver>(
    _handler: *const bindings::xattr_handler,
    dentry: *mut bindings::dentry,
    inode: *mut bindings::inode,
    request: *const c_char,
    buffer: *mut c_void,
    room: usize,
) -> c_int {
    // SAFETY: See above. The request is a C string.
    from_result(|| unsafe {
        let shrink = || {
            bindings::shrink_dcache_parent(dentry);
            bindings::d_prune_aliases(inode);
            bindings::dentry_set_dontcache(dentry);
        };
        let request = CStr::from_char_ptr(request).to_bytes();
        let answer = T::query(Inode::from_raw(inode), request, &shrink)?;
        Ok(xattr::hand_over(&answer, buffer.cast(), room)?.try_into()?)
    })
}

/// # Safety
///
/// The kernel calls this as `set`, as said above.
unsafe extern "C" fn command<T: Driver>(
    _handler: *const bindings::xattr_handler,
    _idmap: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    inode: *mut bindings::inode,
    request: *const c_char,
    value: *const c_void,
    len: usize,
    _flags: c_int,
) -> c_int {
    // SAFETY: See above. The VFS holds the inode's lock. The parent is referenced until it is put,
    // and so keeps its inode.
    from_status(unsafe {
        let parent = bindings::dget_parent(dentry);
        let request = CStr::from_char_ptr(request).to_bytes();
        let value = xattr::bytes(value, len);
        let directory = Dentry::<T>::from_raw(parent).inode();
        let inode = Locked::from_raw(inode);
        let result = directory
            .and_then(|directory| T::command(directory, inode, request, value))
            .and_then(|()| inode.sync_if_synchronous());
        bindings::dput(parent);
        result
    })
}

/// # Safety
///
/// The kernel calls this as `splice_read` for a regular file of type `T`.
pub(super) unsafe extern "C" fn splice_read<T: Driver>(
    file: *mut bindings::file,
    position: *mut i64,
    pipe: *mut kernel::bindings::pipe_inode_info,
    len: usize,
    flags: c_uint,
) -> isize {
    // SAFETY: The arguments are the kernel's own.
    unsafe {
        match check_opener::<T>(file) {
            Ok(()) => bindings::filemap_splice_read(file, position, pipe, len, flags),
            Err(error) => error.to_errno() as isize,
        }
    }
}
