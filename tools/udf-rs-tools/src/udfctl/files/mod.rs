// SPDX-License-Identifier: GPL-2.0

//! The files of a volume of either format, as far as they can still be read.

mod iso;
mod scan;
mod udf;
mod udf_attributes;
mod vault;

pub use scan::{has_traces, Scanned};
pub use udf::{byte_ranges, UdfFiles};
pub use vault::Vault;

use super::source::Opened;
use crate::common::checksum_table::ChecksumTable;
use crate::common::digest::Digest;
use crate::common::text::escape;
use crate::common::{acl, cli};
use anyhow::{anyhow, bail, Context, Error, Result};
use clap::Args;
use rustix::fs::FileType;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use udf_core::common::stat::{Kind, Stat};
use udf_core::format::bytes;

/// The most content that is read at once.
const CHUNK: u64 = 1 << 20;

/// Tells apart the files of one volume.
pub type Id = u64;

/// A name, which is one legal component of a path, and its file.
pub type Member = (Vec<u8>, Id);

/// Extended attributes by their Linux names.
pub type Attributes = BTreeMap<Vec<u8>, Vec<u8>>;

/// The part of `mode` that holds without the ACL among `attributes`.
pub fn narrowed(mode: u16, attributes: &Attributes) -> u16 {
    attributes
        .get(acl::ACCESS)
        .map_or(mode, |acl| acl::narrowed(mode, acl))
}

/// The host's name for `kind`.
pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Regular => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::CharacterDevice => FileType::CharacterDevice,
        Kind::Fifo => FileType::Fifo,
        Kind::Socket => FileType::Socket,
    }
}

/// Takes content and its offset, in ascending order. What it is not given is zeros.
pub type Output<'a> = &'a mut dyn FnMut(u64, &[u8]) -> Result<()>;

/// Is told of each problem and each warning.
pub type Reporter<'a> = &'a dyn Fn(&Error);

pub const STDERR: Reporter = &|error| cli::report("udfctl", error);

/// How much of a file could be read.
#[must_use]
pub enum Copied {
    Whole,
    /// All that its entry describes, though that has this flaw.
    Flawed(Error),
    Partial(Error),
}

impl Copied {
    pub fn into_whole(self) -> Result<()> {
        match self {
            Self::Whole => Ok(()),
            Self::Flawed(why) | Self::Partial(why) => Err(why),
        }
    }
}

/// What is shown beside the files that a mount would show.
#[derive(Args, Clone, Copy, Default)]
pub struct Extras {
    /// Search for files that have lost their names, and show them in lost+found
    #[arg(long)]
    pub lost: bool,
    /// Read every sector, and show each file whose entry is still there in lost+found
    ///
    /// This finds files that were deleted, and those of a volume that was formatted again or has
    /// lost its descriptors. A file keeps its name and its folder where any trace of them is left,
    /// and is called #BLOCK otherwise.
    #[arg(long)]
    pub scan: bool,
    /// Whether to scan if no volume is found, and there are traces of one.
    #[arg(skip)]
    pub scans_if_lost: bool,
    /// Show each named stream as a file called FILE:STREAM
    #[arg(long)]
    pub streams: bool,
}

/// The bytes of the device that a file takes.
#[derive(Default)]
pub struct Footprint {
    pub entry: Vec<Range<u64>>,
    pub content: Vec<Range<u64>>,
}

/// The checksum that a file was given.
pub struct Recorded {
    pub digest: Digest,
    /// Whether the file has the time of modification that it had then.
    pub has_time: bool,
    /// Whether it cannot have been written since.
    pub is_binding: bool,
}

/// A hierarchy. The methods that fill something in keep what they could get when they fail.
pub trait Files {
    fn root(&self) -> Id;
    fn stat(&self, id: Id) -> Result<Stat>;
    fn list(&self, directory: Id, members: &mut Vec<Member>) -> Result<()>;
    fn target(&self, link: Id) -> Result<Vec<u8>>;
    /// Hands `out` all of the content that can be read.
    fn copy(&self, id: Id, out: Output) -> Result<Copied>;
    fn footprint(&self, id: Id) -> Result<Footprint>;

    /// The ACLs, and the extended attributes that are not streams.
    fn attributes(&self, _id: Id) -> Result<Attributes> {
        Ok(Attributes::new())
    }

    /// Adds the named streams that users may see.
    fn streams(&self, _id: Id, _members: &mut Vec<Member>) -> Result<()> {
        Ok(())
    }

    /// The checksum in the file's own entry.
    fn checksum(&self, _id: Id) -> Result<Option<Recorded>> {
        Ok(None)
    }

    /// The checksums of a volume that keeps them apart from its files.
    fn checksum_table(&self) -> Result<Option<ChecksumTable>> {
        Ok(None)
    }

    /// Leaves out `lost+found`. Returns whether there was one.
    fn forget_lost(&mut self) -> bool {
        false
    }

    /// The content of a small file of `size` bytes.
    fn read_whole(&self, id: Id, size: u64) -> Result<Vec<u8>> {
        let mut content = vec![0; size as usize];
        let mut store = |at, chunk: &[u8]| Ok(bytes::store(&mut content, at as usize, chunk)?);
        self.copy(id, &mut store)?.into_whole()?;
        Ok(content)
    }
}

impl<'a> Opened<'a> {
    pub fn files(self, extras: Extras, vault: Vault<'a>) -> Result<Box<dyn Files + 'a>> {
        Ok(match self {
            Self::Udf(volume, _) => {
                let mut files = UdfFiles::new(*volume, extras)?;
                files.vault = Some(vault);
                Box::new(files)
            }
            Self::Iso(iso) => iso,
        })
    }
}

/// A file that a walk has come to.
#[derive(Clone)]
pub struct Found {
    pub id: Id,
    pub stat: Stat,
    /// From the root, without a leading slash.
    pub path: Vec<u8>,
}

impl Found {
    pub fn name(&self) -> &[u8] {
        self.path.rsplit(|&byte| byte == b'/').next().unwrap_or(&[])
    }

