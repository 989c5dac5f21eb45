// SPDX-License-Identifier: GPL-2.0

//! The operations on names.

use super::{inode, Inode, InodeRef, Locked, Mounted, Node, Object, SuperBlock, UdfFs};
use crate::common::stat::{self, Listed};
use crate::env::Vec;
use crate::format::error::{Error as CoreError, Structure};
use crate::format::name::NAME_MAX;
use crate::format::time::Time;
use crate::linux::fs::directory::{self, Created, Entry, Rename, Request, Unnamed};
use crate::linux::fs::dos_attrib;
use crate::linux::fs::file::Listing;
use crate::linux::fs::inode_cache::Kind;
use crate::linux::prelude::*;
use crate::secure::{self, log::action};
use crate::tree::{self, Displace, Effort, Named, NewFile};

impl directory::Operations for UdfFs {
    fn lookup<'a>(
        directory: &'a Inode,
        name: &[u8],
        spelling: &mut Vec<u8>,
    ) -> Result<Option<InodeRef<'a>>> {
        if name.len() > NAME_MAX {
            return Err(ENAMETOOLONG);
        }
        let sb = directory.super_block();
        let mounted = directory.mounted();
        let number = mounted.read(match directory.object()? {
            Object::Udf(tree, node) => tree
                .lookup(node, name)
                .map(|at| at.map(|at| tree.inode_number(at))),
            Object::Iso(iso, node) => iso.lookup(node, name, spelling),
        })?;
        directory.offer_index();
        let Some(number) = number else {
            return Ok(None);
        };
        // Only damage leaves a name behind when the last link of its file has gone.
        let deleted = Structure::Directory.damaged(number, "a name leads to a deleted file");
        let inode = mounted.read(match sb.open_inode(number) {
            Ok(inode) if inode.links() == 0 => Err(deleted),
            Err(CoreError::NotFound) => Err(deleted),
            inode => inode,
        })?;
        Ok(Some(inode))
    }

    fn parent(directory: &Inode) -> Result<InodeRef<'_>> {
        let number = match directory.object()? {
            Object::Udf(tree, node) => tree.parent(node).map(|at| tree.inode_number(at)),
            Object::Iso(iso, node) => iso.parent(node),
        };
        let parent = number.and_then(|number| directory.super_block().open_inode(number));
        let parent = directory.mounted().read(parent)?;
        parent.is_directory().then_some(parent).ok_or(EUCLEAN)
    }

    fn nfs_get_inode(sb: &SuperBlock, number: u64) -> Result<InodeRef<'_>> {
        sb.find_inode(number, true).map_err(|cause| match cause {
            _ if cause.is_transient() => sb.data().log(cause),
            _ => ESTALE,
        })
    }

    fn create<'a>(
        directory: &Inode,
        inode: Unnamed<'a, Self>,
        request: &Request<'_>,
    ) -> Result<Created<'a, Self>> {
        let sb = directory.super_block();
        let mounted = directory.mounted();
        let parent = directory.node()?;
        let tree = mounted.tree()?;
        let new = new_file(directory, request);
        let node = sb.retry_on_enospc(|| sb.change(|tree| tree.create(parent, &new)))?;
        let complete = || {
            sb.retry_on_enospc(|| directory.pass_on(&node))?;
            let describe = || mounted.read(mounted.describe(Object::Udf(tree, &node)));
            let number = tree.inode_number(node.address());
            inode.init(number, Node::Udf(node.clone()), describe)
        };
        complete().map_err(|mut error| {
            if error == EBUSY {
                let cause = Structure::SpaceBitmap
                    .damaged(node.address().block, "a block in use is marked free");
                error = sb
                    .wrote(Err::<(), _>(tree.fail(cause)))
                    .err()
                    .unwrap_or(error);
            }
            tree.release(&node);
            error
        })
    }

    fn link((directory, name): Entry<'_, Self>, inode: &Inode) -> Result {
        let sb = directory.super_block();
        let now = directory.now();
        let parent = directory.node()?;
        let node = inode.node()?;
        directory.mounted().check_new_name(name)?;
        inode.allow(0, &[])?;
        directory.allow_name(name, inode)?;
        directory.allow_member(inode)?;
        directory.log(action::WRITE, name)?;
        sb.retry_on_enospc(|| sb.change(|tree| tree.link(parent, name, node, now)))?;
        directory.names_changed(now)?;
        inode.links_changed(now)
    }

    fn unlink((directory, name): Entry<'_, Self>, inode: &Inode) -> Result {
        let sb = directory.super_block();
        let now = directory.now();
        let parent = directory.node()?;
        let node = inode.node()?;
        inode.allow_unlinking()?;
        directory.log(action::REMOVE, name)?;
        directory.note_vacancy(name, inode)?;
        sb.retry_on_enospc(|| sb.change(|tree| tree.unlink(parent, name, node, now)))?;
        directory.names_changed(now)?;
        inode.links_changed(now)
    }

    fn rename(rename: &Rename<'_, Self>) -> Result {
        let Rename {
            from,
            inode,
            to,
            displaced,
            exchange,
            whiteout,
        } = *rename;
        if !exchange {
            inode.mounted().check_new_name(to.1)?;
        }
        allow_rename(rename)?;
        let sb = inode.super_block();
        let now = inode.now();
        let request = tree::Rename {
            from: Named {
                directory: from.0.node()?,
                name: from.1,
            },
            node: inode.node()?,
            to: Named {
                directory: to.0.node()?,
                name: to.1,
            },
            displaced: displaced.map(Inode::node).transpose()?,
            now,
        };
        let how = match whiteout {
            _ if exchange => Displace::Exchange,
            Some(whiteout) => Displace::ReplaceLeaving(whiteout.node()?),
            None => Displace::Replace,
        };
        sb.data().tree()?.rename_cached(sb, &request, how, || {
            if inode.is_dirty(0..u64::MAX) {
                inode.write_and_wait(0..u64::MAX)?;
            }
            Ok(())
        })?;
        from.0.names_changed(now)?;
        to.0.names_changed(now)?;
        // What only moves may not be locked, so its count of links must be left alone.
        inode.attributes_changed(now);
        match displaced {
            Some(displaced) if exchange => displaced.attributes_changed(now),
            Some(displaced) => displaced.links_changed(now)?,
            None => {}
        }
        whiteout.map_or(Ok(()), |whiteout| whiteout.links_changed(now))
    }
}

