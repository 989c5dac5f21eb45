// SPDX-License-Identifier: GPL-2.0

//! The content of regular files.

use crate::common::stat::{Mapping, Place};
use crate::format::error::{Error, Result};
use crate::tree::data::encoded;
use crate::tree::data::in_place::{self, Purpose};
use crate::tree::data::{append, WritePath};
use crate::tree::node::{reservation, Node, NodeRef};
use crate::tree::Tree;
use crate::tree::{MAX_FILE_SIZE, UNIT};
use crate::volume::extent_map::ExtentMap;
use core::ops::Range;

impl Tree {
    /// Where the content at `offset` is. Past the end of the file is a hole.
    pub fn map(&self, node: &Node, offset: u64) -> Result<Mapping> {
        if node.is_encoded() {
            return self.map_encoded(node, offset);
        }
        self.store.view(node)?.map(self.volume(), offset)
    }

    /// Like [`Self::map`], if the answer is in memory and nobody is changing it.
    pub fn try_map(&self, node: &Node, offset: u64) -> Option<Mapping> {
        let state = node.state.try_read().filter(|_| !node.is_encoded())?;
        state.content().ok()?;
        state.map(self.volume(), offset).ok()
    }

    /// Whether written blocks can be overwritten without recording anything first.
    pub fn overwrites_at_once(&self) -> bool {
        !self.store.is_erasing() || self.volume().integrity().open
    }

    /// Where the content at `offset` is recorded, encoded or not.
    pub fn map_recorded(&self, node: &Node, offset: u64) -> Result<Mapping> {
        self.store.view(node)?.map(self.volume(), offset)
    }

    /// Reads through the device's cache, with zeros past the end.
    pub fn read(&self, node: &Node, offset: u64, buffer: &mut [u8]) -> Result {
        if let Some(protector) = node.encoder()? {
            return protector.read(self, node, offset, buffer);
        }
        self.store
            .view(node)?
            .read_content(self.volume(), offset, buffer, false)
    }

    /// Reads encoded content as it is recorded, up to the end of its last block.
    pub fn read_recorded(&self, node: &Node, offset: u64, buffer: &mut [u8]) -> Result {
        let view = self.store.view(node)?;
        if view.is_embedded() {
            return view.read_content(self.volume(), offset, buffer, false);
        }
        self.volume()
            .read_extents(&view.content()?.extents, offset, buffer, false)
    }

    /// Starts to read what [`Self::read`] will be asked for.
    pub fn prefetch(&self, node: &Node, offset: u64, len: u64) {
        if let Ok(view) = self.store.view(node) {
            view.prefetch_content(self.volume(), offset, len);
        }
    }

    /// Reserves space for the start of a range that is about to be written in the page cache.
    /// The mapping says how far the reservation goes, and where the present content is.
    pub fn reserve(&self, node: &NodeRef, offset: u64, len: u64) -> Result<Mapping> {
        self.store.check_writable()?;
        match WritePath::of(self.volume(), node)? {
            WritePath::InPlace => {
                self.retire_checksum(node)?;
                in_place::reserve(&self.store, node, offset, len)
            }
            WritePath::Append => append::reserve(&self.store, node, offset, len),
            WritePath::Encoded(protector) => {
                let room = protector.max_size().saturating_sub(offset);
                encoded::reserve(&self.store, node, offset, len.min(room))
            }
        }
    }

    /// Drops what a failed write left past the end of a file of `size` bytes: its reservations,
    /// and the blocks after a gap, which a file's tail cannot describe (4/12.1).
    pub fn unreserve(&self, node: &NodeRef, size: u64) -> Result {
        let end = self.volume().block_size().file_block_after(size);
        let mut edit = self.store.edit(node)?;
        // The descriptors stay as they are: a full volume may have no room to copy them.
        node.invalidate_mappings();
        edit.content_mut()?.delayed.clear(end, ExtentMap::END)?;
        edit.unmap_after_gap(size)
    }

    /// Keeps all of a small file's `content` in its entry. Returns whether it could.
    pub fn embed(&self, node: &NodeRef, content: &[u8]) -> Result<bool> {
        in_place::embed(&self.store, node, content)
    }

    /// Chooses the place of the delayed blocks from `offset` on, in a file of `size` bytes.
    /// A hole stays one: nothing was written there.
    pub fn place(&self, node: &NodeRef, offset: u64, size: u64) -> Result<Mapping> {
        let mapping = in_place::place(&self.store, node, offset, size, Purpose::Write)?;
        self.prepare_plaintext().map(|()| mapping)
    }

