// SPDX-License-Identifier: GPL-2.0

//! Records of free space (4/14.11, 4/14.12).

use super::allocation::ShortAd;
use super::bytes::{recorded, Le32};
use super::entry::{file_type, IcbTag};
use super::error::Result;
use super::tag::{descriptors, Descriptor, Stamp, Tag};

recorded! {
    /// Space bitmap descriptor. `bytes` bytes follow, in which a set bit is a free block.
    ///
    /// Seal it without them: the CRC covers only the two counts (UDF 2.3.8.1).
    pub struct SpaceBitmap [24] {
        tag: Tag,
        bits: Le32,
        bytes: Le32,
    }

    /// Unallocated space entry. Short descriptors of the free extents follow (UDF 2.3.7).
    pub struct SpaceTable [40] {
        tag: Tag,
        icb: IcbTag,
        descriptors_len: Le32,
    }
}

descriptors! {
    SpaceBitmap: SPACE_BITMAP, SpaceBitmap;
    SpaceTable: SPACE_TABLE, SpaceTable;
}

impl SpaceTable {
    /// Records a table with `descriptors` in the block `out`. A sequence of descriptors has at
    /// least one (4/12), so an empty table gets one of no length.
    pub fn encode_with(descriptors: &[u8], stamp: Stamp, location: u32, out: &mut [u8]) -> Result {
        let descriptors = if descriptors.is_empty() {
            &[0; ShortAd::SIZE]
        } else {
            descriptors
        };
        let table = Self {
            tag: Tag::default(),
            icb: IcbTag::new(file_type::SPACE_TABLE),
            descriptors_len: (descriptors.len() as u32).into(),
        };
        table.encode(descriptors, stamp, location, out)
    }
}
