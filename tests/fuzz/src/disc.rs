// SPDX-License-Identifier: GPL-2.0

//! Seeds in the drive emulator. An image has no tracks or sessions, so such a seed also has the
//! commands that recorded it.

use crate::Image;
use anyhow::{Context, Result};
use std::fmt;
use std::str::FromStr;
use udf_host_tests::rig::{Command, Rig};

pub const SECTOR: u64 = 2048;
const WRITE: u8 = 0x2a;

pub struct Journal {
    /// The emulator's command that inserts the blank disc.
    pub insert: String,
    pub commands: Vec<Command>,
}

impl Journal {
    /// Records the disc again, with the sectors of `image`.
    pub fn replay(&self, image: &Image) -> Rig {
        let rig = Rig::default();
        rig.control(&self.insert);
        for (command, data) in &self.commands {
            let sectors = match command[..] {
                [WRITE, _, a, b, c, d, _, high, low, ..] => {
                    let at = u64::from(u32::from_be_bytes([a, b, c, d])) * SECTOR;
                    let count = usize::from(u16::from_be_bytes([high, low]));
                    Some(image.bytes(at, count * SECTOR as usize))
                }
                _ => None,
            };
            // What the drive refused the first time, it refuses again.
            let _ = rig
                .emulator
                .lock()
                .unwrap()
                .send(command, sectors.as_ref().unwrap_or(data));
        }
        rig
    }
}

impl fmt::Display for Journal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.insert)?;
        self.commands.iter().try_for_each(|(command, data)| {
            let data = if command[0] == WRITE { &[][..] } else { data };
            writeln!(f, "{}:{}", hex::encode(command), hex::encode(data))
        })
    }
}

impl FromStr for Journal {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut lines = text.lines();
        let insert = lines.next().context("the journal is empty")?.into();
        let command = |line: &str| {
            let (command, data) = line.split_once(':').context("a command has no colon")?;
            Ok((hex::decode(command)?, hex::decode(data)?))
        };
        let commands = lines.map(command).collect::<Result<_>>()?;
        Ok(Self { insert, commands })
    }
}
