// SPDX-License-Identifier: GPL-2.0

//! Registering a type of file system.
//!
//! C header: [`include/linux/fs.h`](srctree/include/linux/fs.h)

use super::inode_cache::{self, Slot};
use super::sysfs::{Alias, Directory};
use super::{context, super_block};
use crate::env::atomic::{AtomicBool, Ordering};
use crate::env::NodeCache;
use crate::linux::{bindings, zeroed, Driver};
use core::marker::PhantomData;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::ptr::project;
use kernel::sync::Arc;
use kernel::types::Opaque;

/// What the types of one driver share.
pub(crate) struct Shared {
    /// Where their volumes show in sysfs.
    directory: Directory,
    _nodes: NodeCache,
}

impl Shared {
    /// Makes `/sys/fs/NAME` and the cache of nodes. A module can do so once.
    pub(crate) fn new(name: &CStr) -> Result<Arc<Self>> {
        static IS_MADE: AtomicBool = AtomicBool::new(false);
        if IS_MADE.swap(true, Ordering::AcqRel) {
            return Err(EBUSY);
        }
        let shared = Self {
            directory: Directory::new(name)?,
            // SAFETY: Only the first call gets here. Nodes belong to mounted volumes, and a type
            // holds this for as long as it may be mounted.
            _nodes: unsafe { NodeCache::new() }?,
        };
        Ok(Arc::new(shared, GFP_KERNEL)?)
    }
}

/// What the kernel knows as the type. Lockdep wants it in static memory.
#[repr(C)]
pub(crate) struct Type<T> {
    raw: Opaque<bindings::file_system_type>,
    inodes: Opaque<*mut bindings::kmem_cache>,
    shared: Opaque<Arc<Shared>>,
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
            shared: Opaque::uninit(),
            registered: AtomicBool::new(false),
            driver: PhantomData,
        }
    }

    /// Offers the type to `mount` under `name`.
    pub(crate) fn register(
        &'static self,
        name: &'static CStr,
        shared: Arc<Shared>,
        module: &'static ThisModule,
    ) -> Result<Registration<T>> {
        if self.registered.swap(true, Ordering::AcqRel) {
            return Err(EBUSY);
        }
        // `FS_IOC_GETFSSYSFSPATH` gives a path that starts with the name of the type.
        let alias = shared.directory.alias(name)?;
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
        // SAFETY: Only the first call gets here, and the kernel does not know the type yet.
        unsafe { self.raw.get().write(raw) };
        // SAFETY: Nothing reads the field before the type is registered.
        unsafe { self.inodes.get().write(inodes) };
        // SAFETY: Nothing reads the field before the type is registered.
        unsafe { self.shared.get().write(shared) };
        // SAFETY: The type is static and complete.
        let registered = to_result(unsafe { bindings::register_filesystem(self.raw.get()) });
        // SAFETY: Nothing has used a type that the kernel refused.
        registered.inspect_err(|_| unsafe { self.release() })?;
        Ok(Registration { kind: self, alias })
    }

    /// The directory of sysfs in which `sb` is to show.
    ///
    /// # Safety
    ///
    /// `sb` is a superblock of a registered [`Type`], and lives during `'a`.
    pub(super) unsafe fn directory<'a>(sb: *mut bindings::super_block) -> &'a Directory {
        // SAFETY: The superblock is alive, and the field is constant.
        let this = unsafe { (*sb).s_type }.cast::<Self>();
        // SAFETY: `raw` is the first field of a `Type`, which stays registered while it is mounted.
        &unsafe { &*project!(this, .shared).cast::<Arc<Shared>>() }.directory
    }

    /// The cache that the inodes of `sb` come from.
    ///
    /// # Safety
    ///
    /// `sb` is a live superblock of a registered [`Type`].
    pub(super) unsafe fn inode_cache(sb: *mut bindings::super_block) -> *mut bindings::kmem_cache {
        // SAFETY: The superblock is alive, and the field is constant.
        let this = unsafe { (*sb).s_type }.cast::<Self>();
        // SAFETY: `raw` is the first field of a `Type`, which stays registered while it is mounted.
        unsafe { *project!(this, .inodes).cast() }
    }
}

impl<T> Type<T> {
    /// Frees what `register` stored.
    ///
    /// # Safety
    ///
    /// It has been stored, is no longer in use, and has not been freed.
    unsafe fn release(&self) {
        // SAFETY: `register` has stored the cache.
        let inodes = unsafe { *self.inodes.get() };
        // SAFETY: No inode is left, and this is the last use of the cache.
        unsafe { bindings::kmem_cache_destroy(inodes) };
        // SAFETY: `register` has stored it, and this is its last use.
        unsafe { self.shared.get().drop_in_place() };
    }
}

/// Keeps a type registered. If it is dropped before its module is unloaded, the type may still be
/// mounted, and its memory is never freed.
pub(crate) struct Registration<T: 'static> {
    kind: &'static Type<T>,
    alias: Option<Alias>,
}

impl<T> Drop for Registration<T> {
    fn drop(&mut self) {
        drop(self.alias.take());
        // SAFETY: The type is registered.
        unsafe { bindings::unregister_filesystem(self.kind.raw.get()) };
        // SAFETY: It only reads the state of the module.
        if unsafe { bindings::this_module_is_going() } {
            // SAFETY: Unloading a module may sleep.
            unsafe { bindings::rcu_barrier() };
            // SAFETY: Each mount holds the module, so there is none. RCU has freed the inodes.
            unsafe { self.kind.release() };
        }
    }
}
