// SPDX-License-Identifier: GPL-2.0

//! Recording on media that cannot simply be overwritten a sector at a time.
//!
//! The [`Recorder`] lies between the volume's sectors and the device. It gathers overwrites into
//! whole packets and new blocks into long appends, and shows both to readers meanwhile.
//! On write-once media an [`Appender`] takes the place of the record of free space.

mod anchors;
mod appender;
mod history;
mod log;
mod metadata_writer;
mod packets;
mod session;
mod sparing;
mod vat_writer;
mod worm;

pub(super) use appender::Appender;
#[allow(unused_imports, reason = "for the tools")]
pub use history::Generation;

use super::medium::Backend;
use super::partition::Partition;
use super::{Options, Volume};
use crate::device::mmc::Method;
use crate::env::{self, Device, Rank, RwLock};
use crate::format::address::{BlockSize, Sector};
use crate::format::bytes::{self, clamp_u32};
use crate::format::error::{Error, Result};
use crate::format::volume::access;
use log::Log;
use packets::Packets;

/// What stands for an ECC block on a device that has none: the largest that a disc has.
const IMAGE_PACKET_BYTES: u64 = 64 << 10;

/// How a volume is changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scheme {
    /// Any sector is overwritten by itself.
    #[default]
    InPlace,
    /// Whole packets are overwritten, and bad ones may be spared (UDF 2.2.12).
    Packets,
    /// Everything is appended, and a new VAT makes it count (UDF 6.11.2).
    Vat,
    /// Everything is appended, and overwriting the metadata file's entry makes it count (UDF 6.15).
    PseudoOverwrite,
    /// Each sector is written once, and entries are linked to their next version (UDF 6.6).
    Worm,
}

impl Scheme {
    /// Whether a block can never be used again.
    pub fn is_write_once(self) -> bool {
        !matches!(self, Self::InPlace | Self::Packets)
    }

    /// Whether one write makes a whole commit count, so that the rest need no order.
    pub fn is_atomic(self) -> bool {
        matches!(self, Self::Vat | Self::PseudoOverwrite)
    }
}

/// What is read back from a sparable partition after it is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verify {
    /// Nothing.
    None,
    /// Each packet that may hold more than file content.
    #[default]
    Metadata,
    /// Every packet.
    All,
}

/// A device, addressed in the volume's sectors.
#[derive(Clone, Copy)]
pub(super) struct Sectors<'a> {
    pub(super) device: &'a Device,
    pub(super) size: BlockSize,
}

impl Sectors<'_> {
    fn read(self, sector: Sector, buffer: &mut [u8]) -> Result {
        self.device.read(self.size.offset(sector), buffer)
    }

    fn write(self, sector: Sector, bytes: &[u8]) -> Result {
        self.device.write_through(self.size.offset(sector), bytes)
    }

    fn count(self, bytes: &[u8]) -> u64 {
        self.size.blocks_in(bytes.len() as u64)
    }

    fn len(self, sectors: u64) -> usize {
        bytes::clamp_usize(self.size.bytes(sectors))
    }

    pub(super) fn end(self) -> Sector {
        Sector(self.size.blocks_in(self.device.size()))
    }
}

/// Where the bytes from some sector on are.
enum Source<'a> {
    Memory(&'a [u8]),
    /// At this sector, for this many.
    Device(Sector, u64),
}

struct Buffers {
    packets: Packets,
    log: Log,
    /// The first failed write. Nothing more is written, and what is in memory stays readable.
    failure: Option<Error>,
}

/// The writes that the device does not have yet.
pub(super) struct Recorder {
    buffers: RwLock<Buffers>,
    /// Only a new table may end the recording, so no other barrier records anything.
    has_vat: bool,
}

impl Buffers {
    /// Returns whether it has filled `buffer`, which it does not if that would end a stream.
    fn read(
        &self,
        to: Sectors<'_>,
        sector: Sector,
        skip: u64,
        mut buffer: &mut [u8],
    ) -> Result<bool> {
        let is_streaming = self.log.is_streaming() && self.failure.is_none();
        let mut sector = sector.plus(to.size.blocks_in(skip));
        let mut skip = to.size.remainder(skip);
        while !buffer.is_empty() {
            let source = match self.log.find(to, sector) {
                Source::Device(_, count) => self.packets.find(to, sector, count),
                source => source,
            };
            let count = match source {
                Source::Memory(bytes) => to.count(bytes),
                Source::Device(_, count) => count,
            };
            let part = bytes::take_mut(&mut buffer, to.size.bytes(count).saturating_sub(skip));
            match (source, to.device.disc()) {
                (Source::Memory(bytes), _) => {
                    part.copy_from_slice(bytes::slice(bytes, skip as usize, part.len())?)
                }
                (Source::Device(at, _), Some(disc)) if is_streaming => {
                    if !disc.read_cached(to.size.offset(at).plus(skip), part) {
                        return Ok(false);
                    }
                }
                (Source::Device(at, _), _) => {
                    to.device.read(to.size.offset(at).plus(skip), part)?
                }
            }
            (sector, skip) = (sector.plus(count), 0);
        }
        Ok(true)
    }

