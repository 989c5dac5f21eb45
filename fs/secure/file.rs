// SPDX-License-Identifier: GPL-2.0

//! The protector of one protected file.

use super::members::{hold, record_for};
use super::state::{check_enabled, State};
use super::{slots, Caller};
use crate::env::{self, Arc, Boxed, Mutex, MutexGuard, Rank, Vec};
use crate::format::address::Address;
use crate::format::error::{Error, Refusal, Result};
use crate::format::secure::KeyId;
use crate::tree::{BoundName, Floor, NameChange, Node, NodeRef, ProtectedTxn, Tree};
use crate::tree::{Protection, Protector, ProtectorRef};
use crate::volume::partition::keys::Digest;
use crate::volume::space::Claim;
use core::any::Any;

struct File(Mutex<Boxed<State>>);

/// A file's protector, known to be of this layer.
pub(super) struct Protected(ProtectorRef);

impl Protected {
    /// The protector of `node`, if it has one.
    pub(super) fn of(node: &Node) -> Option<Self> {
        node.protector().map(Self)
    }

    /// Gives `node` a protector with `state`, unless it has one by now.
    pub(super) fn attach(node: &Node, state: Boxed<State>) -> Result<Self> {
        check_enabled()?;
        let protection = if state.keys.is_some() || state.check_usable().is_err() {
            Protection::Encoded
        } else {
            Protection::Plain
        };
        node.set_sealed_len(state.sealed_len());
        let file: Boxed<dyn Protector> = env::boxed(File(Mutex::new(Rank::Protection, state)?))?;
        Ok(Self(node.attach(Arc::new(file)?, protection)))
    }

    /// The protector of `node`, for a caller who has its key. An ordinary file is given one.
    pub(super) fn unlock(tree: &Tree, node: &Node) -> Result<Self> {
        let mut needed = None;
        Self::try_unlock(tree, node, &mut needed).inspect_err(|&error| match (error, needed) {
            (Error::Protected(Refusal::NoKey | Refusal::WrongKey, why), Some(key)) => {
                let inode = tree.inode_number(node.address());
                tree.volume()
                    .report(format_args!("inode {inode}: {why}: it needs {key}"));
            }
            _ => report(tree, node, error),
        })
    }

    /// Like [`Self::unlock`], without a word in the log. After a refusal, `needed` is a key
    /// that would open the file.
    pub(super) fn try_unlock(tree: &Tree, node: &Node, needed: &mut Option<KeyId>) -> Result<Self> {
        if node.protector().is_none() {
            let opened = State::load(tree, node).and_then(|mut state| {
                state.check_usable()?;
                let opened = state.open_seal(tree, node);
                let seal = state.seal.as_ref().filter(|_| opened.is_err());
                *needed = seal.map(|seal| slots::needed(tree, seal));
                opened.map(|()| state)
            });
            match opened {
                Ok(state) => return Self::attach(node, state),
                // Another thread may have unlocked it, and changed it while it was being read.
                Err(error) => drop(node.protector().ok_or(error)?),
            }
        }
        let this = Self::of(node).ok_or(Error::NotFound)?;
        let state = this.lock()?;
        state.check_usable()?;
        if let Some(seal) = &state.seal {
            let found = slots::find(tree, &seal.source.key, seal.is_old());
            found.inspect_err(|_| *needed = Some(slots::needed(tree, seal)))?;
        }
        drop(state);
        Ok(this)
    }

    /// Fails if the access rules are lost, unless `caller` is one whom they could not have refused.
    pub(super) fn check_access(&self, tree: &Tree, node: &Node, caller: &dyn Caller) -> Result {
        let lost = self.lock()?.lost_rules;
        match lost.filter(|_| !caller.is_admin()) {
            Some(damage) => Err(damage).inspect_err(|&damage| report(tree, node, damage)),
            None => Ok(()),
        }
    }

    pub(super) fn lock(&self) -> Result<MutexGuard<'_, Boxed<State>>> {
        let file = self.0.as_any().downcast_ref::<File>();
        Ok(file
            .ok_or(Error::Invalid("the file has a guard of another kind"))?
            .0
            .lock())
    }
}

/// Fails, with the reason in the log, unless the caller may be given what `node` requires.
pub fn unlock(tree: &Tree, node: &Node) -> Result {
    match node.protection() {
        Protection::None => Ok(()),
        _ => Protected::unlock(tree, node).map(drop),
    }
}

/// Shows `look` the state of `node`. If that is locked, no seal has vouched for it.
pub(super) fn peek<T>(
    tree: &Tree,
    node: &Node,
    look: impl FnOnce(&State) -> Result<T>,
) -> Result<T> {
    let loaded = node.protector().is_none().then(|| State::load(tree, node));
    match (Protected::of(node), loaded) {
        (Some(protector), _) => look(&**protector.lock()?),
        (None, loaded) => look(&*loaded.ok_or(Error::NotFound)??),
    }
}

pub(super) fn report(tree: &Tree, node: &Node, error: Error) {
    let inode = tree.inode_number(node.address());
    tree.volume().report(format_args!("inode {inode}: {error}"));
}

