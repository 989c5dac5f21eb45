// SPDX-License-Identifier: GPL-2.0

//! The sectors of a disc that have been read of late, and how much is read at once.
//!
//! A drive is slow to fail on a blank sector. So a read is widened only to what is recorded: to
//! its ECC blocks, to a range that the caller has announced, and along a disc that has no gaps.

use super::exchange::LONGEST_READ;
use super::{Method, Status, SECTOR_LEN};
use crate::env::{Mutex, Rank, Vec};
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::{Error, Result};
use core::ops::Range;

const SECTOR: u64 = SECTOR_LEN as u64;
const MAX_BYTES: usize = 12 << 20;
const MAX_RUNS: usize = 256;
const LONGEST_RUN: u32 = (LONGEST_READ / SECTOR_LEN) as u32;
/// A run of this length is file content, which is dropped once it has been read to its end.
const CONTENT_BYTES: usize = 128 << 10;
/// Each read that follows on from the last is twice as long, up to this many sectors.
const LONGEST_GUESS: u32 = 512;

/// What is left of a read.
struct Request<'a> {
    /// In bytes.
    at: u64,
    buffer: &'a mut [u8],
}

struct Run {
    first: u32,
    bytes: Vec<u8>,
}

struct Runs {
    /// The one that was used last is the last.
    all: Vec<Run>,
    announced: [Range<u32>; 8],
    last_read: Range<u32>,
    /// A widened read has failed here, so that none is tried again.
    risky: Range<u32>,
    /// The sector after the last that is recorded.
    end: u32,
    /// Counts the writes, so that what was read before one is not kept.
    writes: u64,
}

/// Reads whole sectors from the disc.
pub(super) type Fetch<'a> = &'a dyn Fn(u32, &mut [u8]) -> Result;

pub(super) struct Cache {
    runs: Mutex<Runs>,
    packet: u32,
    has_gaps: bool,
}

impl Request<'_> {
    fn sectors(&self) -> Range<u32> {
        let end = self.at.saturating_add(self.buffer.len() as u64);
        clamp_u32(self.at / SECTOR)..clamp_u32(end.div_ceil(SECTOR))
    }
}

impl Run {
    fn fetch(sectors: &Range<u32>, fetch: Fetch<'_>) -> Result<Self> {
        let first = sectors.start;
        let mut bytes = Vec::filled(sectors.len().saturating_mul(SECTOR_LEN), 0)?;
        fetch(first, &mut bytes)?;
        Ok(Self { first, bytes })
    }

    fn sectors(&self) -> Range<u32> {
        self.first..(self.first).saturating_add(clamp_u32(self.bytes.len() / SECTOR_LEN))
    }

    /// Serves the start of `request`. Returns whether it is worth keeping.
    fn copy(&self, request: &mut Request<'_>) -> bool {
        let start = u64::from(self.first).saturating_mul(SECTOR);
        let mut rest = &*self.bytes;
        bytes::take(&mut rest, request.at.saturating_sub(start));
        let part = bytes::take(&mut rest, request.buffer.len() as u64);
        bytes::take_mut(&mut request.buffer, part.len() as u64).copy_from_slice(part);
        request.at = request.at.saturating_add(part.len() as u64);
        !rest.is_empty() || self.bytes.len() < CONTENT_BYTES || part.len() <= SECTOR_LEN
    }
}

impl Runs {
    /// Serves `request` as far as it is cached.
    fn copy(&mut self, request: &mut Request<'_>) {
        while !request.buffer.is_empty() {
            let sector = request.sectors().start;
            let found = self
                .all
                .iter()
                .rposition(|it| it.sectors().contains(&sector));
            let Some(from_found) = found.and_then(|index| self.all.get_mut(index..)) else {
                return;
            };
            from_found.rotate_left(1);
            if self.all.last().is_some_and(|run| !run.copy(request)) {
                self.all.pop();
            }
        }
    }

    /// The sectors around `sector` of which none is cached.
    fn gap_at(&self, sector: u32) -> Range<u32> {
        let all = || self.all.iter().map(Run::sectors);
        let start = all().map(|run| run.end).filter(|&end| end <= sector).max();
        let end = all().map(|run| run.start).filter(|&it| it > sector).min();
        start.unwrap_or(0)..end.unwrap_or(u32::MAX)
    }

