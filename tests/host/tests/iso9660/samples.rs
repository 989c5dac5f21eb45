// SPDX-License-Identifier: GPL-2.0

//! What ECMA-119 allows and no mastering program at hand records.

use super::*;
use udf_core::format::time::Time;
use udf_core::iso9660::{Check, Hierarchy, NameMap};
use udf_host_tests::counting;

const CREATED: Time = Time {
    seconds: 86_400,
    nanos: 500_000_000,
};

#[test]
fn small_blocks() {
    for (name, block) in [("iso-512", 512), ("iso-1024", 1024)] {
        let disc = Disc::sample_with(name, |options| options.block = Some(block));
        assert_eq!(disc.0.block_size().get(), block);
        assert_eq!(*disc.0.label(), *b"SAMPLE");
        assert_eq!(disc.names("sub").unwrap().len(), 110);
        for n in 0..110 {
            assert!(disc.read(&format!("sub/f{n}")) == Ok(counting(n, n as usize * 100)));
        }
        let refused = Disc::open(sample_file(name), |options| options.block = Some(2048));
        assert!(matches!(refused, Err(Error::Invalid(_))));
    }
}

#[test]
fn any_position_resumes_at_the_next_name() {
    let disc = Disc::sample("iso-512");
    let directory = disc.node("sub").unwrap();
    let from = |position| {
        let mut positions = Vec::new();
        let listed = disc.0.list(&directory, position, &mut |listed| {
            positions.push(listed.position);
            true
        });
        listed.map(|()| positions).unwrap()
    };
    let all = from(0);
    for position in 0..7000 {
        assert_eq!(
            from(position),
            all[all.partition_point(|&at| at < position)..]
        );
    }
}

#[test]
fn interleave() {
    let disc = Disc::sample("iso-interleave");
    assert!(disc.read("audio") == Ok(counting(1, 30_000)));
    assert!(disc.read("video") == Ok(counting(2, 40_000)));
    assert!(!disc.node("video").unwrap().is_encoded());
}

#[test]
fn extended_attribute_records() {
    let owner = |stat: Stat| (stat.mode, stat.uid.unwrap(), stat.gid.unwrap());
    let disc = Disc::sample("iso-attributes");
    assert_eq!(owner(disc.stat("open")), (0o555, 0, 0));
    assert_eq!(owner(disc.stat("owned")), (0o540, 100, 200));
    assert_eq!(owner(disc.stat("sub")), (0o500, 300, 600));
    let stat = disc.stat("open");
    assert_eq!(stat.created, Some(CREATED));
    assert_eq!(stat.modified.seconds, 172_800);
    assert_eq!(stat.changed.seconds, 1_000_000_000);
    assert!(disc.read("owned") == Ok(counting(2, 3000)));
    assert!(disc.read("sub/inner") == Ok(counting(1, 3000)));

    for (overriderockperm, mode) in [(false, 0o540), (true, 0o604)] {
        let disc = Disc::sample_with("iso-attributes", |options| {
            (options.mode, options.uid) = (Some(0o4604), Some(7));
            options.overriderockperm = overriderockperm;
        });
        assert_eq!(owner(disc.stat("open")), (0o604, 7, 0));
        assert_eq!(owner(disc.stat("owned")), (mode, 7, 200));
    }
}

#[test]
fn versions_and_name_maps() {
    let names = |map| {
        let disc = Disc::sample_with("iso-names", |options| options.map = Some(map));
        disc.names("").unwrap().join(" ")
    };
    let normal = "a.b doc.txt.2 doc.txt fork secret wide";
    assert_eq!(names(NameMap::Normal), format!("{normal} _run"));
    assert_eq!(names(NameMap::Acorn), format!("{normal} !run,feb"));
    let recorded = "A.B.;1 DOC.TXT;2 DOC.TXT;1 FORK.;1 SECRET.;1 WIDE.;1 _RUN.;1";
    assert_eq!(names(NameMap::Off), recorded);

    let disc = Disc::sample("iso-names");
    assert_eq!(disc.text("doc.txt.2"), "second");
    assert_eq!(disc.text("doc.txt"), "first");
    assert_eq!(disc.inode("DOC.TXT"), Err(Error::NotFound));
    let disc = Disc::sample_with("iso-names", |options| options.check = Some(Check::Relaxed));
    assert_eq!(disc.text("DOC.TXT"), "first");
}

