// SPDX-License-Identifier: GPL-2.0

//! What the layer that protects files (Secure UDF 5.1) needs from the tree.
//!
//! If a file's [`Protector`] encodes its content, the tree's calls for content and streams go
//! through it.

use super::bound_names::{BoundName, Floor, NameChange};
use super::protected_txn::ProtectedTxn;
use crate::env::Vec;
use crate::format::address::Address;
use crate::format::attribute::{device_numbers, xattr_pieces};
use crate::format::error::Result;
use crate::format::identifier::characteristic::METADATA;
use crate::format::name::{compress, Name};
use crate::format::secure::{required_functions, stream};
use crate::tree::dir::lookup;
use crate::tree::node::protection::Protection;
use crate::tree::node::{content, Node, NodeRef, Txn};
use crate::tree::xattr::records;
use crate::tree::xattr::streams::{self, StreamKind};
use crate::tree::Tree;
use crate::volume::partition::keys::Digest;
use crate::volume::space::Claim;
use core::any::Any;

/// The longest stream of a file whose content is encoded. It is decoded as a whole.
pub const MAX_ENCODED_STREAM: u64 = 4 << 20;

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

    /// Whether it vouches for the names of its directory. Only then is it told of them.
    fn binds_names(&self) -> bool;

    /// Does all that can fail about a change of one name, which is to lead to `member`.
    fn prepare_name(
        &self,
        change: &ProtectedTxn<'_>,
        member: Option<&Node>,
        claim: Claim,
    ) -> Result;

    /// Takes note of a change that has been prepared.
    fn set_name(&self, change: &ProtectedTxn<'_>, name: &NameChange<'_>) -> Result;

    /// Says whether recovery may remove the name that has `digest`.
    fn set_passing(&self, change: &ProtectedTxn<'_>, digest: &Digest, is_passing: bool) -> Result;

    /// Notes the characteristics that `name` has now.
    fn set_characteristics(&self, txn: &ProtectedTxn<'_>, name: &BoundName) -> Result;

    /// Has `directory` refuse what a file of it was before `floor`.
    fn raise(&self, tree: &Tree, directory: &NodeRef, floor: &Floor) -> Result;

    /// Its file has moved out of the directory at `directory`.
    fn leave(&self, directory: Address);
}

impl Tree {
    /// Whether the volume is in the Secure UDF domain.
    pub fn is_secure(&self) -> bool {
        self.volume()
            .descriptors()
            .logical
            .domain
            .is_secure_domain()
            && self.volume().has_streams()
    }

    /// The functions that `node` requires.
    pub fn required_functions(&self, node: &Node) -> Result<u32> {
        let embedded = required_functions(node.state().attributes());
        Ok(embedded | required_functions(&records::read_attribute_file(&self.store, node)?))
    }

    /// What `node` has besides streams, in one string: its device numbers, and each piece of an
    /// attribute after its lengths and its name.
    #[inline(never)]
    pub fn recorded_attributes(&self, node: &Node) -> Result<Vec<u8>> {
        let _shared = self.streams.read();
        let embedded = Vec::from_slice(node.state().attributes())?;
        let spaces = [embedded, records::read_attribute_file(&self.store, node)?];
        let device = spaces.iter().find_map(|space| device_numbers(space));
        let (major, minor) = device.unwrap_or_default();
        let mut all = Vec::from_slice([major, minor].map(u32::to_le_bytes).as_flattened())?;
        for (name, piece) in spaces.iter().flat_map(|it| xattr_pieces(it)) {
            let lens = [name, piece].map(|part| (part.len() as u32).to_le_bytes());
            for part in [lens.as_flattened(), name, piece] {
                all.extend_from_slice(part)?;
            }
        }
        Ok(all)
    }

    /// Keeps commits out while `read` looks at a node that is not the file's own.
    pub fn without_commit<T>(&self, read: impl FnOnce() -> T) -> T {
        let _txn = self.committer.begin(&self.store);
        read()
    }

    /// The recorded form of the name of a file or a stream.
    pub fn recorded_name(&self, name: &[u8]) -> Result<Name> {
        compress(name, self.store.charset())
    }

    /// The stream `name` of `owner`, as it is recorded. A caller that keeps the node must be the
    /// only one to change that stream.
    pub fn find_stream(
        &self,
        owner: &Node,
        name: &[u8],
        kind: StreamKind,
    ) -> Result<Option<NodeRef>> {
        let streams = self.streams.read();
        streams.find_member(
            &self.store,
            streams::open_stream_directory(&self.store, owner)?,
            owner,
            name,
            kind,
        )
    }

    /// The names of the user streams of `owner`.
    pub fn stream_names(&self, owner: &Node) -> Result<Vec<Vec<u8>>> {
        let streams = self.streams.read();
        let mut names = Vec::new();
        streams.list_streams(&self.store, owner, &mut |name| {
            names.push(Vec::from_slice(name)?)
        })?;
        Ok(names)
    }

    /// The system stream `name` of the file set.
    pub fn volume_stream(&self, name: &[u8]) -> Result<Option<NodeRef>> {
        let streams = self.streams.read();
        streams.find_volume_stream(&self.store, name)
    }

    /// Shows `update` the system stream `name` of the file set, if there is one and it is no
    /// longer than `limit`. If that returns `true`, what it left is the new content.
    pub fn update_volume_stream(
        &self,
        name: &[u8],
        limit: u64,
        update: &mut dyn FnMut(&mut Vec<u8>) -> Result<bool>,
    ) -> Result {
        let streams = self.streams.write();
        let Some(stream) = streams.find_volume_stream(&self.store, name)? else {
            return Ok(());
        };
        let mut content = content::read_whole(&self.store, &stream, limit)?;
        if update(&mut content)? {
            self.store.edit(&stream)?.replace(&content, Claim::Growth)
        } else {
            Ok(())
        }
    }

    /// Starts a change to `owner`.
    pub fn begin_protected<'a>(&'a self, owner: &'a NodeRef) -> Result<ProtectedTxn<'a>> {
        self.protected_txn(self.begin()?, owner)
    }

    /// The same for writeback, and for a truncation that has been prepared.
    pub(super) fn resume_protected<'a>(&'a self, owner: &'a NodeRef) -> Result<ProtectedTxn<'a>> {
        self.protected_txn(self.begin_accepted()?, owner)
    }

    fn protected_txn<'a>(&'a self, txn: Txn<'a>, owner: &'a NodeRef) -> Result<ProtectedTxn<'a>> {
        self.store.edit(owner)?;
        Ok(ProtectedTxn {
            tree: self,
            owner,
            txn,
        })
    }

    /// Locks `node`, which nobody is using yet, if it is protected or damage hides whether it is.
    pub(super) fn lock_if_protected(&self, node: &Node) -> Result {
        if node.protection() != Protection::None {
            return Ok(());
        }
        let requires = required_functions(node.state().attributes()) != 0;
        if requires || self.is_secure() && self.asks_for_protection(node)? {
            node.set_protection(Protection::Locked);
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
        if let Some(directory) = streams::open_stream_directory(&self.store, node)? {
            lookup::scan(&self.store, &directory, 0, &mut |found, name| {
                has = found.fid.has(METADATA) && is_sought(name);
                Ok(!has)
            })?;
        }
        Ok(has)
    }

    /// Has the protector of each changed node seal it, for a commit.
    pub(super) fn seal_protected(&self, txn: &Txn<'_>) -> Result {
        if !self.is_secure() {
            return Ok(());
        }
        let mut protected = Vec::new();
        for node in self.store.dirty().dirty_nodes() {
            if node.protection() != Protection::None {
                protected.push(node.clone())?;
            }
        }
        for node in protected.iter().filter(|node| node.links() > 0) {
            if let Some(protector) = node.protector() {
                protector.seal(&ProtectedTxn {
                    tree: self,
                    owner: node,
                    txn: txn.nested(),
                })?;
            }
        }
        Ok(())
    }
}
