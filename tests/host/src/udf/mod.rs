// SPDX-License-Identifier: GPL-2.0

//! UDF samples.

mod cases;
mod tree;

pub use cases::{Case, Outcome, CASES};
pub use tree::fragments;

use crate::ecma167::builder::{Plan, Volume, PLAIN};
use crate::ecma167::fields::*;
use crate::Sample;
use std::fs::File;
use tree::{device_numbers, symlink};

pub const SAMPLES: &[Sample] = &[
    ("udf-names", names),
    ("udf-huge", huge),
    ("udf-names-huge", |file| many_names(file, 1_000_000)),
    ("udf-attribute-file", attribute_file),
    ("udf-damaged", damaged),
    ("udf-padded", padded),
];

/// `#` and the CRC of a name's 16-bit units (UDF 4.2.2.1.5, 6.5).
fn mark(units: &[u16]) -> String {
    let shift = |crc: u16, _| (crc << 1) ^ ((crc >> 15) * 0x1021);
    let crc = units
        .iter()
        .fold(0, |crc, unit| (0..16).fold(crc ^ unit, shift));
    format!("#{crc:04X}")
}

/// Each file in `translated` holds the name that it must be listed by. Those in `clashing`
/// translate to the same name, and each holds its ordinal.
fn names(file: File) {
    let mut volume = Volume::new(file, PLAIN);
    let [root, translated, clashing] = [1; 3].map(|blocks| volume.reserve(blocks));
    let units = |text: &str| text.encode_utf16().collect::<Vec<_>>();
    let kept = |text: &str| (compressed(text), text.to_owned());
    let altered = |text: &str, stem: &str, extension: &str| {
        let name = [stem, &mark(&units(text)), extension].concat();
        (compressed(text), name)
    };
    let accents = "é".repeat(249);
    let kanji = "語".repeat(120);
    let lone = [0x61, 0xd800, 0x62];
    let pairs = [
        kept("größe"),
        kept("日本語"),
        kept("pair 😀"),
        kept("line\nbreak\\:*?"),
        kept(&"n".repeat(254)),
        kept(&"語".repeat(85)),
        (wide(units("wide")), "wide".into()),
        (wide(lone), format!("a_b{}", mark(&lone))),
        altered("a//\0b.txt", "a_b", ".txt"),
        altered("語/語.t/t", "語_語", ".t_t"),
        altered("a/b.longer", "a_b.longer", ""),
        altered(".", ".", ""),
        altered("..", "..", ""),
        altered("", "", ""),
        altered(&format!("{accents}1.txt"), &accents[..246], ".txt"),
        altered(&format!("{accents}2.txt"), &accents[..246], ".txt"),
        altered(&kanji, &kanji[..249], ""),
    ];
    let mut named = |(name, content): (Vec<u8>, String)| Link {
        name,
        ..link("", volume.file(embedded(&content)))
    };
    let links = pairs.map(&mut named);
    let (illegal, taken) = altered("a/b", "a_b", "");
    let names = [illegal, compressed(&taken), wide(units(&taken))];
    let clashes: Vec<_> = names
        .into_iter()
        .zip(["0", "1", "2"].map(String::from))
        .map(named)
        .collect();
    volume.directory(translated, root, 0, &links);
    volume.directory(clashing, root, 0, &clashes);
    let links = [link("translated/", translated), link("clashing/", clashing)];
    volume.directory(root, root, 0, &links);
    volume.file_set_at(0, root);
    volume.finish();
}

/// `recorded` has five of the longest extents, in reverse order, and then "end". Extent N starts
/// with "headN" and ends with "tailN". `sparse` has "end" after a hole of 5 TiB.
fn huge(file: File) {
    const LONGEST: u32 = (1 << 30) - 2048;
    let blocks = 3 << 20;
    let mut volume = Volume::new(file, Plan { blocks, ..PLAIN });
    let end = volume.data(b"end");
    let mut extents = vec![end];
    for number in (0..5).rev() {
        let extent = volume.allocate(0, LONGEST);
        volume.write(extent, format!("head{number}").as_bytes());
        let tail = Fields::new(2043).put(2043, format!("tail{number}").as_bytes());
        volume.write(extent.plus(LONGEST / 2048 - 1), &tail.0);
        extents.insert(0, extent);
    }
    let recorded = volume.extents(REGULAR, &extents, 6);
    let mut extents = vec![Extent::hole(1 << 29); 5 << 11];
    extents.push(volume.data(b"end"));
    let sparse = volume.extents(REGULAR, &extents, 200);
    let files = [("recorded", recorded), ("sparse", sparse)];
    let links = files.map(|(name, entry)| link(name, volume.file(entry)));
    volume.file_set(0, &links);
    volume.finish();
}

/// The root has the names from 0 up to `count`. Name N leads to a file that holds N / 62,500.
pub fn many_names(file: File, count: u32) {
    const LINKS: u32 = 62_500;
    let blocks = 1 << 16;
    let mut volume = Volume::new(file, Plan { blocks, ..PLAIN });
    let mut links = Vec::new();
    for first in (0..count).step_by(LINKS as usize) {
        let names = first..count.min(first + LINKS);
        let file = volume.file(embedded(&(first / LINKS).to_string()).u16(48, names.len() as u16));
        links.extend(names.map(|name| link(&name.to_string(), file)));
    }
    volume.file_set(0, &links);
    volume.finish();
}

