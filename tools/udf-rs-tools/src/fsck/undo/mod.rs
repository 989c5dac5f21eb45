// SPDX-License-Identifier: GPL-2.0

//! The undo file: what a repair has overwritten, and how to know the device again.
//!
//! It is [`MAGIC`] and then records, each a [`Head`], a body and the checksum of both.
//! A record is durable before its write is issued, so a repair may be cut off anywhere.

mod play;
mod record;

pub use play::play_back;
pub use record::Recorder;

use crc::{Crc, CRC_64_XZ};
use udf_core::device::BlockDevice;
use udf_core::format::address::DeviceOffset;
use udf_core::format::error::Result;
use zerocopy::little_endian::U64;

const MAGIC: &[u8; 16] = b"udf_rs undo 1\n\0\0";
static CHECKSUM: Crc<u64> = Crc::<u64>::new(&CRC_64_XZ);
/// The least that a device writes whole.
const SECTOR: usize = 512;
/// The most bytes of the device that one record covers.
const CHUNK: usize = 256 << 10;

/// The kinds of record.
mod kind {
    /// The first. The device had `at` bytes.
    pub const SIZE: u64 = 1;
    /// The checksum of `len` bytes at `at`, before the repair.
    pub const WITNESS: u64 = 2;
    /// The `len` bytes at `at` before a write, and then the checksum of each new sector.
    pub const WRITE: u64 = 3;
}

/// The kind of a record, and its `at` and `len`.
type Head = [U64; 3];

/// Reads `len` bytes. An image may grow, and until then it has zeros past its end.
fn read_padded(device: &dyn BlockDevice, at: u64, len: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    let present = device.size().saturating_sub(at).min(len as u64) as usize;
    if present > 0 {
        device.read(DeviceOffset(at), &mut bytes[..present])?;
    }
    Ok(bytes)
}
