// SPDX-License-Identifier: GPL-2.0

//! Making a file that is not a directory, so that it never has its name without its content.

use super::attributes::{is_unfinished, UNFINISHED};
use super::{has_time, Directory, Folder};
use crate::common::digest::is_zeros;
use crate::common::holes::Comparison;
use crate::common::text::escape;
use crate::udfctl::files::{file_type, Copied, Files, Found, Walker};
use anyhow::{anyhow, ensure, Result};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RenameFlags, Stat};
use rustix::io::Errno;
use sha2::{Digest, Sha256};
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use udf_core::common::stat::Kind;

/// What the names of temporary and of partial files hold.
const MARK: &str = ".udfctl-";
/// A longer name leaves no room for a suffix on UDF, whose names may have only 127 characters.
const STEM_MAX: usize = 110;

pub fn is_lookalike(name: &[u8]) -> bool {
    name.windows(MARK.len()).any(|part| part == MARK.as_bytes())
}

fn digest(name: &[u8]) -> String {
    hex::encode(&Sha256::digest(name)[..8])
}

impl Directory {
    /// The name under which the file `name` is written.
    fn temporary_name(&self, name: &[u8]) -> Vec<u8> {
        self.unused(format!("{MARK}{}", digest(name)).into())
    }

    /// The name for what could be read of the file `name`.
    fn partial_name(&self, name: &[u8]) -> Vec<u8> {
        let mut stem = name.to_vec();
        if name.len() > STEM_MAX {
            let start: String = String::from_utf8_lossy(name).chars().take(48).collect();
            stem = format!("{start}~{}", digest(name)).into();
        }
        self.unused([&stem, MARK.as_bytes(), b"partial"].concat())
    }

    fn unused(&self, mut name: Vec<u8>) -> Vec<u8> {
        while self.lookalikes.contains(&name) {
            name.push(b'~');
        }
        name
    }

    fn remove(&self, name: &[u8]) {
        // It is seldom there, and what it holds is of no more use.
        let _ = fs::unlinkat(&self.fd, name, AtFlags::empty());
    }

