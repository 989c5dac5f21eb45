// SPDX-License-Identifier: GPL-2.0

//! Lists of allocation descriptors, and the chains that hold long ones (4/12, UDF 2.3.11).

use super::recipe::Recipe;
pub use crate::common::extents::{longest, split};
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
        list.extend(split(kind, at, len, size, 1));
        if kind != ExtentKind::Hole {
            at = at.plus(size.blocks_for(len) as u32);
        }
    }
    list
}

/// The extents for the bytes `runs` of content that starts at `at`.
pub fn lay_within(runs: &[Range<u64>], at: Address, size: BlockSize) -> Vec<Allocation> {
    let parts = runs.iter().flat_map(|run| {
        let start = at.plus(size.blocks_in(run.start) as u32);
        split(ExtentKind::Recorded, start, run.end - run.start, size, 1)
    });
    parts.collect()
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
    let chains = recipe.chains();
    let first = chains.encode(&mut list.into_iter(), field, &chain, &mut store);
    let first = first.context("too many extents for one entry")?;
    Ok((first.to_vec(), rest))
}
