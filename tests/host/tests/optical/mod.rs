// SPDX-License-Identifier: GPL-2.0

//! Recording on optical media: on the strict drive, and on images.

mod discs;
mod images;
mod pseudo_overwrite;
mod sessions;
mod sparing;
mod strictness;

use clap::Parser;
use std::sync::{Arc, Mutex};
use udf_core::drive::{Data, Disc, Drive, Outcome, Sense, Transport};
use udf_core::env::Device;
use udf_core::format::error::{Error, Result};
use udf_core::tree::Tree;
use udf_core::volume::{Options, Volume};
use udf_host_tests::counting;
use udf_host_tests::writing::workload::{Synced, Workload};
use udf_host_tests::writing::{model::Model, Disk, Mount};
use udf_rs_tools::{drive, fsck, mkfs};

/// The emulated drive, and what the core has logged about it.
#[derive(Clone, Default)]
struct Rig {
    emulator: Arc<Mutex<udf_test_drive::Drive>>,
    log: Arc<Mutex<String>>,
}

impl Transport for Rig {
    fn send(&self, command: &[u8], data: Data<'_>, _seconds: u32) -> Outcome {
        let sent = if let Data::Out(bytes) = data {
            bytes
        } else {
            &[]
        };
        let answer = self.emulator.lock().unwrap().execute(command, sent);
        let answer = answer.map_err(|(key, code, qualifier)| Sense(key, code, qualifier))?;
        if let Data::In(buffer) = data {
            udf_core::format::bytes::copy_padded(buffer, &answer);
        }
        Ok(())
    }

    fn longest_transfer(&self) -> usize {
        usize::MAX
    }

    fn pause(&self) {}

    fn report(&self, message: std::fmt::Arguments<'_>) {
        *self.log.lock().unwrap() += &format!("{message}\n");
    }
}

impl Rig {
    fn blank(kind: &str, sectors: u32) -> Self {
        let rig = Self::default();
        rig.control(&format!("insert {kind} {sectors}"));
        rig
    }

    /// `disc` is a kind of disc, and then options for `mkfs.udf_rs`.
    fn formatted(disc: &str, sectors: u32) -> Self {
        let (kind, options) = disc.split_once(' ').unwrap_or((disc, ""));
        let rig = Self::blank(kind, sectors);
        rig.mkfs(options).unwrap();
        rig.control("clear");
        rig
    }

    fn mkfs(&self, options: &str) -> Result<(), String> {
        let arguments = ["mkfs.udf_rs", "drive"].into_iter();
        let options = mkfs::Options::parse_from(arguments.chain(options.split_whitespace()));
        let recorded = mkfs::record_disc(&self.drive(), &options, &mut Default::default());
        recorded.map(drop).map_err(|error| format!("{error:#}"))
    }

    fn control(&self, line: &str) -> String {
        self.emulator.lock().unwrap().control(line).unwrap()
    }

    fn get(&self, name: &str) -> u64 {
        self.control(&format!("get {name}")).parse().unwrap()
    }

    fn take_log(&self) -> String {
        std::mem::take(&mut self.log.lock().unwrap())
    }

    fn drive(&self) -> Drive {
        Drive::new(Box::new(self.clone())).unwrap()
    }

    fn disc(&self) -> Device {
        let drive = self.drive();
        Disc::new(drive.clone(), drive::status(&drive).unwrap(), 0).unwrap()
    }

    fn image(&self) -> Disk {
        Disk::new(self.emulator.lock().unwrap().image().unwrap())
    }

    fn open(&self, options: &Options) -> Result<Mount> {
        Ok(Mount::over(Tree::new(
            Volume::open(self.disc(), options)?,
            None,
        )?))
    }

    fn read_only(&self) -> Mount {
        self.open(&Options::default()).unwrap()
    }

    #[track_caller]
    fn mount(&self) -> Mount {
        let mount = self.read_only();
        mount.start_writing().unwrap();
        mount
    }

    /// Mounts, adds one file and unmounts.
    #[track_caller]
    fn add(&self, name: &str, content: &[u8]) {
        let mount = self.mount();
        mount.put(name, content).unwrap();
        mount.unmount().unwrap();
    }

    /// The drive has refused nothing, and the disc and its image are both sound.
    #[track_caller]
    fn assert_clean(&self) {
        assert_eq!(self.control("violations"), "");
        let report = fsck::check(&*self.disc()).unwrap();
        assert!(report.is_clean(), "{report}");
        self.image().assert_clean();
    }
}

/// Runs `case` for each of `all`, and names those that fail. `CASE` in the environment picks one.
fn for_each(all: &[&'static str], case: impl Fn(&'static str, u64)) {
    let picked = std::env::var("CASE").ok();
    let mut failed = Vec::new();
    for round in udf_host_tests::writing::seeds(1) {
        for (seed, &name) in (round * 100..).zip(all) {
            let run = std::panic::AssertUnwindSafe(|| case(name, seed));
            if picked.as_ref().is_none_or(|it| it == name) && std::panic::catch_unwind(run).is_err()
            {
                failed.push((name, seed));
            }
        }
    }
    assert!(failed.is_empty(), "these failed: {failed:?}");
}

/// Does `steps` random operations, and unmounts.
fn work_on(mount: Mount, work: &mut Workload, steps: u32) {
    for _ in 0..steps {
        if let Err(error) = work.step(&mount) {
            panic!("{}: {error}", work.last);
        }
    }
    work.model.assert_matches(&mount);
    work.close_all(&mount);
    mount.unmount().unwrap();
}

/// Adds files of `len` bytes until the volume is full. Returns how many are whole.
fn fill(mount: &Mount, prefix: &str, len: usize) -> u32 {
    let add = |index: u32| {
        if index % 500 == 0 {
            mount.mkdir(&format!("{prefix}{}", index / 500))?;
        }
        let path = format!("{prefix}{}/{index}", index / 500);
        mount.put(&path, &counting(index, len))
    };
    let stop = (0..).find_map(|index| add(index).err().map(|error| (index, error)));
    let (count, error) = stop.unwrap();
    assert_eq!(error, Error::NoSpace);
    count
}

fn assert_filled(mount: &Mount, prefix: &str, len: usize, count: u32) {
    for index in 0..count {
        let found = mount.get(&format!("{prefix}{}/{index}", index / 500));
        assert!(found.unwrap() == counting(index, len), "file {index}");
    }
}

/// Does random operations until one fails. Returns each state from the last full sync on.
fn work_until_failure(mount: &Mount, seed: u64) -> Vec<Model> {
    let mut work = Workload::new(mount, seed);
    let mut states = vec![work.model.clone()];
    loop {
        let synced = match work.step(mount) {
            Ok(synced) => synced,
            Err(_) if mount.tree.has_failed() => break,
            Err(Error::Io(_)) => break,
            Err(error) => panic!("{}: {error}", work.last),
        };
        if synced == Synced::All {
            states.clear();
        }
        states.push(work.model.clone());
    }
    states.push(work.model.clone());
    states
}

/// Each file that has not changed in `states` is in `found` as it was.
fn assert_kept(states: &[Model], found: &Model) {
    for (id, object) in &states[0].objects {
        let is_still = |it: &Model| it.objects.get(id) == Some(object) && it.name_count(*id) > 0;
        if states.iter().all(is_still) && object.names.is_empty() {
            let content = found.objects.get(id).map(|it| &it.content);
            assert!(content == Some(&object.content), "file {id} was synced");
        }
    }
}
