// SPDX-License-Identifier: GPL-2.0

//! The standard's own MAC: DES or triple DES in CBC mode (ISO/IEC 9797-1, algorithm 1).

use crate::env::crypto::Cipher;
use crate::env::Vec;
use crate::format::bytes;
use crate::format::error::Result;
use crate::format::secure::Direction;
use crate::tree::UNIT;

const BLOCK: usize = 8;

/// A MAC in the making.
pub struct CbcMac<'a> {
    cipher: &'a Cipher,
    last: [u8; BLOCK],
    pending: Vec<u8>,
}

impl<'a> CbcMac<'a> {
    /// The MAC of nothing yet, under `cipher`.
    pub fn new(cipher: &'a Cipher) -> Self {
        Self {
            cipher,
            last: [0; BLOCK],
            pending: Vec::new(),
        }
    }

    /// Adds `data` to the message.
    pub fn update(&mut self, mut data: &[u8]) -> Result {
        while !data.is_empty() {
            let room = UNIT.saturating_sub(self.pending.len() as u64);
            self.pending
                .extend_from_slice(bytes::take(&mut data, room))?;
            if self.pending.len() as u64 == UNIT {
                self.absorb()?;
            }
        }
        Ok(())
    }

    /// The MAC, with padding method 2.
    pub fn finish(mut self) -> Result<[u8; BLOCK]> {
        self.pending.push(0x80)?;
        self.pending
            .resize(self.pending.len().next_multiple_of(BLOCK), 0)?;
        self.absorb().map(|()| self.last)
    }

    fn absorb(&mut self) -> Result {
        let mut iv = [0; 16];
        bytes::copy_padded(&mut iv, &self.last);
        self.cipher
            .apply(Direction::Encrypt, iv, &mut self.pending)?;
        self.last = self.pending.last_chunk().copied().unwrap_or_default();
        self.pending.truncate(0);
        crate::env::cond_resched();
        Ok(())
    }
}
