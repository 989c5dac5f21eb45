// SPDX-License-Identifier: GPL-2.0

//! Moving bad packets to the spare area (UDF 2.2.12).

use super::{misalignment, Scheme, Sectors};
use crate::env::Vec;
use crate::format::address::{Address, Sector};
use crate::format::bytes::{self, clamp_u32};
use crate::format::entity::{names, EntityId};
use crate::format::error::{Error, Result};
use crate::format::partition_map::{Spare, SparingTable};
use crate::format::tag::{Descriptor, Stamp};
use crate::volume::partition::sparable::Sparable;
use crate::volume::partition::Partition;
use crate::volume::Volume;
use core::ops::Range;
use zerocopy::IntoBytes;

/// A packet that has moved since the volume was opened.
struct Move {
    /// Where the partition's own table says it is.
    from: Sector,
    to: Sector,
}

/// The sparing table as it is being changed.
///
/// The partition keeps the table that it was opened with, and the moves are applied beneath it.
/// So a sector that has been looked up stays right, whenever its packet moves.
pub(super) struct Sparing {
    partition: Range<Sector>,
    packet: u32,
    header: SparingTable,
    spares: Vec<Spare>,
    places: [Option<Sector>; 4],
    stamp: Stamp,
    /// In order of `from`.
    moves: Vec<Move>,
    is_stale: bool,
}

fn mapped(spare: &Spare) -> Sector {
    Sector(spare.mapped.get().into())
}

impl Sparing {
    pub(super) fn new(volume: &Volume, sparable: &Sparable) -> Result<Self> {
        let start = sparable.physical.start();
        let packet = sparable.packet_len();
        let table = sparable.table.read();
        let is_aligned = |spare| misalignment(mapped(spare), start, packet) == 0;
        if !table.spares.iter().all(is_aligned) {
            return Err(Error::ReadOnly("a spare packet is not aligned"));
        }
        let mut places = sparable.map.tables.iter();
        let mut places = places.by_ref().take(sparable.map.table_count.into());
        Ok(Self {
            partition: start..start.plus(sparable.physical.blocks()),
            packet,
            header: SparingTable {
                identifier: EntityId::udf(names::SPARING_TABLE, volume.revision()),
                count: (table.spares.len() as u16).into(),
                sequence_number: table.sequence_number.into(),
                ..SparingTable::default()
            },
            spares: Vec::from_slice(&table.spares)?,
            places: core::array::from_fn(|_| places.next().map(|at| Sector(at.get().into()))),
            stamp: volume.stamp(),
            moves: Vec::new(),
            is_stale: false,
        })
    }

    /// Where the first of `count` sectors from `sector` are now.
    pub(super) fn redirect(&self, sector: Sector, count: u64) -> (Sector, u64) {
        let end = |moved: &Move| moved.from.plus(self.packet);
        let index = self.moves.partition_point(|moved| end(moved) <= sector);
        match self.moves.get(index) {
            Some(moved) if moved.from <= sector => (
                moved.to.plus(sector.since(moved.from)),
                count.min(end(moved).since(sector)),
            ),
            Some(moved) => (sector, count.min(moved.from.since(sector))),
            None => (sector, count),
        }
    }

    /// A free spare for the bad packet that starts at `first`.
    pub(super) fn take_spare(&mut self, to: Sectors<'_>, first: Sector) -> Result<Sector> {
        let (bad, _) = self.redirect(first, 1);
        let is_free = |spare: &&Spare| {
            spare.original.get() == Spare::AVAILABLE && mapped(spare).plus(self.packet) <= to.end()
        };
        let why = match self.spares.iter().find(is_free) {
            _ if !self.partition.contains(&bad) && self.user_of(bad).is_none() => {
                "it lies outside the partition, where nothing can be spared"
            }
            Some(spare) => return self.moves.reserve(1).map(|()| mapped(spare)),
            None => "no spare packet is left",
        };
        let sector = bad.0;
        to.device.report(format_args!(
            "the packet at sector {sector} is bad, and {why}"
        ));
        Err(Error::io(to.size.offset(bad).0))
    }

