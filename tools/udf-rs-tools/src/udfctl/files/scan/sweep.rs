// SPDX-License-Identifier: GPL-2.0

//! One pass over the raw sectors, for the entries and the identifiers that are still there.

use crate::common::overlay::Overlay;
use crate::common::progress::Progress;
use crate::reader::directory::Record;
use std::collections::HashMap;
use std::ops::Range;
use udf_core::device::BlockDevice;
use udf_core::format::address::{BlockSize, DeviceOffset};
use udf_core::format::allocation::AllocationForm;
use udf_core::format::entry::{file_type, icb_flag, Entry};
use udf_core::format::error::Result;
use udf_core::format::identifier::{characteristic, Identifier};
use udf_core::format::tag::{id, Tag};
use udf_core::format::time::Time;

/// Every block starts at a multiple of this.
const SECTOR: usize = 512;
const CHUNK: usize = 1 << 20;
/// No entry and no identifier is longer.
const LONGEST: usize = 4096;

/// A file entry whose CRC holds.
pub struct Hit {
    /// Its byte on the device.
    pub offset: u64,
    /// The block that its tag names, in a partition that is not known yet.
    pub block: u32,
    /// The low half of its unique ID, which is what an identifier repeats.
    pub unique_id: u32,
    pub file_type: u8,
    pub size: u64,
    pub changed: Time,
    /// Whether a name could lead to it, and deleting it has left anything of it.
    pub is_file: bool,
    /// Whether it has file data in its own partition, which then is a physical one.
    pub has_data_beside: bool,
    len: usize,
    blocks_recorded: u64,
}

impl Hit {
    fn parse(offset: u64, raw: &[u8]) -> Option<Self> {
        let block = Tag::peek(raw).ok()?.location.get();
        let view = Entry::parse(raw, block).ok()?;
        let entry = view.entry;
        let (file_type, size) = (entry.icb.file_type, entry.size.get());
        let is_named = matches!(
            file_type,
            4..=7 | 9 | 10 | file_type::SYMLINK | file_type::REAL_TIME
        );
        Some(Self {
            offset,
            block,
            unique_id: entry.unique_id.get() as u32,
            file_type,
            size,
            changed: entry.changed.into(),
            is_file: is_named
                && !entry.icb.has(icb_flag::STREAM)
                && (entry.links.get() > 0 || size > 0),
            has_data_beside: file_type == file_type::REGULAR
                && entry.form() == AllocationForm::Short
                && size > 0,
            len: entry.fixed_len() + view.attributes.len() + view.descriptors.len(),
            blocks_recorded: entry.blocks_recorded.get(),
        })
    }

    pub fn is_directory(&self) -> bool {
        self.file_type == file_type::DIRECTORY
    }

    /// Where its partition starts, if blocks have `size` and lie in a row. It may be negative.
    pub fn base(&self, size: BlockSize) -> Option<i64> {
        let fits = self.len <= size.buffer_len() && size.remainder(self.offset) == 0;
        fits.then(|| self.offset as i64 - size.bytes(self.block) as i64)
    }

    /// Whether its count of blocks speaks for `size`.
    pub fn agrees_with(&self, size: BlockSize) -> bool {
        self.blocks_recorded == size.blocks_for(self.size)
    }
}

/// What an identifier says of the entry that it leads to.
pub struct Mention {
    /// Whether that lies in a virtual or a metadata partition, whose map comes second.
    pub is_mapped: bool,
    pub name: Vec<u8>,
}

#[derive(Default)]
pub struct Sweep {
    /// In the order of the device.
    pub hits: Vec<Hit>,
    /// The offset and the tag identifier of those hits that udf_rs has deleted by clearing that.
    pub defaced: Vec<(u64, u16)>,
    /// By the block and the unique ID of the entry.
    mentions: HashMap<(u32, u32), Mention>,
}

