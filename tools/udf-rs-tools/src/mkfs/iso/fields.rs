// SPDX-License-Identifier: GPL-2.0

//! Numbers and dates as ECMA-119 records them.

use udf_core::format::time::{Civil, Time};
use udf_core::iso9660::layout::{Both16, Both32, ShortDate};

pub fn both16(value: u16) -> Both16 {
    Both16 {
        little: value.into(),
        big: value.to_be_bytes(),
    }
}

pub fn both32(value: u64) -> Both32 {
    let value = u32::try_from(value).unwrap_or(u32::MAX);
    Both32 {
        little: value.into(),
        big: value.to_be_bytes(),
    }
}

/// `time` in UTC, clamped to the years 1900 to 2155 (9.1.5).
pub fn short_date(time: Time) -> ShortDate {
    let civil = Civil::from_seconds(time.seconds.clamp(-2_208_988_800, 5_869_583_999));
    ShortDate {
        years_since_1900: (civil.year - 1900) as u8,
        month: civil.month,
        day: civil.day,
        hour: civil.hour,
        minute: civil.minute,
        second: civil.second,
        zone: 0,
    }
}

/// `time` in UTC, or the mark of a date that is not specified (8.4.26.1).
pub fn long_date(time: Option<Time>) -> Vec<u8> {
    let digits = time.map_or("0".repeat(16), |time| {
        let it = Civil::from_seconds(time.seconds);
        let rest = [it.month, it.day, it.hour, it.minute, it.second, 0];
        format!("{:04}", it.year) + &rest.map(|part| format!("{part:02}")).concat()
    });
    (digits + "\0").into()
}
