// SPDX-License-Identifier: GPL-2.0

//! The files of a UDF volume: entries, extents, directories, attributes and streams.
//!
//! UDF has no journal and no indexes, and some of its media cannot overwrite a block. So a change
//! is made only in memory, in a [`Node`], and a *commit* later records all changes in an order that
//! a power cut cannot harm.
//!
//! A [`Tree`] is three owners. The `NodeStore` opens nodes and knows which have changed, `Streams`
//! guards the streams and attribute files, and the `Committer` records. The tree's methods are in
//! `ops`: each starts a transaction, asks the file's protector if it has one, and calls down into
//! `data`, `dir` or `xattr`. Nothing down there knows the tree or starts a commit.
//!
//! # Invariants
//!
//! * A block that the medium points to is not used again until a commit has removed the pointer.
//! * A change that has succeeded holds a reservation for all that recording it will take.
//! * A change does all that can fail first. If the rest fails, all writing stops.
//!
//! Callers keep two rules, as the VFS does: they hold one [`Node`] for each file in use, and they
//! let one change at a time at the names of a directory.

mod commit;
mod data;
mod dir;
mod node;
mod ops;
mod xattr;

pub use dir::rename::{Named, Rename};
pub use node::pin::Pin;
pub use node::protection::{Protection, ProtectorRef};
pub use node::{Node, NodeRef};
pub use ops::bound_names::{BoundName, Floor, NameChange};
pub use ops::cached::{CachedFile, Displace, Fallocate, Invalidate, PageCache};
pub use ops::inode::Update;
pub use ops::kinds::Effort;
pub use ops::names::NewFile;
pub use ops::pace::{Pace, TICK_SECONDS};
pub use ops::protected::{Protector, MAX_ENCODED_STREAM};
pub use ops::protected_txn::ProtectedTxn;
pub use ops::space::Writeback;
pub use ops::xattr::SetMode;
pub use xattr::streams::StreamKind;
#[allow(unused_imports, reason = "for the tools")]
pub use xattr::{attribute_space, records::MAX_ATTRIBUTE_FILE, streams::is_stream_name};

use crate::env::{self, Boxed, Mutex, Rank};
use crate::format::address::{Address, Block, PartitionRef};
use crate::format::charset::Charset;
use crate::format::error::{Error, Result};
use crate::volume::space::Capacity;
use crate::volume::Volume;
use commit::Committer;
use node::{reservation, NodeStore};
use ops::bound_names::Floors;
use ops::keys::KeyCache;
use xattr::Streams;

/// The largest file: the largest partition.
pub const MAX_FILE_SIZE: u64 = 1 << 44;

/// The bytes of content that are encoded together.
pub const UNIT: u64 = 4096;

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
    /// Tells the device of the blocks that a commit frees.
    pub const DISCARD: u8 = 1 << 7;
}

/// An open file set.
pub struct Tree {
    store: NodeStore,
    streams: Streams,
    committer: Committer,
    keys: Mutex<KeyCache>,
    floors: Mutex<Floors>,
}

impl Tree {
    /// The tree of `volume`, read-only. Names are in `charset`, by default UTF-8.
    pub fn new(volume: Boxed<Volume>, charset: Option<Boxed<dyn Charset>>) -> Result<Boxed<Self>> {
        env::boxed(Self {
            streams: Streams::new()?,
            committer: Committer::new()?,
            keys: Mutex::new(Rank::Leaf, KeyCache::default())?,
            floors: Mutex::new(Rank::Leaf, Floors::default())?,
            store: NodeStore::new(volume, charset)?,
        })
    }

    /// The volume.
    pub fn volume(&self) -> &Volume {
        self.store.volume()
    }

    /// Sets the [`policy`] bits.
    pub fn set_policy(&self, bits: u8) {
        self.store.set_policy(bits)
    }

    /// The inode number of the entry at `at`. It is never 0, and below 2^32 where it can be.
    pub fn inode_number(&self, at: Address) -> u64 {
        let partition = at.partition.0 ^ self.volume().root().partition.0;
        (u64::from(partition) << 32 | u64::from(at.block.0)).saturating_add(1)
    }

    /// The entry that has inode number `inode`.
    pub fn address(&self, inode: u64) -> Result<Address> {
        let number = inode.checked_sub(1).ok_or(Error::NotFound)?;
        let partition = u16::try_from(number >> 32).map_err(|_| Error::NotFound)?;
        Ok(PartitionRef(partition ^ self.volume().root().partition.0).at(Block(number as u32)))
    }

    /// The size and fill. Blocks that wait for a commit to be freed count as free.
    pub fn capacity(&self) -> Capacity {
        let waiting = self.store.dirty().freed_blocks();
        let capacity = self.volume().capacity();
        Capacity {
            free: capacity.free.saturating_add(waiting).min(capacity.blocks),
            available: capacity
                .available
                .saturating_add(waiting)
                .min(capacity.blocks),
            ..capacity
        }
    }

    /// Whether the volume is changed without writing any block twice.
    pub fn is_write_once(&self) -> bool {
        !reservation::reuses_blocks(self.volume())
    }

    /// Whether changes are allowed.
    pub fn is_writable(&self) -> bool {
        self.store.is_started() && !self.store.has_failed()
    }

    /// Whether writing has stopped because of an error.
    pub fn has_failed(&self) -> bool {
        self.store.has_failed()
    }

    /// Fails unless changes are allowed.
    pub fn check_writable(&self) -> Result {
        self.store.check_writable()
    }

    /// Stops all writing because of `error`. The medium stays as the last commit left it.
    pub fn fail(&self, error: Error) -> Error {
        self.store.fail(error)
    }

    /// Runs the part of a change that must not be left half done.
    pub fn or_fail<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        self.store.or_fail(change)
    }
}
