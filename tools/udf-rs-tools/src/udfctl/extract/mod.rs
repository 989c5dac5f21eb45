// SPDX-License-Identifier: GPL-2.0

//! `udfctl extract`
//!
//! Every file is made by one component under an open directory, exclusively and without
//! following links. So no name and no link on the volume can lead out of the folder.
//!
//! A run may be cut off anywhere, and the next finishes it. A file gets its name when it is whole.
//! Until it has its attributes, a file or directory is its owner's alone, with the sticky bit as a
//! mark.

mod attributes;
mod file;

use super::files::{Extras, Found, Id, Reporter, Walker, STDERR};
use super::source::Source;
use crate::common::text::escape_path;
use anyhow::{anyhow, Context, Result};
use attributes::{is_unfinished, UNFINISHED};
use clap::{Args, ValueHint};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;
use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use udf_core::env::Device;

/// Copy files out of a volume, even one that no longer mounts
///
/// Files keep their paths from the root of the volume, their modes, their times and their holes.
/// Hidden files are copied too. Nothing is written outside the folder, and no file in it is
/// overwritten. Without a PATH, --lost is implied unless a read fails. --scan is implied
/// if the descriptors of the volume are gone.
///
/// Damage and read errors are reported, and the copy goes on. A file gets its name only when it is
/// whole. What could be read of another is kept as NAME.udfctl-partial, with zeros for the rest.
/// A file whose attributes cannot be read is left to its owner alone, with the sticky bit set.
/// The same command finishes a copy that failed or was killed: it compares the files that are
/// there, and adds the rest.
///
/// A file that Secure UDF protects with a key needs that key, and is decrypted and checked. A name
/// that its folder does not vouch for becomes NAME.udfctl-unverified.
///
/// Where an ACL is not kept, the mode is cut until it gives nobody more than the ACL did, and a
/// warning says so.
#[derive(Args)]
pub struct Extract {
    /// Keep owners, setuid and setgid bits, device nodes, ACLs, extended attributes and streams
    /// too; all but your own need root
    ///
    /// A named stream becomes the attribute user.STREAM, or the file FILE:STREAM if the folder
    /// cannot hold that. A folder that is created gets the attributes of the volume's root.
    #[arg(short, long)]
    preserve: bool,
    #[command(flatten)]
    extras: Extras,
    #[command(flatten)]
    source: Source,
    /// Where the files go; it is created if it is missing
    #[arg(value_hint = ValueHint::DirPath)]
    folder: PathBuf,
    /// The files and directories to copy [default: all]
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,
}

impl Extract {
    pub fn run(&self) -> Result<()> {
        self.run_on(self.source.open_device()?, STDERR)
    }

    /// Extracts from `device`, and tells `reporter` of each problem.
    pub fn run_on(&self, device: Device, reporter: Reporter) -> Result<()> {
        let mut extras = self.extras;
        extras.lost |= self.paths.is_empty();
        extras.scans_if_lost = true;
        let all = [OsString::from("/")];
        let paths = Some(&self.paths[..]).filter(|paths| !paths.is_empty());
        self.source.read_files(device, extras, |files, watch| {
            if !self.extras.lost && !watch.unreadable().is_empty() && files.forget_lost() {
                reporter(&anyhow!(
                    "the names of some files may be in what cannot be read; --lost copies those \
                     files to lost+found"
                ));
            }
            let mut walker = Walker::new(&*files, reporter);
            let tops = paths.unwrap_or(&all).iter().map(|path| walker.find(path));
            let tops: Vec<_> = tops.collect::<Result<_>>()?;
            let takes_root = self.preserve && tops.iter().any(|top| top.path.is_empty());
            let root = open_folder(&self.folder, takes_root);
            let mut folder = Folder {
                root: root.with_context(|| escape_path(&self.folder))?.into(),
                options: self,
                first_names: HashMap::new(),
            };
            for top in tops {
                let path = top.path.clone();
                let copied = folder.copy_tree(&mut walker, top);
                walker.check(&path, copied);
            }
            walker.finish()
        })
    }
}

/// Opens the folder. If it is missing and `takes_root`, it is made as any other directory is.
fn open_folder(path: &Path, takes_root: bool) -> io::Result<File> {
    if let Some(parent) = path.parent().filter(|_| takes_root) {
        std::fs::create_dir_all(parent)?;
        match DirBuilder::new().mode(UNFINISHED | 0o700).create(path) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
    }
    std::fs::create_dir_all(path)?;
    File::open(path)
}

