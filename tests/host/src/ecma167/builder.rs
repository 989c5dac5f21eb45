// SPDX-License-Identifier: GPL-2.0

//! Writes a small ECMA-167 volume one structure at a time.

use std::fs::File;
use std::os::unix::fs::FileExt;
use udf_core::format::tag::Stamp;

pub const BLOCK: usize = 2048;
pub const DIRECTORY: u8 = 4;
pub const REGULAR: u8 = 5;
pub const LONG: u16 = 1;
pub const EXTENDED: u16 = 2;
pub const EMBEDDED: u16 = 3;
pub const TRANSFORMED: u16 = 1 << 11;
pub const MULTI_VERSION: u16 = 1 << 12;

const PARTITION_START: u32 = 300;
const PARTITION_BLOCKS: u32 = 200;
/// The space bitmap is in block 0, and the file set descriptors follow it.
const FIRST_FREE_BLOCK: u32 = 8;
const DOMAIN: &[u8] = b"\0*OSTA UDF Compliant\0\0\0\0\x01\x02";
const CHARSET: &[u8] = b"\0OSTA Compressed Unicode";
const LABEL: &[u8] = b"\x08Sample";

/// The bytes of a descriptor, with fields at the standard's byte positions.
#[derive(Clone)]
pub struct Fields(pub Vec<u8>);

impl Fields {
    pub fn new(len: usize) -> Self {
        Self(vec![0; len])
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

    fn dstring(self, at: usize, len: usize, text: &[u8]) -> Self {
        self.put(at, text).put(at + len - 1, &[text.len() as u8])
    }

    fn sealed(mut self, id: u16, location: u32) -> Vec<u8> {
        let stamp = Stamp {
            version: 3,
            serial: 1,
        };
        stamp.seal(&mut self.0, id, location).unwrap();
        self.0
    }
}

/// A run of blocks in the logical volume.
#[derive(Clone, Copy)]
pub struct Extent {
    pub partition: u16,
    pub block: u32,
    pub len: u32,
}

impl Extent {
    pub fn long_ad(self) -> Vec<u8> {
        let fields = Fields::new(16).u32(0, self.len).u32(4, self.block);
        fields.u16(8, self.partition).0
    }

    /// The block `index` of the run.
    pub fn slot(self, index: u32) -> Self {
        Self {
            block: self.block + index,
            len: BLOCK as u32,
            ..self
        }
    }
}

/// The tag of an entry of a single ICB (4/14.6).
pub fn icb_tag(file_type: u8) -> Fields {
    Fields::new(36).u16(20, 4).u16(24, 1).put(27, &[file_type])
}

/// A file entry (4/14.9) of `size` bytes, with `body` in the form that `flags` name.
pub fn entry(file_type: u8, flags: u16, size: usize, body: &[u8]) -> Fields {
    let fields = icb_tag(file_type).u16(34, flags).u32(44, 0x7fff).u16(48, 1);
    let time = [0, 0x10, 0xd1, 7, 9, 9];
    let fields = [72, 84, 96]
        .into_iter()
        .fold(fields, |fields, at| fields.put(at, &time));
    let fields = fields.u32(56, size as u32).u32(108, 1);
    fields.u32(172, body.len() as u32).put(176, body)
}

pub fn embedded(content: &str) -> Fields {
    entry(REGULAR, EMBEDDED, content.len(), content.as_bytes())
}

/// A name, its version and its ICB. A name that ends in a slash is a directory's.
pub type Link<'a> = (&'a str, u16, Extent);

/// One member of a volume set. Each has one partition, and all of those have the number 0.
pub struct Volume {
    file: File,
    /// The sequence number, and the size of the set.
    set: [u16; 2],
    next_block: u32,
    file_sets: u32,
}

impl Volume {
    pub fn new(file: File, set: [u16; 2]) -> Self {
        Self {
            file,
            set,
            next_block: FIRST_FREE_BLOCK,
            file_sets: 0,
        }
    }

    pub fn reserve(&mut self, blocks: u32) -> Extent {
        self.next_block += blocks;
        Extent {
            partition: self.set[0] - 1,
            block: self.next_block - blocks,
            len: blocks * BLOCK as u32,
        }
    }

    pub fn data(&mut self, content: &[u8]) -> Extent {
        let extent = self.reserve(content.len().div_ceil(BLOCK) as u32);
        self.write(PARTITION_START + extent.block, content);
        Extent {
            len: content.len() as u32,
            ..extent
        }
    }

    /// Records the descriptor with the tag identifier `id`.
    pub fn record(&self, at: Extent, id: u16, fields: Fields) {
        self.write(PARTITION_START + at.block, &fields.sealed(id, at.block));
    }

    pub fn file(&mut self, entry: Fields) -> Extent {
        let at = self.reserve(1);
        self.record(at, 261, entry.u32(160, 16 + at.block));
        at
    }

