// SPDX-License-Identifier: GPL-2.0

//! Free space on write-once media: what is still blank, and what of that must stay so.
//!
//! Every change costs blocks, even a deletion, and none comes back. Three limits keep a full
//! disc whole. New content stops at the allocator's margin, and changes to names at half of it.
//! Nothing but a commit touches the *reserve*, which is what recording one takes.

use super::metadata_writer::MetadataWriter;
use super::vat_writer::VatWriter;
use super::worm::Cursor;
use super::Scheme;
use crate::env::atomic::Ordering;
use crate::env::{self, Boxed};
use crate::format::address::{Address, Block, PartitionRef, Sector};
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::{Error, Result};
use crate::format::integrity::{FileCounts, Integrity};
use crate::volume::partition::Run;
use crate::volume::space::{Allocator, Reservation, Totals, Usage};
use crate::volume::Volume;

/// Enough for the directory chunks that one change copies.
const LEAST_MARGIN_BYTES: u64 = 256 << 10;

/// The partition whose sectors are recorded.
#[derive(Clone, Copy)]
pub(super) struct Host {
    pub(super) partition: PartitionRef,
    pub(super) start: Sector,
    pub(super) blocks: u32,
}

impl Host {
    pub(super) fn address(self, sector: Sector) -> Address {
        let block = Block(clamp_u32(sector.since(self.start)));
        self.partition.at(block)
    }

    pub(super) fn sector(self, block: Block) -> Sector {
        self.start.plus(block.0)
    }

    pub(super) fn end(self) -> Sector {
        self.start.plus(self.blocks)
    }
}

pub(super) enum Writer {
    Vat(VatWriter),
    Metadata(MetadataWriter),
    Worm(Cursor),
}

/// The allocator of a write-once volume.
pub struct Appender {
    pub(super) host: Host,
    pub(super) writer: Writer,
}

impl Appender {
    /// Finds where recording goes on. Nothing is written.
    #[inline(never)]
    pub(in crate::volume) fn load(volume: &Volume) -> Result<Boxed<Self>> {
        let partition = volume.data_partition()?;
        let missing = Error::Invalid("the partition has no sectors");
        let physical = volume.partition(partition)?.physical().ok_or(missing)?;
        let host = Host {
            partition,
            start: physical.start(),
            blocks: physical.blocks(),
        };
        let writer = match volume.scheme {
            Scheme::Vat => Writer::Vat(VatWriter::load(volume, host)?),
            Scheme::PseudoOverwrite => Writer::Metadata(MetadataWriter::load(volume, host)?),
            _ => Writer::Worm(Cursor::load(volume, host)?),
        };
        env::boxed(Self { host, writer })
    }

    /// The blocks above the reserve that new content leaves for other changes.
    pub(in crate::volume) fn margin(&self, volume: &Volume) -> u64 {
        let least = volume.block_size().blocks_in(LEAST_MARGIN_BYTES);
        least.saturating_add(match &self.writer {
            Writer::Vat(vat) => vat.loss.saturating_mul(4),
            Writer::Metadata(metadata) => metadata.unit_cost().saturating_mul(12),
            Writer::Worm(_) => 0,
        })
    }

    /// The blocks that would be left above the reserve if `wanted` were taken.
    pub(in crate::volume) fn left_after(
        &self,
        volume: &Volume,
        wanted: Reservation,
    ) -> Option<u64> {
        let (room, reserve, copies) = match &self.writer {
            Writer::Vat(vat) => (volume.blank_sectors(), vat.reserve(volume), 1),
            Writer::Metadata(writer) => (volume.blank_sectors(), writer.reserve(), writer.copies),
            Writer::Worm(cursor) => (cursor.room().into(), 0, 1),
        };
        let metadata = wanted.metadata.saturating_mul(copies);
        room.checked_sub(reserve.saturating_add(wanted.data).saturating_add(metadata))
    }

    /// Takes up to `wanted` blocks. Those for [`Usage::Data`] must be written at once.
    pub(in crate::volume) fn allocate(
        &mut self,
        volume: &Volume,
        usage: Usage,
        wanted: u32,
    ) -> Result<(Address, u32)> {
        match (&mut self.writer, usage) {
            (Writer::Worm(cursor), _) => Ok((cursor.take(self.host, wanted)?, wanted)),
            (Writer::Vat(vat), Usage::Metadata) => Ok((vat.allocate(volume)?, 1)),
            (Writer::Metadata(writer), Usage::Metadata) => Ok((writer.allocate(wanted)?, wanted)),
            (_, Usage::Data) => {
                let to = volume.medium.sectors();
                let run = volume.recorder()?.with_log(|log| log.set_aside(to, wanted));
                run.map(|Run { sector, blocks }| (self.host.address(sector), blocks))
            }
        }
    }

