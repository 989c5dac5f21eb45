// SPDX-License-Identifier: GPL-2.0

//! A tamper-evident folder shows what was put in it, or an error.

use super::{check_macs, noise, see_all};
use udf_core::common::stat::Kind;
use udf_core::format::bytes;
use udf_core::format::error::{Error, Refusal};
use udf_core::format::identifier::{characteristic, Identifier};
use udf_core::format::secure::Algorithm::{Des, HmacSha256};
use udf_core::format::tag::Tag;
use udf_core::secure::{check_move, set_acl};
use udf_host_tests::secure::{default_policy, new_key, policy, sample_acl};
use udf_host_tests::writing::edit::{edit_whole_entry, open};
use udf_host_tests::writing::{seeds, Disk, Mount};
use udf_rs_tools::fsck;
use udf_rs_tools::secure::keys::Lent;

const BLOCK: usize = 1024;

fn blank() -> Disk {
    Disk::format("--secure -b 1024", 800 << 10)
}

fn sample(key: &Lent) -> Disk {
    let disk = blank();
    let mount = Mount::new(&disk).unwrap();
    mount.put("plain", b"planted").unwrap();
    mount.mkdir("vault").unwrap();
    mount.protect("vault", &default_policy(key)).unwrap();
    mount.mkdir("vault/sub").unwrap();
    mount.put("vault/a", b"first").unwrap();
    mount.put("vault/b", b"second").unwrap();
    mount.put("vault/sub/c", &noise(100, 1)).unwrap();
    mount.create("vault/link", Kind::Symlink, b"sub/c").unwrap();
    mount
        .create("vault/null", Kind::CharacterDevice, b"")
        .unwrap();
    let file = mount.open("vault/a").unwrap();
    for name in ["user.note", "security.label", "trusted.mark"] {
        mount.set_xattr(&file, name, Some(b"value")).unwrap();
    }
    set_acl(&mount.tree, &file.node, Some(&sample_acl()), Some(0o640)).unwrap();
    mount
        .tree
        .set_hidden(&mount.open("vault").unwrap().node, b"b", true)
        .unwrap();
    drop(file);
    mount.unmount().unwrap();
    disk
}

/// Changes a bit, and puts right the CRC of every descriptor that it lies in.
fn flip(image: &[u8], at: usize, bit: u8) -> Disk {
    let mut image = image.to_vec();
    let block = &mut image[at / BLOCK * BLOCK..][..BLOCK];
    let tag_at = |start: usize| Some((start, Tag::verify(&block[start..], None).ok()?));
    let tags: Vec<_> = (0..=at % BLOCK).rev().filter_map(tag_at).collect();
    block[at % BLOCK] ^= 1 << bit;
    for (start, tag) in tags {
        let whole = &mut block[start..][..Tag::SIZE + usize::from(tag.crc_len.get())];
        tag.stamp()
            .write_tag(whole, tag.id.get(), tag.location.get())
            .unwrap();
    }
    Disk::new(image)
}

#[test]
fn no_change_of_any_structure_goes_unnoticed() {
    let key = new_key();
    let disk = sample(&key);
    let original = see_all(&disk, "vault").unwrap();
    let image = disk.image();
    let blank = blank().image();
    let is_new =
        |&at: &usize| image[at / BLOCK * BLOCK..][..BLOCK] != blank[at / BLOCK * BLOCK..][..BLOCK];
    let used = (0..image.len()).filter(|&at| image[at] != 0 || image[at.saturating_sub(2)] != 0);
    let vault_of = |disk: &Disk| {
        Mount::read_only(disk)
            .unwrap()
            .open("vault")
            .unwrap()
            .node
            .address()
    };
    let places: Vec<_> = used.filter(is_new).collect();
    for seed in seeds(1) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut noticed = 0;
        for &at in places.iter().skip(seed as usize % 3).step_by(3) {
            let changed = flip(&image, at, rng.u8(..8));
            match see_all(&changed, "vault") {
                // The root is not protected, so its name can be made to lead to another file.
                Ok(seen) => assert!(
                    seen == original || vault_of(&changed) != vault_of(&disk),
                    "byte {} of block {}: {seen:?}",
                    at % BLOCK,
                    at / BLOCK
                ),
                Err(_) => noticed += 1,
            }
        }
        assert!(noticed > 500, "{noticed}");
    }
}

type Names = Vec<(Identifier, Vec<u8>)>;

/// The identifiers of the directory `path`, which lie in its entry, as `edit` leaves them.
fn edit_names(disk: &Disk, path: &str, edit: impl FnOnce(&mut Names)) {
    let at = Mount::read_only(disk)
        .unwrap()
        .open(path)
        .unwrap()
        .node
        .address();
    let stamp = open(disk).stamp();
    edit_whole_entry(disk, at, |entry, _, content| {
        let mut names = Names::new();
        let mut rest = &content[..];
        while let Some(fid) = bytes::load::<Identifier>(rest, 0) {
            let start = Identifier::SIZE + usize::from(u16::from_le_bytes([rest[36], rest[37]]));
            names.push((fid, rest[start..][..rest[19].into()].to_vec()));
            rest = &rest[fid.total_len()..];
        }
        edit(&mut names);
        content.clear();
        for (fid, name) in names {
            let mut raw = vec![0; (Identifier::SIZE + name.len()).next_multiple_of(4)];
            fid.encode(&name, stamp, at.block.0, &mut raw).unwrap();
            content.extend(raw);
        }
        entry.size = (content.len() as u64).into();
    });
}

