// SPDX-License-Identifier: GPL-2.0

//! Allocation failures on demand, for tests.

use crate::format::error::{Error, Result};
use std::cell::Cell;

thread_local! {
    static COUNTDOWN: Cell<Option<u64>> = const { Cell::new(None) };
}

/// Makes this thread's allocation number `nth` from now fail, or none of them.
/// Returns whether the failure asked for before is still to come.
pub fn fail_allocation(nth: Option<u64>) -> bool {
    COUNTDOWN.replace(nth).is_some()
}

/// Called wherever the kernel's counterpart allocates.
pub(super) fn allocate() -> Result {
    let left = COUNTDOWN.get();
    COUNTDOWN.set(left.and_then(|left| left.checked_sub(1)));
    match left {
        Some(0) => Err(Error::NoMemory),
        _ => Ok(()),
    }
}
