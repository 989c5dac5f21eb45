// SPDX-License-Identifier: GPL-2.0

//! The three files of a metadata partition, when they are not written together.

use fastrand::Rng;
use udf_core::format::address::{Address, Block};
use udf_core::format::allocation::AllocationForm;
use udf_core::format::error::Error;
use udf_core::format::integrity::Integrity;
use udf_core::volume::partition::system_file::SystemFile;
use udf_core::volume::partition::Partition;
use udf_host_tests::writing::edit::{edit_integrity, edit_whole_entry, open};
use udf_host_tests::writing::{Disk, Mount, PowerCuts};
use udf_rs_tools::fsck;

const FILES: usize = 100;

fn blank(copies: &str) -> Disk {
    Disk::format(&format!("-r 2.50 -b 512 --metadata {copies}"), 2 << 20)
}

/// Where the entries of the mirror and of the bitmap file are.
fn mirror_and_bitmap(disk: &Disk) -> [Address; 2] {
    let volume = open(disk);
    let Ok(Partition::Metadata(metadata)) = volume.partition(volume.root().partition) else {
        panic!("the root is not in a metadata partition");
    };
    [metadata.map.mirror, metadata.map.bitmap].map(|block| metadata.host.at(Block(block.get())))
}

fn outgrow(disk: &Disk) {
    let [mirror, _] = mirror_and_bitmap(disk);
    let size = || SystemFile::read(&open(disk), mirror).unwrap().entry.size;
    let before = size();
    let mount = Mount::new(disk).unwrap();
    (0..FILES).for_each(|name| mount.put(&name.to_string(), b"text").unwrap());
    mount.unmount().unwrap();
    assert!(size().get() > before.get());
}

/// Shows `check` what `work` may have left on `disk` at each flush.
fn cut(disk: &Disk, work: impl FnOnce(&Disk), check: impl Fn(&Disk)) {
    let image = disk.image();
    let mut rng = Rng::with_seed(1);
    disk.record();
    work(disk);
    let mut cuts = PowerCuts::new(image, disk.take_events(), 512);
    for flush in cuts.flushes().into_iter().flat_map(|flush| [flush; 6]) {
        check(&Disk::new(cuts.image_at(flush, &mut rng)));
    }
}

fn recover(disk: &Disk) {
    disk.assert_recoverable();
    Mount::new(disk).unwrap().unmount().unwrap();
    disk.assert_clean();
}

#[test]
fn the_power_may_fail_during_growth_and_again_during_recovery() {
    for copies in ["duplicate", "shared"] {
        cut(&blank(copies), outgrow, |left| cut(left, recover, recover));
    }
}

/// Deletes all but the last file, which leaves a hole, and then that too, which cuts the end.
fn empty_and_refill(disk: &Disk) {
    let mount = Mount::new(disk).unwrap();
    let before = mount.tree.capacity().available;
    (0..4 * FILES - 1).for_each(|name| mount.remove(&name.to_string()).unwrap());
    mount.sync().unwrap();
    assert!(mount.tree.capacity().available > before + 2 * FILES as u64);
    (0..2 * FILES).for_each(|name| mount.put(&name.to_string(), b"text").unwrap());
    mount.sync().unwrap();
    (0..2 * FILES).for_each(|name| mount.remove(&name.to_string()).unwrap());
    mount.remove(&(4 * FILES - 1).to_string()).unwrap();
    mount.unmount().unwrap();
    disk.assert_clean();
}

#[test]
fn the_power_may_fail_while_it_shrinks_or_fills_a_hole() {
    for copies in ["duplicate", "shared"] {
        let disk = blank(copies);
        let mount = Mount::new(&disk).unwrap();
        (0..4 * FILES).for_each(|name| mount.put(&name.to_string(), b"text").unwrap());
        mount.unmount().unwrap();
        cut(&disk, empty_and_refill, |left| {
            recover(left);
            let mount = Mount::read_only(left).unwrap();
            for (name, _) in mount.list(&mount.open("").unwrap()).unwrap() {
                assert!(b"text".starts_with(&mount.get(&name).unwrap()));
            }
        });
    }
}

#[test]
fn the_power_may_fail_while_an_embedded_bitmap_moves_out() {
    let disk = blank("shared");
    let volume = open(&disk);
    let [_, at] = mirror_and_bitmap(&disk);
    let file = SystemFile::read(&volume, at).unwrap();
    let mut bitmap = vec![0; file.entry.size.get() as usize];
    file.read_at(&volume, 0, &mut bitmap).unwrap();
    // Its block stays allocated, so the bitmap moves to one that holds something else.
    edit_whole_entry(&disk, at, |entry, _, content| {
        entry.set_form(AllocationForm::Embedded);
        (entry.blocks_recorded, *content) = (0.into(), bitmap);
    });
    cut(&disk, outgrow, |left| {
        let mount = Mount::new(left).unwrap();
        mount.put("new", b"text").unwrap();
        mount.unmount().unwrap();
        assert_eq!(left.check().damage().count(), 0, "{}", left.check());
    });
}

#[test]
fn a_mirror_that_lags_behind_costs_no_file() {
    for copies in ["duplicate", "shared"] {
        let disk = blank(copies);
        let [mirror, _] = mirror_and_bitmap(&disk);
        let mut stale = [0; 512];
        open(&disk).read(mirror, 0, &mut stale).unwrap();
        outgrow(&disk);
        open(&disk).write(mirror, &stale).unwrap();
        edit_integrity(&disk, |fixed, _| fixed.state = Integrity::OPEN.into());

        let before = disk.image();
        let refusal = Mount::new(&disk).err();
        assert!(
            matches!(refusal, Some(Error::ReadOnly(why)) if why.contains("differ in length")),
            "{refusal:?}"
        );
        assert!(disk.image() == before);
        fsck::repair(&disk, None).unwrap();
        disk.assert_clean();
        let mount = Mount::new(&disk).unwrap();
        (0..FILES).for_each(|name| assert_eq!(mount.get(&name.to_string()).unwrap(), b"text"));
    }
}
