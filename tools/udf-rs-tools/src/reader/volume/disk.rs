// SPDX-License-Identifier: GPL-2.0

//! Blocks of the logical volume, through whichever copies of its tables have survived.

use super::header::Header;
use super::medium::{Medium, Patch};
use super::metadata::Metadata;
use super::sparing::Sparing;
use super::vat::Vat;
use crate::reader::Report;
use crate::secure::partition::slots_in;
use std::cell::RefCell;
use std::collections::BTreeSet;
use udf_core::format::address::{Address, Block, BlockSize, PartitionRef, Sector};
use udf_core::format::allocation::Allocation;
use udf_core::format::bytes;
use udf_core::format::entity::names;
use udf_core::format::error::{Error, Refusal, Result};
use udf_core::format::partition_map::{PartitionMap, NO_BLOCK};
use udf_core::format::volume::{access, PartitionDescriptor};
use udf_core::volume::partition::secure::{check_maps, SecurePartition};

const OUTSIDE: Error = Error::Invalid("the block lies outside its partition");
const LOCKED: Error = Error::Protected(
    Refusal::NoKey,
    "the partition is encrypted: give its passphrase or key file",
);

/// Which copy of a metadata partition is meant. Other partitions have one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Main,
    Mirror,
}

/// How a partition's blocks are found.
pub enum Mapping {
    Physical,
    Sparable(Sparing),
    Virtual(Box<Vat>),
    Metadata(Box<Metadata>),
}

/// One entry of the map table.
pub struct Partition {
    pub descriptor: PartitionDescriptor,
    pub mapping: Mapping,
    pub len: u32,
}

impl Partition {
    pub fn start(&self) -> Sector {
        Sector(self.descriptor.start.get().into())
    }

    /// Whether it lies on the medium itself, not in another partition.
    pub fn is_direct(&self) -> bool {
        matches!(self.mapping, Mapping::Physical | Mapping::Sparable(_))
    }

    pub fn is_read_only(&self) -> bool {
        self.descriptor.access.get() == access::READ_ONLY
    }

    /// Whether blocks are freed and used again.
    pub fn reuses_blocks(&self) -> bool {
        let access = self.descriptor.access.get();
        matches!(access, access::REWRITABLE | access::OVERWRITABLE)
    }
}

/// A logical volume.
pub struct Disk<'a> {
    pub medium: Medium<'a>,
    pub header: Header,
    pub partitions: Vec<Partition>,
    /// The metadata blocks that were read from the mirror because they are damaged.
    pub from_mirror: RefCell<BTreeSet<Address>>,
}

impl<'a> Disk<'a> {
    /// Reads and checks the tables behind the partition maps.
    pub fn new(
        medium: Medium<'a>,
        header: Header,
        report: &mut Report,
        patches: &mut Vec<Patch>,
    ) -> Result<Self> {
        let maps = header.maps()?;
        let mut disk = Self {
            medium,
            header,
            partitions: Vec::new(),
            from_mirror: RefCell::default(),
        };
        check_maps(
            maps.iter().map(|(map, _)| map),
            disk.header.logical.tag.location.get(),
        )?;
        let mut slots = slots_in(&disk.header).concat();
        slots.retain(|slot| slot.is_sound());
        for (map, descriptor) in &maps {
            let medium = &mut disk.medium;
            match SecurePartition::open(map, descriptor, &slots, medium.block_size, medium.device) {
                Err(Error::Protected(Refusal::NoKey, _)) => medium.locked = Some(LOCKED),
                secure => medium.secure = secure?.or(medium.secure.take()),
            }
            let len = descriptor.len.get();
            let stamp = disk.header.stamp;
            let mapping = match map {
                PartitionMap::Sparable(map) => Mapping::Sparable(Sparing::read(
                    &disk.medium,
                    map,
                    len,
                    stamp,
                    report,
                    patches,
                )?),
                _ => Mapping::Physical,
            };
            disk.partitions.push(Partition {
                descriptor: *descriptor,
                mapping,
                len,
            });
        }
        for (index, (map, _)) in maps.iter().enumerate() {
            let host = maps.iter().position(|(other, _)| {
                matches!(other, PartitionMap::Physical(_) | PartitionMap::Sparable(_))
                    && other.target().1 == map.target().1
            });
            let host = host.map(|host| PartitionRef(host as u16));
            let host = host.ok_or(Error::Invalid("a partition map has nothing to lie in"))?;
            let (len, mapping) = match map {
                PartitionMap::Virtual(_) => {
                    let vat = Vat::find(&disk, host, report)?;
                    (vat.entries.len() as u32, Mapping::Virtual(vat.into()))
                }
                PartitionMap::Metadata(map) => {
                    let metadata = Metadata::read(&disk, host, *map, report)?;
                    (metadata.len, Mapping::Metadata(metadata.into()))
                }
                _ => continue,
            };
            (disk.partitions[index].len, disk.partitions[index].mapping) = (len, mapping);
        }
        Ok(disk)
    }

