// SPDX-License-Identifier: GPL-2.0

//! The logical volume: how it is found, and how its blocks map to the medium.
//!
//! UDF spreads one tree of files over media that differ in every way: a disk overwrites any
//! sector, a CD-RW only whole packets, and a DVD+R nothing at all. This layer hides that. Above it,
//! a block has an [`Address`] in a partition, and is read, written, allocated and released.
//!
//! * [`discover`] finds the volume and its prevailing descriptors.
//! * A [`partition`] maps a run of its blocks to a run of sectors.
//! * [`space`] keeps the account of free blocks, and [`integrity`] the record that says whether
//!   the volume is open.
//! * The [`medium`] takes sectors to the device, through [`recording`] where they cannot simply be
//!   overwritten.
//!
//! Opening writes nothing. A write may reach the medium at any time, and only a barrier orders two
//! of them. While the volume is open, its record of free space may call free blocks used, but never
//! the reverse.

pub mod chain;
pub mod departure;
pub mod discover;
pub mod extent_map;
pub mod integrity;
mod io;
mod label;
pub mod medium;
pub mod partition;
pub mod recording;
pub mod space;

use crate::device::Event;
use crate::env::atomic::AtomicBool;
use crate::env::{self, Boxed, Device, Mutex, Rank, Vec};
use crate::format::address::{Address, BlockSize, PartitionRef, Sector};
use crate::format::entity::Revision;
use crate::format::error::{Error, Result};
use crate::format::tag::Stamp;
use crate::format::volume::access;
use discover::file_set::Hierarchy;
use discover::recognition::Recognised;
use discover::sequence::Descriptors;
use integrity::IntegrityState;
use medium::Medium;
use partition::Partition;
use recording::Scheme;
use space::Space;

/// Overrides for what [`Volume::open`] would find by itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// Try only this block size.
    pub block_size: Option<BlockSize>,
    /// The first sector of a session. The default is the last session.
    pub session: Option<u32>,
    /// The last sector of the volume.
    pub last_sector: Option<u32>,
    /// The sector of an anchor, tried before the usual ones.
    pub anchor: Option<u32>,
    /// The number of a file set. The default is the highest (UDF 2.3.2).
    pub file_set: Option<u32>,
    /// The number of the VAT to show, from 1 for the oldest. The default is the last.
    pub generation: Option<u32>,
    /// Do not ask for a recognition sequence.
    pub skip_recognition: bool,
    /// Go on writing from the last VAT that can be read, and so give up any later one.
    pub roll_back: bool,
}

/// An open logical volume.
pub struct Volume {
    medium: Medium,
    recognised: Recognised,
    descriptors: Boxed<Descriptors>,
    partitions: Vec<Partition>,
    hierarchy: Hierarchy,
    integrity: Mutex<IntegrityState>,
    space: Mutex<Option<Space>>,
    /// The first thing found at opening that forbids writing.
    read_only_reason: Option<&'static str>,
    /// The first read that failed at opening and that may have hidden a later state.
    passed_over: Option<Error>,
    /// Whether the device seems to fail the read of a blank sector, as WORM drives do.
    fails_blank_reads: bool,
    /// Whether a partition passes the end of the device.
    is_cut_off: bool,
    logged: departure::Logged,
    scheme: Scheme,
    /// Whether a write-once medium has had something appended that does not count yet.
    has_uncommitted_appends: AtomicBool,
}

impl Volume {
    /// Opens the volume on `device`. Nothing is written.
    #[allow(dead_code, reason = "for the tools")]
    pub fn open(device: Device, options: &Options) -> Result<Boxed<Self>> {
        Self::open_set(device, Vec::new(), options)
    }

    /// Opens the logical volume on `device`, the last of a volume set, and its other `members`.
    pub fn open_set(
        device: Device,
        members: Vec<Device>,
        options: &Options,
    ) -> Result<Boxed<Self>> {
        let mut volume = Self::load(device, members, options)?;
        volume.find_file_set(options.file_set)?;
        volume.choose_scheme(options)?;
        Ok(volume)
    }

    fn load(device: Device, members: Vec<Device>, options: &Options) -> Result<Boxed<Self>> {
        let (recognised, descriptors) = discover::recognition::recognise(&device, options)?;
        let mut volume = Self::new(device, recognised, descriptors)?;
        // The search for anchors may have met the same sector as that for the last VAT.
        let rolls_back = options.roll_back && volume.descriptors.has_vat();
        if let Some(error) = volume.recognised.unread.filter(|_| !rolls_back) {
            volume.pass_over("a volume descriptor", error);
        }
        if let Some(why) = volume.descriptors.departure {
            volume.only_read(why);
        }
        volume.add_members(members)?;
        volume.load_partitions(options)?;
        if let Some(number) = options.generation {
            volume.rewind(number)?;
        }
        volume.load_integrity()?;
        Ok(volume)
    }

