// SPDX-License-Identifier: GPL-2.0

//! Operations that change a file together with the front end's page cache.
//!
//! Their order matters: a step that cannot be taken back comes only after the space for all that
//! follows has been found. The module and the host tests both run them from here.

use crate::common::stat::{Mapping, Place};
use crate::env;
use crate::format::error::Result;
use crate::tree::{NodeRef, Rename, Tree, Writeback};
use core::ops::Range;

/// The page cache of one regular file, which has no other writer meanwhile.
pub trait PageCache<E> {
    /// The size of the file, with what has not been written back.
    fn size(&self) -> u64;

    /// Zeroes what [`Tree::map_for_zeroing`] finds of `range`, up to the end of the last block.
    /// Returns whether there was anything.
    fn zero(&self, range: Range<u64>) -> Result<bool, E>;

    /// Writes the dirty content in `range`, and waits for it.
    fn write_and_wait(&self, range: Range<u64>) -> Result<(), E>;
}

/// A page cache that no reader fills meanwhile either, so that content can be dropped.
pub trait Invalidate {
    /// Sets the size, and drops the content after it.
    fn resize(&self, size: u64);

    /// Drops the content in `range`.
    fn drop_cached(&self, range: Range<u64>);

    /// The file is about to lose all its content.
    fn begin_rewrite(&self) -> Result {
        Ok(())
    }
}

/// What `fallocate` is to do with a range.
#[derive(Clone, Copy)]
pub struct Fallocate {
    /// Its content is dropped.
    pub punches: bool,
    /// Its holes get blocks.
    pub allocates: bool,
    /// The file does not grow to hold it.
    pub keeps_size: bool,
}

/// A regular file, with the front end's view of its volume and of its content.
pub struct CachedFile<'a, W, C> {
    /// The tree that holds it.
    pub tree: &'a Tree,
    /// Its node.
    pub node: &'a NodeRef,
    /// The page cache of the whole volume.
    pub volume: &'a W,
    /// Its own part of that.
    pub cache: C,
}

impl<W: Writeback, C: PageCache<W::Error>> CachedFile<'_, W, C> {
    /// Sets the size. Blocks that were allocated ahead stay only if the file grows.
    pub fn truncate(&self, pages: &impl Invalidate, size: u64) -> Result<(), W::Error> {
        if size > self.cache.size() {
            return self.extend(pages, size);
        }
        // Nothing may be dropped from the page cache unless the rest can follow.
        self.change(|| self.tree.prepare_truncate(self.node, size))?;
        if size == 0 && self.cache.size() > 0 {
            pages.begin_rewrite()?;
        }
        self.zero(size..self.block_end(size))?;
        pages.resize(size);
        env::uninterrupted(|| {
            self.volume
                .run_change(|| self.tree.truncate(self.node, size))
        })
    }

    /// Zeroes the rest of the last block, which is about to become part of the file.
    pub fn zero_tail(&self) -> Result<(), W::Error> {
        let size = self.cache.size();
        let tail = size..self.block_end(size);
        // The zeros must be on the medium before a larger size is.
        if self.zero(tail.clone())?
            && matches!(self.tree.map(self.node, size)?.place, Place::Device(_))
        {
            self.cache.write_and_wait(tail)?;
        }
        Ok(())
    }

    /// Drops what a write or an allocation that stopped short has left past the end.
    pub fn drop_excess(&self) {
        // If this fails, the blocks stay with the file until it is truncated.
        let _ = self.tree.unreserve(self.node, self.cache.size());
    }

    /// Carries out `fallocate`.
    pub fn fallocate(
        &self,
        pages: &impl Invalidate,
        range: Range<u64>,
        what: Fallocate,
    ) -> Result<(), W::Error> {
        let Self { tree, node, .. } = *self;
        let is_past_end = range.end > self.cache.size();
        let grows = is_past_end && !what.keeps_size;
        // The blocks past the end of a file follow it without a gap (4/12.1).
        let start = if grows {
            range.start
        } else {
            range.start.min(self.cache.size())
        };
        if what.allocates {
            self.change(|| tree.check_allocation(node, start..range.end))?;
        }
        if what.punches {
            // This also write-protects mapped pages, whose blocks are about to lose their space.
            self.cache.write_and_wait(range.clone())?;
            self.change(|| tree.prepare_punch(node, range.clone()))?;
            let head_end = self.block_end(range.start).min(range.end);
            let tail_len = tree.volume().block_size().remainder(range.end);
            self.zero(range.start..head_end)?;
            self.zero(range.end.saturating_sub(tail_len).max(head_end)..range.end)?;
            pages.drop_cached(range.clone());
            self.change(|| tree.punch(node, range.start, range.end))?;
        }
        if !what.allocates {
            if is_past_end {
                self.drop_excess();
            }
            return Ok(());
        }
        let mut result = self.allocate(start..range.end);
        if grows {
            result = result.and_then(|()| self.extend(pages, range.end));
        }
        result.inspect_err(|_| self.drop_excess())
    }

    /// Gives blocks to the holes in a range.
    pub fn allocate(&self, Range { mut start, end }: Range<u64>) -> Result<(), W::Error> {
        while let Some(len @ 1..) = end.checked_sub(start) {
            env::check_killed()?;
            let mapping = self.change(|| self.tree.allocate(self.node, start, len))?;
            start = mapping.offset.saturating_add(mapping.len);
        }
        Ok(())
    }

    fn extend(&self, pages: &impl Invalidate, size: u64) -> Result<(), W::Error> {
        self.zero_tail()?;
        self.change(|| self.tree.extend(self.node, size))?;
        pages.resize(size);
        Ok(())
    }

    fn zero(&self, range: Range<u64>) -> Result<bool, W::Error> {
        self.tree
            .retry_on_enospc(self.volume, || self.cache.zero(range.clone()))
    }

    fn change<T>(&self, change: impl Fn() -> Result<T>) -> Result<T, W::Error> {
        self.tree
            .retry_on_enospc(self.volume, || self.volume.run_change(&change))
    }

    fn block_end(&self, offset: u64) -> u64 {
        let size = self.tree.volume().block_size().get().into();
        offset.checked_next_multiple_of(size).unwrap_or(offset)
    }
}

