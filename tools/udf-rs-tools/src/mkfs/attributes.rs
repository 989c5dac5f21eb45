// SPDX-License-Identifier: GPL-2.0

//! The extended attributes, ACLs and streams of the files, arranged as the driver records them.

use super::film::Share;
use super::options::Content;
use super::placement::entry_room;
use super::recipe::Recipe;
use super::source::{Kind, Node, NodeId, Source};
use super::warnings::Warnings;
use crate::common::text::escape;
use crate::common::{acl, xattr};
use anyhow::{bail, ensure, Context, Result};
use rustix::io::Errno;
use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::path::Path;
use udf_core::format::attribute::DeviceSpace;
use udf_core::format::charset::Utf8;
use udf_core::format::checksum::ChecksumSpace;
use udf_core::format::entity::Revision;
use udf_core::format::secure::{function, stream, with_requirement};
use udf_core::format::time::Time;
use udf_core::secure::{access, users};
use udf_core::tree::attribute_space::Rewrite;
use udf_core::tree::{is_stream_name, MAX_ATTRIBUTE_FILE};
use zerocopy::IntoBytes;

/// The value of an attribute in the folder.
#[derive(Clone, Debug)]
pub enum Value {
    Bytes(Vec<u8>),
    /// A stream of udf_rs that is too long for an attribute, with its size.
    Long(u64),
}

/// What most files lack.
#[derive(Clone, Debug)]
pub struct Annex {
    /// Its attributes in the folder, until they are [arranged](Arranger::arrange).
    pub found: BTreeMap<Vec<u8>, Value>,
    /// The attribute space in its entry.
    pub space: Vec<u8>,
    pub attribute_file: Option<NodeId>,
    pub streams: Option<NodeId>,
    /// If it has an access ACL, the mode that gives nobody more.
    pub narrowed_mode: Option<u16>,
    /// If it has holes, the bytes that are not.
    pub runs: Option<Vec<Range<u64>>>,
    /// Whether it is a stream of a film (UDF 2.3.5.2.1).
    pub is_real_time: bool,
    pub share: Option<Share>,
}

impl Annex {
    pub const NONE: Self = Self {
        found: BTreeMap::new(),
        space: Vec::new(),
        attribute_file: None,
        streams: None,
        narrowed_mode: None,
        runs: None,
        is_real_time: false,
        share: None,
    };

    fn acl(&self, name: &[u8]) -> Option<&[u8]> {
        match self.found.get(name)? {
            Value::Bytes(acl) => Some(acl),
            Value::Long(_) => None,
        }
    }

    /// Does to the access ACL what a change of the file's mode does.
    pub fn set_mode(&mut self, mode: u16) {
        if let Some(acl) = self
            .acl(acl::ACCESS)
            .and_then(|acl| acl::with_mode(acl, mode))
        {
            self.found.insert(acl::ACCESS.into(), Value::Bytes(acl));
        }
    }
}

/// The attribute space in the entry of `node`, with room for its checksum. Most files have only
/// that, and so need no annex.
pub fn space_of<'a>(recipe: &Recipe, node: &'a Node) -> Result<Cow<'a, [u8]>> {
    let own = &node.annex().space;
    if own.is_empty() && recipe.checksums && matches!(node.kind, Kind::File(_)) {
        return Ok(Vec::from(ChecksumSpace::new(recipe.stamp())?.as_bytes()).into());
    }
    Ok(own.into())
}

/// The attributes of the file at `path`.
pub fn read(path: &Path, kind: &Kind) -> Result<BTreeMap<Vec<u8>, Value>> {
    let names = xattr::list(path).map_err(io::Error::from);
    let mut names = BTreeSet::from_iter(names.context("cannot list its attributes")?);
    // Not every filesystem lists its ACLs. Secure UDF does not.
    match kind {
        Kind::Symlink(_) => {}
        Kind::Directory(_) => names.extend([acl::ACCESS, acl::DEFAULT].map(Vec::from)),
        _ => _ = names.insert(acl::ACCESS.into()),
    }
    let mut found = BTreeMap::new();
    for name in names {
        let value = match (xattr::get(path, &name), name.strip_prefix(xattr::USER)) {
            (Err(Errno::NODATA), _) => continue,
            (Err(Errno::NOTSUP), _) if acl::is_acl(&name) => continue,
            (Err(Errno::TOOBIG), Some(stream)) => {
                let get = |window: &[u8]| Ok(xattr::get(path, window)?);
                xattr::read_stream(get, stream, |_| Ok(())).map(Value::Long)
            }
            (value, _) => value
                .map(Value::Bytes)
                .map_err(|errno| io::Error::from(errno).into()),
        };
        let value =
            value.with_context(|| format!("cannot read its attribute {}", escape(&name)))?;
        found.insert(name, value);
    }
    Ok(found)
}

/// Turns what the scan found into attribute spaces, attribute files and streams.
pub struct Arranger<'a> {
    pub recipe: &'a Recipe,
    pub content: &'a Content,
    pub warnings: &'a mut Warnings,
    pub now: Time,
    /// The users whom an access rule of Secure UDF names.
    pub users: BTreeSet<u32>,
}

