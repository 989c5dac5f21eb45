// SPDX-License-Identifier: GPL-2.0

//! The names that have changed since the last commit, for the unique ID mapping stream.

use crate::env::atomic::{AtomicBool, Ordering};
use crate::env::{Map, MapRoom, Mutex, Rank};
use crate::format::address::Address;
use crate::format::allocation::LongAd;
use crate::format::error::Result;
use crate::format::id_map::IdMapEntry;

/// What the stream should say, by unique ID.
pub type NameChanges = Map<u32, IdMapEntry>;

pub struct NameLog {
    /// Whether the stream may exist.
    is_needed: AtomicBool,
    /// `None` if a change could not be noted.
    changes: Mutex<Option<NameChanges>>,
}

impl NameLog {
    pub fn new(is_needed: bool) -> Result<Self> {
        Ok(Self {
            is_needed: AtomicBool::new(is_needed),
            changes: Mutex::new(Rank::Leaf, Some(Map::default()))?,
        })
    }

    pub fn is_needed(&self) -> bool {
        self.is_needed.load(Ordering::Relaxed)
    }

    /// Says that the volume has no such stream.
    pub fn end(&self) {
        self.is_needed.store(false, Ordering::Relaxed);
    }

    /// Notes that the identifier with `icb` is now in `directory`.
    pub fn place(&self, icb: LongAd, directory: Address) {
        self.note(IdMapEntry::new(
            icb.unique_id,
            directory,
            icb.location.into(),
        ));
    }

    /// Notes that it is gone.
    pub fn remove(&self, icb: LongAd) {
        self.note(IdMapEntry::unused(icb.unique_id));
    }

    /// The changes since the last call, unless one is missing.
    pub fn take(&self) -> Option<NameChanges> {
        self.changes.lock().replace(Map::default())
    }

    fn note(&self, entry: IdMapEntry) {
        if self.is_needed() {
            let room = MapRoom::new();
            match (room, &mut *self.changes.lock()) {
                (Ok(room), Some(changes)) => changes.insert_in(entry.unique_id.get(), entry, room),
                (_, changes) => *changes = None,
            }
        }
    }
}