fn index(names: &Names, name: &str) -> usize {
    names
        .iter()
        .position(|it| it.1.get(1..) == Some(name.as_bytes()))
        .unwrap()
}

#[track_caller]
fn assert_tampered(disk: &Disk, path: &str, reason: &str) {
    let refusal = Mount::read_only(disk).unwrap().open(path).err();
    let is_named =
        matches!(refusal, Some(Error::Protected(Refusal::Tampered, why)) if why.contains(reason));
    assert!(is_named, "{path}: {refusal:?}");
    assert!(check_macs(disk).has(fsck::Kind::Altered), "{path}");
}

#[test]
fn names_cannot_be_added_removed_renamed_swapped_or_repointed() {
    let key = new_key();
    let image = sample(&key).image();
    let mut foreign = Vec::new();
    for (folder, name) in [("", "plain"), ("vault/sub", "c")] {
        edit_names(&Disk::new(image.clone()), folder, |names| {
            foreign.push(names[index(names, name)].0)
        });
    }
    let edited = |edit: &dyn Fn(&mut Names, usize, usize)| {
        let disk = Disk::new(image.clone());
        edit_names(&disk, "vault", |names| {
            edit(names, index(names, "a"), index(names, "b"))
        });
        disk
    };
    assert!(see_all(&edited(&|_, _, _| {}), "vault").is_ok());

    let added = edited(&|names, a, _| names.push((names[a].0, b"\x08new".into())));
    assert_tampered(&added, "vault/new", "not one that its directory");
    assert_eq!(
        Mount::read_only(&added).unwrap().get("vault/a").unwrap(),
        b"first"
    );
    let removed = edited(&|names, a, _| drop(names.remove(a)));
    assert_tampered(&removed, "vault/a", "has been removed");
    let renamed = edited(&|names, a, _| names[a].1 = b"\x08z".into());
    assert_tampered(&renamed, "vault/z", "not one that its directory");
    for disk in [added, removed, renamed] {
        assert!(matches!(
            see_all(&disk, "vault"),
            Err(Error::Protected(Refusal::Tampered, _))
        ));
    }
    let swapped =
        edited(&|names, a, b| (names[a].0.icb, names[b].0.icb) = (names[b].0.icb, names[a].0.icb));
    assert_tampered(&swapped, "vault/b", "another file");
    let hidden = edited(&|names, a, _| names[a].0.characteristics |= characteristic::HIDDEN);
    assert_tampered(&hidden, "vault/a", "not one that its directory");
    for (fid, reason) in foreign
        .into_iter()
        .zip(["lacks the protection", "another file"])
    {
        assert_tampered(
            &edited(&|names, a, _| names[a].0.icb = fid.icb),
            "vault/a",
            reason,
        );
    }
}

#[test]
fn one_file_cannot_be_put_back() {
    let key = new_key();
    let disk = sample(&key);
    let old = disk.image();
    let mount = Mount::new(&disk).unwrap();
    let file = mount.open("vault/sub/c").unwrap();
    mount.write_all(&file, 0, b"later").unwrap();
    drop(file);
    mount.unmount().unwrap();
    let new = disk.image();
    assert!(see_all(&disk, "vault").is_ok());

    // Each mixture of old and new entries on the path, with the old blocks that they lead to.
    let mount = Mount::read_only(&disk).unwrap();
    let start = mount.tree.volume().descriptors().partitions[0].start.get() as usize;
    let entry = |path| (start + mount.open(path).unwrap().node.address().block.0 as usize) * BLOCK;
    for paths in [
        &["vault/sub/c"][..],
        &["vault/sub"],
        &["vault/sub", "vault/sub/c"],
    ] {
        let mut image = new.clone();
        for (block, before) in image.chunks_mut(BLOCK).zip(old.chunks(BLOCK)) {
            if *block == [0; BLOCK] {
                block.copy_from_slice(before);
            }
        }
        for at in paths.iter().map(|path| entry(path)) {
            image[at..][..BLOCK].copy_from_slice(&old[at..][..BLOCK]);
        }
        assert_tampered(&Disk::new(image), "vault/sub/c", "earlier state");
    }
}

#[test]
fn another_key_or_a_weaker_cipher_cannot_be_linked_in() {
    let key = new_key();
    let other = new_key();
    let disk = sample(&key);
    let mount = Mount::new(&disk).unwrap();
    let vault = mount.open("vault").unwrap();
    let own = mount.members("vault").unwrap()[0].policy;
    let weak = udf_core::secure::Policy {
        key: own.key,
        ..policy(Some(Des), Some(HmacSha256), &key)
    };
    for (name, policy, suits) in [
        ("other", default_policy(&other), false),
        ("weak", weak, false),
        ("same", own, true),
    ] {
        mount.put(name, b"text").unwrap();
        mount.protect(name, &policy).unwrap();
        let moved = check_move(&mount.tree, &vault.node, &mount.open(name).unwrap().node);
        let is_refused = matches!(moved, Err(Error::Protected(Refusal::Weaker, _)));
        assert!(is_refused != suits, "{name}: {moved:?}");
    }
}
