// SPDX-License-Identifier: GPL-2.0

//! A device in memory that remembers its writes, and the driver's view of it.

use super::{Snapshot, DIRECTORY};
use std::sync::{Arc, Mutex};
use udf_core::format::address::DeviceOffset;
use udf_core::format::error::{Error, Result};
use udf_core::tree::stat::Kind;
use udf_core::tree::Tree;
use udf_core::volume::device::BlockDevice;
use udf_core::volume::{Options, Volume};

/// An offset and the bytes that went there.
pub type Write = (usize, Vec<u8>);

#[derive(Default)]
struct State {
    bytes: Vec<u8>,
    /// The writes between one flush and the next.
    epochs: Vec<Vec<Write>>,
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
        Self(Arc::new(Mutex::new(State { bytes, epochs })))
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

    /// Every file as the driver reads it.
    pub fn snapshot(&self) -> Result<Snapshot> {
        let (tree, mut snapshot) = (self.tree()?, Snapshot::new());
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
        let bytes = &self.0.lock().unwrap().bytes;
        let found = bytes
            .get(at.0 as usize..)
            .and_then(|it| it.get(..buffer.len()));
        buffer.copy_from_slice(found.ok_or(Error::PastEnd(at.0))?);
        Ok(())
    }

    fn write(&self, at: DeviceOffset, bytes: &[u8]) -> Result {
        let (mut state, write) = (self.0.lock().unwrap(), (at.0 as usize, bytes.to_vec()));
        if write.0 > state.bytes.len() + (1 << 20) {
            return Err(Error::PastEnd(at.0));
        }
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
