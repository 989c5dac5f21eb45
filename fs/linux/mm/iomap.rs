// SPDX-License-Identifier: GPL-2.0

//! iomap: one mapping function under every path that moves the content of a file.
//!
//! C header: [`include/linux/iomap.h`](srctree/include/linux/iomap.h)

use super::folio::Folio;
use super::window::Window;
use crate::linux::block::bio::Bio;
use crate::linux::fs::inode::{Inode, Locked};
use crate::linux::{bindings, from_status, zeroed, Driver, FileSystem};
use core::ops::Range;
use core::ptr::null_mut;
use kernel::error::to_result;
use kernel::prelude::*;

/// The most that is copied to or from the file system at once.
pub(super) const MAX_COPY: usize = 512 << 10;

/// What a mapping is wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    /// Filling the page cache.
    Read,
    /// Changing the page cache. The answer may not be a hole.
    Write,
    /// Zeroing in the page cache. Holes and unwritten blocks are skipped.
    Zero,
    /// Telling a user where the content is.
    Report,
    /// Reading past the page cache.
    DirectRead,
    /// Writing past the page cache. The answer must have blocks.
    DirectWrite,
    /// Writing out the page cache. The answer may not be delayed.
    Writeback,
}

impl Intent {
    fn name(self) -> &'static CStr {
        match self {
            Self::Read => c"read",
            Self::Write => c"write",
            Self::Zero => c"zero",
            Self::Report => c"report",
            Self::DirectRead => c"direct-read",
            Self::DirectWrite => c"direct-write",
            Self::Writeback => c"writeback",
        }
    }
}

/// Where a range of a file is. Addresses are in bytes on the superblock's device.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Target {
    /// Nowhere; it reads as zeros.
    Hole,
    /// Nowhere yet, but space is reserved.
    Delayed,
    /// In blocks that read as zeros until a write to them has completed.
    Unwritten(u64),
    /// In these blocks.
    Mapped(u64),
    /// The file system moves it itself. A direct transfer stops here.
    Indirect,
    /// Among the metadata. Only for [`Intent::Report`].
    Inline,
}

/// A range of whole blocks of a file, and where it is.
pub(crate) struct Mapping {
    pub(crate) offset: u64,
    pub(crate) len: u64,
    pub(crate) target: Target,
}

/// The way that content moves.
#[derive(Clone, Copy)]
pub(crate) enum Direction {
    Read,
    Write,
}

/// How the content of a regular file is found.
pub(crate) trait Operations: FileSystem {
    /// Where the start of `range` is. The answer may cover more or less of the file.
    fn map(inode: &Inode<Self>, range: Range<u64>, intent: Intent) -> Result<Mapping>;

    /// Whether [`Self::map`] would answer without the medium, and without waiting for a lock.
    fn maps_at_once(inode: &Inode<Self>, range: Range<u64>, intent: Intent) -> bool;

    /// Whether the blocks that it maps hold the content as it is, and may be overwritten.
    fn is_direct(inode: &Inode<Self>) -> bool;

    /// A number that changes whenever an earlier mapping may have become wrong.
    fn sequence(inode: &Inode<Self>) -> u32;

    /// Reads [`Target::Indirect`] content, with zeros past its end.
    fn read_indirect(inode: &Inode<Self>, offset: u64, buffer: &mut [u8]) -> Result;

    /// Content from byte `offset` on could not be moved. If it went through [`Self::map`] and
    /// straight to the device, the file system has had no other word of that.
    fn transfer_failed(inode: &Inode<Self>, direction: Direction, offset: u64);
}

