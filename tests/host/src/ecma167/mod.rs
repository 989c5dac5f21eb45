// SPDX-License-Identifier: GPL-2.0

//! Samples of what ECMA-167 allows beyond the UDF that programs record.

pub mod builder;
pub mod descriptors;
pub mod fields;
pub mod partitions;

use crate::{counting, Sample};
use builder::{Plan, Volume, PLAIN};
use fields::*;
use std::fs::File;

const BLOCK: usize = PLAIN.block as usize;

pub const SAMPLES: &[Sample] = &[
    ("ecma-strategies", strategies),
    ("ecma-files", files),
    ("ecma-file-sets", file_sets),
    ("ecma-set-1", |file| set_member(file, 1, false)),
    ("ecma-set-1-whole", |file| set_member(file, 1, true)),
    ("ecma-set-2", |file| set_member(file, 2, false)),
    ("ecma-set-3", |file| set_member(file, 3, false)),
];

/// What one block of an ICB holds.
#[derive(Clone, Copy)]
enum Slot {
    /// The version of the file that has this many before it.
    Version(u32),
    Indirect(Extent),
    Terminal,
}

/// Records `slots` at the start of `icb`. Version N of a file holds "version N".
fn fill(volume: &mut Volume, strategy: u16, icb: Extent, slots: &[Slot]) {
    for (index, slot) in (0..).zip(slots) {
        let fields = match *slot {
            Slot::Version(prior) => embedded(&format!("version {prior}")).u32(16, prior),
            Slot::Indirect(next) => icb_tag(259, 3).put(36, &next.long_ad()),
            Slot::Terminal => icb_tag(260, 11),
        };
        let fields = fields
            .u16(20, strategy)
            .u16(24, (icb.len / BLOCK as u32) as u16);
        volume.record(icb.plus(index), fields);
    }
}

fn strategies(file: File) {
    use Slot::{Indirect, Terminal, Version};
    let mut volume = Volume::new(file, PLAIN);
    let [chain, second, array, master, low, high, unused] = [3; 7].map(|n| volume.reserve(n));
    fill(
        &mut volume,
        1,
        chain,
        &[Version(0), Version(1), Indirect(second)],
    );
    fill(&mut volume, 1, second, &[Version(2), Version(3)]);
    fill(&mut volume, 0, array, &[Version(0), Terminal, Version(7)]);
    fill(
        &mut volume,
        2,
        master,
        &[Indirect(low), Indirect(high), Indirect(unused)],
    );
    fill(&mut volume, 2, low, &[Version(0), Version(1), Version(2)]);
    fill(&mut volume, 2, high, &[Version(3), Version(4)]);

    // The newest version is not the last one that a walk meets.
    let [tree, left, right, deep] = [3; 4].map(|n| volume.reserve(n));
    fill(
        &mut volume,
        3,
        tree,
        &[Version(0), Indirect(left), Indirect(right)],
    );
    fill(&mut volume, 3, left, &[Version(1), Indirect(deep)]);
    fill(&mut volume, 3, right, &[Version(2)]);
    fill(&mut volume, 3, deep, &[Version(3), Version(4), Version(5)]);

    let [worm, later, blank, circle, back, private] = [2; 6].map(|n| volume.reserve(n));
    fill(&mut volume, 4096, worm, &[Version(0), Indirect(later)]);
    fill(&mut volume, 4096, later, &[Version(1), Indirect(blank)]);
    fill(&mut volume, 1, circle, &[Version(0), Indirect(back)]);
    fill(&mut volume, 1, back, &[Version(1), Indirect(back)]);
    fill(&mut volume, 5000, private, &[Version(0)]);

    let names = [
        "chain", "array", "master", "tree", "worm", "loop", "private",
    ];
    let icbs = [chain, array, master, tree, worm, circle, private];
    let links: Vec<_> = names
        .into_iter()
        .zip(icbs)
        .map(|(name, icb)| link(name, icb))
        .collect();
    volume.file_set(0, &links);
    volume.finish();
}

