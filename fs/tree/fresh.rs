// SPDX-License-Identifier: GPL-2.0

//! The blocks of encoded content. They are never overwritten and never embedded: each write
//! goes to fresh blocks, so the medium keeps the content that its MAC is of until the commit.

use super::bound::ProtectedTxn;
use super::changes::{Edit, Freed};
use super::content::Content;
use super::node::{Node, NodeRef};
use super::Tree;
use crate::common::stat::{Mapping, Place};
use crate::env::Vec;
use crate::format::address::FileBlock;
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::{Error, Result};
use crate::volume::extent_map::{Extent, ExtentMap, State};
use crate::volume::space::{Claim, Hint, Usage};

/// The bytes of content that are encoded together.
pub const UNIT: u64 = 4096;

/// The content of a node that has given it up.
struct DetachedContent {
    content: Content,
    embedded: Option<Vec<u8>>,
    size: u64,
}

impl Tree {
    /// Reads encoded content as it is recorded, up to the end of its last block.
    pub fn read_recorded(&self, node: &Node, offset: u64, buffer: &mut [u8]) -> Result {
        let view = self.view(node)?;
        if view.is_embedded() {
            return self.read_content(&view, offset, buffer, false);
        }
        self.volume
            .read_extents(&view.content()?.extents, offset, buffer, false)
    }

