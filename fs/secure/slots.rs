// SPDX-License-Identifier: GPL-2.0

//! Folder keys. Each is random, and has a slot for each user's key that opens it.

use super::seal::Seal;
use super::{denied, Caller};
use crate::format::error::{Error, Refusal, Result};
use crate::format::key_table::{KeySlot, MAX_SLOTS};
use crate::format::secure::KeyId;
use crate::tree::Tree;
use crate::volume::partition::keys::{Key, Secret};

/// The key `id`, if the caller has it or one that opens it.
#[inline(never)]
pub(super) fn find(tree: &Tree, id: &KeyId, is_old: bool) -> Result<Key> {
    let (key, ticket) = if is_old {
        Key::find_with_ticket(id)?
    } else {
        let (secret, ticket) = Secret::find(tree.key_table()?.slots_of(id))?;
        (secret.key(), ticket)
    };
    tree.note_key(ticket).map(|()| key)
}

/// A user's key that would open the key of `seal`.
pub(super) fn needed(tree: &Tree, seal: &Seal) -> KeyId {
    let id = &seal.source.key;
    let table = tree.key_table().ok().filter(|_| !seal.is_old());
    let user = table.and_then(|table| table.slots_of(id).next().map(|slot| slot.user));
    user.unwrap_or(*id)
}

/// Makes a folder key for the caller's key `user`. It is durable before any file needs it.
#[inline(never)]
pub(super) fn create(tree: &Tree, user: &KeyId, owner: u32) -> Result<KeyId> {
    let (secret, id) = Secret::generate()?;
    let slot = secret.wrap(id, (&Key::find(user)?, *user), owner);
    tree.update_key_table(&mut |table| table.add(&[slot]))?;
    tree.commit().map(|()| id)
}

fn folder_key(seal: Option<&Seal>) -> Result<KeyId> {
    let none = Error::Invalid("the file has no folder key: protect or upgrade it first");
    let seal = seal.filter(|seal| !seal.is_old()).ok_or(none)?;
    Ok(seal.source.key)
}

/// Lets the caller's key `user` open the folder key of `seal` too.
#[inline(never)]
pub(super) fn add(tree: &Tree, seal: Option<&Seal>, user: &KeyId) -> Result {
    let id = folder_key(seal)?;
    let (secret, _) = Secret::find(tree.key_table()?.slots_of(&id))?;
    let key = Key::find(user)?;
    tree.update_key_table(&mut |table| {
        let owner = table.slots_of(&id).next().map_or(0, |it| it.owner.get());
        let slot = secret.wrap(id, (&key, *user), owner);
        table.retain(|other| !is_slot(other, &id, user));
        if table.slots_of(&id).count() >= MAX_SLOTS {
            return Err(Error::TooManyLinks);
        }
        table.add(&[slot])
    })?;
    tree.commit()
}

/// Erases the slot of `user` from the folder key of `seal`. Whoever made the folder key may do
/// that, and whoever has the key `user`.
#[inline(never)]
pub(super) fn remove(
    tree: &Tree,
    seal: Option<&Seal>,
    caller: &dyn Caller,
    user: &KeyId,
) -> Result {
    let id = folder_key(seal)?;
    if tree.is_write_once() {
        return Err(Error::Protected(
            Refusal::Exposed,
            "the medium cannot erase, so the passphrase would go on working",
        ));
    }
    let has_key = Key::find(user).is_ok();
    tree.update_key_table(&mut |table| {
        let slots = table.slots_of(&id);
        let found = slots.clone().find(|slot| slot.user == *user);
        let owner = found.ok_or(Error::NoAttribute)?.owner.get();
        if !has_key && owner != caller.uid() && !caller.is_admin() {
            return Err(denied("only the maker of a key may remove another's slot"));
        } else if slots.clone().all(|slot| slot.user == *user) {
            return Err(Error::Invalid("the last slot of a key cannot be removed"));
        }
        drop(slots);
        table.retain(|slot| !is_slot(slot, &id, user));
        Ok(())
    })?;
    tree.commit()
}

fn is_slot(slot: &KeySlot, key: &KeyId, user: &KeyId) -> bool {
    slot.key == *key && slot.user == *user
}
