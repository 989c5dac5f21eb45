// SPDX-License-Identifier: GPL-2.0

//! The content of a node, and the copies in which the filesystem's own content is changed.
//!
//! Directories, links, streams and attribute files are never changed where they lie. A changed
//! chunk is *staged* in memory and goes to new blocks at the commit, so that rewriting the entry
//! switches from all of the old content to all of the new.

use super::reservation::SPLIT;
use super::{Edit, Freed, Node, NodeState, NodeStore};
use crate::common::stat::{Mapping, Place};
use crate::env::{Boxed, Vec};
use crate::format::address::FileBlock;
use crate::format::allocation::{AllocationForm, LongAd};
use crate::format::bytes::{self, clamp_usize, copy_padded};
use crate::format::error::{Error, Result};
use crate::tree::dir::index::Directory;
use crate::tree::policy;
use crate::tree::MAX_FILE_SIZE;
use crate::volume::chain::Chain;
use crate::volume::extent_map::{ExtentMap, State};
use crate::volume::space::{Claim, Usage};
use crate::volume::Volume;

const CHUNK_BITS: u32 = 14;

/// The unit of copying. Smaller would scatter a directory; larger would slow each `fsync`.
pub const CHUNK: u64 = 1 << CHUNK_BITS;

/// From so many lone blocks on, a directory or its entries are taken to be scattered.
pub const FEWEST_SCATTERED: usize = 4;

/// A changed chunk. Bytes past the end of `bytes` are zeros.
pub struct Staged {
    pub offset: u64,
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub struct Content {
    pub extents: ExtentMap,
    /// Blocks that are reserved and have no place yet.
    pub delayed: ExtentMap,
    /// If the first block is delayed only to be embedded, the end of what was written to it.
    pub inline: Option<u64>,
    /// Unwritten blocks that are about to be written or on their way, which may split their extents.
    pub filling: ExtentMap,
    /// Where the recorded descriptors continue.
    pub chain: Chain,
    /// The size that those describe.
    pub recorded_size: u64,
    /// At most so many descriptors have been added since.
    pub added_descriptors: usize,
    /// Whether the content has been switched for another since.
    pub is_replaced: bool,
    /// Whether the running commit patches them, so that the cache may not show them yet.
    pub is_patched: bool,
    /// In order of offset.
    pub staged: Vec<Staged>,
    /// Whether the staged chunks differ only by deletions that each lie in one block.
    pub deletes_in_place: bool,
    pub directory: Option<Boxed<Directory>>,
}

/// The first byte of the chunk that holds byte `offset`.
pub fn chunk_start(offset: u64) -> u64 {
    offset >> CHUNK_BITS << CHUNK_BITS
}

impl Content {
    #[inline(never)]
    pub fn empty() -> Result<Boxed<Self>> {
        crate::env::boxed(Self::default())
    }

    /// Whether it could all be read again from the medium.
    pub fn is_recorded(&self) -> bool {
        self.staged.is_empty() && self.delayed.blocks() == 0 && self.filling.blocks() == 0
    }

    /// The length of the delayed content, if it is bound for the entry and has no block reserved.
    pub fn inline_len(&self) -> Option<u64> {
        self.inline
            .filter(|_| self.delayed.from(FileBlock(0)).is_ok())
    }

    pub fn add_descriptors(&mut self, count: usize) {
        self.added_descriptors = self.added_descriptors.saturating_add(count);
    }

    /// Ends the filling from `start` up to `end`. The splits that it stood for may now be real.
    pub fn stop_filling(&mut self, start: FileBlock, end: FileBlock) -> Result {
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

    pub fn is_staged(&self, offset: u64) -> bool {
        self.staged_index(offset).is_ok()
    }
}

const NOT_LOADED: Error = Error::Invalid("the content of the file is not loaded");

impl NodeState {
    pub fn content(&self) -> Result<&Content> {
        self.content.as_deref().ok_or(NOT_LOADED)
    }

    pub fn content_mut(&mut self) -> Result<&mut Content> {
        self.content.as_deref_mut().ok_or(NOT_LOADED)
    }

    pub fn has_delayed(&self) -> bool {
        self.content()
            .is_ok_and(|content| content.delayed.blocks() > 0)
    }

    /// The partition that its content belongs in (UDF 2.3.10, note 4).
    pub fn usage(&self) -> Usage {
        if self.is_directory() {
            Usage::Metadata
        } else {
            Usage::Data
        }
    }

