// SPDX-License-Identifier: GPL-2.0

//! Every estimate of the space that a change will take.
//!
//! A call that succeeds must reach the medium, but its blocks are chosen later, by writeback or by
//! the commit. So each node holds a [`Reservation`], under three rules:
//!
//! 1. Before a change, [`Edit`] reserves its worst case, or refuses it with nothing changed.
//! 2. When the `Edit` ends, the reservation becomes [`Tree::commit_needs`], which depends on the
//!    node's state alone. Nothing is counted up and down, so nothing can leak.
//! 3. What is new leaves the volume's *margin* alone. A change to what exists may use part of it,
//!    as its [`Claim`] says, so a full volume can still be changed and emptied.
//!
//! The estimates come first in this file, then the calls that reserve them.

use super::changes::Edit;
use super::content::{chunk_start, Content, CHUNK};
use super::node::{Node, NodeRef, NodeState};
use super::{policy, Tree};
use crate::format::address::FileBlock;
use crate::format::allocation::AllocationForm;
use crate::format::bytes::{clamp_u32, clamp_usize};
use crate::format::entry::{file_type, icb_flag};
use crate::format::error::{Error, Result};
use crate::volume::extent_map::{Extent, ExtentMap, MAX_EXTENTS};
use crate::volume::space::{Claim, Reservation, Usage};
use core::ops::Range;

/// A change in the middle of an extent or a hole turns one descriptor into three.
pub(super) const SPLIT: usize = 2;
/// The entries that sealing a file may move: its stream directory and the streams in it.
const SEALED_ENTRIES: u64 = 6;
/// Programs expect a write of this aligned size to be whole or refused, as on other file systems.
const SHORT_WRITE_UNIT: u64 = 4096;
/// How often a call tries again while the copies of other tasks hold the margin.
const MAX_RETRIES: u32 = 8;

/// The front end's part in freeing space: it alone knows the page cache.
pub trait Writeback {
    /// The front end's errors.
    type Error: From<Error> + PartialEq;

    /// Writes the content of all files. Returns whether a commit may follow.
    fn write_back(&self) -> Result<bool, Self::Error>;

    /// Takes note of the outcome of that commit.
    fn committed(&self, result: Result) -> Result<(), Self::Error> {
        Ok(result?)
    }
}

/// `blocks` that have no place yet. Each may become an extent of its own, and the smallest
/// continuation block lists 29, so a sixteenth more pays for two copies of their descriptors.
fn unplaced_blocks(usage: Usage, blocks: u64) -> Reservation {
    Reservation::of(usage, blocks.saturating_add(blocks / 16))
}

/// The descriptors that `bytes` of one extent or hole add by being long. One holds under 1 GiB.
pub(super) fn length_descriptors(bytes: u64) -> usize {
    clamp_usize(bytes >> 29)
}

/// The descriptors that the changes under way may add. Each range may split what it lies in.
fn pending_descriptors(content: &Content) -> usize {
    let ranges = [&content.delayed, &content.filling].map(|map| map.all().len());
    let ranges: usize = ranges.into_iter().chain([content.staged.len()]).sum();
    ranges.saturating_mul(SPLIT)
}

/// Sealing a protected file moves each of its entries, and each may bring one block.
fn seal(state: &NodeState) -> Reservation {
    let is_due = state.protector.is_some() && state.has_name;
    let blocks = if is_due && (state.pending.queued || state.has_delayed()) {
        SEALED_ENTRIES
    } else {
        0
    };
    Reservation {
        data: blocks,
        metadata: blocks,
    }
}

impl Tree {
    /// An upper bound on the blocks that writeback and commits will take to record a node.
    fn commit_needs(&self, node: &Node, state: &NodeState) -> Reservation {
        let entries = self.entry_versions(state).plus(seal(state));
        let Some(content) = &state.content else {
            return entries;
        };
        let continuations = self.due_continuations(node, state, content);
        entries
            .plus(self.delayed_blocks(content))
            .plus(self.staged_blocks(state, content))
            .plus(Reservation::of(Usage::Metadata, continuations))
    }

    /// On write-once media, each recording of an entry takes blocks. A commit may come before the
    /// delayed content is written, and then another must follow.
    fn entry_versions(&self, state: &NodeState) -> Reservation {
        let cost = |is_due: bool, is_recorded| {
            if is_due && state.has_name {
                self.volume.entry_cost(is_recorded)
            } else {
                0
            }
        };
        let next = cost(state.pending.queued, state.durable);
        let later = cost(state.has_delayed(), true);
        Reservation::of(Usage::Metadata, next.saturating_add(later))
    }

