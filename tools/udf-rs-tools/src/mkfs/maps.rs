// SPDX-License-Identifier: GPL-2.0

//! Partition maps, and the tables and files behind them (UDF 2.2.8 to 2.2.13).

use super::attributes::Annex;
use super::extents::{encode_chain, le32, split};
use super::options::Mirror;
use super::partition::{bitmap_len, virtual_block};
use super::placement::{entry_room, Item};
use super::plan::{physical, Plan};
use super::recipe::Vat;
use super::sink::Output;
use anyhow::{Context, Result};
use udf_core::format::allocation::{AllocationForm, ExtentKind};
use udf_core::format::bytes::Le32;
use udf_core::format::chain::Field;
use udf_core::format::entity::{names, EntityId};
use udf_core::format::entry::{file_type, Entry};
use udf_core::format::partition_map::{
    MapHeader, MetadataMap, PhysicalMap, SparableMap, Spare, SparingTable, VirtualMap, NO_BLOCK,
};
use udf_core::format::vat::{promise_fillers, Frame, Layout, Overrides};
use zerocopy::IntoBytes;

/// Less blank room than this is soon read through.
const ROOM_WORTH_FILLERS: u64 = 12 << 20;

impl Plan {
    /// The recorded maps, lower partition first.
    pub(super) fn partition_maps(&self) -> Vec<Vec<u8>> {
        let recipe = &self.recipe;
        let layout = &self.layout;
        let header = |name| MapHeader {
            kind: 2,
            len: 64,
            identifier: EntityId::udf(name, recipe.revision),
            volume: 1.into(),
            ..Default::default()
        };
        let mut maps = Vec::new();
        if let Some(sparing) = recipe.sparing {
            let table = |copy| le32(layout.sparing_tables.get(copy).copied().unwrap_or(0));
            let map = SparableMap {
                header: header(names::SPARABLE_PARTITION),
                packet_len: (recipe.packet as u16).into(),
                table_count: sparing.tables,
                reserved: 0,
                table_size: le32(layout.sparing_table_len()),
                tables: std::array::from_fn(table),
            };
            maps.push(map.as_bytes().to_vec());
        } else if self.encryption.is_some() {
            // Secure UDF 3.2
            maps.push([header(names::SECURE_PARTITION).as_bytes(), &[0; 24]].concat());
        } else {
            let map = PhysicalMap {
                kind: 1,
                len: PhysicalMap::SIZE as u8,
                volume: 1.into(),
                partition: 0.into(),
            };
            maps.push(map.as_bytes().to_vec());
        }
        if recipe.vat.is_some() {
            let map = VirtualMap {
                header: header(names::VIRTUAL_PARTITION),
                ..Default::default()
            };
            maps.push(map.as_bytes().to_vec());
        }
        if let Some(metadata) = &layout.partition.metadata {
            let map = MetadataMap {
                header: header(names::METADATA_PARTITION),
                file: le32(metadata.entry),
                mirror: le32(metadata.mirror_entry),
                bitmap: metadata.bitmap_entry.map_or(NO_BLOCK.into(), le32),
                allocation_unit: le32(recipe.metadata_unit()),
                alignment_unit: (recipe.grain() as u16).into(),
                flags: match recipe.metadata {
                    Some(Mirror::Duplicate) => MetadataMap::DUPLICATE,
                    _ => 0,
                },
                ..Default::default()
            };
            maps.push(map.as_bytes().to_vec());
        }
        maps
    }

    pub(super) fn write_sparing_table(&self, sector: u64, out: &mut Output) -> Result<()> {
        let layout = &self.layout;
        let table = SparingTable {
            identifier: EntityId::udf(names::SPARING_TABLE, self.recipe.revision),
            count: (layout.spare_packets as u16).into(),
            ..Default::default()
        };
        let spare = |index| Spare {
            original: Spare::AVAILABLE.into(),
            mapped: le32(layout.spares + index * self.recipe.packet),
        };
        let spares: Vec<_> = (0..layout.spare_packets).map(spare).collect();
        self.put(&table, spares.as_bytes(), sector, out)
    }

    /// The entry of a file that no directory names, with `len` bytes of content.
    fn system_entry(&self, file_type: u8, unique_id: u64, len: u64) -> Entry {
        let mut entry = Entry::new(file_type, self.recipe.extended_entries, unique_id, self.now);
        entry.size = len.into();
        entry.object_size = len.into();
        entry
    }

