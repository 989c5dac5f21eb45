// SPDX-License-Identifier: GPL-2.0

//! Every estimate of the space that a change will take.
//!
//! A call that succeeds must reach the medium, but its blocks are chosen later, by writeback or by
//! the commit. So each node holds a [`Reservation`], under three rules:
//!
//! 1. Before a change, [`Edit`] reserves its worst case, or refuses it with nothing changed.
//! 2. When the `Edit` ends, the reservation becomes [`commit_needs`], which depends on the
//!    node's state alone. Nothing is counted up and down, so nothing can leak.
//! 3. What is new leaves the volume's *margin* alone. A change to what exists may use part of it,
//!    as its [`Claim`] says, so a full volume can still be changed and emptied.
//!
//! The estimates come first in this file, then the calls that reserve them.

use super::content::{chunk_start, CHUNK};
use super::{worm_icb, Content, Edit, Node, NodeRef, NodeState, NodeStore};
use crate::format::address::FileBlock;
use crate::format::allocation::AllocationForm;
use crate::format::bytes::{clamp_u32, clamp_usize};
use crate::format::chain::Field;
use crate::format::entry::{file_type, icb_flag};
use crate::format::error::{Error, Result};
use crate::format::secure::{function, required_functions};
use crate::tree::policy;
use crate::tree::UNIT;
use crate::volume::extent_map::{Extent, ExtentMap, MAX_EXTENTS};
use crate::volume::recording::Scheme;
use crate::volume::space::{Claim, Reservation, Usage};
use crate::volume::Volume;
use core::ops::Range;

/// A change in the middle of an extent or a hole turns one descriptor into three.
pub const SPLIT: usize = 2;

/// The entries that sealing a file may move: its stream directory and the streams in it.
const SEALED_ENTRIES: u64 = 6;
/// The MACs of units that one page of a tamper-evident file's tree holds.
const TAGS_IN_PAGE: u64 = 128;

/// Programs expect a write of this aligned size to be whole or refused, as on other file systems.
const SHORT_WRITE_UNIT: u64 = 4096;

/// Whether a block that is freed can be written again. If not, every change takes new ones.
pub fn reuses_blocks(volume: &Volume) -> bool {
    !volume.scheme().is_write_once()
}

/// `blocks` that have no place yet. Each may become an extent of its own, and the smallest
/// continuation block lists 29, so a sixteenth more pays for two copies of their descriptors.
fn unplaced_blocks(usage: Usage, blocks: u64) -> Reservation {
    Reservation::of(usage, blocks.saturating_add(blocks / 16))
}

/// The descriptors that `bytes` of one extent or hole add by being long. One holds under 1 GiB.
pub fn length_descriptors(bytes: u64) -> usize {
    clamp_usize(bytes >> 29)
}

/// The descriptors that the changes under way may add. Each range may split what it lies in.
fn pending_descriptors(content: &Content) -> usize {
    let ranges = [&content.delayed, &content.filling].map(|map| map.all().len());
    let ranges: usize = ranges.into_iter().chain([content.staged.len()]).sum();
    ranges.saturating_mul(SPLIT)
}

/// Sealing a protected file moves each of its entries, and each may bring one block. Its records
/// are written again, and so are the tags above its delayed content.
fn seal(volume: &Volume, state: &NodeState) -> Reservation {
    if state.protector.is_none() {
        return Reservation::default();
    }
    let delayed = state.content().map(|content| &content.delayed);
    let tags = delayed.map_or(0, |map| {
        tag_blocks(
            volume,
            state,
            map.all().len() as u64,
            map.blocks(),
            map.end(),
        )
    });
    let tags = Reservation::of(Usage::Data, tags);
    if !state.has_name || !(state.pending.queued || state.has_delayed()) {
        return tags;
    }
    let records = volume.block_size().blocks_in(state.sealed_bytes);
    tags.plus(Reservation {
        data: SEALED_ENTRIES.saturating_add(records),
        metadata: SEALED_ENTRIES,
    })
}

