// SPDX-License-Identifier: GPL-2.0

//! The sectors of the volume, on their device.

use crate::env::Device;
use crate::format::address::{BlockSize, Sector};
use crate::format::error::Result;

/// A device, addressed in the volume's sectors.
pub struct Medium {
    device: Device,
    block_size: BlockSize,
}

impl Medium {
    pub(super) fn new(device: Device, block_size: BlockSize) -> Self {
        Self { device, block_size }
    }

    /// The device.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// Reads from `skip` bytes after the start of `sector`.
    pub fn read(&self, sector: Sector, skip: u64, buffer: &mut [u8]) -> Result {
        let at = self.block_size.offset(sector).plus(skip);
        self.device.read(at, buffer)
    }

    /// Starts to read `count` sectors.
    pub fn prefetch(&self, sector: Sector, count: u32) {
        let at = self.block_size.offset(sector);
        self.device.prefetch(at, self.block_size.bytes(count));
    }

    /// Writes whole sectors through the cache.
    pub fn write(&self, sector: Sector, bytes: &[u8]) -> Result {
        self.device.write(self.block_size.offset(sector), bytes)
    }

    /// Hands every write to the device and waits for it.
    pub fn write_back(&self) -> Result {
        self.device.write_back()
    }

    /// Makes every earlier write durable before any later one starts.
    pub fn barrier(&self) -> Result {
        self.write_back()?;
        self.device.flush()
    }

    /// Whether file content may travel between the page cache and the device by itself.
    /// If not, it all goes through [`Self::read`] and [`Self::write`].
    pub fn is_direct(&self) -> bool {
        self.block_size.get() >= self.device.sector_size()
    }
}
