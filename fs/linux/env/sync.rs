// SPDX-License-Identifier: GPL-2.0

//! Shared ownership, and locks with one lockdep class for each rank.

use super::{allocate, allocate_object, bindings, node_cache};
use crate::format::error::Result;
use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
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
        Rank::Txn => c"udf_rs:gate",
        Rank::Protection => c"udf_rs:guard",
        Rank::Streams => c"udf_rs:streams",
        Rank::RenameOrder => c"udf_rs:moves",
        Rank::Node => c"udf_rs:node",
        Rank::Dirty => c"udf_rs:changes",
        Rank::Allocator => c"udf_rs:space",
        Rank::Integrity => c"udf_rs:integrity",
        Rank::PartitionMap => c"udf_rs:overlay",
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

/// A sleeping lock that readers share.
///
/// # Invariants
///
/// The semaphore is initialised and never leaves its box. It guards the value.
pub struct RwLock<T>(KBox<(Opaque<bindings::rw_semaphore>, UnsafeCell<T>)>);

// SAFETY: The semaphore belongs to no task while it is free.
unsafe impl<T: Send> Send for RwLock<T> {}
// SAFETY: Other threads get `&T` together, or `&mut T` one at a time.
unsafe impl<T: Send + Sync> Sync for RwLock<T> {}

impl<T> RwLock<T> {
    /// A lock of `rank` around `value`.
    pub fn new(rank: Rank, value: T) -> Result<Self> {
        let lock = Self(node_cache::boxed((
            Opaque::uninit(),
            UnsafeCell::new(value),
        ))?);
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
        Guard(self, PhantomData)
    }

    /// Takes the lock for writing.
    pub fn write(&self) -> WriteGuard<'_, T> {
        // SAFETY: The semaphore is initialised.
        unsafe { bindings::down_write(self.semaphore()) };
        Guard(self, PhantomData)
    }

    /// Takes the lock for writing if that needs no wait, so in any order.
    pub fn try_write(&self) -> Option<WriteGuard<'_, T>> {
        // SAFETY: The semaphore is initialised.
        let taken = unsafe { bindings::down_write_trylock(self.semaphore()) } != 0;
        taken.then(|| Guard(self, PhantomData))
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
pub struct Guard<'a, T, const ALONE: bool>(&'a RwLock<T>, NotThreadSafe);

/// Holds an [`RwLock`] with other readers.
pub type ReadGuard<'a, T> = Guard<'a, T, false>;
/// Holds an [`RwLock`] alone.
pub type WriteGuard<'a, T> = Guard<'a, T, true>;

impl<T, const ALONE: bool> Deref for Guard<'_, T, ALONE> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: No other writer holds the lock.
        unsafe { &*self.0 .0 .1.get() }
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: Nobody else holds the lock.
        unsafe { &mut *self.0 .0 .1.get() }
    }
}

impl<T, const ALONE: bool> Drop for Guard<'_, T, ALONE> {
    fn drop(&mut self) {
        if ALONE {
            // SAFETY: This task holds the lock for writing.
            unsafe { bindings::up_write(self.0.semaphore()) }
        } else {
            // SAFETY: This task holds the lock for reading.
            unsafe { bindings::up_read(self.0.semaphore()) }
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
