// SPDX-License-Identifier: GPL-2.0

//! The verbs for Secure UDF. Most work on a mounted volume.

pub mod export;
pub mod import;
pub mod key;
pub mod log;
pub mod passphrase;
pub mod protect;
pub mod rule;
pub mod status;
pub mod upgrade;

use crate::common::cli::report;
use crate::common::device::{open_image, Access};
use crate::common::text::escape_path;
use crate::reader::watch::Watch;
use crate::secure::keyring;
use crate::secure::mounted::Mounted;
use crate::secure::partition::Partition;
use crate::secure::rekey::{FileKey, Folder, Member, Shape};
use anyhow::{ensure, Context, Result};
use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use udf_core::format::secure::KeyId;
use udf_core::secure::control::request;
use udf_core::secure::Policy;
use walkdir::WalkDir;

/// A file of a mounted folder.
struct Handle {
    file: Mounted,
    links: u64,
}

/// `path` and all below it on the same volume, each after its directory. What cannot be reached
/// is reported, and counted in `failures`.
fn members(path: &Path, failures: &mut u64) -> Result<Vec<Member<Handle>>> {
    let mut all = Vec::new();
    let mut above: Vec<Option<usize>> = Vec::new();
    for entry in WalkDir::new(path)
        .same_file_system(true)
        .sort_by_file_name()
    {
        let entry = entry.map_err(|error| {
            let name = escape_path(error.path().unwrap_or(path));
            let cause = error.into_io_error().context("it is a loop");
            cause
                .map_or_else(|cause| cause, anyhow::Error::from)
                .context(name)
        });
        let member = entry.and_then(|entry| {
            above.resize(entry.depth(), None);
            let (file, metadata) = match entry.depth() {
                0 => (Mounted::at(path), path.metadata()),
                _ => (
                    Mounted::exactly(entry.path()),
                    entry.path().symlink_metadata(),
                ),
            };
            let metadata = metadata.with_context(|| file.name.clone())?;
            let shape = match metadata.file_type() {
                kind if kind.is_dir() => Shape::Directory,
                kind if kind.is_file() => Shape::File,
                _ => Shape::Special,
            };
            Ok(Member {
                file: metadata.ino(),
                parent: above.iter().rev().find_map(|&index| index),
                shape,
                policy: file.policy()?,
                key: file.key()?,
                handle: Handle {
                    file,
                    links: metadata.nlink(),
                },
            })
        });
        match member {
            Ok(member) => {
                above.push(Some(all.len()));
                all.push(member);
            }
            Err(error) if all.is_empty() => return Err(error),
            Err(error) => {
                report("udfctl", &error);
                *failures += 1;
            }
        }
    }
    Ok(all)
}

/// Fails if a file that is to lose its key for `kept` has a name elsewhere, whose folder may
/// require that key.
fn check_links(members: &[Member<Handle>], kept: Option<KeyId>) -> Result<()> {
    let mut names = HashMap::<u64, u64>::new();
    for member in members {
        *names.entry(member.file).or_default() += 1;
    }
    for member in members.iter().filter(|it| it.shape != Shape::Directory) {
        let changes = member
            .key
            .as_ref()
            .is_some_and(|key| Some(key.status.key) != kept);
        ensure!(
            !changes || names[&member.file] >= member.handle.links,
            "{}: it has a hard link outside the folder, which needs its present key",
            member.handle.file.name
        );
    }
    Ok(())
}

/// A folder of a mounted volume.
struct MountedFolder {
    /// Whether free space is erased, since it holds what the former key has encrypted.
    erases: bool,
}

impl Folder for MountedFolder {
    type Handle = Handle;

    fn set(&self, handle: &Handle, policy: &Policy) -> Result<KeyId> {
        handle.file.set_policy(policy)?;
        Ok(handle.file.policy()?.key)
    }

    fn fail(&self, error: anyhow::Error) {
        report("udfctl", &error);
    }

    fn before_top(&self, top: &Handle) -> Result<()> {
        if self.erases {
            top.file.set(request::ERASE, &[])?;
        }
        Ok(())
    }
}

/// The one of the users' keys of `key` that is loaded, or else the first.
fn likely_user(key: &FileKey) -> Option<KeyId> {
    let users = key.users();
    users
        .iter()
        .copied()
        .find(keyring::has)
        .or(users.first().copied())
}

/// The key of the file at `path`, or `None` if it may be a device or an image.
fn key_of(path: &Path) -> Result<Option<FileKey>> {
    let file = Mounted::at(path);
    match file.policy().and_then(|_| file.key()) {
        Ok(Some(key)) => Ok(Some(key)),
        result if path.is_dir() || !path.exists() => {
            result?;
            anyhow::bail!("{}: it has no key", file.name)
        }
        _ => Ok(None),
    }
}

/// Runs `work` on the encrypted partition of the device at `path`.
fn with_partition<T>(
    path: &Path,
    access: Access,
    work: impl FnOnce(&mut Partition) -> Result<T>,
) -> Result<T> {
    let watch = Watch::default();
    let device = watch.over(open_image(path, access)?);
    let partition = Partition::find(&device, None).context("it has no key");
    let result = watch.verdict(partition).and_then(|mut it| work(&mut it));
    watch.verdict(result).with_context(|| escape_path(path))
}
