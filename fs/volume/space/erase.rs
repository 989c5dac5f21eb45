// SPDX-License-Identifier: GPL-2.0

//! Overwriting what files have left in free blocks.

use super::pools::Pools;
use crate::env::{self, Vec};
use crate::format::address::{Address, Block};
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::Result;
use crate::volume::partition::keys::is_blank;
use crate::volume::Volume;

/// What is read, and if need be written, at a time.
const PIECE_BYTES: u64 = 64 << 10;
/// What is done under one hold of the allocator's lock.
const STEP_BYTES: u64 = 1 << 20;

impl Volume {
    /// Zeroes every free block of the data partition, durably.
    pub fn erase_free_space(&self) -> Result {
        let longest = clamp_u32(self.block_size().blocks_in(STEP_BYTES));
        let mut next = Block(0);
        // The lock is held across each step, so that the run is not handed out meanwhile.
        let mut step = |pools: &mut Pools, _| {
            let Some((start, len)) = pools.data.free_run(self, next, longest)? else {
                return Ok(false);
            };
            next = start.plus(len);
            self.erase(pools.data.partition.at(start), len)
                .map(|()| true)
        };
        while self.lock_pools(&mut step)? {}
        self.medium.barrier()
    }

    /// Zeroes `len` blocks from `at`. Reading first spares flash the wear, and an image its holes.
    pub(super) fn erase(&self, mut at: Address, len: u32) -> Result {
        let size = self.block_size();
        let mut left = size.bytes(len);
        let mut buffer = Vec::filled(left.min(PIECE_BYTES) as usize, 0)?;
        let mut has_written = false;
        while left > 0 {
            env::check_killed()?;
            let piece = bytes::take_mut(&mut &mut *buffer, left);
            let blocks = clamp_u32(size.blocks_in(piece.len() as u64));
            self.prefetch(at, blocks);
            // What cannot be read now may be read one day.
            if self.read(at, 0, piece).is_err() || !is_blank(piece) {
                piece.fill(0);
                self.write(at, piece)?;
                has_written = true;
            }
            left = left.saturating_sub(piece.len() as u64);
            at = at.plus(blocks);
        }
        if has_written {
            // File content bypasses the cache, and must not be overtaken by these.
            self.medium.write_back()?;
        }
        Ok(())
    }
}
