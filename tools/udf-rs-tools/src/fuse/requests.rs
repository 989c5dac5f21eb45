// SPDX-License-Identifier: GPL-2.0

//! The requests of the FUSE protocol, each turned into a call on the mounted volume.

use super::attributes::{file_type, recorded_time, FIXED, IMMUTABLE};
use super::failure::{Failure, Result};
use super::names::Place;
use super::secure::Credentials;
use super::Mounted;
use crate::common::{cli, label};
use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use nix::libc::{O_APPEND, SEEK_DATA, XATTR_CREATE, XATTR_REPLACE};
use rustix::fs::{major, minor, FileType};
use rustix::ioctl::Opcode;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};
use udf_core::common::stat::Kind;
use udf_core::env::now;
use udf_core::format::time::Timestamp;
use udf_core::secure::log::action;
use udf_core::tree::{Displace, NewFile, SetMode, Update};

/// Every change comes through the kernel, so what it has been told stays true.
const VALID: Duration = Duration::from_secs(24 * 60 * 60);
/// The least that a name takes of a listing.
const LISTED_LEN: usize = 32;

/// A file that the kernel has been given a reference to, with its generation.
type Entry = (FileAttr, u64);

pub(super) struct Requests(pub Arc<Mutex<Mounted>>);

/// Sends the error of `$outcome`, or has `$send` send its value.
macro_rules! answer {
    ($reply:ident, $outcome:expr, $value:pat => $send:expr) => {
        match $outcome {
            Ok($value) => $send,
            Err(errno) => $reply.error(errno),
        }
    };
}

impl Requests {
    fn serve<T>(
        &self,
        request: &Request,
        work: impl FnOnce(&mut Mounted) -> Result<T>,
    ) -> std::result::Result<T, Errno> {
        let mut mounted = self.0.lock().or(Err(Errno::EIO))?;
        mounted.caller = Credentials {
            uid: request.uid().unwrap_or(u32::MAX),
            gid: request.gid().unwrap_or(u32::MAX),
            pid: request.pid(),
        };
        work(&mut mounted).map_err(|failure| {
            if matches!(failure, Failure::Core(cause) if cause.calls_for_copy()) {
                cli::report("udfctl", &failure.into());
            }
            failure.errno()
        })
    }

    fn change<T>(
        &self,
        request: &Request,
        work: impl FnOnce(&mut Mounted) -> Result<T>,
    ) -> std::result::Result<T, Errno> {
        self.serve(request, |mounted| {
            mounted.tree()?.check_writable()?;
            work(mounted).inspect_err(|&failure| mounted.stop_at_damage(failure))
        })
    }

    /// Makes a file in `directory`. Without a `name` it lasts until it is closed or linked.
    fn make(
        &self,
        request: &Request,
        (directory, name): (INodeNo, Option<&OsStr>),
        new: NewFile,
        umask: u32,
    ) -> std::result::Result<Entry, Errno> {
        self.change(request, |mounted| {
            let number = mounted.create(directory.0, new, umask as u16)?;
            let link = |name| mounted.link(place(directory, name), number);
            let entry = name.map_or(Ok(()), link);
            let entry = entry.and_then(|()| mounted.hand_out(number));
            mounted.forget(number, 0);
            entry
        })
    }
}

impl Mounted {
    fn hand_out(&self, number: u64) -> Result<Entry> {
        let entry = self.describe(number)?;
        let lookups = &self.inode(number)?.lookups;
        lookups.set(lookups.get() + 1);
        Ok(entry)
    }
}

fn place(directory: INodeNo, name: &OsStr) -> Place<'_> {
    (directory.0, name.as_bytes())
}

fn new_file(kind: Kind, mode: u32, owner: Owner) -> NewFile<'static> {
    NewFile {
        kind,
        mode: mode as u16 & 0o7777,
        uid: owner.uid,
        gid: owner.gid,
        device: (0, 0),
        target: &[],
        now: now(),
    }
}

fn send_entry(reply: ReplyEntry, entry: std::result::Result<Entry, Errno>) {
    answer!(reply, entry, it => reply.entry(&VALID, &it.0, Generation(it.1)));
}

