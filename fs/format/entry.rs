// SPDX-License-Identifier: GPL-2.0

//! File entries (4/14.9), extended file entries (4/14.17) and the other ICB entries.

use super::address::{BlockSize, LbAddr};
use super::allocation::{AllocationForm, LongAd};
use super::attribute;
use super::bytes::{self, recorded, Le16, Le32, Le64};
use super::entity::EntityId;
use super::error::{Result, Structure};
use super::tag::{descriptors, id, Stamp, Tag};
use super::time::{Time, Timestamp};
use core::cmp::Ordering;
use zerocopy::IntoBytes;

/// File types (4/14.6.6, UDF 2.3.5.2).
#[allow(missing_docs)]
pub mod file_type {
    pub const UNSPECIFIED: u8 = 0;
    pub const SPACE_TABLE: u8 = 1;
    pub const INDIRECT: u8 = 3;
    pub const DIRECTORY: u8 = 4;
    pub const REGULAR: u8 = 5;
    pub const BLOCK_DEVICE: u8 = 6;
    pub const CHARACTER_DEVICE: u8 = 7;
    pub const ATTRIBUTES: u8 = 8;
    pub const FIFO: u8 = 9;
    pub const SOCKET: u8 = 10;
    pub const SYMLINK: u8 = 12;
    pub const STREAM_DIRECTORY: u8 = 13;
    pub const VAT: u8 = 248;
    pub const REAL_TIME: u8 = 249;
    pub const METADATA: u8 = 250;
    pub const METADATA_MIRROR: u8 = 251;
    #[allow(dead_code, reason = "for the tools")]
    pub const METADATA_BITMAP: u8 = 252;
}

/// Flags of an ICB tag (4/14.6.8).
#[allow(missing_docs)]
pub mod icb_flag {
    pub const FORM: u16 = 7;
    pub const SORTED: u16 = 1 << 3;
    pub const NON_RELOCATABLE: u16 = 1 << 4;
    pub const SETUID: u16 = 1 << 6;
    pub const SETGID: u16 = 1 << 7;
    pub const STICKY: u16 = 1 << 8;
    pub const CONTIGUOUS: u16 = 1 << 9;
    pub const SYSTEM: u16 = 1 << 10;
    pub const TRANSFORMED: u16 = 1 << 11;
    pub const MULTI_VERSION: u16 = 1 << 12;
    pub const STREAM: u16 = 1 << 13;
}

/// One entry, rewritten in place (4/A.5).
pub const STRATEGY_SINGLE: u16 = 4;
/// A linked list of entries, for WORM media (UDF 6.6).
pub const STRATEGY_LINKED: u16 = 4096;
/// The user or group ID of a file that has none (UDF 3.3.3.1).
pub const NO_OWNER: u32 = u32::MAX;

recorded! {
    /// ICB tag (4/14.6).
    pub struct IcbTag [20] {
        prior_entries: Le32,
        strategy: Le16,
        strategy_parameter: Le16,
        max_entries: Le16,
        reserved: u8,
        file_type: u8,
        parent: LbAddr,
        flags: Le16,
    }

    /// Indirect entry (4/14.7).
    pub struct IndirectEntry [52] {
        tag: Tag,
        icb: IcbTag,
        next: LongAd,
    }

    /// Terminal entry (4/14.8).
    pub struct TerminalEntry [36] {
        tag: Tag,
        icb: IcbTag,
    }

    /// The fixed part of an extended file entry, and the typed form of a plain one.
    ///
    /// A plain entry is the same less the object size, the creation time and the stream
    /// directory. `tag.id` tells which of the two is recorded.
    pub struct Entry [216] {
        tag: Tag,
        icb: IcbTag,
        uid: Le32,
        gid: Le32,
        permissions: Le32,
        links: Le16,
        record_format: u8,
        record_display: u8,
        record_len: Le32,
        size: Le64,
        object_size: Le64,
        blocks_recorded: Le64,
        accessed: Timestamp,
        modified: Timestamp,
        created: Timestamp,
        changed: Timestamp,
        checkpoint: Le32,
        reserved: [u8; 4],
        attribute_file: LongAd,
        streams: LongAd,
        implementation: EntityId,
        unique_id: Le64,
        attributes_len: Le32,
        descriptors_len: Le32,
    }
}

descriptors! {
    IndirectEntry: INDIRECT_ENTRY, FileEntry;
    TerminalEntry: TERMINAL_ENTRY, FileEntry;
}

/// The fields of a plain entry: offset there, offset in an extended entry, length.
const PLAIN_FIELDS: [(usize, usize, usize); 5] = [
    (0, 0, 64),
    (64, 72, 32),
    (96, 116, 16),
    (112, 136, 16),
    (128, 168, 48),
];

const SPECIAL_MODES: [(u16, u16); 3] = [
    (icb_flag::SETUID, 0o4000),
    (icb_flag::SETGID, 0o2000),
    (icb_flag::STICKY, 0o1000),
];

