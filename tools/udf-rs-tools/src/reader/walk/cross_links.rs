// SPDX-License-Identifier: GPL-2.0

//! Names the owners of blocks that were claimed twice, and decides which of them must move.

use super::{Index, Walk};
use crate::reader::claims;
use crate::reader::node::Node;
use crate::reader::{Kind, Severity};
use rangemap::RangeMap;
use std::ops::Range;
use udf_core::format::address::Address;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner {
    System(&'static str),
    /// A file's entry, which cannot move.
    Entry(Index),
    /// A file's descriptors, or its names.
    Structure(Index),
    Data(Index),
}

impl Walk<'_> {
    /// The first owner keeps a block. What cannot move goes first.
    pub fn check_cross_links(&mut self) {
        if self.claims.shared.is_empty() {
            return;
        }
        let disk = self.disk;
        let mut owners = RangeMap::new();
        for (span, name) in self.claims.system.clone() {
            self.contest(&mut owners, span, Owner::System(name));
        }
        for index in 0..self.seen.len() {
            self.contest_extent(&mut owners, self.seen[index].icb, 1, Owner::Entry(index));
        }
        for index in 0..self.seen.len() {
            let Ok(node) = Node::load(disk, self.seen[index].icb) else {
                continue;
            };
            for &at in &node.continuations {
                self.contest_extent(&mut owners, at, 1, Owner::Structure(index));
            }
            let owner = if node.has_names() {
                Owner::Structure(index)
            } else {
                Owner::Data(index)
            };
            for extent in node.allocated() {
                self.contest_extent(&mut owners, extent.at, disk.blocks(extent), owner);
            }
        }
    }

    fn contest_extent(
        &mut self,
        owners: &mut RangeMap<u64, Owner>,
        at: Address,
        count: u32,
        owner: Owner,
    ) {
        for span in claims::spans(self.disk, at, count) {
            self.contest(owners, span, owner);
        }
    }

    fn contest(&mut self, owners: &mut RangeMap<u64, Owner>, span: Range<u64>, owner: Owner) {
        let parts: Vec<_> = claims::within(&self.claims.shared, &span).collect();
        for part in parts {
            for (held, keeper) in owners.overlapping(&part) {
                let lost = held.start.max(part.start)..held.end.min(part.end);
                self.report_cross_link(lost, owner, *keeper);
            }
            for won in owners.gaps(&part).collect::<Vec<_>>() {
                owners.insert(won, owner);
            }
        }
    }

    /// Whether two files can have the content at `at` by design, and without harm.
    fn may_share(&self, at: Address, files: [Index; 2]) -> bool {
        let Ok(own) = self.disk.partition(at.partition) else {
            return false;
        };
        let files = files.map(|index| &self.seen[index]);
        if files.iter().all(|file| file.is_real_time) {
            // The views of a 3D film. A change would free the blocks of one with the other.
            return !own.reuses_blocks() || self.disk.header.logical.domain.is_write_protected();
        }
        // Mastered discs record equal files once. Those that are recorded bit by bit do not.
        let is_incremental =
            self.disk.vat().is_some() || files.iter().any(|file| file.icb_blocks > 1);
        own.is_read_only() || !own.reuses_blocks() && !is_incremental
    }

    fn report_cross_link(&mut self, span: Range<u64>, loser: Owner, keeper: Owner) {
        let at = claims::address(span.start);
        let describe = |owner| match owner {
            Owner::System(name) => (format!("the {name}"), false),
            Owner::Entry(index) | Owner::Structure(index) | Owner::Data(index) => {
                let seen = &self.seen[index];
                (self.paths.show(seen.path), seen.in_orphan)
            }
        };
        let (name, in_orphan) = describe(loser);
        let (other, with_orphan) = describe(keeper);
        let message = format!("it shares {} blocks with {other}", span.end - span.start);
        let severity = match (loser, keeper) {
            (Owner::Data(one), Owner::Data(other)) if self.may_share(at, [one, other]) => {
                Severity::Note
            }
            _ if in_orphan || with_orphan => Severity::Leftover,
            _ => Severity::Damage,
        };
        let place = crate::reader::Place {
            path: Some(name),
            ..at.into()
        };
        self.report
            .add(Kind::CrossLink, severity, place, "4/12", message);
        if let (Owner::Structure(index) | Owner::Data(index), true) =
            (loser, severity > Severity::Note)
        {
            let blocks = self.plan.unshare.entry(self.seen[index].icb).or_default();
            blocks.insert(span);
        }
    }
}
