// SPDX-License-Identifier: GPL-2.0

//! The identifiers of the two ISO 9660 hierarchies. Rock Ridge carries the true names.

use std::collections::HashSet;

const EXTENSION_MAX: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flavour {
    /// Up to 30 d-characters (7.5.1).
    Primary,
    /// Up to 64 units of UTF-16, and only files and directories.
    Joliet,
}

/// How the names of one hierarchy become identifiers.
#[derive(Clone, Copy)]
pub struct Naming {
    pub flavour: Flavour,
    /// Whether they have 8 characters, and 3 after the dot (10.1).
    pub is_short: bool,
}

/// A name, whether its record is a directory's, and what it stands for.
pub type Member<'a, T> = (&'a str, bool, T);

/// A name in the parts by which it is sorted (9.3).
struct Parts {
    stem: String,
    extension: String,
}

impl Parts {
    fn joined(&self) -> String {
        if self.extension.is_empty() {
            self.stem.clone()
        } else {
            format!("{}.{}", self.stem, self.extension)
        }
    }
}

impl Flavour {
    fn legal(self, character: char) -> char {
        match (self, character) {
            (Self::Primary, 'a'..='z' | 'A'..='Z' | '0'..='9') => character.to_ascii_uppercase(),
            (Self::Primary, _) => '_',
            (Self::Joliet, '\0'..='\x1f' | '*' | '/' | ':' | ';' | '?' | '\\') => '_',
            (Self::Joliet, _) => character,
        }
    }

    /// The legal form of `text`, cut to `limit` units.
    pub fn translate(self, text: &str, limit: usize) -> String {
        let mut units = 0;
        let legal = text.chars().map(|character| self.legal(character));
        legal
            .take_while(|character| {
                units += character.len_utf16();
                units <= limit
            })
            .collect()
    }

    pub fn encode(self, text: &str) -> Vec<u8> {
        match self {
            Self::Primary => text.into(),
            Self::Joliet => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        }
    }

    /// The bytes of a character.
    pub fn unit_len(self) -> usize {
        match self {
            Self::Primary => 1,
            Self::Joliet => 2,
        }
    }
}

impl Naming {
    /// The legal form of `name`, with `mark` at the end of its stem.
    fn parts(self, name: &str, is_directory: bool, mark: &str) -> Parts {
        let is_extension = |it: &(&str, &str)| (1..=EXTENSION_MAX).contains(&it.1.len());
        let split = name.rsplit_once('.').filter(is_extension);
        let (stem, extension) = split.filter(|_| !is_directory).unwrap_or((name, ""));
        let flavour = self.flavour;
        let extension = flavour.translate(extension, if self.is_short { 3 } else { EXTENSION_MAX });
        let taken = extension.encode_utf16().count();
        let room = match flavour {
            _ if self.is_short => 8,
            Flavour::Primary => 30 - taken,
            Flavour::Joliet => 64 - usize::from(taken > 0) - taken,
        };
        let mut stem = flavour.translate(stem, room.saturating_sub(mark.len())) + mark;
        // Readers drop a final dot.
        if extension.is_empty() && stem.ends_with('.') {
            stem.replace_range(stem.len() - 1.., "_");
        }
        Parts { stem, extension }
    }

    /// The identifiers of `members`: distinct, and in the order in which they are recorded.
    pub fn listing<T>(self, members: Vec<Member<T>>) -> Vec<(Vec<u8>, T)> {
        let flavour = self.flavour;
        let with_parts =
            |(name, is_directory, it)| (self.parts(name, is_directory, ""), name, is_directory, it);
        let mut all = Vec::from_iter(members.into_iter().map(with_parts));
        // A name that is legal as it stands never gives way to one that was altered.
        all.sort_by_cached_key(|(parts, name, ..)| parts.joined() != *name);
        let mut taken = HashSet::new();
        let mut marks = 0;
        for (parts, name, is_directory, _) in &mut all {
            while !taken.insert(parts.joined()) {
                marks += 1;
                *parts = self.parts(name, *is_directory, &format!("_{marks}"));
            }
        }
        all.sort_by_cached_key(|(it, ..)| {
            (flavour.encode(&it.stem), flavour.encode(&it.extension))
        });
        let named = all.into_iter().map(|(parts, _, is_directory, it)| {
            let identifier = flavour.encode(&match flavour {
                Flavour::Primary if !is_directory => {
                    format!("{}.{};1", parts.stem, parts.extension)
                }
                _ => parts.joined(),
            });
            (identifier, it)
        });
        named.collect()
    }
}
