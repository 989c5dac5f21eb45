// SPDX-License-Identifier: GPL-2.0

//! What vouches for the units of a file: its tree of MACs, or the standard's one MAC of it all.

use super::cbc_mac::CbcMac;
use super::suite::Keys;
use super::tags::{tag, Tags, BLANK};
use super::tampered;
use crate::env::crypto::{self, Cipher};
use crate::env::Vec;
use crate::format::bytes;
use crate::format::error::{Error, Result};
use crate::format::time::Timestamp;
use crate::tree::{Node, NodeRef, ProtectedTxn, Tree, MAX_FILE_SIZE, UNIT};
use crate::volume::partition::keys::Digest;
use zerocopy::IntoBytes;

/// The longest file under one MAC. Its tags take a 128th of that in memory.
const MAX_WHOLE: u64 = 4 << 30;

const ALTERED: Error = tampered("the file's content does not match its MAC");

/// One MAC over the time stamp and the body (S 5.4.5.7). The file is read through once to check
/// it, and each unit's tag is kept, so that what is handed out later is what was checked.
pub(super) struct Whole {
    cipher: Cipher,
    /// What the MAC was last made of, unless the content has changed since.
    recorded: Option<(Timestamp, [u8; 8])>,
    tags: Option<Vec<Digest>>,
}

pub(super) enum Proof {
    None,
    Tree(Tags),
    Whole(Whole),
}

impl Proof {
    /// The proof of `node`, whose record holds `mac` and whose tags are in `stream`.
    pub(super) fn recorded(
        keys: &Keys,
        node: &Node,
        mac: &[u8],
        stream: Option<NodeRef>,
    ) -> Result<Self> {
        Ok(match (keys.suite.mac, keys.mac_cipher()?) {
            (None, _) => Self::None,
            (_, None) => {
                let root = mac.try_into().map_err(|_| ALTERED)?;
                Self::Tree(Tags::new(root, stream, node.size()))
            }
            (_, Some(cipher)) => Self::Whole(Whole {
                cipher,
                recorded: Some((node.entry().modified, mac.try_into().map_err(|_| ALTERED)?)),
                tags: None,
            }),
        })
    }

    /// The proof of an empty file.
    pub(super) fn empty(keys: &Keys) -> Result<Self> {
        Ok(match (keys.suite.mac, keys.mac_cipher()?) {
            (None, _) => Self::None,
            (_, None) => Self::Tree(Tags::new(BLANK, None, 0)),
            (_, Some(cipher)) => Self::Whole(Whole {
                cipher,
                recorded: None,
                tags: Some(Vec::new()),
            }),
        })
    }

    pub(super) fn max_size(&self) -> u64 {
        match self {
            Self::Whole(_) => MAX_WHOLE,
            _ => MAX_FILE_SIZE,
        }
    }

    /// The tag that `unit` must have. After this, [`Self::set`] near it finds nothing wrong.
    pub(super) fn get(
        &mut self,
        tree: &Tree,
        node: &Node,
        keys: &Keys,
        unit: u64,
    ) -> Result<Digest> {
        match self {
            Self::None => Ok(BLANK),
            Self::Tree(tags) => tags.get(tree, &keys.mac, unit),
            Self::Whole(whole) => {
                let tags = whole.learn(tree, node, keys)?;
                Ok(tags.get(unit as usize).copied().unwrap_or(BLANK))
            }
        }
    }

    /// Fails unless `recorded` is what unit `unit` should hold.
    pub(super) fn check(
        &mut self,
        (tree, node): (&Tree, &Node),
        keys: &Keys,
        unit: u64,
        recorded: &[u8],
    ) -> Result {
        if matches!(self, Self::None) {
            return Ok(());
        }
        let expected = self.get(tree, node, keys, unit)?;
        let matches = crypto::equal(&tag(&keys.mac, 0, unit, recorded), &expected);
        matches.then_some(()).ok_or(ALTERED)
    }

