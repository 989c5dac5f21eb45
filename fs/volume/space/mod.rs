// SPDX-License-Identifier: GPL-2.0

//! The volume's free space: what is reserved, what is handed out and what comes back.
//!
//! Blocks are chosen late, by writeback or by a commit, and a call that has succeeded must not run
//! out of them then. So a caller first *reserves* a number of blocks, and *allocates* them later.
//! The sum of all reservations never exceeds what is free, and new content leaves a *margin*
//! besides, so that a full volume can still be changed and emptied.
//!
//! Two allocators lie beneath that account: [`Pools`] where blocks can be used again, and the
//! [`Appender`] of write-once media.

pub mod bitmap;
mod erase;
pub(super) mod metadata;
pub(super) mod pool;
mod pools;
pub mod rebuild;
mod record;

pub use metadata::Units;
#[allow(unused_imports, reason = "for the tools")]
pub use metadata::GROWTH_SHARE;
pub use pool::Hint;

use super::recording::Appender;
use super::Volume;
use crate::device::Event;
use crate::env::{self, Boxed};
use crate::format::address::{Address, Block, PartitionRef};
use crate::format::error::{Error, Result};
use metadata::Reach;
use pools::Pools;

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

/// The free blocks and the size of one partition, for the integrity descriptor.
pub(super) type Totals = [Option<(PartitionRef, u32, u32)>; 2];

/// Where free blocks come from.
pub(super) enum Allocator {
    Overwrite(Boxed<Pools>),
    Append(Boxed<Appender>),
}

/// The account of a volume that is being written.
pub(super) struct Space {
    pub(super) allocator: Allocator,
    /// The sum of the reservations of all nodes.
    pub(super) reserved: Reservation,
    margin: u64,
}

impl Volume {
    /// Reads the records of free space. Nothing is written.
    pub fn load_space(&self) -> Result {
        self.check_writable()?;
        let (allocator, margin) = if !self.scheme.is_write_once() {
            self.start_overwriting()?;
            let pools = Pools::load(self)?;
            let share = u64::from(pools.data.bitmap.blocks() / MARGIN_SHARE);
            let margin = self.block_size().blocks_in(MARGIN_BYTES).min(share);
            (Allocator::Overwrite(pools), margin)
        } else if self.space.lock().is_none() {
            let appender = Appender::load(self)?;
            let margin = appender.margin(self);
            (Allocator::Append(appender), margin)
        } else {
            // After a remount, the medium may not show all that has been handed out.
            return Ok(());
        };
        let mut space = self.space.lock();
        *space = Some(Space {
            allocator,
            // Nodes outlive a remount, and so does what they hold.
            reserved: space.as_ref().map(|old| old.reserved).unwrap_or_default(),
            margin,
        });
        Ok(())
    }

    /// Reserves `more`, if that leaves as much of the margin as `claim` must.
    pub fn reserve(&self, more: Reservation, claim: Claim) -> Result {
        self.lock_space(|space| {
            space.reserved = space.check(self, more, claim)?;
            Ok(())
        })
    }

    /// Fails unless [`Self::reserve`] would succeed.
    pub fn check_space(&self, more: Reservation, claim: Claim) -> Result {
        self.lock_space(|space| space.check(self, more, claim).map(drop))
    }

    /// Replaces the reservation `old` by `new`, whether or not there is room.
    pub fn replace(&self, old: Reservation, new: Reservation) {
        if let Some(space) = &mut *self.space.lock() {
            let others = space.reserved.minus(old).unwrap_or_else(|| {
                env::warn_once("more space was given back than was reserved");
                Reservation::default()
            });
            space.reserved = others.plus(new);
        }
    }

    /// Takes up to `wanted` consecutive blocks, and at least one. The caller holds a reservation.
    pub fn allocate(&self, usage: Usage, wanted: u32, hint: Hint) -> Result<(Address, u32)> {
        self.lock_space(|space| space.allocate(self, usage, wanted, hint))
            .inspect(|&(at, len)| self.trace(Event::Allocate(at, len)))
    }

    /// Takes exactly `len` consecutive blocks for a directory. The caller holds a reservation, and
    /// still there may be no such run.
    pub fn allocate_metadata_run(&self, len: u32) -> Result<Address> {
        self.lock_space(|space| match &mut space.allocator {
            Allocator::Overwrite(pools) => {
                let kept = space.reserved.data.saturating_add(space.margin);
                pools.allocate_metadata_run(self, len, kept)
            }
            Allocator::Append(appender) => appender.allocate_metadata_run(len),
        })
        .inspect(|&at| self.trace(Event::Allocate(at, len)))
    }

