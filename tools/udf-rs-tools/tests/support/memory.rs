// SPDX-License-Identifier: GPL-2.0

//! A device in memory that remembers its writes, and the driver's view of it.

use super::{Snapshot, DIRECTORY};
use std::collections::HashSet;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use udf_core::common::stat::Kind;
use udf_core::device::BlockDevice;
use udf_core::format::address::DeviceOffset;
use udf_core::format::error::{Error, Result};
use udf_core::tree::Tree;
use udf_core::volume::{Options, Volume};

/// An offset and the bytes that went there.
pub type Write = (usize, Vec<u8>);

#[derive(Default)]
struct State {
    bytes: Vec<u8>,
    /// The writes between one flush and the next.
    epochs: Vec<Vec<Write>>,
    reads: usize,
    failure: Option<Failure>,
    /// The bytes that cannot be read until they are written.
    bad: Vec<Range<usize>>,
    /// How many writes are left before the program counts as killed.
    writes_left: Option<usize>,
}

/// How the read with a given number fails.
#[derive(Clone, Copy, Debug)]
pub enum Failure {
    Once(usize),
    /// Its first sector has gone bad.
    Sector(usize),
    /// So does every later one.
    ForGood(usize),
}

impl Failure {
    pub const ALL: [fn(usize) -> Self; 3] = [Self::Once, Self::Sector, Self::ForGood];
}

impl State {
    fn fails(&mut self, span: Range<usize>) -> bool {
        let number = self.reads;
        self.reads += 1;
        match self.failure {
            Some(Failure::Once(first)) if number == first => return true,
            Some(Failure::ForGood(first)) if number >= first => return true,
            Some(Failure::Sector(first)) if number == first => {
                let start = span.start - span.start % 512;
                self.bad.push(start..start + 512);
            }
            _ => {}
        }
        let mut bad = self.bad.iter();
        bad.any(|bad| bad.start < span.end && span.start < bad.end)
    }
}

/// Its clones are the same device. Like an image file, it grows when it is appended to.
#[derive(Clone)]
pub struct Memory(Arc<Mutex<State>>);

pub fn apply(bytes: &mut Vec<u8>, (at, new): &Write) {
    bytes.resize(bytes.len().max(at + new.len()), 0);
    bytes[*at..][..new.len()].copy_from_slice(new);
}

impl Memory {
    pub fn new(bytes: Vec<u8>) -> Self {
        let epochs = vec![Vec::new()];
        Self(Arc::new(Mutex::new(State {
            bytes,
            epochs,
            ..State::default()
        })))
    }

    pub fn failing(self, failure: Failure) -> Self {
        self.0.lock().unwrap().failure = Some(failure);
        self
    }

    pub fn with_bad_sector(self, at: usize) -> Self {
        self.0.lock().unwrap().bad.push(at..at + 512);
        self
    }

    pub fn killed_after(self, writes: usize) -> Self {
        self.0.lock().unwrap().writes_left = Some(writes);
        self
    }

    pub fn reads(&self) -> usize {
        self.0.lock().unwrap().reads
    }

    pub fn writes(&self) -> Vec<Write> {
        self.epochs().concat()
    }

    /// Mounts the volume for writing, with the driver's recovery, and unmounts it.
    pub fn mount(&self) -> Result {
        let tree = self.tree()?;
        tree.start_writing(&|at, repair| repair(&tree.open(at)?))?;
        tree.stop_writing()
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.0.lock().unwrap().bytes.clone()
    }

    pub fn epochs(&self) -> Vec<Vec<Write>> {
        self.0.lock().unwrap().epochs.clone()
    }

    /// The volume as the driver opens it.
    pub fn tree(&self) -> Result<Box<Tree>> {
        let volume = Volume::open(Box::new(self.clone()), &Options::default())?;
        Tree::new(volume, None)
    }

    /// The content of each regular file that the driver can read, however damaged the rest is.
    pub fn contents(&self) -> Vec<Vec<u8>> {
        let Ok(tree) = self.tree() else {
            return Vec::new();
        };
        let mut contents = Vec::new();
        let mut seen = HashSet::new();
        let mut pending = vec![tree.volume().root()];
        while let Some(at) = pending.pop() {
            let Some(node) = seen.insert(at).then(|| tree.open(at).ok()).flatten() else {
                continue;
            };
            match tree.stat(&node) {
                Ok(stat) if stat.kind == Kind::Directory => {
                    let _ = tree.list(&node, 0, &mut |member| {
                        pending.extend(tree.address(member.inode));
                        true
                    });
                }
                Ok(stat) if stat.kind == Kind::Regular && seen.len() > 1 => {
                    let mut content = vec![0; stat.size.min(16 << 10) as usize];
                    let read = tree.read(&node, 0, &mut content);
                    contents.extend(read.ok().map(|_| content));
                }
                _ => {}
            }
        }
        contents
    }

    /// Every file as the driver reads it.
    pub fn snapshot(&self) -> Result<Snapshot> {
        let tree = self.tree()?;
        let mut snapshot = Snapshot::new();
        let mut pending = vec![(String::new(), tree.volume().root())];
        while let Some((path, at)) = pending.pop() {
            let node = tree.open(at)?;
            let stat = tree.stat(&node)?;
            let content = match stat.kind {
                Kind::Symlink => tree.read_link(&node)?.to_vec(),
                Kind::Directory => {
                    tree.list(&node, 0, &mut |member| {
                        let name = String::from_utf8_lossy(member.name);
                        let at = tree.address(member.inode).unwrap();
                        pending.push((format!("{path}/{name}"), at));
                        true
                    })?;
                    DIRECTORY.to_vec()
                }
                _ => {
                    let mut content = vec![0; stat.size.min(16 << 20) as usize];
                    tree.read(&node, 0, &mut content)?;
                    content
                }
            };
            assert!(path.len() < 4096, "the hierarchy loops");
            snapshot.insert(path, content);
        }
        snapshot.remove("");
        Ok(snapshot)
    }
}

impl BlockDevice for Memory {
    fn size(&self) -> u64 {
        self.0.lock().unwrap().bytes.len() as u64
    }

    fn sector_size(&self) -> u32 {
        512
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        let mut state = self.0.lock().unwrap();
        if state.fails(at.0 as usize..at.0 as usize + buffer.len()) {
            buffer.fill(0xee);
            return Err(Error::io(at.0));
        }
        let found = state
            .bytes
            .get(at.0 as usize..)
            .and_then(|it| it.get(..buffer.len()));
        buffer.copy_from_slice(found.ok_or(Error::PastEnd(at.0))?);
        Ok(())
    }

    fn write(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        let mut state = self.0.lock().unwrap();
        let write = (at.0 as usize, bytes.to_vec());
        if write.0 > state.bytes.len() + (1 << 20) {
            return Err(Error::PastEnd(at.0));
        }
        if let Some(left) = &mut state.writes_left {
            *left = left.checked_sub(1).ok_or(Error::io(at.0))?;
        }
        let span = write.0..write.0 + bytes.len();
        state.bad.retain(|bad| !span.contains(&bad.start));
        apply(&mut state.bytes, &write);
        state.epochs.last_mut().unwrap().push(write);
        Ok(())
    }

    fn write_back(&self) -> Result {
        Ok(())
    }

    fn flush(&self) -> Result {
        self.0.lock().unwrap().epochs.push(Vec::new());
        Ok(())
    }
}
