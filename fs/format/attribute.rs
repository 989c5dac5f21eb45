// SPDX-License-Identifier: GPL-2.0

//! Extended attribute spaces (4/9.1, 4/14.10, UDF 3.3.4).

use super::allocation::LongAd;
use super::bytes::{self, recorded, Le16, Le32};
use super::entity::{names, EntityId};
use super::error::Result;
use super::tag::{descriptors, id, Stamp, Tag};
use super::time::Timestamp;
use zerocopy::IntoBytes;

/// Attribute types (4/14.10.2.1).
#[allow(missing_docs)]
pub mod attribute_type {
    pub const FILE_TIMES: u32 = 5;
    pub const DEVICE: u32 = 12;
    pub const IMPLEMENTATION_USE: u32 = 2048;
    pub const APPLICATION_USE: u32 = 65_536;
}

recorded! {
    /// What a space starts with (4/14.10.1). The standard's own attributes come first, then
    /// implementation use from the first offset, then application use from the second.
    pub struct AttributeSpace [24] {
        tag: Tag,
        implementation_offset: Le32,
        application_offset: Le32,
    }

    /// What every attribute starts with (4/14.10.2).
    pub struct AttributeHeader [12] {
        kind: Le32,
        subtype: u8,
        reserved: [u8; 3],
        len: Le32,
    }

    /// File times (4/14.10.5), up to the first time.
    pub struct FileTimes [32] {
        header: AttributeHeader,
        data_len: Le32,
        present: Le32,
        first: Timestamp,
    }

    /// Device specification (4/14.10.7). The implementation use follows.
    pub struct DeviceSpecification [24] {
        header: AttributeHeader,
        implementation_use_len: Le32,
        major: Le32,
        minor: Le32,
    }

    /// Implementation or application use (4/14.10.8, 4/14.10.9). The use follows.
    pub struct UseAttribute [48] {
        header: AttributeHeader,
        use_len: Le32,
        identifier: EntityId,
    }

    /// Our copy of an entry's pointer to its attribute file. Linux's C driver clears the entry's
    /// own whenever it writes the entry, even for an access time, but it keeps the attributes.
    pub struct FilePointer [68] {
        header: UseAttribute,
        checksum: Le16,
        name_len: u8,
        kind: u8,
        file: LongAd,
    }

    /// A space that holds only a device specification (UDF 3.3.4.4).
    pub struct DeviceSpace [80] {
        space: AttributeSpace,
        device: DeviceSpecification,
        implementation: EntityId,
    }
}

descriptors! {
    AttributeSpace: ATTRIBUTE_HEADER, Attribute;
}

impl AttributeSpace {
    /// The offset of a section that is absent from a space of `len` bytes. The rule changed with
    /// UDF 2.00, as did the version in the tags (UDF 3.3.4.1, and that of UDF 1.50).
    pub fn absent(stamp: Stamp, len: usize) -> u32 {
        if stamp.version < 3 {
            bytes::clamp_u32(len)
        } else {
            u32::MAX
        }
    }

    /// The header of a space of `len` bytes whose sections start where given, if they exist. The
    /// encoder of its entry or its file fills in the location.
    pub fn new(
        implementation: Option<usize>,
        application: Option<usize>,
        len: usize,
        stamp: Stamp,
    ) -> Result<Self> {
        let offset =
            |start: Option<usize>| start.map_or(Self::absent(stamp, len), bytes::clamp_u32);
        let mut header = Self {
            tag: Tag::default(),
            implementation_offset: offset(implementation).into(),
            application_offset: offset(application).into(),
        };
        stamp.write_tag(header.as_mut_bytes(), id::ATTRIBUTE_HEADER, 0)?;
        Ok(header)
    }
}

impl AttributeHeader {
    /// The header of an attribute of `len` bytes in all.
    pub fn new(kind: u32, len: usize) -> Self {
        Self {
            kind: kind.into(),
            subtype: 1,
            reserved: [0; 3],
            len: bytes::clamp_u32(len).into(),
        }
    }
}

impl UseAttribute {
    /// The header checksum that UDF puts first in the use (UDF 6.8).
    pub fn checksum(&self) -> u16 {
        let each = self.as_bytes().iter().copied().map(u16::from);
        each.fold(0, u16::wrapping_add)
    }
}

impl FilePointer {
    /// Tells it from our other attributes that have no name.
    const KIND: u8 = 1;

    /// A pointer to nothing. The entry's encoder fills it in.
    pub fn empty() -> Self {
        let header = UseAttribute {
            header: AttributeHeader::new(attribute_type::IMPLEMENTATION_USE, Self::SIZE),
            use_len: ((Self::SIZE - UseAttribute::SIZE) as u32).into(),
            identifier: EntityId::implementation(names::XATTR),
        };
        Self {
            header,
            checksum: header.checksum().into(),
            kind: Self::KIND,
            ..Self::default()
        }
    }

