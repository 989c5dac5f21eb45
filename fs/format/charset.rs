// SPDX-License-Identifier: GPL-2.0

//! The byte encoding of names on the host side.

/// Converts between Unicode and the bytes of a host name.
pub trait Charset: Send + Sync {
    /// Writes `character` to the start of `out`. Returns its length, or `None` if the
    /// character set lacks it.
    fn encode(&self, character: char, out: &mut [u8; MAX_CHARACTER_LEN]) -> Option<usize>;

    /// The first character of `bytes` and its length, or `None` if the bytes are invalid.
    fn decode(&self, bytes: &[u8]) -> Option<(char, usize)>;

    /// Whether ASCII bytes stand for themselves, so that ASCII names need no conversion.
    fn keeps_ascii(&self) -> bool {
        false
    }
}

/// The most bytes that one character takes in any character set.
pub const MAX_CHARACTER_LEN: usize = 6;

/// The default character set.
#[derive(Clone, Copy, Debug)]
pub struct Utf8;

impl Charset for Utf8 {
    fn encode(&self, character: char, out: &mut [u8; MAX_CHARACTER_LEN]) -> Option<usize> {
        Some(character.encode_utf8(out).len())
    }

    fn decode(&self, bytes: &[u8]) -> Option<(char, usize)> {
        let start = bytes.get(..4).unwrap_or(bytes);
        let character = start.utf8_chunks().next()?.valid().chars().next()?;
        Some((character, character.len_utf8()))
    }

    fn keeps_ascii(&self) -> bool {
        true
    }
}
