// SPDX-License-Identifier: GPL-2.0

//! The file structure (part 4): the file set, entries, directories and content.

use super::attributes::space_of;
use super::copy::Copier;
use super::extents::{encode_chain, lay, lay_within, le32, pieces};
use super::media::Recording;
use super::placement::{file_set_blocks, is_extended, symlink_content, Item};
use super::plan::Plan;
use super::sink::Output;
use super::source::{Kind, NodeId, ROOT};
use super::volume::CS0_ONLY;
use anyhow::Result;
use udf_core::format::address::Address;
use udf_core::format::allocation::{AllocationForm, LongAd};
use udf_core::format::attribute;
use udf_core::format::checksum::Checksum;
use udf_core::format::entity::EntityId;
use udf_core::format::entry::{file_type, icb_flag, Entry, STRATEGY_LINKED};
use udf_core::format::file_set::FileSet;
use udf_core::format::id_map::{IdMapEntry, IdMapHeader};
use udf_core::format::identifier::{characteristic, Identifier};
use udf_core::format::name::CharSpec;
use udf_core::format::volume::Terminator;
use zerocopy::IntoBytes;

impl Plan {
    pub(super) fn write_structures(&self, out: &mut Output, copier: &mut Copier) -> Result<()> {
        let size = self.recipe.block_size;
        self.put(&self.file_set(), &[], self.structure(0).block.into(), out)?;
        for block in 1..file_set_blocks(&self.recipe) {
            let location = self.structure(block).block.into();
            self.put(&Terminator::default(), &[], location, out)?;
        }
        for item in &self.placement.items {
            match *item {
                Item::Entry(node) => self.write_entry(node, out, copier)?,
                Item::Listing(node) => out.write(&self.listing(node)?)?,
            }
            out.pad(size.get().into())?;
        }
        // Entries of an earlier volume must not turn up in the free blocks of a metadata file.
        out.zeros(size.bytes(self.structure_area_blocks() - self.placement.structure_blocks))
    }

    fn file_set(&self) -> FileSet {
        let mut domain = self.recipe.domain();
        if self.recipe.recording == Recording::Worm && !self.recipe.linked {
            // Entries that cannot be superseded are write-protected for good (UDF 2.3.2).
            domain = self.recipe.domain_with(3);
        }
        let streams = self.source.streams.map(|node| self.icb(node, None));
        FileSet {
            recorded: self.now.into(),
            interchange_level: 3.into(),
            max_interchange_level: 3.into(),
            charset_list: CS0_ONLY.into(),
            max_charset_list: CS0_ONLY.into(),
            label_charset: CharSpec::osta(),
            label: self.identity.label,
            charset: CharSpec::osta(),
            identifier: self.identity.file_set,
            root: self.icb(ROOT, None),
            domain,
            system_streams: streams.unwrap_or_default(),
            ..Default::default()
        }
    }

    pub(super) fn put_entry(
        &self,
        entry: &Entry,
        attributes: &[u8],
        descriptors: &[u8],
        at: Address,
        out: &mut Output,
    ) -> Result<()> {
        let mut block = vec![0; self.recipe.block_size.buffer_len()];
        let stamp = self.recipe.stamp();
        entry.encode(attributes, descriptors, stamp, at.block.0, &mut block)?;
        out.write(&block)
    }

