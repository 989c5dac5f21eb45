// SPDX-License-Identifier: GPL-2.0

//! What the VFS asks of an open file or directory.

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
use kernel::error::to_result;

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

    /// Frees what space it can, after a fault has failed. Returns whether to try again.
    fn reclaim_space(sb: &SuperBlock<Self>) -> bool;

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

/// Whether `file` was opened with `O_DSYNC`, or with `O_SYNC`, which includes it.
///
/// # Safety
///
/// `file` is open.
pub(super) unsafe fn is_synchronous(file: *mut bindings::file) -> bool {
    // SAFETY: The caller vouches for the file, and `fcntl` cannot change this flag.
    unsafe { (*file).f_flags & bindings::O_DSYNC != 0 }
}

/// An open file.
///
/// # Invariants
///
/// The pointer is a file of type `T` that stays open during `'a`.
pub(crate) struct File<'a, T>(*mut bindings::file, PhantomData<&'a T>);

impl<T: FileSystem> File<'_, T> {
    /// The inode.
    pub(crate) fn inode(&self) -> &Inode<T> {
        // SAFETY: The open file keeps its inode alive.
        unsafe { Inode::from_raw((*self.0).f_inode) }
    }

    /// Runs `change` if the mount is writable, and keeps it so and unfrozen meanwhile.
    pub(crate) fn with_write_access<R>(&self, change: impl FnOnce() -> Result<R>) -> Result<R> {
        // SAFETY: The file is open.
        to_result(unsafe { bindings::mnt_want_write_file(self.0) })?;
        let result = change();
        // SAFETY: This gives up the access that was got above.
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
        // SAFETY: See the invariants.
        (unsafe { (*self.0).pos } - DOTS) as u64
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
        // SAFETY: See the invariants. The pointer and the length are those of a slice.
        unsafe {
            (*self.0).pos = position(positions.start);
            let added =
                bindings::dir_emit(self.0, name.as_ptr(), name.len() as c_int, number, kind);
            if added {
                (*self.0).pos = position(positions.end);
            }
            added
        }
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

// The kernel calls the following only for a file that has one of these tables, so for one of type
// `T`, and keeps their arguments alive meanwhile.

/// # Safety
///
/// The kernel calls this as `open`, as said above.
unsafe extern "C" fn open<T: Driver>(
    inode: *mut bindings::inode,
    file: *mut bindings::file,
) -> c_int {
    // SAFETY: See above. Nobody else has the file yet.
    let open = || unsafe {
        (*file).f_mode |= bindings::FMODE_CAN_ODIRECT;
        to_result(bindings::generic_file_open(inode, file))?;
        let inode = Inode::<T>::from_raw(inode);
        let has = |flag| (*file).f_mode & flag != 0;
        T::open(inode, has(bindings::FMODE_READ), has(bindings::FMODE_WRITE))?;
        if has(bindings::FMODE_CREATED) && is_synchronous(file) {
            inode.sync()?;
        }
        Ok(())
    };
    from_status(open())
}

/// # Safety
///
/// The kernel calls this as `release`, as said above.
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
/// The kernel calls this as `llseek`, as said above.
unsafe extern "C" fn seek<T: Driver>(file: *mut bindings::file, offset: i64, whence: c_int) -> i64 {
    // SAFETY: See above.
    unsafe {
        let inode = Inode::<T>::from_raw((*file).f_inode);
        let search = match whence as u32 {
            bindings::SEEK_DATA => bindings::iomap_seek_data,
            bindings::SEEK_HOLE => bindings::iomap_seek_hole,
            _ => return bindings::generic_file_llseek(file, offset, whence),
        };
        let _shared = inode.lock_shared();
        match search(inode.as_raw(), offset, iomap::table::<T>()) {
            error @ ..0 => error,
            found => bindings::vfs_setpos(file, found, (*inode.super_block().as_raw()).s_maxbytes),
        }
    }
}

/// # Safety
///
/// The kernel calls this as `read_iter`, as said above.
unsafe extern "C" fn read<T: Driver>(
    iocb: *mut bindings::kiocb,
    iter: *mut bindings::iov_iter,
) -> isize {
    // SAFETY: See above.
    unsafe { Transfer::run(iocb, iter, T::read) }
}

/// # Safety
///
/// The kernel calls this as `write_iter`, as said above.
unsafe extern "C" fn write<T: Driver>(
    iocb: *mut bindings::kiocb,
    iter: *mut bindings::iov_iter,
) -> isize {
    // SAFETY: See above.
    unsafe { Transfer::run(iocb, iter, T::write) }
}

/// # Safety
///
/// The kernel calls this as `fallocate`, as said above.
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
    // SAFETY: See above. The VFS has checked the range, and the inode is locked for `file_modified`.
    let allocate = || unsafe {
        permission::check_opener::<T>(file)?;
        let inode = Inode::<T>::from_raw((*file).f_inode).lock();
        to_result(bindings::file_modified(file))?;
        T::fallocate(
            &inode,
            offset as u64..(offset + len) as u64,
            what,
            keep_size,
        )?;
        if is_synchronous(file) || inode.is_synchronous() {
            to_result(fsync::<T>(file, 0, i64::MAX, 0))?;
        }
        Ok(())
    };
    from_status(allocate()) as c_long
}

/// # Safety
///
/// The kernel calls this as `fsync`, as said above.
unsafe extern "C" fn fsync<T: Driver>(
    file: *mut bindings::file,
    first: i64,
    last: i64,
    data_only: c_int,
) -> c_int {
    // SAFETY: See above.
    from_status(unsafe {
        let inode = Inode::<T>::from_raw((*file).f_inode);
        // For a write under the mount option `sync`, the VFS asks only for the content.
        let data_only = data_only != 0 && !inode.is_synchronous();
        to_result(bindings::file_write_and_wait_range(file, first, last))
            .and_then(|()| T::fsync(inode, data_only))
    })
}

/// # Safety
///
/// The kernel calls this as `iterate_shared`, as said above.
unsafe extern "C" fn iterate_shared<T: Driver>(
    file: *mut bindings::file,
    context: *mut bindings::dir_context,
) -> c_int {
    // SAFETY: See above.
    unsafe {
        if let Err(error) = permission::check_opener::<T>(file) {
            return error.to_errno();
        }
        if bindings::dir_emit_dots(file, context) {
            from_status(T::iterate_shared(
                Inode::from_raw((*file).f_inode),
                &mut Listing(context, PhantomData),
            ))
        } else {
            0
        }
    }
}

/// # Safety
///
/// The kernel calls this as `setlease`, as said above.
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
/// The kernel calls this as `unlocked_ioctl`, as said above.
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
