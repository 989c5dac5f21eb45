// SPDX-License-Identifier: GPL-2.0

//! Records of free space (4/14.11, 4/14.12).

use super::bytes::{recorded, Le32};
use super::entry::IcbTag;
use super::tag::{descriptors, Tag};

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
