// SPDX-License-Identifier: GPL-2.0

//! Sequences of allocation descriptors, and the blocks that they continue in (4/12).

use super::departure::Departure;
use super::extent_map::{Extent, ExtentMap, State};
use super::Volume;
use crate::common::tiered::Tiered;
use crate::env::{self, Vec};
use crate::format::address::{Address, Block, BlockSize, FileBlock, PartitionRef};
use crate::format::allocation::{
    Allocation, AllocationExtent, AllocationForm, Coverage, ExtentKind,
};
use crate::format::bytes;
use crate::format::chain::Chains;
use crate::format::entry::{file_type, Entry};
use crate::format::error::{Error, Result, Structure};
use core::cmp::Ordering;
use core::ops::Range;

/// The continuation extents of one file: enough for the most extents, each after a hole.
const MAX_CHAIN_BYTES: usize = 256 << 20;

/// Where a sequence starts.
#[derive(Clone, Copy)]
pub struct Head<'a> {
    /// The entry that holds the first descriptors.
    pub at: Address,
    /// The form of all of them.
    pub form: AllocationForm,
    /// The first descriptors.
    pub descriptors: &'a [u8],
}

/// One continuation extent of a file.
#[derive(Clone, Copy)]
pub struct Link {
    /// The first block of the file that it describes.
    pub start: FileBlock,
    /// The descriptor that leads to it.
    pub place: Allocation,
}

impl Link {
    /// How many blocks it takes, from `place.at`.
    pub fn blocks(&self, size: BlockSize) -> u32 {
        bytes::clamp_u32(size.blocks_for(self.place.len))
    }
}

/// The continuation extents of a file, in order.
pub type Chain = Tiered<Link>;

impl Volume {
    /// Shows `visit` each descriptor of a sequence, those of its continuations too.
    pub fn walk_allocations(
        &self,
        head: Head<'_>,
        visit: &mut dyn FnMut(Allocation) -> Result,
    ) -> Result {
        let mut next = visit_list(head.descriptors, head.form, head.at.partition, visit)?;
        let mut buffer = Vec::new();
        let mut read = 0usize;
        // Brent's method: a loop comes back to the block seen at the last power of two.
        let mut landmark = head.at;
        for step in 1..u32::MAX {
            let Some(extent @ Allocation { at, .. }) = next else {
                return Ok(());
            };
            let damaged = |why| Structure::Allocation.damaged(at.block, why);
            if at == landmark {
                return Err(damaged("the continuation extents form a loop"));
            }
            if step.is_power_of_two() {
                landmark = at;
            }
            read = read.saturating_add(self.block_size().buffer_len().max(extent.len as usize));
            if read > MAX_CHAIN_BYTES {
                break;
            }
            env::check_killed()?;
            let list = self.read_list(extent, &mut buffer)?;
            next = visit_list(list, head.form, at.partition, visit)?;
        }
        Err(Error::TooBig)
    }

    /// Reads the continuation extent at `place` into `buffer`, and returns its descriptors.
    pub fn read_list<'a>(&self, place: Allocation, buffer: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        let blocks = place.continuation_blocks(self.block_size())?.len();
        buffer.resize(self.block_size().buffer_len().saturating_mul(blocks), 0)?;
        let len = self.read_checked(place.at, buffer, |bytes| {
            self.chains()
                .parse(bytes, place.at.block.0)
                .map(<[u8]>::len)
        })?;
        bytes::slice(buffer, AllocationExtent::SIZE, len)
    }

    /// Reads the extents of the file of `entry`, and the continuation extents that list them.
    /// If each of those could be replaced by itself, the map tracks its changes.
    pub fn read_extent_map(&self, head: Head<'_>, entry: &Entry) -> Result<(ExtentMap, Chain)> {
        let block_size = self.block_size();
        let end = block_size.file_block_after(entry.size.get());
        let damaged = |why| Structure::Allocation.damaged(head.at.block, why);
        let mut map = ExtentMap::default();
        let mut chain = Chain::default();
        let mut is_regular = true;
        let mut coverage = Coverage::new(block_size);
        self.walk_allocations(head, &mut |allocation| {
            let start = coverage.end();
            let state = match allocation.kind {
                ExtentKind::Continuation => {
                    is_regular &= allocation.len == block_size.get();
                    let place = allocation;
                    return chain.insert(chain.len(), Link { start, place });
                }
                ExtentKind::Hole => None,
                // What lies past the end must never come back when the file grows.
                ExtentKind::Recorded if start < end => Some(State::Written),
                _ => Some(State::Unwritten),
            };
            let len = coverage.add(&allocation);
            // As `Allocations` gives them: whole blocks, and only a tail after the last byte.
            let is_whole = block_size.remainder(allocation.len.into()) == 0;
            is_regular &= match coverage.bytes.cmp(&entry.size.get()) {
                Ordering::Less => is_whole,
                Ordering::Equal => true,
                Ordering::Greater => {
                    is_whole && start >= end && allocation.kind == ExtentKind::Unrecorded
                }
            };
            let (1.., Some(state)) = (len, state) else {
                return Ok(());
            };
            let at = allocation.at;
            let partition = self.partition(at.partition)?;
            if Block(partition.blocks()).since(at.block) < len {
                if Block(partition.reach()).since(at.block) < len {
                    return Err(damaged("an extent lies outside its partition"));
                }
                self.depart(head.at, Departure::ShortPartition);
            }
            map.set(Extent {
                start,
                at,
                len,
                state,
            })
        })?;
        // The names of a directory end where its extents do.
        let is_padded = entry.icb.file_type == file_type::DIRECTORY && coverage.bytes > 0;
        if coverage.end() < end && !entry.may_end_in_hole() && !is_padded {
            return Err(damaged("the extents end before the file does"));
        }
        if let Ok(extent) = map.from(end) {
            map.set(Extent {
                state: State::Unwritten,
                ..extent
            })?;
        }
        if is_regular && !chain.is_empty() && coverage.end() >= end {
            map.track_changes();
        }
        Ok((map, chain))
    }

    /// How continuation blocks are recorded.
    pub fn chains(&self) -> Chains {
        Chains {
            block_size: self.block_size(),
            stamp: self.stamp(),
            revision: self.revision(),
        }
    }
}

