// SPDX-License-Identifier: GPL-2.0

//! The commands that only ask about the drive or its disc.

use crate::disc::{Disc, Kind, Track};
use crate::format::Background;
use crate::layout::PREGAP;
use crate::settings::{Page, WriteType};
use crate::{number, put, sense, Sense, SECTOR};

pub type Answer = Result<Vec<u8>, Sense>;

/// Gives an answer whose first `width` bytes count the bytes after them.
pub fn counted(mut bytes: Vec<u8>, width: usize) -> Answer {
    let len = ((bytes.len() - width) as u32).to_be_bytes();
    bytes[..width].copy_from_slice(&len[4 - width..]);
    Ok(bytes)
}

pub fn inquiry(command: &[u8]) -> Answer {
    if command[1] & 1 != 0 {
        return Err(sense::WRONG_FIELD);
    }
    let header = [5, 0x80, 5, 2, 31, 0, 0, 0];
    Ok([&header[..], b"udf_rs  Strict drive    0001"].concat())
}

/// What a CD loses between the end of its last track and its lead-out.
const LEAD_OUT_SLACK: u32 = 5;
/// Where the lead-in of a CD-R starts, which also tells who made it.
const LEAD_IN: [u8; 4] = [0, 97, 26, 66];

/// The address of a CD's `sector` in minutes, seconds and frames, after a zero.
fn time(sector: u32) -> [u8; 4] {
    let frames = sector + PREGAP;
    [0, frames / 4500, frames / 75 % 60, frames % 75].map(|part| part as u8)
}

impl Disc {
    /// Only closed sessions count, as on real drives, and only what is formatted.
    pub fn read_capacity(&self) -> Answer {
        let end = match self.listed_tracks().last() {
            Some(track) if self.is_intermediate() => track.recorded_end,
            Some(track) => track.end,
            None => 0,
        };
        Ok([end.max(1) - 1, SECTOR as u32]
            .map(u32::to_be_bytes)
            .concat())
    }

    pub fn format_capacities(&self) -> Answer {
        let (sectors, state) = match self.background {
            Background::Suspended | Background::Running => (self.deiced, 2),
            _ if self.is_intermediate() => (self.capacity, 3),
            _ if self.is_overwritable() => (self.formatted_end(), 2),
            _ => (self.capacity, if self.is_formatted { 2 } else { 1 }),
        };
        let mut fields = vec![0, sectors, state << 24 | SECTOR as u32];
        for offer in self.format_offers() {
            fields.extend([offer.sectors, u32::from(offer.kind) << 26 | offer.parameter]);
        }
        counted(fields.into_iter().flat_map(u32::to_be_bytes).collect(), 4)
    }

    pub fn table_of_contents(&self, command: &[u8]) -> Answer {
        let format = command[2] & 0xf | command[9] >> 6;
        if format == 4 && self.kind.is_cd() {
            return self.pre_groove();
        }
        let tracks = self.listed_tracks();
        let last = tracks.last().ok_or(sense::WRONG_FIELD)?;
        let entry = |number: usize, sector: u32| {
            let is_time = command[1] & 2 != 0;
            let address = if is_time {
                time(sector)
            } else {
                sector.to_be_bytes()
            };
            [[0, 0x14, number as u8, 0], address].concat()
        };
        let mut answer = vec![0, 0, 1, tracks.len() as u8];
        match format {
            0 => {
                let numbered = (1..).zip(tracks);
                for (number, track) in numbered.filter(|(n, _)| *n >= command[6].into()) {
                    answer.extend(entry(number, track.start));
                }
                answer.extend(entry(0xaa, last.end));
            }
            1 => {
                let index = tracks.partition_point(|track| track.session < last.session);
                answer[3] = last.session as u8;
                answer.extend(entry(index + 1, tracks[index].start));
            }
            2 if self.kind.is_cd() => {
                answer[3] = last.session as u8;
                answer.extend(lead_ins(tracks));
            }
            _ => return Err(sense::WRONG_FIELD),
        }
        counted(answer, 2)
    }

    /// The ATIP of a CD.
    fn pre_groove(&self) -> Answer {
        let mut answer = vec![0; 28];
        answer[6] = 0x80 | u8::from(self.kind.is_erasable()) << 6;
        answer[7..11].copy_from_slice(&LEAD_IN);
        answer[11..15].copy_from_slice(&time(self.capacity + LEAD_OUT_SLACK));
        counted(answer, 2)
    }

