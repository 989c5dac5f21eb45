// SPDX-License-Identifier: GPL-2.0

//! The content of regular files.
//!
//! A block goes from a hole to *delayed* when it is written in the page cache, to *unwritten*
//! when writeback chooses its place, and to *written* when the device has it. Only the last
//! shows its content after a power cut, so no file can show another's old data.

use super::changes::Edit;
use super::node::{Node, NodeRef, NodeState};
use super::reservation::SPLIT;
use super::Tree;
use crate::common::stat::{Mapping, Place};
use crate::env::{self, Vec};
use crate::format::address::FileBlock;
use crate::format::allocation::AllocationForm;
use crate::format::bytes::{self, clamp_u32, clamp_usize};
use crate::format::entry::icb_flag;
use crate::format::error::{Error, Result};
use crate::volume::extent_map::{Extent, ExtentMap, State};
use crate::volume::space::{Claim, Hint, Usage};

/// The largest file: the largest partition.
pub const MAX_FILE_SIZE: u64 = 1 << 44;
/// Zeros are written in pieces of this many bytes.
const ZEROED_AT_ONCE: usize = 256 << 10;
/// The most that is left free after a growing file.
const MAX_HEADROOM_BYTES: u64 = 32 << 20;

/// Why blocks are given their place.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// Content is on its way to them.
    Write,
    /// Nothing is known to be.
    Preallocation,
}

impl Tree {
    /// Where the content at `offset` is. Past the end of the file is a hole.
    pub fn map(&self, node: &Node, offset: u64) -> Result<Mapping> {
        if node.is_encoded() {
            return self.map_encoded(node, offset);
        }
        self.map_in(&*self.view(node)?, offset)
    }

    /// Reads through the device's cache, with zeros past the end.
    pub fn read(&self, node: &Node, offset: u64, buffer: &mut [u8]) -> Result {
        if let Some(protector) = node.encoder()? {
            return protector.read(self, node, offset, buffer);
        }
        self.read_content(&*self.view(node)?, offset, buffer, false)
    }

    /// Starts to read what [`Self::read`] will be asked for.
    pub fn prefetch(&self, node: &Node, offset: u64, len: u64) {
        if let Ok(view) = self.view(node) {
            self.prefetch_content(&view, offset, len);
        }
    }

    /// Reserves space for the start of a range that is about to be written in the page cache.
    /// The mapping says how far the reservation goes, and where the present content is.
    pub fn reserve(&self, node: &NodeRef, offset: u64, len: u64) -> Result<Mapping> {
        match self.reserve_inline(node, offset, len)? {
            Some(mapping) => Ok(mapping),
            None => self.start_filling(node, self.reserve_blocks(node, offset, len)?, offset, len),
        }
    }

    /// Accepts a write that [`Self::embed`] will keep in the entry, and so needs no block.
    fn reserve_inline(&self, node: &NodeRef, offset: u64, len: u64) -> Result<Option<Mapping>> {
        let end = offset.saturating_add(len);
        if end >= self.volume.block_size().get().into()
            || self.is_write_once()
            || !self.can_embed(node, &*self.view(node)?, end)?
        {
            return Ok(None);
        }
        let mut edit = self.edit(node)?;
        if !self.can_embed(node, &edit, end)? {
            return Ok(None);
        }
        let content = edit.content_mut()?;
        if content.delayed.blocks() == 0 {
            content.delayed.set(Extent::delayed(FileBlock(0), 1))?;
            content.inline = Some(end);
        }
        content.inline = content.inline.map(|len| len.max(end));
        self.map_in(&edit, offset).map(Some)
    }

    fn can_embed(&self, node: &Node, state: &NodeState, size: u64) -> Result<bool> {
        let content = state.content()?;
        Ok(self.fits_entry(state, size.max(state.size()))
            && !node.is_encoded()
            && content.extents.blocks() == 0
            && content.delayed.end() <= FileBlock(1))
    }

