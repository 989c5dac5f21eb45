// SPDX-License-Identifier: GPL-2.0

//! The write path.

mod failures;
mod metadata;
mod others;
mod power_cuts;
mod random;
mod space;

use udf_core::tree::stat::Kind;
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
