// SPDX-License-Identifier: GPL-2.0

//! Departures from the standard whose meaning is plain. The volume is read, and each kind is
//! logged once for a mount.

use super::Volume;
use crate::env::atomic::{AtomicBool, Ordering};
use crate::format::address::Address;

/// A departure that shows only when a file is opened.
#[derive(Clone, Copy)]
pub enum Departure {
    /// An entry that a name leads to has no links (4/14.9.6).
    NoLinks,
    /// A directory is longer than its identifiers (4/8.6).
    Padding,
    /// An extent passes the end of a read-only partition (3/10.5.9).
    ShortPartition,
}

/// Whether each [`Departure`] has been logged.
#[derive(Default)]
pub(super) struct Logged([AtomicBool; 3]);

impl Volume {
    /// Logs that the entry `at` has `departure`, if it is the first.
    #[cold]
    pub fn depart(&self, at: Address, departure: Departure) {
        let is_first = |logged: &AtomicBool| !logged.swap(true, Ordering::Relaxed);
        if !self.logged.0.get(departure as usize).is_some_and(is_first) {
            return;
        }
        let what = match departure {
            Departure::NoLinks => "has a link count of zero",
            Departure::Padding => "is longer than its names",
            Departure::ShortPartition => "passes the end of its partition",
        };
        self.report(format_args!(
            "the file at block {} {what}; such files are read, and cannot be changed",
            at.block.0
        ));
    }

    /// Logs a departure of the volume's own structures, which makes writing unsafe.
    pub(super) fn only_read(&mut self, why: &'static str) {
        self.report(format_args!("{why}; the volume can only be read"));
        self.forbid_writing(why);
    }
}
