// SPDX-License-Identifier: GPL-2.0

//! Collections whose growth can fail.
//!
//! C header: [`include/linux/rbtree.h`](srctree/include/linux/rbtree.h)

use super::{allocate_object, gfp, is_killed, is_uninterrupted, persevere, Heap};
use crate::format::error::{Error, Result};
use kernel::alloc::{flags::GFP_NOWAIT, kvec};
use kernel::rbtree::{Entry, RBTree, RBTreeNodeReservation};

/// A growable array.
pub struct Vec<T>(kvec::Vec<T, Heap>);

impl<T> Vec<T> {
    /// An empty one, which owns no memory.
    pub const fn new() -> Self {
        Self(kvec::Vec::new())
    }

    /// Makes room for `more` elements, so that adding them cannot fail.
    pub fn reserve(&mut self, more: usize) -> Result {
        if self.0.capacity() - self.0.len() < more {
            self.grow(more)
        } else {
            Ok(())
        }
    }

    /// Appends `value`.
    pub fn push(&mut self, value: T) -> Result {
        self.reserve(1)?;
        let pushed = self.0.push_within_capacity(value);
        pushed.map_err(|_| Error::NoMemory)
    }

    #[inline(never)]
    fn grow(&mut self, more: usize) -> Result {
        // `vmalloc` does not reclaim for a killed task, which must wait for others to do so.
        let must_wait = |_: &_| is_uninterrupted() && is_killed();
        persevere(|| self.0.reserve(more, gfp()), must_wait).map_err(|_| Error::NoMemory)
    }
}

// Once there is room, the kernel's methods do not look at their flags.
impl<T: Clone> Vec<T> {
    /// Appends a copy of `values`.
    pub fn extend_from_slice(&mut self, values: &[T]) -> Result {
        self.reserve(values.len())?;
        let extended = self.0.extend_from_slice(values, GFP_NOWAIT);
        extended.map_err(|_| Error::NoMemory)
    }

    /// Cuts it to `len` elements, or fills it up with `value`.
    pub fn resize(&mut self, len: usize, value: T) -> Result {
        self.reserve(len.saturating_sub(self.len()))?;
        let resized = self.0.resize(len, value, GFP_NOWAIT);
        resized.map_err(|_| Error::NoMemory)
    }
}

#[path = "../../common/vec.rs"]
mod shared;

/// The memory for one pair of a [`Map`], which can be had before the map's lock is taken.
pub struct MapRoom<K, V>(RBTreeNodeReservation<K, V>);

impl<K, V> MapRoom<K, V> {
    /// Allocates it.
    pub fn new() -> Result<Self> {
        allocate_object(RBTreeNodeReservation::new).map(Self)
    }
}

/// An ordered map.
pub struct Map<K, V>(RBTree<K, V>);

impl<K: Ord, V> Map<K, V> {
    /// Sets the value of `key`.
    pub fn insert(&mut self, key: K, value: V) -> Result {
        MapRoom::new().map(|room| self.insert_in(key, value, room))
    }

    /// The same, in `room`.
    pub fn insert_in(&mut self, key: K, value: V, room: MapRoom<K, V>) {
        self.0.insert(room.0.into_node(key, value));
    }

    /// Gives `key` a value unless it has one. Returns whether it was new.
    pub fn insert_new(&mut self, key: K, value: V, room: MapRoom<K, V>) -> bool {
        let Entry::Vacant(entry) = self.0.entry(key) else {
            return false;
        };
        entry.insert(value, room.0);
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
        Self(RBTree::new())
    }
}
