// SPDX-License-Identifier: GPL-2.0

//! The table of wrapped keys, and the erasing of free space, whose state it records.

use crate::env::crypto::{self, Ticket};
use crate::env::{self, Arc, Vec};
use crate::format::entry::icb_flag;
use crate::format::error::{Error, Result};
use crate::format::identifier::characteristic::METADATA;
use crate::format::key_table::{KeyTable, MAX_LEN, STREAMS};
use crate::tree::node::{content, reservation, Txn};
use crate::tree::xattr::StreamFiles;
use crate::tree::Tree;
use crate::volume::space::{Claim, Reservation, Usage};

/// What a tree knows of keys.
#[derive(Default)]
pub struct KeyCache {
    /// It changes only under the stream lock.
    table: Option<Arc<KeyTable>>,
    /// The users' keys that have opened a file.
    tickets: Vec<Ticket>,
}

impl Tree {
    /// The table of wrapped keys.
    pub fn key_table(&self) -> Result<Arc<KeyTable>> {
        if let Some(table) = self.keys.lock().table.clone() {
            return Ok(table);
        }
        let streams = self.streams.read();
        let table = Arc::new(self.read_key_table(&streams)?)?;
        Ok(self.keys.lock().table.get_or_insert(table).clone())
    }

    /// Has a tree that is only read use `table`, which was found elsewhere.
    #[allow(dead_code, reason = "for the tools")]
    pub fn assume_key_table(&self, table: KeyTable) -> Result {
        self.keys.lock().table = Some(Arc::new(table)?);
        Ok(())
    }

    /// One copy is enough. A failed read is an error only if the other gives nothing.
    fn read_key_table(&self, streams: &StreamFiles) -> Result<KeyTable> {
        let mut copies = Vec::new();
        let mut failure = None;
        for name in STREAMS {
            let stream = streams.find_volume_stream(&self.store, name);
            let read = stream.and_then(|stream| {
                let read = |stream| content::read_whole(&self.store, stream, MAX_LEN);
                stream.as_deref().map(read).transpose()
            });
            match read {
                Ok(Some(copy)) => copies.push(copy)?,
                Ok(None) => {}
                Err(error @ (Error::NoMemory | Error::Interrupted)) => return Err(error),
                Err(error) => failure = Some(error),
            }
        }
        match failure {
            Some(error) if copies.is_empty() => Err(error),
            _ => KeyTable::parse(&copies),
        }
    }

    /// Has `change` edit the table, and records both copies with the next commit.
    pub fn update_key_table(&self, change: &mut dyn FnMut(&mut KeyTable) -> Result) -> Result {
        let txn = self.begin()?;
        let mut streams = self.streams.write();
        let mut table = self.read_key_table(&streams)?;
        if let Some(known) = &self.keys.lock().table {
            table.is_clean = known.is_clean;
        }
        let old_count = table.slots().len();
        change(&mut table)?;
        let bytes = table.encode()?;
        if bytes.len() as u64 > MAX_LEN {
            return Err(Error::NoSpace);
        }
        // A full volume must be able to lose a passphrase, and to have its key replaced.
        let claim = if table.slots().len() > old_count {
            Claim::Move
        } else {
            Claim::Copy
        };
        let blocks = self.volume().block_size().blocks_for(bytes.len() as u64);
        let both = Reservation::of(Usage::Data, blocks.saturating_mul(2));
        reservation::check_more(self.volume(), both, claim)?;
        if !table.slots().is_empty() {
            self.store.start_erasing();
        }
        table.copies = STREAMS.len();
        table.is_degraded = false;
        let table = Arc::new(table)?;
        self.keys.lock().table = None;
        let [main, spare] = STREAMS;
        self.store_volume_stream(&txn, &mut streams, main, &bytes, claim)?;
        self.or_fail(|| self.store_volume_stream(&txn, &mut streams, spare, &bytes, claim))?;
        self.keys.lock().table = Some(table);
        Ok(())
    }

    fn store_volume_stream(
        &self,
        txn: &Txn<'_>,
        streams: &mut StreamFiles,
        name: &[u8],
        bytes: &[u8],
        claim: Claim,
    ) -> Result {
        if let Some(stream) = streams.find_volume_stream(&self.store, name)? {
            return self.store.edit(&stream)?.replace(bytes, claim);
        }
        streams.add_volume_stream(txn, (name, METADATA), env::now(), &|edit| {
            edit.entry_mut().icb.set(icb_flag::SYSTEM, true);
            edit.replace(bytes, claim)
        })
    }

    /// Notes that the user's key of `ticket` has opened a file.
    pub fn note_key(&self, ticket: Ticket) -> Result {
        let tickets = &mut self.keys.lock().tickets;
        if tickets.contains(&ticket) {
            Ok(())
        } else {
            tickets.push(ticket)
        }
    }

    /// Whether any key has opened a file, and was still loaded when last asked.
    pub fn has_keys_in_use(&self) -> bool {
        !self.keys.lock().tickets.is_empty()
    }

    /// Forgets the keys in use that are loaded no more. Returns whether there were any.
    pub fn forget_removed_keys(&self) -> Result<bool> {
        let mut removed = Vec::from_slice(&self.keys.lock().tickets)?;
        removed.retain(|&ticket| !crypto::is_loaded(ticket));
        let tickets = &mut self.keys.lock().tickets;
        tickets.retain(|ticket| !removed.contains(ticket));
        Ok(!removed.is_empty())
    }

    /// Has freed blocks erased from now on, if a file of the volume may become private. In an
    /// encrypted partition that waits for the first folder key.
    pub(super) fn choose_erasing(&self) -> Result {
        if !self.is_secure() {
            return Ok(());
        }
        let maps = &self.volume().descriptors().maps;
        let can_wait = maps.iter().any(|map| map.is_secure())
            && match self.key_table() {
                Err(error) if error.is_transient() => return Err(error),
                table => table.is_ok_and(|table| table.slots().is_empty()),
            };
        if !can_wait {
            self.store.start_erasing();
        }
        Ok(())
    }

    /// Opens the volume before content goes to free blocks. Only recovery can know that a power
    /// cut may have left some there.
    pub(super) fn prepare_plaintext(&self) -> Result {
        if !self.overwrites_at_once() {
            self.committer.lock(&self.store).open()?;
        }
        Ok(())
    }

    /// Records that free space may hold what files have held. That also mends a table whose
    /// copies a power cut has left apart.
    pub fn note_unclean(&self) -> Result {
        let table = self.key_table()?;
        if self.is_write_once() || !(table.is_clean || table.is_degraded) {
            return Ok(());
        }
        self.set_clean(false)
    }

    /// Erases free space, unless it is known to be clean.
    pub fn clean_free_space(&self) -> Result {
        if self.is_write_once() || self.key_table()?.is_clean {
            return Ok(());
        }
        self.check_writable()?;
        self.store.start_erasing();
        // What was freed before that must be free by now.
        self.commit()?;
        self.volume().erase_free_space()?;
        self.set_clean(true)
    }

    fn set_clean(&self, is_clean: bool) -> Result {
        if self.key_table()?.copies > 0 {
            return self.update_key_table(&mut |table| {
                table.is_clean = is_clean;
                Ok(())
            });
        }
        // Version 0.1.0 may write to such a volume again, so this holds only until the unmount.
        let mut table = KeyTable::default();
        table.is_clean = is_clean;
        let table = Arc::new(table)?;
        let cached = &mut self.keys.lock().table;
        if cached.as_ref().is_none_or(|known| known.copies == 0) {
            *cached = Some(table);
        }
        Ok(())
    }
}
