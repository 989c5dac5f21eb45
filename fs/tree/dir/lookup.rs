// SPDX-License-Identifier: GPL-2.0

//! Reading directories: their index, look-ups and listings.

use super::index::Directory;
use super::scanner::{Gap, Scanner, ONE_IDENTIFIER};
use crate::env::{self, Boxed, Vec};
use crate::format::address::Address;
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::{Error, IoError, Result, Structure};
use crate::format::file_set::NON_ALLOCATABLE_FILES;
use crate::format::identifier::characteristic::{DELETED, HIDDEN, PARENT};
use crate::format::identifier::Identifier;
use crate::format::name::{Name, Units};
use crate::tree::node::content::{chunk_start, CHUNK, FEWEST_SCATTERED};
use crate::tree::node::{file_versions, Node, NodeState, NodeStore, View};
use crate::tree::policy;
use crate::volume::departure::Departure;
use core::cmp::Reverse;

/// The largest directory: positions fit in 31 bits.
pub const MAX_DIRECTORY_SIZE: u64 = (1 << 31) - 8192;

/// How much of a directory is read ahead while it is indexed.
const READ_AHEAD: u64 = 1 << 20;

/// The bytes of a directory that are listed under one hold of its lock.
const BATCH: usize = 4096;

/// Entries this close are read together, with whatever lies between them.
const PREFETCH_GAP_BYTES: u64 = 32 << 10;

/// Set in the position of a listing that has stepped over what it could not read. That listing
/// ends with an error, whatever the device does meanwhile.
const INCOMPLETE: u64 = 1 << 31;

/// A name in a directory.
#[derive(Clone, Copy)]
pub struct Found {
    pub position: u32,
    pub fid: Identifier,
}

impl Found {
    pub fn target(&self) -> Address {
        self.fid.icb.location.into()
    }
}

/// Is shown an identifier, its host name, and [`INCOMPLETE`] or zero. Returns whether to go on.
type Visit<'a> = dyn FnMut(&Found, &[u8], u64) -> Result<bool> + 'a;

/// A listed name, kept until the directory's lock is dropped.
struct Batched {
    found: Found,
    name_len: u64,
}

/// The entry that `name` in `directory` leads to.
pub fn find_target(store: &NodeStore, directory: &Node, name: &[u8]) -> Result<Option<Address>> {
    // A name that is indexed need not wait for a bad sector to be tried again.
    let mut view = view_as_indexed(store, directory)?;
    let mut found = find_indexed(store, &view, view.directory()?, name)?;
    if found.is_none() && !view.directory()?.gaps.is_empty() {
        drop(view);
        view = view_directory(store, directory)?;
        found = find_indexed(store, &view, view.directory()?, name)?;
    }
    let index = view.directory()?;
    let Some(found) = found else {
        return index.check_whole().map(|()| None);
    };
    if index.take_prefetch_turn(found.position) {
        prefetch_entries(store, &view, found.position)?;
    }
    Ok(is_shown(store, directory, &found.fid, name).then(|| found.target()))
}

/// The identifier of `name` in `directory`, hidden or not.
pub fn find_in(store: &NodeStore, directory: &Node, name: &[u8]) -> Result<Option<Found>> {
    let view = view_directory(store, directory)?;
    find(store, &view, view.directory()?, name)
}

/// Lists from a byte position, with the hidden names.
pub fn scan(
    store: &NodeStore,
    directory: &Node,
    position: u64,
    visit: &mut dyn FnMut(&Found, &[u8]) -> Result<bool>,
) -> Result {
    walk(store, directory, position, &mut |found, name, _| {
        visit(found, name)
    })
}

/// Like [`scan`]. `visit` is also given [`INCOMPLETE`] or zero.
pub fn walk(store: &NodeStore, directory: &Node, start: u64, visit: &mut Visit<'_>) -> Result {
    // No listing gives out such a position, so it is past the end, not marked.
    if start > u32::MAX.into() {
        return Ok(());
    }
    let mut mark = start & INCOMPLETE;
    let mut position = start & !INCOMPLETE;
    let mut unread = None;
    let mut view = view_directory(store, directory)?;
    loop {
        if position >= view.size() {
            view.directory()?.check_whole()?;
            let unread = unread.unwrap_or(Error::Io(IoError::Earlier));
            return (mark == 0).then_some(()).ok_or(unread);
        }
        let mut batch = Vec::new();
        let mut names = Vec::new();
        let skipped = gather(store, &view, &mut position, &mut batch, &mut names)?;
        drop(view);
        unread = unread.or(skipped);
        let mut names = &*names;
        for Batched { found, name_len } in batch.iter() {
            if !visit(found, bytes::take(&mut names, *name_len), mark)? {
                return Ok(());
            }
        }
        mark |= skipped.map_or(0, |_| INCOMPLETE);
        env::check_killed()?;
        view = view_as_indexed(store, directory)?;
    }
}

