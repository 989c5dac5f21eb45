// SPDX-License-Identifier: GPL-2.0

//! The access log (S 5.5): a ring of records after the stream's header.
//!
//! A file that has a key chains the records with a MAC, whose two ends its seal covers.

use super::records::{header, parse_header};
use super::tampered;
use crate::env::{self, crypto, Vec};
use crate::format::bytes::{self, align4, clamp_u32, clamp_usize};
use crate::format::error::{Error, Result, Structure};
use crate::format::secure::stream::LOG;
use crate::format::secure::{LogHeader, LogRecord, StreamHeader, POSIX_ID};
use crate::tree::{NodeRef, ProtectedTxn, StreamKind, Tree};
use crate::volume::partition::keys::{Digest, Key};
use zerocopy::IntoBytes;

/// What can be logged (S 5.5.10.4). `READ` lists a directory, and `WRITE` adds a name to it.
#[allow(missing_docs)]
pub mod action {
    pub const SECURE: u32 = 1;
    pub const UNSECURE: u32 = 1 << 1;
    pub const READ: u32 = 1 << 2;
    pub const WRITE: u32 = 1 << 3;
    pub const REMOVE: u32 = 1 << 4;
    pub const RENAME: u32 = 1 << 5;
    pub const TRUNCATE: u32 = 1 << 6;
    pub const READ_ATTRIBUTES: u32 = 1 << 7;
    pub const WRITE_ATTRIBUTES: u32 = 1 << 8;
    pub const READ_STREAM: u32 = 1 << 9;
    pub const WRITE_STREAM: u32 = 1 << 10;
    pub const TRUNCATE_STREAM: u32 = 1 << 11;
    pub const CREATE_STREAM: u32 = 1 << 12;
    pub const REMOVE_STREAM: u32 = 1 << 13;
    pub const EXPORT: u32 = 1 << 15;
    pub const IMPORT: u32 = 1 << 16;
    pub const OF_FILES: u32 = 0x1ffff & !(REMOVE | RENAME);
    pub const OF_DIRECTORIES: u32 = 0x1ffff & !TRUNCATE;
}

const START: u64 = StreamHeader::SIZE as u64;
/// The smallest limit that can be set, and the longest record that is accepted.
pub const MIN_LIMIT: u64 = 1024;
const MAX_RECORD: usize = 768;
/// The longest log that can be given another limit, which rewrites it.
const MAX_REWRITE: u64 = 64 << 20;

/// Where the records of a log are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ring {
    /// The strategies, the limit and the pointers.
    pub header: LogHeader,
    /// The number of records.
    pub count: u32,
    block: u32,
}

/// Fills a buffer from an offset of the log's stream.
pub type Source<'a> = &'a dyn Fn(u64, &mut [u8]) -> Result;

impl Ring {
    /// Checks the header of a log of `size` bytes that belongs to the file at `block`.
    pub fn parse(bytes: &[u8], size: u64, block: u32) -> Result<Self> {
        let stream = parse_header(bytes, block)?;
        let ring = Self {
            header: bytes::load(&stream.specific, 0).unwrap_or_default(),
            count: stream.count.get(),
            block,
        };
        let pointers = [ring.header.head.get(), ring.header.tail.get()];
        let inside = pointers
            .iter()
            .all(|at| (START..=size.min(ring.end())).contains(at));
        if inside && u64::from(ring.count).saturating_mul(LogRecord::SIZE as u64) <= size {
            Ok(ring)
        } else {
            Err(ring.damaged("the log's header does not fit its size"))
        }
    }

    /// Shows `visit` each record, oldest first.
    pub fn walk(&self, source: Source<'_>, visit: &mut dyn FnMut(&[u8]) -> Result) -> Result {
        let mut at = self.header.head.get();
        for _ in 0..self.count {
            env::check_killed()?;
            let record = self.record_at(source, at)?;
            visit(&record)?;
            at = self.advance(at, record.len());
        }
        if at == self.advance(self.header.tail.get(), 0) || self.count == 0 {
            Ok(())
        } else {
            Err(self.damaged("the log does not end at its tail pointer"))
        }
    }

    fn damaged(&self, why: &'static str) -> Error {
        Structure::SecurityStream.damaged(self.block, why)
    }

