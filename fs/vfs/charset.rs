// SPDX-License-Identifier: GPL-2.0

//! The character sets of `iocharset=`.

use crate::format::charset::{Charset, MAX_CHARACTER_LEN};
use crate::linux::fs::nls::Table;

impl Charset for Table {
    fn encode(&self, character: char, out: &mut [u8; MAX_CHARACTER_LEN]) -> Option<usize> {
        Table::encode(self, u16::try_from(character).ok()?, out)
    }

    fn decode(&self, bytes: &[u8]) -> Option<(char, usize)> {
        let (unit, len) = Table::decode(self, bytes)?;
        Some((char::from_u32(unit.into())?, len))
    }
}
