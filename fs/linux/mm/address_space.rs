// SPDX-License-Identifier: GPL-2.0

//! The page cache of a regular file, and its memory mappings.
//!
//! C header: [`include/linux/pagemap.h`](srctree/include/linux/pagemap.h)

use super::folio::{Folio, FolioRef};
use super::iomap::Direction;
use super::window::Window;
use super::{block_map, iomap, writeback};
use crate::linux::fs::file::File;
use crate::linux::fs::inode::Inode;
use crate::linux::{bindings, zeroed, Driver};
use core::ops::Range;
use core::ptr::null_mut;
use kernel::error::{from_result, to_result};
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
        let found = unsafe { bindings::filemap_grab_folio(inode.mapping(), index) };
        // SAFETY: The look-up gives a reference or an error.
        let page = unsafe { FolioRef::from_raw(found) }?;
        // SAFETY: The look-up has locked the folio.
        unsafe { bindings::folio_unlock(page.as_raw()) };
    }
    Ok(())
}

/// # Safety
///
/// The kernel calls this as `read_folio` for a regular file of type `T`.
unsafe extern "C" fn read_folio<T: Driver>(
    _file: *mut bindings::file,
    folio: *mut bindings::folio,
) -> c_int {
    let mut context = bindings::iomap_read_folio_ctx {
        ops: iomap::read_table::<T>(),
        cur_folio: folio,
        ..zeroed!()
    };
    // SAFETY: The folio is locked, so it has its mapping.
    let inode = unsafe { bindings::folio_inode(folio) };
    // SAFETY: The caller keeps the file, which is of type `T`, alive.
    let inode = unsafe { Inode::<T>::from_raw(inode) };
    let mut window = Window::default();
    let private = (&raw mut window).cast();
    // SAFETY: The folio is locked, and iomap unlocks it. The window outlives the call.
    unsafe { bindings::iomap_read_folio(iomap::table::<T>(), &mut context, private) };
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
/// The kernel calls this as `readahead` for a regular file of type `T`.
unsafe extern "C" fn readahead<T: Driver>(control: *mut kernel::bindings::readahead_control) {
    let mut context = bindings::iomap_read_folio_ctx {
        ops: iomap::read_table::<T>(),
        rac: control.cast(),
        ..zeroed!()
    };
    let mut window = Window::default();
    let private = (&raw mut window).cast();
    // SAFETY: The context holds the kernel's own request, and the window outlives the call.
    unsafe { bindings::iomap_readahead(iomap::table::<T>(), &mut context, private) };
}

/// # Safety
///
/// The kernel calls this as `mmap_prepare` for a regular file of type `T`.
pub(in crate::linux) unsafe extern "C" fn prepare_mapping<T: Driver>(
    area: *mut bindings::vm_area_desc,
) -> c_int {
    let operations: &'static _ = const {
        &bindings::vm_operations_struct {
            fault: Some(fault::<T>),
            map_pages: Some(map_pages::<T>),
            page_mkwrite: Some(make_writable::<T>),
            ..zeroed!()
        }
    };
    // SAFETY: The description is ours to complete.
    let area = unsafe { &mut *area };
    // SAFETY: The caller holds the file, which is of type `T`.
    let file = unsafe { File::<T>::from_raw(area.file) };
    if let Err(error) = file.check_opener() {
        return error.to_errno();
    }
    file.mark_accessed();
    area.vm_ops = operations;
    0
}

/// # Safety
///
/// `fault` is running during `'a`, in a mapping of a regular file of type `T`.
unsafe fn file_of<'a, T: Driver>(fault: *mut bindings::vm_fault) -> File<'a, T> {
    // SAFETY: The fault is running.
    let area = unsafe { (*fault).__bindgen_anon_1.vma };
    // SAFETY: The area is locked during the fault.
    let raw = unsafe { (*area).vm_file };
    // SAFETY: The area keeps its file open.
    unsafe { File::from_raw(raw) }
}

/// # Safety
///
/// The kernel calls this as `fault` for a regular file of type `T`.
unsafe extern "C" fn fault<T: Driver>(fault: *mut bindings::vm_fault) -> bindings::vm_fault_t {
    // SAFETY: The fault is the kernel's own.
    match unsafe { file_of::<T>(fault) }.check_opener() {
        // SAFETY: The fault is the kernel's own.
        Ok(()) => unsafe { bindings::filemap_fault(fault) },
        Err(error) if error == ENOMEM => bindings::vm_fault_reason_VM_FAULT_OOM,
        Err(_) => bindings::vm_fault_reason_VM_FAULT_SIGBUS,
    }
}

/// A key cannot be looked for under RCU, so a file that needs one takes a fault for each page.
///
/// # Safety
///
/// The kernel calls this as `map_pages` for a regular file of type `T`.
unsafe extern "C" fn map_pages<T: Driver>(
    fault: *mut bindings::vm_fault,
    first: c_ulong,
    last: c_ulong,
) -> bindings::vm_fault_t {
    // SAFETY: The fault is the kernel's own.
    if T::is_transient(unsafe { file_of::<T>(fault) }.inode()) {
        return 0;
    }
    // SAFETY: The arguments are the kernel's own.
    unsafe { bindings::filemap_map_pages(fault, first, last) }
}

/// # Safety
///
/// The kernel calls this as `page_mkwrite` for a regular file of type `T`.
unsafe extern "C" fn make_writable<T: Driver>(
    fault: *mut bindings::vm_fault,
) -> bindings::vm_fault_t {
    // SAFETY: The fault is valid during the call.
    let area = unsafe { (*fault).__bindgen_anon_1.vma };
    // SAFETY: The fault keeps its area alive.
    let raw = unsafe { (*area).vm_file };
    // SAFETY: The area holds the file, which is of type `T`.
    let inode = unsafe { File::<T>::from_raw(raw) }.inode();
    let sb = inode.super_block();
    let attempt = || {
        let _shared = inode.lock_invalidate_shared();
        if inode.check_mutable().is_err() {
            return bindings::vm_fault_reason_VM_FAULT_SIGBUS;
        }
        // SAFETY: The fault is on a file of type `T`, whose invalidate lock is held.
        unsafe { bindings::iomap_page_mkwrite(fault, iomap::table::<T>(), null_mut()) }
    };
    // Its times must not change either.
    if inode.check_mutable().is_err() {
        return bindings::vm_fault_reason_VM_FAULT_SIGBUS;
    }
    // SAFETY: The superblock is alive.
    unsafe { bindings::sb_start_pagefault(sb.as_raw()) };
    // SAFETY: The file is open, and the volume cannot freeze.
    unsafe { bindings::file_update_time(raw) };
    let mut result = attempt();
    if result == bindings::vm_fault_reason_VM_FAULT_SIGBUS && T::reclaim_space(sb) {
        result = attempt();
    }
    // SAFETY: This task has started a fault on the superblock.
    unsafe { bindings::sb_end_pagefault(sb.as_raw()) };
    result
}
