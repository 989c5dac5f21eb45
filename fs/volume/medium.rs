// SPDX-License-Identifier: GPL-2.0

//! The sectors of the volume, on their device.

use super::discover::set::{self, Member};
use super::partition::secure::SecurePartition;
use super::recording::{Recorder, Sectors};
use crate::env::{Boxed, Device, Vec};
use crate::format::address::{BlockSize, DeviceOffset, Sector};
use crate::format::error::{Error, Result};

/// A device, addressed in the volume's sectors.
pub struct Medium {
    device: Device,
    pub(super) members: Vec<Member>,
    block_size: BlockSize,
    /// Takes the writes, unless the device can overwrite any sector by itself.
    pub(super) recorder: Option<Boxed<Recorder>>,
    pub(super) is_write_once: bool,
    /// The range of the device that is encrypted. It never has a recorder or other members.
    pub(super) secure: Option<Boxed<SecurePartition>>,
}

impl Medium {
    pub(super) fn new(device: Device, block_size: BlockSize) -> Self {
        Self {
            device,
            members: Vec::new(),
            block_size,
            recorder: None,
            is_write_once: false,
            secure: None,
        }
    }

    /// The device.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// Reads from `skip` bytes after the start of `sector`.
    pub fn read(&self, sector: Sector, skip: u64, buffer: &mut [u8]) -> Result {
        if let Some(recorder) = &self.recorder {
            return recorder.read(self.sectors(), sector, skip, buffer);
        }
        let (device, at) = self.locate(sector)?;
        match &self.secure {
            Some(secure) => secure.read(&**device, at.plus(skip), buffer),
            None => device.read(at.plus(skip), buffer),
        }
    }

    /// Starts to read `count` sectors.
    pub fn prefetch(&self, sector: Sector, count: u32) {
        if let Ok((device, at)) = self.locate(sector) {
            device.prefetch(at, self.block_size.bytes(count));
        }
    }

    /// Writes whole sectors through the cache.
    pub fn write(&self, sector: Sector, bytes: &[u8]) -> Result {
        self.write_as(sector, bytes, false)
    }

    /// Like [`Self::write`]. With `is_content` they are a file's, and need not be read back.
    pub(super) fn write_as(&self, sector: Sector, bytes: &[u8], is_content: bool) -> Result {
        if let Some(secure) = &self.secure {
            return secure.write(&*self.device, self.block_size.offset(sector), bytes);
        }
        match &self.recorder {
            Some(recorder) => recorder.write(self.sectors(), sector, bytes, is_content),
            None => self.device.write(self.block_size.offset(sector), bytes),
        }
    }

    /// Hands every write to the device and waits for it.
    pub fn write_back(&self) -> Result {
        // Nothing can overtake a recorder's writes, so they may as well wait for more.
        if self.recorder.is_some() {
            return Ok(());
        }
        self.device.write_back()
    }

    /// Makes every earlier write durable before any later one starts.
    pub fn barrier(&self) -> Result {
        if let Some(recorder) = &self.recorder {
            return recorder.barrier(self.sectors());
        }
        self.write_back()?;
        self.device.flush()
    }

    /// Whether file content may travel between the page cache and the device by itself.
    /// If not, it all goes through [`Self::read`] and [`Self::write`].
    pub fn is_direct(&self) -> bool {
        self.block_size.get() >= self.device.sector_size()
            && self.members.is_empty()
            && self.device.is_direct()
            && self.recorder.is_none()
            && !self.is_write_once
            && self.secure.is_none()
    }

    pub(super) fn sectors(&self) -> Sectors<'_> {
        Sectors {
            device: &self.device,
            size: self.block_size,
        }
    }

    /// The other member of the volume set that has `number`.
    pub(super) fn member(&self, number: u16) -> Result<&Member> {
        let found = self.members.iter().find(|member| member.number() == number);
        found.ok_or(Error::MissingVolume(number))
    }

    fn locate(&self, sector: Sector) -> Result<(&Device, DeviceOffset)> {
        let (device, base) = match set::member_of(sector) {
            0 => (&self.device, Sector(0)),
            number => (&self.member(number)?.device, set::base(number)),
        };
        Ok((device, self.block_size.offset(Sector(sector.since(base)))))
    }
}
