// SPDX-License-Identifier: GPL-2.0

//! One call of `read` or `write`, through the page cache or past it.
//!
//! C header: [`include/linux/uio.h`](srctree/include/linux/uio.h)

use super::iomap;
use crate::linux::fs::file::File;
use crate::linux::fs::inode::{Inode, Locked};
use crate::linux::{bindings, from_count, from_status, to_count, zeroed, Driver};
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
    file: File<'a, T>,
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
        // SAFETY: The request is valid until it is queued.
        let file = unsafe { (*iocb).ki_filp };
        let mut this = Self {
            raw: Some((iocb, iter)),
            // SAFETY: The file is of type `T`, and the kernel holds it until this returns.
            file: unsafe { File::from_raw(file) },
        };
        let wanted = this.remaining();
        let allowed = this.file.check_opener();
        from_count(
            match allowed.and_then(|()| operation(this.file.inode(), &mut this)) {
                _ if this.raw.is_none() => Err(EIOCBQUEUED),
                Err(error) if error == EIOCBQUEUED => Err(EIO),
                Ok(len) if len > wanted.saturating_sub(this.remaining()) => Err(EIO),
                result => result,
            },
        )
    }

    /// The bytes of the file that are still to be moved.
    pub(crate) fn range(&self) -> core::ops::Range<u64> {
        // SAFETY: The request has not been queued.
        let start = self.raw.map_or(0, |(iocb, _)| unsafe { (*iocb).ki_pos }) as u64;
        start..start.saturating_add(self.remaining() as u64)
    }

    fn remaining(&self) -> usize {
        // SAFETY: The request has not been queued.
        self.raw
            .map_or(0, |(_, iter)| unsafe { bindings::iov_iter_count(iter) })
    }

    /// Whether the caller asked for `O_DIRECT`.
    pub(crate) fn is_direct(&self) -> bool {
        self.has(bindings::IOCB_DIRECT as c_int)
    }

    /// Whether the caller would rather have `EAGAIN` than wait for a lock or for metadata.
    pub(crate) fn is_nowait(&self) -> bool {
        self.has(bindings::IOCB_NOWAIT)
    }

    fn has(&self, flag: c_int) -> bool {
        // SAFETY: The request has not been queued.
        self.raw
            .is_some_and(|(iocb, _)| unsafe { (*iocb).ki_flags } & flag != 0)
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
        // SAFETY: The request has not been queued. The tables are static.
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
        // SAFETY: The request has not been queued.
        to_count(unsafe { bindings::filemap_read(iocb, iter, done as isize) })
    }

    /// Like [`Self::read_cached`], with `EAGAIN` in place of any read from the device.
    pub(crate) fn read_cached_only(&mut self, done: usize) -> Result<usize> {
        let (iocb, _) = self.pointers()?;
        // SAFETY: The request is ours, and a read through the page cache does not queue it.
        let flags = unsafe { (*iocb).ki_flags };
        // SAFETY: As above.
        let set_flags = |flags| unsafe { (*iocb).ki_flags = flags };
        set_flags(flags | bindings::IOCB_NOIO as c_int);
        let result = self.read_cached(done);
        // io_uring tries again with the same request.
        set_flags(flags);
        result
    }

    /// Reads past the page cache, up to the first indirect mapping.
    pub(crate) fn read_direct(&mut self) -> Result<usize> {
        self.file.mark_accessed();
        let inode = self.file.inode();
        // Truncating waits only for the transfers that started before it took the lock.
        let _shared = if self.is_nowait() {
            inode.try_lock_shared().ok_or(EAGAIN)?
        } else {
            inode.lock_shared()
        };
        self.run_direct(None, 0)
    }
}

impl<T: Driver> Transfer<'_, T, true> {
    /// Applies `O_APPEND` and the size limits. Returns what is then to be written.
    pub(crate) fn check(&mut self, inode: &Locked<T>) -> Result<core::ops::Range<u64>> {
        let (iocb, iter) = self.locked(inode)?;
        inode.check_mutable()?;
        // SAFETY: The request has not been queued, and its inode is locked.
        to_count(unsafe { bindings::generic_write_checks(iocb, iter) })?;
        Ok(self.range())
    }

    /// Drops privileges and sets the times.
    pub(crate) fn mark_modified(&mut self, inode: &Locked<T>) -> Result {
        let (iocb, _) = self.locked(inode)?;
        // SAFETY: The request has not been queued, and its inode is locked.
        match to_result(unsafe { bindings::kiocb_modified(iocb) }) {
            // The VFS expects `dirty_inode` to wait for a journal. Here it changes only memory.
            Err(error) if error == EAGAIN && inode.has_flag(bindings::S_NOSEC) => {
                self.file.update_time()
            }
            result => result,
        }
    }

    /// Writes to the page cache.
    pub(crate) fn write_cached(&mut self, inode: &Locked<T>) -> Result<usize> {
        let (iocb, iter) = self.locked(inode)?;
        // SAFETY: The request has not been queued. The inode is locked, and the tables are static.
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
        // SAFETY: The request has not been queued. The counts only choose the range to write out.
        to_count(unsafe {
            bindings::direct_write_fallback(iocb, iter, direct as isize, from_count(cached))
        })
    }

    /// Honours `O_SYNC` for the last `written` bytes, and returns that count.
    pub(crate) fn sync(&mut self, written: usize) -> Result<usize> {
        // SAFETY: The request has not been queued.
        to_count(unsafe { bindings::generic_write_sync(self.pointers()?.0, written as isize) })
    }

    fn locked(&self, inode: &Locked<T>) -> Result<(*mut bindings::kiocb, *mut bindings::iov_iter)> {
        let is_own = self.file.inode().as_raw() == inode.as_raw();
        self.raw.filter(|_| is_own).ok_or(EINVAL)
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
    // SAFETY: The request is valid until it is completed, which follows this call.
    let iocb = unsafe { &*iocb };
    // SAFETY: The request holds its file, which is of type `T`.
    let inode = unsafe { File::<T>::from_raw(iocb.ki_filp) }.inode();
    let start = iocb.ki_pos;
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
            unsafe { bindings::i_size_write(inode.as_raw(), end) };
            // SAFETY: The inode is locked, and has its new size.
            unsafe { bindings::pagecache_isize_extended(inode.as_raw(), old, end) };
        }
    }))
}
