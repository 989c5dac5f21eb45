// SPDX-License-Identifier: GPL-2.0

//! The commit: how changes reach a medium that has no journal.
//!
//! 1. The volume is marked open.
//! 2. All that nothing recorded points to is written: new entries, directory chunks,
//!    continuation blocks, and the bitmap with their bits. *Barrier.*
//! 3. On a full volume, continuation blocks are patched (see `patch`). *Barrier.*
//! 4. Changed entries are overwritten, each in one block. *Barrier.*
//! 5. So are the directories that a file has moved out of, and the patched continuation blocks
//!    of files that have shrunk. *Barrier.*
//! 6. The blocks that nothing points to any more are freed.
//!
//! Any subset of one step leaves a whole tree. Link counts and free space may then be off, and
//! the next mount that writes works them out again.

use super::changes::Freed;
use super::node::Node;
use super::Tree;
use crate::env::{self, Vec};
use crate::format::address::Address;
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::Result;
use crate::format::integrity::FileCounts;
use crate::volume::recording::Scheme;
use core::sync::atomic::Ordering;

/// In bytes: whole blocks of any size.
const ERASED_AT_ONCE: usize = 16 << 10;

/// New bytes for blocks that the medium points to.
pub(super) struct Overwrite {
    pub(super) at: Address,
    pub(super) bytes: Vec<u8>,
}

/// What is left to do once every node has had its snapshot.
#[derive(Default)]
pub(super) struct Plan {
    /// Whether an overwrite may point to something that is not durable yet.
    pub(super) needs_barrier: bool,
    pub(super) patches: Vec<Overwrite>,
    pub(super) early: Vec<Overwrite>,
    pub(super) late: Vec<Overwrite>,
    pub(super) freed: Vec<Freed>,
    /// The counts of files, as of the snapshots.
    pub(super) file_counts: FileCounts,
    /// Where an entry is encoded. New entries share it, and an overwrite takes it.
    pub(super) block: Vec<u8>,
}

impl Tree {
    /// Makes every change durable, and all content that the device has been handed.
    pub fn commit(&self) -> Result {
        let _alone = self.committing.lock();
        self.commit_alone()
    }

    /// Makes `node` durable, with its path. With `content_only`, its times and moves may wait.
    pub fn sync(&self, node: &Node, content_only: bool) -> Result {
        let _alone = self.committing.lock();
        let pending = node.state.read().pending;
        // A node does not know the directories above it, so any that has changed may be one.
        let path_changed = || self.changes.lock().staged_chunks > 0;
        if pending.content || !content_only && (pending.queued || path_changed()) {
            return self.commit_alone();
        }
        self.check_not_failed()?;
        self.or_fail(|| self.volume.medium().barrier())
    }

    /// Whether a commit would write anything.
    pub fn has_changes(&self) -> bool {
        !self.changes.lock().is_empty() || self.volume.has_uncommitted_appends()
    }

    /// Commits, and marks the volume closed unless it is changing or a deleted file is in use.
    /// Returns whether it is closed.
    pub fn close(&self) -> Result<bool> {
        // Each closing uses up two sectors of a short sequence there, so it waits for the end.
        match self.volume.scheme() {
            Scheme::Worm => self.commit().map(|()| true),
            _ => self.close_for_good(),
        }
    }

    pub(super) fn close_for_good(&self) -> Result<bool> {
        let _alone = self.committing.lock();
        self.check_not_failed()?;
        if self.has_changes() {
            self.commit_alone()?;
        }
        // While this is held no node can start to change.
        let changes = self.changes.lock();
        let settled = changes.is_empty() && self.orphans.load(Ordering::Relaxed) == 0;
        if settled && !self.leaked.load(Ordering::Relaxed) && self.volume.integrity().open {
            self.or_fail(|| self.volume.mark_closed())?;
        }
        Ok(!self.volume.integrity().open)
    }