    pub fn directory(&self, at: Extent, parent: Extent, flags: u16, links: &[Link<'_>]) {
        let mut body = Vec::new();
        for &(name, version, icb) in [("/", 1, parent)].iter().chain(links) {
            let (characteristics, name) = match name.strip_suffix('/') {
                Some("") => (10, String::new()),
                Some(name) => (2, format!("\x08{name}")),
                None => (0, format!("\x08{name}")),
            };
            let fid = Fields::new((38 + name.len()).next_multiple_of(4)).u16(16, version);
            let fid = fid
                .put(18, &[characteristics, name.len() as u8])
                .put(20, &icb.long_ad());
            body.extend(fid.put(38, name.as_bytes()).sealed(257, at.block));
        }
        let below = links.iter().filter(|link| link.0.ends_with('/')).count();
        let entry = entry(DIRECTORY, EMBEDDED | flags, body.len(), &body);
        self.record(at, 261, entry.u16(48, 1 + below as u16));
    }

    /// Adds a descriptor of file set `number` (4/14.1), with a new root directory.
    pub fn file_set(&mut self, number: u32, links: &[Link<'_>]) {
        let root = self.reserve(1);
        self.directory(root, root, 0, links);
        self.file_set_at(number, root);
    }

    pub fn file_set_at(&mut self, number: u32, root: Extent) {
        self.file_sets += 1;
        let fields = Fields::new(512).u16(28, 3).u16(30, 3).u32(32, 1).u32(36, 1);
        let fields = fields
            .u32(40, number)
            .u32(44, self.file_sets)
            .put(48, CHARSET);
        let fields = fields.dstring(112, 128, LABEL).put(240, CHARSET);
        let fields = fields.put(400, &root.long_ad()).put(416, DOMAIN);
        self.record(
            Extent {
                block: self.file_sets,
                ..root
            },
            256,
            fields,
        );
    }

    /// Records the volume's descriptors. Only the last member describes the logical volume.
    pub fn finish(self) {
        let [number, size] = self.set;
        for (sector, identifier) in (16..).zip(["BEA01", "NSR03", "TEA01"]) {
            self.write(sector, format!("\0{identifier}\x01").as_bytes());
        }
        let mut free = vec![0u8; PARTITION_BLOCKS as usize / 8];
        for block in self.next_block..PARTITION_BLOCKS {
            free[block as usize / 8] |= 1 << (block % 8);
        }
        let bitmap = Fields::new(24)
            .u32(16, PARTITION_BLOCKS)
            .u32(20, free.len() as u32);
        self.write(PARTITION_START, &bitmap.put(24, &free).sealed(264, 0));

        let primary = Fields::new(512)
            .dstring(24, 32, LABEL)
            .u16(56, number)
            .u16(58, size);
        let primary = primary
            .dstring(72, 128, b"\x080123456789abcdef")
            .put(200, CHARSET);
        let partition = Fields::new(512).u32(16, 1).u16(20, 1).put(24, b"\0+NSR03");
        let partition = partition.u32(64, BLOCK as u32).u32(184, 4);
        let partition = partition
            .u32(188, PARTITION_START)
            .u32(192, PARTITION_BLOCKS);
        let mut sequence = vec![(1, primary), (5, partition)];
        if number == size {
            sequence.push((6, self.logical_volume()));
            self.write(64, &self.integrity().sealed(9, 64));
        }
        sequence.push((8, Fields::new(512)));
        for start in [32, 48] {
            for (sector, (id, fields)) in (start..).zip(sequence.clone()) {
                self.write(sector, &fields.sealed(id, sector));
            }
        }
        let len = 16 * BLOCK as u32;
        let anchor = Fields::new(512)
            .u32(16, len)
            .u32(20, 32)
            .u32(24, len)
            .u32(28, 48);
        for sector in [256, PARTITION_START + PARTITION_BLOCKS] {
            self.write(
                sector,
                &Fields::new(BLOCK)
                    .put(0, &anchor.clone().sealed(2, sector))
                    .0,
            );
        }
    }

    /// 3/10.6, with one type 1 map for each member.
    fn logical_volume(&self) -> Fields {
        let members = self.set[1];
        let map = |member| Fields::new(6).put(0, &[1, 6]).u16(2, member).0;
        let maps: Vec<_> = (1..=members).flat_map(map).collect();
        let file_sets = Extent {
            partition: members - 1,
            block: 1,
            len: self.file_sets * BLOCK as u32,
        };
        let fields = Fields::new(440)
            .u32(16, 2)
            .put(20, CHARSET)
            .dstring(84, 128, LABEL);
        let fields = fields
            .u32(212, BLOCK as u32)
            .put(216, DOMAIN)
            .put(248, &file_sets.long_ad());
        let fields = fields.u32(264, maps.len() as u32).u32(268, members.into());
        fields
            .u32(432, 4 * BLOCK as u32)
            .u32(436, 64)
            .put(440, &maps)
    }

    /// 3/10.10, closed.
    fn integrity(&self) -> Fields {
        let members = usize::from(self.set[1]);
        let tables = [PARTITION_BLOCKS - self.next_block, PARTITION_BLOCKS];
        let tables = tables
            .map(|blocks| blocks.to_le_bytes().repeat(members))
            .concat();
        let fields = Fields::new(80)
            .u32(28, 1)
            .u32(40, 1000)
            .u32(72, members as u32);
        let revisions = 80 + tables.len() + 40;
        fields
            .u32(76, 46)
            .put(80, &tables)
            .put(revisions, &[1, 2].repeat(3))
    }

    fn write(&self, sector: u32, bytes: &[u8]) {
        let at = u64::from(sector) * BLOCK as u64;
        self.file.write_all_at(bytes, at).unwrap();
    }
}
