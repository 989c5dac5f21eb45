// SPDX-License-Identifier: GPL-2.0

//! The partition table of a volume that takes a whole disk. Its one partition starts at sector 0.

use crate::common::partitions;
use crate::reader::volume::medium::Medium;
use anyhow::{ensure, Result};
use std::ops::Range;
use udf_core::format::address::{BlockSize, Sector};

const ENTRIES: Range<usize> = 446..510;
/// As the last cylinder, head and sector, this says that only the count of sectors holds.
const BEYOND_CYLINDERS: [u8; 3] = [0xfe, 0xff, 0xff];

/// Fails if the table gives sectors from `end` on to a partition of their own.
pub fn check(medium: &Medium, end: u64) -> Result<()> {
    let all = partitions::list(medium.device, medium.device.sector_size().into())?;
    let mut others = all.iter().flatten().filter(|it| it.bytes.start > 0);
    ensure!(
        others.all(|it| it.bytes.end <= medium.block_size.bytes(end)),
        "its partition table has a partition where the volume would grow; if that is left over \
         from an earlier format, remove it with fdisk"
    );
    Ok(())
}

/// Lengthens the partition that ends after sector `end` to `sectors`. Windows would otherwise see too
/// little of the volume, and one that is too long does no harm.
pub fn extend(medium: &Medium, end: u64, sectors: u64) -> Result<()> {
    let size = medium.block_size;
    let mut record = medium.buffer(1);
    medium.read(Sector(0), &mut record)?;
    if record[ENTRIES.end..][..2] != [0x55, 0xaa] {
        return Ok(());
    }
    // An image does not say in which sectors its table counts.
    let ends = size.bytes(end)..=size.bytes(sectors);
    for entry in record[ENTRIES].chunks_mut(16) {
        let count = u32::from_le_bytes(entry[12..].try_into()?);
        let mut units = BlockSize::ALL.into_iter().filter(|&unit| unit <= size);
        // An earlier run may have got this far.
        let done = units.clone().find(|unit| unit.bytes(count) == *ends.end());
        let unit = done.or(units.find(|unit| ends.contains(&unit.bytes(count))));
        if let (Some(unit), [0, 0, 0, 0]) = (unit, &entry[8..12]) {
            let count = unit.blocks_in(size.bytes(sectors)).min(u32::MAX.into());
            entry[5..8].copy_from_slice(&BEYOND_CYLINDERS);
            entry[12..].copy_from_slice(&(count as u32).to_le_bytes());
            return Ok(medium.write(Sector(0), &record)?);
        }
    }
    Ok(())
}
