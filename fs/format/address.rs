// SPDX-License-Identifier: GPL-2.0

//! Addresses. Each space has a type of its own, so that mixing them does not compile.

use super::bytes::{recorded, Le16, Le32};

macro_rules! position {
    ($($(#[$meta:meta])* $name:ident($int:ty);)*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $int);

        impl $name {
            /// The position `count` units later. It saturates, and so fails any bounds check.
            pub fn plus(self, count: impl Into<$int>) -> Self {
                Self(self.0.saturating_add(count.into()))
            }

            /// The units from `earlier` up to this position, or 0 if it is not earlier.
            pub fn since(self, earlier: Self) -> $int {
                self.0.saturating_sub(earlier.0)
            }
        }

        impl From<$name> for u64 {
            fn from(position: $name) -> Self {
                position.0.into()
            }
        }
    )*};
}

position! {
    /// A byte offset on the device.
    DeviceOffset(u64);
    /// A logical sector of the volume (3/8.1.2). It has the size of a block.
    Sector(u64);
    /// A logical block in a partition (3/8.8.1).
    Block(u32);
    /// A block of a file's content.
    FileBlock(u64);
}

/// A partition reference number: an index into the partition maps (3/8.8).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PartitionRef(pub u16);

impl PartitionRef {
    /// The address of `block` in this partition.
    pub fn at(self, block: Block) -> Address {
        Address {
            partition: self,
            block,
        }
    }
}

/// A block of the logical volume (4/7.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// The partition.
    pub partition: PartitionRef,
    /// The block within it.
    pub block: Block,
}

impl Address {
    /// The address `count` blocks later.
    pub fn plus(self, count: u32) -> Self {
        self.partition.at(self.block.plus(count))
    }
}

recorded! {
    /// An [`Address`] as recorded (4/7.1).
    pub struct LbAddr [6] {
        block: Le32,
        partition: Le16,
    }
}

impl From<LbAddr> for Address {
    fn from(raw: LbAddr) -> Self {
        PartitionRef(raw.partition.get()).at(Block(raw.block.get()))
    }
}

impl From<Address> for LbAddr {
    fn from(address: Address) -> Self {
        Self {
            block: address.block.0.into(),
            partition: address.partition.0.into(),
        }
    }
}

/// The size of a logical block: a power of two from 512 to 4096 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockSize(u8);

impl BlockSize {
    /// Every supported size, smallest first.
    pub const ALL: [Self; 4] = [Self(9), Self(10), Self(11), Self(12)];
    /// The sector of optical media.
    pub const OPTICAL: Self = Self(11);

    /// The size of `bytes`, if it is supported.
    pub fn new(bytes: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|size| size.get() == bytes)
    }

    /// The base-two logarithm.
    pub fn bits(self) -> u8 {
        self.0
    }

    /// The size in bytes.
    pub fn get(self) -> u32 {
        1 << self.0
    }

    /// The size as the length of a buffer.
    pub fn buffer_len(self) -> usize {
        1 << self.0
    }

    /// The bytes in `blocks` blocks.
    pub fn bytes(self, blocks: impl Into<u64>) -> u64 {
        blocks.into().saturating_mul(1 << self.0)
    }

    /// The whole blocks in `bytes` bytes.
    pub fn blocks_in(self, bytes: impl Into<u64>) -> u64 {
        bytes.into() >> self.0
    }

    /// The blocks needed to hold `bytes` bytes.
    pub fn blocks_for(self, bytes: impl Into<u64>) -> u64 {
        let bytes = bytes.into();
        self.blocks_in(bytes)
            .saturating_add((self.remainder(bytes) != 0).into())
    }

    /// The offset of byte `offset` within its block.
    pub fn remainder(self, offset: u64) -> u64 {
        offset & !(u64::MAX << self.0)
    }

    /// The block of a file that holds byte `offset`.
    pub fn file_block(self, offset: u64) -> FileBlock {
        FileBlock(self.blocks_in(offset))
    }

    /// The first block of a file that lies wholly at or after byte `offset`.
    pub fn file_block_after(self, offset: u64) -> FileBlock {
        FileBlock(self.blocks_for(offset))
    }

    /// Where `sector` starts on the device.
    pub fn offset(self, sector: Sector) -> DeviceOffset {
        DeviceOffset(self.bytes(sector))
    }

    /// The blocks in the longest extent (UDF 2, "Extent Length").
    pub fn max_extent_blocks(self) -> u32 {
        0x3fff_ffff >> self.0
    }
}
