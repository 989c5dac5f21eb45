// SPDX-License-Identifier: GPL-2.0

//! The drive: its cache, its settings, and the commands that read and write.

use crate::disc::{Defect, Disc, Kind, Track};
use crate::{answers, number, sense, Sense, SECTOR};
use std::collections::{BTreeMap, VecDeque};

/// A vendor's command, whose data is a line for [`Drive::control`].
pub const CONTROL: u8 = 0xe0;
/// A vendor's command that fetches the answer to that line.
pub const CONTROL_ANSWER: u8 = 0xe1;

const CACHE_BYTES: usize = 512 << 10;
/// One write in this many finds the cache full at first.
const BUSY_EVERY: u64 = 23;

/// A drive, at first empty.
#[derive(Default)]
pub struct Drive {
    pub(crate) disc: Option<Disc>,
    pub(crate) is_tray_open: bool,
    pub(crate) counts: BTreeMap<&'static str, u64>,
    pub(crate) violations: Vec<String>,
    /// The writes and flushes that are left before the power fails.
    pub(crate) power: Option<u32>,
    pub(crate) is_off: bool,
    is_locked: bool,
    /// Each packet that is accepted and not recorded, with its first sector.
    cache: VecDeque<(u32, Vec<u8>)>,
    /// What was meant for sectors with a silent defect. Only a forced read gets past it.
    read_cache: BTreeMap<u32, Vec<u8>>,
    /// Whether something was written since the last link.
    is_streaming: bool,
    write_parameters: Option<Vec<u8>>,
    attention: Option<Sense>,
    /// A failure of a write that had been accepted.
    deferred: Option<Sense>,
    has_event: bool,
    /// Commands that will find the drive busy.
    busy: u32,
    last_write_end: u32,
    control_answer: String,
}

impl Drive {
    /// Runs `command` with the `data` that it sends, and returns all the data that it has to give.
    pub fn execute(&mut self, command: &[u8], data: &[u8]) -> Result<Vec<u8>, Sense> {
        match command[0] {
            CONTROL => {
                let answer = self.control(&String::from_utf8_lossy(data));
                self.control_answer = answer.unwrap_or_else(|error| format!("error: {error}"));
                return Ok(Vec::new());
            }
            CONTROL_ANSWER => return Ok(self.control_answer.clone().into()),
            0x12 => return answers::inquiry(command),
            0xa0 => return Ok([8u32, 0, 0, 0].map(u32::to_be_bytes).concat()),
            _ if self.is_off => return Err(sense::NO_POWER),
            0x46 => return answers::configuration(command, self.loaded().ok().map(|d| &*d)),
            0x4a => return Ok(self.media_event()),
            _ => self.attention.take().map_or(Ok(()), Err)?,
        }
        self.count("commands", 1);
        if self.busy > 0 {
            self.busy -= 1;
            return Err(sense::OPERATION_IN_PROGRESS);
        }
        match command[0] {
            0x1a | 0x5a => answers::mode_page(command, &self.write_parameters()),
            0x23 => self.loaded()?.format_capacities(),
            0x25 => self.loaded()?.read_capacity(),
            0x28 => self.read(command),
            0x43 => self.loaded()?.table_of_contents(command),
            0x51 => self.loaded()?.disc_information(),
            0x52 => self.loaded()?.track_information(command),
            _ => self.act(command, data).map(|()| Vec::new()),
        }
    }

    fn act(&mut self, command: &[u8], data: &[u8]) -> Result<(), Sense> {
        let result = match command[0] {
            0x00 => return self.loaded().map(drop),
            0x1b => return self.move_tray(command[4]),
            0x1e => {
                self.is_locked = command[4] & 1 != 0;
                return Ok(());
            }
            0x04 => self.format(data),
            0x2a => self.spend_power().and_then(|()| self.write(command, data)),
            0x35 => self.spend_power().and_then(|()| self.flush()),
            0x53 if command[1] & 1 != 0 => self.split_track(number(&command[2..6])),
            0x55 => self.select_mode(command, data),
            0x5b => self.close(command),
            0xa1 => self.blank(),
            _ => return Err(sense::UNKNOWN_COMMAND),
        };
        if let Err(sense @ (5, ..)) = result {
            let text = format!("{command:02x?} got {sense:02x?}");
            self.violations.push(text);
        }
        // These go on in the background if they are asked to.
        if matches!(command[0], 0x04 | 0x5b | 0xa1) && result.is_ok() {
            self.busy = 2;
        }
        result
    }

    pub(crate) fn loaded(&mut self) -> Result<&mut Disc, Sense> {
        let disc = self.disc.as_mut().filter(|_| !self.is_tray_open);
        disc.ok_or(sense::NO_DISC)
    }

