// SPDX-License-Identifier: GPL-2.0

//! A recordable disc as a [`BlockDevice`].
//!
//! `sr` learns the size of a disc only when it is loaded, refuses to open most kinds for writing
//! and never flushes a drive's cache. So such a disc is read and written with commands.

use super::{Drive, Method, Outcome, Profile, Sense, Session, Status, Track, SECTOR_LEN};
use crate::device::BlockDevice;
use crate::env::atomic::{AtomicBool, Ordering};
use crate::env::{self, Boxed, Mutex, Rank, Vec};
use crate::format::address::DeviceOffset;
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::{Error, IoError, Result};
use crate::format::tag::{id, Tag};
use core::fmt;
use zerocopy::IntoBytes;

const SECTOR: u64 = SECTOR_LEN as u64;
const CACHED_SECTORS: usize = 1024;
/// The most sectors of one read that go through the cache.
const BATCH: usize = 128;
/// Where an open session may have its anchor (UDF 6.11.3.2).
const ANCHORS: [u32; 2] = [256, 512];

/// Recently read sectors. Each has one place, by its number.
struct Cache {
    sectors: Vec<Option<u32>>,
    bytes: Vec<u8>,
}

/// The disc in a drive.
pub struct Disc {
    drive: Drive,
    status: Status,
    is_direct: bool,
    /// Once set, no command is sent: it could reach another disc.
    gone: AtomicBool,
    written: AtomicBool,
    /// A read has been told that an earlier write failed. The next flush passes that on.
    lost_write: AtomicBool,
    cache: Mutex<Cache>,
}

fn offset(sector: u32) -> DeviceOffset {
    DeviceOffset(u64::from(sector).saturating_mul(SECTOR))
}

impl Disc {
    /// The disc that `status` describes. The block layer can read its first `known_size` bytes.
    pub fn new(drive: Drive, status: Status, known_size: u64) -> Result<Boxed<Self>> {
        let end = status.sessions.last().map_or(0, |session| session.end);
        env::boxed(Self {
            drive,
            is_direct: status.method.is_err() && offset(end).0 <= known_size,
            status,
            gone: AtomicBool::new(false),
            written: AtomicBool::new(false),
            lost_write: AtomicBool::new(false),
            cache: Mutex::new(
                Rank::Leaf,
                Cache {
                    sectors: Vec::filled(CACHED_SECTORS, None)?,
                    bytes: Vec::filled(CACHED_SECTORS * SECTOR_LEN, 0)?,
                },
            )?,
        })
    }

    /// Its state when it was opened.
    pub fn status(&self) -> &Status {
        &self.status
    }

    /// Sets the drive up for writing.
    pub fn prepare(&self) -> Result {
        let Status {
            profile,
            last_track,
            packet,
            ..
        } = &self.status;
        let packet = if *packet > 1 { *packet } else { 0 };
        self.run("setting up", last_track.start, |drive| {
            drive.set_write_parameters(*profile, last_track, packet, false)
        })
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
        self.try_run(send).map_err(|sense| {
            if !sense.ends_the_disc() {
                self.report(format_args!("{what} at sector {at}: {sense}"));
            }
            Error::io(offset(at).0)
        })
    }

    fn try_run<T>(&self, send: impl FnOnce(&Drive) -> Outcome<T>) -> Outcome<T> {
        if self.gone.load(Ordering::Relaxed) {
            return Err(Sense::DISC_CHANGED);
        }
        send(&self.drive).inspect_err(|sense| {
            if sense.ends_the_disc() && !self.gone.swap(true, Ordering::Relaxed) {
                self.report(format_args!("{sense}; unmount the volume"));
            }
        })
    }

