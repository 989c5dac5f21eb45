// SPDX-License-Identifier: GPL-2.0

//! The unique ID mapping stream (UDF 3.3.7.1).

use super::address::Address;
use super::bytes::{recorded, Le16, Le32};
use super::entity::EntityId;

recorded! {
    /// The start of the stream. `count` [`IdMapEntry`]s follow.
    pub struct IdMapHeader [48] {
        implementation: EntityId,
        flags: Le32,
        count: Le32,
        reserved: [u8; 8],
    }

    /// Where a name's directory and its file are. If both are zeros, the entry is unused.
    pub struct IdMapEntry [16] {
        unique_id: Le32,
        parent_block: Le32,
        object_block: Le32,
        parent_partition: Le16,
        object_partition: Le16,
    }
}

impl IdMapHeader {
    /// The flag for entries that are indexed by unique ID.
    pub const INDEX_MODE: u32 = 1;
}

impl IdMapEntry {
    /// The entry for an ID that no name has.
    pub fn unused(unique_id: Le32) -> Self {
        Self {
            unique_id,
            ..Self::default()
        }
    }

    /// The entry for the name of `object` in `parent`.
    pub fn new(unique_id: Le32, parent: Address, object: Address) -> Self {
        Self {
            unique_id,
            parent_block: parent.block.0.into(),
            object_block: object.block.0.into(),
            parent_partition: parent.partition.0.into(),
            object_partition: object.partition.0.into(),
        }
    }
}
