// SPDX-License-Identifier: GPL-2.0

//! The index of a directory, and changes to its identifiers.
//!
//! An identifier never moves and never changes its length, so the positions of a listing stay
//! valid. A deleted one is reused by a name that fits it.

use super::lookup::{self, Found, MAX_DIRECTORY_SIZE};
use super::scanner::Gap;
use crate::common::name_index::NameIndex;
use crate::env::atomic::{AtomicBool, Ordering};
use crate::env::{self, Boxed, Map, Vec};
use crate::format::allocation::LongAd;
use crate::format::bytes::{self, clamp_u32};
use crate::format::entity::Revision;
use crate::format::error::{Damage, Error, Result, Structure};
use crate::format::identifier::characteristic::{DELETED, PARENT};
use crate::format::identifier::Identifier;
use crate::format::name::{compress_new_into, Name};
use crate::format::tag::id;
use crate::tree::node::content::{chunk_start, CHUNK};
use crate::tree::node::{reservation, Edit, Node, NodeRef, NodeState, NodeStore};
use crate::tree::policy;
use crate::volume::space::Claim;
use crate::volume::Volume;
use core::ops::Range;
use zerocopy::IntoBytes;

/// Where an identifier has the flag that says it is deleted.
const FLAG_OFFSET: u64 = core::mem::offset_of!(Identifier, characteristics) as u64;

/// Longer deleted identifiers are not reused.
const LONGEST_SLOT: usize = 384;

#[derive(Default)]
struct ChunkIndex {
    /// The first identifier that starts in the chunk.
    first: Option<u32>,
    /// Whether its last identifier has its fixed part partly in the next chunk.
    spills: bool,
    prefetched: AtomicBool,
}

#[derive(Default)]
pub struct Directory {
    pub names: NameIndex,
    /// The marks of names whose translation was taken, by position.
    pub aliases: Map<u32, u64>,
    pub parent: Option<Found>,
    /// The first damage met. A damaged directory is not changed.
    pub damage: Option<Damage>,
    /// What could not be read. Each use of the index tries it again.
    pub gaps: Vec<Gap>,
    /// Whether it has bytes that are no identifier's. Such a directory is not changed.
    pub is_padded: bool,
    /// Whether `names` includes deleted ones.
    pub has_deleted: bool,
    /// Whether each name is known to lead to a directory or a regular file.
    pub has_plain_members: bool,
    chunks: Vec<ChunkIndex>,
    /// The positions of deleted identifiers, by a quarter of their length.
    slots: Vec<Vec<u32>>,
    listed: AtomicBool,
}

/// The place that has been made ready for a new name.
pub struct Vacancy {
    position: u32,
    len: usize,
    reused: bool,
}

/// How a name is deleted.
#[derive(Clone, Copy)]
pub enum Deletion {
    /// In a copy of its chunk, like every other change.
    Copy,
    /// By overwriting one block, which is as safe. Of an identifier that spans two, only the tag and
    /// the flag change. This is for a volume that another system has filled to the last block.
    InPlace,
}

impl Directory {
    #[inline(never)]
    pub fn new(has_deleted: bool) -> Result<Boxed<Self>> {
        env::boxed(Self {
            has_deleted,
            ..Self::default()
        })
    }

    /// Takes note of the next identifier of the directory, apart from its name.
    #[inline]
    pub fn note(&mut self, found: Found) -> Result {
        let position = u64::from(found.position);
        while self.chunk(position).is_none() {
            self.chunks.push(ChunkIndex::default())?;
        }
        if let Some(chunk) = self.chunks.get_mut((position / CHUNK) as usize) {
            chunk.first.get_or_insert(found.position);
            chunk.spills = (position % CHUNK).saturating_add(Identifier::SIZE as u64) > CHUNK;
        }
        if found.fid.has(DELETED) {
            self.add_slot(found)?;
        } else if found.fid.has(PARENT) {
            self.parent.get_or_insert(found);
        }
        Ok(())
    }

