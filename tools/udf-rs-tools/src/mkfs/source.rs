// SPDX-License-Identifier: GPL-2.0

//! The hierarchy to be recorded: what a scan of the folder found, without the file data.

use super::attributes::{self, Annex};
use super::identity::Clock;
use crate::common::text::{escape, escape_path};
use crate::common::xattr;
use anyhow::{anyhow, bail, ensure, Context, Result};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Stat, CWD};
use std::collections::HashMap;
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use udf_core::format::charset::Utf8;
use udf_core::format::error::Error;
use udf_core::format::name::{compress_new, Name};
use udf_core::format::time::Time;

/// An index into [`Source::nodes`].
pub type NodeId = usize;
pub const ROOT: NodeId = 0;

/// The file that lists unusable blocks in UDF 1.50 (its 2.3.13).
const NON_ALLOCATABLE_FILE: &str = "Non-Allocatable Space";
const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// With its part of [`Source::links`].
    Directory(Range<usize>),
    /// With its size.
    File(u64),
    Symlink(Box<[u8]>),
    Device {
        is_block: bool,
        major: u32,
        minor: u32,
    },
    Fifo,
    Socket,
    /// The stream directory of a file, or that of the system (UDF 3.3.7).
    Streams(Range<usize>),
    /// A stream that is held in memory.
    Stream(Box<[u8]>),
    /// A stream of a source on udf_rs that is too long for that, with its size.
    LongStream(u64),
    /// A stream for the filesystem's own use (UDF 3.3.5.1).
    MetadataStream(Box<[u8]>),
    /// An attribute file (4/9.1).
    Attributes(Box<[u8]>),
    UniqueIdMap,
    NonAllocatable,
}

/// A file of any kind.
#[derive(Clone, Debug)]
pub struct Node {
    pub kind: Kind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    /// How many file identifiers of the hierarchy name it, parents' among them.
    pub link_count: u16,
    /// Its first name. The root, stream directories and attribute files have none.
    pub link: Option<usize>,
    /// The file whose stream, stream directory or attribute file it is.
    pub owner: Option<NodeId>,
    annex: Option<Box<Annex>>,
}

/// A name in a directory.
#[derive(Clone, Debug)]
pub struct Link {
    pub name: Box<str>,
    pub parent: NodeId,
    pub node: NodeId,
}

/// What a scan leaves out or adds.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub clock: Clock,
    /// The device and inode number of the image, which may lie in the folder.
    pub image: Option<(u64, u64)>,
    /// Whether each name of a file becomes a file of its own.
    pub split_hard_links: bool,
    pub non_allocatable_file: bool,
}

pub struct Source {
    folder: Option<(PathBuf, OwnedFd)>,
    pub nodes: Vec<Node>,
    /// Those of one directory are adjacent and sorted. Streams come last.
    pub links: Vec<Link>,
    /// How many of them are not streams.
    names: usize,
    /// Depth first, each before its children. Stream directories come last.
    pub directories: Vec<NodeId>,
    /// The system stream directory.
    pub streams: Option<NodeId>,
}

impl Link {
    /// The name in compressed Unicode.
    pub fn recorded(&self) -> Result<Name> {
        compress_new(self.name.as_bytes(), &Utf8).map_err(|error| match error {
            Error::NameTooLong => {
                anyhow!("the name is too long: UDF holds 254 Latin-1 characters, or 127 of others")
            }
            error => error.into(),
        })
    }
}

impl Node {
    fn made(kind: Kind, mode: u16, now: Time) -> Self {
        Self {
            kind,
            mode,
            uid: 0,
            gid: 0,
            accessed: now,
            modified: now,
            changed: now,
            link_count: 1,
            link: None,
            owner: None,
            annex: None,
        }
    }

    pub fn annex(&self) -> &Annex {
        static NONE: Annex = Annex::NONE;
        self.annex.as_deref().unwrap_or(&NONE)
    }

    pub fn annex_mut(&mut self) -> &mut Annex {
        self.annex.get_or_insert_with(|| Box::new(Annex::NONE))
    }

