// SPDX-License-Identifier: GPL-2.0

//! The sectors of the volume, on their device.

use super::discover::set::{self, Member};
use super::partition::secure::SecurePartition;
use super::recording::{Recorder, Sectors};
use crate::env::{Boxed, Device, Vec};
use crate::format::address::{BlockSize, DeviceOffset, Sector};
use crate::format::error::{Error, Result};

/// What lies between the volume's sectors and the device.
pub(super) enum Backend {
    /// Nothing: any sector can be read or overwritten by itself.
    Plain,
    /// Nothing, but each sector can be written only once.
    WriteOnce,
    /// Some sectors are on these other members of the volume set.
    Set(Vec<Member>),
    /// A range of the device is encrypted.
    Encrypted(Boxed<SecurePartition>),
    /// Writes are gathered into packets, or appended to tracks.
    Recorded(Boxed<Recorder>),
}

/// A device, addressed in the volume's sectors.
pub struct Medium {
    device: Device,
    block_size: BlockSize,
    pub(super) backend: Backend,
}

impl Medium {
    pub(super) fn new(device: Device, block_size: BlockSize) -> Self {
        Self {
            device,
            block_size,
            backend: Backend::Plain,
        }
    }

    /// The device.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// Reads from `skip` bytes after the start of `sector`.
    pub fn read(&self, sector: Sector, skip: u64, buffer: &mut [u8]) -> Result {
        let (device, at) = self.locate(sector)?;
        match &self.backend {
            Backend::Recorded(recorder) => recorder.read(self.sectors(), sector, skip, buffer),
            Backend::Encrypted(secure) => secure.read(&**device, at.plus(skip), buffer),
            _ => device.read(at.plus(skip), buffer),
        }
    }

    /// Starts to read `count` sectors.
    pub fn prefetch(&self, sector: Sector, count: u32) {
        if let Ok((device, at)) = self.locate(sector) {
            device.prefetch(at, self.block_size.bytes(count));
        }
    }

    /// Starts to read one sector, and nothing around it.
    pub fn prefetch_alone(&self, sector: Sector) {
        if let Ok((device, at)) = self.locate(sector) {
            device.prefetch_alone(at, self.block_size.get());
        }
    }

    /// Writes whole sectors through the cache.
    pub fn write(&self, sector: Sector, bytes: &[u8]) -> Result {
        self.write_as(sector, bytes, false)
    }

    /// Like [`Self::write`]. With `is_content` they are a file's, and need not be read back.
    pub(super) fn write_as(&self, sector: Sector, bytes: &[u8], is_content: bool) -> Result {
        let at = self.block_size.offset(sector);
        match &self.backend {
            Backend::Recorded(recorder) => {
                recorder.write(self.sectors(), sector, bytes, is_content)
            }
            Backend::Encrypted(secure) => secure.write(&*self.device, at, bytes),
            _ => self.device.write(at, bytes),
        }
    }

    /// Hands every write to the device and waits for it.
    pub fn write_back(&self) -> Result {
        match &self.backend {
            // Nothing can overtake a recorder's writes, so they may as well wait for more.
            Backend::Recorded(_) => Ok(()),
            _ => self.device.write_back(),
        }
    }

    /// Makes every earlier write durable before any later one starts.
    pub fn barrier(&self) -> Result {
        match &self.backend {
            Backend::Recorded(recorder) => recorder.barrier(self.sectors()),
            _ => self.device.write_back().and_then(|()| self.device.flush()),
        }
    }

    /// Whether file content may travel between the page cache and the device by itself.
    /// If not, it all goes through [`Self::read`] and [`Self::write`].
    pub fn is_direct(&self) -> bool {
        matches!(self.backend, Backend::Plain)
            && self.block_size.get() >= self.device.sector_size()
            && self.device.is_direct()
    }

    pub(super) fn sectors(&self) -> Sectors<'_> {
        Sectors {
            device: &self.device,
            size: self.block_size,
        }
    }

    /// The other members of the volume set.
    pub(super) fn members(&self) -> &[Member] {
        match &self.backend {
            Backend::Set(members) => members,
            _ => &[],
        }
    }

    /// The other member of the volume set that has `number`.
    pub(super) fn member(&self, number: u16) -> Result<&Member> {
        let found = self
            .members()
            .iter()
            .find(|member| member.number() == number);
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
