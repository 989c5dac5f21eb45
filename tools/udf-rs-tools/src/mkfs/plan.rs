// SPDX-License-Identifier: GPL-2.0

//! Everything about a volume that is settled before its first byte is written.

use super::attributes::Arranger;
use super::boot::BootImage;
use super::film;
use super::identity::{Clock, Identity};
use super::iso::{ElTorito, IsoVolume};
use super::layout::{Layout, Load, MAX_SECTORS};
use super::media::Recording;
use super::options::Options;
use super::partition::virtual_block;
use super::placement::Placement;
use super::recipe::{Destination, Recipe};
use super::scan::{scan, Rules};
use super::secure::Encryption;
use super::sharing;
use super::source::{Kind, Node, NodeId, Opener, Source, ROOT};
use super::video;
use super::warnings::Warnings;
use crate::common::acl;
use crate::common::digest::Digest;
use crate::common::holes::data_runs;
use crate::common::patterns::Patterns;
use crate::common::text::{escape, escape_path, human_size};
use anyhow::{anyhow, ensure, Context, Result};
use std::cell::Cell;
use udf_core::format::address::{Address, Block, PartitionRef};
use udf_core::format::allocation::LongAd;
use udf_core::format::entity::Revision;
use udf_core::format::file_set::{NON_ALLOCATABLE_STREAM, UNIQUE_ID_STREAM};
use udf_core::format::integrity::{FileCounts, FIRST_UNIQUE_ID};
use udf_core::format::key_table;
use udf_core::format::secure::stream;
use udf_core::format::time::Time;
use udf_core::format::volume::access;
use udf_core::tree::MAX_FILE_SIZE;

/// The physical or sparable partition, and the virtual or metadata partition on top of it.
const LOWER: PartitionRef = PartitionRef(0);
const UPPER: PartitionRef = PartitionRef(1);

/// The most zeros that stand for holes by default.
const MOST_FILLED_BYTES: u64 = 64 << 20;

/// A volume that is ready to be [recorded](Self::record).
pub struct Plan {
    pub recipe: Recipe,
    pub warnings: Warnings,
    pub(super) now: Time,
    pub(super) identity: Identity,
    pub(super) source: Source,
    pub(super) placement: Placement,
    pub(super) layout: Layout,
    pub(super) boot_image: Option<BootImage>,
    pub(super) iso: Option<IsoVolume>,
    /// For each node, once its content has been read.
    pub(super) digests: Vec<Cell<Option<Digest>>>,
    pub(super) encryption: Option<Encryption>,
    /// The size of the sectors in which a partition table counts, unless the user names one.
    pub(super) device_sector: u32,
}

/// The address of `block` in the physical or sparable partition.
pub fn physical(block: u64) -> Address {
    LOWER.at(Block(block as u32))
}

impl Plan {
    /// Scans the folder and lays out the volume. `image` is the device and inode number of a
    /// file to leave out.
    pub fn new(
        options: &Options,
        mut recipe: Recipe,
        destination: &Destination,
        image: Option<(u64, u64)>,
    ) -> Result<Self> {
        let clock = Clock::from_environment()?;
        let mut warnings = Warnings::default();
        let source = gather(options, &recipe, clock, image, &mut warnings)?;
        let is_shared = |node: &Node| node.annex().share.is_some();
        if recipe.space.is_some() && !recipe.write_protected && source.nodes.iter().any(is_shared) {
            // Deleting one of the files would free the blocks of another.
            recipe.write_protected = true;
            let message = "the files of a 3D film share blocks, so the volume is write-protected";
            warnings.add(message, || source.path(ROOT));
        }
        let mut pinned = if options.content.dvd_video {
            video::pin_dvd_files(&source)?
        } else {
            Vec::new()
        };
        let iso = recipe
            .bridge
            .then(|| IsoVolume::new(options, &source, &mut warnings));
        let iso = iso.transpose()?;
        if let Some(boot) = iso.as_ref().and_then(|iso| iso.boot.as_ref()) {
            boot.pin(&source, &mut pinned);
        }
        let mut plan = Self {
            now: clock.now,
            identity: Identity::new(&options.names, clock, &source)?,
            placement: Placement::new(&recipe, &source, &pinned)?,
            layout: Layout::default(),
            boot_image: BootImage::open(&options.boot)?,
            iso,
            digests: vec![Cell::default(); source.nodes.len()],
            encryption: None,
            device_sector: destination.sector_size.unwrap_or(512),
            source,
            recipe,
            warnings,
        };
        plan.layout = plan.lay_out(options, destination)?;
        if plan.recipe.recording == Recording::Mastered {
            plan.fill_small_holes(options, destination)?;
        }
        let is_filled = options.content.is_given();
        for message in sharing::warnings(&plan.recipe, destination, plan.layout.sectors, is_filled)
        {
            plan.warnings.add(message, || escape_path(&options.device));
        }
        plan.encryption = options.security.encryption()?;
        Ok(plan)
    }

