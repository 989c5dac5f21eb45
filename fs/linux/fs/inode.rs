// SPDX-License-Identifier: GPL-2.0

//! Inodes, their references and their locks.
//!
//! C header: [`include/linux/fs.h`](srctree/include/linux/fs.h)

use super::inode_cache::Slot;
use super::super_block::SuperBlock;
use crate::env::Time;
use crate::linux::{bindings, FileSystem};
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::{Deref, Range};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::ptr::project;
use kernel::sync::atomic::{atomic_load, atomic_store, Relaxed};
use kernel::types::Opaque;

/// The three times that POSIX gives a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Times {
    pub(crate) accessed: Time,
    pub(crate) modified: Time,
    pub(crate) changed: Time,
}

/// A file in memory.
///
/// Fields that C changes without a common lock, such as the mode and the times, are read and
/// written only through its accessors or as `READ_ONCE` and `WRITE_ONCE` do.
///
/// # Invariants
///
/// It is the first field of a [`Slot<T>`] that has its data.
#[repr(transparent)]
pub(crate) struct Inode<T>(Opaque<bindings::inode>, PhantomData<T>);

impl<T: FileSystem> Inode<T> {
    /// # Safety
    ///
    /// `raw` is an inode of type `T` that has its data, and is not destroyed during `'a`.
    pub(in crate::linux) unsafe fn from_raw<'a>(raw: *mut bindings::inode) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller keeps the inode alive.
        unsafe { &*raw.cast() }
    }

    /// # Safety
    ///
    /// As for [`Self::from_raw`], but the inode may never have got its data.
    pub(super) unsafe fn try_from_raw<'a>(raw: *mut bindings::inode) -> Option<&'a Self> {
        // SAFETY: Every inode of type `T` is in a slot.
        unsafe { &(*raw.cast::<Slot<T>>()).data }.as_ref()?;
        // SAFETY: It has its data, and the caller keeps it alive.
        Some(unsafe { Self::from_raw(raw) })
    }

    /// # Safety
    ///
    /// `dentry` has an inode of type `T`, and keeps it during `'a`.
    pub(super) unsafe fn from_dentry<'a>(dentry: *mut bindings::dentry) -> &'a Self {
        // SAFETY: The dentry is alive, and its inode does not change.
        let raw = unsafe { (*dentry).d_inode };
        // SAFETY: An inode gets its data before it gets a dentry.
        unsafe { Self::from_raw(raw) }
    }

    pub(in crate::linux) fn as_raw(&self) -> *mut bindings::inode {
        self.0.get()
    }

    pub(in crate::linux) fn mapping(&self) -> *mut bindings::address_space {
        project!(mut self.as_raw(), .i_data)
    }

    /// The file system's own state.
    pub(crate) fn data(&self) -> &T::InodeData {
        // SAFETY: The inode is the first field of a slot.
        let data = unsafe { &(*self.as_raw().cast::<Slot<T>>()).data };
        // SAFETY: Only an inode that has its data becomes a `Self`.
        unsafe { data.as_ref().unwrap_unchecked() }
    }

    /// The volume.
    pub(crate) fn super_block(&self) -> &SuperBlock<T> {
        // SAFETY: The inode is alive, and the field is constant.
        let raw = unsafe { (*self.as_raw()).i_sb };
        // SAFETY: A superblock is set up before its first inode, and outlives its last.
        unsafe { SuperBlock::from_raw(raw) }
    }

    /// The inode number.
    pub(crate) fn number(&self) -> u64 {
        // SAFETY: The inode is alive, and the field is constant once it has its data.
        unsafe { (*self.as_raw()).i_ino }
    }

    /// The size of a block in bytes.
    pub(crate) fn block_size(&self) -> u64 {
        // SAFETY: The inode is alive, and the field is constant.
        1 << unsafe { (*self.as_raw()).i_blkbits }
    }

    /// The size in bytes, with what is only in the page cache.
    pub(crate) fn size(&self) -> u64 {
        // SAFETY: The inode is alive.
        unsafe { bindings::i_size_read(self.as_raw()) as u64 }
    }

    /// The permission bits.
    pub(crate) fn mode(&self) -> u16 {
        self.type_and_mode() & 0o7777
    }

    /// Whether it is a regular file.
    pub(crate) fn is_regular(&self) -> bool {
        self.type_bits() == bindings::S_IFREG
    }

    /// Whether the kernel swaps to its blocks, which must then stay where they are.
    pub(crate) fn is_swap_file(&self) -> bool {
        self.has_flag(bindings::S_SWAPFILE)
    }

    /// Fails for an immutable file. The VFS does not ask again once it is open.
    pub(in crate::linux) fn check_mutable(&self) -> Result {
        (!self.has_flag(bindings::S_IMMUTABLE))
            .then_some(())
            .ok_or(EPERM)
    }

    pub(in crate::linux) fn has_flag(&self, flag: u32) -> bool {
        // SAFETY: The inode is alive.
        let flags = unsafe { atomic_load(project!(mut self.as_raw(), .i_flags), Relaxed) };
        flags & flag != 0
    }

    /// Whether it is a directory.
    pub(crate) fn is_directory(&self) -> bool {
        self.type_bits() == bindings::S_IFDIR
    }

    fn type_bits(&self) -> u32 {
        u32::from(self.type_and_mode()) & bindings::S_IFMT
    }

    fn type_and_mode(&self) -> u16 {
        let field = project!(mut self.as_raw(), .i_mode).cast::<i16>();
        // SAFETY: The inode is alive, and an `i16` has the layout of the field.
        unsafe { atomic_load(field, Relaxed) as u16 }
    }

    /// The number of names.
    pub(crate) fn links(&self) -> u32 {
        let field: *mut u32 = project!(mut self.as_raw(), .__bindgen_anon_1).cast();
        // SAFETY: The inode is alive, and both members of this union are `i_nlink`.
        unsafe { atomic_load(field, Relaxed) }
    }

    /// Sets the number of names. The caller holds the lock, unless nobody else can change them.
    pub(crate) fn set_links(&self, links: u32) {
        // SAFETY: The inode is alive.
        unsafe { bindings::set_nlink(self.as_raw(), links) };
    }

    /// The present, as finely as the volume records it.
    pub(crate) fn now(&self) -> Time {
        // SAFETY: The inode is alive.
        unsafe { bindings::current_time(self.as_raw()) }.into()
    }

    /// The times.
    pub(crate) fn times(&self) -> Times {
        let mut times = [bindings::timespec64::default(); 3];
        let [accessed, modified, changed] = &mut times;
        // SAFETY: The inode is alive, and the others are valid for writing.
        unsafe { bindings::inode_get_times(self.as_raw(), accessed, modified, changed) };
        let [accessed, modified, changed] = times.map(Time::from);
        Times {
            accessed,
            modified,
            changed,
        }
    }

    pub(super) fn set_times(&self, times: &Times) {
        // SAFETY: The inode is alive.
        unsafe { bindings::inode_set_atime_to_ts(self.as_raw(), times.accessed.into()) };
        self.set_modified(times.modified);
        self.set_changed(times.changed);
    }

    /// Sets the time of the last change of content, and so that of attributes too.
    pub(crate) fn set_modified(&self, time: Time) {
        // SAFETY: The inode is alive.
        unsafe { bindings::inode_set_mtime_to_ts(self.as_raw(), time.into()) };
        self.set_changed(time);
    }

    /// Sets the time of the last change of attributes.
    pub(crate) fn set_changed(&self, time: Time) {
        // SAFETY: The inode is alive.
        unsafe { bindings::inode_set_ctime_to_ts(self.as_raw(), time.into()) };
    }

    /// Whether any cached content in `range` is dirty or being written.
    pub(crate) fn is_dirty(&self, range: Range<u64>) -> bool {
        let (first, last) = inclusive(&range);
        let mapping = self.mapping();
        // SAFETY: The inode is alive.
        first <= last && unsafe { bindings::filemap_range_needs_writeback(mapping, first, last) }
    }

    /// Whether no cached content is dirty or being written.
    pub(super) fn is_clean(&self) -> bool {
        // SAFETY: The inode is alive.
        unsafe { bindings::mapping_is_clean(self.mapping()) }
    }

    /// Whether each change must be durable when it returns, as the mount option `sync` asks.
    pub(super) fn is_synchronous(&self) -> bool {
        // SAFETY: The inode is alive.
        unsafe { bindings::inode_is_sync(self.as_raw()) }
    }

    /// Starts to write the dirty content. A failure reaches `fsync`.
    pub(crate) fn start_writeback(&self) {
        // SAFETY: The inode is alive.
        unsafe { bindings::filemap_flush(self.mapping()) };
    }

    /// Writes the dirty content in `range`, and waits for it.
    pub(crate) fn write_and_wait(&self, range: Range<u64>) -> Result {
        let (first, last) = inclusive(&range);
        // SAFETY: The inode is alive.
        to_result(unsafe { bindings::filemap_write_and_wait_range(self.mapping(), first, last) })
    }

    /// Takes the inode's lock alone.
    pub(crate) fn lock(&self) -> Guard<'_, Locked<T>> {
        // SAFETY: The inode is alive, and `Locked` is handed out only while the lock is held.
        let locked = unsafe { Locked::from_raw(self.as_raw()) };
        // SAFETY: The lock is part of the inode.
        unsafe { Guard::write(locked, project!(mut self.as_raw(), .i_rwsem)) }
    }

    /// Takes the inode's lock with other readers.
    pub(in crate::linux) fn lock_shared(&self) -> Guard<'_, Self> {
        // SAFETY: The lock is part of the inode.
        unsafe { Guard::read(self, project!(mut self.as_raw(), .i_rwsem)) }
    }

    /// Like [`Self::lock`], if that needs no wait.
    pub(crate) fn try_lock(&self) -> Option<Guard<'_, Locked<T>>> {
        let lock = project!(mut self.as_raw(), .i_rwsem);
        // SAFETY: The lock is part of the inode.
        let is_taken = unsafe { bindings::down_write_trylock(lock) } != 0;
        // SAFETY: The inode is alive, and `Locked` is handed out only while the lock is held.
        let locked = || unsafe { Locked::from_raw(self.as_raw()) };
        is_taken.then(|| Guard(locked(), lock, bindings::up_write))
    }

    /// Like [`Self::lock_shared`], if that needs no wait.
    pub(in crate::linux) fn try_lock_shared(&self) -> Option<Guard<'_, Self>> {
        let lock = project!(mut self.as_raw(), .i_rwsem);
        // SAFETY: The lock is part of the inode.
        let is_taken = unsafe { bindings::down_read_trylock(lock) } != 0;
        is_taken.then(|| Guard(self, lock, bindings::up_read))
    }

    /// Keeps cached content from being dropped.
    pub(in crate::linux) fn lock_invalidate_shared(&self) -> Guard<'_, Self> {
        // SAFETY: The lock is part of the inode.
        unsafe { Guard::read(self, project!(mut self.mapping(), .invalidate_lock)) }
    }
}

