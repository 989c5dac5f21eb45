// SPDX-License-Identifier: GPL-2.0

//! Keeps the primary hierarchy within eight levels (6.8.2.1).
//!
//! A directory that lies deeper is recorded in a holder in the root, and leaves a stub in its
//! place. Rock Ridge tells its readers to undo that (RRIP 4.1.5).

use crate::mkfs::source::{NodeId, Source, ROOT};
use std::collections::{BTreeSet, HashMap};

const MOST_LEVELS: u8 = 8;
/// The level of a directory in the holder.
const HELD_LEVEL: u8 = 3;

/// Stands for the holder, which is no node of the source.
pub const HOLDER: NodeId = NodeId::MAX;

/// The directories that have to move.
pub fn too_deep(source: &Source) -> BTreeSet<NodeId> {
    let mut moved = BTreeSet::new();
    let mut levels = HashMap::from([(ROOT, 1)]);
    for link in source.hierarchy() {
        if source.nodes[link.node].is_directory() {
            let mut level = levels[&link.parent] + 1;
            if level > MOST_LEVELS {
                moved.insert(link.node);
                level = HELD_LEVEL;
            }
            levels.insert(link.node, level);
        }
    }
    moved
}

/// The name of the holder. libarchive knows only these two.
pub fn holder_name(source: &Source) -> &'static str {
    source
        .find(ROOT, "rr_moved")
        .map_or("rr_moved", |_| ".rr_moved")
}
