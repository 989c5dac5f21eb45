// SPDX-License-Identifier: GPL-2.0

//! The integrity sequence (3/8.8.2): whether the volume is open, and what it holds.

use super::discover::sequence::read_descriptor;
use super::partition::Partition;
use super::recording::Scheme;
use super::Volume;
use crate::env::{self, MutexGuard, Vec};
use crate::format::address::Sector;
use crate::format::allocation::ExtentAd;
use crate::format::bytes::{self, clamp_u32, Le32};
use crate::format::entity::{names, EntityId, Revision};
use crate::format::error::{Error, Result, Structure, Tolerate};
use crate::format::integrity::{next_unique_id, FileCounts, Integrity, Summary, FIRST_UNIQUE_ID};
use crate::format::tag::{id, Descriptor, Tag};
use crate::format::volume::access;
use zerocopy::IntoBytes;

/// Ends a sequence whose extents loop. A WORM disc adds two for each time it is mounted.
const MAX_SECTORS: u64 = 1 << 16;

/// The prevailing integrity descriptor, and the changes that it does not have yet.
#[derive(Default)]
pub struct IntegrityState {
    /// Where the descriptor is, if the volume has a sound one.
    pub sector: Option<Sector>,
    /// Whether the medium says that a change is under way.
    pub open: bool,
    /// The unique ID of the next new file.
    pub next_unique_id: u64,
    /// The counts and revisions.
    pub file_counts: FileCounts,
    /// The recorded logical volume identifier.
    pub label: Vec<u8>,
    descriptor: Vec<u8>,
}

impl IntegrityState {
    /// Takes a unique ID (UDF 3.2.1.1).
    pub fn take_unique_id(&mut self) -> u64 {
        let id = self.next_unique_id.max(FIRST_UNIQUE_ID);
        self.next_unique_id = next_unique_id(id);
        id
    }

    /// Adds `change` to the number of directories, or of other names (UDF 2.2.6.4).
    pub fn count(&mut self, directory: bool, change: i32) {
        let field = if directory {
            &mut self.file_counts.directories
        } else {
            &mut self.file_counts.files
        };
        *field = field.get().saturating_add_signed(change).into();
    }

    /// The free blocks of partition `index`, as recorded.
    pub fn recorded_free(&self, index: usize) -> Option<u32> {
        let fixed: Integrity = bytes::load(&self.descriptor, 0)?;
        let free: Le32 = bytes::load(&self.descriptor, fixed.free_offset(index))?;
        let listed = index < fixed.partitions.get() as usize;
        (listed && free.get() != Integrity::UNKNOWN).then_some(free.get())
    }

    /// Whether this implementation recorded the descriptor.
    pub(super) fn is_ours(&self) -> bool {
        self.is_signed_by(names::DEVELOPER)
    }

    fn is_signed_by(&self, name: &[u8]) -> bool {
        let fixed: Integrity = bytes::load(&self.descriptor, 0).unwrap_or_default();
        let summary = bytes::load::<Summary>(&self.descriptor, fixed.summary_offset());
        summary.is_some_and(|summary| summary.implementation.name() == name)
    }

    /// Adopts the descriptor in `bytes`. Returns where the sequence continues.
    fn adopt(&mut self, sector: Sector, bytes: &[u8]) -> Option<ExtentAd> {
        let fixed = Integrity::parse(bytes, clamp_u32(sector.0)).ok()?;
        let summary: Option<Summary> = bytes::load(bytes, fixed.summary_offset());
        let whole = fixed.implementation_use_len.get() as usize >= Summary::SIZE
            && fixed.total_len() <= bytes.len();
        self.sector = whole.then_some(sector);
        self.open = fixed.state.get() != Integrity::CLOSED;
        self.next_unique_id = fixed.next_unique_id.get();
        self.file_counts = summary.filter(|_| whole).unwrap_or_default().file_counts;
        Some(fixed.next)
    }
}

