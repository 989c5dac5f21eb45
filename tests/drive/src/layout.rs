// SPDX-License-Identifier: GPL-2.0

//! The commands that shape a disc: formatting, reserving tracks and closing.

use crate::disc::{Disc, Kind, Track};
use crate::{sense, Sense, SECTOR};

/// The shortest track of a CD: four seconds.
const SHORTEST_CD_TRACK: u32 = 300;
/// What UDF 6.15.3 allows. A drive may allow more.
const MAX_OPEN_TRACKS: usize = 4;

impl Disc {
    /// The type and the parameter of the one format that the disc offers.
    pub fn format_offer(&self) -> Option<(u8, u32)> {
        match self.kind {
            Kind::CdRw => Some((0x10, 32)),
            Kind::DvdRw => Some((0x00, 16)),
            Kind::DvdPlusRw => Some((0x26, 0)),
            Kind::DvdRam | Kind::BdRe => Some((0x00, 2048)),
            Kind::BdR if self.is_blank() => Some((0x00, 2048)),
            _ => None,
        }
    }

    /// FORMAT UNIT. Only the first sub-type of a BD-R, which has pseudo-overwrite, is offered.
    pub fn format(&mut self, sectors: u32, kind: u8, sub_type: u8) -> Result<(), Sense> {
        let (offered, _) = self.format_offer().ok_or(sense::WRONG_DISC)?;
        if (sectors, kind, sub_type) != (self.capacity, offered, 0) {
            return Err(sense::WRONG_PARAMETER);
        }
        self.erase();
        self.is_formatted = true;
        self.is_formatting = self.kind == Kind::DvdPlusRw;
        if self.is_overwritable() {
            let track = &mut self.tracks[0];
            (track.next, track.recorded_end, track.is_closed) = (track.end, track.end, true);
        }
        Ok(())
    }

    /// RESERVE TRACK by address.
    pub fn split_track(&mut self, at: u32) -> Result<(), Sense> {
        if self.kind != Kind::BdR {
            return Err(sense::WRONG_DISC);
        }
        let splits = |t: &Track| t.is_open() && at > t.start && (t.next..t.end).contains(&at);
        let index = self.tracks.iter().position(splits);
        let index = index.filter(|_| at % self.packet() == 0);
        let index = index.ok_or(sense::WRONG_FIELD)?;
        let old = self.tracks[index];
        let open = self.tracks.iter().filter(|track| track.is_open()).count();
        if open >= MAX_OPEN_TRACKS && at > old.next {
            return Err(sense::TOO_MANY_TRACKS);
        }
        self.tracks[index].end = at;
        let new = Track::blank(old.session, at, old.end);
        self.tracks.insert(index + 1, new);
        Ok(())
    }

    /// Takes the packet that a pseudo-overwrite is recorded in, from the first open track.
    pub fn take_replacement(&mut self) -> Result<(), Sense> {
        let packet = self.packet();
        let Some(track) = self.tracks.iter_mut().find(|track| track.is_open()) else {
            self.spare_packets = (self.spare_packets.checked_sub(1)).ok_or(sense::WRITE_ERROR)?;
            return Ok(());
        };
        let at = track.next;
        (track.next, track.recorded_end) = (at + packet, at + packet);
        self.record(at, &vec![0; packet as usize * SECTOR])
    }

    pub fn close_track(&mut self, number: u32) -> Result<(), Sense> {
        let is_cd = self.kind.is_cd();
        let track = self.tracks.get_mut((number as usize).wrapping_sub(1));
        let track = track.filter(|track| !track.is_closed && !track.is_blank());
        let track = track.ok_or(sense::WRONG_FIELD)?;
        // A drive would pad it, and the VAT would no longer be last.
        if is_cd && track.recorded_end - track.start < SHORTEST_CD_TRACK {
            return Err(sense::WRONG_MODE);
        }
        // The size of a CD's track counts its two run-out sectors.
        track.end = track.recorded_end + if is_cd { 2 } else { 0 };
        (track.next, track.is_closed) = (track.end, true);
        Ok(())
    }

    pub fn close_session(&mut self, finalise: bool) -> Result<(), Sense> {
        let last = *self.tracks.last().unwrap();
        if self.is_finalised || self.is_formatted {
            return Err(sense::WRONG_DISC);
        }
        if !last.is_closed {
            return Err(sense::TRACK_IS_OPEN);
        }
        let gap = match self.kind {
            Kind::CdR | Kind::CdRw if last.session == 1 => 11_400,
            Kind::CdR | Kind::CdRw => 6900,
            Kind::DvdR | Kind::DvdRw => 6144,
            Kind::DvdPlusR => 2048,
            _ => 0,
        };
        let start = last.end + gap;
        self.is_finalised = finalise || start + SHORTEST_CD_TRACK > self.capacity;
        if !self.is_finalised {
            let next = Track::blank(last.session + 1, start, self.capacity);
            self.tracks.push(next);
        }
        Ok(())
    }

    /// The tracks that a table of contents lists: those of the closed sessions.
    pub fn listed_tracks(&self) -> &[Track] {
        let last = self.tracks.last().unwrap().session;
        let is_whole = self.is_finalised || self.is_formatted;
        let count = self
            .tracks
            .partition_point(|t| is_whole || t.session < last);
        &self.tracks[..count]
    }
}
