// SPDX-License-Identifier: GPL-2.0

//! The default stream of a private or tamper-evident file, in units of 4096 bytes.
//!
//! A unit is encrypted, and then has its tag made. The last one is as long as the size needs, so
//! it is written again whenever the size changes.

use super::proof::Proof;
use super::seal::Seal;
use super::suite::Keys;
use crate::common::stat::Place;
use crate::env::Vec;
use crate::format::bytes::{self, clamp_usize};
use crate::format::error::{Error, Result};
use crate::format::secure::{Algorithm, Direction};
use crate::tree::{Node, ProtectedTxn, Tree, UNIT};
use crate::volume::partition::keys::{Secret, UnitCipher};

/// The most that is written at a time. It divides what one page of tags covers.
pub(super) const BATCH: u64 = 512 << 10;

fn unit_start(offset: u64) -> u64 {
    offset & !(UNIT - 1)
}

/// Zeroes `bytes` from index `from` on.
fn clear_from(bytes: &mut [u8], from: u64) {
    bytes
        .get_mut(clamp_usize(from)..)
        .unwrap_or_default()
        .fill(0);
}

pub(super) struct Body {
    cipher: Option<UnitCipher>,
    pub(super) former: Option<Former>,
    pub(super) proof: Proof,
}

/// The units that are still under the file's former key.
pub(super) struct Former {
    cipher: UnitCipher,
    /// They are those from this one on.
    pub(super) first: u64,
}

impl Body {
    pub(super) fn new(keys: Option<&Keys>, proof: Proof) -> Result<Self> {
        Ok(Self {
            cipher: keys.map_or(Ok(None), |keys| keys.cipher(&[]))?,
            former: None,
            proof,
        })
    }

    /// Takes the former key out of `seal`, if that has one.
    #[inline(never)]
    pub(super) fn load_former(&mut self, keys: &Keys, seal: &Seal) -> Result {
        let algorithm = Algorithm::from_code(seal.former_cipher)?;
        if let Some(algorithm) = algorithm.filter(|_| seal.has(Seal::CHANGING)) {
            let key = keys.mask_former(&Secret(seal.former_file_key)).key();
            self.former = Some(Former {
                cipher: UnitCipher::new(&key, algorithm, &[])?,
                first: seal.converted.get(),
            });
        }
        Ok(())
    }

    pub(super) fn set_first_former(&mut self, unit: u64) {
        self.former.iter_mut().for_each(|it| it.first = unit);
    }

    /// Encrypts or decrypts `units` from unit `first` on, each with its own key.
    fn apply(&self, direction: Direction, first: u64, mut units: &mut [u8]) -> Result {
        let Some(cipher) = &self.cipher else {
            return Ok(());
        };
        let boundary = self.former.as_ref().map_or(u64::MAX, |it| it.first);
        let len = boundary.saturating_sub(first).saturating_mul(UNIT);
        cipher.apply(
            direction,
            first,
            UNIT as usize,
            bytes::take_mut(&mut units, len),
        )?;
        self.former.as_ref().map_or(Ok(()), |former| {
            let first = first.max(boundary);
            former.cipher.apply(direction, first, UNIT as usize, units)
        })
    }
}

/// A [`Body`] in use. Without keys, it is recorded as it is.
pub(super) struct Access<'a> {
    pub(super) tree: &'a Tree,
    pub(super) node: &'a Node,
    pub(super) keys: Option<&'a Keys>,
    pub(super) body: &'a mut Body,
}