    /// The limit counts the header. A record that reaches it goes on after the header.
    fn end(&self) -> u64 {
        Some(self.header.max_size.get())
            .filter(|&max| max != 0)
            .unwrap_or(u64::MAX)
    }

    fn advance(&self, at: u64, len: usize) -> u64 {
        let next = at.saturating_add(len as u64);
        next.checked_sub(self.end())
            .map_or(next, |over| START.saturating_add(over))
    }

    fn free(&self) -> u64 {
        let head = self.header.head.get();
        let tail = self.header.tail.get();
        let capacity = self.end().saturating_sub(START);
        match head.checked_sub(tail) {
            _ if self.count == 0 => capacity,
            Some(gap) => gap,
            None => capacity.saturating_sub(tail.saturating_sub(head)),
        }
    }

    fn read(&self, source: Source<'_>, at: u64, mut buffer: &mut [u8]) -> Result {
        source(
            at,
            bytes::take_mut(&mut buffer, self.end().saturating_sub(at)),
        )?;
        source(START, buffer)
    }

    fn record_at(&self, source: Source<'_>, at: u64) -> Result<Vec<u8>> {
        let mut fixed = LogRecord::default();
        self.read(source, at, fixed.as_mut_bytes())?;
        let len = record_len(&fixed).ok_or(self.damaged("the length of a log record is wrong"))?;
        let mut record = Vec::filled(len, 0)?;
        self.read(source, at, &mut record).map(|()| record)
    }
}

/// The length of the record that starts with `fixed`, if it is sound.
pub fn record_len(fixed: &LogRecord) -> Option<usize> {
    let least = LogRecord::SIZE.saturating_add(fixed.detail_len.get() as usize);
    Some(fixed.len.get() as usize).filter(|len| len % 4 == 0 && (least..=MAX_RECORD).contains(len))
}

/// The record that user `uid` does `actions` now. Its sequence number is still to be set.
pub(super) fn new_record(uid: u32, actions: u32, detail: &[u8]) -> Result<Vec<u8>> {
    let len = align4(LogRecord::SIZE.saturating_add(detail.len()));
    let fixed = LogRecord {
        len: clamp_u32(len).into(),
        time: env::now().into(),
        action: actions.into(),
        id_type: POSIX_ID.into(),
        id: uid.into(),
        detail_len: clamp_u32(len.saturating_sub(LogRecord::SIZE)).into(),
        ..LogRecord::default()
    };
    let mut record = Vec::from_slice(fixed.as_bytes())?;
    record.extend_from_slice(detail)?;
    record.resize(len, 0).map(|()| record)
}

pub(super) struct Log {
    pub(super) ring: Ring,
    /// The chain's value before the oldest record, and after the newest.
    pub(super) chain: [Digest; 2],
    pub(super) stream: NodeRef,
}

impl Log {
    /// The log in `stream`, which belongs to the file at `block`.
    pub(super) fn open(tree: &Tree, stream: NodeRef, block: u32) -> Result<Self> {
        let mut header = [0; StreamHeader::SIZE];
        tree.read(&stream, 0, &mut header)?;
        Ok(Self {
            ring: Ring::parse(&header, stream.size(), block)?,
            chain: Default::default(),
            stream,
        })
    }

    /// A log without records. [`Self::configure`] writes its header.
    pub(super) fn create(txn: &ProtectedTxn<'_>) -> Result<Self> {
        let mut ring = Ring::default();
        (ring.header.head, ring.header.tail) = (START.into(), START.into());
        Ok(Self {
            ring,
            chain: Default::default(),
            stream: txn.open_stream(LOG, StreamKind::System)?,
        })
    }

    pub(super) fn walk(&self, tree: &Tree, visit: &mut dyn FnMut(&[u8]) -> Result) -> Result {
        self.ring
            .walk(&|at, buffer| tree.read(&self.stream, at, buffer), visit)
    }

    /// The chain's value after the newest record, if it is `start` before the oldest.
    pub(super) fn chain_from(&self, tree: &Tree, key: &Key, mut start: Digest) -> Result<Digest> {
        self.walk(tree, &mut |record| {
            start = key.mac(&[&start, record]);
            Ok(())
        })?;
        Ok(start)
    }

