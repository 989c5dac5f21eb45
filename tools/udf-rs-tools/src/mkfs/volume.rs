// SPDX-License-Identifier: GPL-2.0

//! The volume structure (part 3): anchors, descriptor sequences and integrity.

use super::extents::le32;
use super::layout::SEQUENCE_SECTORS;
use super::partition::bitmap_len;
use super::placement::file_set_blocks;
use super::plan::Plan;
use super::sink::Output;
use anyhow::Result;
use udf_core::format::allocation::{ExtentAd, LongAd, ShortAd};
use udf_core::format::entity::{names, EntityId, Revision};
use udf_core::format::integrity::{Integrity, Summary};
use udf_core::format::name::CharSpec;
use udf_core::format::tag::Descriptor;
use udf_core::format::volume::{
    access, Anchor, LogicalVolume, LvInfo, PartitionDescriptor, PartitionHeader, PrimaryVolume,
    Terminator, UnallocatedSpace,
};
use zerocopy::IntoBytes;

/// A character set list with CS0 alone (1/7.2.11).
pub const CS0_ONLY: u32 = 1;

impl Plan {
    /// Writes `descriptor` and its `tail` in whole blocks.
    pub(super) fn put<D: Descriptor>(
        &self,
        descriptor: &D,
        tail: &[u8],
        location: u64,
        out: &mut Output,
    ) -> Result<()> {
        let len = size_of::<D>() + tail.len();
        let mut bytes = vec![0; len.next_multiple_of(self.recipe.block_size.buffer_len())];
        descriptor.encode(tail, self.recipe.stamp(), location as u32, &mut bytes)?;
        out.write(&bytes)
    }

    fn extent(&self, sector: u64, sectors: u64) -> ExtentAd {
        ExtentAd {
            len: le32(self.recipe.block_size.bytes(sectors)),
            location: le32(sector),
        }
    }

    pub(super) fn write_anchor(&self, sector: u64, out: &mut Output) -> Result<()> {
        let anchor = Anchor {
            main: self.extent(self.layout.main_sequence, SEQUENCE_SECTORS),
            reserve: self.extent(self.layout.reserve_sequence, SEQUENCE_SECTORS),
            ..Default::default()
        };
        self.put(&anchor, &[], sector, out)
    }

    pub(super) fn write_sequence(&self, sector: u64, out: &mut Output) -> Result<()> {
        let info = LvInfo {
            sequence_number: 2.into(),
            identifier: EntityId::udf(names::LV_INFO, self.recipe.revision),
            charset: CharSpec::osta(),
            label: self.identity.label,
            info: self.identity.info,
            implementation: EntityId::ours(),
            ..Default::default()
        };
        let unallocated = UnallocatedSpace {
            sequence_number: 5.into(),
            ..Default::default()
        };
        let maps = self.partition_maps();
        self.put(&self.primary_volume(), &[], sector, out)?;
        self.put(&info, &[], sector + 1, out)?;
        self.put(&self.partition_descriptor(), &[], sector + 2, out)?;
        let logical = self.logical_volume(&maps);
        let maps = maps.concat();
        // With two long maps the descriptor passes 512 bytes.
        let len = (LogicalVolume::SIZE + maps.len()) as u64;
        let next = sector + 3 + self.recipe.block_size.blocks_for(len);
        self.put(&logical, &maps, sector + 3, out)?;
        self.put(&unallocated, &[], next, out)?;
        let mut next = next + 1;
        for keys in self.encryption.iter().flat_map(|it| it.descriptors(6)) {
            self.put(&keys, &[], next, out)?;
            next += 1;
        }
        self.put(&Terminator::default(), &[], next, out)
    }

    fn primary_volume(&self) -> PrimaryVolume {
        PrimaryVolume {
            sequence_number: 1.into(),
            volume_id: self.identity.volume,
            volume_sequence: 1.into(),
            max_volume_sequence: 1.into(),
            interchange_level: 2.into(),
            max_interchange_level: 3.into(),
            charset_list: CS0_ONLY.into(),
            max_charset_list: CS0_ONLY.into(),
            volume_set_id: self.identity.volume_set,
            descriptor_charset: CharSpec::osta(),
            explanatory_charset: CharSpec::osta(),
            application: EntityId::new(b"*Linux mkfs.udf_rs", &[]),
            recorded: self.now.into(),
            implementation: EntityId::ours(),
            // The volume set identifier is common to the set (3/10.1.21).
            flags: 1.into(),
            ..Default::default()
        }
    }

