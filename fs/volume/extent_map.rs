// SPDX-License-Identifier: GPL-2.0

//! A sorted map from the blocks of a file to the blocks of the volume.

use crate::common::tiered::Tiered;
use crate::env::Vec;
use crate::format::address::{Address, FileBlock};
use crate::format::bytes::clamp_u32;
use crate::format::error::{Error, Result};
use core::ops::Range;

/// The most extents of one file.
pub const MAX_EXTENTS: usize = 1 << 22;

/// So many changes are always worth noting. Of more, one for every sixteen extents is.
const FEW_CHANGES: usize = 64;

/// What the blocks of an extent hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The file's content.
    Written,
    /// Nothing yet. They read as zeros.
    Unwritten,
    /// There are no blocks yet, only a reservation; the address means nothing.
    Delayed,
}

/// Consecutive blocks of a file in consecutive blocks of a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The first block in the file.
    pub start: FileBlock,
    /// Where it is.
    pub at: Address,
    /// How many blocks; at least one.
    pub len: u32,
    /// What they hold.
    pub state: State,
}

impl Extent {
    /// `len` blocks from `start` that have no place.
    pub fn delayed(start: FileBlock, len: u32) -> Self {
        let at = Address::default();
        let state = State::Delayed;
        Self {
            start,
            at,
            len,
            state,
        }
    }

    /// The first block of the file after it.
    pub fn end(&self) -> FileBlock {
        self.start.plus(self.len)
    }

    fn written(&self) -> u64 {
        match self.state {
            State::Written => self.len.into(),
            _ => 0,
        }
    }

    /// The part from `start` up to `end`, which must overlap it.
    fn within(&self, start: FileBlock, end: FileBlock) -> Self {
        let start = start.max(self.start);
        Self {
            start,
            at: self.at.plus(clamp_u32(start.since(self.start))),
            len: clamp_u32(end.min(self.end()).since(start)),
            state: self.state,
        }
    }

    /// The two as one extent, if `next` continues this one.
    fn joined(&self, next: &Self) -> Option<Self> {
        let adjacent = self.state == State::Delayed || self.at.plus(self.len) == next.at;
        let len = self.len.checked_add(next.len)?;
        (adjacent && self.state == next.state && self.end() == next.start)
            .then_some(Self { len, ..*self })
    }
}

/// The extents of a file, in order and without overlap. Gaps are holes.
#[derive(Debug, Default)]
pub struct ExtentMap {
    extents: Tiered<Extent>,
    blocks: u64,
    /// Those of them that are [`State::Written`].
    written: u64,
    /// See [`Self::track_changes`].
    changes: Option<Vec<Range<FileBlock>>>,
}

impl ExtentMap {
    /// The end of every file.
    pub const END: FileBlock = FileBlock(u64::MAX);

    /// All the extents.
    pub fn all(&self) -> &Tiered<Extent> {
        &self.extents
    }

    /// The blocks in all of them.
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// The written blocks before `end`.
    pub fn written_before(&self, end: FileBlock) -> u64 {
        let later = self.within(end, Self::END).map(|extent| extent.written());
        self.written.saturating_sub(later.sum())
    }

    /// Starts to note where it changes, for as long as the changes are few.
    pub fn track_changes(&mut self) {
        self.changes = Some(Vec::new());
    }

    /// Ends that, and gives the ranges unless they were too many. They may overlap.
    pub fn take_changes(&mut self) -> Option<Vec<Range<FileBlock>>> {
        self.changes.take()
    }

    /// The first block after the last extent.
    pub fn end(&self) -> FileBlock {
        self.extents.last().map_or(FileBlock(0), Extent::end)
    }

    /// The rest of the extent that holds `block`, or else the length of the hole there.
    pub fn from(&self, block: FileBlock) -> Result<Extent, u64> {
        self.rest_at(self.index_after(block), block)
    }

    /// The same, for a caller who knows [`Self::index_after`].
    #[inline]
    pub(super) fn rest_at(&self, index: usize, block: FileBlock) -> Result<Extent, u64> {
        match self.extents.get(index) {
            Some(extent) if extent.start <= block => Ok(extent.within(block, Self::END)),
            next => Err(next.map_or(Self::END, |next| next.start).since(block)),
        }
    }

