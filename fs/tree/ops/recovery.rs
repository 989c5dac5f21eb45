// SPDX-License-Identifier: GPL-2.0

//! Making a volume that was left open safe to write: one walk of the tree gives its free space,
//! its link counts and its next unique ID.
//!
//! What the walk does not reach is freed. So damage keeps every block, and an I/O error ends the
//! recovery before it has changed anything.

use crate::env::{self, Map, Vec};
use crate::format::address::Address;
use crate::format::error::{Error, Result};
use crate::format::identifier::characteristic::DIRECTORY;
use crate::format::integrity::next_unique_id;
use crate::tree::commit::patch;
use crate::tree::dir::index::{self};
use crate::tree::dir::link;
use crate::tree::dir::lookup::{self, Found};
use crate::tree::dir::rename::SPARE_NAME;
use crate::tree::node::{icb, Node, NodeRef};
use crate::tree::xattr::unique_id_map;
use crate::tree::Tree;
use crate::volume::space::bitmap::{Bitmap, IN_MEMORY};
use crate::volume::space::rebuild::SpaceRebuild;
use core::cmp::Reverse;

/// Runs a repair on the caller's own node for an address, which it opens if it has none.
pub type WithNode<'a> = &'a dyn Fn(Address, &mut dyn FnMut(&NodeRef) -> Result) -> Result;

/// What an interrupted commit can leave wrong.
#[derive(Clone, Copy)]
enum Repair {
    /// The number of identifiers that point at the entry, less its stream directory's.
    Links(u16),
    /// A subdirectory that has only its spare name.
    OneMoreLink,
    Parent(Address),
    /// A second name of a directory, or a spare name that was not needed, by its position.
    Remove(u32),
    /// A name that its file does not count, by its position. A move may have left its ID twice.
    Renumber(u32),
    /// The sum of the sizes of the file's streams.
    StreamBytes(u64),
    /// Its descriptors were being patched.
    Descriptors,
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
    holder: Holder,
}

/// What leads to a file.
#[derive(Clone, Copy)]
enum Holder {
    Directory(Address),
    /// It is the stream directory of a file that counts `bytes` bytes of streams.
    Owner {
        at: Address,
        bytes: u64,
    },
    /// It is a stream, or the system stream directory.
    Other,
}

/// A name that waits until all the others have been seen.
struct Spare {
    directory: Address,
    found: Found,
}

struct Walk<'a> {
    tree: &'a Tree,
    rebuild: SpaceRebuild,
    /// The entries that have been visited, for each partition.
    visited: Vec<Bitmap>,
    unread: Vec<Unread>,
    /// The newest comes first: an older one's exchange was complete, so its file's own name
    /// may lie beyond the newest, and not the other way round.
    spares: Map<(Reverse<u64>, Address, u32), Spare>,
    names: Map<Address, Names>,
    repairs: Vec<(Address, Repair)>,
    files: u32,
    directories: u32,
    highest_id: u64,
    /// Something could not be read, so what it owned is not known.
    damaged: bool,
}

impl Tree {
    pub(super) fn recover(&self, with_node: WithNode<'_>) -> Result {
        self.volume().report(format_args!(
            "the volume was left open; working out its free space"
        ));
        let mut walk = env::boxed(Walk::new(self)?)?;
        walk.run()?;
        if walk.damaged {
            self.volume().report(format_args!(
                "the volume is damaged, so nothing is freed; run fsck"
            ));
        }
        self.store.set_leaked(walk.damaged);
        let keep_used = walk.damaged;
        if self.store.is_erasing() && !keep_used {
            walk.rebuild.erase_leaks(self.volume())?;
        }
        walk.rebuild.finish(self.volume(), keep_used)?;
        let mut integrity = self.volume().integrity();
        integrity.next_unique_id = integrity
            .next_unique_id
            .max(next_unique_id(walk.highest_id));
        integrity.file_counts.files = walk.files.into();
        integrity.file_counts.directories = walk.directories.into();
        drop(integrity);

        self.store.set_writable(true);
        self.store.or_fail(|| {
            for &(at, repair) in walk.repairs.iter() {
                match with_node(at, &mut |node| self.repair(node, repair, walk.damaged)) {
                    Err(Error::Damaged { .. }) if walk.damaged => {}
                    result => result?,
                }
            }
            // The map may have been cut off from the names that it describes.
            if self.store.name_log().is_needed()
                && unique_id_map::delete(&self.committer.begin(&self.store), &self.streams).is_err()
            {
                self.store.set_leaked(true);
            }
            if self.store.is_erasing() {
                // Content may have gone to blocks that no commit has recorded as used.
                match self.note_unclean() {
                    Err(Error::Damaged(_) | Error::TooBig | Error::NoSpace) => {}
                    result => result?,
                }
            }
            self.close().map(drop)
        })
    }

