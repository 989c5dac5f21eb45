// SPDX-License-Identifier: GPL-2.0

//! A disc: what is recorded on it, and its defects.

use crate::format::Background;
use crate::{sense, Sense, SECTOR};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    CdR,
    CdRw,
    DvdR,
    DvdRDualLayer,
    DvdRw,
    DvdRam,
    DvdPlusR,
    DvdPlusRDualLayer,
    DvdPlusRw,
    BdR,
    BdRe,
}

/// A flaw of one sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    /// Writing it fails, and ruins its packet.
    Bad,
    /// Writing it seems to work, and records something else.
    Silent,
    /// Reading it fails.
    Unreadable,
}

#[derive(Clone, Copy, Debug)]
pub struct Track {
    pub session: u32,
    pub start: u32,
    /// The next writable address, or where the track ended if it is closed.
    pub next: u32,
    /// The sector after the last that holds data.
    pub recorded_end: u32,
    pub end: u32,
    pub is_closed: bool,
    /// Its end was fixed before it was recorded.
    pub is_reserved: bool,
    /// Whether it is recorded in packets, and not at once.
    pub is_incremental: bool,
    /// The track mode and the data mode of a CD, which its first write fixes.
    pub modes: (u8, u8),
}

pub struct Disc {
    pub kind: Kind,
    pub capacity: u32,
    /// A rewritable disc is then one track. A BD-R then has a spare area.
    pub is_formatted: bool,
    pub is_pseudo_overwritable: bool,
    pub background: Background,
    /// How far that has come.
    pub deiced: u32,
    /// The sector after the highest that was written before it was complete.
    pub highest_while_formatting: u32,
    /// A DVD-RW can then only be recorded all at once.
    pub is_blanked_minimally: bool,
    /// Where the host has made the second layer of a DVD+R start.
    pub layer_break: Option<u32>,
    pub is_finalised: bool,
    pub tracks: Vec<Track>,
    /// What the spare area of a BD-R can still take.
    pub spare_packets: u32,
    pub defects: BTreeMap<u32, Defect>,
    /// Zeros are kept as nothing.
    sectors: BTreeMap<u32, Box<[u8]>>,
    ruined: BTreeSet<u32>,
}

impl Kind {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "cd-r" => Self::CdR,
            "cd-rw" => Self::CdRw,
            "dvd-r" => Self::DvdR,
            "dvd-r-dl" => Self::DvdRDualLayer,
            "dvd-rw" => Self::DvdRw,
            "dvd-ram" => Self::DvdRam,
            "dvd+r" => Self::DvdPlusR,
            "dvd+r-dl" => Self::DvdPlusRDualLayer,
            "dvd+rw" => Self::DvdPlusRw,
            "bd-r" => Self::BdR,
            "bd-re" => Self::BdRe,
            _ => return None,
        })
    }

    pub fn is_cd(self) -> bool {
        matches!(self, Self::CdR | Self::CdRw)
    }

    pub fn is_erasable(self) -> bool {
        matches!(self, Self::CdRw | Self::DvdRw) || !self.can_be_sequential()
    }

    pub fn is_dvd_plus_r(self) -> bool {
        matches!(self, Self::DvdPlusR | Self::DvdPlusRDualLayer)
    }

    /// Whether it can be recorded in order, without being formatted.
    pub fn can_be_sequential(self) -> bool {
        !matches!(self, Self::DvdRam | Self::DvdPlusRw | Self::BdRe)
    }

    pub fn ecc_block(self) -> u32 {
        match self {
            Self::CdR | Self::CdRw | Self::BdR | Self::BdRe => 32,
            _ => 16,
        }
    }
}

impl Track {
    pub fn blank(session: u32, start: u32, end: u32) -> Self {
        Self {
            session,
            start,
            next: start,
            recorded_end: start,
            end,
            is_closed: false,
            is_reserved: false,
            is_incremental: true,
            modes: (5, 1),
        }
    }

    pub fn is_open(&self) -> bool {
        !self.is_closed && self.next < self.end
    }

    pub fn is_blank(&self) -> bool {
        self.recorded_end == self.start
    }
}

impl Disc {
    /// A disc as it is sold. Only a DVD-RAM comes formatted.
    pub fn new(kind: Kind, capacity: u32) -> Self {
        let mut disc = Self::blank(kind, capacity);
        if kind == Kind::DvdRam {
            disc.format_up_to(capacity);
        }
        disc
    }

    fn blank(kind: Kind, capacity: u32) -> Self {
        Self {
            kind,
            capacity,
            is_formatted: false,
            is_pseudo_overwritable: false,
            background: Background::None,
            deiced: 0,
            highest_while_formatting: 0,
            is_blanked_minimally: false,
            layer_break: None,
            is_finalised: false,
            tracks: vec![Track::blank(1, 0, capacity)],
            spare_packets: 16,
            defects: BTreeMap::new(),
            sectors: BTreeMap::new(),
            ruined: BTreeSet::new(),
        }
    }

    /// Makes it blank again. Its defects stay.
    pub fn erase(&mut self) {
        *self = Self {
            defects: std::mem::take(&mut self.defects),
            ..Self::blank(self.kind, self.capacity)
        };
    }

