// SPDX-License-Identifier: GPL-2.0

//! The blocks that belong to the volume itself.

use super::claims::{self, Claims};
use super::node::Node;
use super::volume::disk::{Disk, Side};
use super::volume::Volume;
use rangemap::RangeSet;
use std::ops::Range;
use udf_core::format::address::Block;
use udf_core::format::tag::{id, Tag};

/// Claims the file set descriptors, the metadata files and the VAT.
pub fn claim(volume: &Volume, claims: &mut Claims) {
    let disk = &volume.disk;
    for &at in &volume.file_sets.blocks {
        claims.claim_system(disk, at, 1, "file set descriptor");
        // Some writers put the terminator just outside the extent.
        let next = disk.block(at.plus(1), Side::Main).unwrap_or_default();
        if Tag::peek(&next).is_ok_and(|tag| tag.id.get() == id::TERMINATOR) {
            claims.set_aside(disk, at.plus(1), 1);
        }
    }
    for &(at, count) in &volume.file_sets.extents {
        claims.set_aside(disk, at, count);
    }
    if volume.file_sets.blocks.is_empty() {
        let at = disk.header.logical.file_set.location.into();
        claims.claim_system(disk, at, 1, "file set descriptor");
    }
    if let Some((_, vat)) = disk.vat() {
        claim_file(disk, &vat.node, "virtual allocation table", claims);
    }
    if let Some((own, metadata)) = disk.metadata() {
        for (side, name) in [
            (Side::Main, "metadata file"),
            (Side::Mirror, "metadata mirror"),
        ] {
            let repeats = side == Side::Mirror && metadata.files[0].is_some();
            match &metadata.files[side as usize] {
                None => claims.claim_system(disk, metadata.entry_address(side), 1, name),
                Some(file) if repeats && !metadata.is_duplicated() => {
                    let mut entry_alone = file.node.clone();
                    entry_alone.extents.clear();
                    claim_file(disk, &entry_alone, name, claims);
                }
                Some(file) => claim_file(disk, &file.node, name, claims),
            }
        }
        let holes = metadata.file(Side::Main).into_iter();
        for (block, count) in holes.flat_map(|file| file.holes(disk)) {
            claims.claim_system(disk, own.at(block), count, "hole in the metadata file");
        }
    }
}

/// Claims the entry, the descriptors and the content of a file of the volume's own.
pub fn claim_file(disk: &Disk, node: &Node, name: &'static str, claims: &mut Claims) {
    for &at in [node.at].iter().chain(&node.continuations) {
        claims.claim_system(disk, at, 1, name);
    }
    for extent in node.allocated() {
        claims.claim_system(disk, extent.at, disk.blocks(extent), name);
    }
}

/// Marks the volume structures that lie inside a partition as used. It comes after the walk,
/// as the non-allocatable space stream may own them too (UDF 3.3.7.2).
pub fn claim_intruders(volume: &Volume, claims: &mut Claims) {
    let spans = volume.structures.iter().map(|(span, _)| span);
    let keys: RangeSet<u64> = spans.flat_map(|it| blocks_of(&volume.disk, it)).collect();
    for span in keys {
        claims.shared.extend(claims::within(&claims.used, &span));
        claims.used.insert(span);
    }
}

/// The keys of the blocks that lie in `sectors`.
pub fn blocks_of<'a>(
    disk: &'a Disk,
    sectors: &'a Range<u64>,
) -> impl Iterator<Item = Range<u64>> + 'a {
    let direct = disk.each().filter(|(_, own)| own.is_direct());
    direct.filter_map(|(reference, partition)| {
        let first = partition.start().0;
        let start = sectors.start.max(first);
        let end = sectors.end.min(partition.start().plus(partition.len).0);
        let at = reference.at(Block((start - first) as u32));
        (start < end).then(|| claims::span(at, (end - start) as u32))
    })
}
