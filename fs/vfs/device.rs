// SPDX-License-Identifier: GPL-2.0

//! A Linux block device as the core's device.

use super::errors::Faults;
use super::read_around::ReadAround;
use crate::device::{BlockDevice, Event};
use crate::env::{self, Arc, Device};
use crate::format::address::{BlockSize, DeviceOffset};
use crate::format::error::{Error, IoError, Result};
use crate::linux::block;
use core::fmt;

/// From this length on, a request of its own costs less than the cache's pages and buffers.
const SHORTEST_UNCACHED: u64 = 128 << 10;

struct Cached {
    device: block::BlockDevice,
    size: u64,
    recorded_end: Option<DeviceOffset>,
    /// A drive has none: a wide window could reach the blank sectors between tracks.
    read_around: Option<ReadAround>,
    faults: Arc<Faults>,
}

/// Wraps `device` for the core. Its failures are counted in `faults`.
pub(super) fn wrap(device: block::BlockDevice, faults: &Arc<Faults>) -> Result<Device> {
    let recorded_end = device.drive().and_then(|drive| drive.recorded_end());
    // For a DVD, the cdrom layer gives the last recorded sector and not the one after it.
    let is_last = |&sector: &u32| optical_offset(sector.saturating_add(1)).0 == device.size();
    let recorded_end = recorded_end.map(|end| end.saturating_add(is_last(&end).into()));
    Ok(env::boxed(Cached {
        size: device.size(),
        recorded_end: recorded_end.map(optical_offset),
        read_around: device.drive().is_none().then(ReadAround::default),
        faults: faults.clone(),
        device,
    })?)
}

/// Hands `event` to its tracepoint.
pub(super) fn trace(device: &block::BlockDevice, event: Event) {
    match event {
        Event::Allocate(at, count) => device.trace_allocate(at.partition.0, at.block.0, count),
        Event::Free(at, count) => device.trace_free(at.partition.0, at.block.0, count),
        Event::CommitStart => device.trace_commit_start(),
        Event::CommitEnd(result) => device.trace_commit_end(result.map_err(Into::into)),
    }
}

fn optical_offset(sector: u32) -> DeviceOffset {
    DeviceOffset(BlockSize::OPTICAL.bytes(sector))
}

impl Cached {
    fn read_ahead(&self, at: DeviceOffset, len: u64) {
        // A drive takes long to fail on blank sectors.
        let len = self.recorded_end.map_or(len, |end| len.min(end.since(at)));
        self.device.read_ahead(at.0, len);
    }

    #[cold]
    fn failed(&self, error: Error) -> Error {
        self.faults.count_io();
        error
    }

    fn is_whole_sectors(&self, at: DeviceOffset, bytes: &[u8]) -> bool {
        (at.0 | bytes.len() as u64).trailing_zeros() >= self.sector_size().trailing_zeros()
    }

    fn passes_cache(&self, at: DeviceOffset, bytes: &[u8]) -> bool {
        bytes.len() as u64 >= self.shortest_uncached() && self.device.can_transfer(at.0, bytes)
    }

    fn check(&self, at: DeviceOffset, len: usize) -> Result {
        if at.plus(len as u64).0 <= self.size {
            Ok(())
        } else {
            Err(Error::PastEnd(at.0.max(self.size)))
        }
    }
}

impl BlockDevice for Cached {
    fn size(&self) -> u64 {
        self.size
    }

    fn sector_size(&self) -> u32 {
        self.device.sector_size()
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        self.check(at, buffer.len())?;
        // After a failure, the cache finds the sector that is at fault.
        if self.passes_cache(at, buffer)
            && !self.device.is_ahead(at.0, buffer.len())
            && self.device.read_uncached(at.0, buffer).is_ok()
        {
            return Ok(());
        }
        self.read_around.iter().for_each(ReadAround::count);
        let read_around = |offset: u64| {
            let window = match &self.read_around {
                Some(read_around) => read_around.window(offset),
                None => ReadAround::cluster(offset),
            };
            self.read_ahead(DeviceOffset(window.start), window.end - window.start);
        };
        self.device
            .read(at.0, buffer, read_around)
            .map_err(|_| self.failed(Error::io(at.0)))
    }

    fn shortest_uncached(&self) -> u64 {
        self.read_around
            .as_ref()
            .map_or(u64::MAX, |_| SHORTEST_UNCACHED)
    }

    fn prefetch(&self, at: DeviceOffset, len: u64) {
        if self.read_around.is_none() || len >= ReadAround::SHORTEST_PREFETCH {
            self.read_ahead(at, len);
        }
    }

    fn prefetch_alone(&self, at: DeviceOffset, len: u32) {
        // A drive reads a whole ECC block either way.
        if self.read_around.is_some() && self.check(at, len as usize).is_ok() {
            self.device.read_ahead_blocks(at.0, len);
        }
    }

    fn write(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        if self.passes_cache(at, bytes) {
            return self.write_through(at, bytes);
        }
        self.check(at, bytes.len())?;
        self.device
            .write(at.0, bytes)
            .map_err(|_| self.failed(Error::io(at.0)))
    }

    fn write_back(&self) -> Result {
        self.device
            .write_back()
            .map_err(|_| self.failed(Error::Io(IoError::WriteBack)))
    }

    fn flush(&self) -> Result {
        self.device
            .flush()
            .map_err(|_| self.failed(Error::Io(IoError::WriteBack)))
    }

    fn write_through(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        self.check(at, bytes.len())?;
        // A part of a sector needs the cache.
        if !self.is_whole_sectors(at, bytes) {
            return self.write(at, bytes).and_then(|()| self.write_back());
        }
        let written = self.device.write_through(at.0, bytes);
        written.map_err(|_| self.failed(Error::io(at.0)))
    }

    fn read_back(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        self.check(at, buffer.len())?;
        if !self.is_whole_sectors(at, buffer) {
            return self.read(at, buffer);
        }
        let read = self.device.read_uncached(at.0, buffer);
        read.map_err(|_| self.failed(Error::io(at.0)))
    }

    fn is_drive(&self) -> bool {
        self.device.drive().is_some()
    }

    fn discard(&self, at: DeviceOffset, len: u64) -> Result {
        self.device
            .discard(at.0, len)
            .map_err(|_| self.failed(Error::io(at.0)))
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.device.log(message);
    }

    fn trace(&self, event: Event) {
        trace(&self.device, event);
    }

    fn session_start(&self, number: Option<u32>) -> Result<Option<DeviceOffset>> {
        let Some(drive) = self.device.drive() else {
            return Ok(None);
        };
        let start = match number.map(u8::try_from) {
            None => Some(drive.last_session().unwrap_or(0)),
            Some(number) => number
                .ok()
                .and_then(|number| drive.track_start(number).ok()),
        };
        let start = start.ok_or(Error::Invalid("the disc has no session of that number"))?;
        Ok(Some(optical_offset(start)))
    }

    fn recorded_end(&self) -> Option<DeviceOffset> {
        self.recorded_end
    }
}
