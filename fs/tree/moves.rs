// SPDX-License-Identifier: GPL-2.0

//! Keeping a moved file reachable, whichever directories a power cut lets through.
//!
//! A commit writes the directories that lost a file last, after a barrier, so the file has its
//! old name, its new name or both. That order is enough if only one directory lost anything, or
//! if none of those that did also gained. A move that would break both waits for a commit.

use super::node::Node;
use super::Tree;
use crate::env::{self, ReadGuard};
use crate::format::error::Result;

#[derive(Clone, Copy, Default)]
pub(super) struct RenameOrder {
    source_dirs: u32,
    /// A loser may have gained: itself, or through a new directory beneath it.
    may_cycle: bool,
}

/// Held across a change to several nodes, so that a commit has all of it or none.
pub(super) type Txn<'a> = ReadGuard<'a, ()>;

impl Tree {
    /// Waits until `ready` holds, with as many commits as that takes.
    pub(super) fn enter_when(&self, mut ready: impl FnMut() -> Result<bool>) -> Result<Txn<'_>> {
        self.check_writable()?;
        self.check_room_for_names()?;
        self.drop_unique_id_map()?;
        self.commit_if_due()?;
        loop {
            let pass = self.gate.read();
            if ready()? {
                return Ok(pass);
            }
            drop(pass);
            self.commit()?;
            env::check_killed()?;
        }
    }

    /// Starts a change to several nodes that moves nothing.
    pub(super) fn enter(&self) -> Result<Txn<'_>> {
        self.enter_when(|| Ok(true))
    }

    /// Whether a name of `node` may go in this commit. It may not if a name that the medium
    /// lacks is all that keeps a durable file: the node's own, or one that left it.
    pub(super) fn may_lose_name(&self, node: &Node) -> bool {
        if self.volume.scheme().is_atomic() {
            return true;
        }
        let state = node.state.read();
        !(state.pending.lost || state.pending.linked && state.durable && state.links() > 1)
    }

    /// Whether moving `node` could cut off something that the medium holds.
    pub(super) fn needs_ordering(&self, node: &Node) -> bool {
        if self.volume.scheme().is_atomic() {
            return false;
        }
        let source_dirs = self.moves.lock().source_dirs;
        let state = node.state.read();
        state.durable || state.is_directory() && source_dirs > 0
    }

    /// Notes a move from `source` to `target`, and with `both_ways` one back, unless this commit
    /// could not order it. Both directories must be queued.
    pub(super) fn try_move(&self, source: &Node, target: &Node, both_ways: bool) -> bool {
        let state = |node: &Node| {
            let state = node.state.read();
            (state.durable, state.pending)
        };
        let mut moves = self.moves.lock();
        let (source_durable, from) = state(source);
        let (target_durable, to) = state(target);
        let next = RenameOrder {
            source_dirs: moves
                .source_dirs
                .saturating_add((source_durable && !from.lost).into()),
            may_cycle: moves.may_cycle
                || both_ways
                || !target_durable
                || to.lost
                || source_durable && from.gained,
        };
        if next.source_dirs > 1 && next.may_cycle {
            return false;
        }
        *moves = next;
        source.state.write().pending.lost = source_durable;
        target.state.write().pending.gained = true;
        true
    }
}
