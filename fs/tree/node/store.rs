// SPDX-License-Identifier: GPL-2.0

//! Opening, viewing and editing nodes, and the flags that stop all writing.

use super::dirty::DirtySet;
use super::name_log::NameLog;
use super::{icb, reservation, Edit, Freed, Node, NodeRef, NodeState, OnDisk, View};
use crate::env::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering};
use crate::env::{self, Boxed, MapRoom, Mutex, MutexGuard, Rank, Vec};
use crate::format::address::Address;
use crate::format::bytes;
use crate::format::charset::{Charset, Utf8};
use crate::format::entry::Entry;
use crate::format::error::{Error, Result, Structure};
use crate::tree::policy;
use crate::volume::Volume;

/// The nodes of one volume: it opens them, and knows which have changed.
pub struct NodeStore {
    volume: Boxed<Volume>,
    charset: Option<Boxed<dyn Charset>>,
    /// The [`policy`] bits.
    policy: AtomicU8,
    dirty: Mutex<DirtySet>,
    name_log: NameLog,
    /// Files without a name that still hold blocks.
    orphans: AtomicUsize,
    writable: AtomicBool,
    /// Set for good when the state in memory must not reach the medium.
    failed: AtomicBool,
    /// Whether blocks may have leaked, so that the volume must be left open.
    leaked: AtomicBool,
    /// Whether so much has changed that a commit will soon be due.
    nearly_due: AtomicBool,
    /// Whether freed content is erased.
    erasing: AtomicBool,
}

impl NodeStore {
    /// The store of `volume`, read-only.
    pub fn new(volume: Boxed<Volume>, charset: Option<Boxed<dyn Charset>>) -> Result<Self> {
        Ok(Self {
            name_log: NameLog::new(volume.hierarchy().system_streams.is_some())?,
            volume,
            charset,
            policy: AtomicU8::new(0),
            dirty: Mutex::new(Rank::Dirty, DirtySet::default())?,
            orphans: AtomicUsize::new(0),
            writable: AtomicBool::new(false),
            failed: AtomicBool::new(false),
            leaked: AtomicBool::new(false),
            nearly_due: AtomicBool::new(false),
            erasing: AtomicBool::new(false),
        })
    }

    pub fn volume(&self) -> &Volume {
        &self.volume
    }

    pub fn charset(&self) -> &dyn Charset {
        self.charset.as_deref().unwrap_or(&Utf8)
    }

    pub fn set_policy(&self, bits: u8) {
        self.policy.store(bits, Ordering::Relaxed);
    }

    pub fn has_policy(&self, bit: u8) -> bool {
        self.policy.load(Ordering::Relaxed) & bit != 0
    }

