// SPDX-License-Identifier: GPL-2.0

//! Working out the free space of a volume that was left open.

use super::bitmap::{Bitmap, IN_MEMORY};
use super::metadata;
use super::pool::Pool;
use crate::env::{self, Vec};
use crate::format::address::{Address, Block, FileBlock, PartitionRef, Sector};
use crate::format::bytes::clamp_u32;
use crate::format::error::{Error, Result, Structure, Tolerate};
use crate::volume::discover::file_set;
use crate::volume::extent_map::ExtentMap;
use crate::volume::partition::metadata::Metadata;
use crate::volume::partition::Partition;
use crate::volume::Volume;

/// A count of the blocks in use that starts from nothing, for a volume that was left open.
pub struct SpaceRebuild {
    pools: Vec<(PartitionRef, Bitmap)>,
}

impl SpaceRebuild {
    /// Starts with the blocks that the volume's own structures take.
    pub fn start(volume: &Volume) -> Result<Self> {
        let mut rebuild = Self { pools: Vec::new() };
        volume.lock_pools(|pools, _| {
            let all_free = |pool: &Pool| Bitmap::new(pool.bitmap.blocks(), Some(true));
            rebuild
                .pools
                .push((pools.data.partition, all_free(&pools.data)?))?;
            if let Some(metadata) = &pools.metadata {
                rebuild.add_metadata(volume, metadata.pool.partition)?;
                metadata.own_blocks(volume, &mut |at, len| rebuild.mark(at, len).map(drop))?;
            }
            let mut records = [Some(&pools.data), pools.freed.as_ref()]
                .into_iter()
                .flatten();
            records.try_for_each(|pool| {
                pool.record
                    .own_blocks(&mut |at, len| rebuild.mark(at, len).map(drop))
            })
        })?;
        let terminator = file_set::walk(volume, &mut |at, _| rebuild.mark(at, 1).map(drop))?;
        if let Some(at) = terminator {
            rebuild.mark(at, 1)?;
        }
        rebuild.add_spares(volume)?;
        Ok(rebuild)
    }

    /// Counts `len` blocks from `at` as used. Returns whether none of them was yet.
    pub fn mark(&mut self, at: Address, len: u32) -> Result<bool> {
        match self
            .pools
            .iter_mut()
            .find(|(partition, _)| *partition == at.partition)
        {
            Some((_, bitmap)) => {
                let inside = Block(bitmap.blocks()).since(at.block).min(len);
                Ok(bitmap.set(at.block, len, false, IN_MEMORY)? == inside)
            }
            None => Ok(true),
        }
    }

    /// Counts blocks as used, and fails if they have an owner already.
    pub fn claim(&mut self, at: Address, len: u32) -> Result {
        if self.mark(at, len)? {
            Ok(())
        } else {
            Err(Error::ReadOnly("a block has two owners; run fsck"))
        }
    }

    /// Erases the blocks that are recorded as used and have no owner, durably. A commit that was
    /// cut off may have freed them, and not yet have erased them.
    pub fn erase_leaks(&mut self, volume: &Volume) -> Result {
        let Some((partition, counted)) = self.pools.first_mut() else {
            return Ok(());
        };
        volume.lock_pools(|pools, _| {
            let mut next = Block(0);
            while let Some((start, len)) = pools
                .data
                .with_bitmap(volume, |old, source| old.run(next, u32::MAX, false, source))?
            {
                let end = start.plus(len);
                let first = counted.find(start, end, true, IN_MEMORY)?;
                next = counted.find(first, end, false, IN_MEMORY)?;
                volume.erase(partition.at(first), next.since(first))?;
            }
            volume.medium().barrier()
        })
    }

    /// Makes the count the volume's free space, and copies used metadata to a stale mirror.
    /// With `keep_used`, blocks that are recorded as used stay so.
    pub fn finish(&mut self, volume: &Volume, keep_used: bool) -> Result {
        self.drop_disputed(volume, keep_used)?;
        for (partition, bitmap) in self.pools.iter_mut() {
            if metadata::metadata(volume, *partition).is_ok_and(|m| m.is_duplicated()) {
                refresh_mirror(volume, *partition, bitmap)?;
            }
            volume.lock_pools(|pools, _| {
                let Some(pool) = pools.find(*partition) else {
                    return Ok(());
                };
                let mut next = if keep_used { Block(0) } else { Block(u32::MAX) };
                while let Some((start, len)) =
                    pool.with_bitmap(volume, |old, source| old.run(next, u32::MAX, false, source))?
                {
                    env::check_killed()?;
                    bitmap.set(start, len, false, IN_MEMORY)?;
                    next = start.plus(len);
                }
                pool.free = bitmap.count_free(IN_MEMORY)?;
                bitmap.mark_all_changed();
                pool.bitmap = core::mem::take(bitmap);
                Ok(())
            })?;
        }
        volume.lock_pools(|pools, _| match &mut pools.metadata {
            Some(metadata) => metadata.realign(volume, &mut pools.data, keep_used),
            None => Ok(()),
        })
    }

