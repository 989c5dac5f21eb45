// SPDX-License-Identifier: GPL-2.0

//! From file identifiers (7.5) to host names.

use super::case::Case;
use super::layout::RecordHead;
use super::options::NameMap;
use super::records::Record;
use super::Iso;
use crate::format::charset::{Charset, Utf8};
use crate::format::error::Result;
use crate::format::name::{Name, Units};
use core::fmt::Write;

/// Whether a directory of the host can hold `name`.
pub(super) fn is_legal(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !has_separator(name)
}

/// Whether `name` holds a zero or a slash. It looks at eight bytes at once.
fn has_separator(name: &[u8]) -> bool {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    let has_zero = |word: u64| word.wrapping_sub(ONES) & !word & ONES << 7 != 0;
    let in_word = |bytes: &[u8; 8]| {
        let word = u64::from_ne_bytes(*bytes);
        has_zero(word) || has_zero(word ^ u64::from_ne_bytes([b'/'; 8]))
    };
    let Some(last) = name.last_chunk() else {
        return name.iter().any(|&byte| matches!(byte, 0 | b'/'));
    };
    let mut words = name.chunks_exact(8).filter_map(<[u8]>::first_chunk);
    in_word(last) || words.any(in_word)
}

impl Iso {
    /// Runs `with` on the folded form of `name`, without a copy if nothing is folded.
    pub(super) fn with_folded<T>(&self, name: &[u8], with: impl FnOnce(&[u8]) -> T) -> Result<T> {
        if self.joliet || self.relaxed {
            self.fold(name).map(|folded| with(&folded))
        } else {
            Ok(with(name))
        }
    }

    /// The form that `name` shares with every other spelling that a look-up accepts for it.
    pub fn fold(&self, mut name: &[u8]) -> Result<Name> {
        if self.joliet {
            name = trim_end(name, b".");
        }
        if !self.relaxed {
            return Name::from_bytes(name);
        }
        let mut folded = Name::default();
        push_mapped(&mut folded, name, |byte| byte.to_ascii_lowercase())?;
        Ok(folded)
    }

    /// Sets `name` to the legal name that the identifier of `record` stands for.
    pub(super) fn identifier_name(
        &self,
        record: &Record<'_>,
        case: Case,
        name: &mut Name,
    ) -> Result {
        name.truncate(0);
        if self.joliet {
            let identifier = until_zero(record.identifier, 2);
            let identifier = identifier.strip_suffix(b"\0;\x001").unwrap_or(identifier);
            *name = self.joliet_name(trim_end(identifier, b"\0."));
            return Ok(());
        }
        let identifier = until_zero(record.identifier, 1);
        if self.map == NameMap::Off {
            let legal = |byte| if byte == b'/' { b'.' } else { byte };
            push_mapped(name, identifier, legal)?;
        } else {
            let bare = identifier.strip_suffix(b".;1");
            let bare = bare.or(identifier.strip_suffix(b";1"));
            push_mapped(name, bare.unwrap_or(identifier), |byte| {
                match (byte, case) {
                    (b';' | b'/', _) => b'.',
                    (_, Case::Lower) => byte.to_ascii_lowercase(),
                    (_, Case::Recorded) => byte,
                }
            })?;
        }
        if self.map == NameMap::Acorn {
            apply_acorn(record, name)?;
        }
        if !is_legal(name) {
            // It has at most two bytes, so the mark fits.
            let _ = write!(name, "#{:04X}", record.at.0);
        }
        Ok(())
    }

    /// The text of the fixed-length `field` of a descriptor, without its padding.
    pub(super) fn field_text(&self, field: &[u8], joliet: bool) -> Result<Name> {
        if !joliet {
            return Name::from_bytes(trim_end(until_zero(field, 1), b" "));
        }
        Ok(match trim_end(until_zero(field, 2), b"\0 ") {
            [] => Name::default(),
            text => self.joliet_name(text),
        })
    }

    fn joliet_name(&self, units: &[u8]) -> Name {
        let charset: &dyn Charset = match &self.charset {
            Some(charset) => &**charset,
            None => &Utf8,
        };
        Units::wide(units).translate(charset).0
    }
}

/// The units of `width` bytes before the first that is zero.
fn until_zero(text: &[u8], width: usize) -> &[u8] {
    let units = text.chunks_exact(width);
    let count = units.take_while(|unit| unit.iter().any(|&byte| byte != 0));
    text.split_at(count.count().saturating_mul(width)).0
}

fn trim_end<'a>(mut text: &'a [u8], unit: &[u8]) -> &'a [u8] {
    while let Some(shorter) = text.strip_suffix(unit) {
        text = shorter;
    }
    text
}

fn push_mapped(name: &mut Name, text: &[u8], map: impl Fn(u8) -> u8) -> Result {
    let mut buffer = [0; 32];
    text.chunks(buffer.len()).try_for_each(|chunk| {
        let mapped = buffer.split_at_mut(chunk.len()).0;
        for (to, &from) in mapped.iter_mut().zip(chunk) {
            *to = map(from);
        }
        name.push(mapped)
    })
}

/// Restores a leading `!` and appends the file type, from the field that RISC OS records.
fn apply_acorn(record: &Record<'_>, name: &mut Name) -> Result {
    let field = record.system_use.strip_prefix(b"ARCHIMEDES");
    let Some(Ok(field)) = field.map(<[u8; 22]>::try_from) else {
        return Ok(());
    };
    // A load address, an execution address and attributes, each of 32 bits.
    let [a, b, c, d, _, _, _, _, _, application, ..] = field;
    if let (1, [b'_', rest @ ..]) = (application & 1, &**name) {
        let mut restored = Name::from_bytes(b"!")?;
        restored.push(rest)?;
        *name = restored;
    }
    let load_address = u32::from_le_bytes([a, b, c, d]);
    if load_address >> 20 == 0xfff && !record.head.has(RecordHead::DIRECTORY) {
        // An identifier leaves room for it.
        let _ = write!(name, ",{:03x}", load_address >> 8 & 0xfff);
    }
    Ok(())
}
