// SPDX-License-Identifier: GPL-2.0

//! Files on media where no block is written twice.
//!
//! Changed content always goes to new blocks, and so needs a reservation even where the
//! file has blocks already. An entry needs one too.

use super::changes::Edit;
use super::node::{NodeRef, NodeState};
use super::{Tree, MAX_FILE_SIZE};
use crate::common::stat::{Mapping, Place};
use crate::env::Vec;
use crate::format::address::FileBlock;
use crate::format::bytes::{self, clamp_u32};
use crate::format::entry::icb_flag;
use crate::format::error::{Error, Result};
use crate::volume::extent_map::{Extent, State};
use crate::volume::recording::Scheme;
use crate::volume::space::{Claim, Reservation, Space, Usage};

impl Tree {
    /// Whether the volume is changed without writing any block twice.
    pub fn is_write_once(&self) -> bool {
        self.volume.scheme().is_write_once()
    }

    /// Whether all reserved content should be written before the next commit. Each commit uses
    /// up blocks of a write-once disc, and near its end those may be the reserved ones.
    pub fn is_running_out(&self) -> bool {
        let is_nearly_full = |space: &mut Space| Ok(space.is_nearly_full(&self.volume));
        self.is_write_once() && self.volume.with_space(is_nearly_full) == Ok(true)
    }

    /// Commits, and records the end of a session (UDF 6.11.2.2).
    #[allow(dead_code, reason = "for the tools")]
    pub fn end_session(&self) -> Result {
        self.commit()?;
        let _alone = self.committing.lock();
        self.or_fail(|| self.volume.end_session())
    }

    /// Stops all writing if `error` has made the medium stop.
    pub(super) fn fail_if_stopped(&self, error: Error) -> Error {
        if self.volume.has_stopped() {
            self.fail(error)
        } else {
            error
        }
    }

    /// Fails unless the entry of `state` can be recorded once more.
    pub(super) fn check_recordable(&self, state: &NodeState) -> Result {
        let scheme = self.volume.scheme();
        if !scheme.is_write_once() || !state.has_name {
            return Ok(());
        }
        if scheme == Scheme::Worm && state.durable {
            self.next_version(state)?;
        } else if state.entry_at.partition != self.volume.root().partition {
            return Err(Error::ReadOnly("the file's entry cannot be recorded again"));
        }
        // Delayed content brings the reservation for its entry with it.
        if state.has_delayed() {
            self.volume.check_reserve()
        } else {
            self.volume
                .check_room(self.volume.entry_cost(state.durable))
        }
    }

    /// Fails if a change to names could not be completed. A commit may release reservations first.
    pub(super) fn check_room_for_names(&self) -> Result {
        let is_tight = || {
            self.volume
                .with_space(|space| Ok(space.is_tight(&self.volume)))
        };
        if self.is_write_once() && is_tight()? {
            if self.has_changes() {
                self.commit()?;
            }
            return (!is_tight()?).then_some(()).ok_or(Error::NoSpace);
        }
        Ok(())
    }

    /// [`Self::reserve`], whatever the range holds now.
    pub(super) fn reserve_again(&self, node: &NodeRef, offset: u64, len: u64) -> Result<Mapping> {
        if offset >= MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        // Commits may have used up the blocks that `fallocate` had reserved.
        if self
            .volume
            .with_space(|space| Ok(space.is_tight(&self.volume)))?
        {
            return Err(Error::NoSpace);
        }
        let size = self.volume.block_size();
        let mut edit = self.edit(node)?;
        let start = size.file_block(offset);
        if edit.is_embedded() && edit.size() > 0 {
            edit.delay_first_block()?;
        }
        let mapping = self.map_in(&edit, offset)?;
        let wanted = self.blocks_of(&mapping, offset, len);
        let blocks = match edit.content()?.delayed.from(start) {
            Ok(delayed) => wanted.min(delayed.len),
            Err(gap) => edit.delay(start, wanted.min(clamp_u32(gap)), Claim::Growth)?,
        };
        Ok(Mapping {
            len: size.bytes(blocks),
            place: match mapping.place {
                Place::Hole => Place::Delayed,
                place => place,
            },
            ..mapping
        })
    }

