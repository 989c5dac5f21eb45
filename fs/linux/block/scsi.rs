// SPDX-License-Identifier: GPL-2.0

//! Sending commands to an optical drive.
//!
//! They go to the SCSI layer, because `sr` would repeat a write after a change of disc.
//!
//! C header: [`include/scsi/scsi_device.h`](srctree/include/scsi/scsi_device.h)

use super::{BlockDevice, SECTOR_SHIFT};
use crate::linux::env::{self, Vec};
use crate::linux::worker::Worker;
use crate::linux::{bindings, zeroed};
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;
use kernel::ptr::project;
use kernel::sync::atomic::{atomic_load, AtomicFlag, Relaxed};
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
    /// It gave them for an earlier command.
    Deferred(u8, u8, u8),
    /// The command or its answer was lost on the way.
    Lost,
    /// The command got no answer in its time.
    TimedOut,
    /// The buffer has more pieces than the queue takes.
    Scattered,
    /// The drive has been removed, or taken offline.
    Unreachable,
    /// The caller was killed.
    Interrupted,
}

/// An optical drive of the SCSI layer.
///
/// # Invariants
///
/// `raw` is the parent of the disk of `device`, which keeps it alive. If `ignores_events`, this
/// has disabled the disk's events once.
pub(crate) struct ScsiDrive {
    /// Its commands use the device, so it is dropped first.
    worker: Worker,
    device: BlockDevice,
    raw: *mut bindings::scsi_device,
    ignores_events: AtomicFlag,
    /// The last command that the worker got has outlasted its caller.
    is_silent: AtomicFlag,
}

/// A command, apart from its data.
///
/// # Invariants
///
/// The pointers are those of a [`ScsiDrive`] that is alive.
struct Request {
    device: *mut bindings::scsi_device,
    disk: *mut bindings::gendisk,
    /// The SCSI layer takes the length from the operation code.
    command: [u8; 16],
    seconds: u32,
}

// SAFETY: Any task may send commands to a SCSI device, also several at once.
unsafe impl Send for ScsiDrive {}
// SAFETY: The SCSI layer queues the commands of several tasks.
unsafe impl Sync for ScsiDrive {}

impl ScsiDrive {
    /// The drive that `device` is, if it is one.
    pub(crate) fn new(device: BlockDevice) -> Result<Option<Self>> {
        // SAFETY: The open device keeps its disk alive.
        let raw = unsafe { bindings::disk_to_scsi_device(device.disk()) };
        if raw.is_null() || device.drive().is_none() {
            return Ok(None);
        }
        Ok(Some(Self {
            worker: Worker::new(c"drive")?,
            device,
            raw,
            ignores_events: AtomicFlag::new(false),
            is_silent: AtomicFlag::new(false),
        }))
    }

    pub(crate) fn device(&self) -> &BlockDevice {
        &self.device
    }

    /// The most bytes that one command can carry, however they are scattered in memory.
    pub(crate) fn longest_transfer(&self) -> usize {
        let segments = project!(mut self.limits(), .max_segments).cast::<i16>();
        // SAFETY: The queue is alive, and an `i16` has the layout of the field.
        let segments = unsafe { atomic_load(segments, Relaxed) };
        let pages = usize::from(segments as u16).saturating_sub(1);
        self.longest_contiguous_transfer().min(pages * PAGE_SIZE)
    }

    /// The most bytes that one command can carry if they lie together.
    pub(crate) fn longest_contiguous_transfer(&self) -> usize {
        // SAFETY: The open device keeps its queue alive. A stale limit only makes a command fail.
        let sectors = unsafe { atomic_load(project!(mut self.limits(), .max_sectors), Relaxed) };
        (sectors as usize) << SECTOR_SHIFT
    }

    fn limits(&self) -> *mut bindings::queue_limits {
        // SAFETY: The device is open, and the field is constant.
        let queue = unsafe { (*self.device.as_raw()).bd_queue };
        project!(mut queue, .limits)
    }

    /// Sends `command` once, and waits up to `seconds` for it. Returns the residue.
    pub(crate) fn send(
        &self,
        command: &[u8],
        data: Data<'_>,
        seconds: u32,
    ) -> Result<usize, Failure> {
        const IN: u32 = bindings::req_op_REQ_OP_DRV_IN;
        let request = Request {
            device: self.raw,
            disk: self.device.disk(),
            command: core::array::from_fn(|index| command.get(index).copied().unwrap_or(0)),
            seconds,
        };
        let buffer = match data {
            Data::None => return request.execute(IN, &mut []),
            Data::In(buffer) => buffer,
            // The SCSI layer zeroes what a failed command leaves of its buffer, even of this one.
            Data::Out(bytes) => {
                let mut copy = Vec::from_slice(bytes).map_err(|_| Failure::Lost)?;
                return request.execute(bindings::req_op_REQ_OP_DRV_OUT, &mut copy);
            }
        };
        if self.is_silent.load(Relaxed) && env::check_killed().is_err() {
            return Err(Failure::Interrupted);
        }
        // A command that only asks can go on without its caller, in a buffer of its own.
        let copy = (!env::is_uninterrupted()).then(|| Vec::filled(buffer.len(), 0));
        let Some(Ok(mut copy)) = copy else {
            return request.execute(IN, buffer);
        };
        let task = move || (request.execute(IN, &mut copy), core::mem::take(&mut copy));
        // SAFETY: Any task may send a command, and the drive outlives its worker.
        let answer = unsafe { self.worker.run(task) };
        self.is_silent.store(answer.is_err(), Relaxed);
        let (result, copy) = answer.map_err(|_| Failure::Interrupted)?;
        let len = buffer.len().min(copy.len());
        buffer[..len].copy_from_slice(&copy[..len]);
        result
    }

