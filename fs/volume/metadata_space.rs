// SPDX-License-Identifier: GPL-2.0

//! Growing the metadata partition on demand (UDF 2.2.13.5).
//!
//! Growth happens in memory. The next commit records it before anything can point into it.

use super::bitmap::Bitmap;
use super::chain::Allocations;
use super::extent_map::{Extent, ExtentMap, State};
use super::metadata::Metadata;
use super::partition::Partition;
use super::pool::{Hint, Pool};
use super::space_record::{bitmap_len, Record};
use super::system_file::SystemFile;
use super::Volume;
use crate::env::{Boxed, Vec};
use crate::format::address::{Address, Block, FileBlock, PartitionRef};
use crate::format::allocation::AllocationForm;
use crate::format::bytes::{clamp_u32, copy_padded};
use crate::format::error::{Error, Result};
use crate::format::partition_map::NO_BLOCK;

/// One step of growth is a quarter of the partition, within these bounds.
const LEAST_STEP_BYTES: u64 = 256 << 10;
const LARGEST_STEP_BYTES: u64 = 64 << 20;

/// What is written when the partition changes size, each with a barrier after it.
#[derive(Clone, Copy)]
enum Step {
    /// The entry of the bitmap file.
    BitmapEntry,
    /// Its header and bits.
    Bits,
    /// The entries of the metadata file and its mirror.
    Files,
}

/// In each order, the bitmap covers the partition at all times, and its file holds the bitmap.
type Order = [Step; 3];
const GROWING: Order = [Step::BitmapEntry, Step::Bits, Step::Files];
const MOVING_OUT: Order = [Step::Bits, Step::BitmapEntry, Step::Files];
const SHRINKING: Order = [Step::Files, Step::Bits, Step::BitmapEntry];

/// The free space of a metadata partition.
pub struct MetadataSpace {
    pub(super) pool: Pool,
    /// The bitmap file. Its extents are kept in the pool's record.
    bitmap_file: Boxed<SystemFile>,
    /// How to write the entries of the three files, if they are out of date.
    pending: Option<Order>,
}

/// The metadata partition `partition`.
pub(super) fn metadata(volume: &Volume, partition: PartitionRef) -> Result<&Metadata> {
    match volume.partition(partition)? {
        Partition::Metadata(metadata) => Ok(metadata),
        _ => Err(Error::Invalid("not a metadata partition")),
    }
}

impl MetadataSpace {
    pub(super) fn load(volume: &Volume, partition: PartitionRef, host: &mut Pool) -> Result<Self> {
        let metadata = metadata(volume, partition)?;
        if metadata.map.bitmap.get() == NO_BLOCK {
            return Err(Error::ReadOnly("its metadata partition has no bitmap file"));
        }
        let mut file =
            SystemFile::read(volume, metadata.host.at(Block(metadata.map.bitmap.get())))?;
        let embedded = file.entry.form() == AllocationForm::Embedded;
        let blocks = metadata.blocks();
        let pool = if embedded {
            Self::move_out(volume, partition, blocks, &file, host)?
        } else {
            Pool::from_bitmap(
                volume,
                partition,
                blocks,
                core::mem::take(&mut file.extents),
                None,
            )?
        };
        Ok(Self {
            pool,
            bitmap_file: file,
            pending: embedded.then_some(MOVING_OUT),
        })
    }

    /// Gives an embedded bitmap a block of its own, which the first commit fills.
    fn move_out(
        volume: &Volume,
        partition: PartitionRef,
        blocks: u32,
        file: &SystemFile,
        host: &mut Pool,
    ) -> Result<Pool> {
        let bits = file.embedded.get(bitmap_len(0) as usize..).unwrap_or(&[]);
        let mut bitmap = Bitmap::new(blocks, None)?;
        let free = bitmap.count_free(&|offset, out| {
            copy_padded(out, bits.get(offset as usize..).unwrap_or(&[]));
            Ok(())
        })?;
        bitmap.mark_all_changed();
        let mut extents = ExtentMap::default();
        extend_bitmap(volume, &mut extents, blocks, host)?;
        let record = Record::Bitmap {
            extents,
            stale_header: true,
        };
        Ok(Pool::new(partition, bitmap, record, free))
    }

    /// How many blocks of the host one new block of the partition takes.
    pub(super) fn copies(&self, volume: &Volume) -> u64 {
        match metadata(volume, self.pool.partition) {
            Ok(metadata) if metadata.is_duplicated() => 2,
            _ => 1,
        }
    }

