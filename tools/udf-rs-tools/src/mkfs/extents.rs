// SPDX-License-Identifier: GPL-2.0

//! Lists of allocation descriptors, and the chains that hold long ones (4/12, UDF 2.3.11).

use super::recipe::Recipe;
use anyhow::{ensure, Result};
use std::ops::Range;
use udf_core::format::address::{Address, BlockSize};
use udf_core::format::allocation::{Allocation, AllocationExtent, AllocationForm, ExtentKind};
use udf_core::format::bytes::Le32;
use udf_core::format::tag::Descriptor;

/// A number that the layout has bounded, as a recorded field.
pub fn le32(value: u64) -> Le32 {
    debug_assert!(value <= u32::MAX.into());
    (value as u32).into()
}

/// The length in bytes of the longest extent that is a multiple of `unit` blocks.
pub fn longest(block_size: BlockSize, unit: u64) -> u64 {
    block_size.bytes(u64::from(block_size.max_extent_blocks()) / unit * unit)
}

/// `len` bytes from `at` on, as extents that are multiples of `unit` blocks but for the last.
pub fn split(
    kind: ExtentKind,
    at: Address,
    len: u64,
    block_size: BlockSize,
    unit: u64,
) -> impl Iterator<Item = Allocation> {
    let step = longest(block_size, unit);
    (0..len.div_ceil(step)).map(move |index| Allocation {
        kind,
        len: step.min(len - index * step) as u32,
        at: at.plus(block_size.blocks_in(index * step) as u32),
    })
}

/// The kind and the length of each stretch of a file of `size` bytes. If it has holes, `runs` are
/// the rest.
pub fn pieces(runs: Option<&[Range<u64>]>, size: u64) -> Vec<(ExtentKind, u64)> {
    let Some(runs) = runs else {
        return vec![(ExtentKind::Recorded, size)];
    };
    let mut pieces = Vec::new();
    let mut end = 0;
    for run in runs {
        pieces.push((ExtentKind::Hole, run.start - end));
        pieces.push((ExtentKind::Recorded, run.end - run.start));
        end = run.end;
    }
    pieces.push((ExtentKind::Hole, size - end));
    pieces
}

/// The extents for `pieces`, of which those that are recorded lie in a row from `at` on.
pub fn lay(pieces: &[(ExtentKind, u64)], mut at: Address, size: BlockSize) -> Vec<Allocation> {
    let mut list = Vec::new();
    for &(kind, len) in pieces {
        let extents = split(kind, at, len, size, 1);
        if kind == ExtentKind::Hole {
            // 4/14.14.1.2
            let at = Address::default();
            list.extend(extents.map(|extent| Allocation { at, ..extent }));
        } else {
            list.extend(extents);
            at = at.plus(size.blocks_for(len) as u32);
        }
    }
    list
}

/// Where a list of descriptors is recorded.
#[derive(Clone, Copy)]
pub struct Chain<'a> {
    pub recipe: &'a Recipe,
    pub form: AllocationForm,
    /// The bytes that the entry itself has for descriptors.
    pub room: usize,
}

impl Chain<'_> {
    fn per_block(&self) -> usize {
        let room = self.recipe.block_size.buffer_len() - AllocationExtent::SIZE;
        self.form.descriptors_in(room)
    }

    /// The blocks after the entry that `count` descriptors need.
    pub fn blocks(&self, count: u64) -> u64 {
        let in_entry = self.form.descriptors_in(self.room) as u64;
        // Each further block also takes over the descriptor whose place its pointer took.
        let gain = self.per_block() as u64 - 1;
        count.saturating_sub(in_entry).div_ceil(gain)
    }

    /// The descriptors for the entry, and the `blocks` blocks from `at` on that hold the rest.
    pub fn encode(
        &self,
        mut list: &[Allocation],
        at: Address,
        blocks: u64,
    ) -> Result<(Vec<u8>, Vec<u8>)> {
        let size = self.recipe.block_size;
        let len = self.form.descriptor_len();
        let mut field = |capacity: usize, index: u64| -> Result<Vec<u8>> {
            let next = (index < blocks).then(|| Allocation {
                kind: ExtentKind::Continuation,
                len: size.get(),
                at: at.plus(index as u32),
            });
            let own;
            (own, list) = list.split_at(list.len().min(capacity - usize::from(next.is_some())));
            let mut bytes = Vec::new();
            for (index, allocation) in own.iter().chain(&next).enumerate() {
                bytes.resize((index + 1) * len, 0);
                self.form.store(&mut bytes, index * len, allocation)?;
            }
            Ok(bytes)
        };
        let first = field(self.form.descriptors_in(self.room), 0)?;
        let mut rest = vec![0; size.bytes(blocks) as usize];
        for (index, block) in (0..).zip(rest.chunks_mut(size.buffer_len())) {
            let tail = field(self.per_block(), index + 1)?;
            let header = AllocationExtent {
                descriptors_len: le32(tail.len() as u64),
                ..Default::default()
            };
            let location = at.plus(index as u32).block.0;
            header.encode(&tail, self.recipe.stamp(), location, block)?;
        }
        ensure!(list.is_empty(), "too many extents for one entry");
        Ok((first, rest))
    }
}