/// Asks `T` for the mapping of `range`, and stores it in `out`.
pub(in crate::linux) fn map<T: Driver>(
    inode: &Inode<T>,
    range: Range<u64>,
    intent: Intent,
    out: &mut bindings::iomap,
) -> Result {
    // Taken first, so that a change during the call makes the answer stale.
    let sequence = T::sequence(inode);
    let start = range.start;
    let Mapping {
        offset,
        len,
        target,
    } = T::map(inode, range, intent)?;
    let whole = |bytes: u64| bytes & (inode.block_size() - 1) == 0;
    if offset > start || len <= start - offset || !whole(offset) || !whole(len) {
        return Err(EIO);
    }
    const NOWHERE: u64 = u64::MAX;
    let (kind, address, flags) = match (target, intent) {
        (Target::Indirect, Intent::DirectRead | Intent::DirectWrite) => return Err(ENOTBLK),
        // The page cache has just been written, so the reservation is for content still to come.
        (Target::Delayed, Intent::DirectRead) => (bindings::IOMAP_HOLE, NOWHERE, 0),
        (Target::Hole, Intent::Write | Intent::DirectWrite)
        | (Target::Delayed, Intent::DirectWrite | Intent::Writeback) => return Err(EIO),
        (Target::Hole, _) => (bindings::IOMAP_HOLE, NOWHERE, 0),
        (Target::Delayed, _) | (Target::Indirect, Intent::Report) => {
            (bindings::IOMAP_DELALLOC, NOWHERE, 0)
        }
        (Target::Unwritten(address), _) => (bindings::IOMAP_UNWRITTEN, address, 0),
        (Target::Mapped(address), _) => (bindings::IOMAP_MAPPED, address, 0),
        (Target::Inline, Intent::Report) => (bindings::IOMAP_INLINE, NOWHERE, 0),
        (Target::Inline, _) => return Err(EIO),
        (Target::Indirect, _) => (bindings::IOMAP_MAPPED, NOWHERE, bindings::IOMAP_F_PRIVATE),
    };
    out.addr = address;
    out.offset = offset as i64;
    out.length = len.min(i64::MAX as u64 - offset);
    out.type_ = kind as u16;
    out.flags = match intent {
        // `swapon` has synced the file, and takes nothing that is uncommitted.
        Intent::Report => flags,
        // Counting as uncommitted makes a synchronous direct write end in `fsync`.
        _ => flags | bindings::IOMAP_F_DIRTY,
    } as u16;
    out.bdev = inode.super_block().device();
    out.validity_cookie = sequence.into();
    // SAFETY: The inode and the mapping are borrowed, and the name is a C string.
    unsafe { bindings::trace_map(inode.as_raw(), intent.name().as_char_ptr(), out) };
    Ok(())
}

pub(super) fn is_indirect(iomap: &bindings::iomap) -> bool {
    u32::from(iomap.flags) & bindings::IOMAP_F_PRIVATE != 0
}

pub(super) fn is_current<T: Driver>(inode: &Inode<T>, iomap: &bindings::iomap) -> bool {
    iomap.validity_cookie == T::sequence(inode).into()
}

pub(in crate::linux) fn table<T: Driver>() -> &'static bindings::iomap_ops {
    const {
        &bindings::iomap_ops {
            iomap_begin: Some(begin::<T>),
            ..zeroed!()
        }
    }
}

/// The private data of a read with this table is a [`Window`].
pub(super) fn read_table<T: Driver>() -> &'static bindings::iomap_read_ops {
    const {
        &bindings::iomap_read_ops {
            read_folio_range: Some(start_read::<T>),
            submit_read: Some(submit_read),
            ..zeroed!()
        }
    }
}

pub(super) fn write_table<T: Driver>() -> &'static bindings::iomap_write_ops {
    const {
        &bindings::iomap_write_ops {
            iomap_valid: Some(valid::<T>),
            read_folio_range: Some(read_now::<T>),
            ..zeroed!()
        }
    }
}

impl<T: Driver> Locked<T> {
    /// Zeroes `range` of a regular file in the page cache. The range may pass the end of the file
    /// only within its last block. Returns whether anything had to be zeroed.
    pub(crate) fn zero(&self, range: Range<u64>) -> Result<bool> {
        let end = range
            .end
            .min(self.size().next_multiple_of(self.block_size()));
        let mut zeroed = false;
        if range.start < end && self.is_regular() {
            let start = range.start as i64;
            let len = (end - range.start) as i64;
            // SAFETY: The inode is a locked regular file of type `T`, and the tables are static.
            to_result(unsafe {
                bindings::iomap_zero_range(
                    self.as_raw(),
                    start,
                    len,
                    &mut zeroed,
                    table::<T>(),
                    write_table::<T>(),
                    null_mut(),
                )
            })?;
        }
        Ok(zeroed)
    }
}

