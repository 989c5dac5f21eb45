// SPDX-License-Identifier: GPL-2.0

//! Read errors, caught below the reader.
//!
//! The reader gets round whatever it cannot use, and so does the core beneath the checks of
//! ISO 9660 and Secure UDF. No such place can turn a failed read into a repair: the device itself
//! keeps the failure, refuses all that follows, and overrules the result.

use super::{Kind, Place, Report};
use rangemap::RangeSet;
use std::ops::{Deref, Range};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use udf_core::device::mmc::Disc;
use udf_core::device::BlockDevice;
use udf_core::format::address::DeviceOffset;
use udf_core::format::bytes;
use udf_core::format::error::{Error, Result};

/// What follows a read that the device fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnReadError {
    /// Nothing more is read or written. Every request fails with [`Error::Interrupted`].
    #[default]
    Stop,
    /// Each sector is tried again. One that fails twice stays unreadable until it is written.
    GoOn,
}

#[derive(Default)]
struct Failures {
    /// The error that stopped everything.
    fatal: Option<Error>,
    /// In bytes.
    unreadable: RangeSet<u64>,
    /// Those that no report has yet, even if they have been written since.
    unreported: RangeSet<u64>,
}

/// The read errors of one run. Its clones share them.
#[derive(Clone, Default)]
pub struct Watch {
    policy: OnReadError,
    failures: Arc<Mutex<Failures>>,
}

impl Watch {
    /// A watch that has seen no error yet.
    pub fn new(policy: OnReadError) -> Self {
        Self {
            policy,
            ..Self::default()
        }
    }

    /// Puts `device`, a reference or a box, under this watch.
    pub fn over<D>(&self, device: D) -> Watched<D> {
        let watch = self.clone();
        Watched { device, watch }
    }

    /// The read error that has stopped the run, if one has.
    pub fn fatal(&self) -> Option<Error> {
        self.failures().fatal
    }

    /// `result`, unless the run was stopped: then it may rest on bytes that were never read.
    pub fn verdict<T, E: From<Error>>(&self, result: Result<T, E>) -> Result<T, E> {
        self.fatal().map_or(result, |error| Err(error.into()))
    }

    /// The bytes of the device that the run has gone on without.
    pub fn unreadable(&self) -> Vec<Range<u64>> {
        self.failures().unreadable.iter().cloned().collect()
    }

    /// What has proved unreadable since the last call, as findings.
    pub(crate) fn take_report(&self) -> Report {
        let mut report = Report::default();
        for Range { start, end } in std::mem::take(&mut self.failures().unreported) {
            let message = format!("{} bytes at byte {start} cannot be read", end - start);
            report.fault(Kind::Unreadable, Place::default(), "device", message);
        }
        report
    }

    fn failures(&self) -> MutexGuard<'_, Failures> {
        self.failures.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn check_running(&self) -> Result {
        self.fatal().map_or(Ok(()), |_| Err(Error::Interrupted))
    }
}

/// A device under a [`Watch`].
pub struct Watched<D> {
    device: D,
    watch: Watch,
}

impl<D: Deref<Target: BlockDevice>> Watched<D> {
    fn read_sectors(&self, mut at: u64, mut buffer: &mut [u8]) -> Result {
        let len = u64::from(self.device.sector_size());
        while !buffer.is_empty() {
            let sector = at - at % len..at - at % len + len;
            let part = bytes::take_mut(&mut buffer, sector.end - at);
            if let Err(error) = self.device.read(DeviceOffset(at), part) {
                if let Error::Io(_) = error {
                    let mut failures = self.watch.failures();
                    failures.unreadable.insert(sector.clone());
                    failures.unreported.insert(sector);
                }
                return Err(error);
            }
            at = sector.end;
        }
        Ok(())
    }
}

impl<D: Deref<Target: BlockDevice> + Send + Sync> BlockDevice for Watched<D> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn sector_size(&self) -> u32 {
        self.device.sector_size()
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        self.watch.check_running()?;
        let span = at.0..at.plus(buffer.len() as u64).0;
        if let Some(known) = self.watch.failures().unreadable.overlapping(&span).next() {
            return Err(Error::io(known.start.max(at.0)));
        }
        match (self.device.read(at, buffer), self.watch.policy) {
            (Err(Error::Io(_)), OnReadError::GoOn) => self.read_sectors(at.0, buffer),
            (Err(error @ Error::Io(_)), OnReadError::Stop) => {
                self.watch.failures().fatal = Some(error);
                Err(Error::Interrupted)
            }
            (result, _) => result,
        }
    }

    fn write(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        self.watch.check_running()?;
        self.device.write(at, bytes)?;
        if !bytes.is_empty() {
            let span = at.0..at.plus(bytes.len() as u64).0;
            self.watch.failures().unreadable.remove(span);
        }
        Ok(())
    }

    fn write_back(&self) -> Result {
        self.device.write_back()
    }

    fn flush(&self) -> Result {
        self.device.flush()
    }

    fn session_start(&self, number: Option<u32>) -> Result<Option<DeviceOffset>> {
        self.device.session_start(number)
    }

    fn recorded_end(&self) -> Option<DeviceOffset> {
        self.device.recorded_end()
    }

    fn session_end(&self, inside: Option<u32>) -> Option<DeviceOffset> {
        self.device.session_end(inside)
    }

    fn is_direct(&self) -> bool {
        self.device.is_direct()
    }

    fn is_drive(&self) -> bool {
        self.device.is_drive()
    }

    fn disc(&self) -> Option<&Disc> {
        self.device.disc()
    }
}
