// SPDX-License-Identifier: GPL-2.0

//! The tree's part in the names of a directory whose [`Protector`](super::protected::Protector)
//! vouches for them.
//!
//! The protector hears of each change inside its transaction, so one write of the directory's
//! entry switches both the identifiers and what vouches for them.

use super::protected_txn::ProtectedTxn;
use crate::env::{Map, Vec};
use crate::format::address::Address;
use crate::format::error::{Error, Result};
use crate::format::identifier::characteristic::{DIRECTORY, HIDDEN};
use crate::format::name::Units;
use crate::tree::dir::lookup::{self, Found};
use crate::tree::dir::rename::{Named, Rename};
use crate::tree::dir::scanner::{Scanner, ONE_IDENTIFIER};
use crate::tree::node::pin::Pin;
use crate::tree::node::protection::{Protection, ProtectorRef};
use crate::tree::node::{Node, NodeRef, Txn};
use crate::tree::Tree;
use crate::volume::partition::keys::{Digest, Key};
use crate::volume::space::Claim;

/// A name as it is recorded, whatever the mount makes of it.
#[derive(Clone, Copy, Default)]
pub struct BoundName {
    /// The hash of its characters.
    pub digest: Digest,
    /// Those of its identifier that a user can see.
    pub characteristics: u8,
    /// The entry that it leads to.
    pub target: Address,
}

/// What has become of one name.
pub struct NameChange<'a> {
    /// What it was, if it existed.
    pub old: Option<BoundName>,
    /// What it is, if it exists, and its file.
    pub new: Option<(BoundName, &'a Node)>,
    /// Whether recovery may remove it.
    pub is_passing: bool,
}

/// A durable state of a file, which its directory is yet to demand.
#[derive(Clone)]
pub struct Floor {
    /// The directory.
    pub directory: Pin,
    /// The digest of the file's name.
    pub name: Digest,
    /// What tells the file from all others.
    pub identity: [u8; 16],
    /// The number of that state.
    pub generation: u64,
}

/// The floors that wait, by directory and name.
pub type Floors = Map<(Address, Digest), Floor>;

/// A name that a change concerns.
#[derive(Clone, Copy)]
pub(super) struct Rebind<'a> {
    pub(super) place: Named<'a>,
    /// The file that is to have it.
    pub(super) member: Option<&'a NodeRef>,
    /// The claim on the space for recording that.
    pub(super) claim: Claim,
    pub(super) is_passing: bool,
}

impl<'a> Rebind<'a> {
    pub(super) fn removal(place: Named<'a>) -> Self {
        Self {
            place,
            member: None,
            claim: Claim::Copy,
            is_passing: false,
        }
    }

    pub(super) fn moved(place: Named<'a>, member: &'a NodeRef, is_passing: bool) -> Self {
        Self {
            place,
            member: Some(member),
            claim: Claim::Move,
            is_passing,
        }
    }
}

fn digest(units: Units<'_>) -> Result<Digest> {
    let mut bytes = Vec::new();
    for unit in units.iter() {
        bytes.extend_from_slice(&unit.to_le_bytes())?;
    }
    Ok(Key::new(&[0; 32]).mac(&[&bytes]))
}

/// The protector of `directory`, if that vouches for names.
fn binder(directory: &Node) -> Option<ProtectorRef> {
    let is_encoded = directory.protection() == Protection::Encoded;
    let protector = is_encoded.then(|| directory.protector()).flatten();
    protector.filter(|protector| protector.binds_names())
}

impl Tree {
    /// The digest that `name` would be recorded with.
    #[inline(never)]
    pub fn name_digest(&self, name: &[u8]) -> Result<Digest> {
        let recorded = self.recorded_name(name)?;
        digest(Units::parse(&recorded).ok_or(Error::NotFound)?)
    }

    /// How `name` is recorded in `directory`, hidden or not.
    pub fn bound_name(&self, directory: &Node, name: &[u8]) -> Result<Option<BoundName>> {
        let found = lookup::find_in(&self.store, directory, name)?;
        found.map(|found| self.bind(directory, &found)).transpose()
    }

    /// Shows `visit` each name of `directory`, hidden or not.
    pub fn bound_names(
        &self,
        directory: &Node,
        visit: &mut dyn FnMut(&[u8], &BoundName) -> Result,
    ) -> Result {
        lookup::scan(&self.store, directory, 0, &mut |found, name| {
            visit(name, &self.bind(directory, found)?).map(|()| true)
        })
    }

    #[inline(never)]
    fn bind(&self, directory: &Node, found: &Found) -> Result<BoundName> {
        let view = self.store.view(directory)?;
        let mut scanner = Scanner::new(&self.store, &view, ONE_IDENTIFIER);
        Ok(BoundName {
            digest: digest(scanner.read(found.position.into())?.1)?,
            characteristics: found.fid.characteristics & (DIRECTORY | HIDDEN),
            target: found.target(),
        })
    }

    /// Runs `change`, which concerns the `names`, and tells their protectors.
    #[inline]
    pub(super) fn rebinding<T>(
        &self,
        txn: &Txn<'_>,
        names: &[Rebind<'_>],
        change: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        if names.iter().all(|it| binder(it.place.directory).is_none()) {
            return change();
        }
        let old = self.prepare_names(txn, names)?;
        let result = change()?;
        let mut both = names.iter().zip(old.iter());
        self.or_fail(|| both.try_for_each(|(name, &old)| self.tell(txn, name, old)))?;
        Ok(result)
    }

    #[inline(never)]
    fn prepare_names(&self, txn: &Txn<'_>, names: &[Rebind<'_>]) -> Result<Vec<Option<BoundName>>> {
        let mut old = Vec::new();
        for name in names {
            let directory = name.place.directory;
            if let Some(protector) = binder(directory) {
                let member = name.member.map(|member| &**member);
                protector.prepare_name(&self.part_of(txn, directory), member, name.claim)?;
            }
            old.push(self.bound_name(directory, name.place.name)?)?;
        }
        Ok(old)
    }