#[test]
fn hidden_associated_and_cruft() {
    let disc = Disc::sample("iso-names");
    assert_eq!([disc.text("fork"), disc.text("secret")], ["data", "hidden"]);
    assert_eq!(disc.stat("wide").size, 0x5a00_0005);

    let disc = Disc::sample_with("iso-names", |options| {
        (options.hide, options.showassoc, options.cruft) = (true, true, true);
    });
    assert_eq!(disc.names("").unwrap()[3..6], ["fork", "fork", "wide"]);
    assert_eq!(disc.inode("secret"), Err(Error::NotFound));
    assert_eq!(
        [disc.text("fork"), disc.text("wide")],
        ["resource", "cruft"]
    );
}

#[test]
fn every_descriptor_can_be_chosen() {
    let open = |chosen| Disc::open(sample_file("iso-descriptors"), |o| o.descriptor = chosen);
    for (chosen, name) in [
        (None, "primary"),
        (Some(Hierarchy::Primary), "primary"),
        (Some(Hierarchy::Supplementary(1)), "first"),
        (Some(Hierarchy::Supplementary(2)), "second"),
        (Some(Hierarchy::Enhanced), "An enhanced name; no version"),
    ] {
        let disc = open(chosen).unwrap();
        assert_eq!(disc.names("").unwrap(), [name]);
        assert_eq!(disc.text(name), "shared");
    }
    let missing = open(Some(Hierarchy::Supplementary(3)));
    assert!(matches!(missing, Err(Error::Invalid(_))));
}

#[test]
fn sections_of_any_length() {
    let disc = Disc::sample("iso-sections");
    assert_eq!(disc.names("").unwrap(), ["even", "odd", "z"]);
    assert!(disc.read("even") == Ok(counting(1, 120_000)));
    assert!(disc.read("odd") == Ok(counting(2, 10_000)));
    assert!(!disc.node("even").unwrap().is_encoded());
}

#[test]
fn file_over_4_gib() {
    let disc = Disc::sample("iso-huge");
    let node = disc.node("huge").unwrap();
    assert_eq!(disc.0.stat(&node).size, (5 << 30) + 4);
    for (offset, word) in [(0, "head"), (0xffff_f7fc, "leftright"), (5 << 30, "tail\0")] {
        let mut buffer = vec![0xff; word.len()];
        disc.0.read(&node, offset, &mut buffer).unwrap();
        assert_eq!(buffer, word.as_bytes());
    }
}

#[test]
fn unusual_rock_ridge() {
    let disc = Disc::sample("iso-rock-ridge");
    let names = [
        "Apple file",
        "long dates",
        "slash",
        "stop",
        "packed",
        "split",
    ];
    assert_eq!(disc.names("").unwrap(), names);
    assert_eq!(disc.stat("Apple file").mode, 0o640);
    assert_eq!(disc.text("Apple file"), "data");
    assert_eq!(disc.stat("long dates").created, Some(CREATED));
    assert_eq!(disc.stat("long dates").modified.seconds, 172_800);
    assert_eq!(disc.stat("packed").device, (1, 1));
    assert_eq!(disc.stat("split").device, (1, 3));
}

#[test]
fn volume_set() {
    let mut disc = Disc::sample("iso-set-2");
    assert_eq!(disc.text("last"), "last");
    assert_eq!(disc.read("span"), Err(Error::MissingVolume(1)));
    for wrong in ["iso-set-2", "iso-512"] {
        let added = disc.0.add_member(device(sample_file(wrong)));
        assert!(matches!(added, Err(Error::Invalid(_))), "{added:?}");
    }
    disc.0.add_member(device(sample_file("iso-set-1"))).unwrap();
    assert!(disc.read("span") == Ok(counting(1, 8192)));
}
