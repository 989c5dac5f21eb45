// SPDX-License-Identifier: GPL-2.0

//! The stream that says where a file's keys come from, and vouches for all but its content.

use super::records::Records;
use super::state::{has_body, State};
use super::suite::{Keys, Suite};
use crate::env::{crypto, Vec};
use crate::format::bytes::{self, clamp_u32, recorded, Le16, Le32, Le64};
use crate::format::entry::file_type;
use crate::format::error::{Error, Result, Structure};
use crate::format::secure::{stream, Algorithm, KeyId, KeySource, LogHeader, KEY_LEN};
use crate::tree::{Node, ProtectedTxn, StreamKind, Tree};
use crate::volume::partition::keys::Digest;
use zerocopy::IntoBytes;

recorded! {
    /// The seal. One of version 1, an *old* one, ends with its MAC.
    pub struct Seal [240] {
        version: Le32,
        cipher: u8,
        mac_algorithm: u8,
        reserved: [u8; 2],
        source: KeySource,
        log_chain: [Digest; 2],
        mac: Digest,
        identity: [u8; 16],
        generation: Le64,
        flags: u8,
        former_cipher: u8,
        former_mac: u8,
        reserved2: [u8; 5],
        former_key: KeyId,
        former_file_key: [u8; KEY_LEN],
        converted: Le64,
    }

    /// What a seal's MAC covers of the entry and of the log's header.
    pub struct Covered [52] {
        functions: Le32,
        file_type: Le16,
        mode: Le16,
        uid: Le32,
        gid: Le32,
        size: Le64,
        log_settings: [u8; 16],
        stream_lens: [Le32; 3],
    }
}

/// The version that 0.1.0 wrote. Its key is a user's, and it does not cover names.
const OLD: u32 = 1;
const CURRENT: u32 = 2;
const OLD_LEN: usize = core::mem::offset_of!(Seal, identity);

/// A key, with the algorithms that are used under it. A higher code is a stronger one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Level {
    /// A folder key, or for an old seal a user's key.
    pub key: KeyId,
    /// An [`Algorithm::code`].
    pub cipher: u8,
    /// Another.
    pub mac: u8,
    /// Whether its seals are old ones.
    pub is_old: bool,
}

impl Level {
    /// Whether it has the key of `other`, and no weaker algorithm.
    pub fn covers(&self, other: &Self) -> bool {
        (self.key, self.is_old) == (other.key, other.is_old)
            && self.cipher >= other.cipher
            && self.mac >= other.mac
    }

    /// Whether a directory at this level vouches for its names.
    pub fn binds_names(&self) -> bool {
        self.mac != 0 && !self.is_old
    }

    /// What such a directory asks of a link or a special file, which has nothing to encrypt.
    pub fn of_special(self) -> Option<Self> {
        self.binds_names().then_some(Self { cipher: 0, ..self })
    }
}

impl Seal {
    /// The flag of a file that has been upgraded ahead of its directory.
    pub const IN_OLD_FOLDER: u8 = 1;
    /// The flag of a file whose content, or a directory whose files, are partly under the former key.
    pub const CHANGING: u8 = 1 << 1;

    /// A seal at `level` with a new nonce, for the same file as `previous`.
    pub(super) fn new(level: &Level, previous: Option<&Self>) -> Result<Self> {
        let mut seal = Self {
            version: if level.is_old { OLD } else { CURRENT }.into(),
            cipher: level.cipher,
            mac_algorithm: level.mac,
            ..Self::default()
        };
        seal.source.key = level.key;
        crypto::random(&mut seal.source.nonce)?;
        match previous.filter(|previous| !previous.is_old()) {
            _ if level.is_old => {}
            Some(it) => (seal.identity, seal.generation) = (it.identity, it.generation),
            None => crypto::random(&mut seal.identity)?,
        }
        Ok(seal)
    }

    /// The seal in the stream `bytes` of the file at `block`.
    pub fn parse(bytes: &[u8], block: u32) -> Result<Self> {
        let mut seal = Self::default();
        bytes::copy_padded(seal.as_mut_bytes(), bytes);
        match seal.version.get() {
            OLD | CURRENT if seal.recorded().len() == bytes.len() => Ok(seal),
            0..=CURRENT => Err(Structure::SecurityStream.damaged(block, "its seal is malformed")),
            _ => Err(Error::Unsupported("a seal of unknown version")),
        }
    }

    fn recorded(&self) -> &[u8] {
        let len = if self.is_old() { OLD_LEN } else { Self::SIZE };
        bytes::take(&mut self.as_bytes(), len as u64)
    }

    /// Whether it is in the format of version 0.1.0.
    pub fn is_old(&self) -> bool {
        self.version.get() == OLD
    }

