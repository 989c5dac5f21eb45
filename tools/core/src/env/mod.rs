// SPDX-License-Identifier: GPL-2.0

//! The core's surroundings on the host. `fs/linux/env/` gives the same in the kernel.

mod collections;
pub mod crypto;
mod faults;
mod sync;

pub use collections::{Map, MapRoom, Vec};
pub use core::sync::atomic;
pub use faults::{check_killed, fail_allocation, kill_at, uninterrupted};
pub use sync::{Arc, Mutex, MutexGuard, NodeLock, Rank, ReadGuard, RwLock, WriteGuard};

use crate::device::BlockDevice;
use crate::format::error::Result;
use crate::format::time::Time;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::time::SystemTime;

/// The device that holds a volume.
pub type Device = Box<dyn BlockDevice>;

/// An owned value on the heap.
pub type Boxed<T> = Box<T>;

/// Moves `value` to the heap.
pub fn boxed<T>(value: T) -> Result<Boxed<T>> {
    faults::allocate()?;
    Ok(Box::new(value))
}

/// A hash of `name` under a secret key.
pub fn hash_name(name: &[u8]) -> u32 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(name) as u32
}

/// The current time.
pub fn now() -> Time {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Time {
        seconds: elapsed.as_secs() as i64,
        nanos: elapsed.subsec_nanos(),
    }
}

/// Reports a broken invariant of the core. It fails a test; a release build goes on.
#[track_caller]
pub fn warn_once(what: &'static str) {
    static WARNED: std::sync::Once = std::sync::Once::new();
    if cfg!(debug_assertions) && !std::thread::panicking() {
        panic!("{what}");
    }
    WARNED.call_once(|| eprintln!("internal error: {what}"));
}

/// Lets a long loop yield.
pub fn cond_resched() {}

/// Inflates the zlib stream `input` into `output`. `None` if it is damaged or too long.
pub fn inflate(input: &[u8], output: &mut [u8]) -> Result<Option<usize>> {
    let input = std::iter::once(input);
    Ok(miniz_oxide::inflate::decompress_slice_iter_to_slice(output, input, true, false).ok())
}