    /// Tells the protector of a directory what has become of a name that was `old`.
    #[inline(never)]
    pub(super) fn tell(&self, txn: &Txn<'_>, name: &Rebind<'_>, old: Option<BoundName>) -> Result {
        let directory = name.place.directory;
        let Some(protector) = binder(directory) else {
            return Ok(());
        };
        let new = self.bound_name(directory, name.place.name)?;
        let change = NameChange {
            old,
            new: new.zip(name.member.map(|member| &**member)),
            is_passing: name.is_passing,
        };
        protector.set_name(&self.part_of(txn, directory), &change)
    }

    /// Runs `change`, which alters only the characteristics of the name at `place`.
    pub(super) fn marking(
        &self,
        txn: &Txn<'_>,
        place: Named<'_>,
        change: &dyn Fn() -> Result,
    ) -> Result {
        let Some(protector) = binder(place.directory) else {
            return change();
        };
        let part = self.part_of(txn, place.directory);
        protector.prepare_name(&part, None, Claim::Copy)?;
        change()?;
        self.or_fail(|| {
            let name = self.bound_name(place.directory, place.name)?;
            protector.set_characteristics(&part, &name.ok_or(Error::NotFound)?)
        })
    }

    /// Runs `change`, which carries `rename` out and is told whether its names are passing.
    ///
    /// A power cut can leave a moved directory with both names. Recovery has no key and removes
    /// either, so both are marked as passing for as long as that can happen.
    pub(super) fn moving(&self, rename: &Rename<'_>, change: &dyn Fn(bool) -> Result) -> Result {
        let places = [rename.from, rename.to];
        let mut files = [Some(rename.node), rename.displaced].into_iter().flatten();
        let is_passing = rename.crosses()
            && places.iter().any(|it| binder(it.directory).is_some())
            && files.any(|file| file.state().is_directory())
            && !self.volume().scheme().is_atomic();
        let change = |is_passing| {
            change(is_passing)?;
            let left = [Some(rename.node), rename.displaced]
                .into_iter()
                .zip(places);
            for (file, place) in left.filter(|_| rename.crosses()) {
                if let Some(protector) = file.and_then(|file| file.protector()) {
                    protector.leave(place.directory.address());
                }
            }
            Ok(())
        };
        if !is_passing {
            return change(false);
        }
        let mark = |is_passing| {
            let mut places = places.iter();
            places.try_for_each(|place| self.set_passing(place, is_passing))
        };
        let result = mark(true)
            .and_then(|()| self.commit())
            .and_then(|()| change(true));
        // A mark that stays is cleared by the first change after the directory is next read.
        let _ = self.commit().and_then(|()| mark(false));
        result
    }

    #[inline(never)]
    fn set_passing(&self, place: &Named<'_>, is_passing: bool) -> Result {
        let Some(protector) = binder(place.directory) else {
            return Ok(());
        };
        let Some(name) = self.bound_name(place.directory, place.name)? else {
            return Ok(());
        };
        let txn = self.begin_protected(place.directory)?;
        protector.prepare_name(&txn, None, Claim::Copy)?;
        protector.set_passing(&txn, &name.digest, is_passing)
    }

    /// Keeps the node of `directory` in memory.
    pub fn pin(&self, directory: &NodeRef) -> Result<Pin> {
        self.store.dirty().pinned.pin(directory)
    }

    /// Lets go of the directories that no file pins any more, and so of their keys.
    pub fn drop_unpinned(&self) {
        while self.store.dirty().pinned.sweep() {}
    }

    /// Notes a state that the running commit, or an earlier one, makes durable.
    pub fn note_floor(&self, floor: Floor) {
        let key = (floor.directory.address(), floor.name);
        // Without memory, the directory only goes on accepting the state before.
        let _ = self.floors.lock().insert(key, floor);
    }

    /// Whether [`Self::raise_floors`] has anything to do.
    pub fn has_floors(&self) -> bool {
        !self.floors.lock().is_empty()
    }

    /// Has each directory demand the durable state of its files. That changes the directory, so
    /// its own parent follows in the next round. Returns whether there was anything to do.
    pub fn raise_floors(&self) -> Result<bool> {
        let floors = core::mem::take(&mut *self.floors.lock());
        if floors.is_empty() {
            return Ok(false);
        }
        self.commit()?;
        for (&(at, _), floor) in floors.iter() {
            let directory = self.store.dirty().pinned.find(at).cloned();
            let Some(directory) = directory.filter(|directory| directory.links() > 0) else {
                continue;
            };
            let raise = |protector: ProtectorRef| protector.raise(self, &directory, floor);
            match binder(&directory).map_or(Ok(()), raise) {
                // The next look-up of the file notes it again.
                Err(_) if !self.has_failed() => {}
                result => result?,
            }
        }
        Ok(true)
    }

    /// Commits and raises floors until none is left, or for `rounds` rounds.
    pub fn settle(&self, rounds: usize) -> Result {
        for _ in 0..rounds {
            if !self.is_secure() || !self.is_writable() {
                break;
            }
            if self.has_changes() {
                self.commit()?;
            }
            if !self.raise_floors()? {
                break;
            }
        }
        Ok(())
    }

    fn part_of<'a>(&'a self, txn: &'a Txn<'_>, owner: &'a NodeRef) -> ProtectedTxn<'a> {
        ProtectedTxn {
            tree: self,
            owner,
            txn: txn.nested(),
        }
    }
}
