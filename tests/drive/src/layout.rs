// SPDX-License-Identifier: GPL-2.0

//! The commands that shape a disc: reserving tracks, setting the layer break, and closing.

use crate::disc::{Disc, Kind, Track};
use crate::{sense, Sense, SECTOR};

/// The shortest track of a CD: four seconds.
pub const SHORTEST_CD_TRACK: u32 = 300;
/// What lies before each track of a CD, and what follows one that is not recorded at once.
pub const PREGAP: u32 = 150;
const RUN_OUT: u32 = 2;
/// What UDF 6.15.3 allows. A drive may allow more.
const MAX_OPEN_TRACKS: usize = 4;

impl Disc {
    /// The sectors between two tracks of a session.
    pub fn track_gap(&self) -> u32 {
        match self.kind {
            Kind::CdR | Kind::CdRw => PREGAP + RUN_OUT,
            Kind::BdR => 0,
            _ => 16,
        }
    }

    /// RESERVE TRACK by size, which splits the last track.
    pub fn reserve_track(&mut self, sectors: u32) -> Result<(), Sense> {
        let last = *self.tracks.last().unwrap();
        if self.is_overwritable() || !self.kind.can_be_sequential() {
            return Err(sense::WRONG_DISC);
        } else if !last.is_open() || !last.is_blank() || last.is_reserved {
            return Err(sense::WRONG_SEQUENCE);
        }
        let least = if self.kind.is_cd() {
            SHORTEST_CD_TRACK
        } else {
            1
        };
        if !(least..=last.end - last.start).contains(&sectors) {
            return Err(sense::WRONG_FIELD);
        }
        let end = last.start + sectors.next_multiple_of(self.packet());
        let track = self.tracks.last_mut().unwrap();
        (track.end, track.is_reserved) = (end, true);
        self.add_track_after(end);
        Ok(())
    }

    /// Gives the session a blank track after sector `end`, if there is room for one.
    fn add_track_after(&mut self, end: u32) {
        let session = self.tracks.last().unwrap().session;
        let start = end + self.track_gap();
        if start < self.capacity {
            self.tracks
                .push(Track::blank(session, start, self.capacity));
        }
    }

    /// SEND DISC STRUCTURE for the layer boundary. The second layer is no longer than the first.
    pub fn set_layer_break(&mut self, sector: u32) -> Result<(), Sense> {
        if self.kind != Kind::DvdPlusRDualLayer || !self.is_blank() || self.layer_break.is_some() {
            return Err(sense::WRONG_DISC);
        } else if sector % 16 != 0 || !(1..=self.capacity / 2).contains(&sector) {
            return Err(sense::WRONG_PARAMETER);
        }
        self.layer_break = Some(sector);
        (self.capacity, self.tracks[0].end) = (2 * sector, 2 * sector);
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

    /// A reserved track is padded to its end. Any other ends where its recording does.
    pub fn close_track(&mut self, number: u32) -> Result<(), Sense> {
        let index = (number as usize).wrapping_sub(1);
        let track = self.tracks.get(index).copied();
        let track = track.filter(|it| !it.is_closed && (it.is_reserved || !it.is_blank()));
        let track = track.ok_or(sense::WRONG_FIELD)?;
        let is_cd = self.kind.is_cd();
        if track.is_reserved {
            self.pad(index, track.end)?;
        } else if is_cd && track.recorded_end - track.start < SHORTEST_CD_TRACK {
            // A drive would pad it, and the VAT would no longer be last.
            return Err(sense::WRONG_MODE);
        }
        let is_last = index + 1 == self.tracks.len();
        let track = &mut self.tracks[index];
        let end = track.recorded_end;
        // The size of a CD's track counts its run-out.
        track.end = end + if is_cd { RUN_OUT } else { 0 };
        (track.next, track.is_closed) = (track.end, true);
        if is_last {
            self.add_track_after(end);
        }
        Ok(())
    }

    /// Ends the first track of an empty session where its recording does, and closes the session.
    pub fn close_at_once(&mut self, finalise: bool) -> Result<(), Sense> {
        let track = self.tracks.last_mut().unwrap();
        (track.end, track.is_closed) = (track.recorded_end, true);
        self.close_session(finalise)
    }

    pub fn close_session(&mut self, finalise: bool) -> Result<(), Sense> {
        if self.is_finalised || self.is_overwritable() || self.is_pseudo_overwritable {
            return Err(sense::WRONG_DISC);
        }
        let invisible = *self.tracks.last().unwrap();
        let is_invisible = invisible.is_blank() && !invisible.is_reserved;
        let tracks = &self.tracks[..self.tracks.len() - usize::from(is_invisible)];
        let last = tracks.last().filter(|it| it.session == invisible.session);
        let last = *last.ok_or(sense::WRONG_SEQUENCE)?;
        if tracks.iter().any(Track::is_open) {
            return Err(sense::TRACK_IS_OPEN);
        }
        self.tracks.truncate(tracks.len());
        let finalise = finalise || self.kind == Kind::DvdRDualLayer;
        let gap = match self.kind {
            Kind::CdR | Kind::CdRw if last.session == 1 => 11_400,
            Kind::CdR | Kind::CdRw => 6900,
            Kind::DvdR | Kind::DvdRw => 6144,
            Kind::DvdPlusR | Kind::DvdPlusRDualLayer => 2048,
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
        let is_whole = self.is_finalised || self.is_overwritable() || self.is_pseudo_overwritable;
        let count = self
            .tracks
            .partition_point(|t| is_whole || t.session < last);
        &self.tracks[..count]
    }
}
