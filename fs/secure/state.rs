// SPDX-License-Identifier: GPL-2.0

//! The security streams of one file in memory.

use super::access::{self, List};
use super::body::{Access, Body};
use super::log::Log;
use super::members::Holder;
use super::names::Names;
use super::proof::Proof;
use super::records::{self, Layout, Records};
use super::seal::Seal;
use super::suite::{integrity_record, parse_integrity, parse_privacy, Keys, Suite};
use super::{denied, tampered};
use crate::env::{self, crypto, Boxed, Vec};
use crate::format::entry::file_type;
use crate::format::error::{Error, Result, Structure};
use crate::format::secure::{function, stream};
use crate::tree::{Node, NodeRef, ProtectedTxn, StreamKind, Tree};
use crate::volume::partition::keys::Digest;

pub(super) const LICENSED: Error = Error::Unsupported("the licence scheme that the file is under");
pub(super) const NO_SEAL: Error =
    Error::Unsupported("a protected file without a seal that names its key");

/// Is shown each fault of a file's streams, and may let the reading go on without that part.
pub(super) type Forgive<'a> = &'a mut dyn FnMut(Error) -> Result;

/// Without Secure UDF no state is loaded and no protector is made, so the rest is left out of the build.
pub(super) fn check_enabled() -> Result {
    let absent = Error::Unsupported("a protected file, in a build without Secure UDF");
    crypto::ENABLED.then_some(()).ok_or(absent)
}

/// All of `stream`, unless it is longer than `limit`.
pub(super) fn read_whole(tree: &Tree, stream: &Node, limit: u64) -> Result<Vec<u8>> {
    let size = Some(stream.size()).filter(|&size| size <= limit);
    let mut bytes = Vec::filled(size.ok_or(Error::TooBig)? as usize, 0)?;
    tree.read(stream, 0, &mut bytes).map(|()| bytes)
}

/// The system stream `name` of `node`. An empty one is as good as none.
fn find(tree: &Tree, node: &Node, name: &[u8]) -> Result<Option<NodeRef>> {
    let stream = tree.find_stream(node, name, StreamKind::System)?;
    Ok(stream.filter(|stream| stream.size() > 0))
}

fn read(tree: &Tree, node: &Node, name: &[u8]) -> Result<Vec<u8>> {
    let stream = find(tree, node, name)?;
    stream.map_or(Ok(Vec::new()), |stream| {
        read_whole(tree, &stream, records::MAX_LEN)
    })
}

/// The number of licences in the stream `bytes` of the file at `block` (S 5.6).
pub(super) fn count_licenses(bytes: &[u8], block: u32) -> Result<u32> {
    if bytes.is_empty() {
        return Ok(0);
    }
    let count = records::parse_header(bytes, block)?.count.get();
    let mut all = records::split(bytes);
    if all.clone().count() == count as usize && all.all(|record| record.is_some()) {
        Ok(count)
    } else {
        Err(Structure::SecurityStream.damaged(block, "its licences do not fit it"))
    }
}

pub(super) struct State {
    pub(super) functions: u32,
    pub(super) access: Records,
    pub(super) access_name: &'static [u8],
    pub(super) privacy: Records,
    pub(super) integrity: Records,
    pub(super) log: Option<Log>,
    pub(super) licenses: u32,
    /// As it was last recorded.
    pub(super) seal: Option<Seal>,
    pub(super) keys: Option<Boxed<Keys>>,
    pub(super) body: Body,
    /// The names that a directory vouches for.
    pub(super) names: Option<Boxed<Names>>,
    /// The directories that vouch for a name of this file.
    pub(super) holders: Vec<Holder>,
    /// The generation of the seal that the last commit has recorded.
    pub(super) durable: u64,
    /// The one name of a directory that is let through unchecked, to be deleted.
    pub(super) given_up: Option<Digest>,
    /// The permission bits when the access rules were last brought into line with them.
    pub(super) mode: u16,
    /// It is open only to be deleted.
    pub(super) discarded: bool,
    /// The damage that has taken the access rules of a file that requires nothing else.
    pub(super) lost_rules: Option<Error>,
    /// The last user whose export was logged, and in which minute.
    pub(super) exporter: Option<(u32, i64)>,
}

