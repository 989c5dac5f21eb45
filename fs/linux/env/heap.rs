// SPDX-License-Identifier: GPL-2.0

//! The allocator of the core's boxes and vectors.
//!
//! C header: [`include/linux/slab.h`](srctree/include/linux/slab.h)

use super::{bindings, gfp, without_fs_reclaim};
use core::alloc::Layout;
use core::ptr::NonNull;
use kernel::alloc::allocator::KVmalloc;
use kernel::alloc::{AllocError, Allocator, Flags, NumaNode};
use kernel::page::PAGE_SIZE;

/// `kvmalloc`, without reclaim in a file system.
///
/// [`KVmalloc`] makes even a first allocation through `kvrealloc`, which costs twice as much, and
/// calls it to free a vector that has no memory.
pub struct Heap;

// SAFETY: All memory is from `kmalloc` or `kvmalloc`, which `kvrealloc` and `kvfree` both take.
unsafe impl Allocator for Heap {
    const MIN_ALIGN: usize = KVmalloc::MIN_ALIGN;

    #[inline]
    unsafe fn realloc(
        old: Option<NonNull<u8>>,
        layout: Layout,
        old_layout: Layout,
        flags: Flags,
        node: NumaNode,
    ) -> Result<NonNull<[u8]>, AllocError> {
        let size = layout.size();
        let is_first = old.is_none() || old_layout.size() == 0;
        let is_small = (1..=PAGE_SIZE).contains(&size) && layout.align() <= Self::MIN_ALIGN;
        if is_first && is_small && flags == gfp() && node == NumaNode::NO_NODE {
            // SAFETY: It has no preconditions.
            let room =
                unsafe { bindings::kmalloc(size, bindings::GFP_NOFS | bindings::__GFP_NOWARN) };
            let room = NonNull::new(room.cast()).ok_or(AllocError)?;
            return Ok(NonNull::slice_from_raw_parts(room, size));
        }
        // SAFETY: The caller vouches for the old memory and its layout.
        without_fs_reclaim(|| unsafe { KVmalloc::realloc(old, layout, old_layout, flags, node) })
    }

    #[inline]
    unsafe fn free(memory: NonNull<u8>, layout: Layout) {
        if layout.size() != 0 {
            // SAFETY: The memory is from `realloc`, and the caller is done with it.
            unsafe { bindings::kvfree(memory.as_ptr().cast()) };
        }
    }
}
