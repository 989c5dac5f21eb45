// SPDX-License-Identifier: GPL-2.0

//! Booting a PC from a disc: the boot record and the catalogue of El Torito 1.0 (UEFI 13.3.2.1).

use crate::common::boot_info::{has_table, GRUB_ADDRESS, PRIMARY_DESCRIPTOR, TABLE};
use crate::common::lists;
use crate::common::text::escape;
use crate::mkfs::options::Options;
use crate::mkfs::plan::Plan;
use crate::mkfs::selection::names;
use crate::mkfs::source::{Kind, NodeId, Opener, Source, ROOT};
use crate::mkfs::warnings::Warnings;
use anyhow::{bail, ensure, Context, Result};
use std::os::unix::fs::FileExt;
use udf_core::format::bytes::Le32;
use udf_core::iso9660::layout::SECTOR;
use zerocopy::IntoBytes;

/// A BIOS counts what it loads in sectors of this size.
pub const VIRTUAL_SECTOR: u64 = 512;
/// The images that a BIOS shows as a floppy disk, in the order of their media types.
const FLOPPIES: [u64; 3] = [1200 << 10, 1440 << 10, 2880 << 10];
/// A program without a boot information table is loaded whole, up to this size.
const MOST_LOADED: u64 = 32 << 10;
/// The BIOS image is held in memory.
const LARGEST_BIOS_IMAGE: u64 = 16 << 20;

const PLATFORM_BIOS: u8 = 0;
const PLATFORM_EFI: u8 = 0xef;

/// What a BIOS image is, as far as its bytes tell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Loader {
    Isolinux,
    Grub,
    /// Another program with a boot information table.
    Informed,
    Plain,
    /// With its media type.
    Floppy(u8),
}

pub struct BiosImage {
    pub node: NodeId,
    pub loader: Loader,
    content: Vec<u8>,
}

pub struct ElTorito {
    pub bios: Option<BiosImage>,
    /// The FAT image, and its size.
    pub efi: Option<(NodeId, u64)>,
    pub is_hybrid: bool,
}

impl Loader {
    fn of(image: &[u8]) -> Self {
        const JUMPS: [u8; 4] = [0xe8, 0xe9, 0xea, 0xeb];
        let holds =
            |at: usize, magic: &[u8]| image.get(at..).is_some_and(|it| it.starts_with(magic));
        let size = image.len() as u64;
        if let Some(index) = FLOPPIES.iter().position(|&floppy| floppy == size) {
            return Self::Floppy(index as u8 + 1);
        }
        // A table would overwrite the code of a program that does not jump over a blank one.
        let has_room = holds(TABLE.start, &[0; TABLE.end - TABLE.start])
            && image[..TABLE.start].iter().any(|it| JUMPS.contains(it));
        match () {
            () if holds(TABLE.end, b"\xfb\xc0\x78\x70") => Self::Isolinux,
            () if !has_room && !has_table(image, size) => Self::Plain,
            // The segment to which its rest is loaded.
            () if holds(GRUB_ADDRESS.end + 2, b"\x20\x08") => Self::Grub,
            () => Self::Informed,
        }
    }
}

impl BiosImage {
    /// The virtual sectors that the BIOS loads.
    pub fn loaded_sectors(&self) -> u16 {
        let size = self.content.len() as u64;
        let loaded = match self.loader {
            Loader::Floppy(_) => VIRTUAL_SECTOR,
            Loader::Plain if size <= MOST_LOADED => size,
            _ => SECTOR,
        };
        loaded.div_ceil(VIRTUAL_SECTOR) as u16
    }
}

/// The regular file that `path` names in the tree, and its size.
fn find(source: &Source, options: &Options, path: &str) -> Result<(NodeId, u64)> {
    let look_up = |path| {
        let mut names = names(path).ok()?.into_iter();
        names.try_fold(ROOT, |directory, name| source.find(directory, name))
    };
    let folder = options.content.from.as_deref();
    let node = look_up(path).or_else(|| look_up(lists::below(path, folder?)?));
    let node = node.context("the volume has no such file: give its path from the volume's root")?;
    match source.nodes[node].kind {
        Kind::File(0) => bail!("the file is empty"),
        Kind::File(size) => Ok((node, size)),
        _ => bail!("it is not a regular file"),
    }
}

fn read_start(source: &Source, node: NodeId, len: u64) -> Result<Vec<u8>> {
    let mut bytes = vec![0; len as usize];
    let file = Opener::new(source).open(node)?;
    file.read_exact_at(&mut bytes, 0)?;
    Ok(bytes)
}

fn bios_image(source: &Source, options: &Options, path: &str) -> Result<BiosImage> {
    let (node, size) = find(source, options, path)?;
    ensure!(
        size <= LARGEST_BIOS_IMAGE,
        "it is too large for a boot loader"
    );
    let content = read_start(source, node, size)?;
    let loader = Loader::of(&content);
    ensure!(
        !(options.boot.hybrid && matches!(loader, Loader::Floppy(_))),
        "the image of a floppy disk boots only from a disc: leave out --hybrid"
    );
    Ok(BiosImage {
        node,
        loader,
        content,
    })
}

fn efi_image(source: &Source, options: &Options, path: &str) -> Result<(NodeId, u64)> {
    let (node, size) = find(source, options, path)?;
    let head = read_start(source, node, size.min(VIRTUAL_SECTOR))?;
    ensure!(
        !head.starts_with(b"MZ"),
        "it is an EFI program, and firmware needs the image of a FAT file system that holds it \
         as EFI/BOOT/BOOTX64.EFI: make one with mformat and mcopy"
    );
    ensure!(
        matches!(head[0], 0xe9 | 0xeb) && head.get(510..) == Some(b"\x55\xaa"),
        "it is not the image of a FAT file system"
    );
    Ok((node, size))
}

