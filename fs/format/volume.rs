// SPDX-License-Identifier: GPL-2.0

//! Volume recognition (part 2) and volume descriptors (part 3).

use super::allocation::{ExtentAd, LongAd, ShortAd};
use super::bytes::{copy_padded, recorded, Le16, Le32, Le64};
use super::entity::EntityId;
use super::name::{dstring_characters, CharSpec};
use super::tag::{descriptors, Tag};
use super::time::Timestamp;

/// Where the recognition sequence starts, in bytes from the start of a session (2/8.3).
pub const RECOGNITION_OFFSET: u64 = 32_768;
/// The length of a volume structure descriptor (2/9.1).
pub const RECOGNITION_LEN: u32 = 2048;

/// Partition access types (3/10.5.7, UDF 2.2.14.2).
#[allow(missing_docs)]
pub mod access {
    pub const PSEUDO_OVERWRITABLE: u32 = 0;
    pub const READ_ONLY: u32 = 1;
    pub const WRITE_ONCE: u32 = 2;
    pub const REWRITABLE: u32 = 3;
    pub const OVERWRITABLE: u32 = 4;
}

recorded! {
    /// The start of a volume structure descriptor (2/9.1).
    pub struct Recognition [7] {
        kind: u8,
        identifier: [u8; 5],
        version: u8,
    }

    /// The start of a boot descriptor (2/9.4). Boot use fills the rest of 2048 bytes.
    pub struct Boot [142] {
        header: Recognition,
        reserved: u8,
        architecture: EntityId,
        identifier: EntityId,
        location: Le32,
        len: Le32,
        load_address: Le64,
        start_address: Le64,
        created: Timestamp,
        flags: Le16,
        reserved2: [u8; 32],
    }

    /// Anchor volume descriptor pointer (3/10.2).
    pub struct Anchor [512] {
        tag: Tag,
        main: ExtentAd,
        reserve: ExtentAd,
        reserved: [u8; 480],
    }

    /// Volume descriptor pointer (3/10.3).
    pub struct VolumePointer [512] {
        tag: Tag,
        sequence_number: Le32,
        next: ExtentAd,
        reserved: [u8; 484],
    }

    /// Terminating descriptor (3/10.9, 4/14.2).
    pub struct Terminator [512] {
        tag: Tag,
        reserved: [u8; 496],
    }

    /// Primary volume descriptor (3/10.1).
    pub struct PrimaryVolume [512] {
        tag: Tag,
        sequence_number: Le32,
        number: Le32,
        volume_id: [u8; 32],
        volume_sequence: Le16,
        max_volume_sequence: Le16,
        interchange_level: Le16,
        max_interchange_level: Le16,
        charset_list: Le32,
        max_charset_list: Le32,
        volume_set_id: [u8; 128],
        descriptor_charset: CharSpec,
        explanatory_charset: CharSpec,
        volume_abstract: ExtentAd,
        copyright: ExtentAd,
        application: EntityId,
        recorded: Timestamp,
        implementation: EntityId,
        implementation_use: [u8; 64],
        predecessor: Le32,
        flags: Le16,
        reserved: [u8; 22],
    }

    /// Implementation use volume descriptor, as `*UDF LV Info` fills it (UDF 2.2.7).
    pub struct LvInfo [512] {
        tag: Tag,
        sequence_number: Le32,
        identifier: EntityId,
        charset: CharSpec,
        label: [u8; 128],
        info: [[u8; 36]; 3],
        implementation: EntityId,
        implementation_use: [u8; 128],
    }

    /// Where a partition records its free space (4/14.3).
    pub struct PartitionHeader [128] {
        unallocated_table: ShortAd,
        unallocated_bitmap: ShortAd,
        integrity_table: ShortAd,
        freed_table: ShortAd,
        freed_bitmap: ShortAd,
        reserved: [u8; 88],
    }

    /// Partition descriptor (3/10.5).
    pub struct PartitionDescriptor [512] {
        tag: Tag,
        sequence_number: Le32,
        flags: Le16,
        number: Le16,
        contents: EntityId,
        header: PartitionHeader,
        access: Le32,
        start: Le32,
        len: Le32,
        implementation: EntityId,
        implementation_use: [u8; 128],
        reserved: [u8; 156],
    }

    /// Logical volume descriptor (3/10.6). The partition maps follow.
    pub struct LogicalVolume [440] {
        tag: Tag,
        sequence_number: Le32,
        charset: CharSpec,
        label: [u8; 128],
        block_size: Le32,
        domain: EntityId,
        file_set: LongAd,
        map_table_len: Le32,
        map_count: Le32,
        implementation: EntityId,
        implementation_use: [u8; 128],
        integrity: ExtentAd,
    }

    /// Unallocated space descriptor (3/10.8). `count` [`ExtentAd`]s follow.
    pub struct UnallocatedSpace [24] {
        tag: Tag,
        sequence_number: Le32,
        count: Le32,
    }
}

descriptors! {
    Anchor: ANCHOR, Anchor;
    VolumePointer: VOLUME_POINTER, DescriptorSequence;
    Terminator: TERMINATOR, DescriptorSequence;
    PrimaryVolume: PRIMARY_VOLUME, PrimaryVolume;
    LvInfo: IMPLEMENTATION_USE, DescriptorSequence;
    PartitionDescriptor: PARTITION, Partition;
    LogicalVolume: LOGICAL_VOLUME, LogicalVolume;
    UnallocatedSpace: UNALLOCATED_SPACE, DescriptorSequence;
}

impl PrimaryVolume {
    /// The UUID that blkid makes of the volume set identifier, which should start with 16
    /// hexadecimal digits (UDF 2.2.2.5). Where it does not, its own bytes stand in.
    pub fn uuid(&self) -> Option<[u8; 8]> {
        let mut text = [0; 16];
        let mut slots = text.iter_mut();
        for character in dstring_characters(&self.volume_set_id) {
            let mut encoded = [0; 4];
            let bytes = character.encode_utf8(&mut encoded).bytes();
            bytes.zip(&mut slots).for_each(|(byte, slot)| *slot = byte);
        }
        if slots.len() > 8 {
            return None;
        }
        let (high, low) = text.split_at(8);
        let as_number = |digits: &[u8]| {
            let digit = |&byte| char::from(byte).to_digit(16);
            let add = |number: u32, byte| Some(number << 4 | digit(byte)?);
            digits.iter().try_fold(0, add).map(u32::to_be_bytes)
        };
        let mut uuid = [0; 8];
        let (first, second) = uuid.split_at_mut(4);
        match (as_number(high), as_number(low)) {
            (Some(high), number) => {
                copy_padded(first, &high);
                copy_padded(second, number.as_ref().map_or(low, |number| number));
            }
            (None, _) => copy_padded(&mut uuid, high),
        }
        Some(uuid)
    }
}
