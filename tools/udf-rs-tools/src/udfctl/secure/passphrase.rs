// SPDX-License-Identifier: GPL-2.0

//! `udfctl passphrase`

use super::{key_of, with_partition};
use crate::common::device::Access;
use crate::secure::keyring::{self, Ring};
use crate::secure::keys::{describe, parse_id, KeySource, NewKey, UserKey};
use crate::secure::mounted::Mounted;
use crate::secure::partition::Partition;
use crate::secure::rekey::FileKey;
use anyhow::{ensure, Result};
use clap::{Args, ValueEnum, ValueHint};
use std::io::{stdout, Write};
use std::path::PathBuf;
use udf_core::format::secure::KeyId;
use udf_core::secure::control::request;
use zerocopy::IntoBytes;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Action {
    /// Let one more passphrase or key file open TARGET
    Add,
    /// Put a new one in the place of the one that is given
    Change,
    /// Erase the slot of the one that is given, or that of --slot
    Remove,
    /// Add a recovery key and print it; it is typed as a passphrase
    Recovery,
    /// Print the slots; it needs no key
    List,
}

/// Choose what opens a private folder or an encrypted partition
///
/// Each has a random key, which is wrapped in a slot for each passphrase, key file or recovery
/// key. No file is rewritten. One that opens TARGET already must be given. To raise the cost of a
/// passphrase, change it to itself with --memory or --passes.
///
/// Whoever had a passphrase may have kept the key: udfctl key replace shuts them out.
#[derive(Args)]
pub struct Passphrase {
    action: Action,
    /// A protected file or folder, or a device with an encrypted partition that is not mounted
    #[arg(value_hint = ValueHint::AnyPath)]
    target: PathBuf,
    /// The slot to remove, as list names it
    #[arg(long, value_name = "NAME", value_parser = parse_id)]
    slot: Option<KeyId>,
    #[command(flatten)]
    source: KeySource,
    #[command(flatten)]
    new: NewKey,
}

/// What has slots.
trait Locked {
    fn users(&self) -> Vec<KeyId>;
    fn add(&mut self, user: &UserKey, new: &UserKey) -> Result<()>;
    fn remove(&mut self, user: &UserKey, id: &KeyId) -> Result<()>;
}

impl Locked for Partition<'_> {
    fn users(&self) -> Vec<KeyId> {
        Partition::users(self)
    }

    fn add(&mut self, user: &UserKey, new: &UserKey) -> Result<()> {
        Partition::add(self, user, new)
    }

    fn remove(&mut self, user: &UserKey, id: &KeyId) -> Result<()> {
        Partition::remove(self, user, id)
    }
}

struct Folder {
    file: Mounted,
    key: FileKey,
}

impl Folder {
    fn request(&self, keys: &[&UserKey], request: &str, id: &KeyId) -> Result<()> {
        let name = &self.file.name;
        ensure!(
            !self.key.is_old(),
            "{name}: it has the format of version 0.1.0: run udfctl upgrade"
        );
        for key in keys {
            keyring::add(key, Ring::Process, None)?;
        }
        self.file.set(request, id.as_bytes())
    }
}

impl Locked for Folder {
    fn users(&self) -> Vec<KeyId> {
        self.key.users()
    }

    fn add(&mut self, user: &UserKey, new: &UserKey) -> Result<()> {
        self.request(&[user, new], request::ADD_SLOT, &new.id)?;
        self.key = self.file.key()?.unwrap_or(self.key.clone());
        Ok(())
    }

    fn remove(&mut self, user: &UserKey, id: &KeyId) -> Result<()> {
        let users = self.users();
        ensure!(users.contains(id), "key {id} has no slot");
        ensure!(users.len() > 1, "the last slot of a key cannot be removed");
        self.request(&[user], request::REMOVE_SLOT, id)
    }
}

impl Passphrase {
    pub fn run(&self) -> Result<()> {
        ensure!(
            self.slot.is_none() || self.action == Action::Remove,
            "only remove takes --slot"
        );
        let file = Mounted::at(&self.target);
        let access = match self.action {
            Action::List => Access::Read,
            _ => Access::Exclusive,
        };
        match key_of(&self.target)? {
            Some(key) => self.run_on(&mut Folder { file, key }),
            None => with_partition(&self.target, access, |partition| self.run_on(partition)),
        }
    }

    fn run_on(&self, target: &mut dyn Locked) -> Result<()> {
        let users = target.users();
        let mut out = stdout();
        if self.action == Action::List {
            return Ok(users
                .iter()
                .try_for_each(|id| writeln!(out, "{id} {}", describe(id)))?);
        }
        let user = self.source.obtain(&users)?;
        if self.action == Action::Remove {
            return target.remove(&user, &self.slot.unwrap_or(user.id));
        } else if self.action == Action::Recovery {
            let (key, text) = UserKey::recovery()?;
            target.add(&user, &key)?;
            return Ok(writeln!(out, "{}", *text)?);
        }
        let was_loaded = keyring::has(&user.id);
        let new = self.new.create()?;
        target.add(&user, &new)?;
        if self.action == Action::Change && new.id != user.id {
            // What is open stays open.
            if was_loaded {
                keyring::add(&new, Ring::User, None)?;
            }
            target.remove(&user, &user.id)?;
        }
        Ok(writeln!(out, "{}", new.id)?)
    }
}
