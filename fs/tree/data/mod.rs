// SPDX-License-Identifier: GPL-2.0

//! The content of regular files.
//!
//! The page cache holds what has been written, so `write` only reserves, and writeback chooses the
//! blocks. There are three ways to do both, and [`WritePath`] picks one for a file. In each, a block
//! shows its content only once the device has it, so no file can show another's old data.

pub mod append;
pub mod encoded;
pub mod in_place;

use super::node::protection::ProtectorRef;
use super::node::Node;
use crate::common::stat::Mapping;
use crate::format::bytes::clamp_u32;
use crate::format::error::Result;
use crate::volume::Volume;

/// How changed content reaches the medium.
pub enum WritePath {
    /// It overwrites the blocks that the file has. See [`in_place`].
    InPlace,
    /// It is appended to a write-once medium. See [`append`].
    Append,
    /// Its protector encodes it into new blocks. See [`encoded`].
    Encoded(ProtectorRef),
}

impl WritePath {
    /// The path of the content of `node`.
    pub fn of(volume: &Volume, node: &Node) -> Result<Self> {
        Ok(match node.encoder()? {
            Some(protector) => Self::Encoded(protector),
            None if volume.scheme().is_write_once() => Self::Append,
            None => Self::InPlace,
        })
    }
}

/// How many blocks of `mapping` the `len` bytes from `offset` touch; at least one.
pub fn blocks_of(volume: &Volume, mapping: &Mapping, offset: u64, len: u64) -> u32 {
    let size = volume.block_size();
    let touched = size.blocks_for(size.remainder(offset).saturating_add(len));
    clamp_u32(touched.min(size.blocks_in(mapping.len))).max(1)
}
