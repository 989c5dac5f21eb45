// SPDX-License-Identifier: GPL-2.0

//! Content on media that can be overwritten.
//!
//! A block goes from a hole to *delayed* when it is written in the page cache, to *unwritten* when
//! writeback chooses its place, and to *written* when the device has it.

use crate::common::stat::{Mapping, Place};
use crate::env::{self, Vec};
use crate::format::address::FileBlock;
use crate::format::allocation::AllocationForm;
use crate::format::bytes::{self, clamp_u32, clamp_usize};
use crate::format::entry::icb_flag;
use crate::format::error::{Error, Result};
use crate::tree::data;
use crate::tree::node::reservation::{self, SPLIT};
use crate::tree::node::{Edit, Node, NodeRef, NodeState, NodeStore};
use crate::tree::MAX_FILE_SIZE;
use crate::volume::extent_map::{Extent, ExtentMap, State};
use crate::volume::space::{Claim, Hint, Usage};
use crate::volume::Volume;

/// Zeros are written in pieces of this many bytes.
const ZEROED_AT_ONCE: usize = 256 << 10;

/// The most that is left free after a growing file.
const MAX_HEADROOM_BYTES: u64 = 32 << 20;

/// Why blocks are given their place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Content is on its way to them.
    Write,
    /// Nothing is known to be.
    Preallocation,
}

/// Reserves for the start of a range that is about to be written in the page cache.
pub fn reserve(store: &NodeStore, node: &NodeRef, offset: u64, len: u64) -> Result<Mapping> {
    match reserve_inline(store, node, offset, len)? {
        Some(mapping) => Ok(mapping),
        None => start_filling(
            store,
            node,
            reserve_blocks(store, node, offset, len)?,
            offset,
            len,
        ),
    }
}

/// Accepts a write that [`embed`] will keep in the entry, and so needs no block.
fn reserve_inline(
    store: &NodeStore,
    node: &NodeRef,
    offset: u64,
    len: u64,
) -> Result<Option<Mapping>> {
    let end = offset.saturating_add(len);
    if end >= store.volume().block_size().get().into()
        || !can_embed(store, node, &*store.view(node)?, end)?
    {
        return Ok(None);
    }
    let mut edit = store.edit(node)?;
    if !can_embed(store, node, &edit, end)? {
        return Ok(None);
    }
    let content = edit.content_mut()?;
    if content.delayed.blocks() == 0 {
        content.delayed.set(Extent::delayed(FileBlock(0), 1))?;
        content.inline = Some(end);
    }
    content.inline = content.inline.map(|len| len.max(end));
    edit.map(store.volume(), offset).map(Some)
}

fn can_embed(store: &NodeStore, node: &Node, state: &NodeState, size: u64) -> Result<bool> {
    let content = state.content()?;
    Ok(
        reservation::fits_entry(store, state, size.max(state.size()))
            && !node.is_encoded()
            && content.extents.blocks() == 0
            && content.delayed.end() <= FileBlock(1),
    )
}

/// Reserves for the start of a range, and for the first block if that has to leave the entry.
pub fn reserve_blocks(store: &NodeStore, node: &NodeRef, offset: u64, len: u64) -> Result<Mapping> {
    let view = store.view(node)?;
    let mapping = map_for_writing(store.volume(), &view, offset)?;
    let is_inline = view.content()?.inline_len().is_some();
    if !matches!(mapping.place, Place::Hole | Place::Embedded) && !is_inline {
        return Ok(mapping);
    }
    drop(view);

    let mut edit = store.edit(node)?;
    let size = store.volume().block_size();
    if edit.is_embedded() && edit.size() > 0 || edit.content()?.inline_len().is_some() {
        edit.delay_first_block()?;
    }
    let mapping = edit.map(store.volume(), offset)?;
    if mapping.place != Place::Hole {
        return Ok(mapping);
    }
    let wanted = data::blocks_of(store.volume(), &mapping, offset, len);
    let blocks = edit.delay(size.file_block(offset), wanted, Claim::Growth)?;
    Ok(Mapping {
        len: size.bytes(blocks),
        place: Place::Delayed,
        ..mapping
    })
}

/// Prepares for a write to `mapping`, if that is unwritten. Preallocated blocks are never
/// refused: without room for the descriptors of a split, their extent is filled with zeros.
pub fn start_filling(
    store: &NodeStore,
    node: &NodeRef,
    mapping: Mapping,
    offset: u64,
    len: u64,
) -> Result<Mapping> {
    if !matches!(mapping.place, Place::Unwritten(_)) {
        return Ok(mapping);
    }
    let size = store.volume().block_size();
    let start = size.file_block(offset);
    let mut edit = store.edit(node)?;
    let mapping = edit.map(store.volume(), offset)?;
    if !matches!(mapping.place, Place::Unwritten(_)) {
        return Ok(mapping);
    }
    let wanted = data::blocks_of(store.volume(), &mapping, offset, len);
    let blocks = match edit.content()?.filling.from(start) {
        Ok(filling) => wanted.min(filling.len),
        Err(gap) => {
            match edit.reserve_descriptors(SPLIT, Claim::Descriptors) {
                Err(Error::NoSpace) if reservation::can_patch(store.volume(), node, &edit) => {
                    edit.zero_unwritten(start)?;
                    return edit.map(store.volume(), offset);
                }
                result => result?,
            }
            let blocks = wanted.min(clamp_u32(gap));
            let filling = &mut edit.content_mut()?.filling;
            filling.set(Extent::delayed(start, blocks))?;
            blocks
        }
    };
    Ok(Mapping {
        len: size.bytes(blocks),
        ..mapping
    })
}

