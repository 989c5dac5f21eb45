// SPDX-License-Identifier: GPL-2.0

//! Volume descriptor sequences and their prevailing descriptors (3/8.4).

use crate::env::{self, Boxed, Device, Vec};
use crate::format::address::{BlockSize, Sector};
use crate::format::allocation::ExtentAd;
use crate::format::bytes::{self, clamp_u32, Le32};
use crate::format::entity::EntityId;
use crate::format::error::{Error, Result, Structure};
use crate::format::integrity::Integrity;
use crate::format::key_table::{KeyDescriptor, KeySlot, MAX_SLOTS};
use crate::format::partition_map::PartitionMap;
use crate::format::tag::{id, Descriptor, Tag};
use crate::format::volume::{LogicalVolume, PartitionDescriptor, PrimaryVolume, VolumePointer};
use crate::volume::partition::MAX_PARTITIONS;
use core::mem::offset_of;

/// Ends a sequence whose pointers loop. Real ones take fewer than twenty.
const MAX_SECTORS: u64 = 1024;
/// The shortest extent of a sequence (UDF 2.2.3.1).
const MIN_SECTORS: u32 = 16;

/// The prevailing descriptors of a volume (3/8.4.3).
#[derive(Default)]
pub struct Descriptors {
    /// The primary volume descriptor.
    pub primary: PrimaryVolume,
    /// The logical volume descriptor.
    pub logical: LogicalVolume,
    /// Its partition maps.
    pub maps: Vec<PartitionMap>,
    /// One descriptor for each partition number.
    pub partitions: Vec<PartitionDescriptor>,
    /// How they depart from the standard, if the meaning is plain and writing is not safe.
    pub departure: Option<&'static str>,
    /// The slots of the key of an encrypted partition.
    pub key_slots: Vec<KeySlot>,
}

/// Reads the main sequence, or the reserve if the main one fails. If neither can be read to its
/// end, the descriptors before that place are given, and the I/O error is left in `unread`.
pub fn read(
    device: &Device,
    block_size: BlockSize,
    [main, reserve]: &[ExtentAd; 2],
    unread: &mut Option<Error>,
) -> Result<Boxed<Descriptors>> {
    let least = ExtentAd {
        len: clamp_u32(block_size.bytes(MIN_SECTORS)).into(),
        ..*main
    };
    let read = |extent, may_end_unread| read_one(device, block_size, extent, may_end_unread);
    let error = match read(main, false) {
        Err(error) if error.calls_for_copy() => error,
        result => return result,
    };
    match (read(reserve, false), error) {
        (Ok(found), _) => {
            device.report(format_args!(
                "{error}; using the reserve descriptor sequence"
            ));
            Ok(found)
        }
        // An unrecorded sector ends a sequence (3/8.4.2), and the block layer only fails on one.
        (Err(Error::Io(_)), Error::Io(_)) => {
            let found = read(main, true).map_err(|_| error)?;
            *unread = Some(error);
            Ok(found)
        }
        (Err(copy), Error::Damaged(_)) if main.len.get() < least.len.get() => {
            let mut found =
                read(&least, false).map_err(|last| error.and_copy(copy).and_copy(last))?;
            found.departure = Some("its anchor makes the descriptor sequence too short");
            Ok(found)
        }
        (Err(copy), _) => Err(error.and_copy(copy)),
    }
}

