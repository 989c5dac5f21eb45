// SPDX-License-Identifier: GPL-2.0

//! The life of an inode: its memory, and how it is found or made.
//!
//! C header: [`include/linux/fs.h`](srctree/include/linux/fs.h)

use super::filesystem::Type;
use super::inode::{Inode, InodeRef, Locked, Times};
use super::inode_operations::IdMap;
use super::super_block::SuperBlock;
use super::{directory, file, fileattr, inode_operations};
use crate::linux::mm::address_space;
use crate::linux::{bindings, Driver, FileSystem};
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::null_mut;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::ptr::project;
use kernel::sync::atomic::{atomic_load, Relaxed};

/// An object of the inode cache.
#[repr(C)]
pub(super) struct Slot<T: FileSystem> {
    inode: bindings::inode,
    /// Set once, before any other task can use the inode.
    pub(in crate::linux) data: Option<T::InodeData>,
}

/// The type of a file.
#[derive(Clone, Copy)]
pub(crate) enum Kind<'a> {
    Regular,
    Directory,
    /// With its target, unless that cannot be read.
    Symlink(Option<&'a [u8]>),
    /// With its major and minor number.
    BlockDevice(u32, u32),
    /// With its major and minor number.
    CharacterDevice(u32, u32),
    Fifo,
    Socket,
}

impl Kind<'_> {
    pub(super) fn mode_bits(self) -> u32 {
        match self {
            Self::Regular => bindings::S_IFREG,
            Self::Directory => bindings::S_IFDIR,
            Self::Symlink(_) => bindings::S_IFLNK,
            Self::BlockDevice(..) => bindings::S_IFBLK,
            Self::CharacterDevice(..) => bindings::S_IFCHR,
            Self::Fifo => bindings::S_IFIFO,
            Self::Socket => bindings::S_IFSOCK,
        }
    }
}

/// What an inode starts with.
pub(crate) struct Attributes<'a> {
    pub(crate) kind: Kind<'a>,
    /// The permission bits.
    pub(crate) mode: u16,
    /// `None` shows as the overflow ID.
    pub(crate) uid: Option<u32>,
    /// `None` shows as the overflow ID.
    pub(crate) gid: Option<u32>,
    pub(crate) links: u32,
    pub(crate) size: u64,
    pub(crate) times: Times,
    pub(crate) generation: u32,
    /// If not, it has no flags, and the VFS asks neither for an ACL nor for capabilities.
    pub(crate) may_have_xattrs: bool,
}

/// Something that owns the attributes of an inode.
pub(crate) trait Describe {
    /// The attributes.
    fn attributes(&self) -> Attributes<'_>;
}

/// An inode that has no attributes yet.
///
/// # Invariants
///
/// This is the only usable reference to an inode of type `T` without data. If `hashed`, the inode
/// is marked new, and others wait for it.
pub(super) struct NewInode<'a, T> {
    raw: *mut bindings::inode,
    hashed: bool,
    sb: PhantomData<&'a SuperBlock<T>>,
}

impl<T: Driver> SuperBlock<T> {
    /// The inode `number`. If it is not in memory, `read` says what it is.
    pub(crate) fn inode<D: Describe>(
        &self,
        number: u64,
        read: impl FnOnce() -> Result<(T::InodeData, D)>,
    ) -> Result<InodeRef<'_, T>> {
        // SAFETY: The superblock is alive.
        let raw = unsafe { bindings::iget_locked(self.as_raw(), number) };
        if raw.is_null() {
            return Err(ENOMEM);
        }
        // SAFETY: The reference is ours.
        if !unsafe { bindings::inode_is_new(raw) } {
            // SAFETY: An inode that never got its data is unhashed, so this one has it.
            return Ok(unsafe { InodeRef::from_raw(raw) });
        }
        let hashed = true;
        let sb = PhantomData;
        let new = NewInode { raw, hashed, sb };
        let (data, description) = read()?;
        let inode = new.init(data, &description.attributes())?;
        // SAFETY: The inode is marked new, and is complete.
        unsafe { bindings::unlock_new_inode(inode.as_raw()) };
        Ok(inode)
    }

    /// The inode `number`, if it is in memory and has been given its name.
    pub(crate) fn cached_inode(&self, number: u64) -> Option<InodeRef<'_, T>> {
        // SAFETY: The superblock is alive.
        let raw = unsafe { bindings::ilookup(self.as_raw(), number) };
        // SAFETY: The reference is ours, and an inode that never got its data is not found.
        (!raw.is_null()).then(|| unsafe { InodeRef::from_raw(raw) })
    }

    /// Shows `visit` each inode that has its number by now, once it is complete.
    pub(crate) fn for_each_inode(&self, mut visit: impl FnMut(&Inode<T>)) {
        let mut previous = null_mut();
        loop {
            // SAFETY: `previous` is null or referenced, which keeps it on the superblock's list.
            let raw = unsafe { bindings::igrab_next(self.as_raw(), previous) };
            // SAFETY: The reference is ours, and null is allowed.
            unsafe { bindings::iput(core::mem::replace(&mut previous, raw)) };
            if raw.is_null() {
                return;
            }
            // SAFETY: The inode is referenced.
            unsafe { bindings::wait_on_new_inode(raw) };
            // SAFETY: The inode is referenced, and whoever made it is done with its data.
            if let Some(inode) = unsafe { Inode::try_from_raw(raw) } {
                visit(inode);
            }
            crate::env::cond_resched();
        }
    }

    /// An inode for a file that is about to be made.
    pub(super) fn new_inode(&self) -> Result<NewInode<'_, T>> {
        // SAFETY: The superblock is alive.
        let raw = unsafe { bindings::new_inode(self.as_raw()) };
        let hashed = false;
        let sb = PhantomData;
        (!raw.is_null())
            .then(|| NewInode { raw, hashed, sb })
            .ok_or(ENOMEM)
    }
}

