// SPDX-License-Identifier: GPL-2.0

//! What the VFS asks of an inode of any type.
//!
//! C header: [`include/linux/fs.h`](srctree/include/linux/fs.h)

use super::file::File;
use super::inode::{Inode, Locked};
use super::{acl, fileattr, xattr};
use crate::env::Time;
use crate::linux::mm::iomap;
use crate::linux::prelude::*;
use crate::linux::{bindings, from_status, zeroed, Driver, FileSystem};
use kernel::error::{from_result, to_result};
use kernel::types::Opaque;

/// What `stat` gives and an inode does not hold.
pub(crate) struct Kstat {
    /// The bytes of the volume that the content takes.
    pub(crate) allocated: u64,
    /// The time of creation.
    pub(crate) created: Option<Time>,
    /// Whether `O_DIRECT` goes straight to the device.
    pub(crate) is_direct: bool,
}

/// The operations on attributes.
pub(crate) trait Operations: FileSystem {
    /// Completes the answer to `stat`.
    fn getattr(inode: &Inode<Self>) -> Result<Kstat>;

    /// Carries out a change that the caller is allowed to make.
    fn setattr(inode: &Locked<Self>, change: &Iattr<'_, Self>) -> Result;
}

/// How a mount maps the IDs of users and groups.
#[repr(transparent)]
pub(crate) struct IdMap(Opaque<bindings::mnt_idmap>);

impl IdMap {
    /// # Safety
    ///
    /// `raw` is valid during `'a`.
    pub(in crate::linux) unsafe fn from_raw<'a>(raw: *mut bindings::mnt_idmap) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller keeps the map alive.
        unsafe { &*raw.cast() }
    }

    pub(in crate::linux) fn as_raw(&self) -> *mut bindings::mnt_idmap {
        self.0.get()
    }
}

/// A change of attributes that `setattr_prepare` has accepted.
pub(crate) struct Iattr<'a, T> {
    idmap: &'a IdMap,
    inode: &'a Locked<T>,
    raw: &'a bindings::iattr,
}

impl<T: FileSystem> Iattr<'_, T> {
    /// The new size.
    pub(crate) fn size(&self) -> Option<u64> {
        self.has(bindings::ATTR_SIZE)
            .then_some(self.raw.ia_size as u64)
    }

    /// The new permission bits.
    pub(crate) fn mode(&self) -> Option<u16> {
        self.has(bindings::ATTR_MODE)
            .then_some(self.raw.ia_mode & 0o7777)
    }

    /// The new owner and the new group, as the volume would record them.
    pub(crate) fn owner(&self) -> (Option<u32>, Option<u32>) {
        let idmap = self.idmap.as_raw();
        // SAFETY: The superblock is alive, and the field is constant.
        let namespace = unsafe { (*self.inode.super_block().as_raw()).s_user_ns };
        let uid = self.has(bindings::ATTR_UID).then(|| {
            // SAFETY: Every member of the union is a plain integer.
            let uid = unsafe { self.raw.__bindgen_anon_1.ia_vfsuid };
            // SAFETY: The map and the namespace are alive.
            unsafe { bindings::from_vfsuid(idmap, namespace, uid) }.val
        });
        let gid = self.has(bindings::ATTR_GID).then(|| {
            // SAFETY: Every member of the union is a plain integer.
            let gid = unsafe { self.raw.__bindgen_anon_2.ia_vfsgid };
            // SAFETY: The map and the namespace are alive.
            unsafe { bindings::from_vfsgid(idmap, namespace, gid) }.val
        });
        (uid, gid)
    }

    /// Copies all but the size and the permission bits into the inode.
    pub(crate) fn apply(&self) {
        let rest = bindings::iattr {
            ia_valid: self.raw.ia_valid & !bindings::ATTR_MODE,
            ..*self.raw
        };
        // SAFETY: The inode is locked.
        unsafe { bindings::setattr_copy(self.idmap.as_raw(), self.inode.as_raw(), &rest) };
    }

    /// Whether it must be durable when it returns.
    fn is_synchronous(&self) -> bool {
        // SAFETY: With the flag, the change comes through an open file of this inode.
        let by_file = || unsafe { File::<T>::from_raw(self.raw.ia_file) }.is_synchronous();
        self.inode.is_synchronous() || self.has(bindings::ATTR_FILE) && by_file()
    }

    fn has(&self, flag: u32) -> bool {
        self.raw.ia_valid & flag != 0
    }
}

