// SPDX-License-Identifier: GPL-2.0

//! Making, naming and deleting files.
//!
//! Each change first does all that can fail, and then the rest under [`Tree::or_fail`].

use super::changes::{Edit, Freed};
use super::directory::Deletion;
use super::listing::Found;
use super::node::{Node, NodeRef, NodeState};
use super::{icb, Tree};
use crate::common::stat::Kind;
use crate::env::{self, Vec};
use crate::format::address::FileBlock;
use crate::format::allocation::{AllocationForm, LongAd};
use crate::format::attribute::DeviceSpace;
use crate::format::entry::{file_type, Entry, STRATEGY_SINGLE};
use crate::format::error::{Error, Result, Structure};
use crate::format::identifier::characteristic::DIRECTORY;
use crate::format::identifier::Identifier;
use crate::format::path;
use crate::format::time::Time;
use crate::volume::extent_map::ExtentMap;
use crate::volume::space::{Claim, Reservation, Usage};
use core::sync::atomic::Ordering;
use zerocopy::IntoBytes;

/// One link is kept for a stream directory.
pub(super) const MAX_LINKS: u16 = u16::MAX - 1;

/// What a new file starts with.
#[derive(Clone, Copy, Debug)]
pub struct NewFile<'a> {
    /// The type.
    pub kind: Kind,
    /// The permission bits.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The major and minor number of a device node.
    pub device: (u32, u32),
    /// The target of a symbolic link.
    pub target: &'a [u8],
    /// All its times.
    pub now: Time,
}

impl Tree {
    /// Makes a file without a name, for [`Self::link`] into `parent` or [`Self::release`].
    pub fn create(&self, parent: &Node, new: &NewFile<'_>) -> Result<NodeRef> {
        self.check_writable()?;
        let file_type = match new.kind {
            Kind::Regular => file_type::REGULAR,
            Kind::Directory => file_type::DIRECTORY,
            Kind::Symlink => file_type::SYMLINK,
            Kind::BlockDevice => file_type::BLOCK_DEVICE,
            Kind::CharacterDevice => file_type::CHARACTER_DEVICE,
            Kind::Fifo => file_type::FIFO,
            Kind::Socket => file_type::SOCKET,
        };
        let unique_id = self.volume.integrity().take_unique_id();
        let mut entry = Entry::new(file_type, self.volume.has_streams(), unique_id, new.now);
        (entry.uid, entry.gid) = (new.uid.into(), new.gid.into());
        entry.set_mode(new.mode);
        let parent = self.pointer_to(parent);
        self.create_node(&entry, |node| match new.kind {
            Kind::Directory => self.edit_directory(node)?.add_parent(DIRECTORY, parent),
            Kind::Symlink => self
                .edit(node)?
                .replace(&path::encode(new.target, self.charset())?),
            Kind::BlockDevice | Kind::CharacterDevice => {
                let space = DeviceSpace::new(new.device.0, new.device.1, self.volume.stamp())?;
                self.edit_entry(node)?.attributes = Vec::from_slice(space.as_bytes())?;
                Ok(())
            }
            _ => Ok(()),
        })
    }

    /// Gives `node` the name `name` in `directory`.
    pub fn link(&self, directory: &NodeRef, name: &[u8], node: &NodeRef, now: Time) -> Result {
        let _txn = self.enter()?;
        let (is_directory, is_first, mut icb) = {
            let edit = self.edit_entry(node)?;
            if edit.entry.links.get() >= MAX_LINKS || edit.has_name && edit.is_directory() {
                return Err(Error::TooManyLinks);
            }
            (
                edit.is_directory(),
                !edit.has_name,
                self.pointer(node, &edit),
            )
        };
        {
            let mut edit = self.edit_directory(directory)?;
            if is_directory && edit.entry.links.get() >= MAX_LINKS {
                return Err(Error::TooManyLinks);
            }
            let vacancy = edit.prepare_name(name)?;
            let mut integrity = self.volume.integrity();
            integrity.count(is_directory, 1);
            // Only the first name shares the file's unique ID (UDF 3.2.1.1).
            if !is_first {
                icb.unique_id = (integrity.take_unique_id() as u32).into();
            }
            drop(integrity);
            let fid = Identifier::new(if is_directory { DIRECTORY } else { 0 }, icb);
            self.or_fail(|| edit.add_name(&vacancy, name, fid))?;
            edit.add_links(is_directory.into());
            edit.mark_modified(now);
        }
        let mut edit = self.or_fail(|| self.edit_entry(node))?;
        edit.gain_name();
        edit.entry.changed = now.into();
        Ok(())
    }

