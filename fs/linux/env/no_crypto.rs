// SPDX-License-Identifier: GPL-2.0

//! What stands in for `crypto.rs` in a build without Secure UDF. There is never a key.

use crate::format::error::{Error, Result};
use crate::format::secure::{Algorithm, Direction, KeyId, KEY_LEN};

/// Whether Secure UDF is built in.
pub const ENABLED: bool = false;

const ABSENT: Error = Error::Unsupported("Secure UDF, in this build");

/// Cannot be made.
pub enum Cipher {}

impl Cipher {
    pub fn new(_algorithm: Algorithm, _key: &[u8]) -> Result<Self> {
        Err(ABSENT)
    }

    pub fn apply(&self, _direction: Direction, _iv: [u8; 16], _data: &mut [u8]) -> Result {
        match *self {}
    }
}

/// Gives nothing that [`equal`] accepts.
pub struct Hmac;

impl Hmac {
    pub fn new(_key: &[u8; KEY_LEN]) -> Self {
        Self
    }

    pub fn of(&self, _parts: &[&[u8]]) -> [u8; 32] {
        [0; 32]
    }
}

pub fn equal(_one: &[u8], _other: &[u8]) -> bool {
    false
}

pub fn random(_bytes: &mut [u8]) -> Result {
    Err(ABSENT)
}

pub fn wipe(_secret: &mut [u8]) {}

pub type Ticket = i32;

pub fn is_loaded(_ticket: Ticket) -> bool {
    false
}

pub fn find_key(_id: &KeyId, _key: &mut [u8; KEY_LEN]) -> Result<Ticket> {
    Err(ABSENT)
}
