// SPDX-License-Identifier: GPL-2.0

//! An ISO 9660 volume, alone or as a side of a bridge (UDF 6.11.4). Clauses are those of ECMA-119.
//!
//! ```text
//! boot catalogue | checksums | primary hierarchy | Joliet's hierarchy
//! ```
//!
//! All that lies before the partition, and its files are the partition's.

mod descriptors;
mod el_torito;
mod fields;
mod hierarchy;
mod hybrid;
mod names;
mod options;
mod relocation;
mod rock_ridge;

pub use el_torito::ElTorito;
pub use options::IsoOptions;

use super::copy::Copier;
use super::options::Options;
use super::plan::Plan;
use super::sink::Output;
use super::source::{Kind, NodeId, Source};
use super::warnings::Warnings;
use crate::common::checksum_table::ChecksumTable;
use crate::common::text::escape_path;
use anyhow::{ensure, Context, Result};
use descriptors::{FileFields, APPLICATION_USE_LEN};
use hierarchy::{Addresses, Hierarchy};
use names::Flavour;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use udf_core::format::volume::RECOGNITION_OFFSET;
use udf_core::iso9660::layout::{VolumeDescriptor, SECTOR};

pub struct IsoVolume {
    pub options: IsoOptions,
    pub boot: Option<ElTorito>,
    hierarchies: Vec<(Hierarchy, FileFields)>,
    /// The files in the table of checksums, with their sizes. One stands for all that are empty.
    summed: Option<Vec<(NodeId, u64)>>,
    application_use: Vec<u8>,
    system_area: Vec<u8>,
    pub sectors: u64,
}

/// The content of the file at `path`, which is for a field of `room` bytes.
fn read_field(path: &Option<PathBuf>, room: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if let Some(path) = path {
        let read = File::open(path).and_then(|file| file.take(room + 1).read_to_end(&mut bytes));
        let len = read.with_context(|| escape_path(path))? as u64;
        let name = escape_path(path);
        ensure!(len <= room, "{name}: there is room for only {room} bytes");
    }
    Ok(bytes)
}

/// Refuses the files that the level of interchange has no place for (10), and warns of those that
/// only Rock Ridge has.
fn check_files(source: &Source, options: &IsoOptions, warnings: &mut Warnings) -> Result<()> {
    for link in source.hierarchy() {
        match source.nodes[link.node].kind {
            Kind::File(size) => ensure!(
                options.level() == 3 || size <= hierarchy::SECTION_MAX,
                "{}: a file of 4 GiB or more needs --iso-level 3",
                source.path(link.node)
            ),
            Kind::Directory(_) => {}
            _ if options.no_rock_ridge => {
                let message =
                    "without Rock Ridge, ISO 9660 leaves out all but files and directories";
                warnings.add(message, || source.path(link.node));
            }
            _ => {}
        }
    }
    Ok(())
}

fn summed_files(source: &Source) -> Vec<(NodeId, u64)> {
    let mut has_empty = false;
    let nodes = source.nodes.iter().enumerate();
    let files = nodes.filter_map(|(id, node)| match node.kind {
        Kind::File(0) if std::mem::replace(&mut has_empty, true) => None,
        Kind::File(size) => Some((id, size)),
        _ => None,
    });
    files.collect()
}

impl IsoVolume {
    pub fn new(all: &Options, source: &Source, warnings: &mut Warnings) -> Result<Self> {
        let options = &all.iso;
        check_files(source, options, warnings)?;
        let boot = ElTorito::new(all, source, warnings)?;
        let summed = all.content.has_checksums().then(|| summed_files(source));
        let mut sectors = u64::from(boot.is_some())
            + (summed.as_ref()).map_or(0, |files| ChecksumTable::sectors(files.len()));
        let mut hierarchies = Vec::new();
        let joliet = (!options.no_joliet).then_some(Flavour::Joliet);
        for flavour in [Flavour::Primary].into_iter().chain(joliet) {
            let hierarchy = Hierarchy::new(flavour, options, source, sectors)?;
            sectors = hierarchy.end;
            let files = descriptors::file_fields(&hierarchy, source, options)?;
            hierarchies.push((hierarchy, files));
        }
        Ok(Self {
            options: options.clone(),
            boot,
            hierarchies,
            summed,
            application_use: read_field(&options.application_use, APPLICATION_USE_LEN)?,
            system_area: read_field(&options.system_area, RECOGNITION_OFFSET)?,
            sectors,
        })
    }

    pub fn write(&self, plan: &Plan, out: &mut Output, copier: &mut Copier) -> Result<()> {
        if let Some(boot) = &self.boot {
            out.write(&boot.catalogue(plan))?;
            out.pad(SECTOR)?;
        }
        if let Some(files) = &self.summed {
            let mut table = BTreeMap::new();
            for &(node, size) in files {
                let sector = if size == 0 { 0 } else { plan.sector(node) };
                table.insert((sector as u32, size), copier.digest(node)?);
            }
            let path_table = plan.layout.iso + self.hierarchies[0].0.start;
            out.write(&ChecksumTable(table).encode(path_table as u32))?;
        }
        let at = Addresses {
            base: plan.layout.iso,
            file: &|node| plan.sector(node),
        };
        let mut each = self.hierarchies.iter();
        each.try_for_each(|(hierarchy, _)| hierarchy.write(&plan.source, &at, out))
    }

    /// What the volume starts with (6.2.1). It may be nothing.
    pub fn system_area(&self, plan: &Plan) -> Vec<u8> {
        match &self.boot {
            Some(boot) if boot.is_hybrid => hybrid::master_boot_record(boot, plan).0.into(),
            _ => self.system_area.clone(),
        }
    }

    /// The volume descriptor set (6.7.1).
    pub fn volume_descriptors(&self, plan: &Plan) -> Vec<u8> {
        let described = self.hierarchies.iter().map(|(hierarchy, files)| {
            let start = descriptors::encode(hierarchy, files, &self.options, plan);
            [start, self.application_use.clone()].concat()
        });
        let mut set = Vec::from_iter(described);
        if self.boot.is_some() {
            // Firmware looks for it in sector 17.
            set.insert(1, ElTorito::boot_record(plan.layout.iso));
        }
        set.push([&[VolumeDescriptor::TERMINATOR][..], b"CD001\x01"].concat());
        for descriptor in &mut set {
            descriptor.resize(SECTOR as usize, 0);
        }
        set.concat()
    }
}