    /// Removes `name`, which leads to `node`, from `directory`. A directory must be empty.
    /// If that was the last name, the blocks stay until [`Self::release`].
    pub fn unlink(&self, directory: &NodeRef, name: &[u8], node: &NodeRef, now: Time) -> Result {
        let _txn = self.enter_when(|| Ok(self.may_lose_name(node)))?;
        let is_directory = self.prepare_removal(node)?;
        let mut edit = self.edit_directory(directory)?;
        let found = edit.find_leading_to(name, node)?;
        let deletion = edit.prepare_deletion(&found)?;
        self.or_fail(|| {
            match deletion {
                Deletion::Copy => edit.remove_name(&found, name)?,
                Deletion::InPlace => edit.remove_name_in_place(&found, name)?,
            }
            edit.add_links(if is_directory { -1 } else { 0 });
            edit.mark_modified(now);
            drop(edit);
            self.finish_removal(node, now)
        })
    }

    /// Says that the caller is done with `node`. If it has no name, its blocks are freed.
    pub fn release(&self, node: &NodeRef) {
        if node.state.read().has_name {
            return self.drop_leftovers(node);
        }
        if self.delete_with_streams(node).is_err() {
            self.leaked.store(true, Ordering::Relaxed);
        }
        self.orphans.fetch_sub(1, Ordering::Relaxed);
    }

    /// Makes a node without a name from `entry`, and has `fill` give it its content.
    pub(super) fn create_node(
        &self,
        entry: &Entry,
        fill: impl FnOnce(&NodeRef) -> Result,
    ) -> Result<NodeRef> {
        self.create_node_as(entry, Claim::Growth, fill)
    }

    /// Makes a node of `bytes` that is to replace `old`. It needs no new space unless it is longer.
    pub(super) fn create_successor(
        &self,
        entry: &Entry,
        bytes: &[u8],
        old: Option<&Node>,
    ) -> Result<NodeRef> {
        let claim = if old.is_some_and(|old| old.size() >= bytes.len() as u64) {
            Claim::Copy
        } else {
            Claim::Growth
        };
        self.create_node_as(entry, claim, |node| {
            self.edit(node)?.replace_as(bytes, claim)
        })
    }

    fn create_node_as(
        &self,
        entry: &Entry,
        claim: Claim,
        fill: impl FnOnce(&NodeRef) -> Result,
    ) -> Result<NodeRef> {
        let volume = self.volume();
        let block = Reservation::of(Usage::Metadata, 1);
        self.orphans.fetch_add(1, Ordering::Relaxed);
        // A volume that is being closed has counted the orphans already; wait for it.
        drop(self.changes.lock());
        let node = volume.with_space(|space| {
            space.reserve(volume, block, claim)?;
            space.replace(block, Reservation::default());
            let mut state = NodeState::new(Default::default(), *entry, false);
            let at = self.allocate_icb(space, &mut state.entry)?;
            state.entry_at = at;
            state.entry.set_form(AllocationForm::Embedded);
            Node::new(at, state).or_else(|error| space.release(volume, at, 1).and(Err(error)))
        });
        let node = node.inspect_err(|_| _ = self.orphans.fetch_sub(1, Ordering::Relaxed))?;
        fill(&node).inspect_err(|_| self.release(&node))?;
        Ok(node)
    }

    /// What an identifier records to point at `node`.
    pub(super) fn pointer_to(&self, node: &Node) -> LongAd {
        self.pointer(node, &node.state.read())
    }

    fn pointer(&self, node: &Node, state: &NodeState) -> LongAd {
        let blocks = state.entry.icb.max_entries.get().clamp(1, 2);
        let len = self.volume.block_size().bytes(blocks) as u32;
        LongAd::new(node.address(), len, state.entry.unique_id.get())
    }

