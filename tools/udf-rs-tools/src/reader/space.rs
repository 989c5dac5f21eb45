// SPDX-License-Identifier: GPL-2.0

//! Space bitmaps and tables (4/10.1, UDF 2.3.7, 2.3.8), held against the blocks in use.

use super::bits::Bits;
use super::claims::{self, Claims};
use super::node::{List, Node};
use super::volume::disk::{cause, Disk, Mapping, Side};
use super::volume::metadata::Metadata;
use super::{system, Kind, Report};
use std::ops::Range;
use udf_core::format::address::{Address, Block, PartitionRef};
use udf_core::format::allocation::{AllocationForm, ShortAd};
use udf_core::format::bytes;
use udf_core::format::entry::{file_type, STRATEGY_LINKED};
use udf_core::format::partition_map::NO_BLOCK;
use udf_core::format::space::{SpaceBitmap, SpaceTable};
use udf_core::format::tag::{Descriptor, Tag};
use udf_core::format::volume::access;

/// The blocks with the keys `span`.
pub fn blocks(span: &Range<u64>) -> Range<u32> {
    span.start as u32..span.end as u32
}

/// How a space set is recorded.
#[derive(Clone)]
pub enum Form {
    /// A bitmap with so many bytes of room.
    Bitmap(u32),
    /// A table with these continuation blocks.
    Table(Vec<Address>),
    /// The metadata bitmap file, if its entry is sound.
    File(Option<Box<Node>>),
}

/// One space set.
pub struct Set {
    pub at: Address,
    pub form: Form,
    /// Whether its blocks must be erased before use (4/10).
    pub is_freed: bool,
    /// What it says, if it can be read.
    pub bits: Option<Bits>,
}

/// What one partition records of its free space.
pub struct Record {
    pub partition: PartitionRef,
    pub sets: Vec<Set>,
    /// The union of the sets, if there are any and all can be read.
    pub free: Option<Bits>,
}

/// Fills a buffer from a byte offset in a space bitmap descriptor.
type Read<'a> = &'a dyn Fn(usize, &mut [u8]) -> Result<(), String>;

struct Reader<'a> {
    disk: &'a Disk<'a>,
    len: u32,
    claims: &'a mut Claims,
    report: &'a mut Report,
}