    // The widths of these fields depend on the architecture.
    #[allow(clippy::unnecessary_cast)]
    fn found(kind: Kind, stat: &Stat, clock: Clock) -> Self {
        let time = |seconds, nanos| Time { seconds, nanos };
        let modified = time(stat.st_mtime as i64, stat.st_mtime_nsec as u32);
        let mut node = Self::made(kind, stat.st_mode as u16 & 0o7777, modified.min(clock.now));
        (node.uid, node.gid) = (stat.st_uid, stat.st_gid);
        if !clock.reproducible {
            node.accessed = time(stat.st_atime as i64, stat.st_atime_nsec as u32);
            node.modified = modified;
            node.changed = time(stat.st_ctime as i64, stat.st_ctime_nsec as u32);
        }
        node
    }

    /// The mode for a reader that does not see its ACL.
    pub fn plain_mode(&self) -> u16 {
        self.annex().narrowed_mode.unwrap_or(self.mode)
    }

    /// Its part of [`Source::links`], which is empty unless it is a directory.
    pub fn children(&self) -> Range<usize> {
        match &self.kind {
            Kind::Directory(links) | Kind::Streams(links) => links.clone(),
            _ => 0..0,
        }
    }

    pub fn is_directory(&self) -> bool {
        matches!(self.kind, Kind::Directory(_) | Kind::Streams(_))
    }
}

impl Source {
    /// Scans `folder`, or makes an empty root directory.
    pub fn scan(folder: Option<&Path>, rules: Rules) -> Result<Self> {
        let mut root = Node::made(Kind::Directory(0..0), 0o755, rules.clock.now);
        let mut opened = None;
        if let Some(path) = folder {
            let fd = fs::openat(CWD, path, DIRECTORY, Mode::empty()).map_err(io::Error::from);
            let fd = fd.with_context(|| escape_path(path))?;
            root = Node::found(root.kind, &fs::fstat(&fd)?, rules.clock);
            opened = Some((path.to_owned(), fd));
        }
        let mut source = Self {
            folder: opened,
            nodes: vec![root],
            links: Vec::new(),
            names: 0,
            directories: Vec::new(),
            streams: None,
        };
        if let Some((path, fd)) = &source.folder {
            let own = xattr::path_at(fd, b".", || path.join("."));
            let found = attributes::read(&own, &source.nodes[ROOT].kind);
            source.nodes[ROOT].annex_mut().found = found.with_context(|| escape_path(path))?;
        }
        let mut pending = vec![ROOT];
        let mut hard_links = HashMap::new();
        while let Some(directory) = pending.pop() {
            let first_link = source.links.len();
            let first_node = source.nodes.len();
            if source.folder.is_some() {
                source.scan_directory(directory, rules, &mut hard_links)?;
            }
            if directory == ROOT && rules.non_allocatable_file {
                source.add_non_allocatable_file(rules.clock.now)?;
            }
            source.nodes[directory].kind = Kind::Directory(first_link..source.links.len());
            source.directories.push(directory);
            let added = (first_node..source.nodes.len()).rev();
            pending.extend(added.filter(|&node| source.nodes[node].is_directory()));
        }
        source.names = source.links.len();
        Ok(source)
    }

    fn scan_directory(
        &mut self,
        directory: NodeId,
        rules: Rules,
        hard_links: &mut HashMap<(u64, u64), NodeId>,
    ) -> Result<()> {
        let listed = self.open_directory(directory).and_then(|fd| {
            let entries = fs::Dir::read_from(&fd)?;
            let names = entries.map(|entry| Ok(entry?.file_name().to_owned()));
            Ok((names.collect::<io::Result<Vec<CString>>>()?, fd))
        });
        let (mut names, fd) = listed.with_context(|| self.path(directory))?;
        names.retain(|name| !matches!(name.to_bytes(), b"." | b".."));
        names.sort_unstable();
        for name in names {
            self.scan_name(directory, &fd, &name, rules, hard_links)
                .with_context(|| format!("{}/{}", self.path(directory), escape(name.to_bytes())))?;
        }
        Ok(())
    }