    /// Does all that can fail about taking a name from `node`. Returns whether it is a directory.
    pub(super) fn prepare_removal(&self, node: &NodeRef) -> Result<bool> {
        if node.state.read().is_directory() {
            return match self.edit_directory(node)?.directory()?.names.names() {
                0 => Ok(true),
                _ => Err(Error::NotEmpty),
            };
        }
        self.edit_entry(node).map(|_| false)
    }

    pub(super) fn finish_removal(&self, node: &NodeRef, now: Time) -> Result {
        let mut edit = self.edit_entry(node)?;
        self.volume.integrity().count(edit.is_directory(), -1);
        edit.entry.changed = now.into();
        edit.lose_name();
        Ok(())
    }

    /// Frees the blocks of `node` itself.
    pub(super) fn delete(&self, node: &NodeRef) -> Result {
        let mut edit = self.edit_entry(node)?;
        let freed = edit.free_content();
        // If the content cannot be read, its blocks leak; the entry still goes.
        edit.content = None;
        if !edit.durable {
            self.changes.lock().forget(node.address());
        }
        if edit.entry.icb.strategy.get() != STRATEGY_SINGLE && !self.is_write_once() {
            let mut block = self.volume.block_buffer()?;
            icb::find_entry(&self.volume, node.address(), &mut block, &mut |at, len| {
                edit.free(Freed {
                    at,
                    len,
                    erase: true,
                });
                Ok(())
            })?;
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
    fn drop_leftovers(&self, node: &NodeRef) {
        let mut state = node.state.write();
        let end = self.volume.block_size().file_block_after(state.size());
        let queued = state.pending.queued;
        let Some(content) = &mut state.content else {
            return;
        };
        let has_tail = queued && content.extents.end() > end;
        content.delayed = Default::default();
        // Clearing all of a map cannot fail.
        let _ = content.stop_filling(FileBlock(0), ExtentMap::END);
        self.update_reservation(node, &mut state);
        let size = state.size();
        drop(state);
        if has_tail {
            // If this fails, the volume stays open and the next mount frees them.
            let _ = self
                .edit(node)
                .and_then(|mut edit| edit.unmap_after_gap(size));
        }
    }
}

impl Edit<'_> {
    /// The identifier of `name`, which must lead to `node`.
    pub(super) fn find_leading_to(&self, name: &[u8], node: &Node) -> Result<Found> {
        let found = self.find(name)?.ok_or(Error::NotFound)?;
        if found.target() == node.address() {
            Ok(found)
        } else {
            Err(self.damaged(Structure::Directory, "it changed while it was mounted"))
        }
    }

    /// Makes `bytes` all of the filesystem's own content.
    pub(super) fn replace(&mut self, bytes: &[u8]) -> Result {
        self.replace_as(bytes, Claim::Growth)
    }

    fn replace_as(&mut self, bytes: &[u8], claim: Claim) -> Result {
        self.reserve_staging(0..bytes.len() as u64, bytes.len() as u64, claim)?;
        self.stage(0, bytes.len() as u64)?;
        self.tree.or_fail(|| {
            self.write(0, bytes)?;
            self.cut(bytes.len() as u64)
        })
    }

    pub(super) fn gain_name(&mut self) {
        // Some writers leave the stream directory out of the count, against UDF 3.3.5.1.
        let is_short = self.has_name && self.streams().is_some() && self.entry.links.get() == 1;
        self.add_links(if is_short { 2 } else { 1 });
        self.pending.linked = self.has_name;
        if !core::mem::replace(&mut self.has_name, true) {
            self.pending.content = true;
            self.tree.orphans.fetch_sub(1, Ordering::Relaxed);
        }
    }

    pub(super) fn lose_name(&mut self) {
        let was_last = self.is_directory() || self.links() <= 1;
        self.add_links(-1);
        if was_last && core::mem::replace(&mut self.has_name, false) {
            self.tree.orphans.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn free_content(&mut self) -> Result {
        self.tree.load_content(self)?;
        self.cut(0)?;
        for &at in self.content()?.chain.iter() {
            env::cond_resched();
            self.free(Freed {
                at,
                len: 1,
                erase: false,
            });
        }
        Ok(())
    }
}
