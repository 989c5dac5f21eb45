// SPDX-License-Identifier: GPL-2.0

//! The same media as images and plain block devices.

use super::*;
use std::collections::BTreeSet;
use udf_core::format::integrity::Integrity;
use udf_core::tree::Update;
use udf_host_tests::secure::{default_policy, new_key};
use udf_host_tests::writing::edit::edit_integrity;
use udf_host_tests::writing::{Event, PowerCuts};

const WRITE_ONCE: &[&str] = &[
    "-m cdr",
    "-m cdr -r 1.50",
    "-m bdr",
    "--vat -b 512",
    "-m worm",
    "-m worm -r 1.02 -b 512",
];
const OTHERS: &[&str] = &[
    "--pow",
    "--pow --metadata duplicate",
    "-m cdrw",
    "-m dvdrw -r 2.50",
];

fn assert_written_once(before: &[u8], events: &[Event]) {
    let mut written = BTreeSet::new();
    for event in events {
        let Event::Write(at, bytes) = event else {
            continue;
        };
        assert!(before[*at..][..bytes.len()].iter().all(|&byte| byte == 0));
        for at in (*at..at + bytes.len()).step_by(512) {
            assert!(written.insert(at), "byte {at} is written twice");
        }
    }
}

#[test]
fn an_image_follows_the_model() {
    for_each_seeded(&[WRITE_ONCE, OTHERS].concat(), |options, seed| {
        let disk = Disk::format(options, 32 << 20);
        let before = disk.image();
        let mut work = Workload::new(&Mount::new(&disk).unwrap(), seed);
        disk.record();
        for _ in 0..3 {
            work_on(Mount::new(&disk).unwrap(), &mut work, 250);
            disk.assert_clean();
            work.model.assert_matches(&Mount::read_only(&disk).unwrap());
        }
        if WRITE_ONCE.contains(&options) {
            assert_written_once(&before, &disk.take_events());
        }
        assert_eq!(disk.reports(), [""; 0]);
    });
}

#[test]
fn an_image_fills_and_stays_whole() {
    for_each(&[WRITE_ONCE, OTHERS].concat(), |options| {
        let disk = Disk::format(options, 8 << 20);
        let mount = Mount::new(&disk).unwrap();
        let count = fill(&mount, "d", 5000);
        mount.unmount().unwrap();
        disk.assert_clean();
        assert!(count > 200, "{count} files");
        assert_filled(&Mount::read_only(&disk).unwrap(), "d", 5000, count);
    });
}

/// Its streams are never recorded again, so they need no room.
#[test]
fn a_removed_file_that_is_closed_on_a_full_disc_lets_the_volume_close() {
    for options in ["--pow", "--pow --metadata duplicate", "-m worm", "-m cdr"] {
        let disk = Disk::format(options, 8 << 20);
        let mount = Mount::new(&disk).unwrap();
        mount.put("removed", b"").unwrap();
        mount.put("other", b"").unwrap();
        let removed = mount.open("removed").unwrap();
        let other = mount.open("other").unwrap();
        mount
            .set_xattr(&removed, "user.a", Some(&[1; 3000]))
            .unwrap();
        mount.sync().unwrap();
        mount.remove("removed").unwrap();
        let commit = |_| mount.truncate(&other, 0).and_then(|()| mount.sync()).err();
        assert_eq!((0..5000).find_map(commit), Some(Error::NoSpace));
        mount.close(removed);
        mount.close(other);
        mount.unmount().unwrap();
        let report = disk.check();
        assert!(report.is_clean(), "{options}: {report}");
    }
}

