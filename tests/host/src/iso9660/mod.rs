// SPDX-License-Identifier: GPL-2.0

//! ISO 9660 samples.

pub mod builder;
pub mod mastering;

use crate::{counting, Sample};
use builder::*;
use std::fs::File;

pub const SAMPLES: &[Sample] = &[
    ("iso-512", |file| small_blocks(file, 512)),
    ("iso-1024", |file| small_blocks(file, 1024)),
    ("iso-interleave", interleave),
    ("iso-attributes", attributes),
    ("iso-names", names),
    ("iso-descriptors", descriptors),
    ("iso-sections", sections),
    ("iso-huge", huge),
    ("iso-rock-ridge", rock_ridge),
    ("iso-damaged", damaged),
    ("iso-high-sierra", high_sierra),
    ("iso-misnumbered", misnumbered),
    ("iso-set-1", |file| set_member(file, 1)),
    ("iso-set-2", |file| set_member(file, 2)),
];

/// File `sub/fN` counts from N for 100 N bytes. The directory takes three sectors.
fn small_blocks(file: File, block: usize) {
    let mut volume = Volume::new(file, block);
    let root = volume.directory("", 1);
    let sub = volume.directory("SUB", 3);
    let file = |n| volume.file(&format!("F{n}.;1"), &counting(n, n as usize * 100));
    let files: Vec<_> = (0..110).map(file).collect();
    volume.fill(&sub, &root, &files);
    volume.finish(&root, &[sub]);
}

/// An extended attribute record (9.5): created at second 86400.5, modified at second 172800.
fn attribute_record(owner: u16, group: u16, denied: u16) -> Vec<u8> {
    let permissions = (denied | 0xaaaa).to_be_bytes();
    let dates = b"1970010200000050\x001970010301000000\x04";
    let mut record = [&both16(owner), &both16(group), &permissions[..], dates].concat();
    record.resize(250, 0);
    record[180] = 1;
    record
}

/// Two files fill each other's gaps. The second starts with an extended attribute record.
fn interleave(file: File) {
    let mut volume = Volume::new(file, SECTOR);
    let space = volume.reserve("", 40 * SECTOR as u32).extent;
    let mut interleaved = |identifier, extent, unit: u8, attributes: bool, content: Vec<u8>| {
        let record = attribute_record(0, 0, 0);
        let first = attributes.then_some(&record[..]).into_iter();
        for (index, part) in first
            .chain(content.chunks(unit as usize * SECTOR))
            .enumerate()
        {
            volume.write(extent + 5 * index as u32, part);
        }
        Record {
            extent,
            len: content.len() as u32,
            unit_and_gap: [unit, 5 - unit],
            attribute_blocks: if attributes { unit } else { 0 },
            ..volume.reserve(identifier, 0)
        }
    };
    let audio = interleaved("AUDIO.;1", space, 2, false, counting(1, 30_000));
    let video = interleaved("VIDEO.;1", space + 2, 3, true, counting(2, 40_000));
    volume.finish_with(&[audio, video]);
}

fn attributes(file: File) {
    let mut volume = Volume::new(file, SECTOR);
    let mut attributed = |identifier, owner, denied, content: &[u8]| {
        let extent = volume
            .file("", &attribute_record(owner, owner * 2, denied))
            .extent;
        Record {
            extent,
            attribute_blocks: 1,
            flags: if owner == 0 { 0 } else { PROTECTED },
            ..volume.file(identifier, content)
        }
    };
    let open = attributed("OPEN.;1", 0, 0, &counting(1, 3000));
    // The group may not execute, and others may do nothing.
    let owned = attributed("OWNED.;1", 100, 0x5400, &counting(2, 3000));
    let sub = attributed("SUB", 300, 0x5500, &[0; SECTOR]).flagged(DIRECTORY);
    let root = volume.directory("", 1);
    volume.fill(&sub, &root, &[open.named("INNER.;1")]);
    volume.finish(&root, &[open, owned, sub]);
}

