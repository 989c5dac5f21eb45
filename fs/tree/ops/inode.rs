// SPDX-License-Identifier: GPL-2.0

//! Opening files, and the attributes that their entries hold.

use crate::common::stat::{Kind, Stat};
use crate::env::Vec;
use crate::format::address::Address;
use crate::format::entry::{icb_flag, NO_OWNER};
use crate::format::error::{Error, Result, Structure};
use crate::format::time::Time;
use crate::format::{attribute, path};
use crate::tree::node::protection::Protection;
use crate::tree::node::{content, Node, NodeRef};
use crate::tree::xattr::records;
use crate::tree::MAX_FILE_SIZE;
use crate::tree::{policy, Tree};
use crate::volume::departure::Departure;

/// New attributes for a file. `None` keeps what it has.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Update {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    pub changed: Option<Time>,
}

impl Tree {
    /// The node whose ICB is at `at`. The caller must not hold one for that address already.
    pub fn open(&self, at: Address) -> Result<NodeRef> {
        let node = self.store.open_entry(at)?;
        self.lock_if_protected(&node)?;
        Ok(node)
    }

    /// Like [`Self::open`], for an address out of a file handle: the file may be long gone.
    pub fn open_handle(&self, at: Address) -> Result<NodeRef> {
        if self.is_writable() && self.volume().is_free(at)? {
            return Err(Error::NotFound);
        }
        let node = self.open(at)?;
        let entry = node.entry();
        // Other drivers leave the entry of a deleted file behind, without links.
        let is_file = !entry.icb.has(icb_flag::STREAM) && entry.links.get() != 0;
        is_file.then_some(node).ok_or(Error::NotFound)
    }

    /// The attributes of a file that a directory names.
    pub fn stat(&self, node: &Node) -> Result<Stat> {
        let outside = self.attribute_file_for_stat(node)?;
        let state = node.state();
        let entry = state.entry();
        let kind = state.kind()?;
        if state.has_name() && entry.links.get() == 0 && !self.store.has_policy(policy::UNDELETE) {
            self.volume().depart(state.entry_at(), Departure::NoLinks);
        }
        if state.size() > MAX_FILE_SIZE {
            return Err(state.damaged(Structure::FileEntry, "its size is over 16 TiB"));
        }
        let device = match kind {
            Kind::BlockDevice | Kind::CharacterDevice => {
                attribute::device_numbers(state.attributes())
                    .or_else(|| attribute::device_numbers(&outside))
                    .ok_or(state.damaged(Structure::Attribute, "the device has no numbers"))?
            }
            _ => (0, 0),
        };
        Ok(Stat {
            kind,
            mode: entry.mode(),
            uid: Some(entry.uid.get()).filter(|&id| id != NO_OWNER),
            gid: Some(entry.gid.get()).filter(|&id| id != NO_OWNER),
            links: state.links(),
            size: state.size(),
            allocated: state.allocated_bytes(self.volume()),
            device,
            accessed: entry.accessed.into(),
            modified: entry.modified.into(),
            changed: entry.changed.into(),
            created: Some(state.created(&outside)),
            generation: entry.unique_id.get() as u32,
        })
    }

    /// Only [`Stat::allocated`] and [`Stat::created`], which an inode does not hold.
    pub fn getattr(&self, node: &Node) -> Result<(u64, Option<Time>)> {
        let outside = self.attribute_file_for_stat(node)?;
        let state = node.state();
        Ok((
            state.allocated_bytes(self.volume()),
            Some(state.created(&outside)),
        ))
    }

    /// Changes the attributes of a file.
    pub fn update(&self, node: &NodeRef, update: &Update) -> Result {
        // The owner and the mode must not change between a protector's seal and the snapshot.
        let is_protected = node.protection() != Protection::None;
        let _txn = is_protected.then(|| self.committer.begin(&self.store));
        let mut edit = self.store.edit_entry(node)?;
        let entry = edit.entry_mut();
        if let Some(mode) = update.mode {
            entry.set_mode(mode);
        }
        entry.uid = update.uid.map_or(entry.uid, Into::into);
        entry.gid = update.gid.map_or(entry.gid, Into::into);
        entry.changed = update.changed.map_or(entry.changed, Into::into);
        // Times are often set together, and the calendar is slow.
        let stamp = |time: Time| {
            if Some(time) == update.changed {
                entry.changed
            } else {
                time.into()
            }
        };
        (entry.accessed, entry.modified) = (
            update.accessed.map_or(entry.accessed, stamp),
            update.modified.map_or(entry.modified, stamp),
        );
        Ok(())
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, node: &Node) -> Result<Vec<u8>> {
        let recorded = self.recorded_link(node)?;
        path::decode(&recorded, self.store.charset(), node.address().block.0)
    }

    /// The same as it is recorded. It is never encrypted.
    pub fn recorded_link(&self, node: &Node) -> Result<Vec<u8>> {
        content::read_whole(&self.store, node, path::RECORDED_MAX)
    }

    /// The attribute file, if it is sound and may hold a device's numbers or a creation time.
    fn attribute_file_for_stat(&self, node: &Node) -> Result<Vec<u8>> {
        let state = node.state();
        let is_device = matches!(state.kind(), Ok(Kind::BlockDevice | Kind::CharacterDevice));
        if state.entry().attribute_file.address().is_none()
            || state.entry().is_extended() && !is_device
        {
            return Ok(Vec::new());
        }
        drop(state);
        let _shared = self.streams.read();
        match records::read_attribute_file(&self.store, node) {
            Err(error) if error.is_transient() => Err(error),
            read => Ok(read.unwrap_or_default()),
        }
    }
}
