// SPDX-License-Identifier: GPL-2.0

//! The algorithms of one file, their records (S 5.3.5, 5.4.5) and their keys.

use super::cbc_mac::CbcMac;
use super::records::Record;
use super::seal::Seal;
use crate::env::crypto::Cipher;
use crate::env::{self, Boxed, Vec};
use crate::format::bytes::{self, Le16};
use crate::format::error::{Error, Result, Structure};
use crate::format::secure::{function, Algorithm, Direction, Encspec};
use crate::format::time::Timestamp;
use crate::tree::{Tree, UNIT};
use crate::volume::partition::keys::{Key, Secret, UnitCipher};
use zerocopy::IntoBytes;

/// Ciphertext is a multiple of this long.
pub const PADDING: usize = 16;
/// What a MAC record has room for of its encspec.
const SHORT_ENCSPEC: usize = 16;
/// Calculation types: over the time stamp and the body, and as agreed for this format.
const TIME_AND_BODY: u16 = 1;
const AGREED: u16 = 64;

/// The algorithms that protect a file and its streams.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Suite {
    pub cipher: Option<Algorithm>,
    pub mac: Option<Algorithm>,
}

impl Suite {
    /// The functions that it gives.
    pub fn functions(&self) -> u32 {
        self.cipher.map_or(0, |_| function::PRIVACY) | self.mac.map_or(0, |_| function::INTEGRITY)
    }

    /// Fails unless each algorithm suits its place.
    pub(super) fn check(self) -> Result<Self> {
        if self.cipher == Some(Algorithm::HmacSha256) || self.mac == Some(Algorithm::Aes256Xts) {
            Err(Error::Unsupported("that algorithm for that function"))
        } else {
            Ok(self)
        }
    }

    /// The recorded length of `size` bytes of content.
    pub fn recorded_len(&self, size: u64) -> u64 {
        let padded = size.checked_next_multiple_of(PADDING as u64);
        self.cipher.and(padded).unwrap_or(size)
    }
}

/// The algorithm of a privacy record of the file at `block`.
pub fn parse_privacy(record: &Record<'_>, block: u32) -> Result<Algorithm> {
    let short = Structure::SecurityStream.damaged(block, "a privacy record is cut short");
    match record.count {
        1 => Algorithm::of(&bytes::load(record.body, 0).ok_or(short)?),
        _ => Err(Error::Unsupported("other than one encryption of a stream")),
    }
}

fn calculation(algorithm: Algorithm) -> u16 {
    match algorithm {
        Algorithm::HmacSha256 => AGREED,
        _ => TIME_AND_BODY,
    }
}

/// The algorithm and the MAC of an integrity record of the file at `block`.
pub fn parse_integrity<'a>(record: &Record<'a>, block: u32) -> Result<(Algorithm, &'a [u8])> {
    let fields = || {
        let [calculation, _, encspec_len]: [Le16; 3] = bytes::load(record.body, 0)?;
        let rest = record.body.get(2..)?;
        let (encspec, rest) = rest.split_at_checked(encspec_len.get().into())?;
        let mac = bytes::slice(rest, 2, bytes::load::<Le16>(rest, 0)?.get().into()).ok()?;
        let mut whole = Encspec::default();
        bytes::copy_padded(whole.as_mut_bytes(), encspec);
        Some((calculation.get(), whole, mac))
    };
    let short = Structure::SecurityStream.damaged(block, "a MAC record is cut short");
    let (recorded, encspec, mac) = fields().ok_or(short)?;
    let algorithm = Algorithm::of(&encspec)?;
    if recorded == calculation(algorithm) {
        Ok((algorithm, mac))
    } else {
        Err(Error::Unsupported("an unknown type of MAC calculation"))
    }
}

/// The body of the integrity record that holds `mac`.
pub(super) fn integrity_record(algorithm: Algorithm, mac: &[u8]) -> Result<Vec<u8>> {
    let mut body = Vec::from_slice(&calculation(algorithm).to_le_bytes())?;
    let encspec = algorithm.encspec(SHORT_ENCSPEC);
    body.extend_from_slice(bytes::slice(encspec.as_bytes(), 0, SHORT_ENCSPEC)?)?;
    body.extend_from_slice(&(mac.len() as u16).to_le_bytes())?;
    body.extend_from_slice(mac)?;
    Ok(body)
}

