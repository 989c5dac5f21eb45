// SPDX-License-Identifier: GPL-2.0

//! The kinds of overwritable volume that tests go through.

use super::{Disk, Mount};
use udf_core::tree::policy;

/// A kind of volume, and how it is mounted.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub mkfs: &'static str,
    pub policy: u8,
    pub sector_size: u32,
}

const fn shape(mkfs: &'static str) -> Shape {
    Shape {
        mkfs,
        policy: 0,
        sector_size: 512,
    }
}

pub const SHAPES: [Shape; 14] = [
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
    pub fn of_seed(seed: u64) -> Self {
        SHAPES[seed as usize % SHAPES.len()]
    }

    pub fn format(&self, size: u64) -> Disk {
        Disk::format(self.mkfs, size).with_sector_size(self.sector_size)
    }

    pub fn mount(&self, disk: &Disk) -> Mount {
        let mount = Mount::new(disk).unwrap();
        mount.tree.set_policy(self.policy);
        mount
    }
}
