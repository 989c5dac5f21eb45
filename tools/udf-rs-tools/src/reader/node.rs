// SPDX-License-Identifier: GPL-2.0

//! A file entry with its extents, put right in memory wherever they are wrong (4/12, 4/14.9).

use crate::common::extents::split;
use crate::reader::volume::disk::{cause, Disk, Side};
use crate::reader::Kind;
use std::cell::Cell;
use std::collections::HashSet;
use udf_core::format::address::Address;
use udf_core::format::allocation::{
    Allocation, AllocationExtent, AllocationForm, Coverage, ExtentKind,
};
use udf_core::format::bytes;
use udf_core::format::chain::Chains;
use udf_core::format::entry::{file_type, Entry, IndirectEntry, STRATEGY_LINKED, STRATEGY_SINGLE};
use udf_core::format::error::{Damage, Error, Result};
use udf_core::format::tag::{Descriptor, Tag};
use udf_core::tree::MAX_FILE_SIZE;

/// The most that is read into memory of one directory, table or attribute file.
const MOST_CONTENT: u64 = 1 << 30;

/// Something that was put right.
#[derive(Clone)]
pub struct Flaw {
    pub kind: Kind,
    pub clause: &'static str,
    pub message: String,
}

/// A file of any type.
#[derive(Clone)]
pub struct Node {
    /// The address that names refer to.
    pub icb: Address,
    /// Where the prevailing entry is. It differs only on WORM media (UDF 6.6).
    pub at: Address,
    pub entry: Entry,
    pub attributes: Vec<u8>,
    /// The recorded descriptors, or the embedded content.
    pub descriptors: Vec<u8>,
    /// The body and then the tail. Each lies inside its partition.
    pub extents: Vec<Allocation>,
    /// The blocks that hold further descriptors.
    pub continuations: Vec<Address>,
    /// The blocks of earlier and indirect entries.
    pub history: Vec<Address>,
    pub flaws: Vec<Flaw>,
    /// See [`List::has_odd_crc_len`].
    pub has_odd_crc_len: bool,
}

impl Node {
    /// A file without content.
    pub fn new(at: Address, mut entry: Entry) -> Self {
        entry.set_form(AllocationForm::Embedded);
        Self {
            icb: at,
            at,
            entry,
            attributes: Vec::new(),
            descriptors: Vec::new(),
            extents: Vec::new(),
            continuations: Vec::new(),
            history: Vec::new(),
            flaws: Vec::new(),
            has_odd_crc_len: false,
        }
    }

    /// The file whose ICB is at `icb`, or why there is none.
    pub fn load(disk: &Disk, icb: Address) -> Result<Self, String> {
        let mut node = Self::load_one(disk, icb)?;
        let mut history = Vec::new();
        while let Some(next) = node.next_version(disk).filter(|_| history.len() < 1 << 16) {
            history.extend([node.at, node.at.plus(1)]);
            node = next;
        }
        (node.icb, node.history) = (icb, history);
        Ok(node)
    }

    /// Whether the entry at `at` has a later version.
    pub fn is_superseded(disk: &Disk, at: Address) -> bool {
        Self::load_one(disk, at).is_ok_and(|node| node.next_version(disk).is_some())
    }

    fn next_version(&self, disk: &Disk) -> Option<Self> {
        if self.entry.icb.strategy.get() != STRATEGY_LINKED {
            return None;
        }
        let link = self.at.plus(1);
        let indirect = disk.parse(link, |raw| IndirectEntry::parse(raw, link.block.0));
        let next = indirect
            .ok()?
            .next
            .address()
            .filter(|&next| next != self.at)?;
        Self::load_one(disk, next).ok()
    }

    fn load_one(disk: &Disk, at: Address) -> Result<Self, String> {
        disk.parse(at, |raw| Self::parse(disk, at, raw))
            .or_else(|error| Self::salvage(disk, at).ok_or_else(|| cause(error)))
    }

