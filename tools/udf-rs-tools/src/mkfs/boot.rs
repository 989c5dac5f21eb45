// SPDX-License-Identifier: GPL-2.0

//! The start of a volume: the boot area and the recognition sequence (part 2).

use super::copy::Transfer;
use super::extents::le32;
use super::layout::{recognition_end, recognition_step};
use super::mbr::Mbr;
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
        let mut transfer = Transfer {
            out,
            digester: None,
            progress: &mut Default::default(),
        };
        transfer
            .file(&self.file, self.len)
            .with_context(|| self.name.clone())
    }
}

impl Plan {
    /// Writes from the start of the volume, or from the end of a preserved boot area.
    pub(super) fn write_recognition(&self, out: &mut Output) -> Result<()> {
        if let BootArea::Mbr(sector) = self.recipe.boot_area {
            let sector = sector.map_or(self.device_sector, |size| size.get());
            let sectors = self.size() / u64::from(sector);
            out.write(&Mbr::whole_disk(sectors, self.identity.serial).0)?;
        }
        if let Some(iso) = &self.iso {
            out.write(&iso.system_area(self))?;
        }
        out.zeros(RECOGNITION_OFFSET - out.position())?;
        if let Some(iso) = &self.iso {
            out.write(&iso.volume_descriptors(self))?;
        }
        if !self.recipe.iso_only {
            self.write_extended_area(out)?;
        }
        out.zeros(recognition_end(&self.recipe) - out.position())
    }

    fn write_extended_area(&self, out: &mut Output) -> Result<()> {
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
        put(recognition(b"TEA01").as_bytes())
    }
}
