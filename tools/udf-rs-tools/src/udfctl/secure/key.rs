// SPDX-License-Identifier: GPL-2.0

//! `udfctl key`

use super::{check_links, key_of, likely_user, members, with_partition, MountedFolder};
use crate::common::cli::warn;
use crate::common::device::{is_in_use, Access};
use crate::common::text::escape_path;
use crate::secure::keyring::{self, Ring};
use crate::secure::keys::{describe, parse_id, Cost, KeySource};
use crate::secure::mounted::Mounted;
use crate::secure::rekey::{self, FileKey, Goal};
use anyhow::{bail, ensure, Context, Result};
use clap::{value_parser, Args, ValueEnum, ValueHint};
use rustix::io::Errno;
use std::io::{stdout, Write};
use std::path::{Path, PathBuf};
use udf_core::format::secure::KeyId;
use udf_core::secure::control::request;

const OLD: &str = "it has the format of version 0.1.0, which does not cover names: run udfctl \
    upgrade. If you have done so, somebody has put an old copy back";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Action {
    /// Make a key, load it and print its name
    New,
    /// Load the key of TARGET
    Add,
    /// Destroy the key of TARGET, and drop what the kernel holds of the files that it opens
    Remove,
    /// Encrypt a mounted folder, or a partition that is not mounted, under a new key
    Replace,
    /// Print the names of the keys that are loaded
    List,
}

/// Make, load, remove and replace Secure UDF keys
///
/// The module takes keys from the kernel keyring of the process that uses a file, so each user
/// loads their own. A key comes from a passphrase, through Argon2id, or from a key file. Without
/// either option the passphrase is asked for.
///
/// Replacing works in place, also on a full volume. If it is cut off, run it again. Afterwards only
/// the passphrase that it was run with opens TARGET: add the others again.
#[derive(Args)]
pub struct Key {
    action: Action,
    /// A protected file or folder, a device with an encrypted partition, or the name of a key
    #[arg(value_hint = ValueHint::AnyPath)]
    #[arg(required_if_eq_any = [("action", "add"), ("action", "remove"), ("action", "replace")])]
    target: Option<PathBuf>,
    /// The keyring to load it into
    #[arg(long, default_value = "user")]
    keyring: Ring,
    /// Have the kernel remove the key after this long
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u32).range(1..))]
    timeout: Option<u32>,
    #[command(flatten)]
    source: KeySource,
    #[command(flatten)]
    cost: Cost,
}

/// The keys that `target` names or needs, and whether it has the format of version 0.1.0.
fn users_of(target: &Path) -> Result<(Vec<KeyId>, bool)> {
    if let Some(id) = target.to_str().and_then(|text| parse_id(text).ok()) {
        return Ok((vec![id], false));
    }
    // What is inside a locked folder cannot be reached, and most likely has the same key.
    let is_locked = |path: &&Path| {
        let errno = path
            .metadata()
            .err()
            .and_then(|error| Errno::from_io_error(&error));
        matches!(errno, Some(Errno::NOKEY | Errno::KEYREJECTED))
    };
    let target = target
        .ancestors()
        .find(|path| !is_locked(path))
        .unwrap_or(target);
    match key_of(target)? {
        Some(key) => Ok((key.users(), key.is_old())),
        None => with_partition(target, Access::Read, |it| Ok((it.users(), false))),
    }
}

/// Has each volume drop at once what removed keys have decrypted. It would within seconds.
fn forget(target: &Path) {
    let mounts = std::fs::read_to_string("/proc/self/mounts").unwrap_or_default();
    let points = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ').skip(1);
        let point = fields.next()?;
        (fields.next()? == "udf_rs").then_some(Path::new(point))
    });
    for path in [target].into_iter().chain(points) {
        let _ = Mounted::at(path).get(request::FORGET);
    }
}

fn print_dropped(users: &[KeyId]) -> Result<()> {
    for id in users {
        writeln!(stdout(), "no longer opens it: {id} ({})", describe(id))?;
    }
    Ok(())
}

impl Key {
    pub fn run(&self) -> Result<()> {
        let print = |id: &KeyId| Ok(writeln!(stdout(), "{id}")?);
        match (self.action, &self.target) {
            (Action::New, None) => {
                let key = self.source.create_at(self.cost)?;
                keyring::add(&key, self.keyring, self.timeout)?;
                print(&key.id)
            }
            (Action::List, None) => keyring::list()?.iter().try_for_each(print),
            (Action::Add, Some(target)) => {
                let (users, is_old) = users_of(target)?;
                keyring::add(&self.source.obtain(&users)?, self.keyring, self.timeout)?;
                if is_old {
                    warn("udfctl", &format!("{}: {OLD}", escape_path(target)));
                }
                Ok(())
            }
            (Action::Remove, Some(target)) => Self::remove(target),
            (Action::Replace, Some(target)) => match key_of(target)? {
                Some(key) => self
                    .replace(target, &key)
                    .with_context(|| escape_path(target)),
                None => with_partition(target, Access::Exclusive, |partition| {
                    let user = self.source.obtain(&partition.users())?;
                    print_dropped(&partition.replace_key(&user)?)
                }),
            },
            _ => bail!("new and list take no target"),
        }
    }

    fn remove(target: &Path) -> Result<()> {
        let (users, _) = users_of(target)?;
        let mut had = false;
        for id in &users {
            had |= keyring::remove(id)?;
        }
        let first = users
            .first()
            .context("the volume has lost every slot of the key")?;
        ensure!(had, "key {first} is not loaded");
        forget(target);
        if is_in_use(target) {
            warn(
                "udfctl",
                "a partition that is mounted stays open until it is unmounted",
            );
        }
        Ok(())
    }

    fn replace(&self, target: &Path, key: &FileKey) -> Result<()> {
        let mut user = likely_user(key).filter(keyring::has);
        if self.source.is_given() {
            let given = self.source.obtain(&key.users())?;
            keyring::add(&given, Ring::Process, None)?;
            user = Some(given.id);
        }
        let user = user.context("the key is not in the keyring: run udfctl key add")?;
        let mut failures = 0;
        let members = members(target, &mut failures)?;
        ensure!(failures == 0, "{failures} of its files cannot be reached");
        let unfinished = rekey::unfinished(&members);
        check_links(&members, unfinished)?;
        let goal = unfinished.map_or(Goal::New(user), Goal::Known);
        let folder = MountedFolder {
            erases: members.len() > 1,
        };
        rekey::apply(&folder, &members, goal, &|policy| policy)?;
        if members.len() == 1 {
            // A single file has only now left its former blocks.
            members[0].handle.file.set(request::ERASE, &[])?;
        }
        let mut dropped = Vec::new();
        for other in members
            .iter()
            .flat_map(|it| &it.key)
            .flat_map(FileKey::users)
        {
            if other != user && !dropped.contains(&other) {
                dropped.push(other);
            }
        }
        print_dropped(&dropped)
    }
}
