// SPDX-License-Identifier: GPL-2.0

//! Repairs of directories, and `lost+found`.

use super::writer::Writer;
use crate::reader::directory::{self, Record};
use crate::reader::node::Node;
use crate::reader::plan::{DirectoryFix, NameEdit, Orphan};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use udf_core::env::now;
use udf_core::format::address::{Address, PartitionRef};
use udf_core::format::allocation::LongAd;
use udf_core::format::charset::Utf8;
use udf_core::format::entity::Revision;
use udf_core::format::entry::{file_type, icb_flag, Entry};
use udf_core::format::error::{Error, Result};
use udf_core::format::identifier::{characteristic, Identifier};
use udf_core::format::name::{compress, BYTE_ORDER_MARKS};

const LOST_AND_FOUND: &[u8] = b"lost+found";

/// An identifier with its recorded name.
pub type Member = (Identifier, Vec<u8>);
type Fixes = BTreeMap<Address, DirectoryFix>;

/// The names that a directory has, for choosing one that it has not.
#[derive(Default)]
struct Taken(HashSet<Vec<u8>>);

impl Taken {
    /// The recorded form of `name`, with a number if that is taken.
    fn claim(&mut self, name: &[u8]) -> Result<Vec<u8>> {
        let name = String::from_utf8_lossy(name).replace(BYTE_ORDER_MARKS, "_");
        let name = name.as_bytes();
        let mut choice = name.to_vec();
        let mut number = 0;
        while !self.0.insert(choice.clone()) {
            number += 1;
            choice = [name, format!("~{number}").as_bytes()].concat();
        }
        Ok(compress(&choice, &Utf8)?.to_vec())
    }

    fn name_all(&mut self, orphans: &[Orphan]) -> Result<Vec<Member>> {
        let each = orphans.iter().map(|orphan| {
            let characteristics = if orphan.is_directory {
                characteristic::DIRECTORY
            } else {
                0
            };
            let fid = Identifier::new(characteristics, orphan.icb);
            Ok((fid, self.claim(&orphan.name)?))
        });
        each.collect()
    }
}

fn parent_identifier(icb: LongAd) -> Identifier {
    Identifier::new(characteristic::PARENT | characteristic::DIRECTORY, icb)
}

/// Takes the fix of the directory at `icb` out of `fixes`, and puts it under `parent`.
fn take_fix(fixes: &mut Fixes, icb: Address, parent: LongAd) -> DirectoryFix {
    DirectoryFix {
        parent: parent_identifier(parent),
        edits: fixes.remove(&icb).map(|fix| fix.edits).unwrap_or_default(),
    }
}

