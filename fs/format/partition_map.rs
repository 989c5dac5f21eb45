// SPDX-License-Identifier: GPL-2.0

//! Partition maps (3/10.7, UDF 2.2.8 to 2.2.10) and the sparing table.

use super::bytes::{self, recorded, Le16, Le32};
use super::entity::{names, EntityId};
use super::error::{Error, Result, Structure};
use super::tag::{descriptors, Tag};

recorded! {
    /// A type 1 map (3/10.7.2).
    pub struct PhysicalMap [6] {
        kind: u8,
        len: u8,
        volume: Le16,
        partition: Le16,
    }

    /// What UDF's type 2 maps start with.
    pub struct MapHeader [40] {
        kind: u8,
        len: u8,
        reserved: [u8; 2],
        identifier: EntityId,
        volume: Le16,
        partition: Le16,
    }

    /// Virtual partition map (UDF 2.2.8).
    pub struct VirtualMap [64] {
        header: MapHeader,
        reserved: [u8; 24],
    }

    /// Sparable partition map (UDF 2.2.9).
    pub struct SparableMap [64] {
        header: MapHeader,
        packet_len: Le16,
        table_count: u8,
        reserved: u8,
        table_size: Le32,
        tables: [Le32; 4],
    }

    /// Metadata partition map (UDF 2.2.10).
    pub struct MetadataMap [64] {
        header: MapHeader,
        file: Le32,
        mirror: Le32,
        bitmap: Le32,
        allocation_unit: Le32,
        alignment_unit: Le16,
        flags: u8,
        reserved: [u8; 5],
    }

    /// Sparing table (UDF 2.2.12). `count` [`Spare`]s follow, sorted by `original`.
    pub struct SparingTable [56] {
        tag: Tag,
        identifier: EntityId,
        count: Le16,
        reserved: [u8; 2],
        sequence_number: Le32,
    }

    /// Redirects the packet at block `original` to the sector `mapped`.
    pub struct Spare [8] {
        original: Le32,
        mapped: Le32,
    }
}

descriptors! {
    SparingTable: SPARING_TABLE, SparingTable;
}

/// An unused VAT entry, no previous VAT, or no metadata bitmap file.
pub const NO_BLOCK: u32 = u32::MAX;

impl Spare {
    /// The `original` of a spare that is free.
    pub const AVAILABLE: u32 = 0xffff_ffff;
    /// The `original` of a spare that is itself bad. No value from here on is a block.
    pub const DEFECTIVE: u32 = 0xffff_fff0;
}

impl MetadataMap {
    /// The flag for a mirror with blocks of its own.
    pub const DUPLICATE: u8 = 1;
}

/// One entry of a logical volume's map table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum PartitionMap {
    Physical(PhysicalMap),
    Virtual(VirtualMap),
    Sparable(SparableMap),
    Metadata(MetadataMap),
}

impl PartitionMap {
    /// Takes the first map off `table`, which belongs to the descriptor at `sector`.
    pub fn take(table: &mut &[u8], sector: u32) -> Result<Self> {
        let short = Structure::PartitionMap.damaged(sector, "the map is cut short");
        let [kind, len] = bytes::load::<[u8; 2]>(table, 0).ok_or(short)?;
        let map = bytes::take(table, len.into());
        match kind {
            1 => bytes::load(map, 0).map(Self::Physical),
            2 => match bytes::load::<MapHeader>(map, 0)
                .ok_or(short)?
                .identifier
                .name()
            {
                names::VIRTUAL_PARTITION => bytes::load(map, 0).map(Self::Virtual),
                names::SPARABLE_PARTITION => bytes::load(map, 0).map(Self::Sparable),
                names::METADATA_PARTITION => bytes::load(map, 0).map(Self::Metadata),
                names::SECURE_PARTITION => bytes::load(map, 0).map(|header: MapHeader| {
                    let MapHeader {
                        volume, partition, ..
                    } = header;
                    Self::Physical(PhysicalMap {
                        kind,
                        len,
                        volume,
                        partition,
                    })
                }),
                _ => return Err(Error::Unsupported("a type 2 partition map of unknown kind")),
            },
            _ => return Err(Error::Unsupported("a partition map of unknown type")),
        }
        .ok_or(short)
    }

    /// Whether it is that of a secure partition, whose blocks lie as a physical one's do.
    pub fn is_secure(&self) -> bool {
        matches!(self, Self::Physical(map) if map.kind == 2)
    }

    /// The volume sequence number and the partition number that the map names.
    pub fn target(&self) -> (u16, u16) {
        match self {
            Self::Physical(map) => (map.volume.get(), map.partition.get()),
            Self::Virtual(VirtualMap { header, .. })
            | Self::Sparable(SparableMap { header, .. })
            | Self::Metadata(MetadataMap { header, .. }) => {
                (header.volume.get(), header.partition.get())
            }
        }
    }
}
