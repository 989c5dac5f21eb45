// SPDX-License-Identifier: GPL-2.0

//! The state of a node: its entry, and what has changed since that was recorded.

use super::protection::ProtectorRef;
use super::Content;
use crate::common::stat::Kind;
use crate::env::{Boxed, Vec};
use crate::format::address::Address;
use crate::format::allocation::{AllocationForm, ExtentKind};
use crate::format::entry::{file_type, icb_flag, Entry};
use crate::format::error::{Error, Result, Structure};
use crate::format::secure::{function, required_functions};
use crate::format::time::Time;
use crate::format::{attribute, bytes};
use crate::volume::chain::Head;
use crate::volume::space::Reservation;
use crate::volume::Volume;
use zerocopy::IntoBytes;

/// All that is known of a node, under its lock.
pub struct NodeState {
    /// Where the current entry is: the node's address, unless its ICB has several.
    pub(super) entry_at: Address,
    pub(super) entry: Entry,
    /// The embedded extended attribute space.
    attributes: Vec<u8>,
    /// Whether that holds any of Linux's attributes, for which each `stat` would search it.
    embeds_xattrs: bool,
    /// The embedded content, or else the descriptors as they were last recorded.
    pub(super) body: Vec<u8>,
    /// Whether embedded content is yet to be read into `body`.
    pub(super) lacks_body: bool,
    /// Read when it is first needed.
    pub(super) content: Option<Boxed<Content>>,
    pub(super) reservation: Reservation,
    /// Whether a directory, or another entry, leads to it.
    pub(super) has_name: bool,
    pub(super) on_disk: OnDisk,
    pub(super) protector: Option<ProtectorRef>,
    /// What its protector may write again to seal it, beyond the entries of its streams.
    pub(super) sealed_bytes: u32,
    /// Whether `body` no longer describes the extents.
    pub(super) layout_changed: bool,
    pub(super) pending: Pending,
}

/// What the medium may point to, of a node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnDisk {
    /// Nothing, so its blocks can be used again at once.
    Nothing,
    /// Its blocks, from an earlier entry. Its present entry can be written at any time.
    Blocks,
    /// Its entry, which only a commit may overwrite.
    Entry,
}

/// What has happened to a node since the last commit.
#[derive(Clone, Copy, Default)]
pub struct Pending {
    /// It is in the set of changed nodes.
    pub queued: bool,
    /// More than its times, owner and mode has changed.
    pub content: bool,
    /// It got one more name.
    pub linked: bool,
    /// A durable file moved into it, or into a new directory beneath it.
    pub gained: bool,
    /// A durable file moved out of it.
    pub lost: bool,
    /// One of those went anywhere but to its parent.
    pub lost_afar: bool,
}

impl NodeState {
    pub fn new(entry_at: Address, entry: Entry, on_disk: OnDisk) -> Self {
        Self {
            entry_at,
            entry,
            attributes: Vec::new(),
            embeds_xattrs: false,
            body: Vec::new(),
            lacks_body: false,
            content: None,
            reservation: Reservation::default(),
            has_name: on_disk == OnDisk::Entry,
            on_disk,
            protector: None,
            sealed_bytes: 0,
            layout_changed: false,
            pending: Pending::default(),
        }
    }

    pub fn size(&self) -> u64 {
        self.entry.size.get()
    }

    /// Sets the size, and keeps the streams' share of the object size (4/14.17.11).
    pub fn set_size(&mut self, size: u64) {
        let streams = self.entry.object_size.get().saturating_sub(self.size());
        self.entry.object_size = size.saturating_add(streams).into();
        self.entry.size = size.into();
    }

    pub fn is_embedded(&self) -> bool {
        self.entry.form() == AllocationForm::Embedded
    }

    pub fn is_directory(&self) -> bool {
        matches!(
            self.entry.icb.file_type,
            file_type::DIRECTORY | file_type::STREAM_DIRECTORY
        )
    }

    pub fn is_plain_file(&self) -> bool {
        let icb = &self.entry.icb;
        icb.file_type == file_type::REGULAR && !icb.has(icb_flag::STREAM)
    }

    /// Whether its blocks may hold what is to become private. Names never are.
    pub fn may_hold_plaintext(&self) -> bool {
        !self.is_directory() && required_functions(&self.attributes) & function::PRIVACY == 0
    }

    pub fn streams(&self) -> Option<Address> {
        self.entry.streams.address()
    }