    /// Takes the `blocks` of a new ICB. With a `claim`, the caller holds no reservation.
    pub fn allocate_icb(&self, blocks: u32, claim: Option<Claim>) -> Result<Address> {
        self.lock_space(|space| {
            if let Some(claim) = claim {
                space.check(self, Reservation::of(Usage::Metadata, blocks.into()), claim)?;
            }
            Ok(space
                .allocate(self, Usage::Metadata, blocks, Hint::default())?
                .0)
        })
        .inspect(|&at| self.trace(Event::Allocate(at, blocks)))
    }

    /// Frees runs of blocks that nothing on the medium points to. Those of other partitions stay.
    pub fn release(&self, runs: impl IntoIterator<Item = (Address, u32)>) -> Result {
        self.lock_space(|space| {
            runs.into_iter()
                .inspect(|&(at, len)| self.trace(Event::Free(at, len)))
                .try_for_each(|(at, len)| match &mut space.allocator {
                    Allocator::Overwrite(pools) => pools.release(self, at, len),
                    Allocator::Append(appender) => appender.release(self, at, len),
                })
        })
    }

    /// Whether the block `at` is free.
    pub fn is_free(&self, at: Address) -> Result<bool> {
        if metadata::metadata(self, at.partition).is_ok_and(|it| it.resolve(at.block, 1).is_err()) {
            return Ok(true);
        }
        self.lock_pools(|pools, _| match pools.find(at.partition) {
            Some(pool) => Ok(pool.free_at(self, at.block, 1)? > 0),
            None => Ok(false),
        })
    }

    /// Whether the margin is half used up.
    pub fn is_tight(&self) -> bool {
        self.lacks(|margin| margin / 2)
    }

