// SPDX-License-Identifier: GPL-2.0

//! How free space is recorded: as a bitmap or as a table (4/10.1, UDF 2.3.3, 2.3.7, 2.3.8).
//!
//! While the volume is open, its record may call free blocks used but never the reverse. So a
//! system that ignores the open state leaks space and destroys nothing.

use super::bitmap::{Bitmap, IN_MEMORY};
use super::pool::{Hint, Pool};
use crate::env::{self, Vec};
use crate::format::address::{Address, Block, FileBlock, PartitionRef};
use crate::format::allocation::{Allocation, AllocationForm, ExtentKind, ShortAd};
use crate::format::bytes::{self, clamp_u32};
use crate::format::chain::Field;
use crate::format::entry::icb_flag;
use crate::format::error::{Error, Result, Structure};
use crate::format::space::{SpaceBitmap, SpaceTable};
use crate::format::tag::{Descriptor, Tag};
use crate::volume::chain::Head;
use crate::volume::extent_map::{Extent, ExtentMap, State};
use crate::volume::Volume;
use zerocopy::IntoBytes;

/// Up to this many blocks, the bitmap is counted instead of trusting the integrity descriptor.
const COUNTED_BLOCKS: u32 = 1 << 23;

/// The record of one partition's free space.
pub enum Record {
    /// A space bitmap descriptor in these blocks.
    Bitmap {
        extents: ExtentMap,
        /// Whether the header must be written before any bit changes.
        stale_header: bool,
    },
    /// An unallocated space entry. It is emptied when the volume opens and filled when it
    /// closes, since listing every free extent at each commit would cost too much.
    Table {
        at: Address,
        chain: Vec<Address>,
        emptied: bool,
    },
}

impl Record {
    pub(in crate::volume) fn read_bits(
        &self,
        volume: &Volume,
        offset: u64,
        bits: &mut [u8],
    ) -> Result {
        match self {
            Self::Bitmap { extents, .. } => {
                let offset = offset.saturating_add(SpaceBitmap::SIZE as u64);
                volume.read_extents(extents, offset, bits, false)
            }
            Self::Table { .. } => Ok(()),
        }
    }

    /// Shows `visit` the blocks that the record itself takes.
    pub(in crate::volume) fn own_blocks(
        &self,
        visit: &mut dyn FnMut(Address, u32) -> Result,
    ) -> Result {
        match self {
            Self::Bitmap { extents, .. } => {
                extents.all().iter().try_for_each(|e| visit(e.at, e.len))
            }
            Self::Table { at, chain, .. } => {
                chain.iter().chain([at]).try_for_each(|&at| visit(at, 1))
            }
        }
    }
}

impl Pool {
    /// Loads the set that `table` or `bitmap` of a partition header names, if either does.
    #[inline(never)]
    pub(in crate::volume) fn load(
        volume: &Volume,
        partition: PartitionRef,
        (table, bitmap): (ShortAd, ShortAd),
        recorded_free: Option<u32>,
    ) -> Result<Option<Self>> {
        let blocks = volume.partition(partition)?.blocks();
        if bitmap.byte_len() != 0 {
            let mut extents = ExtentMap::default();
            extents.set(Extent {
                start: FileBlock(0),
                at: partition.at(Block(bitmap.block.get())),
                len: clamp_u32(volume.block_size().blocks_for(bitmap.byte_len())),
                state: State::Written,
            })?;
            Self::from_bitmap(volume, partition, blocks, extents, recorded_free).map(Some)
        } else if table.byte_len() != 0 {
            Self::from_table(volume, partition.at(Block(table.block.get())), blocks).map(Some)
        } else {
            Ok(None)
        }
    }

