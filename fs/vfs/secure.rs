// SPDX-License-Identifier: GPL-2.0

//! Secure UDF as the VFS meets it. Each check starts by asking whether the file is protected,
//! which is all that an ordinary file pays.

use super::{Inode, Locked, Node, SuperBlock, UdfFs};
use crate::env::atomic::{AtomicBool, Ordering};
use crate::env::Vec;
use crate::format::error::{Error as CoreError, Refusal, Result as CoreResult};
use crate::linux::fs::super_block::UmountGuard;
use crate::linux::prelude::*;
use crate::linux::{self, fs::permission};
use crate::secure::access;
use crate::secure::control::{self, request};
use crate::secure::log::action;
use crate::secure::{self, Caller, Purpose, Vacancies};
use crate::tree::{Named, NodeRef, Protection, StreamKind, Tree, Update};
use kernel::time::Msecs;

/// How often the keys in use are looked for. The kernel tells nobody when one goes.
const WATCH: Msecs = 1000;
/// The depth of directories that are brought up to date before their keys are dropped.
const SETTLE_ROUNDS: usize = 64;

/// What a mount keeps for private files.
pub(super) struct Secrets {
    vacancies: Vacancies,
    /// A key has gone, and the cache may still hold what it has decrypted.
    is_stale: AtomicBool,
}

impl Secrets {
    pub(super) fn new() -> CoreResult<Self> {
        Ok(Self {
            vacancies: Vacancies::new()?,
            is_stale: AtomicBool::new(false),
        })
    }
}

/// The current task, as it stands to one file.
struct User<'a>(&'a Inode);

impl Caller for User<'_> {
    fn uid(&self) -> u32 {
        permission::current_uid()
    }

    fn is_owner(&self) -> bool {
        self.uid() == self.0.owner().0
    }

    fn is_in_group(&self, gid: Option<u32>) -> bool {
        permission::is_in_group(gid.unwrap_or(self.0.owner().1))
    }

    fn may_read(&self) -> bool {
        self.0.may_read()
    }

    fn is_admin(&self) -> bool {
        linux::is_administrator()
    }
}

impl permission::Operations for UdfFs {
    const REQUEST_PREFIX: &'static CStr = control::PREFIX;

    fn may_protect(sb: &SuperBlock) -> bool {
        sb.data().tree().is_ok_and(Tree::is_secure)
    }

    fn is_protected(inode: &Inode) -> bool {
        matches!(inode.data(), Node::Udf(node) if node.protection() != Protection::None)
    }

    fn check_access(inode: &Inode) -> Result {
        inode.check_use(Purpose::Use)
    }

    fn check_search(directory: &Inode) -> Result {
        directory.check_use(Purpose::Names)
    }

    fn check_name(directory: &Inode, name: &[u8], member: Option<&Inode>) -> Result<u32> {
        let mounted = directory.mounted();
        let tree = mounted.tree()?;
        let member = member.map(Inode::node).transpose()?;
        let checked = secure::check_name(tree, directory.node()?, name, member.map(|it| &**it));
        // The directory may have learnt of a later state of the file.
        if tree.has_floors() {
            directory.super_block().touch();
        }
        mounted.counted(checked)
    }

    fn stamp(directory: &Inode) -> Result<u32> {
        Ok(secure::stamp(directory.node()?)?)
    }

    fn watch(sb: &UmountGuard<'_, Self>) {
        let Ok(tree) = sb.data().tree() else {
            return;
        };
        let is_stale = &sb.data().secrets.is_stale;
        let was_stale = is_stale.swap(false, Ordering::Relaxed);
        let has_lost_key = tree.forget_removed_keys() != Ok(false);
        if was_stale || has_lost_key {
            let is_done = drop_plaintext(sb, tree);
            // A fault that was under way may fill the cache again, so there is a second round.
            if has_lost_key || !is_done {
                is_stale.store(true, Ordering::Relaxed);
            }
        }
        if tree.has_keys_in_use() || is_stale.load(Ordering::Relaxed) {
            sb.start_watch(WATCH);
        }
    }

    fn set_acl(inode: &Inode, value: Option<&[u8]>, mode: Option<u16>) -> Result {
        // What a new file inherits is no change of its attributes.
        if inode.links() > 0 {
            inode.allow(action::WRITE_ATTRIBUTES, &[])?;
        }
        if value.is_some() {
            inode.keep_shown_owner()?;
        }
        let sb = inode.super_block();
        let node = inode.node()?;
        sb.retry_on_enospc(|| sb.change(|tree| secure::set_acl(tree, node, value, mode)))?;
        inode.set_changed(inode.now());
        inode.record(Update::default())
    }

    fn get_acl(inode: &Inode, is_default: bool) -> Result<Vec<u8>> {
        let acl = secure::acl(inode.mounted().tree()?, inode.node()?, is_default);
        inode.mounted().read(acl)?.ok_or(ENODATA)
    }

