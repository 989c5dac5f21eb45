// SPDX-License-Identifier: GPL-2.0

//! Listing and searching directories (6.8).

use super::case::{Case, Clashes};
use super::layout::{RecordHead, SECTOR};
use super::names::is_legal;
use super::node::{Body, Node};
use super::recent::Listing;
use super::records::{Record, Records};
use super::rock_ridge::{posix_kind, Entry};
use super::Iso;
use crate::common::name_index::NameIndex;
use crate::common::stat::{Kind, Listed};
use crate::env::atomic::{AtomicU32, Ordering::Relaxed};
use crate::env::{Arc, Rank, RwLock, Vec};
use crate::format::address::DeviceOffset;
use crate::format::bytes::clamp_u32;
use crate::format::error::{Damage, Error, Result, Tolerate};
use crate::format::name::Name;
use core::ops::Range;

const READ_AHEAD: u64 = 256 << 10;
/// Spellings of one name that are indexed. Without a limit they would make indexing quadratic.
const MAX_SPELLINGS: usize = 256;
/// Unreadable sectors that indexing steps over: two ECC blocks of any disc.
const MAX_UNREAD: u32 = 64;

pub(super) struct Directory {
    pub start: DeviceOffset,
    pub end: DeviceOffset,
    /// The position after the last record, once a listing has got there.
    records_end: AtomicU32,
    pub index: RwLock<Option<Index>>,
    pub clashes: RwLock<Option<Arc<Clashes>>>,
}

/// The positions of a directory's names, under their folded form.
pub(super) struct Index {
    names: NameIndex,
    /// The damage at which indexing stopped. Names before it can still be opened.
    damage: Option<Damage>,
    /// Why a sector was left out. Such an index answers only for the names that it has.
    unread: Option<Error>,
}

impl Directory {
    pub fn new(start: DeviceOffset, len: u32) -> Result<Self> {
        Ok(Self {
            start,
            end: start.plus(len),
            records_end: AtomicU32::new(len),
            index: RwLock::new(Rank::Node, None)?,
            clashes: RwLock::new(Rank::Leaf, None)?,
        })
    }

    fn of(node: &Node) -> Result<&Self> {
        match &node.body {
            Body::Directory(directory) => Ok(directory),
            _ => Err(Error::Invalid("not a directory")),
        }
    }
}

/// What a record stands for.
#[derive(Clone, Copy)]
pub(super) struct Target {
    /// The record that is its inode.
    at: DeviceOffset,
    kind: Kind,
}