impl File {
    /// Runs `work` on the state, and logs a MAC that does not match.
    fn run<T>(
        &self,
        tree: &Tree,
        node: &Node,
        work: impl FnOnce(&mut State) -> Result<T>,
    ) -> Result<T> {
        work(&mut self.0.lock()).inspect_err(|&error| {
            if matches!(error, Error::Protected(Refusal::Tampered, _)) {
                report(tree, node, error);
            }
        })
    }
}

impl Protector for File {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn max_size(&self) -> u64 {
        self.0.lock().body.proof.max_size()
    }

    fn read(&self, tree: &Tree, node: &Node, offset: u64, buffer: &mut [u8]) -> Result {
        self.run(tree, node, |state| {
            state.content(tree, node)?.read(offset, buffer)
        })
    }

    fn write(&self, txn: &ProtectedTxn<'_>, offset: u64, blocks: &[u8], size: u64) -> Result {
        let tree = txn.tree;
        let node = txn.owner;
        self.run(tree, node, |state| {
            state.content(tree, node)?.write(txn, offset, blocks, size)
        })
    }

    fn resize(&self, txn: &ProtectedTxn<'_>, size: u64, shrink: bool) -> Result {
        let tree = txn.tree;
        let node = txn.owner;
        self.run(tree, node, |state| {
            let size = if shrink { size } else { size.max(node.size()) };
            state.content(tree, node)?.resize(txn, size)
        })?;
        if shrink {
            tree.unreserve(node, size)
        } else {
            Ok(())
        }
    }

    fn stream(&self, tree: &Tree, node: &Node, name: &[u8]) -> Result<Option<Vec<u8>>> {
        self.run(tree, node, |state| {
            state.user_stream(tree, node, name, true)
        })
    }

    fn set_stream(&self, txn: &ProtectedTxn<'_>, name: &[u8], value: Option<&[u8]>) -> Result {
        self.run(txn.tree, txn.owner, |state| {
            state.set_user_stream(txn, name, value)
        })
    }

    fn seal(&self, txn: &ProtectedTxn<'_>) -> Result {
        let mut state = self.0.lock();
        state.seal(txn)?;
        state.note_floors(txn.tree);
        Ok(())
    }

    fn binds_names(&self) -> bool {
        self.0.lock().names.is_some()
    }

    fn prepare_name(&self, txn: &ProtectedTxn<'_>, member: Option<&Node>, claim: Claim) -> Result {
        if let Some(member) = member {
            record_for(&BoundName::default(), member)?;
        }
        let mut state = self.0.lock();
        let (names, key) = state.names_mut()?;
        names.prepare(txn, key, member.is_some(), claim)
    }

    fn set_name(&self, txn: &ProtectedTxn<'_>, change: &NameChange<'_>) -> Result {
        let mut new = None;
        if let Some((name, member)) = &change.new {
            let mut record = record_for(name, member)?;
            record.is_passing = change.is_passing.into();
            hold(txn.tree, txn.owner, &record, member)?;
            new = Some(record);
        }
        let mut state = self.0.lock();
        let (names, key) = state.names_mut()?;
        let old = change.old.map(|old| old.digest);
        if let Some(old) = old.filter(|&old| new.is_none_or(|new| new.name != old)) {
            names.remove(txn, key, &old)?;
        }
        new.map_or(Ok(()), |record| names.set(txn, key, &record))
    }

    fn set_passing(&self, txn: &ProtectedTxn<'_>, digest: &Digest, is_passing: bool) -> Result {
        let mut state = self.0.lock();
        let (names, key) = state.names_mut()?;
        names.get(digest).map_or(Ok(()), |mut record| {
            record.is_passing = is_passing.into();
            names.set(txn, key, &record)
        })
    }

    fn set_characteristics(&self, txn: &ProtectedTxn<'_>, name: &BoundName) -> Result {
        let mut state = self.0.lock();
        let (names, key) = state.names_mut()?;
        names.get(&name.digest).map_or(Ok(()), |mut record| {
            record.characteristics = name.characteristics;
            names.set(txn, key, &record)
        })
    }

    fn raise(&self, tree: &Tree, directory: &NodeRef, floor: &Floor) -> Result {
        let raised = |state: &mut State| {
            let mut record = state.names.as_ref()?.get(&floor.name)?;
            let is_lower =
                record.identity == floor.identity && record.generation.get() < floor.generation;
            record.generation = floor.generation.into();
            is_lower.then_some(record)
        };
        if raised(&mut self.0.lock()).is_none() {
            return Ok(());
        }
        let txn = tree.begin_protected(directory)?;
        let mut state = self.0.lock();
        let Some(record) = raised(&mut state) else {
            return Ok(());
        };
        let (names, key) = state.names_mut()?;
        names.check_room(&txn, 1, Claim::Copy)?;
        names.set(&txn, key, &record)
    }

    fn leave(&self, directory: Address) {
        let holders = &mut self.0.lock().holders;
        holders.retain(|holder| holder.directory.address() != directory);
    }
}
