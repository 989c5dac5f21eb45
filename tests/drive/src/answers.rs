// SPDX-License-Identifier: GPL-2.0

//! The commands that only ask about the drive or its disc.

use crate::disc::{Disc, Kind, Track};
use crate::{number, put, sense, Sense, SECTOR};

type Answer = Result<Vec<u8>, Sense>;

/// Gives an answer whose first `width` bytes count the bytes after them.
fn counted(mut bytes: Vec<u8>, width: usize) -> Answer {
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

/// MODE SENSE, for the capabilities or the write parameters.
pub fn mode_page(command: &[u8], write_parameters: &[u8]) -> Answer {
    // It reads and writes every kind, and has a tray that locks and ejects.
    let mut capabilities = vec![0x2a, 26, 0x3f, 0x37, 0x71, 0, 0x29];
    capabilities.resize(28, 0);
    let page = match command[2] & 0x3f {
        0x05 => write_parameters,
        0x2a => &capabilities,
        _ => return Err(sense::WRONG_FIELD),
    };
    let width = if command[0] == 0x1a { 1 } else { 2 };
    counted([&vec![0; 4 * width], page].concat(), width)
}

pub fn configuration(command: &[u8], disc: Option<&Disc>) -> Answer {
    let has = |test: fn(&Disc) -> bool| disc.is_some_and(test);
    let is_random = has(|d| d.is_overwritable() && !matches!(d.kind, Kind::CdRw | Kind::DvdRw));
    let is_incremental =
        has(|d| d.kind.can_be_sequential() && !d.is_overwritable() && d.kind != Kind::DvdPlusR);
    let features: [(u16, bool); 6] = [
        (0x20, is_random),
        (0x21, is_incremental),
        (0x26, has(|d| d.kind == Kind::CdRw && d.is_formatted)),
        (0x2b, has(|d| d.kind == Kind::DvdPlusR)),
        (0x2c, has(|d| d.kind == Kind::DvdRw && d.is_formatted)),
        (0x38, has(Disc::is_pseudo_overwritable)),
    ];
    let mut answer = vec![0; 6];
    answer.extend(disc.map_or(0, Disc::profile).to_be_bytes());
    let first = number(&command[2..4]) as u16;
    for (code, is_current) in features {
        let is_wanted = match command[1] & 3 {
            0 => code >= first,
            1 => code >= first && is_current,
            _ => code == first,
        };
        if is_wanted {
            answer.extend(code.to_be_bytes());
            answer.extend([is_current.into(), 4, 1, 0, 0, 0]);
        }
    }
    counted(answer, 4)
}

impl Disc {
    /// Only closed sessions count, as on real drives.
    pub fn read_capacity(&self) -> Answer {
        let end = self.listed_tracks().last().map_or(1, |track| track.end);
        Ok([end - 1, SECTOR as u32].map(u32::to_be_bytes).concat())
    }

    pub fn format_capacities(&self) -> Answer {
        let mut answer = vec![0; 12];
        put(&mut answer, 4, self.capacity);
        put(&mut answer, 8, SECTOR as u32);
        answer[8] = if self.is_formatted { 2 } else { 1 };
        if let Some((kind, parameter)) = self.format_offer() {
            answer.extend(self.capacity.to_be_bytes());
            answer.extend((u32::from(kind) << 26 | parameter).to_be_bytes());
        }
        counted(answer, 4)
    }

    pub fn table_of_contents(&self, command: &[u8]) -> Answer {
        let tracks = self.listed_tracks();
        let last = tracks.last().ok_or(sense::WRONG_FIELD)?;
        let entry = |number: usize, sector: u32| {
            let frames = sector + 150;
            let time = [0, frames / 4500, frames / 75 % 60, frames % 75].map(|part| part as u8);
            let is_time = command[1] & 2 != 0;
            let address = if is_time { time } else { sector.to_be_bytes() };
            [[0, 0x14, number as u8, 0], address].concat()
        };
        let mut answer = vec![0, 0, 1, tracks.len() as u8];
        match command[2] & 0xf | command[9] >> 6 {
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
            _ => return Err(sense::WRONG_FIELD),
        }
        counted(answer, 2)
    }

    pub fn disc_information(&self) -> Answer {
        let session = self.tracks.last().unwrap().session;
        let first = self.tracks.partition_point(|track| track.session < session);
        let (session_state, disc_state) = match () {
            () if self.is_blank() => (0, 0),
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
        answer[7] = if self.is_formatting { 2 } else { 0 };
        counted(answer, 2)
    }

    pub fn track_information(&self, command: &[u8]) -> Answer {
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
        (answer[3], answer[5]) = (track.session as u8, 5);
        answer[6] = match track.is_blank() {
            true => 0x4f,
            false if is_cd && self.is_formatted => 0x31,
            false => 0x21,
        };
        put(&mut answer, 8, track.start);
        if track.is_open() {
            answer[7] = 1;
            put(&mut answer, 12, track.next);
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