/// Calls `visit` with the sector, tag and bytes of each checked descriptor of a sequence.
pub fn walk(
    device: &Device,
    block_size: BlockSize,
    extent: &ExtentAd,
    visit: &mut dyn FnMut(Sector, &Tag, &mut [u8]) -> Result,
) -> Result {
    let bounds = |extent: &ExtentAd| {
        let start = Sector(extent.location.get().into());
        (start, start.plus(block_size.blocks_in(extent.len.get())))
    };
    let (mut sector, mut end) = bounds(extent);
    let mut buffer = Vec::new();
    let mut read = 0u64;
    while read < MAX_SECTORS {
        if sector >= end {
            return Ok(());
        }
        let Some(tag) = read_descriptor(device, block_size, sector, &mut buffer)
            .and_then(|tag| tag.transpose().map_err(|why| damaged(sector, why)))?
        else {
            return Ok(());
        };
        let sectors = block_size.blocks_for(buffer.len() as u64);
        read = read.saturating_add(sectors);
        match tag.id.get() {
            id::TERMINATOR => return Ok(()),
            id::VOLUME_POINTER => {
                (sector, end) = bounds(&VolumePointer::parse(&buffer, clamp_u32(sector.0))?.next);
            }
            _ => {
                visit(sector, &tag, &mut buffer)?;
                sector = sector.plus(sectors);
            }
        }
    }
    Err(damaged(sector, "the sequence does not end"))
}

/// Reads the descriptor at `sector`, with all its sectors, into `buffer`.
/// Gives `None` for a blank sector, and otherwise the verdict on its tag.
pub fn read_descriptor(
    device: &Device,
    block_size: BlockSize,
    sector: Sector,
    buffer: &mut Vec<u8>,
) -> Result<Option<Result<Tag, &'static str>>> {
    buffer.resize(block_size.buffer_len(), 0)?;
    match device.read(block_size.offset(sector), buffer) {
        Err(Error::Unrecorded(_)) => return Ok(None),
        result => result?,
    }
    if buffer.iter().all(|&byte| byte == 0) {
        return Ok(None);
    }
    if let Ok(tag) = Tag::peek(buffer) {
        let len = descriptor_len(&tag, buffer) as u64;
        if len > buffer.len() as u64 {
            buffer.resize(block_size.bytes(block_size.blocks_for(len)) as usize, 0)?;
            device.read(block_size.offset(sector), buffer)?;
        }
    }
    Ok(Some(Tag::verify(buffer, Some(clamp_u32(sector.0)))))
}

/// The CRC may cover less than the descriptor that starts with `first` (UDF 2.2.1.2).
fn descriptor_len(tag: &Tag, first: &[u8]) -> usize {
    let field = |at| bytes::load::<Le32>(first, at).map_or(0, |field| field.get() as usize);
    let declared = match tag.id.get() {
        id::LOGICAL_VOLUME => {
            field(offset_of!(LogicalVolume, map_table_len)).saturating_add(LogicalVolume::SIZE)
        }
        id::INTEGRITY => bytes::load(first, 0).map_or(0, |fixed: Integrity| fixed.total_len()),
        _ => 0,
    };
    let covered = declared.saturating_sub(Tag::SIZE).min(u16::MAX.into());
    Tag::SIZE.saturating_add(covered.max(tag.crc_len.get().into()))
}

fn damaged(sector: impl Into<u64>, why: &'static str) -> Error {
    Structure::DescriptorSequence.damaged(sector, why)
}

fn read_one(
    device: &Device,
    block_size: BlockSize,
    extent: &ExtentAd,
    may_end_unread: bool,
) -> Result<Boxed<Descriptors>> {
    let mut found = env::boxed(Descriptors::default())?;
    let mut maps = Vec::new();
    let walked = walk(device, block_size, extent, &mut |sector, tag, bytes| {
        let location = clamp_u32(sector.0);
        match tag.id.get() {
            id::PRIMARY_VOLUME => found.add_primary(bytes, location),
            id::LOGICAL_VOLUME => found.add_logical(bytes, location, &mut maps),
            id::PARTITION => found.add_partition(bytes, location),
            id::IMPLEMENTATION_USE => found.add_key_slots(bytes),
            _ => Ok(()),
        }
    });
    if !(may_end_unread && matches!(walked, Err(Error::Io(_)))) {
        walked?;
    }
    let start = extent.location.get();
    if found.logical.tag == Tag::default() {
        if found.is_early_member() {
            return Ok(found);
        }
        return Err(damaged(start, "it has no logical volume descriptor"));
    }
    if found.primary.tag == Tag::default() {
        return Err(damaged(start, "it has no primary volume descriptor"));
    }
    found.check_logical(&maps, block_size)?;
    Ok(found)
}

