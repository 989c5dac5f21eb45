// SPDX-License-Identifier: GPL-2.0

//! A file in memory: its entry, and what has changed since that was recorded.

use super::content::Content;
use super::protector::{AtomicProtection, Protection, ProtectorRef};
use super::{icb, policy, Tree};
use crate::common::stat::{Kind, Stat};
use crate::env::{self, Arc, Boxed, NodeLock, Rank, RwLock, Vec};
use crate::format::address::Address;
use crate::format::allocation::{AllocationForm, ExtentKind};
use crate::format::entry::{file_type, icb_flag, Entry, NO_OWNER};
use crate::format::error::{Error, Result, Structure};
use crate::format::path;
use crate::format::time::Time;
use crate::format::{attribute, bytes};
use crate::volume::space::Reservation;
use core::sync::atomic::{AtomicU32, Ordering};
use zerocopy::IntoBytes;

/// A reference to a [`Node`].
pub type NodeRef = Arc<Node>;

/// A file, a directory or a stream.
pub struct Node {
    at: Address,
    sequence: AtomicU32,
    pub(super) protection: AtomicProtection,
    pub(super) state: NodeLock<NodeState>,
}

pub(super) struct NodeState {
    /// Where the current entry is: the node's address, unless its ICB has several.
    pub(super) entry_at: Address,
    pub(super) entry: Entry,
    /// The embedded extended attribute space.
    pub(super) attributes: Vec<u8>,
    /// The embedded content, or else the descriptors as they were last recorded.
    pub(super) body: Vec<u8>,
    /// Whether embedded content is yet to be read into `body`.
    lacks_body: bool,
    /// Read when it is first needed.
    pub(super) content: Option<Boxed<Content>>,
    pub(super) reservation: Reservation,
    /// Whether a directory, or another entry, leads to it.
    pub(super) has_name: bool,
    /// Whether the medium may point to it.
    pub(super) durable: bool,
    /// Whether the medium does not point to its entry after all, only to its blocks.
    pub(super) moved: bool,
    pub(super) protector: Option<ProtectorRef>,
    /// Whether `body` no longer describes the extents.
    pub(super) layout_changed: bool,
    pub(super) pending: Pending,
}

/// What has happened to a node since the last commit.
#[derive(Clone, Copy, Default)]
pub(super) struct Pending {
    /// It is in the set of changed nodes.
    pub(super) queued: bool,
    /// More than its times, owner and mode has changed.
    pub(super) content: bool,
    /// It got one more name.
    pub(super) linked: bool,
    /// A durable file moved into it.
    pub(super) gained: bool,
    /// A durable file moved out of it.
    pub(super) lost: bool,
}

/// New attributes for a file. `None` keeps what it has.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Update {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    pub changed: Option<Time>,
}

impl Node {
    pub(super) fn new(at: Address, state: NodeState) -> Result<NodeRef> {
        Arc::new(Self {
            at,
            sequence: AtomicU32::new(0),
            protection: AtomicProtection::default(),
            state: RwLock::new(Rank::Node, state)?,
        })
    }

    /// The address of its ICB, which identifies it.
    pub fn address(&self) -> Address {
        self.at
    }

    /// A number that changes whenever a mapping of its content may have.
    pub fn sequence(&self) -> u32 {
        self.sequence.load(Ordering::Acquire)
    }

    /// The POSIX link count.
    pub fn links(&self) -> u32 {
        self.state.read().links()
    }

    /// The size that a commit would record. Content that is not yet written lies beyond it.
    pub fn size(&self) -> u64 {
        self.state.read().size()
    }

    /// Whether it waits for a commit.
    pub fn is_changed(&self) -> bool {
        self.state.read().pending.queued
    }

    /// How many extents [`Self::drop_indexes`] would give back.
    pub fn extents_in_memory(&self) -> usize {
        let state = self.state.read();
        state.content().map_or(0, |c| c.extents.all().len())
    }

