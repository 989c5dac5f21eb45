// SPDX-License-Identifier: GPL-2.0

//! The content of regular files.
//!
//! The kernel caches what is read, and sends each write at once. The core takes whole blocks, and
//! a write-once medium should get each only once. So a file keeps one run of changed blocks.

use super::attributes::FIXED;
use super::failure::Result;
use super::{Inode, Mounted, Object};
use fuser::Errno;
use rustix::fs::FallocateFlags;
use std::ops::Range;
use udf_core::common::stat::Place;
use udf_core::env::now;
use udf_core::format::error::{Error, Result as CoreResult};
use udf_core::tree::{CachedFile, Fallocate, Invalidate, NodeRef, PageCache, Tree, Update};

/// A run is written once it is this long.
const LONGEST_RUN: usize = 4 << 20;
/// All runs are written once so many files have one.
const MOST_RUNS: usize = 32;

/// Whole blocks that have their reservation, and that the core has not been given yet.
#[derive(Default)]
pub(super) struct Pending {
    start: u64,
    blocks: Vec<u8>,
    /// The end of what has been written to them, which may lie past the node's size.
    reach: u64,
}

impl Pending {
    fn end(&self) -> u64 {
        self.start + self.blocks.len() as u64
    }

    /// Where the bytes `range` of the file are in the run.
    fn within(&self, range: &Range<u64>) -> Range<usize> {
        let local = |at: u64| (at.clamp(self.start, self.end()) - self.start) as usize;
        local(range.start)..local(range.end)
    }
}

/// A regular file of a UDF volume.
#[derive(Clone, Copy)]
struct File<'a> {
    mounted: &'a Mounted,
    tree: &'a Tree,
    inode: &'a Inode,
    node: &'a NodeRef,
}

impl<'a> File<'a> {
    fn block_len(&self) -> u64 {
        self.tree.volume().block_size().get().into()
    }

    fn cached(self) -> CachedFile<'a, Mounted, Self> {
        CachedFile {
            tree: self.tree,
            node: self.node,
            volume: self.mounted,
            cache: self,
        }
    }

    /// Writes the run unless a change at `offset` can join it.
    fn make_way(&self, offset: u64) -> CoreResult {
        let run = self.inode.pending.borrow();
        let block = offset - offset % self.block_len();
        let joins = (run.start..=run.end()).contains(&block) && run.blocks.len() < LONGEST_RUN;
        drop(run);
        if joins {
            return Ok(());
        }
        self.write_run()
    }

    /// Puts `bytes` into the run, after [`Self::make_way`] and their reservation.
    fn store(&self, offset: u64, bytes: &[u8]) -> CoreResult {
        let step = self.block_len();
        let range = offset..offset + bytes.len() as u64;
        let mut run = self.inode.pending.borrow_mut();
        if run.blocks.is_empty() {
            run.start = offset - offset % step;
        }
        for at in (run.end()..range.end).step_by(step as usize) {
            let len = run.blocks.len();
            run.blocks.resize(len + step as usize, 0);
            let is_replaced = range.start <= at && at + step <= range.end;
            if !is_replaced {
                let read = self.tree.read(self.node, at, &mut run.blocks[len..]);
                read.inspect_err(|_| run.blocks.truncate(len))?;
            }
        }
        let within = run.within(&range);
        run.blocks[within].copy_from_slice(bytes);
        let mut dirty = self.mounted.activity.dirty.borrow_mut();
        dirty.insert(self.inode.number);
        Ok(())
    }

    /// The writer has been told that all is well, so a failure must stop the tree to be noticed.
    fn write_run(&self) -> CoreResult {
        let size = self.size();
        let Pending { start, blocks, .. } = self.inode.pending.take();
        if blocks.is_empty() {
            return Ok(());
        }
        self.mounted.touch();
        let is_small = start == 0 && size < self.block_len();
        self.tree.or_fail(|| {
            if is_small && self.tree.embed(self.node, &blocks[..size as usize])? {
                return Ok(());
            }
            self.tree.write(self.node, start, &blocks, size)
        })
    }

    /// Takes as much of `data` as one reservation covers.
    fn write_some(&self, offset: u64, data: &[u8]) -> CoreResult<usize> {
        self.make_way(offset)?;
        let reserve = || self.tree.reserve(self.node, offset, data.len() as u64);
        let mapping = self.tree.retry_on_enospc(self.mounted, reserve)?;
        let end = (mapping.offset + mapping.len).min(offset + data.len() as u64);
        let len = (end - offset) as usize;
        self.store(offset, &data[..len])?;
        let mut run = self.inode.pending.borrow_mut();
        run.reach = run.reach.max(end);
        Ok(len)
    }

    fn stamp(&self) -> Result {
        let now = Some(now());
        let update = Update {
            modified: now,
            changed: now,
            ..Update::default()
        };
        self.mounted.change(|tree| tree.update(self.node, &update))
    }
}

impl PageCache<Error> for File<'_> {
    fn size(&self) -> u64 {
        self.inode.size(self.node.size())
    }

    fn zero(&self, range: Range<u64>) -> CoreResult<bool> {
        let block = range.start - range.start % self.block_len();
        if range.is_empty() || block >= self.size() {
            return Ok(false);
        }
        self.make_way(range.start)?;
        let is_held = !self.inode.pending.borrow().within(&range).is_empty();
        let found = self.tree.map(self.node, range.start)?;
        let Self { tree, node, .. } = *self;
        let mapping = tree.map_for_zeroing(self.mounted, node, range.clone(), found, || is_held)?;
        let has_content = is_held || !matches!(mapping.place, Place::Hole | Place::Unwritten(_));
        if has_content {
            self.store(range.start, &vec![0; (range.end - range.start) as usize])?;
        }
        Ok(has_content)
    }

    fn write_and_wait(&self, _: Range<u64>) -> CoreResult {
        self.write_run()
    }
}

