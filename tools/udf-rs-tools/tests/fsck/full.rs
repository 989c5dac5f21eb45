// SPDX-License-Identifier: GPL-2.0

//! Repairs of volumes that have no block to spare. `LONG=1` tries more layouts and all damage.

use super::catalogue::{self, has::*};
use crate::support::memory::{apply, Memory};
use crate::support::surgery::Image;
use crate::support::{content, Scratch};
use std::collections::BTreeSet;
use udf_core::format::error::Error;
use udf_rs_tools::fsck::repair;

/// The contents that `udfctl extract` or the driver gets, under whatever name.
fn reachable(scratch: &Scratch, device: &Memory) -> BTreeSet<Vec<u8>> {
    scratch.write("cut.img", device.bytes());
    scratch.run("rm -rf out; mkdir out; udfctl extract cut.img out");
    let mounted = device.contents().into_iter();
    mounted
        .chain(scratch.snapshot("out").into_values())
        .collect()
}

#[test]
fn no_cut_and_no_lack_of_space_loses_a_file() {
    const QUICK: [&str; 5] = [
        "no root",
        "no directory",
        "orphan",
        "identifier CRC, all free",
        "cross-linked data",
    ];
    let is_long = std::env::var_os("LONG").is_some();
    let scratch = Scratch::with_sample();
    scratch.ok("rm src/docs/note-[34]?");
    let sound: BTreeSet<_> = scratch.snapshot("src").into_values().collect();
    let layouts = [
        ("", IN_PLACE | BITMAP | STREAMS),
        ("-r 1.02 --space unalloctable", IN_PLACE),
        ("-r 2.50", IN_PLACE | BITMAP | METADATA | STREAMS),
    ];
    let mut stops = 0;
    for (options, features) in layouts.into_iter().take(if is_long { 3 } else { 1 }) {
        let full = Image::make(&scratch, options);
        for damage in catalogue::all() {
            let is_chosen = is_long || QUICK.contains(&damage.name);
            if !is_chosen || damage.needs & !features != 0 {
                continue;
            }
            let mut image = full.clone();
            (damage.plant)(&mut image);
            let device = Memory::new(image.bytes.clone());
            let before = &reachable(&scratch, &device) & &sound;
            assert!(before.len() > 30, "{}", damage.name);
            let error = repair(&device, None).unwrap().error;
            assert!(matches!(error, None | Some(Error::NoSpace)), "{error:?}");
            stops += usize::from(error.is_some());
            for (at, bytes) in device.writes() {
                for (at, sector) in (at..).step_by(512).zip(bytes.chunks(512)) {
                    apply(&mut image.bytes, &(at, sector.to_vec()));
                    let cut = Memory::new(image.bytes.clone());
                    // It may refuse.
                    let _ = cut.mount();
                    let lost = before.difference(&reachable(&scratch, &cut)).count();
                    assert_eq!(lost, 0, "{options} {}: cut at byte {at}", damage.name);
                }
            }
        }
    }
    assert!(stops > 0, "no repair ran out of space");
}

#[test]
fn names_are_shortened_to_fit() {
    let scratch = Scratch::new();
    for name in (0..1000).map(|index| format!("picture-{index:04}.jpg")) {
        scratch.write(&format!("src/{name}"), content(&name, 1000));
    }
    let mut image = Image::make(&scratch, "");
    (catalogue::named("no root").plant)(&mut image);
    scratch.write("v.img", image.bytes);
    scratch.expect("fsck.udf_rs -y v.img", 1, "repaired; files: 1000");
    let found = Memory::new(scratch.read("v.img")).snapshot().unwrap();
    let original = scratch.snapshot("src");
    let is_named = |(path, content): &(&String, &Vec<u8>)| {
        found.get(&format!("/lost+found{path}")) == Some(content)
    };
    let named = original.iter().filter(is_named).count();
    assert!(named > 900, "{named} files have their names");
    let contents: BTreeSet<_> = found.values().collect();
    assert!(original.values().all(|it| contents.contains(it)));
}
