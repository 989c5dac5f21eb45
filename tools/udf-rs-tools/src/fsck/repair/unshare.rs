// SPDX-License-Identifier: GPL-2.0

//! Parts cross-linked files by copying what they share.

use super::writer::Writer;
use crate::reader::claims;
use crate::reader::directory;
use crate::reader::node::read_around_errors;
use crate::reader::volume::disk::Side;
use rangemap::RangeSet;
use udf_core::format::address::Address;
use udf_core::format::allocation::{Allocation, ExtentKind};
use udf_core::format::error::Result;

const COPY_BLOCKS: u32 = 512;

impl Writer<'_> {
    /// Gives the file at `icb` copies of the blocks `shared`, and new descriptors.
    pub fn unshare(&mut self, icb: Address, shared: &RangeSet<u64>) -> Result {
        let mut node = self.load(icb)?;
        if node.has_names() {
            let content = directory::read(self.disk(), &node)?;
            let records = directory::scan(&content).flatten();
            let tags: Vec<_> = records.map(|record| record.position).collect();
            self.set_content(&mut node, content, &tags)?;
            return self.store(&mut node);
        }
        for extent in std::mem::take(&mut node.extents) {
            if extent.kind == ExtentKind::Hole {
                node.extents.push(extent);
                continue;
            }
            let mut from = extent.at;
            let mut left = self.disk().blocks(&extent);
            while left > 0 {
                let (is_shared, mut count) = self.leading_run(from, left, shared);
                let mut at = from;
                let mut kind = extent.kind;
                if is_shared && kind == ExtentKind::Recorded {
                    (at, count) = self.allocate(self.content_partition(&node), count)?;
                    self.copy_blocks(from, at, count)?;
                } else if is_shared {
                    kind = ExtentKind::Hole;
                }
                node.extents.push(Allocation {
                    kind,
                    ..self.extent(at, count)
                });
                (from, left) = (from.plus(count), left - count);
            }
        }
        self.store(&mut node)
    }

    /// Whether the block `at` is shared, and for how many of `count` blocks that stays so.
    fn leading_run(&self, at: Address, count: u32, shared: &RangeSet<u64>) -> (bool, u32) {
        let count = count.min(self.disk().medium.block_size.max_extent_blocks());
        let Some(span) = claims::spans(self.disk(), at, count).into_iter().next() else {
            return (false, count);
        };
        let (is_shared, end) = match claims::within(shared, &span).next() {
            Some(run) if run.start == span.start => (true, run.end),
            Some(run) => (false, run.start),
            None => (false, span.end),
        };
        (is_shared, (end - span.start) as u32)
    }

    pub fn copy_blocks(&mut self, from: Address, to: Address, count: u32) -> Result {
        for done in (0..count).step_by(COPY_BLOCKS as usize) {
            let mut chunk = vec![0; self.block_len() * (count - done).min(COPY_BLOCKS) as usize];
            read_around_errors(self.disk(), from.plus(done), Side::Main, &mut chunk);
            self.write(to.plus(done), &chunk)?;
        }
        Ok(())
    }
}
