// SPDX-License-Identifier: GPL-2.0

//! The write parameters page, which says how a CD, a DVD-R or an unformatted DVD-RW is recorded.

use super::{command, op, Data, Drive, Family, Outcome, Profile, Status};

/// The bits of a track's mode.
pub(super) const DATA: u8 = 1 << 2;
pub(super) const COPY_PERMITTED: u8 = 1 << 1;
pub(super) const INCREMENTAL: u8 = 1;

/// The page, as far as it varies.
#[derive(Clone, Copy, Debug)]
pub struct WriteParameters {
    /// Whether a flush ends the track, as opposed to a packet.
    pub is_track_at_once: bool,
    /// The sectors of each packet, if they are fixed.
    pub fixed_packet: Option<u32>,
    /// Whether closing the session leaves room for another.
    pub allows_next_session: bool,
    profile: Profile,
    track_mode: u8,
    is_mode_2: bool,
}

impl Status {
    /// The parameters that continue the last track in packets.
    pub fn write_parameters(&self) -> WriteParameters {
        let is_dvd_r = matches!(self.profile, Profile::DvdR | Profile::DvdRDualLayer);
        WriteParameters {
            is_track_at_once: false,
            fixed_packet: (self.packet > 1).then_some(self.packet),
            allows_next_session: self.profile.has_later_sessions(),
            profile: self.profile,
            // The mode of a track cannot change. Some drives insist on mode 5 for a DVD-R.
            track_mode: if is_dvd_r {
                DATA | INCREMENTAL
            } else {
                self.last_track.packet_mode
            },
            is_mode_2: self.last_track.is_mode_2,
        }
    }
}

impl Drive {
    /// Sets the page, on the discs that obey it.
    pub fn set_write_parameters(&self, wanted: &WriteParameters) -> Outcome {
        const HEADER: usize = 8;
        const PAGE: u8 = 5;
        const NO_BLOCK_DESCRIPTORS: u8 = 1 << 3;
        const PAGE_FORMAT: u8 = 1 << 4;
        const UNDERRUN_FREE: u8 = 1 << 6;
        const LINK_SIZE_VALID: u8 = 1 << 5;
        const TRACK_AT_ONCE: u8 = 1;
        const NEXT_SESSION_ALLOWED: u8 = 3 << 6;
        const FIXED_PACKETS: u8 = 1 << 5;
        if !wanted.profile.has_write_parameters() {
            return Ok(());
        }
        let mut list = [0; 64];
        let page = u32::from(PAGE) << 24;
        let sense = command(op::MODE_SENSE, NO_BLOCK_DESCRIPTORS, page, list.len());
        self.run(&sense, Data::In(&mut list))?;
        // Drives differ in the length of the page.
        let len = usize::from(list[HEADER + 1]).saturating_add(HEADER + 2);

        let is_dvd = wanted.profile.family() == Family::Dvd;
        let flag = |on: bool, bits: u8| if on { bits } else { 0 };
        list[..HEADER].fill(0);
        list[HEADER] = PAGE;
        list[HEADER + 2..].fill(0);
        list[HEADER + 2] = UNDERRUN_FREE
            | flag(is_dvd, LINK_SIZE_VALID)
            | flag(wanted.is_track_at_once, TRACK_AT_ONCE);
        list[HEADER + 3] = flag(wanted.allows_next_session, NEXT_SESSION_ALLOWED)
            | flag(wanted.fixed_packet.is_some(), FIXED_PACKETS)
            | if wanted.is_track_at_once {
                DATA
            } else {
                wanted.track_mode
            };
        // One disc has either mode 1 or mode 2 form 1 (UDF 6.10.1.1).
        list[HEADER + 4] = if wanted.is_mode_2 { 10 } else { 8 };
        list[HEADER + 5] = flag(is_dvd, 16);
        list[HEADER + 8] = flag(wanted.is_mode_2, 0x20);
        let packet = wanted.fixed_packet.unwrap_or(0);
        list[HEADER + 10..HEADER + 14].copy_from_slice(&packet.to_be_bytes());
        // The default audio pause, and the subheader's submode.
        list[HEADER + 15] = 150;
        list[HEADER + 50] = flag(wanted.is_mode_2, 8);
        let list = list.get(..len).unwrap_or(&list);
        let select = command(op::MODE_SELECT, PAGE_FORMAT, 0, list.len());
        self.run(&select, Data::Out(list))
    }
}