/// `device` is 1:3 and was born in 1999, which only its attribute file says (4/9.1).
fn attribute_file(file: File) {
    let mut volume = Volume::new(file, PLAIN);
    let times = Fields::new(8)
        .u32(0, 12)
        .u32(4, 1)
        .put(8, &timestamp(1999, 0));
    let attributes = [attribute(5, &times.0), device_numbers(1, 3)].concat();
    let space = volume.attribute_space(&attributes);
    let space = volume.file(entry(8, EMBEDDED, space.len(), &space));
    let device = volume.file(entry(7, SHORT, 0, &[]).put(112, &space.long_ad()));
    volume.file_set(0, &[link("device", device)]);
    volume.finish();
}

/// Each directory has the names `one` and `two`, and is longer than they are in the way that it is
/// named for. In `zeroed`, a whole block is blank, which may have held names.
fn padded(file: File) {
    let mut volume = Volume::new(file, PLAIN);
    let root = volume.reserve(1);
    let target = volume.file(embedded("content").u16(48, 12));
    let mut directory = |name: &str, first_block: usize, tail: &[u8], more: u64| {
        let [at, place] = [1, 2].map(|blocks| volume.reserve(blocks));
        let mut up = link("/", root).flagged(Link::PARENT);
        up.name.clear();
        let sealed = |link: Link| volume.seal(link.fields(), place.block);
        let mut body = [sealed(up), sealed(link("one", target))].concat();
        body.resize(body.len().max(first_block), 0);
        body.extend(sealed(link("two", target)).iter().chain(tail));
        volume.write(place, &body);
        let entry = volume.extents(DIRECTORY, &[place.with_len(body.len() as u32)], 1);
        volume.record(at, entry.u64(56, body.len() as u64 + more));
        link(name, at)
    };
    let links = [
        directory("by-rubbish/", 0, b"junk", 0),
        directory("to-the-block/", 0, &[0; 2048 - 128], 0),
        directory("in-each-block/", 2048, b"", 0),
        directory("past-the-extent/", 0, b"", 100),
        directory("past-the-blocks/", 0, b"", 10_000),
        directory("zeroed/", 0, &[0; 4096 - 128], 0),
    ];
    volume.directory(root, root, 0, &links);
    volume.file_set_at(0, root);
    volume.finish();
}

/// Each line of `causes` has a path, a space, and what reading that path must be told.
/// `torn/before` and `torn/after` are sound, and `outer/inner/back` is `outer` again.
fn damaged(file: File) {
    let mut volume = Volume::new(file, PLAIN);
    let [root, torn, outer, inner, circle, blank] = [1; 6].map(|blocks| volume.reserve(blocks));
    let data = volume.data(&[b'x'; 4096]);
    let listed = |size, extents: &[Extent]| {
        let list: Vec<_> = extents.iter().flat_map(|extent| extent.long_ad()).collect();
        entry(REGULAR, LONG, size, &list)
    };
    let again = circle.with_len(CONTINUATION | 2048);
    let list = [data.long_ad(), again.long_ad()].concat();
    volume.record(circle, Fields::tagged(258, 24).u32(20, 32).put(24, &list));
    let nowhere = Extent {
        partition: 9,
        ..data
    };
    #[rustfmt::skip]
    let entries = [
        ("outside", listed(4096, &[data.plus(5000)]), "an extent lies outside its partition"),
        ("nowhere", listed(4096, &[nowhere]), "there is no such partition"),
        ("circle", listed(1 << 30, &[again]), "the continuation extents form a loop"),
        ("overfull", embedded("x").u64(56, 9), "larger than its embedded content"),
        ("overlong", embedded("x").u32(168, 4000), "pass the end of the block"),
        ("enormous", listed(usize::MAX, &[data]), "its size is over"),
        ("untyped", entry(200, SHORT, 0, &[]), "cannot hold its type"),
        ("device", entry(7, SHORT, 0, &[]), "the device has no numbers"),
        ("symlink", symlink(&[(9, "x")]), "unknown component type"),
    ];
    let mut faults = Vec::from(entries.map(|(name, entry, why)| (name, volume.file(entry), why)));
    let [crc, checksum, moved] = ["x"; 3].map(|text| volume.file(embedded(text)));
    volume.spoil(volume.sector(crc));
    volume.flip(volume.sector(checksum), 4);
    volume.write(moved, &volume.seal(embedded("x"), 0));
    faults.extend([
        ("crc", crc, "wrong CRC"),
        ("checksum", checksum, "wrong tag checksum"),
        ("moved", moved, "the tag names another location"),
        ("blank", blank, "the block is blank"),
        (
            "far",
            blank.plus(5000),
            "the block is outside its partition",
        ),
    ]);

    let sound = volume.file(embedded("sound").u16(48, 3));
    let long = "x".repeat(250);
    let names = ["before", "lost", "after"].into_iter().map(String::from);
    let names = names.chain((0..8).map(|number| format!("{long}{number}")));
    let links: Vec<_> = names.map(|name| link(&name, sound)).collect();
    let identifiers = volume.directory(torn, root, 0, &links);
    volume.flip(volume.sector(identifiers), 40 + 48 + 40);
    volume.directory(outer, root, 0, &[link("inner/", inner)]);
    volume.directory(inner, outer, 0, &[link("back/", outer)]);

    let mut causes = String::from("torn/lost damaged file identifier\n");
    let mut links = vec![link("torn/", torn), link("outer/", outer)];
    for (name, icb, why) in faults {
        causes += &format!("{name} {why}\n");
        links.push(link(name, icb));
    }
    links.push(link("causes", volume.file(embedded(&causes))));
    volume.directory(root, root, 0, &links);
    volume.file_set_at(0, root);
    volume.finish();
}
