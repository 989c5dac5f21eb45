// SPDX-License-Identifier: GPL-2.0

//! What a caller asks before an operation on a protected file.

use super::access::{permission, posix_default_acl, List};
use super::file::{peek, report, Protected};
use super::log::{action, new_record};
use super::state::{is_directory, State};
use super::{denied, users, Caller};
use crate::env::Vec;
use crate::format::error::{Error, Refusal, Result};
use crate::tree::{Node, NodeRef, ProtectedTxn, Protection, Tree};
use crate::volume::space::Claim;
use zerocopy::IntoBytes;

/// The actions that change nothing.
const READING: u32 = action::READ | action::READ_ATTRIBUTES | action::READ_STREAM | action::EXPORT;

/// What a file is wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// To list or search a directory. Names are not secret, so that needs no key.
    Names,
    /// Anything else.
    Use,
}

/// As [`super::unlock`]. An administrator may also empty a directory that has been given up, and
/// use a file whose access rules are lost.
pub fn check_access(tree: &Tree, node: &Node, caller: &dyn Caller, purpose: Purpose) -> Result {
    if node.protection() == Protection::None
        || is_directory(node) && is_discarded(node)? && caller.is_admin()
    {
        return Ok(());
    }
    let protector = match Protected::try_unlock(tree, node, &mut None) {
        Err(Error::Protected(Refusal::NoKey, _)) if purpose == Purpose::Names => return Ok(()),
        Err(_) => Protected::unlock(tree, node)?,
        Ok(protector) => protector,
    };
    protector.check_access(tree, node, caller)
}

/// Fails if the attributes of `node`, or its list of streams, are not what its seal vouches for.
/// Without the key they are given unchecked, as a security module must be given its labels.
#[inline(never)]
pub fn check_attributes(tree: &Tree, node: &Node) -> Result {
    if !node.is_encoded() {
        return Ok(());
    }
    let checked = Protected::try_unlock(tree, node, &mut None)
        .and_then(|protector| protector.lock()?.check_stream_names(tree, node));
    match checked {
        Err(error @ Error::Protected(Refusal::Tampered, _)) => {
            report(tree, node, error);
            Err(error)
        }
        Err(Error::Protected(..) | Error::Unsupported(_)) => Ok(()),
        checked => checked,
    }
}

/// The value of the access ACL of `node`, or of its default ACL.
pub fn acl(tree: &Tree, node: &Node, is_default: bool) -> Result<Option<Vec<u8>>> {
    if node.protection() == Protection::None {
        return Ok(None);
    }
    peek(tree, node, |state| {
        state.lost_rules.map_or(Ok(()), Err)?;
        if !is_default {
            return state.rules(node)?.to_posix();
        }
        posix_default_acl(&state.access, state.mode)
    })
}

