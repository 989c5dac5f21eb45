// SPDX-License-Identifier: GPL-2.0

//! Getting a key from the user. It never comes from the command line itself.

pub use super::passphrase::Cost;

use super::passphrase::{self, Bytes, KeyBytes, Salt};
use crate::common::text::escape_path;
use anyhow::{anyhow, ensure, Context, Result};
use clap::{Args, ValueHint};
use std::fs::File;
use std::io::{stdin, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use udf_core::env::crypto;
use udf_core::format::key_table::KeySlot;
use udf_core::format::secure::{KeyId, KEY_LEN};
use udf_core::volume::partition::keys::{Key, Secret};
use zerocopy::FromBytes;
use zeroize::Zeroizing;

const LONGEST_PASSPHRASE: u64 = 4096;

/// A user's key with its name.
pub struct UserKey {
    pub id: KeyId,
    pub bytes: KeyBytes,
}

/// Where the key comes from.
#[derive(Clone, Default, Args)]
pub struct KeySource {
    /// Ask for the passphrase on the terminal
    #[arg(long, conflicts_with_all = ["passphrase_file", "key_file"])]
    ask_passphrase: bool,
    /// Take the passphrase from the first line of this file, or - for standard input
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    passphrase_file: Option<PathBuf>,
    /// Take a key of 32 random bytes from this file, or - for standard input
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    #[arg(conflicts_with = "passphrase_file")]
    key_file: Option<PathBuf>,
    #[arg(skip)]
    secret: Arc<OnceLock<Bytes>>,
}

/// Where a second key comes from, and what its passphrase costs.
#[derive(Args)]
pub struct NewKey {
    /// Take the new passphrase from the first line of this file, or - for standard input
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    new_passphrase_file: Option<PathBuf>,
    /// Take the new key, 32 random bytes, from this file
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    #[arg(conflicts_with = "new_passphrase_file")]
    new_key_file: Option<PathBuf>,
    #[command(flatten)]
    cost: Cost,
}

impl NewKey {
    pub fn create(&self) -> Result<UserKey> {
        let source = KeySource {
            passphrase_file: self.new_passphrase_file.clone(),
            key_file: self.new_key_file.clone(),
            ..KeySource::default()
        };
        if !source.is_given() {
            let typed = ask("New passphrase: ")?;
            source.secret.get_or_init(|| typed);
        }
        source.create_at(self.cost)
    }
}

/// What kind of secret gives the key `id`.
pub fn describe(id: &KeyId) -> String {
    if id.salt == Salt::default() {
        "key file".into()
    } else if passphrase::is_recovery(&id.salt) {
        "recovery key".into()
    } else {
        format!("passphrase, {}", Cost::of(&id.salt).unwrap_or(Cost::LEAST))
    }
}

impl std::fmt::Debug for KeySource {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("KeySource").finish_non_exhaustive()
    }
}

/// Parses the 48 hexadecimal digits that name a key.
pub fn parse_id(text: &str) -> Result<KeyId, &'static str> {
    let id = hex::decode(text).ok();
    let id = id.and_then(|bytes| KeyId::read_from_bytes(&bytes).ok());
    id.ok_or("the name of a key is 48 hexadecimal digits")
}

fn read_secret(path: &Path) -> Result<Bytes> {
    // With room for all of it, no copy is left behind by growing.
    let mut secret = Zeroizing::new(Vec::with_capacity(2 * LONGEST_PASSPHRASE as usize));
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(stdin())
    } else {
        Box::new(File::open(path).with_context(|| escape_path(path))?)
    };
    let read = source.take(LONGEST_PASSPHRASE + 1).read_to_end(&mut secret);
    read.with_context(|| escape_path(path)).map(|_| secret)
}

fn ask(prompt: &str) -> Result<Bytes> {
    let answer = rpassword::prompt_password(prompt)
        .context("cannot ask for the passphrase: give --passphrase-file or --key-file")?;
    Ok(Zeroizing::new(answer.into_bytes()))
}

impl KeySource {
    /// Whether the command line says where the key is.
    pub fn is_given(&self) -> bool {
        self.ask_passphrase || self.passphrase_file.is_some() || self.key_file.is_some()
    }

    /// The same, with the terminal if the command line names nothing.
    pub fn or_asked(&self) -> Self {
        Self {
            ask_passphrase: true,
            ..self.clone()
        }
    }

    /// A new key. A key file has no salt, so the same file always has the same name.
    pub fn create(&self) -> Result<UserKey> {
        self.create_at(Cost::LEAST)
    }

    /// The same, with a passphrase of this `cost`.
    pub fn create_at(&self, cost: Cost) -> Result<UserKey> {
        let secret = self.secret()?;
        if self.key_file.is_none() && self.passphrase_file.is_none() {
            ensure!(ask("Again: ")? == *secret, "the passphrases differ");
        }
        self.renew(cost)
    }