impl<'a, T: Driver> NewInode<'a, T> {
    /// The owner, group and mode of a file that the caller makes in `directory` with `mode`.
    pub(super) fn inherit(
        &mut self,
        idmap: &IdMap,
        directory: &Inode<T>,
        mode: u16,
    ) -> (u32, u32, u16) {
        // SAFETY: The inode is ours alone, and the others are borrowed.
        unsafe { bindings::inode_init_owner(idmap.as_raw(), self.raw, directory.as_raw(), mode) };
        // SAFETY: The inode is ours alone.
        let uid = unsafe { bindings::i_uid_read(self.raw) };
        // SAFETY: The inode is ours alone.
        let gid = unsafe { bindings::i_gid_read(self.raw) };
        // SAFETY: The inode is ours alone.
        (uid, gid, unsafe { (*self.raw).i_mode })
    }

    /// Gives a new file its number. Fails if a file in memory has it.
    pub(super) fn insert(&mut self, number: u64) -> Result {
        if self.hashed {
            return Err(EINVAL);
        }
        // SAFETY: The inode is ours alone, and is not hashed.
        unsafe { (*self.raw).i_ino = number };
        // SAFETY: The inode has its number, and is not hashed.
        to_result(unsafe { bindings::insert_inode_locked(self.raw) })?;
        self.hashed = true;
        Ok(())
    }

    /// Completes the inode. It stays marked new.
    pub(super) fn init(self, data: T::InodeData, with: &Attributes<'_>) -> Result<InodeRef<'a, T>> {
        let mut link = KVec::new();
        let target = match with.kind {
            Kind::Symlink(target) => target,
            _ => None,
        };
        // The VFS takes a link both as a C string and by its length. Any other cannot be read.
        let is_path = |it: &&[u8]| it.len() < bindings::PATH_MAX as usize && !it.contains(&0);
        if let Some(target) = target.filter(is_path) {
            link = KVec::with_capacity(target.len() + 1, GFP_KERNEL)?;
            link.extend_from_slice(target, GFP_KERNEL)?;
            link.push(0, GFP_KERNEL)?;
        }
        let raw = ManuallyDrop::new(self).raw;
        // SAFETY: The inode is the first field of a slot, which is ours alone and has no data.
        unsafe { project!(mut raw.cast::<Slot<T>>(), .data).write(Some(data)) };
        // SAFETY: The inode has its data, and the reference is ours.
        let inode = unsafe { InodeRef::<T>::from_raw(raw) };
        let sb = inode.super_block();
        // SAFETY: No other task uses an inode that is marked new.
        unsafe { set_kind::<T>(raw, with.kind, with.mode) };
        // SAFETY: No other task uses an inode that is marked new.
        unsafe { (*raw).i_generation = with.generation };
        // SAFETY: The variable is static, and sysctl changes it without a lock.
        let overflow = |id: *mut c_int| unsafe { atomic_load(id, Relaxed) } as u32;
        let uid = with
            .uid
            .unwrap_or_else(|| overflow(&raw mut bindings::overflowuid));
        let gid = with
            .gid
            .unwrap_or_else(|| overflow(&raw mut bindings::overflowgid));
        // SAFETY: An inode that is marked new is as good as locked.
        unsafe { Locked::<T>::from_raw(raw) }.set_owner(Some(uid), Some(gid));
        // SAFETY: The inode has no cached content, and no other user.
        unsafe { bindings::i_size_write(raw, sb.limit_size(with.size)) };
        if let Some(len) = link.len().checked_sub(1) {
            // SAFETY: The link is a C string of that length from `kmalloc`, which `free` frees.
            unsafe { bindings::inode_set_cached_link(raw, link.into_raw_parts().0, len as c_int) };
        }
        if with.may_have_xattrs {
            fileattr::enforce(&inode);
        } else {
            // SAFETY: Nothing has cached an ACL for a new inode.
            unsafe { bindings::cache_no_acl(raw) };
            // SAFETY: The inode has its mode and its superblock.
            unsafe { bindings::inode_has_no_xattr(raw) };
        }
        if !T::may_protect(sb) {
            // SAFETY: No other task uses an inode that is marked new.
            unsafe { (*raw).i_opflags |= bindings::IOP_FASTPERM as u16 };
        }
        inode.set_links(with.links);
        inode.set_times(&with.times);
        Ok(inode)
    }
}

impl<T> Drop for NewInode<'_, T> {
    fn drop(&mut self) {
        if self.hashed {
            // SAFETY: The inode is marked new, and the reference is ours.
            unsafe { bindings::iget_failed(self.raw) }
        } else {
            // SAFETY: The reference is ours.
            unsafe { bindings::iput(self.raw) }
        }
    }
}

