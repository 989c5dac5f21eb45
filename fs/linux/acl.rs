// SPDX-License-Identifier: GPL-2.0

//! POSIX ACLs. They are kept as extended attributes, in the form that `getxattr` gives them.

use super::inode::{Inode, Locked};
use super::prelude::*;
use super::xattr::Expect;
use super::{bindings, from_status, Driver};
use core::ptr::null_mut;
use kernel::error::{from_err_ptr, to_result};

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

/// The ACLs of a file that is about to be made.
///
/// # Invariants
///
/// Each pointer is null or a counted reference.
pub(super) struct Inherited {
    access: *mut bindings::posix_acl,
    default: *mut bindings::posix_acl,
}

impl Inherited {
    /// Works out the ACLs and the `mode` that a new file gets in `directory`.
    pub(super) fn new<T: Driver>(directory: &Inode<T>, mode: &mut u16) -> Result<Self> {
        let (mut access, mut default) = (null_mut(), null_mut());
        // SAFETY: The directory is alive, and the others are valid for writing.
        to_result(unsafe {
            bindings::posix_acl_create(directory.as_raw(), mode, &mut default, &mut access)
        })?;
        Ok(Self { access, default })
    }

    /// Gives them to the new file.
    pub(super) fn store<T: Driver>(&self, inode: &Inode<T>) -> Result {
        let both = [
            (bindings::ACL_TYPE_DEFAULT, self.default),
            (bindings::ACL_TYPE_ACCESS, self.access),
        ];
        let mut present = both.into_iter().filter(|(_, acl)| !acl.is_null());
        // SAFETY: See the invariants.
        present.try_for_each(|(kind, acl)| unsafe { store(inode, kind, acl, inode.mode()) })
    }
}

impl Drop for Inherited {
    fn drop(&mut self) {
        // SAFETY: This gives up the references that `self` owns; null is allowed.
        unsafe {
            bindings::posix_acl_release(self.access);
            bindings::posix_acl_release(self.default);
        }
    }
}

/// Records the ACL of `kind`, which goes with `mode`, or removes it.
fn record<T: Driver>(inode: &Inode<T>, kind: u32, value: Option<&[u8]>, mode: u16) -> Result {
    let mode = (kind == bindings::ACL_TYPE_ACCESS).then_some(mode & 0o7777);
    match T::may_guard(inode.super_block()) {
        true => T::set_acl(inode, value, mode),
        false => T::set_xattr(inode, name(kind), value, Expect::Either),
    }
}

fn recorded<T: Driver>(inode: &Inode<T>, kind: u32) -> Result<crate::env::Vec<u8>> {
    match T::may_guard(inode.super_block()) {
        true => T::get_acl(inode, kind != bindings::ACL_TYPE_ACCESS),
        false => T::get_xattr(inode, name(kind)),
    }
}

/// Records and caches the ACL of `kind`.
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
        // SAFETY: The ACL is valid. The result is null, or `len` bytes from `kmalloc`.
        let value = unsafe {
            let namespace = &raw mut bindings::init_user_ns;
            let value =
                bindings::posix_acl_to_xattr(namespace.cast(), acl, &mut len, bindings::GFP_KERNEL);
            if value.is_null() {
                return Err(ENOMEM);
            }
            KVec::<u8>::from_raw_parts(value.cast(), len, len)
        };
        record(inode, kind, Some(&value), mode)?;
    }
    // SAFETY: The inode is alive, and the cache takes a reference of its own.
    unsafe { bindings::set_cached_acl(inode.as_raw(), kind as c_int, acl) };
    Ok(())
}

/// # Safety
///
/// The kernel calls this as `get_inode_acl` for an inode of type `T`.
pub(super) unsafe extern "C" fn get<T: Driver>(
    inode: *mut bindings::inode,
    kind: c_int,
    rcu: bool,
) -> *mut kernel::bindings::posix_acl {
    if rcu {
        return ECHILD.to_ptr();
    }
    // SAFETY: Outside RCU the caller keeps the inode alive. The parser is given a slice, and the
    // reference that it returns is either handed on or given up.
    let read = || unsafe {
        let value = match recorded::<T>(Inode::from_raw(inode), kind as u32) {
            Err(error) if error == ENODATA => return Ok(null_mut()),
            value => value?,
        };
        let namespace = (&raw mut bindings::init_user_ns).cast();
        let acl = from_err_ptr(bindings::posix_acl_from_xattr(
            namespace,
            value.as_ptr().cast(),
            value.len(),
        ))?;
        if !acl.is_null() && bindings::posix_acl_valid(namespace, acl) != 0 {
            bindings::posix_acl_release(acl);
            return Err(EUCLEAN);
        }
        Ok(acl)
    };
    read().map_or_else(Error::to_ptr, |acl| acl.cast())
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
    // SAFETY: The VFS holds the inode's lock and a reference to the ACL, if there is one.
    let mut change = || unsafe {
        let (inode, kind) = (Locked::<T>::from_raw((*dentry).d_inode), kind as u32);
        let mut mode = inode.mode();
        if kind == bindings::ACL_TYPE_ACCESS && !acl.is_null() {
            to_result(bindings::posix_acl_update_mode(
                idmap,
                inode.as_raw(),
                &mut mode,
                &mut acl,
            ))?;
        }
        store(inode, kind, acl, mode)?;
        if mode & 0o7777 != inode.mode() {
            inode.set_mode(mode);
            inode.set_changed(inode.now());
            T::mode_changed(inode)?;
        }
        Ok(())
    };
    from_status(change())
}
