// SPDX-License-Identifier: GPL-2.0

//! What a user chooses for a file or a directory, and what new files inherit.

use super::access::List;
use super::convert::{convert, Change, Source};
use super::file::Protected;
use super::log::{action, Log, MIN_LIMIT};
use super::members::{claimed, each_member, has_functions, suits, INHERITED};
use super::names::NameRecord;
use super::permit::record;
use super::seal::{Level, Seal};
use super::state::{has_body, is_directory, is_special, State};
use super::suite::Suite;
use super::{denied, reencrypt, slots, users, Caller, INDELIBLE};
use crate::env::Vec;
use crate::format::bytes::{recorded, Le32, Le64};
use crate::format::entry::file_type;
use crate::format::error::{Error, Result};
use crate::format::secure::{function, Algorithm, KeyId, LogHeader};
use crate::tree::{Node, NodeRef, Protection, Tree};

recorded! {
    /// The protection of a file. All zeros is none.
    ///
    /// The algorithms are [`Algorithm::code`]s. The strategies are sets of [`action`]s, and
    /// logging is on if either has any. The key is a folder key, or a user's key that stands for
    /// one: the file's or its directory's if it opens that, and otherwise a new one.
    pub struct Policy [48] {
        cipher: u8,
        mac: u8,
        flags: u8,
        reserved: [u8; 5],
        key: KeyId,
        file_strategy: Le32,
        directory_strategy: Le32,
        log_limit: Le64,
    }
}

impl Policy {
    /// The flag that asks for a new folder key in any case.
    pub const NEW_KEY: u8 = 1;

    /// Its algorithms.
    pub fn suite(&self) -> Result<Suite> {
        let cipher = Algorithm::from_code(self.cipher)?;
        let mac = Algorithm::from_code(self.mac)?;
        Suite { cipher, mac }.check()
    }

    /// Whether anything is logged.
    pub fn logs(&self) -> bool {
        self.file_strategy.get() | self.directory_strategy.get() != 0
    }

    /// The functions that it requires.
    pub fn functions(&self) -> u32 {
        let logging = if self.logs() { function::LOGGING } else { 0 };
        self.suite().unwrap_or_default().functions() | logging
    }

    fn check(&self) -> Result {
        let is_keyed = self.suite()?.functions() != 0;
        let unknown = self.file_strategy.get() & !action::OF_FILES
            | self.directory_strategy.get() & !action::OF_DIRECTORIES;
        let is_known = unknown == 0 && self.flags <= is_keyed.into() && self.reserved == [0; 5];
        if !is_known || is_keyed == (self.key == KeyId::default()) {
            Err(Error::Invalid("the policy is malformed"))
        } else if (1..MIN_LIMIT).contains(&self.log_limit.get()) {
            Err(Error::Invalid("a log needs at least 1024 bytes"))
        } else {
            Ok(())
        }
    }

    /// Whether it would log all that `old` does, and keep it for as long.
    fn logs_all_of(&self, old: &Self) -> bool {
        let dropped = old.file_strategy.get() & !self.file_strategy.get()
            | old.directory_strategy.get() & !self.directory_strategy.get();
        // No limit is recorded as 0, which becomes the largest.
        let room = |policy: &Self| policy.log_limit.get().wrapping_sub(1);
        dropped == 0 && room(self) >= room(old)
    }
}

impl State {
    pub(super) fn policy(&self) -> Policy {
        let mut policy = Policy::default();
        if let Some(seal) = &self.seal {
            (policy.cipher, policy.mac, policy.key) =
                (seal.cipher, seal.mac_algorithm, seal.source.key);
        }
        if let Some(log) = self
            .log
            .as_ref()
            .filter(|_| self.functions & function::LOGGING != 0)
        {
            let header = &log.ring.header;
            (policy.file_strategy, policy.directory_strategy) =
                (header.file_strategy, header.directory_strategy);
            policy.log_limit = header.max_size;
        }
        policy
    }
}

/// What the key and the algorithms of a policy come to.
#[derive(Clone, Copy)]
struct Choice {
    level: Option<Level>,
    /// Whether its key is a user's, for which a folder key is to be made.
    is_new: bool,
}

