// SPDX-License-Identifier: GPL-2.0

//! An optical drive as the core's way to a recordable disc.

use crate::device::mmc::{Data, Disc, Drive, Outcome, Sense, Transport};
use crate::env::{self, Device};
use crate::format::error::{Error, Result};
use crate::linux::block::scsi::{self, Failure, ScsiDrive};
use crate::linux::block::BlockDevice;
use core::fmt;
use kernel::time::{delay, Delta};

/// The recordable disc in `device`, if that is a drive and holds one.
#[inline(never)]
pub(super) fn open_disc(device: BlockDevice) -> Result<Option<Device>> {
    let size = device.size();
    let Some(transport) = ScsiDrive::new(device) else {
        return Ok(None);
    };
    let drive = Drive::new(env::boxed(transport)?)?;
    // A drive that is too old for these commands is still read through the block layer.
    match drive.status() {
        Ok(Some(status)) => Ok(Some(Disc::new(drive, status, size)?)),
        // The block layer could take the disc for shorter than it is, and so for an older state.
        Err(sense) if sense.is_failure() => Err(Error::io(0)),
        _ => Ok(None),
    }
}

impl Transport for ScsiDrive {
    fn send(&self, command: &[u8], data: Data<'_>, seconds: u32) -> Outcome {
        let data = match data {
            Data::None => scsi::Data::None,
            Data::In(buffer) => scsi::Data::In(buffer),
            Data::Out(bytes) => scsi::Data::Out(bytes),
        };
        match ScsiDrive::send(self, command, data, seconds) {
            Ok(()) => Ok(()),
            Err(Failure::Sense(key, code, qualifier)) => Sense(key, code, qualifier).into_outcome(),
            Err(Failure::MediumChanged) => Err(Sense::DISC_CHANGED),
            Err(Failure::Lost) => Err(Sense::NO_ANSWER),
        }
    }

    fn longest_transfer(&self) -> usize {
        ScsiDrive::longest_transfer(self)
    }

    fn pause(&self) {
        delay::fsleep(Delta::from_millis(20));
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.device().log(message);
    }
}
