// SPDX-License-Identifier: GPL-2.0

//! Changing the size of a regular file, and which of its blocks are allocated.

use super::Locked;
use crate::common::stat::Place;
use crate::env;
use crate::linux::fs::file::Allocation;
use crate::linux::prelude::*;
use core::ops::Range;

impl Locked {
    /// Sets the size. Blocks that were allocated ahead stay only if the file grows.
    pub(super) fn truncate(&self, size: u64) -> Result {
        let sb = self.super_block();
        let node = self.node()?;
        let invalidate = self.lock_invalidate();
        if size > self.size() {
            self.extend(size)?;
            invalidate.resize(size);
            return Ok(());
        }
        // Nothing may be dropped from the page cache unless the rest can follow.
        sb.retry_on_enospc(|| sb.change(|tree| tree.prepare_truncate(node, size)))?;
        if size == 0 && self.size() > 0 {
            self.begin_rewrite()?;
        }
        sb.retry_on_enospc(|| self.zero(size..size.next_multiple_of(self.block_size())))?;
        invalidate.resize(size);
        env::uninterrupted(|| sb.change(|tree| tree.truncate(node, size)))
    }

    /// Zeroes the rest of the last block, which is about to become part of the file.
    pub(super) fn zero_tail(&self) -> Result {
        let tail = self.size()..self.size().next_multiple_of(self.block_size());
        let zeroed = self
            .super_block()
            .retry_on_enospc(|| self.zero(tail.clone()))?;
        // The zeros must be on the medium before a larger size is.
        if zeroed && matches!(self.locate(tail.start)?.place, Place::Device(_)) {
            self.write_and_wait(tail)?;
        }
        Ok(())
    }

    /// Drops what a write or an allocation that stopped short has left past the end.
    pub(super) fn drop_excess(&self) {
        if let (Ok(tree), Ok(node)) = (self.mounted().tree(), self.node()) {
            // If this fails, the blocks stay with the file until it is truncated.
            let _ = tree.unreserve(node, self.size());
        }
    }

    /// Carries out `fallocate`.
    pub(super) fn fallocate(&self, range: Range<u64>, what: Allocation, keep_size: bool) -> Result {
        if self.node()?.is_encoded() {
            return Err(EOPNOTSUPP);
        }
        let grows = !keep_size && range.end > self.size();
        if grows {
            self.check_size(range.end)?;
        }
        let sb = self.super_block();
        let node = self.node()?;
        let invalidate = self.lock_invalidate();
        // The blocks past the end of a file follow it without a gap (4/12.1).
        let start = if grows {
            range.start
        } else {
            range.start.min(self.size())
        };
        if what != Allocation::Punch {
            sb.retry_on_enospc(|| sb.change(|tree| tree.check_allocation(node, start..range.end)))?;
        }
        if what != Allocation::Reserve {
            // This also write-protects mapped pages, whose blocks are about to lose their space.
            self.write_and_wait(range.clone())?;
            sb.retry_on_enospc(|| sb.change(|tree| tree.prepare_punch(node, range.clone())))?;
            self.zero_edges(&range)?;
            invalidate.drop_cached(range.clone());
            sb.retry_on_enospc(|| sb.change(|tree| tree.punch(node, range.start, range.end)))?;
        }
        if what == Allocation::Punch {
            if range.end > self.size() {
                self.drop_excess();
            }
            return Ok(());
        }
        let mut result = self.reserve_blocks(start..range.end);
        if grows {
            result = result
                .and_then(|()| self.extend(range.end))
                .map(|()| invalidate.resize(range.end));
        }
        result.inspect_err(|_| self.drop_excess())
    }

    fn extend(&self, size: u64) -> Result {
        self.zero_tail()?;
        let sb = self.super_block();
        let node = self.node()?;
        sb.retry_on_enospc(|| sb.change(|tree| tree.extend(node, size)))
    }

    /// Zeroes the parts of `range` that are not whole blocks.
    fn zero_edges(&self, range: &Range<u64>) -> Result {
        let block = self.block_size();
        let head_end = range.start.next_multiple_of(block).min(range.end);
        let tail_start = (range.end - range.end % block).max(head_end);
        self.super_block().retry_on_enospc(|| {
            self.zero(range.start..head_end)?;
            self.zero(tail_start..range.end).map(drop)
        })
    }

    /// Gives blocks to the holes in a range.
    pub(super) fn reserve_blocks(&self, Range { mut start, end }: Range<u64>) -> Result {
        let sb = self.super_block();
        let node = self.node()?;
        while start < end {
            env::check_killed()?;
            let mapping =
                sb.retry_on_enospc(|| sb.change(|tree| tree.allocate(node, start, end - start)))?;
            start = mapping.offset.saturating_add(mapping.len);
        }
        Ok(())
    }
}