/// The run has been written before, so it holds at most the blocks at the edges of the change.
impl Invalidate for File<'_> {
    fn resize(&self, size: u64) {
        self.drop_cached(size..u64::MAX);
    }

    fn drop_cached(&self, range: Range<u64>) {
        let mut run = self.inode.pending.borrow_mut();
        let within = run.within(&range);
        run.blocks[within].fill(0);
    }
}

impl Inode {
    /// The size with what has not been written, if the node's is `recorded`.
    pub(super) fn size(&self, recorded: u64) -> u64 {
        recorded.max(self.pending.borrow().reach)
    }
}

impl Mounted {
    fn file<'a>(&'a self, inode: &'a Inode) -> Result<File<'a>> {
        Ok(File {
            mounted: self,
            tree: self.tree()?,
            inode,
            node: inode.node()?,
        })
    }

    pub(super) fn write_file(&self, inode: &Inode) -> CoreResult {
        self.file(inode).map_or(Ok(()), |file| file.write_run())
    }

    /// `close` should hear of a failed write, but must not use up a disc.
    pub(super) fn flush(&self, number: u64) -> Result {
        if self.tree().is_ok_and(|tree| !tree.is_paced()) {
            self.write_file(self.inode(number)?)?;
        }
        Ok(())
    }

    pub(super) fn read(&self, number: u64, offset: u64, len: u32) -> Result<Vec<u8>> {
        let inode = self.inode(number)?;
        let buffer = |size: u64| vec![0; size.saturating_sub(offset).min(len.into()) as usize];
        match self.object(inode)? {
            Object::Iso(iso, node) => {
                let mut content = buffer(iso.stat(node).size);
                iso.read(node, offset, &mut content)?;
                Ok(content)
            }
            Object::Udf(tree, node) => {
                let mut content = buffer(inode.size(node.size()));
                tree.read(node, offset, &mut content)?;
                let run = inode.pending.borrow();
                let newer = &run.blocks[run.within(&(offset..offset + content.len() as u64))];
                if !newer.is_empty() {
                    let skip = run.start.saturating_sub(offset) as usize;
                    content[skip..][..newer.len()].copy_from_slice(newer);
                }
                Ok(content)
            }
        }
    }

    /// Returns how much of `data` was taken.
    pub(super) fn write(&self, number: u64, offset: u64, data: &[u8]) -> Result<usize> {
        let file = self.file(self.inode(number)?)?;
        if self.activity.dirty.borrow().len() > MOST_RUNS {
            self.write_files()?;
        }
        file.stamp()?;
        if offset > file.size() {
            file.cached().zero_tail()?;
        }
        let mut done = 0;
        while done < data.len() {
            match file.write_some(offset + done as u64, &data[done..]) {
                Ok(len) => done += len,
                Err(cause) => {
                    file.cached().drop_excess();
                    return (done > 0).then_some(done).ok_or(cause.into());
                }
            }
        }
        Ok(done)
    }

    pub(super) fn truncate(&self, inode: &Inode, size: u64) -> Result {
        let file = self.file(inode)?;
        file.stamp()?;
        file.write_run()?;
        Ok(file.cached().truncate(&file, size)?)
    }

    pub(super) fn fallocate(&self, number: u64, range: Range<u64>, mode: u32) -> Result {
        let file = self.file(self.inode(number)?)?;
        let flags = FallocateFlags::from_bits_retain(mode);
        let emptying = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if file.node.is_encoded() || !(emptying | FallocateFlags::KEEP_SIZE).contains(flags) {
            return Err(Errno::EOPNOTSUPP.into());
        }
        if flags.intersects(emptying) {
            self.refuse_if(number, FIXED)?;
        }
        let what = Fallocate {
            punches: flags.intersects(emptying),
            allocates: !flags.contains(FallocateFlags::PUNCH_HOLE),
            keeps_size: flags.contains(FallocateFlags::KEEP_SIZE),
        };
        file.stamp()?;
        file.write_run()?;
        Ok(file.cached().fallocate(&file, range, what)?)
    }

    /// The first byte from `offset` on that is in a hole, or with `wants_data` that is not.
    pub(super) fn seek(&self, number: u64, mut offset: u64, wants_data: bool) -> Result<u64> {
        let inode = self.inode(number)?;
        self.write_file(inode)?;
        let size = self.stat(inode)?.size;
        let is_inside = offset < size;
        while offset < size {
            let mapping = match self.object(inode)? {
                Object::Udf(tree, node) => tree.map(node, offset)?,
                Object::Iso(iso, node) => iso.map(node, offset)?,
            };
            if matches!(mapping.place, Place::Hole | Place::Unwritten(_)) != wants_data {
                return Ok(offset);
            }
            offset = mapping.offset.saturating_add(mapping.len);
        }
        let ends_in_hole = is_inside && !wants_data;
        ends_in_hole.then_some(size).ok_or(Errno::ENXIO.into())
    }
}