fn send_created(reply: ReplyCreate, entry: std::result::Result<Entry, Errno>) {
    let (handle, flags) = (FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
    answer!(reply, entry, it => reply.created(&VALID, &it.0, Generation(it.1), handle, flags));
}

fn send_outcome(reply: ReplyEmpty, outcome: std::result::Result<(), Errno>) {
    answer!(reply, outcome, () => reply.ok());
}

/// A caller that gives no `room` asks for the length.
fn send_value(reply: ReplyXattr, room: u32, value: std::result::Result<Vec<u8>, Errno>) {
    answer!(reply, value, value => match room as usize {
        0 => reply.size(value.len() as u32),
        room if room < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    });
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let _ =
            config.set_time_granularity(Duration::from_nanos(Timestamp::GRANULARITY_NANOS.into()));
        let needed =
            InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK | InitFlags::FUSE_HAS_IOCTL_DIR;
        let added = config.add_capabilities(needed);
        added.map_err(|_| std::io::Error::other("this kernel's FUSE has no ACLs"))
    }

    fn destroy(&self) {
        // The server finishes once more when the session has ended, and reports a failure then.
        let _ = self.0.lock().map(|mut mounted| mounted.finish());
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let hand_out =
            |it: &mut Mounted, found: Option<u64>| it.hand_out(found.ok_or(Errno::ENOENT)?);
        send_entry(
            reply,
            self.serve(request, |it| it.with_member(place(parent, name), hand_out)),
        );
    }

    fn forget(&self, _: &Request, file: INodeNo, count: u64) {
        let _ = self
            .0
            .lock()
            .map(|mut mounted| mounted.forget(file.0, count));
    }

    fn getattr(&self, request: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let entry = self.serve(request, |it| {
            it.log(it.inode(file.0)?, action::READ_ATTRIBUTES, &[])?;
            it.describe(file.0)
        });
        answer!(reply, entry, it => reply.attr(&VALID, &it.0));
    }

    fn setattr(
        &self,
        request: &Request,
        file: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let now = now();
        let [accessed, modified] = [accessed, modified].map(|time| match time? {
            TimeOrNow::SpecificTime(time) => Some(recorded_time(time)),
            TimeOrNow::Now => Some(now),
        });
        let mode = mode.map(|mode| mode as u16 & 0o7777);
        let update = Update {
            mode,
            uid,
            gid,
            accessed,
            modified,
            changed: Some(now),
        };
        let entry = self.change(request, |it| {
            it.set_attributes(file.0, update, size)?;
            it.describe(file.0)
        });
        answer!(reply, entry, it => reply.attr(&VALID, &it.0));
    }

    fn readlink(&self, request: &Request, file: INodeNo, reply: ReplyData) {
        let target = self.serve(request, |it| {
            it.allow(it.inode(file.0)?, 0, &[])?;
            it.target(it.inode(file.0)?)
        });
        answer!(reply, target, target => reply.data(&target));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let kind = match FileType::from_raw_mode(mode) {
            FileType::BlockDevice => Kind::BlockDevice,
            FileType::CharacterDevice => Kind::CharacterDevice,
            FileType::Fifo => Kind::Fifo,
            FileType::Socket => Kind::Socket,
            _ => Kind::Regular,
        };
        let device = (major(device.into()), minor(device.into()));
        let new = NewFile {
            device,
            ..new_file(kind, mode, owner)
        };
        send_entry(reply, self.make(request, (parent, Some(name)), new, umask));
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = new_file(Kind::Directory, mode, owner);
        send_entry(reply, self.make(request, (parent, Some(name)), new, umask));
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes();
        let new = NewFile {
            target,
            ..new_file(Kind::Symlink, 0o777, owner)
        };
        send_entry(reply, self.make(request, (parent, Some(name)), new, 0));
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_file(Kind::Regular, mode, owner);
        send_created(reply, self.make(request, (parent, Some(name)), new, umask));
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_file(Kind::Regular, mode, owner);
        send_created(reply, self.make(request, (parent, None), new, umask));
    }

    fn link(
        &self,
        request: &Request,
        file: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        send_entry(
            reply,
            self.change(request, |it| {
                it.link(place(parent, name), file.0)?;
                it.hand_out(file.0)
            }),
        );
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_outcome(
            reply,
            self.change(request, |it| it.unlink(place(parent, name))),
        );
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(request, parent, name, reply);
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags - RenameFlags::RENAME_NOREPLACE {
            RenameFlags::RENAME_EXCHANGE => Displace::Exchange,
            other if other.is_empty() => Displace::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = (place(parent, name), place(new_parent, new_name));
        send_outcome(reply, self.change(request, |it| it.rename(from, to, how)));
    }

    fn open(&self, request: &Request, file: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let actions = match flags.acc_mode() {
            OpenAccMode::O_RDONLY => action::READ,
            OpenAccMode::O_WRONLY => action::WRITE,
            OpenAccMode::O_RDWR => action::READ | action::WRITE,
        };
        let allowed = self.serve(request, |it| {
            if actions & action::WRITE != 0 {
                let appends = flags.0 & O_APPEND != 0;
                it.refuse_if(file.0, if appends { IMMUTABLE } else { FIXED })?;
            }
            it.allow(it.inode(file.0)?, actions, &[])
        });
        answer!(reply, allowed, () => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE));
    }

    fn read(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let content = self.serve(request, |it| it.read(file.0, offset, len));
        answer!(reply, content, content => reply.data(&content));
    }

    fn write(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let written = self.change(request, |it| it.write(file.0, offset, data));
        answer!(reply, written, len => reply.written(len as u32));
    }

    fn fallocate(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let range = offset..offset.saturating_add(len);
        send_outcome(
            reply,
            self.change(request, |it| it.fallocate(file.0, range, mode as u32)),
        );
    }

    fn lseek(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let found = self.serve(request, |it| {
            it.seek(file.0, offset as u64, whence == SEEK_DATA)
        });
        answer!(reply, found, offset => reply.offset(offset as i64));
    }

    fn flush(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        send_outcome(reply, self.serve(request, |it| it.flush(file.0)));
    }

    fn fsync(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        content_only: bool,
        reply: ReplyEmpty,
    ) {
        send_outcome(
            reply,
            self.serve(request, |it| it.sync_file(file.0, content_only)),
        );
    }

    fn fsyncdir(
        &self,
        request: &Request,
        file: INodeNo,
        handle: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, file, handle, false, reply);
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        send_outcome(reply, self.serve(request, |it| it.sync()));
    }

    fn readdir(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        position: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.serve(request, |it| {
            for member in it.list(file.0, position, reply.remaining_capacity() / LISTED_LEN)? {
                let (kind, name) = (
                    file_type(it.kind_of(&member)),
                    OsStr::from_bytes(&member.name),
                );
                if reply.add(INodeNo(member.number), member.next, kind, name) {
                    break;
                }
            }
            Ok(())
        });
        answer!(reply, listed, () => reply.ok());
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer!(reply, self.serve(request, |it| Ok(it.usage())), usage => {
            let (space, size) = (usage.capacity, usage.block_size);
            let files = usage.files + space.entries;
            reply.statfs(space.blocks, space.free, space.available, files, space.entries, size, usage.name_max, size)
        });
    }

    fn getxattr(
        &self,
        request: &Request,
        file: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        send_value(
            reply,
            room,
            self.serve(request, |it| it.get_xattr(file.0, name.as_bytes())),
        );
    }

    fn listxattr(&self, request: &Request, file: INodeNo, room: u32, reply: ReplyXattr) {
        send_value(
            reply,
            room,
            self.serve(request, |it| it.list_xattrs(file.0)),
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        file: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            XATTR_CREATE => SetMode::Create,
            XATTR_REPLACE => SetMode::Replace,
            _ => SetMode::Any,
        };
        let set = |it: &mut Mounted| it.set_xattr(file.0, name.as_bytes(), Some(value), mode);
        send_outcome(reply, self.change(request, set));
    }

    fn removexattr(&self, request: &Request, file: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let remove = |it: &mut Mounted| it.set_xattr(file.0, name.as_bytes(), None, SetMode::Any);
        send_outcome(reply, self.change(request, remove));
    }

    fn ioctl(
        &self,
        request: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        argument: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let result = match command as Opcode {
            label::GET => self.serve(request, |it| Ok(label::field(&it.label()).to_vec())),
            label::SET => self.change(request, |it| {
                it.set_label(label::text(argument)).map(|()| Vec::new())
            }),
            _ => Err(Errno::ENOTTY),
        };
        answer!(reply, result, result => reply.ioctl(0, &result));
    }
}
