// SPDX-License-Identifier: GPL-2.0

//! What the VFS asks of a directory.
//!
//! C header: [`include/linux/fs.h`](srctree/include/linux/fs.h)

use super::acl::Inherited;
use super::dentry::Dentry;
use super::inode::{Inode, InodeRef, Locked};
use super::inode_cache::{Describe, Kind, NewInode};
use super::inode_operations::{self, IdMap};
use super::super_block::SuperBlock;
use super::{fileattr, permission, xattr};
use crate::env::Vec;
use crate::linux::{bindings, from_status, Driver, FileSystem};
use core::ptr::null_mut;
use kernel::error::{from_err_ptr, from_result};
use kernel::prelude::*;

/// A file that a user asks for.
pub(crate) struct Request<'a> {
    pub(crate) kind: Kind<'a>,
    /// The permission bits, after the umask or the default ACL.
    pub(crate) mode: u16,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
}

/// A name in a directory.
pub(crate) type Entry<'a, T> = (&'a Locked<T>, &'a [u8]);

/// A rename. The VFS has made sure that it is a legal one.
pub(crate) struct Rename<'a, T> {
    pub(crate) from: Entry<'a, T>,
    /// It is not locked if it is a directory that keeps its parent.
    pub(crate) inode: &'a Inode<T>,
    pub(crate) to: Entry<'a, T>,
    /// The file that has the new name now. It is locked if it is to lose that.
    pub(crate) displaced: Option<&'a Inode<T>>,
    /// Whether that file gets the old name.
    pub(crate) exchange: bool,
    /// Or else a new file that gets it.
    pub(crate) whiteout: Option<&'a Inode<T>>,
}

/// The operations on names.
pub(crate) trait Operations: FileSystem {
    /// The file that `name` leads to. If the directory spells it differently, that goes into
    /// the empty `spelling`.
    fn lookup<'a>(
        directory: &'a Inode<Self>,
        name: &[u8],
        spelling: &mut Vec<u8>,
    ) -> Result<Option<InodeRef<'a, Self>>>;

    /// The directory that holds `directory`.
    fn parent(directory: &Inode<Self>) -> Result<InodeRef<'_, Self>>;

    /// The file `number`, from a file handle. It may be long gone.
    fn nfs_get_inode(sb: &SuperBlock<Self>, number: u64) -> Result<InodeRef<'_, Self>>;

    /// Makes a file without a name, and completes `inode` for it.
    fn create<'a>(
        directory: &Inode<Self>,
        inode: Unnamed<'a, Self>,
        request: &Request<'_>,
    ) -> Result<Created<'a, Self>>;

    /// Gives `inode` one more name.
    fn link(entry: Entry<'_, Self>, inode: &Inode<Self>) -> Result;

    /// Takes a name from `inode`, which may be a directory.
    fn unlink(entry: Entry<'_, Self>, inode: &Inode<Self>) -> Result;

    /// Moves a name.
    fn rename(rename: &Rename<'_, Self>) -> Result;
}

/// The inode of a file that is being made.
pub(crate) struct Unnamed<'a, T>(NewInode<'a, T>);

/// The inode of a new file.
///
/// # Invariants
///
/// The inode is marked new, and this owns a reference to it.
pub(crate) struct Created<'a, T: FileSystem>(&'a Inode<T>);

impl<'a, T: Driver> Unnamed<'a, T> {
    /// Completes the inode. Fails with `EBUSY` if a file in memory has `number`.
    ///
    /// `describe` runs once [`SuperBlock::for_each_inode`] would find the inode.
    pub(crate) fn init<D: Describe>(
        mut self,
        number: u64,
        data: T::InodeData,
        describe: impl FnOnce() -> Result<D>,
    ) -> Result<Created<'a, T>> {
        self.0.insert(number)?;
        let raw = self.0.init(data, &describe()?.attributes())?.into_raw();
        // SAFETY: The reference passes to the result.
        Ok(Created(unsafe { Inode::from_raw(raw) }))
    }
}