impl Descriptors {
    pub(super) fn has_partition_at(&self, sector: u64) -> bool {
        let mut starts = self
            .partitions
            .iter()
            .map(|partition| partition.start.get());
        starts.any(|start| sector == start.into())
    }

    /// The descriptor of partition `number`.
    pub fn partition(&self, number: u16) -> Option<&PartitionDescriptor> {
        self.partitions.iter().find(|p| p.number.get() == number)
    }

    /// Whether it has a virtual partition.
    pub fn has_vat(&self) -> bool {
        let is_virtual = |map: &PartitionMap| matches!(map, PartitionMap::Virtual(_));
        self.maps.iter().any(is_virtual)
    }

    fn add_primary(&mut self, bytes: &[u8], location: u32) -> Result {
        let primary = PrimaryVolume::parse(bytes, location)?;
        if primary.sequence_number.get() >= self.primary.sequence_number.get() {
            self.primary = primary;
        }
        Ok(())
    }

    fn add_logical(&mut self, bytes: &[u8], location: u32, maps: &mut Vec<u8>) -> Result {
        let logical = LogicalVolume::parse(bytes, location)?;
        if logical.sequence_number.get() >= self.logical.sequence_number.get() {
            // The maps have their own count and lengths, and the table's is sometimes wrong.
            *maps = Vec::from_slice(bytes.get(LogicalVolume::SIZE..).unwrap_or_default())?;
            self.logical = logical;
        }
        Ok(())
    }

    fn add_partition(&mut self, bytes: &[u8], location: u32) -> Result {
        let new = PartitionDescriptor::parse(bytes, location)?;
        let count = self.partitions.len();
        match self.partitions.iter_mut().find(|p| p.number == new.number) {
            Some(old) if new.sequence_number.get() >= old.sequence_number.get() => *old = new,
            Some(_) => {}
            None if count < MAX_PARTITIONS => self.partitions.push(new)?,
            None => return Err(Error::Unsupported("more than 64 partitions")),
        }
        Ok(())
    }

    #[inline(never)]
    fn add_key_slots(&mut self, bytes: &[u8]) -> Result {
        let descriptor: KeyDescriptor = bytes::load(bytes, 0).unwrap_or_default();
        if KeyDescriptor::NAMES.contains(&descriptor.identifier.name()) {
            for slot in descriptor.slots.iter().filter(|slot| slot.is_sound()) {
                self.key_slots.push(*slot)?;
            }
            self.key_slots.truncate(MAX_SLOTS);
        }
        Ok(())
    }

    fn check_logical(&mut self, mut table: &[u8], block_size: BlockSize) -> Result {
        let location = self.logical.tag.location.get();
        let damaged = |why| Structure::LogicalVolume.damaged(location, why);
        if self.logical.block_size.get() != block_size.get() {
            return Err(damaged("its block size is not the size of its sector"));
        }
        let domain = &self.logical.domain;
        if !domain.is_known_domain() && *domain != EntityId::default() {
            self.departure = Some("its domain is not OSTA UDF");
        }
        let available = table.len();
        match self.logical.map_count.get() as usize {
            0 => return Err(damaged("it has no partition map")),
            count @ 1..=MAX_PARTITIONS => {
                for _ in 0..count {
                    self.maps.push(PartitionMap::take(&mut table, location)?)?;
                }
            }
            _ => return Err(Error::Unsupported("more than 64 partition maps")),
        }
        let taken = available.saturating_sub(table.len());
        if !(taken..=available).contains(&(self.logical.map_table_len.get() as usize)) {
            self.departure = Some("the length of its map table is wrong");
        }
        if self
            .maps
            .iter()
            .all(|map| self.member_for(map) != 0 || self.partition(map.target().1).is_some())
        {
            Ok(())
        } else {
            Err(damaged("a map names a partition that has no descriptor"))
        }
    }
}
