// SPDX-License-Identifier: GPL-2.0

//! Protected files behave as files, and keep their plaintext off the medium.

use super::{assert_sound, noise, secure_disk, SUITES};
use std::collections::BTreeMap;
use udf_core::common::stat::Kind;
use udf_core::env::fail_allocation;
use udf_core::format::error::Error;
use udf_core::secure::Policy;
use udf_host_tests::secure::{default_policy, logged, new_key, policy};
use udf_host_tests::writing::workload::Workload;
use udf_host_tests::writing::{seeds, Disk, Event, Mount};

const SECRET: &[u8] = b"the minutes of the meeting. ";

fn holds_secret(bytes: &[u8]) -> bool {
    bytes.windows(SECRET.len()).any(|window| window == SECRET)
}

fn work_at_random(disk: &Disk, policy: &Policy, seed: u64, steps: usize) -> u32 {
    let mount = Mount::new(disk).unwrap();
    mount.protect("", policy).unwrap();
    let mut work = Workload::new(&mount, seed);
    for _ in 0..steps {
        let step = work.step(&mount);
        step.unwrap_or_else(|error| panic!("seed {seed}: {}: {error}", work.last));
    }
    work.close_all(&mount);
    work.model.assert_matches(&mount);
    mount.unmount().unwrap();
    work.model.assert_matches(&Mount::read_only(disk).unwrap());
    assert_sound(disk);
    work.refusals
}

#[test]
fn random_work_matches_the_model() {
    let key = new_key();
    for seed in seeds(1) {
        for (index, (cipher, mac)) in (0..).zip(SUITES) {
            let layout = ["-b 512", "-b 2048", "-b 4096", "--ad long"][index % 4];
            let disk = Disk::format(&format!("--secure {layout}"), 16 << 20);
            let policy = logged(policy(cipher, mac, &key), 2048);
            work_at_random(&disk, &policy, seed * 8 + index as u64, 300);
        }
    }
}

#[test]
fn write_once_and_sparable_volumes_hold_protected_files() {
    let key = new_key();
    for layout in ["--vat -b 2048", "--spartable -b 2048"] {
        let disk = Disk::format(&format!("--secure {layout}"), 64 << 20);
        work_at_random(&disk, &default_policy(&key), 1, 150);
    }
}

#[test]
fn a_full_volume_refuses_and_goes_on() {
    let key = new_key();
    for seed in seeds(2) {
        let disk = Disk::format("--secure", 700 << 10);
        assert!(work_at_random(&disk, &logged(default_policy(&key), 0), seed, 600) > 0);
    }
}

#[test]
fn a_write_once_volume_that_fills_up_keeps_what_it_has_taken() {
    let key = new_key();
    for seed in seeds(2) {
        for layout in ["--vat -b 2048", "--vat -b 512"] {
            let disk = Disk::format(&format!("--secure {layout}"), 4 << 20);
            assert!(work_at_random(&disk, &default_policy(&key), seed, 900) > 0);
        }
    }
}

/// One page of tags covers 512 KiB, two levels 64 MiB and three 8 GiB.
#[test]
fn the_tree_of_macs_grows_and_shrinks() {
    let key = new_key();
    let disk = secure_disk(16);
    let mut mount = Mount::new(&disk).unwrap();
    mount.protect("", &default_policy(&key)).unwrap();
    mount.put("file", b"").unwrap();
    let mut rng = fastrand::Rng::with_seed(7);
    let mut written = BTreeMap::new();
    for step in 0..200 {
        let file = mount.open("file").unwrap();
        let edge = [
            0u64,
            512 << 10,
            1 << 20,
            64 << 20,
            128 << 20,
            8 << 30,
            1 << 40,
        ][rng.usize(..7)];
        let at = (edge + rng.u64(..12_000)).saturating_sub(6000);
        if rng.u32(..4) == 0 {
            mount.truncate(&file, at).unwrap();
            written.retain(|&offset, _| offset < at);
        } else {
            mount.write_all(&file, at, &[step]).unwrap();
            written.insert(at, step);
        }
        drop(file);
        mount.unmount().unwrap();
        mount = Mount::new(&disk).unwrap();
        let file = mount.open("file").unwrap();
        for (&offset, &byte) in &written {
            assert_eq!(mount.read(&file, offset, 1).unwrap(), [byte], "at {offset}");
        }
    }
    assert_sound(&disk);
}

