// SPDX-License-Identifier: GPL-2.0

//! The formats of a disc, and those that are finished while it is in use.
//!
//! A DVD+RW is formatted in the background (UDF 6.13.2.2). A DVD-RW that has had a quick format
//! takes writes only as far as it is formatted, and grows on request.

use super::{command, op, Background, Data, Drive, Outcome, Profile, Status};
use crate::env::atomic::{AtomicBool, AtomicU32, Ordering};

/// The function of CLOSE TRACK/SESSION that leaves a disc fit for drives that only read.
const CLOSE_SESSION: u8 = 2;
/// A DVD-RW grows by 64 MiB, which takes half a minute at double speed.
const GROWTH: u32 = 32 << 10;

/// The types of format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, dead_code, reason = "some are for the tools")]
pub enum FormatType {
    /// The whole disc, with the default spare area if it has one.
    Full = 0x00,
    /// A CD-RW or a DVD-RW, in fixed packets.
    Packets = 0x10,
    QuickGrow = 0x13,
    Quick = 0x15,
    Background = 0x26,
}

/// A format that a drive offers, or is asked for.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    /// Its type.
    pub kind: FormatType,
    /// The size of the disc, or what is added to it.
    pub sectors: u32,
    /// A variant of the type, on Blu-ray.
    pub sub_type: u8,
    /// The meaning depends on the type.
    pub parameter: u32,
    /// Whether a DVD-RAM keeps its list of defects, and is not searched for more.
    pub skips_certification: bool,
}

/// The answer to READ FORMAT CAPACITIES.
pub struct Capacities([u8; 252]);

impl Capacities {
    /// Whether the disc has a finished format, of all or part of it.
    pub fn is_formatted(&self) -> bool {
        self.0[8] & 3 == 2
    }

    /// Whether a DVD-RW has had a quick format, and its session has not been closed since.
    fn is_intermediate(&self) -> bool {
        self.0[8] & 3 == 3
    }

    /// The first offer of type `kind`.
    pub fn offer(&self, kind: FormatType) -> Option<Format> {
        // The first descriptor is that of the present format.
        let descriptors = self.0[4..].chunks(8).take(usize::from(self.0[3]) / 8);
        descriptors
            .skip(1)
            .find_map(|descriptor| match *descriptor {
                [a, b, c, d, code, x, y, z] if code >> 2 == kind as u8 => Some(Format {
                    kind,
                    sectors: u32::from_be_bytes([a, b, c, d]),
                    sub_type: 0,
                    parameter: u32::from_be_bytes([0, x, y, z]),
                    skips_certification: false,
                }),
                _ => None,
            })
    }

    /// The size of a DVD-RW or a DVD+RW once all of it is formatted, or 0.
    pub fn whole_disc(&self) -> u32 {
        use FormatType::{Background, Full, Packets, Quick};
        let mut offers = [Background, Full, Packets, Quick].into_iter();
        let offer = offers.find_map(|kind| self.offer(kind));
        offer.map_or(0, |offer| offer.sectors)
    }
}

impl Drive {
    /// READ FORMAT CAPACITIES.
    pub fn capacities(&self) -> Outcome<Capacities> {
        let mut list = [0; 252];
        let command = command(op::READ_FORMAT_CAPACITIES, 0, 0, list.len());
        self.run(&command, Data::In(&mut list))?;
        Ok(Capacities(list))
    }

    /// Starts FORMAT UNIT, and does not wait for it.
    pub fn start_formatting(&self, format: &Format) -> Outcome {
        const HAS_PARAMETERS: u8 = 0x11;
        const COMPLETE_LIST: u8 = 1 << 3;
        const IMMEDIATE: u8 = 1 << 1;
        const NO_CERTIFICATION: u8 = 1 << 7 | 1 << 5;
        let flag = |bits: u8| if format.skips_certification { bits } else { 0 };
        let [a, b, c, d] = format.sectors.to_be_bytes();
        let [_, x, y, z] = format.parameter.to_be_bytes();
        let kind = (format.kind as u8) << 2 | format.sub_type;
        let options = IMMEDIATE | flag(NO_CERTIFICATION);
        let list = [0, options, 0, 8, a, b, c, d, kind, x, y, z];
        let flags = HAS_PARAMETERS | flag(COMPLETE_LIST);
        self.run(&[op::FORMAT_UNIT, flags, 0, 0, 0, 0], Data::Out(&list))
    }

