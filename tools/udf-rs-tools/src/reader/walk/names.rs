// SPDX-License-Identifier: GPL-2.0

//! The checks of a directory and of each name in it (4/8.6, UDF 2.3.4).

use super::paths::PathId;
use super::{Index, Role, Turn, Walk};
use crate::reader::directory::{self, Record};
use crate::reader::node::Node;
use crate::reader::plan::{DirectoryFix, NameEdit};
use crate::reader::Kind;
use std::collections::{BTreeSet, HashMap};
use udf_core::format::address::Address;
use udf_core::format::allocation::LongAd;
use udf_core::format::entity::Revision;
use udf_core::format::entry::{file_type, IndirectEntry};
use udf_core::format::error::Result;
use udf_core::format::file_set::UNIQUE_ID_STREAM;
use udf_core::format::identifier::{characteristic, Identifier};
use udf_core::format::name::Units;
use udf_core::format::tag::Descriptor;

/// One name.
#[derive(Clone, Copy)]
pub struct Link {
    pub directory: Index,
    /// The parent of that directory.
    pub grandparent: Index,
    pub position: usize,
    pub path: PathId,
    pub fid: Identifier,
}

/// Whether `node` has a type that no name may lead to.
fn is_annex_or_system(node: &Node) -> bool {
    matches!(
        node.file_type(),
        file_type::ATTRIBUTES | file_type::STREAM_DIRECTORY | file_type::VAT | file_type::METADATA
            ..=file_type::METADATA_BITMAP
    )
}

/// UDF 2.00 brought the compression IDs of deleted names, and alone has a number after them.
fn is_mark_allowed(name: &[u8], revision: Revision) -> bool {
    let number_len = match name {
        [254, ..] => 4,
        [255, ..] => 8,
        _ => return true,
    };
    revision > Revision::V2_00 || revision == Revision::V2_00 && name.len() > number_len
}

