// SPDX-License-Identifier: GPL-2.0

//! Changing the tree, and when the changes are committed.
//!
//! A busy volume commits every few seconds. An idle one writes everything and is marked closed,
//! so that it can be pulled out. A disc has a [`Pace`] of its own.

use super::{SuperBlock, UdfFs};
use crate::env::atomic::{AtomicBool, AtomicU32, Ordering};
use crate::format::error::{Error as CoreError, Result as CoreResult};
use crate::linux::{self, fs::super_block::UmountGuard};
use crate::tree::{Pace, Tree, Writeback, TICK_SECONDS};
use kernel::prelude::*;
use kernel::time::Msecs;

/// A volume is idle after one whole tick without a change.
const TICK: Msecs = TICK_SECONDS * 1000;
const TICKS_PER_COMMIT: u32 = 3;
/// The bytes that files may hold in memory only because their times have changed.
const MAX_STAMPED: u32 = 4 << 20;
/// About what a changed file holds beside its entry.
const NODE_BYTES: u32 = 512;

/// What the timer knows.
#[derive(Default)]
pub(super) struct Activity {
    changed: AtomicBool,
    busy_ticks: AtomicU32,
    /// The device's cache may hold a direct write that no commit is going to flush.
    overwritten: AtomicBool,
    /// Counts up to [`MAX_STAMPED`].
    stamped: AtomicU32,
    pace: Pace,
}

impl SuperBlock {
    /// Notes that something has changed which must reach the medium.
    pub(super) fn touch(&self) {
        let changed = &self.data().activity.changed;
        // Looking first keeps the cache line shared between writers.
        if !changed.load(Ordering::Relaxed) && !changed.swap(true, Ordering::Relaxed) {
            self.start_timer(TICK);
        }
    }

    /// Notes that the device has got a write that changes nothing in the tree.
    pub(super) fn touch_device(&self) {
        let overwritten = &self.data().activity.overwritten;
        if !overwritten.load(Ordering::Relaxed) {
            overwritten.store(true, Ordering::Relaxed);
        }
        self.touch();
    }

    /// Notes that a file is held in memory for its times, and commits if many are. Nothing else
    /// would hold up a task that only reads.
    pub(super) fn limit_stamped(&self, tree: &Tree) {
        let stamped = &self.data().activity.stamped;
        let bytes = tree.volume().block_size().get() + NODE_BYTES;
        let is_due = stamped.fetch_add(bytes, Ordering::Relaxed) >= MAX_STAMPED;
        if is_due && !linux::is_reclaiming() && !self.is_frozen() {
            // The error is logged, and reaches the next `fsync`.
            let _ = self.wrote(tree.commit());
            stamped.store(0, Ordering::Relaxed);
        }
    }

    /// Whether [`Self::limit_stamped`] would commit.
    pub(super) fn has_many_stamped(&self) -> bool {
        self.data().activity.stamped.load(Ordering::Relaxed) >= MAX_STAMPED
    }

    /// Makes a change that a user has asked for.
    pub(super) fn change<T>(&self, change: impl FnOnce(&Tree) -> CoreResult<T>) -> Result<T> {
        self.data().check_running()?;
        self.data().wait_for_drive()?;
        let result = change(self.data().tree()?);
        self.touch();
        self.wrote(result)
    }

    /// Runs `attempt` again if it lacks space that can be freed. No folio may be locked.
    pub(super) fn retry_on_enospc<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let Ok(tree) = self.data().tree() else {
            return attempt();
        };
        tree.retry_on_enospc(self, attempt)
    }

    /// Frees what space it can. Returns whether it got to try.
    pub(super) fn reclaim_space(&self) -> bool {
        let tree = self.data().tree();
        tree.and_then(|tree| tree.reclaim_space(self)) == Ok(true)
    }

    fn try_write_files(&self) {
        if let Some(umount) = self.try_lock_umount() {
            umount.write_files();
        }
    }

    /// Runs `write` on a tree that is being written and is not frozen.
    pub(super) fn make_durable(&self, write: impl FnOnce(&Tree) -> CoreResult) -> Result {
        match self.data().tree() {
            Ok(tree) if tree.has_failed() => Err(EIO),
            Ok(tree) if tree.is_writable() && !self.is_frozen() => {
                if tree.is_running_out() {
                    self.try_write_files();
                }
                self.write_rewritten();
                self.wrote(write(tree))
            }
            _ => Ok(()),
        }
    }
}

impl Writeback for SuperBlock {
    type Error = Error;

    fn write_back(&self) -> Result<bool> {
        self.try_write_files();
        Ok(!self.is_frozen())
    }

    fn run_change<T>(&self, change: impl FnOnce() -> CoreResult<T>) -> Result<T> {
        self.change(|_| change())
    }

    fn committed(&self, result: CoreResult) -> Result {
        self.touch();
        self.wrote(result)
    }
}

pub(super) fn tick(sb: &UmountGuard<'_, UdfFs>) {
    let Activity {
        changed,
        busy_ticks,
        overwritten,
        pace,
        ..
    } = &sb.data().activity;
    // Nobody waits for the timer. Its errors are logged, and reach the next `fsync`.
    let _ = sb.make_durable(|tree| {
        if sb.data().is_stopping() {
            sb.write_files();
            tree.commit()?;
            return Err(tree.fail(CoreError::Invalid("a change met damage; run fsck")));
        }
        if tree.is_paced() {
            let has_changed = changed.swap(false, Ordering::Relaxed);
            if tree.tick(pace, has_changed, &|| sb.write_files())? {
                sb.start_timer(TICK);
            }
            return Ok(());
        }
        let is_urgent = sb.data().rewrites.take_written();
        if !changed.swap(false, Ordering::Relaxed) {
            busy_ticks.store(0, Ordering::Relaxed);
            sb.write_files();
            if overwritten.swap(false, Ordering::Relaxed) {
                tree.commit()?;
            }
            return tree.close().map(drop);
        }
        sb.start_timer(TICK);
        let ticks = busy_ticks.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
        if (is_urgent || ticks % TICKS_PER_COMMIT == 0) && tree.has_changes() {
            tree.commit()?;
            tree.raise_floors().map(drop)
        } else {
            Ok(())
        }
    });
    if !sb.data().tree().is_ok_and(Tree::is_writable) {
        changed.store(false, Ordering::Relaxed);
    }
}
