// SPDX-License-Identifier: GPL-2.0

//! The file set descriptor sequence (4/8.3.1).

use super::Volume;
use crate::format::address::Address;
use crate::format::allocation::LongAd;
use crate::format::error::{Error, Result, Structure};
use crate::format::file_set::FileSet;
use crate::format::tag::{id, Descriptor, Tag};

/// Ends a sequence whose extents loop.
const MAX_DESCRIPTORS: usize = 4096;

/// The prevailing descriptor of one file set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hierarchy {
    /// Where the descriptor is.
    pub at: Address,
    /// The file set's number.
    pub number: u32,
    /// The entry of the root directory.
    pub root: Address,
    /// The entry of the system stream directory.
    pub system_streams: Option<Address>,
    /// Whether its domain forbids writing.
    pub write_protected: bool,
    /// Whether the volume has no other file set.
    pub is_only: bool,
}

/// Shows `visit` each descriptor of the sequence. Returns where its terminator is, if it has one.
pub fn walk(
    volume: &Volume,
    visit: &mut dyn FnMut(Address, &FileSet) -> Result,
) -> Result<Option<Address>> {
    let bounds = |extent: &LongAd| {
        let start = Address::from(extent.location);
        let blocks = volume.block_size().blocks_for(extent.byte_len()) as u32;
        (start, start.plus(blocks.max(1)))
    };
    let (mut at, mut end) = bounds(&volume.descriptors.logical.file_set);
    let mut block = volume.block_buffer()?;
    for count in 0..MAX_DESCRIPTORS {
        if at >= end {
            return Ok(None);
        }
        let descriptor =
            match volume.read_checked(at, &mut block, |b| FileSet::parse(b, at.block.0)) {
                // A terminator, a blank block, or whatever a writer left after its only descriptor.
                Err(error) if count > 0 && error.is_medium_fault() => {
                    let tag = volume
                        .read(at, 0, &mut block)
                        .map(|()| Tag::verify(&block, Some(at.block.0)));
                    return Ok(
                        matches!(tag, Ok(Ok(tag)) if tag.id.get() == id::TERMINATOR).then_some(at)
                    );
                }
                result => result?,
            };
        visit(at, &descriptor)?;
        match descriptor.next.address() {
            Some(_) => (at, end) = bounds(&descriptor.next),
            None => at = at.plus(1),
        }
    }
    Err(Structure::FileSet.damaged(at.block, "the sequence does not end"))
}

/// Finds file set `wanted`, or the one with the highest number (UDF 2.3.2).
pub(super) fn find(volume: &Volume, wanted: Option<u32>) -> Result<Hierarchy> {
    let (mut best, mut first_number, mut is_only) = (None, None, true);
    walk(volume, &mut |at, descriptor| {
        let number = descriptor.number.get();
        is_only &= *first_number.get_or_insert(number) == number;
        let rank = (number, descriptor.descriptor_number.get());
        if wanted.is_none_or(|wanted| wanted == number) && best.is_none_or(|(old, _)| rank >= old) {
            let streams = descriptor.system_streams.address();
            let hierarchy = Hierarchy {
                at,
                number,
                root: descriptor.root.location.into(),
                system_streams: streams.filter(|_| volume.has_streams()),
                write_protected: descriptor.domain.is_write_protected(),
                is_only,
            };
            best = Some((rank, hierarchy));
        }
        Ok(())
    })?;
    let (_, hierarchy) = best.ok_or(Error::Invalid("the volume has no file set of that number"))?;
    Ok(Hierarchy {
        is_only,
        ..hierarchy
    })
}
