// SPDX-License-Identifier: GPL-2.0

//! What must hold on every kind of disc.

use super::*;
use std::thread;

/// How many of [`DISCS`] come before the first rewritable one.
const WRITE_ONCE: usize = 7;
const DISCS: &[&str] = &[
    "cd-r",
    "cd-r -r 1.50",
    "dvd-r",
    "dvd+r",
    "bd-r",
    "bd-r --pow",
    "bd-r --pow --metadata duplicate",
    "cd-rw",
    "cd-rw -r 1.50",
    "cd-rw -m cdr",
    "dvd-rw",
    "dvd+rw -r 2.50 --metadata duplicate",
    "dvd-ram",
    "bd-re",
];

#[test]
fn a_disc_follows_the_model() {
    for_each_seeded(DISCS, |disc, seed| {
        let rig = Rig::formatted(disc, 64_000);
        let mut work = Workload::new(&rig.read_only(), seed);
        for _ in 0..3 {
            work_on(rig.mount(), &mut work, 250);
            rig.assert_clean();
            work.model.assert_matches(&rig.read_only());
        }
        work.model
            .assert_matches(&Mount::read_only(&rig.image()).unwrap());
        assert_eq!(rig.take_log(), "");
    });
}

#[test]
fn a_write_once_disc_that_fills_up_at_random_stays_whole() {
    for_each_seeded(&DISCS[..WRITE_ONCE], |disc, seed| {
        let rig = Rig::formatted(disc, 4096);
        let mut work = Workload::new(&rig.read_only(), seed);
        work.longest = 400_000;
        for _ in 0..40 {
            work_on(rig.mount(), &mut work, 150);
            if work.refusals > 100 {
                break;
            }
        }
        assert!(work.refusals > 0, "it was never full");
        rig.assert_clean();
        work.model.assert_matches(&rig.read_only());
    });
}

#[test]
fn a_disc_fills_to_its_end() {
    const LEN: usize = 300_000;
    for_each(DISCS, |disc| {
        let rig = Rig::formatted(disc, 12_800);
        let mount = rig.mount();
        let available = mount.tree.capacity().available * 2048;
        let count = fill(&mount, "d", LEN);
        mount.unmount().unwrap();
        let held = u64::from(count) * LEN as u64;
        assert!(held > available * 90 / 100, "{held} of {available}");
        rig.assert_clean();
        assert_filled(&rig.read_only(), "d", LEN, count);
    });
}

#[test]
fn a_power_cut_loses_nothing_that_was_synced() {
    for_each_seeded(DISCS, |disc, seed| {
        let rig = Rig::formatted(disc, 40_000);
        let mut rng = fastrand::Rng::with_seed(seed);
        for round in 0..12 {
            let mount = rig.mount();
            rig.control(&format!("cut {}", rng.u32(..60)));
            let states = work_until_failure(&mount, seed * 100 + round);
            assert_eq!(rig.get("off"), 1);
            drop(mount);
            rig.control("restart");
            assert_kept(&states, &Model::read(&rig.read_only()).unwrap());
        }
        rig.mount().unmount().unwrap();
        rig.assert_clean();
    });
}

#[test]
fn large_files_are_recorded_in_long_writes_with_little_waste() {
    for_each(DISCS, |disc| {
        let rig = Rig::formatted(disc, 40_000);
        rig.control("limit 256");
        let mount = rig.mount();
        let content = counting(0, 10 << 20);
        let before = mount.tree.capacity().free;
        for name in ["a", "b", "c"] {
            mount.put(name, &content).unwrap();
        }
        mount.sync().unwrap();
        let used = (before - mount.tree.capacity().free) * 2048;
        assert!(used < (30 << 20) * 102 / 100, "{used} bytes");
        assert!(rig.get("bytes") / rig.get("writes") >= 64 << 10);
        assert!(rig.get("seeks") < rig.get("writes") / 5);
    });
}

