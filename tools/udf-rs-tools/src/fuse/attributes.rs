// SPDX-License-Identifier: GPL-2.0

//! What `stat` and `statfs` show, and the changes that `chmod`, `chown` and `utimes` ask for.

use super::failure::Result;
use super::{Format, Inode, Mounted, Object};
use fuser::{Errno, FileAttr, FileType, INodeNo};
use rustix::fs::IFlags;
use std::time::{Duration, SystemTime};
use udf_core::common::stat::{Kind, Stat};
use udf_core::format::name::{dstring_characters, NAME_MAX};
use udf_core::format::time::Time;
use udf_core::secure::{self, log::action};
use udf_core::tree::Update;
use udf_core::volume::space::Capacity;

/// The owner that Linux shows for a file that has none.
const NOBODY: u32 = 65_534;
/// Setuid, setgid and sticky.
const SPECIAL: u16 = 0o7000;
/// Each request costs two context switches, so programs should ask for much at once.
const PREFERRED_TRANSFER: u32 = 128 << 10;

/// The flags of chattr(1) that forbid changes. The kernel does not know those of a FUSE file.
pub(super) const IMMUTABLE: u32 = IFlags::IMMUTABLE.bits();
pub(super) const FIXED: u32 = IMMUTABLE | IFlags::APPEND.bits();

/// What `statfs` shows.
#[derive(Default)]
pub(super) struct Usage {
    pub capacity: Capacity,
    pub files: u64,
    pub block_size: u32,
    pub name_max: u32,
}

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Regular => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
    }
}

fn system_time(time: Time) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole = if time.seconds < 0 {
        SystemTime::UNIX_EPOCH - seconds
    } else {
        SystemTime::UNIX_EPOCH + seconds
    };
    whole + Duration::from_nanos(time.nanos.into())
}

pub(super) fn recorded_time(time: SystemTime) -> Time {
    const NANOS: i128 = 1_000_000_000;
    let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Time {
        seconds: nanos.div_euclid(NANOS) as i64,
        nanos: nanos.rem_euclid(NANOS) as u32,
    }
}

impl Mounted {
    /// The attributes of `inode`, as the mount options bind them.
    pub(super) fn stat(&self, inode: &Inode) -> Result<Stat> {
        let options = &self.options;
        let object = self.object(inode)?;
        let mut stat = match object {
            Object::Udf(tree, node) => tree.stat(node)?,
            Object::Iso(iso, node) => iso.stat(node),
        };
        stat.size = inode.size(stat.size);
        let given = match stat.kind {
            Kind::Directory => options.dmode,
            _ => options.mode,
        };
        stat.mode = match (object, stat.kind) {
            (Object::Udf(..), Kind::Symlink) => 0o777,
            (Object::Iso(..), Kind::Symlink) => stat.mode,
            // No mount option may give anybody more than a protected file does.
            (Object::Udf(tree, node), _) if inode.is_protected() => {
                secure::mode(tree, node)? & (given.unwrap_or(0o777) | SPECIAL) & !options.umask
            }
            (Object::Udf(..), _) => given.unwrap_or(stat.mode) & !options.umask,
            // The reader has applied the modes that it was opened with.
            (Object::Iso(..), _) => stat.mode & !options.umask,
        };
        if !inode.is_protected() {
            (stat.uid, stat.gid) = (options.uid.or(stat.uid), options.gid.or(stat.gid));
        }
        Ok(stat)
    }

    /// The same for the kernel, with the generation.
    pub(super) fn describe(&self, number: u64) -> Result<(FileAttr, u64)> {
        let inode = self.inode(number)?;
        let stat = self.stat(inode)?;
        // A link that is damaged can still be listed and removed.
        let target = (stat.kind == Kind::Symlink).then(|| self.target(inode).ok());
        let size = target.flatten().map_or(stat.size, |it| it.len() as u64);
        let attributes = FileAttr {
            ino: INodeNo(number),
            size,
            blocks: stat.allocated.div_ceil(512),
            atime: system_time(stat.accessed),
            mtime: system_time(stat.modified),
            ctime: system_time(stat.changed),
            crtime: system_time(stat.created.unwrap_or(stat.modified)),
            kind: file_type(stat.kind),
            perm: stat.mode,
            nlink: stat.links,
            uid: stat.uid.unwrap_or(NOBODY),
            gid: stat.gid.unwrap_or(NOBODY),
            rdev: rustix::fs::makedev(stat.device.0, stat.device.1) as u32,
            blksize: PREFERRED_TRANSFER,
            flags: 0,
        };
        Ok((attributes, stat.generation.into()))
    }

    pub(super) fn target(&self, inode: &Inode) -> Result<Vec<u8>> {
        let target = match self.object(inode)? {
            Object::Udf(tree, node) => tree.read_link(node)?,
            Object::Iso(iso, node) => iso.read_link(node)?,
        };
        Ok(target.to_vec())
    }

    /// Fails if the file `number` has any of `flags`.
    pub(super) fn refuse_if(&self, number: u64, flags: u32) -> Result {
        let has_any = self.tree()?.flags(self.inode(number)?.node()?) & flags != 0;
        (!has_any).then_some(()).ok_or(Errno::EPERM.into())
    }

    pub(super) fn set_attributes(&self, number: u64, update: Update, size: Option<u64>) -> Result {
        let inode = self.inode(number)?;
        let node = inode.node()?;
        self.refuse_if(number, FIXED)?;
        let owners = [update.uid, update.gid].into_iter();
        let mut pairs = owners.zip([self.options.uid, self.options.gid]);
        if pairs.any(|(new, fixed)| new.zip(fixed).is_some_and(|(new, fixed)| new != fixed)) {
            return Err(Errno::EPERM.into());
        }
        let action = size.map_or(action::WRITE_ATTRIBUTES, |_| action::TRUNCATE);
        self.allow(inode, action, &[])?;
        if let Some(size) = size {
            self.truncate(inode, size)?;
        }
        if let Some(mode) = update.mode {
            self.fit_acl(node, mode)?;
        }
        self.change(|tree| tree.update(node, &update))
    }

    pub(super) fn usage(&self) -> Usage {
        let name_max = NAME_MAX as u32;
        match &self.format {
            Format::Udf(tree) => {
                let counts = tree.volume().integrity().file_counts;
                Usage {
                    capacity: tree.capacity(),
                    files: u64::from(counts.files.get()) + u64::from(counts.directories.get()),
                    block_size: tree.volume().block_size().get(),
                    // The compression ID takes one byte.
                    name_max: name_max - 1,
                }
            }
            Format::Iso(iso) => Usage {
                capacity: Capacity {
                    blocks: iso.blocks(),
                    ..Capacity::default()
                },
                files: 0,
                block_size: iso.block_size().get(),
                name_max,
            },
        }
    }

    pub(super) fn label(&self) -> Vec<u8> {
        match &self.format {
            Format::Udf(tree) => {
                String::from_iter(dstring_characters(&tree.volume().integrity().label)).into()
            }
            Format::Iso(iso) => iso.label().to_vec(),
        }
    }

    pub(super) fn set_label(&self, label: &[u8]) -> Result {
        if !self.caller.is_admin() {
            return Err(Errno::EPERM.into());
        }
        let label = std::str::from_utf8(label).or(Err(Errno::EINVAL))?;
        self.change(|tree| tree.set_label(label))
    }
}
