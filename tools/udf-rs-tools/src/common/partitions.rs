// SPDX-License-Identifier: GPL-2.0

//! The partitions of a disk image, by its MBR or its GPT.

use super::foreign::{holds, le32, le64, read};
use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use std::ops::Range;
use udf_core::device::BlockDevice;
use udf_core::env::Device;
use udf_core::format::address::DeviceOffset;
use udf_core::format::error::{Error, Result as CoreResult};
use udf_core::format::volume::{RECOGNITION_LEN, RECOGNITION_OFFSET};
use udf_core::iso9660::high_sierra;
use udf_core::volume::discover::container;

/// The type of the MBR entry that only shields a GPT.
const PROTECTIVE: u8 = 0xee;
/// The types of an MBR entry that holds logical partitions.
const EXTENDED: [u8; 3] = [0x05, 0x0f, 0x85];
/// As many as Linux shows. It also ends a chain of logical partitions that loops.
const MAX_PARTITIONS: u32 = 256;
/// An image does not say in which sectors its table counts.
const SECTOR_SIZES: [u64; 3] = [512, 2048, 4096];

/// A partition, numbered as Linux does.
pub struct Partition {
    number: u32,
    pub bytes: Range<u64>,
}

fn span(first: u64, count: u64, sector: u64) -> Range<u64> {
    first.saturating_mul(sector)..first.saturating_add(count).saturating_mul(sector)
}

/// The type, first sector and length of the four entries in the boot record at byte `at`.
fn boot_record(device: &dyn BlockDevice, at: u64) -> CoreResult<Option<Vec<(u8, u64, u64)>>> {
    let record = read(device, at, 512)?;
    let entries = record[446..510].chunks(16);
    let is_table = holds(&record, 510, b"\x55\xaa") && entries.clone().all(|it| it[0] & 0x7f == 0);
    let fields = |entry: &[u8]| (entry[4], le32(entry, 8).into(), le32(entry, 12).into());
    Ok(is_table.then(|| entries.map(fields).collect()))
}

/// The partitions of `device`, if it has a table. An MBR is taken to count in `sector` bytes.
pub fn list(device: &dyn BlockDevice, sector: u64) -> CoreResult<Option<Vec<Partition>>> {
    let Some(entries) = boot_record(device, 0)? else {
        return Ok(None);
    };
    let gpt = gpt(device)?;
    let has_gpt = gpt.is_some();
    let mut all = gpt.unwrap_or_default();
    for (number, (kind, first, count)) in (1..).zip(entries) {
        let bytes = span(first, count, sector);
        // A hybrid image gives the partition of its whole volume no type.
        let is_used = kind != PROTECTIVE && (kind != 0 || first == 0) && count != 0;
        if is_used && all.iter().all(|it| it.bytes != bytes) {
            all.push(Partition { number, bytes });
            if EXTENDED.contains(&kind) {
                add_logical(device, first, sector, &mut all)?;
            }
        }
    }
    Ok((has_gpt || !all.is_empty()).then_some(all))
}

fn add_logical(
    device: &dyn BlockDevice,
    base: u64,
    sector: u64,
    all: &mut Vec<Partition>,
) -> CoreResult {
    let mut at = base;
    for number in 5..MAX_PARTITIONS {
        let record = boot_record(device, at * sector)?;
        let Some(&[(_, first, count), (kind, next, _), ..]) = record.as_deref() else {
            break;
        };
        let bytes = span(at + first, count, sector);
        all.extend((count != 0).then_some(Partition { number, bytes }));
        if !EXTENDED.contains(&kind) {
            break;
        }
        at = base + next;
    }
    Ok(())
}

fn gpt(device: &dyn BlockDevice) -> CoreResult<Option<Vec<Partition>>> {
    for sector in SECTOR_SIZES {
        let header = read(device, sector, 512)?;
        if !holds(&header, 0, b"EFI PART") {
            continue;
        }
        let count = le32(&header, 80).min(MAX_PARTITIONS) as usize;
        let len = le32(&header, 84).clamp(128, 4096) as usize;
        let at = le64(&header, 72).saturating_mul(sector).min(device.size());
        let table = read(device, at, count * len)?;
        let used = (1..)
            .zip(table.chunks(len))
            .filter(|(_, entry)| entry[..16] != [0; 16]);
        let partitions = used.map(|(number, entry)| {
            let first = le64(entry, 32);
            let count = le64(entry, 40).saturating_add(1).saturating_sub(first);
            let bytes = span(first, count, sector);
            Partition { number, bytes }
        });
        return Ok(Some(partitions.collect()));
    }
    Ok(None)
}

