// SPDX-License-Identifier: GPL-2.0

//! The requests with which `udfctl` works on a mounted volume.
//!
//! They travel as extended attributes named [`PREFIX`] and a request, because a file that is
//! locked cannot be opened for an ioctl. None is listed.

use super::access::{self, class, permission, List};
use super::file::{peek, Protected};
use super::log::{action, record_len};
use super::members::claimed;
use super::permit::record;
use super::seal::Seal;
use super::state::{count_licenses, has_body, is_directory, read_whole, State};
use super::{check_stream, denied, records, set_policy, slots, users, Caller, Policy, Source};
use crate::env::{self, Vec};
use crate::format::bytes::{self, clamp_usize, recorded, Le32};
use crate::format::error::{Error, Result};
use crate::format::secure::{stream, AccessRule, KeyId, LogRecord};
use crate::tree::{Node, NodeRef, Protection, StreamKind, Tree};
use core::ffi::CStr;
use core::fmt::{self, Write};
use zerocopy::IntoBytes;

/// What the name of each request starts with.
pub const PREFIX: &CStr = c"system.udf_rs.";
/// The most that one request reads.
pub const WINDOW: u64 = 64 << 10;

/// The requests.
pub mod request {
    /// Get: a [`super::Status`], then the reason why the caller is refused the file, if any.
    /// Set: a [`super::Policy`].
    pub const POLICY: &str = "policy";
    /// Get `stream/OFFSET/NAME`: a window of a security stream.
    pub const STREAM: &str = "stream/";
    /// Get `export/OFFSET/NAME`: a window of a user stream, or without a name of the default
    /// stream, checked and as it is recorded.
    pub const EXPORT: &str = "export/";
    /// Get: nothing, if the access log is sound. Set: records to add to it.
    pub const LOG: &str = "log";
    /// Set: an access rule, then the name of its stream. Of a rule for the file itself only the
    /// permission to delete is taken. [`super::NO_RULE`] removes a rule for a stream.
    pub const RULE: &str = "rule";
    /// Set: the licence stream, once.
    pub const LICENSE: &str = "license";
    /// Set: logs that the file has been imported.
    pub const IMPORTED: &str = "imported";
    /// Get: a [`super::KeyStatus`], then the slots of the file's folder key.
    pub const KEYS: &str = "keys";
    /// Set: the name of a loaded key, which gets a slot of the file's folder key.
    pub const ADD_SLOT: &str = "add-slot";
    /// Set: the name of a user's key, whose slot is erased.
    pub const REMOVE_SLOT: &str = "remove-slot";
    /// Set: erases free space, which may hold what a former key has encrypted.
    pub const ERASE: &str = "erase";
    /// Get: nothing. If a key has been removed, the kernel drops at once what it has decrypted.
    pub const FORGET: &str = "forget";
    /// Set: gives the file up, so that it can be deleted although it cannot be unlocked. With a
    /// value, it gives up that name in a directory.
    pub const DISCARD: &str = "discard";
}

/// The permissions that remove a rule.
pub const NO_RULE: u32 = u32::MAX;

const EXPORT_SECONDS: i64 = 60;
const ADMIN_ONLY: Error = denied("only an administrator may do that");
const OWNER_ONLY: Error = denied("only the owner of the file may do that");
const MALFORMED: Error = Error::Invalid("the request is malformed");

recorded! {
    /// How a file is protected.
    pub struct Status [56] {
        policy: Policy,
        functions: Le32,
        licenses: Le32,
    }

    /// The key of a file. The flags are those of its seal.
    pub struct KeyStatus [28] {
        key: KeyId,
        is_old: u8,
        flags: u8,
        reserved: [u8; 2],
    }
}

struct Text(Vec<u8>);

impl Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0
            .extend_from_slice(text.as_bytes())
            .map_err(|_| fmt::Error)
    }
}

/// Whether `request` may change how the file's content is recorded, or whether it can be read.
pub fn affects_content(request: &[u8]) -> bool {
    [request::POLICY, request::LICENSE, request::DISCARD]
        .map(str::as_bytes)
        .contains(&request)
}

