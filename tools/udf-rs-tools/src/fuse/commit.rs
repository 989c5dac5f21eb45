// SPDX-License-Identifier: GPL-2.0

//! When the changes are committed: at the module's pace.

use super::failure::{Failure, Result};
use super::{Mounted, ROOT};
use fuser::Errno;
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use udf_core::format::error::{Error, Result as CoreResult};
use udf_core::tree::{Pace, Tree, Writeback};

const TICKS_PER_COMMIT: u32 = 3;

#[derive(Default)]
pub(super) struct Activity {
    /// Whether anything has changed since the last tick.
    changed: Cell<bool>,
    /// The ticks since the volume was last closed.
    busy_ticks: Cell<u32>,
    pace: Pace,
    /// The files that may have content in memory.
    pub(super) dirty: RefCell<BTreeSet<u64>>,
}

impl Writeback for Mounted {
    type Error = Error;

    fn write_back(&self) -> CoreResult<bool> {
        self.write_files().map(|()| true)
    }
}

impl Mounted {
    /// Notes that something has changed which must reach the medium.
    pub(super) fn touch(&self) {
        self.activity.changed.set(true);
    }

    /// Makes a change, and tries again if it lacks space that can be freed.
    pub(super) fn change<T>(&self, change: impl Fn(&Tree) -> CoreResult<T>) -> Result<T> {
        let tree = self.tree()?;
        self.touch();
        Ok(tree.retry_on_enospc(self, || change(tree))?)
    }

    /// After a change has met damage, what has been accepted is still written and nothing new is.
    pub(super) fn stop_at_damage(&self, failure: Failure) {
        if let (Failure::Core(cause @ Error::Damaged(_)), Ok(tree)) = (failure, self.tree()) {
            let _ = self.sync();
            tree.fail(cause);
        }
    }

    pub(super) fn write_files(&self) -> CoreResult {
        let dirty = self.activity.dirty.take();
        let mut inodes = dirty.iter().filter_map(|number| self.inodes.get(number));
        inodes.try_for_each(|inode| self.write_file(inode))
    }

    /// Runs `write` on a tree that is being written.
    fn make_durable(&self, write: impl FnOnce(&Tree) -> CoreResult) -> Result {
        match self.tree() {
            Ok(tree) if tree.has_failed() => Err(Errno::EIO.into()),
            Ok(tree) if tree.is_writable() => Ok(write(tree)?),
            _ => Ok(()),
        }
    }

    pub(super) fn sync(&self) -> Result {
        self.make_durable(|tree| self.write_files().and_then(|()| tree.commit()))
    }

    /// The kernel keeps `syncfs` from most FUSE servers, so the root directory stands for it.
    pub(super) fn sync_file(&self, number: u64, content_only: bool) -> Result {
        let inode = self.inode(number)?;
        let Some(node) = inode.node().ok().filter(|_| number != ROOT) else {
            return self.sync();
        };
        self.make_durable(|tree| {
            self.write_file(inode)?;
            if tree.is_running_out() {
                self.write_files()?;
            }
            tree.sync(node, content_only)
        })
    }

    /// A busy volume commits every few ticks. An idle one is marked closed.
    pub(super) fn tick(&self) {
        let activity = &self.activity;
        let has_changed = activity.changed.take();
        // Nobody waits for the timer. Its errors stop the tree, and so reach the next call.
        let _ = self.make_durable(|tree| {
            if tree.is_paced() {
                let write_files = || _ = self.write_files();
                return tree
                    .tick(&activity.pace, has_changed, &write_files)
                    .map(drop);
            }
            if has_changed {
                let ticks = activity.busy_ticks.get() % TICKS_PER_COMMIT + 1;
                activity.busy_ticks.set(ticks);
                if ticks == TICKS_PER_COMMIT {
                    self.write_files()?;
                    tree.commit()?;
                    tree.raise_floors()?;
                }
            } else if activity.busy_ticks.take() > 0 {
                self.write_files()?;
                tree.commit()?;
                tree.close()?;
            }
            Ok(())
        });
    }

    /// Writes everything and closes the volume. A file that is open and has no name is deleted.
    pub(super) fn finish(&mut self) -> Result {
        for number in Vec::from_iter(self.inodes.keys().copied()) {
            self.forget(number, u64::MAX);
        }
        self.make_durable(Tree::stop_writing)
    }
}
