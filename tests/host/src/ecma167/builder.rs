// SPDX-License-Identifier: GPL-2.0

//! Writes a small ECMA-167 volume one structure at a time.

use super::fields::*;
use super::partitions::METADATA_END;
use std::fs::File;
use std::os::unix::fs::FileExt;

/// What holds the entries, if not the first partition itself.
#[derive(Clone, Copy, PartialEq)]
pub enum Overlay {
    None,
    Virtual,
    /// A metadata partition whose mirror shares its blocks.
    Metadata,
    /// A metadata partition whose mirror has blocks of its own.
    Mirrored,
}

#[derive(Clone, Copy)]
pub struct Plan {
    pub block: u32,
    pub revision: u16,
    pub overlay: Overlay,
    pub sparable: bool,
    /// Whether there is a second, read-only partition.
    pub archive: bool,
    /// The sequence number, and the size of the set. Each member has one partition.
    pub set: [u16; 2],
    /// The first sector of the session.
    pub session: u32,
    /// The length of the first partition.
    pub blocks: u32,
}

pub const PLAIN: Plan = Plan {
    block: 2048,
    revision: 0x201,
    overlay: Overlay::None,
    sparable: false,
    archive: false,
    set: [1, 1],
    session: 0,
    blocks: 2048,
};

/// The space bitmap is in block 0, and the file set descriptors follow it.
const FIRST_FREE_BLOCK: u32 = 8;

pub struct Volume {
    pub plan: Plan,
    pub(super) file: File,
    /// The sector of the first partition.
    pub(super) start: u32,
    /// The first free block of each partition.
    pub(super) next_block: [u32; 4],
    pub(super) file_sets: u32,
    pub(super) vat: Vec<u32>,
    pub(super) last_vat: u32,
}

impl Volume {
    pub fn new(file: File, plan: Plan) -> Self {
        let mut next_block = [FIRST_FREE_BLOCK; 4];
        if matches!(plan.overlay, Overlay::Metadata | Overlay::Mirrored) {
            next_block[0] = METADATA_END;
        }
        Self {
            plan,
            file,
            start: plan.session + super::descriptors::PARTITION,
            next_block,
            file_sets: 0,
            vat: Vec::new(),
            last_vat: u32::MAX,
        }
    }

    /// The reference of the partition that holds file content.
    pub fn data_partition(&self) -> u16 {
        self.plan.set[0] - 1
    }

    pub fn entry_partition(&self) -> u16 {
        self.data_partition() + u16::from(self.plan.overlay != Overlay::None)
    }

    /// The read-only partition, or else the one for content.
    pub fn archive_partition(&self) -> u16 {
        if self.plan.archive {
            self.entry_partition() + 1
        } else {
            self.data_partition()
        }
    }

    pub fn allocate(&mut self, partition: u16, len: u32) -> Extent {
        let next = &mut self.next_block[usize::from(partition)];
        let block = std::mem::replace(next, *next + len.div_ceil(self.plan.block));
        Extent {
            partition,
            block,
            len,
        }
    }

    /// Blocks for entries.
    pub fn reserve(&mut self, blocks: u32) -> Extent {
        self.allocate(self.entry_partition(), blocks * self.plan.block)
    }

    pub fn data(&mut self, content: &[u8]) -> Extent {
        self.data_in(self.data_partition(), content)
    }

    pub fn data_in(&mut self, partition: u16, content: &[u8]) -> Extent {
        let extent = self.allocate(partition, content.len() as u32);
        self.write(extent, content);
        extent
    }

    pub fn seal(&self, fields: Fields, location: u32) -> Vec<u8> {
        fields.sealed(2 + u16::from(self.plan.revision >= 0x200), location)
    }

    pub fn record(&mut self, at: Extent, fields: Fields) {
        self.write(at, &self.seal(fields, at.block));
    }

    /// Records the entry of a new file.
    pub fn file(&mut self, entry: Fields) -> Extent {
        let at = self.reserve(1);
        let unique_id = if entry.0[0] == 5 { 160 } else { 200 };
        self.record(at, entry.u32(unique_id, 16 + at.block));
        at
    }

    /// An attribute space (4/9.1) for the next block that [`Self::reserve`] gives.
    pub fn attribute_space(&mut self, attributes: &[u8]) -> Vec<u8> {
        let header = Fields::tagged(262, 24).u64(16, u64::MAX);
        let location = self.reserve(0).block;
        [&self.seal(header, location), attributes].concat()
    }

    /// The entry of a file made of `extents`, with at most `per_list` of them in each block.
    pub fn extents(&mut self, file_type: u8, extents: &[Extent], per_list: usize) -> Fields {
        let is_near = |e: &Extent| e.len & HOLE != 0 || e.partition == self.entry_partition();
        let (form, encode): (_, fn(Extent) -> Vec<u8>) = if extents.iter().all(is_near) {
            (SHORT, Extent::short_ad)
        } else {
            (LONG, Extent::long_ad)
        };
        let mut list = Vec::new();
        for part in extents.chunks(per_list).rev() {
            let next = (!list.is_empty()).then(|| {
                let at = self.reserve(1);
                let header = Fields::tagged(258, 24).u32(20, list.len() as u32);
                self.record(at, header.put(24, &list));
                at.with_len(CONTINUATION | at.len)
            });
            list = part.iter().copied().chain(next).flat_map(encode).collect();
        }
        let size = extents.iter().map(|e| (e.len & !CONTINUATION) as usize);
        let recorded = extents.iter().filter(|e| e.len < UNRECORDED);
        let blocks = recorded.map(|e| e.len.div_ceil(self.plan.block)).sum();
        entry(file_type, form, size.sum(), &list).u32(64, blocks)
    }

