// SPDX-License-Identifier: GPL-2.0

//! Shared ownership, and locks with one lockdep class for each rank.
//!
//! C header: [`include/linux/rwsem.h`](srctree/include/linux/rwsem.h)

use super::{
    allocate, allocate_object, bindings, gfp, is_uninterrupted, persevere, Heap, NodeCache,
};
use crate::format::error::{Error, Result};
use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use kernel::alloc::{kbox::Box, Allocator};
use kernel::prelude::*;
use kernel::sync::{self, LockClassKey};
use kernel::types::{NotThreadSafe, Opaque};

// Not every rank is used in every configuration.
#[allow(dead_code)]
pub use crate::common::rank::Rank;

/// What lockdep and its statistics call the class.
fn name(rank: Rank) -> &'static CStr {
    match rank {
        Rank::Commit => c"udf_rs:commit",
        Rank::Txn => c"udf_rs:txn",
        Rank::Protection => c"udf_rs:protection",
        Rank::Streams => c"udf_rs:streams",
        Rank::RenameOrder => c"udf_rs:rename_order",
        Rank::Node => c"udf_rs:node",
        Rank::Dirty => c"udf_rs:dirty",
        Rank::Allocator => c"udf_rs:allocator",
        Rank::Integrity => c"udf_rs:integrity",
        Rank::PartitionMap => c"udf_rs:partition_map",
        Rank::Medium => c"udf_rs:medium",
        Rank::Leaf => c"udf_rs:leaf",
    }
}

fn class(rank: Rank) -> Pin<&'static LockClassKey> {
    const RANKS: usize = Rank::Leaf as usize + 1;
    static CLASSES: [LockClassKey; RANKS] = [const {
        // SAFETY: The keys are in static memory, and are never dropped.
        unsafe { LockClassKey::new_static() }
    }; RANKS];
    Pin::static_ref(&CLASSES[rank as usize])
}

/// Holds a [`Mutex`].
pub type MutexGuard<'a, T> = sync::MutexGuard<'a, T>;

/// A sleeping lock.
pub struct Mutex<T>(Pin<KBox<sync::Mutex<T>>>);

impl<T> Mutex<T> {
    /// A lock of `rank` around `value`.
    pub fn new(rank: Rank, value: T) -> Result<Self> {
        let lock = sync::Mutex::new(value, name(rank), class(rank));
        allocate(|flags| KBox::pin_init(lock, flags)).map(Self)
    }

    /// Takes the lock.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock()
    }
}

/// A semaphore, and the value that it guards.
type Guarded<T> = (Opaque<bindings::rw_semaphore>, UnsafeCell<T>);

/// A sleeping lock that readers share.
///
/// # Invariants
///
/// The semaphore is initialised and never leaves its box.
pub struct RwLock<T, A: Allocator = Heap>(Box<Guarded<T>, A>);

/// The lock of a node, whose box is an object of the nodes' slab cache.
pub type NodeLock<T> = RwLock<T, NodeCache>;

// SAFETY: The semaphore belongs to no task while it is free.
unsafe impl<T: Send, A: Allocator> Send for RwLock<T, A> {}
// SAFETY: Other threads get `&T` together, or `&mut T` one at a time.
unsafe impl<T: Send + Sync, A: Allocator> Sync for RwLock<T, A> {}

/// An allocator of locks.
pub trait Room: Allocator {
    /// The size of the largest.
    const MAX: usize;
}

impl Room for Heap {
    const MAX: usize = usize::MAX;
}

impl Room for NodeCache {
    const MAX: usize = Self::SIZE;
}

impl<T, A: Room> RwLock<T, A> {
    /// A lock of `rank` around `value`.
    pub fn new(rank: Rank, value: T) -> Result<Self> {
        const { assert!(size_of::<Guarded<T>>() <= A::MAX, "raise NodeCache::SIZE") };
        let room = persevere(|| Box::new_uninit(gfp()), |_| is_uninterrupted());
        let room = room.map_err(|_| Error::NoMemory)?;
        let lock = Self(room.write((Opaque::uninit(), UnsafeCell::new(value))));
        let name = name(rank).as_char_ptr();
        let key = class(rank).as_ptr();
        // SAFETY: The semaphore is at its final address, and the name and the key are static.
        unsafe { bindings::__init_rwsem(lock.semaphore(), name, key) };
        Ok(lock)
    }