/// # Safety
///
/// The kernel calls this as `iomap_begin` for a regular file of type `T`.
unsafe extern "C" fn begin<T: Driver>(
    inode: *mut bindings::inode,
    offset: i64,
    len: i64,
    flags: c_uint,
    iomap: *mut bindings::iomap,
    _source: *mut bindings::iomap,
) -> c_int {
    let has = |flag| flags & flag != 0;
    let intent = match (has(bindings::IOMAP_DIRECT), has(bindings::IOMAP_WRITE)) {
        _ if has(bindings::IOMAP_REPORT) => Intent::Report,
        _ if has(bindings::IOMAP_ZERO) => Intent::Zero,
        (true, true) => Intent::DirectWrite,
        (true, false) => Intent::DirectRead,
        (false, true) => Intent::Write,
        (false, false) => Intent::Read,
    };
    let range = offset as u64..(offset as u64).saturating_add(len as u64);
    // SAFETY: iomap keeps the file, which is of type `T`, alive.
    let inode = unsafe { Inode::<T>::from_raw(inode) };
    if has(bindings::IOMAP_NOWAIT) && !T::maps_at_once(inode, range.clone(), intent) {
        return EAGAIN.to_errno();
    }
    // SAFETY: The mapping is ours to fill.
    from_status(map(inode, range, intent, unsafe { &mut *iomap }))
}

/// # Safety
///
/// The kernel calls this as `iomap_valid` for a regular file of type `T`.
unsafe extern "C" fn valid<T: Driver>(
    inode: *mut bindings::inode,
    iomap: *const bindings::iomap,
) -> bool {
    // SAFETY: iomap keeps the file, which is of type `T`, alive.
    let inode = unsafe { Inode::<T>::from_raw(inode) };
    // SAFETY: iomap does not change its mapping during the call.
    is_current(inode, unsafe { &*iomap })
}

/// # Safety
///
/// The kernel calls this as `read_folio_range` for a regular file of type `T`.
unsafe extern "C" fn start_read<T: Driver>(
    iter: *const bindings::iomap_iter,
    context: *mut bindings::iomap_read_folio_ctx,
    len: usize,
) -> c_int {
    // SAFETY: iomap does not change its iterator during the call.
    let iter = unsafe { &*iter };
    if !is_indirect(&iter.iomap) {
        // SAFETY: The arguments are iomap's own.
        return unsafe { bindings::iomap_bio_read_folio_range(iter, context, len) };
    }
    // SAFETY: The context is valid during the call.
    let raw = unsafe { (*context).cur_folio };
    // SAFETY: iomap holds the folio locked.
    let folio = unsafe { Folio::from_raw(raw) };
    // SAFETY: iomap keeps the file, which is of type `T`, alive.
    let inode = unsafe { Inode::<T>::from_raw(iter.inode) };
    // SAFETY: Whoever passes `read_table` to iomap lends it a window.
    let window = unsafe { &mut *iter.private.cast::<Window>() };
    let start = iter.pos as u64;
    let end = (start + iter.len).min(iter.iomap.offset as u64 + iter.iomap.length);
    let skip = (start - folio.range().start) as usize;
    // Returning a failure would leave the folio's count of pending bytes set.
    // SAFETY: iomap holds the folio locked, and reads only what is not up to date.
    let status = from_status(unsafe { window.fill(inode, folio, start..start + len as u64, end) });
    // SAFETY: iomap has left this range to us, and is told of it exactly once.
    unsafe { bindings::iomap_finish_folio_read(raw, skip, len, status) };
    0
}

