// SPDX-License-Identifier: GPL-2.0

//! The unique IDs of files, of their names and of what belongs to them (UDF 3.2.1.1).

use super::names::Link;
use super::{Index, Walk};
use crate::reader::directory::Record;
use crate::reader::node::Node;
use crate::reader::plan::{Edit, NameEdit};
use crate::reader::Kind;
use udf_core::format::entity::Revision;
use udf_core::format::integrity::FIRST_UNIQUE_ID;

const CLAUSE: &str = "UDF 3.2.1.1";

impl Walk<'_> {
    pub(super) fn check_unique_id(&mut self, node: &Node, index: Index) {
        let id = node.entry.unique_id.get();
        let is_root = self.unique_ids.is_empty() && node.is_directory();
        self.highest_id = self.highest_id.max(id);
        if !self.unique_ids.insert(id) {
            let message = format!("another file has its unique ID, {id}");
            self.fault(Kind::UniqueId, index, "4/14.9.18", message);
            self.plan.edit(node.icb, Edit::FreshUniqueId);
        } else if is_root && id != 0 && !self.report.in_orphan {
            self.note(index, "UDF 2.3.6.7", "the root's unique ID is not 0");
        } else if (1..FIRST_UNIQUE_ID).contains(&id) {
            self.note(index, CLAUSE, format!("unique ID {id} is reserved"));
        }
    }

    /// A stream, a stream directory or an attribute file has the ID of its file, `owner`.
    pub(super) fn check_member_id(&mut self, index: Index, owner: u64) {
        let seen = self.seen[index];
        if !self.report.in_orphan && seen.unique_id != owner {
            let message = format!(
                "its unique ID is {}, and that of its file {owner}",
                seen.unique_id
            );
            if self.lapse(Kind::UniqueId, self.place_of(index), CLAUSE, message) {
                self.plan.edit(seen.icb, Edit::UniqueId(owner));
            }
        }
    }

    /// So does the name of a stream.
    pub(super) fn check_stream_ids(&mut self, link: Link, index: Index) {
        let owner = self.seen[link.grandparent].unique_id;
        self.check_member_id(index, owner);
        if self.has_name_ids() && link.fid.icb.unique_id.get() != owner as u32 {
            let message = "the name lacks the unique ID of the stream's file";
            self.renumber(link, message, NameEdit::UniqueId(owner as u32));
        }
    }

    /// The first name of a file has its ID, and each later name a newer one.
    pub(super) fn check_name_id(&mut self, link: Link, index: Index) {
        if !self.has_name_ids() {
            return;
        }
        let id = link.fid.icb.unique_id.get();
        let own = self.seen[index].unique_id;
        self.highest_id = self.highest_id.max(id.into());
        let is_old =
            u64::from(id) < FIRST_UNIQUE_ID || u32::try_from(own).is_ok_and(|own| id < own);
        let message = if is_old {
            format!("the name has the unique ID {id}, and its file {own}")
        } else if !self.name_ids.insert(id) {
            format!("another identifier has its unique ID, {id}")
        } else {
            return;
        };
        let own = own as u32;
        let is_free =
            self.is_unfinished && u64::from(own) >= FIRST_UNIQUE_ID && self.name_ids.insert(own);
        self.renumber(
            link,
            &message,
            if is_free {
                NameEdit::UniqueId(own)
            } else {
                NameEdit::FreshUniqueId
            },
        );
    }

    /// Whether the directory `index` must be written again for the ID in its parent identifier.
    pub(super) fn check_parent_id(&mut self, record: &Record, index: Index, parent: Index) -> bool {
        let parent = self.seen[parent];
        let message = "the parent identifier lacks the parent's unique ID";
        self.has_name_ids()
            && record.target() == parent.icb
            && record.fid.icb.unique_id.get() != parent.unique_id as u32
            && self.lapse(Kind::UniqueId, self.place_of(index), CLAUSE, message)
    }

    fn renumber(&mut self, link: Link, message: &str, edit: NameEdit) {
        let place = self.place(link.path, link.fid.icb.location.into());
        if self.lapse(Kind::UniqueId, place, CLAUSE, message) {
            let fix = self.fix_directory(link.directory, link.grandparent);
            fix.edits.push((link.position, edit));
        }
    }

    /// The rules for names came with UDF 2.00. An orphan gets its name first.
    fn has_name_ids(&self) -> bool {
        self.disk.header.revision() >= Revision::V2_00 && !self.report.in_orphan
    }
}
