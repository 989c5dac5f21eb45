// SPDX-License-Identifier: GPL-2.0

//! A stand-in for the page cache and iomap. It keeps no clean page, so reads test the medium.

use super::Mount;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use udf_core::common::stat::{Kind, Mapping, Place};
use udf_core::format::address::DeviceOffset;
use udf_core::format::error::{Error, Result};
use udf_core::tree::{CachedFile, Fallocate, Invalidate, NodeRef, PageCache, UNIT};

/// An open file.
pub type File = Rc<Inode>;

/// What the VFS keeps of a file.
pub struct Inode {
    /// The core's part.
    pub node: NodeRef,
    /// The type.
    pub kind: Kind,
    size: Cell<u64>,
    /// Dirty blocks, by their offset.
    dirty: RefCell<BTreeMap<u64, Vec<u8>>>,
    /// Ranges that the device has, and the core does not know of yet.
    in_flight: RefCell<Vec<Range<u64>>>,
}

impl Inode {
    pub(super) fn new(node: NodeRef, kind: Kind) -> Self {
        Self {
            size: node.size().into(),
            node,
            kind,
            dirty: RefCell::default(),
            in_flight: RefCell::default(),
        }
    }

    /// The size, with what has not been written back.
    pub fn size(&self) -> u64 {
        match self.kind {
            Kind::Regular => self.size.get(),
            _ => self.node.size(),
        }
    }

    fn reach(&self, size: u64) {
        self.size.set(self.size().max(size));
    }
}

impl Mount {
    /// Up to `len` bytes from `offset`.
    pub fn read(&self, file: &File, offset: u64, len: u64) -> Result<Vec<u8>> {
        self.finish_writeback(file)?;
        let start = self.block_start(offset);
        let end = file.size().min(offset + len);
        let mut content = Vec::new();
        for at in (start..end).step_by(self.block_len() as usize) {
            content.extend(self.read_block(file, at)?);
        }
        content.truncate(end.saturating_sub(start) as usize);
        Ok(content.split_off(content.len().min((offset - start) as usize)))
    }

    /// A buffered write. Returns how much of `data` was taken.
    pub fn write(&self, file: &File, offset: u64, data: &[u8]) -> Result<usize> {
        self.finish_writeback(file)?;
        if offset > file.size() {
            self.cached_file(file).zero_tail()?;
        }
        let mut done = 0;
        while done < data.len() {
            match self.write_mapping(file, offset + done as u64, &data[done..]) {
                Ok(len) => done += len,
                Err(Error::NoSpace) if done > 0 => break,
                Err(error) => return self.tree.unreserve(&file.node, file.size()).and(Err(error)),
            }
            file.reach(offset + done as u64);
        }
        Ok(done)
    }

    /// Like [`Self::write`], with a short write as an error.
    pub fn write_all(&self, file: &File, offset: u64, data: &[u8]) -> Result {
        let whole = self.write(file, offset, data)? == data.len();
        whole.then_some(()).ok_or(Error::NoSpace)
    }

    /// An `O_DIRECT` write of whole blocks. Returns how much of `data` was taken.
    pub fn write_direct(&self, file: &File, offset: u64, data: &[u8]) -> Result<usize> {
        let Some(disk) = self.direct_disk(file) else {
            return self.write(file, offset, data);
        };
        if offset > file.size() {
            self.cached_file(file).zero_tail()?;
        }
        self.write_back(file)?;
        let mut done = 0;
        while done < data.len() {
            let at = offset + done as u64;
            let rest = &data[done..];
            let allocate = || self.tree.allocate_direct(&file.node, at, rest.len() as u64);
            let mapping = match self.with_room(allocate) {
                Ok(mapping) => mapping,
                Err(Error::NoSpace) if done > 0 => break,
                Err(error) => return self.tree.unreserve(&file.node, file.size()).and(Err(error)),
            };
            let part = &rest[..rest.len().min(mapping.len as usize)];
            disk.write_direct(on_device(&mapping), part)?;
            self.tree.complete(&file.node, at, at + part.len() as u64)?;
            done += part.len();
            file.reach(offset + done as u64);
        }
        Ok(done)
    }

    /// `ftruncate`.
    pub fn truncate(&self, file: &File, size: u64) -> Result {
        self.finish_writeback(file)?;
        self.cached_file(file).truncate(&Pages(self, file), size)
    }

    /// `fallocate`, with or without `FALLOC_FL_KEEP_SIZE`.
    pub fn fallocate(&self, file: &File, range: Range<u64>, keeps_size: bool) -> Result {
        self.finish_writeback(file)?;
        let what = Fallocate {
            punches: false,
            allocates: true,
            keeps_size,
        };
        self.cached_file(file)
            .fallocate(&Pages(self, file), range, what)
    }

    /// `FALLOC_FL_PUNCH_HOLE`.
    pub fn punch(&self, file: &File, range: Range<u64>) -> Result {
        let what = Fallocate {
            punches: true,
            allocates: false,
            keeps_size: true,
        };
        self.cached_file(file)
            .fallocate(&Pages(self, file), range, what)
    }

    /// `fsync`, or with `content_only` `fdatasync`.
    pub fn fsync(&self, file: &File, content_only: bool) -> Result {
        self.write_back(file)?;
        if self.tree.is_running_out() {
            self.write_files()?;
        }
        self.tree.sync(&file.node, content_only)
    }

    /// Writes the dirty blocks of `file`, and waits for them.
    pub fn write_back(&self, file: &File) -> Result {
        self.start_writeback(file)?;
        self.finish_writeback(file)
    }

