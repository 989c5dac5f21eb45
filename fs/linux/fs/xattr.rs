// SPDX-License-Identifier: GPL-2.0

//! Extended attributes.
//!
//! C header: [`include/linux/xattr.h`](srctree/include/linux/xattr.h)

use super::dentry::Dentry;
use super::inode::{Inode, Locked};
use super::super_block::SuperBlock;
use crate::env::Vec;
use crate::linux::prelude::*;
use crate::linux::{bindings, from_status, is_administrator, zeroed, Driver, FileSystem};
use core::ptr::{null, null_mut};
use core::slice;
use kernel::error::{from_result, to_result};

const TRUSTED: &CStr = c"trusted.";
const SECURITY: &CStr = c"security.";

/// Whether the attribute that is set may exist.
#[derive(Clone, Copy)]
pub(crate) enum Expect {
    Either,
    Absent,
    Present,
}

/// The operations on attributes. Names include their prefix.
pub(crate) trait Operations: FileSystem {
    /// The value of `name`, or `ENODATA`.
    fn get_xattr(inode: &Inode<Self>, name: &[u8]) -> Result<Vec<u8>>;

    /// Sets `name` to `value`, or removes it.
    fn set_xattr(inode: &Inode<Self>, name: &[u8], value: Option<&[u8]>, expect: Expect) -> Result;

    /// Every name, each followed by a NUL, for which `is_shown` holds.
    fn list_xattrs(inode: &Inode<Self>, is_shown: &dyn Fn(&[u8]) -> bool) -> Result<Vec<u8>>;

    /// Whether ACLs are in force.
    fn has_acls(sb: &SuperBlock<Self>) -> bool;

    /// Sets the permission bits to the `mode` that a new ACL stands for.
    fn set_mode(inode: &Locked<Self>, mode: u16) -> Result;

    /// Reports that a recorded ACL is not a valid one.
    fn report_bad_acl(inode: &Inode<Self>);
}

const fn handler<T: Driver>(prefix: &'static CStr) -> bindings::xattr_handler {
    bindings::xattr_handler {
        prefix: prefix.to_bytes_with_nul().as_ptr(),
        get: Some(get::<T>),
        set: Some(set::<T>),
        ..zeroed!()
    }
}

/// The handlers of a superblock, ended by null.
pub(super) fn handlers<T: Driver>() -> *const *const bindings::xattr_handler {
    let table: &'static [*const bindings::xattr_handler; 6] = const {
        &[
            const { &handler::<T>(c"user.") },
            const { &handler::<T>(TRUSTED) },
            const { &handler::<T>(SECURITY) },
            const { &super::permission::handler::<T>() },
            const { &super::dos_attrib::handler::<T>() },
            null(),
        ]
    };
    table.as_ptr()
}

/// Gives a new file the labels that the security modules want.
pub(super) fn label<T: Driver>(
    inode: &Inode<T>,
    directory: &Inode<T>,
    name: Option<&Dentry<T>>,
) -> Result {
    let name = name.map_or(null(), Dentry::raw_name);
    let inode = inode.as_raw();
    let directory = directory.as_raw();
    // SAFETY: The arguments are borrowed, and the callback gets an inode of type `T`.
    to_result(unsafe {
        bindings::security_inode_init_security(
            inode,
            directory,
            name,
            Some(store_labels::<T>),
            null_mut(),
        )
    })
}

/// The `len` bytes at `start`, which may be null if there are none.
///
/// # Safety
///
/// The bytes are valid and unchanged during `'a`.
pub(in crate::linux) unsafe fn bytes<'a>(start: *const c_void, len: usize) -> &'a [u8] {
    match len {
        0 => &[],
        // SAFETY: The caller vouches for them.
        _ => unsafe { slice::from_raw_parts(start.cast(), len) },
    }
}

/// Copies `value` to a caller's buffer. An empty buffer only asks for the length.
///
/// # Safety
///
/// `buffer` has room for `room` bytes.
pub(super) unsafe fn hand_over(value: &[u8], buffer: *mut u8, room: usize) -> Result<usize> {
    if room >= value.len() && room > 0 {
        // SAFETY: The value fits.
        unsafe { buffer.copy_from_nonoverlapping(value.as_ptr(), value.len()) };
    } else if room > 0 {
        return Err(ERANGE);
    }
    Ok(value.len())
}