/// Gives an inode the permission bits `mode`, and the type and the operations of `kind`.
///
/// # Safety
///
/// `raw` is an inode of type `T` that no other task uses.
unsafe fn set_kind<T: Driver>(raw: *mut bindings::inode, kind: Kind<'_>, mode: u16) {
    let device = match kind {
        Kind::BlockDevice(major, minor) | Kind::CharacterDevice(major, minor) => {
            major << bindings::MINORBITS | minor & bindings::MINORMASK
        }
        _ => 0,
    };
    let mode = mode & 0o7777 | kind.mode_bits() as u16;
    // SAFETY: The inode is ours alone.
    unsafe { (*raw).i_mode = mode };
    let files = project!(mut raw, .__bindgen_anon_3).cast::<&bindings::file_operations>();
    // SAFETY: The inode is ours alone, this union holds `i_fop`, and the table is static.
    let set_file_table = |table: &'static _| unsafe { files.write(table) };
    let table = match kind {
        Kind::Regular => {
            set_file_table(file::regular_table::<T>());
            // SAFETY: The inode is ours alone, and the table is static.
            unsafe { (*raw).i_data.a_ops = address_space::table::<T>() };
            // SAFETY: The mapping is not in use yet.
            unsafe { bindings::mapping_set_large_folios(project!(mut raw, .i_data)) };
            inode_operations::file_table::<T>()
        }
        Kind::Directory => {
            set_file_table(file::directory_table::<T>());
            directory::inode_table::<T>()
        }
        Kind::Symlink(_) => inode_operations::symlink_table::<T>(),
        _ => {
            // SAFETY: The inode is ours alone, and the mode is that of a special file.
            unsafe { bindings::init_special_inode(raw, mode, device) };
            inode_operations::special_table::<T>()
        }
    };
    // SAFETY: The inode is ours alone, and the table is static.
    unsafe { (*raw).i_op = table };
}

/// # Safety
///
/// The slab allocator calls this for the memory of a new [`Slot<T>`].
pub(super) unsafe extern "C" fn construct<T: Driver>(slot: *mut c_void) {
    // SAFETY: The inode is the first field.
    unsafe { bindings::inode_init_once(project!(mut slot.cast::<Slot<T>>(), .inode)) };
}

/// # Safety
///
/// The kernel calls this for a superblock of type `T`.
pub(super) unsafe extern "C" fn allocate<T: Driver>(
    sb: *mut bindings::super_block,
) -> *mut bindings::inode {
    // SAFETY: The caller holds the superblock, which is of type `T`.
    let cache = unsafe { Type::<T>::inode_cache(sb) };
    // SAFETY: The cache lasts as long as the superblock's type.
    let slot = unsafe { bindings::alloc_inode_sb(sb, cache, bindings::GFP_KERNEL) };
    let slot = slot.cast::<Slot<T>>();
    if !slot.is_null() {
        // SAFETY: The cache holds `Slot<T>`s, and this one is ours.
        unsafe { project!(mut slot, .data).write(None) };
        // `free` looks at the mode even if the kernel fails to initialise the inode.
        // SAFETY: The slot is ours, and its inode has been constructed.
        unsafe { (*slot).inode.i_mode = 0 };
    }
    slot.cast()
}

/// # Safety
///
/// The kernel calls this once for an inode from [`allocate`], after its last use outside RCU.
pub(super) unsafe extern "C" fn destroy<T: Driver>(inode: *mut bindings::inode) {
    // SAFETY: No operation that runs under RCU looks at the data.
    unsafe { (*inode.cast::<Slot<T>>()).data = None };
}

/// # Safety
///
/// The kernel calls this once for an inode from [`allocate`], after its last use.
pub(super) unsafe extern "C" fn free<T: Driver>(inode: *mut bindings::inode) {
    // SAFETY: Nothing else uses the inode any more.
    let dead = unsafe { &*inode };
    if u32::from(dead.i_mode) & bindings::S_IFMT == bindings::S_IFLNK {
        // SAFETY: This is the member of the union that a symbolic link uses.
        let link = unsafe { dead.__bindgen_anon_5.i_link };
        // SAFETY: The link is null or from `kmalloc`.
        unsafe { bindings::kfree(link.cast()) };
    }
    // SAFETY: The inode starts its slot, and `kfree` takes the objects of any cache.
    unsafe { bindings::kfree(inode.cast::<Slot<T>>().cast()) };
}