    /// Fails unless the holes of `range` can all be given blocks, so that a `fallocate` that is
    /// too large takes none.
    pub fn check_allocation(&self, node: &Node, range: Range<u64>) -> Result {
        reservation::check_holes(&self.store, node, range)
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
        self.prepare_plaintext()?;
        match WritePath::of(self.volume(), node)? {
            WritePath::InPlace => in_place::start_filling(&self.store, node, mapping, offset, len),
            _ => Ok(mapping),
        }
    }

    fn allocate_for(&self, node: &NodeRef, offset: u64, len: u64, why: Purpose) -> Result<Mapping> {
        node.check_plain()?;
        self.store.check_writable()?;
        // Blocks that are not written at once would be lost there, so the reservation must do.
        if let WritePath::Append = WritePath::of(self.volume(), node)? {
            return append::reserve(&self.store, node, offset, len);
        }
        self.retire_checksum(node)?;
        let mapping = in_place::reserve_blocks(&self.store, node, offset, len)?;
        if !matches!(mapping.place, Place::Delayed | Place::Embedded) {
            return Ok(mapping);
        }
        let end = mapping.offset.saturating_add(mapping.len);
        in_place::place(
            &self.store,
            node,
            offset,
            end.min(offset.saturating_add(len)),
            why,
        )
    }

    /// Records that the device has the content from `offset` up to `end`.
    pub fn complete(&self, node: &NodeRef, offset: u64, end: u64) -> Result {
        in_place::complete(&self.store, node, offset, end)
    }

    /// Writes whole blocks through the device's cache, to a file of `size` bytes.
    /// They must have been reserved; those that were not are skipped.
    pub fn write(&self, node: &NodeRef, offset: u64, blocks: &[u8], size: u64) -> Result {
        let path = WritePath::of(self.volume(), node)?;
        self.prepare_plaintext()?;
        match path {
            WritePath::InPlace => in_place::write(&self.store, node, offset, blocks, size),
            WritePath::Append => append::write(&self.store, node, offset, blocks, size),
            WritePath::Encoded(protector) => {
                protector.write(&self.resume_protected(node)?, offset, blocks, size)
            }
        }
    }

    /// Fails unless [`Self::truncate`] can record what it keeps of the first `size` bytes.
    /// The caller cannot take back what it does to the page cache before that.
    pub fn prepare_truncate(&self, node: &NodeRef, size: u64) -> Result {
        if node.is_encoded() {
            self.check_not_used_up()?;
        }
        reservation::check_truncate(&self.store, node, size)
    }

    /// Sets the size to `size` and gives up everything after it.
    pub fn truncate(&self, node: &NodeRef, size: u64) -> Result {
        if let Some(protector) = node.encoder()? {
            return protector.resize(&self.resume_protected(node)?, size, true);
        }
        self.store.edit(node)?.cut(size)?;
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
        in_place::extend(&self.store, node, size)
    }

    /// Likewise for punching a hole, and for zeroing the blocks at the edges of `range`.
    pub fn prepare_punch(&self, node: &NodeRef, range: Range<u64>) -> Result {
        node.check_plain()?;
        let size = self.volume().block_size();
        let mut edit = self.store.edit(node)?;
        edit.reserve_hole(
            size.file_block_after(range.start),
            size.file_block(range.end),
        )?;
        let extents = &edit.content()?.extents;
        let is_rewritten = |&edge: &u64| {
            let is_inside = size.remainder(edge) != 0 && edge < edit.size();
            is_inside && self.is_write_once() && extents.from(size.file_block(edge)).is_ok()
        };
        let edges = [range.start, range.end].map(|edge| Some(edge).filter(is_rewritten));
        drop(edit);
        let mut edges = edges.into_iter().flatten();
        edges.try_for_each(|edge| self.reserve(node, edge, 1).map(drop))
    }

    /// Makes a hole of the whole blocks from byte `start` up to `end`. The caller zeroes the
    /// rest, unless the content is embedded, and calls [`Self::unreserve`] for a hole past the end.
    pub fn punch(&self, node: &NodeRef, start: u64, end: u64) -> Result {
        node.check_plain()?;
        in_place::punch(&self.store, node, start, end)
    }

    /// [`Self::map`] for encoded content. Only its protector can vouch that a hole is one.
    pub(super) fn map_encoded(&self, node: &Node, offset: u64) -> Result<Mapping> {
        node.check_unlocked()?;
        Ok(Mapping {
            offset: offset & !(UNIT - 1),
            len: MAX_FILE_SIZE,
            place: Place::Encoded,
        })
    }
}
