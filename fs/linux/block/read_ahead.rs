// SPDX-License-Identifier: GPL-2.0

//! Starting reads into the cache of a block device.
//!
//! C header: [`include/linux/pagemap.h`](srctree/include/linux/pagemap.h)

use super::BlockDevice;
use crate::linux::{bindings, zeroed};
use core::ops::Range;
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};
use kernel::ptr::project;

/// The largest folio, in bits. One bad sector leaves all of it to be read block by block.
const FOLIO_BITS: u32 = 16;
/// The most buffers of a folio, in bits. The first write to it allocates them all.
const BUFFERS_BITS: u32 = 6;

impl BlockDevice {
    /// Starts to read what the cache lacks of `len` bytes from `offset`.
    pub(crate) fn read_ahead(&self, offset: u64, len: u64) {
        let end = offset.saturating_add(len).min(self.size());
        if offset >= end {
            return;
        }
        let pages = (offset >> PAGE_SHIFT) as usize..end.div_ceil(PAGE_SIZE as u64) as usize;
        let lock = project!(mut self.mapping(), .invalidate_lock);
        // Others reclaim memory under the invalidate lock, and so may wait for the caller's locks.
        // SAFETY: The open device keeps its mapping alive.
        if unsafe { bindings::down_read_trylock(lock) } == 0 {
            return;
        }
        let mut plug: bindings::blk_plug = zeroed!();
        // SAFETY: The plug stays where it is until it is finished below.
        unsafe { bindings::blk_start_plug(&mut plug) };
        // SAFETY: The range lies inside the device, and the invalidate lock is held.
        unsafe { self.read_pages(pages) };
        // SAFETY: This task has started it.
        unsafe { bindings::blk_finish_plug(&mut plug) };
        // SAFETY: This task holds the lock for reading.
        unsafe { bindings::up_read(lock) };
    }

    /// Like [`Self::read_ahead`], by buffers instead of pages.
    pub(crate) fn read_ahead_blocks(&self, offset: u64, len: u32) {
        let bits = self.buffer_bits();
        for block in offset >> bits..(offset + u64::from(len)).div_ceil(1 << bits) {
            // SAFETY: The device is open, and this is its block size.
            unsafe { bindings::__breadahead(self.as_raw(), block, 1 << bits) };
        }
    }

    /// The kernel's exported read-ahead allocates single pages, which costs more than reading
    /// them. So it gets only what no large folio has been added for.
    ///
    /// # Safety
    ///
    /// `pages` lie inside the device, and the invalidate lock is held.
    unsafe fn read_pages(&self, pages: Range<usize>) {
        let mapping = self.mapping();
        let bits = FOLIO_BITS.min(u32::from(self.buffer_bits()) + BUFFERS_BITS);
        // SAFETY: The open device keeps its mapping alive.
        let most = unsafe { bindings::mapping_max_folio_order(mapping) };
        let order = bits.saturating_sub(PAGE_SHIFT as u32).min(most);
        // SAFETY: The open device keeps its mapping alive, and the field is constant.
        let operations = unsafe { (*mapping).a_ops };
        // SAFETY: The table is static.
        let Some(read) = (unsafe { (*operations).readahead }) else {
            return;
        };
        let mut state = bindings::file_ra_state::default();
        let mut next = pages.start;
        while next < pages.end {
            let mut control = bindings::readahead_control {
                mapping,
                ra: &mut state,
                _index: next,
                ..zeroed!()
            };
            let is_whole =
                |index: usize| index % (1 << order) == 0 && pages.end - index >= 1 << order;
            // SAFETY: The folio lies inside the device, and the lock is held.
            while order > 0 && is_whole(next) && unsafe { self.add_folio(next, order) } {
                next += 1 << order;
            }
            if next > control._index {
                control._nr_pages = (next - control._index) as u32;
                // SAFETY: The request names folios that are new, locked and referenced. A block
                // device takes them all.
                unsafe { read((&raw mut control).cast()) };
            } else {
                let end = match order {
                    0 => pages.end,
                    _ => pages.end.min((next + 1).next_multiple_of(1 << order)),
                };
                // SAFETY: The range lies inside the device, and the lock is held.
                unsafe { bindings::page_cache_ra_unbounded(&mut control, end - next, 0) };
                next = end;
            }
        }
    }

    /// Adds a locked folio of `order` at `index`, and keeps a reference for the read that has to
    /// follow. Returns whether there was memory, and room in the cache.
    ///
    /// # Safety
    ///
    /// The folio is aligned and lies inside the device, and the invalidate lock is held.
    unsafe fn add_folio(&self, index: usize, order: u32) -> bool {
        if self.has_cached((index << PAGE_SHIFT) as u64, PAGE_SIZE << order) {
            return false;
        }
        let flags = bindings::GFP_READ_AHEAD;
        // SAFETY: It has no preconditions.
        let folio = unsafe { bindings::filemap_alloc_folio(flags, order) };
        if folio.is_null() {
            return false;
        }
        // SAFETY: The folio is new, and no larger than the mapping allows.
        let is_added =
            unsafe { bindings::filemap_add_folio(self.mapping(), folio, index, flags) } == 0;
        if !is_added {
            // SAFETY: This gives up the reference of the allocation.
            unsafe { bindings::folio_put(folio) };
        }
        is_added
    }
}
