// SPDX-License-Identifier: GPL-2.0

//! The file set descriptor sequence (4/8.3.1).

use super::disk::{cause, Disk};
use std::collections::{BTreeMap, HashSet};
use udf_core::format::address::Address;
use udf_core::format::allocation::LongAd;
use udf_core::format::file_set::FileSet;
use udf_core::format::tag::Descriptor;

/// The file sets of a logical volume.
#[derive(Default)]
pub struct FileSets {
    /// The prevailing descriptor of each, by its number. The last is the default (UDF 2.3.2).
    pub prevailing: BTreeMap<u32, (Address, FileSet)>,
    /// The blocks of all the descriptors.
    pub blocks: HashSet<Address>,
    /// The extents of the sequence: the first block and the length of each.
    pub extents: Vec<(Address, u32)>,
    /// Why there is no descriptor.
    pub fault: Option<String>,
}

impl FileSets {
    pub fn read(disk: &Disk) -> Self {
        let mut this = Self::default();
        let mut next = Some(disk.header.logical.file_set);
        while let Some(extent) = next.take() {
            next = this.read_extent(disk, extent);
        }
        this
    }

    fn read_extent(&mut self, disk: &Disk, extent: LongAd) -> Option<LongAd> {
        let start = Address::from(extent.location);
        let count = disk.medium.block_size.blocks_for(extent.byte_len()).max(1) as u32;
        self.extents.push((start, count));
        for at in (0..count).map(|index| start.plus(index)) {
            let set = match disk.parse(at, |raw| FileSet::parse(raw, at.block.0)) {
                Ok(set) if self.blocks.insert(at) => set,
                Err(error) if self.blocks.is_empty() => {
                    self.fault = Some(cause(error));
                    break;
                }
                _ => break,
            };
            let old = self.prevailing.entry(set.number.get()).or_insert((at, set));
            if old.1.descriptor_number.get() < set.descriptor_number.get() {
                *old = (at, set);
            }
            if set.next.address().is_some() {
                return Some(set.next);
            }
        }
        None
    }

    pub fn default_set(&self) -> Option<&(Address, FileSet)> {
        self.prevailing.values().next_back()
    }
}