impl State {
    /// The state of a file that has no security stream.
    #[inline(never)]
    pub(super) fn empty(node: &Node) -> Result<Boxed<Self>> {
        env::boxed(Self {
            functions: 0,
            access: Records::default(),
            access_name: stream::ACCESS,
            privacy: Records::parse(Vec::new(), Layout::Counted, 0)?,
            integrity: Records::default(),
            log: None,
            licenses: 0,
            seal: None,
            keys: None,
            body: Body::new(None, Proof::None)?,
            names: None,
            holders: Vec::new(),
            durable: 0,
            given_up: None,
            mode: node.entry().mode(),
            discarded: false,
            lost_rules: None,
            exporter: None,
        })
    }

    /// Reads the streams of `node` and checks their form. That needs no key.
    pub(super) fn load(tree: &Tree, node: &Node) -> Result<Boxed<Self>> {
        match Self::load_forgiving(tree, node, &mut Err) {
            // Its content is recorded as it is, and needs none of them.
            Err(damage @ Error::Damaged { .. })
                if tree.required_functions(node)? == function::ACCESS_CONTROL =>
            {
                let mut this = Self::empty(node)?;
                (this.functions, this.lost_rules) = (function::ACCESS_CONTROL, Some(damage));
                Ok(this)
            }
            loaded => loaded,
        }
    }

    #[inline(never)]
    pub(super) fn load_forgiving(
        tree: &Tree,
        node: &Node,
        forgive: Forgive<'_>,
    ) -> Result<Boxed<Self>> {
        check_enabled()?;
        if !tree.is_secure() {
            return Err(Error::Unsupported("security outside the Secure UDF domain"));
        }
        let mut this = Self::empty(node)?;
        this.functions = tree.required_functions(node)?;
        if this.functions & !function::KNOWN != 0 {
            return Err(Error::Unsupported("a function that the file requires"));
        }
        type Part = fn(&mut State, &Tree, &Node, u32) -> Result;
        let parts: [Part; 6] = [
            Self::load_access,
            |this, tree, node, block| {
                let bytes = read(tree, node, stream::PRIVACY)?;
                Records::parse(bytes, Layout::Counted, block).map(|it| this.privacy = it)
            },
            |this, tree, node, block| {
                let bytes = read(tree, node, stream::INTEGRITY)?;
                Records::parse(bytes, Layout::Plain, block).map(|it| this.integrity = it)
            },
            Self::load_licenses,
            Self::load_seal,
            Self::load_log,
        ];
        for load in parts {
            load(&mut this, tree, node, node.address().block.0).or_else(&mut *forgive)?;
        }
        this.check_agreement(node).or_else(forgive).map(|()| this)
    }

    fn load_access(&mut self, tree: &Tree, node: &Node, block: u32) -> Result {
        if find(tree, node, stream::ACCESS_SPACED)?.is_some() {
            self.access_name = stream::ACCESS_SPACED;
        }
        let rules = Records::parse(read(tree, node, self.access_name)?, Layout::Plain, block)?;
        access::check(&rules, block).map(|()| self.access = rules)
    }

    fn load_licenses(&mut self, tree: &Tree, node: &Node, block: u32) -> Result {
        for name in [stream::LICENSE, stream::LICENSE_SPACED] {
            let count = count_licenses(&read(tree, node, name)?, block)?;
            self.licenses = self.licenses.saturating_add(count);
        }
        Ok(())
    }

    fn load_seal(&mut self, tree: &Tree, node: &Node, block: u32) -> Result {
        self.parse_seal(&read(tree, node, stream::SEAL)?, block)
    }

    #[inline(never)]
    fn parse_seal(&mut self, bytes: &[u8], block: u32) -> Result {
        if !bytes.is_empty() {
            let seal = self.seal.insert(Seal::parse(bytes, block)?);
            self.durable = seal.generation.get();
        }
        Ok(())
    }

