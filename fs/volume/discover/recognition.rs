// SPDX-License-Identifier: GPL-2.0

//! Finding a volume: its session, recognition sequence, block size and anchor.

use super::blank_room::Image;
use super::sequence::{self, Descriptors};
use crate::env::{self, Boxed, Device, Vec};
use crate::format::address::{BlockSize, DeviceOffset, Sector};
use crate::format::allocation::ExtentAd;
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::{Error, Result, Structure, Tolerate};
use crate::format::tag::{Descriptor, Tag};
use crate::format::volume::{Anchor, Recognition, RECOGNITION_LEN, RECOGNITION_OFFSET};
use crate::volume::Options;
use core::cell::Cell;
use zerocopy::IntoBytes;

/// Where a session's anchor stands, and where an open session may have it (UDF 6.11.3.2).
const ANCHOR: u64 = 256;
const OPEN_SESSION_ANCHOR: u64 = 512;
/// The recognition area ends at the anchor at the latest.
const MAX_RECOGNITION_DESCRIPTORS: u64 = 512;
/// How far before its descriptors or its partition a session is taken to start.
const SESSION_REACH: u64 = 2048;
/// How far before the end a volume's last sector may be. Drives count a CD's run-out or gap too.
pub const END_SLACKS: [u64; 5] = [0, 1, 2, 150, 152];

const NOT_UDF: Error = Error::Unrecognised("not a UDF volume: no recognition sequence");

/// How a volume was found.
#[derive(Clone, Copy, Debug)]
pub struct Recognised {
    /// The size of a sector and of a block.
    pub block_size: BlockSize,
    /// The first sector of the session.
    pub session: Sector,
    /// The last sector of the volume.
    pub last: Sector,
    /// Every sector after this one is known to be blank.
    pub before_blank: Sector,
    /// The sector of the anchor in use.
    pub anchor: Sector,
    /// The main and the reserve descriptor sequence.
    pub sequences: [ExtentAd; 2],
    /// The anchor's tag serial number.
    pub serial: u16,
    /// Whether ISO 9660 descriptors share the recognition sequence (UDF 6.11.4).
    pub bridge: bool,
    /// A read that failed, and that may have hidden a later session or descriptor.
    pub unread: Option<Error>,
}

impl Recognised {
    /// Whether the session's own anchor was passed over. An open one's at 512 is no fault.
    fn is_from_end_anchor(&self) -> bool {
        !matches!(
            self.anchor.since(self.session),
            ANCHOR | OPEN_SESSION_ANCHOR
        )
    }
}

#[derive(Clone, Copy, Default)]
struct Signatures {
    udf: bool,
    iso: bool,
}

/// Whether `device` claims to hold a UDF volume.
pub fn probe(device: &Device, options: &Options) -> Result<bool> {
    for block_size in block_sizes(device, options) {
        let search = Search::new(device, block_size, options);
        let session = search.session()?;
        if signatures(device, block_size, session)?.udf || search.is_start_reserved(session)? {
            return Ok(true);
        }
    }
    Ok(options.skip_recognition || has_large_blocks(device)?)
}

/// Finds the volume on `device` and reads its prevailing descriptors.
pub fn recognise(device: &Device, options: &Options) -> Result<(Recognised, Boxed<Descriptors>)> {
    // The error of the attempt that got furthest is the one worth showing.
    let depth = |error: &Error| match error {
        Error::Unrecognised(_) => 0,
        Error::Damaged(damage) if damage.what == Structure::Anchor => 1,
        Error::Io(_) => 3,
        _ => 2,
    };
    let mut failure = NOT_UDF;
    let mut unread = None;
    for block_size in block_sizes(device, options) {
        match Search::new(device, block_size, options).latest() {
            Err(error @ Error::Io(_)) if block_size.get() == device.sector_size() => {
                failure = error;
                unread = Some(error);
            }
            Ok(mut found) => {
                // What was found may be left over from a format with another block size.
                found.0.unread = found.0.unread.or(unread);
                let Recognised {
                    session, anchor, ..
                } = found.0;
                if found.0.is_from_end_anchor() && options.anchor != Some(clamp_u32(anchor.0)) {
                    device.report(format_args!(
                        "no usable anchor at sector {}; using the copy at sector {}",
                        session.plus(ANCHOR).0,
                        anchor.0
                    ));
                }
                return Ok(found);
            }
            Err(error @ (Error::NoMemory | Error::Interrupted)) => return Err(error),
            Err(error) if depth(&error) > depth(&failure) => failure = error,
            Err(_) => {}
        }
    }
    if failure == NOT_UDF && has_large_blocks(device)? {
        return Err(Error::Unsupported("blocks of more than 4096 bytes"));
    }
    Err(failure)
}

