// SPDX-License-Identifier: GPL-2.0

//! The descriptor tag (3/7.2, 4/7.2), which guards every descriptor.

use super::bytes::{self, recorded, Le16, Le32};
use super::crc::crc_itu_t;
use super::error::{Result, Structure};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Tag identifiers (3/7.2.1, 4/7.2.1, UDF 2.2.12).
#[allow(missing_docs)]
pub mod id {
    pub const SPARING_TABLE: u16 = 0;
    pub const PRIMARY_VOLUME: u16 = 1;
    pub const ANCHOR: u16 = 2;
    pub const VOLUME_POINTER: u16 = 3;
    pub const IMPLEMENTATION_USE: u16 = 4;
    pub const PARTITION: u16 = 5;
    pub const LOGICAL_VOLUME: u16 = 6;
    pub const UNALLOCATED_SPACE: u16 = 7;
    pub const TERMINATOR: u16 = 8;
    pub const INTEGRITY: u16 = 9;
    pub const FILE_SET: u16 = 256;
    pub const FILE_IDENTIFIER: u16 = 257;
    pub const ALLOCATION_EXTENT: u16 = 258;
    pub const INDIRECT_ENTRY: u16 = 259;
    pub const TERMINAL_ENTRY: u16 = 260;
    pub const FILE_ENTRY: u16 = 261;
    pub const ATTRIBUTE_HEADER: u16 = 262;
    pub const SPACE_TABLE: u16 = 263;
    pub const SPACE_BITMAP: u16 = 264;
    pub const EXTENDED_FILE_ENTRY: u16 = 266;
}

recorded! {
    /// The first 16 bytes of a descriptor.
    pub struct Tag [16] {
        id: Le16,
        version: Le16,
        checksum: u8,
        reserved: u8,
        serial: Le16,
        crc: Le16,
        crc_len: Le16,
        location: Le32,
    }
}

impl Tag {
    /// The tag at the start of `bytes`, if its own checksum holds. The body is not checked.
    #[inline(always)]
    pub fn peek(bytes: &[u8]) -> Result<Self, &'static str> {
        let tag: Self = bytes::load(bytes, 0).ok_or("the tag is cut short")?;
        match tag.version.get() {
            _ if tag.checksum != tag.sum() => Err("wrong tag checksum"),
            2 | 3 => Ok(tag),
            _ if tag == Self::default() => Err("the block is blank"),
            _ => Err("unknown descriptor version"),
        }
    }

    /// The tag of the descriptor in `bytes`, once its checksum, CRC and `location` hold.
    #[inline(always)]
    pub fn verify(bytes: &[u8], location: Option<u32>) -> Result<Self, &'static str> {
        let tag = Self::peek(bytes)?;
        if location.is_some_and(|location| location != tag.location.get()) {
            return Err("the tag names another location");
        }
        let body = bytes::slice(bytes, Self::SIZE, tag.crc_len.get().into())
            .map_err(|_| "the CRC length passes the end of the descriptor")?;
        if !body.is_empty() && crc_itu_t(0, body) != tag.crc.get() {
            return Err("wrong CRC");
        }
        Ok(tag)
    }

    /// This tag, moved to `location`. The CRC does not cover the tag, so it stays.
    pub fn relocated(mut self, location: u32) -> Self {
        self.location = location.into();
        self.checksum = self.sum();
        self
    }

    /// The fields that every tag of this volume shares.
    pub fn stamp(&self) -> Stamp {
        Stamp {
            version: self.version.get(),
            serial: self.serial.get(),
        }
    }

    fn sum(&self) -> u8 {
        // Four sums of 16 bits side by side, which the product gathers in its top quarter.
        const EVERY_OTHER: u64 = 0x00ff_00ff_00ff_00ff;
        let words: [u64; 2] = zerocopy::transmute!(*self);
        let lanes = words.iter().flat_map(|&word| [word, word >> 8]);
        let sums = lanes.fold(0, |sums: u64, lane| sums.wrapping_add(lane & EVERY_OTHER));
        let all = (sums.wrapping_mul(0x0001_0001_0001_0001) >> 48) as u8;
        all.wrapping_sub(self.checksum)
    }
}

/// What a volume puts in every tag: version 2 before UDF 2.00, else 3, and its serial number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// The descriptor version (3/7.2.2).
    pub version: u16,
    /// The tag serial number (UDF 2.2.1.1).
    pub serial: u16,
}

impl Stamp {
    /// Writes the tag of the descriptor that fills `bytes` exactly (UDF 2.2.1.2).
    pub fn write_tag(self, bytes: &mut [u8], id: u16, location: u32) -> Result {
        let len = u16::try_from(bytes.len().saturating_sub(Tag::SIZE)).unwrap_or(u16::MAX);
        let tag = Tag {
            id: id.into(),
            version: self.version.into(),
            serial: self.serial.into(),
            crc: crc_itu_t(0, bytes::slice(bytes, Tag::SIZE, len.into())?).into(),
            crc_len: len.into(),
            ..Tag::default()
        };
        bytes::store(bytes, 0, &tag.relocated(location))
    }
}

/// The fixed part of a tagged descriptor.
pub trait Descriptor: Sized + FromBytes + IntoBytes + Immutable {
    /// Its tag identifier.
    const ID: u16;
    /// Its name in errors.
    const KIND: Structure;

    /// Checks the descriptor recorded at `location` and copies it out of `bytes`.
    fn parse(bytes: &[u8], location: u32) -> Result<Self> {
        let damaged = |why| Self::KIND.damaged(location, why);
        let tag = Tag::verify(bytes, Some(location)).map_err(damaged)?;
        if tag.id.get() != Self::ID {
            return Err(damaged("the block holds another kind of descriptor"));
        }
        bytes::load(bytes, 0).ok_or(damaged("the descriptor is cut short"))
    }

    /// Records this descriptor and its variable `tail` in `out`, sealed, and zeroes the rest.
    fn encode(&self, tail: &[u8], stamp: Stamp, location: u32, out: &mut [u8]) -> Result {
        bytes::copy_padded(out, self.as_bytes());
        bytes::store(out, size_of::<Self>(), tail)?;
        let len = size_of::<Self>().saturating_add(tail.len());
        stamp.write_tag(bytes::slice_mut(out, 0, len)?, Self::ID, location)
    }
}

/// Implements [`Descriptor`] for each `Type: TAG_ID, Structure;`.
macro_rules! descriptors {
    ($($type:ty: $id:ident, $kind:ident;)*) => {$(
        impl $crate::format::tag::Descriptor for $type {
            const ID: u16 = $crate::format::tag::id::$id;
            const KIND: $crate::format::error::Structure = $crate::format::error::Structure::$kind;
        }
    )*};
}
pub(crate) use descriptors;
