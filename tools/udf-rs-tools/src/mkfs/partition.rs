// SPDX-License-Identifier: GPL-2.0

//! Where each area lies in the partition, in its blocks.
//!
//! ```text
//! space sets | metadata file entries | structures | data | free or VAT | mirror
//! ```

use super::attributes::Annex;
use super::extents::longest;
use super::layout::{Fit, Load, FIRST_ANCHOR};
use super::media::Media;
use super::options::Mirror;
use super::placement::entry_room;
use super::recipe::Recipe;
use std::ops::Range;
use udf_core::format::allocation::AllocationForm;
use udf_core::format::chain::Field;
use udf_core::format::space::{SpaceBitmap, SpaceTable};
use udf_core::format::vat::Layout;
use udf_core::format::volume::access;
use udf_core::volume::space::GROWTH_SHARE;

/// The most free room that a new metadata file gets. Drivers grow it.
const METADATA_RESERVE: u64 = 4 << 20;

#[derive(Clone, Debug, Default)]
pub struct Partition {
    pub blocks: u64,
    /// How many more blocks the content needs.
    pub shortfall: u64,
    pub unallocated: Option<u64>,
    pub freed: Option<u64>,
    /// The further descriptors of the space table that lists the free blocks.
    pub table_chain: Range<u64>,
    pub metadata: Option<MetadataPlace>,
    pub structures: u64,
    pub data: u64,
    pub vat: Option<VatPlace>,
    /// In ascending order, and not adjacent.
    pub free: Vec<Range<u64>>,
}

#[derive(Clone, Debug, Default)]
pub struct MetadataPlace {
    /// The size of the metadata partition.
    pub blocks: u64,
    pub entry: u64,
    pub mirror_entry: u64,
    /// The mirror's content, which may be the metadata file's own.
    pub mirror: u64,
    /// The entry of the bitmap file. Its content follows.
    pub bitmap_entry: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct VatPlace {
    /// The table, unless it is embedded.
    pub content: Option<u64>,
    pub entry: u64,
    /// A copy just before the entry, where Linux's udf driver looks on a DVD or a BD.
    pub copy: Option<u64>,
}

/// Hands out blocks in ascending order, and remembers those that it skips.
#[derive(Default)]
struct Cursor {
    next: u64,
    skipped: Vec<Range<u64>>,
}

impl Cursor {
    fn skip_to(&mut self, block: u64) {
        if block > self.next {
            match self.skipped.last_mut() {
                Some(last) if last.end == self.next => last.end = block,
                _ => self.skipped.push(self.next..block),
            }
            self.next = block;
        }
    }

    fn take(&mut self, blocks: u64, alignment: u64) -> u64 {
        self.skip_to(self.next.next_multiple_of(alignment));
        self.next += blocks;
        self.next - blocks
    }
}

/// The length of a space bitmap descriptor for `blocks` blocks.
pub fn bitmap_len(blocks: u64) -> u64 {
    SpaceBitmap::SIZE as u64 + blocks.div_ceil(8)
}

/// Where a space table has its first descriptors.
pub fn table_field(recipe: &Recipe) -> Field {
    Field {
        form: AllocationForm::Short,
        room: recipe.block_size.buffer_len() - SpaceTable::SIZE,
    }
}

/// The virtual block of the structure at `block`. DVD-R keeps 2 to 255 for video recorders
/// (UDF 6.12.3).
pub fn virtual_block(recipe: &Recipe, block: u64) -> u64 {
    match block {
        2.. if recipe.media == Media::DvdR => block + 254,
        _ => block,
    }
}

impl Partition {
    /// Arranges `load` in the sectors `area`.
    pub fn arrange(load: Load, area: Range<u64>, fit: Fit) -> Self {
        let recipe = load.recipe;
        let grain = load.recipe.grain();
        let mut cursor = Cursor::default();
        let mut this = Self {
            blocks: area.end.saturating_sub(area.start),
            ..Self::default()
        };
        if let Some(space) = recipe.space {
            let bitmap = recipe.block_size.blocks_for(bitmap_len(this.blocks));
            let blocks = if space.is_table() { 1 } else { bitmap };
            this.unallocated = Some(cursor.take(blocks, 1));
            // UDF 2.2.14.2
            this.freed = (recipe.access == access::REWRITABLE).then(|| cursor.take(blocks, 1));
        }
        match recipe.metadata {
            Some(_) => this.place_metadata(load, &mut cursor, fit),
            None => this.structures = cursor.take(load.placement.structure_blocks, 1),
        }
        // A pseudo-overwritable partition is filled from its start, so nothing lies at its end.
        let mirror_last = recipe.access != access::PSEUDO_OVERWRITABLE && !recipe.defers_end;
        if !mirror_last {
            this.place_mirror(recipe, &mut cursor, 0);
        }
        let data_blocks = load.placement.data_blocks;
        if fit == Fit::Roomy && data_blocks > 0 && recipe.keeps_room_for_metadata() {
            let spare = this.blocks.saturating_sub(cursor.next + data_blocks);
            cursor.skip_to(cursor.next + (this.blocks / u64::from(GROWTH_SHARE)).min(spare / 2));
        }
        this.data = cursor.take(data_blocks, if data_blocks > 0 { grain } else { 1 });
        if recipe.space.is_some_and(|space| space.is_table()) {
            // The mirror can split off two more runs.
            let runs = cursor.skipped.len() as u64 + 3;
            let free = this.blocks.saturating_sub(cursor.next);
            let extents = recipe.block_size.bytes(free) / longest(recipe.block_size, 1);
            let blocks = recipe
                .chains()
                .blocks_for((runs + extents) as usize, table_field(recipe))
                as u64;
            this.table_chain = cursor.take(blocks, 1)..cursor.next;
        }
        if recipe.vat.is_some() {
            this.place_vat(load, &mut cursor, area.start);
        }
        if mirror_last {
            this.place_mirror(recipe, &mut cursor, this.blocks);
        }
        this.shortfall = (area.start + cursor.next).saturating_sub(area.end);
        cursor.skip_to(this.blocks);
        this.free = cursor.skipped;
        this
    }

