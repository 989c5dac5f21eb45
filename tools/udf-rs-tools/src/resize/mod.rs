// SPDX-License-Identifier: GPL-2.0

//! Growing a volume to the end of its device.
//!
//! Readers start at the anchor in sector 256, so one write of it changes the whole volume. The
//! larger volume is first recorded where the old one has nothing: its records of free space in
//! free blocks, and its descriptors at the new end. Then the anchor is turned to it. A second
//! such step brings the main sequence back to the front, far from the reserve one.
//!
//! No file moves. A metadata partition is a file of the partition, and grows as it fills.

mod descriptors;
mod mbr;
mod space;

use crate::common::progress::Progress;
use crate::reader::claims::Claims;
use crate::reader::space::Record;
use crate::reader::survey::Survey;
use crate::reader::volume::disk::Mapping;
use crate::reader::volume::medium::Medium;
use crate::reader::volume::sequence::Recorded;
use crate::reader::volume::Volume;
use crate::reader::{Kind, Report};
use crate::secure::partition::slots_in;
use anyhow::{bail, ensure, Context, Result};
use descriptors::{Descriptors, Tail};
use std::ops::Range;
use udf_core::device::BlockDevice;
use udf_core::format::address::{PartitionRef, Sector};
use udf_core::format::entity::Revision;
use udf_core::format::volume::{Anchor, PartitionDescriptor};
use udf_core::volume::partition::secure::SecurePartition;

/// Sector numbers have 32 bits, and other systems refuse the last few.
const MOST_SECTORS: u64 = 0xffff_0000;
/// How far behind the partition the old last anchors are looked for.
const REACH: u64 = 2048;
/// Windows' chkdsk finds fault with a space bitmap that ends inside a byte.
const PARTITION_GRAIN: u64 = 8;

/// What has become of the partition. The sizes are in blocks.
pub struct Growth {
    pub block_size: u32,
    pub before: u32,
    pub after: u32,
    pub free: u32,
    /// Whether a space table has taken the place of the bitmap.
    pub has_new_table: bool,
    /// The bytes of the device that no volume of this block size can reach.
    pub unreachable: u64,
}

/// Makes the volume on `device` fill it, or finishes a run that was cut off.
pub fn grow(
    device: &dyn BlockDevice,
    keeps_bitmap: bool,
    progress: &mut Progress,
) -> Result<Growth> {
    let (volume, report) = Volume::open(device, None)?;
    let host = check_kind(&volume)?;
    progress.say("checking the volume");
    let mut survey = Survey::run(volume, report)?;
    ensure!(
        !survey.report.has(Kind::Truncated),
        "the device is smaller than the volume, and a volume cannot shrink"
    );
    ensure!(
        survey.report.is_clean(),
        "the volume is damaged or was not closed: run fsck.udf_rs first"
    );
    let disk = &survey.volume.disk;
    disk.medium.lift_budget();
    let size = disk.medium.block_size;
    let tail = Tail::of(disk.medium.end.0.min(MOST_SECTORS));
    let partition = disk.partition(host)?;
    let (start, before) = (partition.start().0, partition.len);
    let behind = behind(&survey.volume, start..start + u64::from(before))?;
    let len = tail.start().saturating_sub(start) / PARTITION_GRAIN * PARTITION_GRAIN;
    let grows = len > before.into() && tail.start() >= behind.end;
    let record = &survey.records[usize::from(host.0)];
    let has_new_table = grows && !keeps_bitmap && space::needs_table(disk, record);
    if grows {
        mbr::check(&disk.medium, behind.end)?;
        enlarge(
            &mut survey,
            (host, len as u32),
            &tail,
            behind,
            has_new_table,
            progress,
        )?;
    }
    let (volume, _) = Volume::open(device, Some(0))?;
    descriptors::settle(&volume, &tail, || {
        let records =
            Record::read_all(&volume.disk, &mut Claims::default(), &mut Report::default());
        let record = &records[usize::from(host.0)];
        if !space::frees_first_block(record) {
            return Ok(Descriptors::of(&volume));
        }
        let len = volume.disk.partition(host)?.len;
        with_new_space(&volume, record, len..len, false, progress)
    })?;
    Ok(Growth {
        block_size: size.get(),
        before,
        has_new_table,
        after: volume.disk.partition(host)?.len,
        free: volume.integrity.free[usize::from(host.0)],
        unreachable: device.size().saturating_sub(size.bytes(MOST_SECTORS)),
    })
}

