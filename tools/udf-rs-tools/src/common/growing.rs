// SPDX-License-Identifier: GPL-2.0

//! An image that gets longer when a write-once volume in it is appended to.

use super::partitions::Choice;
use crate::reader::volume::header::Header;
use crate::reader::volume::Volume;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use udf_core::device::BlockDevice;
use udf_core::env::Device;
use udf_core::format::address::DeviceOffset;
use udf_core::format::error::{Error, Result};
use udf_core::format::partition_map::PartitionMap;
use udf_core::image::Image;

/// The volume in `file`, for a change. With a VAT, it can grow to the end of its partition.
pub fn open(file: File, choice: Choice) -> anyhow::Result<Device> {
    let fixed = choice.apply(Box::new(Image::new(file.try_clone()?)?))?;
    match capacity(&*fixed) {
        Some(capacity) => choice.apply(Box::new(Growing::new(file, capacity)?)),
        None => Ok(fixed),
    }
}

fn capacity(device: &dyn BlockDevice) -> Option<u64> {
    let maps = Header::find(device, 0).ok()?.1.maps().ok()?;
    maps.iter()
        .find(|it| matches!(it.0, PartitionMap::Virtual(_)))?;
    let disk = Volume::open(device, None).ok()?.0.disk;
    let host = disk.partition(disk.vat()?.1.host).ok()?;
    Some(disk.medium.block_size.bytes(host.start().plus(host.len)))
}

/// An image file or a block device. Only the file can grow.
pub struct Growing {
    file: File,
    opened: Image,
    capacity: u64,
}

impl Growing {
    /// A file looks like a disc of at least `capacity` bytes, recorded as far as the file goes.
    pub fn new(file: File, capacity: u64) -> io::Result<Self> {
        let is_file = file.metadata()?.is_file();
        Ok(Self {
            opened: Image::new(file.try_clone()?)?,
            capacity: if is_file { capacity } else { 0 },
            file,
        })
    }

    fn len(&self) -> u64 {
        let len = self.file.metadata().map_or(0, |metadata| metadata.len());
        len.max(self.opened.size())
    }
}

impl BlockDevice for Growing {
    fn size(&self) -> u64 {
        self.len().max(self.capacity)
    }

    fn recorded_end(&self) -> Option<DeviceOffset> {
        Some(DeviceOffset(self.len())).filter(|end| end.0 < self.capacity)
    }

    fn sector_size(&self) -> u32 {
        self.opened.sector_size()
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        let read = self.file.read_exact_at(buffer, at.0);
        let is_inside = at.plus(buffer.len() as u64).0 <= self.len();
        match read.or_else(|_| self.opened.read(at, buffer)) {
            // The image does not know of the part that has been added.
            Err(Error::PastEnd(_)) if is_inside => Err(Error::io(at.0)),
            result => result,
        }
    }

    fn write(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        let written = self.file.write_all_at(bytes, at.0);
        written.map_err(|_| Error::io(at.0))
    }

    fn write_back(&self) -> Result {
        self.opened.write_back()
    }

    fn flush(&self) -> Result {
        self.opened.flush()
    }
}