impl Access<'_> {
    /// Reads checked content, with zeros past the end. A failure leaves only zeros.
    pub(super) fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result {
        self.read_as(offset, buffer, true)
    }

    /// Like [`Self::read`]. Without `decrypt`, it gives what is recorded.
    pub(super) fn read_as(&mut self, offset: u64, buffer: &mut [u8], decrypt: bool) -> Result {
        let result = self.read_range(offset, buffer, decrypt);
        result.inspect_err(|_| buffer.fill(0))
    }

    /// Like [`Self::read`], for whole units that need not match their MAC.
    #[allow(dead_code, reason = "for the tools")]
    pub(super) fn read_unchecked(&mut self, offset: u64, units: &mut [u8]) -> Result {
        let proof = core::mem::replace(&mut self.body.proof, Proof::None);
        let result = self.read(offset, units);
        self.body.proof = proof;
        result
    }

    /// Puts the `count` units from `first` on, the first under the former key, under the present one.
    pub(super) fn reencrypt(&mut self, txn: &ProtectedTxn<'_>, first: u64, count: u64) -> Result {
        let offset = first.saturating_mul(UNIT);
        let mut units = Vec::filled(clamp_usize(count.saturating_mul(UNIT)), 0)?;
        self.read(offset, &mut units)?;
        self.body.set_first_former(first.saturating_add(count));
        let result = self.put(txn, offset, &mut units, self.node.size());
        result.inspect_err(|_| self.body.set_first_former(first))
    }

    /// The first unit from `offset` on that the extents and the tags do not agree is a hole.
    pub(super) fn skip_hole(&mut self, offset: u64) -> Result<u64> {
        let mapping = self.tree.map_recorded(self.node, offset)?;
        if matches!(
            (mapping.place, &self.body.proof),
            (Place::Hole, Proof::None)
        ) {
            return Ok(offset.saturating_add(unit_start(mapping.len)));
        }
        let (Place::Hole, Proof::Tree(tags), Some(keys)) =
            (mapping.place, &mut self.body.proof, self.keys)
        else {
            return Ok(offset);
        };
        let blank = tags.blank_run(self.tree, &keys.mac, offset / UNIT)?;
        Ok(offset.saturating_add(unit_start(mapping.len).min(blank.saturating_mul(UNIT))))
    }

    /// Checks a MAC that covers all of the content, even if that is empty.
    pub(super) fn check_whole(&mut self) -> Result {
        let first = self
            .keys
            .map(|keys| self.body.proof.get(self.tree, self.node, keys, 0));
        first.transpose().map(drop)
    }

    /// Writes `data` at `offset`, as far as it lies in a file of `size` bytes.
    pub(super) fn write(
        &mut self,
        txn: &ProtectedTxn<'_>,
        mut offset: u64,
        mut data: &[u8],
        size: u64,
    ) -> Result {
        let mut data = bytes::take(&mut data, size.max(self.node.size()).saturating_sub(offset));
        if offset.saturating_add(data.len() as u64) > self.body.proof.max_size() {
            return Err(Error::TooBig);
        }
        if !data.is_empty() {
            self.lengthen_last_unit(txn, unit_start(offset))?;
        }
        let mut units = Vec::new();
        while !data.is_empty() {
            let part = bytes::take(&mut data, BATCH.saturating_sub(offset % BATCH));
            let start = unit_start(offset);
            let end = offset.saturating_add(part.len() as u64);
            units.truncate(0);
            let is_whole = offset == start && end % UNIT == 0;
            if is_whole {
                units.extend_from_slice(part)?;
            }
            units.resize(end.saturating_sub(start).next_multiple_of(UNIT) as usize, 0)?;
            if offset > start {
                self.read(start, bytes::take_mut(&mut &mut *units, UNIT))?;
            }
            if end % UNIT != 0 && end < self.node.size() {
                let last = unit_start(end).saturating_sub(start) as usize;
                self.read(
                    unit_start(end),
                    bytes::slice_mut(&mut units, last, UNIT as usize)?,
                )?;
            }
            if !is_whole {
                bytes::store(&mut units, offset.saturating_sub(start) as usize, part)?;
            }
            self.put(txn, start, &mut units, end.max(self.node.size()))?;
            offset = end;
        }
        Ok(())
    }

    /// Makes the file `size` bytes long.
    pub(super) fn resize(&mut self, txn: &ProtectedTxn<'_>, size: u64) -> Result {
        let old_size = self.node.size();
        if size > self.body.proof.max_size() {
            return Err(Error::TooBig);
        } else if size == old_size {
            return Ok(());
        }
        // Whatever is wrong with the tags must show before anything has changed.
        if let (Some(keys), Some(last)) = (self.keys, size.checked_sub(1)) {
            self.body
                .proof
                .get(self.tree, self.node, keys, last / UNIT)?;
        }
        if size > old_size {
            self.lengthen_last_unit(txn, size)?;
            txn.set_size(size)?;
        } else {
            self.rewrite_unit(txn, size, size)?;
            self.tree.or_fail(|| txn.set_size(size))?;
        }
        self.keys.map_or(Ok(()), |keys| {
            self.tree
                .or_fail(|| self.body.proof.resize(txn, keys, old_size, size))
        })
    }

    /// Makes the file as long as its last unit can, up to `size` bytes.
    fn lengthen_last_unit(&mut self, txn: &ProtectedTxn<'_>, size: u64) -> Result {
        let old_size = self.node.size();
        match size.min(old_size.next_multiple_of(UNIT)) {
            size if size > old_size => self.rewrite_unit(txn, old_size, size),
            _ => Ok(()),
        }
    }

    /// Writes the unit that byte `within` divides again, for a file of `size` bytes.
    fn rewrite_unit(&mut self, txn: &ProtectedTxn<'_>, within: u64, size: u64) -> Result {
        if within % UNIT == 0 {
            return Ok(());
        }
        let start = unit_start(within);
        let mut unit = Vec::filled(UNIT as usize, 0)?;
        self.read(start, &mut unit)?;
        self.put(txn, start, &mut unit, size)
    }

    /// Encodes and records whole `units` at `offset`, in a file that is to have `size` bytes.
    fn put(&mut self, txn: &ProtectedTxn<'_>, offset: u64, units: &mut [u8], size: u64) -> Result {
        let first = offset / UNIT;
        let block_size = self.tree.volume().block_size();
        clear_from(units, size.saturating_sub(offset));
        let len = self.recorded_len(size).saturating_sub(offset);
        let recorded = bytes::take_mut(&mut &mut *units, len);
        self.body.apply(Direction::Encrypt, first, recorded)?;
        if let Some(keys) = self.keys {
            self.body.proof.get(self.tree, self.node, keys, first)?;
        }
        if let Proof::Tree(tags) = &mut self.body.proof {
            tags.open(txn)?;
        }
        let blocks = bytes::take(&mut &*units, block_size.bytes(block_size.blocks_for(len)));
        txn.write_encoded(offset, blocks, size)?;
        self.keys.map_or(Ok(()), |keys| {
            self.tree
                .or_fail(|| self.body.proof.set(txn, keys, first, units))
        })
    }

    fn recorded_len(&self, size: u64) -> u64 {
        self.keys.map_or(size, |keys| keys.suite.recorded_len(size))
    }

    fn read_range(&mut self, mut offset: u64, mut buffer: &mut [u8], decrypt: bool) -> Result {
        while !buffer.is_empty() {
            let skip = offset % UNIT;
            let whole = unit_start(buffer.len() as u64);
            let is_aligned = skip == 0 && whole > 0;
            let len = if is_aligned {
                whole.min(BATCH)
            } else {
                UNIT.saturating_sub(skip)
            };
            let part = bytes::take_mut(&mut buffer, len);
            if is_aligned {
                self.read_units(offset, part, decrypt)?;
            } else {
                let mut unit = Vec::filled(UNIT as usize, 0)?;
                self.read_units(unit_start(offset), &mut unit, decrypt)?;
                bytes::copy_padded(part, unit.get(skip as usize..).unwrap_or(&[]));
            }
            offset = offset.saturating_add(part.len() as u64);
        }
        Ok(())
    }

    fn read_units(&mut self, offset: u64, units: &mut [u8], decrypt: bool) -> Result {
        let first = offset / UNIT;
        let size = self.node.size();
        let len = self.recorded_len(size).saturating_sub(offset);
        self.tree
            .read_recorded(self.node, offset, bytes::take_mut(&mut &mut *units, len))?;
        clear_from(units, len);
        if let Some(keys) = self.keys {
            let in_file = first..size.div_ceil(UNIT);
            for (number, unit) in in_file.zip(units.chunks(UNIT as usize)) {
                self.body
                    .proof
                    .check((self.tree, self.node), keys, number, unit)?;
            }
        }
        if decrypt {
            let recorded = bytes::take_mut(&mut &mut *units, len);
            self.body.apply(Direction::Decrypt, first, recorded)?;
            clear_from(units, size.saturating_sub(offset));
        }
        Ok(())
    }
}
