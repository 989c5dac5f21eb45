// SPDX-License-Identifier: GPL-2.0

//! The files of a UDF volume, through the checker's reader, which goes on past damage.

use super::Recorded;
use super::{Attributes, Copied, Extras, Files, Footprint, Id, Member, Output, Vault, CHUNK};
use crate::common::acl;
use crate::reader::claims::{address, key};
use crate::reader::directory::{self, Record};
use crate::reader::node::{Flaw, Node};
use crate::reader::survey::Survey;
use crate::reader::volume::disk::{Disk, Mapping, Side};
use crate::reader::volume::Volume;
use crate::reader::{self, Report};
use anyhow::{anyhow, ensure, Result};
use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use udf_core::common::stat::{Kind, Stat};
use udf_core::env::now;
use udf_core::format::address::Address;
use udf_core::format::charset::Utf8;
use udf_core::format::checksum::Checksum;
use udf_core::format::entry::{
    file_type, icb_flag, Entry, IndirectEntry, NO_OWNER, STRATEGY_LINKED,
};
use udf_core::format::error::Error;
use udf_core::format::file_set::NON_ALLOCATABLE_FILES;
use udf_core::format::identifier::characteristic;
use udf_core::format::tag::Descriptor;
use udf_core::format::volume::PartitionDescriptor;
use udf_core::format::{attribute, bytes, path};

/// Stands in for a root directory that is destroyed.
pub(super) const NO_ROOT: Id = u64::MAX;
/// The directory of the files that have no name.
pub(super) const LOST: Id = u64::MAX - 1;

pub struct UdfFiles<'a> {
    pub volume: Volume<'a>,
    root: Id,
    lost: Vec<Member>,
    pub(super) streams: bool,
    /// The file of each stream that has been listed.
    owners: RefCell<HashMap<Id, Id>>,
    /// The name of each user stream of a protected file that has been listed.
    protected_streams: RefCell<HashMap<Id, Vec<u8>>>,
    pub(super) vault: Option<Vault<'a>>,
}

impl<'a> UdfFiles<'a> {
    /// Without a root, all the files are lost ones, so those are always looked for.
    pub fn new(mut volume: Volume<'a>, extras: Extras) -> Result<Self> {
        let is_directory = |volume: &Volume, at: Address| {
            Node::load(&volume.disk, at).is_ok_and(|node| node.is_directory())
        };
        let set = volume.file_sets.default_set();
        let root = set.map(|(_, set)| set.root.location.into());
        let mut root = root.filter(|&at| is_directory(&volume, at));
        let mut lost = Vec::new();
        if extras.lost || root.is_none() {
            let survey = Survey::run(volume, Report::default())?;
            let mut rebuilt = survey.plan.file_sets.values();
            root = root.or_else(|| rebuilt.find_map(|set| set.root.address()));
            let orphans = survey.plan.orphans.into_iter();
            lost.extend(orphans.map(|it| (it.name, key(it.icb.location.into()))));
            volume = survey.volume;
        }
        Ok(Self {
            lost,
            ..Self::over(volume, root, extras.streams)
        })
    }

    /// The files below `root`, and no others.
    pub(super) fn over(mut volume: Volume<'a>, root: Option<Address>, streams: bool) -> Self {
        volume.disk.medium.lift_budget();
        // As in the driver, the length of a mastered partition hides no file.
        let end = volume.disk.medium.end;
        let is_single = volume
            .disk
            .header
            .prevailing
            .all::<PartitionDescriptor>()
            .count()
            == 1;
        for own in &mut volume.disk.partitions {
            if is_single && own.is_read_only() && matches!(own.mapping, Mapping::Physical) {
                own.len = own.len.max(bytes::clamp_u32(end.since(own.start())));
            }
        }
        Self {
            volume,
            root: root.map_or(NO_ROOT, key),
            lost: Vec::new(),
            streams,
            owners: RefCell::default(),
            protected_streams: RefCell::default(),
            vault: None,
        }
    }