    /// The last extent that ends at or before `block`.
    pub fn before(&self, block: FileBlock) -> Option<&Extent> {
        self.extents.get(self.index_after(block).checked_sub(1)?)
    }

    /// The parts of the extents that lie from `start` up to `end`.
    pub fn within(&self, start: FileBlock, end: FileBlock) -> impl Iterator<Item = Extent> + '_ {
        self.within_from(self.index_after(start), start, end)
    }

    /// The same, for a caller who knows [`Self::index_after`].
    fn within_from(
        &self,
        index: usize,
        start: FileBlock,
        end: FileBlock,
    ) -> impl Iterator<Item = Extent> + '_ {
        let rest = self.extents.iter_from(index);
        let overlapping = rest.take_while(move |extent| extent.start < end && start < end);
        overlapping.map(move |extent| extent.within(start, end))
    }

    /// Makes room, so that the next [`Self::set`] or [`Self::clear`] cannot fail.
    pub fn reserve(&mut self) -> Result {
        self.extents.reserve(2)
    }

    /// Maps `extent`, in place of whatever was there.
    pub fn set(&mut self, mut extent: Extent) -> Result {
        if self.extents.len() >= MAX_EXTENTS {
            return Err(Error::TooBig);
        }
        self.extents
            .reserve(if extent.start < self.end() { 2 } else { 1 })?;
        self.clear(extent.start, extent.end())?;
        self.note_change(extent.start..extent.end());
        self.blocks = self.blocks.saturating_add(extent.len.into());
        self.written = self.written.saturating_add(extent.written());
        let index = self.index_after(extent.start);
        if let Some(joined) = self.extents.get(index).and_then(|next| extent.joined(next)) {
            extent = joined;
            self.extents.remove(index, 1);
        }
        let previous = index.checked_sub(1).and_then(|i| self.extents.get_mut(i));
        match previous.and_then(|previous| Some((previous.joined(&extent)?, previous))) {
            Some((joined, previous)) => *previous = joined,
            None => self.extents.insert(index, extent)?,
        }
        Ok(())
    }

    /// Makes a hole from `start` up to `end`. It can fail only in the middle of one extent.
    pub fn clear(&mut self, start: FileBlock, end: FileBlock) -> Result {
        let first = self.index_after(start);
        let (mut count, mut removed, mut written) = (0usize, 0u64, 0u64);
        for extent in self.within_from(first, start, end) {
            count = count.saturating_add(1);
            removed = removed.saturating_add(extent.len.into());
            written = written.saturating_add(extent.written());
        }
        let last = count
            .checked_sub(1)
            .and_then(|last| self.extents.get(first.saturating_add(last)));
        let (Some(head), Some(tail)) = (self.extents.get(first), last) else {
            return Ok(());
        };
        let head = (head.start < start).then(|| head.within(head.start, start));
        let tail = Some(tail).filter(|tail| tail.end() > end);
        let tail = tail.map(|tail| tail.within(end, Self::END));
        if let (1, Some(_), Some(tail)) = (count, head, tail) {
            self.extents.insert(first, tail)?;
        }
        let mut index = first;
        for kept in [head, tail].into_iter().flatten() {
            if let Some(slot) = self.extents.get_mut(index) {
                *slot = kept;
            }
            index = index.saturating_add(1);
        }
        let surplus = first.saturating_add(count).saturating_sub(index);
        self.extents.remove(index, surplus);
        self.blocks = self.blocks.saturating_sub(removed);
        self.written = self.written.saturating_sub(written);
        self.note_change(start..end);
        Ok(())
    }

    fn note_change(&mut self, range: Range<FileBlock>) {
        let Some(changes) = &mut self.changes else {
            return;
        };
        match changes.last_mut() {
            Some(last) if (last.start..=last.end).contains(&range.start) => {
                last.end = last.end.max(range.end);
            }
            _ => {
                let is_few = changes.len() < FEW_CHANGES.max(self.extents.len() / 16);
                if !is_few || changes.push(range).is_err() {
                    self.changes = None;
                }
            }
        }
    }

    /// The index of the first extent that ends after `block`.
    pub(super) fn index_after(&self, block: FileBlock) -> usize {
        // Maps are read, and files written, from the start to the end.
        if self.end() <= block {
            return self.extents.len();
        }
        self.extents.partition_point(|extent| extent.end() <= block)
    }
}
