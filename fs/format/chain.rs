// SPDX-License-Identifier: GPL-2.0

//! The blocks in which a sequence of allocation descriptors continues (4/12, 4/14.5).

use super::address::{Address, BlockSize};
use super::allocation::{Allocation, AllocationExtent, AllocationForm, ExtentKind};
use super::bytes;
use super::entity::Revision;
use super::error::{Error, Result};
use super::tag::{Descriptor, Stamp, Tag};
use crate::env::Vec;

/// The part of an entry that holds the first descriptors.
#[derive(Clone, Copy)]
pub struct Field {
    /// The form of all the descriptors.
    pub form: AllocationForm,
    /// Its length in bytes.
    pub room: usize,
}

/// How one volume records continuation blocks.
#[derive(Clone, Copy)]
pub struct Chains {
    /// The size of each.
    pub block_size: BlockSize,
    /// What their tags carry.
    pub stamp: Stamp,
    /// The revision that the volume follows.
    pub revision: Revision,
}

impl Chains {
    /// The continuation blocks that `count` descriptors need beyond `field`.
    pub fn blocks_for(&self, count: usize, Field { form, room }: Field) -> usize {
        let rest @ 1.. = count.saturating_sub(form.descriptors_in(room)) else {
            return 0;
        };
        // Each list but the last gives up one place to point at the next.
        rest.div_ceil(form.descriptors_in(self.room()).saturating_sub(1).max(1))
    }

    /// Spreads `allocations` over `field` and the blocks of `chain`.
    /// Each block goes to `store`; the field's content is returned.
    pub fn encode(
        &self,
        allocations: &mut dyn Iterator<Item = Allocation>,
        Field { form, room }: Field,
        chain: &[Address],
        store: &mut dyn FnMut(Address, &[u8]) -> Result,
    ) -> Result<Vec<u8>> {
        let mut next_blocks = chain.iter();
        let mut fill = |room: usize| {
            let next = next_blocks.next().map(|&at| self.continuation(at));
            let places = form.descriptors_in(room).checked_sub(next.is_some().into());
            let list = allocations.take(places.ok_or(Error::NoSpace)?).chain(next);
            form.encode_list(list, form.descriptors_in(room))
        };
        let head = fill(room)?;
        for &at in chain {
            store(at, &self.encode_block(&fill(self.room())?, at)?)?;
        }
        allocations.next().map_or(Ok(head), |_| Err(Error::NoSpace))
    }

    /// The descriptor that leads to the continuation block `at`.
    pub fn continuation(&self, at: Address) -> Allocation {
        Allocation {
            kind: ExtentKind::Continuation,
            len: self.block_size.get(),
            at,
        }
    }

    /// The continuation block `at`, holding `list`.
    pub fn encode_block(&self, list: &[u8], at: Address) -> Result<Vec<u8>> {
        let header = AllocationExtent {
            descriptors_len: (list.len() as u32).into(),
            ..AllocationExtent::default()
        };
        let mut block = Vec::filled(self.block_size.buffer_len(), 0)?;
        let covered = if self.crc_covers_descriptors() {
            list
        } else {
            &[]
        };
        header.encode(covered, self.stamp, at.block.0, &mut block)?;
        bytes::store(&mut block, AllocationExtent::SIZE, list)?;
        Ok(block)
    }

    /// The descriptors of the continuation extent `bytes`, which is recorded at `location`.
    ///
    /// Linux's C driver leaves two faults that are let pass. Before 5.12 it could write over the
    /// tag's location, and it does not renew a CRC that covers more than the revision asks for.
    pub fn parse<'a>(&self, bytes: &'a [u8], location: u32) -> Result<&'a [u8]> {
        if let Err(why) = Tag::verify(bytes, None) {
            let may_be_stale = |tag: Tag| {
                tag.location.get() == location
                    && usize::from(tag.crc_len.get()) > AllocationExtent::SIZE - Tag::SIZE
            };
            if self.crc_covers_descriptors() || !Tag::peek(bytes).is_ok_and(may_be_stale) {
                return Err(AllocationExtent::KIND.damaged(location, why));
            }
        }
        Self::split(bytes, location)
    }

    /// Like [`Self::parse`], whatever the CRC says.
    pub fn split(bytes: &[u8], location: u32) -> Result<&[u8]> {
        let damaged = |why| AllocationExtent::KIND.damaged(location, why);
        if Tag::peek(bytes).map_err(damaged)?.id.get() != AllocationExtent::ID {
            return Err(damaged("the block holds another kind of descriptor"));
        }
        let header: AllocationExtent = bytes::load(bytes, 0).unwrap_or_default();
        bytes::slice(
            bytes,
            AllocationExtent::SIZE,
            header.descriptors_len.get() as usize,
        )
        .map_err(|_| damaged("its descriptors pass the end of the block"))
    }

    /// Whether the CRC of the continuation extent `bytes` has a length that the revision allows.
    #[allow(dead_code, reason = "for the tools")]
    pub fn has_right_crc_len(&self, bytes: &[u8]) -> bool {
        let header: AllocationExtent = bytes::load(bytes, 0).unwrap_or_default();
        let covered =
            usize::from(header.tag.crc_len.get()).checked_sub(AllocationExtent::SIZE - Tag::SIZE);
        covered == Some(0)
            || self.crc_covers_descriptors()
                && covered == Some(header.descriptors_len.get() as usize)
    }

    /// Up to UDF 2.00 it covers only the header (its 2.2.1.2).
    fn crc_covers_descriptors(&self) -> bool {
        self.revision > Revision::V2_00
    }

    /// The bytes that a continuation block has for descriptors.
    pub fn room(&self) -> usize {
        self.block_size
            .buffer_len()
            .saturating_sub(AllocationExtent::SIZE)
    }
}
