// SPDX-License-Identifier: GPL-2.0

//! An optical drive, driven by the SCSI multimedia commands (MMC).

mod disc;
mod profile;
mod sense;
mod status;

pub use disc::Disc;
pub use profile::{Family, Profile};
pub use sense::Sense;
#[allow(unused_imports, reason = "for the tools")]
pub use status::{DiscInfo, Method, Session, Status, Track};

use crate::env::{Arc, Boxed};
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::Result;
use core::fmt;

/// The user data of one sector, in bytes.
pub const SECTOR_LEN: usize = 2048;

/// A drive may spin up, calibrate and retry for this long before it answers.
const COMMAND_SECONDS: u32 = 240;
/// Ten minutes of [`Transport::pause`].
const MAX_PAUSES: u32 = 30_000;
/// Longer transfers are no faster, and would keep readers waiting.
const LONGEST_TRANSFER: usize = 256 << 10;
/// The largest ECC block or fixed packet in use.
const SHORTEST_TRANSFER: usize = 64 << 10;

/// Operation codes.
mod op {
    pub(super) const TEST_UNIT_READY: u8 = 0x00;
    pub(super) const READ_CAPACITY: u8 = 0x25;
    pub(super) const READ: u8 = 0x28;
    pub(super) const WRITE: u8 = 0x2a;
    pub(super) const SYNCHRONIZE_CACHE: u8 = 0x35;
    pub(super) const GET_CONFIGURATION: u8 = 0x46;
    pub(super) const READ_DISC_INFORMATION: u8 = 0x51;
    pub(super) const READ_TRACK_INFORMATION: u8 = 0x52;
    pub(super) const RESERVE_TRACK: u8 = 0x53;
    pub(super) const MODE_SELECT: u8 = 0x55;
    pub(super) const MODE_SENSE: u8 = 0x5a;
    pub(super) const CLOSE: u8 = 0x5b;
}

/// How a command ended.
pub type Outcome<T = ()> = core::result::Result<T, Sense>;

