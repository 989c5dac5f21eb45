// SPDX-License-Identifier: GPL-2.0

//! Writing out the page cache, and telling the file system what the device has got.
//!
//! C header: [`include/linux/writeback.h`](srctree/include/linux/writeback.h)

use super::folio::Folio;
use super::iomap::{self, Intent, MAX_COPY};
use crate::env::{self, uninterrupted, Vec};
use crate::linux::fs::inode::Inode;
use crate::linux::worker::Worker;
use crate::linux::{bindings, from_status, zeroed, Driver, FileSystem};
use core::ops::Range;
use core::ptr::null_mut;
use kernel::container_of;
use kernel::prelude::*;
use kernel::ptr::project;
use kernel::sync::atomic::{Acquire, Atomic, Relaxed, Release};
use kernel::types::Opaque;

/// How dirty content leaves the page cache.
pub(crate) trait Operations: FileSystem {
    /// Offers all the `content` of a file that is shorter than a block. Returns whether the file
    /// system has kept it, so that nothing is left to write.
    fn write_inline(inode: &Inode<Self>, content: &[u8]) -> Result<bool>;

    /// Writes whole blocks of [`iomap::Target::Indirect`] content.
    fn write_indirect(inode: &Inode<Self>, offset: u64, blocks: &[u8]) -> Result;

    /// The size as far as the file system knows it. A write past it is completed.
    fn completed_size(inode: &Inode<Self>) -> u64;

    /// The device has got `range`, which was unwritten or past the completed size.
    fn complete(inode: &Inode<Self>, range: Range<u64>) -> Result;

    /// The device has got a direct write that needs no completion. This may run in an interrupt.
    fn overwritten(inode: &Inode<Self>);
}

/// The finished writes of one volume that wait for a task to complete them.
///
/// Each volume has a queue of its own, so that one may lie in a file on another.
///
/// # Invariants
///
/// `newest` is a list through `io_private`. The work is queued once for each time that the list
/// stops being empty.
pub(in crate::linux) struct Completions {
    work: Opaque<bindings::work_struct>,
    newest: Atomic<*mut bindings::iomap_ioend>,
    pub(in crate::linux) queue: Worker,
}

impl Completions {
    pub(in crate::linux) fn new(name: &CStr) -> Result<Self> {
        Ok(Self {
            work: Opaque::uninit(),
            newest: Atomic::new(null_mut()),
            queue: Worker::new(name)?,
        })
    }

    /// # Safety
    ///
    /// `self` belongs to a superblock of type `T`, is not in use yet and will not move.
    pub(in crate::linux) unsafe fn init<T: Driver>(&self) {
        // SAFETY: The work is at its final address.
        unsafe { bindings::init_work(self.work.get(), Some(complete_all::<T>)) };
    }

    /// Waits until the work has returned, so that `self` may be freed.
    pub(in crate::linux) fn drain(&self) {
        // SAFETY: The queue is alive.
        unsafe { bindings::drain_workqueue(self.queue.as_raw()) };
    }
}

/// # Safety
///
/// The kernel calls this as `writepages` for a regular file of type `T`.
pub(super) unsafe extern "C" fn write_pages<T: Driver>(
    mapping: *mut bindings::address_space,
    control: *mut bindings::writeback_control,
) -> c_int {
    let operations: &'static _ = const {
        &bindings::iomap_writeback_ops {
            writeback_range: Some(write_range::<T>),
            writeback_submit: Some(submit::<T>),
        }
    };
    let mut context = bindings::iomap_writepage_ctx {
        // SAFETY: The mapping is alive.
        inode: unsafe { (*mapping).host },
        wbc: control.cast(),
        ops: operations,
        ..zeroed!()
    };
    // iomap drops the content that it fails to write, whoever wrote it.
    // SAFETY: The context is complete, and outlives the call.
    uninterrupted(|| unsafe { bindings::iomap_writepages(&mut context) })
}

/// Repeats `step` while it lacks memory: its failure drops content that `write` has accepted.
fn persevere<R>(step: impl FnMut() -> Result<R>) -> Result<R> {
    env::persevere(step, |&error| error == ENOMEM)
}

