// SPDX-License-Identifier: GPL-2.0

//! Damaged files, changed bytes and a lack of memory.

use super::*;
use std::os::unix::fs::FileExt;
use udf_core::env::fail_allocation;
use udf_core::format::tag::Tag;

#[test]
fn a_damaged_file_fails_alone() {
    let disc = Disc::sample("udf-damaged");
    let causes = disc.text("causes").unwrap();
    assert_eq!(causes.lines().count(), 18);
    for (path, cause) in causes.lines().flat_map(|line| line.split_once(' ')) {
        let error = disc.read(path).unwrap_err().to_string();
        assert!(error.contains(cause), "{path}: {error}");
    }
    for path in ["torn/before", "torn/after"] {
        assert_eq!(disc.text(path).unwrap(), "sound");
    }
}

/// Uses every file of the volume, and returns the errors.
fn explore(file: &File) -> Vec<Error> {
    match Disc::open(&[file], &Options::default(), &[]) {
        Ok(disc) => disc
            .dump()
            .into_iter()
            .filter_map(|(_, found)| found.err())
            .collect(),
        Err(error) => vec![error],
    }
}

/// Each change gets a right CRC, so that it reaches the code behind the tag.
#[test]
fn changed_fields_cause_no_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    for name in [
        "udf-512",
        "udf-vat-1.50-512",
        "udf-vat-2.60-512",
        "udf-metadata-on-sparable-512",
        "ecma-strategies",
        "ecma-files",
    ] {
        let file = sample_file(name);
        let mut image = vec![0; file.metadata().unwrap().len() as usize];
        file.read_exact_at(&mut image, 0).unwrap();
        // Leaves out the entries of `many`, which are all alike.
        let is_varied = |at: usize| image[at] != 5 || !matches!(image[at + 172], 1 | 2);
        let starts = (0..image.len()).step_by(512).filter(|&at| is_varied(at));
        let tagged = |at: usize| Some((at, Tag::verify(&image[at..], None).ok()?));
        let descriptors: Vec<_> = starts.filter_map(tagged).collect();

        let (baseline, mut noticed) = (explore(&file), 0);
        for _ in 0..400 {
            let (at, tag) = descriptors[random.usize(..descriptors.len())];
            let original = &image[at..][..16 + usize::from(tag.crc_len.get())];
            let mut changed = original.to_vec();
            for _ in 0..4 {
                let field = 16 + random.usize(..changed.len() / 4 - 4) * 4;
                let value = [0, 1, u32::MAX, 1 << 31, random.u32(..600)][random.usize(..5)];
                changed[field..][..4].copy_from_slice(&value.to_le_bytes());
            }
            let (id, location) = (tag.id.get(), tag.location.get());
            tag.stamp().seal(&mut changed, id, location).unwrap();
            file.write_all_at(&changed, at as u64).unwrap();
            noticed += usize::from(explore(&file) != baseline);
            file.write_all_at(original, at as u64).unwrap();
        }
        assert!(noticed > 20, "the changes miss the structures of {name}");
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