    pub fn partition(&self, reference: PartitionRef) -> Result<&Partition> {
        self.partitions.get(usize::from(reference.0)).ok_or(OUTSIDE)
    }

    /// Every partition with its reference.
    pub fn each(&self) -> impl Iterator<Item = (PartitionRef, &Partition)> {
        (0..).map(PartitionRef).zip(&self.partitions)
    }

    pub fn vat(&self) -> Option<(PartitionRef, &Vat)> {
        self.each()
            .find_map(|(at, partition)| match &partition.mapping {
                Mapping::Virtual(vat) => Some((at, &**vat)),
                _ => None,
            })
    }

    pub fn metadata(&self) -> Option<(PartitionRef, &Metadata)> {
        self.each()
            .find_map(|(at, partition)| match &partition.mapping {
                Mapping::Metadata(metadata) => Some((at, &**metadata)),
                _ => None,
            })
    }

    /// Whether another program has mastered it, and no driver will ever change it.
    pub fn is_foreign_master(&self) -> bool {
        let is_fixed = |own: &Partition| {
            let is_closed = own.descriptor.access.get() == access::WRITE_ONCE
                && own.descriptor.header == Default::default();
            own.is_read_only() || is_closed
        };
        self.header.logical.implementation.name() != names::DEVELOPER
            && self.vat().is_none()
            && (self.header.recognition.names_iso9660() || self.partitions.iter().all(is_fixed))
    }

    /// Whether it is recorded once, in any order (UDF 6.6).
    pub fn is_worm(&self) -> bool {
        let is_write_once = |own: &Partition| own.descriptor.access.get() == access::WRITE_ONCE;
        self.vat().is_none() && self.partitions.iter().any(is_write_once)
    }

    /// Whether the blocks of `partition` are recorded twice.
    pub fn is_mirrored(&self, partition: PartitionRef) -> bool {
        let metadata = self.metadata();
        metadata.is_some_and(|(own, metadata)| own == partition && metadata.has_two_copies())
    }

    /// Whether it has a layout that the small readers in players know.
    pub fn suits_players(&self) -> bool {
        let is_known = |own: &Partition| {
            matches!(own.mapping, Mapping::Physical | Mapping::Metadata(_))
                && own.descriptor.access.get() != access::WRITE_ONCE
        };
        self.medium.block_size == BlockSize::OPTICAL && self.partitions.iter().all(is_known)
    }

    /// The blocks that `extent` spans.
    pub fn blocks(&self, extent: &Allocation) -> u32 {
        self.medium.block_size.blocks_for(extent.len) as u32
    }

    /// Whether `count` blocks from `at` on lie inside their partition.
    pub fn contains(&self, at: Address, count: u32) -> bool {
        let end = u64::from(at.block) + u64::from(count);
        self.partition(at.partition)
            .is_ok_and(|own| end <= own.len.into())
    }

    /// [`Self::contains`], and on a write-once volume also before the end of the recording.
    pub fn has_recorded(&self, at: Address, count: u32) -> bool {
        let vat = self.vat().filter(|(_, vat)| vat.host == at.partition);
        self.contains(at, count) && vat.is_none_or(|(_, vat)| at.plus(count).block.0 <= vat.next)
    }

