// SPDX-License-Identifier: GPL-2.0

//! The tree of MACs that lets any unit of a file be checked or changed by itself.
//!
//! Each unit has a *tag*. 128 tags make a page, whose own tag is in a page of the next level, up
//! to a single root. What is all zeros has a tag of zeros, so a hole costs nothing. One page of
//! each level is held in memory, and is trusted because it was checked against the one above.

use super::tampered;
use crate::env::{crypto, Vec};
use crate::format::bytes;
use crate::format::error::{Error, Result};
use crate::format::secure::stream::TAGS;
use crate::tree::{NodeRef, ProtectedTxn, StreamKind, Tree, UNIT};
use crate::volume::partition::keys::{is_blank, Digest, Key};

const FANOUT_BITS: u32 = 7;
const FANOUT: u64 = 1 << FANOUT_BITS;
const TAG_LEN: u64 = 32;
pub(super) const BLANK: Digest = [0; 32];

/// The tag of `bytes`: unit `number` at level 0, and a page at the levels above.
pub(super) fn tag(key: &Key, level: u32, number: u64, bytes: &[u8]) -> Digest {
    if is_blank(bytes) {
        BLANK
    } else {
        key.mac(&[&[level as u8], &number.to_le_bytes(), bytes])
    }
}

/// The number of the page at `level` that is above `unit`. At level 0 that is the unit.
fn above(unit: u64, level: u32) -> u64 {
    unit.checked_shr(level.saturating_mul(FANOUT_BITS))
        .unwrap_or(0)
}

/// The levels of pages that `units` units need.
fn height(units: u64) -> u32 {
    let last = units.saturating_sub(1);
    (1..).find(|&level| above(last, level) == 0).unwrap_or(1)
}

/// The pages of all levels that `units` units need.
fn pages(units: u64) -> u64 {
    let in_level = |level| {
        units
            .checked_sub(1)
            .map_or(0, |last| above(last, level).saturating_add(1))
    };
    (1..=height(units)).map(in_level).sum()
}

/// Pages lie in the order in which a growing file first needs them, so none ever moves.
fn position(level: u32, number: u64) -> u64 {
    let span = |level: u32| FANOUT.saturating_pow(level);
    let units_before = match (level, number) {
        (1, 0) => 0,
        (_, 0) => span(level.saturating_sub(1)),
        _ => number.saturating_mul(span(level)),
    };
    let index = pages(units_before).saturating_add(level.saturating_sub(1).into());
    index.saturating_mul(UNIT)
}

/// The length of the stream for `units` units. A lone page ends with its last tag.
fn stream_len(units: u64) -> u64 {
    match units {
        0..=FANOUT => units.saturating_mul(TAG_LEN),
        _ => pages(units).saturating_mul(UNIT),
    }
}

struct Page {
    number: Option<u64>,
    bytes: Vec<u8>,
}

impl Page {
    fn blank(number: Option<u64>) -> Result<Self> {
        let bytes = Vec::filled(UNIT as usize, 0)?;
        Ok(Self { number, bytes })
    }

    fn offset(child: u64) -> usize {
        (child % FANOUT).saturating_mul(TAG_LEN) as usize
    }

    fn get(&self, child: u64) -> Digest {
        bytes::load(&self.bytes, Self::offset(child)).unwrap_or(BLANK)
    }

    fn set(&mut self, child: u64, tags: &[Digest]) -> Result {
        bytes::store(&mut self.bytes, Self::offset(child), tags)
    }
}

pub(super) struct Tags {
    pub(super) root: Digest,
    pub(super) stream: Option<NodeRef>,
    units: u64,
    /// From level 1 up. It is filled when it is first needed.
    path: Vec<Page>,
}

impl Tags {
    pub(super) fn new(root: Digest, stream: Option<NodeRef>, size: u64) -> Self {
        Self {
            root,
            stream,
            units: size.div_ceil(UNIT),
            path: Vec::new(),
        }
    }

    /// The tag of `unit`.
    pub(super) fn get(&mut self, tree: &Tree, key: &Key, unit: u64) -> Result<Digest> {
        let height = height(self.units);
        if above(unit, height) != 0 {
            return Ok(BLANK);
        }
        while self.path.len() < height as usize {
            self.path.push(Page::blank(None)?)?;
        }
        let mut expected = self.root;
        for (level, page) in (1..height.saturating_add(1))
            .zip(self.path.iter_mut())
            .rev()
        {
            let number = above(unit, level);
            if page.number != Some(number) {
                page.number = None;
                match self.stream.as_ref().filter(|_| expected != BLANK) {
                    Some(stream) => tree.read(stream, position(level, number), &mut page.bytes)?,
                    None => page.bytes.fill(0),
                }
                if !crypto::equal(&tag(key, level, number, &page.bytes), &expected) {
                    return Err(tampered("the file's stored MACs have been altered"));
                }
                page.number = Some(number);
            }
            expected = page.get(above(unit, level.saturating_sub(1)));
        }
        Ok(expected)
    }

