// SPDX-License-Identifier: GPL-2.0

//! How much to read around a block that is not cached.
//!
//! Entries and directories lie in clusters. While the misses stay near each other and each window
//! serves many reads, a tree is being walked, and the window widens until that costs few seeks.
//! Where other systems have put large files between the entries, it stays small.

use crate::env::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use core::ops::Range;

/// The smallest window, in bits: one ECC block of a Blu-ray disc.
const CLUSTER_BITS: u32 = 16;
/// Each widening makes it eight times as large.
const STEP_BITS: u32 = 3;
/// Up to 4 MiB.
const MOST_STEPS: u32 = 2;
/// Near misses that do not widen the window. Mounting alone can have one.
const PATIENCE: u32 = 1;
/// In clusters: 8 MiB.
const NEAR: usize = 128;
/// A window has paid if it served this many reads for each of its clusters.
const READS_PER_CLUSTER: u32 = 8;

/// The recent misses on one device. A race only misjudges one window.
#[derive(Default)]
pub(super) struct ReadAround {
    last_cluster: AtomicUsize,
    near_misses: AtomicU32,
    reads: AtomicU32,
}

impl ReadAround {
    /// A shorter prefetch is better left to the window, which joins it to its neighbours.
    pub(super) const SHORTEST_PREFETCH: u64 = 128 << 10;

    /// Takes note of a read.
    pub(super) fn count(&self) {
        // Stopping early keeps the cache line shared while nothing misses.
        let reads = self.reads.load(Relaxed);
        if reads < READS_PER_CLUSTER << (STEP_BITS * MOST_STEPS) {
            self.reads.store(reads + 1, Relaxed);
        }
    }

    /// Takes note of a miss at byte `offset`, and gives the bytes to read.
    pub(super) fn window(&self, offset: u64) -> Range<u64> {
        let cluster = (offset >> CLUSTER_BITS) as usize;
        let earlier = self.near_misses.load(Relaxed);
        let is_near = self.last_cluster.swap(cluster, Relaxed).abs_diff(cluster) <= NEAR;
        let enough = READS_PER_CLUSTER << widening(earlier);
        let has_paid = self.reads.swap(0, Relaxed) >= enough;
        let near_misses = if is_near && has_paid {
            (earlier + 1).min(PATIENCE + MOST_STEPS)
        } else {
            earlier.saturating_sub(1)
        };
        self.near_misses.store(near_misses, Relaxed);
        aligned(offset, CLUSTER_BITS + widening(near_misses))
    }

    /// The smallest window around byte `offset`.
    pub(super) fn cluster(offset: u64) -> Range<u64> {
        aligned(offset, CLUSTER_BITS)
    }
}

fn widening(near_misses: u32) -> u32 {
    STEP_BITS * near_misses.saturating_sub(PATIENCE)
}

fn aligned(offset: u64, bits: u32) -> Range<u64> {
    let start = offset >> bits << bits;
    start..start.saturating_add(1 << bits)
}
