// SPDX-License-Identifier: GPL-2.0

//! Threads that fight over a few names, while each checks a file of its own.

use crate::content::{page_aligned, Exerciser};
use anyhow::{Context, Result};
use fastrand::Rng;
use rustix::fs::{self, FallocateFlags, Mode, OFlags, RenameFlags, XattrFlags, CWD};
use rustix::io::{pread, pwrite, Errno};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

/// What losing a race, or picking the wrong kind of file, may give.
const HARMLESS: [Errno; 9] = [
    Errno::NOENT,
    Errno::EXIST,
    Errno::NOTDIR,
    Errno::ISDIR,
    Errno::NOTEMPTY,
    Errno::INVAL,
    Errno::PERM,
    Errno::LOOP,
    Errno::NODATA,
];
const ACTIONS: u32 = 22;
const FALLOCATE: u32 = 6;
/// A shared file holds only these and zeros. Any other byte is from another file.
static DATA: [u8; 40_000] = [0x5a; 40_000];
/// What reading such a byte gives.
const FOREIGN_CONTENT: Errno = Errno::ILSEQ;

/// Runs a thread for each seed, and prints how many operations on shared names succeeded.
pub fn run(root: &Path, seeds: Range<u64>, steps: u32, is_protected: bool) -> Result<()> {
    let results = in_parallel(seeds, |seed| work(root, seed, steps, is_protected));
    println!("{}", results.into_iter().sum::<Result<u32>>()?);
    Ok(())
}

/// Goes on whatever fails, and prints how many operations met a fault.
pub fn thrash(root: &Path, threads: u64, steps: u32) {
    let faults = in_parallel(0..threads, |seed| {
        let mut rng = Rng::with_seed(seed);
        let results = (0..steps).map(|_| {
            let paths = [(); 2].map(|()| pick(root, &mut rng));
            // The kernel logs a trace when it cannot allocate more than a page for an attribute.
            act(rng.u32(..ACTIONS), &paths, 4096, &mut rng)
        });
        let errors = results.filter_map(Result::err);
        errors.filter(|errno| !HARMLESS.contains(errno)).count()
    });
    println!("{}", faults.into_iter().sum::<usize>());
}

fn in_parallel<T: Send>(seeds: Range<u64>, work: impl Fn(u64) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let work = &work;
        let workers: Vec<_> = seeds.map(|seed| scope.spawn(move || work(seed))).collect();
        let results = workers.into_iter().map(|worker| worker.join().unwrap());
        results.collect()
    })
}

fn work(root: &Path, seed: u64, steps: u32, is_protected: bool) -> Result<u32> {
    let mut own = Exerciser::new(&root.join(format!("own{seed}")), seed)?;
    own.is_protected = is_protected;
    let mut rng = Rng::with_seed(seed);
    let mut successes = 0;
    for step in 0..steps {
        let action = rng.u32(..ACTIONS);
        let paths = [(); 2].map(|()| pick(root, &mut rng));
        match act(action, &paths, DATA.len(), &mut rng) {
            Ok(()) => successes += 1,
            Err(Errno::OPNOTSUPP) if is_protected && action == FALLOCATE => {}
            Err(errno) if HARMLESS.contains(&errno) => {}
            Err(errno) => Err(errno).with_context(|| format!("action {action} on {paths:?}"))?,
        }
        if step % 4 == 0 {
            own.step()
                .with_context(|| format!("thread {seed}, step {step}"))?;
        }
    }
    own.verify().map(|()| successes)
}

/// Names that start with `d` are made as directories, though an exchange may change that.
fn pick(root: &Path, rng: &mut Rng) -> PathBuf {
    let mut path = root.to_owned();
    for _ in 0..rng.u32(..3) {
        path.push(format!("d{}", rng.u32(..2)));
    }
    path.join(format!("f{}", rng.u32(..4)))
}

fn act(
    action: u32,
    [path, other]: &[PathBuf; 2],
    longest_attribute: usize,
    rng: &mut Rng,
) -> rustix::io::Result<()> {
    let [directory, other_directory] =
        &[path, other].map(|it| it.with_file_name(format!("d{}", rng.u32(..3))));
    let open = |flags| fs::open(path, OFlags::RDWR | flags, Mode::RWXU);
    let at = rng.u64(..100_000) >> rng.u32(..10);
    let len = 1 + (rng.usize(..DATA.len()) >> rng.u32(..10));
    let name = ["user.a", "user.b", "trusted.c"][rng.usize(..3)];
    let exchange = |a, b| fs::renameat_with(CWD, a, CWD, b, RenameFlags::EXCHANGE);
    match action {
        0..4 => pwrite(open(OFlags::CREATE)?, &DATA[..len], at).map(drop),
        4 => read(open(OFlags::empty())?, &mut vec![0; len], at),
        5 => fs::ftruncate(open(OFlags::empty())?, at),
        FALLOCATE => {
            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let flags = [FallocateFlags::empty(), FallocateFlags::KEEP_SIZE, punch];
            fs::fallocate(
                open(OFlags::empty())?,
                flags[rng.usize(..3)],
                at,
                len as u64,
            )
        }
        7 => fs::fsync(open(OFlags::empty())?),
        8 => fs::unlink(path),
        9 => fs::link(path, other),
        10 => fs::rename(path, other),
        11 => exchange(path, other),
        12 => fs::mkdir(directory, Mode::RWXU),
        13 => fs::rmdir(directory),
        14 if rng.bool() => fs::rename(directory, other_directory),
        14 => exchange(directory, other_directory),
        15 => fs::setxattr(
            path,
            name,
            &DATA[..len.min(longest_attribute)],
            XattrFlags::empty(),
        ),
        16 => fs::getxattr(path, name, &mut vec![0; longest_attribute][..])
            .and_then(|_| fs::removexattr(other, name)),
        17 => fs::symlink("f0", path),
        18 => {
            let file = open(OFlags::CREATE)?;
            fs::unlink(path)?;
            pwrite(file, &DATA[..len], at).map(drop)
        }
        19 | 20 => {
            let at = at & !4095;
            let len = len.next_multiple_of(4096);
            let file = open(OFlags::DIRECT)?;
            let mut buffer = vec![DATA[0]; len + 4096];
            match (action, page_aligned(&mut buffer, len)) {
                (19, buffer) => pwrite(file, buffer, at).map(drop),
                (_, buffer) => read(file, buffer, at),
            }
        }
        _ => {
            let listing = fs::Dir::new(fs::open(directory, OFlags::DIRECTORY, Mode::empty())?)?;
            listing.into_iter().try_for_each(|entry| entry.map(drop))
        }
    }
}

fn read(file: OwnedFd, buffer: &mut [u8], at: u64) -> rustix::io::Result<()> {
    let len = pread(file, &mut *buffer, at)?;
    let is_own = buffer[..len].iter().all(|byte| [0, DATA[0]].contains(byte));
    is_own.then_some(()).ok_or(FOREIGN_CONTENT)
}
