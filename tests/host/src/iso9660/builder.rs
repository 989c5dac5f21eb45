// SPDX-License-Identifier: GPL-2.0

//! Writes ECMA-119 structures byte by byte, without the reader's definitions.
//!
//! The volumes have no path tables, which neither this driver nor isofs needs.

use std::fs::File;
use std::os::unix::fs::FileExt;

pub const SECTOR: usize = 2048;
pub const HIDDEN: u8 = 1;
pub const DIRECTORY: u8 = 2;
pub const ASSOCIATED: u8 = 4;
pub const PROTECTED: u8 = 16;
pub const CONTINUED: u8 = 128;

pub fn both16(value: u16) -> Vec<u8> {
    [value.to_le_bytes(), value.to_be_bytes()].concat()
}

pub fn both32(values: &[u32]) -> Vec<u8> {
    let both = |value: &u32| [value.to_le_bytes(), value.to_be_bytes()].concat();
    values.iter().flat_map(both).collect()
}

/// A system use entry.
pub fn entry(signature: &str, body: &[u8]) -> Vec<u8> {
    [signature.as_bytes(), &[body.len() as u8 + 4, 1], body].concat()
}

/// The Rock Ridge entries for a name and a mode.
pub fn posix(name: &str, mode: u32) -> Vec<u8> {
    let name = entry("NM", &[b"\0", name.as_bytes()].concat());
    [entry("PX", &both32(&[mode, 1, 11, 22])), name].concat()
}

/// A directory record (9.1).
#[derive(Clone, Default)]
pub struct Record {
    pub identifier: Vec<u8>,
    pub extent: u32,
    pub len: u32,
    pub flags: u8,
    pub attribute_blocks: u8,
    pub unit_and_gap: [u8; 2],
    /// The member of the volume set, counted from 0.
    pub member: u16,
    pub system_use: Vec<u8>,
}

impl Record {
    pub fn named(&self, identifier: &str) -> Self {
        let identifier = identifier.into();
        Self {
            identifier,
            ..self.clone()
        }
    }

    pub fn flagged(mut self, flags: u8) -> Self {
        self.flags |= flags;
        self
    }

    pub fn with(mut self, system_use: &[u8]) -> Self {
        self.system_use.extend(system_use);
        self
    }

    fn bytes(&self, high_sierra: bool) -> Vec<u8> {
        let mut bytes = vec![0, self.attribute_blocks];
        bytes.extend(both32(&[self.extent, self.len]));
        // 2001-09-09 01:46:40 UTC, which is second 1000000000, in a zone two hours east.
        bytes.extend(if high_sierra {
            [101, 9, 9, 1, 46, 40, self.flags, 0]
        } else {
            [101, 9, 9, 3, 46, 40, 8, self.flags]
        });
        bytes.extend(self.unit_and_gap);
        bytes.extend(both16(self.member + 1));
        bytes.push(self.identifier.len() as u8);
        for field in [&self.identifier, &self.system_use] {
            bytes.extend(field);
            bytes.resize(bytes.len().next_multiple_of(2), 0);
        }
        bytes[0] = bytes.len().try_into().unwrap();
        bytes
    }
}

/// A volume that is being written.
pub struct Volume {
    file: File,
    pub block: usize,
    /// The size of the volume set, and this volume's sequence number.
    pub set: [u16; 2],
    /// Whether it is recorded in the format from which ISO 9660 was made.
    pub high_sierra: bool,
    next_block: u32,
    /// The type, version and root of each descriptor.
    descriptors: Vec<(u8, u8, Record)>,
}

impl Volume {
    pub fn new(file: File, block: usize) -> Self {
        Self {
            file,
            block,
            set: [1, 1],
            high_sierra: false,
            next_block: (24 * SECTOR / block) as u32,
            descriptors: Vec::new(),
        }
    }

    pub fn write(&self, block: u32, bytes: &[u8]) {
        let at = u64::from(block) * self.block as u64;
        self.file.write_all_at(bytes, at).unwrap();
    }