/// Each file holds one word that tells it apart.
fn names(file: File) {
    let mut volume = Volume::new(file, SECTOR);
    let mut acorn = b"ARCHIMEDES\x00\xeb\xff\xff\0\0\0\0\0\x01".to_vec();
    acorn.resize(32, 0);
    let records = [
        volume.file("A/B.;1", b"slash"),
        volume.file("DOC.TXT;2", b"second"),
        volume.file("DOC.TXT;1", b"first"),
        volume.file("FORK.;1", b"resource").flagged(ASSOCIATED),
        volume.file("FORK.;1", b"data"),
        volume.file("SECRET.;1", b"hidden").flagged(HIDDEN),
        Record {
            len: 0x5a00_0005,
            ..volume.file("WIDE.;1", b"cruft")
        },
        volume.file("_RUN.;1", b"acorn").with(&acorn),
    ];
    volume.finish_with(&records);
}

fn descriptors(file: File) {
    let mut volume = Volume::new(file, SECTOR);
    let shared = volume.file("PRIMARY.;1", b"shared");
    volume.supplement(1, &[shared.named("FIRST.;1")]);
    volume.supplement(2, &[shared.named("An enhanced name; no version")]);
    volume.supplement(1, &[shared.named("SECOND.;1")]);
    volume.finish_with(&[shared]);
}

/// Sections lie in reverse order, and the records of `even` cross into a second sector.
fn sections(file: File) {
    let mut volume = Volume::new(file, SECTOR);
    let mut split = |identifier, content: Vec<u8>, len| {
        let parts = content.chunks(len).rev();
        let section = |part| volume.file(identifier, part).flagged(CONTINUED);
        let mut records: Vec<_> = parts.map(section).collect();
        records[0].flags = 0;
        records.reverse();
        records
    };
    let even = split("EVEN.;1", counting(1, 120_000), SECTOR);
    let odd = split("ODD.;1", counting(2, 10_000), 3001);
    let last = volume.file("Z.;1", b"last");
    volume.finish_with(&[even, odd, vec![last]].concat());
}

/// A sparse file of 5 GiB and 4 bytes, with a word on either side of the sections' border.
fn huge(file: File) {
    let mut volume = Volume::new(file, SECTOR);
    let root = volume.directory("", 1);
    let second = volume.reserve("HUGE.;1", (1 << 30) + SECTOR as u32 + 4);
    let first = volume.reserve("HUGE.;1", 0xffff_f800).flagged(CONTINUED);
    volume.write(first.extent, b"head");
    volume.write(
        first.extent + 0x1f_fffe,
        &[&[0; SECTOR - 4][..], b"left"].concat(),
    );
    volume.write(second.extent, b"right");
    volume.write(second.extent + (1 << 19) + 1, b"tail");
    volume.finish(&root, &[first, second]);
}

fn rock_ridge(file: File) {
    let mut volume = Volume::new(file, SECTOR);
    let root = volume.rock_ridge_root();
    let data = volume.file("", b"data");
    let apple = entry("AA", b"TEXTttxt\0\0");
    let times = entry("TF", b"\x831970010200000050\x001970010301000000\x04");
    let device = |name: &str, high, low| {
        let record = Record::default().named(name).with(&posix(name, 0o20600));
        record.with(&entry("PN", &both32(&[high, low])))
    };
    let records = [
        // A stray padding byte puts the last Apple entry out of step.
        (data.named("APPLE.;1").with(&apple))
            .with(&posix("Apple file", 0o100640))
            .with(&[b"\0", &entry("BA", &[7; 3])[..], b"\xff"].concat()),
        data.named("LONG.;1")
            .with(&posix("long dates", 0o100644))
            .with(&times),
        data.named("SLASH.;1").with(&posix("../escape", 0o100644)),
        (data.named("STOP.;1").with(&posix("stop", 0o100644)))
            .with(&[entry("ST", b""), entry("NM", b"\0ped")].concat()),
        device("packed", 0, 0x0101),
        device("split", 1, 3),
    ];
    volume.finish(&root, &records);
}

