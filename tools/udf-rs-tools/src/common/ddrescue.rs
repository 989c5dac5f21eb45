// SPDX-License-Identifier: GPL-2.0

//! The map that GNU ddrescue keeps of a copy.

use super::text::escape_path;
use anyhow::{bail, ensure, Context, Result};
use rangemap::RangeSet;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

/// A line for every sector of a failing DVD is less.
const LONGEST: u64 = 256 << 20;

/// The bytes that the map at `path` does not list as copied, counted from the start of `part`.
pub fn bad_areas(path: &Path, part: Range<u64>) -> Result<RangeSet<u64>> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(LONGEST).read_to_end(&mut bytes)?;
        copied(&String::from_utf8_lossy(&bytes))
    };
    let copied = read().with_context(|| escape_path(path))?;
    let bad = copied.gaps(&part);
    Ok(bad
        .map(|it| it.start - part.start..it.end - part.start)
        .collect())
}

/// As C writes them.
fn number(text: &str) -> Option<u64> {
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => u64::from_str_radix(text, if text.starts_with('0') { 8 } else { 10 }).ok(),
    }
}

fn copied(text: &str) -> Result<RangeSet<u64>> {
    let mut copied = RangeSet::new();
    let mut areas = 0;
    for (line, text) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        let text = text.split('#').next().unwrap_or_default();
        let fields: Vec<_> = text.split_whitespace().collect();
        let numbers = [0, 1].map(|index| fields.get(index).and_then(|it| number(it)));
        match (&fields[..], numbers) {
            ([], _) => {}
            ([_, _, status @ ("+" | "?" | "*" | "/" | "-")], [Some(start), Some(len)]) => {
                areas += 1;
                let area = start..start.saturating_add(len);
                copied.extend((*status == "+" && !area.is_empty()).then_some(area));
            }
            // Where ddrescue has got to.
            ([_, _] | [_, _, _], [Some(_), None]) if areas == 0 => {}
            _ => bail!("not a map of ddrescue: line {line} is not POSITION SIZE STATUS"),
        }
    }
    ensure!(areas > 0, "not a map of ddrescue: it lists no area");
    Ok(copied)
}
