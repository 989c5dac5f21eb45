// SPDX-License-Identifier: GPL-2.0

//! What a protected directory asks of the files in it.

use super::file::{peek, report, Protected};
use super::names::{Audit, NameRecord, Names};
use super::permit::is_discarded;
use super::seal::{Level, Seal};
use super::state::{is_directory, is_special, State, LICENSED};
use super::tampered;
use crate::common::stat::Listed;
use crate::env::{self, Boxed};
use crate::format::bytes::{self, Le32};
use crate::format::error::{Error, Refusal, Result};
use crate::format::secure::function;
use crate::tree::{BoundName, Floor, Node, NodeRef, Pin, Protection, Tree};
use crate::volume::partition::keys::{Digest, Key};

/// What a directory passes on to its files, and asks of those that move in.
pub(super) const INHERITED: u32 = function::PRIVACY | function::INTEGRITY | function::LOGGING;
/// The most names of a file whose directories are told of its changes.
const MAX_HOLDERS: usize = 8;

const WEAKER: Error = Error::Protected(
    Refusal::Weaker,
    "the file is less protected than the directory, or under another key",
);
const STRIPPED: Error = tampered("the file lacks the protection that its directory requires");
const FORGED: Error = tampered("the name is not one that its directory has vouched for");
const REMOVED: Error = tampered("the name has been removed from its directory");

/// A directory that has vouched for a name of the file.
pub(super) struct Holder {
    pub(super) directory: Pin,
    pub(super) name: Digest,
}

/// The seal of a file, checked.
pub(super) struct Vouched {
    pub(super) seal: Boxed<Seal>,
    /// The generation that a commit has recorded.
    pub(super) durable: u64,
}

/// The seal of `node`, for a caller who has its key.
#[inline(never)]
pub(super) fn vouched(tree: &Tree, node: &Node) -> Result<Option<Vouched>> {
    if node.protection() == Protection::None {
        return Ok(None);
    }
    match Protected::try_unlock(tree, node, &mut None) {
        Ok(protector) => protector.lock()?.vouched(),
        // Nothing is handed out, so a licence does not stand in the way.
        Err(LICENSED) => match Protected::of(node) {
            Some(protector) => protector.lock()?.vouched(),
            None => {
                let mut state = State::load(tree, node)?;
                state.open_seal(tree, node).and_then(|()| state.vouched())
            }
        },
        Err(error) => Err(error),
    }
}

/// The seal that `node` has, or if it is locked claims to have.
pub(super) fn claimed(tree: &Tree, node: &Node) -> Result<Option<Boxed<Seal>>> {
    match node.protection() {
        Protection::None => Ok(None),
        _ => peek(tree, node, State::copy_of_seal),
    }
}

/// Whether a directory at `level` may hold `node`, which is at `own`.
pub(super) fn suits(level: Level, node: &Node, own: Option<Level>) -> bool {
    let wanted = if is_special(node) {
        level.of_special()
    } else {
        Some(level)
    };
    wanted.is_none_or(|wanted| own.is_some_and(|own| own.covers(&wanted)))
}

impl Seal {
    /// Whether its directory may hold `node`, which is at `own`.
    pub(super) fn admits(&self, node: &Node, own: Option<Level>) -> bool {
        let mut levels = [Some(self.level()), self.former()].into_iter().flatten();
        levels.any(|level| suits(level, node, own))
    }

    /// See [`check_name`].
    fn stamp(&self) -> u32 {
        bytes::load::<Le32>(&self.source.nonce, 0).map_or(0, Le32::get) | 1
    }
}

impl State {
    /// A seal is too large to be handed up the stack.
    #[inline(never)]
    fn copy_of_seal(&self) -> Result<Option<Boxed<Seal>>> {
        self.seal.map(env::boxed).transpose()
    }

    pub(super) fn vouched(&self) -> Result<Option<Vouched>> {
        let durable = self.durable;
        Ok(self.copy_of_seal()?.map(|seal| Vouched { seal, durable }))
    }

    /// The records of a directory that binds its names, and their key.
    pub(super) fn names_mut(&mut self) -> Result<(&mut Names, &Key)> {
        let key = self.keys.as_deref().map(|keys| &keys.names);
        let unbound = Error::Invalid("the directory does not vouch for its names");
        self.names.as_deref_mut().zip(key).ok_or(unbound)
    }

    /// Tells the directories that hold the file what the running commit makes durable.
    pub(super) fn note_floors(&mut self, tree: &Tree) {
        let Some(seal) = self.seal.as_ref() else {
            return;
        };
        if core::mem::replace(&mut self.durable, seal.generation.get()) != self.durable {
            for holder in self.holders.iter() {
                tree.note_floor(holder.floor(seal, self.durable));
            }
        }
    }
}

impl Holder {
    fn floor(&self, seal: &Seal, generation: u64) -> Floor {
        Floor {
            directory: self.directory.clone(),
            name: self.name,
            identity: seal.identity,
            generation,
        }
    }
}

