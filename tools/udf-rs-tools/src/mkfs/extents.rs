// SPDX-License-Identifier: GPL-2.0

//! Lists of allocation descriptors, and the chains that hold long ones (4/12, UDF 2.3.11).

use super::recipe::Recipe;
use anyhow::{Context, Result};
use std::ops::Range;
use udf_core::format::address::{Address, BlockSize};
use udf_core::format::allocation::{Allocation, ExtentKind};
use udf_core::format::bytes::Le32;
use udf_core::format::chain::Field;

/// A number that the layout has bounded, as a recorded field.
pub fn le32(value: u64) -> Le32 {
    debug_assert!(value <= u32::MAX.into());
    (value as u32).into()
}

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
        at: at.plus(block_size.blocks_in(index * step) as u32),
    })
}

/// The kind and the length of each stretch of a file of `size` bytes. If it has holes, `runs` are
/// the rest.
pub fn pieces(runs: Option<&[Range<u64>]>, size: u64) -> Vec<(ExtentKind, u64)> {
    let Some(runs) = runs else {
        return vec![(ExtentKind::Recorded, size)];
    };
    let mut pieces = Vec::new();
    let mut end = 0;
    for run in runs {
        pieces.push((ExtentKind::Hole, run.start - end));
        pieces.push((ExtentKind::Recorded, run.end - run.start));
        end = run.end;
    }
    pieces.push((ExtentKind::Hole, size - end));
    pieces
}

/// The extents for `pieces`, of which those that are recorded lie in a row from `at` on.
pub fn lay(pieces: &[(ExtentKind, u64)], mut at: Address, size: BlockSize) -> Vec<Allocation> {
    let mut list = Vec::new();
    for &(kind, len) in pieces {
        let extents = split(kind, at, len, size, 1);
        if kind == ExtentKind::Hole {
            // 4/14.14.1.2
            let at = Address::default();
            list.extend(extents.map(|extent| Allocation { at, ..extent }));
        } else {
            list.extend(extents);
            at = at.plus(size.blocks_for(len) as u32);
        }
    }
    list
}

/// The descriptors for `field`, and the `blocks` blocks from `at` on that hold the rest of `list`.
pub fn encode_chain(
    recipe: &Recipe,
    list: impl IntoIterator<Item = Allocation>,
    field: Field,
    at: Address,
    blocks: u64,
) -> Result<(Vec<u8>, Vec<u8>)> {
    let chain: Vec<_> = (0..blocks as u32).map(|index| at.plus(index)).collect();
    let mut rest = Vec::new();
    let mut store = |_, block: &[u8]| {
        rest.extend_from_slice(block);
        Ok(())
    };
    let first = recipe
        .chains()
        .encode(&mut list.into_iter(), field, &chain, &mut store);
    Ok((
        first.context("too many extents for one entry")?.to_vec(),
        rest,
    ))
}
