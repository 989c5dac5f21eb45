// SPDX-License-Identifier: GPL-2.0

//! Recording all the volume descriptors in new places, and turning the anchors to them.

use super::erase;
use crate::reader::volume::integrity::Record;
use crate::reader::volume::medium::Medium;
use crate::reader::volume::sequence::{Recorded, Sequence};
use crate::reader::volume::Volume;
use anyhow::{Context, Result};
use std::ops::Range;
use udf_core::format::address::Sector;
use udf_core::format::allocation::ExtentAd;
use udf_core::format::bytes;
use udf_core::format::integrity::Integrity;
use udf_core::format::tag::{Descriptor, Stamp, Tag};
use udf_core::format::volume::{Anchor, Terminator, UnallocatedSpace};
use zerocopy::IntoBytes;

const FIRST_ANCHOR: u64 = 256;
/// The shortest extent of a sequence (UDF 2.2.3.1).
const SEQUENCE: u64 = 16;
/// The sectors that each structure has to itself at the end: an ECC block of any disc.
pub const SLOT: u64 = 32;
/// More free extents than this are of no use.
const MOST_HOMES: usize = 8;

/// The end of a volume: an anchor, some slots and the last anchor.
pub struct Tail {
    /// The size of the volume.
    pub sectors: u64,
}

/// Where the descriptors lie.
struct Places {
    main: Range<u64>,
    reserve: Range<u64>,
    integrity: Range<u64>,
}

impl Tail {
    pub fn of(sectors: u64) -> Self {
        Self { sectors }
    }

    fn second_anchor(&self) -> u64 {
        self.sectors.saturating_sub(FIRST_ANCHOR + 1)
    }

    /// Where the partition must end.
    pub fn start(&self) -> u64 {
        self.second_anchor() / SLOT * SLOT
    }

    fn slot(&self, number: u64) -> Range<u64> {
        let start = self.start() + number * SLOT;
        start..start + SEQUENCE
    }

    /// Those of a volume that has just grown.
    fn passing(&self) -> Places {
        Places {
            main: self.slot(3),
            reserve: self.slot(4),
            integrity: self.slot(5),
        }
    }

    /// Those for good, in `homes` as far as they serve. The homes that are taken are removed.
    fn lasting(&self, homes: &mut Vec<Range<u64>>) -> Option<Places> {
        let mut take = |least: u64| {
            let index = homes.iter().position(|it| it.end - it.start >= least)?;
            let home = homes.remove(index);
            Some(home.start..home.end.min(home.start + SEQUENCE))
        };
        Some(Places {
            main: take(SEQUENCE)?,
            reserve: self.slot(1),
            integrity: take(2).unwrap_or(self.slot(2)),
        })
    }
}

/// All that is recorded anew.
pub struct Descriptors {
    sequence: Sequence,
    pub integrity: Record,
}

impl Descriptors {
    pub fn of(volume: &Volume) -> Self {
        Self {
            sequence: volume.disk.header.prevailing.clone(),
            integrity: volume.integrity.clone(),
        }
    }

    fn find<T: Descriptor>(&mut self) -> Option<&mut Recorded> {
        let mut all = self.sequence.descriptors.iter_mut();
        all.find(|recorded| recorded.tag.id.get() == T::ID)
    }

    /// Replaces the fixed part of the descriptor of that type.
    pub fn replace<T: Descriptor>(&mut self, new: &T) -> Result<()> {
        Ok(self
            .find::<T>()
            .context("a descriptor is missing")?
            .set(new)?)
    }

    /// Lists `extents` as the free sectors of the volume (3/10.8).
    fn set_unallocated(
        &mut self,
        medium: &Medium,
        stamp: Stamp,
        extents: &[Range<u64>],
    ) -> Result<()> {
        let numbers = self.sequence.descriptors.iter().map(Recorded::number);
        let next = numbers.max().unwrap_or(0).saturating_add(1);
        let old = self.find::<UnallocatedSpace>();
        let fixed = UnallocatedSpace {
            sequence_number: old.as_ref().map_or(next, |old| old.number()).into(),
            count: (extents.len() as u32).into(),
            ..Default::default()
        };
        let extents = Vec::from_iter(extents.iter().map(|span| extent(medium, span)));
        let mut bytes = medium.buffer(1);
        fixed.encode(extents.as_bytes(), stamp, 0, &mut bytes)?;
        let new = Recorded {
            sector: Sector(0),
            tag: bytes::load::<Tag>(&bytes, 0).unwrap_or_default(),
            bytes,
        };
        match old {
            Some(old) => *old = new,
            None => self.sequence.descriptors.push(new),
        }
        Ok(())
    }

    /// Records them in `places`, which no anchor leads to, and then turns the anchors.
    fn record(mut self, volume: &Volume, places: &Places, tail: &Tail) -> Result<()> {
        let (medium, header) = (&volume.disk.medium, &volume.disk.header);
        let mut logical = header.logical;
        logical.integrity = extent(medium, &places.integrity);
        self.replace(&logical)?;
        self.integrity.sector = Sector(places.integrity.start);
        self.integrity.fixed.next = ExtentAd::default();
        let (sector, mut bytes) = self
            .integrity
            .encode(Integrity::CLOSED, medium, header.stamp)?;
        let after = sector.plus(medium.block_size.blocks_in(bytes.len() as u64));
        if places.integrity.contains(&after.0) {
            let mut last = medium.buffer(1);
            Terminator::default().encode(&[], header.stamp, after.0 as u32, &mut last)?;
            bytes.extend(last);
        }
        let write = |span: &Range<u64>, mut bytes: Vec<u8>| {
            let len = medium.block_size.bytes(span.end - span.start) as usize;
            (bytes.len() <= len).then_some(()).context(TOO_LONG)?;
            bytes.resize(len, 0);
            anyhow::Ok(medium.write(Sector(span.start), &bytes)?)
        };
        write(&places.integrity, bytes)?;
        for span in [&places.main, &places.reserve] {
            let bytes = self.sequence.encode(span.clone(), medium, header.stamp);
            write(span, bytes.context(TOO_LONG)?)?;
        }
        let anchor = Anchor {
            main: extent(medium, &places.main),
            reserve: extent(medium, &places.reserve),
            ..Anchor::default()
        };
        write_anchors(volume, &anchor, tail)
    }
}

