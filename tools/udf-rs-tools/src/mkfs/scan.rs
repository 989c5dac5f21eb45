// SPDX-License-Identifier: GPL-2.0

//! Reads the names and attributes of the selected files into a [`Source`].

use super::attributes;
use super::identity::Clock;
use super::selection::{Layer, Listed, Selection};
use super::source::{Kind, Node, NodeId, Source, DIRECTORY, ROOT};
use crate::common::text::{escape, escape_path};
use crate::common::xattr;
use anyhow::{bail, ensure, Context, Result};
use rustix::fs::{self, AtFlags, FileType, Mode, Stat, CWD};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// What a scan leaves out or adds.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub clock: Clock,
    /// The device and inode number of the image, which may lie in the folder.
    pub image: Option<(u64, u64)>,
    /// Whether each name of a file becomes a file of its own.
    pub split_hard_links: bool,
    pub non_allocatable_file: bool,
    /// Whether the names must fit UDF.
    pub has_udf: bool,
}

/// An open directory of the host, with its path unless it is that of the volume's directory.
type Host = (OwnedFd, Option<PathBuf>);

/// What a layer has under one name.
enum Offer<'a> {
    /// A member of the open directory with this index.
    Member(usize, Option<&'a Listed>),
    /// A graft, with the names that lead on to its place.
    Graft(&'a [String], &'a Path),
}

/// A file of the host.
struct Found<'a> {
    /// Without a directory, the name is a whole path.
    directory: Option<&'a OwnedFd>,
    name: &'a OsStr,
    /// Its path, unless that follows from the path of its parent in the volume.
    origin: Option<PathBuf>,
    stat: Stat,
}

/// A directory that is yet to be read.
type Pending<'a> = (NodeId, Vec<Layer<'a>>);

struct Scanner<'a> {
    source: Source,
    selection: &'a Selection,
    rules: Rules,
    hard_links: HashMap<(u64, u64), NodeId>,
    pending: Vec<Pending<'a>>,
}

/// Scans what `selection` takes. If that is nothing, the root directory is empty.
pub fn scan(selection: &Selection, rules: Rules) -> Result<Source> {
    let mut scanner = Scanner {
        source: Source::new(made_directory(rules.clock)),
        selection,
        rules,
        hard_links: HashMap::new(),
        pending: vec![(ROOT, selection.layers())],
    };
    if let Some(folder) = &selection.folder {
        let taken = scanner.take_root(folder);
        taken.with_context(|| escape_path(folder))?;
    }
    while let Some((directory, layers)) = scanner.pending.pop() {
        let first_link = scanner.source.links.len();
        let first_pending = scanner.pending.len();
        scanner.scan_directory(directory, layers)?;
        scanner.pending[first_pending..].reverse();
        let source = &mut scanner.source;
        if directory == ROOT && rules.non_allocatable_file {
            source.add_non_allocatable_file(rules.clock.now)?;
        }
        source.end_directory(directory, first_link);
    }
    Ok(scanner.source)
}

/// A directory that the host does not have.
fn made_directory(clock: Clock) -> Node {
    Node::made(Kind::Directory(0..0), 0o755, clock.now)
}

fn names_in(directory: &OwnedFd) -> io::Result<Vec<Vec<u8>>> {
    let entries = fs::Dir::read_from(directory)?;
    let names = entries.map(|entry| Ok(entry?.file_name().to_bytes().to_vec()));
    let mut names = names.collect::<io::Result<Vec<_>>>()?;
    names.retain(|name| !matches!(&name[..], b"." | b".."));
    Ok(names)
}

impl<'a> Found<'a> {
    fn new(
        directory: Option<&'a OwnedFd>,
        name: &'a OsStr,
        origin: Option<PathBuf>,
    ) -> io::Result<Self> {
        let stat = fs::statat(Self::base(directory), name, AtFlags::SYMLINK_NOFOLLOW)?;
        Ok(Self {
            directory,
            name,
            origin,
            stat,
        })
    }

    fn base(directory: Option<&OwnedFd>) -> BorrowedFd<'_> {
        directory.map_or(CWD, AsFd::as_fd)
    }

    // The widths of these fields depend on the architecture.
    #[allow(clippy::unnecessary_cast)]
    fn inode(&self) -> (u64, u64) {
        (self.stat.st_dev as u64, self.stat.st_ino as u64)
    }

    fn is_directory(&self) -> bool {
        FileType::from_raw_mode(self.stat.st_mode) == FileType::Directory
    }

    fn kind(&self) -> Result<Kind> {
        let device = |is_block| Kind::Device {
            is_block,
            major: fs::major(self.stat.st_rdev as _),
            minor: fs::minor(self.stat.st_rdev as _),
        };
        Ok(match FileType::from_raw_mode(self.stat.st_mode) {
            FileType::Directory => Kind::Directory(0..0),
            FileType::RegularFile => Kind::File(self.stat.st_size as u64),
            FileType::Symlink => {
                let target = fs::readlinkat(Self::base(self.directory), self.name, Vec::new());
                Kind::Symlink(target.map_err(io::Error::from)?.into_bytes().into())
            }
            FileType::BlockDevice => device(true),
            FileType::CharacterDevice => device(false),
            FileType::Fifo => Kind::Fifo,
            FileType::Socket => Kind::Socket,
            FileType::Unknown => bail!("unknown type of file"),
        })
    }

    /// With its attributes. `implied` gives its path if it has no origin.
    fn node(&self, clock: Clock, implied: impl FnOnce() -> PathBuf) -> Result<Node> {
        let mut node = Node::found(self.kind()?, &self.stat, clock);
        let whole = || self.origin.clone().unwrap_or_else(implied);
        let path = match self.directory {
            Some(directory) => xattr::path_at(directory, self.name.as_bytes(), whole),
            None => whole(),
        };
        let found = attributes::read(&path, &node.kind)?;
        if !found.is_empty() {
            node.annex_mut().found = found;
        }
        Ok(node)
    }
}

