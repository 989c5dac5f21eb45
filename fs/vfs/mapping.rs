// SPDX-License-Identifier: GPL-2.0

//! Where the content of a regular file is, for every path that moves it.
//!
//! Content is *direct* if it lies on the device as it is, in whole sectors that may be
//! overwritten. Any other goes through the core and the device's cache.

use super::{Inode, Node, Object, UdfFs};
use crate::common::stat::{self, Place};
use crate::format::error::Result as CoreResult;
use crate::linux::mm::iomap::{self, Direction, Intent, Mapping, Target};
use crate::linux::mm::writeback;
use core::ops::Range;
use kernel::prelude::*;

impl Inode {
    /// Whether content may travel between the page cache and the device by itself.
    pub(super) fn is_direct(&self) -> bool {
        match self.object() {
            Ok(Object::Udf(tree, node)) => tree.volume().medium().is_direct() && !node.is_encoded(),
            Ok(Object::Iso(iso, _)) => iso.is_direct(),
            Err(_) => false,
        }
    }

    /// Where the content at `offset` is now.
    pub(super) fn locate(&self, offset: u64) -> Result<stat::Mapping> {
        self.mounted().read(match self.object()? {
            Object::Udf(tree, node) => tree.map(node, offset),
            Object::Iso(iso, node) => iso.map(node, offset),
        })
    }

    fn reserve(&self, range: &Range<u64>) -> Result<stat::Mapping> {
        let node = self.node()?;
        self.super_block()
            .change(|tree| tree.reserve(node, range.start, range.end - range.start))
    }

    fn map_for_zeroing(&self, range: &Range<u64>) -> Result<stat::Mapping> {
        let found = self.locate(range.start)?;
        let is_dirty = || self.is_dirty(0..self.block_size());
        let tree = self.mounted().tree()?;
        tree.map_for_zeroing(
            self.super_block(),
            self.node()?,
            range.clone(),
            found,
            is_dirty,
        )
    }

    fn map_for_writeback(&self, range: &Range<u64>) -> Result<stat::Mapping> {
        if self.is_direct() {
            self.write_out(|tree, node| tree.place(node, range.start, self.size()))
        } else {
            Ok(stat::Mapping {
                offset: range.start,
                len: range.end - range.start,
                place: Place::Encoded,
            })
        }
    }

    /// Starts to read the part of `range` that the core is about to be asked for.
    fn prefetch(&self, range: &Range<u64>, mapping: &stat::Mapping) -> Result {
        let len = range.end.min(mapping.offset.saturating_add(mapping.len)) - range.start;
        match (self.object()?, mapping.place) {
            (Object::Udf(tree, node), Place::Device(_) | Place::Encoded) => {
                tree.prefetch(node, range.start, len)
            }
            (Object::Iso(iso, _), Place::Device(at)) if len < iso.device().shortest_uncached() => {
                iso.device()
                    .prefetch(at.plus(range.start - mapping.offset), len)
            }
            _ => {}
        }
        Ok(())
    }

    /// Runs a step of writeback. Unlike a new change, it is not refused on a volume that is stopping.
    fn write_out<T>(
        &self,
        step: impl FnOnce(&crate::tree::Tree, &crate::tree::NodeRef) -> CoreResult<T>,
    ) -> Result<T> {
        let result = self
            .super_block()
            .wrote(step(self.mounted().tree()?, self.node()?));
        // It may end long after the call that asked for it, when the timer has stopped.
        self.super_block().touch();
        result.map_err(|error| if error == EROFS { EIO } else { error })
    }
}

