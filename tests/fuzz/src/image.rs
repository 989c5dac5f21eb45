// SPDX-License-Identifier: GPL-2.0

//! A sparse image in memory.

use rustix::fs::{seek, SeekFrom};
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

const PAGE: usize = 4096;

/// Its clones share the pages that neither has changed.
#[derive(Clone, Default)]
pub struct Image {
    pub size: u64,
    pages: BTreeMap<u64, Arc<[u8; PAGE]>>,
}

/// The start of the page that holds byte `at`, and how many of its bytes come before that.
fn locate(at: u64) -> (u64, usize) {
    let skip = at % PAGE as u64;
    (at - skip, skip as usize)
}

impl Image {
    /// Reads what is not a hole in `file`.
    pub fn load(file: &File) -> io::Result<Self> {
        let mut image = Self {
            size: file.metadata()?.len(),
            ..Self::default()
        };
        let mut at = 0;
        let mut buffer = vec![0; 16 * PAGE];
        loop {
            at = match seek(file, SeekFrom::Data(at)) {
                Err(Errno::NXIO) => return Ok(image),
                found => found?,
            };
            let len = (image.size - at).min(buffer.len() as u64) as usize;
            file.read_exact_at(&mut buffer[..len], at)?;
            image.write(at, &buffer[..len]);
            at += len as u64;
        }
    }

    /// Replaces the content of the regular `file`.
    pub fn store(&self, file: &File) -> io::Result<()> {
        file.set_len(0)?;
        self.pages()
            .try_for_each(|(at, page)| file.write_all_at(page, at))?;
        file.set_len(self.size)
    }

    /// The offset and the bytes of each page that has held more than zeros.
    pub fn pages(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.pages.iter().map(|(&at, page)| (at, &page[..]))
    }

    /// The offset of each sector of 512 bytes in which `other` differs.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = u64> + 'a {
        let only_there = other.pages.keys().filter(|at| !self.pages.contains_key(at));
        let pages = self.pages.keys().chain(only_there);
        let changed = pages.filter(|at| self.pages.get(at) != other.pages.get(at));
        let sectors = changed.flat_map(|&at| (at..at + PAGE as u64).step_by(512));
        sectors.filter(|&at| self.bytes(at, 512) != other.bytes(at, 512))
    }

    /// Reads, whatever the size says.
    pub fn read(&self, mut at: u64, mut buffer: &mut [u8]) {
        while !buffer.is_empty() {
            let (start, skip) = locate(at);
            let (part, rest) = buffer.split_at_mut(buffer.len().min(PAGE - skip));
            match self.pages.get(&start) {
                Some(page) => part.copy_from_slice(&page[skip..][..part.len()]),
                None => part.fill(0),
            }
            (at, buffer) = (at + part.len() as u64, rest);
        }
    }

    /// A copy of `len` bytes.
    pub fn bytes(&self, at: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.read(at, &mut bytes);
        bytes
    }

    /// Writes, and leaves the size as it is.
    pub fn write(&mut self, mut at: u64, mut bytes: &[u8]) {
        static ZEROS: [u8; PAGE] = [0; PAGE];
        while !bytes.is_empty() {
            let (start, skip) = locate(at);
            let (part, rest) = bytes.split_at(bytes.len().min(PAGE - skip));
            if *part != ZEROS[..part.len()] || self.pages.contains_key(&start) {
                let page = self.pages.entry(start).or_insert_with(|| Arc::new(ZEROS));
                Arc::make_mut(page)[skip..][..part.len()].copy_from_slice(part);
            }
            (at, bytes) = (at + part.len() as u64, rest);
        }
    }
}
