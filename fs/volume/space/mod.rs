// SPDX-License-Identifier: GPL-2.0

//! The volume's free space: what is reserved, what is handed out and what comes back.

pub mod bitmap;
pub(super) mod metadata;
pub(super) mod pool;
pub mod rebuild;
mod record;

use super::partition::Partition;
use super::recording::Appender;
use super::Volume;
use crate::env::{self, Boxed};
use crate::format::address::{Address, Block, PartitionRef};
use crate::format::error::{Error, Result};
use bitmap::Bitmap;
use metadata::{metadata, MetadataSpace, Shape};
use pool::Pool;
use record::Record;

pub use pool::Hint;

/// The margin: free space that new content leaves for changes to what exists. Half of it holds the
/// copies of the worst rename, which are two chunks in each of three directories.
const MARGIN_BYTES: u64 = 256 << 10;
/// The margin of a small volume is this part of it.
const MARGIN_SHARE: u32 = 16;

/// Why blocks are wanted, which decides how much of the margin they may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// Something new. It takes none.
    Growth,
    /// More descriptors for blocks that a file has already. They may take an eighth.
    Descriptors,
    /// A new place for a name or for encoded content, whose old place is given up. Up to half.
    Move,
    /// A copy whose original the commit frees. It leaves an eighth, for the commit's own needs.
    Copy,
}

impl Claim {
    fn leaves(self, margin: u64) -> u64 {
        match self {
            Self::Growth => margin,
            Self::Descriptors => margin.saturating_sub(margin / 8),
            Self::Move => margin / 2,
            Self::Copy => margin / 8,
        }
    }
}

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
pub struct Reservation {
    /// For [`Usage::Data`].
    pub data: u64,
    /// For [`Usage::Metadata`].
    pub metadata: u64,
}

impl Reservation {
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

    fn minus(self, other: Self) -> Option<Self> {
        Some(Self {
            data: self.data.checked_sub(other.data)?,
            metadata: self.metadata.checked_sub(other.metadata)?,
        })
    }
}

/// The size and fill of a volume, in blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    /// In all the partitions.
    pub blocks: u64,
    /// Neither used nor reserved.
    pub free: u64,
    /// What of that new files can have.
    pub available: u64,
    /// How many more entries there is room for.
    pub entries: u64,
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
    /// The sum of the reservations of all nodes.
    pub(super) reserved: Reservation,
    margin: u64,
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
        let recorded = self.integrity().recorded_free(partition.0.into());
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
                env::check_killed()?;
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
        let margin = self.block_size().blocks_in(MARGIN_BYTES);
        let mut slot = self.space.lock();
        *slot = Some(env::boxed(Space {
            margin: margin.min((data.bitmap.blocks() / MARGIN_SHARE).into()),
            data,
            metadata,
            freed,
            appender: None,
            // Nodes outlive a remount, and so does what they hold.
            reserved: slot.as_ref().map(|old| old.reserved).unwrap_or_default(),
        })?);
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
            margin: appender.margin(self),
            data: Pool::new(partition, Bitmap::default(), record, 0),
            metadata: None,
            freed: None,
            appender: Some(appender),
            reserved: Reservation::default(),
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
            let available = space.left(self, space.reserved, space.margin).unwrap_or(0);
            return Capacity {
                blocks,
                free: space.left(self, space.reserved, 0).unwrap_or(0),
                available,
                entries: space.entries_in(available),
            };
        }
        if let Some(free) = self.sectors_after_vat() {
            return Capacity {
                blocks,
                free,
                available: free,
                entries: free,
            };
        }
        let integrity = self.integrity();
        let free =
            physical.map(|(index, blocks)| integrity.recorded_free(index).unwrap_or(0).min(blocks));
        let free = free.map(u64::from).sum();
        Capacity {
            blocks,
            free,
            available: free,
            entries: free,
        }
    }

    /// Discards the free runs of at least `shortest` blocks from `first` up to `end`.
    /// Returns how many blocks that was.
    pub fn trim(&self, first: Block, end: Block, shortest: u32) -> Result<u64> {
        let size = self.block_size();
        let mut next = first;
        let mut trimmed = 0u64;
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
            env::check_killed()?;
        }
        Ok(trimmed)
    }
}

impl Space {
    /// Reserves `more`, if that leaves as much of the margin as `claim` must.
    pub fn reserve(&mut self, volume: &Volume, more: Reservation, claim: Claim) -> Result {
        let wanted = self.reserved.plus(more);
        let kept = claim.leaves(self.margin);
        self.grow_metadata_ahead(volume, wanted)?;
        let suffices = |metadata: &MetadataSpace| metadata.lacks(with_share(wanted, kept)) == 0;
        let needs_host = more.data > 0 || !self.metadata.as_ref().is_some_and(suffices);
        if needs_host && self.left(volume, wanted, kept).is_none() {
            return Err(Error::NoSpace);
        }
        self.reserved = wanted;
        Ok(())
    }

