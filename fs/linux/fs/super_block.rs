// SPDX-License-Identifier: GPL-2.0

//! Superblocks: mounted volumes.
//!
//! C header: [`include/linux/fs/super_types.h`](srctree/include/linux/fs/super_types.h)

use super::filesystem::Type;
use super::fserror::Reporter;
use super::{export, permission, super_operations, sysfs, timer, xattr};
use crate::linux::block::BlockDevice;
use crate::linux::mm::writeback::Completions;
use crate::linux::{bindings, Driver, FileSystem};
use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::{Deref, RangeInclusive};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::ptr::project;
use kernel::sync::atomic::{atomic_load, Relaxed};
use kernel::types::{NotThreadSafe, Opaque};

/// What `s_fs_info` points to.
pub(in crate::linux) struct Private<T: FileSystem> {
    pub(super) sb: *mut bindings::super_block,
    pub(super) timer: Opaque<bindings::delayed_work>,
    pub(super) watch: Opaque<bindings::delayed_work>,
    pub(in crate::linux) completions: Completions,
    reporter: Reporter,
    /// Shows `data`, so it is dropped first. Only mounting and unmounting touch it.
    entry: UnsafeCell<Option<sysfs::Entry<T>>>,
    data: T::Data,
}

/// A mounted volume.
///
/// Only a remount makes it read-only. The VFS does not expect that flag to change by itself: it
/// would never release the writers of a volume that got it while frozen.
///
/// # Invariants
///
/// It is on a block device, and `s_fs_info` points to a [`Private<T>`].
#[repr(transparent)]
pub(crate) struct SuperBlock<T>(Opaque<bindings::super_block>, PhantomData<T>);

impl<T: FileSystem> SuperBlock<T> {
    /// # Safety
    ///
    /// `raw` has been through [`NewSuperBlock<T>::init`], and is not killed during `'a`.
    pub(in crate::linux) unsafe fn from_raw<'a>(raw: *mut bindings::super_block) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller keeps the superblock alive.
        unsafe { &*raw.cast() }
    }

    /// # Safety
    ///
    /// `dentry` belongs to a superblock of type `T`, and is referenced during `'a`.
    pub(super) unsafe fn from_dentry<'a>(dentry: *mut bindings::dentry) -> &'a Self {
        // SAFETY: The dentry is alive, and the field is constant.
        let raw = unsafe { (*dentry).d_sb };
        // SAFETY: A superblock is set up before its first dentry, and outlives its last.
        unsafe { Self::from_raw(raw) }
    }

    pub(in crate::linux) fn as_raw(&self) -> *mut bindings::super_block {
        self.0.get()
    }

    pub(in crate::linux) fn private(&self) -> &Private<T> {
        // SAFETY: The superblock is alive, and the field is constant once it is set up.
        let private = unsafe { (*self.as_raw()).s_fs_info };
        // SAFETY: `init` has stored a `Private<T>` there, and only `kill` frees it.
        unsafe { &*private.cast() }
    }

    pub(in crate::linux) fn device(&self) -> *mut bindings::block_device {
        // SAFETY: The field is constant once the superblock is set up.
        unsafe { (*self.as_raw()).s_bdev }
    }

    /// `size`, or that of the largest file if it is more.
    pub(super) fn limit_size(&self, size: u64) -> i64 {
        // SAFETY: The field is constant once the superblock is set up.
        size.min(unsafe { (*self.as_raw()).s_maxbytes } as u64) as i64
    }

    /// The file system's own state.
    pub(crate) fn data(&self) -> &T::Data {
        &self.private().data
    }

    /// Whether the device can discard.
    pub(crate) fn can_discard(&self) -> bool {
        // SAFETY: The superblock keeps its device open.
        unsafe { bindings::bdev_max_discard_sectors(self.device()) > 0 }
    }

    /// Whether it is frozen, so that nothing may be written.
    pub(crate) fn is_frozen(&self) -> bool {
        self.freeze_level() == bindings::SB_FREEZE_COMPLETE
    }

    /// Keeps unmounting, remounting and freezing away, unless one of them is under way.
    pub(crate) fn try_lock_umount(&self) -> Option<UmountGuard<'_, T>> {
        // SAFETY: The superblock is alive.
        let taken = unsafe { bindings::down_read_trylock(project!(mut self.as_raw(), .s_umount)) };
        (taken != 0).then(|| UmountGuard(self, PhantomData))
    }

    fn freeze_level(&self) -> u32 {
        let field = project!(mut self.as_raw(), .s_writers.frozen).cast::<i16>();
        // SAFETY: The superblock is alive, and an `i16` has the layout of the field.
        unsafe { atomic_load(field, Relaxed) as u32 }
    }
}

/// A superblock whose state cannot change.
///
/// # Invariants
///
/// This task holds `s_umount` for reading.
pub(crate) struct UmountGuard<'a, T: FileSystem>(&'a SuperBlock<T>, NotThreadSafe);

