// SPDX-License-Identifier: GPL-2.0

//! Reading and resealing protected files that are damaged, for the tools.

#![allow(dead_code, reason = "for the tools")]

use super::convert::{convert, Change};
use super::file::Protected;
use super::log::{action, Log};
use super::members::{self, each_member, vouched};
use super::names::{Audit, NameRecord};
use super::policy::{self, Policy};
use super::records::Records;
use super::seal::{Level, Seal};
use super::state::{has_body, is_directory, is_special, remove, State, NO_SEAL};
use super::tampered;
use crate::env::{Boxed, Vec};
use crate::format::error::{Error, Refusal, Result};
use crate::format::secure::{function, stream, Algorithm, Encspec, KeyId, LogHeader};
use crate::tree::{Node, NodeRef, ProtectedTxn, Tree};
use crate::volume::space::Claim;
use zerocopy::IntoBytes;

/// What can be made of the security streams of `node`, and the first fault in them.
fn salvage(tree: &Tree, node: &Node) -> Result<(Boxed<State>, Option<Error>)> {
    let mut fault = None;
    let mut forgive = |error: Error| match error {
        NO_SEAL | Error::TooBig | Error::Protected(Refusal::Tampered, _) => {
            fault.get_or_insert(error);
            Ok(())
        }
        _ if error.calls_for_copy() => {
            fault = fault
                .filter(|first: &Error| first.is_unread())
                .or(Some(error));
            Ok(())
        }
        _ => Err(error),
    };
    let mut state = State::load_forgiving(tree, node, &mut forgive)?;
    state.open_forgiving(tree, node, &mut forgive)?;
    Ok((state, fault))
}

/// A protected file that is open for reading, whatever its state.
pub struct Rescued {
    node: NodeRef,
    state: Boxed<State>,
    /// Why nothing vouches for it, if its seal does not.
    pub doubt: Option<Error>,
}

impl Rescued {
    /// Opens `node`. That needs its key, and the seal that says how it is encrypted.
    pub fn open(tree: &Tree, node: NodeRef) -> Result<Self> {
        let (state, doubt) = salvage(tree, &node)?;
        state.check_usable()?;
        match doubt {
            Some(lost) if state.keys.is_none() && state.functions & function::PRIVACY != 0 => {
                Err(lost)
            }
            _ => Ok(Self { node, state, doubt }),
        }
    }

    /// Whether its content is recorded as any file's.
    pub fn is_plain(&self) -> bool {
        self.state.keys.is_none()
    }

    /// Reads content that matches its MAC.
    pub fn read(&mut self, tree: &Tree, offset: u64, buffer: &mut [u8]) -> Result {
        self.state.content(tree, &self.node)?.read(offset, buffer)
    }

    /// Reads and decrypts whole units, whatever they hold.
    pub fn read_unchecked(&mut self, tree: &Tree, offset: u64, units: &mut [u8]) -> Result {
        let mut content = self.state.content(tree, &self.node)?;
        content.read_unchecked(offset, units)
    }

    /// The first unit from `offset` on that may not be a hole.
    pub fn skip_hole(&mut self, tree: &Tree, offset: u64) -> Result<u64> {
        self.state.content(tree, &self.node)?.skip_hole(offset)
    }

    /// The checked value of the user stream `name`.
    pub fn stream(&self, tree: &Tree, name: &[u8]) -> Result<Vec<u8>> {
        let value = self.state.user_stream(tree, &self.node, name, true)?;
        value.ok_or(Error::NoAttribute)
    }
}

/// The key and the algorithms of `node`, if its seal matches.
pub fn level(tree: &Tree, node: &Node) -> Result<Option<Level>> {
    Ok(vouched(tree, node)?.map(|own| own.seal.level()))
}

/// The key and the algorithms that the seal of `node` names, whatever else is wrong with it.
pub fn claimed_level(tree: &Tree, node: &Node) -> Result<Option<Level>> {
    let forgive = &mut |error: Error| (!error.is_transient()).then_some(()).ok_or(error);
    let state = State::load_forgiving(tree, node, forgive)?;
    Ok(state.seal.as_ref().map(Seal::level))
}

/// The protection of `node`, for a caller who has its key.
pub fn policy(tree: &Tree, node: &Node) -> Result<Policy> {
    let policy = Protected::try_unlock(tree, node, &mut None)?
        .lock()?
        .policy();
    Ok(policy)
}

/// Makes a folder key for the caller's key `user`.
pub fn new_key(tree: &Tree, user: &KeyId) -> Result<KeyId> {
    super::slots::create(tree, user, 0)
}

