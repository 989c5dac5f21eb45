// SPDX-License-Identifier: GPL-2.0

//! Tells the host when to read its counters.

use anyhow::{bail, Result};
use rustix::time::{clock_gettime, ClockId};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;

/// Opened on first use: only one process can have it, and under fio that is a child.
#[derive(Default)]
pub struct Port(Option<File>);

impl Port {
    /// Returns once the host has read them.
    pub fn set(&mut self, name: &str) -> Result<()> {
        let port = match &mut self.0 {
            Some(port) => port,
            closed => closed.insert(open()?),
        };
        let now = clock_gettime(ClockId::Monotonic);
        port.write_all(format!("{name} {}{:09}\n", now.tv_sec, now.tv_nsec).as_bytes())?;
        Ok(port.read_exact(&mut [0])?)
    }
}

fn open() -> Result<File> {
    for port in fs::read_dir("/sys/class/virtio-ports")? {
        let port = port?;
        if fs::read(port.path().join("name")).is_ok_and(|name| name == b"marks\n") {
            let device = Path::new("/dev").join(port.file_name());
            return Ok(File::options().read(true).write(true).open(device)?);
        }
    }
    bail!("this is not the benchmark's guest")
}
