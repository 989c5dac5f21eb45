// SPDX-License-Identifier: GPL-2.0

//! What a check would have repaired, in the order of repair.

use rangemap::RangeSet;
use std::collections::BTreeMap;
use udf_core::format::address::Address;
use udf_core::format::allocation::LongAd;
use udf_core::format::file_set::FileSet;
use udf_core::format::identifier::Identifier;

/// A change to one entry. Any of them also records what reading it put right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edit {
    Rewrite,
    RebuildAttributes,
    RebuildAttributeFile,
    DropAttributeFile,
    DropStreams,
    MakeRegular,
    /// Marks it as deleted before its name goes, so that it does not come back as an orphan.
    Discard,
    Links(u16),
    FreshUniqueId,
    UniqueId(u64),
    /// Forgets the earlier versions of a linked ICB (4/14.6.1).
    MakeFirstVersion,
    ObjectSize(u64),
    BlocksRecorded,
}

/// A change to one name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum NameEdit {
    Remove,
    Rename,
    FlipDirectoryBit,
    UniqueId(u32),
    FreshUniqueId,
}

/// How to write a directory again. Gaps and deleted names are left out.
#[derive(Clone, Debug)]
pub struct DirectoryFix {
    pub parent: Identifier,
    /// The changes, each with the position of its name.
    pub edits: Vec<(usize, NameEdit)>,
}

/// A file that needs a name.
#[derive(Clone, Debug)]
pub struct Orphan {
    pub icb: LongAd,
    pub is_directory: bool,
    /// What it should be called, in UTF-8.
    pub name: Vec<u8>,
}

/// The repairs that one check calls for.
#[derive(Default)]
pub struct Plan {
    /// File set descriptors to record. One without a root needs a new one.
    pub file_sets: BTreeMap<Address, FileSet>,
    /// What a new root must require, since the lost one did.
    pub root_functions: u32,
    /// The blocks that each file must give up, as [`super::claims::key`]s.
    pub unshare: BTreeMap<Address, RangeSet<u64>>,
    pub entries: BTreeMap<Address, Vec<Edit>>,
    pub directories: BTreeMap<Address, DirectoryFix>,
    pub orphans: Vec<Orphan>,
    /// The changes that hold only once the tree is whole.
    pub counts: BTreeMap<Address, Vec<Edit>>,
}

impl Plan {
    pub fn edit(&mut self, icb: Address, edit: Edit) {
        let list = match edit {
            Edit::Links(_) | Edit::ObjectSize(_) | Edit::BlocksRecorded => &mut self.counts,
            _ => &mut self.entries,
        };
        list.entry(icb).or_default().push(edit);
    }
}
