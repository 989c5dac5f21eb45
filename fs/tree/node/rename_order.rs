// SPDX-License-Identifier: GPL-2.0

//! Keeping a moved file reachable, whichever directories a power cut lets through.
//!
//! A commit writes the directories that lost a file last, after a barrier, so the file has its
//! old name, its new name or both. That order is enough if only one directory lost anything, or
//! if none of those that did also gained. A move that would break both waits for a commit.

use super::Txn;
use crate::format::error::Result;
use crate::tree::node::{Node, NodeRef};

/// The moves between directories since the last commit.
#[derive(Default)]
pub struct RenameOrder {
    /// The durable directories that a file has moved out of.
    source_dirs: u32,
    /// Whether one of them may have gained a file too: itself, or in a new directory beneath it.
    may_cycle: bool,
}

/// Which way names go between two directories.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    OneWay,
    BothWays,
}

/// Whether a name of `node` may go in this commit. It may not if a name that the medium lacks is
/// all that keeps a durable file: the node's own, or one that left it.
pub fn may_lose_name(txn: &Txn<'_>, node: &Node) -> bool {
    let state = node.state();
    let pending = state.pending();
    txn.store().volume().scheme().is_atomic()
        || !(pending.lost || pending.linked && state.is_durable() && state.links() > 1)
}

/// Whether moving `node` could cut off something that the medium holds.
pub fn needs_ordering(txn: &Txn<'_>, node: &Node) -> Result<bool> {
    if txn.store().volume().scheme().is_atomic() {
        return Ok(false);
    }
    let source_dirs = txn.rename_order()?.source_dirs;
    let state = node.state();
    Ok(state.is_durable() || state.is_directory() && source_dirs > 0)
}

/// Notes a move from `source` to `target`, unless this commit could not order it.
pub fn try_move(
    txn: &Txn<'_>,
    source: &NodeRef,
    target: &NodeRef,
    direction: Direction,
) -> Result<bool> {
    let queue = |node| {
        txn.store()
            .edit_entry(node)
            .map(|edit| (edit.is_durable(), edit.pending()))
    };
    let mut order = txn.rename_order()?;
    let (is_source_durable, from) = queue(source)?;
    let (is_target_durable, to) = queue(target)?;
    let next = RenameOrder {
        source_dirs: order
            .source_dirs
            .saturating_add((is_source_durable && !from.lost).into()),
        may_cycle: order.may_cycle
            || direction == Direction::BothWays
            || !is_target_durable
            || to.lost
            || is_source_durable && from.gained,
    };
    if next.source_dirs > 1 && next.may_cycle {
        return Ok(false);
    }
    *order = next;
    source.state_mut().note_move_out();
    target.state_mut().note_move_in();
    Ok(true)
}
