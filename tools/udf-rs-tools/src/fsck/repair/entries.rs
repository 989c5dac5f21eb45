// SPDX-License-Identifier: GPL-2.0

//! Repairs of single entries and of the file set descriptor.

use super::writer::Writer;
use crate::reader::attributes;
use crate::reader::node::Node;
use crate::reader::plan::Edit;
use crate::reader::volume::disk::Side;
use udf_core::format::address::Address;
use udf_core::format::allocation::LongAd;
use udf_core::format::entry::{file_type, IndirectEntry};
use udf_core::format::error::Result;
use udf_core::format::file_set::FileSet;
use udf_core::format::secure::with_requirement;
use udf_core::format::tag::Descriptor;

impl Writer<'_> {
    pub fn edit(&mut self, icb: Address, edits: &[Edit]) -> Result {
        let mut node = self.load(icb)?;
        let mut new_extents = !node.flaws.is_empty();
        for &edit in edits {
            match edit {
                Edit::Rewrite => {}
                Edit::RebuildAttributes => {
                    node.attributes = attributes::rebuilt(&node.attributes, self.stamp())?;
                }
                Edit::RebuildAttributeFile => {
                    let space = node.content(self.disk(), Side::Main)?;
                    let space = attributes::rebuilt(&space, self.stamp())?;
                    let tags = &[0][..space.len().min(1)];
                    self.set_content(&mut node, space, tags)?;
                    new_extents = true;
                }
                Edit::DropAttributeFile => node.entry.attribute_file = LongAd::default(),
                Edit::DropStreams => node.entry.streams = LongAd::default(),
                Edit::MakeRegular => node.entry.icb.file_type = file_type::REGULAR,
                Edit::Discard => node.entry.links = 0.into(),
                Edit::Links(links) => node.entry.links = links.into(),
                Edit::FreshUniqueId => node.entry.unique_id = self.fresh_id().into(),
                Edit::UniqueId(id) => node.entry.unique_id = id.into(),
                Edit::MakeFirstVersion => self.make_first_version(&mut node)?,
                Edit::ObjectSize(size) => node.entry.object_size = size.into(),
                Edit::BlocksRecorded => {
                    node.entry.blocks_recorded = node.blocks_recorded(self.disk()).into();
                }
            }
        }
        if new_extents {
            self.store(&mut node)
        } else {
            self.store_entry(&node)
        }
    }

    fn make_first_version(&mut self, node: &mut Node) -> Result {
        node.entry.icb.prior_entries = 0.into();
        // An indirect entry whose own version is lost counts this one.
        let at = node.at.plus(1);
        let Ok(mut link) = self
            .disk()
            .parse(at, |raw| IndirectEntry::parse(raw, at.block.0))
        else {
            return Ok(());
        };
        link.icb.prior_entries = 1.into();
        self.write_descriptor(at, &link, &[])
    }

    pub fn store_file_set(&mut self, at: Address, mut set: FileSet, root_functions: u32) -> Result {
        if set.root.address().is_none() {
            set.root = self.make_directory(at.partition, None, 0o755, Vec::new())?;
            // Without its seal it takes no new file, until a repair with the key seals it again.
            if root_functions != 0 {
                let mut root = self.load(set.root.location.into())?;
                root.attributes = with_requirement(&[], root_functions, self.stamp())?.to_vec();
                self.store_entry(&root)?;
            }
        }
        // The keys need a home.
        if set.domain.is_secure_domain() && set.system_streams.address().is_none() {
            set.system_streams = self.make_directory(at.partition, None, 0o700, Vec::new())?;
            let mut streams = self.load(set.system_streams.location.into())?;
            streams.entry.icb.file_type = file_type::STREAM_DIRECTORY;
            self.store_entry(&streams)?;
        }
        self.barrier()?;
        self.write_descriptor(at, &set, &[])
    }
}
