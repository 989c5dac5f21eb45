// SPDX-License-Identifier: GPL-2.0

//! Renaming and exchanging names.

use super::index;
use super::link::{self, MAX_LINKS};
use super::lookup::{self, Found};
use crate::env::{self, Vec};
use crate::format::error::{Error, Result};
use crate::format::identifier::characteristic::{DIRECTORY, HIDDEN};
use crate::format::identifier::Identifier;
use crate::format::name::Name;
use crate::format::time::Time;
use crate::tree::node::rename_order::{self, Direction};
use crate::tree::node::{Node, NodeRef, NodeStore, Txn};
use crate::volume::space::Claim;
use core::fmt::Write;

/// How the spare name of an exchange starts.
pub const SPARE_NAME: &str = "udf_rs-rescued-";

/// A name in a directory.
#[derive(Clone, Copy)]
pub struct Named<'a> {
    /// The directory.
    pub directory: &'a NodeRef,
    /// The name.
    pub name: &'a [u8],
}

/// What a rename is to do.
#[derive(Clone, Copy)]
pub struct Rename<'a> {
    /// The name that goes.
    pub from: Named<'a>,
    /// The file that has it.
    pub node: &'a NodeRef,
    /// The name that it gets.
    pub to: Named<'a>,
    /// The other file that has that name now, if any.
    pub displaced: Option<&'a NodeRef>,
    /// The time of the change.
    pub now: Time,
}

impl Rename<'_> {
    /// Whether it moves the file to another directory.
    pub fn crosses(&self) -> bool {
        self.from.directory.address() != self.to.directory.address()
    }
}

/// How a move fits into the next commit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// It cannot cut off anything that the medium holds.
    Free,
    /// The commit will write its directories in a safe order.
    Noted,
    /// It must wait for the commit after that.
    Wait,
}

/// Finds the place of `rename` in the next commit.
pub fn order(txn: &Txn<'_>, rename: &Rename<'_>, direction: Direction) -> Result<Order> {
    let needs_ordering = |node: &NodeRef| rename_order::needs_ordering(txn, node);
    let returning = rename
        .displaced
        .filter(|_| direction == Direction::BothWays);
    if !rename.crosses()
        || !needs_ordering(rename.node)? && !returning.map_or(Ok(false), needs_ordering)?
    {
        return Ok(Order::Free);
    }
    let holder = durable_holder(txn.store(), rename.to.directory)?;
    let source = lookup::view_directory(txn.store(), rename.from.directory)?;
    let parent = source.directory()?.parent.map(|parent| parent.target());
    drop(source);
    let direction = match direction {
        Direction::OneWay if parent == Some(holder.address()) => Direction::Up,
        _ => direction,
    };
    let is_noted = rename_order::try_move(txn, rename.from.directory, &holder, direction)?;
    Ok(if is_noted { Order::Noted } else { Order::Wait })
}

/// The directory whose entry will make `directory` reachable on the medium: itself, unless it is
/// new. Gives one that is not durable if that lies too far up.
fn durable_holder(store: &NodeStore, directory: &NodeRef) -> Result<NodeRef> {
    const MAX_NEW_LEVELS: usize = 32;
    let mut holder = directory.clone();
    for _ in 0..MAX_NEW_LEVELS {
        if holder.state().is_durable() {
            break;
        }
        let parent = lookup::view_directory(store, &holder)?.directory()?.parent;
        // It has gained a name since the last commit, so it is among the changed nodes.
        match parent.and_then(|parent| store.dirty().find(parent.target())) {
            Some(parent) => holder = parent,
            None => break,
        }
    }
    Ok(holder)
}

/// Moves a name, once [`order`] has allowed it. The old one goes to the new file `heir`, if any.
pub fn rename(txn: &Txn<'_>, rename: &Rename<'_>, heir: Option<&NodeRef>) -> Result {
    let store = txn.store();
    let Rename {
        from,
        node,
        to,
        displaced,
        now,
    } = *rename;
    let old = prepare_move(txn, from, node, rename, displaced.is_none())?;
    heir.map(|heir| store.edit_entry(heir)).transpose()?;
    let mut displaces_directory = false;
    if let Some(displaced) = displaced {
        displaces_directory = link::prepare_removal(txn, displaced)?;
    }

    let mut edit = index::edit(store, to.directory)?;
    // A rename keeps the identifier's unique ID (UDF 3.2.1.1).
    let characteristics = old.fid.characteristics & (DIRECTORY | HIDDEN);
    let icb = old.fid.icb;
    if let Some(displaced) = displaced {
        let found = edit.find_leading_to(to.name, displaced)?;
        edit.prepare_change(&found)?;
        store.or_fail(|| edit.repoint(&found, characteristics, icb))?;
        store.name_log().remove(found.fid.icb);
        edit.add_links(if displaces_directory { -1 } else { 0 });
    } else {
        let vacancy = edit.prepare_name(to.name, Claim::Move)?;
        store
            .or_fail(|| edit.add_name(&vacancy, to.name, Identifier::new(characteristics, icb)))?;
    }
    drop(edit);
    store.name_log().place(icb, to.directory.address());
    store.or_fail(|| {
        match heir {
            Some(heir) => bequeath(store, from.directory, &old, heir)?,
            None => index::edit(store, from.directory)?.remove_name(&old, from.name)?,
        }
        finish_move(txn, from, node, to, now)?;
        displaced.map_or(Ok(()), |displaced| {
            link::finish_removal(txn, displaced, now)
        })
    })
}

