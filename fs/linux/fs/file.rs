// SPDX-License-Identifier: GPL-2.0

//! What the VFS asks of an open file or directory.
//!
//! C header: [`include/linux/fs.h`](srctree/include/linux/fs.h)

use super::inode::{Inode, Locked};
use super::inode_cache::Kind;
use super::permission;
use super::super_block::SuperBlock;
use crate::linux::mm::transfer::Transfer;
use crate::linux::mm::{address_space, iomap};
use crate::linux::prelude::*;
use crate::linux::{bindings, from_status, zeroed, Driver, FileSystem};
use core::marker::PhantomData;
use core::ops::Range;
use kernel::error::{from_result, to_result};
use kernel::ptr::project;
use kernel::sync::atomic::{atomic_load, Relaxed};
use kernel::types::ScopeGuard;

/// `.` and `..` have the first two positions of a listing.
const DOTS: i64 = 2;

/// What `fallocate` is to do with a range.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Allocation {
    /// Give blocks to its holes.
    Reserve,
    /// Make it a hole.
    Punch,
    /// Make it zeros that have blocks.
    Zero,
}

/// The operations on open files.
pub(crate) trait Operations: FileSystem {
    /// May refuse to open a regular file.
    fn open(inode: &Inode<Self>, for_reading: bool, for_writing: bool) -> Result;

    /// A regular file that was open for writing has been closed.
    fn release(inode: &Inode<Self>);

    /// Reads from a regular file.
    fn read(inode: &Inode<Self>, transfer: &mut Transfer<'_, Self, false>) -> Result<usize>;

    /// Writes to a regular file.
    fn write(inode: &Inode<Self>, transfer: &mut Transfer<'_, Self, true>) -> Result<usize>;

    /// Changes the blocks of `range`. Unless `keep_size`, the file grows to hold it.
    fn fallocate(
        inode: &Locked<Self>,
        range: Range<u64>,
        what: Allocation,
        keep_size: bool,
    ) -> Result;

    /// Makes durable a file whose cached content has been written. With `data_only`, its times
    /// may wait.
    fn fsync(inode: &Inode<Self>, data_only: bool) -> Result;

    /// Whether the device may take minutes over an `fsync`, which a signal must not cut short.
    fn may_stall(sb: &SuperBlock<Self>) -> bool;

    /// Frees what space it can, after a fault has failed. Returns whether to try again.
    fn reclaim_space(sb: &SuperBlock<Self>) -> bool;

    /// Fails if the device has been removed. Even what is cached is then not to be read.
    fn check_device(sb: &SuperBlock<Self>) -> Result;

    /// Adds the names of `directory` to `listing`, until it is full.
    fn iterate_shared(directory: &Inode<Self>, listing: &mut Listing<'_>) -> Result;

    /// Carries out an `ioctl`, whose argument is laid out alike for 32-bit and 64-bit callers.
    fn ioctl(file: &File<'_, Self>, command: u32, argument: UserPtr) -> Result;
}

impl<T: Operations> Inode<T> {
    /// Makes the whole file durable.
    pub(in crate::linux) fn sync(&self) -> Result {
        self.write_and_wait(0..u64::MAX)?;
        T::fsync(self, false)
    }

    /// Honours the mount option `sync`, after a change.
    pub(super) fn sync_if_synchronous(&self) -> Result {
        if self.is_synchronous() {
            self.sync()?;
        }
        Ok(())
    }
}

/// An open file.
///
/// # Invariants
///
/// The pointer is a file of type `T` that stays open during `'a`.
pub(crate) struct File<'a, T>(*mut bindings::file, PhantomData<&'a T>);

impl<'a, T: FileSystem> File<'a, T> {
    /// # Safety
    ///
    /// `raw` is a file of type `T` that stays open during `'a`.
    pub(in crate::linux) unsafe fn from_raw(raw: *mut bindings::file) -> Self {
        Self(raw, PhantomData)
    }

    pub(super) fn as_raw(&self) -> *mut bindings::file {
        self.0
    }

    /// The inode.
    pub(crate) fn inode(&self) -> &'a Inode<T> {
        // SAFETY: The file is open, and the field is constant.
        let raw = unsafe { (*self.0).f_inode };
        // SAFETY: The open file keeps its inode alive.
        unsafe { Inode::from_raw(raw) }
    }

    /// Whether it was opened with `O_DSYNC`, or with `O_SYNC`, which includes it.
    pub(super) fn is_synchronous(&self) -> bool {
        // SAFETY: The file is open.
        let flags = unsafe { atomic_load(project!(mut self.0, .f_flags), Relaxed) };
        flags & bindings::O_DSYNC != 0
    }

    /// Updates the access time, if the mount asks for that.
    pub(in crate::linux) fn mark_accessed(&self) {
        // SAFETY: The file is open.
        unsafe { bindings::file_accessed(self.0) };
    }

    /// Sets the times of a file that is being written.
    pub(in crate::linux) fn update_time(&self) -> Result {
        // SAFETY: The file is open.
        to_result(unsafe { bindings::file_update_time(self.0) })
    }

    /// Runs `change` if the mount is writable, and keeps it so and unfrozen meanwhile.
    pub(crate) fn with_write_access<R>(&self, change: impl FnOnce() -> Result<R>) -> Result<R> {
        // SAFETY: The file is open.
        to_result(unsafe { bindings::mnt_want_write_file(self.0) })?;
        let result = change();
        // SAFETY: This task has got write access through the file.
        unsafe { bindings::mnt_drop_write_file(self.0) };
        result
    }
}

/// The buffer of one call that reads a directory. Positions do not count `.` and `..`.
///
/// # Invariants
///
/// The pointer is the context of a running `iterate_shared`.
pub(crate) struct Listing<'a>(*mut bindings::dir_context, PhantomData<&'a ()>);

impl Listing<'_> {
    /// Where the listing goes on.
    pub(crate) fn position(&self) -> u64 {
        // SAFETY: The context is ours during `iterate_shared`.
        (unsafe { (*self.0).pos } - DOTS) as u64
    }

