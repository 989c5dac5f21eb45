// SPDX-License-Identifier: GPL-2.0

//! A set of free blocks in memory: a bitmap that is read lazily and kept small.
//!
//! It is cut into groups. A group that is all free or all used holds no bits, and a search
//! steps over it at once.

// Block numbers are below 2^32 and are widened to 64 bits before any sum.
#![allow(clippy::arithmetic_side_effects)]

use crate::env::{self, Vec};
use crate::format::address::Block;
use crate::format::error::Result;
use zerocopy::IntoBytes;

const GROUP_BITS: u64 = 1 << 17;
/// Changes are tracked in 32 slices of each group.
const SLICE_BITS: u64 = GROUP_BITS / 32;
/// The bytes of a slice.
pub const SLICE_BYTES: usize = (SLICE_BITS / 8) as usize;
/// A search reads this many groups in a row before it samples the rest.
const NEAR_GROUPS: usize = 4;
/// The most groups that it samples.
const PROBES: u8 = 32;

/// Reads recorded bits, from a byte offset in the bitmap, into a buffer.
pub type Source<'a> = &'a dyn Fn(u64, &mut [u8]) -> Result;

/// The source of a bitmap that is wholly in memory.
pub const IN_MEMORY: Source<'static> = &|_, _| Ok(());

#[derive(Default)]
struct Group {
    /// Empty if the group is unread, all free or all used.
    words: Vec<u64>,
    /// `None` until it is read.
    free: Option<u32>,
    changed_slices: u32,
}

/// One bit for each block of a partition; a set bit is a free block.
#[derive(Default)]
pub struct Bitmap {
    /// Unread groups at the end are left out, so that mounting a large volume costs no more.
    groups: Vec<Group>,
    len: u64,
    /// No group outside this range has changed.
    changed: core::ops::Range<usize>,
}

impl Bitmap {
    /// A bitmap of `len` blocks: all free, all used, or (`None`) still to be read.
    pub fn new(len: u32, free: Option<bool>) -> Result<Self> {
        let mut bitmap = Self {
            len: len.into(),
            ..Self::default()
        };
        let Some(free) = free else {
            return Ok(bitmap);
        };
        for index in 0..bitmap.group_count() {
            bitmap.groups.push(Group {
                free: Some(u32::from(free) * bitmap.group_len(index) as u32),
                ..Group::default()
            })?;
        }
        Ok(bitmap)
    }

    /// The number of blocks.
    pub fn blocks(&self) -> u32 {
        self.len as u32
    }

    /// Lengthens it to `len` blocks. The new ones are used.
    pub fn grow(&mut self, len: u32, source: Source<'_>) -> Result {
        if let Some(last) = self.group_count().checked_sub(1) {
            self.load(last, source)?;
            self.expand(last)?;
        }
        let old = self.len;
        let count = u64::from(len).div_ceil(GROUP_BITS) as usize;
        self.groups
            .reserve(count.saturating_sub(self.groups.len()))?;
        while self.groups.len() < count {
            self.groups.push(Group {
                free: Some(0),
                ..Group::default()
            })?;
        }
        self.len = old.max(len.into());
        Ok(())
    }

    /// Shortens it to `len` blocks. Those that go must be used.
    pub fn truncate(&mut self, len: u32) {
        self.len = self.len.min(len.into());
        self.groups.truncate(self.group_count());
    }

    /// The first block from `from` up to `limit` that is free, or used; or else `limit`.
    pub fn find(
        &mut self,
        from: Block,
        limit: Block,
        free: bool,
        source: Source<'_>,
    ) -> Result<Block> {
        let mut at = u64::from(from);
        let end = u64::from(limit).min(self.len);
        while at < end {
            let index = (at / GROUP_BITS) as usize;
            self.load(index, source)?;
            let Some(group) = self.groups.get(index) else {
                break;
            };
            let group_end = end.min((at / GROUP_BITS + 1) * GROUP_BITS);
            if group.words.is_empty() && (group.free != Some(0)) == free {
                return Ok(Block(at as u32));
            }
            let base = at / GROUP_BITS * GROUP_BITS;
            if let Some(bit) = group.find(at - base..group_end - base, free) {
                return Ok(Block((base + bit) as u32));
            }
            at = group_end;
        }
        Ok(limit)
    }

    /// The first run of free, or used, blocks at or after `from`, cut at `longest` blocks.
    pub fn run(
        &mut self,
        from: Block,
        longest: u32,
        free: bool,
        source: Source<'_>,
    ) -> Result<Option<(Block, u32)>> {
        let end = Block(self.blocks());
        let start = self.find(from, end, free, source)?;
        let stop = self.find(start, start.plus(longest).min(end), !free, source)?;
        Ok((start < stop).then_some((start, stop.since(start))))
    }

