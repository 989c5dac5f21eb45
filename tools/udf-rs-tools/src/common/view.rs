// SPDX-License-Identifier: GPL-2.0

//! A device as the command line has it seen: without its bad areas, or as it once was.

use super::cli;
use rangemap::RangeSet;
use std::fmt;
use udf_core::device::mmc::Disc;
use udf_core::device::BlockDevice;
use udf_core::env::Device;
use udf_core::format::address::DeviceOffset;
use udf_core::format::error::{Error, Result};

pub struct View {
    device: Device,
    /// The bytes that count as unreadable.
    bad: RangeSet<u64>,
    /// Where the recording is taken to end.
    end: Option<DeviceOffset>,
    is_reporting: bool,
}

impl View {
    pub fn new(device: Device) -> Self {
        Self {
            device,
            bad: RangeSet::new(),
            end: None,
            is_reporting: false,
        }
    }

    /// Fails each read that touches `bad`.
    pub fn without(self, bad: RangeSet<u64>) -> Self {
        Self { bad, ..self }
    }

    /// Looks like an image of the disc from when it was recorded up to `end`.
    pub fn until(self, end: DeviceOffset) -> Self {
        let end = Some(end);
        Self { end, ..self }
    }

    /// Prints what the core would put in the kernel's log.
    pub fn reporting(self) -> Self {
        Self {
            is_reporting: true,
            ..self
        }
    }

    /// The device, unless it is seen as it once was.
    fn present(&self) -> Option<&Device> {
        self.end.is_none().then_some(&self.device)
    }
}

impl BlockDevice for View {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn sector_size(&self) -> u32 {
        self.device.sector_size()
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        let span = at.0..at.plus(buffer.len() as u64).0;
        if let Some(end) = self.end.filter(|end| span.end > end.0) {
            return Err(Error::Unrecorded(end.0.max(at.0)));
        }
        let bad = self.bad.overlapping(&span).next();
        match bad {
            Some(bad) => Err(Error::io(bad.start.max(at.0))),
            None => self.device.read(at, buffer),
        }
    }

    fn write(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        self.device.write(at, bytes)
    }

    fn write_through(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        self.device.write_through(at, bytes)
    }

    fn read_back(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        self.device.read_back(at, buffer)
    }

    fn write_back(&self) -> Result {
        self.device.write_back()
    }

    fn flush(&self) -> Result {
        self.device.flush()
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        if self.is_reporting {
            cli::warn("udfctl", &message.to_string());
        }
    }

    fn session_start(&self, number: Option<u32>) -> Result<Option<DeviceOffset>> {
        let present = self.present();
        present.map_or(Ok(None), |device| device.session_start(number))
    }

    fn recorded_end(&self) -> Option<DeviceOffset> {
        self.end.or_else(|| self.device.recorded_end())
    }

    fn session_end(&self, inside: Option<u32>) -> Option<DeviceOffset> {
        self.end.or_else(|| self.device.session_end(inside))
    }

    fn is_direct(&self) -> bool {
        self.device.is_direct()
    }

    fn is_drive(&self) -> bool {
        self.present().is_some_and(|device| device.is_drive())
    }

    fn disc(&self) -> Option<&Disc> {
        self.present()?.disc()
    }
}
