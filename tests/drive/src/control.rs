// SPDX-License-Identifier: GPL-2.0

//! What a test can do to the drive from outside.

use crate::disc::{Defect, Disc, Kind, Track};
use crate::{Drive, SECTOR};
use anyhow::{bail, ensure, Context, Result};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

impl Drive {
    /// Obeys one line, and returns its answer.
    ///
    /// ```text
    /// insert KIND SECTORS        a blank disc, even past a locked tray
    /// burn FILE [START...]       records an image; later sessions start at these sectors
    /// save FILE                  writes an image of all that is recorded
    /// bad|silent|unreadable FIRST [COUNT]
    ///                            sectors that fail to be written, lie about it, or fail to be read
    /// cut COUNT                  the power fails after this many more writes and flushes
    /// restart                    the power fails now, unless it has, and comes back
    /// get NAME                   commands, reads, writes, bytes, seeks, overwrites and flushes
    ///                            since `clear`; recorded, tracks, sessions, finalised, off
    /// clear
    /// violations                 the writes and other changes that were refused
    /// firmware +NAME|-NAME...    gives the drive a trait, or takes it away; see `Firmware`
    /// idle SECTORS               a format in the background gets this much further
    /// reserve START              a burnt disc starts with a blank reserved track, and the next
    ///                            track at this sector
    /// get NAME                   partial-writes since `clear`; background, formatted,
    ///                            highest-while-formatting, speed, layer-break, packet-tracks
    /// ```
    pub fn control(&mut self, line: &str) -> Result<String> {
        match *line.split_whitespace().collect::<Vec<_>>() {
            ["insert", kind, sectors] => {
                let kind = Kind::named(kind).context("no such kind of disc")?;
                self.reset();
                self.disc = Some(Disc::new(kind, sectors.parse()?));
                self.counts.clear();
            }
            ["burn", file, ref starts @ ..] => {
                let starts: Result<Vec<u32>, _> = starts.iter().map(|it| it.parse()).collect();
                self.burn(&fs::read(file)?, &starts?)?;
                self.reset();
            }
            ["save", file] => self.save(&File::create(file)?)?,
            [name @ ("bad" | "silent" | "unreadable"), first, ref count @ ..] => {
                let defect = match name {
                    "bad" => Defect::Bad,
                    "silent" => Defect::Silent,
                    _ => Defect::Unreadable,
                };
                let count = count.first().map_or(Ok(1), |count| count.parse())?;
                let sectors = (first.parse::<u32>()?..).take(count);
                self.inserted()?
                    .defects
                    .extend(sectors.map(|s| (s, defect)));
            }
            ["firmware", ref words @ ..] => {
                words.iter().try_for_each(|it| self.firmware.switch(it))?
            }
            ["idle", sectors] => self.inserted()?.go_on_formatting(sectors.parse()?),
            ["reserve", start] => self.reserve_start(start.parse()?)?,
            ["cut", count] => self.power = Some(count.parse()?),
            ["restart"] => self.reset(),
            ["get", name] => return self.get(name).map(|value| value.to_string()),
            ["clear"] => self.counts.clear(),
            ["violations"] => return Ok(std::mem::take(&mut self.violations).join("\n")),
            _ => bail!("cannot understand {line:?}"),
        }
        Ok(String::new())
    }

    /// An image of all that is recorded. Sectors that cannot be read are zeros.
    pub fn image(&mut self) -> Result<Vec<u8>> {
        let disc = self.inserted()?;
        let mut image = vec![0; disc.recorded_end() as usize * SECTOR];
        for (sector, bytes) in disc.content() {
            image[sector as usize * SECTOR..][..SECTOR].copy_from_slice(bytes);
        }
        Ok(image)
    }

    /// Records `image` on a blank disc, in sessions of which the last stays open.
    pub fn burn(&mut self, image: &[u8], session_starts: &[u32]) -> Result<()> {
        let disc = self.inserted()?;
        let end = (image.len() / SECTOR) as u32;
        ensure!(disc.is_blank(), "the disc is not blank");
        ensure!(end % disc.packet() == 0, "the image ends inside a packet");
        let starts = || [0].into_iter().chain(session_starts.iter().copied());
        let ends = starts().skip(1).chain([end]);
        let track = |((start, end), session)| Track {
            next: end,
            recorded_end: end,
            is_closed: true,
            ..Track::blank(session, start, end)
        };
        disc.tracks = starts().zip(ends).zip(1..).map(track).collect();
        let link = disc.link();
        let last = disc.tracks.last_mut().unwrap();
        (last.next, last.end, last.is_closed) = (end + link, disc.capacity, false);
        ensure!(disc.record(0, image).is_ok(), "the disc has a defect");
        Ok(())
    }

    fn reserve_start(&mut self, start: u32) -> Result<()> {
        let disc = self.inserted()?;
        let end = start.checked_sub(disc.track_gap());
        let end = end.filter(|_| start < disc.tracks[0].recorded_end);
        let reserved = Track {
            is_reserved: true,
            ..Track::blank(1, 0, end.context("no track can start there")?)
        };
        disc.forget(start);
        disc.tracks[0].start = start;
        disc.tracks.insert(0, reserved);
        Ok(())
    }

    fn save(&mut self, file: &File) -> Result<()> {
        let disc = self.inserted()?;
        let offset = |sector| u64::from(sector) * SECTOR as u64;
        file.set_len(offset(disc.recorded_end()))?;
        let mut sectors = disc.content();
        Ok(sectors.try_for_each(|(sector, bytes)| file.write_all_at(bytes, offset(sector)))?)
    }

    fn get(&mut self, name: &str) -> Result<u64> {
        Ok(match name {
            "off" => self.is_off.into(),
            "recorded" => self.inserted()?.recorded_end().into(),
            "tracks" => self.inserted()?.tracks.len() as u64,
            "finalised" => self.inserted()?.is_finalised.into(),
            "background" => self.inserted()?.background as u64,
            "formatted" => self.inserted()?.formatted_end().into(),
            "highest-while-formatting" => self.inserted()?.highest_while_formatting.into(),
            "speed" => self.write_speed().into(),
            "layer-break" => self.inserted()?.layer_break.unwrap_or(0).into(),
            "packet-tracks" => {
                let tracks = self.inserted()?.tracks.iter();
                tracks
                    .filter(|it| it.is_incremental && !it.is_blank())
                    .count() as u64
            }
            "partial-writes" => self.counts.get(name).copied().unwrap_or(0),
            "sessions" => {
                let last = self.inserted()?.tracks.iter().rfind(|it| !it.is_blank());
                last.map_or(0, |track| track.session.into())
            }
            "commands" | "reads" | "writes" | "bytes" | "seeks" | "overwrites" | "flushes" => {
                self.counts.get(name).copied().unwrap_or(0)
            }
            _ => bail!("no figure is called {name}"),
        })
    }

    fn inserted(&mut self) -> Result<&mut Disc> {
        self.disc.as_mut().context("the drive is empty")
    }
}
