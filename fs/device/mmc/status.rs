// SPDX-License-Identifier: GPL-2.0

//! What a drive says about its disc.

use super::parameters::{COPY_PERMITTED, DATA, INCREMENTAL};
use super::{command, op, Data, Drive, Family, Outcome, Profile, Sense};
use crate::env::Vec;

/// More than any disc can have: a BD-R has 7927.
const MAX_TRACKS: u16 = 8192;
/// What ends a CD's packet and starts the next: run-out, link and run-in sectors.
const CD_LINK: u32 = 7;
/// The linking loss area that the write parameters ask for on DVD-R.
const DVD_LINK: u32 = 16;

/// Features of GET CONFIGURATION.
mod feature {
    pub(super) const RANDOM_WRITABLE: u16 = 0x20;
    pub(super) const INCREMENTAL_WRITABLE: u16 = 0x21;
    pub(super) const RESTRICTED_OVERWRITE: u16 = 0x26;
    pub(super) const DVD_PLUS_R: u16 = 0x2b;
    pub(super) const RIGID_RESTRICTED_OVERWRITE: u16 = 0x2c;
    pub(super) const PSEUDO_OVERWRITE: u16 = 0x38;
    pub(super) const DVD_PLUS_R_DUAL_LAYER: u16 = 0x3b;
}

/// The state of formatting in the background.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Background {
    /// Also where there is no such thing, or it has not been started.
    Finished,
    Suspended,
    Running,
}

/// The answer to READ DISC INFORMATION.
#[derive(Clone, Copy, Debug)]
pub struct DiscInfo {
    /// Nothing is recorded, and it is not formatted.
    pub is_blank: bool,
    /// No session can be added.
    pub is_finalised: bool,
    /// It can be blanked or formatted again.
    #[allow(dead_code, reason = "for the tools")]
    pub is_erasable: bool,
    /// The last session has something recorded, and is not closed.
    pub has_open_session: bool,
    /// How far a DVD+RW is formatted.
    pub background: Background,
    /// The number of the first track.
    pub first_track: u16,
    /// The number of the last, which may be blank.
    pub last_track: u16,
}

/// The answer to READ TRACK INFORMATION. Addresses are sectors.
#[derive(Clone, Copy, Debug, Default)]
pub struct Track {
    /// Its number.
    #[allow(dead_code, reason = "for the tools")]
    pub number: u16,
    /// The number of its session.
    pub session: u16,
    /// Its first sector.
    pub start: u32,
    /// The sector after the last that is recorded.
    pub recorded_end: u32,
    /// The next writable address, unless the track is closed.
    pub next: Option<u32>,
    /// The sector after the last that it can have.
    pub end: u32,
    /// The length of a CD's fixed packets.
    pub fixed_packet: Option<u32>,
    /// Whether a CD's sectors are of mode 2.
    pub is_mode_2: bool,
    /// The track mode in which packets are added to it.
    pub packet_mode: u8,
}

/// The recorded sectors of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Session {
    /// The first.
    pub start: u32,
    /// The one after the last.
    pub end: u32,
}

/// How a disc takes writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// Whole packets, anywhere and again.
    Overwrite,
    /// Whole packets at the next writable address, which each flush moves on by `link` sectors.
    Sequential {
        #[allow(missing_docs)]
        link: u32,
    },
    /// At the next writable address of any open track, or over what is recorded (UDF 6.15.1).
    PseudoOverwrite,
}

/// The state of a recordable disc.
pub struct Status {
    /// Its kind.
    pub profile: Profile,
    /// Its state as a whole.
    pub info: DiscInfo,
    /// Its last track, where sequential recording goes on.
    pub last_track: Track,
    /// The sessions that have something recorded.
    pub sessions: Vec<Session>,
    /// The sector after the last that it can have.
    pub capacity: u32,
    /// Less than that on a DVD-RW that has had a quick format.
    pub formatted: u32,
    /// Writes start and end at multiples of this many sectors.
    pub packet: u32,
    /// How it takes writes, or why it takes none.
    pub method: Result<Method, &'static str>,
}

impl Track {
    /// Whether nothing is recorded in it.
    pub fn is_blank(&self) -> bool {
        self.recorded_end <= self.start
    }
}

