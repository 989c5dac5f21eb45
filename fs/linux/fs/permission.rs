// SPDX-License-Identifier: GPL-2.0

//! Files that need more than their permission bits to be used, and who is using them.
//!
//! C header: [`include/linux/cred.h`](srctree/include/linux/cred.h)

use super::dentry::Dentry;
use super::file::File;
use super::inode::{Inode, InvalidateGuard, Locked};
use super::super_block::{SuperBlock, UmountGuard};
use super::xattr;
use crate::env::Vec;
use crate::linux::mm::folio::FolioRef;
use crate::linux::prelude::*;
use crate::linux::{bindings, from_status, zeroed, Driver, FileSystem};
use core::ptr::null_mut;
use kernel::error::from_result;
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

    /// Whether it may search and list the protected `directory`.
    fn check_search(directory: &Inode<Self>) -> Result;

    /// Fails unless `name` in the protected `directory` rightly leads to `member`, or to nothing.
    /// That holds for as long as the result is the directory's [`Self::stamp`].
    fn check_name(
        directory: &Inode<Self>,
        name: &[u8],
        member: Option<&Inode<Self>>,
    ) -> Result<u32>;

    /// What [`Self::check_name`] gives for the protected `directory` at best.
    fn stamp(directory: &Inode<Self>) -> Result<u32>;

    /// The timer of [`SuperBlock::start_watch`] has expired.
    fn watch(sb: &UmountGuard<'_, Self>);

    /// Sets or removes an ACL on a volume that may protect. An access ACL comes with its `mode`.
    fn set_acl(inode: &Inode<Self>, value: Option<&[u8]>, mode: Option<u16>) -> Result;

    /// The access or the default ACL on such a volume, or `ENODATA`.
    fn get_acl(inode: &Inode<Self>, is_default: bool) -> Result<Vec<u8>>;

    /// Answers `request`. `shrink` has the file's name dropped with its last user.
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

impl<T: Driver> File<'_, T> {
    /// Fails unless whoever opened it may still use it. They need not be the current task.
    #[inline]
    pub(in crate::linux) fn check_opener(&self) -> Result {
        if !T::is_protected(self.inode()) {
            return Ok(());
        }
        // SAFETY: The file is open, and the field is constant.
        let opener = unsafe { (*self.as_raw()).f_cred };
        // SAFETY: The file keeps the credentials alive until the task has its own back.
        let own = unsafe { bindings::override_creds(opener) };
        let allowed = if self.inode().is_directory() {
            T::check_search(self.inode())
        } else {
            T::check_access(self.inode())
        };
        // SAFETY: These are the credentials that the task had.
        unsafe { bindings::revert_creds(own) };
        allowed
    }
}

impl<T: FileSystem> Inode<T> {
    /// The owner and the group.
    pub(crate) fn owner(&self) -> (u32, u32) {
        // SAFETY: The inode is alive.
        let uid = unsafe { bindings::i_uid_read(self.as_raw()) };
        // SAFETY: The inode is alive.
        (uid, unsafe { bindings::i_gid_read(self.as_raw()) })
    }

    /// Unmaps and drops its cached content, as far as that is clean. Returns whether all has gone.
    pub(crate) fn drop_clean(&self) -> bool {
        // SAFETY: The inode is alive.
        unsafe { bindings::invalidate_inode_pages2(self.mapping()) == 0 }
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
            let index = (offset >> PAGE_SHIFT) as usize;
            // SAFETY: The mapping is that of a regular file, and its invalidate lock is held.
            let found = unsafe { bindings::read_cache_folio(mapping, index, None, null_mut()) };
            // SAFETY: The read gives a reference or an error.
            let len = unsafe { FolioRef::from_raw(found) }?.read(offset, out);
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
        // SAFETY: This task has started an internal write on the superblock.
        unsafe { bindings::sb_end_intwrite(self.as_raw()) };
        result
    }
}

impl<T: FileSystem> UmountGuard<'_, T> {
    /// Drops every name that is not in use.
    pub(crate) fn shrink_names(&self) {
        // SAFETY: `s_umount` is held.
        unsafe { bindings::shrink_dcache_sb(self.as_raw()) };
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

/// Only the directories of a volume that may protect get here: all others have `IOP_FASTPERM`.
///
/// # Safety
///
/// The kernel calls this as `permission` for an inode of type `T`.
pub(super) unsafe extern "C" fn permission<T: Driver>(
    idmap: *mut bindings::mnt_idmap,
    raw: *mut bindings::inode,
    mask: c_int,
) -> c_int {
    // Under RCU the inode may have lost its data already.
    if mask as u32 & bindings::MAY_NOT_BLOCK != 0 {
        return ECHILD.to_errno();
    }
    // SAFETY: The arguments are the kernel's own.
    let allowed = unsafe { bindings::generic_permission(idmap, raw, mask) };
    // SAFETY: Outside RCU the caller holds the inode, which is of type `T`.
    let inode = unsafe { Inode::<T>::from_raw(raw) };
    if allowed != 0 || !T::is_protected(inode) {
        allowed
    } else if inode.is_directory() && mask as u32 & bindings::MAY_WRITE == 0 {
        from_status(T::check_search(inode))
    } else {
        from_status(T::check_access(inode))
    }
}

/// The operations on the names of a volume that may protect.
pub(super) fn dentry_table<T: Driver>() -> &'static bindings::dentry_operations {
    const {
        &bindings::dentry_operations {
            d_revalidate: Some(revalidate::<T>),
            ..zeroed!()
        }
    }
}