    /// A record for `len` bytes of new space.
    pub fn reserve(&mut self, identifier: &str, len: u32) -> Record {
        let extent = self.next_block;
        self.next_block += len.div_ceil(self.block as u32);
        Record {
            identifier: identifier.into(),
            extent,
            len,
            member: self.set[1] - 1,
            ..Record::default()
        }
    }

    pub fn file(&mut self, identifier: &str, content: &[u8]) -> Record {
        let record = self.reserve(identifier, content.len() as u32);
        self.write(record.extent, content);
        record
    }

    /// Space for a directory, which [`Self::fill`] then records.
    pub fn directory(&mut self, identifier: &str, sectors: usize) -> Record {
        self.align();
        let record = self.reserve(identifier, (sectors * SECTOR) as u32);
        record.flagged(DIRECTORY)
    }

    /// Records `directory`. Its system use field goes into its own first record.
    pub fn fill(&self, directory: &Record, parent: &Record, children: &[Record]) {
        let mut own = [directory.named("\0"), parent.named("\x01")];
        own[1].system_use.clear();
        let mut bytes = Vec::new();
        for record in own
            .iter()
            .chain(children)
            .map(|record| record.bytes(self.high_sierra))
        {
            if bytes.len() % SECTOR + record.len() > SECTOR {
                bytes.resize(bytes.len().next_multiple_of(SECTOR), 0);
            }
            bytes.extend(record);
        }
        assert!(bytes.len() <= directory.len as usize);
        let start = directory.extent + u32::from(directory.attribute_blocks);
        self.write(start, &bytes);
    }

    /// Space for a root directory that declares Rock Ridge.
    pub fn rock_ridge_root(&mut self) -> Record {
        let root = self.directory("", 1).with(&entry("SP", &[0xbe, 0xef, 0]));
        root.with(&entry("PX", &both32(&[0o40755, 2, 0, 0])))
            .with(&entry("ER", b"\x0a\0\0\x01RRIP_1991A"))
    }

    /// Adds a supplementary (version 1) or enhanced (version 2) hierarchy.
    pub fn supplement(&mut self, version: u8, children: &[Record]) {
        let root = self.directory("", 1);
        self.fill(&root, &root, children);
        self.descriptors.push((2, version, root));
    }

    /// Records the primary hierarchy's `root` and the descriptor set.
    pub fn finish(mut self, root: &Record, children: &[Record]) {
        self.fill(root, root, children);
        self.align();
        self.descriptors.insert(0, (1, 1, root.clone()));
        self.descriptors.push((255, 1, Record::default()));
        for (index, (kind, version, root)) in self.descriptors.iter().enumerate() {
            let mut sector = [0; SECTOR];
            let mut put = |at: usize, bytes: &[u8]| {
                let shift = if at < 156 { 8 } else { 24 };
                let at = if self.high_sierra { at + shift } else { at };
                sector[at..][..bytes.len()].copy_from_slice(bytes)
            };
            let standard = if self.high_sierra { b"CDROM" } else { b"CD001" };
            put(0, &[&[*kind], &standard[..], &[*version]].concat());
            if *kind != 255 {
                let mut root = root.named("\0");
                root.system_use.clear();
                put(8, format!("{:32}{:32}", "", "SAMPLE").as_bytes());
                put(80, &both32(&[self.next_block]));
                let numbers = [self.set[0], self.set[1], self.block as u16];
                put(120, &numbers.map(both16).concat());
                put(156, &root.bytes(self.high_sierra));
                put(190, format!("{:623}", "SET").as_bytes());
                put(881, &[*version]);
            }
            self.write(((16 + index) * SECTOR / self.block) as u32, &sector);
        }
        let len = u64::from(self.next_block) * self.block as u64;
        self.file.set_len(len).unwrap();
    }

    /// As [`Self::finish`], with a new root.
    pub fn finish_with(mut self, children: &[Record]) {
        let root = self.directory("", 2);
        self.finish(&root, children);
    }

    fn align(&mut self) {
        let per_sector = (SECTOR / self.block) as u32;
        self.next_block = self.next_block.next_multiple_of(per_sector);
    }
}
