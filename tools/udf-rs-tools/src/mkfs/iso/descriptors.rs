// SPDX-License-Identifier: GPL-2.0

//! The primary (8.4) and the supplementary (8.5) volume descriptor.

use super::fields::{both16, both32, long_date};
use super::hierarchy::{Addresses, Hierarchy};
use super::names::Flavour;
use super::options::IsoOptions;
use crate::common::text::escape;
use crate::mkfs::plan::Plan;
use crate::mkfs::source::{Kind, Source, ROOT};
use anyhow::{ensure, Context, Result};
use udf_core::format::name::dstring_characters;
use udf_core::iso9660::layout::{RecordHead, VolumeDescriptor, SECTOR};
use zerocopy::IntoBytes;

pub const APPLICATION_USE_LEN: u64 = 512;

/// The fields that identify the copyright, the abstract and the bibliographic file.
pub type FileFields = [[u8; 37]; 3];

/// The recorded text `bytes` in a field of `N` bytes, filled with spaces.
fn field<const N: usize>(flavour: Flavour, bytes: &[u8]) -> [u8; N] {
    let bytes = [bytes, &flavour.encode(&" ".repeat(N))].concat();
    let mut field = std::array::from_fn(|index| bytes[index]);
    if flavour == Flavour::Joliet && N % 2 == 1 {
        field[N - 1] = 0;
    }
    field
}

/// A field of d-characters (7.4.1).
fn name_field<const N: usize>(flavour: Flavour, text: &str) -> [u8; N] {
    let text = flavour.translate(text, N / flavour.unit_len());
    field(flavour, &flavour.encode(&text))
}

/// A field of a-characters, which include the space and most punctuation (7.4.1).
fn text_field<const N: usize>(flavour: Flavour, text: &str) -> [u8; N] {
    let mut bytes = Vec::new();
    for character in text.chars() {
        let legal = match (flavour, character) {
            (Flavour::Primary, ' '..='"' | '%'..='?' | 'A'..='Z' | 'a'..='z' | '_') => {
                character.to_ascii_uppercase()
            }
            (Flavour::Joliet, ' '..) => character,
            // An underscore at the start would name a file (8.4.20).
            _ => '?',
        };
        let encoded = flavour.encode(&legal.to_string());
        if bytes.len() + encoded.len() > N {
            break;
        }
        bytes.extend(encoded);
    }
    field(flavour, &bytes)
}

pub fn file_fields(hierarchy: &Hierarchy, source: &Source, it: &IsoOptions) -> Result<FileFields> {
    let identifier = |name: &str| {
        let node = source.find(ROOT, name);
        let node = node.filter(|&node| matches!(source.nodes[node].kind, Kind::File(_)));
        let identifier = node.and_then(|_| hierarchy.identifier_in_root(source, name));
        let identifier = identifier.context("the root directory has no such file")?;
        let mut parts = identifier.split(|byte| b".;".contains(byte)).zip([8, 3]);
        ensure!(
            hierarchy.flavour == Flavour::Joliet || parts.all(|(part, most)| part.len() <= most),
            "its name may have only 8 characters, and 3 after the dot (ECMA-119 8.4.23)"
        );
        Ok(identifier)
    };
    let mut fields = [field(hierarchy.flavour, &[]); 3];
    let names = [
        &it.copyright_file,
        &it.abstract_file,
        &it.bibliographic_file,
    ];
    for (name, slot) in names.into_iter().zip(&mut fields) {
        if let Some(name) = name {
            let identifier = identifier(name).with_context(|| escape(name))?;
            *slot = field(hierarchy.flavour, &identifier);
        }
    }
    Ok(fields)
}

/// The descriptor of `hierarchy`, up to its application use.
pub fn encode(hierarchy: &Hierarchy, files: &FileFields, it: &IsoOptions, plan: &Plan) -> Vec<u8> {
    let flavour = hierarchy.flavour;
    let base = plan.layout.iso;
    let (kind, escape) = match flavour {
        Flavour::Primary => (VolumeDescriptor::PRIMARY, &b""[..]),
        Flavour::Joliet => (VolumeDescriptor::SUPPLEMENTARY, &b"%/E"[..]),
    };
    let label: String = dstring_characters(&plan.identity.label).collect();
    let little_table = base + hierarchy.start;
    let big_table = little_table + hierarchy.path_table_len.div_ceil(SECTOR);
    let file = &|_| 0;
    let mut head = VolumeDescriptor {
        kind,
        standard: *b"CD001",
        version: 1,
        system: text_field(flavour, it.system_id.as_deref().unwrap_or("LINUX")),
        identifier: name_field(flavour, &label),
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
    let set = name_field::<128>(flavour, it.volume_set.as_deref().unwrap_or(""));
    let texts = [
        it.publisher.as_deref().unwrap_or(""),
        it.preparer.as_deref().unwrap_or(""),
        it.application.as_deref().unwrap_or("MKFS.UDF_RS"),
    ];
    let dates = [
        it.creation_date.or(Some(plan.now)),
        it.modification_date.or(Some(plan.now)),
        it.expiration_date,
        it.effective_date,
    ];
    let structure_version = [1, 0];
    [
        head.as_bytes(),
        &root_identifier,
        &set,
        texts
            .map(|it| text_field::<128>(flavour, it))
            .as_flattened(),
        files.as_flattened(),
        &dates.map(long_date).concat(),
        &structure_version,
    ]
    .concat()
}