/// Shows `visit` the names of the ACLs of `node`. A volume of version 0.1.0 lists none, as that
/// version did not, until it has a key table.
#[inline(never)]
pub fn list_acls(tree: &Tree, node: &Node, visit: &mut dyn FnMut(&[u8]) -> Result) -> Result {
    if node.protection() == Protection::None {
        return Ok(());
    }
    let names = [&b"system.posix_acl_access"[..], b"system.posix_acl_default"];
    for (name, is_default) in names.into_iter().zip([false, true]) {
        let is_listed = acl(tree, node, is_default)
            .and_then(|value| Ok(value.is_some() && tree.key_table()?.copies > 0));
        match is_listed {
            Ok(true) => visit(name)?,
            Err(error) if error.is_transient() => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

/// The mode of `node`. Where another system left the two apart, its access rules prevail.
pub fn mode(tree: &Tree, node: &Node) -> Result<u16> {
    let recorded = node.entry().mode();
    match peek(tree, node, |state| Ok(state.rules(node)?.mode(recorded))) {
        // Such a file stays locked, whatever its mode.
        Err(error) if !error.is_transient() => Ok(recorded),
        mode => mode,
    }
}

/// Sets or removes an ACL of `node`. An access ACL comes with the `mode` that it stands for.
pub fn set_acl(tree: &Tree, node: &NodeRef, value: Option<&[u8]>, mode: Option<u16>) -> Result {
    if node.protection() == Protection::None && value.is_none() {
        return mode.map_or(Ok(()), |mode| tree.begin_protected(node)?.set_mode(mode));
    }
    let protector = Protected::unlock(tree, node)?;
    let txn = tree.begin_protected(node)?;
    let mut state = protector.lock()?;
    let old = match mode {
        Some(_) => state.rules(node)?,
        None => List::of(&state.access, &[], true)?,
    };
    let mut list = old.with_posix(value)?;
    if let Some(mode) = mode {
        list.complete(mode)?;
        list.set_mode(mode)?;
    }
    let access = list.stored_in(&state.access, &[])?;
    if access.as_bytes().len() > state.access.as_bytes().len() {
        txn.check_room(access.as_bytes().len() as u64)?;
    }
    users::note(&txn, &list.users()?)?;
    state.set_access(&txn, access)?;
    mode.map_or(Ok(()), |mode| {
        state.mode = mode;
        txn.set_mode(mode)
    })
}

/// Fails unless `caller` may take a name from `node`.
pub fn check_delete(tree: &Tree, node: &Node, caller: &dyn Caller) -> Result {
    if node.protection() == Protection::None || is_discarded(node)? && caller.is_admin() {
        return Ok(());
    }
    let protector = Protected::unlock(tree, node)?;
    protector.check_access(tree, node, caller)?;
    let rules = protector.lock()?.rules(node)?;
    let allowed = rules.allows(caller, permission::DELETE) || caller.is_admin();
    allowed
        .then_some(())
        .ok_or(denied("an access rule forbids deleting the file"))
}

/// Fails unless the rules for the user stream `name` give `caller` the [`permission`] `wanted`.
#[inline(never)]
pub fn check_stream(
    tree: &Tree,
    node: &Node,
    caller: &dyn Caller,
    name: &[u8],
    wanted: u32,
) -> Result {
    if node.protection() == Protection::None {
        return Ok(());
    }
    let protector = Protected::unlock(tree, node)?;
    protector.check_access(tree, node, caller)?;
    // A name that cannot be recorded has no rules.
    let name = tree.recorded_name(name).unwrap_or_default();
    if name.is_empty() {
        return Ok(());
    }
    let rules = List::of(&protector.lock()?.access, &name, false)?;
    let allowed = rules.allows(caller, wanted) || caller.is_admin();
    allowed
        .then_some(())
        .ok_or(denied("an access rule forbids that use of the stream"))
}

pub(super) fn is_discarded(node: &Node) -> Result<bool> {
    Protected::of(node).map_or(Ok(false), |protector| Ok(protector.lock()?.discarded))
}

/// Whether [`record`] would log any of `actions`.
pub fn logs(tree: &Tree, node: &Node, actions: u32) -> Result<bool> {
    Ok(logged(tree, node, actions)? != 0)
}

fn logged(tree: &Tree, node: &Node, actions: u32) -> Result<u32> {
    if node.protection() == Protection::None {
        return Ok(0);
    }
    match peek(tree, node, |state| Ok(actions & state.strategy(node))) {
        // A file whose streams are not sound stays locked, so only its attributes can be read.
        Err(error) if !error.is_transient() => Ok(0),
        actions => actions,
    }
}

/// Logs that `caller` is about to do `actions` to `node`, as far as its strategy asks for them.
/// `name` is that of the stream or of the directory's file that they concern.
///
/// What cannot be logged is refused, except to an administrator, and to the owner if it changes
/// nothing. The kernel's log has it then.
#[inline(never)]
pub fn record(
    tree: &Tree,
    node: &NodeRef,
    caller: &dyn Caller,
    actions: u32,
    name: &[u8],
) -> Result {
    let actions = logged(tree, node, actions)?;
    if actions == 0 {
        return Ok(());
    }
    let mut record = new_record(caller.uid(), actions, &detail(tree, node, actions, name)?)?;
    // A full volume must still be able to delete.
    let claim = if actions & (action::REMOVE | action::TRUNCATE) == 0 {
        Claim::Growth
    } else {
        Claim::Copy
    };
    let mut append = || {
        let protector = Protected::try_unlock(tree, node, &mut None)?;
        let txn = tree.begin_protected(node)?;
        let mut state = protector.lock()?;
        if let Some(log) = &state.log {
            // The header, and the record's two parts.
            txn.check_stream_room(&log.stream, 3, claim)?;
        }
        users::note(&txn, &[caller.uid()])?;
        state.append(&txn, &mut record)
    };
    let is_excused = caller.is_admin() || caller.is_owner() && actions & !READING == 0;
    let mut appended = append();
    if is_excused && appended == Err(Error::NoSpace) && !tree.is_write_once() {
        appended = tree.commit().and_then(|()| append());
    }
    let Err(error @ (Error::ReadOnly(_) | Error::NoSpace | Error::Protected(Refusal::NoKey, _))) =
        appended
    else {
        return appended;
    };
    let inode = tree.inode_number(node.address());
    let uid = caller.uid();
    let outcome = if is_excused { "allowed" } else { "refused" };
    tree.volume().report(format_args!(
        "inode {inode}: action {actions:#x} of user {uid} cannot be logged, and is {outcome}: {error}"
    ));
    is_excused.then_some(()).ok_or(error)
}

/// The action dependent area (S 5.5.10.8).
#[inline(never)]
fn detail(tree: &Tree, node: &Node, actions: u32, name: &[u8]) -> Result<Vec<u8>> {
    if actions & (action::EXPORT | action::IMPORT) != 0 {
        let mut place = Vec::from_slice(&tree.volume().descriptors().logical.label)?;
        let at = crate::format::address::LbAddr::from(node.address());
        return place.extend_from_slice(at.as_bytes()).map(|()| place);
    } else if name.is_empty() {
        return Ok(Vec::new());
    }
    let name = tree.recorded_name(name)?;
    let mut area = Vec::from_slice(&[name.len() as u8, 0])?;
    area.extend_from_slice(&name).map(|()| area)
}

impl State {
    /// The actions on `node` that are logged.
    fn strategy(&self, node: &Node) -> u32 {
        let policy = self.policy();
        if self.discarded {
            0
        } else if is_directory(node) {
            policy.directory_strategy.get()
        } else {
            policy.file_strategy.get()
        }
    }

    pub(super) fn append(&mut self, txn: &ProtectedTxn<'_>, record: &mut [u8]) -> Result {
        let key = self.keys.as_deref().map(|keys| &keys.log);
        self.log
            .as_mut()
            .map_or(Ok(()), |log| log.append(txn, key, record))
    }
}