/// The offset and the name in `request`, if it starts with `kind`.
fn window<'a>(request: &'a [u8], kind: &str) -> Option<(u64, &'a [u8])> {
    let mut parts = request
        .strip_prefix(kind.as_bytes())?
        .splitn(2, |&byte| byte == b'/');
    let offset = core::str::from_utf8(parts.next()?).ok()?.parse().ok()?;
    Some((offset, parts.next()?))
}

fn window_buffer(offset: u64, size: u64) -> Result<Vec<u8>> {
    Vec::filled(size.saturating_sub(offset).min(WINDOW) as usize, 0)
}

fn window_of(value: &[u8], offset: u64) -> Result<Vec<u8>> {
    Vec::from_slice(bytes::take(
        &mut value.get(clamp_usize(offset)..).unwrap_or(&[]),
        WINDOW,
    ))
}

/// Answers `request` about `node`.
#[inline(never)]
pub fn get(tree: &Tree, node: &NodeRef, caller: &dyn Caller, request: &[u8]) -> Result<Vec<u8>> {
    let is_keeper = caller.is_owner() || caller.is_admin();
    if request == request::POLICY.as_bytes() {
        status(tree, node)
    } else if request == request::KEYS.as_bytes() {
        key_status(tree, node)
    } else if request == request::LOG.as_bytes() {
        is_keeper.then_some(()).ok_or(OWNER_ONLY)?;
        let protector = Protected::unlock(tree, node)?;
        let state = protector.lock()?;
        let key = state.keys.as_deref().map(|keys| &keys.log);
        state
            .log
            .as_ref()
            .ok_or(Error::NoAttribute)?
            .verify(tree, key)?;
        Ok(Vec::new())
    } else if let Some((offset, name)) = window(request, request::STREAM) {
        if is_keeper || name != stream::LOG && caller.may_read() {
            security_stream(tree, node, name, offset)
        } else {
            Err(OWNER_ONLY)
        }
    } else if let Some((offset, name)) = window(request, request::EXPORT) {
        caller
            .may_read()
            .then_some(())
            .ok_or(denied("the file may not be read"))?;
        export(tree, node, caller, name, offset)
    } else {
        Err(Error::NoAttribute)
    }
}

/// Carries out `request` with `value` on `node`, which is in `parent` and holds `source`.
#[inline(never)]
pub fn set(
    tree: &Tree,
    (parent, node): (&Node, &NodeRef),
    caller: &dyn Caller,
    (request, value): (&[u8], &[u8]),
    source: Source<'_>,
) -> Result {
    let admin = caller.is_admin().then_some(()).ok_or(ADMIN_ONLY);
    let owner = caller
        .is_owner()
        .then_some(())
        .ok_or(OWNER_ONLY)
        .or(admin.map_err(|_| OWNER_ONLY));
    match core::str::from_utf8(request).unwrap_or("") {
        request::POLICY => {
            let policy = zerocopy::FromBytes::read_from_bytes(value).map_err(|_| MALFORMED)?;
            set_policy(tree, (parent, node), caller, &policy, source)
        }
        request::RULE => owner.and_then(|()| set_rule(tree, node, caller, value)),
        request::IMPORTED => owner.and_then(|()| record(tree, node, caller, action::IMPORT, &[])),
        request::LOG => admin.and_then(|()| add_records(tree, node, value)),
        request::LICENSE => admin.and_then(|()| set_license(tree, node, value)),
        request::ADD_SLOT => slots::add(tree, claimed(tree, node)?.as_deref(), &key_name(value)?),
        request::REMOVE_SLOT => {
            super::unlock(tree, node)?;
            slots::remove(
                tree,
                claimed(tree, node)?.as_deref(),
                caller,
                &key_name(value)?,
            )
        }
        request::ERASE => owner.and_then(|()| erase(tree, node)),
        request::DISCARD if !value.is_empty() => admin.and_then(|()| give_up(tree, node, value)),
        request::DISCARD => admin.and_then(|()| discard(tree, node)),
        _ => Err(Error::Unsupported("that request")),
    }
}

