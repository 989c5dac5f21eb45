// SPDX-License-Identifier: GPL-2.0

//! Lengths that one allocation descriptor cannot hold (UDF 2.3.10).

use udf_core::format::address::{Address, BlockSize};
use udf_core::format::allocation::{Allocation, ExtentKind};

/// The length in bytes of the longest extent that is a multiple of `unit` blocks.
pub fn longest(block_size: BlockSize, unit: u64) -> u64 {
    block_size.bytes(u64::from(block_size.max_extent_blocks()) / unit * unit)
}

/// `len` bytes from `at` on, as extents that are multiples of `unit` blocks but for the last.
pub fn split(
    kind: ExtentKind,
    at: Address,
    len: u64,
    block_size: BlockSize,
    unit: u64,
) -> impl Iterator<Item = Allocation> {
    let step = longest(block_size, unit);
    (0..len.div_ceil(step)).map(move |index| Allocation {
        kind,
        len: step.min(len - index * step) as u32,
        at: match kind {
            // 4/14.14.1.2
            ExtentKind::Hole => Address::default(),
            _ => at.plus(block_size.blocks_in(index * step) as u32),
        },
    })
}
