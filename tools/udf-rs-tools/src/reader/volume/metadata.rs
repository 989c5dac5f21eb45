// SPDX-License-Identifier: GPL-2.0

//! The metadata file and its mirror (UDF 2.2.10, 2.2.13).

use super::disk::{Disk, Side};
use crate::reader::node::Node;
use crate::reader::{Kind, Report};
use udf_core::format::address::{Address, Block, PartitionRef};
use udf_core::format::allocation::{AllocationForm, ExtentKind};
use udf_core::format::bytes;
use udf_core::format::entry::file_type;
use udf_core::format::error::{Error, Result};
use udf_core::format::partition_map::MetadataMap;

/// Two copies of a block should be at least this part of their partition apart.
const NEAR_SHARE: u32 = 16;

/// One of the two files.
pub struct File {
    pub node: Node,
    /// Each extent's first block in the file.
    starts: Vec<u64>,
}

/// A metadata partition.
pub struct Metadata {
    pub host: PartitionRef,
    pub map: MetadataMap,
    /// The main file and the mirror. At least one is there.
    pub files: [Option<File>; 2],
    /// The file that must be made again from the other.
    pub stale: Option<Side>,
    /// That file as far as it can be followed. It may have the only sound copy of a block.
    pub remains: Option<File>,
    pub len: u32,
}

impl File {
    fn read(disk: &Disk, at: Address, kind: u8) -> Result<Self, String> {
        let node = Node::load(disk, at)?;
        if let Some(flaw) = node.flaws.first() {
            return Err(flaw.message.clone());
        }
        let elsewhere = node.allocated().any(|e| e.at.partition != at.partition);
        if node.entry.icb.file_type != kind {
            return Err("it has the wrong file type".into());
        } else if node.entry.form() == AllocationForm::Embedded || elsewhere || node.size() == 0 {
            return Err("it has no extents in its partition".into());
        }
        Ok(Self::new(disk, node))
    }

    fn new(disk: &Disk, node: Node) -> Self {
        let starts = node.extents.iter().scan(0, |next, extent| {
            let start = *next;
            *next += u64::from(disk.blocks(extent));
            Some(start)
        });
        let starts = starts.collect();
        Self { node, starts }
    }

    /// Where `block` lies in the host partition, and how many blocks follow it there.
    pub fn locate(&self, disk: &Disk, block: Block) -> Option<(Address, u32)> {
        let after = self.starts.partition_point(|&start| start <= block.into());
        let index = after.checked_sub(1)?;
        let extent = &self.node.extents[index];
        let offset = (u64::from(block) - self.starts[index]) as u32;
        let left = disk.blocks(extent).checked_sub(offset).filter(|&n| n > 0)?;
        (extent.kind != ExtentKind::Hole).then(|| (extent.at.plus(offset), left))
    }

    /// The first block and the length of each region that has no blocks.
    pub fn holes<'a>(&'a self, disk: &'a Disk) -> impl Iterator<Item = (Block, u32)> + 'a {
        let all = self.starts.iter().zip(&self.node.extents);
        let holes = all.filter(|(_, extent)| extent.kind == ExtentKind::Hole);
        holes.map(|(&start, extent)| (Block(bytes::clamp_u32(start)), disk.blocks(extent)))
    }
}

impl Metadata {
    /// The file type of each side.
    pub const TYPES: [u8; 2] = [file_type::METADATA, file_type::METADATA_MIRROR];

    pub fn read(
        disk: &Disk,
        host: PartitionRef,
        map: MetadataMap,
        report: &mut Report,
    ) -> Result<Self> {
        let mut this = Self {
            host,
            map,
            files: [None, None],
            stale: None,
            remains: None,
            len: 0,
        };
        for (side, name) in [
            (Side::Main, "metadata file"),
            (Side::Mirror, "metadata mirror"),
        ] {
            let at = this.entry_address(side);
            match File::read(disk, at, Self::TYPES[side as usize]) {
                Ok(file) => {
                    this.check_units(disk, &file.node, report);
                    this.files[side as usize] = Some(file);
                }
                Err(why) => {
                    let message = format!("{name}: {why}");
                    report.fault(Kind::MetadataFile, at, "UDF 2.2.13.1", message);
                    this.stale = Some(side);
                }
            }
        }
        if let [Some(main), Some(mirror)] = &this.files {
            let shared = !this.is_duplicated();
            let main = &main.node;
            let mirror = &mirror.node;
            if main.size() != mirror.size() || shared && main.extents != mirror.extents {
                let message = "the mirror's extents do not match the metadata file's";
                report.fault(Kind::Mirror, mirror.at, "UDF 2.2.13", message);
                (this.stale, this.files[1]) = (Some(Side::Mirror), None);
            }
        }
        this.check_placement(disk, report);
        let stale = this.stale.filter(|_| this.is_duplicated());
        let node = stale.and_then(|side| Node::load(disk, this.entry_address(side)).ok());
        this.remains = node.map(|node| File::new(disk, node));
        let gone = Error::Invalid("the metadata file and its mirror are both destroyed");
        let size = this.file(Side::Main).ok_or(gone)?.node.size();
        this.len = bytes::clamp_u32(disk.medium.block_size.blocks_in(size));
        Ok(this)
    }

    fn check_units(&self, disk: &Disk, node: &Node, report: &mut Report) {
        let unit = self.map.allocation_unit.get().max(1);
        let alignment = u32::from(self.map.alignment_unit.get()).max(1);
        let mut extents = node.allocated();
        if extents.any(|e| disk.blocks(e) % unit != 0 || e.at.block.0 % alignment != 0) {
            let message = "a metadata extent ignores the allocation or alignment unit";
            report.note(node.at, "UDF 2.2.13.1", message);
        }
    }

    fn check_placement(&self, disk: &Disk, report: &mut Report) {
        let ([Some(main), Some(mirror)], Ok(host)) = (&self.files, disk.partition(self.host))
        else {
            return;
        };
        let is_near = |&start: &u64| {
            let [one, other] =
                [main, mirror].map(|file| file.locate(disk, Block(bytes::clamp_u32(start))));
            one.zip(other).is_some_and(|(one, other)| {
                one.0.block.0.abs_diff(other.0.block.0) < host.len / NEAR_SHARE
            })
        };
        // A write-once disc is filled from its start, which leaves no choice.
        if self.is_duplicated()
            && host.reuses_blocks()
            && main.starts.iter().chain(&mirror.starts).any(is_near)
        {
            report.note(
                mirror.node.at,
                "UDF 2.2.13.1",
                "the mirror lies close to the metadata file",
            );
        }
    }

    pub fn is_duplicated(&self) -> bool {
        self.map.flags & MetadataMap::DUPLICATE != 0
    }

    /// Whether there are two copies to compare.
    pub fn has_two_copies(&self) -> bool {
        self.is_duplicated() && self.files.iter().all(Option::is_some)
    }

    pub fn entry_address(&self, side: Side) -> Address {
        let block = [self.map.file, self.map.mirror][side as usize];
        self.host.at(Block(block.get()))
    }

    /// The file of `side`, or the other one if that is damaged.
    pub fn file(&self, side: Side) -> Option<&File> {
        let [own, other] = [side as usize, 1 - side as usize].map(|i| self.files[i].as_ref());
        own.or(other)
    }
}
