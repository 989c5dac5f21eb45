// SPDX-License-Identifier: GPL-2.0

//! Linux's extended attributes as records of a UDF attribute space.
//!
//! Each is one or more implementation use attributes named `*Linux udf_rs xattr`, whose use is:
//! the header checksum (2 bytes), the length of the name (1), zero (1), the name, and a piece of
//! the value. Pieces stay under 512 bytes, so that none has to be block-aligned (UDF 3.3.4).

use crate::env::Vec;
use crate::format::address::BlockSize;
use crate::format::allocation::LongAd;
use crate::format::attribute::{
    attribute_type, records, xattr_piece, xattr_pieces, AttributeHeader, AttributeSpace,
    FilePointer, UseAttribute,
};
use crate::format::bytes::{self, clamp_u32};
use crate::format::entity::{names, EntityId};
use crate::format::error::{Error, Result, Structure};
use crate::format::tag::Stamp;
use zerocopy::IntoBytes;

/// The attribute that holds a file's flags. It is in none of Linux's name spaces, and not listed.
pub const FLAGS: &[u8] = b"flags";

const LONGEST_RECORD: usize = 508;
const PREFIX: usize = UseAttribute::SIZE + 4;
/// What attributes leave of an entry: room for a few extents.
const RESERVED_ROOM: usize = 4 * LongAd::SIZE;

/// The names in `space`.
pub fn list(space: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut previous = None;
    xattr_pieces(space)
        .filter(|&(name, _)| name != FLAGS)
        .filter_map(move |(name, _)| (previous.replace(name) != Some(name)).then_some(name))
}

/// The value of `name` in `space`.
pub fn get(space: &[u8], name: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut value = None;
    for (_, piece) in xattr_pieces(space).filter(|(found, _)| *found == name) {
        value
            .get_or_insert_with(Vec::new)
            .extend_from_slice(piece)?;
    }
    Ok(value)
}

/// What a space is rewritten for.
#[derive(Clone, Copy)]
pub struct Rewrite<'a> {
    /// The attribute.
    pub name: &'a [u8],
    /// What the header's tag carries.
    pub stamp: Stamp,
    /// The volume's block size.
    pub block_size: BlockSize,
    /// The owner's block, for errors.
    pub block: u32,
}

/// The two attribute spaces of a file.
pub struct Spaces {
    /// The one in its entry.
    pub embedded: Vec<u8>,
    /// The content of the attribute file, if that changes.
    pub file: Option<Vec<u8>>,
}

