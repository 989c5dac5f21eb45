// SPDX-License-Identifier: GPL-2.0

//! The holes of files on the host.

use super::digest::is_zeros;
use rustix::fs::{seek, SeekFrom};
use rustix::io::Errno;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use udf_core::format::address::BlockSize;

/// The first run of data from `at` on, or an empty run at `len`. What cannot be told is data, so
/// that it is read.
pub fn next_data(file: &File, at: u64, len: u64) -> Range<u64> {
    match seek(file, SeekFrom::Data(at)) {
        Ok(start) if start >= at => {
            let end = seek(file, SeekFrom::Hole(start)).ok();
            start.min(len)..end.filter(|&end| end > start).unwrap_or(len).min(len)
        }
        Err(Errno::NXIO) => len..len,
        _ => at..len,
    }
}

/// The runs of data of a file of `len` bytes, if it has a hole of a whole block. They start and
/// end at blocks, or at the end of the file, and do not touch.
pub fn data_runs(file: &File, len: u64, block_size: BlockSize) -> Option<Vec<Range<u64>>> {
    let block = u64::from(block_size.get());
    let mut runs: Vec<Range<u64>> = Vec::new();
    let mut at = 0;
    while at < len {
        let data = next_data(file, at, len);
        if data.is_empty() {
            break;
        }
        let start = data.start / block * block;
        at = data.end.next_multiple_of(block).min(len);
        match runs.last_mut() {
            Some(last) if last.end == start => last.end = at,
            _ => runs.push(start..at),
        }
    }
    (runs.first() != Some(&(0..len))).then_some(runs)
}

/// Compares a file with content that comes in ascending order, and is zeros where none comes.
pub struct Comparison {
    pub file: File,
    compared: u64,
    buffer: Vec<u8>,
}

impl Comparison {
    pub fn new(file: File) -> Self {
        Self {
            file,
            compared: 0,
            buffer: Vec::new(),
        }
    }

    /// Whether the file is the same up to the end of `chunk`. An empty one at its end is the last.
    pub fn add(&mut self, offset: u64, chunk: &[u8]) -> io::Result<bool> {
        const CHUNK: u64 = 1 << 20;
        while self.compared < offset {
            let data = next_data(&self.file, self.compared, offset);
            if !is_zeros(self.read(data.start, CHUNK.min(data.end - data.start))?) {
                return Ok(false);
            }
        }
        Ok(self.read(offset, chunk.len() as u64)? == chunk)
    }

    fn read(&mut self, offset: u64, len: u64) -> io::Result<&[u8]> {
        self.buffer.resize(len as usize, 0);
        self.file.read_exact_at(&mut self.buffer, offset)?;
        self.compared = offset + len;
        Ok(&self.buffer)
    }
}