    /// Forgets all that does not outlast a disc or a power cut, and says that the disc is new.
    pub(crate) fn reset(&mut self) {
        self.cut_power();
        (self.is_off, self.is_tray_open, self.power) = (false, false, None);
        (self.attention, self.has_event) = (Some(sense::DISC_CHANGED), true);
        (self.write_parameters, self.deferred, self.busy) = (None, None, 0);
        self.read_cache.clear();
    }

    /// Part of the cache is recorded: the start of it, or any of it where order is free.
    pub(crate) fn cut_power(&mut self) {
        let cache = std::mem::take(&mut self.cache);
        self.is_off = true;
        let Some(disc) = &mut self.disc else { return };
        let half = cache.len() / 2;
        for (index, (first, bytes)) in cache.into_iter().enumerate() {
            let is_free = disc.is_overwritable();
            if is_free && index % 2 == 1 || !is_free && index < half {
                let _ = disc.record(first, &bytes);
            } else if let Some(track) = track_of(disc, first).filter(|_| !is_free) {
                track.next = track.next.min(first);
                track.recorded_end = track.recorded_end.min(first);
            }
        }
        self.end_stream();
    }

    fn spend_power(&mut self) -> Result<(), Sense> {
        self.power = self.power.map(|left| left.wrapping_sub(1));
        if self.power == Some(u32::MAX) {
            self.cut_power();
            return Err(sense::NO_POWER);
        }
        Ok(())
    }

    fn read(&mut self, command: &[u8]) -> Result<Vec<u8>, Sense> {
        let first = number(&command[2..6]);
        let count = number(&command[7..9]);
        self.count("reads", 1);
        // The laser cannot do both, so a read ends the packet that is being written.
        self.record_cache(0);
        self.end_stream();
        self.deferred.take().map_or(Ok(()), Err)?;
        self.loaded()?;
        let mut bytes = vec![0; count as usize * SECTOR];
        for (sector, out) in (first..).zip(bytes.chunks_mut(SECTOR)) {
            match self.read_cache.get(&sector) {
                Some(meant) if command[1] & 8 == 0 => out.copy_from_slice(meant),
                _ => self.loaded()?.read(sector, out)?,
            }
        }
        Ok(bytes)
    }

    fn write(&mut self, command: &[u8], data: &[u8]) -> Result<(), Sense> {
        let first = number(&command[2..6]);
        let count = number(&command[7..9]);
        self.deferred.take().map_or(Ok(()), Err)?;
        if self.count("attempts", 1) % BUSY_EVERY == 0 {
            return Err(sense::LONG_WRITE_IN_PROGRESS);
        }
        self.check_write_parameters()?;
        let disc = self.loaded()?;
        let packet = disc.packet();
        if data.len() != count as usize * SECTOR || count == 0 {
            return Err(sense::WRONG_FIELD);
        } else if first
            .checked_add(count)
            .is_none_or(|end| end > disc.capacity)
        {
            return Err(sense::OUT_OF_RANGE);
        } else if !disc.is_formatted && !disc.kind.can_be_sequential() {
            return Err(sense::NOT_FORMATTED);
        } else if first % packet != 0 || count % packet != 0 {
            return Err(sense::WRONG_PACKET_SIZE);
        }
        for (at, bytes) in (first..first + count)
            .step_by(packet as usize)
            .zip(data.chunks(packet as usize * SECTOR))
        {
            self.accept(at, bytes)?;
        }
        self.count("writes", 1);
        self.count("bytes", data.len() as u64);
        let skipped = first.checked_sub(self.last_write_end);
        let link = self.loaded()?.link();
        self.count("seeks", skipped.is_none_or(|gap| gap > link).into());
        self.last_write_end = first + count;
        self.record_cache(CACHE_BYTES);
        Ok(())
    }

    /// Takes one packet into the cache.
    fn accept(&mut self, first: u32, bytes: &[u8]) -> Result<(), Sense> {
        let disc = self.loaded()?;
        let end = first + disc.packet();
        let is_pow = disc.is_pseudo_overwritable();
        if !disc.is_overwritable() {
            let track = track_of(disc, first).ok_or(sense::WRONG_WRITE_ADDRESS)?;
            if track.is_open() && first == track.next {
                (track.next, track.recorded_end) = (end, end);
                self.is_streaming = true;
            } else if is_pow && first < track.next {
                self.count("overwrites", 1);
                self.record_cache(0);
                let disc = self.loaded()?;
                return disc.take_replacement().and(disc.record(first, bytes));
            } else {
                return Err(sense::WRONG_WRITE_ADDRESS);
            }
        }
        self.cache.push_back((first, bytes.to_vec()));
        Ok(())
    }

    /// Records the oldest packets, until no more than `keep` bytes are left.
    fn record_cache(&mut self, keep: usize) {
        let Some(disc) = &mut self.disc else { return };
        while self.cache.len() * disc.packet() as usize * SECTOR > keep {
            let (first, bytes) = self.cache.pop_front().unwrap();
            self.deferred = self.deferred.or(disc.record(first, &bytes).err());
            for (sector, bytes) in (first..).zip(bytes.chunks(SECTOR)) {
                if disc.defects.get(&sector) == Some(&Defect::Silent) {
                    self.read_cache.insert(sector, bytes.to_vec());
                }
            }
        }
    }

