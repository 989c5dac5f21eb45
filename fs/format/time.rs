// SPDX-License-Identifier: GPL-2.0

//! Timestamps (1/7.3, UDF 2.1.4).

use super::bytes::{recorded, Le16};

/// A point in time, counted from 1970 in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    /// Whole seconds.
    pub seconds: i64,
    /// Nanoseconds after them.
    pub nanos: u32,
}

/// A date and a time of day in the proleptic Gregorian calendar.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Civil {
    pub year: i16,
    pub month: u8,
    pub day: u8,
    pub hour: u8,
    pub minute: u8,
    pub second: u8,
}

/// Days from 1 March of the year 0 to 1970. A year that starts in March ends with its leap day.
const EPOCH_DAY: u32 = 719_468;
const DAYS_IN_400_YEARS: u32 = 146_097;
const DAYS_IN_4_YEARS: u32 = 1461;
/// Whole cycles of the calendar that make every year positive: unsigned division is far cheaper.
const CYCLES_ADDED: u32 = 83;

// Every operand is at most 16 bits wide or clamped, so the sums cannot overflow.
#[allow(clippy::arithmetic_side_effects)]
impl Civil {
    fn days_before_march(year: u32) -> u32 {
        year * 365 + year / 4 - year / 100 + year / 400
    }

    /// Seconds since 1970, if this is the time in a zone `minutes_east` of UTC.
    pub fn to_seconds(self, minutes_east: i16) -> i64 {
        let year = (CYCLES_ADDED * 400).wrapping_add_signed(self.year.into());
        let months = year * 12 + u32::from(self.month) - 3;
        let days = Self::days_before_march(months / 12) + (153 * (months % 12) + 2) / 5;
        let epoch = CYCLES_ADDED * DAYS_IN_400_YEARS + EPOCH_DAY;
        let days = i64::from(days) + i64::from(self.day) - 1 - i64::from(epoch);
        let hours = days * 24 + i64::from(self.hour);
        let minutes = hours * 60 + i64::from(self.minute) - i64::from(minutes_east);
        minutes * 60 + i64::from(self.second)
    }

    /// The UTC date of `seconds` since 1970, clamped to the years 1 to 9999.
    pub fn from_seconds(seconds: i64) -> Self {
        let seconds = seconds.clamp(Timestamp::MIN_SECONDS, Timestamp::MAX_SECONDS);
        let seconds = (seconds + i64::from(EPOCH_DAY) * 86_400) as u64;
        let days = (seconds / 86_400) as u32;
        let of_day = (seconds % 86_400) as u32;
        // A century, and then four years, each end with their extra day.
        let quarters = days * 4 + 3;
        let century = quarters / DAYS_IN_400_YEARS;
        let of_century = (quarters % DAYS_IN_400_YEARS) | 3;
        let year = century * 100 + of_century / DAYS_IN_4_YEARS;
        let day_of_year = of_century % DAYS_IN_4_YEARS / 4;
        let month = (5 * day_of_year + 2) / 153;
        Self {
            year: (year + (month + 2) / 12) as i16,
            month: ((month + 2) % 12 + 1) as u8,
            day: (day_of_year - (153 * month + 2) / 5 + 1) as u8,
            hour: (of_day / 3600) as u8,
            minute: (of_day / 60 % 60) as u8,
            second: (of_day % 60) as u8,
        }
    }
}

recorded! {
    /// A local time with its zone, to the microsecond.
    pub struct Timestamp [12] {
        type_and_zone: Le16,
        year: Le16,
        month: u8,
        day: u8,
        hour: u8,
        minute: u8,
        second: u8,
        centiseconds: u8,
        hundreds_of_microseconds: u8,
        microseconds: u8,
    }
}

impl Timestamp {
    /// The first second of the year 1.
    pub const MIN_SECONDS: i64 = -62_135_596_800;
    /// The last second of the year 9999.
    pub const MAX_SECONDS: i64 = 253_402_300_799;
    /// The finest recorded step.
    pub const GRANULARITY_NANOS: u32 = 1000;

    const LOCAL: u16 = 1;
    const NO_ZONE: i16 = -2047;

    /// The zone's minutes east of UTC. An unspecified zone is UTC (UDF 2.1.4.1).
    pub fn minutes_east(&self) -> i16 {
        let raw = self.type_and_zone.get();
        let zone = (raw << 4) as i16 >> 4;
        if raw >> 12 == Self::LOCAL && zone != Self::NO_ZONE {
            zone
        } else {
            0
        }
    }
}

impl From<Timestamp> for Time {
    fn from(stamp: Timestamp) -> Self {
        let civil = Civil {
            year: stamp.year.get() as i16,
            month: stamp.month,
            day: stamp.day,
            hour: stamp.hour,
            minute: stamp.minute,
            second: stamp.second,
        };
        let digits = [
            stamp.centiseconds,
            stamp.hundreds_of_microseconds,
            stamp.microseconds,
        ];
        // Some writers leave rubbish in the fractions; the seconds are still good.
        let micros = digits.iter().try_fold(0u32, |sum, &pair| {
            (pair < 100).then(|| sum.wrapping_mul(100).wrapping_add(pair.into()))
        });
        Self {
            seconds: civil.to_seconds(stamp.minutes_east()),
            nanos: micros.unwrap_or(0).saturating_mul(1000),
        }
    }
}

impl From<Time> for Timestamp {
    fn from(time: Time) -> Self {
        let civil = Civil::from_seconds(time.seconds);
        let micros = time.nanos / 1000;
        Self {
            type_and_zone: (Self::LOCAL << 12).into(),
            year: (civil.year as u16).into(),
            month: civil.month,
            day: civil.day,
            hour: civil.hour,
            minute: civil.minute,
            second: civil.second,
            centiseconds: (micros / 10_000 % 100) as u8,
            hundreds_of_microseconds: (micros / 100 % 100) as u8,
            microseconds: (micros % 100) as u8,
        }
    }
}
