// SPDX-License-Identifier: GPL-2.0

//! Growing and shrinking the metadata partition (UDF 2.2.13.5, 2.2.13.6).
//!
//! Growth happens in memory. The next commit records it before anything can point into it.
//! Shrinking is recorded at once, since the blocks may then go to a file.

mod entries;

use super::bitmap::Bitmap;
use super::pool::Pool;
use super::record::{bitmap_len, Record};
use crate::env::{self, Boxed, Vec};
use crate::format::address::{Address, Block, FileBlock, PartitionRef};
use crate::format::allocation::{Allocation, AllocationForm, ExtentKind};
use crate::format::bytes::{clamp_u32, copy_padded};
use crate::format::error::{Error, Result};
use crate::format::partition_map::NO_BLOCK;
use crate::volume::extent_map::{Extent, ExtentMap, State};
use crate::volume::partition::metadata::Metadata;
use crate::volume::partition::system_file::SystemFile;
use crate::volume::partition::Partition;
use crate::volume::Volume;
use entries::{rewrite_cost, Order, GROWING, MOVING_OUT, SHRINKING};

/// One step of growth is a quarter of the partition, within these bounds.
const LEAST_STEP_BYTES: u64 = 256 << 10;
const LARGEST_STEP_BYTES: u64 = 64 << 20;

/// Nor is it more than this part of the host.
const LARGEST_STEP_SHARE: u32 = 64;
/// File content takes this part of the host last, so that the metadata file can grow into it and
/// stay one extent. libudfread and 7-Zip take no second.
pub const GROWTH_SHARE: u32 = 8;

/// For their sake it gets no hole either, until this part of the host lies idle in it.
const IDLE_SHARE: u32 = 16;

/// Which free runs of the host the partition may grow into.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::volume) enum Shape {
    /// Whole and aligned allocation units, as UDF 2.2.13.1 asks.
    Units,
    /// Any, once no unit is left. Otherwise a half empty volume could take no new file.
    AnyRun,
}

/// Which free units the partition gives back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::volume) enum Reach {
    End,
    Anywhere,
}

/// Who has the rest of the allocation units that an extent spans.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Units {
    /// Other files may, whose changes move a unit of a pseudo-overwritable partition.
    Shared,
    /// Nobody, if it spans more than one.
    Own,
}

/// The free space of a metadata partition.
pub struct MetadataSpace {
    pub(in crate::volume) pool: Pool,
    /// The bitmap file. Its extents are kept in the pool's record.
    bitmap_file: Boxed<SystemFile>,
    /// How to write the entries of the three files, if they are out of date.
    pending: Option<Order>,
    /// How many blocks of the host one block of the partition takes.
    copies: u64,
    /// The blocks of the host that writing those entries again may take.
    rewrite_cost: u64,
    /// The blocks that have come free since the last attempt to shrink. `None` before the first.
    released: Option<u64>,
    /// The free blocks that that attempt had to keep.
    last_kept: u64,
}

/// The metadata partition `partition`.
pub(in crate::volume) fn metadata(volume: &Volume, partition: PartitionRef) -> Result<&Metadata> {
    match volume.partition(partition)? {
        Partition::Metadata(metadata) => Ok(metadata),
        _ => Err(Error::Invalid("not a metadata partition")),
    }
}

impl Volume {
    /// `extent`, cut where its blocks are apart in the metadata file, or may come to be.
    /// Linux's udf driver maps only the first block of a directory's extent, and counts on.
    pub fn contiguous_parts(
        &self,
        extent: Allocation,
        units: Units,
    ) -> impl Iterator<Item = Allocation> + '_ {
        let is_mapped = extent.kind != ExtentKind::Hole;
        let metadata = metadata(self, extent.at.partition)
            .ok()
            .filter(|_| is_mapped);
        let mut rest = extent;
        core::iter::from_fn(move || {
            let run = metadata.and_then(|metadata| {
                let mut longest = u32::MAX;
                // Units move one by one there.
                if self.scheme.is_write_once() && units == Units::Shared {
                    let unit = allocation_unit(metadata);
                    longest = unit.saturating_sub(rest.at.block.0.checked_rem(unit)?);
                }
                Some(metadata.resolve(rest.at.block, longest).ok()?.1)
            });
            let blocks = run.unwrap_or(u32::MAX);
            let len = rest.len.min(clamp_u32(self.block_size().bytes(blocks)));
            let part = Allocation { len, ..rest };
            rest.len = rest.len.saturating_sub(len);
            rest.at = rest.at.plus(blocks);
            (len > 0).then_some(part)
        })
    }
}

