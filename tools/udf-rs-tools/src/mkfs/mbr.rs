// SPDX-License-Identifier: GPL-2.0

//! The first sector of a PC's disk.

use std::ops::Range;

const SIGNATURE: usize = 440;
const TABLE: usize = 446;

pub struct Mbr(pub [u8; 512]);

impl Mbr {
    /// Without code or partitions.
    pub fn new(signature: u32) -> Self {
        let mut record = [0; 512];
        record[SIGNATURE..][..4].copy_from_slice(&signature.to_le_bytes());
        record[510..].copy_from_slice(&[0x55, 0xaa]);
        Self(record)
    }

    /// A table whose one partition starts at the table itself. Windows finds the volume in the
    /// partition, and macOS and Linux find it on the whole disk.
    pub fn whole_disk(sectors: u64, signature: u32) -> Self {
        /// The type that Windows gives to NTFS, exFAT and UDF.
        const INSTALLABLE_FILESYSTEM: u8 = 7;
        let mut this = Self::new(signature);
        this.set_partition(0, INSTALLABLE_FILESYSTEM, 0..sectors);
        this
    }

    /// Also marks the first partition as active, without which some BIOSes pass the disk by.
    pub fn set_code(&mut self, code: &[u8]) {
        self.0[..SIGNATURE][..code.len()].copy_from_slice(code);
        self.0[TABLE] = 0x80;
    }

    pub fn set_partition(&mut self, index: usize, kind: u8, sectors: Range<u64>) {
        let field = |number: u64| u32::try_from(number).unwrap_or(u32::MAX).to_le_bytes();
        let entry = &mut self.0[TABLE + 16 * index..][..16];
        entry[1..4].copy_from_slice(&cylinder_head_sector(sectors.start));
        entry[4] = kind;
        entry[5..8].copy_from_slice(&cylinder_head_sector(sectors.end - 1));
        entry[8..12].copy_from_slice(&field(sectors.start));
        entry[12..].copy_from_slice(&field(sectors.end - sectors.start));
    }
}

/// With 255 heads and 63 sectors a track. Addresses past the last cylinder stay at its end.
fn cylinder_head_sector(sector: u64) -> [u8; 3] {
    let sector = sector.min(1024 * 255 * 63 - 1);
    let cylinder = sector / (255 * 63);
    let head = sector / 63 % 255;
    let sector = sector % 63 + 1;
    [head, cylinder >> 8 << 6 | sector, cylinder].map(|part| part as u8)
}
