// SPDX-License-Identifier: GPL-2.0

//! Giving large indexes back under memory pressure.
//!
//! An index goes with its inode, but an open file or a directory with cached names keeps its
//! inode. So the superblock's shrinker counts each KiB of the large indexes as one object, and
//! they are all dropped once it has scanned that many: as often as the inode cache turns over.

use super::{Inode, Node};
use crate::env::atomic::{AtomicUsize, Ordering};
use crate::env::{Map, Rank, RwLock};
use crate::format::error::Result;
use crate::volume::extent_map::Extent;

/// In KiB. A smaller index is not worth a search.
const SMALLEST: usize = 4;
/// A name's index is about a quarter as long as its record.
const DIRECTORY_BYTES_PER_KIB: u64 = 4 << 10;

/// The files in memory that may have a large index.
pub(super) struct LargeIndexes {
    /// Each with its weight, by inode number.
    nodes: RwLock<Map<u64, (Node, usize)>>,
    weight: AtomicUsize,
    scanned: AtomicUsize,
}

impl LargeIndexes {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            nodes: RwLock::new(Rank::Leaf, Map::default())?,
            weight: AtomicUsize::new(0),
            scanned: AtomicUsize::new(0),
        })
    }

    /// About how many KiB they take when they are all built.
    pub(super) fn weight(&self) -> usize {
        self.weight.load(Ordering::Relaxed)
    }

    /// Takes the pressure of `count` objects. Returns the weight that was freed.
    pub(super) fn scan(&self, count: usize) -> usize {
        let earlier = self.scanned.fetch_add(count, Ordering::Relaxed);
        if earlier.saturating_add(count) < self.weight() {
            return 0;
        }
        let Some(nodes) = self.nodes.try_write() else {
            return 0;
        };
        self.scanned.store(0, Ordering::Relaxed);
        let freed = nodes.iter().filter(|(_, (node, _))| match node {
            Node::Udf(node) => node.drop_indexes(),
            Node::Iso(node) => node.drop_index(),
        });
        freed.map(|(_, (_, weight))| weight).sum()
    }

    fn recorded_weight(&self, number: u64) -> Option<usize> {
        self.nodes.read().get(&number).map(|&(_, weight)| weight)
    }

    fn replace(&self, number: u64, new: Option<(Node, usize)>) {
        let mut nodes = self.nodes.write();
        if let Some((_, weight)) = nodes.remove(&number) {
            self.weight.fetch_sub(weight, Ordering::Relaxed);
        }
        // Without the memory to list it, the index only stays until its inode goes.
        if let Some((node, weight)) = new {
            if nodes.insert(number, (node, weight)).is_ok() {
                self.weight.fetch_add(weight, Ordering::Relaxed);
            }
        }
    }
}

impl Inode {
    /// Shows the shrinker this file's index, if it is large.
    pub(super) fn offer_index(&self) {
        let weight = match self.data() {
            _ if self.is_directory() => (self.size() / DIRECTORY_BYTES_PER_KIB) as usize,
            Node::Udf(node) => (node.extents_in_memory() * size_of::<Extent>()) >> 10,
            Node::Iso(_) => 0,
        };
        let large = &self.mounted().large_indexes;
        let number = self.number();
        let is_outdated = |old: usize| old <= weight / 2;
        if weight >= SMALLEST && large.recorded_weight(number).is_none_or(is_outdated) {
            large.replace(number, Some((self.data().clone(), weight)));
        }
    }

    /// Undoes [`Self::offer_index`], for an inode that is leaving memory.
    pub(super) fn withdraw_index(&self) {
        let large = &self.mounted().large_indexes;
        if large.weight() > 0 && large.recorded_weight(self.number()).is_some() {
            large.replace(self.number(), None);
        }
    }
}