    /// Whether it has any of `flags`.
    pub fn has(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    /// The algorithms that it names.
    pub fn suite(&self) -> Result<Suite> {
        let cipher = Algorithm::from_code(self.cipher)?;
        let mac = Algorithm::from_code(self.mac_algorithm)?;
        Suite { cipher, mac }.check()
    }

    /// Its key and algorithms.
    pub fn level(&self) -> Level {
        Level {
            key: self.source.key,
            cipher: self.cipher,
            mac: self.mac_algorithm,
            is_old: self.is_old(),
        }
    }

    /// What the files of a directory that is changing may still have.
    pub(super) fn former(&self) -> Option<Level> {
        self.has(Self::CHANGING).then_some(Level {
            key: self.former_key,
            cipher: self.former_cipher,
            mac: self.former_mac,
            is_old: false,
        })
    }

    /// Starts a change from `former`, or ends one.
    pub(super) fn set_former(&mut self, former: Option<Level>) {
        self.flags = self.flags & !Self::CHANGING | former.map_or(0, |_| Self::CHANGING);
        (self.former_key, self.former_cipher, self.former_mac) =
            former.map_or(Default::default(), |it| (it.key, it.cipher, it.mac));
        self.former_file_key = [0; KEY_LEN];
        self.converted = 0.into();
    }
}

impl State {
    /// Records the seal, as a new generation, if anything that it covers has changed.
    #[inline(never)]
    pub(super) fn store_seal(&mut self, txn: &ProtectedTxn<'_>) -> Result {
        let Some(seal) = self.renew_seal(txn.tree, txn.owner)? else {
            return Ok(());
        };
        let mut stream = txn.open_stream(stream::SEAL, StreamKind::System)?;
        txn.replace_stream((stream::SEAL, &mut stream), seal.recorded(), false)
    }

    /// The next generation of the seal, if one is due. Out of line, so that its copy of the seal
    /// has left the stack before the stream is looked up on the device.
    #[inline(never)]
    fn renew_seal(&mut self, tree: &Tree, node: &Node) -> Result<Option<&Seal>> {
        let (Some(keys), Some(mut seal)) = (&self.keys, self.seal) else {
            return Ok(None);
        };
        let rest = self.covered(tree, node, &seal)?;
        seal.log_chain = self.log.as_ref().map_or(seal.log_chain, |log| log.chain);
        if self.mac_of(keys, &seal, &rest)? == seal.mac {
            return Ok(None);
        }
        if !seal.is_old() {
            seal.generation = seal.generation.get().saturating_add(1).into();
        }
        seal.mac = self.mac_of(keys, &seal, &rest)?;
        Ok(Some(self.seal.insert(seal)))
    }

    /// Whether `seal` is that of the file as it is.
    pub(super) fn matches(
        &self,
        tree: &Tree,
        node: &Node,
        keys: &Keys,
        seal: &Seal,
    ) -> Result<bool> {
        let mac = self.mac_of(keys, seal, &self.covered(tree, node, seal)?)?;
        Ok(crypto::equal(&mac, &seal.mac))
    }

    fn mac_of(
        &self,
        keys: &Keys,
        seal: &Seal,
        (fields, more): &(Covered, Vec<u8>),
    ) -> Result<Digest> {
        let own = seal.recorded();
        Ok(keys.seal.mac(&[
            bytes::slice(own, 0, core::mem::offset_of!(Seal, mac))?,
            own.get(OLD_LEN..).unwrap_or(&[]),
            fields.as_bytes(),
            self.access.as_bytes(),
            self.privacy.as_bytes(),
            self.integrity.as_bytes(),
            more,
        ]))
    }

    /// What every seal covers of the entry, and what only one of the current version does.
    #[inline(never)]
    fn covered(&self, tree: &Tree, node: &Node, seal: &Seal) -> Result<(Covered, Vec<u8>)> {
        let entry = node.entry();
        let streams = [&self.access, &self.privacy, &self.integrity].map(Records::as_bytes);
        let is_link = entry.icb.file_type == file_type::SYMLINK;
        let mut covered = Covered {
            functions: self.functions.into(),
            file_type: u16::from(entry.icb.file_type).into(),
            mode: entry.mode().into(),
            uid: entry.uid,
            gid: entry.gid,
            stream_lens: streams.map(|bytes| clamp_u32(bytes.len()).into()),
            ..Covered::default()
        };
        if has_body(node) || is_link {
            covered.size = entry.size;
        }
        let log = self.log.as_ref().map(|log| log.ring.header);
        let log: LogHeader = log.unwrap_or_default();
        bytes::copy_padded(&mut covered.log_settings, log.as_bytes());
        let mut more = Vec::new();
        if !seal.is_old() {
            let target = is_link.then(|| tree.recorded_link(node)).transpose()?;
            let names = self.names.as_ref().map(|names| names.sum);
            for part in [
                entry.modified.as_bytes(),
                entry.created.as_bytes(),
                &self.licenses.to_le_bytes(),
                &names.unwrap_or_default(),
                target.as_deref().unwrap_or(&[]),
                &tree.recorded_attributes(node)?,
            ] {
                more.extend_from_slice(part)?;
            }
        }
        Ok((covered, more))
    }
}
