// SPDX-License-Identifier: GPL-2.0

//! The arguments that name a volume to be read.

use super::files::{has_traces, Extras, Files, Scanned, Vault};
use super::history;
use crate::common::device::{open_image, open_volume, Access};
use crate::common::overlay::Overlay;
use crate::common::partitions::Choice;
use crate::common::progress::Progress;
use crate::common::text::escape_path;
use crate::common::view::View;
use crate::common::{cli, ddrescue};
use crate::reader::node::Node;
use crate::reader::secure::unlock_partition;
use crate::reader::volume::Volume;
use crate::reader::watch::{OnReadError, Watch};
use crate::reader::{directory, Format, Report};
use crate::secure::keys::KeySource;
use anyhow::{anyhow, ensure, Context, Result};
use clap::{Args, ValueEnum, ValueHint};
use rangemap::RangeSet;
use std::cell::Cell;
use std::path::PathBuf;
use std::sync::OnceLock;
use udf_core::device::BlockDevice;
use udf_core::env::Device;
use udf_core::format::error::Error;
use udf_core::iso9660::{Iso, Options};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Side {
    Udf,
    Iso9660,
}

#[derive(Args)]
pub struct Source {
    /// The side of a bridge volume [default: udf]
    #[arg(long)]
    format: Option<Side>,
    /// Use the session that starts at this 2048-byte sector
    #[arg(long, value_name = "SECTOR")]
    session_start: Option<u32>,
    /// Open this state of a write-once volume, as udfctl history numbers them
    #[arg(
        long,
        alias = "vat",
        value_name = "NUMBER",
        conflicts_with = "session_start"
    )]
    state: Option<usize>,
    /// Take for unreadable what this map of GNU ddrescue does not list as copied
    #[arg(long, aliases = ["map", "mapfile"], value_name = "FILE", value_hint = ValueHint::FilePath)]
    ddrescue_map: Option<PathBuf>,
    /// Go on with an earlier state of a write-once volume if the newest may be unreadable
    #[arg(long)]
    ignore_read_errors: bool,
    #[command(flatten)]
    pub partition: Choice,
    /// The image file or block device
    #[arg(value_hint = ValueHint::FilePath)]
    pub device: PathBuf,
    #[command(flatten)]
    key: KeySource,
    #[arg(skip)]
    bad: OnceLock<RangeSet<u64>>,
    #[arg(skip)]
    has_fallen_back: Cell<bool>,
}

/// A volume that is open for reading.
pub enum Opened<'a> {
    /// With what is wrong with its own structures.
    Udf(Box<Volume<'a>>, Report),
    Iso(Box<Iso>),
}

/// `result`, if nothing that it rests on was left unread.
fn unless_unread<T>(watch: &Watch, result: Result<T>) -> Result<T> {
    let unreadable = watch.unreadable();
    let Some(first) = unreadable.first() else {
        return result;
    };
    let len: u64 = unreadable.iter().map(|it| it.end - it.start).sum();
    let message = format!(
        "I/O error: {len} bytes of the device cannot be read, the first at {}",
        first.start
    );
    Err(match result {
        Ok(_) => anyhow!("{message}; the result may be incomplete or out of date"),
        Err(error) => error.context(message),
    })
}

impl Source {
    /// The arguments that choose something other than what a change would be made to.
    pub const ONLY_FOR_READING: [&str; 5] = [
        "format",
        "session_start",
        "state",
        "ddrescue_map",
        "ignore_read_errors",
    ];

    pub fn open_device(&self) -> Result<Device> {
        let mut device = open_volume(&self.device, Access::Read, self.partition)?;
        if let Some(bad) = self.bad_areas()? {
            device = Box::new(View::new(device).without(bad.clone()));
        }
        let Some(number) = self.state else {
            return Ok(device);
        };
        let shared = Overlay::new(device);
        let end = history::end_of_state(Box::new(shared.clone()), number);
        let end = end.with_context(|| escape_path(&self.device))?;
        Ok(Box::new(View::new(Box::new(shared)).until(end)))
    }

    /// The bytes of [`Self::open_device`] that ddrescue has not copied, if its map is given.
    pub fn bad_areas(&self) -> Result<Option<&RangeSet<u64>>> {
        let Some(map) = &self.ddrescue_map else {
            return Ok(None);
        };
        if self.bad.get().is_none() {
            let whole = open_image(&self.device, Access::Read)?;
            let part = self.partition.locate(&*whole)?.unwrap_or(0..whole.size());
            _ = self.bad.set(ddrescue::bad_areas(map, part)?);
        }
        Ok(self.bad.get())
    }

    /// Whether the ISO 9660 side of a bridge volume has had to stand in for the other.
    pub fn has_fallen_back(&self) -> bool {
        self.has_fallen_back.get()
    }

    /// Opens the volume and gives it to `work`. Both go on past read errors, but then this fails.
    pub fn read(&self, work: impl FnOnce(Opened) -> Result<()>) -> Result<()> {
        self.read_from(self.open_device()?, |opened, _| work(opened))
    }

    /// [`Self::read`], for a device that is open.
    pub fn read_from(
        &self,
        device: Device,
        work: impl FnOnce(Opened, &Watch) -> Result<()>,
    ) -> Result<()> {
        let watch = Watch::new(OnReadError::GoOn);
        let result = self.read_watched(device, &watch, |opened| work(opened, &watch));
        unless_unread(&watch, result)
    }

