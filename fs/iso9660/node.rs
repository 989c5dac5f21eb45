// SPDX-License-Identifier: GPL-2.0

//! Files and their attributes.
//!
//! An inode number is the device offset of a directory record: a file's first record, or the
//! record by which a directory describes itself.

use super::directory::Directory;
use super::layout::{AttributeRecord, Dates, RecordHead};
use super::records::{Record, Records};
use super::rock_ridge::{apply_posix, apply_times, posix_kind, Entry};
use super::sections::Sections;
use super::zisofs::Zisofs;
use super::Iso;
use crate::common::stat::{Kind, Stat};
use crate::env::{Arc, Vec};
use crate::format::address::DeviceOffset;
use crate::format::error::{Error, Result, Structure};
use zerocopy::IntoBytes;

/// Everyone may read and execute a file without permissions of its own (9.1.6).
const DEFAULT_MODE: u16 = 0o555;
const UNKNOWN_ZISOFS: &str = "compression other than zlib; nocompress shows the recorded bytes";

/// An open file of any kind.
pub struct Node {
    pub(super) stat: Stat,
    pub(super) body: Body,
}

pub(super) enum Body {
    Directory(Directory),
    Plain(Sections),
    Compressed(Sections, Zisofs),
    Link(Vec<u8>),
    /// A file whose attributes are good and whose content is not, for this reason.
    Unreadable(Error),
    Special,
}

impl Node {
    /// Gives back the memory that can be rebuilt, unless it is in use. Returns whether that
    /// was a directory's index.
    pub fn drop_index(&self) -> bool {
        match &self.body {
            Body::Directory(directory) => {
                let index = directory.index.try_write();
                return index.is_some_and(|mut index| index.take().is_some());
            }
            Body::Compressed(_, zisofs) => zisofs.drop_cache(),
            _ => {}
        }
        false
    }
}

/// How Rock Ridge says that the content is recorded.
#[derive(Clone, Copy)]
enum Encoding {
    Plain,
    Zisofs(u64),
    /// In this way, which cannot be decoded.
    Unknown(&'static str),
}

impl Iso {
    /// Opens the file numbered `inode`.
    pub fn node(&self, inode: u64) -> Result<Node> {
        let at = DeviceOffset(inode);
        let mut records = Records::at(self, at);
        let record = records.expect("there is none")?;
        if record.at != at || record.head.has(RecordHead::DIRECTORY) != record.is_self() {
            let why = "it is neither a file's record nor the start of a directory";
            return Err(self.damaged(Structure::IsoRecord, at, why));
        }
        self.node_of(&record)
    }

    /// Like [`Self::node`], but it may be one that a listing has opened.
    pub fn shared_node(&self, inode: u64) -> Result<Arc<Node>> {
        match self.recent.node(DeviceOffset(inode)) {
            Some(node) => Ok(node),
            None => Arc::new(self.node(inode)?),
        }
    }

    /// The file of `record`, which is a regular one, if that takes no other block and little memory.
    pub(super) fn simple_node(&self, record: &Record<'_>) -> Option<Arc<Node>> {
        if record.head.has(RecordHead::CONTINUED) || record.head.attribute_blocks != 0 {
            return None;
        }
        let mut sections = Sections::default();
        sections.push(self, record).ok()?;
        match self.describe(record, &record.head, sections.len()) {
            Ok((stat, Encoding::Plain)) => {
                let body = Body::Plain(sections);
                Arc::new(Node { stat, body }).ok()
            }
            _ => None,
        }
    }

    /// The attributes of a file of `size` recorded bytes, with the records `first` to `last`.
    #[inline(always)]
    fn describe(
        &self,
        first: &Record<'_>,
        last: &RecordHead,
        size: u64,
    ) -> Result<(Stat, Encoding)> {
        // The last section's extended attributes hold for the whole file (6.4.6).
        let dates = &mut Dates::default();
        let mut stat = self.recorded_stat(&first.head, last, dates)?;
        let encoding = self.apply_rock_ridge(first, &mut stat, dates)?;
        self.apply_overrides(&mut stat);
        (stat.size, stat.allocated) = (size, size.saturating_add(511) & !511);
        Ok((stat, encoding))
    }

    /// Opens the file whose inode is `record`.
    fn node_of(&self, record: &Record<'_>) -> Result<Node> {
        let at = record.at;
        let head = &record.head;
        let is_directory = record.is_self();
        let mut sections = Sections::default();
        let mut last = *head;
        if !is_directory {
            sections.push(self, record)?;
            if head.has(RecordHead::CONTINUED) {
                last = self.add_later_sections(record, &mut sections)?;
            }
        }
        let size = if is_directory {
            head.data_length.get().into()
        } else {
            sections.len()
        };
        let (mut stat, encoding) = self.describe(record, &last, size)?;
        let body = match (stat.kind, encoding) {
            (Kind::Directory, _) => Body::Directory(Directory::new(at, head.data_length.get())?),
            (Kind::Regular, Encoding::Plain) => Body::Plain(sections),
            (Kind::Regular, Encoding::Zisofs(size)) => {
                stat.size = size;
                Body::Compressed(sections, Zisofs::new(at, size)?)
            }
            (Kind::Regular, Encoding::Unknown(what)) => Body::Unreadable(Error::Unsupported(what)),
            (Kind::Symlink, _) => match self.link_target(record) {
                Ok(target) => {
                    stat.size = target.len() as u64;
                    Body::Link(target)
                }
                Err(damage @ Error::Damaged { .. }) => Body::Unreadable(damage),
                Err(error) => return Err(error),
            },
            _ => Body::Special,
        };
        Ok(Node { stat, body })
    }

