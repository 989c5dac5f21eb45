// SPDX-License-Identifier: GPL-2.0

//! The tracepoints of a volume, which carry the number of its device.
//!
//! C header: `fs/linux/trace.h`

use super::BlockDevice;
use crate::linux::{bindings, from_status};
use kernel::prelude::*;

impl BlockDevice {
    /// `count` blocks from `block` have been taken.
    pub(crate) fn trace_allocate(&self, partition: u16, block: u32, count: u32) {
        // SAFETY: The device is open.
        unsafe { bindings::trace_allocate(self.as_raw(), partition, block, count) };
    }

    /// `count` blocks from `block` may be used again.
    pub(crate) fn trace_free(&self, partition: u16, block: u32, count: u32) {
        // SAFETY: The device is open.
        unsafe { bindings::trace_free(self.as_raw(), partition, block, count) };
    }

    /// A commit starts.
    pub(crate) fn trace_commit_start(&self) {
        // SAFETY: The device is open.
        unsafe { bindings::trace_commit_start(self.as_raw()) };
    }

    /// It has ended.
    pub(crate) fn trace_commit_end(&self, result: Result) {
        // SAFETY: The device is open.
        unsafe { bindings::trace_commit_end(self.as_raw(), from_status(result)) };
    }
}