    /// What the page cache holds. Content that is bound for the entry takes no block.
    fn delayed_blocks(&self, content: &Content) -> Reservation {
        let inline = content.inline_len().is_some().into();
        unplaced_blocks(Usage::Data, content.delayed.blocks().saturating_sub(inline))
    }

    /// Every staged chunk goes to new blocks. Only the last can be short.
    fn staged_blocks(&self, state: &NodeState, content: &Content) -> Reservation {
        let staged = content.staged.split_last();
        let Some((last, whole)) = staged.filter(|_| !content.deletes_in_place) else {
            return Reservation::default();
        };
        let whole = self
            .volume
            .block_size()
            .blocks_in(CHUNK)
            .saturating_mul(whole.len() as u64);
        let last = self.chunk_blocks(state, last.offset, state.size());
        unplaced_blocks(state.usage(), whole.saturating_add(last))
    }

    /// The blocks of the chunk at `offset`, if the filesystem's own content has `size` bytes.
    fn chunk_blocks(&self, state: &NodeState, offset: u64, size: u64) -> u64 {
        if self.fits_entry(state, size) {
            return 0;
        }
        let len = size.saturating_sub(offset).min(CHUNK);
        self.volume.block_size().blocks_for(len)
    }

    /// Whether content of `size` bytes would be embedded.
    pub(super) fn fits_entry(&self, state: &NodeState, size: u64) -> bool {
        size <= self.room(state) as u64 && !self.has_policy(policy::NO_EMBEDDING)
    }

    /// [`Self::continuations`], if the descriptors are going to be recorded again.
    fn due_continuations(&self, node: &Node, state: &NodeState, content: &Content) -> u64 {
        if (state.layout_changed || !content.is_recorded()) && !content.deletes_in_place {
            self.continuations(node, state, content, 0)
        } else {
            0
        }
    }

    /// The new continuation blocks that the descriptors take, with `more` of them.
    fn continuations(&self, node: &Node, state: &NodeState, content: &Content, more: usize) -> u64 {
        let pending = pending_descriptors(content).saturating_add(more);
        let copy = self.chain_copy(state, content.extents.all().len(), pending);
        if copy > 0 && self.can_patch(node, state) {
            copy.min(self.chain_patch(content, pending))
        } else if state.is_directory() {
            // Its extents may be recorded in parts.
            copy.max(content.chain.len() as u64)
        } else {
            copy
        }
    }

    /// A whole new chain, for `extents` that each follow a hole, and `more` descriptors.
    fn chain_copy(&self, state: &NodeState, extents: usize, more: usize) -> u64 {
        let count = extents
            .saturating_mul(2)
            .saturating_add(more)
            .saturating_add(length_descriptors(state.size()));
        self.volume
            .continuations_for(count, AllocationForm::Long, self.room(state)) as u64
    }

    /// What a patch adds to the chain. Every list may be full, so the first new descriptor of
    /// each takes a block, and the others fill those.
    fn chain_patch(&self, content: &Content, more: usize) -> u64 {
        let added = content.added_descriptors.saturating_add(more);
        let other_lists = added.saturating_sub(1).min(content.chain.len());
        let filled = self
            .volume
            .continuations_for(added, AllocationForm::Long, 0);
        filled.saturating_add(other_lists) as u64
    }

    /// Whether the descriptors may change a block at a time. Content that is switched as a whole
    /// may not: the filesystem's own, and that which has a MAC or has just had one.
    pub(super) fn can_patch(&self, node: &Node, state: &NodeState) -> bool {
        let icb = &state.entry.icb;
        let is_file = matches!(
            icb.file_type,
            file_type::UNSPECIFIED | file_type::REGULAR | file_type::REAL_TIME
        );
        is_file
            && !icb.has(icb_flag::STREAM)
            && !node.is_encoded()
            && !self.is_write_once()
            && state.content().is_ok_and(|content| !content.is_replaced)
    }

    /// Makes the reservation of a node what a commit of it would need.
    pub(super) fn update_reservation(&self, node: &Node, state: &mut NodeState) {
        let needed = self.commit_needs(node, state);
        if needed != state.reservation {
            let old = core::mem::replace(&mut state.reservation, needed);
            // A node has a reservation only while there is an allocator.
            let _ = self.volume.with_space(|space| {
                space.replace(old, needed);
                Ok(())
            });
        }
    }

