// SPDX-License-Identifier: GPL-2.0

//! What ECMA-119 (13.3.2) has a receiving system show of descriptors and path tables.

use anyhow::Result;
use serde_json::{json, Value};
use udf_core::format::address::DeviceOffset;
use udf_core::format::bytes;
use udf_core::format::name::Units;
use udf_core::iso9660::descriptors::Described;
use udf_core::iso9660::layout::{PathRecord, VolumeDescriptor, SECTOR};
use udf_core::iso9660::{high_sierra, Iso};

/// A parent's number has 16 bits, so this is far more than a real table takes.
const MAX_PATH_TABLE: u32 = 32 << 20;

/// The name, the offset and the length of each identifier (8.4).
const IDENTIFIERS: [(&str, usize, usize); 8] = [
    ("label", 40, 32),
    ("set", 190, 128),
    ("publisher", 318, 128),
    ("preparer", 446, 128),
    ("application", 574, 128),
    ("copyright", 702, 37),
    ("abstract", 739, 37),
    ("bibliography", 776, 37),
];

/// The same in High Sierra.
const HIGH_SIERRA_IDENTIFIERS: [(&str, usize, usize); 8] = [
    ("label", 48, 32),
    ("set", 214, 128),
    ("publisher", 342, 128),
    ("preparer", 470, 128),
    ("application", 598, 128),
    ("copyright", 726, 32),
    ("abstract", 758, 32),
    ("bibliography", 0, 0),
];

fn text(field: &[u8], joliet: bool) -> String {
    let text: String = if joliet {
        (Units::wide(field).characters())
            .map(|it| it.unwrap_or(char::REPLACEMENT_CHARACTER))
            .collect()
    } else {
        String::from_utf8_lossy(field).into()
    };
    text.trim_end_matches([' ', '\0']).into()
}

pub fn describe(iso: &Iso, described: &Described, with_paths: bool) -> Result<Value> {
    let descriptor = &described.descriptor;
    let mut sector = vec![0; SECTOR as usize];
    let at = DeviceOffset(described.sector * SECTOR);
    iso.device().read(at, &mut sector)?;
    let mut facts = json!({ "kind": "primary" });
    if descriptor.kind != VolumeDescriptor::PRIMARY {
        facts = json!({
            "kind": if descriptor.is_enhanced() { "enhanced" } else { "supplementary" },
            "escapes": text(&descriptor.escape_sequences, false),
            "unregistered": descriptor.flags & 1 != 0,
        });
    }
    let identifiers = if descriptor.is_high_sierra() {
        HIGH_SIERRA_IDENTIFIERS
    } else {
        IDENTIFIERS
    };
    for (name, at, len) in identifiers {
        let text = text(&sector[at..][..len], descriptor.is_joliet());
        facts[name] = json!(Some(text).filter(|text| !text.is_empty()));
    }
    if with_paths {
        facts["paths"] = path_table(iso, descriptor)?;
    }
    Ok(facts)
}

fn path_table(iso: &Iso, descriptor: &VolumeDescriptor) -> Result<Value> {
    let at = u64::from(descriptor.path_table.get()) * u64::from(descriptor.block_size.get());
    let mut table = vec![0; descriptor.path_table_size.get().min(MAX_PATH_TABLE) as usize];
    iso.device().read(DeviceOffset(at), &mut table)?;
    let mut rest = &table[..];
    let mut records = Vec::new();
    while let Some(mut record) = bytes::load::<PathRecord>(rest, 0) {
        if descriptor.is_high_sierra() {
            record = high_sierra::convert_path_record(record);
        }
        let len = u64::from(record.identifier_length);
        if len == 0 {
            break;
        }
        bytes::take(&mut rest, PathRecord::SIZE as u64);
        records.push(json!({
            "number": records.len() + 1,
            "parent": record.parent.get(),
            "name": text(bytes::take(&mut rest, len), descriptor.is_joliet()),
        }));
        bytes::take(&mut rest, len % 2);
    }
    Ok(records.into())
}
