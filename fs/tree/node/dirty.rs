// SPDX-License-Identifier: GPL-2.0

//! What has changed since the last commit.

use super::pin::Pinned;
use super::{reservation, NodeRef};
use crate::env::{Map, MapRoom, Vec};
use crate::format::address::Address;
use crate::format::error::Result;
use crate::volume::chain::Link;
use crate::volume::Volume;

/// A commit is due when this much is held in memory.
const MAX_NODES: usize = 8192;

const MAX_STAGED_CHUNKS: usize = 2048;

/// Blocks that the medium may still point to.
#[derive(Clone, Copy)]
pub struct Freed {
    pub at: Address,
    pub len: u32,
    /// The block holds a file entry, which loses its tag so that no file handle can revive it,
    /// or the blocks hold plaintext that must not outlive its encryption.
    pub erase: bool,
}

impl Freed {
    /// The continuation extent `link`.
    pub fn continuation(link: &Link, volume: &Volume) -> Self {
        Self {
            at: link.place.at,
            len: link.blocks(volume.block_size()),
            erase: false,
        }
    }
}

#[derive(Default)]
pub struct DirtySet {
    dirty: Map<Address, NodeRef>,
    dirty_count: usize,
    pub(super) staged_chunks: usize,
    /// The nodes of the running commit, whose entries are not in the cache yet.
    committing: Map<Address, NodeRef>,
    freed: Vec<Freed>,
    freed_blocks: u64,
    /// The directories that may change for the sake of a file in them.
    pub pinned: Pinned,
}

impl DirtySet {
    pub fn find(&self, at: Address) -> Option<NodeRef> {
        let changed = self.dirty.get(&at).or(self.committing.get(&at));
        changed.or(self.pinned.find(at)).cloned()
    }

    pub fn dirty_nodes(&self) -> impl Iterator<Item = &NodeRef> {
        self.dirty.iter().map(|(_, node)| node)
    }

    pub fn is_empty(&self) -> bool {
        self.dirty.is_empty() && self.freed.is_empty()
    }

    pub fn is_large(&self) -> bool {
        self.dirty_count > MAX_NODES || self.staged_chunks > MAX_STAGED_CHUNKS
    }

    pub fn freed_blocks(&self) -> u64 {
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

    pub fn forget(&mut self, at: Address) {
        if self.dirty.remove(&at).is_some() {
            self.dirty_count = self.dirty_count.saturating_sub(1);
        }
    }

    /// Hands the changed nodes, in the order of their addresses, and the freed blocks to a commit.
    pub fn begin_commit(&mut self) -> Result<(Vec<NodeRef>, Vec<Freed>)> {
        let mut nodes = Vec::new();
        nodes.reserve(self.dirty_count)?;
        for (_, node) in self.dirty.iter() {
            nodes.push(node.clone())?;
        }
        self.committing = core::mem::take(&mut self.dirty);
        (self.dirty_count, self.staged_chunks, self.freed_blocks) = (0, 0, 0);
        Ok((nodes, core::mem::take(&mut self.freed)))
    }

    pub fn end_commit(&mut self) -> Map<Address, NodeRef> {
        core::mem::take(&mut self.committing)
    }

    /// Whether a directory, or other content of the filesystem's own, has changed.
    pub fn has_staged(&self) -> bool {
        self.staged_chunks > 0
    }

    /// Adds `node`, unless its address has one.
    pub(super) fn insert(&mut self, node: &NodeRef, room: MapRoom<Address, NodeRef>) -> bool {
        let is_new = self.dirty.insert_new(node.address(), node.clone(), room);
        self.dirty_count = self.dirty_count.saturating_add(is_new.into());
        is_new
    }

    pub(super) fn is_nearly_large(&self) -> bool {
        self.dirty_count > MAX_NODES / 8 * 7 || self.staged_chunks > MAX_STAGED_CHUNKS
    }

    /// Keeps blocks from being used again until the commit.
    pub(super) fn free(&mut self, volume: &Volume, freed: Freed) -> Result {
        if !reservation::reuses_blocks(volume) {
            // Room for erasing is checked block by block there.
            return self.freed.push(freed);
        }
        if Ok(freed.at.partition) == volume.data_partition() {
            self.freed_blocks = self.freed_blocks.saturating_add(freed.len.into());
        }
        self.add_freed(freed)
    }
}
