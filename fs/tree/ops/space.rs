// SPDX-License-Identifier: GPL-2.0

//! Finding space on a volume that seems full.

use crate::format::error::{Error, Result};
use crate::tree::Tree;

/// How often a call tries again while the copies of other tasks hold the margin.
const MAX_RETRIES: u32 = 8;

/// The front end's part in freeing space: it alone knows the page cache.
pub trait Writeback {
    /// The front end's errors.
    type Error: From<Error> + PartialEq;

    /// Writes the content of all files. Returns whether a commit may follow.
    fn write_back(&self) -> Result<bool, Self::Error>;

    /// Runs a change that a user has asked for, unless the front end has stopped them.
    fn run_change<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T, Self::Error> {
        Ok(change()?)
    }

    /// Takes note of the outcome of the commit that follows [`Self::write_back`].
    fn committed(&self, result: Result) -> Result<(), Self::Error> {
        Ok(result?)
    }
}

impl Tree {
    /// Runs `attempt`, and again if it lacks space that [`Self::reclaim_space`] may find.
    pub fn retry_on_enospc<T, W: Writeback>(
        &self,
        cache: &W,
        mut attempt: impl FnMut() -> Result<T, W::Error>,
    ) -> Result<T, W::Error> {
        // A commit that is due would record each new file twice: without its content, and then with it.
        if self.store.is_nearly_due() && self.is_writable() && cache.write_back()? {
            cache.committed(self.commit())?;
        }
        let mut retries = 0u32;
        loop {
            let result = attempt();
            if result.as_ref().err() != Some(&Error::NoSpace.into()) {
                return result;
            }
            // A commit takes space from a write-once disc, and returns none.
            let is_contended = !self.is_write_once() && self.store.dirty().has_staged();
            let is_hopeful = retries == 0 || is_contended && retries < MAX_RETRIES;
            if !is_hopeful || !self.reclaim_space(cache)? {
                return result;
            }
            retries = retries.saturating_add(1);
        }
    }

    /// Frees what space it can, and returns whether it got to try.
    ///
    /// Writeback turns cautious reservations into blocks. A commit frees deleted blocks and
    /// returns the margin. Then the metadata partition gives up what it does not use.
    pub fn reclaim_space<W: Writeback>(&self, cache: &W) -> Result<bool, W::Error> {
        if !self.is_writable() || !cache.write_back()? {
            return Ok(false);
        }
        if self.store.has_changes() && (!self.is_write_once() || self.is_running_out()) {
            cache.committed(self.commit())?;
        }
        cache.committed(self.committer.lock(&self.store).shrink_metadata())?;
        Ok(true)
    }

    /// Fails on a write-once disc that is left to the changes that it has accepted. A commit may
    /// show that more is left, but only [`Self::reclaim_space`] can write their content first.
    pub(super) fn check_not_used_up(&self) -> Result {
        if self.is_write_once() && self.volume().is_tight() {
            return Err(Error::NoSpace);
        }
        Ok(())
    }

    /// Whether all reserved content should be written before the next commit. Each commit uses
    /// up blocks of a write-once disc, and near its end those may be the reserved ones.
    pub fn is_running_out(&self) -> bool {
        self.is_write_once() && self.volume().is_nearly_full()
    }
}
