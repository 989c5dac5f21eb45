// SPDX-License-Identifier: GPL-2.0

//! Where the bytes go, and the buffer in front of it.

use anyhow::{Context, Result};
use std::fs::File;
use std::io;

/// A multiple of every packet size.
const BUFFER_LEN: usize = 1 << 20;

/// A medium that a volume is recorded on. Offsets are in bytes.
pub trait Sink {
    /// Whether each write must start where the last one ended, from offset 0 on.
    fn is_sequential(&self) -> bool {
        false
    }

    /// Whether nothing is left of what it held, if the volume is to be encrypted.
    fn is_erased(&self) -> bool {
        true
    }

    /// Every write starts and ends at a multiple of this, which is at most the volume's packet.
    fn unit(&self) -> u64 {
        1
    }

    fn write(&mut self, at: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes a range read as zeros without writing it, and tells whether it could.
    fn try_zero(&mut self, _at: u64, _len: u64) -> bool {
        false
    }

    /// Copies as much of `len` bytes at offset `from` of `file` as it has a shortcut for.
    fn try_copy(&mut self, _at: u64, _file: &File, _from: u64, _len: u64) -> u64 {
        0
    }

    /// Orders all earlier writes before all later ones.
    fn flush(&mut self) -> io::Result<()>;
}

/// Takes a trial run, which finds the files that cannot be read while the medium is untouched.
pub struct Discard;

impl Sink for Discard {
    fn write(&mut self, _at: u64, _bytes: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn try_zero(&mut self, _at: u64, _len: u64) -> bool {
        true
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Gathers small writes into large ones.
pub struct Output<'a> {
    sink: &'a mut dyn Sink,
    buffer: Box<[u8]>,
    filled: usize,
    /// The offset of the buffer on the medium.
    start: u64,
    /// Whether gaps are filled with zeros instead of being skipped.
    gapless: bool,
}

impl<'a> Output<'a> {
    pub fn new(sink: &'a mut dyn Sink, gapless: bool) -> Self {
        Self {
            sink,
            buffer: vec![0; BUFFER_LEN].into(),
            filled: 0,
            start: 0,
            gapless,
        }
    }

    pub fn position(&self) -> u64 {
        self.start + self.filled as u64
    }

    /// Goes on at `at` without filling the gap, except to make whole units.
    pub fn jump(&mut self, at: u64) -> Result<()> {
        self.drain()?;
        self.start = at - at % self.sink.unit();
        self.zeros(at - self.start)
    }

    /// Goes on at the later offset `at`. What lies between is of no value.
    pub fn advance(&mut self, at: u64) -> Result<()> {
        let gap = at.checked_sub(self.position());
        let gap = gap.with_context(|| format!("two areas overlap at byte {at}"))?;
        if self.gapless || gap < self.sink.unit() {
            self.zeros(gap)
        } else {
            self.jump(at)
        }
    }

    /// Has `fill` produce `len` bytes, a part at a time. It also gets the count before each part.
    pub fn produce(
        &mut self,
        len: u64,
        mut fill: impl FnMut(&mut [u8], u64) -> Result<()>,
    ) -> Result<()> {
        let mut done = 0;
        while done < len {
            let part = (len - done).min((BUFFER_LEN - self.filled) as u64);
            fill(&mut self.buffer[self.filled..][..part as usize], done)?;
            self.filled += part as usize;
            done += part;
            if self.filled == BUFFER_LEN {
                self.drain()?;
            }
        }
        Ok(())
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.produce(bytes.len() as u64, |part, done| {
            part.copy_from_slice(&bytes[done as usize..][..part.len()]);
            Ok(())
        })
    }

    pub fn zeros(&mut self, len: u64) -> Result<()> {
        if self.takes_shortcut(len)? && self.sink.try_zero(self.start, len) {
            self.start += len;
            return Ok(());
        }
        self.produce(len, |part, _| {
            part.fill(0);
            Ok(())
        })
    }

    /// Writes zeros up to the next multiple of `unit`.
    pub fn pad(&mut self, unit: u64) -> Result<()> {
        self.zeros(self.position().next_multiple_of(unit) - self.position())
    }

    /// [`Sink::try_copy`] at the current position.
    pub fn try_copy(&mut self, file: &File, from: u64, len: u64) -> Result<u64> {
        if !self.takes_shortcut(len)? {
            return Ok(0);
        }
        let copied = self.sink.try_copy(self.start, file, from, len);
        self.start += copied;
        Ok(copied)
    }

    /// Whether `len` bytes are worth passing the buffer by. If so, it is now empty.
    fn takes_shortcut(&mut self, len: u64) -> Result<bool> {
        let worth = len >= 128 << 10 && self.sink.unit() == 1;
        if worth {
            self.drain()?;
        }
        Ok(worth)
    }

    fn drain(&mut self) -> Result<()> {
        let at = self.start;
        let len = self.filled;
        let whole = len.next_multiple_of(self.sink.unit() as usize);
        self.buffer[len..whole].fill(0);
        if whole > 0 {
            let written = self.sink.write(at, &self.buffer[..whole]);
            written.with_context(|| format!("cannot write at byte {at} of the volume"))?;
        }
        (self.start, self.filled) = (at + whole as u64, 0);
        Ok(())
    }

    pub fn flush(&mut self) -> Result<()> {
        self.drain()?;
        self.sink.flush().context("cannot flush the volume")
    }
}
