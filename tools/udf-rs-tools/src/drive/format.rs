// SPDX-License-Identifier: GPL-2.0

//! Blanking and formatting a disc.

use super::{close, has_track_at_once, status, track_at_once, wait, SHORTEST_CD_TRACK};
use anyhow::{Context, Result};
use udf_core::device::mmc::{command, Data, Drive, Format, Profile, Status, SECTOR_LEN};

const READ_TOC: u8 = 0x43;
const BLANK: u8 = 0xa1;

/// Formats the disc. A DVD+RW can be written while the drive goes on with that.
pub fn format(drive: &Drive, status: &Status, format: &Format) -> Result<()> {
    match set_fixed_packets(drive, status) {
        Err(sense) if sense.is_refused_parameter() && status.profile == Profile::CdRw => {
            get_round_refusal(drive, status)?
        }
        outcome => outcome.context("cannot set the drive up for formatting")?,
    }
    let started = drive.start_formatting(format);
    started.context("cannot format the disc")?;
    wait(drive).context("formatting failed")
}

fn set_fixed_packets(drive: &Drive, status: &Status) -> udf_core::device::mmc::Outcome {
    let mut parameters = status.write_parameters();
    parameters.fixed_packet = Some(status.profile.packet());
    parameters.allows_next_session = false;
    drive.set_write_parameters(&parameters)
}

/// Many drives take the page for fixed packets only while their CD-RW is finalised. The manual of
/// cdrwtool has the remedy: record a short track first.
fn get_round_refusal(drive: &Drive, before: &Status) -> Result<()> {
    const REFUSED: &str = "the drive cannot format a CD-RW for packets";
    let mut parameters = track_at_once(before);
    parameters.allows_next_session = false;
    if !has_track_at_once(drive)? {
        // Formatting needs only the length of the packets.
        parameters.fixed_packet = Some(before.profile.packet());
        return drive.set_write_parameters(&parameters).context(REFUSED);
    }
    drive.set_write_parameters(&parameters).context(REFUSED)?;
    if !before.info.is_blank {
        erase(drive, before.profile)?;
    }
    drive.write(0, &vec![0; SHORTEST_CD_TRACK as usize * SECTOR_LEN])?;
    drive.flush()?;
    close::close_session(drive, before.profile, true)?;
    set_fixed_packets(drive, &status(drive)?).context(REFUSED)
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

/// The sectors that a CD-RW or a DVD-RW will have once it is blank.
pub fn blank_capacity(drive: &Drive, status: &Status) -> Result<u32> {
    const ATIP: u32 = 4 << 24;
    /// Run-out and link sectors between the last track and the lead-out.
    const SLACK: u32 = 5;
    const PREGAP: u32 = 150;
    let mut atip = [0; 28];
    let command = command(READ_TOC, 0, ATIP, atip.len());
    // Fixed packets leave a CD-RW a fifth less, so its formats do not tell.
    if status.profile == Profile::CdRw && drive.run(&command, Data::In(&mut atip)).is_ok() {
        let [minutes, seconds, frames] = [atip[12], atip[13], atip[14]].map(u32::from);
        let lead_out = (minutes * 60 + seconds) * 75 + frames;
        return Ok(lead_out.saturating_sub(PREGAP + SLACK).max(status.capacity));
    }
    Ok(drive.capacities()?.whole_disc().max(status.capacity))
}