    pub fn profile(&self) -> u16 {
        match self.kind {
            Kind::CdR => 0x09,
            Kind::CdRw => 0x0a,
            Kind::DvdR => 0x11,
            Kind::DvdRam => 0x12,
            Kind::DvdRw if self.is_formatted => 0x13,
            Kind::DvdRw => 0x14,
            Kind::DvdRDualLayer => 0x15,
            Kind::DvdPlusRDualLayer => 0x2b,
            Kind::DvdPlusRw => 0x1a,
            Kind::DvdPlusR => 0x1b,
            Kind::BdR => 0x41,
            Kind::BdRe => 0x43,
        }
    }

    pub fn is_overwritable(&self) -> bool {
        self.is_formatted && self.kind.is_erasable()
    }

    /// Whether the write parameters page says how it is recorded.
    pub fn obeys_page(&self) -> bool {
        matches!(self.profile(), 0x09 | 0x0a | 0x11 | 0x14 | 0x15)
    }

    pub fn is_blank(&self) -> bool {
        !self.is_formatted && self.tracks.iter().all(Track::is_blank)
    }

    /// Writes come in multiples of this. Only a CD that is recorded in order has no such rule.
    pub fn packet(&self) -> u32 {
        if self.kind.is_cd() && !self.is_formatted {
            1
        } else {
            self.kind.ecc_block()
        }
    }

    /// The sectors that are lost where recording stops and starts again.
    pub fn link(&self) -> u32 {
        match self.kind {
            _ if self.is_formatted => 0,
            Kind::CdR | Kind::CdRw => 7,
            Kind::DvdR | Kind::DvdRDualLayer | Kind::DvdRw => 16,
            _ => 0,
        }
    }

    /// The sector after the last that holds data.
    pub fn recorded_end(&self) -> u32 {
        let recorded = self.tracks.iter().rfind(|track| !track.is_blank());
        recorded.map_or(0, |track| track.recorded_end)
    }

    pub fn read(&self, sector: u32, out: &mut [u8]) -> Result<(), Sense> {
        if self.ruined.contains(&sector) || self.defects.get(&sector) == Some(&Defect::Unreadable) {
            return Err(sense::READ_ERROR);
        }
        match self.sectors.get(&sector) {
            Some(bytes) => out[..bytes.len()].copy_from_slice(bytes),
            None if self.is_overwritable() && sector < self.formatted_end() => {}
            None if sector < self.recorded_end() => return Err(sense::WRONG_MODE),
            None => return Err(sense::OUT_OF_RANGE),
        }
        Ok(())
    }

    /// Burns whole packets. One with a bad sector is lost, and the rest are still tried.
    pub fn record(&mut self, first: u32, bytes: &[u8]) -> Result<(), Sense> {
        let packet = self.packet();
        let mut result = Ok(());
        for (sector, bytes) in (first..).zip(bytes.chunks(SECTOR)) {
            let start = sector / packet * packet;
            self.replace_if_defective(start);
            let mut defects = self.defects.range(start..start + packet);
            if defects.any(|(_, &defect)| defect == Defect::Bad) {
                self.ruined.insert(sector);
                result = Err(sense::WRITE_ERROR);
            } else {
                self.ruined.remove(&sector);
            }
            let mut kept = Box::from(bytes);
            if self.defects.get(&sector) == Some(&Defect::Silent) {
                kept = bytes.iter().map(|byte| byte ^ 0x55).collect();
            } else if bytes == [0; SECTOR] {
                kept = Box::default();
            }
            self.sectors.insert(sector, kept);
        }
        result
    }

    /// A BD-R with spares is read back by the drive, which moves the packets that fail.
    fn replace_if_defective(&mut self, start: u32) {
        let packet = start..start + self.packet();
        let has_spares = self.kind == Kind::BdR && self.is_formatted && self.spare_packets > 0;
        let is_defective = self.defects.range(packet.clone()).next().is_some();
        if has_spares && !self.is_pseudo_overwritable && is_defective {
            self.spare_packets -= 1;
            self.defects.retain(|sector, _| !packet.contains(sector));
        }
    }

    /// Records zeros at the next writable address of track `index`, up to sector `end`.
    pub fn pad(&mut self, index: usize, end: u32) -> Result<(), Sense> {
        let track = &mut self.tracks[index];
        let first = track.next;
        if first >= end {
            return Ok(());
        }
        (track.next, track.recorded_end) = (end, end);
        self.record(first, &vec![0; (end - first) as usize * SECTOR])
    }

    /// Makes the sectors before `end` blank again, as no drive can.
    pub fn forget(&mut self, end: u32) {
        self.sectors = self.sectors.split_off(&end);
    }

    /// Each sector that holds more than zeros, and can be read.
    pub fn content(&self) -> impl Iterator<Item = (u32, &[u8])> {
        let all = self.sectors.iter().map(|(&at, bytes)| (at, &**bytes));
        all.filter(|(at, bytes)| !bytes.is_empty() && !self.ruined.contains(at))
    }
}
