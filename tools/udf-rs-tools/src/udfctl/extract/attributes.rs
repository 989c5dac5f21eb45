// SPDX-License-Identifier: GPL-2.0

//! Giving a file in the folder its owner, attributes, streams, ACLs, times and mode.

use super::{has_time, Directory, Folder};
use crate::common::text::escape;
use crate::common::{acl, xattr};
use crate::udfctl::files::{narrowed, Attributes, Files, Found, Member, Walker};
use anyhow::{Context, Error, Result};
use rustix::fs::{self, AtFlags, Gid, Mode, Stat, Timespec, Timestamps, Uid};
use rustix::io::Errno;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use udf_core::common::stat::Kind;
use udf_core::format::time::Time;

/// The sticky bit. It is set by the call that makes a file, so no run can be cut off between.
pub const UNFINISHED: u32 = 0o1000;

/// Whether `there` still waits for the attributes of `found`.
pub fn is_unfinished(there: &Stat, found: &Found) -> bool {
    let mode = there.st_mode;
    let wanted = u32::from(found.stat.mode);
    // Setting an ACL sets the permission bits, one call before the mark goes.
    let has_only_acl =
        wanted & UNFINISHED == 0 && mode & 0o777 == wanted & 0o777 && has_time(there, found);
    mode & UNFINISHED != 0 && (mode & 0o077 == 0 || has_only_acl)
}

/// Whether setting an attribute failed because the folder cannot hold it.
fn is_refusal(errno: Errno) -> bool {
    matches!(
        errno,
        Errno::NOTSUP | Errno::PERM | Errno::ACCESS | Errno::TOOBIG | Errno::RANGE | Errno::INVAL
    )
}

impl Folder<'_> {
    /// Whether `there` has a mode that [`Self::finish`] gives to a copy of `found`.
    pub(super) fn has_mode(&self, files: &dyn Files, there: &Stat, found: &Found) -> bool {
        let is = |mode: u16| there.st_mode & 0o777 == u32::from(mode) & 0o777;
        let mode = found.stat.mode;
        is(mode)
            || files
                .attributes(found.id)
                .is_ok_and(|all| is(narrowed(mode, &all)))
    }

    /// Gives the attributes of `found` to `name`. After a failure, which is reported, it stays
    /// unfinished.
    pub(super) fn finish(
        &mut self,
        walker: &mut Walker,
        parent: &Directory,
        name: &[u8],
        found: &Found,
    ) {
        let time = |time: Time| Timespec {
            tv_sec: time.seconds,
            tv_nsec: time.nanos.into(),
        };
        let times = Timestamps {
            last_access: time(found.stat.accessed),
            last_modification: time(found.stat.modified),
        };
        let path = self.options.preserve.then(|| {
            xattr::path_at(&parent.fd, name, || {
                let above = &found.path[..found.path.len() - found.name().len()];
                self.options
                    .folder
                    .join(OsStr::from_bytes(&[above, name].concat()))
            })
        });
        let attributes = match &path {
            Some(path) => {
                // The owner comes first, because a change of it clears security.capability.
                let owned = set_owner(parent, name, found);
                owned.and(self.set_attributes(walker, parent, path, found))
            }
            None => walker.files.attributes(found.id),
        };
        let dated = fs::utimensat(&parent.fd, name, &times, AtFlags::SYMLINK_NOFOLLOW);
        let mode = attributes.and_then(|attributes| match &path {
            Some(path) => set_acls(walker, path, found, &attributes),
            None => Ok(plain_mode(walker, found, &attributes)),
        });
        let mode = mode.context("its attributes are missing, so only its owner has access");
        let finished = mode.and_then(|mode| {
            if found.stat.kind != Kind::Symlink {
                fs::chmodat(
                    &parent.fd,
                    name,
                    Mode::from(u32::from(mode)),
                    AtFlags::empty(),
                )?;
            }
            Ok(dated?)
        });
        walker.check(&found.path, finished);
    }

    /// Gives `path` the streams and the attributes of `found` but for the ACLs, and returns all.
    fn set_attributes(
        &mut self,
        walker: &mut Walker,
        parent: &Directory,
        path: &Path,
        found: &Found,
    ) -> Result<Attributes> {
        let mut streams = Vec::new();
        let mut copied = walker.files.streams(found.id, &mut streams);
        for stream in streams {
            copied = copied.and(self.copy_stream(walker, parent, path, found, stream));
        }
        let attributes = walker.files.attributes(found.id)?;
        for (name, value) in attributes.iter().filter(|(name, _)| !acl::is_acl(name)) {
            let Err(errno) = xattr::set(path, name, value) else {
                continue;
            };
            let error = Error::from(errno).context(format!("cannot set {}", escape(name)));
            if is_refusal(errno) {
                walker.check::<()>(&found.path, Err(error));
            } else {
                copied = copied.and(Err(error));
            }
        }
        copied.map(|()| attributes)
    }

    /// Makes a stream of `owner` an attribute of `path`, or else a file in `parent`.
    fn copy_stream(
        &mut self,
        walker: &mut Walker,
        parent: &Directory,
        path: &Path,
        owner: &Found,
        (name, id): Member,
    ) -> Result<()> {
        let file_name = name
            .iter()
            .map(|&byte| if byte == b'/' { b'_' } else { byte });
        let stream = Found {
            id,
            stat: walker.files.stat(id)?,
            path: [&owner.path, &b":"[..], &Vec::from_iter(file_name)].concat(),
        };
        let is_held = set_stream(walker.files, path, &name, &stream);
        if is_held.with_context(|| format!("stream {}", escape(&name)))? {
            return Ok(());
        }
        let message = format!(
            "the folder cannot hold the stream as an attribute, so it is the file {}",
            escape(stream.name())
        );
        walker.warn(&owner.path, &message);
        self.copy_file(walker, parent, &stream)
    }
}

