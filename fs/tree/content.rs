// SPDX-License-Identifier: GPL-2.0

//! The content of a node, and the copies in which the filesystem's own content is changed.
//!
//! Directories, links, streams and attribute files are never changed where they lie. A changed
//! chunk is *staged* in memory and goes to new blocks at the commit, so that rewriting the entry
//! switches from all of the old content to all of the new.

use super::changes::{Edit, Freed};
use super::directory::Directory;
use super::node::{Node, NodeState};
use super::reservation::SPLIT;
use super::Tree;
use crate::env::{Boxed, Vec};
use crate::format::address::{Address, FileBlock};
use crate::format::allocation::{AllocationForm, LongAd};
use crate::format::bytes::{self, clamp_usize, copy_padded};
use crate::format::error::{Error, Result};
use crate::volume::extent_map::ExtentMap;
use crate::volume::space::Usage;

const CHUNK_BITS: u32 = 14;
/// The unit of copying. Smaller would scatter a directory; larger would slow each `fsync`.
pub(super) const CHUNK: u64 = 1 << CHUNK_BITS;

/// A changed chunk. Bytes past the end of `bytes` are zeros.
pub(super) struct Staged {
    pub(super) offset: u64,
    pub(super) bytes: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Content {
    pub(super) extents: ExtentMap,
    /// Blocks that are reserved and have no place yet.
    pub(super) delayed: ExtentMap,
    /// If the first block is delayed only to be embedded, the end of what was written to it.
    pub(super) inline: Option<u64>,
    /// Unwritten blocks that are about to be written or on their way, which may split their extents.
    pub(super) filling: ExtentMap,
    /// The recorded continuation blocks of the descriptors.
    pub(super) chain: Vec<Address>,
    /// The size that those describe.
    pub(super) recorded_size: u64,
    /// At most so many descriptors have been added since.
    pub(super) added_descriptors: usize,
    /// Whether the content has been switched for another since.
    pub(super) is_replaced: bool,
    /// Whether the last commit patched them, so that the cache may not show them yet.
    pub(super) is_patched: bool,
    /// In order of offset.
    pub(super) staged: Vec<Staged>,
    /// Whether the staged chunks differ only by deletions that each lie in one block.
    pub(super) deletes_in_place: bool,
    pub(super) directory: Option<Boxed<Directory>>,
}

/// The first byte of the chunk that holds byte `offset`.
pub(super) fn chunk_start(offset: u64) -> u64 {
    offset >> CHUNK_BITS << CHUNK_BITS
}

impl Content {
    /// Whether it could all be read again from the medium.
    pub(super) fn is_recorded(&self) -> bool {
        self.staged.is_empty() && self.delayed.blocks() == 0 && self.filling.blocks() == 0
    }

    /// The length of the delayed content, if it is bound for the entry and has no block reserved.
    pub(super) fn inline_len(&self) -> Option<u64> {
        self.inline
            .filter(|_| self.delayed.from(FileBlock(0)).is_ok())
    }

    pub(super) fn add_descriptors(&mut self, count: usize) {
        self.added_descriptors = self.added_descriptors.saturating_add(count);
    }

    /// Ends the filling from `start` up to `end`. The splits that it stood for may now be real.
    pub(super) fn stop_filling(&mut self, start: FileBlock, end: FileBlock) -> Result {
        let before = self.filling.all().len();
        self.filling.clear(start, end)?;
        let ended = before.saturating_sub(self.filling.all().len());
        self.add_descriptors(ended.saturating_mul(SPLIT));
        Ok(())
    }

    fn staged_index(&self, offset: u64) -> Result<usize, usize> {
        self.staged
            .binary_search_by_key(&chunk_start(offset), |chunk| chunk.offset)
    }

    pub(super) fn is_staged(&self, offset: u64) -> bool {
        self.staged_index(offset).is_ok()
    }
}

const NOT_LOADED: Error = Error::Invalid("the content of the file is not loaded");

impl NodeState {
    pub(super) fn content(&self) -> Result<&Content> {
        self.content.as_deref().ok_or(NOT_LOADED)
    }

