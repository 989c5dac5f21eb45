// SPDX-License-Identifier: GPL-2.0

//! Blanking and formatting a disc.

use super::wait;
use anyhow::{Context, Result};
use udf_core::device::mmc::{command, Data, Drive, Profile, Status};

const FORMAT_UNIT: u8 = 0x04;
const READ_FORMAT_CAPACITIES: u8 = 0x23;
const BLANK: u8 = 0xa1;

/// A format that a drive offers for its disc, as the drive describes it.
#[derive(Clone, Copy)]
pub struct Offer([u8; 8]);

impl Offer {
    /// The format that makes the disc overwritable, or a BD-R pseudo-overwritable.
    pub fn find(drive: &Drive, profile: Profile) -> Result<Self> {
        // A full format; for Blu-ray with the default spare area (UDF 6.16.2, 6.16.3).
        let wanted: &[u8] = match profile {
            Profile::CdRw => &[0x10, 0x00],
            Profile::DvdRw | Profile::DvdRwSequential => &[0x00, 0x10],
            Profile::DvdPlusRw => &[0x26],
            _ => &[0x00],
        };
        let mut list = [0; 252];
        let command = command(READ_FORMAT_CAPACITIES, 0, 0, list.len());
        drive.run(&command, Data::In(&mut list))?;
        // The first descriptor is that of the present format.
        let offers = list[4..].chunks(8).take(usize::from(list[3]) / 8).skip(1);
        let mut found = wanted.iter().flat_map(|&kind| {
            let offers = offers.clone();
            offers.filter(move |offer| offer[4] >> 2 == kind)
        });
        let offer = found.next().context("the drive cannot format this disc")?;
        Ok(Self(offer.try_into()?))
    }

    /// The size that the disc will have.
    pub fn sectors(self) -> u32 {
        u32::from_be_bytes([self.0[0], self.0[1], self.0[2], self.0[3]])
    }
}

/// Formats the disc. A DVD+RW can be written while the drive goes on with that.
pub fn format(drive: &Drive, status: &Status, Offer(mut offer): Offer) -> Result<()> {
    const HAS_PARAMETERS: u8 = 0x11;
    const IMMEDIATE: u8 = 2;
    let profile = status.profile;
    let packet = status.profile.packet();
    drive.set_write_parameters(profile, &status.last_track, packet, true)?;
    // Sub-type 0 of a BD-R is sequential recording with pseudo-overwrite.
    offer[4] &= !3;
    if profile == Profile::CdRw {
        offer[5..].copy_from_slice(&packet.to_be_bytes()[1..]);
    }
    let list = [&[0, IMMEDIATE, 0, 8][..], &offer].concat();
    let started = drive.run(&[FORMAT_UNIT, HAS_PARAMETERS, 0, 0, 0, 0], Data::Out(&list));
    started.context("cannot format the disc")?;
    wait(drive).context("formatting failed")
}

/// Blanks a CD-RW or a DVD-RW.
pub fn erase(drive: &Drive, profile: Profile) -> Result<()> {
    const IMMEDIATE: u8 = 0x10;
    let mut command = [0; 12];
    // After a minimal blanking, a DVD-RW could only be recorded all at once.
    (command[0], command[1]) = (BLANK, IMMEDIATE | u8::from(profile == Profile::CdRw));
    let started = drive.run(&command, Data::None);
    started.context("cannot blank the disc")?;
    wait(drive).context("blanking failed")
}
