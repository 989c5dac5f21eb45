// SPDX-License-Identifier: GPL-2.0

//! Entity identifiers (1/7.4, UDF 2.1.5) and revisions.

use super::bytes::{copy_padded, recorded};
use core::fmt;

/// The identifiers that UDF registers (UDF 6.1), and this implementation's own.
#[allow(missing_docs)]
pub mod names {
    pub const DOMAIN: &[u8] = b"*OSTA UDF Compliant";
    pub const SECURE_DOMAIN: &[u8] = b"*OSTA Secure UDF";
    pub const SECURE_PARTITION: &[u8] = b"*UDF Secure Partition";
    pub const SECURE_REQUIREMENT: &[u8] = b"*UDF Secure Requirement";
    pub const LV_INFO: &[u8] = b"*UDF LV Info";
    pub const VIRTUAL_PARTITION: &[u8] = b"*UDF Virtual Partition";
    pub const SPARABLE_PARTITION: &[u8] = b"*UDF Sparable Partition";
    pub const METADATA_PARTITION: &[u8] = b"*UDF Metadata Partition";
    pub const SPARING_TABLE: &[u8] = b"*UDF Sparing Table";
    pub const VAT_150: &[u8] = b"*UDF Virtual Alloc Tbl";
    pub const VAT_EXTENSION: &[u8] = b"*UDF VAT LVExtension";
    pub const NSR02: &[u8] = b"+NSR02";
    pub const NSR03: &[u8] = b"+NSR03";
    pub const DEVELOPER: &[u8] = b"*Linux udf_rs";
    pub const REPAIRER: &[u8] = b"*Linux udf_rs fsck";
    pub const CHECKSUM: &[u8] = b"*Linux udf_rs checksum";
    pub const LINUX_DRIVER: &[u8] = b"*Linux UDFFS";
    pub const XATTR: &[u8] = b"*Linux udf_rs xattr";
}

/// UNIX and Linux (UDF 6.3).
const OS_CLASS: u8 = 4;
const OS_IDENTIFIER: u8 = 5;

/// A UDF revision in binary-coded decimal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(pub u16);

#[allow(missing_docs)]
impl Revision {
    #[allow(dead_code, reason = "for the tools")]
    pub const V1_02: Self = Self(0x0102);
    pub const V1_50: Self = Self(0x0150);
    pub const V2_00: Self = Self(0x0200);
    pub const V2_01: Self = Self(0x0201);
    #[allow(dead_code, reason = "for the tools")]
    pub const V2_50: Self = Self(0x0250);
    pub const V2_60: Self = Self(0x0260);
}

impl fmt::Display for Revision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}.{:02x}", self.0 >> 8, self.0 & 0xff)
    }
}

recorded! {
    /// Names a domain, a structure or an implementation.
    pub struct EntityId [32] {
        flags: u8,
        identifier: [u8; 23],
        suffix: [u8; 8],
    }
}

impl EntityId {
    /// The identifier `name` with a suffix that starts with `suffix`.
    pub fn new(name: &[u8], suffix: &[u8]) -> Self {
        let mut entity = Self::default();
        copy_padded(&mut entity.identifier, name);
        copy_padded(&mut entity.suffix, suffix);
        entity
    }

    /// `name` with an implementation identifier suffix (UDF 2.1.5.3).
    pub fn implementation(name: &[u8]) -> Self {
        Self::new(name, &[OS_CLASS, OS_IDENTIFIER])
    }

    /// This implementation's developer ID.
    pub fn ours() -> Self {
        Self::implementation(names::DEVELOPER)
    }

    /// `name` with a UDF identifier suffix.
    pub fn udf(name: &[u8], revision: Revision) -> Self {
        let [low, high] = revision.0.to_le_bytes();
        Self::new(name, &[low, high, OS_CLASS, OS_IDENTIFIER])
    }

    /// The UDF domain with the write-protect `flags`: 1 is hard, 2 is soft.
    #[allow(dead_code, reason = "for the tools")]
    pub fn domain(revision: Revision, flags: u8) -> Self {
        let [low, high] = revision.0.to_le_bytes();
        Self::new(names::DOMAIN, &[low, high, flags])
    }

    /// The identifier without its padding.
    pub fn name(&self) -> &[u8] {
        self.identifier
            .split(|&byte| byte == 0)
            .next()
            .unwrap_or(&[])
    }

    /// Whether [`Self::name`] is `name`. It is quicker than comparing them.
    #[inline]
    pub fn is(&self, name: &[u8]) -> bool {
        matches!(self.identifier.strip_prefix(name), Some([] | [0, ..]))
    }

    /// The revision in a domain or UDF identifier suffix.
    pub fn revision(&self) -> Revision {
        Revision(u16::from_le_bytes([self.suffix[0], self.suffix[1]]))
    }

    /// Whether a domain identifier has its hard or soft write-protect flag set.
    pub fn is_write_protected(&self) -> bool {
        self.suffix[2] & 3 != 0
    }
}