impl Walk<'_> {
    /// Checks a directory or a stream directory. Returns the size of the files in it.
    pub(super) fn list(&mut self, node: &Node, index: Index, parent: Index) -> Result<u64> {
        let content = directory::read(self.disk, node)?;
        let blocks = directory::blocks(self.disk, node);
        let mut sound = true;
        let mut parents = Vec::new();
        let mut total = 0u64;
        let mut names = HashMap::new();
        let mut folded = HashMap::new();
        let mut notes = BTreeSet::new();
        if content.len() as u64 != node.size() {
            self.fault(Kind::Identifier, index, "4/8.6", "the directory has a hole");
            (sound, self.lost_names) = (false, true);
        }
        for record in directory::scan(&content) {
            let record = match record {
                Ok(record) => record,
                Err(gap) if gap.is_padding(self.disk, &content) => {
                    let message = "the directory is longer than its names";
                    self.fault(Kind::Descriptors, index, "4/8.6", message);
                    sound = false;
                    continue;
                }
                Err(gap) => {
                    let len = gap.len;
                    let position = gap.position;
                    let why = gap.why;
                    let message = format!("{len} bytes at offset {position} hold no name: {why}");
                    self.fault(Kind::Identifier, index, "4/14.4", message);
                    (sound, self.lost_names) = (false, true);
                    let remnants = directory::remnants(&content, &gap);
                    let remnants = remnants.map(|it| (it.target(), it.host_name().to_vec()));
                    self.remnants.extend(remnants);
                    continue;
                }
            };
            notes.extend(self.deviation(&record, &blocks));
            if !record.is_member() && Units::parse(record.name).is_none() {
                let message = "a parent or a deleted name has an unknown compression ID";
                self.fault(Kind::BadName, index, "UDF 2.1.1", message);
                sound = false;
            }
            if record.is_parent() {
                parents.push(record.target());
                sound &= !self.check_parent_id(&record, index, parent);
            } else if record.is_member() {
                let separator = if node.is_directory() { "/" } else { "" };
                let base = Some(self.seen[index].path);
                let link = Link {
                    directory: index,
                    grandparent: parent,
                    position: record.position,
                    path: self.paths.join(base, separator, &record.host_name()),
                    fid: record.fid,
                };
                if node.is_directory() {
                    self.check_portable(link, &record, &mut folded);
                }
                if self.check_name(link, &record, &mut names) {
                    total = total.saturating_add(self.follow(link, Turn::First)?);
                }
                let is_system = index == parent && !node.is_directory();
                if is_system && *record.host_name() == *UNIQUE_ID_STREAM {
                    self.load_id_map(link);
                }
            }
        }
        for (clause, message) in notes {
            self.note(index, clause, message);
        }
        self.seen[parent].found_links += 1;
        // An orphan gets its parent when it gets a name.
        let is_nameless = self.report.in_orphan && index == parent;
        if parents != [self.seen[parent].icb] && !is_nameless {
            let message = match parents[..] {
                [other] => format!("it takes block {} for its parent", other.block.0),
                _ => format!("it has {} parent identifiers", parents.len()),
            };
            self.fault(Kind::ParentLink, index, "4/8.6", message);
            sound = false;
        }
        if !sound {
            self.fix_directory(index, parent);
        }
        Ok(total)
    }

    fn deviation(
        &self,
        record: &Record,
        blocks: &[Address],
    ) -> Option<(&'static str, &'static str)> {
        let fid = &record.fid;
        let step = self.disk.medium.block_size.buffer_len();
        let block = blocks.get(record.position / step)?.block.0;
        Some(if fid.tag.location.get() != block {
            ("4/7.2.8", "an identifier's tag names another location")
        } else if record.is_parent() && record.position != 0 {
            ("UDF 2.3.4", "the parent is not the first identifier")
        } else if fid.total_len() > step {
            ("UDF 2.3.4", "an identifier is longer than a block")
        } else if (1..32).contains(&fid.implementation_use_len.get()) {
            (
                "UDF 2.3.4.4",
                "an identifier has a short implementation use",
            )
        } else if fid.version.get() != 1 && record.is_member() {
            ("UDF 2.3.4.1", "a file version is not 1")
        } else if record.is_member()
            && record.name.first() == Some(&16)
            && record.name.len() % 2 == 0
        {
            ("UDF 2.1.1", "a 16-bit name has a stray byte")
        } else if record.is_member() && record.units().is_some_and(Units::has_byte_order_mark) {
            ("UDF 2.1.1", "a name has U+FEFF or U+FFFE")
        } else if !record.is_member() && !is_mark_allowed(record.name, self.disk.header.revision())
        {
            (
                "UDF 2.1.1",
                "a deleted name is not marked as this revision asks",
            )
        } else {
            return None;
        })
    }

    /// Whether the name stays, if under another spelling.
    fn check_name(
        &mut self,
        link: Link,
        record: &Record,
        names: &mut HashMap<Box<[u16]>, Address>,
    ) -> bool {
        let Some(units) = record.units() else {
            let message = "the name is empty or has an unknown compression ID";
            self.reject(
                link,
                Kind::BadName,
                "UDF 2.3.4.6",
                message,
                NameEdit::Rename,
            );
            return true;
        };
        let key = units.iter().chain([record.fid.version.get()]).collect();
        let edit = match names.insert(key, record.target()) {
            None => return true,
            Some(same) if same == record.target() => NameEdit::Remove,
            Some(_) => NameEdit::Rename,
        };
        let message = "the directory has this name twice";
        self.reject(link, Kind::DuplicateName, "UDF 2.3.4.6", message, edit);
        edit != NameEdit::Remove
    }

    /// Checks what a name leads to, and returns its size if that is new.
    pub(super) fn follow(&mut self, link: Link, turn: Turn) -> Result<u64> {
        let icb = Address::from(link.fid.icb.location);
        let is_stream = self.seen[link.directory].role == Role::Annex;
        let (index, size) = match self.find(icb) {
            Some(index) if self.seen[index].role == Role::File && !is_stream => (index, 0),
            Some(index) => {
                let (kind, clause) = match self.seen[index].role {
                    Role::Directory => (Kind::DirectoryLink, "UDF 2.3.6.8"),
                    _ => (Kind::DanglingName, "UDF 3.3.5.1"),
                };
                let message = format!(
                    "a second name for {}",
                    self.paths.show(self.seen[index].path)
                );
                self.reject(link, kind, clause, &message, NameEdit::Remove);
                // The name that a cut move leaves has the directory's ID, and so was no other's.
                let id = link.fid.icb.unique_id.get();
                let is_own = id != 0 && id == self.seen[index].unique_id as u32;
                self.lost_names |= !(kind == Kind::DirectoryLink && is_own);
                return Ok(0);
            }
            None => {
                let (node, role) = match self.load_member(link, is_stream) {
                    Ok(both) => both,
                    Err(_) if self.is_indirect(icb) => {
                        let place = self.place(link.path, icb);
                        let message = "its ICB starts with an indirect entry";
                        self.report
                            .fault(Kind::Unsupported, place, "4/14.7", message);
                        return Ok(0);
                    }
                    Err(why) => {
                        let message = format!("the name leads to no file: {why}");
                        self.reject(
                            link,
                            Kind::DanglingName,
                            "4/14.4.5",
                            &message,
                            NameEdit::Remove,
                        );
                        self.lost_names = true;
                        return Ok(0);
                    }
                };
                let is_doubtful = match role {
                    Role::Directory => self.is_doubtful(link, &node),
                    _ => is_annex_or_system(&node),
                };
                if is_doubtful && turn == Turn::First {
                    self.doubtful.push_back(link);
                    return Ok(0);
                }
                let index = self.visit(&node, role, link.path)?;
                if role == Role::Directory {
                    self.queue.push_back((index, link.directory));
                }
                (index, node.size())
            }
        };
        self.count(link, index);
        Ok(size)
    }

    fn load_member(&self, link: Link, is_stream: bool) -> Result<(Node, Role), String> {
        let icb = link.fid.icb.address().ok_or("its ICB is empty")?;
        let node = Node::load(self.disk, icb)?;
        let is_owned =
            || self.claims.is_claimed(self.disk, icb) || link.fid.has(characteristic::DIRECTORY);
        let role = match (node.file_type(), is_stream) {
            (file_type::DIRECTORY, false) => Role::Directory,
            // If nothing else owns the entry, only its type is wrong.
            (_, false) if !is_annex_or_system(&node) || !is_owned() => Role::File,
            (kind, true) if !is_annex_or_system(&node) && kind != file_type::DIRECTORY => {
                Role::Stream
            }
            (kind, _) => return Err(format!("its entry has file type {kind}")),
        };
        Ok((node, role))
    }

    /// The driver follows such an ICB, and this walk cannot.
    fn is_indirect(&self, icb: Address) -> bool {
        let parse = |raw: &[u8]| IndirectEntry::parse(raw, icb.block.0);
        !self.claims.is_claimed(self.disk, icb) && self.disk.parse(icb, parse).is_ok()
    }

    /// Whether another name has a better right to the directory `node`, if there is one.
    fn is_doubtful(&self, link: Link, node: &Node) -> bool {
        let id = link.fid.icb.unique_id.get();
        directory::parent(self.disk, node) != Some(self.seen[link.directory].icb)
            || id != 0 && id != node.entry.unique_id.get() as u32
    }

    fn count(&mut self, link: Link, index: Index) {
        self.seen[index].found_links += 1;
        let role = self.seen[index].role;
        if link.fid.has(characteristic::DIRECTORY) != (role == Role::Directory) {
            let message = "the name and the entry disagree on whether it is a directory";
            let edit = NameEdit::FlipDirectoryBit;
            self.reject(link, Kind::FileType, "4/14.4.3", message, edit);
        }
        if role == Role::Stream {
            return self.check_stream_ids(link, index);
        } else if self.report.in_orphan {
            return;
        }
        match role {
            Role::Directory => self.report.directories += 1,
            _ => self.report.files += 1,
        }
        self.check_name_id(link, index);
        if let Some(map) = &mut self.id_map {
            map.tick(&link.fid, self.seen[link.directory].icb);
        }
    }

    pub(super) fn reject(
        &mut self,
        link: Link,
        kind: Kind,
        clause: &'static str,
        message: &str,
        edit: NameEdit,
    ) {
        let place = self.place(link.path, link.fid.icb.location.into());
        self.report.fault(kind, place, clause, message);
        let fix = self.fix_directory(link.directory, link.grandparent);
        fix.edits.push((link.position, edit));
    }

    pub(super) fn fix_directory(&mut self, index: Index, parent: Index) -> &mut DirectoryFix {
        let parent = self.seen[parent];
        // The parent of a stream directory may be a file (UDF 2.3.4.2.2).
        let characteristics = match parent.role {
            Role::File => characteristic::PARENT,
            _ => characteristic::PARENT | characteristic::DIRECTORY,
        };
        let icb = LongAd::new(
            parent.icb,
            self.disk
                .medium
                .block_size
                .bytes(u32::from(parent.icb_blocks)) as u32,
            parent.unique_id,
        );
        let fix = self.plan.directories.entry(self.seen[index].icb);
        fix.or_insert_with(|| DirectoryFix {
            parent: Identifier::new(characteristics, icb),
            edits: Vec::new(),
        })
    }
}
