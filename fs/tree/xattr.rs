// SPDX-License-Identifier: GPL-2.0

//! Extended attributes as Linux names them.
//!
//! `user.NAME` is the named stream `NAME` where the volume can have one, as on Windows and
//! macOS. Any other goes in the entry's attribute space, or in its attribute file if it is large.

use super::attribute_space::{self, Rewrite, Spaces};
use super::changes::Edit;
use super::node::{Node, NodeRef};
use super::{ProtectorRef, StreamKind, Tree};
use crate::env::Vec;
use crate::format::allocation::LongAd;
use crate::format::entry::file_type;
use crate::format::error::{Error, Result, Structure};
use crate::format::name::Name;
use crate::format::time::Time;

const USER: &[u8] = b"user.";
/// The largest value that Linux passes.
const MAX_VALUE: u64 = 65_536;
/// The largest attribute file.
pub const MAX_ATTRIBUTE_FILE: u64 = 1 << 20;

/// Whether the attribute that is set may exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum SetMode {
    Any,
    Create,
    Replace,
}

impl SetMode {
    fn check(self, exists: bool, value: Option<&[u8]>) -> Result {
        match (exists, self, value) {
            (true, Self::Create, _) => Err(Error::Exists),
            (false, Self::Replace, _) | (false, _, None) => Err(Error::NoAttribute),
            _ => Ok(()),
        }
    }
}

/// The protector and the stream through which the attribute `name` must go, if `node` is encoded.
fn encoded_stream<'a>(node: &Node, name: &'a [u8]) -> Result<Option<(ProtectorRef, &'a [u8])>> {
    match name.strip_prefix(USER) {
        Some(stream) => Ok(node.encoder()?.map(|protector| (protector, stream))),
        None => Ok(None),
    }
}

impl Tree {
    /// The value of the attribute `name`.
    pub fn get_xattr(&self, node: &Node, name: &[u8]) -> Result<Vec<u8>> {
        if let Some((protector, stream)) = encoded_stream(node, name)? {
            let value = protector.stream(self, node, stream)?;
            let value = value.ok_or(Error::NoAttribute)?;
            let fits = value.len() as u64 <= MAX_VALUE;
            return fits.then_some(value).ok_or(Error::TooBig);
        }
        let _shared = self.streams.read();
        if let Some(value) = self.get_recorded(node, name)? {
            return Ok(value);
        }
        let stream = self.stream_for(node, name)?.ok_or(Error::NoAttribute)?;
        self.read_whole(&stream, MAX_VALUE)
    }

    /// Whether `node` may have any attribute.
    pub fn may_have_xattrs(&self, node: &Node) -> bool {
        let state = node.state.read();
        state
            .streams()
            .or(state.entry.attribute_file.address())
            .is_some()
            || !state.attributes.is_empty()
    }

    /// Shows `visit` the name of each attribute.
    pub fn list_xattrs(&self, node: &Node, visit: &mut dyn FnMut(&[u8]) -> Result) -> Result {
        let _shared = self.streams.read();
        let embedded = Vec::from_slice(&node.state.read().attributes)?;
        for space in [embedded, self.read_attribute_file(node)?] {
            attribute_space::list(&space).try_for_each(&mut *visit)?;
        }
        self.list_streams(node, &mut |stream| {
            let mut name = Name::from_bytes(USER)?;
            // Linux has no name for the longest streams.
            name.push(stream).map_or(Ok(()), |()| visit(&name))
        })
    }

    /// Sets the attribute `name` to `value`, or removes it.
    pub fn set_xattr(
        &self,
        node: &NodeRef,
        name: &[u8],
        value: Option<&[u8]>,
        mode: SetMode,
        now: Time,
    ) -> Result {
        if let Some((protector, stream)) = encoded_stream(node, name)? {
            let exists = self.find_stream(node, stream, StreamKind::User)?.is_some();
            mode.check(exists, value)?;
            return self.set_encoded_stream(&protector, (node, stream), value, now);
        }
        let _txn = self.enter()?;
        let _alone = self.streams.write();
        let is_record = self.get_recorded(node, name)?.is_some();
        let is_stream = !is_record && self.stream_for(node, name)?.is_some();
        mode.check(is_record || is_stream, value)?;
        let stream = name.strip_prefix(USER);
        match (
            stream.filter(|name| is_stream || !is_record && self.is_stream_name(name)),
            value,
        ) {
            (Some(name), Some(value)) => {
                self.change_stream(node, name, now, &|edit| edit.replace(value))
            }
            (Some(name), None) => self.remove_stream(node, name, now),
            (None, _) => self.set_recorded(node, name, value, now),
        }
    }

