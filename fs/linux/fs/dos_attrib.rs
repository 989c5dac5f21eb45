// SPDX-License-Identifier: GPL-2.0

//! The attribute `system.dos_attrib`, as ntfs3 has it: one byte, with a bit for hidden files.
//!
//! Here that bit belongs to a name, and not to its file.

use super::dentry::Dentry;
use super::inode::Inode;
use super::xattr;
use crate::linux::prelude::*;
use crate::linux::{bindings, from_status, zeroed, Driver, FileSystem};
use kernel::error::from_result;

const HIDDEN: u8 = 0x02;
const DIRECTORY: u8 = 0x10;

/// The operations on the mark of a hidden name.
pub(crate) trait Operations: FileSystem {
    /// Whether `name` in `directory` has it.
    fn is_hidden(directory: &Inode<Self>, name: &[u8]) -> Result<bool>;

    /// Sets or clears it for the `name` of `inode`. The directory is not locked.
    fn set_hidden(directory: &Inode<Self>, name: &[u8], inode: &Inode<Self>, on: bool) -> Result;
}

pub(super) const fn handler<T: Driver>() -> bindings::xattr_handler {
    bindings::xattr_handler {
        name: c"system.dos_attrib".to_bytes_with_nul().as_ptr(),
        get: Some(get::<T>),
        set: Some(set::<T>),
        ..zeroed!()
    }
}

/// # Safety
///
/// The kernel calls this as `get` for an inode of type `T`.
unsafe extern "C" fn get<T: Driver>(
    _handler: *const bindings::xattr_handler,
    dentry: *mut bindings::dentry,
    inode: *mut bindings::inode,
    _name: *const c_char,
    buffer: *mut c_void,
    room: usize,
) -> c_int {
    // SAFETY: The caller holds the inode, which is of type `T`.
    let inode = unsafe { Inode::<T>::from_raw(inode) };
    from_result(|| {
        // SAFETY: The caller holds the dentry, which is of type `T`.
        let is_hidden = unsafe { Dentry::<T>::with_entry(dentry, T::is_hidden) };
        let hidden = if is_hidden.unwrap_or(Ok(false))? {
            HIDDEN
        } else {
            0
        };
        let value = hidden | if inode.is_directory() { DIRECTORY } else { 0 };
        // SAFETY: The buffer has `room` bytes.
        Ok(unsafe { xattr::hand_over(&[value], buffer.cast(), room) }?.try_into()?)
    })
}

/// # Safety
///
/// The kernel calls this as `set` for an inode of type `T`.
unsafe extern "C" fn set<T: Driver>(
    _handler: *const bindings::xattr_handler,
    idmap: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    inode: *mut bindings::inode,
    _name: *const c_char,
    value: *const c_void,
    len: usize,
    _flags: c_int,
) -> c_int {
    // The VFS leaves the permissions of `system.` to the file system.
    // SAFETY: The arguments are the kernel's own.
    if !unsafe { bindings::inode_owner_or_capable(idmap, inode) } {
        return EPERM.to_errno();
    }
    // SAFETY: The value is the kernel's copy, of `len` bytes.
    let on = match unsafe { xattr::bytes(value, len) } {
        &[byte] if byte & !(HIDDEN | DIRECTORY) == 0 => byte & HIDDEN != 0,
        _ => return EINVAL.to_errno(),
    };
    // SAFETY: The caller holds the inode, which is of type `T`.
    let inode = unsafe { Inode::<T>::from_raw(inode) };
    let change = |directory: &Inode<T>, name: &[u8]| T::set_hidden(directory, name, inode, on);
    // SAFETY: The caller holds the dentry, which is of type `T`.
    let changed = unsafe { Dentry::<T>::with_entry(dentry, change) }.unwrap_or(Err(EINVAL));
    from_status(changed.and_then(|()| inode.sync_if_synchronous()))
}
