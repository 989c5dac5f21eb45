// SPDX-License-Identifier: GPL-2.0

//! Identifiers that differ only in case.
//!
//! ECMA-119 allows only capitals (7.4.1), and names are shown in lower case. Mastering programs can
//! be told to keep the case, and then the names that would clash are shown as they are recorded.

use super::directory::Directory;
use super::layout::RecordHead;
use super::options::NameMap;
use super::records::{Record, Records};
use super::Iso;
use crate::common::name_index::NameIndex;
use crate::env::{Arc, Map};
use crate::format::address::DeviceOffset;
use crate::format::bytes::clamp_u32;
use crate::format::error::{Error, Result};
use crate::format::name::Name;

/// The records of one directory that keep their case.
#[derive(Default)]
pub(super) struct Clashes {
    records: Map<DeviceOffset, ()>,
    /// Where the search had to stop, and why.
    unread: Option<(DeviceOffset, Error)>,
}

/// How a letter of an identifier is shown.
#[derive(Clone, Copy)]
pub(super) enum Case {
    Lower,
    Recorded,
}

impl Clashes {
    pub(super) fn case_of(&self, record: &Record<'_>) -> Result<Case> {
        match self.unread {
            Some((from, error)) if record.at >= from && has_lower_case(record) => Err(error),
            _ if self.records.get(&record.at).is_some() => Ok(Case::Recorded),
            _ => Ok(Case::Lower),
        }
    }
}

fn has_lower_case(record: &Record<'_>) -> bool {
    record.identifier.iter().any(u8::is_ascii_lowercase)
}

impl Iso {
    /// The clashes in `directory`, unless the hierarchy's names keep their case anyway.
    #[inline(always)]
    pub(super) fn clashes(&self, directory: &Directory) -> Result<Option<Arc<Clashes>>> {
        if self.joliet || self.uses_rock_ridge() || self.map == NameMap::Off {
            return Ok(None);
        }
        if let Some(known) = &*directory.clashes.read() {
            return Ok(Some(known.clone()));
        }
        let clashes = Arc::new(self.find_clashes(directory)?)?;
        if clashes.unread.is_none() {
            *directory.clashes.write() = Some(clashes.clone());
        }
        Ok(Some(clashes))
    }

    #[inline(never)]
    fn find_clashes(&self, directory: &Directory) -> Result<Clashes> {
        let mut is_mixed = false;
        let mut unread = self.each_record(directory, &mut |record| {
            is_mixed |= has_lower_case(record);
            Ok(())
        })?;
        let mut records = Map::default();
        if is_mixed {
            let mut firsts = NameIndex::default();
            unread = self.each_record(directory, &mut |record| match self.first_like(
                directory,
                record,
                &mut firsts,
            )? {
                Some(first) => records.insert(first, ()).and(records.insert(record.at, ())),
                None => Ok(()),
            })?;
        }
        Ok(Clashes { records, unread })
    }

    /// The earlier record with the name of `record`. If there is none, it goes into `firsts`.
    #[inline(never)]
    fn first_like(
        &self,
        directory: &Directory,
        record: &Record<'_>,
        firsts: &mut NameIndex,
    ) -> Result<Option<DeviceOffset>> {
        let mut name = Name::default();
        let mut other = Name::default();
        self.identifier_name(record, Case::Lower, &mut name)?;
        for position in firsts.candidates(&name) {
            let mut records = Records::at(self, directory.start.plus(position));
            let first = records.expect("it has vanished")?;
            self.identifier_name(&first, Case::Lower, &mut other)?;
            if *other == *name {
                return Ok(Some(first.at));
            }
        }
        firsts.insert(&name, clamp_u32(record.at.since(directory.start)))?;
        Ok(None)
    }

    /// Visits the first record of each file that is not an associated one, up to any fault.
    /// Returns where it stopped, if that was at something unread.
    fn each_record(
        &self,
        directory: &Directory,
        visit: &mut dyn FnMut(&Record<'_>) -> Result,
    ) -> Result<Option<(DeviceOffset, Error)>> {
        let mut records = Records::scan(self, directory.start, directory.end)?;
        let mut is_continued = false;
        loop {
            let position = records.position();
            let record = match records.next() {
                Ok(Some(record)) => record,
                Ok(None) | Err(Error::Damaged(_)) => return Ok(None),
                Err(error) if error.is_unread() => return Ok(Some((position, error))),
                Err(error) => return Err(error),
            };
            let is_first =
                !core::mem::replace(&mut is_continued, record.head.has(RecordHead::CONTINUED));
            let is_own = record.is_self() || record.is_parent();
            if is_first && !is_own && !record.head.has(RecordHead::ASSOCIATED) {
                visit(&record)?;
            }
        }
    }
}
