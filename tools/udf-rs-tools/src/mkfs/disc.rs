// SPDX-License-Identifier: GPL-2.0

//! A disc in a drive as the place for a volume.

use super::blank;
use super::media::{Media, Recording};
use super::options::Options;
use super::plan::Plan;
use super::progress::Progress;
use super::recipe::{Destination, Recipe};
use super::sink::Sink;
use crate::drive::{self, Offer};
use anyhow::{anyhow, bail, ensure, Result};
use std::io;
use udf_core::device::mmc::{Drive, Method, Outcome, Profile, Status, SECTOR_LEN};

const SECTOR: u64 = SECTOR_LEN as u64;
/// On a pseudo-overwritable disc, a longer gap gets a new track instead of zeros.
const LONGEST_FILLED_GAP: u32 = 1024;

/// What has to be done to a disc before it takes the volume.
enum Preparation {
    None,
    Erase,
    Format(Offer),
}

/// Makes the volume that `options` describe on the disc in `drive`.
pub fn record(drive: &Drive, options: &Options, progress: &mut Progress) -> Result<Plan> {
    let mut status = drive::status(drive)?;
    let mut destination = Destination {
        sector_size: Some(SECTOR as u32),
        media: Some(media(status.profile)),
        ..Destination::default()
    };
    let recipe = Recipe::new(options, &destination)?;
    let preparation = preparation(drive, &status, &recipe)?;
    if !options.force && !options.no_write {
        blank::check_disc(drive, &status, progress)?;
    }
    let mut plan_for = |sectors: u32| {
        let size = u64::from(sectors) * SECTOR;
        destination.size = (recipe.recording != Recording::Mastered).then_some(size);
        let plan = Plan::new(options, recipe.clone(), &destination, None)?;
        ensure!(plan.size() <= size, "the disc has only {sectors} blocks");
        Ok(plan)
    };
    let sectors = match preparation {
        Preparation::None => status.capacity,
        Preparation::Format(offer) => offer.sectors(),
        Preparation::Erase => status
            .capacity
            .max(Offer::find(drive, status.profile)?.sectors()),
    };
    let mut plan = plan_for(sectors)?;
    if options.no_write {
        return Ok(plan);
    }
    plan.check_readable()?;
    match preparation {
        Preparation::None => {}
        Preparation::Erase => drive::erase(drive, status.profile)?,
        Preparation::Format(offer) => drive::format(drive, &status, offer)?,
    }
    status = drive::status(drive)?;
    if status.capacity != sectors {
        plan = plan_for(status.capacity)?;
    }
    let method = status.method.map_err(|why| anyhow!(why))?;
    let packet = if status.packet > 1 { status.packet } else { 0 };
    drive.set_write_parameters(status.profile, &status.last_track, packet, false)?;
    let mut sink = DiscSink {
        drive,
        method,
        packet: status.packet,
    };
    plan.record(&mut sink, progress)?;
    let is_mastered = recipe.recording == Recording::Mastered;
    match method {
        Method::PseudoOverwrite => sink.fill_later_tracks()?,
        Method::Sequential { .. } if recipe.vat.is_none_or(|vat| vat.closed) => {
            drive::close(drive, is_mastered)?
        }
        _ => {}
    }
    Ok(plan)
}

fn media(profile: Profile) -> Media {
    match profile {
        Profile::CdR => Media::CdR,
        Profile::CdRw => Media::CdRw,
        Profile::DvdR => Media::DvdR,
        Profile::DvdRam => Media::DvdRam,
        Profile::DvdRw | Profile::DvdRwSequential => Media::DvdRw,
        Profile::DvdPlusR => Media::DvdPlusR,
        Profile::DvdPlusRw => Media::DvdPlusRw,
        Profile::BdR => Media::BdR,
        Profile::BdRe => Media::BdRe,
    }
}

fn preparation(drive: &Drive, status: &Status, recipe: &Recipe) -> Result<Preparation> {
    use Profile::{BdR, CdRw, DvdRw, DvdRwSequential};
    let profile = status.profile;
    let info = status.info;
    let name = profile.name();
    let overwrites = status.method == Ok(Method::Overwrite);
    let can_be_blanked = matches!(profile, CdRw | DvdRw | DvdRwSequential);
    ensure!(
        recipe.block_size.buffer_len() == SECTOR_LEN,
        "a disc needs blocks of 2048 bytes"
    );
    ensure!(
        recipe.packet % u64::from(profile.packet()) == 0,
        "a {name} needs packets of {} blocks",
        profile.packet()
    );
    ensure!(
        info.is_blank || info.is_erasable,
        "the {name} is not blank, and cannot be erased"
    );
    Ok(match recipe.recording {
        Recording::Sequential | Recording::Mastered if !info.is_erasable => Preparation::None,
        Recording::Mastered | Recording::Spared | Recording::Overwrite if overwrites => {
            Preparation::None
        }
        Recording::Sequential | Recording::Mastered if can_be_blanked => {
            if info.is_blank {
                Preparation::None
            } else {
                Preparation::Erase
            }
        }
        Recording::Mastered | Recording::Spared | Recording::Overwrite if info.is_erasable => {
            Preparation::Format(Offer::find(drive, profile)?)
        }
        Recording::PseudoOverwrite if profile == BdR => {
            Preparation::Format(Offer::find(drive, profile)?)
        }
        _ => bail!("a {name} cannot be recorded in the way that the options ask for"),
    })
}

struct DiscSink<'a> {
    drive: &'a Drive,
    method: Method,
    packet: u32,
}

impl DiscSink<'_> {
    /// Writes anywhere on a pseudo-overwritable disc (UDF 6.15.2).
    fn write_in_tracks(&self, mut sector: u32, mut bytes: &[u8]) -> Outcome {
        while !bytes.is_empty() {
            self.drive.flush()?;
            let track = self.drive.track_at(sector)?;
            let next = track.next.unwrap_or(track.end);
            match sector.saturating_sub(next) {
                0 => {}
                1..=LONGEST_FILLED_GAP => self.fill(next, sector)?,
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
                    self.fill(next, track.end)?
                }
                _ => {}
            }
        }
        self.drive.flush()
    }

    fn fill(&self, start: u32, end: u32) -> Outcome {
        let zeros = vec![0; (end - start) as usize * SECTOR_LEN];
        self.drive.write(start, &zeros)
    }
}

impl Sink for DiscSink<'_> {
    fn is_sequential(&self) -> bool {
        matches!(self.method, Method::Sequential { .. })
    }

    fn unit(&self) -> u64 {
        u64::from(self.packet) * SECTOR
    }

    fn write(&mut self, at: u64, bytes: &[u8]) -> io::Result<()> {
        let sector = (at / SECTOR) as u32;
        let written = match self.method {
            Method::PseudoOverwrite => self.write_in_tracks(sector, bytes),
            _ => self.drive.write(sector, bytes),
        };
        written.map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.drive.flush().map_err(io::Error::other)
    }
}