    /// Takes the lock for reading.
    pub fn read(&self) -> ReadGuard<'_, T> {
        // SAFETY: The semaphore is initialised.
        unsafe { bindings::down_read(self.semaphore()) };
        Guard(&self.0, PhantomData)
    }

    /// Takes the lock for writing.
    pub fn write(&self) -> WriteGuard<'_, T> {
        // SAFETY: The semaphore is initialised.
        unsafe { bindings::down_write(self.semaphore()) };
        Guard(&self.0, PhantomData)
    }

    /// Like [`Self::read`], but a caller that is killed outside `uninterrupted` stops waiting.
    pub fn read_killable(&self) -> Result<ReadGuard<'_, T>> {
        if is_uninterrupted() {
            return Ok(self.read());
        }
        // SAFETY: The semaphore is initialised.
        let taken = unsafe { bindings::down_read_killable(self.semaphore()) } == 0;
        let guard = taken.then(|| Guard(&self.0, PhantomData));
        guard.ok_or(Error::Interrupted)
    }

    /// Like [`Self::write`], but a caller that is killed outside `uninterrupted` stops waiting.
    pub fn write_killable(&self) -> Result<WriteGuard<'_, T>> {
        if is_uninterrupted() {
            return Ok(self.write());
        }
        // SAFETY: The semaphore is initialised.
        let taken = unsafe { bindings::down_write_killable(self.semaphore()) } == 0;
        let guard = taken.then(|| Guard(&self.0, PhantomData));
        guard.ok_or(Error::Interrupted)
    }

    /// Takes the lock for reading if that needs no wait, so in any order.
    pub fn try_read(&self) -> Option<ReadGuard<'_, T>> {
        // SAFETY: The semaphore is initialised.
        let taken = unsafe { bindings::down_read_trylock(self.semaphore()) } != 0;
        taken.then(|| Guard(&self.0, PhantomData))
    }

    /// Takes the lock for writing if that needs no wait, so in any order.
    pub fn try_write(&self) -> Option<WriteGuard<'_, T>> {
        // SAFETY: The semaphore is initialised.
        let taken = unsafe { bindings::down_write_trylock(self.semaphore()) } != 0;
        taken.then(|| Guard(&self.0, PhantomData))
    }

    fn semaphore(&self) -> *mut bindings::rw_semaphore {
        self.0 .0.get()
    }
}

/// Holds an [`RwLock`] and gives access to its value.
///
/// # Invariants
///
/// This task holds the lock: for writing if `ALONE`, and otherwise for reading.
pub struct Guard<'a, T, const ALONE: bool>(&'a Guarded<T>, NotThreadSafe);

/// Holds an [`RwLock`] with other readers.
pub type ReadGuard<'a, T> = Guard<'a, T, false>;
/// Holds an [`RwLock`] alone.
pub type WriteGuard<'a, T> = Guard<'a, T, true>;

impl<T, const ALONE: bool> Deref for Guard<'_, T, ALONE> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: No other writer holds the lock.
        unsafe { &*self.0 .1.get() }
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: Nobody else holds the lock.
        unsafe { &mut *self.0 .1.get() }
    }
}

impl<T, const ALONE: bool> Drop for Guard<'_, T, ALONE> {
    fn drop(&mut self) {
        if ALONE {
            // SAFETY: This task holds the lock for writing.
            unsafe { bindings::up_write(self.0 .0.get()) }
        } else {
            // SAFETY: This task holds the lock for reading.
            unsafe { bindings::up_read(self.0 .0.get()) }
        }
    }
}

/// A reference-counted value.
pub struct Arc<T>(sync::Arc<T>);

impl<T> Arc<T> {
    /// The first reference to `value`.
    #[inline(always)]
    pub fn new(value: T) -> Result<Self> {
        // `sync::Arc::new` would copy the value several times.
        let room = allocate_object(sync::UniqueArc::new_uninit)?;
        Ok(Self(room.write(value).into()))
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
