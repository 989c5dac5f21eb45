// SPDX-License-Identifier: GPL-2.0

//! One pass over a whole volume.

use super::claims::{self, Claims};
use super::mark::Mark;
use super::node::read_around_errors;
use super::plan::Plan;
use super::space::{self, Record};
use super::volume::disk::Side;
use super::volume::medium::is_blank;
use super::volume::Volume;
use super::walk::Walk;
use super::{system, Kind, Report, Severity};
use std::ops::Range;
use udf_core::device::BlockDevice;
use udf_core::env::now;
use udf_core::format::address::{Address, Block};
use udf_core::format::bytes;
use udf_core::format::entity::{names, EntityId};
use udf_core::format::entry::file_type;
use udf_core::format::error::Result;
use udf_core::format::file_set::FileSet;
use udf_core::format::integrity::{next_unique_id, Integrity, FIRST_UNIQUE_ID};
use udf_core::format::name::{store_dstring, CharSpec};
use udf_core::format::partition_map::SparingTable;
use udf_core::format::tag::Tag;
use udf_core::format::volume::access;

/// All that a check learns.
pub struct Survey<'a> {
    pub volume: Volume<'a>,
    pub report: Report,
    pub claims: Claims,
    pub records: Vec<Record>,
    pub plan: Plan,
    /// The least unique ID above all that are in use.
    pub next_id: u64,
    /// Whether names have been lost, so that orphans were looked for everywhere.
    pub lost_names: bool,
    /// The metadata blocks that differ in the mirror.
    pub unmirrored: Vec<Address>,
}

impl<'a> Survey<'a> {
    /// Checks the session at byte `start` of `device`, or the last one.
    pub fn open(device: &'a dyn BlockDevice, start: Option<u64>) -> Result<Self> {
        let (volume, report) = Volume::open(device, start)?;
        Self::run(volume, report)
    }

    /// Checks the files and the space of `volume`. `report` has what opening it found.
    pub fn run(volume: Volume<'a>, report: Report) -> Result<Self> {
        Self::resume(volume, report, Mark::default())
    }

    /// [`Self::run`] after a round of repair that has handed on `mark`.
    pub fn resume(volume: Volume<'a>, mut report: Report, mark: Mark) -> Result<Self> {
        volume.disk.medium.locked.map_or(Ok(()), Err)?;
        report.is_foreign_master = volume.disk.is_foreign_master();
        let mut claims = Claims::default();
        system::claim(&volume, &mut claims);
        let records = Record::read_all(&volume.disk, &mut claims, &mut report);
        let mut walk = Walk::new(&volume.disk, claims, &mut report);
        walk.lost_names = mark.lost_names || Mark::of(&volume).is_some_and(|mark| mark.lost_names);
        let is_ours = volume.integrity.summary.implementation.name() == names::DEVELOPER;
        walk.is_unfinished = Mark::of(&volume).is_some() || volume.is_open() && is_ours;
        walk_everything(&volume, &records, &mut walk)?;
        let Walk {
            claims,
            plan,
            highest_id,
            lost_names,
            ..
        } = walk;
        let mut this = Self {
            volume,
            report,
            claims,
            records,
            plan,
            next_id: next_unique_id(highest_id).max(FIRST_UNIQUE_ID),
            lost_names,
            unmirrored: Vec::new(),
        };
        this.check_mirror();
        this.check_leaks();
        this.check_counts();
        this.volume.disk.medium.within_budget()?;
        Ok(this)
    }

    /// The ISO 9660 side of a bridge volume may own blocks that the UDF side does not.
    pub fn is_bridge(&self) -> bool {
        self.volume.disk.header.recognition.names_iso9660()
    }

    /// Whether restoring the volume's own structures would write over a file.
    pub fn patches_hit_files(&self) -> bool {
        let medium = &self.volume.disk.medium;
        self.volume.patches.iter().any(|(sector, bytes)| {
            // The list of non-allocatable space may own a sparing table (UDF 3.3.7.2).
            let is_table = bytes::load::<SparingTable>(bytes, 0)
                .is_some_and(|table| table.identifier.name() == names::SPARING_TABLE);
            let holds_nothing = |old: Vec<u8>| {
                is_blank(&old) || old[Tag::SIZE + 1..].starts_with(names::SPARING_TABLE)
            };
            let span = sector.0..sector.0 + medium.block_size.blocks_for(bytes.len() as u64);
            let mut blocks = system::blocks_of(&self.volume.disk, &span);
            blocks.any(|keys| self.claims.shared.overlaps(&keys))
                && !(is_table && medium.sector(*sector).is_ok_and(holds_nothing))
        })
    }

