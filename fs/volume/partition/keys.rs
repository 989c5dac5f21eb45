// SPDX-License-Identifier: GPL-2.0

//! The keys that follow from a user's key, and the encryption of one unit.

use crate::env::crypto::{self, Cipher, Hmac};
use crate::format::bytes;
use crate::format::error::{Error, Refusal, Result};
use crate::format::secure::{Algorithm, Direction, KeyId, KEY_LEN};

/// An HMAC-SHA-256 value.
pub type Digest = [u8; 32];

/// Key material that is wiped when it is dropped.
struct Secret([u8; KEY_LEN]);

impl Drop for Secret {
    fn drop(&mut self) {
        crypto::wipe(&mut self.0);
    }
}

/// A key that makes MACs and further keys.
pub struct Key(Hmac);

impl Key {
    /// The user's key that consists of `bytes`.
    pub fn new(bytes: &[u8; KEY_LEN]) -> Self {
        Self(Hmac::new(bytes))
    }

    /// The caller's key `id`.
    pub fn find(id: &KeyId) -> Result<Self> {
        let mut secret = Secret([0; KEY_LEN]);
        crypto::find_key(id, &mut secret.0)?;
        let key = Self::new(&secret.0);
        let wrong = Error::Protected(Refusal::WrongKey, "wrong key");
        (key.id(id.salt) == *id).then_some(key).ok_or(wrong)
    }

    /// What it is called, if its passphrase had `salt`.
    pub fn id(&self, salt: [u8; 16]) -> KeyId {
        let mut check = [0; 8];
        bytes::copy_padded(&mut check, &self.expand(b"id", &salt).0);
        KeyId { salt, check }
    }

    /// The MAC of all the `parts` in a row.
    pub fn mac(&self, parts: &[&[u8]]) -> Digest {
        self.0.of(parts)
    }

    /// The key for the purpose `label` in `context`.
    pub fn derive(&self, label: &[u8], context: &[u8]) -> Self {
        Self::new(&self.expand(label, context).0)
    }

    /// `algorithm` under the key for the purpose `label` in `context`.
    pub fn cipher(&self, algorithm: Algorithm, label: &[u8], context: &[u8]) -> Result<Cipher> {
        let first = self.expand(label, context);
        let second = Secret(self.mac(&[&first.0, label, context, &[2]]));
        let mut both = [first.0, second.0];
        let key = bytes::slice(both.as_flattened(), 0, algorithm.key_len());
        let cipher = key.and_then(|key| Cipher::new(algorithm, key));
        crypto::wipe(both.as_flattened_mut());
        cipher
    }

    /// The first block of HKDF-Expand (RFC 5869).
    fn expand(&self, label: &[u8], context: &[u8]) -> Secret {
        Secret(self.mac(&[label, context, &[1]]))
    }
}

/// Whether every byte is zero. Such a unit is a hole, and is not decrypted.
pub fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

/// Encrypts numbered units, each by itself.
pub struct UnitCipher {
    cipher: Cipher,
    /// CBC needs an IV that cannot be predicted; XTS takes the number as it is.
    iv_key: Option<Key>,
}

impl UnitCipher {
    /// The cipher of the stream with the recorded name `stream`, under `key`.
    pub fn new(key: &Key, algorithm: Algorithm, stream: &[u8]) -> Result<Self> {
        Ok(Self {
            cipher: key.cipher(algorithm, b"cipher", stream)?,
            iv_key: (algorithm != Algorithm::Aes256Xts).then(|| key.derive(b"iv", stream)),
        })
    }

    /// Encrypts or decrypts the units of `unit_len` bytes in `data`, of which the first has the
    /// number `first`. The last may be shorter, by a multiple of 16.
    pub fn apply(
        &self,
        direction: Direction,
        first: u64,
        unit_len: usize,
        data: &mut [u8],
    ) -> Result {
        for (number, unit) in (first..).zip(data.chunks_mut(unit_len)) {
            if direction == Direction::Decrypt && is_blank(unit) {
                continue;
            }
            let mut iv = u128::from(number).to_le_bytes();
            if let Some(key) = &self.iv_key {
                bytes::copy_padded(&mut iv, &key.mac(&[&number.to_le_bytes()]));
            }
            self.cipher.apply(direction, iv, unit)?;
            crate::env::cond_resched();
        }
        Ok(())
    }
}
