// SPDX-License-Identifier: GPL-2.0

//! Changing a file's descriptors where they lie, on a volume that has no room to copy them.
//!
//! The entry and each continuation block hold one list. A patch keeps the range of the file that
//! each list covers, so any mix of old and new lists describes the file, each range as it was or
//! as it is. A list that outgrows its block goes on in new ones, which are durable first.
//!
//! The size is in the entry and the end is in the last list, so the two are ordered: the lists
//! never cover less than the size. A power cut can leave them longer, or the entry's count of
//! blocks stale, and the next mount that writes corrects both.

use super::Overwrite;
use crate::env::{self, Vec};
use crate::format::address::{Address, BlockSize, FileBlock};
use crate::format::allocation::{Allocation, Coverage, ExtentKind};
use crate::format::bytes::clamp_u32;
use crate::format::chain::Field;
use crate::format::error::Result;
use crate::tree::node::{reservation, NodeRef, NodeState, NodeStore};
use crate::volume::chain::{Allocations, Head};
use crate::volume::Volume;

/// One recorded list.
#[derive(Default)]
struct List {
    /// The descriptor that leads to it, unless it is in the entry.
    place: Option<Allocation>,
    /// What it holds, the descriptor that leads to the next list included.
    descriptors: Vec<Allocation>,
    /// Where its range of the file ends, and what follows. The last list has no end.
    next: Option<(FileBlock, Allocation)>,
}

/// The new state of a file's lists.
#[derive(Default)]
pub struct Patch {
    /// The entry's list.
    pub body: Vec<u8>,
    /// Every continuation block, old and new.
    pub chain: Vec<Address>,
    /// The old ones that change.
    pub overwrites: Vec<Overwrite>,
}

/// Deals a file's descriptors out to its lists.
struct Dealer<'a, 'b> {
    allocations: &'a mut Allocations<'b>,
    block_size: BlockSize,
    /// The next descriptor, or what the last list has left of it.
    next: Option<Allocation>,
    position: FileBlock,
}

impl Dealer<'_, '_> {
    /// The descriptors of the range of `list`, and the one that leads on if any are left.
    fn deal(&mut self, list: &List) -> Result<Vec<Allocation>> {
        let mut descriptors = Vec::new();
        while let Some(mut next) = self.next {
            let room = list
                .next
                .map_or(u64::MAX, |(end, _)| end.since(self.position));
            if let (0, Some((_, continuation))) = (room, list.next) {
                descriptors.push(continuation)?;
                break;
            }
            let blocks = self.block_size.blocks_for(next.len).min(room);
            let len = next.len.min(clamp_u32(self.block_size.bytes(blocks)));
            descriptors.push(Allocation { len, ..next })?;
            self.position = self.position.plus(blocks);
            next.len = next.len.saturating_sub(len);
            if next.kind != ExtentKind::Hole {
                next.at = next.at.plus(clamp_u32(blocks));
            }
            let rest = Some(next).filter(|rest| rest.len > 0);
            self.next = rest.or_else(|| self.allocations.next());
        }
        Ok(descriptors)
    }
}

fn head(state: &NodeState) -> Head<'_> {
    Head {
        at: state.entry_at(),
        form: state.entry().form(),
        descriptors: state.body(),
    }
}

fn read_lists(volume: &Volume, state: &NodeState) -> Result<Vec<List>> {
    let mut lists = Vec::new();
    let mut list = List::default();
    let mut coverage = Coverage::new(volume.block_size());
    volume.walk_allocations(head(state), &mut |mut allocation| {
        if allocation.kind == ExtentKind::Hole {
            allocation.at = Address::default();
        }
        list.descriptors.push(allocation)?;
        if allocation.kind != ExtentKind::Continuation {
            coverage.add(&allocation);
            return Ok(());
        }
        list.next = Some((coverage.end(), allocation));
        lists.push(core::mem::take(&mut list))?;
        list.place = Some(allocation);
        Ok(())
    })?;
    lists.push(list)?;
    Ok(lists)
}

/// Fits `allocations` into the recorded lists of `state`. New blocks come from `allocate`,
/// and are written to the cache.
pub fn patch(
    volume: &Volume,
    state: &NodeState,
    allocations: &mut Allocations<'_>,
    allocate: &dyn Fn() -> Result<Address>,
) -> Result<Patch> {
    let form = state.entry().form();
    let mut patch = Patch::default();
    let mut dealer = Dealer {
        next: allocations.next(),
        allocations,
        block_size: volume.block_size(),
        position: FileBlock(0),
    };
    for list in read_lists(volume, state)?.iter() {
        env::cond_resched();
        let descriptors = dealer.deal(list)?;
        let mut blocks = Vec::new();
        let mut room = state.room(volume);
        if let Some(place) = list.place {
            for at in place.continuation_blocks(volume.block_size())? {
                patch.chain.push(at)?;
            }
            blocks.push(place.at)?;
            room = volume.chains().room();
        }
        if list.place.is_none() || *descriptors != *list.descriptors {
            for _ in 0..volume
                .chains()
                .blocks_for(descriptors.len(), Field { form, room })
            {
                let at = allocate()?;
                blocks.push(at)?;
                patch.chain.push(at)?;
            }
            encode_list(
                volume,
                &mut patch,
                list,
                &descriptors,
                Field { form, room },
                &blocks,
            )?;
        }
        if dealer.next.is_none() {
            break;
        }
    }
    Ok(patch)
}

fn encode_list(
    volume: &Volume,
    patch: &mut Patch,
    list: &List,
    descriptors: &[Allocation],
    Field { form, room }: Field,
    blocks: &[Address],
) -> Result {
    let live = list.place.map(|place| place.at);
    let store = &mut |at, bytes: &[u8]| {
        if Some(at) != live {
            return volume.write(at, bytes);
        }
        let bytes = Vec::from_slice(bytes)?;
        patch.overwrites.push(Overwrite { at, bytes })
    };
    // For a list in a block, the head is only the descriptor that leads there.
    let room = live.map_or(room, |_| form.descriptor_len());
    let descriptors = &mut descriptors.iter().copied();
    let body = volume
        .chains()
        .encode(descriptors, Field { form, room }, blocks, store)?;
    if live.is_none() {
        patch.body = body;
    }
    Ok(())
}

/// Whether `node` is as a power cut in the middle of a patch leaves a file.
pub fn is_half_patched(volume: &Volume, node: &NodeRef, state: &NodeState) -> Result<bool> {
    if state.content()?.chain.is_empty() || !reservation::can_patch(volume, node, state) {
        return Ok(false);
    }
    let mut end = 0u64;
    let mut recorded = 0u64;
    let mut is_overlong = false;
    volume.walk_allocations(head(state), &mut |allocation| {
        if allocation.kind != ExtentKind::Continuation {
            end = end.saturating_add(allocation.len.into());
            is_overlong |= end > state.size() && allocation.kind != ExtentKind::Unrecorded;
        }
        if allocation.kind == ExtentKind::Recorded {
            let blocks = volume.block_size().blocks_for(allocation.len);
            recorded = recorded.saturating_add(blocks);
        }
        Ok(())
    })?;
    Ok(is_overlong || recorded != state.entry().blocks_recorded.get())
}

/// Has the next commit make the lists of `node` agree with its entry.
pub fn finish_patch(store: &NodeStore, node: &NodeRef) -> Result {
    let mut edit = store.edit(node)?;
    let size = edit.size();
    edit.unmap_after_gap(size)?;
    edit.layout()?.add_descriptors(1);
    Ok(())
}
