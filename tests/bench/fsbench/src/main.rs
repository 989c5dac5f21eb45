// SPDX-License-Identifier: GPL-2.0

//! Runs the steps of one workload in one process, so that starting programs is not measured.

#![forbid(unsafe_code)]

mod files;
mod marks;
mod memory;
mod names;

use anyhow::{bail, ensure, Context, Result};
use rustix::mount::{self, MountFlags, UnmountFlags};
use std::ffi::CString;
use std::fs::{self, File};
use std::process::{Command, Stdio};
use std::time::Duration;

const MOUNT_POINT: &str = "/mnt";

const USAGE: &str = "usage: fsbench STEP [--then STEP]...
  start | stop                   bound what is measured
  await DEVICE BYTES             wait until the device has this size
  mount TYPE DEVICE OPTIONS | unmount | sync | statfs
  run PROGRAM ARGUMENT... | shell SCRIPT
  create | stat | delete DIR N   N empty files
  group | ungroup DIR N          move each into a new directory, or out of it
  look-up DIR N COUNT            stat COUNT of them at random
  read FILE BYTES
  append TIMES BYTES FILE...     write to the files in turn
  scatter FILE EXTENTS BYTES     pieces of data between holes
  age DIR PERCENT                create and delete files, and leave the volume this full
  hold FILE                      keep it open
  memory DEVICE NAME             print the kernel's memory as a metric";

#[derive(Default)]
struct Workload {
    marks: marks::Port,
    held: Vec<File>,
    mounted: bool,
}

impl Workload {
    fn take(&mut self, step: &[&str]) -> Result<()> {
        match *step {
            [name @ ("start" | "stop")] => self.marks.set(name)?,
            ["await", device, bytes] => await_size(device, bytes.parse()?)?,
            ["mount", kind, device, options] => {
                let options = CString::new(options)?;
                mount::mount(device, MOUNT_POINT, kind, MountFlags::empty(), &*options)?;
                self.mounted = true;
            }
            ["unmount"] => self.unmount()?,
            ["sync"] => rustix::fs::syncfs(File::open(MOUNT_POINT)?)?,
            ["statfs"] => ensure!(rustix::fs::statfs(MOUNT_POINT)?.f_bfree > 0, "no space"),
            ["run", program, ref arguments @ ..] => {
                run(Command::new(program).args(arguments).stdout(Stdio::null()))?
            }
            ["shell", script] => run(Command::new("sh").args(["-ec", script]))?,
            ["create", folder, count] => names::create(folder, count.parse()?)?,
            ["stat", folder, count] => names::stat(folder, 0..count.parse()?)?,
            ["delete", folder, count] => names::delete(folder, count.parse()?)?,
            ["group", folder, count] => names::group(folder, count.parse()?)?,
            ["ungroup", folder, count] => names::ungroup(folder, count.parse()?)?,
            ["look-up", folder, of, count] => names::look_up(folder, of.parse()?, count.parse()?)?,
            ["read", path, bytes] => files::read(path, bytes.parse()?)?,
            ["append", times, bytes, ref paths @ ..] => {
                files::append(paths, times.parse()?, bytes.parse()?)?
            }
            ["scatter", path, extents, bytes] => {
                files::scatter(path, extents.parse()?, bytes.parse()?)?
            }
            ["age", folder, percent] => files::age(folder, percent.parse()?)?,
            ["hold", path] => self.held.push(File::open(path)?),
            ["memory", device, name] => println!("metric {name} {}", memory::in_use(device)?),
            _ => bail!(USAGE),
        }
        Ok(())
    }

    fn unmount(&mut self) -> Result<()> {
        self.held.clear();
        if std::mem::take(&mut self.mounted) {
            mount::unmount(MOUNT_POINT, UnmountFlags::empty())?;
        }
        Ok(())
    }
}

fn run(command: &mut Command) -> Result<()> {
    let status = command.status()?;
    ensure!(status.success(), "{status}");
    Ok(())
}

/// The guest hears of a disk's new size a moment after the host has changed it.
fn await_size(device: &str, bytes: u64) -> Result<()> {
    let path = format!("/sys/block/{}/size", device.trim_start_matches("/dev/"));
    while fs::read_to_string(&path)?.trim().parse::<u64>()? != bytes / 512 {
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let words: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let mut workload = Workload::default();
    for step in words.split(|&word| word == "--then") {
        workload.take(step).with_context(|| step.join(" "))?;
    }
    workload.unmount().context("unmount")
}
