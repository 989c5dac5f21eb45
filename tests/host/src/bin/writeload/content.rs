// SPDX-License-Identifier: GPL-2.0

//! One file against a copy in memory, with what fsx lacks: `O_DIRECT` and most of `fallocate`.

use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use rustix::fs::{fadvise, fallocate, seek, Advice, FallocateFlags, OFlags, SeekFrom};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

const LARGEST: usize = 256 << 10;
const PAGE: usize = 4096;

pub struct Exerciser {
    buffered: File,
    direct: File,
    block: usize,
    /// Such a file refuses `fallocate`.
    pub is_protected: bool,
    expected: Vec<u8>,
    /// What is written is a part of this, since random bytes are dear under emulation.
    noise: Vec<u8>,
    buffer: Vec<u8>,
    rng: Rng,
}

pub fn run(path: &Path, seed: u64, steps: u32) -> Result<()> {
    let mut exerciser = Exerciser::new(path, seed)?;
    (0..steps).try_for_each(|step| exerciser.step().with_context(|| format!("step {step}")))?;
    exerciser.verify()
}

impl Exerciser {
    pub fn new(path: &Path, seed: u64) -> Result<Self> {
        let buffered = File::create_new(path)?;
        let mut rng = Rng::with_seed(seed);
        let mut options = File::options();
        options.read(true).write(true);
        let mut noise = vec![0; LARGEST];
        rng.fill(&mut noise);
        Ok(Self {
            direct: options
                .custom_flags(OFlags::DIRECT.bits() as i32)
                .open(path)?,
            block: rustix::fs::fstatfs(&buffered)?.f_bsize as usize,
            buffered,
            is_protected: false,
            expected: Vec::new(),
            noise,
            buffer: vec![0; 2 * LARGEST],
            rng,
        })
    }

    pub fn step(&mut self) -> Result<()> {
        let mut size = |most: usize| {
            let limit = most >> [0, 0, 3, 6, 9][self.rng.usize(..5)];
            self.rng.usize(..limit)
        };
        let start = size(LARGEST);
        let range = start..start + 1 + size(LARGEST / 4);
        let action = self.rng.u32(..20);
        let size = self.expected.len();
        self.act(action, range.clone())
            .with_context(|| format!("action {action} at {range:?} of {size} bytes"))
    }

    /// Reads all of the file from the device.
    pub fn verify(&mut self) -> Result<()> {
        self.read(
            true,
            0..(self.expected.len() + 1).next_multiple_of(self.block),
        )
    }

    fn act(&mut self, action: u32, range: Range<usize>) -> Result<()> {
        use FallocateFlags as Flags;
        let aligned = range.start / self.block * self.block..range.end.next_multiple_of(self.block);
        let keep = [Flags::empty(), Flags::KEEP_SIZE][self.rng.usize(..2)];
        match action {
            0..4 => self.write(false, range)?,
            4..6 => self.write(true, aligned)?,
            6..9 => self.read(false, range)?,
            9..11 => self.read(true, aligned)?,
            11..13 => {
                self.buffered.set_len(range.start as u64)?;
                self.expected.resize(range.start, 0);
            }
            13..16 if self.is_protected => {}
            13 => self.fallocate(keep, range)?,
            14 => self.fallocate(Flags::ZERO_RANGE | keep, range)?,
            15 => self.fallocate(Flags::PUNCH_HOLE | Flags::KEEP_SIZE, range)?,
            16 => self.buffered.sync_data()?,
            17 => self.check_hole(range.start)?,
            _ => fadvise(&self.buffered, 0, None, Advice::DontNeed)?,
        }
        let size = self.buffered.metadata()?.len();
        ensure!(size == self.expected.len() as u64, "the size is {size}");
        Ok(())
    }

    fn write(&mut self, direct: bool, range: Range<usize>) -> Result<()> {
        let data = &self.noise[self.rng.usize(..LARGEST / 2)..][..range.len()];
        let buffer = page_aligned(&mut self.buffer, range.len());
        buffer.copy_from_slice(data);
        let file = if direct { &self.direct } else { &self.buffered };
        file.write_all_at(buffer, range.start as u64)?;
        self.expected.resize(self.expected.len().max(range.end), 0);
        self.expected[range].copy_from_slice(data);
        Ok(())
    }

    fn read(&mut self, direct: bool, range: Range<usize>) -> Result<()> {
        let buffer = page_aligned(&mut self.buffer, range.len());
        let file = if direct { &self.direct } else { &self.buffered };
        let len = file.read_at(buffer, range.start as u64)?;
        let size = self.expected.len();
        let expected = &self.expected[range.start.min(size)..range.end.min(size)];
        ensure!(len == expected.len(), "read {len} bytes");
        let first_wrong = || buffer.iter().zip(expected).position(|(a, b)| a != b);
        ensure!(
            buffer[..len] == *expected,
            "wrong byte at +{:?}",
            first_wrong()
        );
        Ok(())
    }

    fn fallocate(&mut self, flags: FallocateFlags, range: Range<usize>) -> Result<()> {
        fallocate(
            &self.buffered,
            flags,
            range.start as u64,
            range.len() as u64,
        )?;
        if !flags.contains(FallocateFlags::KEEP_SIZE) {
            self.expected.resize(self.expected.len().max(range.end), 0);
        }
        if flags.intersects(FallocateFlags::ZERO_RANGE | FallocateFlags::PUNCH_HOLE) {
            let size = self.expected.len();
            self.expected[range.start.min(size)..range.end.min(size)].fill(0);
        }
        Ok(())
    }

    /// `SEEK_DATA` skips nothing but zeros.
    fn check_hole(&self, start: usize) -> Result<()> {
        let end = match seek(&self.buffered, SeekFrom::Data(start as u64)) {
            Err(rustix::io::Errno::NXIO) => self.expected.len(),
            data => data? as usize,
        };
        let hole = self.expected.get(start..end).unwrap_or_default();
        ensure!(
            hole.iter().all(|&byte| byte == 0),
            "a hole up to {end} has data"
        );
        Ok(())
    }
}

pub fn page_aligned(buffer: &mut [u8], len: usize) -> &mut [u8] {
    let skip = buffer.as_ptr().align_offset(PAGE);
    &mut buffer[skip..][..len]
}