    /// Loads the bitmap in `extents`, for a partition of `blocks` blocks.
    pub(in crate::volume) fn from_bitmap(
        volume: &Volume,
        partition: PartitionRef,
        blocks: u32,
        extents: ExtentMap,
        recorded_free: Option<u32>,
    ) -> Result<Self> {
        let location = extents.all().first().map_or(0, |extent| extent.at.block.0);
        let mut tag = Tag::default();
        volume.read_extents(&extents, 0, tag.as_mut_bytes(), false)?;
        let covered = Tag::SIZE.saturating_add(tag.crc_len.get().into());
        let mut bytes = Vec::filled(covered.max(SpaceBitmap::SIZE), 0)?;
        volume.read_extents(&extents, 0, &mut bytes, false)?;
        let header = parse_bitmap_header(&bytes, location)?;

        let blocks = blocks.min(header.bits.get());
        if bitmap_len(blocks) > volume.block_size().bytes(extents.blocks()) {
            return Err(Structure::SpaceBitmap.damaged(location, "it is longer than its extent"));
        }
        let stale_header = covered > SpaceBitmap::SIZE;
        let record = Record::Bitmap {
            extents,
            stale_header,
        };
        let mut pool = Self::new(partition, Bitmap::new(blocks, None)?, record, 0);
        pool.free = match recorded_free {
            Some(free) if blocks > COUNTED_BLOCKS && free <= blocks => free,
            _ => pool.with_bitmap(volume, Bitmap::count_free)?,
        };
        Ok(pool)
    }

    fn from_table(volume: &Volume, at: Address, blocks: u32) -> Result<Self> {
        let damaged = |why| Structure::SpaceTable.damaged(at.block, why);
        let mut block = volume.block_buffer()?;
        let table = volume.read_checked(at, &mut block, |b| SpaceTable::parse(b, at.block.0))?;
        let descriptors = bytes::slice(
            &block,
            SpaceTable::SIZE,
            table.descriptors_len.get() as usize,
        )
        .map_err(|_| damaged("its descriptors pass the end of the block"))?;
        let form = match table.icb.flags.get() & icb_flag::FORM {
            0 => AllocationForm::Short,
            1 => AllocationForm::Long,
            _ => return Err(damaged("unknown type of allocation descriptor")),
        };
        let mut bitmap = Bitmap::new(blocks, Some(false))?;
        let mut chain = Vec::new();
        volume.walk_allocations(
            Head {
                at,
                form,
                descriptors,
            },
            &mut |allocation| {
                if allocation.kind == ExtentKind::Continuation {
                    let mut blocks = allocation.continuation_blocks(volume.block_size())?;
                    return blocks.try_for_each(|at| chain.push(at));
                }
                let len = volume.block_size().blocks_in(allocation.len) as u32;
                bitmap
                    .set(allocation.at.block, len, true, IN_MEMORY)
                    .map(drop)
            },
        )?;
        let free = bitmap.count_free(IN_MEMORY)?;
        let record = Record::Table {
            at,
            chain,
            emptied: false,
        };
        Ok(Self::new(at.partition, bitmap, record, free))
    }

    /// Records the length of a bitmap. Its new bits stay undefined until [`Self::write_open`].
    pub(in crate::volume) fn write_header(&self, volume: &Volume) -> Result {
        match &self.record {
            Record::Bitmap { extents, .. } => {
                write_bitmap_header(volume, extents, self.bitmap.blocks())
            }
            Record::Table { .. } => Ok(()),
        }
    }

    /// Brings the record up to date as far as an open volume needs.
    pub(in crate::volume) fn write_open(&mut self, volume: &Volume) -> Result {
        match &mut self.record {
            Record::Bitmap {
                extents,
                stale_header,
            } => {
                // A block that the bitmap has just gained may be stale in the cache.
                let always = *stale_header;
                if *stale_header {
                    write_bitmap_header(volume, extents, self.bitmap.blocks())?;
                    *stale_header = false;
                }
                self.bitmap.drain_changes(&mut |offset, bits| {
                    let offset = offset.saturating_add(SpaceBitmap::SIZE as u64);
                    patch(volume, extents, (offset, bits), always)
                })
            }
            Record::Table { emptied: true, .. } => Ok(()),
            Record::Table { at, emptied, .. } => {
                write_table(volume, *at, &[], &[])?;
                *emptied = true;
                Ok(())
            }
        }
    }

