// SPDX-License-Identifier: GPL-2.0

//! The cache of a block device.
//!
//! Bytes are copied in and out, because others may change the cache at any time. Reads use whole
//! folios where they can. Writes use buffer heads, so that only the changed blocks of a folio
//! are written: its other blocks may be file content, of which this cache has a stale copy.
//!
//! C header: [`include/linux/buffer_head.h`](srctree/include/linux/buffer_head.h)

use super::BlockDevice;
use crate::linux::bindings;
use crate::linux::mm::folio::FolioRef;
use core::ptr::NonNull;
use kernel::error::to_result;
use kernel::page::PAGE_SHIFT;
use kernel::prelude::*;
use kernel::ptr::project;

/// One block in the cache.
///
/// # Invariants
///
/// This is a counted reference to a buffer head that has its data.
struct BufferHead(NonNull<bindings::buffer_head>);

impl BufferHead {
    /// The buffer that holds byte `offset` of `device`. It may not have been read.
    fn get(device: &BlockDevice, offset: u64) -> Result<Self> {
        let bits = device.buffer_bits();
        let flags = bindings::GFP_BUFFER;
        // SAFETY: The device is open, and this is its block size.
        let head =
            unsafe { bindings::bdev_getblk(device.as_raw(), offset >> bits, 1 << bits, flags) };
        NonNull::new(head).map(Self).ok_or(EIO)
    }

    /// Where the device's byte `offset` is in the buffer, and how many bytes follow from there.
    fn locate(&self, offset: u64) -> (*mut u8, usize) {
        // SAFETY: The field is constant while the buffer is referenced.
        let data = unsafe { (*self.0.as_ptr()).b_data };
        // SAFETY: The field is constant while the buffer is referenced.
        let size = unsafe { (*self.0.as_ptr()).b_size };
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
        // SAFETY: The buffer is referenced.
        unsafe { bindings::lock_buffer(head) };
        // SAFETY: Both sides have `len` bytes, and the lock keeps transfers away.
        unsafe { data.copy_from_nonoverlapping(bytes.as_ptr(), len) };
        // SAFETY: All of the buffer has been either read or overwritten.
        unsafe { bindings::set_buffer_uptodate(head) };
        if is_dirty {
            // SAFETY: The buffer is up to date.
            unsafe { bindings::mark_buffer_dirty(head) };
        }
        // SAFETY: This task has locked it.
        unsafe { bindings::unlock_buffer(head) };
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
    fn update_cache(&self, mut offset: u64, mut bytes: &[u8], is_dirty: bool) -> Result {
        while !bytes.is_empty() {
            let len = BufferHead::get(self, offset)?.write(offset, bytes, is_dirty)?;
            (offset, bytes) = (offset + len as u64, &bytes[len..]);
        }
        Ok(())
    }

    /// Puts `bytes` into those folios of their range that the cache has, and dirties none.
    pub(super) fn update_cached(&self, offset: u64, bytes: &[u8]) -> Result {
        if !self.has_cached(offset, bytes.len()) {
            return Ok(());
        }
        let size = 1 << self.buffer_bits();
        (offset..)
            .step_by(size)
            .zip(bytes.chunks(size))
            .filter(|&(at, _)| self.folio_at(at).is_some())
            .try_for_each(|(at, block)| self.update_cache(at, block, false))
    }

    /// Whether the cache has a folio for any of `len` bytes from `offset`.
    pub(super) fn has_cached(&self, offset: u64, len: usize) -> bool {
        let last = offset + (len as u64).saturating_sub(1);
        // SAFETY: The open device keeps its mapping alive.
        unsafe { bindings::filemap_range_has_page(self.mapping(), offset as i64, last as i64) }
    }

    /// Whether the cache may have something of `len` bytes from `offset` that the device lacks.
    pub(crate) fn is_ahead(&self, offset: u64, len: usize) -> bool {
        let last = offset + (len as u64).saturating_sub(1);
        // SAFETY: The open device keeps its mapping alive.
        unsafe {
            bindings::filemap_range_needs_writeback(self.mapping(), offset as i64, last as i64)
        }
    }

    /// The logarithm of the size of a buffer.
    pub(super) fn buffer_bits(&self) -> u8 {
        // SAFETY: The open device keeps its mapping alive.
        let inode = unsafe { (*self.mapping()).host };
        // SAFETY: The device's exclusive claim keeps the block size as it is.
        unsafe { (*inode).i_blkbits }
    }

    /// Writes all that is dirty and waits for it. Once any such write has failed, so does this.
    pub(crate) fn write_back(&self) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe { bindings::sync_blockdev(self.as_raw()) })?;
        // `sync` may have been told of an error first, which clears it for `sync_blockdev`.
        // SAFETY: The open device keeps its mapping alive.
        to_result(unsafe {
            bindings::errseq_check(project!(mut self.mapping(), .wb_err), self.errors_seen)
        })
    }

    /// Fills the start of `out` from the folio at `offset`, if there is one. Returns how much
    /// that was, which is nothing if the folio is incomplete.
    fn read_folio(&self, offset: u64, out: &mut [u8]) -> Option<usize> {
        let folio = self.folio_at(offset)?;
        let is_read = folio.is_uptodate() || {
            // SAFETY: The folio is referenced.
            unsafe { bindings::folio_wait_locked(folio.as_raw()) };
            folio.is_uptodate()
        };
        // SAFETY: The folio is referenced.
        unsafe { bindings::folio_mark_accessed(folio.as_raw()) };
        Some(if is_read { folio.read(offset, out) } else { 0 })
    }

    fn folio_at(&self, offset: u64) -> Option<FolioRef<'_>> {
        let index = (offset >> PAGE_SHIFT) as usize;
        // SAFETY: The open device keeps its mapping alive.
        let found = unsafe { bindings::filemap_get_folio(self.mapping(), index) };
        // SAFETY: The look-up gives a reference or an error.
        unsafe { FolioRef::from_raw(found) }.ok()
    }
}
