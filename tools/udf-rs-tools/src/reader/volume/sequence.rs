// SPDX-License-Identifier: GPL-2.0

//! The main and reserve volume descriptor sequences (3/8.4).

use super::medium::{Fault, Medium, Patch};
use crate::reader::{Kind, Report};
use std::ops::Range;
use udf_core::format::address::Sector;
use udf_core::format::allocation::ExtentAd;
use udf_core::format::bytes::{self, Le32};
use udf_core::format::error::Error;
use udf_core::format::tag::{id, Descriptor, Stamp, Tag};
use udf_core::format::volume::*;

const MOST_SECTORS: usize = 4096;
/// The one fault that the driver passes over.
const OVERLONG: &str = "it is longer than its tag says";

/// A sound volume descriptor, in whole sectors.
#[derive(Clone)]
pub struct Recorded {
    pub sector: Sector,
    pub tag: Tag,
    pub bytes: Vec<u8>,
}

impl Recorded {
    /// The descriptor at `sector`, which may be longer than a sector.
    pub fn read(medium: &Medium, sector: Sector) -> Result<Self, Fault> {
        let mut bytes = medium.sector(sector)?;
        let tag = Tag::peek(&bytes)?;
        let count = |at| bytes::load::<Le32>(&bytes, at).map_or(0, |n| n.get().min(1 << 16));
        let len = match tag.id.get() {
            // No map is longer than 64 bytes, whatever the table's length says.
            id::LOGICAL_VOLUME => LogicalVolume::SIZE + count(264).min(64 * count(268)) as usize,
            id::UNALLOCATED_SPACE => UnallocatedSpace::SIZE + ExtentAd::SIZE * count(20) as usize,
            _ => 0,
        };
        let covered = Tag::SIZE + usize::from(tag.crc_len.get());
        if len > covered.next_multiple_of(bytes.len())
            && tag.crc_len.get() != 0
            && tag.id.get() != id::LOGICAL_VOLUME
        {
            return Err(OVERLONG.into());
        }
        let len = len.max(covered);
        if len > bytes.len() {
            bytes = medium.sectors(sector, len)?;
        }
        Tag::verify(&bytes, Some(bytes::clamp_u32(sector.0)))?;
        Ok(Self { sector, tag, bytes })
    }

    /// Its typed form, if it is a `T`.
    pub fn get<T: Descriptor>(&self) -> Option<T> {
        bytes::load(&self.bytes, 0).filter(|_| self.tag.id.get() == T::ID)
    }

    /// Replaces its fixed part, and seals it as it was sealed.
    pub fn set<T: Descriptor>(&mut self, fixed: &T) -> Result<(), Error> {
        let old = self.tag;
        bytes::store(&mut self.bytes, 0, fixed)?;
        let len = Tag::SIZE + usize::from(old.crc_len.get());
        let covered = bytes::slice_mut(&mut self.bytes, 0, len)?;
        old.stamp().write_tag(covered, T::ID, old.location.get())?;
        self.tag = bytes::load(&self.bytes, 0).unwrap_or_default();
        Ok(())
    }

    /// Of the descriptors with one identity, that with the highest number prevails (3/8.4.3).
    fn identity(&self) -> (u16, &[u8]) {
        let range = match self.tag.id.get() {
            id::PARTITION => 22..24,
            id::IMPLEMENTATION_USE => 21..44,
            _ => 0..0,
        };
        (self.tag.id.get(), &self.bytes[range])
    }

    pub(crate) fn number(&self) -> u32 {
        bytes::load::<Le32>(&self.bytes, Tag::SIZE).map_or(0, Le32::get)
    }

    /// genisoimage makes up the identifier anew for the reserve sequence.
    fn differs_in_volume_set_only(&self, other: &Self) -> bool {
        let both = self
            .get::<PrimaryVolume>()
            .zip(other.get::<PrimaryVolume>());
        both.is_some_and(|(mut own, other)| {
            let differs = own.volume_set_id != other.volume_set_id;
            (own.tag, own.volume_set_id) = (other.tag, other.volume_set_id);
            differs && own == other
        })
    }

    fn body(&self) -> &[u8] {
        let end = Tag::SIZE + usize::from(self.tag.crc_len.get());
        self.bytes.get(Tag::SIZE + 4..end).unwrap_or(&[])
    }
}

/// The prevailing descriptors of one sequence.
#[derive(Clone, Default)]
pub struct Sequence {
    pub descriptors: Vec<Recorded>,
    /// The extents that it takes.
    pub spans: Vec<Range<u64>>,
    fault: Option<(Sector, &'static str)>,
}

/// What a blank sector in a sequence means.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Blank {
    End,
    Damage,
}