/// Seals `node` again as it is, less what is lost. Returns whether it did.
///
/// A directory that has lost its seal gets the key of `fallback`, and vouches for each file that
/// is sound and under that key. Any other file is resealed only if a stream of it is lost and its
/// content is sound: one that merely differs from its seal may have been tampered with.
pub fn reseal(tree: &Tree, node: &NodeRef, fallback: Option<Level>) -> Result<bool> {
    if node.protector().is_some() {
        return Ok(false);
    }
    let (mut state, fault) = salvage(tree, node)?;
    if let Some(error) = fault.filter(Error::is_transient) {
        return Err(error);
    }
    state.check_usable()?;
    let is_keyed = state.functions & (function::PRIVACY | function::INTEGRITY) != 0;
    let level = match state.seal.as_ref().map(Seal::level) {
        None if is_keyed && is_directory(node) => fallback.map(|it| fitted(it, state.functions)),
        level => level,
    };
    let lost_streams = state.lost_streams(tree, node)?;
    let lost_log = match &state.log {
        Some(log) => is_lost(log.verify(tree, None))?,
        None => false,
    };
    let has_loss = lost_log
        || !lost_streams.is_empty()
        || fault.is_some_and(|fault| matches!(fault, Error::Damaged(_)))
        || has_body(node) && state.suite()?.cipher.is_some() && state.privacy.find(&[]).is_none();
    let may_reseal = if is_directory(node) {
        has_loss || fault.is_some()
    } else {
        has_loss && !is_lost(state.verify_content(tree, node))?
    };
    if !may_reseal || is_keyed && level.is_none() {
        return Ok(false);
    }
    let names = level.filter(|level| level.binds_names() && is_directory(node));
    let former = state.seal.as_ref().and_then(Seal::former);
    let names = names.map(|level| sound_members(tree, node, [Some(level), former]));
    let change = Change {
        level,
        former: former.filter(|_| is_directory(node)),
        names: names.transpose()?,
        in_old_folder: state.seal.is_some_and(|it| it.has(Seal::IN_OLD_FOLDER)),
    };
    let protector = Protected::attach(node, state)?;
    // Now that it is attached, a commit would seal it half mended.
    tree.or_fail(|| {
        let txn = tree.begin_protected(node)?;
        protector.lock()?.mend(&txn, &lost_streams, lost_log)?;
        drop(txn);
        if is_directory(node) && level.is_some() {
            convert(tree, (node, &protector), change, &|_, _| Ok(()))?;
        }
        Ok(true)
    })
}

/// `level`, with exactly the `functions`.
fn fitted(level: Level, functions: u32) -> Level {
    let code = |function, own: u8, default| match own {
        _ if functions & function == 0 => 0,
        0 => Algorithm::code(Some(default)),
        own => own,
    };
    Level {
        cipher: code(function::PRIVACY, level.cipher, Algorithm::Aes256Xts),
        mac: code(function::INTEGRITY, level.mac, Algorithm::HmacSha256),
        ..level
    }
}

fn is_lost<T>(result: Result<T>) -> Result<bool> {
    match result {
        Err(error) if error.is_transient() => Err(error),
        result => Ok(result.is_err()),
    }
}

/// The records of the files in `directory` that are sound and suit one of `levels`.
fn sound_members(
    tree: &Tree,
    directory: &Node,
    levels: [Option<Level>; 2],
) -> Result<Vec<NameRecord>> {
    let mut records = Vec::new();
    each_member(tree, directory, &mut |name, member| match member {
        Err(error) if error.is_transient() => Err(error),
        Ok((node, Some(own))) => {
            let suits = |level: &Level| members::suits(*level, &node, Some(own.seal.level()));
            if levels.iter().flatten().any(suits) {
                records.push(NameRecord::new(name, &own.seal, own.durable))?;
            }
            Ok(())
        }
        _ => Ok(()),
    })?;
    Ok(records)
}

impl State {
    /// The user streams that cannot be read any more. An empty name stands for those that are gone.
    fn lost_streams(&self, tree: &Tree, node: &Node) -> Result<Vec<Vec<u8>>> {
        let mut lost = Vec::new();
        let is_undecipherable = self.keys.is_none() && self.functions & function::PRIVACY != 0;
        for name in tree
            .stream_names(node)?
            .iter()
            .filter(|_| is_directory(node))
        {
            if is_undecipherable || is_lost(self.user_stream(tree, node, name, true))? {
                lost.push(Vec::from_slice(name)?)?;
            }
        }
        if is_lost(self.check_stream_names(tree, node))? {
            lost.push(Vec::new())?;
        }
        Ok(lost)
    }

