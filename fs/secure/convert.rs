// SPDX-License-Identifier: GPL-2.0

//! Giving a file other algorithms or another key.
//!
//! The content is encoded anew into a file without a name. One change then moves it over, with
//! the streams and the requirement, so a power cut leaves the old file or the new. Where
//! the cipher neither comes nor goes, only the tags are made anew, and `reencrypt` does the rest.

use super::body::{Access, Body, BATCH};
use super::file::Protected;
use super::names::{NameRecord, Names};
use super::proof::Proof;
use super::seal::{Level, Seal};
use super::state::{has_body, is_directory, remove, State, NO_SEAL};
use super::suite::{Keys, Suite};
use crate::common::stat::{Kind, Place};
use crate::env::{self, Boxed, Vec};
use crate::format::bytes;
use crate::format::error::{Error, Result};
use crate::format::secure::{function, stream, Encspec};
use crate::tree::{
    NewFile, Node, NodeRef, ProtectedTxn, StreamKind, Tree, MAX_ENCODED_STREAM, UNIT,
};
use crate::volume::space::Claim;
use zerocopy::IntoBytes;

/// Fills a buffer with a file's content from an offset. The kernel reads its page cache, since
/// the device's cache does not see what bypassed it.
pub type Source<'a> = &'a dyn Fn(u64, &mut [u8]) -> Result;

/// The most that the user streams of a file may hold in all.
const MAX_STREAMS_LEN: u64 = 64 << 20;

/// What is to become of a file.
pub(super) struct Change {
    pub(super) level: Option<Level>,
    /// What the files of a directory may go on having for now.
    pub(super) former: Option<Level>,
    /// The names that a directory is to vouch for, unless it keeps those that it does.
    pub(super) names: Option<Vec<NameRecord>>,
    /// Whether its directory has an old seal.
    pub(super) in_old_folder: bool,
}

impl Change {
    pub(super) fn to(level: Option<Level>) -> Self {
        Self {
            level,
            former: None,
            names: None,
            in_old_folder: false,
        }
    }
}

/// What a file is to have.
struct Target {
    suite: Suite,
    seal: Option<Seal>,
    keys: Option<Boxed<Keys>>,
    body: Body,
    names: Option<Vec<NameRecord>>,
    /// Whether the content stays in its blocks.
    is_in_place: bool,
}

/// A user stream's name and value.
type Stream = (Vec<u8>, Vec<u8>);

