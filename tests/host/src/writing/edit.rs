// SPDX-License-Identifier: GPL-2.0

//! Changing the descriptors of a volume as another system might.

use super::Disk;
use udf_core::format::address::Address;
use udf_core::format::bytes;
use udf_core::format::entry::Entry;
use udf_core::format::integrity::{FileCounts, Integrity, Summary};
use udf_core::format::tag::id;
use udf_core::volume::{Options, Volume};

/// The volume on `disk`, without a tree.
pub fn open(disk: &Disk) -> Box<Volume> {
    Volume::open(Box::new(disk.clone()), &Options::default()).unwrap()
}

/// Rewrites the entry at `at`, with its attribute space.
pub fn edit_entry(disk: &Disk, at: Address, edit: impl FnOnce(&mut Entry, &mut Vec<u8>)) {
    edit_whole_entry(disk, at, |entry, attributes, _| edit(entry, attributes));
}

/// The same, with its allocation descriptors too.
pub fn edit_whole_entry(
    disk: &Disk,
    at: Address,
    edit: impl FnOnce(&mut Entry, &mut Vec<u8>, &mut Vec<u8>),
) {
    let volume = open(disk);
    let [mut old, mut new] = [(); 2].map(|()| volume.block_buffer().unwrap());
    volume.read(at, 0, &mut old).unwrap();
    let view = Entry::parse(&old, at.block.0).unwrap();
    let mut entry = view.entry;
    let mut attributes = view.attributes.to_vec();
    let mut descriptors = view.descriptors.to_vec();
    edit(&mut entry, &mut attributes, &mut descriptors);
    let encoded = entry.encode(
        &attributes,
        &descriptors,
        volume.stamp(),
        at.block.0,
        &mut new,
    );
    encoded.and_then(|()| volume.write(at, &new)).unwrap();
    volume.medium().barrier().unwrap();
}

/// Rewrites the prevailing integrity descriptor in place.
pub fn edit_integrity(disk: &Disk, edit: impl FnOnce(&mut Integrity, &mut FileCounts)) {
    let volume = open(disk);
    let sector = volume.integrity().sector.unwrap();
    let mut block = volume.block_buffer().unwrap();
    volume.medium().read(sector, 0, &mut block).unwrap();
    let mut fixed: Integrity = bytes::load(&block, 0).unwrap();
    let mut summary: Summary = bytes::load(&block, fixed.summary_offset()).unwrap();
    edit(&mut fixed, &mut summary.file_counts);
    bytes::store(&mut block, 0, &fixed).unwrap();
    bytes::store(&mut block, fixed.summary_offset(), &summary).unwrap();
    let whole = &mut block[..fixed.total_len()];
    volume
        .stamp()
        .write_tag(whole, id::INTEGRITY, sector.0 as u32)
        .unwrap();
    volume.medium().write(sector, &block).unwrap();
    volume.medium().barrier().unwrap();
}