    /// 7-Zip and libcdio refuse a file with holes, so a disc that is made to be handed out has them
    /// as zeros, unless that costs much or does not fit.
    fn fill_small_holes(&mut self, options: &Options, destination: &Destination) -> Result<()> {
        let mut sparse = Vec::new();
        let mut zeros = 0u64;
        for (id, node) in self.source.nodes.iter_mut().enumerate() {
            if let (&Kind::File(size), Some(runs)) = (&node.kind, &node.annex().runs) {
                zeros = zeros
                    .saturating_add(size - runs.iter().map(|run| run.end - run.start).sum::<u64>());
                sparse.push((id, node.annex_mut().runs.take()));
            }
        }
        if !sparse.is_empty() && zeros <= MOST_FILLED_BYTES {
            let filled = Placement::new(&self.recipe, &self.source, &[])?;
            let kept = std::mem::replace(&mut self.placement, filled);
            // It must not come to need a larger disc either.
            let discs = self.recipe.media.profile().capacities;
            let disc = |layout: &Layout| {
                discs.partition_point(|&disc| disc < self.recipe.block_size.bytes(layout.sectors))
            };
            let fits = |layout: &Layout| disc(layout) == disc(&self.layout);
            if let Some(layout) = self.lay_out(options, destination).ok().filter(fits) {
                self.layout = layout;
                return Ok(());
            }
            self.placement = kept;
        }
        for (id, runs) in sparse {
            self.source.nodes[id].annex_mut().runs = runs;
            let message =
                "7-Zip cannot extract a file with holes; --no-holes records them as zeros";
            self.warnings.add(message, || self.source.path(id));
        }
        Ok(())
    }

    fn lay_out(&self, options: &Options, destination: &Destination) -> Result<Layout> {
        let layout = self.choose_size(options, destination)?;
        if let Some(fit) = &options.shape.fit {
            fit.check(self.recipe.block_size.bytes(layout.recorded_sectors()))?;
        }
        Ok(layout)
    }

    fn choose_size(&self, options: &Options, destination: &Destination) -> Result<Layout> {
        let size = self.recipe.block_size;
        let load = Load {
            recipe: &self.recipe,
            placement: &self.placement,
            boot_sectors: size.blocks_for(self.boot_image.as_ref().map_or(0, |image| image.len)),
            iso_sectors: self.iso.as_ref().map_or(0, |iso| iso.sectors),
        };
        let least = Layout::fitted(load);
        let available = destination
            .size
            .map(|bytes| sharing::usable_blocks(size, bytes));
        let mut sectors = options.blocks.or(available);
        if sectors.is_none() && self.recipe.vat.is_some() {
            // The partition spans the disc that the image will be burnt to.
            let discs = self.recipe.media.profile().capacities.iter();
            let mut discs = discs.map(|&bytes| size.blocks_in(bytes));
            sectors = discs.find(|&disc| disc >= least.sectors);
        }
        ensure!(
            sectors.is_some() || options.content.is_given(),
            "a new image needs a block count or --from"
        );
        let wanted = sectors.unwrap_or(0).max(least.sectors);
        ensure!(wanted <= MAX_SECTORS, sharing::too_large(size, wanted));
        let Some(sectors) = sectors else {
            return Ok(least);
        };
        let layout = Layout::sized(load, sectors);
        match layout.partition.shortfall {
            0 => Ok(layout),
            missing => Err(self.too_small(sectors, least.sectors, missing)),
        }
    }

    /// The refusal, with the first file that there is no room for.
    fn too_small(&self, sectors: u64, needed: u64, missing: u64) -> anyhow::Error {
        let size = self.recipe.block_size;
        let error = anyhow!(
            "the volume is too small: it has {sectors} blocks ({}) and needs {needed} ({})",
            human_size(size.bytes(sectors)),
            human_size(size.bytes(needed))
        );
        let room = self.placement.data_blocks.saturating_sub(missing);
        let left_out = self.placement.data.iter().find(|&&node| {
            let place = &self.placement.places[node];
            let is_file = matches!(self.source.nodes[node].kind, Kind::File(_));
            is_file && place.content + place.blocks > room
        });
        match left_out {
            Some(&node) => error.context(format!("no room for {}", self.source.path(node))),
            None => error,
        }
    }