    /// The attributes of `node`, with the mount options applied.
    pub fn stat(&self, node: &Node) -> Stat {
        node.stat
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, node: &Node) -> Result<Vec<u8>> {
        match &node.body {
            Body::Link(target) => Vec::from_slice(target),
            Body::Unreadable(error) => Err(*error),
            _ => Err(Error::Invalid("not a symbolic link")),
        }
    }

    /// The type of a file that is not flagged as a directory, given what Rock Ridge says.
    pub(super) fn file_kind(posix: Option<Kind>) -> Kind {
        let kind = posix.filter(|&kind| kind != Kind::Directory);
        kind.unwrap_or(Kind::Regular)
    }

    /// Adds the sections that follow `first`, and returns the last record (6.5.1).
    #[inline(never)]
    fn add_later_sections(
        &self,
        first: &Record<'_>,
        sections: &mut Sections,
    ) -> Result<RecordHead> {
        const WHY: &str = "a section of the multi-extent file is missing";
        let mut head = first.head;
        let mut records = Records::at(self, first.end());
        while head.has(RecordHead::CONTINUED) {
            let next = records.expect(WHY)?;
            if next.identifier != first.identifier {
                return Err(self.damaged(Structure::IsoRecord, first.at, WHY));
            }
            sections.push(self, &next)?;
            head = next.head;
        }
        Ok(head)
    }

    /// What ECMA-119 alone says of the file with the records `first` to `last`.
    #[inline(always)]
    fn recorded_stat(
        &self,
        first: &RecordHead,
        last: &RecordHead,
        dates: &mut Dates,
    ) -> Result<Stat> {
        let time = dates.time(first.recorded).unwrap_or_default();
        let kind = if first.has(RecordHead::DIRECTORY) {
            Kind::Directory
        } else {
            Kind::Regular
        };
        let mut stat = Stat {
            kind,
            mode: self.mode_option(kind).unwrap_or(DEFAULT_MODE),
            uid: Some(0),
            gid: Some(0),
            // For a directory, 1 tells `find` that the count of subdirectories is unknown.
            links: 1,
            size: 0,
            allocated: 0,
            device: (0, 0),
            accessed: time,
            modified: time,
            changed: time,
            created: None,
            generation: 0,
        };
        if last.attribute_blocks == 0 || self.high_sierra {
            return Ok(stat);
        }
        let mut attributes = AttributeRecord::default();
        let at = self.offset_of(last.extent.get());
        self.device.read(at, attributes.as_mut_bytes())?;
        stat.created = attributes.created.time();
        stat.modified = attributes.modified.time().unwrap_or(time);
        if last.has(RecordHead::PROTECTED) {
            stat.mode = attributes.mode();
            stat.uid = Some(attributes.owner.get().into());
            stat.gid = Some(attributes.group.get().into());
        }
        Ok(stat)
    }

    #[inline(always)]
    fn apply_rock_ridge(
        &self,
        record: &Record<'_>,
        stat: &mut Stat,
        dates: &mut Dates,
    ) -> Result<Encoding> {
        let mut encoding = Encoding::Plain;
        self.rock_ridge(
            record,
            #[inline(always)]
            |entry| {
                match entry {
                    Entry::Posix(body) => {
                        apply_posix(stat, body);
                        if stat.kind != Kind::Directory {
                            stat.kind = Self::file_kind(posix_kind(body));
                        }
                    }
                    Entry::Times(which, times) => apply_times(stat, which, times, dates),
                    Entry::Device(major, minor) => stat.device = (major, minor),
                    Entry::Zisofs(size) if !self.options.nocompress => {
                        encoding = size.map_or(Encoding::Unknown(UNKNOWN_ZISOFS), Encoding::Zisofs);
                    }
                    Entry::Sparse => encoding = Encoding::Unknown("Rock Ridge sparse files"),
                    _ => {}
                }
                Ok(())
            },
        )?;
        Ok(encoding)
    }

    fn apply_overrides(&self, stat: &mut Stat) {
        stat.uid = self.options.uid.or(stat.uid);
        stat.gid = self.options.gid.or(stat.gid);
        if self.options.overriderockperm {
            stat.mode = self.mode_option(stat.kind).unwrap_or(stat.mode);
        }
    }

    fn mode_option(&self, kind: Kind) -> Option<u16> {
        let mode = match kind {
            Kind::Directory => self.options.dmode,
            Kind::Regular => self.options.mode,
            _ => None,
        };
        mode.map(|mode| mode & 0o777)
    }
}
