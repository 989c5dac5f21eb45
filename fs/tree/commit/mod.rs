// SPDX-License-Identifier: GPL-2.0

//! The commit: how changes reach a medium that has no journal.
//!
//! 1. The volume is marked open.
//! 2. All that nothing recorded points to is written: new entries, directory chunks,
//!    continuation blocks, and the bitmap with their bits. *Barrier.*
//! 3. Continuation blocks of files that have grown are patched (see `patch`). *Barrier.*
//! 4. Changed entries are overwritten, each in one block, and so are the patched continuation
//!    blocks of files that keep their size. *Barrier.*
//! 5. So are the directories that a file has moved out of, and the patched continuation blocks
//!    of files that have shrunk. *Barrier.*
//! 6. The blocks that nothing points to any more are freed.
//!
//! Any subset of one step leaves a whole tree. Link counts and free space may then be off, and
//! the next mount that writes works them out again.

mod lists;
mod one_extent;
pub mod patch;
pub mod snapshot;

use super::node::rename_order::RenameOrder;
use super::node::{Freed, NodeRef, NodeStore, Txn};
use crate::device::Event;
use crate::env::{self, Mutex, MutexGuard, Rank, RwLock, Vec};
use crate::format::address::Address;
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::Result;
use crate::format::integrity::FileCounts;
use crate::volume::recording::Scheme;

/// In bytes: whole blocks of any size.
const ERASED_AT_ONCE: usize = 16 << 10;

/// New bytes for blocks that the medium points to.
pub struct Overwrite {
    pub at: Address,
    pub bytes: Vec<u8>,
}

/// What is left to do once every node has had its snapshot.
#[derive(Default)]
pub struct Plan {
    /// Whether an overwrite may point to something that is not durable yet.
    pub(super) needs_barrier: bool,
    pub(super) patches: Vec<Overwrite>,
    pub(super) early: Vec<Overwrite>,
    pub(super) late: Vec<Overwrite>,
    pub(super) freed: Vec<Freed>,
    /// The nodes whose continuation blocks are among the overwrites.
    pub(super) patched: Vec<NodeRef>,
    /// The counts of files, as of the snapshots.
    pub(super) file_counts: FileCounts,
    /// See [`Commit::is_for_one_file`].
    pub(super) is_for_one_file: bool,
    /// Where an entry is encoded. New entries share it, and an overwrite takes it.
    pub(super) block: Vec<u8>,
}

impl Plan {
    /// The overwrites of steps 3, 4 and 5.
    fn steps(&self) -> impl Iterator<Item = &[Overwrite]> {
        [&*self.patches, &self.early, &self.late].into_iter()
    }
}

/// Records the changes of a [`NodeStore`].
pub struct Committer {
    /// The commit lock: one commit, close or change of label at a time. It holds that one's plan.
    commit_lock: Mutex<Plan>,
    /// The transaction lock: shared by each [`Txn`], and exclusive while a commit takes its
    /// snapshots. It holds what the transactions since the last commit have noted for the next.
    txn_lock: RwLock<Mutex<RenameOrder>>,
}

impl Committer {
    pub fn new() -> Result<Self> {
        let order = Mutex::new(Rank::RenameOrder, RenameOrder::default())?;
        Ok(Self {
            commit_lock: Mutex::new(Rank::Commit, Plan::default())?,
            txn_lock: RwLock::new(Rank::Txn, order)?,
        })
    }

    /// Holds off the next commit.
    pub fn begin<'a>(&'a self, store: &'a NodeStore) -> Txn<'a> {
        Txn::new(store, self.txn_lock.read())
    }

    /// Waits for the running commit, and keeps the next one out.
    pub fn lock<'a>(&'a self, store: &'a NodeStore) -> Commit<'a> {
        Commit {
            store,
            txn_lock: &self.txn_lock,
            plan: self.commit_lock.lock(),
            is_for_one_file: false,
        }
    }
}

/// Makes the last changes before the snapshots, while every transaction is kept out.
pub type Prepare<'a> = &'a dyn Fn(&Txn<'_>) -> Result;

/// Holds the commit lock.
pub struct Commit<'a> {
    store: &'a NodeStore,
    txn_lock: &'a RwLock<Mutex<RenameOrder>>,
    plan: MutexGuard<'a, Plan>,
    /// Whether it serves an `fsync`, whose cost must not grow with the directories.
    pub is_for_one_file: bool,
}

