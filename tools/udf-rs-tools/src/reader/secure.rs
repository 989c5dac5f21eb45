// SPDX-License-Identifier: GPL-2.0

//! What a reader must know of Secure UDF.

use super::directory;
use super::node::Node;
use super::volume::disk::{Disk, Side};
use super::volume::header::Header;
use crate::secure::keys::{KeySource, Lent, UserKey};
use crate::secure::partition::Partition;
use udf_core::device::BlockDevice;
use udf_core::format::address::Address;
use udf_core::format::identifier::characteristic::METADATA;
use udf_core::format::secure::{function, required_functions, stream};
use udf_core::secure::Seal;
use udf_core::volume::Options;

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

/// What the lost directory at `owner` required, if `streams` was its stream directory.
pub fn sealed_functions(disk: &Disk, streams: Address, owner: Address) -> Option<u32> {
    let streams = Node::load(disk, streams).ok()?;
    directory::parent(disk, &streams).filter(|&parent| parent == owner)?;
    let content = directory::read(disk, &streams).ok()?;
    let mut records = directory::scan(&content).flatten();
    let record = records.find(|it| it.is_member() && *it.host_name() == *stream::SEAL)?;
    let seal = Node::load(disk, record.target()).ok();
    let seal = seal.filter(|seal| seal.size() <= Seal::SIZE as u64);
    let suite = seal.and_then(|seal| {
        let content = seal.content(disk, Side::Main).ok()?;
        Seal::parse(&content, 0).and_then(|seal| seal.suite()).ok()
    });
    Some(
        suite.map_or(function::PRIVACY | function::INTEGRITY, |suite| {
            suite.functions()
        }),
    )
}

/// How the core opens the session at byte `start`, if it is of Secure UDF.
pub fn options_for(device: &dyn BlockDevice, start: Option<u64>) -> Option<Options> {
    let (medium, header) = Header::find(device, start.unwrap_or(0)).ok()?;
    header.logical.domain.is_secure_domain().then(|| Options {
        session: start.map(|_| medium.start.0 as u32),
        ..Default::default()
    })
}

/// Lends the core the key of the volume's encrypted partition, if the user has said where it is.
pub fn unlock_partition(
    device: &dyn BlockDevice,
    start: Option<u64>,
    source: &KeySource,
) -> anyhow::Result<Option<Lent>> {
    let partition = source.is_given().then(|| Partition::find(device, start));
    let key = partition.flatten().map(|it| source.obtain(&it.users()));
    Ok(key.transpose()?.map(UserKey::lend))
}