/// Resolves `policy` for a file at `own`, in a directory at `above`.
#[inline(never)]
fn choose(
    tree: &Tree,
    policy: &Policy,
    own: Option<Level>,
    above: Option<Level>,
) -> Result<Choice> {
    if policy.key == KeyId::default() {
        return Ok(Choice {
            level: None,
            is_new: false,
        });
    }
    // There is no way back to an old seal.
    let above = above.filter(|above| !above.is_old || own.is_none_or(|own| own.is_old));
    let mut near = [own, above].into_iter().flatten();
    let mut known = near.clone().find(|level| level.key == policy.key);
    let mut level = Level {
        key: policy.key,
        cipher: policy.cipher,
        mac: policy.mac,
        is_old: false,
    };
    if known.is_none() {
        let table = tree.key_table()?;
        let opens = |it: &Level| table.slots_of(&it.key).any(|slot| slot.user == policy.key);
        let named = table.slots_of(&policy.key).next().map(|_| level);
        known = named.or_else(|| near.find(opens));
    }
    let known = known.filter(|_| policy.flags & Policy::NEW_KEY == 0);
    if let Some(known) = known {
        (level.key, level.is_old) = (known.key, known.is_old);
    }
    Ok(Choice {
        level: Some(level),
        is_new: known.is_none(),
    })
}

/// Gives `node`, which is in the directory `parent`, the protection `policy`, and commits.
/// Nothing else may change its content or its names meanwhile.
///
/// A directory gains a function after its files. It takes another key or algorithm before them,
/// and must then be given the same policy again, which finishes any change that is under way.
#[inline(never)]
pub fn set_policy(
    tree: &Tree,
    (parent, node): (&Node, &NodeRef),
    caller: &dyn Caller,
    policy: &Policy,
    source: Source<'_>,
) -> Result {
    policy.check()?;
    if is_special(node) && (policy.cipher != 0 || policy.logs()) {
        return Err(Error::Invalid(
            "a link or a special file can only be tamper-evident",
        ));
    } else if !caller.is_owner() && !caller.is_admin() {
        return Err(denied("only its owner may change the protection of a file"));
    }
    let protector = Protected::unlock(tree, node)?;
    protector.lock()?.lost_rules.map_or(Ok(()), Err)?;
    let parent = Some(parent).filter(|parent| parent.address() != node.address());
    let level_of = |node| Ok::<_, Error>(claimed(tree, node)?.map(|seal| seal.level()));
    let above = parent.map_or(Ok(None), level_of)?;
    let own = level_of(node)?;
    let choice = choose(tree, policy, own, above)?;
    let old = protector.lock()?.policy();
    let is_converted = choice.is_new || choice.level != own;
    let logs = |it: &Policy| (it.file_strategy, it.directory_strategy, it.log_limit);
    let is_changed = is_converted || logs(policy) != logs(&old);
    let dropped = old.functions() & !policy.functions();
    if is_changed {
        check_log(&**protector.lock()?, caller, policy)?;
        let is_apart = above.filter(|above| is_converted && !above.is_old);
        let is_apart = is_apart.is_some_and(|it| choice.is_new || !suits(it, node, choice.level));
        let required = parent.map_or(Ok(0), |parent| tree.required_functions(parent))?;
        if is_apart || dropped & required != 0 && !is_special(node) {
            return Err(denied(
                "its directory requires that protection, and its own key",
            ));
        }
        check_file(tree, node, &old, policy)?;
    }
    let in_old_folder = above.is_some_and(|above| above.is_old);
    let finished = finish(tree, (node, &protector), in_old_folder);
    // A directory that is changing can be made to ask for less.
    if !(is_directory(node) && is_changed && finished == Err(Error::NotEmpty)) {
        finished?;
    }
    let mut change = Change::to(choice.level);
    change.in_old_folder = in_old_folder;
    if is_directory(node) && is_changed {
        let gained = policy.functions() & !old.functions();
        plan_directory(tree, (node, &protector), gained, choice, &mut change)?;
    }
    if let Some(level) = change.level.as_mut().filter(|_| choice.is_new) {
        level.key = slots::create(tree, &policy.key, caller.uid())?;
    }
    if policy.cipher != 0 {
        tree.clean_free_space()?;
    }
    if is_changed {
        apply(tree, (node, &protector), policy, change, source)?;
        log_change(tree, (node, &protector), caller, (&old, policy))?;
    }
    if !tree.has_changes() {
        return Ok(());
    }
    tree.commit()
}

/// Fails unless `caller` may make the log of `state` as `policy` has it.
fn check_log(state: &State, caller: &dyn Caller, policy: &Policy) -> Result {
    let old = state.policy();
    let kept_log = state.log.as_ref().map(|log| log.ring.header.max_size);
    // The records of a log that was stopped are as safe from the owner as the rest.
    let log_limit = kept_log.filter(|_| policy.logs()).unwrap_or(old.log_limit);
    let weakens_log = (old.logs() || policy.logs() && kept_log.is_some())
        && !policy.logs_all_of(&Policy { log_limit, ..old });
    if weakens_log && !caller.is_admin() {
        return Err(denied("only an administrator may make a log record less"));
    }
    Ok(())
}