/// Carries `change` out. Nothing else may change the content or the names of `node` meanwhile.
#[inline(never)]
pub(super) fn convert(
    tree: &Tree,
    (node, protector): (&NodeRef, &Protected),
    change: Change,
    source: Source<'_>,
) -> Result {
    let mut target = Target::new(tree, node, &**protector.lock()?, change)?;
    let switch = |target: &mut Target, donor: Option<&NodeRef>| {
        let txn = tree.begin_protected(node)?;
        switch(&txn, &mut **protector.lock()?, target, donor)
    };
    if !has_body(node) || node.size() == 0 || target.is_in_place && target.suite.mac.is_none() {
        return switch(&mut target, None);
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
    let result = if target.is_in_place {
        let tagged = target.retag(tree, (node, protector), &donor);
        tagged.and_then(|()| switch(&mut target, None))
    } else {
        let copied = target.copy(tree, (node, source), holes_are_checked, &donor);
        copied.and_then(|()| switch(&mut target, Some(&donor)))
    };
    tree.release(&donor);
    result
}

impl Target {
    /// Its steps are out of line, so that no seal is on the stack while the key is sought.
    #[inline(never)]
    fn new(tree: &Tree, node: &Node, state: &State, mut change: Change) -> Result<Boxed<Self>> {
        let mut this = Self::unprotected(change.names.take())?;
        let Some(level) = &change.level else {
            return Ok(this);
        };
        let target = &mut *this;
        let seal = Self::make_seal(&mut target.seal, level, state)?;
        target.suite = target.keys.insert(Keys::find(tree, seal)?).suite;
        if !level.is_old {
            seal.set_former(change.former);
            if change.in_old_folder {
                seal.flags |= Seal::IN_OLD_FOLDER;
            }
        }
        if has_body(node) {
            target.make_body(node, state, level)?;
        }
        Ok(this)
    }

    #[inline(never)]
    fn unprotected(names: Option<Vec<NameRecord>>) -> Result<Boxed<Self>> {
        env::boxed(Self {
            suite: Suite::default(),
            seal: None,
            keys: None,
            body: Body::new(None, Proof::None)?,
            names,
            is_in_place: false,
        })
    }

    #[inline(never)]
    fn make_seal<'a>(
        place: &'a mut Option<Seal>,
        level: &Level,
        state: &State,
    ) -> Result<&'a mut Seal> {
        Ok(place.insert(Seal::new(level, state.seal.as_ref())?))
    }

    #[inline(never)]
    fn make_body(&mut self, node: &Node, state: &State, level: &Level) -> Result {
        let (keys, seal) = self
            .keys
            .as_deref()
            .zip(self.seal.as_mut())
            .ok_or(NO_SEAL)?;
        self.body = Body::new(Some(keys), Proof::empty(keys)?)?;
        let old = state.keys.as_deref().zip(state.seal.as_ref());
        let old = old.filter(|(_, old)| (old.cipher == 0) == (level.cipher == 0));
        if let Some((old_keys, old)) = old.filter(|_| !level.is_old && node.size() > 0) {
            self.is_in_place = true;
            if level.cipher != 0 {
                seal.set_former(Some(old.level()));
                seal.former_file_key = keys.mask_former(&old_keys.secret).0;
                self.body.load_former(keys, seal)?;
            }
        }
        Ok(())
    }

    /// Makes the new tags of the content of `node` as it is recorded, in a stream of `donor`.
    #[inline(never)]
    fn retag(
        &mut self,
        tree: &Tree,
        (node, protector): (&Node, &Protected),
        donor: &NodeRef,
    ) -> Result {
        let size = node.size();
        let proof = &mut self.body.proof;
        let keys = self.keys.as_deref().filter(|_| size <= proof.max_size());
        let keys = keys.ok_or(Error::TooBig)?;
        let mut buffer = Vec::filled(BATCH as usize, 0)?;
        let mut offset = 0;
        while offset < size {
            env::check_killed()?;
            let left = size.saturating_sub(offset).next_multiple_of(UNIT);
            let len = left.min(BATCH.saturating_sub(offset % BATCH));
            let units = bytes::take_mut(&mut &mut *buffer, len);
            let mut state = protector.lock()?;
            let mut content = state.content(tree, node)?;
            content.read_as(offset, units, false)?;
            let next = content.skip_hole(offset.saturating_add(len))?;
            drop(state);
            let txn = tree.begin_protected(donor)?;
            if let Proof::Tree(tags) = proof {
                txn.check_stream_room(tags.open(&txn)?, 2, Claim::Move)?;
            }
            tree.or_fail(|| proof.set(&txn, keys, offset / UNIT, units))?;
            offset = next;
        }
        let txn = tree.begin_protected(donor)?;
        tree.or_fail(|| proof.resize(&txn, keys, 0, size))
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
    let names = target.names.as_deref().unwrap_or(&[]).as_bytes().len() as u64;
    txn.check_room(lens.sum::<u64>().saturating_add(names))?;
    let has_records = has_body(node) || !streams.is_empty();
    for (is_needed, name) in [
        (target.keys.is_some(), stream::SEAL),
        (suite.cipher.is_some() && has_records, stream::PRIVACY),
        (suite.mac.is_some() && has_records, stream::INTEGRITY),
        (matches!(target.body.proof, Proof::Tree(_)), stream::TAGS),
        (names > 0, stream::NAMES),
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
    state.seal = target.seal;
    if state.seal.is_none() {
        remove(txn, stream::SEAL)?;
    }
    install_names(txn, state, target.names.as_deref())?;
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

#[inline(never)]
fn install_names(txn: &ProtectedTxn<'_>, state: &mut State, new: Option<&[NameRecord]>) -> Result {
    if !is_directory(txn.owner) {
        return Ok(());
    }
    let binds = state
        .seal
        .as_ref()
        .is_some_and(|it| it.level().binds_names());
    let Some(keys) = state.keys.as_deref().filter(|_| binds) else {
        state.names = None;
        return remove(txn, stream::NAMES);
    };
    match (&mut state.names, new) {
        (Some(names), None) => names.rekey(&keys.names),
        (names, new) => {
            *names = Some(env::boxed(Names::create(
                txn,
                &keys.names,
                new.unwrap_or(&[]),
            )?)?)
        }
    }
    Ok(())
}
