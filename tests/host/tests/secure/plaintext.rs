// SPDX-License-Identifier: GPL-2.0

//! Once a file is private, nothing that it ever held is in clear on the medium.

use super::{assert_sound, repair, secure_disk};
use fastrand::Rng;
use udf_core::common::stat::Kind;
use udf_core::format::error::{Error, Refusal, Result};
use udf_core::secure::check_move;
use udf_host_tests::rig::Rig;
use udf_host_tests::secure::{default_policy, new_key};
use udf_host_tests::writing::{seeds, Disk, Event, Mount, PowerCuts};

/// What files hold that start out in clear, and those that are born private.
const MARKER: &[u8] = b"MARKER";
const BORN_PRIVATE: &[u8] = b"SECRET";

fn holds(bytes: &[u8], marker: &[u8]) -> bool {
    bytes.windows(marker.len()).any(|part| part == marker)
}

/// As `mv` does after `EXDEV`.
fn move_in(mount: &Mount, name: &str) -> Result {
    let from = format!("open/{name}");
    let refusal = check_move(
        &mount.tree,
        &mount.open("vault")?.node,
        &mount.open(&from)?.node,
    );
    assert!(matches!(refusal, Err(Error::Protected(Refusal::Weaker, _))));
    mount.put(&format!("vault/moved-{name}"), &mount.get(&from)?)?;
    mount.remove(&from)
}

fn step(mount: &Mount, rng: &mut Rng) -> Result {
    let (folder, marker) = rng
        .choice([("open", MARKER), ("open", MARKER), ("vault", BORN_PRIVATE)])
        .unwrap();
    let name = rng.u8(..6).to_string();
    let path = format!("{folder}/{name}");
    let most = rng.choice([20, 150, 3000]).unwrap();
    let text = marker.repeat(rng.usize(2..most));
    let file = match mount.open(&path) {
        Err(Error::NotFound) => mount.create(&path, Kind::Regular, b"")?,
        file => file?,
    };
    let offset = rng.u64(..=file.size() + 600);
    match rng.u8(..12) {
        0..=3 => mount.write_all(&file, offset, &text),
        4 => mount.truncate(&file, offset / 2),
        5 if rng.bool() && !mount.xattrs(&file)?.is_empty() => {
            mount.set_xattr(&file, "user.note", None)
        }
        5 => mount.set_xattr(&file, "user.note", Some(&text[..text.len().min(900)])),
        6 => mount.fsync(&file, rng.bool()),
        7 => mount.sync(),
        8 if folder == "open" => mount.punch(&file, offset / 2..offset + 1),
        choice => {
            drop(file);
            match choice {
                9 if folder == "open" && mount.open(&format!("vault/moved-{name}")).is_err() => {
                    move_in(mount, &name)
                }
                10 if name != "0" => mount.rename(&path, &format!("{folder}/0"), false),
                _ => mount.remove(&path),
            }
        }
    }
}

#[test]
fn no_marker_is_left_after_random_work_and_power_cuts() {
    let key = new_key();
    for seed in seeds(12) {
        let mut rng = Rng::with_seed(seed);
        let mut disk = secure_disk(2);
        let mount = Mount::new(&disk).unwrap();
        mount.mkdir("open").unwrap();
        mount.mkdir("vault").unwrap();
        mount.protect("vault", &default_policy(&key)).unwrap();
        mount.unmount().unwrap();
        for _ in 0..seed % 4 {
            let image = disk.image();
            disk.record();
            let mount = Mount::new(&disk).unwrap();
            (0..80).for_each(|_| step(&mount, &mut rng).unwrap());
            let events = disk.take_events();
            let leaks = |event: &Event| matches!(event, Event::Write(_, bytes) if holds(bytes, BORN_PRIVATE));
            assert!(!events.iter().any(leaks), "seed {seed}");
            let cut = rng.usize(..events.len());
            disk = Disk::new(PowerCuts::new(image, events, 512).image_at(cut, &mut rng));
            if rng.bool() {
                assert!(repair(&disk, &[]) <= 1, "seed {seed}");
            }
        }
        let mount = Mount::new(&disk).unwrap();
        (0..150).for_each(|_| step(&mount, &mut rng).unwrap());
        mount.put("open/last", &MARKER.repeat(500)).unwrap();
        mount.sync().unwrap();
        assert!(holds(&disk.image(), MARKER));
        mount.rekey("", &key).unwrap();
        mount.unmount().unwrap();
        assert_sound(&disk);
        let image = disk.image();
        assert!(
            !holds(&image, MARKER) && !holds(&image, BORN_PRIVATE),
            "seed {seed}"
        );
    }
}

