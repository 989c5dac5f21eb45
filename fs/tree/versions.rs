// SPDX-License-Identifier: GPL-2.0

//! Recording an entry again with ICB strategy 4096 (UDF 6.6).
//!
//! Each ICB has two blocks: an entry, and one that stays blank until it names the next ICB.
//! Writing that block is what overwriting the entry is on other media.

use super::commit::Overwrite;
use super::icb::MAX_VERSIONS;
use super::node::NodeState;
use super::Tree;
use crate::env::Vec;
use crate::format::address::Address;
use crate::format::allocation::LongAd;
use crate::format::bytes;
use crate::format::entry::{file_type, Entry, IcbTag, IndirectEntry, STRATEGY_LINKED};
use crate::format::error::{Error, Result};
use crate::format::identifier::Identifier;
use crate::format::tag::Descriptor;
use crate::volume::recording::Scheme;
use crate::volume::space::{Hint, Space, Usage};

const ICB_BLOCKS: u32 = 2;

impl Tree {
    /// Takes the blocks of a new ICB, and makes `entry` the first version in it.
    pub(super) fn allocate_icb(&self, space: &mut Space, entry: &mut Entry) -> Result<Address> {
        let mut blocks = 1;
        if self.volume.scheme() == Scheme::Worm {
            blocks = ICB_BLOCKS;
            entry.icb = linked(entry.icb);
            entry.icb.prior_entries = 0.into();
        }
        let (at, _) = space.allocate(&self.volume, Usage::Metadata, blocks, Hint::default())?;
        Ok(at)
    }

    /// Fails unless `state` can have another version. Returns its place if that is chosen already.
    pub(super) fn next_version(&self, state: &NodeState) -> Result<Option<Address>> {
        let icb = &state.entry.icb;
        if icb.strategy.get() != STRATEGY_LINKED || icb.prior_entries.get() >= MAX_VERSIONS - 1 {
            return Err(Error::ReadOnly("the file can have no further version"));
        }
        let slot = state.entry_at.plus(1);
        let mut block = self.volume.block_buffer()?;
        if self.volume.is_blank(slot, &mut block)? {
            return Ok(None);
        }
        let link = IndirectEntry::parse(&block, slot.block.0).ok();
        match link.and_then(|link| link.next.address()) {
            Some(next) if self.volume.is_blank(next, &mut block)? => Ok(Some(next)),
            _ => Err(Error::ReadOnly("the file's list of versions is closed")),
        }
    }

    /// Moves `state` to its next version. Returns the write that links that to the last one,
    /// unless another system has linked it in advance.
    pub(super) fn start_version(&self, state: &mut NodeState) -> Result<Option<Overwrite>> {
        let volume = self.volume();
        let slot = state.entry_at.plus(1);
        let chosen = self.next_version(state)?;
        let next = chosen.map(Ok).unwrap_or_else(|| {
            let take =
                |s: &mut Space| s.allocate(volume, Usage::Metadata, ICB_BLOCKS, Hint::default());
            volume.with_space(take).map(|(at, _)| at)
        })?;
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
        Ok(Some(Overwrite { at: slot, bytes }))
    }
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