/// The name in `record`, even if that is marked deleted (UDF 2.3.4.2.1).
pub fn name_in(record: &Record) -> Option<Vec<u8>> {
    let mut name = record.name.to_vec();
    match name.first_mut()? {
        compression @ 254 => *compression = 8,
        compression @ 255 => *compression = 16,
        _ => {}
    }
    let record = Record {
        name: &name,
        ..*record
    };
    record.units().map(|_| record.host_name().to_vec())
}

pub type Read<'a> = &'a dyn Fn(DeviceOffset, &mut [u8]) -> Result;

impl Sweep {
    /// Looks through `bytes` of a device. What cannot be read is passed over.
    pub fn run(read: Read, bytes: Range<u64>, progress: &mut Progress) -> Self {
        let mut this = Self::default();
        let mut buffer = Vec::new();
        progress.start_slow(bytes.end - bytes.start, "scanned");
        for start in bytes.clone().step_by(CHUNK) {
            let len = (bytes.end - start).min((CHUNK + LONGEST) as u64) as usize;
            buffer.resize(len, 0);
            if read(DeviceOffset(start), &mut buffer).is_err() {
                for (at, sector) in (start..).step_by(SECTOR).zip(buffer.chunks_mut(SECTOR)) {
                    if read(DeviceOffset(at), sector).is_err() {
                        sector.fill(0);
                    }
                }
            }
            for at in (0..len.min(CHUNK)).step_by(SECTOR) {
                this.look(
                    start + at as u64,
                    &buffer[at..len.min(at + SECTOR + LONGEST)],
                );
            }
            progress.add(len.min(CHUNK) as u64);
        }
        this
    }

    /// Gives the defaced entries their identifiers back, in memory.
    pub fn restore(&self, overlay: &Overlay) {
        for &(offset, id) in &self.defaced {
            let (at, mut sector) = (DeviceOffset(offset), [0; SECTOR]);
            // One that is in an encrypted partition, or fails now, stays lost.
            if overlay.read(at, &mut sector).is_ok() && sector[..2] == [0, 0] {
                sector[..2].copy_from_slice(&id.to_le_bytes());
                let _ = overlay.write(at, &sector);
            }
        }
    }

    /// Takes note of what starts in the first sector of `raw`.
    fn look(&mut self, offset: u64, raw: &[u8]) {
        let sector = &raw[..raw.len().min(SECTOR)];
        if sector == [0; SECTOR] {
            return;
        }
        self.hits.extend(Hit::parse(offset, raw));
        if let [0, 0, 2 | 3, 0, ..] = raw {
            // The tag's checksum tells which it was.
            for id in [id::FILE_ENTRY, id::EXTENDED_FILE_ENTRY] {
                if let Some(hit) = Hit::parse(offset, &[&id.to_le_bytes(), &raw[2..]].concat()) {
                    self.hits.push(hit);
                    self.defaced.push((offset, id));
                }
            }
        }
        let starts = sector.chunks_exact(4).enumerate();
        let starts = starts.filter(|(_, word)| word[..2] == id::FILE_IDENTIFIER.to_le_bytes());
        for (index, _) in starts {
            let Ok((fid, name)) = Identifier::parse(&raw[4 * index..]) else {
                continue;
            };
            let record = Record {
                position: 0,
                fid,
                name,
            };
            let target = fid.icb.address();
            let target = target.filter(|_| !fid.has(characteristic::PARENT));
            if let Some((target, name)) = target.zip(name_in(&record)) {
                let is_mapped = target.partition.0 > 0;
                let key = (target.block.0, fid.icb.unique_id.get());
                self.mentions.insert(key, Mention { is_mapped, name });
            }
        }
    }

    /// What the last identifier that may lead to `hit` says. Before UDF 2.00 it need have no ID.
    pub fn mention(&self, hit: &Hit) -> Option<&Mention> {
        let get = |unique_id| self.mentions.get(&(hit.block, unique_id));
        get(hit.unique_id).or_else(|| get(0))
    }
}