/// Keeps all of `content` in the entry, if it fits and the file has no blocks.
pub fn embed(store: &NodeStore, node: &NodeRef, content: &[u8]) -> Result<bool> {
    let mut edit = store.edit(node)?;
    let size = content.len().max(clamp_usize(edit.size()));
    if !can_embed(store, node, &edit, size as u64)? {
        return Ok(false);
    }
    let mut body = Vec::from_slice(content)?;
    body.resize(size, 0)?;
    edit.layout()?.delayed = ExtentMap::default();
    *edit.body_mut() = body;
    edit.entry_mut().set_form(AllocationForm::Embedded);
    edit.set_size(size as u64);
    Ok(true)
}

pub fn place(
    store: &NodeStore,
    node: &NodeRef,
    offset: u64,
    end: u64,
    why: Purpose,
) -> Result<Mapping> {
    store.check_writable()?;
    node.check_plain()?;
    let mapping = map_for_writing(store.volume(), &*store.view(node)?, offset)?;
    if !matches!(mapping.place, Place::Delayed | Place::Embedded) {
        return Ok(mapping);
    }
    let mut edit = store.edit(node)?;
    edit.move_out()?;
    let block_size = store.volume().block_size();
    let start = block_size.file_block(offset);
    if let Ok(delayed) = edit.content()?.delayed.from(start) {
        let in_file = clamp_u32(block_size.file_block_after(end).since(start));
        edit.allocate(start, delayed.len.min(in_file).max(1), why)?;
    }
    edit.map(store.volume(), offset)
}

/// Makes the unwritten blocks from `offset` up to `end` written, and the file that long.
pub fn complete(store: &NodeStore, node: &NodeRef, offset: u64, end: u64) -> Result {
    let size = store.volume().block_size();
    let mut next = size.file_block(offset);
    let last = size.file_block_after(end);
    let mut edit = store.edit(node)?;
    // Without memory to split the range, it only reserves too much.
    let _ = edit.content_mut()?.stop_filling(next, last);
    loop {
        let is_unwritten = |extent: &Extent| extent.state == State::Unwritten;
        let Some(extent) = edit
            .content()?
            .extents
            .within(next, last)
            .find(is_unwritten)
        else {
            break;
        };
        edit.layout()?.extents.set(Extent {
            state: State::Written,
            ..extent
        })?;
        next = extent.end();
    }
    if end > edit.size() {
        // The end of the file splits the extent that it lies in.
        let content = edit.layout()?;
        content.added_descriptors = content.added_descriptors.max(1);
        edit.set_size(end);
    }
    Ok(())
}

/// Writes whole blocks through the device's cache, to a file of `size` bytes.
pub fn write(
    store: &NodeStore,
    node: &NodeRef,
    mut offset: u64,
    mut blocks: &[u8],
    size: u64,
) -> Result {
    let block_size = store.volume().block_size();
    while !blocks.is_empty() {
        let mapping = place(store, node, offset, size, Purpose::Write)?;
        let part = bytes::take(&mut blocks, mapping.len);
        let end = offset.saturating_add(part.len() as u64);
        if mapping.place != Place::Hole {
            let view = store.view(node)?;
            let written = store.volume().write_content(
                &view.content()?.extents,
                block_size.bytes(block_size.file_block(offset)),
                part,
            );
            written.map_err(|error| store.fail_if_stopped(error))?;
            drop(view);
            complete(store, node, offset, end.min(size))?;
        }
        offset = end;
    }
    Ok(())
}

/// Lengthens content that is recorded as it is.
pub fn extend(store: &NodeStore, node: &NodeRef, size: u64) -> Result {
    let mut edit = store.edit(node)?;
    if size <= edit.size() {
        return Ok(());
    }
    edit.reserve_extension(size)?;
    if edit.is_embedded() && edit.size() > 0 && size <= edit.room(store.volume()) as u64 {
        edit.body_mut().resize(size as usize, 0)?;
    } else {
        edit.move_out()?;
    }
    edit.layout()?;
    edit.set_size(size);
    Ok(())
}

