// SPDX-License-Identifier: GPL-2.0

//! The checks of one file entry (4/14.9, UDF 2.3.6).

use super::paths::PathId;
use super::{Index, Role, Seen, Walk};
use crate::reader::attributes;
use crate::reader::node::Node;
use crate::reader::plan::Edit;
use crate::reader::volume::disk::{cause, Side};
use crate::reader::{Kind, Severity, INTERCHANGE};
use udf_core::format::allocation::{AllocationForm, ExtentKind};
use udf_core::format::charset::Utf8;
use udf_core::format::entity::Revision;
use udf_core::format::entry::{file_type, icb_flag, STRATEGY_LINKED};
use udf_core::format::error::{Error, Result};

use udf_core::format::time::Timestamp;
use udf_core::format::{attribute, path};

impl Walk<'_> {
    /// Checks an entry that is met for the first time, and claims all that it owns.
    pub(super) fn visit(&mut self, node: &Node, role: Role, path: PathId) -> Result<Index> {
        let index = self.seen.len();
        let entry = &node.entry;
        self.indexes.insert(node.icb, index as u32);
        self.seen.push(Seen {
            icb: node.icb,
            unique_id: entry.unique_id.get(),
            path,
            role,
            recorded_links: entry.links.get(),
            found_links: 0,
            icb_blocks: node.icb_blocks(),
            has_streams: false,
            is_real_time: node.file_type() == file_type::REAL_TIME,
            in_orphan: self.report.in_orphan,
        });
        for flaw in &node.flaws {
            self.fault(flaw.kind, index, flaw.clause, &flaw.message);
            self.plan.edit(node.icb, Edit::Rewrite);
        }
        self.claim(node);
        self.check_blocks_recorded(node, index);
        self.check_attributes(node, index)?;
        self.check_conventions(node, index);
        self.check_interchange(node, index);
        self.check_versions(node, index);
        if matches!(role, Role::File | Role::Directory) {
            self.check_type(node, index);
            self.check_unique_id(node, index);
            self.check_streams(node, index)?;
        } else if entry.streams.address().is_some() {
            self.fault(Kind::Streams, index, "UDF 3.3.5.1", "a stream has streams");
            self.plan.edit(node.icb, Edit::DropStreams);
        }
        Ok(index)
    }

    fn claim(&mut self, node: &Node) {
        let disk = self.disk;
        let entry = [node.at];
        for &at in entry.iter().chain(&node.history).chain(&node.continuations) {
            self.claims.claim(disk, at, 1);
        }
        if node.entry.icb.strategy.get() == STRATEGY_LINKED {
            self.claims.set_aside(disk, node.at.plus(1), 1);
        }
        for extent in node.allocated() {
            self.claims.claim(disk, extent.at, disk.blocks(extent));
        }
    }

    fn check_blocks_recorded(&mut self, node: &Node, index: Index) {
        let found = node.entry.blocks_recorded.get();
        let right = node.blocks_recorded(self.disk);
        if found == right || !node.flaws.is_empty() {
            return;
        }
        let message = format!("it counts {found} recorded blocks, and has {right}");
        // Other writers count every block that the file owns, or one for embedded content.
        let spanned = node.extents.iter().map(|e| u64::from(self.disk.blocks(e)));
        let most = spanned.sum::<u64>() + node.continuations.len() as u64;
        if (right..=most.max(node.is_embedded().into())).contains(&found) {
            let place = self.place_of(index);
            let kind = Kind::BlocksRecorded;
            self.report
                .add(kind, Severity::Note, place, "4/14.9.11", message);
        } else {
            self.fault(Kind::BlocksRecorded, index, "4/14.9.11", message);
            self.plan.edit(node.icb, Edit::BlocksRecorded);
        }
    }

    fn check_attributes(&mut self, node: &Node, index: Index) -> Result {
        if let Some(why) = attributes::fault(&node.attributes) {
            let message = format!("extended attributes: {why}");
            self.fault(Kind::Attributes, index, "4/14.10", message);
            self.plan.edit(node.icb, Edit::RebuildAttributes);
        } else {
            self.check_absence(&node.attributes, index);
        }
        let Some(icb) = node.entry.attribute_file.address() else {
            return Ok(());
        };
        let file = match self.seen[index].role {
            Role::Annex => Err("only a file can have one".into()),
            _ => self.load_unseen(icb, file_type::ATTRIBUTES),
        };
        let content = |file: Node| Ok((file.content(self.disk, Side::Main).map_err(cause)?, file));
        let (why, target, edit) = match file.and_then(content) {
            Err(why) => (why, node.icb, Edit::DropAttributeFile),
            Ok((space, file)) => {
                let path = self
                    .paths
                    .join(Some(self.seen[index].path), ":", b"<attributes>");
                let own = self.visit(&file, Role::Annex, path)?;
                self.check_member_id(own, node.entry.unique_id.get());
                match attributes::fault(&space) {
                    Some(why) => (why.into(), icb, Edit::RebuildAttributeFile),
                    None => {
                        self.check_absence(&space, own);
                        return Ok(());
                    }
                }
            }
        };
        let message = format!("attribute file: {why}");
        self.fault(Kind::Attributes, index, "4/14.9.16", message);
        self.plan.edit(target, edit);
        Ok(())
    }

    fn check_absence(&mut self, space: &[u8], index: Index) {
        if !attributes::marks_absence(space, self.disk.header.stamp) {
            let message = "an absent class of attributes is not marked as this revision asks";
            self.note(index, "UDF 3.3.4.1", message);
        }
    }

    fn check_versions(&mut self, node: &Node, index: Index) {
        let counted = node.entry.icb.prior_entries.get();
        if node.icb_blocks() > 1 && node.history.is_empty() && counted != 0 {
            let message = format!("it counts {counted} earlier entries, and has none");
            if self.lapse(Kind::Descriptors, self.place_of(index), "4/14.6.1", message) {
                self.plan.edit(node.icb, Edit::MakeFirstVersion);
            }
        }
    }

    /// What the standard allows, and a common reader of such a volume does not.
    fn check_interchange(&mut self, node: &Node, index: Index) {
        let disk = self.disk;
        if node.is_directory() && node.extents.len() > 1 && disk.suits_players() {
            let message = "the directory has several extents, and libudfread reads only the first";
            self.note(index, INTERCHANGE, message);
        }
        let is_bridge = disk.header.recognition.names_iso9660() && disk.metadata().is_none();
        let is_plain = !node.entry.is_extended() && (!node.is_embedded() || node.size() == 0);
        if is_bridge && !is_plain && matches!(self.seen[index].role, Role::File | Role::Directory) {
            let message = "libcdio and pycdlib read neither an extended entry nor embedded content";
            self.note(index, INTERCHANGE, message);
        }
    }

    fn check_type(&mut self, node: &Node, index: Index) {
        let (kind, clause, message) = match node.file_type() {
            file_type::SYMLINK => match self.target_fault(node) {
                Some(why) => (Kind::Symlink, "4/14.16", format!("symbolic link: {why}")),
                None => return,
            },
            file_type::BLOCK_DEVICE | file_type::CHARACTER_DEVICE => {
                let may_have = node.entry.attribute_file.address().is_some();
                if may_have || attribute::device_numbers(&node.attributes).is_some() {
                    return;
                }
                (
                    Kind::FileType,
                    "UDF 3.3.4.4",
                    "the device has no numbers".into(),
                )
            }
            file_type::UNSPECIFIED => return self.note(index, "UDF 2.3.5.2", "file type 0"),
            file_type::DIRECTORY | file_type::REGULAR | file_type::REAL_TIME => return,
            file_type::FIFO | file_type::SOCKET => return,
            other => (Kind::FileType, "4/14.6.6", format!("file type {other}")),
        };
        self.fault(kind, index, clause, message);
        self.plan.edit(node.icb, Edit::MakeRegular);
    }

    fn target_fault(&self, node: &Node) -> Option<String> {
        if node.size() > path::RECORDED_MAX {
            return Some("it is too long".into());
        }
        let content = node.content(self.disk, Side::Main);
        match content.and_then(|content| path::decode(&content, &Utf8, node.at.block.0)) {
            Ok(_) | Err(Error::NameTooLong) => None,
            Err(error) => Some(cause(error)),
        }
    }

    fn check_streams(&mut self, node: &Node, index: Index) -> Result {
        let mut total = node.size();
        if let Some(icb) = node.entry.streams.address() {
            match self.load_unseen(icb, file_type::STREAM_DIRECTORY) {
                Ok(streams) => {
                    let path = self.paths.join(Some(self.seen[index].path), ":", b"");
                    let own = self.visit(&streams, Role::Annex, path)?;
                    self.check_member_id(own, node.entry.unique_id.get());
                    self.seen[index].has_streams = true;
                    total = total.saturating_add(self.list(&streams, own, index)?);
                }
                Err(why) => {
                    let message = format!("stream directory: {why}");
                    self.fault(Kind::Streams, index, "4/14.17.19", message);
                    self.plan.edit(node.icb, Edit::DropStreams);
                    self.lost_names = true;
                    return Ok(());
                }
            }
        }
        let found = node.entry.object_size.get();
        if node.entry.is_extended() && found != total && node.flaws.is_empty() {
            let message = format!("its object size is {found}, and should be {total}");
            if found == node.size() {
                let place = self.place_of(index);
                let kind = Kind::ObjectSize;
                self.report
                    .add(kind, Severity::Note, place, "4/14.17.11", message);
            } else {
                self.fault(Kind::ObjectSize, index, "4/14.17.11", message);
                self.plan.edit(node.icb, Edit::ObjectSize(total));
            }
        }
        Ok(())
    }

    /// The rules of UDF that no reader depends on.
    fn check_conventions(&mut self, node: &Node, index: Index) {
        let disk = self.disk;
        let entry = &node.entry;
        let mut require = |holds: bool, clause, message: &str| {
            if !holds {
                self.note(index, clause, message);
            }
        };
        let is_early = disk.header.revision() < Revision::V2_00;
        let fits = !(is_early && entry.is_extended());
        require(fits, "UDF 3.3.5", "an extended entry before UDF 2.00");
        let is_plain = entry.form() != AllocationForm::Extended;
        require(is_plain, "UDF 2", "extended allocation descriptors");
        let flags = icb_flag::TRANSFORMED | icb_flag::MULTI_VERSION;
        require(!entry.icb.has(flags), "UDF 2.3.5.4", "a forbidden flag");
        require(entry.record_format == 0, "UDF 2.3.6.1", "a record format");
        let times = [entry.accessed, entry.modified, entry.changed];
        require(times.iter().all(is_date), "1/7.3", "an impossible date");
        require(
            !node.has_odd_crc_len,
            "UDF 2.2.1.2",
            "the CRC of a continuation has the wrong length for this revision",
        );
        let aligned = node.attributes.len() % 4 == 0;
        require(aligned, "4/14.9.19", "unaligned extended attributes");
        let recorded = node
            .extents
            .iter()
            .filter(|e| e.kind == ExtentKind::Recorded);
        let lens = recorded.zip(node.recorded(disk));
        let exact = lens
            .into_iter()
            .all(|(whole, (_, cut))| whole.len <= cut.len);
        require(
            exact,
            "4/14.9.10",
            "the last extent is longer than the file",
        );
        if let Some((own, _)) = disk.metadata() {
            let is_inside = node.at.partition == own;
            require(is_inside, "UDF 2.2.13", "an entry outside the metadata");
            let mut inside = node.allocated().map(|e| e.at.partition == own);
            let is_placed = node.file_type() == file_type::ATTRIBUTES
                || inside.all(|inside| inside == node.has_names());
            require(is_placed, "UDF 2.3.10", "content in the wrong partition");
        }
    }
}

fn is_date(time: &Timestamp) -> bool {
    (1..=9999).contains(&time.year.get())
        && (1..=12).contains(&time.month)
        && (1..=31).contains(&time.day)
        && time.hour < 24
        && time.minute < 60
        && time.second <= 60
}