    pub(super) fn disk(&self) -> &Disk<'a> {
        &self.volume.disk
    }

    pub(super) fn node(&self, id: Id) -> Result<Node> {
        if id < LOST {
            let mut node = Node::load(self.disk(), address(id)).map_err(|why| anyhow!(why))?;
            if let Err(error) = self.check_newest(&node) {
                node.flaws.push(Flaw {
                    kind: reader::Kind::Unreadable,
                    clause: "UDF 6.6",
                    message: format!("it may have a later version: {error}"),
                });
            }
            return Ok(node);
        }
        let mut entry = Entry::new(file_type::DIRECTORY, false, 0, now());
        entry.set_mode(0o700);
        Ok(Node::new(Address::default(), entry))
    }

    /// Fails if the list of a file's entries on WORM media ended at a block that was not read.
    fn check_newest(&self, node: &Node) -> Result<(), Error> {
        if node.entry.icb.strategy.get() != STRATEGY_LINKED {
            return Ok(());
        }
        let read = |at| match self.disk().block(at, Side::Main) {
            Err(error @ Error::Io(_)) => Err(error),
            block => Ok(block.unwrap_or_default()),
        };
        let link = node.at.plus(1);
        let indirect = IndirectEntry::parse(&read(link)?, link.block.0).ok();
        let next = indirect.and_then(|indirect| indirect.next.address());
        next.map_or(Ok(()), |next| read(next).map(drop))
    }

    /// Hands `out` the content of `node`, without the blocks that cannot be read.
    fn copy_node(&self, node: &Node, out: Output) -> Result<Copied> {
        ensure!(
            !node.entry.icb.has(icb_flag::TRANSFORMED),
            "its content is transformed in a way that UDF does not define (4/14.6.8)"
        );
        let disk = self.disk();
        let block_size = self.disk().medium.block_size;
        if node.is_embedded() {
            out(0, &node.content(disk, Side::Main)?)?;
        }
        let mut buffer = vec![0; node.size().min(CHUNK) as usize];
        let mut unreadable = 0u64;
        let mut cause = None;
        for (start, extent) in node.recorded(disk) {
            let len = u64::from(extent.len);
            let at = |offset| extent.at.plus(block_size.blocks_in(offset) as u32);
            for offset in (0..len).step_by(CHUNK as usize) {
                let chunk = &mut buffer[..CHUNK.min(len - offset) as usize];
                if disk.read(at(offset), Side::Main, chunk).is_ok() {
                    out(start + offset, chunk)?;
                    continue;
                }
                let offsets = (offset..).step_by(block_size.buffer_len());
                for (offset, block) in offsets.zip(chunk.chunks_mut(block_size.buffer_len())) {
                    match disk.read(at(offset), Side::Main, block) {
                        Ok(()) => out(start + offset, block)?,
                        Err(error) => {
                            unreadable += 1;
                            cause.get_or_insert(error);
                        }
                    }
                }
            }
        }
        if let Some(cause) = cause {
            let why = anyhow!(cause).context(format!("{unreadable} blocks cannot be read"));
            return Ok(Copied::Partial(why));
        }
        let loss = node.flaws.iter().find(|it| {
            !matches!(
                it.kind,
                reader::Kind::Entry | reader::Kind::Size | reader::Kind::Descriptors
            )
        });
        Ok(match (loss, check_whole(node)) {
            (Some(flaw), _) => Copied::Partial(anyhow!(flaw.message.clone())),
            (None, Err(why)) => Copied::Flawed(why),
            (None, Ok(())) => Copied::Whole,
        })
    }

    /// The content of `node`, which may have `limit` bytes.
    pub(super) fn content(&self, node: &Node, limit: u64) -> Result<Vec<u8>> {
        ensure!(node.size() <= limit, "it is too long");
        let mut content = vec![0; node.size() as usize];
        let mut store = |at, chunk: &[u8]| Ok(bytes::store(&mut content, at as usize, chunk)?);
        match self.copy_node(node, &mut store)? {
            Copied::Partial(why) => Err(why),
            Copied::Whole | Copied::Flawed(_) => Ok(content),
        }
    }

    /// Adds the names in a directory or a stream directory that `is_shown` accepts.
    pub(super) fn names(
        &self,
        node: &Node,
        is_shown: impl Fn(&Record) -> bool,
        members: &mut Vec<Member>,
    ) -> Result<()> {
        let content = directory::read(self.disk(), node)?;
        let records = directory::scan(&content).flatten();
        let shown = records.filter(|it| it.is_member() && is_shown(it));
        members.extend(shown.map(|it| (it.host_name().to_vec(), key(it.target()))));
        let mut gaps = directory::scan(&content).filter_map(Result::err);
        if let Some(gap) = gaps.find(|gap| !gap.is_padding(self.disk(), &content)) {
            let why = match self.copy_node(node, &mut |_, _| Ok(()))? {
                Copied::Partial(why) => why,
                _ => anyhow!(gap.why),
            };
            return Err(why.context(format!("names are lost at byte {}", gap.position)));
        }
        check_whole(node)
    }

    /// UDF 1.50 lists unusable blocks in a hidden file of the root (its 2.3.13).
    fn is_bookkeeping(&self, directory: Id, record: &Record) -> bool {
        directory == self.root
            && record.fid.has(characteristic::HIDDEN)
            && NON_ALLOCATABLE_FILES.contains(&&*record.host_name())
    }

    /// Adds the streams of the file `id` that `is_shown` accepts.
    fn list_streams(
        &self,
        id: Id,
        is_shown: impl Fn(&Record) -> bool,
        members: &mut Vec<Member>,
    ) -> Result<()> {
        let owner = self.node(id)?;
        let is_stream = self.owners.borrow().contains_key(&id);
        let Some(at) = owner.entry.streams.address().filter(|_| !is_stream) else {
            return Ok(());
        };
        let is_protected = self.vault_for(&owner).is_some();
        let is_shown =
            |it: &Record| is_shown(it) && !(is_protected && it.fid.has(characteristic::METADATA));
        let directory = self.node(key(at))?;
        ensure!(
            directory.file_type() == file_type::STREAM_DIRECTORY,
            "its stream directory is another kind of file"
        );
        let first = members.len();
        let listed = self.names(&directory, is_shown, members);
        let streams = members[first..].iter().map(|&(_, stream)| (stream, id));
        self.owners.borrow_mut().extend(streams);
        if is_protected {
            let names = members[first..]
                .iter()
                .map(|(name, id)| (*id, name.clone()));
            self.protected_streams.borrow_mut().extend(names);
        }
        listed
    }

    /// What reads `node`, if Secure UDF protects it with more than an ACL.
    fn vault_for(&self, node: &Node) -> Option<&Vault<'a>> {
        self.vault.as_ref().filter(|_| self.is_withheld(node))
    }

    fn check_seal(&self, node: &Node) -> Result<()> {
        self.vault_for(node)
            .map_or(Ok(()), |vault| vault.check(node.icb))
    }

    /// The value of `id`, if it is a stream of a protected file.
    fn protected_stream(&self, id: Id) -> Option<Result<Vec<u8>>> {
        let owner = address(*self.owners.borrow().get(&id)?);
        let names = self.protected_streams.borrow();
        Some(self.vault.as_ref()?.stream(owner, names.get(&id)?))
    }

    /// Adds each stream of a member of a directory as a member, called `FILE:STREAM`.
    pub(super) fn add_streams(&self, (name, id): &Member, members: &mut Vec<Member>) -> Result<()> {
        // A file that cannot be read is reported under its own name.
        if self.node(*id).is_err() {
            return Ok(());
        }
        let mut streams = Vec::new();
        let listed = self.list_streams(*id, |_| true, &mut streams);
        members.extend(
            streams
                .into_iter()
                .map(|(own, id)| ([name, &b":"[..], &own].concat(), id)),
        );
        listed
    }

    /// The file that has the stream `id`, whose owner and permissions apply to it (UDF 3.3.5.1).
    fn owner(&self, id: Id) -> Result<Option<Node>> {
        let owner = self.owners.borrow().get(&id).copied();
        owner.map(|owner| self.node(owner)).transpose()
    }
}