impl Reader<'_> {
    fn bitmap(&mut self, at: Address, room: u32) -> (Form, Result<Bits, String>) {
        let count = self.disk.medium.block_size.blocks_for(room) as u32;
        self.claims
            .claim_system(self.disk, at, count, "space bitmap");
        let disk = self.disk;
        let size = disk.medium.block_size;
        let read = |offset: usize, out: &mut [u8]| {
            let skip = size.remainder(offset as u64) as usize;
            let mut blocks = disk.medium.buffer(skip + out.len());
            let first = at.plus(size.blocks_in(offset as u64) as u32);
            disk.read(first, Side::Main, &mut blocks).map_err(cause)?;
            out.copy_from_slice(&blocks[skip..][..out.len()]);
            Ok(())
        };
        let bits = self.bits(at, size.bytes(count) as usize, &read);
        (Form::Bitmap(room), bits)
    }

    /// The bits of the descriptor at `at`, which has `room` bytes.
    fn bits(&mut self, at: Address, room: usize, read: Read) -> Result<Bits, String> {
        // As much as a CRC can cover.
        let mut raw = vec![0; room.min(Tag::SIZE + usize::from(u16::MAX))];
        read(0, &mut raw)?;
        let tag = Tag::verify(&raw, None)?;
        let fixed = SpaceBitmap::parse(&raw, tag.location.get()).map_err(cause)?;
        if tag.location.get() != at.block.0 {
            self.report
                .note(at, "4/7.2.8", "the bitmap's tag names another location");
        }
        let bits = fixed.bits.get();
        let len = fixed.bits.get().min(self.len);
        if bits < self.len {
            let message = format!("the bitmap covers {bits} blocks of {}", self.len);
            self.report
                .fault(Kind::SpaceRecord, at, "4/14.12.2", message);
        }
        if (fixed.bytes.get() as usize).min(room - SpaceBitmap::SIZE) < len.div_ceil(8) as usize {
            return Err("it has fewer bytes than bits".into());
        }
        Bits::read(self.len, len, |offset, out| {
            read(SpaceBitmap::SIZE + offset, out)
        })
    }

    fn table(&mut self, at: Address) -> (Form, Result<Bits, String>) {
        let disk = self.disk;
        self.claims.claim_system(disk, at, 1, "space table");
        let list = disk.parse(at, |raw| {
            let table = SpaceTable::parse(raw, at.block.0)?;
            let field = bytes::slice(raw, SpaceTable::SIZE, table.descriptors_len.get() as usize)?;
            Ok((table, List::read(disk, at, AllocationForm::Short, field)))
        });
        let (table, list) = match list {
            Ok(both) => both,
            Err(error) => return (Form::Table(Vec::new()), Err(cause(error))),
        };
        if table.descriptors_len.get() == 0 {
            self.report.note(
                at,
                "4/12",
                "the space table has no descriptor, not even an empty one",
            );
        }
        if table.icb.strategy.get() == STRATEGY_LINKED {
            self.claims.set_aside(disk, at.plus(1), 1);
        }
        for &block in &list.continuations {
            self.claims.claim_system(disk, block, 1, "space table");
        }
        let bits = self.table_bits(at, &list);
        (Form::Table(list.continuations), bits)
    }

    fn table_bits(&mut self, at: Address, list: &List) -> Result<Bits, String> {
        if let Some(flaw) = &list.flaw {
            return Err(flaw.message.clone());
        }
        let mut extents = list.extents.clone();
        if !extents.is_sorted_by_key(|extent| extent.at) {
            self.report
                .note(at, "UDF 2.3.7.1", "the space table is not in order");
            extents.sort_by_key(|extent| extent.at);
        }
        let mut bits = Bits::new(self.len);
        let mut end = 0;
        for extent in extents {
            let start = extent.at.block.0;
            let count = self.disk.blocks(&extent);
            if start < end || !self.disk.contains(extent.at, count) {
                return Err("its extents overlap or pass the end of the partition".into());
            }
            end = start + count;
            bits.set_free(start..end);
        }
        Ok(bits)
    }

    fn file(&mut self, at: Address) -> (Form, Result<Bits, String>) {
        let node = Node::load(self.disk, at).and_then(|node| match node.flaws.first() {
            Some(flaw) => Err(flaw.message.clone()),
            None if node.file_type() == file_type::METADATA_BITMAP => Ok(node),
            None => Err("its entry has the wrong file type".into()),
        });
        let node = match node {
            Ok(node) => node,
            Err(why) => {
                self.claims
                    .claim_system(self.disk, at, 1, "metadata bitmap");
                return (Form::File(None), Err(why));
            }
        };
        system::claim_file(self.disk, &node, "metadata bitmap", self.claims);
        let first = node.allocated().next().map_or(at, |extent| extent.at);
        let content = node.content(self.disk, Side::Main).map_err(cause);
        let bits = content.and_then(|raw| {
            self.bits(first, raw.len(), &|offset, out| {
                out.copy_from_slice(&raw[offset..][..out.len()]);
                Ok(())
            })
        });
        (Form::File(Some(node.into())), bits)
    }

    fn set(&mut self, at: Address, is_freed: bool, read: (Form, Result<Bits, String>)) -> Set {
        let (form, bits) = read;
        if let Err(why) = &bits {
            let (name, clause) = match form {
                Form::Bitmap(_) => ("space bitmap", "4/14.12"),
                Form::Table(_) => ("space table", "4/14.11"),
                Form::File(_) => ("metadata bitmap", "UDF 2.2.13.2"),
            };
            let message = format!("{name}: {why}");
            self.report.fault(Kind::SpaceRecord, at, clause, message);
        }
        Set {
            at,
            form,
            is_freed,
            bits: bits.ok(),
        }
    }

    fn sets(&mut self, partition: PartitionRef) -> Vec<Set> {
        let Ok(own) = self.disk.partition(partition) else {
            return Vec::new();
        };
        let mut sets = Vec::new();
        match &own.mapping {
            Mapping::Metadata(metadata) => {
                let Metadata { host, map, .. } = **metadata;
                if map.bitmap.get() != NO_BLOCK {
                    let at = host.at(Block(map.bitmap.get()));
                    let read = self.file(at);
                    sets.push(self.set(at, false, read));
                }
            }
            // With a VAT nothing is ever freed. A cut-off image could claim any size.
            _ if self.disk.vat().is_some() => {}
            _ if own.start().plus(own.len / 2) > self.disk.medium.end => {}
            _ => {
                let header = own.descriptor.header;
                let all: [(ShortAd, bool, bool); 4] = [
                    (header.unallocated_bitmap, true, false),
                    (header.unallocated_table, false, false),
                    (header.freed_bitmap, true, true),
                    (header.freed_table, false, true),
                ];
                for (extent, is_bitmap, is_freed) in all {
                    let at = partition.at(Block(extent.block.get()));
                    let read = match extent.byte_len() {
                        0 => continue,
                        room if is_bitmap => self.bitmap(at, room),
                        _ => self.table(at),
                    };
                    sets.push(self.set(at, is_freed, read));
                }
            }
        }
        sets
    }
}

