// SPDX-License-Identifier: GPL-2.0

//! The life of an inode: its memory, and how it is found or made.

use super::filesystem::Type;
use super::inode::{Inode, InodeRef, Times};
use super::inode_operations::IdMap;
use super::super_block::SuperBlock;
use super::{directory, file, inode_operations};
use crate::linux::mm::address_space;
use crate::linux::{bindings, Driver, FileSystem};
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::null_mut;
use kernel::error::to_result;
use kernel::prelude::*;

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
    /// If not, the VFS asks neither for an ACL nor for capabilities.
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
        unsafe {
            bindings::inode_init_owner(idmap.as_raw(), self.raw, directory.as_raw(), mode);
            (
                bindings::i_uid_read(self.raw),
                bindings::i_gid_read(self.raw),
                (*self.raw).i_mode,
            )
        }
    }

    /// Gives a new file its number. Fails if a file in memory has it.
    pub(super) fn insert(&mut self, number: u64) -> Result {
        if self.hashed {
            return Err(EINVAL);
        }
        // SAFETY: The inode is ours alone, and is not hashed.
        unsafe {
            (*self.raw).i_ino = number;
            to_result(bindings::insert_inode_locked(self.raw))?;
        }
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
        // SAFETY: The inode is ours alone. It has its data before it becomes an `InodeRef`.
        // `free` frees the link, which is a C string from `kmalloc`.
        unsafe {
            (&raw mut (*raw.cast::<Slot<T>>()).data).write(Some(data));
            (*raw).i_mode = with.mode & 0o7777;
            (*raw).i_generation = with.generation;
            bindings::i_uid_write(raw, with.uid.unwrap_or(bindings::overflowuid as u32));
            bindings::i_gid_write(raw, with.gid.unwrap_or(bindings::overflowgid as u32));
            let size = SuperBlock::<T>::from_raw((*raw).i_sb).limit_size(with.size);
            bindings::i_size_write(raw, size);
            set_kind::<T>(raw, with.kind);
            if let Some(len) = link.len().checked_sub(1) {
                bindings::inode_set_cached_link(raw, link.into_raw_parts().0, len as c_int);
            }
            if !with.may_have_xattrs {
                bindings::cache_no_acl(raw);
                bindings::inode_has_no_xattr(raw);
            }
            let inode = InodeRef::from_raw(raw);
            if !T::may_protect(inode.super_block()) {
                (*raw).i_opflags |= bindings::IOP_FASTPERM as u16;
            }
            inode.set_links(with.links);
            inode.set_times(&with.times);
            Ok(inode)
        }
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

/// Gives an inode the type bits and the operations of `kind`.
///
/// # Safety
///
/// `raw` is an inode of type `T` that no other task uses.
unsafe fn set_kind<T: Driver>(raw: *mut bindings::inode, kind: Kind<'_>) {
    let device = match kind {
        Kind::BlockDevice(major, minor) | Kind::CharacterDevice(major, minor) => {
            major << bindings::MINORBITS | minor & bindings::MINORMASK
        }
        _ => 0,
    };
    // SAFETY: The inode is ours alone, and the tables are static.
    unsafe {
        (*raw).i_mode |= kind.mode_bits() as u16;
        (*raw).i_op = inode_operations::special_table::<T>();
        match kind {
            Kind::Regular => {
                (*raw).i_op = inode_operations::file_table::<T>();
                (*raw).__bindgen_anon_3.i_fop = file::regular_table::<T>();
                (*raw).i_data.a_ops = address_space::table::<T>();
                bindings::mapping_set_large_folios((*raw).i_mapping);
            }
            Kind::Directory => {
                (*raw).i_op = directory::inode_table::<T>();
                (*raw).__bindgen_anon_3.i_fop = file::directory_table::<T>();
            }
            Kind::Symlink(_) => (*raw).i_op = inode_operations::symlink_table::<T>(),
            _ => bindings::init_special_inode(raw, (*raw).i_mode, device),
        }
    }
}

/// # Safety
///
/// The slab allocator calls this for the memory of a new [`Slot<T>`].
pub(super) unsafe extern "C" fn construct<T: Driver>(slot: *mut c_void) {
    // SAFETY: The inode is the first field.
    unsafe { bindings::inode_init_once(&raw mut (*slot.cast::<Slot<T>>()).inode) };
}

/// # Safety
///
/// The kernel calls this for a superblock of type `T`.
pub(super) unsafe extern "C" fn allocate<T: Driver>(
    sb: *mut bindings::super_block,
) -> *mut bindings::inode {
    // SAFETY: The cache holds `Slot<T>`s, whose first field is the inode.
    unsafe {
        let slot = bindings::alloc_inode_sb(sb, Type::<T>::inode_cache(sb), bindings::GFP_KERNEL);
        let slot = slot.cast::<Slot<T>>();
        if slot.is_null() {
            return null_mut();
        }
        (&raw mut (*slot).data).write(None);
        // `free` looks at the mode even if the kernel fails to initialise the inode.
        (*slot).inode.i_mode = 0;
        slot.cast()
    }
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
    // SAFETY: The link of a symbolic link is null or from `kmalloc`. `kfree` takes the objects of
    // any cache.
    unsafe {
        if u32::from((*inode).i_mode) & bindings::S_IFMT == bindings::S_IFLNK {
            bindings::kfree((*inode).__bindgen_anon_5.i_link.cast());
        }
        bindings::kfree(inode.cast::<Slot<T>>().cast());
    }
}
