// SPDX-License-Identifier: GPL-2.0

//! The ISO 9660 reader.

mod damage;
mod mastered;
mod recent;
mod samples;

use std::fs::File;
use udf_core::common::stat::{Place, Stat};
use udf_core::env::Device;
use udf_core::format::error::{Error, Result};
use udf_core::image::Image;
use udf_core::iso9660::{Iso, Node, Options};

fn device(file: File) -> Device {
    Box::new(Image::new(file).unwrap())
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
struct Disc(Iso);

impl Disc {
    fn open(file: File, choose: impl FnOnce(&mut Options)) -> Result<Self> {
        let mut options = Options::default();
        choose(&mut options);
        Iso::open(device(file), options, None).map(Self)
    }

    fn sample(name: &str) -> Self {
        Self::sample_with(name, |_| {})
    }

    fn sample_with(name: &str, choose: impl FnOnce(&mut Options)) -> Self {
        Self::open(sample_file(name), choose).unwrap()
    }

    fn inode(&self, path: &str) -> Result<u64> {
        let mut names = path.split('/').filter(|name| !name.is_empty());
        names.try_fold(self.0.root(), |directory, name| {
            let found = self.0.lookup(
                &self.0.node(directory)?,
                name.as_bytes(),
                &mut Default::default(),
            )?;
            found.ok_or(Error::NotFound)
        })
    }

    fn node(&self, path: &str) -> Result<Node> {
        self.0.node(self.inode(path)?)
    }

    fn stat(&self, path: &str) -> Stat {
        self.0.stat(&self.node(path).unwrap())
    }

    /// The listing, which is resumed after every name.
    fn names(&self, path: &str) -> Result<Vec<String>> {
        let directory = self.node(path)?;
        let mut names = Vec::new();
        let mut position = 0;
        loop {
            let count = names.len();
            self.0.list(&directory, position, &mut |listed| {
                names.push(String::from_utf8_lossy(listed.name).into_owned());
                position = listed.next;
                false
            })?;
            if names.len() == count {
                return Ok(names);
            }
        }
    }

    /// The content. It is read in uneven pieces, and must agree with the file's mapping.
    fn read(&self, path: &str) -> Result<Vec<u8>> {
        let node = self.node(path)?;
        let size = self.0.stat(&node).size as usize;
        let mut content = vec![0xff; size + 100];
        for (index, piece) in content.chunks_mut(5000).enumerate() {
            self.0.read(&node, index as u64 * 5000, piece)?;
        }
        assert_eq!(content.split_off(size), [0; 100], "{path}");
        let mut offset = 0;
        while offset < size {
            let mapping = self.0.map(&node, offset as u64)?;
            assert_eq!(mapping.offset, offset as u64, "{path}");
            let end = size.min(offset + mapping.len as usize);
            if let Place::Device(at) = mapping.place {
                let mut mapped = vec![0; end - offset];
                self.0.device().read(at, &mut mapped)?;
                assert!(mapped == content[offset..end], "{path} at {offset}");
            }
            assert_eq!(mapping.place == Place::Encoded, node.is_encoded(), "{path}");
            offset = end;
        }
        assert_eq!(self.0.map(&node, size as u64 + 2048)?.place, Place::Hole);
        Ok(content)
    }

    fn text(&self, path: &str) -> String {
        String::from_utf8(self.read(path).unwrap()).unwrap()
    }
}
