// SPDX-License-Identifier: GPL-2.0

//! What the user is told about the volume.

use super::media::Recording;
use super::options::{BootArea, Mirror};
use super::plan::Plan;
use crate::common::text::{escape, human_size};
use std::fmt;
use udf_core::format::integrity::Integrity;
use udf_core::format::name::dstring_characters;

impl Plan {
    fn layout_words(&self) -> Vec<&'static str> {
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
        let words = [
            Some(recording),
            space,
            metadata,
            recipe.write_protected.then_some("write-protected"),
            recipe.secure.then_some("Secure UDF"),
            self.encryption.as_ref().map(|_| "encrypted"),
            recipe.bridge.then_some("ISO 9660 bridge"),
            matches!(recipe.boot_area, BootArea::Mbr(_)).then_some("MBR"),
        ];
        words.into_iter().flatten().collect()
    }
}

/// One `key=value` on each line. The keys that mkudffs also prints have its names.
impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |field, limit| escape(dstring_characters(field).take(limit).collect::<String>());
        let size = self.recipe.block_size;
        let file_counts = self.file_counts();
        writeln!(f, "label={}", text(&self.identity.label, usize::MAX))?;
        writeln!(f, "uuid={}", text(&self.identity.volume_set, 16))?;
        writeln!(f, "blocksize={}", size.get())?;
        writeln!(f, "blocks={}", self.layout.sectors)?;
        writeln!(f, "udfrev={}", self.recipe.revision)?;
        writeln!(f, "layout={}", self.layout_words().join(", "))?;
        if let Some(encryption) = &self.encryption {
            writeln!(f, "key={}", encryption.slot.user)?;
        }
        if self.recipe.vat.is_some() {
            writeln!(f, "vatblock={}", self.layout.recorded_sectors() - 1)?;
        }
        writeln!(f, "numfiles={}", file_counts.files.get())?;
        writeln!(f, "numdirs={}", file_counts.directories.get())?;
        writeln!(f, "size={}", human_size(self.size()))?;
        match self.partition_sizes()[0].0 {
            free if free == u64::from(Integrity::UNKNOWN) => Ok(()),
            free => writeln!(f, "free={}", human_size(size.bytes(free))),
        }
    }
}
