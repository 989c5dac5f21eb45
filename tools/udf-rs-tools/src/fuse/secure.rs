// SPDX-License-Identifier: GPL-2.0

//! The questions that Secure UDF wants asked before each operation.
//!
//! The key that the mount was given serves every user whom the permissions let in.

use super::failure::Result;
use super::names::named;
use super::{Inode, Mounted, Object};
use udf_core::secure::access::permission;
use udf_core::secure::log::action;
use udf_core::secure::{self, Caller, Purpose};
use udf_core::tree::{Displace, NodeRef, StreamKind};

/// A directory and a name in it.
type Place<'a> = (&'a Inode, &'a [u8]);

/// The process that has made a request.
#[derive(Clone, Copy, Default)]
pub(super) struct Credentials {
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
}

impl Credentials {
    /// Whoever has mounted the volume can read the device anyway.
    pub(super) fn is_admin(&self) -> bool {
        self.uid == 0 || self.uid == rustix::process::geteuid().as_raw()
    }

    /// A request names only the main group.
    pub(super) fn is_in_group(&self, gid: u32) -> bool {
        let is_listed = || {
            let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid)).ok()?;
            let groups = status.lines().find_map(|it| it.strip_prefix("Groups:"))?;
            Some(groups.split_whitespace().any(|it| it.parse() == Ok(gid)))
        };
        gid == self.gid || is_listed() == Some(true)
    }
}

/// That process, as it stands to one file.
struct User {
    who: Credentials,
    uid: u32,
    gid: u32,
    mode: u16,
}

impl Caller for User {
    fn uid(&self) -> u32 {
        self.who.uid
    }

    fn is_owner(&self) -> bool {
        self.who.uid == self.uid
    }

    fn is_in_group(&self, gid: Option<u32>) -> bool {
        self.who.is_in_group(gid.unwrap_or(self.gid))
    }

    fn may_read(&self) -> bool {
        let bit = match () {
            () if self.is_owner() => 0o400,
            () if self.is_in_group(None) => 0o040,
            () => 0o004,
        };
        self.mode & bit != 0 || self.is_admin()
    }

    fn is_admin(&self) -> bool {
        self.who.is_admin()
    }
}

impl Mounted {
    fn user(&self, node: &NodeRef) -> User {
        let entry = node.entry();
        User {
            who: self.caller,
            uid: entry.uid.get(),
            gid: entry.gid.get(),
            mode: entry.mode(),
        }
    }

    /// A file whose key is not to be had says so when it is used.
    pub(super) fn lend_key(&self, inode: &Inode) {
        if let (true, Ok(Object::Udf(tree, node))) = (inode.is_protected(), self.object(inode)) {
            let _ = self.lender.lend_for(tree, node);
        }
    }

    pub(super) fn check_use(&self, inode: &Inode, purpose: Purpose) -> Result {
        if inode.is_protected() {
            let node = inode.node()?;
            secure::check_access(self.tree()?, node, &self.user(node), purpose)?;
        }
        Ok(())
    }

    /// Fails unless the caller may use the file. Logs that they do `actions`, to `name` in it.
    pub(super) fn allow(&self, inode: &Inode, actions: u32, name: &[u8]) -> Result {
        self.check_use(inode, Purpose::Use)?;
        self.log(inode, actions, name)
    }

    pub(super) fn log(&self, inode: &Inode, actions: u32, name: &[u8]) -> Result {
        if !inode.is_protected() || !secure::logs(self.tree()?, inode.node()?, actions)? {
            return Ok(());
        }
        let node = inode.node()?;
        self.change(|tree| secure::record(tree, node, &self.user(node), actions, name))
    }

    /// Gives the new `node` the protection of `directory`.
    pub(super) fn pass_on(&self, directory: &Inode, node: &NodeRef) -> Result {
        if !directory.is_protected() {
            return Ok(());
        }
        self.check_use(directory, Purpose::Use)?;
        let user = self.user(node);
        let parent = directory.node()?;
        self.change(|tree| secure::inherit(tree, parent, node, &user))
    }

