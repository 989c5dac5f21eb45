// SPDX-License-Identifier: GPL-2.0

//! Sequences of allocation descriptors, and the blocks that they continue in (4/12).

use super::departure::Departure;
use super::extent_map::{Extent, ExtentMap, State};
use super::Volume;
use crate::env::{self, Vec};
use crate::format::address::{Address, Block, BlockSize, FileBlock, PartitionRef};
use crate::format::allocation::{
    Allocation, AllocationExtent, AllocationForm, Coverage, ExtentKind,
};
use crate::format::bytes;
use crate::format::chain::Chains;
use crate::format::entry::{file_type, Entry};
use crate::format::error::{Error, Result, Structure};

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
            let blocks = extent.continuation_blocks(self.block_size())?.len();
            buffer.resize(self.block_size().buffer_len().saturating_mul(blocks), 0)?;
            read = read.saturating_add(buffer.len());
            if read > MAX_CHAIN_BYTES {
                break;
            }
            env::check_killed()?;
            let len = self.read_checked(at, &mut buffer, |bytes| {
                self.chains().parse(bytes, at.block.0).map(<[u8]>::len)
            })?;
            let list = bytes::slice(&buffer, AllocationExtent::SIZE, len)?;
            next = visit_list(list, head.form, at.partition, visit)?;
        }
        Err(Error::TooBig)
    }

    /// Reads the extents of the file of `entry`, and the continuation blocks that list them.
    pub fn read_extent_map(
        &self,
        head: Head<'_>,
        entry: &Entry,
    ) -> Result<(ExtentMap, Vec<Address>)> {
        let block_size = self.block_size();
        let end = block_size.file_block_after(entry.size.get());
        let damaged = |why| Structure::Allocation.damaged(head.at.block, why);
        let mut map = ExtentMap::default();
        let mut chain = Vec::new();
        let mut coverage = Coverage::new(block_size);
        self.walk_allocations(head, &mut |allocation| {
            let start = coverage.end();
            let state = match allocation.kind {
                ExtentKind::Continuation => {
                    let mut blocks = allocation.continuation_blocks(block_size)?;
                    return blocks.try_for_each(|at| chain.push(at));
                }
                ExtentKind::Hole => None,
                // What lies past the end must never come back when the file grows.
                ExtentKind::Recorded if start < end => Some(State::Written),
                _ => Some(State::Unwritten),
            };
            let (len @ 1.., Some(state)) = (coverage.add(&allocation), state) else {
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
        }
    }

    /// Cuts long extents at a multiple of `unit` blocks instead.
    pub fn in_units_of(mut self, unit: u32) -> Self {
        let odd = self.longest.checked_rem(unit).unwrap_or(0);
        self.longest = self.longest.saturating_sub(odd).max(1);
        self
    }

    /// Whether every extent has been described, once the iterator has ended.
    pub fn is_complete(&self) -> bool {
        self.next >= self.map.end()
    }
}

impl Iterator for Allocations<'_> {
    type Item = Allocation;

    fn next(&mut self) -> Option<Allocation> {
        let left = self.size.saturating_sub(self.block_size.bytes(self.next));
        let (kind, blocks, at) = match self.map.from(self.next) {
            Ok(e) if e.state == State::Written && left > 0 => {
                (ExtentKind::Recorded, e.len.into(), e.at)
            }
            Ok(e) => (ExtentKind::Unrecorded, e.len.into(), e.at),
            Err(_) if left == 0 => return None,
            Err(hole) => (ExtentKind::Hole, hole, Address::default()),
        };
        let whole = self.block_size.bytes(blocks.min(self.longest.into()));
        let len = if left > 0 { whole.min(left) } else { whole };
        self.next = self.next.plus(self.block_size.blocks_for(len));
        let len = len as u32;
        Some(Allocation { kind, len, at })
    }
}
