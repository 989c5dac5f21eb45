// SPDX-License-Identifier: GPL-2.0

//! Finding, making, naming and deleting files.

use super::bound_names::Rebind;
use crate::common::stat::{Kind, Listed};
use crate::env::Vec;
use crate::format::address::Address;
use crate::format::allocation::LongAd;
use crate::format::attribute::DeviceSpace;
use crate::format::entry::{file_type, Entry};
use crate::format::error::{Error, Result, Structure};
use crate::format::identifier::characteristic::{DIRECTORY, HIDDEN};
use crate::format::name::{compress, Units};
use crate::format::time::Time;
use crate::format::{path, windows};
use crate::tree::dir::rename::{self, Named, Order, Rename};
use crate::tree::dir::{index, link, lookup};
use crate::tree::node::rename_order::{self, Direction};
use crate::tree::node::{life, Node, NodeRef};
use crate::tree::xattr::streams;
use crate::tree::Tree;
use crate::volume::space::Claim;
use zerocopy::IntoBytes;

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
    /// The entry that `name` in `directory` leads to.
    pub fn lookup(&self, directory: &Node, name: &[u8]) -> Result<Option<Address>> {
        lookup::find_target(&self.store, directory, name)
    }

    /// The entry of the directory that holds `directory`.
    pub fn parent(&self, directory: &Node) -> Result<Address> {
        let view = lookup::view_directory(&self.store, directory)?;
        let index = view.directory()?;
        match index.parent {
            Some(parent) => Ok(parent.target()),
            None => index.check_whole().and(Err(
                view.damaged(Structure::Directory, "it has no parent identifier")
            )),
        }
    }

    /// Shows `emit` the names from `position` on, until it returns `false`. No lock is held
    /// meanwhile. A directory with a fault gives what can be read, and then the error.
    pub fn list(
        &self,
        directory: &Node,
        position: u64,
        emit: &mut dyn FnMut(Listed<'_>) -> bool,
    ) -> Result {
        lookup::walk(
            &self.store,
            directory,
            position.saturating_mul(4),
            &mut |found, name, mark| {
                let position = u64::from(found.position) | mark;
                Ok(!lookup::is_shown(&self.store, directory, &found.fid, name)
                    || emit(Listed {
                        name,
                        inode: self.inode_number(found.target()),
                        kind: found.fid.has(DIRECTORY).then_some(Kind::Directory),
                        position: position / 4,
                        next: position.saturating_add(found.fid.total_len() as u64) / 4,
                    }))
            },
        )
    }

    /// Fails if the root is no directory, or has a fault and not one name that can be read.
    pub fn check_root(&self) -> Result {
        let root = self.open(self.volume().root())?;
        if self.stat(&root)?.kind != Kind::Directory {
            return Err(Structure::FileSet.damaged(0u32, "its root is not a directory"));
        }
        lookup::scan(&self.store, &root, 0, &mut |_, _| Ok(false))
    }

    /// Makes a file without a name, for [`Self::link`] into `parent` or [`Self::release`].
    pub fn create(&self, parent: &Node, new: &NewFile<'_>) -> Result<NodeRef> {
        self.store.check_writable()?;
        let parent = link::pointer_to(self.volume(), parent);
        self.fill_new(self.create_empty(new)?, parent, new)
    }

    #[inline(never)]
    fn create_empty(&self, new: &NewFile<'_>) -> Result<NodeRef> {
        let file_type = match new.kind {
            Kind::Regular => file_type::REGULAR,
            Kind::Directory => file_type::DIRECTORY,
            Kind::Symlink => file_type::SYMLINK,
            Kind::BlockDevice => file_type::BLOCK_DEVICE,
            Kind::CharacterDevice => file_type::CHARACTER_DEVICE,
            Kind::Fifo => file_type::FIFO,
            Kind::Socket => file_type::SOCKET,
        };
        let unique_id = self.volume().integrity().take_unique_id();
        let mut entry = Entry::new(file_type, self.volume().has_streams(), unique_id, new.now);
        (entry.uid, entry.gid) = (new.uid.into(), new.gid.into());
        entry.set_mode(new.mode);
        life::create(&self.store, &entry, Claim::Growth)
    }

    /// Gives a new `node` what its kind starts with.
    fn fill_new(&self, node: NodeRef, parent: LongAd, new: &NewFile<'_>) -> Result<NodeRef> {
        life::fill(&self.store, node, |node| match new.kind {
            Kind::Directory => index::edit(&self.store, node)?.add_parent(DIRECTORY, parent),
            Kind::Symlink => self.store.edit(node)?.replace(
                &path::encode(new.target, self.store.charset())?,
                Claim::Growth,
            ),
            Kind::BlockDevice | Kind::CharacterDevice => {
                let space = DeviceSpace::new(new.device.0, new.device.1, self.volume().stamp())?;
                self.store
                    .edit_entry(node)?
                    .set_attributes(Vec::from_slice(space.as_bytes())?);
                Ok(())
            }
            _ => Ok(()),
        })
    }

    /// Fails if Windows does not allow `name`.
    pub fn check_windows_name(&self, name: &[u8]) -> Result {
        let recorded = compress(name, self.store.charset())?;
        let objection = Units::parse(&recorded).and_then(windows::objection);
        objection.map_or(Ok(()), |why| Err(Error::Invalid(why)))
    }

    /// Whether `name` in `directory` is marked hidden (4/14.4.3).
    pub fn is_hidden(&self, directory: &Node, name: &[u8]) -> Result<bool> {
        directory.check_unlocked()?;
        let found = lookup::find_in(&self.store, directory, name)?;
        Ok(found.ok_or(Error::NotFound)?.fid.has(HIDDEN))
    }

    /// Sets or clears that mark.
    pub fn set_hidden(&self, directory: &NodeRef, name: &[u8], is_hidden: bool) -> Result {
        if self.is_hidden(directory, name)? == is_hidden {
            return Ok(());
        }
        let txn = self.begin()?;
        self.marking(&txn, Named { directory, name }, &|| {
            let mut edit = index::edit(&self.store, directory)?;
            let found = edit.find(name)?.ok_or(Error::NotFound)?;
            let others = found.fid.characteristics & !HIDDEN;
            let characteristics = if is_hidden { others | HIDDEN } else { others };
            edit.prepare_change(&found)?;
            self.store
                .or_fail(|| edit.repoint(&found, characteristics, found.fid.icb))
        })
    }

    /// Gives `node` the name `name` in `directory`.
    pub fn link(&self, directory: &NodeRef, name: &[u8], node: &NodeRef, now: Time) -> Result {
        let txn = self.begin()?;
        let new = Rebind {
            place: Named { directory, name },
            member: Some(node),
            claim: Claim::Growth,
            is_passing: false,
        };
        self.rebinding(&txn, &[new], || {
            link::link(&txn, directory, name, node, now)
        })
    }

    /// Removes `name`, which leads to `node`, from `directory`. A directory must be empty.
    /// If that was the last name, the blocks stay until [`Self::release`].
    pub fn unlink(&self, directory: &NodeRef, name: &[u8], node: &NodeRef, now: Time) -> Result {
        let txn = self.begin_when(|txn| {
            let is_directory = node.state().is_directory();
            Ok(rename_order::may_lose_name(txn, node)
                || is_directory && rename_order::try_removal(txn, directory, node)?)
        })?;
        let old = Rebind::removal(Named { directory, name });
        self.rebinding(&txn, &[old], || {
            link::unlink(&txn, directory, name, node, now)
        })
    }

    /// Renames a file. A displaced one loses its name as in [`Self::unlink`].
    pub fn rename(&self, rename: &Rename<'_>) -> Result {
        self.rename_leaving(rename, None)
    }

    /// Like [`Self::rename`]. A `whiteout` from [`Self::create`] gets the old name in the same step.
    pub fn rename_leaving(&self, rename: &Rename<'_>, whiteout: Option<&NodeRef>) -> Result {
        self.moving(rename, &|is_passing| {
            let txn = self.begin_when(|txn| {
                let may_displace = rename
                    .displaced
                    .is_none_or(|node| rename_order::may_lose_name(txn, node));
                Ok(may_displace && rename::order(txn, rename, Direction::OneWay)? != Order::Wait)
            })?;
            let names = [
                match whiteout {
                    Some(whiteout) => Rebind::moved(rename.from, whiteout, is_passing),
                    None => Rebind::removal(rename.from),
                },
                Rebind::moved(rename.to, rename.node, is_passing),
            ];
            self.rebinding(&txn, &names, || rename::rename(&txn, rename, whiteout))
        })
    }

    /// Swaps the names of a file and the displaced one.
    ///
    /// No order of two directories keeps both files reachable, so across directories the
    /// displaced one has a spare name for the length of one commit.
    pub fn exchange(&self, rename: &Rename<'_>) -> Result {
        self.moving(rename, &|is_passing| self.swap(rename, is_passing))
    }

    fn swap(&self, rename: &Rename<'_>, is_passing: bool) -> Result {
        let other = rename.displaced.ok_or(Error::NotFound)?;
        let mut order = Order::Wait;
        let txn = self.begin_when(|txn| {
            order = rename::order(txn, rename, Direction::BothWays)?;
            Ok(order != Order::Wait)
        })?;
        let names = [
            Rebind::moved(rename.from, other, is_passing),
            Rebind::moved(rename.to, rename.node, is_passing),
        ];
        let change = || rename::exchange(&txn, rename, other, order);
        let Some(spare) = &self.rebinding(&txn, &names, change)? else {
            return Ok(());
        };
        let directory = rename.to.directory;
        let place = Named {
            directory,
            name: spare,
        };
        self.or_fail(|| self.tell(&txn, &Rebind::moved(place, other, true), None))?;
        drop(txn);
        self.store.or_fail(|| {
            self.commit()?;
            let txn = self.committer.begin(&self.store);
            let old = self.bound_name(directory, spare)?;
            rename::remove_spare_name(&self.store, directory, spare, other)?;
            self.tell(&txn, &Rebind::removal(place), old)
        })
    }

    /// Says that the caller is done with `node`. If it has no name, its blocks are freed.
    pub fn release(&self, node: &NodeRef) {
        streams::release(&self.store, node);
        if node.is_encoded() {
            self.store.dirty().pinned.sweep_if_due();
        }
    }
}
