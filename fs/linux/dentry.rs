// SPDX-License-Identifier: GPL-2.0

//! Dentries: names in memory.

use super::super_block::SuperBlock;
use super::{bindings, zeroed, Driver, FileSystem};
use crate::format::name::Name;
use core::slice;
use kernel::prelude::*;

/// The operations of a volume on which a name has several spellings.
pub(crate) trait Operations: FileSystem {
    /// The form that `name` shares with its other spellings. This must not sleep.
    fn fold(data: &Self::Data, name: &[u8]) -> Option<Name>;
}

/// The name of `dentry`.
///
/// # Safety
///
/// `dentry` is alive and cannot be renamed during `'a`.
pub(super) unsafe fn name<'a>(dentry: *const bindings::dentry) -> &'a [u8] {
    // SAFETY: The name is stable, as the caller has promised.
    unsafe { bytes(bindings::d_name(dentry)) }
}

/// # Safety
///
/// `name` is valid and unchanged during `'a`.
unsafe fn bytes<'a>(name: *const bindings::qstr) -> &'a [u8] {
    // SAFETY: A `qstr` has `len` bytes at `name`.
    unsafe { slice::from_raw_parts((*name).name, (*name).__bindgen_anon_1.__bindgen_anon_1.len as usize) }
}

pub(super) fn table<T: Driver>() -> &'static bindings::dentry_operations {
    const {
        &bindings::dentry_operations {
            d_hash: Some(hash::<T>),
            d_compare: Some(compare::<T>),
            ..zeroed!()
        }
    }
}

// The kernel calls the following for a superblock of type `T`, perhaps only under RCU. Its data
// outlives a grace period.

unsafe extern "C" fn hash<T: Driver>(parent: *const bindings::dentry, name: *mut bindings::qstr) -> c_int {
    // SAFETY: See above. The name is the caller's own, and its hash is ours to set.
    unsafe {
        let data = SuperBlock::<T>::from_raw((*parent).d_sb).data();
        let Some(folded) = T::fold(data, bytes(name)) else {
            return ENAMETOOLONG.to_errno();
        };
        (*name).__bindgen_anon_1.__bindgen_anon_1.hash =
            bindings::full_name_hash(parent.cast(), folded.as_ptr(), folded.len() as u32);
    }
    0
}

unsafe extern "C" fn compare<T: Driver>(
    dentry: *const bindings::dentry,
    len: c_uint,
    known: *const c_char,
    wanted: *const bindings::qstr,
) -> c_int {
    // SAFETY: See above. `known` has `len` bytes. Only a rename could change them, and folding
    // volumes are read-only, apart from the kernel's moving an alias: it retries after that.
    let (data, known, wanted) = unsafe {
        let data = SuperBlock::<T>::from_raw((*dentry).d_sb).data();
        (data, slice::from_raw_parts(known, len as usize), bytes(wanted))
    };
    match (T::fold(data, known), T::fold(data, wanted)) {
        (Some(known), Some(wanted)) if *known == *wanted => 0,
        _ => 1,
    }
}
