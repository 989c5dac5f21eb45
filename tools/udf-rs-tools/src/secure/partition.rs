// SPDX-License-Identifier: GPL-2.0

//! The key slots of an encrypted partition, which lie in its volume descriptor sequences.

use super::keys::{Cost, KeySource, UserKey};
use crate::reader::volume::header::Header;
use crate::reader::volume::medium::Medium;
use crate::reader::volume::sequence::Recorded;
use anyhow::{ensure, Context, Result};
use udf_core::device::BlockDevice;
use udf_core::format::address::Sector;
use udf_core::format::bytes;
use udf_core::format::entity::EntityId;
use udf_core::format::key_table::{KeyDescriptor, KeySlot};
use udf_core::format::secure::{Algorithm, KeyId, PartitionKey, PartitionState};
use udf_core::format::tag::{Descriptor, Tag};
use udf_core::format::volume::{access, PartitionDescriptor};
use udf_core::volume::partition::keys::{Key, Secret};
use udf_core::volume::partition::secure::{encryption, key_state};
use zerocopy::IntoBytes;

/// A slot keeps its place, so that no write which is cut off can lose it.
pub type Slots = [[KeySlot; 4]; KeyDescriptor::NAMES.len()];

/// The descriptors that hold `slots`, numbered from `first_number`.
pub fn descriptors(slots: &Slots, first_number: u32) -> impl Iterator<Item = KeyDescriptor> + '_ {
    let each = KeyDescriptor::NAMES.into_iter().zip(slots).enumerate();
    each.map(move |(index, (name, slots))| KeyDescriptor {
        sequence_number: first_number.saturating_add(index as u32).into(),
        identifier: EntityId::new(name, &[]),
        slots: *slots,
        ..KeyDescriptor::default()
    })
}

/// Records in `descriptor` that the key `id` is wrapped, and that `next_key` is to replace it.
pub fn name_key(
    descriptor: &mut PartitionDescriptor,
    algorithm: Algorithm,
    id: KeyId,
    next_key: KeyId,
) {
    let mut key = PartitionKey {
        encspec: algorithm.encspec(PartitionKey::SIZE),
        ..PartitionKey::default()
    };
    key.source.key = id;
    let state = PartitionState {
        version: PartitionState::WRAPPED.into(),
        next_key,
    };
    let both = [key.as_bytes(), state.as_bytes()].concat();
    descriptor.implementation_use[..both.len()].copy_from_slice(&both);
}

/// The slots in the sequences of `header`.
pub fn slots_in(header: &Header) -> Slots {
    KeyDescriptor::NAMES.map(|name| {
        let mut all = header.prevailing.all::<KeyDescriptor>();
        let found = all.find(|(it, _)| it.identifier.name() == name);
        found.map(|(it, _)| it.slots).unwrap_or_default()
    })
}

/// An encrypted partition.
pub struct Partition<'a> {
    pub(super) medium: Medium<'a>,
    pub(super) header: Header,
    pub(super) descriptor: PartitionDescriptor,
    pub(super) algorithm: Algorithm,
    pub(super) key: PartitionKey,
    pub(super) slots: Slots,
}

impl<'a> Partition<'a> {
    /// That of the session at byte `start`, if it has one.
    pub fn find(device: &'a dyn BlockDevice, start: Option<u64>) -> Option<Self> {
        let (medium, header) = Header::find(device, start.unwrap_or(0)).ok()?;
        let encrypted = |(it, _)| Some((it, encryption(&it).ok()??));
        let (descriptor, (algorithm, key)) = header.prevailing.all().find_map(encrypted)?;
        Some(Self {
            slots: slots_in(&header),
            medium,
            header,
            descriptor,
            algorithm,
            key,
        })
    }

    /// Whether its key follows from one user's key, as in version 0.1.0.
    pub fn is_old(&self) -> bool {
        key_state(&self.descriptor).version.get() == 0
    }

    pub(super) fn slots_of(&self, key: &KeyId) -> Vec<KeySlot> {
        let all = self.slots.as_flattened().iter();
        all.filter(|slot| slot.is_sound() && slot.key == *key)
            .copied()
            .collect()
    }

    /// The users' keys that open it.
    pub fn users(&self) -> Vec<KeyId> {
        let key = self.key.source.key;
        if self.is_old() {
            return vec![key];
        }
        self.slots_of(&key).iter().map(|slot| slot.user).collect()
    }

    pub(super) fn check_changeable(&self) -> Result<()> {
        ensure!(
            self.descriptor.access.get() == access::OVERWRITABLE && self.medium.device.is_direct(),
            "the partition cannot be overwritten block by block"
        );
        ensure!(
            self.header.sequences.iter().all(|it| it.spans.len() == 1),
            "its volume descriptor sequences are in several parts"
        );
        Ok(())
    }

