// SPDX-License-Identifier: GPL-2.0

//! The secure partition (Secure UDF 3.2, 3.3): a physical one whose blocks are encrypted.

use super::keys::{Key, Secret, UnitCipher};
use crate::device::BlockDevice;
use crate::env::{self, crypto, Boxed, Vec};
use crate::format::address::{BlockSize, DeviceOffset};
use crate::format::bytes::{self, clamp_usize};
use crate::format::entity::names;
use crate::format::error::{Error, Result, Structure};
use crate::format::key_table::KeySlot;
use crate::format::partition_map::PartitionMap;
use crate::format::secure::{Algorithm, Direction, KeyId, PartitionKey, PartitionState};
use crate::format::volume::{access, PartitionDescriptor};
use crate::volume::medium::Backend;
use crate::volume::Volume;

/// The most that is encrypted at a time.
const BATCH: u64 = 512 << 10;

/// The encrypted range of a device.
pub struct SecurePartition {
    start: u64,
    end: u64,
    block_size: BlockSize,
    cipher: UnitCipher,
}

/// How the partition of `descriptor` is encrypted, if it is.
pub fn encryption(descriptor: &PartitionDescriptor) -> Result<Option<(Algorithm, PartitionKey)>> {
    const NO_ALGORITHM: (u16, u32) = (1, 1);
    let key: PartitionKey = bytes::load(&descriptor.implementation_use, 0).unwrap_or_default();
    if !descriptor.implementation.is(names::SECURE_PARTITION)
        || (key.encspec.kind.get(), key.encspec.algorithm.get()) == NO_ALGORITHM
    {
        return Ok(None);
    }
    Ok(Some((Algorithm::of(&key.encspec)?, key)))
}

/// Whether the key of the encrypted partition of `descriptor` is wrapped, or being replaced.
pub fn key_state(descriptor: &PartitionDescriptor) -> PartitionState {
    bytes::load(&descriptor.implementation_use, PartitionKey::SIZE).unwrap_or_default()
}

/// Fails if `maps` break the rules for a secure partition (Secure UDF 2).
pub fn check_maps<'a>(maps: impl Iterator<Item = &'a PartitionMap> + Clone, sector: u32) -> Result {
    let is_remapped = |map: &_| matches!(map, PartitionMap::Virtual(_) | PartitionMap::Sparable(_));
    let why = match maps.clone().filter(|map| map.is_secure()).count() {
        2.. => "there are several secure partitions",
        1 if maps.clone().any(is_remapped) => {
            "a secure partition is beside a virtual or sparable one"
        }
        _ => return Ok(()),
    };
    Err(Structure::PartitionMap.damaged(sector, why))
}

impl Volume {
    /// Has the medium encrypt the partition of `map` and `descriptor`, if it asks for that.
    pub(in crate::volume) fn open_secure(
        &mut self,
        map: &PartitionMap,
        descriptor: &PartitionDescriptor,
    ) -> Result {
        check_maps(self.descriptors.maps.iter(), descriptor.tag.location.get())?;
        let device = self.medium.device();
        let slots = &self.descriptors.key_slots;
        let size = self.block_size();
        let Some(secure) = SecurePartition::open(map, descriptor, slots, size, &**device)? else {
            return Ok(());
        };
        if !self.medium.members().is_empty() {
            return Err(Error::Unsupported("an encrypted partition in a volume set"));
        } else if descriptor.access.get() != access::OVERWRITABLE || !device.is_direct() {
            self.forbid_writing("its encrypted partition cannot be overwritten block by block");
        }
        self.medium.backend = Backend::Encrypted(secure);
        Ok(())
    }
}

