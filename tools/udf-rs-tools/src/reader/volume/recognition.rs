// SPDX-License-Identifier: GPL-2.0

//! The volume recognition sequence and its boot descriptors (ECMA-167 part 2).

use super::anchor;
use super::medium::{is_blank, Medium, Patch};
use crate::reader::{Kind, Report};
use udf_core::format::address::{DeviceOffset, Sector};
use udf_core::format::bytes;
use udf_core::format::volume::{Boot, Recognition, RECOGNITION_LEN, RECOGNITION_OFFSET};
use zerocopy::IntoBytes;

const KNOWN: [&[u8; 5]; 7] = [
    b"BEA01", b"BOOT2", b"CD001", b"CDW02", b"NSR02", b"NSR03", b"TEA01",
];
const MOST_DESCRIPTORS: u64 = 64;

/// The volume structure descriptors, in order.
pub struct Sequence {
    first: u64,
    step: u64,
    identifiers: Vec<[u8; 5]>,
    /// The boot descriptors, each with its sector.
    pub boot: Vec<(Sector, Boot)>,
}

impl Sequence {
    pub fn read(medium: &Medium) -> Self {
        let step = medium.block_size.get().max(RECOGNITION_LEN);
        let usual = Self::read_spaced(medium, step.into());
        // Windows keeps the descriptors 2048 bytes apart on larger sectors too.
        let packed = Self::read_spaced(medium, RECOGNITION_LEN.into());
        if packed.names_udf() && packed.identifiers.len() > usual.identifiers.len() {
            packed
        } else {
            usual
        }
    }

    fn read_spaced(medium: &Medium, step: u64) -> Self {
        let mut this = Self {
            first: medium.block_size.bytes(medium.start) + RECOGNITION_OFFSET,
            step,
            identifiers: Vec::new(),
            boot: Vec::new(),
        };
        for at in (0..MOST_DESCRIPTORS).map(|index| this.first + index * step) {
            let mut raw = [0; Boot::SIZE];
            let read = medium.device.read(DeviceOffset(at), &mut raw).ok();
            let boot = read.and_then(|()| bytes::load::<Boot>(&raw, 0));
            let Some(boot) = boot.filter(|boot| KNOWN.contains(&&boot.header.identifier)) else {
                break;
            };
            this.identifiers.push(boot.header.identifier);
            if &boot.header.identifier == b"BOOT2" {
                let sector = Sector(medium.block_size.blocks_in(at));
                this.boot.push((sector, boot));
            }
        }
        this
    }

    fn position(&self, prefix: &[u8]) -> Option<usize> {
        let mut all = self.identifiers.iter();
        all.position(|identifier| identifier.starts_with(prefix))
    }

    pub fn names_udf(&self) -> bool {
        self.position(b"NSR0").is_some()
    }

    pub fn names_iso9660(&self) -> bool {
        self.position(b"CD001").is_some()
    }

    /// Whether there is an extended area, which a plain ISO 9660 volume lacks.
    pub fn is_extended(&self) -> bool {
        self.position(b"BEA01").is_some() || self.names_udf()
    }

    pub fn is_whole(&self) -> bool {
        let order = [&b"BEA01"[..], b"NSR0", b"TEA01"].map(|name| self.position(name));
        order[0].is_some() && order.is_sorted()
    }

    /// Whether the session starts with a blank track, after which its anchor lies.
    pub fn is_in_reserved_track(&self, medium: &Medium) -> bool {
        self.identifiers.is_empty()
            && anchor::leading(medium).is_empty()
            && !anchor::intermediate(medium).is_empty()
    }

    /// The sectors that the sequence takes.
    pub fn span(&self, medium: &Medium) -> std::ops::Range<u64> {
        let end = self.first + self.step * self.identifiers.len() as u64;
        medium.block_size.blocks_in(self.first)..medium.block_size.blocks_for(end)
    }

    /// Checks the sequence of a volume whose descriptors have `version`.
    pub fn check(&self, medium: &Medium, version: u16, report: &mut Report) -> Option<Patch> {
        self.check_boot(medium, report);
        let place = Sector(self.span(medium).start);
        if self.is_whole() {
            let after = medium.sector(Sector(self.span(medium).end));
            if version > 2 && after.is_ok_and(|after| !is_blank(&after)) {
                let message = "the sector after the recognition sequence is not blank";
                report.note(place, "UDF 2.1.7", message);
            }
            return None;
        }
        let message = "the recognition sequence lacks BEA01, NSR or TEA01";
        report.fault(Kind::Recognition, place, "UDF 2.1.7", message);
        Some(self.rebuilt(medium, version))
    }

    /// The descriptors before the extended area and the sound boot descriptors stay.
    fn rebuilt(&self, medium: &Medium, version: u16) -> Patch {
        let foreign = self.identifiers.iter();
        let kept = foreign.take_while(|name| name.starts_with(b"CD")).count() as u64;
        let step = medium.block_size.get().max(RECOGNITION_LEN) as usize;
        let descriptor = |identifier: &[u8; 5]| {
            let mut out = vec![0; step];
            out[..Recognition::SIZE].copy_from_slice(&[&[0], &identifier[..], &[1]].concat());
            out
        };
        let mut out = descriptor(b"BEA01");
        out.extend(descriptor(if version > 2 { b"NSR03" } else { b"NSR02" }));
        for (_, boot) in &self.boot {
            let end = out.len() + step;
            out.extend(boot.as_bytes());
            out.resize(end, 0);
        }
        out.extend(descriptor(b"TEA01"));
        let at = self.first + kept * step as u64;
        (Sector(medium.block_size.blocks_in(at)), out)
    }

    fn check_boot(&self, medium: &Medium, report: &mut Report) {
        for &(sector, boot) in &self.boot {
            let location = u64::from(boot.location.get());
            let len = boot.len.get();
            if boot.header.kind != 0 || boot.header.version != 1 {
                let message = "the boot descriptor has an unknown type or version";
                report.fault(Kind::Boot, sector, "2/9.4.3", message);
            } else if location + medium.block_size.blocks_for(len) > medium.end.0 && len != 0 {
                let message = "the boot extent passes the end of the volume";
                report.fault(Kind::Boot, sector, "2/9.4.7", message);
            } else if len == 0 && location != 0 {
                report.note(sector, "2/9.4.7", "an empty boot extent has a location");
            }
        }
    }
}
