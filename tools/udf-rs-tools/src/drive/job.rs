// SPDX-License-Identifier: GPL-2.0

//! What it takes to record a volume on the disc in a drive.
//!
//! Nothing changes the disc before [`Job::start`], so every refusal comes first.

use super::blank::is_unrecorded;
use super::writer::{Ending, Way, Writer};
use super::{format, has_track_at_once, layers, speed, status, track_at_once};
use super::{DiscOptions, SHORTEST_CD_TRACK};
use crate::common::progress::Progress;
use crate::common::text::human_size;
use anyhow::{anyhow, bail, ensure, Context, Result};
use udf_core::device::mmc::{Background, Drive, Family, Format, FormatType, Method};
use udf_core::device::mmc::{Profile, Status, SECTOR_LEN};

/// What a quick format readies of a DVD-RW that is then written in any order.
const QUICK_SECTORS: u32 = 4096;
/// The sub-types of a BD-R's format.
const WITH_PSEUDO_OVERWRITE: u8 = 0;
const WITH_SPARES_ONLY: u8 = 1;

/// What a volume needs of its disc.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// To be recorded once. A disc that has sessions is finalised.
    Mastered,
    /// To be continued after its last sector, in the same session.
    OpenSession,
    /// The same, in another session.
    ClosedSession,
    Overwrite,
    PseudoOverwrite,
}

/// What has to be done to a disc before it takes the volume.
#[derive(Clone, Copy)]
enum Preparation {
    None,
    Erase,
    Format(Format),
}

pub struct Job<'a> {
    drive: &'a Drive,
    options: &'a DiscOptions,
    status: Status,
    need: Need,
    preparation: Preparation,
    is_track_at_once: bool,
    capacity: u32,
    layer_break: Option<u32>,
}

impl<'a> Job<'a> {
    /// Works out how the disc would be recorded. It only asks the drive.
    pub fn new(drive: &'a Drive, need: Need, options: &'a DiscOptions) -> Result<Self> {
        let status = status(drive)?;
        let profile = status.profile;
        let name = profile.name();
        ensure!(
            is_unrecorded(&status) || status.info.is_erasable,
            "the {name} is not blank, and cannot be erased"
        );
        ensure!(
            !options.spares || profile == Profile::BdR,
            "--spares is for a BD-R, not a {name}"
        );
        ensure!(
            options.layer_break.is_none()
                || profile == Profile::DvdPlusRDualLayer && need == Need::Mastered,
            "--layer-break is for mastering a DVD+R DL"
        );
        ensure!(
            need != Need::ClosedSession || profile.has_later_sessions(),
            "closing a {name} finalises it; leave it open, and use udfctl close --finalise"
        );
        let is_cd = profile.family() == Family::Cd;
        let mut job = Self {
            drive,
            options,
            need,
            preparation: Preparation::None,
            is_track_at_once: is_cd && need == Need::Mastered && has_track_at_once(drive)?,
            capacity: status.capacity,
            layer_break: None,
            status,
        };
        job.preparation = if job.status.info.is_erasable {
            job.prepare_rewritable()?
        } else {
            job.prepare_write_once()?
        };
        job.capacity = match job.preparation {
            Preparation::None => job.way().map(|_| job.status.capacity)?,
            Preparation::Erase => format::blank_capacity(drive, &job.status)?,
            Preparation::Format(_) if job.is_quick() => drive.capacities()?.whole_disc(),
            Preparation::Format(format) => format.sectors,
        };
        Ok(job)
    }

    fn prepare_write_once(&self) -> Result<Preparation> {
        let is_ready = self.status.method == Ok(Method::PseudoOverwrite);
        let format = |sub_type| {
            let format = self.offer(&[FormatType::Full])?;
            Ok(Preparation::Format(Format { sub_type, ..format }))
        };
        match self.need {
            Need::Mastered | Need::PseudoOverwrite if is_ready => Ok(Preparation::None),
            _ if is_ready => bail!("the BD-R has been formatted for pseudo-overwrite, not a VAT"),
            Need::PseudoOverwrite if self.status.profile == Profile::BdR => {
                format(WITH_PSEUDO_OVERWRITE)
            }
            Need::Overwrite | Need::PseudoOverwrite => Err(self.unsuited()),
            _ if self.options.spares && !self.drive.capacities()?.is_formatted() => {
                format(WITH_SPARES_ONLY)
            }
            _ => Ok(Preparation::None),
        }
    }