    /// Makes the streams agree with each other and with the entry.
    fn mend(&mut self, txn: &ProtectedTxn<'_>, lost: &[Vec<u8>], lost_log: bool) -> Result {
        let tree = txn.tree;
        let node = &**txn.owner;
        for name in lost.iter().filter(|name| !name.is_empty()) {
            txn.remove_stream(name)?;
        }
        self.mend_records(txn)?;
        if self.functions & function::ACCESS_CONTROL != 0 && self.access.as_bytes().is_empty() {
            // The rules may have denied anybody but the owner.
            self.mode &= 0o7700;
            txn.set_mode(self.mode)?;
            self.set_access(txn, self.access.filtered(|_| false)?)?;
        }
        if lost_log || self.log.is_none() {
            let settings = self.log.take().map(|log| log.ring.header);
            remove(txn, stream::LOG)?;
            if self.functions & function::LOGGING != 0 {
                let default = LogHeader {
                    file_strategy: (action::OF_FILES & !action::READ_ATTRIBUTES).into(),
                    directory_strategy: (action::OF_DIRECTORIES & !action::READ_ATTRIBUTES).into(),
                    ..LogHeader::default()
                };
                let mut log = Log::create(txn)?;
                log.configure(txn, None, &settings.unwrap_or(default))?;
                self.log = Some(log);
            }
        }
        if let (Some(log), Some(keys), true) = (&mut self.log, &self.keys, is_directory(node)) {
            log.chain[1] = log.chain_from(tree, &keys.log, log.chain[0])?;
        }
        self.functions |= self.suite()?.functions();
        txn.require(self.functions)
    }

    /// Leaves a record of each kind for each stream that there is, and for no other.
    fn mend_records(&mut self, txn: &ProtectedTxn<'_>) -> Result {
        let tree = txn.tree;
        let mut present = Vec::new();
        for name in tree.stream_names(txn.owner)?.iter() {
            present.push(tree.recorded_name(name)?)?;
        }
        let has_keys = self.keys.is_some();
        let kept = |all: &Records| {
            let is_there = |name: &[u8]| name.is_empty() || present.iter().any(|it| **it == *name);
            all.filtered(|record| has_keys && is_there(record.stream))
        };
        (self.privacy, self.integrity) = (kept(&self.privacy)?, kept(&self.integrity)?);
        if let Some(cipher) = self.suite()?.cipher {
            let default = has_body(txn.owner).then_some(&[][..]);
            for name in present.iter().map(|name| &**name).chain(default) {
                let encspec = cipher.encspec(Encspec::SIZE);
                self.privacy.set(name, Some(encspec.as_bytes()))?;
            }
        }
        Ok(())
    }
}

/// Gives `node`, which has no key, the protection of a directory that has `policy` and `level`.
/// If it is a directory, its files come first.
pub fn adopt(tree: &Tree, node: &NodeRef, policy: &Policy, level: Option<Level>) -> Result {
    let (policy, level) = if is_special(node) {
        (Policy::default(), level.and_then(Level::of_special))
    } else {
        (*policy, level)
    };
    if level.is_none() && !policy.logs() {
        return Ok(());
    }
    let names = level.filter(|level| level.binds_names() && is_directory(node));
    let names = names.map(|level| sound_members(tree, node, [Some(level), None]));
    let change = Change {
        names: names.transpose()?,
        ..Change::to(level)
    };
    let protector = Protected::unlock(tree, node)?;
    let source = |offset, buffer: &mut [u8]| tree.read(node, offset, buffer);
    policy::apply(tree, (node, &protector), &policy, change, &source)
}

/// Has `directory` vouch for `name` as it is, if its file is sound and under the directory's key.
/// With `only_known`, the directory must have vouched for that name before.
pub fn admit(tree: &Tree, directory: &NodeRef, name: &[u8], only_known: bool) -> Result<bool> {
    let Some(seal) = vouched(tree, directory)?.map(|own| own.seal) else {
        return Ok(false);
    };
    let bound = tree.bound_name(directory, name)?.ok_or(Error::NotFound)?;
    let member = tree.open(bound.target)?;
    let own = vouched(tree, &member)?;
    let own = own.filter(|own| seal.admits(&member, Some(own.seal.level())));
    let Some(own) = own.filter(|_| seal.level().binds_names()) else {
        return Ok(false);
    };
    let protector = Protected::unlock(tree, directory)?;
    let txn = tree.begin_protected(directory)?;
    let mut state = protector.lock()?;
    let (names, key) = state.names_mut()?;
    if only_known && names.get(&bound.digest).is_none() {
        return Ok(false);
    }
    names.prepare(&txn, key, true, Claim::Copy)?;
    let record = NameRecord::new(&bound, &own.seal, own.durable);
    names.set(&txn, key, &record).map(|()| true)
}

/// How many names are gone that `directory` has vouched for. With `forget`, it ceases to.
pub fn missing_names(tree: &Tree, directory: &NodeRef, forget: bool) -> Result<usize> {
    let protector = Protected::try_unlock(tree, directory, &mut None)?;
    let mut audit = Audit::default();
    if let Some(names) = &protector.lock()?.names {
        let too_many = tampered("many names have been added to the directory");
        let audited = names.audit(tree, directory, &mut audit);
        audited.map_err(|error| {
            if error == Error::TooBig {
                too_many
            } else {
                error
            }
        })?;
    }
    audit.missing.retain(|record| record.is_passing == 0);
    for record in audit.missing.iter().filter(|_| forget) {
        let txn = tree.begin_protected(directory)?;
        let mut state = protector.lock()?;
        let (names, key) = state.names_mut()?;
        names.prepare(&txn, key, false, Claim::Copy)?;
        names.remove(&txn, key, &record.name)?;
    }
    Ok(audit.missing.len())
}
