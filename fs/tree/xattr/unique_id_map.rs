// SPDX-License-Identifier: GPL-2.0

//! The unique ID mapping stream of a mastered volume.
//!
//! UDF 3.3.7.1 would have it kept up, which costs a write for each name. It is deleted instead,
//! before the first change makes it wrong.

use super::{streams, Streams};
use crate::env::atomic::Ordering;
use crate::format::error::{Error, Result};
use crate::format::file_set::UNIQUE_ID_STREAM;
use crate::tree::dir::lookup;
use crate::tree::node::Txn;

/// Deletes the stream, if there is one.
pub fn delete(txn: &Txn<'_>, streams: &Streams) -> Result {
    let mut files = streams.write();
    let removed = streams::system_directory(txn.store()).and_then(|directory| {
        let directory = directory.ok_or(Error::NoAttribute)?;
        // Looking first spares a directory without it from being written again.
        lookup::find_in(txn.store(), &directory, UNIQUE_ID_STREAM)?.ok_or(Error::NoAttribute)?;
        files.remove_member(txn, &directory, &directory, UNIQUE_ID_STREAM)
    });
    match removed {
        Ok(_) | Err(Error::NoAttribute | Error::Damaged(_)) => {}
        Err(error) => return Err(error),
    }
    streams.may_have_id_map.store(false, Ordering::Relaxed);
    Ok(())
}
