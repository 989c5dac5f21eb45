// SPDX-License-Identifier: GPL-2.0

//! The files of an ISO 9660 volume, through the driver's reader.

use super::{Copied, Files, Footprint, Id, Member, Output, CHUNK};
use crate::common::checksum_table::ChecksumTable;
use anyhow::Result;
use udf_core::common::stat::{Kind, Place, Stat};
use udf_core::iso9660::layout::SECTOR;
use udf_core::iso9660::Iso;

impl Files for Iso {
    fn root(&self) -> Id {
        Iso::root(self)
    }

    fn stat(&self, id: Id) -> Result<Stat> {
        Ok(Iso::stat(self, &self.node(id)?))
    }

    fn list(&self, directory: Id, members: &mut Vec<Member>) -> Result<()> {
        Ok(Iso::list(self, &self.node(directory)?, 0, &mut |member| {
            members.push((member.name.to_vec(), member.inode));
            true
        })?)
    }

    fn target(&self, link: Id) -> Result<Vec<u8>> {
        Ok(self.read_link(&self.node(link)?)?.to_vec())
    }

    fn copy(&self, id: Id, out: Output) -> Result<Copied> {
        let node = self.node(id)?;
        let size = Iso::stat(self, &node).size;
        let mut buffer = vec![0; size.min(CHUNK) as usize];
        let mut failure = None;
        for offset in (0..size).step_by(CHUNK as usize) {
            let chunk = &mut buffer[..CHUNK.min(size - offset) as usize];
            if self.read(&node, offset, chunk).is_ok() {
                out(offset, chunk)?;
                continue;
            }
            let offsets = (offset..).step_by(SECTOR as usize);
            for (offset, sector) in offsets.zip(chunk.chunks_mut(SECTOR as usize)) {
                match self.read(&node, offset, sector) {
                    Ok(()) => out(offset, sector)?,
                    Err(error) => _ = failure.get_or_insert(error),
                }
            }
        }
        Ok(failure.map_or(Copied::Whole, |error| Copied::Partial(error.into())))
    }

    fn checksum_table(&self) -> Result<Option<ChecksumTable>> {
        ChecksumTable::read(self)
    }

    fn footprint(&self, id: Id) -> Result<Footprint> {
        let node = self.node(id)?;
        let stat = Iso::stat(self, &node);
        let mut footprint = Footprint::default();
        let mut offset = 0;
        if stat.kind == Kind::Directory {
            footprint.content.push(id..id + stat.size);
        }
        while stat.kind == Kind::Regular && offset < stat.size.min(self.device().size()) {
            let mapping = self.map(&node, offset)?;
            if let Place::Device(at) = mapping.place {
                footprint.content.push(at.0..at.plus(mapping.len).0);
            }
            offset = mapping.offset.saturating_add(mapping.len);
        }
        Ok(footprint)
    }
}