/// The first and the last byte of `range`, as the page cache wants them.
fn inclusive(range: &Range<u64>) -> (i64, i64) {
    let offset = |offset: u64| offset.min(i64::MAX as u64) as i64;
    (
        offset(range.start),
        range.end.checked_sub(1).map_or(-1, offset),
    )
}

/// An inode whose lock this task holds alone.
#[repr(transparent)]
pub(crate) struct Locked<T>(Inode<T>);

impl<T: FileSystem> Locked<T> {
    /// # Safety
    ///
    /// As for [`Inode::from_raw`], and this task holds `i_rwsem` for writing during `'a`.
    pub(in crate::linux) unsafe fn from_raw<'a>(raw: *mut bindings::inode) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller keeps the inode alive.
        unsafe { &*raw.cast() }
    }

    /// Sets the permission bits.
    pub(crate) fn set_mode(&self, mode: u16) {
        let raw = self.as_raw();
        let new = self.type_and_mode() & !0o7777 | mode & 0o7777;
        // SAFETY: The inode is locked and keeps its type. An `i16` has the layout of the field.
        unsafe { atomic_store(project!(mut raw, .i_mode).cast(), new as i16, Relaxed) };
        if u32::from(mode) & (bindings::S_ISUID | bindings::S_ISGID) != 0 {
            // SAFETY: The inode is locked.
            unsafe { bindings::inode_set_flags(raw, 0, bindings::S_NOSEC) };
        }
        super::acl::forget(self);
    }

    /// Sets the owner and the group, where they are given.
    pub(crate) fn set_owner(&self, uid: Option<u32>, gid: Option<u32>) {
        if let Some(uid) = uid {
            // SAFETY: The inode is locked.
            unsafe { bindings::i_uid_write(self.as_raw(), uid) };
        }
        if let Some(gid) = gid {
            // SAFETY: The inode is locked.
            unsafe { bindings::i_gid_write(self.as_raw(), gid) };
        }
    }

    /// Sets the size of a directory. That of a regular file needs [`InvalidateGuard::resize`].
    pub(crate) fn set_size(&self, size: u64) {
        if self.is_directory() {
            // SAFETY: The inode is locked, and has no cached content.
            unsafe { bindings::i_size_write(self.as_raw(), self.super_block().limit_size(size)) };
        }
    }

    /// Fails if the caller may not make the file `size` bytes long.
    pub(crate) fn check_size(&self, size: u64) -> Result {
        // SAFETY: The inode is locked.
        to_result(unsafe { bindings::inode_newsize_ok(self.as_raw(), size.try_into()?) })
    }

    /// Waits for direct transfers, and keeps faults and reads from filling the page cache.
    pub(crate) fn lock_invalidate(&self) -> Guard<'_, InvalidateGuard<T>> {
        // SAFETY: The inode is locked, so no new direct transfer starts.
        unsafe { bindings::inode_dio_wait(self.as_raw()) };
        // SAFETY: The type is transparent, and is handed out only while the lock is held.
        let value = unsafe { &*self.as_raw().cast() };
        // SAFETY: The lock is part of the inode.
        unsafe { Guard::write(value, project!(mut self.mapping(), .invalidate_lock)) }
    }
}

