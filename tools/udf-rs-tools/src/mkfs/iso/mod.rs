// SPDX-License-Identifier: GPL-2.0

//! The ISO 9660 side of a bridge volume (UDF 6.11.4). Clauses are those of ECMA-119.
//!
//! Its directories lie before the UDF partition, and its files are the partition's.

mod fields;
mod hierarchy;
mod names;
mod rock_ridge;

use super::plan::Plan;
use super::sink::Output;
use super::source::{Source, ROOT};
use anyhow::Result;
use fields::{both16, both32, long_date};
use hierarchy::{Addresses, Hierarchy};
use names::Flavour;
use udf_core::format::name::dstring_characters;
use udf_core::iso9660::layout::{RecordHead, VolumeDescriptor, SECTOR};
use zerocopy::IntoBytes;

pub struct Bridge {
    hierarchies: [Hierarchy; 2],
    pub sectors: u64,
}

/// `text` in a field of `N` bytes, filled with spaces.
fn text_field<const N: usize>(flavour: Flavour, text: &str) -> [u8; N] {
    let spaces = flavour.encode(&" ".repeat(N));
    let bytes = [flavour.encode(text), spaces].concat();
    let mut field = std::array::from_fn(|index| bytes[index]);
    if flavour == Flavour::Joliet && N % 2 == 1 {
        field[N - 1] = 0;
    }
    field
}

impl Bridge {
    pub fn new(source: &Source) -> Result<Self> {
        let primary = Hierarchy::new(Flavour::Primary, source, 0)?;
        let joliet = Hierarchy::new(Flavour::Joliet, source, primary.end)?;
        Ok(Self {
            sectors: joliet.end,
            hierarchies: [primary, joliet],
        })
    }

    pub fn write(&self, plan: &Plan, out: &mut Output) -> Result<()> {
        let at = Addresses {
            base: plan.layout.iso,
            file: &|node| plan.offset(plan.content(node).block.into()) / SECTOR,
        };
        let mut each = self.hierarchies.iter();
        each.try_for_each(|hierarchy| hierarchy.write(&plan.source, &at, out))
    }

    /// The volume descriptor set (6.7.1).
    pub fn volume_descriptors(&self, plan: &Plan) -> Vec<u8> {
        let [primary, joliet] = self.hierarchies.each_ref().map(|it| descriptor(it, plan));
        let terminator = [&[VolumeDescriptor::TERMINATOR][..], b"CD001\x01"].concat();
        let set = [primary, joliet, terminator].map(|mut descriptor| {
            descriptor.resize(SECTOR as usize, 0);
            descriptor
        });
        set.concat()
    }
}

/// The primary (8.4) or supplementary (8.5) volume descriptor of `hierarchy`.
fn descriptor(hierarchy: &Hierarchy, plan: &Plan) -> Vec<u8> {
    let flavour = hierarchy.flavour;
    let base = plan.layout.iso;
    let (kind, escape, label_len) = match flavour {
        Flavour::Primary => (VolumeDescriptor::PRIMARY, &b""[..], 32),
        Flavour::Joliet => (VolumeDescriptor::SUPPLEMENTARY, &b"%/E"[..], 16),
    };
    let label: String = dstring_characters(&plan.identity.label).collect();
    let little_table = base + hierarchy.start;
    let big_table = little_table + hierarchy.path_table_len.div_ceil(SECTOR);
    let file = &|_| 0;
    let mut head = VolumeDescriptor {
        kind,
        standard: *b"CD001",
        version: 1,
        system: text_field(flavour, "LINUX"),
        identifier: text_field(flavour, &flavour.translate(&label, label_len)),
        blocks: both32(plan.layout.sectors),
        set_size: both16(1),
        sequence_number: both16(1),
        block_size: both16(SECTOR as u16),
        path_table_size: both32(hierarchy.path_table_len),
        path_table: (little_table as u32).into(),
        other_path_tables: [[0; 4], (big_table as u32).to_be_bytes(), [0; 4]],
        root: RecordHead {
            length: RecordHead::SIZE as u8 + 1,
            identifier_length: 1,
            ..hierarchy.heads(&plan.source, ROOT, &Addresses { base, file })[0]
        },
        ..Default::default()
    };
    head.escape_sequences[..escape.len()].copy_from_slice(escape);
    let root_identifier = [0];
    let set_publisher_preparer = [text_field::<128>(flavour, ""); 3];
    let application = text_field::<128>(flavour, "MKFS.UDF_RS");
    let copyright_abstract_bibliography = [text_field::<37>(flavour, ""); 3];
    let created_modified_expires_effective = [Some(plan.now), Some(plan.now), None, None];
    let structure_version = [1];
    [
        head.as_bytes(),
        &root_identifier,
        set_publisher_preparer.as_flattened(),
        &application,
        copyright_abstract_bibliography.as_flattened(),
        &created_modified_expires_effective.map(long_date).concat(),
        &structure_version,
    ]
    .concat()
}
