// SPDX-License-Identifier: GPL-2.0

//! Keeping a directory in one extent, for the readers that take no second.
//!
//! A commit moves each changed chunk to new blocks, which cuts the directory up. libudfread and
//! libdvdread then lose the names after the first cut. So on the volumes that they read, the other
//! chunks move too, as long as that is cheap and there is room.

use crate::env::Vec;
use crate::format::address::FileBlock;
use crate::format::error::{Error, Result};
use crate::tree::node::content::{Staged, CHUNK};
use crate::tree::node::{reservation, NodeState};
use crate::volume::extent_map::{Extent, State};
use crate::volume::Volume;

/// A directory of this many times its changed chunks always moves whole.
const MOST_AMPLIFICATION: u64 = 16;

/// So does one of this size, where blocks are used again and no `fsync` waits.
const MOST_BYTES: u64 = 2 << 20;

/// Stages all of a changed directory and allocates its one extent, or else changes nothing.
pub fn gather(
    volume: &Volume,
    state: &mut NodeState,
    is_for_one_file: bool,
) -> Result<Option<Extent>> {
    let size = state.size();
    let len = volume.block_size().blocks_for(size);
    if !state.is_directory() || len < 2 || !volume.suits_players() {
        return Ok(None);
    }
    let changed = (state.content()?.staged.len() as u64).saturating_mul(CHUNK);
    let is_cheap = size <= changed.saturating_mul(MOST_AMPLIFICATION)
        || size <= MOST_BYTES && reservation::reuses_blocks(volume) && !is_for_one_file;
    if !is_cheap
        || len > volume.block_size().max_extent_blocks().into()
        || !reservation::reserve_whole_directory(volume, state)?
    {
        return Ok(None);
    }
    // The commit can do without a chunk that cannot be read or held.
    let Ok(chunks) = read_chunks(volume, state) else {
        return Ok(None);
    };
    let len = len as u32;
    let at = match volume.allocate_metadata_run(len) {
        Err(Error::NoSpace) => return Ok(None),
        at => at?,
    };
    state.content_mut()?.staged = chunks;
    Ok(Some(Extent {
        start: FileBlock(0),
        at,
        len,
        state: State::Written,
    }))
}

fn read_chunks(volume: &Volume, state: &NodeState) -> Result<Vec<Staged>> {
    let mut chunks = Vec::new();
    for offset in (0..state.size()).step_by(CHUNK as usize) {
        let len = state.size().saturating_sub(offset).min(CHUNK);
        let mut bytes = Vec::filled(len as usize, 0)?;
        state.read_content(volume, offset, &mut bytes, false)?;
        chunks.push(Staged { offset, bytes })?;
    }
    Ok(chunks)
}
