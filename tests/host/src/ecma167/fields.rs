// SPDX-License-Identifier: GPL-2.0

//! Descriptors as bytes, with each field at the position that the standard gives.

use udf_core::format::tag::Stamp;

pub const DIRECTORY: u8 = 4;
pub const REGULAR: u8 = 5;
pub const SYMLINK: u8 = 12;

pub const SHORT: u16 = 0;
pub const LONG: u16 = 1;
pub const EXTENDED: u16 = 2;
pub const EMBEDDED: u16 = 3;
pub const TRANSFORMED: u16 = 1 << 11;
pub const MULTI_VERSION: u16 = 1 << 12;

/// The types of extent, in place above its length (4/14.14.1.1).
pub const UNRECORDED: u32 = 1 << 30;
pub const HOLE: u32 = 2 << 30;
pub const CONTINUATION: u32 = 3 << 30;

#[derive(Clone)]
pub struct Fields(pub Vec<u8>);

impl Fields {
    pub fn new(len: usize) -> Self {
        Self(vec![0; len])
    }

    /// A descriptor with the tag identifier `id`.
    pub fn tagged(id: u16, len: usize) -> Self {
        Self::new(len).u16(0, id)
    }

    pub fn put(mut self, at: usize, bytes: &[u8]) -> Self {
        self.0.resize(self.0.len().max(at + bytes.len()), 0);
        self.0[at..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    pub fn u16(self, at: usize, value: u16) -> Self {
        self.put(at, &value.to_le_bytes())
    }

    pub fn u32(self, at: usize, value: u32) -> Self {
        self.put(at, &value.to_le_bytes())
    }

    pub fn u64(self, at: usize, value: u64) -> Self {
        self.put(at, &value.to_le_bytes())
    }

    pub fn dstring(self, at: usize, len: usize, text: &str) -> Self {
        let text = compressed(text);
        self.put(at, &text).put(at + len - 1, &[text.len() as u8])
    }

    /// An entity identifier whose suffix starts with `revision` (UDF 2.1.5).
    pub fn entity(self, at: usize, name: &str, revision: u16) -> Self {
        let entity = Self::new(32).put(1, name.as_bytes()).u16(24, revision);
        self.put(at, &entity.0)
    }

    pub fn sealed(mut self, version: u16, location: u32) -> Vec<u8> {
        let id = u16::from_le_bytes([self.0[0], self.0[1]]);
        let stamp = Stamp { version, serial: 1 };
        stamp.write_tag(&mut self.0, id, location).unwrap();
        self.0
    }

    /// This file entry, with an embedded attribute space (4/14.9.21).
    pub fn with_attributes(mut self, space: &[u8]) -> Self {
        self.0.splice(176..176, space.iter().copied());
        self.u32(168, space.len() as u32)
    }

    /// This file entry as an extended one (4/14.17).
    pub fn extended(self, created: &[u8]) -> Self {
        let plain = &self.0;
        let parts = [
            &plain[..64],
            &plain[56..96],
            created,
            &plain[96..112],
            &[0; 4],
            &plain[112..128],
            &[0; 16],
            &plain[128..],
        ];
        // The object size repeats the information length.
        Self(parts.concat()).u16(0, 266)
    }
}

/// OSTA compressed Unicode (UDF 2.1.1).
pub fn compressed(text: &str) -> Vec<u8> {
    match text
        .chars()
        .map(u8::try_from)
        .collect::<Result<Vec<_>, _>>()
    {
        Ok(narrow) => [vec![8], narrow].concat(),
        Err(_) => wide(text.encode_utf16()),
    }
}

pub fn wide(units: impl IntoIterator<Item = u16>) -> Vec<u8> {
    let bytes = units.into_iter().flat_map(u16::to_be_bytes);
    [16].into_iter().chain(bytes).collect()
}

/// 01:46:40.123456 on 9 September of `year`, in a zone `minutes` east of UTC (1/7.3).
/// In 2001 and UTC, that is second 1,000,000,000.
pub fn timestamp(year: u16, minutes: i16) -> Vec<u8> {
    let fields = Fields::new(12).u16(0, 0x1000 | minutes as u16 & 0xfff);
    fields.u16(2, year).put(4, &[9, 9, 1, 46, 40, 12, 34, 56]).0
}

/// A run of blocks in the logical volume.
#[derive(Clone, Copy, Default)]
pub struct Extent {
    pub partition: u16,
    pub block: u32,
    pub len: u32,
}

impl Extent {
    pub fn hole(len: u32) -> Self {
        Self::default().with_len(HOLE | len)
    }

    pub fn with_len(self, len: u32) -> Self {
        Self { len, ..self }
    }

    pub fn plus(self, blocks: u32) -> Self {
        let block = self.block + blocks;
        Self { block, ..self }
    }

    pub fn short_ad(self) -> Vec<u8> {
        Fields::new(8).u32(0, self.len).u32(4, self.block).0
    }

    pub fn long_ad(self) -> Vec<u8> {
        let fields = Fields::new(16).put(0, &self.short_ad());
        fields.u16(8, self.partition).0
    }
}

/// The start of an entry of a single ICB (4/14.6).
pub fn icb_tag(id: u16, file_type: u8) -> Fields {
    let fields = Fields::tagged(id, 36).u16(20, 4).u16(24, 1);
    fields.put(27, &[file_type])
}

/// A file entry (4/14.9) of `size` bytes, with `body` in the form that `flags` name.
pub fn entry(file_type: u8, flags: u16, size: usize, body: &[u8]) -> Fields {
    let fields = icb_tag(261, file_type).u16(34, flags).u32(44, 0x7fff);
    let fields = fields.u16(48, 1).u64(56, size as u64);
    let fields = fields.put(72, &timestamp(2001, 0).repeat(3)).u32(108, 1);
    fields.u32(172, body.len() as u32).put(176, body)
}

pub fn embedded(content: &str) -> Fields {
    entry(REGULAR, EMBEDDED, content.len(), content.as_bytes())
}

/// An extended attribute (4/14.10.2) with `content` after its header.
pub fn attribute(kind: u32, content: &[u8]) -> Vec<u8> {
    let fields = Fields::new(12).u32(0, kind).put(4, &[1]);
    fields.u32(8, 12 + content.len() as u32).put(12, content).0
}

/// A name in a directory (4/14.4).
#[derive(Clone)]
pub struct Link {
    pub name: Vec<u8>,
    pub version: u16,
    pub characteristics: u8,
    pub icb: Extent,
}

impl Link {
    pub const HIDDEN: u8 = 1;
    pub const DIRECTORY: u8 = 2;
    pub const DELETED: u8 = 4;
    pub const PARENT: u8 = 8;

    pub fn flagged(mut self, characteristics: u8) -> Self {
        self.characteristics |= characteristics;
        self
    }

    pub fn fields(&self) -> Fields {
        let fields = Fields::tagged(257, (38 + self.name.len()).next_multiple_of(4));
        let fields = fields.u16(16, self.version).put(20, &self.icb.long_ad());
        let fields = fields.put(18, &[self.characteristics, self.name.len() as u8]);
        fields.put(38, &self.name)
    }
}

/// A name that ends in a slash is a directory's.
pub fn link(name: &str, icb: Extent) -> Link {
    let bare = name.strip_suffix('/');
    Link {
        name: compressed(bare.unwrap_or(name)),
        version: 1,
        characteristics: bare.map_or(0, |_| Link::DIRECTORY),
        icb,
    }
}
