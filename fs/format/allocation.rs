// SPDX-License-Identifier: GPL-2.0

//! Allocation descriptors (3/7.1, 4/14.5, 4/14.14).

use super::address::{Address, Block, BlockSize, FileBlock, LbAddr, PartitionRef};
use super::bytes::{self, recorded, Le16, Le32};
use super::error::{Error, Result};
use super::tag::{descriptors, Tag};
use crate::env::Vec;

const LEN_MASK: u32 = 0x3fff_ffff;

/// What a CRC can cover.
const MAX_CONTINUATION_LEN: u32 = 64 << 10;

recorded! {
    /// A run of sectors: `len` bytes from `location` (3/7.1).
    pub struct ExtentAd [8] {
        len: Le32,
        location: Le32,
    }

    /// An extent in the partition that holds the descriptor (4/14.14.1).
    pub struct ShortAd [8] {
        len_and_kind: Le32,
        block: Le32,
    }

    /// An extent in any partition (4/14.14.2), with UDF's implementation use (UDF 2.3.4.3).
    pub struct LongAd [16] {
        len_and_kind: Le32,
        location: LbAddr,
        flags: Le16,
        unique_id: Le32,
    }

    /// An extent that may hold transformed data (4/14.14.3).
    pub struct ExtendedAd [20] {
        len_and_kind: Le32,
        recorded_len: Le32,
        information_len: Le32,
        location: LbAddr,
        implementation_use: [u8; 2],
    }

    /// Allocation extent descriptor (4/14.5). The descriptors follow.
    pub struct AllocationExtent [24] {
        tag: Tag,
        previous: Le32,
        descriptors_len: Le32,
    }
}

descriptors! {
    AllocationExtent: ALLOCATION_EXTENT, Allocation;
}

/// Counts the blocks of a file that its descriptors cover, one descriptor after another.
///
/// Only the last extent may end inside a block (UDF 2.3.6.4), but Linux leaves others that do. As
/// there, a block of the file belongs to the extent that holds its first byte.
#[derive(Clone, Copy)]
pub struct Coverage {
    block_size: BlockSize,
    /// The sum of the lengths so far.
    pub bytes: u64,
}

impl Coverage {
    /// The coverage of no descriptor.
    pub fn new(block_size: BlockSize) -> Self {
        Self {
            block_size,
            bytes: 0,
        }
    }

    /// The first block of the file that is not covered.
    pub fn end(&self) -> FileBlock {
        self.block_size.file_block_after(self.bytes)
    }

    /// Adds the next extent, and returns how many blocks of the file it holds.
    pub fn add(&mut self, extent: &Allocation) -> u32 {
        let start = self.end();
        self.bytes = self.bytes.saturating_add(extent.len.into());
        bytes::clamp_u32(self.end().since(start))
    }
}

impl ShortAd {
    /// The extent's length in bytes.
    pub fn byte_len(&self) -> u32 {
        self.len_and_kind.get() & LEN_MASK
    }
}

impl LongAd {
    /// A recorded extent of `len` bytes, with the low half of `unique_id`.
    pub fn new(at: Address, len: u32, unique_id: u64) -> Self {
        Self {
            len_and_kind: len.into(),
            location: at.into(),
            flags: 0.into(),
            unique_id: (unique_id as u32).into(),
        }
    }

    /// The extent's length in bytes.
    pub fn byte_len(&self) -> u32 {
        self.len_and_kind.get() & LEN_MASK
    }

    /// Where the extent starts, unless it is empty.
    pub fn address(&self) -> Option<Address> {
        (self.byte_len() != 0).then(|| self.location.into())
    }
}

/// What an extent holds (4/14.14.1.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExtentKind {
    /// Allocated and recorded.
    Recorded = 0,
    /// Allocated and not recorded: it reads as zeros.
    Unrecorded = 1,
    /// Neither: a hole.
    Hole = 2,
    /// More descriptors.
    Continuation = 3,
}

/// An allocation descriptor of any form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    /// What it holds.
    pub kind: ExtentKind,
    /// Its length in bytes, below 2^30.
    pub len: u32,
    /// Its first block.
    pub at: Address,
}

