// SPDX-License-Identifier: GPL-2.0

//! One ISO 9660 hierarchy: its directories (9.1) and path tables (9.4).

use super::fields::{both16, both32, short_date};
use super::names::{Flavour, Naming};
use super::options::IsoOptions;
use super::relocation::{holder_name, too_deep, HOLDER};
use super::rock_ridge::{self, within_sector, Continuations};
use crate::mkfs::sink::Output;
use crate::mkfs::source::{Kind, NodeId, Source, ROOT};
use anyhow::{bail, Context, Result};
use std::collections::{BTreeSet, HashMap};
use udf_core::iso9660::layout::{PathRecord, RecordHead, SECTOR};
use zerocopy::IntoBytes;

/// The longest even length of a record.
const RECORD_MAX: usize = 254;
/// The longest section of a file. Longer files take several (6.5.1).
pub const SECTION_MAX: u64 = (1 << 32) - SECTOR;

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
    /// Whether it is the holder, or lies below that.
    is_held: bool,
    sector: u64,
    /// Of the records. The continuation areas follow them.
    sectors: u64,
}

/// What a directory record stands for.
#[derive(Clone, Copy)]
struct Member<'a> {
    node: NodeId,
    /// The true name. A directory's own record and its parent's have none.
    name: &'a str,
    role: Role,
    is_hidden: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Plain,
    /// An empty file in the place of a directory that has been relocated.
    Stub,
    /// Such a directory in the holder, or the holder.
    Relocated,
    /// The holder as the parent of such a directory.
    FosterParent,
}

/// The node from which `node` takes its attributes.
fn model(node: NodeId) -> NodeId {
    if node == HOLDER {
        ROOT
    } else {
        node
    }
}

/// Recorded as its type L path table, its type M path table and its directories.
pub struct Hierarchy {
    pub flavour: Flavour,
    is_short: bool,
    has_rock_ridge: bool,
    /// The directories that lie in the holder.
    relocated: BTreeSet<NodeId>,
    /// In the order of the path table.
    directories: Vec<Directory>,
    index: HashMap<NodeId, usize>,
    pub start: u64,
    pub path_table_len: u64,
    pub end: u64,
}

impl Hierarchy {
    pub fn new(
        flavour: Flavour,
        options: &IsoOptions,
        source: &Source,
        start: u64,
    ) -> Result<Self> {
        let is_primary = flavour == Flavour::Primary;
        // Joliet has no limit on the depth.
        let relocated = if is_primary {
            too_deep(source)
        } else {
            BTreeSet::new()
        };
        if let Some(&first) = relocated.first().filter(|_| options.no_rock_ridge) {
            let why = "without Rock Ridge, ISO 9660 has only eight levels of directories";
            bail!("{}: {why}", source.path(first));
        }
        let mut this = Self {
            flavour,
            is_short: is_primary && options.level() == 1,
            has_rock_ridge: is_primary && !options.no_rock_ridge,
            relocated,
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
            for (identifier, Member { node, role, .. }) in this.listing(source, parent) {
                if role != Role::Stub && source.nodes[model(node)].is_directory() {
                    let number = u16::try_from(number).ok().with_context(|| {
                        format!("{}: too many directories for ISO 9660", source.path(node))
                    })?;
                    this.add(node, identifier, number);
                }
            }
        }
        this.path_table_len = this.path_table(0, false).len() as u64;
        this.end = start + 2 * this.path_table_len.div_ceil(SECTOR);
        let file = &|_| 0;
        for index in this.recorded_order() {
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
        let above = self.directories.get(usize::from(parent) - 1);
        let is_held = node == HOLDER || above.is_some_and(|it| it.is_held);
        self.directories.push(Directory {
            is_held,
            node,
            identifier,
            parent,
            sector: 0,
            sectors: 0,
        });
    }

    /// libarchive reads in one pass, and must have met all that is held before the first stub.
    fn recorded_order(&self) -> Vec<usize> {
        let mut order = Vec::from_iter(0..self.directories.len());
        order[1..].sort_by_key(|&index| !self.directories[index].is_held);
        order
    }

    /// The records of `directory` after the first two, with their identifiers.
    fn listing<'a>(&self, source: &'a Source, directory: NodeId) -> Vec<(Vec<u8>, Member<'a>)> {
        let linked = |index: usize, role| Member {
            node: source.links[index].node,
            name: &source.links[index].name,
            role,
            is_hidden: source.hidden.contains(&index),
        };
        let mut members = Vec::new();
        if directory == HOLDER {
            let links = self.relocated.iter().flat_map(|&it| source.nodes[it].link);
            members.extend(links.map(|index| linked(index, Role::Relocated)));
        } else {
            members.extend(source.nodes[directory].children().map(|index| {
                let is_stub = self.relocated.contains(&source.links[index].node);
                linked(index, if is_stub { Role::Stub } else { Role::Plain })
            }));
        }
        if directory == ROOT && !self.relocated.is_empty() {
            members.push(Member {
                node: HOLDER,
                name: holder_name(source),
                role: Role::Relocated,
                is_hidden: false,
            });
        }
        let members = members.into_iter().filter_map(|it| {
            let node = &source.nodes[model(it.node)];
            let is_plain = node.is_directory() || matches!(node.kind, Kind::File(_));
            let is_directory = node.is_directory() && it.role != Role::Stub;
            (is_plain || self.has_rock_ridge).then_some((it.name, is_directory, it))
        });
        let naming = Naming {
            flavour: self.flavour,
            is_short: self.is_short,
        };
        naming.listing(members.collect())
    }

