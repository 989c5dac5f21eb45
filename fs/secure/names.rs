// SPDX-License-Identifier: GPL-2.0

//! The stream in which a tamper-evident directory lists its names, and the file of each.
//!
//! A record never moves, so a change writes one. The seal covers the XOR of the records' MACs,
//! which is never recorded and which one change alters without reading the rest.

use super::seal::Seal;
use crate::env::{self, Boxed, Map, MapRoom, Vec};
use crate::format::bytes::{self, clamp_u32, recorded, Le64};
use crate::format::error::{Error, Result, Structure};
use crate::format::secure::stream::NAMES;
use crate::tree::{BoundName, Node, NodeRef, ProtectedTxn, StreamKind, Tree, UNIT};
use crate::volume::partition::keys::{is_blank, Digest, Key};
use crate::volume::space::Claim;
use zerocopy::IntoBytes;

recorded! {
    /// One name. A record of zeros is free.
    pub struct NameRecord [64] {
        name: Digest,
        identity: [u8; 16],
        generation: Le64,
        characteristics: u8,
        is_passing: u8,
        reserved: [u8; 6],
    }
}

const RECORD_LEN: u64 = NameRecord::SIZE as u64;
/// Enough for the largest directory.
const MAX_LEN: u64 = 4 << 30;
/// More free records than this are not remembered.
const MAX_FREE: usize = 1 << 16;
/// The most names without a record that a listing steps over.
const MAX_STRANGERS: usize = 64;

impl NameRecord {
    /// The record of `name`, whose file has `seal` and durably `generation`.
    pub(super) fn new(name: &BoundName, seal: &Seal, generation: u64) -> Self {
        Self {
            name: name.digest,
            identity: seal.identity,
            generation: generation.into(),
            characteristics: name.characteristics,
            ..Self::default()
        }
    }
}

/// How a directory differs from its records.
#[derive(Default)]
pub(super) struct Audit {
    /// The names that have been added or changed.
    pub(super) strangers: Vec<Vec<u8>>,
    /// The records whose names are gone.
    pub(super) missing: Vec<NameRecord>,
}

impl Audit {
    /// Whether no more than recovery has done.
    pub(super) fn is_sound(&self) -> bool {
        self.strangers.is_empty() && self.missing.iter().all(|it| it.is_passing != 0)
    }
}

#[derive(Default)]
pub(super) struct Names {
    /// Each record with its number.
    records: Map<Digest, (u32, NameRecord)>,
    free: Vec<u32>,
    pub(super) sum: Digest,
    stream: Option<NodeRef>,
    /// Whether it was read with names that a move had left as passing.
    has_leftovers: bool,
    /// Whether an audit has found it sound.
    pub(super) is_audited: bool,
}

impl Names {
    #[inline(never)]
    pub(super) fn empty() -> Result<Boxed<Self>> {
        env::boxed(Self::default())
    }

    /// Reads the records of `directory`. Only its seal can tell whether they are right.
    #[inline(never)]
    pub(super) fn load(tree: &Tree, directory: &Node, key: &Key) -> Result<Boxed<Self>> {
        let damaged = |why| Structure::SecurityStream.damaged(directory.address().block, why);
        let mut this = Self::empty()?;
        let Some(stream) = tree.find_stream(directory, NAMES, StreamKind::System)? else {
            return Ok(this);
        };
        let size = stream.size();
        if size % RECORD_LEN != 0 || size > MAX_LEN.min(tree.volume().medium().device().size()) {
            return Err(damaged("the length of its list of names is wrong"));
        }
        let mut buffer = Vec::filled(size.min(UNIT) as usize, 0)?;
        for offset in (0..size).step_by(UNIT as usize) {
            env::check_killed()?;
            let part = bytes::take_mut(&mut &mut *buffer, size.saturating_sub(offset));
            tree.read(&stream, offset, part)?;
            let numbers = clamp_u32(offset / RECORD_LEN)..u32::MAX;
            for (number, bytes) in numbers.zip(part.chunks(NameRecord::SIZE)) {
                let record: NameRecord = bytes::load(bytes, 0).unwrap_or_default();
                if is_blank(bytes) {
                    this.note_free(number);
                } else if this
                    .records
                    .insert_new(record.name, (number, record), MapRoom::new()?)
                {
                    toggle(&mut this.sum, key, number, &record);
                    this.has_leftovers |= record.is_passing != 0;
                } else {
                    return Err(damaged("its list of names has one twice"));
                }
            }
        }
        this.stream = Some(stream);
        Ok(this)
    }

    /// Makes `records` all the records of the directory.
    pub(super) fn create(
        txn: &ProtectedTxn<'_>,
        key: &Key,
        records: &[NameRecord],
    ) -> Result<Self> {
        let mut this = Self {
            stream: txn.tree.find_stream(txn.owner, NAMES, StreamKind::System)?,
            ..Self::default()
        };
        this.cut(txn)?;
        for record in records {
            this.set(txn, key, record)?;
            env::cond_resched();
        }
        Ok(this)
    }

    /// Makes the sum under another `key`.
    pub(super) fn rekey(&mut self, key: &Key) {
        self.sum = Digest::default();
        for (_, (number, record)) in self.records.iter() {
            toggle(&mut self.sum, key, *number, record);
            env::cond_resched();
        }
    }

    pub(super) fn get(&self, name: &Digest) -> Option<NameRecord> {
        self.records.get(name).map(|&(_, record)| record)
    }

