// SPDX-License-Identifier: GPL-2.0

//! The timers of each superblock, whose functions may sleep.
//!
//! C header: [`include/linux/workqueue.h`](srctree/include/linux/workqueue.h)

use super::super_block::{Private, SuperBlock};
use crate::linux::bindings;
use crate::linux::Driver;
use kernel::container_of;
use kernel::time::{msecs_to_jiffies, Msecs};
use kernel::types::Opaque;

/// How soon a tick is tried again if it met a mount, a remount or a freeze.
const RETRY: Msecs = 500;

impl<T: Driver> SuperBlock<T> {
    /// Has `T::tick` called after `delay`, unless a call is due already.
    pub(crate) fn start_timer(&self, delay: Msecs) {
        self.start(&self.private().timer, delay);
    }

    /// Has `T::watch` called after `delay`, unless a call is due already.
    pub(crate) fn start_watch(&self, delay: Msecs) {
        self.start(&self.private().watch, delay);
    }

    fn start(&self, work: &Opaque<bindings::delayed_work>, delay: Msecs) {
        let work = work.get();
        let delay = msecs_to_jiffies(delay);
        // The queue is freezable: nothing may be written once the system has been hibernated.
        // SAFETY: The pointer is set once, at boot.
        let queue = unsafe { bindings::system_freezable_power_efficient_wq };
        // SAFETY: The work is initialised, and is disabled before it is freed.
        unsafe { bindings::queue_delayed_work(queue, work, delay) };
    }
}

/// # Safety
///
/// `work` is the timer of a superblock of type `T`.
pub(super) unsafe extern "C" fn expire<T: Driver>(work: *mut bindings::work_struct) {
    let timer = work.cast::<Opaque<bindings::delayed_work>>();
    // SAFETY: The work is the first field of the timer of a `Private<T>`.
    let private = unsafe { container_of!(timer, Private<T>, timer) };
    // SAFETY: Unmounting waits for this function before it frees the state.
    let sb = unsafe { (*private).sb };
    // SAFETY: Unmounting waits for this function before it kills the superblock.
    let sb = unsafe { SuperBlock::<T>::from_raw(sb) };
    match sb.try_lock_umount() {
        Some(umount) if !umount.is_freezing() => T::tick(&umount),
        _ => sb.start_timer(RETRY),
    }
}

/// # Safety
///
/// `work` is the watch of a superblock of type `T`.
pub(super) unsafe extern "C" fn watch<T: Driver>(work: *mut bindings::work_struct) {
    let watch = work.cast::<Opaque<bindings::delayed_work>>();
    // SAFETY: The work is the first field of the watch of a `Private<T>`.
    let private = unsafe { container_of!(watch, Private<T>, watch) };
    // SAFETY: Unmounting waits for this function before it frees the state.
    let sb = unsafe { (*private).sb };
    // SAFETY: Unmounting waits for this function before it kills the superblock.
    let sb = unsafe { SuperBlock::<T>::from_raw(sb) };
    match sb.try_lock_umount() {
        Some(umount) if !umount.is_freezing() => T::watch(&umount),
        _ => sb.start_watch(RETRY),
    }
}
