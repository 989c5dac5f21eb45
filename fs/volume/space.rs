// SPDX-License-Identifier: GPL-2.0

//! The volume's free space: what is promised, what is handed out and what comes back.

use super::bitmap::Bitmap;
use super::metadata_space::MetadataSpace;
use super::partition::Partition;
use super::pool::Pool;
use super::recording::Appender;
use super::space_record::Record;
use super::Volume;
use crate::env::{self, Boxed};
use crate::format::address::{Address, Block, PartitionRef};
use crate::format::error::{Error, Result};

pub use super::pool::Hint;

/// Kept back so that a full volume can still copy the directories that a deletion changes.
const SLACK_BYTES: u64 = 128 << 10;

/// What blocks are for, which decides their partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    /// The content of files, links and streams.
    Data,
    /// Entries, continuation blocks and directories.
    Metadata,
}

/// Blocks that will be allocated later, and must be there then.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Promise {
    /// For [`Usage::Data`].
    pub data: u64,
    /// For [`Usage::Metadata`].
    pub metadata: u64,
}

impl Promise {
    /// `blocks` blocks for `usage`.
    pub fn of(usage: Usage, blocks: u64) -> Self {
        match usage {
            Usage::Data => Self {
                data: blocks,
                metadata: 0,
            },
            Usage::Metadata => Self {
                data: 0,
                metadata: blocks,
            },
        }
    }

    /// Both together.
    pub fn plus(self, other: Self) -> Self {
        Self {
            data: self.data.saturating_add(other.data),
            metadata: self.metadata.saturating_add(other.metadata),
        }
    }

    fn minus(self, other: Self) -> Self {
        Self {
            data: self.data.saturating_sub(other.data),
            metadata: self.metadata.saturating_sub(other.metadata),
        }
    }
}

/// The size and fill of a volume, in blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    /// In all the partitions.
    pub blocks: u64,
    /// Neither used nor promised.
    pub free: u64,
    /// What of that new files can have.
    pub available: u64,
}

/// The allocator of a volume that is being written.
pub struct Space {
    pub(super) data: Pool,
    pub(super) metadata: Option<MetadataSpace>,
    /// A freed-space set beside the unallocated one (UDF 2.3.3). No medium in use today needs
    /// an erase pass, so its blocks move to the other set and it stays empty.
    pub(super) freed: Option<Pool>,
    /// Stands in for all of those on write-once media, where `data` is empty.
    pub(super) appender: Option<Boxed<Appender>>,
    pub(super) promised: Promise,
    slack: u64,
}

impl Volume {
    /// Reads the records of free space. Nothing is written.
    pub fn load_space(&self) -> Result {
        self.check_writable()?;
        let partition = self.data_partition()?;
        if self.scheme.is_write_once() {
            return self.load_blank_space(partition);
        }
        self.start_overwriting()?;
        let missing = Error::ReadOnly("it keeps no record of its free space");
        let header = self
            .partition(partition)?
            .descriptor()
            .ok_or(missing)?
            .header;
        let unallocated = (header.unallocated_table, header.unallocated_bitmap);
        let mut freed = Pool::load(
            self,
            partition,
            (header.freed_table, header.freed_bitmap),
            None,
        )?;
        let recorded = self.ledger().recorded_free(partition.0.into());
        let data = Pool::load(
            self,
            partition,
            unallocated,
            recorded.filter(|_| freed.is_none()),
        )?;
        let mut data = data.or_else(|| freed.take()).ok_or(missing)?;
        if let Some(freed) = &mut freed {
            let mut next = Block(0);
            while let Some((start, len)) = freed.free_run(self, next, u32::MAX)? {
                env::checkpoint()?;
                next = start.plus(len);
                data.set(self, start, len, true)?;
                freed.set(self, start, len, false)?;
            }
        }
        let entries = self.root().partition;
        let metadata = match self.partition(entries)? {
            Partition::Metadata(_) => Some(MetadataSpace::load(self, entries, &mut data)?),
            _ => None,
        };
        let slack = self.block_size().blocks_in(SLACK_BYTES);
        let space = env::boxed(Space {
            slack: slack.min((data.bitmap.blocks() / 32).into()),
            data,
            metadata,
            freed,
            appender: None,
            promised: Promise::default(),
        })?;
        *self.space.lock() = Some(space);
        Ok(())
    }

