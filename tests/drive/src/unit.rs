// SPDX-License-Identifier: GPL-2.0

//! The drive as a host meets it: behind a link that can fail, with a button, and wearing its disc.

use crate::mishap::{Mishap, Plan};
use crate::{number, Drive, Sense, CONTROL, CONTROL_ANSWER, SECTOR};
use anyhow::Result;
use std::collections::{BTreeMap, VecDeque};
use std::ops::{Deref, DerefMut};
use std::time::Duration;

const TEST_UNIT_READY: u8 = 0x00;
const INQUIRY: u8 = 0x12;
const START_STOP_UNIT: u8 = 0x1b;
const PREVENT_REMOVAL: u8 = 0x1e;
const READ: u8 = 0x28;
const WRITE: u8 = 0x2a;
const SYNCHRONIZE_CACHE: u8 = 0x35;
const GET_CONFIGURATION: u8 = 0x46;
const GET_EVENT: u8 = 0x4a;
const CLOSE: u8 = 0x5b;
const REPORT_LUNS: u8 = 0xa0;

const BECOMING_READY: Sense = (2, 0x04, 1);
const LONG_WRITE_IN_PROGRESS: Sense = (2, 0x04, 8);
const CRC_ERROR: Sense = (4, 0x08, 3);
const OUT_OF_SEQUENCE: Sense = (5, 0x2c, 0);
const MAY_HAVE_CHANGED: Sense = (6, 0x28, 0);
const WAS_RESET: Sense = (6, 0x29, 0);
const INQUIRY_DATA_CHANGED: Sense = (6, 0x3f, 3);
const DATA_PHASE_ERROR: Sense = (0xb, 0x4b, 0);

/// What Linux allows a USB 2 bridge.
pub const USB_TRANSFER_KIB: usize = 120;
/// Wear is counted for each ECC block of a DVD.
const WEAR_UNIT: u32 = 16;

/// The end of a command that had good status.
#[derive(Default)]
pub struct Reply {
    /// All the data that the drive has to give.
    pub data: Vec<u8>,
    /// How many of the bytes that were sent did not arrive.
    pub not_taken: usize,
}

/// A [`Drive`] and its link.
pub struct Unit {
    drive: Drive,
    /// The most bytes of one transfer.
    pub longest_transfer: usize,
    plan: Option<Plan>,
    /// What the next commands are told instead of being run.
    notices: VecDeque<Sense>,
    /// How long the next read goes unanswered.
    stall: Duration,
    is_locked: bool,
    is_eject_requested: bool,
    has_unflushed_write: bool,
    /// A read has followed such a write, so that no more is written until a flush.
    is_out_of_sequence: bool,
    /// How often each ECC block has been written, by its first sector.
    wear: BTreeMap<u32, u64>,
    polls: u64,
    unflushed_reads: u64,
    control_answer: String,
}

impl Default for Unit {
    fn default() -> Self {
        Self {
            drive: Drive::default(),
            longest_transfer: USB_TRANSFER_KIB << 10,
            plan: None,
            notices: VecDeque::new(),
            stall: Duration::ZERO,
            is_locked: false,
            is_eject_requested: false,
            has_unflushed_write: false,
            is_out_of_sequence: false,
            wear: BTreeMap::new(),
            polls: 0,
            unflushed_reads: 0,
            control_answer: String::new(),
        }
    }
}

impl Deref for Unit {
    type Target = Drive;

    fn deref(&self) -> &Drive {
        &self.drive
    }
}

impl DerefMut for Unit {
    fn deref_mut(&mut self) -> &mut Drive {
        &mut self.drive
    }
}