    /// Adds `more` to the reservation of `state`, or fails with [`Error::NoSpace`].
    pub(super) fn reserve_from_margin(
        &self,
        state: &mut NodeState,
        more: Reservation,
        claim: Claim,
    ) -> Result {
        if more != Reservation::default() {
            let volume = self.volume();
            volume.with_space(|space| space.reserve(volume, more, claim))?;
            state.reservation = state.reservation.plus(more);
        }
        Ok(())
    }

    /// Fails unless `wanted` could be reserved now.
    pub(super) fn check_space(&self, wanted: Reservation, claim: Claim) -> Result {
        if wanted == Reservation::default() {
            return Ok(());
        }
        self.volume.with_space(|space| {
            space.reserve(&self.volume, wanted, claim)?;
            space.replace(wanted, Reservation::default());
            Ok(())
        })
    }

    /// Fails unless the holes of `range` can all be given blocks, so that a `fallocate` that is
    /// too large takes none. On write-once media, recorded blocks need new ones too.
    pub fn check_allocation(&self, node: &Node, range: Range<u64>) -> Result {
        let size = self.volume.block_size();
        let start = size.file_block(range.start);
        let end = size.file_block_after(range.end);
        let covered = |map: &ExtentMap| {
            let lens = map.within(start, end).map(|extent| u64::from(extent.len));
            lens.sum::<u64>()
        };
        let view = self.view(node)?;
        let missing = end
            .since(start)
            .saturating_sub(covered(&view.content()?.delayed));
        let wanted = if self.is_write_once() {
            unplaced_blocks(Usage::Data, missing)
        } else {
            let holes = missing.saturating_sub(covered(&view.content()?.extents));
            Reservation::of(Usage::Data, holes)
        };
        self.check_space(wanted, Claim::Growth)
    }

    /// Fails unless [`Self::truncate`] can record what it keeps of the first `size` bytes.
    /// The caller cannot take back what it does to the page cache before that.
    pub fn prepare_truncate(&self, node: &NodeRef, size: u64) -> Result {
        let edit = self.edit(node)?;
        if self.can_patch(node, &edit) {
            return Ok(());
        }
        let end = self.volume.block_size().file_block_after(size);
        let content = edit.content()?;
        let kept = content.extents.within(FileBlock(0), end).count();
        let held = self.due_continuations(node, &edit, content);
        let missing = self.chain_copy(&edit, kept, 0).saturating_sub(held);
        self.check_space(Reservation::of(Usage::Metadata, missing), Claim::Copy)
    }

    /// Likewise for [`Self::punch`], and for zeroing the blocks at the edges of `range`.
    pub fn prepare_punch(&self, node: &NodeRef, range: Range<u64>) -> Result {
        node.check_plain()?;
        let size = self.volume.block_size();
        let mut edit = self.edit(node)?;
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

    /// Runs `attempt`, and again if it lacks space that [`Self::reclaim_space`] may find.
    pub fn retry_on_enospc<T, W: Writeback>(
        &self,
        cache: &W,
        mut attempt: impl FnMut() -> Result<T, W::Error>,
    ) -> Result<T, W::Error> {
        if self.wants_full_commit() && cache.write_back()? {
            cache.committed(self.commit())?;
        }
        let mut retries = 0u32;
        loop {
            let result = attempt();
            if result.as_ref().err() != Some(&Error::NoSpace.into()) {
                return result;
            }
            // A commit takes space from a write-once disc, and returns none.
            let is_contended = !self.is_write_once() && self.changes.lock().staged_chunks > 0;
            let is_hopeful = retries == 0 || is_contended && retries < MAX_RETRIES;
            if !is_hopeful || !self.reclaim_space(cache)? {
                return result;
            }
            retries = retries.saturating_add(1);
        }
    }

    /// Frees what space it can, and returns whether it got to try.
    ///
    /// Writeback turns cautious reservations into blocks. A commit frees deleted blocks and
    /// returns the margin. Then the metadata partition gives up what it does not use.
    pub fn reclaim_space<W: Writeback>(&self, cache: &W) -> Result<bool, W::Error> {
        if !self.is_writable() || !cache.write_back()? {
            return Ok(false);
        }
        if self.has_changes() && (!self.is_write_once() || self.is_running_out()) {
            cache.committed(self.commit())?;
        }
        cache.committed(self.shrink_metadata())?;
        Ok(true)
    }
}

impl Edit<'_> {
    /// Reserves `more` for something new, or fails with [`Error::NoSpace`].
    pub(super) fn reserve(&mut self, more: Reservation) -> Result {
        self.reserve_from_margin(more, Claim::Growth)
    }

