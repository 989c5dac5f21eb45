// SPDX-License-Identifier: GPL-2.0

//! A stand-in for the VFS: an inode cache and paths, over a [`Tree`].

use super::file::{File, Inode};
use super::Disk;
use crate::secure::User;
use std::cell::RefCell;
use std::collections::btree_map::{BTreeMap, Entry};
use std::rc::Rc;
use udf_core::common::stat::{Kind, Stat};
use udf_core::env::{now, Device};
use udf_core::format::address::Address;
use udf_core::format::error::{Error, Result};
use udf_core::secure;
use udf_core::tree::{Displace, Named, NewFile, Rename, SetMode, Tree, Writeback};
use udf_core::volume::{Options, Volume};

/// A mounted volume. Dropping it without [`Self::unmount`] writes nothing more.
///
/// Paths are relative to the root, which is `""`. The checks that the VFS makes before it calls
/// a filesystem are the caller's.
pub struct Mount {
    /// The core.
    pub tree: Box<Tree>,
    /// Where file content goes if the medium is direct.
    pub(super) disk: Option<Disk>,
    inodes: RefCell<BTreeMap<Address, File>>,
}

impl Writeback for Mount {
    type Error = Error;

    fn write_back(&self) -> Result<bool> {
        self.write_files().map(|()| true)
    }
}

impl Mount {
    /// Mounts `disk` for writing.
    pub fn new(disk: &Disk) -> Result<Self> {
        let mount = Self::read_only(disk)?;
        mount.start_writing()?;
        Ok(mount)
    }

    /// Mounts `disk` for reading.
    pub fn read_only(disk: &Disk) -> Result<Self> {
        disk.drop_cache();
        let mut mount = Self::on_device(Box::new(disk.clone()))?;
        mount.disk = mount
            .tree
            .volume()
            .medium()
            .is_direct()
            .then(|| disk.clone());
        Ok(mount)
    }

    /// Mounts any device for reading. All file content goes through the core.
    pub fn on_device(device: Device) -> Result<Self> {
        let volume = Volume::open(device, &Options::default())?;
        Ok(Self::over(Tree::new(volume, None)?))
    }

    /// Like [`Self::on_device`], for a tree that is open.
    pub fn over(tree: Box<Tree>) -> Self {
        Self {
            tree,
            disk: None,
            inodes: RefCell::default(),
        }
    }

    /// Remounts for writing.
    pub fn start_writing(&self) -> Result {
        self.tree.start_writing(&|at, repair| match self.inode(at) {
            // The kernel has an inode for a locked file too.
            Err(Error::Protected(..)) => repair(&self.tree.open(at)?),
            file => repair(&file?.node),
        })
    }

    /// Writes everything back and closes the volume. No [`File`] may be left.
    pub fn unmount(self) -> Result {
        self.shrink()?;
        assert!(self.inodes.borrow().is_empty(), "a file is in use");
        self.tree.stop_writing()
    }

    /// `syncfs`.
    pub fn sync(&self) -> Result {
        self.write_files()?;
        self.tree.commit()
    }

    pub(super) fn write_files(&self) -> Result {
        self.cached().iter().try_for_each(|f| self.write_back(f))
    }

    /// Does what memory pressure does: evicts the inodes not in use, and drops indexes.
    pub fn shrink(&self) -> Result {
        for file in self.cached() {
            self.write_back(&file)?;
            file.node.drop_indexes();
        }
        self.evict(|_| true);
        Ok(())
    }

    /// The file whose entry is at `at`.
    pub fn inode(&self, at: Address) -> Result<File> {
        if let Some(file) = self.inodes.borrow().get(&at) {
            return Ok(file.clone());
        }
        let node = self.tree.open(at)?;
        secure::unlock(&self.tree, &node)?;
        let kind = self.tree.stat(&node)?.kind;
        self.remember(Inode::new(node, kind))
    }

    /// The file at `path`.
    pub fn open(&self, path: &str) -> Result<File> {
        let mut file = self.inode(self.tree.volume().root())?;
        for name in path.split('/').filter(|name| !name.is_empty()) {
            let at = self.tree.lookup(&file.node, name.as_bytes())?;
            let member = at.map(|at| self.inode(at)).transpose()?;
            let node = member.as_ref().map(|member| &*member.node);
            secure::check_name(&self.tree, &file.node, name.as_bytes(), node)?;
            file = member.ok_or(Error::NotFound)?;
        }
        Ok(file)
    }

    /// Gives up `file`, and deletes it if it has no name and no other user.
    pub fn close(&self, file: File) {
        drop(file);
        self.evict(|file| file.node.links() == 0);
    }

    /// The attributes of `file`.
    pub fn stat(&self, file: &File) -> Result<Stat> {
        let size = file.size();
        self.tree.stat(&file.node).map(|stat| Stat { size, ..stat })
    }

    /// The names in `directory`, with their entries.
    pub fn list(&self, directory: &File) -> Result<Vec<(String, Address)>> {
        let mut names = Vec::new();
        secure::list(&self.tree, &directory.node, 0, &mut |listed| {
            let name = String::from_utf8_lossy(listed.name).into_owned();
            names.push((name, self.tree.address(listed.inode).unwrap()));
            true
        })?;
        Ok(names)
    }

