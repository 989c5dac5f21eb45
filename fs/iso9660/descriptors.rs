// SPDX-License-Identifier: GPL-2.0

//! The volume descriptor set (6.7.1).

use super::high_sierra;
use super::layout::{VolumeDescriptor, SECTOR};
use super::options::{Hierarchy, Options};
use crate::env::{self, Vec};
use crate::format::address::{BlockSize, DeviceOffset};
use crate::format::error::{Error, Result, Structure};
use zerocopy::IntoBytes;

const SYSTEM_AREA_SECTORS: u64 = 16;
const MAX_SESSIONS: u32 = 99;
/// The standard sets no limit. Real sets have fewer than ten.
const MAX_DESCRIPTORS: u64 = 128;

/// A descriptor that identifies a directory hierarchy.
#[derive(Clone, Copy, Debug)]
pub struct Described {
    /// Its logical sector.
    pub sector: u64,
    /// Its content.
    pub descriptor: VolumeDescriptor,
}

impl Described {
    pub(super) fn block_size(&self) -> Result<BlockSize> {
        let size = BlockSize::new(self.descriptor.block_size.get().into());
        let why = "the logical block size is not 512, 1024 or 2048";
        size.filter(|&size| size <= BlockSize::OPTICAL)
            .ok_or(Structure::IsoVolume.damaged(self.sector, why))
    }
}

/// The primary, supplementary and enhanced descriptors of one session, in their order.
pub struct DescriptorSet(pub Vec<Described>);

impl DescriptorSet {
    /// Reads the set of the session that `options` choose. It is empty if there is none.
    pub fn read(device: &env::Device, options: &Options) -> Result<Self> {
        let first = session_sector(device, options)?.saturating_add(SYSTEM_AREA_SECTORS);
        let end = first.saturating_add(MAX_DESCRIPTORS);
        let mut set = Vec::new();
        for sector in first..end.min(device.size() / SECTOR) {
            let mut descriptor = VolumeDescriptor::default();
            let at = DeviceOffset(sector.saturating_mul(SECTOR));
            device.read(at, descriptor.as_mut_bytes())?;
            if descriptor.standard != *b"CD001" {
                match high_sierra::read_descriptor(&**device, at)? {
                    Some(converted) => descriptor = converted,
                    None => break,
                }
            }
            match descriptor.kind {
                VolumeDescriptor::PRIMARY | VolumeDescriptor::SUPPLEMENTARY => {
                    set.push(Described { sector, descriptor })?;
                }
                VolumeDescriptor::TERMINATOR => break,
                _ => {}
            }
        }
        Ok(Self(set))
    }

    /// The descriptor of `hierarchy`.
    pub fn find(&self, hierarchy: Hierarchy) -> Option<&Described> {
        let ordinal = match hierarchy {
            Hierarchy::Supplementary(ordinal) => ordinal.checked_sub(1)?,
            _ => 0,
        };
        let matches = |Described { descriptor, .. }: &&Described| {
            let primary = descriptor.kind == VolumeDescriptor::PRIMARY;
            match hierarchy {
                Hierarchy::Primary => primary,
                Hierarchy::Supplementary(_) => !primary && !descriptor.is_enhanced(),
                Hierarchy::Enhanced => descriptor.is_enhanced(),
            }
        };
        self.0.iter().filter(matches).nth(ordinal as usize)
    }

    /// The first Joliet descriptor.
    pub fn joliet(&self) -> Option<&Described> {
        self.0.iter().find(|found| found.descriptor.is_joliet())
    }

    /// The primary descriptor, or the first of a set that lacks it.
    pub fn main(&self) -> Result<&Described> {
        let main = self.find(Hierarchy::Primary).or(self.0.first());
        main.ok_or(Error::Unrecognised("no ISO 9660 volume descriptor"))
    }
}

fn session_sector(device: &env::Device, options: &Options) -> Result<u64> {
    if let Some(sector) = options.sbsector {
        return Ok(sector.into());
    }
    if options.session >= Some(MAX_SESSIONS) {
        return Err(Error::Invalid(
            "session= is above 98, the last that a disc can have",
        ));
    }
    // Drives count sessions from 1.
    let number = options.session.map(|session| session.saturating_add(1));
    Ok(device.session_start(number)?.unwrap_or_default().0 / SECTOR)
}