const TOO_LONG: &str = "the volume has more descriptors than 16 sectors hold";

fn extent(medium: &Medium, span: &Range<u64>) -> ExtentAd {
    ExtentAd {
        len: (medium.block_size.bytes(span.end - span.start) as u32).into(),
        location: (span.start as u32).into(),
    }
}

/// In this order, the first anchor always has a copy at the end.
fn write_anchors(volume: &Volume, anchor: &Anchor, tail: &Tail) -> Result<()> {
    let (medium, header) = (&volume.disk.medium, &volume.disk.header);
    // Its serial number is that of the volume's later descriptors (UDF 2.2.1.1).
    let stamp = Some(header.anchor.tag.stamp()).filter(|stamp| stamp.version != 0);
    for sector in [tail.second_anchor(), FIRST_ANCHOR, tail.sectors - 1] {
        let mut bytes = medium.buffer(1);
        anchor.encode(
            &[],
            stamp.unwrap_or(header.stamp),
            sector as u32,
            &mut bytes,
        )?;
        medium.barrier()?;
        medium.write(Sector(sector), &bytes)?;
    }
    Ok(medium.barrier()?)
}

/// Those of `spans` that lie between the recognition sequence and the partition, in order.
fn in_front(volume: &Volume, spans: impl Iterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let disk = &volume.disk;
    // The sector after the recognition sequence stays blank (UDF 2.1.7).
    let first = disk.header.recognition.span(&disk.medium).end + 1;
    let end = disk.partitions[0].start().0;
    let fits = |span: &Range<u64>| {
        first <= span.start && span.end <= end && !span.is_empty() && !span.contains(&FIRST_ANCHOR)
    };
    let mut spans: Vec<_> = spans.filter(fits).collect();
    spans.sort_by_key(|span| span.start);
    spans.dedup_by(|later, earlier| later.start < earlier.end);
    spans.truncate(MOST_HOMES);
    spans
}

/// The sectors in front that the volume lists as free, and that nothing is in.
fn unallocated(volume: &Volume) -> Vec<Range<u64>> {
    let mut spans = Vec::new();
    for (fixed, raw) in volume.disk.header.prevailing.all::<UnallocatedSpace>() {
        let extents = raw.bytes[UnallocatedSpace::SIZE..].chunks(ExtentAd::SIZE);
        let extents = extents.take(fixed.count.get() as usize);
        let extents = extents.filter_map(|raw| bytes::load(raw, 0));
        spans.extend(extents.map(|extent| volume.disk.medium.span(extent)));
    }
    let is_free = |span: &Range<u64>| {
        let mut structures = volume.structures.iter();
        structures.all(|(other, _)| other.end <= span.start || span.end <= other.start)
    };
    in_front(volume, spans.into_iter().filter(is_free))
}

/// Makes `new` the descriptors of the volume. The places of the old ones are free then, and the
/// list that says so tells [`settle`] where to go, even in a later run.
pub fn record_at_end(volume: &Volume, mut new: Descriptors, tail: &Tail) -> Result<()> {
    let (medium, header) = (&volume.disk.medium, &volume.disk.header);
    let old = [
        header.anchor.main,
        header.anchor.reserve,
        header.logical.integrity,
    ];
    let old = old.map(|extent| medium.span(extent));
    let has_home = !in_front(volume, old[..1].iter().cloned()).is_empty();
    let others = unallocated(volume).into_iter().filter(|_| !has_home);
    let homes = in_front(volume, old.into_iter().chain(others));
    new.set_unallocated(medium, header.stamp, &homes)?;
    new.record(volume, &tail.passing(), tail)
}

/// Moves the descriptors of a volume that has just grown to where they belong. `renew` gives
/// them.
pub fn settle(
    volume: &Volume,
    tail: &Tail,
    renew: impl FnOnce() -> Result<Descriptors>,
) -> Result<()> {
    let (medium, header) = (&volume.disk.medium, &volume.disk.header);
    let passing = tail.passing();
    let left = [&passing.main, &passing.reserve, &passing.integrity];
    if medium.span(header.anchor.main) == passing.main {
        let mut homes = unallocated(volume);
        let Some(places) = tail.lasting(&mut homes) else {
            return write_anchors(volume, &header.anchor, tail);
        };
        homes.into_iter().try_for_each(|home| erase(medium, home))?;
        let mut new = renew()?;
        new.set_unallocated(medium, header.stamp, &[])?;
        new.record(volume, &places, tail)?;
    } else if medium.span(header.anchor.reserve) == tail.slot(1)
        && Recorded::read(medium, Sector(passing.integrity.start)).is_ok()
        && medium.span(header.logical.integrity) != passing.integrity
    {
        // An earlier run was cut off in its last steps.
        write_anchors(volume, &header.anchor, tail)?;
    } else {
        return Ok(());
    }
    for span in left {
        erase(medium, span.clone())?;
        medium.barrier()?;
    }
    Ok(())
}
