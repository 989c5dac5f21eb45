// SPDX-License-Identifier: GPL-2.0

//! High Sierra, the format from which ISO 9660 was made. It has the same fields in other places,
//! so each structure is turned into that of ECMA-119 as it is read.

use super::layout::{PathRecord, RecordHead, VolumeDescriptor};
use crate::device::BlockDevice;
use crate::format::address::DeviceOffset;
use crate::format::error::Result;
use zerocopy::IntoBytes;

/// The standard identifier of its volume descriptors.
pub const STANDARD: [u8; 5] = *b"CDROM";
/// A descriptor starts with its own block number, in both byte orders.
pub const DESCRIPTOR_SKIP: u8 = 8;
/// The root's record follows eight places of path tables, and not four.
const ROOT_OFFSET: u8 = 180;

/// The volume descriptor at `at`, if it is one of High Sierra.
pub fn read_descriptor(
    device: &dyn BlockDevice,
    at: DeviceOffset,
) -> Result<Option<VolumeDescriptor>> {
    let mut descriptor = VolumeDescriptor::default();
    device.read(at.plus(DESCRIPTOR_SKIP), descriptor.as_mut_bytes())?;
    if descriptor.standard != STANDARD {
        return Ok(None);
    }
    device.read(at.plus(ROOT_OFFSET), descriptor.root.as_mut_bytes())?;
    convert_record(&mut descriptor.root);
    Ok(Some(descriptor))
}

/// A date has no zone, and the flags stand in its place.
pub(super) fn convert_record(head: &mut RecordHead) {
    head.flags = core::mem::take(&mut head.recorded.zone) as u8;
}

/// A record of a path table starts with its extent.
pub fn convert_path_record(record: PathRecord) -> PathRecord {
    let [a, b, c, d, attribute_blocks, length, low, high]: [u8; 8] = zerocopy::transmute!(record);
    zerocopy::transmute!([length, attribute_blocks, a, b, c, d, low, high])
}