    /// [`Self::read_from`], for `work` on the files.
    pub fn read_files(
        &self,
        device: Device,
        extras: Extras,
        work: impl FnOnce(&mut dyn Files, &Watch) -> Result<()>,
    ) -> Result<()> {
        let shared = Overlay::new(device);
        let mut work = Some(work);
        if !extras.scan {
            let result = self.read_from(Box::new(shared.clone()), |opened, watch| {
                let mut files = opened.files(extras, self.vault(&shared, watch))?;
                work.take().map_or(Ok(()), |work| work(&mut *files, watch))
            });
            let cause = result.as_ref().err().and_then(|it| it.downcast_ref());
            let is_lost = matches!(cause, Some(Error::Unrecognised(_))) && work.is_some();
            if !(is_lost && extras.scans_if_lost && self.format.is_none() && has_traces(&shared)) {
                return result;
            }
            cli::warn(
                "udfctl",
                "the descriptors of the volume are gone, so it is scanned",
            );
        }
        let watch = Watch::new(OnReadError::GoOn);
        let scan = || {
            ensure!(
                self.format != Some(Side::Iso9660),
                "--scan finds only UDF files"
            );
            let image = watch.over(&shared);
            let _key = unlock_partition(&image, self.start(), &self.key)?;
            let volume = Volume::open(&image, self.start()).ok().map(|it| it.0);
            let found = (volume, self.vault(&shared, &watch));
            let files = Scanned::new(
                (&image, &shared),
                found,
                extras.streams,
                &mut Progress::shown(),
            );
            let mut files = files.with_context(|| escape_path(&self.device))?;
            work.map_or(Ok(()), |work| work(&mut files, &watch))
        };
        unless_unread(&watch, scan())
    }

    /// The first byte of the session that is chosen.
    fn start(&self) -> Option<u64> {
        self.session_start.map(|sector| u64::from(sector) * 2048)
    }

    fn vault(&self, device: &Overlay, watch: &Watch) -> Vault<'_> {
        let watched = watch.over(Box::new(device.clone()));
        Vault::new(Overlay::new(Box::new(watched)), self.start(), &self.key)
    }

    /// [`Self::read`], for `work` that changes the volume. It does not start after a read error.
    pub fn read_to_change(&self, work: impl FnOnce(Opened) -> Result<()>) -> Result<()> {
        let watch = Watch::default();
        let checked = |opened: Opened| watch.verdict(Ok(())).and_then(|()| work(opened));
        watch.verdict(self.read_watched(self.open_device()?, &watch, checked))
    }

    fn read_watched(
        &self,
        device: Device,
        watch: &Watch,
        work: impl FnOnce(Opened) -> Result<()>,
    ) -> Result<()> {
        let image = watch.over(device);
        let name = || escape_path(&self.device);
        let start = self.start();
        let _key = unlock_partition(&image, start, &self.key)?;
        let format = Format::of(&image, start);
        let is_iso = self
            .format
            .map_or(format == Format::Iso9660, |side| side == Side::Iso9660);
        let open_iso = |image| {
            let options = Options {
                sbsector: self.session_start,
                ..Options::default()
            };
            Iso::open(Box::new(image), options, None).map(|iso| Opened::Iso(iso.into()))
        };
        if is_iso {
            return work(open_iso(image).with_context(name)?);
        }
        if self.format.is_none() && format == Format::Bridge {
            if let Err(why) = check_root(&image, start) {
                let message = format!(
                    "the UDF side is unusable, so the ISO 9660 side is shown: {why}; \
                     --format udf rescues what it can"
                );
                cli::warn("udfctl", &message);
                self.has_fallen_back.set(true);
                return work(open_iso(image).with_context(name)?);
            }
        }
        let (volume, report) = Volume::open(&image, start).with_context(name)?;
        ensure!(
            self.ignore_read_errors || !may_be_outdated(&volume, watch),
            "{}: the newest VAT may be among them; copy the medium with ddrescue, or give \
             --ignore-read-errors to accept an earlier state",
            name()
        );
        work(Opened::Udf(volume.into(), report))
    }
}

/// Fails unless the volume opens and its root is a directory. A root that nothing points to is
/// found by a search.
fn check_root(device: &dyn BlockDevice, start: Option<u64>) -> Result<()> {
    let (volume, _) = Volume::open(device, start)?;
    let Some((_, set)) = volume.file_sets.default_set() else {
        return Ok(());
    };
    let root = Node::load(&volume.disk, set.root.location.into());
    let root = root.map_err(|why| anyhow!("root directory: {why}"))?;
    ensure!(root.is_directory(), "its root is not a directory");
    let names = directory::read(&volume.disk, &root)?;
    ensure!(
        directory::scan(&names).any(|it| it.is_ok()),
        "its root directory is destroyed"
    );
    Ok(())
}

/// Whether the search for the last VAT has passed over sectors that could not be read.
fn may_be_outdated(volume: &Volume, watch: &Watch) -> bool {
    let disk = &volume.disk;
    disk.vat().is_some_and(|(_, vat)| {
        let start = disk.partitions[usize::from(vat.host.0)].start();
        let start = disk.medium.block_size.bytes(start);
        watch.unreadable().iter().any(|range| range.end > start)
    })
}
