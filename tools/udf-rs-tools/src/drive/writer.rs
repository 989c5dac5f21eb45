// SPDX-License-Identifier: GPL-2.0

//! Writing a volume to a disc that has been prepared for it, and reading it back.

use super::{close, wait, DiscOptions, SHORTEST_CD_TRACK};
use crate::common::progress::Progress;
use anyhow::{ensure, Context, Result};
use crc::{Crc, Table, CRC_32_ISCSI};
use udf_core::device::mmc::{Drive, Family, Method, Outcome, Profile, Status, SECTOR_LEN};

/// On a pseudo-overwritable disc, a longer gap gets a new track instead of zeros.
const LONGEST_FILLED_GAP: u32 = 1024;
/// The sectors that share a checksum.
const PIECE: usize = 128;

static CHECKSUM: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);

/// How a disc takes the volume.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Way {
    /// From sector 0 on, in one track that the first flush ends.
    TrackAtOnce,
    /// From sector 0 on.
    InOrder,
    Overwrite,
    /// Anywhere, by pseudo-overwrite (UDF 6.15.2).
    InTracks,
}

/// How the session is left, on a disc that has sessions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Open,
    Closed,
    Finalised,
}

/// Sectors that have been written.
struct Piece {
    first: u32,
    count: u32,
    checksum: u32,
}

pub struct Writer<'a> {
    drive: &'a Drive,
    status: Status,
    way: Way,
    ending: Ending,
    /// The sector after the highest that has been written.
    end: u32,
    /// What is to be read back, if anything is.
    pieces: Option<Vec<Piece>>,
}

fn zeros(sectors: u32) -> Vec<u8> {
    vec![0; sectors as usize * SECTOR_LEN]
}

impl<'a> Writer<'a> {
    pub(super) fn new(
        drive: &'a Drive,
        status: Status,
        way: Way,
        ending: Ending,
        options: &DiscOptions,
    ) -> Result<Self> {
        let writer = Self {
            drive,
            status,
            way,
            ending,
            end: 0,
            pieces: (!options.no_verify).then(Vec::new),
        };
        if writer.status.profile == Profile::DvdPlusRw {
            let resumed = drive.resume_formatting();
            resumed.context("cannot resume the formatting")?;
        }
        if way == Way::Overwrite {
            writer.unmark().context("cannot erase the old volume")?;
        }
        Ok(writer)
    }

    /// Zeroes the places by which an earlier volume would be recognised.
    fn unmark(&self) -> Outcome {
        let packet = self.status.packet;
        let end = self.status.formatted;
        let mut old = zeros(packet);
        let mut marked = Vec::new();
        for sector in [16, 256, 512, end.saturating_sub(257), end.saturating_sub(1)] {
            let first = sector / packet * packet;
            let is_read = first + packet <= end && self.drive.read(first, &mut old, false).is_ok();
            if is_read && old.iter().any(|&byte| byte != 0) {
                marked.push(first);
            }
        }
        for &first in &marked {
            self.drive.write(first, &zeros(packet))?;
        }
        marked.first().map_or(Ok(()), |_| self.drive.flush())
    }

    /// The sectors that the disc has now.
    pub fn capacity(&self) -> u32 {
        self.status.capacity
    }

    /// Writes start and end at multiples of this many sectors.
    pub fn packet(&self) -> u32 {
        self.status.packet
    }

    /// Whether each write must start where the last one ended, from sector 0 on.
    pub fn is_sequential(&self) -> bool {
        matches!(self.way, Way::TrackAtOnce | Way::InOrder)
    }

    /// Writes whole packets. No sector is written twice.
    pub fn write(&mut self, sector: u32, bytes: &[u8]) -> Outcome {
        let end = sector + (bytes.len() / SECTOR_LEN) as u32;
        if self.way == Way::Overwrite && end > self.status.formatted {
            self.status.formatted = self.drive.grow_format(end)?;
        }
        match self.way {
            Way::InTracks => self.write_in_tracks(sector, bytes)?,
            _ => self.drive.write(sector, bytes)?,
        }
        self.end = self.end.max(end);
        if let Some(pieces) = &mut self.pieces {
            let parts = (sector..end).step_by(PIECE);
            let parts = parts.zip(bytes.chunks(PIECE * SECTOR_LEN));
            pieces.extend(parts.map(|(first, part)| Piece {
                first,
                count: (part.len() / SECTOR_LEN) as u32,
                checksum: CHECKSUM.checksum(part),
            }));
        }
        Ok(())
    }

