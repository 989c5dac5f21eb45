// SPDX-License-Identifier: GPL-2.0

//! Changing the virtual partition, and recording its table (UDF 2.2.11; UDF 1.50, 2.2.10).

use super::appender::Host;
use super::log::Role;
use super::session::CLOSING_SECTORS;
use crate::env::atomic::Ordering;
use crate::env::{self, Vec};
use crate::format::address::{Address, Block, Sector};
use crate::format::allocation::{Allocation, AllocationForm, ExtentKind};
use crate::format::bytes::{self, clamp_u32, clamp_usize};
use crate::format::entry::Entry;
use crate::format::error::{Error, Result};
use crate::format::integrity::FileCounts;
use crate::format::partition_map::NO_BLOCK;
use crate::format::vat::{promise_fillers, promises_fillers, Frame, Layout, Overrides, FILLER};
use crate::volume::partition::keys::is_blank;
use crate::volume::partition::vat::{Vat, MAX_TABLE_BYTES};
use crate::volume::partition::Partition;
use crate::volume::Volume;

/// Lower virtual blocks are not used again: a DVD-R keeps them for recorders (UDF 6.12.3).
const FIRST_REUSABLE: usize = 256;

/// What a VAT needs in order to change.
pub(super) struct VatWriter {
    /// Virtual blocks that map to nothing, and that no new file has taken.
    unused: Vec<Block>,
    /// Where each block of the table's own file is recorded, unless it has changed since.
    places: Vec<Option<Block>>,
    layout: Layout,
    /// The sectors that ending a packet may lose.
    pub(super) loss: u64,
    /// Whether the next table renews the promise of fillers. Other systems add to a disc.
    has_fillers: bool,
    /// Where a recording that was cut off began, after a table with that promise.
    cut_off: Option<Sector>,
}

impl Volume {
    /// The virtual partition, if there is one.
    pub fn vat(&self) -> Option<&Vat> {
        self.partitions
            .iter()
            .find_map(|partition| match partition {
                Partition::Virtual(vat) => Some(&**vat),
                _ => None,
            })
    }

    /// The room that a volume with a VAT has left. Its integrity descriptor cannot tell.
    pub(in crate::volume) fn sectors_after_vat(&self) -> Option<u64> {
        let vat = self.vat()?;
        let host = self.partition(vat.host).ok()?.physical()?;
        let end = host.start().plus(host.blocks());
        let room = end
            .min(self.medium.sectors().end())
            .since(vat.last_recorded.plus(1u32));
        Some(if self.scheme.is_write_once() { room } else { 0 })
    }

    pub(super) fn need_vat(&self) -> Result<&Vat> {
        self.vat().ok_or(Error::Invalid("the volume has no VAT"))
    }
}

impl VatWriter {
    pub(super) fn load(volume: &Volume, host: Host) -> Result<Self> {
        let vat = volume.need_vat()?;
        volume.open_log(host, &|| Ok(vat.last_recorded.plus(1u32)))?;
        let table = vat.table.read();
        let location = table.location;
        let mut unused = Vec::new();
        for (block, mapped) in table.blocks.iter().enumerate().skip(FIRST_REUSABLE).rev() {
            if mapped.get() == NO_BLOCK {
                unused.push(Block(clamp_u32(block)))?;
            }
        }
        let layout = table.frame.layout;
        let has_fillers = promises_fillers(&table.entry);
        drop(table);
        let mut this = Self {
            unused,
            places: Vec::new(),
            layout,
            loss: volume.recorder()?.with_log(|log| {
                log.has_fillers = has_fillers;
                Ok(log.loss())
            })?,
            has_fillers: has_fillers && volume.medium.device().disc().is_none(),
            cut_off: None,
        };
        volume.open_session(host, location)?;
        if volume.blank_sectors() < this.commit_cost(volume) {
            return Err(Error::ReadOnly("there is no room after its last VAT"));
        }
        // Other systems look for the table only in the last sector.
        if host.sector(location) != vat.last_recorded {
            volume.report(format_args!(
                "the last recording was cut off; going on from the VAT at sector {}",
                host.sector(location).0
            ));
            volume
                .has_uncommitted_appends
                .store(true, Ordering::Relaxed);
            this.cut_off = this.has_fillers.then(|| host.sector(location).plus(1u32));
        }
        Ok(this)
    }

    /// Room for one more commit, and then for closing the session (UDF 6.11.2.2).
    pub(super) fn reserve(&self, volume: &Volume) -> u64 {
        let tables = self.commit_cost(volume).saturating_mul(3);
        tables.saturating_add(CLOSING_SECTORS)
    }

