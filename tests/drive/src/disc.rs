// SPDX-License-Identifier: GPL-2.0

//! A disc: what is recorded on it, and its defects.

use crate::{sense, Sense, SECTOR};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    CdR,
    CdRw,
    DvdR,
    DvdRw,
    DvdRam,
    DvdPlusR,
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
}

pub struct Disc {
    pub kind: Kind,
    pub capacity: u32,
    /// A rewritable disc is then one closed track. A BD-R then takes pseudo-overwrites.
    pub is_formatted: bool,
    pub is_formatting: bool,
    pub is_finalised: bool,
    pub tracks: Vec<Track>,
    /// Pseudo-overwrites that still have room when no track has.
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
            "dvd-rw" => Self::DvdRw,
            "dvd-ram" => Self::DvdRam,
            "dvd+r" => Self::DvdPlusR,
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
        !matches!(self, Self::CdR | Self::DvdR | Self::DvdPlusR | Self::BdR)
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
    pub fn blank(kind: Kind, capacity: u32) -> Self {
        Self {
            kind,
            capacity,
            is_formatted: false,
            is_formatting: false,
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
            Kind::DvdPlusRw => 0x1a,
            Kind::DvdPlusR => 0x1b,
            Kind::BdR => 0x41,
            Kind::BdRe => 0x43,
        }
    }

    pub fn is_overwritable(&self) -> bool {
        self.is_formatted && self.kind.is_erasable()
    }

    pub fn is_pseudo_overwritable(&self) -> bool {
        self.is_formatted && self.kind == Kind::BdR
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
            Kind::DvdR | Kind::DvdRw => 16,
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
            None if self.is_overwritable() && sector < self.capacity => {}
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

    /// Each sector that holds more than zeros, and can be read.
    pub fn content(&self) -> impl Iterator<Item = (u32, &[u8])> {
        let all = self.sectors.iter().map(|(&at, bytes)| (at, &**bytes));
        all.filter(|(at, bytes)| !bytes.is_empty() && !self.ruined.contains(at))
    }
}