    fn check_mirror(&mut self) {
        let disk = &self.volume.disk;
        let restored = disk.from_mirror.borrow();
        for &at in restored.iter() {
            let message = "the block is damaged, and its mirror is sound";
            self.report
                .fault(Kind::MetadataBlock, at, "UDF 2.2.13", message);
        }
        let Some((own, metadata)) = disk.metadata().filter(|(own, _)| disk.is_mirrored(*own))
        else {
            return;
        };
        let mut used = self.claims.used.clone();
        for (block, count) in metadata
            .file(Side::Main)
            .iter()
            .flat_map(|file| file.holes(disk))
        {
            used.remove(claims::span(own.at(block), count));
        }
        let step = disk.medium.block_size.buffer_len();
        for run in claims::within(&used, &claims::whole(disk, own)).map(|run| space::blocks(&run)) {
            for first in run.clone().step_by(256) {
                let at = own.at(Block(first));
                let count = (run.end - first).min(256);
                let [main, mirror] = [Side::Main, Side::Mirror].map(|side| {
                    let mut chunk = vec![0; step * count as usize];
                    read_around_errors(disk, at, side, &mut chunk);
                    chunk
                });
                let pairs = (0..).zip(main.chunks(step).zip(mirror.chunks(step)));
                let differing = pairs.filter(|(_, (a, b))| a != b).map(|(i, _)| at.plus(i));
                self.unmirrored
                    .extend(differing.filter(|at| !restored.contains(at)));
            }
        }
        for &at in &self.unmirrored {
            let message = "the mirror differs from the metadata file";
            self.report.fault(Kind::Mirror, at, "UDF 2.2.13", message);
        }
    }

    fn check_leaks(&mut self) {
        let is_bridge = self.is_bridge();
        for record in &self.records {
            for run in record.leaked(&self.volume.disk, &self.claims) {
                let at = record.partition.at(Block(run.start));
                let message = format!(
                    "{} blocks are marked allocated and have no owner",
                    run.len()
                );
                let severity = if is_bridge {
                    Severity::Note
                } else {
                    Severity::Leftover
                };
                self.report
                    .add(Kind::Leaked, severity, at, "4/10.1", message);
            }
        }
    }

    /// What the integrity descriptor should give as the free space and the size of a partition.
    pub fn extent_of(&self, record: &Record) -> (u32, u32) {
        let disk = &self.volume.disk;
        let own = &disk.partitions[usize::from(record.partition.0)];
        let free = match own.descriptor.access.get() {
            access::READ_ONLY => 0,
            // Only its writer knows how much of a write-once partition is still blank.
            access::WRITE_ONCE => {
                let recorded = self
                    .volume
                    .integrity
                    .free
                    .get(usize::from(record.partition.0));
                recorded.copied().unwrap_or(Integrity::UNKNOWN)
            }
            _ if record.sets.is_empty() => Integrity::UNKNOWN,
            _ => record
                .correct(disk, &self.claims, self.is_bridge())
                .count_free(),
        };
        (free, own.len)
    }

    fn check_counts(&mut self) {
        let volume = &self.volume;
        let place = self.volume.counts_place();
        let mut wrong = Vec::new();
        if let Some(file_counts) = volume.file_counts() {
            let files = ("files", file_counts.files.get(), self.report.files);
            let directories = (
                "directories",
                file_counts.directories.get(),
                self.report.directories,
            );
            for (noun, recorded, found) in [files, directories] {
                if u64::from(recorded) != found {
                    let message = format!("{recorded} {noun} are recorded, and {found} exist");
                    wrong.push((Severity::Leftover, "UDF 2.2.6.4", message));
                }
            }
        }
        let is_kept = !volume.integrity.is_open() && volume.disk.vat().is_none();
        for (index, record) in self.records.iter().enumerate().filter(|_| is_kept) {
            let (free, size) = self.extent_of(record);
            let integrity = &volume.integrity;
            let is_counted = !record.sets.is_empty();
            let mut compare = |noun, clause, recorded: u32, found, matters: bool| {
                if recorded != found {
                    let message =
                        format!("partition {index}: the {noun} is {recorded}, not {found}");
                    let matters = matters && recorded != Integrity::UNKNOWN;
                    let severity = if matters {
                        Severity::Leftover
                    } else {
                        Severity::Note
                    };
                    wrong.push((severity, clause, message));
                }
            };
            let reuses = volume.disk.partitions[index].reuses_blocks();
            compare(
                "free space",
                "UDF 2.2.6.2",
                integrity.free[index],
                free,
                is_counted && reuses,
            );
            compare("size", "UDF 2.2.6.3", integrity.sizes[index], size, reuses);
        }
        for (severity, clause, message) in wrong {
            self.report
                .add(Kind::Counts, severity, place.clone(), clause, message);
        }
        let next = volume.next_unique_id();
        if next < self.next_id {
            let message = format!("the next unique ID is {next}, below {}", self.next_id);
            self.report
                .fault(Kind::NextUniqueId, place.clone(), "4/14.15.1", message);
        }
        if Mark::of(volume).is_some() {
            let message = "a repair was not finished";
            self.report.fault(Kind::Open, place, "3/8.8.2", message);
        } else if volume.is_open() {
            let is_habit = self.report.is_foreign_master;
            let severity = if is_habit {
                Severity::Note
            } else {
                Severity::Leftover
            };
            let message = "the volume was not closed";
            self.report
                .add(Kind::Open, severity, place, "3/8.8.2", message);
        }
    }
}