/// A read must not end a CD's packet, and a commit must not part a block from its address.
#[test]
fn readers_and_writers_share_a_disc_with_commits() {
    for_each(&["cd-r", "dvd-r", "bd-r --pow", "cd-rw"], |disc| {
        let rig = Rig::formatted(disc, 60_000);
        rig.add("old", &counting(9, 500_000));
        let mount = rig.mount();
        let names = ["a", "b", "c"];
        names.iter().for_each(|name| mount.put(name, b"").unwrap());
        let nodes = names.map(|name| mount.open(name).unwrap().node.clone());
        let tree = &*mount.tree;
        let old = mount.open("old").unwrap().node.clone();
        let content = &counting(0, 4 << 20);
        thread::scope(|scope| {
            for node in &nodes {
                scope.spawn(move || {
                    for (offset, part) in (0..).step_by(1 << 15).zip(content.chunks(1 << 15)) {
                        tree.reserve(node, offset, 1 << 15).unwrap();
                        tree.write(node, offset, part, offset + (1 << 15)).unwrap();
                    }
                });
            }
            scope.spawn(|| (0..20).for_each(|_| tree.commit().unwrap()));
            scope.spawn(|| (0..100).for_each(|_| tree.read(&old, 0, &mut [0; 1 << 17]).unwrap()));
        });
        tree.stop_writing().unwrap();
        rig.assert_clean();
        let mount = rig.read_only();
        assert!(names
            .iter()
            .all(|name| mount.get(name).unwrap() == *content));
    });
}

#[test]
fn a_label_can_be_changed() {
    for_each(DISCS, |disc| {
        let rig = Rig::formatted(disc, 4096);
        drive::change(rig.disc(), &Default::default(), |tree| {
            Ok(tree.set_label("Holiday")?)
        })
        .unwrap();
        rig.assert_clean();
        assert_eq!(
            rig.read_only().tree.volume().integrity().label[1..8],
            *b"Holiday"
        );
    });
}

#[test]
fn nothing_reaches_a_disc_that_takes_the_place_of_the_mounted_one() {
    for_each(&["dvd+r", "dvd+rw"], |disc| {
        let rig = Rig::formatted(disc, 4096);
        let mount = rig.mount();
        mount.put("file", &counting(0, 100_000)).unwrap();
        rig.control(&format!("insert {disc} 4096"));
        assert!(mount.sync().is_err() && mount.tree.has_failed());
        drop(mount);
        assert!(rig.take_log().contains("the disc was changed"));
        assert_eq!((rig.get("writes"), &*rig.control("violations")), (0, ""));
    });
}

#[test]
fn a_failed_write_leaves_a_write_once_disc_at_its_last_commit() {
    for_each(&["cd-r", "dvd+r", "bd-r --pow"], |disc| {
        let rig = Rig::formatted(disc, 8192);
        rig.add("first", &counting(0, 100_000));
        rig.control("bad 1200");
        let mount = rig.mount();
        mount.put("second", &counting(0, 4 << 20)).unwrap();
        assert!(mount.sync().is_err() && mount.tree.has_failed());
        drop(mount);
        rig.control("restart");
        // The ruined sector may as well be a later VAT.
        let started = rig.read_only().start_writing();
        assert_eq!(started.is_ok(), disc.contains("--pow"), "{started:?}");
        let options = Options {
            roll_back: true,
            ..Options::default()
        };
        let mount = rig.open(&options).unwrap();
        mount.start_writing().unwrap();
        mount.put("third", b"3").unwrap();
        mount.unmount().unwrap();
        rig.add("fourth", b"4");
        let mount = rig.read_only();
        assert_eq!(mount.get("first").unwrap(), counting(0, 100_000));
        assert_eq!(mount.get("third").unwrap(), b"3");
    });
}

#[test]
fn mkfs_keeps_what_a_disc_holds() {
    let once = Rig::formatted("dvd+r", 4096);
    assert!(once
        .mkfs("--force")
        .unwrap_err()
        .contains("cannot be erased"));
    let rewritable = Rig::formatted("cd-rw", 4096);
    rewritable.add("file", b"kept");
    assert!(rewritable.mkfs("").unwrap_err().contains("--force"));
    assert!(rewritable
        .mkfs("--force --pow")
        .unwrap_err()
        .contains("cannot be recorded in the way"));
    rewritable.mkfs("--no-write").unwrap();
    assert_eq!(rewritable.read_only().get("file").unwrap(), b"kept");
    for options in ["--force", "--force -m cdr", "--force"] {
        rewritable.mkfs(options).unwrap();
        assert_eq!(rewritable.read_only().get("file"), Err(Error::NotFound));
        rewritable.add("file", b"new");
        rewritable.assert_clean();
    }
}