    pub(super) fn content_mut(&mut self) -> Result<&mut Content> {
        self.content.as_deref_mut().ok_or(NOT_LOADED)
    }

    pub(super) fn has_delayed(&self) -> bool {
        self.content()
            .is_ok_and(|content| content.delayed.blocks() > 0)
    }

    /// The partition that its content belongs in (UDF 2.3.10, note 4).
    pub(super) fn usage(&self) -> Usage {
        if self.is_directory() {
            Usage::Metadata
        } else {
            Usage::Data
        }
    }

    /// Overwrites bytes of chunks that are staged.
    pub(super) fn write_staged(&mut self, mut offset: u64, mut bytes: &[u8]) -> Result {
        let content = self.content_mut()?;
        while !bytes.is_empty() {
            let index = content.staged_index(offset).ok();
            let chunk = index
                .and_then(|index| content.staged.get_mut(index))
                .ok_or(NOT_LOADED)?;
            let skip = offset.saturating_sub(chunk.offset);
            let part = bytes::take(&mut bytes, CHUNK.saturating_sub(skip));
            let end = (skip as usize).saturating_add(part.len());
            chunk.bytes.resize(end.max(chunk.bytes.len()), 0)?;
            bytes::store(&mut chunk.bytes, skip as usize, part)?;
            offset = offset.saturating_add(part.len() as u64);
        }
        Ok(())
    }
}

impl Tree {
    /// Reads the content of `state` as it is now, with zeros past its end.
    pub(super) fn read_content(
        &self,
        state: &NodeState,
        mut offset: u64,
        mut buffer: &mut [u8],
        from_mirror: bool,
    ) -> Result {
        let mut rest = bytes::take_mut(&mut buffer, state.size().saturating_sub(offset));
        buffer.fill(0);
        let from = |bytes: &[u8], skip: u64, to: &mut [u8]| {
            copy_padded(to, bytes.get(clamp_usize(skip)..).unwrap_or(&[]));
        };
        if state.is_embedded() {
            from(&state.body, offset, rest);
            return Ok(());
        }
        let content = state.content()?;
        while !rest.is_empty() {
            let (Ok(index) | Err(index)) = content.staged_index(offset);
            let (start, chunk) = content
                .staged
                .get(index)
                .map_or((u64::MAX, &[][..]), |c| (c.offset, &*c.bytes));
            let end = if start <= offset {
                start.saturating_add(CHUNK)
            } else {
                start
            };
            let part = bytes::take_mut(&mut rest, end.saturating_sub(offset));
            match offset.checked_sub(start) {
                Some(skip) => from(chunk, skip, part),
                None => self
                    .volume
                    .read_extents(&content.extents, offset, part, from_mirror)?,
            }
            offset = offset.saturating_add(part.len() as u64);
        }
        Ok(())
    }

    /// All the content of `node`, unless it is longer than `limit`.
    pub(super) fn read_whole(&self, node: &Node, limit: u64) -> Result<Vec<u8>> {
        let view = self.view(node)?;
        if view.size() > limit {
            return Err(Error::TooBig);
        }
        let mut bytes = Vec::filled(view.size() as usize, 0)?;
        self.read_content(&view, 0, &mut bytes, false)?;
        Ok(bytes)
    }

    /// Starts to read `len` bytes of the content from `offset`.
    pub(super) fn prefetch_content(&self, state: &NodeState, offset: u64, len: u64) {
        let size = self.volume.block_size();
        let end = size.file_block_after(offset.saturating_add(len).min(state.size()));
        for content in state.content.iter() {
            for extent in content.extents.within(size.file_block(offset), end) {
                self.volume.prefetch(extent.at, extent.len);
            }
        }
    }

    /// The bytes that the entry of `state` has for content or descriptors.
    pub(super) fn room(&self, state: &NodeState) -> usize {
        state
            .entry
            .room(self.volume.block_size(), state.attributes.len())
    }
}

impl Edit<'_> {
    /// Stages the chunks from byte `start` up to `end`, so that they can be overwritten.
    pub(super) fn stage(&mut self, start: u64, end: u64) -> Result {
        if self.is_embedded() {
            let size = self.size();
            self.stage_chunk(0, size)?;
        }
        for offset in (chunk_start(start)..end).step_by(CHUNK as usize) {
            self.stage_chunk(offset, end)?;
        }
        Ok(())
    }

