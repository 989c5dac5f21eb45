// SPDX-License-Identifier: GPL-2.0

//! Giving a file other algorithms or another key.
//!
//! The content is encoded anew into a file without a name. One change then moves it over, with
//! the streams and the requirement, so a power cut leaves the old file or the new.

use super::body::{Access, Body, BATCH};
use super::file::Protected;
use super::proof::Proof;
use super::state::{has_body, remove, Seal, State};
use super::suite::{Keys, Suite};
use crate::common::stat::{Kind, Place};
use crate::env::{self, crypto, Boxed, Vec};
use crate::format::bytes;
use crate::format::error::{Error, Result};
use crate::format::secure::{function, stream, Encspec, KeyId, KeySource};
use crate::tree::{
    NewFile, Node, NodeRef, ProtectedTxn, StreamKind, Tree, MAX_ENCODED_STREAM, UNIT,
};
use zerocopy::IntoBytes;

/// Fills a buffer with a file's content from an offset. The kernel reads its page cache, since
/// the device's cache does not see what bypassed it.
pub type Source<'a> = &'a dyn Fn(u64, &mut [u8]) -> Result;

/// The most that the user streams of a file may hold in all.
const MAX_STREAMS_LEN: u64 = 64 << 20;

/// What a file is to have.
struct Target {
    suite: Suite,
    source: KeySource,
    keys: Option<Boxed<Keys>>,
    body: Body,
}

/// A user stream's name and value.
type Stream = (Vec<u8>, Vec<u8>);

/// Gives `node` the algorithms `suite` under `key`. Nothing else may change its content meanwhile.
#[inline(never)]
pub(super) fn convert(
    tree: &Tree,
    (node, protector): (&NodeRef, &Protected),
    (suite, key): (Suite, KeyId),
    source: Source<'_>,
) -> Result {
    let mut target = Target::new(node, suite, key)?;
    if !has_body(node) || node.size() == 0 {
        return switch(
            &tree.begin_protected(node)?,
            &mut **protector.lock()?,
            &mut target,
            None,
        );
    }
    let new = NewFile {
        kind: Kind::Regular,
        mode: 0,
        uid: 0,
        gid: 0,
        device: (0, 0),
        target: &[],
        now: env::now(),
    };
    let holes_are_checked = protector.lock()?.suite()?.mac.is_some();
    let donor = tree.create(node, &new)?;
    let result = target
        .copy(tree, (node, source), holes_are_checked, &donor)
        .and_then(|()| {
            switch(
                &tree.begin_protected(node)?,
                &mut **protector.lock()?,
                &mut target,
                Some(&donor),
            )
        });
    tree.release(&donor);
    result
}

impl Target {
    #[inline(never)]
    fn new(node: &Node, suite: Suite, key: KeyId) -> Result<Boxed<Self>> {
        let mut source = KeySource {
            key,
            nonce: [0; 16],
        };
        crypto::random(&mut source.nonce)?;
        let keys = (suite.functions() != 0)
            .then(|| Keys::new(suite, &source))
            .transpose()?;
        let for_body = keys.as_deref().filter(|_| has_body(node));
        let body = Body::new(for_body, for_body.map_or(Ok(Proof::None), Proof::empty)?)?;
        env::boxed(Self {
            suite,
            source,
            keys,
            body,
        })
    }