/// Fails if the other names or the content of `node` stand in the way of `policy`.
fn check_file(tree: &Tree, node: &Node, old: &Policy, policy: &Policy) -> Result {
    if old.mac != 0 && policy.mac == 0 && has_body(node) && node.links() > 1 {
        return Err(denied(
            "a directory with another link to it may require integrity",
        ));
    }
    if old.cipher == 0 && policy.cipher != 0 && tree.is_write_once() {
        let has_content = has_body(node) && node.size() > 0;
        if has_content || !tree.stream_names(node)?.is_empty() {
            return Err(INDELIBLE);
        }
    }
    Ok(())
}

/// Logs the change from `old` to `policy`, and then ends the log if that is part of it.
#[inline(never)]
fn log_change(
    tree: &Tree,
    (node, protector): (&NodeRef, &Protected),
    caller: &dyn Caller,
    (old, policy): (&Policy, &Policy),
) -> Result {
    let done = if old.functions() & !policy.functions() != 0 {
        action::UNSECURE
    } else {
        action::SECURE
    };
    record(tree, node, caller, done, &[])?;
    if old.logs() && !policy.logs() {
        let txn = tree.begin_protected(node)?;
        let mut state = protector.lock()?;
        txn.require(state.functions & !function::LOGGING)?;
        state.functions &= !function::LOGGING;
    }
    Ok(())
}

/// Completes `change` for a directory that has `gained` functions, or fails if a file in it
/// would not suit it.
#[inline(never)]
fn plan_directory(
    tree: &Tree,
    (node, protector): (&NodeRef, &Protected),
    gained: u32,
    choice: Choice,
    change: &mut Change,
) -> Result {
    let seal = protector.lock()?.seal.filter(|seal| !seal.is_old());
    let own = seal.as_ref().map(Seal::level);
    let former = seal.as_ref().and_then(Seal::former);
    let mut wanted = choice.level.filter(|level| !level.is_old);
    if let Some((own, level)) = own.zip(wanted) {
        if own.covers(&level) && !choice.is_new {
            (change.former, wanted) = (former, None);
        } else if gained & (function::PRIVACY | function::INTEGRITY) == 0 {
            former.map_or(Ok(()), |_| Err(Error::NotEmpty))?;
            (change.former, wanted) = (Some(own), None);
        }
    }
    if gained == 0 && wanted.is_none() {
        return Ok(());
    }
    let records = check_members(tree, node, gained & INHERITED, wanted, 0)?;
    let keeps_names = own.is_some_and(|own| own.binds_names());
    change.names = wanted
        .filter(|it| it.binds_names() && !keeps_names)
        .map(|_| records);
    // They must not be behind their directory after a power cut.
    tree.commit()
}

/// Fails unless every file in `directory` has the `functions`, suits `level` and has none of the
/// `unfinished` flags. Returns a record for each.
#[inline(never)]
fn check_members(
    tree: &Tree,
    directory: &Node,
    functions: u32,
    level: Option<Level>,
    unfinished: u8,
) -> Result<Vec<NameRecord>> {
    let mut records = Vec::new();
    let Some(level) = level else {
        tree.bound_names(directory, &mut |_, name| {
            let has = has_functions(tree, functions, &*tree.open(name.target)?)?;
            has.then_some(()).ok_or(Error::NotEmpty)
        })?;
        return Ok(records);
    };
    each_member(tree, directory, &mut |name, member| {
        let (node, own) = member.map_err(|error| match error {
            Error::Protected(..) => Error::NotEmpty,
            error => error,
        })?;
        let seal = own.as_ref().map(|own| &own.seal);
        let is_ready = suits(level, &node, seal.map(|seal| seal.level()))
            && has_functions(tree, functions, &node)?
            && !seal.is_some_and(|seal| seal.has(unfinished));
        match own {
            _ if !is_ready => Err(Error::NotEmpty),
            Some(own) => records.push(NameRecord::new(name, &own.seal, own.durable)),
            None => Ok(()),
        }
    })?;
    Ok(records)
}