    /// How many units from `unit` on are known to be holes by the pages above it.
    pub(super) fn blank_run(&mut self, tree: &Tree, key: &Key, unit: u64) -> Result<u64> {
        self.get(tree, key, unit)?;
        let levels = self
            .path
            .iter()
            .take_while(|page| is_blank(&page.bytes))
            .count();
        let span = FANOUT.saturating_pow(levels as u32);
        let left = span.saturating_sub(unit.checked_rem(span).unwrap_or(0));
        Ok(if levels > 0 { left } else { 0 })
    }

    /// Sets the tags from that of `unit` on, which must lie in one page.
    pub(super) fn set(
        &mut self,
        txn: &ProtectedTxn<'_>,
        key: &Key,
        unit: u64,
        tags: &[Digest],
    ) -> Result {
        self.grow(txn, key, unit.saturating_add(tags.len() as u64))?;
        self.get(txn.tree, key, unit)?;
        self.page(1)?.set(unit, tags)?;
        self.store_path(txn, key, unit)
    }

    /// Makes room for `units` units. The new ones are holes.
    pub(super) fn grow(&mut self, txn: &ProtectedTxn<'_>, key: &Key, units: u64) -> Result {
        let old_height = height(self.units);
        self.units = self.units.max(units);
        for level in old_height..height(self.units) {
            let mut page = Page::blank(Some(0))?;
            page.set(0, &[self.root])?;
            self.root = self.store(txn, key, level.saturating_add(1), &page)?;
        }
        Ok(())
    }

    /// Forgets all but the first `units` units.
    pub(super) fn cut(&mut self, txn: &ProtectedTxn<'_>, key: &Key, units: u64) -> Result {
        let last = units.checked_sub(1);
        if let Some(last) = last {
            self.get(txn.tree, key, last)?;
        }
        self.units = units;
        self.path
            .truncate(last.map_or(0, |_| height(units) as usize));
        self.root = BLANK;
        if let Some(last) = last {
            for (level, page) in (0..).zip(self.path.iter_mut()) {
                let kept = Page::offset(above(last, level)).saturating_add(TAG_LEN as usize);
                page.bytes.get_mut(kept..).unwrap_or_default().fill(0);
            }
            self.store_path(txn, key, last)?;
        }
        match &mut self.stream {
            Some(stream) => txn.cut_stream((TAGS, stream), stream_len(units)),
            None => Ok(()),
        }
    }

    fn page(&mut self, level: u32) -> Result<&mut Page> {
        let page = self.path.get_mut(level.saturating_sub(1) as usize);
        page.ok_or(Error::Invalid("a page of MACs is not loaded"))
    }

    /// Stores the pages above `unit`, each with the new tag of the one below.
    fn store_path(&mut self, txn: &ProtectedTxn<'_>, key: &Key, unit: u64) -> Result {
        let mut path = core::mem::take(&mut self.path);
        for (level, page) in (1..).zip(path.iter_mut()) {
            if level > 1 {
                page.set(above(unit, u32::saturating_sub(level, 1)), &[self.root])?;
            }
            self.root = self.store(txn, key, level, page)?;
        }
        self.path = path;
        Ok(())
    }

    /// Writes `page` to the stream, and returns its tag.
    fn store(
        &mut self,
        txn: &ProtectedTxn<'_>,
        key: &Key,
        level: u32,
        page: &Page,
    ) -> Result<Digest> {
        let number = page.number.unwrap_or(0);
        let bytes = bytes::take(&mut &*page.bytes, stream_len(self.units));
        let tag = tag(key, level, number, &page.bytes);
        let stream = self.open(txn)?;
        let at = position(level, number);
        if tag != BLANK || at < stream.size() {
            txn.write_stream((TAGS, stream), at, bytes)?;
        }
        Ok(tag)
    }

    /// The stream, which is made if need be.
    pub(super) fn open(&mut self, txn: &ProtectedTxn<'_>) -> Result<&mut NodeRef> {
        let stream = match self.stream.take() {
            Some(stream) => stream,
            None => txn.open_stream(TAGS, StreamKind::System)?,
        };
        Ok(self.stream.insert(stream))
    }
}
