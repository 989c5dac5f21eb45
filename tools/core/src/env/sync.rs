// SPDX-License-Identifier: GPL-2.0

//! Shared ownership, and locks that check their order.

use super::faults;
use crate::format::error::Result;
use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::{self, PoisonError};

pub use crate::common::rank::Rank;

thread_local! {
    static HELD_RANKS: Cell<u32> = const { Cell::new(0) };
}

/// Holds a lock and gives access to its value.
pub struct Guard<G> {
    inner: G,
    bit: u32,
}

impl<G> Guard<G> {
    fn acquire(rank: Rank, lock: impl FnOnce() -> sync::LockResult<G>) -> Self {
        let held = HELD_RANKS.get();
        let bit = 1 << rank as u32;
        debug_assert!(held < bit, "{rank:?} taken out of order ({held:#b} held)");
        HELD_RANKS.set(held | bit);
        let inner = lock().unwrap_or_else(PoisonError::into_inner);
        Self { inner, bit }
    }
}

impl<G> Drop for Guard<G> {
    fn drop(&mut self) {
        HELD_RANKS.set(HELD_RANKS.get() & !self.bit);
    }
}

impl<G: Deref> Deref for Guard<G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.inner
    }
}

impl<G: DerefMut> DerefMut for Guard<G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.inner
    }
}

/// Holds a [`Mutex`].
pub type MutexGuard<'a, T> = Guard<sync::MutexGuard<'a, T>>;
/// Holds an [`RwLock`] with other readers.
pub type ReadGuard<'a, T> = Guard<sync::RwLockReadGuard<'a, T>>;
/// Holds an [`RwLock`] alone.
pub type WriteGuard<'a, T> = Guard<sync::RwLockWriteGuard<'a, T>>;

/// A sleeping lock.
pub struct Mutex<T>(Rank, sync::Mutex<T>);

impl<T> Mutex<T> {
    /// A lock of `rank` around `value`.
    pub fn new(rank: Rank, value: T) -> Result<Self> {
        faults::allocate()?;
        Ok(Self(rank, sync::Mutex::new(value)))
    }

    /// Takes the lock.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        Guard::acquire(self.0, || self.1.lock())
    }
}

/// A sleeping lock that readers share.
pub struct RwLock<T>(Rank, sync::RwLock<T>);

impl<T> RwLock<T> {
    /// A lock of `rank` around `value`.
    pub fn new(rank: Rank, value: T) -> Result<Self> {
        faults::allocate()?;
        Ok(Self(rank, sync::RwLock::new(value)))
    }

    /// Takes the lock for reading.
    pub fn read(&self) -> ReadGuard<'_, T> {
        Guard::acquire(self.0, || self.1.read())
    }

    /// Takes the lock for writing.
    pub fn write(&self) -> WriteGuard<'_, T> {
        Guard::acquire(self.0, || self.1.write())
    }

    /// Like [`Self::read`]. In the kernel, a caller that is killed stops waiting.
    pub fn read_killable(&self) -> Result<ReadGuard<'_, T>> {
        Ok(self.read())
    }

    /// Like [`Self::write`]. In the kernel, a caller that is killed stops waiting.
    pub fn write_killable(&self) -> Result<WriteGuard<'_, T>> {
        Ok(self.write())
    }

    /// Takes the lock for reading if that needs no wait, so in any order.
    pub fn try_read(&self) -> Option<ReadGuard<'_, T>> {
        let inner = self.1.try_read().ok()?;
        Some(Guard { inner, bit: 0 })
    }

    /// Takes the lock for writing if that needs no wait, so in any order.
    pub fn try_write(&self) -> Option<WriteGuard<'_, T>> {
        let inner = self.1.try_write().ok()?;
        Some(Guard { inner, bit: 0 })
    }
}

/// The lock of a node. In the kernel it has a slab cache.
pub type NodeLock<T> = RwLock<T>;

/// A reference-counted value.
pub struct Arc<T>(sync::Arc<T>);

impl<T> Arc<T> {
    /// The first reference to `value`.
    pub fn new(value: T) -> Result<Self> {
        faults::allocate()?;
        Ok(Self(sync::Arc::new(value)))
    }
}

impl<T> Clone for Arc<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for Arc<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
