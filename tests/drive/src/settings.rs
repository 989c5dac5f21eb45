// SPDX-License-Identifier: GPL-2.0

//! What a host sets in a drive, and how drives differ in what they accept.

use crate::answers::{counted, Answer};
use crate::disc::{Disc, Kind};
use crate::{number, sense, Drive, Sense};
use anyhow::{bail, Result};

/// The multiples of the base speed at which the drive records.
const FACTORS: [u32; 3] = [8, 4, 2];
const PAGE_LEN: usize = 0x34;

/// Traits of some drives. Each default is what most have.
#[derive(Clone, Copy)]
pub struct Firmware {
    /// The page for fixed packets is refused unless a CD-RW is finalised (cdrwtool's manual).
    pub refuses_packets_on_open_cd_rw: bool,
    /// The feature of pseudo-overwrite is current for a BD-R that is not formatted.
    pub calls_blank_bd_r_pow: bool,
    pub has_cd_packets: bool,
    pub has_track_at_once: bool,
    pub has_speeds: bool,
}

impl Default for Firmware {
    fn default() -> Self {
        Self {
            refuses_packets_on_open_cd_rw: true,
            calls_blank_bd_r_pow: false,
            has_cd_packets: true,
            has_track_at_once: true,
            has_speeds: true,
        }
    }
}

