// SPDX-License-Identifier: GPL-2.0

//! Partitions. Each has one job: to map a run of its blocks to a run of sectors.

pub mod keys;
pub mod metadata;
pub mod secure;
pub mod sparable;
pub mod system_file;
pub mod vat;

use super::discover::set;
use super::{Options, Volume};
use crate::env::{self, Boxed};
use crate::format::address::{Address, Block, PartitionRef, Sector};
use crate::format::bytes::clamp_u32;
use crate::format::entity::names;
use crate::format::error::{Error, Result, Structure};
use crate::format::partition_map::PartitionMap;
use crate::format::volume::{access, PartitionDescriptor};
use metadata::Metadata;
use sparable::Sparable;
use vat::Vat;

/// The most partitions, and the most maps, of one volume.
pub const MAX_PARTITIONS: usize = 64;
/// The most virtual and metadata partitions. Each keeps a large table in memory, and UDF has one.
const MAX_OVERLAYS: usize = 2;
/// The blocks of the largest disc, twice. An image of a recordable disc may lack that many.
const MAX_ABSENT_BLOCKS: u64 = 1 << 27;

/// Consecutive sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// The first.
    pub sector: Sector,
    /// How many; at least one.
    pub blocks: u32,
}

/// A range of sectors (3/10.7.2).
pub struct Physical {
    /// Its descriptor.
    pub descriptor: PartitionDescriptor,
    /// The other member of the volume set that holds it, or 0.
    pub member: u16,
    /// How many blocks may be read: at least its length.
    pub reach: u32,
}

impl Physical {
    /// The first sector.
    pub fn start(&self) -> Sector {
        set::base(self.member).plus(self.descriptor.start.get())
    }

    /// The length in blocks.
    pub fn blocks(&self) -> u32 {
        self.descriptor.len.get()
    }

    pub(super) fn map(&self, block: Block, blocks: u32) -> Result<Run> {
        match Block(self.reach).since(block) {
            0 => Err(Structure::Allocation.damaged(block, "the block is outside its partition")),
            left => Ok(Run {
                sector: self.start().plus(block.0),
                blocks: blocks.clamp(1, left),
            }),
        }
    }
}

/// What one partition map describes.
#[allow(missing_docs)]
pub enum Partition {
    Physical(Boxed<Physical>),
    Sparable(Boxed<Sparable>),
    Virtual(Boxed<Vat>),
    Metadata(Boxed<Metadata>),
    /// Stands in while the partitions that hold this one's table are loaded.
    Pending,
}

impl Partition {
    /// The range of sectors, for the kinds that are not laid over another partition.
    pub fn physical(&self) -> Option<&Physical> {
        match self {
            Self::Physical(physical) => Some(physical),
            Self::Sparable(sparable) => Some(&sparable.physical),
            _ => None,
        }
    }

    /// The partition descriptor of those kinds.
    pub fn descriptor(&self) -> Option<&PartitionDescriptor> {
        self.physical().map(|physical| &physical.descriptor)
    }

    /// The length in blocks.
    pub fn blocks(&self) -> u32 {
        match self {
            Self::Virtual(vat) => vat.blocks(),
            Self::Metadata(metadata) => metadata.blocks(),
            _ => self.physical().map_or(0, Physical::blocks),
        }
    }

    /// How many blocks may be read.
    pub fn reach(&self) -> u32 {
        self.physical()
            .map_or_else(|| self.blocks(), |physical| physical.reach)
    }
}

impl Volume {
    /// The partition that `reference` names.
    pub fn partition(&self, reference: PartitionRef) -> Result<&Partition> {
        let missing = Structure::PartitionMap.damaged(reference.0, "there is no such partition");
        self.partitions.get(usize::from(reference.0)).ok_or(missing)
    }

    /// The reference of each partition.
    pub fn partition_refs(&self) -> impl Iterator<Item = PartitionRef> {
        (0..self.partitions.len() as u16).map(PartitionRef)
    }

    /// The physical or sparable partition whose sectors hold the blocks of `reference`.
    pub fn host_of(&self, reference: PartitionRef) -> Result<PartitionRef> {
        Ok(match self.partition(reference)? {
            Partition::Virtual(vat) => vat.host,
            Partition::Metadata(metadata) => metadata.host,
            _ => reference,
        })
    }

    /// Where the first of `blocks` blocks from `at` are. The run may be shorter.
    pub fn map(&self, at: Address, blocks: u32) -> Result<Run> {
        let (at, blocks) = match self.partition(at.partition)? {
            Partition::Virtual(vat) => vat.resolve(at.block)?,
            Partition::Metadata(metadata) => metadata.resolve(at.block, blocks)?,
            _ => (at, blocks),
        };
        match self.partition(at.partition)? {
            Partition::Physical(physical) => physical.map(at.block, blocks),
            Partition::Sparable(sparable) => sparable.map(at.block, blocks),
            _ => Err(Structure::PartitionMap.damaged(at.block, "the partition holds itself")),
        }
    }

    /// Whether a partition passes the end of the device.
    pub fn is_cut_off(&self) -> bool {
        self.is_cut_off
    }

