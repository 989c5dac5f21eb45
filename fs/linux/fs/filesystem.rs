// SPDX-License-Identifier: GPL-2.0

//! Registering a type of file system.

use super::inode_cache::{self, Slot};
use super::sysfs::Directory;
use super::{context, super_block};
use crate::env::atomic::{AtomicBool, Ordering};
use crate::linux::{bindings, zeroed, Driver};
use core::marker::PhantomData;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::types::Opaque;

/// What the kernel knows as the type. Lockdep wants it in static memory.
#[repr(C)]
pub(crate) struct Type<T> {
    raw: Opaque<bindings::file_system_type>,
    inodes: Opaque<*mut bindings::kmem_cache>,
    /// Where its volumes show in sysfs.
    directory: Opaque<Arc<Directory>>,
    registered: AtomicBool,
    driver: PhantomData<fn() -> T>,
}

// SAFETY: The fields are written only by the one registration, before the kernel sees them.
unsafe impl<T> Sync for Type<T> {}

impl<T: Driver> Type<T> {
    /// A type that is not registered yet.
    pub(crate) const fn new() -> Self {
        Self {
            raw: Opaque::uninit(),
            inodes: Opaque::uninit(),
            directory: Opaque::uninit(),
            registered: AtomicBool::new(false),
            driver: PhantomData,
        }
    }

    /// Offers the type to `mount` under `name`.
    pub(crate) fn register(
        &'static self,
        name: &'static CStr,
        directory: Arc<Directory>,
        module: &'static ThisModule,
    ) -> Result<Registration<T>> {
        if self.registered.swap(true, Ordering::AcqRel) {
            return Err(EBUSY);
        }
        // SAFETY: The name is static, and the constructor suits objects of this layout.
        let inodes = unsafe {
            bindings::kmem_cache_create(
                name.as_char_ptr(),
                size_of::<Slot<T>>() as u32,
                align_of::<Slot<T>>() as u32,
                bindings::SLAB_FOR_INODES,
                Some(inode_cache::construct::<T>),
            )
        };
        if inodes.is_null() {
            return Err(ENOMEM);
        }
        let raw = bindings::file_system_type {
            name: name.as_char_ptr(),
            fs_flags: (bindings::FS_REQUIRES_DEV | bindings::FS_ALLOW_IDMAP) as c_int,
            init_fs_context: Some(context::init::<T>),
            parameters: super::parameter::specifications::<T>().cast(),
            kill_sb: Some(super_block::kill::<T>),
            owner: module.as_ptr(),
            ..zeroed!()
        };
        // SAFETY: Only the first call gets here, and the kernel sees the static type only once it
        // is complete. If it refuses the type, nothing has used the cache.
        unsafe {
            self.raw.get().write(raw);
            self.inodes.get().write(inodes);
            self.directory.get().write(directory);
            to_result(bindings::register_filesystem(self.raw.get()))
                .inspect_err(|_| self.release())?;
        }
        Ok(Registration(self))
    }

    /// The directory of sysfs in which `sb` is to show.
    ///
    /// # Safety
    ///
    /// `sb` is a superblock of a registered [`Type`], and lives during `'a`.
    pub(super) unsafe fn directory<'a>(sb: *mut bindings::super_block) -> &'a Directory {
        // SAFETY: `raw` is the first field of a `Type`, which stays registered while it is mounted.
        unsafe { &*(*(*sb).s_type.cast::<Self>()).directory.get() }
    }

    /// The cache that the inodes of `sb` come from.
    ///
    /// # Safety
    ///
    /// `sb` is a live superblock of a registered [`Type`].
    pub(super) unsafe fn inode_cache(sb: *mut bindings::super_block) -> *mut bindings::kmem_cache {
        // SAFETY: `raw` is the first field of a `Type`, which stays registered while it is mounted.
        unsafe { *(*(*sb).s_type.cast::<Self>()).inodes.get() }
    }
}

impl<T> Type<T> {
    /// Frees what `register` stored.
    ///
    /// # Safety
    ///
    /// It has been stored, is no longer in use, and has not been freed.
    unsafe fn release(&self) {
        // SAFETY: The caller vouches for both.
        unsafe {
            bindings::kmem_cache_destroy(*self.inodes.get());
            self.directory.get().drop_in_place();
        }
    }
}

/// Keeps a type registered. If it is dropped before its module is unloaded, the type may still be
/// mounted, and its memory is never freed.
pub(crate) struct Registration<T: 'static>(&'static Type<T>);

impl<T> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: The type is registered. Each mount holds the module, so one that is going has
        // none, and its last inodes are freed once RCU has run its callbacks.
        unsafe {
            bindings::unregister_filesystem(self.0.raw.get());
            if bindings::this_module_is_going() {
                bindings::rcu_barrier();
                self.0.release();
            }
        }
    }
}
