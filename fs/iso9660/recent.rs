// SPDX-License-Identifier: GPL-2.0

//! The start of the directory that was listed last, kept for the look-ups that tend to follow.
//!
//! A record holds a file's attributes as well as its name, so `ls -l` would have each read three
//! times: for the listing, for the index and for the inode. A listing is kept only if a file has
//! been looked up since the last one that was, so a walk that only lists pays nothing.

use super::directory::Target;
use super::node::Node;
use crate::env::atomic::{AtomicBool, Ordering::Relaxed};
use crate::env::{Arc, Rank, RwLock, Vec};
use crate::format::address::DeviceOffset;
use crate::format::error::{Error, Result};
use core::ops::Range;

/// Few enough to search one by one.
const MAX_NAMES: usize = 256;
/// The room that a listing starts with: a usual directory's.
const USUAL_NAMES: usize = 64;

struct Kept {
    record: DeviceOffset,
    name: Range<usize>,
    target: Target,
    node: Option<Arc<Node>>,
}

/// The first names of a directory, in their order and without a gap.
#[derive(Default)]
pub(super) struct Listing {
    directory: DeviceOffset,
    /// A digest of each name, apart from the rest so that a search is quick.
    digests: Vec<u32>,
    names: Vec<u8>,
    kept: Vec<Kept>,
}

/// The volume's one [`Listing`].
pub(super) struct Recent {
    listing: RwLock<Listing>,
    is_wanted: AtomicBool,
}

/// Names that collide cost only a comparison, so it needs no key.
fn digest(name: &[u8]) -> u32 {
    let word = |bytes: Option<&[u8; 8]>| bytes.map_or(0, |bytes| u64::from_le_bytes(*bytes));
    let short = || name.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
    let ends = match name.first_chunk() {
        None => short(),
        first => word(first).rotate_left(29) ^ word(name.last_chunk()),
    };
    (ends >> 32) as u32 ^ ends as u32
}

impl Listing {
    /// Adds the next name. After a failure no other may be added.
    pub fn push(
        &mut self,
        (record, name, target): (DeviceOffset, &[u8], Target),
        open: impl FnOnce() -> Option<Arc<Node>>,
    ) -> Result {
        if self.kept.len() >= MAX_NAMES {
            return Err(Error::TooBig);
        }
        let start = self.names.len();
        self.names.extend_from_slice(name)?;
        self.digests.push(digest(name))?;
        self.kept.push(Kept {
            record,
            name: start..self.names.len(),
            target,
            node: open(),
        })
    }
}

impl Recent {
    pub fn new() -> Result<Self> {
        Ok(Self {
            listing: RwLock::new(Rank::Leaf, Listing::default())?,
            is_wanted: AtomicBool::new(false),
        })
    }

    /// An empty listing of `directory`, if one is likely to be used.
    pub fn start(&self, directory: DeviceOffset) -> Option<Listing> {
        self.is_wanted.swap(false, Relaxed).then_some(())?;
        let mut listing = Listing {
            directory,
            ..Listing::default()
        };
        listing.names.reserve(USUAL_NAMES * 32).ok()?;
        listing.digests.reserve(USUAL_NAMES).ok()?;
        listing.kept.reserve(USUAL_NAMES).ok()?;
        Some(listing)
    }

    /// Makes `listing` the recent one, unless that would mean waiting.
    pub fn keep(&self, mut listing: Listing) {
        // A listing without files cannot show whether they would have been used.
        if listing.kept.iter().all(|kept| kept.node.is_none()) {
            self.want();
        }
        if let Some(mut recent) = self.listing.try_write() {
            core::mem::swap(&mut *recent, &mut listing);
        }
    }

    /// What the first name of `directory` that is spelt like `name` leads to, if it is kept.
    pub fn find(&self, directory: DeviceOffset, name: &[u8]) -> Option<Target> {
        let listing = self.listing.read();
        if listing.directory != directory {
            return None;
        }
        let wanted = digest(name);
        let mut digests = listing.digests.iter();
        loop {
            digests.find(|&&digest| digest == wanted)?;
            let index = listing
                .digests
                .len()
                .checked_sub(digests.len())?
                .checked_sub(1)?;
            let kept = listing.kept.get(index)?;
            if listing.names.get(kept.name.clone()) == Some(name) {
                return Some(kept.target);
            }
        }
    }

    /// The file whose record is at `at`, if it is kept.
    pub fn node(&self, at: DeviceOffset) -> Option<Arc<Node>> {
        let listing = self.listing.read();
        let index = listing.kept.binary_search_by_key(&at, |kept| kept.record);
        listing.kept.get(index.ok()?)?.node.clone()
    }

    /// Takes note that a file other than a directory has been looked up.
    pub fn want(&self) {
        // Looking first keeps the cache line shared.
        if !self.is_wanted.load(Relaxed) {
            self.is_wanted.store(true, Relaxed);
        }
    }
}
