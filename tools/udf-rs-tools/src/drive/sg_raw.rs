// SPDX-License-Identifier: GPL-2.0

//! Sending commands to a drive through `sg_raw`, of sg3_utils.
//!
//! The ioctl behind it would need unsafe code, which the tools do without.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::Duration;
use udf_core::drive::{Data, Outcome, Sense, Transport};

pub struct SgRaw {
    path: PathBuf,
    is_read_only: bool,
    longest_transfer: usize,
    /// Keeps the drive claimed and its tray locked.
    _claim: Option<File>,
}

impl SgRaw {
    /// For the generic SCSI device at `path`.
    pub fn generic(path: &Path) -> Self {
        Self {
            path: path.into(),
            is_read_only: false,
            longest_transfer: 0,
            _claim: None,
        }
    }

    /// For the drive that `file` is open on, whose folder in sysfs is `attributes`.
    pub(super) fn claimed(path: &Path, attributes: &Path, file: File, is_read_only: bool) -> Self {
        // Opening the block device sends commands too, which can take the news of a failed write.
        let names = fs::read_dir(attributes.join("device/scsi_generic")).into_iter();
        let mut nodes = names
            .flatten()
            .flatten()
            .map(|it| Path::new("/dev").join(it.file_name()));
        let can_open = |it: &PathBuf| File::options().read(true).write(true).open(it).is_ok();
        let limit = fs::read_to_string(attributes.join("queue/max_hw_sectors_kb"));
        Self {
            path: nodes.find(can_open).unwrap_or(path.into()),
            is_read_only,
            longest_transfer: limit.map_or(0, |it| it.trim().parse().unwrap_or(0) << 10),
            _claim: Some(file),
        }
    }

    /// Fails unless the program can be run.
    pub(super) fn check() -> io::Result<()> {
        Command::new("sg_raw").arg("--version").output().map(drop)
    }

    fn run(&self, command: &[u8], data: &Data, seconds: u32) -> io::Result<Output> {
        let mut program = Command::new("sg_raw");
        program.args(["--verbose", "--binary", "--cmdset=1"]);
        program.args(self.is_read_only.then_some("--readonly"));
        program.arg(format!("--timeout={seconds}"));
        program.args(match data {
            Data::None => None,
            Data::In(buffer) => Some(format!("--request={}", buffer.len())),
            Data::Out(bytes) => Some(format!("--send={}", bytes.len())),
        });
        program.arg("--").arg(&self.path);
        program.args(command.iter().map(|byte| format!("{byte:02x}")));
        program.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = program.stderr(Stdio::piped()).spawn()?;
        let sent = match (child.stdin.take(), data) {
            (Some(mut input), Data::Out(bytes)) => input.write_all(bytes),
            _ => Ok(()),
        };
        let output = child.wait_with_output();
        sent.and(output)
    }
}

impl Transport for SgRaw {
    fn send(&self, command: &[u8], data: Data<'_>, seconds: u32) -> Outcome {
        let output = self
            .run(command, &data, seconds)
            .or(Err(Sense::NO_ANSWER))?;
        if !output.status.success() {
            sense(&String::from_utf8_lossy(&output.stderr)).into_outcome()?;
        }
        if let Data::In(buffer) = data {
            udf_core::format::bytes::copy_padded(buffer, &output.stdout);
        }
        Ok(())
    }

    fn longest_transfer(&self) -> usize {
        self.longest_transfer
    }

    fn pause(&self) {
        std::thread::sleep(Duration::from_millis(20));
    }

    fn report(&self, message: std::fmt::Arguments<'_>) {
        eprintln!("{message}");
    }
}

/// Finds the sense in what `sg_raw --verbose` prints: a heading, and then its bytes.
fn sense(messages: &str) -> Sense {
    let dump = messages.split_once("Raw sense data");
    let dump = dump.and_then(|(_, rest)| rest.split_once('\n'));
    let words = dump.map_or("", |(_, bytes)| bytes).split_whitespace();
    let bytes: Vec<u8> = words
        .map_while(|it| u8::from_str_radix(it, 16).ok())
        .collect();
    match (bytes.first().map(|format| format & 0x7e), bytes.len()) {
        (Some(0x70), 14..) => Sense(bytes[2] & 0xf, bytes[12], bytes[13]),
        (Some(0x72), 4..) => Sense(bytes[1] & 0xf, bytes[2], bytes[3]),
        _ => Sense::NO_ANSWER,
    }
}
