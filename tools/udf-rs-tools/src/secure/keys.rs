// SPDX-License-Identifier: GPL-2.0

//! Getting a key from the user. It never comes from the command line itself.

use crate::common::text::escape_path;
use anyhow::{anyhow, ensure, Context, Result};
use argon2::{Argon2, Params, Version};
use clap::{Args, ValueHint};
use std::fs::File;
use std::io::{stdin, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use udf_core::env::crypto;
use udf_core::format::secure::{KeyId, KEY_LEN};
use udf_core::volume::partition::keys::Key;
use zerocopy::FromBytes;
use zeroize::Zeroizing;

/// Argon2id's memory in KiB, passes and lanes: RFC 9106's second choice. They are part of the format.
const ARGON2_COST: (u32, u32, u32) = (64 << 10, 3, 4);
const LONGEST_PASSPHRASE: u64 = 4096;

type Secret = Zeroizing<Vec<u8>>;

/// A user's key with its name.
pub struct UserKey {
    pub id: KeyId,
    pub bytes: Zeroizing<[u8; KEY_LEN]>,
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
    secret: Arc<OnceLock<Secret>>,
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

fn read_secret(path: &Path) -> Result<Secret> {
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

fn ask(prompt: &str) -> Result<Secret> {
    let answer = rpassword::prompt_password(prompt)
        .context("cannot ask for the passphrase: give --passphrase-file or --key-file")?;
    Ok(Zeroizing::new(answer.into_bytes()))
}

impl KeySource {
    /// Whether the command line says where the key is.
    pub fn is_given(&self) -> bool {
        self.ask_passphrase || self.passphrase_file.is_some() || self.key_file.is_some()
    }

    /// A new key. A key file has no salt, so the same file always has the same name.
    pub fn create(&self) -> Result<UserKey> {
        let mut salt = [0; 16];
        if self.key_file.is_none() {
            crypto::random(&mut salt)?;
        }
        let secret = self.secret()?;
        if self.key_file.is_none() && self.passphrase_file.is_none() {
            ensure!(ask("Again: ")? == *secret, "the passphrases differ");
        }
        self.derive(salt)
    }

    /// The key `id`.
    pub fn obtain(&self, id: &KeyId) -> Result<UserKey> {
        self.try_for(id)?.ok_or_else(|| self.wrong(id))
    }

    /// The key `id`, unless what the user gave is another.
    pub fn try_for(&self, id: &KeyId) -> Result<Option<UserKey>> {
        Ok(Some(self.derive(id.salt)?).filter(|key| key.id == *id))
    }

    /// The error for when [`Self::try_for`] finds nothing.
    pub fn wrong(&self, id: &KeyId) -> anyhow::Error {
        let what = self.key_file.as_ref().map_or("passphrase", |_| "key file");
        anyhow!("wrong key: that {what} does not give key {id}")
    }

    fn secret(&self) -> Result<&Secret> {
        if let Some(secret) = self.secret.get() {
            return Ok(secret);
        }
        let mut secret = match self.key_file.as_ref().or(self.passphrase_file.as_ref()) {
            Some(path) => read_secret(path)?,
            None => ask("Passphrase: ")?,
        };
        if self.key_file.is_some() {
            ensure!(
                secret.len() == KEY_LEN,
                "a key file holds exactly {KEY_LEN} bytes"
            );
        } else {
            let line = secret
                .iter()
                .position(|&byte| byte == b'\n')
                .unwrap_or(secret.len());
            secret.truncate(line);
            ensure!(!secret.is_empty(), "the passphrase is empty");
            ensure!(
                line as u64 <= LONGEST_PASSPHRASE,
                "the passphrase is too long"
            );
        }
        Ok(self.secret.get_or_init(|| secret))
    }

    fn derive(&self, salt: [u8; 16]) -> Result<UserKey> {
        let secret = self.secret()?;
        let mut bytes = Zeroizing::new([0; KEY_LEN]);
        if self.key_file.is_some() {
            bytes.copy_from_slice(secret);
        } else {
            let (memory, passes, lanes) = ARGON2_COST;
            let derived =
                Params::new(memory, passes, lanes, Some(KEY_LEN)).and_then(|cost| {
                    Argon2::new(argon2::Algorithm::Argon2id, Version::V0x13, cost)
                        .hash_password_into(secret, &salt, &mut *bytes)
                });
            derived.map_err(|error| anyhow!("cannot derive the key: {error}"))?;
        }
        let id = Key::new(&bytes).id(salt);
        Ok(UserKey { id, bytes })
    }
}

impl UserKey {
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
