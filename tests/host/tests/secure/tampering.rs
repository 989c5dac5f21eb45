// SPDX-License-Identifier: GPL-2.0

//! Whatever is changed on the medium, a reader gets what was written or an error.

use super::{check_macs, noise, secure_disk, SUITES};
use udf_core::env::now;
use udf_core::format::error::{Error, Refusal, Result};
use udf_core::format::secure::Algorithm::{Aes256Xts, Des, HmacSha256};
use udf_core::format::tag::Tag;
use udf_core::secure::{acl, set_acl, Policy};
use udf_core::tree::{SetMode, Update};
use udf_host_tests::secure::{default_policy, logged, new_key, policy, sample_acl};
use udf_host_tests::writing::{seeds, Disk, Mount};
use udf_rs_tools::fsck::Kind;

fn sample(policy: &Policy) -> Disk {
    let disk = Disk::format("--secure", 400 << 10);
    let mount = Mount::new(&disk).unwrap();
    mount.mkdir("vault").unwrap();
    mount.protect("vault", policy).unwrap();
    mount.put("vault/file", &noise(4200, 1)).unwrap();
    let file = mount.open("vault/file").unwrap();
    mount
        .set_xattr(&file, "user.note", Some(b"a note"))
        .unwrap();
    set_acl(&mount.tree, &file.node, Some(&sample_acl()), Some(0o640)).unwrap();
    drop(file);
    mount.unmount().unwrap();
    disk
}

/// All that a user can learn of the file and that is vouched for.
fn observe(disk: &Disk) -> Result<impl PartialEq> {
    let mount = Mount::read_only(disk)?;
    let file = mount.open("vault/file")?;
    let stat = mount.stat(&file)?;
    if stat.kind != udf_core::common::stat::Kind::Regular {
        return Err(Error::NotFound);
    }
    mount.query("vault/file", "log")?;
    let log = udf_rs_tools::secure::mounted::log_records(
        &mount.query("vault/file", "stream/0/*UDF_AccessLog")?,
    )
    .ok();
    let note = mount.tree.get_xattr(&file.node, b"user.note")?.to_vec();
    let acl = acl(&mount.tree, &file.node, false)?.map(|acl| acl.to_vec());
    let policy = mount.query("vault/file", "policy")?;
    Ok((
        mount.get("vault/file")?,
        note,
        acl,
        policy,
        log,
        (stat.mode, stat.uid, stat.gid),
    ))
}

/// Changes a bit, and puts the CRC of its descriptor right, as somebody with a purpose would.
fn flip(image: &[u8], at: usize, bit: u8) -> Disk {
    let mut image = image.to_vec();
    let block = &mut image[at / 512 * 512..][..512];
    let tag = Tag::verify(block, None).ok();
    block[at % 512] ^= 1 << bit;
    if let Some(tag) = tag {
        let len = Tag::SIZE + usize::from(tag.crc_len.get());
        tag.stamp()
            .write_tag(&mut block[..len], tag.id.get(), tag.location.get())
            .unwrap();
    }
    Disk::new(image)
}

#[test]
fn no_changed_byte_goes_unnoticed() {
    let key = new_key();
    for (seed, (cipher, mac)) in seeds(2).zip([SUITES[0], (None, Some(Des))].into_iter().cycle()) {
        let blank = Disk::format("--secure", 400 << 10).image();
        let disk = sample(&logged(policy(cipher, mac, &key), 0));
        let image = disk.image();
        let original = observe(&disk).unwrap();
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut noticed = 0;
        let is_new = |at: &usize| blank[at / 512 * 512..][..512].iter().all(|&byte| byte == 0);
        let used =
            (0..image.len()).filter(|&at| image[at] != 0 || image[at.saturating_sub(3)] != 0);
        for at in used.filter(is_new).skip(seed as usize % 3).step_by(3) {
            match observe(&flip(&image, at, rng.u8(..8))) {
                Ok(seen) => assert!(seen == original, "byte {at} changed what is seen"),
                Err(_) => noticed += 1,
            }
        }
        assert!(noticed > 4200 / 3, "{noticed}");
    }
}

