// SPDX-License-Identifier: GPL-2.0

//! The security of a file on a mounted volume, through the requests of the core's `control`.

use super::rekey::FileKey;
use crate::common::text::escape_path;
use anyhow::{anyhow, Context, Result};
use rustix::fs::{getxattr, lgetxattr, lsetxattr, setxattr, XattrFlags};
use rustix::io::Errno;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use udf_core::env;
use udf_core::format::bytes;
use udf_core::format::secure::{stream, StreamHeader};
use udf_core::secure::control::{request, Status, PREFIX, WINDOW};
use udf_core::secure::log::Ring;
use udf_core::secure::records::{Layout, Records};
use udf_core::secure::Policy;
use zerocopy::IntoBytes;

/// How often a log that changes while it is read is read again.
const LOG_ATTEMPTS: usize = 10;

/// A file or a directory. It is not opened, since a locked one cannot be.
pub struct Mounted {
    path: PathBuf,
    /// Whether a symbolic link stands for its target.
    follows: bool,
    /// What it is called in messages.
    pub name: String,
}

fn attribute_for(request: &str) -> Vec<u8> {
    [PREFIX.to_bytes(), request.as_bytes()].concat()
}

impl Mounted {
    pub fn at(path: &Path) -> Self {
        Self {
            path: path.into(),
            follows: true,
            name: escape_path(path),
        }
    }