    /// Whether the caller should write all content and commit. The tree is about to commit by
    /// itself, and would record each new file twice: without its content, and then with it.
    pub(super) fn wants_full_commit(&self) -> bool {
        self.nearly_due.load(Ordering::Relaxed) && self.is_writable()
    }

    /// Commits if much is held in memory, or if copying more directories could run out of space.
    pub fn commit_if_due(&self) -> Result {
        let changes = self.changes.lock();
        let has_copies = changes.staged_chunks > 0;
        let large = changes.is_large();
        drop(changes);
        if large
            || has_copies
                && self
                    .volume
                    .with_space(|space| Ok(space.is_tight(&self.volume)))?
        {
            self.commit()?;
        }
        Ok(())
    }

    fn commit_alone(&self) -> Result {
        self.check_not_failed()?;
        let medium = self.volume.medium();
        self.or_fail(|| {
            if !self.has_changes() {
                return medium.barrier();
            }
            if self.volume.scheme().is_atomic() {
                return self.commit_at_once();
            }
            self.volume.mark_open()?;
            let plan = self.take_snapshots()?;
            self.volume
                .with_space(|space| space.write_allocations(&self.volume))?;
            let mut written = plan.needs_barrier;
            for overwrites in [&plan.patches, &plan.early, &plan.late]
                .into_iter()
                .filter(|list| !list.is_empty())
            {
                if written {
                    medium.barrier()?;
                }
                overwrites
                    .iter()
                    .try_for_each(|o| self.volume.write(o.at, &o.bytes))?;
                written = true;
            }
            medium.barrier()?;
            self.release_blocks(&plan.freed)?;
            self.volume
                .with_space(|space| space.shrink_metadata_if_due(&self.volume))
        })
    }

    /// Gives file content the blocks that the metadata partition can spare.
    pub(super) fn shrink_metadata(&self) -> Result {
        let _alone = self.committing.lock();
        let volume = self.volume();
        if !volume.with_space(|space| Ok(space.has_idle_metadata()))? {
            return Ok(());
        }
        self.check_writable()?;
        self.or_fail(|| {
            volume.mark_open()?;
            volume.with_space(|space| space.shrink_metadata(volume))
        })
    }

    pub(super) fn take_snapshots(&self) -> Result<Plan> {
        let _exclusive = self.gate.write();
        self.seal_protected()?;
        *self.moves.lock() = Default::default();
        let (nodes, freed) = self.changes.lock().begin_commit()?;
        self.nearly_due.store(false, Ordering::Relaxed);
        let mut plan = Plan {
            freed,
            file_counts: self.volume.integrity().file_counts,
            ..Plan::default()
        };
        for node in nodes.iter() {
            env::cond_resched();
            self.snapshot(node, &mut plan)?;
        }
        Ok(plan)
    }

    pub(super) fn release_blocks(&self, freed: &[Freed]) -> Result {
        let volume = self.volume();
        let mut entries = freed
            .iter()
            .filter(|freed| freed.erase && volume.can_erase(freed.at))
            .peekable();
        if entries.peek().is_some() {
            let size = volume.block_size();
            let blank = Vec::filled(ERASED_AT_ONCE, 0)?;
            for &Freed { mut at, len, .. } in entries {
                let mut left = size.bytes(len);
                while left > 0 {
                    env::cond_resched();
                    let part = bytes::take(&mut &*blank, left);
                    volume.write(at, part)?;
                    at = at.plus(clamp_u32(size.blocks_in(part.len() as u64)));
                    left = left.saturating_sub(part.len() as u64);
                }
            }
            // File content bypasses the cache, and must not be overtaken by these.
            volume.medium().write_back()?;
        }
        let nodes = self.changes.lock().end_commit();
        drop(nodes);
        for batch in freed.chunks(256) {
            env::cond_resched();
            volume.with_space(|space| {
                batch
                    .iter()
                    .try_for_each(|f| space.release(volume, f.at, f.len))
            })?;
        }
        Ok(())
    }
}
