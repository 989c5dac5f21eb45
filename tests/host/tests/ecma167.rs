// SPDX-License-Identifier: GPL-2.0

//! What ECMA-167 allows beyond UDF.

use crate::udf::Disc;
use udf_core::format::error::Error;
use udf_host_tests::counting;

#[test]
fn the_newest_entry_of_any_hierarchy_is_current() {
    let disc = Disc::sample("ecma-strategies");
    for (name, version) in [
        ("array", 0),
        ("chain", 3),
        ("master", 4),
        ("tree", 5),
        ("worm", 1),
    ] {
        assert_eq!(disc.text(name), Ok(format!("version {version}")), "{name}");
    }
    assert!(disc.text("loop").unwrap_err().to_string().contains("loop"));
    assert!(matches!(disc.text("private"), Err(Error::Unsupported(_))));
}

#[test]
fn older_versions_carry_their_number() {
    let disc = Disc::sample("ecma-files");
    for (name, content) in [("a", "ten"), ("a;2", "two"), ("a;1", "one"), ("b", "only")] {
        assert_eq!(disc.text(&format!("versions/{name}")).unwrap(), content);
    }
}

#[test]
fn an_extended_descriptor_gives_its_information_length() {
    let disc = Disc::sample("ecma-files");
    assert!(disc.text("extended").unwrap().as_bytes() == counting(1, 5000));
}

#[test]
fn a_logical_volume_spans_its_set() {
    let disc = Disc::set(&["ecma-set-3", "ecma-set-2", "ecma-set-1"]).unwrap();
    assert!(disc.text("span").unwrap().as_bytes() == counting(1, 3 * 4096));
    assert_eq!(disc.text("far").unwrap(), "volume 1");
    assert!(matches!(
        disc.tree.volume().check_writable(),
        Err(Error::ReadOnly(_))
    ));
    let missing = Disc::set(&["ecma-set-3", "ecma-set-1"]).err();
    assert_eq!(missing, Some(Error::MissingVolume(2)));
    assert!(matches!(
        Disc::set(&["ecma-set-1",]),
        Err(Error::Invalid(_))
    ));
}

#[test]
fn the_first_volume_of_a_udf_set_will_do() {
    let disc = Disc::set(&["ecma-set-1-whole", "ecma-set-3", "ecma-set-2"]).unwrap();
    assert!(disc.read("span") == Ok(counting(1, 3 * 4096)));
}
