// SPDX-License-Identifier: GPL-2.0

//! Recording a track, a session or a whole disc at once.

use crate::disc::Track;
use crate::layout::{PREGAP, SHORTEST_CD_TRACK};
use crate::settings::WriteType;
use crate::{sense, Drive, Sense, SECTOR};

/// A session that is recorded at once, after a cue sheet or a reservation has announced it.
#[derive(Clone, Copy)]
pub struct Announced {
    /// The sectors of a CD's pregap that are still to come.
    pregap: u32,
    pub end: u32,
}

impl Drive {
    /// SEND CUE SHEET, for a session of one track.
    pub(crate) fn take_cue_sheet(&mut self, sheet: &[u8]) -> Result<(), Sense> {
        const LEAD_OUT: u8 = 0xaa;
        let start_of = |entry: &[u8]| {
            let [minutes, seconds, frames] = [5, 6, 7].map(|at| u32::from(entry[at]));
            ((minutes * 60 + seconds) * 75 + frames).wrapping_sub(PREGAP)
        };
        let mut starts = sheet.chunks_exact(8).filter(|entry| entry[2] == 1);
        let track = self.empty_session()?;
        match [starts.next(), starts.next()] {
            [Some(first), Some(last)]
                if start_of(first) == track.start
                    && last[1] == LEAD_OUT
                    && (track.start + SHORTEST_CD_TRACK..=track.end).contains(&start_of(last)) =>
            {
                let end = start_of(last);
                self.announced = Some(Announced {
                    pregap: PREGAP,
                    end,
                });
                Ok(())
            }
            _ => Err(sense::WRONG_PARAMETER),
        }
    }

    /// RESERVE TRACK by size, which also announces a DVD-R that is recorded at once.
    pub(crate) fn reserve_track(&mut self, sectors: u32) -> Result<(), Sense> {
        let is_at_once = self.page.write_type() == WriteType::SessionAtOnce;
        if !is_at_once || !self.loaded()?.obeys_page() {
            return self.loaded()?.reserve_track(sectors);
        } else if sectors > self.empty_session()?.end {
            return Err(sense::WRONG_FIELD);
        }
        self.announced = Some(Announced {
            pregap: 0,
            end: sectors,
        });
        Ok(())
    }

    /// The blank track of a session that is to be recorded at once.
    fn empty_session(&mut self) -> Result<Track, Sense> {
        let is_at_once = self.page.write_type() == WriteType::SessionAtOnce;
        let disc = self.loaded()?;
        let last = *disc.tracks.last().unwrap();
        let is_empty = disc.is_blank() || disc.kind.is_cd() && last.is_open() && last.is_blank();
        (is_at_once && is_empty)
            .then_some(last)
            .ok_or(sense::WRONG_SEQUENCE)
    }

    /// What is left of a write after the pregap of an announced session, which is not kept.
    pub(crate) fn skip_pregap<'a>(
        &mut self,
        first: u32,
        data: &'a [u8],
    ) -> Result<(u32, &'a [u8]), Sense> {
        let start = self.loaded()?.tracks.last().unwrap().start;
        let Some(announced) = self.announced.as_mut().filter(|it| it.pregap > 0) else {
            return Ok((first, data));
        };
        if first != start.wrapping_sub(announced.pregap) {
            return Err(sense::WRONG_WRITE_ADDRESS);
        }
        let skipped = announced.pregap.min((data.len() / SECTOR) as u32);
        announced.pregap -= skipped;
        Ok((start, &data[skipped as usize * SECTOR..]))
    }

    /// Unless it is recorded in packets, a flush ends the track, and perhaps the session.
    pub(crate) fn end_track_at_once(&mut self) -> Result<(), Sense> {
        let page = self.page;
        let announced = self.announced.take();
        let disc = self.loaded()?;
        let mut tracks = disc.tracks.iter();
        let is_meant = |it: &Track| !it.is_incremental && !it.is_closed && !it.is_blank();
        let Some(index) = tracks.rposition(is_meant) else {
            return Ok(());
        };
        if let Some(announced) = announced {
            disc.pad(index, announced.end.next_multiple_of(disc.packet()))?;
            disc.close_at_once(!page.allows_next_session() || !disc.kind.is_cd())
        } else {
            disc.pad(index, disc.tracks[index].start + SHORTEST_CD_TRACK)?;
            disc.close_track(index as u32 + 1)
        }
    }
}
