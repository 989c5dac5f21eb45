// SPDX-License-Identifier: GPL-2.0

//! A change to several nodes.

use super::rename_order::RenameOrder;
use super::NodeStore;
use crate::env::{Mutex, MutexGuard, ReadGuard};
use crate::format::error::{Error, Result};

/// The proof that a commit is held off, so that it has all of a change to several nodes or none.
pub struct Txn<'a> {
    store: &'a NodeStore,
    /// `None` where the commit itself makes the change.
    shared: Option<ReadGuard<'a, Mutex<RenameOrder>>>,
}

impl<'a> Txn<'a> {
    /// From the transaction lock, shared.
    pub fn new(store: &'a NodeStore, shared: ReadGuard<'a, Mutex<RenameOrder>>) -> Self {
        let shared = Some(shared);
        Self { store, shared }
    }

    /// For the commit, which holds the transaction lock exclusively.
    pub fn in_commit(store: &'a NodeStore) -> Self {
        let shared = None;
        Self { store, shared }
    }

    pub fn store(&self) -> &'a NodeStore {
        self.store
    }

    /// The same proof, for a part of the change.
    pub fn nested(&self) -> Txn<'_> {
        Txn::in_commit(self.store)
    }

    pub(super) fn rename_order(&self) -> Result<MutexGuard<'_, RenameOrder>> {
        let order = self.shared.as_ref().map(|order| order.lock());
        order.ok_or(Error::Invalid("a name moves inside a commit"))
    }
}
