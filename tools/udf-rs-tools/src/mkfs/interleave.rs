// SPDX-License-Identifier: GPL-2.0

//! Finds out, from their bytes alone, how one file interleaves the blocks of two others.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use udf_core::format::address::BlockSize;

const WINDOW_BYTES: u64 = 1 << 20;

/// How many wrong turns are taken back. Only blocks that are equal in both parts cause one.
const MOST_RETREATS: usize = 1 << 16;

/// A file that is read a block at a time, and mostly forwards.
struct Blocks {
    file: File,
    count: u64,
    size: BlockSize,
    start: u64,
    window: Vec<u8>,
}

impl Blocks {
    fn new(file: File, len: u64, size: BlockSize) -> Self {
        Self {
            file,
            count: size.blocks_in(len),
            size,
            start: 0,
            window: Vec::new(),
        }
    }

    fn get(&mut self, block: u64) -> io::Result<Option<&[u8]>> {
        if block >= self.count {
            return Ok(None);
        }
        let at = self.size.bytes(block);
        if !(self.start..self.start + self.window.len() as u64).contains(&at) {
            self.start = at - at % WINDOW_BYTES;
            let len = WINDOW_BYTES.min(self.size.bytes(self.count) - self.start);
            self.window.resize(len as usize, 0);
            self.file.read_exact_at(&mut self.window, self.start)?;
        }
        Ok(Some(
            &self.window[(at - self.start) as usize..][..self.size.buffer_len()],
        ))
    }
}

/// The bytes of `whole` that each of the `parts` takes, if it consists of just their blocks, each
/// in its order. A part comes with its length, and `whole` is as long as both.
pub fn find(
    whole: File,
    parts: [(File, u64); 2],
    size: BlockSize,
) -> io::Result<Option<[Vec<Range<u64>>; 2]>> {
    if parts.iter().any(|&(_, len)| size.remainder(len) != 0) {
        return Ok(None);
    }
    let mut whole = Blocks::new(whole, parts[0].1 + parts[1].1, size);
    let mut parts = parts.map(|(file, len)| Blocks::new(file, len, size));
    // The part that each block so far belongs to, and how many each has.
    let mut owners: Vec<u8> = Vec::new();
    let mut taken = [0u64; 2];
    // Where the other part would have done too, and where neither led to the end.
    let mut forks = Vec::new();
    let mut dead_ends = HashSet::new();
    while let Some(block) = whole.get(owners.len() as u64)? {
        let current = owners.last().map_or(0, |&owner| usize::from(owner));
        let mut fits = |part: usize| io::Result::Ok(parts[part].get(taken[part])? == Some(block));
        let owner = match (fits(current)?, fits(1 - current)?) {
            (true, true) if !dead_ends.contains(&taken) => {
                forks.push(taken);
                current
            }
            (true, false) => current,
            (false, true) => 1 - current,
            _ => {
                let Some(fork) = forks.pop().filter(|_| dead_ends.len() < MOST_RETREATS) else {
                    return Ok(None);
                };
                dead_ends.insert(fork);
                taken = fork;
                let position = (fork[0] + fork[1]) as usize;
                let tried = usize::from(owners[position]);
                owners.truncate(position);
                1 - tried
            }
        };
        owners.push(owner as u8);
        taken[owner] += 1;
    }
    let mut runs = [Vec::new(), Vec::new()];
    let mut start = 0;
    for run in owners.chunk_by(|one, other| one == other) {
        let end = start + size.bytes(run.len() as u64);
        runs[usize::from(run[0])].push(start..end);
        start = end;
    }
    Ok(Some(runs))
}