fn status(tree: &Tree, node: &Node) -> Result<Vec<u8>> {
    let mut status = Status {
        functions: tree.required_functions(node)?.into(),
        ..Status::default()
    };
    let mut refusal = None;
    if node.protection() != Protection::None {
        let known = peek(tree, node, |state| {
            Ok((state.policy(), state.licenses.into()))
        });
        (status.policy, status.licenses) = match known {
            Err(error) if error.is_transient() => return Err(error),
            known => known.unwrap_or_default(),
        };
        refusal = Protected::try_unlock(tree, node, &mut None).err();
    } else if !tree.is_secure() {
        return Err(Error::Unsupported("security outside the Secure UDF domain"));
    }
    let mut text = Text(Vec::from_slice(status.as_bytes())?);
    refusal
        .map_or(Ok(()), |why| write!(text, "{why}"))
        .map_err(|_| Error::NoMemory)?;
    Ok(text.0)
}

#[inline(never)]
fn key_status(tree: &Tree, node: &Node) -> Result<Vec<u8>> {
    let seal = claimed(tree, node)?.ok_or(Error::NoAttribute)?;
    let status = KeyStatus {
        key: seal.source.key,
        is_old: seal.is_old().into(),
        flags: seal.flags,
        reserved: [0; 2],
    };
    let mut answer = Vec::from_slice(status.as_bytes())?;
    if !seal.is_old() {
        for slot in tree.key_table()?.slots_of(&status.key) {
            answer.extend_from_slice(slot.as_bytes())?;
        }
    }
    Ok(answer)
}

fn key_name(value: &[u8]) -> Result<KeyId> {
    zerocopy::FromBytes::read_from_bytes(value).map_err(|_| MALFORMED)
}

#[inline(never)]
fn erase(tree: &Tree, node: &Node) -> Result {
    claimed(tree, node)?.ok_or(Error::NoAttribute)?;
    super::unlock(tree, node)?;
    tree.note_unclean()?;
    tree.clean_free_space()?;
    tree.commit()
}

/// These hold nothing that is secret from a reader of the medium, so they need no key.
fn security_stream(tree: &Tree, node: &Node, name: &[u8], offset: u64) -> Result<Vec<u8>> {
    let is_known = [stream::ACCESS, stream::ACCESS_SPACED, stream::LOG].contains(&name)
        || stream::PROTECTIVE.contains(&name);
    if name == stream::USERS {
        let users = tree.volume_stream(name)?.ok_or(Error::NoAttribute)?;
        return window_of(&read_whole(tree, &users, records::MAX_LEN)?, offset);
    }
    let protector = Protected::of(node);
    let _unchanging = protector.as_ref().map(Protected::lock).transpose()?;
    let stream = tree
        .find_stream(node, name, StreamKind::System)?
        .filter(|_| is_known);
    let stream = stream.ok_or(Error::NoAttribute)?;
    let mut buffer = window_buffer(offset, stream.size())?;
    tree.read(&stream, offset, &mut buffer).map(|()| buffer)
}

fn export(
    tree: &Tree,
    node: &NodeRef,
    caller: &dyn Caller,
    name: &[u8],
    offset: u64,
) -> Result<Vec<u8>> {
    super::unlock(tree, node)?;
    let protector = Protected::of(node).ok_or(Error::NoAttribute)?;
    let seal = protector.lock()?.seal;
    if has_body(node) && seal.is_some_and(|seal| seal.has(Seal::CHANGING)) {
        return Err(Error::Invalid("the file's key is half replaced"));
    }
    // An export takes many requests. They share a record, but not for ever.
    let exporter = Some((caller.uid(), env::now().seconds / EXPORT_SECONDS));
    if offset == 0 && name.is_empty() || protector.lock()?.exporter != exporter {
        record(tree, node, caller, action::EXPORT | action::READ, &[])?;
        protector.lock()?.exporter = exporter;
    }
    if !name.is_empty() {
        check_stream(tree, node, caller, name, permission::READ)?;
        record(tree, node, caller, action::READ_STREAM, name)?;
        let value = protector.lock()?.user_stream(tree, node, name, false)?;
        return window_of(&value.ok_or(Error::NoAttribute)?, offset);
    }
    // Content that is recorded as it is may have bypassed the device's cache: it is for read(2).
    let mut state = protector.lock()?;
    let size = if has_body(node) && state.keys.is_some() {
        node.size()
    } else {
        0
    };
    let mut buffer = window_buffer(offset, state.suite()?.recorded_len(size))?;
    state
        .content(tree, node)?
        .read_as(offset, &mut buffer, false)?;
    Ok(buffer)
}

