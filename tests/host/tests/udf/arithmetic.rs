// SPDX-License-Identifier: GPL-2.0

//! The tuned sums of the format, against the plain way to work them out.

use udf_core::format::crc::crc_itu_t;
use udf_core::format::tag::Tag;
use udf_core::format::time::{Civil, Timestamp};

#[test]
fn the_crc_is_right_at_every_length_and_split() {
    let bit_by_bit = |crc: u16, &byte: &u8| {
        (0..8).fold(crc ^ (u16::from(byte) << 8), |crc, _| {
            (crc << 1) ^ ((crc >> 15) * 0x1021)
        })
    };
    let mut bytes = vec![0; 4096];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    for len in (0..40).chain([bytes.len()]) {
        for split in 0..=len.min(20) {
            let (head, tail) = bytes[..len].split_at(split);
            let expected = bytes[..len].iter().fold(0, bit_by_bit);
            assert_eq!(crc_itu_t(crc_itu_t(0, head), tail), expected);
        }
    }
}

#[test]
fn the_tag_checksum_is_the_sum_of_the_other_bytes() {
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..1000 {
        let mut tag = [0; 16];
        random.fill(&mut tag);
        tag[2..5].copy_from_slice(&[3, 0, 0]);
        tag[4] = tag.iter().copied().fold(0, u8::wrapping_add);
        assert!(Tag::peek(&tag).is_ok());
        tag[random.usize(4..16)] ^= random.u8(1..);
        assert_eq!(Tag::peek(&tag), Err("wrong tag checksum"));
    }
    assert_eq!(Tag::peek(&[0; 16]), Err("the block is blank"));
}

#[test]
fn every_month_starts_and_ends_at_the_right_second() {
    let mut seconds = Timestamp::MIN_SECONDS;
    for year in 1..=9999 {
        let leap = u8::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0));
        let lengths = [31, 28 + leap, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
        for (month, days) in (1..).zip(lengths) {
            let at = |day, hour, minute| Civil {
                year,
                month,
                day,
                hour,
                minute,
                second: minute,
            };
            let next = seconds + i64::from(days) * 86_400;
            for (civil, expected) in [(at(1, 0, 0), seconds), (at(days, 23, 59), next - 1)] {
                assert_eq!(civil.to_seconds(0), expected);
                assert_eq!(Civil::from_seconds(expected), civil);
            }
            seconds = next;
        }
    }
}