    /// Makes the record exact.
    pub(in crate::volume) fn write_closed(&mut self, volume: &Volume) -> Result {
        self.write_open(volume)?;
        let Record::Table { at, chain, .. } = &mut self.record else {
            return Ok(());
        };
        let at = *at;
        let old = core::mem::take(chain);
        // The emptied table must be durable before the blocks that it continued in change.
        volume.medium.barrier()?;
        for block in old.iter() {
            self.set(volume, block.block, 1, true)?;
        }
        let room = volume
            .block_size()
            .buffer_len()
            .saturating_sub(SpaceTable::SIZE);
        let mut chain = Vec::new();
        let mut runs = self.free_runs(volume)?;
        let mut count = runs.len();
        // Taking the first block of a run never adds a run.
        while chain.len()
            < volume.chains().blocks_for(
                count,
                Field {
                    form: AllocationForm::Short,
                    room,
                },
            )
        {
            let first = self.free_run(volume, Block(0), 2)?.ok_or(Error::NoSpace)?;
            let hint = Hint {
                goal: Some(self.partition.at(first.0)),
                headroom: 0,
            };
            chain.push(self.allocate(volume, 1, hint)?.0)?;
            count = count.saturating_sub((first.1 == 1).into());
        }
        if !chain.is_empty() {
            runs = self.free_runs(volume)?;
        }
        write_table(volume, at, &runs, &chain)?;
        self.record = Record::Table {
            at,
            chain,
            emptied: false,
        };
        Ok(())
    }

    fn free_runs(&mut self, volume: &Volume) -> Result<Vec<Allocation>> {
        let size = volume.block_size();
        let mut next = Block(0);
        let mut runs = Vec::new();
        while let Some((start, len)) = self.free_run(volume, next, size.max_extent_blocks())? {
            runs.push(Allocation {
                kind: ExtentKind::Unrecorded,
                len: size.bytes(len) as u32,
                at: self.partition.at(start),
            })?;
            next = start.plus(len);
            env::cond_resched();
        }
        Ok(runs)
    }
}

/// The length of the descriptor of a bitmap of `blocks` bits.
pub(in crate::volume) fn bitmap_len(blocks: u32) -> u64 {
    u64::from(blocks.div_ceil(8)).saturating_add(SpaceBitmap::SIZE as u64)
}

/// Checks the header. A CRC that covers bits is ignored: Linux's C driver leaves it stale.
fn parse_bitmap_header(bytes: &[u8], location: u32) -> Result<SpaceBitmap> {
    let damaged = |why| Structure::SpaceBitmap.damaged(location, why);
    if bytes.len() == SpaceBitmap::SIZE {
        Tag::verify(bytes, None).map_err(damaged)?;
    }
    if Tag::peek(bytes).map_err(damaged)?.id.get() != SpaceBitmap::ID {
        return Err(damaged("the block holds another kind of descriptor"));
    }
    bytes::load(bytes, 0).ok_or(damaged("it is cut short"))
}

fn write_bitmap_header(volume: &Volume, extents: &ExtentMap, blocks: u32) -> Result {
    let mut header = SpaceBitmap {
        tag: Tag::default(),
        bits: blocks.into(),
        bytes: blocks.div_ceil(8).into(),
    };
    let location = extents.all().first().map_or(0, |extent| extent.at.block.0);
    volume
        .stamp()
        .write_tag(header.as_mut_bytes(), SpaceBitmap::ID, location)?;
    patch(volume, extents, (0, header.as_bytes()), true)
}

/// Replaces some bytes of the content in `extents`, and writes the blocks that change, or with
/// `always` all of them.
fn patch(
    volume: &Volume,
    extents: &ExtentMap,
    (mut offset, mut bytes): (u64, &[u8]),
    always: bool,
) -> Result {
    let size = volume.block_size();
    let mut block = volume.block_buffer()?;
    while !bytes.is_empty() {
        let start = size.bytes(size.file_block(offset));
        let skip = size.remainder(offset);
        let part = bytes::take(&mut bytes, u64::from(size.get()).saturating_sub(skip));
        volume.read_extents(extents, start, &mut block, false)?;
        let target = bytes::slice_mut(&mut block, skip as usize, part.len())?;
        if always || target != part {
            target.copy_from_slice(part);
            volume.write_extents(extents, start, &block)?;
        }
        offset = offset.saturating_add(part.len() as u64);
    }
    Ok(())
}

fn write_table(volume: &Volume, at: Address, runs: &[Allocation], chain: &[Address]) -> Result {
    let mut block = volume.block_buffer()?;
    let field = Field {
        form: AllocationForm::Short,
        room: block.len().saturating_sub(SpaceTable::SIZE),
    };
    let store = &mut |at, bytes: &[u8]| volume.write(at, bytes);
    let descriptors = volume
        .chains()
        .encode(&mut runs.iter().copied(), field, chain, store)?;
    if !chain.is_empty() {
        volume.medium.barrier()?;
    }
    SpaceTable::encode_with(&descriptors, volume.stamp(), at.block.0, &mut block)?;
    volume.write(at, &block)
}