/// An extended allocation descriptor (4/14.14.3).
fn extended_ad(extent: Extent, recorded: u32, information: u32) -> Vec<u8> {
    let fields = Fields::new(20).u32(0, extent.len).u32(4, recorded);
    fields.u32(8, information).u32(12, extent.block).0
}

/// File versions, extended descriptors, a record format and transformed content.
fn files(file: File) {
    let mut volume = Volume::new(file, PLAIN);
    let [root, versions] = [1; 2].map(|n| volume.reserve(n));
    let [one, ten, two, only] =
        ["one", "ten", "two", "only"].map(|text| volume.file(embedded(text)));
    let links = [("a", 1, one), ("a", 10, ten), ("a", 2, two), ("b", 3, only)];
    let links = links.map(|(name, version, icb)| Link {
        version,
        ..link(name, icb)
    });
    volume.directory(versions, root, MULTI_VERSION, &links);

    // The first extent has a block more than it has information.
    let content = counting(1, 5000);
    let head = volume.data(&[&content[..BLOCK], &[b'x'; BLOCK]].concat());
    let tail = volume.data(&content[BLOCK..]);
    let list = [
        extended_ad(head, 2048, 2048),
        extended_ad(tail, tail.len, tail.len),
    ]
    .concat();
    let extended = volume.file(entry(REGULAR, EXTENDED, 5000, &list));
    let packed = volume.data(b"packed");
    let packed = volume.file(entry(REGULAR, EXTENDED, 100, &extended_ad(packed, 6, 100)));
    let transformed = volume.file(embedded("secret").u16(34, EMBEDDED | TRANSFORMED));
    let records = volume.file(embedded("\x03one\x03two").put(50, &[3, 1]).u32(52, 3));

    // One continuation extent of two blocks lists 300 holes and then the content.
    let more = volume.reserve(2);
    let end = volume.data(b"end");
    let list = [Extent::hole(2048).short_ad().repeat(300), end.short_ad()].concat();
    volume.record(
        more,
        Fields::tagged(258, 24)
            .u32(20, list.len() as u32)
            .put(24, &list),
    );
    let list = more.with_len(CONTINUATION | more.len).short_ad();
    let continued = volume.file(entry(REGULAR, SHORT, 300 * BLOCK + 3, &list));

    let links = [
        link("continued", continued),
        link("versions/", versions),
        link("extended", extended),
        link("packed", packed),
        link("transformed", transformed),
        link("records", records),
    ];
    volume.directory(root, root, 0, &links);
    volume.file_set_at(0, root);
    volume.finish();
}

/// A later descriptor supersedes that of file set 0.
fn file_sets(file: File) {
    let mut volume = Volume::new(file, PLAIN);
    for (number, name) in [(0, "superseded"), (1, "second"), (0, "first")] {
        let file = volume.file(embedded(name));
        volume.file_set(number, &[link(name, file)]);
    }
    volume.finish();
}

/// `span` has an extent on each of three volumes, and the entry of `far` is on the first.
/// With `whole`, the first volume describes the logical volume too, as UDF asks (its clause 2).
fn set_member(file: File, number: u16, whole: bool) {
    let set = [number, 3];
    let mut volume = Volume::new(file, Plan { set, ..PLAIN });
    let content = counting(1, 3 * 4096);
    let part = volume.data(&content[usize::from(number - 1) * 4096..][..4096]);
    let own = volume.file(embedded(&format!("volume {number}")));
    let on = |partition, extent| Extent {
        partition,
        ..extent
    };
    if number == 3 {
        let parts = volume.extents(REGULAR, &[0, 1, 2].map(|n| on(n, part)), 3);
        let span = link("span", volume.file(parts));
        volume.file_set(0, &[span, link("far", on(0, own)), link("near", own)]);
    }
    volume.finish();
    if whole {
        let file_set = on(2, volume.file_set_descriptor(1));
        let logical = volume.logical_volume().put(248, &file_set.long_ad());
        volume.record_sector(descriptors::MAIN + descriptors::LOGICAL_DESCRIPTOR, logical);
    }
}