impl SecurePartition {
    /// The partition of `map` and `descriptor` under the caller's key, if it is encrypted.
    #[inline(never)]
    pub fn open(
        map: &PartitionMap,
        descriptor: &PartitionDescriptor,
        slots: &[KeySlot],
        block_size: BlockSize,
        device: &dyn BlockDevice,
    ) -> Result<Option<Boxed<Self>>> {
        if map.is_secure() != descriptor.implementation.is(names::SECURE_PARTITION) {
            let why = "its map does not agree on whether it is secure";
            return Err(Structure::Partition.damaged(descriptor.tag.location.get(), why));
        }
        let Some((algorithm, PartitionKey { source, .. })) = encryption(descriptor)? else {
            return Ok(None);
        };
        if !crypto::ENABLED {
            return Err(Error::Unsupported(
                "an encrypted partition, in a build without Secure UDF",
            ));
        }
        let state = key_state(descriptor);
        if state.next_key != KeyId::default() {
            return Err(Error::Invalid(
                "the partition's key is half replaced: run udfctl key replace again",
            ));
        }
        let mut slots = slots.iter().filter(|slot| slot.key == source.key);
        let key = match state.version.get() {
            0 => Key::find(&source.key).map(|key| key.derive(b"partition", &source.nonce)),
            PartitionState::WRAPPED => Secret::find(slots.clone()).map(|(key, _)| key.key()),
            _ => return Err(Error::Unsupported("a partition key of unknown version")),
        };
        let key = key.inspect_err(|_| {
            let id = slots.next().map_or(source.key, |slot| slot.user);
            device.report(format_args!("the partition needs key {id}"));
        })?;
        Self::new((&key, algorithm), descriptor, block_size).map(Some)
    }

    /// The partition of `descriptor` under `algorithm`, with its own `key`.
    pub fn new(
        (key, algorithm): (&Key, Algorithm),
        descriptor: &PartitionDescriptor,
        block_size: BlockSize,
    ) -> Result<Boxed<Self>> {
        let start = block_size.bytes(descriptor.start.get());
        env::boxed(Self {
            start,
            end: start.saturating_add(block_size.bytes(descriptor.len.get())),
            block_size,
            cipher: UnitCipher::new(key, algorithm, &[])?,
        })
    }

    /// Encrypts or decrypts what lies in the partition of the whole `blocks` at byte `at`.
    pub fn apply(&self, direction: Direction, at: DeviceOffset, mut blocks: &mut [u8]) -> Result {
        bytes::take_mut(&mut blocks, self.start.saturating_sub(at.0));
        let first = at.0.max(self.start);
        let inside = bytes::take_mut(&mut blocks, self.end.saturating_sub(first));
        let number = self.block_size.blocks_in(first.saturating_sub(self.start));
        let unit_len = self.block_size.buffer_len();
        self.cipher.apply(direction, number, unit_len, inside)
    }

    /// Reads any range of `device`, decrypted.
    pub fn read(
        &self,
        device: &dyn BlockDevice,
        mut at: DeviceOffset,
        mut buffer: &mut [u8],
    ) -> Result {
        let size = self.block_size;
        while !buffer.is_empty() {
            let skip = size.remainder(at.0);
            let whole = size.blocks_in(buffer.len() as u64);
            let part = match (skip, whole) {
                (0, 1..) => {
                    let part = bytes::take_mut(&mut buffer, size.bytes(whole));
                    device.read(at, part)?;
                    self.apply(Direction::Decrypt, at, part)?;
                    part
                }
                _ => {
                    let start = DeviceOffset(at.0.saturating_sub(skip));
                    let mut block = Vec::filled(size.buffer_len(), 0)?;
                    device.read(start, &mut block)?;
                    self.apply(Direction::Decrypt, start, &mut block)?;
                    let rest = block.get(clamp_usize(skip)..).unwrap_or(&[]);
                    let part = bytes::take_mut(&mut buffer, rest.len() as u64);
                    bytes::copy_padded(part, rest);
                    part
                }
            };
            at = at.plus(part.len() as u64);
        }
        Ok(())
    }

    /// Writes whole `blocks` to `device`, encrypted.
    pub fn write(
        &self,
        device: &dyn BlockDevice,
        mut at: DeviceOffset,
        mut blocks: &[u8],
    ) -> Result {
        while !blocks.is_empty() {
            let mut part = Vec::from_slice(bytes::take(&mut blocks, BATCH))?;
            self.apply(Direction::Encrypt, at, &mut part)?;
            device.write(at, &part)?;
            at = at.plus(part.len() as u64);
        }
        Ok(())
    }
}
