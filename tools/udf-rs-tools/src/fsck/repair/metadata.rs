// SPDX-License-Identifier: GPL-2.0

//! Repairs of the metadata file and its mirror (UDF 2.2.13).

use super::writer::Writer;
use crate::reader::node::Node;
use crate::reader::volume::disk::Side;
use crate::reader::volume::metadata::Metadata;
use udf_core::format::address::Block;
use udf_core::format::allocation::{Allocation, ExtentKind};
use udf_core::format::error::{Error, Result};
use udf_core::format::tag::Tag;

/// The least that the metadata partition grows by, in blocks.
const GROWTH: u32 = 32;

fn growth(metadata: &Metadata) -> Option<u32> {
    let unit = metadata.map.allocation_unit.get().max(1);
    (metadata.len / 4)
        .max(GROWTH)
        .checked_next_multiple_of(unit)
}

impl Writer<'_> {
    /// Whether [`Self::restore_metadata`] has anything to do.
    pub fn has_damaged_metadata(&self) -> bool {
        let metadata = self.disk().metadata();
        metadata.is_some_and(|(_, metadata)| metadata.stale.is_some())
            || !self.disk().from_mirror.borrow().is_empty()
    }

    /// Makes either copy whole from the other. Returns whether there was anything to do.
    pub fn restore_metadata(&mut self) -> Result<bool> {
        let Some((_, metadata)) = self.disk().metadata() else {
            return Ok(false);
        };
        if let Some(side) = metadata.stale {
            let mut node = metadata.file(side).ok_or(Error::NotFound)?.node.clone();
            node.at = metadata.entry_address(side);
            node.entry.icb.file_type = Metadata::TYPES[side as usize];
            if metadata.is_duplicated() {
                self.save_remains()?;
                self.duplicate(&mut node)?;
            }
            return self.store(&mut node).map(|()| true);
        }
        let damaged = self.disk().from_mirror.take();
        for &at in &damaged {
            self.copy_from(Side::Mirror, at)?;
        }
        Ok(!damaged.is_empty())
    }

    /// Takes from the file that is given up the descriptors that the other has lost.
    fn save_remains(&self) -> Result {
        let disk = self.disk();
        let (own, metadata) = disk.metadata().ok_or(Error::NotFound)?;
        let Some(remains) = &metadata.remains else {
            return Ok(());
        };
        for block in (0..metadata.len).map(Block) {
            let sound = |at| {
                let raw = disk.block(at, Side::Main).ok();
                raw.filter(|raw| Tag::verify(raw, Some(block.0)).is_ok())
            };
            let at = own.at(block);
            let is_lost = disk.locate(at, Side::Main).is_ok() && sound(at).is_none();
            let copy = remains.locate(disk, block).filter(|_| is_lost);
            if let Some(raw) = copy.and_then(|(from, _)| sound(from)) {
                disk.overwrite(at, &raw)?;
            }
        }
        self.barrier()
    }

    fn duplicate(&mut self, node: &mut Node) -> Result {
        for extent in std::mem::take(&mut node.extents) {
            if extent.kind == ExtentKind::Hole {
                node.extents.push(extent);
                continue;
            }
            let mut from = extent.at;
            for copy in self.allocate_metadata(self.disk().blocks(&extent))? {
                let count = self.disk().blocks(&copy);
                self.copy_blocks(from, copy.at, count)?;
                node.extents.push(copy);
                from = from.plus(count);
            }
        }
        Ok(())
    }

    /// Extents of `count` blocks in all that keep to the units of the map.
    fn allocate_metadata(&mut self, mut count: u32) -> Result<Vec<Allocation>> {
        let (_, metadata) = self.disk().metadata().ok_or(Error::NotFound)?;
        let host = metadata.host;
        let map = metadata.map;
        let alignment = map.alignment_unit.get().max(1).into();
        let mut extents = Vec::new();
        while count > 0 {
            let unit = map.allocation_unit.get().clamp(1, count);
            let (at, len) = self.allocate_units(host, count, unit, alignment)?;
            extents.push(self.extent(at, len));
            count -= len;
        }
        Ok(extents)
    }

    /// Whether the metadata partition is full, and [`Self::grow_metadata`] is sure of its blocks.
    pub fn should_grow_metadata(&self) -> bool {
        self.lacks_metadata && self.can_grow_metadata()
    }

    pub fn can_grow_metadata(&self) -> bool {
        self.disk().metadata().is_some_and(|(_, metadata)| {
            let slack = u64::from(metadata.map.alignment_unit.get());
            let room = self.longest_free_run(metadata.host);
            growth(metadata).is_some_and(|count| room >= 2 * (u64::from(count) + slack))
        })
    }

    /// Lengthens both files by a quarter. The next round finds their bitmap too short.
    pub fn grow_metadata(&mut self) -> Result {
        let (_, metadata) = self.disk().metadata().ok_or(Error::NotFound)?;
        let count = growth(metadata).ok_or(Error::NoSpace)?;
        let is_duplicated = metadata.is_duplicated();
        let files = metadata.files.iter().flatten();
        let nodes: Vec<_> = files.map(|file| file.node.clone()).collect();
        let zeros = self.disk().medium.buffer(1);
        let mut added = Vec::new();
        for mut node in nodes {
            if added.is_empty() || is_duplicated {
                added = self.allocate_metadata(count)?;
                // Whatever the blocks held must not pass for orphans.
                for extent in &added {
                    for index in 0..self.disk().blocks(extent) {
                        self.write(extent.at.plus(index), &zeros)?;
                    }
                }
            }
            node.extents.extend(&added);
            node.entry.size = (node.size() + self.disk().medium.block_size.bytes(count)).into();
            self.store(&mut node)?;
        }
        Ok(())
    }
}
