// SPDX-License-Identifier: GPL-2.0

//! Changes that bind a file's streams to its entry.
//!
//! A commit overwrites entries in any order, so a power cut could part a file from its MAC or
//! its policy. Here a changed stream and its directory move to new entries instead, and the
//! overwrite of the owner's entry switches all of them at once.

use crate::env;
use crate::format::entry::icb_flag;
use crate::format::error::{Error, Result};
use crate::format::identifier::characteristic::METADATA;
use crate::format::secure::{required_functions, with_requirement};
use crate::tree::data::encoded;
use crate::tree::dir::{index, link};
use crate::tree::node::content::CHUNK;
use crate::tree::node::protection::Protection;
use crate::tree::node::{reservation, Edit, Node, NodeRef, Txn};
use crate::tree::xattr::streams::{self, StreamKind};
use crate::tree::xattr::StreamFiles;
use crate::tree::Tree;
use crate::volume::space::{Claim, Reservation, Usage};

/// A change to one protected file. A commit has all of it or none.
pub struct ProtectedTxn<'a> {
    /// The tree.
    pub tree: &'a Tree,
    /// The file.
    pub owner: &'a NodeRef,
    pub(super) txn: Txn<'a>,
}

impl ProtectedTxn<'_> {
    /// Puts whole `blocks` in place of the units from `offset` on, and makes the file at least
    /// `size` bytes long. A failure changes nothing, or stops all writing.
    pub fn write_encoded(&self, offset: u64, blocks: &[u8], size: u64) -> Result {
        encoded::write(&self.tree.store, self.owner, offset, blocks, size)
    }

    /// Sets the size, and gives up the blocks after it. No content is rewritten.
    pub fn set_size(&self, size: u64) -> Result {
        let mut edit = self.tree.store.edit(self.owner)?;
        edit.prepare_encoded()?;
        if size < edit.size() {
            return edit.cut(size);
        }
        edit.reserve_long_hole(size)?;
        edit.layout()?;
        edit.set_size(size);
        Ok(())
    }

    /// Moves the content of `donor` in place of the file's own. With `wipe`, the old blocks are
    /// erased after the commit. A failure stops all writing.
    pub fn replace_content(&self, donor: &NodeRef, wipe: bool) -> Result {
        self.tree.store.or_fail(|| {
            let detached = encoded::take_content(&self.tree.store, donor)?;
            self.tree.store.edit(self.owner)?.receive(detached, wipe)
        })
    }

    /// Like [`Self::replace_content`], for one of its streams.
    pub fn replace_stream_content(
        &self,
        (name, stream): (&[u8], &mut NodeRef),
        donor: &NodeRef,
    ) -> Result {
        let mut detached = Some(
            self.tree
                .store
                .or_fail(|| encoded::take_content(&self.tree.store, donor))?,
        );
        self.edit_stream(name, stream, &mut |edit| {
            detached.take().map_or(Ok(()), |d| edit.receive(d, false))
        })
    }

    /// Fails unless the volume has room for `bytes` more of streams. What follows takes its
    /// space without asking, so that it cannot stop half way.
    pub fn check_room(&self, bytes: u64) -> Result {
        self.check_claim(bytes, Claim::Growth)
    }

    /// The same, for `bytes` that may take as much of the margin as `claim`.
    pub fn check_claim(&self, bytes: u64, claim: Claim) -> Result {
        let volume = self.tree.volume();
        let wanted = Reservation::of(Usage::Data, volume.block_size().blocks_for(bytes));
        reservation::check_more(volume, wanted, claim)
    }

    /// Fails unless `places` short writes to `stream` can be recorded. Each copies a chunk.
    pub fn check_stream_room(&self, stream: &Node, places: u64, claim: Claim) -> Result {
        /// More than one of those writes adds.
        const GROWTH: u64 = 1024;
        let copied = stream.size().min(places.saturating_mul(CHUNK));
        // The stream has an extent for each chunk, and its list of them is copied too.
        let allocated = stream.state().allocated_bytes(self.tree.volume());
        let chain = (stream.size() / 256).min(allocated / 128);
        self.check_claim(copied.saturating_add(chain).saturating_add(GROWTH), claim)
    }

    /// Records the functions that the file requires.
    pub fn require(&self, functions: u32) -> Result {
        let tree = self.tree;
        let mut edit = self.tree.store.edit(self.owner)?;
        if required_functions(edit.attributes()) != functions {
            let space = with_requirement(edit.attributes(), functions, tree.volume().stamp())?;
            edit.make_room(space.len())?;
            edit.set_attributes(space);
        }
        Ok(())
    }

    /// Says whether the content goes through the protector from now on.
    pub fn set_encoded(&self, encoded: bool) {
        self.owner.set_protection(if encoded {
            Protection::Encoded
        } else {
            Protection::Plain
        });
        self.owner.invalidate_mappings();
    }

    /// Records the permission bits.
    pub fn set_mode(&self, mode: u16) -> Result {
        self.tree
            .store
            .edit_entry(self.owner)?
            .entry_mut()
            .set_mode(mode);
        Ok(())
    }

    /// The stream `name`, which is made empty if there is none.
    pub fn open_stream(&self, name: &[u8], kind: StreamKind) -> Result<NodeRef> {
        let tree = self.tree;
        if let Some(stream) = tree.find_stream(self.owner, name, kind)? {
            return Ok(stream);
        }
        let mut streams = tree.streams.write();
        self.bind_directory(&mut streams)?;
        let is_system = kind == StreamKind::System;
        let characteristics = if is_system { METADATA } else { 0 };
        streams.add_stream(
            &self.txn,
            self.owner,
            (name, characteristics),
            env::now(),
            &|edit| {
                edit.entry_mut().icb.set(icb_flag::SYSTEM, is_system);
                Ok(())
            },
        )
    }

    /// Writes `data` at byte `offset` of `stream`, whose name is `name`.
    pub fn write_stream(
        &self,
        (name, stream): (&[u8], &mut NodeRef),
        offset: u64,
        data: &[u8],
    ) -> Result {
        self.edit_stream(name, stream, &mut |edit| edit.write(offset, data))
    }

    /// Makes `stream` no longer than `size`.
    pub fn cut_stream(&self, (name, stream): (&[u8], &mut NodeRef), size: u64) -> Result {
        self.edit_stream(name, stream, &mut |edit| edit.cut(size))
    }

    /// Makes `data` all of `stream`. With `wipe`, its old blocks are erased after the commit.
    pub fn replace_stream(
        &self,
        (name, stream): (&[u8], &mut NodeRef),
        data: &[u8],
        wipe: bool,
    ) -> Result {
        self.edit_stream(name, stream, &mut |edit| {
            edit.empty_content(wipe)?;
            edit.write(0, data)
        })
    }

    /// Deletes the stream `name`, which must exist.
    pub fn remove_stream(&self, name: &[u8]) -> Result {
        let mut streams = self.tree.streams.write();
        self.bind_directory(&mut streams)?;
        streams.remove_stream(&self.txn, self.owner, name, env::now())
    }

    /// A failure stops all writing: the streams of the file would no longer agree.
    pub(super) fn edit_stream(
        &self,
        name: &[u8],
        stream: &mut NodeRef,
        change: &mut dyn FnMut(&mut Edit<'_>) -> Result,
    ) -> Result {
        let tree = self.tree;
        let mut streams = self.tree.streams.write();
        tree.store.or_fail(|| {
            let old_size = stream.size();
            let moved = streams.relocate(&self.txn, stream)?;
            if moved.address() != stream.address() {
                let directory = self
                    .bind_directory(&mut streams)?
                    .ok_or(Error::NoAttribute)?;
                self.repoint(&directory, (name, stream), &moved)?;
            }
            *stream = moved;
            let mut edit = tree.store.edit(stream)?;
            change(&mut edit)?;
            edit.mark_modified(env::now());
            drop(edit);
            let unchanged = self.owner.entry().changed.into();
            streams.resize_object(&self.txn, self.owner, old_size, stream.size(), unchanged)
        })
    }

    /// The stream directory, at an entry that the medium does not point to.
    fn bind_directory(&self, streams: &mut StreamFiles) -> Result<Option<NodeRef>> {
        let tree = self.tree;
        let Some(old) = streams::open_stream_directory(&tree.store, self.owner)? else {
            return Ok(None);
        };
        self.stage_identifiers(&old)?;
        tree.store.or_fail(|| {
            let directory = streams.relocate(&self.txn, &old)?;
            let pointer = link::pointer_to(tree.volume(), &directory);
            tree.store.edit(self.owner)?.entry_mut().streams = pointer;
            Ok(Some(directory))
        })
    }

    /// Identifiers record where they lie, which for an embedded directory is its entry.
    #[inline(never)]
    fn stage_identifiers(&self, directory: &NodeRef) -> Result {
        let mut edit = index::edit(&self.tree.store, directory)?;
        let parent = edit.parent_identifier()?;
        edit.stage_change(&parent)
    }

    /// Makes the identifier of `stream` in `directory` lead to `moved`.
    #[inline(never)]
    fn repoint(
        &self,
        directory: &NodeRef,
        (name, stream): (&[u8], &Node),
        moved: &NodeRef,
    ) -> Result {
        let pointer = link::pointer_to(self.tree.volume(), moved);
        let mut edit = index::edit(&self.tree.store, directory)?;
        let found = edit.find_leading_to(name, stream)?;
        edit.repoint(&found, found.fid.characteristics, pointer)
    }
}