/// The keys of one file.
pub struct Keys {
    /// Its algorithms.
    pub suite: Suite,
    /// The file key, from which the others follow.
    pub secret: Secret,
    file: Key,
    pub(super) mac: Key,
    pub(super) seal: Key,
    pub(super) log: Key,
    pub(super) names: Key,
}

impl Keys {
    /// The keys of the file that has `seal`, for a caller who has its key.
    #[inline(never)]
    pub(super) fn find(tree: &Tree, seal: &Seal) -> Result<Boxed<Self>> {
        Self::under(
            &super::slots::find(tree, &seal.source.key, seal.is_old())?,
            seal,
        )
    }

    /// The same, under the `key` that `seal` names.
    pub fn under(key: &Key, seal: &Seal) -> Result<Boxed<Self>> {
        Self::new(seal.suite()?, key.expand(b"file", &seal.source.nonce))
    }

    /// The keys that follow from the file key `secret`.
    #[inline(never)]
    pub fn new(suite: Suite, secret: Secret) -> Result<Boxed<Self>> {
        let file = secret.key();
        env::boxed(Self {
            suite,
            mac: file.derive(b"mac", &[]),
            seal: file.derive(b"seal", &[]),
            log: file.derive(b"log", &[]),
            names: file.derive(b"names", &[]),
            file,
            secret,
        })
    }

    /// Encrypts or decrypts the file's former key, which its seal holds during a change.
    pub(super) fn mask_former(&self, former: &Secret) -> Secret {
        former.masked(&self.file, b"former", &[])
    }

    /// The cipher of the stream with the recorded name `stream`, if the file is private.
    pub fn cipher(&self, stream: &[u8]) -> Result<Option<UnitCipher>> {
        let keyed = |algorithm| UnitCipher::new(&self.file, algorithm, stream);
        self.suite.cipher.map(keyed).transpose()
    }

    /// The cipher of the file's MACs, if they are the standard's own.
    pub(super) fn mac_cipher(&self) -> Result<Option<Cipher>> {
        let algorithm = self.suite.mac.filter(|&mac| mac != Algorithm::HmacSha256);
        let keyed = |algorithm| self.file.cipher(algorithm, b"des-mac", &[]);
        algorithm.map(keyed).transpose()
    }

    /// The MAC of a user stream that was `modified` to hold `recorded`.
    pub(super) fn stream_mac(&self, modified: Timestamp, recorded: &[u8]) -> Result<Vec<u8>> {
        let Some(cipher) = self.mac_cipher()? else {
            // No tag has this level.
            return Vec::from_slice(&self.mac.mac(&[&[0xff], recorded]));
        };
        let mut mac = CbcMac::new(&cipher);
        mac.update(modified.as_bytes())?;
        mac.update(recorded)?;
        Vec::from_slice(&mac.finish()?)
    }

    /// What is recorded for `value` in the user stream with the recorded name `stream`.
    /// Its entry may hold it, and has no room past the end, so it is padded as in PKCS #7.
    pub(super) fn encrypt_stream(&self, stream: &[u8], value: &[u8]) -> Result<Vec<u8>> {
        let mut bytes = Vec::from_slice(value)?;
        if let Some(cipher) = self.cipher(stream)? {
            let padding = PADDING.saturating_sub(value.len() % PADDING);
            bytes.resize(value.len().saturating_add(padding), padding as u8)?;
            cipher.apply(Direction::Encrypt, 0, UNIT as usize, &mut bytes)?;
        }
        Ok(bytes)
    }

    /// The reverse of what a private file does to the value of a user stream.
    pub fn decrypt_stream(&self, stream: &[u8], mut bytes: Vec<u8>) -> Result<Vec<u8>> {
        let Some(cipher) = self.cipher(stream)? else {
            return Ok(bytes);
        };
        let wrong = super::tampered("the padding of an encrypted stream is wrong");
        if bytes.len() % PADDING != 0 {
            return Err(wrong);
        }
        cipher.apply(Direction::Decrypt, 0, UNIT as usize, &mut bytes)?;
        let padding = bytes.last().map(|&last| usize::from(last));
        let padding = padding.filter(|padding| (1..=PADDING).contains(padding));
        bytes.truncate(bytes.len().saturating_sub(padding.ok_or(wrong)?));
        Ok(bytes)
    }
}