    /// Writes `entry` as `block`, with extents from `content` on in multiples of `unit` blocks.
    fn write_system_file(
        &self,
        mut entry: Entry,
        block: u64,
        content: u64,
        unit: u64,
        out: &mut Output,
    ) -> Result<()> {
        let size = self.recipe.block_size;
        let len = entry.size.get();
        let field = Field {
            form: AllocationForm::Short,
            room: entry_room(&self.recipe, &Annex::NONE),
        };
        let list = split(ExtentKind::Recorded, physical(content), len, size, unit);
        let (descriptors, _) = encode_chain(&self.recipe, list, field, physical(block), 0)?;
        entry.blocks_recorded = size.blocks_for(len).into();
        self.put_entry(&entry, &[], &descriptors, physical(block), out)
    }

    pub(super) fn write_metadata_entry(&self, is_mirror: bool, out: &mut Output) -> Result<()> {
        let partition = &self.layout.partition;
        let place = partition.metadata.as_ref().context("no metadata file")?;
        let (kind, block, content) = if is_mirror {
            (file_type::METADATA_MIRROR, place.mirror_entry, place.mirror)
        } else {
            (file_type::METADATA, place.entry, partition.structures)
        };
        let entry = self.system_entry(kind, 0, self.recipe.block_size.bytes(place.blocks));
        self.write_system_file(entry, block, content, self.recipe.metadata_unit(), out)
    }

    pub(super) fn write_metadata_bitmap(&self, block: u64, out: &mut Output) -> Result<()> {
        let free = self.placement.structure_blocks..self.structure_area_blocks();
        let entry = self.system_entry(file_type::METADATA_BITMAP, 0, bitmap_len(free.end));
        self.write_system_file(entry, block, block + 1, 1, out)?;
        self.write_bitmap(block + 1, free.end, &[free], out)
    }

    /// The blocks of the structures, with the free ones of a metadata file.
    pub(super) fn structure_area_blocks(&self) -> u64 {
        let metadata = self.layout.partition.metadata.as_ref();
        metadata.map_or(self.placement.structure_blocks, |place| place.blocks)
    }

    /// The whole VAT file. Directory content is not virtual, so its blocks' entries are unused.
    pub(super) fn vat_content(&self) -> Vec<u8> {
        let recipe = &self.recipe;
        let placement = &self.placement;
        let last = virtual_block(recipe, placement.structure_blocks - 1);
        let mut table = vec![Le32::from(NO_BLOCK); last as usize + 1];
        let mut map = |block| {
            let physical = self.layout.partition.structures + block;
            table[virtual_block(recipe, block) as usize] = le32(physical);
        };
        map(0);
        for item in &placement.items {
            if let Item::Entry(node) = *item {
                let place = &placement.places[node];
                (place.entry..=place.entry + place.chain_blocks(recipe)).for_each(&mut map);
            }
        }
        // The first table overrides nothing, so it needs no attributes in UDF 1.50.
        let frame = Frame {
            layout: Layout::for_revision(recipe.revision),
            previous: None,
            overrides: Some(Overrides {
                label: self.identity.label,
                file_counts: self.file_counts(),
            }),
        };
        frame.encoder().parts(&table).concat()
    }

    pub(super) fn write_vat_entry(&self, at: u64, out: &mut Output) -> Result<()> {
        let place = self.layout.partition.vat.as_ref().context("no VAT")?;
        let kind = Layout::for_revision(self.recipe.revision).file_type();
        let content = self.vat_content();
        let mut entry = self.system_entry(kind, self.next_unique_id(), content.len() as u64);
        let room = self.layout.sectors - self.layout.recorded_sectors();
        let is_open_image = |vat: Vat| !vat.closed && !vat.is_in_drive;
        if self.recipe.vat.is_some_and(is_open_image)
            && self.recipe.block_size.bytes(room) >= ROOM_WORTH_FILLERS
        {
            promise_fillers(&mut entry);
        }
        if let Some(block) = place.content {
            return self.write_system_file(entry, at, block, 1, out);
        }
        entry.set_form(AllocationForm::Embedded);
        self.put_entry(&entry, &[], &content, physical(at), out)
    }
}
