// SPDX-License-Identifier: GPL-2.0

//! Changing the metadata partition of a pseudo-overwritable volume (UDF 6.15).
//!
//! A drive can remap only so many overwritten sectors. So a changed allocation unit is appended
//! like a new one, and the metadata file is made to point at it. A commit then overwrites nothing
//! but the entries of that file and its mirror, and the first of the two makes it count.

use super::appender::Host;
use super::log::Role;
use crate::env::atomic::Ordering;
use crate::env::{self, Vec};
use crate::format::address::{Address, Block, FileBlock, PartitionRef, Sector};
use crate::format::allocation::AllocationForm;
use crate::format::bytes::{self, clamp_u32};
use crate::format::chain::Field;
use crate::format::entry::Entry;
use crate::format::error::{Error, Result};
use crate::volume::chain::{Allocations, Head};
use crate::volume::extent_map::{Extent, ExtentMap, State};
use crate::volume::partition::metadata::Metadata;
use crate::volume::partition::system_file::SystemFile;
use crate::volume::space::metadata::metadata;
use crate::volume::Volume;

/// A unit is copied whenever one of its blocks changes.
const LARGEST_UNIT_BYTES: u64 = 1 << 20;
/// Packets that a commit and closing the volume may overwrite or pad.
const PACKETS_TO_CLOSE: u64 = 12;

/// The longest metadata file that is gathered, and the most that this takes of the blank space.
const MOST_GATHERED_BYTES: u64 = 16 << 20;
const GATHERED_SHARE: u64 = 16;

/// What the metadata partition needs in order to change.
pub(super) struct MetadataWriter {
    pub(super) partition: PartitionRef,
    /// The length of the partition.
    pub(super) blocks: u32,
    /// How many times each block is recorded.
    pub(super) copies: u64,
    /// No block is used twice (UDF 6.15.4), so the free ones are those from here on.
    next: Block,
    unit: u32,
    alignment: u32,
    packet: u64,
    /// The continuation blocks of the two entries.
    chain_blocks: u64,
    /// Whether a unit has been appended since the file was loaded or gathered.
    has_moved: bool,
}

impl Volume {
    pub(super) fn metadata_unit(&self) -> u32 {
        let metadata = metadata(self, self.root().partition);
        metadata.map_or(1, |metadata| metadata.map.allocation_unit.get().max(1))
    }
}

impl MetadataWriter {
    pub(super) fn load(volume: &Volume, host: Host) -> Result<Self> {
        let partition = volume.root().partition;
        let unit = volume.metadata_unit();
        let metadata = metadata(volume, partition)?;
        if volume.block_size().bytes(unit) > LARGEST_UNIT_BYTES {
            return Err(Error::ReadOnly("its allocation unit is over 1 MiB"));
        }
        volume.open_log(host, &|| first_unused(volume, host, metadata))?;
        let files = metadata.files.read();
        let blocks = files.blocks;
        let chain = files.main.chain.len() as u64;
        drop(files);
        let mut this = Self {
            partition,
            blocks,
            copies: if metadata.is_duplicated() { 2 } else { 1 },
            next: Block(blocks.checked_next_multiple_of(unit).unwrap_or(u32::MAX)),
            unit,
            alignment: metadata.map.alignment_unit.get().max(1).into(),
            packet: volume.recorder()?.with_log(|log| Ok(log.loss()))?,
            chain_blocks: chain.saturating_mul(2),
            has_moved: false,
        };
        if volume.blank_sectors() < this.reserve() / 2 {
            return Err(Error::ReadOnly("the disc is full"));
        }
        if volume.integrity().open {
            this.mend_mirror(volume, host)?;
        }
        Ok(this)
    }

    /// The blocks that copying one unit takes.
    pub(super) fn unit_cost(&self) -> u64 {
        u64::from(self.unit).saturating_mul(self.copies)
    }

    pub(super) fn reserve(&self) -> u64 {
        let packets = self.packet.saturating_mul(PACKETS_TO_CLOSE);
        let units = self.unit_cost().saturating_mul(2);
        packets
            .saturating_add(units)
            .saturating_add(self.chain_blocks)
    }

    pub(super) fn allocate(&mut self, blocks: u32) -> Result<Address> {
        let end = self.next.0.checked_add(blocks);
        let end = end.filter(|end| end.checked_add(self.unit).is_some());
        let first = core::mem::replace(&mut self.next, Block(end.ok_or(Error::NoSpace)?));
        Ok(self.partition.at(first))
    }

    /// Like [`Self::allocate`], in one unit or in units of its own, so that no move parts it.
    pub(super) fn allocate_run(&mut self, blocks: u32) -> Result<Address> {
        let unit = self.unit;
        let aligned = |block: u32| block.checked_next_multiple_of(unit).ok_or(Error::NoSpace);
        let boundary = Block(aligned(self.next.0)?);
        if boundary.since(self.next) < blocks {
            self.next = boundary;
        }
        self.allocate(if blocks > unit {
            aligned(blocks)?
        } else {
            blocks
        })
    }