    fn reserve_from_margin(&mut self, more: Reservation, claim: Claim) -> Result {
        self.tree.reserve_from_margin(self, more, claim)
    }

    /// Reserves for recording the descriptors again, with `more` of them under `claim`.
    pub(super) fn reserve_descriptors(&mut self, more: usize, claim: Claim) -> Result {
        let tree = self.tree;
        let content = self.content()?;
        let with_more = tree.continuations(self.node, self, content, more);
        if with_more == 0 {
            return Ok(());
        }
        let present = tree.continuations(self.node, self, content, 0);
        let held = tree.due_continuations(self.node, self, content);
        let missing =
            |needed: u64, had| Reservation::of(Usage::Metadata, needed.saturating_sub(had));
        if more > 0 && with_more == present {
            // A cautious estimate can rise unasked, so the blocks that it holds may not exist.
            let volume = tree.volume();
            volume
                .with_space(|space| space.reserve(volume, Reservation::default(), Claim::Copy))?;
        }
        self.reserve_from_margin(missing(with_more, present), claim)?;
        self.reserve_from_margin(missing(present, held), Claim::Copy)
    }

    /// Reserves for the hole that makes the file `size` bytes long.
    pub(super) fn reserve_extension(&mut self, size: u64) -> Result {
        if !self.tree.fits_entry(self, size) {
            self.reserve_first_block()?;
        }
        let long = length_descriptors(size.saturating_sub(self.size()));
        let claim = if long > 0 {
            Claim::Growth
        } else {
            Claim::Descriptors
        };
        // The hole, and the split of a preallocated extent in which the file now ends.
        self.reserve_descriptors(long.saturating_add(SPLIT), claim)?;
        self.content_mut()?
            .add_descriptors(long.saturating_add(SPLIT));
        Ok(())
    }

    /// Like [`Self::reserve_extension`], for encoded content. Only a long hole can be refused,
    /// since its tags have changed already.
    pub(super) fn reserve_long_hole(&mut self, size: u64) -> Result {
        match length_descriptors(size.saturating_sub(self.size())) {
            0 => Ok(()),
            count => self.reserve_descriptors(count, Claim::Growth),
        }
    }

    /// Reserves for a hole from `start` up to `end`, and returns the descriptors that it adds:
    /// one for each edge that falls inside an extent.
    pub(super) fn reserve_hole(&mut self, start: FileBlock, end: FileBlock) -> Result<usize> {
        let extents = &self.content()?.extents;
        let is_inside = |edge: &FileBlock| {
            let before = edge
                .0
                .checked_sub(1)
                .map(|block| extents.from(FileBlock(block)));
            start < end && matches!(before, Some(Ok(extent)) if extent.len > 1)
        };
        let added = [start, end].into_iter().filter(is_inside).count();
        self.reserve_descriptors(added, Claim::Descriptors)?;
        Ok(added)
    }

    /// Reserves for an entry that will have only `room` bytes for its content or descriptors.
    pub(super) fn reserve_for_room(&mut self, room: usize) -> Result {
        if room >= self.tree.room(self) {
            return Ok(());
        }
        let content = self.content()?;
        let is_evicted = |len: u64| len > room as u64 && self.tree.fits_entry(self, len);
        let is_own = self.is_directory() || self.entry.icb.file_type == file_type::SYMLINK;
        if content
            .inline_len()
            .is_some_and(|len| is_evicted(len.max(self.size())))
        {
            self.reserve_first_block()
        } else if is_own && is_evicted(self.size()) {
            self.reserve(Reservation::of(self.usage(), 1))
        } else if self.is_embedded() {
            Ok(())
        } else {
            // What the entry cannot hold any more fits in one block.
            self.reserve_descriptors(0, Claim::Copy)?;
            if self.body.len() > room {
                self.reserve(Reservation::of(Usage::Metadata, 1))?;
                self.content_mut()?.add_descriptors(1);
            }
            Ok(())
        }
    }