/// The partition that can grow.
fn check_kind(volume: &Volume) -> Result<PartitionRef> {
    let disk = &volume.disk;
    let header = &disk.header;
    ensure!(
        disk.vat().is_none(),
        "a volume with a VAT has the size of its disc, and its image grows by itself"
    );
    ensure!(
        !header.recognition.names_iso9660(),
        "a bridge volume is never changed: master it again"
    );
    let is_single = header.prevailing.all::<PartitionDescriptor>().count() == 1
        && header.primary.max_volume_sequence.get() <= 1
        && disk.medium.start == Sector(0);
    ensure!(
        is_single,
        "a volume with several partitions, devices or sessions cannot grow"
    );
    let host = disk.each().find(|(_, own)| own.is_direct());
    let (host, partition) = host.context("the volume has no partition")?;
    ensure!(
        matches!(partition.mapping, Mapping::Physical),
        "a volume with a sparing table has the size of its disc: copy the files to a new volume"
    );
    ensure!(
        partition.reuses_blocks(),
        "its partition is read-only or write-once: copy the files to a new volume"
    );
    let sets = volume.file_sets.prevailing.values();
    let mut domains = sets.map(|it| it.1.domain).chain([header.logical.domain]);
    ensure!(
        !domains.any(|domain| domain.is_write_protected()),
        "its write-protect flag is set"
    );
    ensure!(
        Revision(volume.integrity.summary.file_counts.min_write.get()) <= Revision::V2_60,
        "writing it needs a revision after UDF 2.60"
    );
    Ok(host)
}

/// The sectors from the end of `partition` to that of the volume.
fn behind(volume: &Volume, partition: Range<u64>) -> Result<Range<u64>> {
    let (medium, header) = (&volume.disk.medium, &volume.disk.header);
    let mut end = partition.end;
    for (span, name) in &volume.structures {
        let is_inside = span.start < partition.end && span.end > partition.start;
        let stays = matches!(*name, "boot extent" | "recognition sequence");
        if is_inside && !stays && *name != "anchor" || span.end > partition.end && stays {
            bail!("the place of its {name} keeps the partition from growing");
        }
        end = end.max(span.end);
    }
    let is_own_anchor = |&sector: &u64| {
        let recorded = Recorded::read(medium, Sector(sector)).ok();
        let anchor = recorded.and_then(|it| it.get::<Anchor>());
        anchor.is_some_and(|anchor| anchor.main == header.anchor.main)
    };
    let last = (end..medium.end.0.min(end + REACH)).rfind(is_own_anchor);
    Ok(partition.end..last.map_or(end, |last| last + 1))
}

/// Records the free space anew, as [`space::write`] does, and returns descriptors that lead to it.
fn with_new_space(
    volume: &Volume,
    record: &Record,
    still_used: Range<u32>,
    changes_to_table: bool,
    progress: &mut Progress,
) -> Result<Descriptors> {
    let mut descriptor = volume.disk.partition(record.partition)?.descriptor;
    let free;
    (descriptor.header, free) =
        space::write(&volume.disk, record, still_used, changes_to_table, progress)?;
    let mut new = Descriptors::of(volume);
    new.replace(&descriptor)?;
    let index = usize::from(record.partition.0);
    (new.integrity.free[index], new.integrity.sizes[index]) = (free, descriptor.len.get());
    Ok(new)
}

/// Records the volume whose partition `host` has `len` blocks, and turns the anchor to it.
fn enlarge(
    survey: &mut Survey,
    (host, len): (PartitionRef, u32),
    tail: &Tail,
    behind: Range<u64>,
    changes_to_table: bool,
    progress: &mut Progress,
) -> Result<()> {
    let index = usize::from(host.0);
    let disk = &mut survey.volume.disk;
    let before = disk.partitions[index].len;
    let mut descriptor = disk.partitions[index].descriptor;
    descriptor.len = len.into();
    (
        disk.partitions[index].descriptor,
        disk.partitions[index].len,
    ) = (descriptor, len);
    let medium = &mut disk.medium;
    let (map, slots) = (disk.header.maps()?[index].0, slots_in(&disk.header));
    let mut slots = slots.concat();
    slots.retain(|slot| slot.is_sound());
    medium.secure =
        SecurePartition::open(&map, &descriptor, &slots, medium.block_size, medium.device)?;

    let still_used = before..before.saturating_add((behind.end - behind.start) as u32);
    let record = &survey.records[index];
    let new = with_new_space(
        &survey.volume,
        record,
        still_used,
        changes_to_table,
        progress,
    )?;
    let medium = &survey.volume.disk.medium;
    mbr::extend(medium, behind.start, tail.sectors)?;
    descriptors::record_at_end(&survey.volume, new, tail)?;
    // An old anchor could mislead a rescue, and an old sequence may hold the slots of keys.
    let structures = survey.volume.structures.iter().map(|it| it.0.clone());
    let anchors = [1, 257].map(|back| behind.end.saturating_sub(back));
    let old = structures.chain(anchors.map(|at| at..at + 1));
    for span in old.filter(|span| behind.contains(&span.start)) {
        erase(medium, span)?;
    }
    Ok(medium.barrier()?)
}

/// Overwrites as much of `span` as descriptors take.
fn erase(medium: &Medium, span: Range<u64>) -> Result<()> {
    let len = (span.end - span.start).min(descriptors::SLOT);
    let zeros = medium.buffer(medium.block_size.bytes(len) as usize);
    Ok(medium.write(Sector(span.start), &zeros)?)
}