    /// Appends the whole metadata file as one extent, which is all that libudfread and 7-Zip
    /// follow. `room` blocks are to spare.
    pub(super) fn gather(&mut self, volume: &Volume, host: Host, room: u64) -> Result {
        let to = volume.medium.sectors();
        let blocks = u64::from(self.blocks);
        let is_cheap =
            blocks <= room / GATHERED_SHARE && to.size.bytes(blocks) <= MOST_GATHERED_BYTES;
        let extents =
            self.with_file(volume, Role::Metadata, |file| Ok(file.extents.all().len()))?;
        if !self.has_moved || extents < 2 || !is_cheap || !volume.suits_players() {
            return Ok(());
        }
        let whole = Vec::filled(to.len(blocks), 0).and_then(|mut whole| {
            self.with_file(volume, Role::Metadata, |file| {
                volume.read_extents(&file.extents, 0, &mut whole, false)
            })?;
            Ok(whole)
        });
        // The volume is as sound without it.
        let Ok(whole) = whole else { return Ok(()) };
        match self.append_unit(volume, host, Role::Metadata, Block(0), &whole) {
            Err(Error::NoSpace | Error::NoMemory) => return Ok(()),
            result => result?,
        }
        self.has_moved = false;
        volume.note_uncommitted_append();
        Ok(())
    }

    pub(super) fn write(
        &mut self,
        volume: &Volume,
        host: Host,
        mut block: Block,
        mut bytes: &[u8],
    ) -> Result {
        let to = volume.medium.sectors();
        let is_duplicated = self.copies > 1;
        while !bytes.is_empty() {
            let skip = block.0.checked_rem(self.unit).unwrap_or(0);
            let part = bytes::take(&mut bytes, to.size.bytes(self.unit.saturating_sub(skip)));
            for role in [Role::Metadata, Role::Mirror] {
                if (role == Role::Metadata || is_duplicated)
                    && !self.rewrite(volume, host, role, block, part)?
                {
                    let first = Block(block.0.saturating_sub(skip));
                    let mut unit = self.read_unit(volume, first)?;
                    bytes::store(&mut unit, to.len(skip.into()), part)?;
                    self.append_unit(volume, host, role, first, &unit)?;
                }
            }
            block = block.plus(clamp_u32(to.count(part)));
        }
        Ok(())
    }

    /// Overwrites the two entries, after all that they point to is durable.
    pub(super) fn commit(&mut self, volume: &Volume) -> Result {
        if volume.has_uncommitted_appends() {
            let files = metadata(volume, self.partition)?.files.read();
            self.chain_blocks = 0;
            for file in [&files.main].into_iter().chain(&files.mirror) {
                self.record_entry(volume, file)?;
            }
        }
        volume.medium.barrier()
    }

    fn record_entry(&mut self, volume: &Volume, file: &SystemFile) -> Result {
        let to = volume.medium.sectors();
        let form = AllocationForm::Short;
        let mut entry = env::boxed(file.entry)?;
        entry.size = to.size.bytes(self.blocks).into();
        entry.object_size = entry.size;
        entry.blocks_recorded = file.extents.blocks().into();
        entry.set_form(form);
        let list = Allocations::new(&file.extents, entry.size.get(), to.size);
        let mut list = list.in_units_of(self.unit);
        let room = entry.room(to.size, file.attributes.len());
        let mut chain = Vec::new();
        let start = volume.map(file.at, 1)?.sector;
        for _ in 0..volume
            .chains()
            .blocks_for(list.clone().count(), Field { form, room })
        {
            let run = volume.recorder()?.with_log(|log| log.set_aside(to, 1))?;
            let block = run.sector.plus(file.at.block.0).since(start);
            chain.push(file.at.partition.at(Block(clamp_u32(block))))?;
        }
        self.chain_blocks = self.chain_blocks.saturating_add(chain.len() as u64);
        let store = &mut |at, bytes: &[u8]| volume.write(at, bytes);
        let body = volume
            .chains()
            .encode(&mut list, Field { form, room }, &chain, store)?;
        let mut block = volume.block_buffer()?;
        let location = file.at.block.0;
        entry.encode(
            &file.attributes,
            &body,
            volume.stamp(),
            location,
            &mut block,
        )?;
        volume.write(file.at, &block)
    }

    /// Changes blocks of one copy in place, if the drive does not have them yet.
    fn rewrite(
        &self,
        volume: &Volume,
        host: Host,
        role: Role,
        block: Block,
        bytes: &[u8],
    ) -> Result<bool> {
        let to = volume.medium.sectors();
        let found = self.with_file(volume, role, |file| {
            Ok(file.extents.from(FileBlock(block.0.into())).ok())
        })?;
        match found.filter(|extent| u64::from(extent.len) >= to.count(bytes)) {
            Some(extent) => volume
                .recorder()?
                .with_log(|log| Ok(log.rewrite(to, host.sector(extent.at.block), bytes))),
            None => Ok(false),
        }
    }

