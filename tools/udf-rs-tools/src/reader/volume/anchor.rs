// SPDX-License-Identifier: GPL-2.0

//! The anchors (3/10.2, UDF 2.2.3), and what stands in for them when all are gone.

use super::medium::{Medium, Patch};
use super::recognition;
use super::sequence::Recorded;
use crate::reader::{Kind, Report};
use rangemap::RangeSet;
use udf_core::format::address::Sector;
use udf_core::format::allocation::ExtentAd;
use udf_core::format::tag::{id, Descriptor, Stamp};
use udf_core::format::volume::{Anchor, RECOGNITION_LEN};
use udf_core::volume::discover::recognition::END_SLACKS;

/// How far from either end of a volume its descriptors are looked for, in sectors.
const REACH: u64 = 2048;

fn read(medium: &Medium, sector: u64) -> Option<Anchor> {
    Recorded::read(medium, Sector(sector)).ok()?.get()
}

/// The sectors 256, N - 256 and N.
fn places(medium: &Medium) -> [u64; 3] {
    let last = medium.end.0.saturating_sub(1);
    [medium.start.0 + 256, last.saturating_sub(256), last]
}

/// The anchor at the start of the session.
pub fn leading(medium: &Medium) -> Vec<Anchor> {
    Vec::from_iter(read(medium, medium.start.0 + 256))
}

/// The anchor of a session that is not closed. Any other supersedes it (UDF 6.11.3.2).
pub fn intermediate(medium: &Medium) -> Vec<Anchor> {
    Vec::from_iter(read(medium, medium.start.0 + 512))
}

/// The anchors at the end of the medium, or before the run-out or gap that an image has of a CD.
pub fn trailing(medium: &Medium) -> Vec<Anchor> {
    let [_, late @ ..] = places(medium);
    let before = |slack: u64| -> Vec<Anchor> {
        let sectors = late.iter().filter_map(|sector| sector.checked_sub(slack));
        sectors.filter_map(|sector| read(medium, sector)).collect()
    };
    let mut found = END_SLACKS.into_iter().map(before);
    found
        .find(|anchors| !anchors.is_empty())
        .unwrap_or_default()
}

/// An anchor made up from the descriptor sequences that a scan of both ends finds.
pub fn scanned(medium: &Medium) -> Vec<Anchor> {
    let head = medium.start.0..(medium.start.0 + REACH).min(medium.end.0);
    let tail = medium.end.0.saturating_sub(REACH).max(head.end)..medium.end.0;
    let mut extents = Vec::new();
    let mut resume = 0;
    for sector in head.chain(tail) {
        let tag = Recorded::read(medium, Sector(sector)).map(|recorded| recorded.tag.id.get());
        let member = matches!(
            tag,
            Ok(id::PRIMARY_VOLUME | id::IMPLEMENTATION_USE..=id::UNALLOCATED_SPACE)
        );
        if member && sector >= resume {
            resume = sector + 16;
            extents.push(ExtentAd {
                len: (16 * medium.block_size.get()).into(),
                location: (sector as u32).into(),
            });
        }
    }
    let anchor = extents.first().map(|&main| Anchor {
        main,
        reserve: extents.get(1).copied().unwrap_or(main),
        ..Anchor::default()
    });
    anchor.into_iter().collect()
}

/// The start of the session that `anchor` belongs to, if it comes after that of `medium`.
/// An image has no table of contents to say so.
pub fn later_session(medium: &Medium, anchor: &Anchor) -> Option<Sector> {
    session_before(medium, anchor.main.location.get().into())
}