    fn query(inode: &Inode, request: &[u8], shrink: &dyn Fn()) -> Result<Vec<u8>> {
        let sb = inode.super_block();
        let user = User(inode);
        let get = |tree: &Tree, node: &NodeRef| control::get(tree, node, &user, request);
        if request.starts_with(request::EXPORT.as_bytes()) {
            return inode.logging(get);
        } else if request != request::FORGET.as_bytes() {
            return sb.data().counted(get(sb.data().tree()?, inode.node()?));
        }
        shrink();
        if let Some(umount) = sb.try_lock_umount().filter(|_| !sb.is_frozen()) {
            Self::watch(&umount);
        }
        Ok(Vec::new())
    }

    fn command(parent: &Inode, inode: &Locked, request: &[u8], value: &[u8]) -> Result {
        let sb = inode.super_block();
        let place = (&**parent.node()?, inode.node()?);
        if inode.is_swap_file() {
            return Err(ETXTBSY);
        }
        let user = User(inode);
        if Self::may_protect(sb) && (user.is_owner() || user.is_admin()) {
            inode.keep_shown_owner()?;
        }
        // The content must be whole in the tree, and stay as it is, while it is encoded anew.
        let invalidate = (control::affects_content(request) && inode.is_regular())
            .then(|| inode.lock_invalidate());
        if invalidate.is_some() {
            let written = inode.write_and_wait(0..u64::MAX);
            written.or_else(|error| {
                (request == request::DISCARD.as_bytes())
                    .then_some(())
                    .ok_or(error)
            })?;
        }
        let unread = core::cell::Cell::new(None);
        let source = |offset, buffer: &mut [u8]| {
            let read = invalidate
                .as_ref()
                .map(|invalidate| invalidate.read(offset, buffer));
            let result = read.unwrap_or(Err(EINVAL));
            unread.set(result.err());
            result.map_err(|_| CoreError::Invalid("the file's content cannot be read"))
        };
        sb.retry_on_enospc(|| {
            sb.change(|tree| {
                let done = control::set(tree, place, &user, (request, value), &source);
                done.inspect_err(|cause| {
                    let is_refused = [EACCES, EPERM].contains(&Error::from(*cause));
                    if matches!(cause, CoreError::Invalid(_)) || is_refused {
                        tree.volume().report(format_args!("{cause}"));
                    }
                })
            })
        })
        .map_err(|error| unread.get().unwrap_or(error))?;
        if let Some(invalidate) = invalidate.filter(|_| request != request::POLICY.as_bytes()) {
            invalidate.drop_cached(0..u64::MAX);
        }
        if request == request::REMOVE_SLOT.as_bytes() {
            sb.data().secrets.is_stale.store(true, Ordering::Relaxed);
        }
        sb.start_watch(WATCH);
        inode.set_changed(inode.now());
        inode.record(Update::default())
    }
}

/// Writes and drops all that keys have decrypted. Whoever still has a key reads it again.
/// Returns whether all has gone.
#[inline(never)]
fn drop_plaintext(sb: &UmountGuard<'_, UdfFs>, tree: &Tree) -> bool {
    // A file, and so its keys, stay in memory until it is written and committed.
    sb.write_files();
    // The error is logged, and what is clean must go all the same.
    let _ = sb.make_durable(|tree| tree.commit().and_then(|()| tree.settle(SETTLE_ROUNDS)));
    sb.shrink_names();
    let mut is_done = true;
    sb.for_each_inode(|inode| {
        if inode.is_regular() && inode.node().is_ok_and(|node| node.is_encoded()) {
            is_done &= inode.drop_clean();
        }
    });
    tree.drop_unpinned();
    is_done
}

impl Inode {
    fn check_use(&self, purpose: Purpose) -> Result {
        let tree = self.mounted().tree()?;
        let node = self.node()?;
        let checked = secure::check_access(tree, node, &User(self), purpose);
        if node.is_encoded() {
            self.super_block().start_watch(WATCH);
        }
        self.mounted().counted(checked)
    }

    /// The outcome of a check. `EPERM` does not say why, so the log does.
    fn explained(&self, result: CoreResult) -> Result {
        if let (Err(cause @ CoreError::Protected(Refusal::Exposed, _)), Ok(tree)) =
            (result, self.mounted().tree())
        {
            tree.volume()
                .report(format_args!("inode {}: {cause}", self.number()));
        }
        self.mounted().counted(result)
    }

    /// Notes that `member` is about to lose its `name` in this directory.
    #[inline]
    pub(super) fn note_vacancy(&self, name: &[u8], member: &Inode) -> Result {
        if !member.is_protected() {
            return Ok(());
        }
        let mounted = self.mounted();
        let directory = self.node()?;
        let place = Named { directory, name };
        let vacancies = &mounted.secrets.vacancies;
        mounted.counted(vacancies.note(mounted.tree()?, place, member.node()?, &User(member)))
    }

