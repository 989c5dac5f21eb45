// SPDX-License-Identifier: GPL-2.0

//! Allocation failures and fatal signals on demand, for tests.

use crate::format::error::{Error, Result};
use std::cell::Cell;

thread_local! {
    static COUNTDOWN: Cell<Option<u64>> = const { Cell::new(None) };
    static LIFE: Cell<Option<u64>> = const { Cell::new(None) };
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

/// Kills this thread at its [`check_killed`] number `nth` from now, or brings it back to life.
pub fn kill_at(nth: Option<u64>) {
    LIFE.set(nth);
}

/// Runs `work`, whose failure would cost others their data, as if its task could not be killed.
pub fn uninterrupted<R>(work: impl FnOnce() -> R) -> R {
    let life = LIFE.take();
    let result = work();
    LIFE.set(life);
    result
}

/// Lets a long loop yield, and fails if its caller has been killed outside [`uninterrupted`].
pub fn check_killed() -> Result {
    match LIFE.replace(LIFE.get().map(|left| left.saturating_sub(1))) {
        Some(0) => Err(Error::Interrupted),
        _ => Ok(()),
    }
}
