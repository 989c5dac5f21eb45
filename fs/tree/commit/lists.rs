// SPDX-License-Identifier: GPL-2.0

//! Recording a file's allocation descriptors, as one list in the entry and one in each
//! continuation block.

use super::Overwrite;
use crate::env::{self, Vec};
use crate::format::address::Address;
use crate::format::allocation::{Allocation, Coverage};
use crate::format::chain::Field;
use crate::format::error::{Error, Result};
use crate::volume::chain::Link;
use crate::volume::Volume;

/// Writes new continuation blocks to the cache, and collects what the commit must overwrite.
pub struct ListWriter<'a> {
    pub volume: &'a Volume,
    /// The entry's part.
    pub field: Field,
    pub allocate: &'a dyn Fn() -> Result<Address>,
    /// The entry's list.
    pub body: Vec<u8>,
    /// The recorded continuation blocks that change.
    pub overwrites: Vec<Overwrite>,
}

impl ListWriter<'_> {
    /// Puts `count` descriptors, and then `next`, into the list at `home` or else in the entry.
    /// Returns the new blocks in which those that do not fit go on.
    pub fn write(
        &mut self,
        home: Option<Link>,
        (descriptors, count): (&mut dyn Iterator<Item = Allocation>, usize),
        next: Option<Allocation>,
    ) -> Result<Vec<Link>> {
        let chains = self.volume.chains();
        let form = self.field.form;
        let room_at = |link: Option<Link>| link.map_or(self.field.room, |_| chains.room());
        let field = Field {
            form,
            room: room_at(home),
        };
        let blocks = chains.blocks_for(count.saturating_add(next.is_some().into()), field);
        let mut coverage = Coverage::new(chains.block_size);
        coverage.bytes = home.map_or(0, |link| chains.block_size.bytes(link.start));
        let mut added = Vec::new();
        let mut current = home;
        let mut left = count;
        for lists_left in (1..=blocks.saturating_add(1)).rev() {
            env::cond_resched();
            let new = (lists_left > 1).then(self.allocate).transpose()?;
            let new = new.map(|at| chains.continuation(at));
            let onward = new.or(next);
            let places = form.descriptors_in(room_at(current));
            let places = places.checked_sub(onward.is_some().into());
            // A list that is split in the middle of a file is likely to grow again.
            let share = next.map_or(left, |_| left.div_ceil(lists_left));
            let taken = share.min(places.ok_or(Error::NoSpace)?);
            left = left.saturating_sub(taken);
            let own = descriptors.take(taken).inspect(|it| _ = coverage.add(it));
            let list = form.encode_list(
                own.chain(onward),
                taken.saturating_add(onward.is_some().into()),
            )?;
            match current.map(|link| link.place.at) {
                None => self.body = list,
                Some(at) if added.is_empty() => {
                    let bytes = chains.encode_block(&list, at)?;
                    self.overwrites.push(Overwrite { at, bytes })?;
                }
                Some(at) => self.volume.write(at, &chains.encode_block(&list, at)?)?,
            }
            if let Some(place) = new {
                let start = coverage.end();
                added.push(Link { start, place })?;
                current = added.last().copied();
            }
        }
        descriptors
            .next()
            .map_or(Ok(added), |_| Err(Error::NoSpace))
    }
}