    /// The one in `space`, and its offset.
    fn find(space: &[u8]) -> Option<(usize, Self)> {
        let mut offset = AttributeSpace::SIZE;
        for (kind, record) in records(space).flatten() {
            let found = bytes::load::<Self>(record, 0).filter(|found| {
                (kind, found.name_len, found.kind)
                    == (attribute_type::IMPLEMENTATION_USE, 0, Self::KIND)
                    && found.header.identifier.is(names::XATTR)
            });
            if let Some(found) = found {
                return Some((offset, found));
            }
            offset = offset.saturating_add(record.len());
        }
        None
    }
}

/// The attribute file that the [`FilePointer`] in `space` names.
pub fn file_pointer(space: &[u8]) -> Option<LongAd> {
    FilePointer::find(space).map(|(_, pointer)| pointer.file)
}

/// Makes the [`FilePointer`] in `space` name `file`, if there is one.
pub fn set_file_pointer(space: &mut [u8], &file: &LongAd) -> Result {
    match FilePointer::find(space) {
        Some((offset, pointer)) => bytes::store(space, offset, &FilePointer { file, ..pointer }),
        None => Ok(()),
    }
}

impl DeviceSpace {
    /// The attributes of a device node. The entry's encoder fills in the location.
    pub fn new(major: u32, minor: u32, stamp: Stamp) -> Result<Self> {
        const LEN: usize = DeviceSpecification::SIZE + EntityId::SIZE;
        Ok(Self {
            space: AttributeSpace::new(None, None, Self::SIZE, stamp)?,
            device: DeviceSpecification {
                header: AttributeHeader::new(attribute_type::DEVICE, LEN),
                implementation_use_len: (EntityId::SIZE as u32).into(),
                major: major.into(),
                minor: minor.into(),
            },
            implementation: EntityId::ours(),
        })
    }
}

/// The attributes of a space: the type and the whole record of each. A fault ends the list.
pub fn records(space: &[u8]) -> impl Iterator<Item = Result<(u32, &[u8]), &'static str>> + Clone {
    let mut rest = space.get(AttributeSpace::SIZE..).unwrap_or(&[]);
    core::iter::from_fn(move || {
        let header: AttributeHeader = bytes::load(rest, 0)?;
        let len = header.len.get();
        // Some writers pad the space with zeros.
        if header == AttributeHeader::default() {
            return None;
        }
        if !(AttributeHeader::SIZE..=rest.len()).contains(&(len as usize)) {
            rest = &[];
            return Some(Err("its length does not fit the attribute space"));
        }
        Some(Ok((header.kind.get(), bytes::take(&mut rest, len.into()))))
    })
}

/// The name and the piece of value in `record`, if it holds one of Linux's attributes.
/// A nameless one is padding.
pub fn xattr_piece(record: &[u8]) -> Option<(&[u8], &[u8])> {
    let header: UseAttribute = bytes::load(record, 0)?;
    if header.header.kind.get() != attribute_type::IMPLEMENTATION_USE
        || !header.identifier.is(names::XATTR)
    {
        return None;
    }
    match bytes::slice(record, UseAttribute::SIZE, header.use_len.get() as usize).ok()? {
        [_, _, name_len, _, rest @ ..] => rest.split_at_checked((*name_len).into()),
        _ => None,
    }
}

/// The name and the piece of value of each such record in `space`.
pub fn xattr_pieces(space: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let ours = records(space)
        .flatten()
        .filter_map(|(_, record)| xattr_piece(record));
    ours.filter(|(name, _)| !name.is_empty() && !name.contains(&0))
}

fn find(space: &[u8], wanted: u32) -> Option<&[u8]> {
    let mut all = records(space).flatten();
    all.find_map(|(kind, record)| (kind == wanted).then_some(record))
}

/// The major and minor number of a device node.
pub fn device_numbers(space: &[u8]) -> Option<(u32, u32)> {
    let device: DeviceSpecification = bytes::load(find(space, attribute_type::DEVICE)?, 0)?;
    Some((device.major.get(), device.minor.get()))
}

/// The creation time that a plain entry keeps in its attributes (UDF 3.3.4.3).
pub fn creation_time(space: &[u8]) -> Option<Timestamp> {
    let times: FileTimes = bytes::load(find(space, attribute_type::FILE_TIMES)?, 0)?;
    (times.present.get() & 1 != 0).then_some(times.first)
}

/// Gives the header of `space` a new location. A space without a sound header is left alone.
pub fn relocate(space: &mut [u8], location: u32) {
    if let Ok(tag) = Tag::peek(space) {
        // The tag was just read from here, so it fits.
        let _ = bytes::store(space, 0, &tag.relocated(location));
    }
}
