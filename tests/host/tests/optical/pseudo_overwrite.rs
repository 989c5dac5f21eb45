// SPDX-License-Identifier: GPL-2.0

//! The tracks of a pseudo-overwritable disc (UDF 6.15).

use super::*;

const DISCS: &[&str] = &["bd-r --pow", "bd-r --pow --metadata duplicate"];

/// Windows stops at metadata block 25376, however much of the disc is left.
#[test]
fn small_files_fill_the_disc_to_its_end() {
    const SECTORS: u32 = 64_000;
    for_each(DISCS, |disc| {
        let rig = Rig::formatted(disc, SECTORS);
        let mount = rig.mount();
        let count = fill(&mount, "d", 100);
        mount.sync().unwrap();
        assert!(mount.tree.capacity().free < 1024);
        mount.unmount().unwrap();
        let copies = if disc.contains("duplicate") { 2 } else { 1 };
        let without_spares = drive::status(&rig.drive()).unwrap().capacity;
        assert!(count * copies > without_spares * 80 / 100, "{count} files");
        assert!(
            rig.get("tracks") > 8,
            "the metadata got no tracks of its own"
        );
        rig.assert_clean();
        assert_filled(&rig.read_only(), "d", 100, count);
    });
}

#[test]
fn a_commit_overwrites_only_the_entries_of_the_metadata_files() {
    for_each_seeded(DISCS, |disc, seed| {
        let rig = Rig::formatted(disc, 40_000);
        let mount = rig.mount();
        let mut work = Workload::new(&mount, seed);
        for _ in 0..200 {
            work.step(&mount).unwrap();
        }
        mount.sync().unwrap();
        for (path, _) in work.model.paths().iter().skip(1).rev() {
            mount.remove(path).unwrap();
        }
        rig.control("clear");
        mount.sync().unwrap();
        assert_eq!(rig.get("overwrites"), 2);
    });
}