    /// The mirror is in step once the volume is being written, so it may stand in.
    fn read_unit(&self, volume: &Volume, first: Block) -> Result<Vec<u8>> {
        match self.read_copy(volume, Role::Metadata, first) {
            Err(Error::Io(_)) => self.read_copy(volume, Role::Mirror, first),
            result => result,
        }
    }

    fn read_copy(&self, volume: &Volume, role: Role, first: Block) -> Result<Vec<u8>> {
        let to = volume.medium.sectors();
        let mut unit = Vec::filled(to.len(self.unit.into()), 0)?;
        self.with_file(volume, role, |file| {
            volume.read_extents(&file.extents, to.size.bytes(first), &mut unit, false)
        })?;
        Ok(unit)
    }

    fn append_unit(
        &mut self,
        volume: &Volume,
        host: Host,
        role: Role,
        first: Block,
        unit: &[u8],
    ) -> Result {
        let to = volume.medium.sectors();
        let shape = (host.start, self.alignment);
        let recorder = volume.recorder()?;
        let sector = recorder.with_log(|log| log.append_whole(to, role, unit, shape))?;
        let len = clamp_u32(to.count(unit));
        self.has_moved = true;
        let extent = Extent {
            start: FileBlock(first.0.into()),
            at: host.address(sector),
            len,
            state: State::Written,
        };
        let files = &mut *metadata(volume, self.partition)?.files.write();
        if role == Role::Metadata {
            files.main.extents.set(extent)?;
        }
        if let (Some(mirror), true) = (&mut files.mirror, role == Role::Mirror || self.copies == 1)
        {
            mirror.extents.set(extent)?;
        }
        self.blocks = self.blocks.max(first.plus(len).0);
        files.blocks = self.blocks;
        Ok(())
    }

    /// Brings the mirror into step: a power cut can fall between the two entries.
    fn mend_mirror(&mut self, volume: &Volume, host: Host) -> Result {
        let mut guard = metadata(volume, self.partition)?.files.write();
        let files = &mut *guard;
        if let Some(mirror) = &mut files.mirror {
            let is_shared = self.copies == 1;
            let kept = if is_shared { 0 } else { self.blocks.into() };
            mirror.extents.clear(FileBlock(kept), ExtentMap::END)?;
            let mut shared = files.main.extents.all().iter().filter(|_| is_shared);
            shared.try_for_each(|&extent| mirror.extents.set(extent))?;
        }
        drop(guard);
        volume
            .has_uncommitted_appends
            .store(true, Ordering::Relaxed);
        let blocks = if self.copies > 1 { self.blocks } else { 0 };
        for first in (0..blocks).step_by(self.unit as usize).map(Block) {
            env::check_killed()?;
            let unit = self.read_copy(volume, Role::Metadata, first)?;
            let copy = self.read_copy(volume, Role::Mirror, first);
            if !copy.is_ok_and(|copy| *copy == *unit) {
                self.append_unit(volume, host, Role::Mirror, first, &unit)?;
            }
        }
        Ok(())
    }

    fn with_file<T>(
        &self,
        volume: &Volume,
        role: Role,
        operation: impl FnOnce(&SystemFile) -> Result<T>,
    ) -> Result<T> {
        let files = metadata(volume, self.partition)?.files.read();
        let mirror = files.mirror.as_ref().filter(|_| role == Role::Mirror);
        operation(mirror.unwrap_or(&files.main))
    }
}

/// The sector after the last that anything points to. An image has no tracks to tell it,
/// and zeros there may be a file's.
fn first_unused(volume: &Volume, host: Host, metadata: &Metadata) -> Result<Sector> {
    let size = volume.block_size();
    let mut end = Block(0);
    let mut note = |at: Address, blocks: u32| {
        if at.partition == host.partition {
            end = end.max(at.block.plus(blocks));
        }
    };
    let files = metadata.files.read();
    for file in [&files.main].into_iter().chain(&files.mirror) {
        let blocks = file.chain.iter().chain([&file.at]);
        blocks.for_each(|&at| note(at, 1));
        file.extents.all().iter().for_each(|e| note(e.at, e.len));
    }
    let extents = files.main.extents.all().to_vec()?;
    drop(files);
    let partition = volume.root().partition;
    let mut block = volume.block_buffer()?;
    for extent in extents.iter() {
        let first = partition.at(Block(clamp_u32(extent.start.0)));
        for at in (0..extent.len).map(|index| first.plus(index)) {
            env::check_killed()?;
            volume.read(at, 0, &mut block)?;
            let Ok(view) = Entry::parse(&block, at.block.0) else {
                continue;
            };
            let form = view.entry.form();
            let descriptors = view.descriptors;
            if form != AllocationForm::Embedded {
                let head = Head {
                    at,
                    form,
                    descriptors,
                };
                volume.walk_allocations(head, &mut |allocation| {
                    note(allocation.at, clamp_u32(size.blocks_for(allocation.len)));
                    Ok(())
                })?;
            }
        }
    }
    Ok(host.sector(end))
}
