// SPDX-License-Identifier: GPL-2.0

//! The atomics of the kernel's memory model, under the names that `core` has on the host.
//!
//! C header: [`include/linux/atomic.h`](srctree/include/linux/atomic.h)

use kernel::sync::atomic::ordering::{self, AcquireOrRelaxed, ReleaseOrRelaxed};
use kernel::sync::atomic::{Atomic, AtomicFlag};

/// The kernel's orderings are types, so a load with `Release` does not compile.
#[allow(non_snake_case, unused_imports)]
pub mod Ordering {
    pub use kernel::sync::atomic::{Acquire, Full as AcqRel, Relaxed, Release};
}

macro_rules! atomics {
    ($($name:ident($inner:ty): $value:ty as $stored:ty;)*) => {$(
        pub struct $name($inner);

        // Not every type is used in every way.
        #[allow(dead_code, clippy::unnecessary_cast)]
        impl $name {
            pub const fn new(value: $value) -> Self {
                Self(<$inner>::new(value as $stored))
            }

            pub fn load(&self, order: impl AcquireOrRelaxed) -> $value {
                self.0.load(order) as $value
            }

            pub fn store(&self, value: $value, order: impl ReleaseOrRelaxed) {
                self.0.store(value as $stored, order);
            }

            pub fn swap(&self, value: $value, order: impl ordering::Ordering) -> $value {
                self.0.xchg(value as $stored, order) as $value
            }
        }

        impl Default for $name {
            fn default() -> Self {
                Self::new(Default::default())
            }
        }
    )*};
}

atomics! {
    AtomicBool(AtomicFlag): bool as bool;
    AtomicU8(Atomic<i8>): u8 as i8;
    AtomicU32(Atomic<u32>): u32 as u32;
    AtomicUsize(Atomic<usize>): usize as usize;
}

impl AtomicU32 {
    pub fn fetch_add(&self, value: u32, order: impl ordering::Ordering) -> u32 {
        self.0.fetch_add(value, order)
    }
}

impl AtomicUsize {
    pub fn fetch_add(&self, value: usize, order: impl ordering::Ordering) -> usize {
        self.0.fetch_add(value, order)
    }

    pub fn fetch_sub(&self, value: usize, order: impl ordering::Ordering) -> usize {
        self.0.fetch_sub(value, order)
    }
}
