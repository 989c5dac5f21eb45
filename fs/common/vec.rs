// SPDX-License-Identifier: GPL-2.0

//! The part of `env::Vec` that is the same in the kernel and on the host.
//!
//! Each side defines the type, as a tuple around its own vector, and the ways in which it grows.

#![forbid(unsafe_code)]

use super::Vec;
use crate::format::error::Result;
use core::fmt;
use core::ops::{Deref, DerefMut};

impl<T> Vec<T> {
    /// Inserts `value` before element `index`, or at the end if there is none.
    pub fn insert(&mut self, index: usize, value: T) -> Result {
        self.push(value)?;
        if let Some(moved @ [_, ..]) = self.get_mut(index..) {
            moved.rotate_right(1);
        }
        Ok(())
    }

    /// Removes up to `count` elements from `index` on.
    pub fn remove(&mut self, index: usize, count: usize) {
        if let Some(moved) = self.get_mut(index..) {
            let count = count.min(moved.len());
            moved.rotate_left(count);
            self.truncate(self.len() - count);
        }
    }

    /// Removes the last element.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Keeps the first `len` elements.
    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }

    /// Sorts by `key`. A heap sort needs no memory and no recursion, and the kernel's stack is small.
    pub fn sort_by_key<K: Ord>(&mut self, key: impl Fn(&T) -> K) {
        let sift = |heap: &mut [T], mut parent: usize| loop {
            let children = (2 * parent + 1..heap.len()).take(2);
            let largest = children.max_by_key(|&child| key(&heap[child]));
            match largest.filter(|&child| key(&heap[child]) > key(&heap[parent])) {
                Some(child) => heap.swap(core::mem::replace(&mut parent, child), child),
                None => break,
            }
        };
        if self.is_sorted_by_key(&key) {
            return;
        }
        for parent in (0..self.len() / 2).rev() {
            sift(self, parent);
        }
        for end in (1..self.len()).rev() {
            self.swap(0, end);
            sift(&mut self[..end], 0);
        }
    }

    /// Keeps the elements that `keep` accepts.
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.0.retain(|value| keep(value));
    }
}

impl<T: Clone> Vec<T> {
    /// A copy of `values`.
    pub fn from_slice(values: &[T]) -> Result<Self> {
        let mut vec = Self::new();
        vec.extend_from_slice(values)?;
        Ok(vec)
    }

    /// `len` copies of `value`.
    pub fn filled(len: usize, value: T) -> Result<Self> {
        let mut vec = Self::new();
        vec.resize(len, value)?;
        Ok(vec)
    }
}

impl<T> Default for Vec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Deref for Vec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Vec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> AsMut<[T]> for Vec<T> {
    fn as_mut(&mut self) -> &mut [T] {
        self
    }
}

impl<T: fmt::Debug> fmt::Debug for Vec<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.deref().fmt(f)
    }
}
