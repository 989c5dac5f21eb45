// SPDX-License-Identifier: GPL-2.0

//! Recording an entry again with ICB strategy 4096 (UDF 6.6).
//!
//! Each ICB has two blocks: an entry, and one that stays blank until it names the next ICB.
//! Writing that block is what overwriting the entry is on other media.

use super::icb::MAX_VERSIONS;
use super::{NodeState, OnDisk};
use crate::env::Vec;
use crate::format::address::Address;
use crate::format::allocation::LongAd;
use crate::format::bytes;
use crate::format::entry::{file_type, Entry, IcbTag, IndirectEntry, STRATEGY_LINKED};
use crate::format::error::{Error, Result};
use crate::format::identifier::Identifier;
use crate::format::tag::Descriptor;
use crate::volume::recording::Scheme;
use crate::volume::space::Claim;
use crate::volume::Volume;

const ICB_BLOCKS: u32 = 2;

/// Takes the blocks of a new ICB, and makes `entry` the first version in it.
/// With a `claim`, the caller holds no reservation.
pub fn allocate(volume: &Volume, entry: &mut Entry, claim: Option<Claim>) -> Result<Address> {
    if volume.scheme() != Scheme::Worm {
        return volume.allocate_icb(1, claim);
    }
    entry.icb = linked(entry.icb);
    entry.icb.prior_entries = 0.into();
    volume.allocate_icb(ICB_BLOCKS, claim)
}

/// Fails unless `state` can have another version. Returns its place if that is chosen already.
pub fn next_version(volume: &Volume, state: &NodeState) -> Result<Option<Address>> {
    let icb = &state.entry.icb;
    if icb.strategy.get() != STRATEGY_LINKED || icb.prior_entries.get() >= MAX_VERSIONS - 1 {
        return Err(Error::ReadOnly("the file can have no further version"));
    }
    let slot = state.entry_at.plus(1);
    let mut block = volume.block_buffer()?;
    if volume.is_blank(slot, &mut block)? {
        return Ok(None);
    }
    let link = IndirectEntry::parse(&block, slot.block.0).ok();
    match link.and_then(|link| link.next.address()) {
        Some(next) if volume.is_blank(next, &mut block)? => Ok(Some(next)),
        _ => Err(Error::ReadOnly("the file's list of versions is closed")),
    }
}

/// Moves `state` to its next version. Returns the write that links that to the last one,
/// unless another system has linked it in advance. On other media it does nothing.
pub fn start_version(volume: &Volume, state: &mut NodeState) -> Result<Option<(Address, Vec<u8>)>> {
    if volume.scheme() != Scheme::Worm || state.on_disk != OnDisk::Entry {
        return Ok(None);
    }
    let slot = state.entry_at.plus(1);
    let chosen = next_version(volume, state)?;
    let next = chosen.map_or_else(|| volume.allocate_icb(ICB_BLOCKS, None), Ok)?;
    let prior = &mut state.entry.icb.prior_entries;
    *prior = prior.get().saturating_add(1).into();
    state.entry_at = next;
    if state.is_directory() && state.is_embedded() {
        relocate_identifiers(&mut state.body, next)?;
    }
    if chosen.is_some() {
        return Ok(None);
    }
    let link = IndirectEntry {
        icb: IcbTag {
            prior_entries: state.entry.icb.prior_entries,
            ..linked(IcbTag::new(file_type::INDIRECT))
        },
        next: LongAd::new(next, volume.block_size().bytes(ICB_BLOCKS) as u32, 0),
        ..IndirectEntry::default()
    };
    let mut bytes = volume.block_buffer()?;
    link.encode(&[], volume.stamp(), slot.block.0, &mut bytes)?;
    Ok(Some((slot, bytes)))
}

fn linked(icb: IcbTag) -> IcbTag {
    IcbTag {
        strategy: STRATEGY_LINKED.into(),
        strategy_parameter: 1.into(),
        max_entries: (ICB_BLOCKS as u16).into(),
        ..icb
    }
}

/// The identifiers of an embedded directory name the block of its entry.
fn relocate_identifiers(directory: &mut Vec<u8>, entry: Address) -> Result {
    let mut position = 0;
    while let Some(fid) = bytes::load::<Identifier>(directory, position) {
        bytes::store(directory, position, &fid.tag.relocated(entry.block.0))?;
        position = position.saturating_add(fid.total_len());
    }
    Ok(())
}
