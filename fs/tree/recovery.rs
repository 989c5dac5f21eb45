// SPDX-License-Identifier: GPL-2.0

//! Making a volume that was left open safe to write: one walk of the tree gives its free space,
//! its link counts and its next unique ID.

use super::listing::Found;
use super::node::{Node, NodeRef};
use super::{icb, Tree};
use crate::env::{self, Map, Vec};
use crate::format::address::Address;
use crate::format::error::{Error, Result};
use crate::format::identifier::characteristic::DIRECTORY;
use crate::format::integrity::next_unique_id;
use crate::volume::bitmap::{Bitmap, IN_MEMORY};
use crate::volume::survey::Survey;
use core::sync::atomic::Ordering;

/// Runs a repair on the caller's own node for an address, which it opens if it has none.
pub type Lend<'a> = &'a dyn Fn(Address, &mut dyn FnMut(&NodeRef) -> Result) -> Result;

/// What an interrupted commit can leave wrong.
#[derive(Clone, Copy)]
enum Repair {
    /// The number of identifiers that point at the entry, less its stream directory's.
    Links(u16),
    Parent(Address),
    /// A second name of a directory, by its position.
    Remove(u32),
}

/// The names of a file that has, or claims to have, other than one.
struct Names {
    recorded: u32,
    seen: u32,
}

/// A directory that is still to be read.
#[derive(Clone, Copy)]
struct Unread {
    at: Address,
    /// `None` for a stream directory.
    parent: Option<Address>,
}

struct Walk<'a> {
    tree: &'a Tree,
    survey: Survey,
    /// The entries that have been visited, for each partition.
    visited: Vec<Bitmap>,
    unread: Vec<Unread>,
    names: Map<Address, Names>,
    repairs: Vec<(Address, Repair)>,
    files: u32,
    directories: u32,
    highest_id: u64,
    /// Something could not be read, so what it owned is not known.
    damaged: bool,
}

impl Tree {
    pub(super) fn recover(&self, lend: Lend<'_>) -> Result {
        self.volume.report(format_args!(
            "the volume was left open; working out its free space"
        ));
        let mut walk = env::boxed(Walk::new(self)?)?;
        walk.run()?;
        if walk.damaged {
            self.volume.report(format_args!(
                "the volume is damaged, so nothing is freed; run fsck"
            ));
        }
        self.inexact.store(walk.damaged, Ordering::Relaxed);
        let keep_used = walk.damaged;
        walk.survey.finish(&self.volume, keep_used)?;
        let mut ledger = self.volume.ledger();
        ledger.next_unique_id = ledger.next_unique_id.max(next_unique_id(walk.highest_id));
        ledger.census.files = walk.files.into();
        ledger.census.directories = walk.directories.into();
        drop(ledger);

        self.writable.store(true, Ordering::Release);
        self.or_fail(|| {
            for &(at, repair) in walk.repairs.iter() {
                match lend(at, &mut |node| self.repair(node, repair, walk.damaged)) {
                    Err(Error::Damaged { .. }) if walk.damaged => {}
                    result => result?,
                }
            }
            self.close().map(drop)
        })
    }

    fn repair(&self, node: &NodeRef, repair: Repair, damaged: bool) -> Result {
        self.queue(node, &mut node.inner.write())?;
        match repair {
            Repair::Links(names) => {
                let mut edit = self.edit_entry(node)?;
                let links = names.saturating_add(edit.streams().is_some().into());
                // Names in an unreadable directory were not counted.
                if !damaged || links > edit.entry.links.get() {
                    edit.entry.links = links.into();
                }
                Ok(())
            }
            Repair::Parent(parent) => {
                let parent = self.pointer_to(&*self.open(parent)?);
                self.edit_directory(node)?.set_parent(parent)
            }
            Repair::Remove(position) => self.scan(node, position.into(), &mut |found, name| {
                self.edit_directory(node)?
                    .remove_name(found, name)
                    .map(|()| false)
            }),
        }
    }
}

impl<'a> Walk<'a> {
    fn new(tree: &'a Tree) -> Result<Self> {
        let mut visited = Vec::new();
        for partition in tree.volume.partitions() {
            visited.push(Bitmap::new(partition.blocks(), Some(false))?)?;
        }
        Ok(Self {
            tree,
            survey: Survey::start(&tree.volume)?,
            visited,
            unread: Vec::new(),
            names: Map::default(),
            repairs: Vec::new(),
            files: 0,
            directories: 1,
            highest_id: 0,
            damaged: false,
        })
    }

    fn run(&mut self) -> Result {
        let hierarchy = *self.tree.volume.hierarchy();
        self.visit(hierarchy.root, Some(hierarchy.root))?;
        if let Some(streams) = hierarchy.system_streams {
            self.visit(streams, None)?;
        }
        while let Some(directory) = self.unread.pop() {
            let result = self.read_directory(directory);
            self.tolerate(result)?;
        }
        for (&at, names) in self
            .names
            .iter()
            .filter(|(_, names)| names.seen != names.recorded)
        {
            let seen = names.seen.try_into().unwrap_or(u16::MAX);
            self.repairs.push((at, Repair::Links(seen)))?;
        }
        Ok(())
    }

