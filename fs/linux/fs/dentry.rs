// SPDX-License-Identifier: GPL-2.0

//! Dentries: names in memory.
//!
//! C header: [`include/linux/dcache.h`](srctree/include/linux/dcache.h)

use super::inode::{Inode, InodeRef};
use crate::linux::{bindings, FileSystem};
use core::marker::PhantomData;
use core::ptr::null_mut;
use kernel::prelude::*;
use kernel::types::Opaque;

/// A name that an operation of the VFS is working on.
///
/// # Invariants
///
/// It belongs to a superblock of type `T`. Its name and its inode do not change while borrowed,
/// except through it.
#[repr(transparent)]
pub(super) struct Dentry<T>(Opaque<bindings::dentry>, PhantomData<T>);

impl<T: FileSystem> Dentry<T> {
    /// # Safety
    ///
    /// `raw` meets the invariants during `'a`.
    pub(in crate::linux) unsafe fn from_raw<'a>(raw: *mut bindings::dentry) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller keeps the dentry alive.
        unsafe { &*raw.cast() }
    }

    pub(super) fn raw_name(&self) -> *const bindings::qstr {
        // SAFETY: The dentry is alive.
        unsafe { bindings::d_name(self.0.get()) }
    }

    pub(super) fn name(&self) -> &[u8] {
        // SAFETY: The name is stable while the dentry is borrowed.
        let name = unsafe { &*self.raw_name() };
        // SAFETY: Every member of the union is plain integers.
        let len = unsafe { name.__bindgen_anon_1.__bindgen_anon_1.len };
        // SAFETY: The name is stable, and has `len` bytes.
        unsafe { core::slice::from_raw_parts(name.name, len as usize) }
    }

    /// The file that has the name, or `ENOENT`.
    pub(in crate::linux) fn inode(&self) -> Result<&Inode<T>> {
        // SAFETY: The dentry is alive, and its inode does not change.
        let inode = unsafe { (*self.0.get()).d_inode };
        // SAFETY: The dentry holds a reference to its inode, which has its data.
        let inode = (!inode.is_null()).then(|| unsafe { Inode::from_raw(inode) });
        inode.ok_or(ENOENT)
    }

    /// Ends a look-up of this name. Returns what `lookup` returns to the VFS.
    pub(super) fn resolve(&self, found: Option<InodeRef<'_, T>>) -> *mut bindings::dentry {
        // SAFETY: The dentry is alive, and takes over the reference.
        unsafe {
            bindings::d_splice_alias(found.map_or(null_mut(), InodeRef::into_raw), self.0.get())
        }
    }
}