/// The operations that every inode has.
pub(super) const fn common<T: Driver>() -> bindings::inode_operations {
    bindings::inode_operations {
        getattr: Some(getattr::<T>),
        setattr: Some(setattr::<T>),
        listxattr: Some(xattr::list::<T>),
        get_inode_acl: Some(acl::get_for_inode::<T>),
        get_acl: Some(acl::get::<T>),
        set_acl: Some(acl::set::<T>),
        fileattr_get: Some(fileattr::get::<T>),
        fileattr_set: Some(fileattr::set::<T>),
        ..zeroed!()
    }
}

pub(super) fn special_table<T: Driver>() -> &'static bindings::inode_operations {
    const { &common::<T>() }
}

pub(super) fn file_table<T: Driver>() -> &'static bindings::inode_operations {
    const {
        &bindings::inode_operations {
            fiemap: Some(iomap::fiemap::<T>),
            ..common::<T>()
        }
    }
}

pub(super) fn symlink_table<T: Driver>() -> &'static bindings::inode_operations {
    const {
        &bindings::inode_operations {
            get_link: Some(get_link),
            get_inode_acl: None,
            get_acl: None,
            set_acl: None,
            ..common::<T>()
        }
    }
}

/// # Safety
///
/// The kernel calls this as `get_link` for an inode of type `T`.
unsafe extern "C" fn get_link(
    _dentry: *mut bindings::dentry,
    inode: *mut bindings::inode,
    _done: *mut bindings::delayed_call,
) -> *const c_char {
    // SAFETY: The inode and its link are freed only after a grace period.
    let union = unsafe { (*inode).__bindgen_anon_5 };
    // SAFETY: This is the member of the union that a symbolic link uses.
    match unsafe { union.i_link } {
        link if link.is_null() => EUCLEAN.to_ptr(),
        link => link,
    }
}

/// # Safety
///
/// The kernel calls this as `getattr` for an inode of type `T`.
unsafe extern "C" fn getattr<T: Driver>(
    idmap: *mut bindings::mnt_idmap,
    path: *const bindings::path,
    stat: *mut bindings::kstat,
    request: u32,
    _flags: c_uint,
) -> c_int {
    // SAFETY: The caller holds the path.
    let dentry = unsafe { (*path).dentry };
    // SAFETY: The path holds its file, which is of type `T`.
    let inode = unsafe { Inode::<T>::from_dentry(dentry) };
    // SAFETY: `stat` is ours to fill.
    let stat = unsafe { &mut *stat };
    // SAFETY: The map and the inode are alive.
    unsafe { bindings::generic_fillattr(idmap, request, inode.as_raw(), stat) };
    fileattr::describe(inode, stat);
    from_status(T::getattr(inode).map(|kstat| {
        stat.blocks = kstat.allocated.div_ceil(512);
        // Programs size their buffers by this, and less than a page is slow.
        stat.blksize = kernel::page::PAGE_SIZE as u32;
        if let Some(created) = kstat.created {
            stat.result_mask |= bindings::STATX_BTIME;
            stat.btime = created.into();
        }
        if request & bindings::STATX_DIOALIGN != 0 && inode.is_regular() {
            stat.result_mask |= bindings::STATX_DIOALIGN;
            if kstat.is_direct {
                let device = inode.super_block().device();
                // SAFETY: The superblock keeps its device open.
                stat.dio_mem_align = unsafe { bindings::bdev_dma_alignment(device) } + 1;
                stat.dio_offset_align = inode.block_size() as u32;
            }
        }
    }))
}

/// # Safety
///
/// The kernel calls this as `setattr` for an inode of type `T`.
unsafe extern "C" fn setattr<T: Driver>(
    idmap: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    raw: *mut bindings::iattr,
) -> c_int {
    // SAFETY: The caller holds the dentry.
    let inode = unsafe { (*dentry).d_inode };
    // SAFETY: The inode is of type `T`, and the VFS holds its lock.
    let inode = unsafe { Locked::<T>::from_raw(inode) };
    from_result(|| {
        inode.check_mutable()?;
        // SAFETY: The arguments are the kernel's own.
        to_result(unsafe { bindings::setattr_prepare(idmap, dentry, raw) })?;
        let change = Iattr {
            // SAFETY: The caller holds the mount, and so its map.
            idmap: unsafe { IdMap::from_raw(idmap) },
            inode,
            // SAFETY: Nothing changes the request once it has been prepared.
            raw: unsafe { &*raw },
        };
        let has_acl = change.mode().is_some() && acl::has_sound(inode)?;
        T::setattr(inode, &change)?;
        if let Some(mode) = change.mode().filter(|_| has_acl) {
            // SAFETY: The dentry's inode is locked.
            to_result(unsafe { bindings::posix_acl_chmod(idmap, dentry, mode) })?;
        }
        if change.is_synchronous() {
            inode.sync()?;
        }
        Ok(0)
    })
}
