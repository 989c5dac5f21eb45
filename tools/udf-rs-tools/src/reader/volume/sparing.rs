// SPDX-License-Identifier: GPL-2.0

//! Sparing tables (UDF 2.2.9, 2.2.12).

use super::medium::{Fault, Medium, Patch};
use crate::reader::{Kind, Report};
use std::collections::BTreeMap;
use std::ops::Range;
use udf_core::format::address::Sector;
use udf_core::format::bytes;
use udf_core::format::entity::{names, EntityId};
use udf_core::format::error::{Error, Result};
use udf_core::format::partition_map::{SparableMap, Spare, SparingTable};
use udf_core::format::tag::{Descriptor, Stamp, Tag};
use zerocopy::IntoBytes;

/// The packets of a partition that have moved.
pub struct Sparing {
    pub packet: u32,
    /// The sector of each, by its first block.
    pub moved: BTreeMap<u32, u32>,
    /// The sectors of the tables and of the spares.
    pub spans: Vec<Range<u64>>,
}

struct Table {
    fixed: SparingTable,
    spares: Vec<Spare>,
}

impl Table {
    fn read(medium: &Medium, sector: u32) -> Result<Self, Fault> {
        let first = medium.sector(Sector(sector.into()))?;
        let tag = Tag::peek(&first)?;
        let fixed: SparingTable = bytes::load(&first, 0).ok_or("it is cut short")?;
        let count = usize::from(fixed.count.get());
        let len = SparingTable::SIZE + count * Spare::SIZE;
        let covered = Tag::SIZE + usize::from(tag.crc_len.get());
        let raw = medium.sectors(Sector(sector.into()), len.max(covered))?;
        Tag::verify(&raw, Some(sector))?;
        if tag.id.get() != SparingTable::ID || fixed.identifier.name() != names::SPARING_TABLE {
            return Err("it is another kind of descriptor".into());
        }
        let spares = raw[SparingTable::SIZE..len].chunks(Spare::SIZE);
        let spares = spares.filter_map(|raw| bytes::load(raw, 0)).collect();
        Ok(Self { fixed, spares })
    }

    /// The entries in order, less those that cannot be followed.
    fn sound_spares(&self, medium: &Medium, packet: u32, len: u32) -> Vec<Spare> {
        let mut spares = self.spares.clone();
        let mut targets = std::collections::HashSet::new();
        spares.retain(|spare| {
            let original = spare.original.get();
            let mapped = spare.mapped.get();
            (original >= Spare::DEFECTIVE || original < len && original % packet == 0)
                && u64::from(mapped) + u64::from(packet) <= medium.end.0
                && targets.insert(mapped)
        });
        spares.sort_by_key(|spare| spare.original.get());
        spares.dedup_by(|a, b| a.original == b.original && a.original.get() < Spare::DEFECTIVE);
        spares
    }
}

impl Sparing {
    /// Checks the tables of a partition of `len` blocks against each other.
    pub fn read(
        medium: &Medium,
        map: &SparableMap,
        len: u32,
        stamp: Stamp,
        report: &mut Report,
        patches: &mut Vec<Patch>,
    ) -> Result<Self> {
        let packet = u32::from(map.packet_len.get());
        let places = map.tables.get(..map.table_count.into()).unwrap_or(&[]);
        if packet == 0 || places.is_empty() {
            return Err(Error::Invalid("the sparable map has no packets or tables"));
        }
        let read = places.iter().map(|at| Table::read(medium, at.get()));
        let tables: Vec<_> = read.collect();
        let sound = |table: &Table| table.sound_spares(medium, packet, len);
        let rank = |table: &&Table| {
            let is_sound = sound(table) == table.spares;
            (is_sound, table.fixed.sequence_number.get())
        };
        let best = tables.iter().flatten().rev().max_by_key(rank);
        let spares = best.map(sound).unwrap_or_default();
        let fixed = SparingTable {
            count: (spares.len() as u16).into(),
            identifier: EntityId::udf(names::SPARING_TABLE, map.header.identifier.revision()),
            ..best.map(|table| table.fixed).unwrap_or_default()
        };
        let mut spans = Vec::new();
        for (at, table) in places.iter().map(|at| at.get()).zip(&tables) {
            let sector = Sector(at.into());
            spans.push(sector.0..sector.0 + medium.block_size.blocks_for(map.table_size.get()));
            let why = match table {
                Err(fault) => fault.why(),
                Ok(table) if table.spares == spares => continue,
                Ok(table) if sound(table) == table.spares => "it differs from the newest copy",
                Ok(_) => "its entries are out of order, repeated or out of range",
            };
            let message = format!("sparing table: {why}");
            report.fault(Kind::SparingTable, sector, "UDF 2.2.12", message);
            let mut out = medium.buffer(SparingTable::SIZE + spares.as_bytes().len());
            fixed.encode(spares.as_bytes(), stamp, at, &mut out)?;
            patches.push((sector, out));
        }
        let pairs = spares.iter().map(|s| (s.original.get(), s.mapped.get()));
        let targets = pairs.clone().map(|(_, mapped)| u64::from(mapped));
        spans.extend(targets.map(|start| start..start + u64::from(packet)));
        Ok(Self {
            packet,
            moved: pairs.filter(|pair| pair.0 < Spare::DEFECTIVE).collect(),
            spans,
        })
    }
}
