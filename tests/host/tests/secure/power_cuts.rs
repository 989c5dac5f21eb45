// SPDX-License-Identifier: GPL-2.0

//! A power cut never parts a file from its MAC or its policy.

use super::{assert_sound, check_macs, noise, secure_disk, SUITES};
use fastrand::Rng;
use udf_core::secure::Policy;
use udf_host_tests::secure::{default_policy, logged, new_key, policy};
use udf_host_tests::writing::model::Model;
use udf_host_tests::writing::workload::Workload;
use udf_host_tests::writing::{seeds, Disk, Mount, PowerCuts};

/// Shows `check` what `work` may have left on `disk`, for `tries` cuts at each of up to `most`
/// flushes. It also gets the number of events before the cut.
fn cut(
    disk: &Disk,
    (most, tries): (usize, usize),
    work: impl FnOnce(),
    check: impl Fn(&Disk, usize),
) {
    let image = disk.image();
    let mut rng = Rng::with_seed(1);
    disk.record();
    work();
    let mut cuts = PowerCuts::new(image, disk.take_events(), 512);
    let flushes = cuts.flushes();
    assert!(flushes.len() > 2);
    for &flush in flushes.iter().step_by(flushes.len().div_ceil(most)) {
        for _ in 0..tries {
            let crashed = Disk::new(cuts.image_at(flush, &mut rng));
            let report = check_macs(&crashed);
            assert!(report.findings.is_empty(), "after {flush} events: {report}");
            check(&crashed, flush);
        }
    }
}

/// Both fsck and a mount make `crashed` sound.
fn assert_recoverable(crashed: &Disk) {
    let repaired = Disk::new(crashed.image());
    udf_rs_tools::fsck::repair(&repaired, None).unwrap();
    assert_sound(&repaired);
    let mount = Mount::new(crashed).unwrap();
    Model::read(&mount).unwrap();
    mount.unmount().unwrap();
    assert_sound(crashed);
}

#[test]
fn every_file_passes_its_mac_after_random_work() {
    let key = new_key();
    for (seed, (cipher, mac)) in seeds(2).zip([SUITES[0], SUITES[3]].into_iter().cycle()) {
        let disk = secure_disk(4);
        let mount = Mount::new(&disk).unwrap();
        mount
            .protect("", &logged(policy(cipher, mac, &key), 1024))
            .unwrap();
        let mut work = Workload::new(&mount, seed);
        (work.most_names, work.longest) = (12, 12_000);
        let steps = || (0..250).for_each(|_| _ = work.step(&mount).unwrap());
        cut(&disk, (40, 2), steps, |left, _| assert_recoverable(left));
    }
}

#[test]
fn a_cut_move_of_a_directory_needs_no_lost_and_found() {
    let key = new_key();
    let disk = secure_disk(2);
    let mount = Mount::new(&disk).unwrap();
    mount.protect("", &default_policy(&key)).unwrap();
    for path in ["from", "from/moved", "to", "other"] {
        mount.mkdir(path).unwrap();
    }
    mount.sync().unwrap();
    let work = || {
        mount.rename("from/moved", "to/moved", false).unwrap();
        mount.put("other/new", b"text").unwrap();
        mount.sync().unwrap();
    };
    cut(&disk, (100, 20), work, |left, _| assert_recoverable(left));
}

#[test]
fn an_overwrite_leaves_what_was_synced_or_something_later() {
    let key = new_key();
    let disk = secure_disk(2);
    let mount = Mount::new(&disk).unwrap();
    mount.protect("", &default_policy(&key)).unwrap();
    mount.put("file", &[0; 20_000]).unwrap();
    mount.sync().unwrap();
    let synced = std::cell::RefCell::new(Vec::new());
    let overwrite = || {
        for version in 1..8 {
            let file = mount.open("file").unwrap();
            mount.write_all(&file, 0, &[version; 20_000]).unwrap();
            mount.fsync(&file, true).unwrap();
            synced.borrow_mut().push(disk.event_count());
        }
    };
    cut(&disk, (100, 6), overwrite, |crashed, events| {
        let least = synced
            .borrow()
            .iter()
            .filter(|&&done| done <= events)
            .count() as u8;
        let content = Mount::read_only(crashed).unwrap().get("file").unwrap();
        assert!([least, least + 1]
            .iter()
            .any(|&version| content == [version; 20_000]));
    });
}

#[test]
fn a_change_of_policy_leaves_the_old_file_or_the_new() {
    let key = new_key();
    let disk = secure_disk(2);
    let mount = Mount::new(&disk).unwrap();
    mount.put("file", &noise(30_000, 1)).unwrap();
    mount
        .set_xattr(
            &mount.open("file").unwrap(),
            "user.note",
            Some(&noise(900, 2)),
        )
        .unwrap();
    mount.sync().unwrap();
    let (cipher, mac) = SUITES[3];
    let policies = [
        logged(default_policy(&key), 0),
        policy(cipher, mac, &key),
        Policy::default(),
    ];
    let change = || {
        policies
            .iter()
            .for_each(|policy| mount.protect("file", policy).unwrap())
    };
    cut(&disk, (100, 10), change, |crashed, _| {
        let mount = Mount::read_only(crashed).unwrap();
        assert!(mount.get("file").unwrap() == noise(30_000, 1));
        let streams = mount.xattrs(&mount.open("file").unwrap()).unwrap();
        assert!(streams["user.note"] == noise(900, 2));
    });
}

#[test]
fn recovery_needs_no_key() {
    let key = new_key();
    let disk = secure_disk(2);
    let mount = Mount::new(&disk).unwrap();
    mount.mkdir("vault").unwrap();
    mount.protect("vault", &default_policy(&key)).unwrap();
    mount.put("vault/file", &noise(30_000, 1)).unwrap();
    mount.sync().unwrap();
    let crashed = Disk::new(disk.image());
    let kept = udf_rs_tools::secure::keys::UserKey {
        id: key.0.id,
        bytes: key.0.bytes.clone(),
    };
    drop(key);
    Mount::new(&crashed).unwrap().unmount().unwrap();
    let _key = kept.lend();
    assert_sound(&crashed);
    assert!(Mount::new(&crashed).unwrap().get("vault/file").unwrap() == noise(30_000, 1));
}
