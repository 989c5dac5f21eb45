// SPDX-License-Identifier: GPL-2.0

//! Gives each file its blocks, counted from the start of two areas: the structures (file set,
//! entries and directories, clustered in directory order) and the data.

use super::attributes::{space_of, Annex};
use super::extents::{longest, pieces};
use super::options::Descriptors;
use super::recipe::Recipe;
use super::source::{Kind, Node, NodeId, Source};
use anyhow::{anyhow, Context, Result};
use udf_core::format::allocation::{AllocationForm, ExtentKind};
use udf_core::format::chain::Field;
use udf_core::format::charset::Utf8;
use udf_core::format::entry::Entry;
use udf_core::format::error::Error;
use udf_core::format::id_map::{IdMapEntry, IdMapHeader};
use udf_core::format::identifier::Identifier;
use udf_core::format::path;
use udf_core::format::volume::access;

/// On a read-only disc, real-time files and those of this many blocks start on an ECC block.
const LARGE_FILE: u64 = 512;

#[derive(Clone, Copy, Debug)]
pub struct Place {
    /// The entry, among the structures. Its further descriptors follow it.
    pub entry: u64,
    /// The content: among the structures for a directory, else among the data.
    pub content: u64,
    pub size: u64,
    pub form: AllocationForm,
    /// The blocks of content outside the entry.
    pub blocks: u64,
    /// The number of extents, holes among them.
    extents: u64,
    /// The bytes that the entry has for descriptors or content.
    room: usize,
}

/// One of the structures after the file set descriptor.
#[derive(Clone, Copy, Debug)]
pub enum Item {
    Entry(NodeId),
    /// The content of a directory that does not fit its entry.
    Listing(NodeId),
}

pub struct Placement {
    /// For each node.
    pub places: Vec<Place>,
    /// In ascending order.
    pub items: Vec<Item>,
    /// The nodes that have blocks among the data, in ascending order.
    pub data: Vec<NodeId>,
    pub structure_blocks: u64,
    pub data_blocks: u64,
}

/// The blocks of the file set sequence. With a VAT the root follows at once (UDF 6.12.3).
pub fn file_set_blocks(recipe: &Recipe) -> u64 {
    1 + u64::from(recipe.vat.is_none())
}

/// Whether a file with `annex` has an extended entry. Only that can point to streams.
pub fn is_extended(recipe: &Recipe, annex: &Annex) -> bool {
    recipe.extended_entries || annex.streams.is_some()
}

/// The bytes that the entry of a file with `annex` has for descriptors or content.
pub fn entry_room(recipe: &Recipe, annex: &Annex) -> usize {
    let entry = Entry::new(0, is_extended(recipe, annex), 0, Default::default());
    entry.room(recipe.block_size, annex.space.len())
}

/// The recorded form of a link's target.
pub fn symlink_content(target: &[u8]) -> Result<Vec<u8>> {
    match path::encode(target, &Utf8) {
        Ok(recorded) => Ok(recorded.to_vec()),
        Err(Error::NameTooLong) => Err(anyhow!("a name in the link's target is too long")),
        Err(error) if std::str::from_utf8(target).is_ok() => Err(error.into()),
        Err(_) => Err(anyhow!("the link's target is not UTF-8")),
    }
}

impl Place {
    pub fn field(&self) -> Field {
        Field {
            form: self.form,
            room: self.room,
        }
    }

    /// The blocks of descriptors outside the entry.
    pub fn chain_blocks(&self, recipe: &Recipe) -> u64 {
        recipe
            .chains()
            .blocks_for(self.extents as usize, self.field()) as u64
    }
}

impl Placement {
    /// `pinned` lists, in ascending order, the files whose blocks among the data are prescribed.
    pub fn new(recipe: &Recipe, source: &Source, pinned: &[(NodeId, u64)]) -> Result<Self> {
        let measure = |(id, node)| measure(recipe, source, node).with_context(|| source.path(id));
        let places = source.nodes.iter().enumerate().map(measure);
        let mut this = Self {
            places: places.collect::<Result<_>>()?,
            items: Vec::new(),
            data: Vec::new(),
            structure_blocks: file_set_blocks(recipe),
            data_blocks: 0,
        };
        this.place_structures(recipe, source);
        for &(node, block) in pinned {
            this.place_data(node, block);
        }
        for (id, node) in source.nodes.iter().enumerate() {
            let blocks = this.places[id].blocks;
            let is_placed = node.is_directory() || node.annex().share.is_some();
            if blocks == 0 || is_placed || pinned.iter().any(|pin| pin.0 == id) {
                continue;
            }
            let is_large = blocks >= LARGE_FILE || node.annex().is_real_time;
            let aligned = recipe.access == access::READ_ONLY && is_large;
            let alignment = if aligned { recipe.packet } else { 1 };
            this.place_data(id, this.data_blocks.next_multiple_of(alignment));
        }
        Ok(this)
    }

