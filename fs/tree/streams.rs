// SPDX-License-Identifier: GPL-2.0

//! Named streams (4/8.8.3, UDF 3.3.5).
//!
//! No caller holds the node of a stream, so they are opened for each use, under one lock.

use super::changes::Edit;
use super::listing::Found;
use super::node::{Node, NodeRef};
use super::{Tree, MAX_FILE_SIZE};
use crate::env::Vec;
use crate::format::address::Address;
use crate::format::allocation::LongAd;
use crate::format::bytes;
use crate::format::charset::Charset;
use crate::format::entry::{file_type, icb_flag, Entry};
use crate::format::error::{Error, Result, Structure};
use crate::format::file_set::UNIQUE_ID_STREAM;
use crate::format::identifier::characteristic::{DIRECTORY, METADATA};
use crate::format::identifier::Identifier;
use crate::format::name::{compress, Units};
use crate::format::time::Time;
use core::sync::atomic::Ordering;

/// Whether a user's stream can have exactly the host name `name`.
pub fn is_stream_name(name: &[u8], charset: &dyn Charset) -> bool {
    let recorded = compress(name, charset);
    let units = recorded.as_deref().ok().and_then(Units::parse);
    let survives = units.is_some_and(|units| *units.translate(charset).0 == *name);
    // OSTA keeps the names that start like its own (UDF 3.3.5.2).
    let reserved = name.starts_with(b"*UDF") && name != b"*UDF Macintosh Resource Fork"
        || name.starts_with(crate::format::secure::stream::OURS);
    survives && !reserved
}

