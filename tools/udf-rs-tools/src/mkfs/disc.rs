// SPDX-License-Identifier: GPL-2.0

//! A disc in a drive as the place for a volume.

use super::media::{Media, Recording};
use super::options::Options;
use super::plan::Plan;
use super::progress::Progress;
use super::recipe::{Destination, Recipe};
use super::sink::Sink;
use crate::drive::{self, Job, Need, Writer};
use anyhow::{bail, ensure, Result};
use std::io;
use udf_core::device::mmc::{Drive, Method, Profile, SECTOR_LEN};

const SECTOR: u64 = SECTOR_LEN as u64;
const NO_PACKETS: &str = "the drive cannot record this disc in packets";

/// Makes the volume that `options` describe on the disc in `drive`.
pub fn record(drive: &Drive, options: &Options, progress: &mut Progress) -> Result<Plan> {
    let status = drive::status(drive)?;
    let destination = Destination {
        sector_size: Some(SECTOR as u32),
        media: Some(media(status.profile)),
        ..Destination::default()
    };
    let mut options = options.clone();
    let mut recipe = Recipe::new(&options, &destination)?;
    // A BD-R that has been formatted for pseudo-overwrite takes no VAT (UDF 6.16.3).
    let has_default_vat = recipe.vat.is_some_and(|vat| !vat.closed) && !options.shape.vat;
    if has_default_vat && status.method == Ok(Method::PseudoOverwrite) {
        options.shape.pseudo_overwrite = true;
        recipe = Recipe::new(&options, &destination)?;
    }
    // A volume that is meant for another disc's ECC blocks gets this one's.
    if recipe.recording == Recording::Mastered && options.shape.packetlen.is_none() {
        recipe.packet = recipe.packet.max(status.profile.packet().into());
    }
    let options = &options;
    let mut job = Job::new(drive, need(&recipe, status.profile)?, &options.disc)?;
    if !options.no_write {
        if !options.force {
            drive::check_blank(drive, &status, progress)?;
        }
        job.try_settings()?;
    }
    let is_sealed = recipe.vat.is_some() && job.is_track_at_once();
    if let Some(vat) = recipe.vat.as_mut().filter(|_| is_sealed) {
        ensure!(
            options.content.is_given() || vat.closed,
            "{NO_PACKETS}, so a mount could add nothing; give --from to record a folder"
        );
        vat.closed = true;
    }
    recipe.vat.iter_mut().for_each(|vat| vat.is_in_drive = true);
    let is_mastered = recipe.recording == Recording::Mastered;
    recipe.defers_end = job.is_formatted_in_use() && !is_mastered && options.blocks.is_none();
    let plan_for = |sectors: u32| {
        // The anchor in the last sector is written with its whole packet.
        let unit = recipe.vat.map_or(status.profile.packet(), |_| 1);
        let size = (!is_mastered).then_some(u64::from(sectors / unit * unit) * SECTOR);
        let destination = Destination {
            size,
            ..destination
        };
        Plan::new(options, recipe.clone(), &destination, None)
    };
    let capacity = job.capacity();
    let mut plan = plan_for(capacity)?;
    job.check_size(plan.recorded_size() / SECTOR)?;
    let fits = |plan: &Plan, sectors: u32| {
        let is_inside = plan.size() / SECTOR <= sectors.into();
        ensure!(is_inside, "the disc has only {sectors} blocks");
        Ok(())
    };
    fits(&plan, capacity)?;
    if options.no_write {
        return Ok(plan);
    }
    plan.try_recording(progress)?;

    let mut writer = job.start(progress)?;
    // A drive may give a disc another size than it has offered.
    if !is_mastered && writer.capacity() != capacity {
        plan = plan_for(writer.capacity())?;
    }
    fits(&plan, writer.capacity())?;
    plan.record(&mut writer, progress)?;
    writer.finish(progress)?;
    if is_sealed {
        let warning = format!("{NO_PACKETS}, so it has been finalised");
        plan.warnings.add(warning, || "the disc".into());
    }
    Ok(plan)
}

fn media(profile: Profile) -> Media {
    match profile {
        Profile::CdR => Media::CdR,
        Profile::CdRw => Media::CdRw,
        Profile::DvdR | Profile::DvdRDualLayer => Media::DvdR,
        Profile::DvdRam => Media::DvdRam,
        Profile::DvdRw | Profile::DvdRwSequential => Media::DvdRw,
        Profile::DvdPlusR | Profile::DvdPlusRDualLayer => Media::DvdPlusR,
        Profile::DvdPlusRw => Media::DvdPlusRw,
        Profile::BdR => Media::BdR,
        Profile::BdRe => Media::BdRe,
    }
}

fn need(recipe: &Recipe, profile: Profile) -> Result<Need> {
    let name = profile.name();
    ensure!(
        recipe.block_size.buffer_len() == SECTOR_LEN,
        "a disc needs blocks of 2048 bytes"
    );
    ensure!(
        recipe.packet % u64::from(profile.packet()) == 0,
        "a {name} needs packets of {} blocks",
        profile.packet()
    );
    Ok(match recipe.recording {
        Recording::Mastered => Need::Mastered,
        Recording::Sequential if recipe.vat.is_some_and(|vat| vat.closed) => Need::ClosedSession,
        Recording::Sequential => Need::OpenSession,
        Recording::Spared | Recording::Overwrite => Need::Overwrite,
        Recording::PseudoOverwrite => Need::PseudoOverwrite,
        Recording::Erased | Recording::Worm => {
            bail!("a {name} cannot be recorded in the way that the options ask for")
        }
    })
}

impl Sink for Writer<'_> {
    fn is_sequential(&self) -> bool {
        Writer::is_sequential(self)
    }

    fn is_erased(&self) -> bool {
        false
    }

    fn unit(&self) -> u64 {
        u64::from(self.packet()) * SECTOR
    }

    fn write(&mut self, at: u64, bytes: &[u8]) -> io::Result<()> {
        Writer::write(self, (at / SECTOR) as u32, bytes).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.barrier().map_err(io::Error::other)
    }
}