impl<'a, T: FileSystem> Created<'a, T> {
    /// Lets others find a file that has a name and no dentry.
    fn finish(self) -> InodeRef<'a, T> {
        let raw = self.into_raw();
        // SAFETY: The inode is marked new, and is complete.
        unsafe { bindings::unlock_new_inode(raw) };
        // SAFETY: The reference passes to the result.
        unsafe { InodeRef::from_raw(raw) }
    }

    fn into_raw(self) -> *mut bindings::inode {
        core::mem::ManuallyDrop::new(self).0.as_raw()
    }
}

impl<T: FileSystem> Drop for Created<'_, T> {
    fn drop(&mut self) {
        self.0.set_links(0);
        // SAFETY: The inode is marked new, and the reference is ours.
        unsafe { bindings::discard_new_inode(self.0.as_raw()) };
    }
}

/// Makes a file with what it inherits from `directory`.
fn make<'a, T: Driver>(
    idmap: &IdMap,
    directory: &'a Inode<T>,
    name: Option<&Dentry<T>>,
    kind: Kind<'_>,
    mode: u16,
) -> Result<Created<'a, T>> {
    let mut inode = directory.super_block().new_inode()?;
    let (uid, gid, mut mode) = inode.inherit(idmap, directory, mode);
    let acls = Inherited::new(directory, &mut mode)?;
    let request = Request {
        kind,
        mode: mode & 0o7777,
        uid,
        gid,
    };
    let created = T::create(directory, Unnamed(inode), &request)?;
    acls.store(created.0, request.mode)?;
    xattr::label(created.0, directory, name)?;
    fileattr::inherit(created.0, directory)?;
    Ok(created)
}

/// Honours the mount options `sync` and `dirsync`, after a change to the names in `directory`.
fn sync_if_dirsync<T: Driver>(directory: &Inode<T>) -> Result {
    // SAFETY: The inode is alive.
    if unsafe { bindings::inode_is_dirsync(directory.as_raw()) } {
        T::fsync(directory, false)?;
    }
    Ok(())
}

/// Makes a file and names it `dentry`.
///
/// # Safety
///
/// The arguments are those of an operation that makes a file in a directory of type `T`.
unsafe fn make_named<T: Driver>(
    idmap: *mut bindings::mnt_idmap,
    (directory, dentry): (*mut bindings::inode, *mut bindings::dentry),
    kind: Kind<'_>,
    mode: u32,
) -> Result {
    // SAFETY: The directory is of type `T`, and the VFS holds its lock.
    let directory = unsafe { Locked::<T>::from_raw(directory) };
    // SAFETY: That lock keeps the negative dentry and its name as they are.
    let name = unsafe { Dentry::<T>::from_raw(dentry) };
    // SAFETY: The caller holds the mount, and so its map.
    let idmap = unsafe { IdMap::from_raw(idmap) };
    let created = make(idmap, directory, Some(name), kind, mode as u16)?;
    T::link((directory, name.name()), created.0)?;
    // SAFETY: The inode is marked new, and the dentry takes over its reference.
    unsafe { bindings::d_instantiate_new(dentry, created.into_raw()) };
    sync_if_dirsync(directory)
}

pub(super) fn inode_table<T: Driver>() -> &'static bindings::inode_operations {
    const {
        &bindings::inode_operations {
            lookup: Some(lookup::<T>),
            permission: Some(permission::permission::<T>),
            create: Some(create::<T>),
            mkdir: Some(mkdir::<T>),
            mknod: Some(mknod::<T>),
            symlink: Some(symlink::<T>),
            tmpfile: Some(tmpfile::<T>),
            link: Some(link::<T>),
            unlink: Some(unlink::<T>),
            rmdir: Some(unlink::<T>),
            rename: Some(rename::<T>),
            ..inode_operations::common::<T>()
        }
    }
}