    /// Checks every record, and with `key` the chain.
    pub(super) fn verify(&self, tree: &Tree, key: Option<&Key>) -> Result {
        let ([first, last], Some(key)) = (self.chain, key) else {
            return self.walk(tree, &mut |_| Ok(()));
        };
        let matches = crypto::equal(&self.chain_from(tree, key, first)?, &last);
        matches
            .then_some(())
            .ok_or(tampered("the access log has been altered"))
    }

    /// Sets the strategies and the limit. The oldest records go if the rest do not fit.
    pub(super) fn configure(
        &mut self,
        txn: &ProtectedTxn<'_>,
        key: Option<&Key>,
        wanted: &LogHeader,
    ) -> Result {
        let mut ring = self.ring;
        let mut chain = self.chain;
        let mut records = Vec::new();
        let is_rewritten = wanted.max_size != ring.header.max_size;
        if is_rewritten {
            if self.stream.size() > MAX_REWRITE {
                return Err(Error::TooBig);
            }
            txn.check_room(self.stream.size())?;
            self.walk(txn.tree, &mut |record| records.extend_from_slice(record))?;
        }
        let head = ring.header.head;
        let tail = ring.header.tail;
        ring.header = LogHeader {
            head,
            tail,
            ..*wanted
        };
        let mut kept = &*records;
        while START.saturating_add(kept.len() as u64) >= ring.end() && !kept.is_empty() {
            let len = bytes::load::<LogRecord>(kept, 0).map_or(u32::MAX, |fixed| fixed.len.get());
            let dropped = bytes::take(&mut kept, len.into());
            chain[0] = key.map_or(chain[0], |key| key.mac(&[&chain[0], dropped]));
            ring.count = ring.count.saturating_sub(1);
        }
        if is_rewritten {
            ring.header.head = START.into();
            ring.header.tail = START.saturating_add(kept.len() as u64).into();
            txn.cut_stream((LOG, &mut self.stream), START)?;
            txn.write_stream((LOG, &mut self.stream), START, kept)?;
        }
        (self.ring, self.chain) = (ring, chain);
        self.store_header(txn)
    }

    /// Gives `record` the next sequence number and adds it, in place of the oldest if need be.
    pub(super) fn append(
        &mut self,
        txn: &ProtectedTxn<'_>,
        key: Option<&Key>,
        record: &mut [u8],
    ) -> Result {
        let source: Source<'_> = &|at, buffer| txn.tree.read(&self.stream, at, buffer);
        let mut ring = self.ring;
        let [mut first, mut last] = self.chain;
        let mut oldest = LogRecord::default();
        if ring.count > 0 {
            ring.read(source, ring.header.head.get(), oldest.as_mut_bytes())?;
        }
        let sequence = oldest.sequence.get().saturating_add(ring.count.into());
        bytes::store(record, 4, &sequence.to_le_bytes())?;
        while ring.free() < record.len() as u64 || ring.count == u32::MAX {
            let full = ring.damaged("the log's limit has no room for a record");
            let dropped = ring.record_at(source, ring.header.head.get());
            ring.count = ring.count.checked_sub(1).ok_or(full)?;
            let dropped = dropped?;
            first = key.map_or(first, |key| key.mac(&[&first, &dropped]));
            ring.header.head = ring.advance(ring.header.head.get(), dropped.len()).into();
        }
        last = key.map_or(last, |key| key.mac(&[&last, record]));
        let tail = ring.advance(ring.header.tail.get(), 0);
        if ring.count == 0 {
            ring.header.head = tail.into();
        }
        let (before_end, wrapped) =
            record.split_at(clamp_usize(ring.end().saturating_sub(tail)).min(record.len()));
        txn.write_stream((LOG, &mut self.stream), tail, before_end)?;
        if !wrapped.is_empty() {
            txn.write_stream((LOG, &mut self.stream), START, wrapped)?;
        }
        ring.header.tail = ring.advance(tail, record.len()).into();
        ring.count = ring.count.saturating_add(1);
        (self.ring, self.chain) = (ring, [first, last]);
        self.store_header(txn)
    }

    fn store_header(&mut self, txn: &ProtectedTxn<'_>) -> Result {
        let mut stream = header(self.ring.count);
        bytes::copy_padded(&mut stream.specific, self.ring.header.as_bytes());
        txn.write_stream((LOG, &mut self.stream), 0, stream.as_bytes())
    }
}
