// SPDX-License-Identifier: GPL-2.0

//! The types of the files in a listing.
//!
//! An identifier only says whether it names a directory (4/14.4.3). Any other type is in the
//! file's entry, and a program that wants names alone must not wait for many of those.

use crate::common::stat::Kind;
use crate::format::address::{Address, DeviceOffset};
use crate::format::bytes;
use crate::format::entry::{file_type, IcbTag, STRATEGY_SINGLE};
use crate::format::error::Result;
use crate::format::tag::{id, Tag};
use crate::tree::dir::index::Directory;
use crate::tree::node::Node;
use crate::tree::Tree;

/// The largest directory whose entries are read for a listing: some 1,300 names.
const MAX_DIRECTORY_BYTES: u64 = 64 << 10;
/// An entry this close to the one before it is read with that one.
const NEAR_BYTES: u64 = 64 << 10;
/// How many others one listing may read.
const SEEKS_ON_DISK: u8 = 8;
const SEEKS_ON_DISC: u8 = 2;

/// How much finding types may cost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// Little more than the names do.
    Cheap,
    /// A read for each name.
    Full,
}

/// Finds types during one call of [`Tree::list`].
pub struct Kinds<'a> {
    tree: &'a Tree,
    directory: &'a Node,
    /// `None` once no more entries are to be read.
    effort: Option<Effort>,
    previous: Option<DeviceOffset>,
    seeks_left: u8,
}

impl Tree {
    /// Finds the types of the files in `directory`.
    pub fn kinds<'a>(&'a self, directory: &'a Node, effort: Effort) -> Kinds<'a> {
        let is_affordable = effort == Effort::Full || directory.size() <= MAX_DIRECTORY_BYTES;
        Kinds {
            tree: self,
            directory,
            effort: is_affordable.then_some(effort),
            previous: None,
            seeks_left: if self.volume().medium().device().is_drive() {
                SEEKS_ON_DISC
            } else {
                SEEKS_ON_DISK
            },
        }
    }
}

impl Kinds<'_> {
    /// The type of the file `inode`, which is no directory, unless that costs too much. A fault is
    /// left to whoever looks the file up.
    pub fn of(&mut self, inode: u64) -> Option<Kind> {
        let is_plain = |index: &Directory| index.has_plain_members;
        if self.directory.state().directory().is_ok_and(is_plain) {
            return Some(Kind::Regular);
        }
        let effort = self.effort?;
        let at = self.tree.address(inode).ok()?;
        let changed = self.tree.store.dirty().find(at);
        if let Some(node) = changed {
            return node.state().kind().ok();
        }
        if effort == Effort::Cheap && !self.afford(at).ok()? {
            return None;
        }
        let kind = self.read(at);
        // A failing device takes long over each sector.
        if effort == Effort::Cheap && kind.is_err_and(|error| error.is_unread()) {
            self.effort = None;
        }
        kind.ok()
    }

    fn afford(&mut self, at: Address) -> Result<bool> {
        let volume = self.tree.volume();
        let offset = volume.block_size().offset(volume.map(at, 1)?.sector);
        let is_near = |previous: DeviceOffset| previous.0.abs_diff(offset.0) <= NEAR_BYTES;
        if !self.previous.is_some_and(is_near) {
            let Some(left) = self.seeks_left.checked_sub(1) else {
                return Ok(false);
            };
            self.seeks_left = left;
            if self.previous.is_some() {
                volume.prefetch_alone(at);
            }
        }
        self.previous = Some(offset);
        Ok(true)
    }

    fn read(&self, at: Address) -> Result<Kind> {
        let mut head = [0; Tag::SIZE + IcbTag::SIZE];
        self.tree.volume().read(at, 0, &mut head)?;
        let is_entry = Tag::peek(&head).is_ok_and(|tag| {
            matches!(tag.id.get(), id::FILE_ENTRY | id::EXTENDED_FILE_ENTRY)
                && tag.location.get() == at.block.0
        });
        let icb: IcbTag = bytes::load(&head, Tag::SIZE).unwrap_or_default();
        // Nearly every file ends here, and is spared the CRC.
        if is_entry && icb.strategy.get() == STRATEGY_SINGLE && icb.file_type == file_type::REGULAR
        {
            return Ok(Kind::Regular);
        }
        let node = self.tree.store.open_entry(at)?;
        let kind = node.state().kind();
        kind
    }
}