impl Tree {
    /// Reads from byte `offset` of a stream. Returns the bytes read and the stream's size.
    pub fn read_stream(
        &self,
        owner: &Node,
        name: &[u8],
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<(usize, u64)> {
        if let Some(protector) = owner.encoder()? {
            return self.read_encoded_stream(&protector, (owner, name), offset, buffer);
        }
        let _shared = self.streams.read();
        let stream = self.open_stream(owner, name)?.ok_or(Error::NoAttribute)?;
        let view = self.view(&stream)?;
        let len = buffer
            .len()
            .min(bytes::clamp_usize(view.size().saturating_sub(offset)));
        self.read_content(&view, offset, bytes::slice_mut(buffer, 0, len)?, false)?;
        Ok((len, view.size()))
    }

    /// Writes `data` at byte `offset` of a stream, which is made if need be.
    /// With `truncate`, the stream ends after it.
    pub fn write_stream(
        &self,
        owner: &NodeRef,
        name: &[u8],
        (offset, data): (u64, &[u8]),
        truncate: bool,
        now: Time,
    ) -> Result {
        let end = offset.saturating_add(data.len() as u64);
        if end > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        if let Some(protector) = owner.encoder()? {
            return self.write_encoded_stream(
                &protector,
                (owner, name),
                (offset, data),
                truncate,
                now,
            );
        }
        let _txn = self.enter()?;
        let _alone = self.streams.write();
        self.change_stream(owner, name, now, &|edit| {
            edit.reserve_write(offset..end)?;
            edit.write(offset, data)?;
            if truncate {
                edit.cut(end)?;
            }
            Ok(())
        })
    }

    /// Whether a new stream can have exactly the host name `name`.
    pub(super) fn is_stream_name(&self, name: &[u8]) -> bool {
        self.volume.has_streams() && is_stream_name(name, self.charset())
    }

    /// Shows `visit` the name of each stream of `owner` that users may see (UDF 3.3.5.1).
    pub(super) fn list_streams(
        &self,
        owner: &Node,
        visit: &mut dyn FnMut(&[u8]) -> Result,
    ) -> Result {
        let Some(directory) = self.open_stream_directory(owner)? else {
            return Ok(());
        };
        self.scan(&directory, 0, &mut |found, name| {
            if !found.fid.has(METADATA) {
                visit(name)?;
            }
            Ok(true)
        })
    }

    pub(super) fn open_stream(&self, owner: &Node, name: &[u8]) -> Result<Option<NodeRef>> {
        let Some(directory) = self.open_stream_directory(owner)? else {
            return Ok(None);
        };
        let view = self.view_directory(&directory)?;
        let found = self.find(&view, view.directory()?, name)?;
        drop(view);
        let found = found.filter(|found| !found.fid.has(METADATA));
        found
            .map(|found| self.open_member(owner, &found))
            .transpose()
    }

    /// Runs `change` on the stream `name` of `owner`, which is made if need be.
    pub(super) fn change_stream(
        &self,
        owner: &NodeRef,
        name: &[u8],
        now: Time,
        change: &dyn Fn(&mut Edit<'_>) -> Result,
    ) -> Result {
        self.edit_entry(owner)?;
        let (old_size, stream) = match self.open_stream(owner, name)? {
            Some(stream) => {
                let old_size = stream.size();
                let mut edit = self.edit(&stream)?;
                change(&mut edit)?;
                edit.mark_modified(now);
                drop(edit);
                (old_size, stream)
            }
            None => (0, self.add_stream(owner, (name, 0), now, change)?),
        };
        self.or_fail(|| self.resize_object(owner, old_size, stream.size(), now))
    }

    /// Deletes the stream `name`, and the stream directory with its last stream.
    pub(super) fn remove_stream(&self, owner: &NodeRef, name: &[u8], now: Time) -> Result {
        self.edit_entry(owner)?;
        let directory = self
            .open_stream_directory(owner)?
            .ok_or(Error::NoAttribute)?;
        let size = self.remove_member(owner, &directory, name)?;
        self.or_fail(|| {
            self.resize_object(owner, size, 0, now)?;
            if self.view_directory(&directory)?.directory()?.names.names() == 0 {
                let mut edit = self.edit_entry(owner)?;
                let counted = edit.entry.links.get() > edit.has_name.into();
                edit.add_links(if counted { -1 } else { 0 });
                edit.entry.streams = LongAd::default();
                drop(edit);
                self.discard(&directory)?;
            }
            Ok(())
        })
    }

    /// Frees a file that has no name, with its streams and its attribute file.
    pub(super) fn delete_with_streams(&self, owner: &NodeRef) -> Result {
        let mut members = Vec::new();
        let listed = self.list_members(owner, &mut members);
        let deleted = members.iter().try_for_each(|member| {
            self.disown(member)?;
            self.delete(member)
        });
        self.delete(owner).and(deleted).and(listed)
    }

    /// Deletes the unique ID mapping stream before the first change makes it wrong. UDF 3.3.7.1
    /// would have it kept up on a clean volume, which costs a write for each name.
    pub(super) fn drop_unique_id_map(&self) -> Result {
        let at = self.volume.hierarchy().system_streams;
        let Some(at) = at.filter(|_| self.may_have_id_map.load(Ordering::Relaxed)) else {
            return Ok(());
        };
        let _txn = self.gate.read();
        let _alone = self.streams.write();
        let removed = self
            .open_typed(at, file_type::STREAM_DIRECTORY)
            .and_then(|directory| {
                let view = self.view_directory(&directory)?;
                self.find(&view, view.directory()?, UNIQUE_ID_STREAM)?
                    .ok_or(Error::NoAttribute)?;
                drop(view);
                self.remove_member(&directory, &directory, UNIQUE_ID_STREAM)
            });
        match removed {
            Ok(_) | Err(Error::NoAttribute | Error::Damaged { .. }) => {}
            Err(error) => return Err(error),
        }
        self.may_have_id_map.store(false, Ordering::Relaxed);
        Ok(())
    }

    /// Opens an entry that another points to, and that must be of `file_type`.
    pub(super) fn open_typed(&self, at: Address, file_type: u8) -> Result<NodeRef> {
        let node = self.open_entry(at)?;
        let matches = node.state.read().entry.icb.file_type == file_type;
        matches
            .then_some(node)
            .ok_or(Structure::FileEntry.damaged(at.block, "wrong file type"))
    }

    /// The entry of a new stream, stream directory or attribute file of `owner` (UDF 3.2.1.1).
    pub(super) fn member_entry(&self, owner: &Node, file_type: u8, now: Time) -> Entry {
        let owner = &owner.state.read().entry;
        let mut entry = Entry::new(
            file_type,
            self.volume.has_streams(),
            owner.unique_id.get(),
            now,
        );
        (entry.uid, entry.gid, entry.permissions) = (owner.uid, owner.gid, owner.permissions);
        entry
            .icb
            .set(icb_flag::STREAM, file_type == file_type::REGULAR);
        entry
    }

    /// Queues `member` as having no name, for which a full write-once disc needs no room.
    fn disown(&self, member: &NodeRef) -> Result {
        member.state.write().has_name = false;
        self.edit_entry(member).map(drop)
    }

    /// Deletes a node whose only pointer has just gone.
    pub(super) fn discard(&self, node: &NodeRef) -> Result {
        self.disown(node)?;
        if self.delete(node).is_err() {
            self.leaked.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    pub(super) fn open_stream_directory(&self, owner: &Node) -> Result<Option<NodeRef>> {
        let at = owner.state.read().streams();
        at.map(|at| self.open_typed(at, file_type::STREAM_DIRECTORY))
            .transpose()
    }

    pub(super) fn open_member(&self, owner: &Node, found: &Found) -> Result<NodeRef> {
        if found.target() == owner.address() {
            return Err(Structure::FileEntry.damaged(owner.address().block, "it is its own stream"));
        }
        self.open_typed(found.target(), file_type::REGULAR)
    }

    fn list_members(&self, owner: &Node, members: &mut Vec<NodeRef>) -> Result {
        if let Some(file) = self.open_attribute_file(owner)? {
            members.push(file)?;
        }
        let Some(directory) = self.open_stream_directory(owner)? else {
            return Ok(());
        };
        members.push(directory.clone())?;
        self.scan(&directory, 0, &mut |found, _| {
            members.push(self.open_member(owner, found)?).map(|()| true)
        })
    }

    /// Deletes the stream `name` of `directory`. Returns the size that it had.
    fn remove_member(&self, owner: &Node, directory: &NodeRef, name: &[u8]) -> Result<u64> {
        let mut edit = self.edit_directory(directory)?;
        let found = edit.find(name)?.ok_or(Error::NoAttribute)?;
        edit.prepare_change(&found)?;
        drop(edit);
        let stream = self.open_member(owner, &found)?;
        let size = self.edit_entry(&stream)?.size();
        self.or_fail(|| {
            self.edit_directory(directory)?.remove_name(&found, name)?;
            self.discard(&stream)
        })?;
        Ok(size)
    }

    pub(super) fn add_stream(
        &self,
        owner: &NodeRef,
        (name, characteristics): (&[u8], u8),
        now: Time,
        fill: &dyn Fn(&mut Edit<'_>) -> Result,
    ) -> Result<NodeRef> {
        if characteristics & METADATA == 0 && !self.is_stream_name(name) {
            return Err(Error::Invalid(
                "this volume cannot have a stream of that name",
            ));
        }
        let entry = self.member_entry(owner, file_type::REGULAR, now);
        let stream = self.create_node(&entry, |node| fill(&mut self.edit(node)?))?;
        let fid = Identifier::new(characteristics, self.pointer_to(&stream));
        let add = |directory: &NodeRef| {
            let mut edit = self.edit_directory(directory)?;
            let vacancy = edit.prepare_name(name)?;
            self.or_fail(|| edit.add_name(&vacancy, name, fid))
        };
        let added = match self.open_stream_directory(owner) {
            Ok(Some(directory)) => add(&directory),
            Ok(None) => self.add_stream_directory(owner, now, &add),
            Err(error) => Err(error),
        };
        added.inspect_err(|_| self.release(&stream))?;
        self.or_fail(|| self.edit_entry(&stream))?.gain_name();
        Ok(stream)
    }

    fn add_stream_directory(
        &self,
        owner: &NodeRef,
        now: Time,
        fill: &dyn Fn(&NodeRef) -> Result,
    ) -> Result {
        let characteristics = {
            let mut edit = self.edit(owner)?;
            if !edit.entry.is_extended() {
                let attributes = edit.attributes.len();
                edit.make_room(attributes.saturating_add(Entry::SIZE - Entry::PLAIN_SIZE))?;
                let created = crate::format::attribute::creation_time(&edit.attributes);
                edit.entry.created = created.unwrap_or(edit.entry.created);
                edit.entry.set_extended(true);
            }
            // The directory bit says what the parent is (UDF 2.3.4.2.2).
            if edit.is_directory() {
                DIRECTORY
            } else {
                0
            }
        };
        let parent = self.pointer_to(owner);
        let entry = self.member_entry(owner, file_type::STREAM_DIRECTORY, now);
        let directory = self.create_node(&entry, |node| {
            self.edit_directory(node)?
                .add_parent(characteristics, parent)?;
            fill(node)
        })?;
        let pointer = self.pointer_to(&directory);
        self.or_fail(|| {
            self.edit_entry(&directory)?.gain_name();
            let mut edit = self.edit_entry(owner)?;
            edit.entry.streams = pointer;
            edit.add_links(1);
            Ok(())
        })
    }

    pub(super) fn resize_object(&self, owner: &NodeRef, old: u64, new: u64, now: Time) -> Result {
        let mut edit = self.edit_entry(owner)?;
        let others = edit
            .entry
            .object_size
            .get()
            .saturating_sub(old)
            .max(edit.size());
        edit.entry.object_size = others.saturating_add(new).into();
        edit.entry.changed = now.into();
        Ok(())
    }
}