    /// An entry with a sound tag is worth more than none, whatever its CRC says.
    fn salvage(disk: &Disk, at: Address) -> Option<Self> {
        let mut raw = disk.block(at, Side::Main).ok()?;
        let tag = Tag::peek(&raw).ok()?;
        let resealed = tag
            .stamp()
            .write_tag(&mut raw, tag.id.get(), tag.location.get());
        let mut node = resealed.and_then(|()| Self::parse(disk, at, &raw)).ok()?;
        let strategy = Entry::split(&raw, at.block.0)
            .ok()?
            .entry
            .icb
            .strategy
            .get();
        node.flaw(Kind::Entry, "4/7.2.6", "the entry's CRC is wrong");
        let plausible = matches!(strategy, STRATEGY_SINGLE | STRATEGY_LINKED);
        (plausible && node.flaws.iter().all(|f| f.kind != Kind::Unsupported)).then_some(node)
    }

    /// The file whose entry is `raw`, recorded at `at`.
    pub fn parse(disk: &Disk, at: Address, raw: &[u8]) -> Result<Self> {
        let view = Entry::parse(raw, at.block.0)?;
        let mut node = Self::new(at, view.entry);
        node.entry = view.entry;
        node.attributes = view.attributes.to_vec();
        node.descriptors = view.descriptors.to_vec();
        let strategy = view.entry.icb.strategy.get();
        let message = || format!("ICB strategy {strategy}");
        match strategy {
            STRATEGY_SINGLE | STRATEGY_LINKED => {}
            // 4/14.6.2 defines these, though UDF does not allow them.
            1..=3 => node.flaw(Kind::Unsupported, "UDF 2.3.5.1", message()),
            _ => {
                node.flaw(Kind::Entry, "4/14.6.2", message());
                node.entry.icb.strategy = STRATEGY_SINGLE.into();
            }
        }
        if !node.is_embedded() {
            let list = List::read(disk, at, view.entry.form(), view.descriptors);
            (node.extents, node.continuations) = (list.extents, list.continuations);
            node.flaws.extend(list.flaw);
            node.has_odd_crc_len = list.has_odd_crc_len;
            node.fit_extents(disk);
        }
        Ok(node)
    }

    fn flaw(&mut self, kind: Kind, clause: &'static str, message: impl Into<String>) {
        let message = message.into();
        self.flaws.push(Flaw {
            kind,
            clause,
            message,
        });
    }

    /// Makes the extents and the size agree, keeping every recorded block and every byte that a
    /// driver shows.
    fn fit_extents(&mut self, disk: &Disk) {
        let block_size = disk.medium.block_size;
        let size = self.size();
        let mut coverage = Coverage::new(block_size);
        let mut recorded_end = 0;
        let mut outside = None;
        let mut ragged = false;
        for mut extent in std::mem::take(&mut self.extents) {
            let start = block_size.bytes(coverage.end());
            let is_shifted = start != coverage.bytes;
            ragged |= is_shifted && start < size;
            let blocks = coverage.add(&extent);
            if blocks == 0 {
                continue;
            }
            if is_shifted && blocks != disk.blocks(&extent) {
                extent.len = block_size.bytes(blocks) as u32;
            }
            if extent.kind != ExtentKind::Hole && !disk.has_recorded(extent.at, blocks) {
                outside.get_or_insert(extent.at.block.0);
                // The drivers read the part that lies inside.
                let inside = disk.recorded_from(extent.at);
                if extent.kind == ExtentKind::Recorded && inside > 0 && start < size {
                    let len = block_size.bytes(inside).min(size - start) as u32;
                    recorded_end = start + u64::from(len);
                    let kept = Allocation { len, ..extent };
                    self.extents.push(kept);
                    extent.len -= block_size.bytes(disk.blocks(&kept)) as u32;
                }
                extent.kind = ExtentKind::Hole;
            }
            if extent.kind == ExtentKind::Recorded {
                recorded_end = start + u64::from(extent.len);
            }
            self.extents.push(extent);
        }
        if let Some(block) = outside {
            let message = format!("the extent at block {block} lies outside its partition");
            self.flaw(Kind::Extents, "4/14.14", message);
        }
        if ragged {
            let message = "an extent before the last is not a whole number of blocks";
            self.flaw(Kind::Descriptors, "UDF 2.3.6.4", message);
        }
        let disagreement = |held| format!("the size is {size}, but the extents hold {held} bytes");
        let covered = block_size.bytes(coverage.end());
        // A mastering program may pad an extent, and no power cut can have left the size behind.
        let is_longer = block_size.blocks_for(recorded_end) > block_size.blocks_for(size);
        if is_longer && !disk.is_foreign_master() {
            self.flaw(Kind::Size, "4/14.9.10", disagreement(recorded_end));
            self.entry.size = recorded_end.into();
        } else if size > covered && !(self.entry.may_end_in_hole() && size <= MAX_FILE_SIZE) {
            let is_padded = self.is_directory() && coverage.bytes > 0;
            let kind = if is_padded {
                Kind::Descriptors
            } else {
                Kind::Size
            };
            self.flaw(kind, "4/14.9.10", disagreement(coverage.bytes));
            self.entry.size = coverage.bytes.into();
        } else if size > coverage.bytes {
            self.flaw(Kind::Descriptors, "4/14.9.10", disagreement(coverage.bytes));
            let at = Address::default();
            let len = size.saturating_sub(covered);
            let holes = split(ExtentKind::Hole, at, len, block_size, 1);
            self.extents.extend(holes);
        }
    }