    fn read_directory(&mut self, Unread { at, parent }: Unread) -> Result {
        let (tree, mut links) = (self.tree, 1u16);
        let node = tree.open_entry(at)?;
        tree.prefetch_children(&node)?;
        tree.scan(&node, 0, &mut |found, _| {
            let is_new = self.visit(found.target(), parent.and(Some(at)))?;
            if parent.is_some() && self.count(at, found, is_new)? {
                links = links.saturating_add(1);
            }
            Ok(true)
        })?;
        let Some(parent) = parent else { return Ok(()) };
        if node.links() != u32::from(links).saturating_add(1) {
            self.repairs.push((at, Repair::Links(links)))?;
        }
        if tree.parent(&node)? != parent {
            self.repairs.push((at, Repair::Parent(parent)))?;
        }
        Ok(())
    }

    /// Counts one name of `directory`. Returns whether it is a subdirectory's.
    fn count(&mut self, directory: Address, found: &Found, is_new: bool) -> Result<bool> {
        self.highest_id = self.highest_id.max(found.fid.icb.unique_id.get().into());
        if found.fid.has(DIRECTORY) {
            match is_new {
                true => self.directories = self.directories.saturating_add(1),
                false => self
                    .repairs
                    .push((directory, Repair::Remove(found.position)))?,
            }
            return Ok(is_new);
        }
        self.files = self.files.saturating_add(1);
        match self.names.get_mut(&found.target()) {
            Some(names) => names.seen = names.seen.saturating_add(1),
            None if is_new => {}
            None => self.names.insert(
                found.target(),
                Names {
                    recorded: 1,
                    seen: 2,
                },
            )?,
        }
        Ok(false)
    }

    /// Claims the blocks of the file at `at`, unless it has been visited. Returns whether it is new.
    fn visit(&mut self, at: Address, parent: Option<Address>) -> Result<bool> {
        if !self.is_first_visit(at)? {
            return Ok(false);
        }
        let Some(node) = self.claim(at)? else {
            return Ok(true);
        };
        let (links, is_directory, attribute_file, streams) = {
            let inner = node.inner.read();
            self.highest_id = self.highest_id.max(inner.entry.unique_id.get());
            let links = if inner.entry.links.get() == 0 {
                0
            } else {
                inner.links()
            };
            (
                links,
                inner.is_directory(),
                inner.entry.attribute_file.address(),
                inner.streams(),
            )
        };
        if is_directory {
            self.unread.push(Unread { at, parent })?;
        } else if links != 1 && parent.is_some() {
            self.names.insert(
                at,
                Names {
                    recorded: links,
                    seen: 0,
                },
            )?;
        }
        for at in [attribute_file, streams].into_iter().flatten() {
            if self.is_first_visit(at)? && self.claim(at)?.is_some() && Some(at) == streams {
                self.unread.push(Unread { at, parent: None })?;
            }
        }
        Ok(true)
    }

    fn is_first_visit(&mut self, at: Address) -> Result<bool> {
        match self.visited.get_mut(usize::from(at.partition.0)) {
            Some(visited) if at.block.0 < visited.blocks() => {
                Ok(visited.set(at.block, 1, true, IN_MEMORY)? > 0)
            }
            _ => Ok(true),
        }
    }

    /// Counts the entry at `at` and its content as used. Returns its node, if it can be read.
    fn claim(&mut self, at: Address) -> Result<Option<NodeRef>> {
        let tree = self.tree;
        let Some(node) = self.tolerate(tree.open_entry(at))? else {
            // The name stays for fsck, so its block must not go to another file.
            self.survey.mark(at, 1)?;
            return Ok(None);
        };
        icb::find_entry(
            &tree.volume,
            at,
            &mut tree.volume.block_buffer()?,
            &mut |at, len| self.survey.claim(at, len),
        )?;
        if let Some(view) = self.tolerate(tree.view(&node))? {
            let content = view.content()?;
            content
                .chain
                .iter()
                .try_for_each(|&at| self.survey.claim(at, 1))?;
            content
                .extents
                .all()
                .iter()
                .try_for_each(|e| self.survey.claim(e.at, e.len))?;
        }
        Ok(Some(node.clone()))
    }

    fn tolerate<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error @ (Error::Damaged { .. } | Error::Unsupported(_) | Error::Invalid(_))) => {
                if !core::mem::replace(&mut self.damaged, true) {
                    self.tree.volume.report(format_args!("{error}"));
                }
                Ok(None)
            }
            result => result.map(Some),
        }
    }
}

impl Tree {
    fn prefetch_children(&self, directory: &Node) -> Result {
        let view = self.view_directory(directory)?;
        let mut chunks = (0..view.size())
            .step_by(super::content::CHUNK as usize)
            .take(64);
        chunks.try_for_each(|offset| self.prefetch_entries(&view, offset as u32))
    }
}
