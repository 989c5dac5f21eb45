// SPDX-License-Identifier: GPL-2.0

//! Named streams (4/8.8.3, UDF 3.3.5).

use super::{records, StreamFiles};
use crate::env::Vec;
use crate::format::allocation::LongAd;
use crate::format::charset::Charset;
use crate::format::entry::{file_type, icb_flag, Entry};
use crate::format::error::{Error, Result, Structure};
use crate::format::identifier::characteristic::{DIRECTORY, METADATA};
use crate::format::identifier::Identifier;
use crate::format::name::{compress_new, Units};
use crate::format::time::Time;
use crate::tree::dir::lookup::{self, Found};
use crate::tree::dir::{index, link};
use crate::tree::node::{life, Edit, Node, NodeRef, NodeStore, Txn};
use crate::volume::space::Claim;
use crate::volume::Volume;

/// Whom a stream is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum StreamKind {
    User,
    System,
}

/// Whether a user's stream can have exactly the host name `name`.
pub fn is_stream_name(name: &[u8], charset: &dyn Charset) -> bool {
    let recorded = compress_new(name, charset);
    let units = recorded.as_deref().ok().and_then(Units::parse);
    let survives = units.is_some_and(|units| *units.translate(charset).0 == *name);
    // OSTA keeps the names that start like its own (UDF 3.3.5.2).
    let reserved = name.starts_with(b"*UDF") && name != b"*UDF Macintosh Resource Fork"
        || name.starts_with(crate::format::secure::stream::OURS);
    survives && !reserved
}

/// Whether a new stream can have exactly the host name `name`.
pub fn can_have_stream(store: &NodeStore, name: &[u8]) -> bool {
    store.volume().has_streams() && is_stream_name(name, store.charset())
}

/// The system stream directory of the file set.
pub fn system_directory(store: &NodeStore) -> Result<Option<NodeRef>> {
    let at = store.volume().hierarchy().system_streams;
    at.map(|at| store.open_typed(at, file_type::STREAM_DIRECTORY))
        .transpose()
}

pub fn open_stream_directory(store: &NodeStore, owner: &Node) -> Result<Option<NodeRef>> {
    let at = owner.state().streams();
    at.map(|at| store.open_typed(at, file_type::STREAM_DIRECTORY))
        .transpose()
}

pub fn open_member(store: &NodeStore, owner: &Node, found: &Found) -> Result<NodeRef> {
    if found.target() == owner.address() {
        return Err(Structure::FileEntry.damaged(owner.address().block, "it is its own stream"));
    }
    store.open_typed(found.target(), file_type::REGULAR)
}

/// The entry of a new stream, stream directory or attribute file of `owner` (UDF 3.2.1.1).
pub fn member_entry(volume: &Volume, owner: &Node, file_type: u8, now: Time) -> Entry {
    let owner = owner.entry();
    let mut entry = Entry::new(file_type, volume.has_streams(), owner.unique_id.get(), now);
    (entry.uid, entry.gid, entry.permissions) = (owner.uid, owner.gid, owner.permissions);
    entry
        .icb
        .set(icb_flag::STREAM, file_type == file_type::REGULAR);
    entry
}

/// An empty node with a [`member_entry`]. Out of line, so that the entry soon leaves the stack.
#[inline(never)]
fn create_member(store: &NodeStore, owner: &Node, file_type: u8, now: Time) -> Result<NodeRef> {
    let entry = member_entry(store.volume(), owner, file_type, now);
    life::create(store, &entry, Claim::Growth)
}

