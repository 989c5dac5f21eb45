// SPDX-License-Identifier: GPL-2.0

//! Closing a session, and finalising a disc.

use super::{change, status, wait};
use anyhow::{bail, Context, Result};
use udf_core::device::mmc::{Disc, Drive, Method, Profile};

/// The functions of CLOSE TRACK/SESSION.
const TRACK: u8 = 1;
const SESSION: u8 = 2;
const FINALISE_DVD_PLUS_R: u8 = 5;
const FINALISE_BD_R: u8 = 6;

/// Records the end of a session on the volume in `drive`, and then [closes](close) it.
pub fn close_volume(drive: &Drive, finalise: bool) -> Result<()> {
    let status = status(drive)?;
    let is_closed = !status.info.has_open_session && !status.info.is_blank;
    match status.method {
        _ if status.info.is_blank => bail!("the disc is blank"),
        Ok(Method::Overwrite | Method::PseudoOverwrite) => {
            bail!("a disc that can be overwritten has no sessions, and needs no closing")
        }
        Err(_) if status.info.is_finalised => return Ok(()),
        Err(why) => bail!(why),
        Ok(_) if is_closed && !finalise => return Ok(()),
        Ok(_) => {}
    }
    // An empty session cannot be closed, so finalising after a closed one records a short one.
    change(
        Disc::new(drive.clone(), status)?,
        &Default::default(),
        |tree| Ok(tree.end_session()?),
    )?;
    close(drive, finalise)
}

/// Closes the open tracks and their session. With `finalise`, no other session can follow.
pub fn close(drive: &Drive, finalise: bool) -> Result<()> {
    let status = status(drive)?;
    let packet = if status.packet > 1 { status.packet } else { 0 };
    // The other kinds of disc are finalised by these parameters.
    drive.set_write_parameters(status.profile, &status.last_track, packet, finalise)?;
    for number in status.info.first_track..=status.info.last_track {
        let track = drive.track(number)?;
        let is_last = number == status.info.last_track;
        if track.next.is_some() && !is_last || is_last && track.recorded_end > track.start {
            run(drive, TRACK, number).context("cannot close the track")?;
        }
    }
    let function = match status.profile {
        Profile::DvdPlusR if finalise => FINALISE_DVD_PLUS_R,
        Profile::BdR if finalise => FINALISE_BD_R,
        _ => SESSION,
    };
    run(drive, function, 0).context("cannot close the session")
}

fn run(drive: &Drive, function: u8, track: u16) -> Result<()> {
    drive.start_closing(function, track)?;
    wait(drive)
}