    /// How many blocks of `run` a device that is cut off still has whole.
    pub fn blocks_left_of(&self, run: Run) -> u32 {
        if self.is_cut_off {
            let end = Sector(self.block_size().blocks_in(self.medium.device().size()));
            run.blocks.min(clamp_u32(end.since(run.sector)))
        } else {
            run.blocks
        }
    }

    #[inline(never)]
    pub(super) fn load_partitions(&mut self, options: &Options) -> Result {
        for index in 0..self.descriptors.maps.len() {
            let partition = self.load_direct(index)?;
            self.partitions.push(partition)?;
        }
        let overlays = self.partitions.iter().filter(|p| p.physical().is_none());
        if overlays.count() > MAX_OVERLAYS {
            return Err(Error::Unsupported(
                "more than two virtual or metadata partitions",
            ));
        }
        for index in 0..self.descriptors.maps.len() {
            let mut unread = None;
            let partition = match self.descriptors.maps.get(index).copied() {
                Some(map @ PartitionMap::Virtual(_)) => {
                    let vat = Vat::load(self, self.host_for(&map)?, &mut unread)?;
                    if let Some(error) = unread.filter(|_| !options.roll_back) {
                        self.pass_over("a VAT (the option rollback gives it up)", error);
                    }
                    Partition::Virtual(env::boxed(vat)?)
                }
                Some(map @ PartitionMap::Metadata(fields)) => {
                    let metadata =
                        Metadata::load(self, self.host_for(&map)?, &fields, &mut unread)?;
                    if let Some(error) = unread {
                        self.pass_over("a copy of the metadata file", error);
                    } else if !metadata.is_whole() {
                        self.forbid_writing("a copy of its metadata file is damaged; run fsck");
                    }
                    Partition::Metadata(metadata)
                }
                _ => continue,
            };
            if let Some(slot) = self.partitions.get_mut(index) {
                *slot = partition;
            }
        }
        // A writer may keep a bit for each block, and a sector can be in an overlay and its host.
        let blocks: u64 = self.partitions.iter().map(|p| u64::from(p.blocks())).sum();
        let sectors = self.medium.sectors().end().0;
        if blocks > sectors.saturating_mul(2).saturating_add(MAX_ABSENT_BLOCKS) {
            self.forbid_writing("its partitions are far longer than the device");
        }
        Ok(())
    }

    #[inline(never)]
    fn load_direct(&mut self, index: usize) -> Result<Partition> {
        let map = match self.descriptors.maps.get(index) {
            Some(map @ (PartitionMap::Physical(_) | PartitionMap::Sparable(_))) => *map,
            _ => return Ok(Partition::Pending),
        };
        let (mut physical, size) = self.locate(&map)?;
        let descriptor = &physical.descriptor;
        if ![names::NSR02, names::NSR03].contains(&descriptor.contents.name()) {
            self.forbid_writing("a partition claims to hold another file system");
        }
        let end = Sector(descriptor.start.get().into()).plus(physical.blocks());
        let end = self.block_size().offset(end);
        // An image of a recordable disc ends where the recording does.
        let recordable = matches!(
            descriptor.access.get(),
            access::WRITE_ONCE | access::PSEUDO_OVERWRITABLE
        );
        if end.0 > size && !recordable && !core::mem::replace(&mut self.is_cut_off, true) {
            self.only_read("the image is cut off, and what it lacks gives I/O errors");
        }
        // Players ignore the length, so a mastering program gets away with one that is too short.
        let is_mastered = descriptor.access.get() == access::READ_ONLY
            && self.descriptors.partitions.len() == 1
            && matches!(map, PartitionMap::Physical(_))
            && !map.is_secure();
        if is_mastered {
            let rest = Sector(self.block_size().blocks_in(size)).since(physical.start());
            physical.reach = physical.reach.max(clamp_u32(rest));
        }
        self.open_secure(&map, &physical.descriptor)?;
        Ok(match map {
            PartitionMap::Sparable(map) => {
                let mut unread = None;
                let sparable = Sparable::load(self, physical, &map, &mut unread)?;
                if let Some(error) = unread {
                    self.pass_over("a sparing table", error);
                }
                Partition::Sparable(env::boxed(sparable)?)
            }
            _ => Partition::Physical(physical),
        })
    }

    /// The partition that a virtual or metadata map is laid over.
    fn host_for(&self, map: &PartitionMap) -> Result<PartitionRef> {
        let member = self.descriptors.member_for(map);
        let number = map.target().1;
        if member != 0 && matches!(map, PartitionMap::Virtual(_)) {
            return Err(Error::Unsupported("a virtual partition on another volume"));
        }
        let is_host = |p: &Physical| (p.member, p.descriptor.number.get()) == (member, number);
        let mut all = self.partition_refs().zip(self.partitions.iter());
        let host = all.find(|(_, p)| p.physical().is_some_and(is_host));
        host.map(|(reference, _)| reference)
            .ok_or(Structure::PartitionMap.damaged(
                self.descriptors.logical.tag.location.get(),
                "no physical map has the partition that it is laid over",
            ))
    }
}