/// Changes of other files use up all that is left, while the content waits in the cache.
#[test]
fn content_that_was_taken_is_recorded_on_a_full_disc() {
    let key = new_key();
    let content = counting(0, 300_000);
    for options in [
        "--pow",
        "--pow --metadata duplicate",
        "-m cdr",
        "--secure -m cdr",
    ] {
        let disk = Disk::format(options, 8 << 20);
        let mount = Mount::new(&disk).unwrap();
        mount.mkdir("folder").unwrap();
        if options.contains("--secure") {
            mount.protect("folder", &default_policy(&key)).unwrap();
        }
        mount.put("folder/file", b"").unwrap();
        (0..600).for_each(|name| mount.put(&name.to_string(), b"").unwrap());
        mount.sync().unwrap();
        let spare = mount.tree.capacity().available as usize * 2048;
        mount.put("filler", &vec![1; spare - 1_000_000]).unwrap();
        mount.sync().unwrap();

        let file = mount.open("folder/file").unwrap();
        mount.write_all(&file, 0, &content).unwrap();
        let chmod = Update {
            mode: Some(0o600),
            ..Update::default()
        };
        let refusal = (0..600).find_map(|name| {
            let other = mount.open(&name.to_string()).unwrap();
            mount.tree.update(&other.node, &chmod).err()
        });
        assert_eq!(refusal, Some(Error::NoSpace), "{options}");
        let _ = mount.mkdir("another");
        drop(file);
        assert_eq!(mount.unmount(), Ok(()), "{options}");
        let mount = Mount::read_only(&disk).unwrap();
        assert!(mount.get("folder/file").unwrap() == content, "{options}");
    }
}

/// Commits have used up the blocks that were allocated, so the zeros might never be recorded.
#[test]
fn a_full_disc_refuses_to_zero_the_tail_of_an_allocated_file() {
    for options in ["--pow", "-m cdr"] {
        let disk = Disk::format(options, 8 << 20);
        let mount = Mount::new(&disk).unwrap();
        let [file, other] = ["file", "other"].map(|name| {
            mount.put(name, b"").unwrap();
            mount.open(name).unwrap()
        });
        mount.fallocate(&file, 0..1 << 20, false).unwrap();
        let commit = |_| mount.truncate(&other, 0).and_then(|()| mount.sync()).err();
        assert_eq!((0..5000).find_map(commit), Some(Error::NoSpace));
        assert_eq!(
            mount.truncate(&file, 1000),
            Err(Error::NoSpace),
            "{options}"
        );
        assert_eq!(file.size(), 1 << 20);
        assert_eq!(mount.sync(), Ok(()), "{options}");
    }
}

/// Unlike a drive, a plain device may store the writes between two flushes in any order.
#[test]
fn a_power_cut_leaves_an_image_that_can_be_added_to() {
    for_each_seeded(&[WRITE_ONCE, OTHERS].concat(), |options, seed| {
        // With duplicate metadata, the twelve commits nearly fill 8 MiB.
        let disk = Disk::format(options, 10 << 20);
        let before = disk.image();
        let mount = Mount::new(&disk).unwrap();
        disk.record();
        let content = |index| counting(index, index as usize * 7001 % 50_000);
        let mut synced = Vec::new();
        for index in 0..12 {
            mount.put(&index.to_string(), &content(index)).unwrap();
            mount.sync().unwrap();
            synced.push(disk.event_count());
        }
        let mut cuts = PowerCuts::new(before, disk.take_events(), mount.block_len() as usize);
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut moments = rng.choose_multiple(cuts.flushes(), 12);
        moments.sort_unstable();
        for cut in moments {
            let disk = Disk::new(cuts.image_at(cut, &mut rng));
            let mount = Mount::new(&disk).unwrap();
            mount.put("later", &content(5)).unwrap();
            for (index, &end) in (0..).zip(&synced) {
                match mount.get(&index.to_string()) {
                    Err(Error::NotFound) => assert!(end > cut, "file {index} was synced"),
                    found => assert!(found.unwrap() == content(index)),
                }
            }
            mount.unmount().unwrap();
            disk.assert_clean();
        }
    });
}