/// What the tags of a file take to copy, if `blocks` in `ranges` ranges change up to `end`. Each
/// end of a range has a chunk on each level of the tree.
fn tag_blocks(volume: &Volume, state: &NodeState, ranges: u64, blocks: u64, end: FileBlock) -> u64 {
    if ranges == 0 || required_functions(state.attributes()) & function::INTEGRITY == 0 {
        return 0;
    }
    let size = volume.block_size();
    let units = state.size().max(size.bytes(end)).div_ceil(UNIT);
    let levels = units.checked_ilog(TAGS_IN_PAGE).unwrap_or(0);
    let levels = u64::from(levels).saturating_add(1);
    let pages = units / (TAGS_IN_PAGE - 1);
    let all = match pages {
        0 => units.saturating_mul(UNIT / TAGS_IN_PAGE),
        _ => pages.saturating_add(levels).saturating_mul(UNIT),
    };
    let ends = ranges.saturating_mul(levels).saturating_mul(2 * CHUNK);
    let touched = ends.saturating_add(size.bytes(blocks) / (TAGS_IN_PAGE - 1));
    // The stream has an extent for each chunk, and its list of them is copied too.
    // Where the file has a hole, so has the stream.
    let recorded = state
        .content()
        .map_or(0, |it| it.extents.all().len() as u64);
    let sparse = recorded
        .saturating_add(ranges)
        .saturating_mul(levels)
        .saturating_mul(64);
    let dense = state.allocated_bytes(volume) / ((TAGS_IN_PAGE - 1) * 256);
    let chain = size.blocks_in((all / 256).min(sparse.saturating_add(dense)));
    let copied = unplaced_blocks(Usage::Data, size.blocks_for(all.min(touched)));
    copied.data.saturating_add(chain)
}

/// An upper bound on the blocks that writeback and commits will take to record a node.
fn commit_needs(store: &NodeStore, node: &Node, state: &NodeState) -> Reservation {
    let entries = entry_versions(store.volume(), state).plus(seal(store.volume(), state));
    let Some(content) = &state.content else {
        return entries;
    };
    let continuations = due_continuations(store.volume(), node, state, content);
    entries
        .plus(delayed_blocks(content))
        .plus(staged_blocks(store, state, content))
        .plus(Reservation::of(Usage::Metadata, continuations))
}

/// On write-once media, each recording of an entry takes blocks. A commit may come before the
/// delayed content is written, and then another must follow.
fn entry_versions(volume: &Volume, state: &NodeState) -> Reservation {
    let cost = |is_due: bool, is_recorded| {
        if is_due && state.has_name {
            volume.entry_cost(is_recorded)
        } else {
            0
        }
    };
    let next = cost(state.pending.queued, state.is_durable());
    let later = cost(state.has_delayed(), true);
    Reservation::of(Usage::Metadata, next.saturating_add(later))
}

/// What the page cache holds. Content that is bound for the entry takes no block.
fn delayed_blocks(content: &Content) -> Reservation {
    let inline = content.inline_len().is_some().into();
    unplaced_blocks(Usage::Data, content.delayed.blocks().saturating_sub(inline))
}

/// Every staged chunk goes to new blocks. Only the last can be short.
fn staged_blocks(store: &NodeStore, state: &NodeState, content: &Content) -> Reservation {
    let staged = content.staged.split_last();
    let Some((last, whole)) = staged.filter(|_| !content.deletes_in_place) else {
        return Reservation::default();
    };
    let whole = store
        .volume()
        .block_size()
        .blocks_in(CHUNK)
        .saturating_mul(whole.len() as u64);
    let last = chunk_blocks(store, state, last.offset, state.size());
    unplaced_blocks(state.usage(), whole.saturating_add(last))
}

/// The blocks of the chunk at `offset`, if the filesystem's own content has `size` bytes.
fn chunk_blocks(store: &NodeStore, state: &NodeState, offset: u64, size: u64) -> u64 {
    if fits_entry(store, state, size) {
        return 0;
    }
    let len = size.saturating_sub(offset).min(CHUNK);
    store.volume().block_size().blocks_for(len)
}

/// Whether content of `size` bytes would be embedded.
pub fn fits_entry(store: &NodeStore, state: &NodeState, size: u64) -> bool {
    size <= state.room(store.volume()) as u64 && !store.has_policy(policy::NO_EMBEDDING)
}

/// The continuation blocks, if the descriptors are going to be recorded again.
fn due_continuations(volume: &Volume, node: &Node, state: &NodeState, content: &Content) -> u64 {
    if (state.layout_changed || !content.is_recorded()) && !content.deletes_in_place {
        continuations(volume, node, state, content, 0)
    } else {
        0
    }
}

