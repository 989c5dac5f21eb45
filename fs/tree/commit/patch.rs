// SPDX-License-Identifier: GPL-2.0

//! Changing a file's descriptors where they lie, if a copy of them all would cost far more or
//! has no room.
//!
//! The entry and each continuation block hold one list. A patch keeps the range of the file that
//! each list covers, so any mix of old and new lists describes the file, each range as it was or
//! as it is. A list that outgrows its block goes on in new ones, which are durable first.
//!
//! The size is in the entry and the end is in the last list, so the two are ordered: the lists
//! never cover less than the size. A power cut can leave them longer, or the entry's count of
//! blocks stale, and the next mount that writes corrects both.

use super::lists::ListWriter;
use crate::env::{self, Vec};
use crate::format::address::{Address, FileBlock};
use crate::format::allocation::{Allocation, ExtentKind};
use crate::format::error::Result;
use crate::tree::node::{reservation, Content, Freed, NodeRef, NodeState, NodeStore};
use crate::volume::chain::{Allocations, Chain, Head};
use crate::volume::extent_map::ExtentMap;
use crate::volume::Volume;
use core::ops::Range;

/// A chain of up to so many bytes is always copied: a patch may take one more barrier.
const SHORT_CHAIN_BYTES: u64 = 16 << 10;

/// A patch's writes are scattered, so it must change less than this part of the lists.
const PATCHED_SHARE: usize = 4;

/// Lists by their numbers, in order. The entry's has number 0.
pub type Lists = Vec<Range<usize>>;

/// Every list of `chain`.
pub fn all_lists(chain: &Chain) -> Result<Lists> {
    let mut lists = Vec::new();
    lists.push(0..chain.len().saturating_add(1))?;
    Ok(lists)
}

/// The lists that describe `changes`, if patching them is much cheaper than a copy.
pub fn few_lists(
    volume: &Volume,
    content: &Content,
    mut changes: Vec<Range<FileBlock>>,
    size: u64,
) -> Result<Option<Lists>> {
    let block_size = volume.block_size();
    let chain = &content.chain;
    // Lists are never joined, so a copy is also how they are packed again.
    let is_sparse = chain.len() > content.extents.all().len() / 2;
    let is_short = block_size.bytes(chain.len() as u64) <= SHORT_CHAIN_BYTES;
    // fsck takes lists that pass the size for an append, and would undo a truncation.
    if is_short || is_sparse || size < content.recorded_size {
        return Ok(None);
    }
    if size > content.recorded_size {
        changes.push(block_size.file_block(content.recorded_size)..ExtentMap::END)?;
    }
    changes.sort_by_key(|range| range.start);
    let mut lists = Vec::new();
    // The entry is recorded anyway, and its room may have changed.
    lists.push(0..1)?;
    let mut end = 1;
    for range in changes.iter() {
        // The list that ends where a change starts may have become the last.
        let first = chain.partition_point(|link| link.start < range.start);
        let last = chain.partition_point(|link| link.start < range.end);
        if last >= end {
            lists.push(first.max(end)..last.saturating_add(1))?;
            end = last.saturating_add(1);
        }
    }
    let count: usize = lists.iter().map(ExactSizeIterator::len).sum();
    Ok((count < chain.len() / PATCHED_SHARE).then_some(lists))
}

/// Makes `lists` of `chain` hold their ranges of `allocations`.
pub fn patch(
    writer: &mut ListWriter<'_>,
    chain: &mut Chain,
    lists: &Lists,
    allocations: &Allocations<'_>,
    freed: &mut Vec<Freed>,
) -> Result {
    let end = allocations.described_end();
    let kept = chain.partition_point(|link| link.start < end);
    for link in chain.iter_from(kept) {
        freed.push(Freed::continuation(link, writer.volume))?;
    }
    chain.remove(kept, usize::MAX);
    // Backwards, so that a split renumbers no list that is still to come.
    let numbers = lists.iter().flat_map(Clone::clone).rev();
    for number in numbers.filter(|&number| number <= kept) {
        env::cond_resched();
        let home = number.checked_sub(1).and_then(|it| chain.get(it)).copied();
        let next = chain.get(number).copied();
        let start = home.map_or(FileBlock(0), |link| link.start);
        let mut own = allocations.within(start..next.map_or(end, |link| link.start));
        let next = next.map(|link| link.place);
        if home.is_some_and(|home| holds(writer, home.place, own.clone().chain(next))) {
            continue;
        }
        let count = own.clone().count();
        let added = writer.write(home, (&mut own, count), next)?;
        let mut places = (number..).zip(added.iter());
        places.try_for_each(|(index, &link)| chain.insert(index, link))?;
    }
    Ok(())
}

/// Whether the list at `place` is known to be `wanted`.
fn holds(
    writer: &ListWriter<'_>,
    place: Allocation,
    wanted: impl Iterator<Item = Allocation>,
) -> bool {
    let mut buffer = Vec::new();
    let Ok(mut list) = writer.volume.read_list(place, &mut buffer) else {
        return false;
    };
    let form = writer.field.form;
    let recorded = core::iter::from_fn(|| form.take(&mut list, place.at.partition).ok()?);
    let recorded = recorded.map(|allocation| match allocation.kind {
        ExtentKind::Hole => Allocation {
            at: Address::default(),
            ..allocation
        },
        _ => allocation,
    });
    recorded.eq(wanted)
}

fn head(state: &NodeState) -> Head<'_> {
    Head {
        at: state.entry_at(),
        form: state.entry().form(),
        descriptors: state.body(),
    }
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
