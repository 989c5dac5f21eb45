// SPDX-License-Identifier: GPL-2.0

//! The virtual allocation table (UDF 2.2.11; 2.2.10 of UDF 1.50).

use super::disk::{Disk, Side};
use super::medium::is_blank;
use super::{anchor, integrity};
use crate::reader::node::Node;
use crate::reader::{Kind, Report};
use udf_core::env::now;
use udf_core::format::address::{Block, PartitionRef, Sector};
use udf_core::format::bytes::{self, Le32};
use udf_core::format::entity::Revision;
use udf_core::format::entry::Entry;
use udf_core::format::error::{Error, Result};
use udf_core::format::partition_map::NO_BLOCK;
use udf_core::format::tag::{id, Descriptor, Tag};
use udf_core::format::vat::{Frame, Layout, Overrides};
use udf_core::format::volume::Anchor;

/// The newest sound table.
#[derive(Clone)]
pub struct Vat {
    /// The partition that holds the blocks.
    pub host: PartitionRef,
    /// Its entry, which is at `NO_BLOCK` if the table had to be rebuilt.
    pub node: Node,
    pub frame: Frame,
    pub entries: Vec<u32>,
    /// The first block of the host after all that is recorded.
    pub next: u32,
    /// The start of a later session that the search has passed.
    pub later_session: Option<Sector>,
}

impl Vat {
    /// Searches backwards from the end of what is recorded.
    pub fn find(disk: &Disk, host: PartitionRef, report: &mut Report) -> Result<Self> {
        let partition = disk.partition(host)?;
        let recorded = disk.medium.end.since(partition.start());
        let mut next = None;
        let mut stray = None;
        let mut later_session = None;
        let mut unreadable = None;
        for block in (0..bytes::clamp_u32(recorded).min(partition.len)).rev() {
            let at = host.at(Block(block));
            let raw = match disk.block(at, Side::Main) {
                Ok(raw) if is_blank(&raw) => continue,
                Ok(raw) => raw,
                Err(error) if error.is_absent_or_damaged() => continue,
                // It is not blank, and it may be a newer table.
                Err(Error::Io(_)) => {
                    next.get_or_insert(block + 1);
                    unreadable.get_or_insert(at);
                    continue;
                }
                Err(Error::Protected(..)) => continue,
                Err(error) => return Err(error),
            };
            let next = *next.get_or_insert(block + 1);
            let node = Node::parse(disk, at, &raw).ok();
            let Some(mut vat) = node.and_then(|node| Self::parse(disk, node, next)) else {
                match Anchor::parse(&raw, partition.start().plus(block).0 as u32) {
                    Ok(other) if later_session.is_none() => {
                        later_session = anchor::later_session(&disk.medium, &other);
                    }
                    Ok(_) => {}
                    Err(_) => _ = stray.get_or_insert(at),
                }
                continue;
            };
            vat.later_session = later_session;
            if let Some(stray) = stray.filter(|_| later_session.is_none()) {
                let message = format!("the last sound table is at block {block}, not at the end");
                report.fault(Kind::Unfinished, stray, "UDF 2.2.11", message);
            }
            if let Some(at) = unreadable.filter(|_| later_session.is_none()) {
                let message = format!("it cannot be read, so the table at block {block} is used");
                report.fault(Kind::Vat, at, "UDF 2.2.11", message);
            }
            vat.drop_bad_entries(report);
            return Ok(vat);
        }
        let gone =
            Error::Invalid("no virtual allocation table is left, and nothing to rebuild it from");
        let vat = Self::rebuilt(disk, host, next.unwrap_or(0)).ok_or(gone)?;
        let at = host.at(Block(vat.next - 1));
        let message = "there is no sound table";
        report.fault(Kind::Vat, at, "UDF 2.2.11", message);
        Ok(vat)
    }

    /// A table made from the tags of the blocks before `next`. Each names its virtual block, and
    /// the last that was recorded prevails.
    fn rebuilt(disk: &Disk, host: PartitionRef, next: u32) -> Option<Self> {
        let mut entries = Vec::new();
        for block in 0..next {
            let raw = disk
                .block(host.at(Block(block)), Side::Main)
                .unwrap_or_default();
            let Ok(tag) = Tag::verify(&raw, None) else {
                continue;
            };
            let is_virtual = match tag.id.get() {
                id::FILE_SET | id::ALLOCATION_EXTENT => true,
                id::FILE_IDENTIFIER => tag.location.get() != block,
                _ => Entry::split(&raw, block).is_ok_and(|view| Layout::of(&view.entry).is_none()),
            };
            // A few virtual blocks may be reserved (UDF 6.12.3). No others are without a block.
            let index = tag.location.get() as usize;
            if is_virtual && index < next as usize + 256 {
                entries.resize(entries.len().max(index + 1), NO_BLOCK);
                entries[index] = block;
            }
        }
        let revision = disk.header.revision();
        let layout = Layout::for_revision(revision);
        let overrides = Overrides {
            label: disk.header.logical.label,
            file_counts: integrity::Record::new(Sector(0), &disk.header)
                .summary
                .file_counts,
        };
        (!entries.is_empty()).then(|| Self {
            host,
            node: Node::new(
                host.at(Block(NO_BLOCK)),
                Entry::new(layout.file_type(), revision >= Revision::V2_00, 0, now()),
            ),
            frame: Frame {
                layout,
                previous: None,
                overrides: (layout == Layout::Header).then_some(overrides),
            },
            entries,
            next,
            later_session: None,
        })
    }

    fn parse(disk: &Disk, node: Node, next: u32) -> Option<Self> {
        if Layout::of(&node.entry).is_none() || !node.flaws.is_empty() {
            return None;
        }
        let content = node.content(disk, Side::Main).ok()?;
        let read = |offset: u64, buffer: &mut [u8]| {
            buffer.copy_from_slice(bytes::slice(&content, offset as usize, buffer.len())?);
            Ok(())
        };
        let (frame, range) =
            Frame::parse(&node.entry, &node.attributes, node.at.block, &read).ok()?;
        let table = content.get(range.start as usize..range.end as usize)?;
        let entries = table.chunks(4).filter_map(|raw| bytes::load(raw, 0));
        Some(Self {
            host: node.at.partition,
            entries: entries.map(Le32::get).collect(),
            node,
            frame,
            next,
            later_session: None,
        })
    }

    fn drop_bad_entries(&mut self, report: &mut Report) {
        for (index, entry) in self.entries.iter_mut().enumerate() {
            if *entry != NO_BLOCK && *entry >= self.next {
                let message = format!("virtual block {index} maps to {entry}, which is unrecorded");
                report.fault(Kind::Vat, self.node.at, "UDF 2.2.11", message);
                *entry = NO_BLOCK;
            }
        }
    }
}