    fn load_blank_space(&self, partition: PartitionRef) -> Result {
        // After a remount, the medium may not show all that has been handed out.
        if self.space.lock().is_some() {
            return Ok(());
        }
        let appender = env::boxed(Appender::load(self)?)?;
        let record = Record::Bitmap {
            extents: Default::default(),
            stale_header: false,
        };
        let space = env::boxed(Space {
            slack: appender.slack(self),
            data: Pool::new(partition, Bitmap::default(), record, 0),
            metadata: None,
            freed: None,
            appender: Some(appender),
            promised: Promise::default(),
        })?;
        *self.space.lock() = Some(space);
        Ok(())
    }

    /// Runs `operation` on the allocator, under its lock.
    pub fn with_space<T>(&self, operation: impl FnOnce(&mut Space) -> Result<T>) -> Result<T> {
        let mut space = self.space.lock();
        operation(
            space
                .as_deref_mut()
                .ok_or(Error::ReadOnly("it is not open for writing"))?,
        )
    }

    /// The size and fill. A volume that is not being written gives what it has recorded.
    pub fn capacity(&self) -> Capacity {
        let physical = self.partitions.iter().enumerate();
        let physical = physical.filter_map(|(index, p)| Some((index, p.physical()?.blocks())));
        let blocks = physical.clone().map(|(_, blocks)| u64::from(blocks)).sum();
        if let Some(space) = &*self.space.lock() {
            let free = space.unpromised(self, Promise::default()).unwrap_or(0);
            let available = free.saturating_sub(space.slack);
            return Capacity {
                blocks,
                free,
                available,
            };
        }
        if let Some(free) = self.sectors_after_vat() {
            return Capacity {
                blocks,
                free,
                available: free,
            };
        }
        let ledger = self.ledger();
        let free =
            physical.map(|(index, blocks)| ledger.recorded_free(index).unwrap_or(0).min(blocks));
        let free = free.map(u64::from).sum();
        Capacity {
            blocks,
            free,
            available: free,
        }
    }

    /// Discards the free runs of at least `shortest` blocks from `first` up to `end`.
    /// Returns how many blocks that was.
    pub fn trim(&self, first: Block, end: Block, shortest: u32) -> Result<u64> {
        let (size, mut next, mut trimmed) = (self.block_size(), first, 0u64);
        // The lock is held across each discard, so that the run is not handed out meanwhile.
        let mut step = |space: &mut Space| {
            let longest = size.max_extent_blocks().max(shortest);
            let Some((start, len)) = space.data.free_run(self, next, longest)? else {
                return Ok(false);
            };
            let len = len.min(end.since(start));
            next = start.plus(len);
            let mut at = space.data.partition.at(start);
            while len >= shortest && at.block < next {
                let run = self.map(at, next.since(at.block))?;
                self.medium
                    .device()
                    .discard(size.offset(run.sector), size.bytes(run.blocks))?;
                trimmed = trimmed.saturating_add(run.blocks.into());
                at = at.plus(run.blocks);
            }
            Ok(next < end)
        };
        while self.with_space(&mut step)? {
            env::checkpoint()?;
        }
        Ok(trimmed)
    }
}

impl Space {
    /// Promises `more`, if that leaves the slack untouched.
    pub fn admit(&mut self, volume: &Volume, more: Promise) -> Result {
        self.admit_leaving(volume, more, self.slack)
    }

    /// Like [`Self::admit`], for what a user has been promised already. It may take a quarter of
    /// the slack.
    pub fn borrow(&mut self, volume: &Volume, more: Promise) -> Result {
        self.admit_leaving(volume, more, self.slack.saturating_sub(self.slack / 4))
    }

    fn admit_leaving(&mut self, volume: &Volume, more: Promise, slack: u64) -> Result {
        let wanted = self.promised.plus(more);
        while let Some(metadata) = &mut self.metadata {
            if u64::from(metadata.pool.free) >= wanted.metadata.saturating_add(slack / 2) {
                break;
            }
            let budget = u64::from(self.data.free).saturating_sub(wanted.data);
            let budget = budget.saturating_sub(slack);
            match metadata.grow(volume, &mut self.data, budget, false) {
                // Content needs no metadata block for now.
                Err(Error::NoSpace) if more.metadata == 0 => break,
                result => result?,
            }
        }
        if self
            .unpromised(volume, more)
            .is_none_or(|free| free < slack)
        {
            return Err(Error::NoSpace);
        }
        self.promised = wanted;
        Ok(())
    }

    /// Replaces the promise `old` by `new`, whether or not there is room.
    pub fn exchange(&mut self, old: Promise, new: Promise) {
        self.promised = self.promised.minus(old).plus(new);
    }

