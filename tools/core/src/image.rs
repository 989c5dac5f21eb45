// SPDX-License-Identifier: GPL-2.0

//! An image file or a block device as a [`BlockDevice`].

use crate::device::BlockDevice;
use crate::format::address::DeviceOffset;
use crate::format::error::{Error, Result};
use rustix::fs::{Mode, OFlags};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt};

/// An open image. Its size is fixed when it is opened.
pub struct Image {
    file: File,
    size: u64,
    sector_size: u32,
}

impl Image {
    /// Wraps `file`, which must be open for writing if the volume is to be written.
    pub fn new(mut file: File) -> io::Result<Self> {
        let size = file.seek(SeekFrom::End(0))?;
        let sector_size = if file.metadata()?.file_type().is_block_device() {
            rustix::fs::ioctl_blksszget(&file)?
        } else {
            512
        };
        Ok(Self {
            file,
            size,
            sector_size,
        })
    }

    fn check(&self, at: DeviceOffset, len: usize) -> Result {
        if at.plus(len as u64).0 <= self.size {
            Ok(())
        } else {
            Err(Error::PastEnd(at.0.max(self.size)))
        }
    }

    /// Reads past the kernel's cache, in which one bad sector fails a whole page or more.
    fn read_direct(&self, at: DeviceOffset, buffer: &mut [u8]) -> io::Result<()> {
        let path = format!("/proc/self/fd/{}", self.file.as_raw_fd());
        let flags = OFlags::RDONLY | OFlags::DIRECT | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
        let sector = self.sector_size as usize;
        let skip = (at.0 % sector as u64) as usize;
        let len = (skip + buffer.len()).next_multiple_of(sector);
        let mut room = vec![0; len + sector];
        let aligned = room.as_ptr().align_offset(sector);
        let sectors = &mut room[aligned..][..len];
        file.read_exact_at(sectors, at.0 - skip as u64)?;
        buffer.copy_from_slice(&sectors[skip..][..buffer.len()]);
        Ok(())
    }
}

impl BlockDevice for Image {
    fn size(&self) -> u64 {
        self.size
    }

    fn sector_size(&self) -> u32 {
        self.sector_size
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        self.check(at, buffer.len())?;
        let read = self.file.read_exact_at(buffer, at.0);
        read.or_else(|_| self.read_direct(at, buffer))
            .map_err(|_| Error::io(at.0))
    }

    fn write(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        self.check(at, bytes.len())?;
        let written = self.file.write_all_at(bytes, at.0);
        written.map_err(|_| Error::io(at.0))
    }

    fn write_back(&self) -> Result {
        Ok(())
    }

    fn flush(&self) -> Result {
        self.file.sync_data().map_err(|_| Error::io(0))
    }
}