#[test]
fn no_plaintext_is_ever_written() {
    let key = new_key();
    let disk = secure_disk(4);
    let mount = Mount::new(&disk).unwrap();
    disk.record();
    mount.protect("", &default_policy(&key)).unwrap();
    for (name, copies) in [("small", 1), ("large", 5000)] {
        mount.put(name, &SECRET.repeat(copies)).unwrap();
        let file = mount.open(name).unwrap();
        mount
            .set_xattr(&file, "user.note", Some(&SECRET.repeat(copies / 4 + 1)))
            .unwrap();
    }
    mount.unmount().unwrap();
    let leaks = |event: &Event| matches!(event, Event::Write(_, bytes) if holds_secret(bytes));
    assert!(!disk.take_events().iter().any(leaks));
    assert_eq!(Mount::new(&disk).unwrap().get("small").unwrap(), SECRET);
}

#[test]
fn making_a_file_private_erases_its_plaintext() {
    let key = new_key();
    let disk = secure_disk(4);
    let mount = Mount::new(&disk).unwrap();
    let files = [
        ("small", 1, 1),
        ("large", 5000, 1000),
        ("unsynced", 300, 40),
    ];
    for (name, copies, in_stream) in files {
        mount.put(name, &SECRET.repeat(copies)).unwrap();
        let file = mount.open(name).unwrap();
        mount
            .set_xattr(&file, "user.note", Some(&SECRET.repeat(in_stream)))
            .unwrap();
        if name != "unsynced" {
            mount.sync().unwrap();
            assert!(holds_secret(&disk.image()));
        }
        mount.protect(name, &default_policy(&key)).unwrap();
        assert!(!holds_secret(&disk.image()), "{name}");
    }
    mount.unmount().unwrap();
    assert_sound(&disk);
}

#[test]
fn a_file_keeps_its_content_from_any_policy_to_any_other() {
    let keys = [new_key(), new_key()];
    let disk = secure_disk(8);
    let mut mount = Mount::new(&disk).unwrap();
    let mut content = noise(9001, 1);
    content.resize(700_000, 0);
    content.extend(b"end");
    let file = mount.create("file", Kind::Regular, b"").unwrap();
    mount.write_all(&file, 0, &content[..9001]).unwrap();
    mount.write_all(&file, 700_000, b"end").unwrap();
    mount.set_xattr(&file, "user.note", Some(SECRET)).unwrap();
    drop(file);
    for (key, index) in keys
        .iter()
        .cycle()
        .zip([0, 0, 1, 2, 5, 3, 2, 0, 4, 3, 5, 2, 1, 5])
    {
        let (cipher, mac) = SUITES.get(index).copied().unwrap_or_default();
        mount.protect("file", &policy(cipher, mac, key)).unwrap();
        mount.unmount().unwrap();
        assert_sound(&disk);
        mount = Mount::new(&disk).unwrap();
        let file = mount.open("file").unwrap();
        assert!(mount.get("file").unwrap() == content);
        assert_eq!(mount.xattrs(&file).unwrap()["user.note"], SECRET);
        assert!(
            mount.stat(&file).unwrap().allocated < 20_000,
            "the hole is gone"
        );
    }
}

#[test]
fn a_lack_of_memory_never_parts_a_file_from_its_mac() {
    let key = new_key();
    let image = {
        let disk = secure_disk(1);
        let mount = Mount::new(&disk).unwrap();
        mount.put("file", &noise(6000, 1)).unwrap();
        mount.unmount().unwrap();
        disk.image()
    };
    for nth in 0.. {
        let disk = Disk::new(image.clone());
        let mount = Mount::new(&disk).unwrap();
        fail_allocation(Some(nth));
        let result = mount
            .protect("file", &logged(default_policy(&key), 0))
            .and_then(|()| {
                let file = mount.open("file")?;
                mount.set_xattr(&file, "user.note", Some(SECRET))?;
                mount.write_all(&file, 9000, SECRET)?;
                mount.fsync(&file, false)
            });
        let is_last = fail_allocation(None);
        assert!(
            matches!(result, Ok(()) | Err(Error::NoMemory | Error::ReadOnly(_))),
            "{nth}: {result:?}"
        );
        let _ = mount.sync();
        let content = Mount::read_only(&disk).unwrap().get("file");
        assert!(content.unwrap().starts_with(&noise(6000, 1)), "{nth}");
        let report = super::check_macs(&disk);
        assert!(report.findings.is_empty(), "{nth}: {report}");
        if is_last {
            break;
        }
    }
}
