// SPDX-License-Identifier: GPL-2.0

//! Reading the identifiers of a directory through a window onto its content.

use super::node::Inner;
use super::Tree;
use crate::env::Vec;
use crate::format::bytes;
use crate::format::error::{Error, Result, Structure};
use crate::format::identifier::Identifier;
use crate::format::name::Units;
use crate::format::tag::Tag;

/// A window that holds any identifier without implementation use.
pub(super) const ONE_IDENTIFIER: usize = 384;
/// How far past damage the next identifier is looked for.
const RESYNC_BYTES: u64 = 64 << 10;

pub(super) struct Scanner<'a> {
    tree: &'a Tree,
    directory: &'a Inner,
    span: usize,
    start: u64,
    window: Vec<u8>,
}

impl<'a> Scanner<'a> {
    /// A scanner that reads `span` bytes at a time.
    pub(super) fn new(tree: &'a Tree, directory: &'a Inner, span: usize) -> Self {
        Self {
            tree,
            directory,
            span,
            start: 0,
            window: Vec::new(),
        }
    }

    /// The identifier at `position` and its name.
    pub(super) fn read(&mut self, position: u64) -> Result<(Identifier, Units<'_>)> {
        let fid = match self.check(position, false) {
            Err(error) if error.is_medium_fault() && !self.directory.is_embedded() => {
                let copy = self.check(position, true).map_err(|_| error)?;
                self.tree
                    .volume
                    .report_fallback(self.directory.entry_at, error);
                copy
            }
            result => result?,
        };
        let name = bytes::slice(self.from(position), fid.name_offset(), fid.name_len.into())?;
        Ok((
            fid,
            Units::parse(name).ok_or(self.damaged("unknown compression ID"))?,
        ))
    }

    /// The position of the first sound identifier after `position`, if one is near.
    pub(super) fn resync(&mut self, position: u64) -> Result<Option<u64>> {
        let end = self
            .directory
            .size()
            .min(position.saturating_add(RESYNC_BYTES));
        for candidate in (position..end).step_by(4).skip(1) {
            match self.check(candidate, false) {
                Ok(_) => return Ok(Some(candidate)),
                Err(Error::Damaged { .. }) => {}
                Err(error) if error.is_medium_fault() => break,
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    fn check(&mut self, position: u64, from_mirror: bool) -> Result<Identifier> {
        self.cover(position, Identifier::SIZE, from_mirror)?;
        Tag::peek(self.from(position)).map_err(|why| self.damaged(why))?;
        let fid: Identifier = bytes::load(self.from(position), 0).unwrap_or_default();
        let len = fid
            .total_len()
            .max(Tag::SIZE.saturating_add(fid.tag.crc_len.get().into()));
        if len > self.tree.volume.block_size().buffer_len() {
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
        // An unreadable block further on must not hide this one.
        let mut result = Ok(());
        for span in [if from_mirror { len } else { self.span.max(len) }, len] {
            self.start = position;
            self.window.resize(span.min(left), 0)?;
            result =
                self.tree
                    .read_content(self.directory, position, &mut self.window, from_mirror);
            if result.is_ok() {
                break;
            }
            self.window.truncate(0);
        }
        result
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