struct Folder<'a> {
    root: OwnedFd,
    options: &'a Extract,
    /// Where each file with several names was put.
    first_names: HashMap<Id, Vec<u8>>,
}

/// A directory of the folder.
struct Directory {
    fd: OwnedFd,
    /// The names in the volume's directory that look like those of unfinished files.
    lookalikes: HashSet<Vec<u8>>,
}

/// A directory that is being filled.
struct Level {
    directory: Directory,
    /// What it takes its attributes from when it is full, unless it is the user's own.
    original: Option<Found>,
    pending: std::vec::IntoIter<Found>,
}

impl Level {
    fn new(fd: OwnedFd, original: Option<Found>, members: Vec<Found>) -> Self {
        let names = members.iter().map(Found::name);
        let lookalikes = names
            .filter(|name| file::is_lookalike(name))
            .map(Vec::from)
            .collect();
        Self {
            directory: Directory { fd, lookalikes },
            original,
            pending: members.into_iter(),
        }
    }
}

/// Makes the directory `name` if it is missing. Returns whether it was.
fn make_directory(parent: &OwnedFd, name: &[u8], mode: u32) -> Result<bool> {
    match fs::mkdirat(parent, name, Mode::from(mode)) {
        Err(Errno::EXIST) => Ok(false),
        made => Ok(made.map(|()| true)?),
    }
}

fn open_directory(parent: &OwnedFd, name: &[u8]) -> Result<OwnedFd> {
    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(fs::openat(parent, name, flags, Mode::empty())?)
}

/// Whether `there` has the time of `found`.
#[allow(clippy::unnecessary_cast)]
fn has_time(there: &Stat, found: &Found) -> bool {
    let time = found.stat.modified;
    (there.st_mtime as i64, there.st_mtime_nsec as u32) == (time.seconds, time.nanos)
}

impl Folder<'_> {
    fn copy_tree(&mut self, walker: &mut Walker, top: Found) -> Result<()> {
        let mut fd = self.root.try_clone()?;
        let mut ancestors = top.path.split(|&byte| byte == b'/');
        ancestors.next_back();
        for name in ancestors {
            make_directory(&fd, name, 0o777)?;
            fd = open_directory(&fd, name)?;
        }
        let mut levels = vec![if top.path.is_empty() {
            let is_ours = self.options.preserve && self.reclaim(walker, &fd, b".", &top)?;
            let members = walker.enter(&top);
            Level::new(fd, is_ours.then_some(top), members)
        } else {
            Level::new(fd, None, vec![top])
        }];
        while let Some(mut level) = levels.pop() {
            let Some(found) = level.pending.next() else {
                if let Some(found) = &level.original {
                    let (parent, name) = match levels.last() {
                        Some(parent) => (&parent.directory, found.name()),
                        None => (&level.directory, &b"."[..]),
                    };
                    self.finish(walker, parent, name, found);
                }
                continue;
            };
            let path = found.path.clone();
            let inner = if found.is_directory() {
                self.enter(walker, &level.directory.fd, found).map(Some)
            } else {
                self.copy_file(walker, &level.directory, &found)
                    .map(|()| None)
            };
            levels.push(level);
            levels.extend(walker.check(&path, inner).flatten());
        }
        Ok(())
    }

    fn enter(&self, walker: &mut Walker, parent: &OwnedFd, found: Found) -> Result<Level> {
        let is_ours = make_directory(parent, found.name(), UNFINISHED | 0o700)?
            || self.reclaim(walker, parent, found.name(), &found)?;
        let fd = open_directory(parent, found.name())?;
        let members = walker.enter(&found);
        Ok(Level::new(fd, is_ours.then_some(found), members))
    }

    /// Whether an earlier run made the directory `name` from `found`. If so, it is unfinished
    /// again, since files may be missing from it.
    fn reclaim(
        &self,
        walker: &Walker,
        parent: &OwnedFd,
        name: &[u8],
        found: &Found,
    ) -> Result<bool> {
        let there = fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let is_finished = || has_time(&there, found) && self.has_mode(walker.files, &there, found);
        let is_ours = FileType::from_raw_mode(there.st_mode) == FileType::Directory
            && (is_unfinished(&there, found) || is_finished());
        let mark = Mode::from(UNFINISHED | 0o700);
        // A directory that cannot be marked is left as it is.
        Ok(is_ours && fs::chmodat(parent, name, mark, AtFlags::empty()).is_ok())
    }
}
