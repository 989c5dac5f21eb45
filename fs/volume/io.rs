// SPDX-License-Identifier: GPL-2.0

//! Reading and writing the blocks of any partition.

use super::extent_map::{ExtentMap, State};
use super::partition::Partition;
use super::Volume;
use crate::env::Vec;
use crate::format::address::Address;
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::{Error, Result, Structure};

impl Volume {
    /// A zeroed buffer of one block.
    pub fn block_buffer(&self) -> Result<Vec<u8>> {
        Vec::filled(self.block_size().buffer_len(), 0)
    }

    /// Reads from `skip` bytes after the start of the block `at`.
    pub fn read(&self, at: Address, skip: u64, mut buffer: &mut [u8]) -> Result {
        let size = self.block_size();
        let mut at = at.plus(clamp_u32(size.blocks_in(skip)));
        let mut skip = size.remainder(skip);
        while !buffer.is_empty() {
            let wanted = size.blocks_for(skip.saturating_add(buffer.len() as u64));
            let run = self.map(at, clamp_u32(wanted))?;
            let part = bytes::take_mut(&mut buffer, size.bytes(run.blocks).saturating_sub(skip));
            self.medium.read(run.sector, skip, part)?;
            (at, skip) = (at.plus(run.blocks), 0);
        }
        Ok(())
    }

    /// Like [`Self::read`], from the metadata mirror.
    pub fn read_mirror(&self, at: Address, skip: u64, mut buffer: &mut [u8]) -> Result {
        let size = self.block_size();
        let mut at = at.plus(clamp_u32(size.blocks_in(skip)));
        let mut skip = size.remainder(skip);
        while !buffer.is_empty() {
            let none = Structure::MetadataFile.damaged(at.block, "the block has no second copy");
            let (copy, blocks) = self.mirror_of(at, u32::MAX).ok_or(none)?;
            let part = bytes::take_mut(&mut buffer, size.bytes(blocks).saturating_sub(skip));
            self.read(copy, skip, part)?;
            (at, skip) = (at.plus(blocks), 0);
        }
        Ok(())
    }

    /// Reads the block `at` into `buffer` and has `check` judge it. If the medium is at fault,
    /// the metadata mirror gets a turn.
    pub fn read_checked<T>(
        &self,
        at: Address,
        buffer: &mut [u8],
        check: impl Fn(&[u8]) -> Result<T>,
    ) -> Result<T> {
        match self.read(at, 0, buffer).and_then(|()| check(buffer)) {
            Err(error) if error.calls_for_copy() => {
                self.read_checked_copy(at, buffer, check, error)
            }
            result => result,
        }
    }

    #[cold]
    #[inline(never)]
    fn read_checked_copy<T>(
        &self,
        at: Address,
        buffer: &mut [u8],
        check: impl Fn(&[u8]) -> Result<T>,
        error: Error,
    ) -> Result<T> {
        let copy = self.read_mirror(at, 0, buffer).and_then(|()| check(buffer));
        let value = copy.map_err(|copy| error.and_copy(copy))?;
        self.report_fallback(at, error);
        Ok(value)
    }

    /// Says, once for the volume, that the mirror stood in for the block `at`.
    pub fn report_fallback(&self, at: Address, error: Error) {
        if matches!(self.partition(at.partition), Ok(Partition::Metadata(m)) if m.first_fallback())
        {
            self.report(format_args!("{error}; using the metadata mirror"));
        }
    }

    /// Reads from byte `offset` of the content that `extents` describe. What is not recorded
    /// reads as zeros.
    pub fn read_extents(
        &self,
        extents: &ExtentMap,
        mut offset: u64,
        mut buffer: &mut [u8],
        from_mirror: bool,
    ) -> Result {
        let size = self.block_size();
        while !buffer.is_empty() {
            let found = extents.from(size.file_block(offset));
            let skip = size.remainder(offset);
            let blocks = found.map_or_else(|hole| hole, |extent| extent.len.into());
            let part = bytes::take_mut(&mut buffer, size.bytes(blocks).saturating_sub(skip));
            match found {
                Ok(extent) if extent.state != State::Written => part.fill(0),
                Ok(extent) if from_mirror => self.read_mirror(extent.at, skip, part)?,
                Ok(extent) => self.read(extent.at, skip, part)?,
                Err(_) => part.fill(0),
            }
            offset = offset.saturating_add(part.len() as u64);
        }
        Ok(())
    }

    /// Starts to read `blocks` blocks from `at`, as far as they exist.
    pub fn prefetch(&self, mut at: Address, mut blocks: u32) {
        while let (1.., Ok(run)) = (blocks, self.map(at, blocks)) {
            self.medium.prefetch(run.sector, run.blocks);
            (at, blocks) = (at.plus(run.blocks), blocks.saturating_sub(run.blocks));
        }
    }

    /// Starts to read the block `at`, and nothing around it.
    pub fn prefetch_alone(&self, at: Address) {
        if let Ok(run) = self.map(at, 1) {
            self.medium.prefetch_alone(run.sector);
        }
    }

    /// Writes whole blocks from `at` through the cache, and to the metadata mirror as well.
    pub fn write(&self, at: Address, bytes: &[u8]) -> Result {
        self.write_as(at, bytes, false)
    }

    fn write_as(&self, at: Address, bytes: &[u8], is_content: bool) -> Result {
        if self.write_elsewhere(at, bytes)? {
            return Ok(());
        }
        self.write_one_copy(at, bytes, is_content)?;
        let mut at = at;
        let mut rest = bytes;
        while let (false, Some((copy, blocks))) = (rest.is_empty(), self.mirror_of(at, u32::MAX)) {
            self.write_one_copy(
                copy,
                bytes::take(&mut rest, self.block_size().bytes(blocks)),
                is_content,
            )?;
            at = at.plus(blocks);
        }
        Ok(())
    }

    /// Writes whole blocks from byte `offset` of the content that `extents` describe.
    pub fn write_extents(&self, extents: &ExtentMap, offset: u64, bytes: &[u8]) -> Result {
        self.write_extents_as(extents, offset, bytes, false)
    }

    /// Like [`Self::write_extents`], for the content of a regular file.
    pub fn write_content(&self, extents: &ExtentMap, offset: u64, bytes: &[u8]) -> Result {
        self.write_extents_as(extents, offset, bytes, true)
    }

    fn write_extents_as(
        &self,
        extents: &ExtentMap,
        offset: u64,
        mut bytes: &[u8],
        is_content: bool,
    ) -> Result {
        let size = self.block_size();
        let mut block = size.file_block(offset);
        while !bytes.is_empty() {
            let hole = Structure::Allocation.damaged(block, "the content has a hole");
            let extent = extents.from(block).map_err(|_| hole)?;
            let part = bytes::take(&mut bytes, size.bytes(extent.len));
            self.write_as(extent.at, part, is_content)?;
            block = extent.end();
        }
        Ok(())
    }

    fn write_one_copy(&self, mut at: Address, mut bytes: &[u8], is_content: bool) -> Result {
        let size = self.block_size();
        while !bytes.is_empty() {
            let run = self.map(at, clamp_u32(size.blocks_for(bytes.len() as u64)))?;
            let part = bytes::take(&mut bytes, size.bytes(run.blocks));
            self.medium.write_as(run.sector, part, is_content)?;
            at = at.plus(run.blocks);
        }
        Ok(())
    }

    fn mirror_of(&self, at: Address, blocks: u32) -> Option<(Address, u32)> {
        match self.partition(at.partition) {
            Ok(Partition::Metadata(metadata)) => metadata.resolve_mirror(at.block, blocks),
            _ => None,
        }
    }
}