/// # Safety
///
/// The kernel calls this as `lookup` for a directory of type `T`.
unsafe extern "C" fn lookup<T: Driver>(
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    _flags: c_uint,
) -> *mut bindings::dentry {
    // SAFETY: The caller holds the directory, which is of type `T`.
    let directory = unsafe { Inode::from_raw(directory) };
    // SAFETY: The dentry is being looked up, so its name is stable.
    let dentry = unsafe { Dentry::<T>::from_raw(dentry) };
    let resolve = || {
        let mut spelling = Vec::new();
        let found = T::lookup(directory, dentry.name(), &mut spelling)?;
        let name = if spelling.is_empty() {
            dentry.name()
        } else {
            &spelling
        };
        let stamp = permission::check_name(directory, name, found.as_deref())?;
        dentry.set_stamp(stamp);
        let alias = from_err_ptr(match found {
            Some(found) if !spelling.is_empty() => dentry.resolve_as(found, &spelling),
            found => dentry.resolve(found),
        })?;
        if !alias.is_null() {
            // SAFETY: The alias is referenced, and is of the same superblock.
            unsafe { Dentry::<T>::from_raw(alias) }.set_stamp(stamp);
        }
        Ok(alias)
    };
    resolve().unwrap_or_else(Error::to_ptr)
}

/// # Safety
///
/// The kernel calls this as `create` for a directory of type `T`.
unsafe extern "C" fn create<T: Driver>(
    idmap: *mut bindings::mnt_idmap,
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    mode: u16,
    #[cfg(HAS_CREATE_EXCLUSIVE)] _exclusive: bool,
) -> c_int {
    // SAFETY: The arguments are those of the VFS, for a new name in a directory of type `T`.
    unsafe { mknod::<T>(idmap, directory, dentry, mode | bindings::S_IFREG as u16, 0) }
}

/// # Safety
///
/// The kernel calls this as `mkdir` for a directory of type `T`.
unsafe extern "C" fn mkdir<T: Driver>(
    idmap: *mut bindings::mnt_idmap,
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    mode: u16,
) -> *mut bindings::dentry {
    let mode = u32::from(mode) | bindings::S_IFDIR;
    // SAFETY: The arguments are those of the VFS, for a new name in a directory of type `T`.
    let made = unsafe { make_named::<T>(idmap, (directory, dentry), Kind::Directory, mode) };
    made.map_or_else(Error::to_ptr, |()| null_mut())
}

/// # Safety
///
/// The kernel calls this as `mknod` for a directory of type `T`.
unsafe extern "C" fn mknod<T: Driver>(
    idmap: *mut bindings::mnt_idmap,
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    mode: u16,
    device: bindings::dev_t,
) -> c_int {
    let major = device >> bindings::MINORBITS;
    let minor = device & bindings::MINORMASK;
    let kind = match u32::from(mode) & bindings::S_IFMT {
        bindings::S_IFREG => Kind::Regular,
        bindings::S_IFBLK => Kind::BlockDevice(major, minor),
        bindings::S_IFCHR => Kind::CharacterDevice(major, minor),
        bindings::S_IFIFO => Kind::Fifo,
        bindings::S_IFSOCK => Kind::Socket,
        _ => return EINVAL.to_errno(),
    };
    // SAFETY: The arguments are those of the VFS, for a new name in a directory of type `T`.
    from_status(unsafe { make_named::<T>(idmap, (directory, dentry), kind, mode.into()) })
}

/// # Safety
///
/// The kernel calls this as `symlink` for a directory of type `T`.
unsafe extern "C" fn symlink<T: Driver>(
    idmap: *mut bindings::mnt_idmap,
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    target: *const c_char,
) -> c_int {
    // SAFETY: The target is a C string.
    let kind = Kind::Symlink(Some(unsafe { CStr::from_char_ptr(target) }.to_bytes()));
    let mode = bindings::S_IFLNK | 0o777;
    // SAFETY: The arguments are those of the VFS, for a new name in a directory of type `T`.
    from_status(unsafe { make_named::<T>(idmap, (directory, dentry), kind, mode) })
}

/// # Safety
///
/// The kernel calls this as `tmpfile` for a directory of type `T`.
unsafe extern "C" fn tmpfile<T: Driver>(
    idmap: *mut bindings::mnt_idmap,
    directory: *mut bindings::inode,
    file: *mut bindings::file,
    mode: u16,
) -> c_int {
    // SAFETY: The caller holds the directory, which is of type `T`.
    let directory = unsafe { Inode::<T>::from_raw(directory) };
    // SAFETY: The caller holds the mount, and so its map.
    let idmap = unsafe { IdMap::from_raw(idmap) };
    from_result(|| {
        let created = make(idmap, directory, None, Kind::Regular, mode)?;
        created.0.set_links(1);
        let inode = created.into_raw();
        // SAFETY: The file's dentry takes over the reference, and takes the one link away.
        unsafe { bindings::d_tmpfile(file, inode) };
        // SAFETY: The inode is marked new, and is complete.
        unsafe { bindings::unlock_new_inode(inode) };
        // SAFETY: The file is being opened, and has its dentry.
        Ok(unsafe { bindings::finish_open_simple(file, 0) })
    })
}