    fn end_stream(&mut self) {
        if let (true, Some(disc)) = (std::mem::take(&mut self.is_streaming), &mut self.disc) {
            let link = disc.link();
            let track = disc.tracks.last_mut().unwrap();
            if track.next == track.recorded_end && !track.is_blank() {
                track.next = track.end.min(track.next + link);
            }
        }
    }

    pub(crate) fn flush(&mut self) -> Result<(), Sense> {
        self.loaded()?;
        self.count("flushes", 1);
        self.record_cache(0);
        self.end_stream();
        self.deferred.take().map_or(Ok(()), Err)
    }

    /// The page starts out set for track-at-once, which this drive does not record.
    fn write_parameters(&self) -> Vec<u8> {
        self.write_parameters.clone().unwrap_or_else(|| {
            let mut page = vec![5, 0x32, 1, 4, 8];
            page.resize(0x34, 0);
            page
        })
    }

    fn select_mode(&mut self, command: &[u8], data: &[u8]) -> Result<(), Sense> {
        match data.get(8..) {
            Some(page @ [5, 0x32, ..]) if page.len() == 0x34 && command[1] & 0x10 != 0 => {
                self.write_parameters = Some(page.to_vec());
                Ok(())
            }
            _ => Err(sense::WRONG_PARAMETER),
        }
    }

    fn check_write_parameters(&mut self) -> Result<(), Sense> {
        let page = self.write_parameters();
        let disc = self.loaded()?;
        let fixed = (page[3] & 0x20 != 0).then(|| number(&page[10..14]));
        let is_right = page[2] & 0x1f == 0 && fixed.unwrap_or(1) == disc.packet();
        let obeys_page = matches!(disc.profile(), 0x09 | 0x0a | 0x11 | 0x14);
        (is_right || !obeys_page)
            .then_some(())
            .ok_or(sense::WRONG_MODE)
    }

    fn format(&mut self, list: &[u8]) -> Result<(), Sense> {
        let page = self.write_parameters();
        let disc = self.loaded()?;
        if list.len() != 12 || number(&list[2..4]) != 8 {
            return Err(sense::WRONG_PARAMETER);
        }
        if disc.kind == Kind::CdRw && (page[3] & 0x20 == 0 || number(&page[10..14]) != 32) {
            return Err(sense::WRONG_MODE);
        }
        disc.format(number(&list[4..8]), list[8] >> 2, list[8] & 3)
    }

    fn blank(&mut self) -> Result<(), Sense> {
        let disc = self.loaded()?;
        let can = matches!(disc.kind, Kind::CdRw | Kind::DvdRw);
        can.then(|| disc.erase()).ok_or(sense::WRONG_DISC)
    }

    fn split_track(&mut self, at: u32) -> Result<(), Sense> {
        self.record_cache(0);
        self.loaded()?.split_track(at)
    }

    fn close(&mut self, command: &[u8]) -> Result<(), Sense> {
        self.flush()?;
        let allows_next = self.write_parameters()[3] >> 6 == 3;
        let disc = self.loaded()?;
        match (command[2] & 7, disc.kind) {
            (2, Kind::DvdPlusRw) => {
                disc.is_formatting = false;
                Ok(())
            }
            (1, _) => disc.close_track(number(&command[4..6])),
            (2, Kind::DvdPlusR | Kind::BdR) => disc.close_session(false),
            (2, _) => disc.close_session(!allows_next),
            (5 | 6, Kind::DvdPlusR) | (6, Kind::BdR) => disc.close_session(true),
            _ => Err(sense::WRONG_FIELD),
        }
    }

    fn move_tray(&mut self, bits: u8) -> Result<(), Sense> {
        match bits & 3 {
            2 if self.is_locked => return Err(sense::LOCKED),
            2 => {
                let _ = self.flush();
                (self.is_tray_open, self.has_event) = (true, true);
            }
            3 if self.is_tray_open => self.reset(),
            _ => {}
        }
        Ok(())
    }

    fn media_event(&mut self) -> Vec<u8> {
        let is_present = self.loaded().is_ok();
        let event = match std::mem::take(&mut self.has_event) {
            true if is_present => 2,
            true => 3,
            false => 0,
        };
        let status = u8::from(is_present) << 1 | u8::from(self.is_tray_open);
        vec![0, 6, 4, 0x10, event, status, 0, 0]
    }

    fn count(&mut self, name: &'static str, more: u64) -> u64 {
        let count = self.counts.entry(name).or_default();
        *count += more;
        *count
    }
}

fn track_of(disc: &mut Disc, sector: u32) -> Option<&mut Track> {
    let mut tracks = disc.tracks.iter_mut();
    tracks.find(|track| (track.start..track.end).contains(&sector))
}
