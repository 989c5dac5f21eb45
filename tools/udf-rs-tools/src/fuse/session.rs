// SPDX-License-Identifier: GPL-2.0

//! The connection to the kernel: mounting, the timer, signals and unmounting.

use super::open::Opened;
use super::requests::Requests;
use super::{Mounted, Options};
use crate::common::{cli, device, mounts};
use crate::secure::keys::Lent;
use anyhow::{anyhow, ensure, Context, Result};
use fuser::{Config, MountOption, Session, SessionACL};
use nix::sys::signal::{SigSet, Signal};
use rustix::fs::{flock, ioctl_blksszget, FlockOperation};
use rustix::io::Errno;
use rustix::mount::{mount, unmount, MountFlags, UnmountFlags};
use std::ffi::CString;
use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{exit, Command};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;
use udf_core::tree::TICK_SECONDS;

const NEEDS_FUSE: &str = "cannot mount: FUSE needs /dev/fuse, and without root also fusermount3 \
                          from the package fuse3 and a folder that you may write";

/// A volume that is mounted, and whose requests wait for [`Self::run`].
pub struct Server {
    session: Session<Requests>,
    mounted: Arc<Mutex<Mounted>>,
    folder: PathBuf,
    claim: Option<File>,
    _announcement: File,
    _partition_key: Option<Lent>,
}

/// The signals that ask a program to end.
fn endings() -> SigSet {
    SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP])
}

impl Server {
    /// Mounts `opened` on `folder`. That and `device` are absolute paths.
    pub fn mount(opened: Opened, device: &Path, folder: &Path) -> Result<Self> {
        let Opened {
            mounted,
            mut claim,
            partition_key,
        } = opened;
        endings().thread_block()?;
        let (options, is_writable) = (mounted.options.clone(), mounted.is_writable());
        let mounted = Arc::new(Mutex::new(mounted));
        let requests = Requests(mounted.clone());
        let mut config = Config::default();
        if options.allows_others {
            config.acl = SessionACL::All;
        }
        let mut channel = None;
        let sector = claim.as_ref().and_then(|it| ioctl_blksszget(it).ok());
        if let Some(sector) = sector.filter(|_| is_writable && options.allows_others) {
            drop(claim.take());
            channel = mount_block_device(device, folder, sector, &options).ok();
            if channel.is_none() {
                claim = Some(device::claim(device, device::Access::Exclusive)?);
            }
        }
        let announcement = mounts::announce_server(device)?;
        let session = match channel {
            Some(channel) => Session::from_fd(requests, channel.into(), config.acl, config),
            None => {
                config.mount_options = options.flags;
                config.mount_options.extend([
                    MountOption::FSName(device.to_string_lossy().into()),
                    // fuser would give its own `Subtype` to fusermount3, and not to the kernel.
                    MountOption::CUSTOM(format!("subtype={}", mounts::SUBTYPE)),
                    MountOption::DefaultPermissions,
                    MountOption::NoAtime,
                ]);
                let read_only = (!is_writable).then_some(MountOption::RO);
                config.mount_options.extend(read_only);
                Session::new(requests, folder, &config)
            }
        };
        Ok(Self {
            session: session
                .map_err(|error| anyhow!("{NEEDS_FUSE}: {}", error.to_string().trim()))?,
            mounted,
            folder: folder.into(),
            claim,
            _announcement: announcement,
            _partition_key: partition_key,
        })
    }

    /// Serves the volume until it is unmounted or a signal asks for that, and closes it.
    pub fn run(self) -> Result<()> {
        let mounted = self.mounted.clone();
        thread::spawn(move || loop {
            thread::sleep(Duration::from_secs(TICK_SECONDS.into()));
            let _ = mounted.lock().map(|mounted| mounted.tick());
        });
        let (mounted, folder) = (self.mounted.clone(), self.folder);
        thread::spawn(move || {
            if endings().wait().is_ok() && detach(&folder, false).is_err() {
                // Those who still use the volume lose it, and what they have written is kept.
                let _ = detach(&folder, true);
                let closed = finish(&mounted).inspect_err(|error| cli::report("udfctl", error));
                exit(closed.is_err().into());
            }
        });
        let served = self.session.run();
        let closed = finish(&self.mounted);
        // Those who wait for the announcement to end must find the image free.
        let _ = self
            .claim
            .as_ref()
            .map(|it| flock(it, FlockOperation::Unlock));
        closed.and(served.context("the connection to the kernel has failed"))
    }
}

fn finish(mounted: &Mutex<Mounted>) -> Result<()> {
    let mounted = mounted.lock();
    let closed = mounted.or(Err(anyhow!("a request has failed")))?.finish();
    closed.context("the volume could not be closed; run fsck.udf_rs")
}

/// Mounts as `fuseblk`, which takes root. The kernel then claims the device itself, and `umount`
/// waits until the volume is closed, so that a stick can be pulled out after it.
fn mount_block_device(
    device: &Path,
    folder: &Path,
    sector: u32,
    options: &Options,
) -> Result<File> {
    let channel = File::options().read(true).write(true).open("/dev/fuse")?;
    let has = |flag| options.flags.contains(&flag);
    let mut flags = MountFlags::NOATIME;
    flags.set(MountFlags::NOSUID, !has(MountOption::Suid));
    flags.set(MountFlags::NODEV, !has(MountOption::Dev));
    flags.set(MountFlags::NOEXEC, has(MountOption::NoExec));
    let data = CString::new(format!(
        "fd={},rootmode=40000,user_id=0,group_id=0,blksize={sector},default_permissions,allow_other",
        channel.as_raw_fd()
    ))?;
    let kind = format!("fuseblk.{}", mounts::SUBTYPE);
    mount(device, folder, kind, flags, &*data)?;
    Ok(channel)
}

/// Unmounts `folder`. With `is_lazy`, even if it is in use.
pub fn detach(folder: &Path, is_lazy: bool) -> Result<()> {
    let mut flags = UnmountFlags::NOFOLLOW;
    flags.set(UnmountFlags::DETACH, is_lazy);
    match unmount(folder, flags) {
        Err(Errno::PERM) => {}
        Err(Errno::BUSY) => return Err(anyhow!("it is in use; fuser -m tells by whom")),
        done => return Ok(done?),
    }
    let run = |program| {
        let flag = if is_lazy { "-uz" } else { "-u" };
        Command::new(program)
            .args([flag, "--"])
            .arg(folder)
            .output()
    };
    let output = run("fusermount3").or_else(|error| match error.kind() {
        ErrorKind::NotFound => run("fusermount"),
        _ => Err(error),
    });
    let output = output.context("cannot run fusermount3")?;
    let message = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{}", message.trim());
    Ok(())
}