/// Makes a hole of the whole blocks of a range, and zeroes what is embedded of it.
pub fn punch(store: &NodeStore, node: &NodeRef, start: u64, end: u64) -> Result {
    let size = store.volume().block_size();
    let first = size.file_block_after(start);
    let last = size.file_block(end);
    let mut edit = store.edit(node)?;
    let added = edit.reserve_hole(first, last)?;
    edit.content_mut()?.add_descriptors(added);
    if edit.is_embedded() {
        let bytes = edit
            .body_mut()
            .iter_mut()
            .take(clamp_usize(end))
            .skip(clamp_usize(start));
        bytes.for_each(|byte| *byte = 0);
    }
    edit.unmap(first, last)
}

fn map_for_writing(volume: &Volume, state: &NodeState, offset: u64) -> Result<Mapping> {
    if offset >= MAX_FILE_SIZE {
        return Err(Error::TooBig);
    }
    if let Ok(extent) = state
        .content()?
        .extents
        .from(volume.block_size().file_block(offset))
    {
        if extent.at.partition != volume.data_partition()? {
            return Err(Error::ReadOnly(
                "the file's content is in a read-only partition",
            ));
        }
    }
    state.map(volume, offset)
}

impl Edit<'_> {
    /// Writes zeros to the unwritten extent around `block`, as far as no other write is on its way
    /// there. It is then written, and can be overwritten without a split.
    fn zero_unwritten(&mut self, block: FileBlock) -> Result {
        let volume = self.store.volume();
        let size = volume.block_size();
        self.content_mut()?.extents.reserve()?;
        let content = self.content()?;
        let rest = content.extents.from(block).ok();
        let whole = rest.and_then(|rest| content.extents.before(rest.end()));
        let filled = content.filling.before(block).map(Extent::end);
        let start = whole.map(|whole| whole.start).max(filled).unwrap_or(block);
        let end = block.plus(content.filling.from(block).err().unwrap_or(0));
        let Some(extent) = content.extents.within(start, end).next() else {
            return Ok(());
        };
        let zeros = Vec::filled(ZEROED_AT_ONCE, 0)?;
        let end = size.bytes(extent.end());
        for offset in (size.bytes(extent.start)..end).step_by(ZEROED_AT_ONCE) {
            env::check_killed()?;
            let part = bytes::take(&mut &*zeros, end.saturating_sub(offset));
            let written = volume.write_content(&content.extents, offset, part);
            // Content that bypasses the cache must not be overtaken by these.
            if volume.medium().is_direct() {
                self.store.or_fail(|| volume.medium().write_back())?;
            }
            written.map_err(|error| self.store.fail_if_stopped(error))?;
        }
        self.layout()?.extents.set(Extent {
            state: State::Written,
            ..extent
        })
    }

    /// Turns up to `wanted` delayed blocks from `start` into one unwritten extent.
    pub fn allocate(&mut self, start: FileBlock, wanted: u32, why: Purpose) -> Result<Extent> {
        let volume = self.store.volume();
        let size = self.store.volume().block_size();
        let content = self.layout()?;
        content.extents.reserve()?;
        if why == Purpose::Write {
            content.filling.reserve()?;
        }
        // Taking blocks from the middle of a delayed range splits it.
        if content
            .delayed
            .all()
            .first()
            .is_some_and(|first| first.start < start)
        {
            content.delayed.reserve()?;
        }
        let previous = content.extents.before(start);
        let hint = Hint {
            goal: previous.map(|extent| extent.at.plus(extent.len)),
            headroom: clamp_u32(
                content
                    .extents
                    .blocks()
                    .saturating_mul(4)
                    .min(size.blocks_in(MAX_HEADROOM_BYTES)),
            ),
        };
        let (at, len) = volume.allocate(Usage::Data, wanted, hint)?;
        let extent = Extent {
            start,
            at,
            len,
            state: State::Unwritten,
        };
        content.extents.set(extent)?;
        content.delayed.clear(start, extent.end())?;
        content.add_descriptors(SPLIT);
        if why == Purpose::Write {
            content.filling.set(Extent::delayed(start, len))?;
        }
        self.entry_mut()
            .icb
            .set(icb_flag::CONTIGUOUS | icb_flag::NON_RELOCATABLE, false);
        Ok(extent)
    }

    /// Moves embedded content to a block. It is written at once, because the page cache may
    /// not have it, and the entry is about to drop it.
    pub fn move_out(&mut self) -> Result {
        if !self.is_embedded() {
            return Ok(());
        }
        if self.size() == 0 {
            return self.stop_embedding();
        }
        let volume = self.store.volume();
        let mut block = self.store.volume().block_buffer()?;
        bytes::copy_padded(&mut block, self.body());
        if !reservation::reuses_blocks(self.store.volume()) {
            return self.append_first_block(&block);
        }
        self.delay_first_block()?;
        self.stop_embedding()?;
        self.store.or_fail(|| {
            let extent = self.allocate(FileBlock(0), 1, Purpose::Preallocation)?;
            volume.write(extent.at, &block)?;
            if volume.medium().is_direct() {
                volume.medium().write_back()?;
            }
            self.layout()?.extents.set(Extent {
                state: State::Written,
                ..extent
            })
        })
    }
}