impl<T: FileSystem> UmountGuard<'_, T> {
    /// Writes the dirty content of every file, and waits for it.
    pub(crate) fn write_files(&self) {
        // SAFETY: `s_umount` is held.
        unsafe { bindings::sync_inodes_sb(self.as_raw()) };
    }

    pub(super) fn is_freezing(&self) -> bool {
        self.freeze_level() != bindings::SB_UNFROZEN
    }
}

impl<T: FileSystem> Deref for UmountGuard<'_, T> {
    type Target = SuperBlock<T>;

    fn deref(&self) -> &SuperBlock<T> {
        self.0
    }
}

impl<T: FileSystem> Drop for UmountGuard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: This task holds the lock.
        unsafe { bindings::up_read(project!(mut self.as_raw(), .s_umount)) };
    }
}

/// What the VFS must know about a volume.
pub(crate) struct Properties {
    /// The type, as `statfs` gives it.
    pub(crate) magic: u32,
    /// The base-two logarithm of the block size, from 9 to 12.
    pub(crate) block_bits: u8,
    /// Whether the device ends in the middle of a block that may be in use.
    pub(crate) ends_inside_block: bool,
    /// The size of the largest file.
    pub(crate) max_file_size: u64,
    /// The seconds that a time can have.
    pub(crate) seconds: RangeInclusive<i64>,
    /// The finest step of a time, in nanoseconds.
    pub(crate) time_step: u32,
    /// What tells it from other volumes.
    pub(crate) uuid: Option<[u8; 8]>,
    /// Whether files have extended attributes.
    pub(crate) has_xattrs: bool,
    /// Whether reading a file may update its access time.
    pub(crate) has_access_times: bool,
    /// Whether the mount is read-only, whatever was asked for.
    pub(crate) is_read_only: bool,
}

/// A superblock that has a device and nothing else.
///
/// # Invariants
///
/// Nobody else uses the superblock during `'a`, and its `s_fs_info` is null.
pub(crate) struct NewSuperBlock<'a, T>(*mut bindings::super_block, PhantomData<&'a T>);

impl<'a, T: Driver> NewSuperBlock<'a, T> {
    /// # Safety
    ///
    /// `raw` is what `get_tree_bdev` passed for a file system of type `T`, and `'a` ends there.
    pub(in crate::linux) unsafe fn from_raw(raw: *mut bindings::super_block) -> Self {
        Self(raw, PhantomData)
    }

    /// The device.
    pub(crate) fn device(&self) -> Result<BlockDevice> {
        // SAFETY: The superblock has opened its device, and keeps it open.
        unsafe { BlockDevice::share(self.device_file()) }
    }

    fn device_file(&self) -> *mut bindings::file {
        // SAFETY: The superblock is ours alone.
        unsafe { (*self.0).s_bdev_file }
    }

    /// Gives the device's cache buffers of `size`, or of one sector if that is larger.
    fn set_buffer_size(&self, size: u32) -> Result {
        // SAFETY: The superblock is ours alone.
        let device = unsafe { (*self.0).s_bdev };
        // SAFETY: The superblock has opened its device.
        let size = size.max(unsafe { bindings::bdev_logical_block_size(device) });
        // SAFETY: The superblock has an exclusive claim to its device.
        to_result(unsafe { bindings::set_blocksize(self.device_file(), size as c_int) })
    }

    /// Has the device's cache read single sectors, so that a bad one hides no other.
    pub(crate) fn use_smallest_buffers(&self) -> Result {
        self.set_buffer_size(0)
    }

    /// Gives the superblock its state. The device's cache gets buffers of one block, or of one
    /// sector if that is larger or if only so the end of the device can be read.
    pub(crate) fn init(
        self,
        data: T::Data,
        properties: &Properties,
        reporter: Reporter,
    ) -> Result<&'a SuperBlock<T>> {
        let sb = self.0;
        let block_size = 1u32 << properties.block_bits.clamp(9, 12);
        if !properties.ends_inside_block {
            self.set_buffer_size(block_size)?;
        }
        // SAFETY: The name is a C string, which was set when the device was opened.
        let name = unsafe { CStr::from_char_ptr(project!(sb, .s_id).cast()) };
        let private = Private::<T> {
            sb,
            timer: Opaque::uninit(),
            watch: Opaque::uninit(),
            completions: Completions::new(name)?,
            reporter,
            entry: UnsafeCell::new(None),
            data,
        };
        let private = KBox::into_raw(KBox::new(private, GFP_KERNEL)?);
        // SAFETY: Nobody else uses a new superblock. `kill` frees the box.
        unsafe { (*sb).s_fs_info = private.cast() };
        // SAFETY: The superblock has its state, and is not killed during `'a`.
        let this = unsafe { SuperBlock::<T>::from_raw(sb) };
        let private = this.private();
        // SAFETY: The work is at its final address.
        unsafe { bindings::init_delayed_work(private.timer.get(), Some(timer::expire::<T>)) };
        // SAFETY: The work is at its final address.
        unsafe { bindings::init_delayed_work(private.watch.get(), Some(timer::watch::<T>)) };
        // SAFETY: They are at their final address, and are not in use yet.
        unsafe { private.completions.init::<T>() };
        // SAFETY: `kill` takes the superblock back.
        unsafe { private.reporter.aim(sb) };
        // SAFETY: The superblock is of type `T`.
        let directory = unsafe { Type::<T>::directory(sb) };
        // SAFETY: `kill` drops the entry before the data, while the type is still registered.
        let entry = unsafe { sysfs::Entry::new(directory, name, &private.data) }?;
        // SAFETY: Only mounting and unmounting touch the cell.
        unsafe { *private.entry.get() = Some(entry) };
        // SAFETY: Nobody else uses a new superblock.
        unsafe { bindings::super_set_sysfs_name_id(sb) };
        if let Some(uuid) = properties.uuid {
            // SAFETY: Nobody else uses a new superblock, and the length is that of the array.
            unsafe { bindings::super_set_uuid(sb, uuid.as_ptr(), uuid.len() as c_uint) };
        }