/// Zeros look like blank sectors, and must not be taken for free ones.
#[test]
fn a_last_file_of_zeros_is_not_written_over() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("zeros"), [0; 300_000]).unwrap();
    for kind in ["--pow", "-m worm", "-m cdr"] {
        let options = format!("{kind} --from {}", folder.path().display());
        let disk = Disk::format(&options, 8 << 20);
        let mount = Mount::new(&disk).unwrap();
        mount.put("file", &counting(0, 100_000)).unwrap();
        mount.unmount().unwrap();
        disk.assert_clean();
        let zeros = Mount::read_only(&disk).unwrap().get("zeros").unwrap();
        assert!(zeros == [0; 300_000], "{kind}");
    }
}

#[test]
fn a_worm_volume_outlasts_its_integrity_sequence() {
    let disk = Disk::format("-m worm", 4 << 20);
    let before = disk.image();
    disk.record();
    for index in 0..70 {
        let mount = Mount::new(&disk).unwrap();
        mount.put(&index.to_string(), b"content").unwrap();
        mount.unmount().unwrap();
    }
    assert_written_once(&before, &disk.take_events());
    assert_eq!(disk.check().damage().count(), 0);
    let mount = Mount::read_only(&disk).unwrap();
    assert_eq!(mount.list(&mount.open("").unwrap()).unwrap().len(), 70);
}

/// A WORM volume that was left open, with a file.
fn open_worm_volume() -> Disk {
    let disk = Disk::format("-m worm", 4 << 20);
    let mount = Mount::new(&disk).unwrap();
    mount.put("old", &[1; 50_000]).unwrap();
    mount.sync().unwrap();
    Disk::new(disk.image())
}

fn assert_takes_a_file(disk: &Disk) {
    let before = disk.image();
    disk.record();
    let mount = Mount::new(disk).unwrap();
    mount.put("new", &[2; 50_000]).unwrap();
    mount.unmount().unwrap();
    assert_written_once(&before, &disk.take_events());
    disk.assert_clean();
    assert!(Mount::read_only(disk).unwrap().get("old").unwrap() == [1; 50_000]);
}

#[test]
fn fsck_counts_the_blank_blocks_of_a_worm_volume() {
    let free = |disk: &Disk| Mount::read_only(disk).unwrap().tree.capacity().free;
    let repaired = open_worm_volume();
    let recovered = open_worm_volume();
    udf_rs_tools::fsck::repair(&repaired, None).unwrap();
    Mount::new(&recovered).unwrap().unmount().unwrap();
    assert_eq!(free(&repaired), free(&recovered));
    assert_takes_a_file(&repaired);
}

#[test]
fn a_worm_volume_that_was_closed_with_a_stale_count_is_not_overwritten() {
    let disk = open_worm_volume();
    edit_integrity(&disk, |fixed, file_counts| {
        (fixed.state, fixed.next_unique_id) = (Integrity::CLOSED.into(), 100.into());
        file_counts.files = 1.into();
    });
    assert_takes_a_file(&disk);
}

#[test]
fn a_large_table_is_recorded_only_where_it_changes() {
    for_each(&["-m dvd+r", "-m cdr -r 1.50"], |options| {
        let disk = Disk::format(options, 96 << 20);
        let mount = Mount::new(&disk).unwrap();
        for index in 0..20_000 {
            mount.put(&index.to_string(), b"").unwrap();
        }
        mount.sync().unwrap();
        let before = mount.tree.capacity().free;
        for index in (0..20_000).step_by(67) {
            let file = mount.open(&index.to_string()).unwrap();
            mount.write_all(&file, 0, b"changed").unwrap();
            mount.fsync(&file, false).unwrap();
        }
        // The table has 40 blocks, so with all of it each commit would take two packets.
        assert!(before - mount.tree.capacity().free < 299 * 40);
        mount.unmount().unwrap();
        disk.assert_clean();
        assert_eq!(
            Mount::read_only(&disk).unwrap().get("6700").unwrap(),
            b"changed"
        );
    });
}
