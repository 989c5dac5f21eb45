// SPDX-License-Identifier: GPL-2.0

//! The files of a UDF volume: entries, extents, directories, attributes and streams.
//!
//! Changes gather in memory, in [`Node`]s, and reach the medium only through [`Tree::commit`].
//!
//! Callers keep two rules, as the VFS does: they hold one [`Node`] for each file in use, and
//! they let one change at a time at the names of a directory.

pub mod attribute_space;
mod bound;
mod changes;
mod commit;
mod content;
mod defects;
mod directory;
mod file;
mod foreign;
mod fresh;
mod icb;
mod icb_walk;
mod listing;
mod moves;
mod namespace;
mod node;
mod patch;
mod protector;
mod recovery;
mod rename;
mod reservation;
mod scanner;
mod snapshot;
mod streams;
mod versions;
mod write_once;
mod xattr;

pub use bound::{ProtectedTxn, StreamKind};
pub use file::MAX_FILE_SIZE;
pub use fresh::UNIT;
pub use namespace::NewFile;
pub use node::{Node, NodeRef, Update};
pub use protector::{Protection, Protector, ProtectorRef, MAX_ENCODED_STREAM};
pub use recovery::WithNode;
pub use rename::{Named, Rename};
pub use reservation::Writeback;
#[allow(unused_imports, reason = "for the tools")]
pub use streams::is_stream_name;
#[allow(unused_imports, reason = "for the tools")]
pub use xattr::{SetMode, MAX_ATTRIBUTE_FILE};

use crate::env::{self, Boxed, Mutex, Rank, RwLock};
use crate::format::address::{Address, Block, PartitionRef};
use crate::format::charset::{Charset, Utf8};
use crate::format::error::{Error, Result};
use crate::volume::space::Capacity;
use crate::volume::Volume;
use changes::DirtySet;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering};
use moves::RenameOrder;

/// Choices that may change while the tree is open, as bits for [`Tree::set_policy`].
pub mod policy {
    /// Leaves out names that are marked hidden, which Unix is to show (UDF 3.3.1.1.2).
    pub const HIDE: u8 = 1;
    /// Shows deleted names that still point at an entry. The tree cannot be written then.
    pub const UNDELETE: u8 = 1 << 1;
    /// Gives even the smallest content a block of its own.
    pub const NO_EMBEDDING: u8 = 1 << 2;
    /// Writes short allocation descriptors where they are possible.
    pub const SHORT_DESCRIPTORS: u8 = 1 << 3;
    /// Records no owner.
    pub const FORGET_UID: u8 = 1 << 4;
    /// Records no group.
    pub const FORGET_GID: u8 = 1 << 5;
    /// Lets a deleted name keep pointing at its entry, against UDF 2.3.4.2.1.
    pub const KEEP_DELETED_ICB: u8 = 1 << 6;
}

/// An open file set.
pub struct Tree {
    volume: Boxed<Volume>,
    charset: Option<Boxed<dyn Charset>>,
    policy: AtomicU8,
    writable: AtomicBool,
    /// Set for good when the state in memory must not reach the medium.
    failed: AtomicBool,
    /// Whether blocks may have leaked, so that the volume must be left open.
    leaked: AtomicBool,
    /// Whether the unique ID mapping stream may still exist.
    may_have_id_map: AtomicBool,
    /// Whether so many nodes have changed that a commit will soon be due.
    nearly_due: AtomicBool,
    /// Files without a name that still hold blocks.
    orphans: AtomicUsize,
    committing: Mutex<()>,
    gate: RwLock<()>,
    streams: RwLock<()>,
    moves: Mutex<RenameOrder>,
    changes: Mutex<DirtySet>,
}

impl Tree {
    /// The tree of `volume`, read-only. Names are in `charset`, by default UTF-8.
    pub fn new(volume: Boxed<Volume>, charset: Option<Boxed<dyn Charset>>) -> Result<Boxed<Self>> {
        env::boxed(Self {
            may_have_id_map: AtomicBool::new(volume.hierarchy().system_streams.is_some()),
            volume,
            charset,
            policy: AtomicU8::new(0),
            writable: AtomicBool::new(false),
            failed: AtomicBool::new(false),
            leaked: AtomicBool::new(false),
            nearly_due: AtomicBool::new(false),
            orphans: AtomicUsize::new(0),
            committing: Mutex::new(Rank::Commit, ())?,
            gate: RwLock::new(Rank::Txn, ())?,
            streams: RwLock::new(Rank::Streams, ())?,
            moves: Mutex::new(Rank::RenameOrder, RenameOrder::default())?,
            changes: Mutex::new(Rank::Dirty, DirtySet::default())?,
        })
    }

