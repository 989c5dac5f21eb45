// SPDX-License-Identifier: GPL-2.0

//! POSIX ACLs, as the values of their extended attributes.

use udf_core::format::bytes;
use udf_core::secure::access::class::{GROUP, MASK, OTHER, OWNER, OWNING_GROUP, USER};
use udf_core::secure::access::PosixEntry;
use zerocopy::IntoBytes;

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();

/// Whether the attribute `name` is an ACL.
pub fn is_acl(name: &[u8]) -> bool {
    name == ACCESS || name == DEFAULT
}

fn entries(acl: &[u8]) -> Option<Vec<PosixEntry>> {
    let each = acl.strip_prefix(&VERSION)?.chunks(PosixEntry::SIZE);
    let is_valid = |it: &PosixEntry| class(it).is_power_of_two() && class(it) <= OTHER;
    each.map(|raw| bytes::load(raw, 0).filter(is_valid))
        .collect()
}

fn class(entry: &PosixEntry) -> u32 {
    entry.tag.get().into()
}

/// Whether an access ACL says more than a mode can.
pub fn is_extended(acl: &[u8]) -> bool {
    entries(acl).is_none_or(|all| all.iter().any(|it| class(it) == MASK))
}

/// The users that have an entry of their own.
pub fn users(acl: &[u8]) -> impl Iterator<Item = u32> {
    let all = entries(acl).into_iter().flatten();
    all.filter(|it| class(it) == USER).map(|it| it.id.get())
}

/// The widest part of `mode` that gives nobody more than the access ACL `acl` does.
///
/// The group's bits of `mode` are the ACL's mask. Without the ACL, a user whom it names counts as
/// a member of the group or as another, and the members of a group that it names count as others.
pub fn narrowed(mode: u16, acl: &[u8]) -> u16 {
    let entries = entries(acl).unwrap_or_default();
    let least = |wanted: &[u32]| {
        let chosen = entries.iter().filter(|it| wanted.contains(&class(it)));
        chosen
            .map(|it| it.permissions.get() & 7)
            .reduce(|a, b| a & b)
    };
    let (Some(group), Some(other)) = (least(&[OWNING_GROUP]), least(&[OTHER])) else {
        return mode & !0o077;
    };
    let mask = least(&[MASK]).unwrap_or(7);
    let group = group & mask & least(&[USER]).unwrap_or(7);
    let other = other & least(&[USER, GROUP]).map_or(7, |named| named & mask);
    mode & (0o7700 | group << 3 | other)
}

/// The permission bits that stand for `acl`.
pub fn mode_of(acl: &[u8]) -> Option<u16> {
    let entries = entries(acl)?;
    let bits = |wanted| {
        let entry = entries.iter().find(|it| class(it) == wanted)?;
        Some(entry.permissions.get() & 7)
    };
    Some(bits(OWNER)? << 6 | bits(MASK).or(bits(OWNING_GROUP))? << 3 | bits(OTHER)?)
}

/// The access ACL `acl` as a change to `mode` leaves it.
pub fn with_mode(acl: &[u8], mode: u16) -> Option<Vec<u8>> {
    let mut entries = entries(acl)?;
    let has_mask = entries.iter().any(|it| class(it) == MASK);
    for entry in &mut entries {
        let shift = match class(entry) {
            OWNER => 6,
            MASK => 3,
            OWNING_GROUP if !has_mask => 3,
            OTHER => 0,
            _ => continue,
        };
        entry.permissions = (mode >> shift & 7).into();
    }
    Some([&VERSION, entries.as_bytes()].concat())
}
