// SPDX-License-Identifier: GPL-2.0

//! Telling whether a drive still has the same disc, and nobody else has changed it.
//!
//! The sectors that are read first are those by which a volume is recognised. They hold its
//! identifiers and its integrity descriptor, which any writer changes. On a disc that is recorded
//! in order, a writer moves the next writable address instead.

use super::{Drive, Method, Outcome, Profile, Sense, Status, SECTOR_LEN};
use crate::env::{self, Vec};
use crate::format::bytes::clamp_u32;
use core::ops::Range;

/// Opening a volume reads some twenty sectors up to its integrity descriptor.
const MAX_WITNESSES: usize = 64;

/// A part of a sector whose content is known.
pub(super) struct Witness {
    pub(super) sector: u32,
    bytes: Range<usize>,
    flushed: u32,
    /// The hash once the last write is recorded.
    written: u32,
}

impl Witness {
    /// `bytes` were found from byte `skip` of `sector`. Only that sector counts.
    pub(super) fn new(sector: u32, skip: usize, bytes: &[u8]) -> Self {
        let bytes = bytes
            .get(..SECTOR_LEN.saturating_sub(skip))
            .unwrap_or(bytes);
        let hash = env::hash_name(bytes);
        Self {
            sector,
            bytes: skip..skip.saturating_add(bytes.len()),
            flushed: hash,
            written: hash,
        }
    }

    /// Whether the disc in `drive` has that content. `None` if the sector cannot be read.
    pub(super) fn is_in(&self, drive: &Drive) -> Outcome<Option<bool>> {
        let mut found = Vec::filled(SECTOR_LEN, 0).map_err(|_| Sense::NO_ANSWER)?;
        match drive.read(self.sector, &mut found, true) {
            Ok(()) => Ok(Some(
                [self.flushed, self.written].contains(&self.hash(&found)),
            )),
            Err(sense) if sense.is_blank() => Ok(Some(false)),
            Err(sense) if sense.is_about_disc() => Ok(None),
            Err(sense) => Err(sense),
        }
    }

    fn hash(&self, sector: &[u8]) -> u32 {
        env::hash_name(sector.get(self.bytes.clone()).unwrap_or(&[]))
    }
}

/// How far a disc may be recorded.
#[derive(Clone, Copy)]
enum End {
    /// That says nothing about it.
    Any,
    /// It takes no more.
    Closed,
    /// Its next writable address lies from `least` to `most`. A flush adds `link` sectors.
    Open { least: u32, most: u32, link: u32 },
}

/// What is known of a disc.
pub(super) struct Identity {
    profile: Profile,
    end: End,
    witnesses: Vec<Witness>,
    /// The last sector that has been appended and flushed.
    newest: Option<Witness>,
}

impl Identity {
    pub(super) fn new(status: &Status) -> Self {
        let end = match (status.method, status.last_track.next) {
            (Ok(Method::Sequential { link }), Some(next)) => End::Open {
                least: next,
                most: next,
                link,
            },
            (Err(_), None) => End::Closed,
            _ => End::Any,
        };
        Self {
            profile: status.profile,
            end,
            witnesses: Vec::new(),
            newest: None,
        }
    }

    /// Adds what has been read. Returns whether more is wanted.
    pub(super) fn add(&mut self, new: Witness) -> bool {
        match self.witnesses.iter_mut().find(|it| it.sector == new.sector) {
            Some(old) if old.bytes.len() < new.bytes.len() => *old = new,
            Some(_) => {}
            // Without the memory, the others must do.
            None => _ = self.witnesses.push(new),
        }
        self.witnesses.len() < MAX_WITNESSES
    }

    pub(super) fn note_write(&mut self, first: u32, bytes: &[u8]) {
        for witness in self.witnesses.iter_mut() {
            let index = witness.sector.checked_sub(first);
            if let Some(new) = index.and_then(|at| bytes.chunks(SECTOR_LEN).nth(at as usize)) {
                witness.written = witness.hash(new);
            }
        }
        if let End::Open { most, link, .. } = &mut self.end {
            let end = first.saturating_add(clamp_u32(bytes.len() / SECTOR_LEN));
            *most = end.saturating_add(*link).max(*most);
        }
    }

    /// `last` is the end of what the flush has recorded.
    pub(super) fn note_flush(&mut self, last: Option<Witness>) {
        if let (End::Open { least, .. }, Some(last)) = (&mut self.end, last) {
            *least = last.sector.saturating_add(1);
            self.newest = Some(last);
        }
        for witness in self.witnesses.iter_mut() {
            witness.flushed = witness.written;
        }
    }

    /// For a command that moves the end by a distance that only the drive knows.
    pub(super) fn forget_end(&mut self) {
        self.end = End::Any;
    }

    /// Whether this is the disc in `drive`.
    pub(super) fn is_in(&self, drive: &Drive) -> Outcome<bool> {
        let Some(status) = drive.status()? else {
            return Ok(false);
        };
        let track = status.last_track;
        let has_end = match self.end {
            End::Any => true,
            End::Closed => track.next.is_none(),
            End::Open { least, most, .. } => match track.next {
                Some(next) => (least..=most).contains(&next),
                None => track.end <= most && !status.info.is_finalised,
            },
        };
        if status.profile != self.profile || !has_end {
            return Ok(false);
        }
        let mut unreadable = 0usize;
        for witness in self.witnesses.iter().chain(&self.newest) {
            match witness.is_in(drive)? {
                Some(true) => {}
                Some(false) => return Ok(false),
                None => unreadable = unreadable.saturating_add(1),
            }
        }
        // A scratch must not end the mount, and an unreadable disc proves nothing.
        if unreadable > self.witnesses.len() / 2 {
            return Err(Sense::UNREADABLE);
        }
        Ok(true)
    }
}
