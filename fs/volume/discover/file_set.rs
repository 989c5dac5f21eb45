// SPDX-License-Identifier: GPL-2.0

//! The file set descriptor sequence (4/8.3.1).

use crate::format::address::Address;
use crate::format::allocation::LongAd;
use crate::format::error::{Error, Result, Structure, Tolerate};
use crate::format::file_set::FileSet;
use crate::format::tag::{id, Descriptor, Tag};
use crate::volume::Volume;

/// Ends a sequence whose extents loop.
const MAX_DESCRIPTORS: usize = 4096;

/// The prevailing descriptor of one file set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hierarchy {
    /// Where the descriptor is.
    pub at: Address,
    /// The file set's number.
    #[allow(dead_code, reason = "for the tools")]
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
        match volume.read_checked(at, &mut block, |block| show(block, at, &mut |_, _| Ok(()))) {
            // A terminator, a blank block, or whatever a writer left after its only descriptor.
            Err(error) if count > 0 && error.is_absent_or_damaged() => {
                let read = volume.read(at, 0, &mut block).if_recorded()?;
                let tag = read.and_then(|()| Tag::verify(&block, Some(at.block.0)).ok());
                return Ok(tag.filter(|tag| tag.id.get() == id::TERMINATOR).map(|_| at));
            }
            checked => _ = checked?,
        }
        let next = show(&block, at, visit)?;
        match next.address() {
            Some(_) => (at, end) = bounds(&next),
            None => at = at.plus(1),
        }
    }
    Err(Structure::FileSet.damaged(at.block, "the sequence does not end"))
}

/// Shows `visit` the descriptor in `block`, and returns its pointer to the next extent.
#[inline(never)]
fn show(
    block: &[u8],
    at: Address,
    visit: &mut dyn FnMut(Address, &FileSet) -> Result,
) -> Result<LongAd> {
    let descriptor = FileSet::parse(block, at.block.0)?;
    visit(at, &descriptor).map(|()| descriptor.next)
}

impl Volume {
    /// Chooses file set `wanted`, or the one with the highest number (UDF 2.3.2).
    #[inline(never)]
    pub(in crate::volume) fn find_file_set(&mut self, wanted: Option<u32>) -> Result {
        let mut best: Option<((u32, u32), Hierarchy)> = None;
        let mut first_number = None;
        let mut is_only = true;
        let walked = walk(self, &mut |at, descriptor| {
            let number = descriptor.number.get();
            is_only &= *first_number.get_or_insert(number) == number;
            let rank = (number, descriptor.descriptor_number.get());
            if wanted.is_none_or(|wanted| wanted == number)
                && best.is_none_or(|(old, _)| rank >= old)
            {
                let streams = descriptor.system_streams.address();
                let hierarchy = Hierarchy {
                    at,
                    number,
                    root: descriptor.root.location.into(),
                    system_streams: streams.filter(|_| self.has_streams()),
                    write_protected: descriptor.domain.is_write_protected(),
                    is_only,
                };
                best = Some((rank, hierarchy));
            }
            Ok(())
        });
        match walked {
            Err(error @ Error::Io(_)) if best.is_some() => {
                self.pass_over("a file set descriptor", error)
            }
            result => _ = result?,
        }
        let missing = Error::Invalid("the volume has no file set of that number");
        self.hierarchy = Hierarchy {
            is_only,
            ..best.ok_or(missing)?.1
        };
        Ok(())
    }
}