    fn stat(&self, name: &[u8]) -> Result<Option<Stat>, Errno> {
        match fs::statat(&self.fd, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Fails if there is a file called `to`.
    fn rename(&self, from: &[u8], to: &[u8]) -> Result<(), Errno> {
        match fs::renameat_with(&self.fd, from, &self.fd, to, RenameFlags::NOREPLACE) {
            // NFS, for one, lacks the flag.
            Err(Errno::INVAL | Errno::NOSYS) => match self.stat(to)? {
                Some(_) => Err(Errno::EXIST),
                None => fs::renameat(&self.fd, from, &self.fd, to),
            },
            renamed => renamed,
        }
    }
}

impl Folder<'_> {
    pub(super) fn copy_file(
        &mut self,
        walker: &mut Walker,
        parent: &Directory,
        found: &Found,
    ) -> Result<()> {
        let name = found.name();
        let temporary = parent.temporary_name(name);
        parent.remove(&temporary);
        // Where the folder has no hard links, the file is copied again.
        let link =
            |first: &Vec<u8>| fs::linkat(&self.root, first, &parent.fd, name, AtFlags::empty());
        let is_linked = self.first_names.get(&found.id).map(link) == Some(Ok(()));
        if let Some(there) = parent.stat(name)? {
            if !is_linked && !is_copy(walker, &parent.fd, &there, found)? {
                return Err(Errno::EXIST.into());
            } else if is_unfinished(&there, found) {
                self.finish(walker, parent, name, found);
            }
        } else {
            let added = self.add_file(walker, parent, &temporary, found);
            added.inspect_err(|_| parent.remove(&temporary))?;
        }
        parent.remove(&parent.partial_name(name));
        if found.stat.links > 1 {
            self.first_names.insert(found.id, found.path.clone());
        }
        Ok(())
    }

    fn add_file(
        &mut self,
        walker: &mut Walker,
        parent: &Directory,
        temporary: &[u8],
        found: &Found,
    ) -> Result<()> {
        match self.make(walker.files, &parent.fd, temporary, found)? {
            Copied::Whole => {}
            Copied::Flawed(why) => _ = walker.check::<()>(&found.path, Err(why)),
            Copied::Partial(why) => {
                let partial = parent.partial_name(found.name());
                let kept = match parent.rename(temporary, &partial) {
                    Ok(()) => "the rest is in",
                    // A failing medium may have given more the last time.
                    Err(Errno::EXIST) => "an earlier attempt is left in",
                    Err(errno) => return Err(why.context(errno)),
                };
                return Err(anyhow!("{why:#}; {kept} {}", escape(partial)));
            }
        }
        self.finish(walker, parent, temporary, found);
        Ok(parent.rename(temporary, found.name())?)
    }

    /// Makes `name` with the content of `found`, and without its attributes.
    fn make(
        &self,
        files: &dyn Files,
        parent: &OwnedFd,
        name: &[u8],
        found: &Found,
    ) -> Result<Copied> {
        let stat = &found.stat;
        let mode = Mode::from(UNFINISHED | 0o600);
        ensure!(
            self.options.preserve
                || !matches!(stat.kind, Kind::BlockDevice | Kind::CharacterDevice),
            "a device node is made only with --preserve"
        );
        match file_type(stat.kind) {
            FileType::Symlink => fs::symlinkat(files.target(found.id)?, parent, name)?,
            FileType::RegularFile => {
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                let out = File::from(fs::openat(parent, name, flags, mode)?);
                let copied = files.copy(found.id, &mut |offset, chunk| {
                    // A chunk of zeros is left as a hole.
                    if !is_zeros(chunk) {
                        out.write_all_at(chunk, offset)?;
                    }
                    Ok(())
                })?;
                out.set_len(stat.size)?;
                return Ok(copied);
            }
            kind => fs::mknodat(
                parent,
                name,
                kind,
                mode,
                fs::makedev(stat.device.0, stat.device.1),
            )?,
        }
        Ok(Copied::Whole)
    }
}

/// Whether the file `there`, which has the name of `found` in `parent`, has its content too.
#[allow(clippy::unnecessary_cast)]
fn is_copy(walker: &mut Walker, parent: &OwnedFd, there: &Stat, found: &Found) -> Result<bool> {
    let name = found.name();
    let stat = &found.stat;
    if FileType::from_raw_mode(there.st_mode) != file_type(stat.kind) {
        return Ok(false);
    }
    Ok(match stat.kind {
        Kind::Symlink => {
            fs::readlinkat(parent, name, Vec::new())?.as_bytes() == walker.files.target(found.id)?
        }
        Kind::BlockDevice | Kind::CharacterDevice => {
            there.st_rdev as u64 == fs::makedev(stat.device.0, stat.device.1)
        }
        Kind::Regular if there.st_size as u64 != stat.size => false,
        Kind::Regular => {
            let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
            match fs::openat(parent, name, flags, Mode::empty()) {
                // The copy of a file that its owner may not read.
                Err(Errno::ACCESS) => has_time(there, found),
                file => has_content(walker, file?.into(), found)?,
            }
        }
        Kind::Directory | Kind::Fifo | Kind::Socket => true,
    })
}

fn has_content(walker: &mut Walker, file: File, found: &Found) -> Result<bool> {
    let mut is_same = true;
    let mut comparison = Comparison::new(file);
    let mut compare = |offset: u64, chunk: &[u8]| {
        is_same = is_same && comparison.add(offset, chunk)?;
        Ok(())
    };
    match walker.files.copy(found.id, &mut compare)? {
        Copied::Whole => {}
        Copied::Flawed(why) => _ = walker.check::<()>(&found.path, Err(why)),
        Copied::Partial(why) => {
            return Err(why.context("the file that is there cannot be compared"))
        }
    }
    compare(found.stat.size, &[])?;
    Ok(is_same)
}
