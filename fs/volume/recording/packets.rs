// SPDX-License-Identifier: GPL-2.0

//! Overwriting whole packets, by read-modify-write (UDF 6.10.2.5).
//!
//! A drive tells of a failed write only later, so a packet stays in memory until a flush has
//! succeeded and, where that is asked for, until it has been read back.

use super::sparing::Sparing;
use super::{misalignment, Sectors, Source, Verify};
use crate::device::mmc::Family;
use crate::env::{self, Vec};
use crate::format::address::Sector;
use crate::format::bytes;
use crate::format::error::{Error, IoError, Result};
use crate::volume::partition::sparable::Sparable;
use crate::volume::Volume;

/// The changed packets are recorded when they hold this much.
const MAX_CHANGED_BYTES: u64 = 4 << 20;
/// A DVD or a BD records that in a second, and would spend much of its time on flushes.
const MAX_CHANGED_BYTES_IF_FAST: u64 = 16 << 20;
/// How often packets are sent to a drive that is reset before it has flushed them.
const WRITE_ATTEMPTS: u32 = 4;
/// Neighbouring packets go to the device together, up to this much.
const LONGEST_WRITE: usize = 256 << 10;
/// Spares that may fail in a row before the fault is taken to be the drive's.
const MAX_BAD_SPARES: u32 = 8;
/// How often an unchanged sector of a packet is asked for.
const READ_ATTEMPTS: u32 = 4;

struct Packet {
    first: Sector,
    bytes: Vec<u8>,
    /// One bit for each sector that `bytes` holds.
    present: u128,
    /// One bit for each sector that is known to be file content.
    content: u128,
}

/// The packets that have changed.
pub(super) struct Packets {
    len: u32,
    /// The start of some packet.
    origin: Sector,
    /// In order.
    changed: Vec<Packet>,
    sparing: Option<Sparing>,
    pub(super) verify: Verify,
}

fn bit(index: u64) -> u128 {
    1u128.checked_shl(index as u32).unwrap_or(0)
}

/// Giving up stops the volume, so an error that passes must be outlasted.
fn read_neighbour(to: Sectors<'_>, sector: Sector, buffer: &mut [u8]) -> Result {
    let mut result = Ok(());
    for _ in 0..READ_ATTEMPTS {
        result = to.read(sector, buffer);
        if !matches!(result, Err(Error::Io(_))) {
            break;
        }
    }
    if let Err(Error::Unrecorded(_)) = result {
        buffer.fill(0);
        return Ok(());
    }
    result
}

/// Runs `send` and flushes, and does both again if a reset may have undone them.
fn write_durably(to: Sectors<'_>, send: impl Fn() -> Result) -> Result {
    let mut result = Ok(());
    for _ in 0..WRITE_ATTEMPTS {
        result = send().and(to.device.flush());
        if result != Err(Error::Io(IoError::Reset)) {
            break;
        }
    }
    result
}

/// Whether a packet that failed with `error` is bad. A failing drive says nothing about that.
fn is_bad(error: Error) -> bool {
    matches!(
        error,
        Error::Io(IoError::Transfer(_)) | Error::Unrecorded(_)
    )
}

fn max_changed_bytes(to: Sectors<'_>) -> u64 {
    match to.device.disc().map(|disc| disc.status().profile.family()) {
        Some(Family::Dvd | Family::BluRay) => MAX_CHANGED_BYTES_IF_FAST,
        _ => MAX_CHANGED_BYTES,
    }
}

impl Packets {
    pub(super) fn new(len: u32, origin: Sector) -> Result<Self> {
        if !(1..=u128::BITS).contains(&len) {
            return Err(Error::ReadOnly("its packets are longer than 128 sectors"));
        }
        Ok(Self {
            len,
            origin,
            changed: Vec::new(),
            sparing: None,
            verify: Verify::default(),
        })
    }

    pub(super) fn spared(volume: &Volume, sparable: &Sparable) -> Result<Self> {
        let len = sparable.packet_len();
        let origin = sparable.physical.start();
        if let Some(status) = volume.medium.device().disc().map(|disc| disc.status()) {
            let track = Sector(status.last_track.start.into());
            let is_aligned = |sector| misalignment(sector, track, status.packet) == 0;
            if !is_aligned(origin) || !is_aligned(origin.plus(len)) {
                return Err(Error::ReadOnly("its packets are not those of the disc"));
            }
        }
        Ok(Self {
            sparing: Some(Sparing::new(volume, sparable)?),
            ..Self::new(len, origin)?
        })
    }

