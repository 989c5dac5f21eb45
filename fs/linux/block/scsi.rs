// SPDX-License-Identifier: GPL-2.0

//! Sending commands to an optical drive.
//!
//! They go to the SCSI layer, because `sr` would repeat a write after a change of disc.
//!
//! C header: [`include/scsi/scsi_device.h`](srctree/include/scsi/scsi_device.h)

use super::{BlockDevice, SECTOR_SHIFT};
use crate::linux::env::Vec;
use crate::linux::{bindings, zeroed};
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;
use kernel::ptr::project;
use kernel::sync::atomic::{atomic_load, Relaxed};
use kernel::time::{delay, msecs_to_jiffies, Delta};

/// What travels with a command.
pub(crate) enum Data<'a> {
    None,
    In(&'a mut [u8]),
    Out(&'a [u8]),
}

/// Why a command failed.
pub(crate) enum Failure {
    /// The drive gave this sense key, code and qualifier.
    Sense(u8, u8, u8),
    /// The kernel has been told of another disc since this was opened.
    MediumChanged,
    /// The command got no answer.
    Lost,
}

/// An optical drive of the SCSI layer.
///
/// # Invariants
///
/// `raw` is the parent of the disk of `device`, which keeps it alive.
pub(crate) struct ScsiDrive {
    device: BlockDevice,
    raw: *mut bindings::scsi_device,
    /// The disk's sequence number, which changes with its medium.
    medium: u64,
}

// SAFETY: Any task may send commands to a SCSI device, also several at once.
unsafe impl Send for ScsiDrive {}
// SAFETY: The SCSI layer queues the commands of several tasks.
unsafe impl Sync for ScsiDrive {}

impl ScsiDrive {
    /// The drive that `device` is, if it is one.
    pub(crate) fn new(device: BlockDevice) -> Option<Self> {
        device.drive()?;
        // SAFETY: The open device keeps its disk alive.
        let raw = unsafe { bindings::disk_to_scsi_device(device.disk()) };
        let mut drive = Self {
            device,
            raw,
            medium: 0,
        };
        drive.medium = drive.current_medium();
        (!raw.is_null()).then_some(drive)
    }

    pub(crate) fn device(&self) -> &BlockDevice {
        &self.device
    }

    /// The most bytes that one command can carry, however they are scattered in memory.
    pub(crate) fn longest_transfer(&self) -> usize {
        // SAFETY: The device is open, and the field is constant.
        let queue = unsafe { (*self.device.as_raw()).bd_queue };
        let limits = project!(mut queue, .limits);
        // SAFETY: The open device keeps its queue alive. A stale limit only makes a command fail.
        let sectors = unsafe { atomic_load(project!(mut limits, .max_hw_sectors), Relaxed) };
        // SAFETY: The queue is alive, and an `i16` has the layout of the field.
        let segments =
            unsafe { atomic_load(project!(mut limits, .max_segments).cast::<i16>(), Relaxed) };
        let pages = usize::from(segments as u16).saturating_sub(1);
        ((sectors as usize) << SECTOR_SHIFT).min(pages * PAGE_SIZE)
    }

    /// Sends `command` once, and waits up to `seconds` for it.
    pub(crate) fn send(&self, command: &[u8], data: Data<'_>, seconds: u32) -> Result<(), Failure> {
        if self.current_medium() != self.medium {
            return Err(Failure::MediumChanged);
        }
        // The SCSI layer takes the length from the operation code.
        let mut padded = [0; 16];
        padded
            .iter_mut()
            .zip(command)
            .for_each(|(to, from)| *to = *from);
        let mut copy = Vec::new();
        let (operation, buffer) = match data {
            Data::None => (bindings::req_op_REQ_OP_DRV_IN, &mut *copy),
            Data::In(buffer) => (bindings::req_op_REQ_OP_DRV_IN, buffer),
            // The SCSI layer zeroes what a failed command leaves of its buffer, even of this one.
            Data::Out(bytes) => {
                copy.extend_from_slice(bytes).map_err(|_| Failure::Lost)?;
                (bindings::req_op_REQ_OP_DRV_OUT, &mut *copy)
            }
        };
        let len = u32::try_from(buffer.len()).map_err(|_| Failure::Lost)?;
        let timeout = msecs_to_jiffies(seconds.saturating_mul(1000)) as c_int;
        let mut sense: bindings::scsi_sense_hdr = zeroed!();
        // SAFETY: The device is alive, `buffer` is valid for writing `len` bytes, and nothing is
        // used after the call returns.
        let mut attempt = || unsafe {
            bindings::try_scsi_command(
                self.raw,
                padded.as_ptr(),
                operation,
                buffer.as_mut_ptr().cast(),
                len,
                timeout,
                &mut sense,
            )
        };
        // Removing the drive freezes its queue and then waits for writeback, which may be here.
        let mut result = attempt();
        while result == EAGAIN.to_errno() && !self.is_removed() {
            delay::fsleep(Delta::from_millis(2));
            result = attempt();
        }
        match result {
            0 => Ok(()),
            1.. if sense.response_code != 0 => {
                // SAFETY: The header is initialised.
                let [asc, ascq] = unsafe { bindings::additional_sense(&sense) }.to_be_bytes();
                Err(Failure::Sense(sense.sense_key, asc, ascq))
            }
            _ => Err(Failure::Lost),
        }
    }

    fn is_removed(&self) -> bool {
        // SAFETY: The open device keeps its disk alive, and the kernel too reads this unlocked.
        let state = unsafe { atomic_load(project!(mut self.device.disk(), .state), Relaxed) };
        state & (1 << bindings::GD_DEAD) != 0
    }

    fn current_medium(&self) -> u64 {
        // SAFETY: The open device keeps its disk alive, and the kernel too reads this unlocked.
        unsafe { atomic_load(project!(mut self.device.disk(), .diskseq), Relaxed) }
    }
}