/// # Safety
///
/// The kernel calls this as `submit_read` for a regular file of type `T`.
unsafe extern "C" fn submit_read(
    iter: *const bindings::iomap_iter,
    context: *mut bindings::iomap_read_folio_ctx,
) {
    // SAFETY: The table is constant.
    if let Some(submit) = unsafe { bindings::iomap_bio_read_ops.submit_read } {
        // SAFETY: Only `iomap_bio_read_folio_range` leaves anything to submit, and this is its
        // counterpart.
        unsafe { submit(iter, context) };
    }
}

/// # Safety
///
/// The kernel calls this as `read_folio_range` for a regular file of type `T`.
unsafe extern "C" fn read_now<T: Driver>(
    iter: *const bindings::iomap_iter,
    folio: *mut bindings::folio,
    offset: i64,
    len: usize,
) -> c_int {
    // SAFETY: iomap does not change its iterator during the call.
    let bindings::iomap_iter { inode, iomap, .. } = unsafe { &*iter };
    // SAFETY: iomap keeps the file, which is of type `T`, alive.
    let inode = unsafe { Inode::<T>::from_raw(*inode) };
    // SAFETY: iomap holds the folio locked.
    let folio = unsafe { Folio::from_raw(folio) };
    if is_indirect(iomap) {
        let range = offset as u64..offset as u64 + len as u64;
        let end = range.end;
        // SAFETY: iomap holds the folio locked, and reads only what is not up to date.
        return from_status(unsafe { Window::default().fill(inode, folio, range, end) });
    }
    let address = iomap.addr.wrapping_add((offset - iomap.offset) as u64);
    let skip = (offset as u64 - folio.range().start) as usize;
    // SAFETY: The superblock keeps its device open.
    let bio = unsafe { Bio::new(iomap.bdev, bindings::req_op_REQ_OP_READ, address, 1) };
    // SAFETY: The bio is empty, and the range lies in the folio, which outlives it.
    unsafe { bindings::bio_add_folio_nofail(bio.0, folio.as_raw(), len, skip) };
    let read = bio.submit_and_wait();
    from_status(read.inspect_err(|_| T::transfer_failed(inode, Direction::Read, offset as u64)))
}

/// # Safety
///
/// The kernel calls this as `report_error` for a superblock of type `T`.
pub(in crate::linux) unsafe extern "C" fn report_error<T: Driver>(
    event: *const kernel::bindings::fserror_event,
) {
    /// What `blk_status_to_errno` gives for a fault of the device.
    const FAULTS: [u32; 7] = [
        bindings::EILSEQ,
        bindings::EIO,
        bindings::ENODATA,
        bindings::ENODEV,
        bindings::ENOLINK,
        bindings::EREMOTEIO,
        bindings::ETIMEDOUT,
    ];
    // SAFETY: The event is valid during the call.
    let event = unsafe { &*event.cast::<bindings::fserror_event>() };
    let direction = match event.type_ {
        bindings::fserror_type_FSERR_DIRECTIO_READ => Direction::Read,
        bindings::fserror_type_FSERR_DIRECTIO_WRITE
        | bindings::fserror_type_FSERR_BUFFERED_WRITE => Direction::Write,
        // A read into the page cache is reported only when its reader is refused.
        _ => return,
    };
    if FAULTS.contains(&event.error.unsigned_abs()) {
        // SAFETY: An event of these types holds a reference to a regular file.
        let inode = unsafe { Inode::<T>::from_raw(event.inode) };
        T::transfer_failed(inode, direction, event.pos as u64);
    }
}

/// # Safety
///
/// The kernel calls this as `fiemap` for a regular file of type `T`.
pub(in crate::linux) unsafe extern "C" fn fiemap<T: Driver>(
    inode: *mut bindings::inode,
    extents: *mut kernel::bindings::fiemap_extent_info,
    start: u64,
    len: u64,
) -> c_int {
    // SAFETY: The arguments are the kernel's own, and the table is static.
    unsafe { bindings::iomap_fiemap(inode, extents.cast(), start, len, table::<T>()) }
}