impl Writer<'_> {
    /// The orphans get their names first: nothing else may show that they exist.
    pub fn mend_names(&mut self, mut fixes: Fixes, orphans: &[Orphan]) -> Result {
        if !orphans.is_empty() {
            self.adopt(orphans, &mut fixes)?;
        }
        for (icb, fix) in fixes {
            self.rewrite_directory(icb, &fix, &[])?;
        }
        Ok(())
    }

    fn adopt(&mut self, orphans: &[Orphan], fixes: &mut Fixes) -> Result {
        let sets = &self.survey.volume.file_sets;
        let root = sets.default_set().ok_or(Error::NotFound)?.1.root;
        let root_node = self.load(root.location.into())?;
        let root_fix = take_fix(fixes, root_node.icb, root);
        let content = directory::read(self.disk(), &root_node)?;
        let existing = directory::scan(&content).flatten().find(|record| {
            record.is_member()
                && *record.host_name() == *LOST_AND_FOUND
                && record.fid.has(characteristic::DIRECTORY)
                && root_fix.edits.iter().all(|edit| edit.0 != record.position)
        });
        let taken = existing.map(|record| self.load(record.target()));
        let taken = taken.transpose()?.map_or(0, |node| node.size());
        let orphans = &self.fit_names(orphans, root_node.at.partition, taken);
        let mut additions = Vec::new();
        let home = match existing {
            Some(record) => {
                let fix = take_fix(fixes, record.target(), root);
                self.rewrite_directory(record.target(), &fix, orphans)?;
                record.fid.icb
            }
            None => {
                let members = Taken::default().name_all(orphans)?;
                let icb =
                    self.make_directory(root_node.at.partition, Some(root), 0o700, members)?;
                additions.push(Orphan {
                    icb,
                    is_directory: true,
                    name: LOST_AND_FOUND.into(),
                });
                icb
            }
        };
        self.rewrite_directory(root_node.icb, &root_fix, &additions)?;
        self.barrier()?;
        for orphan in orphans {
            let icb = orphan.icb.location.into();
            let mut node = self.load(icb)?;
            if node.entry.icb.has(icb_flag::STREAM) {
                node.entry.icb.set(icb_flag::STREAM, false);
                self.store_entry(&node)?;
            }
            if orphan.is_directory {
                let fix = take_fix(fixes, icb, home);
                fixes.insert(icb, fix);
            }
        }
        Ok(())
    }

    /// Shortens the names of `orphans` until they fit beside `taken` bytes of other names. They
    /// lose their numbers first, and then as many as must lose all but those.
    fn fit_names(&self, orphans: &[Orphan], partition: PartitionRef, taken: u64) -> Vec<Orphan> {
        let mut orphans = orphans.to_vec();
        let Some(room) = self.room(partition).filter(|_| !self.can_grow_metadata()) else {
            return orphans;
        };
        let size = self.disk().medium.block_size;
        // The entry of lost+found takes a block, and the root may need one for its name.
        let room = size.bytes(room.saturating_sub(2)).saturating_sub(taken);
        let fits = |orphans: &[Orphan]| {
            Taken::default().name_all(orphans).is_ok_and(|members| {
                let add = |len, (_, name): &Member| {
                    len + Identifier::len_at(len, name.len(), size) as u64
                };
                members.iter().fold(Identifier::MIN_LEN as u64, add) <= room
            })
        };
        if fits(&orphans) {
            return orphans;
        }
        let number = |orphan: &Orphan| directory::numbered(orphan.icb.location.into(), None);
        for orphan in &mut orphans {
            let hint = orphan.name.get(number(orphan).len() + 1..).unwrap_or(&[]);
            if !matches!(hint, b"" | b"." | b"..") {
                orphan.name = hint.to_vec();
            }
        }
        let numbering = |count: usize| {
            let mut shortened = orphans.clone();
            for orphan in &mut shortened[..count] {
                orphan.name = number(orphan).to_vec();
            }
            shortened
        };
        let counts: Vec<_> = (0..orphans.len()).collect();
        numbering(counts.partition_point(|&count| !fits(&numbering(count))))
    }

    /// A durable new directory that nothing names yet. Without a `parent` it is a root.
    pub fn make_directory(
        &mut self,
        partition: PartitionRef,
        parent: Option<LongAd>,
        mode: u16,
        mut members: Vec<Member>,
    ) -> Result<LongAd> {
        let (at, _) = self.allocate(partition, 1)?;
        let id = parent.map_or(0, |_| self.fresh_id());
        let icb = LongAd::new(at, self.block_len() as u32, id);
        let extended = self.disk().header.revision() >= Revision::V2_00;
        let mut entry = Entry::new(file_type::DIRECTORY, extended, id, now());
        (entry.uid, entry.gid, entry.links) = (0.into(), 0.into(), 1.into());
        entry.set_mode(mode);
        members.insert(0, (parent_identifier(parent.unwrap_or(icb)), Vec::new()));
        self.store_directory(&mut Node::new(at, entry), &members)?;
        self.barrier().map(|()| icb)
    }

    fn rewrite_directory(&mut self, icb: Address, fix: &DirectoryFix, new: &[Orphan]) -> Result {
        let mut node = self.load(icb)?;
        let content = directory::read(self.disk(), &node)?;
        let edits: BTreeSet<_> = fix.edits.iter().copied().collect();
        let has = |record: &Record, edit| edits.contains(&(record.position, edit));
        let kept = || {
            let members = directory::scan(&content)
                .flatten()
                .filter(Record::is_member);
            members.filter(|record| !has(record, NameEdit::Remove))
        };
        let staying = kept().filter(|record| !has(record, NameEdit::Rename));
        let mut taken = Taken(staying.map(|record| record.host_name().to_vec()).collect());
        let mut members = vec![(fix.parent, Vec::new())];
        for record in kept() {
            let mut fid = record.fid;
            let mut name = record.name.to_vec();
            if has(&record, NameEdit::FlipDirectoryBit) {
                fid.characteristics ^= characteristic::DIRECTORY;
            }
            if has(&record, NameEdit::Rename) {
                let hint = record.units().map(|_| record.host_name());
                name = taken.claim(&directory::numbered(record.target(), hint.as_deref()))?;
            }
            let own = edits.range((record.position, NameEdit::Remove)..);
            for (_, edit) in own.take_while(|edit| edit.0 == record.position) {
                match *edit {
                    NameEdit::UniqueId(id) => fid.icb.unique_id = id.into(),
                    NameEdit::FreshUniqueId => fid.icb.unique_id = (self.fresh_id() as u32).into(),
                    _ => {}
                }
            }
            members.push((fid, name));
        }
        members.extend(taken.name_all(new)?);
        self.store_directory(&mut node, &members)
    }

    fn store_directory(&mut self, node: &mut Node, members: &[Member]) -> Result {
        let mut content = Vec::new();
        let mut tags = Vec::new();
        for (fid, name) in members {
            let start = content.len();
            let len = Identifier::len_at(start as u64, name.len(), self.disk().medium.block_size);
            content.resize(start + len, 0);
            fid.encode(name, self.stamp(), 0, &mut content[start..])?;
            tags.push(start);
        }
        // In place only on a full volume: a cut there sends names to lost+found.
        match self.set_content(node, content.clone(), &tags) {
            Err(Error::NoSpace) if !self.should_grow_metadata() => {
                self.overwrite_content(node, content, &tags)?
            }
            result => result?,
        }
        self.store(node)
    }
}