    /// Fails if a private file has just had `name` in this directory, and `member` is in clear.
    /// One that is new becomes private.
    #[inline]
    pub(super) fn allow_name(&self, name: &[u8], member: &Inode) -> Result {
        let tree = self.mounted().tree()?;
        if !tree.is_secure() {
            return Ok(());
        }
        let directory = self.node()?;
        let place = Named { directory, name };
        let file = (member.node()?, member.links() == 0 && member.size() == 0);
        let vacancies = &self.mounted().secrets.vacancies;
        member.explained(vacancies.fill(tree, place, file, &User(member)))
    }

    /// Fails if this file is private, and `other`, which is to get its name, is not.
    #[inline]
    pub(super) fn allow_replacement(&self, other: &Inode) -> Result {
        if !self.is_protected() {
            return Ok(());
        }
        let tree = self.mounted().tree()?;
        self.explained(secure::check_replacement(tree, other.node()?, self.node()?))
    }

    pub(super) fn is_protected(&self) -> bool {
        <UdfFs as permission::Operations>::is_protected(self)
    }

    /// Fails unless the caller may use the file. Logs that they do `actions`, to `name` in it.
    #[inline]
    pub(super) fn allow(&self, actions: u32, name: &[u8]) -> Result {
        if !self.is_protected() {
            return Ok(());
        }
        <UdfFs as permission::Operations>::check_access(self)?;
        self.log(actions, name)
    }

    /// Logs that the caller does `actions`, if the file's strategy asks for that.
    #[inline]
    pub(super) fn log(&self, actions: u32, name: &[u8]) -> Result {
        if !self.is_protected() {
            return Ok(());
        }
        let mounted = self.mounted();
        if mounted.read(secure::logs(mounted.tree()?, self.node()?, actions))? {
            self.logging(|tree, node| secure::record(tree, node, &User(self), actions, name))?;
        }
        Ok(())
    }

    /// Fails unless the caller may take a name from the file.
    #[inline]
    pub(super) fn allow_unlinking(&self) -> Result {
        if self.is_protected() {
            self.mounted().counted(secure::check_delete(
                self.mounted().tree()?,
                self.node()?,
                &User(self),
            ))
        } else {
            Ok(())
        }
    }

    /// Fails unless `member` may get a name in this directory.
    #[inline]
    pub(super) fn allow_member(&self, member: &Inode) -> Result {
        if self.is_protected() {
            let tree = self.mounted().tree()?;
            member.explained(secure::check_move(tree, self.node()?, member.node()?))
        } else {
            Ok(())
        }
    }

    /// Gives the new `node` the protection of this directory.
    #[inline]
    pub(super) fn pass_on(&self, node: &NodeRef) -> Result {
        if !self.is_protected() {
            return Ok(());
        }
        let parent = self.node()?;
        self.super_block()
            .change(|tree| secure::inherit(tree, parent, node, &User(self)))
    }

    /// Fails unless the caller may read the stream `name` of a protected file.
    pub(super) fn allow_reading(&self, name: &[u8]) -> Result {
        if self.stream_exists(name, access::permission::READ)? {
            self.log(action::READ_STREAM, name)
        } else {
            Ok(())
        }
    }

    /// Fails unless the caller may set or remove the stream `name` of a protected file.
    pub(super) fn allow_writing(&self, name: &[u8], removes: bool) -> Result {
        let actions = match (
            self.stream_exists(name, access::permission::WRITE)?,
            removes,
        ) {
            (true, true) => action::REMOVE_STREAM,
            (true, false) => action::WRITE_STREAM | action::TRUNCATE_STREAM,
            (false, true) => 0,
            (false, false) => action::CREATE_STREAM | action::WRITE_STREAM,
        };
        self.log(actions, name)
    }

    fn stream_exists(&self, name: &[u8], wanted: u32) -> Result<bool> {
        let tree = self.mounted().tree()?;
        let node = self.node()?;
        self.mounted()
            .counted(secure::check_stream(tree, node, &User(self), name, wanted))?;
        Ok(self
            .mounted()
            .read(tree.find_stream(node, name, StreamKind::User))?
            .is_some())
    }

    /// Runs `work`, which may add to the log although the caller only reads.
    #[inline(never)]
    fn logging<T>(&self, work: impl Fn(&Tree, &NodeRef) -> CoreResult<T>) -> Result<T> {
        let sb = self.super_block();
        let tree = sb.data().tree()?;
        let node = self.node()?;
        let result =
            sb.retry_on_enospc(|| sb.data().counted(sb.with_intwrite(|| work(tree, node))));
        if tree.has_changes() {
            sb.touch();
        }
        result
    }

    /// Mount options can only narrow a protected file, so one that is about to be protected gets
    /// what they made it look like.
    fn keep_shown_owner(&self) -> Result {
        let (uid, gid) = self.owner();
        if self.is_protected() {
            Ok(())
        } else {
            self.record(Update {
                mode: Some(self.mode()),
                uid: Some(uid),
                gid: Some(gid),
                ..Update::default()
            })
        }
    }
}
