// SPDX-License-Identifier: GPL-2.0

//! The recorded structures of ECMA-119.
//!
//! Of a number recorded in both byte orders only the little-endian half is used: mastering
//! programs get the other half wrong more often.

use crate::format::bytes::{recorded, Le16, Le32};
use crate::format::time::{Civil, Time};
use zerocopy::IntoBytes;

/// The size of a logical sector (6.1.2).
pub const SECTOR: u64 = 2048;

recorded! {
    /// A 16-bit number in both byte orders (7.2.3).
    pub struct Both16 [4] {
        little: Le16,
        big: [u8; 2],
    }

    /// A 32-bit number in both byte orders (7.3.3).
    pub struct Both32 [8] {
        little: Le32,
        big: [u8; 4],
    }

    /// A date in binary (9.1.5).
    pub struct ShortDate [7] {
        years_since_1900: u8,
        month: u8,
        day: u8,
        hour: u8,
        minute: u8,
        second: u8,
        zone: i8,
    }

    /// A date in digits (8.4.26.1).
    pub struct LongDate [17] {
        digits: [[u8; 2]; 8],
        zone: i8,
    }

    /// The fixed part of a directory record (9.1).
    pub struct RecordHead [33] {
        length: u8,
        attribute_blocks: u8,
        extent: Both32,
        data_length: Both32,
        recorded: ShortDate,
        flags: u8,
        unit_blocks: u8,
        gap_blocks: u8,
        volume: Both16,
        identifier_length: u8,
    }

    /// The start of a primary, supplementary or enhanced volume descriptor (8.4, 8.5).
    pub struct VolumeDescriptor [189] {
        kind: u8,
        standard: [u8; 5],
        version: u8,
        flags: u8,
        system: [u8; 32],
        identifier: [u8; 32],
        unused: [u8; 8],
        blocks: Both32,
        escape_sequences: [u8; 32],
        set_size: Both16,
        sequence_number: Both16,
        block_size: Both16,
        path_table_size: Both32,
        path_table: Le32,
        other_path_tables: [[u8; 4]; 3],
        root: RecordHead,
    }

    /// The fixed part of a record of a type L path table (9.4).
    pub struct PathRecord [8] {
        identifier_length: u8,
        attribute_blocks: u8,
        extent: Le32,
        parent: Le16,
    }

    /// The start of an extended attribute record (9.5).
    pub struct AttributeRecord [44] {
        owner: Both16,
        group: Both16,
        permissions: [u8; 2],
        created: LongDate,
        modified: LongDate,
    }
}

impl Both16 {
    /// The value.
    pub fn get(self) -> u16 {
        self.little.get()
    }
}

impl Both32 {
    /// The value.
    pub fn get(self) -> u32 {
        self.little.get()
    }
}

/// A zone counts quarters of an hour. One that does not exist is taken as UTC.
fn seconds(civil: Civil, zone: i8) -> i64 {
    let quarters = if (-52..=52).contains(&zone) { zone } else { 0 };
    civil.to_seconds(i16::from(quarters).saturating_mul(15))
}

impl ShortDate {
    /// The time, if one is specified.
    pub fn time(self) -> Option<Time> {
        let civil = Civil {
            year: i16::from(self.years_since_1900).saturating_add(1900),
            month: self.month,
            day: self.day,
            hour: self.hour,
            minute: self.minute,
            second: self.second,
        };
        (self != Self::default()).then(|| Time {
            seconds: seconds(civil, self.zone),
            nanos: 0,
        })
    }
}

/// Converts the dates of one file. They are often all the same, and the calendar is slow.
#[derive(Default)]
pub(super) struct Dates {
    last: ShortDate,
    time: Option<Time>,
}

impl Dates {
    /// What [`ShortDate::time`] gives.
    #[inline(always)]
    pub(super) fn time(&mut self, date: ShortDate) -> Option<Time> {
        if date.as_bytes() != self.last.as_bytes() {
            (self.last, self.time) = (date, date.time());
        }
        self.time
    }
}

impl LongDate {
    /// The time, if one is specified.
    pub fn time(self) -> Option<Time> {
        if !self.digits.as_flattened().iter().all(u8::is_ascii_digit) {
            return None;
        }
        let value = |[tens, ones]: [u8; 2]| (tens & 15).wrapping_mul(10).wrapping_add(ones & 15);
        let [century, year, month, day, hour, minute, second, hundredths] = self.digits.map(value);
        let centuries = i16::from(century).saturating_mul(100);
        let civil = Civil {
            year: centuries.saturating_add(year.into()),
            month,
            day,
            hour,
            minute,
            second,
        };
        (civil.year != 0).then(|| Time {
            seconds: seconds(civil, self.zone),
            nanos: u32::from(hundredths).saturating_mul(10_000_000),
        })
    }
}

impl RecordHead {
    /// The user need not be told of the file (9.1.6).
    pub const HIDDEN: u8 = 1;
    /// It is a directory.
    pub const DIRECTORY: u8 = 1 << 1;
    /// It belongs to the next file of the same name.
    pub const ASSOCIATED: u8 = 1 << 2;
    /// Its extended attribute record has an owner and permissions.
    pub const PROTECTED: u8 = 1 << 4;
    /// The file continues in the next record.
    pub const CONTINUED: u8 = 1 << 7;

    /// Whether `flag` is set.
    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// The first block after the extended attribute record of a section without interleave.
    pub fn data_block(&self) -> u64 {
        u64::from(self.extent.get()).saturating_add(self.attribute_blocks.into())
    }
}

impl VolumeDescriptor {
    /// The type of the primary descriptor (8.1.1).
    pub const PRIMARY: u8 = 1;
    /// The type of supplementary and enhanced descriptors.
    pub const SUPPLEMENTARY: u8 = 2;
    /// The type that ends the set.
    pub const TERMINATOR: u8 = 255;

    /// Whether it has been converted from High Sierra.
    pub fn is_high_sierra(&self) -> bool {
        self.standard == super::high_sierra::STANDARD
    }

    /// Whether it is the enhanced descriptor of ISO 9660:1999.
    pub fn is_enhanced(&self) -> bool {
        self.kind == Self::SUPPLEMENTARY && self.version == 2
    }

    /// Whether its hierarchy has UCS-2 identifiers, at any of the three levels.
    pub fn is_joliet(&self) -> bool {
        self.kind == Self::SUPPLEMENTARY
            && matches!(self.escape_sequences, [b'%', b'/', b'@' | b'C' | b'E', ..])
    }
}

impl AttributeRecord {
    /// The POSIX permissions. A recorded bit denies its right, and none grants writing (9.5.3).
    pub fn mode(&self) -> u16 {
        const RIGHTS: [(u16, u16); 6] = [
            (1 << 4, 0o400),
            (1 << 6, 0o100),
            (1 << 8, 0o040),
            (1 << 10, 0o010),
            (1 << 12, 0o004),
            (1 << 14, 0o001),
        ];
        let denied = u16::from_be_bytes(self.permissions);
        let granted = RIGHTS.iter().filter(|(bit, _)| denied & bit == 0);
        granted.fold(0, |mode, (_, right)| mode | right)
    }
}
