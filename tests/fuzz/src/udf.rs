// SPDX-License-Identifier: GPL-2.0

//! Operations on a mounted UDF volume. They keep the rules that the VFS enforces, and may all fail.

use crate::oracle::{self, succeeds, MOST_FILES, MOST_NAMES};
use crate::KEY;
use fastrand::Rng;
use std::collections::BTreeSet;
use udf_core::common::stat::Kind;
use udf_core::env::now;
use udf_core::format::address::Block;
use udf_core::format::error::Result;
use udf_core::format::secure::Algorithm::{Aes256Xts, Des, HmacSha256};
use udf_core::format::time::Time;
use udf_core::secure::{self, log::action};
use udf_core::tree::{Protection, Update};
use udf_host_tests::secure::{key_of, logged, policy, sample_acl, User};
use udf_host_tests::writing::{File, Mount};

const XATTRS: [&str; 4] = ["user.a", "user.é/", "trusted.t", "security.s"];
const QUERIES: [&str; 6] = [
    "policy",
    "log",
    "export/0/",
    "export/0/a",
    "stream/0/*UDF_AccessLog",
    "stream/0/*UDF_UserID",
];

pub struct Udf {
    pub mount: Mount,
    /// One path to each file, parents first. It is empty after a change of names.
    paths: Vec<String>,
}

/// A size or an offset, with small ones as likely as large ones.
fn amount(rng: &mut Rng, bits: u32) -> u64 {
    let bits = rng.u32(..=bits);
    rng.u64(..=1 << bits)
}

