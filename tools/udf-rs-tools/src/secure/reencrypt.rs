// SPDX-License-Identifier: GPL-2.0

//! Replacing the key of an encrypted partition, in place.
//!
//! Before a batch of blocks is overwritten, a record says where it is and holds a digest of each
//! of its sectors. After a power cut these tell the old sectors from the new. Two records take
//! turns, in the unused sectors before the first anchor.

use super::keys::UserKey;
use super::partition::Partition;
use crate::reader::volume::medium::is_blank;
use anyhow::{ensure, Context, Result};
use sha2::{Digest, Sha256};
use std::ops::Range;
use udf_core::format::address::{DeviceOffset, Sector};
use udf_core::format::secure::{Direction, KeyId};
use udf_core::format::volume::LogicalVolume;
use udf_core::volume::partition::keys::Secret;
use udf_core::volume::partition::secure::{key_state, SecurePartition};
use zerocopy::IntoBytes;

const JOURNAL: Range<u64> = 192..256;
/// What a device writes whole or not at all.
const ATOM: usize = 512;
const DIGEST_LEN: usize = 8;
/// A record starts with a digest of the rest, the name of the new key and the batch's number.
const HEADER_LEN: usize = DIGEST_LEN + KeyId::SIZE + 8;
/// The blocks of a batch. Their digests fit in half of the journal at any block size.
const BATCH: u64 = 2000;

fn digest(bytes: &[u8]) -> [u8; DIGEST_LEN] {
    let whole = Sha256::digest(bytes);
    std::array::from_fn(|index| whole[index])
}

struct Ciphers {
    old: Box<SecurePartition>,
    new: Box<SecurePartition>,
}

/// Turns the start of the block at `at` from the cipher `from` to the cipher `to`.
fn turn(
    from: &SecurePartition,
    to: &SecurePartition,
    at: DeviceOffset,
    bytes: &mut [u8],
) -> Result<()> {
    from.apply(Direction::Decrypt, at, bytes)?;
    Ok(to.apply(Direction::Encrypt, at, bytes)?)
}

impl Ciphers {
    /// Puts back the sectors of `block` that differ from `digests`. In CBC each depends on the
    /// one before it.
    fn undo(&self, at: DeviceOffset, block: &mut [u8], digests: &[u8]) -> Result<()> {
        for (start, old) in (0..block.len())
            .step_by(ATOM)
            .zip(digests.chunks(DIGEST_LEN))
        {
            let sector = start..start + ATOM;
            if digest(&block[sector.clone()]) != old {
                let mut part = block[..start].to_vec();
                turn(&self.old, &self.new, at, &mut part)?;
                part.extend(&block[sector.clone()]);
                turn(&self.new, &self.old, at, &mut part)?;
                block[sector.clone()].copy_from_slice(&part[sector]);
            }
        }
        Ok(())
    }
}

