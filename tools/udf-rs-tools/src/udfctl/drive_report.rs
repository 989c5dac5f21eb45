// SPDX-License-Identifier: GPL-2.0

//! The report of `udfctl try-drive`. It is written as it goes, in case the machine stops.

use super::try_drive::open;
use crate::common::device::Access;
use crate::common::text::{escape, escape_controls, escape_path};
use anyhow::{Context, Result};
use rustix::fs::{Mode, OFlags};
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::time::Instant;
use udf_core::device::mmc::{command, Data, Drive};

/// The features that tell how a drive records. Its serial number is another.
const FEATURES: [u16; 14] = [
    0x20, 0x21, 0x23, 0x24, 0x26, 0x2a, 0x2b, 0x2c, 0x2d, 0x2e, 0x2f, 0x38, 0x3b, 0x41,
];
/// How many tracks are described, from the last one back.
const TRACKS: usize = 4;

pub struct Report<'a> {
    file: File,
    device: &'a Path,
    /// The kernel's log from now on, if it can be read.
    log: Option<File>,
}

impl<'a> Report<'a> {
    pub fn create(path: &Path, device: &'a Path) -> Result<Self> {
        let file = File::create_new(path).with_context(|| escape_path(path))?;
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let log = rustix::fs::open("/dev/kmsg", flags, Mode::empty()).ok();
        let log = log.map(File::from).and_then(|mut log| {
            let end = log.seek(SeekFrom::End(0));
            end.ok().map(|_| log)
        });
        let mut report = Self { file, device, log };
        let kernel = fs::read("/proc/sys/kernel/osrelease").unwrap_or_default();
        writeln!(report.file, "udfctl: {}", env!("CARGO_PKG_VERSION"))?;
        writeln!(report.file, "kernel: {}", escape(kernel.trim_ascii()))?;
        report.describe_drive()?;
        report.describe_disc()?;
        Ok(report)
    }

    /// Runs one step of the trial, and notes how it went and what it left.
    pub fn step(&mut self, name: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
        eprintln!("{name}");
        writeln!(self.file, "\nstep: {name}")?;
        self.file.sync_data()?;
        let start = Instant::now();
        let outcome = work();
        let seconds = start.elapsed().as_secs_f64();
        writeln!(self.file, "{} after {seconds:.1} s", verdict(&outcome))?;
        self.copy_log()?;
        self.describe_disc()?;
        outcome.with_context(|| format!("cannot {name}"))
    }

    pub fn end(mut self, outcome: &Result<()>) -> Result<()> {
        writeln!(self.file, "\nresult: {}", verdict(outcome))?;
        Ok(self.file.sync_data()?)
    }

    fn describe_drive(&mut self) -> Result<()> {
        const INQUIRY: [u8; 6] = [0x12, 0, 0, 0, 36, 0];
        let drive = open(self.device, Access::Read)?;
        let mut answer = [0; 36];
        drive.run(&INQUIRY, Data::In(&mut answer))?;
        writeln!(self.file, "drive: {}", escape(&answer[8..]))?;
        for code in FEATURES {
            let query = command(0x46, 2, u32::from(code) << 16, 32);
            self.dump(&drive, &format!("feature {code:02x}"), query)?;
        }
        self.dump(&drive, "capabilities", command(0x5a, 8, 0x2a << 24, 40))
    }

    fn describe_disc(&mut self) -> Result<()> {
        let drive = match open(self.device, Access::Read) {
            Ok(drive) => drive,
            Err(error) => return Ok(writeln!(self.file, "disc: {error:#}")?),
        };
        match drive.status() {
            Ok(Some(status)) => {
                writeln!(self.file, "disc: {}", status.profile.name())?;
                for number in (1..=status.info.last_track).rev().take(TRACKS) {
                    let query = command(0x52, 1, number.into(), 36);
                    self.dump(&drive, &format!("track {number}"), query)?;
                }
            }
            Ok(None) => writeln!(self.file, "disc: not recordable")?,
            Err(sense) => writeln!(self.file, "disc: {sense}")?,
        }
        // The rest of the disc information could identify the disc.
        self.dump(&drive, "disc information", command(0x51, 0, 0, 12))?;
        self.dump(&drive, "formats", command(0x23, 0, 0, 76))?;
        self.dump(&drive, "write parameters", command(0x5a, 8, 5 << 24, 24))
    }

    /// Notes the answer to a ten-byte command that only asks.
    fn dump(&mut self, drive: &Drive, name: &str, query: [u8; 10]) -> Result<()> {
        let mut answer = vec![0; query[8].into()];
        let text = match drive.run(&query, Data::In(&mut answer)) {
            Ok(()) => hex::encode(answer),
            Err(sense) => sense.to_string(),
        };
        Ok(writeln!(self.file, "  {name}: {text}")?)
    }

    /// Copies the new lines about the driver and about drives.
    fn copy_log(&mut self) -> Result<()> {
        let mut record = [0; 8192];
        while let Some(Ok(len @ 1..)) = self.log.as_mut().map(|log| log.read(&mut record)) {
            let text = String::from_utf8_lossy(&record[..len]);
            let line = text.lines().next().and_then(|line| line.split_once(';'));
            let line = line.map_or("", |(_, message)| message);
            if line.contains("udf_rs") || line.starts_with("sr ") || line.contains("dev sr") {
                writeln!(self.file, "  log: {}", escape_controls(line))?;
            }
        }
        Ok(())
    }
}

fn verdict(outcome: &Result<()>) -> String {
    match outcome {
        Ok(()) => "passed".into(),
        Err(error) => escape_controls(&format!("FAILED ({error:#})")),
    }
}
