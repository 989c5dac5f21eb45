// SPDX-License-Identifier: GPL-2.0

//! Turning a changed node into blocks, for a commit.

use super::changes::Freed;
use super::commit::{Overwrite, Plan};
use super::content::CHUNK;
use super::node::{Inner, NodeRef};
use super::{policy, Tree};
use crate::env::Vec;
use crate::format::address::{Address, FileBlock};
use crate::format::allocation::AllocationForm;
use crate::format::attribute;
use crate::format::bytes::clamp_u32;
use crate::format::entity::EntityId;
use crate::format::entry::{file_type, icb_flag, NO_OWNER};
use crate::format::error::{Error, Result};
use crate::volume::chain::Allocations;
use crate::volume::extent_map::{Extent, ExtentMap, State};
use crate::volume::recording::Scheme;
use crate::volume::space::{Hint, Usage};

/// One node's part of a commit.
struct Snapshot<'a> {
    tree: &'a Tree,
    inner: &'a mut Inner,
    plan: &'a mut Plan,
    /// With no room for copies, old blocks are overwritten. That is not safe against a power
    /// cut, and is the only way to delete from a volume that another system filled to the brim.
    in_place: bool,
    late: bool,
}

impl Tree {
    /// Writes what is new of `node` to the cache, and adds its overwrites to `plan`.
    pub(super) fn snapshot(&self, node: &NodeRef, plan: &mut Plan) -> Result {
        let mut inner = node.inner.write();
        let late = core::mem::take(&mut inner.pending).lost;
        if !inner.named {
            return Ok(());
        }
        let volume = self.volume();
        let has_blocks = inner.layout_changed && inner.durable;
        let in_place =
            has_blocks && volume.with_space(|space| Ok(space.is_overcommitted(volume)))?;
        let mut snapshot = Snapshot {
            tree: self,
            inner: &mut inner,
            plan,
            in_place,
            late,
        };
        let mut complete = true;
        if snapshot.inner.layout_changed {
            snapshot.place_staged()?;
            complete = snapshot.describe_extents()?;
        }
        snapshot.record_entry()?;
        inner.durable = true;
        inner.layout_changed = !complete;
        self.settle(&mut inner);
        match complete {
            true => Ok(()),
            // Blocks that are still being written are not in the entry; the volume stays open.
            false => self.queue(node, &mut inner),
        }
    }
}

