// SPDX-License-Identifier: GPL-2.0

//! The file identifiers of a directory, picked out from between any damage (4/8.6, 4/14.4).

use super::node::Node;
use crate::reader::volume::disk::{Disk, Side};
use udf_core::format::address::Address;
use udf_core::format::bytes;
use udf_core::format::charset::Utf8;
use udf_core::format::error::Result;
use udf_core::format::identifier::{characteristic, Identifier};
use udf_core::format::name::{Name, Units};
use udf_core::format::tag::id;

/// A sound file identifier.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    /// Its offset in the directory.
    pub position: usize,
    pub fid: Identifier,
    /// The recorded name.
    pub name: &'a [u8],
}

impl Record<'_> {
    pub fn target(&self) -> Address {
        self.fid.icb.location.into()
    }

    pub fn is_parent(&self) -> bool {
        self.fid.has(characteristic::PARENT) && !self.fid.has(characteristic::DELETED)
    }

    /// Whether it names a member of the directory.
    pub fn is_member(&self) -> bool {
        !self
            .fid
            .has(characteristic::PARENT | characteristic::DELETED)
    }

    /// The name, unless it breaks UDF 2.3.4.6.
    pub fn units(&self) -> Option<Units<'_>> {
        let sound = match self.name {
            [8, rest @ ..] => !rest.is_empty(),
            [16, rest @ ..] => rest.len() >= 2,
            _ => false,
        };
        Units::parse(self.name).filter(|_| sound)
    }

    /// The name as the driver shows it. It is one legal component of a path.
    pub fn host_name(&self) -> Name {
        match self.units() {
            Some(units) => units.translate(&Utf8).0,
            None => numbered(self.target(), None),
        }
    }
}

/// The name of a file that has lost its own: its block, and what it may have been called.
pub fn numbered(at: Address, hint: Option<&[u8]>) -> Name {
    let mut text = format!("#{}", at.block.0);
    if let Some(hint) = hint {
        text.push('-');
        // So many fit in a name in either encoding.
        text.extend(String::from_utf8_lossy(hint).chars().take(56));
    }
    Name::from_bytes(text.as_bytes()).unwrap_or_default()
}

/// A stretch of a directory that holds no sound identifier.
pub struct Gap {
    pub position: usize,
    pub len: usize,
    pub why: &'static str,
}

impl Gap {
    /// Whether it only fills a block of `content`, or the directory's length.
    pub fn is_padding(&self, disk: &Disk, content: &[u8]) -> bool {
        let end = self.position + self.len;
        let block_end = (self.position + 1).next_multiple_of(disk.medium.block_size.buffer_len());
        let rest = &content[self.position..end];
        end == block_end.min(content.len())
            && Identifier::is_padding(self.position as u64, rest, end == content.len())
    }
}

/// Everything in `content`, in order.
pub fn scan(content: &[u8]) -> impl Iterator<Item = Result<Record<'_>, Gap>> {
    let mut next = 0;
    let parse = |position: usize| Identifier::parse(&content[position..]);
    std::iter::from_fn(move || {
        let position = Some(next).filter(|&next| next < content.len())?;
        Some(match parse(position) {
            Ok((fid, name)) => {
                next += fid.total_len();
                Ok(Record {
                    position,
                    fid,
                    name,
                })
            }
            Err(why) => {
                let mut later = (position + 4..content.len()).step_by(4);
                next = later.find(|&at| parse(at).is_ok()).unwrap_or(content.len());
                let len = next - position;
                Err(Gap { position, len, why })
            }
        })
    })
}

/// The names in `gap` that a reader would follow if it ignored their checksums, as Linux does.
pub fn remnants<'a>(content: &'a [u8], gap: &Gap) -> impl Iterator<Item = Record<'a>> {
    let positions = (gap.position..gap.position + gap.len).step_by(4);
    positions.filter_map(|position| {
        let fid: Identifier = bytes::load(content, position)?;
        let name = bytes::slice(content, position + fid.name_offset(), fid.name_len.into());
        let record = Record {
            position,
            fid,
            name: name.ok()?,
        };
        (fid.tag.id.get() == id::FILE_IDENTIFIER && record.is_member()).then_some(record)
    })
}

/// The content of a directory, from the mirror where that is in better shape.
pub fn read(disk: &Disk, node: &Node) -> Result<Vec<u8>> {
    let mut content = node.content(disk, Side::Main)?;
    if !node.allocated().any(|e| disk.is_mirrored(e.at.partition)) {
        return Ok(content);
    }
    let gaps = scan(&content).filter_map(Result::err);
    let gaps: Vec<_> = gaps
        .map(|gap| gap.position..gap.position + gap.len)
        .collect();
    if gaps.is_empty() {
        return Ok(content);
    }
    let mirror = node.content(disk, Side::Mirror)?;
    let blocks = blocks(disk, node);
    let step = disk.medium.block_size.buffer_len();
    for gap in gaps {
        let lost = scan(&mirror[gap.clone()]).filter_map(Result::err);
        if lost.map(|gap| gap.len).sum::<usize>() < gap.len() {
            content[gap.clone()].copy_from_slice(&mirror[gap.clone()]);
            let touched = &blocks[gap.start / step..gap.end.div_ceil(step)];
            disk.from_mirror.borrow_mut().extend(touched);
        }
    }
    Ok(content)
}

/// The blocks that hold what [`read`] returns.
pub fn blocks(disk: &Disk, node: &Node) -> Vec<Address> {
    if node.is_embedded() {
        return vec![node.at];
    }
    let extents = node.recorded(disk).map(|(_, extent)| extent);
    let each = extents.flat_map(|e| (0..disk.blocks(&e)).map(move |index| e.at.plus(index)));
    each.collect()
}

/// The entry that a directory takes for its parent.
pub fn parent(disk: &Disk, node: &Node) -> Option<Address> {
    let first = match node.recorded(disk).next() {
        Some((_, extent)) => disk.block(extent.at, Side::Main).ok()?,
        None => node.descriptors.clone(),
    };
    let record = scan(&first).flatten().find(Record::is_parent);
    record.map(|record| record.target())
}