    pub(super) fn allocate(&mut self, volume: &Volume) -> Result<Address> {
        let partition = volume.root().partition;
        if let Some(block) = self.unused.pop() {
            return Ok(partition.at(block));
        }
        let blocks = &mut volume.need_vat()?.table.write().blocks;
        let block = Block(clamp_u32(blocks.len()));
        if self.file_len(block.0.saturating_add(1)) > MAX_TABLE_BYTES {
            return Err(Error::NoSpace);
        }
        blocks.push(NO_BLOCK.into())?;
        self.mark_changed(volume, block);
        Ok(partition.at(block))
    }

    pub(super) fn release(&mut self, volume: &Volume, block: Block) -> Result {
        self.set(volume, block, NO_BLOCK)?;
        if block.0 as usize >= FIRST_REUSABLE {
            self.unused.push(block)
        } else {
            Ok(())
        }
    }

    /// Appends `bytes`, and maps the virtual blocks from `first` on to them.
    pub(super) fn write(
        &mut self,
        volume: &Volume,
        host: Host,
        first: Block,
        bytes: &[u8],
    ) -> Result {
        let to = volume.medium.sectors();
        let recorder = volume.recorder()?;
        for (index, bytes) in (0u32..).zip(bytes.chunks(to.len(1))) {
            let run = recorder.with_log(|log| log.append(to, bytes))?;
            self.set(volume, first.plus(index), host.address(run.sector).block.0)?;
        }
        Ok(())
    }

    /// Records the table. With `ends_session`, an anchor goes 256 sectors before its entry.
    pub(super) fn commit(
        &mut self,
        volume: &Volume,
        host: Host,
        file_counts: FileCounts,
        ends_session: bool,
    ) -> Result {
        let vat = volume.need_vat()?;
        let mut entry = env::boxed(Entry::default())?;
        let frame = self.describe(volume, file_counts, &mut entry)?;
        if self.has_fillers && !ends_session {
            promise_fillers(&mut entry);
        }
        self.supersede_before_gap(volume)?;
        let attributes = frame.attributes(&entry, volume.stamp())?;
        let room = entry.room(volume.block_size(), attributes.len());
        let table = vat.table.read();
        let encoder = frame.encoder();
        let body =
            self.record_content(volume, host, encoder.parts(&table.blocks), &mut entry, room)?;
        drop(table);

        let to = volume.medium.sectors();
        let mut location = Block(0);
        // Linux takes the last sector of a DVD or a BD for the first blank one, so its udf driver
        // finds only a copy before that (UDF 6.11.2.2). A drive records both at once.
        let entries = if to
            .device
            .disc()
            .is_some_and(|disc| disc.status().packet > 1)
        {
            2
        } else {
            1
        };
        let count = if ends_session {
            CLOSING_SECTORS
        } else {
            entries
        };
        volume.recorder()?.with_log(|log| {
            log.finish_with(to, count, &mut |first, bytes| {
                for (index, sector) in (0..).zip(bytes.chunks_mut(to.len(1))) {
                    location = host.address(first.plus(index)).block;
                    if count.saturating_sub(index) <= entries {
                        entry.encode(&attributes, &body, volume.stamp(), location.0, sector)?;
                    } else if index == 0 {
                        volume.encode_anchor(first, sector)?;
                    }
                }
                Ok(())
            })
        })?;
        let mut table = vat.table.write();
        table.location = location;
        table.entry = *entry;
        table.frame = frame;
        Ok(())
    }

    /// A power cut can lose fillers and keep later sectors. The table before that gap would then
    /// pass for the last one, unless something follows it at once.
    fn supersede_before_gap(&mut self, volume: &Volume) -> Result {
        let Some(sector) = self.cut_off else {
            return Ok(());
        };
        let to = volume.medium.sectors();
        let mut block = volume.block_buffer()?;
        to.read(sector, &mut block)?;
        if is_blank(&block) {
            block.fill(FILLER);
            to.write(sector, &block)?;
        }
        self.cut_off = None;
        Ok(())
    }

    /// Makes `entry` that of the next table, apart from its content.
    fn describe(
        &self,
        volume: &Volume,
        file_counts: FileCounts,
        entry: &mut Entry,
    ) -> Result<Frame> {
        let mut integrity = volume.integrity();
        let table = volume.need_vat()?.table.read();
        *entry = Entry::new(
            self.layout.file_type(),
            volume.has_streams(),
            integrity.take_unique_id(),
            env::now(),
        );
        entry.size = self.file_len(clamp_u32(table.blocks.len())).into();
        entry.object_size = entry.size;
        let mut label = [0; 128];
        bytes::copy_padded(&mut label, &integrity.label);
        Ok(Frame {
            layout: self.layout,
            previous: Some(table.location),
            overrides: Some(Overrides {
                label,
                file_counts: file_counts.after_change(),
            }),
        })
    }