/// The new continuation blocks that the descriptors take, with `more` of them.
fn continuations(
    volume: &Volume,
    node: &Node,
    state: &NodeState,
    content: &Content,
    more: usize,
) -> u64 {
    let pending = pending_descriptors(content).saturating_add(more);
    let copy = chain_copy(volume, state, content.extents.all().len(), pending);
    if copy > 0 && can_patch(volume, node, state) {
        copy.min(chain_patch(volume, content, pending))
    } else if state.is_directory() {
        // Its extents may be recorded in parts.
        copy.max(content.chain.len() as u64)
    } else {
        copy
    }
}

/// A whole new chain, for `extents` that each follow a hole, and `more` descriptors.
fn chain_copy(volume: &Volume, state: &NodeState, extents: usize, more: usize) -> u64 {
    let count = extents
        .saturating_mul(2)
        .saturating_add(more)
        .saturating_add(length_descriptors(state.size()));
    volume.chains().blocks_for(
        count,
        Field {
            form: AllocationForm::Long,
            room: state.room(volume),
        },
    ) as u64
}

/// What a patch adds to the chain. Every list may be full, so the first new descriptor of
/// each takes a block, and the others fill those.
fn chain_patch(volume: &Volume, content: &Content, more: usize) -> u64 {
    let added = content.added_descriptors.saturating_add(more);
    let other_lists = added.saturating_sub(1).min(content.chain.len());
    let filled = volume.chains().blocks_for(
        added,
        Field {
            form: AllocationForm::Long,
            room: 0,
        },
    );
    filled.saturating_add(other_lists) as u64
}

/// Whether the descriptors may change a block at a time. Content that is switched as a whole
/// may not: the filesystem's own, and that which has a MAC or has just had one.
pub fn can_patch(volume: &Volume, node: &Node, state: &NodeState) -> bool {
    let icb = &state.entry.icb;
    let is_file = matches!(
        icb.file_type,
        file_type::UNSPECIFIED | file_type::REGULAR | file_type::REAL_TIME
    );
    is_file
        && !icb.has(icb_flag::STREAM)
        && !node.is_encoded()
        && reuses_blocks(volume)
        && state.content().is_ok_and(|content| !content.is_replaced)
}

/// Makes the reservation of a node what a commit of it would need.
pub fn update_reservation(store: &NodeStore, node: &Node, state: &mut NodeState) {
    let needed = commit_needs(store, node, state);
    if needed != state.reservation {
        let old = core::mem::replace(&mut state.reservation, needed);
        store.volume().replace(old, needed);
    }
}

/// Adds `more` to the reservation of `state`, or fails with [`Error::NoSpace`].
pub fn reserve_from_margin(
    volume: &Volume,
    state: &mut NodeState,
    more: Reservation,
    claim: Claim,
) -> Result {
    if more != Reservation::default() {
        volume.reserve(more, claim)?;
        state.reservation = state.reservation.plus(more);
    }
    Ok(())
}

/// Reserves what `state` lacks for a whole new chain of `blocks`, if there is room.
pub fn reserve_chain(volume: &Volume, state: &mut NodeState, blocks: u64) -> Result<bool> {
    let missing = blocks.saturating_sub(state.reservation.metadata);
    match reserve_from_margin(
        volume,
        state,
        Reservation::of(Usage::Metadata, missing),
        Claim::Move,
    ) {
        Err(Error::NoSpace) => Ok(false),
        result => result.map(|()| true),
    }
}

/// Reserves what the directory of `state` lacks for a copy of all its blocks, if there is room.
pub fn reserve_whole_directory(volume: &Volume, state: &mut NodeState) -> Result<bool> {
    // On a write-once disc the copy may be padded to whole units at both ends.
    let padding = volume.entry_cost(true).saturating_mul(2);
    let blocks = volume
        .block_size()
        .blocks_for(state.size())
        .saturating_add(padding);
    let staged = (state.content()?.staged.len() as u64).saturating_sub(1);
    let held = volume.block_size().blocks_in(CHUNK).saturating_mul(staged);
    let missing = Reservation::of(Usage::Metadata, blocks.saturating_sub(held));
    match reserve_from_margin(volume, state, missing, Claim::Growth) {
        Err(Error::NoSpace) => Ok(false),
        result => result.map(|()| true),
    }
}

