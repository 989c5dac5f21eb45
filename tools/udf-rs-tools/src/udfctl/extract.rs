// SPDX-License-Identifier: GPL-2.0

//! `udfctl extract`
//!
//! Every file is made by one component under an open directory, exclusively and without
//! following links. So no name and no link on the volume can lead out of the folder.

use super::files::{Extras, Files, Found, Id, Walker};
use super::source::Source;
use crate::common::text::escape_path;
use anyhow::{ensure, Context, Result};
use clap::{Args, ValueHint};
use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid};
use rustix::io::Errno;
use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use udf_core::format::time::Time;
use udf_core::tree::stat::Kind;

/// Copy files out of a volume, even one that no longer mounts
///
/// Files keep their paths from the root of the volume, their modes and their times. Nothing is
/// written outside the folder, and no file in it is overwritten. Damage is reported and the copy
/// goes on; blocks that cannot be read become zeros. Without a PATH, --lost is implied.
#[derive(Args)]
pub struct Extract {
    /// Keep owners, setuid and setgid bits and device nodes too; this needs root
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
        let mut extras = self.extras;
        extras.lost |= self.paths.is_empty();
        let all = [OsString::from("/")];
        let paths = Some(&self.paths[..]).filter(|paths| !paths.is_empty());
        self.source.read(|opened| {
            let files = opened.files(extras)?;
            let mut walker = Walker::new(&*files);
            let tops = paths.unwrap_or(&all).iter().map(|path| walker.find(path));
            let tops: Vec<_> = tops.collect::<Result<_>>()?;
            let root =
                std::fs::create_dir_all(&self.folder).and_then(|()| File::open(&self.folder));
            let mut folder = Folder {
                root: root.with_context(|| escape_path(&self.folder))?.into(),
                preserve: self.preserve,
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

struct Folder {
    root: OwnedFd,
    preserve: bool,
    /// Where each file with several names was put.
    first_names: HashMap<Id, Vec<u8>>,
}

/// A directory that is being filled.
struct Level {
    fd: OwnedFd,
    /// What it takes its attributes from when it is full, if it is new.
    original: Option<Found>,
    pending: std::vec::IntoIter<Found>,
}

/// Opens the directory `name`, which is made if it is missing. Returns whether it was.
fn open_directory(parent: &OwnedFd, name: &[u8], mode: u32) -> Result<(OwnedFd, bool)> {
    let made = fs::mkdirat(parent, name, Mode::from(mode));
    made.or_else(|errno| (errno == Errno::EXIST).then_some(()).ok_or(errno))?;
    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let fd = fs::openat(parent, name, flags, Mode::empty())?;
    Ok((fd, made.is_ok()))
}

impl Folder {
    fn copy_tree(&mut self, walker: &mut Walker, top: Found) -> Result<()> {
        let mut fd = self.root.try_clone()?;
        let mut ancestors = top.path.split(|&byte| byte == b'/');
        ancestors.next_back();
        for name in ancestors {
            (fd, _) = open_directory(&fd, name, 0o777)?;
        }
        let pending = match top.path.is_empty() {
            true => walker.enter(&top),
            false => vec![top],
        };
        let mut levels = vec![Level {
            fd,
            original: None,
            pending: pending.into_iter(),
        }];
        while let Some(mut level) = levels.pop() {
            let Some(found) = level.pending.next() else {
                if let Some((found, parent)) = level.original.zip(levels.last()) {
                    walker.check(&found.path, self.set_attributes(&parent.fd, &found));
                }
                continue;
            };
            let mut inner = None;
            if found.is_directory() {
                let opened = open_directory(&level.fd, found.name(), 0o700);
                inner = walker.check(&found.path, opened);
            } else {
                let made = self.copy_file(walker.files, &level.fd, &found);
                walker.check(&found.path, made);
            }
            levels.push(level);
            levels.extend(inner.map(|(fd, is_new)| Level {
                fd,
                pending: walker.enter(&found).into_iter(),
                original: is_new.then_some(found),
            }));
        }
        Ok(())
    }

    fn copy_file(&mut self, files: &dyn Files, parent: &OwnedFd, found: &Found) -> Result<()> {
        let (name, stat, private) = (found.name(), &found.stat, Mode::from(0o600));
        // Where the folder has no hard links, the file is copied again.
        let link = |first: &Vec<u8>| fs::linkat(&self.root, first, parent, name, AtFlags::empty());
        if self.first_names.get(&found.id).map(link) == Some(Ok(())) {
            return Ok(());
        }
        let node = |kind| {
            let number = fs::makedev(stat.device.0, stat.device.1);
            fs::mknodat(parent, name, kind, private, number)
        };
        let is_device = matches!(stat.kind, Kind::BlockDevice | Kind::CharacterDevice);
        ensure!(
            self.preserve || !is_device,
            "a device node is made only with --preserve"
        );
        let mut content = Ok(());
        match stat.kind {
            Kind::Symlink => fs::symlinkat(files.target(found.id)?, parent, name)?,
            Kind::BlockDevice => node(FileType::BlockDevice)?,
            Kind::CharacterDevice => node(FileType::CharacterDevice)?,
            Kind::Fifo => node(FileType::Fifo)?,
            Kind::Socket => node(FileType::Socket)?,
            Kind::Regular | Kind::Directory => {
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                content = files.copy(found.id, &fs::openat(parent, name, flags, private)?.into());
            }
        }
        if stat.links > 1 {
            self.first_names.insert(found.id, found.path.clone());
        }
        content.and(self.set_attributes(parent, found))
    }

    /// For a file that has just been made.
    fn set_attributes(&self, parent: &OwnedFd, found: &Found) -> Result<()> {
        let (name, stat, itself) = (found.name(), &found.stat, AtFlags::SYMLINK_NOFOLLOW);
        let mut mode = u32::from(stat.mode);
        if self.preserve {
            let owned = |id: Option<u32>| id.filter(|&id| id != u32::MAX);
            let (uid, gid) = (owned(stat.uid), owned(stat.gid));
            fs::chownat(
                parent,
                name,
                uid.map(Uid::from_raw),
                gid.map(Gid::from_raw),
                itself,
            )?;
        } else {
            mode &= !0o6000;
        }
        if stat.kind != Kind::Symlink {
            fs::chmodat(parent, name, Mode::from(mode), AtFlags::empty())?;
        }
        let time = |time: Time| Timespec {
            tv_sec: time.seconds,
            tv_nsec: time.nanos.into(),
        };
        let times = Timestamps {
            last_access: time(stat.accessed),
            last_modification: time(stat.modified),
        };
        Ok(fs::utimensat(parent, name, &times, itself)?)
    }
}
