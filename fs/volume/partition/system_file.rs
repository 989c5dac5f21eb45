// SPDX-License-Identifier: GPL-2.0

//! Files that belong to the volume and to no directory: VATs and the metadata partition's.

use crate::env::{self, Boxed, Vec};
use crate::format::address::Address;
use crate::format::allocation::AllocationForm;
use crate::format::bytes::{self, clamp_usize};
use crate::format::entry::Entry;
use crate::format::error::Result;
use crate::volume::chain::Head;
use crate::volume::extent_map::ExtentMap;
use crate::volume::Volume;

/// Such a file, with all its extents.
pub struct SystemFile {
    /// Where its entry is.
    pub at: Address,
    /// The entry.
    pub entry: Entry,
    /// The entry's extended attributes.
    pub attributes: Vec<u8>,
    /// The content, if it is embedded.
    pub embedded: Vec<u8>,
    /// The content otherwise.
    pub extents: ExtentMap,
    /// The continuation blocks of its descriptors.
    pub chain: Vec<Address>,
}

impl SystemFile {
    /// Reads the file whose entry is at `at`.
    pub fn read(volume: &Volume, at: Address) -> Result<Boxed<Self>> {
        let mut block = volume.block_buffer()?;
        volume.read(at, 0, &mut block)?;
        let view = Entry::parse(&block, at.block.0)?;
        let form = view.entry.form();
        let descriptors = view.descriptors;
        let (embedded, (extents, links)) = match form {
            AllocationForm::Embedded => (Vec::from_slice(descriptors)?, Default::default()),
            _ => {
                let head = Head {
                    at,
                    form,
                    descriptors,
                };
                (Vec::new(), volume.read_extent_map(head, &view.entry)?)
            }
        };
        let mut chain = Vec::new();
        for link in links.iter() {
            let mut blocks = link.place.continuation_blocks(volume.block_size())?;
            blocks.try_for_each(|at| chain.push(at))?;
        }
        env::boxed(Self {
            at,
            entry: view.entry,
            attributes: Vec::from_slice(view.attributes)?,
            embedded,
            extents,
            chain,
        })
    }

    /// Reads from byte `offset` of the content.
    pub fn read_at(&self, volume: &Volume, offset: u64, buffer: &mut [u8]) -> Result {
        if self.entry.form() != AllocationForm::Embedded {
            return volume.read_extents(&self.extents, offset, buffer, false);
        }
        bytes::copy_padded(
            buffer,
            self.embedded.get(clamp_usize(offset)..).unwrap_or(&[]),
        );
        Ok(())
    }
}