    /// Whether a part of the kernel takes the whole directory at once, as overlayfs does.
    pub(crate) fn is_unlimited(&self) -> bool {
        // SAFETY: The context is ours during `iterate_shared`.
        unsafe { (*self.0).count == c_int::MAX }
    }

    /// Adds the name that takes up `positions`. Returns whether there was room.
    pub(crate) fn add(
        &mut self,
        name: &[u8],
        number: u64,
        kind: Option<Kind<'_>>,
        positions: Range<u64>,
    ) -> bool {
        let kind = kind.map_or(bindings::DT_UNKNOWN, |kind| {
            kind.mode_bits() >> bindings::S_DT_SHIFT
        });
        let position = |position: u64| position.min((i64::MAX - DOTS) as u64) as i64 + DOTS;
        // Some of the kernel's own readers copy a name without looking at its length.
        let name = &name[..name.len().min(bindings::NAME_MAX as usize)];
        // SAFETY: The context is ours during `iterate_shared`.
        let seek = |to| unsafe { (*self.0).pos = position(to) };
        seek(positions.start);
        let len = name.len() as c_int;
        // SAFETY: The context is ours, and the pointer and the length are those of a slice.
        let added = unsafe { bindings::dir_emit(self.0, name.as_ptr(), len, number, kind) };
        if added {
            seek(positions.end);
        }
        added
    }
}

const fn common<T: Driver>() -> bindings::file_operations {
    bindings::file_operations {
        fsync: Some(fsync::<T>),
        unlocked_ioctl: Some(ioctl::<T>),
        compat_ioctl: bindings::compat_ptr_ioctl,
        #[cfg(CONFIG_FILE_LOCKING)]
        setlease: Some(set_lease),
        ..zeroed!()
    }
}

pub(super) fn regular_table<T: Driver>() -> &'static bindings::file_operations {
    const {
        &bindings::file_operations {
            open: Some(open::<T>),
            release: Some(release::<T>),
            llseek: Some(seek::<T>),
            read_iter: Some(read::<T>),
            write_iter: Some(write::<T>),
            mmap_prepare: Some(address_space::prepare_mapping::<T>),
            splice_read: Some(permission::splice_read::<T>),
            splice_write: Some(bindings::iter_file_splice_write),
            fallocate: Some(fallocate::<T>),
            #[cfg(CONFIG_TRANSPARENT_HUGEPAGE)]
            get_unmapped_area: Some(bindings::thp_get_unmapped_area),
            ..common::<T>()
        }
    }
}

