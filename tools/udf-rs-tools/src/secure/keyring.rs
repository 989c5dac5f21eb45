// SPDX-License-Identifier: GPL-2.0

//! The kernel's keyrings, where the module looks for keys.

use super::keys::{parse_id, UserKey};
use anyhow::{Context, Result};
use clap::ValueEnum;
use keyutils::keytypes::logon::{Description, Logon};
use keyutils::{Key, Keyring, SpecialKeyring};
use std::time::Duration;
use udf_core::format::secure::{KeyId, KEY_PREFIX};

/// The keyrings that a key can be put in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Ring {
    /// That of the user, until it is removed
    #[default]
    User,
    /// That of the login session
    Session,
    /// That of this program, until it ends.
    #[value(skip)]
    Process,
}

fn description(id: &KeyId) -> Description {
    Description {
        subtype: KEY_PREFIX.into(),
        description: id.to_string().into(),
    }
}

/// The key `id`, if the module would find it for this process.
fn find(id: &KeyId) -> Option<Key> {
    Key::request::<Logon, _, _, _>(description(id), None, None).ok()
}

/// Whether this process has the key `id`.
pub fn has(id: &KeyId) -> bool {
    find(id).is_some()
}

/// Puts `key` in `ring`, for good or for `seconds`. It cannot be read back.
pub fn add(key: &UserKey, ring: Ring, seconds: Option<u32>) -> Result<()> {
    // Attaching to a session keyring with the right to create one would make a private one.
    let mut keyring = match ring {
        Ring::User => Keyring::attach_or_create(SpecialKeyring::User),
        Ring::Session => Keyring::attach(SpecialKeyring::Session),
        Ring::Process => Keyring::attach_or_create(SpecialKeyring::Process),
    }
    .context("cannot open the keyring")?;
    let added = keyring.add_key::<Logon, _, _>(description(&key.id), &key.bytes[..]);
    let mut added = added.context("cannot add the key to the keyring")?;
    if !has(&key.id) {
        // Some services start with a session keyring that does not lead to the user's.
        let mut session = Keyring::attach(SpecialKeyring::Session)?;
        session
            .link_keyring(&keyring)
            .context("this session cannot reach the user's keyring")?;
    }
    let timeout = Duration::from_secs(seconds.unwrap_or(0).into());
    added
        .set_timeout(timeout)
        .context("cannot set the key's lifetime")
}

/// Destroys every copy of the key `id` that this process has. Returns whether it had any.
pub fn remove(id: &KeyId) -> Result<bool> {
    let had = has(id);
    while let Some(key) = find(id) {
        key.invalidate().context("cannot remove the key")?;
    }
    Ok(had)
}

/// The keys that this process has.
pub fn list() -> Result<Vec<KeyId>> {
    let all = std::fs::read_to_string("/proc/keys").context("/proc/keys")?;
    let names = all
        .split_whitespace()
        .filter_map(|word| word.strip_prefix(KEY_PREFIX));
    let mut ids = Vec::new();
    for id in names.filter_map(|name| parse_id(name.trim_matches(':')).ok()) {
        if has(&id) && !ids.contains(&id) {
            ids.push(id);
        }
    }
    Ok(ids)
}
