// SPDX-License-Identifier: GPL-2.0

//! Requests to a block device that are waited for.
//!
//! C header: [`include/linux/bio.h`](srctree/include/linux/bio.h)

use super::SECTOR_SHIFT;
use crate::linux::bindings;
use kernel::error::{to_result, Result};

/// A request that has not been submitted.
///
/// # Invariants
///
/// This is the only reference to a bio, whose device stays open.
pub(in crate::linux) struct Bio(pub(in crate::linux) *mut bindings::bio);

impl Bio {
    /// A request of up to `pages` for byte `offset` of `device`.
    ///
    /// # Safety
    ///
    /// `device` is open for as long as the result lives. `pages` is at most `BIO_MAX_VECS`.
    pub(in crate::linux) unsafe fn new(
        device: *mut bindings::block_device,
        operation: u32,
        offset: u64,
        pages: u16,
    ) -> Self {
        // SAFETY: The device is open.
        let bio = unsafe { bindings::bio_alloc(device, pages, operation, bindings::GFP_NOFS) };
        // SAFETY: An allocation of a bio that may sleep cannot fail.
        unsafe { (*bio).bi_iter.bi_sector = offset >> SECTOR_SHIFT };
        Self(bio)
    }

    pub(in crate::linux) fn submit_and_wait(self) -> Result {
        // SAFETY: The bio is ours, and whoever added memory to it keeps that valid until now.
        to_result(unsafe { bindings::submit_bio_wait(self.0) })
    }
}

impl Drop for Bio {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { bindings::bio_put(self.0) };
    }
}