    /// Takes `len` consecutive blocks of a metadata partition.
    pub(in crate::volume) fn allocate_metadata_run(&mut self, len: u32) -> Result<Address> {
        match &mut self.writer {
            Writer::Metadata(writer) => writer.allocate_run(len),
            _ => Err(Error::NoSpace),
        }
    }

    /// Only virtual blocks can be used again.
    pub(in crate::volume) fn release(&mut self, volume: &Volume, at: Address, len: u32) -> Result {
        match &mut self.writer {
            Writer::Vat(vat) if at.partition != self.host.partition => {
                (0..len).try_for_each(|index| vat.release(volume, at.block.plus(index)))
            }
            _ => Ok(()),
        }
    }

    /// What the integrity descriptor says of each partition (UDF 2.2.6.2, 2.2.6.3).
    pub(in crate::volume) fn totals(&self) -> Totals {
        let host = |free| Some((self.host.partition, free, self.host.blocks));
        match &self.writer {
            Writer::Vat(_) => [None, None],
            Writer::Metadata(writer) => [
                host(Integrity::UNKNOWN),
                Some((writer.partition, Integrity::UNKNOWN, writer.blocks)),
            ],
            Writer::Worm(cursor) => [host(cursor.room()), None],
        }
    }
}

impl Volume {
    /// Appends at least the first block of a file's `blocks`. Returns where, and how many.
    pub fn append(&self, blocks: &[u8]) -> Result<(Address, u32)> {
        self.with_appender(|appender, reserved| {
            // The content is what the data reservations were made for.
            let reserved = Reservation::of(Usage::Metadata, reserved.metadata);
            let left = appender.left_after(self, reserved).filter(|&left| left > 0);
            let len = self.block_size().bytes(left.ok_or(Error::NoSpace)?);
            let to = self.medium.sectors();
            let blocks = bytes::take(&mut &*blocks, len);
            if let Writer::Worm(cursor) = &mut appender.writer {
                let count = clamp_u32(to.count(blocks));
                let at = cursor.take(appender.host, count)?;
                return self.write(at, blocks).map(|()| (at, count));
            }
            let run = self.recorder()?.with_log(|log| log.append(to, blocks))?;
            if self.scheme == Scheme::Vat {
                self.has_uncommitted_appends.store(true, Ordering::Relaxed);
            }
            Ok((appender.host.address(run.sector), run.blocks))
        })
    }

    /// Where the content of a directory goes. It is never virtual (UDF 2.3.10).
    pub fn placement(&self, usage: Usage) -> Usage {
        match self.scheme {
            Scheme::Vat => Usage::Data,
            _ => usage,
        }
    }

    /// The blocks that it takes to record an entry again, or else for the first time.
    pub fn entry_cost(&self, is_recorded: bool) -> u64 {
        match self.scheme {
            Scheme::InPlace | Scheme::Packets => 0,
            Scheme::PseudoOverwrite if is_recorded => self.metadata_unit().into(),
            Scheme::Vat | Scheme::PseudoOverwrite => 1,
            // The first ICB is taken when the file is made.
            Scheme::Worm => {
                if is_recorded {
                    2
                } else {
                    0
                }
            }
        }
    }

    /// Fails unless `blocks` more blocks of metadata leave the reserve alone.
    pub fn check_room(&self, blocks: u64) -> Result {
        self.with_appender(|appender, reserved| {
            let wanted = reserved.plus(Reservation::of(Usage::Metadata, blocks));
            let left = appender.left_after(self, wanted);
            left.map(drop).ok_or(Error::NoSpace)
        })
    }

    /// Fails if the metadata that is reserved would leave no room for a commit.
    pub fn check_reserve(&self) -> Result {
        self.with_appender(|appender, reserved| {
            let left = appender.left_after(
                self,
                Reservation {
                    data: 0,
                    ..reserved
                },
            );
            left.map(drop).ok_or(Error::NoSpace)
        })
    }