impl Drive {
    /// The state of the disc. `None` if it is not of a recordable kind.
    pub fn status(&self) -> Outcome<Option<Status>> {
        self.wait_until_ready()?;
        let header = self.configuration(0)?;
        let Some(profile) = Profile::from_number(u16::from_be_bytes([header[6], header[7]])) else {
            return Ok(None);
        };
        let info = self.disc_info()?;
        let mut last_track = self.track(info.last_track)?;
        if last_track.is_blank() && info.last_track > info.first_track {
            // A blank track has no mode yet, and one disc has only one (UDF 6.10.1.1).
            last_track.is_mode_2 = self.track(info.last_track.saturating_sub(1))?.is_mode_2;
        }
        let method = self.method(profile, &info, &last_track)?;
        let is_random = matches!(method, Ok(Method::Overwrite | Method::PseudoOverwrite));
        let (sessions, end) = if is_random && last_track.session <= 1 {
            let end = match (method, profile, last_track.next) {
                // In the intermediate state, a drive may leave out what is in the open session.
                (_, Profile::DvdRw, Some(next)) => self.capacity()?.max(next),
                (_, Profile::DvdPlusRw, _) if info.background != Background::Finished => {
                    self.capacity()?.max(self.capacities()?.whole_disc())
                }
                (Ok(Method::Overwrite), ..) => self.capacity()?,
                _ => last_track.end,
            };
            let whole = Vec::from_slice(&[Session { start: 0, end }]);
            (whole.map_err(|_| Sense::NO_ANSWER)?, end)
        } else {
            (self.sessions(&info)?, last_track.end)
        };
        let capacity = match profile {
            Profile::DvdRw if is_random => end.max(self.capacities()?.whole_disc()),
            _ => end,
        };
        let packet = match (profile.family(), last_track.fixed_packet) {
            (Family::Cd, Some(packet)) => packet,
            (Family::Cd, None) => 1,
            _ => profile.packet(),
        };
        Ok(Some(Status {
            profile,
            info,
            last_track,
            sessions,
            capacity,
            formatted: end,
            packet,
            method,
        }))
    }

    /// READ DISC INFORMATION.
    pub fn disc_info(&self) -> Outcome<DiscInfo> {
        let mut raw = [0; 34];
        let command = command(op::READ_DISC_INFORMATION, 0, 0, raw.len());
        self.run(&command, Data::In(&mut raw))?;
        let mut info = DiscInfo {
            is_blank: raw[2] & 3 == 0,
            is_finalised: raw[2] & 3 == 2,
            is_erasable: raw[2] & 0x10 != 0,
            has_open_session: raw[2] >> 2 & 3 == 1,
            background: match raw[7] & 3 {
                1 => Background::Suspended,
                2 => Background::Running,
                _ => Background::Finished,
            },
            first_track: raw[3].max(1).into(),
            last_track: u16::from_be_bytes([raw[11], raw[6]]).min(MAX_TRACKS),
        };
        // An incomplete disc ends with a track that can be written. CDEmu ends a track at each
        // flush, and names an earlier one as the last.
        if raw[2] & 3 == 1 && self.track(info.last_track)?.next.is_none() {
            let later = (info.last_track..=MAX_TRACKS).skip(1);
            let open = later
                .map_while(|number| Some((number, self.track(number).ok()?)))
                .find(|(_, track)| track.next.is_some());
            info.last_track = open.map_or(info.last_track, |(number, _)| number);
        }
        Ok(info)
    }

    /// The track that has `number`.
    pub fn track(&self, number: u16) -> Outcome<Track> {
        self.track_info(1, number.into())
    }

    /// The track that holds `sector`. Unlike its number, that outlasts the split of another.
    pub fn track_at(&self, sector: u32) -> Outcome<Track> {
        self.track_info(0, sector)
    }

    fn track_info(&self, address_type: u8, address: u32) -> Outcome<Track> {
        let mut raw = [0; 36];
        let command = command(op::READ_TRACK_INFORMATION, address_type, address, raw.len());
        self.run(&command, Data::In(&mut raw))?;
        let field = |at| crate::format::bytes::load(&raw, at).map_or(0, u32::from_be_bytes);
        let free = field(16);
        let packet = field(20);
        let is_blank = raw[6] & 0x40 != 0;
        let has_packets = !is_blank && raw[6] & 0x20 != 0;
        let is_fixed = raw[6] & 0x30 == 0x30;
        // Addresses are signed. A CD's first track has a pregap of 150 sectors before sector 0,
        // and that is where a drive that is set for session-at-once wants the next write.
        let address = |at| u32::try_from(field(at) as i32).unwrap_or(0);
        let size = field(24).saturating_sub(address(8).wrapping_sub(field(8)));
        let next = (raw[7] & 1 != 0).then_some(address(12).max(address(8)));
        // CDEmu gives every blank track the start 0.
        let start = match (address(8), next) {
            (0, Some(next)) if is_blank => next,
            (start, _) => start,
        };
        let last_recorded = (raw[7] & 2 != 0).then_some(field(28));
        let by_size = start.saturating_add(size);
        let end = match next {
            Some(next) if next == field(12) => next.saturating_add(free),
            // The free sectors may include that pregap.
            Some(next) => next.saturating_add(free).min(by_size),
            None => by_size,
        };
        let recorded_end = match last_recorded {
            _ if is_blank => start,
            Some(last) => last.saturating_add(1),
            None => next.unwrap_or(end),
        };
        Ok(Track {
            number: u16::from_be_bytes([raw[32], raw[2]]),
            session: u16::from_be_bytes([raw[33], raw[3]]),
            start,
            recorded_end,
            next,
            end,
            fixed_packet: (is_fixed && packet != 0).then_some(packet),
            is_mode_2: raw[6] & 0xf == 2,
            packet_mode: if has_packets {
                raw[5] & 0xf
            } else {
                raw[5] & COPY_PERMITTED | DATA | INCREMENTAL
            },
        })
    }

