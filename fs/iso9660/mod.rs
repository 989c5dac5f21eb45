// SPDX-License-Identifier: GPL-2.0

//! The ISO 9660 reader, with Joliet, Rock Ridge, zisofs and High Sierra. Clauses are those of
//! ECMA-119.

mod case;
pub mod descriptors;
mod directory;
pub mod high_sierra;
pub mod layout;
mod names;
mod node;
mod options;
mod parents;
mod recent;
mod records;
mod rock_ridge;
mod sections;
mod volume_set;
mod zisofs;

pub use node::Node;
pub use options::{Check, Hierarchy, NameMap, Options};

use crate::env::{self, Boxed};
use crate::format::address::{BlockSize, DeviceOffset};
use crate::format::charset::Charset;
use crate::format::error::{Error, Result, Structure};
use crate::format::name::Name;
use core::ops::Range;
use descriptors::{Described, DescriptorSet};
use recent::Recent;
use records::Records;
use volume_set::VolumeSet;

/// One directory hierarchy of an open volume.
pub struct Iso {
    device: env::Device,
    set: VolumeSet,
    options: Options,
    charset: Option<Boxed<dyn Charset>>,
    /// The volume identifier, and whether it is in Joliet's encoding.
    label: ([u8; 32], bool),
    block_size: BlockSize,
    blocks: u32,
    /// How many blocks the device can transfer by themselves.
    mappable_blocks: u64,
    root: DeviceOffset,
    path_table: Range<DeviceOffset>,
    /// If Rock Ridge is in use, the bytes of a system use field that precede it.
    rock_ridge_skip: Option<usize>,
    joliet: bool,
    high_sierra: bool,
    map: NameMap,
    relaxed: bool,
    recent: Recent,
}

impl Iso {
    /// Whether the session that `options` choose has ISO 9660 descriptors.
    pub fn probe(device: &env::Device, options: &Options) -> Result<bool> {
        Ok(!DescriptorSet::read(device, options)?.0.is_empty())
    }

    /// Opens the volume. `charset` encodes Joliet names; the default is UTF-8.
    pub fn open(
        device: env::Device,
        options: Options,
        charset: Option<Boxed<dyn Charset>>,
    ) -> Result<Self> {
        let descriptors = DescriptorSet::read(&device, &options)?;
        let main = descriptors.main()?;
        let mut iso = Self {
            device,
            set: VolumeSet::new(main),
            options,
            charset,
            label: (main.descriptor.identifier, main.descriptor.is_joliet()),
            block_size: BlockSize::OPTICAL,
            blocks: 0,
            mappable_blocks: 0,
            root: DeviceOffset(0),
            path_table: Range::default(),
            rock_ridge_skip: None,
            joliet: false,
            high_sierra: main.descriptor.is_high_sierra(),
            map: NameMap::Normal,
            relaxed: false,
            recent: Recent::new()?,
        };
        iso.choose_hierarchy(&descriptors)?;
        if iso.options.block > Some(iso.block_size.get()) {
            return Err(Error::Invalid(
                "the volume's blocks are smaller than block=",
            ));
        }
        if iso.block_size.bytes(iso.blocks) > iso.device.size() {
            iso.device.report(format_args!(
                "the image is cut off, and what it lacks gives I/O errors"
            ));
        }
        Ok(iso)
    }

    /// The size of a logical block.
    pub fn block_size(&self) -> BlockSize {
        self.block_size
    }

    /// Whether the device can transfer single blocks.
    pub fn is_direct(&self) -> bool {
        self.mappable_blocks > 0
    }

    /// The device of the mounted volume.
    pub fn device(&self) -> &env::Device {
        &self.device
    }

    /// The options with which it was opened.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// The size of the volume in blocks.
    pub fn blocks(&self) -> u64 {
        self.blocks.into()
    }

    /// The volume identifier.
    pub fn label(&self) -> Name {
        let (field, joliet) = &self.label;
        self.field_text(field, *joliet).unwrap_or_default()
    }

    /// The inode number of the root directory.
    pub fn root(&self) -> u64 {
        self.root.0
    }

    /// Whether names and attributes come from Rock Ridge.
    pub fn uses_rock_ridge(&self) -> bool {
        self.rock_ridge_skip.is_some()
    }

    /// Whether names come from Joliet.
    pub fn uses_joliet(&self) -> bool {
        self.joliet
    }

    fn choose_hierarchy(&mut self, descriptors: &DescriptorSet) -> Result {
        if let Some(hierarchy) = self.options.descriptor {
            let missing = Error::Invalid("the volume lacks the descriptor that descriptor= names");
            return self.enter(descriptors.find(hierarchy).ok_or(missing)?);
        }
        let entered = self.enter(descriptors.main()?);
        let Some(joliet) = descriptors.joliet().filter(|_| !self.options.nojoliet) else {
            return entered;
        };
        // Some discs keep their files in the Joliet hierarchy alone.
        match entered.and_then(|()| Ok(self.uses_rock_ridge() && self.has_files()?)) {
            Ok(true) => Ok(()),
            Err(error) if !error.is_absent_or_damaged() => Err(error),
            _ => self.enter(joliet),
        }
    }

    /// Switches to the hierarchy of `described`, and checks its root.
    fn enter(&mut self, described: &Described) -> Result {
        const WHY: &str = "the root directory does not start with its own record";
        let descriptor = &described.descriptor;
        self.block_size = described.block_size()?;
        self.blocks = descriptor.blocks.get();
        self.mappable_blocks = if self.block_size.get() < self.device.sector_size() {
            0
        } else {
            self.block_size.blocks_in(self.device.size())
        };
        self.root = self.offset_of(descriptor.root.data_block());
        let path_table = self.offset_of(descriptor.path_table.get());
        self.path_table = path_table..path_table.plus(descriptor.path_table_size.get());
        self.joliet = descriptor.is_joliet();
        self.map = self.options.map.unwrap_or(if descriptor.is_enhanced() {
            NameMap::Off
        } else {
            NameMap::Normal
        });
        let relaxed = self.options.check.map(|check| check == Check::Relaxed);
        self.relaxed = relaxed.unwrap_or(self.joliet);

        let mut records = Records::at(self, self.root);
        let root = records.expect(WHY)?;
        if !root.is_self() {
            return Err(self.damaged(Structure::IsoRecord, self.root, WHY));
        }
        let number = root.head.volume.get();
        let rock_ridge_skip = if self.options.norock || self.joliet || self.high_sierra {
            None
        } else {
            self.detect_rock_ridge(&root)?
        };
        self.rock_ridge_skip = rock_ridge_skip;
        self.take_as_own(number);
        self.node(self.root.0).map(drop)
    }

    #[inline(never)]
    fn has_files(&self) -> Result<bool> {
        let end = self.root.plus(self.node(self.root.0)?.stat.size);
        let mut records = Records::scan(self, self.root, end)?;
        // The first two records are the root's own.
        records.next()?;
        records.next()?;
        Ok(records.next()?.is_some())
    }

    fn offset_of(&self, block: impl Into<u64>) -> DeviceOffset {
        DeviceOffset(self.block_size.bytes(block))
    }

    /// The error for a fault in the structure `what`, which is recorded at `at`.
    fn damaged(&self, what: Structure, at: DeviceOffset, why: &'static str) -> Error {
        what.damaged(self.block_size.blocks_in(at), why)
    }
}
