// SPDX-License-Identifier: GPL-2.0

//! The files of a UDF volume, through the checker's reader, which goes on past damage.

use super::{write_sparse, Extras, Files, Footprint, Id, Member, CHUNK};
use crate::fsck::claims::{address, key};
use crate::fsck::secure::is_protected;
use crate::fsck::survey::Survey;
use crate::fsck::tree::directory::{self, Record};
use crate::fsck::tree::node::{read_around_errors, Node};
use crate::fsck::volume::disk::{Disk, Side};
use crate::fsck::volume::Volume;
use crate::fsck::Report;
use anyhow::{anyhow, bail, ensure, Result};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use udf_core::env::now;
use udf_core::format::address::Address;
use udf_core::format::charset::Utf8;
use udf_core::format::entry::{file_type, Entry, NO_OWNER};
use udf_core::format::identifier::characteristic;
use udf_core::format::{attribute, path};
use udf_core::tree::stat::{Kind, Stat};

/// Stands in for a root directory that is destroyed.
const NO_ROOT: Id = u64::MAX;
/// The directory of the files that have no name.
const LOST: Id = u64::MAX - 1;
const PROTECTED: &str = "it is protected by Secure UDF: mount the volume to read it";

pub struct UdfFiles<'a> {
    pub volume: Volume<'a>,
    root: Id,
    lost: Vec<Member>,
    streams: bool,
}

impl<'a> UdfFiles<'a> {
    /// Without a root, all the files are lost ones, so those are always looked for.
    pub fn new(mut volume: Volume<'a>, extras: Extras) -> Result<Self> {
        let is_directory = |volume: &Volume, at: Address| {
            Node::load(&volume.disk, at).is_ok_and(|node| node.is_directory())
        };
        let set = volume.file_sets.default_set();
        let root = set.map(|(_, set)| set.root.location.into());
        let (mut root, mut lost) = (root.filter(|&at| is_directory(&volume, at)), Vec::new());
        if extras.lost || root.is_none() {
            let survey = Survey::run(volume, Report::default(), false)?;
            let mut rebuilt = survey.plan.file_sets.values();
            root = root.or_else(|| rebuilt.find_map(|set| set.root.address()));
            let orphans = survey.plan.orphans.into_iter();
            lost.extend(orphans.map(|it| (it.name, key(it.icb.location.into()))));
            volume = survey.volume;
        }
        volume.disk.medium.lift_budget();
        Ok(Self {
            volume,
            root: root.map_or(NO_ROOT, key),
            lost,
            streams: extras.streams,
        })
    }

    fn disk(&self) -> &Disk<'a> {
        &self.volume.disk
    }

    fn node(&self, id: Id) -> Result<Node> {
        if id < LOST {
            return Node::load(self.disk(), address(id)).map_err(|why| anyhow!(why));
        }
        let mut entry = Entry::new(file_type::DIRECTORY, false, 0, now());
        entry.set_mode(0o700);
        Ok(Node::new(Address::default(), entry))
    }

    /// Adds the names in a directory or a stream directory, each after `prefix`.
    fn names(&self, node: &Node, prefix: &[u8], members: &mut Vec<Member>) -> Result<()> {
        let content = directory::read(self.disk(), node)?;
        let records = directory::scan(&content).flatten();
        let member = |it: Record| ([prefix, &it.host_name()].concat(), key(it.target()));
        let is_shown = |it: &Record| it.is_member() && !self.is_bookkeeping(node, it);
        members.extend(records.filter(is_shown).map(member));
        if let Some(gap) = directory::scan(&content).find_map(Result::err) {
            bail!("names are lost at byte {}: {}", gap.position, gap.why);
        }
        check_whole(node)
    }

    /// UDF 1.50 lists unusable blocks in a hidden file of the root (its 2.3.13).
    fn is_bookkeeping(&self, directory: &Node, record: &Record) -> bool {
        key(directory.icb) == self.root
            && record.fid.has(characteristic::HIDDEN)
            && record.host_name().starts_with(b"Non-Allocatable ")
    }

    fn add_streams(&self, (name, id): &Member, members: &mut Vec<Member>) -> Result<()> {
        let owner = self.node(*id).ok();
        let protected = owner.iter().any(|owner| is_protected(self.disk(), owner));
        ensure!(!protected, "the streams of a protected file are left out");
        match owner.and_then(|owner| owner.entry.streams.address()) {
            Some(at) => self.names(&self.node(key(at))?, &[name, &b":"[..]].concat(), members),
            None => Ok(()),
        }
    }
}

fn check_whole(node: &Node) -> Result<()> {
    let mut flaws = node.flaws.iter();
    let flaw = flaws.find(|flaw| flaw.kind != crate::fsck::Kind::Descriptors);
    flaw.map_or(Ok(()), |flaw| Err(anyhow!(flaw.message.clone())))
}

