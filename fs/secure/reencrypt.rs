// SPDX-License-Identifier: GPL-2.0

//! Encrypting a file again where it lies, with no room for a second copy.
//!
//! The seal holds the former key and says how far the work has come. Each commit records the two
//! together, so the file can be used at any point, and the work goes on from there.

use super::body::BATCH;
use super::file::Protected;
use crate::common::stat::Place;
use crate::env;
use crate::format::error::{Error, Result};
use crate::tree::{NodeRef, Tree, UNIT};
use crate::volume::space::Claim;

/// Puts all that is under the former key under the present one.
#[inline(never)]
pub(super) fn finish(tree: &Tree, node: &NodeRef, protector: &Protected) -> Result {
    let mut most = BATCH;
    let mut may_free = true;
    while protector.lock()?.body.former.is_some() {
        env::check_killed()?;
        match step(tree, node, protector, most) {
            Ok(()) => may_free = true,
            Err(Error::NoSpace) if may_free => {
                tree.commit()?;
                may_free = false;
            }
            Err(Error::NoSpace) if most > UNIT => most /= 2,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Does up to `most` bytes, or one hole.
#[inline(never)]
fn step(tree: &Tree, node: &NodeRef, protector: &Protected, most: u64) -> Result {
    let size = node.size();
    // This asks for room to record the file's descriptors and one path of its tags.
    tree.prepare_truncate(node, size)?;
    let txn = tree.begin_protected(node)?;
    let mut state = protector.lock()?;
    let first = state.body.former.as_ref().map_or(0, |former| former.first);
    let offset = first.saturating_mul(UNIT);
    let Some(left @ 1..) = size.checked_sub(offset) else {
        state.body.former = None;
        state.seal.iter_mut().for_each(|seal| seal.set_former(None));
        return state.store_seal(&txn);
    };
    let mapping = tree.map_recorded(node, offset)?;
    let units = if mapping.place == Place::Hole && mapping.len >= UNIT {
        mapping.len.min(left.next_multiple_of(UNIT)) / UNIT
    } else {
        let in_batch = BATCH.saturating_sub(offset % BATCH);
        let len = mapping.len.min(left).min(most).min(in_batch);
        txn.check_claim(len, Claim::Move)?;
        let units = len.div_ceil(UNIT);
        state.content(tree, node)?.reencrypt(&txn, first, units)?;
        units
    };
    let next = first.saturating_add(units);
    state.body.set_first_former(next);
    state
        .seal
        .iter_mut()
        .for_each(|it| it.converted = next.into());
    Ok(())
}
