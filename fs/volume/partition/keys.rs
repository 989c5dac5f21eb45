// SPDX-License-Identifier: GPL-2.0

//! The keys that follow from a user's key, and the encryption of one unit.

use crate::env::crypto::{self, Cipher, Hmac, Ticket};
use crate::format::bytes;
use crate::format::error::{Error, Refusal, Result};
use crate::format::key_table::KeySlot;
use crate::format::secure::{Algorithm, Direction, KeyId, KEY_LEN};
use zerocopy::IntoBytes;

/// An HMAC-SHA-256 value.
pub type Digest = [u8; 32];

/// Key material that is wiped when it is dropped.
pub struct Secret(pub [u8; KEY_LEN]);

impl Secret {
    /// A new key for a folder or a partition, with its name.
    pub fn generate() -> Result<(Self, KeyId)> {
        let mut secret = Self([0; KEY_LEN]);
        crypto::random(&mut secret.0)?;
        let id = secret.new_id()?;
        Ok((secret, id))
    }

    /// A name for it that tells nothing about any other.
    pub fn new_id(&self) -> Result<KeyId> {
        let mut salt = [0; 16];
        crypto::random(&mut salt)?;
        Ok(self.key().id(salt))
    }

    /// The key that it makes.
    pub fn key(&self) -> Key {
        Key::new(&self.0)
    }

    /// Encrypts or decrypts it. `key` must give each `context` to only one secret.
    pub fn masked(&self, key: &Key, label: &[u8], context: &[u8]) -> Self {
        let mut masked = key.expand(label, context);
        for (out, byte) in masked.0.iter_mut().zip(&self.0) {
            *out ^= byte;
        }
        masked
    }

    /// The slot in which this key, called `id`, is wrapped for the user's key `user`.
    pub fn wrap(&self, id: KeyId, (user, user_id): (&Key, KeyId), owner: u32) -> KeySlot {
        let mut slot = KeySlot {
            key: id,
            user: user_id,
            wrapped: self.masked(user, b"wrap", id.as_bytes()).0,
            owner: owner.into(),
            ..KeySlot::default()
        };
        slot.tag = slot_tag(&slot, user);
        slot.with_crc()
    }

    /// The key in `slot`, if `user` has wrapped it there.
    #[inline(never)]
    pub fn unwrap(slot: &KeySlot, user: &Key) -> Option<Self> {
        let secret = Self(slot.wrapped).masked(user, b"wrap", slot.key.as_bytes());
        let is_sound = crypto::equal(&slot_tag(slot, user), &slot.tag)
            && secret.key().id(slot.key.salt) == slot.key;
        is_sound.then_some(secret)
    }

    /// The key in the first of `slots` that a key of the caller opens.
    pub fn find<'a>(slots: impl Iterator<Item = &'a KeySlot>) -> Result<(Self, Ticket)> {
        let mut refusal = None;
        for slot in slots {
            let error = match Key::find_with_ticket(&slot.user) {
                Ok((user, ticket)) => match Self::unwrap(slot, &user) {
                    Some(secret) => return Ok((secret, ticket)),
                    None => Error::Protected(Refusal::Tampered, "a slot of its key is altered"),
                },
                Err(error) => error,
            };
            if refusal.is_none() || !matches!(error, Error::Protected(Refusal::NoKey, _)) {
                refusal = Some(error);
            }
        }
        let lost = Error::Protected(Refusal::NoKey, "the volume has no slot for the key");
        Err(refusal.unwrap_or(lost))
    }
}

fn slot_tag(slot: &KeySlot, user: &Key) -> [u8; 16] {
    let covered = [slot.key.as_bytes(), slot.user.as_bytes(), &slot.wrapped];
    let mut tag = [0; 16];
    bytes::copy_padded(&mut tag, &user.derive(b"slot", &[]).mac(&covered));
    tag
}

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
        Self::find_with_ticket(id).map(|(key, _)| key)
    }

    /// The same, with what tells later whether it is still loaded.
    pub fn find_with_ticket(id: &KeyId) -> Result<(Self, Ticket)> {
        let mut secret = Secret([0; KEY_LEN]);
        let ticket = crypto::find_key(id, &mut secret.0)?;
        let key = secret.key();
        let wrong = Error::Protected(Refusal::WrongKey, "wrong key");
        (key.id(id.salt) == *id)
            .then_some((key, ticket))
            .ok_or(wrong)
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
    pub fn expand(&self, label: &[u8], context: &[u8]) -> Secret {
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
