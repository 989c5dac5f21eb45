// SPDX-License-Identifier: GPL-2.0

//! A recordable disc as a [`BlockDevice`].
//!
//! `sr` learns the size of a disc only when it is loaded, refuses to open most kinds for writing,
//! never flushes a drive's cache, and takes a reset for a change of disc. So such a disc is read
//! and written with commands.

use super::cache::Cache;
use super::format::Formatting;
use super::identity::Witness;
use super::{Drive, Method, Outcome, Profile, Sense, Session, Status, Track, SECTOR_LEN};
use crate::device::{BlockDevice, Event};
use crate::env::atomic::{AtomicBool, Ordering};
use crate::env::{self, Boxed};
use crate::format::address::DeviceOffset;
use crate::format::bytes::clamp_u32;
use crate::format::error::{Error, IoError, Result};
use crate::format::tag::{id, Tag};
use core::fmt;
use zerocopy::IntoBytes;

const SECTOR: u64 = SECTOR_LEN as u64;
/// Where an open session may have its anchor (UDF 6.11.3.2).
const ANCHORS: [u32; 2] = [256, 512];

/// The disc in a drive.
pub struct Disc {
    drive: Drive,
    status: Status,
    formatting: Formatting,
    written: AtomicBool,
    /// Whether the drive wants to know more of what tells this disc from others.
    wants_witnesses: AtomicBool,
    cache: Cache,
}

fn offset(sector: u32) -> DeviceOffset {
    DeviceOffset(u64::from(sector).saturating_mul(SECTOR))
}

impl Disc {
    /// The disc that `status` describes.
    pub fn new(drive: Drive, status: Status) -> Result<Boxed<Self>> {
        let disc = env::boxed(Self {
            drive,
            formatting: Formatting::new(&status),
            written: AtomicBool::new(false),
            wants_witnesses: AtomicBool::new(true),
            cache: Cache::new(&status)?,
            status,
        })?;
        disc.run("opening", 0, |drive| drive.bind_to(Some(&disc.status)))?;
        Ok(disc)
    }

    /// The drive that it is in.
    pub fn drive(&self) -> &Drive {
        &self.drive
    }

    /// Like [`BlockDevice::read`], if that needs no command. Returns whether it does not.
    pub fn read_cached(&self, at: DeviceOffset, buffer: &mut [u8]) -> bool {
        self.cache.try_read(at.0, buffer)
    }

    /// Its state when it was opened.
    pub fn status(&self) -> &Status {
        &self.status
    }

    /// Sets the drive up for writing.
    pub fn prepare(&self) -> Result {
        let parameters = self.status.write_parameters();
        let set = |drive: &Drive| match drive.set_write_parameters(&parameters) {
            Err(sense) if sense.is_refused_parameter() => Ok(false),
            outcome => outcome.map(|()| true),
        };
        if self.run("setting up", self.status.last_track.start, set)? {
            Ok(())
        } else {
            Err(Error::ReadOnly(
                "the drive cannot record this disc in packets",
            ))
        }
    }

    /// Says yes once, when a disc that is formatted while in use has become whole.
    pub fn has_finished_formatting(&self) -> Result<bool> {
        self.run("asking for the format", 0, |d| self.formatting.take_end(d))
    }

    /// Shows `visit` each track in which recording can go on.
    pub fn open_tracks(&self, visit: &mut dyn FnMut(&Track) -> Result) -> Result {
        let what = "listing the tracks";
        let info = self.run(what, 0, Drive::disc_info)?;
        let first = match self.status.method {
            Ok(Method::PseudoOverwrite) => info.first_track,
            _ => info.last_track,
        };
        for number in first..=info.last_track {
            let track = self.run(what, 0, |drive| drive.track(number))?;
            if track.next.is_some() {
                visit(&track)?;
            }
        }
        Ok(())
    }

    /// The next writable address of the track that holds `sector`, unless it is full.
    pub fn next_writable(&self, sector: u32) -> Result<Option<u32>> {
        let track = self.run("asking for the track", sector, |d| d.track_at(sector))?;
        Ok(track.next)
    }

    /// Makes a new track start at `sector`.
    pub fn split_track(&self, sector: u32) -> Result {
        self.run("reserving a track", sector, |d| d.split_track(sector))
    }

    /// Where the last session starts, whether or not anything is recorded in it.
    pub fn last_session_start(&self) -> u32 {
        let track = &self.status.last_track;
        match self.status.sessions.last() {
            Some(session) if self.status.info.has_open_session => session.start,
            _ => track.start,
        }
    }

    fn run<T>(&self, what: &str, at: u32, send: impl FnOnce(&Drive) -> Outcome<T>) -> Result<T> {
        send(&self.drive).map_err(|sense| match sense {
            Sense::INTERRUPTED => Error::Interrupted,
            // That has been logged once.
            Sense::DISC_CHANGED => Error::io(offset(at).0),
            _ => {
                self.report(format_args!("{what} at sector {at}: {sense}"));
                Error::io(offset(at).0)
            }
        })
    }

    /// Like [`Self::run`], for a step of recording. Only the disc's own faults count against it.
    fn record(&self, what: &str, at: u32, send: impl FnOnce(&Drive) -> Outcome) -> Result {
        let outcome = send(&self.drive);
        self.run(what, at, |_| outcome)
            .map_err(|error| match outcome {
                Err(Sense::LOST) => Error::Io(IoError::Reset),
                Err(sense) if !sense.is_about_disc() && error.is_unread() => {
                    Error::Io(IoError::WriteBack)
                }
                _ => error,
            })
    }

