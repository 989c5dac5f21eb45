// SPDX-License-Identifier: GPL-2.0

//! Closing a session, and finalising a disc.

use super::blank::is_unrecorded;
use super::{change, status, wait};
use anyhow::{bail, ensure, Context, Result};
use udf_core::device::mmc::{Disc, Drive, Method, Profile, SECTOR_LEN};
use udf_core::format::tag::Descriptor;
use udf_core::format::volume::{Anchor, RECOGNITION_OFFSET};

/// The functions of CLOSE TRACK/SESSION.
const TRACK: u8 = 1;
const SESSION: u8 = 2;
const FINALISE_DVD_PLUS_R: u8 = 5;
const FINALISE_BD_R: u8 = 6;

/// Records the end of a session on the volume in `drive`, and then closes it.
pub fn close_volume(drive: &Drive, finalise: bool) -> Result<()> {
    let status = status(drive)?;
    let is_closed = !status.info.has_open_session && !status.info.is_blank;
    match status.method {
        _ if is_unrecorded(&status) => bail!("the disc is blank"),
        Ok(Method::Overwrite | Method::PseudoOverwrite) => {
            bail!("a disc that can be overwritten has no sessions, and needs no closing")
        }
        Err(_) if status.info.is_finalised => return Ok(()),
        Err(why) => bail!(why),
        Ok(_) if is_closed && !finalise => return Ok(()),
        Ok(_) => {}
    }
    ensure!(
        finalise || status.profile.has_later_sessions(),
        "a {} has only one session, so closing it finalises it; give --finalise",
        status.profile.name()
    );
    // An empty session cannot be closed, so finalising after a closed one records a short one.
    change(
        Disc::new(drive.clone(), status)?,
        &Default::default(),
        |tree| Ok(tree.end_session()?),
    )?;
    fill_reserved_track(drive).context("cannot record the reserved track")?;
    close(drive, finalise)
}

/// Gives a session whose first track is still blank its recognition sequence, and the anchor that
/// takes over from the one at 512 (UDF 6.11.3).
fn fill_reserved_track(drive: &Drive) -> Result<()> {
    const ANCHOR: u32 = 256;
    const OPEN_ANCHOR: u32 = 512;
    let status = status(drive)?;
    let start = status.sessions.last().map_or(0, |session| session.start);
    let track = drive.track_at(start)?;
    if track.next != Some(start) {
        return Ok(());
    }
    let mut sector = [0; SECTOR_LEN];
    drive.read(start + OPEN_ANCHOR, &mut sector, false)?;
    let anchor = Anchor::parse(&sector, start + OPEN_ANCHOR)?;
    let stamp = anchor.tag.stamp();
    let sectors = (ANCHOR + 1).next_multiple_of(status.packet);
    let mut bytes = vec![0; sectors as usize * SECTOR_LEN];
    let structure = if stamp.version > 2 {
        b"\0NSR03\x01"
    } else {
        b"\0NSR02\x01"
    };
    let recognition = bytes[RECOGNITION_OFFSET as usize..].chunks_mut(SECTOR_LEN);
    for (out, descriptor) in recognition.zip([b"\0BEA01\x01", structure, b"\0TEA01\x01"]) {
        out[..descriptor.len()].copy_from_slice(descriptor);
    }
    let out = &mut bytes[ANCHOR as usize * SECTOR_LEN..][..SECTOR_LEN];
    anchor.encode(&[], stamp, start + ANCHOR, out)?;
    // After a shorter track, the anchors at 512 and at the end have to do.
    let room = (track.end - start) / status.packet * status.packet;
    bytes.truncate(room as usize * SECTOR_LEN);
    drive.set_write_parameters(&status.write_parameters())?;
    drive.write(start, &bytes)?;
    Ok(drive.flush()?)
}

/// Closes the open tracks and their session. With `finalise`, no other session can follow.
pub(super) fn close(drive: &Drive, finalise: bool) -> Result<()> {
    let status = status(drive)?;
    let mut parameters = status.write_parameters();
    parameters.allows_next_session &= !finalise;
    drive.set_write_parameters(&parameters)?;
    for number in status.info.first_track..=status.info.last_track {
        let track = drive.track(number)?;
        let is_last = number == status.info.last_track;
        if track.next.is_some() && !is_last || is_last && !track.is_blank() {
            close_track(drive, number)?;
        }
    }
    close_session(drive, status.profile, finalise)
}

pub(super) fn close_track(drive: &Drive, number: u16) -> Result<()> {
    run(drive, TRACK, number).context("cannot close the track")
}

/// Discs that obey the write parameters are finalised by those, whatever `finalise` says.
pub(super) fn close_session(drive: &Drive, profile: Profile, finalise: bool) -> Result<()> {
    let function = match profile {
        Profile::DvdPlusR | Profile::DvdPlusRDualLayer if finalise => FINALISE_DVD_PLUS_R,
        Profile::BdR if finalise => FINALISE_BD_R,
        _ => SESSION,
    };
    run(drive, function, 0).context("cannot close the session")
}

fn run(drive: &Drive, function: u8, track: u16) -> Result<()> {
    drive.start_closing(function, track)?;
    wait(drive)
}