    #[inline(never)]
    fn new(
        device: Device,
        recognised: Recognised,
        descriptors: Boxed<Descriptors>,
    ) -> Result<Boxed<Self>> {
        env::boxed(Self {
            medium: Medium::new(device, recognised.block_size),
            recognised,
            descriptors,
            partitions: Vec::new(),
            hierarchy: Hierarchy::default(),
            integrity: Mutex::new(Rank::Integrity, IntegrityState::default())?,
            space: Mutex::new(Rank::Allocator, None)?,
            read_only_reason: None,
            passed_over: None,
            fails_blank_reads: false,
            is_cut_off: false,
            logged: departure::Logged::default(),
            scheme: Scheme::default(),
            has_uncommitted_appends: AtomicBool::new(false),
        })
    }

    /// The sectors beneath the volume.
    pub fn medium(&self) -> &Medium {
        &self.medium
    }

    /// The size of a block.
    pub fn block_size(&self) -> BlockSize {
        self.recognised.block_size
    }

    /// How the volume was found.
    pub fn recognised(&self) -> &Recognised {
        &self.recognised
    }

    /// The prevailing volume descriptors, as they were at opening.
    pub fn descriptors(&self) -> &Descriptors {
        &self.descriptors
    }

    /// The partitions, in the order of their maps.
    pub fn partitions(&self) -> &[Partition] {
        &self.partitions
    }

    /// The chosen file set.
    pub fn hierarchy(&self) -> &Hierarchy {
        &self.hierarchy
    }

    /// The entry of the root directory.
    pub fn root(&self) -> Address {
        self.hierarchy.root
    }

    /// The revision that the volume follows.
    pub fn revision(&self) -> Revision {
        self.descriptors.logical.domain.revision()
    }

    /// Whether the volume may hold the structures of ECMA-167's third edition (UDF 1.2).
    pub fn has_streams(&self) -> bool {
        self.revision() >= Revision::V2_00
    }

    /// Whether it has a layout that the small readers in players know. They follow only the first
    /// extent of a directory or of the metadata file.
    pub fn suits_players(&self) -> bool {
        let is_known =
            |it: &Partition| matches!(it, Partition::Physical(_) | Partition::Metadata(_));
        self.block_size() == BlockSize::OPTICAL
            && self.scheme != Scheme::Worm
            && self.partitions.iter().all(is_known)
    }

    /// What new descriptors carry in their tags.
    pub fn stamp(&self) -> Stamp {
        Stamp {
            version: if self.has_streams() { 3 } else { 2 },
            serial: self.recognised.serial,
        }
    }

    /// The last sector that the volume may use.
    pub fn last_sector(&self) -> Sector {
        self.recognised.last
    }

    /// Fails with the reason if the volume must not be written.
    pub fn check_writable(&self) -> Result {
        let protected =
            self.descriptors.logical.domain.is_write_protected() || self.hierarchy.write_protected;
        let reason = if protected {
            "its write-protect flag is set"
        } else if Revision(self.integrity().file_counts.min_write.get()) > Revision::V2_60 {
            "writing it needs a revision after UDF 2.60"
        } else if self.recognised.bridge {
            "it also holds an ISO 9660 tree, which a change would damage"
        } else if !self.hierarchy.is_only {
            "it holds several file sets"
        } else if let Some(reason) = self.read_only_reason {
            reason
        } else {
            return self.data_partition().map(|_| ());
        };
        Err(Error::ReadOnly(reason))
    }

    /// The partition that takes new file content.
    pub fn data_partition(&self) -> Result<PartitionRef> {
        let host = self.host_of(self.root().partition)?;
        if self.scheme.is_write_once() {
            return Ok(host);
        }
        let mut reason = "its partition is read-only";
        let others = self.partition_refs().filter(|&other| other != host);
        for candidate in [host].into_iter().chain(others) {
            let Some(descriptor) = self.partition(candidate)?.descriptor() else {
                continue;
            };
            match descriptor.access.get() {
                access::OVERWRITABLE | access::REWRITABLE if candidate == host => return Ok(host),
                access::OVERWRITABLE | access::REWRITABLE => {
                    reason = "its root directory is in a read-only partition"
                }
                access::WRITE_ONCE => reason = "its partition is write-once",
                access::PSEUDO_OVERWRITABLE => reason = "its partition is pseudo-overwritable",
                _ => {}
            }
        }
        Err(Error::ReadOnly(reason))
    }

    /// Logs something that the user should know.
    pub fn report(&self, message: core::fmt::Arguments<'_>) {
        self.medium.device().report(message);
    }

    /// Tells a tracer of `event`.
    pub fn trace(&self, event: Event) {
        self.medium.device().trace(event);
    }

    /// The read that failed at opening, if the state that is shown may therefore not be the last.
    pub fn passed_over(&self) -> Option<Error> {
        self.passed_over
    }

    /// Goes on without `what`. A change to the state that was found could bury a later one.
    fn pass_over(&mut self, what: &str, error: Error) {
        self.report(format_args!(
            "{error}; it may hold {what}, so the state that is shown may not be the last"
        ));
        self.passed_over.get_or_insert(error);
        self.read_only_reason = Some("a sector that may hold a later state could not be read");
    }

    fn forbid_writing(&mut self, reason: &'static str) {
        self.read_only_reason.get_or_insert(reason);
    }
}
