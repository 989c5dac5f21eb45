// SPDX-License-Identifier: GPL-2.0

//! What an optical drive knows about its disc. Addresses are in sectors of 2048 bytes.
//!
//! C header: [`include/linux/cdrom.h`](srctree/include/linux/cdrom.h)

use super::BlockDevice;
use crate::linux::bindings;
use crate::linux::prelude::*;
use kernel::error::to_result;

/// An optical drive.
///
/// # Invariants
///
/// The pointer is the drive of the borrowed device, which keeps it registered.
pub(crate) struct Drive<'a>(
    *mut bindings::cdrom_device_info,
    core::marker::PhantomData<&'a ()>,
);

impl BlockDevice {
    /// The optical drive that this device is, if it is one.
    pub(crate) fn drive(&self) -> Option<Drive<'_>> {
        // SAFETY: The open device keeps its disk alive.
        let drive = unsafe { bindings::disk_to_cdi(self.disk()) };
        (!drive.is_null()).then_some(Drive(drive.cast(), core::marker::PhantomData))
    }
}

impl Drive<'_> {
    /// The start of the last session, on a disc that has several.
    pub(crate) fn last_session(&self) -> Option<u32> {
        let mut session = bindings::cdrom_multisession {
            addr_format: bindings::CDROM_LBA as u8,
            ..Default::default()
        };
        // SAFETY: The drive is registered, and `session` is valid for writing.
        to_result(unsafe { bindings::cdrom_multisession(self.0, &mut session) }).ok()?;
        // SAFETY: Every member of the union is plain integers.
        let start = unsafe { session.addr.lba };
        u32::try_from(start).ok().filter(|_| session.xa_flag != 0)
    }

    /// The start of the data track `number`.
    pub(crate) fn track_start(&self, number: u8) -> Result<u32> {
        let mut entry = bindings::cdrom_tocentry {
            cdte_track: number,
            cdte_format: bindings::CDROM_LBA as u8,
            ..Default::default()
        };
        // SAFETY: The drive is registered, and `entry` is valid for writing.
        to_result(unsafe { bindings::cdrom_read_tocentry(self.0, &mut entry) })?;
        if u32::from(entry.cdte_ctrl()) & bindings::CDROM_DATA_TRACK == 0 {
            return Err(EMEDIUMTYPE);
        }
        // SAFETY: Every member of the union is plain integers.
        Ok(unsafe { entry.cdte_addr.lba }.try_into()?)
    }

    /// The sector after the last that is recorded.
    pub(crate) fn recorded_end(&self) -> Option<u32> {
        let mut end = 0;
        // SAFETY: The drive is registered, and `end` is valid for writing.
        to_result(unsafe { bindings::cdrom_get_last_written(self.0, &mut end) }).ok()?;
        u32::try_from(end).ok().filter(|&end| end > 0)
    }
}