    #[allow(clippy::unnecessary_cast)]
    fn scan_name(
        &mut self,
        parent: NodeId,
        fd: &OwnedFd,
        name: &CString,
        rules: Rules,
        hard_links: &mut HashMap<(u64, u64), NodeId>,
    ) -> Result<()> {
        let stat = fs::statat(fd, name, AtFlags::SYMLINK_NOFOLLOW).map_err(io::Error::from)?;
        let inode = (stat.st_dev as u64, stat.st_ino as u64);
        if rules.image == Some(inode) {
            return Ok(());
        }
        let text = name.to_str().ok().context("the name is not UTF-8")?;
        let device = |is_block| Kind::Device {
            is_block,
            major: fs::major(stat.st_rdev as _),
            minor: fs::minor(stat.st_rdev as _),
        };
        let kind = match FileType::from_raw_mode(stat.st_mode) {
            FileType::Directory => Kind::Directory(0..0),
            FileType::RegularFile => Kind::File(stat.st_size as u64),
            FileType::Symlink => {
                let target = fs::readlinkat(fd, name, Vec::new()).map_err(io::Error::from)?;
                Kind::Symlink(target.into_bytes().into())
            }
            FileType::BlockDevice => device(true),
            FileType::CharacterDevice => device(false),
            FileType::Fifo => Kind::Fifo,
            FileType::Socket => Kind::Socket,
            FileType::Unknown => bail!("unknown type of file"),
        };
        let mut node = Node::found(kind, &stat, rules.clock);
        if node.is_directory() {
            let full = "UDF holds at most 65534 directories in one directory";
            self.count_link(parent).context(full)?;
        } else if stat.st_nlink > 1 && !rules.split_hard_links {
            let first = *hard_links.entry(inode).or_insert(self.nodes.len());
            if first != self.nodes.len() {
                let full = "UDF holds at most 65535 links to one file";
                self.count_link(first).context(full)?;
                return self.add_link(parent, text, first);
            }
        }
        let path = xattr::path_at(fd, name.to_bytes(), || self.host_path(parent).join(text));
        let found = attributes::read(&path, &node.kind)?;
        if !found.is_empty() {
            node.annex_mut().found = found;
        }
        self.add(parent, text, node)
    }

    fn count_link(&mut self, node: NodeId) -> Option<()> {
        let count = &mut self.nodes[node].link_count;
        count.checked_add(1).map(|more| *count = more)
    }

    fn add_link(&mut self, parent: NodeId, name: &str, node: NodeId) -> Result<()> {
        let name = name.into();
        let link = Link { name, parent, node };
        link.recorded()?;
        self.links.push(link);
        Ok(())
    }

    fn add(&mut self, parent: NodeId, name: &str, mut node: Node) -> Result<()> {
        node.link = Some(self.links.len());
        self.add_link(parent, name, self.nodes.len())?;
        self.nodes.push(node);
        Ok(())
    }

    fn add_non_allocatable_file(&mut self, now: Time) -> Result<()> {
        let mut names = self.links.iter().map(|link| &*link.name);
        ensure!(
            names.all(|name| name != NON_ALLOCATABLE_FILE),
            "{}/{NON_ALLOCATABLE_FILE}: UDF 1.50 reserves this name",
            self.path(ROOT)
        );
        let node = Node::made(Kind::NonAllocatable, 0o444, now);
        self.add(ROOT, NON_ALLOCATABLE_FILE, node)
    }

