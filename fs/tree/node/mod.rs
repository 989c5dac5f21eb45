// SPDX-License-Identifier: GPL-2.0

//! A file in memory, and the one way to change it.
//!
//! A [`Node`] holds a file's entry, and its extents once they are needed. Reading takes a [`View`].
//! Changing takes an [`Edit`], which puts the node into the store's dirty set and, when it ends,
//! makes the node's reservation what the next commit will need.
//!
//! # Invariants
//!
//! * A node that differs from the medium is in the dirty set or in the running commit, so opening
//!   its address finds it and not the old entry.
//! * The reservations of all nodes add up to the volume's.
//! * The fields of [`NodeState`] and of the dirty set change only in this folder.

pub mod content;
mod dirty;
mod edit;
pub mod file_versions;
pub mod icb;
pub mod icb_walk;
pub mod life;
pub mod name_log;
pub mod pin;
pub mod protection;
pub mod rename_order;
pub mod reservation;
mod state;
mod store;
mod txn;
pub mod worm_icb;

pub use content::Content;
pub use dirty::Freed;
pub use edit::{Edit, View};
pub use state::{NodeState, OnDisk};
pub use store::NodeStore;
pub use txn::Txn;

use crate::env::atomic::{AtomicU32, Ordering};
use crate::env::{Arc, NodeLock, Rank, ReadGuard, WriteGuard};
use crate::format::address::Address;
use crate::format::entry::Entry;
use crate::format::error::Result;
use protection::AtomicProtection;

/// A reference to a [`Node`].
pub type NodeRef = Arc<Node>;

/// A file, a directory or a stream.
pub struct Node {
    at: Address,
    sequence: AtomicU32,
    pub(super) protection: AtomicProtection,
    pub(super) state: NodeLock<NodeState>,
}

impl Node {
    /// A copy of its entry, as the next commit would record it.
    pub fn entry(&self) -> Entry {
        self.state.read().entry
    }

    pub(in crate::tree) fn new(at: Address, state: NodeState) -> Result<NodeRef> {
        Arc::new(Self {
            at,
            sequence: AtomicU32::new(0),
            protection: AtomicProtection::default(),
            state: NodeLock::new(Rank::Node, state)?,
        })
    }

    /// The address of its ICB, which identifies it.
    pub fn address(&self) -> Address {
        self.at
    }

    /// A number that changes whenever a mapping of its content may have.
    pub fn sequence(&self) -> u32 {
        self.sequence.load(Ordering::Acquire)
    }

    /// The POSIX link count.
    pub fn links(&self) -> u32 {
        self.state.read().links()
    }

    /// The size that a commit would record. Content that is not yet written lies beyond it.
    pub fn size(&self) -> u64 {
        self.state.read().size()
    }

    /// Whether it waits for a commit.
    pub fn is_changed(&self) -> bool {
        self.state.read().pending.queued
    }

    /// How many extents [`Self::drop_indexes`] would give back.
    pub fn extents_in_memory(&self) -> usize {
        let state = self.state.read();
        state.content().map_or(0, |c| c.extents.all().len())
    }

    /// Gives back the extent map and the name index, if that needs no wait and loses nothing.
    pub fn drop_indexes(&self) -> bool {
        let Some(mut state) = self.state.try_write() else {
            return false;
        };
        let idle = state.has_name && !state.pending.queued && !state.layout_changed;
        idle && state
            .content
            .take_if(|content| content.is_recorded() && !content.is_patched)
            .is_some()
    }

    pub(in crate::tree) fn invalidate_mappings(&self) {
        self.sequence.fetch_add(1, Ordering::Release);
    }

    /// Locks its state for reading.
    pub(in crate::tree) fn state(&self) -> ReadGuard<'_, NodeState> {
        self.state.read()
    }

    /// Locks its state for a change that no commit need record. Any other goes through an `Edit`.
    pub(in crate::tree) fn state_mut(&self) -> WriteGuard<'_, NodeState> {
        self.state.write()
    }
}