    /// Fails if a file cannot be opened, so that nothing is overwritten in vain.
    pub fn check_readable(&self) -> Result<()> {
        let mut opener = Opener::new(&self.source);
        for (id, node) in self.source.nodes.iter().enumerate() {
            if matches!(node.kind, Kind::File(1..)) {
                opener.open(id).with_context(|| self.source.path(id))?;
            }
        }
        Ok(())
    }

    /// The size of the volume in bytes.
    pub fn size(&self) -> u64 {
        self.recipe.block_size.bytes(self.layout.sectors)
    }

    /// The bytes up to the end of the last recorded sector.
    pub fn recorded_size(&self) -> u64 {
        self.recipe.block_size.bytes(self.layout.recorded_sectors())
    }

    /// The byte offset of `block` of the physical partition.
    pub(super) fn offset(&self, block: u64) -> u64 {
        let sector = self.layout.partition_start + block;
        self.recipe.block_size.bytes(sector)
    }

    /// The address of the descriptor at `block` of the structures.
    pub(super) fn structure(&self, block: u64) -> Address {
        match (self.recipe.vat, self.recipe.metadata) {
            (Some(_), _) => UPPER.at(Block(virtual_block(&self.recipe, block) as u32)),
            (_, Some(_)) => UPPER.at(Block(block as u32)),
            _ => physical(self.layout.partition.structures + block),
        }
    }

    /// The address of the content of `node`. It is never virtual (UDF 2.3.10).
    pub(super) fn content(&self, node: NodeId) -> Address {
        let block = self.placement.places[node].content;
        let partition = &self.layout.partition;
        if !self.source.nodes[node].is_directory() {
            physical(partition.data + block)
        } else if self.recipe.metadata.is_some() {
            self.structure(block)
        } else {
            physical(partition.structures + block)
        }
    }

    /// The sector at which the content of `node` starts.
    pub(super) fn sector(&self, node: NodeId) -> u64 {
        self.layout.partition_start + u64::from(self.content(node).block)
    }

    pub(super) fn boot(&self) -> Option<&ElTorito> {
        self.iso.as_ref()?.boot.as_ref()
    }

    /// The address of the entry of `node`.
    pub(super) fn entry(&self, node: NodeId) -> Address {
        self.structure(self.placement.places[node].entry)
    }

    /// A pointer to the entry of `node`, under the name `link`.
    pub(super) fn icb(&self, node: NodeId, link: Option<usize>) -> LongAd {
        let len = self.recipe.block_size.bytes(self.recipe.icb_blocks());
        LongAd::new(self.entry(node), len as u32, self.unique_id(link))
    }

    /// The name that gives `node` its unique ID. Streams have that of their file (UDF 3.2.1.1).
    pub(super) fn identifying_link(&self, node: NodeId) -> Option<usize> {
        let nodes = &self.source.nodes;
        nodes[nodes[node].owner.unwrap_or(node)].link
    }

    /// Every name has an ID, and a file that of its first. The roots and the system streams
    /// have 0 (UDF 3.2.1.1).
    pub(super) fn unique_id(&self, link: Option<usize>) -> u64 {
        let link = link.filter(|&link| link < self.source.hierarchy().len());
        link.map_or(0, |link| FIRST_UNIQUE_ID + link as u64)
    }

    pub(super) fn next_unique_id(&self) -> u64 {
        FIRST_UNIQUE_ID + self.source.hierarchy().len() as u64
    }

    pub(super) fn file_counts(&self) -> FileCounts {
        let source = &self.source;
        let revision = self.recipe.revision;
        let kinds = source.directories.iter().map(|&id| &source.nodes[id].kind);
        let directories = kinds
            .filter(|kind| matches!(kind, Kind::Directory(_)))
            .count();
        FileCounts {
            files: ((source.hierarchy().len() + 1 - directories) as u32).into(),
            directories: (directories as u32).into(),
            // UDF 2: a reader of 2.50 can read all of 2.60.
            min_read: revision.min(Revision::V2_50).0.into(),
            min_write: revision.0.into(),
            max_write: revision.0.into(),
        }
    }
}

