// SPDX-License-Identifier: GPL-2.0

//! Damaged files and a lack of memory.

use super::*;
use udf_core::env::fail_allocation;

#[test]
fn a_damaged_file_fails_alone() {
    let disc = Disc::sample("udf-damaged");
    let causes = disc.text("causes").unwrap();
    assert_eq!(causes.lines().count(), 15);
    for (path, cause) in causes.lines().flat_map(|line| line.split_once(' ')) {
        let error = disc.read(path).unwrap_err().to_string();
        assert!(error.contains(cause), "{path}: {error}");
    }
    for path in ["torn/before", "torn/after"] {
        assert_eq!(disc.text(path).unwrap(), "sound");
    }
}

#[test]
fn every_failed_allocation_is_reported() {
    for name in [
        "udf-vat",
        "udf-metadata-on-sparable",
        "udf-metadata-damaged",
    ] {
        let file = sample_file(name);
        for nth in 0.. {
            fail_allocation(Some(nth));
            let opened = Disc::open(&[&file], &Options::default(), &[]);
            let read = opened.and_then(|disc| disc.read("fragments"));
            if fail_allocation(None) {
                assert!(read.is_ok() && nth > 20);
                break;
            }
            assert_eq!(
                read.err(),
                Some(Error::NoMemory),
                "{name}: allocation {nth}"
            );
        }
    }
}