    /// The volume.
    pub fn volume(&self) -> &Volume {
        &self.volume
    }

    /// Sets the [`policy`] bits.
    pub fn set_policy(&self, bits: u8) {
        self.policy.store(bits, Ordering::Relaxed);
    }

    /// The inode number of the entry at `at`. It is never 0, and below 2^32 where it can be.
    pub fn inode_number(&self, at: Address) -> u64 {
        let partition = at.partition.0 ^ self.volume.root().partition.0;
        (u64::from(partition) << 32 | u64::from(at.block.0)).saturating_add(1)
    }

    /// The entry that has inode number `inode`.
    pub fn address(&self, inode: u64) -> Result<Address> {
        let number = inode.checked_sub(1).ok_or(Error::NotFound)?;
        let partition = u16::try_from(number >> 32).map_err(|_| Error::NotFound)?;
        Ok(PartitionRef(partition ^ self.volume.root().partition.0).at(Block(number as u32)))
    }

    /// The size and fill. Blocks that wait for a commit to be freed count as free.
    pub fn capacity(&self) -> Capacity {
        let waiting = if self.is_write_once() {
            0
        } else {
            self.changes.lock().freed_blocks()
        };
        let capacity = self.volume.capacity();
        Capacity {
            free: capacity.free.saturating_add(waiting).min(capacity.blocks),
            available: capacity
                .available
                .saturating_add(waiting)
                .min(capacity.blocks),
            ..capacity
        }
    }

    /// Allows changes. A volume that was left open is first made safe, with nodes from `with_node`.
    pub fn start_writing(&self, with_node: WithNode<'_>) -> Result {
        self.check_not_failed()?;
        if self.has_policy(policy::UNDELETE) {
            return Err(Error::ReadOnly("deleted files are shown"));
        }
        self.volume.load_space()?;
        self.withhold_defects()?;
        if self.volume.integrity().open {
            return self.recover(with_node);
        }
        self.writable.store(true, Ordering::Release);
        Ok(())
    }

    /// Commits, closes the volume and allows no more changes.
    pub fn stop_writing(&self) -> Result {
        if !self.writable.load(Ordering::Acquire) {
            return Ok(());
        }
        let closed = self.close_for_good();
        self.writable.store(false, Ordering::Release);
        closed.map(drop)
    }

    /// Whether changes are allowed.
    pub fn is_writable(&self) -> bool {
        self.writable.load(Ordering::Acquire) && !self.has_failed()
    }

    /// Whether writing has stopped because of an error.
    pub fn has_failed(&self) -> bool {
        self.failed.load(Ordering::Acquire)
    }

    /// Stops all writing because of `error`. The medium stays as the last commit left it.
    pub fn fail(&self, error: Error) -> Error {
        if self.writable.load(Ordering::Acquire) && !self.failed.swap(true, Ordering::AcqRel) {
            self.volume
                .report(format_args!("{error}; the volume is now read-only"));
        }
        error
    }

    /// Fails unless changes are allowed.
    pub fn check_writable(&self) -> Result {
        self.check_not_failed()?;
        if self.writable.load(Ordering::Acquire) {
            Ok(())
        } else {
            Err(Error::ReadOnly("it is not open for writing"))
        }
    }

    /// Changes the label.
    pub fn set_label(&self, label: &str) -> Result {
        let _alone = self.committing.lock();
        self.check_writable()?;
        if !self.volume.scheme().is_atomic() {
            return self.volume.set_label(label);
        }
        self.volume.check_room(self.volume.entry_cost(true))?;
        self.volume.set_label(label)?;
        self.volume.note_uncommitted_append();
        self.or_fail(|| self.commit_at_once())
    }

    fn check_not_failed(&self) -> Result {
        if self.has_failed() {
            Err(Error::ReadOnly("an earlier error stopped all writing"))
        } else {
            Ok(())
        }
    }

    /// Runs the part of a change that must not be left half done.
    pub fn or_fail<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        env::uninterrupted(change).map_err(|error| self.fail(error))
    }

    fn has_policy(&self, bit: u8) -> bool {
        self.policy.load(Ordering::Relaxed) & bit != 0
    }

    fn charset(&self) -> &dyn Charset {
        self.charset.as_deref().unwrap_or(&Utf8)
    }
}
