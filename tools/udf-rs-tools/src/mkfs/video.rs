// SPDX-License-Identifier: GPL-2.0

//! What players ask of a DVD-Video disc (UDF 6.9.1).

use super::extents::longest;

use super::source::{Kind, NodeId, Opener, Source, ROOT};

use anyhow::{bail, ensure, Context, Result};
use std::collections::BTreeMap;
use std::fs::File;

use std::os::unix::fs::FileExt;

use udf_core::format::address::BlockSize;

const SECTOR: BlockSize = BlockSize::OPTICAL;

/// Byte offsets of big-endian fields in an IFO file. Sectors count from the start of that file.
mod ifo {
    pub const LAST_SECTOR_OF_SET: u64 = 0x0c;
    pub const LAST_SECTOR_OF_IFO: u64 = 0x1c;
    pub const TITLE_SETS: u64 = 0x3e;
    pub const MENU_SECTOR: u64 = 0xc0;
    /// In a title set, its first title; in the manager, the table of titles.
    pub const TITLES_SECTOR: u64 = 0xc4;
}

/// The files of `VIDEO_TS` with their sectors from the first one on, in ascending order.
///
/// A player finds `VIDEO_TS.IFO` by name and the rest by the sector numbers in the IFO files, so
/// every file must lie where those say.
pub fn pin_dvd_files(source: &Source) -> Result<Vec<(NodeId, u64)>> {
    let directory = source.find(ROOT, "VIDEO_TS");
    let directory = directory.filter(|&node| source.nodes[node].is_directory());
    let missing = || {
        format!(
            "{}: DVD-Video needs a directory VIDEO_TS here",
            source.path(ROOT)
        )
    };
    let mut disc = Disc {
        source,
        directory: directory.with_context(missing)?,
        pinned: Vec::new(),
        end: 0,
    };
    disc.check_files()?;
    let manager = disc.pin_set("VIDEO_TS", None, 0)?;
    let starts = manager.title_set_starts()?;
    for set in 1..=manager.field::<2>(ifo::TITLE_SETS)? {
        let start = starts.get(&set).copied().unwrap_or(disc.end);
        disc.pin_set(&format!("VTS_{set:02}_0"), Some(set), start)?;
    }
    Ok(disc.pinned)
}

struct Disc<'a> {
    source: &'a Source,
    directory: NodeId,
    pinned: Vec<(NodeId, u64)>,
    /// The sector after the last pinned file.
    end: u64,
}

impl Disc<'_> {
    fn check_files(&self) -> Result<()> {
        let source = self.source;
        for link in &source.links[source.nodes[self.directory].children()] {
            let fault = match source.nodes[link.node].kind {
                Kind::File(size) if size > longest(SECTOR, 1) => "it must be smaller than 1 GiB",
                Kind::File(_) if link.name.is_ascii() => continue,
                Kind::File(_) => "its name must be ASCII",
                _ => "it must be a regular file",
            };
            bail!("{}: for DVD-Video {fault}", source.path(link.node));
        }
        Ok(())
    }

    fn required(&self, name: &str) -> Result<NodeId> {
        let node = self.source.find(self.directory, name);
        let missing = || {
            format!(
                "{}/{name}: DVD-Video needs this file",
                self.source.path(self.directory)
            )
        };
        node.with_context(missing)
    }

    /// Pins the manager or title set `set`, whose IFO file is `stem` and lies at `start`.
    fn pin_set(&mut self, stem: &str, set: Option<u64>, start: u64) -> Result<Information> {
        let node = self.required(&format!("{stem}.IFO"))?;
        let magic = set.map_or(b"DVDVIDEO-VMG", |_| b"DVDVIDEO-VTS");
        let information = Information::open(self.source, node, magic)?;
        self.pin(node, start)?;
        let menu = information.field::<4>(ifo::MENU_SECTOR)?;
        if menu != 0 {
            self.pin(self.required(&format!("{stem}.VOB"))?, start + menu)?;
        }
        if let Some(set) = set {
            let first = self.required(&format!("VTS_{set:02}_1.VOB"))?;
            self.pin(first, start + information.field::<4>(ifo::TITLES_SECTOR)?)?;
            for part in 2..=9 {
                match self
                    .source
                    .find(self.directory, &format!("VTS_{set:02}_{part}.VOB"))
                {
                    Some(node) => self.pin(node, self.end)?,
                    None => break,
                }
            }
        }
        // The backup is as long as the IFO file, and ends the set.
        let last = information.field::<4>(ifo::LAST_SECTOR_OF_SET)?;
        let backup = last.saturating_sub(information.field::<4>(ifo::LAST_SECTOR_OF_IFO)?);
        self.pin(self.required(&format!("{stem}.BUP"))?, start + backup)?;
        Ok(information)
    }

    fn pin(&mut self, node: NodeId, sector: u64) -> Result<()> {
        /// More than a dual-layer disc holds.
        const LIMIT: u64 = 1 << 23;
        let path = self.source.path(node);
        ensure!(
            sector >= self.end,
            "{path}: the IFO files put it at sector {sector}, but the file before it ends at {}",
            self.end
        );
        ensure!(
            sector < LIMIT,
            "{path}: the IFO files put it past the end of any DVD"
        );
        if let Kind::File(size @ 1..) = self.source.nodes[node].kind {
            self.pinned.push((node, sector));
            self.end = sector + SECTOR.blocks_for(size);
        }
        Ok(())
    }
}

/// An open IFO file.
struct Information {
    path: String,
    file: File,
}

impl Information {
    fn open(source: &Source, node: NodeId, magic: &[u8; 12]) -> Result<Self> {
        let path = source.path(node);
        let file = Opener::new(source)
            .open(node)
            .with_context(|| path.clone())?;
        let this = Self { path, file };
        ensure!(
            this.bytes(0)? == *magic,
            "{}: not a DVD-Video IFO file",
            this.path
        );
        Ok(this)
    }

    fn bytes<const N: usize>(&self, at: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        let read = self.file.read_exact_at(&mut bytes, at);
        read.with_context(|| format!("{}: cannot read the field at byte {at}", self.path))?;
        Ok(bytes)
    }

    fn field<const N: usize>(&self, at: u64) -> Result<u64> {
        let bytes = self.bytes::<N>(at)?.into_iter();
        Ok(bytes.fold(0, |sum, byte| sum << 8 | u64::from(byte)))
    }

    /// The first sector of each title set, from the manager's table of titles.
    fn title_set_starts(&self) -> Result<BTreeMap<u64, u64>> {
        let table = SECTOR.bytes(self.field::<4>(ifo::TITLES_SECTOR)?);
        let titles = (0..self.field::<2>(table)?).map(|title| table + 8 + 12 * title);
        titles
            .map(|at| Ok((self.field::<1>(at + 6)?, self.field::<4>(at + 8)?)))
            .collect()
    }
}