impl<'a> Scanner<'a> {
    fn take_root(&mut self, folder: &Path) -> Result<()> {
        self.source.origins.insert(ROOT, folder.into());
        let fd = self.source.open_directory(ROOT)?;
        let root = Found::new(Some(&fd), OsStr::new("."), None)?;
        self.source.nodes[ROOT] = root.node(self.rules.clock, || folder.join("."))?;
        Ok(())
    }

    fn scan_directory(&mut self, directory: NodeId, layers: Vec<Layer<'a>>) -> Result<()> {
        let mut hosts: Vec<Host> = Vec::new();
        let mut offers: Vec<(Vec<u8>, Offer<'a>)> = Vec::new();
        for layer in layers {
            let (path, listed) = match layer {
                Layer::Host(path, listed) => (path, listed),
                Layer::Graft(names, source) => {
                    offers.push((names[0].clone().into(), Offer::Graft(&names[1..], source)));
                    continue;
                }
            };
            let name = || (path.as_ref()).map_or_else(|| self.source.path(directory), escape_path);
            let fd = match &path {
                Some(path) => fs::open(path, DIRECTORY, Mode::empty()).map_err(io::Error::from),
                None => self.source.open_directory(directory),
            };
            let fd = fd.with_context(name)?;
            let offer = |listed| Offer::Member(hosts.len(), listed);
            if let Some(listed) = listed {
                let members = listed.members.iter();
                offers.extend(members.map(|(name, it)| (name.clone().into(), offer(it.part()))));
            } else {
                let names = names_in(&fd).with_context(name)?;
                offers.extend(names.into_iter().map(|name| (name, offer(None))));
            }
            hosts.push((fd, path));
        }
        offers.sort_by(|one, other| one.0.cmp(&other.0));
        let inside = self.source.components(directory).join("/");
        for rivals in offers.chunk_by(|one, other| one.0 == other.0) {
            let scanned = self.scan_name((directory, &inside), &hosts, rivals);
            let name = || escape(&rivals[0].0);
            scanned.with_context(|| match rivals.last() {
                Some((_, Offer::Graft(_, source))) => escape_path(source),
                Some(&(_, Offer::Member(index, _))) if hosts[index].1.is_some() => {
                    let path = hosts[index].1.as_ref().map(escape_path);
                    format!("{}/{}", path.unwrap_or_default(), name())
                }
                _ => format!("{}/{}", self.source.path(directory), name()),
            })?;
        }
        Ok(())
    }

    /// Adds what the `rivals` for one name come to: the last file, or all directories merged.
    fn scan_name(
        &mut self,
        (parent, inside): (NodeId, &str),
        hosts: &[Host],
        rivals: &[(Vec<u8>, Offer<'a>)],
    ) -> Result<()> {
        let name = OsStr::from_bytes(&rivals[0].0);
        let mut chosen: Option<Found> = None;
        let mut has_file = false;
        let mut layers = Vec::new();
        for (_, offer) in rivals {
            let (found, listed) = match *offer {
                Offer::Graft([], source) => {
                    let origin = Some(source.into());
                    (Found::new(None, source.as_os_str(), origin)?, None)
                }
                Offer::Graft(names, source) => {
                    layers.push(Layer::Graft(names, source));
                    continue;
                }
                Offer::Member(index, listed) => {
                    let (fd, path) = &hosts[index];
                    let found = Found::new(Some(fd), name, path.as_ref().map(|it| it.join(name)))?;
                    let excluded = &self.selection.excluded;
                    if excluded.matches(inside, &name.to_string_lossy(), found.is_directory()) {
                        continue;
                    }
                    (found, listed)
                }
            };
            if found.is_directory() {
                let path = found.origin.clone().filter(|_| chosen.is_some());
                layers.push(Layer::Host(path, listed));
                chosen.get_or_insert(found);
            } else if self.rules.image != Some(found.inode()) {
                (chosen, has_file) = (Some(found), true);
            }
        }
        ensure!(
            !has_file || layers.is_empty(),
            "{} would be both a file and a directory",
            escape_path(Path::new("/").join(inside).join(name))
        );
        if !has_file && layers.is_empty() {
            return Ok(());
        }
        let name = name.to_str().context("the name is not UTF-8")?;
        if !has_file {
            let full = "UDF holds at most 65534 directories in one directory";
            self.source.count_link(parent).context(full)?;
            self.pending.push((self.source.nodes.len(), layers));
        }
        self.add(parent, name, chosen)?;
        match self.source.links.last() {
            Some(link) if self.rules.has_udf => link.recorded().map(drop),
            _ => Ok(()),
        }
    }

    fn add(&mut self, parent: NodeId, name: &str, found: Option<Found>) -> Result<()> {
        let source = &mut self.source;
        let id = source.nodes.len();
        let Some(found) = found else {
            source.add(parent, name, made_directory(self.rules.clock));
            return Ok(());
        };
        if !found.is_directory() && found.stat.st_nlink > 1 && !self.rules.split_hard_links {
            let first = *self.hard_links.entry(found.inode()).or_insert(id);
            if first != id {
                let full = "UDF holds at most 65535 links to one file";
                source.count_link(first).context(full)?;
                source.add_link(parent, name, first);
                return Ok(());
            }
        }
        let node = found.node(self.rules.clock, || source.host_path(parent).join(name))?;
        source.add(parent, name, node);
        source.origins.extend(found.origin.map(|path| (id, path)));
        Ok(())
    }
}
