// SPDX-License-Identifier: GPL-2.0

//! File handles, for NFS and `open_by_handle_at`.
//!
//! A handle is the two halves of an inode number and a generation, and then perhaps the same
//! for the parent.
//!
//! C header: [`include/linux/exportfs.h`](srctree/include/linux/exportfs.h)

use super::inode::{Inode, InodeRef};
use super::super_block::SuperBlock;
use crate::linux::prelude::*;
use crate::linux::{bindings, zeroed, Driver};

type Handle = [u32; 3];
const WORDS: c_int = 3;
const ALONE: c_int = bindings::fid_type_FILEID_INO64_GEN as c_int;
const WITH_PARENT: c_int = bindings::fid_type_FILEID_INO64_GEN_PARENT as c_int;

pub(in crate::linux) fn table<T: Driver>() -> &'static bindings::export_operations {
    const {
        &bindings::export_operations {
            encode_fh: Some(encode::<T>),
            fh_to_dentry: Some(decode::<T, 0>),
            fh_to_parent: Some(decode::<T, 1>),
            get_parent: Some(get_parent::<T>),
            commit_metadata: Some(commit_metadata::<T>),
            ..zeroed!()
        }
    }
}

fn generation<T: Driver>(inode: &Inode<T>) -> u32 {
    // SAFETY: The inode is alive, and the field is constant once it has its data.
    unsafe { (*inode.as_raw()).i_generation }
}

fn to_dentry<T: Driver>(inode: Result<InodeRef<'_, T>>) -> *mut bindings::dentry {
    // SAFETY: `d_obtain_alias` takes over the reference.
    inode.map_or_else(Error::to_ptr, |inode| unsafe {
        bindings::d_obtain_alias(inode.into_raw())
    })
}

/// # Safety
///
/// The kernel calls this as `encode_fh` for a volume of type `T`.
unsafe extern "C" fn encode<T: Driver>(
    inode: *mut bindings::inode,
    out: *mut u32,
    words: *mut c_int,
    parent: *mut bindings::inode,
) -> c_int {
    let (kind, count) = if parent.is_null() {
        (ALONE, 1)
    } else {
        (WITH_PARENT, 2)
    };
    // SAFETY: `words` is ours to read and to set.
    if unsafe { words.replace(count * WORDS) } < count * WORDS {
        return bindings::fid_type_FILEID_INVALID as c_int;
    }
    for (index, inode) in [inode, parent].into_iter().take(count as usize).enumerate() {
        // SAFETY: The caller holds the inode, which is of type `T`.
        let inode = unsafe { Inode::<T>::from_raw(inode) };
        let number = inode.number();
        let handle = [number as u32, (number >> 32) as u32, generation(inode)];
        // SAFETY: `out` has room for as many words as `words` said.
        unsafe { out.cast::<Handle>().wrapping_add(index).write(handle) };
    }
    kind
}

/// # Safety
///
/// The kernel calls this as `fh_to_dentry` or `fh_to_parent` for a volume of type `T`.
unsafe extern "C" fn decode<T: Driver, const INDEX: c_int>(
    sb: *mut bindings::super_block,
    handles: *mut bindings::fid,
    words: c_int,
    kind: c_int,
) -> *mut bindings::dentry {
    if words < (INDEX + 1) * WORDS || !(kind == WITH_PARENT || kind == ALONE && INDEX == 0) {
        return core::ptr::null_mut();
    }
    // SAFETY: The caller holds the superblock, which is of type `T`.
    let sb = unsafe { SuperBlock::<T>::from_raw(sb) };
    // SAFETY: The handle has `words` words.
    let [low, high, wanted] =
        unsafe { handles.cast::<Handle>().wrapping_add(INDEX as usize).read() };
    let inode = T::nfs_get_inode(sb, u64::from(high) << 32 | u64::from(low));
    let is_same = |inode: &InodeRef<'_, T>| generation(inode) == wanted;
    to_dentry(inode.and_then(|inode| Some(inode).filter(is_same).ok_or(ESTALE)))
}

/// # Safety
///
/// The kernel calls this as `get_parent` for a volume of type `T`.
unsafe extern "C" fn get_parent<T: Driver>(child: *mut bindings::dentry) -> *mut bindings::dentry {
    // SAFETY: The caller holds the file, which is of type `T`.
    to_dentry(T::parent(unsafe { Inode::from_dentry(child) }))
}

/// # Safety
///
/// The kernel calls this as `commit_metadata` for a volume of type `T`.
unsafe extern "C" fn commit_metadata<T: Driver>(inode: *mut bindings::inode) -> c_int {
    // SAFETY: The caller holds the file, which is of type `T`.
    crate::linux::from_status(T::fsync(unsafe { Inode::from_raw(inode) }, false))
}
