// SPDX-License-Identifier: GPL-2.0

//! The page cache of a regular file, and its memory mappings.

use super::folio::Folio;
use super::iomap::Direction;
use super::{block_map, iomap, writeback};
use crate::linux::fs::inode::Inode;
use crate::linux::{bindings, zeroed, Driver};
use core::ops::Range;
use core::ptr::null_mut;
use kernel::error::{from_err_ptr, from_result, to_result};
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};
use kernel::prelude::*;

pub(in crate::linux) fn table<T: Driver>() -> &'static bindings::address_space_operations {
    const {
        &bindings::address_space_operations {
            read_folio: Some(read_folio::<T>),
            readahead: Some(readahead::<T>),
            writepages: Some(writeback::write_pages::<T>),
            dirty_folio: Some(bindings::iomap_dirty_folio),
            release_folio: Some(bindings::iomap_release_folio),
            invalidate_folio: Some(bindings::iomap_invalidate_folio),
            is_partially_uptodate: Some(bindings::iomap_is_partially_uptodate),
            error_remove_folio: Some(bindings::generic_error_remove_folio),
            bmap: Some(block_map::map_block::<T>),
            swap_activate: Some(block_map::activate_swap::<T>),
            #[cfg(CONFIG_MIGRATION)]
            migrate_folio: Some(bindings::filemap_migrate_folio),
            ..zeroed!()
        }
    }
}

/// Puts empty single pages in the place of the large folio that held `range` and could not be
/// read. Each is then read by itself, so a bad sector costs one page. Left to itself, read-ahead
/// might fill the gap with a large folio again.
///
/// The caller holds the invalidate lock, and no folio's lock.
fn break_up<T: Driver>(inode: &Inode<T>, range: Range<u64>) -> Result {
    let first = (range.start >> PAGE_SHIFT) as usize;
    let last = ((range.end - 1) >> PAGE_SHIFT) as usize;
    // A part of it may have been written to.
    inode.write_and_wait(range)?;
    // SAFETY: The inode is alive.
    to_result(unsafe { bindings::invalidate_inode_pages2_range(inode.mapping(), first, last) })
        .map_err(|_| EIO)?;
    for index in first..=last {
        // SAFETY: The inode is alive.
        let page = from_err_ptr(unsafe { bindings::filemap_grab_folio(inode.mapping(), index) })?;
        // SAFETY: The look-up has locked the folio.
        unsafe { bindings::folio_unlock(page) };
        // SAFETY: This gives up the reference of the look-up.
        unsafe { bindings::folio_put(page) };
    }
    Ok(())
}

// The kernel calls the following only for a regular file of type `T`, and keeps their arguments
// alive meanwhile.

/// # Safety
///
/// The kernel calls this as `read_folio`, as said above.
unsafe extern "C" fn read_folio<T: Driver>(
    _file: *mut bindings::file,
    folio: *mut bindings::folio,
) -> c_int {
    let mut context = bindings::iomap_read_folio_ctx {
        ops: iomap::read_table::<T>(),
        cur_folio: folio,
        ..zeroed!()
    };
    // SAFETY: The folio is locked, so it has its mapping, whose inode the caller keeps alive.
    let inode = unsafe { Inode::<T>::from_raw(bindings::folio_inode(folio)) };
    // SAFETY: See above. The folio is locked, and iomap unlocks it.
    unsafe { bindings::iomap_read_folio(iomap::table::<T>(), &mut context, null_mut()) };
    // SAFETY: The caller holds a reference.
    let folio = unsafe { Folio::from_raw(folio) };
    // Every caller waits for the read, so waiting here costs nothing.
    from_result(|| {
        if folio.wait_for_read()? {
            return Ok(0);
        }
        let range = folio.range();
        if range.end - range.start > PAGE_SIZE as u64 {
            break_up(inode, range)?;
            return Ok(bindings::positive_aop_returns_AOP_TRUNCATED_PAGE as c_int);
        }
        T::transfer_failed(inode, Direction::Read, range.start);
        Ok(0)
    })
}

/// # Safety
///
/// The kernel calls this as `readahead`, as said above.
unsafe extern "C" fn readahead<T: Driver>(control: *mut kernel::bindings::readahead_control) {
    let mut context = bindings::iomap_read_folio_ctx {
        ops: iomap::read_table::<T>(),
        rac: control.cast(),
        ..zeroed!()
    };
    // SAFETY: See above.
    unsafe { bindings::iomap_readahead(iomap::table::<T>(), &mut context, null_mut()) };
}

/// # Safety
///
/// The kernel calls this as `mmap_prepare` for a regular file of type `T`.
pub(in crate::linux) unsafe extern "C" fn prepare_mapping<T: Driver>(
    area: *mut bindings::vm_area_desc,
) -> c_int {
    let operations: &'static _ = const {
        &bindings::vm_operations_struct {
            fault: Some(bindings::filemap_fault),
            map_pages: Some(bindings::filemap_map_pages),
            page_mkwrite: Some(make_writable::<T>),
            ..zeroed!()
        }
    };
    // SAFETY: The description is ours to complete, and the table is static.
    unsafe {
        if let Err(error) = crate::linux::fs::permission::check_opener::<T>((*area).file) {
            return error.to_errno();
        }
        bindings::file_accessed((*area).file);
        (*area).vm_ops = operations;
    }
    0
}

/// # Safety
///
/// The kernel calls this as `page_mkwrite`, as said above.
unsafe extern "C" fn make_writable<T: Driver>(
    fault: *mut bindings::vm_fault,
) -> bindings::vm_fault_t {
    // SAFETY: See above. The locks are those that the VFS asks for, in its order.
    unsafe {
        let file = (*(*fault).__bindgen_anon_1.vma).vm_file;
        let inode = Inode::<T>::from_raw((*file).f_inode);
        let sb = inode.super_block();
        let lock = &raw mut (*inode.mapping()).invalidate_lock;
        let attempt = || {
            bindings::down_read(lock);
            let result = bindings::iomap_page_mkwrite(fault, iomap::table::<T>(), null_mut());
            bindings::up_read(lock);
            result
        };
        bindings::sb_start_pagefault(sb.as_raw());
        bindings::file_update_time(file);
        let mut result = attempt();
        if result == bindings::vm_fault_reason_VM_FAULT_SIGBUS && T::reclaim_space(sb) {
            result = attempt();
        }
        bindings::sb_end_pagefault(sb.as_raw());
        result
    }
}
