// SPDX-License-Identifier: GPL-2.0

//! Collections whose growth can fail.

use super::faults;
use crate::format::error::{Error, Result};
use std::collections::btree_map::{BTreeMap, Entry};
use std::marker::PhantomData;

/// A growable array.
pub struct Vec<T>(std::vec::Vec<T>);

impl<T> Vec<T> {
    /// An empty one, which owns no memory.
    pub const fn new() -> Self {
        Self(std::vec::Vec::new())
    }

    /// Makes room for `more` elements, so that adding them cannot fail.
    pub fn reserve(&mut self, more: usize) -> Result {
        if self.0.capacity() - self.0.len() < more {
            faults::allocate()?;
            self.0.try_reserve(more).map_err(|_| Error::NoMemory)?;
        }
        Ok(())
    }

    /// Appends `value`.
    pub fn push(&mut self, value: T) -> Result {
        self.reserve(1)?;
        self.0.push(value);
        Ok(())
    }
}

impl<T: Clone> Vec<T> {
    /// Appends a copy of `values`.
    pub fn extend_from_slice(&mut self, values: &[T]) -> Result {
        self.reserve(values.len())?;
        self.0.extend_from_slice(values);
        Ok(())
    }

    /// Cuts it to `len` elements, or fills it up with `value`.
    pub fn resize(&mut self, len: usize, value: T) -> Result {
        self.reserve(len.saturating_sub(self.len()))?;
        self.0.resize(len, value);
        Ok(())
    }
}

#[path = "../../../../fs/common/vec.rs"]
mod shared;

/// The memory for one pair of a [`Map`], which can be had before the map's lock is taken.
pub struct MapRoom<K, V>(PhantomData<(K, V)>);

impl<K, V> MapRoom<K, V> {
    /// Allocates it.
    pub fn new() -> Result<Self> {
        faults::allocate().map(|()| Self(PhantomData))
    }
}

/// An ordered map.
pub struct Map<K, V>(BTreeMap<K, V>);

impl<K: Ord, V> Map<K, V> {
    /// Sets the value of `key`.
    pub fn insert(&mut self, key: K, value: V) -> Result {
        MapRoom::new().map(|room| self.insert_in(key, value, room))
    }

    /// The same, in `room`.
    pub fn insert_in(&mut self, key: K, value: V, _room: MapRoom<K, V>) {
        self.0.insert(key, value);
    }

    /// Gives `key` a value unless it has one. Returns whether it was new.
    pub fn insert_new(&mut self, key: K, value: V, _room: MapRoom<K, V>) -> bool {
        let Entry::Vacant(entry) = self.0.entry(key) else {
            return false;
        };
        entry.insert(value);
        true
    }

    /// The value of `key`.
    pub fn get(&self, key: &K) -> Option<&V> {
        self.0.get(key)
    }

    /// The value of `key`, for changing.
    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.0.get_mut(key)
    }

    /// Removes `key` and returns its value.
    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.0.remove(key)
    }

    /// Every pair, in the order of the keys.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.0.iter()
    }

    /// Whether it holds nothing.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<K, V> Default for Map<K, V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}
