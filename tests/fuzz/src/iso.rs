// SPDX-License-Identifier: GPL-2.0

//! Reads all of an ISO 9660 volume.

use crate::oracle::{self, succeeds, MOST_FILES, MOST_NAMES};
use udf_core::common::stat::Kind;
use udf_core::format::error::Result;
use udf_core::iso9660::{Iso, Node};

/// Returns how many files could be read. `position` is where a caller of `lseek` starts a listing.
pub fn walk(iso: &Iso, position: u64) -> usize {
    let _ = (iso.label(), iso.blocks(), iso.uses_joliet(), iso.options());
    let mut inodes = vec![iso.root()];
    let mut next = 0;
    let mut sound = 0;
    while let Some(&inode) = inodes.get(next).filter(|_| next < MOST_FILES) {
        next += 1;
        let read = iso.node(inode).and_then(|node| {
            let stat = iso.stat(&node);
            oracle::stat(&stat);
            let read = match stat.kind {
                Kind::Directory => list(iso, &node, position, &mut inodes),
                Kind::Regular => content(iso, &node, stat.size),
                Kind::Symlink => iso.read_link(&node).map(|it| oracle::link_target(&it)),
                _ => Ok(()),
            };
            node.drop_index();
            read
        });
        sound += usize::from(succeeds(read));
    }
    // A file handle may name any place.
    succeeds(iso.node(iso.root() + position));
    sound
}

fn list(iso: &Iso, directory: &Node, position: u64, inodes: &mut Vec<u64>) -> Result {
    let mut count = 0;
    let listed = iso.list(directory, 0, &mut |listed| {
        oracle::listed(&listed, 0);
        succeeds(iso.lookup(
            directory,
            &listed.name.to_ascii_uppercase(),
            &mut Default::default(),
        ));
        if let Ok(Some(inode)) = iso.lookup(directory, listed.name, &mut Default::default()) {
            inodes.extend((!inodes.contains(&inode)).then_some(inode));
        }
        count += 1;
        count < MOST_NAMES
    });
    succeeds(iso.list(directory, position, &mut |listed| {
        oracle::listed(&listed, position);
        false
    }));
    iso.parent(directory).and(listed)
}

fn content(iso: &Iso, node: &Node, size: u64) -> Result {
    oracle::mappings(size, |offset| iso.map(node, offset))?;
    let mut offsets = [0, size / 2, size.saturating_sub(100)].into_iter();
    offsets.try_for_each(|offset| iso.read(node, offset, &mut [0; 4096]))
}