    /// READ DISC STRUCTURE, for the size of the first layer.
    pub fn structure(&self, command: &[u8]) -> Answer {
        let first_layer = self.layer_break.unwrap_or(self.capacity / 2);
        let mut answer = vec![0; 20];
        match (command[7], self.kind) {
            // A real disc numbers these sectors from 30000h, which is more than a test records.
            (0x10, Kind::DvdRDualLayer) => put(&mut answer, 16, first_layer - 1),
            (0x20, Kind::DvdPlusRDualLayer) => {
                answer[4] = u8::from(self.layer_break.is_some() || !self.is_blank()) << 7;
                put(&mut answer, 8, first_layer);
                answer.truncate(12);
            }
            _ => return Err(sense::WRONG_FIELD),
        }
        counted(answer, 2)
    }

    pub fn disc_information(&self) -> Answer {
        let session = self.tracks.last().unwrap().session;
        let first = self.tracks.partition_point(|track| track.session < session);
        let (session_state, disc_state) = match () {
            () if self.is_blank() => (0, 0),
            () if self.is_intermediate() => (1, 1),
            () if self.is_overwritable() && self.kind == Kind::CdRw => (3, 2),
            () if self.is_overwritable() => (3, 3),
            () if self.is_finalised => (3, 2),
            () if self.tracks[first..].iter().all(Track::is_blank) => (0, 1),
            () => (1, 1),
        };
        let mut answer = vec![0; 34];
        answer[2] = u8::from(self.kind.is_erasable()) << 4 | session_state << 2 | disc_state;
        answer[3] = 1;
        for (index, count) in [session as usize, first + 1, self.tracks.len()]
            .into_iter()
            .enumerate()
        {
            (answer[4 + index], answer[9 + index]) = (count as u8, (count >> 8) as u8);
        }
        answer[7] = self.background as u8;
        if self.kind.is_cd() && disc_state == 2 {
            answer[16..24].fill(0xff);
        } else if self.kind.is_cd() {
            answer[16..20].copy_from_slice(&LEAD_IN);
            answer[20..24].copy_from_slice(&time(self.capacity + LEAD_OUT_SLACK));
        }
        counted(answer, 2)
    }

    pub fn track_information(&self, command: &[u8], page: &Page) -> Answer {
        let address = number(&command[2..6]);
        let mut tracks = self.tracks.iter();
        let index = match command[1] & 3 {
            0 => tracks.position(|track| (track.start..track.end).contains(&address)),
            1 if address == 0xff && self.kind != Kind::BdR => tracks.rposition(Track::is_open),
            1 => (address as usize).checked_sub(1),
            _ => None,
        };
        let index = index.filter(|&index| index < self.tracks.len());
        let index = index.ok_or(sense::WRONG_FIELD)?;
        let track = &self.tracks[index];
        let is_cd = self.kind.is_cd();
        let mut answer = vec![0; 36];
        (answer[2], answer[32]) = ((index + 1) as u8, ((index + 1) >> 8) as u8);
        let (track_mode, data_mode) = track.modes;
        answer[3] = track.session as u8;
        answer[5] = if is_cd && !track.is_blank() {
            track_mode
        } else {
            4
        };
        answer[6] = u8::from(track.is_reserved) << 7
            | if track.is_blank() && !self.is_intermediate() {
                0x4f
            } else {
                u8::from(track.is_incremental) << 5
                    | u8::from(self.is_formatted && matches!(self.kind, Kind::CdRw | Kind::DvdRw))
                        << 4
                    | data_mode
            };
        put(&mut answer, 8, track.start);
        if track.is_open() {
            answer[7] = 1;
            // For session-at-once, the host sends the pregap too. Only a blank disc says so.
            let is_at_once = page.write_type() == WriteType::SessionAtOnce;
            let pregap = if is_cd && is_at_once && self.is_blank() {
                PREGAP
            } else {
                0
            };
            put(&mut answer, 12, track.next.wrapping_sub(pregap));
            put(&mut answer, 16, track.end - track.next);
        }
        put(&mut answer, 20, self.packet() & !1);
        put(&mut answer, 24, track.end - track.start);
        // A CD does not know its last recorded address.
        if !is_cd && !track.is_blank() {
            answer[7] |= 2;
            put(&mut answer, 28, track.recorded_end - 1);
        }
        counted(answer, 2)
    }
}

/// The entries that the lead-in of each session has: its first and last track, its lead-out, and
/// the start of each track.
fn lead_ins(tracks: &[Track]) -> Vec<u8> {
    let mut answer = Vec::new();
    let mut first = 1;
    for session in tracks.chunk_by(|one, other| one.session == other.session) {
        let last = first + session.len() as u8 - 1;
        let mut points = vec![
            (0xa0, [0, first, 0, 0]),
            (0xa1, [0, last, 0, 0]),
            (0xa2, time(session[session.len() - 1].end)),
        ];
        points.extend((first..).zip(session.iter().map(|track| time(track.start))));
        for (point, address) in points {
            answer.extend([session[0].session as u8, 0x14, 0, point, 0, 0, 0]);
            answer.extend(address);
        }
        first = last + 1;
    }
    answer
}