/// What travels with a command.
pub enum Data<'a> {
    /// Nothing.
    None,
    /// The drive fills this buffer, or the start of it.
    In(&'a mut [u8]),
    /// The drive takes these bytes.
    Out(&'a [u8]),
}

/// The way to a drive.
pub trait Transport: Send + Sync {
    /// Sends one command, once, and waits up to `seconds` for it.
    fn send(&self, command: &[u8], data: Data<'_>, seconds: u32) -> Outcome;

    /// The most bytes that one command can carry.
    fn longest_transfer(&self) -> usize {
        SHORTEST_TRANSFER
    }

    /// Waits some 20 ms for a busy drive.
    fn pause(&self);

    /// Logs something that the user should know.
    fn report(&self, _message: fmt::Arguments<'_>) {}
}

/// A drive.
#[derive(Clone)]
pub struct Drive {
    transport: Arc<Boxed<dyn Transport>>,
}

/// A ten-byte command with its flags, address and length in the usual places.
pub fn command(code: u8, flags: u8, address: u32, len: usize) -> [u8; 10] {
    let [a, b, c, d] = address.to_be_bytes();
    let [high, low] = u16::try_from(len).unwrap_or(u16::MAX).to_be_bytes();
    [code, flags, a, b, c, d, 0, high, low, 0]
}

impl Drive {
    /// The drive behind `transport`.
    pub fn new(transport: Boxed<dyn Transport>) -> Result<Self> {
        Arc::new(transport).map(|transport| Self { transport })
    }

    /// Runs a command. It is repeated while the drive is busy with an earlier one.
    pub fn run(&self, command: &[u8], mut data: Data<'_>) -> Outcome {
        for _ in 0..MAX_PAUSES {
            let data = match &mut data {
                Data::None => Data::None,
                Data::In(buffer) => Data::In(buffer),
                Data::Out(bytes) => Data::Out(bytes),
            };
            match self.transport.send(command, data, COMMAND_SECONDS) {
                Err(sense) if sense.is_busy() => self.transport.pause(),
                outcome => return outcome,
            }
        }
        Err(Sense::STILL_BUSY)
    }

    /// Waits for the drive, and lets it tell of the resets and disc changes before now.
    pub fn wait_until_ready(&self) -> Outcome {
        let test = || self.run(&[op::TEST_UNIT_READY, 0, 0, 0, 0, 0], Data::None);
        let mut outcomes = (0..8).map(|_| test());
        let settled = outcomes.find(|outcome| !outcome.is_err_and(Sense::is_attention));
        settled.unwrap_or_else(test)
    }

    /// Reads whole sectors. With `from_disc`, the drive may not answer from its cache.
    pub fn read(&self, mut sector: u32, mut buffer: &mut [u8], from_disc: bool) -> Outcome {
        const FORCE_UNIT_ACCESS: u8 = 1 << 3;
        let flags = if from_disc { FORCE_UNIT_ACCESS } else { 0 };
        while !buffer.is_empty() {
            let part = bytes::take_mut(&mut buffer, self.transfer_len());
            let count = part.len() / SECTOR_LEN;
            self.run(&command(op::READ, flags, sector, count), Data::In(part))?;
            sector = sector.saturating_add(clamp_u32(count));
        }
        Ok(())
    }

    /// Writes whole sectors to the drive's cache. A failure may be that of an earlier write.
    pub fn write(&self, mut sector: u32, mut bytes: &[u8]) -> Outcome {
        while !bytes.is_empty() {
            let part = bytes::take(&mut bytes, self.transfer_len());
            let count = part.len() / SECTOR_LEN;
            self.run(&command(op::WRITE, 0, sector, count), Data::Out(part))?;
            sector = sector.saturating_add(clamp_u32(count));
        }
        Ok(())
    }

    /// Has the drive record all that is in its cache.
    pub fn flush(&self) -> Outcome {
        self.run(&command(op::SYNCHRONIZE_CACHE, 0, 0, 0), Data::None)
    }

    /// Splits an open track of a BD-R, so that a new one starts at `sector`.
    pub fn split_track(&self, sector: u32) -> Outcome {
        const BY_ADDRESS: u8 = 1;
        let command = command(op::RESERVE_TRACK, BY_ADDRESS, sector, 0);
        self.run(&command, Data::None)
    }

    /// Starts the closing `function` of CLOSE TRACK/SESSION, and does not wait for it.
    pub fn start_closing(&self, function: u8, track: u16) -> Outcome {
        const IMMEDIATE: u8 = 1;
        let [high, low] = track.to_be_bytes();
        let address = u32::from_be_bytes([function, 0, high, low]);
        self.run(&command(op::CLOSE, IMMEDIATE, address, 0), Data::None)
    }

    /// Sets the write parameters page for packet writing, on the discs that obey it.
    ///
    /// Packets have `packet` sectors, or any length if that is 0. Unless `is_last_session`,
    /// closing the session leaves room for another.
    pub fn set_write_parameters(
        &self,
        profile: Profile,
        track: &Track,
        packet: u32,
        is_last_session: bool,
    ) -> Outcome {
        const HEADER: usize = 8;
        const PAGE: u8 = 5;
        const PAGE_FORMAT: u8 = 1 << 4;
        const UNDERRUN_FREE: u8 = 1 << 6;
        const LINK_SIZE_VALID: u8 = 1 << 5;
        const NEXT_SESSION_ALLOWED: u8 = 3 << 6;
        const FIXED_PACKETS: u8 = 1 << 5;
        const INCREMENTAL_DATA: u8 = 5;
        if !profile.has_write_parameters() {
            return Ok(());
        }
        let mut list = [0; 64];
        let sense = command(op::MODE_SENSE, 0, u32::from(PAGE) << 24, list.len());
        self.run(&sense, Data::In(&mut list))?;
        // Drives differ in the length of the page.
        let len = usize::from(list[HEADER + 1]).saturating_add(HEADER + 2);

        let is_dvd = profile.family() == Family::Dvd;
        let flag = |on: bool, bits: u8| if on { bits } else { 0 };
        list[..HEADER].fill(0);
        list[HEADER] = PAGE;
        list[HEADER + 2..].fill(0);
        list[HEADER + 2] = UNDERRUN_FREE | flag(is_dvd, LINK_SIZE_VALID);
        list[HEADER + 3] = flag(!is_last_session, NEXT_SESSION_ALLOWED)
            | flag(packet != 0, FIXED_PACKETS)
            | INCREMENTAL_DATA;
        // One disc has either mode 1 or mode 2 form 1 (UDF 6.10.1.1).
        list[HEADER + 4] = if track.is_mode_2 { 10 } else { 8 };
        list[HEADER + 5] = flag(is_dvd, 16);
        list[HEADER + 8] = flag(track.is_mode_2, 0x20);
        list[HEADER + 10..HEADER + 14].copy_from_slice(&packet.to_be_bytes());
        // The default audio pause, and the subheader's submode.
        list[HEADER + 15] = 150;
        list[HEADER + 50] = flag(track.is_mode_2, 8);
        let list = list.get(..len).unwrap_or(&list);
        let select = command(op::MODE_SELECT, PAGE_FORMAT, 0, list.len());
        self.run(&select, Data::Out(list))
    }

    fn transfer_len(&self) -> u64 {
        let longest = self.transport.longest_transfer().min(LONGEST_TRANSFER);
        let packets = (longest / SHORTEST_TRANSFER).max(1);
        packets.saturating_mul(SHORTEST_TRANSFER) as u64
    }
}
