// SPDX-License-Identifier: GPL-2.0

//! The page cache's part in changing the size of a regular file, and which blocks it has.

use super::{Inode, Locked, SuperBlock, UdfFs};
use crate::format::error::Result as CoreResult;
use crate::linux::fs::file::Allocation;
use crate::linux::fs::inode::InvalidateGuard;
use crate::linux::prelude::*;
use crate::tree::{CachedFile, Fallocate, Invalidate, PageCache};
use core::ops::Range;

impl Locked {
    /// The file, for a change that concerns its page cache.
    pub(super) fn cached(&self) -> Result<CachedFile<'_, SuperBlock, &Self>> {
        Ok(CachedFile {
            tree: self.mounted().tree()?,
            node: self.node()?,
            volume: self.super_block(),
            cache: self,
        })
    }

    pub(super) fn truncate(&self, size: u64) -> Result {
        self.cached()?.truncate(&*self.lock_invalidate(), size)
    }

    pub(super) fn fallocate(
        &self,
        range: Range<u64>,
        what: Allocation,
        keeps_size: bool,
    ) -> Result {
        if self.node()?.is_encoded() {
            return Err(EOPNOTSUPP);
        }
        if !keeps_size && range.end > self.size() {
            self.check_size(range.end)?;
        }
        let what = Fallocate {
            punches: what != Allocation::Reserve,
            allocates: what != Allocation::Punch,
            keeps_size,
        };
        self.cached()?
            .fallocate(&*self.lock_invalidate(), range, what)
    }
}

impl PageCache<Error> for &Locked {
    fn size(&self) -> u64 {
        Inode::size(self)
    }

    fn zero(&self, range: Range<u64>) -> Result<bool> {
        Locked::zero(self, range)
    }

    fn write_and_wait(&self, range: Range<u64>) -> Result {
        Inode::write_and_wait(self, range)
    }
}

impl Invalidate for InvalidateGuard<UdfFs> {
    fn resize(&self, size: u64) {
        InvalidateGuard::resize(self, size);
    }

    fn drop_cached(&self, range: Range<u64>) {
        InvalidateGuard::drop_cached(self, range);
    }

    fn begin_rewrite(&self) -> CoreResult {
        Locked::begin_rewrite(self)
    }
}
