// SPDX-License-Identifier: GPL-2.0

//! The file that holds a virtual allocation table (UDF 2.2.11; UDF 1.50, 2.2.10).

use super::address::Block;
use super::attribute::{attribute_type, records, AttributeHeader, AttributeSpace, UseAttribute};
use super::bytes::{self, recorded, Le16, Le32, Le64};
use super::entity::{names, EntityId, Revision};
use super::entry::{file_type, Entry};
use super::error::{Result, Structure};
use super::integrity::FileCounts;
use super::partition_map::NO_BLOCK;
use super::tag::Stamp;
use crate::env::Vec;
use core::ops::Range;
use zerocopy::IntoBytes;

recorded! {
    /// What precedes the entries from UDF 2.00 on.
    pub struct VatHeader [152] {
        header_len: Le16,
        implementation_use_len: Le16,
        label: [u8; 128],
        previous: Le32,
        file_counts: FileCounts,
        reserved: [u8; 2],
    }

    /// What follows the entries in UDF 1.50.
    pub struct VatTrailer [36] {
        identifier: EntityId,
        previous: Le32,
    }

    /// The attribute in which UDF 1.50 keeps the label and the counts (its errata, 3.3.4.5.1.3).
    /// It holds only if `verification` is its entry's unique ID.
    pub struct VatExtension [196] {
        attribute: UseAttribute,
        checksum: Le16,
        verification: Le64,
        files: Le32,
        directories: Le32,
        label: [u8; 128],
        padding: [u8; 2],
    }
}

/// No sector at a multiple of this many bytes is left blank after a table that
/// [`promises_fillers`], up to the last table.
pub const FILLER_SPACING: u64 = 2 << 20;
/// Every byte of a sector that is recorded only so that it is not blank.
pub const FILLER: u8 = 0xff;
/// The byte of the entry's implementation identifier suffix that holds the promise (UDF 2.1.5.3).
const PROMISE: usize = 2;

/// Whether `entry` is that of a table whose writers keep to [`FILLER_SPACING`].
pub fn promises_fillers(entry: &Entry) -> bool {
    let signer = entry.implementation;
    Layout::of(entry).is_some() && signer.is(names::DEVELOPER) && signer.suffix[PROMISE] == 1
}

/// Makes [`promises_fillers`] hold for `entry`, which is a new table's.
pub fn promise_fillers(entry: &mut Entry) {
    entry.implementation.suffix[PROMISE] = 1;
}

/// What the file holds besides its entries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// A [`VatHeader`].
    Header,
    /// A [`VatTrailer`].
    Trailer,
}

impl Layout {
    /// The one that `revision` asks for.
    #[allow(dead_code, reason = "for the tools")]
    pub fn for_revision(revision: Revision) -> Self {
        if revision >= Revision::V2_00 {
            Self::Header
        } else {
            Self::Trailer
        }
    }

    /// The one that the file of `entry` has, if that can be a table.
    pub fn of(entry: &Entry) -> Option<Self> {
        let mut all = [Self::Header, Self::Trailer].into_iter();
        all.find(|layout| layout.file_type() == entry.icb.file_type)
    }

    /// The type of its entry.
    pub fn file_type(self) -> u8 {
        match self {
            Self::Header => file_type::VAT,
            Self::Trailer => file_type::UNSPECIFIED,
        }
    }

    /// Where a file from [`Encoder`] has entry `index`.
    pub fn offset(self, index: u64) -> u64 {
        let offset = index.saturating_mul(size_of::<Le32>() as u64);
        match self {
            Self::Header => offset.saturating_add(VatHeader::SIZE as u64),
            Self::Trailer => offset,
        }
    }

    /// The length of such a file with `count` entries.
    pub fn file_len(self, count: u64) -> u64 {
        match self {
            Self::Header => self.offset(count),
            Self::Trailer => self.offset(count).saturating_add(VatTrailer::SIZE as u64),
        }
    }

    /// The bytes of a file of `len` that are not entries.
    pub fn frame(self, len: u64) -> Range<u64> {
        match self {
            Self::Header => 0..VatHeader::SIZE as u64,
            Self::Trailer => len.saturating_sub(VatTrailer::SIZE as u64)..len,
        }
    }
}

/// What a table overrides of the volume's descriptors.
#[derive(Clone, Copy)]
pub struct Overrides {
    /// The logical volume identifier.
    pub label: [u8; 128],
    /// The counts and revisions.
    pub file_counts: FileCounts,
}

/// All of a recorded table but its entries.
#[derive(Clone, Copy)]
pub struct Frame {
    /// How it is recorded.
    pub layout: Layout,
    /// The block of the table before it.
    pub previous: Option<Block>,
    /// A table of UDF 1.50 need not have any.
    pub overrides: Option<Overrides>,
}