/// The start of a later session that has its descriptors or its partition at the sector `inside`.
pub fn session_before(medium: &Medium, inside: u64) -> Option<Sector> {
    let starts = inside.saturating_sub(REACH).max(medium.start.0 + 257)..=inside;
    let is_marked = |start: u64| {
        let start = medium.block_size.bytes(start);
        let session = Medium::new(medium.device, medium.block_size, start);
        recognition::Sequence::read(&session).names_udf()
    };
    // Its own anchors may be gone. A sequence seems to start at each descriptor up to NSR.
    let last = starts.clone().rev().find(|&start| is_marked(start))?;
    let step = medium.block_size.blocks_for(RECOGNITION_LEN) as usize;
    let earlier = (*starts.start()..=last).rev().step_by(step);
    earlier
        .take_while(|&start| is_marked(start))
        .last()
        .map(Sector)
}

/// The sectors at the usual places that hold a copy of `good`.
pub fn copies(medium: &Medium, good: &Anchor) -> Vec<u64> {
    let mut sectors = places(medium).to_vec();
    sectors.push(medium.start.0 + 512);
    sectors.sort_unstable();
    sectors.dedup();
    sectors.retain(|&sector| is_copy(medium, sector, good));
    sectors
}

fn is_copy(medium: &Medium, sector: u64, good: &Anchor) -> bool {
    read(medium, sector).is_some_and(|anchor| anchor.main.location == good.main.location)
}

/// What a volume is meant to end with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Anchors,
    Vat,
    /// Nothing yet, for its disc is formatted while it is in use.
    Deferred,
}

/// Checks that there are enough copies of `good`. `taken` is the rest of the volume.
pub fn check(
    medium: &Medium,
    good: &Anchor,
    taken: &RangeSet<u64>,
    ending: Ending,
    stamp: Stamp,
    report: &mut Report,
) -> Vec<Patch> {
    let [first, late @ ..] = places(medium);
    let sequential = ending == Ending::Vat;
    let present = copies(medium, good);
    let mut wanted = Vec::new();
    let has_first = present.contains(&first) || sequential && present.contains(&(first + 256));
    if !has_first {
        wanted.push(first);
    }
    let volume_end = taken.last().map_or(0, |span| span.end);
    let awaits_format =
        ending == Ending::Deferred && late.iter().all(|&at| medium.is_blank(Sector(at)));
    if !sequential && volume_end <= medium.end.0 {
        let usable = late
            .into_iter()
            .filter(|at| *at > first && !taken.contains(at));
        let absent = usable.filter(|at| !present.contains(at));
        if late.iter().any(|at| present.contains(at)) {
            // Two copies are enough, but a third must not be a broken one.
            let was_anchor = |&at: &u64| {
                let raw = medium.sector(Sector(at));
                raw.is_ok_and(|raw| raw[..2] == id::ANCHOR.to_le_bytes())
            };
            wanted.extend(absent.filter(|&at| was_anchor(&at) && read(medium, at).is_none()));
        } else if let Some(at) = (volume_end.saturating_sub(257).max(first + 1)..volume_end + REACH)
            .find(|&at| is_copy(medium, at, good))
        {
            let message = "the last anchor is not at the end: the device is longer than the volume";
            report.note(Sector(at), "UDF 2.2.3", message);
        } else if awaits_format {
            let message = "the other anchors follow when the disc is formatted to its end";
            report.note(Sector(first), "UDF 6.13.2.2", message);
        } else {
            // What lies far behind the volume may be somebody else's.
            let ours = |&at: &u64| at < volume_end + 512 || medium.is_blank(Sector(at));
            let before = wanted.len();
            wanted.extend(absent.filter(ours));
            if wanted.len() == before {
                let message = "there is one anchor, and no room for a second";
                report.note(Sector(first), "UDF 2.2.3", message);
            }
        }
    }
    let patches = wanted.into_iter().filter_map(|sector| {
        let message = "the anchor is missing or damaged";
        report.fault(Kind::Anchor, Sector(sector), "UDF 2.2.3", message);
        let mut out = medium.buffer(1);
        good.encode(&[], stamp, sector as u32, &mut out).ok()?;
        (!taken.contains(&sector)).then_some((Sector(sector), out))
    });
    patches.collect()
}
