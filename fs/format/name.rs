// SPDX-License-Identifier: GPL-2.0

//! OSTA compressed Unicode (UDF 2.1.1), and its translation to host names (UDF 4.2.2.1.5).

use super::bytes::{self, recorded};
use super::charset::{Charset, MAX_CHARACTER_LEN};
use super::crc::crc_itu_t;
use super::error::{Error, Result};
use core::fmt::{self, Write};
use core::ops::Deref;

/// The longest name in bytes, on the medium and on the host.
pub const NAME_MAX: usize = 255;
/// The characters that CS0 lacks (UDF 2.1.1).
pub const BYTE_ORDER_MARKS: [char; 2] = ['\u{feff}', '\u{fffe}'];

const EXTENSION_MAX: usize = 5;

/// A name of at most [`NAME_MAX`] bytes.
#[derive(Clone)]
pub struct Name {
    len: u8,
    bytes: [u8; NAME_MAX],
}

impl Name {
    /// A copy of `bytes`.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let mut name = Self::default();
        name.push(bytes)?;
        Ok(name)
    }

    /// Appends all of `bytes`, or nothing.
    #[inline]
    pub fn push(&mut self, bytes: &[u8]) -> Result {
        let at = usize::from(self.len);
        bytes::store(&mut self.bytes, at, bytes).map_err(|_| Error::NameTooLong)?;
        self.len = at.saturating_add(bytes.len()) as u8;
        Ok(())
    }

    /// Keeps the first `len` bytes.
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len.try_into().unwrap_or(u8::MAX));
    }
}

impl Default for Name {
    fn default() -> Self {
        Self {
            len: 0,
            bytes: [0; NAME_MAX],
        }
    }
}

impl Deref for Name {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.bytes.split_at(self.len.into()).0
    }
}

impl Write for Name {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes()).map_err(|_| fmt::Error)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}

recorded! {
    /// A character set specification (1/7.2.1).
    pub struct CharSpec [64] {
        kind: u8,
        information: [u8; 63],
    }
}

impl CharSpec {
    /// The only one that UDF allows (UDF 2.1.2).
    #[allow(dead_code, reason = "for the tools")]
    pub fn osta() -> Self {
        let mut spec = Self::default();
        bytes::copy_padded(&mut spec.information, b"OSTA Compressed Unicode");
        spec
    }
}

/// A string of 8-bit or big-endian 16-bit units, without its compression ID.
#[derive(Clone, Copy, Debug)]
pub struct Units<'a> {
    wide: bool,
    bytes: &'a [u8],
}

impl<'a> Units<'a> {
    /// Splits the compression ID off a recorded identifier. 254 and 255 mark deleted names.
    pub fn parse(recorded: &'a [u8]) -> Option<Self> {
        match recorded.split_first() {
            None => Some(Self::wide(&[])),
            Some((8 | 254, bytes)) => Some(Self { wide: false, bytes }),
            Some((16 | 255, bytes)) => Some(Self::wide(bytes)),
            Some(_) => None,
        }
    }

    /// The content of a fixed-length field whose last byte is its length (1/7.2.12).
    pub fn from_dstring(field: &'a [u8]) -> Option<Self> {
        let (&len, content) = field.split_last()?;
        Self::parse(content.get(..len.into()).unwrap_or(content))
    }

    /// Big-endian UTF-16. A stray last byte is ignored.
    pub fn wide(bytes: &'a [u8]) -> Self {
        Self { wide: true, bytes }
    }

