// SPDX-License-Identifier: GPL-2.0

//! Transfers that pass the cache of a block device by, and are waited for.
//!
//! Their memory must be on the heap and aligned for the device. Any other gives `EINVAL`.

use super::{BlockDevice, SECTOR_SHIFT};
use crate::linux::{bindings, has_page};
use kernel::error::to_result;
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

    /// Writes whole sectors at byte `offset` of the device, and then updates the cache.
    /// A failure is the caller's alone: no later writeback hears of it.
    pub(crate) fn write_through(&self, offset: u64, bytes: &[u8]) -> Result {
        for (at, part) in (offset..).step_by(LONGEST).zip(bytes.chunks(LONGEST)) {
            let data = part.as_ptr().cast_mut();
            // SAFETY: A write only reads the part.
            unsafe { self.transfer(bindings::req_op_REQ_OP_WRITE, at, data, part.len()) }?;
        }
        self.update_cache(offset, bytes, false)
    }

    /// # Safety
    ///
    /// `data` is valid for `operation` on `len` bytes, which are at most [`LONGEST`].
    unsafe fn transfer(&self, operation: u32, offset: u64, data: *mut u8, len: usize) -> Result {
        // SAFETY: The device is open, and the allocation of a bio that may sleep cannot fail.
        // The memory outlives the request, which is waited for.
        unsafe {
            let sector = u64::from(self.sector_size());
            let is_aligned = data as usize & bindings::bdev_dma_alignment(self.as_raw()) as usize
                == 0
                && (offset | len as u64) & (sector - 1) == 0;
            if !is_aligned || !has_page(data) || bindings::object_is_on_stack(data.cast()) {
                return Err(EINVAL);
            }
            let pages = (len / PAGE_SIZE + 2) as u16;
            let flags = operation | bindings::REQ_SYNC;
            let bio = bindings::bio_alloc(self.as_raw(), pages, flags, bindings::GFP_NOFS);
            (*bio).bi_iter.bi_sector = offset >> SECTOR_SHIFT;
            let is_mapped = bindings::is_vmalloc_addr(data.cast());
            let is_added = if is_mapped {
                bindings::bio_add_vmalloc(bio, data.cast(), len as u32)
            } else {
                bindings::bio_add_virt_nofail(bio, data.cast(), len as u32);
                true
            };
            let result = if is_added {
                to_result(bindings::submit_bio_wait(bio))
            } else {
                Err(EIO)
            };
            bindings::bio_put(bio);
            if is_mapped && operation == bindings::req_op_REQ_OP_READ {
                bindings::invalidate_kernel_vmap_range(data.cast(), len as c_int);
            }
            result
        }
    }
}