/// Makes the identifier `old` the first name of `heir`, which is no directory.
fn bequeath(store: &NodeStore, directory: &NodeRef, old: &Found, heir: &NodeRef) -> Result {
    let icb = link::pointer_to(store.volume(), heir);
    index::edit(store, directory)?.repoint(old, 0, icb)?;
    store.name_log().place(icb, directory.address());
    store.volume().integrity().count(false, 1);
    store.edit_entry(heir)?.gain_name();
    Ok(())
}

/// Swaps two names. If the commit must order that, `other` gets a spare name, which is returned.
pub fn exchange(
    txn: &Txn<'_>,
    rename: &Rename<'_>,
    other: &NodeRef,
    order: Order,
) -> Result<Option<Vec<u8>>> {
    let store = txn.store();
    let Rename {
        from,
        node,
        to,
        now,
        ..
    } = *rename;
    let first = prepare_move(txn, from, node, rename, true)?;
    let second = prepare_move(
        txn,
        to,
        other,
        &Rename {
            from: to,
            to: from,
            ..*rename
        },
        true,
    )?;

    let spare = (order == Order::Noted).then(|| add_spare_name(txn, to.directory, second.fid));
    let spare = spare.transpose()?;
    store.or_fail(|| {
        for (place, old, new) in [(from, &first, &second), (to, &second, &first)] {
            index::edit(store, place.directory)?.repoint(
                old,
                new.fid.characteristics,
                new.fid.icb,
            )?;
            store
                .name_log()
                .place(new.fid.icb, place.directory.address());
        }
        finish_move(txn, from, node, to, now)?;
        finish_move(txn, to, other, from, now)?;
        if spare.is_some() {
            // No count includes the spare name, so the volume must not close while it exists.
            store.add_orphan();
        }
        Ok(spare)
    })
}

/// Removes the `spare` name of `node` from `directory`, once its exchange is durable.
pub fn remove_spare_name(
    store: &NodeStore,
    directory: &NodeRef,
    spare: &[u8],
    node: &Node,
) -> Result {
    let mut edit = index::edit(store, directory)?;
    let found = edit.find_leading_to(spare, node)?;
    edit.remove_name(&found, spare)?;
    store.remove_orphan();
    Ok(())
}

/// Gives the file of `fid` a name that `directory` lacks. A power cut may have left one like it.
#[inline(never)]
fn add_spare_name(txn: &Txn<'_>, directory: &NodeRef, fid: Identifier) -> Result<Vec<u8>> {
    let store = txn.store();
    let mut number = store.volume().integrity().take_unique_id();
    let mut edit = index::edit(store, directory)?;
    loop {
        let mut spare = Name::default();
        write!(spare, "{SPARE_NAME}{number}").map_err(|_| Error::NameTooLong)?;
        match edit.prepare_name(&spare, Claim::Move) {
            Ok(vacancy) => {
                let spare = Vec::from_slice(&spare)?;
                store.or_fail(|| edit.add_name(&vacancy, &spare, fid))?;
                return Ok(spare);
            }
            Err(Error::Exists) => number = number.wrapping_add(1),
            Err(error) => return Err(error),
        }
        env::check_killed()?;
    }
}

/// Does all that can fail about moving `node` away from `from`.
fn prepare_move(
    txn: &Txn<'_>,
    from: Named<'_>,
    node: &NodeRef,
    rename: &Rename<'_>,
    adds_link: bool,
) -> Result<Found> {
    let store = txn.store();
    let is_directory = store.edit_entry(node)?.is_directory();
    if is_directory && rename.crosses() {
        if adds_link && rename.to.directory.state().entry().links.get() >= MAX_LINKS {
            return Err(Error::TooManyLinks);
        }
        let mut edit = index::edit(store, node)?;
        let parent = edit.parent_identifier()?;
        edit.prepare_change(&parent)?;
    }
    let mut edit = index::edit(store, from.directory)?;
    let found = edit.find_leading_to(from.name, node)?;
    edit.prepare_change(&found)?;
    Ok(found)
}

/// Brings the parent identifier, the link counts and the times up to date.
fn finish_move(txn: &Txn<'_>, from: Named<'_>, node: &NodeRef, to: Named<'_>, now: Time) -> Result {
    let store = txn.store();
    let parent = link::pointer_to(store.volume(), to.directory);
    let mut edit = store.edit_entry(node)?;
    edit.entry_mut().changed = now.into();
    let moves_link = edit.is_directory() && from.directory.address() != to.directory.address();
    if moves_link {
        edit.set_parent(parent)?;
    }
    drop(edit);
    for (directory, change) in [(from.directory, -1), (to.directory, 1)] {
        let mut edit = store.edit_entry(directory)?;
        edit.add_links(if moves_link { change } else { 0 });
        edit.mark_modified(now);
    }
    Ok(())
}