    /// Does all that can fail about a change, which may add a record if `adds`.
    pub(super) fn prepare(
        &mut self,
        txn: &ProtectedTxn<'_>,
        key: &Key,
        adds: bool,
        claim: Claim,
    ) -> Result {
        if adds && self.stream.is_none() {
            self.stream = Some(txn.open_stream(NAMES, StreamKind::System)?);
        }
        // A rename inside the directory is two changes, and an exchange has a spare name.
        self.check_room(txn, if adds { 2 } else { 1 }, claim)?;
        if self.has_leftovers {
            self.clear_leftovers(txn, key)?;
        }
        Ok(())
    }

    /// Fails unless `count` records can be written.
    pub(super) fn check_room(&self, txn: &ProtectedTxn<'_>, count: u64, claim: Claim) -> Result {
        let check = |stream: &NodeRef| txn.check_stream_room(stream, count, claim);
        self.stream.as_ref().map_or(Ok(()), check)
    }

    /// Adds `record`, or puts it in place of the one of that name.
    pub(super) fn set(&mut self, txn: &ProtectedTxn<'_>, key: &Key, record: &NameRecord) -> Result {
        let number = match self.records.get(&record.name) {
            Some((_, old)) if old == record => return Ok(()),
            Some((number, old)) => {
                toggle(&mut self.sum, key, *number, old);
                *number
            }
            None => self.free.pop().unwrap_or_else(|| {
                let end = self.stream.as_ref().map_or(0, |stream| stream.size());
                clamp_u32(end / RECORD_LEN)
            }),
        };
        toggle(&mut self.sum, key, number, record);
        txn.tree.or_fail(|| {
            self.records.insert(record.name, (number, *record))?;
            self.store(txn, number, record)
        })
    }

    /// Removes the record of `name`, if there is one.
    pub(super) fn remove(&mut self, txn: &ProtectedTxn<'_>, key: &Key, name: &Digest) -> Result {
        let Some((number, old)) = self.records.remove(name) else {
            return Ok(());
        };
        toggle(&mut self.sum, key, number, &old);
        if self.records.is_empty() {
            return self.cut(txn);
        }
        self.note_free(number);
        self.store(txn, number, &NameRecord::default())
    }

    /// Compares the records with the identifiers of `directory`. After an error, `audit` has the
    /// strangers among the names that could be read.
    pub(super) fn audit(&self, tree: &Tree, directory: &Node, audit: &mut Audit) -> Result {
        let end = self.stream.as_ref().map_or(0, |stream| stream.size());
        let mut seen = Vec::filled((end / RECORD_LEN) as usize, false)?;
        tree.bound_names(directory, &mut |name, bound| {
            let found = self.records.get(&bound.digest);
            let found = found.filter(|(_, it)| it.characteristics == bound.characteristics);
            let mark = found.and_then(|&(number, _)| seen.get_mut(number as usize));
            if mark.is_some_and(|seen| !core::mem::replace(seen, true)) {
                Ok(())
            } else if audit.strangers.len() < MAX_STRANGERS {
                audit.strangers.push(Vec::from_slice(name)?)
            } else {
                Err(Error::TooBig)
            }
        })?;
        for (_, &(number, record)) in self.records.iter() {
            if seen.get(number as usize) != Some(&true) {
                audit.missing.push(record)?;
            }
        }
        Ok(())
    }

    /// Recovery has left each passing name or removed it, and that is how it is to stay.
    fn clear_leftovers(&mut self, txn: &ProtectedTxn<'_>, key: &Key) -> Result {
        let mut audit = Audit::default();
        match self.audit(txn.tree, txn.owner, &mut audit) {
            Err(Error::TooBig) => return Ok(()),
            result => result?,
        }
        let mut passing = Vec::new();
        for (_, (_, record)) in self.records.iter() {
            if record.is_passing != 0 {
                passing.push(*record)?;
            }
        }
        for record in passing.iter_mut() {
            if audit.missing.contains(record) {
                self.remove(txn, key, &record.name)?;
            } else {
                record.is_passing = 0;
                self.set(txn, key, record)?;
            }
        }
        self.has_leftovers = false;
        Ok(())
    }

    fn note_free(&mut self, number: u32) {
        if self.free.len() < MAX_FREE {
            // Without memory for it, it is only not reused.
            let _ = self.free.push(number);
        }
    }

    fn store(&mut self, txn: &ProtectedTxn<'_>, number: u32, record: &NameRecord) -> Result {
        let stream = self.stream.as_mut().ok_or(Error::NoAttribute)?;
        let offset = u64::from(number).saturating_mul(RECORD_LEN);
        txn.write_stream((NAMES, stream), offset, record.as_bytes())
    }

    fn cut(&mut self, txn: &ProtectedTxn<'_>) -> Result {
        self.free.truncate(0);
        match &mut self.stream {
            Some(stream) if stream.size() > 0 => txn.cut_stream((NAMES, stream), 0),
            _ => Ok(()),
        }
    }
}

/// Adds record `number` to `sum`, or takes it out.
fn toggle(sum: &mut Digest, key: &Key, number: u32, record: &NameRecord) {
    let mac = key.mac(&[&number.to_le_bytes(), record.as_bytes()]);
    sum.iter_mut().zip(mac).for_each(|(sum, byte)| *sum ^= byte);
}