    /// Locks the set of changed nodes. Meanwhile no node can start to change.
    pub fn dirty(&self) -> MutexGuard<'_, DirtySet> {
        self.dirty.lock()
    }

    pub fn name_log(&self) -> &NameLog {
        &self.name_log
    }

    /// Hands the changed nodes and the freed blocks to a commit.
    pub fn begin_commit(&self) -> Result<(Vec<NodeRef>, Vec<Freed>)> {
        let changes = self.dirty().begin_commit()?;
        self.nearly_due.store(false, Ordering::Relaxed);
        Ok(changes)
    }

    /// Whether a commit would write anything.
    pub fn has_changes(&self) -> bool {
        !self.dirty().is_empty() || self.volume.has_uncommitted_appends()
    }

    /// Whether so much has changed that a commit will soon be due.
    pub fn is_nearly_due(&self) -> bool {
        self.nearly_due.load(Ordering::Relaxed)
    }

    /// Counts one more file, or spare name, that keeps the volume from being closed.
    pub fn add_orphan(&self) {
        self.orphans.fetch_add(1, Ordering::Relaxed);
    }

    pub fn remove_orphan(&self) {
        if self.orphans.fetch_sub(1, Ordering::Relaxed) == 0 {
            env::warn_once("an orphan was counted off twice");
        }
    }

    /// Says whether blocks may be marked used and have no owner.
    pub fn set_leaked(&self, leaked: bool) {
        self.leaked.store(leaked, Ordering::Relaxed);
    }

    /// Whether every block that is marked used has an owner with a name.
    pub fn is_exact(&self) -> bool {
        self.orphans.load(Ordering::Relaxed) == 0 && !self.leaked.load(Ordering::Relaxed)
    }

    /// Has content erased when it is freed, if the medium can do that.
    pub fn start_erasing(&self) {
        let can_erase = reservation::reuses_blocks(self.volume());
        self.erasing.store(can_erase, Ordering::Relaxed);
    }

    pub fn is_erasing(&self) -> bool {
        self.erasing.load(Ordering::Relaxed)
    }

    /// Whether the device is told of the blocks that a commit frees.
    pub fn is_discarding(&self) -> bool {
        self.has_policy(policy::DISCARD) && self.volume.medium().is_direct()
    }

    /// Tells it so, before they can be used again. It is only advice, so a failure just ends it.
    pub fn discard(&self, freed: &[Freed]) {
        if self.is_discarding() {
            let data = self.volume.data_partition();
            let mut runs = freed.iter().filter(|it| Ok(it.at.partition) == data);
            let _ = runs.try_for_each(|it| self.volume.discard(it.at, it.len));
        }
    }

    pub fn set_writable(&self, writable: bool) {
        self.writable.store(writable, Ordering::Release);
    }

    /// Whether writing has been started and not stopped. It may have failed since.
    pub fn is_started(&self) -> bool {
        self.writable.load(Ordering::Acquire)
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(Ordering::Acquire)
    }

    /// Stops all writing because of `error`. The medium stays as the last commit left it.
    pub fn fail(&self, error: Error) -> Error {
        if self.is_started() && !self.failed.swap(true, Ordering::AcqRel) {
            self.volume
                .report(format_args!("{error}; the volume is now read-only"));
        }
        error
    }

    /// Like [`Self::fail`], if `error` has made the medium stop.
    pub fn fail_if_stopped(&self, error: Error) -> Error {
        if self.volume.has_stopped() {
            self.fail(error)
        } else {
            error
        }
    }

    /// Runs the part of a change that must not be left half done.
    pub fn or_fail<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        env::uninterrupted(change).map_err(|error| self.fail(error))
    }

    pub fn check_not_failed(&self) -> Result {
        if self.has_failed() {
            return Err(Error::ReadOnly("an earlier error stopped all writing"));
        }
        Ok(())
    }

    /// Fails unless changes are allowed.
    pub fn check_writable(&self) -> Result {
        self.check_not_failed()?;
        self.is_started()
            .then_some(())
            .ok_or(Error::ReadOnly("it is not open for writing"))
    }

    /// Opens what belongs to another file and is protected with it.
    pub fn open_entry(&self, at: Address) -> Result<NodeRef> {
        let changed = self.dirty().find(at);
        if let Some(node) = changed {
            let has_name = node.state.read().has_name;
            return has_name.then_some(node).ok_or(Error::NotFound);
        }
        let mut block = self.volume().block_buffer()?;
        let entry_at = icb::find_entry(self.volume(), at, &mut block, &mut |_, _| Ok(()))?;
        Self::node_from(at, entry_at, &block)
    }

    /// Out of line, so that its large values are not on the stack while the device is read.
    #[inline(never)]
    fn node_from(at: Address, entry_at: Address, block: &[u8]) -> Result<NodeRef> {
        let view = Entry::split(block, entry_at.block.0)?;
        let mut state = NodeState::new(entry_at, view.entry, OnDisk::Entry);
        state.set_attributes(Vec::from_slice(view.attributes)?);
        let body = if state.is_embedded() {
            bytes::slice(view.descriptors, 0, state.size() as usize)?
        } else {
            view.descriptors
        };
        // Most files that are looked up are never opened.
        state.lacks_body = state.is_embedded() && !body.is_empty() && state.is_plain_file();
        if !state.lacks_body {
            state.body = Vec::from_slice(body)?;
        }
        Node::new(at, state)
    }

    /// Opens an entry that another points to, and that must be of `file_type`.
    pub fn open_typed(&self, at: Address, file_type: u8) -> Result<NodeRef> {
        let node = self.open_entry(at)?;
        let matches = node.state.read().entry.icb.file_type == file_type;
        matches
            .then_some(node)
            .ok_or(Structure::FileEntry.damaged(at.block, "wrong file type"))
    }

    /// Locks `node` for reading, with its content loaded.
    pub fn view<'a>(&self, node: &'a Node) -> Result<View<'a>> {
        loop {
            let state = node.state.read();
            if state.content.is_some() {
                return Ok(state);
            }
            drop(state);
            node.state.write().load_content(self.volume())?;
        }
    }

    /// Starts a change to the fields of the entry of `node`.
    pub fn edit_entry<'a>(&'a self, node: &'a NodeRef) -> Result<Edit<'a>> {
        self.check_writable()?;
        let mut state = node.state.write();
        // Recovery queues a locked node by itself, to put its link count right.
        if !state.pending.queued {
            node.check_unlocked()?;
            state.check_counted()?;
        }
        self.queue(node, &mut state)?;
        Ok(Edit {
            store: self,
            node,
            state,
        })
    }

    /// Starts a change to the content of `node`.
    pub fn edit<'a>(&'a self, node: &'a NodeRef) -> Result<Edit<'a>> {
        let mut edit = self.edit_entry(node)?;
        edit.load_content(self.volume())?;
        edit.pending.content = true;
        Ok(edit)
    }

    pub fn queue(&self, node: &NodeRef, state: &mut NodeState) -> Result {
        if state.pending.queued {
            return Ok(());
        }
        state.check_changeable(node)?;
        let partition = state.entry_at.partition;
        if partition != self.volume().root().partition
            && partition != self.volume().data_partition()?
        {
            return Err(Error::ReadOnly("the file is in a read-only partition"));
        }
        reservation::check_recordable(self.volume(), state)?;
        state.load_body(self.volume())?;
        let room = MapRoom::new()?;
        let mut dirty = self.dirty();
        // Only damage gives an entry two nodes. The one that lost its place would wait for ever.
        if !dirty.insert(node, room) {
            return Err(state.damaged(Structure::FileEntry, "two files claim it"));
        }
        self.note_size(&dirty);
        state.pending.queued = true;
        Ok(())
    }

    /// Counts one more chunk that is held for the commit.
    pub(super) fn count_staged_chunk(&self) {
        let mut dirty = self.dirty();
        dirty.staged_chunks = dirty.staged_chunks.saturating_add(1);
        self.note_size(&dirty);
    }

    fn note_size(&self, dirty: &DirtySet) {
        if dirty.is_nearly_large() {
            self.nearly_due.store(true, Ordering::Relaxed);
        }
    }
}