/// Shows `write` `len` bytes of `folio` from the file's byte `offset`, which do not change meanwhile.
///
/// # Safety
///
/// The caller holds the folio locked.
unsafe fn with_stable<R>(
    folio: &Folio,
    (offset, len): (u64, usize),
    write: impl FnOnce(&[u8]) -> Result<R>,
) -> Result<R> {
    // SAFETY: The folio is locked throughout.
    if let Some(bytes) = unsafe { folio.stable(offset, len) } {
        return write(bytes);
    }
    let mut copy = Vec::filled(len, 0).map_err(|_| ENOMEM)?;
    folio.read(offset, &mut copy);
    write(&copy)
}

/// Finds the place of the start of `range`. If the file system takes it instead, returns how much.
///
/// # Safety
///
/// The caller holds the folio locked.
unsafe fn prepare<T: Driver>(
    inode: &Inode<T>,
    folio: &Folio,
    range: Range<u64>,
    cached: &mut bindings::iomap,
) -> Result<Option<usize>> {
    let start = range.start;
    let len = (range.end - range.start) as usize;
    let size = inode.size();
    let inline = |bytes: &[u8]| T::write_inline(inode, bytes);
    let is_small = start == 0 && size < inode.block_size();
    // SAFETY: The folio is locked.
    if is_small && unsafe { with_stable(folio, (0, size as usize), inline) }? {
        return Ok(Some(len));
    }
    let left = |iomap: &bindings::iomap| {
        let skip = start.checked_sub(iomap.offset as u64);
        skip.map_or(0, |skip| iomap.length.saturating_sub(skip))
    };
    // A reservation does not change the sequence, so a hole is never reused.
    let is_hole = u32::from(cached.type_) == bindings::IOMAP_HOLE;
    if is_hole || left(cached) == 0 || !iomap::is_current(inode, cached) {
        iomap::map(inode, range, Intent::Writeback, cached)?;
    }
    if !iomap::is_indirect(cached) {
        return Ok(None);
    }
    let len = left(cached).min(len.min(MAX_COPY) as u64) as usize;
    let indirect = |blocks: &[u8]| T::write_indirect(inode, start, blocks);
    // SAFETY: The folio is locked.
    unsafe { with_stable(folio, (start, len), indirect) }.map(|()| Some(len))
}

/// # Safety
///
/// The kernel calls this as `writeback_range` for what `write_pages::<T>` has started.
unsafe extern "C" fn write_range<T: Driver>(
    context: *mut bindings::iomap_writepage_ctx,
    folio: *mut bindings::folio,
    offset: u64,
    len: c_uint,
    end: u64,
) -> isize {
    // SAFETY: The context is that of `write_pages`, which this task is running.
    let context = unsafe { &mut *context };
    // SAFETY: The file is of type `T`, and outlives the writeback of its folios.
    let inode = unsafe { Inode::<T>::from_raw(context.inode) };
    // SAFETY: iomap holds the folio locked.
    let locked = unsafe { Folio::from_raw(folio) };
    let range = offset..offset + u64::from(len);
    // SAFETY: iomap holds the folio locked.
    let prepare = || unsafe { prepare(inode, locked, range.clone(), &mut context.iomap) };
    match persevere(prepare) {
        // SAFETY: The folio is locked, and the context holds the mapping of the range.
        Ok(None) => unsafe {
            bindings::iomap_add_to_ioend(context, folio, offset as i64, end as i64, len)
        },
        Ok(Some(taken)) => {
            // iomap takes a range that is left as a hole to be done with.
            context.iomap.type_ = bindings::IOMAP_HOLE as u16;
            taken as isize
        }
        Err(error) => error.to_errno() as isize,
    }
}

