// SPDX-License-Identifier: GPL-2.0

//! The strict drive emulator, connected to the core.

use crate::writing::{Disk, Mount};
use clap::Parser;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use udf_core::device::mmc::{Data, Disc, Drive, Outcome, Sense, Transport};
use udf_core::env::Device;
use udf_core::format::error::{Error, Result};
use udf_core::tree::Tree;
use udf_core::volume::{Options, Volume};
use udf_rs_tools::{fsck, mkfs};

/// The bytes of a command, and the data that goes with it.
pub type Command = (Vec<u8>, Vec<u8>);

/// The emulated drive, and what the core has logged about it.
#[derive(Clone, Default)]
pub struct Rig {
    pub emulator: Arc<Mutex<udf_test_drive::Unit>>,
    log: Arc<Mutex<String>>,
    /// Each command and what it sent, while this is a list.
    pub journal: Arc<Mutex<Option<Vec<Command>>>>,
    /// How often the core has waited for the drive.
    pub pauses: Arc<AtomicU64>,
    /// What the kernel would count: resumes, and attentions that went to others.
    pub events: Arc<AtomicU64>,
}

impl Transport for Rig {
    fn send(&self, command: &[u8], data: Data<'_>, _seconds: u32) -> Outcome<usize> {
        let sent = if let Data::Out(bytes) = data {
            bytes
        } else {
            &[]
        };
        if let Some(journal) = &mut *self.journal.lock().unwrap() {
            journal.push((command.into(), sent.into()));
        }
        let reply = self.emulator.lock().unwrap().send(command, sent);
        let reply = reply.map_err(|(key, code, qualifier)| Sense(key, code, qualifier))?;
        let Data::In(buffer) = data else {
            return Ok(reply.not_taken);
        };
        udf_core::format::bytes::copy_padded(buffer, &reply.data);
        Ok(buffer.len().saturating_sub(reply.data.len()))
    }

    fn longest_transfer(&self) -> usize {
        self.emulator.lock().unwrap().longest_transfer
    }

    fn pause(&self) {
        self.pauses.fetch_add(1, Ordering::Relaxed);
    }

    fn events(&self) -> u64 {
        self.events.load(Ordering::Relaxed)
    }

    fn report(&self, message: std::fmt::Arguments<'_>) {
        *self.log.lock().unwrap() += &format!("{message}\n");
    }
}

impl Rig {
    pub fn blank(kind: &str, sectors: u32) -> Self {
        let rig = Self::default();
        rig.control(&format!("insert {kind} {sectors}"));
        rig
    }

    /// `disc` is a kind of disc, and then options for `mkfs.udf_rs`.
    pub fn formatted(disc: &str, sectors: u32) -> Self {
        let (kind, options) = disc.split_once(' ').unwrap_or((disc, ""));
        let rig = Self::blank(kind, sectors);
        rig.mkfs(options).unwrap();
        rig.control("clear");
        rig
    }

    pub fn mkfs(&self, options: &str) -> Result<(), String> {
        let arguments = ["mkfs.udf_rs", "drive"].into_iter();
        let options = mkfs::Options::parse_from(arguments.chain(options.split_whitespace()));
        let recorded = mkfs::record_disc(&self.drive(), &options, &mut Default::default());
        recorded.map(drop).map_err(|error| format!("{error:#}"))
    }

    pub fn control(&self, line: &str) -> String {
        self.emulator.lock().unwrap().control(line).unwrap()
    }

    pub fn get(&self, name: &str) -> u64 {
        self.control(&format!("get {name}")).parse().unwrap()
    }

    pub fn take_log(&self) -> String {
        std::mem::take(&mut self.log.lock().unwrap())
    }

    pub fn drive(&self) -> Drive {
        Drive::new(Box::new(self.clone())).unwrap()
    }

    pub fn disc(&self) -> Device {
        self.try_disc().unwrap()
    }

    pub fn try_disc(&self) -> Result<Device> {
        let drive = Drive::new(Box::new(self.clone()))?;
        let status = drive.settled_status().map_err(|_| Error::io(0))?;
        Ok(Disc::new(drive, status.expect("the disc is recordable"))?)
    }

    pub fn image(&self) -> Disk {
        Disk::new(self.emulator.lock().unwrap().image().unwrap())
    }

    pub fn open(&self, options: &Options) -> Result<Mount> {
        Ok(Mount::over(Tree::new(
            Volume::open(self.disc(), options)?,
            None,
        )?))
    }

    pub fn read_only(&self) -> Mount {
        self.open(&Options::default()).unwrap()
    }

    #[track_caller]
    pub fn mount(&self) -> Mount {
        let mount = self.read_only();
        mount.start_writing().unwrap();
        mount
    }

    /// Mounts, adds one file and unmounts.
    #[track_caller]
    pub fn add(&self, name: &str, content: &[u8]) {
        let mount = self.mount();
        mount.put(name, content).unwrap();
        mount.unmount().unwrap();
    }

    /// The drive has refused nothing, and the disc and its image are both sound.
    #[track_caller]
    pub fn assert_clean(&self) {
        assert_eq!(self.control("violations"), "");
        let report = fsck::check(&*self.disc()).unwrap();
        assert!(report.is_clean(), "{report}");
        self.image().assert_clean();
    }
}
