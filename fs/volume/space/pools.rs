// SPDX-License-Identifier: GPL-2.0

//! The allocator of a volume whose blocks can be used again: one pool for each partition.

use super::metadata::{MetadataSpace, Reach, Shape};
use super::pool::{Hint, Pool};
use super::{with_share, Reservation, Totals};
use crate::env::{self, Boxed};
use crate::format::address::{Address, Block, PartitionRef};
use crate::format::error::{Error, Result};
use crate::volume::partition::Partition;
use crate::volume::Volume;

pub(in crate::volume) struct Pools {
    pub(super) data: Pool,
    /// The metadata partition of UDF 2.50 and later, which takes its blocks from `data`.
    pub(super) metadata: Option<MetadataSpace>,
    /// A freed-space set beside the unallocated one (UDF 2.3.3). No medium in use today needs
    /// an erase pass, so its blocks move to the other set and it stays empty.
    pub(super) freed: Option<Pool>,
}

impl Pools {
    #[inline(never)]
    pub(super) fn load(volume: &Volume) -> Result<Boxed<Self>> {
        let partition = volume.data_partition()?;
        let missing = Error::ReadOnly("it keeps no record of its free space");
        let header = volume
            .partition(partition)?
            .descriptor()
            .ok_or(missing)?
            .header;
        let unallocated = (header.unallocated_table, header.unallocated_bitmap);
        let mut freed = Pool::load(
            volume,
            partition,
            (header.freed_table, header.freed_bitmap),
            None,
        )?;
        let recorded = volume.integrity().recorded_free(partition.0.into());
        let data = Pool::load(
            volume,
            partition,
            unallocated,
            recorded.filter(|_| freed.is_none()),
        )?;
        let mut data = data.or_else(|| freed.take()).ok_or(missing)?;
        if let Some(freed) = &mut freed {
            let mut next = Block(0);
            while let Some((start, len)) = freed.free_run(volume, next, u32::MAX)? {
                env::check_killed()?;
                next = start.plus(len);
                data.set(volume, start, len, true)?;
                freed.set(volume, start, len, false)?;
            }
        }
        let entries = volume.root().partition;
        let metadata = match volume.partition(entries)? {
            Partition::Metadata(_) => Some(MetadataSpace::load(volume, entries, &mut data)?),
            _ => None,
        };
        env::boxed(Self {
            data,
            metadata,
            freed,
        })
    }

    pub(in crate::volume) fn find(&mut self, partition: PartitionRef) -> Option<&mut Pool> {
        self.all().find(|pool| pool.partition == partition)
    }

    /// The blocks of the data partition that `wanted` and a margin of `kept` would leave.
    pub(super) fn left_after(&self, wanted: Reservation, kept: u64) -> Option<u64> {
        let for_metadata = match &self.metadata {
            Some(metadata) => metadata.cost(with_share(wanted, kept)),
            None => wanted.metadata,
        };
        let taken = wanted.data.saturating_add(for_metadata);
        u64::from(self.data.free).checked_sub(taken.saturating_add(kept))
    }

    /// Whether there is a metadata partition, and it need not grow for `wanted`.
    pub(super) fn has_metadata_for(&self, wanted: Reservation, kept: u64) -> bool {
        let metadata = self.metadata.as_ref();
        metadata.is_some_and(|metadata| metadata.lacks(with_share(wanted, kept)) == 0)
    }

    /// How many entries fit in `available` blocks, and in the metadata partition beyond `needed`.
    pub(super) fn entries_in(&self, available: u64, needed: u64) -> u64 {
        self.metadata.as_ref().map_or(available, |metadata| {
            metadata
                .surplus(needed)
                .saturating_add(metadata.growth_from(available))
        })
    }