    /// The 16-bit units.
    pub fn iter(self) -> impl Iterator<Item = u16> + Clone + 'a {
        let units = self.bytes.chunks_exact(if self.wide { 2 } else { 1 });
        units.map(|unit| unit.iter().fold(0, |sum, &byte| sum << 8 | u16::from(byte)))
    }

    /// The characters; an unpaired surrogate is `None`.
    pub fn characters(self) -> impl Iterator<Item = Option<char>> + Clone + 'a {
        char::decode_utf16(self.iter()).map(|character| character.ok())
    }

    /// Whether it has one of the [`BYTE_ORDER_MARKS`].
    pub fn has_byte_order_mark(self) -> bool {
        self.wide
            && self
                .characters()
                .flatten()
                .any(|it| BYTE_ORDER_MARKS.contains(&it))
    }

    /// The name that the host sees, and whether it had to be altered to be legal there.
    pub fn translate(self, charset: &dyn Charset) -> (Name, bool) {
        let mut name = Name::default();
        let altered = self.translate_into(charset, &mut name);
        (name, altered)
    }

    /// Like [`Self::translate`], for a loop that keeps one buffer.
    pub fn translate_into(self, charset: &dyn Charset, name: &mut Name) -> bool {
        name.truncate(0);
        let exact = match self.verbatim().filter(|_| charset.keeps_ascii()) {
            Some(bytes) => name.push(bytes).is_ok(),
            None => append_legal(name, self.characters(), charset, NAME_MAX),
        };
        if exact && !matches!(&**name, b"" | b"." | b"..") {
            return false;
        }
        let crc = |crc, unit: u16| crc_itu_t(crc, &unit.to_be_bytes());
        *name = self.marked(charset, self.iter().fold(0, crc).into());
        true
    }

    /// The host name, if that is what is recorded under every character set that keeps ASCII.
    #[inline(always)]
    pub fn verbatim(self) -> Option<&'a [u8]> {
        let is_legal = is_plain(self.bytes) && !matches!(self.bytes, b"" | b"." | b"..");
        (!self.wide && is_legal).then_some(self.bytes)
    }

    /// The name with `#` and `mark` in hexadecimal before its extension, cut to fit.
    pub fn marked(self, charset: &dyn Charset, mark: u64) -> Name {
        let count = self.characters().count();
        let dots = self.characters().enumerate();
        let last_dot = dots.filter(|&(_, c)| c == Some('.')).last();
        let stem = last_dot
            .map(|(index, _)| index)
            .filter(|&dot| (2..=EXTENSION_MAX + 1).contains(&count.saturating_sub(dot)))
            .unwrap_or(count);

        // The mark and five characters are far shorter than a name, and `room` is what is left.
        let mut tail = Name::default();
        let _ = write!(tail, "#{mark:04X}");
        append_legal(&mut tail, self.characters().skip(stem), charset, NAME_MAX);
        let mut name = Name::default();
        let room = NAME_MAX.saturating_sub(tail.len());
        append_legal(&mut name, self.characters().take(stem), charset, room);
        let _ = name.push(&tail);
        name
    }
}

/// Whether `bytes` are ASCII without NUL or a slash. Every name of a directory passes through here.
#[inline(always)]
fn is_plain(bytes: &[u8]) -> bool {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    // Taking one from each byte of ASCII sets a top bit only if some byte is zero.
    let is_plain_word = |word: &[u8]| {
        let word = bytes::load::<u64>(word, 0).unwrap_or(0);
        let slashless = word ^ u64::from_ne_bytes([b'/'; 8]);
        let tops = word | word.wrapping_sub(ONES) | slashless.wrapping_sub(ONES);
        tops & u64::from_ne_bytes([0x80; 8]) == 0
    };
    match bytes.last_chunk::<8>() {
        Some(last) => is_plain_word(last) && bytes.chunks_exact(8).all(is_plain_word),
        None => bytes.iter().all(|it| matches!(it, 1..=b'.' | b'0'..=0x7f)),
    }
}

