// SPDX-License-Identifier: GPL-2.0

//! An optical drive as the core's way to a recordable disc.

use super::{device, Mounted};
use crate::device::mmc::{Data, Disc, Drive, Outcome, Sense, Transport};
use crate::device::Event;
use crate::env::{self, Device};
use crate::format::error::{Error, Result};
use crate::linux::block::scsi::{self, Failure, ScsiDrive};
use crate::linux::block::BlockDevice;
use core::fmt;
use kernel::time::{delay, Delta};

/// The recordable disc in `device`, if that is a drive and holds one.
#[inline(never)]
pub(super) fn open_disc(device: BlockDevice) -> Result<Option<Device>> {
    let Some(transport) = ScsiDrive::new(device).map_err(|_| Error::NoMemory)? else {
        return Ok(None);
    };
    let drive = Drive::new(env::boxed(transport)?)?;
    // A drive that is too old for these commands is still read through the block layer.
    match drive.settled_status() {
        Ok(Some(status)) => Ok(Some(Disc::new(drive, status)?)),
        Err(Sense::INTERRUPTED) => Err(Error::Interrupted),
        // The block layer could take the disc for shorter than it is, and so for an older state.
        Err(sense) if sense.is_failure() || sense.is_attention() => Err(Error::io(0)),
        _ => Ok(None),
    }
}

impl Mounted {
    /// Keeps the tray of a drive shut while the volume is being written.
    pub(super) fn hold_tray(&self, is_held: bool) {
        if let Some(disc) = self.device().disc() {
            disc.drive().hold_tray(is_held);
        }
    }

    /// Lets a change wait for a stalled drive here, where its task can be killed.
    pub(super) fn wait_for_drive(&self) -> Result {
        let disc = self.device().disc();
        disc.map_or(Ok(()), |disc| disc.drive().wait_if_stalled())
    }
}

impl From<Failure> for Sense {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Sense(key, code, qualifier) => Self(key, code, qualifier),
            Failure::Deferred(key, code, qualifier) => Self(key, code, qualifier).deferred(),
            Failure::Lost => Self::NO_ANSWER,
            Failure::TimedOut => Self::TIMED_OUT,
            Failure::Scattered => Self::TOO_LONG,
            Failure::Unreachable => Self::UNREACHABLE,
            Failure::Interrupted => Self::INTERRUPTED,
        }
    }
}

impl Transport for ScsiDrive {
    fn send(&self, command: &[u8], data: Data<'_>, seconds: u32) -> Outcome<usize> {
        let data = match data {
            Data::None => scsi::Data::None,
            Data::In(buffer) => scsi::Data::In(buffer),
            Data::Out(bytes) => scsi::Data::Out(bytes),
        };
        Ok(ScsiDrive::send(self, command, data, seconds)?)
    }

    fn events(&self) -> u64 {
        ScsiDrive::events(self)
    }

    fn ignore_button(&self, is_ignored: bool) {
        self.ignore_events(is_ignored);
    }

    fn longest_transfer(&self) -> usize {
        ScsiDrive::longest_transfer(self)
    }

    fn longest_read(&self) -> usize {
        self.longest_contiguous_transfer()
    }

    fn pause(&self) {
        delay::fsleep(Delta::from_millis(20));
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.device().log(message);
    }

    fn trace(&self, event: Event) {
        device::trace(self.device(), event);
    }
}