    /// Adds at least one allocation unit, out of at most `budget` blocks of `host`.
    ///
    /// With `any_run`, the rules on units and alignment give way: losing a commit is worse.
    pub(super) fn grow(
        &mut self,
        volume: &Volume,
        host: &mut Pool,
        budget: u64,
        any_run: bool,
    ) -> Result {
        let metadata = metadata(volume, self.pool.partition)?;
        let (size, old) = (volume.block_size(), metadata.blocks());
        let shape = match any_run {
            true => (1, 1),
            false => (
                metadata.map.allocation_unit.get().max(1),
                metadata.map.alignment_unit.get().max(1).into(),
            ),
        };
        let budget = budget.checked_div(self.copies(volume)).unwrap_or(0);
        if budget < shape.0.into() {
            return Err(Error::NoSpace);
        }
        let step = (size.bytes(old) / 4).clamp(LEAST_STEP_BYTES, LARGEST_STEP_BYTES);
        let wanted = clamp_u32(size.blocks_in(step).min(budget / 8)).max(shape.0);
        old.checked_add(wanted).ok_or(Error::NoSpace)?;

        // The pool reads the medium, so the map cannot stay locked; the space lock keeps it still.
        let after = |file: &SystemFile| {
            file.extents
                .all()
                .last()
                .map_or(Block(0), |e| e.at.block.plus(e.len))
        };
        let (main_end, mirror_end) = {
            let mut files = metadata.files.write();
            files.main.extents.reserve()?;
            let mirror = files
                .mirror
                .as_mut()
                .ok_or(Error::ReadOnly("it has no metadata mirror"))?;
            mirror.extents.reserve()?;
            let mirror_end = after(mirror);
            (after(&files.main), mirror_end)
        };
        let (main, mut len) = host.allocate_aligned(volume, main_end, wanted, shape)?;
        let mut mirror = main;
        if metadata.is_duplicated() {
            let copy = host.allocate_aligned(volume, mirror_end, len, shape);
            let kept = copy.map_or(0, |(_, kept)| kept);
            host.set(
                volume,
                main.block.plus(kept),
                len.saturating_sub(kept),
                true,
            )?;
            (mirror, len) = copy?;
        }
        let blocks = old.saturating_add(len);
        if let Err(error) = self.extend_pool(volume, blocks, host) {
            host.set(volume, main.block, len, true)?;
            host.set(volume, mirror.block, len, true)?;
            return Err(error);
        }

        let extent = |at| Extent {
            start: FileBlock(old.into()),
            at,
            len,
            state: State::Written,
        };
        let mut files = metadata.files.write();
        files.main.extents.set(extent(main))?;
        if let Some(file) = &mut files.mirror {
            file.extents.set(extent(mirror))?;
        }
        files.blocks = blocks;
        drop(files);
        self.pending.get_or_insert(GROWING);
        self.pool.set(volume, Block(old), len, true)
    }

    fn extend_pool(&mut self, volume: &Volume, blocks: u32, host: &mut Pool) -> Result {
        if let Record::Bitmap {
            extents,
            stale_header,
        } = &mut self.pool.record
        {
            extend_bitmap(volume, extents, blocks, host)?;
            *stale_header = true;
        }
        self.pool
            .with_bitmap(volume, |bitmap, source| bitmap.grow(blocks, source))
    }

    /// Takes back a growth that a power cut has left in only some of the three files.
    /// The pool must already end where the shorter of the metadata file and its mirror does.
    pub(super) fn realign(&mut self, volume: &Volume, host: &mut Pool) -> Result {
        let metadata = metadata(volume, self.pool.partition)?;
        let mut surplus = Vec::new();
        if let Some(end) = metadata.disputed_from() {
            let (start, files) = (FileBlock(end.0.into()), &mut *metadata.files.write());
            for file in [&mut files.main].into_iter().chain(&mut files.mirror) {
                for extent in file.extents.within(start, ExtentMap::END) {
                    surplus.push(extent)?;
                }
                file.extents.clear(start, ExtentMap::END)?;
            }
            files.blocks = end.0;
        }
        if let Record::Bitmap { stale_header, .. } = &mut self.pool.record {
            *stale_header = true;
        }
        self.pending = Some(SHRINKING);
        self.write_entries(volume, host)?;
        for extent in surplus.iter() {
            host.set(volume, extent.at.block, extent.len, true)?;
        }
        Ok(())
    }

    /// Shows `visit` the blocks of the host that the three files take.
    pub(super) fn own_blocks(
        &self,
        volume: &Volume,
        visit: &mut dyn FnMut(Address, u32) -> Result,
    ) -> Result {
        let metadata = metadata(volume, self.pool.partition)?;
        self.pool.record.own_blocks(visit)?;
        let files = metadata.files.read();
        for file in [&self.bitmap_file, &files.main]
            .into_iter()
            .chain(&files.mirror)
        {
            file.chain
                .iter()
                .chain([&file.at])
                .try_for_each(|&at| visit(at, 1))?;
            file.extents
                .all()
                .iter()
                .try_for_each(|e| visit(e.at, e.len))?;
        }
        Ok(())
    }

    /// Records the partition's size, durably.
    pub(super) fn write_entries(&mut self, volume: &Volume, host: &mut Pool) -> Result {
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
        let (size, unit) = (
            volume.block_size().bytes(blocks),
            metadata.map.allocation_unit.get(),
        );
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

/// Lengthens the bitmap file's `extents` to hold `blocks` bits.
fn extend_bitmap(volume: &Volume, extents: &mut ExtentMap, blocks: u32, host: &mut Pool) -> Result {
    let end = volume.block_size().file_block_after(bitmap_len(blocks));
    while extents.end() < end {
        extents.reserve()?;
        let (start, state) = (extents.end(), State::Written);
        let (at, len) = host.allocate_clustered(volume, clamp_u32(end.since(start)))?;
        extents.set(Extent {
            start,
            at,
            len,
            state,
        })?;
    }
    // Blocks that were allocated ahead are about to be recorded.
    let (mut recorded, state) = (ExtentMap::default(), State::Written);
    for &extent in extents.all() {
        recorded.set(Extent { state, ..extent })?;
    }
    *extents = recorded;
    Ok(())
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
        let mut copy = crate::env::boxed(SystemFile {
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
        let (form, room) = (AllocationForm::Short, entry.room(size, attributes.len()));
        let mut chain = Vec::new();
        for _ in 0..volume.continuations_for(list.clone().count(), form, room) {
            chain.push(host.allocate(volume, 1, Hint::default())?.0)?;
        }
        let store = &mut |at, bytes: &[u8]| volume.write(at, bytes);
        let descriptors = volume.encode_allocations(&mut list, (form, room), &chain, store)?;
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
