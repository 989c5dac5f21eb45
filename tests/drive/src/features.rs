// SPDX-License-Identifier: GPL-2.0

//! GET CONFIGURATION: what the drive can do, and what it can do with its disc.

use crate::answers::{counted, Answer};
use crate::disc::{Disc, Kind};
use crate::number;
use crate::settings::Firmware;

const PROFILES: [u16; 12] = [
    0x43, 0x41, 0x2b, 0x1b, 0x1a, 0x15, 0x14, 0x13, 0x12, 0x11, 0x0a, 0x09,
];

pub fn configuration(command: &[u8], disc: Option<&Disc>, firmware: Firmware) -> Answer {
    let has = |test: fn(&Disc) -> bool| disc.is_some_and(test);
    let profile = disc.map_or(0, Disc::profile);
    let profiles = PROFILES.map(|it| [0, it as u8, (it == profile).into(), 0]);
    let is_random = has(|d| d.is_overwritable() && !matches!(d.kind, Kind::CdRw | Kind::DvdRw));
    let is_cd = has(|d| d.kind.is_cd() && !d.is_formatted && !d.is_finalised);
    let is_dvd_r = matches!(profile, 0x11 | 0x14 | 0x15);
    let is_incremental = has(|d| d.kind.is_cd() && !d.is_formatted)
        || is_dvd_r && !has(|d| d.is_blanked_minimally)
        || profile == 0x41;
    let is_pow = has(|d| d.is_pseudo_overwritable)
        || firmware.calls_blank_bd_r_pow && has(|d| d.kind == Kind::BdR && d.is_blank());
    let link = disc.map_or(0, Disc::link) as u8;
    let features: [(u16, bool, &[u8]); 14] = [
        (0x00, true, &profiles.concat()),
        // The core feature, which names SCSI.
        (0x01, true, &[0, 0, 0, 1, 1, 0, 0, 0]),
        (0x20, is_random, &[0, 0, 0, 0, 0, 0, 8, 0, 0, 16, 0, 0]),
        (0x21, is_incremental, &[5, 0, 1, 1, link, 0, 0, 0]),
        (0x23, has(|d| !d.format_offers().is_empty()), &[0; 8]),
        (0x26, has(|d| d.kind == Kind::CdRw && d.is_formatted), &[]),
        (0x2a, profile == 0x1a, &[1, 0, 0, 0]),
        (0x2b, profile == 0x1b, &[1, 0, 0, 0]),
        (0x2c, profile == 0x13, &[3, 0, 0, 0]),
        // Track-at-once, session-at-once, and the same for DVD-R.
        (0x2d, is_cd, &[0x42, 0, 5, 0]),
        (0x2e, is_cd, &[0x62, 0, 1, 0]),
        (0x2f, is_dvd_r, &[0x4a, 0, 0, 0]),
        (0x38, is_pow, &[0; 4]),
        (0x3b, profile == 0x2b, &[1, 0, 0, 0]),
    ];
    let mut answer = vec![0; 6];
    answer.extend(profile.to_be_bytes());
    let first = number(&command[2..4]) as u16;
    for (code, is_current, description) in features {
        let is_wanted = match command[1] & 3 {
            _ if code == 0x2d && !firmware.has_track_at_once => false,
            0 => code >= first,
            1 => code >= first && is_current,
            _ => code == first,
        };
        if is_wanted {
            answer.extend(code.to_be_bytes());
            answer.extend([is_current.into(), description.len() as u8]);
            answer.extend(description);
        }
    }
    counted(answer, 4)
}