    /// Where a search from `from` had better start, if it would otherwise read a long stretch of
    /// used blocks. Free ones may be passed over.
    pub fn skip_unread(&mut self, from: Block, source: Source<'_>) -> Result<Block> {
        let mut low = (u64::from(from) / GROUP_BITS) as usize + NEAR_GROUPS;
        let count = self.group_count();
        let is_read = self
            .groups
            .get(low)
            .is_some_and(|group| group.free.is_some());
        let near = Block((low as u64 * GROUP_BITS) as u32);
        if low >= count || is_read || self.find(from, near, true, source)? < near {
            return Ok(from);
        }
        // The end, the middle, the quarters and so on: used space tends to lie in a few stretches.
        let share = |probe: u8| ((count - low) * usize::from(probe.reverse_bits())) >> u8::BITS;
        let mut roomy = None;
        for index in (0..PROBES).map(|probe| count - 1 - share(probe)) {
            if self.is_roomy(index, source)? {
                roomy = Some(index);
                break;
            }
        }
        let Some(mut high) = roomy else {
            return Ok(from);
        };
        while high - low > 1 {
            let middle = low + (high - low) / 2;
            if self.is_roomy(middle, source)? {
                high = middle;
            } else {
                low = middle;
            }
        }
        Ok(Block((low as u64 * GROUP_BITS) as u32))
    }

    /// Whether a fair part of a group is free.
    fn is_roomy(&mut self, index: usize, source: Source<'_>) -> Result<bool> {
        self.load(index, source)?;
        let free = self.groups.get(index).and_then(|group| group.free);
        Ok(u64::from(free.unwrap_or(0)) >= GROUP_BITS / 8)
    }

    /// Makes `len` blocks from `start` free or used. Returns how many changed.
    pub fn set(&mut self, start: Block, len: u32, free: bool, source: Source<'_>) -> Result<u32> {
        let (start, end) = (
            u64::from(start),
            (u64::from(start) + u64::from(len)).min(self.len),
        );
        if start >= end {
            return Ok(0);
        }
        let indexes = (start / GROUP_BITS) as usize..end.div_ceil(GROUP_BITS) as usize;
        let part = |index: usize| {
            let base = index as u64 * GROUP_BITS;
            start.max(base) - base..end.min(base + GROUP_BITS) - base
        };
        // All that can fail comes first.
        for index in indexes.clone() {
            self.load(index, source)?;
            if part(index) != (0..self.group_len(index)) {
                self.expand(index)?;
            }
        }
        let mut changed = 0;
        for index in indexes.clone() {
            let group_len = self.group_len(index);
            if let Some(group) = self.groups.get_mut(index) {
                changed += group.set(part(index), group_len, free);
            }
        }
        self.widen_changed(indexes);
        Ok(changed)
    }

    /// Counts the free blocks, reading all of the bitmap.
    pub fn count_free(&mut self, source: Source<'_>) -> Result<u32> {
        for index in 0..self.group_count() {
            self.load(index, source)?;
        }
        Ok(self.groups.iter().filter_map(|group| group.free).sum())
    }

    /// Makes the next [`Self::drain_changes`] give every slice.
    pub fn mark_all_changed(&mut self) {
        for group in self.groups.iter_mut().filter(|group| group.free.is_some()) {
            group.changed_slices = u32::MAX;
        }
        self.changed = 0..self.groups.len();
    }

    /// Hands `sink` the byte offset and the recorded form of each slice that has changed.
    pub fn drain_changes(&mut self, sink: &mut dyn FnMut(u64, &[u8]) -> Result) -> Result {
        let mut buffer = Vec::new();
        for index in self.changed.clone() {
            let group_len = self.group_len(index);
            let Some(group) = self.groups.get_mut(index) else {
                break;
            };
            while group.changed_slices != 0 {
                let first = u64::from(group.changed_slices.trailing_zeros()) * SLICE_BITS;
                let bits = group_len.saturating_sub(first).min(SLICE_BITS);
                buffer.resize(SLICE_BYTES / 8, 0u64)?;
                for (step, word) in buffer.iter_mut().enumerate() {
                    *word = group.word(first / 64 + step as u64, group_len).to_le();
                }
                let bytes = buffer.as_bytes().split_at(bits.div_ceil(8) as usize).0;
                if !bytes.is_empty() {
                    sink((index as u64 * GROUP_BITS + first) / 8, bytes)?;
                }
                group.changed_slices &= group.changed_slices - 1;
            }
        }
        self.changed = 0..0;
        Ok(())
    }

    fn widen_changed(&mut self, groups: core::ops::Range<usize>) {
        self.changed = if self.changed.is_empty() {
            groups
        } else {
            self.changed.start.min(groups.start)..self.changed.end.max(groups.end)
        };
    }

