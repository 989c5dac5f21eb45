// SPDX-License-Identifier: GPL-2.0

//! A sound volume, where its structures are, and changes to it that keep the tags right.

use crate::disc::Journal;
use crate::{Image, Step, Verb};
use anyhow::{ensure, Context, Result};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;
use udf_core::format::bytes;
use udf_core::format::crc::crc_itu_t;
use udf_core::format::tag::Tag;

pub const SECTOR: u64 = 512;
/// No descriptor of a seed is longer.
const LONGEST: u64 = 8192;

/// Some bytes of a seed that mean something to a parser.
#[derive(Clone, Copy)]
pub struct Structure {
    pub at: u64,
    pub len: u64,
}

pub struct Seed {
    pub name: String,
    pub image: Image,
    /// Descriptors by their tag identifier, and under `None` sectors such as those of a VAT, a
    /// security stream or ISO 9660.
    pub structures: BTreeMap<Option<u16>, Vec<Structure>>,
    /// The offset of each tag, in order. Some descriptors lie inside others.
    tags: Vec<u64>,
    pub(crate) journal: Option<Journal>,
}

/// Seeds by their names.
pub struct Seeds(pub BTreeMap<String, Seed>);

impl Seeds {
    /// Reads what [`crate::write_seeds`] left in `folder`.
    pub fn load(folder: &Path) -> Result<Self> {
        let mut seeds = BTreeMap::new();
        for entry in fs::read_dir(folder).with_context(|| folder.display().to_string())? {
            let path = entry?.path();
            if path.extension().is_some_and(|it| it == "img") {
                let seed = Seed::load(&path)?;
                seeds.insert(seed.name.clone(), seed);
            }
        }
        ensure!(!seeds.is_empty(), "{} holds no seed", folder.display());
        Ok(Self(seeds))
    }
}

impl Seed {
    /// Reads any UDF or ISO 9660 image.
    pub fn load(path: &Path) -> Result<Self> {
        let file = File::open(path).with_context(|| path.display().to_string())?;
        let journal = fs::read_to_string(path.with_extension("disc")).ok();
        let mut seed = Self {
            name: path
                .file_stem()
                .unwrap_or_default()
                .to_string_lossy()
                .into(),
            image: Image::load(&file)?,
            structures: BTreeMap::new(),
            tags: Vec::new(),
            journal: journal.as_deref().map(str::parse).transpose()?,
        };
        seed.survey();
        ensure!(
            !seed.structures.is_empty(),
            "{} holds no volume",
            path.display()
        );
        Ok(seed)
    }

    fn survey(&mut self) {
        let mut covered = 0;
        let mut found = Vec::new();
        let reachable = |&(at, _): &(u64, _)| at < u32::MAX.into();
        for (start, page) in self.image.pages().take_while(reachable) {
            for (at, sector) in (start..)
                .step_by(SECTOR as usize)
                .zip(page.chunks(SECTOR as usize))
            {
                let versions = (at..).step_by(4).zip(sector.chunks(4));
                for (at, _) in versions.filter(|(_, word)| matches!(word, [_, _, 2 | 3, 0])) {
                    if let Some((tag, bytes)) = descriptor(&self.image, at) {
                        let len = bytes.len() as u64;
                        found.push((Some(tag.id.get()), Structure { at, len }));
                        self.tags.push(at);
                        covered = covered.max(at + len);
                    }
                }
                if covered <= at {
                    found.extend(fields_len(sector).map(|len| (None, Structure { at, len })));
                }
            }
        }
        for (kind, structure) in found {
            self.structures.entry(kind).or_default().push(structure);
        }
    }
}

/// The length of what `sector` holds, unless it looks like a file's content: that has few zeros.
fn fields_len(sector: &[u8]) -> Option<u64> {
    let len = sector.iter().rposition(|&byte| byte != 0)? + 1;
    let zeros = sector[..len].iter().filter(|&&byte| byte == 0).count();
    (zeros * 24 > len || sector[1..].starts_with(b"EA0") || sector[1..].starts_with(b"SR0"))
        .then_some(len as u64)
}

/// The tag at `at` as it is, and the bytes that it claims.
fn claimed(image: &Image, at: u64) -> (Tag, Vec<u8>) {
    let tag: Tag = bytes::load(&image.bytes(at, Tag::SIZE), 0).unwrap();
    (
        tag,
        image.bytes(at, Tag::SIZE + usize::from(tag.crc_len.get())),
    )
}

fn descriptor(image: &Image, at: u64) -> Option<(Tag, Vec<u8>)> {
    Tag::peek(&image.bytes(at, Tag::SIZE)).ok()?;
    let (tag, bytes) = claimed(image, at);
    Tag::verify(&bytes, None).ok().map(|_| (tag, bytes))
}

/// Applies edits to an image that started as a seed's.
pub struct Mutant<'a> {
    seed: &'a Seed,
    /// Where descriptors have been copied to.
    copies: Vec<u64>,
}

impl<'a> Mutant<'a> {
    pub fn new(seed: &'a Seed) -> Self {
        Self {
            seed,
            copies: Vec::new(),
        }
    }

    /// Takes `step`, if it is an edit.
    pub fn apply(&mut self, image: &mut Image, Step { verb, a, b }: Step) {
        let at = u64::from(a);
        let little = b.to_le_bytes();
        match verb {
            Verb::Set8 => self.set(image, at, &little[..1]),
            Verb::Set16 => self.set(image, at, &little[..2]),
            Verb::Set32 => self.set(image, at, &little[..4]),
            Verb::Set64 => self.set(image, at, &little),
            Verb::SetBoth => self.set(image, at, &[&little[..4], &b.to_be_bytes()[4..]].concat()),
            Verb::Spoil => image.write(at, &little[..1]),
            Verb::Copy => self.copy(image, at, u64::from(b as u32)),
            Verb::Blank => image.write(at, &vec![0; (b % 64 * SECTOR) as usize]),
            Verb::Resize => image.size = (at * SECTOR).min(self.seed.image.size + (4 << 20)),
            _ => {}
        }
    }

    fn copy(&mut self, image: &mut Image, to: u64, from: u64) {
        let Some((tag, mut copy)) = descriptor(image, from) else {
            return self.set(image, to, &image.bytes(from, SECTOR as usize));
        };
        let (old, _) = claimed(image, to);
        bytes::store(&mut copy, 0, &tag.relocated(old.location.get())).unwrap();
        self.copies.push(to);
        self.set(image, to, &copy);
    }

    fn set(&self, image: &mut Image, at: u64, bytes: &[u8]) {
        image.write(at, bytes);
        let tags = &self.seed.tags;
        let end = at + bytes.len() as u64;
        let near =
            tags.partition_point(|&tag| tag + LONGEST < at)..tags.partition_point(|&tag| tag < end);
        // An inner descriptor is part of what the outer one's CRC covers.
        for &start in tags[near].iter().rev().chain(&self.copies) {
            let (mut tag, mut bytes) = claimed(image, start);
            if start < end && at < start + bytes.len() as u64 {
                tag.crc = crc_itu_t(0, &bytes[Tag::SIZE..]).into();
                bytes::store(&mut bytes, 0, &tag.relocated(tag.location.get())).unwrap();
                image.write(start, &bytes[..Tag::SIZE]);
            }
        }
    }
}
