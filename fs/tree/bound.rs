// SPDX-License-Identifier: GPL-2.0

//! Changes that bind a file's streams to its entry.
//!
//! A commit overwrites entries in any order, so a power cut could part a file from its MAC or
//! its policy. Here a changed stream and its directory move to new entries instead, and the
//! overwrite of the owner's entry switches all of them at once.

use super::changes::{Edit, Freed};
use super::moves::Txn;
use super::node::{Node, NodeRef, NodeState};
use super::protector::Protection;
use super::Tree;
use crate::env::{self, Vec};
use crate::format::entry::{file_type, icb_flag, Entry};
use crate::format::error::{Error, Result};
use crate::format::identifier::characteristic::METADATA;
use crate::format::secure::{required_functions, with_requirement};
use crate::volume::space::{Claim, Reservation, Usage};

/// A change to one protected file. A commit has all of it or none.
pub struct ProtectedTxn<'a> {
    /// The tree.
    pub tree: &'a Tree,
    /// The file.
    pub owner: &'a NodeRef,
    _txn: Option<Txn<'a>>,
}

/// Whom a stream is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum StreamKind {
    User,
    System,
}

impl Tree {
    /// Starts a change to `owner`.
    pub fn begin_protected<'a>(&'a self, owner: &'a NodeRef) -> Result<ProtectedTxn<'a>> {
        let pass = self.enter()?;
        self.edit(owner)?;
        Ok(ProtectedTxn {
            _txn: Some(pass),
            ..ProtectedTxn::in_commit(self, owner)
        })
    }

    /// The stream `name` of `owner`, as it is recorded. A caller that keeps the node must be the
    /// only one to change that stream.
    pub fn find_stream(
        &self,
        owner: &Node,
        name: &[u8],
        kind: StreamKind,
    ) -> Result<Option<NodeRef>> {
        let _shared = self.streams.read();
        self.find_in(self.open_stream_directory(owner)?, owner, name, kind)
    }

    /// The names of the user streams of `owner`.
    pub fn stream_names(&self, owner: &Node) -> Result<Vec<Vec<u8>>> {
        let _shared = self.streams.read();
        let mut names = Vec::new();
        self.list_streams(owner, &mut |name| names.push(Vec::from_slice(name)?))?;
        Ok(names)
    }

    /// The system stream `name` of the file set.
    pub fn volume_stream(&self, name: &[u8]) -> Result<Option<NodeRef>> {
        let _shared = self.streams.read();
        self.find_volume_stream(name)
    }

    /// Shows `update` the system stream `name` of the file set, if there is one and it is no
    /// longer than `limit`. If that returns `true`, what it left is the new content.
    pub fn update_volume_stream(
        &self,
        name: &[u8],
        limit: u64,
        update: &mut dyn FnMut(&mut Vec<u8>) -> Result<bool>,
    ) -> Result {
        let _alone = self.streams.write();
        let Some(stream) = self.find_volume_stream(name)? else {
            return Ok(());
        };
        let mut content = self.read_whole(&stream, limit)?;
        if update(&mut content)? {
            self.edit(&stream)?.replace(&content)
        } else {
            Ok(())
        }
    }

    fn find_volume_stream(&self, name: &[u8]) -> Result<Option<NodeRef>> {
        let Some(at) = self.volume.hierarchy().system_streams else {
            return Ok(None);
        };
        let directory = self.open_typed(at, file_type::STREAM_DIRECTORY)?;
        self.find_in(
            Some(directory.clone()),
            &directory,
            name,
            StreamKind::System,
        )
    }

    fn find_in(
        &self,
        directory: Option<NodeRef>,
        owner: &Node,
        name: &[u8],
        kind: StreamKind,
    ) -> Result<Option<NodeRef>> {
        let Some(directory) = directory else {
            return Ok(None);
        };
        let view = self.view_directory(&directory)?;
        let found = self.find(&view, view.directory()?, name)?;
        let damage = view.directory()?.damage;
        drop(view);
        match found.filter(|found| found.fid.has(METADATA) == (kind == StreamKind::System)) {
            Some(found) => self.open_member(owner, &found).map(Some),
            None => damage.map_or(Ok(None), |damage| Err(Error::Damaged(damage))),
        }
    }

    /// Gives a stream or a stream directory an entry that the medium does not point to.
    fn relocate(&self, node: &NodeRef) -> Result<NodeRef> {
        let mut edit = self.edit(node)?;
        if !edit.durable || edit.moved {
            return Ok(node.clone());
        }
        let volume = self.volume();
        let at = volume.with_space(|space| self.allocate_icb(space, &mut edit.entry))?;
        edit.free(Freed {
            at: node.address(),
            len: 1,
            erase: true,
        });
        let mut old_state = NodeState::new(node.address(), edit.entry, false);
        core::mem::swap(&mut *edit, &mut old_state);
        drop(edit);
        self.changes.lock().forget(node.address());
        (old_state.entry_at, old_state.moved, old_state.pending) = (at, true, Default::default());
        let moved = Node::new(at, old_state)?;
        self.edit(&moved)?.layout()?;
        Ok(moved)
    }
}

impl<'a> ProtectedTxn<'a> {
    pub(super) fn in_commit(tree: &'a Tree, owner: &'a NodeRef) -> Self {
        Self {
            tree,
            owner,
            _txn: None,
        }
    }