impl Firmware {
    /// Obeys `+NAME` or `-NAME`.
    pub fn switch(&mut self, word: &str) -> Result<()> {
        let field = match word.strip_prefix(['+', '-']) {
            Some("refuses-packet-page") => &mut self.refuses_packets_on_open_cd_rw,
            Some("pow-on-blank") => &mut self.calls_blank_bd_r_pow,
            Some("cd-packets") => &mut self.has_cd_packets,
            Some("track-at-once") => &mut self.has_track_at_once,
            Some("speeds") => &mut self.has_speeds,
            _ => bail!("no trait is called {word}"),
        };
        *field = word.starts_with('+');
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WriteType {
    Packets,
    TrackAtOnce,
    /// On a DVD, that is the whole disc.
    SessionAtOnce,
}

/// The write parameters page.
#[derive(Clone, Copy)]
pub struct Page([u8; PAGE_LEN]);

impl Default for Page {
    /// Track-at-once, with data of mode 1.
    fn default() -> Self {
        let mut page = [0; PAGE_LEN];
        page[..5].copy_from_slice(&[5, 0x32, 1, 4, 8]);
        Self(page)
    }
}

impl Page {
    pub fn write_type(&self) -> WriteType {
        match self.0[2] & 0xf {
            0 => WriteType::Packets,
            1 => WriteType::TrackAtOnce,
            _ => WriteType::SessionAtOnce,
        }
    }

    pub fn is_test(&self) -> bool {
        self.0[2] & 0x10 != 0
    }

    pub fn fixed_packet(&self) -> Option<u32> {
        (self.0[3] & 0x20 != 0).then(|| number(&self.0[10..14]))
    }

    pub fn allows_next_session(&self) -> bool {
        self.0[3] >> 6 == 3
    }

    /// The track mode and the data mode.
    pub fn modes(&self) -> (u8, u8) {
        (self.0[3] & 0xf, if self.0[4] & 0xf == 10 { 2 } else { 1 })
    }
}

impl Drive {
    /// MODE SENSE.
    pub(crate) fn mode_page(&self, command: &[u8]) -> Answer {
        const DEFAULT: u8 = 2;
        let page = match command[2] & 0x3f {
            0x01 => vec![1, 10, 0, 8, 0, 0, 0, 0, 8, 0, 0, 0],
            0x05 if command[2] >> 6 == DEFAULT => Page::default().0.into(),
            0x05 => self.page.0.into(),
            0x2a => self.capabilities(),
            _ => return Err(sense::WRONG_FIELD),
        };
        let width = if command[0] == 0x1a { 1 } else { 2 };
        counted([vec![0; 4 * width], page].concat(), width)
    }

    /// It reads and writes every kind, and has a tray that locks and ejects.
    fn capabilities(&self) -> Vec<u8> {
        let short = |speed: u32| (speed.min(0xffff) as u16).to_be_bytes();
        let mut page = vec![0x2a, 0, 0x3f, 0x37, 0xf1, 0, 0x29];
        page.resize(32, 0);
        page[12..14].copy_from_slice(&short((crate::drive::CACHE_BYTES >> 10) as u32));
        page[28..30].copy_from_slice(&short(self.write_speed()));
        page[31] = FACTORS.len() as u8;
        for speed in self.speeds() {
            page.extend([[0, 0], short(speed)].concat());
        }
        page[1] = page.len() as u8 - 2;
        page
    }

    /// MODE SELECT. Programs find out what a drive can do by trying, so a refusal is no violation.
    pub(crate) fn select_mode(&mut self, command: &[u8], data: &[u8]) -> Result<(), Sense> {
        let page = data.get(8..).and_then(|page| page.try_into().ok());
        let page = page.map(Page).filter(|page| page.0[..2] == [5, 0x32]);
        let page = page.filter(|page| command[1] & 0x10 != 0 && self.accepts(page));
        self.page = page.ok_or(sense::WRONG_PARAMETER)?;
        Ok(())
    }

    fn accepts(&self, page: &Page) -> bool {
        let holds = |test: fn(&Disc) -> bool| self.disc.as_ref().is_some_and(test);
        let firmware = self.firmware;
        let is_data = matches!(page.0[4] & 0xf, 8 | 10);
        let is_open_cd_rw =
            holds(|it| it.kind == Kind::CdRw && !it.is_finalised && !it.is_formatted);
        match page.write_type() {
            _ if page.0[2] & 0xf > 2 => false,
            _ if page.allows_next_session() && holds(|it| it.kind == Kind::DvdRDualLayer) => false,
            WriteType::Packets if !firmware.has_cd_packets && holds(|it| it.kind.is_cd()) => false,
            WriteType::Packets if is_open_cd_rw && page.fixed_packet().is_some() => {
                is_data && !firmware.refuses_packets_on_open_cd_rw
            }
            WriteType::Packets | WriteType::TrackAtOnce => is_data,
            WriteType::SessionAtOnce => true,
        }
    }

    /// In kB/s, the fastest first.
    fn speeds(&self) -> [u32; 3] {
        let tenths = match self.disc.as_ref().map(|disc| disc.kind) {
            None | Some(Kind::CdR | Kind::CdRw) => 1764,
            Some(Kind::BdR | Kind::BdRe) => 44955,
            Some(_) => 13850,
        };
        FACTORS.map(|factor| factor * tenths / 10)
    }

    /// The fastest that is not above what was asked for, or else the slowest.
    pub(crate) fn write_speed(&self) -> u32 {
        let speeds = self.speeds();
        let is_allowed = |speed: &u32| self.speed_limit.is_none_or(|limit| *speed <= limit);
        speeds.into_iter().find(is_allowed).unwrap_or(speeds[2])
    }

    /// SET CD SPEED and SET STREAMING.
    pub(crate) fn set_speed(&mut self, command: &[u8], data: &[u8]) -> Result<(), Sense> {
        self.speed_limit = Some(match (command[0], data.len()) {
            _ if !self.firmware.has_speeds => return Err(sense::UNKNOWN_COMMAND),
            (0xbb, _) => number(&command[4..6]),
            (_, 28) => {
                let kilobytes = u64::from(number(&data[20..24]));
                let speed = (kilobytes * 1000).checked_div(number(&data[24..28]).into());
                speed.ok_or(sense::WRONG_PARAMETER)?.min(u32::MAX.into()) as u32
            }
            _ => return Err(sense::WRONG_PARAMETER),
        });
        Ok(())
    }

    /// GET PERFORMANCE, for the speed in effect or for all that there are.
    pub(crate) fn performance(&mut self, command: &[u8]) -> Answer {
        let last = self.loaded()?.capacity - 1;
        let descriptors = match command[10] {
            0 => vec![[0, self.write_speed(), last, self.write_speed()]],
            3 => self.speeds().map(|speed| [0, last, speed, speed]).into(),
            _ => return Err(sense::WRONG_FIELD),
        };
        let mut answer = vec![0, 0, 0, 0, command[1] >> 1 & 2, 0, 0, 0];
        answer.extend(descriptors.concat().into_iter().flat_map(u32::to_be_bytes));
        let mut answer = counted(answer, 4)?;
        answer.truncate(8 + 16 * number(&command[8..10]) as usize);
        Ok(answer)
    }
}
