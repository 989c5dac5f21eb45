// SPDX-License-Identifier: GPL-2.0

//! Files that are replaced by emptying them and writing them again.
//!
//! Programs do that without `fsync`. The next commit would record the empty file, and its content
//! would follow half a minute later. So, as with ext4's `auto_da_alloc`, closing such a file starts
//! its writeback. The next commit waits for that, and comes early.

use super::{Inode, Locked, SuperBlock};
use crate::env::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use crate::env::{Map, MapRoom, Rank, RwLock, Vec};
use crate::format::error::Result;

/// The files that are being rewritten, by inode number.
pub(super) struct Rewrites {
    files: RwLock<Files>,
    /// How many there are. It spares every other file the lock.
    count: AtomicUsize,
    /// Whether the content of one has been written since the timer last asked.
    written: AtomicBool,
}

#[derive(Default)]
struct Files {
    emptied: Map<u64, ()>,
    closed: Vec<u64>,
}

impl Rewrites {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            files: RwLock::new(Rank::Leaf, Files::default())?,
            count: AtomicUsize::new(0),
            written: AtomicBool::new(false),
        })
    }

    /// Whether a rewritten file may lack only a commit.
    pub(super) fn take_written(&self) -> bool {
        self.written.swap(false, Relaxed)
    }

    fn is_empty(&self) -> bool {
        self.count.load(Relaxed) == 0
    }
}

impl Locked {
    /// Notes that the file is about to lose all its content.
    pub(super) fn begin_rewrite(&self) -> Result {
        let rewrites = &self.mounted().rewrites;
        let mut files = rewrites.files.write();
        if files.emptied.insert_new(self.number(), (), MapRoom::new()?) {
            rewrites.count.fetch_add(1, Relaxed);
        }
        Ok(())
    }
}

impl Inode {
    /// Starts to write a file that a writer has closed, if it was emptied and has content again.
    pub(super) fn end_rewrite(&self) {
        if self.size() == 0 || !self.forget_rewrite() {
            return;
        }
        self.start_writeback();
        let rewrites = &self.mounted().rewrites;
        let mut files = rewrites.files.write();
        // Without the memory to list it, the file may only miss one commit.
        if files.closed.push(self.number()).is_ok() {
            rewrites.count.fetch_add(1, Relaxed);
        }
        self.super_block().touch();
    }

    /// Undoes [`Locked::begin_rewrite`]. Returns whether there was anything to undo.
    pub(super) fn forget_rewrite(&self) -> bool {
        let rewrites = &self.mounted().rewrites;
        let was_emptied = !rewrites.is_empty()
            && rewrites
                .files
                .write()
                .emptied
                .remove(&self.number())
                .is_some();
        if was_emptied {
            rewrites.count.fetch_sub(1, Relaxed);
        }
        was_emptied
    }
}

impl SuperBlock {
    /// Waits for the content of the rewritten files that have been closed. No folio may be locked.
    pub(super) fn write_rewritten(&self) {
        let rewrites = &self.data().rewrites;
        if rewrites.is_empty() {
            return;
        }
        let closed = core::mem::take(&mut rewrites.files.write().closed);
        rewrites.count.fetch_sub(closed.len(), Relaxed);
        for inode in closed
            .iter()
            .filter_map(|&number| self.cached_inode(number))
        {
            // The error is that file's, and reaches its `fsync`.
            let _ = inode.write_and_wait(0..u64::MAX);
        }
        if !closed.is_empty() {
            rewrites.written.store(true, Relaxed);
        }
    }
}
