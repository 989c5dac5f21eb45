// SPDX-License-Identifier: GPL-2.0

//! Mounts, walks and writes mutants through system calls. Any call may fail; the kernel may not.

use crate::{mutate, patch};
use anyhow::{ensure, Context, Result};
use rustix::fs::{self as sys, FallocateFlags, OFlags, XattrFlags};
use rustix::mount::{mount, unmount, MountFlags, UnmountFlags};
use std::fs::{self, File};
use std::os::unix::fs::{symlink, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{io, thread};
use udf_fuzz::{Image, Seed};

const TOP: &str = "/mnt";
const MOST_NAMES: usize = 24;
const MOST_FILES: usize = 40;
/// How many of them are changed.
const WRITTEN_FILES: usize = 4;

/// A loop device, and its file, which has the size of the seed.
pub struct Loop<'a> {
    pub device: &'a str,
    pub file: File,
}

/// How far the mutants got.
#[derive(Default)]
pub struct Tally {
    pub mounted: u64,
    pub written: u64,
    pub files: u64,
}

impl Loop<'_> {
    /// Tries mutant `number` of `seed`. With `racing` it mounts the seed itself, which then turns
    /// into one mutant after another.
    pub fn try_mutant(
        &self,
        seed: &Seed,
        number: u64,
        racing: bool,
        tally: &mut Tally,
    ) -> Result<()> {
        let (mut image, recipe) = mutate(seed, number);
        eprintln!("{number}: {}", recipe.to_string().replace('\n', " "));
        image.size = seed.image.size;
        if racing { &seed.image } else { &image }.store(&self.file)?;
        let taint = fs::read("/proc/sys/kernel/tainted")?;

        // What a mutant links to or names as a device must stay out of reach.
        let flags = MountFlags::NODEV | MountFlags::NOSUID | MountFlags::NOSYMFOLLOW;
        let attempt = |flags| mount(self.device, TOP, "udf_rs", flags, None).is_ok();
        if attempt(flags) || attempt(flags | MountFlags::RDONLY) {
            tally.mounted += 1;
            let done = AtomicBool::new(false);
            let mut rng = fastrand::Rng::with_seed(number);
            thread::scope(|scope| {
                let racer = racing.then(|| scope.spawn(|| self.race(seed, number, &done)));
                for _ in 0..if racing { 3 } else { 1 } {
                    let paths = walk(tally);
                    for path in rng.choose_multiple(&paths, WRITTEN_FILES) {
                        disturb(path);
                    }
                    let written = create(&mut rng);
                    tally.written += u64::from(written.is_ok());
                }
                done.store(true, Ordering::Relaxed);
                racer.map_or(Ok(()), |racer| racer.join().unwrap())
            })?;
            unmount(TOP, UnmountFlags::empty()).context("unmounting")?;
        }
        ensure!(
            fs::read("/proc/sys/kernel/tainted")? == taint,
            "the kernel has complained"
        );
        Ok(())
    }

    /// Changes the volume in the device's cache, and beneath it, until it is `done`.
    fn race(&self, seed: &Seed, number: u64, done: &AtomicBool) -> Result<()> {
        let device = File::options().write(true).open(self.device)?;
        let mut old: Image = seed.image.clone();
        for step in 0.. {
            let (new, _) = mutate(seed, number << 20 | step);
            patch(&old, &new, if step % 2 == 0 { &device } else { &self.file })?;
            old = new;
            if step % 4 == 3 {
                fs::write("/proc/sys/vm/drop_caches", "3")?;
            }
            if done.load(Ordering::Relaxed) {
                break;
            }
            thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }
}

fn open(path: &Path, write: bool) -> io::Result<File> {
    let mut options = File::options();
    options
        .read(true)
        .write(write)
        .custom_flags(OFlags::NONBLOCK.bits() as i32)
        .open(path)
}

/// Reads the first files, and returns their paths.
fn walk(tally: &mut Tally) -> Vec<PathBuf> {
    let _ = sys::statfs(TOP);
    let mut paths = vec![PathBuf::from(TOP)];
    let mut next = 0;
    while let Some(path) = paths.get(next).cloned().filter(|_| next < MOST_FILES) {
        next += 1;
        tally.files += u64::from(read(&path, &mut paths).is_ok());
    }
    paths
}

fn read(path: &Path, paths: &mut Vec<PathBuf>) -> io::Result<()> {
    let metadata = path.symlink_metadata()?;
    let mut names = [0; 1024];
    let mut buffer = [0; 8192];
    let len = sys::llistxattr(path, &mut names[..]).unwrap_or(0);
    for name in names[..len]
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty())
    {
        let _ = sys::lgetxattr(path, name, &mut buffer[..]);
    }
    if metadata.is_dir() {
        for entry in path.read_dir()?.take(MOST_NAMES) {
            paths.push(entry?.path());
        }
    } else if metadata.is_symlink() {
        path.read_link()?;
    } else if metadata.is_file() {
        let file = open(path, false)?;
        let _ = sys::seek(&file, sys::SeekFrom::Hole(0));
        file.read_at(&mut buffer, 0)?;
        file.read_at(&mut buffer, metadata.len().saturating_sub(100))?;
    }
    Ok(())
}

/// Changes a file in every way, and deletes it.
fn disturb(path: &Path) {
    if let Ok(file) = open(path, true) {
        let _ = file.write_at(&[1; 3000], 700);
        let _ = sys::fallocate(
            &file,
            FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
            0,
            4096,
        );
        let _ = file.set_len(5000);
        let _ = sys::fallocate(&file, FallocateFlags::empty(), 0, 20_000);
        let _ = file.sync_all();
    }
    let _ = sys::lsetxattr(path, "user.a", &[2; 600], XattrFlags::empty());
    let _ = sys::lsetxattr(path, "trusted.t", &[3; 90], XattrFlags::empty());
    let _ = fs::write(path.join("new"), "new").and_then(|()| fs::remove_file(path.join("new")));
    let linked = Path::new(TOP).join("linked");
    let moved = Path::new(TOP).join("moved");
    let _ = fs::hard_link(path, linked);
    let _ = fs::rename(path, &moved);
    let _ = fs::remove_file(&moved).or_else(|_| fs::remove_dir(&moved));
}

fn create(rng: &mut fastrand::Rng) -> io::Result<()> {
    let directory = Path::new(TOP).join(rng.u32(..).to_string());
    fs::create_dir(&directory)?;
    fs::write(directory.join("file"), [4; 10_000])?;
    symlink("file", directory.join("link"))?;
    Ok(sys::syncfs(File::open(directory)?)?)
}