impl IcbTag {
    /// The tag of a single entry of `file_type`.
    pub fn new(file_type: u8) -> Self {
        Self {
            strategy: STRATEGY_SINGLE.into(),
            max_entries: 1.into(),
            file_type,
            ..Self::default()
        }
    }

    /// Whether any of `flags` is set.
    pub fn has(&self, flags: u16) -> bool {
        self.flags.get() & flags != 0
    }

    /// Sets or clears `flags`.
    pub fn set(&mut self, flags: u16, on: bool) {
        self.flags = (self.flags.get() & !flags | if on { flags } else { 0 }).into();
    }
}

/// An entry and the two variable fields that follow it in its block.
#[derive(Clone, Copy, Debug)]
pub struct EntryView<'a> {
    /// The fixed part.
    pub entry: Entry,
    /// The embedded extended attribute space.
    pub attributes: &'a [u8],
    /// The allocation descriptors, or the embedded content.
    pub descriptors: &'a [u8],
}

impl Entry {
    /// The length of the fixed part of a plain entry.
    pub const PLAIN_SIZE: usize = 176;

    /// An empty file without links, owner or permissions.
    pub fn new(file_type: u8, extended: bool, unique_id: u64, now: Time) -> Self {
        let now = now.into();
        let mut entry = Self {
            icb: IcbTag::new(file_type),
            uid: NO_OWNER.into(),
            gid: NO_OWNER.into(),
            accessed: now,
            modified: now,
            created: now,
            changed: now,
            checkpoint: 1.into(),
            implementation: EntityId::ours(),
            unique_id: unique_id.into(),
            ..Self::default()
        };
        entry.set_extended(extended);
        entry
    }

