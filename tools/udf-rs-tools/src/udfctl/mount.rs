// SPDX-License-Identifier: GPL-2.0

//! `udfctl mount` and `udfctl unmount`

use crate::common::mounts;
use crate::common::partitions::Choice;
use crate::common::text::escape_path;
use crate::fuse::{self, Options, Server};
use crate::secure::keys::KeySource;
use anyhow::{ensure, Context, Result};
use clap::{Args, ValueHint};
use rustix::io::Errno;
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};
use std::env;
use std::fs::File;
use std::io::{stdout, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{exit, Command, Stdio};
use std::time::Duration;

/// Mount a volume through FUSE, without the module and without root
///
/// Returns once the volume is mounted, and goes on serving it in the background. The volume is
/// written if it can be, and an image with a VAT grows as it is. Unless root mounts it, every file
/// is shown as yours and nobody else can use the mount. End it with udfctl unmount.
///
/// With a passphrase or a key file, an encrypted partition and the protected files of Secure UDF
/// can be used too.
#[derive(Args)]
pub struct Mount {
    /// Mount options, separated by commas
    ///
    /// These mean what they do in udf_rs(5): ro, rw, uid=, gid=, umask=, mode=, dmode=, format=,
    /// device=, session=, hide, unhide, bs=, novrs, lastblock=, anchor=, filesetnum=, vat=,
    /// rollback, undelete, windows_names, noadinicb, shortad, norock, nojoliet, showassoc, cruft,
    /// nocompress, overriderockperm, map=, check=, sbsector= and descriptor=. These mean what they
    /// do for any FUSE mount: allow_other, suid, dev and noexec.
    #[arg(short, long, value_name = "LIST", value_delimiter = ',')]
    options: Vec<String>,
    /// The same as -o ro
    #[arg(short, long)]
    read_only: bool,
    /// Stay in the foreground, and print each fault of the medium
    #[arg(short, long)]
    foreground: bool,
    /// Be the process that stays, and write a line once the volume is mounted
    #[arg(long, hide = true)]
    serve: bool,
    #[command(flatten)]
    partition: Choice,
    #[command(flatten)]
    key: KeySource,
    /// The image file, block device or drive
    #[arg(value_hint = ValueHint::FilePath)]
    image: PathBuf,
    /// Where its files appear
    #[arg(value_hint = ValueHint::DirPath)]
    folder: PathBuf,
}

/// Unmount what udfctl mount serves, and wait until the volume is closed
///
/// fusermount3 -u and umount work too, but may return a moment before the last write.
#[derive(Args)]
pub struct Unmount {
    /// The folder, or the image that is mounted there
    #[arg(value_hint = ValueHint::AnyPath)]
    folder: PathBuf,
}

fn resolve(path: &Path) -> Result<PathBuf> {
    path.canonicalize().with_context(|| escape_path(path))
}

impl Mount {
    pub fn run(&self) -> Result<()> {
        let mut options = Options::parse(&self.options)?;
        options.is_read_only = self.read_only.then_some(true).or(options.is_read_only);
        let (image, folder) = (resolve(&self.image)?, resolve(&self.folder)?);
        let name = escape_path(&self.folder);
        ensure!(folder.is_dir(), "{name}: not a folder");
        // The server would wait for itself whenever it looked the image up.
        ensure!(
            !image.starts_with(&folder),
            "{name}: the mount would hide its own image; choose another folder"
        );
        if !self.foreground && !self.serve {
            return start_server();
        }
        // The terminal is gone by the time that a file needs its key.
        let key: &KeySource = Box::leak(self.key.clone().into());
        if key.is_given() {
            key.try_for(&[])?;
        }
        let opened = fuse::open(&image, self.partition, &options, key);
        let opened = opened.with_context(|| escape_path(&self.image))?;
        let server = Server::mount(opened, &image, &folder).context(name)?;
        if self.serve {
            leave_terminal()?;
        }
        server.run()
    }
}

/// Runs this command again as the server, and waits until that has mounted the volume or failed.
fn start_server() -> Result<()> {
    let mut arguments: Vec<_> = env::args_os().skip(1).collect();
    arguments.insert(1, "--serve".into());
    let mut command = Command::new(env::current_exe()?);
    let server = command.args(arguments).stdout(Stdio::piped()).spawn();
    let mut server = server.context("cannot start the server")?;
    let mut line = Vec::new();
    let mut output = server.stdout.take().context("the server has no output")?;
    if output.read_to_end(&mut line)? > 0 {
        return Ok(());
    }
    let status = server.wait()?;
    let code = status.code();
    // It has said why.
    exit(code.with_context(|| format!("the server has ended: {status}"))?)
}

/// Tells the first process that all is well, and lets go of all that it has passed on.
fn leave_terminal() -> Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    rustix::process::setsid()?;
    env::set_current_dir("/")?;
    dup2_stdin(&null)?;
    dup2_stderr(&null)?;
    writeln!(stdout(), "mounted")?;
    Ok(dup2_stdout(&null)?)
}

impl Unmount {
    pub fn run(&self) -> Result<()> {
        self.unmount().with_context(|| escape_path(&self.folder))
    }

    fn unmount(&self) -> Result<()> {
        let mount = mounts::find(&self.folder).filter(|mount| mount.is_fuse);
        let mount = mount.context("udfctl mount does not serve it")?;
        // A server that has left its terminal can tell of a failed write only in this way.
        let synced = match File::open(&mount.folder) {
            Ok(root) => root.sync_all(),
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NOTCONN) => Err(error),
            Err(_) => Ok(()),
        };
        fuse::detach(&mount.folder, false)?;
        ensure!(
            mounts::await_server(&mount.source, Duration::from_secs(600)),
            "the volume is still in use through another mount"
        );
        synced.context("it is unmounted, but the last changes may be lost; run fsck.udf_rs")
    }
}
