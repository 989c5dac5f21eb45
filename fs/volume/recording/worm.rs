// SPDX-License-Identifier: GPL-2.0

//! Free space on a write-once medium that is recorded in any order.
//!
//! A bitmap cannot be updated there. So blocks are taken in ascending order, and the free ones
//! are those after the last that is used.

use super::appender::Host;
use crate::env;
use crate::format::address::{Address, Block};
use crate::format::bytes::clamp_u32;
use crate::format::error::{Error, Result};
use crate::volume::space::pool::Pool;
use crate::volume::Volume;

/// The blocks that are looked at together in the search for the last recorded one.
const BATCH: u32 = 512;
/// How many blocks must be blank where the recorded free space starts, for it to be believed.
const PROBED: u32 = 8;

/// The free blocks.
pub(super) struct Cursor {
    next: Block,
    end: Block,
}

impl Cursor {
    pub(super) fn load(volume: &Volume, host: Host) -> Result<Self> {
        let on_device = volume.medium.sectors().end().since(host.start);
        let end = Block(host.blocks.min(clamp_u32(on_device)));
        let integrity = volume.integrity();
        if !integrity.open && volume.next_integrity_sector(&integrity, 0)?.is_none() {
            return Err(Error::ReadOnly("its integrity sequence is full"));
        }
        let free = integrity.recorded_free(host.partition.0.into());
        let is_exact = !integrity.open && integrity.is_ours() && free.is_some();
        drop(integrity);
        let counted = Block(host.blocks.saturating_sub(free.unwrap_or(u32::MAX)));
        let mut next = counted.max(end_of_allocated(volume, host)?);
        // A checker may have closed the volume with the count that it was opened with.
        let probed = next.plus(PROBED).min(end);
        if !is_exact || end_of_recorded(volume, host, next, probed)? != next {
            next = end_of_recorded(volume, host, next, end)?;
        }
        Ok(Self { next, end })
    }

    pub(super) fn room(&self) -> u32 {
        self.end.since(self.next)
    }

    pub(super) fn take(&mut self, host: Host, blocks: u32) -> Result<Address> {
        if blocks > self.room() {
            return Err(Error::NoSpace);
        }
        let first = self.next;
        self.next = first.plus(blocks);
        Ok(host.partition.at(first))
    }
}

/// The block after the last that the record of free space calls used, if there is a record.
fn end_of_allocated(volume: &Volume, host: Host) -> Result<Block> {
    let descriptor = volume.partition(host.partition)?.descriptor();
    let header = descriptor.map(|found| found.header).unwrap_or_default();
    let set = (header.unallocated_table, header.unallocated_bitmap);
    let mut end = Block(0);
    if let Some(mut pool) = Pool::load(volume, host.partition, set, None)? {
        while let Some((start, len)) =
            pool.with_bitmap(volume, |map, source| map.run(end, u32::MAX, false, source))?
        {
            env::check_killed()?;
            end = start.plus(len);
        }
    }
    Ok(end)
}

/// The first block from `first` on after which nothing is recorded, or kept for recording.
fn end_of_recorded(volume: &Volume, host: Host, first: Block, end: Block) -> Result<Block> {
    let mut buffer = volume.block_buffer()?;
    for block in (first.0..end.0).rev() {
        if block % BATCH == BATCH - 1 {
            env::check_killed()?;
            let from = Block(block.saturating_sub(BATCH));
            volume.prefetch(host.partition.at(from), BATCH);
        }
        if !volume.is_blank(host.partition.at(Block(block)), &mut buffer)? {
            // If it is an entry, the block after it belongs to its ICB.
            return Ok(Block(block).plus(2u32));
        }
    }
    Ok(first)
}

impl Volume {
    /// Whether a read that has failed must be taken for one of a blank sector. The volume is then
    /// read-only, and the log says that it may not show its last state.
    pub fn fails_blank_reads(&self) -> bool {
        self.fails_blank_reads
    }

    /// Whether the block `at` is unrecorded: a drive says so, and an image has zeros.
    /// Otherwise it is left in `buffer`.
    pub fn is_blank(&self, at: Address, buffer: &mut [u8]) -> Result<bool> {
        match self.read(at, 0, buffer) {
            Err(Error::Unrecorded(_)) => Ok(true),
            result => result.map(|()| buffer.iter().all(|&byte| byte == 0)),
        }
    }
}
