// SPDX-License-Identifier: GPL-2.0

//! Allocates and writes blocks for a repair, by the check's own accounting.

use crate::reader::mark::Mark;
use crate::reader::node::Node;
use crate::reader::survey::Survey;
use crate::reader::volume::disk::{Disk, Mapping, Side};
use crate::reader::volume::medium::is_blank;
use crate::reader::volume::vat::Vat;
use crate::reader::{claims, space};
use rangemap::RangeSet;
use std::ops::Range;
use udf_core::format::address::{Address, Block, PartitionRef};
use udf_core::format::bytes::Le32;
use udf_core::format::entity::EntityId;
use udf_core::format::error::{Error, Result};
use udf_core::format::integrity::next_unique_id;
use udf_core::format::partition_map::NO_BLOCK;
use udf_core::format::tag::Stamp;
use udf_core::format::vat::{promises_fillers, Frame, FILLER};

/// Enough for `lost+found` and some directories.
const LEAST_BLANK_BLOCKS: u32 = 256;

/// One round of changes.
pub struct Writer<'a> {
    pub survey: Survey<'a>,
    /// The blocks that may be taken.
    pool: RangeSet<u64>,
    /// Whether an allocation has failed in the metadata partition, which can grow.
    pub lacks_metadata: bool,
    /// What a new VAT is signed with, while a repair is not finished.
    pub(super) mark: Option<Mark>,
}

impl<'a> Writer<'a> {
    pub fn new(mut survey: Survey<'a>) -> Self {
        survey.next_id = survey.next_id.max(survey.volume.next_unique_id());
        let disk = &survey.volume.disk;
        let mut pool = RangeSet::new();
        for (record, own) in survey.records.iter().zip(&disk.partitions) {
            let mut whole = claims::whole(disk, record.partition);
            if own.is_direct() {
                let recorded = disk.medium.end.since(own.start());
                whole.end = whole.end.min(whole.start + recorded);
            }
            let unowned = survey.claims.unowned(&whole);
            if !(survey.is_bridge() && own.is_direct()) {
                pool.extend(unowned);
            } else if let Some(free) = &record.free {
                let runs = unowned
                    .iter()
                    .flat_map(|gap| free.free_runs(space::blocks(gap)));
                pool.extend(runs.map(|run| record.span(run)));
            }
        }
        let mut this = Self {
            mark: Mark::of(&survey.volume),
            survey,
            pool,
            lacks_metadata: false,
        };
        if this.disk().is_worm() {
            this.keep_to_blank_blocks();
        }
        this
    }

    /// On a WORM volume, what is found in a later round may still point to a block that has no
    /// owner now. So those are taken only if no blank ones are left.
    fn keep_to_blank_blocks(&mut self) {
        let disk = &self.survey.volume.disk;
        for (partition, own) in disk.each() {
            let blank = self.blank_blocks(partition, own.len);
            if (LEAST_BLANK_BLOCKS..own.len).contains(&blank) {
                self.pool
                    .remove(claims::span(partition.at(Block(0)), own.len - blank));
            }
        }
    }

    /// Takes no block in these bytes of the device: the next check must read what is written.
    pub fn avoid(&mut self, unreadable: &[Range<u64>]) {
        let disk = &self.survey.volume.disk;
        let size = disk.medium.block_size;
        for (partition, own) in disk.each().filter(|(_, own)| own.is_direct()) {
            let whole = claims::whole(disk, partition);
            let key = |sector: u64| whole.start + sector.saturating_sub(own.start().0);
            for bytes in unreadable {
                let end = key(size.blocks_for(bytes.end)).min(whole.end);
                let span = key(size.blocks_in(bytes.start))..end;
                if !span.is_empty() {
                    self.pool.remove(span);
                }
            }
        }
    }