    /// Whether more is promised than there is, as after deletions on a full volume.
    pub fn is_overcommitted(&self, volume: &Volume) -> bool {
        self.appender.is_none() && self.unpromised(volume, Promise::default()).is_none()
    }

    /// Whether the slack is half used up.
    pub fn is_tight(&self, volume: &Volume) -> bool {
        self.unpromised(volume, Promise::default())
            .is_none_or(|free| free < self.slack / 2)
    }

    /// Whether little more than the slack is left.
    pub fn is_nearly_full(&self, volume: &Volume) -> bool {
        self.unpromised(volume, Promise::default())
            .is_none_or(|free| free / 2 < self.slack)
    }

    /// The blocks of the data partition that would be left if `more` were promised too.
    fn unpromised(&self, volume: &Volume, more: Promise) -> Option<u64> {
        let wanted = self.promised.plus(more);
        if let Some(appender) = &self.appender {
            return appender.left_after(volume, wanted);
        }
        let for_metadata = self.metadata.as_ref().map_or(wanted.metadata, |metadata| {
            let growth = wanted.metadata.saturating_sub(metadata.pool.free.into());
            growth.saturating_mul(metadata.copies(volume))
        });
        u64::from(self.data.free).checked_sub(wanted.data.saturating_add(for_metadata))
    }

    /// Takes up to `wanted` consecutive blocks, and at least one. The caller holds a promise.
    pub fn allocate(
        &mut self,
        volume: &Volume,
        usage: Usage,
        wanted: u32,
        hint: Hint,
    ) -> Result<(Address, u32)> {
        if let Some(appender) = &mut self.appender {
            return appender.allocate(volume, usage, wanted);
        }
        match (usage, &mut self.metadata) {
            (Usage::Data, _) => self.data.allocate(volume, wanted, hint),
            (Usage::Metadata, None) => self.data.allocate_clustered(volume, wanted),
            (Usage::Metadata, Some(metadata)) => {
                if metadata.pool.free == 0 {
                    let budget = u64::from(self.data.free);
                    match metadata.grow(volume, &mut self.data, budget, false) {
                        Err(Error::NoSpace) => {
                            metadata.grow(volume, &mut self.data, budget, true)?
                        }
                        result => result?,
                    }
                }
                metadata.pool.allocate(volume, wanted, Hint::default())
            }
        }
    }

    /// Frees blocks that nothing on the medium points to. Those of other partitions stay.
    pub fn release(&mut self, volume: &Volume, at: Address, len: u32) -> Result {
        if let Some(appender) = &mut self.appender {
            return appender.release(volume, at, len);
        }
        match self.pool(at.partition) {
            Some(pool) => pool.set(volume, at.block, len, true),
            None => Ok(()),
        }
    }

    /// Whether the block `at` is free.
    pub fn is_free(&mut self, volume: &Volume, at: Address) -> Result<bool> {
        match self.pool(at.partition) {
            Some(pool) => Ok(pool.free_at(volume, at.block, 1)? > 0),
            None => Ok(false),
        }
    }

    /// Records every allocation so far, through the cache.
    pub fn write_allocations(&mut self, volume: &Volume) -> Result {
        if let Some(metadata) = &mut self.metadata {
            metadata.write_entries(volume, &mut self.data)?;
        }
        self.pools().try_for_each(|pool| pool.write_open(volume))
    }

    pub(super) fn write_all(&mut self, volume: &Volume) -> Result {
        self.write_allocations(volume)?;
        self.pools().try_for_each(|pool| pool.write_closed(volume))
    }

    /// The partition, free blocks and size of each pool.
    pub(super) fn totals(&self) -> [Option<(PartitionRef, u32, u32)>; 2] {
        if let Some(appender) = &self.appender {
            return appender.totals();
        }
        let total = |pool: &Pool| (pool.partition, pool.free, pool.bitmap.blocks());
        [
            Some(total(&self.data)),
            self.metadata.as_ref().map(|m| total(&m.pool)),
        ]
    }

    fn pools(&mut self) -> impl Iterator<Item = &mut Pool> {
        let metadata = self.metadata.as_mut().map(|metadata| &mut metadata.pool);
        let data = self.appender.is_none().then_some(&mut self.data);
        [data, metadata, self.freed.as_mut()].into_iter().flatten()
    }

    pub(super) fn pool(&mut self, partition: PartitionRef) -> Option<&mut Pool> {
        self.pools().find(|pool| pool.partition == partition)
    }
}
