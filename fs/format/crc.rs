// SPDX-License-Identifier: GPL-2.0

//! The descriptor CRC (3/7.2.6), eight bytes at a time.
//!
//! The kernel's `crc_itu_t()` takes one byte at a time, and every entry and identifier that is
//! read or written passes through here.

const POLYNOMIAL: u16 = 0x1021;

/// `TABLES[n][byte]` is the CRC of `byte` followed by `n` zeros.
// A wrong index or sum here fails the build.
#[allow(clippy::arithmetic_side_effects, clippy::indexing_slicing)]
static TABLES: [[u16; 256]; 8] = {
    let mut tables = [[0; 256]; 8];
    let mut byte = 0;
    while byte < 256 {
        let (mut crc, mut bit) = ((byte as u16) << 8, 0);
        while bit < 64 {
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
    while let Some((&word, rest)) = bytes.split_first_chunk::<8>() {
        (crc, bytes) = (advance(crc, word), rest);
    }
    while let Some((&pair, rest)) = bytes.split_first_chunk::<2>() {
        (crc, bytes) = (advance(crc, pair), rest);
    }
    match bytes.first() {
        Some(&last) => (crc << 8) ^ advance(crc, [last]),
        None => crc,
    }
}

/// Folds `crc` into the start of `bytes`, and gives the CRC of the result.
#[inline(always)]
fn advance<const N: usize>(crc: u16, mut bytes: [u8; N]) -> u16 {
    for (byte, half) in bytes.iter_mut().zip(crc.to_be_bytes()) {
        *byte ^= half;
    }
    let entries = TABLES.iter().zip(bytes.iter().rev());
    entries.fold(0, |sum, (table, &byte)| {
        sum ^ table.get(usize::from(byte)).unwrap_or(&0)
    })
}
