// SPDX-License-Identifier: GPL-2.0

//! Formats: those that a disc offers, and those that go on while it is in use.

use crate::disc::{Disc, Kind, Track};
use crate::{sense, Sense};

const FULL: u8 = 0x00;
const SPARE_AREA: u8 = 0x01;
const PACKETS: u8 = 0x10;
const QUICK_GROW: u8 = 0x13;
const QUICK: u8 = 0x15;
const BACKGROUND: u8 = 0x26;
const BD_RE_WITH_SPARES: u8 = 0x30;
const BD_RE_WITHOUT_SPARES: u8 = 0x31;
const BD_R_WITH_SPARES: u8 = 0x32;

/// A descriptor of READ FORMAT CAPACITIES and of FORMAT UNIT.
#[derive(Clone, Copy)]
pub struct Format {
    pub sectors: u32,
    pub kind: u8,
    pub sub_type: u8,
    pub parameter: u32,
}

/// The formatting of a DVD+RW. The numbers are those of READ DISC INFORMATION.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Background {
    None = 0,
    Suspended = 1,
    Running = 2,
    Complete = 3,
}

impl Disc {
    pub fn format_offers(&self) -> Vec<Format> {
        let all = self.capacity;
        let with_spares = |share: u32| (all - all / share) / 32 * 32;
        let mut offers = match self.kind {
            Kind::CdRw => vec![(PACKETS, all, 32)],
            Kind::DvdRw => vec![(FULL, all, 16), (PACKETS, all, 16), (QUICK, all, 16)],
            Kind::DvdPlusRw => vec![(BACKGROUND, all, 0)],
            Kind::DvdRam => vec![(FULL, all, 2048), (SPARE_AREA, all, 2048)],
            Kind::BdRe => [FULL, BD_RE_WITH_SPARES, BD_RE_WITHOUT_SPARES]
                .map(|kind| (kind, all, 2048))
                .into(),
            Kind::BdR if self.is_blank() => vec![
                (FULL, with_spares(32), 2048),
                (BD_R_WITH_SPARES, with_spares(32), 0),
                (BD_R_WITH_SPARES, with_spares(64), 0),
            ],
            _ => Vec::new(),
        };
        if self.kind == Kind::DvdRw && self.is_formatted && !self.is_intermediate() {
            offers.push((QUICK_GROW, all - self.formatted_end(), 16));
        }
        let format = |(kind, sectors, parameter)| Format {
            sectors,
            kind,
            sub_type: 0,
            parameter,
        };
        offers.into_iter().map(format).collect()
    }

    /// Whether a DVD-RW has had a quick format, which each write at its end extends.
    pub fn is_intermediate(&self) -> bool {
        self.is_overwritable() && !self.tracks[0].is_closed
    }

    /// The sector after the last of an overwritable disc that can be written in any order.
    pub fn formatted_end(&self) -> u32 {
        self.tracks[0].recorded_end
    }

    /// FORMAT UNIT.
    pub fn format(&mut self, format: Format) -> Result<(), Sense> {
        let offers = self.format_offers();
        if offers.is_empty() {
            return Err(sense::WRONG_DISC);
        }
        let sub_types = match format.kind {
            _ if self.kind == Kind::BdR => 2,
            BD_RE_WITH_SPARES | BD_RE_WITHOUT_SPARES => 4,
            _ => 1,
        };
        let fits = |offer: &Format| match format.kind {
            BACKGROUND => [0, offer.sectors, u32::MAX].contains(&format.sectors),
            PACKETS | QUICK | QUICK_GROW => {
                let is_whole = format.sectors % self.kind.ecc_block() == 0;
                format.sectors == offer.sectors || format.sectors < offer.sectors && is_whole
            }
            _ => format.sectors == offer.sectors,
        };
        let is_offered = offers.iter().any(|it| it.kind == format.kind && fits(it));
        if !is_offered || format.sub_type >= sub_types {
            return Err(sense::WRONG_PARAMETER);
        }
        let end = match format.kind {
            BACKGROUND if format.parameter & 1 != 0 => return self.resume_format(),
            QUICK_GROW => self.formatted_end() + format.sectors,
            BACKGROUND => self.capacity,
            _ => format.sectors,
        };
        if format.kind != QUICK_GROW {
            self.erase();
        }
        self.is_formatted = true;
        if self.kind == Kind::BdR {
            self.is_pseudo_overwritable = format.sub_type == 0;
            (self.capacity, self.tracks[0].end) = (end, end);
            return Ok(());
        }
        self.format_up_to(end);
        if matches!(format.kind, QUICK | QUICK_GROW) {
            (self.tracks[0].end, self.tracks[0].is_closed) = (self.capacity, false);
        } else if format.kind == BACKGROUND {
            self.background = Background::Running;
        }
        Ok(())
    }

    /// Makes it one closed track that can be overwritten.
    pub fn format_up_to(&mut self, end: u32) {
        self.is_formatted = true;
        self.tracks = vec![Track {
            next: end,
            recorded_end: end,
            is_closed: true,
            ..Track::blank(1, 0, end)
        }];
    }

    fn resume_format(&mut self) -> Result<(), Sense> {
        match self.background {
            Background::None => return Err(sense::NOT_FORMATTED),
            Background::Suspended => self.background = Background::Running,
            Background::Running | Background::Complete => {}
        }
        Ok(())
    }

    /// Lets a format that is running do `sectors` more.
    pub fn go_on_formatting(&mut self, sectors: u32) {
        if self.background == Background::Running {
            self.deiced = self.deiced.saturating_add(sectors).min(self.capacity);
            if self.deiced == self.capacity {
                self.background = Background::Complete;
            }
        }
    }

    /// A compatible stop first formats everything below the highest sector that was written.
    pub fn stop_format(&mut self, is_compatible: bool) {
        if is_compatible && self.background != Background::Complete {
            self.deiced = self.deiced.max(self.highest_while_formatting);
        }
        self.go_on_formatting(0);
        if self.background == Background::Running {
            self.background = Background::Suspended;
        }
    }

    /// Lets the sectors from `first` up to `end` of an overwritable disc be written.
    pub fn overwrite(&mut self, first: u32, end: u32) -> Result<(), Sense> {
        if end > self.formatted_end() {
            if !self.is_intermediate() || first > self.formatted_end() {
                return Err(sense::WRONG_WRITE_ADDRESS);
            }
            (self.tracks[0].next, self.tracks[0].recorded_end) = (end, end);
        }
        if matches!(self.background, Background::Suspended | Background::Running) {
            // Only a write past the formatted part makes the drive resume by itself.
            if end > self.deiced {
                self.background = Background::Running;
            }
            self.highest_while_formatting = self.highest_while_formatting.max(end);
            if first <= self.deiced {
                self.go_on_formatting(end.saturating_sub(self.deiced));
            }
        }
        Ok(())
    }
}
