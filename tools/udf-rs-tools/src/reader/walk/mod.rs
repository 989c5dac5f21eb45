// SPDX-License-Identifier: GPL-2.0

//! The walk over every file, which counts its links and claims its blocks.

mod cross_links;
mod entries;
mod id_map;
mod ids;
mod names;
mod orphans;
mod paths;
mod portability;

use super::claims::Claims;
use super::node::Node;
use super::plan::{Edit, Plan};
use super::volume::disk::Disk;
use super::{Kind, Place, Report, Severity};
use paths::{PathId, Paths};
use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::fmt::Display;
use udf_core::format::address::Address;
use udf_core::format::allocation::LongAd;
use udf_core::format::entry::file_type;
use udf_core::format::error::Result;
use udf_core::format::file_set::FileSet;

/// What refers to an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    File,
    Directory,
    Stream,
    /// A stream directory or an attribute file.
    Annex,
}

/// When a name is followed: as it is listed, or after all that may have a better right.
#[derive(PartialEq, Eq)]
enum Turn {
    First,
    Last,
}

/// An entry that the walk has met.
#[derive(Clone, Copy)]
struct Seen {
    icb: Address,
    unique_id: u64,
    path: PathId,
    role: Role,
    recorded_links: u16,
    /// The identifiers that refer to it, or will once they are repaired.
    found_links: u32,
    icb_blocks: u8,
    has_streams: bool,
    is_real_time: bool,
    in_orphan: bool,
}

/// An index into [`Walk::seen`].
type Index = usize;

/// The state of one walk.
pub struct Walk<'a> {
    disk: &'a Disk<'a>,
    pub report: &'a mut Report,
    pub claims: Claims,
    pub plan: Plan,
    /// The highest unique ID in use.
    pub highest_id: u64,
    /// Whether a name or a directory is gone, so that there may be orphans.
    pub lost_names: bool,
    /// Whether a repair is under way, or a change by udf_rs was cut off.
    pub is_unfinished: bool,
    seen: Vec<Seen>,
    indexes: HashMap<Address, u32>,
    paths: Paths,
    unique_ids: HashSet<u64>,
    name_ids: HashSet<u32>,
    id_map: Option<id_map::IdMap>,
    /// The directories still to be listed, each with its parent.
    queue: VecDeque<(Index, Index)>,
    /// Names of entries that something else may have a better right to. They come last.
    doubtful: VecDeque<names::Link>,
    /// What damaged identifiers lead to, and call it.
    remnants: BTreeMap<Address, Vec<u8>>,
}

impl<'a> Walk<'a> {
    pub fn new(disk: &'a Disk<'a>, claims: Claims, report: &'a mut Report) -> Self {
        Self {
            disk,
            report,
            claims,
            plan: Plan::default(),
            highest_id: 0,
            lost_names: false,
            is_unfinished: false,
            seen: Vec::new(),
            indexes: HashMap::new(),
            paths: Paths::default(),
            unique_ids: HashSet::new(),
            name_ids: HashSet::new(),
            id_map: None,
            queue: VecDeque::new(),
            doubtful: VecDeque::new(),
            remnants: BTreeMap::new(),
        }
    }

    /// Walks the system streams and the hierarchy of the file set that is recorded at `at`.
    pub fn file_set(&mut self, at: Address, set: &FileSet) -> Result {
        self.unique_ids.clear();
        self.name_ids.clear();
        let mut repaired = *set;
        if let Some(icb) = set.system_streams.address() {
            let path = self.paths.join(None, "", b"<system>");
            match self.load_unseen(icb, file_type::STREAM_DIRECTORY) {
                Ok(node) => {
                    let index = self.visit(&node, Role::Annex, path)?;
                    self.check_member_id(index, 0);
                    self.list(&node, index, index)?;
                }
                Err(why) => {
                    let message = format!("system stream directory: {why}");
                    self.report.fault(Kind::Streams, icb, "4/14.1.18", message);
                    repaired.system_streams = LongAd::default();
                }
            }
        }
        let icb = set.root.location.into();
        let path = self.paths.join(None, "", b"");
        match self.load_unseen(icb, file_type::DIRECTORY) {
            Ok(node) => {
                let index = self.visit(&node, Role::Directory, path)?;
                self.report.directories += 1;
                self.queue.push_back((index, index));
                self.drain()?;
            }
            // Write-protected file sets may share a hierarchy (UDF 2.3.2).
            Err(_)
                if self
                    .find(icb)
                    .is_some_and(|i| self.seen[i].role == Role::Directory) => {}
            Err(why) => {
                let place = self.place(path, icb);
                let message = format!("root directory: {why}");
                self.report.fault(Kind::Root, place, "4/14.1.15", message);
                repaired.root = LongAd::default();
                self.lost_names = true;
                self.plan.file_sets.insert(at, repaired);
            }
        }
        if repaired != *set {
            self.plan.file_sets.insert(at, repaired);
        }
        self.finish_id_map();
        Ok(())
    }

