// SPDX-License-Identifier: GPL-2.0

//! Access control rules (S 5.2), and the POSIX ACLs that are a view of them.
//!
//! The kernel enforces reading, writing and executing the file through that view. What POSIX
//! lacks is decided here: deleting the file, and using one of its streams.

use super::records::Records;
use super::Caller;
use crate::env::Vec;
use crate::format::bytes::{self, recorded, Le16, Le32};
use crate::format::error::{Error, Result, Structure};
use crate::format::secure::{AccessRule, POSIX_ID};
use zerocopy::IntoBytes;

/// Whom a rule is for (S 5.2.5.7). The numbers are those of Linux's ACL entries too.
#[allow(missing_docs)]
pub mod class {
    pub const OWNER: u32 = 1;
    pub const USER: u32 = 2;
    pub const OWNING_GROUP: u32 = 4;
    pub const GROUP: u32 = 8;
    pub const MASK: u32 = 16;
    pub const OTHER: u32 = 32;
    /// Added to any of them for a rule that a directory hands down.
    pub const DEFAULT: u32 = 1 << 16;
}

/// What a rule grants (S 5.2.5.8).
#[allow(missing_docs)]
pub mod permission {
    pub const READ: u32 = 1;
    pub const WRITE: u32 = 1 << 1;
    pub const DELETE: u32 = 1 << 3;
    pub const ALL: u32 = 0xf;
}

use class::*;
use permission::{ALL, DELETE};

const XATTR_VERSION: [u8; 4] = 2u32.to_le_bytes();

recorded! {
    /// An entry of the attributes `system.posix_acl_access` and `system.posix_acl_default`.
    pub struct PosixEntry [8] {
        tag: Le16,
        permissions: Le16,
        id: Le32,
    }
}

/// One rule, without the flag that makes it a default.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Rule {
    class: u32,
    id: u32,
    permissions: u32,
}

/// Turns POSIX's `rwx` into the standard's bits, and back.
fn mirror(bits: u32) -> u32 {
    (bits & 1) << 2 | bits & 2 | (bits & 4) >> 2
}

fn is_named(class: u32) -> bool {
    matches!(class & !DEFAULT, USER | GROUP)
}

/// Fails unless `rule` can be enforced.
pub(super) fn check_rule(rule: &AccessRule) -> Result {
    let class = rule.kind.get() & !DEFAULT;
    if !(class.is_power_of_two() && class <= OTHER || rule.kind.get() == DEFAULT) {
        Err(Error::Unsupported("an access rule of unknown type"))
    } else if is_named(class) && rule.id_type.get() != POSIX_ID {
        Err(Error::Unsupported(
            "an access rule for other than a POSIX ID",
        ))
    } else if rule.permissions.get() > ALL {
        Err(Error::Unsupported(
            "an access rule with an unknown permission",
        ))
    } else {
        Ok(())
    }
}

/// Fails unless all the `records` of the file at `block` can be enforced.
pub(super) fn check(records: &Records, block: u32) -> Result {
    let short = Structure::SecurityStream.damaged(block, "an access rule is cut short");
    let mut rules = records
        .iter()
        .map(|record| bytes::load(record.body, 0).ok_or(short));
    rules.try_for_each(|rule| check_rule(&rule?))
}

/// The value of the access ACL that stands for `records`, in a file that has `mode`.
#[allow(dead_code, reason = "for the tools")]
pub fn posix_acl(records: &Records, mode: u16) -> Result<Vec<u8>> {
    let mut list = List::of(records, &[], false)?;
    list.complete(mode)?;
    list.encode()
}

/// The value of the default ACL that stands for `records`, in a directory that has `mode`.
pub fn posix_default_acl(records: &Records, mode: u16) -> Result<Option<Vec<u8>>> {
    let mut list = List::of(records, &[], true)?;
    if list.is_empty() {
        return Ok(None);
    }
    list.complete(mode)?;
    list.to_posix()
}

/// The rules that stand for the values of an access ACL and a default ACL.
#[allow(dead_code, reason = "for the tools")]
pub fn from_posix(access: Option<&[u8]>, default: Option<&[u8]>) -> Result<Records> {
    let mut records = Records::default();
    for (value, is_default) in [(access, false), (default, true)] {
        let list = List::of(&records, &[], is_default)?.with_posix(value)?;
        records = list.stored_in(&records, &[])?;
    }
    Ok(records)
}