    fn write_entry(&self, id: NodeId, out: &mut Output, copier: &mut Copier) -> Result<()> {
        let recipe = &self.recipe;
        let size = self.recipe.block_size;
        let place = self.placement.places[id];
        let kind = &self.source.nodes[id].kind;
        let annex = self.source.nodes[id].annex();
        let (descriptors, chain) = match (place.form, kind) {
            (AllocationForm::Embedded, Kind::File(len)) => (copier.read(id, *len)?, Vec::new()),
            (AllocationForm::Embedded, _) => (self.made_content(id)?, Vec::new()),
            _ => {
                let list = match &annex.share {
                    Some(share) => lay_within(&share.runs, self.content(share.host), size),
                    None => lay(
                        &pieces(annex.runs.as_deref(), place.size),
                        self.content(id),
                        size,
                    ),
                };
                let at = self.structure(place.entry + recipe.icb_blocks());
                encode_chain(recipe, list, place.field(), at, place.chain_blocks(recipe))?
            }
        };
        let entry = self.describe(id);
        let mut space = space_of(recipe, &self.source.nodes[id])?;
        if recipe.checksums && matches!(kind, Kind::File(_)) {
            Checksum::new(copier.digest(id)?, &entry).store(space.to_mut())?;
        }
        self.put_entry(&entry, &space, &descriptors, self.entry(id), out)?;
        out.zeros(size.bytes(recipe.icb_blocks() - 1))?;
        out.write(&chain)
    }

    /// The fixed part of a node's entry.
    fn describe(&self, id: NodeId) -> Entry {
        let node = &self.source.nodes[id];
        let place = &self.placement.places[id];
        let file_type = match node.kind {
            Kind::Directory(_) => file_type::DIRECTORY,
            Kind::Streams(_) => file_type::STREAM_DIRECTORY,
            Kind::File(_) if node.annex().is_real_time => file_type::REAL_TIME,
            Kind::File(_)
            | Kind::Stream(_)
            | Kind::LongStream(_)
            | Kind::MetadataStream(_)
            | Kind::UniqueIdMap
            | Kind::NonAllocatable => file_type::REGULAR,
            Kind::Attributes(_) => file_type::ATTRIBUTES,
            Kind::Symlink(_) => file_type::SYMLINK,
            Kind::Device { is_block: true, .. } => file_type::BLOCK_DEVICE,
            Kind::Device { .. } => file_type::CHARACTER_DEVICE,
            Kind::Fifo => file_type::FIFO,
            Kind::Socket => file_type::SOCKET,
        };
        // No other time may precede the creation (4/14.17.15).
        let created = node.modified.min(node.accessed).min(node.changed);
        let annex = node.annex();
        let link = self.identifying_link(id);
        let extended = is_extended(&self.recipe, annex);
        let unique_id = self.unique_id(link);
        let pointer =
            |member: Option<NodeId>| member.map(|it| self.icb(it, link)).unwrap_or_default();
        let streams = annex
            .streams
            .iter()
            .flat_map(|&it| self.source.nodes[it].children());
        let streams = streams.map(|link| self.placement.places[self.source.links[link].node].size);
        let mut entry = Entry {
            uid: node.uid.into(),
            gid: node.gid.into(),
            // The stream directory names the file as its parent (UDF 3.3.5.1).
            links: (node.link_count + u16::from(annex.streams.is_some())).into(),
            size: place.size.into(),
            object_size: (place.size + streams.sum::<u64>()).into(),
            attribute_file: pointer(annex.attribute_file),
            streams: pointer(annex.streams),
            blocks_recorded: place.blocks.into(),
            accessed: node.accessed.into(),
            modified: node.modified.into(),
            changed: node.changed.into(),
            ..Entry::new(file_type, extended, unique_id, created)
        };
        entry.set_mode(node.mode);
        entry.set_form(place.form);
        let icb = &mut entry.icb;
        let is_system = node.kind == Kind::NonAllocatable;
        icb.set(icb_flag::STREAM, self.is_stream(id));
        icb.set(icb_flag::SYSTEM, is_system);
        if self.recipe.linked {
            // UDF 6.6
            icb.strategy = STRATEGY_LINKED.into();
            icb.strategy_parameter = 1.into();
            icb.max_entries = 2.into();
        }
        entry
    }

    fn is_stream(&self, node: NodeId) -> bool {
        let nodes = &self.source.nodes;
        let parent = self.source.parent(node);
        nodes[node].link.is_some() && matches!(nodes[parent].kind, Kind::Streams(_))
    }

