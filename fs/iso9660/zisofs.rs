// SPDX-License-Identifier: GPL-2.0

//! zisofs: a header, a table of offsets, and one zlib stream for each block of the file.

use super::sections::Sections;
use super::Iso;
use crate::env::{self, Rank, RwLock, Vec};
use crate::format::address::DeviceOffset;
use crate::format::bytes::{self, recorded, take_mut, Le32};
use crate::format::error::{Result, Structure};
use zerocopy::IntoBytes;

const MAGIC: [u8; 8] = [0x37, 0xe4, 0x53, 0x96, 0xc9, 0xdb, 0xd6, 0x07];

recorded! {
    /// The start of a compressed file.
    pub struct Header [16] {
        magic: [u8; 8],
        size: Le32,
        header_words: u8,
        block_bits: u8,
        reserved: [u8; 2],
    }
}

/// An inflated block, and where it starts in the file.
struct Inflated {
    offset: u64,
    bytes: Vec<u8>,
}

pub(super) struct Zisofs {
    record: DeviceOffset,
    size: u32,
    /// The block that the last read left unfinished.
    unfinished: RwLock<Option<Inflated>>,
}

impl Zisofs {
    pub fn new(record: DeviceOffset, size: u32) -> Result<Self> {
        Ok(Self {
            record,
            size,
            unfinished: RwLock::new(Rank::Node, None)?,
        })
    }

    pub fn drop_cache(&self) {
        if let Some(mut unfinished) = self.unfinished.try_write() {
            *unfinished = None;
        }
    }

    /// Fills `buffer` from `offset` on, with zeros past the end. `raw` is the recorded file.
    pub fn read(
        &self,
        iso: &Iso,
        raw: &Sections,
        mut offset: u64,
        mut buffer: &mut [u8],
    ) -> Result {
        // Taken out, so that other readers of the file do not wait for this one.
        let mut kept = self.unfinished.write().take();
        while !buffer.is_empty() && offset < self.size.into() {
            let block = match kept.take() {
                Some(block) if block.tail(offset).is_some() => block,
                _ => self.inflate(iso, raw, offset as u32)?,
            };
            let available = block.tail(offset).unwrap_or_default();
            let part = take_mut(&mut buffer, available.len() as u64);
            bytes::copy_padded(part, available);
            offset = offset.saturating_add(part.len() as u64);
            kept = (part.len() < available.len()).then_some(block);
        }
        buffer.fill(0);
        if kept.is_some() {
            *self.unfinished.write() = kept;
        }
        Ok(())
    }

    /// The block that holds byte `offset`, which lies inside the file.
    fn inflate(&self, iso: &Iso, raw: &Sections, offset: u32) -> Result<Inflated> {
        let damaged = |why| iso.damaged(Structure::Zisofs, self.record, why);
        env::check_killed()?;
        let mut header = Header::default();
        raw.read(iso, 0, header.as_mut_bytes())?;
        if header.magic != MAGIC || !(15..=17).contains(&header.block_bits) {
            return Err(damaged("the header is wrong"));
        }
        let index = offset >> header.block_bits;
        let block_len = 1u32 << header.block_bits;
        let start = index << header.block_bits;

        let mut bounds = [Le32::default(); 2];
        let pointer = u64::from(index).saturating_add(header.header_words.into()) << 2;
        raw.read(iso, pointer, bounds.as_mut_bytes())?;
        let [from, to] = bounds.map(Le32::get);
        let table_end = pointer.saturating_add(size_of_val(&bounds) as u64);
        // No deflate stream is twice as long as its content.
        let len = to
            .checked_sub(from)
            .filter(|&len| len >> 1 <= block_len && table_end.max(to.into()) <= raw.len())
            .ok_or_else(|| damaged("a block pointer is out of range"))?;

        let wanted = self.size.saturating_sub(start).min(block_len) as usize;
        let mut bytes = Vec::filled(wanted, 0)?;
        // An empty stream stands for zeros.
        if len != 0 {
            let mut stream = Vec::filled(len as usize, 0)?;
            raw.read(iso, from.into(), &mut stream)?;
            if env::inflate(&stream, &mut bytes)? != Some(wanted) {
                return Err(damaged("a block does not inflate to its size"));
            }
        }
        Ok(Inflated {
            offset: start.into(),
            bytes,
        })
    }
}

impl Inflated {
    /// The bytes from the file's byte `offset` on, if the block holds that byte.
    fn tail(&self, offset: u64) -> Option<&[u8]> {
        let within = bytes::clamp_usize(offset.checked_sub(self.offset)?);
        self.bytes.get(within..).filter(|rest| !rest.is_empty())
    }
}
