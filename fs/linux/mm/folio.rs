// SPDX-License-Identifier: GPL-2.0

//! Folios of a page cache.
//!
//! C header: [`include/linux/pagemap.h`](srctree/include/linux/pagemap.h)

use crate::linux::bindings;
use core::ops::{Deref, Range};
use kernel::error::{from_err_ptr, to_result, Result};
use kernel::types::Opaque;

/// A folio that belongs to a file or to a device.
///
/// A user may have its bytes mapped, so they are copied unless that is ruled out.
#[repr(transparent)]
pub(in crate::linux) struct Folio(Opaque<bindings::folio>);

impl Folio {
    /// # Safety
    ///
    /// `raw` is a folio of a page cache, and is referenced for `'a`.
    pub(in crate::linux) unsafe fn from_raw<'a>(raw: *mut bindings::folio) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller keeps the folio alive.
        unsafe { &*raw.cast() }
    }

    /// The bytes of the file that it holds.
    pub(in crate::linux) fn range(&self) -> Range<u64> {
        // SAFETY: The folio is referenced, so it is neither split nor freed.
        let start = unsafe { bindings::folio_pos(self.0.get()) } as u64;
        // SAFETY: The reference keeps its size as it is.
        start..start + unsafe { bindings::folio_size(self.0.get()) } as u64
    }

    /// Waits for the read that has it locked. Returns whether all of it has been read.
    pub(super) fn wait_for_read(&self) -> Result<bool> {
        // SAFETY: The folio is referenced.
        to_result(unsafe { bindings::folio_wait_locked_killable(self.0.get()) })?;
        Ok(self.is_uptodate())
    }

    pub(in crate::linux) fn is_uptodate(&self) -> bool {
        // SAFETY: The folio is referenced.
        unsafe { bindings::folio_test_uptodate(self.0.get()) }
    }

    pub(in crate::linux) fn as_raw(&self) -> *mut bindings::folio {
        self.0.get()
    }

    /// Fills the start of `out` from the file's byte `offset`. Returns how much the folio had.
    pub(in crate::linux) fn read(&self, offset: u64, out: &mut [u8]) -> usize {
        let (skip, len) = self.overlap(offset, out.len());
        // SAFETY: The range lies inside both the folio and `out`.
        unsafe { bindings::memcpy_from_folio(out.as_mut_ptr(), self.0.get(), skip, len) };
        len
    }

    /// Stores what fits of `bytes` at the file's byte `offset`.
    pub(in crate::linux) fn write(&self, offset: u64, bytes: &[u8]) {
        let (skip, len) = self.overlap(offset, bytes.len());
        // SAFETY: The range lies inside both the folio and `bytes`.
        unsafe { bindings::memcpy_to_folio(self.0.get(), skip, bytes.as_ptr(), len) };
    }

    /// What it has of `len` bytes from the file's byte `offset`, unless a user can change them.
    ///
    /// # Safety
    ///
    /// The caller holds it locked for as long as it uses the result.
    pub(super) unsafe fn stable(&self, offset: u64, len: usize) -> Option<&[u8]> {
        // SAFETY: The folio is referenced.
        let is_mapped = unsafe { bindings::folio_mapped(self.0.get()) };
        // SAFETY: The folio is referenced.
        if is_mapped || unsafe { bindings::folio_maybe_dma_pinned(self.0.get()) } {
            return None;
        }
        // SAFETY: The bytes are the folio's. Writing or mapping it takes the lock.
        Some(unsafe { &*self.part(offset, len) })
    }

    /// Has `fill` store what fits of `len` bytes at the file's byte `offset`.
    ///
    /// # Safety
    ///
    /// The caller holds it locked, and that range is not up to date.
    pub(super) unsafe fn fill(
        &self,
        offset: u64,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Result,
    ) -> Result {
        // SAFETY: The bytes are the folio's. Nobody reads or maps what is not up to date.
        fill(unsafe { &mut *self.part(offset, len) })
    }

    /// A 64-bit kernel has no high memory, so every folio is contiguous in its address space.
    fn part(&self, offset: u64, len: usize) -> *mut [u8] {
        let (skip, len) = self.overlap(offset, len);
        // SAFETY: The folio is referenced.
        let start = unsafe { bindings::folio_address(self.0.get()) }.cast::<u8>();
        core::ptr::slice_from_raw_parts_mut(start.wrapping_add(skip), len)
    }

    /// The part of `len` bytes from `offset` that the folio holds, as its own offset and length.
    fn overlap(&self, offset: u64, len: usize) -> (usize, usize) {
        let Range { start, end } = self.range();
        match offset.checked_sub(start) {
            Some(skip) if offset < end => (skip as usize, len.min((end - offset) as usize)),
            _ => (0, 0),
        }
    }
}

/// A counted reference to a folio.
pub(in crate::linux) struct FolioRef<'a>(&'a Folio);

impl FolioRef<'_> {
    /// # Safety
    ///
    /// `found` is an error pointer, or a folio of a page cache whose reference is handed over.
    pub(in crate::linux) unsafe fn from_raw(found: *mut bindings::folio) -> Result<Self> {
        let raw = from_err_ptr(found)?;
        // SAFETY: The reference keeps the folio alive.
        Ok(Self(unsafe { Folio::from_raw(raw) }))
    }
}

impl Deref for FolioRef<'_> {
    type Target = Folio;

    fn deref(&self) -> &Folio {
        self.0
    }
}

impl Drop for FolioRef<'_> {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { bindings::folio_put(self.as_raw()) };
    }
}
