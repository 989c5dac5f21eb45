// SPDX-License-Identifier: GPL-2.0

//! Secure UDF in the portable core.

mod content;
mod formatting;
mod log;
mod power_cuts;
mod tampering;

use udf_core::format::secure::Algorithm::{self, Aes256Xts, Des, HmacSha256, TripleDes};
use udf_core::tree::Tree;
use udf_core::volume::{Options, Volume};
use udf_host_tests::writing::Disk;
use udf_rs_tools::fsck;

/// A cipher and a MAC of every kind, and each function alone.
const SUITES: [(Option<Algorithm>, Option<Algorithm>); 5] = [
    (Some(Aes256Xts), Some(HmacSha256)),
    (Some(Aes256Xts), None),
    (None, Some(HmacSha256)),
    (Some(Des), Some(Des)),
    (Some(TripleDes), Some(HmacSha256)),
];

fn secure_disk(mebibytes: u64) -> Disk {
    Disk::format("--secure", mebibytes << 20)
}

fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// What fsck finds in the protected files, with the keys that are lent.
fn check_macs(disk: &Disk) -> fsck::Report {
    let copy = Disk::new(disk.image());
    let volume = Volume::open(Box::new(copy.clone()), &Options::default()).unwrap();
    let tree = Tree::new(volume, None).unwrap();
    fsck::secure::check(&copy, None, &tree, &Default::default()).unwrap()
}

/// Panics unless the volume is sound, and every MAC has been checked and matches.
#[track_caller]
fn assert_sound(disk: &Disk) {
    disk.assert_clean();
    let report = check_macs(disk);
    assert!(report.findings.is_empty(), "{report}");
}
