// SPDX-License-Identifier: GPL-2.0

//! Finds a volume, however many of its redundant descriptors are gone.

use super::medium::Medium;
use super::sequence::{Blank, Sequence};
use super::{anchor, recognition};
use udf_core::device::BlockDevice;
use udf_core::format::address::{BlockSize, Sector};
use udf_core::format::entity::Revision;
use udf_core::format::error::{Error, Result};
use udf_core::format::partition_map::PartitionMap;
use udf_core::format::tag::Stamp;
use udf_core::format::volume::{Anchor, LogicalVolume, PartitionDescriptor, PrimaryVolume};
use udf_core::volume::discover::container;

/// The structures outside the partitions.
pub struct Header {
    pub recognition: recognition::Sequence,
    pub anchor: Anchor,
    /// The main and the reserve sequence.
    pub sequences: [Sequence; 2],
    /// The best of both.
    pub prevailing: Sequence,
    pub primary: PrimaryVolume,
    pub logical: LogicalVolume,
    pub stamp: Stamp,
}

impl Header {
    /// Finds the volume of the session at byte `start`.
    pub fn find(device: &dyn BlockDevice, start: u64) -> Result<(Medium<'_>, Self)> {
        let mut sizes = BlockSize::ALL;
        // An earlier format with another block size may have left its anchor behind.
        sizes.sort_by_cached_key(|&size| {
            let recognition = recognition::Sequence::read(&Medium::new(device, size, start));
            (!recognition.is_whole(), size.get() != device.sector_size())
        });
        for anchors in [
            anchor::leading,
            anchor::trailing,
            anchor::intermediate,
            anchor::scanned,
        ] {
            for block_size in sizes {
                let medium = Medium::new(device, block_size, start);
                let found = anchors(&medium).into_iter().find_map(|anchor| {
                    Self::read(&medium, anchor, Blank::End)
                        .or_else(|| Self::read(&medium, anchor, Blank::Damage))
                });
                if let Some(header) = found {
                    return Ok((medium, header));
                }
            }
        }
        let medium = Medium::new(device, BlockSize::OPTICAL, start);
        Err(Error::Unrecognised(
            if recognition::Sequence::read(&medium).names_udf() {
                "both volume descriptor sequences are destroyed; udfctl extract --scan finds the files"
            } else if container::is_partitioned(device) {
                "no UDF or ISO 9660 volume was found, nor in a partition; --partition names one"
            } else {
                "no UDF or ISO 9660 volume was found; blkid -p tells what it holds, and udfctl \
                 extract --scan looks for files"
            },
        ))
    }

    fn read(medium: &Medium, anchor: Anchor, blank: Blank) -> Option<Self> {
        let sequences = [anchor.main, anchor.reserve].map(|at| Sequence::read(medium, at, blank));
        let prevailing = Sequence::merged(&sequences);
        let (primary, _) = prevailing.all::<PrimaryVolume>().next()?;
        let (logical, _) = prevailing.all::<LogicalVolume>().next()?;
        prevailing.all::<PartitionDescriptor>().next()?;
        (logical.block_size.get() == medium.block_size.get()).then(|| Self {
            recognition: recognition::Sequence::read(medium),
            anchor,
            sequences,
            prevailing,
            primary,
            logical,
            stamp: logical.tag.stamp(),
        })
    }

    /// The revision that the logical volume conforms to.
    pub fn revision(&self) -> Revision {
        self.logical.domain.revision()
    }

    /// Where the logical volume descriptor is.
    pub fn logical_sector(&self) -> Sector {
        Sector(self.logical.tag.location.get().into())
    }

    /// The partition maps, each with the descriptor that it names.
    pub fn maps(&self) -> Result<Vec<(PartitionMap, PartitionDescriptor)>> {
        let recorded = self.prevailing.all::<LogicalVolume>().next();
        let mut table = recorded.map_or(&[][..], |(_, raw)| &raw.bytes[LogicalVolume::SIZE..]);
        if !(1..=64).contains(&self.logical.map_count.get()) {
            return Err(Error::Invalid("the number of partition maps is absurd"));
        }
        let mut member = None;
        let maps = (0..self.logical.map_count.get()).map(|_| {
            let map = PartitionMap::take(&mut table, self.logical.tag.location.get())?;
            let (volume, number) = map.target();
            // If all the maps name one member, that is this one, whatever its own number says.
            if self.primary.max_volume_sequence.get() > 1 && *member.get_or_insert(volume) != volume
            {
                return Err(Error::Unsupported(
                    "checking a volume set of several devices; mount it with device=",
                ));
            }
            let mut all = self.prevailing.all::<PartitionDescriptor>();
            let found = all.find(|(descriptor, _)| descriptor.number.get() == number);
            let missing = Error::Invalid("a partition map names a partition that does not exist");
            Ok((map, found.ok_or(missing)?.0))
        });
        maps.collect()
    }
}
