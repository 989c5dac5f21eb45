// SPDX-License-Identifier: GPL-2.0

//! Volumes that differ in how their tree is found, and what mounting each must do.

use super::tree::{populate, Landmarks};
use crate::ecma167::builder::{Overlay, Plan, Volume, PLAIN};
use crate::ecma167::descriptors::*;
use crate::ecma167::fields::*;
use crate::ecma167::partitions::METADATA_ENTRIES;
use std::fs::File;
use Outcome::{Mounts, Refused, Says};

#[derive(Clone, Copy)]
pub enum Outcome {
    /// The volume shows the common tree, and logs nothing.
    Mounts,
    /// It shows the common tree, and logs one line, with this in it.
    Says(&'static str),
    /// The mount fails with this in its reason.
    Refused(&'static str),
}

pub struct Case {
    pub name: &'static str,
    pub outcome: Outcome,
    plan: Plan,
    /// What is done to the finished volume.
    change: Change,
}

type Change = fn(&mut Volume, &Landmarks);

impl Case {
    pub fn write(&self, file: File) {
        let mut volume = Volume::new(file, self.plan);
        let landmarks = populate(&mut volume);
        volume.finish();
        (self.change)(&mut volume, &landmarks);
    }
}

const fn case(name: &'static str, plan: Plan, outcome: Outcome, change: Change) -> Case {
    Case {
        name,
        outcome,
        plan,
        change,
    }
}

const fn layout(name: &'static str, plan: Plan) -> Case {
    case(name, plan, Mounts, |_, _| {})
}

const fn plan(revision: u16, block: u32, overlay: Overlay) -> Plan {
    Plan {
        revision,
        block,
        overlay,
        ..PLAIN
    }
}

const fn spared(mut plan: Plan) -> Plan {
    plan.sparable = true;
    plan
}

const fn two_partitions(mut plan: Plan) -> Plan {
    plan.archive = true;
    plan
}

const VAT: Plan = plan(0x201, 2048, Overlay::Virtual);
const METADATA: Plan = plan(0x250, 2048, Overlay::Metadata);
const MIRRORED: Plan = plan(0x250, 2048, Overlay::Mirrored);
const LOGICAL: u32 = LOGICAL_DESCRIPTOR;

#[rustfmt::skip]
pub const CASES: &[Case] = &[
    layout("udf-plain", PLAIN),
    layout("udf-1.02", plan(0x102, 2048, Overlay::None)),
    layout("udf-512", plan(0x150, 512, Overlay::None)),
    layout("udf-1024", plan(0x200, 1024, Overlay::None)),
    layout("udf-4096", plan(0x201, 4096, Overlay::None)),
    layout("udf-sparable", spared(PLAIN)),
    layout("udf-vat-1.50", plan(0x150, 2048, Overlay::Virtual)),
    layout("udf-vat-1.50-512", plan(0x150, 512, Overlay::Virtual)),
    layout("udf-vat", VAT),
    layout("udf-vat-2.60-512", plan(0x260, 512, Overlay::Virtual)),
    layout("udf-metadata", METADATA),
    layout("udf-mirrored", MIRRORED),
    layout("udf-mirrored-2.60-4096", plan(0x260, 4096, Overlay::Mirrored)),
    layout("udf-metadata-on-sparable", spared(MIRRORED)),
    layout("udf-metadata-on-sparable-512", spared(plan(0x250, 512, Overlay::Metadata))),
    layout("udf-two-partitions", two_partitions(PLAIN)),
    layout("udf-two-partitions-metadata", two_partitions(METADATA)),
    case("udf-pseudo-overwritable", plan(0x260, 2048, Overlay::Metadata), Mounts,
        |v, _| v.amend_both(PARTITION_DESCRIPTOR, |fields| fields.u32(184, 0))),
    case("udf-unknown-access", METADATA, Mounts,
        |v, _| v.amend_both(PARTITION_DESCRIPTOR, |fields| fields.u32(184, 9))),
    case("udf-other-contents", PLAIN, Mounts,
        |v, _| v.amend_both(PARTITION_DESCRIPTOR, |fields| fields.entity(24, "+FDC01", 0))),

    // Recognition and anchors.
    case("udf-windows-4096", plan(0x201, 4096, Overlay::None), Mounts,
        |v, _| v.recognition(&["BEA01", "NSR03", "TEA01"], 2048)),
    case("udf-reformatted", plan(0x201, 512, Overlay::None), Mounts, reformat),
    case("udf-boot-descriptor", PLAIN, Mounts,
        |v, _| v.recognition(&["CDW02", "BEA01", "BOOT2", "NSR03", "TEA01"], 2048)),
    case("udf-bridge", PLAIN, Mounts,
        |v, _| v.recognition(&["CD001", "CD001", "BEA01", "NSR03", "TEA01"], 2048)),
    case("udf-anchor-long-crc", PLAIN, Mounts,
        |v, _| { keep_anchors(v, &[0]); v.amend(256, |fields| fields.put(2047, &[1])) }),
    case("udf-anchor-256", PLAIN, Mounts, |v, _| keep_anchors(v, &[0])),
    case("udf-anchor-n-256", PLAIN, Says("using the copy at sector 2848"),
        |v, _| keep_anchors(v, &[1])),
    case("udf-anchor-n", PLAIN, Says("using the copy at sector 3104"),
        |v, _| keep_anchors(v, &[2])),
    case("udf-anchor-before-run-out", PLAIN, Says("using the copy at sector 3104"),
        |v, _| { keep_anchors(v, &[2]); v.set_sectors(v.sectors() + 2) }),
    case("udf-anchor-512", VAT, Mounts, |v, _| { v.blank(256); v.anchor(512) }),
    case("udf-anchor-512-superseded", PLAIN, Says("using the copy at sector 3104"), stale_512),
    case("udf-anchor-damaged", PLAIN, Says("no usable anchor at sector 256"), |v, _| v.spoil(256)),

    // Sequences.
    case("udf-prevailing", PLAIN, Mounts, prevailing),
    case("udf-pointer", PLAIN, Mounts, |v, _| point_on(v, UNUSED)),
    case("udf-unterminated", PLAIN, Mounts, |v, _| v.blank(MAIN + 4)),
    case("udf-short-crc", spared(plan(0x250, 512, Overlay::Metadata)), Mounts, short_crc),
    case("udf-main-damaged", PLAIN, Says("using the reserve"), |v, _| v.spoil(MAIN + LOGICAL)),
    case("udf-main-blank", PLAIN, Says("using the reserve"), |v, _| v.blank(MAIN)),
    case("udf-main-loop", PLAIN, Says("does not end; using the reserve"), |v, _| point_on(v, MAIN)),
    case("udf-integrity-open", PLAIN, Mounts, |v, _| v.amend(INTEGRITY, |f| f.u32(28, 0))),
    case("udf-integrity-continued", PLAIN, Mounts, integrity_continued),
    case("udf-integrity-damaged", PLAIN, Says("integrity descriptor"), |v, _| v.spoil(INTEGRITY)),
    case("udf-integrity-loop", PLAIN, Says("integrity descriptor"),
        |v, _| v.amend(INTEGRITY, |fields| fields.u32(32, 2048).u32(36, INTEGRITY))),
    case("udf-file-set-continued", PLAIN, Mounts, file_set_continued),

    // Tables with copies.
    case("udf-sparing-damaged", spared(PLAIN), Says("using another copy of the table"),
        |v, _| v.spoil(SPARING_TABLES[0])),
    case("udf-sparing-stale", spared(PLAIN), Mounts,
        |v, _| v.amend(SPARING_TABLES[0], |fields| fields.u16(48, 0).u32(52, 2))),
    case("udf-metadata-entry-damaged", METADATA, Says("using its mirror"),
        |v, _| v.spoil(v.physical_sector(METADATA_ENTRIES[0]))),
    case("udf-mirror-entry-damaged", MIRRORED, Says("metadata mirror file"),
        |v, _| v.spoil(v.physical_sector(METADATA_ENTRIES[1]))),
    case("udf-metadata-damaged", spared(MIRRORED), Says("using the metadata mirror"), |v, at| {
        for block in [v.file_set_descriptor(1), at.root, at.entry] {
            v.spoil(v.sector(block));
        }
        v.blank(v.sector(at.identifiers.plus(1)));
    }),

    // The last state of a recordable disc.
    case("udf-vat-padded", VAT, Mounts, |v, _| v.set_sectors(v.sectors() + 1000)),
    case("udf-vat-unfinished", VAT, Mounts, |v, at| { empty_root(v, at); v.pad(40) }),
    case("udf-vat-updated", VAT, Mounts, |v, at| { update(v, at); v.record_vat(); }),
    case("udf-vat-last-damaged", VAT, Says("looking for an earlier table"), |v, at| {
        empty_root(v, at);
        let sector = v.record_vat();
        v.amend(sector, |fields| fields.u16(176, 4));
    }),
    case("udf-recorded-twice-open", VAT, Mounts, |v, at| { record_twice(v, at); v.record_vat(); }),
    case("udf-recorded-twice-closed", VAT, Says("using the copy at sector"), |v, at| {
        record_twice(v, at);
        v.pad(256);
        v.anchor(v.sectors() - 256);
        v.record_vat();
    }),
    case("udf-sessions", PLAIN, Mounts, later_session),
    case("udf-sessions-padded", PLAIN, Mounts,
        |v, at| { later_session(v, at); v.set_sectors(v.sectors() + 150) }),
    case("udf-vat-sessions", VAT, Mounts, later_session),

    // Departures whose meaning is plain.
    case("udf-cut-after-files", PLAIN, Says("cut off"), |v, _| v.set_sectors(1500)),
    case("udf-other-domain", PLAIN, Says("its domain is not OSTA UDF"),
        |v, _| v.amend_both(LOGICAL, |fields| fields.entity(216, "*Another", 0))),
    case("udf-short-map-table", PLAIN, Says("the length of its map table"),
        |v, _| v.amend_both(LOGICAL, |fields| fields.u32(264, 0))),
    case("udf-long-map-table", METADATA, Says("the length of its map table"),
        |v, _| v.amend_both(LOGICAL, |fields| fields.u32(264, 1 << 20))),
    case("udf-short-sequence", PLAIN, Says("sequence too short"),
        |v, _| { keep_anchors(v, &[0]); v.amend(256, |f| f.u32(16, 2048).u32(24, 2048)) }),
    case("udf-short-partition", PLAIN, Says("passes the end of its partition"),
        |v, _| v.amend_both(PARTITION_DESCRIPTOR, |fields| fields.u32(184, 1).u32(192, 20))),
    case("udf-wrong-set-number", PLAIN, Says("its number in a volume set"),
        |v, _| v.amend_both(0, |fields| fields.u16(56, 2).u16(58, 2))),
    case("udf-no-links", PLAIN, Says("link count of zero"),
        |v, at| v.amend(v.sector(at.entry), |fields| fields.u16(48, 0))),
    case("udf-session-without-anchor", PLAIN, Says("no usable anchor at sector 4256"),
        |v, at| { later_session(v, at); v.blank(4256) }),
    case("udf-sessions-without-anchors", PLAIN, Says("no usable anchor at sector 4256"),
        |v, at| { later_session(v, at); v.blank(256); v.blank(4256) }),

    // Refusals.
    case("udf-unrecognised", PLAIN, Refused("no recognition sequence"),
        |v, _| v.recognition(&["BEA01", "TEA01"], 2048)),
    case("udf-no-anchor", PLAIN, Refused("no anchor there"), |v, _| keep_anchors(v, &[])),
    case("udf-anchor-elsewhere", PLAIN, Refused("no anchor there"),
        |v, _| { keep_anchors(v, &[]); v.anchor(300) }),
    case("udf-cut-before-anchor", PLAIN, Refused("cut off"), |v, _| v.set_sectors(200)),
    case("udf-no-sequence", PLAIN, Refused("descriptor sequence at block 98: wrong CRC"),
        |v, _| { v.spoil(MAIN + LOGICAL); v.spoil(RESERVE) }),
    case("udf-wrong-block-size", PLAIN, Refused("its block size is not"),
        |v, _| v.amend_both(LOGICAL, |fields| fields.u32(212, 8192))),
    case("udf-later-revision", PLAIN, Refused("a UDF revision after 2.60"),
        |v, _| v.amend(INTEGRITY, |fields| fields.u16(128, 0x300))),
    case("udf-unknown-map", METADATA, Refused("partition map of unknown kind"),
        |v, _| v.amend_both(LOGICAL, |fields| fields.entity(450, "*Another", 0))),
    case("udf-no-partition", PLAIN, Refused("a partition that has no descriptor"),
        |v, _| v.amend_both(LOGICAL, |fields| fields.u16(444, 1))),
    case("udf-no-sparing-table", spared(PLAIN), Refused("damaged sparing table"),
        |v, _| SPARING_TABLES.into_iter().for_each(|sector| v.spoil(sector))),
    case("udf-no-vat", VAT, Refused("damaged virtual allocation table"),
        |v, _| v.set_sectors(v.sectors() - 1)),
    case("udf-no-metadata", MIRRORED, Refused("neither it nor its mirror"),
        |v, _| METADATA_ENTRIES.into_iter().for_each(|block| v.spoil(v.physical_sector(block)))),
    case("udf-no-file-set", PLAIN, Refused("damaged file set descriptor"),
        |v, _| v.spoil(v.sector(v.file_set_descriptor(1)))),
    case("udf-file-set-loop", PLAIN, Refused("the sequence does not end"), |v, _| {
        let first = v.file_set_descriptor(1);
        v.amend(v.sector(first), |fields| fields.put(448, &first.long_ad()));
    }),
    case("udf-no-root", PLAIN, Refused("damaged file entry at block 8: wrong CRC"),
        |v, at| v.spoil(v.sector(at.root))),
    case("udf-root-is-a-file", PLAIN, Refused("not a directory"),
        |v, at| v.record(at.root, embedded("root"))),
];

/// Of the anchors at 256, N-256 and N, keeps those with these indexes.
fn keep_anchors(volume: &Volume, kept: &[usize]) {
    let last = volume.sectors() - 1;
    let places = [256, last - 256, last].into_iter().enumerate();
    for (_, sector) in places.filter(|(index, _)| !kept.contains(index)) {
        volume.blank(sector);
    }
}

/// Makes the volume look empty to a reader who takes this state for the last.
fn empty_root(volume: &mut Volume, at: &Landmarks) {
    volume.directory(at.root, at.root, 0, &[]);
}

/// Records an empty state in a VAT, and then the tree again.
fn update(volume: &mut Volume, at: &Landmarks) {
    let root = volume.descriptor(volume.sector(at.root));
    empty_root(volume, at);
    volume.record_vat();
    volume.record(at.root, root);
}

/// Two sessions share the partition, and each has only an anchor at 512, as Windows leaves them.
fn record_twice(volume: &mut Volume, at: &Landmarks) {
    let root = volume.descriptor(volume.sector(at.root));
    empty_root(volume, at);
    volume.record_vat();
    volume.blank(256);
    volume.anchor(512);
    volume.next_session();
    volume.describe();
    volume.anchor(volume.plan.session + 512);
    volume.record(at.root, root);
}

/// The first session is empty, and another with a partition of its own starts at sector 4000.
fn later_session(volume: &mut Volume, at: &Landmarks) {
    empty_root(volume, at);
    volume.finish();
    let mut later = volume.another(Plan {
        session: 4000,
        ..volume.plan
    });
    populate(&mut later);
    later.finish();
}

/// An empty volume survives beneath one with larger blocks, but for its recognition sequence.
fn reformat(volume: &mut Volume, at: &Landmarks) {
    empty_root(volume, at);
    let mut larger = volume.another(plan(0x201, 4096, Overlay::None));
    populate(&mut larger);
    larger.finish();
}

/// The anchor at 512 leads to a sequence with a wrong partition (UDF 6.11.2).
fn stale_512(volume: &mut Volume, _: &Landmarks) {
    keep_anchors(volume, &[1, 2]);
    for place in 0..5 {
        volume.record_sector(UNUSED + place, volume.descriptor(MAIN + place));
    }
    volume.amend(UNUSED + PARTITION_DESCRIPTOR, |fields| fields.u32(188, 0));
    volume.anchor(512);
    volume.amend(512, |fields| fields.u32(20, UNUSED).u32(28, UNUSED));
}

/// Wrong descriptors with lower sequence numbers stand before and after the right ones (3/8.4.3).
fn prevailing(volume: &mut Volume, _: &Landmarks) {
    let [partition, logical] = [PARTITION_DESCRIPTOR, LOGICAL].map(|n| volume.descriptor(MAIN + n));
    let sequence = [
        partition.clone().u32(188, 0),
        logical.clone().u32(252, 100),
        partition.clone().u32(16, 20),
        logical.clone().u32(16, 21),
        partition.u32(16, 10).u32(188, 0),
        logical.u32(16, 11).u32(252, 100),
        Fields::tagged(8, 512),
    ];
    for (sector, fields) in (MAIN + 1..).zip(sequence) {
        volume.record_sector(sector, fields);
    }
}

/// Moves the logical volume descriptor to `UNUSED`, and puts a pointer to `next` in its place.
fn point_on(volume: &Volume, next: u32) {
    volume.record_sector(UNUSED, volume.descriptor(MAIN + LOGICAL));
    let pointer = Fields::tagged(3, 512).u32(16, 9).u32(20, 16 * 2048);
    volume.record_sector(MAIN + LOGICAL, pointer.u32(24, next));
}

/// The CRC of a descriptor of two sectors covers less than one (UDF 2.2.1.2).
fn short_crc(volume: &mut Volume, _: &Landmarks) {
    volume.amend_both(LOGICAL, |fields| Fields(fields.0[..512].into()));
}

/// Only the last descriptor, in a second extent, has a revision that can be read.
fn integrity_continued(volume: &mut Volume, _: &Landmarks) {
    let last = volume.descriptor(INTEGRITY);
    let earlier = last.clone().u16(128, 0x300);
    volume.record_sector(INTEGRITY, earlier.clone());
    volume.record_sector(INTEGRITY + 1, earlier.clone().u32(32, 4096).u32(36, UNUSED));
    volume.record_sector(UNUSED, earlier);
    volume.record_sector(UNUSED + 1, last);
}

/// The prevailing file set descriptor is in a second extent (4/8.3.1).
fn file_set_continued(volume: &mut Volume, at: &Landmarks) {
    let [first, next] = [1, 5].map(|ordinal| volume.file_set_descriptor(ordinal));
    let fields = volume.descriptor(volume.sector(first));
    volume.record(next, fields.clone().u32(44, 9));
    volume.record(
        first,
        fields
            .put(400, &at.entry.long_ad())
            .put(448, &next.long_ad()),
    );
}
