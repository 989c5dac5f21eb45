// SPDX-License-Identifier: GPL-2.0

//! The volume structures, read so that damage is reported and got round.
//!
//! The driver stops at the first sound copy of a structure and refuses a volume without one.
//! A checker must see every copy, and go on.

pub mod anchor;
pub mod disk;
pub mod file_set;
pub mod header;
pub mod integrity;
pub mod medium;
pub mod metadata;
pub mod recognition;
pub mod sequence;
pub mod sparing;
pub mod vat;

use super::{Kind, Report, INTERCHANGE};
use anchor::Ending;
use disk::{Disk, Mapping, Partition, Side};
use file_set::FileSets;
use header::Header;
use medium::Patch;
use std::ops::Range;
use udf_core::device::mmc::Disc;
use udf_core::device::BlockDevice;
use udf_core::format::address::Sector;
use udf_core::format::allocation::ExtentAd;
use udf_core::format::entity::names;
use udf_core::format::error::Result;
use udf_core::format::integrity::{next_unique_id, FileCounts, Integrity};
use udf_core::format::name::{dstring_characters, CharSpec};
use udf_core::format::tag::{id, Tag};
use udf_core::format::volume::{LvInfo, UnallocatedSpace};

/// A volume whose own structures have been checked.
pub struct Volume<'a> {
    pub disk: Disk<'a>,
    /// The prevailing integrity descriptor, or a new open one.
    pub integrity: integrity::Record,
    pub file_sets: FileSets,
    /// The sectors of every structure but the partitions, each with its name.
    pub structures: Vec<(Range<u64>, &'static str)>,
    /// The writes that would restore those structures.
    pub patches: Vec<Patch>,
}

impl<'a> Volume<'a> {
    /// Opens the session at byte `start` of `device`, or the last one.
    pub fn open(device: &'a dyn BlockDevice, start: Option<u64>) -> Result<(Self, Report)> {
        let known = start.or(device.session_start(None)?.map(|start| start.0));
        let mut report = Report::default();
        let first = Self::open_session(device, known.unwrap_or(0), &mut report)?;
        match first.later_session().filter(|_| known.is_none()) {
            Some(later) => Self::open(device, Some(first.disk.medium.block_size.bytes(later))),
            None => Ok((first, report)),
        }
    }

    /// The start of the last session, if this is not it.
    pub fn later_session(&self) -> Option<Sector> {
        let medium = &self.disk.medium;
        let passed = self.disk.vat().and_then(|(_, vat)| vat.later_session);
        let mut trailing = anchor::trailing(medium).into_iter();
        passed
            .or_else(|| trailing.find_map(|last| anchor::later_session(medium, &last)))
            .or_else(|| anchor::session_before(medium, self.later_partition()?))
    }

    /// An open session has no anchor at its end, but its VAT's tag gives away its partition's start.
    fn later_partition(&self) -> Option<u64> {
        let medium = &self.disk.medium;
        let (_, vat) = self.disk.vat()?;
        let host = self.disk.partition(vat.host).ok()?;
        let beyond = (host.start().plus(host.len).0..medium.end.0).map(Sector);
        let last = beyond.rev().find(|&sector| !medium.is_blank(sector));
        let last = last.unwrap_or(host.start().plus(vat.next.saturating_sub(1)));
        let tag = Tag::verify(&medium.sector(last).ok()?, None).ok()?;
        let start = last.0.checked_sub(tag.location.get().into())?;
        (tag.id.get() > id::FILE_SET && start != host.start().0).then_some(start)
    }

