// SPDX-License-Identifier: GPL-2.0

//! The file set descriptor (4/14.1).

use super::allocation::LongAd;
use super::bytes::{recorded, Le16, Le32};
use super::entity::EntityId;
use super::name::CharSpec;
use super::tag::{descriptors, Tag};
use super::time::Timestamp;

/// The system stream that maps unique IDs to entries (UDF 3.3.7.1).
pub const UNIQUE_ID_STREAM: &[u8] = b"*UDF Unique ID Mapping Data";
/// The system stream that owns the blocks which must not be used (UDF 3.3.7.2).
pub const NON_ALLOCATABLE_STREAM: &[u8] = b"*UDF Non-Allocatable Space";

/// UDF 1.50 has that list in a hidden file of the root (its 2.3.13), under either name.
pub const NON_ALLOCATABLE_FILES: [&[u8]; 2] = [b"Non-Allocatable Space", b"Non-Allocatable List"];

recorded! {
    /// The root of a directory hierarchy.
    pub struct FileSet [512] {
        tag: Tag,
        recorded: Timestamp,
        interchange_level: Le16,
        max_interchange_level: Le16,
        charset_list: Le32,
        max_charset_list: Le32,
        number: Le32,
        descriptor_number: Le32,
        label_charset: CharSpec,
        label: [u8; 128],
        charset: CharSpec,
        identifier: [u8; 32],
        copyright_file: [u8; 32],
        abstract_file: [u8; 32],
        root: LongAd,
        domain: EntityId,
        next: LongAd,
        system_streams: LongAd,
        reserved: [u8; 32],
    }
}

descriptors! {
    FileSet: FILE_SET, FileSet;
}
