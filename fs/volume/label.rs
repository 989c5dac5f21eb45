// SPDX-License-Identifier: GPL-2.0

//! Changing the label, which several descriptors repeat (UDF 2.2.4, 2.2.7, 2.3.2).

use super::discover::sequence;
use super::recording::Scheme;
use super::Volume;
use crate::env::atomic::Ordering;
use crate::env::Vec;
use crate::format::bytes;
use crate::format::entity::{names, EntityId};
use crate::format::error::{Error, Result};
use crate::format::file_set::FileSet;
use crate::format::name::{store_dstring, BYTE_ORDER_MARKS};
use crate::format::tag::{id, Tag};
use crate::format::volume::{LogicalVolume, LvInfo, PrimaryVolume};
use core::mem::offset_of;

impl Volume {
    /// Records `label` as the logical volume identifier, and what fits of it as the volume
    /// identifier. One sequence is always whole, whenever the power fails.
    pub fn set_label(&self, label: &str) -> Result {
        if label.contains(BYTE_ORDER_MARKS) {
            return Err(Error::Invalid(
                "UDF allows neither U+FEFF nor U+FFFE in a label",
            ));
        }
        let mut long = [0; 128];
        let mut short = [0; 32];
        if !store_dstring(&mut long, label) {
            return Err(Error::Invalid("the label is too long"));
        }
        store_dstring(&mut short, label);
        let copy = Vec::from_slice(&long)?;
        match self.scheme {
            Scheme::Worm => return Err(Error::Unsupported("changing the label of a WORM volume")),
            // The next table takes it, and overrules the descriptors (UDF 2.2.11).
            Scheme::Vat => {
                self.integrity().label = copy;
                self.has_uncommitted_appends.store(true, Ordering::Relaxed);
                return Ok(());
            }
            _ => {}
        }

        for extent in &self.recognised.sequences {
            let device = self.medium.device();
            let size = self.block_size();
            let updated = sequence::walk(device, size, extent, &mut |sector, tag, bytes| {
                let owner = bytes::load::<EntityId>(bytes, offset_of!(LvInfo, identifier));
                let (at, field): (_, &[u8]) = match tag.id.get() {
                    id::PRIMARY_VOLUME => (offset_of!(PrimaryVolume, volume_id), &short),
                    id::LOGICAL_VOLUME => (offset_of!(LogicalVolume, label), &long),
                    id::IMPLEMENTATION_USE if owner.is_some_and(|o| o.is(names::LV_INFO)) => {
                        (offset_of!(LvInfo, label), &long)
                    }
                    _ => return Ok(()),
                };
                patch(bytes, tag, at, field)?;
                self.medium.write(sector, bytes)
            });
            match updated {
                Err(error @ Error::Damaged { .. }) => self.report(format_args!("{error}")),
                result => result?,
            }
            self.medium.barrier()?;
        }

        let at = self.hierarchy.at;
        let mut block = self.block_buffer()?;
        let tag = self.read_checked(at, &mut block, |bytes| {
            use crate::format::tag::Descriptor;
            FileSet::parse(bytes, at.block.0).map(|file_set| file_set.tag)
        })?;
        patch(&mut block, &tag, offset_of!(FileSet, label), &long)?;
        self.write(at, &block)?;
        self.integrity().label = copy;
        self.medium.barrier()
    }
}

/// Replaces one field of a descriptor and seals it as it was sealed.
fn patch(descriptor: &mut [u8], tag: &Tag, at: usize, field: &[u8]) -> Result {
    bytes::store(descriptor, at, field)?;
    let len = Tag::SIZE.saturating_add(tag.crc_len.get().into());
    let covered = bytes::slice_mut(descriptor, 0, len)?;
    tag.stamp()
        .write_tag(covered, tag.id.get(), tag.location.get())
}
