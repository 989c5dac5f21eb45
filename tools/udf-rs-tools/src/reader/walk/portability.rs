// SPDX-License-Identifier: GPL-2.0

//! The names that Windows or macOS cannot open, or cannot tell apart (UDF 4.2.2.1).

use super::names::Link;
use super::paths::PathId;
use super::Walk;
use crate::reader::directory::Record;
use crate::reader::Kind;
use std::collections::hash_map::{Entry, HashMap};
use udf_core::format::name::Units;
use udf_core::format::windows;
use unicode_normalization::UnicodeNormalization;

/// What is left of `name` when neither case counts, nor how its accents are composed.
fn fold(name: Units) -> String {
    let text: String = name.characters().flatten().collect();
    if text.is_ascii() {
        text.to_ascii_uppercase()
    } else {
        // Both systems map single characters, so that ß is not SS.
        let upper = |it: char| Some(it.to_uppercase()).filter(|all| all.len() == 1)?.next();
        text.nfd().map(|it| upper(it).unwrap_or(it)).collect()
    }
}

impl Walk<'_> {
    /// Checks one name. `earlier` has those before it in its directory.
    pub(super) fn check_portable(
        &mut self,
        link: Link,
        record: &Record,
        earlier: &mut HashMap<String, PathId>,
    ) {
        let Some(name) = record.units() else { return };
        let clash = match earlier.entry(fold(name)) {
            Entry::Occupied(twin) => {
                let twin = self.paths.show(*twin.get());
                Some(format!("Windows or macOS cannot tell the name from {twin}"))
            }
            Entry::Vacant(free) => {
                free.insert(link.path);
                None
            }
        };
        for message in windows::objection(name)
            .map(String::from)
            .into_iter()
            .chain(clash)
        {
            let place = self.place(link.path, record.target());
            self.report
                .fault(Kind::Portability, place, "UDF 4.2.2.1", message);
        }
    }
}
