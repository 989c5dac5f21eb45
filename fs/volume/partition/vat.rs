// SPDX-License-Identifier: GPL-2.0

//! The virtual partition and its allocation table (UDF 2.2.8, 2.2.11; UDF 1.50, 2.2.10).

use super::system_file::SystemFile;
use crate::env::{self, Boxed, Device, Rank, RwLock, Vec};
use crate::format::address::{Address, Block, BlockSize, PartitionRef, Sector};
use crate::format::bytes::{self, clamp_u32, Le32};
use crate::format::entry::Entry;
use crate::format::error::{Error, Result, Structure};
use crate::format::partition_map::NO_BLOCK;
use crate::format::vat::{Frame, Layout};
use crate::volume::Volume;
use core::ops::Range;
use zerocopy::IntoBytes;

/// The largest table: 16 million files and directories.
pub(in crate::volume) const MAX_TABLE_BYTES: u64 = 64 << 20;
/// Sectors read at once in the search for the last table.
const SCAN_BATCH: u64 = 256;
/// Sectors without content that the search steps over. A drive is slow to fail on each.
const MAX_UNREADABLE: u32 = 1024;
/// Entries that claim to be a table and are not, before the search gives up.
const MAX_FALSE_TABLES: u32 = 16;

/// One state of the virtual partition.
pub struct Table {
    /// The block of its entry in the host partition.
    pub location: Block,
    /// Its entry, whose unique ID is the highest in use (UDF 3.2.1.1).
    pub entry: Entry,
    /// What else it says.
    pub frame: Frame,
    /// The host block of each virtual block.
    pub blocks: Vec<Le32>,
}

/// A partition that gives write-once media blocks which seem rewritable.
pub struct Vat {
    /// The partition that holds the blocks.
    pub host: PartitionRef,
    /// The last sector that is not blank.
    pub last_recorded: Sector,
    /// The current table.
    pub table: RwLock<Table>,
}

impl Vat {
    /// Finds the last complete table, back from the last recorded sector (UDF 6.11.2).
    /// An I/O error on the way there is left in `unread`.
    #[inline(never)]
    pub(in crate::volume) fn load(
        volume: &Volume,
        host: PartitionRef,
        unread: &mut Option<Error>,
    ) -> Result<Self> {
        let start = volume.map(host.at(Block(0)), 1)?.sector;
        let last = volume.recognised().before_blank;
        let mut found = None;
        let mut last_recorded = None;
        let mut false_tables = 0u32;
        let mut visit = |sector: Sector, bytes: &[u8]| {
            last_recorded.get_or_insert(sector);
            let block = Block(clamp_u32(sector.since(start)));
            if !Entry::parse(bytes, block.0).is_ok_and(|view| Layout::of(&view.entry).is_some()) {
                return Ok(false);
            }
            match Table::read(volume, host.at(block)) {
                Err(error) if error.calls_for_copy() && false_tables < MAX_FALSE_TABLES => {
                    volume.report(format_args!("{error}; looking for an earlier table"));
                    false_tables = false_tables.saturating_add(1);
                    *unread = unread.or(error.if_io());
                }
                table => found = Some(table?),
            }
            Ok(found.is_some())
        };
        let device = volume.medium.device();
        let skipped = scan_back(device, volume.block_size(), start, last, &mut visit)?;
        *unread = unread.or(skipped);
        let missing = Structure::Vat.damaged(last, "none is recorded at or before this sector");
        Ok(Self {
            host,
            last_recorded: last_recorded.unwrap_or(last),
            table: RwLock::new(Rank::PartitionMap, found.ok_or(unread.unwrap_or(missing))?)?,
        })
    }

    pub(in crate::volume) fn blocks(&self) -> u32 {
        clamp_u32(self.table.read().blocks.len())
    }

    pub(in crate::volume) fn resolve(&self, block: Block) -> Result<(Address, u32)> {
        let table = self.table.read();
        match table.blocks.get(block.0 as usize).map(|entry| entry.get()) {
            None | Some(NO_BLOCK) => Err(Structure::Vat.damaged(block, "the block is not mapped")),
            Some(mapped) => Ok((self.host.at(Block(mapped)), 1)),
        }
    }
}

impl Table {
    /// Reads the table whose entry is at `at`.
    pub fn read(volume: &Volume, at: Address) -> Result<Self> {
        let (mut table, file, entries) = Self::read_frame(volume, at)?;
        let count = entries.end.saturating_sub(entries.start) / 4;
        table.blocks = Vec::filled(bytes::clamp_usize(count), Le32::default())?;
        file.read_at(volume, entries.start, table.blocks.as_mut_bytes())?;
        Ok(table)
    }

    /// Reads all of that table but its entries. Also returns its file, and where they are in it.
    pub(in crate::volume) fn read_frame(
        volume: &Volume,
        at: Address,
    ) -> Result<(Self, Boxed<SystemFile>, Range<u64>)> {
        let file = SystemFile::read(volume, at)?;
        let read = |offset, buffer: &mut [u8]| file.read_at(volume, offset, buffer);
        let (frame, entries) = Frame::parse(&file.entry, &file.attributes, at.block, &read)?;
        if file.entry.size.get() > MAX_TABLE_BYTES.min(volume.medium.device().size()) {
            let why = "it is larger than the device or than 64 MiB";
            return Err(Structure::Vat.damaged(at.block, why));
        }
        let table = Self {
            location: at.block,
            entry: file.entry,
            frame,
            blocks: Vec::new(),
        };
        Ok((table, file, entries))
    }
}

/// Shows `visit` each recorded sector from `last` back to `first`, until it returns `true`.
/// Returns the first I/O error that it stepped over.
pub(in crate::volume) fn scan_back(
    device: &Device,
    block_size: BlockSize,
    first: Sector,
    last: Sector,
    visit: &mut dyn FnMut(Sector, &[u8]) -> Result<bool>,
) -> Result<Option<Error>> {
    let len = block_size.buffer_len();
    let blank = Vec::filled(len, 0)?;
    let mut buffer = Vec::filled(len, 0)?;
    let mut unreadable = 0u32;
    let mut skipped = None;
    for (step, sector) in (first.0..=last.0).rev().map(Sector).enumerate() {
        // The first sector nearly always ends the search.
        if step as u64 % SCAN_BATCH == 1 {
            env::check_killed()?;
            let from = Sector(sector.0.saturating_sub(2 * SCAN_BATCH));
            device.prefetch(block_size.offset(from), block_size.bytes(2 * SCAN_BATCH));
        }
        match device.read(block_size.offset(sector), &mut buffer) {
            Err(error) if error.is_unread() && unreadable < MAX_UNREADABLE => {
                skipped = skipped.or(error.if_io());
                unreadable = unreadable.saturating_add(1);
                continue;
            }
            result => result?,
        }
        if *buffer != *blank && visit(sector, &buffer)? {
            break;
        }
    }
    Ok(skipped)
}
