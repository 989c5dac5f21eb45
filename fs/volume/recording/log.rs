// SPDX-License-Identifier: GPL-2.0

//! Appending to the open tracks of a write-once disc.
//!
//! A block gets its address when it enters the window at the end of a track, and goes to the
//! device later, with the rest of the window. A device without tracks counts as one.

use super::{misalignment, Sectors, Source};
use crate::env::Vec;
use crate::format::address::Sector;
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::{Error, Result};
use crate::format::vat::{FILLER, FILLER_SPACING};
use crate::volume::partition::keys::is_blank;
use crate::volume::partition::Run;

const WINDOW_BYTES: u64 = 1 << 20;
/// Where a window may cost a link, a longer one keeps that cost below 1%.
const LINKED_WINDOW_BYTES: u64 = 4 << 20;
/// UDF 6.15.3.
const MAX_OPEN_TRACKS: usize = 4;
/// A new track for metadata takes this share of the largest one.
const TRACK_SHARE: u64 = 32;

/// What a track is kept for (UDF 6.15.2).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Data,
    Metadata,
    Mirror,
}

struct Track {
    /// The next writable address, where the window starts.
    next: Sector,
    end: Sector,
    window: Vec<u8>,
    role: Option<Role>,
}

/// The open tracks.
pub(super) struct Log {
    tracks: Vec<Track>,
    packet: u32,
    /// The sectors that a flush loses. The address after them is the drive's to say.
    link: u32,
    /// Sectors that have been set aside and not filled. No window is recorded meanwhile.
    unfilled: u64,
    is_flushed: bool,
    /// Whether a full window has been recorded since [`Self::pause_if_idle`].
    is_moving: bool,
    /// Whether no sector at a multiple of [`FILLER_SPACING`] may stay blank.
    pub(super) has_fillers: bool,
}

impl Track {
    fn tail(&self, to: Sectors<'_>) -> Sector {
        self.next.plus(to.count(&self.window))
    }

    fn room(&self, to: Sectors<'_>) -> u64 {
        self.end.since(self.tail(to))
    }

    /// How many sectors of `content` can follow before one may have to give way to a filler.
    fn before_filler(&self, to: Sectors<'_>, content: &[u8]) -> u64 {
        let spacing = to.size.blocks_in(FILLER_SPACING);
        let ahead = gap(self.tail(to), Sector(0), clamp_u32(spacing));
        let there = bytes::slice(content, to.len(ahead), to.len(1)).unwrap_or_default();
        ahead.saturating_add(if is_blank(there) { 0 } else { spacing })
    }

    /// Adds `count` sectors of zeros.
    fn extend(&mut self, to: Sectors<'_>, count: u64) -> Result {
        if count > self.room(to) {
            return Err(Error::NoSpace);
        }
        let len = self.window.len().saturating_add(to.len(count));
        self.window.resize(len, 0)
    }

    /// Records the first `count` sectors of the window.
    fn record(&mut self, to: Sectors<'_>, count: u64) -> Result {
        if count > 0 {
            to.write(self.next, bytes::slice(&self.window, 0, to.len(count))?)?;
            self.window.remove(0, to.len(count));
            self.next = self.next.plus(count);
        }
        Ok(())
    }
}

/// The sectors from `sector` up to the next multiple of `unit` from `origin`.
pub(super) fn gap(sector: Sector, origin: Sector, unit: u32) -> u64 {
    misalignment(origin, sector, unit)
}

impl Log {
    pub(super) fn new(packet: u32, link: u32) -> Self {
        Self {
            tracks: Vec::new(),
            packet,
            link,
            unfilled: 0,
            is_flushed: true,
            is_moving: false,
            has_fillers: false,
        }
    }

    /// Adds the track in which the sectors from `next` up to `end` are blank.
    pub(super) fn add_track(&mut self, next: Sector, end: Sector) -> Result {
        let odd = misalignment(end, Sector(0), self.packet);
        let end = Sector(end.0.saturating_sub(odd));
        if next >= end {
            return Ok(());
        }
        self.tracks.push(Track {
            next,
            end,
            window: Vec::new(),
            role: None,
        })
    }

