// SPDX-License-Identifier: GPL-2.0

//! One call of `read` or `write`, through the page cache or past it.

use super::iomap;
use crate::linux::fs::inode::{Inode, Locked};
use crate::linux::fs::permission;
use crate::linux::{bindings, from_count, from_status, to_count, zeroed, Driver};
use core::marker::PhantomData;
use core::ptr::{null, null_mut};
use kernel::error::to_result;
use kernel::prelude::*;

/// A read or, if `WRITE`, a write.
///
/// # Invariants
///
/// The pointers are the arguments of a running `read_iter` or `write_iter` on a regular file of
/// type `T`. They are gone once the transfer has been queued: its completion may free them.
pub(crate) struct Transfer<'a, T, const WRITE: bool> {
    raw: Option<(*mut bindings::kiocb, *mut bindings::iov_iter)>,
    inode: PhantomData<&'a Inode<T>>,
}

impl<T: Driver, const WRITE: bool> Transfer<'_, T, WRITE> {
    /// Has `operation` carry out a transfer, and returns the answer for the kernel.
    ///
    /// The kernel frees the request unless it is told that it is queued, and uses as many bytes
    /// as it is told have moved, so neither is left to `operation`.
    ///
    /// # Safety
    ///
    /// The arguments meet the invariants.
    pub(in crate::linux) unsafe fn run(
        iocb: *mut bindings::kiocb,
        iter: *mut bindings::iov_iter,
        operation: impl FnOnce(&Inode<T>, &mut Self) -> Result<usize>,
    ) -> isize {
        let mut this = Self {
            raw: Some((iocb, iter)),
            inode: PhantomData,
        };
        // SAFETY: See the invariants. The caller of the kernel holds the file until this returns,
        // and `iter` is not used once the transfer is queued.
        from_count(unsafe {
            let file = (*iocb).ki_filp;
            let wanted = bindings::iov_iter_count(iter);
            let result = permission::check_opener::<T>(file)
                .and_then(|()| operation(Inode::from_raw((*file).f_inode), &mut this));
            match result {
                _ if this.raw.is_none() => Err(EIOCBQUEUED),
                Err(error) if error == EIOCBQUEUED => Err(EIO),
                Ok(len) if len > wanted.saturating_sub(bindings::iov_iter_count(iter)) => Err(EIO),
                result => result,
            }
        })
    }

    /// The bytes of the file that are still to be moved.
    pub(crate) fn range(&self) -> core::ops::Range<u64> {
        self.raw.map_or(0..0, |(iocb, iter)| {
            // SAFETY: See the invariants.
            let (start, len) = unsafe { ((*iocb).ki_pos as u64, bindings::iov_iter_count(iter)) };
            start..start.saturating_add(len as u64)
        })
    }

    /// Whether the caller asked for `O_DIRECT`.
    pub(crate) fn is_direct(&self) -> bool {
        // SAFETY: See the invariants.
        self.raw.is_some_and(
            |(iocb, _)| unsafe { (*iocb).ki_flags } as u32 & bindings::IOCB_DIRECT != 0,
        )
    }

    fn pointers(&self) -> Result<(*mut bindings::kiocb, *mut bindings::iov_iter)> {
        self.raw.ok_or(EINVAL)
    }

    /// Moves as much as can go past the page cache. `EIOCBQUEUED` says that it is under way.
    fn run_direct(
        &mut self,
        operations: Option<&'static bindings::iomap_dio_ops>,
        flags: u32,
    ) -> Result<usize> {
        let (iocb, iter) = self.pointers()?;
        let operations = operations.map_or(null(), core::ptr::from_ref);
        // SAFETY: See the invariants. The tables are static.
        let result = to_count(unsafe {
            bindings::iomap_dio_rw(
                iocb,
                iter,
                iomap::table::<T>(),
                operations,
                flags,
                null_mut(),
                0,
            )
        });
        match result {
            Err(error) if error == EIOCBQUEUED => self.raw = None,
            Err(error) if error == ENOTBLK => return Ok(0),
            _ => {}
        }
        result
    }
}

impl<T: Driver> Transfer<'_, T, false> {
    /// Reads through the page cache, after `done` bytes. Returns the total.
    pub(crate) fn read_cached(&mut self, done: usize) -> Result<usize> {
        let (iocb, iter) = self.pointers()?;
        // SAFETY: See the invariants.
        to_count(unsafe { bindings::filemap_read(iocb, iter, done as isize) })
    }

    /// Reads past the page cache, up to the first indirect mapping.
    pub(crate) fn read_direct(&mut self) -> Result<usize> {
        // SAFETY: See the invariants.
        let inode = unsafe {
            let file = (*self.pointers()?.0).ki_filp;
            bindings::file_accessed(file);
            Inode::<T>::from_raw((*file).f_inode)
        };
        // Truncating waits only for the transfers that started before it took the lock.
        let _shared = inode.lock_shared();
        self.run_direct(None, 0)
    }
}

