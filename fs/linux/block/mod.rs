// SPDX-License-Identifier: GPL-2.0

//! Block devices.
//!
//! C header: [`include/linux/blkdev.h`](srctree/include/linux/blkdev.h)

pub(super) mod bio;
mod buffer_cache;
mod cdrom;
mod read_ahead;
pub(crate) mod scsi;
mod trace;
mod uncached;

use super::bindings;
use core::fmt;
use core::ptr::{null, NonNull};
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::ptr::project;
use kernel::types::Opaque;

pub(super) const SECTOR_SHIFT: u32 = 9;

/// An open block device, to which its user has an exclusive claim.
///
/// # Invariants
///
/// `file` is a counted reference to an open block device, and `log_limit` is initialised.
pub(crate) struct BlockDevice {
    file: NonNull<bindings::file>,
    /// Whether the claim ends with this, and not with a superblock.
    owns_claim: bool,
    /// The state of the cache's error counter when the device was opened.
    errors_seen: bindings::errseq_t,
    log_limit: KBox<Opaque<bindings::ratelimit_state>>,
}

// SAFETY: Any task may use or drop a file, and the rate limit has a lock of its own.
unsafe impl Send for BlockDevice {}
// SAFETY: The block layer and the rate limit do their own locking.
unsafe impl Sync for BlockDevice {}

impl BlockDevice {
    /// Claims the device at `path`, for reading.
    pub(crate) fn open(path: &CStr) -> Result<Self> {
        Self::new(true, |holder| {
            let path = path.as_char_ptr();
            let mode = bindings::BLK_OPEN_READ;
            // SAFETY: The path is a C string, and the holder is only compared with others.
            from_err_ptr(unsafe { bindings::bdev_file_open_by_path(path, mode, holder, null()) })
        })
    }

    /// Another reference to `file`.
    ///
    /// # Safety
    ///
    /// `file` is an open block device.
    pub(super) unsafe fn share(file: *mut bindings::file) -> Result<Self> {
        // SAFETY: The caller has a reference.
        Self::new(false, |_| Ok(unsafe { bindings::get_file(file) }))
    }

    /// `open` gets an address that is unique to this device, and gives a counted reference.
    fn new(
        owns_claim: bool,
        open: impl FnOnce(*mut c_void) -> Result<*mut bindings::file>,
    ) -> Result<Self> {
        let log_limit = KBox::new(Opaque::uninit(), GFP_KERNEL)?;
        // SAFETY: The state is at its final address.
        unsafe { bindings::ratelimit_default_init(log_limit.get()) };
        let file = NonNull::new(open(log_limit.get().cast())?).ok_or(ENODEV)?;
        let mut device = Self {
            file,
            owns_claim,
            errors_seen: 0,
            log_limit,
        };
        device.acknowledge_errors();
        Ok(device)
    }

    /// Keeps the failed writes so far from being reported again, here or to whoever opens it next.
    fn acknowledge_errors(&mut self) {
        let errors = project!(mut self.mapping(), .wb_err);
        // SAFETY: The open file keeps its mapping alive. The counter is updated atomically.
        unsafe { bindings::errseq_check_and_advance(errors, &mut self.errors_seen) };
    }

    pub(super) fn as_raw(&self) -> *mut bindings::block_device {
        // SAFETY: The file is an open block device.
        unsafe { bindings::file_bdev(self.file.as_ptr()) }
    }

    pub(super) fn mapping(&self) -> *mut bindings::address_space {
        // SAFETY: The file is open, and the field is constant from then on.
        unsafe { (*self.file.as_ptr()).f_mapping }
    }

    fn disk(&self) -> *mut bindings::gendisk {
        // SAFETY: The device is open, and the field is constant.
        unsafe { (*self.as_raw()).bd_disk }
    }

    /// The size in bytes.
    pub(crate) fn size(&self) -> u64 {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_nr_bytes(self.as_raw()) as u64 }
    }

    /// The smallest unit of a transfer.
    pub(crate) fn sector_size(&self) -> u32 {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_logical_block_size(self.as_raw()) }
    }

    /// Empties the device's own cache.
    pub(crate) fn flush(&self) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe { bindings::blkdev_issue_flush(self.as_raw()) })
    }

    /// Discards the whole sectors in `len` bytes from `offset`.
    pub(crate) fn discard(&self, offset: u64, len: u64) -> Result {
        let sector = u64::from(self.sector_size());
        let start = offset.div_ceil(sector).saturating_mul(sector) >> SECTOR_SHIFT;
        let end = (offset.saturating_add(len) / sector * sector) >> SECTOR_SHIFT;
        if start >= end {
            return Ok(());
        }
        // SAFETY: The device is open, and the block layer checks the range.
        to_result(unsafe {
            bindings::blkdev_issue_discard(self.as_raw(), start, end - start, bindings::GFP_NOFS)
        })
    }

    /// Logs `message` under the device's name, unless it has logged much of late.
    pub(crate) fn log(&self, message: fmt::Arguments<'_>) {
        // SAFETY: The limit is initialised, and the name is static.
        if unsafe { bindings::___ratelimit(self.log_limit.get(), c"udf_rs".as_char_ptr()) } != 0 {
            let format = c"\x014udf_rs (%pg): %pA\n".as_char_ptr();
            // SAFETY: `%pg` takes a block device, and `%pA` takes `fmt::Arguments`.
            unsafe { bindings::_printk(format, self.as_raw(), &raw const message) };
        }
    }
}

impl Drop for BlockDevice {
    fn drop(&mut self) {
        // Otherwise they would fail the first `fsync` of fsck.
        self.acknowledge_errors();
        // `fput` alone would end the claim later, when another may have the holder's address.
        let put = if self.owns_claim {
            bindings::bdev_fput
        } else {
            bindings::fput
        };
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { put(self.file.as_ptr()) };
    }
}