    /// No signal stops `operation`: the drive would be left out of step with the buffers.
    fn change<T>(&mut self, operation: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.failure.map_or(Ok(()), Err)?;
        env::uninterrupted(|| operation(self)).inspect_err(|error| {
            self.failure = Some(*error).filter(Error::calls_for_copy);
        })
    }
}

impl Recorder {
    pub(super) fn read(
        &self,
        to: Sectors<'_>,
        sector: Sector,
        skip: u64,
        buffer: &mut [u8],
    ) -> Result {
        if self
            .buffers
            .read_killable()?
            .read(to, sector, skip, buffer)?
        {
            return Ok(());
        }
        let mut buffers = self.buffers.write_killable()?;
        // A failed write is the writer's, who finds it in the buffers.
        match buffers.change(|buffers| buffers.log.end_stream(to)) {
            Err(error) if buffers.failure.is_none() => Err(error),
            _ => buffers.read(to, sector, skip, buffer).map(drop),
        }
    }

    /// Fills sectors that were set aside at the end of a track, or else overwrites.
    pub(super) fn write(
        &self,
        to: Sectors<'_>,
        sector: Sector,
        bytes: &[u8],
        is_content: bool,
    ) -> Result {
        self.change(|buffers| {
            if buffers.log.fill(to, sector, bytes) {
                Ok(())
            } else if self.has_vat {
                Err(Error::Invalid("a recorded sector cannot be written"))
            } else {
                buffers.packets.write(to, sector, bytes, is_content)
            }
        })
    }

    /// Makes every earlier write durable.
    pub(super) fn barrier(&self, to: Sectors<'_>) -> Result {
        self.change(|buffers| {
            if self.has_vat {
                return Ok(());
            }
            // A pseudo-overwrite may take sectors from any track (UDF 6.15.1).
            buffers.log.record_all(to)?;
            if buffers.packets.record(to)? {
                buffers.log.ask_drive(to)?;
            }
            Ok(())
        })
    }

    fn with_log<T>(&self, operation: impl FnOnce(&mut Log) -> Result<T>) -> Result<T> {
        self.change(|buffers| operation(&mut buffers.log))
    }

    fn change<T>(&self, operation: impl FnOnce(&mut Buffers) -> Result<T>) -> Result<T> {
        self.buffers.write().change(operation)
    }
}

impl Volume {
    /// How the volume is changed. One that cannot be changed says [`Scheme::InPlace`].
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// Whether it is a disc whose sectors take only so many overwrites.
    pub fn wears(&self) -> bool {
        self.scheme == Scheme::Packets && self.medium.device().disc().is_some()
    }

    /// Has the drive record its cache, if nothing has been appended since the last call.
    pub fn pause_idle_recording(&self) -> Result {
        match self.recorder() {
            Ok(recorder) => recorder.with_log(|log| log.pause_if_idle(self.medium.sectors())),
            Err(_) => Ok(()),
        }
    }

    /// Whether a write has failed for good, so that no more is recorded.
    pub fn has_stopped(&self) -> bool {
        let recorder = self.recorder();
        recorder.is_ok_and(|recorder| recorder.buffers.read().failure.is_some())
    }

    /// Sets what is read back from a sparable partition.
    pub fn set_verify(&self, verify: Verify) {
        if let Ok(recorder) = self.recorder() {
            recorder.buffers.write().packets.verify = verify;
        }
    }