/// Appends up to `limit` bytes, with one `_` for each run of illegal characters.
/// Returns whether every character was kept.
fn append_legal(
    name: &mut Name,
    characters: impl Iterator<Item = Option<char>>,
    charset: &dyn Charset,
    limit: usize,
) -> bool {
    let mut exact = true;
    let mut in_run = false;
    for character in characters {
        let mut buffer = [0; MAX_CHARACTER_LEN];
        let legal = character
            .and_then(|character| charset.encode(character, &mut buffer))
            .and_then(|len| buffer.get(..len))
            .filter(|bytes| !bytes.iter().any(|&byte| byte == 0 || byte == b'/'));
        let bytes = legal.unwrap_or(if in_run { b"" } else { b"_" });
        in_run = legal.is_none();
        exact &= !in_run;
        if name.len().saturating_add(bytes.len()) > limit || name.push(bytes).is_err() {
            return false;
        }
    }
    exact
}

/// The recorded form of a new name, which must not have a byte-order mark (UDF 2.1.1).
pub fn compress_new(name: &[u8], charset: &dyn Charset) -> Result<Name> {
    let mut recorded = Name::default();
    compress_new_into(name, charset, &mut recorded)?;
    Ok(recorded)
}

/// Like [`compress_new`], into the empty `recorded`. Returning a [`Name`] copies all its room.
pub fn compress_new_into(name: &[u8], charset: &dyn Charset, recorded: &mut Name) -> Result {
    compress_into(name, charset, recorded)?;
    if Units::parse(recorded).is_some_and(Units::has_byte_order_mark) {
        return Err(Error::Invalid(
            "UDF allows neither U+FEFF nor U+FFFE in a name",
        ));
    }
    Ok(())
}

/// The recorded form of the host name `name`: 8-bit if every character allows it.
pub fn compress(name: &[u8], charset: &dyn Charset) -> Result<Name> {
    let mut recorded = Name::default();
    compress_into(name, charset, &mut recorded)?;
    Ok(recorded)
}

fn compress_into(name: &[u8], charset: &dyn Charset, recorded: &mut Name) -> Result {
    if charset.keeps_ascii() && name.is_ascii() {
        recorded.push(&[8])?;
        return recorded.push(name);
    }
    let mut wide = false;
    for_each_character(name, charset, |character| {
        wide |= u32::from(character) > 0xff;
        Ok(())
    })?;
    recorded.push(&[if wide { 16 } else { 8 }])?;
    for_each_character(name, charset, |character| {
        for unit in character.encode_utf16(&mut [0; 2]) {
            let both = unit.to_be_bytes();
            recorded.push(if wide { &both } else { &both[1..] })?;
        }
        Ok(())
    })
}

fn for_each_character(
    mut name: &[u8],
    charset: &dyn Charset,
    mut visit: impl FnMut(char) -> Result,
) -> Result {
    while !name.is_empty() {
        let (character, len) = charset
            .decode(name)
            .filter(|&(_, len)| len > 0)
            .ok_or(Error::Invalid("the name is not valid in its character set"))?;
        visit(character)?;
        bytes::take(&mut name, len as u64);
    }
    Ok(())
}

/// Records `text` in the fixed-length `field` (UDF 2.1.3), cut at a character if it is too long,
/// and before a byte-order mark.
/// Returns whether all of it fitted.
pub fn store_dstring(field: &mut [u8], text: &str) -> bool {
    field.fill(0);
    let Some((len, content)) = field.split_last_mut() else {
        return text.is_empty();
    };
    let ends = text.char_indices().map(|(index, _)| index);
    for end in ends.chain([text.len()]).rev().filter(|&end| end > 0) {
        let prefix = text.as_bytes().split_at(end).0;
        let Ok(recorded) = compress_new(prefix, &super::charset::Utf8) else {
            continue;
        };
        if bytes::store(content, 0, &*recorded).is_ok() {
            *len = recorded.len;
            return end == text.len();
        }
    }
    text.is_empty()
}

/// The text of a fixed-length field. Bad units show as U+FFFD; control characters are kept.
pub fn dstring_characters(field: &[u8]) -> impl Iterator<Item = char> + '_ {
    let units = Units::from_dstring(field).unwrap_or(Units::wide(&[]));
    let characters = units.characters().take_while(|&c| c != Some('\0'));
    characters.map(|character| character.unwrap_or(char::REPLACEMENT_CHARACTER))
}