    fn place_structures(&mut self, recipe: &Recipe, source: &Source) {
        for &directory in &source.directories {
            if source.nodes[directory].link.is_none() {
                self.place_entry(recipe, source, directory);
            }
            let place = &mut self.places[directory];
            if place.form != AllocationForm::Embedded {
                place.content = self.structure_blocks;
                self.structure_blocks += place.blocks;
                self.items.push(Item::Listing(directory));
            }
            for link in source.nodes[directory].children() {
                let node = source.links[link].node;
                if source.nodes[node].link == Some(link) {
                    self.place_entry(recipe, source, node);
                }
            }
        }
    }

    fn place_entry(&mut self, recipe: &Recipe, source: &Source, node: NodeId) {
        let place = &mut self.places[node];
        place.entry = self.structure_blocks;
        self.structure_blocks += recipe.icb_blocks() + place.chain_blocks(recipe);
        self.items.push(Item::Entry(node));
        if let Some(file) = source.nodes[node].annex().attribute_file {
            self.place_entry(recipe, source, file);
        }
    }

    fn place_data(&mut self, node: NodeId, block: u64) {
        // Past 32 bits the layout refuses the volume; until then the sum must not overflow.
        let end = block + self.places[node].blocks;
        self.places[node].content = block;
        self.data_blocks = end.min(1 << 60);
        self.data.push(node);
    }
}

/// The size of a node's content and the way in which its entry describes it.
fn measure(recipe: &Recipe, source: &Source, node: &Node) -> Result<Place> {
    let size = match &node.kind {
        Kind::Directory(_) | Kind::Symlink(_) if recipe.iso_only => 0,
        Kind::Directory(links) | Kind::Streams(links) => {
            let mut size = Identifier::MIN_LEN as u64;
            for link in &source.links[links.clone()] {
                size += Identifier::len_at(size, link.recorded()?.len(), recipe.block_size) as u64;
            }
            size
        }
        Kind::File(size) | Kind::LongStream(size) => *size,
        Kind::Symlink(target) => symlink_content(target)?.len() as u64,
        Kind::UniqueIdMap => {
            (IdMapHeader::SIZE + IdMapEntry::SIZE * source.hierarchy().len()) as u64
        }
        Kind::Stream(bytes) | Kind::MetadataStream(bytes) | Kind::Attributes(bytes) => {
            bytes.len() as u64
        }
        Kind::Device { .. } | Kind::Fifo | Kind::Socket | Kind::NonAllocatable => 0,
    };
    let may_embed = match node.kind {
        Kind::File(_) if recipe.bridge || node.annex().is_real_time => false,
        Kind::NonAllocatable => false,
        _ => recipe.descriptors == Descriptors::InIcb,
    };
    // UDF 2.3.10, notes 3 and 4: only long descriptors can name another partition.
    let long = match recipe.metadata {
        Some(_) => !node.is_directory(),
        None => recipe.vat.is_some() || recipe.descriptors == Descriptors::Long,
    };
    let added = space_of(recipe, node)?.len() - node.annex().space.len();
    let mut place = Place {
        entry: 0,
        content: 0,
        size,
        form: AllocationForm::Embedded,
        blocks: 0,
        extents: 0,
        room: entry_room(recipe, node.annex()) - added,
    };
    if may_embed && size <= place.room as u64 {
        return Ok(place);
    }
    place.form = if long {
        AllocationForm::Long
    } else {
        AllocationForm::Short
    };
    let pieces = match &node.annex().share {
        Some(share) => share
            .runs
            .iter()
            .map(|run| (ExtentKind::Recorded, run.end - run.start))
            .collect(),
        None => pieces(node.annex().runs.as_deref(), size),
    };
    for (kind, len) in pieces {
        place.extents += len.div_ceil(longest(recipe.block_size, 1));
        if kind == ExtentKind::Recorded {
            place.blocks += recipe.block_size.blocks_for(len);
        }
    }
    Ok(place)
}