    /// Replaces the reservation `old` by `new`, whether or not there is room.
    pub fn replace(&mut self, old: Reservation, new: Reservation) {
        let others = self.reserved.minus(old).unwrap_or_else(|| {
            env::warn_once("more space was given back than was reserved");
            Reservation::default()
        });
        self.reserved = others.plus(new);
    }

    /// Whether the margin is half used up.
    pub fn is_tight(&self, volume: &Volume) -> bool {
        self.left(volume, self.reserved, self.margin / 2).is_none()
    }

    /// Whether little more than the margin is left.
    pub fn is_nearly_full(&self, volume: &Volume) -> bool {
        self.left(volume, self.reserved, self.margin.saturating_mul(2))
            .is_none()
    }

    /// The blocks of the data partition that `wanted` and a margin of `kept` would leave.
    fn left(&self, volume: &Volume, wanted: Reservation, kept: u64) -> Option<u64> {
        if let Some(appender) = &self.appender {
            return appender.left_after(volume, wanted)?.checked_sub(kept);
        }
        let for_metadata = match &self.metadata {
            Some(metadata) => metadata.cost(with_share(wanted, kept)),
            None => wanted.metadata,
        };
        let taken = wanted.data.saturating_add(for_metadata);
        u64::from(self.data.free).checked_sub(taken.saturating_add(kept))
    }

    /// How many entries fit in the metadata partition and `available` blocks of the other.
    fn entries_in(&self, available: u64) -> u64 {
        let Some(metadata) = &self.metadata else {
            return available;
        };
        let spare = metadata.surplus(with_share(self.reserved, self.margin));
        spare.saturating_add(metadata.growth_from(available))
    }

    /// Grows the metadata partition while there are whole units to be had.
    fn grow_metadata_ahead(&mut self, volume: &Volume, wanted: Reservation) -> Result {
        let Some(metadata) = &mut self.metadata else {
            return Ok(());
        };
        while metadata.lacks(with_share(wanted, self.margin)) > 0 {
            let taken = wanted.data.saturating_add(self.margin);
            let budget = u64::from(self.data.free).saturating_sub(taken);
            match metadata.grow(volume, &mut self.data, budget, Shape::Units) {
                Err(Error::NoSpace) => break,
                result => result?,
            }
        }
        Ok(())
    }

    /// Whether [`Self::shrink_metadata`] may find something to give back.
    pub fn has_idle_metadata(&self) -> bool {
        let needed = with_share(self.reserved, self.margin);
        let metadata = self.metadata.as_ref();
        metadata.is_some_and(|metadata| metadata.may_shrink(needed))
    }

    /// Gives every block that the metadata partition can spare to file content, durably.
    /// The volume must be open.
    pub fn shrink_metadata(&mut self, volume: &Volume) -> Result {
        self.shrink_metadata_to(volume, 0)
    }

    /// The same once many have come free, keeping enough that it need not grow again at once.
    pub fn shrink_metadata_if_due(&mut self, volume: &Volume) -> Result {
        let metadata = self.metadata.as_ref();
        let kept = metadata.and_then(|metadata| metadata.shrink_due(volume, &self.data));
        kept.map_or(Ok(()), |kept| self.shrink_metadata_to(volume, kept))
    }

    fn shrink_metadata_to(&mut self, volume: &Volume, spare: u64) -> Result {
        let kept = with_share(self.reserved, self.margin).saturating_add(spare);
        let budget = u64::from(self.data.free).saturating_sub(self.reserved.data);
        match &mut self.metadata {
            Some(metadata) => metadata.shrink(volume, &mut self.data, kept, budget),
            None => Ok(()),
        }
    }

    /// Takes up to `wanted` consecutive blocks, and at least one. The caller holds a reservation.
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
                    let budget = u64::from(self.data.free).saturating_sub(self.reserved.data);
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
        }
    }

    /// Frees blocks that nothing on the medium points to. Those of other partitions stay.
    pub fn release(&mut self, volume: &Volume, at: Address, len: u32) -> Result {
        if let Some(appender) = &mut self.appender {
            return appender.release(volume, at, len);
        }
        if let Some(metadata) = self.metadata.as_mut() {
            if metadata.pool.partition == at.partition {
                return metadata.release(volume, at.block, len);
            }
        }
        match self.pool(at.partition) {
            Some(pool) => pool.set(volume, at.block, len, true),
            None => Ok(()),
        }
    }

    /// Whether the block `at` is free.
    pub fn is_free(&mut self, volume: &Volume, at: Address) -> Result<bool> {
        if metadata(volume, at.partition).is_ok_and(|it| it.resolve(at.block, 1).is_err()) {
            return Ok(true);
        }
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

/// The free blocks that a metadata partition needs for `wanted` and its own share of `margin`.
fn with_share(wanted: Reservation, margin: u64) -> u64 {
    wanted.metadata.saturating_add(margin / 2)
}