    fn load_log(&mut self, tree: &Tree, node: &Node, block: u32) -> Result {
        if let Some(stream) = find(tree, node, stream::LOG)? {
            let mut log = Log::open(tree, stream, block)?;
            log.chain = self.seal.as_ref().map_or(log.chain, |seal| seal.log_chain);
            self.log = Some(log);
        }
        Ok(())
    }

    /// Fails unless the requirement, the streams and the seal say the same.
    fn check_agreement(&self, node: &Node) -> Result {
        let block = node.address().block.0;
        let suite = self.suite()?;
        let mut agrees = true;
        for record in self.privacy.iter() {
            agrees &= Some(parse_privacy(&record, block)?) == suite.cipher;
        }
        for record in self.integrity.iter() {
            agrees &= Some(parse_integrity(&record, block)?.0) == suite.mac;
        }
        agrees &= self.functions & (function::PRIVACY | function::INTEGRITY) == suite.functions();
        let lacks = |function, is_there: bool| self.functions & function != 0 && !is_there;
        if !agrees && self.seal.is_none() {
            Err(NO_SEAL)
        } else if !agrees {
            Err(tampered("the file's policy does not match its seal"))
        } else if lacks(function::ACCESS_CONTROL, !self.access.as_bytes().is_empty())
            || lacks(function::LOGGING, self.log.is_some())
        {
            Err(Structure::SecurityStream.damaged(block, "one that the file requires is missing"))
        } else {
            Ok(())
        }
    }

    pub(super) fn suite(&self) -> Result<Suite> {
        self.seal.as_ref().map_or(Ok(Suite::default()), Seal::suite)
    }

    /// Takes the caller's key, if the file has one, and checks the seal with it.
    pub(super) fn open_seal(&mut self, tree: &Tree, node: &Node) -> Result {
        self.open_forgiving(tree, node, &mut Err)
    }

    #[inline(never)]
    pub(super) fn open_forgiving(
        &mut self,
        tree: &Tree,
        node: &Node,
        forgive: Forgive<'_>,
    ) -> Result {
        let Some(seal) = &self.seal else {
            return Ok(());
        };
        let keys = Keys::find(tree, seal)?;
        if is_directory(node) && seal.level().binds_names() {
            let names = Names::load(tree, node, &keys.names);
            self.names = Some(names.or_else(|error| forgive(error).and(Names::empty()))?);
        }
        let altered = tampered("the file's policy, attributes, names or MAC do not match its seal");
        let matches = self.matches(tree, node, &keys, seal);
        let checked = matches.and_then(|matches| matches.then_some(()).ok_or(altered));
        checked.or_else(&mut *forgive)?;
        if has_body(node) {
            self.open_body(tree, node, &keys, forgive)?;
        }
        self.keys = Some(keys);
        Ok(())
    }

    #[inline(never)]
    fn open_body(&mut self, tree: &Tree, node: &Node, keys: &Keys, forgive: Forgive<'_>) -> Result {
        let proof = self.proof(tree, node, keys);
        let proof = proof.or_else(|error| forgive(error).map(|()| Proof::None))?;
        self.body = Body::new(Some(keys), proof)?;
        self.body
            .load_former(keys, self.seal.as_ref().ok_or(NO_SEAL)?)
    }

    fn proof(&self, tree: &Tree, node: &Node, keys: &Keys) -> Result<Proof> {
        let record = self.integrity.find(&[]);
        let record = record.map(|record| parse_integrity(&record, 0));
        let mac = record.transpose()?.map_or(&[][..], |(_, mac)| mac);
        let tags = tree.find_stream(node, stream::TAGS, StreamKind::System)?;
        Proof::recorded(keys, node, mac, tags)
    }

    /// The length of the streams that sealing writes whole.
    pub(super) fn sealed_len(&self) -> usize {
        let streams = [&self.access, &self.privacy, &self.integrity];
        streams.iter().map(|it| it.as_bytes().len()).sum()
    }

    /// Fails if the file must be neither read nor changed, whoever asks.
    pub(super) fn check_usable(&self) -> Result {
        match (self.discarded, self.licenses) {
            (true, _) => Err(denied(
                "the file has been given up, and can only be deleted",
            )),
            (_, 1..) => Err(LICENSED),
            _ => Ok(()),
        }
    }

