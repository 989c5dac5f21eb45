// SPDX-License-Identifier: GPL-2.0

//! Which blocks have an owner. This accounting shares nothing with the driver's allocator.

use super::volume::disk::{Disk, Mapping};
use rangemap::RangeSet;
use std::ops::Range;
use udf_core::format::address::{Address, Block, PartitionRef};

/// A number for every block of every partition. Those of two partitions are never adjacent.
pub fn key(at: Address) -> u64 {
    u64::from(at.partition.0) << 34 | u64::from(at.block)
}

/// The block with this [`key`].
pub fn address(key: u64) -> Address {
    PartitionRef((key >> 34) as u16).at(Block(key as u32))
}

/// The keys of `count` blocks from `at` on.
pub fn span(at: Address, count: u32) -> Range<u64> {
    key(at)..key(at) + u64::from(count)
}

/// The keys of a whole partition.
pub fn whole(disk: &Disk, partition: PartitionRef) -> Range<u64> {
    let len = disk.partition(partition).map_or(0, |own| own.len);
    span(partition.at(Block(0)), len)
}

/// The parts of `span` that lie in `set`.
pub fn within<'a>(
    set: &'a RangeSet<u64>,
    span: &'a Range<u64>,
) -> impl Iterator<Item = Range<u64>> + 'a {
    let parts = set.overlapping(span);
    let parts = parts.map(|part| part.start.max(span.start)..part.end.min(span.end));
    parts.filter(|part| !part.is_empty())
}

/// The keys that an extent takes. Virtual blocks take those that they map to.
pub fn spans(disk: &Disk, at: Address, count: u32) -> Vec<Range<u64>> {
    let mut spans = match disk.partition(at.partition).map(|own| &own.mapping) {
        Ok(Mapping::Virtual(vat)) => {
            let entries = vat.entries.iter().skip(at.block.0 as usize);
            let mapped = entries.take(count as usize).filter(|&&to| to < vat.next);
            mapped.map(|&to| span(vat.host.at(Block(to)), 1)).collect()
        }
        _ => std::iter::once(span(at, count)).collect::<Vec<_>>(),
    };
    spans.retain(|span| !span.is_empty());
    spans
}

/// The blocks in use.
#[derive(Default)]
pub struct Claims {
    pub used: RangeSet<u64>,
    /// Those with more than one owner.
    pub shared: RangeSet<u64>,
    /// Those that no file may have, and that may be marked either free or allocated.
    pub set_aside: RangeSet<u64>,
    /// Those of the volume's own structures, each with its name.
    pub system: Vec<(Range<u64>, &'static str)>,
}

impl Claims {
    pub fn claim(&mut self, disk: &Disk, at: Address, count: u32) {
        for span in spans(disk, at, count) {
            self.shared.extend(within(&self.used, &span));
            self.used.insert(span);
        }
    }

    pub fn claim_system(&mut self, disk: &Disk, at: Address, count: u32, name: &'static str) {
        self.claim(disk, at, count);
        let spans = spans(disk, at, count).into_iter();
        self.system.extend(spans.map(|span| (span, name)));
    }

    pub fn set_aside(&mut self, disk: &Disk, at: Address, count: u32) {
        self.set_aside.extend(spans(disk, at, count));
    }

    pub fn is_claimed(&self, disk: &Disk, at: Address) -> bool {
        let mut spans = spans(disk, at, 1).into_iter();
        spans.any(|span| self.used.overlaps(&span))
    }

    /// The parts of `span` that are neither used nor set aside.
    pub fn unowned(&self, span: &Range<u64>) -> Vec<Range<u64>> {
        let unused = self.used.gaps(span);
        let parts = unused.flat_map(|gap| self.set_aside.gaps(&gap).collect::<Vec<_>>());
        parts.collect()
    }
}