    pub(super) fn allow_link(&self, place: Place, member: &Inode) -> Result {
        self.check_use(member, Purpose::Use)?;
        self.fill_vacancy(place, member)?;
        self.allow_member(place.0, member)?;
        self.allow(place.0, action::WRITE, place.1)
    }

    pub(super) fn allow_unlink(&self, place: Place, member: &Inode) -> Result {
        self.allow_removal(member)?;
        self.allow(place.0, action::REMOVE, place.1)?;
        self.note_vacancy(place, member)
    }

    /// A file that moves loses a name and gains one. Each directory logs its side.
    pub(super) fn allow_rename(
        &self,
        [from, to]: [Place; 2],
        moved: &Inode,
        displaced: Option<&Inode>,
        how: Displace,
    ) -> Result {
        let arrive = |file: &Inode, place: Place, holder: Option<&Inode>| {
            self.allow_removal(file)?;
            if from.0.number != to.0.number {
                self.allow_member(place.0, file)?;
            }
            match holder {
                None => self.fill_vacancy(place, file),
                Some(holder) => {
                    self.allow_removal(holder)?;
                    let tree = self.tree()?;
                    Ok(secure::check_replacement(
                        tree,
                        file.node()?,
                        holder.node()?,
                    )?)
                }
            }
        };
        arrive(moved, to, displaced)?;
        match (displaced, how) {
            (Some(other), Displace::Exchange) => arrive(other, from, Some(moved))?,
            (Some(_), _) => self.log(to.0, action::REMOVE, to.1)?,
            (None, _) => {}
        }
        self.note_vacancy(from, moved)?;
        self.allow(from.0, action::RENAME, from.1)?;
        self.allow(to.0, action::RENAME, to.1)
    }

    /// Fails unless the caller may read the stream `name`, or with `change` set or remove it.
    pub(super) fn allow_stream(
        &self,
        inode: &Inode,
        name: &[u8],
        change: Option<Option<&[u8]>>,
    ) -> Result {
        let (tree, node) = (self.tree()?, inode.node()?);
        let wanted = change.map_or(permission::READ, |_| permission::WRITE);
        secure::check_stream(tree, node, &self.user(node), name, wanted)?;
        let exists = tree.find_stream(node, name, StreamKind::User)?.is_some();
        let actions = match (exists, change) {
            (true, None) => action::READ_STREAM,
            (true, Some(None)) => action::REMOVE_STREAM,
            (true, Some(Some(_))) => action::WRITE_STREAM | action::TRUNCATE_STREAM,
            (false, Some(Some(_))) => action::CREATE_STREAM | action::WRITE_STREAM,
            (false, _) => 0,
        };
        self.log(inode, actions, name)
    }

    fn allow_removal(&self, inode: &Inode) -> Result {
        let node = inode.node()?;
        Ok(secure::check_delete(self.tree()?, node, &self.user(node))?)
    }

    fn allow_member(&self, directory: &Inode, member: &Inode) -> Result {
        let tree = self.tree()?;
        Ok(secure::check_move(tree, directory.node()?, member.node()?)?)
    }

    fn note_vacancy(&self, place: Place, member: &Inode) -> Result {
        if member.is_protected() {
            let (tree, node) = (self.tree()?, member.node()?);
            let user = self.user(node);
            self.vacancies.note(tree, named(place)?, node, &user)?;
        }
        Ok(())
    }

    fn fill_vacancy(&self, place: Place, member: &Inode) -> Result {
        let (tree, node) = (self.tree()?, member.node()?);
        let file = (node, node.links() == 0 && member.size(node.size()) == 0);
        let user = self.user(node);
        Ok(self.vacancies.fill(tree, named(place)?, file, &user)?)
    }
}