/// Locks a directory for reading, with its index built.
pub fn view_directory<'a>(store: &NodeStore, node: &'a Node) -> Result<View<'a>> {
    let view = store.view(node)?;
    if is_indexed(store, &view) {
        return Ok(view);
    }
    drop(view);
    index(store, &mut node.state_mut())?;
    view_as_indexed(store, node)
}

/// Like [`view_directory`], without trying again what the index has had to leave out.
fn view_as_indexed<'a>(store: &NodeStore, node: &'a Node) -> Result<View<'a>> {
    loop {
        let view = store.view(node)?;
        if is_current(store, &view) {
            return Ok(view);
        }
        drop(view);
        index(store, &mut node.state_mut())?;
    }
}

/// Gives a directory its index.
pub fn index(store: &NodeStore, state: &mut NodeState) -> Result {
    state.load_content(store.volume())?;
    if !is_indexed(store, state) {
        state.content_mut()?.directory = Some(build_index(store, state)?);
    }
    Ok(())
}

/// The identifier that has the host name `name`, hidden or not.
pub fn find(
    store: &NodeStore,
    state: &NodeState,
    index: &Directory,
    name: &[u8],
) -> Result<Option<Found>> {
    match (find_indexed(store, state, index, name)?, index.gaps.first()) {
        (None, Some(gap)) => Err(gap.error),
        (found, _) => Ok(found),
    }
}

fn find_indexed(
    store: &NodeStore,
    state: &NodeState,
    index: &Directory,
    name: &[u8],
) -> Result<Option<Found>> {
    let likely_len = Identifier::len_for(name.len().saturating_add(1));
    let mut scanner = Scanner::new(store, state, likely_len);
    for position in index.names.candidates(name) {
        let (fid, units) = scanner.read(position.into())?;
        let mut candidate = Name::default();
        host_name(store, index, position, units, &mut candidate);
        if *candidate == *name {
            return Ok(Some(Found { position, fid }));
        }
    }
    Ok(None)
}

/// Whether building the index again would give no more names.
fn is_indexed(store: &NodeStore, state: &NodeState) -> bool {
    let is_still_unread = |gap: &Gap| {
        let mut scanner = Scanner::new(store, state, 0);
        scanner
            .read(gap.position)
            .is_err_and(|error| error.is_unread())
    };
    let gaps = state.directory().map_or(&[][..], |index| &index.gaps);
    is_current(store, state) && gaps.iter().all(is_still_unread)
}

/// Whether there is an index, made under the present policy.
fn is_current(store: &NodeStore, state: &NodeState) -> bool {
    let undelete = store.has_policy(policy::UNDELETE);
    state
        .directory()
        .is_ok_and(|index| index.has_deleted == undelete)
}

/// Hidden files are shown unless the mount hides them, or they are the volume's own.
pub fn is_shown(store: &NodeStore, directory: &Node, fid: &Identifier, name: &[u8]) -> bool {
    let is_system_file =
        || directory.address() == store.volume().root() && NON_ALLOCATABLE_FILES.contains(&name);
    !(fid.has(HIDDEN) && (store.has_policy(policy::HIDE) || is_system_file()))
}

fn host_name(
    store: &NodeStore,
    index: &Directory,
    position: u32,
    units: Units<'_>,
    name: &mut Name,
) {
    match index.aliases.get(&position) {
        Some(&mark) => *name = alias(store, units, mark),
        None => _ = units.translate_into(store.charset(), name),
    }
}

#[inline(never)]
pub fn alias(store: &NodeStore, units: Units<'_>, mark: u64) -> Name {
    file_versions::with_version(units.translate(store.charset()).0, mark)
        .unwrap_or_else(|| units.marked(store.charset(), mark))
}

