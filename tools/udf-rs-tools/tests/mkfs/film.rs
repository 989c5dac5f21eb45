// SPDX-License-Identifier: GPL-2.0

//! Blu-ray films (UDF 6.16.4). The selftest `udf-readers` has libbluray open them.

use crate::support::memory::Memory;
use crate::support::surgery::Image;
use crate::support::{assert_same, content, Scratch};
use udf_core::format::entry::file_type;

const MEDIA: [&str; 5] = ["bd-rom", "bd-r", "bd-r --closed", "bd-r --pow", "bd-re"];

/// The aligned unit of a transport stream.
const UNIT: usize = 6144;

/// A 3D film whose views take turns `turns` times, with `unit` making their content.
fn film(turns: usize, unit: impl Fn(usize, usize) -> Vec<u8>) -> Scratch {
    let scratch = Scratch::new();
    let mut views = [Vec::new(), Vec::new()];
    let mut both = Vec::new();
    for turn in 0..turns {
        for view in [1, 0] {
            let extent = unit(view, turn).repeat(1 + (turn + view) % 2);
            views[view].extend(&extent);
            both.extend(extent);
        }
    }
    scratch.write("src/BDMV/index.bdmv", "INDX0200");
    scratch.write("src/BDMV/STREAM/00007.m2ts", &views[0]);
    // This is as long as the dependent view, and is met first.
    scratch.write(
        "src/BDMV/STREAM/00001.m2ts",
        content("other", views[1].len()),
    );
    scratch.write("src/BDMV/STREAM/00009.m2ts", &views[1]);
    scratch.write("src/BDMV/STREAM/SSIF/00007.ssif", both);
    scratch
}

fn distinct(view: usize, turn: usize) -> Vec<u8> {
    content(&format!("{view} {turn}"), UNIT)
}

/// Masters the film, and returns what fsck says of it.
fn master(scratch: &Scratch, options: &str) -> (Image, String) {
    let image = Image::make(scratch, options);
    let found = Memory::new(image.bytes.clone()).snapshot().unwrap();
    assert_same(&found, &scratch.snapshot("src"), options);
    (image, scratch.ok("fsck.udf_rs -n v.img"))
}

#[test]
fn every_medium_gets_metadata_and_real_time_streams_that_share_their_blocks() {
    let scratch = film(140, distinct);
    let views = scratch.read("src/BDMV/STREAM/SSIF/00007.ssif").len();
    for medium in MEDIA {
        let (image, check) = master(&scratch, &format!("-m {medium}"));
        let facts = scratch.facts("udfctl info v.img");
        assert_eq!(facts["partitions.1.kind"], "metadata", "{medium}");
        for (name, kind) in [
            ("index.bdmv", file_type::REGULAR),
            ("00001.m2ts", file_type::REAL_TIME),
            ("00009.m2ts", file_type::REAL_TIME),
            ("00007.ssif", file_type::REAL_TIME),
        ] {
            assert_eq!(
                image.parts(image.entries(name)[0]).entry.icb.file_type,
                kind,
                "{medium}: {name}"
            );
        }
        // The other film is half as long again, and the structures take less than 2 MiB.
        assert!(image.bytes.len() < views * 3 / 2 + (2 << 20), "{medium}");
        assert!(
            check.contains("00007.ssif") && check.contains("shares") && !check.contains("00001"),
            "{check}"
        );
        let is_writable = Memory::new(image.bytes)
            .tree()
            .unwrap()
            .volume()
            .check_writable()
            .is_ok();
        assert_eq!(is_writable, medium == "bd-r --pow", "{medium}");
    }
}

#[test]
fn equal_blocks_in_both_views_do_not_mislead() {
    // Each view has these two blocks where the other's extent starts.
    let scratch = film(9, |view, turn| {
        [vec![0; 4096], content(&format!("{view} {turn}"), 2048)].concat()
    });
    assert!(master(&scratch, "-m bd-rom").1.contains("shares"));
}

#[test]
fn a_file_that_differs_from_its_views_keeps_its_own_blocks() {
    let scratch = film(9, distinct);
    let mut both = scratch.read("src/BDMV/STREAM/SSIF/00007.ssif");
    *both.last_mut().unwrap() ^= 1;
    scratch.write("src/BDMV/STREAM/SSIF/00007.ssif", both);
    scratch.expect(
        "mkfs.udf_rs -n -m bd-re --from src v.img",
        0,
        "shares no blocks",
    );
    let (image, check) = master(&scratch, "-m bd-re");
    assert_eq!(check.lines().count(), 1, "{check}");
    Memory::new(image.bytes)
        .tree()
        .unwrap()
        .volume()
        .check_writable()
        .unwrap();
}

#[test]
fn options_that_no_player_takes_are_warned_of() {
    let scratch = film(1, distinct);
    for options in ["-m bd-r --vat", "-m bd-re -r 2.01"] {
        scratch.expect(
            &format!("mkfs.udf_rs -n {options} --from src v.img"),
            0,
            "players need a metadata partition",
        );
    }
}
