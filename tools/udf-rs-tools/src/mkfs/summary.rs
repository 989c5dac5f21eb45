// SPDX-License-Identifier: GPL-2.0

//! What the user is told about the volume.

use super::media::Recording;
use super::options::{BootArea, Mirror};
use super::plan::Plan;
use crate::common::text::{escape, human_size};
use serde_json::{json, Value};
use std::fmt;
use udf_core::format::integrity::Integrity;
use udf_core::format::name::dstring_characters;

impl Plan {
    fn layout_words(&self) -> Vec<&'static str> {
        let own = match self.iso.as_ref().filter(|_| self.recipe.iso_only) {
            Some(iso) => vec![
                Some("ISO 9660"),
                (!iso.options.no_rock_ridge).then_some("Rock Ridge"),
                (!iso.options.no_joliet).then_some("Joliet"),
            ],
            None => self.udf_words(),
        };
        let boot = self.boot();
        let booting = [
            matches!(self.recipe.boot_area, BootArea::Mbr(_)).then_some("MBR"),
            boot.and_then(|it| it.bios.as_ref())
                .map(|_| "El Torito for BIOS"),
            boot.and_then(|it| it.efi).map(|_| "El Torito for UEFI"),
            boot.filter(|it| it.is_hybrid).map(|_| "hybrid"),
        ];
        own.into_iter().chain(booting).flatten().collect()
    }

    fn udf_words(&self) -> Vec<Option<&'static str>> {
        let recipe = &self.recipe;
        let recording = match recipe.recording {
            Recording::Mastered => "read-only",
            Recording::Overwrite => "overwritable",
            Recording::Spared => "sparable",
            Recording::Erased => "rewritable",
            Recording::Worm => "write-once",
            Recording::Sequential => "VAT",
            Recording::PseudoOverwrite => "pseudo-overwrite",
        };
        let space = recipe.space.map(|space| {
            if space.is_table() {
                "space table"
            } else {
                "space bitmap"
            }
        });
        let metadata = recipe.metadata.map(|mirror| match mirror {
            Mirror::Shared => "metadata partition",
            Mirror::Duplicate => "duplicated metadata partition",
        });
        vec![
            Some(recording),
            space,
            metadata,
            recipe.write_protected.then_some("write-protected"),
            recipe.secure.then_some("Secure UDF"),
            self.encryption.as_ref().map(|_| "encrypted"),
            recipe.bridge.then_some("ISO 9660 bridge"),
        ]
    }

    /// The keys that mkudffs also prints have its names. What the volume lacks is null.
    fn facts(&self) -> Vec<(&'static str, Value)> {
        let text = |field, limit| dstring_characters(field).take(limit).collect::<String>();
        let recipe = &self.recipe;
        let udf = |value: String| json!((!recipe.iso_only).then_some(value));
        let file_counts = self.file_counts();
        let free =
            Some(self.partition_sizes()[0].0).filter(|&it| it != u64::from(Integrity::UNKNOWN));
        let key = self.encryption.as_ref().map(|it| it.slot.user.to_string());
        vec![
            ("label", json!(text(&self.identity.label, usize::MAX))),
            ("uuid", udf(text(&self.identity.volume_set, 16))),
            ("blocksize", json!(recipe.block_size.get())),
            ("blocks", json!(self.layout.sectors)),
            ("udfrev", udf(recipe.revision.to_string())),
            ("layout", json!(self.layout_words().join(", "))),
            ("key", json!(key)),
            (
                "vatblock",
                json!(recipe.vat.map(|_| self.layout.recorded_sectors() - 1)),
            ),
            ("numfiles", json!(file_counts.files.get())),
            ("numdirs", json!(file_counts.directories.get())),
            ("size", json!(self.size())),
            (
                "free",
                json!(free.map(|blocks| recipe.block_size.bytes(blocks))),
            ),
        ]
    }

    pub fn to_json(&self) -> Value {
        let warnings = Value::from_iter(self.warnings.lines());
        Value::from_iter(self.facts().into_iter().chain([("warnings", warnings)]))
    }
}

/// One `key=value` on each line.
impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (key, value) in self.facts() {
            match (key, value.as_u64(), value.as_str()) {
                ("size" | "free", Some(bytes), _) => writeln!(f, "{key}={}", human_size(bytes))?,
                (_, Some(number), _) => writeln!(f, "{key}={number}")?,
                (_, _, Some(text)) => writeln!(f, "{key}={}", escape(text))?,
                _ => {}
            }
        }
        Ok(())
    }
}
