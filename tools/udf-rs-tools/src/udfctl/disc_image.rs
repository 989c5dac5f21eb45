// SPDX-License-Identifier: GPL-2.0

//! An image that is to be burnt: what it holds, and whether it is whole.

use crate::common::device::{self, Access};
use crate::common::text::escape_path;
use crate::reader::volume::header::Header;
use crate::reader::volume::medium::is_blank;
use anyhow::{ensure, Context, Result};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::SystemTime;
use udf_core::device::mmc::SECTOR_LEN;
use udf_core::device::BlockDevice;
use udf_core::format::address::BlockSize;
use udf_core::format::partition_map::PartitionMap;
use udf_core::format::tag::{id, Descriptor, Tag};
use udf_core::format::volume::{access, Anchor};
use udf_core::image::Image;
use zerocopy::IntoBytes;

const SECTOR: u64 = SECTOR_LEN as u64;
const CUT_OFF: &str = "the image is cut off";

/// What decides how an image is recorded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    /// Anything that never changes, or that any overwritable disc can change.
    Plain,
    Sparable,
    OpenVat,
    /// With the anchor that ends a session (UDF 6.11.2.2).
    ClosedVat,
}

pub struct DiscImage {
    file: File,
    name: String,
    modified: SystemTime,
    /// What is to be recorded. The blank room after a VAT is not.
    pub sectors: u64,
    pub content: Content,
    /// The entry of the VAT, which must stay in the last sector.
    vat_entry: Option<(Tag, Vec<u8>)>,
}

impl DiscImage {
    pub fn open(path: &Path) -> Result<Self> {
        let name = escape_path(path);
        ensure!(
            !crate::drive::is_drive(path),
            "{name}: a drive is no image; copy its disc to a file first"
        );
        let file = device::open(path, Access::Read)?;
        Self::examine(file, name.clone()).context(name)
    }

    fn examine(file: File, name: String) -> Result<Self> {
        let device = Image::new(file.try_clone()?)?;
        let size = device.size();
        ensure!(size > 0, "the image is empty");
        ensure!(
            size % SECTOR == 0,
            "the image does not end with a whole sector of 2048 bytes"
        );
        let mut image = Self {
            modified: file.metadata()?.modified()?,
            file,
            name,
            sectors: size / SECTOR,
            content: Content::Plain,
            vat_entry: None,
        };
        let primary = image.sector(16)?;
        if primary.starts_with(b"\x01CD001") {
            let sectors = u32::from_le_bytes(primary[80..84].try_into()?);
            let block = u16::from_le_bytes(primary[128..130].try_into()?);
            ensure!(u64::from(sectors) * u64::from(block) <= size, CUT_OFF);
        }
        // What is not UDF is recorded as it is.
        if let Ok((medium, header)) = Header::find(&device, 0) {
            ensure!(
                medium.block_size == BlockSize::OPTICAL,
                "the volume has blocks of {} bytes, and a disc needs 2048",
                medium.block_size.get()
            );
            image.examine_udf(&header)?;
        }
        Ok(image)
    }

    fn examine_udf(&mut self, header: &Header) -> Result<()> {
        let maps = header.maps().unwrap_or_default();
        let has = |test: fn(&PartitionMap) -> bool| maps.iter().any(|(map, _)| test(map));
        if has(|map| matches!(map, PartitionMap::Virtual(_))) {
            return self.end_at_vat();
        }
        if has(|map| matches!(map, PartitionMap::Sparable(_))) {
            self.content = Content::Sparable;
        }
        for (_, partition) in &maps {
            // The image of a write-once disc may stop where the recording does.
            let may_stop = matches!(
                partition.access.get(),
                access::WRITE_ONCE | access::PSEUDO_OVERWRITABLE
            );
            let end = u64::from(partition.start.get()) + u64::from(partition.len.get());
            ensure!(may_stop || end <= self.sectors, CUT_OFF);
        }
        Ok(())
    }

    fn end_at_vat(&mut self) -> Result<()> {
        let mut last = self.sector(self.sectors - 1)?;
        while self.sectors > 1 && is_blank(&last) {
            self.sectors -= 1;
            last = self.sector(self.sectors - 1)?;
        }
        let is_entry = |tag: &Tag| matches!(tag.id.get(), id::FILE_ENTRY | id::EXTENDED_FILE_ENTRY);
        let tag = Tag::verify(&last, None).ok().filter(is_entry);
        let tag = tag.context("the image is cut off: it does not end with a VAT")?;
        self.vat_entry = Some((tag, last));
        let closing = self.sectors.saturating_sub(257);
        let is_closed =
            closing > 256 && Anchor::parse(&self.sector(closing)?, closing as u32).is_ok();
        self.content = if is_closed {
            Content::ClosedVat
        } else {
            Content::OpenVat
        };
        Ok(())
    }

    fn sector(&self, sector: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; SECTOR_LEN];
        self.read(sector, &mut bytes).map(|()| bytes)
    }

    /// Reads whole sectors. After the end come zeros, or copies of the VAT's entry (UDF 6.11.2.2).
    pub fn read(&self, first: u64, buffer: &mut [u8]) -> Result<()> {
        let len = (self.sectors.saturating_sub(first) * SECTOR).min(buffer.len() as u64);
        let (own, padding) = buffer.split_at_mut(len as usize);
        let read = self.file.read_exact_at(own, first * SECTOR);
        read.with_context(|| format!("cannot read {} from sector {first} on", self.name))?;
        padding.fill(0);
        if let Some((tag, entry)) = &self.vat_entry {
            let distances = first.saturating_sub(self.sectors) as u32 + 1..;
            for (distance, out) in distances.zip(padding.chunks_mut(SECTOR_LEN)) {
                let tag = tag.relocated(tag.location.get().wrapping_add(distance));
                out.copy_from_slice(entry);
                out[..Tag::SIZE].copy_from_slice(tag.as_bytes());
            }
        }
        Ok(())
    }

    /// Whether nobody has written to the file since it was opened.
    pub fn is_unchanged(&self) -> Result<bool> {
        Ok(self.file.metadata()?.modified()? == self.modified)
    }
}
