// SPDX-License-Identifier: GPL-2.0

//! Superblocks: mounted volumes.

use super::filesystem::Type;
use super::{export, super_operations, sysfs, timer, xattr};
use crate::linux::block::BlockDevice;
use crate::linux::mm::writeback::Completions;
use crate::linux::{bindings, Driver, FileSystem};
use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::{Deref, RangeInclusive};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::{NotThreadSafe, Opaque};

/// What `s_fs_info` points to.
pub(in crate::linux) struct Private<T: FileSystem> {
    pub(super) sb: *mut bindings::super_block,
    pub(super) timer: Opaque<bindings::delayed_work>,
    pub(in crate::linux) completions: Completions,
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

    pub(in crate::linux) fn as_raw(&self) -> *mut bindings::super_block {
        self.0.get()
    }

    pub(in crate::linux) fn private(&self) -> &Private<T> {
        // SAFETY: See the invariants.
        unsafe { &*(*self.as_raw()).s_fs_info.cast() }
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
        let taken = unsafe { bindings::down_read_trylock(&raw mut (*self.as_raw()).s_umount) };
        (taken != 0).then(|| UmountGuard(self, PhantomData))
    }

    fn freeze_level(&self) -> u32 {
        // SAFETY: The superblock is alive, and the kernel too reads this without a lock.
        unsafe { (&raw const (*self.as_raw()).s_writers.frozen).read_volatile() }.into()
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
        unsafe { bindings::up_read(&raw mut (*self.as_raw()).s_umount) };
    }
}

/// What the VFS must know about a volume.
pub(crate) struct Properties {
    /// The type, as `statfs` gives it.
    pub(crate) magic: u32,
    /// The base-two logarithm of the block size, from 9 to 12.
    pub(crate) block_bits: u8,
    /// The size of the largest file.
    pub(crate) max_file_size: u64,
    /// The seconds that a time can have.
    pub(crate) seconds: RangeInclusive<i64>,
    /// The finest step of a time, in nanoseconds.
    pub(crate) time_step: u32,
    /// Whether files have extended attributes and ACLs.
    pub(crate) has_xattrs: bool,
    /// Whether reading a file may update its access time.
    pub(crate) has_access_times: bool,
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
        // SAFETY: The superblock has opened its device.
        unsafe { BlockDevice::share((*self.0).s_bdev_file) }
    }

    /// Has the device's cache read single sectors, so that a bad one hides no other.
    pub(crate) fn use_smallest_buffers(&self) -> Result {
        // SAFETY: The superblock is ours alone and has opened its device.
        to_result(unsafe {
            let sector = bindings::bdev_logical_block_size((*self.0).s_bdev);
            bindings::set_blocksize((*self.0).s_bdev_file, sector as c_int)
        })
    }

    /// Gives the superblock its state. The device's cache gets buffers of one block, or of one
    /// sector if that is larger.
    pub(crate) fn init(self, data: T::Data, properties: &Properties) -> Result<&'a SuperBlock<T>> {
        let sb = self.0;
        let block_size = 1u32 << properties.block_bits.clamp(9, 12);
        // SAFETY: The superblock is ours alone and has opened its device. The box is at its final
        // address before its works are initialised, and `kill` frees it. All tables are static.
        unsafe {
            let buffer_size = block_size.max(bindings::bdev_logical_block_size((*sb).s_bdev));
            to_result(bindings::set_blocksize(
                (*sb).s_bdev_file,
                buffer_size as c_int,
            ))?;
            let name = CStr::from_char_ptr((*sb).s_id.as_ptr());
            let private = Private::<T> {
                sb,
                timer: Opaque::uninit(),
                completions: Completions::new(name)?,
                entry: UnsafeCell::new(None),
                data,
            };
            let private = KBox::into_raw(KBox::new(private, GFP_KERNEL)?);
            bindings::init_delayed_work((*private).timer.get(), Some(timer::expire::<T>));
            (*private).completions.init::<T>();

            (*sb).s_fs_info = private.cast();
            let entry =
                sysfs::Entry::new(Type::<T>::directory(sb), name, &raw const (*private).data);
            *(*private).entry.get() = Some(entry?);
            (*sb).s_magic = properties.magic as usize;
            (*sb).s_blocksize = block_size as usize;
            (*sb).s_blocksize_bits = block_size.ilog2() as u8;
            (*sb).s_maxbytes = properties
                .max_file_size
                .min(bindings::MAX_LFS_FILESIZE as u64) as i64;
            (*sb).s_time_min = *properties.seconds.start();
            (*sb).s_time_max = *properties.seconds.end();
            (*sb).s_time_gran = properties.time_step.clamp(1, 1_000_000_000);
            (*sb).s_op = super_operations::table::<T>();
            (*sb).s_export_op = core::ptr::from_ref(export::table::<T>()).cast();
            if !properties.has_access_times {
                (*sb).s_flags |= bindings::SB_NOATIME;
            }
            if properties.has_xattrs {
                (*sb).s_xattr = xattr::handlers::<T>().cast();
                (*sb).s_flags |= bindings::SB_POSIXACL;
            }
            // Only the VFS gives a file privileges, so it may remember that one has none.
            (*sb).s_flags |= bindings::SB_NOSEC;
            // Otherwise a cgroup could neither throttle its writers nor write back their pages.
            (*sb).s_iflags |= bindings::SB_I_CGROUPWB as c_ulong;
            // Few operations are told of a mount's ID map, and protection must know its user.
            if T::may_protect(SuperBlock::from_raw(sb)) {
                (*sb).s_iflags |= bindings::SB_I_NOIDMAP as c_ulong;
            }
            Ok(SuperBlock::from_raw(sb))
        }
    }
}

/// # Safety
///
/// The kernel calls this when the last user of a superblock of type `T` has gone.
pub(super) unsafe extern "C" fn kill<T: Driver>(sb: *mut bindings::super_block) {
    // SAFETY: `s_fs_info` is null or the box that `init` made. Once the timer is disabled and the
    // VFS has let go, only the end of a completion can still be running.
    unsafe {
        let private = (*sb).s_fs_info.cast::<Private<T>>();
        if private.is_null() {
            return bindings::kill_block_super(sb);
        }
        bindings::disable_delayed_work_sync((*private).timer.get());
        // The name must be free before the device is, for whoever mounts it next.
        *(*private).entry.get() = None;
        bindings::kill_block_super(sb);
        (*private).completions.drain();
        drop(KBox::from_raw(private));
    }
}
