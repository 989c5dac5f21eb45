// SPDX-License-Identifier: GPL-2.0

//! Reading UDF.

mod arithmetic;
mod conformance;
mod damage;
mod files;
mod volumes;

use std::fmt;
use std::fs::File;
use std::sync::{Arc, Mutex};
use udf_core::common::stat::{Kind, Stat};
use udf_core::device::BlockDevice;
use udf_core::env::{self, Device};
use udf_core::format::address::DeviceOffset;
use udf_core::format::error::{Error, Result};
use udf_core::image::Image;
use udf_core::tree::{NodeRef, Tree};
use udf_core::volume::{Options, Volume};

/// A file's attributes and its content.
type Described = (Stat, Vec<u8>);
type Log = Arc<Mutex<Vec<String>>>;

/// An image that keeps what is reported, and fails to read some of its 2048-byte sectors.
struct Drive {
    image: Image,
    log: Log,
    unreadable: Vec<u64>,
}

impl BlockDevice for Drive {
    fn size(&self) -> u64 {
        self.image.size()
    }

    fn sector_size(&self) -> u32 {
        self.image.sector_size()
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result {
        let sectors = at.0 / 2048..(at.0 + buffer.len() as u64).div_ceil(2048);
        if self.unreadable.iter().any(|bad| sectors.contains(bad)) {
            Err(Error::io(at.0))
        } else {
            self.image.read(at, buffer)
        }
    }

    fn write(&self, at: DeviceOffset, _: &[u8]) -> Result {
        panic!("reading wrote at {at:?}")
    }

    fn write_back(&self) -> Result {
        Ok(())
    }

    fn flush(&self) -> Result {
        Ok(())
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.log.lock().unwrap().push(message.to_string());
    }
}

fn sample_file(name: &str) -> File {
    let file = tempfile::tempfile().unwrap();
    assert!(udf_host_tests::write_sample(
        name,
        file.try_clone().unwrap()
    ));
    file
}

/// An open volume whose files are reached by path.
pub struct Disc {
    pub tree: Box<Tree>,
    log: Log,
}

impl Disc {
    /// Opens the first of `files`; the others are members of its set.
    fn open(files: &[&File], options: &Options, unreadable: &[u64]) -> Result<Self> {
        let log = Log::default();
        let drive = |file: &File| -> Device {
            Box::new(Drive {
                image: Image::new(file.try_clone().unwrap()).unwrap(),
                log: log.clone(),
                unreadable: unreadable.into(),
            })
        };
        let mut members = env::Vec::new();
        for file in &files[1..] {
            members.push(drive(file))?;
        }
        let tree = Tree::new(Volume::open_set(drive(files[0]), members, options)?, None)?;
        let disc = Self { tree, log };
        disc.names("")?;
        Ok(disc)
    }

    pub fn set(names: &[&str]) -> Result<Self> {
        let files: Vec<_> = names.iter().map(|name| sample_file(name)).collect();
        Self::open(&files.iter().collect::<Vec<_>>(), &Options::default(), &[])
    }

    pub fn sample(name: &str) -> Self {
        Self::set(&[name]).unwrap()
    }

    fn log(&self) -> Vec<String> {
        self.log.lock().unwrap().clone()
    }

    fn node(&self, path: &str) -> Result<NodeRef> {
        let root = self.tree.open(self.tree.volume().root())?;
        let mut names = path.split('/').filter(|name| !name.is_empty());
        names.try_fold(root, |directory, name| {
            let found = self.tree.lookup(&directory, name.as_bytes())?;
            self.tree.open(found.ok_or(Error::NotFound)?)
        })
    }

    fn stat(&self, path: &str) -> Result<Stat> {
        self.tree.stat(&*self.node(path)?)
    }

    fn names(&self, path: &str) -> Result<Vec<String>> {
        let mut names = Vec::new();
        self.tree.list(&*self.node(path)?, 0, &mut |listed| {
            names.push(String::from_utf8(listed.name.into()).unwrap());
            true
        })?;
        Ok(names)
    }

    /// The first megabyte of a file, or the target of a link.
    pub fn read(&self, path: &str) -> Result<Vec<u8>> {
        let node = self.node(path)?;
        if self.tree.stat(&node)?.kind == Kind::Symlink {
            return Ok(self.tree.read_link(&node)?.to_vec());
        }
        let mut content = vec![0xff; node.size().min(1 << 20) as usize];
        self.tree.read(&node, 0, &mut content)?;
        Ok(content)
    }

    pub fn text(&self, path: &str) -> Result<String> {
        Ok(String::from_utf8(self.read(path)?).unwrap())
    }

    /// Each path down to the third level, with what does not depend on the layout.
    fn dump(&self) -> Vec<(String, Result<Described>)> {
        let mut all = Vec::new();
        let mut pending = vec![String::new()];
        while let Some(path) = pending.pop() {
            let found = self.stat(&path).and_then(|mut stat| {
                (stat.allocated, stat.generation) = (0, 0);
                if stat.kind != Kind::Directory {
                    return Ok((stat, self.read(&path)?));
                }
                if path.matches('/').count() < 3 {
                    pending.extend(
                        self.names(&path)?
                            .iter()
                            .map(|name| format!("{path}/{name}")),
                    );
                }
                Ok((stat, Vec::new()))
            });
            all.push((path, found));
        }
        all
    }
}