impl Volume {
    /// Locks the counts, the label and the state.
    pub fn integrity(&self) -> MutexGuard<'_, IntegrityState> {
        self.integrity.lock()
    }

    #[inline(never)]
    pub(super) fn load_integrity(&mut self) -> Result {
        let mut integrity = IntegrityState::default();
        let ends = match self.read_integrity(&mut integrity) {
            Err(error @ Error::Io(_)) => Err(error),
            result => Ok(result?),
        };
        integrity.label = Vec::from_slice(&self.descriptors.logical.label)?;
        let mut is_under_repair = integrity.open && integrity.is_signed_by(names::REPAIRER);
        let mut virtuals = self
            .partitions
            .iter()
            .filter_map(|partition| match partition {
                Partition::Virtual(vat) => Some(vat),
                _ => None,
            });
        // A VAT takes over from the descriptor, which then stays open (UDF 2.2.11, 6.11.2.1).
        if let Some(vat) = virtuals.next() {
            let table = vat.table.read();
            integrity.open = false;
            is_under_repair = table.entry.implementation.is(names::REPAIRER);
            integrity.next_unique_id = next_unique_id(table.entry.unique_id.get());
            if let Some(overrides) = &table.frame.overrides {
                integrity.file_counts = overrides.file_counts;
                integrity.label = Vec::from_slice(&overrides.label)?;
            }
        } else if let Err(error) = ends {
            let mut descriptors = self.partitions.iter().filter_map(Partition::descriptor);
            self.fails_blank_reads = integrity.sector.is_some()
                && descriptors.any(|partition| partition.access.get() == access::WRITE_ONCE);
            self.pass_over("an integrity descriptor", error);
        } else if ends == Ok(false) || integrity.sector.is_none() {
            let sector = self.descriptors.logical.integrity.location.get();
            let error = Structure::Integrity.damaged(sector, "none is sound and the last");
            self.report(format_args!("{error}; the volume can only be read"));
            self.forbid_writing("its integrity descriptor is damaged; run fsck");
        }
        // It may have files without a name, which recovery would free.
        if is_under_repair {
            self.forbid_writing("a repair was not finished; run fsck");
        }
        if Revision(integrity.file_counts.min_read.get()) > Revision::V2_60 {
            return Err(Error::Unsupported("a UDF revision after 2.60"));
        }
        *self.integrity() = integrity;
        Ok(())
    }

    /// Reads up to the last descriptor of the sequence. Returns whether the sequence ends.
    fn read_integrity(&self, integrity: &mut IntegrityState) -> Result<bool> {
        let device = self.medium.device();
        let size = self.block_size();
        let bounds = |extent: ExtentAd| {
            let start = Sector(extent.location.get().into());
            (start, start.plus(size.blocks_for(extent.len.get())))
        };
        let (mut sector, mut end) = bounds(self.descriptors.logical.integrity);
        let mut buffer = Vec::new();
        let mut read = 0u64;
        while read < MAX_SECTORS {
            if sector >= end {
                return Ok(true);
            }
            env::check_killed()?;
            let next = match read_descriptor(device, size, sector, &mut buffer).if_recorded()? {
                Some(Some(Ok(_))) => integrity.adopt(sector, &buffer),
                _ => None,
            };
            let Some(next) = next else { return Ok(true) };
            let sectors = size.blocks_for(buffer.len() as u64);
            read = read.saturating_add(sectors);
            core::mem::swap(&mut integrity.descriptor, &mut buffer);
            match next.len.get() {
                0 => sector = sector.plus(sectors),
                _ => (sector, end) = bounds(next),
            }
        }
        Ok(false)
    }

    /// Marks the volume open, durably, unless it is.
    pub fn mark_open(&self) -> Result {
        if self.integrity().open || self.scheme == Scheme::Vat {
            return Ok(());
        }
        self.write_integrity(Integrity::OPEN)?;
        self.medium.barrier()
    }

    /// Records the free space exactly and then marks the volume closed, durably.
    /// The caller keeps every change away meanwhile.
    pub fn mark_closed(&self) -> Result {
        // With no room to open it again, a WORM volume is more use left open.
        if self.scheme == Scheme::Worm
            && self.next_integrity_sector(&self.integrity(), 1)?.is_none()
        {
            return Ok(());
        }
        self.write_free_space()?;
        self.complete_anchors()?;
        self.medium.barrier()?;
        self.write_integrity(Integrity::CLOSED)?;
        self.medium.barrier()
    }

    /// On a WORM medium, where the next descriptor goes if `more` can still follow it.
    pub(super) fn next_integrity_sector(
        &self,
        integrity: &IntegrityState,
        more: u64,
    ) -> Result<Option<Sector>> {
        let size = self.block_size();
        let extent = self.descriptors.logical.integrity;
        let fixed = bytes::load::<Integrity>(&integrity.descriptor, 0);
        let (Some(fixed), Some(last)) = (fixed, integrity.sector) else {
            return Ok(None);
        };
        let len = size.blocks_for(integrity.descriptor.len() as u64);
        let start = Sector(extent.location.get().into());
        let next = last.plus(len);
        let end = next.plus(len.saturating_mul(more.saturating_add(1)));
        let fits = next > start && end <= start.plus(size.blocks_in(extent.len.get()));
        if !fits || fixed.next.len.get() != 0 {
            return Ok(None);
        }
        // A blank sector ends the sequence; so may a terminator, which cannot be replaced.
        let mut tag = Tag::default();
        match self.medium.read(next, 0, tag.as_mut_bytes()) {
            Err(Error::Unrecorded(_)) => Ok(Some(next)),
            read => read.map(|()| (tag == Tag::default()).then_some(next)),
        }
    }

    fn write_integrity(&self, state: u32) -> Result {
        let pools = self.totals()?;
        let mut integrity = self.integrity();
        let missing = Error::ReadOnly("it has no integrity descriptor");
        let sector = match self.scheme {
            Scheme::Worm => self.next_integrity_sector(&integrity, 0)?,
            _ => integrity.sector,
        };
        let sector = sector.ok_or(missing)?;
        let mut fixed: Integrity = bytes::load(&integrity.descriptor, 0).ok_or(missing)?;
        fixed.recorded = env::now().into();
        fixed.state = state.into();
        fixed.next_unique_id = integrity.next_unique_id.into();

        let summary = Summary {
            implementation: EntityId::ours(),
            file_counts: integrity.file_counts.after_change(),
        };
        let descriptor = &mut integrity.descriptor;
        bytes::store(descriptor, 0, &fixed)?;
        bytes::store(descriptor, fixed.summary_offset(), &summary)?;
        for (partition, free, size) in pools.into_iter().flatten() {
            if u32::from(partition.0) < fixed.partitions.get() {
                let index = partition.0.into();
                bytes::store(descriptor, fixed.free_offset(index), &Le32::from(free))?;
                bytes::store(descriptor, fixed.size_offset(index), &Le32::from(size))?;
            }
        }
        let whole = bytes::slice_mut(descriptor, 0, fixed.total_len())?;
        self.stamp()
            .write_tag(whole, id::INTEGRITY, clamp_u32(sector.0))?;
        self.medium.write(sector, descriptor)?;
        integrity.sector = Some(sector);
        integrity.open = state == Integrity::OPEN;
        Ok(())
    }
}
