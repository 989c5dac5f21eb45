// SPDX-License-Identifier: GPL-2.0

//! Inodes: making them from nodes, and carrying their attributes both ways.

use super::{Format, Inode, InodeRef, Locked, Mounted, Node, Object, SuperBlock, UdfFs};
use crate::common::stat::{self, Stat};
use crate::env::Vec;
use crate::format::error::{Error as CoreError, Result as CoreResult, Structure};
use crate::format::time::Time;
use crate::linux::fs::fileattr;
use crate::linux::fs::inode::Times;
use crate::linux::fs::inode_cache::{Attributes, Describe, Kind};
use crate::linux::fs::inode_operations::{self, Iattr, Kstat};
use crate::secure::log::action;
use crate::tree::Update;
use kernel::prelude::*;

/// All that an inode is made from.
pub(super) struct Description {
    stat: Stat,
    /// The target of a symbolic link, unless it is damaged.
    target: Option<Vec<u8>>,
    may_have_xattrs: bool,
}

/// The kernel's form of `kind`.
pub(super) fn kind(
    kind: stat::Kind,
    (major, minor): (u32, u32),
    target: Option<&[u8]>,
) -> Kind<'_> {
    match kind {
        stat::Kind::Regular => Kind::Regular,
        stat::Kind::Directory => Kind::Directory,
        stat::Kind::Symlink => Kind::Symlink(target),
        stat::Kind::BlockDevice => Kind::BlockDevice(major, minor),
        stat::Kind::CharacterDevice => Kind::CharacterDevice(major, minor),
        stat::Kind::Fifo => Kind::Fifo,
        stat::Kind::Socket => Kind::Socket,
    }
}

impl Describe for Description {
    fn attributes(&self) -> Attributes<'_> {
        let stat = &self.stat;
        let target = self.target.as_deref();
        Attributes {
            kind: kind(stat.kind, stat.device, target),
            mode: stat.mode,
            uid: stat.uid,
            gid: stat.gid,
            links: stat.links,
            size: target.map_or(stat.size, |target| target.len() as u64),
            times: Times {
                accessed: stat.accessed,
                modified: stat.modified,
                changed: stat.changed,
            },
            generation: stat.generation,
            may_have_xattrs: self.may_have_xattrs,
        }
    }
}

impl Object<'_> {
    #[inline(always)]
    pub(super) fn stat(self) -> CoreResult<Stat> {
        match self {
            Self::Udf(tree, node) => tree.stat(node),
            Self::Iso(iso, node) => Ok(iso.stat(node)),
        }
    }
}

impl Mounted {
    /// What is shown of `object`.
    #[inline(always)]
    pub(super) fn describe(&self, object: Object<'_>) -> CoreResult<Description> {
        let mut stat = object.stat()?;
        self.apply_options(object, &mut stat)?;
        let target = (stat.kind == stat::Kind::Symlink).then(|| match object {
            Object::Udf(tree, node) => tree.read_link(node),
            Object::Iso(iso, node) => iso.read_link(node),
        });
        let target = match target.transpose() {
            // Such a link can still be listed and removed.
            Err(
                cause @ (CoreError::Damaged { .. } | CoreError::NameTooLong | CoreError::TooBig),
            ) => {
                self.report(cause);
                None
            }
            target => target?,
        };
        let may_have_xattrs =
            matches!(object, Object::Udf(tree, node) if tree.may_have_xattrs(node));
        Ok(Description {
            stat,
            target,
            may_have_xattrs,
        })
    }

    fn open_node(&self, number: u64, from_handle: bool) -> CoreResult<Node> {
        Ok(match &self.format {
            Format::Udf(tree) if from_handle => Node::Udf(tree.open_handle(tree.address(number)?)?),
            Format::Udf(tree) => Node::Udf(tree.open(tree.address(number)?)?),
            Format::Iso(iso) => Node::Iso(iso.shared_node(number)?),
        })
    }
}