    /// Notes that the packet `first` is now in `spare`, or else that `spare` is bad too.
    pub(super) fn settle(
        &mut self,
        to: Sectors<'_>,
        first: Sector,
        spare: Sector,
        is_recorded: bool,
    ) -> Result {
        let (bad, _) = self.redirect(first, 1);
        let block = clamp_u32(bad.since(self.partition.start));
        let original = self.user_of(bad).unwrap_or(block);
        for entry in self.spares.iter_mut() {
            if mapped(entry) == spare && is_recorded {
                entry.original = original.into();
            } else if mapped(entry) == spare || mapped(entry) == bad && is_recorded {
                entry.original = Spare::DEFECTIVE.into();
            }
        }
        if !is_recorded {
            return Ok(());
        }
        self.is_stale = true;
        to.device.report(format_args!(
            "the packet at sector {} is bad, and has moved to sector {}",
            bad.0, spare.0
        ));
        self.moves.retain(|moved| moved.from != first);
        let index = self.moves.partition_point(|moved| moved.from < first);
        let from = first;
        let to = spare;
        self.moves.insert(index, Move { from, to })
    }

    /// Takes the tables to be stale if a copy differs, as after a power cut between two of them.
    pub(super) fn compare(&mut self, to: Sectors<'_>) -> Result {
        let len = SparingTable::SIZE.saturating_add(self.spares.as_bytes().len());
        let mut copy = Vec::filled(len, 0)?;
        for &sector in self.places.iter().flatten() {
            let header = to.read(sector, &mut copy).map(|()| bytes::load(&copy, 0));
            let is_same = |header: SparingTable| {
                header.identifier.is(names::SPARING_TABLE)
                    && header.sequence_number == self.header.sequence_number
            };
            self.is_stale |= !header.is_ok_and(|header| header.is_some_and(is_same));
        }
        Ok(())
    }

    /// Where the copies are, if they must be rewritten.
    pub(super) fn take_stale_tables(&mut self) -> Option<[Option<Sector>; 4]> {
        core::mem::take(&mut self.is_stale).then(|| {
            let number = &mut self.header.sequence_number;
            *number = number.get().saturating_add(1).into();
            self.spares
                .sort_by_key(|spare| (spare.original.get(), spare.mapped.get()));
            self.places
        })
    }

    /// The copy of the table that belongs at `sector`, in whole sectors.
    pub(super) fn encode(&self, to: Sectors<'_>, sector: Sector) -> Result<Vec<u8>> {
        let entries = self.spares.as_bytes();
        let len = SparingTable::SIZE.saturating_add(entries.len()) as u64;
        let mut bytes = Vec::filled(to.len(to.size.blocks_for(len)), 0)?;
        self.header
            .encode(entries, self.stamp, clamp_u32(sector.0), &mut bytes)?;
        Ok(bytes)
    }

    /// The first block of the packet that lives in the spare at `sector`.
    fn user_of(&self, sector: Sector) -> Option<u32> {
        let spare = self.spares.iter().find(|spare| mapped(spare) == sector)?;
        Some(spare.original.get()).filter(|&original| original < Spare::DEFECTIVE)
    }
}

impl Volume {
    /// Sets the drive up for overwriting, and brings the sparing tables into step.
    pub(in crate::volume) fn start_overwriting(&self) -> Result {
        if self.scheme != Scheme::Packets {
            return Ok(());
        }
        let to = self.medium.sectors();
        to.device.disc().map_or(Ok(()), |disc| disc.prepare())?;
        self.recorder()?
            .change(|buffers| buffers.packets.compare_tables(to))
    }

    /// Whether the volume has a sparable partition that is being written.
    pub fn is_spared(&self) -> bool {
        let is_sparable = |partition| matches!(partition, &Partition::Sparable(_));
        self.scheme == Scheme::Packets && self.partitions.iter().any(is_sparable)
    }

    /// Keeps `len` blocks from `at` from being allocated, whatever the record of free space says.
    pub fn withhold(&self, at: Address, len: u32) -> Result {
        self.lock_pools(|pools, _| match pools.find(at.partition) {
            Some(pool) => pool.set(self, at.block, len, false),
            None => Ok(()),
        })
    }
}
