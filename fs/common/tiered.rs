// SPDX-License-Identifier: GPL-2.0

//! A sequence that takes an element in its middle without moving all that follow.
//!
//! The elements lie in one vector, cut into tiers of equal length. A full tier is a ring. An
//! insertion shifts only its own tier, and each later one just turns by a step and hands its last
//! element on. Tiers double in length as they multiply, so the cost grows with the square root of the
//! length. A short sequence is a plain vector.

// An index is below the length of a vector, and a turn is below that of a tier.
#![allow(clippy::arithmetic_side_effects)]

use crate::env::Vec;
use crate::format::error::Result;
use core::mem::swap;
use core::ops::Range;

/// The first length of a tier, as a power of two.
const FIRST_BITS: u32 = 8;

/// A sequence of small values.
#[derive(Debug)]
pub struct Tiered<T> {
    items: Vec<T>,
    /// Where each full tier has its first element.
    turns: Vec<usize>,
    /// The length of a tier, as a power of two.
    bits: u32,
}

impl<T> Default for Tiered<T> {
    fn default() -> Self {
        Self {
            items: Vec::new(),
            turns: Vec::new(),
            bits: FIRST_BITS,
        }
    }
}

impl<T: Copy> Tiered<T> {
    /// How many elements it has.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Element `index`.
    #[inline]
    pub fn get(&self, index: usize) -> Option<&T> {
        self.items.get(self.place(index))
    }