/// Whether POSIX ACLs can say all that `records` do.
#[allow(dead_code, reason = "for the tools")]
pub fn is_posix(records: &Records) -> bool {
    records.iter().all(|record| {
        let rule: AccessRule = bytes::load(record.body, 0).unwrap_or_default();
        record.stream.is_empty()
            && rule.permissions.get() & DELETE != 0
            && check_rule(&rule).is_ok()
    })
}

/// The rules for one stream, or those that a directory hands down, in the order of an ACL.
pub(super) struct List {
    rules: Vec<Rule>,
    default: u32,
}

impl List {
    pub(super) fn of(records: &Records, stream: &[u8], is_default: bool) -> Result<Self> {
        let default = if is_default { DEFAULT } else { 0 };
        let mut rules = Vec::new();
        for record in records.iter().filter(|record| record.stream == stream) {
            let rule: AccessRule = bytes::load(record.body, 0).unwrap_or_default();
            let class = rule.kind.get() & !DEFAULT;
            if class != 0 && rule.kind.get() & DEFAULT == default {
                let id = if is_named(class) { rule.id.get() } else { 0 };
                let permissions = rule.permissions.get();
                rules.push(Rule {
                    class,
                    id,
                    permissions,
                })?;
            }
        }
        rules.sort_by_key(|rule| (rule.class, rule.id));
        Ok(Self { rules, default })
    }

