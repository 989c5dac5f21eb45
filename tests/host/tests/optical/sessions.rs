// SPDX-License-Identifier: GPL-2.0

//! Sessions, and the history of a write-once disc.

use super::*;
use udf_core::volume::partition::Partition;

const DISCS: &[&str] = &[
    "cd-r",
    "cd-r -r 1.50",
    "dvd-r",
    "dvd+r",
    "dvd+r-dl",
    "bd-r",
    "dvd-rw -m dvdr",
];

fn names(mount: &Mount) -> Vec<String> {
    let listed = mount.list(&mount.open("").unwrap()).unwrap();
    listed.into_iter().map(|(name, _)| name).collect()
}

#[track_caller]
fn assert_read_only(mount: &Mount, why: &str) {
    let error = mount.start_writing().unwrap_err();
    assert!(
        matches!(error, Error::ReadOnly(text) if text.contains(why)),
        "{error}"
    );
}

#[test]
fn a_closed_disc_goes_on_in_a_new_session_until_it_is_finalised() {
    for_each(DISCS, |disc| {
        let rig = Rig::formatted(disc, 40_000);
        for (name, finalise) in [("a", false), ("b", false), ("c", true)] {
            rig.add(name, &counting(0, 70_000));
            rig.assert_clean();
            drive::close_volume(&rig.drive(), finalise).unwrap();
            rig.assert_clean();
            // UDF 6.11.2.2: an anchor at N - 256.
            let image = rig.image().image();
            assert_eq!(image[image.len() - 257 * 2048..][..2], [2, 0]);
        }
        assert_eq!((rig.get("sessions"), rig.get("finalised")), (3, 1));
        assert_eq!(names(&rig.read_only()), ["a", "b", "c"]);
        assert_eq!(
            names(&Mount::read_only(&rig.image()).unwrap()),
            ["a", "b", "c"]
        );
        assert_read_only(&rig.read_only(), "finalised");

        let sessions = drive::status(&rig.drive()).unwrap().sessions;
        for (count, session) in (1..).zip(sessions.iter()) {
            let options = Options {
                session: Some(session.start),
                ..Options::default()
            };
            assert_eq!(names(&rig.open(&options).unwrap()).len(), count);
        }
    });
}

#[test]
fn a_mount_that_changes_nothing_records_nothing() {
    for_each(&["cd-r --closed", "dvd+r", "bd-r --pow", "cd-rw"], |disc| {
        let rig = Rig::formatted(disc, 40_000);
        let mount = rig.mount();
        mount.sync().unwrap();
        mount.unmount().unwrap();
        assert_eq!(rig.get("writes"), 0);
    });
}

#[test]
fn a_disc_can_be_finalised_when_it_is_closed_or_full() {
    for_each(DISCS, |disc| {
        let closed = Rig::formatted(&format!("{disc} --closed"), 40_000);
        let full = Rig::formatted(disc, 4096);
        let mount = full.mount();
        fill(&mount, "d", 100_000);
        mount.unmount().unwrap();
        for rig in [closed, full] {
            drive::close_volume(&rig.drive(), true).unwrap();
            assert_eq!(rig.get("finalised"), 1);
            rig.assert_clean();
        }
    });
}

#[test]
fn a_session_whose_opening_is_cut_off_is_completed() {
    for_each(DISCS, |disc| {
        for cut in 0..6 {
            let rig = Rig::formatted(disc, 40_000);
            rig.add("a", b"first");
            drive::close_volume(&rig.drive(), false).unwrap();
            // A shorter write could be cut off where its link takes the recognition sequence's place.
            rig.control("limit 256");
            let mount = rig.mount();
            mount.put("lost", &counting(0, 2 << 20)).unwrap();
            rig.control(&format!("cut {cut}"));
            assert!(matches!(mount.sync(), Err(Error::Io(_))));
            drop(mount);
            rig.control("restart");
            assert_eq!(names(&rig.read_only()), ["a"]);
            rig.add("b", b"second");
            assert_eq!(names(&rig.read_only()), ["a", "b"]);
            rig.assert_clean();
        }
    });
}

#[test]
fn every_earlier_state_can_be_shown() {
    for_each(DISCS, |disc| {
        let rig = Rig::formatted(disc, 40_000);
        for version in 2..=4u8 {
            let mount = rig.mount();
            let _ = mount.remove("file");
            mount.put("file", &[version; 5000]).unwrap();
            mount.unmount().unwrap();
        }
        let states = rig.read_only().tree.volume().generations().unwrap();
        let counts = states[3].counts.unwrap();
        assert_eq!(
            (states.len(), counts.files.get(), counts.directories.get()),
            (4, 1, 1)
        );
        let state = |number| {
            rig.open(&Options {
                generation: Some(number),
                ..Options::default()
            })
        };
        assert_eq!(names(&state(1).unwrap()), [""; 0]);
        for version in 2..=4u8 {
            let mount = state(version.into()).unwrap();
            assert_eq!(mount.get("file").unwrap(), [version; 5000]);
            assert_read_only(&mount, "earlier state");
        }
        for number in [0, 5] {
            assert!(matches!(state(number), Err(Error::Invalid(_))));
        }
    });
}

#[test]
fn a_mastered_disc_is_finalised() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("file"), counting(0, 700_000)).unwrap();
    let rig = Rig::formatted(
        &format!("dvd+r -m dvd --from {}", folder.path().display()),
        4096,
    );
    assert_eq!(rig.get("finalised"), 1);
    assert_eq!(rig.read_only().get("file").unwrap(), counting(0, 700_000));
    rig.assert_clean();
}

/// UDF 6.16.4.1
#[test]
fn a_film_gets_a_metadata_partition_on_every_blu_ray() {
    let folder = tempfile::tempdir().unwrap();
    let streams = folder.path().join("BDMV/STREAM");
    std::fs::create_dir_all(&streams).unwrap();
    std::fs::write(streams.join("00000.m2ts"), counting(0, 614_400)).unwrap();
    for_each(&["bd-r", "bd-r --closed", "bd-r --pow", "bd-re"], |disc| {
        let rig = Rig::formatted(&format!("{disc} --from {}", folder.path().display()), 8192);
        rig.assert_clean();
        let mount = rig.read_only();
        let partitions = mount.tree.volume().partitions();
        assert!(matches!(partitions[1], Partition::Metadata(_)));
        assert!(mount.get("BDMV/STREAM/00000.m2ts").unwrap() == counting(0, 614_400));
    });
}