    /// Takes note that the units from `first` on now hold `recorded`.
    pub(super) fn set(
        &mut self,
        txn: &ProtectedTxn<'_>,
        keys: &Keys,
        first: u64,
        recorded: &[u8],
    ) -> Result {
        let tags = || {
            let mut tags = Vec::new();
            for (number, unit) in (first..).zip(recorded.chunks(UNIT as usize)) {
                tags.push(tag(&keys.mac, 0, number, unit))?;
            }
            Ok::<_, Error>(tags)
        };
        match self {
            Self::None => Ok(()),
            Self::Tree(tree) => tree.set(txn, &keys.mac, first, &tags()?),
            Self::Whole(whole) => {
                let new = tags()?;
                let all = whole.changed()?;
                let end = (first as usize).saturating_add(new.len());
                all.resize(all.len().max(end), BLANK)?;
                let offset = (first as usize).saturating_mul(size_of::<Digest>());
                bytes::store(all.as_flattened_mut(), offset, &*new)
            }
        }
    }

    /// Takes note that the file now has `size` bytes, and had `old_size`.
    pub(super) fn resize(
        &mut self,
        txn: &ProtectedTxn<'_>,
        keys: &Keys,
        old_size: u64,
        size: u64,
    ) -> Result {
        let units = size.div_ceil(UNIT);
        match self {
            Self::None => Ok(()),
            Self::Tree(tags) if size < old_size => tags.cut(txn, &keys.mac, units),
            Self::Tree(tags) => tags.grow(txn, &keys.mac, units),
            Self::Whole(whole) => {
                if size == 0 {
                    whole.tags = Some(Vec::new());
                }
                whole.changed().map(|tags| tags.truncate(units as usize))
            }
        }
    }

    /// The MAC that the integrity record must hold for `node` as it is now.
    pub(super) fn mac(&mut self, tree: &Tree, node: &Node, keys: &Keys) -> Result<&[u8]> {
        match self {
            Self::None => Ok(&[]),
            Self::Tree(tags) => Ok(&tags.root),
            Self::Whole(whole) => {
                let modified = node.entry().modified;
                if whole.recorded.is_none_or(|(time, _)| time != modified) {
                    whole.learn(tree, node, keys)?;
                    let tags = whole.tags.as_deref().unwrap_or(&[]);
                    let mac = whole.compute((tree, node), keys, modified, &mut |unit, tag| {
                        let expected = tags.get(unit as usize).unwrap_or(&BLANK);
                        crypto::equal(&tag, expected).then_some(()).ok_or(ALTERED)
                    })?;
                    whole.recorded = Some((modified, mac));
                }
                Ok(whole.recorded.as_ref().map_or(&[], |(_, mac)| mac))
            }
        }
    }
}

impl Whole {
    fn changed(&mut self) -> Result<&mut Vec<Digest>> {
        self.recorded = None;
        self.tags.as_mut().ok_or(ALTERED)
    }

    /// Checks the recorded MAC, unless that has been done. Returns the tags.
    fn learn(&mut self, tree: &Tree, node: &Node, keys: &Keys) -> Result<&[Digest]> {
        if let (None, Some((time, expected))) = (&self.tags, self.recorded) {
            if node.size() > MAX_WHOLE {
                return Err(Error::Unsupported("a DES MAC of more than 4 GiB"));
            }
            let mut tags = Vec::new();
            let mac = self.compute((tree, node), keys, time, &mut |_, tag| tags.push(tag))?;
            self.tags = crypto::equal(&mac, &expected).then_some(tags);
        }
        self.tags.as_deref().ok_or(ALTERED)
    }

    /// The MAC of `time` and the recorded content. `visit` is shown the tag of each unit.
    fn compute(
        &self,
        (tree, node): (&Tree, &Node),
        keys: &Keys,
        time: Timestamp,
        visit: &mut dyn FnMut(u64, Digest) -> Result,
    ) -> Result<[u8; 8]> {
        let mut mac = CbcMac::new(&self.cipher);
        let len = keys.suite.recorded_len(node.size());
        mac.update(time.as_bytes())?;
        let mut unit = Vec::filled(UNIT as usize, 0)?;
        for offset in (0..len).step_by(UNIT as usize) {
            unit.fill(0);
            let part = bytes::take_mut(&mut &mut *unit, len.saturating_sub(offset));
            tree.read_recorded(node, offset, part)?;
            mac.update(part)?;
            visit(offset / UNIT, tag(&keys.mac, 0, offset / UNIT, &unit))?;
        }
        mac.finish()
    }
}