impl SuperBlock {
    /// The inode `number`, which a directory leads to.
    pub(super) fn open_inode(&self, number: u64) -> CoreResult<InodeRef<'_>> {
        self.find_inode(number, false)
    }

    /// The inode `number` of the root directory.
    pub(super) fn root(&self, number: u64) -> CoreResult<InodeRef<'_>> {
        let root = self.open_inode(number)?;
        if root.is_directory() {
            Ok(root)
        } else {
            Err(Structure::FileSet.damaged(0u32, "its root is not a directory"))
        }
    }

    pub(super) fn find_inode(&self, number: u64, from_handle: bool) -> CoreResult<InodeRef<'_>> {
        let mounted = self.data();
        let mut cause = CoreError::NoMemory;
        let inode = self.inode(number, || {
            let mut keep = |error: CoreError| {
                cause = error;
                Error::from(error)
            };
            let node = mounted.open_node(number, from_handle).map_err(&mut keep)?;
            let description = mounted.describe(mounted.object(&node)?).map_err(keep)?;
            Ok((node, description))
        });
        inode.map_err(|_| cause)
    }
}

impl Inode {
    /// Gives the node `update`, and the inode's times.
    ///
    /// Faults and reads set times without the inode's lock. Whoever is the last to reach the node
    /// may have come with older ones, and so looks again.
    pub(super) fn record(&self, mut update: Update) -> Result {
        let tree = self.mounted().tree()?;
        let node = self.node()?;
        loop {
            let times = self.times();
            update.accessed = Some(times.accessed);
            update.modified = Some(times.modified);
            update.changed = Some(times.changed);
            let result = tree.update(node, &update);
            self.super_block().touch();
            self.mounted().read(result)?;
            if self.times() == times {
                return Ok(());
            }
        }
    }

    /// Follows a node whose attributes changed at `now`. A fault or a read may have given it
    /// the inode's older times since.
    pub(super) fn attributes_changed(&self, now: Time) {
        if self.times().changed != now {
            self.set_changed(now);
            // The change itself has been made, and must not be reported as failed.
            let _ = self.record(Update::default());
        }
    }
}

impl fileattr::Operations for UdfFs {
    fn flags(inode: &Inode) -> u32 {
        match inode.object() {
            Ok(Object::Udf(tree, node)) => tree.flags(node),
            _ => 0,
        }
    }

    fn set_flags(inode: &Inode, flags: u32) -> Result {
        let sb = inode.super_block();
        let node = inode.node()?;
        let now = inode.now();
        // What a new file inherits is no change of its attributes.
        if inode.links() > 0 {
            inode.allow(action::WRITE_ATTRIBUTES, &[])?;
        }
        sb.retry_on_enospc(|| sb.change(|tree| tree.set_flags(node, flags, now)))?;
        inode.attributes_changed(now);
        Ok(())
    }
}

impl inode_operations::Operations for UdfFs {
    fn getattr(inode: &Inode) -> Result<Kstat> {
        inode.log(action::READ_ATTRIBUTES, &[])?;
        let (allocated, created) = match inode.object()? {
            Object::Udf(tree, node) => inode.mounted().read(tree.getattr(node))?,
            Object::Iso(iso, node) => {
                let stat = iso.stat(node);
                (stat.allocated, stat.created)
            }
        };
        let is_direct = inode.is_direct();
        Ok(Kstat {
            allocated,
            created,
            is_direct,
        })
    }

    fn setattr(inode: &Locked, change: &Iattr<'_, Self>) -> Result {
        let node = inode.node()?;
        let (uid, gid) = change.owner();
        let options = *inode.mounted().tunable.read();
        let is_overridden = |new: Option<u32>, fixed: Option<u32>| {
            new.zip(fixed).is_some_and(|(new, fixed)| new != fixed)
        };
        if is_overridden(uid, options.uid) || is_overridden(gid, options.gid) {
            return Err(EPERM);
        }
        inode.allow(
            change
                .size()
                .map_or(action::WRITE_ATTRIBUTES, |_| action::TRUNCATE),
            &[],
        )?;
        // The inode must not change if its node cannot.
        let sb = inode.super_block();
        sb.retry_on_enospc(|| sb.change(|tree| tree.update(node, &Update::default())))?;
        if let Some(size) = change.size() {
            let is_new = size != inode.size();
            inode.truncate(size)?;
            // Unlike ftruncate(2), truncate(2) leaves the times to the file system.
            if is_new {
                inode.set_modified(inode.now());
            }
        }
        change.apply();
        let mode = change.mode();
        if let Some(mode) = mode {
            inode.show_mode(mode)?;
        }
        inode.record(Update {
            mode,
            uid,
            gid,
            ..Update::default()
        })
    }
}
