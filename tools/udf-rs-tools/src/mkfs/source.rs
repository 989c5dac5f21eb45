// SPDX-License-Identifier: GPL-2.0

//! The hierarchy to be recorded: what a scan of the folder found, without the file data.

use super::attributes::Annex;
use super::identity::Clock;
use crate::common::patterns::Patterns;
use crate::common::text::escape_path;
use anyhow::{anyhow, ensure, Result};
use rustix::fs::{self, Mode, OFlags, Stat};
use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use udf_core::format::charset::Utf8;
use udf_core::format::error::Error;
use udf_core::format::name::{compress_new, Name};
use udf_core::format::time::Time;

/// An index into [`Source::nodes`].
pub type NodeId = usize;
pub const ROOT: NodeId = 0;

/// The file that lists unusable blocks in UDF 1.50 (its 2.3.13).
const NON_ALLOCATABLE_FILE: &str = "Non-Allocatable Space";
pub const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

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

pub struct Source {
    /// Where the folder and the grafts are on the host. Any other file is in its parent there too.
    pub origins: HashMap<NodeId, PathBuf>,
    pub nodes: Vec<Node>,
    /// Those of one directory are adjacent and sorted. Streams come last.
    pub links: Vec<Link>,
    /// How many of them are not streams.
    names: usize,
    /// Depth first, each before its children. Stream directories come last.
    pub directories: Vec<NodeId>,
    /// The system stream directory.
    pub streams: Option<NodeId>,
    /// The links that users need not see.
    pub hidden: HashSet<usize>,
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
    pub fn made(kind: Kind, mode: u16, now: Time) -> Self {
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
    pub fn found(kind: Kind, stat: &Stat, clock: Clock) -> Self {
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
    pub fn new(root: Node) -> Self {
        Self {
            origins: HashMap::new(),
            nodes: vec![root],
            links: Vec::new(),
            names: 0,
            directories: Vec::new(),
            streams: None,
            hidden: HashSet::new(),
        }
    }

    /// Gives `directory` the links from `first_link` on.
    pub fn end_directory(&mut self, directory: NodeId, first_link: usize) {
        self.names = self.links.len();
        self.nodes[directory].kind = Kind::Directory(first_link..self.names);
        self.directories.push(directory);
    }

    pub fn hide(&mut self, patterns: &Patterns) {
        for &directory in self.directories.iter().filter(|_| !patterns.is_empty()) {
            let inside = self.components(directory).join("/");
            let hidden = self.nodes[directory].children().filter(|&index| {
                let link = &self.links[index];
                patterns.matches(&inside, &link.name, self.nodes[link.node].is_directory())
            });
            self.hidden.extend(hidden);
        }
    }

    pub fn count_link(&mut self, node: NodeId) -> Option<()> {
        let count = &mut self.nodes[node].link_count;
        count.checked_add(1).map(|more| *count = more)
    }

    pub fn add_link(&mut self, parent: NodeId, name: &str, node: NodeId) {
        let name = name.into();
        self.links.push(Link { name, parent, node });
    }

    pub fn add(&mut self, parent: NodeId, name: &str, mut node: Node) {
        node.link = Some(self.links.len());
        self.add_link(parent, name, self.nodes.len());
        self.nodes.push(node);
    }

    pub fn add_non_allocatable_file(&mut self, now: Time) -> Result<()> {
        let mut names = self.links.iter().map(|link| &*link.name);
        ensure!(
            names.all(|name| name != NON_ALLOCATABLE_FILE),
            "{}/{NON_ALLOCATABLE_FILE}: UDF 1.50 reserves this name",
            self.path(ROOT)
        );
        let node = Node::made(Kind::NonAllocatable, 0o444, now);
        self.add(ROOT, NON_ALLOCATABLE_FILE, node);
        Ok(())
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
            self.add_link(directory, std::str::from_utf8(&name)?, stream);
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

    /// The names that lead to `node` from the nearest of its ancestors that `is_top`, and that.
    fn below(&self, mut node: NodeId, is_top: impl Fn(NodeId) -> bool) -> (NodeId, Vec<&str>) {
        let mut names = Vec::new();
        while let Some(link) = self.nodes[node].link.filter(|_| !is_top(node)) {
            names.push(&*self.links[link].name);
            node = self.links[link].parent;
        }
        names.reverse();
        (node, names)
    }

    /// The names that lead from the root to `node`.
    pub fn components(&self, node: NodeId) -> Vec<&str> {
        self.below(node, |_| false).1
    }

    /// The folder or the graft that `node` comes from, and the names that lead from there to it.
    fn origin(&self, node: NodeId) -> (Option<&PathBuf>, Vec<&str>) {
        let (top, names) = self.below(node, |node| self.origins.contains_key(&node));
        (self.origins.get(&top), names)
    }

    pub fn host_path(&self, node: NodeId) -> PathBuf {
        let (origin, names) = self.origin(self.nodes[node].owner.unwrap_or(node));
        let mut path = origin.map_or("/".into(), PathBuf::clone);
        path.extend(names);
        path
    }

    /// The path of `node` on the host, for a message.
    pub fn path(&self, node: NodeId) -> String {
        escape_path(self.host_path(node).components().as_path())
    }

    /// Goes down a name at a time, so that no path is too long and no link is followed.
    pub fn open_directory(&self, directory: NodeId) -> io::Result<OwnedFd> {
        let (origin, names) = self.origin(directory);
        let origin = origin.ok_or(io::ErrorKind::NotFound)?;
        let top = fs::open(origin, DIRECTORY, Mode::empty())?;
        let flags = DIRECTORY | OFlags::NOFOLLOW;
        names.into_iter().try_fold(top, |fd, name| {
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
        // If a FIFO has taken the file's place, opening it must not wait.
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        if let Some(path) = self.source.origins.get(&node) {
            return Ok(fs::open(path, flags, Mode::empty())?.into());
        }
        let link = &self.source.links[link];
        let directory = match self.directory.take() {
            Some(same) if same.0 == link.parent => same,
            _ => (link.parent, self.source.open_directory(link.parent)?),
        };
        let fd = self.directory.insert(directory).1.as_fd();
        Ok(fs::openat(fd, &*link.name, flags, Mode::empty())?.into())
    }
}