    /// The file at `path`, even if it is a symbolic link.
    pub fn exactly(path: &Path) -> Self {
        Self {
            follows: false,
            ..Self::at(path)
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn read_attribute(&self, name: &[u8], value: &mut [u8]) -> Result<usize, Errno> {
        if self.follows {
            getxattr(&self.path, name, value)
        } else {
            lgetxattr(&self.path, name, value)
        }
    }

    /// `file`, which must stay open, under the name `path`.
    pub fn opened(file: &File, path: &Path) -> Self {
        Self {
            path: format!("/proc/self/fd/{}", file.as_raw_fd()).into(),
            follows: true,
            name: escape_path(path),
        }
    }

    /// The attribute `name`, if the file has it.
    pub fn attribute(&self, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut value = vec![0; WINDOW as usize];
        match self.read_attribute(name, &mut value) {
            Ok(len) => Ok(Some(value[..len].to_vec())),
            Err(Errno::NODATA) => Ok(None),
            Err(errno) => Err(self.explain(errno)),
        }
    }

    pub fn set_attribute(&self, name: &[u8], value: &[u8]) -> Result<()> {
        let set = if self.follows {
            setxattr(&self.path, name, value, XattrFlags::empty())
        } else {
            lsetxattr(&self.path, name, value, XattrFlags::empty())
        };
        set.map_err(|errno| self.explain(errno))
    }

    /// The answer to `request`, if the file has such a thing.
    pub fn get(&self, request: &str) -> Result<Option<Vec<u8>>> {
        self.attribute(&attribute_for(request))
    }

    pub fn set(&self, request: &str, value: &[u8]) -> Result<()> {
        self.set_attribute(&attribute_for(request), value)
    }

    /// The window at `offset` of the stream `name`, by the request `kind`.
    pub fn window(&self, kind: &str, name: &[u8], offset: u64) -> Result<Option<Vec<u8>>> {
        self.attribute(&[&attribute_for(&format!("{kind}{offset}/")), name].concat())
    }

    /// All the windows of the stream `name`.
    pub fn whole(&self, kind: &str, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut all = Vec::new();
        loop {
            let Some(window) = self.window(kind, name, all.len() as u64)? else {
                return Ok(None);
            };
            all.extend(&window);
            if (window.len() as u64) < WINDOW {
                return Ok(Some(all));
            }
        }
    }

    /// The security stream that has one of `names`. It is empty if there is none.
    pub fn stream(&self, names: &[&[u8]]) -> Result<Vec<u8>> {
        let mut found = names
            .iter()
            .map(|name| self.whole(request::STREAM, name).transpose());
        found.find_map(|stream| stream).unwrap_or(Ok(Vec::new()))
    }

    /// How the file is protected, and why it is refused to this user, if it is.
    pub fn status(&self) -> Result<(Status, Option<String>)> {
        let answer = self.get(request::POLICY)?;
        let answer = answer.ok_or_else(|| self.explain(Errno::NOTSUP))?;
        let status = bytes::load(&answer, 0).context("the module's answer is too short")?;
        let why = String::from_utf8_lossy(&answer[Status::SIZE..]).into_owned();
        Ok((status, Some(why).filter(|why| !why.is_empty())))
    }

    pub fn policy(&self) -> Result<Policy> {
        Ok(self.status()?.0.policy)
    }

    /// Its key, if it has one.
    pub fn key(&self) -> Result<Option<FileKey>> {
        Ok(self
            .get(request::KEYS)?
            .map(|answer| FileKey::parse(&answer)))
    }

    pub fn set_policy(&self, policy: &Policy) -> Result<()> {
        self.set(request::POLICY, policy.as_bytes())
    }

    pub fn access_rules(&self) -> Result<Records> {
        let stream = self.stream(&[stream::ACCESS, stream::ACCESS_SPACED])?;
        let rules = Records::parse(env::Vec::from_slice(&stream)?, Layout::Plain, 0);
        rules.with_context(|| self.name.clone())
    }

    /// The access log's stream as it was at one moment. It is empty if there is none.
    pub fn log(&self) -> Result<Vec<u8>> {
        for _ in 0..LOG_ATTEMPTS {
            let log = self.stream(&[stream::LOG])?;
            let now = self
                .window(request::STREAM, stream::LOG, 0)?
                .unwrap_or_default();
            let head = |log: &[u8]| {
                Ring::parse(log, u64::MAX, 0)
                    .ok()
                    .map(|ring| ring.header.head)
            };
            if log.len() < StreamHeader::SIZE || head(&log) == head(&now) {
                return Ok(log);
            }
        }
        Err(anyhow!(
            "{}: the log changes faster than it can be read",
            self.name
        ))
    }

    /// What `errno` means here.
    pub fn explain(&self, errno: Errno) -> anyhow::Error {
        let mut answer = vec![0; 1024];
        let len = self.read_attribute(&attribute_for(request::POLICY), &mut answer);
        let refusal = answer
            .get(Status::SIZE..len.unwrap_or(0))
            .filter(|why| !why.is_empty());
        let why = match (errno, refusal) {
            (Errno::NOKEY | Errno::KEYREJECTED | Errno::BADMSG | Errno::NOTSUP, Some(why)) => {
                String::from_utf8_lossy(why).into_owned()
            }
            (Errno::NOTSUP, _) if len.is_err() => {
                "it is not on a Secure UDF volume that udf_rs has mounted".into()
            }
            (Errno::NOKEY, _) => "the key is not in the keyring: run udfctl key add".into(),
            (Errno::KEYREJECTED, _) => "wrong key".into(),
            (Errno::BADMSG, _) => "it has been altered: a MAC does not match".into(),
            (Errno::NOTEMPTY, _) => "it holds files that lack that protection".into(),
            (Errno::PERM, _) if len.is_ok() => {
                "a write-once medium cannot erase, so what it holds would stay readable".into()
            }
            (Errno::ACCESS | Errno::NOTSUP, _) => {
                format!("{errno}; the kernel's log has the reason")
            }
            _ => return anyhow!(errno).context(self.name.clone()),
        };
        anyhow!("{}: {why}", self.name)
    }
}

/// Takes a refusal for nothing to show. A failure to read stays one.
pub fn unless_refused<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if matches!(error.downcast_ref(), Some(&(Errno::IO | Errno::NOMEM))) => {
            Err(error)
        }
        other => Ok(other.ok()),
    }
}

/// The records of the log stream `log`, oldest first.
pub fn log_records(log: &[u8]) -> Result<Vec<Vec<u8>>> {
    let mut records = Vec::new();
    if !log.is_empty() {
        let source = |at: u64, buffer: &mut [u8]| {
            bytes::copy_padded(buffer, log.get(at as usize..).unwrap_or(&[]));
            Ok(())
        };
        Ring::parse(log, log.len() as u64, 0)?.walk(&source, &mut |record| {
            records.push(record.to_vec());
            Ok(())
        })?;
    }
    Ok(records)
}
