// SPDX-License-Identifier: GPL-2.0

//! Space bitmaps and space tables (4/14.11, 4/14.12).

use super::extents::{encode_chain, le32, split};
use super::partition::table_field;
use super::plan::{physical, Plan};
use super::sink::Output;
use anyhow::Result;
use std::ops::Range;
use udf_core::format::allocation::ExtentKind;

use udf_core::format::space::{SpaceBitmap, SpaceTable};
use udf_core::format::tag::Descriptor;

impl Plan {
    /// Of a partition's two sets, the one that the recipe names lists the free blocks.
    pub(super) fn write_space_set(
        &self,
        block: u64,
        is_freed: bool,
        out: &mut Output,
    ) -> Result<()> {
        let (partition, Some(space)) = (&self.layout.partition, self.recipe.space) else {
            return Ok(());
        };
        let is_empty = space.is_freed() != is_freed;
        if !space.is_table() {
            let free = if is_empty { &[][..] } else { &partition.free };
            return self.write_bitmap(block, partition.blocks, free, out);
        }
        let descriptors = if is_empty {
            Vec::new()
        } else {
            self.free_extents()?.0
        };
        let mut table = vec![0; self.recipe.block_size.buffer_len()];
        SpaceTable::encode_with(&descriptors, self.recipe.stamp(), block as u32, &mut table)?;
        out.write(&table)
    }

    pub(super) fn write_table_chain(&self, out: &mut Output) -> Result<()> {
        out.write(&self.free_extents()?.1)
    }

    /// The descriptors in the space table's entry, and the blocks with the rest.
    fn free_extents(&self) -> Result<(Vec<u8>, Vec<u8>)> {
        let partition = &self.layout.partition;
        let size = self.recipe.block_size;
        let extents = partition.free.iter().flat_map(|run| {
            let len = size.bytes(run.end - run.start);
            split(ExtentKind::Unrecorded, physical(run.start), len, size, 1)
        });
        let Range { start, end } = partition.table_chain;
        encode_chain(
            &self.recipe,
            extents,
            table_field(&self.recipe),
            physical(start),
            end - start,
        )
    }

    /// Writes, as `block` and on, a bitmap of `bits` bits in which those in `free` are set.
    pub(super) fn write_bitmap(
        &self,
        block: u64,
        bits: u64,
        free: &[Range<u64>],
        out: &mut Output,
    ) -> Result<()> {
        let header = SpaceBitmap {
            bits: le32(bits),
            bytes: le32(bits.div_ceil(8)),
            ..Default::default()
        };
        let mut sealed = [0; SpaceBitmap::SIZE];
        header.encode(&[], self.recipe.stamp(), block as u32, &mut sealed)?;
        out.write(&sealed)?;
        out.produce(bits.div_ceil(8), |part, done| {
            part.fill(0);
            let first = done * 8;
            let end = (done + part.len() as u64) * 8;
            for run in free {
                let local = |bit: u64| (bit.clamp(first, end) - first) as usize;
                set_bits(part, local(run.start)..local(run.end));
            }
            Ok(())
        })
    }
}

fn set_bits(bytes: &mut [u8], bits: Range<usize>) {
    let head_end = bits.start.next_multiple_of(8).min(bits.end);
    let tail_start = (bits.end / 8 * 8).max(head_end);
    bytes[head_end / 8..tail_start / 8].fill(0xff);
    for bit in (bits.start..head_end).chain(tail_start..bits.end) {
        bytes[bit / 8] |= 1 << (bit % 8);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn sets_exactly_the_range() {
        for end in 0..=32 {
            for start in 0..=end {
                let mut bytes = [0; 4];
                super::set_bits(&mut bytes, start..end);
                let expected = (1u64 << end) - (1 << start);
                assert_eq!(u64::from(u32::from_le_bytes(bytes)), expected);
            }
        }
    }
}
