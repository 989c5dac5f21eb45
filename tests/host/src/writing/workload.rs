// SPDX-License-Identifier: GPL-2.0

//! Random operations, done to a volume and to its model alike.

use super::model::{Id, Model, Object};
use super::{File, Mount};
use fastrand::Rng;
use std::ops::Range;
use std::rc::Rc;
use udf_core::common::stat::Kind;
use udf_core::env::now;
use udf_core::format::address::Block;
use udf_core::format::error::{Error, Result};
use udf_core::tree::Update;

const XATTRS: [&str; 5] = ["user.a", "user.b", "user.é/", "trusted.t", "security.s"];

/// What an operation has promised to be durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Synced {
    /// Nothing more.
    Nothing,
    /// One file, with a name.
    File(Id),
    /// Every file.
    All,
}

/// A seeded sequence of operations.
pub struct Workload {
    /// What the volume should hold.
    pub model: Model,
    /// Beyond this many names, more are removed than made.
    pub most_names: usize,
    /// The longest write, and about the largest offset.
    pub longest: u64,
    /// How often the volume was full.
    pub refusals: u32,
    /// The last operation, for messages.
    pub last: String,
    rng: Rng,
    held: Vec<(Id, File)>,
    /// Files that `O_TMPFILE` made, which alone may get a first name.
    linkable: Vec<Id>,
}

impl Workload {
    /// Starts from what `mount` holds.
    pub fn new(mount: &Mount, seed: u64) -> Self {
        Self {
            model: Model::read(mount).unwrap(),
            most_names: 60,
            longest: 60_000,
            refusals: 0,
            last: String::new(),
            rng: Rng::with_seed(seed),
            held: Vec::new(),
            linkable: Vec::new(),
        }
    }

    /// Does one operation. A full volume is no error, and must change nothing.
    pub fn step(&mut self, mount: &Mount) -> Result<Synced> {
        let crowded = self.model.objects.len() > self.most_names;
        let changed = match self.rng.u32(..100) {
            0..20 if !crowded => self.create(mount),
            0..26 => self.remove(mount),
            26..38 => self.rename(mount),
            38..42 => self.link(mount),
            42..72 => self.change_content(mount),
            72..82 => self.change_attributes(mount),
            82..86 => self.hold(mount),
            _ => return self.write_out(mount),
        };
        match changed {
            Err(Error::NoSpace) if !mount.tree.has_failed() => self.refusals += 1,
            result => result?,
        }
        self.forget_deleted();
        Ok(Synced::Nothing)
    }

    /// Closes the files that it holds open, as before an unmount.
    pub fn close_all(&mut self, mount: &Mount) {
        self.held.drain(..).for_each(|(_, file)| mount.close(file));
        self.forget_deleted();
    }

    fn forget_deleted(&mut self) {
        let named = self.model.objects.values().flat_map(|it| it.names.values());
        let held = self.held.iter().map(|(id, _)| id);
        let alive: Vec<Id> = named.chain(held).copied().collect();
        let root = self.model.root;
        let objects = &mut self.model.objects;
        objects.retain(|id, _| *id == root || alive.contains(id));
    }

    fn create(&mut self, mount: &Mount) -> Result {
        let kind = match self.rng.u32(..20) {
            0..5 => Kind::Directory,
            5..7 => Kind::Symlink,
            7 => Kind::CharacterDevice,
            8 => Kind::Fifo,
            _ => Kind::Regular,
        };
        let target = "dir/".repeat(self.size(2000) as usize / 4) + "target";
        let path = self.new_path();
        self.last = format!("create {kind:?} {path}");
        let file = mount.create(&path, kind, target.as_bytes())?;
        let id = self.add(
            mount,
            &file,
            if kind == Kind::Symlink { &target } else { "" },
        )?;
        self.bind(&path, Some(id));
        Ok(())
    }

    fn add(&mut self, mount: &Mount, file: &File, content: &str) -> Result<Id> {
        let object = Object {
            kind: file.kind,
            mode: 0o755,
            content: content.into(),
            names: Default::default(),
            xattrs: Default::default(),
        };
        let id = mount.stat(file)?.generation;
        self.model.objects.insert(id, Rc::new(object));
        Ok(id)
    }

    fn remove(&mut self, mount: &Mount) -> Result {
        let Some((path, id)) = self.pick(|path, _| !path.is_empty()) else {
            return Ok(());
        };
        self.last = format!("remove {path}");
        match mount.remove(&path) {
            Err(Error::NotEmpty) if !self.model.objects[&id].names.is_empty() => return Ok(()),
            Err(Error::NoSpace) if !mount.tree.is_write_once() => {
                panic!("a full volume refused to delete")
            }
            result => result?,
        }
        assert!(self.model.objects[&id].names.is_empty());
        self.bind(&path, None);
        Ok(())
    }