    /// Checks the entry of either kind that is recorded in `block` at `location`.
    pub fn parse(block: &[u8], location: u32) -> Result<EntryView<'_>> {
        Tag::verify(block, Some(location))
            .map_err(|why| Structure::FileEntry.damaged(location, why))?;
        Self::split(block, location)
    }

    /// Checks all that [`Self::parse`] does, and gives only the strategy of the ICB.
    #[inline(never)]
    pub fn strategy(block: &[u8], location: u32) -> Result<u16> {
        let damaged = |why| Structure::FileEntry.damaged(location, why);
        Tag::verify(block, Some(location)).map_err(damaged)?;
        Self::variable_fields(block).map_err(damaged)?;
        let icb: IcbTag = bytes::load(block, Tag::SIZE).unwrap_or_default();
        Ok(icb.strategy.get())
    }

    /// Like [`Self::parse`], for a private copy whose tag has been checked.
    pub fn split(block: &[u8], location: u32) -> Result<EntryView<'_>> {
        let fields = Self::variable_fields(block);
        let (attributes, descriptors) =
            fields.map_err(|why| Structure::FileEntry.damaged(location, why))?;
        let mut entry: Self = bytes::load(block, 0).unwrap_or_default();
        if !entry.is_extended() {
            entry = Self::default();
            for (plain, extended, len) in PLAIN_FIELDS {
                let field = bytes::slice(block, plain, len)?;
                bytes::store(entry.as_mut_bytes(), extended, field)?;
            }
            entry.object_size = entry.size;
            entry.created = entry.modified;
        }
        if entry.attribute_file.address().is_none() {
            entry.attribute_file = attribute::file_pointer(attributes).unwrap_or_default();
        }
        Ok(EntryView {
            entry,
            attributes,
            descriptors,
        })
    }

    /// The attributes and the descriptors. Both kinds of entry end with their lengths, and agree
    /// up to the size (4/14.9, 4/14.17).
    #[inline]
    fn variable_fields(block: &[u8]) -> Result<(&[u8], &[u8]), &'static str> {
        const TOO_LONG: &str = "its attributes and descriptors pass the end of the block";
        let fixed_len = match bytes::load::<Tag>(block, 0).unwrap_or_default().id.get() {
            id::EXTENDED_FILE_ENTRY => Self::SIZE,
            id::FILE_ENTRY => Self::PLAIN_SIZE,
            _ => return Err("the block holds another kind of descriptor"),
        };
        let (fixed, rest) = block.split_at_checked(fixed_len).ok_or(TOO_LONG)?;
        let lens = bytes::load::<[Le32; 2]>(fixed, fixed_len.saturating_sub(8));
        let [attributes_len, len] = lens.unwrap_or_default().map(|len| len.get() as usize);
        let (attributes, rest) = rest.split_at_checked(attributes_len).ok_or(TOO_LONG)?;
        let descriptors = rest.get(..len).ok_or(TOO_LONG)?;
        let icb: IcbTag = bytes::load(fixed, Tag::SIZE).unwrap_or_default();
        let size: Le64 = bytes::load(fixed, core::mem::offset_of!(Self, size)).unwrap_or_default();
        match (icb.flags.get() & icb_flag::FORM).cmp(&(AllocationForm::Embedded as u16)) {
            Ordering::Greater => Err("unknown type of allocation descriptor"),
            Ordering::Equal if size.get() > len as u64 => {
                Err("its size is larger than its embedded content")
            }
            _ => Ok((attributes, descriptors)),
        }
    }

    /// Records the entry and its variable fields in the block `out`, sealed.
    pub fn encode(
        &self,
        attributes: &[u8],
        descriptors: &[u8],
        stamp: Stamp,
        location: u32,
        out: &mut [u8],
    ) -> Result {
        let mut entry = *self;
        entry.attributes_len = bytes::clamp_u32(attributes.len()).into();
        entry.descriptors_len = bytes::clamp_u32(descriptors.len()).into();
        if entry.is_extended() {
            bytes::copy_padded(out, entry.as_bytes());
        } else {
            out.fill(0);
            for (plain, extended, len) in PLAIN_FIELDS {
                bytes::store(out, plain, bytes::slice(entry.as_bytes(), extended, len)?)?;
            }
        }
        let start = entry.fixed_len();
        bytes::store(out, start, attributes)?;
        let space = bytes::slice_mut(out, start, attributes.len())?;
        attribute::relocate(space, location);
        attribute::set_file_pointer(space, &entry.attribute_file)?;
        let start = start.saturating_add(attributes.len());
        bytes::store(out, start, descriptors)?;
        let all = bytes::slice_mut(out, 0, start.saturating_add(descriptors.len()))?;
        stamp.write_tag(all, entry.tag.id.get(), location)
    }

    /// Whether what its extents leave of its size is a hole, as Linux's C driver takes it to be.
    pub fn may_end_in_hole(&self) -> bool {
        matches!(
            self.icb.file_type,
            file_type::REGULAR | file_type::REAL_TIME
        ) && !self.icb.has(icb_flag::STREAM)
    }

    /// Whether this is an extended file entry, which UDF allows from 2.00 on.
    pub fn is_extended(&self) -> bool {
        self.tag.id.get() == id::EXTENDED_FILE_ENTRY
    }

    /// Chooses which kind of entry is recorded.
    pub fn set_extended(&mut self, extended: bool) {
        self.tag.id = if extended {
            id::EXTENDED_FILE_ENTRY.into()
        } else {
            id::FILE_ENTRY.into()
        };
    }

    /// The recorded length of the fixed part.
    pub fn fixed_len(&self) -> usize {
        if self.is_extended() {
            Self::SIZE
        } else {
            Self::PLAIN_SIZE
        }
    }

    /// The bytes that a block leaves for descriptors beside `attributes` bytes of attributes.
    pub fn room(&self, block_size: BlockSize, attributes: usize) -> usize {
        let used = self.fixed_len().saturating_add(attributes);
        block_size.buffer_len().saturating_sub(used)
    }

    /// How the content is described.
    pub fn form(&self) -> AllocationForm {
        match self.icb.flags.get() & icb_flag::FORM {
            0 => AllocationForm::Short,
            1 => AllocationForm::Long,
            2 => AllocationForm::Extended,
            _ => AllocationForm::Embedded,
        }
    }

    /// Sets how the content is described.
    pub fn set_form(&mut self, form: AllocationForm) {
        self.icb.flags = (self.icb.flags.get() & !icb_flag::FORM | form as u16).into();
    }

    /// The POSIX permission bits with setuid, setgid and sticky (UDF 3.3.2.1.3, 3.3.3.3).
    pub fn mode(&self) -> u16 {
        let bits = self.permissions.get();
        let classes = (bits & 0o7 | bits >> 2 & 0o70 | bits >> 4 & 0o700) as u16;
        let special = SPECIAL_MODES.iter().filter(|(flag, _)| self.icb.has(*flag));
        special.fold(classes, |mode, (_, bit)| mode | bit)
    }

    /// Records `mode`. The delete bit follows the write bit and the owner may change
    /// attributes (UDF 3.3.3.3); without them Windows shows the file as read-only.
    pub fn set_mode(&mut self, mode: u16) {
        const WRITE: u32 = 0x0842;
        const CHANGE_ATTRIBUTES: u32 = 0x2108;
        const OWNER_CHANGE_ATTRIBUTES: u32 = 0x2000;
        let wide = u32::from(mode);
        let classes = wide & 0o7 | (wide & 0o70) << 2 | (wide & 0o700) << 4;
        let attributes = self.permissions.get() & CHANGE_ATTRIBUTES | OWNER_CHANGE_ATTRIBUTES;
        self.permissions = (classes | (classes & WRITE) << 3 | attributes).into();
        for (flag, bit) in SPECIAL_MODES {
            self.icb.set(flag, mode & bit != 0);
        }
    }
}
