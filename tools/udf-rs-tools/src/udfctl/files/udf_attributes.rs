// SPDX-License-Identifier: GPL-2.0

//! The extended attributes and the ACLs of a file on a UDF volume.

use super::udf::check_whole;
use super::{Attributes, Member, UdfFiles};
use crate::common::acl;
use crate::reader::attributes::fault;
use crate::reader::claims::key;
use crate::reader::node::Node;
use crate::reader::secure::is_protected;
use crate::reader::Kind;
use anyhow::{bail, ensure, Context, Result};
use udf_core::env;
use udf_core::format::attribute::{records, AttributeSpace};
use udf_core::format::entry::file_type;
use udf_core::format::identifier::characteristic::METADATA;
use udf_core::format::secure::{function, required_functions, stream};
use udf_core::secure::access;
use udf_core::secure::records::{Layout, Records, MAX_LEN};
use udf_core::tree::{attribute_space, MAX_ATTRIBUTE_FILE};

impl UdfFiles<'_> {
    /// Fails if any may be missing, since that could be an ACL.
    pub(super) fn attributes_of(&self, node: &Node) -> Result<Attributes> {
        let embedded = &node.attributes;
        let is_unchecked = node.flaws.iter().any(|it| it.kind == Kind::Entry);
        ensure!(
            !is_unchecked || embedded.is_empty(),
            "the entry that holds them is damaged"
        );
        // The faults of other systems' attributes are no concern here, unless they end the list.
        let matters = records(embedded).any(|it| it.is_err())
            || attribute_space::list(embedded).next().is_some();
        if let Some(why) = fault(embedded).filter(|_| matters) {
            bail!(why);
        }
        let in_file = self.attribute_file(node).context("its attribute file")?;
        let mut attributes = Attributes::new();
        for space in [&in_file, embedded] {
            for name in attribute_space::list(space) {
                let value = attribute_space::get(space, name)?.unwrap_or_default();
                attributes.insert(name.to_vec(), value.to_vec());
            }
        }
        if self.is_secure() {
            attributes.retain(|name, _| !acl::is_acl(name));
            let rules = self.access_rules(node, &self.security_streams(node)?)?;
            let mode = node.entry.mode();
            if let Some(default) = access::posix_default_acl(&rules, mode)? {
                attributes.insert(acl::DEFAULT.into(), default.to_vec());
            }
            if let Some(access) =
                Some(access::posix_acl(&rules, mode)?).filter(|it| acl::is_extended(it))
            {
                attributes.insert(acl::ACCESS.into(), access.to_vec());
            }
        }
        Ok(attributes)
    }

    fn attribute_file(&self, node: &Node) -> Result<Vec<u8>> {
        let Some(at) = node.entry.attribute_file.address() else {
            return Ok(Vec::new());
        };
        let file = self.node(key(at))?;
        ensure!(
            file.file_type() == file_type::ATTRIBUTES,
            "it is another kind of file"
        );
        check_whole(&file)?;
        let space = self.content(&file, MAX_ATTRIBUTE_FILE)?;
        if let Some(why) = fault(&space) {
            bail!(why);
        }
        // No CRC covers this space, and a record that is zeroed looks like the end of the list.
        let listed: usize = records(&space).flatten().map(|it| it.1.len()).sum();
        let mut rest = space.iter().skip(AttributeSpace::SIZE + listed);
        ensure!(
            rest.all(|&byte| byte == 0),
            "the list of attributes breaks off"
        );
        Ok(space)
    }

    fn is_secure(&self) -> bool {
        self.disk().header.logical.domain.is_secure_domain()
    }

    fn security_streams(&self, node: &Node) -> Result<Vec<Member>> {
        let mut streams = Vec::new();
        if let Some(at) = node.entry.streams.address() {
            self.names(
                &self.node(key(at))?,
                |it| it.fid.has(METADATA),
                &mut streams,
            )?;
        }
        Ok(streams)
    }

    /// The rules in the access control stream of `node`, which is one of `streams`.
    fn access_rules(&self, node: &Node, streams: &[Member]) -> Result<Records> {
        let is_access = |it: &&Member| [stream::ACCESS, stream::ACCESS_SPACED].contains(&&*it.0);
        let Some(&(_, id)) = streams.iter().find(is_access) else {
            let is_required = required_functions(&node.attributes) & function::ACCESS_CONTROL != 0;
            ensure!(!is_required, "its access control stream is missing");
            return Ok(Records::default());
        };
        let content = env::Vec::from_slice(&self.content(&self.node(id)?, MAX_LEN)?)?;
        Ok(Records::parse(content, Layout::Plain, node.at.block.0)?)
    }

    /// Whether Secure UDF protects `node` with more than an ACL or a mode can stand for.
    pub(super) fn is_withheld(&self, node: &Node) -> bool {
        if !self.is_secure() || required_functions(&node.attributes) != function::ACCESS_CONTROL {
            return is_protected(self.disk(), node);
        }
        // If the rules cannot be read, the copy is its owner's alone.
        self.security_streams(node).is_ok_and(|streams| {
            streams
                .iter()
                .any(|it| stream::PROTECTIVE.contains(&&*it.0))
                || self
                    .access_rules(node, &streams)
                    .is_ok_and(|rules| !access::is_posix(&rules))
        })
    }
}