    pub fn identifier_in_root(&self, source: &Source, name: &str) -> Option<Vec<u8>> {
        let mut listing = self.listing(source, ROOT).into_iter();
        listing.find_map(|(identifier, member)| (member.name == name).then_some(identifier))
    }

    fn sector(&self, directory: NodeId, at: &Addresses) -> u64 {
        at.base + self.directories[self.index[&directory]].sector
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
            recorded: short_date(source.nodes[model(node)].modified),
            flags,
            volume: both16(1),
            ..Default::default()
        };
        match source.nodes[model(node)].kind {
            Kind::Directory(_) => {
                let directory = &self.directories[self.index[&node]];
                let len = directory.sectors * SECTOR;
                vec![head(self.sector(node, at), len, RecordHead::DIRECTORY)]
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

    fn rock_ridge(
        &self,
        source: &Source,
        member: Member,
        at: &Addresses,
    ) -> Vec<rock_ridge::Entry> {
        let mut entries = rock_ridge::describe(source, model(member.node), member.name);
        // It comes before a long name, so that it stays in the record itself.
        let link = match member.role {
            Role::Plain => None,
            Role::Stub => Some(rock_ridge::child_link(self.sector(member.node, at))),
            Role::Relocated => Some(rock_ridge::relocated()),
            Role::FosterParent => Some(rock_ridge::parent_link(self.sector(member.node, at))),
        };
        entries.splice(1..1, link);
        entries
    }

    /// The records of `directory` in whole sectors, and its continuation areas.
    fn encode(&self, source: &Source, directory: NodeId, at: &Addresses) -> (Vec<u8>, Vec<u8>) {
        let place = &self.directories[self.index[&directory]];
        let mut areas = Continuations {
            sector: at.base + place.sector + place.sectors,
            bytes: Vec::new(),
        };
        let mut records = Vec::new();
        let mut push = |identifier: &[u8], member: Member| {
            let mut entries = Vec::new();
            if self.has_rock_ridge {
                entries = self.rock_ridge(source, member, at);
                if directory == ROOT && records.is_empty() {
                    let [first, last] = rock_ridge::announcement();
                    entries = [vec![first], entries, vec![last]].concat();
                }
            }
            let fixed = (RecordHead::SIZE + identifier.len()).next_multiple_of(2);
            let is_fostered = member.role == Role::FosterParent;
            for mut head in self.heads(source, if is_fostered { HOLDER } else { member.node }, at) {
                if member.role == Role::Stub {
                    (head.extent, head.data_length, head.flags) = (both32(0), both32(0), 0);
                }
                head.flags |= RecordHead::HIDDEN * u8::from(member.is_hidden);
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
        let unnamed = |node, role| Member {
            node,
            name: "",
            role,
            is_hidden: false,
        };
        let is_relocated = self.relocated.contains(&directory);
        let role = if is_relocated {
            Role::FosterParent
        } else {
            Role::Plain
        };
        push(&[0], unnamed(directory, Role::Plain));
        push(&[1], unnamed(source.parent(model(directory)), role));
        for (identifier, member) in self.listing(source, directory) {
            push(&identifier, member);
        }
        records.resize(records.len().next_multiple_of(SECTOR as usize), 0);
        (records, areas.bytes)
    }

    pub fn write(&self, source: &Source, at: &Addresses, out: &mut Output) -> Result<()> {
        for big_endian in [false, true] {
            out.write(&self.path_table(at.base, big_endian))?;
            out.pad(SECTOR)?;
        }
        for index in self.recorded_order() {
            let (records, areas) = self.encode(source, self.directories[index].node, at);
            out.write(&records)?;
            out.write(&areas)?;
            out.pad(SECTOR)?;
        }
        Ok(())
    }
}
