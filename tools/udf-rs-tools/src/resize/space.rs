// SPDX-License-Identifier: GPL-2.0

//! The records of free space of the larger partition (4/10.1).

use crate::common::extents::split;
use crate::common::progress::Progress;
use crate::reader::bits::Bits;
use crate::reader::space::{Form, Record, Set};
use crate::reader::volume::disk::Disk;
use anyhow::{ensure, Context, Result};
use rangemap::RangeSet;
use std::ops::Range;
use udf_core::format::address::{Address, Block};
use udf_core::format::allocation::{Allocation, AllocationForm, ExtentKind, ShortAd};
use udf_core::format::chain::Field;
use udf_core::format::entity::Revision;
use udf_core::format::space::{SpaceBitmap, SpaceTable};
use udf_core::format::tag::Descriptor;
use udf_core::format::volume::PartitionHeader;

const CHUNK: usize = 1 << 20;

/// Whether Linux's C driver can write the volume now, and could not with a bitmap elsewhere. It
/// takes the first blocks of a partition for those of the bitmap, and fails if one is free. A
/// longer bitmap has no room there, and a table may lie anywhere.
pub fn needs_table(disk: &Disk, record: &Record) -> bool {
    let is_first = |set: &Set| {
        matches!(set.form, Form::Bitmap(_)) && !set.is_freed && set.at.block == Block(0)
    };
    matches!(&record.sets[..], [only] if is_first(only))
        && disk.header.revision() <= Revision::V2_01
        && !disk.header.logical.domain.is_secure_domain()
}

/// Whether a table should move to block 0, which the old record has just left. The C driver takes
/// the allocation of that block for a failure.
pub fn frees_first_block(record: &Record) -> bool {
    let is_free = |bits: &Bits| bits.free_runs(0..1).next().is_some();
    let first = record.sets.first();
    first.is_some_and(|set| {
        matches!(set.form, Form::Table(_)) && set.bits.as_ref().is_some_and(is_free)
    })
}

/// Records each set of `record` anew, in blocks that are free both now and afterwards. The
/// partition has its new length in `disk`, and its old one is where `still_used` starts: those
/// new blocks hold the old end of the volume. Returns the new header and the free blocks.
pub fn write(
    disk: &Disk,
    record: &Record,
    still_used: Range<u32>,
    changes_to_table: bool,
    progress: &mut Progress,
) -> Result<(PartitionHeader, u32)> {
    let len = disk.partition(record.partition)?.len;
    let free_in = |set: &Set| {
        let bits = set.bits.iter();
        RangeSet::from_iter(bits.flat_map(|bits| bits.free_runs(0..still_used.start)))
    };
    let mut free: Vec<_> = record.sets.iter().map(free_in).collect();
    ensure!(!free.is_empty(), "it keeps no record of its free space");
    // A set of unallocated blocks comes before one of freed blocks.
    free[0].extend(Some(still_used.start..len).filter(|new| !new.is_empty()));
    let mut usable = free[0].clone();
    if !still_used.is_empty() {
        usable.remove(still_used);
    }
    for old in record.sets.iter().flat_map(|set| own_blocks(disk, set)) {
        free[0].insert(old);
    }
    let is_table = |set: &Set| changes_to_table || matches!(set.form, Form::Table(_));
    let mut places = Vec::new();
    for (index, set) in record.sets.iter().enumerate() {
        // Each place that is taken may split a run.
        let extents = extents(disk, set.at, &free[index]).len() + 2 * record.sets.len();
        let mut take = |count: u32, goal: Option<u32>| {
            let run = usable.iter().rfind(|run| run.end - run.start >= count);
            let start = goal.filter(|goal| usable.contains(goal));
            let start = start.or(run.map(|run| run.end - count));
            let start = start.context("there is no room to record its free space: add more")?;
            usable.remove(start..start + count);
            free[0].remove(start..start + count);
            let at = record.partition.at(Block(start));
            anyhow::Ok((at, count))
        };
        places.push(if is_table(set) {
            let chain = disk.chains().blocks_for(extents, table_field(disk)) as u32;
            let entry = take(1, Some(0))?;
            (entry, (chain > 0).then(|| take(chain, None)).transpose()?)
        } else {
            let count = disk.medium.block_size.blocks_for(bitmap_len(len)) as u32;
            (take(count, None)?, None)
        });
    }
    let mut header = disk.partition(record.partition)?.descriptor.header;
    header.unallocated_bitmap = ShortAd::default();
    for ((set, free), ((at, count), chain)) in record.sets.iter().zip(&free).zip(places) {
        let is_table = is_table(set);
        if is_table {
            write_table(disk, at, chain.unwrap_or_default(), free)?;
        } else {
            write_bitmap(disk, at, free, progress)?;
        }
        *match (is_table, set.is_freed) {
            (false, false) => &mut header.unallocated_bitmap,
            (true, false) => &mut header.unallocated_table,
            (false, true) => &mut header.freed_bitmap,
            (true, true) => &mut header.freed_table,
        } = ShortAd {
            len_and_kind: (disk.medium.block_size.bytes(count) as u32).into(),
            block: at.block.0.into(),
        };
    }
    let union = RangeSet::from_iter(free.into_iter().flatten());
    Ok((header, union.iter().map(|run| run.end - run.start).sum()))
}