    fn prepare_rewritable(&self) -> Result<Preparation> {
        use FormatType::{Background, Full, Packets, Quick};
        let status = &self.status;
        let is_cd = status.profile == Profile::CdRw;
        let is_dvd_rw = matches!(status.profile, Profile::DvdRw | Profile::DvdRwSequential);
        let overwrites = status.method == Ok(Method::Overwrite);
        let is_whole = overwrites && status.formatted == status.capacity;
        let is_mastered = self.need == Need::Mastered;
        // A DVD-RW that has been blanked minimally takes no packets.
        let is_blank = status.info.is_blank && (is_cd || status.method.is_ok());
        let blanked = if is_blank {
            Preparation::None
        } else {
            Preparation::Erase
        };
        Ok(match self.need {
            Need::OpenSession | Need::ClosedSession if is_cd || is_dvd_rw => blanked,
            Need::OpenSession | Need::ClosedSession | Need::PseudoOverwrite => {
                return Err(self.unsuited())
            }
            _ if self.is_track_at_once => blanked,
            _ if is_whole => Preparation::None,
            Need::Mastered if is_cd || is_dvd_rw && is_blank => blanked,
            _ if is_dvd_rw && self.options.quick => self.quick_format()?,
            Need::Mastered if is_dvd_rw && !overwrites => blanked,
            // What has had one quick format gets another, in place of a slow one.
            _ if is_dvd_rw && is_mastered && self.offer(&[Quick]).is_ok() => self.quick_format()?,
            _ if is_cd => Preparation::Format(Format {
                parameter: status.profile.packet(),
                ..self.offer(&[Packets, Full])?
            }),
            // For Blu-ray, that is with the default spare area (UDF 6.16.2).
            _ => Preparation::Format(Format {
                skips_certification: self.options.quick && status.profile == Profile::DvdRam,
                ..self.offer(&[Background, Full, Packets])?
            }),
        })
    }

    /// A mastered volume is written from start to end, which extends the format by itself.
    fn quick_format(&self) -> Result<Preparation> {
        let mut format = self.offer(&[FormatType::Quick])?;
        format.sectors = match self.need {
            Need::Mastered => 0,
            _ => QUICK_SECTORS.min(format.sectors),
        };
        Ok(Preparation::Format(format))
    }

    fn offer(&self, kinds: &[FormatType]) -> Result<Format> {
        let capacities = self.drive.capacities()?;
        let offer = kinds.iter().find_map(|&kind| capacities.offer(kind));
        offer.context("the drive cannot format this disc in the way that is needed")
    }

    fn unsuited(&self) -> anyhow::Error {
        let name = self.status.profile.name();
        anyhow!("a {name} cannot be recorded in the way that this volume needs")
    }

    fn is_quick(&self) -> bool {
        matches!(self.preparation, Preparation::Format(it) if it.kind == FormatType::Quick)
    }

    /// How the disc takes writes, once it has been prepared.
    fn way(&self) -> Result<Way> {
        let way = match self.status.method {
            _ if self.is_track_at_once => Way::TrackAtOnce,
            Err(why) => bail!(why),
            Ok(Method::Overwrite) if self.is_quick() && self.need == Need::Mastered => {
                return Ok(Way::InOrder)
            }
            Ok(Method::Overwrite) => return Ok(Way::Overwrite),
            Ok(Method::PseudoOverwrite) if self.need == Need::PseudoOverwrite => Way::InTracks,
            Ok(_) => Way::InOrder,
        };
        ensure!(
            self.status.last_track.next == Some(0),
            "the drive would not start the recording at sector 0"
        );
        Ok(way)
    }