/// Every name but `good` has the fault that it is named for.
fn damaged(file: File) {
    let mut volume = Volume::new(file, SECTOR);
    let root = volume.rock_ridge_root();
    let good = volume.file("GOOD.;1", b"good");

    let area = volume.reserve("", 28).extent;
    let endless = entry("CE", &both32(&[area, 0, 28]));
    volume.write(area, &endless);
    let outer = volume.directory("LOOP", 1);
    let inner = volume.directory("", 1);
    volume.fill(&outer, &root, &[inner.named("INNER")]);
    let mut top = root.named("TOP");
    top.system_use.clear();
    volume.fill(
        &inner,
        &outer,
        &[outer.named("BACK"), inner.named("SELF"), top],
    );

    let torn = volume.directory("TORN", 2);
    volume.fill(&torn, &root, &[good.named("GOOD.;1")]);
    volume.write(torn.extent + 1, &[20; 20]);

    let zisofs = entry("ZF", &[&b"pz\x04\x0f"[..], &both32(&[100])].concat());
    let header = b"\x37\xe4\x53\x96\xc9\xdb\xd6\x07\x64\0\0\0\x04\x0f\0\0";
    let mut compressed = |identifier, end: u32| {
        let content = [
            &header[..],
            &24u32.to_le_bytes(),
            &end.to_le_bytes(),
            b"not zlib",
        ];
        volume.file(identifier, &content.concat()).with(&zisofs)
    };
    let far = 1 << 28;
    let records = [
        good.named("CEFAR.;1")
            .with(&entry("CE", &both32(&[far, 0, 28]))),
        good.named("CELOOP.;1").with(&endless),
        Record {
            extent: far,
            ..outer.named("FARDIR")
        },
        Record {
            extent: far,
            ..good.named("FARFILE.;1")
        },
        good.clone(),
        Record {
            len: 1 << 30,
            ..good.named("LONGFILE.;1")
        },
        outer,
        torn,
        compressed("ZPOINTER.;1", 5000),
        compressed("ZSTREAM.;1", 32),
        good.named("ZUNENDED.;1").flagged(CONTINUED),
    ];
    volume.finish(&root, &records);
}

fn high_sierra(file: File) {
    let mut volume = Volume::new(file, SECTOR);
    volume.high_sierra = true;
    let root = volume.directory("", 1);
    let sub = volume.directory("SUB", 1);
    let inner = volume.file("INNER.TXT;1", &counting(1, 5000));
    volume.fill(&sub, &root, &[inner]);
    let secret = volume.file("SECRET.;1", b"hidden").flagged(HIDDEN);
    volume.finish(&root, &[secret, sub]);
}

/// The descriptor calls it the second of two, and every record the first. `long` claims the
/// sector of `next` too.
fn misnumbered(file: File) {
    let mut volume = Volume::new(file, SECTOR);
    let [root, mut long, next] = ["", "LONG", "NEXT"].map(|name| volume.directory(name, 1));
    let content = volume.file("", b"content");
    long.len *= 2;
    volume.fill(&long, &root, &[content.named("ONE.;1")]);
    volume.fill(&next, &root, &[content.named("TWO.;1")]);
    volume.set = [2, 2];
    volume.finish(&root, &[long, next]);
}

/// `span` has a section on each of two volumes.
fn set_member(file: File, number: u16) {
    let mut volume = Volume::new(file, SECTOR);
    volume.set = [2, number];
    let content = counting(1, 8192);
    let half = volume.file(
        "SPAN.;1",
        &content[usize::from(number - 1) * 4096..][..4096],
    );
    let section = |member| Record {
        member,
        ..half.clone()
    };
    let own = Record {
        member: 1,
        ..volume.file("LAST.;1", b"last")
    };
    volume.finish_with(&[own, section(0).flagged(CONTINUED), section(1)]);
}
