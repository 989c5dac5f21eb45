// SPDX-License-Identifier: GPL-2.0

//! Writes an undo file.

use super::{kind, read_padded, Head, CHECKSUM, CHUNK, MAGIC, SECTOR};
use crate::common::text::escape_path;
use anyhow::Context;
use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};
use std::ops::{Deref, Range};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use udf_core::device::BlockDevice;
use udf_core::format::address::DeviceOffset;
use udf_core::format::error::{Error, Result};
use zerocopy::IntoBytes;

/// So much of the start holds the descriptors that tell volumes apart, at any block size.
const IDENTITY_LEN: u64 = 5 * CHUNK as u64;

/// A device that saves what it overwrites.
pub struct Recorder<D> {
    device: D,
    log: Mutex<Log>,
}

struct Log {
    file: File,
    /// The offsets of the chunks that have a witness.
    witnessed: HashSet<u64>,
    failure: Option<io::Error>,
}

impl<D: Deref<Target = dyn BlockDevice>> Recorder<D> {
    /// Starts the undo file `path`, which must not exist: it may be the only way back from an
    /// earlier repair. Only its owner can read it, as it holds parts of files.
    pub fn create(device: D, path: &Path) -> anyhow::Result<Self> {
        let create = || {
            let mut options = File::options();
            let mut file = options
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(path)?;
            file.write_all(MAGIC)?;
            let folder = path.parent().filter(|folder| *folder != Path::new(""));
            File::open(folder.unwrap_or(Path::new(".")))?.sync_all()?;
            io::Result::Ok(file)
        };
        let name = || format!("the undo file {}", escape_path(path));
        let this = Self {
            device,
            log: Mutex::new(Log {
                file: create().with_context(name)?,
                witnessed: HashSet::new(),
                failure: None,
            }),
        };
        let started = this.start();
        this.check().with_context(name)?;
        started?;
        Ok(this)
    }

    /// Fails with the reason if the undo file could not be written.
    pub fn check(&self) -> io::Result<()> {
        self.log().failure.take().map_or(Ok(()), Err)
    }

    fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn start(&self) -> Result {
        let mut log = self.log();
        let size = self.device.size();
        log.append(kind::SIZE, size..size, &[])?;
        self.witness(&mut log, 0..IDENTITY_LEN)?;
        self.witness(&mut log, size.saturating_sub(CHUNK as u64)..size)?;
        log.attempt(|file| file.sync_data())
    }

    fn witness(&self, log: &mut Log, span: Range<u64>) -> Result {
        let first = span.start - span.start % CHUNK as u64;
        for at in (first..span.end).step_by(CHUNK) {
            if !log.witnessed.insert(at) {
                continue;
            }
            let sum = match read_padded(&*self.device, at, CHUNK) {
                // The run was told to go on.
                Err(Error::Io(_)) => continue,
                bytes => CHECKSUM.checksum(&bytes?),
            };
            log.append(kind::WITNESS, at..at + CHUNK as u64, &sum.to_le_bytes())?;
        }
        Ok(())
    }

    fn save(&self, log: &mut Log, at: u64, new: &[u8]) -> Result {
        let span = at..at + new.len() as u64;
        // A write-once volume shows a later change only in what follows its last block.
        self.witness(log, at..span.end + CHUNK as u64)?;
        let mut body = match read_padded(&*self.device, at, new.len()) {
            Err(Error::Io(_)) => self.read_around_errors(span.clone())?,
            old => old?,
        };
        let sums = new.chunks(SECTOR).map(|sector| CHECKSUM.checksum(sector));
        body.extend(sums.flat_map(u64::to_le_bytes));
        log.append(kind::WRITE, span, &body)
    }

    fn read_around_errors(&self, span: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for at in span.step_by(SECTOR) {
            match read_padded(&*self.device, at, SECTOR) {
                Err(Error::Io(_)) => bytes.extend([0; SECTOR]),
                sector => bytes.extend(sector?),
            }
        }
        Ok(bytes)
    }
}

impl Log {
    fn append(&mut self, kind: u64, span: Range<u64>, body: &[u8]) -> Result {
        let head: Head = [kind, span.start, span.end - span.start].map(Into::into);
        let mut record = [head.as_bytes(), body].concat();
        record.extend(CHECKSUM.checksum(&record).to_le_bytes());
        self.attempt(|file| file.write_all(&record))
    }

    fn attempt(&mut self, work: impl FnOnce(&mut File) -> io::Result<()>) -> Result {
        if self.failure.is_none() {
            self.failure = work(&mut self.file).err();
        }
        let failed = Error::Invalid("the undo file cannot be written");
        self.failure.as_ref().map_or(Ok(()), |_| Err(failed))
    }
}

impl<D: Deref<Target = dyn BlockDevice> + Send + Sync> BlockDevice for Recorder<D> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn sector_size(&self) -> u32 {
        self.device.sector_size()
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        self.device.read(at, buffer)
    }

    fn write(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        if at.0 % SECTOR as u64 != 0 || bytes.len() % SECTOR != 0 {
            return Err(Error::Unsupported("undoing a write of part of a sector"));
        }
        let mut log = self.log();
        for (at, part) in (at.0..).step_by(CHUNK).zip(bytes.chunks(CHUNK)) {
            self.save(&mut log, at, part)?;
        }
        log.attempt(|file| file.sync_data())?;
        self.device.write(at, bytes)
    }

    fn write_back(&self) -> Result {
        self.device.write_back()
    }

    fn flush(&self) -> Result {
        self.device.flush()
    }
}
