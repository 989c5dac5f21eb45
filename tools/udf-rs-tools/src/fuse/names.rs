// SPDX-License-Identifier: GPL-2.0

//! The operations on names.

use super::attributes::{FIXED, IMMUTABLE};
use super::failure::Result;
use super::{Inode, Mounted, Node, Object, ROOT};
use fuser::Errno;
use udf_core::common::stat::{Kind, Listed};
use udf_core::env::{self, now};
use udf_core::format::error::{Error, Structure};
use udf_core::format::name::NAME_MAX;
use udf_core::secure::{self, log::action, Purpose};
use udf_core::tree::{Displace, Named, NewFile, Rename};

const SETGID: u16 = 0o2000;
/// The positions that `.` and `..` take in a listing.
const DOTS: u64 = 2;

/// A directory and a name in it.
pub(super) type Place<'a> = (u64, &'a [u8]);

/// One name of a listing.
pub(super) struct Member {
    pub name: Vec<u8>,
    pub number: u64,
    pub kind: Kind,
    /// Where the listing goes on.
    pub next: u64,
}

impl Mounted {
    /// Runs `work` on the file at `place`, which is kept only if the kernel gets a reference.
    pub(super) fn with_member<T>(
        &mut self,
        (directory, name): Place,
        work: impl FnOnce(&mut Self, Option<u64>) -> Result<T>,
    ) -> Result<T> {
        if name.len() > NAME_MAX {
            return Err(Error::NameTooLong.into());
        }
        let parent = self.inode(directory)?;
        self.check_use(parent, Purpose::Names)?;
        let found = match self.object(parent)? {
            Object::Udf(tree, node) => tree.lookup(node, name)?.map(|at| tree.inode_number(at)),
            Object::Iso(iso, node) => iso.lookup(node, name, &mut env::Vec::new())?,
        };
        let found = found.map(|number| self.renumber(number));
        found.map(|number| self.load(number)).transpose()?;
        let checked = self.check_name((directory, name), found);
        let result = checked.and_then(|()| work(self, found));
        found.inspect(|&number| self.forget(number, 0));
        result
    }

    fn check_name(&self, (directory, name): Place, member: Option<u64>) -> Result {
        let Object::Udf(tree, directory) = self.object(self.inode(directory)?)? else {
            return Ok(());
        };
        let node = member.map(|number| self.inode(number)?.node());
        let node = node.transpose()?;
        if let Some(deleted) = node.filter(|node| node.links() == 0) {
            let why = "a name leads to a deleted file";
            return Err(Structure::Directory
                .damaged(deleted.address().block, why)
                .into());
        }
        secure::check_name(tree, directory, name, node.map(|node| &**node))?;
        Ok(())
    }

