// SPDX-License-Identifier: GPL-2.0

//! Keeping a moved file reachable, whichever directories a power cut lets through.
//!
//! A commit writes the directories that lost a file last, after a barrier, so the file has its
//! old name, its new name or both. That order is enough if only one directory lost anything, or
//! if none of those that did also gained. A move that would break both waits for a commit.

use super::state::Pending;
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
    /// One way, into the parent.
    Up,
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

/// Notes a move from `source`, unless this commit could not order it. `holder` is the target, or
/// if that is new, the durable directory above it.
pub fn try_move(
    txn: &Txn<'_>,
    source: &NodeRef,
    holder: &NodeRef,
    direction: Direction,
) -> Result<bool> {
    let mut order = txn.rename_order()?;
    let (is_holder_durable, to) = queue(txn, holder)?;
    let may_cycle = direction == Direction::BothWays
        || !is_holder_durable
        || to.lost
        || holder.address() == source.address();
    let is_noted = order.try_source(txn, source, may_cycle, direction)?;
    if is_noted {
        holder.state_mut().note_move_in();
    }
    Ok(is_noted)
}

/// Notes that `parent` loses `directory`, out of which a file has moved, unless this commit could
/// not order that. The medium must keep the directory until the file has its new name.
pub fn try_removal(txn: &Txn<'_>, parent: &NodeRef, directory: &Node) -> Result<bool> {
    let pending = directory.state().pending();
    // Then one write of the parent does both, and a directory without a name is not written.
    if !pending.lost_afar {
        return Ok(true);
    }
    txn.rename_order()?
        .try_source(txn, parent, false, Direction::OneWay)
}

fn queue(txn: &Txn<'_>, directory: &NodeRef) -> Result<(bool, Pending)> {
    let edit = txn.store().edit_entry(directory)?;
    Ok((edit.is_durable(), edit.pending()))
}

impl RenameOrder {
    /// Has `source` written last, if the order is then still enough.
    fn try_source(
        &mut self,
        txn: &Txn<'_>,
        source: &NodeRef,
        may_cycle: bool,
        direction: Direction,
    ) -> Result<bool> {
        let (is_durable, from) = queue(txn, source)?;
        let next = Self {
            source_dirs: self
                .source_dirs
                .saturating_add((is_durable && !from.lost).into()),
            may_cycle: self.may_cycle || may_cycle || is_durable && from.gained,
        };
        if next.source_dirs > 1 && next.may_cycle {
            return Ok(false);
        }
        *self = next;
        source.state_mut().note_move_out(direction == Direction::Up);
        Ok(true)
    }
}
