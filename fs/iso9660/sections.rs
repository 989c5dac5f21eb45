// SPDX-License-Identifier: GPL-2.0

//! The content of files: sections, with or without interleave (6.4, 6.5).

use super::node::{Body, Node};
use super::records::Record;
use super::Iso;
use crate::common::stat::{Mapping, Place};
use crate::env::Vec;
use crate::format::address::DeviceOffset;
use crate::format::bytes::take_mut;
use crate::format::error::{Error, Result, Structure};

/// Enough for the largest volume in sections of 128 MiB.
const MAX_SECTIONS: usize = 1 << 16;
/// The length of a mapping past the end of a file.
const HOLE_LEN: u64 = 1 << 40;

#[derive(Clone, Copy)]
struct Section {
    /// Where it starts in the file.
    offset: u64,
    /// Where its data space starts.
    at: DeviceOffset,
    len: u32,
    /// The bytes of a file unit, or 0 without interleave.
    unit: u32,
    /// The bytes from one file unit to the next.
    stride: u32,
    /// The member of the volume set that holds it, unless that is the mounted one.
    member: Option<u16>,
}

impl Section {
    /// Where the section's byte `within` is, and how many bytes follow it there.
    fn run(&self, within: u64) -> (DeviceOffset, u64) {
        let left = u64::from(self.len).saturating_sub(within);
        let unit = self.unit;
        // A section is shorter than 4 GiB, and 32-bit division needs no library.
        let within = within as u32;
        let Some((units, in_unit)) = within.checked_div(unit).zip(within.checked_rem(unit)) else {
            return (self.at.plus(within), left);
        };
        let skipped = u64::from(units).saturating_mul(self.stride.into());
        let left = left.min(unit.saturating_sub(in_unit).into());
        (self.at.plus(skipped).plus(in_unit), left)
    }

    fn end(&self) -> u64 {
        self.offset.saturating_add(self.len.into())
    }
}

/// The sections of a file that are not empty.
#[derive(Default)]
pub(super) struct Sections {
    /// Most files have one, which needs no allocation.
    last: Option<Section>,
    earlier: Vec<Section>,
    /// Whether whole blocks of the device cannot stand for the file's blocks.
    unmappable: bool,
}

impl Sections {
    pub fn len(&self) -> u64 {
        self.last.as_ref().map_or(0, Section::end)
    }

    /// Appends the section that `record` describes.
    #[inline(always)]
    pub fn push(&mut self, iso: &Iso, record: &Record<'_>) -> Result {
        let head = &record.head;
        let size = iso.block_size;
        let len = if iso.options.cruft {
            head.data_length.get() & 0xff_ffff
        } else {
            head.data_length.get()
        };
        if len == 0 {
            return Ok(());
        }
        if self.earlier.len() >= MAX_SECTIONS - 1 {
            let why = "the file has too many sections";
            return Err(iso.damaged(Structure::IsoRecord, record.at, why));
        }
        let unit = size.bytes(head.unit_blocks) as u32;
        let stride = unit.saturating_add(size.bytes(head.gap_blocks) as u32);
        let interleaved = unit != 0 && stride != unit;
        let section = Section {
            offset: self.len(),
            at: if interleaved && head.attribute_blocks != 0 {
                // The extended attribute record takes the first file unit (6.4.3.4).
                iso.offset_of(head.extent.get()).plus(stride)
            } else {
                iso.offset_of(head.data_block())
            },
            len,
            unit: if interleaved { unit } else { 0 },
            stride,
            member: iso.other_member(head.volume.get()),
        };
        let (last_byte, _) = section.run(len.saturating_sub(1).into());
        self.unmappable |= size.remainder(section.offset) != 0
            || section.member.is_some()
            || size.blocks_in(last_byte) >= iso.mappable_blocks;
        let previous = self.last.replace(section);
        previous.map_or(Ok(()), |previous| self.earlier.push(previous))
    }

    /// Fills `buffer` from `offset` on, with zeros past the end.
    pub fn read(&self, iso: &Iso, mut offset: u64, mut buffer: &mut [u8]) -> Result {
        while let (Some(section), [_, ..]) = (self.find(offset), &*buffer) {
            let (at, len) = section.run(offset.saturating_sub(section.offset));
            let part = take_mut(&mut buffer, len);
            let device = iso.member(section.member)?;
            device.prefetch(at, part.len() as u64);
            device.read(at, part)?;
            offset = offset.saturating_add(part.len() as u64);
        }
        buffer.fill(0);
        Ok(())
    }

    fn find(&self, offset: u64) -> Option<&Section> {
        let before = |section: &Section| section.end() <= offset;
        let earlier = self.earlier.get(self.earlier.partition_point(before));
        earlier.or(self.last.as_ref().filter(|last| !before(last)))
    }
}

impl Node {
    /// Whether only [`Iso::read`] can produce the content. That holds for all of it or none.
    #[allow(dead_code, reason = "for the tests")]
    pub fn is_encoded(&self) -> bool {
        !matches!(&self.body, Body::Plain(sections) if !sections.unmappable)
    }
}

impl Iso {
    /// Where the content of `node` is, from the block that holds byte `offset` on.
    pub fn map(&self, node: &Node, offset: u64) -> Result<Mapping> {
        let size = self.block_size;
        let offset = size.bytes(size.blocks_in(offset));
        let left = node.stat.size.saturating_sub(offset);
        let section = match &node.body {
            Body::Plain(sections) if !sections.unmappable => sections.find(offset),
            _ => None,
        };
        let (place, len) = match section {
            Some(section) => {
                let (at, len) = section.run(offset.saturating_sub(section.offset));
                (Place::Device(at), len)
            }
            None if left == 0 => (Place::Hole, HOLE_LEN),
            None => (Place::Encoded, left),
        };
        let len = size.bytes(size.blocks_for(len));
        Ok(Mapping { offset, len, place })
    }

    /// Fills `buffer` with the content of `node` from `offset` on, and with zeros past its end.
    pub fn read(&self, node: &Node, offset: u64, buffer: &mut [u8]) -> Result {
        match &node.body {
            Body::Plain(sections) => sections.read(self, offset, buffer),
            Body::Compressed(sections, zisofs) => zisofs.read(self, sections, offset, buffer),
            Body::Unreadable(error) => Err(*error),
            _ => Err(Error::Invalid("not a regular file")),
        }
    }
}
