// SPDX-License-Identifier: GPL-2.0

//! Telling fanotify of the faults in a volume's own structures. iomap tells it of file content.
//!
//! C header: [`include/linux/fserror.h`](srctree/include/linux/fserror.h)

use crate::linux::bindings;
use core::ptr::null_mut;
use kernel::prelude::*;
use kernel::sync::{new_spinlock, Arc, SpinLock};

/// # Invariants
///
/// The pointer is null, or a superblock that is not freed before it has been made null.
struct Target(*mut bindings::super_block);

// SAFETY: Any task may report an error on a superblock.
unsafe impl Send for Target {}

/// Reports the errors of one volume. It is silent before the mount and after it.
#[derive(Clone)]
pub(crate) struct Reporter(Arc<SpinLock<Target>>);

impl Reporter {
    pub(crate) fn new() -> Result<Self> {
        Arc::pin_init(new_spinlock!(Target(null_mut())), GFP_KERNEL).map(Self)
    }

    /// Gives the watchers of `FAN_FS_ERROR` an event with `error`.
    pub(crate) fn report(&self, error: Error) {
        let target = self.0.lock();
        if !target.0.is_null() {
            // SAFETY: The lock keeps the superblock from being freed, and the call does not sleep.
            unsafe { bindings::report_metadata_error(target.0, error.to_errno()) };
        }
    }

    /// # Safety
    ///
    /// `sb` is null, or is replaced by null before it is freed.
    pub(super) unsafe fn aim(&self, sb: *mut bindings::super_block) {
        self.0.lock().0 = sb;
    }
}