    /// Adds a node that has no name. It takes its IDs, mode and times from `owner`, if it has one.
    pub fn add_member(&mut self, owner: Option<NodeId>, kind: Kind, now: Time) -> NodeId {
        let mode = if matches!(kind, Kind::Streams(_)) {
            0o755
        } else {
            0o644
        };
        let mut node = Node::made(kind, mode, now);
        if let Some(file) = owner.map(|owner| &self.nodes[owner]) {
            (node.uid, node.gid, node.mode) = (file.uid, file.gid, file.plain_mode() & 0o777);
            (node.accessed, node.modified, node.changed) =
                (file.accessed, file.modified, file.changed);
            // No identifier names the stream directory of a file, or its attribute file (4/14.9.6).
            node.link_count =
                u16::from(!matches!(node.kind, Kind::Streams(_) | Kind::Attributes(_)));
            node.owner = owner;
        }
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    /// Adds the stream directory of `owner`, or that of the system, unless `streams` is empty.
    pub fn add_streams(
        &mut self,
        owner: Option<NodeId>,
        streams: Vec<(Vec<u8>, Kind)>,
        now: Time,
    ) -> Result<Option<NodeId>> {
        if streams.is_empty() {
            return Ok(None);
        }
        let links = self.links.len()..self.links.len() + streams.len();
        let directory = self.add_member(owner, Kind::Streams(links), now);
        self.directories.push(directory);
        for (name, kind) in streams {
            let stream = self.add_member(owner, kind, now);
            self.nodes[stream].link = Some(self.links.len());
            self.add_link(directory, std::str::from_utf8(&name)?, stream)?;
        }
        Ok(Some(directory))
    }

    /// The links of the directory hierarchy, without the streams.
    pub fn hierarchy(&self) -> &[Link] {
        &self.links[..self.names]
    }

    /// The directory that holds the first name of `node`, or else its owner. A root is its own.
    pub fn parent(&self, id: NodeId) -> NodeId {
        let node = &self.nodes[id];
        let holder = node.link.map(|link| self.links[link].parent);
        holder.or(node.owner).unwrap_or(id)
    }

    /// What `name` names in `directory`.
    pub fn find(&self, directory: NodeId, name: &str) -> Option<NodeId> {
        let mut links = self.links[self.nodes[directory].children()].iter();
        links.find_map(|link| (*link.name == *name).then_some(link.node))
    }

    /// The names that lead from the root to `node`.
    fn components(&self, mut node: NodeId) -> Vec<&str> {
        let mut names = Vec::new();
        while let Some(link) = self.nodes[node].link {
            names.push(&*self.links[link].name);
            node = self.links[link].parent;
        }
        names.reverse();
        names
    }

    fn host_path(&self, node: NodeId) -> PathBuf {
        let mut path = self.folder.as_ref().map_or("/".into(), |it| it.0.clone());
        path.extend(self.components(self.nodes[node].owner.unwrap_or(node)));
        path
    }

    /// The path of `node` on the host, for a message.
    pub fn path(&self, node: NodeId) -> String {
        escape_path(self.host_path(node).components().as_path())
    }

    /// Goes down a name at a time, so that no path is too long and no link is followed.
    fn open_directory(&self, directory: NodeId) -> io::Result<OwnedFd> {
        let (_, root) = self.folder.as_ref().ok_or(io::ErrorKind::NotFound)?;
        let flags = DIRECTORY | OFlags::NOFOLLOW;
        let mut names = self.components(directory).into_iter();
        names.try_fold(root.try_clone()?, |fd, name| {
            Ok(fs::openat(fd, name, flags, Mode::empty())?)
        })
    }
}

/// Opens the files of a source. It is quickest with those of one directory in a row.
pub struct Opener<'a> {
    source: &'a Source,
    directory: Option<(NodeId, OwnedFd)>,
}

impl<'a> Opener<'a> {
    pub fn new(source: &'a Source) -> Self {
        let directory = None;
        Self { source, directory }
    }

    pub fn open(&mut self, node: NodeId) -> io::Result<File> {
        let Some(link) = self.source.nodes[node].link else {
            return Ok(self.source.open_directory(node)?.into());
        };
        let link = &self.source.links[link];
        let directory = match self.directory.take() {
            Some(same) if same.0 == link.parent => same,
            _ => (link.parent, self.source.open_directory(link.parent)?),
        };
        let fd = self.directory.insert(directory).1.as_fd();
        // If a FIFO has taken the file's place, opening it must not wait.
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Ok(fs::openat(fd, &*link.name, flags, Mode::empty())?.into())
    }
}