    fn rename(&mut self, mount: &Mount) -> Result {
        let Some((from, id)) = self.pick(|path, _| !path.is_empty()) else {
            return Ok(());
        };
        let kind = self.model.objects[&id].kind;
        let mode = self.rng.u32(..4);
        let exchange = mode == 0;
        let replaceable = |object: &Object| {
            object.names.is_empty() && (object.kind == Kind::Directory) == (kind == Kind::Directory)
        };
        let to = match mode {
            0 | 1 => self
                .pick(|_, it| exchange || replaceable(it))
                .map(|it| it.0),
            _ => Some(self.new_path()),
        };
        let within = |inner: &str, outer: &str| inner.starts_with(&format!("{outer}/"));
        let Some(to) = to.filter(|to| !within(to, &from) && !within(&from, to)) else {
            return Ok(());
        };
        let displaced = self.model.find(&to);
        if displaced != Some(id) {
            self.last = format!("rename {from} {to}, exchange: {exchange}");
            mount.rename(&from, &to, exchange)?;
            self.bind(&to, Some(id));
            self.bind(&from, displaced.filter(|_| exchange));
        }
        Ok(())
    }

    fn link(&mut self, mount: &Mount) -> Result {
        let Some((id, file)) = self.pick_file(mount, |kind| kind != Kind::Directory)? else {
            return Ok(());
        };
        if file.node.links() > 0 || self.linkable.contains(&id) {
            let path = self.new_path();
            self.last = format!("link {id} {path}");
            mount.link(&file, &path)?;
            self.linkable.retain(|&other| other != id);
            self.bind(&path, Some(id));
        }
        Ok(())
    }

    fn change_content(&mut self, mount: &Mount) -> Result {
        let Some((id, file)) = self.pick_file(mount, |kind| kind == Kind::Regular)? else {
            return Ok(());
        };
        let action = self.rng.u32(..12);
        let size = file.size();
        let block = mount.block_len();
        let start = match self.rng.u32(..4) {
            0 if size < 4 * self.longest => size,
            1 => self.rng.u64(..=size),
            _ => self.size(self.longest),
        };
        let mut range = start..start + 1 + self.size(self.longest);
        if action == 0 {
            range = range.start / block * block..range.end.next_multiple_of(block);
        }
        self.last = format!("content action {action} on {id} of {size} bytes at {range:?}");
        match action {
            0..6 => {
                let data = self.bytes(range.end - range.start);
                let len = match action {
                    0 => mount.write_direct(&file, range.start, &data)?,
                    _ => mount.write(&file, range.start, &data)?,
                };
                overwrite(&mut self.model.edit(id).content, range.start, &data[..len]);
            }
            6 => self.scatter(mount, id, &file, range)?,
            // The blocks of a protected file cannot be placed or punched.
            7.. if action <= 8 || file.node.is_encoded() => {
                mount.truncate(&file, start)?;
                self.model.edit(id).content.resize(start as usize, 0);
            }
            9 => {
                let keep_size = self.rng.bool();
                mount.fallocate(&file, range.clone(), keep_size)?;
                let size = size.max(if keep_size { 0 } else { range.end });
                self.model.edit(id).content.resize(size as usize, 0);
            }
            _ => {
                mount.punch(&file, range.clone())?;
                let within = range.start.min(size) as usize..range.end.min(size) as usize;
                self.model.edit(id).content[within].fill(0);
            }
        }
        Ok(())
    }

    /// Writes to every other block, which makes many extents.
    fn scatter(&mut self, mount: &Mount, id: Id, file: &File, range: Range<u64>) -> Result {
        for at in range.step_by(2 * mount.block_len() as usize) {
            let byte = self.bytes(1);
            mount.write_all(file, at, &byte)?;
            overwrite(&mut self.model.edit(id).content, at, &byte);
        }
        Ok(())
    }

    fn change_attributes(&mut self, mount: &Mount) -> Result {
        let (id, file) = self.pick_file(mount, |_| true)?.unwrap();
        let name = XATTRS[self.rng.usize(..XATTRS.len())];
        let action = self.rng.u32(..8);
        if name.contains('/') && file.node.is_encoded() {
            return Ok(());
        }
        let old = self.model.objects[&id].xattrs.get(name).cloned();
        let len = self.size(self.longest.min(30_000));
        let data = self.bytes(len);
        self.last = format!("attribute action {action} on {name} of {id}, {len} bytes");
        let value = match (action, old) {
            (0, _) => {
                let mode = self.rng.u16(..0o10000);
                let update = Update {
                    mode: Some(mode),
                    ..Update::default()
                };
                mount.tree.update(&file.node, &update)?;
                self.model.edit(id).mode = mode;
                return Ok(());
            }
            (1 | 2, Some(mut value)) if name == "user.a" && mount.tree.volume().has_streams() => {
                let at = self.size(30_000);
                let cut = action == 1;
                let write = || {
                    mount
                        .tree
                        .write_stream(&file.node, b"a", (at, &data), cut, now())
                };
                mount.with_room(write)?;
                overwrite(&mut value, at, &data);
                value.truncate(if cut { (at + len) as usize } else { usize::MAX });
                Some(value)
            }
            (3..6, Some(_)) => mount.set_xattr(&file, name, None).map(|()| None)?,
            _ => mount
                .set_xattr(&file, name, Some(&data))
                .map(|()| Some(data))?,
        };
        let xattrs = &mut self.model.edit(id).xattrs;
        xattrs.remove(name);
        xattrs.extend(value.map(|value| (name.into(), value)));
        Ok(())
    }

