// SPDX-License-Identifier: GPL-2.0

//! The end of the checksum that mkfs gave a file.

use crate::env::Vec;
use crate::format::checksum::Checksum;
use crate::format::error::Result;
use crate::tree::node::{Node, NodeRef};
use crate::tree::Tree;

impl Tree {
    /// Whether a write to `node` may first have to wait for its checksum to be voided.
    pub fn may_have_checksum(&self, node: &Node) -> bool {
        let state = node.state.try_read();
        state.is_none_or(|state| Checksum::find(state.attributes()).is_some())
    }

    /// Voids the checksum of a file that is about to be overwritten in place, durably.
    ///
    /// Its new times would do that too. But they may follow the content to the medium, and after a
    /// power cut the write would then pass for damage.
    pub(super) fn retire_checksum(&self, node: &NodeRef) -> Result {
        if Checksum::find(node.state().attributes()).is_none() {
            return Ok(());
        }
        let mut edit = self.store.edit_entry(node)?;
        let mut space = Vec::from_slice(edit.attributes())?;
        Checksum::void().store(&mut space)?;
        edit.set_attributes(space);
        // Otherwise the medium's content changes only together with the entry.
        let has_blocks = edit.size() > 0 && !edit.is_embedded();
        drop(edit);
        if has_blocks {
            self.commit()?;
        }
        Ok(())
    }
}