    /// Writes to the filesystem's own content, which grows if need be.
    pub(super) fn write(&mut self, offset: u64, bytes: &[u8]) -> Result {
        let end = offset.saturating_add(bytes.len() as u64);
        let old = self.size();
        if end > old {
            // The old last block may hold anything after the end.
            self.stage(old, old.saturating_add(1))?;
        }
        self.stage(offset, end)?;
        self.layout()?;
        self.set_size(end.max(old));
        self.write_staged(offset, bytes)
    }

    /// Cuts the content at `size` bytes, and gives up every block after that.
    pub(super) fn cut(&mut self, size: u64) -> Result {
        let end = self.tree.volume.block_size().file_block_after(size);
        self.unmap(end, ExtentMap::END)?;
        let content = self.layout()?;
        content.staged.retain(|chunk| chunk.offset < size);
        if let Some(last) = content.staged.last_mut() {
            last.bytes
                .truncate(clamp_usize(size.saturating_sub(last.offset)));
        }
        if self.is_embedded() {
            self.body.truncate(clamp_usize(size));
        }
        let size = size.min(self.size());
        self.set_size(size);
        Ok(())
    }

    /// Makes a hole of the blocks from `start` up to `end`.
    pub(super) fn unmap(&mut self, start: FileBlock, end: FileBlock) -> Result {
        let content = self.layout()?;
        if end != ExtentMap::END {
            content.extents.reserve()?;
        }
        content.stop_filling(start, end)?;
        content.delayed.clear(start, end)?;
        for extent in self.content()?.extents.within(start, end) {
            self.free(Freed {
                at: extent.at,
                len: extent.len,
                erase: false,
            });
        }
        self.layout()?.extents.clear(start, end)
    }

    /// Gives up the blocks past `size` bytes that follow a gap: a file's tail has none (4/12.1).
    pub(super) fn unmap_after_gap(&mut self, size: u64) -> Result {
        let mut end = self.tree.volume.block_size().file_block_after(size);
        while let Ok(extent) = self.content()?.extents.from(end) {
            end = extent.end();
        }
        if self.content()?.extents.end() > end {
            self.unmap(end, ExtentMap::END)
        } else {
            Ok(())
        }
    }

    /// Turns an entry that holds its content into one that has descriptors, and none yet.
    pub(super) fn stop_embedding(&mut self) -> Result {
        if self.tree.room(self) < LongAd::SIZE {
            return Err(Error::Unsupported(
                "an entry whose attributes leave no room for extents",
            ));
        }
        self.layout()?;
        let short = self.tree.has_policy(super::policy::SHORT_DESCRIPTORS);
        self.entry.set_form(if short {
            AllocationForm::Short
        } else {
            AllocationForm::Long
        });
        self.body = Vec::new();
        Ok(())
    }

    /// Stages one chunk, with room for the bytes before `end`.
    fn stage_chunk(&mut self, offset: u64, end: u64) -> Result {
        let len_before = |end: u64| end.saturating_sub(offset).min(CHUNK) as usize;
        let index = match self.content()?.staged_index(offset) {
            Ok(index) => index,
            Err(index) => {
                let mut bytes = Vec::filled(len_before(self.size()), 0)?;
                self.tree.read_content(self, offset, &mut bytes, false)?;
                self.content_mut()?.staged.reserve(1)?;
                if self.is_embedded() {
                    self.stop_embedding()?;
                }
                self.layout()?
                    .staged
                    .insert(index, Staged { offset, bytes })?;
                let mut changes = self.tree.changes.lock();
                changes.staged_chunks = changes.staged_chunks.saturating_add(1);
                index
            }
        };
        match self.content_mut()?.staged.get_mut(index) {
            Some(chunk) => chunk
                .bytes
                .reserve(len_before(end).saturating_sub(chunk.bytes.len())),
            None => Ok(()),
        }
    }
}