impl Record {
    /// Reads the space sets of every partition, and claims their blocks.
    pub fn read_all(disk: &Disk, claims: &mut Claims, report: &mut Report) -> Vec<Self> {
        let each = disk.each().map(|(partition, own)| {
            let mut reader = Reader {
                disk,
                len: own.len,
                claims,
                report,
            };
            let mut sets = reader.sets(partition);
            // On write-once media a set can only tell how the volume was formatted.
            sets.retain(|_| own.descriptor.access.get() != access::WRITE_ONCE);
            let all = sets.iter().map(|set| set.bits.clone());
            let union =
                |one: Option<Bits>, other: Option<Bits>| Some(one?.combined(&other?, |a, b| a | b));
            Self {
                partition,
                free: all.reduce(union).flatten(),
                sets,
            }
        });
        each.collect()
    }

    /// The keys of `blocks`.
    pub fn span(&self, blocks: Range<u32>) -> Range<u64> {
        claims::span(self.partition.at(Block(blocks.start)), blocks.len() as u32)
    }

    /// The blocks that are marked allocated and have no owner.
    pub fn leaked(&self, disk: &Disk, claims: &Claims) -> Vec<Range<u32>> {
        let Some(free) = &self.free else {
            return Vec::new();
        };
        let unowned = claims.unowned(&claims::whole(disk, self.partition));
        let runs = unowned
            .iter()
            .flat_map(|gap| free.allocated_runs(blocks(gap)));
        runs.collect()
    }

    /// The blocks in use that are marked free.
    pub fn used_but_free(&self, disk: &Disk, claims: &Claims) -> Vec<Range<u32>> {
        let Some(free) = &self.free else {
            return Vec::new();
        };
        let whole = claims::whole(disk, self.partition);
        let used = claims::within(&claims.used, &whole);
        used.flat_map(|span| free.free_runs(blocks(&span)))
            .collect()
    }

    /// What should be marked free. With `keep_leaks`, nothing is that is not now.
    pub fn correct(&self, disk: &Disk, claims: &Claims, keep_leaks: bool) -> Bits {
        let whole = claims::whole(disk, self.partition);
        let mut bits = Bits::new(blocks(&whole).end);
        for gap in claims.used.gaps(&whole) {
            let marked = self
                .free
                .iter()
                .flat_map(|free| free.free_runs(blocks(&gap)));
            marked.for_each(|run| bits.set_free(run));
        }
        if !keep_leaks {
            for gap in claims.unowned(&whole) {
                bits.set_free(blocks(&gap));
            }
        }
        bits
    }
}