impl<T> Deref for Locked<T> {
    type Target = Inode<T>;

    fn deref(&self) -> &Inode<T> {
        &self.0
    }
}

/// A locked inode whose page cache only this task can add to.
#[repr(transparent)]
pub(crate) struct InvalidateGuard<T>(Locked<T>);

impl<T: FileSystem> InvalidateGuard<T> {
    /// Sets the size, and drops the cached content after it.
    pub(crate) fn resize(&self, size: u64) {
        // SAFETY: Both locks are held.
        unsafe { bindings::truncate_setsize(self.as_raw(), self.super_block().limit_size(size)) };
    }

    /// Drops the cached content in `range`, and zeroes it where it shares a folio.
    pub(crate) fn drop_cached(&self, range: Range<u64>) {
        let (first, last) = inclusive(&range);
        if first <= last {
            // SAFETY: Both locks are held.
            unsafe { bindings::truncate_pagecache_range(self.as_raw(), first, last) };
        }
    }
}

impl<T> Deref for InvalidateGuard<T> {
    type Target = Locked<T>;

    fn deref(&self) -> &Locked<T> {
        &self.0
    }
}

type Unlock = unsafe extern "C" fn(*mut bindings::rw_semaphore);

/// Holds one of the locks of an inode.
///
/// # Invariants
///
/// This task holds the lock, which lives as long as the value, in the way that [`Unlock`] undoes.
pub(crate) struct Guard<'a, V>(&'a V, *mut bindings::rw_semaphore, Unlock);