impl Frame {
    /// Parses the table whose `entry` is at `location`. Also returns where its entries are.
    /// `read` fills a buffer from an offset in the file.
    pub fn parse(
        entry: &Entry,
        attributes: &[u8],
        location: Block,
        read: &dyn Fn(u64, &mut [u8]) -> Result,
    ) -> Result<(Self, Range<u64>)> {
        let damaged = |why| Structure::Vat.damaged(location, why);
        let layout = Layout::of(entry).ok_or(damaged("wrong file type"))?;
        let size = entry.size.get();
        let start = layout.frame(size).start;
        let (previous, overrides, entries) = match layout {
            Layout::Header => {
                let mut header = VatHeader::default();
                read(start, header.as_mut_bytes())?;
                let len = u64::from(header.header_len.get());
                if !(VatHeader::SIZE as u64..=size).contains(&len) {
                    return Err(damaged("wrong header length"));
                }
                let overrides = Overrides {
                    label: header.label,
                    file_counts: header.file_counts,
                };
                (header.previous, Some(overrides), len..size)
            }
            Layout::Trailer => {
                let mut trailer = VatTrailer::default();
                read(start, trailer.as_mut_bytes())?;
                if !trailer.identifier.is(names::VAT_150) {
                    return Err(damaged("wrong identifier"));
                }
                (trailer.previous, extension(entry, attributes), 0..start)
            }
        };
        let frame = Self {
            layout,
            previous: Some(Block(previous.get())).filter(|block| block.0 != NO_BLOCK),
            overrides,
        };
        Ok((frame, entries))
    }

    /// Prepares to record it.
    pub fn encoder(&self) -> Encoder {
        let previous = self.previous.map_or(NO_BLOCK, |block| block.0).into();
        match self.layout {
            Layout::Header => Encoder::Header(VatHeader {
                header_len: (VatHeader::SIZE as u16).into(),
                label: self.overrides.map_or([0; 128], |own| own.label),
                previous,
                file_counts: self.file_counts().unwrap_or_default(),
                ..VatHeader::default()
            }),
            Layout::Trailer => Encoder::Trailer(VatTrailer {
                identifier: EntityId::udf(names::VAT_150, Revision::V1_50),
                previous,
            }),
        }
    }

    /// The counts, if it has them.
    pub fn file_counts(&self) -> Option<FileCounts> {
        self.overrides.map(|own| own.file_counts)
    }

    /// The extended attributes for its `entry`. If there are any, the content must not be
    /// embedded: Linux's udf driver would take them for the table.
    pub fn attributes(&self, entry: &Entry, stamp: Stamp) -> Result<Vec<u8>> {
        const LEN: usize = VatExtension::SIZE;
        let (Layout::Trailer, Some(overrides)) = (self.layout, &self.overrides) else {
            return Ok(Vec::new());
        };
        let start = AttributeSpace::SIZE;
        let space = AttributeSpace::new(Some(start), None, AttributeSpace::SIZE + LEN, stamp)?;
        let attribute = UseAttribute {
            header: AttributeHeader::new(attribute_type::IMPLEMENTATION_USE, LEN),
            use_len: ((LEN - UseAttribute::SIZE) as u32).into(),
            identifier: EntityId::udf(names::VAT_EXTENSION, Revision::V1_50),
        };
        let extension = VatExtension {
            attribute,
            checksum: attribute.checksum().into(),
            verification: entry.unique_id,
            files: overrides.file_counts.files,
            directories: overrides.file_counts.directories,
            label: overrides.label,
            padding: [0; 2],
        };
        let mut attributes = Vec::from_slice(space.as_bytes())?;
        attributes.extend_from_slice(extension.as_bytes())?;
        Ok(attributes)
    }
}

/// A [`Frame`] as it is recorded in the file.
#[allow(missing_docs)]
pub enum Encoder {
    Header(VatHeader),
    Trailer(VatTrailer),
}

impl Encoder {
    /// The content of the file with `entries`, in two parts.
    pub fn parts<'a>(&'a self, entries: &'a [Le32]) -> [&'a [u8]; 2] {
        match self {
            Self::Header(header) => [header.as_bytes(), entries.as_bytes()],
            Self::Trailer(trailer) => [entries.as_bytes(), trailer.as_bytes()],
        }
    }
}

/// What the [`VatExtension`] of `entry` says, unless it was copied from an earlier table.
fn extension(entry: &Entry, attributes: &[u8]) -> Option<Overrides> {
    let found = records(attributes).flatten().find_map(|(kind, record)| {
        let mut found = VatExtension::default();
        bytes::copy_padded(found.as_mut_bytes(), record);
        let is_valid = kind == attribute_type::IMPLEMENTATION_USE
            && found.attribute.identifier.is(names::VAT_EXTENSION)
            && found.verification == entry.unique_id;
        is_valid.then_some(found)
    })?;
    let revision = Revision::V1_50.0.into();
    Some(Overrides {
        label: found.label,
        file_counts: FileCounts {
            files: found.files,
            directories: found.directories,
            min_read: revision,
            min_write: revision,
            max_write: revision,
        },
    })
}