impl<T: Driver> Transfer<'_, T, true> {
    /// Applies `O_APPEND` and the size limits, drops privileges and sets the times.
    pub(crate) fn prepare(&mut self, inode: &Locked<T>) -> Result {
        let (iocb, iter) = self.locked(inode)?;
        // SAFETY: See the invariants. The inode is locked.
        unsafe {
            match to_count(bindings::generic_write_checks(iocb, iter))? {
                0 => Ok(()),
                _ => to_result(bindings::kiocb_modified(iocb)),
            }
        }
    }

    /// Writes to the page cache.
    pub(crate) fn write_cached(&mut self, inode: &Locked<T>) -> Result<usize> {
        let (iocb, iter) = self.locked(inode)?;
        // SAFETY: See the invariants. The inode is locked, and the tables are static.
        to_count(unsafe {
            bindings::iomap_file_buffered_write(
                iocb,
                iter,
                iomap::table::<T>(),
                iomap::write_table::<T>(),
                null_mut(),
            )
        })
    }

    /// Writes past the page cache, up to the first indirect mapping.
    pub(crate) fn write_direct(&mut self, inode: &Locked<T>) -> Result<usize> {
        self.locked(inode)?;
        // The size may change only under the inode's lock.
        if self.range().end > inode.size() {
            self.run_direct(Some(table::<T, true>()), bindings::IOMAP_DIO_FORCE_WAIT)
        } else {
            self.run_direct(Some(table::<T, false>()), 0)
        }
    }

    /// Gives `O_DIRECT` its meaning for a write of which `cached` went to the page cache after
    /// `direct` bytes went past it. Returns the total.
    pub(crate) fn finish_fallback(
        &mut self,
        direct: usize,
        cached: Result<usize>,
    ) -> Result<usize> {
        let (iocb, iter) = self.pointers()?;
        // SAFETY: See the invariants. The counts only choose the range that is written out.
        to_count(unsafe {
            bindings::direct_write_fallback(iocb, iter, direct as isize, from_count(cached))
        })
    }

    /// Honours `O_SYNC` for the last `written` bytes, and returns that count.
    pub(crate) fn sync(&mut self, written: usize) -> Result<usize> {
        // SAFETY: See the invariants.
        to_count(unsafe { bindings::generic_write_sync(self.pointers()?.0, written as isize) })
    }

    fn locked(&self, inode: &Locked<T>) -> Result<(*mut bindings::kiocb, *mut bindings::iov_iter)> {
        let (iocb, iter) = self.pointers()?;
        // SAFETY: See the invariants.
        let is_own = unsafe { (*(*iocb).ki_filp).f_inode } == inode.as_raw();
        is_own.then_some((iocb, iter)).ok_or(EINVAL)
    }
}

fn table<T: Driver, const EXTENDS: bool>() -> &'static bindings::iomap_dio_ops {
    const {
        &bindings::iomap_dio_ops {
            end_io: Some(end_write::<T, EXTENDS>),
            ..zeroed!()
        }
    }
}

/// An overwrite of written blocks may end in an interrupt. A write to unwritten ones ends in a task.
///
/// # Safety
///
/// The kernel calls this as `end_io` for a file of type `T`. If `EXTENDS`, it does so in the task
/// that holds the inode's lock.
unsafe extern "C" fn end_write<T: Driver, const EXTENDS: bool>(
    iocb: *mut bindings::kiocb,
    len: isize,
    error: c_int,
    flags: c_uint,
) -> c_int {
    if error != 0 || len <= 0 {
        return error;
    }
    // SAFETY: iomap calls this for a transfer on a regular file of type `T`, which is still open.
    let (inode, start) = unsafe {
        (
            Inode::<T>::from_raw((*(*iocb).ki_filp).f_inode),
            (*iocb).ki_pos,
        )
    };
    let old = inode.size() as i64;
    let end = start + len as i64;
    let grows = EXTENDS && end > old;
    if flags & bindings::IOMAP_DIO_UNWRITTEN == 0 && !grows {
        T::overwritten(inode);
        return 0;
    }
    from_status(T::complete(inode, start as u64..end as u64).map(|()| {
        if grows {
            // SAFETY: This task holds the inode's lock.
            unsafe {
                bindings::i_size_write(inode.as_raw(), end);
                bindings::pagecache_isize_extended(inode.as_raw(), old, end);
            }
        }
    }))
}
