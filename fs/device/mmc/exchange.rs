// SPDX-License-Identifier: GPL-2.0

//! Getting one request through to a drive, whatever passing trouble it meets.
//!
//! A busy drive is waited for, and a command that fails on the link or moves too few bytes is
//! repeated. After a reset, [`State::recover`] comes first. Each of these has a bound.

use super::state::State;
use super::{command, op, Data, Drive, Outcome, Sense, SECTOR_LEN};
use crate::env::{self, Vec};
use crate::format::bytes::{self, clamp_u32};

/// A drive may spin up, calibrate and retry for this long before it answers.
const COMMAND_SECONDS: u32 = 240;
/// Twice what `sr` allows.
const READ_SECONDS: u32 = 60;
/// One request fails once it has met this many mishaps.
const MAX_FAULTS: u32 = 10;
/// What a command that was never answered counts as.
const TIMEOUT_FAULTS: u32 = 4;
/// After this many, the bridge may be choking on the length.
const FAULTS_BEFORE_SHORTENING: u32 = 5;
/// What every bridge carries, and the largest ECC block or fixed packet in use.
pub(super) const SAFE_TRANSFER: usize = 64 << 10;
/// What `sr` reads at once.
pub(super) const LONGEST_READ: usize = 4 << 20;
/// Longer writes are no faster, and could overrun the cache of an old drive.
pub(super) const LONGEST_WRITE: usize = 256 << 10;

/// One request, which has the drive to itself.
pub(super) struct Exchange<'a> {
    /// The drive without its state, for the questions that a mishap raises.
    bare: Drive,
    state: &'a mut State,
    faults: u32,
}

impl<'a> Exchange<'a> {
    pub(super) fn new(bare: Drive, state: &'a mut State) -> Self {
        Self {
            bare,
            state,
            faults: 0,
        }
    }

    /// Runs any command.
    pub(super) fn run(&mut self, command: &[u8], mut data: Data<'_>) -> Outcome {
        match code_of(command) {
            op::FORMAT_UNIT | op::RESERVE_TRACK | op::CLOSE | op::BLANK => {
                return self.run_once(command, &mut data)
            }
            op::READ => self.flush_for_reader()?,
            _ => {}
        }
        self.repeat(command, &mut data)
    }

    /// Reads whole sectors.
    pub(super) fn read(&mut self, mut sector: u32, mut buffer: &mut [u8], flags: u8) -> Outcome {
        self.flush_for_reader()?;
        let sure = self.bare.transport.longest_transfer();
        let mut longest = self.bare.transport.longest_read();
        while !buffer.is_empty() {
            let len = self.transfer_len(longest, SECTOR_LEN);
            let part = bytes::take_mut(&mut &mut *buffer, len as u64);
            let len = part.len();
            let command = command(op::READ, flags, sector, len / SECTOR_LEN);
            let residue = self.attempt(&command, &mut Data::In(part));
            match residue.map(|residue| len.saturating_sub(residue) / SECTOR_LEN) {
                Ok(0) => self.get_over(Sense::CUT_SHORT)?,
                Err(Sense::TOO_LONG) if longest > sure => longest = sure,
                Ok(count) => {
                    self.note_progress();
                    bytes::take_mut(&mut buffer, count.saturating_mul(SECTOR_LEN) as u64);
                    sector = sector.saturating_add(clamp_u32(count));
                }
                Err(sense) => self.get_over(sense)?,
            }
        }
        Ok(())
    }

    /// Writes whole sectors, of which the drive gets each once unless it can overwrite.
    pub(super) fn write(&mut self, first: u32, bytes: &[u8]) -> Outcome {
        let mut is_unsure = false;
        while let Err(sense) = self.try_write(first, bytes, is_unsure) {
            self.get_over(sense)?;
            is_unsure = true;
        }
        self.note_progress();
        self.state.note_written(first, bytes);
        Ok(())
    }

    fn try_write(&mut self, first: u32, bytes: &[u8], is_unsure: bool) -> Outcome {
        self.state.settle(&self.bare)?;
        self.state.check_not_lost()?;
        let mut done = 0;
        if is_unsure || self.state.was_interrupted {
            done = self.find_taken(first, bytes)?;
            self.state.was_interrupted = false;
        }
        let mut rest = bytes.get(done..).unwrap_or(&[]);
        let mut sector = first.saturating_add(clamp_u32(done / SECTOR_LEN));
        let longest = self.transfer_len(self.bare.transport.longest_transfer(), SAFE_TRANSFER);
        while !rest.is_empty() {
            let part = bytes::take(&mut rest, longest as u64);
            let count = part.len() / SECTOR_LEN;
            let residue = self.send(&command(op::WRITE, 0, sector, count), &mut Data::Out(part));
            if !residue.is_err_and(Sense::is_attention) {
                self.state.note_sent(sector, part);
            }
            if residue? > 0 {
                return Err(Sense::CUT_SHORT);
            }
            sector = sector.saturating_add(clamp_u32(count));
        }
        Ok(())
    }

