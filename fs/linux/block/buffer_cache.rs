// SPDX-License-Identifier: GPL-2.0

//! The cache of a block device.
//!
//! Bytes are copied in and out, because others may change the cache at any time. Reads use whole
//! folios where they can. Writes use buffer heads, so that only the changed blocks of a folio
//! are written: its other blocks may be file content, of which this cache has a stale copy.

use super::BlockDevice;
use crate::linux::mm::folio::Folio;
use crate::linux::{bindings, zeroed};
use core::ptr::NonNull;
use kernel::error::{from_err_ptr, to_result};
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};
use kernel::prelude::*;

/// One block in the cache.
///
/// # Invariants
///
/// This is a counted reference to a buffer head that has its data.
struct BufferHead(NonNull<bindings::buffer_head>);

impl BufferHead {
    /// The buffer that holds byte `offset` of `device`. It may not have been read.
    fn get(device: &BlockDevice, offset: u64) -> Result<Self> {
        // SAFETY: The device is open. Its exclusive claim keeps the block size as it is.
        let head = unsafe {
            let bits = (*(*device.mapping()).host).i_blkbits;
            bindings::bdev_getblk(
                device.as_raw(),
                offset >> bits,
                1 << bits,
                bindings::GFP_BUFFER,
            )
        };
        NonNull::new(head).map(Self).ok_or(EIO)
    }

    /// Where the device's byte `offset` is in the buffer, and how many bytes follow from there.
    fn locate(&self, offset: u64) -> (*mut u8, usize) {
        // SAFETY: Both fields are constant while the buffer is referenced.
        let (data, size) = unsafe { ((*self.0.as_ptr()).b_data, (*self.0.as_ptr()).b_size) };
        let skip = offset as usize & (size - 1);
        (data.wrapping_add(skip), size - skip)
    }

    fn load(&self) -> Result {
        // SAFETY: The buffer is referenced.
        to_result(unsafe { bindings::bh_read(self.0.as_ptr(), bindings::REQ_META) })
    }

    /// Fills the start of `out` from the device's byte `offset`. Returns how much that was.
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<usize> {
        self.load()?;
        let (data, available) = self.locate(offset);
        let len = available.min(out.len());
        // SAFETY: Both sides have `len` bytes, and `out` is not part of the cache.
        unsafe { data.copy_to_nonoverlapping(out.as_mut_ptr(), len) };
        Ok(len)
    }

    /// Stores the start of `bytes` at the device's byte `offset`. Returns how much that was.
    fn write(&self, offset: u64, bytes: &[u8], is_dirty: bool) -> Result<usize> {
        let (data, available) = self.locate(offset);
        let len = available.min(bytes.len());
        if len < self.locate(0).1 {
            self.load()?;
        }
        let head = self.0.as_ptr();
        // SAFETY: Both sides have `len` bytes. The lock keeps transfers away from the buffer,
        // and all of it is now either read or overwritten.
        unsafe {
            bindings::lock_buffer(head);
            data.copy_from_nonoverlapping(bytes.as_ptr(), len);
            bindings::set_buffer_uptodate(head);
            if is_dirty {
                bindings::mark_buffer_dirty(head);
            }
            bindings::unlock_buffer(head);
        }
        Ok(len)
    }
}

impl Drop for BufferHead {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { bindings::brelse(self.0.as_ptr()) };
    }
}

impl BlockDevice {
    /// Fills `out` from byte `offset`. `on_miss` gets each offset of which nothing is cached,
    /// before it is read, and may start to read ahead.
    pub(crate) fn read(
        &self,
        mut offset: u64,
        mut out: &mut [u8],
        on_miss: impl Fn(u64),
    ) -> Result {
        while !out.is_empty() {
            let cached = self.read_folio(offset, out).or_else(|| {
                on_miss(offset);
                self.read_folio(offset, out)
            });
            let len = match cached {
                Some(len @ 1..) => len,
                // One bad sector fails its whole folio, and must not hide its neighbours.
                _ => BufferHead::get(self, offset)?.read(offset, out)?,
            };
            (offset, out) = (offset + len as u64, &mut out[len..]);
        }
        Ok(())
    }

    /// Copies `bytes` into the cache at byte `offset`.
    pub(crate) fn write(&self, offset: u64, bytes: &[u8]) -> Result {
        self.update_cache(offset, bytes, true)
    }

    /// Like [`Self::write`]. Unless `is_dirty`, the device has them already.
    pub(super) fn update_cache(&self, mut offset: u64, mut bytes: &[u8], is_dirty: bool) -> Result {
        while !bytes.is_empty() {
            let len = BufferHead::get(self, offset)?.write(offset, bytes, is_dirty)?;
            (offset, bytes) = (offset + len as u64, &bytes[len..]);
        }
        Ok(())
    }

    /// Starts to read what the cache lacks of `len` bytes from `offset`.
    pub(crate) fn read_ahead(&self, offset: u64, len: u64) {
        let end = offset.saturating_add(len).min(self.size());
        if offset >= end {
            return;
        }
        let first = offset >> PAGE_SHIFT;
        let pages = end.div_ceil(PAGE_SIZE as u64) - first;
        let mapping = self.mapping();
        let mut state = bindings::file_ra_state::default();
        let mut control = bindings::readahead_control {
            mapping,
            ra: &mut state,
            _index: first as usize,
            ..zeroed!()
        };
        // Others reclaim memory under the invalidate lock, and so may wait for the caller's locks.
        // SAFETY: The open device keeps its mapping alive, the range lies inside the device, and
        // the invalidate lock is held as the function asks.
        unsafe {
            let lock = &raw mut (*mapping).invalidate_lock;
            if bindings::down_read_trylock(lock) != 0 {
                bindings::page_cache_ra_unbounded(&mut control, pages as usize, 0);
                bindings::up_read(lock);
            }
        }
    }

    /// Writes all that is dirty and waits for it. Once any such write has failed, so does this.
    pub(crate) fn write_back(&self) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe { bindings::sync_blockdev(self.as_raw()) })?;
        // `sync` may have been told of an error first, which clears it for `sync_blockdev`.
        // SAFETY: The open device keeps its mapping alive.
        to_result(unsafe {
            bindings::errseq_check(&raw mut (*self.mapping()).wb_err, self.errors_seen)
        })
    }

    /// Fills the start of `out` from the folio at `offset`, if there is one. Returns how much
    /// that was, which is nothing if the folio is incomplete.
    fn read_folio(&self, offset: u64, out: &mut [u8]) -> Option<usize> {
        let index = (offset >> PAGE_SHIFT) as usize;
        // SAFETY: The open device keeps its mapping alive.
        let raw =
            from_err_ptr(unsafe { bindings::filemap_get_folio(self.mapping(), index) }).ok()?;
        // SAFETY: The look-up gave a reference, which is held until the end of this block.
        unsafe {
            let folio = Folio::from_raw(raw);
            if !bindings::folio_test_uptodate(raw) {
                bindings::folio_wait_locked(raw);
            }
            let len = if bindings::folio_test_uptodate(raw) {
                folio.read(offset, out)
            } else {
                0
            };
            bindings::folio_mark_accessed(raw);
            bindings::folio_put(raw);
            Some(len)
        }
    }
}