    fn place_metadata(&mut self, load: Load, cursor: &mut Cursor, fit: Fit) {
        let recipe = load.recipe;
        let size = load.recipe.block_size;
        let writable = recipe.access == access::OVERWRITABLE;
        let reserve = if writable && fit == Fit::Roomy {
            size.blocks_in(METADATA_RESERVE).min(self.blocks / 128)
        } else {
            0
        };
        let blocks = load.placement.structure_blocks + reserve;
        let blocks = blocks.next_multiple_of(recipe.metadata_unit());
        self.metadata = Some(MetadataPlace {
            blocks,
            entry: cursor.take(1, 1),
            bitmap_entry: writable.then(|| cursor.take(1 + size.blocks_for(bitmap_len(blocks)), 1)),
            ..Default::default()
        });
        self.structures = cursor.take(blocks, recipe.grain());
    }

    /// Puts the mirror just before block `end`, far from the metadata file (UDF 2.2.13.1), or
    /// at the cursor if that is later.
    fn place_mirror(&mut self, recipe: &Recipe, cursor: &mut Cursor, end: u64) {
        let Some(metadata) = &mut self.metadata else {
            return;
        };
        let grain = recipe.grain();
        let duplicate = recipe.metadata == Some(Mirror::Duplicate);
        let blocks = if duplicate { metadata.blocks } else { 0 };
        cursor.skip_to(end.saturating_sub(grain + blocks));
        metadata.mirror_entry = cursor.take(1, grain);
        metadata.mirror = if duplicate {
            cursor.take(blocks, grain)
        } else {
            self.structures
        };
    }

    /// The VAT's entry ends a packet, and on a closed volume follows an anchor (UDF 6.11.2.2).
    fn place_vat(&mut self, load: Load, cursor: &mut Cursor, start: u64) {
        let (recipe, Some(vat)) = (load.recipe, load.recipe.vat) else {
            return;
        };
        let entries = virtual_block(recipe, load.placement.structure_blocks - 1) + 1;
        let len = Layout::for_revision(recipe.revision).file_len(entries);
        let blocks = recipe.block_size.blocks_for(len);
        let content =
            (len > entry_room(recipe, &Annex::NONE) as u64).then(|| cursor.take(blocks, 1));
        let has_copy = recipe.packet > 1;
        let closing = if vat.closed {
            FIRST_ANCHOR
        } else {
            has_copy.into()
        };
        let end = (start + cursor.next + closing + 1).max(vat.min_sectors);
        cursor.next = end.next_multiple_of(recipe.packet) - start;
        let entry = cursor.next - 1;
        self.vat = Some(VatPlace {
            content,
            entry,
            copy: has_copy.then(|| entry - 1),
        });
    }

    pub fn free_blocks(&self) -> u64 {
        self.free.iter().map(|run| run.end - run.start).sum()
    }
}
