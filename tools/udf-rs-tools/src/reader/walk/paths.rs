// SPDX-License-Identifier: GPL-2.0

//! The path of every file, in a few bytes each.

use crate::common::text::escape;

/// One path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathId(u32);

/// Each path is another one with a suffix.
#[derive(Default)]
pub struct Paths {
    /// The shorter path, and where the suffix ends in `text`.
    links: Vec<(Option<PathId>, usize)>,
    text: Vec<u8>,
}

impl Paths {
    /// Deeper paths are shown by their end.
    const MOST_COMPONENTS: usize = 64;

    pub fn join(&mut self, base: Option<PathId>, separator: &str, name: &[u8]) -> PathId {
        self.text.extend(separator.as_bytes());
        self.text.extend(name);
        self.links.push((base, self.text.len()));
        PathId(self.links.len() as u32 - 1)
    }

    /// The path, escaped for display.
    pub fn show(&self, path: PathId) -> String {
        let mut next = Some(path);
        let mut parts = Vec::new();
        while let Some(PathId(index)) = next {
            if parts.len() == Self::MOST_COMPONENTS {
                parts.push(&b"..."[..]);
                break;
            }
            let (base, end) = self.links[index as usize];
            let start = index.checked_sub(1).map_or(0, |i| self.links[i as usize].1);
            parts.push(&self.text[start..end]);
            next = base;
        }
        parts.reverse();
        match &parts.concat()[..] {
            [] => "/".into(),
            text => escape(text),
        }
    }
}