    fn reserve_blocks(&self, node: &NodeRef, offset: u64, len: u64) -> Result<Mapping> {
        self.check_writable()?;
        if let Some(protector) = node.encoder()? {
            let room = protector.max_size().saturating_sub(offset);
            return self.reserve_fresh(node, offset, len.min(room));
        }
        if self.is_write_once() {
            return self.reserve_again(node, offset, len);
        }
        let view = self.view(node)?;
        let mapping = self.map_for_writing(&view, offset)?;
        let is_inline = view.content()?.inline_len().is_some();
        if !matches!(mapping.place, Place::Hole | Place::Embedded) && !is_inline {
            return Ok(mapping);
        }
        drop(view);

        let mut edit = self.edit(node)?;
        let size = self.volume.block_size();
        if edit.is_embedded() && edit.size() > 0 || edit.content()?.inline_len().is_some() {
            edit.delay_first_block()?;
        }
        let mapping = self.map_in(&edit, offset)?;
        if mapping.place != Place::Hole {
            return Ok(mapping);
        }
        let wanted = self.blocks_of(&mapping, offset, len);
        let blocks = edit.delay(size.file_block(offset), wanted, Claim::Growth)?;
        Ok(Mapping {
            len: size.bytes(blocks),
            place: Place::Delayed,
            ..mapping
        })
    }

    /// How many blocks of `mapping` the `len` bytes from `offset` touch; at least one.
    pub(super) fn blocks_of(&self, mapping: &Mapping, offset: u64, len: u64) -> u32 {
        let size = self.volume.block_size();
        let touched = size.blocks_for(size.remainder(offset).saturating_add(len));
        clamp_u32(touched.min(size.blocks_in(mapping.len))).max(1)
    }

