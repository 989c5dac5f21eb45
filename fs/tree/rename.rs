// SPDX-License-Identifier: GPL-2.0

//! Renaming and exchanging names.

use super::listing::Found;
use super::namespace::MAX_LINKS;
use super::node::NodeRef;
use super::Tree;
use crate::env;
use crate::format::error::{Error, Result};
use crate::format::identifier::characteristic::{DIRECTORY, HIDDEN};
use crate::format::identifier::Identifier;
use crate::format::name::Name;
use crate::format::time::Time;
use crate::volume::space::Claim;
use core::fmt::Write;
use core::sync::atomic::Ordering;

/// How the spare name of an exchange starts.
pub(super) const SPARE_NAME: &str = "udf_rs-rescued-";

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
    fn crosses(&self) -> bool {
        self.from.directory.address() != self.to.directory.address()
    }
}

impl Tree {
    /// Renames a file. A displaced one loses its name as in [`Self::unlink`].
    pub fn rename(&self, rename: &Rename<'_>) -> Result {
        let Rename {
            from,
            node,
            to,
            displaced,
            now,
        } = *rename;
        let _txn = self.enter_when(|| {
            let may_displace = displaced.is_none_or(|node| self.may_lose_name(node));
            Ok(may_displace && self.order_move(rename, self.needs_ordering(node), false)?)
        })?;
        let old = self.prepare_move(from, node, rename, displaced.is_none())?;
        let mut displaces_directory = false;
        if let Some(displaced) = displaced {
            displaces_directory = self.prepare_removal(displaced)?;
        }

        let mut edit = self.edit_directory(to.directory)?;
        // A rename keeps the identifier's unique ID (UDF 3.2.1.1).
        let characteristics = old.fid.characteristics & (DIRECTORY | HIDDEN);
        let icb = old.fid.icb;
        if let Some(displaced) = displaced {
            let found = edit.find_leading_to(to.name, displaced)?;
            edit.prepare_change(&found)?;
            self.or_fail(|| edit.repoint(&found, characteristics, icb))?;
            edit.add_links(if displaces_directory { -1 } else { 0 });
        } else {
            let vacancy = edit.prepare_name_as(to.name, Claim::Move)?;
            self.or_fail(|| {
                edit.add_name(&vacancy, to.name, Identifier::new(characteristics, icb))
            })?;
        }
        drop(edit);
        self.or_fail(|| {
            self.edit_directory(from.directory)?
                .remove_name(&old, from.name)?;
            self.finish_move(from, node, to, now)?;
            displaced.map_or(Ok(()), |displaced| self.finish_removal(displaced, now))
        })
    }

    /// Swaps the names of a file and the displaced one.
    ///
    /// No order of two directories keeps both files reachable, so across directories the
    /// displaced one has a spare name for the length of one commit.
    pub fn exchange(&self, rename: &Rename<'_>) -> Result {
        let Rename {
            from,
            node,
            to,
            now,
            ..
        } = *rename;
        let other = rename.displaced.ok_or(Error::NotFound)?;
        let mut is_ordered = false;
        let pass = self.enter_when(|| {
            is_ordered =
                rename.crosses() && (self.needs_ordering(node) || self.needs_ordering(other));
            self.order_move(rename, is_ordered, true)
        })?;
        let first = self.prepare_move(from, node, rename, true)?;
        let second = self.prepare_move(
            to,
            other,
            &Rename {
                from: to,
                to: from,
                ..*rename
            },
            true,
        )?;

        let spare = if is_ordered {
            self.add_spare_name(to.directory, second.fid)?
        } else {
            Name::default()
        };
        self.or_fail(|| {
            for (place, old, new) in [(from, &first, &second), (to, &second, &first)] {
                self.edit_directory(place.directory)?.repoint(
                    old,
                    new.fid.characteristics,
                    new.fid.icb,
                )?;
            }
            self.finish_move(from, node, to, now)?;
            self.finish_move(to, other, from, now)?;
            if is_ordered {
                // No count includes the spare name, so the volume must not close while it exists.
                self.orphans.fetch_add(1, Ordering::Relaxed);
                drop(pass);
                self.commit()?;
                let mut edit = self.edit_directory(to.directory)?;
                let found = edit.find_leading_to(&spare, other)?;
                edit.remove_name(&found, &spare)?;
                self.orphans.fetch_sub(1, Ordering::Relaxed);
            }
            Ok(())
        })
    }

    /// Gives the file of `fid` a name that `directory` lacks. A power cut may have left one like it.
    fn add_spare_name(&self, directory: &NodeRef, fid: Identifier) -> Result<Name> {
        let mut number = self.volume.integrity().take_unique_id();
        let mut edit = self.edit_directory(directory)?;
        loop {
            let mut spare = Name::default();
            write!(spare, "{SPARE_NAME}{number}").map_err(|_| Error::NameTooLong)?;
            match edit.prepare_name_as(&spare, Claim::Move) {
                Ok(vacancy) => {
                    self.or_fail(|| edit.add_name(&vacancy, &spare, fid))?;
                    return Ok(spare);
                }
                Err(Error::Exists) => number = number.wrapping_add(1),
                Err(error) => return Err(error),
            }
            env::check_killed()?;
        }
    }

    /// Whether this commit can take the move.
    fn order_move(&self, rename: &Rename<'_>, is_ordered: bool, both_ways: bool) -> Result<bool> {
        if !rename.crosses() || !is_ordered {
            return Ok(true);
        }
        let source = rename.from.directory;
        let target = rename.to.directory;
        self.edit_entry(source)?;
        self.edit_entry(target)?;
        Ok(self.try_move(source, target, both_ways))
    }

    /// Does all that can fail about moving `node` away from `from`.
    fn prepare_move(
        &self,
        from: Named<'_>,
        node: &NodeRef,
        rename: &Rename<'_>,
        adds_link: bool,
    ) -> Result<Found> {
        let is_directory = self.edit_entry(node)?.is_directory();
        if is_directory && rename.crosses() {
            if adds_link && rename.to.directory.state.read().entry.links.get() >= MAX_LINKS {
                return Err(Error::TooManyLinks);
            }
            let mut edit = self.edit_directory(node)?;
            let parent = edit.parent_identifier()?;
            edit.prepare_change(&parent)?;
        }
        let mut edit = self.edit_directory(from.directory)?;
        let found = edit.find_leading_to(from.name, node)?;
        edit.prepare_change(&found)?;
        Ok(found)
    }

    /// Brings the parent identifier, the link counts and the times up to date.
    fn finish_move(&self, from: Named<'_>, node: &NodeRef, to: Named<'_>, now: Time) -> Result {
        let parent = self.pointer_to(to.directory);
        let mut edit = self.edit_entry(node)?;
        edit.entry.changed = now.into();
        let moves_link = edit.is_directory() && from.directory.address() != to.directory.address();
        if moves_link {
            edit.set_parent(parent)?;
        }
        drop(edit);
        for (directory, change) in [(from.directory, -1), (to.directory, 1)] {
            let mut edit = self.edit_entry(directory)?;
            edit.add_links(if moves_link { change } else { 0 });
            edit.mark_modified(now);
        }
        Ok(())
    }
}