    /// Gives back the extent map and the name index, if that needs no wait and loses nothing.
    pub fn drop_indexes(&self) -> bool {
        let Some(mut state) = self.state.try_write() else {
            return false;
        };
        let idle = state.has_name && !state.pending.queued && !state.layout_changed;
        idle && state
            .content
            .take_if(|content| content.is_recorded() && !content.is_patched)
            .is_some()
    }

    pub(super) fn invalidate_mappings(&self) {
        self.sequence.fetch_add(1, Ordering::Release);
    }
}

impl NodeState {
    pub(super) fn new(entry_at: Address, entry: Entry, recorded: bool) -> Self {
        Self {
            entry_at,
            entry,
            attributes: Vec::new(),
            body: Vec::new(),
            lacks_body: false,
            content: None,
            reservation: Reservation::default(),
            has_name: recorded,
            durable: recorded,
            moved: false,
            protector: None,
            layout_changed: false,
            pending: Pending::default(),
        }
    }

    pub(super) fn size(&self) -> u64 {
        self.entry.size.get()
    }

    /// Sets the size, and keeps the streams' share of the object size (4/14.17.11).
    pub(super) fn set_size(&mut self, size: u64) {
        let streams = self.entry.object_size.get().saturating_sub(self.size());
        self.entry.object_size = size.saturating_add(streams).into();
        self.entry.size = size.into();
    }

    pub(super) fn is_embedded(&self) -> bool {
        self.entry.form() == AllocationForm::Embedded
    }

    pub(super) fn is_directory(&self) -> bool {
        matches!(
            self.entry.icb.file_type,
            file_type::DIRECTORY | file_type::STREAM_DIRECTORY
        )
    }

    fn is_plain_file(&self) -> bool {
        let icb = &self.entry.icb;
        icb.file_type == file_type::REGULAR && !icb.has(icb_flag::STREAM)
    }

    pub(super) fn streams(&self) -> Option<Address> {
        self.entry.streams.address()
    }

    /// The recorded count leaves out a directory's `.`, and includes the parent identifier of
    /// a stream directory (UDF 2.3.6.8, 3.3.5.1).
    pub(super) fn links(&self) -> u32 {
        let names = self
            .entry
            .links
            .get()
            .saturating_sub(self.streams().is_some().into());
        if self.has_name {
            u32::from(names.max(1)).saturating_add(self.is_directory().into())
        } else {
            0
        }
    }

    pub(super) fn add_links(&mut self, change: i16) {
        self.entry.links = self.entry.links.get().saturating_add_signed(change).into();
    }

    pub(super) fn mark_modified(&mut self, now: Time) {
        self.entry.modified = now.into();
        self.entry.changed = self.entry.modified;
    }

    pub(super) fn damaged(&self, what: Structure, why: &'static str) -> Error {
        what.damaged(self.entry_at.block, why)
    }

    /// Without a creation time here or in the attribute file, `outside`, the modification time
    /// stands for it (UDF 3.3.4.3.1).
    fn created(&self, outside: &[u8]) -> Time {
        let created = if self.entry.is_extended() {
            self.entry.created
        } else {
            attribute::creation_time(&self.attributes)
                .or_else(|| attribute::creation_time(outside))
                .unwrap_or(self.entry.modified)
        };
        created.into()
    }

    fn kind(&self) -> Result<Kind> {
        Ok(match self.entry.icb.file_type {
            file_type::UNSPECIFIED | file_type::REGULAR | file_type::REAL_TIME => Kind::Regular,
            file_type::DIRECTORY => Kind::Directory,
            file_type::SYMLINK => Kind::Symlink,
            file_type::BLOCK_DEVICE => Kind::BlockDevice,
            file_type::CHARACTER_DEVICE => Kind::CharacterDevice,
            file_type::FIFO => Kind::Fifo,
            file_type::SOCKET => Kind::Socket,
            _ => return Err(self.damaged(Structure::FileEntry, "a directory cannot hold its type")),
        })
    }
}