impl Sequence {
    /// Reads past damage.
    pub fn read(medium: &Medium, extent: ExtentAd, blank: Blank) -> Self {
        let mut this = Self::default();
        let mut span = medium.span(extent);
        this.spans.push(span.clone());
        for _ in 0..MOST_SECTORS {
            let Some(sector) = span.next().map(Sector) else {
                break;
            };
            let recorded = match Recorded::read(medium, sector) {
                Ok(recorded) => recorded,
                Err(Fault::Damaged(_)) if blank == Blank::End && medium.is_blank(sector) => break,
                Err(fault) => {
                    this.fault.get_or_insert((sector, fault.why()));
                    continue;
                }
            };
            span.start = sector.0 + medium.block_size.blocks_in(recorded.bytes.len() as u64);
            if let Some(pointer) = recorded.get::<VolumePointer>() {
                span = medium.span(pointer.next);
                if this.spans.contains(&span) {
                    this.fault.get_or_insert((sector, "the sequence loops"));
                    break;
                }
                this.spans.push(span.clone());
                continue;
            }
            match recorded.tag.id.get() {
                id::TERMINATOR => break,
                id::PRIMARY_VOLUME | id::IMPLEMENTATION_USE..=id::UNALLOCATED_SPACE => {
                    this.admit(recorded)
                }
                _ => {
                    _ = this
                        .fault
                        .get_or_insert((sector, "not a volume descriptor"))
                }
            }
        }
        this
    }

    fn admit(&mut self, new: Recorded) {
        let mut all = self.descriptors.iter_mut();
        match all.find(|old| old.identity() == new.identity()) {
            Some(old) if old.number() < new.number() => *old = new,
            Some(_) => {}
            None => self.descriptors.push(new),
        }
    }

    /// Whether a mount would settle for it.
    fn is_usable(&self) -> bool {
        let mut logical = self.all::<LogicalVolume>();
        if let Some((_, why)) = self.fault {
            return why == OVERLONG;
        }
        logical.any(|(logical, _)| logical.domain.is_known_domain())
            && self.all::<PrimaryVolume>().next().is_some()
            && self.all::<PartitionDescriptor>().next().is_some()
    }

    /// The sequence that a mount uses, and what only the other has, in recorded order.
    pub fn merged(both: &[Self; 2]) -> Self {
        let offset = |recorded: &Recorded| {
            let mut spans = both.iter().flat_map(|sequence| &sequence.spans);
            let span = spans.find(|span| span.contains(&recorded.sector.0));
            span.map(|span| recorded.sector.0 - span.start)
        };
        let mut order = both.each_ref();
        order.sort_by_key(|sequence| !sequence.is_usable());
        let mut merged = Self::default();
        for recorded in order.iter().flat_map(|sequence| &sequence.descriptors) {
            let mut known = merged.descriptors.iter();
            if known.all(|other| other.identity() != recorded.identity()) {
                merged.descriptors.push(recorded.clone());
            }
        }
        merged.descriptors.sort_by_key(offset);
        merged
    }

    /// Every descriptor of one type.
    pub fn all<T: Descriptor>(&self) -> impl Iterator<Item = (T, &Recorded)> {
        let all = self.descriptors.iter();
        all.filter_map(|recorded| Some((recorded.get()?, recorded)))
    }

    /// Compares this sequence with the `good` one. Returns what would replace it.
    pub fn check(
        &self,
        good: &Self,
        name: &str,
        medium: &Medium,
        stamp: Stamp,
        report: &mut Report,
    ) -> Option<Patch> {
        let span = self.spans.first()?.clone();
        let start = Sector(span.start);
        if span.end - span.start < 16 {
            let message = format!("the {name} sequence has fewer than 16 sectors");
            report.note(start, "UDF 2.2.3", message);
        }
        if span.is_empty() {
            return None;
        }
        let lacks = good.descriptors.iter().find_map(|wanted| {
            let mut all = self.descriptors.iter();
            match all.find(|own| own.identity() == wanted.identity()) {
                None => Some((start, "a descriptor of the other sequence is missing")),
                Some(own) if own.differs_in_volume_set_only(wanted) => {
                    let message = "the volume set identifier differs from its copy";
                    report.note(own.sector, "3/8.4.2", message);
                    None
                }
                Some(own) if own.body() != wanted.body() => {
                    Some((own.sector, "the descriptor differs from its copy"))
                }
                Some(_) => None,
            }
        });
        let (sector, why) = self.fault.or(lacks)?;
        let message = format!("{name} volume descriptor sequence: {why}");
        report.fault(Kind::Sequence, sector, "3/8.4.2", message);
        Some((start, good.encode(span, medium, stamp)?))
    }

    pub(crate) fn encode(
        &self,
        span: Range<u64>,
        medium: &Medium,
        stamp: Stamp,
    ) -> Option<Vec<u8>> {
        let next = |out: &Vec<u8>| span.start + medium.block_size.blocks_in(out.len() as u64);
        let mut out = Vec::new();
        for recorded in &self.descriptors {
            let at = out.len();
            let tag = recorded.tag.relocated(next(&out) as u32);
            out.extend(&recorded.bytes);
            bytes::store(&mut out, at, &tag).ok()?;
        }
        if next(&out) < span.end {
            let mut last = medium.buffer(1);
            let terminator = Terminator::default();
            let encoded = terminator.encode(&[], stamp, next(&out) as u32, &mut last);
            encoded.ok()?;
            out.extend(last);
        }
        (next(&out) <= span.end.min(medium.end.0)).then_some(out)
    }
}
