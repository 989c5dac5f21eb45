// SPDX-License-Identifier: GPL-2.0

//! Files on media where no block is written twice.
//!
//! Changed content always goes to new blocks, and so needs a reservation even where the
//! file has blocks already. An entry needs one too.

use crate::common::stat::{Mapping, Place};
use crate::env::Vec;
use crate::format::address::FileBlock;
use crate::format::bytes::{self, clamp_u32};
use crate::format::entry::icb_flag;
use crate::format::error::{Error, Result};
use crate::tree::data;
use crate::tree::node::{Edit, NodeRef, NodeStore};
use crate::tree::MAX_FILE_SIZE;
use crate::volume::extent_map::{Extent, State};
use crate::volume::space::{Claim, Reservation, Usage};

/// Reserves new blocks for the start of a range, whatever it holds now.
pub fn reserve(store: &NodeStore, node: &NodeRef, offset: u64, len: u64) -> Result<Mapping> {
    if offset >= MAX_FILE_SIZE {
        return Err(Error::TooBig);
    }
    // Commits may have used up the blocks that `fallocate` had reserved.
    if store.volume().is_tight() {
        return Err(Error::NoSpace);
    }
    let size = store.volume().block_size();
    let mut edit = store.edit(node)?;
    let start = size.file_block(offset);
    if edit.is_embedded() && edit.size() > 0 {
        edit.delay_first_block()?;
    }
    let mapping = edit.map(store.volume(), offset)?;
    let wanted = data::blocks_of(store.volume(), &mapping, offset, len);
    let blocks = match edit.content()?.delayed.from(start) {
        Ok(delayed) => wanted.min(delayed.len),
        Err(gap) => edit.delay(start, wanted.min(clamp_u32(gap)), Claim::Growth)?,
    };
    Ok(Mapping {
        len: size.bytes(blocks),
        place: match mapping.place {
            Place::Hole => Place::Delayed,
            place => place,
        },
        ..mapping
    })
}

/// Writes whole blocks of a file of `size` bytes to new ones.
///
/// A fault that is refused half way leaves its whole folio dirty. The blocks without a
/// reservation are unchanged then, and must not use up those of other files.
pub fn write(
    store: &NodeStore,
    node: &NodeRef,
    mut offset: u64,
    mut blocks: &[u8],
    size: u64,
) -> Result {
    let block_size = store.volume().block_size();
    let in_file = block_size.file_block_after(size);
    let in_file = in_file.since(block_size.file_block(offset));
    blocks = bytes::take(&mut blocks, block_size.bytes(in_file));
    while !blocks.is_empty() {
        let mut edit = store.edit(node)?;
        let mapping = edit.map(store.volume(), offset)?;
        let start = block_size.file_block(offset);
        let delayed = edit.content()?.delayed.from(start);
        let run = delayed.map_or_else(|gap| gap, |delayed| delayed.len.into());
        let mut len = mapping
            .len
            .min(blocks.len() as u64)
            .min(block_size.bytes(run));
        let part = bytes::take(&mut &*blocks, len);
        if mapping.place != Place::Hole && (delayed.is_ok() || edit.differs(offset, part)?) {
            if delayed.is_err() {
                let wanted = clamp_u32(block_size.blocks_for(len));
                len = block_size.bytes(edit.delay(start, wanted, Claim::Growth)?);
            }
            if start > FileBlock(0) {
                edit.move_out()?;
            }
            let count = edit.append(start, bytes::take(&mut &*blocks, len))?;
            len = block_size.bytes(count);
            let end = offset.saturating_add(len).min(size).max(edit.size());
            edit.set_size(end);
        }
        bytes::take(&mut blocks, len);
        offset = offset.saturating_add(len);
    }
    Ok(())
}

impl Edit<'_> {
    /// Whether the recorded content at `offset` is not `bytes`.
    fn differs(&self, offset: u64, bytes: &[u8]) -> Result<bool> {
        let mut recorded = Vec::filled(bytes.len(), 0)?;
        self.read_content(self.store.volume(), offset, &mut recorded, false)?;
        Ok(*recorded != *bytes)
    }

    /// Moves embedded content to a block. The page cache may still hold a change to it.
    pub fn append_first_block(&mut self, block: &[u8]) -> Result {
        let delayed = self.content()?.delayed.from(FileBlock(0));
        if delayed.is_err() {
            self.reserve(Reservation::of(Usage::Data, 1))?;
        }
        self.append(FileBlock(0), block)?;
        delayed.map_or(Ok(()), |extent| self.content_mut()?.delayed.set(extent))
    }

    /// Makes at least the first of `blocks` the content at `start`, and returns how many.
    /// Embedded content must be all within them.
    fn append(&mut self, start: FileBlock, blocks: &[u8]) -> Result<u32> {
        let content = self.layout()?;
        content.extents.reserve()?;
        content.delayed.reserve()?;
        let appended = self.store.volume().append(blocks);
        let (at, len) = appended.map_err(|error| self.store.fail_if_stopped(error))?;
        if self.is_embedded() {
            self.stop_embedding()?;
        }
        let content = self.layout()?;
        content.extents.set(Extent {
            start,
            at,
            len,
            state: State::Written,
        })?;
        content.delayed.clear(start, start.plus(len))?;
        self.entry_mut()
            .icb
            .set(icb_flag::CONTIGUOUS | icb_flag::NON_RELOCATABLE, false);
        Ok(len)
    }
}