impl<'a, V> Guard<'a, V> {
    /// # Safety
    ///
    /// `lock` is initialised, and lives as long as `value`.
    unsafe fn read(value: &'a V, lock: *mut bindings::rw_semaphore) -> Self {
        // SAFETY: The caller vouches for the lock.
        unsafe { bindings::down_read(lock) };
        Self(value, lock, bindings::up_read)
    }

    /// # Safety
    ///
    /// `lock` is initialised, and lives as long as `value`.
    unsafe fn write(value: &'a V, lock: *mut bindings::rw_semaphore) -> Self {
        // SAFETY: The caller vouches for the lock.
        unsafe { bindings::down_write(lock) };
        Self(value, lock, bindings::up_write)
    }
}

impl<V> Deref for Guard<'_, V> {
    type Target = V;

    fn deref(&self) -> &V {
        self.0
    }
}

impl<V> Drop for Guard<'_, V> {
    fn drop(&mut self) {
        // SAFETY: This task holds the lock in that way: the pointer keeps `Self` from being `Send`.
        unsafe { (self.2)(self.1) };
    }
}

/// A counted reference to an inode, which cannot outlive the borrow of its superblock.
pub(crate) struct InodeRef<'a, T: FileSystem>(&'a Inode<T>);

impl<T: FileSystem> InodeRef<'_, T> {
    /// # Safety
    ///
    /// As for [`Inode::from_raw`], and the caller hands over a reference.
    pub(in crate::linux) unsafe fn from_raw(raw: *mut bindings::inode) -> Self {
        // SAFETY: The reference keeps the inode alive.
        Self(unsafe { Inode::from_raw(raw) })
    }

    pub(super) fn into_raw(self) -> *mut bindings::inode {
        ManuallyDrop::new(self).as_raw()
    }
}

impl<T: FileSystem> Deref for InodeRef<'_, T> {
    type Target = Inode<T>;

    fn deref(&self) -> &Inode<T> {
        self.0
    }
}

impl<T: FileSystem> Drop for InodeRef<'_, T> {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { bindings::iput(self.as_raw()) };
    }
}
