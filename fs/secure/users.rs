// SPDX-License-Identifier: GPL-2.0

//! The volume's list of the users that its security streams name (S 4.1).

use super::records::{self, parse_header, split};
use crate::env::Vec;
use crate::format::bytes::{self, recorded, Le16, Le32};
use crate::format::error::{Error, Result};
use crate::format::secure::{stream, StreamHeader};
use crate::tree::ProtectedTxn;
use zerocopy::IntoBytes;

recorded! {
    /// The record of a POSIX user (S 4.1.1.6).
    pub struct PosixUser [20] {
        len: Le32,
        flags: Le16,
        index: Le32,
        id_len: Le32,
        id: Le32,
        padding: [u8; 2],
    }
}

/// The stream of a new volume.
#[allow(dead_code, reason = "for the tools")]
pub fn empty_stream() -> StreamHeader {
    records::header(0)
}

/// The POSIX users that `stream` lists.
pub fn list(stream: &[u8]) -> impl Iterator<Item = u32> + '_ {
    let users = split(stream).filter_map(|record| bytes::load::<PosixUser>(record?, 0));
    users
        .filter(|user| user.id_len.get() == 4)
        .map(|user| user.id.get())
}

/// Adds the user `uid` to `stream`.
pub fn add(stream: &mut Vec<u8>, uid: u32) -> Result {
    let mut header = parse_header(stream, 0)?;
    let index: Le32 = bytes::load(&header.specific, 0).unwrap_or_default();
    let user = PosixUser {
        len: (PosixUser::SIZE as u32).into(),
        index,
        id_len: 4.into(),
        id: uid.into(),
        ..PosixUser::default()
    };
    header.count = header.count.get().saturating_add(1).into();
    bytes::store(
        &mut header.specific,
        0,
        &Le32::from(index.get().saturating_add(1)),
    )?;
    stream.extend_from_slice(user.as_bytes())?;
    bytes::store(stream, 0, &header)
}

/// Adds those of `uids` that are new. A record holds a POSIX ID itself, not an index into this
/// list, so a list that is full or damaged stands in nobody's way.
pub(super) fn note(txn: &ProtectedTxn<'_>, uids: &[u32]) -> Result {
    let mut update = |stream: &mut Vec<u8>| {
        let old_len = stream.len();
        for &uid in uids {
            let has_room = (stream.len().saturating_add(PosixUser::SIZE) as u64) < records::MAX_LEN;
            if has_room && !list(stream).any(|known| known == uid) {
                add(stream, uid)?;
            }
            crate::env::cond_resched();
        }
        Ok(stream.len() > old_len)
    };
    match txn
        .tree
        .update_volume_stream(stream::USERS, records::MAX_LEN, &mut update)
    {
        Err(Error::NoSpace | Error::TooBig | Error::Damaged { .. } | Error::Unsupported(_)) => {
            Ok(())
        }
        result => result,
    }
}
