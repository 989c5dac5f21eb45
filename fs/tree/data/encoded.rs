// SPDX-License-Identifier: GPL-2.0

//! The blocks of encoded content. They are never overwritten and never embedded: each write
//! goes to new blocks, so the medium keeps the content that its MAC is of until the commit.

use crate::common::stat::{Mapping, Place};
use crate::env::Vec;
use crate::format::address::FileBlock;
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::{Error, Result};
use crate::tree::node::{reservation, Content, Edit, Freed, NodeRef, NodeStore};
use crate::tree::UNIT;
use crate::volume::extent_map::{Extent, ExtentMap, State};
use crate::volume::space::{Claim, Hint, Usage};
use crate::volume::Volume;

/// The content of a node that has given it up.
pub struct DetachedContent {
    content: Content,
    embedded: Option<Vec<u8>>,
    size: u64,
}

/// Reserves new blocks for the units at the start of a range.
pub fn reserve(store: &NodeStore, node: &NodeRef, offset: u64, len: u64) -> Result<Mapping> {
    if len == 0 {
        return Err(Error::TooBig);
    }
    let size = store.volume().block_size();
    let unit = clamp_u32(size.blocks_in(UNIT));
    let start = size.file_block(offset & !(UNIT - 1));
    let units = (offset % UNIT).saturating_add(len).div_ceil(UNIT);
    let mut edit = store.edit(node)?;
    let delayed = edit.content()?.delayed.from(start);
    let mut units = clamp_u32(units.clamp(1, 1 << 18));
    // What a truncation leaves of the reservation of a unit is made whole again.
    if delayed.is_ok_and(|extent| extent.len < unit) {
        edit.content_mut()?.delayed.clear(start, start.plus(unit))?;
    }
    match edit.content()?.delayed.from(start) {
        Ok(extent) => units = units.min(extent.len.checked_div(unit).unwrap_or(1)),
        Err(_) => {
            edit.reserve_sealing(start, units.saturating_mul(unit))?;
            let delayed = match edit.delay(start, units.saturating_mul(unit), Claim::Growth) {
                // The commit frees the unit that this one replaces.
                Err(Error::NoSpace) if replaces_unit(store.volume(), &edit, start)? => {
                    edit.delay(start, unit, Claim::Move)
                }
                result => result,
            };
            units = delayed?.checked_div(unit).unwrap_or(1);
        }
    }
    Ok(Mapping {
        offset: size.bytes(start),
        len: UNIT.saturating_mul(units.into()),
        place: Place::Encoded,
    })
}

fn replaces_unit(volume: &Volume, edit: &Edit<'_>, start: FileBlock) -> Result<bool> {
    Ok(reservation::reuses_blocks(volume) && edit.content()?.extents.from(start).is_ok())
}

/// Puts whole `blocks` in place of the units from `offset` on.
pub fn write(store: &NodeStore, node: &NodeRef, offset: u64, blocks: &[u8], size: u64) -> Result {
    let volume = store.volume();
    let block_size = volume.block_size();
    let start = block_size.file_block(offset);
    let len = blocks.len() as u64;
    let end = block_size.file_block(offset.saturating_add(len.next_multiple_of(UNIT)));
    let mut edit = store.edit(node)?;
    edit.prepare_encoded()?;
    let delayed = edit.content()?.delayed.within(start, end);
    let delayed: u64 = delayed.map(|extent| u64::from(extent.len)).sum();
    edit.reserve_undelayed(block_size.blocks_in(len).saturating_sub(delayed))?;

    let mut extents = Vec::new();
    if let Err(error) = edit.store(start, blocks, &mut extents) {
        extents
            .iter()
            .for_each(|extent| edit.give_up(extent, false));
        return Err(error);
    }
    store.or_fail(|| {
        edit.unmap(start, end)?;
        for &extent in extents.iter() {
            edit.layout()?.extents.set(extent)?;
        }
        let size = size.max(edit.size());
        edit.set_size(size);
        Ok(())
    })
}

pub fn take_content(store: &NodeStore, node: &NodeRef) -> Result<DetachedContent> {
    let mut edit = store.edit(node)?;
    let size = edit.size();
    let present = edit.layout()?;
    let content = Content {
        extents: core::mem::take(&mut present.extents),
        staged: core::mem::take(&mut present.staged),
        ..Content::default()
    };
    let embedded = edit.is_embedded().then(|| core::mem::take(edit.body_mut()));
    edit.set_size(0);
    Ok(DetachedContent {
        content,
        embedded,
        size,
    })
}

impl Edit<'_> {
    /// Makes it empty. With `wipe`, its blocks are erased after the commit.
    pub fn empty_content(&mut self, wipe: bool) -> Result {
        self.keep_freed_blocks();
        let extents = core::mem::take(&mut self.layout()?.extents);
        for extent in extents.all() {
            self.give_up(extent, wipe);
        }
        self.cut(0)
    }

    pub fn prepare_encoded(&mut self) -> Result {
        self.keep_freed_blocks();
        self.content_mut()?.is_replaced = true;
        match (self.is_embedded(), self.size()) {
            (false, _) => Ok(()),
            (true, 0) => self.stop_embedding(),
            (true, _) => self.move_out(),
        }
    }

    fn give_up(&self, &Extent { at, len, .. }: &Extent, wipe: bool) {
        self.free(Freed {
            at,
            len,
            erase: wipe,
        });
    }

    /// Writes `blocks` to new extents, which it adds to `extents` and not to the file.
    pub fn store(
        &self,
        mut start: FileBlock,
        mut blocks: &[u8],
        extents: &mut Vec<Extent>,
    ) -> Result {
        let volume = self.store.volume();
        let size = self.store.volume().block_size();
        let mut previous = self.content()?.extents.before(start).copied();
        while !blocks.is_empty() {
            let wanted = clamp_u32(size.blocks_for(blocks.len() as u64));
            let hint = Hint {
                goal: previous.map(|extent| extent.at.plus(extent.len)),
                ..Hint::default()
            };
            extents.reserve(1)?;
            let is_appended = !reservation::reuses_blocks(self.store.volume());
            let (at, len) = if is_appended {
                volume.append(blocks)?
            } else {
                volume.allocate(Usage::Data, wanted, hint)?
            };
            let extent = Extent {
                start,
                at,
                len,
                state: State::Written,
            };
            extents.push(extent)?;
            let part = bytes::take(&mut blocks, size.bytes(len));
            if !is_appended {
                volume.write(at, part)?;
            }
            (start, previous) = (extent.end(), Some(extent));
        }
        Ok(())
    }

    pub fn receive(&mut self, detached: DetachedContent, wipe: bool) -> Result {
        self.empty_content(wipe)?;
        self.prepare_encoded()?;
        if let Some(bytes) = detached.embedded.filter(|bytes| !bytes.is_empty()) {
            return self.write(0, &bytes);
        }
        let content = self.layout()?;
        (content.extents, content.staged) = (detached.content.extents, detached.content.staged);
        content.delayed = ExtentMap::default();
        self.set_size(detached.size);
        Ok(())
    }
}