    /// Fails if the directory may have names that the index lacks.
    pub fn check_whole(&self) -> Result {
        let unread = self.gaps.first().map(|gap| gap.error);
        unread
            .or(self.damage.map(Error::Damaged))
            .map_or(Ok(()), Err)
    }

    pub fn first_in_chunk(&self, offset: u64) -> Option<u64> {
        self.chunk(offset)?.first.map(u64::from)
    }

    pub fn mark_listed(&self) {
        self.listed.store(true, Ordering::Relaxed);
    }

    /// True once for each chunk, after the directory has been listed.
    pub fn take_prefetch_turn(&self, position: u32) -> bool {
        let is_first = |chunk: &ChunkIndex| !chunk.prefetched.swap(true, Ordering::Relaxed);
        self.listed.load(Ordering::Relaxed) && self.chunk(position.into()).is_some_and(is_first)
    }

    fn chunk(&self, offset: u64) -> Option<&ChunkIndex> {
        self.chunks.get((offset / CHUNK) as usize)
    }

    fn add_slot(&mut self, found: Found) -> Result {
        let len = found.fid.total_len();
        while len <= LONGEST_SLOT && self.slots.len() <= len / 4 {
            self.slots.push(Vec::new())?;
        }
        self.slots
            .get_mut(len / 4)
            .map_or(Ok(()), |slots| slots.push(found.position))
    }

    /// The position and the length of the shortest slot that fits a name of `name_len` bytes.
    fn slot_for(&self, name_len: usize) -> Option<(u32, usize)> {
        let lens = (0..).step_by(4).zip(self.slots.iter());
        let mut fitting = lens.filter(|&(len, _)| Identifier::can_fill(name_len, len));
        fitting.find_map(|(len, slots)| Some((*slots.last()?, len)))
    }
}

const NOT_INDEXED: Error = Error::Invalid("the directory is not indexed");

impl NodeState {
    pub fn directory(&self) -> Result<&Directory> {
        self.content()?.directory.as_deref().ok_or(NOT_INDEXED)
    }

    fn directory_mut(&mut self) -> Result<&mut Directory> {
        self.content_mut()?
            .directory
            .as_deref_mut()
            .ok_or(NOT_INDEXED)
    }
}

/// Starts a change to a directory. Its index stays until the next commit.
pub fn edit<'a>(store: &'a NodeStore, node: &'a NodeRef) -> Result<Edit<'a>> {
    let mut edit = store.edit(node)?;
    lookup::index(store, &mut edit)?;
    let index = edit.directory()?;
    index.check_whole()?;
    if index.is_padded {
        return Err(Error::ReadOnly(
            "the directory is longer than its names; run fsck",
        ));
    }
    Ok(edit)
}

/// Gives the identifiers of a staged chunk the locations of the blocks they are going to.
pub fn relocate_identifiers(volume: &Volume, state: &mut NodeState, chunk: u64) -> Result {
    let end = state.size().min(chunk.saturating_add(CHUNK));
    let mut position = state.directory()?.first_in_chunk(chunk).unwrap_or(end);
    while position < end {
        let mut fid = Identifier::default();
        state.read_content(volume, position, fid.as_mut_bytes(), false)?;
        let block = volume.block_size().file_block(position);
        let extent = state.content()?.extents.from(block);
        let location = extent.map_or(state.entry_at(), |extent| extent.at).block.0;
        if fid.tag.location.get() != location {
            state.write_staged(position, fid.tag.relocated(location).as_bytes())?;
        }
        position = position.saturating_add(fid.total_len() as u64);
    }
    Ok(())
}

