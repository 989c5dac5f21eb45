// SPDX-License-Identifier: GPL-2.0

//! Collections whose growth can fail.

use super::{allocate, allocate_for_killed, allocate_object, allocate_small, bindings};
use crate::format::error::{Error, Result};
use core::mem::ManuallyDrop;
use kernel::alloc::{flags::GFP_NOWAIT, KVVec};
use kernel::rbtree::{Entry, RBTree, RBTreeNodeReservation};

/// A growable array.
pub struct Vec<T>(ManuallyDrop<KVVec<T>>);

impl<T> Vec<T> {
    /// An empty one, which owns no memory.
    pub const fn new() -> Self {
        Self(ManuallyDrop::new(KVVec::new()))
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
        if let Some(room) = (self.0.capacity() == 0)
            .then(|| allocate_small(more))
            .flatten()
        {
            // SAFETY: The memory has room for `more` elements, and `kvrealloc` takes what
            // `kmalloc` gave.
            self.0 = ManuallyDrop::new(unsafe { KVVec::from_raw_parts(room.as_ptr(), 0, more) });
            return Ok(());
        }
        allocate(|flags| self.0.reserve(more, flags)).or_else(|_| self.grow_for_killed(more))
    }

    #[cold]
    fn grow_for_killed(&mut self, more: usize) -> Result {
        let len = self.0.len();
        let capacity = len.saturating_add(more.max(len));
        let room = allocate_for_killed(capacity).ok_or(Error::NoMemory)?;
        // SAFETY: The memory is from `kvmalloc`, and has room for `capacity` elements.
        let larger = unsafe { KVVec::from_raw_parts(room.as_ptr(), 0, capacity) };
        let mut values = core::mem::replace(&mut *self.0, larger).into_iter();
        let moved = values.try_for_each(|value| self.0.push_within_capacity(value));
        moved.map_err(|_| Error::NoMemory)
    }
}

/// The kernel crate frees through `kvrealloc`, and calls it even for a vector without memory.
impl<T> Drop for Vec<T> {
    fn drop(&mut self) {
        self.0.clear();
        if size_of::<T>() != 0 && self.0.capacity() != 0 {
            // SAFETY: The memory is from `kmalloc` or `kvmalloc`, and holds no value any more.
            unsafe { bindings::kvfree(self.0.as_mut_ptr().cast()) };
        }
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

/// An ordered map.
pub struct Map<K, V>(RBTree<K, V>);

impl<K: Ord, V> Map<K, V> {
    /// Sets the value of `key`.
    pub fn insert(&mut self, key: K, value: V) -> Result {
        let node = allocate_object(RBTreeNodeReservation::new)?;
        self.0.insert(node.into_node(key, value));
        Ok(())
    }

    /// Gives `key` a value unless it has one. Returns whether it was new.
    pub fn insert_new(&mut self, key: K, value: V) -> Result<bool> {
        let Entry::Vacant(entry) = self.0.entry(key) else {
            return Ok(false);
        };
        entry.insert(value, allocate_object(RBTreeNodeReservation::new)?);
        Ok(true)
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