impl iomap::Operations for UdfFs {
    fn map(inode: &Inode, range: Range<u64>, intent: Intent) -> Result<Mapping> {
        let mapping = match intent {
            Intent::Read | Intent::DirectRead | Intent::Report => inode.locate(range.start),
            Intent::Write => inode.reserve(&range),
            Intent::Zero => inode.map_for_zeroing(&range),
            Intent::Writeback => inode.map_for_writeback(&range),
            Intent::DirectWrite => {
                let node = inode.node()?;
                let len = range.end - range.start;
                inode
                    .super_block()
                    .change(|tree| tree.allocate_direct(node, range.start, len))
            }
        }?;
        let target = match mapping.place {
            Place::Hole => Target::Hole,
            Place::Delayed => Target::Delayed,
            Place::Unwritten(at) => Target::Unwritten(at.0),
            Place::Device(at) if intent == Intent::Report || inode.is_direct() => {
                Target::Mapped(at.0)
            }
            Place::Embedded if intent == Intent::Report => Target::Inline,
            Place::Device(_) | Place::Embedded | Place::Encoded => Target::Indirect,
        };
        if target == Target::Indirect && intent == Intent::Read {
            inode.prefetch(&range, &mapping)?;
        }
        Ok(Mapping {
            offset: mapping.offset,
            len: mapping.len,
            target,
        })
    }

    fn maps_at_once(inode: &Inode, range: Range<u64>, intent: Intent) -> bool {
        let Some(object) = inode.object().ok().filter(|_| inode.is_direct()) else {
            return false;
        };
        let mapping = match object {
            Object::Udf(tree, node) => tree.try_map(node, range.start),
            Object::Iso(iso, node) => iso.map(node, range.start).ok(),
        };
        mapping.is_some_and(|mapping| match (intent, mapping.place, object) {
            (Intent::Read | Intent::DirectRead, place, _) => place != Place::Encoded,
            // A write that is refused half-way would already have changed the file.
            (Intent::DirectWrite, Place::Device(_), Object::Udf(tree, node)) => {
                range.end <= mapping.offset.saturating_add(mapping.len)
                    && tree.overwrites_at_once()
                    && !tree.may_have_checksum(node)
            }
            _ => false,
        })
    }

    fn is_direct(inode: &Inode) -> bool {
        inode.is_direct()
    }

    fn sequence(inode: &Inode) -> u32 {
        match inode.data() {
            Node::Udf(node) => node.sequence(),
            Node::Iso(_) => 0,
        }
    }

    fn read_indirect(inode: &Inode, offset: u64, buffer: &mut [u8]) -> Result {
        inode.mounted().read(match inode.object()? {
            Object::Udf(tree, node) => tree.read(node, offset, buffer),
            Object::Iso(iso, node) => iso.read(node, offset, buffer),
        })
    }

    fn transfer_failed(inode: &Inode, direction: Direction, offset: u64) {
        let mapping = match inode.object() {
            Ok(Object::Udf(tree, node)) => tree.map(node, offset).ok(),
            Ok(Object::Iso(iso, node)) => iso.map(node, offset).ok(),
            Err(_) => None,
        };
        // Any other failure was the core's, and has been reported.
        let is_on_device =
            |mapping: stat::Mapping| !matches!(mapping.place, Place::Embedded | Place::Encoded);
        if inode.is_direct() && mapping.is_some_and(is_on_device) {
            inode
                .mounted()
                .report_content(inode.number(), direction, offset);
        }
    }
}

impl writeback::Operations for UdfFs {
    fn write_inline(inode: &Inode, content: &[u8]) -> Result<bool> {
        inode.write_out(|tree, node| tree.embed(node, content))
    }

    fn write_indirect(inode: &Inode, offset: u64, blocks: &[u8]) -> Result {
        inode.write_out(|tree, node| tree.write(node, offset, blocks, inode.size()))
    }

    fn completed_size(inode: &Inode) -> u64 {
        inode.node().map_or(0, |node| node.size())
    }

    fn complete(inode: &Inode, range: Range<u64>) -> Result {
        inode.offer_index();
        if range.is_empty() {
            Ok(())
        } else {
            inode.write_out(|tree, node| tree.complete(node, range.start, range.end))
        }
    }

    fn overwritten(inode: &Inode) {
        inode.super_block().touch_device();
    }
}
