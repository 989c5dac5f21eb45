// SPDX-License-Identifier: GPL-2.0

//! A hash index from the names of a directory to their positions.
//!
//! It keeps no names: a caller compares each candidate with the directory itself.
//! A slot takes 8 bytes and the table stays between 3/8 and 3/4 full as it grows.

use crate::env::{self, Vec};
use crate::format::error::{Error, Result};

#[derive(Clone, Copy, Default)]
struct Slot {
    /// Never zero in a slot that is in use.
    hash: u32,
    position: u32,
}

/// An open-addressed table with linear probing. Its hash is keyed, so a medium cannot be
/// made to collide.
#[derive(Default)]
pub struct NameIndex {
    slots: Vec<Slot>,
    len: usize,
}

fn hash(name: &[u8]) -> u32 {
    env::hash_name(name).max(1)
}

impl NameIndex {
    /// How many names it holds.
    pub fn names(&self) -> usize {
        self.len
    }

    /// The positions whose name may be `name`.
    pub fn candidates(&self, name: &[u8]) -> impl Iterator<Item = u32> + '_ {
        let hash = hash(name);
        let matching = self
            .cluster(hash)
            .filter(move |(_, slot)| slot.hash == hash);
        matching.map(|(_, slot)| slot.position)
    }

    /// Makes room for one more name, so that the next [`Self::insert`] cannot fail.
    #[inline]
    pub fn reserve(&mut self) -> Result {
        if self.len < (self.slots.len() / 4).saturating_mul(3) {
            return Ok(());
        }
        self.grow()
    }

    #[cold]
    fn grow(&mut self) -> Result {
        let capacity = self.slots.len().checked_mul(2).ok_or(Error::NoMemory)?;
        let larger = Vec::filled(capacity.max(8), Slot::default())?;
        let old = core::mem::replace(&mut self.slots, larger);
        for slot in old.iter().filter(|slot| slot.hash != 0) {
            self.place(*slot);
        }
        Ok(())
    }

    /// Records that `name` stands at `position`.
    pub fn insert(&mut self, name: &[u8], position: u32) -> Result {
        self.reserve()?;
        let hash = hash(name);
        self.place(Slot { hash, position });
        self.len = self.len.saturating_add(1);
        Ok(())
    }

    /// Like [`Self::insert`], unless `name` has a candidate. Returns whether it was recorded.
    pub fn insert_if_new(&mut self, name: &[u8], position: u32) -> Result<bool> {
        self.reserve()?;
        let hash = hash(name);
        let mut index = self.wrap(hash as usize);
        while let Some(slot) = self.occupied(index) {
            if slot.hash == hash {
                return Ok(false);
            }
            index = self.wrap(index.wrapping_add(1));
        }
        self.set(index, Slot { hash, position });
        self.len = self.len.saturating_add(1);
        Ok(true)
    }

    /// Forgets that `name` stands at `position`.
    pub fn remove(&mut self, name: &[u8], position: u32) {
        let found = self
            .cluster(hash(name))
            .find(|(_, s)| s.position == position);
        let Some((mut gap, _)) = found else { return };
        // Later members of the cluster move back, so that no probe stops short of them.
        let mut index = self.wrap(gap.wrapping_add(1));
        while let Some(slot) = self.occupied(index) {
            let from_home = self.wrap(index.wrapping_sub(slot.hash as usize));
            if from_home >= self.wrap(index.wrapping_sub(gap)) {
                self.set(gap, slot);
                gap = index;
            }
            index = self.wrap(index.wrapping_add(1));
        }
        self.set(gap, Slot::default());
        self.len = self.len.saturating_sub(1);
    }

    /// The occupied slots from the home of `hash` on. The table always has a free slot.
    fn cluster(&self, hash: u32) -> impl Iterator<Item = (usize, Slot)> + '_ {
        (0..self.slots.len()).map_while(move |step| {
            let index = self.wrap((hash as usize).wrapping_add(step));
            Some((index, self.occupied(index)?))
        })
    }

    fn place(&mut self, slot: Slot) {
        let steps = self.cluster(slot.hash).count();
        self.set(self.wrap((slot.hash as usize).wrapping_add(steps)), slot);
    }

    fn occupied(&self, index: usize) -> Option<Slot> {
        self.slots.get(index).copied().filter(|slot| slot.hash != 0)
    }

    fn set(&mut self, index: usize, slot: Slot) {
        if let Some(target) = self.slots.get_mut(index) {
            *target = slot;
        }
    }

    fn wrap(&self, index: usize) -> usize {
        index & self.slots.len().wrapping_sub(1)
    }
}
