// SPDX-License-Identifier: GPL-2.0

//! A tree of files in plain collections: what a volume should hold, or what it does.

use super::{File, Mount};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use udf_core::common::stat::Kind;
use udf_core::format::error::Result;

/// A file's identity: its unique ID.
pub type Id = u32;

/// One file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Object {
    /// The type.
    pub kind: Kind,
    /// The permission bits.
    pub mode: u16,
    /// The bytes of a regular file, or the target of a link.
    pub content: Vec<u8>,
    /// What a directory holds.
    pub names: BTreeMap<String, Id>,
    /// The extended attributes.
    pub xattrs: BTreeMap<String, Vec<u8>>,
}

/// All the files. A copy is cheap, and shares those that do not change.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Model {
    /// The root directory.
    pub root: Id,
    /// Each file, named or open.
    pub objects: BTreeMap<Id, Rc<Object>>,
}

impl Object {
    /// Reads `file`, less its names.
    pub fn read(mount: &Mount, file: &File) -> Result<(Id, Self)> {
        let stat = mount.stat(file)?;
        let object = Self {
            kind: stat.kind,
            mode: stat.mode,
            content: match stat.kind {
                Kind::Regular => mount.read(file, 0, stat.size)?,
                Kind::Symlink => mount.tree.read_link(&file.node)?.to_vec(),
                _ => Vec::new(),
            },
            names: BTreeMap::new(),
            xattrs: mount.xattrs(file)?,
        };
        Ok((stat.generation, object))
    }
}

impl Model {
    /// Reads every file that has a name. A directory may have two.
    pub fn read(mount: &Mount) -> Result<Self> {
        let root = mount.open("")?;
        let mut model = Self {
            root: mount.stat(&root)?.generation,
            ..Self::default()
        };
        let mut seen = BTreeSet::from([root.node.address()]);
        let mut unread = vec![root];
        while let Some(file) = unread.pop() {
            let (id, mut object) = Object::read(mount, &file)?;
            if file.kind == Kind::Directory {
                for (name, at) in mount.list(&file)? {
                    let member = mount.inode(at)?;
                    let twin = object.names.insert(name, mount.stat(&member)?.generation);
                    assert_eq!(twin, None, "a name is listed twice");
                    unread.extend(seen.insert(at).then_some(member));
                }
            }
            let twin = model.objects.insert(id, Rc::new(object));
            assert!(twin.is_none(), "two files have the unique ID {id}");
        }
        Ok(model)
    }

    /// Every path with its file, parents first.
    pub fn paths(&self) -> Vec<(String, Id)> {
        let mut paths = vec![(String::new(), self.root)];
        let mut next = 0;
        while let Some((path, id)) = paths.get(next).cloned() {
            let names = self.objects[&id].names.iter();
            paths.extend(names.map(|(name, &id)| (format!("{path}/{name}"), id)));
            next += 1;
        }
        paths
    }

    /// The file at `path`.
    pub fn find(&self, path: &str) -> Option<Id> {
        let mut names = path.split('/').filter(|name| !name.is_empty());
        names.try_fold(self.root, |id, name| {
            self.objects[&id].names.get(name).copied()
        })
    }

    /// The file `id`, for a change.
    pub fn edit(&mut self, id: Id) -> &mut Object {
        Rc::make_mut(self.objects.get_mut(&id).unwrap())
    }

    /// How many names lead to `id`.
    pub fn name_count(&self, id: Id) -> usize {
        let all = self.objects.values().flat_map(|it| it.names.values());
        all.filter(|&&named| named == id).count()
    }

    /// Panics unless `mount` holds exactly the named files, with the right link counts.
    pub fn assert_matches(&self, mount: &Mount) {
        let found = Self::read(mount).unwrap();
        for (path, id) in self.paths() {
            let theirs = &found.objects[&id];
            let ours = &self.objects[&id];
            assert_eq!(theirs.names, ours.names, "{path}");
            assert_eq!((theirs.kind, theirs.mode), (ours.kind, ours.mode), "{path}");
            assert_eq!(theirs.content.len(), ours.content.len(), "size of {path}");
            let mut pairs = theirs.content.iter().zip(&ours.content);
            assert_eq!(pairs.position(|(a, b)| a != b), None, "byte of {path}");
            assert!(theirs.xattrs == ours.xattrs, "attributes of {path}");

            let is_directory = |id: &&Id| self.objects[id].kind == Kind::Directory;
            let links = match ours.kind {
                Kind::Directory => 2 + ours.names.values().filter(is_directory).count(),
                _ => self.name_count(id),
            };
            let file = mount.open(&path).unwrap();
            assert_eq!(file.node.links() as usize, links, "links of {path}");
        }
    }
}