impl Arranger<'_> {
    pub fn arrange(&mut self, source: &mut Source, id: NodeId) -> Result<()> {
        let node = &mut source.nodes[id];
        if let Kind::Device { major, minor, .. } = node.kind {
            let space = DeviceSpace::new(major, minor, self.recipe.stamp())?;
            node.annex_mut().space = space.as_bytes().to_vec();
        }
        if node.annex().found.is_empty() {
            return Ok(());
        }
        node.annex_mut().space = space_of(self.recipe, node)?.into();
        let mut streams = self.arrange_acls(source, id)?;
        let mut records = Vec::new();
        for (name, value) in std::mem::take(&mut source.nodes[id].annex_mut().found) {
            let stream = name.strip_prefix(xattr::USER).filter(|stream| {
                self.recipe.revision >= Revision::V2_00 && is_stream_name(stream, &Utf8)
            });
            match (stream, value) {
                _ if self.content.no_xattrs => {}
                _ if self.recipe.iso_only && acl::is_acl(&name) => {}
                _ if self.recipe.iso_only => {
                    let message = format!(
                        "ISO 9660 holds no attribute, so {} is left out",
                        escape(&name)
                    );
                    self.warnings.add(message, || source.path(id));
                }
                // A stream takes an extended entry, and udf_rs shows a record just the same.
                (Some(stream), Value::Bytes(it)) if !self.recipe.is_plain => {
                    streams.push((stream.into(), Kind::Stream(it.into())))
                }
                (Some(stream), Value::Long(len)) => {
                    streams.push((stream.into(), Kind::LongStream(len)))
                }
                (_, Value::Bytes(value)) if is_known(&name) => records.push((name, value)),
                (_, Value::Bytes(_)) => {
                    let message = format!(
                        "udf_rs has no attribute {}, so it is left out",
                        escape(&name)
                    );
                    self.warnings.add(message, || source.path(id));
                }
                (None, Value::Long(_)) => bail!(
                    "{} is longer than 64 KiB, which needs a named stream of UDF 2.00 or later",
                    escape(&name)
                ),
            }
        }
        ensure!(
            streams.is_empty() || source.nodes[id].link_count < u16::MAX,
            "UDF holds at most 65534 links to a file that has streams"
        );
        source.nodes[id].annex_mut().streams = source.add_streams(Some(id), streams, self.now)?;
        self.record(source, id, records)
    }

    /// Works out the mode for readers without ACLs. Returns the stream that takes their place on
    /// a Secure UDF volume.
    fn arrange_acls(&mut self, source: &mut Source, id: NodeId) -> Result<Vec<(Vec<u8>, Kind)>> {
        let annex = source.nodes[id].annex();
        let access = annex.acl(acl::ACCESS);
        let default = annex.acl(acl::DEFAULT);
        if access.or(default).is_none() {
            return Ok(Vec::new());
        }
        let narrowed = access.map(|access| acl::narrowed(source.nodes[id].mode, access));
        let mut rules = Vec::new();
        if self.content.no_xattrs || self.recipe.iso_only {
            let message = "the ACL is left out, and the mode gives nobody more than it did";
            self.warnings.add(message, || source.path(id));
        } else if self.recipe.bridge {
            let message =
                "ISO 9660 holds no ACL, so on that side the mode gives nobody more than it does";
            self.warnings.add(message, || source.path(id));
        }
        if self.recipe.secure && !self.content.no_xattrs {
            rules = access::from_posix(access, default)?.as_bytes().to_vec();
            self.users
                .extend(access.into_iter().chain(default).flat_map(acl::users));
        }
        let node = &mut source.nodes[id];
        node.annex_mut().narrowed_mode = narrowed;
        if self.content.no_xattrs {
            node.mode = node.plain_mode();
        }
        let annex = node.annex_mut();
        if self.recipe.secure {
            annex.found.retain(|name, _| !acl::is_acl(name));
        }
        if rules.is_empty() {
            return Ok(Vec::new());
        }
        let stamp = self.recipe.stamp();
        annex.space = with_requirement(&annex.space, function::ACCESS_CONTROL, stamp)?.to_vec();
        Ok(vec![(
            stream::ACCESS.into(),
            Kind::MetadataStream(rules.into()),
        )])
    }

    /// Puts `records` in the entry while they fit, and the rest in an attribute file.
    fn record(
        &self,
        source: &mut Source,
        id: NodeId,
        mut records: Vec<(Vec<u8>, Vec<u8>)>,
    ) -> Result<()> {
        // Every access needs the ACLs.
        records.sort_by_key(|(name, _)| !acl::is_acl(name));
        let annex = source.nodes[id].annex_mut();
        let room = entry_room(self.recipe, annex) + annex.space.len();
        let mut in_file = Vec::new();
        for (name, value) in records {
            let rewrite = Rewrite {
                name: &name,
                stamp: self.recipe.stamp(),
                block_size: self.recipe.block_size,
                block: 0,
            };
            let spaces = rewrite.place(&annex.space, &in_file, Some(&value), room)?;
            annex.space = spaces.embedded.to_vec();
            in_file = spaces.file.map_or(in_file, |file| file.to_vec());
            ensure!(
                in_file.len() as u64 <= MAX_ATTRIBUTE_FILE,
                "its attributes take more than 1 MiB"
            );
        }
        if !in_file.is_empty() {
            let file = source.add_member(Some(id), Kind::Attributes(in_file.into()), self.now);
            source.nodes[id].annex_mut().attribute_file = Some(file);
        }
        Ok(())
    }

    /// The content of the stream that lists the users (Secure UDF 4.1).
    pub fn users_stream(&self) -> Result<Box<[u8]>> {
        let mut stream = udf_core::env::Vec::from_slice(users::empty_stream().as_bytes())?;
        self.users
            .iter()
            .try_for_each(|&uid| users::add(&mut stream, uid))?;
        Ok((*stream).into())
    }
}

/// Whether the driver shows an attribute of this name.
fn is_known(name: &[u8]) -> bool {
    let spaces = [xattr::USER, b"trusted.", b"security."];
    acl::is_acl(name) || spaces.iter().any(|prefix| name.starts_with(prefix))
}