/// Visits one list, and returns the extent in which the sequence continues.
fn visit_list(
    mut list: &[u8],
    form: AllocationForm,
    partition: PartitionRef,
    visit: &mut dyn FnMut(Allocation) -> Result,
) -> Result<Option<Allocation>> {
    while let Some(allocation) = form.take(&mut list, partition)? {
        visit(allocation)?;
        if allocation.kind == ExtentKind::Continuation {
            return Ok(Some(allocation));
        }
    }
    Ok(None)
}

/// The descriptors of a file: a body of exactly `size` bytes, then a tail of the allocated
/// blocks that follow it without a gap (4/12.1).
#[derive(Clone)]
pub struct Allocations<'a> {
    map: &'a ExtentMap,
    size: u64,
    block_size: BlockSize,
    longest: u32,
    next: FileBlock,
    /// The first extent that ends after `next`.
    index: usize,
    end: FileBlock,
}

impl<'a> Allocations<'a> {
    /// Describes `map`, in extents as long as the format allows.
    pub fn new(map: &'a ExtentMap, size: u64, block_size: BlockSize) -> Self {
        Self {
            map,
            size,
            block_size,
            longest: block_size.max_extent_blocks(),
            next: FileBlock(0),
            index: 0,
            end: ExtentMap::END,
        }
    }

    /// Describes only `range` of the file.
    pub fn within(&self, range: Range<FileBlock>) -> Self {
        Self {
            next: range.start,
            index: self.map.index_after(range.start),
            end: range.end,
            ..*self
        }
    }

    /// The first block of the file that the whole sequence leaves out.
    pub fn described_end(&self) -> FileBlock {
        let mut tail = self.within(self.block_size.file_block_after(self.size)..ExtentMap::END);
        tail.by_ref().for_each(drop);
        tail.next
    }

    /// Cuts long extents at a multiple of `unit` blocks instead.
    pub fn in_units_of(mut self, unit: u32) -> Self {
        let odd = self.longest.checked_rem(unit).unwrap_or(0);
        self.longest = self.longest.saturating_sub(odd).max(1);
        self
    }
}

impl Allocations<'_> {
    /// The next one, if it is a whole extent or hole with `left` or fewer bytes. Nearly all are.
    #[inline(always)]
    fn next_in_body(&mut self, left: u64) -> Option<Allocation> {
        let extent = self.map.all().get(self.index)?;
        let (kind, blocks, at) = match (extent.start.0.checked_sub(self.next.0)?, extent.state) {
            (0, State::Written) => (ExtentKind::Recorded, extent.len.into(), extent.at),
            (0, _) => return None,
            (hole, _) => (ExtentKind::Hole, hole, Address::default()),
        };
        let (len, next) = (self.block_size.bytes(blocks), self.next.plus(blocks));
        if blocks > self.longest.into() || len > left || next > self.end {
            return None;
        }
        self.next = next;
        self.index = self.index.wrapping_add((kind != ExtentKind::Hole).into());
        let len = len as u32;
        Some(Allocation { kind, len, at })
    }

    #[inline(never)]
    fn next_of_any_kind(&mut self, left: u64) -> Option<Allocation> {
        let (kind, blocks, at) = match self.map.rest_at(self.index, self.next) {
            _ if self.next >= self.end => return None,
            Ok(e) if e.state == State::Written && left > 0 => {
                (ExtentKind::Recorded, e.len.into(), e.at)
            }
            Ok(e) => (ExtentKind::Unrecorded, e.len.into(), e.at),
            Err(_) if left == 0 => return None,
            Err(hole) => (ExtentKind::Hole, hole, Address::default()),
        };
        let blocks = blocks.min(self.end.since(self.next));
        let whole = self.block_size.bytes(blocks.min(self.longest.into()));
        let len = if left > 0 { whole.min(left) } else { whole };
        self.next = self.next.plus(self.block_size.blocks_for(len));
        let current = self.map.all().get(self.index);
        if current.is_some_and(|extent| extent.end() <= self.next) {
            self.index = self.index.saturating_add(1);
        }
        let len = len as u32;
        Some(Allocation { kind, len, at })
    }
}

impl Iterator for Allocations<'_> {
    type Item = Allocation;

    #[inline]
    fn next(&mut self) -> Option<Allocation> {
        let left = self.size.saturating_sub(self.block_size.bytes(self.next));
        self.next_in_body(left)
            .or_else(|| self.next_of_any_kind(left))
    }
}