    /// Overwrites bytes of chunks that are staged.
    pub fn write_staged(&mut self, mut offset: u64, mut bytes: &[u8]) -> Result {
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

    /// Reads the content as it is now, with zeros past its end.
    pub fn read_content(
        &self,
        volume: &Volume,
        mut offset: u64,
        mut buffer: &mut [u8],
        from_mirror: bool,
    ) -> Result {
        let mut rest = bytes::take_mut(&mut buffer, self.size().saturating_sub(offset));
        buffer.fill(0);
        let from = |bytes: &[u8], skip: u64, to: &mut [u8]| {
            copy_padded(to, bytes.get(clamp_usize(skip)..).unwrap_or(&[]));
        };
        if self.is_embedded() {
            from(&self.body, offset, rest);
            return Ok(());
        }
        let content = self.content()?;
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
                None => volume.read_extents(&content.extents, offset, part, from_mirror)?,
            }
            offset = offset.saturating_add(part.len() as u64);
        }
        Ok(())
    }

    /// Starts to read `len` bytes of the content from `offset`.
    pub fn prefetch_content(&self, volume: &Volume, offset: u64, len: u64) {
        let size = volume.block_size();
        let end = size.file_block_after(offset.saturating_add(len).min(self.size()));
        let uncached = volume.medium().device().shortest_uncached();
        for content in self.content.iter() {
            // Linux's C driver puts each block of a directory wherever the last file ended.
            let is_scattered =
                self.is_directory() && content.extents.all().len() >= FEWEST_SCATTERED;
            for extent in content.extents.within(size.file_block(offset), end) {
                match extent.len {
                    1 if is_scattered => volume.prefetch_alone(extent.at),
                    len if size.bytes(len) >= uncached && !self.is_directory() => {}
                    len => volume.prefetch(extent.at, len),
                }
            }
        }
    }

    /// The bytes that the entry has for content or descriptors.
    pub fn room(&self, volume: &Volume) -> usize {
        self.entry
            .room(volume.block_size(), self.attributes().len())
    }

    pub fn map(&self, volume: &Volume, offset: u64) -> Result<Mapping> {
        let size = volume.block_size();
        let content = self.content()?;
        let block = size.file_block(offset);
        let (blocks, place) = match (content.extents.from(block), content.delayed.from(block)) {
            _ if self.is_embedded() && self.size() > 0 && block == FileBlock(0) => {
                (1, Place::Embedded)
            }
            (Ok(extent), _) => {
                let run = volume.map(extent.at, extent.len)?;
                let at = size.offset(run.sector);
                match (extent.state, volume.blocks_left_of(run)) {
                    // Reading it by the byte gives what there is, and names the cause.
                    (State::Written, 0) => (run.blocks.into(), Place::Encoded),
                    (State::Written, blocks) => (blocks.into(), Place::Device(at)),
                    _ => (run.blocks.into(), Place::Unwritten(at)),
                }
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
}

/// All the content of `node`, unless it is longer than `limit`.
pub fn read_whole(store: &NodeStore, node: &Node, limit: u64) -> Result<Vec<u8>> {
    let view = store.view(node)?;
    if view.size() > limit {
        return Err(Error::TooBig);
    }
    let mut bytes = Vec::filled(view.size() as usize, 0)?;
    view.read_content(store.volume(), 0, &mut bytes, false)?;
    Ok(bytes)
}

impl Edit<'_> {
    /// Stages the chunks from byte `start` up to `end`, so that they can be overwritten.
    pub fn stage(&mut self, start: u64, end: u64) -> Result {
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
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result {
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

    /// Makes `bytes` all of the filesystem's own content.
    pub fn replace(&mut self, bytes: &[u8], claim: Claim) -> Result {
        self.reserve_staging(0..bytes.len() as u64, bytes.len() as u64, claim)?;
        self.stage(0, bytes.len() as u64)?;
        self.store.or_fail(|| {
            self.write(0, bytes)?;
            self.cut(bytes.len() as u64)
        })
    }

    /// Cuts the content at `size` bytes, and gives up every block after that.
    pub fn cut(&mut self, size: u64) -> Result {
        let end = self.store.volume().block_size().file_block_after(size);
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
    pub fn unmap(&mut self, start: FileBlock, end: FileBlock) -> Result {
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
    pub fn unmap_after_gap(&mut self, size: u64) -> Result {
        let mut end = self.store.volume().block_size().file_block_after(size);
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
    pub fn stop_embedding(&mut self) -> Result {
        if self.room(self.store.volume()) < LongAd::SIZE {
            return Err(Error::Unsupported(
                "an entry whose attributes leave no room for extents",
            ));
        }
        self.layout()?;
        let short = self.store.has_policy(policy::SHORT_DESCRIPTORS);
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
                self.read_content(self.store.volume(), offset, &mut bytes, false)?;
                self.content_mut()?.staged.reserve(1)?;
                if self.is_embedded() {
                    self.stop_embedding()?;
                }
                self.layout()?
                    .staged
                    .insert(index, Staged { offset, bytes })?;
                self.store.count_staged_chunk();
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
