// SPDX-License-Identifier: GPL-2.0

//! A slab cache for the tree's nodes, which `kmalloc` would round up to 512 bytes.
//!
//! C header: [`include/linux/slab.h`](srctree/include/linux/slab.h)

use super::{bindings, is_uninterrupted};
use core::alloc::Layout;
use core::ptr::{null_mut, NonNull};
use kernel::alloc::{AllocError, Allocator, Flags, NumaNode};
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, Atomic, Full};

/// Null, or the cache that the one [`NodeCache`] owns.
static CACHE: Atomic<*mut bindings::kmem_cache> = Atomic::new(null_mut());

/// Owns the cache, and is the allocator of the box of a [`super::NodeLock`].
pub struct NodeCache(());

impl NodeCache {
    /// The state of a node, and its lock.
    pub(super) const SIZE: usize = 320 + size_of::<bindings::rw_semaphore>();

    /// Makes the cache.
    ///
    /// # Safety
    ///
    /// It is called once, and the result outlives every node.
    pub(in crate::linux) unsafe fn new() -> Result<Self> {
        let name = c"udf_rs_node".as_char_ptr();
        let size = Self::SIZE as u32;
        let align = Self::MIN_ALIGN as u32;
        // SAFETY: The name is static.
        let cache = unsafe {
            bindings::kmem_cache_create(name, size, align, bindings::SLAB_FOR_NODES, None)
        };
        CACHE.xchg(cache, Full);
        (!cache.is_null()).then(|| Self(())).ok_or(ENOMEM)
    }
}

impl Drop for NodeCache {
    fn drop(&mut self) {
        // SAFETY: The caller of `new` has seen to it that no node is left, and none is made.
        unsafe { bindings::kmem_cache_destroy(CACHE.xchg(null_mut(), Full)) };
    }
}

// SAFETY: Each object has `SIZE` bytes and is aligned to `MIN_ALIGN`. Any other request fails.
unsafe impl Allocator for NodeCache {
    const MIN_ALIGN: usize = align_of::<u64>();

    #[inline]
    unsafe fn realloc(
        old: Option<NonNull<u8>>,
        layout: Layout,
        _: Layout,
        flags: Flags,
        _: NumaNode,
    ) -> Result<NonNull<[u8]>, AllocError> {
        let cache = CACHE.load(Acquire);
        let fits = (1..=Self::SIZE).contains(&layout.size()) && layout.align() <= Self::MIN_ALIGN;
        if old.is_some() || !fits || flags != super::gfp() || cache.is_null() {
            return Err(AllocError);
        }
        let take = |account| {
            let flags = bindings::GFP_NOFS | bindings::__GFP_NOWARN | account;
            // SAFETY: The cache outlives every node.
            NonNull::new(unsafe { bindings::kmem_cache_alloc(cache, flags) }.cast())
        };
        // The limit of the task's cgroup must not stop a volume that others use.
        let room = take(bindings::GFP_ACCOUNT).or_else(|| is_uninterrupted().then(|| take(0))?);
        let room = room.ok_or(AllocError)?;
        Ok(NonNull::slice_from_raw_parts(room, layout.size()))
    }

    unsafe fn free(object: NonNull<u8>, _: Layout) {
        // SAFETY: The object is from the cache, which outlives it.
        unsafe { bindings::kmem_cache_free(CACHE.load(Acquire), object.as_ptr().cast()) };
    }
}
