// SPDX-License-Identifier: GPL-2.0

//! Whether a node is protected (Secure UDF 5.1).
//!
//! A protected node is opened *locked*: it can be neither read nor changed. The layer that
//! understands its protection unlocks it by attaching a [`Protector`].

use super::Node;
use crate::env::atomic::{AtomicU8, Ordering};
use crate::env::{Arc, Boxed};
use crate::format::error::{Error, Refusal, Result};
use crate::tree::ops::protected::Protector;

const LOCKED: Error = Error::Protected(
    Refusal::Denied,
    "the file requires Secure UDF functions that have not been applied",
);

/// A reference to a [`Protector`].
pub type ProtectorRef = Arc<Boxed<dyn Protector>>;

/// How a node is protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protection {
    /// It is an ordinary file.
    None,
    /// It waits for a protector.
    Locked,
    /// It has a protector, and its content is recorded as it is.
    Plain,
    /// Only its protector can read or write its content.
    Encoded,
}

#[derive(Default)]
pub struct AtomicProtection(AtomicU8);

impl AtomicProtection {
    pub fn set(&self, protection: Protection) {
        self.0.store(protection as u8, Ordering::Release);
    }
}

impl Node {
    /// How it is protected.
    pub fn protection(&self) -> Protection {
        match self.protection.0.load(Ordering::Acquire) {
            0 => Protection::None,
            2 => Protection::Plain,
            3 => Protection::Encoded,
            _ => Protection::Locked,
        }
    }

    pub(in crate::tree) fn set_protection(&self, protection: Protection) {
        self.protection.set(protection);
    }

    /// Whether its content must never pass between the page cache and the device by itself.
    pub fn is_encoded(&self) -> bool {
        matches!(self.protection(), Protection::Locked | Protection::Encoded)
    }

    /// Its protector.
    pub fn protector(&self) -> Option<ProtectorRef> {
        self.state.read().protector.clone()
    }

    /// Unlocks it with `protector`, unless it has one by now. Returns the one that it has.
    pub fn attach(&self, protector: ProtectorRef, protection: Protection) -> ProtectorRef {
        let mut state = self.state.write();
        if state.protector.is_none() {
            self.protection.set(protection);
        }
        state.protector.get_or_insert(protector).clone()
    }

    /// Says how long the streams are that sealing it may write again.
    pub fn set_sealed_len(&self, bytes: usize) {
        self.state.write().sealed_bytes = crate::format::bytes::clamp_u32(bytes);
    }

    pub(in crate::tree) fn check_unlocked(&self) -> Result {
        match self.protection() {
            Protection::Locked => Err(LOCKED),
            _ => Ok(()),
        }
    }

    /// Fails unless its content is recorded as it is.
    pub(in crate::tree) fn check_plain(&self) -> Result {
        match self.encoder()? {
            Some(_) => Err(Error::Unsupported(
                "placing or punching the blocks of a protected file",
            )),
            None => Ok(()),
        }
    }

    /// The protector through which its content must go.
    pub(in crate::tree) fn encoder(&self) -> Result<Option<ProtectorRef>> {
        if self.is_encoded() {
            self.protector().map(Some).ok_or(LOCKED)
        } else {
            Ok(None)
        }
    }
}