/// Has `member` tell `directory`, which has `record` for it, of each later state.
#[inline(never)]
pub(super) fn hold(tree: &Tree, directory: &NodeRef, record: &NameRecord, member: &Node) -> Result {
    let Some(protector) = Protected::of(member) else {
        return Ok(());
    };
    let holder = Holder {
        directory: tree.pin(directory)?,
        name: record.name,
    };
    let mut state = protector.lock()?;
    if let Some(seal) = state.seal.as_ref() {
        if state.durable > record.generation.get() && tree.is_writable() {
            tree.note_floor(holder.floor(seal, state.durable));
        }
    }
    let holders = &mut state.holders;
    holders.retain(|it| (it.directory.address(), it.name) != (directory.address(), record.name));
    let kept = if is_directory(member) { 1 } else { MAX_HOLDERS };
    holders.remove(0, holders.len().saturating_add(1).saturating_sub(kept));
    holders.push(holder)
}

/// What [`check_name`] gives for `directory` now, if the caller has its key.
pub fn stamp(directory: &Node) -> Result<u32> {
    let Some(protector) = Protected::of(directory) else {
        return Ok(0);
    };
    let stamp = protector.lock()?.seal.as_ref().map_or(0, Seal::stamp);
    Ok(stamp)
}

/// The protector of `directory`, or `None` if the caller lacks its key.
fn unlock_if_keyed(tree: &Tree, directory: &Node) -> Result<Option<Protected>> {
    match Protected::try_unlock(tree, directory, &mut None) {
        Err(Error::Protected(Refusal::NoKey, _)) => Ok(None),
        unlocked => unlocked.map(Some),
    }
}

/// Fails unless `name` in `directory` rightly leads to `member`, or to nothing.
///
/// Without the key, little can be checked. The result holds until it differs from [`stamp`].
#[inline(never)]
pub fn check_name(
    tree: &Tree,
    directory: &NodeRef,
    name: &[u8],
    member: Option<&Node>,
) -> Result<u32> {
    if directory.protection() == Protection::None || is_discarded(directory)? {
        return Ok(0);
    }
    let protector = unlock_if_keyed(tree, directory)?;
    let Some(seal) = &claimed(tree, directory)? else {
        return Ok(0);
    };
    let checked = match (&protector, member) {
        (Some(protector), _) if seal.level().binds_names() => {
            check_bound(tree, (directory, protector, seal), name, member)
        }
        (_, Some(member)) => check_claims(tree, seal, member),
        (_, None) => Ok(()),
    };
    let Some(protector) = protector else {
        return checked.map(|()| 0);
    };
    if let Err(error) = checked {
        let given_up = protector.lock()?.given_up;
        if error.is_transient() || given_up.is_none() || given_up != tree.name_digest(name).ok() {
            report(tree, member.unwrap_or(directory), error);
            return Err(error);
        }
    }
    Ok(seal.stamp())
}

/// Takes the word of `member` for its protection. If that is false, it cannot be unlocked.
#[inline(never)]
fn check_claims(tree: &Tree, directory: &Seal, member: &Node) -> Result {
    let level = directory.level();
    if is_special(member) {
        // A link would be followed, and a device opened, with no further check.
        let no_key = Error::Protected(Refusal::NoKey, "a link or special file needs the key");
        return level.of_special().map_or(Ok(()), |_| Err(no_key));
    }
    // Version 0.1.0 let any key into a directory, and checked only this.
    let checked = if level.is_old {
        function::INTEGRITY
    } else {
        u32::MAX
    };
    if !has_functions(tree, directory.suite()?.functions() & checked, member)? {
        return Err(STRIPPED);
    }
    let own = match claimed(tree, member) {
        Err(error) if !error.is_transient() => return Ok(()),
        own => own?,
    };
    if !level.is_old {
        let is_admitted = directory.admits(member, own.as_deref().map(Seal::level));
        is_admitted.then_some(()).ok_or(STRIPPED)
    } else if own.is_some_and(|own| !own.is_old() && !own.has(Seal::IN_OLD_FOLDER)) {
        Err(tampered("its directory has been passed off as an old one"))
    } else {
        Ok(())
    }
}

#[inline(never)]
fn check_bound(
    tree: &Tree,
    (directory, protector, seal): (&NodeRef, &Protected, &Seal),
    name: &[u8],
    member: Option<&Node>,
) -> Result {
    let find = |digest: &Digest| Ok::<_, Error>(protector.lock()?.names_mut()?.0.get(digest));
    let Some(bound) = tree.bound_name(directory, name)? else {
        let record = match tree.name_digest(name) {
            Err(error) if error.is_transient() => return Err(error),
            digest => digest.map_or(Ok(None), |digest| find(&digest))?,
        };
        let is_right = member.is_none() && record.is_none_or(|record| record.is_passing != 0);
        return is_right.then_some(()).ok_or(REMOVED);
    };
    let record = find(&bound.digest)?.filter(|it| it.characteristics == bound.characteristics);
    let record = record.ok_or(FORGED)?;
    let Some(member) = member else {
        return Ok(());
    };
    check_file(tree, seal, &record, member)?;
    hold(tree, directory, &record, member)
}