    pub fn is_directory(&self) -> bool {
        self.stat.kind == Kind::Directory
    }
}

/// Goes through a hierarchy. It reports what is damaged, and goes on.
pub struct Walker<'a> {
    pub files: &'a dyn Files,
    reporter: Reporter<'a>,
    entered: HashSet<Id>,
    /// The path of each file that has had a problem.
    pub failed: BTreeSet<Vec<u8>>,
}

impl<'a> Walker<'a> {
    /// No path is followed past this length, so that memory stays bounded.
    const PATH_MAX: usize = 1 << 16;

    pub fn new(files: &'a dyn Files, reporter: Reporter<'a>) -> Self {
        Self {
            files,
            reporter,
            entered: HashSet::new(),
            failed: BTreeSet::new(),
        }
    }

    /// The file at `path`. Symbolic links are not followed.
    pub fn find(&self, path: &OsStr) -> Result<Found> {
        let find = || {
            let mut found = self.found(self.files.root(), Vec::new())?;
            for name in path.as_bytes().split(|&byte| byte == b'/') {
                if matches!(name, b"" | b".") {
                    continue;
                } else if !found.is_directory() {
                    bail!("not a directory");
                }
                let (members, listed) = self.distinct_members(found.id);
                let Some(&(_, id)) = members.iter().find(|member| member.0 == name) else {
                    return listed.and(Err(anyhow!("no such file or directory")));
                };
                found = self.found(id, join(&found.path, name))?;
            }
            Ok(found)
        };
        find().with_context(|| escape(path.as_bytes()))
    }

    /// The members of `directory`, sorted. A directory is entered only once.
    pub fn enter(&mut self, directory: &Found) -> Vec<Found> {
        let (members, listed) = if directory.path.len() > Self::PATH_MAX {
            (Vec::new(), Err(anyhow!("the path is too long")))
        } else if !self.entered.insert(directory.id) {
            (Vec::new(), Err(anyhow!("the directory has another name")))
        } else {
            self.distinct_members(directory.id)
        };
        self.check(&directory.path, listed);
        let each = members.into_iter().filter_map(|(name, id)| {
            let path = join(&directory.path, &name);
            let found = self.found(id, path.clone());
            self.check(&path, found)
        });
        each.collect()
    }

    /// Calls `visit` for everything below `directory`, depth first.
    pub fn descend(
        &mut self,
        directory: &Found,
        mut visit: impl FnMut(&mut Self, &Found) -> Result<()>,
    ) -> Result<()> {
        let mut pending = self.enter(directory);
        pending.reverse();
        while let Some(found) = pending.pop() {
            visit(self, &found)?;
            if found.is_directory() {
                pending.extend(self.enter(&found).into_iter().rev());
            }
        }
        Ok(())
    }

    /// Reports a failure that concerns the file at `path`.
    pub fn check<T>(&mut self, path: &[u8], result: Result<T>) -> Option<T> {
        let report = |error: Error| {
            self.failed.insert(path.to_vec());
            (self.reporter)(&error.context(format!("/{}", escape(path))));
        };
        result.map_err(report).ok()
    }

    /// Tells of something about the file at `path` that is no failure.
    pub fn warn(&self, path: &[u8], message: &str) {
        (self.reporter)(&anyhow!("warning: /{}: {message}", escape(path)));
    }

    /// Fails if any failure was reported.
    pub fn finish(self) -> Result<()> {
        match self.failed.len() {
            0 => Ok(()),
            1 => bail!("1 file is incomplete or missing"),
            count => bail!("{count} files are incomplete or missing"),
        }
    }

    fn found(&self, id: Id, path: Vec<u8>) -> Result<Found> {
        let stat = self.files.stat(id)?;
        Ok(Found { id, stat, path })
    }

    fn distinct_members(&self, directory: Id) -> (Vec<Member>, Result<()>) {
        let mut members = Vec::new();
        let listed = self.files.list(directory, &mut members);
        (distinct(members), listed)
    }
}

fn join(base: &[u8], name: &[u8]) -> Vec<u8> {
    match base {
        [] => name.to_vec(),
        _ => [base, b"/", name].concat(),
    }
}

/// Makes each name a single component that no other member has, whatever the reader gave.
fn distinct(mut members: Vec<Member>) -> Vec<Member> {
    const NAME_MAX: usize = 255;
    let mut taken = HashSet::from([&b""[..], b".", b".."].map(<[u8]>::to_vec));
    let mut number = 0;
    for (name, _) in &mut members {
        let illegal = name.iter_mut().filter(|byte| matches!(byte, b'/' | 0));
        illegal.for_each(|byte| *byte = b'_');
        let stem = name[..name.len().min(NAME_MAX - 12)].to_vec();
        while name.len() > NAME_MAX || !taken.insert(name.clone()) {
            number += 1;
            *name = [&stem, format!("~{number}").as_bytes()].concat();
        }
    }
    members.sort();
    members
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_become_distinct_components() {
        let names = ["..", "a", "a", "../b", "", "c\0"];
        let members = (0..).zip(names).map(|(id, name)| (name.into(), id));
        let names = super::distinct(members.collect()).into_iter();
        let names: Vec<_> = names.map(|it| String::from_utf8(it.0).unwrap()).collect();
        assert_eq!(names, [".._b", "..~1", "a", "a~2", "c_", "~3"]);
    }
}
