// SPDX-License-Identifier: GPL-2.0

//! File identifier descriptors (4/14.4): the records of a directory.

use super::address::BlockSize;
use super::allocation::LongAd;
use super::bytes::{self, recorded, Le16};
use super::entity::{EntityId, Revision};
use super::error::{Error, Result};
use super::tag::{id, Stamp, Tag};
use zerocopy::IntoBytes;

/// File characteristics (4/14.4.3).
#[allow(missing_docs)]
pub mod characteristic {
    pub const HIDDEN: u8 = 1;
    pub const DIRECTORY: u8 = 1 << 1;
    pub const DELETED: u8 = 1 << 2;
    pub const PARENT: u8 = 1 << 3;
    pub const METADATA: u8 = 1 << 4;
}

recorded! {
    /// The fixed part. Implementation use, the name and padding to four bytes follow.
    pub struct Identifier [38] {
        tag: Tag,
        version: Le16,
        characteristics: u8,
        name_len: u8,
        icb: LongAd,
        implementation_use_len: Le16,
    }
}

impl Identifier {
    /// The length of the shortest descriptor, such as a parent's.
    pub const MIN_LEN: usize = 40;
    /// The least that a descriptor can be lengthened by (UDF 2.3.4.4).
    pub const MIN_PADDING: usize = EntityId::SIZE;

    /// A descriptor for the entry at `icb`.
    pub fn new(characteristics: u8, icb: LongAd) -> Self {
        Self {
            version: 1.into(),
            characteristics,
            icb,
            ..Self::default()
        }
    }

    /// Checks the descriptor at the start of `bytes`; returns it with its recorded name.
    ///
    /// The tag's location is not checked: mastering tools get it wrong and readers ignore it.
    #[inline(always)]
    pub fn parse(bytes: &[u8]) -> Result<(Self, &[u8]), &'static str> {
        const SHORT: &str = "it passes the end of the directory";
        if Tag::verify(bytes, None)?.id.get() != id::FILE_IDENTIFIER {
            return Err("it is another kind of descriptor");
        }
        let fid: Self = bytes::load(bytes, 0).ok_or(SHORT)?;
        let name = bytes::slice(bytes, fid.name_offset(), fid.name_len.into());
        Ok((fid, name.map_err(|_| SHORT)?))
    }

    /// Records the descriptor so that it fills `out`, with implementation use as padding.
    /// The length must be one that [`Self::can_fill`] accepts.
    pub fn encode(&self, name: &[u8], stamp: Stamp, location: u32, out: &mut [u8]) -> Result {
        let padding = out.len().saturating_sub(Self::len_for(name.len()));
        let mut fid = *self;
        fid.name_len = u8::try_from(name.len()).map_err(|_| Error::NameTooLong)?;
        fid.implementation_use_len = u16::try_from(padding).map_err(|_| Error::TooBig)?.into();
        out.fill(0);
        bytes::store(out, 0, &fid)?;
        if padding != 0 {
            bytes::store(out, Self::SIZE, &EntityId::ours())?;
        }
        bytes::store(out, fid.name_offset(), name)?;
        stamp.write_tag(out, id::FILE_IDENTIFIER, location)
    }

    /// Makes `record`, which is at byte `position` of its directory, that of a deleted name as
    /// `revision` has it. The tag is left to the caller.
    pub fn mark_name_deleted(record: &mut [u8], position: u32, revision: Revision) -> Result {
        let mut fid: Self = bytes::load(record, 0).unwrap_or_default();
        if revision > Revision::V2_00 {
            // The rest of the name stays, and need not be unique (UDF 2.3.4.2.1).
            if let Some(compression) = record.get_mut(fid.name_offset()) {
                *compression = if matches!(*compression, 16 | 255) {
                    255
                } else {
                    254
                };
            }
        } else if revision == Revision::V2_00 && record.len() > Self::MIN_LEN {
            // There, 254 stands before a unique number of four bytes (its 2.1.1).
            let [a, b, c, d] = position.to_le_bytes();
            let number = [254, a, b, c, d];
            if Self::can_fill(number.len(), record.len()) {
                return fid.encode(&number, fid.tag.stamp(), 0, record);
            }
            // Implementation use cannot be so short, so the name takes up the rest.
            let len = record.len().saturating_sub(Self::SIZE);
            (fid.name_len, fid.implementation_use_len) = (len as u8, 0.into());
            bytes::copy_padded(record, fid.as_bytes());
            bytes::store(record, Self::SIZE, &number)?;
        }
        Ok(())
    }

    /// Whether any of `characteristics` is set.
    pub fn has(&self, characteristics: u8) -> bool {
        self.characteristics & characteristics != 0
    }

    /// The offset of the name.
    pub fn name_offset(&self) -> usize {
        Self::SIZE.saturating_add(self.implementation_use_len.get().into())
    }

    /// The length of the whole descriptor.
    pub fn total_len(&self) -> usize {
        bytes::align4(self.name_offset().saturating_add(self.name_len.into()))
    }

    /// The shortest length of a descriptor with a recorded name of `name_len` bytes.
    pub fn len_for(name_len: usize) -> usize {
        bytes::align4(Self::SIZE.saturating_add(name_len))
    }

    /// The length to give such a descriptor at byte `position` of a directory, so that the
    /// next tag does not span two blocks (UDF 2.3.4.4).
    pub fn len_at(position: u64, name_len: usize, block_size: BlockSize) -> usize {
        let len = Self::len_for(name_len);
        let used = block_size.remainder(position.saturating_add(len as u64)) as usize;
        if used.saturating_add(Tag::SIZE) > block_size.buffer_len() {
            len.saturating_add(Self::MIN_PADDING)
        } else {
            len
        }
    }

    /// Whether `rest`, which runs from byte `position` of a directory to the end of the block or
    /// of the directory, is only padding. With `is_last` no name follows it.
    ///
    /// Zeros from the start of a sector on are damage: they may have been names.
    pub fn is_padding(position: u64, rest: &[u8], is_last: bool) -> bool {
        const SMALLEST_SECTOR: u64 = 512;
        let is_zeros = || position % SMALLEST_SECTOR != 0 && rest.iter().all(|&byte| byte == 0);
        let is_cut_short = rest.starts_with(&id::FILE_IDENTIFIER.to_le_bytes());
        is_last && rest.len() < Self::SIZE && !is_cut_short || is_zeros()
    }

    /// Whether such a descriptor can be made exactly `len` bytes long.
    pub fn can_fill(name_len: usize, len: usize) -> bool {
        let padding = len.checked_sub(Self::len_for(name_len));
        matches!(padding, Some(0 | Self::MIN_PADDING..))
    }
}
