// SPDX-License-Identifier: GPL-2.0

//! Records entries, their extents and their content.

use super::writer::Writer;
use crate::common::extents::split;
use crate::reader::directory;
use crate::reader::node::Node;
use udf_core::format::address::{Address, PartitionRef};
use udf_core::format::allocation::{Allocation, AllocationForm, ExtentKind};
use udf_core::format::bytes;
use udf_core::format::chain::Field;
use udf_core::format::error::{Error, Result};
use udf_core::format::tag::{Descriptor, Tag};

impl Writer<'_> {
    /// Records the entry of `node` with its descriptors as they are.
    pub fn store_entry(&mut self, node: &Node) -> Result {
        let mut out = self.disk().medium.buffer(1);
        let stamp = self.stamp();
        let location = node.at.block.0;
        let attributes = &node.attributes;
        let descriptors = &node.descriptors;
        node.entry
            .encode(attributes, descriptors, stamp, location, &mut out)?;
        self.write(node.at, &out)
    }

    /// Records `node` with new descriptors for its extents, after all that they point to.
    pub fn store(&mut self, node: &mut Node) -> Result {
        if !node.is_embedded() {
            self.tidy(node);
            let partition = node.at.partition;
            let form = if node.allocated().all(|e| e.at.partition == partition) {
                AllocationForm::Short
            } else {
                AllocationForm::Long
            };
            node.entry.set_form(form);
            let room = node
                .entry
                .room(self.disk().medium.block_size, node.attributes.len());
            if form.descriptors_in(room) == 0 && !node.extents.is_empty() {
                return Err(Error::TooBig);
            }
            let field = Field { form, room };
            let count = self.disk().chains().blocks_for(node.extents.len(), field);
            let blocks = (0..count).map(|_| Ok(self.allocate(partition, 1)?.0));
            node.continuations = blocks.collect::<Result<_>>()?;
            node.descriptors = self.chain(field, &node.extents, &node.continuations)?;
            self.barrier()?;
        }
        node.entry.blocks_recorded = node.blocks_recorded(self.disk()).into();
        if node.entry.streams.address().is_none() {
            node.entry.object_size = node.entry.size;
        }
        self.store_entry(node)
    }

    /// Makes every extent of the body but the last whole, and drops holes from the tail.
    fn tidy(&self, node: &mut Node) {
        let block_size = self.disk().medium.block_size;
        let mut left = node.size();
        for extent in std::mem::take(&mut node.extents) {
            if left == 0 && extent.kind != ExtentKind::Hole {
                node.extents.push(extent);
            }
            let len = left.min(block_size.bytes(self.disk().blocks(&extent)));
            left -= len;
            // Rounding up can pass the longest length that a descriptor holds.
            let parts = split(extent.kind, extent.at, len, block_size, 1);
            node.extents.extend(parts);
        }
    }

    /// Spreads `extents` over `field` and then `blocks`. Returns the content of the field.
    pub fn chain(
        &mut self,
        field: Field,
        extents: &[Allocation],
        blocks: &[Address],
    ) -> Result<Vec<u8>> {
        let chains = self.disk().chains();
        let mut store = |at, block: &[u8]| self.write(at, block);
        let head = chains.encode(&mut extents.iter().copied(), field, blocks, &mut store)?;
        Ok(head.to_vec())
    }

    /// Records a descriptor of at most one block.
    pub fn write_descriptor(
        &mut self,
        at: Address,
        fixed: &impl Descriptor,
        tail: &[u8],
    ) -> Result {
        let mut out = self.disk().medium.buffer(1);
        fixed.encode(tail, self.stamp(), at.block.0, &mut out)?;
        self.write(at, &out)
    }

    /// Where the content of `node` belongs (UDF 2.3.10).
    pub fn content_partition(&self, node: &Node) -> PartitionRef {
        match (self.disk().vat(), self.disk().metadata()) {
            (Some((_, vat)), _) => vat.host,
            (_, Some((_, metadata))) if !node.has_names() => metadata.host,
            _ => node.at.partition,
        }
    }

    /// Gives `node` new content in new blocks, or embedded. Tags start at the offsets `tags`.
    pub fn set_content(&mut self, node: &mut Node, content: Vec<u8>, tags: &[usize]) -> Result {
        let block_size = self.disk().medium.block_size;
        if content.len() <= node.entry.room(block_size, node.attributes.len()) {
            return self.fill(node, Vec::new(), content, tags);
        }
        self.set_in_blocks(node, content, tags)
    }

    /// Like [`Self::set_content`], but never embedded.
    pub fn set_in_blocks(&mut self, node: &mut Node, content: Vec<u8>, tags: &[usize]) -> Result {
        let block_size = self.disk().medium.block_size;
        let mut left = block_size.blocks_for(content.len() as u64) as u32;
        let partition = self.content_partition(node);
        // What a failed attempt took would be missed by the next.
        if self.room(partition).is_some_and(|room| room < left.into()) {
            self.lacks_metadata = !self.disk().partition(partition)?.is_direct();
            return Err(Error::NoSpace);
        }
        let mut extents = Vec::new();
        while left > 0 {
            // Some readers follow only the first extent of a directory.
            let is_whole = self.disk().vat().is_none()
                && left <= block_size.max_extent_blocks()
                && self.longest_free_run(partition) >= left.into();
            let (at, count) = if is_whole {
                self.allocate_units(partition, left, left, 1)?
            } else {
                self.allocate(partition, left)?
            };
            extents.push(self.extent(at, count));
            left -= count;
        }
        self.fill(node, extents, content, tags)
    }

    /// Like [`Self::set_content`], but in the blocks that `node` has.
    pub fn overwrite_content(
        &mut self,
        node: &mut Node,
        content: Vec<u8>,
        tags: &[usize],
    ) -> Result {
        let block_size = self.disk().medium.block_size;
        let mut left = block_size.blocks_for(content.len() as u64) as u32;
        let mut extents = Vec::new();
        for extent in node.allocated() {
            let count = self.disk().blocks(extent).min(left);
            extents.extend((count > 0).then(|| self.extent(extent.at, count)));
            left -= count;
        }
        if left > 0 || self.disk().vat().is_some() {
            return Err(Error::NoSpace);
        }
        self.fill(node, extents, content, tags)
    }

    pub fn extent(&self, at: Address, count: u32) -> Allocation {
        Allocation {
            kind: ExtentKind::Recorded,
            len: self.disk().medium.block_size.bytes(count) as u32,
            at,
        }
    }

    fn fill(
        &mut self,
        node: &mut Node,
        extents: Vec<Allocation>,
        mut content: Vec<u8>,
        tags: &[usize],
    ) -> Result {
        node.entry.size = (content.len() as u64).into();
        node.entry.set_form(if extents.is_empty() {
            AllocationForm::Embedded
        } else {
            AllocationForm::Long
        });
        node.extents = extents;
        let blocks = directory::blocks(self.disk(), node);
        for &offset in tags {
            let location = blocks[offset / self.block_len()].block.0;
            let tag = bytes::load::<Tag>(&content, offset).unwrap_or_default();
            bytes::store(&mut content, offset, &tag.relocated(location))?;
        }
        let mut rest = &content[..];
        for extent in &node.extents {
            self.write(extent.at, bytes::take(&mut rest, extent.len.into()))?;
        }
        node.descriptors = rest.to_vec();
        Ok(())
    }
}