    pub(super) fn open_attribute_file(&self, owner: &Node) -> Result<Option<NodeRef>> {
        let at = owner.state.read().entry.attribute_file.address();
        at.map(|at| self.open_typed(at, file_type::ATTRIBUTES))
            .transpose()
    }

    fn stream_for(&self, node: &Node, name: &[u8]) -> Result<Option<NodeRef>> {
        name.strip_prefix(USER)
            .map_or(Ok(None), |name| self.open_stream(node, name))
    }

    pub(super) fn read_attribute_file(&self, owner: &Node) -> Result<Vec<u8>> {
        let file = self.open_attribute_file(owner)?;
        file.map_or(Ok(Vec::new()), |file| {
            let block = file.address().block;
            match self.read_whole(&file, MAX_ATTRIBUTE_FILE) {
                Err(Error::TooBig) => {
                    Err(Structure::Attribute.damaged(block, "its file is over 1 MiB"))
                }
                space => space,
            }
        })
    }

    fn get_recorded(&self, node: &Node, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let embedded = attribute_space::get(&node.state.read().attributes, name)?;
        match embedded {
            None => attribute_space::get(&self.read_attribute_file(node)?, name),
            value => Ok(value),
        }
    }

    fn set_recorded(&self, node: &NodeRef, name: &[u8], value: Option<&[u8]>, now: Time) -> Result {
        let block_size = self.volume.block_size();
        let rewrite = Rewrite {
            name,
            stamp: self.volume.stamp(),
            block_size,
            block: node.address().block.0,
        };
        let in_file = self.read_attribute_file(node)?;
        let mut edit = self.edit(node)?;
        let room = edit.entry.room(block_size, 0);
        let Spaces { embedded, file } = rewrite.place(&edit.attributes, &in_file, value, room)?;
        edit.make_room(embedded.len())?;
        drop(edit);
        if let Some(file) = file {
            self.write_attribute_file(node, &file, now)?;
        }
        self.or_fail(|| {
            let mut edit = self.edit(node)?;
            // Writeback may have embedded the content again meanwhile.
            edit.give_way(embedded.len())?;
            edit.attributes = embedded;
            edit.entry.changed = now.into();
            Ok(())
        })
    }

    /// The file is made anew, so that the owner's entry alone switches both spaces.
    fn write_attribute_file(&self, owner: &NodeRef, space: &[u8], now: Time) -> Result {
        if space.len() as u64 > MAX_ATTRIBUTE_FILE {
            return Err(Error::NoSpace);
        }
        let old = self.open_attribute_file(owner)?;
        let mut pointer = LongAd::default();
        if !space.is_empty() {
            let entry = self.member_entry(owner, file_type::ATTRIBUTES, now);
            let file = self.create_successor(&entry, space, old.as_deref())?;
            pointer = self.pointer_to(&file);
            let mut edit = self.or_fail(|| self.edit_entry(&file))?;
            edit.gain_name();
            // The count is of identifiers, and none points here (4/14.9.6).
            edit.add_links(-1);
        }
        self.or_fail(|| {
            self.edit_entry(owner)?.entry.attribute_file = pointer;
            old.map_or(Ok(()), |old| self.discard(&old))
        })
    }
}

impl Edit<'_> {
    /// Makes the content give way to `attributes` bytes of attributes in the entry.
    pub(super) fn make_room(&mut self, attributes: usize) -> Result {
        let room = self.entry.room(self.tree.volume.block_size(), attributes);
        self.reserve_for_room(room)?;
        self.give_way(attributes)
    }

    /// The same, once the space for it has been checked.
    fn give_way(&mut self, attributes: usize) -> Result {
        let room = self.entry.room(self.tree.volume.block_size(), attributes);
        if self.body.len() <= room && (self.is_embedded() || self.tree.room(self) <= room) {
            return Ok(());
        }
        if room < LongAd::SIZE {
            return Err(Error::NoSpace);
        }
        if !self.is_embedded() {
            return self.layout().map(drop);
        }
        match self.entry.icb.file_type {
            file_type::DIRECTORY => self.tree.index(self).and_then(|()| self.stage(0, 1)),
            file_type::SYMLINK => self.stage(0, 1),
            _ => self.move_out(),
        }
    }
}
