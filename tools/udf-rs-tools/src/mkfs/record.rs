// SPDX-License-Identifier: GPL-2.0

//! Writes the areas of a volume in order.

use super::copy::Copier;
use super::media::Recording;
use super::options::BootArea;
use super::plan::Plan;
use super::progress::Progress;
use super::sink::{Discard, Output, Sink};
use anyhow::Result;
use udf_core::format::volume::RECOGNITION_OFFSET;

#[derive(Clone, Copy, Debug)]
enum Area {
    /// The boot area and the recognition sequence.
    Recognition,
    Anchor(u64),
    Sequence(u64),
    Integrity,
    SparingTable(u64),
    BootImage,
    IsoDirectories,
    SpaceSet {
        block: u64,
        is_freed: bool,
    },
    TableChain,
    MetadataEntry {
        is_mirror: bool,
    },
    MetadataBitmap(u64),
    Structures,
    Data,
    VatContent,
    VatEntry(u64),
    /// The last sector of plain ISO 9660.
    End,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Any,
    /// Without gaps.
    Ascending,
    /// The same, to the very end of the volume.
    Filling,
}

impl Plan {
    /// Records the volume.
    ///
    /// A VAT volume, and any volume on a sequential sink, goes out in ascending order without
    /// gaps. Otherwise the anchors and the recognition sequence come last, after a flush, so that
    /// a volume that is cut off is not recognised.
    pub fn record(&self, sink: &mut dyn Sink, progress: &mut Progress) -> Result<()> {
        let order = match self.recipe.recording {
            // What the medium held before would stay in clear in the free blocks.
            Recording::Overwrite if self.encryption.is_some() && !sink.is_erased() => {
                Order::Filling
            }
            _ if self.recipe.vat.is_some() || sink.is_sequential() => Order::Ascending,
            _ => Order::Any,
        };
        let Some(encryption) = &self.encryption else {
            return self.record_areas(sink, order, progress);
        };
        let mut sink = encryption.wrap(sink, &self.partition_descriptor(), &self.recipe)?;
        self.record_areas(&mut sink, order, progress)
    }

    /// Reads all that [`Self::record`] would.
    pub fn try_recording(&self, progress: &mut Progress) -> Result<()> {
        progress.as_trial(|progress| self.record_areas(&mut Discard, Order::Any, progress))
    }

    fn record_areas(
        &self,
        sink: &mut dyn Sink,
        order: Order,
        progress: &mut Progress,
    ) -> Result<()> {
        let ascending = order != Order::Any;
        // The checksums lie before the content. Unless that can go first, it is read twice.
        let can_go_back = !ascending && sink.unit() <= self.recipe.block_size.get().into();
        if self.recipe.checksums && !can_go_back {
            progress.as_trial(|progress| Copier::new(self, progress).digest_all())?;
        }
        let mut out = Output::new(sink, ascending);
        let mut copier = Copier::new(self, progress);
        let mut areas = self.areas();
        areas.sort_by_key(|&(at, area)| (!(can_go_back && matches!(area, Area::Data)), at));
        let (marks, body): (Vec<_>, Vec<_>) = areas.into_iter().partition(|(_, area)| {
            !ascending && matches!(area, Area::Recognition | Area::Anchor(_))
        });
        for (index, (at, area)) in body.into_iter().enumerate() {
            if index == 0 || index == 1 && can_go_back {
                out.jump(at)?;
            } else {
                out.advance(at)?;
            }
            self.write_area(area, &mut out, &mut copier)?;
        }
        if order == Order::Filling {
            out.advance(self.size().max(out.position()))?;
        }
        out.flush()?;
        for (at, area) in marks.into_iter().rev() {
            out.jump(at)?;
            self.write_area(area, &mut out, &mut copier)?;
        }
        out.flush()
    }

    /// Each area with its byte offset.
    fn areas(&self) -> Vec<(u64, Area)> {
        let layout = &self.layout;
        let partition = &self.layout.partition;
        let start = match self.recipe.boot_area {
            BootArea::Preserve => RECOGNITION_OFFSET,
            _ => 0,
        };
        let mut areas = vec![(start, Area::Recognition)];
        let mut at_sector = |sector, area| areas.push((self.recipe.block_size.bytes(sector), area));
        if self.iso.is_some() {
            at_sector(layout.iso, Area::IsoDirectories);
        }
        if !self.placement.data.is_empty() {
            at_sector(layout.partition_start + partition.data, Area::Data);
        }
        if self.recipe.iso_only {
            at_sector(layout.sectors - 1, Area::End);
            return areas;
        }
        for sector in [layout.main_sequence, layout.reserve_sequence] {
            at_sector(sector, Area::Sequence(sector));
        }
        at_sector(layout.integrity.start, Area::Integrity);
        for &sector in &layout.anchors {
            at_sector(sector, Area::Anchor(sector));
        }
        for &sector in &layout.sparing_tables {
            at_sector(sector, Area::SparingTable(sector));
        }
        if self.boot_image.is_some() {
            at_sector(layout.boot_image, Area::BootImage);
        }

        let mut at_block = |block: u64, area| at_sector(layout.partition_start + block, area);
        for (block, is_freed) in [(partition.unallocated, false), (partition.freed, true)] {
            if let Some(block) = block {
                at_block(block, Area::SpaceSet { block, is_freed });
            }
        }
        if !partition.table_chain.is_empty() {
            at_block(partition.table_chain.start, Area::TableChain);
        }
        at_block(partition.structures, Area::Structures);
        if let Some(metadata) = &partition.metadata {
            for (block, is_mirror) in [(metadata.entry, false), (metadata.mirror_entry, true)] {
                at_block(block, Area::MetadataEntry { is_mirror });
            }
            if let Some(block) = metadata.bitmap_entry {
                at_block(block, Area::MetadataBitmap(block));
            }
            if metadata.mirror != partition.structures {
                at_block(metadata.mirror, Area::Structures);
            }
        }
        if let Some(vat) = &partition.vat {
            if let Some(block) = vat.content {
                at_block(block, Area::VatContent);
            }
            for block in vat.copy.into_iter().chain([vat.entry]) {
                at_block(block, Area::VatEntry(block));
            }
        }
        areas
    }

    fn write_area(&self, area: Area, out: &mut Output, copier: &mut Copier) -> Result<()> {
        match area {
            Area::Recognition => self.write_recognition(out),
            Area::Anchor(sector) => self.write_anchor(sector, out),
            Area::Sequence(sector) => self.write_sequence(sector, out),
            Area::Integrity => self.write_integrity(out),
            Area::SparingTable(sector) => self.write_sparing_table(sector, out),
            Area::BootImage => self.boot_image.iter().try_for_each(|it| it.write(out)),
            Area::IsoDirectories => self
                .iso
                .iter()
                .try_for_each(|it| it.write(self, out, copier)),
            Area::SpaceSet { block, is_freed } => self.write_space_set(block, is_freed, out),
            Area::TableChain => self.write_table_chain(out),
            Area::MetadataEntry { is_mirror } => self.write_metadata_entry(is_mirror, out),
            Area::MetadataBitmap(block) => self.write_metadata_bitmap(block, out),
            Area::Structures => self.write_structures(out, copier),
            Area::Data => self.write_data(out, copier),
            Area::VatContent => out.write(&self.vat_content()),
            Area::VatEntry(block) => self.write_vat_entry(block, out),
            Area::End => out.write(&[0]),
        }?;
        out.pad(self.recipe.block_size.get().into())
    }
}