/// Fails at a flaw, unless it is a departure whose meaning is plain, as the C driver makes them.
pub(super) fn check_whole(node: &Node) -> Result<()> {
    let mut flaws = node.flaws.iter();
    let flaw = flaws.find(|flaw| flaw.kind != reader::Kind::Descriptors);
    flaw.map_or(Ok(()), |flaw| Err(anyhow!(flaw.message.clone())))
}

/// The bytes of the device that hold `count` blocks from `at` on, as far as they are mapped.
pub fn byte_ranges(disk: &Disk, mut at: Address, mut count: u32, side: Side) -> Vec<Range<u64>> {
    let size = disk.medium.block_size;
    let mut ranges = Vec::new();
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
        let entry = &node.entry;
        let owner = |id| Some(id).filter(|&id| id != NO_OWNER);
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
        let (rights, mode) = match self.owner(id)? {
            Some(file) => (file.entry, file.entry.mode() & 0o777),
            None => (*entry, entry.mode()),
        };
        Ok(Stat {
            kind,
            mode,
            uid: owner(rights.uid.get()),
            gid: owner(rights.gid.get()),
            links: u32::from(entry.links.get().max(1)) + u32::from(node.is_directory()),
            size: match kind {
                Kind::Symlink => self.target(id).map_or(0, |target| target.len() as u64),
                _ => match self.protected_stream(id) {
                    Some(value) => value?.len() as u64,
                    None => node.size(),
                },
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
            _ => {
                let is_shown = |it: &Record| !self.is_bookkeeping(directory, it);
                let node = self.node(directory)?;
                let listed = self.names(&node, is_shown, members);
                let vault = self.vault_for(&node);
                listed.and(vault.map_or(Ok(()), |vault| vault.check_names(node.icb, members)))
            }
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
        self.check_seal(&node)?;
        let content = self.content(&node, path::RECORDED_MAX)?;
        Ok(path::decode(&content, &Utf8, node.at.block.0)?.to_vec())
    }

    fn copy(&self, id: Id, out: Output) -> Result<Copied> {
        let node = self.node(id)?;
        if let Some(value) = self.protected_stream(id) {
            return out(0, &value?).map(|()| Copied::Whole);
        }
        match self.vault_for(&node) {
            Some(vault) => vault.copy(node.icb, out, |out| self.copy_node(&node, out)),
            None => self.copy_node(&node, out),
        }
    }

    fn attributes(&self, id: Id) -> Result<Attributes> {
        let Some(owner) = self.owner(id)? else {
            let node = self.node(id)?;
            return self
                .check_seal(&node)
                .and_then(|()| self.attributes_of(&node));
        };
        let mut attributes = self.attributes_of(&owner)?;
        attributes.retain(|name, _| name == acl::ACCESS);
        Ok(attributes)
    }

    fn streams(&self, id: Id, members: &mut Vec<Member>) -> Result<()> {
        self.list_streams(id, |it| !it.fid.has(characteristic::METADATA), members)
    }

    fn checksum(&self, id: Id) -> Result<Option<Recorded>> {
        let node = self.node(id)?;
        Ok(Checksum::find(&node.attributes).map(|it| Recorded {
            digest: it.digest,
            has_time: it.has_time_of(&node.entry),
            is_binding: it.is_binding(&node.entry),
        }))
    }

    fn forget_lost(&mut self) -> bool {
        !std::mem::take(&mut self.lost).is_empty()
    }

    fn footprint(&self, id: Id) -> Result<Footprint> {
        let node = self.node(id)?;
        let disk = self.disk();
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