impl Rewrite<'_> {
    /// The spaces `embedded` and `file` with the name set to `value`, or removed. The entry has
    /// `room` bytes for attributes and descriptors.
    pub fn place(
        &self,
        embedded: &[u8],
        file: &[u8],
        value: Option<&[u8]>,
        room: usize,
    ) -> Result<Spaces> {
        let fits = |new: &[u8]| {
            new.len() <= embedded.len() || room.saturating_sub(new.len()) >= RESERVED_ROOM
        };
        if get(file, self.name)?.is_none() {
            let embedded = self.apply(embedded, value, pointer_to(file))?;
            if fits(&embedded) {
                return Ok(Spaces {
                    embedded,
                    file: None,
                });
            }
        }
        // Flags are needed whenever the entry is, and must not cost a read that can fail.
        let (inside, outside) = match self.name {
            FLAGS => (value, None),
            _ => (None, value),
        };
        let mut file = self.apply(file, outside, None)?;
        let mut kept = self.apply(embedded, inside, pointer_to(&file))?;
        // Other attributes give way to the pointer. Those of other systems cannot.
        for name in list(embedded).filter(|&name| name != self.name) {
            if fits(&kept) {
                break;
            }
            let other = Rewrite { name, ..*self };
            file = other.apply(&file, get(embedded, name)?.as_deref(), None)?;
            kept = other.apply(&kept, None, pointer_to(&file))?;
        }
        if !fits(&kept) {
            kept = self.apply(&kept, inside, None)?;
        }
        if inside.is_some() && !fits(&kept) {
            return Err(Error::NoSpace);
        }
        Ok(Spaces {
            embedded: kept,
            file: Some(file),
        })
    }

    /// `space` with the name set to `value`, or removed. Every other attribute is kept.
    fn apply(
        &self,
        space: &[u8],
        value: Option<&[u8]>,
        pointer: Option<FilePointer>,
    ) -> Result<Vec<u8>> {
        use attribute_type::{APPLICATION_USE, IMPLEMENTATION_USE};
        let all = records(space);
        if let Some(Err(why)) = all.clone().find(Result::is_err) {
            return Err(Structure::Attribute.damaged(self.block, why));
        }
        let mut out = Vec::filled(AttributeSpace::SIZE, 0)?;
        let copy = |out: &mut Vec<u8>, keep: &dyn Fn(u32, &[u8]) -> bool| {
            let mut kept = all
                .clone()
                .flatten()
                .filter(|&(kind, record)| keep(kind, record));
            kept.try_for_each(|(_, record)| out.extend_from_slice(record))
        };
        copy(&mut out, &|kind, _| kind < IMPLEMENTATION_USE)?;

        let implementation = out.len();
        if let Some(pointer) = pointer {
            out.extend_from_slice(pointer.as_bytes())?;
        }
        let is_kept = |(name, _): (&[u8], &[u8])| !name.is_empty() && name != self.name;
        copy(&mut out, &|_, record| {
            xattr_piece(record).is_some_and(is_kept)
        })?;
        if let Some(mut value) = value {
            let longest = LONGEST_RECORD
                .saturating_sub(PREFIX)
                .saturating_sub(self.name.len());
            loop {
                append(&mut out, self.name, bytes::take(&mut value, longest as u64))?;
                if value.is_empty() {
                    break;
                }
            }
        }
        // The block-aligned records of others must stay so.
        if all
            .clone()
            .flatten()
            .any(|(_, record)| record.len() >= self.block_size.buffer_len())
        {
            self.pad(&mut out, implementation)?;
        }
        let is_foreign = |kind, record: &[u8]| {
            (IMPLEMENTATION_USE..APPLICATION_USE).contains(&kind) && xattr_piece(record).is_none()
        };
        copy(&mut out, &is_foreign)?;

        let application = out.len();
        copy(&mut out, &|kind, _| kind >= APPLICATION_USE)?;
        if out.len() == AttributeSpace::SIZE {
            return Ok(Vec::new());
        }
        let header = AttributeSpace::new(
            (implementation < application).then_some(implementation),
            (application < out.len()).then_some(application),
            out.len(),
            self.stamp,
        )?;
        bytes::store(&mut out, 0, &header)?;
        Ok(out)
    }

    /// Makes what follows `start` a whole number of blocks long.
    fn pad(&self, out: &mut Vec<u8>, start: usize) -> Result {
        while self
            .block_size
            .remainder(out.len().saturating_sub(start) as u64)
            != 0
        {
            let used = out.len().saturating_sub(start).saturating_add(PREFIX) as u64;
            let missing = self
                .block_size
                .bytes(self.block_size.blocks_for(used))
                .saturating_sub(used);
            append(out, b"", &Vec::filled(missing as usize, 0)?)?;
        }
        Ok(())
    }
}

/// What an entry needs so that no system parts it from the attribute file that holds `space`.
fn pointer_to(space: &[u8]) -> Option<FilePointer> {
    list(space).next().map(|_| FilePointer::empty())
}

fn append(out: &mut Vec<u8>, name: &[u8], piece: &[u8]) -> Result {
    let name_len = u8::try_from(name.len()).map_err(|_| Error::NameTooLong)?;
    let use_len = name.len().saturating_add(piece.len()).saturating_add(4);
    let len = bytes::align4(UseAttribute::SIZE.saturating_add(use_len));
    let header = UseAttribute {
        header: AttributeHeader::new(attribute_type::IMPLEMENTATION_USE, len),
        use_len: clamp_u32(use_len).into(),
        identifier: EntityId::implementation(names::XATTR),
    };
    let end = out.len().saturating_add(len);
    for part in [
        header.as_bytes(),
        &header.checksum().to_le_bytes(),
        &[name_len, 0],
        name,
        piece,
    ] {
        out.extend_from_slice(part)?;
    }
    out.resize(end, 0)
}