impl Unit {
    /// Obeys one line, and returns its answer. Any other line is for [`Drive::control`].
    ///
    /// ```text
    /// mishap NAME [on CODE] [after COUNT] [times COUNT]
    ///                            befalls the next command, or the next with this hexadecimal
    ///                            operation code; see `Mishap` for the names
    /// calm                       calls it off
    /// stall SECONDS              the next read takes this long
    /// limit KIB                  longer transfers fail, whatever the host was told
    /// button                     the eject button is pressed
    /// wear [FIRST END]           the most writes to one ECC block, of these sectors, since `clear`
    /// get NAME                   polls and unflushed-reads since `clear`; locked, tray-open, and
    ///                            mishaps, which counts those to come
    /// ```
    pub fn control(&mut self, line: &str) -> Result<String> {
        let figure = |value: u64| Ok(value.to_string());
        match *line.split_whitespace().collect::<Vec<_>>() {
            ["mishap", name, ref options @ ..] => self.plan = Some(Plan::parse(name, options)?),
            ["calm"] => self.plan = None,
            ["stall", seconds] => self.stall = Duration::from_secs(seconds.parse()?),
            ["limit", kib] => self.longest_transfer = kib.parse::<usize>()? << 10,
            ["button"] if self.is_locked => self.is_eject_requested = true,
            ["button"] => self.tell_drive(START_STOP_UNIT, 2),
            ["wear"] => return figure(self.most_wear(0, u32::MAX)),
            ["wear", first, end] => return figure(self.most_wear(first.parse()?, end.parse()?)),
            ["get", "polls"] => return figure(self.polls),
            ["get", "unflushed-reads"] => return figure(self.unflushed_reads),
            ["get", "locked"] => return figure(self.is_locked.into()),
            ["get", "tray-open"] => return figure(self.drive.is_tray_open.into()),
            ["get", "mishaps"] => {
                return figure(self.plan.as_ref().map_or(0, |it| it.times).into())
            }
            [verb @ ("insert" | "burn" | "restart"), ..] => {
                self.forget_commands();
                self.is_eject_requested = false;
                if verb == "insert" {
                    self.clear();
                } else if verb == "restart" {
                    self.notices.push_back(WAS_RESET);
                }
                return self.drive.control(line);
            }
            ["clear"] => {
                self.clear();
                return self.drive.control(line);
            }
            _ => return self.drive.control(line),
        }
        Ok(String::new())
    }

    /// Runs `command` with the `data` that it sends.
    pub fn send(&mut self, command: &[u8], data: &[u8]) -> Result<Reply, Sense> {
        let reply = |data| Reply { data, not_taken: 0 };
        match command[0] {
            CONTROL => {
                let answer = self.control(&String::from_utf8_lossy(data));
                self.control_answer = answer.unwrap_or_else(|error| format!("error: {error}"));
                return Ok(Reply::default());
            }
            CONTROL_ANSWER => return Ok(reply(self.control_answer.clone().into())),
            READ => std::thread::sleep(std::mem::take(&mut self.stall)),
            _ => {}
        }
        let is_transfer = matches!(command[0], READ | WRITE);
        if is_transfer && number(&command[7..9]) as usize * SECTOR > self.longest_transfer {
            return Err(DATA_PHASE_ERROR);
        }
        match self.plan.as_mut().and_then(|plan| plan.next(command[0])) {
            None => {}
            Some(Mishap::Reset) => self.reset(),
            Some(Mishap::PowerCycle) => {
                self.restart();
                self.notices.push_back(MAY_HAVE_CHANGED);
                self.notices.extend([BECOMING_READY; 2]);
            }
            Some(Mishap::Attention) => self.notices.push_back(INQUIRY_DATA_CHANGED),
            Some(Mishap::LinkError) => return Err(CRC_ERROR),
            Some(Mishap::LostStatus) => return self.run(command, data).and(Err(DATA_PHASE_ERROR)),
            Some(Mishap::Residue) => return self.run_half(command, data),
            Some(Mishap::Busy) => return Err(LONG_WRITE_IN_PROGRESS),
        }
        self.run(command, data).map(reply)
    }

    /// A reset that leaves the drive its power, as the host's error recovery makes.
    pub fn reset(&mut self) {
        let _ = self.drive.flush();
        self.restart();
    }

