// SPDX-License-Identifier: GPL-2.0

//! The drive: its cache, its settings, and the commands that read and write.

use crate::at_once::Announced;
use crate::disc::{Defect, Disc, Kind, Track};
use crate::format::{Background, Format};
use crate::settings::{Firmware, Page, WriteType};
use crate::{answers, features, number, sense, Sense, SECTOR};
use std::collections::{BTreeMap, VecDeque};

/// A vendor's command, whose data is a line for [`Drive::control`].
pub const CONTROL: u8 = 0xe0;
/// A vendor's command that fetches the answer to that line.
pub const CONTROL_ANSWER: u8 = 0xe1;

pub const CACHE_BYTES: usize = 512 << 10;
/// One write in this many finds the cache full at first.
const BUSY_EVERY: u64 = 23;
/// Commands stand for time: with each, a format in the background does this many sectors.
const FORMAT_STEP: u32 = 64;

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
    pub(crate) page: Page,
    pub(crate) firmware: Firmware,
    /// The write speed that has been asked for, in kB/s.
    pub(crate) speed_limit: Option<u32>,
    pub(crate) announced: Option<Announced>,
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
            0x46 => {
                let disc = self.disc.as_ref().filter(|_| !self.is_tray_open);
                return features::configuration(command, disc, self.firmware);
            }
            // REQUEST SENSE. Every error has been told with its command.
            0x03 => return Ok([&[0x70, 0, 0, 0, 0, 0, 0, 10][..], &[0; 10]].concat()),
            0x4a => return Ok(self.media_event()),
            _ => self.attention.take().map_or(Ok(()), Err)?,
        }
        self.count("commands", 1);
        if let Ok(disc) = self.loaded() {
            disc.go_on_formatting(FORMAT_STEP);
        }
        let page = self.page;
        if self.busy > 0 {
            self.busy -= 1;
            return Err(sense::OPERATION_IN_PROGRESS);
        }
        match command[0] {
            0x1a | 0x5a => self.mode_page(command),
            0x23 => self.loaded()?.format_capacities(),
            0x25 => self.loaded()?.read_capacity(),
            0x28 => self.read(command),
            0x43 => self.loaded()?.table_of_contents(command),
            0x51 => self.loaded()?.disc_information(),
            0x52 => self.loaded()?.track_information(command, &page),
            0x5c => {
                let held: usize = self.cache.iter().map(|(_, bytes)| bytes.len()).sum();
                let fields = [10 << 16, CACHE_BYTES, CACHE_BYTES.saturating_sub(held)];
                Ok(fields.map(|it| (it as u32).to_be_bytes()).concat())
            }
            0xac => self.performance(command),
            0xad => self.loaded()?.structure(command),
            _ => self.act(command, data).map(|()| Vec::new()),
        }
    }

    fn act(&mut self, command: &[u8], data: &[u8]) -> Result<(), Sense> {
        let result = match command[0] {
            // TEST UNIT READY, and the calibration of the laser.
            0x00 | 0x54 => return self.loaded().map(drop),
            0x1b => return self.move_tray(command[4]),
            0x1e => {
                self.is_locked = command[4] & 1 != 0;
                return Ok(());
            }
            0x04 => self.format(data),
            0x2a => self.spend_power().and_then(|()| self.write(command, data)),
            0x35 => self.spend_power().and_then(|()| self.flush()),
            0x53 if command[1] & 1 != 0 => self.split_track(number(&command[2..6])),
            0x53 => self.reserve_track(number(&command[5..9])),
            0x55 => return self.select_mode(command, data),
            0x5b => self.close(command),
            0x5d => self.take_cue_sheet(data),
            0xa1 => self.blank(command[1] & 7),
            0xb6 | 0xbb => return self.set_speed(command, data),
            0xbf if command[7] == 0x20 && data.len() == 12 => {
                self.loaded()?.set_layer_break(number(&data[8..]))
            }
            _ => return Err(sense::UNKNOWN_COMMAND),
        };
        if let Err(sense @ (5, ..)) = result {
            let text = format!("{command:02x?} got {sense:02x?}");
            self.violations.push(text);
        }
        // These go on in the background if they are asked to.
        let is_immediate = match command[0] {
            0x04 => data.get(1).is_some_and(|flags| flags & 2 != 0),
            0x5b => command[1] & 1 != 0,
            0xa1 => command[1] & 0x10 != 0,
            _ => false,
        };
        if is_immediate && result.is_ok() {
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
        (self.page, self.deferred, self.busy) = (Page::default(), None, 0);
        (self.speed_limit, self.announced) = (None, None);
        self.read_cache.clear();
    }

    /// Part of the cache is recorded: the start of it, or any of it where order is free.
    pub(crate) fn cut_power(&mut self) {
        let cache = std::mem::take(&mut self.cache);
        self.is_off = true;
        let Some(disc) = &mut self.disc else { return };
        disc.stop_format(false);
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
        if data.len() != count as usize * SECTOR || count == 0 {
            return Err(sense::WRONG_FIELD);
        }
        self.check_write_parameters(first)?;
        let (first, data) = self.skip_pregap(first, data)?;
        let count = (data.len() / SECTOR) as u32;
        let announced = self.announced;
        let disc = self.loaded()?;
        let packet = disc.packet();
        let limit = announced.map_or(disc.capacity, |it| it.end);
        let end = first.checked_add(count).filter(|&end| end <= limit);
        let end = end.ok_or(sense::OUT_OF_RANGE)?;
        if !disc.is_formatted && !disc.kind.can_be_sequential() {
            return Err(sense::NOT_FORMATTED);
        } else if first % packet != 0 || count % packet != 0 {
            // These drives complete an ECC block themselves, at a price.
            let completes = !disc.kind.can_be_sequential() || disc.kind == Kind::BdR;
            if !completes && announced.is_none() {
                return Err(sense::WRONG_PACKET_SIZE);
            }
            self.count("partial-writes", 1);
        }
        let mut at = first;
        while at < end {
            let next = end.min((at / packet + 1) * packet);
            self.accept(
                at,
                &data[(at - first) as usize * SECTOR..(next - first) as usize * SECTOR],
            )?;
            at = next;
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

    /// Takes one packet, or a part of one, into the cache.
    fn accept(&mut self, first: u32, bytes: &[u8]) -> Result<(), Sense> {
        let page = self.page;
        let disc = self.loaded()?;
        let end = first + (bytes.len() / SECTOR) as u32;
        let is_pow = disc.is_pseudo_overwritable;
        let obeys_page = disc.obeys_page();
        if disc.is_overwritable() {
            disc.overwrite(first, end)?;
        } else {
            let track = track_of(disc, first).ok_or(sense::WRONG_WRITE_ADDRESS)?;
            if track.is_open() && first == track.next {
                if track.is_blank() && obeys_page {
                    track.modes = page.modes();
                    track.is_incremental = page.write_type() == WriteType::Packets;
                }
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

    /// Completes the ECC blocks, and links.
    fn end_stream(&mut self) {
        if let (true, Some(disc)) = (std::mem::take(&mut self.is_streaming), &mut self.disc) {
            let link = disc.link();
            for index in 0..disc.tracks.len() {
                let track = disc.tracks[index];
                if track.is_open() && track.next == track.recorded_end && !track.is_blank() {
                    let end = track.next.next_multiple_of(disc.packet()).min(track.end);
                    self.deferred = self.deferred.or(disc.pad(index, end).err());
                    disc.tracks[index].next = track.end.min(end + link);
                }
            }
        }
    }

    pub(crate) fn flush(&mut self) -> Result<(), Sense> {
        let obeys_page = self.loaded()?.obeys_page();
        self.count("flushes", 1);
        self.record_cache(0);
        if self.is_streaming && obeys_page {
            self.end_track_at_once()?;
        }
        self.end_stream();
        self.deferred.take().map_or(Ok(()), Err)
    }

    fn check_write_parameters(&mut self, first: u32) -> Result<(), Sense> {
        let page = self.page;
        let is_announced = self.announced.is_some();
        let has_track_at_once = self.firmware.has_track_at_once;
        let disc = self.loaded()?;
        if !disc.obeys_page() {
            return Ok(());
        }
        let is_cd = disc.kind.is_cd();
        let is_allowed = match page.write_type() {
            WriteType::Packets if is_cd => page.fixed_packet().unwrap_or(1) == disc.packet(),
            WriteType::Packets => {
                page.fixed_packet().is_none_or(|len| len == 16) && !disc.is_blanked_minimally
            }
            WriteType::TrackAtOnce => is_cd && !disc.is_formatted && has_track_at_once,
            WriteType::SessionAtOnce => is_announced,
        };
        // A track goes on as it began.
        let is_same = track_of(disc, first).is_none_or(|track| {
            let is_incremental = page.write_type() == WriteType::Packets;
            let has_modes = !is_cd || track.modes == page.modes();
            track.is_blank() || track.is_incremental == is_incremental && has_modes
        });
        (is_allowed && is_same && !page.is_test())
            .then_some(())
            .ok_or(sense::WRONG_MODE)
    }

    fn format(&mut self, list: &[u8]) -> Result<(), Sense> {
        self.flush()?;
        self.counts.remove("attempts");
        let page = self.page;
        let disc = self.loaded()?;
        if list.len() < 12 || number(&list[2..4]) != 8 {
            return Err(sense::WRONG_PARAMETER);
        }
        if disc.kind == Kind::CdRw && page.fixed_packet() != Some(32) {
            return Err(sense::WRONG_MODE);
        }
        disc.format(Format {
            sectors: number(&list[4..8]),
            kind: list[8] >> 2,
            sub_type: list[8] & 3,
            parameter: number(&list[9..12]),
        })?;
        if disc.kind == Kind::CdRw {
            // Its packets are incremental, whatever else the page says.
            let (track_mode, data_mode) = page.modes();
            disc.tracks[0].modes = (track_mode | 1, data_mode);
        }
        Ok(())
    }

    fn blank(&mut self, blanking_type: u8) -> Result<(), Sense> {
        self.flush()?;
        let disc = self.loaded()?;
        if !matches!(disc.kind, Kind::CdRw | Kind::DvdRw) {
            return Err(sense::WRONG_DISC);
        }
        disc.erase();
        disc.is_blanked_minimally = disc.kind == Kind::DvdRw && blanking_type != 0;
        Ok(())
    }

    fn split_track(&mut self, at: u32) -> Result<(), Sense> {
        self.record_cache(0);
        self.loaded()?.split_track(at)
    }

    fn close(&mut self, command: &[u8]) -> Result<(), Sense> {
        self.flush()?;
        let allows_next = self.page.allows_next_session();
        let disc = self.loaded()?;
        let has_own_functions = disc.kind.is_dvd_plus_r() || disc.kind == Kind::BdR;
        match (command[2] & 7, disc.kind) {
            (function @ (0 | 2), Kind::DvdPlusRw) => disc.stop_format(function == 2),
            (2, Kind::DvdRw) if disc.is_formatted => disc.format_up_to(disc.formatted_end()),
            (1, _) => disc.close_track(number(&command[4..6]))?,
            (2, _) => disc.close_session(!allows_next && !has_own_functions)?,
            (5, kind) if kind.is_dvd_plus_r() => disc.close_session(true)?,
            (6, _) if has_own_functions => disc.close_session(true)?,
            _ => return Err(sense::WRONG_FIELD),
        }
        Ok(())
    }

    fn move_tray(&mut self, bits: u8) -> Result<(), Sense> {
        let background = self.loaded().map(|disc| disc.background);
        match bits & 3 {
            2 if self.is_locked => return Err(sense::LOCKED),
            2 if background == Ok(Background::Running) => return Err(sense::FORMAT_IN_PROGRESS),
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