/// # Safety
///
/// The kernel calls this as `writeback_submit` for what `write_pages::<T>` has started.
unsafe extern "C" fn submit<T: Driver>(
    context: *mut bindings::iomap_writepage_ctx,
    error: c_int,
) -> c_int {
    // SAFETY: The context is that of `write_pages`, which this task is running.
    let context = unsafe { &mut *context };
    // SAFETY: The file is of type `T`, and outlives the writeback of its folios.
    let inode = unsafe { Inode::<T>::from_raw(context.inode) };
    // SAFETY: The context holds an ioend, which is ours until it is submitted.
    let ioend = unsafe { &mut *context.wb_ctx.cast::<bindings::iomap_ioend>() };
    let is_unwritten = u32::from(ioend.io_flags) & bindings::IOMAP_IOEND_UNWRITTEN != 0;
    if is_unwritten || range_of(ioend).end > T::completed_size(inode) {
        ioend.io_bio.bi_end_io = Some(end_bio::<T>);
        #[cfg(HAS_BIO_COMPLETE_IN_TASK)]
        // SAFETY: The bio has not been submitted.
        unsafe {
            bindings::bio_clear_flag(&mut ioend.io_bio, bindings::BIO_COMPLETE_IN_TASK)
        };
    }
    // SAFETY: The context holds an ioend that has not been submitted.
    unsafe { bindings::iomap_ioend_writeback_submit(context, error) }
}

fn range_of(ioend: &bindings::iomap_ioend) -> Range<u64> {
    let start = ioend.io_offset as u64;
    start..start + ioend.io_size as u64
}

/// This may run in an interrupt.
///
/// # Safety
///
/// The kernel calls this as `bi_end_io` for what `write_pages::<T>` has started.
unsafe extern "C" fn end_bio<T: Driver>(bio: *mut bindings::bio) {
    // SAFETY: `submit` gives this function only to the bio of an ioend.
    let ioend = unsafe { container_of!(bio, bindings::iomap_ioend, io_bio) };
    // SAFETY: The ioend is ours until it is on the list.
    let inode = unsafe { (*ioend).io_inode };
    // SAFETY: The file is of type `T`, and outlives its ioends.
    let completions = &unsafe { Inode::<T>::from_raw(inode) }
        .super_block()
        .private()
        .completions;
    let mut older = completions.newest.load(Relaxed);
    loop {
        // SAFETY: The ioend is not on the list yet.
        unsafe { (*ioend).io_private = older.cast() };
        match completions.newest.cmpxchg(older, ioend, Release) {
            Ok(_) => break,
            Err(newer) => older = newer,
        }
    }
    if older.is_null() {
        // SAFETY: The list was empty, so the ioend stays on it, and the volume stays mounted, until
        // the work is queued.
        unsafe { bindings::queue_work(completions.queue.as_raw(), completions.work.get()) };
    }
}

/// # Safety
///
/// The kernel calls this as `work_func_t` for what `write_pages::<T>` has started.
unsafe extern "C" fn complete_all<T: Driver>(work: *mut bindings::work_struct) {
    let work = work.cast::<Opaque<bindings::work_struct>>();
    // SAFETY: `Completions::init` gives this function only to its own work.
    let completions = unsafe { container_of!(work, Completions, work) };
    // SAFETY: The queue is drained before the list is freed.
    let mut newest = unsafe { &(*completions).newest }.xchg(null_mut(), Acquire);
    // Oldest first, so that a growing file never has a gap that a commit could record.
    let mut oldest = null_mut::<bindings::iomap_ioend>();
    while !newest.is_null() {
        // SAFETY: Taking the list has made its ioends ours.
        let older = unsafe { project!(mut newest, .io_private).replace(oldest.cast()) };
        (oldest, newest) = (newest, older.cast());
    }
    // SAFETY: Each ioend is ours until it is finished.
    while let Some(ioend) = unsafe { oldest.as_mut() } {
        let raw = core::mem::replace(&mut oldest, ioend.io_private.cast());
        ioend.io_private = null_mut();
        // SAFETY: It only looks the status up.
        let mut status = unsafe { bindings::blk_status_to_errno(ioend.io_bio.bi_status) };
        if status == 0 {
            // SAFETY: The file is of type `T`, and outlives its ioends.
            let inode = unsafe { Inode::from_raw(ioend.io_inode) };
            status = from_status(persevere(|| T::complete(inode, range_of(ioend))));
        }
        // SAFETY: This is the last use of the ioend.
        unsafe { bindings::iomap_finish_ioends(raw, status) };
        env::cond_resched();
    }
}
