// SPDX-License-Identifier: GPL-2.0

//! Reading indirect content for many folios at once, so that the device gets long requests.

use super::folio::Folio;
use super::iomap::MAX_COPY;
use crate::env::Vec;
use crate::linux::fs::inode::Inode;
use crate::linux::Driver;
use core::ops::Range;
use kernel::prelude::*;

/// A folio of this size makes a long request by itself, and is spared the copy.
const LONG_ENOUGH: u64 = 128 << 10;

/// Content for the folios of one read. They are locked until they are filled, so it cannot change.
#[derive(Default)]
pub(super) struct Window {
    /// The bytes of the file that are at the start of `buffer`.
    holds: Range<u64>,
    buffer: Vec<u8>,
    /// Whether a read has failed. One bad sector must not fail the folios around it.
    has_failed: bool,
}

impl Window {
    /// Fills `range` of `folio`. The folios up to byte `end` of the file are going to follow.
    ///
    /// # Safety
    ///
    /// The caller holds the folio locked, and the range is not up to date.
    pub(super) unsafe fn fill<T: Driver>(
        &mut self,
        inode: &Inode<T>,
        folio: &Folio,
        mut range: Range<u64>,
        end: u64,
    ) -> Result {
        while !range.is_empty() {
            let Range { start, end: stop } = range;
            let is_short = stop - start < LONG_ENOUGH && end > stop;
            if is_short && !self.has_failed && !self.holds.contains(&start) {
                self.has_failed = self.read(inode, start..end).is_err();
            }
            if self.holds.contains(&start) {
                range.start = stop.min(self.holds.end);
                let skip = (start - self.holds.start) as usize;
                folio.write(
                    start,
                    &self.buffer[skip..][..(range.start - start) as usize],
                );
            } else {
                let len = MAX_COPY.min((stop - start) as usize);
                let read = |part: &mut [u8]| T::read_indirect(inode, start, part);
                // SAFETY: The folio is locked, and this is part of the range.
                unsafe { folio.fill(start, len, read) }?;
                range.start += len as u64;
            }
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