fn own_blocks(disk: &Disk, set: &Set) -> Vec<Range<u32>> {
    let run = |at: &Address, count: u32| at.block.0..at.plus(count).block.0;
    match &set.form {
        Form::Bitmap(room) => vec![run(
            &set.at,
            disk.medium.block_size.blocks_for(*room) as u32,
        )],
        Form::Table(chain) => chain.iter().chain([&set.at]).map(|at| run(at, 1)).collect(),
        Form::File(_) => Vec::new(),
    }
}

fn bitmap_len(blocks: u32) -> u64 {
    SpaceBitmap::SIZE as u64 + u64::from(blocks.div_ceil(8))
}

fn write_bitmap(
    disk: &Disk,
    mut at: Address,
    free: &RangeSet<u32>,
    progress: &mut Progress,
) -> Result<()> {
    let size = disk.medium.block_size;
    let len = disk.partition(at.partition)?.len;
    let mut bits = Bits::new(len);
    free.iter().for_each(|run| bits.set_free(run.clone()));
    let fixed = SpaceBitmap {
        bits: len.into(),
        bytes: len.div_ceil(8).into(),
        ..SpaceBitmap::default()
    };
    let mut head = [0; SpaceBitmap::SIZE];
    fixed.encode(&[], disk.header.stamp, at.block.0, &mut head)?;
    let mut bytes = head.into_iter().chain(bits.bytes());
    progress.start_slow(bitmap_len(len), "of the space bitmap written");
    for _ in (0..bitmap_len(len)).step_by(CHUNK) {
        let mut chunk: Vec<_> = bytes.by_ref().take(CHUNK).collect();
        progress.add(chunk.len() as u64);
        chunk.resize(chunk.len().next_multiple_of(size.buffer_len()), 0);
        disk.overwrite(at, &chunk)?;
        at = at.plus(size.blocks_in(chunk.len() as u64) as u32);
    }
    Ok(())
}

fn table_field(disk: &Disk) -> Field {
    Field {
        form: AllocationForm::Short,
        room: disk.medium.block_size.buffer_len() - SpaceTable::SIZE,
    }
}

/// The descriptors of `free`, for the table at `table`.
fn extents(disk: &Disk, table: Address, free: &RangeSet<u32>) -> Vec<Allocation> {
    let size = disk.medium.block_size;
    let pieces = free.iter().flat_map(|run| {
        let at = table.partition.at(Block(run.start));
        let len = size.bytes(run.end - run.start);
        split(ExtentKind::Unrecorded, at, len, size, 1)
    });
    pieces.collect()
}

fn write_table(
    disk: &Disk,
    at: Address,
    (first, count): (Address, u32),
    free: &RangeSet<u32>,
) -> Result<()> {
    let chain: Vec<_> = (0..count).map(|index| first.plus(index)).collect();
    let mut extents = extents(disk, at, free).into_iter();
    let store = &mut |at, bytes: &[u8]| disk.overwrite(at, bytes);
    let descriptors = disk
        .chains()
        .encode(&mut extents, table_field(disk), &chain, store)?;
    let mut table = disk.medium.buffer(1);
    SpaceTable::encode_with(&descriptors, disk.header.stamp, at.block.0, &mut table)?;
    Ok(disk.overwrite(at, &table)?)
}