    /// Whether little more than the margin is left.
    pub fn is_nearly_full(&self) -> bool {
        self.lacks(|margin| margin.saturating_mul(2))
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
                entries: match &space.allocator {
                    Allocator::Overwrite(pools) => {
                        pools.entries_in(available, space.metadata_needs())
                    }
                    Allocator::Append(_) => available,
                },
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

    /// Records every allocation so far, through the cache.
    pub fn write_allocations(&self) -> Result {
        self.lock_pools(|pools, _| pools.write_open(self))
    }

    /// Whether [`Self::shrink_metadata`] may find something to give back.
    pub fn has_idle_metadata(&self) -> Result<bool> {
        self.lock_pools(|pools, needs| {
            Ok(pools
                .metadata
                .as_ref()
                .is_some_and(|metadata| metadata.may_shrink(needs.metadata)))
        })
    }

    /// Gives every block that the metadata partition can spare to file content, durably.
    /// The volume must be open.
    pub fn shrink_metadata(&self) -> Result {
        self.lock_pools(|pools, needs| pools.shrink_metadata(self, needs, Reach::Anywhere))
    }

    /// The same once many have come free, keeping enough that it need not grow again at once.
    pub fn shrink_metadata_if_due(&self) -> Result {
        self.lock_pools(|pools, needs| {
            let Some(metadata) = &pools.metadata else {
                return Ok(());
            };
            let Some(spare) = metadata.shrink_due(self, &pools.data) else {
                return Ok(());
            };
            let reach = if metadata.is_wasteful(self, &pools.data) {
                Reach::Anywhere
            } else {
                Reach::End
            };
            pools.shrink_metadata(
                self,
                needs.plus(Reservation::of(Usage::Metadata, spare)),
                reach,
            )
        })
    }

    /// Discards the free runs of at least `shortest` blocks from `first` up to `end`.
    /// Returns how many blocks that was.
    pub fn trim(&self, first: Block, end: Block, shortest: u32) -> Result<u64> {
        let size = self.block_size();
        let mut next = first;
        let mut trimmed = 0u64;
        // The lock is held across each discard, so that the run is not handed out meanwhile.
        let mut step = |pools: &mut Pools, _| {
            let longest = size.max_extent_blocks().max(shortest);
            let Some((start, len)) = pools.data.free_run(self, next, longest)? else {
                return Ok(false);
            };
            let len = len.min(end.since(start));
            next = start.plus(len);
            if len >= shortest {
                self.discard(pools.data.partition.at(start), len)?;
                trimmed = trimmed.saturating_add(len.into());
            }
            Ok(next < end)
        };
        while self.lock_pools(&mut step)? {
            env::check_killed()?;
        }
        Ok(trimmed)
    }

    /// Discards `len` blocks from `at`, which nothing points to and nobody can allocate.
    pub fn discard(&self, mut at: Address, mut len: u32) -> Result {
        let size = self.block_size();
        while len > 0 {
            let run = self.map(at, len)?;
            self.medium
                .device()
                .discard(size.offset(run.sector), size.bytes(run.blocks))?;
            (at, len) = (at.plus(run.blocks), len.saturating_sub(run.blocks));
        }
        Ok(())
    }

    /// Makes the record of free space exact.
    pub(super) fn write_free_space(&self) -> Result {
        self.lock_pools(|pools, _| pools.write_closed(self))
    }

    pub(super) fn totals(&self) -> Result<Totals> {
        self.lock_space(|space| {
            Ok(match &space.allocator {
                Allocator::Overwrite(pools) => pools.totals(),
                Allocator::Append(appender) => appender.totals(),
            })
        })
    }

    /// Runs `operation` on the account, under its lock.
    pub(super) fn lock_space<T>(
        &self,
        operation: impl FnOnce(&mut Space) -> Result<T>,
    ) -> Result<T> {
        let mut space = self.space.lock();
        operation(
            (*space)
                .as_mut()
                .ok_or(Error::ReadOnly("it is not open for writing"))?,
        )
    }

    /// Runs `operation` on the pools, and tells it what they must keep free. A write-once volume
    /// has none, and gives the default.
    pub(super) fn lock_pools<T: Default>(
        &self,
        operation: impl FnOnce(&mut Pools, Reservation) -> Result<T>,
    ) -> Result<T> {
        self.lock_space(|space| {
            let needs = Reservation {
                metadata: space.metadata_needs(),
                ..space.reserved
            };
            match &mut space.allocator {
                Allocator::Overwrite(pools) => operation(pools, needs),
                Allocator::Append(_) => Ok(T::default()),
            }
        })
    }

    fn lacks(&self, kept: fn(u64) -> u64) -> bool {
        let space = self.space.lock();
        space.as_ref().is_some_and(|space| {
            space
                .left(self, space.reserved, kept(space.margin))
                .is_none()
        })
    }
}

impl Space {
    /// The sum of the reservations with `more`, if that leaves as much of the margin as `claim` must.
    fn check(&mut self, volume: &Volume, more: Reservation, claim: Claim) -> Result<Reservation> {
        let wanted = self.reserved.plus(more);
        let kept = claim.leaves(self.margin);
        if let Allocator::Overwrite(pools) = &mut self.allocator {
            pools.grow_metadata_ahead(volume, wanted, self.margin)?;
            if more.data == 0 && pools.has_metadata_for(wanted, kept) {
                return Ok(wanted);
            }
        }
        self.left(volume, wanted, kept)
            .map(|_| wanted)
            .ok_or(Error::NoSpace)
    }

    /// The blocks of the data partition that `wanted` and a margin of `kept` would leave.
    fn left(&self, volume: &Volume, wanted: Reservation, kept: u64) -> Option<u64> {
        match &self.allocator {
            Allocator::Overwrite(pools) => pools.left_after(wanted, kept),
            Allocator::Append(appender) => appender.left_after(volume, wanted)?.checked_sub(kept),
        }
    }

    fn allocate(
        &mut self,
        volume: &Volume,
        usage: Usage,
        wanted: u32,
        hint: Hint,
    ) -> Result<(Address, u32)> {
        match (&mut self.allocator, usage) {
            (Allocator::Append(appender), _) => appender.allocate(volume, usage, wanted),
            (Allocator::Overwrite(pools), Usage::Data) => pools.data.allocate(volume, wanted, hint),
            (Allocator::Overwrite(pools), Usage::Metadata) => {
                pools.allocate_metadata(volume, wanted, self.reserved)
            }
        }
    }

    fn metadata_needs(&self) -> u64 {
        with_share(self.reserved, self.margin)
    }
}

/// The free blocks that a metadata partition needs for `wanted` and its own share of `margin`.
fn with_share(wanted: Reservation, margin: u64) -> u64 {
    wanted.metadata.saturating_add(margin / 2)
}
