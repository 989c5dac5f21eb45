// SPDX-License-Identifier: GPL-2.0

//! Finds the files that no name leads to, by scanning the blocks that have no owner.

use super::{Role, Walk};
use crate::reader::claims;
use crate::reader::directory;
use crate::reader::node::{read_around_errors, Node};
use crate::reader::plan::Orphan;
use crate::reader::secure::sealed_functions;
use crate::reader::space::{self, Record};
use crate::reader::volume::disk::{Mapping, Side};
use crate::reader::Kind;
use std::collections::{HashMap, HashSet};
use std::ops::Range;
use udf_core::format::address::{Address, Block};
use udf_core::format::allocation::LongAd;
use udf_core::format::entry::{file_type, Entry};
use udf_core::format::error::Result;

const CHUNK_BLOCKS: u32 = 512;

/// What a scan turns up.
#[derive(Default)]
pub struct Strays {
    /// Each entry with its file type.
    entries: Vec<(Address, u8)>,
    /// What stray identifiers call them.
    hints: HashMap<Address, Vec<u8>>,
}

impl Walk<'_> {
    /// Looks in the blocks that are marked allocated. Where nothing records that, it looks in
    /// all of them, but only if names are lost: deleted files would come back too.
    pub fn scan(&self, records: &[Record]) -> Result<Strays> {
        let disk = self.disk;
        let mut strays = Strays::default();
        let has_overlay = disk.partitions.iter().any(|own| !own.is_direct());
        for (record, own) in records.iter().zip(&disk.partitions) {
            if has_overlay && own.is_direct() || record.free.is_none() && !self.lost_names {
                continue;
            }
            let runs: Vec<Range<u32>> = match (&record.free, &own.mapping) {
                (Some(_), _) => record.leaked(disk, &self.claims),
                (None, Mapping::Virtual(_)) => std::iter::once(0..own.len).collect(),
                (None, _) => {
                    let mut whole = claims::whole(disk, record.partition);
                    whole.end = whole
                        .end
                        .min(whole.start + disk.medium.end.since(own.start()));
                    self.claims
                        .unowned(&whole)
                        .iter()
                        .map(space::blocks)
                        .collect()
                }
            };
            for run in runs {
                for first in run.clone().step_by(CHUNK_BLOCKS as usize) {
                    let count = (run.end - first).min(CHUNK_BLOCKS);
                    self.scan_chunk(record.partition.at(Block(first)), count, &mut strays);
                    disk.medium.within_budget()?;
                }
            }
        }
        // These are files even if their blocks are marked free or their links are gone.
        for (&at, name) in &self.remnants {
            if let Ok(node) = Node::load(disk, at) {
                strays.entries.push((at, node.file_type()));
                strays.hints.insert(at, name.clone());
            }
        }
        Ok(strays)
    }

    fn scan_chunk(&self, first: Address, count: u32, strays: &mut Strays) {
        let step = self.disk.medium.block_size.buffer_len();
        let mut chunk = vec![0; step * count as usize];
        read_around_errors(self.disk, first, Side::Main, &mut chunk);
        for (at, raw) in (0..).map(|index| first.plus(index)).zip(chunk.chunks(step)) {
            // An entry without links was deleted while it was open.
            let entry = Entry::parse(raw, at.block.0).map(|view| view.entry);
            let entry = entry.ok().filter(|entry| {
                entry.links.get() != 0 || entry.icb.file_type == file_type::STREAM_DIRECTORY
            });
            if let Some(entry) = entry.filter(|_| !self.claims.is_claimed(self.disk, at)) {
                strays.entries.push((at, entry.icb.file_type));
            }
        }
        if self.lost_names {
            let records = directory::scan(&chunk).flatten();
            for record in records.filter(|record| record.is_member()) {
                strays
                    .hints
                    .insert(record.target(), record.host_name().to_vec());
            }
        }
    }

    /// The stray of type `wanted` that is its own parent: the root, or the system streams.
    pub fn find_top(&self, strays: &Strays, wanted: u8) -> LongAd {
        let mut entries = strays.entries.iter().rev();
        let found = entries.find(|&&(at, kind)| {
            let parent = |node| directory::parent(self.disk, &node);
            kind == wanted && Node::load(self.disk, at).ok().and_then(parent) == Some(at)
        });
        let len = self.disk.medium.block_size.get();
        found.map_or_else(LongAd::default, |&(at, _)| LongAd::new(at, len, 0))
    }

    /// Notes what the directory at `root` required, in case it is lost.
    pub fn note_root(&mut self, strays: &Strays, root: Address) {
        let streams = strays
            .entries
            .iter()
            .filter(|it| it.1 == file_type::STREAM_DIRECTORY);
        let functions = streams.filter_map(|it| sealed_functions(self.disk, it.0, root));
        self.plan.root_functions = functions.fold(0, |all, own| all | own);
    }

    /// Walks the strays, those that lead to others first.
    pub fn adopt(&mut self, mut strays: Strays) -> Result {
        // Each version of a file is a stray, and only the last stands for the file.
        let is_worm = self.disk.is_worm();
        strays
            .entries
            .retain(|&(at, _)| !(is_worm && Node::is_superseded(self.disk, at)));
        let mut named = HashSet::new();
        for &(at, kind) in &strays.entries {
            let lists = matches!(kind, file_type::DIRECTORY | file_type::STREAM_DIRECTORY);
            if lists && self.find(at).is_none() {
                let node = Node::load(self.disk, at).ok();
                let content = node.and_then(|node| directory::read(self.disk, &node).ok());
                let content = content.unwrap_or_default();
                for record in directory::scan(&content)
                    .flatten()
                    .filter(|r| r.is_member())
                {
                    let last = is_worm.then(|| Node::load(self.disk, record.target()).ok());
                    let target = last.flatten().map_or(record.target(), |node| node.at);
                    named.insert(target);
                    strays.hints.insert(target, record.host_name().to_vec());
                }
            }
        }
        let rank =
            |&(at, kind): &(Address, u8)| (named.contains(&at), kind != file_type::DIRECTORY);
        strays.entries.sort_by_key(rank);
        self.report.in_orphan = true;
        for &(at, kind) in &strays.entries {
            let is_file = matches!(
                kind,
                4..=7 | 9 | 10 | file_type::SYMLINK | file_type::REAL_TIME
            );
            if is_file && !self.claims.is_claimed(self.disk, at) {
                self.adopt_one(at, strays.hints.get(&at).map(Vec::as_slice))?;
            }
        }
        self.report.in_orphan = false;
        Ok(())
    }

    fn adopt_one(&mut self, at: Address, hint: Option<&[u8]>) -> Result {
        let Ok(node) = Node::load(self.disk, at) else {
            return Ok(());
        };
        let name = directory::numbered(at, hint);
        let path = self.paths.join(None, "/lost+found/", &name);
        let (role, noun) = if node.is_directory() {
            (Role::Directory, "directory")
        } else {
            (Role::File, "file")
        };
        let message = format!("no name leads to this {noun} of {} bytes", node.size());
        let place = self.place(path, at);
        self.report.fault(Kind::Orphan, place, "4/8.6", message);
        let len = self
            .disk
            .medium
            .block_size
            .bytes(u32::from(node.icb_blocks())) as u32;
        self.plan.orphans.push(Orphan {
            icb: LongAd::new(at, len, node.entry.unique_id.get()),
            is_directory: node.is_directory(),
            name: name.to_vec(),
        });
        let index = self.visit(&node, role, path)?;
        if node.is_directory() {
            self.queue.push_back((index, index));
        }
        self.drain()
    }
}