/// Fails unless `wanted` could be reserved now. Nothing is never too much.
pub fn check_more(volume: &Volume, wanted: Reservation, claim: Claim) -> Result {
    if wanted == Reservation::default() {
        return Ok(());
    }
    volume.check_space(wanted, claim)
}

/// Fails unless the entry of `state` can be recorded once more.
pub fn check_recordable(volume: &Volume, state: &NodeState) -> Result {
    let scheme = volume.scheme();
    if !scheme.is_write_once() || !state.has_name {
        return Ok(());
    }
    if scheme == Scheme::Worm && state.is_durable() {
        worm_icb::next_version(volume, state)?;
    } else if state.entry_at.partition != volume.root().partition {
        return Err(Error::ReadOnly("the file's entry cannot be recorded again"));
    }
    // A change to streams has asked at its start, or is the sealing that their file has reserved.
    let icb = &state.entry.icb;
    if icb.has(icb_flag::STREAM) || icb.file_type == file_type::STREAM_DIRECTORY {
        return Ok(());
    }
    // Delayed content brings the reservation for its entry with it.
    if state.has_delayed() {
        volume.check_reserve()
    } else {
        volume.check_room(volume.entry_cost(state.is_durable()))
    }
}

/// Fails unless the holes of `range` can all be given blocks. On write-once media, recorded
/// blocks need new ones too.
pub fn check_holes(store: &NodeStore, node: &Node, range: Range<u64>) -> Result {
    let size = store.volume().block_size();
    let start = size.file_block(range.start);
    let end = size.file_block_after(range.end);
    let covered = |map: &ExtentMap| {
        let lens = map.within(start, end).map(|extent| u64::from(extent.len));
        lens.sum::<u64>()
    };
    let view = store.view(node)?;
    let missing = end
        .since(start)
        .saturating_sub(covered(&view.content()?.delayed));
    let wanted = if !reuses_blocks(store.volume()) {
        unplaced_blocks(Usage::Data, missing)
    } else {
        let holes = missing.saturating_sub(covered(&view.content()?.extents));
        Reservation::of(Usage::Data, holes)
    };
    check_more(store.volume(), wanted, Claim::Growth)
}

/// Fails unless the descriptors of the first `size` bytes can be recorded again.
pub fn check_truncate(store: &NodeStore, node: &NodeRef, size: u64) -> Result {
    let edit = store.edit(node)?;
    if can_patch(store.volume(), node, &edit) {
        return Ok(());
    }
    let end = store.volume().block_size().file_block_after(size);
    let content = edit.content()?;
    let kept = content.extents.within(FileBlock(0), end).count();
    let held = due_continuations(store.volume(), node, &edit, content);
    let missing = chain_copy(store.volume(), &edit, kept, 0).saturating_sub(held);
    let wanted = Reservation {
        // Only the path to the last unit is written: one end of a range.
        data: tag_blocks(store.volume(), &edit, kept.min(1) as u64, 0, end).div_ceil(2),
        metadata: missing,
    };
    check_more(store.volume(), wanted, Claim::Copy)
}