    /// `records` with these as the rules for `stream`.
    pub(super) fn stored_in(&self, records: &Records, stream: &[u8]) -> Result<Records> {
        let mut copy = records.filtered(|record| {
            let rule: AccessRule = bytes::load(record.body, 0).unwrap_or_default();
            record.stream != stream || rule.kind.get() & DEFAULT != self.default
        })?;
        // The permission bits say as much as the three rules that let anybody delete.
        let is_plain = |rule: &Rule| {
            !is_named(rule.class) && rule.class != MASK && rule.permissions & DELETE != 0
        };
        if stream.is_empty() && self.default == 0 && self.rules.iter().all(is_plain) {
            return Ok(copy);
        }
        for rule in self.rules.iter() {
            let recorded = AccessRule {
                kind: (rule.class | self.default).into(),
                permissions: rule.permissions.into(),
                id_type: POSIX_ID.into(),
                id: rule.id.into(),
            };
            copy.push(stream, recorded.as_bytes())?;
        }
        Ok(copy)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// The same rules, for the file itself.
    pub(super) fn inherited(self) -> Self {
        Self { default: 0, ..self }
    }

    /// The users that have a rule of their own.
    pub(super) fn users(&self) -> Result<Vec<u32>> {
        let mut users = Vec::new();
        for rule in self.rules.iter().filter(|rule| rule.class == USER) {
            users.push(rule.id)?;
        }
        Ok(users)
    }

    pub(super) fn get(&self, class: u32, id: u32) -> Option<u32> {
        let index = self.search(class, id).ok()?;
        self.rules.get(index).map(|rule| rule.permissions)
    }

    /// Sets the rule for `class` and `id`, or removes it.
    pub(super) fn set(&mut self, class: u32, id: u32, permissions: Option<u32>) -> Result {
        let found = self.search(class, id);
        let id = if is_named(class) { id } else { 0 };
        let (Ok(index) | Err(index)) = found;
        self.rules.remove(index, found.is_ok().into());
        permissions.map_or(Ok(()), |permissions| {
            self.rules.insert(
                index,
                Rule {
                    class,
                    id,
                    permissions,
                },
            )
        })
    }

    fn search(&self, class: u32, id: u32) -> Result<usize, usize> {
        let key = (class, if is_named(class) { id } else { 0 });
        self.rules
            .binary_search_by_key(&key, |rule| (rule.class, rule.id))
    }

    /// The classes that stand for the permission bits, with their shifts.
    fn mode_classes(&self) -> [(u32, u16); 3] {
        let group = self.get(MASK, 0).map_or(OWNING_GROUP, |_| MASK);
        [(OWNER, 6), (group, 3), (OTHER, 0)]
    }

    /// Adds the rules that POSIX needs and the standard does not, from `mode`.
    pub(super) fn complete(&mut self, mode: u16) -> Result {
        for (class, shift) in [(OWNER, 6), (OWNING_GROUP, 3), (OTHER, 0)] {
            let from_mode = mirror(u32::from(mode) >> shift) | DELETE;
            self.set(class, 0, self.get(class, 0).or(Some(from_mode)))?;
        }
        if self.get(MASK, 0).is_none() && self.rules.iter().any(|rule| is_named(rule.class)) {
            let masked = self
                .rules
                .iter()
                .filter(|rule| (USER..=GROUP).contains(&rule.class));
            self.set(
                MASK,
                0,
                Some(masked.fold(DELETE, |sum, rule| sum | rule.permissions)),
            )?;
        }
        Ok(())
    }

    /// `mode` with the permission bits that a complete list stands for.
    pub(super) fn mode(&self, mode: u16) -> u16 {
        let bits = |(class, shift)| (mirror(self.get(class, 0).unwrap_or(0)) as u16) << shift;
        self.mode_classes()
            .into_iter()
            .map(bits)
            .fold(mode & !0o777, |sum, bits: u16| sum | bits)
    }

    /// Does to a complete list what `chmod` does to an ACL.
    pub(super) fn set_mode(&mut self, mode: u16) -> Result {
        for (class, shift) in self.mode_classes() {
            let delete = self.get(class, 0).unwrap_or(ALL) & DELETE;
            self.set(class, 0, Some(mirror(u32::from(mode) >> shift) | delete))?;
        }
        Ok(())
    }

    /// The value of the ACL attribute for a complete list, unless the permission bits say it all.
    pub(super) fn to_posix(&self) -> Result<Option<Vec<u8>>> {
        let says_more = self.default != 0 || self.get(MASK, 0).is_some();
        says_more.then(|| self.encode()).transpose()
    }

    fn encode(&self) -> Result<Vec<u8>> {
        let mut value = Vec::from_slice(&XATTR_VERSION)?;
        let mut previous = None;
        for rule in self.rules.iter() {
            let entry = PosixEntry {
                tag: (rule.class as u16).into(),
                permissions: (mirror(rule.permissions) as u16).into(),
                id: if is_named(rule.class) {
                    rule.id
                } else {
                    u32::MAX
                }
                .into(),
            };
            if previous.replace((rule.class, rule.id)) != Some((rule.class, rule.id)) {
                value.extend_from_slice(entry.as_bytes())?;
            }
        }
        Ok(value)
    }

    /// The list that the ACL attribute `value` stands for. An entry may delete unless its rule
    /// here denies that. Without a value, a file keeps the three rules of its permission bits.
    pub(super) fn with_posix(&self, value: Option<&[u8]>) -> Result<Self> {
        let invalid = Error::Invalid("the ACL is malformed");
        let mut rules = Vec::new();
        let default = self.default;
        let Some(value) = value else {
            let is_base =
                |rule: &&Rule| default == 0 && matches!(rule.class, OWNER | OWNING_GROUP | OTHER);
            self.rules
                .iter()
                .filter(is_base)
                .try_for_each(|&rule| rules.push(rule))?;
            return Ok(Self { rules, default });
        };
        for entry in value
            .strip_prefix(&XATTR_VERSION)
            .ok_or(invalid)?
            .chunks(PosixEntry::SIZE)
        {
            let entry: PosixEntry = bytes::load(entry, 0).ok_or(invalid)?;
            let class = u32::from(entry.tag.get());
            if !class.is_power_of_two() || class > OTHER {
                return Err(invalid);
            }
            let id = if is_named(class) { entry.id.get() } else { 0 };
            let delete = self.get(class, id).unwrap_or(ALL) & DELETE;
            let permissions = mirror(entry.permissions.get().into()) | delete;
            rules.push(Rule {
                class,
                id,
                permissions,
            })?;
        }
        rules.sort_by_key(|rule| (rule.class, rule.id));
        Ok(Self { rules, default })
    }

    /// Whether the rules give `caller` the permission `wanted`, as POSIX.1e would decide.
    /// Somebody to whom none applies is not hindered.
    pub(super) fn allows(&self, caller: &dyn Caller, wanted: u32) -> bool {
        let grants = |permissions: u32| permissions & wanted == wanted;
        let masked = |permissions| grants(permissions & self.get(MASK, 0).unwrap_or(ALL));
        if caller.is_owner() {
            return self.get(OWNER, 0).is_none_or(grants);
        }
        if let Some(permissions) = self.get(USER, caller.uid()) {
            return masked(permissions);
        }
        let mut groups = self
            .rules
            .iter()
            .filter(|rule| match rule.class {
                OWNING_GROUP => caller.is_in_group(None),
                class => class == GROUP && caller.is_in_group(Some(rule.id)),
            })
            .peekable();
        match groups.peek() {
            Some(_) => groups.any(|rule| masked(rule.permissions)),
            None => self.get(OTHER, 0).is_none_or(grants),
        }
    }
}
