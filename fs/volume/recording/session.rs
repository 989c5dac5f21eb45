// SPDX-License-Identifier: GPL-2.0

//! What starts and what ends a session of a volume that has a VAT (UDF 6.11.2.2, 6.11.3).

use super::appender::{Host, Writer};
use super::log::Role;
use crate::env::atomic::Ordering;
use crate::env::Vec;
use crate::format::address::{Block, Sector};
use crate::format::bytes::{self, clamp_u32};
use crate::format::entry::Entry;
use crate::format::error::{Error, Result, Tolerate};
use crate::format::tag::Descriptor;
use crate::format::volume::{Anchor, Recognition, RECOGNITION_OFFSET};
use crate::volume::Volume;
use zerocopy::IntoBytes;

/// The anchor's sector in a session.
const ANCHOR: u64 = 256;
/// Where an open session may have it instead.
const OPEN_ANCHOR: u64 = 512;
/// An anchor, what lies between, and the VAT's entry.
pub(super) const CLOSING_SECTORS: u64 = ANCHOR + 1;

impl Volume {
    /// Records what a drive that only reads expects at the end of a closed session.
    /// Every change must have been committed.
    #[allow(dead_code, reason = "for the tools")]
    pub fn end_session(&self) -> Result {
        let file_counts = self.integrity().file_counts;
        self.with_appender(|appender, _| {
            let Writer::Vat(vat) = &mut appender.writer else {
                return Err(Error::Invalid("only a volume with a VAT has sessions"));
            };
            vat.commit(self, appender.host, file_counts, true)?;
            self.has_uncommitted_appends.store(false, Ordering::Relaxed);
            Ok(())
        })
    }

    /// If the last session of the disc has no anchor yet, puts its start in the log, where it waits for
    /// the first commit. The descriptors, and with them the partition, stay those of the session
    /// before, whose VAT has its entry at `table`.
    pub(super) fn open_session(&self, host: Host, table: Block) -> Result {
        let to = self.medium.sectors();
        let Some(disc) = to.device.disc() else {
            return Ok(());
        };
        let start = Sector(disc.last_session_start().into());
        let next = disc.status().last_track.next.unwrap_or(u32::MAX);
        // A power cut may have let part of it through.
        let recorded = Sector(next.into()).since(start);
        if self.recognised.session >= start || self.blank_sectors() <= 2 * CLOSING_SECTORS {
            return Ok(());
        }
        // The link that follows a cut may have taken the place of a descriptor.
        let place = if recorded > ANCHOR {
            OPEN_ANCHOR
        } else {
            ANCHOR
        };
        let mut last = Recognition::default();
        let terminator = start.plus(to.size.blocks_in(RECOGNITION_OFFSET)).plus(2u32);
        let is_recognisable = recorded <= to.size.blocks_in(RECOGNITION_OFFSET)
            || to
                .read(terminator, last.as_mut_bytes())
                .if_recorded()?
                .is_some()
                && last.identifier == *b"TEA01";
        if recorded > place || !is_recognisable {
            return Err(Error::ReadOnly("the start of its last session is lost"));
        }
        let mut bytes = Vec::filled(to.len(place.saturating_add(2)), 0)?;
        let copy = place.saturating_add(1);
        let structure = if self.has_streams() {
            b"NSR03"
        } else {
            b"NSR02"
        };
        for (index, identifier) in (0..).zip([b"BEA01", structure, b"TEA01"]) {
            let descriptor = Recognition {
                kind: 0,
                identifier: *identifier,
                version: 1,
            };
            let at = to.len(index).saturating_add(RECOGNITION_OFFSET as usize);
            bytes::store(&mut bytes, at, &descriptor)?;
        }
        let anchor = bytes::slice_mut(&mut bytes, to.len(place), to.len(1))?;
        self.encode_anchor(start.plus(place), anchor)?;

        // With a copy of the table in the anchor's packet, no search has to leave the session.
        let mut block = self.block_buffer()?;
        self.read(host.partition.at(table), 0, &mut block)?;
        let view = Entry::parse(&block, table.0)?;
        view.entry.encode(
            view.attributes,
            view.descriptors,
            self.stamp(),
            host.address(start.plus(copy)).block.0,
            bytes::slice_mut(&mut bytes, to.len(copy), to.len(1))?,
        )?;
        let rest = bytes.get(to.len(recorded)..).unwrap_or(&[]);
        self.recorder()?
            .with_log(|log| log.append_whole(to, Role::Data, rest, (Sector(0), 1)))
            .map(drop)
    }

    pub(super) fn encode_anchor(&self, sector: Sector, out: &mut [u8]) -> Result {
        let [main, reserve] = self.recognised.sequences;
        let anchor = Anchor {
            main,
            reserve,
            ..Anchor::default()
        };
        anchor.encode(&[], self.stamp(), clamp_u32(sector.0), out)
    }
}
