// SPDX-License-Identifier: GPL-2.0

//! Reading indirect content for many folios at once, so that the device gets long requests.

use super::folio::Folio;
use super::iomap::MAX_COPY;
use crate::env::Vec;
use crate::linux::fs::inode::Inode;
use crate::linux::Driver;
use core::ops::Range;
use kernel::prelude::*;

/// Content for the folios of one read. They are locked until they are filled, so it cannot change.
#[derive(Default)]
pub(super) struct Window {
    /// The bytes of the file that are at the start of `buffer`.
    holds: Range<u64>,
    buffer: Vec<u8>,
    /// Whether a read has failed. One bad sector must not fail the folios around it.
    is_narrow: bool,
}

impl Window {
    /// Fills `range` of `folio`. The folios up to byte `end` of the file are going to follow.
    pub(super) fn fill<T: Driver>(
        &mut self,
        inode: &Inode<T>,
        folio: &Folio,
        mut range: Range<u64>,
        end: u64,
    ) -> Result {
        while !range.is_empty() {
            if !self.holds.contains(&range.start) {
                let is_wide = end > range.end && !self.is_narrow;
                if !is_wide || self.read(inode, range.start..end).is_err() {
                    self.is_narrow |= is_wide;
                    self.read(inode, range.clone())?;
                }
            }
            let stop = range.end.min(self.holds.end);
            let part =
                (range.start - self.holds.start) as usize..(stop - self.holds.start) as usize;
            folio.write(range.start, &self.buffer[part]);
            range.start = stop;
        }
        Ok(())
    }

    fn read<T: Driver>(&mut self, inode: &Inode<T>, Range { start, end }: Range<u64>) -> Result {
        let len = MAX_COPY.min((end - start) as usize);
        self.holds = Range::default();
        self.buffer.resize(len, 0).map_err(|_| ENOMEM)?;
        T::read_indirect(inode, start, &mut self.buffer)?;
        self.holds = start..start + len as u64;
        Ok(())
    }
}
