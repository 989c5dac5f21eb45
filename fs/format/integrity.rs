// SPDX-License-Identifier: GPL-2.0

//! The logical volume integrity descriptor (3/10.10, UDF 2.2.6).

use super::allocation::ExtentAd;
use super::bytes::{recorded, Le16, Le32, Le64};
use super::entity::{EntityId, Revision};
use super::tag::{descriptors, Tag};
use super::time::Timestamp;

/// The first unique ID that files may have (UDF 3.2.1.1).
pub const FIRST_UNIQUE_ID: u64 = 16;

/// The unique ID after `id`. The low 32 bits skip the reserved values when they wrap.
pub fn next_unique_id(id: u64) -> u64 {
    let next = id.wrapping_add(1);
    if next & 0xffff_ffff < FIRST_UNIQUE_ID {
        next & !0xffff_ffff | FIRST_UNIQUE_ID
    } else {
        next
    }
}

recorded! {
    /// The fixed part. Two tables of `partitions` [`Le32`]s follow, free space and then
    /// size, and after them the implementation use, which starts with a [`Summary`].
    pub struct Integrity [80] {
        tag: Tag,
        recorded: Timestamp,
        state: Le32,
        next: ExtentAd,
        next_unique_id: Le64,
        reserved: [u8; 24],
        partitions: Le32,
        implementation_use_len: Le32,
    }

    /// What a volume holds and which revisions can use it. A VAT repeats it (UDF 2.2.11).
    pub struct FileCounts [14] {
        files: Le32,
        directories: Le32,
        min_read: Le16,
        min_write: Le16,
        max_write: Le16,
    }

    /// The start of the implementation use (UDF 2.2.6.4).
    pub struct Summary [46] {
        implementation: EntityId,
        file_counts: FileCounts,
    }
}

descriptors! {
    Integrity: INTEGRITY, Integrity;
}

impl FileCounts {
    /// These, as an implementation of UDF 2.60 leaves them after a change (UDF 2.2.6.4). The
    /// least revisions stay, since what is written follows the volume's own.
    pub fn after_change(self) -> Self {
        Self {
            max_write: self.max_write.get().max(Revision::V2_60.0).into(),
            ..self
        }
    }
}

impl Integrity {
    /// The `state` of a volume that is being changed.
    pub const OPEN: u32 = 0;
    /// The `state` of a consistent volume.
    pub const CLOSED: u32 = 1;
    /// A table value that is not known.
    pub const UNKNOWN: u32 = u32::MAX;

    /// The offset of the free space of partition `index`.
    pub fn free_offset(&self, index: usize) -> usize {
        index.saturating_mul(4).saturating_add(Self::SIZE)
    }

    /// The offset of the size of partition `index`.
    pub fn size_offset(&self, index: usize) -> usize {
        self.free_offset(index.saturating_add(self.partitions.get() as usize))
    }

    /// The offset of the [`Summary`].
    pub fn summary_offset(&self) -> usize {
        self.size_offset(self.partitions.get() as usize)
    }

    /// The length of the whole descriptor.
    pub fn total_len(&self) -> usize {
        let implementation_use = self.implementation_use_len.get() as usize;
        self.summary_offset().saturating_add(implementation_use)
    }
}
