// SPDX-License-Identifier: GPL-2.0

//! Entries, extents and names.

use super::*;
use udf_core::common::stat::Place;
use udf_core::format::charset::Utf8;
use udf_core::format::name::Units;
use udf_core::format::time::Time;
use udf_core::tree::policy;
use udf_host_tests::counting;
use udf_host_tests::udf::fragments;

fn time(seconds: i64) -> Time {
    let nanos = 123_456_000;
    Time { seconds, nanos }
}

#[test]
fn every_form_of_allocation() {
    let disc = Disc::sample("udf-plain");
    assert!(disc.read("large") == Ok(counting(1, 150_001)));
    assert!(disc.read("fragments") == Ok(fragments()));
    assert!(disc.read("tailed") == Ok(counting(3, 100)));
    assert!(disc.read("real-time") == Ok(counting(4, 5000)));
    assert_eq!(disc.text("embedded").unwrap(), "embedded");
    assert_eq!(disc.text("empty").unwrap(), "");

    let node = disc.node("fragments").unwrap();
    let places = [0, 4096, 8192].map(|offset| disc.tree.map(&node, offset).unwrap().place);
    assert!(matches!(
        places,
        [Place::Device(_), Place::Unwritten(_), Place::Hole]
    ));
}

#[test]
fn every_kind_of_file() {
    let disc = Disc::sample("udf-plain");
    let kind = |path| {
        disc.stat(path)
            .map(|stat| (stat.kind, stat.device))
            .unwrap()
    };
    assert_eq!(kind("block"), (Kind::BlockDevice, (8, 300)));
    assert_eq!(kind("character"), (Kind::CharacterDevice, (1, 3)));
    assert_eq!(
        [kind("fifo").0, kind("socket").0],
        [Kind::Fifo, Kind::Socket]
    );
    assert_eq!(disc.text("absolute").unwrap(), "/etc/größe");
    assert_eq!(disc.text("relative").unwrap(), "./many/../embedded");
    assert_eq!(disc.stat("first-name"), disc.stat("many/second name"));
    assert_eq!(disc.stat("first-name").unwrap().links, 2);
    assert_eq!(disc.names("many").unwrap().len(), 51);
}

#[test]
fn owners_permissions_and_times() {
    let disc = Disc::sample("udf-plain");
    let stat = |path| disc.stat(path).unwrap();
    let owned = stat("owned");
    assert_eq!(
        (owned.mode, owned.uid, owned.gid),
        (0o7641, Some(1234), Some(70_000))
    );
    assert_eq!((stat("ownerless").uid, stat("ownerless").gid), (None, None));

    let times = |path| [stat(path).accessed, stat(path).modified, stat(path).changed];
    assert_eq!(
        times("zones"),
        [999_980_200, 1_000_018_000, 1_000_000_000].map(time)
    );
    assert_eq!(
        times("years"),
        [-293_840_000, 4_124_137_600, 13_591_244_800].map(time)
    );
    assert_eq!(stat("born").created, Some(time(936_841_600)));
    assert_eq!(stat("zones").created, Some(stat("zones").modified));
}

#[test]
fn attributes_in_a_file_of_their_own() {
    let stat = Disc::sample("udf-attribute-file").stat("device").unwrap();
    assert_eq!(
        (stat.device, stat.created),
        ((1, 3), Some(time(936_841_600)))
    );
}

#[test]
fn hidden_and_deleted_names() {
    let disc = Disc::sample("udf-plain");
    assert_eq!(disc.text("hidden").unwrap(), "hidden");
    assert_eq!(disc.text("deleted"), Err(Error::NotFound));
    disc.tree.set_policy(policy::HIDE | policy::UNDELETE);
    assert_eq!(disc.text("hidden"), Err(Error::NotFound));
    assert_eq!(disc.text("deleted").unwrap(), "deleted");
}

#[test]
fn names_are_translated() {
    let disc = Disc::sample("udf-names");
    let names = disc.names("translated").unwrap();
    assert_eq!(names.len(), 17);
    for name in names {
        assert_eq!(disc.text(&format!("translated/{name}")), Ok(name));
    }
}

#[test]
fn each_byte_at_each_place_of_a_name_is_translated() {
    for (len, at) in (3..20).flat_map(|len| (2..len).map(move |at| (len, at))) {
        for byte in 0..=u8::MAX {
            let mut recorded = vec![b'a'; len];
            (recorded[0], recorded[at]) = (8, byte);
            let (name, is_altered) = Units::parse(&recorded).unwrap().translate(&Utf8);
            assert_eq!(is_altered, matches!(byte, 0 | b'/'));
            let text: String = recorded[1..].iter().map(|&it| char::from(it)).collect();
            assert_eq!(*name == *text.as_bytes(), !is_altered);
        }
    }
}

#[test]
fn clashing_names_stay_apart() {
    let disc = Disc::sample("udf-names");
    let names = disc.names("clashing").unwrap();
    let contents = names
        .iter()
        .map(|name| disc.text(&format!("clashing/{name}")).unwrap());
    assert_eq!(contents.collect::<Vec<_>>(), ["0", "1", "2"]);
    // The first name that needs no translation keeps its spelling (UDF 4.2.2.1).
    assert_eq!(names[1].len(), "a_b#0000".len());
    assert_eq!(Disc::sample("udf-names").names("clashing"), Ok(names));
}

#[test]
fn files_far_over_4_gib() {
    const LONGEST: u64 = (1 << 30) - 2048;
    let disc = Disc::sample("udf-huge");
    for (path, offset, text) in [
        ("recorded", 0, "head0"),
        ("recorded", LONGEST - 5, "tail0head1"),
        ("recorded", 4 * LONGEST - 5, "tail3head4"),
        ("recorded", 5 * LONGEST - 5, "tail4end\0"),
        ("sparse", (5 << 40) - 1, "\0end\0"),
    ] {
        let node = disc.node(path).unwrap();
        let mut buffer = vec![0xff; text.len()];
        disc.tree.read(&node, offset, &mut buffer).unwrap();
        assert_eq!(buffer, text.as_bytes(), "{path} at {offset}");
    }
}
