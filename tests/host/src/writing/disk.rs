// SPDX-License-Identifier: GPL-2.0

//! A disk in memory, behind a cache that file content bypasses, as in the kernel.

use clap::Parser;
use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use udf_core::device::BlockDevice;
use udf_core::format::address::DeviceOffset;
use udf_core::format::error::{Error, Result};
use udf_rs_tools::{fsck, mkfs};

/// The cache reads whole pages, and so holds stale copies of the file content near metadata.
const PAGE: usize = 4096;
const SECTOR: usize = 512;

/// A sparse file of `size` bytes that `mkfs.udf_rs` has formatted with `options`.
pub fn format_file(options: &str, size: u64) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(size).unwrap();
    let fixed = ["mkfs.udf_rs", "--quiet", file.path().to_str().unwrap()];
    let arguments = fixed.into_iter().chain(options.split_whitespace());
    mkfs::run(&mkfs::Options::try_parse_from(arguments).unwrap()).unwrap();
    file
}

/// What the device was asked to do.
#[derive(Clone, Debug)]
pub enum Event {
    /// These bytes may reach this offset from now on.
    Write(usize, Vec<u8>),
    /// All earlier writes are durable.
    Flush,
}

#[derive(Default)]
struct State {
    medium: Vec<u8>,
    pages: HashMap<usize, Vec<u8>>,
    dirty_sectors: BTreeSet<usize>,
    events: Option<Vec<Event>>,
    reports: Vec<String>,
    /// How many more writes and flushes succeed.
    life: Option<u64>,
    has_failed: bool,
}

/// A handle to a disk. Clones share it.
#[derive(Clone)]
pub struct Disk {
    state: Arc<Mutex<State>>,
    sector_size: u32,
}

impl Disk {
    /// A disk with 512-byte sectors that holds `image`.
    pub fn new(image: Vec<u8>) -> Self {
        let state = State {
            medium: image,
            ..State::default()
        };
        Self {
            state: Arc::new(Mutex::new(state)),
            sector_size: SECTOR as u32,
        }
    }

    /// A disk of `size` bytes that `mkfs.udf_rs` has formatted with `options`.
    pub fn format(options: &str, size: u64) -> Self {
        Self::new(std::fs::read(format_file(options, size)).unwrap())
    }

    /// The same disk, claiming sectors of another size.
    pub fn with_sector_size(self, sector_size: u32) -> Self {
        Self {
            sector_size,
            ..self
        }
    }

    /// A copy of what the device has been handed.
    pub fn image(&self) -> Vec<u8> {
        self.state().medium.clone()
    }

    /// Starts to keep a list of [`Event`]s.
    pub fn record(&self) {
        self.state().events = Some(Vec::new());
    }

    /// How many events there have been.
    pub fn event_count(&self) -> usize {
        self.state().events.as_ref().map_or(0, Vec::len)
    }

    /// Ends the recording.
    pub fn take_events(&self) -> Vec<Event> {
        self.state().events.take().unwrap_or_default()
    }

    /// What the core has logged.
    pub fn reports(&self) -> Vec<String> {
        self.state().reports.clone()
    }

    /// Makes every write and flush fail after `count` more, or none.
    /// Returns whether the failure asked for before is still to come.
    pub fn fail_after(&self, count: Option<u64>) -> bool {
        let mut state = self.state();
        state.life = count;
        !std::mem::take(&mut state.has_failed)
    }

    /// How much has been read or written since the cache was dropped.
    pub fn cached_bytes(&self) -> usize {
        self.state().pages.len() * PAGE
    }

    /// Forgets the cache, written back or not.
    pub fn drop_cache(&self) {
        let mut state = self.state();
        state.pages.clear();
        state.dirty_sectors.clear();
    }

    /// Reads around the cache.
    pub fn read_direct(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        let state = self.state();
        buffer.copy_from_slice(&state.medium[state.range(at, buffer.len())?]);
        Ok(())
    }

    /// Writes around the cache.
    pub fn write_direct(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        let mut state = self.state();
        let range = state.range(at, bytes.len())?;
        let mut overtaken = state.dirty_sectors.range(range.clone());
        assert_eq!(overtaken.next(), None, "the cache will overwrite content");
        state.note(|| Event::Write(range.start, bytes.to_vec()))?;
        state.medium[range].copy_from_slice(bytes);
        Ok(())
    }