    fn repair(&self, node: &NodeRef, repair: Repair, damaged: bool) -> Result {
        self.store.queue(node, &mut node.state_mut())?;
        match repair {
            Repair::Links(names) => {
                let mut edit = self.store.edit_entry(node)?;
                let links = names.saturating_add(edit.streams().is_some().into());
                // Names in an unreadable directory were not counted.
                if !damaged || links > edit.entry().links.get() {
                    edit.entry_mut().links = links.into();
                }
                Ok(())
            }
            Repair::Descriptors => patch::finish_patch(&self.store, node),
            Repair::OneMoreLink => self
                .store
                .edit_entry(node)
                .map(|mut edit| edit.add_links(1)),
            Repair::StreamBytes(bytes) => {
                let mut edit = self.store.edit_entry(node)?;
                edit.entry_mut().object_size = edit.size().saturating_add(bytes).into();
                Ok(())
            }
            Repair::Parent(parent) => {
                let parent = link::pointer_to(self.volume(), &*self.open(parent)?);
                index::edit(&self.store, node)?.set_parent(parent)
            }
            Repair::Renumber(position) => {
                lookup::scan(&self.store, node, position.into(), &mut |found, _| {
                    let mut edit = index::edit(&self.store, node)?;
                    match edit.prepare_change(found) {
                        // No reader depends on it (UDF 3.2.1.1).
                        Err(Error::NoSpace) => return Ok(false),
                        result => result?,
                    }
                    let mut icb = found.fid.icb;
                    icb.unique_id = (self.volume().integrity().take_unique_id() as u32).into();
                    edit.repoint(found, found.fid.characteristics, icb)
                        .map(|()| false)
                })
            }
            Repair::Remove(position) => {
                lookup::scan(&self.store, node, position.into(), &mut |found, name| {
                    index::edit(&self.store, node)?
                        .remove_name(found, name)
                        .map(|()| false)
                })
            }
        }
    }
}

impl<'a> Walk<'a> {
    fn new(tree: &'a Tree) -> Result<Self> {
        let mut visited = Vec::new();
        for partition in tree.volume().partitions() {
            visited.push(Bitmap::new(partition.blocks(), Some(false))?)?;
        }
        Ok(Self {
            tree,
            rebuild: SpaceRebuild::start(tree.volume())?,
            visited,
            unread: Vec::new(),
            spares: Map::default(),
            names: Map::default(),
            repairs: Vec::new(),
            files: 0,
            directories: 1,
            highest_id: 0,
            damaged: false,
        })
    }

