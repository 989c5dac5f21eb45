// SPDX-License-Identifier: GPL-2.0

//! Giving files names, and taking them away.

use super::index::{self, Deletion};
use crate::format::allocation::LongAd;
use crate::format::error::{Error, Result};
use crate::format::identifier::characteristic::DIRECTORY;
use crate::format::identifier::Identifier;
use crate::format::time::Time;
use crate::tree::node::{Node, NodeRef, NodeState, Txn};
use crate::volume::space::Claim;
use crate::volume::Volume;

/// One link is kept for a stream directory.
pub const MAX_LINKS: u16 = u16::MAX - 1;

/// Gives `node` the name `name` in `directory`.
pub fn link(txn: &Txn<'_>, directory: &NodeRef, name: &[u8], node: &NodeRef, now: Time) -> Result {
    let store = txn.store();
    let (is_directory, is_plain, is_first, mut icb) = {
        let edit = store.edit_entry(node)?;
        if edit.entry().links.get() >= MAX_LINKS || edit.has_name() && edit.is_directory() {
            return Err(Error::TooManyLinks);
        }
        (
            edit.is_directory(),
            edit.is_directory() || edit.is_plain_file(),
            !edit.has_name(),
            pointer(store.volume(), node, &edit),
        )
    };
    {
        let mut edit = index::edit(store, directory)?;
        if is_directory && edit.entry().links.get() >= MAX_LINKS {
            return Err(Error::TooManyLinks);
        }
        let vacancy = edit.prepare_name(name, Claim::Growth)?;
        let mut integrity = store.volume().integrity();
        integrity.count(is_directory, 1);
        // Only the first name shares the file's unique ID (UDF 3.2.1.1).
        if !is_first {
            icb.unique_id = (integrity.take_unique_id() as u32).into();
        }
        drop(integrity);
        let fid = Identifier::new(if is_directory { DIRECTORY } else { 0 }, icb);
        store.or_fail(|| match is_plain {
            true => edit.add_plain_name(&vacancy, name, fid),
            false => edit.add_name(&vacancy, name, fid),
        })?;
        store.name_log().place(icb, directory.address());
        edit.add_links(is_directory.into());
        edit.mark_modified(now);
    }
    let mut edit = store.or_fail(|| store.edit_entry(node))?;
    edit.gain_name();
    edit.entry_mut().changed = now.into();
    Ok(())
}

/// Removes `name`, which leads to `node`, from `directory`.
pub fn unlink(
    txn: &Txn<'_>,
    directory: &NodeRef,
    name: &[u8],
    node: &NodeRef,
    now: Time,
) -> Result {
    let store = txn.store();
    let is_directory = prepare_removal(txn, node)?;
    let mut edit = index::edit(store, directory)?;
    let found = edit.find_leading_to(name, node)?;
    let deletion = edit.prepare_deletion(&found)?;
    store.or_fail(|| {
        match deletion {
            Deletion::Copy => edit.remove_name(&found, name)?,
            Deletion::InPlace => edit.remove_name_in_place(&found, name)?,
        }
        store.name_log().remove(found.fid.icb);
        edit.add_links(if is_directory { -1 } else { 0 });
        edit.mark_modified(now);
        drop(edit);
        finish_removal(txn, node, now)
    })
}

/// What an identifier records to point at `node`.
pub fn pointer_to(volume: &Volume, node: &Node) -> LongAd {
    pointer(volume, node, &node.state())
}

pub fn pointer(volume: &Volume, node: &Node, state: &NodeState) -> LongAd {
    let blocks = state.entry().icb.max_entries.get().clamp(1, 2);
    let len = volume.block_size().bytes(blocks) as u32;
    LongAd::new(node.address(), len, state.entry().unique_id.get())
}

/// Does all that can fail about taking a name from `node`. Returns whether it is a directory.
pub fn prepare_removal(txn: &Txn<'_>, node: &NodeRef) -> Result<bool> {
    let store = txn.store();
    if node.state().is_directory() {
        return match index::edit(store, node)?.directory()?.names.names() {
            0 => Ok(true),
            _ => Err(Error::NotEmpty),
        };
    }
    store.edit_entry(node).map(|_| false)
}

pub fn finish_removal(txn: &Txn<'_>, node: &NodeRef, now: Time) -> Result {
    let store = txn.store();
    let mut edit = store.edit_entry(node)?;
    store.volume().integrity().count(edit.is_directory(), -1);
    edit.entry_mut().changed = now.into();
    edit.lose_name();
    Ok(())
}