    /// Up to `most` names of a directory from `position` on.
    pub(super) fn list(&mut self, number: u64, position: u64, most: usize) -> Result<Vec<Member>> {
        let inode = self.inode(number)?;
        let object = self.object(inode)?;
        let mut members = Vec::new();
        if position < DOTS {
            self.log(inode, action::READ, &[])?;
            let parent = match object {
                Object::Udf(tree, node) => tree.parent(node).map(|at| tree.inode_number(at)),
                Object::Iso(iso, node) => iso.parent(node),
            };
            let parent = parent.map_or(ROOT, |parent| self.renumber(parent));
            let dots = [(".", number, 1), ("..", parent, DOTS)];
            members.extend(dots[position as usize..].iter().map(|it| Member {
                name: it.0.into(),
                number: it.1,
                kind: Kind::Directory,
                next: it.2,
            }));
        }
        let add = &mut |listed: Listed<'_>| {
            members.push(Member {
                name: listed.name.to_vec(),
                number: self.renumber(listed.inode),
                kind: listed.kind.unwrap_or(Kind::Regular),
                next: listed.next + DOTS,
            });
            members.len() < most
        };
        let from = position.saturating_sub(DOTS);
        let listed = match object {
            Object::Udf(tree, node) => secure::list(tree, node, from, add),
            Object::Iso(iso, node) => iso.list(node, from, add),
        };
        // The next call meets the fault again, with no name before it.
        if members.is_empty() {
            listed?;
        }
        Ok(members)
    }

    /// An identifier tells only whether it names a directory, and a FUSE listing needs the type.
    pub(super) fn kind_of(&mut self, member: &Member) -> Kind {
        if member.kind != Kind::Regular {
            return member.kind;
        }
        let kind = self.load(member.number).map(|inode| inode.kind);
        self.forget(member.number, 0);
        kind.unwrap_or(member.kind)
    }

    /// Makes a file without a name, to be linked into `directory`.
    pub(super) fn create(&mut self, directory: u64, mut new: NewFile, umask: u16) -> Result<u64> {
        let parent = self.inode(directory)?;
        let inherited = self.stat(parent)?;
        if inherited.mode & SETGID != 0 {
            new.gid = inherited.gid.unwrap_or(new.gid);
            if new.kind == Kind::Directory {
                new.mode |= SETGID;
            }
        }
        new.uid = self.options.uid.unwrap_or(new.uid);
        new.gid = self.options.gid.unwrap_or(new.gid);
        let acls = self.acls_for(parent.node()?, &mut new, umask)?;
        let directory = parent.node()?;
        let node = self.change(|tree| tree.create(directory, &new))?;
        let tree = self.tree()?;
        let completed = self
            .pass_on(parent, &node)
            .and_then(|()| self.give_acls(&node, &acls, new.mode));
        completed.inspect_err(|_| tree.release(&node))?;
        let number = self.renumber(tree.inode_number(node.address()));
        if self.inodes.contains_key(&number) {
            let why = "a block in use is marked free";
            let cause = Structure::SpaceBitmap.damaged(node.address().block, why);
            return Err(tree.fail(cause).into());
        }
        self.remember(number, Node::Udf(node), new.kind);
        Ok(number)
    }

    pub(super) fn link(&self, (directory, name): Place, number: u64) -> Result {
        let (parent, inode) = (self.inode(directory)?, self.inode(number)?);
        self.check_new_name(name)?;
        self.refuse_if(directory, IMMUTABLE)?;
        self.refuse_if(number, FIXED)?;
        self.allow_link((parent, name), inode)?;
        let (parent, node) = (parent.node()?, inode.node()?);
        self.change(|tree| tree.link(parent, name, node, now()))
    }

    pub(super) fn unlink(&mut self, place: Place) -> Result {
        self.with_member(place, |this, found| {
            let (parent, name) = (this.inode(place.0)?, place.1);
            let inode = this.inode(found.ok_or(Errno::ENOENT)?)?;
            this.check_removal(parent, inode)?;
            this.allow_unlink((parent, name), inode)?;
            let (parent, node) = (parent.node()?, inode.node()?);
            this.change(|tree| tree.unlink(parent, name, node, now()))
        })
    }

    /// The kernel has already refused what `RENAME_NOREPLACE` forbids.
    pub(super) fn rename(&mut self, from: Place, to: Place, how: Displace) -> Result {
        if !matches!(how, Displace::Exchange) {
            self.check_new_name(to.1)?;
        }
        self.with_member(from, |this, moved| {
            this.with_member(to, |this, displaced| {
                let inode = this.inode(moved.ok_or(Errno::ENOENT)?)?;
                let displaced = displaced.map(|number| this.inode(number)).transpose()?;
                let (from, to) = ((this.inode(from.0)?, from.1), (this.inode(to.0)?, to.1));
                this.check_removal(from.0, inode)?;
                this.refuse_if(to.0.number, IMMUTABLE)?;
                displaced.map_or(Ok(()), |it| this.check_removal(to.0, it))?;
                this.allow_rename([from, to], inode, displaced, how)?;
                let rename = Rename {
                    from: named(from)?,
                    node: inode.node()?,
                    to: named(to)?,
                    displaced: displaced.map(Inode::node).transpose()?,
                    now: now(),
                };
                this.touch();
                let tree = this.tree()?;
                Ok(tree.rename_cached(&*this, &rename, how, || this.write_file(inode))?)
            })
        })
    }

    fn check_removal(&self, directory: &Inode, member: &Inode) -> Result {
        self.refuse_if(directory.number, FIXED)?;
        self.refuse_if(member.number, FIXED)
    }

    fn check_new_name(&self, name: &[u8]) -> Result {
        if self.options.windows_names {
            self.tree()?.check_windows_name(name)?;
        }
        Ok(())
    }
}

pub(super) fn named<'a>((directory, name): (&'a Inode, &'a [u8])) -> Result<Named<'a>> {
    let directory = directory.node()?;
    Ok(Named { directory, name })
}