    pub(super) fn partition_descriptor(&self) -> PartitionDescriptor {
        let partition = &self.layout.partition;
        let size = self.recipe.block_size;
        let pointer = |block: Option<u64>, len| ShortAd {
            len_and_kind: le32(block.map_or(0, |_| len)),
            block: le32(block.unwrap_or(0)),
        };
        let mut header = PartitionHeader::default();
        if self.recipe.space.is_some_and(|space| space.is_table()) {
            header.unallocated_table = pointer(partition.unallocated, size.get().into());
            header.freed_table = pointer(partition.freed, size.get().into());
        } else {
            let len = size.bytes(size.blocks_for(bitmap_len(partition.blocks)));
            header.unallocated_bitmap = pointer(partition.unallocated, len);
            header.freed_bitmap = pointer(partition.freed, len);
        }
        let contents = if self.recipe.revision >= Revision::V2_00 {
            names::NSR03
        } else {
            names::NSR02
        };
        let mut descriptor = PartitionDescriptor {
            sequence_number: 3.into(),
            // Its space is allocated (3/10.5.3).
            flags: 1.into(),
            contents: EntityId::new(contents, &[]),
            header,
            access: self.recipe.access.into(),
            start: le32(self.layout.partition_start),
            len: le32(partition.blocks),
            implementation: EntityId::ours(),
            ..Default::default()
        };
        if let Some(encryption) = &self.encryption {
            encryption.describe(&mut descriptor);
        }
        descriptor
    }

    fn logical_volume(&self, maps: &[Vec<u8>]) -> LogicalVolume {
        let integrity = &self.layout.integrity;
        let size = self.recipe.block_size;
        let file_set_len = size.bytes(file_set_blocks(&self.recipe));
        LogicalVolume {
            sequence_number: 4.into(),
            charset: CharSpec::osta(),
            label: self.identity.label,
            block_size: size.get().into(),
            domain: self.recipe.domain(),
            file_set: LongAd::new(self.structure(0), file_set_len as u32, 0),
            map_table_len: le32(maps.iter().map(|map| map.len() as u64).sum()),
            map_count: le32(maps.len() as u64),
            implementation: EntityId::ours(),
            integrity: self.extent(integrity.start, integrity.end - integrity.start),
            ..Default::default()
        }
    }

    /// The free space and the size of each partition (UDF 2.2.6.2, 2.2.6.3).
    pub(super) fn partition_sizes(&self) -> Vec<(u64, u64)> {
        let partition = &self.layout.partition;
        let unknown = u64::from(Integrity::UNKNOWN);
        let free = |blocks| match self.recipe.access {
            access::READ_ONLY => 0,
            access::PSEUDO_OVERWRITABLE => unknown,
            _ => blocks,
        };
        let mut sizes = vec![(free(partition.free_blocks()), partition.blocks)];
        if let Some(vat) = &partition.vat {
            sizes[0].0 = partition.blocks - vat.entry - 1;
            sizes.push((unknown, unknown));
        }
        if let Some(metadata) = &partition.metadata {
            let unused = metadata.blocks - self.placement.structure_blocks;
            sizes.push((free(unused), metadata.blocks));
        }
        sizes
    }

    pub(super) fn write_integrity(&self, out: &mut Output) -> Result<()> {
        let sizes = self.partition_sizes();
        let integrity = Integrity {
            recorded: self.now.into(),
            // The VAT tells whether its volume is whole (UDF 6.11.2.1).
            state: match self.recipe.vat {
                Some(_) => Integrity::OPEN.into(),
                None => Integrity::CLOSED.into(),
            },
            next_unique_id: self.next_unique_id().into(),
            partitions: le32(sizes.len() as u64),
            implementation_use_len: le32(Summary::SIZE as u64),
            ..Default::default()
        };
        let summary = Summary {
            implementation: EntityId::ours(),
            file_counts: self.file_counts(),
        };
        let (free, size): (Vec<_>, Vec<_>) =
            sizes.iter().map(|it| (le32(it.0), le32(it.1))).unzip();
        let tail = [free.as_bytes(), size.as_bytes(), summary.as_bytes()].concat();
        let sector = self.layout.integrity.start;
        self.put(&integrity, &tail, sector, out)?;
        // On write-once media a blank sector ends the sequence, and can continue it.
        match self.recipe.access {
            access::WRITE_ONCE => Ok(()),
            _ => self.put(&Terminator::default(), &[], sector + 1, out),
        }
    }
}
