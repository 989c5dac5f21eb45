// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, the windows on streams, and ACLs.
//!
//! The kernel enforces ACLs, and leaves it to a FUSE server to keep them in step with the mode.

use super::attributes::FIXED;
use super::failure::{Failure, Result};
use super::{Inode, Mounted, Object};
use crate::common::acl::{self, ACCESS, DEFAULT};
use crate::common::xattr::{parse_window, USER, VALUE_MAX};
use fuser::Errno;
use udf_core::common::stat::Kind;
use udf_core::env::now;
use udf_core::format::error::Error;
use udf_core::secure::{self, log::action};
use udf_core::tree::{NewFile, NodeRef, SetMode, Update};

const TRUSTED: &[u8] = b"trusted.";
const SETGID: u16 = 0o2000;

/// ACLs by the names of their attributes.
type Acls = Vec<(&'static [u8], Vec<u8>)>;

/// The stream that the attribute `name` stands for, and the offset if it is a window.
fn stream_of(name: &[u8]) -> Result<(Option<&[u8]>, Option<u64>)> {
    let spaces = [USER, TRUSTED, b"security."];
    if !acl::is_acl(name) && !spaces.iter().any(|space| name.starts_with(space)) {
        return Err(Errno::EOPNOTSUPP.into());
    }
    Ok(match parse_window(name) {
        Some((offset, stream)) => (Some(stream), Some(offset)),
        None => (name.strip_prefix(USER), None),
    })
}

impl Mounted {
    pub(super) fn get_xattr(&self, number: u64, name: &[u8]) -> Result<Vec<u8>> {
        let inode = self.inode(number)?;
        let Object::Udf(tree, node) = self.object(inode)? else {
            return Err(Errno::ENODATA.into());
        };
        if acl::is_acl(name) {
            return self.acl(node, name)?.ok_or(Errno::ENODATA.into());
        }
        let (stream, window) = stream_of(name)?;
        match stream.filter(|_| inode.is_protected()) {
            Some(stream) => self.allow_stream(inode, stream, None)?,
            None => secure::check_attributes(tree, node)?,
        }
        let Some((stream, offset)) = stream.zip(window) else {
            return match tree.get_xattr(node, name) {
                Err(Error::TooBig) => Err(Errno::E2BIG.into()),
                value => Ok(value?.to_vec()),
            };
        };
        let mut value = vec![0; VALUE_MAX];
        let (len, _) = tree.read_stream(node, stream, offset, &mut value)?;
        value.truncate(len);
        Ok(value)
    }

    /// The names, each ended by a zero.
    pub(super) fn list_xattrs(&self, number: u64) -> Result<Vec<u8>> {
        let mut names = Vec::new();
        if let Object::Udf(tree, node) = self.object(self.inode(number)?)? {
            secure::check_attributes(tree, node)?;
            let add = &mut |name: &[u8]| {
                let is_shown = self.caller.uid == 0 || !name.starts_with(TRUSTED);
                if is_shown && names.len() <= VALUE_MAX {
                    names.extend(name.iter().chain(&[0]));
                }
                Ok(())
            };
            tree.list_xattrs(node, add)?;
            secure::list_acls(tree, node, add)?;
        }
        let fits = names.len() <= VALUE_MAX;
        fits.then_some(names).ok_or(Errno::E2BIG.into())
    }

    pub(super) fn set_xattr(
        &self,
        number: u64,
        name: &[u8],
        value: Option<&[u8]>,
        mode: SetMode,
    ) -> Result {
        let inode = self.inode(number)?;
        let node = inode.node()?;
        self.refuse_if(number, FIXED)?;
        let (stream, window) = stream_of(name)?;
        match stream.filter(|_| inode.is_protected()) {
            Some(stream) => self.allow_stream(inode, stream, Some(value))?,
            None => self.allow(inode, action::WRITE_ATTRIBUTES, &[])?,
        }
        match (stream.zip(window), value, mode) {
            _ if acl::is_acl(name) => self.set_acl(inode, name, value),
            (None, ..) => self.change(|tree| tree.set_xattr(node, name, value, mode, now())),
            (Some((stream, offset)), Some(data), SetMode::Any) => {
                self.change(|tree| tree.write_stream(node, stream, (offset, data), true, now()))
            }
            _ => Err(Errno::EINVAL.into()),
        }
    }

    fn acl(&self, node: &NodeRef, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let tree = self.tree()?;
        let value = if tree.is_secure() {
            secure::acl(tree, node, name == DEFAULT)?
        } else {
            match tree.get_xattr(node, name) {
                Err(Error::NoAttribute) => None,
                value => Some(value?),
            }
        };
        Ok(value.map(|value| value.to_vec()))
    }

    /// Records or removes an ACL of a file whose mode is to be `mode`.
    fn store_acl(&self, node: &NodeRef, name: &[u8], value: Option<&[u8]>, mode: u16) -> Result {
        let stored = self.change(|tree| {
            if tree.is_secure() {
                secure::set_acl(tree, node, value, (name == ACCESS).then_some(mode))
            } else {
                tree.set_xattr(node, name, value, SetMode::Any, now())
            }
        });
        match stored {
            Err(Failure::Core(Error::NoAttribute)) => Ok(()),
            stored => stored,
        }
    }

    fn set_acl(&self, inode: &Inode, name: &[u8], mut value: Option<&[u8]>) -> Result {
        let node = inode.node()?;
        let mut mode = node.entry().mode();
        if let Some(access) = value.filter(|_| name == ACCESS) {
            mode = mode & !0o777 | acl::mode_of(access).ok_or(Errno::EINVAL)?;
            let group = self.stat(inode)?.gid;
            if self.caller.uid != 0 && !group.is_some_and(|gid| self.caller.is_in_group(gid)) {
                mode &= !SETGID;
            }
            value = value.filter(|_| acl::is_extended(access));
        }
        self.store_acl(node, name, value, mode)?;
        let update = Update {
            mode: Some(mode),
            changed: Some(now()),
            ..Update::default()
        };
        self.change(|tree| tree.update(node, &update))
    }

    /// Makes the access ACL of `node` follow a change to `mode`.
    pub(super) fn fit_acl(&self, node: &NodeRef, mode: u16) -> Result {
        match self.acl(node, ACCESS)? {
            Some(old) => self.store_acl(node, ACCESS, acl::with_mode(&old, mode).as_deref(), mode),
            None => Ok(()),
        }
    }

    /// What `new` inherits from `directory`. Its mode is cut by that, or else by `umask`.
    pub(super) fn acls_for(
        &self,
        directory: &NodeRef,
        new: &mut NewFile,
        umask: u16,
    ) -> Result<Acls> {
        let mut acls = Acls::new();
        if new.kind == Kind::Symlink {
            return Ok(acls);
        }
        let Some(default) = self.acl(directory, DEFAULT)? else {
            new.mode &= !umask;
            return Ok(acls);
        };
        new.mode &= !0o777 | acl::mode_of(&default).ok_or(Errno::EINVAL)?;
        let access = acl::with_mode(&default, new.mode).filter(|it| acl::is_extended(it));
        acls.extend(access.map(|access| (ACCESS, access)));
        acls.extend((new.kind == Kind::Directory).then_some((DEFAULT, default)));
        Ok(acls)
    }

    pub(super) fn give_acls(&self, node: &NodeRef, acls: &Acls, mode: u16) -> Result {
        let mut each = acls.iter();
        each.try_for_each(|(name, value)| self.store_acl(node, name, Some(value), mode))
    }
}