    /// Hands the dirty blocks of `file` to the device, and leaves their completion for later.
    pub fn start_writeback(&self, file: &File) -> Result {
        let node = &file.node;
        let size = file.size();
        let mut dirty = file.dirty.borrow().clone();
        while let Some((at, mut block)) = dirty.pop_first() {
            // Encoded content is written by the unit, which a page holds whole.
            while file.node.is_encoded() && (at + block.len() as u64) % UNIT != 0 {
                match dirty.remove(&(at + block.len() as u64)) {
                    Some(next) => block.extend(next),
                    None => break,
                }
            }
            let is_small = at == 0 && size < self.block_len();
            if is_small && self.tree.embed(node, &block[..size as usize])? {
            } else if let Some(disk) = self.direct_disk(file) {
                disk.write_direct(on_device(&self.tree.place(node, at, size)?), &block)?;
                let end = size.min(at + self.block_len());
                file.in_flight.borrow_mut().push(at..end);
            } else {
                self.tree.write(node, at, &block, size)?;
            }
            let written = at..at + block.len() as u64;
            for at in written.step_by(self.block_len() as usize) {
                file.dirty.borrow_mut().remove(&at);
            }
        }
        Ok(())
    }

    /// Completes in reverse, as a device may.
    fn finish_writeback(&self, file: &File) -> Result {
        let mut in_flight = file.in_flight.borrow_mut();
        while let Some(range) = in_flight.last() {
            self.tree.complete(&file.node, range.start, range.end)?;
            in_flight.pop();
        }
        Ok(())
    }

    /// Writes as much of `data` as one mapping covers.
    fn write_mapping(&self, file: &File, offset: u64, data: &[u8]) -> Result<usize> {
        let reserve = || self.tree.reserve(&file.node, offset, data.len() as u64);
        let mapping = self.with_room(reserve)?;
        let end = (mapping.offset + mapping.len).min(offset + data.len() as u64);
        let mut blocks = Vec::new();
        for at in (self.block_start(offset)..end).step_by(self.block_len() as usize) {
            let mut block = self.read_block(file, at)?;
            let from = offset.max(at);
            let to = end.min(at + self.block_len());
            block[(from - at) as usize..(to - at) as usize]
                .copy_from_slice(&data[(from - offset) as usize..(to - offset) as usize]);
            blocks.push((at, block));
        }
        file.dirty.borrow_mut().extend(blocks);
        Ok((end - offset) as usize)
    }

    fn cached_file<'a>(&'a self, file: &'a File) -> CachedFile<'a, Self, Pages<'a>> {
        CachedFile {
            tree: &self.tree,
            node: &file.node,
            volume: self,
            cache: Pages(self, file),
        }
    }

    fn read_block(&self, file: &File, at: u64) -> Result<Vec<u8>> {
        if let Some(block) = file.dirty.borrow().get(&at) {
            return Ok(block.clone());
        }
        let mut block = vec![0; self.block_len() as usize];
        match (self.tree.map(&file.node, at)?.place, &self.disk) {
            (Place::Device(from), Some(disk)) => disk.read_direct(from, &mut block)?,
            (Place::Hole | Place::Delayed | Place::Unwritten(_), _) => {}
            _ => self.tree.read(&file.node, at, &mut block)?,
        }
        Ok(block)
    }

    fn direct_disk(&self, file: &File) -> Option<&super::Disk> {
        self.disk.as_ref().filter(|_| !file.node.is_encoded())
    }

    /// The volume's block size.
    pub fn block_len(&self) -> u64 {
        self.tree.volume().block_size().get().into()
    }

    fn block_start(&self, offset: u64) -> u64 {
        offset - offset % self.block_len()
    }
}

/// The page cache of one file.
struct Pages<'a>(&'a Mount, &'a File);

impl PageCache<Error> for Pages<'_> {
    fn size(&self) -> u64 {
        self.1.size()
    }

    /// The core asks only for parts of one block.
    fn zero(&self, range: Range<u64>) -> Result<bool> {
        let Self(mount, file) = *self;
        let at = mount.block_start(range.start);
        if range.is_empty() || at >= file.size() {
            return Ok(false);
        }
        let is_dirty = file.dirty.borrow().contains_key(&at);
        let tree = &mount.tree;
        let found = tree.map(&file.node, range.start)?;
        let mapping = tree.map_for_zeroing(mount, &file.node, range.clone(), found, || is_dirty)?;
        if !is_dirty && matches!(mapping.place, Place::Hole | Place::Unwritten(_)) {
            return Ok(false);
        }
        let mut block = mount.read_block(file, at)?;
        block[(range.start - at) as usize..(range.end - at) as usize].fill(0);
        file.dirty.borrow_mut().insert(at, block);
        Ok(true)
    }

    fn write_and_wait(&self, _: Range<u64>) -> Result {
        self.0.write_back(self.1)
    }
}

impl Invalidate for Pages<'_> {
    fn resize(&self, size: u64) {
        self.drop_cached(size..u64::MAX);
        self.1.size.set(size);
    }

    fn drop_cached(&self, range: Range<u64>) {
        self.1.dirty.borrow_mut().retain(|&at, block| {
            let [start, end] = [range.start, range.end]
                .map(|edge| edge.saturating_sub(at).min(block.len() as u64) as usize);
            block[start..end].fill(0);
            end - start < block.len()
        });
    }
}

fn on_device(mapping: &Mapping) -> DeviceOffset {
    match mapping.place {
        Place::Device(at) | Place::Unwritten(at) => at,
        place => panic!(
            "written content has no blocks: {place:?} at {}",
            mapping.offset
        ),
    }
}