#[test]
fn a_cut_while_a_file_becomes_private_leaves_nothing_once_it_is() {
    let key = new_key();
    let disk = secure_disk(1);
    let mount = Mount::new(&disk).unwrap();
    mount.put("large", &MARKER.repeat(3000)).unwrap();
    mount.put("small", MARKER).unwrap();
    mount
        .set_xattr(&mount.open("small").unwrap(), "user.note", Some(MARKER))
        .unwrap();
    mount.sync().unwrap();
    for crashed in super::cuts_of(&disk, 100, || mount.rekey("", &key).unwrap()) {
        let mount = Mount::new(&crashed).unwrap();
        for name in ["large", "small"] {
            mount.protect(name, &default_policy(&key)).unwrap();
        }
        assert_eq!(mount.get("large").unwrap(), MARKER.repeat(3000));
        mount.unmount().unwrap();
        assert!(!holds(&crashed.image(), MARKER));
    }
}

#[test]
fn encrypting_a_used_disc_erases_it() {
    let (key_file, bytes) = super::key_file(6);
    let _key = udf_host_tests::secure::key_of(bytes);
    for kind in ["bd-re", "dvd-ram"] {
        let rig = Rig::formatted(kind, 4096);
        let mount = rig.mount();
        mount.put("file", &MARKER.repeat(500_000)).unwrap();
        mount.unmount().unwrap();
        assert!(holds(&rig.image().image(), MARKER));
        let path = key_file.path().display();
        rig.mkfs(&format!("--force --encrypt --key-file {path}"))
            .unwrap();
        assert!(!holds(&rig.image().image(), MARKER), "{kind}");
        rig.image().assert_clean();
    }
}

#[test]
fn a_cut_during_a_repair_does_not_hide_that_free_blocks_hold_content() {
    let key = new_key();
    let disk = secure_disk(2);
    let mount = Mount::new(&disk).unwrap();
    mount.mkdir("open").unwrap();
    mount.mkdir("vault").unwrap();
    mount.protect("vault", &default_policy(&key)).unwrap();
    let file = mount.create("open/file", Kind::Regular, b"").unwrap();
    mount.tree.clean_free_space().unwrap();
    mount.sync().unwrap();
    mount.write_all(&file, 0, &MARKER.repeat(50_000)).unwrap();
    let holds_content = |disk: &Disk| holds(&disk.image(), MARKER);
    let crashed = super::cuts_of(&disk, 100, || mount.sync().unwrap()).find(|crashed| {
        let size = Mount::read_only(crashed)
            .unwrap()
            .open("open/file")
            .unwrap()
            .size();
        size == 0 && holds_content(crashed)
    });
    let crashed = crashed.unwrap();

    let image = crashed.image();
    crashed.record();
    assert_eq!(repair(&crashed, &[]), 1);
    let mut cuts = PowerCuts::new(image, crashed.take_events(), 512);
    let flushes = cuts.flushes();
    assert!(flushes.len() > 3);
    for flush in flushes {
        let cut = Disk::new(cuts.image_at(flush + 1, &mut Rng::with_seed(1)));
        assert!(repair(&cut, &[]) <= 1);
        let mount = Mount::new(&cut).unwrap();
        mount.rekey("", &key).unwrap();
        mount.unmount().unwrap();
        assert!(!holds_content(&cut), "after event {flush}");
    }
}
