// SPDX-License-Identifier: GPL-2.0

//! Each read of fsck, and of the driver's recovery, fails in turn. `LONG=1` adds kinds of damage.

use super::catalogue;
use super::repairs::mend;
use crate::support::memory::{Failure, Memory};
use crate::support::surgery::Image;
use crate::support::{assert_same, content, Scratch};
use clap::Parser;
use std::collections::HashSet;
use udf_core::format::entry::file_type;
use udf_core::format::tag::id;
use udf_rs_tools::fsck::check;
use udf_rs_tools::fsck::cli::{status, Options};

fn small_sample() -> Scratch {
    let scratch = Scratch::with_sample();
    scratch.ok("rm src/docs/note-[2-4]? src/docs/note-1[2-9]");
    scratch
}

fn fsck(flags: &str, device: &Memory) -> u8 {
    let line = format!("fsck.udf_rs {flags} memory");
    let options = Options::parse_from(line.split(' '));
    options.run_on(&|_| Ok(Box::new(device.clone()))).status()
}

/// Runs fsck once for each of its reads and each way to fail it. It must stop there, having
/// written only what it writes without a failure. Returns the states that it left.
fn fail_each_read(flags: &str, bytes: &[u8], expected: u8) -> Vec<Memory> {
    let healthy = Memory::new(bytes.to_vec());
    assert_eq!(fsck(flags, &healthy), expected);
    let places = |device: &Memory| Vec::from_iter(device.writes().iter().map(|it| it.0));
    let planned = places(&healthy);
    let mut counts = HashSet::new();
    let mut states = Vec::new();
    for read in 0..healthy.reads() {
        for failure in [Failure::Once(read), Failure::ForGood(read)] {
            let device = Memory::new(bytes.to_vec()).failing(failure);
            let status = fsck(flags, &device);
            assert!(status & status::FAILED != 0, "{failure:?}: status {status}");
            let blames_volume = status & status::UNCORRECTED != 0;
            assert!(expected != status::CLEAN || !blames_volume, "{failure:?}");
            let written = places(&device);
            assert!(planned.starts_with(&written), "{failure:?}: {written:?}");
            if counts.insert(written.len()) {
                states.push(Memory::new(device.bytes()));
            }
        }
    }
    states
}

fn survive(options: &str) {
    let scratch = small_sample();
    let sound = Image::make(&scratch, options);
    let original = scratch.snapshot("src");
    assert_eq!(fail_each_read("-y", &sound.bytes, status::CLEAN).len(), 1);
    fail_each_read("-p", &sound.bytes, status::CLEAN);
    let kinds = ["no directory", "no root", "no file set", "all anchors"];
    let count = std::env::var_os("LONG").map_or(1, |_| kinds.len());
    for damage in kinds.into_iter().take(count).map(catalogue::named) {
        let mut image = sound.clone();
        (damage.plant)(&mut image);
        for healed in fail_each_read("-y", &image.bytes, status::CORRECTED) {
            // It may refuse.
            let _ = healed.mount();
            assert_eq!(mend(&healed, &damage, &original), Ok(()));
        }
    }
}

#[test]
fn bitmap() {
    survive("700");
}

#[test]
fn table_1_02() {
    survive("700 -r 1.02 --space unalloctable");
}

#[test]
fn sparable() {
    survive("1400 -m cdrw -b 512");
}

#[test]
fn metadata() {
    survive("900 -r 2.50");
}

#[test]
fn mirror() {
    survive("1000 -r 2.60 --metadata duplicate");
}

#[test]
fn vat() {
    survive("-m cdr -b 512");
}

#[test]
fn vat_1_50() {
    survive("-m dvdr -r 1.50 -b 512");
}

