// SPDX-License-Identifier: GPL-2.0

//! The kernel's character sets.
//!
//! C header: [`include/linux/nls.h`](srctree/include/linux/nls.h)

use crate::linux::bindings;
use core::ptr::NonNull;
use kernel::prelude::*;

/// A character set.
///
/// # Invariants
///
/// This holds a reference to the module of the table.
pub(crate) struct Table(NonNull<bindings::nls_table>);

// SAFETY: A table is constant, and any task may unload it.
unsafe impl Send for Table {}
// SAFETY: A table is constant.
unsafe impl Sync for Table {}

impl Table {
    /// The character set called `name`.
    pub(crate) fn load(name: &CStr) -> Option<Self> {
        // SAFETY: The name is a C string.
        NonNull::new(unsafe { bindings::load_nls(name.as_char_ptr()) }).map(Self)
    }

    /// Writes the UTF-16 unit `unit` to the start of `out`. Returns its length.
    pub(crate) fn encode(&self, unit: u16, out: &mut [u8]) -> Option<usize> {
        let room = out.len().try_into().ok()?;
        // SAFETY: The table is loaded, and this field is constant.
        let encode = unsafe { (*self.0.as_ptr()).uni2char }?;
        // SAFETY: The function writes at most `room` bytes.
        let len = unsafe { encode(unit, out.as_mut_ptr(), room) };
        len.try_into().ok()
    }

    /// The first UTF-16 unit of `bytes`, and its length there.
    pub(crate) fn decode(&self, bytes: &[u8]) -> Option<(u16, usize)> {
        // Single-byte tables read one byte without looking at the length.
        let available = bytes.len().try_into().ok().filter(|&len| len > 0)?;
        let mut unit = 0;
        // SAFETY: The table is loaded, and this field is constant.
        let decode = unsafe { (*self.0.as_ptr()).char2uni }?;
        // SAFETY: The function reads at most `available` bytes.
        let len = unsafe { decode(bytes.as_ptr(), available, &mut unit) };
        Some((unit, len.try_into().ok()?))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { bindings::unload_nls(self.0.as_ptr()) };
    }
}