fn walk_everything(volume: &Volume, records: &[Record], walk: &mut Walk) -> Result {
    let disk = &volume.disk;
    for (at, set) in volume.file_sets.prevailing.values() {
        walk.file_set(*at, set)?;
    }
    if let Some(why) = &volume.file_sets.fault {
        let at = Address::from(disk.header.logical.file_set.location);
        let message = format!("file set descriptor: {why}");
        walk.report.fault(Kind::FileSet, at, "4/14.1", message);
        walk.lost_names = true;
        let strays = walk.scan(records)?;
        let set = FileSet {
            root: walk.find_top(&strays, file_type::DIRECTORY),
            system_streams: walk.find_top(&strays, file_type::STREAM_DIRECTORY),
            ..new_file_set(volume)
        };
        walk.plan.file_sets.insert(at, set);
        walk.file_set(at, &set)?;
    }
    walk.check_links();
    // What a cut commit has left of a protected file lacks its seal or fails its MAC, and would
    // look like tampering in `lost+found`. So it is freed, as a mount frees it.
    let is_secure = volume.disk.header.logical.domain.is_secure_domain();
    let frees_strays = is_secure && volume.is_open() && !walk.lost_names;
    let file_counts = volume
        .file_counts()
        .unwrap_or(volume.integrity.summary.file_counts);
    let recorded = u64::from(file_counts.files.get()) + u64::from(file_counts.directories.get());
    walk.lost_names |= !frees_strays && recorded > walk.report.files + walk.report.directories;

    // The orphans come after this, so that their faults do not count as damage.
    system::claim_intruders(volume, &mut walk.claims);
    let in_tree = used_but_free(volume, records, &walk.claims);
    if !frees_strays {
        let strays = walk.scan(records)?;
        if let Some((_, set)) = volume.file_sets.default_set() {
            walk.note_root(&strays, set.root.location.into());
        }
        walk.adopt(strays)?;
        // The repair opens the volume, and its next round must not take these for leftovers.
        walk.lost_names |= is_secure && !walk.plan.orphans.is_empty();
    }
    walk.check_cross_links();
    let mut in_orphans = if walk.plan.orphans.is_empty() {
        Default::default()
    } else {
        used_but_free(volume, records, &walk.claims)
    };
    in_tree
        .iter()
        .for_each(|run| in_orphans.remove(run.clone()));
    for (runs, severity) in [
        (in_tree, Severity::Damage),
        (in_orphans, Severity::Leftover),
    ] {
        for Range { start, end } in runs {
            let message = format!("{} blocks in use are marked free", end - start);
            let at = claims::address(start);
            walk.report
                .add(Kind::UsedButFree, severity, at, "4/10.1", message);
        }
    }
    Ok(())
}

fn used_but_free(volume: &Volume, records: &[Record], claims: &Claims) -> rangemap::RangeSet<u64> {
    let each = records.iter().flat_map(|record| {
        let runs = record.used_but_free(&volume.disk, claims).into_iter();
        runs.map(|run| record.span(run))
    });
    each.collect()
}

fn new_file_set(volume: &Volume) -> FileSet {
    let header = &volume.disk.header;
    let mut set = FileSet {
        recorded: now().into(),
        interchange_level: 3.into(),
        max_interchange_level: 3.into(),
        charset_list: 1.into(),
        max_charset_list: 1.into(),
        label_charset: CharSpec::osta(),
        label: header.logical.label,
        charset: CharSpec::osta(),
        domain: if header.logical.domain.is_secure_domain() {
            EntityId::secure_domain(header.revision(), 0)
        } else {
            EntityId::domain(header.revision(), 0)
        },
        ..FileSet::default()
    };
    store_dstring(&mut set.identifier, &volume.label());
    set
}
