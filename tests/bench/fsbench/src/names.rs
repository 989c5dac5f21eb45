// SPDX-License-Identifier: GPL-2.0

//! Work on the names in one directory.

use anyhow::Result;
use rustix::fs::{mkdirat, openat, renameat, statat, unlinkat, AtFlags, Mode, OFlags};
use std::fs::{self, File};

fn name(index: u32) -> String {
    format!("file-{index:07}.txt")
}

pub fn create(folder: &str, count: u32) -> Result<()> {
    fs::create_dir(folder)?;
    let folder = File::open(folder)?;
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
    for index in 0..count {
        openat(&folder, name(index), flags, Mode::from_raw_mode(0o644))?;
    }
    Ok(())
}

pub fn stat(folder: &str, indexes: impl Iterator<Item = u32>) -> Result<()> {
    let folder = File::open(folder)?;
    for index in indexes {
        statat(&folder, name(index), AtFlags::SYMLINK_NOFOLLOW)?;
    }
    Ok(())
}

pub fn look_up(folder: &str, names: u32, count: u32) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(0);
    stat(folder, (0..count).map(|_| random.u32(..names)))
}

pub fn delete(folder: &str, count: u32) -> Result<()> {
    let folder = File::open(folder)?;
    for index in 0..count {
        unlinkat(&folder, name(index), AtFlags::empty())?;
    }
    Ok(())
}

/// Moves each file into a new directory of its own.
pub fn group(folder: &str, count: u32) -> Result<()> {
    let folder = File::open(folder)?;
    for index in 0..count {
        mkdirat(&folder, index.to_string(), Mode::from_raw_mode(0o755))?;
        renameat(&folder, name(index), &folder, format!("{index}/file"))?;
    }
    Ok(())
}

pub fn ungroup(folder: &str, count: u32) -> Result<()> {
    let folder = File::open(folder)?;
    for index in 0..count {
        renameat(&folder, format!("{index}/file"), &folder, name(index))?;
        unlinkat(&folder, index.to_string(), AtFlags::REMOVEDIR)?;
    }
    Ok(())
}
