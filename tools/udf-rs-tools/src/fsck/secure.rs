// SPDX-License-Identifier: GPL-2.0

//! Protected files (Secure UDF 5).

use super::tree::directory;
use super::tree::node::Node;
use super::volume::disk::{Disk, Side};
use udf_core::format::identifier::characteristic::METADATA;
use udf_core::format::secure::{required_functions, stream};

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
    let (attributes, streams) = (node.entry.attribute_file, node.entry.streams);
    required_functions(&node.attributes) != 0
        || disk.header.logical.domain.is_secure_domain()
            && (attributes.address().and_then(member).map_or(0, requires) != 0
                || streams
                    .address()
                    .and_then(member)
                    .is_some_and(has_protective))
}
