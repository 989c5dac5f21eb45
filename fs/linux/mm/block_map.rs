// SPDX-License-Identifier: GPL-2.0

//! Telling those who bypass the file system where a file's blocks are: `FIBMAP` and swap.
//!
//! C header: [`include/linux/iomap.h`](srctree/include/linux/iomap.h)

use super::iomap::{self, Intent, Target};
use crate::linux::fs::file::File;
use crate::linux::fs::inode::Inode;
use crate::linux::{bindings, Driver};
use kernel::prelude::*;

/// The device's block that holds `block` of the file as it is, if there is one.
fn locate<T: Driver>(inode: &Inode<T>, block: u64) -> Option<u64> {
    let size = inode.block_size();
    let at = block.checked_mul(size)?;
    if at >= inode.size() || !T::is_direct(inode) {
        return None;
    }
    inode.write_and_wait(at..at + size).ok()?;
    let mapping = T::map(inode, at..at + size, Intent::Report).ok()?;
    match mapping.target {
        Target::Mapped(start) => Some(start.checked_add(at.checked_sub(mapping.offset)?)? / size),
        _ => None,
    }
}

/// # Safety
///
/// The kernel calls this as `bmap` for a regular file of type `T`.
pub(super) unsafe extern "C" fn map_block<T: Driver>(
    mapping: *mut bindings::address_space,
    block: bindings::sector_t,
) -> bindings::sector_t {
    // SAFETY: The caller keeps the mapping alive.
    let inode = unsafe { (*mapping).host };
    // SAFETY: The caller keeps the file, which is of type `T`, alive.
    locate(unsafe { Inode::<T>::from_raw(inode) }, block).unwrap_or(0)
}

/// # Safety
///
/// The kernel calls this as `swap_activate` for a regular file of type `T`.
pub(super) unsafe extern "C" fn activate_swap<T: Driver>(
    area: *mut bindings::swap_info_struct,
    file: *mut bindings::file,
    span: *mut bindings::sector_t,
) -> c_int {
    // SAFETY: The caller holds the file, which is of type `T`.
    if !T::is_direct(unsafe { File::from_raw(file) }.inode()) {
        return EINVAL.to_errno();
    }
    // SAFETY: The arguments are the kernel's own, and the table is static.
    unsafe { bindings::activate_swap_file(area, file, span, iomap::table::<T>()) }
}