    fn open_session(device: &'a dyn BlockDevice, start: u64, report: &mut Report) -> Result<Self> {
        let (medium, header) = Header::find(device, start)?;
        // The number of maps sizes the tables of a new integrity descriptor.
        header.maps()?;
        let mut patches = Vec::new();
        for (sequence, name) in header.sequences.iter().zip(["main", "reserve"]) {
            let good = &header.prevailing;
            patches.extend(sequence.check(good, name, &medium, header.stamp, report));
        }
        let sequence = integrity::Sequence::read(&medium, &header);
        if let Err((sector, why)) = sequence.last {
            let message = format!("integrity descriptor: {why}");
            report.fault(Kind::Integrity, sector, "UDF 2.2.6", message);
        }
        let disk = Disk::new(medium, header, report, &mut patches)?;
        let integrity = match sequence.last {
            Ok(record) => record,
            Err((sector, _)) => {
                let record = integrity::Record::rebuilt(sector, &disk);
                if disk.header.logical.integrity.len.get() != 0 {
                    patches.push(record.encode(
                        Integrity::OPEN,
                        &disk.medium,
                        disk.header.stamp,
                    )?);
                }
                record
            }
        };
        let mut volume = Self {
            structures: structures(&disk, sequence.spans),
            file_sets: FileSets::read(&disk),
            disk,
            integrity,
            patches,
        };
        volume.check_placement(report);
        volume.check_fields(report);
        volume.check_partitions(report);
        Ok(volume)
    }

    fn check_placement(&mut self, report: &mut Report) {
        let medium = &self.disk.medium;
        let header = &self.disk.header;
        let sequential = self.disk.vat().is_some();
        let mut taken = rangemap::RangeSet::new();
        for partition in self.disk.partitions.iter().filter(|own| own.is_direct()) {
            let start = partition.start();
            let end = partition.start().plus(partition.len);
            // The image of a write-once disc may stop where the recording does.
            let is_whole = partition.reuses_blocks() || partition.is_read_only();
            // A DVD-RW that has had a quick format grows as it is written.
            let can_grow = |disc: &Disc| {
                let status = disc.status();
                status.formatted < status.capacity && end.0 <= status.capacity.into()
            };
            let is_whole = is_whole && !medium.device.disc().is_some_and(can_grow);
            if end > medium.end && is_whole && !sequential {
                let message = format!("the device ends here, and its partition at {}", end.0);
                report.fault(Kind::Truncated, medium.end, "3/10.5.9", message);
            }
            if start < end {
                taken.insert(start.0..end.0);
            }
        }
        let others = self.structures.iter().filter(|(_, name)| *name != "anchor");
        taken.extend(others.map(|(span, _)| span.clone()));
        let good = &header.anchor;
        let stamp = header.stamp;
        // Such a volume keeps all its structures before its partition.
        let is_deferred = |own: &Partition| {
            (matches!(own.mapping, Mapping::Sparable(_)) || medium.device.disc().is_some())
                && taken.last().map(|span| span.end) == Some(own.start().plus(own.len).0)
        };
        let ending = if sequential {
            Ending::Vat
        } else if self.disk.partitions.iter().any(is_deferred) {
            Ending::Deferred
        } else {
            Ending::Anchors
        };
        let anchors = anchor::check(medium, good, &taken, ending, stamp, report);
        self.patches.extend(anchors);
        if sequential && header.recognition.is_in_reserved_track(medium) {
            let message = "the recognition sequence is recorded only when the session is closed";
            report.note(medium.start, "UDF 6.11.2", message);
        } else {
            let recognition = header.recognition.check(medium, stamp.version, report);
            self.patches.extend(recognition);
        }
    }

    fn check_partitions(&self, report: &mut Report) {
        let disk = &self.disk;
        for (index, own) in disk
            .partitions
            .iter()
            .enumerate()
            .filter(|it| it.1.is_direct())
        {
            if own.reuses_blocks() && own.len % 8 != 0 {
                let message =
                    "the partition is not a multiple of 8 blocks, which Windows' chkdsk reports";
                report.note(own.start(), INTERCHANGE, message);
            }
            // On other volumes they are compared with the space in use.
            let is_known = self.integrity.sizes[index] == own.len
                && self.integrity.free[index] != Integrity::UNKNOWN;
            if disk.vat().is_some() && !is_known {
                let message =
                    "the integrity descriptor lacks the size or the free space of a partition";
                report.note(self.integrity.sector, "UDF 2.2.6.2", message);
            }
        }
        let file = disk
            .metadata()
            .and_then(|(_, metadata)| metadata.file(Side::Main));
        if let Some(file) =
            file.filter(|file| disk.suits_players() && !file.node.is_contiguous(disk))
        {
            let message =
                "the metadata file is in pieces, which libudfread and 7-Zip do not follow";
            report.note(file.node.at, INTERCHANGE, message);
        }
    }