impl Snapshot<'_> {
    fn place_staged(&mut self) -> Result {
        let (tree, size) = (self.tree, self.inner.size());
        let chunks = self.inner.content()?.staged.len();
        if chunks == 0 {
            return Ok(());
        }
        let embed = size <= tree.room(self.inner) as u64 && !tree.has_policy(policy::NO_EMBEDDING);
        if embed {
            self.unmap(FileBlock(0), ExtentMap::END)?;
        }
        let offset_of = |inner: &Inner, index: usize| {
            Ok::<_, Error>(
                inner
                    .content()?
                    .staged
                    .get(index)
                    .map_or(0, |chunk| chunk.offset),
            )
        };
        for index in (0..chunks).filter(|_| !embed) {
            self.allocate_chunk(offset_of(self.inner, index)?)?;
        }
        for index in 0..if self.inner.is_directory() { chunks } else { 0 } {
            tree.relocate_identifiers(self.inner, offset_of(self.inner, index)?)?;
        }

        let mut staged = core::mem::take(&mut self.inner.content_mut()?.staged);
        let block_size = tree.volume.block_size();
        for chunk in staged.iter_mut() {
            if chunk.offset == 0 && self.inner.entry.icb.file_type == file_type::ATTRIBUTES {
                let first = self.inner.content()?.extents.from(FileBlock(0));
                attribute::relocate(
                    &mut chunk.bytes,
                    first.map_or(self.inner.entry_at, |e| e.at).block.0,
                );
            }
            let len = size.saturating_sub(chunk.offset).min(CHUNK);
            if embed {
                chunk.bytes.resize(len as usize, 0)?;
                self.inner.body = Vec::from_slice(&chunk.bytes)?;
                self.inner.entry.set_form(AllocationForm::Embedded);
                break;
            }
            chunk
                .bytes
                .resize(block_size.bytes(block_size.blocks_for(len)) as usize, 0)?;
            tree.volume.write_extents(
                &self.inner.content()?.extents,
                chunk.offset,
                &chunk.bytes,
            )?;
        }
        Ok(())
    }

    /// Gives the chunk at `offset` new blocks.
    fn allocate_chunk(&mut self, offset: u64) -> Result {
        let (volume, usage) = (self.tree.volume(), self.inner.usage());
        let usage = volume.placement(usage);
        let size = volume.block_size();
        let end = size.file_block_after(self.inner.size().min(offset.saturating_add(CHUNK)));
        let mut start = size.file_block(offset);
        if !self.in_place {
            self.unmap(start, end)?;
        }
        let extents = &mut self.inner.content_mut()?.extents;
        while start < end {
            let left = clamp_u32(end.since(start));
            let (at, len) = match extents.from(start) {
                Ok(old) => (old.at, old.len.min(left)),
                Err(hole) => {
                    let goal = extents
                        .before(start)
                        .map(|extent| extent.at.plus(extent.len));
                    let (wanted, hint) = (left.min(clamp_u32(hole)), Hint { goal, headroom: 0 });
                    volume.with_space(|space| space.allocate(volume, usage, wanted, hint))?
                }
            };
            extents.set(Extent {
                start,
                at,
                len,
                state: State::Written,
            })?;
            start = start.plus(len);
        }
        Ok(())
    }

    fn unmap(&mut self, start: FileBlock, end: FileBlock) -> Result {
        let extents = &mut self.inner.content_mut()?.extents;
        for Extent { at, len, .. } in extents.within(start, end) {
            self.plan.freed.push(Freed {
                at,
                len,
                is_entry: false,
            })?;
        }
        extents.clear(start, end)
    }

    /// Makes `body` describe the extents. Returns whether it could describe all of them.
    fn describe_extents(&mut self) -> Result<bool> {
        let (volume, room) = (self.tree.volume(), self.tree.room(self.inner));
        let (size, form) = (self.inner.size(), self.form()?);
        let mut old_chain = core::mem::take(&mut self.inner.content_mut()?.chain);
        let (mut chain, mut complete, mut recorded) = (Vec::new(), true, 0u64);
        if form != AllocationForm::Embedded {
            let extents = &self.inner.content()?.extents;
            let mut list = Allocations::new(extents, size, volume.block_size());
            for _ in 0..volume.continuations_for(list.clone().count(), form, room) {
                let reused = if self.in_place { old_chain.pop() } else { None };
                chain.push(reused.map_or_else(|| self.allocate_continuation(), Ok)?)?;
            }
            let store = &mut |at, bytes: &[u8]| volume.write(at, bytes);
            let body = volume.encode_allocations(&mut list, (form, room), &chain, store)?;
            complete = list.is_complete();
            let written = extents
                .all()
                .iter()
                .filter(|extent| extent.state == State::Written);
            recorded = written.map(|extent| u64::from(extent.len)).sum();
            self.inner.body = body;
            self.plan.needs_barrier = true;
        }
        for &at in old_chain.iter() {
            self.plan.freed.push(Freed {
                at,
                len: 1,
                is_entry: false,
            })?;
        }
        self.inner.content_mut()?.chain = chain;
        self.inner.entry.set_form(form);
        self.inner.entry.blocks_recorded = recorded.into();
        Ok(complete)
    }

    /// A continuation block lies in the partition of its entry (UDF 2.3.10, note 4).
    fn allocate_continuation(&self) -> Result<Address> {
        let volume = self.tree.volume();
        let usage = match self.inner.entry_at.partition == volume.root().partition {
            true => Usage::Metadata,
            false => Usage::Data,
        };
        Ok(volume
            .with_space(|space| space.allocate(volume, usage, 1, Hint::default()))?
            .0)
    }

    /// Short descriptors serve only within the entry's partition, and a directory in a metadata
    /// partition must have them (UDF 2.2.13).
    fn form(&self) -> Result<AllocationForm> {
        let (inner, volume) = (&*self.inner, self.tree.volume());
        let home = inner.entry_at.partition;
        let at_home = inner
            .content()?
            .extents
            .all()
            .iter()
            .all(|extent| extent.at.partition == home);
        let overlaid = volume.host_of(home)? != home;
        Ok(match inner.entry.form() {
            AllocationForm::Embedded => AllocationForm::Embedded,
            _ if !at_home => AllocationForm::Long,
            _ if overlaid && inner.is_directory() => AllocationForm::Short,
            AllocationForm::Short if !overlaid => AllocationForm::Short,
            _ => AllocationForm::Long,
        })
    }

    fn record_entry(&mut self) -> Result {
        let (tree, inner) = (self.tree, &mut *self.inner);
        let is_new = core::mem::take(&mut inner.moved) || !inner.durable;
        let link = match tree.volume.scheme() {
            Scheme::Worm if !is_new => tree.start_version(inner)?,
            _ => None,
        };
        let entry = &mut inner.entry;
        entry.implementation = EntityId::ours();
        entry.icb.set(icb_flag::SORTED, false);
        // The access rules and the seal of a protected file rest on its owner.
        let may_forget = inner.guard.is_none();
        if may_forget && tree.has_policy(policy::FORGET_UID) {
            entry.uid = NO_OWNER.into();
        }
        if may_forget && tree.has_policy(policy::FORGET_GID) {
            entry.gid = NO_OWNER.into();
        }
        let (at, bytes) = (inner.entry_at, &mut self.plan.block);
        bytes.resize(tree.volume.block_size().buffer_len(), 0)?;
        entry.encode(
            &inner.attributes,
            &inner.body,
            tree.volume.stamp(),
            at.block.0,
            bytes,
        )?;
        if is_new || link.is_some() {
            self.plan.needs_barrier = true;
            tree.volume.write(at, bytes)?;
        }
        if is_new {
            return Ok(());
        }
        let bytes = core::mem::take(bytes);
        let list = if self.late {
            &mut self.plan.late
        } else {
            &mut self.plan.early
        };
        list.push(link.unwrap_or(Overwrite { at, bytes }))
    }
}