    /// The same, for a change.
    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        let place = self.place(index);
        self.items.get_mut(place)
    }

    /// The first element.
    pub fn first(&self) -> Option<&T> {
        self.get(0)
    }

    /// The last element.
    pub fn last(&self) -> Option<&T> {
        self.get(self.len().checked_sub(1)?)
    }

    /// The elements in their order.
    pub fn iter(&self) -> Iter<'_, T> {
        self.iter_from(0)
    }

    /// The elements from `index` on.
    pub fn iter_from(&self, index: usize) -> Iter<'_, T> {
        Iter(self, index..self.len())
    }

    /// A plain copy.
    pub fn to_vec(&self) -> Result<Vec<T>> {
        let mut copy = Vec::new();
        copy.reserve(self.len())?;
        self.iter().try_for_each(|&item| copy.push(item))?;
        Ok(copy)
    }

    /// The index of the first element that `is_before` refuses. It accepts all before that one.
    pub fn partition_point(&self, is_before: impl Fn(&T) -> bool) -> usize {
        let mut range = 0..self.len();
        while !range.is_empty() {
            let middle = range.start + range.len() / 2;
            if self.get(middle).is_some_and(&is_before) {
                range.start = middle + 1;
            } else {
                range.end = middle;
            }
        }
        range.start
    }

    /// Makes room, so that `more` insertions cannot fail.
    pub fn reserve(&mut self, more: usize) -> Result {
        self.items.reserve(more)?;
        match ((self.len() + more) >> self.bits) - self.turns.len() {
            0 => Ok(()),
            tiers => self.turns.reserve(tiers),
        }
    }

    /// Inserts `value` before element `index`, or at the end if there is none.
    pub fn insert(&mut self, index: usize, mut value: T) -> Result {
        self.reserve(1)?;
        if self.turns.len() >= 2 * self.tier() {
            self.double_tiers();
        }
        self.items.push(value)?;
        let last = self.tier() - 1;
        if self.len() & last == 0 {
            self.turns.push(0)?;
        }
        let (head, rings, turns, tail) = self.split_from(index);
        head.for_each(|item| swap(item, &mut value));
        for (ring, turn) in turns.iter_mut().enumerate() {
            *turn = (*turn + last) & last;
            if let Some(item) = rings.get_mut(ring * (last + 1) + *turn) {
                swap(item, &mut value);
            }
        }
        tail.iter_mut().for_each(|item| swap(item, &mut value));
        Ok(())
    }

    /// Removes up to `count` elements from `index` on.
    pub fn remove(&mut self, index: usize, count: usize) {
        let after = self.len().saturating_sub(index);
        let count = count.min(after);
        if count == 0 || count.saturating_mul(self.tier() + (after >> self.bits)) < after {
            return (0..count).for_each(|_| self.remove_one(index));
        }
        for to in index..self.len() - count {
            if let Some(mut moved) = self.get(to + count).copied() {
                self.swap(to, &mut moved);
            }
        }
        self.truncate(self.len() - count);
    }

    fn remove_one(&mut self, index: usize) {
        let Some(mut value) = self.last().copied() else {
            return;
        };
        let last = self.tier() - 1;
        let (head, rings, turns, tail) = self.split_from(index);
        tail.iter_mut()
            .rev()
            .for_each(|item| swap(item, &mut value));
        for (ring, turn) in turns.iter_mut().enumerate().rev() {
            if let Some(item) = rings.get_mut(ring * (last + 1) + *turn) {
                swap(item, &mut value);
            }
            *turn = (*turn + 1) & last;
        }
        head.rev().for_each(|item| swap(item, &mut value));
        self.truncate(self.len() - 1);
    }

    /// What follows from `index` on: the rest of its ring, the later rings, their turns, and the
    /// elements after the last ring.
    #[inline]
    fn split_from(
        &mut self,
        index: usize,
    ) -> (
        impl DoubleEndedIterator<Item = &mut T>,
        &mut [T],
        &mut [usize],
        &mut [T],
    ) {
        let tier = self.tier();
        let skip = index & (tier - 1);
        let in_rings = self.turns.len() << self.bits;
        let (rings, tail) = self
            .items
            .split_at_mut_checked(in_rings)
            .unwrap_or_default();
        let tail = tail.get_mut(index.saturating_sub(in_rings)..);
        let from_own = rings.get_mut(index - skip..).unwrap_or_default();
        let (own, rings) = from_own.split_at_mut_checked(tier).unwrap_or_default();
        let turns = self.turns.get_mut(index >> self.bits..).unwrap_or_default();
        let (own, turns) = match turns {
            [turn, later @ ..] => (own.split_at_mut_checked(*turn), later),
            none => (None, none),
        };
        let (back, front) = own.unwrap_or_default();
        let back = back.get_mut(skip.saturating_sub(front.len())..);
        let front = front.get_mut(skip..).unwrap_or_default();
        let head = front.iter_mut().chain(back.unwrap_or_default());
        (head, rings, turns, tail.unwrap_or_default())
    }

    fn truncate(&mut self, len: usize) {
        let tiers = len >> self.bits;
        // It is a ring no longer.
        self.straighten(tiers);
        self.turns.truncate(tiers);
        self.items.truncate(len);
    }

    #[cold]
    fn double_tiers(&mut self) {
        (0..self.turns.len()).for_each(|ring| self.straighten(ring));
        self.bits += 1;
        self.turns.truncate(self.len() >> self.bits);
    }

    /// Puts the first element of the tier `ring` at its start, if it is full.
    fn straighten(&mut self, ring: usize) {
        let range = ring << self.bits..(ring + 1) << self.bits;
        if let (Some(turn), Some(items)) = (self.turns.get_mut(ring), self.items.get_mut(range)) {
            items.rotate_left(core::mem::take(turn));
        }
    }

    #[inline]
    fn tier(&self) -> usize {
        1 << self.bits
    }

    #[inline]
    fn place(&self, index: usize) -> usize {
        let last = self.tier() - 1;
        let turn = self.turns.get(index >> self.bits);
        turn.map_or(index, |turn| index & !last | (index + turn) & last)
    }

    #[inline]
    fn swap(&mut self, index: usize, value: &mut T) {
        if let Some(item) = self.get_mut(index) {
            swap(item, value);
        }
    }
}

/// The elements with these indexes.
#[derive(Clone)]
pub struct Iter<'a, T>(&'a Tiered<T>, Range<usize>);

impl<'a, T: Copy> Iterator for Iter<'a, T> {
    type Item = &'a T;

    fn next(&mut self) -> Option<&'a T> {
        self.0.get(self.1.next()?)
    }
}

impl<'a, T: Copy> DoubleEndedIterator for Iter<'a, T> {
    fn next_back(&mut self) -> Option<&'a T> {
        self.0.get(self.1.next_back()?)
    }
}

impl<'a, T: Copy> IntoIterator for &'a Tiered<T> {
    type Item = &'a T;
    type IntoIter = Iter<'a, T>;

    fn into_iter(self) -> Iter<'a, T> {
        self.iter()
    }
}
