// SPDX-License-Identifier: GPL-2.0

//! Making, moving and deleting nodes.

use super::state::Pending;
use super::{icb, reservation, worm_icb, Edit, Freed, Node, NodeRef, NodeState, NodeStore, OnDisk};
use crate::env;
use crate::format::address::{Address, FileBlock};
use crate::format::allocation::AllocationForm;
use crate::format::entry::{Entry, STRATEGY_SINGLE};
use crate::format::error::Result;
use crate::volume::extent_map::ExtentMap;
use crate::volume::space::Claim;

/// Has `fill` give its content to `node`, which is from [`create`]. If that fails, the node is deleted.
pub fn fill(
    store: &NodeStore,
    node: NodeRef,
    fill: impl FnOnce(&NodeRef) -> Result,
) -> Result<NodeRef> {
    fill(&node).inspect_err(|_| {
        if delete(store, &node).is_err() {
            store.set_leaked(true);
        }
        store.remove_orphan();
    })?;
    Ok(node)
}

/// Makes an empty node without a name from `entry`.
#[inline(never)]
pub fn create(store: &NodeStore, entry: &Entry, claim: Claim) -> Result<NodeRef> {
    store.add_orphan();
    // A volume that is being closed has counted the orphans already; wait for it.
    drop(store.dirty());
    let mut state = NodeState::new(Address::default(), *entry, OnDisk::Nothing);
    state.entry.set_form(AllocationForm::Embedded);
    let node = worm_icb::allocate(store.volume(), &mut state.entry, Some(claim)).and_then(|at| {
        state.entry_at = at;
        Node::new(at, state).or_else(|error| store.volume().release([(at, 1)]).and(Err(error)))
    });
    node.inspect_err(|_| store.remove_orphan())
}

/// Makes a node of `bytes` that is to replace `old`. It needs no new space unless it is longer.
pub fn create_successor(
    store: &NodeStore,
    entry: &Entry,
    bytes: &[u8],
    old: Option<&Node>,
) -> Result<NodeRef> {
    let claim = if old.is_some_and(|old| old.size() >= bytes.len() as u64) {
        Claim::Copy
    } else {
        Claim::Growth
    };
    fill(store, create(store, entry, claim)?, |node| {
        store.edit(node)?.replace(bytes, claim)
    })
}

/// The node that takes the place of `node`, at an entry that the medium does not point to.
pub fn relocate(store: &NodeStore, node: &NodeRef) -> Result<NodeRef> {
    let mut edit = store.edit(node)?;
    if edit.on_disk != OnDisk::Entry {
        return Ok(node.clone());
    }
    let at = worm_icb::allocate(store.volume(), &mut edit.entry, None)?;
    edit.free(Freed {
        at: node.address(),
        len: 1,
        erase: true,
    });
    let mut old_state = NodeState::new(node.address(), edit.entry, OnDisk::Nothing);
    core::mem::swap(&mut *edit, &mut old_state);
    drop(edit);
    store.dirty().forget(node.address());
    old_state.entry_at = at;
    old_state.on_disk = OnDisk::Blocks;
    old_state.pending = Pending::default();
    let moved = Node::new(at, old_state)?;
    store.edit(&moved)?.layout()?;
    Ok(moved)
}

/// Queues `member` as having no name, for which a full write-once disc needs no room.
pub fn disown(store: &NodeStore, member: &NodeRef) -> Result {
    member.state.write().has_name = false;
    store.edit_entry(member).map(drop)
}

/// Deletes a node whose only pointer has just gone.
pub fn discard(store: &NodeStore, node: &NodeRef) -> Result {
    disown(store, node)?;
    if delete(store, node).is_err() {
        store.set_leaked(true);
    }
    Ok(())
}

/// Frees the blocks of `node` itself.
pub fn delete(store: &NodeStore, node: &NodeRef) -> Result {
    let mut edit = store.edit_entry(node)?;
    let freed = edit.free_content();
    // If the content cannot be read, its blocks leak; the entry still goes.
    edit.content = None;
    if edit.is_directory() && !edit.is_unprotected() {
        store.dirty().pinned.forget(node.address());
    }
    if !edit.is_durable() {
        store.dirty().forget(node.address());
    }
    if edit.entry.icb.strategy.get() != STRATEGY_SINGLE
        && reservation::reuses_blocks(store.volume())
    {
        let mut block = store.volume().block_buffer()?;
        icb::find_entry(
            store.volume(),
            node.address(),
            &mut block,
            &mut |at, len| {
                edit.free(Freed {
                    at,
                    len,
                    erase: true,
                });
                Ok(())
            },
        )?;
        return freed;
    }
    edit.free(Freed {
        at: node.address(),
        len: 1,
        erase: true,
    });
    freed
}

/// A write that stopped short can leave reservations behind that no writeback will use, and
/// blocks that the entry cannot describe.
pub fn drop_leftovers(store: &NodeStore, node: &NodeRef) {
    let mut state = node.state.write();
    let end = store.volume().block_size().file_block_after(state.size());
    let queued = state.pending.queued;
    let Some(content) = &mut state.content else {
        return;
    };
    let has_tail = queued && content.extents.end() > end;
    content.delayed = Default::default();
    // Clearing all of a map cannot fail.
    let _ = content.stop_filling(FileBlock(0), ExtentMap::END);
    reservation::update_reservation(store, node, &mut state);
    let size = state.size();
    drop(state);
    if has_tail {
        // If this fails, the volume stays open and the next mount frees them.
        let _ = store
            .edit(node)
            .and_then(|mut edit| edit.unmap_after_gap(size));
    }
}

impl Edit<'_> {
    fn free_content(&mut self) -> Result {
        let volume = self.store.volume();
        self.load_content(volume)?;
        self.cut(0)?;
        for link in self.content()?.chain.iter() {
            env::cond_resched();
            self.free(Freed::continuation(link, volume));
        }
        Ok(())
    }
}