    /// Where the first of `count` sectors from `sector` are.
    pub(super) fn find(&self, to: Sectors<'_>, sector: Sector, count: u64) -> Source<'_> {
        let count = match self.changed.get(self.index_after(sector)) {
            Some(packet) if packet.first <= sector => {
                let index = sector.since(packet.first);
                match packet.bytes.chunks(to.len(1)).nth(index as usize) {
                    Some(bytes) if packet.present & bit(index) != 0 => {
                        return Source::Memory(bytes)
                    }
                    _ => 1,
                }
            }
            Some(packet) => count.min(packet.first.since(sector)),
            None => count,
        };
        let (at, count) = self.redirect(sector, count);
        Source::Device(at, count)
    }

    pub(super) fn write(
        &mut self,
        to: Sectors<'_>,
        mut sector: Sector,
        bytes: &[u8],
        is_content: bool,
    ) -> Result {
        for bytes in bytes.chunks(to.len(1)) {
            let held = (self.changed.len() as u64).saturating_mul(self.len.into());
            if self.first_of(sector) == sector && to.size.bytes(held) >= max_changed_bytes(to) {
                self.record(to)?;
            }
            let packet = self.packet(to, sector)?;
            let index = sector.since(packet.first);
            bytes::store(&mut packet.bytes, to.len(index), bytes)?;
            packet.present |= bit(index);
            packet.content &= !bit(index);
            packet.content |= if is_content { bit(index) } else { 0 };
            sector = sector.plus(1u32);
        }
        Ok(())
    }

    /// Makes the changed packets durable. Returns whether there were any.
    pub(super) fn record(&mut self, to: Sectors<'_>) -> Result<bool> {
        let mut changed = core::mem::take(&mut self.changed);
        let recorded = self.record_each(to, &mut changed);
        let count = changed.len();
        if recorded.is_err() {
            self.changed = changed;
        }
        // Packets that did move must be found again, whatever became of the others.
        let tables = self.record_tables(to);
        recorded.and(tables).map(|()| count > 0)
    }

    /// Has the next [`Self::record`] rewrite the sparing tables if its copies differ.
    pub(super) fn compare_tables(&mut self, to: Sectors<'_>) -> Result {
        self.sparing.as_mut().map_or(Ok(()), |s| s.compare(to))
    }

    fn record_each(&mut self, to: Sectors<'_>, packets: &mut [Packet]) -> Result {
        if packets.is_empty() {
            return Ok(());
        }
        for packet in packets.iter_mut() {
            self.complete(to, packet)?;
        }
        let all_written = write_durably(to, || self.send(to, packets));
        if self.sparing.is_none() || all_written.is_err_and(|error| !error.calls_for_copy()) {
            return all_written;
        }
        for packet in packets.iter() {
            env::cond_resched();
            let (at, _) = self.redirect(packet.first, 1);
            let mut result = match all_written {
                Ok(()) => self.read_back(to, at, packet),
                Err(_) => self.record_one(to, at, packet),
            };
            for _ in 0..=MAX_BAD_SPARES {
                match (result, &mut self.sparing) {
                    (Err(error), Some(sparing)) if is_bad(error) => {
                        let spare = sparing.take_spare(to, packet.first)?;
                        result = self.record_one(to, spare, packet);
                        let is_verdict = result.err().is_none_or(is_bad);
                        if let Some(sparing) = self.sparing.as_mut().filter(|_| is_verdict) {
                            sparing.settle(to, packet.first, spare, result.is_ok())?;
                        }
                    }
                    _ => break,
                }
            }
            result?;
        }
        Ok(())
    }

    fn send(&self, to: Sectors<'_>, packets: &[Packet]) -> Result {
        let mut start = Sector(0);
        let mut run = Vec::new();
        for packet in packets {
            let (at, _) = self.redirect(packet.first, 1);
            if at != start.plus(to.count(&run)) || run.len() >= LONGEST_WRITE {
                if !run.is_empty() {
                    to.write(start, &run)?;
                }
                run.truncate(0);
                start = at;
            }
            run.extend_from_slice(&packet.bytes)?;
        }
        to.write(start, &run)
    }

    fn record_one(&self, to: Sectors<'_>, at: Sector, packet: &Packet) -> Result {
        write_durably(to, || to.write(at, &packet.bytes))?;
        self.read_back(to, at, packet)
    }

    fn read_back(&self, to: Sectors<'_>, at: Sector, packet: &Packet) -> Result {
        let is_content = packet.content == packet.present;
        if self.verify == Verify::None || self.verify == Verify::Metadata && is_content {
            return Ok(());
        }
        let mut found = Vec::filled(packet.bytes.len(), 0)?;
        let at = to.size.offset(at);
        to.device.read_back(at, &mut found)?;
        if *found == *packet.bytes {
            Ok(())
        } else {
            Err(Error::io(at.0))
        }
    }

    /// Reads the sectors of `packet` that have not changed. They may be other files', so a packet
    /// with one that cannot be read is not written at all.
    fn complete(&self, to: Sectors<'_>, packet: &mut Packet) -> Result {
        if u64::from(packet.present.count_ones()) == to.count(&packet.bytes) {
            return Ok(());
        }
        let (at, _) = self.redirect(packet.first, 1);
        let mut old = Vec::filled(packet.bytes.len(), 0)?;
        let is_read = to.read(at, &mut old).is_ok();
        let sectors = packet.bytes.chunks_mut(to.len(1));
        for (index, (new, old)) in (0..).zip(sectors.zip(old.chunks(to.len(1)))) {
            if packet.present & bit(index) != 0 {
                continue;
            }
            if is_read {
                new.copy_from_slice(old);
            } else {
                read_neighbour(to, at.plus(index), new)?;
            }
            packet.present |= bit(index);
        }
        Ok(())
    }

    /// Rewrites the copies one at a time, so that a power cut leaves a whole one.
    fn record_tables(&mut self, to: Sectors<'_>) -> Result {
        let Some(places) = self.sparing.as_mut().and_then(Sparing::take_stale_tables) else {
            return Ok(());
        };
        let mut result = None;
        for sector in places.into_iter().flatten() {
            let recorded = self.record_table(to, sector);
            if let Err(error) = recorded {
                let sector = sector.0;
                to.device
                    .report(format_args!("sparing table at sector {sector}: {error}"));
            }
            result = Some(result.unwrap_or(recorded).or(recorded));
        }
        result.unwrap_or(Ok(()))
    }

    fn record_table(&self, to: Sectors<'_>, sector: Sector) -> Result {
        let Some(sparing) = &self.sparing else {
            return Ok(());
        };
        let mut table = Self::new(self.len, self.origin)?;
        table.write(to, sector, &sparing.encode(to, sector)?, false)?;
        table.changed.iter_mut().try_for_each(|packet| {
            self.complete(to, packet)?;
            self.record_one(to, packet.first, packet)
        })
    }

    /// The changed packet that holds `sector`.
    fn packet(&mut self, to: Sectors<'_>, sector: Sector) -> Result<&mut Packet> {
        let index = self.index_after(sector);
        let first = self.first_of(sector);
        let past_end = Error::PastEnd(to.size.offset(sector).0);
        if self.changed.get(index).is_none_or(|p| p.first != first) {
            if sector >= to.end() {
                return Err(past_end);
            }
            let packet = Packet {
                first,
                bytes: Vec::filled(to.len(to.end().since(first).min(self.len.into())), 0)?,
                present: 0,
                content: 0,
            };
            self.changed.insert(index, packet)?;
        }
        self.changed.get_mut(index).ok_or(past_end)
    }

    fn first_of(&self, sector: Sector) -> Sector {
        let into_packet = misalignment(sector, self.origin, self.len);
        Sector(sector.0.saturating_sub(into_packet))
    }

    /// The index of the changed packet that holds `sector`, or else of the next one.
    fn index_after(&self, sector: Sector) -> usize {
        let first = self.first_of(sector);
        self.changed.partition_point(|packet| packet.first < first)
    }

    fn redirect(&self, sector: Sector, count: u64) -> (Sector, u64) {
        match &self.sparing {
            Some(sparing) => sparing.redirect(sector, count),
            None => (sector, count),
        }
    }
}