    /// Leaves out the blocks that only the metadata file or only its mirror has. Our own cut
    /// growth leaves them unused, but another system may write its mirror late (UDF 2.2.13).
    fn drop_disputed(&mut self, volume: &Volume, is_damaged: bool) -> Result {
        for (partition, bitmap) in self.pools.iter_mut() {
            let metadata = metadata::metadata(volume, *partition).ok();
            let Some((metadata, end)) = metadata.zip(metadata.and_then(Metadata::disputed_from))
            else {
                continue;
            };
            // A hole counts as used, and holds nothing.
            let mut is_used = false;
            let files = metadata.files.read();
            for extent in files
                .main
                .extents
                .within(FileBlock(end.0.into()), ExtentMap::END)
            {
                let start = Block(clamp_u32(extent.start.0));
                let limit = start.plus(extent.len);
                is_used |= bitmap.find(start, limit, false, IN_MEMORY)? < limit;
            }
            drop(files);
            if is_damaged || is_used {
                return Err(Error::ReadOnly(
                    "its metadata file and the mirror differ in length; run fsck",
                ));
            }
            let mut kept = Bitmap::new(end.0, Some(false))?;
            let mut next = Block(0);
            while let Some((start, len)) = bitmap.run(next, u32::MAX, true, IN_MEMORY)? {
                env::check_killed()?;
                kept.set(start, len, true, IN_MEMORY)?;
                next = start.plus(len);
            }
            *bitmap = kept;
        }
        Ok(())
    }

    /// Only the blocks that the metadata file maps can be free (UDF 2.2.13.2).
    fn add_metadata(&mut self, volume: &Volume, partition: PartitionRef) -> Result {
        let files = metadata::metadata(volume, partition)?.files.read();
        let mut bitmap = Bitmap::new(files.blocks, Some(false))?;
        for extent in files.main.extents.all() {
            bitmap.set(
                Block(clamp_u32(extent.start.0)),
                extent.len,
                true,
                IN_MEMORY,
            )?;
        }
        self.pools.push((partition, bitmap))
    }

    /// Sparing tables and spare packets may lie inside the partition (UDF 2.2.12).
    fn add_spares(&mut self, volume: &Volume) -> Result {
        let partition = volume.data_partition()?;
        let Partition::Sparable(sparable) = volume.partition(partition)? else {
            return Ok(());
        };
        let table_len = clamp_u32(
            volume
                .block_size()
                .blocks_for(sparable.map.table_size.get()),
        );
        let tables = sparable
            .map
            .tables
            .iter()
            .take(sparable.map.table_count.into());
        let table = sparable.table.read();
        let spares = table
            .spares
            .iter()
            .map(|spare| (spare.mapped, sparable.packet_len()));
        for (sector, len) in tables.map(|&sector| (sector, table_len)).chain(spares) {
            let sector = Sector(sector.get().into());
            let start = sparable.physical.start();
            if sector >= start {
                self.mark(partition.at(Block(clamp_u32(sector.since(start)))), len)?;
            }
        }
        Ok(())
    }
}

/// The metadata file is the primary copy (UDF 2.2.13). Where the walk had to use the mirror, it
/// may have seen an older state, so the count holds only if the two are known to agree.
fn refresh_mirror(volume: &Volume, partition: PartitionRef, bitmap: &mut Bitmap) -> Result {
    let mut main = volume.block_buffer()?;
    let mut mirror = volume.block_buffer()?;
    let mut next = Block(0);
    while let Some((start, len)) = bitmap.run(next, u32::MAX, false, IN_MEMORY)? {
        next = start.plus(len);
        for at in (start.0..next.0).map(|block| partition.at(Block(block))) {
            env::check_killed()?;
            // The holes of the metadata file count as used.
            if volume.read(at, 0, &mut main).if_recorded()?.is_none() {
                continue;
            }
            let copy = volume.read_mirror(at, 0, &mut mirror);
            if copy.is_ok() && *main == *mirror {
                continue;
            }
            if metadata::metadata(volume, partition)?.has_fallen_back() {
                copy.if_recorded()?;
                let why = "it differs from its mirror and one of them is damaged";
                return Err(Structure::MetadataFile.damaged(at.block, why));
            }
            volume.write(at, &main)?;
        }
    }
    Ok(())
}
