// SPDX-License-Identifier: GPL-2.0

//! Protected files (Secure UDF 5.1).
//!
//! A protected node is opened *locked*: it can be neither read nor changed. The layer that
//! understands its protection unlocks it by attaching a [`Protector`]. If that encodes the content,
//! the tree's calls for content and streams go through it.

use super::bound::ProtectedTxn;
use super::node::{Node, NodeRef};
use super::{Tree, MAX_FILE_SIZE, UNIT};
use crate::common::stat::{Mapping, Place};
use crate::env::{Arc, Boxed, Vec};
use crate::format::bytes::{self, clamp_usize};
use crate::format::error::{Error, Refusal, Result};
use crate::format::identifier::characteristic::METADATA;
use crate::format::name::{compress, Name};
use crate::format::secure::{required_functions, stream};
use crate::format::time::Time;
use core::any::Any;
use core::sync::atomic::{AtomicU8, Ordering};

/// The longest stream of a file whose content is encoded. It is decoded as a whole.
pub const MAX_ENCODED_STREAM: u64 = 4 << 20;

const LOCKED: Error = Error::Protected(
    Refusal::Denied,
    "the file requires Secure UDF functions that have not been applied",
);

/// What stands between a protected file and its users.
pub trait Protector: Send + Sync {
    /// Itself, for the layer that made it.
    fn as_any(&self) -> &dyn Any;
    /// The longest that the file can be.
    fn max_size(&self) -> u64;
    /// As [`Tree::read`].
    fn read(&self, tree: &Tree, node: &Node, offset: u64, buffer: &mut [u8]) -> Result;
    /// As [`Tree::write`].
    fn write(&self, change: &ProtectedTxn<'_>, offset: u64, blocks: &[u8], size: u64) -> Result;
    /// Makes the file `size` bytes long, or without `shrink` at least that.
    fn resize(&self, change: &ProtectedTxn<'_>, size: u64, shrink: bool) -> Result;
    /// All of the user stream `name`, if there is one.
    fn stream(&self, tree: &Tree, node: &Node, name: &[u8]) -> Result<Option<Vec<u8>>>;
    /// Sets or removes the user stream `name`.
    fn set_stream(&self, change: &ProtectedTxn<'_>, name: &[u8], value: Option<&[u8]>) -> Result;
    /// Brings the file's security streams up to date, just before a commit records it.
    fn seal(&self, change: &ProtectedTxn<'_>) -> Result;
}

/// A reference to a [`Protector`].
pub type ProtectorRef = Arc<Boxed<dyn Protector>>;

/// How a node is protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protection {
    /// It is an ordinary file.
    None,
    /// It waits for a protector.
    Locked,
    /// It has a protector, and its content is recorded as it is.
    Plain,
    /// Only its protector can read or write its content.
    Encoded,
}

#[derive(Default)]
pub(super) struct AtomicProtection(AtomicU8);

impl AtomicProtection {
    pub(super) fn set(&self, protection: Protection) {
        self.0.store(protection as u8, Ordering::Release);
    }
}

impl Node {
    /// How it is protected.
    pub fn protection(&self) -> Protection {
        match self.protection.0.load(Ordering::Acquire) {
            0 => Protection::None,
            2 => Protection::Plain,
            3 => Protection::Encoded,
            _ => Protection::Locked,
        }
    }

    /// Whether its content must never pass between the page cache and the device by itself.
    pub fn is_encoded(&self) -> bool {
        matches!(self.protection(), Protection::Locked | Protection::Encoded)
    }

    /// Its protector.
    pub fn protector(&self) -> Option<ProtectorRef> {
        self.state.read().protector.clone()
    }

    /// Unlocks it with `protector`, unless it has one by now. Returns the one that it has.
    pub fn attach(&self, protector: ProtectorRef, protection: Protection) -> ProtectorRef {
        let mut state = self.state.write();
        if state.protector.is_none() {
            self.protection.set(protection);
        }
        state.protector.get_or_insert(protector).clone()
    }

    pub(super) fn check_unlocked(&self) -> Result {
        match self.protection() {
            Protection::Locked => Err(LOCKED),
            _ => Ok(()),
        }
    }

    /// Fails unless its content is recorded as it is.
    pub(super) fn check_plain(&self) -> Result {
        match self.encoder()? {
            Some(_) => Err(Error::Unsupported(
                "placing or punching the blocks of a protected file",
            )),
            None => Ok(()),
        }
    }

    /// The protector through which its content must go.
    pub(super) fn encoder(&self) -> Result<Option<ProtectorRef>> {
        if self.is_encoded() {
            self.protector().map(Some).ok_or(LOCKED)
        } else {
            Ok(None)
        }
    }
}

impl Tree {
    /// Whether the volume is in the Secure UDF domain.
    pub fn is_secure(&self) -> bool {
        self.volume.descriptors().logical.domain.is_secure_domain() && self.volume.has_streams()
    }

    /// The functions that `node` requires.
    pub fn required_functions(&self, node: &Node) -> Result<u32> {
        let embedded = required_functions(&node.state.read().attributes);
        Ok(embedded | required_functions(&self.read_attribute_file(node)?))
    }

    /// Locks `node`, which nobody is using yet, if it is protected or damage hides whether it is.
    pub(super) fn lock_if_protected(&self, node: &Node) -> Result {
        if node.protection() != Protection::None {
            return Ok(());
        }
        let requires = required_functions(&node.state.read().attributes) != 0;
        if requires || self.is_secure() && self.asks_for_protection(node)? {
            node.protection.set(Protection::Locked);
        }
        Ok(())
    }

    /// A protected file has both a requirement and streams (S 5.1.1), so where damage hides one,
    /// the other decides.
    fn asks_for_protection(&self, node: &Node) -> Result<bool> {
        let known = |answer: Result<bool>| match answer {
            Err(error) if !error.is_transient() => Ok(None),
            answer => answer.map(Some),
        };
        match known(
            self.required_functions(node)
                .map(|functions| functions != 0),
        )? {
            Some(true) => Ok(true),
            Some(false) => {
                let has = self.has_system_stream(node, &|name| stream::PROTECTIVE.contains(&name));
                Ok(known(has)?.unwrap_or(false))
            }
            None => Ok(known(self.has_system_stream(node, &|_| true))?.unwrap_or(true)),
        }
    }

    fn has_system_stream(&self, node: &Node, is_sought: &dyn Fn(&[u8]) -> bool) -> Result<bool> {
        let mut has = false;
        if let Some(directory) = self.open_stream_directory(node)? {
            self.scan(&directory, 0, &mut |found, name| {
                has = found.fid.has(METADATA) && is_sought(name);
                Ok(!has)
            })?;
        }
        Ok(has)
    }

    /// Has the protector of each changed node seal it. The caller keeps every other change out.
    pub(super) fn seal_protected(&self) -> Result {
        if !self.is_secure() {
            return Ok(());
        }
        let mut protected = Vec::new();
        for node in self.changes.lock().dirty_nodes() {
            if node.protection() != Protection::None {
                protected.push(node.clone())?;
            }
        }
        for node in protected.iter().filter(|node| node.links() > 0) {
            if let Some(protector) = node.protector() {
                protector.seal(&ProtectedTxn::in_commit(self, node))?;
            }
        }
        Ok(())
    }

    /// [`Self::map`] for encoded content. Only its protector can vouch that a hole is one.
    pub(super) fn map_encoded(&self, node: &Node, offset: u64) -> Result<Mapping> {
        node.check_unlocked()?;
        Ok(Mapping {
            offset: offset & !(UNIT - 1),
            len: MAX_FILE_SIZE,
            place: Place::Encoded,
        })
    }

    /// Where the content at `offset` is recorded, encoded or not.
    pub fn map_recorded(&self, node: &Node, offset: u64) -> Result<Mapping> {
        self.map_in(&*self.view(node)?, offset)
    }

    /// The recorded form of the name of a file or a stream.
    pub fn recorded_name(&self, name: &[u8]) -> Result<Name> {
        compress(name, self.charset())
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
        self.edit_entry(owner)?.entry.changed = now.into();
        Ok(())
    }
}