impl Allocation {
    /// The blocks of a continuation extent. UDF allows one (UDF 2.3.11), and ECMA-167 more.
    pub fn continuation_blocks(
        self,
        size: BlockSize,
    ) -> Result<impl ExactSizeIterator<Item = Address>> {
        if self.len > MAX_CONTINUATION_LEN {
            return Err(Error::Unsupported("a continuation extent over 64 KiB"));
        }
        Ok((0..size.blocks_for(self.len) as u32).map(move |index| self.at.plus(index)))
    }
}

/// How an entry describes its content (4/14.6.8).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum AllocationForm {
    Short = 0,
    Long = 1,
    Extended = 2,
    /// The content stands in place of the descriptors.
    Embedded = 3,
}

impl AllocationForm {
    /// The length of one descriptor.
    pub fn descriptor_len(self) -> usize {
        match self {
            Self::Short => ShortAd::SIZE,
            Self::Long | Self::Embedded => LongAd::SIZE,
            Self::Extended => ExtendedAd::SIZE,
        }
    }

    /// How many descriptors fit in `room` bytes.
    pub fn descriptors_in(self, room: usize) -> usize {
        room.checked_div(self.descriptor_len()).unwrap_or(0)
    }

    /// Takes the first descriptor off `list`, which is recorded in `partition`.
    /// The end of the list or a zero length ends the sequence (4/12).
    pub fn take(self, list: &mut &[u8], partition: PartitionRef) -> Result<Option<Allocation>> {
        let raw = bytes::take(list, self.descriptor_len() as u64);
        let fields = match self {
            Self::Short => bytes::load(raw, 0)
                .map(|ad: ShortAd| (ad.len_and_kind, partition.at(Block(ad.block.get())))),
            Self::Long => {
                bytes::load(raw, 0).map(|ad: LongAd| (ad.len_and_kind, ad.location.into()))
            }
            Self::Extended => match bytes::load::<ExtendedAd>(raw, 0) {
                Some(ad) if ad.is_transformed() => {
                    return Err(Error::Unsupported("a transformed extent (4/14.14.3)"))
                }
                ad => ad.map(|ad| (ad.informative_len(), ad.location.into())),
            },
            Self::Embedded => None,
        };
        Ok(fields.and_then(|(len_and_kind, at)| {
            let kind = match len_and_kind.get() >> 30 {
                0 => ExtentKind::Recorded,
                1 => ExtentKind::Unrecorded,
                2 => ExtentKind::Hole,
                _ => ExtentKind::Continuation,
            };
            let len = len_and_kind.get() & LEN_MASK;
            (len != 0).then_some(Allocation { kind, len, at })
        }))
    }

    /// The recorded form of a list of at `most` so many.
    pub fn encode_list(
        self,
        allocations: impl Iterator<Item = Allocation>,
        most: usize,
    ) -> Result<Vec<u8>> {
        let mut list = Vec::filled(most.saturating_mul(self.descriptor_len()), 0)?;
        let mut at = 0usize;
        for allocation in allocations {
            self.store(&mut list, at, &allocation)?;
            at = at.saturating_add(self.descriptor_len());
        }
        list.truncate(at);
        Ok(list)
    }

    /// Records `allocation` at offset `at` of `out`. UDF writes only short and long descriptors.
    pub fn store(self, out: &mut [u8], at: usize, allocation: &Allocation) -> Result {
        let len_and_kind = allocation.len & LEN_MASK | (allocation.kind as u32) << 30;
        let long = LongAd::new(allocation.at, len_and_kind, 0);
        let short = ShortAd {
            len_and_kind: long.len_and_kind,
            block: long.location.block,
        };
        match self {
            Self::Short => bytes::store(out, at, &short),
            Self::Long => bytes::store(out, at, &long),
            _ => Err(Error::Unsupported(
                "writing extended allocation descriptors",
            )),
        }
    }
}

impl ExtendedAd {
    /// The length and kind, less the end of a recorded extent that holds no information (4/12).
    fn informative_len(&self) -> Le32 {
        match (self.len_and_kind.get(), self.information_len.get()) {
            (len @ ..=LEN_MASK, information @ 1..) => len.min(information).into(),
            _ => self.len_and_kind,
        }
    }

    fn is_transformed(&self) -> bool {
        let recorded = self.len_and_kind.get() >> 30 == 0;
        recorded && self.recorded_len.get() & LEN_MASK != self.information_len.get()
    }
}