/// Fails unless `member` is the file of `record` in `directory`, and no earlier state of it.
#[inline(never)]
fn check_file(tree: &Tree, directory: &Seal, record: &NameRecord, member: &Node) -> Result {
    let own = match vouched(tree, member) {
        Err(error @ Error::Protected(Refusal::NoKey | Refusal::WrongKey, _)) => {
            let level = claimed(tree, member)?.map(|seal| seal.level());
            let is_admitted = directory.admits(member, level);
            return Err(if is_admitted { error } else { STRIPPED });
        }
        own => own?.ok_or(STRIPPED)?.seal,
    };
    if !directory.admits(member, Some(own.level())) {
        Err(STRIPPED)
    } else if own.identity != record.identity {
        Err(tampered("the name leads to another file"))
    } else if own.generation.get() < record.generation.get() {
        Err(tampered("the file has been put back to an earlier state"))
    } else {
        Ok(())
    }
}

/// As [`Tree::list`]. With the key, a directory whose names are not those that it has vouched for
/// gives the rest, and then an error.
pub fn list(
    tree: &Tree,
    directory: &Node,
    position: u64,
    emit: &mut dyn FnMut(Listed<'_>) -> bool,
) -> Result {
    if directory.protection() == Protection::None || is_discarded(directory)? {
        return tree.list(directory, position, emit);
    }
    let mut audit = Audit::default();
    let audited = match run_audit(tree, directory, &mut audit) {
        // The listing gives what can be read, and meets the same fault.
        Err(error) if error.calls_for_copy() && directory.protector().is_some() => Err(error),
        Err(Error::TooBig) => return Err(FORGED),
        audited => Ok(audited?),
    };
    let mut is_full = false;
    tree.list(directory, position, &mut |listed| {
        let is_stranger = audit.strangers.iter().any(|name| **name == *listed.name);
        is_full = !is_stranger && !emit(listed);
        !is_full
    })?;
    if is_full {
        return Ok(());
    }
    audited?;
    if audit.is_sound() {
        return Ok(());
    }
    let error = tampered("names have been added to the directory, or removed");
    report(tree, directory, error);
    Err(error)
}

#[inline(never)]
fn run_audit(tree: &Tree, directory: &Node, audit: &mut Audit) -> Result {
    let Some(protector) = unlock_if_keyed(tree, directory)? else {
        return Ok(());
    };
    let mut state = protector.lock()?;
    if let Some(names) = state.names.as_mut().filter(|names| !names.is_audited) {
        names.audit(tree, directory, audit)?;
        names.is_audited = audit.is_sound();
    }
    Ok(())
}

pub(super) fn has_functions(tree: &Tree, functions: u32, node: &Node) -> Result<bool> {
    Ok(is_special(node) || functions == 0 || functions & !tree.required_functions(node)? == 0)
}

/// Fails unless `node`, which is unlocked, is protected as `directory` is, and so may move in.
///
/// A caller that is refused may copy the file and delete it. That must leave no plaintext.
#[inline(never)]
pub fn check_move(tree: &Tree, directory: &Node, node: &Node) -> Result {
    if directory.protection() == Protection::None {
        return Ok(());
    }
    let functions = tree.required_functions(directory)?;
    if !has_functions(tree, functions & function::PRIVACY, node)? {
        if tree.is_write_once() {
            return Err(super::INDELIBLE);
        }
        tree.clean_free_space()?;
    }
    let own = claimed(tree, node)?.map(|seal| seal.level());
    let is_admitted = claimed(tree, directory)?.is_none_or(|seal| seal.admits(node, own));
    let may_move = is_admitted && has_functions(tree, functions & INHERITED, node)?;
    may_move.then_some(()).ok_or(WEAKER)
}

/// The record for `name`, if it may lead to `member`.
#[inline(never)]
pub(super) fn record_for(name: &BoundName, member: &Node) -> Result<NameRecord> {
    let own = Protected::of(member).ok_or(WEAKER)?.lock()?.vouched()?;
    let own = own.filter(|own| !own.seal.is_old()).ok_or(WEAKER)?;
    Ok(NameRecord::new(name, &own.seal, own.durable))
}

/// A file, and its seal if it has one.
type Member = (NodeRef, Option<Vouched>);

/// Shows `visit` each name in `directory` with its file, and that file's seal or why it is not
/// to be had. Nothing else may change the names meanwhile.
pub(super) fn each_member(
    tree: &Tree,
    directory: &Node,
    visit: &mut dyn FnMut(&BoundName, Result<Member>) -> Result,
) -> Result {
    tree.bound_names(directory, &mut |_, name| {
        let member = tree.without_commit(|| {
            let node = tree.open(name.target)?;
            let own = vouched(tree, &node)?;
            Ok((node, own))
        });
        visit(name, member)
    })
}