/// [`Operations::check_name`], for any directory.
pub(super) fn check_name<T: Driver>(
    directory: &Inode<T>,
    name: &[u8],
    member: Option<&Inode<T>>,
) -> Result<u32> {
    if T::is_protected(directory) {
        T::check_name(directory, name, member)
    } else {
        Ok(0)
    }
}

/// Checks a name that was looked up without the key, or before its directory was protected.
///
/// # Safety
///
/// The kernel calls this as `d_revalidate` for a directory of type `T`.
unsafe extern "C" fn revalidate<T: Driver>(
    directory: *mut bindings::inode,
    name: *const bindings::qstr,
    raw: *mut bindings::dentry,
    flags: c_uint,
) -> c_int {
    if flags & bindings::LOOKUP_RCU != 0 {
        return ECHILD.to_errno();
    }
    // SAFETY: Outside RCU the caller holds the directory, which is of type `T`.
    let directory = unsafe { Inode::<T>::from_raw(directory) };
    if !T::is_protected(directory) {
        return 1;
    }
    // SAFETY: The caller holds the dentry, so it keeps any inode that it has. Its name is not used.
    let dentry = unsafe { Dentry::<T>::from_raw(raw) };
    if T::stamp(directory) == Ok(dentry.stamp()) {
        return 1;
    }
    // SAFETY: The name is stable during the call.
    let name = unsafe { &*name };
    // SAFETY: So are its bytes.
    let name = unsafe { super::dentry::bytes_of(name) };
    match T::check_name(directory, name, dentry.inode().ok()) {
        Ok(stamp) => {
            dentry.set_stamp(stamp);
            1
        }
        // The directory is not locked, so only a new look-up can tell.
        Err(error) if error == EBADMSG => 0,
        Err(error) => error.to_errno(),
    }
}

/// # Safety
///
/// The kernel calls this as `get` for an inode of type `T`.
unsafe extern "C" fn query<T: Driver>(
    _handler: *const bindings::xattr_handler,
    dentry: *mut bindings::dentry,
    inode: *mut bindings::inode,
    request: *const c_char,
    buffer: *mut c_void,
    room: usize,
) -> c_int {
    // SAFETY: The caller holds the dentry.
    let shrink = || unsafe { bindings::dentry_set_dontcache(dentry) };
    // SAFETY: The request is a C string.
    let request = unsafe { CStr::from_char_ptr(request) }.to_bytes();
    // SAFETY: The caller holds the inode, which is of type `T`.
    let inode = unsafe { Inode::from_raw(inode) };
    from_result(|| {
        let answer = T::query(inode, request, &shrink)?;
        // SAFETY: The buffer has `room` bytes.
        Ok(unsafe { xattr::hand_over(&answer, buffer.cast(), room) }?.try_into()?)
    })
}

/// # Safety
///
/// The kernel calls this as `set` for an inode of type `T`.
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
    // SAFETY: The request is a C string.
    let request = unsafe { CStr::from_char_ptr(request) }.to_bytes();
    // SAFETY: The value is the kernel's copy, of `len` bytes.
    let value = unsafe { xattr::bytes(value, len) };
    // SAFETY: The inode is of type `T`, and the VFS holds its lock.
    let inode = unsafe { Locked::from_raw(inode) };
    // SAFETY: The caller holds the dentry.
    let parent = unsafe { bindings::dget_parent(dentry) };
    // SAFETY: A parent has an inode, and keeps it while it is referenced.
    let result = T::command(unsafe { Inode::from_dentry(parent) }, inode, request, value);
    // SAFETY: This gives up the reference of `dget_parent`.
    unsafe { bindings::dput(parent) };
    from_status(result.and_then(|()| inode.sync_if_synchronous()))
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
    // SAFETY: The caller holds the file, which is of type `T`.
    let open = unsafe { File::<T>::from_raw(file) };
    match T::check_device(open.inode().super_block()).and_then(|()| open.check_opener()) {
        // SAFETY: The arguments are the kernel's own.
        Ok(()) => unsafe { bindings::filemap_splice_read(file, position, pipe, len, flags) },
        Err(error) => error.to_errno() as isize,
    }
}
