// SPDX-License-Identifier: GPL-2.0

//! `udfctl stream`
//!
//! An extended attribute holds at most 64 KiB, so the driver also offers a window into a stream:
//! the attribute `user.udf_rs.stream/OFFSET/NAME`.

use crate::common::text::{escape, escape_path};
use crate::common::xattr::{self, window, VALUE_MAX};
use anyhow::{anyhow, bail, ensure, Context, Result};
use clap::{Args, ValueEnum, ValueHint};
use rustix::buffer::spare_capacity;
use rustix::fs::{getxattr, listxattr, removexattr, setxattr, XattrFlags};
use rustix::io::Errno;
use std::ffi::OsString;
use std::io::{self, stdin, stdout, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// Read and write the named streams of a mounted file
///
/// The stream NAME is the extended attribute user.NAME, but here it may have any size. The file
/// must lie on a volume of UDF 2.00 or later that is mounted as udf_rs. If put fails, the stream
/// holds what was written until then.
#[derive(Args)]
pub struct Stream {
    action: Action,
    /// The file or directory that has the stream
    #[arg(value_hint = ValueHint::AnyPath)]
    file: PathBuf,
    /// The stream's name
    #[arg(required_if_eq_any = [("action", "get"), ("action", "put"), ("action", "remove")])]
    name: Option<OsString>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Action {
    /// Print the name of each stream
    List,
    /// Copy the stream to standard output
    Get,
    /// Make or replace the stream from standard input
    Put,
    /// Delete the stream
    Remove,
}

fn explain(errno: Errno) -> anyhow::Error {
    match errno {
        Errno::NODATA => anyhow!("no such stream"),
        Errno::NOTSUP => anyhow!("streams need a volume that is mounted as udf_rs"),
        Errno::INVAL => {
            anyhow!("streams need UDF 2.00 or later, and a name that a file could have")
        }
        other => io::Error::from(other).into(),
    }
}

impl Stream {
    pub fn run(&self) -> Result<()> {
        self.act().with_context(|| escape_path(&self.file))
    }

    fn act(&self) -> Result<()> {
        ensure!(
            xattr::has_windows(&self.file).map_err(explain)?,
            "not on a UDF volume"
        );
        match (self.action, self.name.as_ref().map(|name| name.as_bytes())) {
            (Action::List, None) => self.list(),
            (Action::List, _) | (_, None) => bail!("list takes no stream's name"),
            (Action::Get, Some(name)) => self.get(name),
            (Action::Put, Some(name)) => self.put(name),
            (Action::Remove, Some(name)) => {
                removexattr(&self.file, [b"user.", name].concat()).map_err(explain)
            }
        }
    }

    fn list(&self) -> Result<()> {
        let mut names = vec![0; VALUE_MAX];
        let len = listxattr(&self.file, &mut names[..]).map_err(explain)?;
        let names = names[..len].split(|&byte| byte == 0);
        for name in names.filter_map(|name| name.strip_prefix(b"user.")) {
            writeln!(stdout(), "{}", escape(name))?;
        }
        Ok(())
    }

    fn get(&self, name: &[u8]) -> Result<()> {
        let mut out = stdout().lock();
        let get = |window: &[u8]| {
            let mut value = Vec::with_capacity(VALUE_MAX);
            getxattr(&self.file, window, spare_capacity(&mut value)).map_err(explain)?;
            Ok(value)
        };
        xattr::read_stream(get, name, |part| Ok(out.write_all(part)?))?;
        Ok(out.flush()?)
    }

    fn put(&self, name: &[u8]) -> Result<()> {
        let mut buffer = Vec::with_capacity(VALUE_MAX);
        for offset in (0..).step_by(VALUE_MAX) {
            buffer.clear();
            let len = stdin().take(VALUE_MAX as u64).read_to_end(&mut buffer)?;
            setxattr(
                &self.file,
                window(offset, name),
                &buffer,
                XattrFlags::empty(),
            )
            .map_err(explain)?;
            if len < VALUE_MAX {
                break;
            }
        }
        Ok(())
    }
}