    /// Grows the metadata partition while there are whole units to be had.
    pub(super) fn grow_metadata_ahead(
        &mut self,
        volume: &Volume,
        wanted: Reservation,
        margin: u64,
    ) -> Result {
        let Some(metadata) = &mut self.metadata else {
            return Ok(());
        };
        while metadata.lacks(with_share(wanted, margin)) > 0 {
            let budget =
                u64::from(self.data.free).saturating_sub(wanted.data.saturating_add(margin));
            match metadata.grow(volume, &mut self.data, budget, Shape::Units) {
                Err(Error::NoSpace) => break,
                result => result?,
            }
        }
        Ok(())
    }

    /// Shrinks the metadata partition as far as leaves `kept` free.
    pub(super) fn shrink_metadata(
        &mut self,
        volume: &Volume,
        kept: Reservation,
        reach: Reach,
    ) -> Result {
        let budget = u64::from(self.data.free).saturating_sub(kept.data);
        match &mut self.metadata {
            Some(metadata) => metadata.shrink(volume, &mut self.data, kept.metadata, budget, reach),
            None => Ok(()),
        }
    }

    pub(super) fn allocate_metadata(
        &mut self,
        volume: &Volume,
        wanted: u32,
        reserved: Reservation,
    ) -> Result<(Address, u32)> {
        let Some(metadata) = &mut self.metadata else {
            return self.data.allocate_clustered(volume, wanted);
        };
        if metadata.pool.free == 0 {
            let budget = u64::from(self.data.free).saturating_sub(reserved.data);
            match metadata.grow(volume, &mut self.data, budget, Shape::Units) {
                Err(Error::NoSpace) => {
                    let budget = budget.max(metadata.cost(wanted.into()));
                    metadata.grow(volume, &mut self.data, budget, Shape::AnyRun)?
                }
                result => result?,
            }
        }
        metadata.pool.allocate(volume, wanted, Hint::default())
    }

    /// Takes `len` blocks in a row for a directory, and leaves `kept` blocks to file content.
    pub(super) fn allocate_metadata_run(
        &mut self,
        volume: &Volume,
        len: u32,
        kept: u64,
    ) -> Result<Address> {
        let Some(metadata) = &mut self.metadata else {
            let (at, taken) = self.data.allocate_clustered(volume, len)?;
            if taken == len {
                return Ok(at);
            }
            self.data.set(volume, at.block, taken, true)?;
            return self.data.allocate_run(volume, len);
        };
        let budget = u64::from(self.data.free).saturating_sub(kept);
        metadata.allocate_run(volume, &mut self.data, len, budget)
    }

    pub(super) fn release(&mut self, volume: &Volume, at: Address, len: u32) -> Result {
        match &mut self.metadata {
            Some(metadata) if metadata.pool.partition == at.partition => {
                metadata.release(volume, at.block, len)
            }
            _ => self
                .find(at.partition)
                .map_or(Ok(()), |pool| pool.set(volume, at.block, len, true)),
        }
    }

    /// Brings the records up to date as far as an open volume needs.
    pub(super) fn write_open(&mut self, volume: &Volume) -> Result {
        if let Some(metadata) = &mut self.metadata {
            metadata.write_entries(volume, &mut self.data)?;
        }
        self.all().try_for_each(|pool| pool.write_open(volume))
    }

    pub(super) fn write_closed(&mut self, volume: &Volume) -> Result {
        self.write_open(volume)?;
        self.all().try_for_each(|pool| pool.write_closed(volume))
    }

    pub(super) fn totals(&self) -> Totals {
        let total = |pool: &Pool| (pool.partition, pool.free, pool.bitmap.blocks());
        [
            Some(total(&self.data)),
            self.metadata.as_ref().map(|it| total(&it.pool)),
        ]
    }

    fn all(&mut self) -> impl Iterator<Item = &mut Pool> {
        let metadata = self.metadata.as_mut().map(|metadata| &mut metadata.pool);
        [Some(&mut self.data), metadata, self.freed.as_mut()]
            .into_iter()
            .flatten()
    }
}
