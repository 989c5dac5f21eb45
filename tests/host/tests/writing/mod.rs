// SPDX-License-Identifier: GPL-2.0

//! The write path.

mod checksums;
mod failures;
mod fragments;
mod full;
mod id_map;
mod metadata;
mod others;
mod players;
mod power_cuts;
mod random;
mod recorded;
mod revisions;
mod space;

use udf_core::common::stat::Kind;
use udf_core::format::address::Address;
use udf_core::volume::space::{Hint, Usage};
use udf_host_tests::writing::shapes::{Shape, SHAPES};
use udf_host_tests::writing::{File, Mount};

/// A file without a name that leaves only `free` bytes of the volume.
fn ballast(mount: &Mount, free: u64) -> File {
    let root = mount.open("").unwrap();
    let file = mount.create_unnamed(&root, Kind::Regular, b"").unwrap();
    let len = mount.tree.capacity().available * mount.block_len() - free;
    mount.fallocate(&file, 0..len * 15 / 16, true).unwrap();
    mount.fallocate(&file, 0..len, true).unwrap();
    file
}

/// Blocks that are taken past all checks, as if another system had filled the volume.
#[derive(Default)]
struct Hog(Vec<(Address, u32)>);

impl Hog {
    /// Takes every block that is not reserved, the margin included.
    fn take_all(&mut self, mount: &Mount) {
        let volume = mount.tree.volume();
        while let free @ 1.. = volume.capacity().free as u32 {
            let taken = volume.allocate(Usage::Data, free, Hint::default());
            self.0.push(taken.unwrap());
        }
    }

    fn release(&mut self, mount: &Mount) {
        let volume = mount.tree.volume();
        for (at, len) in self.0.drain(..) {
            volume.release([(at, len)]).unwrap();
        }
    }
}

/// Runs `case` for each seed, and names those that fail. `SEED` in the environment picks one.
fn for_seeds(quick: u64, case: fn(u64)) {
    if let Ok(seed) = std::env::var("SEED") {
        return case(seed.parse().unwrap());
    }
    let fails = |&seed: &u64| std::panic::catch_unwind(|| case(seed)).is_err();
    let seeds = udf_host_tests::writing::seeds(quick);
    let failed: Vec<u64> = seeds.filter(fails).take(5).collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}