/// The folder's files with the owners that the options give, and the files that UDF adds.
fn gather(
    options: &Options,
    recipe: &Recipe,
    clock: Clock,
    image: Option<(u64, u64)>,
    warnings: &mut Warnings,
) -> Result<Source> {
    let content = &options.content;
    let selection = content.selection()?;
    let has_streams = recipe.revision >= Revision::V2_00 && !recipe.iso_only;
    let is_film = recipe.is_film();
    let rules = Rules {
        clock,
        image,
        split_hard_links: is_film || content.dvd_video,
        non_allocatable_file: recipe.sparing.is_some() && !has_streams,
        has_udf: !recipe.iso_only,
    };
    let mut source = scan(selection, rules)?;
    let hidden = Patterns::new(&content.hidden, content.from.as_deref())?;
    source.hide(&hidden);
    for pattern in selection.excluded.idle().chain(hidden.idle()) {
        let message = format!("nothing matches the pattern '{}'", escape(pattern));
        warnings.add(message, || source.path(ROOT));
    }
    if is_film {
        film::arrange(&mut source, recipe, warnings)?;
    } else if recipe.has_film {
        let message = "Blu-ray players need a metadata partition, which these options leave out";
        warnings.add(message, || source.path(ROOT));
    }
    if content.readable {
        source.nodes.iter_mut().for_each(make_readable);
    }
    if content.all_root || content.readable {
        for node in &mut source.nodes {
            (node.uid, node.gid) = (0, 0);
        }
    }
    let root = &mut source.nodes[ROOT];
    root.uid = content.uid.unwrap_or(root.uid);
    root.gid = content.gid.unwrap_or(root.gid);
    if let Some(mode) = content.mode {
        root.mode = mode;
        root.annex_mut().set_mode(mode);
    }
    if !content.no_holes {
        let why_not = if recipe.bridge {
            Some("ISO 9660 has no holes, so they are recorded as zeros")
        } else {
            (is_film || content.dvd_video)
                .then_some("players take no holes, so they are recorded as zeros")
        };
        find_holes(&mut source, recipe, why_not, warnings)?;
    }
    let mut arranger = Arranger {
        recipe,
        content,
        warnings,
        now: clock.now,
        users: Default::default(),
    };
    for id in 0..source.nodes.len() {
        let arranged = arranger.arrange(&mut source, id);
        arranged.with_context(|| source.path(id))?;
    }

    let mut streams = Vec::new();
    if has_streams && recipe.sparing.is_some() {
        // UDF 3.3.7.2. It lists nothing, because the spares lie outside the partition.
        streams.push((NON_ALLOCATABLE_STREAM.into(), Kind::NonAllocatable));
    }
    if has_streams && (content.is_given() || recipe.access == access::READ_ONLY) {
        // UDF 3.3.7.1
        streams.push((UNIQUE_ID_STREAM.into(), Kind::UniqueIdMap));
    }
    if recipe.secure {
        streams.push((
            stream::USERS.into(),
            Kind::MetadataStream(arranger.users_stream()?),
        ));
        for name in key_table::STREAMS {
            streams.push((
                name.into(),
                Kind::MetadataStream(options.security.key_table()?.into()),
            ));
        }
    }
    source.streams = source.add_streams(None, streams, clock.now)?;
    Ok(source)
}

/// Lets everyone read `node` and nobody write it. What anyone may execute, everyone may.
fn make_readable(node: &mut Node) {
    let is_executable = node.is_directory() || node.mode & 0o111 != 0;
    node.mode = if is_executable { 0o555 } else { 0o444 };
    if !node.annex().found.is_empty() {
        node.annex_mut().found.retain(|name, _| !acl::is_acl(name));
    }
}

/// Notes the holes of each file, or warns of them if there is a reason `why_not`.
fn find_holes(
    source: &mut Source,
    recipe: &Recipe,
    why_not: Option<&str>,
    warnings: &mut Warnings,
) -> Result<()> {
    /// A shorter file may be embedded, and saves next to nothing.
    const SPARSE_MIN: u64 = 4096;
    let mut opener = Opener::new(source);
    let mut sparse = Vec::new();
    for (id, node) in source.nodes.iter().enumerate() {
        let Kind::File(size @ SPARSE_MIN..) = node.kind else {
            continue;
        };
        ensure!(
            size <= MAX_FILE_SIZE,
            "{}: a file holds at most 16 TiB",
            source.path(id)
        );
        let file = opener.open(id).with_context(|| source.path(id))?;
        sparse.extend(data_runs(&file, size, recipe.block_size).map(|runs| (id, runs)));
    }
    for (id, runs) in sparse {
        match why_not {
            Some(message) => warnings.add(message, || source.path(id)),
            None => source.nodes[id].annex_mut().runs = Some(runs),
        }
    }
    Ok(())
}