/// An entry of the catalogue. The BIOS loads at its usual segment.
fn entry(media: u8, count: u16, sector: u64) -> Vec<u8> {
    const BOOTABLE: u8 = 0x88;
    let mut entry = vec![BOOTABLE, media, 0, 0, 0, 0];
    entry.extend(count.to_le_bytes());
    entry.extend((sector as u32).to_le_bytes());
    entry.resize(32, 0);
    entry
}

impl ElTorito {
    pub fn new(
        options: &Options,
        source: &Source,
        warnings: &mut Warnings,
    ) -> Result<Option<Self>> {
        let boot = &options.boot;
        let bios = boot.boot_bios.as_deref().map(|path| {
            let image = bios_image(source, options, path);
            image.with_context(|| format!("--boot-bios {}", escape(path)))
        });
        let efi = boot.boot_efi.as_deref().map(|path| {
            let image = efi_image(source, options, path);
            image.with_context(|| format!("--boot-efi {}", escape(path)))
        });
        let this = Self {
            bios: bios.transpose()?,
            efi: efi.transpose()?,
            is_hybrid: boot.hybrid,
        };
        let is_unknown = |it: &&BiosImage| !matches!(it.loader, Loader::Isolinux | Loader::Grub);
        if let Some(bios) = this
            .bios
            .as_ref()
            .filter(is_unknown)
            .filter(|_| boot.hybrid)
        {
            let message = "it is neither ISOLINUX nor GRUB, so it boots from a stick only if it \
                           can read sectors of 512 bytes";
            warnings.add(message, || source.path(bios.node));
        }
        Ok(Some(this).filter(|_| boot.has_el_torito()))
    }

    /// Adds the images to the `pinned` files, since old firmware reaches only the start of a disc.
    pub fn pin(&self, source: &Source, pinned: &mut Vec<(NodeId, u64)>) {
        let end = |&(node, start): &(NodeId, u64)| match source.nodes[node].kind {
            Kind::File(size) => start + size.div_ceil(SECTOR),
            _ => start,
        };
        let bios = self.bios.iter().map(|bios| bios.node);
        for node in bios.chain(self.efi.map(|efi| efi.0)) {
            if pinned.iter().all(|pin| pin.0 != node) {
                pinned.push((node, pinned.last().map_or(0, end)));
            }
        }
    }

    /// What is recorded for `node`, if it is the BIOS image.
    pub fn content(&self, plan: &Plan, node: NodeId) -> Option<Vec<u8>> {
        let bios = self.bios.as_ref().filter(|bios| bios.node == node)?;
        let mut content = bios.content.clone();
        let sector = plan.sector(node);
        if bios.loader == Loader::Grub && self.is_hybrid {
            let rest = (sector + 1) * (SECTOR / VIRTUAL_SECTOR) + 1;
            content[GRUB_ADDRESS].copy_from_slice(&rest.to_le_bytes());
        }
        if !matches!(bios.loader, Loader::Plain | Loader::Floppy(_)) {
            let sum = content[TABLE.end..].chunks(4).fold(0u32, |sum, bytes| {
                let word = bytes.iter().rfold(0, |word, &it| word << 8 | u32::from(it));
                sum.wrapping_add(word)
            });
            let table = [PRIMARY_DESCRIPTOR, sector as u32, content.len() as u32, sum];
            content[TABLE].fill(0);
            content[TABLE][..16].copy_from_slice(table.map(Le32::from).as_bytes());
        }
        Some(content)
    }

    /// The boot record (ECMA-119 8.2) for a catalogue at `sector`.
    pub fn boot_record(sector: u64) -> Vec<u8> {
        let mut record = b"\0CD001\x01EL TORITO SPECIFICATION".to_vec();
        record.resize(71, 0);
        record.extend((sector as u32).to_le_bytes());
        record
    }

    pub fn catalogue(&self, plan: &Plan) -> Vec<u8> {
        const FINAL_SECTION: u8 = 0x91;
        let bios = self.bios.iter().map(|bios| {
            let media = match bios.loader {
                Loader::Floppy(media) => media,
                _ => 0,
            };
            let entry = entry(media, bios.loaded_sectors(), plan.sector(bios.node));
            (PLATFORM_BIOS, entry)
        });
        let efi = self.efi.map(|(node, size)| {
            // With a count of 0, the image may reach the end of the disc.
            let count = u16::try_from(size.div_ceil(VIRTUAL_SECTOR)).unwrap_or(0);
            (PLATFORM_EFI, entry(0, count, plan.sector(node)))
        });
        let mut catalogue = Vec::new();
        for (platform, entry) in bios.chain(efi) {
            let mut head = [0; 32];
            if catalogue.is_empty() {
                // The words of the validation entry add up to 0.
                let [first, key] = [u16::from_le_bytes([1, platform]), 0xaa55];
                let checksum = first.wrapping_add(key).wrapping_neg();
                head[..2].copy_from_slice(&first.to_le_bytes());
                head[28..].copy_from_slice([checksum, key].map(u16::to_le_bytes).as_flattened());
            } else {
                head[..3].copy_from_slice(&[FINAL_SECTION, platform, 1]);
            }
            catalogue.extend([&head[..], &entry].concat());
        }
        catalogue
    }
}
