// SPDX-License-Identifier: GPL-2.0

//! Passing over the blank room of an image that has a VAT.
//!
//! An image cannot say where its recording ends (UDF 6.11.2), and a run of zeros may be a file's
//! content with a later table behind it. So the last table is sought through all of the room,
//! unless a table promises that no such run follows it. Its writer keeps that promise by leaving no
//! sector blank that lies at a multiple of [`FILLER_SPACING`].

use crate::env::Device;
use crate::format::address::{BlockSize, Sector};
use crate::format::entry::Entry;
use crate::format::error::Result;
use crate::format::tag::Tag;
use crate::format::vat::{promises_fillers, FILLER_SPACING};
use crate::volume::partition::vat::scan_back;

/// With less than this at its end, an image is taken to have no blank room.
const LEAST_ROOM: u64 = 512 << 10;
/// No blank run of this length lies before a later table. It spans several fillers, because the
/// padding of a packet can take the place of one.
const LONGEST_GAP: u64 = 4 * FILLER_SPACING;
/// Bisections that may end in a gap, before all of the room is read.
const MAX_ROUNDS: u32 = 8;

/// The sectors of one image.
pub(super) struct Image<'a> {
    pub(super) device: &'a Device,
    pub(super) block_size: BlockSize,
}

impl Image<'_> {
    /// The entry of the last table, if it can be told that all from there to `last` is blank.
    /// `first` is a recorded sector before it.
    pub(super) fn last_table(
        &self,
        mut first: Sector,
        last: Sector,
        is_partition_start: &dyn Fn(u64) -> bool,
    ) -> Result<Option<Sector>> {
        let sectors = |bytes: u64| self.block_size.blocks_in(bytes);
        let room = Sector(last.0.saturating_sub(sectors(LEAST_ROOM)));
        if self.last_recorded(room, last)?.is_some() {
            return Ok(None);
        }
        for _ in 0..MAX_ROUNDS {
            first = self.bisect(first, room)?;
            let end = room.min(first.plus(sectors(FILLER_SPACING + LONGEST_GAP)));
            let Some(found) = self.last_recorded(first, end)? else {
                break;
            };
            if end == room || end.since(found) >= sectors(LONGEST_GAP) {
                let is_last = self.is_promising_table(found, is_partition_start)?;
                return Ok(is_last.then_some(found));
            }
            first = found;
        }
        Ok(None)
    }

    /// A recorded place for a filler whose successor is blank, or else `first`.
    fn bisect(&self, first: Sector, last: Sector) -> Result<Sector> {
        let spacing = self.block_size.blocks_in(FILLER_SPACING);
        let place = |index: u64| Sector(index.saturating_mul(spacing));
        let index = |sector: Sector| self.block_size.offset(sector).0 / FILLER_SPACING;
        let (mut recorded, mut blank) = (index(first), index(last).saturating_add(1));
        while blank.saturating_sub(recorded) > 1 {
            let middle = recorded.saturating_add(blank) / 2;
            match self.last_recorded(place(middle), place(middle))? {
                Some(_) => recorded = middle,
                None => blank = middle,
            }
        }
        Ok(first.max(place(recorded)))
    }

    /// A sector that cannot be read is an error, since it may be recorded.
    fn last_recorded(&self, first: Sector, last: Sector) -> Result<Option<Sector>> {
        let mut found = None;
        let unread = scan_back(self.device, self.block_size, first, last, &mut |at, _| {
            found = Some(at);
            Ok(true)
        })?;
        unread.map_or(Ok(found), Err)
    }

    fn is_promising_table(
        &self,
        at: Sector,
        is_partition_start: &dyn Fn(u64) -> bool,
    ) -> Result<bool> {
        let mut is_promising = false;
        scan_back(self.device, self.block_size, at, at, &mut |_, block| {
            let location = Tag::verify(block, None).map(|tag| tag.location.get());
            is_promising = location.is_ok_and(|location| {
                at.0.checked_sub(location.into())
                    .is_some_and(is_partition_start)
                    && Entry::split(block, location).is_ok_and(|it| promises_fillers(&it.entry))
            });
            Ok(true)
        })?;
        Ok(is_promising)
    }
}