    pub fn size(&self) -> u64 {
        self.entry.size.get()
    }

    pub fn file_type(&self) -> u8 {
        self.entry.icb.file_type
    }

    pub fn is_directory(&self) -> bool {
        self.file_type() == file_type::DIRECTORY
    }

    /// Whether its content is file identifiers.
    pub fn has_names(&self) -> bool {
        self.is_directory() || self.file_type() == file_type::STREAM_DIRECTORY
    }

    pub fn is_embedded(&self) -> bool {
        self.entry.form() == AllocationForm::Embedded
    }

    /// The blocks of its ICB (UDF 6.6).
    pub fn icb_blocks(&self) -> u8 {
        1 + u8::from(self.entry.icb.strategy.get() == STRATEGY_LINKED)
    }

    /// Whether all its content is one run of blocks.
    pub fn is_contiguous(&self, disk: &Disk) -> bool {
        let follows = |pair: &[Allocation]| pair[0].at.plus(disk.blocks(&pair[0])) == pair[1].at;
        self.allocated().count() == self.extents.len() && self.extents.windows(2).all(follows)
    }

    /// The extents that have blocks.
    pub fn allocated(&self) -> impl Iterator<Item = &Allocation> {
        self.extents.iter().filter(|e| e.kind != ExtentKind::Hole)
    }

    /// The recorded extents of the body, each with its offset in the file and cut to the size.
    pub fn recorded<'a>(&'a self, disk: &'a Disk) -> impl Iterator<Item = (u64, Allocation)> + 'a {
        let placed = self.extents.iter().scan(0, move |next, extent| {
            let offset = *next;
            let len = disk.medium.block_size.bytes(disk.blocks(extent));
            *next += len;
            let len = len.min(self.size().checked_sub(offset)?) as u32;
            Some((offset, Allocation { len, ..*extent }))
        });
        placed.filter(|(_, extent)| extent.kind == ExtentKind::Recorded && extent.len > 0)
    }

    /// What Logical Blocks Recorded should be (4/14.9.11).
    pub fn blocks_recorded(&self, disk: &Disk) -> u64 {
        let each = self.recorded(disk).map(|(_, extent)| disk.blocks(&extent));
        each.map(u64::from).sum()
    }

    /// The recorded content, without its holes. Blocks that cannot be read are zeros.
    pub fn content(&self, disk: &Disk, side: Side) -> Result<Vec<u8>> {
        if self.is_embedded() {
            return Ok(self.descriptors[..self.size() as usize].to_vec());
        }
        let len: u64 = self.recorded(disk).map(|(_, e)| u64::from(e.len)).sum();
        if len > MOST_CONTENT.min(disk.medium.device.size()) {
            return Err(Error::TooBig);
        }
        let mut content = vec![0; len as usize];
        let mut rest = &mut content[..];
        for (_, extent) in self.recorded(disk) {
            let part = bytes::take_mut(&mut rest, extent.len.into());
            read_around_errors(disk, extent.at, side, part);
        }
        disk.medium.within_budget().map(|()| content)
    }
}

