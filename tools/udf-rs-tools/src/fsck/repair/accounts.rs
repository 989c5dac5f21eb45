// SPDX-License-Identifier: GPL-2.0

//! The records of free space, and the last step of a repair, which makes all accounts exact.

use super::writer::Writer;
use crate::common::extents::split;
use crate::reader::bits::Bits;
use crate::reader::node::Node;
use crate::reader::space::Form;
use crate::reader::volume::disk::Side;
use crate::reader::{claims, Kind};
use udf_core::env::now;
use udf_core::format::address::{Address, Block, PartitionRef};
use udf_core::format::allocation::{Allocation, AllocationForm, ExtentKind};
use udf_core::format::bytes::{self, clamp_u32};
use udf_core::format::chain::Field;
use udf_core::format::entity::EntityId;
use udf_core::format::entry::{file_type, Entry};
use udf_core::format::error::{Error, Result};
use udf_core::format::integrity::{FileCounts, Integrity};
use udf_core::format::space::{SpaceBitmap, SpaceTable};
use udf_core::format::tag::{Descriptor, Tag};
use udf_core::format::volume::access;

/// What becomes of the blocks that are marked allocated and have no owner.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Leaks {
    Keep,
    Free,
}

impl Writer<'_> {
    /// Marks every block in use as allocated, and frees none. Orphans are looked for only in such
    /// blocks, and a cut while a directory is overwritten makes orphans.
    pub fn mark_claims_allocated(&mut self) -> Result {
        if !self.survey.report.has(Kind::UsedButFree) {
            return Ok(());
        }
        for index in 0..self.survey.records.len() {
            let record = &self.survey.records[index];
            let runs = record.used_but_free(self.disk(), &self.survey.claims);
            let sets = if runs.is_empty() {
                0
            } else {
                record.sets.len()
            };
            for set in 0..sets {
                self.store_set(index, set, Leaks::Keep)?;
            }
        }
        self.barrier()
    }

    /// Clears the bits of new blocks at once, for a system that writes to an open volume without
    /// checking it. A bitmap that cannot be changed a block at a time waits for the next round.
    pub(super) fn mark_allocated(&self, at: Address, len: u32) -> Result {
        let disk = self.disk();
        let survey = &self.survey;
        for set in &survey.records[usize::from(at.partition.0)].sets {
            let (Form::Bitmap(room), Some(_)) = (&set.form, &set.bits) else {
                continue;
            };
            let step = self.block_len();
            let byte_of = |block: u32| SpaceBitmap::SIZE + block as usize / 8;
            let blocks = at.block.0..at.block.0 + len;
            let first = byte_of(blocks.start) / step;
            let end = byte_of(blocks.end - 1) + 1;
            let tag: Tag = bytes::load(&disk.block(set.at, Side::Main)?, 0).unwrap_or_default();
            let covers_bits = Tag::SIZE + usize::from(tag.crc_len.get()) > SpaceBitmap::SIZE;
            let own = claims::span(set.at, end.div_ceil(step) as u32);
            if covers_bits || end > *room as usize || survey.claims.shared.overlaps(&own) {
                continue;
            }
            let start = set.at.plus(first as u32);
            let mut raw = disk.medium.buffer(end - first * step);
            disk.read(start, Side::Main, &mut raw)?;
            for block in blocks {
                raw[byte_of(block) - first * step] &= !(1 << (block % 8));
            }
            disk.overwrite(start, &raw)?;
        }
        Ok(())
    }

    fn leaks(&self) -> Leaks {
        if self.survey.is_bridge() {
            Leaks::Keep
        } else {
            Leaks::Free
        }
    }

    /// On Secure UDF, no block is freed with what a file has held.
    fn erase_leaks(&self) -> Result {
        const CHUNK: u32 = 256;
        let disk = self.disk();
        if !disk.header.logical.domain.is_secure_domain() || self.leaks() == Leaks::Keep {
            return Ok(());
        }
        let each = self.survey.records.iter().zip(&disk.partitions);
        for (record, _) in each.filter(|(_, own)| own.is_direct() && own.reuses_blocks()) {
            for run in record.leaked(disk, &self.survey.claims) {
                for first in run.clone().step_by(CHUNK as usize) {
                    let len = (run.end - first).min(CHUNK) as usize * self.block_len();
                    disk.overwrite(record.partition.at(Block(first)), &vec![0; len])?;
                }
            }
        }
        self.barrier()
    }

    /// Records what the check has counted, and takes the repair's mark off the volume.
    pub fn settle_accounts(&mut self, closes: bool) -> Result {
        for &at in &self.survey.unmirrored {
            self.copy_from(Side::Main, at)?;
        }
        let report = &self.survey.report;
        let counts = [report.files, report.directories].map(|count| clamp_u32(count).into());
        let count = |file_counts: &mut FileCounts| {
            *file_counts = file_counts.after_change();
            [file_counts.files, file_counts.directories] = counts;
        };
        if let Some((_, vat, _)) = self.vat() {
            if let Some(overrides) = &mut vat.frame.overrides {
                count(&mut overrides.file_counts);
            }
            return Ok(());
        }
        self.erase_leaks()?;
        // A metadata bitmap may take blocks of the partition that it lies in.
        let mut order: Vec<_> = (0..self.survey.records.len()).collect();
        order.sort_by_key(|&index| self.disk().partitions[index].is_direct());
        for index in order {
            for set in 0..self.survey.records[index].sets.len() {
                self.store_set(index, set, self.leaks())?;
            }
        }
        self.barrier()?;
        if self.disk().header.logical.integrity.len.get() == 0 {
            return Err(Error::Invalid(
                "there is no room for an integrity descriptor",
            ));
        }
        let mut integrity = self.survey.volume.integrity.clone();
        let records = self.survey.records.iter();
        (integrity.free, integrity.sizes) = records.map(|own| self.survey.extent_of(own)).unzip();
        for ((partition, own), free) in self.disk().each().zip(&mut integrity.free) {
            if own.is_direct() && own.descriptor.access.get() == access::WRITE_ONCE {
                *free = self.blank_blocks(partition, own.len).min(*free);
            }
        }
        integrity.fixed.next_unique_id = self.survey.next_id.into();
        integrity.summary.implementation = EntityId::ours();
        count(&mut integrity.summary.file_counts);
        let medium = &self.disk().medium;
        let state = if closes {
            Integrity::CLOSED
        } else {
            Integrity::OPEN
        };
        let (sector, bytes) = integrity.encode(state, medium, self.stamp())?;
        medium.write(sector, &bytes)
    }

    /// How many blocks at the end of a write-once partition can still be recorded. The count of
    /// a volume that was left open is too high, and a writer would start in the midst of files.
    pub(super) fn blank_blocks(&self, partition: PartitionRef, len: u32) -> u32 {
        let mut block = vec![0; self.block_len()];
        let last = (0..len).rev().find(|&index| {
            let at = partition.at(Block(index));
            match self.disk().read(at, Side::Main, &mut block) {
                Ok(()) => block.iter().any(|&it| it != 0),
                Err(error) => !error.is_absent_or_damaged(),
            }
        });
        // If that is an entry, the block after it belongs to its ICB (UDF 6.6).
        last.map_or(len, |last| (len - last).saturating_sub(2))
    }

    /// What one set should hold. Free blocks of unknown state need erasing, where that applies.
    fn wanted(&self, index: usize, set: usize, leaks: Leaks) -> Bits {
        let survey = &self.survey;
        let record = &self.survey.records[index];
        let bits = record.correct(self.disk(), &survey.claims, leaks == Leaks::Keep);
        let has_freed = record.sets.iter().any(|set| set.is_freed);
        let Some(unallocated) = record.sets.iter().find(|set| has_freed && !set.is_freed) else {
            return bits;
        };
        let none = || bits.combined(&bits, |_, _| 0);
        let ready = unallocated.bits.clone().unwrap_or_else(none);
        if record.sets[set].is_freed {
            bits.combined(&ready, |free, ready| free & !ready)
        } else {
            bits.combined(&ready, |free, ready| free & ready)
        }
    }

    fn store_set(&mut self, index: usize, set: usize, leaks: Leaks) -> Result {
        let bits = self.wanted(index, set, leaks);
        let record = &self.survey.records[index];
        let partition = record.partition;
        let own = &record.sets[set];
        if own.bits.as_ref() == Some(&bits) && !self.survey.report.has(Kind::SpaceRecord) {
            return Ok(());
        }
        let at = own.at;
        match own.form.clone() {
            Form::Bitmap(room) => {
                let content = self.bitmap(partition, &bits, at)?;
                if content.len() > (room as usize).next_multiple_of(self.block_len()) {
                    return Err(Error::Invalid("the space bitmap has too little room"));
                }
                self.write(at, &content)
            }
            Form::File(node) => {
                let entry = Entry::new(file_type::METADATA_BITMAP, true, 0, now());
                let mut node = node.map_or(Node::new(at, entry), |node| *node);
                let content = self.bitmap(partition, &bits, at)?;
                match self.overwrite_content(&mut node, content.clone(), &[0]) {
                    Err(Error::NoSpace) => self.set_content(&mut node, content, &[0])?,
                    result => result?,
                }
                self.store(&mut node)
            }
            Form::Table(old) => self.store_table(index, set, old, leaks),
        }
    }

    fn bitmap(&self, partition: PartitionRef, bits: &Bits, at: Address) -> Result<Vec<u8>> {
        let len = self.disk().partition(partition)?.len;
        let fixed = SpaceBitmap {
            bits: len.into(),
            bytes: len.div_ceil(8).into(),
            ..SpaceBitmap::default()
        };
        let mut out = vec![0; SpaceBitmap::SIZE];
        fixed.encode(&[], self.stamp(), at.block.0, &mut out)?;
        out.extend(bits.bytes());
        Ok(out)
    }

    /// The continuation blocks come out of the free space, which changes the list.
    fn store_table(&mut self, index: usize, set: usize, old: Vec<Address>, leaks: Leaks) -> Result {
        let at = self.survey.records[index].sets[set].at;
        let field = Field {
            form: AllocationForm::Short,
            room: self.block_len() - SpaceTable::SIZE,
        };
        for block in old {
            self.survey.claims.used.remove(claims::span(block, 1));
        }
        let mut blocks = Vec::new();
        let extents = loop {
            let extents = self.free_extents(at.partition, &self.wanted(index, set, leaks))?;
            let needed = self.disk().chains().blocks_for(extents.len(), field);
            if needed <= blocks.len() {
                break extents;
            }
            for _ in blocks.len()..needed {
                blocks.push(self.allocate(at.partition, 1)?.0);
            }
        };
        let descriptors = self.chain(field, &extents, &blocks)?;
        self.barrier()?;
        let mut table = self.disk().medium.buffer(1);
        SpaceTable::encode_with(&descriptors, self.stamp(), at.block.0, &mut table)?;
        self.write(at, &table)
    }

    fn free_extents(&self, partition: PartitionRef, bits: &Bits) -> Result<Vec<Allocation>> {
        let size = self.disk().medium.block_size;
        let runs = bits.free_runs(0..self.disk().partition(partition)?.len);
        let pieces = runs.flat_map(|run| {
            let at = partition.at(Block(run.start));
            let len = size.bytes(run.end - run.start);
            split(ExtentKind::Unrecorded, at, len, size, 1)
        });
        Ok(pieces.collect())
    }
}