    /// Reserves for staging the chunks of `range`, in content that will have `size` bytes.
    /// The blocks that replace others are a copy, and the rest come under `claim`.
    pub(super) fn reserve_staging(&mut self, range: Range<u64>, size: u64, claim: Claim) -> Result {
        let tree = self.tree;
        if tree.fits_entry(self, size) {
            return Ok(());
        }
        let content = self.content()?;
        if content.deletes_in_place {
            return Err(Error::NoSpace);
        }
        // Content that grows has its old last chunk staged too.
        let first = chunk_start(range.start);
        let old_end =
            Some(chunk_start(self.size())).filter(|&end| size > self.size() && end < first);
        let mut copied = 0u64;
        let mut grown = 0u64;
        let mut descriptors = length_descriptors(size.saturating_sub(self.size()));
        for offset in (first..range.end).step_by(CHUNK as usize).chain(old_end) {
            let needed = tree.chunk_blocks(self, offset, size);
            let present = if content.is_staged(offset) {
                tree.chunk_blocks(self, offset, self.size())
            } else {
                let start = tree.volume.block_size().file_block(offset);
                let mapped = content.extents.within(start, start.plus(needed));
                let mapped: u64 = mapped.map(|extent| u64::from(extent.len)).sum();
                copied = copied.saturating_add(mapped);
                descriptors = descriptors.saturating_add(SPLIT);
                mapped
            };
            grown = grown.saturating_add(needed.saturating_sub(present));
        }
        self.reserve_from_margin(unplaced_blocks(self.usage(), grown), claim)?;
        self.reserve_from_margin(unplaced_blocks(self.usage(), copied), Claim::Copy)?;
        self.reserve_descriptors(descriptors, if grown > 0 { claim } else { Claim::Copy })
    }

    /// Reserves for writing `range` of a stream.
    pub(super) fn reserve_write(&mut self, range: Range<u64>) -> Result {
        let size = self.size().max(range.end);
        self.reserve_staging(range, size, Claim::Growth)
    }

    /// Reserves for `blocks` of encoded content that were not delayed. One unit may come out of
    /// the margin, or a full volume could not shorten a file.
    pub(super) fn reserve_undelayed(&mut self, blocks: u64) -> Result {
        if self.tree.volume.block_size().bytes(blocks) <= super::UNIT {
            return Ok(());
        }
        self.reserve(unplaced_blocks(Usage::Data, blocks))
    }

    /// Gives content that was bound for the entry a block after all.
    pub(super) fn reserve_first_block(&mut self) -> Result {
        if self.content()?.inline_len().is_some() {
            self.reserve(unplaced_blocks(Usage::Data, 1))?;
        }
        self.content_mut()?.inline = None;
        Ok(())
    }

    /// Reserves for up to `wanted` blocks from `start`, which are not delayed yet, and marks them
    /// so. Returns how many: a nearly full volume takes as much of a write as it can.
    pub(super) fn delay(&mut self, start: FileBlock, wanted: u32, claim: Claim) -> Result<u32> {
        if self.content()?.extents.all().len() >= MAX_EXTENTS / 2 {
            return Err(Error::TooBig);
        }
        self.reserve_first_block()?;
        if !self.has_delayed() {
            let version = self.tree.volume.entry_cost(true);
            self.reserve(Reservation::of(Usage::Metadata, version))?;
        }
        self.reserve_descriptors(SPLIT, Claim::Descriptors)?;
        let unit = self
            .tree
            .volume
            .block_size()
            .blocks_in(SHORT_WRITE_UNIT)
            .max(1);
        let boundary = |block: FileBlock| {
            let odd = block.0.checked_rem(unit).unwrap_or(0);
            clamp_u32(FileBlock(block.0.saturating_sub(odd)).since(start))
        };
        let least = boundary(start.plus(unit));
        let mut len = wanted;
        loop {
            match self.reserve_from_margin(unplaced_blocks(Usage::Data, len.into()), claim) {
                Err(Error::NoSpace) if len > least => {
                    len = boundary(start.plus(len / 2)).max(least)
                }
                result => break result?,
            }
        }
        self.content_mut()?
            .delayed
            .set(Extent::delayed(start, len))?;
        Ok(len)
    }

    /// Like [`Self::delay`], for the first block, whether or not it is delayed already.
    pub(super) fn delay_first_block(&mut self) -> Result {
        if self.content()?.delayed.from(FileBlock(0)).is_ok() {
            self.reserve_first_block()
        } else {
            self.delay(FileBlock(0), 1, Claim::Growth).map(drop)
        }
    }
}