/// What becomes of a file that has the new name of a rename.
#[derive(Clone, Copy)]
pub enum Displace<'a> {
    /// It loses the name.
    Replace,
    /// It loses the name, and this whiteout gets the old one.
    ReplaceLeaving(&'a NodeRef),
    /// It gets the old name.
    Exchange,
}

impl Tree {
    /// Renames a file whose dirty content `write_file` writes and waits for.
    pub fn rename_cached<W: Writeback>(
        &self,
        volume: &W,
        rename: &Rename<'_>,
        how: Displace<'_>,
        write_file: impl FnOnce() -> Result<(), W::Error>,
    ) -> Result<(), W::Error> {
        // Programs replace a file this way without `fsync`, and expect the old content or the new.
        if !matches!(how, Displace::Exchange) && rename.displaced.is_some() {
            write_file()?;
        }
        self.retry_on_enospc(volume, || {
            volume.run_change(|| match how {
                Displace::Replace => self.rename(rename),
                Displace::ReplaceLeaving(whiteout) => self.rename_leaving(rename, Some(whiteout)),
                Displace::Exchange => self.exchange(rename),
            })
        })
    }

    /// Reserves what it takes to zero the start of `range`, which is at `found`, in the page
    /// cache. Holes and unwritten blocks are to be skipped. `is_dirty` tells of the first block.
    pub fn map_for_zeroing<W: Writeback>(
        &self,
        volume: &W,
        node: &NodeRef,
        range: Range<u64>,
        found: Mapping,
        is_dirty: impl FnOnce() -> bool,
    ) -> Result<Mapping, W::Error> {
        let reserve = |len| volume.run_change(|| self.reserve(node, range.start, len));
        let len = range.end.saturating_sub(range.start);
        match found.place {
            // The core zeroes its own copy. Leaving it at that needs no space on a full volume.
            Place::Embedded if !is_dirty() => Ok(Mapping {
                place: Place::Hole,
                ..found
            }),
            // Zeros never make a file longer, so they ask for no more room in the entry.
            Place::Embedded => reserve(0),
            Place::Encoded | Place::Device(_) => reserve(len),
            // Commits may have used up the blocks that `fallocate` had reserved.
            Place::Delayed if self.is_write_once() => reserve(len),
            _ => Ok(found),
        }
    }
}