    fn insert(&mut self, run: Run) {
        let mut held = run.bytes.len();
        let fits = |old: &&Run| {
            held = held.saturating_add(old.bytes.len());
            held <= MAX_BYTES
        };
        let kept = self
            .all
            .iter()
            .rev()
            .take(MAX_RUNS)
            .take_while(fits)
            .count();
        self.all.remove(0, self.all.len().saturating_sub(kept));
        // Without the memory, it is only read again.
        let _ = self.all.push(run);
    }
}

impl Cache {
    pub(super) fn new(status: &Status) -> Result<Self> {
        let runs = Runs {
            all: Vec::new(),
            announced: Default::default(),
            last_read: 0..0,
            risky: 0..0,
            end: status.sessions.last().map_or(0, |session| session.end),
            writes: 0,
        };
        Ok(Self {
            runs: Mutex::new(Rank::Leaf, runs)?,
            packet: status.packet.max(1),
            has_gaps: match status.method {
                Ok(Method::Sequential { link }) => link > 0,
                Ok(method) => method != Method::Overwrite,
                Err(_) => status.packet <= 1,
            },
        })
    }

    /// Fills `buffer` from byte `at` of the disc, if all of that is cached.
    pub(super) fn try_read(&self, at: u64, buffer: &mut [u8]) -> bool {
        let mut request = Request { at, buffer };
        self.runs.lock().copy(&mut request);
        request.buffer.is_empty()
    }

    /// Fills `buffer` from byte `at` of the disc. The lock is not held while the drive works.
    pub(super) fn read(&self, at: u64, buffer: &mut [u8], fetch: Fetch<'_>) -> Result {
        let mut request = Request { at, buffer };
        loop {
            let mut runs = self.runs.lock();
            runs.copy(&mut request);
            if request.buffer.is_empty() {
                return Ok(());
            }
            let Range { start, end } = request.sectors();
            let gap = runs.gap_at(start);
            let limit = gap.end.min(start.saturating_add(LONGEST_RUN));
            let needed = start..end.min(limit);
            let wide = self.widen(&runs, &needed);
            let wide = wide.start.max(gap.start)..wide.end.min(limit);
            let writes = runs.writes;
            drop(runs);

            let run = match Run::fetch(&wide, fetch) {
                Err(error) if wide != needed && error != Error::Interrupted => {
                    self.runs.lock().risky = wide;
                    Run::fetch(&needed, fetch)?
                }
                run => run?,
            };
            let is_worth_keeping = run.copy(&mut request);
            let mut runs = self.runs.lock();
            runs.last_read = run.sectors();
            if is_worth_keeping && runs.writes == writes {
                runs.insert(run);
            }
        }
    }

    /// Notes that `sectors` are about to be read.
    pub(super) fn announce(&self, sectors: Range<u32>) {
        let announced = &mut self.runs.lock().announced;
        announced.rotate_right(1);
        announced[0] = sectors;
    }

    /// Notes that `sectors` have been written.
    pub(super) fn forget(&self, sectors: Range<u32>) {
        let mut runs = self.runs.lock();
        runs.writes = runs.writes.wrapping_add(1);
        runs.end = runs.end.max(sectors.end);
        let is_apart = |run: Range<u32>| run.end <= sectors.start || sectors.end <= run.start;
        runs.all.retain(|run| is_apart(run.sectors()));
    }

    fn widen(&self, runs: &Runs, needed: &Range<u32>) -> Range<u32> {
        let first = needed.start;
        if runs.risky.contains(&first) {
            return needed.clone();
        }
        let announced = runs.announced.iter().find(|range| range.contains(&first));
        let mut end = announced.map_or(0, |range| range.end).max(needed.end);
        if first == runs.last_read.end && !self.has_gaps {
            let guess = clamp_u32(runs.last_read.len()).saturating_mul(2);
            end = end.max(first.saturating_add(guess.min(LONGEST_GUESS)));
        }
        let start = first.saturating_sub(first.checked_rem(self.packet).unwrap_or(0));
        let end = end.checked_next_multiple_of(self.packet).unwrap_or(end);
        start..end.min(runs.end).max(needed.end)
    }
}