/// Whether a volume starts at byte `start`. What cannot be read may be one.
fn has_volume(device: &dyn BlockDevice, start: u64) -> bool {
    let at = DeviceOffset(start).plus(RECOGNITION_OFFSET);
    let mut descriptors = [0; 3 * RECOGNITION_LEN as usize];
    match device.read(at, &mut descriptors) {
        Ok(()) => {
            let mut each = descriptors.chunks(RECOGNITION_LEN as usize);
            each.any(|it| holds(it, 1, b"NSR0") || holds(it, 1, b"CD001"))
                || matches!(high_sierra::read_descriptor(device, at), Ok(Some(_)))
        }
        Err(error) => error.is_transient(),
    }
}

/// Which part of a disk image is meant.
#[derive(Args, Clone, Copy, Default)]
pub struct Choice {
    /// Use this partition of a disk with an MBR or a GPT [default: the one with a volume]
    #[arg(long, value_name = "NUMBER")]
    partition: Option<u32>,
}

impl Choice {
    pub fn is_given(self) -> bool {
        self.partition.is_some()
    }

    /// The part of `device` that holds the volume.
    pub fn apply(self, device: Device) -> Result<Device> {
        Ok(match self.locate(&*device)? {
            Some(bytes) => Box::new(Part { device, bytes }),
            None => device,
        })
    }

    /// The bytes of that part, unless it is the whole.
    pub fn locate(self, device: &dyn BlockDevice) -> Result<Option<Range<u64>>> {
        if self.partition.is_none() && (device.is_drive() || has_volume(device, 0)) {
            return Ok(None);
        }
        ensure!(!container::is_raw_dump(device), container::RAW_DUMP);
        let mut found: Vec<Partition> = Vec::new();
        for sector in SECTOR_SIZES {
            let all = list(device, sector)?.into_iter().flatten();
            found.extend(all.filter(|it| has_volume(device, it.bytes.start)));
            found.retain(|it| self.partition.is_none_or(|number| number == it.number));
            if !found.is_empty() {
                break;
            }
        }
        let bytes = match (&found[..], self.partition) {
            ([], None) => return Ok(None),
            // Its recognition sequence may be what is damaged.
            ([], Some(number)) => {
                let all = list(device, device.sector_size().into())?;
                let all = all.context("it has no partition table: leave out --partition")?;
                let chosen = all.into_iter().find(|it| it.number == number);
                chosen
                    .with_context(|| format!("it has no partition {number}: see fdisk -l"))?
                    .bytes
            }
            ([only], _) | ([only, ..], Some(_)) => only.bytes.clone(),
            (several, None) => {
                let numbers: Vec<_> = several.iter().map(|it| it.number.to_string()).collect();
                let numbers = numbers.join(", ");
                bail!("the partitions {numbers} each hold a volume: choose one with --partition")
            }
        };
        Ok(Some(bytes))
    }
}

/// One partition as a device.
struct Part {
    device: Device,
    bytes: Range<u64>,
}

impl Part {
    fn locate(&self, at: DeviceOffset, len: usize) -> CoreResult<DeviceOffset> {
        if at.plus(len as u64).0 <= self.size() {
            Ok(at.plus(self.bytes.start))
        } else {
            Err(Error::PastEnd(at.0.max(self.size())))
        }
    }
}

impl BlockDevice for Part {
    fn size(&self) -> u64 {
        let end = self.bytes.end.min(self.device.size());
        end.saturating_sub(self.bytes.start)
    }

    fn sector_size(&self) -> u32 {
        self.device.sector_size()
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> CoreResult {
        self.device.read(self.locate(at, buffer.len())?, buffer)
    }

    fn write(&self, at: DeviceOffset, bytes: &[u8]) -> CoreResult {
        self.device.write(self.locate(at, bytes.len())?, bytes)
    }

    fn write_back(&self) -> CoreResult {
        self.device.write_back()
    }

    fn flush(&self) -> CoreResult {
        self.device.flush()
    }
}
