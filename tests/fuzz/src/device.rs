// SPDX-License-Identifier: GPL-2.0

//! An [`Image`] as a device that counts what it is asked, and can have bad sectors.

use crate::Image;
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use udf_core::device::BlockDevice;
use udf_core::format::address::DeviceOffset;
use udf_core::format::error::{Error, Result};

/// The work that a device has done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub reads: u64,
    pub bytes_read: u64,
    pub writes: u64,
    pub reports: u64,
}

pub struct State {
    pub image: Image,
    pub counts: Counts,
    pub sector_size: u32,
    pub unreadable: Range<u64>,
    pub unwritable: Range<u64>,
    /// Reading more bytes than this is a hang.
    pub budget: u64,
}

/// A handle to a device. Clones share it.
#[derive(Clone)]
pub struct Device(Arc<Mutex<State>>);

impl Device {
    pub fn new(image: Image) -> Self {
        Self(Arc::new(Mutex::new(State {
            image,
            counts: Counts::default(),
            sector_size: 512,
            unreadable: 0..0,
            unwritable: 0..0,
            budget: u64::MAX,
        })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Another handle, as the core takes it.
    pub fn boxed(&self) -> udf_core::env::Device {
        Box::new(self.clone())
    }
}

impl State {
    fn check(&self, at: DeviceOffset, len: usize, bad: &Range<u64>) -> Result {
        let end = at.plus(len as u64).0;
        if end > self.image.size {
            Err(Error::PastEnd(at.0.max(self.image.size)))
        } else if at.0 < bad.end && bad.start < end {
            Err(Error::io(at.0))
        } else {
            Ok(())
        }
    }
}

impl BlockDevice for Device {
    fn size(&self) -> u64 {
        self.state().image.size
    }

    fn sector_size(&self) -> u32 {
        self.state().sector_size
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        let mut state = self.state();
        state.counts.reads += 1;
        // Nothing less than a sector comes from a device.
        state.counts.bytes_read += buffer.len().max(512) as u64;
        assert!(
            state.counts.bytes_read <= state.budget,
            "the reading does not end"
        );
        state.check(at, buffer.len(), &state.unreadable)?;
        state.image.read(at.0, buffer);
        Ok(())
    }

    fn write(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        let mut state = self.state();
        state.counts.writes += 1;
        state.check(at, bytes.len(), &state.unwritable)?;
        state.image.write(at.0, bytes);
        Ok(())
    }

    fn write_back(&self) -> Result {
        Ok(())
    }

    fn flush(&self) -> Result {
        Ok(())
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.state().counts.reports += 1;
        let line = message.to_string();
        assert!(!line.contains(char::is_control), "the log gets {line:?}");
    }
}
