// SPDX-License-Identifier: GPL-2.0

//! POSIX ACLs. They are kept as extended attributes, in the form that `getxattr` gives them.
//!
//! An access ACL is made to agree with the inode's mode whenever it is read. A mount option, or a
//! system that knows no ACLs, may have changed the mode alone.
//!
//! C header: [`include/linux/posix_acl.h`](srctree/include/linux/posix_acl.h)

use super::inode::{Inode, Locked};
use super::xattr::Expect;
use crate::linux::prelude::*;
use crate::linux::{bindings, Driver, FileSystem};
use core::ptr::null_mut;
use kernel::error::{from_err_ptr, from_result, to_result};

/// The attribute that holds the ACL which decides access.
const ACCESS: &[u8] = b"system.posix_acl_access";
/// The attribute that holds the ACL which new files inherit.
const DEFAULT: &[u8] = b"system.posix_acl_default";

fn name(kind: u32) -> &'static [u8] {
    match kind {
        bindings::ACL_TYPE_ACCESS => ACCESS,
        _ => DEFAULT,
    }
}

/// An ACL, or the lack of one.
///
/// # Invariants
///
/// The pointer is null or a counted reference.
struct Acl(*mut bindings::posix_acl);

impl Acl {
    /// The ACL of `kind` that `inode` has. One that is damaged gives `EUCLEAN`.
    fn read<T: Driver>(inode: &Inode<T>, kind: u32) -> Result<Self> {
        let value = match recorded(inode, kind) {
            Err(error) if error == ENODATA => return Ok(Self(null_mut())),
            value => value?,
        };
        let mut acl = match Self::parse(&value) {
            Err(error) if error != ENOMEM => {
                T::report_bad_acl(inode);
                return Err(EUCLEAN);
            }
            acl => acl?,
        };
        if kind == bindings::ACL_TYPE_ACCESS && !acl.0.is_null() {
            let flags = bindings::GFP_KERNEL;
            let mode = inode.mode();
            // SAFETY: The ACL is valid. The reference is replaced by another, or by null.
            to_result(unsafe { bindings::__posix_acl_chmod(&mut acl.0, flags, mode) })?;
        }
        Ok(acl)
    }

    fn parse(value: &[u8]) -> Result<Self> {
        let namespace = (&raw mut bindings::init_user_ns).cast();
        // SAFETY: The pointer and the length are those of a slice.
        let acl = Self(from_err_ptr(unsafe {
            bindings::posix_acl_from_xattr(namespace, value.as_ptr().cast(), value.len())
        })?);
        if !acl.0.is_null() {
            // SAFETY: The ACL is referenced.
            to_result(unsafe { bindings::posix_acl_valid(namespace, acl.0) })?;
        }
        Ok(acl)
    }

    fn into_raw(self) -> *mut kernel::bindings::posix_acl {
        core::mem::ManuallyDrop::new(self).0.cast()
    }
}

impl Drop for Acl {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns; null is allowed.
        unsafe { bindings::posix_acl_release(self.0) };
    }
}

/// The ACLs of a file that is about to be made.
pub(super) struct Inherited {
    access: Acl,
    default: Acl,
}

impl Inherited {
    /// Works out the ACLs and the `mode` that a new file gets in `directory`.
    pub(in crate::linux) fn new<T: Driver>(directory: &Inode<T>, mode: &mut u16) -> Result<Self> {
        let mut access = null_mut();
        let mut default = null_mut();
        // SAFETY: The directory is alive, and the others are valid for writing.
        to_result(unsafe {
            bindings::posix_acl_create(directory.as_raw(), mode, &mut default, &mut access)
        })?;
        Ok(Self {
            access: Acl(access),
            default: Acl(default),
        })
    }

    /// Gives them to the new file, which was made with `mode`.
    pub(in crate::linux) fn store<T: Driver>(&self, inode: &Inode<T>, mode: u16) -> Result {
        let both = [
            (bindings::ACL_TYPE_DEFAULT, self.default.0),
            (bindings::ACL_TYPE_ACCESS, self.access.0),
        ];
        let mut present = both.into_iter().filter(|(_, acl)| !acl.is_null());
        // SAFETY: Each ACL is referenced.
        present.try_for_each(|(kind, acl)| unsafe { store(inode, kind, acl, mode) })
    }
}

fn may_have<T: FileSystem>(inode: &Inode<T>) -> bool {
    // SAFETY: The inode is alive.
    unsafe { bindings::inode_may_have_acl(inode.as_raw()) }
}

/// Whether `inode` has an access ACL that is not damaged.
pub(super) fn has_sound<T: Driver>(inode: &Inode<T>) -> Result<bool> {
    match may_have(inode).then(|| Acl::read(inode, bindings::ACL_TYPE_ACCESS)) {
        Some(Ok(acl)) => Ok(!acl.0.is_null()),
        Some(Err(error)) if error != EUCLEAN => Err(error),
        _ => Ok(false),
    }
}