    /// Fails unless the volume has room for `bytes` more of streams. What follows takes its
    /// space without asking, so that it cannot stop half way.
    pub fn check_room(&self, bytes: u64) -> Result {
        let volume = self.tree.volume();
        let wanted = Reservation::of(Usage::Data, volume.block_size().blocks_for(bytes));
        self.tree.check_space(wanted, Claim::Growth)
    }

    /// Records the functions that the file requires.
    pub fn require(&self, functions: u32) -> Result {
        let tree = self.tree;
        let mut edit = self.tree.edit(self.owner)?;
        if required_functions(&edit.attributes) != functions {
            let space = with_requirement(&edit.attributes, functions, tree.volume.stamp())?;
            edit.make_room(space.len())?;
            edit.attributes = space;
        }
        Ok(())
    }

    /// Says whether the content goes through the protector from now on.
    pub fn set_encoded(&self, encoded: bool) {
        self.owner.protection.set(if encoded {
            Protection::Encoded
        } else {
            Protection::Plain
        });
        self.owner.invalidate_mappings();
    }

    /// Records the permission bits.
    pub fn set_mode(&self, mode: u16) -> Result {
        self.tree.edit_entry(self.owner)?.entry.set_mode(mode);
        Ok(())
    }

    /// The stream `name`, which is made empty if there is none.
    pub fn open_stream(&self, name: &[u8], kind: StreamKind) -> Result<NodeRef> {
        let tree = self.tree;
        if let Some(stream) = tree.find_stream(self.owner, name, kind)? {
            return Ok(stream);
        }
        let _alone = tree.streams.write();
        self.bind_directory()?;
        let is_system = kind == StreamKind::System;
        let characteristics = if is_system { METADATA } else { 0 };
        tree.add_stream(self.owner, (name, characteristics), env::now(), &|edit| {
            edit.entry.icb.set(icb_flag::SYSTEM, is_system);
            Ok(())
        })
    }

    /// Writes `data` at byte `offset` of `stream`, whose name is `name`.
    pub fn write_stream(
        &self,
        (name, stream): (&[u8], &mut NodeRef),
        offset: u64,
        data: &[u8],
    ) -> Result {
        self.edit_stream(name, stream, &mut |edit| edit.write(offset, data))
    }

    /// Makes `stream` no longer than `size`.
    pub fn cut_stream(&self, (name, stream): (&[u8], &mut NodeRef), size: u64) -> Result {
        self.edit_stream(name, stream, &mut |edit| edit.cut(size))
    }

    /// Makes `data` all of `stream`. With `wipe`, its old blocks are erased after the commit.
    pub fn replace_stream(
        &self,
        (name, stream): (&[u8], &mut NodeRef),
        data: &[u8],
        wipe: bool,
    ) -> Result {
        self.edit_stream(name, stream, &mut |edit| {
            edit.empty_content(wipe)?;
            edit.write(0, data)
        })
    }

    /// Deletes the stream `name`, which must exist.
    pub fn remove_stream(&self, name: &[u8]) -> Result {
        let _alone = self.tree.streams.write();
        self.bind_directory()?;
        self.tree.remove_stream(self.owner, name, env::now())
    }

    /// A failure stops all writing: the streams of the file would no longer agree.
    pub(super) fn edit_stream(
        &self,
        name: &[u8],
        stream: &mut NodeRef,
        change: &mut dyn FnMut(&mut Edit<'_>) -> Result,
    ) -> Result {
        let tree = self.tree;
        let _alone = self.tree.streams.write();
        tree.or_fail(|| {
            let old_size = stream.size();
            let moved = tree.relocate(stream)?;
            if moved.address() != stream.address() {
                let directory = self.bind_directory()?.ok_or(Error::NoAttribute)?;
                let pointer = tree.pointer_to(&moved);
                let mut edit = tree.edit_directory(&directory)?;
                let found = edit.find_leading_to(name, stream)?;
                edit.repoint(&found, found.fid.characteristics, pointer)?;
            }
            *stream = moved;
            let mut edit = tree.edit(stream)?;
            change(&mut edit)?;
            edit.mark_modified(env::now());
            drop(edit);
            let unchanged = self.owner.entry().changed.into();
            tree.resize_object(self.owner, old_size, stream.size(), unchanged)
        })
    }

    /// The stream directory, at an entry that the medium does not point to.
    fn bind_directory(&self) -> Result<Option<NodeRef>> {
        let tree = self.tree;
        let Some(old) = tree.open_stream_directory(self.owner)? else {
            return Ok(None);
        };
        // Identifiers record where they lie, which for an embedded directory is its entry.
        let mut edit = tree.edit_directory(&old)?;
        let parent = edit.parent_identifier()?;
        edit.stage_change(&parent)?;
        drop(edit);
        tree.or_fail(|| {
            let directory = tree.relocate(&old)?;
            let pointer = tree.pointer_to(&directory);
            tree.edit(self.owner)?.entry.streams = pointer;
            Ok(Some(directory))
        })
    }
}

impl Node {
    /// A copy of its entry, as the next commit would record it.
    pub fn entry(&self) -> Entry {
        self.state.read().entry
    }
}