/// Collects the names of one batch, and moves `position` past it. A batch ends where it has
/// to step over something unread, and returns the reason.
#[inline(never)]
fn gather(
    store: &NodeStore,
    state: &NodeState,
    position: &mut u64,
    batch: &mut Vec<Batched>,
    names: &mut Vec<u8>,
) -> Result<Option<Error>> {
    let index = state.directory()?;
    index.mark_listed();
    let mut scanner = Scanner::new(store, state, BATCH + ONE_IDENTIFIER);
    let end = state.size().min(position.saturating_add(BATCH as u64));
    let mut name = Name::default();
    let len = bytes::clamp_usize(end.saturating_sub(*position));
    batch.reserve(len / Identifier::MIN_LEN)?;
    names.reserve(len / 2)?;
    while *position < end {
        let (fid, units) = match scanner.read(*position) {
            Ok(read) => read,
            Err(error) => {
                *position = scanner.skip(*position, error)?;
                // Damage is in the index, unless the caller made the position up.
                match scanner.gaps.first() {
                    Some(gap) => return Ok(Some(gap.error)),
                    None => continue,
                }
            }
        };
        let found = Found {
            position: clamp_u32(*position),
            fid,
        };
        *position = position.saturating_add(fid.total_len() as u64);
        host_name(store, index, found.position, units, &mut name);
        // The index has exactly the names that can be opened.
        if index.names.candidates(&name).any(|at| at == found.position) {
            names.extend_from_slice(&name)?;
            batch.push(Batched {
                found,
                name_len: name.len() as u64,
            })?;
        } else if let Some(gap) = index.gaps.first() {
            if !fid.has(PARENT | DELETED) {
                return Ok(Some(gap.error));
            }
        }
    }
    Ok(None)
}

fn build_index(store: &NodeStore, state: &NodeState) -> Result<Boxed<Directory>> {
    if !state.is_directory() {
        return Err(Error::Invalid("not a directory"));
    }
    let size = state.size();
    let staged = !state.content()?.staged.is_empty();
    if size > MAX_DIRECTORY_SIZE || size > store.volume().medium().device().size() && !staged {
        return Err(state.damaged(
            Structure::Directory,
            "it is over 2 GiB or larger than the device",
        ));
    }
    let mut index = Directory::new(store.has_policy(policy::UNDELETE))?;
    let mut waiting = index_recorded(store, state, &mut index)?;
    index_waiting(store, state, &mut index, &mut waiting).map(|()| index)
}

/// The version and the position of a name that cannot be indexed as it is recorded.
type Waiting = (Reverse<u16>, u32);

#[inline(never)]
fn index_waiting(
    store: &NodeStore,
    state: &NodeState,
    index: &mut Directory,
    waiting: &mut Vec<Waiting>,
) -> Result {
    waiting.sort_by_key(|&newest_first| newest_first);
    let mut scanner = Scanner::new(store, state, CHUNK as usize);
    for &(Reverse(version), position) in waiting.iter() {
        env::check_killed()?;
        let units = scanner.read(position.into())?.1;
        index_translated(store, state, index, (position, version), units)?;
    }
    Ok(())
}

/// Indexes the names that are shown as they are recorded, which win over translated ones
/// (UDF 4.2.2.1). Returns the others.
#[inline(never)]
fn index_recorded(
    store: &NodeStore,
    state: &NodeState,
    index: &mut Directory,
) -> Result<Vec<Waiting>> {
    let size = state.size();
    let mut scanner = Scanner::new(store, state, CHUNK as usize);
    let mut position = 0;
    let mut fetched = 0;
    let mut waiting = Vec::new();
    let keeps_ascii = store.charset().keeps_ascii();
    let has_versions = state.has_versions();
    while position < size {
        if position >= fetched {
            env::check_killed()?;
            state.prefetch_content(store.volume(), position, 2 * READ_AHEAD);
            fetched = position.saturating_add(READ_AHEAD);
        }
        let (fid, units) = match scanner.peek(position) {
            Some(read) => read,
            None => match scanner.read(position) {
                Ok(read) => read,
                Err(error) => {
                    position = scanner.skip(position, error)?;
                    continue;
                }
            },
        };
        let found = Found {
            position: clamp_u32(position),
            fid,
        };
        index.note(found)?;
        let undeleted = index.has_deleted && fid.icb.address().is_some();
        if !fid.has(PARENT) && (!fid.has(DELETED) || undeleted) {
            let is_indexed = !has_versions
                && !fid.has(DELETED)
                && match units.verbatim().filter(|_| keeps_ascii) {
                    Some(name) => index_if_new(store, state, index, name, found.position)?,
                    None => index_if_exact(store, state, index, units, found.position)?,
                };
            if !is_indexed {
                let version = if has_versions { fid.version.get() } else { 0 };
                waiting.push((Reverse(version), found.position))?;
            }
        }
        position = position.saturating_add(fid.total_len() as u64);
    }
    index.damage = scanner.damage;
    index.is_padded = scanner.is_padded;
    if index.is_padded {
        store.volume().depart(state.entry_at(), Departure::Padding);
    }
    index.gaps = core::mem::take(&mut scanner.gaps);
    Ok(waiting)
}