#[test]
fn fsck_finds_altered_content_only_with_the_key() {
    let key = new_key();
    let image = sample(&policy(None, Some(HmacSha256), &key)).image();
    let content = noise(4200, 1);
    // Each write of a unit has left a copy of it.
    let copies = (0..image.len())
        .step_by(512)
        .filter(|&at| image[at..].starts_with(&content[..64]));
    let altered = copies.fold(Disk::new(image.clone()), |disk, at| {
        flip(&disk.image(), at, 0)
    });
    assert!(check_macs(&altered).has(Kind::Altered));
    let error = Mount::new(&altered).unwrap().get("vault/file").unwrap_err();
    assert!(matches!(error, Error::Protected(Refusal::Tampered, _)));
    assert!(altered
        .reports()
        .iter()
        .any(|line| line.contains("does not match its MAC")));
    drop(key);
    let report = check_macs(&altered);
    assert!(
        report.is_clean() && report.to_string().contains("2 files are not checked"),
        "{report}"
    );
}

#[test]
fn a_locked_file_is_neither_read_nor_changed() {
    let key = new_key();
    let disk = secure_disk(1);
    let mount = Mount::new(&disk).unwrap();
    mount.put("file", &noise(5000, 1)).unwrap();
    mount.protect("file", &default_policy(&key)).unwrap();
    mount.unmount().unwrap();
    let before = disk.image();

    let mount = Mount::new(&disk).unwrap();
    let tree = &mount.tree;
    let root = &mount.open("").unwrap().node.clone();
    let node = &tree
        .open(tree.lookup(root, b"file").unwrap().unwrap())
        .unwrap();
    let attempts = [
        tree.read(node, 0, &mut [0; 512]),
        tree.map(node, 0).map(drop),
        tree.reserve(node, 0, 1).map(drop),
        tree.allocate(node, 0, 1).map(drop),
        tree.write(node, 0, &[0; 512], 512),
        tree.embed(node, b"x").map(drop),
        tree.truncate(node, 0),
        tree.extend(node, 9000),
        tree.punch(node, 0, 512),
        tree.update(node, &Update::default()),
        tree.get_xattr(node, b"user.a").map(drop),
        tree.set_xattr(node, b"user.a", Some(b"x"), SetMode::Any, now()),
        tree.set_xattr(node, b"trusted.a", Some(b"x"), SetMode::Any, now()),
        tree.read_stream(node, b"a", 0, &mut [0]).map(drop),
        tree.write_stream(node, b"a", (0, b"x"), true, now()),
        tree.link(root, b"other", node, now()),
        tree.unlink(root, b"file", node, now()),
    ];
    for (index, attempt) in attempts.iter().enumerate() {
        assert!(
            matches!(attempt, Err(Error::Protected(Refusal::Denied, _))),
            "{index}: {attempt:?}"
        );
    }
    mount.unmount().unwrap();
    assert!(disk.image() == before);
}

#[test]
fn what_is_not_known_is_refused_by_name() {
    let key = new_key();
    let image = sample(&policy(Some(Aes256Xts), None, &key)).image();
    // What to look for, how far after it the byte is, its bit, and the reason.
    let cases: [(&[u8], usize, u8, &str); 4] = [
        (
            b"*UDF Secure Requirement",
            35,
            6,
            "a function that the file requires",
        ),
        (
            b"\x40\0\x18\0\x01\0\0\0udfr",
            4,
            3,
            "an unknown Secure UDF algorithm",
        ),
        (
            b"\x40\0\x18\0\x01\0\0\0udfr",
            12,
            0,
            "a key that is not a user's",
        ),
        (
            b"\x02\0\0\0\x09\0\0\0\x01\0\0\0\x07",
            8,
            1,
            "other than a POSIX ID",
        ),
    ];
    for (mark, offset, bit, reason) in cases {
        let places = (0..image.len()).filter(|&at| image[at..].starts_with(mark));
        let refusal = |at| {
            Mount::read_only(&flip(&image, at + offset, bit))
                .unwrap()
                .open("vault/file")
                .err()
        };
        let refusals: Vec<_> = places
            .filter_map(refusal)
            .map(|error| error.to_string())
            .collect();
        assert!(
            !refusals.is_empty() && refusals.iter().all(|it| it.contains(reason)),
            "{refusals:?}"
        );
    }
}