    /// Makes a file without a name, to be linked into `directory`. `target` is a link's.
    pub fn create_unnamed(&self, directory: &File, kind: Kind, target: &[u8]) -> Result<File> {
        let new = NewFile {
            kind,
            mode: 0o755,
            uid: 0,
            gid: 0,
            device: (1, 3),
            target,
            now: now(),
        };
        let node = self.with_room(|| self.tree.create(&directory.node, &new))?;
        self.with_room(|| secure::inherit(&self.tree, &directory.node, &node, &User::ROOT))
            .inspect_err(|_| self.tree.release(&node))?;
        self.remember(Inode::new(node, kind))
    }

    /// Makes a file of any kind.
    pub fn create(&self, path: &str, kind: Kind, target: &[u8]) -> Result<File> {
        let file = self.create_unnamed(&self.parent(path)?.0, kind, target)?;
        match self.link(&file, path) {
            Ok(()) => Ok(file),
            Err(error) => {
                self.close(file);
                Err(error)
            }
        }
    }

    /// Makes a directory.
    pub fn mkdir(&self, path: &str) -> Result {
        self.create(path, Kind::Directory, b"").map(drop)
    }

    /// Makes a regular file with `content`.
    pub fn put(&self, path: &str, content: &[u8]) -> Result {
        self.write_all(&self.create(path, Kind::Regular, b"")?, 0, content)
    }

    /// The content of the regular file at `path`.
    pub fn get(&self, path: &str) -> Result<Vec<u8>> {
        let file = self.open(path)?;
        self.read(&file, 0, file.size())
    }

    /// Gives `file` the name `path`.
    pub fn link(&self, file: &File, path: &str) -> Result {
        let (directory, name) = self.parent(path)?;
        self.with_room(|| self.tree.link(&directory.node, name, &file.node, now()))
    }

    /// `unlink` or `rmdir`.
    pub fn remove(&self, path: &str) -> Result {
        let (directory, name) = self.parent(path)?;
        let file = self.open(path)?;
        self.with_room(|| self.tree.unlink(&directory.node, name, &file.node, now()))?;
        self.close(file);
        Ok(())
    }

    /// `rename`, or with `exchange` its `RENAME_EXCHANGE`.
    pub fn rename(&self, from: &str, to: &str, exchange: bool) -> Result {
        let how = if exchange {
            Displace::Exchange
        } else {
            Displace::Replace
        };
        self.rename_as(from, to, how)
    }

    /// `rename` with `RENAME_WHITEOUT`.
    pub fn rename_with_whiteout(&self, from: &str, to: &str) -> Result {
        let whiteout = self.create_unnamed(&self.parent(from)?.0, Kind::CharacterDevice, b"")?;
        let result = self.rename_as(from, to, Displace::ReplaceLeaving(&whiteout.node));
        self.close(whiteout);
        result
    }

    fn rename_as(&self, from: &str, to: &str, how: Displace<'_>) -> Result {
        let source = self.parent(from)?;
        let target = self.parent(to)?;
        let file = self.open(from)?;
        let displaced = match self.open(to) {
            Err(Error::NotFound) => None,
            file => Some(file?),
        };
        let [from, to] = [&source, &target].map(|(directory, name)| Named {
            directory: &directory.node,
            name,
        });
        let rename = Rename {
            from,
            node: &file.node,
            to,
            displaced: displaced.as_ref().map(|file| &file.node),
            now: now(),
        };
        self.tree
            .rename_cached(self, &rename, how, || self.write_back(&file))?;
        displaced.into_iter().for_each(|file| self.close(file));
        Ok(())
    }

    /// Sets or removes an extended attribute.
    pub fn set_xattr(&self, file: &File, name: &str, value: Option<&[u8]>) -> Result {
        let node = &file.node;
        let name = name.as_bytes();
        self.with_room(|| self.tree.set_xattr(node, name, value, SetMode::Any, now()))
    }

    /// Every extended attribute of `file`.
    pub fn xattrs(&self, file: &File) -> Result<BTreeMap<String, Vec<u8>>> {
        let mut names = Vec::new();
        self.tree.list_xattrs(&file.node, &mut |name| {
            names.push(name.to_vec());
            Ok(())
        })?;
        let with_value = |name: Vec<u8>| {
            let value = self.tree.get_xattr(&file.node, &name)?;
            Ok((String::from_utf8_lossy(&name).into(), value.to_vec()))
        };
        names.into_iter().map(with_value).collect()
    }

    /// Runs `operation`, and again after a sync if it finds the volume full.
    pub fn with_room<T>(&self, operation: impl Fn() -> Result<T>) -> Result<T> {
        self.tree.retry_on_enospc(self, operation)
    }

    fn parent<'a>(&self, path: &'a str) -> Result<(File, &'a [u8])> {
        let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
        Ok((self.open(directory)?, name.as_bytes()))
    }

    fn remember(&self, inode: Inode) -> Result<File> {
        match self.inodes.borrow_mut().entry(inode.node.address()) {
            Entry::Vacant(slot) => Ok(slot.insert(Rc::new(inode)).clone()),
            Entry::Occupied(_) => Err(Error::Invalid("two files have one entry")),
        }
    }

    fn cached(&self) -> Vec<File> {
        self.inodes.borrow().values().cloned().collect()
    }

    fn evict(&self, chosen: impl Fn(&File) -> bool) {
        self.inodes.borrow_mut().retain(|_, file| {
            let goes = Rc::strong_count(file) == 1 && chosen(file);
            if goes {
                self.tree.release(&file.node);
            }
            !goes
        });
    }
}
