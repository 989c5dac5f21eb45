// SPDX-License-Identifier: GPL-2.0

//! Volume sets (6.6): the mounted volume describes every file, and others may hold the data.

use super::descriptors::{Described, DescriptorSet};
use super::layout::{VolumeDescriptor, SECTOR};
use super::{Iso, Options};
use crate::env::{self, Vec};
use crate::format::address::DeviceOffset;
use crate::format::error::{Error, Result};

/// The mounted volume's place in its set, and the other members that are at hand.
pub(super) struct VolumeSet {
    size: u16,
    own: u16,
    /// The sector of the mounted volume's main descriptor.
    sector: u64,
    others: Vec<(u16, env::Device)>,
}

impl VolumeSet {
    pub fn new(main: &Described) -> Self {
        Self {
            size: main.descriptor.set_size.get(),
            own: main.descriptor.sequence_number.get(),
            sector: main.sector,
            others: Vec::new(),
        }
    }
}

/// The volume set identifier of the descriptor in `sector` (8.4.19).
fn set_identifier(device: &env::Device, sector: u64) -> Result<[u8; 128]> {
    let mut identifier = [0; 128];
    let descriptor = DeviceOffset(sector.saturating_mul(SECTOR));
    // The root's record ends with an identifier of one byte.
    let at = descriptor.plus(VolumeDescriptor::SIZE as u64).plus(1u8);
    device.read(at, &mut identifier)?;
    Ok(identifier)
}

impl Iso {
    /// Makes the files on `device`, another member of the volume set, readable.
    pub fn add_member(&mut self, device: env::Device) -> Result {
        let descriptors = DescriptorSet::read(&device, &Options::default())?;
        let main = descriptors.main()?;
        let number = main.descriptor.sequence_number.get();
        if set_identifier(&device, main.sector)? != set_identifier(&self.device, self.set.sector)?
            || main.block_size()? != self.block_size
        {
            return Err(Error::Invalid("a device belongs to another volume set"));
        }
        if number > self.set.size {
            return Err(Error::Invalid(
                "mount the last volume of the set, and name the others with device=",
            ));
        }
        if number == self.set.own || self.member(Some(number)).is_ok() {
            return Err(Error::Invalid("a volume of the set is given twice"));
        }
        self.set.others.push((number, device))
    }

    /// The root lies on the mounted volume, so its `number` overrules the descriptor's.
    pub(super) fn take_as_own(&mut self, number: u16) {
        if self.other_member(number).is_some() {
            self.device.report(format_args!(
                "its descriptor and its root disagree on its number in a volume set"
            ));
            self.set.own = number;
        }
    }

    /// `number`, if it is that of another member. Single discs often record rubbish there.
    pub(super) fn other_member(&self, number: u16) -> Option<u16> {
        let VolumeSet { size, own, .. } = self.set;
        let in_set = |number| (1..=size).contains(&number);
        (number != own && in_set(number) && in_set(own)).then_some(number)
    }

    /// The device of another member, or of the mounted volume.
    pub(super) fn member(&self, number: Option<u16>) -> Result<&env::Device> {
        let Some(number) = number else {
            return Ok(&self.device);
        };
        let found = self.set.others.iter().find(|(other, _)| *other == number);
        let (_, device) = found.ok_or(Error::MissingVolume(number))?;
        Ok(device)
    }
}
