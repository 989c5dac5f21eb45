// SPDX-License-Identifier: GPL-2.0

//! One ISO 9660 hierarchy: its directories (9.1) and path tables (9.4).

use super::fields::{both16, both32, short_date};
use super::names::Flavour;
use super::rock_ridge::{self, within_sector, Continuations};
use crate::mkfs::sink::Output;
use crate::mkfs::source::{Kind, NodeId, Source, ROOT};
use anyhow::{Context, Result};
use std::collections::HashMap;
use udf_core::iso9660::layout::{PathRecord, RecordHead, SECTOR};
use zerocopy::IntoBytes;

/// The longest even length of a record.
const RECORD_MAX: usize = 254;
/// The longest section of a file. Longer files take several (6.5.1).
const SECTION_MAX: u64 = (1 << 32) - SECTOR;

/// Where things lie on the volume. No size depends on it.
pub struct Addresses<'a> {
    /// The sector from which the hierarchies count theirs.
    pub base: u64,
    /// The first sector of a regular file.
    pub file: &'a dyn Fn(NodeId) -> u64,
}

struct Directory {
    node: NodeId,
    identifier: Vec<u8>,
    /// The parent's number in the path table.
    parent: u16,
    sector: u64,
    /// Of the records. The continuation areas follow them.
    sectors: u64,
}

/// Recorded as its type L path table, its type M path table and its directories.
pub struct Hierarchy {
    pub flavour: Flavour,
    /// In the order of the path table.
    directories: Vec<Directory>,
    index: HashMap<NodeId, usize>,
    pub start: u64,
    pub path_table_len: u64,
    pub end: u64,
}

impl Hierarchy {
    pub fn new(flavour: Flavour, source: &Source, start: u64) -> Result<Self> {
        let mut this = Self {
            flavour,
            directories: Vec::new(),
            index: HashMap::new(),
            start,
            path_table_len: 0,
            end: 0,
        };
        this.add(ROOT, vec![0], 1);
        let mut number = 0;
        while let Some(parent) = this.directories.get(number).map(|it| it.node) {
            number += 1;
            for named in flavour.listing(source, parent) {
                let node = source.links[named.link].node;
                if source.nodes[node].is_directory() {
                    let number = u16::try_from(number).ok().with_context(|| {
                        format!("{}: too many directories for ISO 9660", source.path(node))
                    })?;
                    this.add(node, named.identifier, number);
                }
            }
        }
        this.path_table_len = this.path_table(0, false).len() as u64;
        this.end = start + 2 * this.path_table_len.div_ceil(SECTOR);
        let file = &|_| 0;
        for index in 0..this.directories.len() {
            let node = this.directories[index].node;
            let (records, areas) = this.encode(source, node, &Addresses { base: 0, file });
            let directory = &mut this.directories[index];
            (directory.sector, directory.sectors) = (this.end, records.len() as u64 / SECTOR);
            this.end += directory.sectors + (areas.len() as u64).div_ceil(SECTOR);
        }
        Ok(this)
    }

    fn add(&mut self, node: NodeId, identifier: Vec<u8>, parent: u16) {
        self.index.insert(node, self.directories.len());
        self.directories.push(Directory {
            node,
            identifier,
            parent,
            sector: 0,
            sectors: 0,
        });
    }

    fn path_table(&self, base: u64, big_endian: bool) -> Vec<u8> {
        let mut table = Vec::new();
        for directory in &self.directories {
            let mut extent = (base + directory.sector) as u32;
            let mut parent = directory.parent;
            if big_endian {
                (extent, parent) = (extent.swap_bytes(), parent.swap_bytes());
            }
            let record = PathRecord {
                identifier_length: directory.identifier.len() as u8,
                attribute_blocks: 0,
                extent: extent.into(),
                parent: parent.into(),
            };
            table.extend([record.as_bytes(), &directory.identifier].concat());
            table.resize(table.len().next_multiple_of(2), 0);
        }
        table
    }

    /// The fixed part of the record of each section of `node`, without its lengths.
    pub fn heads(&self, source: &Source, node: NodeId, at: &Addresses) -> Vec<RecordHead> {
        let head = |sector, len, flags| RecordHead {
            extent: both32(sector),
            data_length: both32(len),
            recorded: short_date(source.nodes[node].modified),
            flags,
            volume: both16(1),
            ..Default::default()
        };
        match source.nodes[node].kind {
            Kind::Directory(_) => {
                let directory = &self.directories[self.index[&node]];
                let sector = at.base + directory.sector;
                let len = directory.sectors * SECTOR;
                vec![head(sector, len, RecordHead::DIRECTORY)]
            }
            Kind::File(size @ 1..) => (0..size.div_ceil(SECTION_MAX))
                .map(|section| {
                    let done = section * SECTION_MAX;
                    let left = size - section * SECTION_MAX;
                    let flags = RecordHead::CONTINUED * u8::from(left > SECTION_MAX);
                    head(
                        (at.file)(node) + done / SECTOR,
                        left.min(SECTION_MAX),
                        flags,
                    )
                })
                .collect(),
            _ => vec![head(0, 0, 0)],
        }
    }

    /// The records of `directory` in whole sectors, and its continuation areas.
    fn encode(&self, source: &Source, directory: NodeId, at: &Addresses) -> (Vec<u8>, Vec<u8>) {
        let place = &self.directories[self.index[&directory]];
        let mut areas = Continuations {
            sector: at.base + place.sector + place.sectors,
            bytes: Vec::new(),
        };
        let mut records = Vec::new();
        let mut push = |node, identifier: &[u8], name: &str| {
            let mut entries = Vec::new();
            if self.flavour == Flavour::Primary {
                entries = rock_ridge::describe(source, node, name);
                if directory == ROOT && records.is_empty() {
                    let [first, last] = rock_ridge::announcement();
                    entries = [vec![first], entries, vec![last]].concat();
                }
            }
            let fixed = (RecordHead::SIZE + identifier.len()).next_multiple_of(2);
            for mut head in self.heads(source, node, at) {
                let system_use = areas.pack(&entries, RECORD_MAX - fixed);
                let len = (fixed + system_use.len()).next_multiple_of(2);
                (head.length, head.identifier_length) = (len as u8, identifier.len() as u8);
                // 6.8.1.1
                let start = within_sector(records.len(), len);
                records.resize(start, 0);
                records.extend([head.as_bytes(), identifier].concat());
                records.resize(start + fixed, 0);
                records.extend(system_use);
                records.resize(start + len, 0);
            }
        };
        push(directory, &[0], "");
        push(source.parent(directory), &[1], "");
        for named in self.flavour.listing(source, directory) {
            let link = &source.links[named.link];
            push(link.node, &named.identifier, &link.name);
        }
        records.resize(records.len().next_multiple_of(SECTOR as usize), 0);
        (records, areas.bytes)
    }

    pub fn write(&self, source: &Source, at: &Addresses, out: &mut Output) -> Result<()> {
        for big_endian in [false, true] {
            out.write(&self.path_table(at.base, big_endian))?;
            out.pad(SECTOR)?;
        }
        for directory in &self.directories {
            let (records, areas) = self.encode(source, directory.node, at);
            out.write(&records)?;
            out.write(&areas)?;
            out.pad(SECTOR)?;
        }
        Ok(())
    }
}
