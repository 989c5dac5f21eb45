// SPDX-License-Identifier: GPL-2.0

//! Which files of the host a volume gets, and where: the folder, a list of its files, and grafts.

use super::options::Content;
use crate::common::lists;
use crate::common::patterns::Patterns;
use crate::common::text::{escape, escape_path};
use anyhow::{anyhow, bail, ensure, Context, Result};
use std::collections::BTreeMap;
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::path::{Path, PathBuf};

/// A file or directory of the host, and its place in the volume.
#[derive(Clone, Debug)]
pub struct Graft {
    path: Vec<String>,
    /// Whether the path has a slash at its end, so that a file goes into it.
    is_directory: bool,
    source: PathBuf,
}

/// What a list names of a directory.
#[derive(Debug, Default)]
pub struct Listed {
    is_whole: bool,
    pub members: BTreeMap<String, Listed>,
}

#[derive(Debug)]
pub struct Selection {
    pub folder: Option<PathBuf>,
    listed: Option<Listed>,
    grafts: Vec<Graft>,
    pub excluded: Patterns,
}

/// Something that gives a directory of the volume members.
pub enum Layer<'a> {
    /// A directory of the host, whole or as far as it is listed. Without a path it is the one that
    /// the volume's directory takes its attributes from.
    Host(Option<PathBuf>, Option<&'a Listed>),
    /// A graft, with the names that lead to its place from here.
    Graft(&'a [String], &'a Path),
}

/// The names in `path`, which must not lead up.
pub fn names(path: &str) -> Result<Vec<&str>> {
    let names = Vec::from_iter(path.split('/').filter(|name| !matches!(*name, "" | ".")));
    ensure!(!names.contains(&".."), "the path must not have .. in it");
    Ok(names)
}

impl Graft {
    /// `PATH=SOURCE`, as genisoimage takes it.
    pub fn parse(text: &str) -> Result<Self> {
        let mut signs = text.match_indices('=').map(|(at, _)| at);
        let sign = signs.find(|&at| !text[..at].ends_with('\\'));
        let sign = sign.filter(|&at| at + 1 < text.len());
        let sign = sign.context("it must be PATH=SOURCE, such as docs/=notes.txt")?;
        let [path, source] = [&text[..sign], &text[sign + 1..]].map(|it| it.replace("\\=", "="));
        Ok(Self {
            path: names(&path)?.into_iter().map(String::from).collect(),
            is_directory: path.ends_with('/'),
            source: source.into(),
        })
    }

    /// With its source found, through any link, and the whole path of a file.
    fn resolved(&self) -> Result<Self> {
        let mut graft = self.clone();
        graft.source = self.source.canonicalize()?;
        if (self.is_directory || self.path.is_empty()) && !graft.source.is_dir() {
            let name = self.source.file_name().unwrap_or_default();
            graft.path.push(name.to_string_lossy().into());
        }
        Ok(graft)
    }
}

impl Listed {
    fn read(list: &Path, folder: &Path) -> Result<Self> {
        let mut root = Self::default();
        folder.read_dir().with_context(|| escape_path(folder))?;
        lists::each_line(list, |line| {
            // Spaces at the end count if a file has them.
            let added = root.add(line, folder);
            let added = added.or_else(|error| root.add(line.trim_end(), folder).or(Err(error)));
            added.with_context(|| format!("'{}'", escape(line)))
        })?;
        ensure!(
            root.is_whole || !root.members.is_empty(),
            "{}: the list names no file",
            escape_path(list)
        );
        Ok(root)
    }

    fn add(&mut self, line: &str, folder: &Path) -> Result<()> {
        let is_relative = !line.starts_with('/');
        let is_there = is_relative && folder.join(line).symlink_metadata().is_ok();
        // `find DIR` starts each line with the folder.
        let inner = lists::below(line, folder).filter(|_| !is_there);
        let inner = inner.or(is_relative.then_some(line));
        let inner = inner.with_context(|| format!("it is not in {}", escape_path(folder)))?;
        let (mut listed, mut path) = (self, folder.to_owned());
        for (depth, name) in names(inner)?.into_iter().enumerate() {
            if !listed.members.contains_key(name) {
                if depth > 0 && path.is_symlink() {
                    bail!("{} is a link, which is not followed", escape_path(&path));
                }
                let found = path.join(name).symlink_metadata();
                found.map_err(|error| anyhow!("{}: {error}", escape_path(path.join(name))))?;
            }
            path.push(name);
            listed = listed.members.entry(name.into()).or_default();
        }
        listed.is_whole = true;
        Ok(())
    }

    /// Itself, unless all of the directory is taken.
    pub fn part(&self) -> Option<&Self> {
        Some(self).filter(|it| !it.is_whole)
    }
}

impl Selection {
    pub fn new(content: &Content) -> Result<Self> {
        let folder = content.from.as_deref();
        let list = content.files_from.as_deref().zip(folder);
        let grafts = content.graft.iter().map(|graft| {
            let resolved = graft.resolved();
            resolved.with_context(|| escape_path(&graft.source))
        });
        Ok(Self {
            folder: content.from.clone(),
            listed: list.map(|it| Listed::read(it.0, it.1)).transpose()?,
            grafts: grafts.collect::<Result<_>>()?,
            excluded: content.exclusions.load(folder)?,
        })
    }

    /// Those of the root directory. A file of a later one takes the place of an earlier one's.
    pub fn layers(&self) -> Vec<Layer<'_>> {
        let listed = self.listed.as_ref().and_then(Listed::part);
        let own = self.folder.iter().map(|_| Layer::Host(None, listed));
        let grafts = self.grafts.iter().map(|graft| match &graft.path[..] {
            [] => Layer::Host(Some(graft.source.clone()), None),
            path => Layer::Graft(path, &graft.source),
        });
        own.chain(grafts).collect()
    }

    /// Whether the root is going to have a directory called `name`.
    pub fn has_directory(&self, name: &str) -> Result<bool> {
        for layer in self.layers() {
            let path = match layer {
                Layer::Host(_, Some(listed)) if !listed.members.contains_key(name) => continue,
                Layer::Host(..) if self.excluded.matches("", name, true) => continue,
                Layer::Host(path, _) => path.or(self.folder.clone()).unwrap_or_default().join(name),
                Layer::Graft([only], source) if only == name => source.into(),
                Layer::Graft([first, ..], _) if first == name => return Ok(true),
                Layer::Graft(..) => continue,
            };
            match path.metadata() {
                Ok(found) if found.is_dir() => return Ok(true),
                Err(error) if !matches!(error.kind(), NotFound | NotADirectory) => {
                    return Err(error).with_context(|| escape_path(path));
                }
                _ => {}
            }
        }
        Ok(false)
    }
}