    /// How much of `bytes` a disc that cannot be overwritten has got already.
    fn find_taken(&self, first: u32, bytes: &[u8]) -> Outcome<usize> {
        if self.bare.can_overwrite()? {
            return Ok(0);
        }
        let track = match self.bare.track_at(first) {
            // The write will be refused too, or else it lies before the first track.
            Err(sense) if sense.is_refusal() => return Ok(0),
            track => track?,
        };
        let count = track.next.unwrap_or(track.end).saturating_sub(first) as usize;
        let len = count.saturating_mul(SECTOR_LEN);
        if len == 0 || !self.state.was_interrupted {
            return (len <= bytes.len()).then_some(len).ok_or(Sense::LOST);
        }
        // A link may have moved the next writable address on.
        let mut found = Vec::filled(len.min(bytes.len()), 0).map_err(|_| Sense::NO_ANSWER)?;
        match self.bare.read(first, &mut found, true) {
            Ok(()) if bytes.starts_with(&found) => Ok(found.len()),
            Err(sense) if !sense.is_about_disc() => Err(sense),
            _ => Err(Sense::LOST),
        }
    }

    /// Runs a command that changes the layout of the disc, and may do harm if it is run twice.
    fn run_once(&mut self, command: &[u8], data: &mut Data<'_>) -> Outcome {
        let before = self.layout(command)?;
        loop {
            match self.attempt(command, data) {
                Ok(0) => return Ok(()),
                Ok(_) => self.get_over(Sense::CUT_SHORT)?,
                Err(sense) => self.get_over(sense)?,
            }
            if self.layout(command)? != before {
                return self.state.note_done(command, data);
            }
        }
    }

    /// What the drive says about the disc, and about the track that `change` closes.
    fn layout(&mut self, change: &[u8]) -> Outcome<[[u8; 34]; 2]> {
        let mut layout = [[0; 34]; 2];
        let [disc, track] = &mut layout;
        self.ask(&command(op::READ_DISC_INFORMATION, 0, 0, disc.len()), disc)?;
        if let &[op::CLOSE, _, 1, _, high, low, ..] = change {
            let number = u16::from_be_bytes([high, low]).into();
            self.ask(
                &command(op::READ_TRACK_INFORMATION, 1, number, track.len()),
                track,
            )?;
        }
        Ok(layout)
    }

    /// Runs a query that a drive may refuse for a disc that is not formatted.
    fn ask(&mut self, command: &[u8], answer: &mut [u8]) -> Outcome {
        match self.repeat(command, &mut Data::In(answer)) {
            Err(sense) if sense.is_refusal() || sense.is_wrong_format() => answer.fill(0),
            outcome => outcome?,
        }
        Ok(())
    }

    /// Some drives end the recording if a read follows a write that has not been flushed.
    fn flush_for_reader(&mut self) -> Outcome {
        if !self.state.needs_flush {
            return Ok(());
        }
        match self.repeat(&command(op::SYNCHRONIZE_CACHE, 0, 0, 0), &mut Data::None) {
            Err(sense) if !self.state.needs_flush => self.state.keep_for_writer(sense),
            outcome => outcome,
        }
    }

    fn repeat(&mut self, command: &[u8], data: &mut Data<'_>) -> Outcome {
        let code = code_of(command);
        loop {
            let sense = match self.attempt(command, data) {
                Ok(residue) if is_whole(code, data, residue) => break,
                Ok(_) => Sense::CUT_SHORT,
                Err(sense) => sense,
            };
            if code == op::SYNCHRONIZE_CACHE && sense.is_about_disc() {
                return self.state.note_flushed(Err(sense));
            }
            self.get_over(sense)?;
        }
        if code == op::SYNCHRONIZE_CACHE {
            self.state.note_flushed(Ok(()))
        } else {
            Ok(())
        }
    }