    /// [`Self::reserve`] for encoded content, which needs new blocks wherever it is written.
    pub(super) fn reserve_fresh(&self, node: &NodeRef, offset: u64, len: u64) -> Result<Mapping> {
        if len == 0 {
            return Err(Error::TooBig);
        }
        let size = self.volume.block_size();
        let unit = clamp_u32(size.blocks_in(UNIT));
        let start = size.file_block(offset & !(UNIT - 1));
        let units = (offset % UNIT).saturating_add(len).div_ceil(UNIT);
        let mut edit = self.edit(node)?;
        let delayed = edit.content()?.delayed.from(start);
        let mut units = clamp_u32(units.clamp(1, 1 << 18));
        // What a truncation leaves of the reservation of a unit is made whole again.
        if delayed.is_ok_and(|extent| extent.len < unit) {
            edit.content_mut()?.delayed.clear(start, start.plus(unit))?;
        }
        match edit.content()?.delayed.from(start) {
            Ok(extent) => units = units.min(extent.len.checked_div(unit).unwrap_or(1)),
            Err(_) => {
                let delayed = match edit.delay(start, units.saturating_mul(unit), Claim::Growth) {
                    // The commit frees the unit that this one replaces.
                    Err(Error::NoSpace) if self.replaces_unit(&edit, start)? => {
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

    fn replaces_unit(&self, edit: &Edit<'_>, start: FileBlock) -> Result<bool> {
        Ok(!self.is_write_once() && edit.content()?.extents.from(start).is_ok())
    }

    fn take_content(&self, node: &NodeRef) -> Result<DetachedContent> {
        let mut edit = self.edit(node)?;
        let size = edit.size();
        let present = edit.layout()?;
        let content = Content {
            extents: core::mem::take(&mut present.extents),
            staged: core::mem::take(&mut present.staged),
            ..Content::default()
        };
        let embedded = edit.is_embedded().then(|| core::mem::take(&mut edit.body));
        edit.set_size(0);
        Ok(DetachedContent {
            content,
            embedded,
            size,
        })
    }
}

impl ProtectedTxn<'_> {
    /// Puts whole `blocks` in place of the units from `offset` on, and makes the file at least
    /// `size` bytes long. A failure changes nothing, or stops all writing.
    pub fn write_encoded(&self, offset: u64, blocks: &[u8], size: u64) -> Result {
        let tree = self.tree;
        let volume = self.tree.volume();
        let block_size = volume.block_size();
        let start = block_size.file_block(offset);
        let len = blocks.len() as u64;
        let end = block_size.file_block(offset.saturating_add(len.next_multiple_of(UNIT)));
        let mut edit = tree.edit(self.owner)?;
        edit.prepare_fresh()?;
        let delayed = edit.content()?.delayed.within(start, end);
        let delayed: u64 = delayed.map(|extent| u64::from(extent.len)).sum();
        edit.reserve_undelayed(block_size.blocks_in(len).saturating_sub(delayed))?;

        let mut fresh = Vec::new();
        if let Err(error) = edit.store(start, blocks, &mut fresh) {
            fresh.iter().for_each(|extent| edit.give_up(extent, false));
            return Err(error);
        }
        tree.or_fail(|| {
            edit.unmap(start, end)?;
            for &extent in fresh.iter() {
                edit.layout()?.extents.set(extent)?;
            }
            let size = size.max(edit.size());
            edit.set_size(size);
            Ok(())
        })
    }

    /// Sets the size, and gives up the blocks after it. No content is rewritten.
    pub fn set_size(&self, size: u64) -> Result {
        let mut edit = self.tree.edit(self.owner)?;
        edit.prepare_fresh()?;
        if size < edit.size() {
            return edit.cut(size);
        }
        edit.reserve_long_hole(size)?;
        edit.layout()?;
        edit.set_size(size);
        Ok(())
    }

    /// Moves the content of `donor` in place of the file's own. With `wipe`, the old blocks are
    /// erased after the commit. A failure stops all writing.
    pub fn replace_content(&self, donor: &NodeRef, wipe: bool) -> Result {
        self.tree.or_fail(|| {
            let detached = self.tree.take_content(donor)?;
            self.tree.edit(self.owner)?.receive(detached, wipe)
        })
    }

    /// Like [`Self::replace_content`], for one of its streams.
    pub fn replace_stream_content(
        &self,
        (name, stream): (&[u8], &mut NodeRef),
        donor: &NodeRef,
    ) -> Result {
        let mut detached = Some(self.tree.or_fail(|| self.tree.take_content(donor))?);
        self.edit_stream(name, stream, &mut |edit| {
            detached.take().map_or(Ok(()), |d| edit.receive(d, false))
        })
    }
}

impl Edit<'_> {
    /// Makes it empty. With `wipe`, its blocks are erased after the commit.
    pub(super) fn empty_content(&mut self, wipe: bool) -> Result {
        self.keep_freed_blocks();
        let extents = core::mem::take(&mut self.layout()?.extents);
        for extent in extents.all() {
            self.give_up(extent, wipe && extent.state == State::Written);
        }
        self.cut(0)
    }

    /// Blocks that the device's cache may still have to write must not go to a file whose content
    /// bypasses it, so from now on the node's are freed only by a commit.
    fn keep_freed_blocks(&mut self) {
        self.moved |= !core::mem::replace(&mut self.durable, true);
    }

    fn prepare_fresh(&mut self) -> Result {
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

    /// Writes `blocks` to new extents, which it adds to `fresh` and not to the file.
    fn store(&self, mut start: FileBlock, mut blocks: &[u8], fresh: &mut Vec<Extent>) -> Result {
        let volume = self.tree.volume();
        let size = self.tree.volume.block_size();
        let mut previous = self.content()?.extents.before(start).copied();
        while !blocks.is_empty() {
            let wanted = clamp_u32(size.blocks_for(blocks.len() as u64));
            let hint = Hint {
                goal: previous.map(|extent| extent.at.plus(extent.len)),
                ..Hint::default()
            };
            fresh.reserve(1)?;
            let is_appended = self.tree.is_write_once();
            let (at, len) = if is_appended {
                volume.append(blocks)?
            } else {
                volume.with_space(|s| s.allocate(volume, Usage::Data, wanted, hint))?
            };
            let extent = Extent {
                start,
                at,
                len,
                state: State::Written,
            };
            fresh.push(extent)?;
            let part = bytes::take(&mut blocks, size.bytes(len));
            if !is_appended {
                volume.write(at, part)?;
            }
            (start, previous) = (extent.end(), Some(extent));
        }
        Ok(())
    }

    fn receive(&mut self, detached: DetachedContent, wipe: bool) -> Result {
        self.empty_content(wipe)?;
        self.prepare_fresh()?;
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