/// `name` with its prefix.
///
/// # Safety
///
/// The VFS has passed both arguments to an operation of the handler that runs during `'a`.
unsafe fn full_name<'a>(handler: *const bindings::xattr_handler, name: *const c_char) -> &'a [u8] {
    // SAFETY: The name is the end of a string that starts with the handler's prefix.
    let name = unsafe { bindings::xattr_full_name(handler, name) };
    // SAFETY: That is a C string, which lasts until the operation returns.
    unsafe { CStr::from_char_ptr(name) }.to_bytes()
}

/// # Safety
///
/// The kernel calls this as `initxattrs` for an inode of type `T`.
unsafe extern "C" fn store_labels<T: Driver>(
    inode: *mut bindings::inode,
    mut label: *const bindings::xattr,
    _data: *mut c_void,
) -> c_int {
    // SAFETY: The caller holds the inode, which is of type `T`.
    let inode = unsafe { Inode::<T>::from_raw(inode) };
    from_result(|| loop {
        // SAFETY: The array goes on until a label without a name.
        let this = unsafe { &*label };
        if this.name.is_null() {
            return Ok(0);
        }
        // SAFETY: The name is a C string.
        let suffix = unsafe { CStr::from_char_ptr(this.name) }.to_bytes();
        let mut name = Vec::from_slice(SECURITY.to_bytes())?;
        name.extend_from_slice(suffix)?;
        if name.len() > bindings::XATTR_NAME_MAX as usize {
            return Err(ERANGE);
        }
        // SAFETY: The value has that length, and lasts until this returns.
        let value = unsafe { bytes(this.value, this.value_len) };
        T::set_xattr(inode, &name, Some(value), Expect::Either)?;
        label = label.wrapping_add(1);
    })
}

/// # Safety
///
/// The kernel calls this as `get` for an inode of type `T`.
unsafe extern "C" fn get<T: Driver>(
    handler: *const bindings::xattr_handler,
    _dentry: *mut bindings::dentry,
    inode: *mut bindings::inode,
    name: *const c_char,
    buffer: *mut c_void,
    room: usize,
) -> c_int {
    // SAFETY: The caller holds the inode, which is of type `T`.
    let inode = unsafe { Inode::<T>::from_raw(inode) };
    // SAFETY: The arguments are the kernel's own.
    let name = unsafe { full_name(handler, name) };
    from_result(|| {
        let value = T::get_xattr(inode, name)?;
        // SAFETY: The buffer has `room` bytes.
        Ok(unsafe { hand_over(&value, buffer.cast(), room) }?.try_into()?)
    })
}

/// # Safety
///
/// The kernel calls this as `set` for an inode of type `T`.
unsafe extern "C" fn set<T: Driver>(
    handler: *const bindings::xattr_handler,
    _idmap: *mut bindings::mnt_idmap,
    _dentry: *mut bindings::dentry,
    inode: *mut bindings::inode,
    name: *const c_char,
    value: *const c_void,
    len: usize,
    flags: c_int,
) -> c_int {
    let expect = match flags as u32 {
        0 => Expect::Either,
        bindings::XATTR_CREATE => Expect::Absent,
        bindings::XATTR_REPLACE => Expect::Present,
        _ => return EINVAL.to_errno(),
    };
    // SAFETY: The caller holds the inode, which is of type `T`.
    let inode = unsafe { Inode::<T>::from_raw(inode) };
    // SAFETY: The arguments are the kernel's own.
    let name = unsafe { full_name(handler, name) };
    // SAFETY: The value is the kernel's copy, of `len` bytes. Null asks for a removal.
    let value = (!value.is_null()).then(|| unsafe { bytes(value, len) });
    from_status(T::set_xattr(inode, name, value, expect).and_then(|()| inode.sync_if_synchronous()))
}

/// # Safety
///
/// The kernel calls this as `listxattr` for an inode of type `T`.
pub(super) unsafe extern "C" fn list<T: Driver>(
    dentry: *mut bindings::dentry,
    buffer: *mut c_char,
    room: usize,
) -> isize {
    // SAFETY: The caller holds the dentry, whose file is of type `T`.
    let inode = unsafe { Inode::<T>::from_dentry(dentry) };
    let has_acls = T::has_acls(inode.super_block());
    let is_shown = |name: &[u8]| {
        (!name.starts_with(TRUSTED.to_bytes()) || is_administrator())
            && (!name.starts_with(b"system.posix_acl_") || has_acls)
    };
    let names = T::list_xattrs(inode, &is_shown);
    // SAFETY: The buffer has `room` bytes.
    crate::linux::from_count(names.and_then(|names| unsafe { hand_over(&names, buffer, room) }))
}