#[test]
fn volumes_that_are_only_checked() {
    let scratch = small_sample();
    for maker in [
        "genisoimage -quiet -no-pad -R -J -o v.img src",
        "mkfs.udf_rs --bridge --from src v.img",
        "mkfs.udf_rs -m worm -b 512 --from src v.img 900",
        "mkfs.udf_rs --secure --from src v.img",
    ] {
        scratch.ok(&format!("rm -f v.img; {maker}"));
        let states = fail_each_read("-y", &scratch.read("v.img"), status::CLEAN);
        assert_eq!(states.len(), 1, "{maker}");
    }
}

#[test]
fn going_on_tries_a_read_again() {
    let scratch = small_sample();
    for options in ["700", "-m cdr -b 512"] {
        let bytes = Image::make(&scratch, options).bytes;
        let healthy = Memory::new(bytes.clone());
        assert_eq!(fsck("-y", &healthy), status::CLEAN);
        for read in 0..healthy.reads() {
            let device = Memory::new(bytes.clone()).failing(Failure::Once(read));
            assert_eq!(fsck("-y --ignore-read-errors", &device), status::CLEAN);
            assert!(device.writes().is_empty());
        }
    }
}

#[test]
fn going_on_costs_only_what_the_sector_held() {
    let scratch = small_sample();
    for options in ["700", "1000 -r 2.60 --metadata duplicate"] {
        let image = Image::make(&scratch, options);
        let entries = image.entries("alpha");
        let mut expected = scratch.snapshot("src");
        let anchor = image.find(id::ANCHOR)[0];
        for at in [anchor, image.find(id::INTEGRITY)[0], entries[0]] {
            if entries == [at] {
                expected.remove("/alpha");
            }
            let device = Memory::new(image.bytes.clone()).with_bad_sector(at);
            assert_eq!(fsck("-y", &device), status::FAILED);
            assert_eq!(
                fsck("-p -f --ignore-read-errors", &device),
                status::UNCORRECTED
            );
            assert!(device.writes().is_empty());
            assert_eq!(fsck("-y --ignore-read-errors", &device), status::CORRECTED);
            assert_eq!(fsck("-n", &device), status::CLEAN);
            assert_same(&device.snapshot().unwrap(), &expected, options);
        }
    }
}

#[test]
fn going_on_never_records_over_an_unreadable_table() {
    let scratch = small_sample();
    let image = Image::make(&scratch, "-m cdr -b 512");
    let last = *image.entries_of_type(file_type::VAT).last().unwrap();
    let device = Memory::new(image.bytes.clone()).with_bad_sector(last);
    assert_eq!(fsck("-y --ignore-read-errors", &device), status::CORRECTED);
    assert!(device.bytes().starts_with(&image.bytes));
    assert_same(&device.snapshot().unwrap(), &scratch.snapshot("src"), "");
}

#[test]
fn the_drivers_recovery_frees_nothing() {
    let scratch = small_sample();
    scratch.write("src/docs/late", content("late", 3000));
    let original = scratch.snapshot("src");
    for options in [
        "700",
        "700 -r 1.02 --space unalloctable",
        "1400 -m cdrw -b 512",
        "900 -r 2.50",
        "1000 -r 2.60 --metadata duplicate",
    ] {
        let mut image = Image::make(&scratch, options);
        (catalogue::named("left open").plant)(&mut image);
        // A mirror that was not written yet: there the file is still empty.
        if let [_, mirror] = image.entries("late")[..] {
            image.edit_entries(vec![mirror], |it| {
                it.entry.size = 0.into();
                it.descriptors.clear();
            });
        }
        let healthy = Memory::new(image.bytes.clone());
        healthy.mount().unwrap();
        for read in 0..healthy.reads() {
            for failure in Failure::ALL.map(|kind| kind(read)) {
                let device = Memory::new(image.bytes.clone()).failing(failure);
                let mounted = device.mount();
                if mounted.is_err() && device.writes().is_empty() {
                    continue;
                }
                let healed = Memory::new(device.bytes());
                healed.mount().unwrap();
                let report = check(&healed).unwrap();
                assert!(report.is_clean(), "{options}, {failure:?}: {report}");
                assert_same(&healed.snapshot().unwrap(), &original, options);
            }
        }
    }
}