/// Indexes `name` unless it is taken. Returns whether it did.
#[inline(always)]
fn index_if_new(
    store: &NodeStore,
    state: &NodeState,
    index: &mut Directory,
    name: &[u8],
    position: u32,
) -> Result<bool> {
    if index.names.insert_if_new(name, position)? {
        return Ok(true);
    }
    match find_indexed(store, state, index, name)? {
        Some(_) => Ok(false),
        None => index.names.insert(name, position).map(|()| true),
    }
}

/// The same for the translation of `units`, unless that alters them.
#[inline(never)]
fn index_if_exact(
    store: &NodeStore,
    state: &NodeState,
    index: &mut Directory,
    units: Units<'_>,
    position: u32,
) -> Result<bool> {
    let mut name = Name::default();
    let is_altered = units.translate_into(store.charset(), &mut name);
    Ok(!is_altered && index_if_new(store, state, index, &name, position)?)
}

/// Indexes a name under its translation, or if that is taken with its version, where it has
/// one, or a mark from its position.
#[inline(never)]
fn index_translated(
    store: &NodeStore,
    state: &NodeState,
    index: &mut Directory,
    (position, version): (u32, u16),
    units: Units<'_>,
) -> Result {
    let mut name = units.translate(store.charset()).0;
    // Each name that is in the way can block one mark of one position, so this ends.
    for attempt in 0..=u64::from(u32::MAX) {
        if find_indexed(store, state, index, &name)?.is_none() {
            break;
        }
        let mark = match (attempt, version) {
            (0, 1..) => file_versions::version_alias(version),
            _ => attempt << 32 | u64::from(position),
        };
        index.aliases.insert(position, mark)?;
        name = alias(store, units, mark);
    }
    index.names.insert(&name, position)
}

/// Reads ahead the entries of the chunk around `position`: whoever lists a directory and
/// then looks up one name is about to look up the others.
pub fn prefetch_entries(store: &NodeStore, state: &NodeState, position: u32) -> Result {
    let start = chunk_start(position.into());
    let end = state.size().min(start.saturating_add(CHUNK));
    let mut next = state.directory()?.first_in_chunk(start).unwrap_or(end);
    let mut scanner = Scanner::new(store, state, CHUNK as usize);
    let mut entries = Vec::new();
    while next < end {
        let Some(fid) = scanner.glance(next) else {
            break;
        };
        if let (false, Some(at)) = (fid.has(PARENT | DELETED), fid.icb.address()) {
            entries.push(at)?;
        }
        next = next.saturating_add(fid.total_len() as u64);
    }
    entries.sort_by_key(|&at| at);
    let gap = clamp_u32(store.volume().block_size().blocks_in(PREFETCH_GAP_BYTES));
    let runs = || entries.chunk_by(|&earlier, &later| later <= earlier.plus(gap));
    // Other systems put each entry before its file's content, which a wider read would fetch.
    let alone = runs().filter(|run| run.len() == 1).count();
    let is_scattered = alone >= FEWEST_SCATTERED.max(entries.len() / 4);
    for run in runs() {
        match run {
            [at] if is_scattered => store.volume().prefetch_alone(*at),
            [first, .., last] => store
                .volume()
                .prefetch(*first, last.block.plus(1u32).since(first.block)),
            _ => {}
        }
    }
    Ok(())
}

pub fn prefetch_children(store: &NodeStore, directory: &Node) -> Result {
    let view = view_directory(store, directory)?;
    let mut chunks = (0..view.size()).step_by(CHUNK as usize).take(64);
    chunks.try_for_each(|offset| prefetch_entries(store, &view, offset as u32))
}