    /// Works out how the volume would be written, or that it cannot be.
    #[inline(never)]
    pub(super) fn choose_scheme(&mut self, options: &Options) -> Result {
        match self.make_backend(options) {
            Ok(Some((scheme, backend))) => (self.scheme, self.medium.backend) = (scheme, backend),
            Ok(None) => {}
            Err(Error::ReadOnly(reason)) => self.forbid_writing(reason),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// `None` for [`Scheme::InPlace`], which keeps the backend that reading has chosen.
    fn make_backend(&self, options: &Options) -> Result<Option<(Scheme, Backend)>> {
        self.read_only_reason
            .map(Error::ReadOnly)
            .map_or(Ok(()), Err)?;
        let entries = self.root().partition;
        let host = self.partition(self.host_of(entries)?)?;
        let disc = self.medium.device().disc().map(|disc| disc.status());
        if disc.is_none() && self.medium.device().is_drive() {
            return Err(Error::ReadOnly("the drive cannot record this disc"));
        }
        let access = host.descriptor().map(|descriptor| descriptor.access.get());
        let scheme = match (access, self.partition(entries)?) {
            (Some(access::READ_ONLY), _) => return Ok(None),
            (_, Partition::Virtual(_)) => Scheme::Vat,
            _ if self.vat().is_some() => {
                return Err(Error::ReadOnly("its root directory is not in the VAT"));
            }
            (Some(access::PSEUDO_OVERWRITABLE), Partition::Metadata(_)) => Scheme::PseudoOverwrite,
            (Some(access::WRITE_ONCE), Partition::Physical(_)) => Scheme::Worm,
            (Some(access::OVERWRITABLE | access::REWRITABLE), _)
                if disc.is_some() || matches!(host, Partition::Sparable(_)) =>
            {
                Scheme::Packets
            }
            _ => return Ok(None),
        };
        self.check_scheme(scheme, host, options)?;
        if scheme == Scheme::Worm {
            return Ok(Some((scheme, Backend::WriteOnce)));
        }
        let image_packet = clamp_u32(self.block_size().blocks_in(IMAGE_PACKET_BYTES));
        let packet = disc.map_or(image_packet, |status| status.packet);
        let packets = match host {
            Partition::Sparable(sparable) => Packets::spared(self, sparable)?,
            _ => Packets::new(packet, Sector(0))?,
        };
        let link = match disc.map(|status| status.method) {
            Some(Ok(Method::Sequential { link })) => link,
            _ => 0,
        };
        let buffers = Buffers {
            packets,
            log: Log::new(packet, link),
            failure: None,
        };
        let recorder = Recorder {
            buffers: RwLock::new(Rank::Medium, buffers)?,
            has_vat: scheme == Scheme::Vat,
        };
        Ok(Some((scheme, Backend::Recorded(env::boxed(recorder)?))))
    }

    fn check_scheme(&self, scheme: Scheme, host: &Partition, options: &Options) -> Result {
        let device = self.medium.device();
        let size = self.block_size();
        let is_spared = matches!(host, Partition::Sparable(_));
        let end = device.recorded_end().map_or(device.size(), |end| end.0);
        let is_latest = options.generation.is_none()
            && self.last_sector().plus(1u32).0 >= size.blocks_in(end)
            && self.vat().is_none_or(|vat| {
                let found = self.map(vat.host.at(vat.table.read().location), 1);
                options.session.is_none() || found.is_ok_and(|run| run.sector == vat.last_recorded)
            });
        let reason = match device.disc().map(|disc| disc.status().method) {
            _ if scheme.is_write_once() && !is_latest => "an earlier state of the disc is shown",
            _ if scheme.is_write_once() && is_spared => "it is both sparable and write-once",
            _ if scheme.is_write_once() && size.get() < device.sector_size() => {
                "its blocks are smaller than the sectors of a write-once device"
            }
            None => return Ok(()),
            Some(Err(reason)) => reason,
            Some(_) if size != BlockSize::OPTICAL => "its blocks are not the disc's sectors",
            Some(Ok(method)) => match (scheme, method) {
                (Scheme::Vat, Method::Sequential { .. })
                | (Scheme::Packets, Method::Overwrite)
                | (Scheme::PseudoOverwrite, Method::PseudoOverwrite) => return Ok(()),
                _ => "it was formatted for another kind of disc",
            },
        };
        Err(Error::ReadOnly(reason))
    }

    fn recorder(&self) -> Result<&Recorder> {
        match &self.medium.backend {
            Backend::Recorded(recorder) => Ok(recorder),
            _ => Err(Error::Invalid("the medium has no recorder")),
        }
    }
}

/// How far `sector` is past the last multiple of `unit` sectors from `origin`.
fn misalignment(sector: Sector, origin: Sector, unit: u32) -> u64 {
    let rest = |sector: Sector| sector.0.checked_rem(unit.into()).unwrap_or(0);
    let ahead = rest(sector).saturating_add(unit.into());
    rest(Sector(ahead.saturating_sub(rest(origin))))
}