impl Disk<'_> {
    /// How continuation blocks are recorded.
    pub fn chains(&self) -> Chains {
        Chains {
            block_size: self.medium.block_size,
            stamp: self.header.stamp,
            revision: self.header.revision(),
        }
    }
}

/// Fills `buffer` from `at` on, with zeros for the blocks that fail. Returns how many did.
pub fn read_around_errors(disk: &Disk, at: Address, side: Side, buffer: &mut [u8]) -> usize {
    if disk.read(at, side, buffer).is_ok() {
        return 0;
    }
    let blocks = (0..).zip(buffer.chunks_mut(disk.medium.block_size.buffer_len()));
    let failed = blocks.filter_map(|(index, block)| {
        let read = disk.read(at.plus(index), side, block);
        read.is_err().then(|| block.fill(0))
    });
    failed.count()
}

/// A sequence of allocation descriptors, as far as it can be followed.
#[derive(Default)]
pub struct List {
    pub extents: Vec<Allocation>,
    pub continuations: Vec<Address>,
    pub flaw: Option<Flaw>,
    /// Whether the CRC of a continuation has a length that the revision does not allow.
    pub has_odd_crc_len: bool,
}

impl List {
    /// Follows the descriptors `first`, which are recorded in the block `at`.
    pub fn read(disk: &Disk, at: Address, form: AllocationForm, first: &[u8]) -> Self {
        let mut this = Self::default();
        if let Err(error) = this.follow(disk, at, form, first.to_vec()) {
            this.flaw = Some(Flaw {
                kind: match error {
                    Error::Unsupported(_) => Kind::Unsupported,
                    _ => Kind::Extents,
                },
                clause: "4/12",
                message: format!("the list of extents breaks off: {}", cause(error)),
            });
        }
        this
    }

    fn follow(
        &mut self,
        disk: &Disk,
        mut at: Address,
        form: AllocationForm,
        mut field: Vec<u8>,
    ) -> Result {
        let mut visited = HashSet::new();
        loop {
            let mut rest = &field[..];
            let next = loop {
                match form.take(&mut rest, at.partition)? {
                    None => return Ok(()),
                    Some(next) if next.kind == ExtentKind::Continuation => break next,
                    Some(extent) => self.extents.push(extent),
                }
            };
            at = next.at;
            if !visited.insert(at) {
                return Err(Error::Invalid("it loops"));
            }
            let blocks = next.continuation_blocks(disk.medium.block_size)?;
            let is_odd = Cell::new(false);
            let read = |check: &dyn Fn(&[u8]) -> Result| {
                disk.parse_blocks(at, blocks.len(), |raw| {
                    check(raw)?;
                    is_odd.set(!disk.chains().has_right_crc_len(raw));
                    Ok(Chains::split(raw, at.block.0)?.to_vec())
                })
            };
            field = match read(&|raw| AllocationExtent::parse(raw, at.block.0).map(drop)) {
                // The C driver checks no tag here, and so still reads the file.
                Err(Error::Damaged(Damage { why, .. })) => {
                    let field = read(&|_| Ok(()))?;
                    let kind = match read(&|raw| disk.chains().parse(raw, at.block.0).map(drop)) {
                        Ok(_) if self.flaw.is_some() => None,
                        Ok(_) => Some(Kind::Descriptors),
                        Err(_) => Some(Kind::Extents),
                    };
                    let flaw = kind.map(|kind| Flaw {
                        kind,
                        clause: "4/7.2",
                        message: format!("the continuation at block {}: {why}", at.block.0),
                    });
                    self.flaw = flaw.or(self.flaw.take());
                    field
                }
                field => field?,
            };
            self.has_odd_crc_len |= is_odd.get();
            self.continuations.extend(blocks);
        }
    }
}
