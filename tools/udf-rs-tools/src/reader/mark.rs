// SPDX-License-Identifier: GPL-2.0

//! The mark of a repair that is under way.
//!
//! Until its last round, a repair leaves files that no name leads to, and a mount frees those of
//! an open volume. So fsck signs the open integrity descriptor, or each VAT, with an identifier of
//! its own, and the driver does not write to a volume that has it.

use crate::reader::volume::Volume;
use udf_core::format::entity::{names, EntityId};
use udf_core::format::error::Result;
use udf_core::format::integrity::Integrity;

/// The byte of the suffix that is 1 if names were lost. It is ours to use (UDF 2.1.5.3).
const LOST_NAMES: usize = 2;

/// What a repair hands on to the next, if it is cut off.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Mark {
    /// Whether orphans must be looked for everywhere. What showed it may be mended already.
    pub lost_names: bool,
}

impl Mark {
    /// The mark that `volume` has.
    pub fn of(volume: &Volume) -> Option<Self> {
        let signer = match volume.disk.vat() {
            Some((_, vat)) => vat.node.entry.implementation,
            None if volume.is_open() => volume.integrity.summary.implementation,
            None => return None,
        };
        (signer.name() == names::REPAIRER).then_some(Self {
            lost_names: signer.suffix[LOST_NAMES] == 1,
        })
    }

    pub fn identifier(self) -> EntityId {
        let mut identifier = EntityId::implementation(names::REPAIRER);
        identifier.suffix[LOST_NAMES] = self.lost_names.into();
        identifier
    }

    /// Opens a volume without a VAT under this mark, durably.
    pub fn record(self, volume: &Volume) -> Result {
        let medium = &volume.disk.medium;
        let header = &volume.disk.header;
        if Self::of(volume) == Some(self) || header.logical.integrity.len.get() == 0 {
            return Ok(());
        }
        let mut integrity = volume.integrity.clone();
        integrity.summary.implementation = self.identifier();
        let (sector, bytes) = integrity.encode(Integrity::OPEN, medium, header.stamp)?;
        medium.write(sector, &bytes)?;
        medium.barrier()
    }
}
