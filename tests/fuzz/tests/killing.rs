// SPDX-License-Identifier: GPL-2.0

//! A caller that is killed gets out of every loop whose length the medium chooses.

use crate::crafted::*;
use udf_core::env::kill_at;
use udf_core::format::error::{Error, Result};
use udf_core::volume::space::{Hint, Usage};
use udf_fuzz::Device;
use udf_host_tests::ecma167::builder::{Overlay, Plan, PLAIN};
use udf_host_tests::ecma167::descriptors::INTEGRITY;
use udf_host_tests::ecma167::fields::Fields;
use udf_host_tests::iso9660::builder as iso;
use udf_host_tests::writing::format_file;

/// A few thousand cached reads take milliseconds.
const MOST_READS: u64 = 4200;

/// `work` is long, and wherever it is killed, it has not read much since it last looked.
#[track_caller]
fn assert_killable(device: Device, work: fn(&Device) -> Result) {
    let mut before = 0;
    for nth in 0..16 {
        kill_at(Some(nth));
        let (result, cost) = measure(&device, || work(&device));
        kill_at(None);
        assert_eq!(result, Err(Error::Interrupted), "checkpoint {nth}");
        assert!(
            cost.reads - before <= MOST_READS,
            "checkpoint {nth}: {cost:?}"
        );
        before = cost.reads;
    }
}

#[test]
fn the_search_for_a_vat() {
    let plan = Plan {
        overlay: Overlay::Virtual,
        ..PLAIN
    };
    assert_killable(empty(plan, |volume| volume.set_sectors(1 << 30)), read);
}

/// The last anchor names descriptors far away, so a later session is looked for.
#[test]
fn the_search_for_a_session() {
    let device = empty(PLAIN, |volume| {
        volume.amend(volume.sectors() - 1, |it| it.u32(20, 3000))
    });
    assert_killable(device, |device| mount(device).map(drop));
}

#[test]
fn the_integrity_sequence() {
    let again = |fields: Fields| fields.u32(32, 2048).u32(36, INTEGRITY);
    assert_killable(empty(PLAIN, |volume| volume.amend(INTEGRITY, again)), read);
}

#[test]
fn continuation_extents() {
    assert_killable(with_chain(20_000, 512), read);
}

#[test]
fn versions() {
    assert_killable(with_versions(10_000), read);
}

#[test]
fn indexing_a_directory() {
    assert_killable(with_names(400_000), read);
}

#[test]
fn counting_free_space() {
    let file = format_file("-b 512", 2 << 30);
    assert_killable(
        Device::new(udf_fuzz::Image::load(file.as_file()).unwrap()),
        write,
    );
}

/// The bitmap of so large a volume is read only as it is searched.
#[test]
fn the_search_for_free_space() {
    let file = format_file("-b 512", 64 << 30);
    let mount = mount(&Device::new(udf_fuzz::Image::load(file.as_file()).unwrap())).unwrap();
    mount.start_writing().unwrap();
    let volume = mount.tree.volume();
    let allocate = || volume.allocate(Usage::Data, 1 << 26, Hint::default());
    kill_at(Some(9));
    let result = allocate();
    kill_at(None);
    assert_eq!(result, Err(Error::Interrupted));
    assert!(allocate().unwrap().1 > 1 << 25);
}

#[test]
fn merging_freed_space() {
    assert_killable(with_scattered_space(1 << 17), write);
}

#[test]
fn a_blank_iso9660_directory() {
    let device = device(|file| {
        let mut volume = iso::Volume::new(file, iso::SECTOR);
        let root = volume.directory("", 1 << 20);
        volume.finish(&root, &[]);
    });
    assert_killable(device, read_iso);
}