    fn restart(&mut self) {
        self.drive.reset();
        // The model takes every restart for a change of disc.
        self.tell_drive(TEST_UNIT_READY, 0);
        let _ = self
            .drive
            .execute(&[GET_EVENT, 1, 0, 0, 0x10, 0, 0, 0, 8, 0], &[]);
        self.tell_drive(PREVENT_REMOVAL, 0);
        self.is_locked = false;
        self.forget_commands();
        self.notices.push_back(WAS_RESET);
    }

    fn run(&mut self, command: &[u8], data: &[u8]) -> Result<Vec<u8>, Sense> {
        let code = command[0];
        if !matches!(code, INQUIRY | REPORT_LUNS | GET_CONFIGURATION | GET_EVENT) {
            self.notices.pop_front().map_or(Ok(()), Err)?;
        }
        if code == READ && self.has_unflushed_write {
            self.unflushed_reads += 1;
            self.is_out_of_sequence = !self.is_random_writable();
        } else if code == WRITE && self.is_out_of_sequence {
            return Err(OUT_OF_SEQUENCE);
        }
        let result = self.drive.execute(command, data);
        // A medium error comes when the cache has been emptied.
        if matches!(code, SYNCHRONIZE_CACHE | CLOSE) && matches!(result, Ok(_) | Err((3, ..))) {
            (self.has_unflushed_write, self.is_out_of_sequence) = (false, false);
        }
        let mut answer = result?;
        match code {
            WRITE => self.note_write(number(&command[2..6]), number(&command[7..9])),
            PREVENT_REMOVAL => self.is_locked = command[4] & 1 != 0,
            GET_EVENT => {
                self.polls += 1;
                // Another event of the media class goes first.
                if let [_, _, 4, _, event @ 0, ..] = &mut answer[..] {
                    *event = std::mem::take(&mut self.is_eject_requested).into();
                }
            }
            _ => {}
        }
        Ok(answer)
    }

    /// Of a write, the drive keeps the whole packets that it has got. It ignores half a list.
    fn run_half(&mut self, command: &[u8], data: &[u8]) -> Result<Reply, Sense> {
        if data.is_empty() {
            let mut data = self.run(command, data)?;
            data.truncate(data.len() / 2);
            return Ok(Reply { data, not_taken: 0 });
        }
        let sectors = match command[0] {
            WRITE => data.len() / SECTOR / 64 * 32,
            _ => 0,
        };
        if sectors > 0 {
            let mut shorter = command.to_vec();
            shorter[7..9].copy_from_slice(&(sectors as u16).to_be_bytes());
            self.run(&shorter, &data[..sectors * SECTOR])?;
        }
        Ok(Reply {
            data: Vec::new(),
            not_taken: data.len() - sectors * SECTOR,
        })
    }

    fn note_write(&mut self, first: u32, count: u32) {
        self.has_unflushed_write = true;
        for block in first / WEAR_UNIT..first.saturating_add(count).div_ceil(WEAR_UNIT) {
            *self.wear.entry(block * WEAR_UNIT).or_default() += 1;
        }
    }

    fn most_wear(&self, first: u32, end: u32) -> u64 {
        let counts = self.wear.range(first / WEAR_UNIT * WEAR_UNIT..end);
        counts.map(|(_, &count)| count).max().unwrap_or(0)
    }

    /// Whether the disc is a DVD-RAM, a DVD+RW or a BD-RE, which drives treat like a disk.
    fn is_random_writable(&self) -> bool {
        let profile = self.drive.disc.as_ref().map(|disc| disc.profile());
        matches!(profile, Some(0x12 | 0x1a | 0x2a | 0x43))
    }

    /// Sends a six-byte command from inside. Without a disc it has nothing to do.
    fn tell_drive(&mut self, code: u8, bits: u8) {
        let _ = self.drive.execute(&[code, 0, 0, 0, bits, 0], &[]);
    }

    fn forget_commands(&mut self) {
        self.notices.clear();
        (self.has_unflushed_write, self.is_out_of_sequence) = (false, false);
    }

    fn clear(&mut self) {
        self.wear.clear();
        (self.polls, self.unflushed_reads) = (0, 0);
    }
}