    fn sessions(&self, info: &DiscInfo) -> Outcome<Vec<Session>> {
        let mut sessions = Vec::new();
        let mut number = None;
        for index in info.first_track..=info.last_track {
            let track = self.track(index)?;
            let start = track.start;
            let end = track.recorded_end;
            if number.replace(track.session) != Some(track.session) {
                let pushed = sessions.push(Session { start, end: start });
                pushed.map_err(|_| Sense::NO_ANSWER)?;
            }
            if let Some(session) = sessions.last_mut().filter(|_| end > start) {
                session.end = end;
            }
        }
        sessions.retain(|session| session.end > session.start);
        Ok(sessions)
    }

    fn method(
        &self,
        profile: Profile,
        info: &DiscInfo,
        track: &Track,
    ) -> Outcome<Result<Method, &'static str>> {
        let overwrites = match profile {
            Profile::CdRw => track.fixed_packet.is_some() && track.next.is_none(),
            Profile::DvdRam | Profile::DvdRw | Profile::DvdPlusRw | Profile::BdRe => true,
            _ => false,
        };
        let link = match profile {
            Profile::CdR | Profile::CdRw if track.fixed_packet.is_none() => CD_LINK,
            Profile::DvdR | Profile::DvdRDualLayer | Profile::DvdRwSequential => DVD_LINK,
            _ => 0,
        };
        Ok(if overwrites && info.is_blank {
            Err("the disc is not formatted")
        } else if !overwrites && info.is_finalised {
            Err("the disc is finalised")
        } else if !self.can_record()? {
            Err("the drive cannot record this disc")
        } else if overwrites {
            Ok(Method::Overwrite)
        } else if self.is_pseudo_overwritable(info)? {
            Ok(Method::PseudoOverwrite)
        } else if track.next.is_none() {
            Err("the last track of the disc is closed or damaged")
        } else {
            Ok(Method::Sequential { link })
        })
    }

    /// Whether a recorded sector of the disc can be written again.
    pub(super) fn can_overwrite(&self) -> Outcome<bool> {
        for code in [
            feature::RANDOM_WRITABLE,
            feature::RESTRICTED_OVERWRITE,
            feature::RIGID_RESTRICTED_OVERWRITE,
        ] {
            if self.feature(code)?.is_some() {
                return Ok(true);
            }
        }
        Ok(self.feature(feature::PSEUDO_OVERWRITE)?.is_some() && !self.disc_info()?.is_blank)
    }

    /// Some drives call the feature current for a blank BD-R that has yet to be formatted for it.
    fn is_pseudo_overwritable(&self, info: &DiscInfo) -> Outcome<bool> {
        Ok(self.feature(feature::PSEUDO_OVERWRITE)?.is_some()
            && (!info.is_blank || self.capacities()?.is_formatted()))
    }

    fn can_record(&self) -> Outcome<bool> {
        for code in [
            feature::RANDOM_WRITABLE,
            feature::INCREMENTAL_WRITABLE,
            feature::RESTRICTED_OVERWRITE,
            feature::RIGID_RESTRICTED_OVERWRITE,
        ] {
            if self.feature(code)?.is_some() {
                return Ok(true);
            }
        }
        // A drive that only reads these has the feature too, without its first bit.
        for code in [feature::DVD_PLUS_R, feature::DVD_PLUS_R_DUAL_LAYER] {
            if self.feature(code)?.is_some_and(|flags| flags & 1 != 0) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The first byte of the description of feature `code`, if that is current.
    fn feature(&self, code: u16) -> Outcome<Option<u8>> {
        let raw = self.configuration(code)?;
        let is_current = u16::from_be_bytes([raw[8], raw[9]]) == code && raw[10] & 1 != 0;
        Ok(is_current.then_some(raw[12]))
    }

    /// The header of GET CONFIGURATION, and the start of `feature` if the drive has it.
    pub fn configuration(&self, feature: u16) -> Outcome<[u8; 16]> {
        const ONE_FEATURE: u8 = 2;
        let mut raw = [0; 16];
        let address = u32::from(feature) << 16;
        let command = command(op::GET_CONFIGURATION, ONE_FEATURE, address, raw.len());
        self.run(&command, Data::In(&mut raw))?;
        Ok(raw)
    }

    pub(super) fn capacity(&self) -> Outcome<u32> {
        let mut raw = [0; 8];
        self.run(&command(op::READ_CAPACITY, 0, 0, 0), Data::In(&mut raw))?;
        Ok(u32::from_be_bytes([raw[0], raw[1], raw[2], raw[3]]).saturating_add(1))
    }
}