    /// Its key, for `user`.
    pub(super) fn open(&self, user: &UserKey) -> Result<Secret> {
        ensure!(
            !self.is_old(),
            "it has the format of version 0.1.0: run udfctl upgrade"
        );
        self.check_changeable()?;
        user.open(&self.slots_of(&self.key.source.key))
    }

    fn open_settled(&self, user: &UserKey) -> Result<Secret> {
        ensure!(
            key_state(&self.descriptor).next_key == KeyId::default(),
            "its key is half replaced: run udfctl key replace again"
        );
        self.open(user)
    }

    /// Lets `new` open it, as `user` does. No block of the partition changes.
    pub fn add(&mut self, user: &UserKey, new: &UserKey) -> Result<()> {
        let slot = new.slot_for(&self.open_settled(user)?, self.key.source.key);
        let users = self.users();
        if users.contains(&new.id) {
            return Ok(());
        }
        // One is kept for replacing the key.
        let most = self.slots.as_flattened().len() - 1;
        ensure!(users.len() < most, "all its {most} slots are in use");
        self.insert(slot)
    }

    /// Erases the slot of `id`, for `user`.
    pub fn remove(&mut self, user: &UserKey, id: &KeyId) -> Result<()> {
        self.open_settled(user)?;
        let users = self.users();
        ensure!(users.contains(id), "key {id} has no slot");
        ensure!(users.len() > 1, "the last slot of a key cannot be removed");
        self.retain(|slot| slot.user != *id)
    }

    /// Wraps the key of an old partition. No block of the partition changes.
    pub fn upgrade(&mut self, source: &KeySource) -> Result<()> {
        self.check_changeable()?;
        let user = source.obtain(&self.users())?;
        let secret = Key::new(&user.bytes).expand(b"partition", &self.key.source.nonce);
        let id = secret.new_id()?;
        self.insert(source.renew(Cost::LEAST)?.slot_for(&secret, id))?;
        self.set_key(id, KeyId::default())
    }

    /// Records `slot` in the place of one that does not open the present key.
    pub(super) fn insert(&mut self, slot: KeySlot) -> Result<()> {
        let key = self.key.source.key;
        let places = self.slots.as_flattened_mut().iter_mut();
        let mut free = places.filter(|it| !it.is_sound() || it.key != key);
        *free.next().context("all its slots are in use")? = slot;
        free.for_each(|stale| *stale = KeySlot::default());
        self.store()
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&KeySlot) -> bool) -> Result<()> {
        let places = self.slots.as_flattened_mut().iter_mut();
        places
            .filter(|slot| !keep(slot))
            .for_each(|slot| *slot = KeySlot::default());
        self.store()
    }

    pub(super) fn set_key(&mut self, id: KeyId, next_key: KeyId) -> Result<()> {
        name_key(&mut self.descriptor, self.algorithm, id, next_key);
        self.key = bytes::load(&self.descriptor.implementation_use, 0).unwrap_or_default();
        self.store()
    }

    fn recorded<D: Descriptor>(&self, descriptor: &D) -> Result<Recorded> {
        let mut bytes = self.medium.buffer(size_of::<D>());
        descriptor.encode(&[], self.header.stamp, 0, &mut bytes)?;
        let tag: Tag = bytes::load(&bytes, 0).unwrap_or_default();
        let sector = Sector(0);
        Ok(Recorded { sector, tag, bytes })
    }

    /// Writes what differs in both sequences. It goes from the end, a sector at a time, so that
    /// each is sound at any point.
    fn store(&self) -> Result<()> {
        let mut sequence = self.header.prevailing.clone();
        let is_keys = |it: &Recorded| {
            let name = |it: KeyDescriptor| KeyDescriptor::NAMES.contains(&it.identifier.name());
            it.get().is_some_and(name)
        };
        sequence.descriptors.retain(|it| !is_keys(it));
        let last = sequence.descriptors.iter().map(Recorded::number).max();
        for recorded in &mut sequence.descriptors {
            let is_own = |it: PartitionDescriptor| it.number == self.descriptor.number;
            if recorded.get().is_some_and(is_own) {
                *recorded = self.recorded(&self.descriptor)?;
            }
        }
        for descriptor in descriptors(&self.slots, last.unwrap_or(0).saturating_add(1)) {
            sequence.descriptors.push(self.recorded(&descriptor)?);
        }
        let medium = &self.medium;
        for span in self.header.sequences.iter().flat_map(|it| &it.spans) {
            let bytes = sequence.encode(span.clone(), medium, self.header.stamp);
            let bytes = bytes.context("its volume descriptor sequence has no room for keys")?;
            for (index, wanted) in bytes
                .chunks(medium.block_size.buffer_len())
                .enumerate()
                .rev()
            {
                let sector = Sector(span.start + index as u64);
                if !medium.sector(sector).is_ok_and(|found| found == wanted) {
                    medium.write(sector, wanted)?;
                    medium.barrier()?;
                }
            }
        }
        Ok(())
    }
}
