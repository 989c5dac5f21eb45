// SPDX-License-Identifier: GPL-2.0

//! Secure UDF: the options, and the encryption of a secure partition as it is recorded.

use super::media::Recording;
use super::recipe::Recipe;
use super::sink::Sink;
use crate::secure::keys::{parse_id, KeySource};
use crate::secure::{partition, CipherName};
use anyhow::{ensure, Result};
use clap::Args;
use std::io;
use udf_core::format::address::DeviceOffset;
use udf_core::format::entity::{names, EntityId, Revision};
use udf_core::format::key_table::{KeyDescriptor, KeySlot, KeyTable};
use udf_core::format::secure::{Algorithm, Direction, KeyId};
use udf_core::format::volume::PartitionDescriptor;
use udf_core::volume::partition::keys::{Key, Secret};
use udf_core::volume::partition::secure::SecurePartition;

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Secure UDF")]
pub struct Security {
    /// Make a Secure UDF volume, whose files udfctl can protect
    #[arg(long)]
    secure: bool,
    /// Also encrypt the whole partition, names included [default: aes]
    #[arg(long, value_name = "CIPHER", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "aes")]
    encrypt: Option<CipherName>,
    /// The name of an existing key to encrypt with [default: make a new key]
    #[arg(long, value_name = "NAME", value_parser = parse_id, requires = "encrypt")]
    key: Option<KeyId>,
    /// Allow single DES
    #[arg(long, requires = "encrypt")]
    force_des: bool,
    #[command(flatten)]
    source: KeySource,
}

impl Security {
    pub fn is_secure(&self) -> bool {
        self.secure || self.encrypt.is_some()
    }

    /// The table of folder keys of a new volume. Free space in an encrypted partition is erased
    /// only once a folder has a key.
    pub(super) fn key_table(&self) -> Result<Vec<u8>> {
        let mut table = KeyTable::default();
        table.is_clean = self.encrypt.is_none();
        Ok(table.encode()?.to_vec())
    }

    /// Refuses the layouts that do not go with these options.
    pub(super) fn check(&self, recipe: &Recipe) -> Result<()> {
        let revision = recipe.revision;
        ensure!(
            !self.is_secure() || revision == Revision::V2_01,
            "Secure UDF is defined for UDF 2.01, not {revision}"
        );
        ensure!(
            self.encrypt.is_some() || !self.source.is_given(),
            "a key is only needed with --encrypt"
        );
        let Some(cipher) = self.encrypt else {
            return Ok(());
        };
        ensure!(
            recipe.vat.is_none() && recipe.sparing.is_none(),
            "Secure UDF forbids a secure partition beside a virtual or sparable one"
        );
        ensure!(
            !recipe.bridge,
            "the ISO 9660 side of a bridge volume cannot share an encrypted partition"
        );
        ensure!(
            matches!(recipe.recording, Recording::Overwrite | Recording::Mastered),
            "--encrypt needs a medium that is overwritable or read-only"
        );
        cipher.algorithm(self.force_des).map(drop)
    }

    /// Gets the key, if the partition is to be encrypted.
    pub(super) fn encryption(&self) -> Result<Option<Encryption>> {
        let Some(cipher) = self.encrypt else {
            return Ok(None);
        };
        let user = self
            .key
            .map_or_else(|| self.source.create(), |id| self.source.obtain(&[id]))?;
        let (secret, id) = Secret::generate()?;
        Ok(Some(Encryption {
            algorithm: cipher.algorithm(self.force_des)?,
            slot: user.slot_for(&secret, id),
            key: secret.key(),
        }))
    }
}

/// How the partition is encrypted.
pub struct Encryption {
    algorithm: Algorithm,
    pub(super) slot: KeySlot,
    key: Key,
}

impl Encryption {
    /// Makes `descriptor` that of a secure partition (Secure UDF 3.3).
    pub(super) fn describe(&self, descriptor: &mut PartitionDescriptor) {
        descriptor.implementation = EntityId::udf(names::SECURE_PARTITION, Revision::V2_01);
        partition::name_key(descriptor, self.algorithm, self.slot.key, KeyId::default());
    }

    /// The descriptors of its slots, numbered from `first_number`.
    pub(super) fn descriptors(&self, first_number: u32) -> Vec<KeyDescriptor> {
        let mut slots = partition::Slots::default();
        slots[0][0] = self.slot;
        partition::descriptors(&slots, first_number).collect()
    }

    /// `sink`, with what goes to the partition of `descriptor` encrypted.
    pub(super) fn wrap<'a>(
        &self,
        sink: &'a mut dyn Sink,
        descriptor: &PartitionDescriptor,
        recipe: &Recipe,
    ) -> Result<Encrypting<'a>> {
        let key = (&self.key, self.algorithm);
        Ok(Encrypting {
            sink,
            block_len: recipe.block_size.get().into(),
            partition: SecurePartition::new(key, descriptor, recipe.block_size)?,
        })
    }
}

/// A sink that has no shortcuts, so that no byte gets round the cipher.
pub(super) struct Encrypting<'a> {
    sink: &'a mut dyn Sink,
    block_len: u64,
    partition: Box<SecurePartition>,
}

impl Sink for Encrypting<'_> {
    fn is_sequential(&self) -> bool {
        self.sink.is_sequential()
    }

    fn unit(&self) -> u64 {
        self.sink.unit().max(self.block_len)
    }

    fn write(&mut self, at: u64, bytes: &[u8]) -> io::Result<()> {
        let mut blocks = bytes.to_vec();
        let encrypted = self
            .partition
            .apply(Direction::Encrypt, DeviceOffset(at), &mut blocks);
        encrypted.map_err(io::Error::other)?;
        self.sink.write(at, &blocks)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}
