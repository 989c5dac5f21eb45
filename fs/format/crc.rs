// SPDX-License-Identifier: GPL-2.0

//! The descriptor CRC (3/7.2.6), sixteen bytes at a time.
//!
//! The kernel's `crc_itu_t()` takes one byte at a time, and every entry and identifier that is
//! read or written passes through here.

const POLYNOMIAL: u16 = 0x1021;

/// `TABLES[n][byte]` is the CRC of `byte` followed by `n` zeros.
// A wrong index or sum here fails the build.
#[allow(clippy::arithmetic_side_effects, clippy::indexing_slicing)]
static TABLES: [[u16; 256]; 16] = {
    let mut tables = [[0; 256]; 16];
    let mut byte = 0;
    while byte < 256 {
        let mut crc = (byte as u16) << 8;
        let mut bit = 0;
        while bit < 128 {
            crc = (crc << 1) ^ ((crc >> 15) * POLYNOMIAL);
            tables[bit / 8][byte] = crc;
            bit += 1;
        }
        byte += 1;
    }
    tables
};

/// Continues `crc` over `bytes`.
pub fn crc_itu_t(mut crc: u16, mut bytes: &[u8]) -> u16 {
    while let Some((chunk, rest)) = bytes.split_first_chunk::<16>() {
        crc = share::<12>(chunk, 0, crc) ^ share::<8>(chunk, 4, 0);
        crc ^= share::<4>(chunk, 8, 0) ^ share::<0>(chunk, 12, 0);
        bytes = rest;
    }
    while let Some((chunk, rest)) = bytes.split_first_chunk::<4>() {
        (crc, bytes) = (share::<0>(chunk, 0, crc), rest);
    }
    let step = |crc: u16, &byte: &u8| (crc << 8) ^ entry(0, byte ^ (crc >> 8) as u8);
    bytes.iter().fold(crc, step)
}

/// What the four bytes from `at`, with `crc` folded into them, add if `AFTER` more follow.
#[inline(always)]
fn share<const AFTER: usize>(bytes: &[u8], at: usize, crc: u16) -> u16 {
    let Some(&[a, b, c, d, ..]) = bytes.get(at..) else {
        return 0;
    };
    let [high, low] = crc.to_be_bytes();
    entry(AFTER | 3, a ^ high) ^ entry(AFTER | 2, b ^ low) ^ entry(AFTER | 1, c) ^ entry(AFTER, d)
}

#[inline(always)]
fn entry(zeros: usize, byte: u8) -> u16 {
    let table = TABLES.get(zeros);
    *table.and_then(|t| t.get(usize::from(byte))).unwrap_or(&0)
}
