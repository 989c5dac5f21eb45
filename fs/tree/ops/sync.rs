// SPDX-License-Identifier: GPL-2.0

//! Transactions, commits, and the start and the end of writing.

use super::recovery::WithNode;
use crate::env;
use crate::format::error::{Error, Result};
use crate::tree::node::{Node, Txn};
use crate::tree::xattr::unique_id_map;
use crate::tree::{policy, Tree};

/// One for each level of directories. Others may be writing, so there must be an end.
const SETTLING_ROUNDS: usize = 64;

impl Tree {
    /// Allows changes. A volume that was left open is first made safe, with nodes from `with_node`.
    pub fn start_writing(&self, with_node: WithNode<'_>) -> Result {
        self.store.check_not_failed()?;
        if self.store.has_policy(policy::UNDELETE) {
            return Err(Error::ReadOnly("deleted files are shown"));
        }
        self.volume().load_space()?;
        self.withhold_defects()?;
        self.choose_erasing()?;
        if self.volume().integrity().open {
            return self.recover(with_node);
        }
        self.store.set_writable(true);
        Ok(())
    }

    /// Commits, closes the volume and allows no more changes.
    pub fn stop_writing(&self) -> Result {
        if !self.store.is_started() {
            return Ok(());
        }
        let closed = self.settle(usize::MAX).and_then(|()| {
            let mut commit = self.committer.lock(&self.store);
            commit.finish(&|txn| self.prepare_commit(txn))
        });
        self.store.set_writable(false);
        closed.map(drop)
    }

    /// Makes every change durable, and all content that the device has been handed.
    pub fn commit(&self) -> Result {
        self.committer
            .lock(&self.store)
            .run(&|txn| self.prepare_commit(txn))
    }

    /// Makes `node` durable, with its path. With `content_only`, its times and moves may wait.
    pub fn sync(&self, node: &Node, content_only: bool) -> Result {
        let mut commit = self.committer.lock(&self.store);
        commit.is_for_one_file = true;
        let pending = node.state().pending();
        // A node does not know the directories above it, so any that has changed may be one.
        let path_changed = || self.store.dirty().has_staged();
        if pending.content || !content_only && (pending.queued || path_changed()) {
            return commit.run(&|txn| self.prepare_commit(txn));
        }
        // A directory has no content that a commit has not made durable.
        if node.state().is_directory() {
            return self.store.check_not_failed();
        }
        commit.barrier()
    }

    /// Whether a commit would write anything.
    pub fn has_changes(&self) -> bool {
        self.store.has_changes()
    }

    /// Commits, and marks the volume closed unless it is changing or a deleted file is in use.
    /// Returns whether it is closed.
    pub fn close(&self) -> Result<bool> {
        // Each round would use up blocks of a write-once disc, so there they wait for the end.
        if !self.is_write_once() {
            self.settle(SETTLING_ROUNDS)?;
        }
        self.committer
            .lock(&self.store)
            .rest(&|txn| self.prepare_commit(txn))
    }

    /// Commits if much is held in memory, or if copying more directories could run out of space.
    pub fn commit_if_due(&self) -> Result {
        let is_large = self.store.is_nearly_due() && self.store.dirty().is_large();
        let frees_copies = || !self.is_write_once() && self.store.dirty().has_staged();
        if is_large || self.volume().is_tight() && frees_copies() {
            self.commit()?;
        }
        Ok(())
    }

    /// Changes the label.
    pub fn set_label(&self, label: &str) -> Result {
        self.committer
            .lock(&self.store)
            .set_label(label, &|txn| self.prepare_commit(txn))
    }

    /// Commits, and records the end of a session (UDF 6.11.2.2).
    #[allow(dead_code, reason = "for the tools")]
    pub fn end_session(&self) -> Result {
        self.commit()?;
        let _alone = self.committer.lock(&self.store);
        self.store.or_fail(|| self.volume().end_session())
    }

    /// The last changes before a commit takes its snapshots.
    fn prepare_commit(&self, txn: &Txn<'_>) -> Result {
        unique_id_map::update(txn, &self.streams);
        self.seal_protected(txn)
    }

    /// Starts a change to several nodes, once `ready` holds. That may take some commits.
    pub(super) fn begin_when(
        &self,
        mut ready: impl FnMut(&Txn<'_>) -> Result<bool>,
    ) -> Result<Txn<'_>> {
        self.store.check_writable()?;
        self.check_not_used_up()?;
        // The map would take space that deleting a file must not need.
        if self.store.name_log().is_needed() && self.volume().is_nearly_full() {
            unique_id_map::delete(&self.committer.begin(&self.store), &self.streams)?;
        }
        self.commit_if_due()?;
        loop {
            let txn = self.committer.begin(&self.store);
            if ready(&txn)? {
                return Ok(txn);
            }
            drop(txn);
            self.commit()?;
            env::check_killed()?;
        }
    }

    /// Like [`Self::begin`], for a change that has been accepted and must not lack space now.
    pub(super) fn begin_accepted(&self) -> Result<Txn<'_>> {
        self.store.check_writable()?;
        self.commit_if_due()?;
        Ok(self.committer.begin(&self.store))
    }

    /// Starts a change to several nodes that moves nothing.
    pub(super) fn begin(&self) -> Result<Txn<'_>> {
        self.begin_when(|_| Ok(true))
    }
}
