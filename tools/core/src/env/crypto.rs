// SPDX-License-Identifier: GPL-2.0

//! Ciphers from RustCrypto, and a keyring for this process.

use crate::format::error::{Error, Refusal, Result};
use crate::format::secure::{Algorithm, Direction, KeyId, KEY_LEN};
use aes::Aes256;
use cbc::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt};
use cbc::cipher::{InnerIvInit, KeyInit};
use des::{Des, TdesEde3};
use hmac::Mac;
use rustix::rand::{getrandom, GetRandomFlags};
use std::sync::{Mutex, MutexGuard, PoisonError};
use xts_mode::Xts128;
use zeroize::{Zeroize, Zeroizing};

/// Whether Secure UDF is built in.
pub const ENABLED: bool = true;

const BAD_LENGTH: Error = Error::Invalid("the length does not suit the cipher");

// It is only ever in a box.
#[allow(clippy::large_enum_variant)]
enum Keyed {
    Des(Des),
    TripleDes(TdesEde3),
    Aes256Xts(Xts128<Aes256>),
}

/// A cipher with its key, which is wiped when it is dropped.
pub struct Cipher(Box<Keyed>);

fn keyed<C: KeyInit>(key: &[u8]) -> Result<C> {
    C::new_from_slice(key).map_err(|_| BAD_LENGTH)
}

fn chain<C>(cipher: &C, direction: Direction, iv: &[u8], data: &mut [u8]) -> Result
where
    C: BlockCipherEncrypt + BlockCipherDecrypt,
{
    let iv = iv.try_into().map_err(|_| BAD_LENGTH)?;
    let (blocks, []) = cbc::cipher::Block::<C>::slice_as_chunks_mut(data) else {
        return Err(BAD_LENGTH);
    };
    match direction {
        Direction::Encrypt => cbc::Encryptor::inner_iv_init(cipher, iv).encrypt_blocks(blocks),
        Direction::Decrypt => cbc::Decryptor::inner_iv_init(cipher, iv).decrypt_blocks(blocks),
    }
    Ok(())
}

impl Cipher {
    /// `algorithm` under `key`.
    pub fn new(algorithm: Algorithm, key: &[u8]) -> Result<Self> {
        let (data_key, tweak_key) = key.split_at(key.len() / 2);
        super::boxed(match algorithm {
            Algorithm::Des => Keyed::Des(keyed(key)?),
            Algorithm::TripleDes => Keyed::TripleDes(keyed(key)?),
            Algorithm::Aes256Xts => {
                Keyed::Aes256Xts(Xts128::new(keyed(data_key)?, keyed(tweak_key)?))
            }
            Algorithm::HmacSha256 => return Err(Error::Invalid("a MAC is not a cipher")),
        })
        .map(Self)
    }

    /// Encrypts or decrypts `data`, which is whole cipher blocks and at most 4096 bytes.
    /// DES takes the first half of `iv`.
    pub fn apply(&self, direction: Direction, iv: [u8; 16], data: &mut [u8]) -> Result {
        match (&*self.0, direction) {
            (Keyed::Des(des), _) => return chain(des, direction, &iv[..8], data),
            (Keyed::TripleDes(des), _) => return chain(des, direction, &iv[..8], data),
            _ if data.is_empty() || data.len() % 16 != 0 => return Err(BAD_LENGTH),
            (Keyed::Aes256Xts(xts), Direction::Encrypt) => xts.encrypt_sector(data, iv.into()),
            (Keyed::Aes256Xts(xts), Direction::Decrypt) => xts.decrypt_sector(data, iv.into()),
        }
        Ok(())
    }
}

/// HMAC-SHA-256 with its key, which is wiped when it is dropped.
pub struct Hmac(hmac::Hmac<sha2::Sha256>);

impl Hmac {
    /// The MAC under `key`.
    pub fn new(key: &[u8; KEY_LEN]) -> Self {
        Self(hmac::Hmac::new_from_slice(key).expect("HMAC takes a key of any length"))
    }

    /// The MAC of all the `parts` in a row.
    pub fn of(&self, parts: &[&[u8]]) -> [u8; 32] {
        let mut mac = self.0.clone();
        parts.iter().for_each(|part| mac.update(part));
        mac.finalize().into_bytes().into()
    }
}

/// Compares in a time that does not tell where the difference is.
pub fn equal(one: &[u8], other: &[u8]) -> bool {
    subtle::ConstantTimeEq::ct_eq(one, other).into()
}

/// Fills `bytes`, at most 256, with what nobody can predict.
pub fn random(bytes: &mut [u8]) -> Result {
    match getrandom(&mut *bytes, GetRandomFlags::empty()) {
        Ok(len) if len == bytes.len() => Ok(()),
        _ => Err(Error::Unsupported("a system without random numbers")),
    }
}

/// Zeroes `secret` in a way that is not optimised out.
pub fn wipe(secret: &mut [u8]) {
    secret.zeroize();
}

type Keyring = Vec<(KeyId, Box<Zeroizing<[u8; KEY_LEN]>>)>;

fn keyring() -> MutexGuard<'static, Keyring> {
    static KEYRING: Mutex<Keyring> = Mutex::new(Vec::new());
    KEYRING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Files a copy of `key` under `id`.
pub fn add_key(id: &KeyId, key: &[u8; KEY_LEN]) {
    keyring().push((*id, Box::new(Zeroizing::new(*key))));
}

/// Removes and wipes one copy of the key `id`.
pub fn remove_key(id: &KeyId) {
    let mut keyring = keyring();
    if let Some(index) = keyring.iter().position(|(other, _)| other == id) {
        keyring.remove(index);
    }
}

/// What tells later whether a key is still there.
pub type Ticket = KeyId;

/// Whether the key of `ticket` is still there.
pub fn is_loaded(ticket: Ticket) -> bool {
    keyring().iter().any(|(id, _)| *id == ticket)
}

/// Copies the caller's key `id` to `key`.
pub fn find_key(id: &KeyId, key: &mut [u8; KEY_LEN]) -> Result<Ticket> {
    let keyring = keyring();
    let found = keyring.iter().find(|(other, _)| other == id);
    let missing = Error::Protected(Refusal::NoKey, "the key has not been given");
    key.copy_from_slice(&found.ok_or(missing)?.1[..]);
    Ok(*id)
}
