// SPDX-License-Identifier: GPL-2.0

//! What the core needs from a block device.

pub mod mmc;

use crate::format::address::{Address, DeviceOffset};
use crate::format::error::Result;
use core::fmt;
use mmc::Disc;

/// Something that a tracer may want to know.
#[derive(Clone, Copy)]
pub enum Event {
    /// This many blocks have been taken.
    Allocate(Address, u32),
    /// This many blocks may be used again.
    Free(Address, u32),
    /// A commit starts.
    CommitStart,
    /// It has ended.
    CommitEnd(Result),
}

/// A cached, byte-addressed view of a block device or an image.
pub trait BlockDevice: Send + Sync {
    /// The size in bytes.
    fn size(&self) -> u64;

    /// The device's own sector size, which need not be the volume's.
    fn sector_size(&self) -> u32;

    /// Copies `buffer.len()` bytes out of the cache, reading them first if need be.
    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result;

    /// A read or a write of this many bytes passes the cache by, and gains nothing from a prefetch.
    fn shortest_uncached(&self) -> u64 {
        u64::MAX
    }

    /// Starts to read `len` bytes into the cache, and does not wait.
    fn prefetch(&self, _at: DeviceOffset, _len: u64) {}

    /// Like [`Self::prefetch`], for a block whose surroundings are not going to be read.
    fn prefetch_alone(&self, _at: DeviceOffset, _len: u32) {}

    /// Copies `bytes` into the cache. They may reach the medium at any time from now on.
    fn write(&self, at: DeviceOffset, bytes: &[u8]) -> Result;

    /// Hands every cached write to the device and waits for it.
    fn write_back(&self) -> Result;

    /// Makes durable all that the device has been handed.
    fn flush(&self) -> Result;

    /// Tells the device that a range holds nothing of value.
    fn discard(&self, _at: DeviceOffset, _len: u64) -> Result {
        Ok(())
    }

    /// Logs something about the volume that its user should know.
    fn report(&self, _message: fmt::Arguments<'_>) {}

    /// Tells a tracer of `event`.
    fn trace(&self, _event: Event) {}

    /// Where session `number` starts, or the last one. `None` if the device has no sessions.
    fn session_start(&self, _number: Option<u32>) -> Result<Option<DeviceOffset>> {
        Ok(None)
    }

    /// The end of what has been recorded, on media that know it.
    fn recorded_end(&self) -> Option<DeviceOffset> {
        None
    }

    /// Like [`Self::recorded_end`], for the session that holds sector `inside`, or the last.
    fn session_end(&self, _inside: Option<u32>) -> Option<DeviceOffset> {
        self.recorded_end()
    }

    /// Hands `bytes` to the device at once, and waits for it.
    fn write_through(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        self.write(at, bytes)?;
        self.write_back()
    }

    /// Reads whole sectors from the medium itself, past every cache.
    fn read_back(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        self.read(at, buffer)
    }

    /// Whether the block layer can carry file content to and from it.
    fn is_direct(&self) -> bool {
        true
    }

    /// Whether it is in an optical drive, where only a [`Self::disc`] can be written.
    fn is_drive(&self) -> bool {
        self.disc().is_some()
    }

    /// The recordable disc that it is, if it is one.
    fn disc(&self) -> Option<&Disc> {
        None
    }
}
