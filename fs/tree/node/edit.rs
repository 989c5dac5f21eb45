// SPDX-License-Identifier: GPL-2.0

//! The locks under which a node is read and changed.

use super::{reservation, Content, Freed, NodeRef, NodeState, NodeStore, OnDisk};
use crate::env::{ReadGuard, WriteGuard};
use crate::format::error::Result;
use core::ops::{Deref, DerefMut};

/// A node that is locked for reading, with its content loaded.
pub type View<'a> = ReadGuard<'a, NodeState>;

/// A node that is locked and queued for the next commit.
///
/// When it is dropped, the node's reservation becomes what that commit will need.
pub struct Edit<'a> {
    pub store: &'a NodeStore,
    pub node: &'a NodeRef,
    pub(super) state: WriteGuard<'a, NodeState>,
}

impl Edit<'_> {
    /// The content, for a change to the extents or the size.
    pub fn layout(&mut self) -> Result<&mut Content> {
        self.layout_changed = true;
        self.node.invalidate_mappings();
        let content = self.state.content_mut()?;
        content.deletes_in_place = false;
        Ok(content)
    }

    /// Gives up blocks. They are reused once the medium no longer points to them.
    ///
    /// A failure leaks them until the next mount, which is better than a half-made change.
    pub fn free(&self, mut freed: Freed) {
        let volume = self.store.volume();
        let is_plaintext = self.store.is_erasing() && self.may_hold_plaintext();
        freed.erase |= is_plaintext;
        let result = if self.is_durable() || is_plaintext || self.store.is_discarding() {
            self.store.dirty().free(volume, freed)
        } else {
            volume.release([(freed.at, freed.len)])
        };
        if result.is_err() {
            self.store.set_leaked(true);
        }
    }

    /// Blocks that the device's cache may still have to write must not go to a file whose content
    /// bypasses it, so from now on the node's are freed only by a commit.
    pub fn keep_freed_blocks(&mut self) {
        if self.on_disk == OnDisk::Nothing {
            self.on_disk = OnDisk::Blocks;
        }
    }

    pub fn gain_name(&mut self) {
        // Some writers leave the stream directory out of the count, against UDF 3.3.5.1.
        let is_short = self.has_name && self.streams().is_some() && self.entry.links.get() == 1;
        self.add_links(if is_short { 2 } else { 1 });
        self.pending.linked = self.has_name;
        if !core::mem::replace(&mut self.has_name, true) {
            self.pending.content = true;
            self.store.remove_orphan();
        }
    }

    /// Lets another entry lead to it. Its link count is of identifiers, and stays 0 (4/14.9.6).
    pub fn gain_owner(&mut self) {
        self.gain_name();
        self.add_links(-1);
    }

    pub fn lose_name(&mut self) {
        let was_last = self.is_directory() || self.links() <= 1;
        self.add_links(-1);
        if was_last && core::mem::replace(&mut self.has_name, false) {
            self.store.add_orphan();
        }
    }
}

impl Drop for Edit<'_> {
    fn drop(&mut self) {
        reservation::update_reservation(self.store, self.node, &mut self.state);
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
