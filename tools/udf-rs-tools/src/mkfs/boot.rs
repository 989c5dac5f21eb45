// SPDX-License-Identifier: GPL-2.0

//! The start of a volume: the boot area and the recognition sequence (part 2).

use super::copy::copy_file;
use super::extents::le32;
use super::layout::{recognition_end, recognition_step};
use super::options::{self, BootArea};
use super::plan::Plan;
use super::sink::Output;
use crate::common::text::escape_path;
use anyhow::{ensure, Context, Result};
use std::fs::{self, File};
use udf_core::format::entity::{EntityId, Revision};
use udf_core::format::volume::{Boot, Recognition, RECOGNITION_OFFSET};
use zerocopy::IntoBytes;

/// The content of a boot extent, and what its descriptor says about it (2/9.4).
pub struct BootImage {
    name: String,
    file: File,
    pub len: u64,
    descriptor: Boot,
}

fn recognition(identifier: &[u8; 5]) -> Recognition {
    Recognition {
        kind: 0,
        identifier: *identifier,
        version: 1,
    }
}

impl BootImage {
    pub fn open(options: &options::Boot) -> Result<Option<Self>> {
        let Some(path) = &options.boot_image else {
            return Ok(None);
        };
        let name = escape_path(path);
        let metadata = fs::metadata(path).with_context(|| name.clone())?;
        let len = metadata.len();
        ensure!(
            metadata.is_file() && (1..=u32::MAX.into()).contains(&len),
            "{name}: a boot image must be a regular file of 1 byte to 4 GiB"
        );
        let entity =
            |id: &Option<String>| EntityId::new(id.as_deref().unwrap_or("").as_bytes(), &[]);
        let load_address = options.boot_load.unwrap_or(0);
        Ok(Some(Self {
            file: File::open(path).with_context(|| name.clone())?,
            name,
            len,
            descriptor: Boot {
                header: recognition(b"BOOT2"),
                architecture: entity(&options.boot_architecture),
                identifier: entity(&options.boot_id),
                len: le32(len),
                load_address: load_address.into(),
                start_address: options.boot_start.unwrap_or(load_address).into(),
                ..Default::default()
            },
        }))
    }

    pub fn write(&self, out: &mut Output) -> Result<()> {
        copy_file(&self.file, self.len, out, |_| {}).with_context(|| self.name.clone())
    }
}

impl Plan {
    /// Writes from the start of the volume, or from the end of a preserved boot area.
    pub(super) fn write_recognition(&self, out: &mut Output) -> Result<()> {
        if let BootArea::Mbr(sector) = self.recipe.boot_area {
            let sector = sector.map_or(self.device_sector, |size| size.get());
            let sectors = self.size() / u64::from(sector);
            out.write(&master_boot_record(sectors, self.identity.serial))?;
        }
        out.zeros(RECOGNITION_OFFSET - out.position())?;
        if let Some(bridge) = &self.bridge {
            out.write(&bridge.volume_descriptors(self))?;
        }
        let mut put = |descriptor: &[u8]| {
            out.write(descriptor)?;
            out.pad(recognition_step(&self.recipe))
        };
        put(recognition(b"BEA01").as_bytes())?;
        if self.recipe.revision >= Revision::V2_00 {
            put(recognition(b"NSR03").as_bytes())?
        } else {
            put(recognition(b"NSR02").as_bytes())?
        }
        if let Some(image) = &self.boot_image {
            let descriptor = Boot {
                location: le32(self.layout.boot_image),
                created: self.now.into(),
                ..image.descriptor
            };
            put(descriptor.as_bytes())?;
        }
        put(recognition(b"TEA01").as_bytes())?;
        out.zeros(recognition_end(&self.recipe) - out.position())
    }
}

/// A table whose one partition starts at the table itself. Windows finds the volume in the
/// partition, and macOS and Linux find it on the whole disk.
fn master_boot_record(sectors: u64, signature: u32) -> [u8; 512] {
    /// The type that Windows gives to NTFS, exFAT and UDF.
    const INSTALLABLE_FILESYSTEM: u8 = 7;
    let mut record = [0; 512];
    record[440..444].copy_from_slice(&signature.to_le_bytes());
    let entry = &mut record[446..462];
    entry[1..4].copy_from_slice(&cylinder_head_sector(0));
    entry[4] = INSTALLABLE_FILESYSTEM;
    entry[5..8].copy_from_slice(&cylinder_head_sector(sectors - 1));
    entry[12..].copy_from_slice(&u32::try_from(sectors).unwrap_or(u32::MAX).to_le_bytes());
    record[510..].copy_from_slice(&[0x55, 0xaa]);
    record
}

/// With 255 heads and 63 sectors a track. Addresses past the last cylinder stay at its end.
fn cylinder_head_sector(sector: u64) -> [u8; 3] {
    let sector = sector.min(1024 * 255 * 63 - 1);
    let cylinder = sector / (255 * 63);
    let head = sector / 63 % 255;
    let sector = sector % 63 + 1;
    [head, cylinder >> 8 << 6 | sector, cylinder].map(|part| part as u8)
}
