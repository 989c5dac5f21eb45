// SPDX-License-Identifier: GPL-2.0

//! Where each area lies on the volume.
//!
//! ```text
//! boot area, recognition | main sequence, integrity, sparing tables | anchor at 256
//!   | boot image, ISO 9660 directories, spares | partition
//!   | sparing tables | anchor at N - 256 | reserve sequence | anchor at N
//! ```
//!
//! A VAT volume has nothing after the partition. Nor has one on a disc that is still being
//! formatted, where the driver adds the last anchors later. Their reserve sequence lies just before
//! the partition, which starts late for its sake.

use super::partition::Partition;
use super::placement::Placement;
use super::recipe::{Recipe, Sparing};
use std::ops::Range;
use udf_core::format::partition_map::{Spare, SparingTable};
use udf_core::format::volume::{access, RECOGNITION_LEN, RECOGNITION_OFFSET};

pub const FIRST_ANCHOR: u64 = 256;
/// The sectors of a volume descriptor sequence (UDF 2.2.3.1).
pub const SEQUENCE_SECTORS: u64 = 16;
/// Sector numbers are 32 bits wide.
pub const MAX_SECTORS: u64 = 1 << 32;
/// Room for three ISO 9660 descriptors, four of ISO/IEC 13346 and the blank after them.
const RECOGNITION_SLOTS: u64 = 8;
/// Each change of a WORM volume takes two more integrity descriptors (UDF 2.2.4.6).
const WORM_INTEGRITY_SECTORS: u64 = 128;

/// Blank sectors after the last file of ISO 9660, into which a reader of a CD may read ahead.
const ISO_PADDING: u64 = 150;

/// Windows' chkdsk finds fault with a space bitmap that ends inside a byte.
const PARTITION_GRAIN: u64 = 8;

/// What a volume must hold.
#[derive(Clone, Copy)]
pub struct Load<'a> {
    pub recipe: &'a Recipe,
    pub placement: &'a Placement,
    pub boot_sectors: u64,
    pub iso_sectors: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub sectors: u64,
    pub main_sequence: u64,
    pub reserve_sequence: u64,
    pub integrity: Range<u64>,
    pub sparing_tables: Vec<u64>,
    pub spares: u64,
    pub spare_packets: u64,
    pub boot_image: u64,
    pub iso: u64,
    pub anchors: Vec<u64>,
    pub partition_start: u64,
    pub partition: Partition,
}

/// Hands out aligned areas from the front, around the first anchor's packet.
struct Front {
    next: u64,
    grain: u64,
}

impl Front {
    fn take(&mut self, sectors: u64) -> u64 {
        let mut start = self.next.next_multiple_of(self.grain);
        if start <= FIRST_ANCHOR && start + sectors > FIRST_ANCHOR {
            start = FIRST_ANCHOR + self.grain;
        }
        self.next = start + sectors;
        start
    }
}

/// The bytes from one descriptor of the recognition sequence to the next (2/8.3.1).
pub fn recognition_step(recipe: &Recipe) -> u64 {
    recipe.block_size.get().max(RECOGNITION_LEN).into()
}

/// The end in bytes of the room for the recognition sequence.
pub fn recognition_end(recipe: &Recipe) -> u64 {
    let slots = RECOGNITION_SLOTS + u64::from(recipe.has_el_torito);
    RECOGNITION_OFFSET + slots * recognition_step(recipe)
}

impl Layout {
    /// The smallest volume that holds `load`.
    pub fn fitted(load: Load) -> Self {
        let mut sectors = 0;
        loop {
            // A larger volume has a larger bitmap, so this takes a few rounds.
            let layout = Self::arrange(load, sectors, Fit::Tight);
            match layout.partition.shortfall {
                0 => return layout,
                _ if sectors > MAX_SECTORS => return layout,
                missing => sectors = (sectors + missing).next_multiple_of(load.recipe.grain()),
            }
        }
    }

    /// A volume of `sectors` sectors. Its partition has a shortfall if `load` does not fit.
    pub fn sized(load: Load, sectors: u64) -> Self {
        let roomy = Self::arrange(load, sectors, Fit::Roomy);
        match roomy.partition.shortfall {
            0 => roomy,
            _ => Self::arrange(load, sectors, Fit::Tight),
        }
    }

