// SPDX-License-Identifier: GPL-2.0

//! The metadata partition: the content of a file, with a mirror (UDF 2.2.10, 2.2.13).

use super::system_file::SystemFile;
use crate::env::atomic::{AtomicBool, Ordering};
use crate::env::{self, Boxed, Rank, RwLock};
use crate::format::address::{Address, Block, FileBlock, PartitionRef};
use crate::format::bytes::clamp_u32;
use crate::format::entry::file_type;
use crate::format::error::{Error, Result, Structure};
use crate::format::partition_map::MetadataMap;
use crate::volume::Volume;

/// The metadata file and its mirror. If the first is damaged, `main` is the mirror.
pub struct Files {
    /// The copy that is read first.
    pub main: Boxed<SystemFile>,
    /// The other, if both entries are sound.
    pub mirror: Option<Boxed<SystemFile>>,
    /// The length of the partition.
    pub blocks: u32,
}

/// A partition that gathers entries and directories.
pub struct Metadata {
    /// The partition that holds the files.
    pub host: PartitionRef,
    /// The partition map.
    pub map: MetadataMap,
    /// The two files.
    pub files: RwLock<Files>,
    fallback_reported: AtomicBool,
}

impl Metadata {
    #[inline(never)]
    pub(in crate::volume) fn load(
        volume: &Volume,
        host: PartitionRef,
        map: &MetadataMap,
        unread: &mut Option<Error>,
    ) -> Result<Boxed<Self>> {
        let read = |block: u32| {
            let file = SystemFile::read(volume, host.at(Block(block)))?;
            match file.entry.icb.file_type {
                file_type::METADATA | file_type::METADATA_MIRROR => Ok(file),
                _ => Err(Structure::MetadataFile.damaged(block, "wrong file type")),
            }
        };
        let mut read = |block| read(block).inspect_err(|&error| *unread = unread.or(error.if_io()));
        let (main, mirror) = match (read(map.file.get()), read(map.mirror.get())) {
            (Ok(main), Ok(mirror)) => (main, Some(mirror)),
            (Err(error), _) | (_, Err(error)) if !error.calls_for_copy() => return Err(error),
            (Err(error), Ok(mirror)) => {
                if error.is_absent_or_damaged() {
                    volume.report(format_args!("metadata file: {error}; using its mirror"));
                }
                (mirror, None)
            }
            (Ok(main), Err(error)) => {
                if error.is_absent_or_damaged() {
                    volume.report(format_args!("metadata mirror file: {error}"));
                }
                (main, None)
            }
            (Err(error @ Error::Io(_)), Err(_)) | (Err(_), Err(error @ Error::Io(_))) => {
                return Err(error)
            }
            (Err(_), Err(_)) => {
                let why = "neither it nor its mirror can be read";
                return Err(Structure::MetadataFile.damaged(map.file.get(), why));
            }
        };
        let blocks = clamp_u32(volume.block_size().blocks_for(main.entry.size.get()));
        env::boxed(Self {
            host,
            map: *map,
            files: RwLock::new(
                Rank::PartitionMap,
                Files {
                    main,
                    mirror,
                    blocks,
                },
            )?,
            fallback_reported: AtomicBool::new(false),
        })
    }

    /// Whether the mirror has blocks of its own.
    pub fn is_duplicated(&self) -> bool {
        self.map.flags & MetadataMap::DUPLICATE != 0
    }

    /// Whether both files have a sound entry.
    pub fn is_whole(&self) -> bool {
        self.files.read().mirror.is_some()
    }

    pub(in crate::volume) fn blocks(&self) -> u32 {
        self.files.read().blocks
    }

    /// Where the shorter of the two files ends, if they differ in length.
    pub(in crate::volume) fn disputed_from(&self) -> Option<Block> {
        let files = self.files.read();
        let main = files.main.extents.end();
        let mirror = files.mirror.as_ref()?.extents.end();
        (main != mirror).then(|| Block(clamp_u32(main.min(mirror).0)))
    }

    pub(in crate::volume) fn resolve(&self, block: Block, blocks: u32) -> Result<(Address, u32)> {
        let missing = Structure::MetadataFile.damaged(block, "the block is not in the file");
        locate(&self.files.read().main, block, blocks).ok_or(missing)
    }

    /// Where the second copy of `block` is, if there is one.
    pub(in crate::volume) fn resolve_mirror(
        &self,
        block: Block,
        blocks: u32,
    ) -> Option<(Address, u32)> {
        let files = self.files.read();
        let mirror = files.mirror.as_ref().filter(|_| self.is_duplicated())?;
        locate(mirror, block, blocks)
    }

    /// Whether the mirror has had to stand in for a block.
    pub(in crate::volume) fn has_fallen_back(&self) -> bool {
        self.fallback_reported.load(Ordering::Relaxed)
    }

    /// True the first time that it is called.
    pub(in crate::volume) fn first_fallback(&self) -> bool {
        !self.fallback_reported.swap(true, Ordering::Relaxed)
    }
}

fn locate(file: &SystemFile, block: Block, blocks: u32) -> Option<(Address, u32)> {
    let extent = file.extents.from(FileBlock(block.0.into())).ok()?;
    Some((extent.at, extent.len.min(blocks)))
}
