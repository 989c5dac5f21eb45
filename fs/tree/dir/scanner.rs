// SPDX-License-Identifier: GPL-2.0

//! Reading the identifiers of a directory through a window onto its content.

use crate::env::{self, Vec};
use crate::format::bytes;
use crate::format::error::{Damage, Error, Result, Structure};
use crate::format::identifier::Identifier;
use crate::format::name::Units;
use crate::format::tag::Tag;
use crate::tree::node::{NodeState, NodeStore};

/// A window that holds any identifier without implementation use.
pub const ONE_IDENTIFIER: usize = 384;

/// How far past a fault the next identifier is looked for: two ECC blocks of any disc.
const RESYNC_BYTES: u64 = 128 << 10;

/// Where an identifier could not be read, and why.
#[derive(Clone, Copy)]
pub struct Gap {
    pub position: u64,
    pub error: Error,
}

pub struct Scanner<'a> {
    /// The first damage that [`Self::skip`] has stepped over.
    pub damage: Option<Damage>,
    /// What it has stepped over unread.
    pub gaps: Vec<Gap>,
    /// Whether it has stepped over bytes that are there only to fill the directory's length.
    pub is_padded: bool,
    store: &'a NodeStore,
    directory: &'a NodeState,
    span: usize,
    start: u64,
    window: Vec<u8>,
}

impl<'a> Scanner<'a> {
    /// A scanner that reads `span` bytes at a time.
    pub fn new(store: &'a NodeStore, directory: &'a NodeState, span: usize) -> Self {
        Self {
            damage: None,
            gaps: Vec::new(),
            is_padded: false,
            store,
            directory,
            span,
            start: 0,
            window: Vec::new(),
        }
    }

    /// The identifier at `position` and its name.
    #[inline]
    pub fn read(&mut self, position: u64) -> Result<(Identifier, Units<'_>)> {
        let fid = match Identifier::parse(self.from(position)) {
            Ok((fid, _)) if checked_len(&fid) <= self.block_len() => fid,
            _ => self.fetch(position)?,
        };
        let name = bytes::slice(self.from(position), fid.name_offset(), fid.name_len.into())?;
        let units = Units::parse(name).ok_or_else(|| self.damaged("unknown compression ID"))?;
        Ok((fid, units))
    }

    /// Like [`Self::read`], if the window holds a sound identifier there. It is half the work.
    #[inline(always)]
    pub fn peek(&self, position: u64) -> Option<(Identifier, Units<'_>)> {
        let (fid, name) = Identifier::parse(self.from(position)).ok()?;
        (checked_len(&fid) <= self.block_len()).then_some((fid, Units::parse(name)?))
    }

    /// The fixed part of the identifier at `position`, unchecked. It serves only as a hint.
    pub fn glance(&mut self, position: u64) -> Option<Identifier> {
        if self.from(position).len() < Identifier::SIZE {
            self.cover(position, Identifier::SIZE, false).ok()?;
        }
        bytes::load(self.from(position), 0)
    }

    /// Moves the window to the identifier at `position`, or to its copy in the mirror.
    #[cold]
    fn fetch(&mut self, position: u64) -> Result<Identifier> {
        match self.check(position, false) {
            Err(error) if error.calls_for_copy() && !self.directory.is_embedded() => {
                let copy = self
                    .check(position, true)
                    .map_err(|copy| error.and_copy(copy))?;
                self.store
                    .volume()
                    .report_fallback(self.directory.entry_at(), error);
                Ok(copy)
            }
            result => result,
        }
    }

