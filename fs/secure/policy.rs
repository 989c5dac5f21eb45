// SPDX-License-Identifier: GPL-2.0

//! What a user chooses for a file or a directory, and what new files inherit.

use super::access::List;
use super::convert::{convert, Source};
use super::file::Protected;
use super::log::{action, Log, MIN_LIMIT};
use super::permit::{check_has, record, INHERITED};
use super::state::{has_body, is_directory, State};
use super::suite::Suite;
use super::{denied, users, Caller};
use crate::format::bytes::{recorded, Le32, Le64};
use crate::format::entry::file_type;
use crate::format::error::{Error, Result};
use crate::format::secure::{function, Algorithm, KeyId, LogHeader};
use crate::tree::{Node, NodeRef, Protection, Tree};

recorded! {
    /// The protection of a file. All zeros is none.
    ///
    /// The algorithms are [`Algorithm::code`]s. The strategies are sets of [`action`]s, and
    /// logging is on if either has any.
    pub struct Policy [48] {
        cipher: u8,
        mac: u8,
        reserved: [u8; 6],
        key: KeyId,
        file_strategy: Le32,
        directory_strategy: Le32,
        log_limit: Le64,
    }
}

impl Policy {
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
        if unknown != 0 || self.reserved != [0; 6] || is_keyed == (self.key == KeyId::default()) {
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

/// Gives `node`, which is in the directory `parent`, the protection `policy`, and commits.
/// Nothing else may change its content or its names meanwhile.
#[inline(never)]
pub fn set_policy(
    tree: &Tree,
    (parent, node): (&Node, &NodeRef),
    caller: &dyn Caller,
    policy: &Policy,
    source: Source<'_>,
) -> Result {
    policy.check()?;
    if !has_body(node) && !is_directory(node) {
        return Err(Error::Invalid(
            "only files and directories can be protected",
        ));
    } else if !caller.is_owner() && !caller.is_admin() {
        return Err(denied("only its owner may change the protection of a file"));
    }
    let protector = Protected::unlock(tree, node)?;
    protector.lock()?.lost_rules.map_or(Ok(()), Err)?;
    let (old, kept_log) = protector.lock().map(|state| {
        (
            state.policy(),
            state.log.as_ref().map(|log| log.ring.header.max_size),
        )
    })?;
    if old == *policy {
        return Ok(());
    }
    // The records of a log that was stopped are as safe from the owner as the rest.
    let log_limit = kept_log.filter(|_| policy.logs()).unwrap_or(old.log_limit);
    let weakens_log = (old.logs() || policy.logs() && kept_log.is_some())
        && !policy.logs_all_of(&Policy { log_limit, ..old });
    let dropped = old.functions() & !policy.functions();
    if weakens_log && !caller.is_admin() {
        return Err(denied("only an administrator may make a log record less"));
    } else if parent.address() != node.address() && dropped & tree.required_functions(parent)? != 0
    {
        return Err(denied("its directory requires that protection"));
    } else if dropped & function::INTEGRITY != 0 && has_body(node) && node.links() > 1 {
        return Err(denied(
            "a directory with another link to it may require integrity",
        ));
    }
    if is_directory(node) && policy.functions() & !old.functions() != 0 {
        check_members(tree, node, policy.functions())?;
        // They must not be behind their directory after a power cut.
        tree.commit()?;
    }
    apply(tree, (node, &protector), &old, policy, source)?;
    let done = if dropped != 0 {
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
    tree.commit()?;
    // The commit erases the old content last, and this makes that durable too.
    tree.volume().medium().barrier()
}

/// Gives the new file `node` the policy and the default access rules of `parent`. Its mode must
/// be what POSIX makes of those rules.
#[inline(never)]
pub fn inherit(tree: &Tree, parent: &Node, node: &NodeRef, caller: &dyn Caller) -> Result {
    if parent.protection() == Protection::None || node.entry().icb.file_type == file_type::SYMLINK {
        return Ok(());
    }
    let (policy, defaults) = {
        let parent = Protected::unlock(tree, parent)?;
        let state = parent.lock()?;
        (state.policy(), List::of(&state.access, &[], true)?)
    };
    let takes_policy = policy.functions() != 0 && (has_body(node) || is_directory(node));
    if !takes_policy && defaults.is_empty() {
        return Ok(());
    }
    let protector = Protected::attach(node, State::empty(node)?)?;
    if !defaults.is_empty() {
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
        apply(
            tree,
            (node, &protector),
            &Policy::default(),
            &policy,
            &|_, _| Ok(()),
        )?;
        record(tree, node, caller, action::SECURE, &[])?;
    }
    Ok(())
}

/// Applies all of `policy` but the end of logging, which must come after the last record.
fn apply(
    tree: &Tree,
    (node, protector): (&NodeRef, &Protected),
    old: &Policy,
    policy: &Policy,
    source: Source<'_>,
) -> Result {
    if (old.cipher, old.mac, old.key) != (policy.cipher, policy.mac, policy.key) {
        convert(
            tree,
            (node, protector),
            (policy.suite()?, policy.key),
            source,
        )?;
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

/// Fails unless every file in `directory` has the `functions`.
fn check_members(tree: &Tree, directory: &Node, functions: u32) -> Result {
    let mut result = Ok(());
    tree.list(directory, 0, &mut |listed| {
        let member = tree.address(listed.inode).and_then(|at| tree.open(at));
        result = member.and_then(|member| check_has(tree, functions & INHERITED, &member));
        result.is_ok()
    })?;
    result.map_err(|error| match error {
        Error::Protected(..) => Error::NotEmpty,
        error => error,
    })
}
