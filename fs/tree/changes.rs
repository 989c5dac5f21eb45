// SPDX-License-Identifier: GPL-2.0

//! What has changed since the last commit, and the one way to change a node.

use super::content::Content;
use super::node::{Node, NodeRef, NodeState};
use super::Tree;
use crate::env::{Map, ReadGuard, Vec, WriteGuard};
use crate::format::address::Address;
use crate::format::error::{Error, Result, Structure};
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering;

/// A commit is due when this much is held in memory.
const MAX_NODES: usize = 8192;
const MAX_STAGED_CHUNKS: usize = 2048;

/// Blocks that the medium may still point to.
#[derive(Clone, Copy)]
pub(super) struct Freed {
    pub(super) at: Address,
    pub(super) len: u32,
    /// The block holds a file entry, which is erased so that no file handle can revive it,
    /// or the blocks hold plaintext that must not outlive its encryption.
    pub(super) erase: bool,
}

#[derive(Default)]
pub(super) struct DirtySet {
    dirty: Map<Address, NodeRef>,
    dirty_count: usize,
    pub(super) staged_chunks: usize,
    /// The nodes of the running commit, whose entries are not in the cache yet.
    committing: Map<Address, NodeRef>,
    freed: Vec<Freed>,
    freed_blocks: u64,
}

impl DirtySet {
    pub(super) fn find(&self, at: Address) -> Option<NodeRef> {
        self.dirty.get(&at).or(self.committing.get(&at)).cloned()
    }

    pub(super) fn dirty_nodes(&self) -> impl Iterator<Item = &NodeRef> {
        self.dirty.iter().map(|(_, node)| node)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.dirty.is_empty() && self.freed.is_empty()
    }

    pub(super) fn is_large(&self) -> bool {
        self.dirty_count > MAX_NODES || self.staged_chunks > MAX_STAGED_CHUNKS
    }

    pub(super) fn freed_blocks(&self) -> u64 {
        self.freed_blocks
    }

    /// A tree is often deleted in the order of its blocks, entries and content in turn.
    fn add_freed(&mut self, freed: Freed) -> Result {
        for earlier in self.freed.iter_mut().rev().take(2) {
            let follows = earlier.at.plus(earlier.len) == freed.at;
            let len = earlier.len.checked_add(freed.len);
            if let Some(len) = len.filter(|_| follows && earlier.erase == freed.erase) {
                earlier.len = len;
                return Ok(());
            }
        }
        self.freed.push(freed)
    }

    pub(super) fn forget(&mut self, at: Address) {
        if self.dirty.remove(&at).is_some() {
            self.dirty_count = self.dirty_count.saturating_sub(1);
        }
    }

    /// Hands the changed nodes, in the order of their addresses, and the freed blocks to a commit.
    pub(super) fn begin_commit(&mut self) -> Result<(Vec<NodeRef>, Vec<Freed>)> {
        let mut nodes = Vec::new();
        nodes.reserve(self.dirty_count)?;
        for (_, node) in self.dirty.iter() {
            nodes.push(node.clone())?;
        }
        self.committing = core::mem::take(&mut self.dirty);
        (self.dirty_count, self.staged_chunks, self.freed_blocks) = (0, 0, 0);
        Ok((nodes, core::mem::take(&mut self.freed)))
    }

    pub(super) fn end_commit(&mut self) -> Map<Address, NodeRef> {
        core::mem::take(&mut self.committing)
    }
}

/// A node that is locked for reading, with its content loaded.
pub(super) type View<'a> = ReadGuard<'a, NodeState>;

/// A node that is locked and queued for the next commit.
///
/// When it is dropped, the node's reservation becomes what that commit will need.
pub(super) struct Edit<'a> {
    pub(super) tree: &'a Tree,
    pub(super) node: &'a NodeRef,
    state: WriteGuard<'a, NodeState>,
}

impl Tree {
    /// Locks `node` for reading, with its content loaded.
    pub(super) fn view<'a>(&self, node: &'a Node) -> Result<View<'a>> {
        loop {
            let state = node.state.read();
            if state.content.is_some() {
                return Ok(state);
            }
            drop(state);
            self.load_content(&mut node.state.write())?;
        }
    }

    /// Starts a change to the fields of the entry of `node`.
    pub(super) fn edit_entry<'a>(&'a self, node: &'a NodeRef) -> Result<Edit<'a>> {
        self.check_writable()?;
        let mut state = node.state.write();
        // Recovery queues a locked node by itself, to put its link count right.
        if !state.pending.queued {
            node.check_unlocked()?;
        }
        self.queue(node, &mut state)?;
        Ok(Edit {
            tree: self,
            node,
            state,
        })
    }

    /// Starts a change to the content of `node`.
    pub(super) fn edit<'a>(&'a self, node: &'a NodeRef) -> Result<Edit<'a>> {
        let mut edit = self.edit_entry(node)?;
        self.load_content(&mut edit)?;
        edit.pending.content = true;
        Ok(edit)
    }

    pub(super) fn queue(&self, node: &NodeRef, state: &mut NodeState) -> Result {
        if state.pending.queued {
            return Ok(());
        }
        state.check_changeable(node)?;
        let partition = state.entry_at.partition;
        if partition != self.volume.root().partition && partition != self.volume.data_partition()? {
            return Err(Error::ReadOnly("the file is in a read-only partition"));
        }
        self.check_recordable(state)?;
        self.load_body(state)?;
        let mut changes = self.changes.lock();
        // Only damage gives an entry two nodes. The one that lost its place would wait for ever.
        if !changes.dirty.insert_new(node.address(), node.clone())? {
            return Err(state.damaged(Structure::FileEntry, "two files claim it"));
        }
        changes.dirty_count = changes.dirty_count.saturating_add(1);
        if changes.dirty_count > MAX_NODES / 8 * 7 {
            self.nearly_due.store(true, Ordering::Relaxed);
        }
        state.pending.queued = true;
        Ok(())
    }
}

impl Edit<'_> {
    /// The content, for a change to the extents or the size.
    pub(super) fn layout(&mut self) -> Result<&mut Content> {
        self.layout_changed = true;
        self.node.invalidate_mappings();
        let content = self.state.content_mut()?;
        content.deletes_in_place = false;
        Ok(content)
    }

    /// Gives up blocks. They are reused once the medium no longer points to them.
    ///
    /// A failure leaks them until the next mount, which is better than a half-made change.
    pub(super) fn free(&self, freed: Freed) {
        let volume = self.tree.volume();
        let result = if self.durable {
            let mut changes = self.tree.changes.lock();
            if Ok(freed.at.partition) == volume.data_partition() {
                changes.freed_blocks = changes.freed_blocks.saturating_add(freed.len.into());
            }
            if self.tree.is_write_once() {
                // Room for erasing is checked block by block there.
                changes.freed.push(freed)
            } else {
                changes.add_freed(freed)
            }
        } else {
            volume.with_space(|space| space.release(volume, freed.at, freed.len))
        };
        if result.is_err() {
            self.tree.leaked.store(true, Ordering::Relaxed);
        }
    }
}

impl Drop for Edit<'_> {
    fn drop(&mut self) {
        self.tree.update_reservation(self.node, &mut self.state);
    }
}

impl Deref for Edit<'_> {
    type Target = NodeState;

    fn deref(&self) -> &NodeState {
        &self.state
    }
}

impl DerefMut for Edit<'_> {
    fn deref_mut(&mut self) -> &mut NodeState {
        &mut self.state
    }
}