    /// What `fsck.udf_rs` finds in what the device has been handed.
    pub fn check(&self) -> fsck::Report {
        fsck::check(&Self::new(self.image())).unwrap()
    }

    /// Panics unless the volume is closed and sound.
    #[track_caller]
    pub fn assert_clean(&self) {
        let report = self.check();
        assert!(report.is_clean(), "{report}");
    }

    /// Panics unless it keeps to the standard too, so that fsck has not even a note.
    #[track_caller]
    pub fn assert_conforms(&self) {
        let report = self.check();
        assert!(report.findings.is_empty(), "{report}");
    }

    /// Panics unless the volume is sound, or open with nothing worse than a power cut may leave.
    #[track_caller]
    pub fn assert_recoverable(&self) {
        use fsck::Kind::{DirectoryLink, LinkCountLow, MetadataBlock, Open, ParentLink};
        let report = self.check();
        // A new block that no name leads to may be in the mirror alone.
        let is_expected = |kind| {
            matches!(
                kind,
                DirectoryLink | LinkCountLow | MetadataBlock | ParentLink
            )
        };
        assert!(report.damage().all(|it| is_expected(it.kind)), "{report}");
        assert!(report.is_clean() || report.has(Open), "{report}");
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn range(&self, at: DeviceOffset, len: usize) -> Result<std::ops::Range<usize>> {
        if at.plus(len as u64).0 <= self.medium.len() as u64 {
            Ok(at.0 as usize..at.0 as usize + len)
        } else {
            Err(Error::PastEnd(at.0))
        }
    }

    fn note(&mut self, event: impl FnOnce() -> Event) -> Result {
        if let Some(life) = &mut self.life {
            self.has_failed |= *life == 0;
            *life = life.checked_sub(1).ok_or(Error::io(0))?;
        }
        if let Some(events) = &mut self.events {
            events.push(event());
        }
        Ok(())
    }

    /// The cached bytes from `at` to the end of their page.
    fn cached(&mut self, at: usize) -> &mut [u8] {
        let start = at - at % PAGE;
        let recorded = &self.medium[start..self.medium.len().min(start + PAGE)];
        &mut self.pages.entry(start).or_insert_with(|| recorded.to_vec())[at - start..]
    }
}

impl BlockDevice for Disk {
    fn size(&self) -> u64 {
        self.state().medium.len() as u64
    }

    fn sector_size(&self) -> u32 {
        self.sector_size
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        let mut state = self.state();
        let start = state.range(at, buffer.len())?.start;
        let mut done = 0;
        while done < buffer.len() {
            let cached = state.cached(start + done);
            let len = cached.len().min(buffer.len() - done);
            buffer[done..][..len].copy_from_slice(&cached[..len]);
            done += len;
        }
        Ok(())
    }

    fn write(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        let mut state = self.state();
        let range = state.range(at, bytes.len())?;
        assert!(range.start % SECTOR == 0 && range.end % SECTOR == 0);
        state.note(|| Event::Write(range.start, bytes.to_vec()))?;
        for (at, sector) in range.step_by(SECTOR).zip(bytes.chunks(SECTOR)) {
            state.cached(at)[..SECTOR].copy_from_slice(sector);
            state.dirty_sectors.insert(at);
        }
        Ok(())
    }

    fn write_back(&self) -> Result {
        let state = &mut *self.state();
        for at in std::mem::take(&mut state.dirty_sectors) {
            let sector = &state.pages[&(at - at % PAGE)][at % PAGE..][..SECTOR];
            state.medium[at..][..SECTOR].copy_from_slice(sector);
        }
        Ok(())
    }

    fn flush(&self) -> Result {
        let mut state = self.state();
        assert!(state.dirty_sectors.is_empty(), "a flush missed the cache");
        state.note(|| Event::Flush)
    }

    fn discard(&self, at: DeviceOffset, len: u64) -> Result {
        self.write_direct(at, &vec![0xdc; len as usize])
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.state().reports.push(message.to_string());
    }
}