    /// Steps over the identifier at `position`, whose read gave `error`. Returns the position of
    /// the next sound one if that is near, and otherwise the end.
    pub fn skip(&mut self, mut position: u64, mut error: Error) -> Result<u64> {
        let size = self.store.volume().block_size();
        let end = position.saturating_add(RESYNC_BYTES);
        if let Error::Damaged(_) = error {
            match self.end_of_padding(position) {
                Ok(Some(next)) => {
                    self.is_padded = true;
                    return Ok(next);
                }
                Ok(None) => {}
                Err(unread) => error = unread,
            }
        }
        loop {
            position = match error {
                Error::Damaged(damage) => {
                    self.damage.get_or_insert(damage);
                    position.saturating_add(4)
                }
                _ if error.is_unread() => {
                    self.gaps.push(Gap { position, error })?;
                    size.bytes(size.file_block(position).plus(1u32))
                }
                _ => return Err(error),
            };
            if position >= end.min(self.directory.size()) {
                return Ok(self.directory.size());
            }
            env::check_killed()?;
            match self.check(position, false) {
                Ok(_) => return Ok(position),
                Err(next) => error = next,
            }
        }
    }

    /// Where the padding at `position` ends, if that is what it is.
    fn end_of_padding(&mut self, position: u64) -> Result<Option<u64>> {
        let size = self.store.volume().block_size();
        let mut last = self.directory.size();
        let content = self.directory.content()?;
        if !self.directory.is_embedded() && content.staged.is_empty() {
            last = last.min(size.bytes(content.extents.end()));
        }
        if position >= last {
            return Ok((position > 0).then_some(self.directory.size()));
        }
        let end = last.min(size.bytes(size.file_block(position).plus(1u32)));
        let len = bytes::clamp_usize(end.saturating_sub(position));
        self.cover(position, len, false)?;
        let rest = bytes::slice(self.from(position), 0, len)?;
        Ok(Identifier::is_padding(position, rest, end == last).then_some(end))
    }

    fn check(&mut self, position: u64, from_mirror: bool) -> Result<Identifier> {
        self.cover(position, Identifier::SIZE, from_mirror)?;
        Tag::peek(self.from(position)).map_err(|why| self.damaged(why))?;
        let fid: Identifier = bytes::load(self.from(position), 0).unwrap_or_default();
        let len = checked_len(&fid);
        if len > self.block_len() {
            return Err(self.damaged("it is longer than a block"));
        }
        self.cover(position, len, from_mirror)?;
        let parsed = Identifier::parse(self.from(position));
        parsed.map(|(fid, _)| fid).map_err(|why| self.damaged(why))
    }

    /// Makes the window hold `len` bytes at `position`, or all up to the directory's end.
    fn cover(&mut self, position: u64, len: usize, from_mirror: bool) -> Result {
        // The last identifier's padding may be left out of the size.
        let left = bytes::align4(bytes::clamp_usize(
            self.directory.size().saturating_sub(position),
        ));
        if self.from(position).len() >= len.min(left) && !from_mirror {
            return Ok(());
        }
        let span = if from_mirror { len } else { self.span.max(len) };
        self.start = position;
        self.window.resize(span.min(left), 0)?;
        let read = self.directory.read_content(
            self.store.volume(),
            position,
            &mut self.window,
            from_mirror,
        );
        if read.is_err() {
            self.window.truncate(0);
            // A bad block further on must not hide this one, nor be asked for again and again.
            if span > len {
                self.span = 0;
                return self.cover(position, len, from_mirror);
            }
        }
        read
    }

    fn block_len(&self) -> usize {
        self.store.volume().block_size().buffer_len()
    }

    fn from(&self, position: u64) -> &[u8] {
        let skip = position.checked_sub(self.start);
        skip.and_then(|skip| self.window.get(bytes::clamp_usize(skip)..))
            .unwrap_or(&[])
    }

    fn damaged(&self, why: &'static str) -> Error {
        self.directory.damaged(Structure::FileIdentifier, why)
    }
}

/// The bytes of the identifier, or those under its CRC if they are more.
fn checked_len(fid: &Identifier) -> usize {
    let covered = Tag::SIZE.saturating_add(fid.tag.crc_len.get().into());
    fid.total_len().max(covered)
}