    fn group_count(&self) -> usize {
        self.len.div_ceil(GROUP_BITS) as usize
    }

    fn group_len(&self, index: usize) -> u64 {
        self.len
            .saturating_sub(index as u64 * GROUP_BITS)
            .min(GROUP_BITS)
    }

    #[inline]
    fn load(&mut self, index: usize, source: Source<'_>) -> Result {
        match self.groups.get(index) {
            Some(Group { free: Some(_), .. }) => Ok(()),
            _ => self.read_group(index, source),
        }
    }

    #[cold]
    fn read_group(&mut self, index: usize, source: Source<'_>) -> Result {
        while self.groups.len() <= index {
            self.groups.push(Group::default())?;
        }
        let len = self.group_len(index);
        let Some(group) = self.groups.get_mut(index) else {
            return Ok(());
        };
        env::check_killed()?;
        let mut words = Vec::filled((GROUP_BITS / 64) as usize, 0u64)?;
        let recorded = words
            .as_mut_bytes()
            .split_at_mut(len.div_ceil(8) as usize)
            .0;
        source(index as u64 * GROUP_BITS / 8, recorded)?;
        if let Some(last) = words.get_mut((len / 64) as usize) {
            *last &= mask(len / 64, &(0..len)).to_le();
        }
        let mut free = 0;
        for word in words.iter_mut() {
            *word = u64::from_le(*word);
            // Most words are uniform, and the kernel is built without a population count.
            free += match *word {
                0 => 0,
                u64::MAX => u64::BITS,
                mixed => mixed.count_ones(),
            };
        }
        if free != 0 && u64::from(free) != len {
            group.words = words;
        }
        group.free = Some(free);
        Ok(())
    }

    /// Gives a uniform group its bits.
    fn expand(&mut self, index: usize) -> Result {
        let len = self.group_len(index);
        let Some(group) = self.groups.get_mut(index).filter(|g| g.words.is_empty()) else {
            return Ok(());
        };
        let mut words = Vec::filled((GROUP_BITS / 64) as usize, group.word(0, GROUP_BITS))?;
        for (step, word) in words.iter_mut().enumerate().skip((len / 64) as usize) {
            *word = group.word(step as u64, len);
        }
        group.words = words;
        Ok(())
    }
}

impl Group {
    /// The first bit of `words` in `range` that is `free`.
    fn find(&self, range: core::ops::Range<u64>, free: bool) -> Option<u64> {
        let unwanted = if free { 0 } else { u64::MAX };
        let words = (range.start / 64) as usize..range.end.div_ceil(64) as usize;
        let (first, rest) = self.words.get(words)?.split_first()?;
        let found = match (first ^ unwanted) >> (range.start % 64) {
            0 => {
                let skipped = rest.iter().position(|&word| word != unwanted)?;
                let bit = (rest.get(skipped)? ^ unwanted).trailing_zeros();
                (range.start / 64 + 1 + skipped as u64) * 64 + u64::from(bit)
            }
            candidates => range.start + u64::from(candidates.trailing_zeros()),
        };
        (found < range.end).then_some(found)
    }

    fn word(&self, index: u64, len: u64) -> u64 {
        match self.words.get(index as usize) {
            Some(&word) => word,
            None if self.free == Some(0) => 0,
            None => mask(index, &(0..len)),
        }
    }

    /// Sets `bits`, which must be the whole group of `len` unless it is expanded.
    fn set(&mut self, bits: core::ops::Range<u64>, len: u64, free: bool) -> u32 {
        let before = self.free.unwrap_or(0);
        let mut changed = 0;
        if self.words.is_empty() {
            changed = if free { len as u32 - before } else { before };
        }
        let words = self.words.iter_mut().enumerate();
        for (index, word) in words
            .take(bits.end.div_ceil(64) as usize)
            .skip(bits.start as usize / 64)
        {
            let flipped = mask(index as u64, &bits) & if free { !*word } else { *word };
            *word ^= flipped;
            changed += flipped.count_ones();
        }
        let after = if free {
            before + changed
        } else {
            before - changed
        };
        self.free = Some(after);
        if after == 0 || u64::from(after) == len {
            self.words = Vec::new();
        }
        let slices = bits.start / SLICE_BITS..bits.end.div_ceil(SLICE_BITS);
        self.changed_slices |= mask(0, &slices) as u32;
        changed
    }
}

/// The bits of word `index` that lie in `range`.
fn mask(index: u64, range: &core::ops::Range<u64>) -> u64 {
    let from = |bit: u64| u64::MAX.checked_shl(bit.saturating_sub(index * 64).min(64) as u32);
    from(range.start).unwrap_or(0) & !from(range.end).unwrap_or(0)
}
