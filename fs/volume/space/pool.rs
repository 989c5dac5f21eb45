// SPDX-License-Identifier: GPL-2.0

//! The free blocks of one partition, and the choice of which to use.
//!
//! Allocation is next-fit in long runs, and best-fit among short ones, so that small files do not
//! break up the holes that large ones could use. Entries and directories fill windows of their
//! own, so that a walk of the tree reads few places, and a growing file is left room to go on
//! where it is. Neither reserves anything: the cursor only steps over them.

use super::bitmap::{Bitmap, Source};
use super::record::Record;
use crate::format::address::{Address, Block, PartitionRef};
use crate::format::bytes::clamp_u32;
use crate::format::error::{Error, Result};
use crate::volume::Volume;
use core::ops::Range;

/// Free runs looked at for a better one before the best so far is taken.
const PATIENCE: u32 = 128;
/// A run of this many bytes is as good as a longer one.
const LONG_RUN_BYTES: u64 = 4 << 20;
/// How far past a run that would do a closer fit is looked for.
const NEAR_BYTES: u64 = 64 << 20;
/// The size of a window for entries and directories.
const WINDOW_BYTES: u64 = 4 << 20;
/// The same where there is no long run: entries would use up the largest holes.
const SMALL_WINDOW_BYTES: u64 = 32 << 10;

/// Where an allocation would like to be.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hint {
    /// The block that would continue the file.
    pub goal: Option<Address>,
    /// Blocks to leave free after the allocation, for the file to grow into.
    pub headroom: u32,
}

/// The free space of a partition.
pub struct Pool {
    pub(in crate::volume) partition: PartitionRef,
    pub(in crate::volume) bitmap: Bitmap,
    pub(in crate::volume) record: Record,
    pub(in crate::volume) free: u32,
    cursor: Block,
    /// The blocks before this are searched last.
    floor: Block,
    window: Range<Block>,
    /// Where a long run was last seen. Measuring it for each allocation would be slow.
    long_run: Range<Block>,
    /// The longest run of the last search that found none long enough, unless blocks were freed.
    longest_seen: u32,
    /// Whether a search has found no aligned unit, and no blocks were freed since.
    pub(in crate::volume) lacks_units: bool,
}

impl Pool {
    pub(in crate::volume) fn new(
        partition: PartitionRef,
        bitmap: Bitmap,
        record: Record,
        free: u32,
    ) -> Self {
        // A bitmap often comes first in its partition. Its own bits need not be read.
        let first = match &record {
            Record::Bitmap { extents, .. } => extents.all().first(),
            Record::Table { .. } => None,
        };
        let leading = first.filter(|extent| extent.at == partition.at(Block(0)));
        Self {
            cursor: Block(leading.map_or(0, |extent| extent.len)),
            partition,
            bitmap,
            record,
            free,
            floor: Block(0),
            window: Block(0)..Block(0),
            long_run: Block(0)..Block(0),
            longest_seen: 0,
            lacks_units: false,
        }
    }

    /// Makes every search try the blocks from `floor` on first.
    pub(in crate::volume) fn spare_blocks_before(&mut self, floor: Block) {
        self.floor = floor;
        self.cursor = self.cursor.max(floor);
    }