impl Iso {
    /// Gives `emit` each name from `position` on, without "." and "..", until it returns false.
    /// No lock is held meanwhile.
    pub fn list(
        &self,
        directory: &Node,
        position: u64,
        emit: &mut dyn FnMut(Listed<'_>) -> bool,
    ) -> Result {
        let directory = Directory::of(directory)?;
        // Every listing ends with a call that finds nothing more.
        if position >= directory.records_end.load(Relaxed).into() {
            return Ok(());
        }
        let listing = (position == 0).then(|| self.recent.start(directory.start));
        let mut listing = listing.flatten();
        let walked = self.walk(directory, position, listing.as_mut(), emit);
        if let Some(listing) = listing {
            self.recent.keep(listing);
        }
        walked
    }

    /// Like [`Self::list`], and adds to `listing` what it has room for.
    fn walk(
        &self,
        directory: &Directory,
        position: u64,
        mut listing: Option<&mut Listing>,
        emit: &mut dyn FnMut(Listed<'_>) -> bool,
    ) -> Result {
        let Directory { start, end, .. } = *directory;
        let clashes = self.clashes(directory)?;
        let mut records = Records::scan(self, self.resume(start..end, start.plus(position))?, end)?;
        // A listing that resumes has asked for its current stretch before.
        let stretch = position.div_ceil(READ_AHEAD).saturating_mul(READ_AHEAD);
        let mut fetched = start.plus(stretch);
        let mut name = Name::default();
        loop {
            if (fetched..end).contains(&records.position()) {
                let len = end.since(fetched).min(READ_AHEAD);
                self.device.prefetch(fetched, len);
                fetched = fetched.plus(len);
            }
            let border = records.position().since(start);
            // A length that is too long runs into the next directory.
            let is_own = |record: &Record<'_>| !record.is_self() || record.at == start;
            let Some(record) = records.next()?.filter(is_own) else {
                directory.records_end.store(clamp_u32(border), Relaxed);
                return Ok(());
            };
            let position = record.at.since(start);
            let target = self.resolve(&record, clashes.as_deref(), &mut name)?;
            if let Some(target) = target {
                let is_regular = target.kind == Kind::Regular;
                let open = || is_regular.then(|| self.simple_node(&record))?;
                listing.take_if(|listing| listing.push((record.at, &name, target), open).is_err());
            }
            let mut continued = record.head.has(RecordHead::CONTINUED);
            while continued {
                let section = records.next()?;
                continued = section.is_some_and(|next| next.head.has(RecordHead::CONTINUED));
            }
            let Some(target) = target else { continue };
            let listed = Listed {
                name: &name,
                inode: target.at.0,
                kind: Some(target.kind),
                position,
                next: records.position().since(start),
            };
            if !emit(listed) {
                return Ok(());
            }
        }
    }

    /// The inode number of `name`. The exact spelling comes before any that `check=` allows.
    /// If it is found under another, that is left in `spelling`.
    pub fn lookup(&self, node: &Node, name: &[u8], spelling: &mut Vec<u8>) -> Result<Option<u64>> {
        let directory = Directory::of(node)?;
        let found = match self.recent.find(directory.start, name) {
            None => self.find_by_index(directory, name, spelling)?,
            kept => kept,
        };
        let Some(target) = found else { return Ok(None) };
        match target.kind {
            Kind::Directory => self.check_child(directory.start, target.at)?,
            _ => self.recent.want(),
        }
        Ok(Some(target.at.0))
    }

    /// The inode number of the directory that holds `directory`. The root holds itself.
    pub fn parent(&self, directory: &Node) -> Result<u64> {
        Ok(self.parent_of(Directory::of(directory)?.start)?.0)
    }

    /// Where to search for the first record of `directory` at or after `wanted`, which a caller
    /// of `lseek` may have made up.
    #[inline(never)]
    fn resume(&self, directory: Range<DeviceOffset>, wanted: DeviceOffset) -> Result<DeviceOffset> {
        // The first border of a record, from `wanted` on.
        let walk = |from: DeviceOffset| {
            let mut records = Records::scan(self, from, directory.end)?;
            while records.position() < wanted {
                match records.next()? {
                    Some(record) if record.at >= wanted => return Ok(record.at),
                    Some(_) => {}
                    None => return Ok(directory.end),
                }
            }
            Ok(records.position())
        };
        if wanted >= directory.end || wanted == directory.start {
            return Ok(wanted);
        }
        // A sector starts with a record (6.8.1.1), except on discs that break the rule.
        match walk(DeviceOffset(wanted.0 & !(SECTOR - 1)).max(directory.start)) {
            Ok(border) if border == wanted => Ok(border),
            Ok(_) | Err(Error::Damaged { .. }) => walk(directory.start),
            Err(error) => Err(error),
        }
    }

    /// Sets `name` to the name of `record` and returns its target, unless it is not shown.
    #[inline(always)]
    fn resolve(
        &self,
        record: &Record<'_>,
        clashes: Option<&Clashes>,
        name: &mut Name,
    ) -> Result<Option<Target>> {
        let head = &record.head;
        if record.is_self()
            || record.is_parent()
            || head.has(RecordHead::HIDDEN) && self.options.hide
            || head.has(RecordHead::ASSOCIATED) && !self.options.showassoc
        {
            return Ok(None);
        }
        let is_directory = head.has(RecordHead::DIRECTORY);
        let mut block = is_directory.then(|| head.data_block());
        let mut kind = Kind::Regular;
        let mut relocated = false;
        let mut fits = true;
        name.truncate(0);
        let walked = self.rock_ridge(record, |entry| {
            match entry {
                Entry::Name(part) => fits &= name.push(part).is_ok(),
                Entry::Posix(body) => kind = Self::file_kind(posix_kind(body)),
                Entry::Child(child) => block = Some(child.into()),
                Entry::Relocated => relocated = true,
                _ => {}
            }
            Ok(())
        });
        match walked {
            // The damage is reported when the file is opened; its neighbours stay in reach.
            Err(Error::Damaged { .. } | Error::PastEnd(_)) => fits = false,
            other => other?,
        }
        if !fits || !is_legal(name) {
            let case = clashes.map_or(Ok(Case::Lower), |clashes| clashes.case_of(record))?;
            self.identifier_name(record, case, name)?;
        }
        Ok((!relocated).then(|| Target {
            at: block.map_or(record.at, |block| self.offset_of(block)),
            kind: block.map_or(kind, |_| Kind::Directory),
        }))
    }

    fn find_by_index(
        &self,
        directory: &Directory,
        name: &[u8],
        spelling: &mut Vec<u8>,
    ) -> Result<Option<Target>> {
        if let Some(index) = &*directory.index.read() {
            match self.search(directory, index, name, spelling) {
                Err(_) if index.unread.is_some() => {}
                result => return result,
            }
        }
        let mut slot = directory.index.write();
        let index = match slot.take().filter(|index| index.unread.is_none()) {
            Some(index) => index,
            None => self.build_index(directory)?,
        };
        self.search(directory, slot.insert(index), name, spelling)
    }

    #[inline(never)]
    fn build_index(&self, directory: &Directory) -> Result<Index> {
        let mut index = Index {
            names: NameIndex::default(),
            damage: None,
            unread: None,
        };
        let mut position = 0;
        for _ in 0..=MAX_UNREAD {
            match self.index_from(directory, &mut position, &mut index.names) {
                Err(error) if error.is_unread() => {
                    index.unread.get_or_insert(error);
                    position = position.saturating_add(1).next_multiple_of(SECTOR);
                }
                result => {
                    index.damage = result.split_damage()?.err();
                    break;
                }
            }
        }
        Ok(index)
    }

    /// Adds the names from `position` on, and leaves it after the last of them.
    fn index_from(
        &self,
        directory: &Directory,
        position: &mut u64,
        names: &mut NameIndex,
    ) -> Result {
        let mut inserted = Ok(());
        let listed = self.walk(directory, *position, None, &mut |listed| {
            *position = listed.next;
            let position = clamp_u32(listed.position);
            let insert = |key: &[u8]| {
                if names.insert_if_new(key, position)?
                    || names.candidates(key).nth(MAX_SPELLINGS).is_some()
                {
                    return Ok(());
                }
                names.insert(key, position)
            };
            inserted = self
                .with_folded(listed.name, insert)
                .and_then(|inserted| inserted);
            inserted.is_ok()
        });
        inserted.and(listed)
    }

    #[inline(never)]
    fn search(
        &self,
        directory: &Directory,
        index: &Index,
        wanted: &[u8],
        spelling: &mut Vec<u8>,
    ) -> Result<Option<Target>> {
        let clashes = self.clashes(directory)?;
        let mut name = Name::default();
        // Among equals, the first in the directory wins.
        let mut best: Option<((bool, u32), Target)> = None;
        for position in self.with_folded(wanted, |key| index.names.candidates(key))? {
            let mut records = Records::at(self, directory.start.plus(position));
            let record = records.expect("it has vanished")?;
            let Some(target) = self.resolve(&record, clashes.as_deref(), &mut name)? else {
                continue;
            };
            let exact = *name == *wanted;
            let rank = (!exact, position);
            if (exact || *self.fold(&name)? == *self.fold(wanted)?)
                && best.is_none_or(|(best, _)| rank < best)
            {
                best = Some((rank, target));
                *spelling = if exact {
                    Vec::new()
                } else {
                    Vec::from_slice(&name)?
                };
            }
        }
        match (best, index.unread, index.damage) {
            // The exact spelling may be in the sector that is missing.
            (None | Some(((true, _), _)), Some(error), _) => Err(error),
            (None, _, Some(damage)) => Err(Error::Damaged(damage)),
            _ => Ok(best.map(|(_, target)| target)),
        }
    }
}