pub(super) fn directory_table<T: Driver>() -> &'static bindings::file_operations {
    const {
        &bindings::file_operations {
            llseek: Some(bindings::generic_file_llseek),
            read: Some(bindings::generic_read_dir),
            iterate_shared: Some(iterate_shared::<T>),
            ..common::<T>()
        }
    }
}

/// # Safety
///
/// The kernel calls this as `open` for a file of type `T`.
unsafe extern "C" fn open<T: Driver>(
    inode: *mut bindings::inode,
    file: *mut bindings::file,
) -> c_int {
    // SAFETY: Nobody else has the file yet.
    let mode = unsafe { &mut (*file).f_mode };
    *mode |= bindings::FMODE_CAN_ODIRECT | bindings::FMODE_NOWAIT;
    let mode = *mode;
    let has = |flag| mode & flag != 0;
    from_result(|| {
        // SAFETY: The arguments are the kernel's own.
        to_result(unsafe { bindings::generic_file_open(inode, file) })?;
        // SAFETY: The caller holds the file, which is of type `T`.
        let file = unsafe { File::<T>::from_raw(file) };
        T::open(
            file.inode(),
            has(bindings::FMODE_READ),
            has(bindings::FMODE_WRITE),
        )?;
        if has(bindings::FMODE_CREATED) && file.is_synchronous() {
            file.inode().sync()?;
        }
        Ok(0)
    })
}

/// # Safety
///
/// The kernel calls this as `release` for a file of type `T`.
unsafe extern "C" fn release<T: Driver>(
    inode: *mut bindings::inode,
    file: *mut bindings::file,
) -> c_int {
    // SAFETY: The file is freed only after this call.
    if unsafe { (*file).f_mode } & bindings::FMODE_WRITE != 0 {
        // SAFETY: The file still holds its inode.
        T::release(unsafe { Inode::from_raw(inode) });
    }
    0
}

/// # Safety
///
/// The kernel calls this as `llseek` for a file of type `T`.
unsafe extern "C" fn seek<T: Driver>(file: *mut bindings::file, offset: i64, whence: c_int) -> i64 {
    let search = match whence as u32 {
        bindings::SEEK_DATA => bindings::iomap_seek_data,
        bindings::SEEK_HOLE => bindings::iomap_seek_hole,
        // SAFETY: The caller holds the file.
        _ => return unsafe { bindings::generic_file_llseek(file, offset, whence) },
    };
    // SAFETY: The caller holds the file, which is of type `T`.
    let inode = unsafe { File::<T>::from_raw(file) }.inode().lock_shared();
    let largest = inode.super_block().limit_size(u64::MAX);
    // SAFETY: The inode is locked, and the table is static.
    match unsafe { search(inode.as_raw(), offset, iomap::table::<T>()) } {
        error @ ..0 => error,
        // SAFETY: The caller holds the file.
        found => unsafe { bindings::vfs_setpos(file, found, largest) },
    }
}

/// # Safety
///
/// The kernel calls this as `read_iter` for a file of type `T`.
unsafe extern "C" fn read<T: Driver>(
    iocb: *mut bindings::kiocb,
    iter: *mut bindings::iov_iter,
) -> isize {
    // SAFETY: The request is that of a running transfer on a regular file of type `T`.
    unsafe { Transfer::run(iocb, iter, T::read) }
}

/// # Safety
///
/// The kernel calls this as `write_iter` for a file of type `T`.
unsafe extern "C" fn write<T: Driver>(
    iocb: *mut bindings::kiocb,
    iter: *mut bindings::iov_iter,
) -> isize {
    // SAFETY: The request is that of a running transfer on a regular file of type `T`.
    unsafe { Transfer::run(iocb, iter, T::write) }
}

