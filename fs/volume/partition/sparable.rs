// SPDX-License-Identifier: GPL-2.0

//! The sparable partition: packets that a table may redirect (UDF 2.2.9, 2.2.12).

use super::{Physical, Run};
use crate::env::{Boxed, Rank, RwLock, Vec};
use crate::format::address::{Block, Sector};
use crate::format::bytes;
use crate::format::entity::names;
use crate::format::error::{Error, Result, Structure};
use crate::format::partition_map::{SparableMap, Spare, SparingTable};
use crate::format::tag::Descriptor;
use crate::volume::Volume;

/// The content of a sparing table.
pub struct Table {
    /// Counts its updates.
    pub sequence_number: u32,
    /// Sorted by `original`.
    pub spares: Vec<Spare>,
}

/// A partition whose bad packets live elsewhere.
pub struct Sparable {
    /// Where the packets are unless they are redirected.
    pub physical: Boxed<Physical>,
    /// The partition map.
    pub map: SparableMap,
    /// The newest sound copy of the table.
    pub table: RwLock<Table>,
}

impl Sparable {
    /// Takes the newest sound table. The I/O error of another copy is left in `unread`.
    #[inline(never)]
    pub(in crate::volume) fn load(
        volume: &Volume,
        physical: Boxed<Physical>,
        map: &SparableMap,
        unread: &mut Option<Error>,
    ) -> Result<Self> {
        let location = volume.descriptors.logical.tag.location.get();
        let damaged = |why| Structure::PartitionMap.damaged(location, why);
        if map.packet_len.get() == 0 {
            return Err(damaged("its packet length is zero"));
        }
        let copies = map.tables.get(..map.table_count.into());
        let mut newest = None::<Table>;
        let mut failure = None;
        for sector in copies.ok_or(damaged("it has more than four sparing tables"))? {
            match read_table(volume, sector.get()) {
                Ok(table) => {
                    if newest
                        .as_ref()
                        .is_none_or(|old| table.sequence_number > old.sequence_number)
                    {
                        newest = Some(table);
                    }
                }
                Err(error @ Error::Io(_)) => *unread = Some(error),
                Err(error) if error.is_absent_or_damaged() => failure = failure.or(Some(error)),
                Err(error) => return Err(error),
            }
        }
        let table = newest.ok_or(
            unread
                .or(failure)
                .unwrap_or(damaged("it has no sparing table")),
        )?;
        if let Some(error) = failure {
            volume.report(format_args!("{error}; using another copy of the table"));
        }
        Ok(Self {
            physical,
            map: *map,
            table: RwLock::new(Rank::Medium, table)?,
        })
    }

    /// The blocks in a packet.
    pub fn packet_len(&self) -> u32 {
        self.map.packet_len.get().into()
    }

    pub(in crate::volume) fn map(&self, block: Block, blocks: u32) -> Result<Run> {
        let run = self.physical.map(block, blocks)?;
        let table = self.table.read();
        let end = |spare: &Spare| Block(spare.original.get()).plus(self.packet_len());
        let index = table.spares.partition_point(|spare| end(spare) <= block);
        let Some(spare) = table.spares.get(index) else {
            return Ok(run);
        };
        let original = Block(spare.original.get());
        Ok(if original.0 >= Spare::DEFECTIVE {
            run
        } else if original > block {
            Run {
                blocks: run.blocks.min(original.since(block)),
                ..run
            }
        } else {
            Run {
                sector: Sector(spare.mapped.get().into()).plus(block.since(original)),
                blocks: run.blocks.min(end(spare).since(block)),
            }
        })
    }
}

fn read_table(volume: &Volume, location: u32) -> Result<Table> {
    let damaged = |why| Structure::SparingTable.damaged(location, why);
    let sector = Sector(location.into());
    let mut buffer = Vec::filled(volume.block_size().buffer_len(), 0)?;
    volume.medium.read(sector, 0, &mut buffer)?;
    let header: SparingTable = bytes::load(&buffer, 0).ok_or(damaged("it is cut short"))?;
    let entries = usize::from(header.count.get()).saturating_mul(Spare::SIZE);
    let body = entries.max(header.tag.crc_len.get().into());
    buffer.resize(SparingTable::SIZE.saturating_add(body), 0)?;
    volume.medium.read(sector, 0, &mut buffer)?;

    let header = SparingTable::parse(&buffer, location)?;
    if !header.identifier.is(names::SPARING_TABLE) {
        return Err(damaged("wrong identifier"));
    }
    let mut spares = Vec::new();
    let records = bytes::slice(&buffer, SparingTable::SIZE, entries)?.chunks_exact(Spare::SIZE);
    for spare in records.filter_map(|record| bytes::load::<Spare>(record, 0)) {
        spares.push(spare)?;
    }
    spares.sort_by_key(|spare| spare.original.get());
    Ok(Table {
        sequence_number: header.sequence_number.get(),
        spares,
    })
}