    fn read_sectors(&self, first: u32, buffer: &mut [u8]) -> Result {
        match self.drive.read(first, buffer, false) {
            Err(sense) if sense.is_blank() => Err(Error::Unrecorded(offset(first).0)),
            outcome => self.run("reading", first, |_| outcome),
        }
    }

    /// The first sector of `len` bytes at `at`, which must lie on the disc.
    fn locate(&self, at: DeviceOffset, len: usize) -> Result<u32> {
        if at.plus(len as u64).0 <= self.size() {
            Ok(clamp_u32(at.0 / SECTOR))
        } else {
            Err(Error::PastEnd(at.0.max(self.size())))
        }
    }

    /// The last session, unless it is open and has not got as far as its anchor.
    fn last_session(&self) -> Option<Session> {
        let mut all = self.status.sessions.iter().copied();
        let last = all.next_back()?;
        let is_anchor = |sector: u32| {
            let mut tag = Tag::default();
            // One that cannot be read may be one, and an earlier session would hide files.
            sector < last.end
                && match self.read(offset(sector), tag.as_mut_bytes()) {
                    Ok(()) => tag.id.get() == id::ANCHOR,
                    Err(error) => !error.is_absent_or_damaged(),
                }
        };
        let anchors = ANCHORS.map(|place| last.start.saturating_add(place));
        if !self.status.info.has_open_session || anchors.into_iter().any(is_anchor) {
            Some(last)
        } else {
            all.next_back().or(Some(last))
        }
    }
}

impl BlockDevice for Disc {
    fn size(&self) -> u64 {
        offset(self.status.capacity).0
    }

    fn sector_size(&self) -> u32 {
        SECTOR_LEN as u32
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        let sector = self.locate(at, buffer.len())?;
        let fetch = |first, to: &mut [u8]| self.read_sectors(first, to);
        self.cache.read(at.0, buffer, &fetch)?;
        if self.wants_witnesses.load(Ordering::Relaxed) {
            let witness = Witness::new(sector, (at.0 % SECTOR) as usize, buffer);
            let wants_more = self.drive.add_witness(witness);
            self.wants_witnesses.store(wants_more, Ordering::Relaxed);
        }
        Ok(())
    }

    /// The first read of the range fetches the rest too.
    fn prefetch(&self, at: DeviceOffset, len: u64) {
        let end = at.plus(len).0.div_ceil(SECTOR);
        self.cache
            .announce(clamp_u32(at.0 / SECTOR)..clamp_u32(end));
    }

    fn write(&self, _at: DeviceOffset, _bytes: &[u8]) -> Result {
        Err(Error::Unsupported("writing single sectors of a disc"))
    }

    fn write_back(&self) -> Result {
        Ok(())
    }

    fn flush(&self) -> Result {
        if self.written.load(Ordering::Relaxed) {
            self.record("flushing the cache", 0, Drive::flush)?;
        }
        Ok(())
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.drive.transport.report(message);
    }

    fn trace(&self, event: Event) {
        self.drive.transport.trace(event);
    }

    fn session_start(&self, number: Option<u32>) -> Result<Option<DeviceOffset>> {
        let start = match number.map(u16::try_from) {
            None => (self.last_session().map(|session| session.start))
                .ok_or(Error::Unrecognised("the disc is blank"))?,
            Some(track) => {
                (track.ok())
                    .and_then(|track| self.drive.track(track).ok())
                    .ok_or(Error::Invalid("the disc has no session of that number"))?
                    .start
            }
        };
        Ok(Some(offset(start)))
    }

    fn recorded_end(&self) -> Option<DeviceOffset> {
        self.session_end(None)
    }

    fn session_end(&self, inside: Option<u32>) -> Option<DeviceOffset> {
        let mut all = self.status.sessions.iter().copied();
        let chosen = inside.and_then(|sector| all.find(|s| (s.start..s.end).contains(&sector)));
        let session = chosen.or(self.last_session());
        Some(offset(session.map_or(0, |session| session.end)))
    }

    fn write_through(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        let first = self.locate(at, bytes.len())?;
        self.written.store(true, Ordering::Relaxed);
        let end = first.saturating_add(clamp_u32(bytes.len() / SECTOR_LEN));
        if !self.formatting.covers(end) {
            self.record("formatting", first, |d| self.formatting.reach(d, end))?;
        }
        let written = self.record("writing", first, |drive| drive.write(first, bytes));
        self.cache.forget(first..end);
        written
    }

    fn read_back(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        let first = self.locate(at, buffer.len())?;
        self.record("verifying", first, |drive| drive.read(first, buffer, true))
    }

    fn is_direct(&self) -> bool {
        false
    }

    fn disc(&self) -> Option<&Disc> {
        Some(self)
    }
}

impl Drop for Disc {
    /// A DVD+RW cannot be ejected until its background formatting is stopped (UDF 6.13.2.2).
    fn drop(&mut self) {
        if self.status.profile == Profile::DvdPlusRw && self.written.load(Ordering::Relaxed) {
            // A failure has been logged, and everything is recorded already.
            let _ = self.run("stopping the formatting", 0, Drive::suspend_formatting);
        }
        let _ = self.drive.bind_to(None);
    }
}