/// Has the access ACL of `inode` read again, because its mode has changed.
pub(super) fn forget<T: FileSystem>(inode: &Inode<T>) {
    // Pairs with the exchange by which a reader claims the cache before it looks at the mode.
    // SAFETY: It has no preconditions.
    unsafe { bindings::smp_mb() };
    if may_have(inode) {
        // SAFETY: The inode is alive.
        unsafe { bindings::forget_cached_acl(inode.as_raw(), bindings::ACL_TYPE_ACCESS as c_int) };
    }
}

/// Records the ACL of `kind`, which goes with `mode`, or removes it.
fn record<T: Driver>(inode: &Inode<T>, kind: u32, value: Option<&[u8]>, mode: u16) -> Result {
    let mode = (kind == bindings::ACL_TYPE_ACCESS).then_some(mode & 0o7777);
    if T::may_protect(inode.super_block()) {
        T::set_acl(inode, value, mode)
    } else {
        T::set_xattr(inode, name(kind), value, Expect::Either)
    }
}

fn recorded<T: Driver>(inode: &Inode<T>, kind: u32) -> Result<crate::env::Vec<u8>> {
    if T::may_protect(inode.super_block()) {
        T::get_acl(inode, kind != bindings::ACL_TYPE_ACCESS)
    } else {
        T::get_xattr(inode, name(kind))
    }
}

/// Records the ACL of `kind`.
///
/// # Safety
///
/// `acl` is valid, or null to remove it.
unsafe fn store<T: Driver>(
    inode: &Inode<T>,
    kind: u32,
    acl: *mut bindings::posix_acl,
    mode: u16,
) -> Result {
    if acl.is_null() {
        match record(inode, kind, None, mode) {
            Err(error) if error != ENODATA => return Err(error),
            _ => {}
        }
    } else {
        let mut len = 0;
        let namespace = (&raw mut bindings::init_user_ns).cast();
        // SAFETY: The ACL is valid, and the namespace is static.
        let value =
            unsafe { bindings::posix_acl_to_xattr(namespace, acl, &mut len, bindings::GFP_KERNEL) };
        if value.is_null() {
            return Err(ENOMEM);
        }
        // SAFETY: The result is `len` bytes, which last until they are freed.
        let recorded = record(
            inode,
            kind,
            Some(unsafe { super::xattr::bytes(value, len) }),
            mode,
        );
        // SAFETY: The memory is from `kmalloc`, and this is its last use.
        unsafe { bindings::kfree(value) };
        recorded?;
    }
    // SAFETY: The inode is alive.
    unsafe { bindings::forget_cached_acl(inode.as_raw(), kind as c_int) };
    Ok(())
}

/// # Safety
///
/// The kernel calls this as `get_acl` for an inode of type `T`.
pub(in crate::linux) unsafe extern "C" fn get<T: Driver>(
    _idmap: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    kind: c_int,
) -> *mut kernel::bindings::posix_acl {
    // SAFETY: The caller keeps the dentry, and so its inode, alive.
    let inode = unsafe { Inode::<T>::from_dentry(dentry) };
    Acl::read(inode, kind as u32).map_or_else(Error::to_ptr, Acl::into_raw)
}

/// # Safety
///
/// The kernel calls this as `get_inode_acl` for an inode of type `T`.
pub(super) unsafe extern "C" fn get_for_inode<T: Driver>(
    inode: *mut bindings::inode,
    kind: c_int,
    rcu: bool,
) -> *mut kernel::bindings::posix_acl {
    if rcu {
        return ECHILD.to_ptr();
    }
    // SAFETY: It may be called from any task.
    let needs_none = || unsafe { bindings::may_override_permissions() };
    // SAFETY: Outside RCU the caller keeps the inode alive.
    match Acl::read(unsafe { Inode::<T>::from_raw(inode) }, kind as u32) {
        Ok(acl) => acl.into_raw(),
        // The VFS looks at the caller's capabilities after this error, and after no other.
        Err(_) if kind as u32 == bindings::ACL_TYPE_ACCESS && needs_none() => EACCES.to_ptr(),
        Err(error) => error.to_ptr(),
    }
}

/// # Safety
///
/// The kernel calls this as `set_acl` for an inode of type `T`.
pub(super) unsafe extern "C" fn set<T: Driver>(
    idmap: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    acl: *mut kernel::bindings::posix_acl,
    kind: c_int,
) -> c_int {
    let mut acl = acl.cast::<bindings::posix_acl>();
    // SAFETY: The caller keeps the dentry alive.
    let raw = unsafe { (*dentry).d_inode };
    // SAFETY: The inode is of type `T`, and the VFS holds its lock.
    let inode = unsafe { Locked::<T>::from_raw(raw) };
    let kind = kind as u32;
    let mut mode = inode.mode();
    let sets_mode = kind == bindings::ACL_TYPE_ACCESS && !acl.is_null();
    from_result(|| {
        if sets_mode {
            // SAFETY: The inode is locked, and the caller holds the ACL and the map.
            to_result(unsafe { bindings::posix_acl_update_mode(idmap, raw, &mut mode, &mut acl) })?;
        }
        // SAFETY: The ACL is null, or the caller holds it.
        unsafe { store(inode, kind, acl, mode) }?;
        if sets_mode {
            T::set_mode(inode, mode & 0o7777)?;
        }
        inode.sync_if_synchronous().map(|()| 0)
    })
}
