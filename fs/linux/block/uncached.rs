// SPDX-License-Identifier: GPL-2.0

//! Transfers that pass the cache of a block device by, and are waited for.
//!
//! Their memory must be on the heap and aligned for the device. Any other gives `EINVAL`.
//!
//! C header: [`include/linux/bio.h`](srctree/include/linux/bio.h)

use super::bio::Bio;
use super::BlockDevice;
use crate::linux::{bindings, has_page};
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;

/// The most bytes of one request. With one more page, it still fits a bio.
const LONGEST: usize = 128 * PAGE_SIZE;

impl BlockDevice {
    /// Reads whole sectors from byte `offset` of the device itself.
    pub(crate) fn read_uncached(&self, offset: u64, out: &mut [u8]) -> Result {
        (offset..)
            .step_by(LONGEST)
            .zip(out.chunks_mut(LONGEST))
            // SAFETY: The part is valid for writing.
            .try_for_each(|(at, part)| unsafe {
                self.transfer(
                    bindings::req_op_REQ_OP_READ,
                    at,
                    part.as_mut_ptr(),
                    part.len(),
                )
            })
    }

    /// Writes whole sectors at byte `offset` of the device, and updates what the cache has of them.
    /// A failure is the caller's alone: no later writeback hears of it.
    pub(crate) fn write_through(&self, offset: u64, bytes: &[u8]) -> Result {
        // An earlier write that still waits in the cache must not undo this one.
        if self.is_ahead(offset, bytes.len()) {
            self.update_cached(offset, bytes)?;
        }
        for (at, part) in (offset..).step_by(LONGEST).zip(bytes.chunks(LONGEST)) {
            let data = part.as_ptr().cast_mut();
            // SAFETY: A write only reads the part.
            unsafe { self.transfer(bindings::req_op_REQ_OP_WRITE, at, data, part.len()) }?;
        }
        self.update_cached(offset, bytes)
    }

    /// Whether `bytes` can go to or from byte `offset` of the device without the cache.
    pub(crate) fn can_transfer(&self, offset: u64, bytes: &[u8]) -> bool {
        self.suits(offset, bytes.as_ptr(), bytes.len())
    }

    fn suits(&self, offset: u64, data: *const u8, len: usize) -> bool {
        // SAFETY: The device is open.
        let mask = unsafe { bindings::bdev_dma_alignment(self.as_raw()) } as usize;
        let is_aligned = data as usize & mask == 0
            && (offset | len as u64) & u64::from(self.sector_size() - 1) == 0;
        // SAFETY: It only compares the address.
        is_aligned && has_page(data) && !unsafe { bindings::object_is_on_stack(data.cast()) }
    }

    /// # Safety
    ///
    /// `data` is valid for `operation` on `len` bytes, which are at most [`LONGEST`].
    unsafe fn transfer(&self, operation: u32, offset: u64, data: *mut u8, len: usize) -> Result {
        if !self.suits(offset, data, len) {
            return Err(EINVAL);
        }
        let copy = self.bounce_buffer(data, len);
        if copy.is_null() {
            // SAFETY: The caller vouches for the memory, and it suits the device.
            return unsafe { self.submit(operation, offset, data, len) };
        }
        let is_read = operation == bindings::req_op_REQ_OP_READ;
        if !is_read {
            // SAFETY: The copy is ours, and both have `len` bytes.
            unsafe { copy.copy_from_nonoverlapping(data, len) };
        }
        // SAFETY: The copy has `len` bytes, and starts a page.
        let result = unsafe { self.submit(operation, offset, copy, len) };
        if is_read && result.is_ok() {
            // SAFETY: The device has filled the copy, and `data` is valid for a read's writing.
            unsafe { copy.copy_to_nonoverlapping(data, len) };
        }
        // SAFETY: It is from `vmalloc`, and the request has ended.
        unsafe { bindings::vfree(copy.cast()) };
        result
    }

    /// Memory from `vmalloc` to stand in for `data`, or null if none is needed or to be had.
    ///
    /// A loop device hands a request's pages to the file system below it. If that is 9p,
    /// `iov_iter_get_pages` takes references to large `kmalloc` memory which `put_page` does not
    /// drop, and freeing it reports a bad page. A stacked device may lie on a loop device.
    fn bounce_buffer(&self, data: *const u8, len: usize) -> *mut u8 {
        let disk = self.disk();
        // SAFETY: The device is open, and the field is constant.
        let is_loop = unsafe { (*disk).major } == bindings::LOOP_MAJOR as c_int;
        // SAFETY: Likewise.
        let operations = unsafe { (*disk).fops };
        // SAFETY: Every disk has a table of operations, which is constant.
        let may_be_file = is_loop || unsafe { (*operations).submit_bio }.is_some();
        // SAFETY: The caller keeps the memory allocated.
        if !may_be_file || !unsafe { bindings::is_large_kmalloc(data.cast()) } {
            return core::ptr::null_mut();
        }
        // SAFETY: Any size may be asked for.
        unsafe { bindings::__vmalloc_noprof(len, bindings::GFP_NOFS | bindings::__GFP_NOWARN) }
            .cast()
    }

    /// # Safety
    ///
    /// As for [`Self::transfer`], and the memory suits the device.
    unsafe fn submit(&self, operation: u32, offset: u64, data: *mut u8, len: usize) -> Result {
        let pages = (len / PAGE_SIZE + 2) as u16;
        // SAFETY: The device is borrowed, and `LONGEST` bounds the pages.
        let bio = unsafe { Bio::new(self.as_raw(), operation | bindings::REQ_SYNC, offset, pages) };
        // SAFETY: It only compares the address.
        if !unsafe { bindings::is_vmalloc_addr(data.cast()) } {
            // SAFETY: The memory is in the direct map and outlives the request, which is empty.
            unsafe { bindings::bio_add_virt_nofail(bio.0, data.cast(), len as u32) };
            return bio.submit_and_wait();
        }
        // SAFETY: The memory is from `vmalloc`, and outlives the request.
        if !unsafe { bindings::bio_add_vmalloc(bio.0, data.cast(), len as u32) } {
            return Err(EIO);
        }
        let result = bio.submit_and_wait();
        if operation == bindings::req_op_REQ_OP_READ {
            // SAFETY: The range is mapped, and the device is done with it.
            unsafe { bindings::invalidate_kernel_vmap_range(data.cast(), len as c_int) };
        }
        result
    }
}