impl Partition<'_> {
    /// Encrypts every block under a new key that only `user` opens, or goes on with that.
    /// Returns the users' keys that have lost their slots.
    pub fn replace_key(&mut self, user: &UserKey) -> Result<Vec<KeyId>> {
        let old = self.open(user)?;
        self.check_journal()?;
        let mut id = key_state(&self.descriptor).next_key;
        let new = if id == KeyId::default() {
            let (new, name) = Secret::generate()?;
            id = name;
            self.insert(user.slot_for(&new, id))?;
            new
        } else {
            let slots = self.slots_of(&id);
            let first = slots
                .first()
                .context("the slot of the new key is lost")?
                .user;
            ensure!(
                first == user.id,
                "only key {first}, which began the replacement, can finish it"
            );
            user.open(&slots)?
        };
        self.set_key(self.key.source.key, id)?;
        let cipher = |secret: &Secret| {
            let key = (&secret.key(), self.algorithm);
            SecurePartition::new(key, &self.descriptor, self.medium.block_size)
        };
        let ciphers = Ciphers {
            old: cipher(&old)?,
            new: cipher(&new)?,
        };
        self.convert(&ciphers, &id)?;
        let mut dropped = self.users();
        dropped.retain(|other| *other != user.id);
        self.set_key(id, KeyId::default())?;
        self.retain(|slot| slot.key == id)?;
        let blank = self.medium.buffer(2 * self.record_len());
        self.medium.write(Sector(JOURNAL.start), &blank)?;
        self.medium.barrier()?;
        Ok(dropped)
    }

    fn check_journal(&self) -> Result<()> {
        let header = &self.header;
        let sequences = header.sequences.iter().flat_map(|it| it.spans.clone());
        let logical = header.prevailing.all::<LogicalVolume>();
        let integrity = logical.map(|(it, _)| self.medium.span(it.integrity));
        let boot = header.recognition.boot.iter().map(|(_, boot)| {
            let start = u64::from(boot.location.get());
            start..start + self.medium.block_size.blocks_for(boot.len.get())
        });
        let mut taken = sequences
            .chain(integrity)
            .chain(boot)
            .chain([self.sectors()]);
        ensure!(
            taken.all(|span| span.end <= JOURNAL.start || span.start >= JOURNAL.end),
            "sectors {} to {} are in use, and its progress is recorded there",
            JOURNAL.start,
            JOURNAL.end - 1
        );
        ensure!(
            self.sectors().end <= self.medium.end.0,
            "the device is shorter than the volume"
        );
        Ok(())
    }

    fn sectors(&self) -> Range<u64> {
        let start = u64::from(self.descriptor.start.get());
        start..start + u64::from(self.descriptor.len.get())
    }

    fn record_len(&self) -> usize {
        self.medium
            .block_size
            .bytes((JOURNAL.end - JOURNAL.start) / 2) as usize
    }

    fn record_at(&self, turn: u64) -> DeviceOffset {
        let first = self.medium.block_size.offset(Sector(JOURNAL.start));
        first.plus(turn % 2 * self.record_len() as u64)
    }

    fn convert(&self, ciphers: &Ciphers, id: &KeyId) -> Result<()> {
        let device = self.medium.device;
        let size = self.medium.block_size;
        let mut records = Vec::new();
        for place in 0..2 {
            let mut record = vec![0; self.record_len()];
            device.read(self.record_at(place), &mut record)?;
            let (sum, rest) = record.split_at(DIGEST_LEN);
            if digest(rest) == sum && rest.starts_with(id.as_bytes()) {
                let batch = u64::from_le_bytes(record[HEADER_LEN - 8..HEADER_LEN].try_into()?);
                records.push((batch, place, record));
            }
        }
        let mut last = records.into_iter().max();
        let (first, mut place) = last.as_ref().map_or((0, 0), |it| (it.0, it.1));
        let sectors = self.sectors();
        for batch in first..(sectors.end - sectors.start).div_ceil(BATCH) {
            let start = sectors.start + batch * BATCH;
            let at = size.offset(Sector(start));
            let block_at = |index: usize| at.plus(size.bytes(index as u64));
            let mut blocks = vec![0; size.bytes(BATCH.min(sectors.end - start)) as usize];
            device.read(at, &mut blocks)?;
            if let Some((.., record)) = last.take() {
                let digests = record[HEADER_LEN..].chunks(size.buffer_len() / ATOM * DIGEST_LEN);
                for (index, (block, old)) in blocks
                    .chunks_mut(size.buffer_len())
                    .zip(digests)
                    .enumerate()
                {
                    ciphers.undo(block_at(index), block, old)?;
                }
            } else if is_blank(&blocks) {
                continue;
            } else {
                place += 1;
                let mut rest = [id.as_bytes(), &batch.to_le_bytes()].concat();
                rest.extend(blocks.chunks(ATOM).flat_map(digest));
                rest.resize(self.record_len() - DIGEST_LEN, 0);
                device.write(self.record_at(place), &[&digest(&rest)[..], &rest].concat())?;
                self.medium.barrier()?;
            }
            for (index, block) in blocks.chunks_mut(size.buffer_len()).enumerate() {
                if !is_blank(block) {
                    turn(&ciphers.old, &ciphers.new, block_at(index), block)?;
                }
            }
            device.write(at, &blocks)?;
            self.medium.barrier()?;
        }
        Ok(())
    }
}
