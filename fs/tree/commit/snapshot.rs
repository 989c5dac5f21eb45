// SPDX-License-Identifier: GPL-2.0

//! Turning a changed node into blocks, for a commit.

use super::lists::ListWriter;
use super::patch::{self, Lists};
use super::{one_extent, Overwrite, Plan};
use crate::env::Vec;
use crate::format::address::{Address, FileBlock};
use crate::format::allocation::AllocationForm;
use crate::format::attribute;
use crate::format::bytes::{self, clamp_u32};
use crate::format::chain::Field;
use crate::format::entity::EntityId;
use crate::format::entry::{file_type, icb_flag, NO_OWNER};
use crate::format::error::{Error, Result};
use crate::tree::dir::index;
use crate::tree::node::content::CHUNK;
use crate::tree::node::{reservation, worm_icb, Freed, NodeRef, NodeState, NodeStore};
use crate::tree::policy;
use crate::volume::chain::{Allocations, Link};
use crate::volume::extent_map::{Extent, ExtentMap, State};
use crate::volume::space::{Hint, Units, Usage};
use crate::volume::Volume;
use core::cmp::Ordering;
use core::ops::Range;

/// One node's part of a commit.
struct Snapshot<'a> {
    store: &'a NodeStore,
    node: &'a NodeRef,
    state: &'a mut NodeState,
    plan: &'a mut Plan,
    late: bool,
    /// Whether the node is a directory that has just been given one extent of its own.
    is_gathered: bool,
}

/// Writes what is new of `node` to the cache, and adds its overwrites to `plan`.
pub fn take(store: &NodeStore, node: &NodeRef, plan: &mut Plan) -> Result {
    let mut state = node.state_mut();
    let late = state.begin_commit().lost;
    if !state.has_name() {
        reservation::update_reservation(store, node, &mut state);
        return Ok(());
    }
    let mut snapshot = Snapshot {
        store,
        node,
        state: &mut state,
        plan,
        late,
        is_gathered: false,
    };
    let mut complete = true;
    if snapshot.state.content().is_ok_and(|it| it.deletes_in_place) {
        snapshot.overwrite_deletions()?;
    } else if snapshot.state.layout_changed() {
        snapshot.place_staged()?;
        complete = snapshot.describe_extents()?;
    }
    snapshot.record_entry()?;
    state.end_commit(complete);
    reservation::update_reservation(store, node, &mut state);
    if complete {
        Ok(())
    } else {
        // Blocks that are still being written are not in the entry; the volume stays open.
        store.queue(node, &mut state)
    }
}