    fn read_sectors(&self, first: u32, buffer: &mut [u8], from_disc: bool) -> Result {
        let mut outcome = self.try_run(|drive| drive.read(first, buffer, from_disc));
        if outcome.is_err_and(Sense::is_write_error) {
            self.lost_write.store(true, Ordering::Relaxed);
            outcome = self.try_run(|drive| drive.read(first, buffer, from_disc));
        }
        match outcome {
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

impl Cache {
    fn place(sector: u32) -> usize {
        sector as usize % CACHED_SECTORS
    }

    fn get(&self, sector: u32) -> Option<&[u8]> {
        let place = Self::place(sector);
        let bytes = self.bytes.chunks(SECTOR_LEN).nth(place);
        bytes.filter(|_| self.sectors.get(place) == Some(&Some(sector)))
    }

    /// Has `read` fetch up to `count` sectors from `first`, as far as they are not cached.
    fn fill(&mut self, first: u32, count: usize, read: impl FnOnce(&mut [u8]) -> Result) -> Result {
        let place = Self::place(first);
        let sectors = (first..=u32::MAX).take(count.min(BATCH));
        let places = self.sectors.iter_mut().skip(place).zip(sectors.clone());
        let missing = places.take_while(|(cached, sector)| **cached != Some(*sector));
        let count = missing.map(|(cached, _)| *cached = None).count();
        let [start, len] = [place, count].map(|sectors| sectors.saturating_mul(SECTOR_LEN));
        read(bytes::slice_mut(&mut self.bytes, start, len)?)?;
        let filled = self.sectors.iter_mut().skip(place).take(count).zip(sectors);
        filled.for_each(|(cached, sector)| *cached = Some(sector));
        Ok(())
    }

    fn forget(&mut self, first: u32, count: usize) {
        for sector in (first..=u32::MAX).take(count) {
            if let Some(cached) = self.sectors.get_mut(Self::place(sector)) {
                cached.take_if(|cached| *cached == sector);
            }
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

    /// Nothing is read ahead here: a drive does that, and is slow to fail on a blank sector.
    fn read(&self, at: DeviceOffset, mut buffer: &mut [u8]) -> Result {
        let mut sector = self.locate(at, buffer.len())?;
        let mut skip = (at.0 % SECTOR) as usize;
        if skip == 0 && buffer.len() % SECTOR_LEN == 0 && buffer.len() >= BATCH / 4 * SECTOR_LEN {
            return self.read_sectors(sector, buffer, false);
        }
        let mut cache = self.cache.lock();
        while !buffer.is_empty() {
            if cache.get(sector).is_none() {
                let count = skip.saturating_add(buffer.len()).div_ceil(SECTOR_LEN);
                cache.fill(sector, count, |to| self.read_sectors(sector, to, false))?;
            }
            let cached = cache.get(sector).and_then(|bytes| bytes.get(skip..));
            let cached = cached.ok_or(Error::io(at.0))?;
            bytes::copy_padded(bytes::take_mut(&mut buffer, cached.len() as u64), cached);
            (sector, skip) = (sector.saturating_add(1), 0);
        }
        Ok(())
    }

    fn write(&self, _at: DeviceOffset, _bytes: &[u8]) -> Result {
        Err(Error::Unsupported("writing single sectors of a disc"))
    }

    fn write_back(&self) -> Result {
        Ok(())
    }

    fn flush(&self) -> Result {
        if self.written.load(Ordering::Relaxed) {
            self.run("flushing the cache", 0, Drive::flush)?;
        }
        if self.lost_write.swap(false, Ordering::Relaxed) {
            Err(Error::Io(IoError::WriteBack))
        } else {
            Ok(())
        }
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.drive.transport.report(message);
    }

    fn session_start(&self, number: Option<u32>) -> Result<Option<DeviceOffset>> {
        let start = match number.map(u16::try_from) {
            None => (self.last_session().map(|session| session.start))
                .ok_or(Error::Unrecognised("the disc is blank"))?,
            Some(track) => {
                (track.ok())
                    .and_then(|track| self.try_run(|drive| drive.track(track)).ok())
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
        self.cache.lock().forget(first, bytes.len() / SECTOR_LEN);
        self.run("writing", first, |drive| drive.write(first, bytes))
    }

    fn read_back(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        self.read_sectors(self.locate(at, buffer.len())?, buffer, true)
    }

    fn is_direct(&self) -> bool {
        self.is_direct
    }

    fn disc(&self) -> Option<&Disc> {
        Some(self)
    }
}

impl Drop for Disc {
    /// A DVD+RW cannot be ejected until its background formatting is stopped (UDF 6.13.2.2).
    fn drop(&mut self) {
        const STOP_FORMATTING: u8 = 2;
        if self.status.profile == Profile::DvdPlusRw && self.written.load(Ordering::Relaxed) {
            // A failure has been logged, and everything is recorded already.
            let _ = self.run("stopping the formatting", 0, |drive| {
                if drive.disc_info()?.is_formatting {
                    drive.start_closing(STOP_FORMATTING, 0)?;
                }
                drive.wait_until_ready()
            });
        }
    }
}