    /// [`Self::write`], to new blocks.
    ///
    /// A fault that is refused half way leaves its whole folio dirty. The blocks without a
    /// reservation are unchanged then, and must not use up those of other files.
    pub(super) fn append(
        &self,
        node: &NodeRef,
        mut offset: u64,
        mut blocks: &[u8],
        size: u64,
    ) -> Result {
        let block_size = self.volume.block_size();
        let in_file = block_size.file_block_after(size);
        let in_file = in_file.since(block_size.file_block(offset));
        blocks = bytes::take(&mut blocks, block_size.bytes(in_file));
        while !blocks.is_empty() {
            let mut edit = self.edit(node)?;
            let mapping = self.map_in(&edit, offset)?;
            let start = block_size.file_block(offset);
            let delayed = edit.content()?.delayed.from(start);
            let run = delayed.map_or_else(|gap| gap, |delayed| delayed.len.into());
            let mut len = mapping
                .len
                .min(blocks.len() as u64)
                .min(block_size.bytes(run));
            let part = bytes::take(&mut &*blocks, len);
            if mapping.place != Place::Hole && (delayed.is_ok() || edit.differs(offset, part)?) {
                if delayed.is_err() {
                    let wanted = clamp_u32(block_size.blocks_for(len));
                    len = block_size.bytes(edit.delay(start, wanted, Claim::Growth)?);
                }
                if start > FileBlock(0) {
                    edit.move_out()?;
                }
                let count = edit.append(start, bytes::take(&mut &*blocks, len))?;
                len = block_size.bytes(count);
                let end = offset.saturating_add(len).min(size).max(edit.size());
                edit.set_size(end);
            }
            bytes::take(&mut blocks, len);
            offset = offset.saturating_add(len);
        }
        Ok(())
    }

    /// The commit of a volume where one write makes all of it count.
    pub(super) fn commit_at_once(&self) -> Result {
        self.volume.mark_open()?;
        let plan = self.take_snapshots()?;
        for overwrite in plan.early.iter().chain(plan.late.iter()) {
            self.volume.write(overwrite.at, &overwrite.bytes)?;
        }
        self.release_blocks(&plan.freed)?;
        // A file without a name has reserved nothing for a commit, and gives it nothing to record.
        if plan.freed.is_empty() && !self.volume.has_uncommitted_appends() {
            return self.volume.medium().barrier();
        }
        self.volume.commit_appends(plan.file_counts)
    }
}

impl Edit<'_> {
    /// Whether the recorded content at `offset` is not `bytes`.
    fn differs(&self, offset: u64, bytes: &[u8]) -> Result<bool> {
        let mut recorded = Vec::filled(bytes.len(), 0)?;
        self.tree.read_content(self, offset, &mut recorded, false)?;
        Ok(*recorded != *bytes)
    }

    /// Moves embedded content to a block. The page cache may still hold a change to it.
    pub(super) fn append_first_block(&mut self, block: &[u8]) -> Result {
        let delayed = self.content()?.delayed.from(FileBlock(0));
        if delayed.is_err() {
            self.reserve(Reservation::of(Usage::Data, 1))?;
        }
        self.append(FileBlock(0), block)?;
        delayed.map_or(Ok(()), |extent| self.content_mut()?.delayed.set(extent))
    }

    /// Makes at least the first of `blocks` the content at `start`, and returns how many.
    /// Embedded content must be all within them.
    fn append(&mut self, start: FileBlock, blocks: &[u8]) -> Result<u32> {
        let content = self.layout()?;
        content.extents.reserve()?;
        content.delayed.reserve()?;
        let appended = self.tree.volume.append(blocks);
        let (at, len) = appended.map_err(|error| self.tree.fail_if_stopped(error))?;
        if self.is_embedded() {
            self.stop_embedding()?;
        }
        let content = self.layout()?;
        content.extents.set(Extent {
            start,
            at,
            len,
            state: State::Written,
        })?;
        content.delayed.clear(start, start.plus(len))?;
        self.entry
            .icb
            .set(icb_flag::CONTIGUOUS | icb_flag::NON_RELOCATABLE, false);
        Ok(len)
    }
}