    /// Runs `operation` on the bitmap, with the way to read its unread groups.
    pub(in crate::volume) fn with_bitmap<T>(
        &mut self,
        volume: &Volume,
        operation: impl FnOnce(&mut Bitmap, Source<'_>) -> Result<T>,
    ) -> Result<T> {
        let record = &self.record;
        operation(&mut self.bitmap, &|at, bits| {
            record.read_bits(volume, at, bits)
        })
    }

    /// Marks `len` blocks from `start` free or used.
    pub(in crate::volume) fn set(
        &mut self,
        volume: &Volume,
        start: Block,
        len: u32,
        free: bool,
    ) -> Result {
        let changed = self.with_bitmap(volume, |map, source| map.set(start, len, free, source))?;
        if free {
            self.longest_seen = 0;
            self.lacks_units = false;
        }
        self.free = if free {
            self.free.saturating_add(changed)
        } else {
            self.free.saturating_sub(changed)
        };
        Ok(())
    }

    /// The first free run at or after `from`, cut at `longest` blocks.
    pub(in crate::volume) fn free_run(
        &mut self,
        volume: &Volume,
        from: Block,
        longest: u32,
    ) -> Result<Option<(Block, u32)>> {
        self.with_bitmap(volume, |map, source| map.run(from, longest, true, source))
    }

    /// How many blocks from `start` are free, up to `longest`.
    pub(in crate::volume) fn free_at(
        &mut self,
        volume: &Volume,
        start: Block,
        longest: u32,
    ) -> Result<u32> {
        let limit = start.plus(longest).min(Block(self.bitmap.blocks()));
        let used = self.with_bitmap(volume, |map, source| map.find(start, limit, false, source))?;
        Ok(used.since(start))
    }

    /// Takes up to `wanted` consecutive blocks, and at least one.
    pub(in crate::volume) fn allocate(
        &mut self,
        volume: &Volume,
        wanted: u32,
        hint: Hint,
    ) -> Result<(Address, u32)> {
        let goal = hint.goal.filter(|goal| goal.partition == self.partition);
        let at_goal = match goal {
            Some(goal) => (goal.block, self.free_at(volume, goal.block, wanted)?),
            None => (Block(0), 0),
        };
        let (start, len) = match at_goal {
            (_, 0) => self.search(volume, wanted)?,
            run => run,
        };
        self.set(volume, start, len, false)?;
        if at_goal.1 == 0 || (start..=start.plus(len)).contains(&self.cursor) {
            self.cursor = start.plus(len).plus(hint.headroom.min(self.free / 64));
        }
        Ok((self.partition.at(start), len))
    }

    /// Takes exactly `len` consecutive blocks, if a short search finds them.
    pub(in crate::volume) fn allocate_run(&mut self, volume: &Volume, len: u32) -> Result<Address> {
        let (start, found) = self.search(volume, len)?;
        if found < len {
            return Err(Error::NoSpace);
        }
        self.set(volume, start, len, false)?;
        self.cursor = start.plus(len);
        Ok(self.partition.at(start))
    }

    /// Like [`Self::allocate`], in the current window for entries and directories.
    pub(in crate::volume) fn allocate_clustered(
        &mut self,
        volume: &Volume,
        wanted: u32,
    ) -> Result<(Address, u32)> {
        let from = self.window.start;
        let end = self.window.end;
        let mut start =
            self.with_bitmap(volume, |map, source| map.find(from, end, true, source))?;
        if start >= end {
            let blocks = |bytes| clamp_u32(volume.block_size().blocks_in(bytes));
            let window = blocks(WINDOW_BYTES).min(self.free / 32);
            let (mut found, mut len) = self.search(volume, window.max(wanted))?;
            if !self.long_run.contains(&found) {
                let window = blocks(SMALL_WINDOW_BYTES).min(window);
                (found, len) = self.search(volume, window.max(wanted))?;
            }
            (start, self.cursor) = (found, found.plus(len));
            self.window.end = self.cursor;
        }
        let len = self.free_at(volume, start, wanted)?;
        self.set(volume, start, len, false)?;
        self.window.start = start.plus(len);
        Ok((self.partition.at(start), len))
    }

    /// Takes a multiple of `unit` blocks, up to `wanted`, that starts at a multiple of `alignment`.
    /// The search starts at `from`.
    pub(in crate::volume) fn allocate_aligned(
        &mut self,
        volume: &Volume,
        from: Block,
        wanted: u32,
        (unit, alignment): (u32, u32),
    ) -> Result<(Address, u32)> {
        for mut next in [from, Block(0)] {
            let longest = wanted.saturating_add(alignment);
            while let Some((found, len)) = self.free_run(volume, next, longest)? {
                next = found.plus(len);
                let start = Block(
                    found
                        .0
                        .checked_next_multiple_of(alignment)
                        .unwrap_or(u32::MAX),
                );
                let usable = next.since(start).min(wanted);
                let len = usable.saturating_sub(usable.checked_rem(unit).unwrap_or(0));
                if len > 0 {
                    self.set(volume, start, len, false)?;
                    return Ok((self.partition.at(start), len));
                }
            }
        }
        Err(Error::NoSpace)
    }

    /// Up to `wanted` blocks of the first run from the cursor on that is long or a close fit.
    /// Failing that, of the shortest of the next few that is long enough, or of the longest.
    fn search(&mut self, volume: &Volume, wanted: u32) -> Result<(Block, u32)> {
        let mut next = self.cursor;
        let mut restart = Some(self.floor);
        if self.long_run.contains(&next) && self.free_at(volume, next, wanted)? == wanted {
            return Ok((next, wanted));
        }
        let size = volume.block_size();
        let long = clamp_u32(size.blocks_in(LONG_RUN_BYTES));
        let merit = |len: u32| (len.min(wanted), u32::MAX.saturating_sub(len));
        let close_fits = wanted..=wanted.saturating_add(wanted / 8);
        // What must be split anyway can take a run that is nearly as good as any.
        let is_split =
            self.longest_seen < wanted / 2 && size.bytes(self.longest_seen) >= SMALL_WINDOW_BYTES;
        let mut best = (next, 0);
        for _ in 0..PATIENCE {
            if best.1 >= wanted {
                let limit = best.0.plus(clamp_u32(size.blocks_in(NEAR_BYTES)));
                next =
                    self.with_bitmap(volume, |map, source| map.find(next, limit, true, source))?;
                if next >= limit {
                    break;
                }
            } else {
                next = self.with_bitmap(volume, |map, source| map.skip_unread(next, source))?;
            }
            let Some(run @ (start, len)) = self.free_run(volume, next, wanted.max(long))? else {
                match restart {
                    Some(start) if start == self.floor || best.1 < wanted => next = start,
                    _ => break,
                }
                restart = (next > Block(0)).then_some(Block(0));
                continue;
            };
            next = start.plus(len);
            if len >= long && best.1 < wanted {
                (best, self.long_run) = (run, start..next);
                break;
            }
            if is_split && len > self.longest_seen / 2 && len.max(best.1) < wanted {
                return Ok(run);
            }
            if merit(len) > merit(best.1) {
                best = run;
            }
            if len >= long || close_fits.contains(&len) {
                break;
            }
        }
        if best.1 == 0 {
            // The recorded count was too high; nothing more may be reserved from it.
            self.free = 0;
            return Err(Error::NoSpace);
        }
        if best.1 < wanted {
            self.longest_seen = best.1;
        }
        Ok((best.0, best.1.min(wanted)))
    }
}
