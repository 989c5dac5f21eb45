// SPDX-License-Identifier: GPL-2.0

//! The attributes that are records, in an entry or in its attribute file (4/9.1).

use super::attribute_space::{self, Rewrite, Spaces};
use super::{streams, StreamFiles};
use crate::env::Vec;
use crate::format::allocation::LongAd;
use crate::format::entry::file_type;
use crate::format::error::{Error, Result, Structure};
use crate::format::time::Time;
use crate::tree::dir::{link, lookup};
use crate::tree::node::{content, life, Edit, Node, NodeRef, NodeStore, Txn};

/// The largest attribute file.
pub const MAX_ATTRIBUTE_FILE: u64 = 1 << 20;

pub fn open_attribute_file(store: &NodeStore, owner: &Node) -> Result<Option<NodeRef>> {
    let at = owner.state().entry().attribute_file.address();
    at.map(|at| store.open_typed(at, file_type::ATTRIBUTES))
        .transpose()
}

pub fn read_attribute_file(store: &NodeStore, owner: &Node) -> Result<Vec<u8>> {
    let file = open_attribute_file(store, owner)?;
    file.map_or(Ok(Vec::new()), |file| {
        let block = file.address().block;
        match content::read_whole(store, &file, MAX_ATTRIBUTE_FILE) {
            Err(Error::TooBig) => {
                Err(Structure::Attribute.damaged(block, "its file is over 1 MiB"))
            }
            space => space,
        }
    })
}

impl StreamFiles {
    pub fn get_recorded(
        &self,
        store: &NodeStore,
        node: &Node,
        name: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let embedded = attribute_space::get(node.state().attributes(), name)?;
        match embedded {
            None => attribute_space::get(&read_attribute_file(store, node)?, name),
            value => Ok(value),
        }
    }

    pub fn set_recorded(
        &mut self,
        txn: &Txn<'_>,
        node: &NodeRef,
        name: &[u8],
        value: Option<&[u8]>,
        now: Time,
    ) -> Result {
        let store = txn.store();
        let block_size = store.volume().block_size();
        let rewrite = Rewrite {
            name,
            stamp: store.volume().stamp(),
            block_size,
            block: node.address().block.0,
        };
        let in_file = read_attribute_file(store, node)?;
        let mut edit = store.edit(node)?;
        let room = edit.entry().room(block_size, 0);
        let Spaces { embedded, file } = rewrite.place(edit.attributes(), &in_file, value, room)?;
        edit.make_room(embedded.len())?;
        drop(edit);
        if let Some(file) = file {
            self.write_attribute_file(txn, node, &file, now)?;
        }
        store.or_fail(|| {
            let mut edit = store.edit(node)?;
            // Writeback may have embedded the content again meanwhile.
            edit.give_way(embedded.len())?;
            edit.set_attributes(embedded);
            edit.entry_mut().changed = now.into();
            Ok(())
        })
    }

    /// The file is made anew, so that the owner's entry alone switches both spaces.
    fn write_attribute_file(
        &mut self,
        txn: &Txn<'_>,
        owner: &NodeRef,
        space: &[u8],
        now: Time,
    ) -> Result {
        let store = txn.store();
        if space.len() as u64 > MAX_ATTRIBUTE_FILE {
            return Err(Error::NoSpace);
        }
        let old = open_attribute_file(store, owner)?;
        let mut pointer = LongAd::default();
        if !space.is_empty() {
            let entry = streams::member_entry(store.volume(), owner, file_type::ATTRIBUTES, now);
            let file = life::create_successor(store, &entry, space, old.as_deref())?;
            pointer = link::pointer_to(store.volume(), &file);
            store.or_fail(|| store.edit_entry(&file))?.gain_owner();
        }
        store.or_fail(|| {
            store.edit_entry(owner)?.entry_mut().attribute_file = pointer;
            old.map_or(Ok(()), |old| life::discard(store, &old))
        })
    }
}

impl Edit<'_> {
    /// Makes the content give way to `attributes` bytes of attributes in the entry.
    pub fn make_room(&mut self, attributes: usize) -> Result {
        let room = self
            .entry()
            .room(self.store.volume().block_size(), attributes);
        self.reserve_for_room(room)?;
        self.give_way(attributes)
    }

    /// The same, once the space for it has been checked.
    fn give_way(&mut self, attributes: usize) -> Result {
        let room = self
            .entry()
            .room(self.store.volume().block_size(), attributes);
        if self.body().len() <= room
            && (self.is_embedded() || self.room(self.store.volume()) <= room)
        {
            return Ok(());
        }
        if room < LongAd::SIZE {
            return Err(Error::NoSpace);
        }
        if !self.is_embedded() {
            return self.layout().map(drop);
        }
        match self.entry().icb.file_type {
            file_type::DIRECTORY => lookup::index(self.store, self).and_then(|()| self.stage(0, 1)),
            file_type::SYMLINK => self.stage(0, 1),
            _ => self.move_out(),
        }
    }
}
