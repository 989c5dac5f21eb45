// SPDX-License-Identifier: GPL-2.0

//! Folios of a page cache.

use crate::linux::bindings;
use core::ops::Range;
use kernel::error::{to_result, Result};
use kernel::types::Opaque;

/// A folio that belongs to a file or to a device.
///
/// Its bytes are only ever copied: a user may have them mapped.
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
        // SAFETY: The folio is referenced.
        Ok(unsafe { bindings::folio_test_uptodate(self.0.get()) })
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

    /// The part of `len` bytes from `offset` that the folio holds, as its own offset and length.
    fn overlap(&self, offset: u64, len: usize) -> (usize, usize) {
        let Range { start, end } = self.range();
        match offset.checked_sub(start) {
            Some(skip) if offset < end => (skip as usize, len.min((end - offset) as usize)),
            _ => (0, 0),
        }
    }
}