impl Edit<'_> {
    /// The identifier of `name`, hidden or not.
    pub fn find(&self, name: &[u8]) -> Result<Option<Found>> {
        lookup::find(self.store, self, self.directory()?, name)
    }

    /// The identifier of `name`, which must lead to `node`.
    pub fn find_leading_to(&self, name: &[u8], node: &Node) -> Result<Found> {
        let found = self.find(name)?.ok_or(Error::NotFound)?;
        if found.target() == node.address() {
            Ok(found)
        } else {
            Err(self.damaged(Structure::Directory, "it changed while it was mounted"))
        }
    }

    /// Does all that can fail about adding `name`, with `claim` on the blocks that this takes.
    pub fn prepare_name(&mut self, name: &[u8], claim: Claim) -> Result<Vacancy> {
        if self.find(name)?.is_some() {
            return Err(Error::Exists);
        }
        self.prepare_recorded(name, claim)
    }

    #[inline(never)]
    fn prepare_recorded(&mut self, name: &[u8], claim: Claim) -> Result<Vacancy> {
        let mut recorded = Name::default();
        compress_new_into(name, self.store.charset(), &mut recorded)?;
        self.prepare(&recorded, claim)
    }

    /// Does all that can fail about changing the identifier `found`.
    pub fn prepare_change(&mut self, found: &Found) -> Result {
        let range = self.range_to_stage(found.position, found.fid.total_len())?;
        self.reserve_staging(range.clone(), self.size(), Claim::Copy)?;
        self.stage(range.start, range.end)
    }

    /// The same, for a change that cannot be refused any more.
    pub fn stage_change(&mut self, found: &Found) -> Result {
        let range = self.range_to_stage(found.position, found.fid.total_len())?;
        self.stage(range.start, range.end)
    }

    /// Does all that can fail about deleting the identifier `found`.
    pub fn prepare_deletion(&mut self, found: &Found) -> Result<Deletion> {
        let size = self.store.volume().block_size();
        let flag = u64::from(found.position).saturating_add(FLAG_OFFSET);
        let can_overwrite = size.file_block(flag) == size.file_block(found.position.into())
            && (!self.layout_changed() || self.content()?.deletes_in_place)
            && !self.is_embedded()
            && reservation::reuses_blocks(self.store.volume())
            && self.is_unprotected();
        match self.prepare_change(found) {
            Err(Error::NoSpace) if can_overwrite => {
                let staged = self.stage_change(found);
                self.content_mut()?.deletes_in_place = self.layout_changed();
                staged.map(|()| Deletion::InPlace)
            }
            result => result.map(|()| Deletion::Copy),
        }
    }

    /// Records `fid` as the new `name`, in the place that was prepared for it.
    pub fn add_name(&mut self, vacancy: &Vacancy, name: &[u8], fid: Identifier) -> Result {
        self.directory_mut()?.has_plain_members = false;
        self.add_plain_name(vacancy, name, fid)
    }

    /// The same, for a directory or a regular file.
    pub fn add_plain_name(&mut self, vacancy: &Vacancy, name: &[u8], fid: Identifier) -> Result {
        self.fill(vacancy, Some(name), fid)?;
        self.directory_mut()?.names.insert(name, vacancy.position)
    }

    /// Starts an empty directory with the identifier of its parent.
    pub fn add_parent(&mut self, characteristics: u8, parent: LongAd) -> Result {
        let vacancy = self.prepare(&[], Claim::Growth)?;
        self.directory_mut()?.has_plain_members = true;
        self.fill(
            &vacancy,
            None,
            Identifier::new(characteristics | PARENT, parent),
        )
    }

    /// Points the identifier `found` at `icb`, with `characteristics`.
    pub fn repoint(&mut self, found: &Found, characteristics: u8, icb: LongAd) -> Result {
        let fid = Identifier {
            characteristics,
            icb,
            ..found.fid
        };
        self.directory_mut()?.has_plain_members &= fid.has(DELETED | PARENT);
        self.rewrite(found, fid, Deletion::Copy)
    }

    fn rewrite(&mut self, found: &Found, fid: Identifier, how: Deletion) -> Result {
        self.stage_change(found)?;
        let mut record = Vec::filled(fid.total_len(), 0)?;
        self.read_content(
            self.store.volume(),
            found.position.into(),
            &mut record,
            false,
        )?;
        bytes::store(&mut record, 0, &fid)?;
        let revision = self.store.volume().revision();
        // A name that can be undeleted must stay, and UDF 2.00 has no mark that leaves it.
        let needs_name = fid.icb.address().is_some() && revision == Revision::V2_00;
        if fid.has(DELETED) && !needs_name && matches!(how, Deletion::Copy) {
            Identifier::mark_name_deleted(&mut record, found.position, revision)?;
        }
        self.store
            .volume()
            .stamp()
            .write_tag(&mut record, id::FILE_IDENTIFIER, 0)?;
        self.write(found.position.into(), &record)?;
        if fid.has(PARENT) {
            self.directory_mut()?.parent = Some(Found { fid, ..*found });
        }
        Ok(())
    }

    /// Points the parent identifier at `parent`.
    pub fn set_parent(&mut self, parent: LongAd) -> Result {
        let found = self.parent_identifier()?;
        self.repoint(&found, found.fid.characteristics, parent)
    }

    pub fn parent_identifier(&self) -> Result<Found> {
        let missing = self.damaged(Structure::Directory, "it has no parent identifier");
        self.directory()?.parent.ok_or(missing)
    }

    /// Deletes the identifier `found` of `name`.
    pub fn remove_name(&mut self, found: &Found, name: &[u8]) -> Result {
        let keep = self.store.has_policy(policy::KEEP_DELETED_ICB);
        self.mark_deleted(found)?;
        let index = self.forget_name(found, name)?;
        match index.parent {
            Some(parent) if index.names.names() == 0 && parent.position == 0 && !keep => {
                self.empty(parent)
            }
            _ => Ok(()),
        }
    }

    /// Like [`Self::remove_name`], as [`Deletion::InPlace`].
    pub fn remove_name_in_place(&mut self, found: &Found, name: &[u8]) -> Result {
        let size = self.store.volume().block_size();
        let start = u64::from(found.position);
        let end = start.saturating_add(found.fid.total_len() as u64);
        if size.file_block(start).plus(1u32) == size.file_block_after(end) {
            self.mark_deleted(found)?;
        } else {
            let mut fid = found.fid;
            fid.characteristics |= DELETED;
            self.rewrite(found, fid, Deletion::InPlace)?;
        }
        self.content_mut()?.deletes_in_place = true;
        self.forget_name(found, name).map(drop)
    }

    fn mark_deleted(&mut self, found: &Found) -> Result {
        let icb = if self.store.has_policy(policy::KEEP_DELETED_ICB) {
            found.fid.icb
        } else {
            LongAd::default()
        };
        self.repoint(found, found.fid.characteristics | DELETED, icb)
    }

    /// UDF 2.00 allows no name twice, deleted or not (its 2.3.4.2), and the shortest identifiers
    /// have no room for its mark. So such a name takes back its own slot.
    fn prefer_own_slot(&mut self, recorded_name: &[u8]) -> Result {
        const SHORTEST: usize = Identifier::MIN_LEN / 4;
        let volume = self.store.volume();
        let mut name = [0; Identifier::MIN_LEN - Identifier::SIZE];
        if volume.revision() != Revision::V2_00 || recorded_name.len() != name.len() {
            return Ok(());
        }
        let slots = self
            .directory()?
            .slots
            .get(SHORTEST)
            .map_or(&[][..], |it| it);
        let mut own = None;
        // There are no more names of one byte.
        for (index, &position) in slots.iter().enumerate().rev().take(256) {
            let offset = u64::from(position).saturating_add(Identifier::SIZE as u64);
            self.read_content(volume, offset, &mut name, false)?;
            if name == recorded_name {
                own = Some(index);
                break;
            }
        }
        if let (Some(index), Some(slots)) = (own, self.directory_mut()?.slots.get_mut(SHORTEST)) {
            let last = slots.len().saturating_sub(1);
            slots.swap(index, last);
        }
        Ok(())
    }

    fn forget_name(&mut self, found: &Found, name: &[u8]) -> Result<&Directory> {
        let index = self.directory_mut()?;
        index.names.remove(name, found.position);
        index.aliases.remove(&found.position);
        // Without memory for the slot, it is only not reused.
        let _ = index.add_slot(*found);
        Ok(index)
    }

    /// Drops all the deleted identifiers of a directory that has no name left.
    fn empty(&mut self, parent: Found) -> Result {
        let index = Directory::new(false).and_then(|mut it| it.note(parent).map(|()| it));
        // Shrinking can wait for the next time.
        let Ok(index) = index.and_then(|index| self.prepare_change(&parent).map(|()| index)) else {
            return Ok(());
        };
        self.content_mut()?.directory = Some(index);
        self.cut(parent.fid.total_len() as u64)
    }

    fn prepare(&mut self, recorded_name: &[u8], claim: Claim) -> Result<Vacancy> {
        let size = self.store.volume().block_size();
        self.prefer_own_slot(recorded_name)?;
        let slot = self.directory()?.slot_for(recorded_name.len());
        let end = bytes::align4(self.size() as usize) as u64;
        let (position, len) = slot.unwrap_or((
            clamp_u32(end),
            Identifier::len_at(end, recorded_name.len(), size),
        ));
        let new_size = self
            .size()
            .max(u64::from(position).saturating_add(len as u64));
        if new_size > MAX_DIRECTORY_SIZE {
            return Err(Error::NoSpace);
        }
        let range = self.range_to_stage(position, len)?;
        self.reserve_staging(range.clone(), new_size, claim)?;
        self.stage(range.start, range.end)?;
        let index = self.directory_mut()?;
        index.names.reserve()?;
        index.chunks.reserve(1)?;
        Ok(Vacancy {
            position,
            len,
            reused: slot.is_some(),
        })
    }

    /// A parent's identifier has no `name`.
    #[inline(never)]
    fn fill(&mut self, vacancy: &Vacancy, name: Option<&[u8]>, fid: Identifier) -> Result {
        let mut buffer = [0; LONGEST_SLOT];
        let record = bytes::slice_mut(&mut buffer, 0, vacancy.len)?;
        let stamp = self.store.volume().stamp();
        let mut recorded = Name::default();
        if let Some(name) = name {
            compress_new_into(name, self.store.charset(), &mut recorded)?;
        }
        fid.encode(&recorded, stamp, 0, record)?;
        self.write(vacancy.position.into(), record)?;
        let fid = bytes::load(record, 0).unwrap_or(fid);
        let index = self.directory_mut()?;
        match index
            .slots
            .get_mut(vacancy.len / 4)
            .filter(|_| vacancy.reused)
        {
            Some(slots) => slots.pop().map(drop).ok_or(NOT_INDEXED),
            None => index.note(Found {
                position: vacancy.position,
                fid,
            }),
        }
    }

    /// The `len` bytes at `position`, and each later chunk that holds part of a tag which
    /// moving them will change.
    fn range_to_stage(&self, position: u32, len: usize) -> Result<Range<u64>> {
        let start = u64::from(position);
        let mut end = u64::from(position).saturating_add(len as u64);
        loop {
            let last = chunk_start(end.saturating_sub(1));
            let next = last.saturating_add(CHUNK);
            let spills = self
                .directory()?
                .chunk(last)
                .is_some_and(|chunk| chunk.spills);
            if !spills || self.content()?.is_staged(next) {
                return Ok(start..end);
            }
            end = next.saturating_add(1);
        }
    }
}
