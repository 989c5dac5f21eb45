// SPDX-License-Identifier: GPL-2.0

//! The attribute in which a VAT of UDF 1.50 keeps what later ones have in their header
//! (errata of UDF 1.50, 3.3.4.5.1.3).

use super::attribute::{attribute_type, records, AttributeHeader, AttributeSpace, UseAttribute};
use super::bytes::{self, recorded, Le16, Le32, Le64};
use super::entity::{EntityId, Revision};
use super::entry::Entry;
use super::error::Result;
use super::integrity::FileCounts;
use super::partition_map::VatHeader;
use super::tag::{id, Stamp};
use zerocopy::IntoBytes;

const NAME: &[u8] = b"*UDF VAT LVExtension";

recorded! {
    /// The attribute. It holds only if `verification` is its entry's unique ID.
    pub struct VolumeExtension [196] {
        attribute: UseAttribute,
        checksum: Le16,
        verification: Le64,
        files: Le32,
        directories: Le32,
        label: [u8; 128],
        padding: [u8; 2],
    }

    /// An attribute space that holds nothing else.
    pub struct VatExtension [220] {
        space: AttributeSpace,
        extension: VolumeExtension,
    }
}

impl VatExtension {
    /// The attributes of the table `entry`, with the counts and the label of `header`.
    pub fn new(entry: &Entry, header: &VatHeader, stamp: Stamp) -> Result<Self> {
        const LEN: usize = VolumeExtension::SIZE;
        let attribute = UseAttribute {
            header: AttributeHeader::new(attribute_type::IMPLEMENTATION_USE, LEN),
            use_len: ((LEN - UseAttribute::SIZE) as u32).into(),
            identifier: EntityId::udf(NAME, Revision::V1_50),
        };
        let mut space = AttributeSpace {
            implementation_offset: (AttributeSpace::SIZE as u32).into(),
            // UDF 1.50 marks an absent section by the length of the space (its 3.3.4.1).
            application_offset: (Self::SIZE as u32).into(),
            ..AttributeSpace::default()
        };
        stamp.write_tag(space.as_mut_bytes(), id::ATTRIBUTE_HEADER, 0)?;
        let extension = VolumeExtension {
            attribute,
            checksum: attribute.checksum().into(),
            verification: entry.unique_id,
            files: header.file_counts.files,
            directories: header.file_counts.directories,
            label: header.label,
            padding: [0; 2],
        };
        Ok(Self { space, extension })
    }

    /// What the `attributes` of the table `entry` say, as a header with revision 1.50.
    pub fn header(entry: &Entry, attributes: &[u8]) -> Option<VatHeader> {
        let found = records(attributes).flatten().find_map(|(kind, record)| {
            let mut found = VolumeExtension::default();
            bytes::copy_padded(found.as_mut_bytes(), record);
            let is_valid = kind == attribute_type::IMPLEMENTATION_USE
                && found.attribute.identifier.name() == NAME
                && found.verification == entry.unique_id;
            is_valid.then_some(found)
        })?;
        let revision = Revision::V1_50.0.into();
        Some(VatHeader {
            label: found.label,
            file_counts: FileCounts {
                files: found.files,
                directories: found.directories,
                min_read: revision,
                min_write: revision,
                max_write: revision,
            },
            ..VatHeader::default()
        })
    }
}
