// SPDX-License-Identifier: GPL-2.0

//! Wrapped keys, as udf_rs records them on a Secure UDF volume.

use super::bytes::{self, recorded, Le16, Le32};
use super::crc::crc_itu_t;
use super::entity::EntityId;
use super::error::Result;
use super::secure::{KeyId, KEY_LEN};
use super::tag::{descriptors, Tag};
use crate::env::Vec;
use zerocopy::IntoBytes;

/// The system streams of the file set that each hold the whole table.
pub const STREAMS: [&[u8]; 2] = [b"*udf_rs Keys", b"*udf_rs Spare Keys"];
/// What each of them starts with.
pub const MAGIC: [u8; 16] = *b"udf_rs key table";
/// The longest that they can be.
pub const MAX_LEN: u64 = 4 << 20;
/// The most slots that one key can have.
pub const MAX_SLOTS: usize = 32;

recorded! {
    /// The key of a folder or a partition, wrapped in the key of a user.
    pub struct KeySlot [112] {
        key: KeyId,
        user: KeyId,
        wrapped: [u8; KEY_LEN],
        tag: [u8; 16],
        owner: Le32,
        reserved: [u8; 10],
        crc: Le16,
    }

    /// What comes before the slots of a table.
    pub struct TableHeader [32] {
        magic: [u8; 16],
        is_clean: u8,
        reserved: [u8; 15],
    }

    /// An implementation use volume descriptor (3/10.4) with slots of an encrypted partition.
    pub struct KeyDescriptor [512] {
        tag: Tag,
        sequence_number: Le32,
        identifier: EntityId,
        slots: [KeySlot; 4],
        reserved: [u8; 12],
    }
}

descriptors! {
    KeyDescriptor: IMPLEMENTATION_USE, DescriptorSequence;
}

impl KeyDescriptor {
    /// The identifiers of those that each sequence has.
    pub const NAMES: [&'static [u8]; 3] = [b"*udf_rs Keys 1", b"*udf_rs Keys 2", b"*udf_rs Keys 3"];
}

impl KeySlot {
    /// The same slot with its CRC.
    pub fn with_crc(self) -> Self {
        let covered = bytes::take(
            &mut self.as_bytes(),
            core::mem::offset_of!(Self, crc) as u64,
        );
        Self {
            crc: crc_itu_t(0, covered).into(),
            ..self
        }
    }

    /// Whether it is in use and not damaged.
    pub fn is_sound(&self) -> bool {
        self.key != KeyId::default() && self.with_crc() == *self
    }
}

/// The slots of all the folder keys of a volume.
#[derive(Default)]
pub struct KeyTable {
    /// In the order of their bytes.
    slots: Vec<KeySlot>,
    /// Whether free space is known to hold nothing that a file has held.
    pub is_clean: bool,
    /// How many of the [`STREAMS`] exist. Version 0.1.0 made none.
    pub copies: usize,
    /// Whether one of them is missing, damaged or behind the other.
    pub is_degraded: bool,
}

impl KeyTable {
    /// Every sound slot of the `copies`.
    pub fn parse(copies: &[Vec<u8>]) -> Result<Self> {
        let mut table = Self {
            is_clean: !copies.is_empty(),
            copies: copies.len(),
            is_degraded: copies.len() == 1,
            ..Self::default()
        };
        for copy in copies {
            let header: TableHeader = bytes::load(copy, 0).unwrap_or_default();
            table.is_clean &= header.magic == MAGIC && header.is_clean == 1;
            let rest = copy.get(TableHeader::SIZE..).unwrap_or(&[]);
            let slots = rest.chunks(KeySlot::SIZE);
            for slot in slots.filter_map(|slot| bytes::load::<KeySlot>(slot, 0)) {
                if slot.is_sound() {
                    table.slots.push(slot)?;
                }
            }
        }
        table.sort();
        let whole = table.encode()?;
        table.is_degraded |= copies.iter().any(|copy| **copy != *whole);
        Ok(table)
    }

    /// The content of each stream.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let header = TableHeader {
            magic: MAGIC,
            is_clean: self.is_clean.into(),
            reserved: [0; 15],
        };
        let mut out = Vec::from_slice(header.as_bytes())?;
        out.extend_from_slice(self.slots.as_bytes()).map(|()| out)
    }

    /// Every slot.
    pub fn slots(&self) -> &[KeySlot] {
        &self.slots
    }

    /// The slots of the folder key `key`.
    pub fn slots_of<'a>(&'a self, key: &'a KeyId) -> impl Iterator<Item = &'a KeySlot> + Clone {
        let first = self
            .slots
            .partition_point(|slot| slot.key.as_bytes() < key.as_bytes());
        let rest = self.slots.get(first..).unwrap_or(&[]).iter();
        rest.take_while(move |slot| slot.key == *key)
            .take(MAX_SLOTS)
    }

    /// Adds `slots`.
    pub fn add(&mut self, slots: &[KeySlot]) -> Result {
        self.slots.extend_from_slice(slots).map(|()| self.sort())
    }

    /// Keeps the slots that `keep` accepts.
    pub fn retain(&mut self, keep: impl FnMut(&KeySlot) -> bool) {
        self.slots.retain(keep);
    }

    fn sort(&mut self) {
        let order = |slot: &KeySlot| bytes::load::<[u8; 48]>(slot.as_bytes(), 0);
        self.slots.sort_by_key(|slot| (order(slot), slot.tag));
        let mut previous = None;
        self.slots
            .retain(|slot| previous.replace(*slot) != Some(*slot));
    }
}
