// SPDX-License-Identifier: GPL-2.0

//! A slab cache for the tree's nodes, which `kmalloc` would round up to 512 bytes.

use super::bindings;
use crate::format::error::{Error, Result};
use core::mem::MaybeUninit;
use core::ptr::null_mut;
use core::sync::atomic::{AtomicPtr, Ordering};
use kernel::prelude::*;

/// The state of a node, and its lock. A larger value goes to `kmalloc`, and `make bench` shows it.
const SIZE: usize = 320 + size_of::<bindings::rw_semaphore>();
const ALIGN: usize = align_of::<u64>();

/// Null, or a cache of objects of [`SIZE`] and [`ALIGN`].
static CACHE: AtomicPtr<bindings::kmem_cache> = AtomicPtr::new(null_mut());

/// Keeps the cache until the module is unloaded. Without it, `kmalloc` serves.
pub(crate) struct NodeCache(());

impl NodeCache {
    /// Makes the cache. It is called once.
    pub(crate) fn new() -> Self {
        let name = c"udf_rs_node".as_char_ptr();
        let flags = bindings::SLAB_FOR_INODES;
        // SAFETY: The name is static.
        let cache =
            unsafe { bindings::kmem_cache_create(name, SIZE as u32, ALIGN as u32, flags, None) };
        CACHE.store(cache, Ordering::Release);
        Self(())
    }
}

impl Drop for NodeCache {
    fn drop(&mut self) {
        // SAFETY: Each mount holds the module, so one that is going has no node and makes none.
        // The function takes a null pointer.
        unsafe {
            if bindings::this_module_is_going() {
                bindings::kmem_cache_destroy(CACHE.swap(null_mut(), Ordering::AcqRel));
            }
        }
    }
}

/// Like [`super::boxed`], from the cache if that wastes less.
pub(super) fn boxed<T>(value: T) -> Result<KBox<T>> {
    let cache = CACHE.load(Ordering::Acquire);
    if !(257..=SIZE).contains(&size_of::<T>()) || align_of::<T>() > ALIGN || cache.is_null() {
        return super::boxed(value);
    }
    // SAFETY: The cache lasts as long as the module.
    let room =
        unsafe { bindings::kmem_cache_alloc(cache, bindings::GFP_NOFS | bindings::__GFP_NOWARN) };
    // The cache is charged to the task's cgroup, whose limit must not stop a volume that others use.
    if room.is_null() && super::is_uninterrupted() {
        return super::boxed(value);
    } else if room.is_null() {
        return Err(Error::NoMemory);
    }
    // SAFETY: The object has room for a `T`, and is aligned for it. A `KBox` never grows, and
    // ends in `kfree`, which takes the objects of any cache.
    Ok(unsafe { KBox::<MaybeUninit<T>>::from_raw(room.cast()) }.write(value))
}