    fn run(&mut self) -> Result {
        let hierarchy = *self.tree.volume().hierarchy();
        self.visit(hierarchy.root, Holder::Directory(hierarchy.root))?;
        if let Some(streams) = hierarchy.system_streams {
            self.visit(streams, Holder::Other)?;
        }
        loop {
            if let Some(directory) = self.unread.pop() {
                let result = self.read_directory(directory);
                self.tolerate(result)?;
            } else if let Some(spare) = self.take_spare() {
                self.judge_spare(&spare)?;
            } else {
                break;
            }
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

    fn read_directory(&mut self, Unread { at, holder }: Unread) -> Result {
        let tree = self.tree;
        let mut links = 1u16;
        let node = tree.store.open_entry(at)?;
        lookup::prefetch_children(&tree.store, &node)?;
        let Holder::Directory(parent) = holder else {
            return self.read_streams(&node, holder);
        };
        lookup::scan(&tree.store, &node, 0, &mut |&found, name| {
            if let Some(digits) = name.strip_prefix(SPARE_NAME.as_bytes()) {
                let number = core::str::from_utf8(digits).map_or(0, |it| it.parse().unwrap_or(0));
                let directory = at;
                let key = (Reverse(number), at, found.position);
                self.spares.insert(key, Spare { directory, found })?;
            } else if self.follow(at, &found)? {
                links = links.saturating_add(1);
            }
            Ok(true)
        })?;
        // Its length may be right after all, and count names that are lost.
        if lookup::view_directory(&tree.store, &node)?
            .directory()?
            .is_padded
        {
            return Err(Error::Invalid("a directory is longer than its names"));
        }
        if node.links() != u32::from(links).saturating_add(1) {
            self.repairs.push((at, Repair::Links(links)))?;
        }
        if tree.parent(&node)? != parent {
            self.repairs.push((at, Repair::Parent(parent)))?;
        }
        Ok(())
    }

    fn read_streams(&mut self, directory: &Node, holder: Holder) -> Result {
        let tree = self.tree;
        let mut sum = 0u64;
        lookup::scan(&tree.store, directory, 0, &mut |found, _| {
            self.visit(found.target(), Holder::Other)?;
            let stream = self.tolerate(tree.open(found.target()))?;
            sum = sum.saturating_add(stream.map_or(0, |stream| stream.size()));
            Ok(true)
        })?;
        match holder {
            Holder::Owner { at, bytes } if bytes != sum => {
                self.repairs.push((at, Repair::StreamBytes(sum)))
            }
            _ => Ok(()),
        }
    }

    fn take_spare(&mut self) -> Option<Spare> {
        let (&key, _) = self.spares.iter().next()?;
        self.spares.remove(&key)
    }

    /// A spare name stays only if nothing else leads to its file.
    fn judge_spare(&mut self, &Spare { directory, found }: &Spare) -> Result {
        let at = found.target();
        let visited = self.visited.get_mut(usize::from(at.partition.0));
        let find = |map: &mut Bitmap| map.find(at.block, at.block.plus(1u32), true, IN_MEMORY);
        if visited.map(find).transpose()? == Some(at.block) {
            self.repairs
                .push((directory, Repair::Remove(found.position)))
        } else if self.follow(directory, &found)? {
            self.repairs.push((directory, Repair::OneMoreLink))
        } else {
            Ok(())
        }
    }

    /// Visits and counts one name of `directory`. Returns whether it is a subdirectory's.
    fn follow(&mut self, directory: Address, found: &Found) -> Result<bool> {
        let is_new = self.visit(found.target(), Holder::Directory(directory))?;
        self.highest_id = self.highest_id.max(found.fid.icb.unique_id.get().into());
        if found.fid.has(DIRECTORY) {
            if is_new {
                self.directories = self.directories.saturating_add(1);
            } else {
                self.repairs
                    .push((directory, Repair::Remove(found.position)))?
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
        let names = self.names.get(&found.target());
        if !is_new
            && names.is_some_and(|names| names.seen > names.recorded)
            && self.tree.volume().has_streams()
        {
            self.repairs
                .push((directory, Repair::Renumber(found.position)))?;
        }
        Ok(false)
    }

    /// Claims the blocks of the file at `at`, unless it has been visited. Returns whether it is new.
    fn visit(&mut self, at: Address, holder: Holder) -> Result<bool> {
        if !self.is_first_visit(at)? {
            return Ok(false);
        }
        let Some(node) = self.claim(at)? else {
            return Ok(true);
        };
        let state = node.state();
        self.highest_id = self.highest_id.max(state.entry().unique_id.get());
        let recorded = state.links().min(state.entry().links.get().into());
        if state.is_directory() {
            self.unread.push(Unread { at, holder })?;
        } else if recorded != 1 && matches!(holder, Holder::Directory(_)) {
            self.names.insert(at, Names { recorded, seen: 0 })?;
        }
        let bytes = state.entry().object_size.get().wrapping_sub(state.size());
        let holder = Holder::Owner { at, bytes };
        let attribute_file = state.entry().attribute_file.address();
        let streams = state.streams();
        drop(state);
        for at in [attribute_file, streams].into_iter().flatten() {
            if self.is_first_visit(at)? && self.claim(at)?.is_some() && Some(at) == streams {
                self.unread.push(Unread { at, holder })?;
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
        let Some(node) = self.tolerate(tree.store.open_entry(at))? else {
            // The name stays for fsck, so its block must not go to another file.
            self.rebuild.mark(at, 1)?;
            return Ok(None);
        };
        icb::find_entry(
            tree.volume(),
            at,
            &mut tree.volume().block_buffer()?,
            &mut |at, len| self.rebuild.claim(at, len),
        )?;
        if let Some(view) = self.tolerate(tree.store.view(&node))? {
            let content = view.content()?;
            let size = tree.volume().block_size();
            content
                .chain
                .iter()
                .try_for_each(|it| self.rebuild.claim(it.place.at, it.blocks(size)))?;
            content
                .extents
                .all()
                .iter()
                .try_for_each(|e| self.rebuild.claim(e.at, e.len))?;
            if patch::is_half_patched(tree.volume(), &node, &view)? {
                self.repairs.push((at, Repair::Descriptors))?;
            }
        }
        Ok(Some(node.clone()))
    }

    fn tolerate<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error @ (Error::Damaged { .. } | Error::Unsupported(_) | Error::Invalid(_))) => {
                if !core::mem::replace(&mut self.damaged, true) {
                    self.tree.volume().report(format_args!("{error}"));
                }
                Ok(None)
            }
            result => result.map(Some),
        }
    }
}