    /// The block that holds the start of the content of `node`.
    fn first_block(&self, node: NodeId) -> Address {
        match self.placement.places[node].form {
            AllocationForm::Embedded => self.entry(node),
            _ => self.content(node),
        }
    }

    /// The content of anything that is not copied from the folder.
    fn made_content(&self, node: NodeId) -> Result<Vec<u8>> {
        match &self.source.nodes[node].kind {
            Kind::Directory(_) | Kind::Streams(_) => self.listing(node),
            Kind::Symlink(target) => symlink_content(target),
            Kind::UniqueIdMap => Ok(self.unique_id_map()),
            Kind::Stream(bytes) | Kind::MetadataStream(bytes) => Ok(bytes.to_vec()),
            Kind::Attributes(space) => {
                let mut space = space.to_vec();
                attribute::relocate(&mut space, self.first_block(node).block.0);
                Ok(space)
            }
            _ => Ok(Vec::new()),
        }
    }

    /// The file identifiers of a directory.
    fn listing(&self, directory: NodeId) -> Result<Vec<u8>> {
        let source = &self.source;
        let size = self.recipe.block_size;
        let start = self.first_block(directory);
        let mut bytes = Vec::new();
        let mut push = |characteristics, icb: LongAd, name: &[u8]| {
            let at = bytes.len();
            bytes.resize(at + Identifier::len_at(at as u64, name.len(), size), 0);
            let location = start.plus(size.blocks_in(at as u64) as u32).block.0;
            let fid = Identifier::new(characteristics, icb);
            fid.encode(name, self.recipe.stamp(), location, &mut bytes[at..])
        };
        let parent = source.parent(directory);
        let icb = self.icb(parent, source.nodes[parent].link);
        // The directory bit says what the parent is (UDF 2.3.4.2.2).
        let kind = characteristic::DIRECTORY * u8::from(source.nodes[parent].is_directory());
        push(kind | characteristic::PARENT, icb, &[])?;
        for index in source.nodes[directory].children() {
            let link = &source.links[index];
            let characteristics = match source.nodes[link.node].kind {
                Kind::Stream(_) | Kind::LongStream(_) => 0,
                _ if self.is_stream(link.node) => characteristic::METADATA,
                Kind::Directory(_) => characteristic::DIRECTORY,
                Kind::NonAllocatable => characteristic::HIDDEN,
                _ => 0,
            };
            let name = if self.is_stream(link.node) {
                self.identifying_link(link.node)
            } else {
                Some(index)
            };
            let icb = self.icb(link.node, name);
            let hidden = characteristic::HIDDEN * u8::from(source.hidden.contains(&index));
            push(characteristics | hidden, icb, &link.recorded()?)?;
        }
        Ok(bytes)
    }

    /// The unique ID mapping in index mode (UDF 3.3.7.1.1).
    fn unique_id_map(&self) -> Vec<u8> {
        let links = self.source.hierarchy();
        let header = IdMapHeader {
            implementation: EntityId::ours(),
            flags: IdMapHeader::INDEX_MODE.into(),
            count: le32(links.len() as u64),
            ..Default::default()
        };
        let mut bytes = header.as_bytes().to_vec();
        for (index, link) in links.iter().enumerate() {
            let id = le32(self.unique_id(Some(index)));
            let entry = IdMapEntry::new(id, self.entry(link.parent), self.entry(link.node));
            bytes.extend(entry.as_bytes());
        }
        bytes
    }

    pub(super) fn write_data(&self, out: &mut Output, copier: &mut Copier) -> Result<()> {
        for &node in &self.placement.data {
            out.zeros(self.offset(self.content(node).block.into()) - out.position())?;
            match self.source.nodes[node].kind {
                Kind::File(len) => copier.copy(node, len, out)?,
                Kind::LongStream(len) => copier.copy_stream(node, len, out)?,
                _ => out.write(&self.made_content(node)?)?,
            }
        }
        Ok(())
    }
}
