// SPDX-License-Identifier: GPL-2.0

//! Extended attributes as Linux names them, and the files that hold them.
//!
//! `user.NAME` is the named stream `NAME` where the volume can have one, as on Windows and macOS.
//! Any other is a record in the entry's attribute space, or in its attribute file if it is large.
//!
//! # Invariants
//!
//! * An attribute has its old value or its new one after a power cut.
//! * Streams and attribute files change only under the stream lock, held alone, in a transaction.

pub mod attribute_space;
pub mod records;
pub mod streams;
pub mod unique_id_map;

use crate::env::{Rank, ReadGuard, RwLock, WriteGuard};
use crate::format::error::Result;

/// The streams and attribute files of all files. No caller holds their nodes, so they are opened
/// for each use, and one lock keeps a reader from a node that is being replaced.
pub struct Streams {
    lock: RwLock<StreamFiles>,
}

/// What the stream lock guards lies on the medium. This stands for it: a reference is needed to
/// open a stream by its name, and a mutable one to change one.
pub struct StreamFiles(());

impl Streams {
    pub fn new() -> Result<Self> {
        Ok(Self {
            lock: RwLock::new(Rank::Streams, StreamFiles(()))?,
        })
    }

    pub fn read(&self) -> ReadGuard<'_, StreamFiles> {
        self.lock.read()
    }

    pub fn write(&self) -> WriteGuard<'_, StreamFiles> {
        self.lock.write()
    }
}