    fn ending(&self) -> Ending {
        match self.need {
            _ if self.is_track_at_once => Ending::Finalised,
            Need::Mastered => Ending::Finalised,
            Need::ClosedSession => Ending::Closed,
            _ => Ending::Open,
        }
    }

    /// The sectors that the disc will have.
    pub fn capacity(&self) -> u32 {
        self.capacity
    }

    /// Whether the recording is the one track of a finalised CD.
    pub fn is_track_at_once(&self) -> bool {
        self.is_track_at_once
    }

    /// Whether the disc will be formatted from its start on while it is in use.
    pub fn is_formatted_in_use(&self) -> bool {
        match self.preparation {
            Preparation::Format(format) => self.is_quick() || format.kind == FormatType::Background,
            _ => self.status.info.background != Background::Finished,
        }
    }

    /// Gives the drive its settings, so that it can refuse them while the disc is untouched.
    /// A CD that the drive will not record in packets becomes one track, and is finalised.
    pub fn try_settings(&mut self) -> Result<()> {
        self.set_speed()?;
        if !matches!(self.preparation, Preparation::None) {
            return Ok(());
        }
        let is_open_cd = self.status.profile.family() == Family::Cd && self.status.info.is_blank;
        if self.set_parameters().is_err() && is_open_cd && has_track_at_once(self.drive)? {
            self.is_track_at_once = true;
        }
        self.set_parameters()?;
        // The room on a CD depends on how it is recorded.
        self.status = status(self.drive)?;
        self.capacity = self.status.capacity;
        self.way().map(drop)
    }

    fn set_speed(&self) -> Result<()> {
        let set = |factor| speed::set(self.drive, &self.status, factor);
        let outcome = self.options.speed.map_or(Ok(()), set);
        outcome.context("cannot set the write speed")
    }

    fn set_parameters(&self) -> Result<()> {
        let mut parameters = if self.is_track_at_once {
            track_at_once(&self.status)
        } else {
            self.status.write_parameters()
        };
        parameters.allows_next_session &= self.ending() != Ending::Finalised;
        let set = self.drive.set_write_parameters(&parameters);
        set.context("the drive refuses the write parameters")
    }

    /// Fails unless a recording that ends at sector `end` fits the disc.
    pub fn check_size(&mut self, end: u64) -> Result<()> {
        let least = match self.status.profile.family() {
            Family::Cd => end.max(SHORTEST_CD_TRACK.into()),
            _ => end.next_multiple_of(self.status.profile.packet().into()),
        };
        let size = |sectors: u64| human_size(sectors * SECTOR_LEN as u64);
        ensure!(
            least <= self.capacity.into(),
            "the disc is too small: it has only {} blocks ({}), and {least} ({}) are needed",
            self.capacity,
            size(self.capacity.into()),
            size(least)
        );
        if self.status.profile == Profile::DvdPlusRDualLayer && self.need == Need::Mastered {
            let wanted = self.options.layer_break;
            self.layer_break = layers::choose_break(self.drive, least as u32, wanted)?;
        }
        Ok(())
    }

    /// Blanks or formats the disc. From here on there is no way back.
    pub fn start(mut self, progress: &mut Progress) -> Result<Writer<'a>> {
        let drive = self.drive;
        match self.preparation {
            Preparation::None => {}
            Preparation::Erase => {
                progress.say("blanking the disc");
                format::erase(drive, self.status.profile)?
            }
            Preparation::Format(format) => {
                progress.say("formatting the disc");
                format::format(drive, &self.status, &format)?
            }
        }
        if let Some(sector) = self.layer_break {
            layers::set_break(drive, sector)?;
        }
        self.status = status(drive)?;
        // A drive may forget both when the disc changes its profile.
        self.set_speed()?;
        self.set_parameters()?;
        let way = self.way()?;
        let ending = self.ending();
        Writer::new(drive, self.status, way, ending, self.options)
    }
}