    fn check_fields(&self, report: &mut Report) {
        let header = &self.disk.header;
        let mut require = |holds: bool, clause, message: &str| {
            if !holds {
                report.note(header.logical_sector(), clause, message);
            }
        };
        let logical = &header.logical;
        let primary = &header.primary;
        let is_udf = logical.domain.is_known_domain();
        require(is_udf, "UDF 2.2.4.3", "the domain is not UDF");
        let charsets = [logical.charset, primary.descriptor_charset];
        let is_osta = charsets == [CharSpec::osta(); 2];
        require(is_osta, "UDF 2.1.2", "a character set is not OSTA CS0");
        let has_space = header.prevailing.all::<UnallocatedSpace>().next().is_some();
        require(has_space, "UDF 2.2.5", "no unallocated space descriptor");
        let mut infos = header.prevailing.all::<LvInfo>().map(|(info, _)| info);
        let info = infos.find(|info| info.identifier.name() == names::LV_INFO);
        require(info.is_some(), "UDF 2.2.7", "no LV Info descriptor");
        let sets = self.file_sets.default_set().map(|(_, set)| set.label);
        let mut labels = info.map(|info| info.label).into_iter().chain(sets);
        let agree = labels.all(|own| text(&own) == text(&logical.label));
        let overruled = self.disk.vat().is_some();
        require(agree || overruled, "UDF 2.2.7.2.2", "the labels differ");
    }

    /// Whether the volume is being changed. One with a VAT is consistent at each table.
    pub fn is_open(&self) -> bool {
        self.disk.vat().is_none() && self.integrity.is_open()
    }

    /// The recorded counts, where they are meant to be right.
    pub fn file_counts(&self) -> Option<FileCounts> {
        match self.disk.vat() {
            Some((_, vat)) => vat.frame.file_counts(),
            None => (!self.is_open()).then_some(self.integrity.summary.file_counts),
        }
    }

    /// The recorded next unique ID (UDF 3.2.1.1).
    pub fn next_unique_id(&self) -> u64 {
        match self.disk.vat() {
            Some((_, vat)) => next_unique_id(vat.node.entry.unique_id.get()),
            None => self.integrity.fixed.next_unique_id.get(),
        }
    }

    /// The label. A VAT's overrules the logical volume's.
    pub fn label(&self) -> String {
        let overrides = self.disk.vat().and_then(|(_, vat)| vat.frame.overrides);
        text(&overrides.map_or(self.disk.header.logical.label, |own| own.label))
    }

    /// Where the counts are recorded.
    pub fn counts_place(&self) -> super::Place {
        match self.disk.vat() {
            Some((_, vat)) => vat.node.at.into(),
            None => self.integrity.sector.into(),
        }
    }
}

/// The text of a fixed-length field.
pub fn text(field: &[u8]) -> String {
    dstring_characters(field).collect()
}

fn structures(disk: &Disk, integrity: Vec<Range<u64>>) -> Vec<(Range<u64>, &'static str)> {
    let medium = &disk.medium;
    let header = &disk.header;
    let mut all = vec![(header.recognition.span(medium), "recognition sequence")];
    let mut add = |spans: &[Range<u64>], name| {
        all.extend(spans.iter().map(|span| (span.clone(), name)));
    };
    for sector in anchor::copies(medium, &header.anchor) {
        add(std::slice::from_ref(&(sector..sector + 1)), "anchor");
    }
    add(&header.sequences[0].spans, "main descriptors");
    add(&header.sequences[1].spans, "reserve descriptors");
    add(&integrity, "integrity sequence");
    for (_, boot) in &header.recognition.boot {
        let len = boot.len;
        let location = boot.location;
        add(&[medium.span(ExtentAd { len, location })], "boot extent");
    }
    for partition in &disk.partitions {
        if let Mapping::Sparable(sparing) = &partition.mapping {
            add(&sparing.spans, "sparing");
        }
    }
    all.retain(|(span, _)| !span.is_empty());
    all
}
