// SPDX-License-Identifier: GPL-2.0

//! Files that list names or patterns, as editors and `find` write them.

use super::text::escape_path;
use anyhow::{Context, Result};
use std::io::{stdin, Read};
use std::path::Path;

/// Shows `visit` each line of the file at `path`, or of standard input for `-`, but blank ones.
/// If the file has a NUL, that is what ends its lines.
pub fn each_line(path: &Path, mut visit: impl FnMut(&str) -> Result<()>) -> Result<()> {
    let (name, bytes) = if path == Path::new("-") {
        let mut bytes = Vec::new();
        let read = stdin().read_to_end(&mut bytes);
        ("standard input".into(), read.map(|_| bytes))
    } else {
        (escape_path(path), std::fs::read(path))
    };
    let bytes = bytes.with_context(|| name.clone())?;
    // This obeys a byte order mark, also one of UTF-16.
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    let lines: Vec<_> = if text.contains('\0') {
        text.split('\0').collect()
    } else {
        text.lines().flat_map(|line| line.split('\r')).collect()
    };
    for (number, line) in (1..).zip(lines).filter(|(_, line)| !line.trim().is_empty()) {
        let visited = if is_malformed && line.contains(char::REPLACEMENT_CHARACTER) {
            Err(anyhow::anyhow!("it is not UTF-8"))
        } else {
            visit(line)
        };
        visited.with_context(|| format!("{name}, line {number}"))?;
    }
    Ok(())
}

/// The rest of `path`, if it starts with `folder` as that was given or from the root.
pub fn below<'a>(path: &'a str, folder: &Path) -> Option<&'a str> {
    let plain = |path: &'a Path| path.strip_prefix(".").unwrap_or(path);
    let given = folder.strip_prefix(".").unwrap_or(folder).to_owned();
    let forms = [
        Ok(given),
        std::path::absolute(folder),
        folder.canonicalize(),
    ];
    let mut forms = forms.iter().flatten().filter(|it| *it != Path::new(""));
    forms.find_map(|form| plain(Path::new(path)).strip_prefix(form).ok()?.to_str())
}