    /// Orders all earlier writes before all later ones.
    pub fn barrier(&self) -> Outcome {
        // A flush would end a track or cost a link, where the order is fixed anyway.
        if self.is_sequential() {
            Ok(())
        } else {
            self.drive.flush()
        }
    }

    /// Ends the recording, and compares the disc with what it was sent.
    pub fn finish(mut self, progress: &mut Progress) -> Result<()> {
        let is_cd_track = self.is_sequential() && self.status.profile.family() == Family::Cd;
        if is_cd_track && self.end < SHORTEST_CD_TRACK {
            self.write(self.end, &zeros(SHORTEST_CD_TRACK - self.end))?;
        }
        self.drive.flush().context("the recording failed")?;
        // Some drives read nothing of a session that is open.
        self.close(progress)?;
        self.read_back(progress)
    }

    fn close(&self, progress: &mut Progress) -> Result<()> {
        let drive = self.drive;
        let finalise = self.ending == Ending::Finalised;
        match (self.way, self.status.method) {
            (Way::InTracks, _) => Ok(self.fill_later_tracks()?),
            (Way::TrackAtOnce, _) => {
                progress.say("closing the disc");
                close::close_session(drive, self.status.profile, finalise)
            }
            _ if self.status.profile == Profile::DvdRw => {
                drive.end_quick_format().context("cannot end the format")?;
                wait(drive)
            }
            (_, Ok(Method::Sequential { .. })) if self.ending != Ending::Open => {
                progress.say("closing the disc");
                close::close(drive, finalise)
            }
            // It has one session for ever.
            (_, Ok(Method::PseudoOverwrite)) => close::close_track(drive, 1),
            _ => Ok(()),
        }
    }

    fn read_back(&mut self, progress: &mut Progress) -> Result<()> {
        let Some(mut pieces) = self.pieces.take() else {
            return Ok(());
        };
        pieces.sort_by_key(|piece| piece.first);
        let sectors: u64 = pieces.iter().map(|piece| u64::from(piece.count)).sum();
        progress.start_as(sectors * SECTOR_LEN as u64, "read back");
        let mut buffer = zeros(PIECE as u32);
        for piece in pieces {
            let bytes = &mut buffer[..piece.count as usize * SECTOR_LEN];
            let place = format!("sectors {}-{}", piece.first, piece.first + piece.count - 1);
            let read = self.drive.read(piece.first, bytes, true);
            read.with_context(|| format!("verification failed: cannot read back {place}"))?;
            ensure!(
                CHECKSUM.checksum(bytes) == piece.checksum,
                "verification failed: {place} differ from what was written"
            );
            progress.add(bytes.len() as u64);
        }
        Ok(())
    }

    fn write_in_tracks(&self, mut sector: u32, mut bytes: &[u8]) -> Outcome {
        while !bytes.is_empty() {
            self.drive.flush()?;
            let track = self.drive.track_at(sector)?;
            let next = track.next.unwrap_or(track.end);
            match sector.saturating_sub(next) {
                0 => {}
                1..=LONGEST_FILLED_GAP => self.drive.write(next, &zeros(sector - next))?,
                _ => self.drive.split_track(sector)?,
            }
            let end = if sector < next { next } else { track.end };
            let room = end.saturating_sub(sector).max(1) as usize * SECTOR_LEN;
            let part;
            (part, bytes) = bytes.split_at(bytes.len().min(room));
            self.drive.write(sector, part)?;
            sector += (part.len() / SECTOR_LEN) as u32;
        }
        Ok(())
    }

    /// Leaves only the partition's track open, since only four may be (UDF 6.15.3).
    fn fill_later_tracks(&self) -> Outcome {
        let info = self.drive.disc_info()?;
        for number in info.first_track + 1..=info.last_track {
            let track = self.drive.track(number)?;
            match track.next {
                Some(next) if track.end - next <= LONGEST_FILLED_GAP => {
                    self.drive.write(next, &zeros(track.end - next))?
                }
                _ => {}
            }
        }
        self.drive.flush()
    }
}

impl Drop for Writer<'_> {
    /// However the recording went, the disc must come out of the drive.
    fn drop(&mut self) {
        if self.status.profile == Profile::DvdPlusRw {
            if let Err(sense) = self.drive.suspend_formatting() {
                eprintln!("cannot stop the formatting: {sense}");
            }
        }
    }
}