    /// Prepares for a write to `mapping`, if that is unwritten. Preallocated blocks are never
    /// refused: without room for the descriptors of a split, their extent is filled with zeros.
    fn start_filling(
        &self,
        node: &NodeRef,
        mapping: Mapping,
        offset: u64,
        len: u64,
    ) -> Result<Mapping> {
        if !matches!(mapping.place, Place::Unwritten(_)) || self.is_write_once() {
            return Ok(mapping);
        }
        let size = self.volume.block_size();
        let start = size.file_block(offset);
        let mut edit = self.edit(node)?;
        let mapping = self.map_in(&edit, offset)?;
        if !matches!(mapping.place, Place::Unwritten(_)) {
            return Ok(mapping);
        }
        let wanted = self.blocks_of(&mapping, offset, len);
        let blocks = match edit.content()?.filling.from(start) {
            Ok(filling) => wanted.min(filling.len),
            Err(gap) => {
                match edit.reserve_descriptors(SPLIT, Claim::Descriptors) {
                    Err(Error::NoSpace) if self.can_patch(node, &edit) => {
                        edit.zero_unwritten(start)?;
                        return self.map_in(&edit, offset);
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

    /// Drops what a failed write left past the end of a file of `size` bytes: its reservations,
    /// and the blocks after a gap, which a file's tail cannot describe (4/12.1).
    pub fn unreserve(&self, node: &NodeRef, size: u64) -> Result {
        let end = self.volume.block_size().file_block_after(size);
        let mut edit = self.edit(node)?;
        // The descriptors stay as they are: a full volume may have no room to copy them.
        node.invalidate_mappings();
        edit.content_mut()?.delayed.clear(end, ExtentMap::END)?;
        edit.unmap_after_gap(size)
    }

    /// Keeps all of a small file's `content` in its entry. Returns whether it could.
    pub fn embed(&self, node: &NodeRef, content: &[u8]) -> Result<bool> {
        let mut edit = self.edit(node)?;
        let size = content.len().max(clamp_usize(edit.size()));
        if !self.can_embed(node, &edit, size as u64)? {
            return Ok(false);
        }
        let mut body = Vec::from_slice(content)?;
        body.resize(size, 0)?;
        edit.layout()?.delayed = ExtentMap::default();
        edit.body = body;
        edit.entry.set_form(AllocationForm::Embedded);
        edit.set_size(size as u64);
        Ok(true)
    }

    /// Chooses the place of the delayed blocks from `offset` on, in a file of `size` bytes.
    /// A hole stays one: nothing was written there.
    pub fn place(&self, node: &NodeRef, offset: u64, size: u64) -> Result<Mapping> {
        self.place_for(node, offset, size, Purpose::Write)
    }

    fn place_for(&self, node: &NodeRef, offset: u64, end: u64, why: Purpose) -> Result<Mapping> {
        self.check_writable()?;
        node.check_plain()?;
        let mapping = self.map_for_writing(&*self.view(node)?, offset)?;
        if !matches!(mapping.place, Place::Delayed | Place::Embedded) {
            return Ok(mapping);
        }
        let mut edit = self.edit(node)?;
        edit.move_out()?;
        let block_size = self.volume.block_size();
        let start = block_size.file_block(offset);
        if let Ok(delayed) = edit.content()?.delayed.from(start) {
            let in_file = clamp_u32(block_size.file_block_after(end).since(start));
            edit.allocate(start, delayed.len.min(in_file).max(1), why)?;
        }
        self.map_in(&edit, offset)
    }

    /// Gives the start of a range its blocks at once, for `fallocate`.
    pub fn allocate(&self, node: &NodeRef, offset: u64, len: u64) -> Result<Mapping> {
        let why = match self.map(node, offset)?.place {
            Place::Hole => Purpose::Preallocation,
            // The page cache holds something for these blocks.
            _ => Purpose::Write,
        };
        self.allocate_for(node, offset, len, why)
    }

    /// Like [`Self::allocate`], for a direct write that is about to start.
    pub fn allocate_direct(&self, node: &NodeRef, offset: u64, len: u64) -> Result<Mapping> {
        let mapping = self.allocate_for(node, offset, len, Purpose::Write)?;
        self.start_filling(node, mapping, offset, len)
    }

    fn allocate_for(&self, node: &NodeRef, offset: u64, len: u64, why: Purpose) -> Result<Mapping> {
        node.check_plain()?;
        let mapping = self.reserve_blocks(node, offset, len)?;
        // Blocks that are not written at once would be lost there, so the reservation must do.
        if self.is_write_once() || !matches!(mapping.place, Place::Delayed | Place::Embedded) {
            return Ok(mapping);
        }
        let end = mapping.offset.saturating_add(mapping.len);
        self.place_for(node, offset, end.min(offset.saturating_add(len)), why)
    }

    /// Records that the device has the content from `offset` up to `end`.
    pub fn complete(&self, node: &NodeRef, offset: u64, end: u64) -> Result {
        let size = self.volume.block_size();
        let mut next = size.file_block(offset);
        let last = size.file_block_after(end);
        let mut edit = self.edit(node)?;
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
    /// They must have been reserved; those that were not are skipped.
    pub fn write(&self, node: &NodeRef, mut offset: u64, mut blocks: &[u8], size: u64) -> Result {
        if let Some(protector) = node.encoder()? {
            return protector.write(&self.begin_protected(node)?, offset, blocks, size);
        }
        if self.is_write_once() {
            return self.append(node, offset, blocks, size);
        }
        let block_size = self.volume.block_size();
        while !blocks.is_empty() {
            let mapping = self.place(node, offset, size)?;
            let part = bytes::take(&mut blocks, mapping.len);
            let end = offset.saturating_add(part.len() as u64);
            if mapping.place != Place::Hole {
                let view = self.view(node)?;
                let written = self.volume.write_content(
                    &view.content()?.extents,
                    block_size.bytes(block_size.file_block(offset)),
                    part,
                );
                written.map_err(|error| self.fail_if_stopped(error))?;
                drop(view);
                self.complete(node, offset, end.min(size))?;
            }
            offset = end;
        }
        Ok(())
    }

    /// Sets the size to `size` and gives up everything after it.
    pub fn truncate(&self, node: &NodeRef, size: u64) -> Result {
        if let Some(protector) = node.encoder()? {
            return protector.resize(&self.begin_protected(node)?, size, true);
        }
        self.edit(node)?.cut(size)?;
        self.extend(node, size)
    }

    /// Makes the file at least `size` bytes long. The caller zeroes the old last block's rest.
    pub fn extend(&self, node: &NodeRef, size: u64) -> Result {
        if size > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        if let Some(protector) = node.encoder()? {
            return protector.resize(&self.begin_protected(node)?, size, false);
        }
        let mut edit = self.edit(node)?;
        if size <= edit.size() {
            return Ok(());
        }
        edit.reserve_extension(size)?;
        if edit.is_embedded() && edit.size() > 0 && size <= self.room(&edit) as u64 {
            edit.body.resize(size as usize, 0)?;
        } else {
            edit.move_out()?;
        }
        edit.layout()?;
        edit.set_size(size);
        Ok(())
    }

    /// Makes a hole of the whole blocks from byte `start` up to `end`. The caller zeroes the
    /// rest, unless the content is embedded, and calls [`Self::unreserve`] for a hole past the end.
    pub fn punch(&self, node: &NodeRef, start: u64, end: u64) -> Result {
        node.check_plain()?;
        let size = self.volume.block_size();
        let first = size.file_block_after(start);
        let last = size.file_block(end);
        let mut edit = self.edit(node)?;
        let added = edit.reserve_hole(first, last)?;
        edit.content_mut()?.add_descriptors(added);
        if edit.is_embedded() {
            let bytes = edit
                .body
                .iter_mut()
                .take(clamp_usize(end))
                .skip(clamp_usize(start));
            bytes.for_each(|byte| *byte = 0);
        }
        edit.unmap(first, last)
    }

    pub(super) fn map_in(&self, state: &NodeState, offset: u64) -> Result<Mapping> {
        let size = self.volume.block_size();
        let content = state.content()?;
        let block = size.file_block(offset);
        let (blocks, place) = match (content.extents.from(block), content.delayed.from(block)) {
            _ if state.is_embedded() && state.size() > 0 && block == FileBlock(0) => {
                (1, Place::Embedded)
            }
            (Ok(extent), _) => {
                let run = self.volume.map(extent.at, extent.len)?;
                let at = size.offset(run.sector);
                let written = extent.state == State::Written;
                (
                    run.blocks.into(),
                    if written {
                        Place::Device(at)
                    } else {
                        Place::Unwritten(at)
                    },
                )
            }
            (Err(hole), Ok(delayed)) => (hole.min(delayed.len.into()), Place::Delayed),
            (Err(hole), Err(undelayed)) => (hole.min(undelayed), Place::Hole),
        };
        Ok(Mapping {
            offset: size.bytes(block),
            len: size.bytes(blocks).min(MAX_FILE_SIZE),
            place,
        })
    }

    fn map_for_writing(&self, state: &NodeState, offset: u64) -> Result<Mapping> {
        if offset >= MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        if let Ok(extent) = state
            .content()?
            .extents
            .from(self.volume.block_size().file_block(offset))
        {
            if extent.at.partition != self.volume.data_partition()? {
                return Err(Error::ReadOnly(
                    "the file's content is in a read-only partition",
                ));
            }
        }
        self.map_in(state, offset)
    }
}

impl Edit<'_> {
    /// Writes zeros to the unwritten extent around `block`, as far as no other write is on its way
    /// there. It is then written, and can be overwritten without a split.
    fn zero_unwritten(&mut self, block: FileBlock) -> Result {
        let volume = self.tree.volume();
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
                self.tree.or_fail(|| volume.medium().write_back())?;
            }
            written.map_err(|error| self.tree.fail_if_stopped(error))?;
        }
        self.layout()?.extents.set(Extent {
            state: State::Written,
            ..extent
        })
    }

    /// Turns up to `wanted` delayed blocks from `start` into one unwritten extent.
    fn allocate(&mut self, start: FileBlock, wanted: u32, why: Purpose) -> Result<Extent> {
        let volume = self.tree.volume();
        let size = self.tree.volume.block_size();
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
        let (at, len) =
            volume.with_space(|space| space.allocate(volume, Usage::Data, wanted, hint))?;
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
        self.entry
            .icb
            .set(icb_flag::CONTIGUOUS | icb_flag::NON_RELOCATABLE, false);
        Ok(extent)
    }

    /// Moves embedded content to a block. It is written at once, because the page cache may
    /// not have it, and the entry is about to drop it.
    pub(super) fn move_out(&mut self) -> Result {
        if !self.is_embedded() {
            return Ok(());
        }
        if self.size() == 0 {
            return self.stop_embedding();
        }
        let volume = self.tree.volume();
        let mut block = self.tree.volume.block_buffer()?;
        bytes::copy_padded(&mut block, &self.body);
        if self.tree.is_write_once() {
            return self.append_first_block(&block);
        }
        self.delay_first_block()?;
        self.stop_embedding()?;
        self.tree.or_fail(|| {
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
