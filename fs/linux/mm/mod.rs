// SPDX-License-Identifier: GPL-2.0

//! The content of regular files: the page cache, iomap and writeback.

pub(super) mod address_space;
pub(super) mod block_map;
pub(super) mod folio;
pub(crate) mod iomap;
pub(crate) mod transfer;
mod window;
pub(crate) mod writeback;