/// Finishes what an earlier change has left to do.
#[inline(never)]
fn finish(tree: &Tree, (node, protector): (&NodeRef, &Protected), in_old_folder: bool) -> Result {
    reencrypt::finish(tree, node, protector)?;
    let seal = protector.lock()?.seal;
    let Some((level, flags)) = seal.map(|seal| (seal.level(), seal.flags)) else {
        return Ok(());
    };
    let edit = |edit: &dyn Fn(&mut Seal)| {
        // What the flag has allowed must be gone for good before the flag is.
        tree.commit()?;
        let txn = tree.begin_protected(node)?;
        let mut state = protector.lock()?;
        state.seal.iter_mut().for_each(edit);
        tree.or_fail(|| state.seal(&txn))
    };
    if flags & Seal::IN_OLD_FOLDER != 0 && !in_old_folder {
        edit(&|seal| seal.flags &= !Seal::IN_OLD_FOLDER)?;
    }
    if flags & Seal::CHANGING != 0 {
        check_members(tree, node, 0, Some(level), Seal::CHANGING)?;
        edit(&|seal| seal.set_former(None))?;
    }
    Ok(())
}

/// Gives the new file `node` the policy and the default access rules of `parent`. Its mode must
/// be what POSIX makes of those rules.
#[inline(never)]
pub fn inherit(tree: &Tree, parent: &Node, node: &NodeRef, caller: &dyn Caller) -> Result {
    if parent.protection() == Protection::None {
        return Ok(());
    }
    let (mut policy, mut level, defaults) = {
        let parent = Protected::unlock(tree, parent)?;
        let state = parent.lock()?;
        let level = state.seal.as_ref().map(Seal::level);
        (state.policy(), level, List::of(&state.access, &[], true)?)
    };
    if is_special(node) {
        (policy, level) = (Policy::default(), level.and_then(Level::of_special));
    }
    let takes_policy = level.is_some() || policy.logs();
    let takes_rules = !defaults.is_empty() && node.entry().icb.file_type != file_type::SYMLINK;
    if !takes_policy && !takes_rules {
        return Ok(());
    }
    let protector = Protected::attach(node, State::empty(node)?)?;
    if takes_rules {
        let txn = tree.begin_protected(node)?;
        let mut state = protector.lock()?;
        let mut access = state.access.filtered(|_| false)?;
        if is_directory(node) {
            access = defaults.stored_in(&access, &[])?;
        }
        let mut rules = defaults.inherited();
        rules.complete(state.mode)?;
        rules.set_mode(state.mode)?;
        let access = rules.stored_in(&access, &[])?;
        txn.check_room(access.as_bytes().len() as u64)?;
        users::note(&txn, &rules.users()?)?;
        state.set_access(&txn, access)?;
    }
    if takes_policy {
        pass_on(tree, node, caller, &policy, level)?;
    }
    Ok(())
}

/// Gives the empty file `node` the log of `policy`, and `level`.
#[inline(never)]
pub(super) fn pass_on(
    tree: &Tree,
    node: &NodeRef,
    caller: &dyn Caller,
    policy: &Policy,
    level: Option<Level>,
) -> Result {
    let protector = Protected::unlock(tree, node)?;
    let nothing = &|_, _: &mut [u8]| Ok(());
    apply(tree, (node, &protector), policy, Change::to(level), nothing)?;
    record(tree, node, caller, action::SECURE, &[])
}

/// Applies `change` and the log of `policy`, but not the end of logging, which must come after
/// the last record.
pub(super) fn apply(
    tree: &Tree,
    (node, protector): (&NodeRef, &Protected),
    policy: &Policy,
    change: Change,
    source: Source<'_>,
) -> Result {
    let own = protector.lock()?.seal.as_ref().map(Seal::level);
    if own != change.level {
        convert(tree, (node, protector), change, source)?;
        reencrypt::finish(tree, node, protector)?;
    }
    if policy.logs() {
        start_log(tree, (node, protector), policy)
    } else {
        Ok(())
    }
}

#[inline(never)]
fn start_log(tree: &Tree, (node, protector): (&NodeRef, &Protected), policy: &Policy) -> Result {
    let txn = tree.begin_protected(node)?;
    let mut state = protector.lock()?;
    let state = &mut **state;
    let wanted = LogHeader {
        file_strategy: policy.file_strategy,
        directory_strategy: policy.directory_strategy,
        max_size: policy.log_limit,
        ..LogHeader::default()
    };
    let key = state.keys.as_deref().map(|keys| &keys.log);
    if let Some(log) = &mut state.log {
        log.configure(&txn, key, &wanted)?;
    } else {
        let mut log = Log::create(&txn)?;
        log.configure(&txn, key, &wanted)?;
        state.log = Some(log);
    }
    txn.require(state.functions | function::LOGGING)?;
    state.functions |= function::LOGGING;
    Ok(())
}