    /// A new key from what has opened an old one.
    pub fn renew(&self, cost: Cost) -> Result<UserKey> {
        let secret = self.secret()?;
        if self.key_file.is_some() {
            return Ok(UserKey::new(key_in(secret), Salt::default()));
        }
        let text = passphrase::canonical(secret);
        ensure!(!text.is_empty(), "the passphrase is empty");
        let salt = cost.salt()?;
        Ok(UserKey::new(cost.derive(&text, &salt)?, salt))
    }

    /// One of the keys `ids`.
    pub fn obtain(&self, ids: &[KeyId]) -> Result<UserKey> {
        let first = ids
            .first()
            .context("the volume has lost every slot of the key")?;
        self.try_for(ids)?.ok_or_else(|| self.wrong(first))
    }

    /// One of the keys `ids`, unless what the user gave is another.
    pub fn try_for(&self, ids: &[KeyId]) -> Result<Option<UserKey>> {
        let secret = self.secret()?;
        let matching =
            |bytes, id: &KeyId| Some(UserKey::new(bytes, id.salt)).filter(|it| it.id == *id);
        if self.key_file.is_some() {
            return Ok(ids.iter().find_map(|id| matching(key_in(secret), id)));
        }
        let text = passphrase::canonical(secret);
        let recovered = |id| matching(passphrase::parse_recovery(&text)?, id);
        if let Some(key) = ids.iter().find_map(recovered) {
            return Ok(Some(key));
        }
        let is_derived =
            |id: &&KeyId| id.salt != Salt::default() && !passphrase::is_recovery(&id.salt);
        let ids = ids.iter().filter(is_derived);
        let marked = ids
            .clone()
            .filter_map(|id| Some((&text, id, Cost::of(&id.salt)?)));
        // A salt of version 0.1.0 is all random, so it may look marked.
        let former = passphrase::former_spellings(secret);
        let spellings = [&text].into_iter().chain(&former);
        let unmarked =
            spellings.flat_map(|text| ids.clone().map(move |id| (text, id, Cost::LEAST)));
        for (text, id, cost) in marked.chain(unmarked) {
            if let Some(key) = matching(cost.derive(text, &id.salt)?, id) {
                return Ok(Some(key));
            }
        }
        Ok(None)
    }

    /// The error for when [`Self::try_for`] finds nothing.
    pub fn wrong(&self, id: &KeyId) -> anyhow::Error {
        let what = self.key_file.as_ref().map_or("passphrase", |_| "key file");
        anyhow!("wrong key: that {what} does not give key {id}")
    }

    fn secret(&self) -> Result<&Bytes> {
        if let Some(secret) = self.secret.get() {
            return Ok(secret);
        }
        let secret = match self.key_file.as_ref().or(self.passphrase_file.as_ref()) {
            Some(path) => read_secret(path)?,
            None => ask("Passphrase: ")?,
        };
        if self.key_file.is_some() {
            ensure!(
                secret.len() == KEY_LEN,
                "a key file holds exactly {KEY_LEN} bytes"
            );
        } else {
            let line = passphrase::raw_line(&secret).len();
            ensure!(line > 0, "the passphrase is empty");
            ensure!(
                line as u64 <= LONGEST_PASSPHRASE,
                "the passphrase is too long"
            );
        }
        Ok(self.secret.get_or_init(|| secret))
    }
}

/// The key in a key file of the right length.
fn key_in(file: &[u8]) -> KeyBytes {
    let mut bytes = KeyBytes::default();
    bytes.copy_from_slice(file);
    bytes
}

impl UserKey {
    fn new(bytes: KeyBytes, salt: Salt) -> Self {
        let id = Key::new(&bytes).id(salt);
        Self { id, bytes }
    }

    /// A new recovery key, and the text that gives it in place of a passphrase.
    pub fn recovery() -> Result<(Self, Zeroizing<String>)> {
        let mut bytes = KeyBytes::default();
        crypto::random(&mut *bytes)?;
        let groups: Vec<_> = bytes.chunks(4).map(hex::encode).collect();
        let text = Zeroizing::new(groups.join("-"));
        groups
            .into_iter()
            .for_each(|group| drop(Zeroizing::new(group)));
        Ok((Self::new(bytes, passphrase::recovery_salt()?), text))
    }

    /// The slot that lets it open `secret`, which is called `id`.
    pub fn slot_for(&self, secret: &Secret, id: KeyId) -> KeySlot {
        secret.wrap(id, (&Key::new(&self.bytes), self.id), 0)
    }

    /// What its slot among `slots` holds.
    pub fn open(&self, slots: &[KeySlot]) -> Result<Secret> {
        let mut own = slots.iter().filter(|slot| slot.user == self.id);
        let secret = own.find_map(|slot| Secret::unwrap(slot, &Key::new(&self.bytes)));
        secret.with_context(|| format!("the slot of key {} has been altered", self.id))
    }

    /// Lets the core in this process use it, until the result is dropped.
    pub fn lend(self) -> Lent {
        crypto::add_key(&self.id, &self.bytes);
        Lent(self)
    }
}

/// A key that the core can find.
pub struct Lent(pub UserKey);

impl Drop for Lent {
    fn drop(&mut self) {
        crypto::remove_key(&self.0.id);
    }
}