impl Edit<'_> {
    /// Reserves `more` for something new, or fails with [`Error::NoSpace`].
    pub fn reserve(&mut self, more: Reservation) -> Result {
        self.reserve_from_margin(more, Claim::Growth)
    }

    fn reserve_from_margin(&mut self, more: Reservation, claim: Claim) -> Result {
        reserve_from_margin(self.store.volume(), self, more, claim)
    }

    /// Reserves for recording the descriptors again, with `more` of them under `claim`.
    pub fn reserve_descriptors(&mut self, more: usize, claim: Claim) -> Result {
        let store = self.store;
        let content = self.content()?;
        let with_more = continuations(store.volume(), self.node, self, content, more);
        if with_more == 0 {
            return Ok(());
        }
        let present = continuations(store.volume(), self.node, self, content, 0);
        let held = due_continuations(store.volume(), self.node, self, content);
        let missing =
            |needed: u64, had| Reservation::of(Usage::Metadata, needed.saturating_sub(had));
        if more > 0 && with_more == present {
            // A cautious estimate can rise unasked, so the blocks that it holds may not exist.
            let volume = store.volume();
            volume.reserve(Reservation::default(), Claim::Copy)?;
        }
        self.reserve_from_margin(missing(with_more, present), claim)?;
        self.reserve_from_margin(missing(present, held), Claim::Copy)
    }

    /// Reserves for the hole that makes the file `size` bytes long.
    pub fn reserve_extension(&mut self, size: u64) -> Result {
        if !fits_entry(self.store, self, size) {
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
    pub fn reserve_long_hole(&mut self, size: u64) -> Result {
        match length_descriptors(size.saturating_sub(self.size())) {
            0 => Ok(()),
            count => self.reserve_descriptors(count, Claim::Growth),
        }
    }

    /// Reserves for a hole from `start` up to `end`, and returns the descriptors that it adds:
    /// one for each edge that falls inside an extent.
    pub fn reserve_hole(&mut self, start: FileBlock, end: FileBlock) -> Result<usize> {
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
    pub fn reserve_for_room(&mut self, room: usize) -> Result {
        if room >= self.room(self.store.volume()) {
            return Ok(());
        }
        let content = self.content()?;
        let is_evicted = |len: u64| len > room as u64 && fits_entry(self.store, self, len);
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
    pub fn reserve_staging(&mut self, range: Range<u64>, size: u64, claim: Claim) -> Result {
        let store = self.store;
        if fits_entry(store, self, size) {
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
            let needed = chunk_blocks(store, self, offset, size);
            let present = if content.is_staged(offset) {
                chunk_blocks(store, self, offset, self.size())
            } else {
                let start = store.volume().block_size().file_block(offset);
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
    pub fn reserve_write(&mut self, range: Range<u64>) -> Result {
        let size = self.size().max(range.end);
        self.reserve_staging(range, size, Claim::Growth)
    }

    /// Reserves for the tags of `blocks` more of delayed content from `start`.
    pub fn reserve_sealing(&mut self, start: FileBlock, blocks: u32) -> Result {
        let volume = self.store.volume();
        let delayed = &self.content()?.delayed;
        let ranges = delayed.all().len() as u64;
        let held = tag_blocks(volume, self, ranges, delayed.blocks(), delayed.end());
        // A long write is cut down to the room that there is, and its tags are a small share.
        let blocks = blocks.min(clamp_u32(volume.block_size().blocks_in(UNIT)));
        let needed = tag_blocks(
            volume,
            self,
            ranges.saturating_add(1),
            delayed.blocks().saturating_add(blocks.into()),
            delayed.end().max(start.plus(blocks)),
        );
        let more = Reservation::of(Usage::Data, needed.saturating_sub(held));
        self.reserve_from_margin(more, Claim::Copy)
    }

    /// Reserves for `blocks` of encoded content that were not delayed. One unit may come out of
    /// the margin, or a full volume could not shorten a file.
    pub fn reserve_undelayed(&mut self, blocks: u64) -> Result {
        if self.store.volume().block_size().bytes(blocks) <= UNIT {
            return Ok(());
        }
        self.reserve(unplaced_blocks(Usage::Data, blocks))
    }

    /// Gives content that was bound for the entry a block after all.
    pub fn reserve_first_block(&mut self) -> Result {
        if self.content()?.inline_len().is_some() {
            self.reserve(unplaced_blocks(Usage::Data, 1))?;
        }
        self.content_mut()?.inline = None;
        Ok(())
    }

    /// Reserves for up to `wanted` blocks from `start`, which are not delayed yet, and marks them
    /// so. Returns how many: a nearly full volume takes as much of a write as it can.
    pub fn delay(&mut self, start: FileBlock, wanted: u32, claim: Claim) -> Result<u32> {
        if self.content()?.extents.all().len() >= MAX_EXTENTS / 2 {
            return Err(Error::TooBig);
        }
        self.reserve_first_block()?;
        if !self.has_delayed() {
            let version = self.store.volume().entry_cost(true);
            self.reserve(Reservation::of(Usage::Metadata, version))?;
        }
        self.reserve_descriptors(SPLIT, Claim::Descriptors)?;
        let unit = self
            .store
            .volume()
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
    pub fn delay_first_block(&mut self) -> Result {
        if self.content()?.delayed.from(FileBlock(0)).is_ok() {
            self.reserve_first_block()
        } else {
            self.delay(FileBlock(0), 1, Claim::Growth).map(drop)
        }
    }
}