/// A stream for `owner` that has no name yet, with the content that `fill` gives it.
fn create_stream(
    store: &NodeStore,
    owner: &Node,
    now: Time,
    fill: &dyn Fn(&mut Edit<'_>) -> Result,
) -> Result<NodeRef> {
    let stream = create_member(store, owner, file_type::REGULAR, now)?;
    life::fill(store, stream, |node| fill(&mut store.edit(node)?))
}

/// Frees the blocks of `node` if it has no name, and otherwise what it has reserved in vain.
pub fn release(store: &NodeStore, node: &NodeRef) {
    if node.state().has_name() {
        return life::drop_leftovers(store, node);
    }
    if delete_with_streams(store, node).is_err() {
        store.set_leaked(true);
    }
    store.remove_orphan();
}

/// Frees a file that has no name, with its streams and its attribute file.
pub fn delete_with_streams(store: &NodeStore, owner: &NodeRef) -> Result {
    let mut members = Vec::new();
    let listed = list_members(store, owner, &mut members);
    let deleted = members.iter().try_for_each(|member| {
        life::disown(store, member)?;
        life::delete(store, member)
    });
    life::delete(store, owner).and(deleted).and(listed)
}

fn list_members(store: &NodeStore, owner: &Node, members: &mut Vec<NodeRef>) -> Result {
    if let Some(file) = records::open_attribute_file(store, owner)? {
        members.push(file)?;
    }
    let Some(directory) = open_stream_directory(store, owner)? else {
        return Ok(());
    };
    members.push(directory.clone())?;
    lookup::scan(store, &directory, 0, &mut |found, _| {
        members
            .push(open_member(store, owner, found)?)
            .map(|()| true)
    })
}

impl StreamFiles {
    /// Shows `visit` the name of each stream of `owner` that users may see (UDF 3.3.5.1).
    pub fn list_streams(
        &self,
        store: &NodeStore,
        owner: &Node,
        visit: &mut dyn FnMut(&[u8]) -> Result,
    ) -> Result {
        let Some(directory) = open_stream_directory(store, owner)? else {
            return Ok(());
        };
        lookup::scan(store, &directory, 0, &mut |found, name| {
            if !found.fid.has(METADATA) {
                visit(name)?;
            }
            Ok(true)
        })
    }

    pub fn open_stream(
        &self,
        store: &NodeStore,
        owner: &Node,
        name: &[u8],
    ) -> Result<Option<NodeRef>> {
        let Some(directory) = open_stream_directory(store, owner)? else {
            return Ok(None);
        };
        let found = lookup::find_in(store, &directory, name)?;
        let found = found.filter(|found| !found.fid.has(METADATA));
        found
            .map(|found| open_member(store, owner, &found))
            .transpose()
    }

    pub fn find_volume_stream(&self, store: &NodeStore, name: &[u8]) -> Result<Option<NodeRef>> {
        let Some(directory) = system_directory(store)? else {
            return Ok(None);
        };
        self.find_member(
            store,
            Some(directory.clone()),
            &directory,
            name,
            StreamKind::System,
        )
    }

    pub fn find_member(
        &self,
        store: &NodeStore,
        directory: Option<NodeRef>,
        owner: &Node,
        name: &[u8],
        kind: StreamKind,
    ) -> Result<Option<NodeRef>> {
        let Some(directory) = directory else {
            return Ok(None);
        };
        let view = lookup::view_directory(store, &directory)?;
        let found = lookup::find(store, &view, view.directory()?, name)?;
        let damage = view.directory()?.damage;
        drop(view);
        match found.filter(|found| found.fid.has(METADATA) == (kind == StreamKind::System)) {
            Some(found) => open_member(store, owner, &found).map(Some),
            None => damage.map_or(Ok(None), |damage| Err(Error::Damaged(damage))),
        }
    }

    /// Runs `change` on the stream `name` of `owner`, which is made if need be.
    pub fn change_stream(
        &mut self,
        txn: &Txn<'_>,
        owner: &NodeRef,
        name: &[u8],
        now: Time,
        change: &dyn Fn(&mut Edit<'_>) -> Result,
    ) -> Result {
        let store = txn.store();
        store.edit_entry(owner)?;
        let (old_size, stream) = match self.open_stream(store, owner, name)? {
            Some(stream) => {
                let old_size = stream.size();
                let mut edit = store.edit(&stream)?;
                change(&mut edit)?;
                edit.mark_modified(now);
                drop(edit);
                (old_size, stream)
            }
            None => (0, self.add_stream(txn, owner, (name, 0), now, change)?),
        };
        store.or_fail(|| self.resize_object(txn, owner, old_size, stream.size(), now))
    }

    /// Deletes the stream `name`, and the stream directory with its last stream.
    pub fn remove_stream(
        &mut self,
        txn: &Txn<'_>,
        owner: &NodeRef,
        name: &[u8],
        now: Time,
    ) -> Result {
        let store = txn.store();
        store.edit_entry(owner)?;
        let directory = open_stream_directory(store, owner)?.ok_or(Error::NoAttribute)?;
        let size = self.remove_member(txn, owner, &directory, name)?;
        store.or_fail(|| {
            self.resize_object(txn, owner, size, 0, now)?;
            if lookup::view_directory(store, &directory)?
                .directory()?
                .names
                .names()
                == 0
            {
                let mut edit = store.edit_entry(owner)?;
                let counted = edit.entry().links.get() > edit.has_name().into();
                edit.add_links(if counted { -1 } else { 0 });
                edit.entry_mut().streams = LongAd::default();
                drop(edit);
                life::discard(store, &directory)?;
            }
            Ok(())
        })
    }

    /// Deletes the stream `name` of `directory`. Returns the size that it had.
    pub fn remove_member(
        &mut self,
        txn: &Txn<'_>,
        owner: &Node,
        directory: &NodeRef,
        name: &[u8],
    ) -> Result<u64> {
        let store = txn.store();
        let mut edit = index::edit(store, directory)?;
        let found = edit.find(name)?.ok_or(Error::NoAttribute)?;
        edit.prepare_change(&found)?;
        drop(edit);
        let stream = open_member(store, owner, &found)?;
        let size = store.edit_entry(&stream)?.size();
        store.or_fail(|| {
            index::edit(store, directory)?.remove_name(&found, name)?;
            life::discard(store, &stream)
        })?;
        Ok(size)
    }

    pub fn add_stream(
        &mut self,
        txn: &Txn<'_>,
        owner: &NodeRef,
        (name, characteristics): (&[u8], u8),
        now: Time,
        fill: &dyn Fn(&mut Edit<'_>) -> Result,
    ) -> Result<NodeRef> {
        let store = txn.store();
        if characteristics & METADATA == 0 && !can_have_stream(store, name) {
            return Err(Error::Invalid(
                "this volume cannot have a stream of that name",
            ));
        }
        let stream = create_stream(store, owner, now, fill)?;
        let fid = Identifier::new(characteristics, link::pointer_to(store.volume(), &stream));
        let add = |directory: &NodeRef| {
            let mut edit = index::edit(store, directory)?;
            let vacancy = edit.prepare_name(name, Claim::Growth)?;
            store.or_fail(|| edit.add_name(&vacancy, name, fid))
        };
        let added = match open_stream_directory(store, owner) {
            Ok(Some(directory)) => add(&directory),
            Ok(None) => self.add_stream_directory(txn, owner, now, &add),
            Err(error) => Err(error),
        };
        added.inspect_err(|_| release(store, &stream))?;
        store.or_fail(|| store.edit_entry(&stream))?.gain_name();
        Ok(stream)
    }

    /// Like [`Self::add_stream`], for a system stream of the file set.
    pub fn add_volume_stream(
        &mut self,
        txn: &Txn<'_>,
        (name, characteristics): (&[u8], u8),
        now: Time,
        fill: &dyn Fn(&mut Edit<'_>) -> Result,
    ) -> Result {
        let store = txn.store();
        let missing = Error::Invalid("the volume has no system stream directory; run fsck");
        let directory = system_directory(store)?.ok_or(missing)?;
        let stream = create_stream(store, &directory, now, fill)?;
        let fid = Identifier::new(characteristics, link::pointer_to(store.volume(), &stream));
        let added = index::edit(store, &directory).and_then(|mut edit| {
            let vacancy = edit.prepare_name(name, Claim::Growth)?;
            store.or_fail(|| edit.add_name(&vacancy, name, fid))
        });
        added.inspect_err(|_| release(store, &stream))?;
        store.or_fail(|| store.edit_entry(&stream))?.gain_name();
        Ok(())
    }

    #[inline(never)]
    fn add_stream_directory(
        &mut self,
        txn: &Txn<'_>,
        owner: &NodeRef,
        now: Time,
        fill: &dyn Fn(&NodeRef) -> Result,
    ) -> Result {
        let store = txn.store();
        let characteristics = {
            let mut edit = store.edit(owner)?;
            if !edit.entry().is_extended() {
                let attributes = edit.attributes().len();
                edit.make_room(attributes.saturating_add(Entry::SIZE - Entry::PLAIN_SIZE))?;
                let created = crate::format::attribute::creation_time(edit.attributes());
                edit.entry_mut().created = created.unwrap_or(edit.entry().created);
                edit.entry_mut().set_extended(true);
            }
            // The directory bit says what the parent is (UDF 2.3.4.2.2).
            if edit.is_directory() {
                DIRECTORY
            } else {
                0
            }
        };
        let parent = link::pointer_to(store.volume(), owner);
        let directory = create_member(store, owner, file_type::STREAM_DIRECTORY, now)?;
        let directory = life::fill(store, directory, |node| {
            index::edit(store, node)?.add_parent(characteristics, parent)?;
            fill(node)
        })?;
        let pointer = link::pointer_to(store.volume(), &directory);
        store.or_fail(|| {
            store.edit_entry(&directory)?.gain_owner();
            let mut edit = store.edit_entry(owner)?;
            edit.entry_mut().streams = pointer;
            edit.add_links(1);
            Ok(())
        })
    }

    pub fn resize_object(
        &mut self,
        txn: &Txn<'_>,
        owner: &NodeRef,
        old: u64,
        new: u64,
        now: Time,
    ) -> Result {
        let store = txn.store();
        let mut edit = store.edit_entry(owner)?;
        let others = edit
            .entry()
            .object_size
            .get()
            .saturating_sub(old)
            .max(edit.size());
        edit.entry_mut().object_size = others.saturating_add(new).into();
        edit.entry_mut().changed = now.into();
        Ok(())
    }

    /// Gives a stream or a stream directory an entry that the medium does not point to.
    pub fn relocate(&mut self, txn: &Txn<'_>, node: &NodeRef) -> Result<NodeRef> {
        life::relocate(txn.store(), node)
    }
}