impl Commit<'_> {
    /// Makes every change durable, and all content that the device has been handed.
    pub fn run(&mut self, prepare: Prepare<'_>) -> Result {
        let store = self.store;
        if !store.has_changes() {
            return self.barrier();
        }
        store.check_not_failed()?;
        store.volume().trace(Event::CommitStart);
        let result = store.or_fail(|| {
            store.volume().mark_open()?;
            self.take_snapshots(prepare)?;
            if store.volume().scheme().is_atomic() {
                self.commit_at_once()
            } else {
                self.commit_in_order()
            }
        });
        *self.plan = Plan::default();
        store.volume().trace(Event::CommitEnd(result));
        result
    }

    /// Marks the volume open ahead of a commit.
    pub fn open(&self) -> Result {
        self.store.check_writable()?;
        self.store.or_fail(|| self.store.volume().mark_open())
    }

    /// Makes durable only what the device has been handed.
    pub fn barrier(&self) -> Result {
        self.store.check_not_failed()?;
        self.store
            .or_fail(|| self.store.volume().medium().barrier())
    }

    /// Commits, and marks the volume closed unless it is changing or a deleted file is in use.
    /// Returns whether it is closed.
    pub fn close(&mut self, prepare: Prepare<'_>) -> Result<bool> {
        let store = self.store;
        store.check_not_failed()?;
        if store.has_changes() {
            self.run(prepare)?;
        }
        let dirty = store.dirty();
        if dirty.is_empty() && store.is_exact() && store.volume().integrity().open {
            store.or_fail(|| store.volume().mark_closed())?;
        }
        Ok(!store.volume().integrity().open)
    }

    /// Like [`Self::close`], for the end of writing.
    pub fn finish(&mut self, prepare: Prepare<'_>) -> Result<bool> {
        let store = self.store;
        if store.volume().scheme() == Scheme::PseudoOverwrite {
            store.check_not_failed()?;
            self.run(prepare)?;
            store.or_fail(|| store.volume().gather_metadata())?;
        }
        self.close(prepare)
    }

    /// Like [`Self::close`], for a volume that may be changed again soon.
    pub fn rest(&mut self, prepare: Prepare<'_>) -> Result<bool> {
        // Each closing uses up two sectors of a short sequence there, so it waits for the end.
        match self.store.volume().scheme() {
            Scheme::Worm => self.run(prepare).map(|()| true),
            _ => self.close(prepare),
        }
    }

    /// Changes the label, durably.
    pub fn set_label(&mut self, label: &str, prepare: Prepare<'_>) -> Result {
        let volume = self.store.volume();
        self.store.check_writable()?;
        if !volume.scheme().is_atomic() {
            return volume.set_label(label);
        }
        volume.check_room(volume.entry_cost(true))?;
        volume.set_label(label)?;
        volume.note_uncommitted_append();
        self.run(prepare)
    }

    /// Gives file content the blocks that the metadata partition can spare.
    pub fn shrink_metadata(&self) -> Result {
        let volume = self.store.volume();
        if !volume.has_idle_metadata()? {
            return Ok(());
        }
        self.store.check_writable()?;
        self.store
            .or_fail(|| volume.mark_open().and_then(|()| volume.shrink_metadata()))
    }

    fn take_snapshots(&mut self, prepare: Prepare<'_>) -> Result {
        let store = self.store;
        let order = self.txn_lock.write();
        prepare(&Txn::in_commit(store))?;
        *order.lock() = RenameOrder::default();
        let (nodes, freed) = store.begin_commit()?;
        self.plan.freed = freed;
        self.plan.is_for_one_file = self.is_for_one_file;
        self.plan.file_counts = store.volume().integrity().file_counts;
        nodes.iter().try_for_each(|node| {
            env::cond_resched();
            snapshot::take(store, node, &mut self.plan)
        })
    }

    fn commit_in_order(&self) -> Result {
        let volume = self.store.volume();
        volume.write_allocations()?;
        let mut needs_barrier = self.plan.needs_barrier;
        for step in self.plan.steps().filter(|step| !step.is_empty()) {
            if needs_barrier {
                volume.medium().barrier()?;
            }
            step.iter()
                .try_for_each(|it| volume.write(it.at, &it.bytes))?;
            needs_barrier = true;
        }
        volume.medium().barrier()?;
        for node in self.plan.patched.iter() {
            if let Ok(content) = node.state_mut().content_mut() {
                content.is_patched = false;
            }
        }
        self.release_blocks()?;
        volume.shrink_metadata_if_due()
    }

    /// The commit of a volume where one write makes all of it count.
    fn commit_at_once(&self) -> Result {
        let volume = self.store.volume();
        self.plan
            .steps()
            .flatten()
            .try_for_each(|it| volume.write(it.at, &it.bytes))?;
        self.release_blocks()?;
        // A file without a name has reserved nothing for a commit, and gives it nothing to record.
        if self.plan.freed.is_empty() && !volume.has_uncommitted_appends() {
            return volume.medium().barrier();
        }
        volume.commit_appends(self.plan.file_counts)
    }

    /// Fills `blocks` with what replaces the deleted entries from `at` on. Without its tag
    /// identifier no reader takes a block for an entry, and a rescue can still put that back.
    fn deface(&self, at: Address, blocks: &mut [u8]) {
        let volume = self.store.volume();
        if self.store.is_erasing() || volume.read(at, 0, blocks).is_err() {
            return blocks.fill(0);
        }
        for block in blocks.chunks_mut(volume.block_size().buffer_len()) {
            block
                .iter_mut()
                .take(size_of::<u16>())
                .for_each(|byte| *byte = 0);
        }
    }

    fn release_blocks(&self) -> Result {
        let volume = self.store.volume();
        let freed = &self.plan.freed;
        let mut entries = freed
            .iter()
            .filter(|freed| freed.erase && volume.can_erase(freed.at))
            .peekable();
        if entries.peek().is_some() {
            let size = volume.block_size();
            let mut buffer = Vec::filled(ERASED_AT_ONCE, 0)?;
            for &Freed { mut at, len, .. } in entries {
                let mut left = size.bytes(len);
                while left > 0 {
                    env::cond_resched();
                    let part = bytes::take_mut(&mut &mut *buffer, left);
                    self.deface(at, part);
                    volume.write(at, part)?;
                    at = at.plus(clamp_u32(size.blocks_in(part.len() as u64)));
                    left = left.saturating_sub(part.len() as u64);
                }
            }
            // File content bypasses the cache, and must not be overtaken by these.
            volume.medium().write_back()?;
            if self.store.is_erasing() {
                // Recovery erases only what is still recorded as used.
                volume.medium().barrier()?;
            }
        }
        self.store.discard(freed);
        let nodes = self.store.dirty().end_commit();
        drop(nodes);
        freed.chunks(256).try_for_each(|batch| {
            env::cond_resched();
            volume.release(batch.iter().map(|freed| (freed.at, freed.len)))
        })
    }
}