    /// Sends a command to the right disc. Returns the residue.
    fn attempt(&mut self, command: &[u8], data: &mut Data<'_>) -> Outcome<usize> {
        self.state.settle(&self.bare)?;
        let mut outcome = self.send(command, data);
        // A drive tells of a failed write to whichever command comes next.
        if let (Err(sense), Data::In(_)) = (outcome, &data) {
            if sense.is_write_error() {
                self.state.keep_for_writer(sense)?;
                outcome = self.send(command, data);
            }
        }
        let residue = outcome?;
        // Another program may have been told of a reset just before this command.
        let is_trusted = matches!(code_of(command), op::READ | op::SYNCHRONIZE_CACHE);
        if is_trusted && self.state.has_missed_event(&self.bare) {
            return Err(Sense::RESET);
        }
        self.state.note_done(command, data)?;
        Ok(residue)
    }

    /// Sends a command until the drive is not busy with an earlier one. Returns the residue.
    fn send(&mut self, command: &[u8], data: &mut Data<'_>) -> Outcome<usize> {
        let seconds = match code_of(command) {
            op::READ => READ_SECONDS,
            _ => COMMAND_SECONDS,
        };
        for _ in 0..self.state.patience() {
            let lent = match data {
                Data::None => Data::None,
                Data::In(buffer) => Data::In(buffer),
                Data::Out(bytes) => Data::Out(bytes),
            };
            let outcome = self.bare.transport.send(command, lent, seconds);
            if !outcome.is_err_and(Sense::is_busy) {
                self.state.is_stuck = false;
                if let (Ok(residue), Data::In(buffer)) = (outcome, data) {
                    buffer.iter_mut().rev().take(residue).for_each(|it| *it = 0);
                }
                return outcome;
            }
            self.bare.pause(1)?;
        }
        self.state.is_stuck = true;
        Err(Sense::STILL_BUSY)
    }

    /// Returns if the command that ended with `sense` is worth another attempt.
    fn get_over(&mut self, sense: Sense) -> Outcome {
        self.state.note_failure(sense)?;
        let weight = match sense {
            Sense::TIMED_OUT => TIMEOUT_FAULTS,
            _ => 1,
        };
        self.faults = self.faults.saturating_add(weight);
        if self.faults >= MAX_FAULTS {
            return Err(sense);
        }
        self.bare
            .pause(self.faults.saturating_sub(1).saturating_mul(2))
    }

    fn note_progress(&mut self) {
        self.state.is_bridge_weak |= self.faults >= FAULTS_BEFORE_SHORTENING;
        self.faults = 0;
    }

    /// The length of one transfer: at most `most`, and if it can be a multiple of `unit`.
    fn transfer_len(&self, most: usize, unit: usize) -> usize {
        let mut len = most.min(LONGEST_READ);
        if self.state.is_bridge_weak || self.faults >= FAULTS_BEFORE_SHORTENING {
            len = len.min(SAFE_TRANSFER);
        }
        match len.checked_rem(unit) {
            Some(odd) if len >= unit => len.saturating_sub(odd),
            _ => (len.saturating_add(1).next_power_of_two() / 2).max(SECTOR_LEN),
        }
    }
}

impl Drive {
    /// Waits for `count` pauses, unless the caller is killed.
    pub(super) fn pause(&self, count: u32) -> Outcome {
        for _ in 0..count {
            env::check_killed().map_err(|_| Sense::INTERRUPTED)?;
            self.transport.pause();
        }
        Ok(())
    }
}

pub(super) fn code_of(command: &[u8]) -> u8 {
    command.first().copied().unwrap_or(0)
}

/// Whether a command moved all that it should. An answer may be shorter than its buffer.
fn is_whole(code: u8, data: &Data<'_>, residue: usize) -> bool {
    let answer = match data {
        Data::In(answer) if residue > 0 => answer,
        _ => return residue == 0 || matches!(data, Data::None),
    };
    let width = match code {
        op::READ | op::READ_CAPACITY => return false,
        op::READ_FORMAT_CAPACITIES | op::GET_CONFIGURATION => 4,
        op::READ_TOC | op::READ_DISC_INFORMATION | op::READ_TRACK_INFORMATION | op::MODE_SENSE => 2,
        _ => return true,
    };
    let field = answer.iter().take(width);
    let declared = field.fold(0, |sum, &byte| sum << 8 | usize::from(byte));
    // The field counts the bytes after it. In the older commands, some drives count it too.
    let least = declared.saturating_add(if width == 2 { 0 } else { width });
    answer.len().saturating_sub(residue) >= least.max(width)
}
