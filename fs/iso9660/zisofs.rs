// SPDX-License-Identifier: GPL-2.0

//! zisofs: a header, a table of offsets, and one zlib stream for each block of the file.
//!
//! zisofs2 has a longer header, offsets of 64 bits and larger blocks.

use super::sections::Sections;
use super::Iso;
use crate::env::{self, Rank, RwLock, Vec};
use crate::format::address::DeviceOffset;
use crate::format::bytes::{self, take_mut};
use crate::format::error::{Result, Structure};

const MAGIC: [u8; 8] = [0x37, 0xe4, 0x53, 0x96, 0xc9, 0xdb, 0xd6, 0x07];
const MAGIC_2: [u8; 8] = [0xef, 0x22, 0x55, 0xa1, 0xbc, 0x1b, 0x95, 0xa0];
/// The number that zisofs2 gives to zlib.
const ZLIB: u8 = 1;
/// The largest inflated file, as in UDF.
pub(super) const MAX_SIZE: u64 = 1 << 44;

/// What the header says of the table of offsets.
struct Table {
    start: u64,
    /// The bytes of one offset.
    width: usize,
    block_bits: u8,
}

impl Table {
    fn parse(header: [u8; 16]) -> Option<Self> {
        let (width, header_words, block_bits) = match header.split_first_chunk()? {
            (&MAGIC, &[_, _, _, _, words, bits @ 15..=17, ..]) => (4, words, bits),
            (&MAGIC_2, &[0, words, ZLIB, bits @ 15..=20, ..]) => (8, words, bits),
            _ => return None,
        };
        Some(Self {
            start: u64::from(header_words) << 2,
            width,
            block_bits,
        })
    }

    /// Where offset `index` is recorded.
    fn place(&self, index: u64) -> u64 {
        let before = index.saturating_mul(self.width as u64);
        self.start.saturating_add(before)
    }
}

/// An inflated block, and where it starts in the file.
struct Inflated {
    offset: u64,
    bytes: Vec<u8>,
}

pub(super) struct Zisofs {
    record: DeviceOffset,
    size: u64,
    /// The block that the last read left unfinished.
    unfinished: RwLock<Option<Inflated>>,
}

impl Zisofs {
    pub fn new(record: DeviceOffset, size: u64) -> Result<Self> {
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
        while !buffer.is_empty() && offset < self.size {
            let block = match kept.take() {
                Some(block) if block.tail(offset).is_some() => block,
                _ => self.inflate(iso, raw, offset)?,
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
    fn inflate(&self, iso: &Iso, raw: &Sections, offset: u64) -> Result<Inflated> {
        let damaged = |why| iso.damaged(Structure::Zisofs, self.record, why);
        env::check_killed()?;
        let mut header = [0; 16];
        raw.read(iso, 0, &mut header)?;
        let table = Table::parse(header).ok_or_else(|| damaged("the header is wrong"))?;
        let index = offset >> table.block_bits;
        let block_len = 1u64 << table.block_bits;
        let start = index << table.block_bits;

        let pointer = |index| {
            let mut value = [0; 8];
            raw.read(
                iso,
                table.place(index),
                bytes::slice_mut(&mut value, 0, table.width)?,
            )
            .map(|()| u64::from_le_bytes(value))
        };
        let from = pointer(index)?;
        let to = pointer(index.saturating_add(1))?;
        let table_end = table.place(index.saturating_add(2));
        // No deflate stream is twice as long as its content.
        let len = to
            .checked_sub(from)
            .filter(|&len| len >> 1 <= block_len && table_end.max(to) <= raw.len())
            .ok_or_else(|| damaged("a block pointer is out of range"))?;

        let wanted = self.size.saturating_sub(start).min(block_len) as usize;
        let mut bytes = Vec::filled(wanted, 0)?;
        // An empty stream stands for zeros.
        if len != 0 {
            let mut stream = Vec::filled(len as usize, 0)?;
            raw.read(iso, from, &mut stream)?;
            if env::inflate(&stream, &mut bytes)? != Some(wanted) {
                return Err(damaged("a block does not inflate to its size"));
            }
        }
        Ok(Inflated {
            offset: start,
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