/// The bytes of the device that hold `count` blocks from `at` on, as far as they are mapped.
pub fn byte_ranges(disk: &Disk, mut at: Address, mut count: u32, side: Side) -> Vec<Range<u64>> {
    let (size, mut ranges) = (disk.medium.block_size, Vec::new());
    while let (1.., Ok((sector, run))) = (count, disk.locate(at, side)) {
        let run = run.min(count);
        ranges.push(size.bytes(sector)..size.bytes(sector.plus(run)));
        (at, count) = (at.plus(run), count - run);
    }
    ranges
}

impl Files for UdfFiles<'_> {
    fn root(&self) -> Id {
        self.root
    }

    fn stat(&self, id: Id) -> Result<Stat> {
        let node = self.node(id)?;
        let (entry, owner) = (&node.entry, |id| Some(id).filter(|&id| id != NO_OWNER));
        let kind = match node.file_type() {
            file_type::DIRECTORY => Kind::Directory,
            file_type::SYMLINK => Kind::Symlink,
            file_type::BLOCK_DEVICE => Kind::BlockDevice,
            file_type::CHARACTER_DEVICE => Kind::CharacterDevice,
            file_type::FIFO => Kind::Fifo,
            file_type::SOCKET => Kind::Socket,
            _ => Kind::Regular,
        };
        let blocks = node.blocks_recorded(self.disk());
        Ok(Stat {
            kind,
            mode: entry.mode(),
            uid: owner(entry.uid.get()),
            gid: owner(entry.gid.get()),
            links: u32::from(entry.links.get()) + u32::from(node.is_directory()),
            size: match kind {
                Kind::Symlink => self.target(id).map_or(0, |target| target.len() as u64),
                _ => node.size(),
            },
            allocated: self.disk().medium.block_size.bytes(blocks),
            device: attribute::device_numbers(&node.attributes).unwrap_or_default(),
            accessed: entry.accessed.into(),
            modified: entry.modified.into(),
            changed: entry.changed.into(),
            created: entry.is_extended().then(|| entry.created.into()),
            generation: entry.unique_id.get() as u32,
        })
    }

    fn list(&self, directory: Id, members: &mut Vec<Member>) -> Result<()> {
        let mut listed = match directory {
            NO_ROOT => Err(anyhow!("the root directory is destroyed")),
            LOST => {
                members.clone_from(&self.lost);
                Ok(())
            }
            _ => self.names(&self.node(directory)?, b"", members),
        };
        if self.streams {
            for member in &members.clone() {
                listed = listed.and(self.add_streams(member, members));
            }
        }
        if directory == self.root && !self.lost.is_empty() {
            members.push((b"lost+found".into(), LOST));
        }
        listed
    }

    fn target(&self, link: Id) -> Result<Vec<u8>> {
        let node = self.node(link)?;
        ensure!(node.size() <= path::RECORDED_MAX, "the target is too long");
        let content = node.content(self.disk(), Side::Main)?;
        Ok(path::decode(&content, &Utf8, node.at.block.0)?.to_vec())
    }

    fn copy(&self, id: Id, out: &File) -> Result<()> {
        let (node, disk) = (self.node(id)?, self.disk());
        ensure!(!is_protected(disk, &node), "{PROTECTED}");
        if node.is_embedded() {
            out.write_all_at(&node.content(disk, Side::Main)?, 0)?;
        }
        let (mut buffer, mut unreadable) = (vec![0; node.size().min(CHUNK) as usize], 0);
        for (offset, extent) in node.recorded(disk) {
            let len = u64::from(extent.len);
            for done in (0..len).step_by(CHUNK as usize) {
                let chunk = &mut buffer[..CHUNK.min(len - done) as usize];
                let at = extent
                    .at
                    .plus(disk.medium.block_size.blocks_in(done) as u32);
                unreadable += read_around_errors(disk, at, Side::Main, chunk);
                write_sparse(out, chunk, offset + done)?;
            }
        }
        out.set_len(node.size())?;
        ensure!(
            unreadable == 0,
            "{unreadable} blocks cannot be read, and are now zeros"
        );
        check_whole(&node)
    }

    fn footprint(&self, id: Id) -> Result<Footprint> {
        let (node, disk) = (self.node(id)?, self.disk());
        let ranges = |at, count| byte_ranges(disk, at, count, Side::Main);
        let own = [node.at].into_iter().filter(|_| id < LOST);
        let own = own.chain(node.continuations.iter().chain(&node.history).copied());
        let content = node
            .allocated()
            .flat_map(|it| ranges(it.at, disk.blocks(it)));
        Ok(Footprint {
            entry: own.flat_map(|at| ranges(at, 1)).collect(),
            content: content.collect(),
        })
    }
}