    /// How many blocks from `at` on [`Self::has_recorded`] holds for.
    pub fn recorded_from(&self, at: Address) -> u32 {
        let len = self.partition(at.partition).map_or(0, |own| own.len);
        let vat = self.vat().filter(|(_, vat)| vat.host == at.partition);
        let end = vat.map_or(len, |(_, vat)| vat.next.min(len));
        end.saturating_sub(at.block.0)
    }

    /// The sector of a block, and how many blocks lie in a row from there.
    pub fn locate(&self, at: Address, side: Side) -> Result<(Sector, u32)> {
        self.medium.locked.map_or(Ok(()), Err)?;
        let partition = self.partition(at.partition)?;
        let block = at.block.0;
        let left = partition.len.checked_sub(block).filter(|&left| left > 0);
        let left = left.ok_or(OUTSIDE)?;
        let in_place = partition.start().plus(block);
        let (inner, run) = match &partition.mapping {
            Mapping::Physical => return Ok((in_place, left)),
            Mapping::Sparable(sparing) => {
                let offset = block % sparing.packet;
                return Ok(match sparing.moved.range(block - offset..).next() {
                    Some((&first, &to)) if first <= block => {
                        (Sector(to.into()).plus(offset), sparing.packet - offset)
                    }
                    Some((&first, _)) => (in_place, first - block),
                    None => (in_place, left),
                });
            }
            Mapping::Virtual(vat) => match vat.entries[block as usize] {
                NO_BLOCK => return Err(Error::Invalid("the virtual block is not in use")),
                entry => (vat.host.at(Block(entry)), 1),
            },
            Mapping::Metadata(metadata) => {
                let found = metadata.file(side).and_then(|f| f.locate(self, at.block));
                found.ok_or(Error::Invalid(
                    "the block lies in a hole of the metadata file",
                ))?
            }
        };
        let (sector, inner_run) = self.locate(inner, side)?;
        Ok((sector, run.min(inner_run)))
    }

    pub fn read(&self, mut at: Address, side: Side, mut buffer: &mut [u8]) -> Result {
        while !buffer.is_empty() {
            let (sector, run) = self.locate(at, side)?;
            let part = bytes::take_mut(&mut buffer, self.medium.block_size.bytes(run));
            self.medium.read(sector, part)?;
            at = at.plus(run);
        }
        Ok(())
    }

    pub fn block(&self, at: Address, side: Side) -> Result<Vec<u8>> {
        let mut bytes = self.medium.buffer(1);
        self.read(at, side, &mut bytes).map(|()| bytes)
    }

    /// What `parse` makes of a block, or of its mirror if it refuses the block itself.
    pub fn parse<T>(&self, at: Address, parse: impl Fn(&[u8]) -> Result<T>) -> Result<T> {
        self.parse_blocks(at, 1, parse)
    }

    /// Like [`Self::parse`], for `count` blocks.
    pub fn parse_blocks<T>(
        &self,
        at: Address,
        count: usize,
        parse: impl Fn(&[u8]) -> Result<T>,
    ) -> Result<T> {
        let attempt = |side| {
            let mut bytes = vec![0; count * self.medium.block_size.buffer_len()];
            self.read(at, side, &mut bytes)?;
            parse(&bytes)
        };
        attempt(Side::Main).or_else(|error| {
            if !self.is_mirrored(at.partition) {
                return Err(error);
            }
            let value = attempt(Side::Mirror).map_err(|_| error)?;
            self.from_mirror.borrow_mut().insert(at);
            Ok(value)
        })
    }

    /// Overwrites blocks where they lie, the mirror after the main copy.
    pub fn overwrite(&self, start: Address, all: &[u8]) -> Result {
        let sides = 1 + usize::from(self.is_mirrored(start.partition));
        for &side in &[Side::Main, Side::Mirror][..sides] {
            let mut at = start;
            let mut rest = all;
            while !rest.is_empty() {
                let (sector, run) = self.locate(at, side)?;
                let part = bytes::take(&mut rest, self.medium.block_size.bytes(run));
                self.medium.write(sector, part)?;
                at = at.plus(run);
            }
        }
        Ok(())
    }
}

/// The cause of `error`, for a finding that names the place itself.
pub fn cause(error: Error) -> String {
    match error {
        Error::Damaged(damage) => damage.why.into(),
        other => other.to_string(),
    }
}