impl dos_attrib::Operations for UdfFs {
    fn is_hidden(directory: &Inode, name: &[u8]) -> Result<bool> {
        let mounted = directory.mounted();
        mounted.read(mounted.tree()?.is_hidden(directory.node()?, name))
    }

    fn set_hidden(directory: &Inode, name: &[u8], inode: &Inode, on: bool) -> Result {
        let sb = directory.super_block();
        let parent = directory.node()?;
        inode.allow(action::WRITE_ATTRIBUTES, &[])?;
        directory.log(action::WRITE_ATTRIBUTES, name)?;
        sb.retry_on_enospc(|| sb.change(|tree| tree.set_hidden(parent, name, on)))?;
        inode.attributes_changed(inode.now());
        Ok(())
    }
}

impl Mounted {
    /// Applies `windows_names`.
    fn check_new_name(&self, name: &[u8]) -> Result {
        if self.tunable.read().windows_names {
            self.tree()?.check_windows_name(name)?;
        }
        Ok(())
    }
}

/// A file that moves loses a name and gains one. Each directory logs its side.
fn allow_rename(rename: &Rename<'_, UdfFs>) -> Result {
    let from = rename.from;
    let to = rename.to;
    rename.inode.allow_unlinking()?;
    let moves = from.0.number() != to.0.number();
    if moves {
        to.0.allow_member(rename.inode)?;
    }
    if let Some(displaced) = rename.displaced {
        displaced.allow_unlinking()?;
        displaced.allow_replacement(rename.inode)?;
        if rename.exchange {
            rename.inode.allow_replacement(displaced)?;
            if moves {
                from.0.allow_member(displaced)?;
            }
        } else {
            to.0.log(action::REMOVE, to.1)?;
        }
    } else {
        to.0.allow_name(to.1, rename.inode)?;
    }
    if let Some(whiteout) = rename.whiteout {
        from.0.allow_member(whiteout)?;
    }
    from.0.note_vacancy(from.1, rename.inode)?;
    from.0.log(action::RENAME, from.1)?;
    to.0.log(action::RENAME, to.1)
}

fn new_file<'a>(directory: &Inode, request: &Request<'a>) -> NewFile<'a> {
    let (kind, device, target) = match request.kind {
        Kind::Regular => (stat::Kind::Regular, None, None),
        Kind::Directory => (stat::Kind::Directory, None, None),
        Kind::Symlink(target) => (stat::Kind::Symlink, None, target),
        Kind::BlockDevice(major, minor) => (stat::Kind::BlockDevice, Some((major, minor)), None),
        Kind::CharacterDevice(major, minor) => {
            (stat::Kind::CharacterDevice, Some((major, minor)), None)
        }
        Kind::Fifo => (stat::Kind::Fifo, None, None),
        Kind::Socket => (stat::Kind::Socket, None, None),
    };
    let options = directory.mounted().tunable.read();
    NewFile {
        kind,
        mode: request.mode,
        uid: options.uid.unwrap_or(request.uid),
        gid: options.gid.unwrap_or(request.gid),
        device: device.unwrap_or_default(),
        target: target.unwrap_or_default(),
        now: directory.now(),
    }
}

impl Locked {
    /// Follows the node of a directory whose names changed at `now`.
    fn names_changed(&self, now: Time) -> Result {
        let node = self.node()?;
        self.set_size(node.size());
        self.set_links(node.links());
        self.set_modified(now);
        Ok(())
    }
}

impl Inode {
    /// Follows the node of a file that gained or lost a name at `now`.
    fn links_changed(&self, now: Time) -> Result {
        let links = self.node()?.links();
        self.set_links(links);
        match links {
            0 => self.set_changed(now),
            _ => self.attributes_changed(now),
        }
        Ok(())
    }

    /// Adds the names of this directory to `listing`, until it is full.
    pub(super) fn iterate_shared(&self, listing: &mut Listing<'_>) -> Result {
        self.offer_index();
        let position = listing.position();
        // overlayfs takes a name of unknown type not to be a whiteout.
        let effort = if listing.is_unlimited() {
            Effort::Full
        } else {
            Effort::Cheap
        };
        let mut kinds = match self.object()? {
            Object::Udf(tree, node) => Some(tree.kinds(node, effort)),
            Object::Iso(..) => None,
        };
        let add = &mut |listed: Listed<'_>| {
            let kind = listed.kind.or_else(|| kinds.as_mut()?.of(listed.inode));
            let kind = kind.map(|kind| inode::kind(kind, (0, 0), None));
            listing.add(
                listed.name,
                listed.inode,
                kind,
                listed.position..listed.next,
            )
        };
        self.mounted().read(match self.object()? {
            Object::Udf(tree, node) => secure::list(tree, node, position, add),
            Object::Iso(iso, node) => iso.list(node, position, add),
        })
    }
}