fn set_owner(parent: &Directory, name: &[u8], found: &Found) -> Result<()> {
    let known = |id: Option<u32>| id.filter(|&id| id != u32::MAX);
    let uid = known(found.stat.uid).map(Uid::from_raw);
    let gid = known(found.stat.gid).map(Gid::from_raw);
    let owned = fs::chownat(&parent.fd, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW);
    owned.context("cannot set the owner")
}

/// The mode for a copy of `found` that belongs to whoever makes it.
fn plain_mode(walker: &Walker, found: &Found, attributes: &Attributes) -> u16 {
    if attributes.keys().any(|name| acl::is_acl(name)) {
        let message = "only --preserve keeps its ACL; the mode gives nobody more than that did";
        walker.warn(&found.path, message);
    }
    narrowed(found.stat.mode, attributes) & !0o6000
}

/// Gives `path` the ACLs of `found` in place of any that it has inherited. Returns its mode.
fn set_acls(walker: &Walker, path: &Path, found: &Found, attributes: &Attributes) -> Result<u16> {
    let mut mode = found.stat.mode;
    for name in [acl::DEFAULT, acl::ACCESS] {
        if found.stat.kind == Kind::Symlink || name == acl::DEFAULT && !found.is_directory() {
            continue;
        }
        match attributes
            .get(name)
            .map(|value| xattr::set(path, name, value))
        {
            Some(Ok(())) => continue,
            Some(Err(errno)) if is_refusal(errno) => {
                let message = format!("the folder cannot hold its ACL ({errno}); the mode gives nobody more than that did");
                walker.warn(&found.path, &message);
                if name == acl::ACCESS {
                    mode = narrowed(mode, attributes);
                }
            }
            Some(Err(errno)) => return Err(errno).context("cannot set the ACL"),
            None => {}
        }
        match fs::lremovexattr(path, name) {
            Ok(()) | Err(Errno::NODATA | Errno::NOTSUP) => {}
            Err(errno) => return Err(errno).context("cannot remove an inherited ACL"),
        }
    }
    Ok(mode)
}

/// Gives `path` the stream `name`. Returns whether its filesystem can hold that.
fn set_stream(files: &dyn Files, path: &Path, name: &[u8], stream: &Found) -> Result<bool> {
    let size = stream.stat.size;
    let attribute = [xattr::USER, name].concat();
    let set = if size <= xattr::VALUE_MAX as u64 {
        let value = files.read_whole(stream.id, size)?;
        xattr::set(path, &attribute, &value).map_err(Error::from)
    } else if xattr::has_windows(path) == Ok(true) {
        let set = set_windows(files, path, name, stream);
        set.inspect_err(|_| _ = fs::lremovexattr(path, &*attribute))
    } else {
        return Ok(false);
    };
    match set.as_ref().map_err(|error| error.downcast_ref()) {
        // ext4 has one block for the attributes of a file.
        Err(Some(&errno)) if is_refusal(errno) || errno == Errno::NOSPC => Ok(false),
        _ => set.map(|()| true),
    }
}

fn set_windows(files: &dyn Files, path: &Path, name: &[u8], stream: &Found) -> Result<()> {
    let set = |offset, part: &[u8]| xattr::set(path, &xattr::window(offset, name), part);
    set(0, &[])?;
    let copied = files.copy(stream.id, &mut |offset, chunk| {
        let offsets = (offset..).step_by(xattr::VALUE_MAX);
        let mut parts = offsets.zip(chunk.chunks(xattr::VALUE_MAX));
        Ok(parts.try_for_each(|(offset, part)| set(offset, part))?)
    })?;
    copied.into_whole()?;
    Ok(set(stream.stat.size, &[])?)
}