    /// Forgets the tracks, and what a start that failed has left in them.
    pub(super) fn clear(&mut self) {
        self.tracks.truncate(0);
    }

    pub(super) fn packet(&self) -> u32 {
        self.packet
    }

    /// The most sectors that recording a window loses.
    pub(super) fn loss(&self) -> u64 {
        u64::from(self.packet).saturating_add(self.link.into())
    }

    pub(super) fn room(&self, to: Sectors<'_>) -> u64 {
        let room = self.tracks.iter().map(|track| track.room(to)).sum();
        let fillers = to.size.bytes(room).div_ceil(FILLER_SPACING);
        u64::saturating_sub(room, if self.has_fillers { fillers } else { 0 })
    }

    /// Where `sector` is, and how many after it are there too.
    pub(super) fn find(&self, to: Sectors<'_>, sector: Sector) -> Source<'_> {
        let mut count = u64::from(u32::MAX);
        for track in self.tracks.iter() {
            if sector < track.next {
                count = count.min(track.next.since(sector));
            } else if let Some(bytes @ [_, ..]) =
                track.window.get(to.len(sector.since(track.next))..)
            {
                return Source::Memory(bytes);
            }
        }
        Source::Device(sector, count)
    }

    /// Changes sectors that are still in a window. Returns whether they are.
    pub(super) fn rewrite(&mut self, to: Sectors<'_>, sector: Sector, bytes: &[u8]) -> bool {
        let mut tracks = self.tracks.iter_mut().filter(|track| track.next <= sector);
        tracks.any(|t| bytes::store(&mut t.window, to.len(sector.since(t.next)), bytes).is_ok())
    }

    /// Like [`Self::rewrite`], for sectors that were set aside.
    pub(super) fn fill(&mut self, to: Sectors<'_>, sector: Sector, bytes: &[u8]) -> bool {
        let is_filled = self.rewrite(to, sector, bytes);
        if is_filled {
            self.unfilled = self.unfilled.saturating_sub(to.count(bytes));
        }
        is_filled
    }

    /// Appends at least the first sector of `bytes`.
    pub(super) fn append(&mut self, to: Sectors<'_>, bytes: &[u8]) -> Result<Run> {
        let run = self.take(to, to.count(bytes), bytes)?;
        let taken = bytes::slice(bytes, 0, to.len(run.blocks.into()))?;
        self.rewrite(to, run.sector, taken);
        Ok(run)
    }

    /// Gives addresses to at least one of `wanted` sectors, for [`Self::fill`].
    pub(super) fn set_aside(&mut self, to: Sectors<'_>, wanted: u32) -> Result<Run> {
        // Until they are filled, no reader could end the stream.
        self.record_full_windows(to)?;
        self.end_stream(to)?;
        let run = self.take(to, wanted.into(), &[])?;
        self.unfilled = self.unfilled.saturating_add(run.blocks.into());
        Ok(run)
    }

    /// Appends all of `bytes` in one piece, at a multiple of `alignment` sectors from `origin`.
    pub(super) fn append_whole(
        &mut self,
        to: Sectors<'_>,
        role: Role,
        bytes: &[u8],
        (origin, alignment): (Sector, u32),
    ) -> Result<Sector> {
        let needs = |tail| gap(tail, origin, alignment).saturating_add(to.count(bytes));
        let track = self.track_for(to, role, &needs)?;
        let tail = track.tail(to);
        track.extend(to, needs(tail))?;
        let first = tail.plus(gap(tail, origin, alignment));
        self.rewrite(to, first, bytes);
        Ok(first)
    }

    /// Ends the recording with `count` sectors that finish a packet. `encode` is told where
    /// they start. The last of them becomes durable only after all before it.
    pub(super) fn finish_with(
        &mut self,
        to: Sectors<'_>,
        count: u64,
        encode: &mut dyn FnMut(Sector, &mut [u8]) -> Result,
    ) -> Result {
        let packet = self.packet;
        let track = self.tracks.last_mut().ok_or(Error::NoSpace)?;
        let padding = gap(track.tail(to).plus(count), Sector(0), packet);
        let first = track.tail(to).plus(padding);
        track.extend(to, padding.saturating_add(count))?;
        let start = to.len(first.since(track.next));
        let bytes = bytes::slice_mut(&mut track.window, start, to.len(count))?;
        encode(first, bytes)?;
        // A drive records in order. Any other device must be made to.
        if to.device.disc().is_none() {
            track.record(to, to.count(&track.window).saturating_sub(1))?;
            to.device.flush()?;
        }
        self.record_all(to)
    }

    /// Pads every window to a whole packet, and makes all that has been appended durable.
    pub(super) fn record_all(&mut self, to: Sectors<'_>) -> Result {
        for track in self.tracks.iter_mut().filter(|t| !t.window.is_empty()) {
            track.extend(to, gap(track.tail(to), Sector(0), self.packet))?;
            self.is_flushed = false;
            track.record(to, to.count(&track.window))?;
        }
        if !self.is_flushed {
            to.device.flush()?;
            self.is_flushed = true;
            if self.link > 0 {
                self.ask_drive(to)?;
            }
        }
        self.tracks.retain(|track| track.next < track.end);
        Ok(())
    }

    /// Whether the drive is in the middle of a packet, which a read would end with a link. The
    /// sectors in the window would then miss the addresses that they have been given.
    pub(super) fn is_streaming(&self) -> bool {
        self.link > 0 && !self.is_flushed
    }

    /// Lets the drive be read.
    pub(super) fn end_stream(&mut self, to: Sectors<'_>) -> Result {
        if self.is_streaming() {
            self.record_all(to)?;
        }
        Ok(())
    }

    /// Flushes a drive that has got nothing since the last call, before a reset can empty it.
    pub(super) fn pause_if_idle(&mut self, to: Sectors<'_>) -> Result {
        if core::mem::take(&mut self.is_moving) || self.is_flushed {
            Ok(())
        } else if self.is_streaming() {
            self.record_all(to)
        } else {
            to.device.flush().map(|()| self.is_flushed = true)
        }
    }

    /// Learns the next writable addresses again. The windows must be empty.
    pub(super) fn ask_drive(&mut self, to: Sectors<'_>) -> Result {
        let Some(disc) = to.device.disc() else {
            return Ok(());
        };
        for track in self.tracks.iter_mut() {
            let next = disc.next_writable(clamp_u32(track.end.0.saturating_sub(1)))?;
            track.next = next.map_or(track.end, |next| Sector(next.into()).max(track.next));
        }
        self.tracks.retain(|track| track.next < track.end);
        Ok(())
    }

    /// Adds up to `wanted` sectors of zeros to the data track, for `content` if that is known.
    fn take(&mut self, to: Sectors<'_>, wanted: u64, content: &[u8]) -> Result<Run> {
        let (full, has_fillers) = (self.window_sectors(to), self.has_fillers);
        let track = self.track_for(to, Role::Data, &|_| 1)?;
        let usable = |track: &Track| match has_fillers {
            true => track.before_filler(to, content),
            false => u64::MAX,
        };
        if usable(track) == 0 {
            let start = track.window.len();
            track.extend(to, 1)?;
            bytes::slice_mut(&mut track.window, start, to.len(1))?.fill(FILLER);
        }
        // A window that ends with a packet needs no padding.
        let space = full.checked_sub(to.count(&track.window)).filter(|&s| s > 0);
        let sector = track.tail(to);
        let count = wanted.min(space.unwrap_or(full)).min(usable(track));
        let count = count.min(track.room(to).max(1));
        track.extend(to, count)?;
        Ok(Run {
            sector,
            blocks: clamp_u32(count),
        })
    }

    fn window_sectors(&self, to: Sectors<'_>) -> u64 {
        to.size.blocks_in(match self.link {
            0 => WINDOW_BYTES,
            _ => LINKED_WINDOW_BYTES,
        })
    }

    fn record_full_windows(&mut self, to: Sectors<'_>) -> Result {
        let full = self.window_sectors(to);
        let is_full = |track: &Track| to.count(&track.window) >= full;
        if self.unfilled > 0 || !self.tracks.iter().any(is_full) {
            return Ok(());
        }
        // Where a pause makes a link, the drive must not be left to choose the moment.
        let can_pause = || {
            to.device
                .disc()
                .is_some_and(|it| it.drive().is_underrun_free())
        };
        if self.link > 0 && !can_pause() {
            return self.record_all(to);
        }
        (self.is_flushed, self.is_moving) = (false, true);
        for track in self.tracks.iter_mut().filter(|track| is_full(track)) {
            let odd = misalignment(track.tail(to), Sector(0), self.packet);
            track.record(to, to.count(&track.window).saturating_sub(odd))?;
        }
        Ok(())
    }

    /// The track of `role`, or a new one for it, or in the end any that has the room.
    /// `needs` says how many sectors are needed after a given one.
    fn track_for(
        &mut self,
        to: Sectors<'_>,
        role: Role,
        needs: &dyn Fn(Sector) -> u64,
    ) -> Result<&mut Track> {
        self.record_full_windows(to)?;
        let best = |tracks: &[Track], accept: &dyn Fn(Option<Role>) -> bool| {
            let all = tracks.iter().enumerate();
            let fit = all.filter(|(_, t)| accept(t.role) && t.room(to) >= needs(t.tail(to)));
            fit.max_by_key(|(_, t)| t.room(to)).map(|(index, _)| index)
        };
        if !self.tracks.iter().any(|t| t.role == Some(Role::Data)) {
            let largest = self.tracks.iter_mut().max_by_key(|track| track.room(to));
            largest.into_iter().for_each(|t| t.role = Some(Role::Data));
        }
        let mut index = best(&self.tracks, &|other| other == Some(role))
            .or_else(|| best(&self.tracks, &|other| other.is_none()));
        if index.is_none() && role != Role::Data && self.split(to)? {
            index = best(&self.tracks, &|other| other.is_none());
        }
        let index = index.or_else(|| best(&self.tracks, &|_| true));
        let track = index.and_then(|index| self.tracks.get_mut(index));
        let track = track.ok_or(Error::NoSpace)?;
        track.role.get_or_insert(role);
        Ok(track)
    }

    /// Reserves the end of the largest track as a new one (UDF 6.15.2), if that is worth it.
    fn split(&mut self, to: Sectors<'_>) -> Result<bool> {
        let (Some(disc), 0) = (to.device.disc(), self.unfilled) else {
            return Ok(false);
        };
        let least = self.window_sectors(to);
        let largest = self.tracks.iter().map(|track| track.room(to)).max();
        if largest.unwrap_or(0) / 4 < least {
            return Ok(false);
        }
        // A track that is full must be so on the disc too before another is opened (UDF 6.15.4).
        self.record_all(to)?;
        self.tracks.reserve(1)?;
        let is_allowed = self.tracks.len() < MAX_OPEN_TRACKS;
        let largest = self.tracks.iter_mut().max_by_key(|track| track.room(to));
        let Some(track) = largest.filter(|_| is_allowed) else {
            return Ok(false);
        };
        let len = (track.room(to) / TRACK_SHARE).max(least);
        let start = Sector(track.end.0.saturating_sub(len));
        let end = track.end;
        let start = start.plus(gap(start, Sector(0), self.packet));
        disc.split_track(clamp_u32(start.0))?;
        track.end = start;
        self.add_track(start, end).map(|()| true)
    }
}
