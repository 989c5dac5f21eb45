// SPDX-License-Identifier: GPL-2.0

//! Work on the content of files.

use anyhow::Result;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;

const MIB: usize = 1 << 20;

pub fn read(path: &str, bytes: usize) -> Result<()> {
    let mut file = File::open(path)?;
    let mut buffer = vec![0; MIB];
    for done in (0..bytes).step_by(MIB) {
        file.read_exact(&mut buffer[..MIB.min(bytes - done)])?;
    }
    Ok(())
}

pub fn append(paths: &[&str], times: usize, bytes: usize) -> Result<()> {
    let files: Vec<File> = paths.iter().map(File::create).collect::<Result<_, _>>()?;
    let data = vec![0xa5; bytes];
    for _ in 0..times {
        for mut file in &files {
            file.write_all(&data)?;
        }
    }
    Ok(())
}

/// Writes `piece` bytes, leaves a hole as long, and so on. No allocator can join such extents.
pub fn scatter(path: &str, extents: u64, piece: u64) -> Result<()> {
    let file = File::create(path)?;
    let data = vec![0xa5; piece as usize];
    for index in (0..extents).step_by(2) {
        file.write_all_at(&data, index * piece)?;
    }
    Ok(file.set_len(extents * piece)?)
}

/// Three times over: fills the volume with files of 4 to 512 KiB, then deletes some at random.
/// The last deletions stop at `percent`, so the free space ends up in scattered gaps.
pub fn age(folder: &str, percent: u64) -> Result<()> {
    fs::create_dir(folder)?;
    let handle = File::open(folder)?;
    let used = || -> Result<u64> {
        let volume = rustix::fs::fstatvfs(&handle)?;
        Ok(1000 - volume.f_bfree * 1000 / volume.f_blocks)
    };
    let mut random = fastrand::Rng::with_seed(0);
    let data = vec![0xa5; MIB / 2];
    let mut paths = Vec::new();
    for (round, left) in [700, 700, percent * 10].into_iter().enumerate() {
        while used()? < 985 {
            let path = format!("{folder}/{round}-{}", paths.len());
            fs::write(&path, &data[..data.len() >> random.u32(0..8)])?;
            paths.push(path);
        }
        rustix::fs::syncfs(&handle)?;
        while used()? > left {
            fs::remove_file(paths.swap_remove(random.usize(..paths.len())))?;
            // Freed blocks may not count as free until their release is durable.
            if paths.len() % 8 == 0 {
                rustix::fs::syncfs(&handle)?;
            }
        }
        rustix::fs::syncfs(&handle)?;
    }
    Ok(())
}