impl Tree {
    /// The node whose ICB is at `at`. The caller must not hold one for that address already.
    pub fn open(&self, at: Address) -> Result<NodeRef> {
        let node = self.open_entry(at)?;
        self.lock_if_protected(&node)?;
        Ok(node)
    }

    /// Like [`Self::open`], for what belongs to another file and is protected with it.
    pub(super) fn open_entry(&self, at: Address) -> Result<NodeRef> {
        let changed = self.changes.lock().find(at);
        if let Some(node) = changed {
            let has_name = node.state.read().has_name;
            return has_name.then_some(node).ok_or(Error::NotFound);
        }
        let mut block = self.volume.block_buffer()?;
        let entry_at = icb::find_entry(&self.volume, at, &mut block, &mut |_, _| Ok(()))?;
        let view = Entry::split(&block, entry_at.block.0)?;
        let mut state = NodeState::new(entry_at, view.entry, true);
        state.attributes = Vec::from_slice(view.attributes)?;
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

    /// Reads the embedded content that [`Self::open_entry`] has left out.
    pub(super) fn load_body(&self, state: &mut NodeState) -> Result {
        if !state.lacks_body {
            return Ok(());
        }
        let at = state.entry_at;
        let mut block = self.volume.block_buffer()?;
        state.body = self.volume.read_checked(at, &mut block, |block| {
            let view = Entry::parse(block, at.block.0)?;
            if view.entry.as_bytes() == state.entry.as_bytes() {
                Vec::from_slice(bytes::slice(view.descriptors, 0, state.size() as usize)?)
            } else {
                Err(state.damaged(Structure::FileEntry, "it changed while it was in use"))
            }
        })?;
        state.lacks_body = false;
        Ok(())
    }

    /// Like [`Self::open`], for an address out of a file handle: the file may be long gone.
    pub fn open_handle(&self, at: Address) -> Result<NodeRef> {
        if self.is_writable()
            && self
                .volume
                .with_space(|space| space.is_free(&self.volume, at))?
        {
            return Err(Error::NotFound);
        }
        let node = self.open(at)?;
        let is_stream = node.state.read().entry.icb.has(icb_flag::STREAM);
        (!is_stream).then_some(node).ok_or(Error::NotFound)
    }

    /// The attributes of a file that a directory names.
    pub fn stat(&self, node: &Node) -> Result<Stat> {
        let outside = self.attribute_file_for_stat(node)?;
        let state = node.state.read();
        let entry = &state.entry;
        let kind = state.kind()?;
        if state.has_name && entry.links.get() == 0 && !self.has_policy(policy::UNDELETE) {
            return Err(state.damaged(Structure::FileEntry, "its link count is zero"));
        }
        if state.size() > super::MAX_FILE_SIZE {
            return Err(state.damaged(Structure::FileEntry, "its size is over 16 TiB"));
        }
        let device = match kind {
            Kind::BlockDevice | Kind::CharacterDevice => {
                attribute::device_numbers(&state.attributes)
                    .or_else(|| attribute::device_numbers(&outside))
                    .ok_or(state.damaged(Structure::Attribute, "the device has no numbers"))?
            }
            _ => (0, 0),
        };
        Ok(Stat {
            kind,
            mode: entry.mode(),
            uid: Some(entry.uid.get()).filter(|&id| id != NO_OWNER),
            gid: Some(entry.gid.get()).filter(|&id| id != NO_OWNER),
            links: state.links(),
            size: state.size(),
            allocated: self.allocated_bytes(&state),
            device,
            accessed: entry.accessed.into(),
            modified: entry.modified.into(),
            changed: entry.changed.into(),
            created: Some(state.created(&outside)),
            generation: entry.unique_id.get() as u32,
        })
    }

    /// Only [`Stat::allocated`] and [`Stat::created`], which an inode does not hold.
    pub fn getattr(&self, node: &Node) -> Result<(u64, Option<Time>)> {
        let outside = self.attribute_file_for_stat(node)?;
        let state = node.state.read();
        Ok((self.allocated_bytes(&state), Some(state.created(&outside))))
    }

    /// Changes the attributes of a file.
    pub fn update(&self, node: &NodeRef, update: &Update) -> Result {
        // The owner and the mode must not change between a protector's seal and the snapshot.
        let _txn = (node.protection() != Protection::None).then(|| self.gate.read());
        let mut edit = self.edit_entry(node)?;
        let entry = &mut edit.entry;
        if let Some(mode) = update.mode {
            entry.set_mode(mode);
        }
        entry.uid = update.uid.map_or(entry.uid, Into::into);
        entry.gid = update.gid.map_or(entry.gid, Into::into);
        entry.changed = update.changed.map_or(entry.changed, Into::into);
        // Times are often set together, and the calendar is slow.
        let stamp = |time: Time| {
            if Some(time) == update.changed {
                entry.changed
            } else {
                time.into()
            }
        };
        (entry.accessed, entry.modified) = (
            update.accessed.map_or(entry.accessed, stamp),
            update.modified.map_or(entry.modified, stamp),
        );
        Ok(())
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, node: &Node) -> Result<Vec<u8>> {
        node.check_plain()?;
        let recorded = self.read_whole(node, path::RECORDED_MAX)?;
        path::decode(&recorded, self.charset(), node.at.block.0)
    }

    /// The attribute file, if it is sound and may hold a device's numbers or a creation time.
    fn attribute_file_for_stat(&self, node: &Node) -> Result<Vec<u8>> {
        let state = node.state.read();
        let is_device = matches!(state.kind(), Ok(Kind::BlockDevice | Kind::CharacterDevice));
        if state.entry.attribute_file.address().is_none() || state.entry.is_extended() && !is_device
        {
            return Ok(Vec::new());
        }
        drop(state);
        let _shared = self.streams.read();
        match self.read_attribute_file(node) {
            Err(error) if error.is_transient() => Err(error),
            read => Ok(read.unwrap_or_default()),
        }
    }

    fn allocated_bytes(&self, state: &NodeState) -> u64 {
        let size = self.volume.block_size();
        let blocks = match &state.content {
            Some(content) => content
                .extents
                .blocks()
                .saturating_add(content.delayed.blocks()),
            None => {
                let mut list = &*state.body;
                let mut blocks = state.entry.blocks_recorded.get();
                while let Ok(Some(next)) =
                    state.entry.form().take(&mut list, state.entry_at.partition)
                {
                    if next.kind == ExtentKind::Unrecorded {
                        blocks = blocks.saturating_add(size.blocks_for(next.len));
                    }
                }
                blocks
            }
        };
        // Archivers take a file without blocks to be one hole, and would skip embedded content.
        let embedded = state.is_embedded() && state.size() > 0;
        size.bytes(blocks).max(embedded.into())
    }

    /// Gives `state` its [`Content`].
    pub(super) fn load_content(&self, state: &mut NodeState) -> Result {
        if state.content.is_some() {
            return Ok(());
        }
        if state.entry.icb.has(icb_flag::TRANSFORMED) {
            return Err(Error::Unsupported("transformed content (4/14.6.8)"));
        }
        self.load_body(state)?;
        let mut content = env::boxed(Content::default())?;
        if !state.is_embedded() {
            let head = crate::volume::chain::Head {
                at: state.entry_at,
                form: state.entry.form(),
                descriptors: &state.body,
            };
            (content.extents, content.chain) = self.volume.read_extent_map(head, &state.entry)?;
        }
        content.recorded_size = state.size();
        state.content = Some(content);
        Ok(())
    }
}