/// # Safety
///
/// The kernel calls this as `fallocate` for a file of type `T`.
unsafe extern "C" fn fallocate<T: Driver>(
    file: *mut bindings::file,
    mode: c_int,
    offset: i64,
    len: i64,
) -> c_long {
    let keep_size = mode as u32 & bindings::FALLOC_FL_KEEP_SIZE != 0;
    let what = match mode as u32 & !bindings::FALLOC_FL_KEEP_SIZE {
        bindings::FALLOC_FL_ALLOCATE_RANGE => Allocation::Reserve,
        bindings::FALLOC_FL_PUNCH_HOLE => Allocation::Punch,
        bindings::FALLOC_FL_ZERO_RANGE => Allocation::Zero,
        _ => return EOPNOTSUPP.to_errno() as c_long,
    };
    // SAFETY: The caller holds the file, which is of type `T`.
    let file = unsafe { File::<T>::from_raw(file) };
    from_result(|| {
        file.check_opener()?;
        let inode = file.inode().lock();
        // SAFETY: The file is open, and its inode is locked.
        to_result(unsafe { bindings::file_modified(file.0) })?;
        T::fallocate(
            &inode,
            offset as u64..(offset + len) as u64,
            what,
            keep_size,
        )?;
        if !file.is_synchronous() && !inode.is_synchronous() {
            return Ok(0);
        }
        // SAFETY: The file is open, and is of type `T`.
        Ok(unsafe { fsync::<T>(file.0, 0, i64::MAX, 0) })
    }) as c_long
}

/// # Safety
///
/// The kernel calls this as `fsync` for a file of type `T`.
unsafe extern "C" fn fsync<T: Driver>(
    file: *mut bindings::file,
    first: i64,
    last: i64,
    data_only: c_int,
) -> c_int {
    // SAFETY: The caller holds the file, which is of type `T`.
    let inode = unsafe { File::<T>::from_raw(file) }.inode();
    // For a write under the mount option `sync`, the VFS asks only for the content.
    let data_only = data_only != 0 && !inode.is_synchronous();
    let sync = move || {
        // SAFETY: The file is open.
        to_result(unsafe { bindings::file_write_and_wait_range(file, first, last) })?;
        T::fsync(inode, data_only)
    };
    let sb = inode.super_block();
    if !T::may_stall(sb) {
        return from_status(sync());
    }
    // SAFETY: The caller holds the file.
    let held = unsafe { bindings::get_file(file) };
    // SAFETY: This gives up that reference.
    let held = ScopeGuard::new(move || unsafe { bindings::fput(held) });
    let task = move || {
        let _held = &held;
        sync()
    };
    // SAFETY: Any task may sync a file, and its reference keeps the inode and the volume alive.
    from_status(unsafe { sb.private().completions.queue.run(task) }.and_then(|synced| synced))
}

/// # Safety
///
/// The kernel calls this as `iterate_shared` for a file of type `T`.
unsafe extern "C" fn iterate_shared<T: Driver>(
    file: *mut bindings::file,
    context: *mut bindings::dir_context,
) -> c_int {
    // SAFETY: The caller holds the file, which is of type `T`.
    let file = unsafe { File::<T>::from_raw(file) };
    from_result(|| {
        file.check_opener()?;
        // SAFETY: The arguments are the kernel's own.
        if unsafe { bindings::dir_emit_dots(file.0, context) } {
            T::iterate_shared(file.inode(), &mut Listing(context, PhantomData))?;
        }
        Ok(0)
    })
}

/// # Safety
///
/// The kernel calls this as `setlease` for a file of type `T`.
#[cfg(CONFIG_FILE_LOCKING)]
unsafe extern "C" fn set_lease(
    file: *mut bindings::file,
    kind: c_int,
    lease: *mut *mut kernel::bindings::file_lease,
    private: *mut *mut c_void,
) -> c_int {
    // SAFETY: The arguments are the kernel's own.
    unsafe { bindings::generic_setlease(file, kind, lease.cast(), private) }
}

/// # Safety
///
/// The kernel calls this as `unlocked_ioctl` for a file of type `T`.
unsafe extern "C" fn ioctl<T: Driver>(
    file: *mut bindings::file,
    command: c_uint,
    argument: c_ulong,
) -> c_long {
    from_status(T::ioctl(
        &File(file, PhantomData),
        command,
        UserPtr::from_addr(argument),
    )) as c_long
}
