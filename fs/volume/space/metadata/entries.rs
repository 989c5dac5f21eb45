// SPDX-License-Identifier: GPL-2.0

//! Recording a new size of the metadata partition in the entries of its three files.

use super::{metadata, MetadataSpace};
use crate::env::{self, Boxed, Vec};
use crate::format::address::Address;
use crate::format::allocation::AllocationForm;
use crate::format::chain::Field;
use crate::format::error::Result;
use crate::volume::chain::Allocations;
use crate::volume::extent_map::ExtentMap;
use crate::volume::partition::metadata::Metadata;
use crate::volume::partition::system_file::SystemFile;
use crate::volume::space::pool::{Hint, Pool};
use crate::volume::space::record::{bitmap_len, Record};
use crate::volume::Volume;

/// The entry of a metadata file has about this much that is not descriptors.
const ENTRY_BYTES: usize = 256;

/// What is written when the partition changes size, each with a barrier after it.
#[derive(Clone, Copy)]
pub(super) enum Step {
    /// The entry of the bitmap file.
    BitmapEntry,
    /// Its header alone. Bits that offer a hole must wait until the files have filled it.
    Header,
    /// Its header and bits.
    Bits,
    /// The entries of the metadata file and its mirror.
    Files,
}

/// In each order, the bitmap covers the partition at all times, and its file holds the bitmap.
pub(super) type Order = [Step; 3];
pub(super) const GROWING: Order = [Step::BitmapEntry, Step::Header, Step::Files];
pub(super) const MOVING_OUT: Order = [Step::Bits, Step::BitmapEntry, Step::Files];
pub(super) const SHRINKING: Order = [Step::Files, Step::Bits, Step::BitmapEntry];

impl MetadataSpace {
    /// Records the partition's size, durably.
    pub(in crate::volume) fn write_entries(&mut self, volume: &Volume, host: &mut Pool) -> Result {
        let Some(order) = self.pending else {
            return Ok(());
        };
        let metadata = metadata(volume, self.pool.partition)?;
        let blocks = self.pool.bitmap.blocks();
        let mut rewrites = Vec::new();
        if let Record::Bitmap { extents, .. } = &self.pool.record {
            let file = Snapshot::of(&self.bitmap_file, extents, bitmap_len(blocks), 1)?;
            rewrites.push(file.rewrite(volume, host)?)?;
        }
        let size = volume.block_size().bytes(blocks);
        let unit = metadata.map.allocation_unit.get();
        for mirror in [false, true] {
            let files = metadata.files.read();
            let Some(file) = (if mirror {
                files.mirror.as_ref()
            } else {
                Some(&files.main)
            }) else {
                continue;
            };
            let file = Snapshot::of(file, &file.extents, size, unit)?;
            drop(files);
            rewrites.push(file.rewrite(volume, host)?)?;
        }
        host.write_open(volume)?;
        volume.medium.barrier()?;
        let write = |of_bitmap: bool| {
            rewrites
                .iter()
                .filter(|rewrite| (rewrite.at == self.bitmap_file.at) == of_bitmap)
                .try_for_each(|rewrite| volume.write(rewrite.at, &rewrite.block))
        };
        for step in order {
            match step {
                Step::BitmapEntry => write(true)?,
                Step::Header => self.pool.write_header(volume)?,
                Step::Bits => self.pool.write_open(volume)?,
                Step::Files => write(false)?,
            }
            volume.medium.barrier()?;
        }

        for rewrite in rewrites.iter_mut() {
            let files = &mut *metadata.files.write();
            let files = [&mut self.bitmap_file, &mut files.main]
                .into_iter()
                .chain(&mut files.mirror);
            for file in files.filter(|file| file.at == rewrite.at) {
                core::mem::swap(&mut file.chain, &mut rewrite.chain);
            }
        }
        for rewrite in rewrites.iter() {
            for old in rewrite.chain.iter() {
                host.set(volume, old.block, 1, true)?;
            }
        }
        self.pending = None;
        Ok(())
    }
}

/// The continuation blocks of the two files, with `more` extents, each after a hole.
pub(super) fn rewrite_cost(volume: &Volume, metadata: &Metadata, more: usize) -> u64 {
    let files = metadata.files.read();
    let room = volume.block_size().buffer_len().saturating_sub(ENTRY_BYTES);
    let cost = |file: &Boxed<SystemFile>| {
        let extents = file.extents.all().len().saturating_add(more);
        let count = extents.saturating_add(1).saturating_mul(2);
        volume.chains().blocks_for(
            count,
            Field {
                form: AllocationForm::Short,
                room,
            },
        ) as u64
    };
    [&files.main]
        .into_iter()
        .chain(&files.mirror)
        .map(cost)
        .sum()
}

/// A copy of what the entry of a system file must say.
struct Snapshot {
    file: Boxed<SystemFile>,
    unit: u32,
}

/// A new entry whose continuation blocks have been written.
struct Rewrite {
    at: Address,
    block: Vec<u8>,
    chain: Vec<Address>,
}

impl Snapshot {
    fn of(file: &SystemFile, extents: &ExtentMap, size: u64, unit: u32) -> Result<Self> {
        let mut copy = env::boxed(SystemFile {
            at: file.at,
            entry: file.entry,
            attributes: Vec::from_slice(&file.attributes)?,
            embedded: Vec::new(),
            extents: ExtentMap::default(),
            chain: Vec::new(),
        })?;
        extents
            .all()
            .iter()
            .try_for_each(|&extent| copy.extents.set(extent))?;
        copy.entry.size = size.into();
        copy.entry.object_size = size.into();
        copy.entry.blocks_recorded = extents.blocks().into();
        copy.entry.set_form(AllocationForm::Short);
        Ok(Self { file: copy, unit })
    }

    fn rewrite(&self, volume: &Volume, host: &mut Pool) -> Result<Rewrite> {
        let SystemFile {
            at,
            entry,
            attributes,
            extents,
            ..
        } = &*self.file;
        let size = volume.block_size();
        let mut list = Allocations::new(extents, entry.size.get(), size).in_units_of(self.unit);
        let form = AllocationForm::Short;
        let room = entry.room(size, attributes.len());
        let mut chain = Vec::new();
        for _ in 0..volume
            .chains()
            .blocks_for(list.clone().count(), Field { form, room })
        {
            chain.push(host.allocate(volume, 1, Hint::default())?.0)?;
        }
        let store = &mut |at, bytes: &[u8]| volume.write(at, bytes);
        let descriptors = volume
            .chains()
            .encode(&mut list, Field { form, room }, &chain, store)?;
        let mut block = volume.block_buffer()?;
        entry.encode(
            attributes,
            &descriptors,
            volume.stamp(),
            at.block.0,
            &mut block,
        )?;
        Ok(Rewrite {
            at: *at,
            block,
            chain,
        })
    }
}
