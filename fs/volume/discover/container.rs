// SPDX-License-Identifier: GPL-2.0

//! Images that hold a volume, but not from their first byte on.

use crate::device::BlockDevice;
use crate::format::address::DeviceOffset;

/// The refusal of a raw dump.
pub const RAW_DUMP: &str = "it is a raw dump of a CD, whose sectors of 2352 bytes hold more than \
    the data: convert it to sectors of 2048 bytes with bchunk or iat";

/// Whether `device` is known to have `bytes` at byte `at`.
fn holds<const N: usize>(device: &dyn BlockDevice, at: u64, bytes: &[u8; N]) -> bool {
    let mut found = [0; N];
    device.read(DeviceOffset(at), &mut found).is_ok() && found == *bytes
}

/// Whether `device` has the sectors of a CD with their headers and error codes (ECMA-130 14).
pub fn is_raw_dump(device: &dyn BlockDevice) -> bool {
    const SYNC: &[u8; 12] = b"\0\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\0";
    // Some dumps add the 96 bytes of the subchannels to each sector.
    let second = [2352, 2448];
    holds(device, 0, SYNC) && second.into_iter().any(|at| holds(device, at, SYNC))
}

/// Whether `device` starts with an MBR that has a first partition, as one with a GPT does too.
pub fn is_partitioned(device: &dyn BlockDevice) -> bool {
    let is_flagged = holds(device, 446, b"\0") || holds(device, 446, b"\x80");
    holds(device, 510, b"\x55\xaa") && is_flagged && !holds(device, 454, &[0; 4])
}
