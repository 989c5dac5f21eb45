// SPDX-License-Identifier: GPL-2.0

//! Keeping the node of a directory for its files, which may outlive its inode.

use super::NodeRef;
use crate::env::atomic::{AtomicUsize, Ordering};
use crate::env::{Arc, Map, Vec};
use crate::format::address::Address;
use crate::format::error::Result;

/// While this exists, opening the address gives the same node. It does not own the node, so
/// dropping a deep tree does not recurse.
pub struct Pin {
    at: Address,
    count: Arc<AtomicUsize>,
}

impl Pin {
    fn new(at: Address, count: &Arc<AtomicUsize>) -> Self {
        count.fetch_add(1, Ordering::Relaxed);
        let count = count.clone();
        Self { at, count }
    }

    /// The address of the node.
    pub fn address(&self) -> Address {
        self.at
    }
}

impl Clone for Pin {
    fn clone(&self) -> Self {
        Self::new(self.at, &self.count)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.count.fetch_sub(1, Ordering::Relaxed);
    }
}

/// The nodes that have, or lately had, a [`Pin`].
#[derive(Default)]
pub struct Pinned {
    nodes: Map<Address, (NodeRef, Arc<AtomicUsize>)>,
    /// How many more calls of [`Self::sweep_if_due`] do nothing.
    credit: usize,
}

impl Pinned {
    pub fn find(&self, at: Address) -> Option<&NodeRef> {
        self.nodes.get(&at).map(|(node, _)| node)
    }

    pub fn pin(&mut self, node: &NodeRef) -> Result<Pin> {
        let at = node.address();
        if let Some((_, count)) = self.nodes.get(&at) {
            return Ok(Pin::new(at, count));
        }
        let count = Arc::new(AtomicUsize::new(0))?;
        let pin = Pin::new(at, &count);
        self.nodes.insert(at, (node.clone(), count)).map(|()| pin)
    }

    /// Lets go of a node that is deleted.
    pub fn forget(&mut self, at: Address) {
        self.nodes.remove(&at);
    }

    /// Lets go of the nodes without a pin. Returns whether there were any.
    pub fn sweep(&mut self) -> bool {
        let mut unused = Vec::new();
        self.credit = 0;
        for (&at, (_, count)) in self.nodes.iter() {
            if count.load(Ordering::Relaxed) > 0 || unused.push(at).is_err() {
                self.credit = self.credit.saturating_add(1);
            }
        }
        unused.iter().for_each(|&at| self.forget(at));
        !unused.is_empty()
    }

    /// Sweeps so seldom that the work for each call is constant.
    pub fn sweep_if_due(&mut self) {
        match self.credit.checked_sub(1) {
            Some(credit) => self.credit = credit,
            None => _ = self.sweep(),
        }
    }
}
