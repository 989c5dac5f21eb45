// SPDX-License-Identifier: GPL-2.0

//! The unique ID mapping stream of a mastered volume (UDF 3.3.7.1).
//!
//! Each commit brings it up to date. It may be deleted while the volume is open, and is if it
//! cannot be kept right: after a power cut, when space runs out, or once it is mostly unused.

use super::{streams, Streams};
use crate::env;
use crate::format::error::{Error, Result};
use crate::format::file_set::UNIQUE_ID_STREAM;
use crate::format::id_map::{IdMapEntry, IdMapHeader};
use crate::format::integrity::FIRST_UNIQUE_ID;
use crate::tree::dir::lookup;
use crate::tree::node::name_log::NameChanges;
use crate::tree::node::{Edit, NodeRef, NodeStore, Txn};
use zerocopy::IntoBytes;

/// How many entries it may have beyond two for each name.
const MOST_UNUSED: u64 = 1 << 16;

const UNFIT: Error = Error::Invalid("the unique ID map cannot take the change");

/// Puts the changes of names into the stream, if there is one. Every transaction is kept out.
pub fn update(txn: &Txn<'_>, streams: &Streams) {
    let store = txn.store();
    let changes = store.name_log().take();
    if !store.name_log().is_needed() || changes.as_ref().is_some_and(NameChanges::is_empty) {
        return;
    }
    let updated = changes.ok_or(UNFIT).and_then(|changes| {
        let files = streams.write();
        let Some(stream) = files.find_volume_stream(store, UNIQUE_ID_STREAM)? else {
            store.name_log().end();
            return Ok(());
        };
        let table = Table::open(store, &stream)?;
        table.apply(&changes)
    });
    // If the stream can be neither right nor gone, the volume must stay open.
    if updated.or_else(|_| delete(txn, streams)).is_err() {
        store.set_leaked(true);
    }
}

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
    txn.store().name_log().end();
    Ok(())
}

/// The stream, whose entries are in order of their IDs.
struct Table<'a> {
    edit: Edit<'a>,
    header: IdMapHeader,
    most_entries: u64,
}

fn offset_of(index: u32) -> u64 {
    let entries = u64::from(index).saturating_mul(IdMapEntry::SIZE as u64);
    entries.saturating_add(IdMapHeader::SIZE as u64)
}

impl<'a> Table<'a> {
    fn open(store: &'a NodeStore, stream: &'a NodeRef) -> Result<Self> {
        let integrity = store.volume().integrity();
        let counts = integrity.file_counts;
        // Names have only the low half of an ID (UDF 3.2.1.1).
        let has_wrapped = integrity.next_unique_id > u32::MAX.into();
        drop(integrity);
        let edit = store.edit(stream)?;
        let mut header = IdMapHeader::default();
        edit.read_content(store.volume(), 0, header.as_mut_bytes(), false)?;
        if has_wrapped || offset_of(header.count.get()) > edit.size() {
            return Err(UNFIT);
        }
        let names = u64::from(counts.files.get()).saturating_add(counts.directories.get().into());
        Ok(Self {
            edit,
            header,
            most_entries: names.saturating_mul(2).saturating_add(MOST_UNUSED),
        })
    }

    fn apply(mut self, changes: &NameChanges) -> Result {
        let old = self.header;
        for (&id, entry) in changes.iter() {
            env::cond_resched();
            let count = self.header.count.get();
            let index = self.find(id)?;
            if index < count && self.id_at(index)? == id {
                self.write(offset_of(index), entry.as_bytes())?;
            } else if *entry == IdMapEntry::unused(entry.unique_id) {
                continue;
            } else if index == count {
                self.append(entry)?;
            } else {
                return Err(UNFIT);
            }
        }
        let header = self.header;
        if header != old {
            self.write(0, header.as_bytes())?;
        }
        self.edit.mark_modified(env::now());
        Ok(())
    }

    /// The index of the first entry whose ID is not below `id`.
    fn find(&self, id: u32) -> Result<u32> {
        let mut range = 0..self.header.count.get();
        if self.is_indexed() {
            return Ok(id.saturating_sub(FIRST_UNIQUE_ID as u32).min(range.end));
        }
        while !range.is_empty() {
            let middle = range
                .start
                .saturating_add(range.end.saturating_sub(range.start) / 2);
            if self.id_at(middle)? < id {
                range.start = middle.saturating_add(1);
            } else {
                range.end = middle;
            }
        }
        Ok(range.start)
    }

    /// In index mode, each ID before that of `entry` gets an unused entry first.
    fn append(&mut self, entry: &IdMapEntry) -> Result {
        let id = entry.unique_id.get();
        let count = self.header.count.get();
        let first = if self.is_indexed() {
            count.saturating_add(FIRST_UNIQUE_ID as u32)
        } else {
            id
        };
        let skipped = id.checked_sub(first).ok_or(UNFIT)?;
        let index = count.saturating_add(skipped);
        if u64::from(index) >= self.most_entries {
            return Err(UNFIT);
        }
        for (index, id) in (count..index).zip(first..id) {
            self.write(offset_of(index), IdMapEntry::unused(id.into()).as_bytes())?;
        }
        self.header.count = index.saturating_add(1).into();
        self.write(offset_of(index), entry.as_bytes())
    }

    fn is_indexed(&self) -> bool {
        self.header.flags.get() & IdMapHeader::INDEX_MODE != 0
    }

    fn id_at(&self, index: u32) -> Result<u32> {
        let mut entry = IdMapEntry::default();
        let volume = self.edit.store.volume();
        self.edit
            .read_content(volume, offset_of(index), entry.as_mut_bytes(), false)?;
        Ok(entry.unique_id.get())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result {
        self.edit
            .reserve_write(offset..offset.saturating_add(bytes.len() as u64))?;
        self.edit.write(offset, bytes)
    }
}
