// SPDX-License-Identifier: GPL-2.0

//! Damaged volumes and a lack of memory.

use super::*;
use std::collections::HashSet;
use udf_core::common::stat::Kind;
use udf_core::env::fail_allocation;

#[test]
fn each_fault_is_named() {
    let disc = Disc::sample("iso-damaged");
    for (path, cause) in [
        ("cefar", "past the end of the device"),
        ("celoop", "continuation areas form a loop"),
        ("fardir", "past the end of the device"),
        ("farfile", "past the end of the device"),
        ("loop/inner/back", "directories form a loop"),
        ("loop/inner/self", "directories form a loop"),
        ("loop/inner/top", "directories form a loop"),
        ("torn/other", "shorter than its fixed part"),
        ("zpointer", "block pointer is out of range"),
        ("zstream", "does not inflate"),
        ("zunended", "section of the multi-extent file is missing"),
    ] {
        let error = disc.read(path).unwrap_err().to_string();
        assert!(error.contains(cause), "{path}: {error}");
    }
    assert_eq!(disc.names("").unwrap().len(), 11);
    assert_eq!([disc.text("good"), disc.text("torn/good")], ["good"; 2]);
}

#[test]
fn a_cut_off_file_is_read_as_far_as_it_goes() {
    let disc = Disc::sample("iso-damaged");
    let node = disc.node("longfile").unwrap();
    let mut buffer = [0; 4];
    disc.0.read(&node, 0, &mut buffer).unwrap();
    assert_eq!(&buffer, b"good");
    let read = disc.0.read(&node, 1 << 20, &mut buffer);
    assert!(matches!(read, Err(Error::PastEnd(_))));
}

/// Uses every file of the volume, and returns the errors and how many files were reached.
fn explore(file: &File) -> (Vec<Error>, usize) {
    let iso = match Disc::open(file.try_clone().unwrap(), |_| {}) {
        Ok(Disc(iso)) => iso,
        Err(error) => return (vec![error], 0),
    };
    let mut errors = Vec::new();
    let mut pending = vec![iso.root()];
    let mut seen = HashSet::new();
    while let Some(inode) = pending.pop() {
        let visit = iso.node(inode).and_then(|node| match iso.stat(&node).kind {
            Kind::Directory => {
                iso.list(&node, 0, &mut |listed| {
                    assert!(!listed.name.is_empty() && !listed.name.contains(&b'/'));
                    match iso.lookup(&node, listed.name, &mut Default::default()) {
                        Ok(found) => pending.extend(seen.insert(found).then(|| found.unwrap())),
                        Err(error) => errors.push(error),
                    }
                    true
                })?;
                iso.parent(&node).map(drop)
            }
            Kind::Regular => iso.read(&node, 1000, &mut [0; 40_000]),
            Kind::Symlink => iso.read_link(&node).map(drop),
            _ => Ok(()),
        });
        errors.extend(visit.err());
    }
    (errors, seen.len())
}

#[test]
fn every_failed_allocation_is_reported_or_costs_nothing() {
    let file = udf_host_tests::iso9660::mastering::small_compressed();
    let (_, all) = explore(&file);
    for nth in 0.. {
        fail_allocation(Some(nth));
        let (errors, reached) = explore(&file);
        if fail_allocation(None) {
            assert!(errors.is_empty() && nth > 20);
            break;
        }
        // A listing does without what it would have kept for look-ups.
        let is_harmless = errors.is_empty() && reached == all;
        assert!(
            is_harmless || errors == [Error::NoMemory],
            "allocation {nth}"
        );
    }
}
