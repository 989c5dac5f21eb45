// SPDX-License-Identifier: GPL-2.0

//! A strict emulator of an optical drive, written from the rules of MMC.
//!
//! It refuses what a drive may refuse, and notes each refused write as a *violation*. It shares
//! no code with the driver. [`Drive::control`] changes discs, plants defects and cuts the power.
//! A [`Unit`] adds the mishaps of real drives and of their links.

#![forbid(unsafe_code)]

mod answers;
mod at_once;
mod control;
mod disc;
mod drive;
mod features;
mod format;
mod layout;
mod mishap;
mod settings;
mod unit;

pub use drive::{Drive, CONTROL, CONTROL_ANSWER};
pub use mishap::Mishap;
pub use unit::{Reply, Unit, USB_TRANSFER_KIB};

const SECTOR: usize = 2048;

/// A sense key, an additional sense code and its qualifier.
pub type Sense = (u8, u8, u8);

mod sense {
    use super::Sense;

    pub const FORMAT_IN_PROGRESS: Sense = (2, 0x04, 4);
    pub const OPERATION_IN_PROGRESS: Sense = (2, 0x04, 7);
    pub const LONG_WRITE_IN_PROGRESS: Sense = (2, 0x04, 8);
    pub const NO_DISC: Sense = (2, 0x3a, 1);
    pub const WRITE_ERROR: Sense = (3, 0x0c, 0);
    pub const READ_ERROR: Sense = (3, 0x11, 0);
    pub const NO_POWER: Sense = (4, 0x44, 0);
    pub const UNKNOWN_COMMAND: Sense = (5, 0x20, 0);
    pub const OUT_OF_RANGE: Sense = (5, 0x21, 0);
    pub const WRONG_WRITE_ADDRESS: Sense = (5, 0x21, 2);
    pub const WRONG_FIELD: Sense = (5, 0x24, 0);
    pub const WRONG_PARAMETER: Sense = (5, 0x26, 0);
    pub const WRONG_SEQUENCE: Sense = (5, 0x2c, 0);
    pub const WRONG_DISC: Sense = (5, 0x30, 0);
    pub const NOT_FORMATTED: Sense = (5, 0x30, 0x10);
    pub const LOCKED: Sense = (5, 0x53, 2);
    pub const WRONG_MODE: Sense = (5, 0x64, 0);
    pub const WRONG_PACKET_SIZE: Sense = (5, 0x64, 1);
    pub const TRACK_IS_OPEN: Sense = (5, 0x72, 3);
    pub const TOO_MANY_TRACKS: Sense = (5, 0x72, 5);
    pub const DISC_CHANGED: Sense = (6, 0x28, 0);
}

/// The big-endian number in `bytes`.
fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |sum, &b| sum << 8 | u32::from(b))
}

fn put(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + 4].copy_from_slice(&value.to_be_bytes());
}