impl MetadataSpace {
    #[inline(never)]
    pub(in crate::volume) fn load(
        volume: &Volume,
        partition: PartitionRef,
        host: &mut Pool,
    ) -> Result<Self> {
        let metadata = metadata(volume, partition)?;
        let first = metadata.files.read().main.extents.all().first().copied();
        if let Some(first) = first.filter(|_| volume.suits_players()) {
            host.spare_blocks_before(
                first
                    .at
                    .block
                    .plus(first.len.max(host.bitmap.blocks() / GROWTH_SHARE)),
            );
        }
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
            copies: if metadata.is_duplicated() { 2 } else { 1 },
            rewrite_cost: rewrite_cost(volume, metadata, 0),
            released: None,
            last_kept: 0,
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

    /// By how much it must grow to have `needed` free blocks.
    pub(in crate::volume) fn lacks(&self, needed: u64) -> u64 {
        needed.saturating_sub(self.pool.free.into())
    }

    /// The free blocks beyond `needed`.
    pub(in crate::volume) fn surplus(&self, needed: u64) -> u64 {
        u64::from(self.pool.free).saturating_sub(needed)
    }

    /// The most blocks of the host that it takes to have `needed` free blocks. Each new one may
    /// be an extent of its own, and an eighth pays for two lists of those and their copies.
    pub(in crate::volume) fn cost(&self, needed: u64) -> u64 {
        let growth = self.lacks(needed);
        let lists = self.rewrite_cost.saturating_add(growth.div_ceil(8));
        growth.saturating_mul(self.copies).saturating_add(lists)
    }

    /// By how much `blocks` blocks of the host let it grow.
    pub(in crate::volume) fn growth_from(&self, blocks: u64) -> u64 {
        blocks.checked_div(self.copies).unwrap_or(0)
    }

    /// Frees `len` blocks from `start`.
    pub(in crate::volume) fn release(&mut self, volume: &Volume, start: Block, len: u32) -> Result {
        self.released = Some(self.released.unwrap_or(0).saturating_add(len.into()));
        self.pool.set(volume, start, len, true)
    }

    /// The blocks by which it grows at once, if there is room.
    fn step(&self, volume: &Volume, host: &Pool) -> u64 {
        let size = volume.block_size();
        let used = self.pool.bitmap.blocks().saturating_sub(self.pool.free);
        let step = (size.bytes(used) / 4).clamp(LEAST_STEP_BYTES, LARGEST_STEP_BYTES);
        let most = host.bitmap.blocks() / LARGEST_STEP_SHARE;
        size.blocks_in(step).min(most.into())
    }

    /// Adds one run of `shape`, out of at most `budget` blocks of `host`.
    pub(in crate::volume) fn grow(
        &mut self,
        volume: &Volume,
        host: &mut Pool,
        budget: u64,
        shape: Shape,
    ) -> Result {
        let metadata = metadata(volume, self.pool.partition)?;
        let unit = allocation_unit(metadata);
        let budget = self.growth_from(budget.saturating_sub(self.rewrite_cost));
        let old = metadata.blocks();
        let (start, wanted, grain) = match shape {
            Shape::Units if host.lacks_units || budget < unit.into() => return Err(Error::NoSpace),
            Shape::Units => {
                let (start, room) = first_hole(metadata, unit);
                let wanted = clamp_u32(self.step(volume, host).min(budget / 8)).max(unit);
                let alignment = metadata.map.alignment_unit.get().max(1);
                (start, wanted.min(room), (unit, alignment.into()))
            }
            Shape::AnyRun => (Block(old), clamp_u32(budget).clamp(1, unit), (1, 1)),
        };
        old.checked_add(wanted).ok_or(Error::NoSpace)?;
        let taken = take_runs(volume, metadata, host, (start, wanted), grain);
        host.lacks_units |= taken == Err(Error::NoSpace);
        let ([main, mirror], len) = taken?;
        let blocks = old.max(start.plus(len).0);
        let extended = self.extend_pool(volume, blocks, host);
        if let Err(error) = extended.and_then(|()| self.pool.set(volume, start, len, true)) {
            self.pool.bitmap.truncate(old);
            host.set(volume, main.block, len, true)?;
            host.set(volume, mirror.block, len, true)?;
            return Err(error);
        }

        let extent = |at| Extent {
            start: FileBlock(start.0.into()),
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
        self.rewrite_cost = rewrite_cost(volume, metadata, 0);
        self.last_kept = u64::MAX;
        Ok(())
    }

    /// Takes `len` blocks in a row, and grows for them by at most `budget` blocks of `host`.
    pub(in crate::volume) fn allocate_run(
        &mut self,
        volume: &Volume,
        host: &mut Pool,
        len: u32,
        budget: u64,
    ) -> Result<Address> {
        let mut taken = self.pool.allocate_run(volume, len);
        let free = host.free;
        let limit = self.pool.free.saturating_add(len);
        while taken == Err(Error::NoSpace) {
            let from = Block(
                self.pool
                    .bitmap
                    .blocks()
                    .saturating_sub(len.saturating_mul(2)),
            );
            taken = self
                .pool
                .allocate_aligned(volume, from, len, (len, 1))
                .map(|run| run.0);
            if taken != Err(Error::NoSpace) || self.pool.free >= limit {
                break;
            }
            let spent = free.saturating_sub(host.free);
            self.grow(
                volume,
                host,
                budget.saturating_sub(spent.into()),
                Shape::Units,
            )?;
        }
        taken
    }

    /// Whether so much of the host lies idle in it that it should get holes.
    pub(in crate::volume) fn is_wasteful(&self, volume: &Volume, host: &Pool) -> bool {
        let idle = u64::from(self.pool.free).saturating_mul(self.copies);
        !volume.suits_players() || idle > u64::from(host.bitmap.blocks() / IDLE_SHARE)
    }

    /// Whether shrinking to `kept` free blocks may do more than the last attempt did.
    pub(in crate::volume) fn may_shrink(&self, kept: u64) -> bool {
        self.surplus(kept) > 0 && (self.released != Some(0) || kept < self.last_kept)
    }

    /// How many spare blocks to keep, if so many have come free that it should shrink.
    pub(in crate::volume) fn shrink_due(&self, volume: &Volume, host: &Pool) -> Option<u64> {
        let step = self.step(volume, host);
        (self.released? > step && self.surplus(step) > step).then_some(step)
    }

    /// Gives the host the units that are wholly free, from the end on, until `kept` free blocks
    /// are left. Each may leave a hole, whose descriptors come out of `budget` blocks.
    pub(in crate::volume) fn shrink(
        &mut self,
        volume: &Volume,
        host: &mut Pool,
        kept: u64,
        budget: u64,
        reach: Reach,
    ) -> Result {
        // What only a hole would give back is still to be had.
        let last_kept = if reach == Reach::Anywhere {
            kept
        } else {
            u64::MAX
        };
        (self.released, self.last_kept) = (Some(0), last_kept);
        let metadata = metadata(volume, self.pool.partition)?;
        if !metadata.is_whole() {
            return Ok(());
        }
        let unit = allocation_unit(metadata);
        let extents = metadata.files.read().main.extents.all().to_vec()?;
        let mut surplus = self.surplus(kept);
        let mut idle = ExtentMap::default();
        'units: for extent in extents.iter().rev() {
            for skip in (0..extent.len).step_by(unit as usize).rev() {
                env::cond_resched();
                let start = extent.start.plus(skip);
                let len = unit.min(extent.len.saturating_sub(skip));
                let holes = idle.all().len().saturating_add(1);
                if surplus >= len.into()
                    && self.pool.free_at(volume, block_of(start), len)? == len
                    && rewrite_cost(volume, metadata, holes) <= budget
                {
                    idle.set(Extent::delayed(start, len))?;
                    surplus = surplus.saturating_sub(len.into());
                } else if reach == Reach::End {
                    break 'units;
                }
            }
        }
        if idle.blocks() == 0 {
            return Ok(());
        }
        self.write_entries(volume, host)?;
        self.give_back(volume, host, &idle)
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

    /// Takes back what a power cut has left in only one of the metadata file and its mirror.
    /// The pool must already end where the shorter of the two does. `is_damaged` says that it
    /// may not know every block that is in use.
    pub(in crate::volume) fn realign(
        &mut self,
        volume: &Volume,
        host: &mut Pool,
        is_damaged: bool,
    ) -> Result {
        let files = metadata(volume, self.pool.partition)?.files.read();
        let mut disputed = ExtentMap::default();
        let mut only_in_main = ExtentMap::default();
        if let Some(mirror) = &files.mirror {
            only_in_main = difference(&files.main.extents, &mirror.extents)?;
            disputed = difference(&mirror.extents, &files.main.extents)?;
        }
        drop(files);
        let end = FileBlock(self.pool.bitmap.blocks().into());
        let mut is_needed = is_damaged && disputed.blocks() > 0;
        for Extent { start, len, .. } in only_in_main.within(FileBlock(0), end) {
            is_needed |= self.pool.free_at(volume, block_of(start), len)? < len;
        }
        if is_needed {
            return Err(Error::ReadOnly(
                "its metadata file and the mirror differ in their holes; run fsck",
            ));
        }
        for &extent in only_in_main.all() {
            disputed.set(extent)?;
        }
        self.give_back(volume, host, &disputed)
    }

    /// Takes the `unused` ranges out of both files, durably, and frees their blocks in the host.
    fn give_back(&mut self, volume: &Volume, host: &mut Pool, unused: &ExtentMap) -> Result {
        let metadata = metadata(volume, self.pool.partition)?;
        // No bit may offer a block that the files lack.
        for range in unused.all() {
            self.pool
                .set(volume, block_of(range.start), range.len, false)?;
        }
        if self.pending.is_none() {
            self.pool.write_open(volume)?;
        }
        let mut surplus = Vec::new();
        let mut cut = |extents: &mut ExtentMap, start, end| {
            for extent in extents.within(start, end) {
                surplus.push(extent)?;
            }
            extents.clear(start, end)
        };
        let blocks = {
            let files = &mut *metadata.files.write();
            for file in [&mut files.main].into_iter().chain(&mut files.mirror) {
                for range in unused.all() {
                    cut(&mut file.extents, range.start, range.end())?;
                }
            }
            files.blocks = files.blocks.min(block_of(files.main.extents.end()).0);
            files.blocks
        };
        self.pool.bitmap.truncate(blocks);
        if let Record::Bitmap {
            extents,
            stale_header,
        } = &mut self.pool.record
        {
            let end = volume.block_size().file_block_after(bitmap_len(blocks));
            cut(extents, end, ExtentMap::END)?;
            *stale_header = true;
        }
        self.pending = Some(SHRINKING);
        self.rewrite_cost = rewrite_cost(volume, metadata, 0);
        self.write_entries(volume, host)?;
        for extent in surplus.iter() {
            host.set(volume, extent.at.block, extent.len, true)?;
        }
        Ok(())
    }

    /// Shows `visit` the blocks of the host that the three files take.
    pub(in crate::volume) fn own_blocks(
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
}

fn allocation_unit(metadata: &Metadata) -> u32 {
    metadata.map.allocation_unit.get().max(1)
}

fn block_of(in_file: FileBlock) -> Block {
    Block(clamp_u32(in_file.0))
}

/// The start and the length of the first hole that can take a `unit`, or else the end.
fn first_hole(metadata: &Metadata, unit: u32) -> (Block, u32) {
    let files = metadata.files.read();
    let mut start = FileBlock(0);
    for extent in files.main.extents.all() {
        let len = clamp_u32(extent.start.since(start));
        if len >= unit {
            return (block_of(start), len);
        }
        start = extent.end();
    }
    (Block(files.blocks), u32::MAX)
}

/// The ranges of a file that `these` map and `others` do not.
fn difference(these: &ExtentMap, others: &ExtentMap) -> Result<ExtentMap> {
    let mut ranges = ExtentMap::default();
    for extent in these.all() {
        let mut next = extent.start;
        while next < extent.end() {
            env::cond_resched();
            let left = extent.end().since(next);
            next = match others.from(next) {
                Ok(other) => other.end(),
                Err(hole) => {
                    ranges.set(Extent::delayed(next, clamp_u32(hole.min(left))))?;
                    next.plus(hole.min(left))
                }
            };
        }
    }
    Ok(ranges)
}

/// Takes a run of up to `wanted` blocks for the metadata file from its block `start` on, and one
/// for its mirror.
fn take_runs(
    volume: &Volume,
    metadata: &Metadata,
    host: &mut Pool,
    (start, wanted): (Block, u32),
    grain: (u32, u32),
) -> Result<([Address; 2], u32)> {
    let after = |file: &SystemFile| {
        let last = file.extents.before(FileBlock(start.0.into()));
        last.map_or(Block(0), |extent| extent.at.block.plus(extent.len))
    };
    // The pool reads the medium, so the map cannot stay locked; the space lock keeps it still.
    let mut files = metadata.files.write();
    files.main.extents.reserve()?;
    let missing = Error::ReadOnly("it has no metadata mirror");
    let mirror = files.mirror.as_mut().ok_or(missing)?;
    mirror.extents.reserve()?;
    let mirror_end = after(mirror);
    let main_end = after(&files.main);
    drop(files);

    let (main, len) = host.allocate_aligned(volume, main_end, wanted, grain)?;
    if !metadata.is_duplicated() {
        return Ok(([main; 2], len));
    }
    // The copies should lie far apart (UDF 2.2.13.1).
    let half = host.bitmap.blocks() / 2;
    let is_far = mirror_end.0.abs_diff(main.block.0) > half / 2;
    let copy = host.free_at(volume, mirror_end, len).and_then(|free| {
        let opposite = main.block.0.checked_sub(half);
        let from = if is_far && free == len {
            mirror_end
        } else {
            opposite.map_or(main.block.plus(half), Block)
        };
        host.allocate_aligned(volume, from, len, grain)
    });
    let kept = copy.map_or(0, |(_, kept)| kept);
    let unused = len.saturating_sub(kept);
    host.set(volume, main.block.plus(kept), unused, true)?;
    copy.map(|(mirror, len)| ([main, mirror], len))
}

/// Lengthens the bitmap file's `extents` to hold `blocks` bits.
fn extend_bitmap(volume: &Volume, extents: &mut ExtentMap, blocks: u32, host: &mut Pool) -> Result {
    let end = volume.block_size().file_block_after(bitmap_len(blocks));
    while extents.end() < end {
        extents.reserve()?;
        let start = extents.end();
        let state = State::Written;
        let (at, len) = host.allocate_clustered(volume, clamp_u32(end.since(start)))?;
        extents.set(Extent {
            start,
            at,
            len,
            state,
        })?;
    }
    // Blocks that were allocated ahead are about to be recorded.
    let mut recorded = ExtentMap::default();
    let state = State::Written;
    for &extent in extents.all() {
        recorded.set(Extent { state, ..extent })?;
    }
    *extents = recorded;
    Ok(())
}
