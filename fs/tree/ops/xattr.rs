// SPDX-License-Identifier: GPL-2.0

//! Extended attributes and named streams.

use super::protected::MAX_ENCODED_STREAM;
use crate::env::Vec;
use crate::format::bytes::{self, clamp_usize};
use crate::format::error::{Error, Result};
use crate::format::name::Name;
use crate::format::time::Time;
use crate::tree::node::protection::ProtectorRef;
use crate::tree::node::{content, Node, NodeRef, NodeStore};
use crate::tree::xattr::streams::{self, StreamKind};
use crate::tree::xattr::{attribute_space, records, StreamFiles};
use crate::tree::Tree;
use crate::tree::MAX_FILE_SIZE;
use crate::volume::space::Claim;

const USER: &[u8] = b"user.";

/// The largest value that Linux passes.
const MAX_VALUE: u64 = 65_536;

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
        // `ls -l` asks for several of each file, and most files have none.
        if !self.may_have_xattrs(node) {
            return Err(Error::NoAttribute);
        }
        let streams = self.streams.read();
        if let Some(value) = streams.get_recorded(&self.store, node, name)? {
            return Ok(value);
        }
        let stream = streams
            .stream_for(&self.store, node, name)?
            .ok_or(Error::NoAttribute)?;
        content::read_whole(&self.store, &stream, MAX_VALUE)
    }

    /// Whether `node` may have any attribute, or flags.
    pub fn may_have_xattrs(&self, node: &Node) -> bool {
        let state = node.state();
        state
            .streams()
            .or(state.entry().attribute_file.address())
            .is_some()
            || state.embeds_xattrs()
    }

    /// Shows `visit` the name of each attribute.
    pub fn list_xattrs(&self, node: &Node, visit: &mut dyn FnMut(&[u8]) -> Result) -> Result {
        let streams = self.streams.read();
        let embedded = Vec::from_slice(node.state().attributes())?;
        for space in [embedded, records::read_attribute_file(&self.store, node)?] {
            attribute_space::list(&space).try_for_each(&mut *visit)?;
        }
        streams.list_streams(&self.store, node, &mut |stream| {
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
        let txn = self.begin()?;
        let mut streams = self.streams.write();
        let is_record = streams.get_recorded(&self.store, node, name)?.is_some();
        let is_stream = !is_record && streams.stream_for(&self.store, node, name)?.is_some();
        mode.check(is_record || is_stream, value)?;
        let stream = name.strip_prefix(USER);
        match (
            stream.filter(|name| {
                is_stream || !is_record && streams::can_have_stream(&self.store, name)
            }),
            value,
        ) {
            (Some(name), Some(value)) => streams.change_stream(&txn, node, name, now, &|edit| {
                edit.replace(value, Claim::Growth)
            }),
            (Some(name), None) => streams.remove_stream(&txn, node, name, now),
            (None, _) => streams.set_recorded(&txn, node, name, value, now),
        }
    }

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
        let streams = self.streams.read();
        let stream = streams
            .open_stream(&self.store, owner, name)?
            .ok_or(Error::NoAttribute)?;
        let view = self.store.view(&stream)?;
        let len = buffer
            .len()
            .min(bytes::clamp_usize(view.size().saturating_sub(offset)));
        view.read_content(
            self.volume(),
            offset,
            bytes::slice_mut(buffer, 0, len)?,
            false,
        )?;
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
        let txn = self.begin()?;
        let mut streams = self.streams.write();
        streams.change_stream(&txn, owner, name, now, &|edit| {
            edit.reserve_write(offset..end)?;
            edit.write(offset, data)?;
            if truncate {
                edit.cut(end)?;
            }
            Ok(())
        })
    }

    /// [`Self::read_stream`] through `protector`.
    pub(super) fn read_encoded_stream(
        &self,
        protector: &ProtectorRef,
        (owner, name): (&Node, &[u8]),
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<(usize, u64)> {
        let value = protector
            .stream(self, owner, name)?
            .ok_or(Error::NoAttribute)?;
        let mut rest = value.get(clamp_usize(offset)..).unwrap_or(&[]);
        let part = bytes::take(&mut rest, buffer.len() as u64);
        bytes::store(buffer, 0, part)?;
        Ok((part.len(), value.len() as u64))
    }

    /// [`Self::write_stream`] through `protector`.
    pub(super) fn write_encoded_stream(
        &self,
        protector: &ProtectorRef,
        (owner, name): (&NodeRef, &[u8]),
        (offset, data): (u64, &[u8]),
        truncate: bool,
        now: Time,
    ) -> Result {
        let end = offset.saturating_add(data.len() as u64);
        if end > MAX_ENCODED_STREAM {
            return Err(Error::TooBig);
        }
        let mut value = protector.stream(self, owner, name)?.unwrap_or_default();
        if truncate || value.len() < end as usize {
            value.resize(end as usize, 0)?;
        }
        bytes::store(&mut value, offset as usize, data)?;
        self.set_encoded_stream(protector, (owner, name), Some(&value), now)
    }

    pub(super) fn set_encoded_stream(
        &self,
        protector: &ProtectorRef,
        (owner, name): (&NodeRef, &[u8]),
        value: Option<&[u8]>,
        now: Time,
    ) -> Result {
        protector.set_stream(&self.begin_protected(owner)?, name, value)?;
        self.store.edit_entry(owner)?.entry_mut().changed = now.into();
        Ok(())
    }
}

impl StreamFiles {
    fn stream_for(&self, store: &NodeStore, node: &Node, name: &[u8]) -> Result<Option<NodeRef>> {
        name.strip_prefix(USER)
            .map_or(Ok(None), |name| self.open_stream(store, node, name))
    }
}
