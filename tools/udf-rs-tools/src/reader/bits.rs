// SPDX-License-Identifier: GPL-2.0

//! The free blocks of a partition, in memory that grows with its fragmentation and not its size.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

/// The bytes of a group.
pub const GROUP_LEN: usize = 4096;
const GROUP_BLOCKS: u32 = GROUP_LEN as u32 * 8;

type Group = [u8; GROUP_LEN];

static ALL_ALLOCATED: LazyLock<Arc<Group>> = LazyLock::new(|| Arc::new([0; GROUP_LEN]));
static ALL_FREE: LazyLock<Arc<Group>> = LazyLock::new(|| Arc::new([0xff; GROUP_LEN]));

fn shared(group: Group) -> Arc<Group> {
    let uniform = [&ALL_ALLOCATED, &ALL_FREE]
        .into_iter()
        .find(|it| ****it == group);
    uniform.map_or_else(|| Arc::new(group), |it| Arc::clone(it))
}

/// One bit for each block. A set bit is a free block. Groups of equal bits share their bytes.
#[derive(Clone, PartialEq, Eq)]
pub struct Bits {
    len: u32,
    groups: Vec<Arc<Group>>,
}

impl Bits {
    /// `len` blocks, all allocated.
    pub fn new(len: u32) -> Self {
        let groups = vec![ALL_ALLOCATED.clone(); len.div_ceil(GROUP_BLOCKS) as usize];
        Self { len, groups }
    }

    /// `len` blocks, of which the first `recorded` have the bits that `read` gives from a byte
    /// offset on. The others are allocated.
    pub fn read<E>(
        len: u32,
        recorded: u32,
        read: impl Fn(usize, &mut [u8]) -> Result<(), E>,
    ) -> Result<Self, E> {
        let mut this = Self::new(len);
        for (first, slot) in (0..recorded.min(len))
            .step_by(GROUP_BLOCKS as usize)
            .zip(&mut this.groups)
        {
            let count = (recorded.min(len) - first).min(GROUP_BLOCKS) as usize;
            let mut group = [0; GROUP_LEN];
            read(first as usize / 8, &mut group[..count.div_ceil(8)])?;
            if let Some(last) = group.get_mut(count / 8) {
                *last &= (1 << (count % 8)) - 1;
            }
            *slot = shared(group);
        }
        Ok(this)
    }

    /// The bytes as a space bitmap records them.
    pub fn bytes(&self) -> impl Iterator<Item = u8> + '_ {
        let all = self.groups.iter().flat_map(|group| group.iter().copied());
        all.take(self.len.div_ceil(8) as usize)
    }

    /// What `combine` makes of each byte and that of `other`, which is as long.
    pub fn combined(&self, other: &Self, combine: fn(u8, u8) -> u8) -> Self {
        let pairs = self.groups.iter().zip(&other.groups);
        let groups = pairs.map(|(a, b)| shared(std::array::from_fn(|at| combine(a[at], b[at]))));
        Self {
            len: self.len,
            groups: groups.collect(),
        }
    }

    pub fn set_free(&mut self, mut blocks: Range<u32>) {
        while !blocks.is_empty() {
            let slot = &mut self.groups[(blocks.start / GROUP_BLOCKS) as usize];
            let bit = blocks.start % GROUP_BLOCKS;
            let left = (blocks.end - blocks.start).min(GROUP_BLOCKS - bit);
            blocks.start += if left == GROUP_BLOCKS {
                *slot = ALL_FREE.clone();
                left
            } else if bit % 8 == 0 && left >= 8 {
                Arc::make_mut(slot)[bit as usize / 8..][..left as usize / 8].fill(0xff);
                left / 8 * 8
            } else {
                Arc::make_mut(slot)[bit as usize / 8] |= 1 << (bit % 8);
                1
            };
        }
    }

    /// The first block of `blocks` that is `free`, or their end.
    fn find(&self, mut blocks: Range<u32>, free: bool) -> u32 {
        let others = if free { &ALL_ALLOCATED } else { &ALL_FREE };
        while !blocks.is_empty() {
            let group = self.groups.get((blocks.start / GROUP_BLOCKS) as usize);
            let group = group.unwrap_or(&ALL_ALLOCATED);
            let byte = group[(blocks.start % GROUP_BLOCKS / 8) as usize];
            let skipped = match () {
                () if Arc::ptr_eq(group, others) => GROUP_BLOCKS,
                () if byte == others[0] => 8,
                () if (byte >> (blocks.start % 8) & 1 != 0) != free => 1,
                () => break,
            };
            blocks.start = (blocks.start | (skipped - 1)).saturating_add(1);
        }
        blocks.start.min(blocks.end)
    }

    /// The runs of `blocks` that are free.
    pub fn free_runs(&self, blocks: Range<u32>) -> impl Iterator<Item = Range<u32>> + '_ {
        self.runs(blocks, true)
    }

    pub fn allocated_runs(&self, blocks: Range<u32>) -> impl Iterator<Item = Range<u32>> + '_ {
        self.runs(blocks, false)
    }

    fn runs(&self, mut blocks: Range<u32>, free: bool) -> impl Iterator<Item = Range<u32>> + '_ {
        std::iter::from_fn(move || {
            let start = self.find(blocks.clone(), free);
            blocks.start = self.find(start..blocks.end, !free);
            (start < blocks.end).then_some(start..blocks.start)
        })
    }

    pub fn count_free(&self) -> u32 {
        self.free_runs(0..self.len)
            .map(|run| run.len() as u32)
            .sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_plain_bitmap() {
        let mut rng = fastrand::Rng::with_seed(1);
        let len = 5 * GROUP_BLOCKS + 13;
        let mut bits = Bits::new(len);
        let mut plain = vec![false; len as usize];
        for longest in [3, 20, 20, 900, 900, 3 * GROUP_BLOCKS, 70, 70, len] {
            let start = rng.u32(..len);
            let blocks = start..len.min(start + rng.u32(longest / 2..longest));
            bits.set_free(blocks.clone());
            plain[blocks.start as usize..blocks.end as usize].fill(true);
            let free = (0..len).filter(|&block| plain[block as usize]);
            assert!(bits.free_runs(0..len).flatten().eq(free.clone()));
            assert_eq!(bits.count_free() as usize, free.count());

            let bytes: Vec<u8> = bits.bytes().collect();
            let read = Bits::read(len, len, |at, out| {
                out.copy_from_slice(&bytes[at..][..out.len()]);
                Ok::<_, ()>(())
            });
            assert!(read == Ok(bits.clone()));
        }
    }
}