impl Snapshot<'_> {
    /// Writes the blocks of a directory in which names were deleted. Each is whole by itself and
    /// points to nothing new, so they need no order.
    fn overwrite_deletions(&mut self) -> Result {
        let volume = self.store.volume();
        let mut index = 0;
        while let Some(chunk) = self.state.content()?.staged.get(index) {
            index::relocate_identifiers(self.store.volume(), self.state, chunk.offset)?;
            index = index.saturating_add(1);
        }
        let content = self.state.content_mut()?;
        content.deletes_in_place = false;
        let mut block = volume.block_buffer()?;
        for chunk in core::mem::take(&mut content.staged).iter() {
            let offsets = (chunk.offset..).step_by(block.len());
            for (offset, new) in offsets.zip(chunk.bytes.chunks(block.len())) {
                volume.read_extents(&content.extents, offset, &mut block, false)?;
                if !block.starts_with(new) {
                    bytes::store(&mut block, 0, new)?;
                    volume.write_extents(&content.extents, offset, &block)?;
                }
            }
        }
        Ok(())
    }

    fn place_staged(&mut self) -> Result {
        let store = self.store;
        let size = self.state.size();
        if self.state.content()?.staged.is_empty() {
            return Ok(());
        }
        let embed = reservation::fits_entry(store, self.state, size);
        if embed {
            self.unmap(FileBlock(0), ExtentMap::END)?;
        } else if let Some(extent) =
            one_extent::gather(store.volume(), self.state, self.plan.is_for_one_file)?
        {
            self.unmap(FileBlock(0), ExtentMap::END)?;
            self.state.content_mut()?.extents.set(extent)?;
            self.is_gathered = true;
        }
        let chunks = self.state.content()?.staged.len();
        let is_placed = embed || self.is_gathered;
        let offset_of = |state: &NodeState, index: usize| {
            Ok::<_, Error>(
                state
                    .content()?
                    .staged
                    .get(index)
                    .map_or(0, |chunk| chunk.offset),
            )
        };
        for index in (0..chunks).filter(|_| !is_placed) {
            self.allocate_chunk(offset_of(self.state, index)?)?;
        }
        for index in 0..if self.state.is_directory() { chunks } else { 0 } {
            index::relocate_identifiers(store.volume(), self.state, offset_of(self.state, index)?)?;
        }

        let mut staged = core::mem::take(&mut self.state.content_mut()?.staged);
        let block_size = store.volume().block_size();
        for chunk in staged.iter_mut() {
            if chunk.offset == 0 && self.state.entry().icb.file_type == file_type::ATTRIBUTES {
                let first = self.state.content()?.extents.from(FileBlock(0));
                attribute::relocate(
                    &mut chunk.bytes,
                    first.map_or(self.state.entry_at(), |e| e.at).block.0,
                );
            }
            let len = size.saturating_sub(chunk.offset).min(CHUNK);
            if embed {
                chunk.bytes.resize(len as usize, 0)?;
                *self.state.body_mut() = Vec::from_slice(&chunk.bytes)?;
                self.state.entry_mut().set_form(AllocationForm::Embedded);
                break;
            }
            chunk
                .bytes
                .resize(block_size.bytes(block_size.blocks_for(len)) as usize, 0)?;
            store.volume().write_extents(
                &self.state.content()?.extents,
                chunk.offset,
                &chunk.bytes,
            )?;
        }
        Ok(())
    }

    /// Gives the chunk at `offset` new blocks.
    fn allocate_chunk(&mut self, offset: u64) -> Result {
        let volume = self.store.volume();
        let usage = self.state.usage();
        let usage = volume.placement(usage);
        let size = volume.block_size();
        let end = size.file_block_after(self.state.size().min(offset.saturating_add(CHUNK)));
        let mut start = size.file_block(offset);
        self.unmap(start, end)?;
        let extents = &mut self.state.content_mut()?.extents;
        while start < end {
            let wanted = clamp_u32(end.since(start));
            let goal = extents
                .before(start)
                .map(|extent| extent.at.plus(extent.len));
            let hint = Hint { goal, headroom: 0 };
            let (at, len) = volume.allocate(usage, wanted, hint)?;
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
        let erase = self.store.is_erasing() && self.state.may_hold_plaintext();
        let extents = &mut self.state.content_mut()?.extents;
        for Extent { at, len, .. } in extents.within(start, end) {
            self.plan.freed.push(Freed { at, len, erase })?;
        }
        extents.clear(start, end)
    }

    /// Makes `body` describe the extents. Returns whether it could describe all of them.
    fn describe_extents(&mut self) -> Result<bool> {
        let volume = self.store.volume();
        let size = self.state.size();
        let changes = self.state.content_mut()?.extents.take_changes();
        let mut count = 0;
        let (form, patched) = match self.few_lists(changes)? {
            Some(lists) => (self.state.entry().form(), Some(lists)),
            None => {
                let form = self.form()?;
                let extents = &self.state.content()?.extents;
                count = Allocations::new(extents, size, volume.block_size()).count();
                (form, self.lists_without_room(form, count)?)
            }
        };
        let entry_at = self.state.entry_at();
        let mut writer = ListWriter {
            volume,
            field: self.field(form),
            allocate: &|| allocate_continuation(volume, entry_at),
            body: Vec::new(),
            overwrites: Vec::new(),
        };
        let units = self.units();
        let content = self.state.content_mut()?;
        let list = Allocations::new(&content.extents, size, volume.block_size());
        let is_embedded = form == AllocationForm::Embedded;
        let complete = is_embedded || list.described_end() >= content.extents.end();
        let freed = &mut self.plan.freed;
        if let Some(lists) = &patched {
            patch::patch(&mut writer, &mut content.chain, lists, &list, freed)?;
            self.plan.patched.push(self.node.clone())?;
        } else {
            for link in core::mem::take(&mut content.chain).iter() {
                freed.push(Freed::continuation(link, volume))?;
            }
            if !is_embedded {
                let data = volume.data_partition()?;
                let links = if content
                    .extents
                    .all()
                    .iter()
                    .all(|it| it.at.partition == data)
                {
                    writer.write(None, (&mut list.clone(), count), None)?
                } else {
                    copy_in_parts(&mut writer, &list, units)?
                };
                for &link in links.iter() {
                    content.chain.insert(content.chain.len(), link)?;
                }
            }
        }

        let step = match size.cmp(&content.recorded_size) {
            Ordering::Greater => &mut self.plan.patches,
            Ordering::Equal => &mut self.plan.early,
            Ordering::Less => &mut self.plan.late,
        };
        while let Some(overwrite) = writer.overwrites.pop() {
            step.push(overwrite)?;
        }
        if !content.chain.is_empty() {
            content.extents.track_changes();
        }
        content.recorded_size = size;
        content.added_descriptors = 0;
        content.is_replaced = false;
        content.is_patched = patched.is_some();
        let end = volume.block_size().file_block_after(size);
        let recorded = content.extents.written_before(end);
        if !is_embedded {
            *self.state.body_mut() = writer.body;
            self.plan.needs_barrier = true;
        }
        self.state.entry_mut().set_form(form);
        self.state.entry_mut().blocks_recorded = recorded.into();
        Ok(complete)
    }

    /// The lists to patch, if `changes` touch few of many. The cost of finding that out does not
    /// grow with the file.
    fn few_lists(&self, changes: Option<Vec<Range<FileBlock>>>) -> Result<Option<Lists>> {
        let volume = self.store.volume();
        let Some(changes) = changes else {
            return Ok(None);
        };
        let keeps_form = match self.state.entry().form() {
            AllocationForm::Long => true,
            AllocationForm::Short => volume.data_partition()? == self.state.entry_at().partition,
            _ => false,
        };
        if !keeps_form || !reservation::can_patch(volume, self.node, self.state) {
            return Ok(None);
        }
        patch::few_lists(volume, self.state.content()?, changes, self.state.size())
    }

    /// All the lists, if there is no room for new ones with `count` descriptors in `form` and they
    /// can be patched.
    fn lists_without_room(&mut self, form: AllocationForm, count: usize) -> Result<Option<Lists>> {
        let volume = self.store.volume();
        if form == AllocationForm::Embedded
            || form != self.state.entry().form()
            || !reservation::can_patch(volume, self.node, self.state)
        {
            return Ok(None);
        }
        let blocks = volume.chains().blocks_for(count, self.field(form)) as u64;
        if blocks == 0 || reservation::reserve_chain(volume, self.state, blocks)? {
            return Ok(None);
        }
        patch::all_lists(&self.state.content()?.chain).map(Some)
    }

    fn field(&self, form: AllocationForm) -> Field {
        let room = self.state.room(self.store.volume());
        Field { form, room }
    }

    fn units(&self) -> Units {
        if self.is_gathered {
            Units::Own
        } else {
            Units::Shared
        }
    }

    /// Short descriptors serve only within the entry's partition, and a directory in a metadata
    /// partition must have them (UDF 2.2.13).
    fn form(&self) -> Result<AllocationForm> {
        let state = &*self.state;
        let volume = self.store.volume();
        let home = state.entry_at().partition;
        let at_home = state
            .content()?
            .extents
            .all()
            .iter()
            .all(|extent| extent.at.partition == home);
        let overlaid = volume.host_of(home)? != home;
        Ok(match state.entry().form() {
            AllocationForm::Embedded => AllocationForm::Embedded,
            _ if !at_home => AllocationForm::Long,
            _ if overlaid && state.is_directory() => AllocationForm::Short,
            AllocationForm::Short if !overlaid => AllocationForm::Short,
            _ => AllocationForm::Long,
        })
    }

    fn record_entry(&mut self) -> Result {
        let store = self.store;
        let state = &mut *self.state;
        let is_new = !state.is_entry_on_disk();
        let link = worm_icb::start_version(store.volume(), state)?;
        // The access rules and the seal of a protected file rest on its owner.
        let may_forget = state.is_unprotected();
        let entry = state.entry_mut();
        entry.implementation = EntityId::ours();
        entry.icb.set(icb_flag::SORTED, false);
        if may_forget && store.has_policy(policy::FORGET_UID) {
            entry.uid = NO_OWNER.into();
        }
        if may_forget && store.has_policy(policy::FORGET_GID) {
            entry.gid = NO_OWNER.into();
        }
        let at = state.entry_at();
        let bytes = &mut self.plan.block;
        bytes.resize(store.volume().block_size().buffer_len(), 0)?;
        state.entry().encode(
            state.attributes(),
            state.body(),
            store.volume().stamp(),
            at.block.0,
            bytes,
        )?;
        if is_new || link.is_some() {
            self.plan.needs_barrier = true;
            store.volume().write(at, bytes)?;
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
        let (at, bytes) = link.unwrap_or((at, bytes));
        list.push(Overwrite { at, bytes })
    }
}

/// Records all of `list` anew, cut where a metadata partition is not contiguous.
fn copy_in_parts(
    writer: &mut ListWriter<'_>,
    list: &Allocations<'_>,
    units: Units,
) -> Result<Vec<Link>> {
    let volume = writer.volume;
    let parts = || {
        list.clone()
            .flat_map(|extent| volume.contiguous_parts(extent, units))
    };
    writer.write(None, (&mut parts(), parts().count()), None)
}

/// A continuation block lies in the partition of its entry (UDF 2.3.10, note 4).
fn allocate_continuation(volume: &Volume, entry_at: Address) -> Result<Address> {
    let usage = if entry_at.partition == volume.root().partition {
        Usage::Metadata
    } else {
        Usage::Data
    };
    Ok(volume.allocate(usage, 1, Hint::default())?.0)
}
