// SPDX-License-Identifier: GPL-2.0

//! A cursor over consecutive directory records (6.8.1.1).

use super::layout::{RecordHead, SECTOR};
use super::Iso;
use crate::env::{self, Vec};
use crate::format::address::DeviceOffset;
use crate::format::bytes::{self, clamp_usize};
use crate::format::error::{Result, Structure};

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

pub(super) struct Records<'a> {
    iso: &'a Iso,
    at: DeviceOffset,
    end: DeviceOffset,
    /// A copy of the device from `window_at` on.
    window: Vec<u8>,
    window_at: DeviceOffset,
    window_limit: u64,
}

impl<'a> Records<'a> {
    /// For reading every record that starts from `at` up to `end`.
    pub fn scan(iso: &'a Iso, at: DeviceOffset, end: DeviceOffset) -> Self {
        Self {
            iso,
            at,
            end,
            window: Vec::new(),
            window_at: at,
            window_limit: SECTOR,
        }
    }

    /// For reading the record at `at` and perhaps a few after it, with [`Self::expect`].
    pub fn at(iso: &'a Iso, at: DeviceOffset) -> Self {
        Self {
            window_limit: u8::MAX.into(),
            ..Self::scan(iso, at, at)
        }
    }

    /// Where the search for the next record starts.
    pub fn position(&self) -> DeviceOffset {
        self.at
    }

    /// The next record, which must follow within one sector. If it does not, the fault is `why`.
    pub fn expect(&mut self, why: &'static str) -> Result<Record<'_>> {
        let missing = self.iso.damaged(Structure::IsoRecord, self.at, why);
        self.end = self.at.plus(SECTOR);
        self.next()?.ok_or(missing)
    }

    pub fn next(&mut self) -> Result<Option<Record<'_>>> {
        let (iso, size) = (self.iso, self.iso.block_size);
        let length = loop {
            if self.at >= self.end {
                return Ok(None);
            }
            match self.bytes(1)? {
                &[length] if length != 0 => break length,
                // Zeros fill the rest of the sector.
                _ => self.at = DeviceOffset(size.bytes(size.blocks_for(self.at.plus(1u8)))),
            }
        };
        let at = self.at;
        let damaged = |why| iso.damaged(Structure::IsoRecord, at, why);
        self.bytes(length)?;
        self.at = at.plus(length);
        let offset = clamp_usize(at.since(self.window_at));
        let mut rest = bytes::slice(&self.window, offset, length.into())?;
        let head: RecordHead = bytes::load(bytes::take(&mut rest, RecordHead::SIZE as u64), 0)
            .ok_or_else(|| damaged("it is shorter than its fixed part"))?;
        let identifier = bytes::take(&mut rest, head.identifier_length.into());
        if identifier.len() != usize::from(head.identifier_length) {
            return Err(damaged("the identifier is longer than the record"));
        }
        bytes::take(&mut rest, (!head.identifier_length & 1).into());
        Ok(Some(Record {
            at,
            head,
            identifier,
            system_use: rest,
        }))
    }

    /// The `len` bytes at the cursor. It reads into the next sector only if they reach there.
    fn bytes(&mut self, len: u8) -> Result<&[u8]> {
        if self.at.plus(len) > self.window_at.plus(self.window.len() as u64) {
            env::checkpoint()?;
            let in_sector = SECTOR.saturating_sub(self.at.0 % SECTOR);
            let on_device = self.iso.device.size().saturating_sub(self.at.0);
            let wanted = self.window_limit.min(in_sector).min(on_device);
            self.window.resize(clamp_usize(wanted).max(len.into()), 0)?;
            self.window_at = self.at;
            self.iso.device.read(self.at, &mut self.window)?;
        }
        let offset = clamp_usize(self.at.since(self.window_at));
        bytes::slice(&self.window, offset, len.into())
    }
}