    /// Lists every directory that has been met, and those that they lead to.
    fn drain(&mut self) -> Result {
        loop {
            if let Some((index, parent)) = self.queue.pop_front() {
                if let Ok(node) = Node::load(self.disk, self.seen[index].icb) {
                    self.list(&node, index, parent)?;
                }
            } else if let Some(link) = self.doubtful.pop_front() {
                self.follow(link, Turn::Last)?;
            } else {
                return self.disk.medium.within_budget();
            }
        }
    }

    /// Compares each link count with the identifiers that the walk has found (4/14.9.6).
    pub fn check_links(&mut self) {
        for index in 0..self.seen.len() {
            let seen = self.seen[index];
            let recorded = u32::from(seen.recorded_links);
            let found = seen.found_links;
            let expected = found.min(u16::MAX.into());
            if recorded == expected {
                continue;
            }
            let message = format!("the link count is {recorded}, and should be {found}");
            // No reader looks at the first, and each gets by with the second.
            let lapse = if seen.role == Role::Annex {
                Some((Kind::LinkCountHigh, "4/14.9.6", &*message))
            } else if seen.has_streams && recorded + 1 == found && recorded > 0 {
                Some((
                    Kind::LinkCountLow,
                    "UDF 3.3.5.1",
                    "the link count leaves out the stream directory",
                ))
            } else {
                None
            };
            if let Some((kind, clause, message)) = lapse {
                if self.lapse(kind, self.place_of(index), clause, message) {
                    self.plan.edit(seen.icb, Edit::Links(expected as u16));
                }
                continue;
            }
            let kind = if recorded < found {
                Kind::LinkCountLow
            } else {
                Kind::LinkCountHigh
            };
            self.fault(kind, index, "4/14.9.6", message);
            self.plan.edit(seen.icb, Edit::Links(expected as u16));
        }
    }

    fn find(&self, icb: Address) -> Option<Index> {
        self.indexes.get(&icb).map(|&index| index as Index)
    }

    /// The entry at `icb`, which must be of type `wanted` and have no other owner.
    fn load_unseen(&self, icb: Address, wanted: u8) -> Result<Node, String> {
        if self.find(icb).is_some() {
            return Err("its entry belongs to another file".into());
        }
        let node = Node::load(self.disk, icb)?;
        match node.file_type() {
            found if found == wanted => Ok(node),
            found => Err(format!("its entry has file type {found}, not {wanted}")),
        }
    }

    fn place(&self, path: PathId, at: Address) -> Place {
        Place {
            path: Some(self.paths.show(path)),
            ..at.into()
        }
    }

    fn place_of(&self, index: Index) -> Place {
        self.place(self.seen[index].path, self.seen[index].icb)
    }

    fn fault(&mut self, kind: Kind, index: Index, clause: &'static str, message: impl Display) {
        let place = self.place_of(index);
        self.report.fault(kind, place, clause, message);
    }

    /// Reports a departure that other writers make and that harms nothing, but that a repair or a
    /// power cut can cause too. Returns whether it is to be put right, which it is after those.
    fn lapse(
        &mut self,
        kind: Kind,
        place: Place,
        clause: &'static str,
        message: impl Display,
    ) -> bool {
        let severity = if self.is_unfinished {
            Severity::Leftover
        } else {
            Severity::Note
        };
        self.report.add(kind, severity, place, clause, message);
        self.is_unfinished
    }

    fn note(&mut self, index: Index, clause: &'static str, message: impl Display) {
        let place = self.place_of(index);
        self.report.note(place, clause, message);
    }
}