    /// A number that changes with each resume, and with each reset or new medium that the kernel
    /// has heard of.
    pub(crate) fn events(&self) -> u64 {
        // SAFETY: The open device keeps its disk alive, and the kernel too reads this unlocked.
        let medium = unsafe { atomic_load(project!(mut self.device.disk(), .diskseq), Relaxed) };
        // SAFETY: The device is alive.
        medium.wrapping_add(unsafe { bindings::scsi_event_count(self.raw) })
    }

    /// Keeps `sr` from asking for events, or lets it again. It would otherwise tell udev of the
    /// eject button at each poll and at each open, and udev would unlock the tray.
    pub(crate) fn ignore_events(&self, is_ignored: bool) {
        if self.ignores_events.xchg(is_ignored, Relaxed) != is_ignored {
            // SAFETY: The device is alive, and the flag keeps the calls in pairs.
            unsafe { bindings::sdev_set_disk_events(self.raw, !is_ignored) };
        }
    }
}

impl Drop for ScsiDrive {
    fn drop(&mut self) {
        self.ignore_events(false);
    }
}

impl Request {
    fn execute(&self, operation: u32, buffer: &mut [u8]) -> Result<usize, Failure> {
        /// The host's part of a result.
        const DID_NO_CONNECT: c_int = 1;
        const DID_TIME_OUT: c_int = 3;
        const DID_BAD_TARGET: c_int = 4;
        let len = u32::try_from(buffer.len()).map_err(|_| Failure::Lost)?;
        let timeout = msecs_to_jiffies(self.seconds.saturating_mul(1000)) as c_int;
        let mut sense: bindings::scsi_sense_hdr = zeroed!();
        let mut residue = 0;
        // SAFETY: The device is alive, `buffer` is valid for writing `len` bytes, and nothing is
        // used after the call returns.
        let mut attempt = || unsafe {
            bindings::try_scsi_command(
                self.device,
                self.command.as_ptr(),
                operation,
                buffer.as_mut_ptr().cast(),
                len,
                timeout,
                &mut sense,
                &mut residue,
            )
        };
        // Removing the drive freezes its queue and then waits for writeback, which may be here.
        let mut result = attempt();
        for _ in 0..self.seconds.saturating_mul(500) {
            if result != EAGAIN.to_errno() || self.is_removed() {
                break;
            }
            delay::fsleep(Delta::from_millis(2));
            result = attempt();
        }
        // SAFETY: The header is initialised.
        let [code, qualifier] = unsafe { bindings::additional_sense(&sense) }.to_be_bytes();
        let key = sense.sense_key;
        let traced = u32::from_be_bytes([0, key, code, qualifier]);
        let command = self.command.as_ptr();
        // SAFETY: The drive keeps its disk alive, and the command has more than 12 bytes.
        unsafe { bindings::trace_drive_command(self.disk, command, len, residue, result, traced) };
        match result {
            0 => Ok(residue as u32 as usize),
            _ if self.is_removed() || result == ENODEV.to_errno() => Err(Failure::Unreachable),
            _ if result == EAGAIN.to_errno() => Err(Failure::TimedOut),
            _ if result == EINVAL.to_errno() => Err(Failure::Scattered),
            ..0 => Err(Failure::Lost),
            // The drive has got over the error by itself.
            _ if sense.response_code != 0 && key == 1 => Ok(residue as u32 as usize),
            _ if sense.response_code & 1 != 0 => Err(Failure::Deferred(key, code, qualifier)),
            _ if sense.response_code != 0 => Err(Failure::Sense(key, code, qualifier)),
            _ => Err(match result >> 16 & 0xff {
                DID_NO_CONNECT | DID_BAD_TARGET => Failure::Unreachable,
                DID_TIME_OUT => Failure::TimedOut,
                _ => Failure::Lost,
            }),
        }
    }

    fn is_removed(&self) -> bool {
        // SAFETY: The drive keeps its disk alive, and the kernel too reads this unlocked.
        let state = unsafe { atomic_load(project!(mut self.disk, .state), Relaxed) };
        state & (1 << bindings::GD_DEAD) != 0
    }
}