    fn arrange(load: Load, sectors: u64, fit: Fit) -> Self {
        let recipe = load.recipe;
        let size = load.recipe.block_size;
        let grain = load.recipe.grain();
        let next = size.blocks_in(recognition_end(recipe)).max(32);
        if recipe.iso_only {
            return Self::without_udf(load, sectors, next);
        }
        let mut front = Front { next, grain };
        let mut layout = Self {
            sectors,
            main_sequence: front.take(SEQUENCE_SECTORS),
            anchors: vec![FIRST_ANCHOR],
            ..Self::default()
        };
        let mut end = sectors;
        if recipe.vat.is_none() {
            let last = sectors.saturating_sub(1);
            let second = last.saturating_sub(FIRST_ANCHOR);
            end = second / grain * grain;
            if !recipe.defers_end {
                layout.anchors.extend([second, last]);
                layout.reserve_sequence = end + grain.max(SEQUENCE_SECTORS);
            }
        }
        let integrity = match recipe.access {
            _ if recipe.vat.is_some() => 1,
            access::WRITE_ONCE => WORM_INTEGRITY_SECTORS,
            _ => size.blocks_in(8192u32),
        };
        let start = front.take(integrity);
        layout.integrity = start..start + integrity;
        if let Some(sparing) = recipe.sparing {
            layout.spare_packets = spare_packets(recipe, sparing, sectors, fit);
            let table = size.blocks_for(layout.sparing_table_len());
            for copy in 0..sparing.tables {
                if copy % 2 == 0 || recipe.defers_end {
                    layout.sparing_tables.push(front.take(table));
                } else {
                    end = end.saturating_sub(table.next_multiple_of(grain));
                    layout.sparing_tables.push(end);
                }
            }
        }
        if recipe.vat.is_some() || recipe.defers_end {
            front.next = front.next.max(early_reserve(sectors, fit));
            layout.reserve_sequence = front.take(SEQUENCE_SECTORS);
        }
        front.next = front.next.max(FIRST_ANCHOR + 1);
        layout.boot_image = front.take(load.boot_sectors);
        layout.iso = front.take(load.iso_sectors);
        layout.spares = front.take(layout.spare_packets * recipe.packet);
        layout.partition_start = front.take(0);
        end -= end.saturating_sub(layout.partition_start) % PARTITION_GRAIN;
        layout.partition = Partition::arrange(load, layout.partition_start..end, fit);
        if let (Some(vat), Some(place)) = (recipe.vat, &layout.partition.vat) {
            let closing = layout.partition_start + place.entry - FIRST_ANCHOR;
            layout.anchors.extend(vat.closed.then_some(closing));
        }
        layout
    }

    /// Plain ISO 9660 from sector `iso` on. Its files take the place of a partition.
    fn without_udf(load: Load, sectors: u64, iso: u64) -> Self {
        let partition_start = (iso + load.iso_sectors).next_multiple_of(load.recipe.grain());
        let end = partition_start + load.placement.data_blocks + ISO_PADDING;
        Self {
            sectors,
            iso,
            partition_start,
            partition: Partition {
                shortfall: end.saturating_sub(sectors),
                ..Partition::default()
            },
            ..Self::default()
        }
    }

    pub fn sparing_table_len(&self) -> u64 {
        SparingTable::SIZE as u64 + self.spare_packets * Spare::SIZE as u64
    }

    /// The sector after the last that is recorded.
    pub fn recorded_sectors(&self) -> u64 {
        let vat = self.partition.vat.as_ref();
        vat.map_or(self.sectors, |vat| self.partition_start + vat.entry + 1)
    }
}

/// Whether a layout sets room aside for spares and for more metadata.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fit {
    Roomy,
    Tight,
}

/// Where a reserve sequence before the partition starts. All before it has to be recorded, so that
/// is not as far in as UDF 2.2.3.2 would like.
fn early_reserve(sectors: u64, fit: Fit) -> u64 {
    match sectors {
        16_385.. if fit == Fit::Roomy => (sectors / 256).clamp(FIRST_ANCHOR + 1, 1024),
        // It takes no room from the partition there, nor that of a change of Secure UDF's key.
        _ => 160,
    }
}

/// By default a table fits one block, which is all that Linux's udf driver accepts.
fn spare_packets(recipe: &Recipe, sparing: Sparing, sectors: u64, fit: Fit) -> u64 {
    let in_block = (recipe.block_size.buffer_len() - SparingTable::SIZE) / Spare::SIZE;
    let blocks = if fit == Fit::Roomy {
        1024.min(sectors / 8)
    } else {
        0
    };
    let default = (blocks / recipe.packet).clamp(4, in_block as u64);
    sparing.packets.map_or(default, u64::from)
}
