// SPDX-License-Identifier: GPL-2.0

//! A cursor over consecutive directory records (6.8.1.1).

use super::layout::{RecordHead, SECTOR};
use super::{high_sierra, Iso};
use crate::env::{self, Vec};
use crate::format::address::DeviceOffset;
use crate::format::bytes::{self, clamp_usize};
use crate::format::error::{Result, Structure};
use core::ops::Range;
use zerocopy::FromBytes;

/// One directory record, checked against its own length.
pub(super) struct Record<'a> {
    pub at: DeviceOffset,
    pub head: RecordHead,
    pub identifier: &'a [u8],
    pub system_use: &'a [u8],
}

impl Record<'_> {
    /// Whether it is the record by which a directory describes itself (6.8.2.2).
    pub fn is_self(&self) -> bool {
        self.identifier == [0]
    }

    pub fn is_parent(&self) -> bool {
        self.identifier == [1]
    }

    pub fn end(&self) -> DeviceOffset {
        self.at.plus(self.head.length)
    }
}

/// The longest record (9.1.1).
const RECORD_MAX: usize = u8::MAX as usize;

/// A cursor that reads the device through a window of type `W`.
pub(super) struct Records<'a, W> {
    iso: &'a Iso,
    at: DeviceOffset,
    end: DeviceOffset,
    window: W,
    /// The part of `window` that is a copy of the device from `at` on.
    ahead: Range<usize>,
}

impl<'a> Records<'a, Vec<u8>> {
    /// For reading every record that starts from `at` up to `end`.
    pub fn scan(iso: &'a Iso, at: DeviceOffset, end: DeviceOffset) -> Result<Self> {
        Ok(Self::new(iso, at..end, Vec::filled(SECTOR as usize, 0)?))
    }
}

impl<'a> Records<'a, [u8; RECORD_MAX]> {
    /// For reading the record at `at` and perhaps a few after it, with [`Self::expect`].
    pub fn at(iso: &'a Iso, at: DeviceOffset) -> Self {
        Self::new(iso, at..at, [0; RECORD_MAX])
    }
}

impl<'a, W: AsMut<[u8]>> Records<'a, W> {
    fn new(iso: &'a Iso, range: Range<DeviceOffset>, window: W) -> Self {
        Self {
            iso,
            at: range.start,
            end: range.end,
            window,
            ahead: 0..0,
        }
    }

    /// Where the search for the next record starts.
    pub fn position(&self) -> DeviceOffset {
        self.at
    }

    /// The next record, which must follow within one sector. If it does not, the fault is `why`.
    #[inline(always)]
    pub fn expect(&mut self, why: &'static str) -> Result<Record<'_>> {
        let iso = self.iso;
        let at = self.at;
        self.end = at.plus(SECTOR);
        let missing = || iso.damaged(Structure::IsoRecord, at, why);
        self.next()?.ok_or_else(missing)
    }

    #[inline(always)]
    pub fn next(&mut self) -> Result<Option<Record<'_>>> {
        let length = match self.ahead() {
            ahead @ &[length @ 1..=u8::MAX, ..] if usize::from(length) <= ahead.len() => length,
            _ => self.seek()?,
        };
        if self.at >= self.end {
            return Ok(None);
        }
        let iso = self.iso;
        let at = self.at;
        let start = self.ahead.start;
        let damaged = |why| iso.damaged(Structure::IsoRecord, at, why);
        self.at = at.plus(length);
        self.ahead.start = start.saturating_add(length.into());
        let record = bytes::slice(self.window.as_mut(), start, length.into())?;
        let (mut head, rest) = RecordHead::read_from_prefix(record)
            .map_err(|_| damaged("it is shorter than its fixed part"))?;
        if iso.high_sierra {
            high_sierra::convert_record(&mut head);
        }
        let (identifier, rest) = rest
            .split_at_checked(head.identifier_length.into())
            .ok_or_else(|| damaged("the identifier is longer than the record"))?;
        let padding = usize::from(!head.identifier_length & 1);
        Ok(Some(Record {
            at,
            head,
            identifier,
            system_use: rest.get(padding..).unwrap_or_default(),
        }))
    }

    fn ahead(&mut self) -> &[u8] {
        let ahead = self.window.as_mut().get(self.ahead.clone());
        ahead.unwrap_or_default()
    }

    /// Moves to the next record, gets all of it into the window and returns its length.
    /// Without one, it moves to the end.
    fn seek(&mut self) -> Result<u8> {
        let size = self.iso.block_size;
        while self.at < self.end {
            self.fill(1)?;
            if let &[length @ 1..=u8::MAX, ..] = self.ahead() {
                return self.fill(length).map(|()| length);
            }
            // Zeros fill the rest of the sector.
            self.at = DeviceOffset(size.bytes(size.blocks_for(self.at.plus(1u8))));
            self.ahead = 0..0;
        }
        Ok(0)
    }

    /// Gets `len` bytes into the window. It reads into the next sector only if they reach there.
    #[inline(always)]
    fn fill(&mut self, len: u8) -> Result {
        if self.ahead.len() >= len.into() {
            return Ok(());
        }
        env::check_killed()?;
        let device = &self.iso.device;
        let window = self.window.as_mut();
        let in_sector = SECTOR.saturating_sub(self.at.0 % SECTOR);
        let available = clamp_usize(device.size().saturating_sub(self.at.0).min(in_sector));
        let wanted = available.min(window.len()).max(len.into());
        self.ahead = 0..0;
        device.read(self.at, bytes::slice_mut(window, 0, wanted)?)?;
        self.ahead = 0..wanted;
        Ok(())
    }
}