    /// The blocks of a write-once medium that have not been given out.
    pub fn blank_blocks(&self) -> u32 {
        let blank = self.with_appender(|appender, _| match &appender.writer {
            Writer::Worm(cursor) => Ok(cursor.room()),
            _ => Ok(clamp_u32(self.blank_sectors())),
        });
        blank.unwrap_or(0)
    }

    /// Whether something has been appended that the last [`Self::commit_appends`] does not cover.
    pub fn has_uncommitted_appends(&self) -> bool {
        self.has_uncommitted_appends.load(Ordering::Relaxed)
    }

    /// Notes a change that only the next [`Self::commit_appends`] records.
    pub fn note_uncommitted_append(&self) {
        self.has_uncommitted_appends.store(true, Ordering::Relaxed);
    }

    /// Makes all that has been written count, durably and at once. `file_counts` describes it.
    pub fn commit_appends(&self, file_counts: FileCounts) -> Result {
        self.with_appender(|appender, _| {
            match &mut appender.writer {
                Writer::Vat(vat) => vat.commit(self, appender.host, file_counts, false)?,
                Writer::Metadata(writer) => writer.commit(self)?,
                Writer::Worm(_) => {}
            }
            self.has_uncommitted_appends.store(false, Ordering::Relaxed);
            Ok(())
        })
    }

    /// Appends a copy of a scattered metadata file in one extent, if that is cheap. The next
    /// commit makes it count.
    pub fn gather_metadata(&self) -> Result {
        self.with_appender(|appender, reserved| {
            let room = appender.left_after(self, reserved).unwrap_or(0);
            match &mut appender.writer {
                Writer::Metadata(writer) => writer.gather(self, appender.host, room),
                _ => Ok(()),
            }
        })
    }

    /// Whether the freed block `at` can be blanked.
    pub fn can_erase(&self, at: Address) -> bool {
        match self.scheme {
            Scheme::InPlace | Scheme::Packets => true,
            Scheme::Vat | Scheme::Worm => false,
            Scheme::PseudoOverwrite => {
                at.partition == self.root().partition
                    && self.check_room(self.entry_cost(true)).is_ok()
            }
        }
    }

    /// Writes blocks of a virtual or pseudo-overwritable metadata partition, to a new place.
    /// Returns whether `at` lies in one.
    pub(in crate::volume) fn write_elsewhere(&self, at: Address, bytes: &[u8]) -> Result<bool> {
        if !self.scheme.is_atomic() || at.partition != self.root().partition {
            return Ok(false);
        }
        self.with_appender(|appender, _| {
            self.has_uncommitted_appends.store(true, Ordering::Relaxed);
            match &mut appender.writer {
                Writer::Vat(vat) => vat.write(self, appender.host, at.block, bytes),
                Writer::Metadata(writer) => writer.write(self, appender.host, at.block, bytes),
                Writer::Worm(_) => Ok(()),
            }
        })?;
        Ok(true)
    }

    /// Gives the log the open tracks of the disc, or else the device from `first_blank` on.
    pub(super) fn open_log(&self, host: Host, first_blank: &dyn Fn() -> Result<Sector>) -> Result {
        let to = self.medium.sectors();
        let recorder = self.recorder()?;
        let Some(disc) = to.device.disc() else {
            let next = first_blank()?;
            return recorder.with_log(|log| {
                let next = next.plus(super::log::gap(next, Sector(0), log.packet()));
                log.clear();
                log.add_track(next, host.end().min(to.end()))
            });
        };
        disc.prepare()?;
        recorder.with_log(|log| {
            log.clear();
            disc.open_tracks(&mut |track| {
                let next = Sector(track.next.unwrap_or(track.end).into());
                if next >= host.start {
                    log.add_track(next, host.end().min(Sector(track.end.into())))
                } else {
                    Ok(())
                }
            })
        })
    }

    pub(super) fn with_appender<T>(
        &self,
        operation: impl FnOnce(&mut Appender, Reservation) -> Result<T>,
    ) -> Result<T> {
        self.lock_space(|space| match &mut space.allocator {
            Allocator::Append(appender) => operation(appender, space.reserved),
            Allocator::Overwrite(_) => Err(Error::Invalid("the medium is not write-once")),
        })
    }

    pub(super) fn blank_sectors(&self) -> u64 {
        let room =
            |recorder: &super::Recorder| recorder.buffers.read().log.room(self.medium.sectors());
        self.recorder().map_or(0, room)
    }
}
