// SPDX-License-Identifier: GPL-2.0

//! `udfctl key`

use crate::common::device::{open_image, Access};
use crate::common::text::escape_path;
use crate::reader::secure::partition_key;
use crate::reader::watch::Watch;
use crate::secure::keyring::{self, Ring};
use crate::secure::keys::{parse_id, KeySource};
use crate::secure::mounted::Mounted;
use anyhow::{ensure, Context, Result};
use clap::{value_parser, Args, ValueEnum, ValueHint};
use rustix::io::Errno;
use std::io::{stdout, Write};
use std::path::{Path, PathBuf};
use udf_core::format::secure::KeyId;
use udf_core::secure::control::request;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Action {
    /// Make a key, load it and print its name
    New,
    /// Load the key of TARGET
    Add,
    /// Destroy the key of TARGET, and drop what the kernel holds of the files below it
    Remove,
    /// Print the names of the keys that are loaded
    List,
}

/// Make, load and remove Secure UDF keys
///
/// The module takes keys from the kernel keyring of the process that uses a file, so each user
/// loads their own. A key comes from a passphrase, through Argon2id, or from a key file. Without
/// either option the passphrase is asked for.
#[derive(Args)]
pub struct Key {
    action: Action,
    /// A protected file or folder, a device with an encrypted partition, or the name of a key
    #[arg(value_hint = ValueHint::AnyPath)]
    #[arg(required_if_eq_any = [("action", "add"), ("action", "remove")])]
    target: Option<PathBuf>,
    /// The keyring to load it into
    #[arg(long, default_value = "user")]
    keyring: Ring,
    /// Have the kernel remove the key after this long
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u32).range(1..))]
    timeout: Option<u32>,
    #[command(flatten)]
    source: KeySource,
}

/// The key that `target` names or needs.
fn key_of(target: &Path) -> Result<KeyId> {
    if let Some(id) = target.to_str().and_then(|text| parse_id(text).ok()) {
        return Ok(id);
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
    let of_file = Mounted::at(target).policy().map(|policy| policy.key);
    let id = match of_file {
        Ok(id) if id != KeyId::default() => Some(id),
        _ if target.is_dir() || !target.exists() => of_file.map(|_| None)?,
        _ => {
            let watch = Watch::default();
            let id = partition_key(&watch.over(open_image(target, Access::Read)?), None);
            watch
                .verdict(anyhow::Ok(id))
                .with_context(|| escape_path(target))?
        }
    };
    id.with_context(|| format!("{}: it has no key", escape_path(target)))
}

impl Key {
    pub fn run(&self) -> Result<()> {
        let print = |id: &KeyId| Ok(writeln!(stdout(), "{id}")?);
        match (self.action, &self.target) {
            (Action::New, None) => {
                let key = self.source.create()?;
                keyring::add(&key, self.keyring, self.timeout)?;
                print(&key.id)
            }
            (Action::List, None) => keyring::list()?.iter().try_for_each(print),
            (Action::Add, Some(target)) => keyring::add(
                &self.source.obtain(&key_of(target)?)?,
                self.keyring,
                self.timeout,
            ),
            (Action::Remove, Some(target)) => {
                let id = key_of(target)?;
                ensure!(keyring::remove(&id)?, "key {id} is not loaded");
                // Access has ended either way. Only the owner may empty the caches.
                let _ = Mounted::at(target).get(request::FORGET);
                Ok(())
            }
            _ => anyhow::bail!("new and list take no target"),
        }
    }
}