    pub fn disk(&self) -> &Disk<'a> {
        &self.survey.volume.disk
    }

    pub fn stamp(&self) -> Stamp {
        self.disk().header.stamp
    }

    pub fn block_len(&self) -> usize {
        self.disk().medium.block_size.buffer_len()
    }

    pub fn fresh_id(&mut self) -> u64 {
        let id = self.survey.next_id;
        self.survey.next_id = next_unique_id(id);
        id
    }

    pub fn load(&self, icb: Address) -> Result<Node> {
        let changed = Error::Invalid("the volume changed during the repair");
        Node::load(self.disk(), icb).map_err(|_| changed)
    }

    /// The virtual partition of a write-once volume, with its table and its length.
    pub fn vat(&mut self) -> Option<(PartitionRef, &mut Vat, &mut u32)> {
        let mut all = (0..).zip(&mut self.survey.volume.disk.partitions);
        all.find_map(|(index, own)| match &mut own.mapping {
            Mapping::Virtual(vat) => Some((PartitionRef(index), &mut **vat, &mut own.len)),
            _ => None,
        })
    }

    /// Takes up to `count` blocks in a row.
    pub fn allocate(&mut self, partition: PartitionRef, count: u32) -> Result<(Address, u32)> {
        match self.vat() {
            Some((own, vat, len)) if own == partition => {
                vat.entries.push(NO_BLOCK);
                *len += 1;
                Ok((own.at(Block(*len - 1)), 1))
            }
            Some((_, vat, _)) => {
                let at = vat.host.at(Block(vat.next));
                let count = count.min(1 << 17);
                vat.next = vat.next.saturating_add(count);
                let fits = self.disk().contains(at, count);
                fits.then_some((at, count)).ok_or(Error::NoSpace)
            }
            None => self.allocate_units(partition, count, 1, 1),
        }
    }

    /// Takes up to `count` blocks in a row: whole `unit`s, from a multiple of `alignment`.
    pub fn allocate_units(
        &mut self,
        partition: PartitionRef,
        count: u32,
        unit: u32,
        alignment: u32,
    ) -> Result<(Address, u32)> {
        let whole = claims::whole(self.disk(), partition);
        let most = count.min(self.disk().medium.block_size.max_extent_blocks() / unit * unit);
        let found = claims::within(&self.pool, &whole).find_map(|run| {
            let run = space::blocks(&run);
            let start = run.start.checked_next_multiple_of(alignment)?;
            let len = (run.end.checked_sub(start)? / unit * unit).min(most);
            (len > 0).then_some((partition.at(Block(start)), len))
        });
        let Some((at, len)) = found else {
            self.lacks_metadata = !self.disk().partition(partition)?.is_direct();
            return Err(Error::NoSpace);
        };
        self.pool.remove(claims::span(at, len));
        self.survey.claims.used.insert(claims::span(at, len));
        self.mark_allocated(at, len)?;
        Ok((at, len))
    }

    /// How many blocks `partition` can give, if that is a fixed number.
    pub fn room(&self, partition: PartitionRef) -> Option<u64> {
        let whole = claims::whole(self.disk(), partition);
        let runs = claims::within(&self.pool, &whole);
        let is_appended = self.disk().vat().is_some();
        (!is_appended).then(|| runs.map(|run| run.end - run.start).sum())
    }

    pub fn longest_free_run(&self, partition: PartitionRef) -> u64 {
        let whole = claims::whole(self.disk(), partition);
        let runs = claims::within(&self.pool, &whole);
        runs.map(|run| run.end - run.start).max().unwrap_or(0)
    }

    /// Writes whole blocks, padding the last. A virtual block is recorded anew.
    pub fn write(&mut self, at: Address, bytes: &[u8]) -> Result {
        let mut padded = self.disk().medium.buffer(bytes.len());
        padded[..bytes.len()].copy_from_slice(bytes);
        let host = match self.vat() {
            Some((own, vat, _)) if own == at.partition => vat.host,
            _ => return self.disk().overwrite(at, &padded),
        };
        for (index, block) in (at.block.0 as usize..).zip(padded.chunks(self.block_len())) {
            let (fresh, _) = self.allocate(host, 1)?;
            self.disk().overwrite(fresh, block)?;
            let entry = self
                .vat()
                .and_then(|(_, vat, _)| vat.entries.get_mut(index));
            *entry.ok_or(Error::NotFound)? = fresh.block.0;
        }
        Ok(())
    }

    pub fn barrier(&self) -> Result {
        self.disk().medium.barrier()
    }

    /// Makes the round durable. On a write-once volume that takes a new table, recorded last.
    pub fn commit(&mut self) -> Result {
        self.barrier()?;
        let Some((_, vat)) = self.disk().vat() else {
            return Ok(());
        };
        let frame = Frame {
            previous: Some(vat.node.at.block),
            ..vat.frame
        };
        let entries: Vec<Le32> = vat.entries.iter().map(|&entry| entry.into()).collect();
        let content = frame.encoder().parts(&entries).concat();
        let mut node = vat.node.clone();
        let host = vat.host;
        // The old table must not pass for the last one, if a power cut has left a gap after it.
        let after = node.at.plus(1);
        if promises_fillers(&node.entry)
            && after.block.0 < vat.next
            && self
                .disk()
                .block(after, Side::Main)
                .is_ok_and(|raw| is_blank(&raw))
        {
            self.disk()
                .overwrite(after, &vec![FILLER; self.block_len()])?;
        }
        node.entry.unique_id = self.fresh_id().into();
        node.entry.implementation = self.mark.map_or_else(EntityId::ours, Mark::identifier);
        node.entry.modified = udf_core::env::now().into();
        node.attributes = frame.attributes(&node.entry, self.stamp())?.to_vec();
        if node.attributes.is_empty() {
            self.set_content(&mut node, content, &[])?;
        } else {
            self.set_in_blocks(&mut node, content, &[])?;
        }
        (node.at, _) = self.allocate(host, 1)?;
        self.store(&mut node)?;
        self.barrier()
    }

    /// Copies a block of the metadata partition from `side` to both sides.
    pub fn copy_from(&self, side: Side, at: Address) -> Result {
        self.disk().overwrite(at, &self.disk().block(at, side)?)
    }
}