    /// Appends what has changed of the table's file. Returns what its entry has to hold.
    fn record_content(
        &mut self,
        volume: &Volume,
        host: Host,
        parts: [&[u8]; 2],
        entry: &mut Entry,
        room: usize,
    ) -> Result<Vec<u8>> {
        let to = volume.medium.sectors();
        let len = entry.size.get();
        // A table of UDF 1.50 has attributes, which rule that out.
        if len <= room as u64 && self.layout == Layout::Header {
            let mut body = Vec::filled(len as usize, 0)?;
            copy_from(parts, 0, &mut body);
            entry.set_form(AllocationForm::Embedded);
            return Ok(body);
        }
        let blocks = to.size.blocks_for(len);
        entry.blocks_recorded = blocks.into();
        self.places.resize(clamp_usize(blocks), None)?;
        // The header or the trailer names the table before, and a trailer may span two blocks.
        let frame = self.layout.frame(len);
        let changed = to.size.blocks_in(frame.start)..to.size.blocks_for(frame.end);
        changed.for_each(|index| self.forget(index));

        let form = AllocationForm::Short;
        let recorder = volume.recorder()?;
        // Each block that is appended may become an extent of its own.
        let changes = self.places.iter().filter(|place| place.is_none()).count();
        if self.runs().count().saturating_add(changes) > form.descriptors_in(room) {
            self.places.fill(None);
        }
        let mut block = volume.block_buffer()?;
        for (index, place) in (0u64..).zip(self.places.iter_mut()) {
            if place.is_none() {
                copy_from(parts, to.size.bytes(index), &mut block);
                let sector = recorder
                    .with_log(|log| log.append_whole(to, Role::Data, &block, (Sector(0), 1)))?;
                *place = Some(host.address(sector).block);
            }
        }
        let mut body = Vec::new();
        let mut left = len;
        for (first, blocks) in self.runs() {
            let allocation = Allocation {
                kind: ExtentKind::Recorded,
                len: clamp_u32(left.min(to.size.bytes(blocks))),
                at: host.partition.at(first),
            };
            let at = body.len();
            body.resize(at.saturating_add(form.descriptor_len()), 0)?;
            form.store(&mut body, at, &allocation)?;
            left = left.saturating_sub(allocation.len.into());
        }
        entry.set_form(form);
        Ok(body)
    }

    /// The runs of consecutive blocks in which the unchanged parts of the file lie.
    fn runs(&self) -> impl Iterator<Item = (Block, u32)> + '_ {
        let follows = |a: &Option<Block>, b: &Option<Block>| a.map(|a| a.plus(1u32)) == *b;
        let runs = self.places.chunk_by(follows);
        runs.filter_map(|run| Some(((*run.first()?)?, clamp_u32(run.len()))))
    }

    fn set(&mut self, volume: &Volume, block: Block, mapped: u32) -> Result {
        let mut table = volume.need_vat()?.table.write();
        let outside = Error::Invalid("the virtual block is not in the table");
        *table.blocks.get_mut(block.0 as usize).ok_or(outside)? = mapped.into();
        self.mark_changed(volume, block);
        Ok(())
    }

    fn mark_changed(&mut self, volume: &Volume, block: Block) {
        let offset = self.layout.offset(block.0.into());
        self.forget(volume.block_size().blocks_in(offset));
    }

    fn forget(&mut self, index: u64) {
        if let Some(place) = self.places.get_mut(clamp_usize(index)) {
            *place = None;
        }
    }

    fn file_len(&self, entries: u32) -> u64 {
        self.layout.file_len(entries.into())
    }

    /// The most sectors that recording the table takes.
    fn commit_cost(&self, volume: &Volume) -> u64 {
        let len = self.file_len(volume.vat().map_or(0, Vat::blocks));
        let blocks = volume.block_size().blocks_for(len);
        // The loss includes one entry, and there may be a copy of it.
        blocks.saturating_add(self.loss).saturating_add(1)
    }
}

/// Fills `out` from byte `offset` of `parts`, taken as one, and with zeros after them.
fn copy_from(parts: [&[u8]; 2], mut offset: u64, mut out: &mut [u8]) {
    for mut part in parts {
        offset = offset.saturating_sub(bytes::take(&mut part, offset).len() as u64);
        bytes::copy_padded(bytes::take_mut(&mut out, part.len() as u64), part);
    }
    out.fill(0);
}