    fn hold(&mut self, mount: &Mount) -> Result {
        self.last = "open or close".into();
        if self.rng.usize(..3) < self.held.len() {
            mount.close(self.held.remove(0).1);
        } else if self.rng.bool() {
            let file = mount.create_unnamed(&mount.open("")?, Kind::Regular, b"")?;
            let id = self.add(mount, &file, "")?;
            self.linkable.push(id);
            self.held.push((id, file));
        } else {
            let held = self.pick_file(mount, |_| true)?;
            self.held.extend(held);
        }
        Ok(())
    }

    fn write_out(&mut self, mount: &Mount) -> Result<Synced> {
        let (id, file) = self.pick_file(mount, |_| true)?.unwrap();
        let action = self.rng.u32(..28);
        self.last = format!("write-out action {action} on {id}");
        match action {
            0..8 => return mount.fsync(&file, false).map(|()| Synced::File(id)),
            8..10 => return mount.sync().map(|()| Synced::All),
            10..18 => mount.start_writeback(&file)?,
            18..24 if mount.tree.is_running_out() => mount.sync()?,
            18..21 => mount.tree.commit()?,
            21..24 => mount.tree.close().map(drop)?,
            24 => {
                let volume = mount.tree.volume();
                let first = Block(self.rng.u32(..2000));
                volume.trim(first, first.plus(100u32), 1)?;
            }
            _ => mount.shrink()?,
        }
        Ok(Synced::Nothing)
    }

    fn bind(&mut self, path: &str, id: Option<Id>) {
        let (directory, name) = path.rsplit_once('/').unwrap();
        let names = &mut self.model.edit(self.model.find(directory).unwrap()).names;
        names.remove(name);
        names.extend(id.map(|id| (name.into(), id)));
    }

    fn pick(&mut self, wanted: impl Fn(&str, &Object) -> bool) -> Option<(String, Id)> {
        let mut paths = self.model.paths();
        paths.retain(|(path, id)| wanted(path, &self.model.objects[id]));
        self.rng.choice(paths)
    }

    /// A named file, or now and then one that is held open.
    fn pick_file(
        &mut self,
        mount: &Mount,
        wanted: impl Fn(Kind) -> bool,
    ) -> Result<Option<(Id, File)>> {
        let held = self.rng.choice(&self.held).cloned();
        if let Some(held) = held.filter(|held| wanted(held.1.kind) && self.rng.u32(..4) == 0) {
            return Ok(Some(held));
        }
        let named = self.pick(|_, object| wanted(object.kind));
        named
            .map(|(path, id)| Ok((id, mount.open(&path)?)))
            .transpose()
    }

    /// A name that is free. Half are in the root, so that it spans several chunks.
    fn new_path(&mut self) -> String {
        let in_root = self.rng.bool();
        let is_parent =
            |path: &str, it: &Object| it.kind == Kind::Directory && (path.is_empty() || !in_root);
        let (directory, _) = self.pick(is_parent).unwrap();
        let filler = match self.rng.u32(..4) {
            0 => "ж".repeat(self.rng.usize(..110)),
            1 => String::new(),
            _ => "n".repeat(self.rng.usize(..240)),
        };
        format!("{directory}/{:012x}{filler}", self.rng.u64(..1 << 48))
    }

    /// Up to `most`, with small values as likely as large ones.
    fn size(&mut self, most: u64) -> u64 {
        let limit = most >> [0, 0, 2, 4, 6, 8][self.rng.usize(..6)];
        self.rng.u64(..=limit)
    }

    fn bytes(&mut self, len: u64) -> Vec<u8> {
        let mut bytes = vec![0; len as usize];
        self.rng.fill(&mut bytes);
        bytes
    }
}

fn overwrite(content: &mut Vec<u8>, at: u64, data: &[u8]) {
    let range = at as usize..at as usize + data.len();
    content.resize(content.len().max(range.end), 0);
    content[range].copy_from_slice(data);
}
