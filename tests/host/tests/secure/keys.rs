// SPDX-License-Identifier: GPL-2.0

//! Changing what opens a folder or a partition, replacing its key, and upgrading an old one.

use super::{assert_sound, cuts_of, key_file, noise, secure_disk, see_all};
use clap::Parser;
use udf_core::common::stat::Kind;
use udf_core::format::error::{Error, Refusal};
use udf_core::secure::rescue;
use udf_host_tests::secure::{default_policy, key_of, new_key};
use udf_host_tests::writing::{Disk, Mount};
use udf_rs_tools::secure::keys::KeySource;
use udf_rs_tools::secure::partition::Partition;
use udf_rs_tools::udfctl::upgrade_volume;

/// The key of each file from `path` down, unless it is old or changing.
fn keys(disk: &Disk, path: &str) -> Vec<String> {
    let members = Mount::read_only(disk).unwrap().members(path).unwrap();
    let keys = members.into_iter().filter_map(|member| member.key);
    let settled = keys.inspect(|key| assert!(!key.is_old() && !key.has(u8::MAX)));
    let mut all: Vec<_> = settled.map(|key| key.status.key.to_string()).collect();
    all.dedup();
    all
}

#[test]
fn a_key_is_replaced_on_a_full_volume_and_after_any_cut() {
    let key = new_key();
    let disk = secure_disk(2);
    let mount = Mount::new(&disk).unwrap();
    mount.mkdir("vault").unwrap();
    mount.protect("vault", &default_policy(&key)).unwrap();
    mount.mkdir("vault/sub").unwrap();
    mount.create("vault/link", Kind::Symlink, b"sub").unwrap();
    mount.put("vault/sub/large", &noise(1200 << 10, 1)).unwrap();
    let filler = mount.create("vault/filler", Kind::Regular, b"").unwrap();
    while mount.write(&filler, filler.size(), &[1; 4096]).is_ok() {}
    drop(filler);
    mount.unmount().unwrap();
    let before = see_all(&disk, "vault").unwrap();
    let former = keys(&disk, "vault");

    let replace = |disk: &Disk| {
        let mount = Mount::new(disk).unwrap();
        mount.rekey("vault", &key).unwrap();
        mount.unmount().unwrap();
    };
    for crashed in cuts_of(&disk, 24, || replace(&disk)) {
        assert!(see_all(&crashed, "vault").unwrap() == before);
        replace(&crashed);
        assert!(see_all(&crashed, "vault").unwrap() == before);
        assert_sound(&crashed);
        let now = keys(&crashed, "vault");
        assert!(now.len() == 1 && now != former);
    }
}

#[test]
fn a_large_file_that_fills_the_volume_is_committed() {
    let key = new_key();
    let disk = secure_disk(12);
    let mount = Mount::new(&disk).unwrap();
    mount.protect("", &default_policy(&key)).unwrap();
    let file = mount.create("large", Kind::Regular, b"").unwrap();
    // Each unit needs a unit of tags of its own.
    let full = (0..).find_map(|index| mount.write(&file, index << 19, &[1; 4096]).err());
    assert_eq!(full, Some(Error::NoSpace));
    drop(file);
    mount.unmount().unwrap();
    assert_sound(&disk);
}

fn encrypted(options: &str, seed: u8) -> (Disk, [u8; 32]) {
    let (file, bytes) = key_file(seed);
    let disk = Disk::format(
        &format!("{options} --key-file {}", file.path().display()),
        5 << 20,
    );
    let _key = key_of(bytes);
    let mount = Mount::new(&disk).unwrap();
    mount.put("file", &noise(1100 << 10, 1)).unwrap();
    mount.unmount().unwrap();
    (disk, bytes)
}

#[test]
fn a_partition_is_opened_by_the_old_key_or_the_new_after_any_cut() {
    let (disk, bytes) = encrypted("--encrypt", 3);
    let old = key_of(bytes);
    let new = new_key();
    let partition = Partition::find(&disk, None).unwrap();
    let change = |mut partition: Partition| {
        partition.add(&old.0, &new.0).unwrap();
        partition.remove(&old.0, &old.0.id).unwrap();
    };
    for crashed in cuts_of(&disk, 20, || change(partition)) {
        Mount::read_only(&crashed).unwrap();
    }
    assert_eq!(Partition::find(&disk, None).unwrap().users(), [new.0.id]);
    disk.assert_clean();
    drop(new);
    assert!(matches!(
        Mount::new(&disk).err(),
        Some(Error::Protected(Refusal::NoKey, _))
    ));
}