    /// Lets the formatting of a DVD+RW go on, if it has been suspended.
    pub fn resume_formatting(&self) -> Outcome {
        const RESTART: u32 = 1;
        if self.disc_info()?.background != Background::Suspended {
            return Ok(());
        }
        self.start_formatting(&Format {
            kind: FormatType::Background,
            // This stands for the whole disc.
            sectors: u32::MAX,
            sub_type: 0,
            parameter: RESTART,
            skips_certification: false,
        })?;
        self.wait_until_ready()
    }

    /// Suspends the formatting of a DVD+RW, which cannot be ejected while that runs.
    pub fn suspend_formatting(&self) -> Outcome {
        if self.disc_info()?.background == Background::Running {
            self.start_closing(CLOSE_SESSION, 0)?;
        }
        self.wait_until_ready()
    }

    /// Ends the intermediate state of a DVD-RW, in which only a recorder can read it.
    pub fn end_quick_format(&self) -> Outcome {
        if self.capacities()?.is_intermediate() {
            self.start_closing(CLOSE_SESSION, 0)?;
        }
        self.wait_until_ready()
    }

    /// Formats a DVD-RW up to sector `end` at least, if the drive can. Returns how far it is.
    pub fn grow_format(&self, end: u32) -> Outcome<u32> {
        self.flush()?;
        let mut before = 0;
        loop {
            self.end_quick_format()?;
            let formatted = self.capacity()?;
            let offer = self.capacities()?.offer(FormatType::QuickGrow);
            let is_needed = |offer: &Format| offer.sectors > 0 && formatted < end;
            let Some(mut format) = offer.filter(|offer| is_needed(offer) && formatted > before)
            else {
                return Ok(formatted);
            };
            // The last step takes the anchors at the end along.
            if format.sectors >= 2 * GROWTH {
                format.sectors = GROWTH;
            }
            self.start_formatting(&format)?;
            self.wait_until_ready()?;
            before = formatted;
        }
    }
}

/// How far the format of a mounted disc has come.
pub(super) struct Formatting {
    profile: Profile,
    capacity: u32,
    /// Writes up to this sector need nothing done first.
    ready: AtomicU32,
    has_told_of_end: AtomicBool,
}

impl Formatting {
    pub(super) fn new(status: &Status) -> Self {
        let ready = match status.info.background {
            Background::Finished => status.formatted,
            Background::Suspended | Background::Running => 0,
        };
        Self {
            profile: status.profile,
            capacity: status.capacity,
            ready: AtomicU32::new(ready),
            has_told_of_end: AtomicBool::new(false),
        }
    }

    /// Whether the sectors before `end` can be written without [`Self::reach`].
    pub(super) fn covers(&self, end: u32) -> bool {
        end <= self.ready.load(Ordering::Relaxed)
    }

    /// Has the drive make the sectors before `end` writable.
    pub(super) fn reach(&self, drive: &Drive, end: u32) -> Outcome {
        let ready = match self.profile {
            Profile::DvdRw => drive.grow_format(end)?.max(end),
            Profile::DvdPlusRw => drive.resume_formatting().map(|()| self.capacity)?,
            _ => self.capacity,
        };
        self.ready.store(ready, Ordering::Relaxed);
        Ok(())
    }

    /// Says yes once, when a disc that is formatted while in use is found to be whole.
    pub(super) fn take_end(&self, drive: &Drive) -> Outcome<bool> {
        let has_ended = match self.profile {
            _ if self.has_told_of_end.load(Ordering::Relaxed) => false,
            Profile::DvdRw => self.covers(self.capacity),
            Profile::DvdPlusRw => drive.disc_info()?.background == Background::Finished,
            _ => false,
        };
        Ok(has_ended && !self.has_told_of_end.swap(true, Ordering::Relaxed))
    }
}
