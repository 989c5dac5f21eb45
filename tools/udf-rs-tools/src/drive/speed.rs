// SPDX-License-Identifier: GPL-2.0

//! Choosing the write speed.

use udf_core::device::mmc::{Data, Drive, Family, Outcome, Status};

const SET_STREAMING: u8 = 0xb6;
const SET_CD_SPEED: u8 = 0xbb;

/// Asks for `factor` times the base speed of the disc. Reading stays as fast as it can be.
pub fn set(drive: &Drive, status: &Status, factor: f64) -> Outcome {
    let family = status.profile.family();
    let base = match family {
        Family::Cd => 176.4,
        Family::Dvd => 1385.0,
        Family::BluRay => 4495.5,
    };
    // In kB/s. A drive rounds down, and must not lose a whole step to our rounding.
    let speed = (factor * base).ceil() as u32;
    if family != Family::Cd && set_streaming(drive, status, speed).is_ok() {
        return Ok(());
    }
    let mut command = [SET_CD_SPEED, 0, 0xff, 0xff, 0, 0, 0, 0, 0, 0, 0, 0];
    let speed = u16::try_from(speed).unwrap_or(u16::MAX);
    command[4..6].copy_from_slice(&speed.to_be_bytes());
    drive.run(&command, Data::None)
}

fn set_streaming(drive: &Drive, status: &Status, speed: u32) -> Outcome {
    const FASTEST: u32 = 1 << 28;
    const MILLISECONDS: u32 = 1000;
    // No flags, the range of sectors, and kilobytes in a time for reading and for writing.
    let last = status.capacity.saturating_sub(1);
    let fields = [0, 0, last, FASTEST, MILLISECONDS, speed, MILLISECONDS];
    let descriptor = fields.map(u32::to_be_bytes).concat();
    let mut command = [0; 12];
    (command[0], command[10]) = (SET_STREAMING, descriptor.len() as u8);
    drive.run(&command, Data::Out(&descriptor))
}
