// SPDX-License-Identifier: GPL-2.0

//! What a mount costs a disc and its drive. Hours pass by calling the timer's function.

use super::*;
use udf_core::common::stat::Kind;
use udf_core::tree::{Pace, Writeback, TICK_SECONDS};

const HOUR: u32 = 3600 / TICK_SECONDS;
/// The kernel writes a dirty page after about this many ticks.
const EXPIRY: u32 = 30 / TICK_SECONDS;

/// Lets `ticks` pass. Before each, `change` may change the volume, and says whether it has.
fn pass(mount: &Mount, pace: &Pace, ticks: u32, mut change: impl FnMut(u32) -> bool) {
    let write_files = || _ = Writeback::write_back(mount).unwrap();
    for tick in 0..ticks {
        let has_changed = change(tick);
        if tick % EXPIRY == 0 {
            write_files();
        }
        mount.tree.tick(pace, has_changed, &write_files).unwrap();
    }
}

#[test]
fn a_slow_log_costs_twice_its_size_and_4_mib_an_hour() {
    const DISCS: &[&str] = &[
        "cd-r",
        "dvd-r",
        "dvd+r",
        "bd-r",
        "bd-r --pow",
        "bd-r --pow --metadata duplicate",
    ];
    for_each(DISCS, |disc| {
        for (every, len) in [(1, 700), (3, 2048), (5, 40), (40, 100), (1, 4000)] {
            let rig = Rig::formatted(disc, 64_000);
            let mount = rig.mount();
            let before = mount.tree.volume().blank_blocks();
            let log = mount.create("log", Kind::Regular, b"").unwrap();
            let pace = Pace::default();
            pass(&mount, &pace, 2 * HOUR, |tick| {
                let append = || mount.write_all(&log, log.size(), &vec![b'x'; len]).unwrap();
                (tick % every == 0).then(append).is_some()
            });
            let size = log.size();
            let used = u64::from(before - mount.tree.volume().blank_blocks()) * 2048;
            assert!(used <= 2 * size + (8 << 20), "{used} for {size}");

            // The last change too reaches the disc without a sync.
            pass(&mount, &pace, HOUR / 4, |_| false);
            assert_eq!(rig.read_only().open("log").unwrap().size(), size);
        }
    });
}

#[test]
fn a_day_of_changes_writes_what_cannot_be_spared_twice() {
    for_each(&["cd-rw", "dvd-rw", "dvd+rw -r 2.50"], |disc| {
        let rig = Rig::formatted(disc, 8192);
        let mount = rig.mount();
        let volume = mount.tree.volume();
        let partition = volume.partition(volume.data_partition().unwrap()).unwrap();
        let partition = partition.physical().unwrap();
        let start = partition.start().0;
        let end = start + u64::from(partition.blocks());
        let file = mount.create("file", Kind::Regular, b"").unwrap();
        let pace = Pace::default();
        pass(&mount, &pace, 24 * HOUR, |tick| {
            let change = || mount.write_all(&file, 5000, &tick.to_le_bytes()).unwrap();
            (tick % 5 == 0).then(change).is_some()
        });
        pass(&mount, &pace, HOUR / 6, |_| false);
        assert!(rig.read_only().get("file").unwrap() == mount.get("file").unwrap());
        drop(file);
        mount.unmount().unwrap();

        let wear = |line: String| rig.control(&line).parse::<u32>().unwrap();
        assert_eq!(wear(format!("wear 0 {start}")), 2);
        // A DVD+RW gets its last anchors once it is formatted.
        let anchors = u32::from(disc.starts_with("dvd+rw"));
        assert_eq!(wear(format!("wear {end} 8192")), anchors);
        assert!(wear("wear".into()) <= 24 * 16, "{}", rig.control("wear"));
        rig.assert_clean();
    });
}

#[test]
fn a_long_file_is_recorded_without_a_flush() {
    for_each(&["cd-r", "dvd-r", "dvd+r", "bd-r"], |disc| {
        let rig = Rig::formatted(disc, 40_000);
        let mount = rig.mount();
        mount.put("file", &counting(0, 20 << 20)).unwrap();
        Writeback::write_back(&mount).unwrap();
        assert!(rig.get("bytes") >= 16 << 20);
        assert_eq!(rig.get("flushes"), 0);

        // A drive that gets no more is not left in the middle of a packet.
        for _ in 0..2 {
            mount.tree.volume().pause_idle_recording().unwrap();
        }
        assert_eq!(rig.get("flushes"), 1);
        mount.unmount().unwrap();
        assert!(rig.read_only().get("file").unwrap() == counting(0, 20 << 20));
        rig.assert_clean();
    });
}

#[test]
fn what_is_announced_is_read_in_long_commands() {
    const LEN: usize = 3 << 20;
    for_each(&["cd-r", "dvd+r", "dvd+rw", "bd-r --pow"], |disc| {
        let rig = Rig::formatted(disc, 8192);
        rig.add("file", &counting(0, LEN));
        rig.control("limit 4096");
        let mount = rig.read_only();
        let file = mount.open("file").unwrap();
        rig.control("clear");
        mount.tree.prefetch(&file.node, 0, LEN as u64);
        let mut found = vec![0; LEN];
        for (offset, page) in (0..).step_by(4096).zip(found.chunks_mut(4096)) {
            mount.tree.read(&file.node, offset, page).unwrap();
        }
        assert!(found == counting(0, LEN));
        assert!(rig.get("reads") <= 2, "{} reads", rig.get("reads"));
    });
}
