// SPDX-License-Identifier: GPL-2.0

//! Dentries: names in memory.
//!
//! C header: [`include/linux/dcache.h`](srctree/include/linux/dcache.h)

use super::inode::{Inode, InodeRef};
use crate::linux::{bindings, zeroed, FileSystem};
use core::marker::PhantomData;
use core::ptr::null_mut;
use kernel::prelude::*;
use kernel::ptr::project;
use kernel::sync::atomic::{atomic_load, atomic_store, Relaxed};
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
        // SAFETY: So are its bytes.
        unsafe { bytes_of(name) }
    }

    /// Runs `with` on the directory and the name of `raw`, which may be renamed meanwhile.
    /// Gives `None` for a root, and for a name that has been removed.
    ///
    /// # Safety
    ///
    /// `raw` belongs to a superblock of type `T`, and is referenced.
    pub(super) unsafe fn with_entry<R>(
        raw: *mut bindings::dentry,
        with: impl FnOnce(&Inode<T>, &[u8]) -> R,
    ) -> Option<R> {
        let mut snapshot: bindings::name_snapshot = zeroed!();
        let snapshot = &raw mut snapshot;
        // SAFETY: The dentry is referenced, and the snapshot stays in place until it is released.
        unsafe { bindings::take_dentry_name_snapshot(snapshot, raw) };
        // SAFETY: The dentry is referenced.
        let parent = unsafe { bindings::dget_parent(raw) };
        // SAFETY: The dentry is referenced.
        let has_name = parent != raw && !unsafe { bindings::d_unlinked(raw) };
        // SAFETY: The snapshot has been taken.
        let name = unsafe { &(*snapshot).name };
        // SAFETY: It keeps the bytes of the name until it is released.
        let name = unsafe { bytes_of(name) };
        // SAFETY: A parent has an inode, and keeps it while it is referenced.
        let result = has_name.then(|| with(unsafe { Inode::from_dentry(parent) }, name));
        // SAFETY: This gives up the reference of `dget_parent`.
        unsafe { bindings::dput(parent) };
        // SAFETY: The snapshot has been taken, and is not used again.
        unsafe { bindings::release_dentry_name_snapshot(snapshot) };
        result
    }

    /// The file that has the name, or `ENOENT`.
    pub(in crate::linux) fn inode(&self) -> Result<&Inode<T>> {
        // SAFETY: The dentry is alive, and its inode does not change.
        let inode = unsafe { (*self.0.get()).d_inode };
        // SAFETY: The dentry holds a reference to its inode, which has its data.
        let inode = (!inode.is_null()).then(|| unsafe { Inode::from_raw(inode) });
        inode.ok_or(ENOENT)
    }

    /// What its directory has vouched for it with. A new dentry has 0.
    pub(super) fn stamp(&self) -> u32 {
        let field = project!(mut self.0.get(), .d_fsdata).cast::<usize>();
        // SAFETY: The dentry is alive, and the field is the file system's own.
        unsafe { atomic_load(field, Relaxed) as u32 }
    }

    pub(super) fn set_stamp(&self, stamp: u32) {
        let field = project!(mut self.0.get(), .d_fsdata).cast::<usize>();
        // SAFETY: The dentry is alive, and the field is the file system's own.
        unsafe { atomic_store(field, stamp as usize, Relaxed) };
    }

    /// Ends a look-up of this name. Returns what `lookup` returns to the VFS.
    pub(super) fn resolve(&self, found: Option<InodeRef<'_, T>>) -> *mut bindings::dentry {
        // SAFETY: The dentry is alive, and takes over the reference.
        unsafe {
            bindings::d_splice_alias(found.map_or(null_mut(), InodeRef::into_raw), self.0.get())
        }
    }

    /// Like [`Self::resolve`], for a file whose name has another `spelling`. The file keeps that
    /// one: a directory has a single dentry, which would otherwise be renamed.
    pub(super) fn resolve_as(
        &self,
        found: InodeRef<'_, T>,
        spelling: &[u8],
    ) -> *mut bindings::dentry {
        let mut name: bindings::qstr = zeroed!();
        name.name = spelling.as_ptr();
        // The upper half is the length. The hash is filled in by the call.
        name.__bindgen_anon_1.hash_len = (spelling.len() as u64) << 32;
        // SAFETY: The dentry is being looked up. The call copies the name, and takes over the
        // reference.
        unsafe { bindings::d_add_ci(self.0.get(), found.into_raw(), &mut name) }
    }
}

/// # Safety
///
/// The bytes of `name` do not change while it is borrowed.
pub(super) unsafe fn bytes_of(name: &bindings::qstr) -> &[u8] {
    // SAFETY: Every member of the union is plain integers.
    let len = unsafe { name.__bindgen_anon_1.__bindgen_anon_1.len };
    // SAFETY: The name is stable, and has `len` bytes.
    unsafe { core::slice::from_raw_parts(name.name, len as usize) }
}