/// Whether the recognition sequence is spread over sectors of 8 to 32 KiB.
fn has_large_blocks(device: &Device) -> Result<bool> {
    let start = DeviceOffset(RECOGNITION_OFFSET);
    if identifier_at(device, start)? != *b"BEA01" {
        return Ok(false);
    }
    for skip in [8u32 << 10, 16 << 10, 32 << 10] {
        if let b"NSR02" | b"NSR03" = &identifier_at(device, start.plus(skip))? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The identifier of the volume structure descriptor at `at`, or zeros if nothing is recorded.
fn identifier_at(device: &Device, at: DeviceOffset) -> Result<[u8; 5]> {
    let mut header = Recognition::default();
    let read = device.read(at, header.as_mut_bytes()).if_recorded()?;
    Ok(read.map(|()| header.identifier).unwrap_or_default())
}

/// The device's own sector size first: UDF asks for it, and a stale anchor cannot win over it.
fn block_sizes(device: &Device, options: &Options) -> impl Iterator<Item = BlockSize> {
    let chosen = options.block_size;
    let native = BlockSize::new(device.sector_size());
    let others = BlockSize::ALL.into_iter();
    let others = others.filter(move |&size| chosen.is_none() && Some(size) != native);
    chosen.or(native).into_iter().chain(others)
}

/// Reads the recognition sequence (2/8.3) of the session that starts at `session`.
fn signatures(device: &Device, block_size: BlockSize, session: Sector) -> Result<Signatures> {
    let start = block_size.offset(session);
    let mut found = Signatures::default();
    let mut after_gap = false;
    for index in 0..MAX_RECOGNITION_DESCRIPTORS {
        let skip = index.saturating_mul(RECOGNITION_LEN.into());
        let at = start.plus(RECOGNITION_OFFSET).plus(skip);
        let identifier = match identifier_at(device, at) {
            Err(Error::Io(_)) if found.iso && is_plain_iso(device, at)? => break,
            result => result?,
        };
        match &identifier {
            b"NSR02" | b"NSR03" => return Ok(Signatures { udf: true, ..found }),
            b"CD001" => found.iso = true,
            b"BEA01" | b"BOOT2" | b"CDW02" | b"TEA01" => {}
            // With 4096-byte sectors most systems leave a gap after each one; Windows does not.
            // At other sizes a gap must end it, or what is left of an earlier format would win.
            _ if !after_gap && index > 0 && block_size.get() > RECOGNITION_LEN => {
                after_gap = true;
                continue;
            }
            _ => break,
        }
        after_gap = false;
    }
    Ok(found)
}

/// Whether the unreadable sector at `at` only follows the descriptors of ISO 9660. An extended
/// area takes three (2/8.3), so one that it belongs to goes on in the next.
fn is_plain_iso(device: &Device, at: DeviceOffset) -> Result<bool> {
    let previous = DeviceOffset(at.0.saturating_sub(RECOGNITION_LEN.into()));
    let next = identifier_at(device, at.plus(RECOGNITION_LEN))?;
    Ok(identifier_at(device, previous)? == *b"CD001"
        && !matches!(&next, b"CD001" | b"BEA01" | b"BOOT2" | b"NSR02" | b"NSR03"))
}

/// The search at one block size.
struct Search<'a> {
    device: &'a Device,
    block_size: BlockSize,
    options: &'a Options,
    last: Sector,
    /// See [`Recognised::unread`].
    unread: Cell<Option<Error>>,
}

impl<'a> Search<'a> {
    fn new(device: &'a Device, block_size: BlockSize, options: &'a Options) -> Self {
        let end = device.session_end(options.session);
        let end = end.map_or(device.size(), |end| end.0);
        let last = block_size.blocks_in(end).saturating_sub(1);
        let last = options
            .last_sector
            .map_or(last, |chosen| last.min(chosen.into()));
        Self {
            device,
            block_size,
            options,
            last: Sector(last.min(u32::MAX.into())),
            unread: Cell::new(None),
        }
    }

    fn session(&self) -> Result<Sector> {
        if let Some(sector) = self.options.session {
            return Ok(Sector(sector.into()));
        }
        let start = self.device.session_start(None)?.unwrap_or_default();
        Ok(Sector(self.block_size.blocks_in(start)))
    }

    /// The volume in the chosen session, or in the last.
    fn latest(&self) -> Result<(Recognised, Boxed<Descriptors>)> {
        let first = self.open(self.session()?)?;
        let chosen = self.options.session.is_some() || self.options.anchor.is_some();
        if chosen || self.device.session_start(None)?.is_some() {
            return Ok(first);
        }
        let mut found = match self.later_session(&first.0, &first.1)? {
            Some(session) => self.open(session)?,
            None => first,
        };
        found.0.unread = found.0.unread.or(self.unread.get());
        Ok(found)
    }

    fn open(&self, session: Sector) -> Result<(Recognised, Boxed<Descriptors>)> {
        let signatures = signatures(self.device, self.block_size, session)?;
        if !signatures.udf && !self.options.skip_recognition && !self.is_start_reserved(session)? {
            return Err(NOT_UDF);
        }
        let first = session.plus(ANCHOR);
        let open = session.plus(OPEN_SESSION_ANCHOR);
        let chosen = self.options.anchor.map(|sector| Sector(sector.into()));
        let places = chosen.into_iter().chain([first]).chain(self.end_anchors());
        let mut failure: Option<Error> = None;
        for sector in places.chain([open]) {
            env::check_killed()?;
            let mut unread = None;
            let found = self.anchor(sector).and_then(|anchor| {
                let read = |(sequences, serial)| {
                    let found =
                        sequence::read(self.device, self.block_size, &sequences, &mut unread);
                    Ok((found?, sequences, serial))
                };
                anchor.map(read).transpose()
            });
            let (descriptors, sequences, serial) = match found {
                Ok(Some(found)) => found,
                Ok(None) => continue,
                Err(error) if error.calls_for_copy() => {
                    failure = Some(failure.map_or(error, |first| first.and_copy(error)));
                    continue;
                }
                Err(error) => return Err(error),
            };
            // The anchor at 512 is superseded when its session is closed (UDF 6.11.3.2).
            if sector == open {
                unread = unread.or(failure.and_then(Error::if_io));
            }
            let recognised = Recognised {
                block_size: self.block_size,
                session,
                last: self.last,
                before_blank: self.before_blank(sector, &descriptors)?,
                anchor: sector,
                sequences,
                serial,
                bridge: signatures.iso,
                unread,
            };
            return Ok((recognised, descriptors));
        }
        Err(failure.unwrap_or(Structure::Anchor.damaged(
            first,
            "no anchor there, at the end or at 512; the image may be cut off",
        )))
    }

    /// See [`Recognised::before_blank`]. `anchor` is the one that has led to `found`.
    #[inline(never)]
    fn before_blank(&self, anchor: Sector, found: &Descriptors) -> Result<Sector> {
        let is_end_known =
            self.device.recorded_end().is_some() || self.options.last_sector.is_some();
        if is_end_known || !found.has_vat() {
            return Ok(self.last);
        }
        let image = Image {
            device: self.device,
            block_size: self.block_size,
        };
        match image.last_table(anchor, self.last, &|start| found.has_partition_at(start)) {
            // The search through all of the room says what cannot be read.
            Err(error) if error.is_unread() => Ok(self.last),
            table => Ok(table?.unwrap_or(self.last)),
        }
    }

    /// Whether the session of a disc starts with a reserved track that is still blank. It then
    /// has no recognition sequence yet, and its only anchor at 512 (UDF 6.11.2).
    fn is_start_reserved(&self, session: Sector) -> Result<bool> {
        let recognition = self.block_size.offset(session).plus(RECOGNITION_OFFSET);
        Ok(self.block_size == BlockSize::OPTICAL
            && identifier_at(self.device, recognition)? == [0; 5]
            && self.anchor(session.plus(OPEN_SESSION_ANCHOR))?.is_some()
            && self.anchor(session.plus(ANCHOR))?.is_none())
    }

    /// N and N-256, for each sector that may be N.
    fn end_anchors(&self) -> impl Iterator<Item = Sector> {
        let last = self.last.0;
        let ends = END_SLACKS.into_iter();
        let backs = ends.flat_map(|slack: u64| [slack, slack.saturating_add(ANCHOR)]);
        backs.filter_map(move |back| last.checked_sub(back).map(Sector))
    }

    /// The sequences and the serial number of the anchor at `sector`, if there is one.
    fn anchor(&self, sector: Sector) -> Result<Option<([ExtentAd; 2], u16)>> {
        let mut block = Vec::filled(self.block_size.buffer_len(), 0)?;
        let read = self.device.read(self.block_size.offset(sector), &mut block);
        let anchor = read.and_then(|()| Anchor::parse(&block, clamp_u32(sector.0)));
        let anchor = anchor.if_recorded()?;
        Ok(anchor.map(|anchor| ([anchor.main, anchor.reserve], anchor.tag.serial.get())))
    }

    /// An image has no table of sessions, but its end belongs to the last one: a closing anchor
    /// names that session's descriptors, and a VAT's tag gives away its partition's start.
    #[inline(never)]
    fn later_session(&self, first: &Recognised, found: &Descriptors) -> Result<Option<Sector>> {
        let mut inside = None;
        let mut unread = None;
        for sector in self.end_anchors() {
            match self.anchor(sector) {
                Ok(Some(([main, _], _))) => {
                    let is_other = main != first.sequences[0] || first.is_from_end_anchor();
                    inside = is_other.then_some(main.location.get().into());
                    unread = None;
                    break;
                }
                Ok(None) => {}
                Err(error @ Error::Io(_)) => unread = Some(error),
                Err(error) => return Err(error),
            }
        }
        if !found.has_vat() {
            self.pass_over(unread);
        } else if inside.is_none() {
            // What cannot be read here is met again in the search for the last VAT.
            let start = self.last_partition_start(first.before_blank)?;
            inside = start.filter(|&start| !found.has_partition_at(start));
        }
        let Some(inside) = inside else {
            return Ok(None);
        };
        // The descriptors are the same either way, and only their session is in doubt.
        let is_same = inside == first.sequences[0].location.get().into();
        let lowest = inside.saturating_sub(SESSION_REACH);
        let lowest = lowest.max(first.session.plus(ANCHOR).0);
        let step = self.block_size.blocks_for(RECOGNITION_LEN);
        let mut session: Option<Sector> = None;
        // The session may lack its own anchors, so only its recognition sequence marks it. That
        // also seems to start at each of its descriptors up to NSR, and the first is the real one.
        for start in (lowest..=inside).rev().map(Sector) {
            env::check_killed()?;
            if session.is_some_and(|session| session.since(start) > step) {
                break;
            }
            match signatures(self.device, self.block_size, start) {
                Ok(signatures) if signatures.udf => session = Some(start),
                Ok(_) => {}
                Err(error @ Error::Io(_)) => self.pass_over(Some(error).filter(|_| !is_same)),
                Err(error) => return Err(error),
            }
        }
        Ok(session)
    }

    fn pass_over(&self, unread: Option<Error>) {
        self.unread.set(self.unread.get().or(unread));
    }

    /// The start of the partition that the last recorded sector up to `last` says it lies in.
    fn last_partition_start(&self, last: Sector) -> Result<Option<u64>> {
        let mut start = None;
        crate::volume::partition::vat::scan_back(
            self.device,
            self.block_size,
            Sector(0),
            last,
            &mut |at, block| {
                let location = Tag::verify(block, None).map(|tag| tag.location.get());
                let is_entry = bytes::load::<Tag>(block, 0).is_some_and(|tag| tag.id.get() > 256);
                start = location
                    .ok()
                    .filter(|_| is_entry)
                    .and_then(|l| at.0.checked_sub(l.into()));
                Ok(true)
            },
        )?;
        Ok(start)
    }
}
