// SPDX-License-Identifier: GPL-2.0

//! The flags of chattr(1), which UDF lacks. They are an attribute that never leaves the entry.

use crate::format::attribute::xattr_pieces;
use crate::format::bytes::{self, Le32};
use crate::format::error::Result;
use crate::format::time::Time;
use crate::tree::node::{Node, NodeRef};
use crate::tree::xattr::attribute_space::FLAGS;
use crate::tree::Tree;

impl Tree {
    /// The flags of `node`, as `FS_IOC_GETFLAGS` numbers them. Nothing is read.
    pub fn flags(&self, node: &Node) -> u32 {
        let state = node.state();
        if !state.embeds_xattrs() {
            return 0;
        }
        let mut pieces = xattr_pieces(state.attributes());
        let value = pieces.find(|&(name, _)| name == FLAGS);
        value
            .and_then(|(_, value)| bytes::load::<Le32>(value, 0))
            .map_or(0, Le32::get)
    }

    /// Replaces them.
    pub fn set_flags(&self, node: &NodeRef, flags: u32, now: Time) -> Result {
        let txn = self.begin()?;
        let value = flags.to_le_bytes();
        let value = (flags != 0).then_some(&value[..]);
        let mut streams = self.streams.write();
        streams.set_recorded(&txn, node, FLAGS, value, now)
    }
}
