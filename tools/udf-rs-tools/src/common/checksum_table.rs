// SPDX-License-Identifier: GPL-2.0

//! The checksums of the files of an ISO 9660 volume.
//!
//! Some readers refuse a system use entry that they do not know, so the checksums lie in sectors
//! that nothing points to: a table, and its trailer just before the first path table. A program
//! that adds a session records its path tables elsewhere, and so leaves the table behind.

use super::digest::{Digest, Digester};
use anyhow::{ensure, Context, Result};
use std::collections::BTreeMap;
use udf_core::format::address::DeviceOffset;
use udf_core::format::bytes::{self, Le32, Le64};
use udf_core::iso9660::descriptors::DescriptorSet;
use udf_core::iso9660::layout::SECTOR;
use udf_core::iso9660::Iso;
use zerocopy::IntoBytes;

const MAGIC: &[u8; 16] = b"udf_rs checksums";
const ROW_LEN: usize = 28;
const DAMAGED: &str = "the table of checksums is damaged";

/// The first sector of a file, which is 0 if it is empty, and its size.
pub type Key = (u32, u64);

pub struct ChecksumTable(pub BTreeMap<Key, Digest>);

impl ChecksumTable {
    /// The sectors of a table of `rows` files, with its trailer.
    pub fn sectors(rows: usize) -> u64 {
        (rows as u64 * ROW_LEN as u64).div_ceil(SECTOR) + 1
    }

    /// The [`Self::sectors`] that end before the sector `path_table`.
    pub fn encode(&self, path_table: u32) -> Vec<u8> {
        let mut out = Vec::new();
        for (&(sector, size), digest) in &self.0 {
            out.extend([&sector.to_le_bytes()[..], &size.to_le_bytes(), digest].concat());
        }
        let digest = Digester::of(&out);
        let numbers = [path_table, self.0.len() as u32].map(Le32::from);
        for part in [&[][..], &[MAGIC, numbers.as_bytes(), &digest].concat()] {
            out.extend(part);
            out.resize(out.len().next_multiple_of(SECTOR as usize), 0);
        }
        out
    }

    /// The table of the session that `iso` shows, if it has one.
    pub fn read(iso: &Iso) -> Result<Option<Self>> {
        let device = iso.device();
        let set = DescriptorSet::read(device, iso.options())?;
        let path_table = set.main()?.descriptor.path_table.get();
        let end = u64::from(path_table) * SECTOR;
        if end == 0 || end > device.size() {
            return Ok(None);
        }
        let mut trailer = [0; 40];
        device.read(DeviceOffset(end - SECTOR), &mut trailer)?;
        let number = |at| bytes::load::<Le32>(&trailer, at).map_or(0, Le32::get);
        if !trailer.starts_with(MAGIC) || number(16) != path_table {
            return Ok(None);
        }
        let count = number(20) as usize;
        let start = end.checked_sub(Self::sectors(count) * SECTOR);
        let start = start.context(DAMAGED)?;
        // A row at a time, so that a wrong count takes no memory.
        let mut table = BTreeMap::new();
        let mut digester = Digester::default();
        let mut row = [0; ROW_LEN];
        for offset in (0..).step_by(ROW_LEN).take(count) {
            device.read(DeviceOffset(start + offset), &mut row)?;
            digester.add(offset, &row);
            let sector = bytes::load(&row, 0).map_or(0, Le32::get);
            let key = (sector, bytes::load(&row, 4).map_or(0, Le64::get));
            ensure!(table.keys().next_back() < Some(&key), DAMAGED);
            table.insert(key, bytes::load(&row, 12).unwrap_or_default());
        }
        let digest = digester.finish(count as u64 * ROW_LEN as u64);
        ensure!(trailer.ends_with(&digest), DAMAGED);
        Ok(Some(Self(table)))
    }
}