        // Only the VFS gives a file privileges, so it may remember that one has none.
        let mut flags = bindings::SB_NOSEC;
        if properties.is_read_only {
            flags |= bindings::SB_RDONLY;
        }
        if !properties.has_access_times {
            flags |= bindings::SB_NOATIME;
        }
        if T::has_acls(this) {
            flags |= bindings::SB_POSIXACL;
        }
        if properties.has_xattrs {
            // SAFETY: Nobody else uses a new superblock, and the table is static.
            unsafe { (*sb).s_xattr = xattr::handlers::<T>().cast() };
        }
        // Otherwise a cgroup could neither throttle its writers nor write back their pages.
        let mut internal_flags = bindings::SB_I_CGROUPWB as c_ulong;
        // Few operations are told of a mount's ID map, and protection must know its user.
        if T::may_protect(this) {
            internal_flags |= bindings::SB_I_NOIDMAP as c_ulong;
            // SAFETY: The superblock has no dentry yet, and the table is static.
            unsafe { bindings::set_default_d_op(sb, permission::dentry_table::<T>()) };
        }
        let max_bytes = properties
            .max_file_size
            .min(bindings::MAX_LFS_FILESIZE as u64);
        // SAFETY: Nobody else uses a new superblock.
        unsafe { (*sb).s_flags &= !bindings::SB_POSIXACL };
        // SAFETY: Nobody else uses a new superblock.
        unsafe { (*sb).s_flags |= flags };
        // SAFETY: Nobody else uses a new superblock.
        unsafe { (*sb).s_iflags |= internal_flags };
        // SAFETY: Nobody else uses a new superblock.
        unsafe { (*sb).s_magic = properties.magic as usize };
        // SAFETY: Nobody else uses a new superblock.
        unsafe { (*sb).s_blocksize = block_size as usize };
        // SAFETY: Nobody else uses a new superblock.
        unsafe { (*sb).s_blocksize_bits = block_size.ilog2() as u8 };
        // SAFETY: Nobody else uses a new superblock.
        unsafe { (*sb).s_maxbytes = max_bytes as i64 };
        // SAFETY: Nobody else uses a new superblock.
        unsafe { (*sb).s_time_min = *properties.seconds.start() };
        // SAFETY: Nobody else uses a new superblock.
        unsafe { (*sb).s_time_max = *properties.seconds.end() };
        // SAFETY: Nobody else uses a new superblock.
        unsafe { (*sb).s_time_gran = properties.time_step.clamp(1, 1_000_000_000) };
        // SAFETY: Nobody else uses a new superblock, and the table is static.
        unsafe { (*sb).s_op = super_operations::table::<T>() };
        // SAFETY: Nobody else uses a new superblock, and the table is static.
        unsafe { (*sb).s_export_op = core::ptr::from_ref(export::table::<T>()).cast() };
        Ok(this)
    }
}

/// # Safety
///
/// The kernel calls this when the last user of a superblock of type `T` has gone.
pub(super) unsafe extern "C" fn kill<T: Driver>(sb: *mut bindings::super_block) {
    // SAFETY: The superblock is alive, and is locked.
    let raw = unsafe { (*sb).s_fs_info }.cast::<Private<T>>();
    // SAFETY: The field is null, or the box that `init` made.
    let private = unsafe { raw.as_ref() };
    if let Some(private) = private {
        // SAFETY: `init` has initialised the work.
        unsafe { bindings::disable_delayed_work_sync(private.timer.get()) };
        // SAFETY: `init` has initialised the work.
        unsafe { bindings::disable_delayed_work_sync(private.watch.get()) };
        // SAFETY: Null is always allowed.
        unsafe { private.reporter.aim(core::ptr::null_mut()) };
        // The name must be free before the device is, for whoever mounts it next.
        // SAFETY: Only mounting and unmounting touch the cell.
        unsafe { *private.entry.get() = None };
    }
    // SAFETY: The superblock is on a block device, and its last user has gone.
    unsafe { bindings::kill_block_super(sb) };
    if let Some(private) = private {
        private.completions.drain();
        // SAFETY: The timer is disabled, the VFS has let go, and the last completion has ended.
        drop(unsafe { KBox::from_raw(raw) });
    }
}
