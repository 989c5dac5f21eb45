// SPDX-License-Identifier: GPL-2.0

//! The content of regular files.
//!
//! A block goes from a hole to *delayed* when it is written in the page cache, to *unwritten*
//! when writeback chooses its place, and to *written* when the device has it. Only the last
//! shows its content after a power cut, so no file can show another's old data.

use super::changes::Edit;
use super::content::delayed_promise;
use super::node::{Inner, Node, NodeRef};
use super::stat::{Mapping, Place};
use super::{policy, Tree};
use crate::env::Vec;
use crate::format::address::FileBlock;
use crate::format::allocation::AllocationForm;
use crate::format::bytes::{self, clamp_u32, clamp_usize};
use crate::format::entry::icb_flag;
use crate::format::error::{Error, Result};
use crate::volume::extent_map::{Extent, ExtentMap, State, MAX_EXTENTS};
use crate::volume::space::{Hint, Promise, Usage};

/// The largest file: the largest partition.
pub const MAX_FILE_SIZE: u64 = 1 << 44;
/// Programs expect a write of this aligned size to be whole or refused, as on other file systems.
const SHORT_WRITE_UNIT: u64 = 4096;
/// The most that is left free after a growing file.
const MAX_HEADROOM_BYTES: u64 = 32 << 20;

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
        if let Some(guard) = node.encoder()? {
            return guard.read(self, node, offset, buffer);
        }
        self.read_content(&*self.view(node)?, offset, buffer, false)
    }

    /// Starts to read what [`Self::read`] will be asked for.
    pub fn prefetch(&self, node: &Node, offset: u64, len: u64) {
        if let Ok(view) = self.view(node) {
            self.prefetch_content(&view, offset, len);
        }
    }

    /// Promises space to the start of a range that is about to be written in the page cache.
    /// The mapping says how far the promise goes, and where the present content is.
    pub fn reserve(&self, node: &NodeRef, offset: u64, len: u64) -> Result<Mapping> {
        let mapping = self.reserve_blocks(node, offset, len)?;
        if let Place::Unwritten(_) = mapping.place {
            let size = self.volume.block_size();
            let (start, end) = (
                size.file_block(offset),
                size.file_block_after(offset.saturating_add(len)),
            );
            let len = clamp_u32(end.since(start).min(size.blocks_in(mapping.len))).max(1);
            let mut edit = self.edit(node)?;
            edit.admit_extents(1)?;
            edit.content_mut()?
                .filling
                .set(Extent::delayed(start, len))?;
        }
        Ok(mapping)
    }

    fn reserve_blocks(&self, node: &NodeRef, offset: u64, len: u64) -> Result<Mapping> {
        self.check_writable()?;
        if let Some(guard) = node.encoder()? {
            let room = guard.max_size().saturating_sub(offset);
            return self.reserve_fresh(node, offset, len.min(room));
        }
        if self.is_write_once() {
            return self.reserve_again(node, offset, len);
        }
        let view = self.view(node)?;
        let mapping = self.map_for_writing(&view, offset)?;
        if !matches!(mapping.place, Place::Hole | Place::Embedded) {
            return Ok(mapping);
        }
        drop(view);

        let mut edit = self.edit(node)?;
        let size = self.volume.block_size();
        if edit.is_embedded() && edit.size() > 0 {
            edit.delay(FileBlock(0), 1)?;
        }
        let mapping = self.map_in(&edit, offset)?;
        if mapping.place != Place::Hole {
            return Ok(mapping);
        }
        let wanted = size.blocks_for(size.remainder(offset).saturating_add(len));
        let mut blocks = clamp_u32(wanted.min(size.blocks_in(mapping.len))).max(1);
        // A nearly full volume takes as much of the write as it can.
        let first = size.file_block(offset);
        while let Err(error) = edit.delay(first, blocks) {
            let end = size.bytes(first.plus(blocks / 2)) & !(SHORT_WRITE_UNIT - 1);
            blocks = clamp_u32(size.file_block(end).since(first));
            if error != Error::NoSpace || blocks == 0 {
                return Err(error);
            }
        }
        Ok(Mapping {
            len: size.bytes(blocks),
            place: Place::Delayed,
            ..mapping
        })
    }

    /// Drops what a failed write left past the end of a file of `size` bytes: its promises,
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
        let present = edit.content()?;
        if size > self.room(&edit)
            || node.is_encoded()
            || present.extents.blocks() > 0
            || present.delayed.end() > FileBlock(1)
            || self.has_policy(policy::NO_EMBEDDING)
        {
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
            let in_file = clamp_u32(block_size.file_block_after(size).since(start));
            edit.allocate(start, delayed.len.min(in_file).max(1))?;
        }
        self.map_in(&edit, offset)
    }

    /// Gives the start of a range its blocks at once, for a direct write or `fallocate`.
    pub fn allocate(&self, node: &NodeRef, offset: u64, len: u64) -> Result<Mapping> {
        node.check_plain()?;
        let mapping = self.reserve_blocks(node, offset, len)?;
        match mapping.place {
            // Blocks that are not written at once would be lost there, so the promise must do.
            _ if self.is_write_once() => Ok(mapping),
            Place::Delayed | Place::Embedded => {
                self.place(node, offset, offset.saturating_add(len))
            }
            Place::Unwritten(_) => self.edit(node)?.admit_extents(1).map(|()| mapping),
            _ => Ok(mapping),
        }
    }

    /// Records that the device has the content from `offset` up to `end`.
    pub fn complete(&self, node: &NodeRef, offset: u64, end: u64) -> Result {
        let size = self.volume.block_size();
        let (mut next, last) = (size.file_block(offset), size.file_block_after(end));
        let mut edit = self.edit(node)?;
        // Without memory to split the range, it only promises too much.
        let _ = edit.content_mut()?.filling.clear(next, last);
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
            edit.layout()?;
            edit.set_size(end);
        }
        Ok(())
    }

    /// Writes whole blocks through the device's cache, to a file of `size` bytes.
    /// They must have been reserved; those that were not are skipped.
    pub fn write(&self, node: &NodeRef, mut offset: u64, mut blocks: &[u8], size: u64) -> Result {
        if let Some(guard) = node.encoder()? {
            return guard.write(&self.change(node)?, offset, blocks, size);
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
        if let Some(guard) = node.encoder()? {
            return guard.resize(&self.change(node)?, size, true);
        }
        self.edit(node)?.cut(size)?;
        self.extend(node, size)
    }

    /// Makes the file at least `size` bytes long. The caller zeroes the old last block's rest.
    pub fn extend(&self, node: &NodeRef, size: u64) -> Result {
        if size > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        if let Some(guard) = node.encoder()? {
            return guard.resize(&self.change(node)?, size, false);
        }
        let mut edit = self.edit(node)?;
        if size <= edit.size() {
            return Ok(());
        }
        edit.admit_extents(0)?;
        edit.admit_holes(size)?;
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
        let mut edit = self.edit(node)?;
        if edit.is_embedded() {
            let bytes = edit
                .body
                .iter_mut()
                .take(clamp_usize(end))
                .skip(clamp_usize(start));
            bytes.for_each(|byte| *byte = 0);
        }
        let size = self.volume.block_size();
        let (first, last) = (size.file_block_after(start), size.file_block(end));
        let splits = |extent: Extent| extent.end() > last && first < last;
        if edit
            .content()?
            .extents
            .from(FileBlock(first.0.saturating_sub(1)))
            .is_ok_and(splits)
            && first.0 > 0
        {
            edit.admit_extents(1)?;
        }
        edit.unmap(first, last)
    }

    pub(super) fn map_in(&self, inner: &Inner, offset: u64) -> Result<Mapping> {
        let (size, content) = (self.volume.block_size(), inner.content()?);
        let block = size.file_block(offset);
        let (blocks, place) = match (content.extents.from(block), content.delayed.from(block)) {
            _ if inner.is_embedded() && inner.size() > 0 && block == FileBlock(0) => {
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

    fn map_for_writing(&self, inner: &Inner, offset: u64) -> Result<Mapping> {
        if offset >= MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        if let Ok(extent) = inner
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
        self.map_in(inner, offset)
    }
}

impl Edit<'_> {
    /// Promises space to the descriptors of the hole that makes the file `size` bytes long.
    pub(super) fn admit_holes(&mut self, size: u64) -> Result {
        let holes = (size.saturating_sub(self.size()) >> 29) as usize;
        let (volume, room) = (self.tree.volume(), self.tree.room(self));
        match volume.continuations_for(holes, AllocationForm::Long, room) {
            0 => Ok(()),
            count => self.admit(Promise::of(Usage::Metadata, count as u64)),
        }
    }

    /// Promises space to `len` blocks of a hole, unless the first has a promise.
    pub(super) fn delay(&mut self, start: FileBlock, len: u32) -> Result {
        let content = self.content()?;
        if content.delayed.from(start).is_ok() {
            return Ok(());
        }
        if content.extents.all().len() >= MAX_EXTENTS / 2 {
            return Err(Error::TooBig);
        }
        self.admit_extents(1)?;
        self.admit(delayed_promise(len.into()))?;
        self.content_mut()?.delayed.set(Extent::delayed(start, len))
    }

    /// Turns up to `wanted` delayed blocks from `start` into one unwritten extent.
    fn allocate(&mut self, start: FileBlock, wanted: u32) -> Result<Extent> {
        let (volume, size) = (self.tree.volume(), self.tree.volume.block_size());
        let content = self.layout()?;
        content.extents.reserve()?;
        // Taking blocks from the middle of a promise splits it.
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
        let (volume, mut block) = (self.tree.volume(), self.tree.volume.block_buffer()?);
        bytes::copy_padded(&mut block, &self.body);
        if self.tree.is_write_once() {
            return self.append_first_block(&block);
        }
        self.delay(FileBlock(0), 1)?;
        self.stop_embedding()?;
        self.tree.or_fail(|| {
            let extent = self.allocate(FileBlock(0), 1)?;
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