#[test]
fn the_key_of_a_partition_is_replaced_after_any_cut() {
    for (options, seed, most) in [("--encrypt", 4, 30), ("--encrypt=3des -b 2048", 5, 5)] {
        let (disk, bytes) = encrypted(options, seed);
        let key = key_of(bytes);
        let before = disk.image();
        let replace = |disk: &Disk| {
            drop(
                Partition::find(disk, None)
                    .unwrap()
                    .replace_key(&key.0)
                    .unwrap(),
            )
        };
        for crashed in cuts_of(&disk, most, || replace(&disk)) {
            replace(&crashed);
            assert!(
                Mount::read_only(&crashed).unwrap().get("file").unwrap() == noise(1100 << 10, 1)
            );
            crashed.assert_clean();
        }
        let after = disk.image();
        let same = before
            .chunks(512)
            .zip(after.chunks(512))
            .filter(|(old, new)| old == new && *old != [0; 512]);
        assert!(same.count() < 32);
    }
}

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    source: KeySource,
}

/// The files that version 0.1.0 wrote.
fn old_files() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let packed = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../selftests/common/secure-0.1.0.tar.xz"
    );
    let tar = std::process::Command::new("tar")
        .args(["-xf", packed, "-C"])
        .arg(folder.path())
        .status();
    assert!(tar.unwrap().success());
    folder
}

#[test]
fn an_old_volume_is_upgraded_after_any_cut() {
    let folder = old_files();
    let path = |name: &str| folder.path().join(name);
    let source = Arguments::parse_from(["", "--key-file", path("key").to_str().unwrap()]).source;
    let _key = key_of(std::fs::read(path("key")).unwrap().try_into().unwrap());
    for (image, tops) in [
        ("folders.img", &["vault", "signed", "single"][..]),
        ("partition.img", &[""]),
    ] {
        let disk = Disk::new(std::fs::read(path(image)).unwrap());
        let see = |disk: &Disk| {
            tops.iter()
                .map(|top| see_all(disk, top).unwrap())
                .collect::<Vec<_>>()
        };
        let before = see(&disk);
        // One folder has another passphrase.
        let upgrade = |disk: &Disk| match upgrade_volume(&|| Ok(Box::new(disk.clone())), &source) {
            Err(error) => assert_eq!(
                error.to_string(),
                "folders and files that keep the old format: 1"
            ),
            Ok(()) => assert_eq!(image, "partition.img"),
        };
        for crashed in cuts_of(&disk, 60, || upgrade(&disk)) {
            upgrade(&crashed);
            assert_eq!(see(&crashed), before);
            assert!(tops.iter().all(|top| keys(&crashed, top).len() <= 1));
            assert!(Partition::find(&crashed, None).is_none_or(|it| !it.is_old()));
        }
    }
}

#[test]
fn an_upgraded_folder_cannot_be_passed_off_as_an_old_one() {
    let folder = old_files();
    let key = folder.path().join("key");
    let source = Arguments::parse_from(["", "--key-file", key.to_str().unwrap()]).source;
    let _key = key_of(std::fs::read(key).unwrap().try_into().unwrap());
    let old = std::fs::read(folder.path().join("folders.img")).unwrap();
    let disk = Disk::new(old.clone());
    upgrade_volume(&|| Ok(Box::new(disk.clone())), &source).unwrap_err();
    let new = disk.image();

    // The old directory with the upgraded files, and the upgraded directory with an old file.
    let trees = [&old, &new].map(|image| Mount::read_only(&Disk::new(image.clone())).unwrap());
    let level = |mount: &Mount, path| {
        rescue::level(&mount.tree, &mount.open(path).unwrap().node)
            .unwrap()
            .unwrap()
    };
    assert!(level(&trees[0], "signed").is_old && !level(&trees[1], "signed").is_old);
    for (directory, file) in [(&trees[0], &trees[1]), (&trees[1], &trees[0])] {
        let folder = directory.open("signed").unwrap();
        let member = file.open("signed/file").unwrap();
        let checked = udf_core::secure::check_name(
            &directory.tree,
            &folder.node,
            b"file",
            Some(&member.node),
        );
        assert!(
            matches!(checked, Err(Error::Protected(Refusal::Tampered, _))),
            "{checked:?}"
        );
    }
}
