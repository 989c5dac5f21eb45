// SPDX-License-Identifier: GPL-2.0

//! The anchors at the end of a disc, which wait until it is formatted that far (UDF 6.13.2.2).

use crate::format::address::Sector;
use crate::format::error::{Error, Result};
use crate::volume::Volume;

/// How far the second anchor lies before the last sector.
const SECOND_ANCHOR: u64 = 256;
/// A partition that spans the disc ends less than the largest packet before that anchor.
const LARGEST_PACKET: u64 = 128;

impl Volume {
    /// Writes them, if the volume has left room for them and the disc has become whole.
    pub(in crate::volume) fn complete_anchors(&self) -> Result {
        let to = self.medium.sectors();
        let Some(disc) = to.device.disc() else {
            return Ok(());
        };
        let last = Sector(to.end().0.saturating_sub(1));
        let second = Sector(last.0.saturating_sub(SECOND_ANCHOR));
        let partitions = self.descriptors.partitions.iter();
        let ends = partitions.map(|it| Sector(it.start.get().into()).plus(it.len.get()));
        let end = ends.max().unwrap_or(last);
        let mut sequences = self.recognised.sequences.iter();
        let has_room = end <= second
            && second.since(end) < LARGEST_PACKET
            && sequences.all(|extent| u64::from(extent.location.get()) < end.0);
        if !has_room || !disc.has_finished_formatting()? {
            return Ok(());
        }
        let mut block = self.block_buffer()?;
        for sector in [second, last] {
            let is_blank = match self.medium.read(sector, 0, &mut block) {
                Ok(()) => block.iter().all(|&byte| byte == 0),
                Err(Error::Unrecorded(_)) => true,
                // The volume is whole without them, and the next mount tries again.
                Err(Error::Io(_)) => false,
                Err(error) => return Err(error),
            };
            if is_blank {
                block.fill(0);
                self.encode_anchor(sector, &mut block)?;
                self.medium.write(sector, &block)?;
            }
        }
        Ok(())
    }
}