/// # Safety
///
/// The kernel calls this as `link` for a directory of type `T`.
unsafe extern "C" fn link<T: Driver>(
    old: *mut bindings::dentry,
    directory: *mut bindings::inode,
    new: *mut bindings::dentry,
) -> c_int {
    // SAFETY: The caller holds the old name, whose file is of type `T`.
    let inode = unsafe { Inode::<T>::from_dentry(old) };
    // SAFETY: The directory is of type `T`, and the VFS holds its lock.
    let directory = unsafe { Locked::from_raw(directory) };
    // SAFETY: That lock keeps the negative dentry and its name as they are.
    let name = unsafe { Dentry::<T>::from_raw(new) }.name();
    from_status(T::link((directory, name), inode).and_then(|()| {
        // SAFETY: The old name holds a reference already.
        unsafe { bindings::ihold(inode.as_raw()) };
        // SAFETY: The dentry is negative, and takes over the new reference.
        unsafe { bindings::d_instantiate(new, inode.as_raw()) };
        sync_if_dirsync(directory)
    }))
}

/// # Safety
///
/// The kernel calls this as `unlink` or `rmdir` for a directory of type `T`.
unsafe extern "C" fn unlink<T: Driver>(
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
) -> c_int {
    // SAFETY: The directory is of type `T`, and the VFS holds its lock.
    let directory = unsafe { Locked::from_raw(directory) };
    // SAFETY: That lock keeps the dentry and its name as they are.
    let dentry = unsafe { Dentry::<T>::from_raw(dentry) };
    from_status(
        dentry
            .inode()
            .and_then(|inode| T::unlink((directory, dentry.name()), inode))
            .and_then(|()| sync_if_dirsync(directory)),
    )
}

/// # Safety
///
/// The kernel calls this as `rename` for a directory of type `T`.
unsafe extern "C" fn rename<T: Driver>(
    idmap: *mut bindings::mnt_idmap,
    source: *mut bindings::inode,
    old: *mut bindings::dentry,
    target: *mut bindings::inode,
    new: *mut bindings::dentry,
    flags: c_uint,
) -> c_int {
    // The VFS has seen to `RENAME_NOREPLACE`.
    let known = bindings::RENAME_NOREPLACE | bindings::RENAME_EXCHANGE | bindings::RENAME_WHITEOUT;
    if flags & !known != 0 {
        return EINVAL.to_errno();
    }
    // SAFETY: The caller holds the mount, and so its map.
    let idmap = unsafe { IdMap::from_raw(idmap) };
    // SAFETY: Both directories are of type `T`, and the VFS holds their locks.
    let [source, target] = [source, target].map(|raw| unsafe { Locked::from_raw(raw) });
    // SAFETY: Those locks keep the dentries and their names as they are.
    let [old, new] = [old, new].map(|raw| unsafe { Dentry::<T>::from_raw(raw) });
    from_status(old.inode().and_then(|inode| {
        let whiteout = (flags & bindings::RENAME_WHITEOUT != 0).then(|| {
            let mode = bindings::S_IFCHR as u16;
            make::<T>(idmap, source, Some(old), Kind::CharacterDevice(0, 0), mode)
        });
        let whiteout = whiteout.transpose()?;
        T::rename(&Rename {
            from: (source, old.name()),
            inode,
            to: (target, new.name()),
            displaced: new.inode().ok(),
            exchange: flags & bindings::RENAME_EXCHANGE != 0,
            whiteout: whiteout.as_ref().map(|created| created.0),
        })?;
        drop(whiteout.map(Created::finish));
        sync_if_dirsync(source).and_then(|()| sync_if_dirsync(target))
    }))
}