#[inline(never)]
fn set_rule(tree: &Tree, node: &NodeRef, caller: &dyn Caller, value: &[u8]) -> Result {
    let rule: AccessRule = bytes::load(value, 0).ok_or(MALFORMED)?;
    let name = value.get(AccessRule::SIZE..).unwrap_or(&[]);
    let permissions = Some(rule.permissions.get()).filter(|&bits| bits != NO_RULE);
    access::check_rule(&AccessRule {
        permissions: permissions.unwrap_or(0).into(),
        ..rule
    })?;
    let class = rule.kind.get() & !class::DEFAULT;
    let id = rule.id.get();
    let is_default = rule.kind.get() & class::DEFAULT != 0;
    if class == 0 || is_default && (!name.is_empty() || !is_directory(node)) {
        return Err(MALFORMED);
    }
    let protector = Protected::unlock(tree, node)?;
    record(tree, node, caller, action::WRITE_ATTRIBUTES, &[])?;
    let txn = tree.begin_protected(node)?;
    let mut state = protector.lock()?;
    let recorded_name = tree.recorded_name(name)?;
    let stream = if name.is_empty() {
        name
    } else {
        &recorded_name
    };
    let mut list = if name.is_empty() && !is_default {
        state.rules(node)?
    } else {
        List::of(&state.access, stream, is_default)?
    };
    if name.is_empty() {
        let old = list.get(class, id).ok_or(Error::NoAttribute)? & !permission::DELETE;
        list.set(
            class,
            id,
            Some(old | permissions.ok_or(MALFORMED)? & permission::DELETE),
        )?;
    } else {
        list.set(class, id, permissions)?;
    }
    let access = list.stored_in(&state.access, stream)?;
    txn.check_room(access.as_bytes().len() as u64)?;
    users::note(&txn, &list.users()?)?;
    state.set_access(&txn, access)
}

/// Adds the records of an imported log, with new sequence numbers.
#[inline(never)]
fn add_records(tree: &Tree, node: &NodeRef, mut value: &[u8]) -> Result {
    let protector = Protected::unlock(tree, node)?;
    let txn = tree.begin_protected(node)?;
    let mut state = protector.lock()?;
    state.log.as_ref().ok_or(Error::NoAttribute)?;
    txn.check_room(value.len() as u64)?;
    while !value.is_empty() {
        let fixed: LogRecord = bytes::load(value, 0).ok_or(MALFORMED)?;
        let len = record_len(&fixed)
            .filter(|&len| len <= value.len())
            .ok_or(MALFORMED)?;
        users::note(&txn, &[fixed.id.get()])?;
        state.append(
            &txn,
            &mut Vec::from_slice(bytes::take(&mut value, len as u64))?,
        )?;
    }
    Ok(())
}

#[inline(never)]
fn set_license(tree: &Tree, node: &NodeRef, value: &[u8]) -> Result {
    let count = count_licenses(value, node.address().block.0).map_err(|_| MALFORMED)?;
    if !has_body(node) {
        return Err(Error::Invalid("only a file can have a licence"));
    }
    let protector = Protected::unlock(tree, node)?;
    let txn = tree.begin_protected(node)?;
    let mut state = protector.lock()?;
    txn.check_room(value.len() as u64)?;
    let mut license = txn.open_stream(stream::LICENSE, StreamKind::System)?;
    txn.replace_stream((stream::LICENSE, &mut license), value, false)?;
    state.licenses = count;
    txn.set_encoded(count > 0 || state.keys.is_some());
    Ok(())
}

/// Lets `name` in `directory` be looked up, whatever is wrong with it.
#[inline(never)]
fn give_up(tree: &Tree, directory: &Node, name: &[u8]) -> Result {
    let digest = tree.name_digest(name)?;
    Protected::unlock(tree, directory)?.lock()?.given_up = Some(digest);
    Ok(())
}

/// This lasts only while the node is in memory. Nothing is recorded.
#[inline(never)]
fn discard(tree: &Tree, node: &NodeRef) -> Result {
    tree.check_writable()?;
    if node.protection() == Protection::None {
        return Ok(());
    }
    let mut state = State::empty(node)?;
    state.discarded = true;
    let protector = Protected::attach(node, state)?;
    let txn = tree.begin_protected(node)?;
    let mut state = protector.lock()?;
    state.discarded = true;
    txn.set_encoded(true);
    Ok(())
}
