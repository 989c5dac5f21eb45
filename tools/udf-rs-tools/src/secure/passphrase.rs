// SPDX-License-Identifier: GPL-2.0

//! From a passphrase to a key. The name of the key says how.

use anyhow::{anyhow, Result};
use argon2::{Algorithm, Argon2, Params, Version};
use clap::{value_parser, Args};
use udf_core::env::crypto;
use udf_core::format::secure::KEY_LEN;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

pub type Bytes = Zeroizing<Vec<u8>>;
pub type Salt = [u8; 16];
pub type KeyBytes = Zeroizing<[u8; KEY_LEN]>;

/// What a salt starts with if the cost follows, and if it is that of a recovery key.
const COST_MARK: [u8; 3] = *b"\xa2id";
const RECOVERY_MARK: [u8; 6] = *b"rescue";
const LANES: u32 = 4;

/// What one guess at a passphrase costs.
#[derive(Args, Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cost {
    /// The memory that Argon2id takes for a new passphrase
    #[arg(long, value_name = "MIB", default_value_t = Self::LEAST.memory)]
    #[arg(value_parser = value_parser!(u16).range(Self::range(|it| it.memory)))]
    memory: u16,
    /// How often it passes over that memory
    #[arg(long, value_name = "COUNT", default_value_t = Self::LEAST.passes)]
    #[arg(value_parser = value_parser!(u8).range(Self::range(|it| it.passes.into())))]
    passes: u8,
}

impl Cost {
    /// RFC 9106's second choice, and that of every salt without a mark.
    pub const LEAST: Self = Self {
        memory: 64,
        passes: 3,
    };
    /// A volume can ask for no more.
    const MOST: Self = Self {
        memory: 4096,
        passes: 64,
    };

    fn range(field: fn(Self) -> u16) -> std::ops::RangeInclusive<i64> {
        field(Self::LEAST).into()..=field(Self::MOST).into()
    }

    /// The cost that `salt` is marked with.
    pub fn of(salt: &Salt) -> Option<Self> {
        let memory = u16::from_le_bytes([salt[3], salt[4]]);
        let passes = salt[5];
        let is_marked = salt.starts_with(&COST_MARK)
            && Self::range(|it| it.memory).contains(&memory.into())
            && Self::range(|it| it.passes.into()).contains(&passes.into());
        is_marked.then_some(Self { memory, passes })
    }

    /// A new salt for this cost.
    pub fn salt(self) -> Result<Salt> {
        let [low, high] = self.memory.to_le_bytes();
        if self == Self::LEAST {
            salt_with(&[])
        } else {
            salt_with(&[&COST_MARK[..], &[low, high, self.passes]].concat())
        }
    }

    pub fn derive(self, passphrase: &[u8], salt: &Salt) -> Result<KeyBytes> {
        let mut key = KeyBytes::default();
        let memory = u32::from(self.memory) << 10;
        Params::new(memory, self.passes.into(), LANES, Some(KEY_LEN))
            .map(|cost| Argon2::new(Algorithm::Argon2id, Version::V0x13, cost))
            .and_then(|argon| argon.hash_password_into(passphrase, salt, &mut *key))
            .map_err(|error| anyhow!("cannot derive the key: {error}"))?;
        Ok(key)
    }
}

impl std::fmt::Display for Cost {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} MiB, {} passes", self.memory, self.passes)
    }
}

fn salt_with(mark: &[u8]) -> Result<Salt> {
    let mut salt = Salt::default();
    crypto::random(&mut salt)?;
    salt[..mark.len()].copy_from_slice(mark);
    Ok(salt)
}

pub fn recovery_salt() -> Result<Salt> {
    salt_with(&RECOVERY_MARK)
}

pub fn is_recovery(salt: &Salt) -> bool {
    salt.starts_with(&RECOVERY_MARK)
}

/// The recovery key that `text` spells, in either case and with any dashes or spaces.
pub fn parse_recovery(text: &[u8]) -> Option<KeyBytes> {
    let digits = collect(text.iter().copied().filter(|byte| !b"- ".contains(byte)));
    let mut key = KeyBytes::default();
    hex::decode_to_slice(&*digits, &mut *key).ok().map(|()| key)
}

/// With room for all of it, no copy is left behind by growing.
fn collect(bytes: impl Iterator<Item = u8> + Clone) -> Bytes {
    let mut all = Bytes::new(Vec::with_capacity(bytes.clone().count()));
    all.extend(bytes);
    all
}

fn encode(text: impl Iterator<Item = char> + Clone) -> Bytes {
    collect(text.flat_map(|character| {
        let mut bytes = [0; 4];
        let len = character.encode_utf8(&mut bytes).len();
        bytes.into_iter().take(len)
    }))
}

/// The first line of a file in UTF-8, in UTF-16 with a byte order mark, or else in Windows-1252.
fn first_line(file: &[u8]) -> Zeroizing<String> {
    let encoding = match std::str::from_utf8(raw_line(file)) {
        Ok(_) => encoding_rs::UTF_8,
        Err(_) => encoding_rs::WINDOWS_1252,
    };
    let mut text = Zeroizing::new(encoding.decode(file).0.into_owned());
    let end = text.find(['\r', '\n']).unwrap_or(text.len());
    text.truncate(end);
    text
}

/// What version 0.1.0 took of `file`.
pub fn raw_line(file: &[u8]) -> &[u8] {
    file.split(|&byte| byte == b'\n').next().unwrap_or(file)
}

/// The passphrase in `file`, however it was saved: UTF-8 in normalisation form C, without
/// spaces at its end.
pub fn canonical(file: &[u8]) -> Bytes {
    encode(first_line(file).trim_end_matches([' ', '\t']).chars().nfc())
}

/// The other bytes that version 0.1.0 may have been given for the passphrase in `file`.
pub fn former_spellings(file: &[u8]) -> Vec<Bytes> {
    let line = first_line(file);
    let mut all = vec![canonical(file)];
    let mut add = |spelling: Bytes| {
        if !all.contains(&spelling) {
            all.push(spelling);
        }
    };
    add(collect(raw_line(file).iter().copied()));
    for text in [encode(line.chars().nfc()), encode(line.chars().nfd())] {
        for start in ["", "\u{feff}"] {
            for end in ["", "\r"] {
                add(collect(
                    start.bytes().chain(text.iter().copied()).chain(end.bytes()),
                ));
            }
        }
    }
    all.split_off(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_passphrase_is_the_same_however_it_is_saved() {
        let utf16 = "\u{feff}café\r\n".encode_utf16().flat_map(u16::to_le_bytes);
        let utf16: Vec<_> = utf16.collect();
        let texts = ["café", "café\n2", "café \r", "\u{feff}cafe\u{301}\r\n"];
        for file in texts
            .map(str::as_bytes)
            .into_iter()
            .chain([&utf16[..], b"caf\xe9\n"])
        {
            assert_eq!(**canonical(file), *"café".as_bytes());
        }
    }
}
