// SPDX-License-Identifier: GPL-2.0

//! What a reader must know of Secure UDF.

use super::directory;
use super::node::Node;
use super::volume::disk::{Disk, Side};
use super::volume::header::Header;
use crate::secure::keys::{KeySource, Lent};
use udf_core::device::BlockDevice;
use udf_core::format::identifier::characteristic::METADATA;
use udf_core::format::secure::{required_functions, stream, KeyId};
use udf_core::format::volume::PartitionDescriptor;
use udf_core::volume::partition::secure::encryption;

/// Whether the content of `node` may only be handed out by an implementation of Secure UDF.
pub fn is_protected(disk: &Disk, node: &Node) -> bool {
    let member = |at| Node::load(disk, at).ok();
    let requires =
        |file: Node| required_functions(&file.content(disk, Side::Main).unwrap_or_default());
    let has_protective = |streams: Node| {
        let content = directory::read(disk, &streams).unwrap_or_default();
        let mut records = directory::scan(&content).flatten();
        records.any(|it| {
            it.is_member() && it.fid.has(METADATA) && stream::PROTECTIVE.contains(&&*it.host_name())
        })
    };
    let attributes = node.entry.attribute_file;
    let streams = node.entry.streams;
    required_functions(&node.attributes) != 0
        || disk.header.logical.domain.is_secure_domain()
            && (attributes.address().and_then(member).map_or(0, requires) != 0
                || streams
                    .address()
                    .and_then(member)
                    .is_some_and(has_protective))
}

/// The key of the encrypted partition of the session at byte `start`, if it has one.
pub fn partition_key(device: &dyn BlockDevice, start: Option<u64>) -> Option<KeyId> {
    let (_, header) = Header::find(device, start.unwrap_or(0)).ok()?;
    let mut partitions = header.prevailing.all::<PartitionDescriptor>();
    partitions.find_map(|(descriptor, _)| Some(encryption(&descriptor).ok()??.1.source.key))
}

/// Lends the core the key of the volume's encrypted partition, if the user has said where it is.
pub fn unlock_partition(
    device: &dyn BlockDevice,
    start: Option<u64>,
    source: &KeySource,
) -> anyhow::Result<Option<Lent>> {
    let id = source
        .is_given()
        .then(|| partition_key(device, start))
        .flatten();
    id.map(|id| Ok(source.obtain(&id)?.lend())).transpose()
}