    /// The recorded count leaves out a directory's `.`, and includes the parent identifier of
    /// a stream directory (UDF 2.3.6.8, 3.3.5.1).
    pub fn links(&self) -> u32 {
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

    pub fn add_links(&mut self, change: i16) {
        self.entry.links = self.entry.links.get().saturating_add_signed(change).into();
    }

    pub fn mark_modified(&mut self, now: Time) {
        self.entry.modified = now.into();
        self.entry.changed = self.entry.modified;
    }

    pub fn damaged(&self, what: Structure, why: &'static str) -> Error {
        what.damaged(self.entry_at.block, why)
    }

    /// Without a creation time here or in the attribute file, `outside`, the modification time
    /// stands for it (UDF 3.3.4.3.1).
    pub fn created(&self, outside: &[u8]) -> Time {
        let created = if self.entry.is_extended() {
            self.entry.created
        } else {
            attribute::creation_time(&self.attributes)
                .or_else(|| attribute::creation_time(outside))
                .unwrap_or(self.entry.modified)
        };
        created.into()
    }

    pub fn kind(&self) -> Result<Kind> {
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

    /// The entry, as the next commit would record it.
    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    /// The entry, for a change to its fields.
    pub fn entry_mut(&mut self) -> &mut Entry {
        &mut self.entry
    }

    /// Where the current entry is.
    pub fn entry_at(&self) -> Address {
        self.entry_at
    }

    /// The embedded extended attribute space.
    pub fn attributes(&self) -> &[u8] {
        &self.attributes
    }

    /// Replaces that space. The caller has made room for it.
    pub fn set_attributes(&mut self, space: Vec<u8>) {
        self.embeds_xattrs = attribute::xattr_pieces(&space).next().is_some();
        self.attributes = space;
    }

    /// Whether that space holds any of Linux's attributes, or flags.
    pub fn embeds_xattrs(&self) -> bool {
        self.embeds_xattrs
    }

    /// The embedded content, or else the descriptors as they were last recorded.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// The same, for a change.
    pub fn body_mut(&mut self) -> &mut Vec<u8> {
        &mut self.body
    }

    /// Whether a directory, or another entry, leads to it.
    pub fn has_name(&self) -> bool {
        self.has_name
    }

    /// Whether the medium may point to it or to its blocks.
    pub fn is_durable(&self) -> bool {
        self.on_disk != OnDisk::Nothing
    }

    /// Whether it has no protector.
    pub fn is_unprotected(&self) -> bool {
        self.protector.is_none()
    }

    /// Whether [`Self::body`] no longer describes the extents.
    pub fn layout_changed(&self) -> bool {
        self.layout_changed
    }

    /// What has happened to it since the last commit.
    pub fn pending(&self) -> Pending {
        self.pending
    }

    /// Notes that a durable file has moved out of this directory.
    pub fn note_move_out(&mut self, is_to_parent: bool) {
        self.pending.lost = self.is_durable();
        self.pending.lost_afar |= !is_to_parent;
    }

    /// Notes that one has moved into it.
    pub fn note_move_in(&mut self) {
        self.pending.gained = true;
    }

    /// Starts its part in a commit. Returns what has happened since the last one.
    pub fn begin_commit(&mut self) -> Pending {
        core::mem::take(&mut self.pending)
    }

    /// Whether the medium points to its entry.
    pub fn is_entry_on_disk(&self) -> bool {
        self.on_disk == OnDisk::Entry
    }

    /// Ends its part in a commit, whose descriptors may not have covered all the extents.
    pub fn end_commit(&mut self, is_complete: bool) {
        self.on_disk = OnDisk::Entry;
        self.layout_changed = !is_complete;
    }

    pub fn allocated_bytes(&self, volume: &Volume) -> u64 {
        let size = volume.block_size();
        let blocks = match &self.content {
            Some(content) => content
                .extents
                .blocks()
                .saturating_add(content.delayed.blocks()),
            None => {
                let mut list = &*self.body;
                let mut blocks = self.entry.blocks_recorded.get();
                while let Ok(Some(next)) =
                    self.entry.form().take(&mut list, self.entry_at.partition)
                {
                    if next.kind == ExtentKind::Unrecorded {
                        blocks = blocks.saturating_add(size.blocks_for(next.len));
                    }
                }
                blocks
            }
        };
        // Archivers take a file without blocks to be one hole, and would skip embedded content.
        let embedded = self.is_embedded() && self.size() > 0;
        size.bytes(blocks).max(embedded.into())
    }

    /// Reads the embedded content that opening the entry has left out.
    #[inline(never)]
    pub fn load_body(&mut self, volume: &Volume) -> Result {
        if !self.lacks_body {
            return Ok(());
        }
        let at = self.entry_at;
        let mut block = volume.block_buffer()?;
        self.body = volume.read_checked(at, &mut block, |block| {
            let view = Entry::parse(block, at.block.0)?;
            if view.entry.as_bytes() == self.entry.as_bytes() {
                Vec::from_slice(bytes::slice(view.descriptors, 0, self.size() as usize)?)
            } else {
                Err(self.damaged(Structure::FileEntry, "it changed while it was in use"))
            }
        })?;
        self.lacks_body = false;
        Ok(())
    }

    /// Gives it its [`Content`].
    pub fn load_content(&mut self, volume: &Volume) -> Result {
        if self.content.is_some() {
            return Ok(());
        }
        if self.entry.icb.has(icb_flag::TRANSFORMED) {
            return Err(Error::Unsupported("transformed content (4/14.6.8)"));
        }
        self.load_body(volume)?;
        let mut content = Content::empty()?;
        if !self.is_embedded() {
            let head = Head {
                at: self.entry_at,
                form: self.entry.form(),
                descriptors: &self.body,
            };
            (content.extents, content.chain) = volume.read_extent_map(head, &self.entry)?;
        }
        content.recorded_size = self.size();
        self.content = Some(content);
        Ok(())
    }
}
