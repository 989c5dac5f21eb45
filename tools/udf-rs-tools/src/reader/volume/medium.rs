// SPDX-License-Identifier: GPL-2.0

//! The device, as sectors of one size.

use std::cell::Cell;
use std::ops::Range;
use udf_core::device::BlockDevice;
use udf_core::format::address::{BlockSize, Sector};
use udf_core::format::allocation::ExtentAd;
use udf_core::format::error::{Error, Result};
use udf_core::volume::partition::secure::SecurePartition;

/// Bytes to write at a sector.
pub type Patch = (Sector, Vec<u8>);

/// The device gave no bytes, so nothing is known of what is recorded there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unreadable;

/// Why a structure is of no use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It may be sound, and newer than any other copy.
    Unreadable,
    /// Its bytes were read, and are blank or wrong in this way.
    Damaged(&'static str),
}

impl Fault {
    /// For a finding.
    pub fn why(self) -> &'static str {
        match self {
            Self::Unreadable => "it cannot be read",
            Self::Damaged(why) => why,
        }
    }
}

impl From<Unreadable> for Fault {
    fn from(_: Unreadable) -> Self {
        Self::Unreadable
    }
}

impl From<&'static str> for Fault {
    fn from(why: &'static str) -> Self {
        Self::Damaged(why)
    }
}

/// A device and the geometry of the volume on it.
pub struct Medium<'a> {
    pub device: &'a dyn BlockDevice,
    pub block_size: BlockSize,
    /// The first sector of the session.
    pub start: Sector,
    /// The sector after the last that is recorded.
    pub end: Sector,
    /// The partition that is encrypted.
    pub secure: Option<Box<SecurePartition>>,
    /// Why such a partition cannot be read, if its key is not there.
    pub locked: Option<Error>,
    /// The bytes that may still be read. Structures that share their blocks could otherwise
    /// make a small volume take any time.
    budget: Cell<u64>,
}

impl<'a> Medium<'a> {
    /// The session at byte `start` of `device`.
    pub fn new(device: &'a dyn BlockDevice, block_size: BlockSize, start: u64) -> Self {
        let end = device.recorded_end().map_or(device.size(), |end| end.0);
        Self {
            device,
            block_size,
            start: Sector(block_size.blocks_in(start)),
            end: Sector(block_size.blocks_in(end)),
            secure: None,
            locked: None,
            budget: Cell::new(end.saturating_mul(16).saturating_add(64 << 20)),
        }
    }

    /// Lets any amount be read from now on.
    pub fn lift_budget(&self) {
        self.budget.set(u64::MAX);
    }

    /// Fails once the device has been read many times over.
    pub fn within_budget(&self) -> Result {
        match self.budget.get() {
            0 => Err(Error::Invalid(
                "the volume's structures overlap so often that it cannot be checked",
            )),
            _ => Ok(()),
        }
    }

    pub fn read(&self, sector: Sector, buffer: &mut [u8]) -> Result {
        let left = self.budget.get().saturating_sub(buffer.len() as u64);
        self.budget.set(left);
        self.within_budget()?;
        let at = self.block_size.offset(sector);
        let read = match &self.secure {
            Some(secure) => secure.read(self.device, at, buffer),
            None => self.device.read(at, buffer),
        };
        // The watch has stopped the run, so every walk may as well end.
        if read == Err(Error::Interrupted) {
            self.budget.set(0);
        }
        read
    }

    pub fn write(&self, sector: Sector, bytes: &[u8]) -> Result {
        let at = self.block_size.offset(sector);
        match &self.secure {
            Some(secure) => secure.write(self.device, at, bytes),
            None => self.device.write(at, bytes),
        }
    }

    /// Makes every write so far durable.
    pub fn barrier(&self) -> Result {
        self.device.write_back()?;
        self.device.flush()
    }

    /// Zeros for `len` bytes, rounded up to whole sectors.
    pub fn buffer(&self, len: usize) -> Vec<u8> {
        vec![0; len.next_multiple_of(self.block_size.buffer_len())]
    }

    /// The sectors that hold `len` bytes from `sector` on. Unrecorded ones are zeros.
    pub fn sectors(&self, sector: Sector, len: usize) -> Result<Vec<u8>, Unreadable> {
        let mut bytes = self.buffer(len);
        match self.read(sector, &mut bytes) {
            Ok(()) => Ok(bytes),
            Err(error) if error.is_absent_or_damaged() => Ok(self.buffer(len)),
            Err(_) => Err(Unreadable),
        }
    }

    /// One sector.
    pub fn sector(&self, sector: Sector) -> Result<Vec<u8>, Unreadable> {
        self.sectors(sector, 1)
    }

    /// Whether `sector` is known to hold nothing.
    pub fn is_blank(&self, sector: Sector) -> bool {
        self.sector(sector).is_ok_and(|bytes| is_blank(&bytes))
    }

    /// The sectors of `extent`.
    pub fn span(&self, extent: ExtentAd) -> Range<u64> {
        let start = u64::from(extent.location.get());
        start..start + self.block_size.blocks_for(extent.len.get())
    }
}

/// Whether nothing is recorded in `bytes`.
pub fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}
