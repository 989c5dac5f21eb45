// SPDX-License-Identifier: GPL-2.0

//! Plays an undo file back.

use super::{kind, read_padded, Head, CHECKSUM, CHUNK, MAGIC, SECTOR};
use crate::common::text::escape_path;
use anyhow::{bail, ensure, Context, Result};
use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use udf_core::device::BlockDevice;
use udf_core::format::address::DeviceOffset;
use zerocopy::IntoBytes;

const SUM_LEN: usize = size_of::<u64>();
const CHANGED: &str = "the undo file is of another device, or the volume has changed since";

/// Old bytes, which stay in the file until they are needed.
struct Saved {
    at: u64,
    len: usize,
    position: u64,
}

/// A sector that the repair has written.
struct History {
    /// Where its first content is in the file.
    position: u64,
    /// The checksum of each content that it has had.
    sums: Vec<u64>,
}

struct Witness {
    at: u64,
    sum: u64,
}

struct Undo {
    file: File,
    size: Option<u64>,
    writes: Vec<Saved>,
    sectors: BTreeMap<u64, History>,
    witnesses: Vec<Witness>,
}

/// Puts back what the repair that saved `path` has overwritten. Returns the size that the device
/// had, to which an image that has grown must be cut.
///
/// Nothing is written unless the device is as that repair, or a playback, could have left it.
pub fn play_back(path: &Path, device: &dyn BlockDevice) -> Result<u64> {
    let undo = Undo::read(path).with_context(|| escape_path(path))?;
    let size = undo.size.context("the undo file is empty")?;
    undo.verify(device, size)?;
    // Backwards, so that a cut leaves a state that the repair itself went through.
    for saved in undo.writes.iter().rev() {
        let len = device.size().saturating_sub(saved.at).min(saved.len as u64);
        if len > 0 {
            let mut old = vec![0; len as usize];
            undo.file.read_exact_at(&mut old, saved.position)?;
            device.write(DeviceOffset(saved.at), &old)?;
            device.write_back()?;
            device.flush()?;
        }
    }
    Ok(size)
}

fn sum(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(bytes.try_into().unwrap_or_default())
}

impl Undo {
    fn read(path: &Path) -> Result<Self> {
        ensure!(path.metadata()?.is_file(), "not an undo file");
        let file = File::open(path)?;
        let end = file.metadata()?.len();
        let mut magic = [0; MAGIC.len()];
        if end >= MAGIC.len() as u64 {
            file.read_exact_at(&mut magic, 0)?;
        }
        ensure!(magic == *MAGIC, "not an undo file");
        let mut this = Self {
            file,
            size: None,
            writes: Vec::new(),
            sectors: BTreeMap::new(),
            witnesses: Vec::new(),
        };
        let mut position = Some(MAGIC.len() as u64);
        while let Some(next) = position {
            position = this.read_record(next, end)?;
        }
        Ok(this)
    }

    /// Returns where the next record is. One that is cut short was never acted on.
    fn read_record(&mut self, position: u64, end: u64) -> Result<Option<u64>> {
        let damaged = || format!("the undo file is damaged at byte {position}");
        let mut head = Head::default();
        let body_position = position + size_of::<Head>() as u64;
        if body_position > end {
            return Ok(None);
        }
        self.file.read_exact_at(head.as_mut_bytes(), position)?;
        let [kind, at, len] = head.map(u64::from);
        let len = len.min(CHUNK as u64) as usize;
        let is_aligned = at % SECTOR as u64 == 0 && len % SECTOR == 0 && at < 1 << 62;
        let body_len = match kind {
            kind::SIZE => 0,
            kind::WITNESS if is_aligned => SUM_LEN,
            kind::WRITE if is_aligned => len + len / SECTOR * SUM_LEN,
            _ if self.is_blank(position, end)? => return Ok(None),
            _ => bail!(damaged()),
        };
        let mut record = vec![0; size_of::<Head>() + body_len + SUM_LEN];
        let next = position + record.len() as u64;
        if next > end {
            return Ok(None);
        }
        self.file.read_exact_at(&mut record, position)?;
        let (covered, recorded) = record.split_at(record.len() - SUM_LEN);
        if CHECKSUM.checksum(covered) != sum(recorded) {
            ensure!(self.is_blank(next - SUM_LEN as u64, end)?, damaged());
            return Ok(None);
        }
        let body = &covered[size_of::<Head>()..];
        match kind {
            kind::SIZE => self.size = Some(at),
            kind::WITNESS => self.witnesses.push(Witness { at, sum: sum(body) }),
            _ => {
                let position = body_position;
                self.add_write(Saved { at, len, position }, body);
            }
        }
        Ok(Some(next))
    }

    /// After a power cut, some file systems end a file in zeros.
    fn is_blank(&self, position: u64, end: u64) -> Result<bool> {
        for position in (position..end).step_by(CHUNK) {
            let mut bytes = vec![0; (end - position).min(CHUNK as u64) as usize];
            self.file.read_exact_at(&mut bytes, position)?;
            if bytes.iter().any(|&byte| byte != 0) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn add_write(&mut self, saved: Saved, body: &[u8]) {
        let (old, sums) = body.split_at(saved.len);
        let sectors = old.chunks(SECTOR).zip(sums.chunks(SUM_LEN));
        for (offset, (old, new)) in (0..).step_by(SECTOR).zip(sectors) {
            let history = self.sectors.entry(saved.at + offset).or_insert(History {
                position: saved.position + offset,
                sums: vec![CHECKSUM.checksum(old)],
            });
            history.sums.push(sum(new));
        }
        self.writes.push(saved);
    }

    fn verify(&self, device: &dyn BlockDevice, size: u64) -> Result<()> {
        let ends = self.writes.iter().map(|saved| saved.at + saved.len as u64);
        let sizes = size..=ends.fold(size, u64::max);
        ensure!(
            sizes.contains(&device.size()),
            "{CHANGED}: its size differs"
        );
        for (&at, history) in &self.sectors {
            let sum = CHECKSUM.checksum(&read_padded(device, at, SECTOR)?);
            ensure!(history.sums.contains(&sum), "{CHANGED}: see byte {at}");
        }
        for &Witness { at, sum } in &self.witnesses {
            let mut undone = read_padded(device, at, CHUNK)?;
            for (&sector, history) in self.sectors.range(at..at + CHUNK as u64) {
                let part = &mut undone[(sector - at) as usize..][..SECTOR];
                self.file.read_exact_at(part, history.position)?;
            }
            let is_same = CHECKSUM.checksum(&undone) == sum;
            ensure!(is_same, "{CHANGED}: see the {CHUNK} bytes from byte {at}");
        }
        Ok(())
    }
}