    /// Encodes the content of `node` into `donor`. Holes stay holes.
    #[inline(never)]
    fn copy(
        &mut self,
        tree: &Tree,
        (node, source): (&Node, Source<'_>),
        holes_are_checked: bool,
        donor: &NodeRef,
    ) -> Result {
        let mut access = Access {
            tree,
            node: donor,
            keys: self.keys.as_deref(),
            body: &mut self.body,
        };
        let size = node.size();
        let mut offset = 0;
        let mut buffer = Vec::filled(size.min(BATCH) as usize, 0)?;
        while offset < size {
            env::check_killed()?;
            let mapping = tree.map_recorded(node, offset)?;
            let run = mapping.len.min(size.saturating_sub(offset));
            let is_hole = matches!(mapping.place, Place::Hole | Place::Unwritten(_)) && run >= UNIT;
            let run = if is_hole {
                run & !(UNIT - 1)
            } else {
                run.next_multiple_of(UNIT)
            };
            if is_hole && !holes_are_checked {
                offset = offset.saturating_add(run);
                continue;
            }
            let part = bytes::take_mut(&mut &mut *buffer, run.min(size.saturating_sub(offset)));
            source(offset, part)?;
            if !is_hole {
                access.write(&tree.begin_protected(donor)?, offset, part, size)?;
            }
            offset = offset.saturating_add(part.len() as u64);
        }
        access.resize(&tree.begin_protected(donor)?, size)
    }
}

/// The user streams of the file, checked and decrypted.
fn read_streams(tree: &Tree, node: &Node, state: &State) -> Result<Vec<Stream>> {
    let mut streams = Vec::new();
    let mut total = 0u64;
    for name in tree.stream_names(node)?.iter() {
        let value = state
            .user_stream(tree, node, name, true)?
            .unwrap_or_default();
        total = total.saturating_add(value.len() as u64);
        if total > MAX_STREAMS_LEN
            || value.len() as u64 > MAX_ENCODED_STREAM
            || streams.len() >= 2048
        {
            return Err(Error::TooBig);
        }
        streams.push((Vec::from_slice(name)?, value))?;
    }
    let mut attributes = 0usize;
    tree.list_xattrs(node, &mut |name| {
        attributes = attributes.saturating_add(name.starts_with(b"user.").into());
        Ok(())
    })?;
    if attributes <= streams.len() {
        Ok(streams)
    } else {
        Err(Error::Unsupported(
            "protecting a user attribute that is not a stream",
        ))
    }
}

/// Does all that can fail about the change, and then the rest.
#[inline(never)]
fn switch(
    txn: &ProtectedTxn<'_>,
    state: &mut State,
    target: &mut Target,
    donor: Option<&NodeRef>,
) -> Result {
    let tree = txn.tree;
    let node = &**txn.owner;
    let suite = target.suite;
    let streams = read_streams(tree, node, state)?;
    let mut chain = [[0; 32]; 2];
    if let Some(log) = &state.log {
        log.verify(tree, state.keys.as_deref().map(|keys| &keys.log))?;
        if let Some(keys) = &target.keys {
            chain[1] = log.chain_from(tree, &keys.log, chain[0])?;
        }
    }
    let lens = streams
        .iter()
        .map(|(_, value)| (value.len() as u64).saturating_add(UNIT));
    txn.check_room(lens.sum())?;
    let has_records = has_body(node) || !streams.is_empty();
    for (is_needed, name) in [
        (target.keys.is_some(), stream::SEAL),
        (suite.cipher.is_some() && has_records, stream::PRIVACY),
        (suite.mac.is_some() && has_records, stream::INTEGRITY),
        (matches!(target.body.proof, Proof::Tree(_)), stream::TAGS),
    ] {
        if is_needed {
            txn.open_stream(name, StreamKind::System)?;
        }
    }
    let functions =
        state.functions & !(function::PRIVACY | function::INTEGRITY) | suite.functions();
    txn.require(functions)?;
    state.functions = functions;
    state.log.iter_mut().for_each(|log| log.chain = chain);
    tree.or_fail(|| install(txn, state, target, donor, &streams))
}

#[inline(never)]
fn install(
    txn: &ProtectedTxn<'_>,
    state: &mut State,
    target: &mut Target,
    donor: Option<&NodeRef>,
    streams: &[Stream],
) -> Result {
    let suite = target.suite;
    let wipe = target.suite.cipher.is_some();
    if let Some(donor) = donor {
        txn.replace_content(donor, wipe)?;
    }
    if let Proof::Tree(tags) = &mut target.body.proof {
        let mut own = txn.open_stream(stream::TAGS, StreamKind::System)?;
        match &tags.stream {
            Some(donor) => txn.replace_stream_content((stream::TAGS, &mut own), donor)?,
            None => txn.cut_stream((stream::TAGS, &mut own), 0)?,
        }
        tags.stream = Some(own);
    } else {
        remove(txn, stream::TAGS)?;
    }
    core::mem::swap(&mut state.body, &mut target.body);
    state.keys = target.keys.take();
    state.seal = state.keys.as_ref().map(|_| Seal::new(suite, target.source));
    if state.seal.is_none() {
        remove(txn, stream::SEAL)?;
    }
    state.privacy = state.privacy.filtered(|_| false)?;
    state.integrity = state.integrity.filtered(|_| false)?;
    if let Some(cipher) = suite.cipher.filter(|_| has_body(txn.owner)) {
        state
            .privacy
            .push(&[], cipher.encspec(Encspec::SIZE).as_bytes())?;
    }
    for (name, value) in streams {
        state.store_user_stream(txn, name, value, wipe)?;
    }
    txn.set_encoded(state.keys.is_some());
    state.seal(txn)
}
