// SPDX-License-Identifier: GPL-2.0

//! Logical volumes whose partitions lie on several members of a volume set (3/8.6, 4/8.2).
//!
//! The last member describes the logical volume, and in UDF the first does too. The sectors of
//! each other member follow at a base of their own, so that a sector number names the device.

use super::recognition::recognise;
use super::sequence::Descriptors;
use crate::env::{self, Boxed, Device, Vec};
use crate::format::address::Sector;
use crate::format::error::{Error, Result, Structure};
use crate::format::partition_map::PartitionMap;
use crate::volume::medium::Backend;
use crate::volume::partition::Physical;
use crate::volume::{Options, Volume};

/// A partition's start and a block in it have 32 bits each, and their sum has 33.
const MEMBER_SHIFT: u32 = 33;
const MOUNT_LAST: &str = "mount the last volume of the set, and name the others with device=";

/// A member other than the mounted one.
pub(in crate::volume) struct Member {
    pub(in crate::volume) device: Device,
    descriptors: Boxed<Descriptors>,
}

impl Member {
    pub(in crate::volume) fn number(&self) -> u16 {
        self.descriptors.primary.volume_sequence.get()
    }
}

/// The first sector of member `number`.
pub(in crate::volume) fn base(number: u16) -> Sector {
    Sector(u64::from(number) << MEMBER_SHIFT)
}

/// The member that holds `sector`, or 0 for the mounted one.
pub(in crate::volume) fn member_of(sector: Sector) -> u16 {
    (sector.0 >> MEMBER_SHIFT) as u16
}

impl Descriptors {
    /// The other member that `map` names, or 0. Outside a set the number is often rubbish.
    pub(in crate::volume) fn member_for(&self, map: &PartitionMap) -> u16 {
        let (number, _) = map.target();
        let size = self.primary.max_volume_sequence.get();
        if size > 1 && number <= size && number != self.primary.volume_sequence.get() {
            number
        } else {
            0
        }
    }

    /// Whether a partition of the logical volume lies on the other member `number`.
    fn has_map_on(&self, number: u16) -> bool {
        self.maps.iter().any(|map| self.member_for(map) == number)
    }

    /// The member that every map names, if it is another and this one has all their partitions.
    fn misnumbered_as(&self) -> Option<u16> {
        let number = self.member_for(self.maps.first()?);
        let is_here = |map: &PartitionMap| {
            self.member_for(map) == number && self.partition(map.target().1).is_some()
        };
        (number != 0 && self.maps.iter().all(is_here)).then_some(number)
    }

    /// Whether a later member of the set has superseded this one.
    pub(in crate::volume) fn is_early_member(&self) -> bool {
        (1..self.primary.max_volume_sequence.get()).contains(&self.primary.volume_sequence.get())
    }
}

impl Volume {
    /// Takes `devices` as the other members of the set.
    #[inline(never)]
    pub(in crate::volume) fn add_members(&mut self, mut devices: Vec<Device>) -> Result {
        if let (Some(number), []) = (self.descriptors.misnumbered_as(), &*devices) {
            self.descriptors.primary.volume_sequence = number.into();
            self.only_read("its descriptors disagree on its number in a volume set");
        }
        while let Some(device) = devices.pop() {
            let member = self.check_member(device)?;
            let mut members = match core::mem::replace(&mut self.medium.backend, Backend::Plain) {
                Backend::Set(members) => members,
                _ => Vec::new(),
            };
            members.push(member)?;
            self.medium.backend = Backend::Set(members);
        }
        let descriptors = &self.descriptors;
        if descriptors.maps.is_empty() {
            return Err(Error::Invalid(MOUNT_LAST));
        }
        if descriptors.is_early_member() || !self.medium.members().is_empty() {
            self.forbid_writing("it belongs to a set of volumes");
        }
        Ok(())
    }

    /// The sectors of the physical or sparable `map`, on whichever member, and that device's size.
    #[inline(never)]
    pub(in crate::volume) fn locate(&self, map: &PartitionMap) -> Result<(Boxed<Physical>, u64)> {
        let member = self.descriptors.member_for(map);
        let (descriptors, device) = match (member, map) {
            (0, _) => (&self.descriptors, self.medium.device()),
            (_, PartitionMap::Physical(_)) => {
                let member = self.medium.member(member)?;
                (&member.descriptors, &member.device)
            }
            _ => return Err(Error::Unsupported("a sparable partition on another volume")),
        };
        let location = self.descriptors.logical.tag.location.get();
        let why = "a map names a partition that has no descriptor";
        let descriptor = descriptors.partition(map.target().1);
        let &descriptor = descriptor.ok_or(Structure::LogicalVolume.damaged(location, why))?;
        let physical = Physical {
            descriptor,
            member,
            reach: descriptor.len.get(),
        };
        Ok((env::boxed(physical)?, device.size()))
    }

    #[inline(never)]
    fn check_member(&self, device: Device) -> Result<Member> {
        let options = Options {
            block_size: Some(self.block_size()),
            ..Options::default()
        };
        let (_, descriptors) = recognise(&device, &options)?;
        let own = &self.descriptors.primary;
        let other = &descriptors.primary;
        let number = other.volume_sequence.get();
        let fault = if other.volume_set_id != own.volume_set_id || number == 0 {
            "a device belongs to another volume set"
        } else if number > own.volume_sequence.get() && !self.descriptors.has_map_on(number) {
            MOUNT_LAST
        } else if number == own.volume_sequence.get() || self.medium.member(number).is_ok() {
            "a volume of the set is given twice"
        } else {
            return Ok(Member {
                device,
                descriptors,
            });
        };
        Err(Error::Invalid(fault))
    }
}