fn is_within(inner: &str, outer: &str) -> bool {
    inner
        .strip_prefix(outer)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Udf {
    pub fn new(mount: Mount) -> Self {
        Self {
            mount,
            paths: Vec::new(),
        }
    }

    fn paths(&mut self) -> Vec<String> {
        if !self.paths.is_empty() {
            return self.paths.clone();
        }
        let tree = &self.mount.tree;
        let mut seen = BTreeSet::from([tree.inode_number(tree.volume().root())]);
        let mut unread = vec![String::new()];
        self.paths.push(String::new());
        while let Some(path) = unread.pop() {
            let Some(directory) = self
                .mount
                .open(&path)
                .ok()
                .filter(|it| it.kind == Kind::Directory)
            else {
                continue;
            };
            let most = MOST_FILES.min(self.paths.len() + MOST_NAMES);
            succeeds(tree.list(&directory.node, 0, &mut |listed| {
                oracle::listed(&listed, 0);
                let has_room = self.paths.len() < most;
                if has_room && seen.insert(listed.inode) {
                    let path = format!("{path}/{}", String::from_utf8_lossy(listed.name));
                    unread.extend(listed.kind.map(|_| path.clone()));
                    self.paths.push(path);
                }
                has_room
            }));
        }
        self.paths.clone()
    }

    /// The first file from number `index` on that can be opened and is `wanted`.
    fn pick(&mut self, index: u32, wanted: fn(Kind) -> bool) -> Option<(String, File)> {
        let mut paths = self.paths();
        let first = index as usize % paths.len();
        paths.rotate_left(first);
        paths.into_iter().find_map(|path| {
            let file = self.mount.open(&path).ok()?;
            wanted(file.kind).then_some((path, file))
        })
    }

    /// Returns how many files could be read. `position` is where a caller of `lseek` starts a listing.
    pub fn walk(&mut self, position: u64) -> usize {
        let paths = self.paths();
        let tree = &self.mount.tree;
        let capacity = tree.capacity();
        assert!(capacity.available <= capacity.free, "{capacity:?}");
        succeeds(tree.volume().generations());
        paths
            .iter()
            .filter(|path| succeeds(self.read(path, position)))
            .count()
    }

    fn read(&self, path: &str, position: u64) -> Result {
        let mount = &self.mount;
        let tree = &self.mount.tree;
        let file = mount.open(path)?;
        let node = &file.node;
        let stat = mount.stat(&file)?;
        oracle::stat(&stat);
        if node.protection() != Protection::None {
            succeeds(secure::acl(tree, node, file.kind == Kind::Directory));
            succeeds(secure::mode(tree, node));
            succeeds(secure::check_delete(tree, node, &User(7)));
            succeeds(secure::check_stream(tree, node, &User(7), b"a", 1));
            succeeds(secure::record(tree, node, &User(7), action::READ, b""));
            QUERIES
                .iter()
                .for_each(|query| _ = succeeds(mount.query(path, query)));
        }
        if tree.may_have_xattrs(node) {
            succeeds(mount.xattrs(&file));
            succeeds(tree.read_stream(node, b"a", position, &mut [0; 600]));
        }
        match file.kind {
            Kind::Regular => {
                oracle::mappings(stat.size, |offset| tree.map(node, offset))?;
                tree.prefetch(node, 0, 1 << 16);
                mount.read(&file, 0, 5000)?;
                mount.read(&file, stat.size.saturating_sub(1), 1).map(drop)
            }
            Kind::Directory => {
                succeeds(tree.lookup(node, b"missing"));
                succeeds(tree.list(node, position, &mut |listed| {
                    oracle::listed(&listed, position);
                    false
                }));
                tree.parent(node).map(drop)
            }
            Kind::Symlink => tree.read_link(node).map(|it| oracle::link_target(&it)),
            _ => Ok(()),
        }
    }

    /// Changes each file in every way, and then moves and deletes it.
    pub fn disturb(&mut self) -> Result {
        let paths = self.paths();
        let mount = &self.mount;
        self.paths.clear();
        for path in &paths {
            let Ok(file) = mount.open(path) else { continue };
            if file.kind == Kind::Regular {
                succeeds(mount.write_all(&file, 700, &[1; 3000]));
                succeeds(mount.punch(&file, 0..4096));
                succeeds(mount.truncate(&file, 5000));
            }
            succeeds(mount.set_xattr(&file, "user.a", Some(&[2; 600])));
            succeeds(mount.set_xattr(&file, "trusted.t", Some(&[3; 90])));
            succeeds(match file.kind {
                Kind::Directory => mount.put(&format!("{path}/new"), b"new"),
                _ => mount.link(&file, &format!("{path}2")),
            });
        }
        succeeds(mount.sync());
        for (index, path) in paths.iter().enumerate().skip(1).rev() {
            let moved = format!("/moved{index}");
            succeeds(
                self.rename(path, &moved, false)
                    .and_then(|()| mount.remove(&moved)),
            );
        }
        mount.sync()
    }

    pub fn content(&mut self, index: u32, rng: &mut Rng) -> Result {
        let Some((_, file)) = self.pick(index, |kind| kind == Kind::Regular) else {
            return Ok(());
        };
        // A cipher or a MAC works through a hole.
        let far = if file.node.is_encoded() { 17 } else { 45 };
        let starts = [
            amount(rng, 14),
            amount(rng, far),
            file.size(),
            rng.u64(..=file.size()),
        ];
        let start = rng.choice(starts).unwrap();
        let mount = &self.mount;
        match rng.u32(..8) {
            0..3 => mount.write_all(&file, start, &vec![4; 1 + amount(rng, 15) as usize]),
            3 => (0..amount(rng, 8)).try_for_each(|step| {
                mount.write_all(&file, start + 2 * step * mount.block_len(), b"x")
            }),
            4 | 5 => mount.truncate(&file, start),
            6 => mount.fallocate(&file, start..start + 1 + amount(rng, 23), rng.bool()),
            _ => mount.punch(&file, start..start + 1 + amount(rng, 23)),
        }
    }

    pub fn names(&mut self, index: u32, rng: &mut Rng) -> Result {
        let (Some((path, file)), Some((parent, directory))) = (
            self.pick(index, |_| true),
            self.pick(rng.u32(..), |kind| kind == Kind::Directory),
        ) else {
            return Ok(());
        };
        let other = rng.choice(std::mem::take(&mut self.paths)).unwrap();
        let filler = rng
            .choice(["n", "é", "ж", "😀"])
            .unwrap()
            .repeat(amount(rng, 7) as usize);
        let new = format!("{parent}/{}{filler}", rng.u8(..));
        let mount = &self.mount;
        let kinds = [
            Kind::Regular,
            Kind::Directory,
            Kind::Symlink,
            Kind::CharacterDevice,
            Kind::Socket,
        ];
        match rng.u32(..10) {
            0 | 1 => mount
                .create(&new, rng.choice(kinds).unwrap(), new.as_bytes())
                .map(drop),
            2 => {
                (0..amount(rng, 8)).try_for_each(|number| mount.put(&format!("{new}{number}"), b""))
            }
            3 if file.kind != Kind::Directory => mount.link(&file, &new),
            4 => mount
                .create_unnamed(&directory, Kind::Regular, b"")
                .map(|it| mount.close(it)),
            5 => self.rename(&path, &new, false),
            6 | 7 => self.rename(&path, &other, rng.bool()),
            _ if path.is_empty() => Ok(()),
            _ => {
                drop((file, directory));
                mount.remove(&path)
            }
        }
    }

    fn rename(&self, from: &str, to: &str, exchange: bool) -> Result {
        let mount = &self.mount;
        let ancestors = |path: &str| {
            let ends = path.match_indices('/').map(|(end, _)| end);
            ends.map(|end| Ok(mount.open(&path[..end])?.node.address()))
                .collect::<Result<Vec<_>>>()
        };
        let is_directory = |file: &File| file.kind == Kind::Directory;
        let file = mount.open(from)?;
        let above_to = ancestors(to)?;
        let mut allowed = !is_within(from, to)
            && !is_within(to, from)
            && !above_to.contains(&file.node.address());
        match mount.open(to) {
            Ok(displaced) => {
                allowed &= displaced.node.address() != file.node.address()
                    && !ancestors(from)?.contains(&displaced.node.address())
                    && (exchange || is_directory(&displaced) == is_directory(&file));
            }
            Err(_) => allowed &= !exchange,
        }
        drop(file);
        if allowed {
            mount.rename(from, to, exchange)
        } else {
            Ok(())
        }
    }

    pub fn attributes(&mut self, index: u32, rng: &mut Rng) -> Result {
        let Some((_, file)) = self.pick(index, |_| true) else {
            return Ok(());
        };
        let mount = &self.mount;
        let name = rng.choice(XATTRS).unwrap();
        let value = vec![5; amount(rng, 16) as usize];
        match rng.u32(..8) {
            0 | 1 => mount.set_xattr(&file, name, None),
            2 => {
                let write = (amount(rng, 16), &value[..]);
                mount
                    .tree
                    .write_stream(&file.node, b"a", write, rng.bool(), now())
            }
            3 => {
                let time = Some(Time {
                    seconds: rng.i64(..) >> rng.u32(..40),
                    nanos: 0,
                });
                let update = Update {
                    mode: Some(rng.u16(..0o10000)),
                    uid: Some(rng.u32(..)),
                    gid: None,
                    accessed: time,
                    modified: time,
                    changed: Some(now()),
                };
                mount.tree.update(&file.node, &update)
            }
            _ => mount.set_xattr(&file, name, Some(&value)),
        }
    }

    pub fn security(&mut self, index: u32, rng: &mut Rng) -> Result {
        let Some((path, file)) = self.pick(index, |kind| {
            matches!(kind, Kind::Regular | Kind::Directory)
        }) else {
            return Ok(());
        };
        let mount = &self.mount;
        let tree = &self.mount.tree;
        let node = &file.node;
        match rng.u32(..10) {
            // Converting reads all of the file, holes too.
            0..3 if file.size() < 1 << 18 => {
                let cipher = rng.choice([None, Some(Aes256Xts)]).unwrap();
                let mac = rng.choice([None, Some(HmacSha256), Some(Des)]).unwrap();
                let plain = policy(cipher, mac, &key_of(KEY));
                let logged = logged(plain, amount(rng, 12));
                mount.protect(&path, if rng.bool() { &logged } else { &plain })
            }
            3 | 4 => {
                let acl = rng.bool().then(sample_acl);
                let is_default = file.kind == Kind::Directory && rng.bool();
                secure::set_acl(tree, node, acl.as_deref(), (!is_default).then_some(0o640))
            }
            5 => {
                let rule = [1 << rng.u32(..6), rng.u32(..32), 1, 7]
                    .map(u32::to_le_bytes)
                    .concat();
                mount.command(
                    &path,
                    "rule",
                    &[&rule[..], &b"a"[..rng.usize(..2)]].concat(),
                )
            }
            6 => mount.command(
                &path,
                rng.choice(["imported", "discard", "license"]).unwrap(),
                b"",
            ),
            7 => {
                let root = mount.open("")?;
                secure::check_name(tree, node, b"a", Some(&root.node))
                    .and(secure::check_move(tree, &root.node, node))
            }
            _ => (0..amount(rng, 5)).try_for_each(|user| {
                secure::record(tree, node, &User(user as u32), action::WRITE, b"a")
            }),
        }
    }

    pub fn settle(&mut self, index: u32, rng: &mut Rng) -> Result {
        let Some((_, file)) = self.pick(index, |_| true) else {
            return Ok(());
        };
        let mount = &self.mount;
        let tree = &self.mount.tree;
        match rng.u32(..12) {
            0 | 1 => mount.fsync(&file, rng.bool()),
            2 => tree.commit_if_due(),
            3 => mount.sync().and_then(|()| tree.close()).map(drop),
            4 => mount.shrink(),
            5 => tree.set_label(&"ж".repeat(amount(rng, 6) as usize)),
            6 => tree
                .volume()
                .trim(Block(0), Block(rng.u32(..)), 1)
                .map(drop),
            7 => mount.sync().and_then(|()| tree.end_session()),
            8 => {
                mount.sync().and_then(|()| tree.stop_writing())?;
                mount.start_writing()
            }
            9 => {
                let near = tree.inode_number(file.node.address()) + rng.u64(..3);
                tree.open_handle(tree.address(near)?)
                    .and_then(|node| tree.stat(&node))
                    .map(drop)
            }
            _ => mount.sync(),
        }
    }
}