    /// Records a directory. Returns where its identifiers are: `at`, if they fit there.
    pub fn directory(&mut self, at: Extent, parent: Extent, flags: u16, links: &[Link]) -> Extent {
        let mut up = link("/", parent).flagged(Link::PARENT);
        up.name.clear();
        let all: Vec<_> = [&up].into_iter().chain(links).map(Link::fields).collect();
        let len: u32 = all.iter().map(|fields| fields.0.len() as u32).sum();
        let fits = 176 + len <= self.plan.block;
        let place = match (fits, self.plan.overlay) {
            (true, _) => at,
            (_, Overlay::Virtual) => self.allocate(self.data_partition(), len),
            _ => self.allocate(self.entry_partition(), len),
        };
        let mut body = Vec::new();
        for fields in all {
            body.extend(self.seal(fields, place.block + body.len() as u32 / self.plan.block));
        }
        let entry = if fits {
            entry(DIRECTORY, EMBEDDED | flags, body.len(), &body)
        } else {
            self.write(place, &body);
            self.extents(DIRECTORY, &[place], 1)
        };
        let below = links
            .iter()
            .filter(|l| l.characteristics == Link::DIRECTORY);
        self.record(at, entry.u16(48, 1 + below.count() as u16));
        place
    }

    /// Adds a descriptor of file set `number`, with a new root directory.
    pub fn file_set(&mut self, number: u32, links: &[Link]) {
        let root = self.reserve(1);
        self.directory(root, root, 0, links);
        self.file_set_at(number, root);
    }

    /// Adds a file set descriptor (4/14.1).
    pub fn file_set_at(&mut self, number: u32, root: Extent) {
        self.file_sets += 1;
        let fields = Fields::tagged(256, 512).u16(28, 3).u16(30, 3);
        let fields = fields.u32(32, 1).u32(36, 1).u32(40, number);
        let fields = fields.u32(44, self.file_sets).put(48, CHARSET);
        let fields = fields.dstring(112, 128, "Sample").put(240, CHARSET);
        let fields = fields.put(400, &root.long_ad());
        let fields = fields.entity(416, DOMAIN, self.plan.revision);
        self.record(self.file_set_descriptor(self.file_sets), fields);
    }

    /// The place of the descriptor with this ordinal, from 1.
    pub fn file_set_descriptor(&self, block: u32) -> Extent {
        Extent {
            partition: self.entry_partition(),
            block,
            len: self.plan.block,
        }
    }

    pub fn write_sector(&self, sector: u32, bytes: &[u8]) {
        let mut padded = bytes.to_vec();
        padded.resize(bytes.len().next_multiple_of(self.plan.block as usize), 0);
        let at = self.offset(sector);
        self.file.write_all_at(&padded, at).unwrap();
    }

    pub fn record_sector(&self, sector: u32, fields: Fields) {
        self.write_sector(sector, &self.seal(fields, sector));
    }

    /// The descriptor at `sector`, as far as its CRC goes.
    pub fn descriptor(&self, sector: u32) -> Fields {
        let mut tag = [0; 16];
        let at = self.offset(sector);
        self.file.read_exact_at(&mut tag, at).unwrap();
        let mut fields = Fields::new(16 + usize::from(u16::from_le_bytes([tag[10], tag[11]])));
        self.file.read_exact_at(&mut fields.0, at).unwrap();
        fields
    }

    /// Changes the descriptor at `sector`, and keeps its tag sound.
    pub fn amend(&self, sector: u32, change: impl FnOnce(Fields) -> Fields) {
        let fields = self.descriptor(sector);
        let location = u32::from_le_bytes(fields.0[12..16].try_into().unwrap());
        self.write_sector(sector, &self.seal(change(fields), location));
    }

    /// Flips a byte of `sector`.
    pub fn flip(&self, sector: u32, byte: u64) {
        let mut value = [0];
        let at = self.offset(sector) + byte;
        self.file.read_exact_at(&mut value, at).unwrap();
        self.file.write_all_at(&[!value[0]], at).unwrap();
    }

    /// Makes the CRC of the descriptor at `sector` wrong.
    pub fn spoil(&self, sector: u32) {
        self.flip(sector, 17);
    }

    pub fn blank(&self, sector: u32) {
        self.write_sector(sector, &[0]);
    }

    /// The number of sectors in the image.
    pub fn sectors(&self) -> u32 {
        (self.file.metadata().unwrap().len() / u64::from(self.plan.block)) as u32
    }

    pub fn set_sectors(&self, sectors: u32) {
        self.file.set_len(self.offset(sectors)).unwrap();
    }

    /// A builder for another session of the same image.
    pub fn another(&self, plan: Plan) -> Self {
        Self::new(self.file.try_clone().unwrap(), plan)
    }

    pub(super) fn offset(&self, sector: u32) -> u64 {
        u64::from(sector) * u64::from(self.plan.block)
    }
}

pub(super) const DOMAIN: &str = "*OSTA UDF Compliant";
pub(super) const CHARSET: &[u8] = b"\0OSTA Compressed Unicode";
