// SPDX-License-Identifier: GPL-2.0

//! The checksum of a file's content, which mkfs records as an implementation use attribute.
//!
//! Other systems keep the attribute when they write the file (UDF 3.3.4.5). So it also holds the
//! entry's times, and speaks for the content only while those are unchanged.

use super::attribute::{attribute_type, records, AttributeHeader, AttributeSpace, UseAttribute};
use super::bytes::{self, recorded, Le16};
use super::entity::{names, EntityId};
use super::entry::Entry;
use super::error::{Error, Result};
use super::tag::Stamp;
use super::time::{Time, Timestamp};

/// What the content comes to.
pub type Digest = [u8; 16];

/// The one algorithm. With 0 the attribute says nothing.
const XXH3_128: u16 = 1;

recorded! {
    /// The attribute.
    pub struct Checksum [92] {
        header: UseAttribute,
        header_checksum: Le16,
        algorithm: Le16,
        digest: Digest,
        modified: Timestamp,
        changed: Timestamp,
    }

    /// A space that holds only a checksum.
    pub struct ChecksumSpace [116] {
        space: AttributeSpace,
        checksum: Checksum,
    }
}

/// Whether the attribute `record` is a checksum, of any algorithm or none.
pub fn is_checksum(record: &[u8]) -> bool {
    bytes::load::<UseAttribute>(record, 0).is_some_and(|attribute| {
        attribute.header.kind.get() == attribute_type::IMPLEMENTATION_USE
            && attribute.identifier.is(names::CHECKSUM)
    })
}

/// The attribute in `space`, and its offset.
fn locate(space: &[u8]) -> Option<(usize, Checksum)> {
    let mut offset = AttributeSpace::SIZE;
    for (_, record) in records(space).flatten() {
        if is_checksum(record) {
            return Some((offset, bytes::load(record, 0)?));
        }
        offset = offset.saturating_add(record.len());
    }
    None
}

impl Checksum {
    /// One that says nothing.
    pub fn void() -> Self {
        let header = UseAttribute {
            header: AttributeHeader::new(attribute_type::IMPLEMENTATION_USE, Self::SIZE),
            use_len: ((Self::SIZE - UseAttribute::SIZE) as u32).into(),
            identifier: EntityId::implementation(names::CHECKSUM),
        };
        Self {
            header,
            header_checksum: header.checksum().into(),
            ..Self::default()
        }
    }

    /// That of the file with `entry`.
    pub fn new(digest: Digest, entry: &Entry) -> Self {
        Self {
            algorithm: XXH3_128.into(),
            digest,
            modified: entry.modified,
            changed: entry.changed,
            ..Self::void()
        }
    }

    /// The one in `space`, unless it says nothing.
    pub fn find(space: &[u8]) -> Option<Self> {
        let (_, checksum) = locate(space)?;
        (checksum.algorithm.get() == XXH3_128).then_some(checksum)
    }

    /// Puts it in the place of the one that `space` has.
    pub fn store(&self, space: &mut [u8]) -> Result {
        let (offset, _) = locate(space).ok_or(Error::NoAttribute)?;
        bytes::store(space, offset, self)
    }

    /// Whether `entry` has the time of modification that it had then. Its zone may differ.
    pub fn has_time_of(&self, entry: &Entry) -> bool {
        Time::from(self.modified) == entry.modified.into()
    }

    /// Whether the file with `entry` cannot have been written since.
    ///
    /// Under Linux a write moves the time of change, which no program can set back. On Windows one
    /// can, so an entry that any other system has recorded may hide a write.
    pub fn is_binding(&self, entry: &Entry) -> bool {
        self.has_time_of(entry)
            && Time::from(self.changed) == entry.changed.into()
            && [names::DEVELOPER, names::LINUX_DRIVER].contains(&entry.implementation.name())
    }
}

impl ChecksumSpace {
    /// The room for a checksum. The entry's encoder fills in the location.
    pub fn new(stamp: Stamp) -> Result<Self> {
        Ok(Self {
            space: AttributeSpace::new(Some(AttributeSpace::SIZE), None, Self::SIZE, stamp)?,
            checksum: Checksum::void(),
        })
    }
}