    pub(super) fn content<'a>(&'a mut self, tree: &'a Tree, node: &'a Node) -> Result<Access<'a>> {
        self.check_usable()?;
        Ok(Access {
            tree,
            node,
            keys: self.keys.as_deref(),
            body: &mut self.body,
        })
    }

    /// The access rules of the file itself, with the permission bits as they are now.
    pub(super) fn rules(&self, node: &Node) -> Result<List> {
        let mut list = List::of(&self.access, &[], false)?;
        let mode = node.entry().mode();
        list.complete(self.mode)?;
        if mode != self.mode {
            list.set_mode(mode)?;
        }
        Ok(list)
    }

    /// Makes `access` the file's access control stream.
    pub(super) fn set_access(&mut self, txn: &ProtectedTxn<'_>, access: Records) -> Result {
        self.lost_rules.map_or(Ok(()), Err)?;
        let mut functions = self.functions & !function::ACCESS_CONTROL;
        if !access.as_bytes().is_empty() {
            functions |= function::ACCESS_CONTROL;
            txn.open_stream(self.access_name, StreamKind::System)?;
        }
        txn.require(functions)?;
        (self.functions, self.access) = (functions, access);
        txn.tree
            .or_fail(|| store(txn, self.access_name, &mut self.access))
    }

    /// Brings the streams into line with the entry and the content.
    #[inline(never)]
    pub(super) fn seal(&mut self, txn: &ProtectedTxn<'_>) -> Result {
        let tree = txn.tree;
        let node = &**txn.owner;
        let mode = node.entry().mode();
        if mode != self.mode && self.access.find(&[]).is_some() {
            self.set_access(txn, self.rules(node)?.stored_in(&self.access, &[])?)?;
        }
        self.mode = mode;
        if let Some((keys, algorithm)) = self.keys.as_deref().and_then(|k| Some((k, k.suite.mac?)))
        {
            match self.body.proof.mac(tree, node, keys) {
                Ok([]) => {}
                Ok(mac) => {
                    let body = integrity_record(algorithm, mac)?;
                    if !self
                        .integrity
                        .find(&[])
                        .is_some_and(|old| old.body.starts_with(&body))
                    {
                        self.integrity.set(&[], Some(&body))?;
                    }
                }
                // Going on would record new content under its old MAC.
                Err(error) if error.is_transient() => return Err(error),
                // What cannot be checked gets no new MAC. That is no reason to stop the volume.
                Err(error) => super::file::report(tree, node, error),
            }
        }
        store(txn, stream::PRIVACY, &mut self.privacy)?;
        store(txn, stream::INTEGRITY, &mut self.integrity)?;
        node.set_sealed_len(self.sealed_len());
        self.store_seal(txn)
    }
}

/// Whether `node` has a default stream that privacy and integrity apply to.
pub(super) fn has_body(node: &Node) -> bool {
    let kind = node.entry().icb.file_type;
    matches!(
        kind,
        file_type::UNSPECIFIED | file_type::REGULAR | file_type::REAL_TIME
    )
}

pub(super) fn is_directory(node: &Node) -> bool {
    node.entry().icb.file_type == file_type::DIRECTORY
}

/// Whether `node` is a symbolic link, a device, a FIFO or a socket.
pub(super) fn is_special(node: &Node) -> bool {
    !has_body(node) && !is_directory(node)
}

/// Deletes the system stream `name`, if there is one.
pub(super) fn remove(txn: &ProtectedTxn<'_>, name: &[u8]) -> Result {
    match txn.tree.find_stream(txn.owner, name, StreamKind::System)? {
        Some(_) => txn.remove_stream(name),
        None => Ok(()),
    }
}

/// Writes `records` to the stream `name`, if they have changed.
fn store(txn: &ProtectedTxn<'_>, name: &[u8], records: &mut Records) -> Result {
    match (core::mem::take(&mut records.changed), records.as_bytes()) {
        (false, _) => Ok(()),
        (true, []) => remove(txn, name),
        (true, bytes) => {
            let mut stream = txn.open_stream(name, StreamKind::System)?;
            txn.replace_stream((name, &mut stream), bytes, false)
        }
    }
}
