// SPDX-License-Identifier: GPL-2.0

//! Finding the tree: layouts, anchors, sequences, copies and refusals.

use super::*;
use udf_core::format::name::dstring_characters;
use udf_host_tests::udf::{Outcome, CASES};

#[test]
fn each_case_has_its_outcome() {
    let common = Disc::sample("udf-plain").dump();
    let mut failures = Vec::new();
    for case in CASES {
        let found = Disc::set(&[case.name]).map(|disc| (disc.dump() == common, disc.log()));
        let right = match (case.outcome, &found) {
            (Outcome::Mounts, Ok((true, log))) => log.is_empty(),
            (Outcome::Says(text), Ok((true, log))) => log.len() == 1 && log[0].contains(text),
            (Outcome::Refused(text), Err(error)) => error.to_string().contains(text),
            _ => false,
        };
        if !right {
            failures.push(format!("{}: {found:?}", case.name));
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn a_vat_overrides_the_label_and_the_counts() {
    for name in ["udf-vat", "udf-vat-1.50"] {
        let disc = Disc::sample(name);
        let ledger = disc.tree.volume().integrity();
        assert_eq!(
            String::from_iter(dstring_characters(&ledger.label)),
            "Renamed"
        );
        let file_counts = ledger.file_counts;
        assert_eq!(
            [file_counts.files.get(), file_counts.directories.get()],
            [3, 2]
        );
    }
}

/// A drive fails to read a sector that was never recorded.
#[test]
fn an_unrecorded_sector_ends_a_sequence() {
    let terminators = [100, 132, 161];
    let disc = Disc::open(
        &[&sample_file("udf-plain")],
        &Options::default(),
        &terminators,
    );
    assert_eq!(disc.unwrap().text("embedded").unwrap(), "embedded");
}

#[test]
fn a_copy_stands_in_for_an_unreadable_sector() {
    for (name, sector, said) in [
        ("udf-plain", 256, "using the copy"),
        ("udf-plain", 97, "using the reserve"),
        ("udf-sparable", 192, "it may hold a sparing table"),
        (
            "udf-mirrored",
            545,
            "it may hold a copy of the metadata file",
        ),
        ("udf-mirrored", 840, "using the metadata mirror"),
    ] {
        let disc = Disc::open(&[&sample_file(name)], &Options::default(), &[sector]).unwrap();
        assert!(disc.dump() == Disc::sample(name).dump(), "{name}");
        assert!(
            matches!(&disc.log()[..], [line] if line.contains(said)),
            "{:?}",
            disc.log()
        );
    }
}

#[test]
fn options_choose_the_state() {
    let names = |name, options| Disc::open(&[&sample_file(name)], &options, &[])?.names("");
    let session = |sector| Options {
        session: Some(sector),
        ..Options::default()
    };
    assert_eq!(names("udf-sessions", session(0)), Ok(Vec::new()));
    assert_eq!(names("udf-vat-sessions", session(0)), Ok(Vec::new()));
    assert_eq!(
        names("udf-sessions", session(4000)),
        Disc::sample("udf-plain").names("")
    );
    assert!(matches!(
        names("udf-sessions", session(100)),
        Err(Error::Unrecognised(_))
    ));
}
