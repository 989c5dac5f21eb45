// SPDX-License-Identifier: GPL-2.0

//! The write path.

mod failures;
mod mutation;
mod others;
mod power_cuts;
mod random;
mod space;

use udf_core::tree::{policy, stat::Kind};
use udf_host_tests::writing::{Disk, File, Mount};

/// A kind of volume, and how it is mounted.
#[derive(Clone, Copy, Debug)]
struct Shape {
    mkfs: &'static str,
    policy: u8,
    sector_size: u32,
}

const fn shape(mkfs: &'static str) -> Shape {
    Shape {
        mkfs,
        policy: 0,
        sector_size: 512,
    }
}

const SHAPES: [Shape; 14] = [
    shape("-r 1.02 -b 512"),
    shape("-r 2.01 -b 512"),
    shape("-r 2.50 -b 512 --metadata duplicate"),
    shape("-r 2.50 -b 2048 --metadata shared"),
    shape("-r 2.60 -b 4096 --metadata duplicate"),
    shape("-r 2.60 -b 512 --metadata shared --space unalloctable"),
    shape("-r 1.50 -b 512 --space unalloctable"),
    shape("-r 2.00 -b 1024 --space freedbitmap --noefe"),
    shape("-r 2.01 -b 2048 --space freedtable --ad long"),
    shape("-r 2.01 -b 4096 --noefe"),
    shape("-r 1.50 -m dvdram"),
    Shape {
        policy: policy::SHORT_DESCRIPTORS,
        ..shape("-r 2.01 -b 512 --ad short")
    },
    Shape {
        policy: policy::NO_EMBEDDING | policy::SHORT_DESCRIPTORS,
        ..shape("-r 2.50 -b 1024")
    },
    Shape {
        sector_size: 2048,
        ..shape("-r 2.01 -b 512")
    },
];

impl Shape {
    fn of_seed(seed: u64) -> Self {
        SHAPES[seed as usize % SHAPES.len()]
    }

    fn format(&self, size: u64) -> Disk {
        Disk::format(self.mkfs, size).with_sector_size(self.sector_size)
    }

    fn mount(&self, disk: &Disk) -> Mount {
        let mount = Mount::new(disk).unwrap();
        mount.tree.set_policy(self.policy);
        mount
    }
}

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
