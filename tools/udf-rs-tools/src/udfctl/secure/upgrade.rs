// SPDX-License-Identifier: GPL-2.0

//! `udfctl upgrade`

use crate::common::cli::report;
use crate::common::device::{self, Access};
use crate::common::growing::Growing;
use crate::common::text::escape_path;
use crate::reader::secure::{options_for, unlock_partition};
use crate::secure::keys::{Cost, KeySource, Lent};
use crate::secure::offline::{entries, is_directory, Administrator, Entry, Lender};
use crate::secure::package::{self, preview};
use crate::secure::partition::Partition;
use crate::secure::rekey::{self, FileKey, Folder, Goal, Member, Shape};
use anyhow::{ensure, Context, Result};
use clap::{Args, ValueHint};
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{stdout, BufReader, Write};
use std::path::PathBuf;
use udf_core::common::stat::Kind;
use udf_core::env::Device;
use udf_core::format::error::Error;
use udf_core::format::secure::KeyId;
use udf_core::secure::control::{self, request};
use udf_core::secure::{check_name, rescue, set_policy, verify, Policy, Seal};
use udf_core::tree::{Protection, Tree};

/// Bring a Secure UDF volume or package of version 0.1.0 to the present format
///
/// Each protected folder that the passphrase opens is checked and gets a key of its own, under
/// which its files are encrypted again in place. From then on it vouches for its names. An
/// encrypted partition gets key slots. The same passphrase opens them afterwards, and version
/// 0.1.0 cannot. If it is cut off, or there are several passphrases, run it again.
#[derive(Args)]
pub struct Upgrade {
    /// An image file or a block device that is not mounted, or a package
    #[arg(value_hint = ValueHint::FilePath)]
    path: PathBuf,
    #[command(flatten)]
    source: KeySource,
}

impl Upgrade {
    pub fn run(&self) -> Result<()> {
        let name = || escape_path(&self.path);
        let source = self.source.or_asked();
        let file = File::open(&self.path).with_context(name)?;
        if preview(&mut BufReader::new(file)).is_ok() {
            package::upgrade(&self.path, &source).with_context(name)?;
        } else {
            let file = device::open(&self.path, Access::Exclusive)?;
            let open = || Ok(Box::new(Growing::new(file.try_clone()?, 0)?) as Device);
            upgrade_volume(&open, &source).with_context(name)?;
        }
        Ok(writeln!(stdout(), "{}: it has the present format", name())?)
    }
}

/// Upgrades the volume on the device that `open` opens.
pub fn upgrade_volume(open: &dyn Fn() -> Result<Device>, source: &KeySource) -> Result<()> {
    let device = open()?;
    let options = options_for(&*device, None).context("it is not of Secure UDF")?;
    let mut partition = Partition::find(&*device, None);
    if let Some(partition) = partition.as_mut().filter(|it| it.is_old()) {
        partition.upgrade(source)?;
    }
    let _key = unlock_partition(&*device, None, source)?;
    let mut left = 0;
    crate::drive::change(open()?, &options, |tree| {
        ensure!(
            !tree.is_write_once(),
            "a write-once medium keeps its old states: copy the files to a new one"
        );
        left = upgrade_folders(tree, source)?;
        Ok(())
    })?;
    ensure!(
        left == 0,
        "folders and files that keep the old format: {left}"
    );
    Ok(())
}

struct Offline<'a> {
    tree: &'a Tree,
    entries: &'a [Entry],
}

impl Folder for Offline<'_> {
    type Handle = usize;

    fn set(&self, &index: &usize, policy: &Policy) -> Result<KeyId> {
        let tree = self.tree;
        let entry = &self.entries[index];
        let set = || {
            let node = tree.open(entry.at)?;
            let parent = tree.open(self.entries[entry.parent.unwrap_or(index)].at)?;
            let source = |offset, buffer: &mut [u8]| tree.read(&node, offset, buffer);
            set_policy(tree, (&parent, &node), &Administrator, policy, &source)?;
            rescue::policy(tree, &node)
        };
        Ok(set().with_context(|| entry.path.clone())?.key)
    }

    fn fail(&self, error: anyhow::Error) {
        report("udfctl", &error);
    }
}

impl Offline<'_> {
    fn key(&self, index: usize) -> Result<Option<FileKey>> {
        let node = self.tree.open(self.entries[index].at)?;
        if node.protection() == Protection::None {
            return Ok(None);
        }
        match control::get(self.tree, &node, &Administrator, request::KEYS.as_bytes()) {
            Err(Error::NoAttribute) => Ok(None),
            answer => Ok(Some(FileKey::parse(&answer?))),
        }
    }

    /// The file of `index` for a folder in which its directory is `parent`. Nothing is sealed
    /// anew that its old seal does not vouch for.
    fn member(
        &self,
        index: usize,
        parent: Option<usize>,
        lender: &Lender,
    ) -> Result<Member<usize>> {
        let tree = self.tree;
        let entry = &self.entries[index];
        let node = tree.open(entry.at)?;
        let mut policy = Policy::default();
        if node.protection() != Protection::None {
            if let Some(users) = lender.lend_for(tree, &node)? {
                let id = users
                    .first()
                    .context("the volume has no slot for its key")?;
                anyhow::bail!("it needs key {id}");
            }
            verify(tree, &node)?;
            policy = rescue::policy(tree, &node)?;
        }
        if let Some(above) = entry.parent {
            check_name(
                tree,
                &tree.open(self.entries[above].at)?,
                &entry.name,
                Some(&node),
            )?;
        }
        Ok(Member {
            handle: index,
            file: tree.inode_number(entry.at),
            parent,
            shape: match tree.stat(&node)?.kind {
                _ if is_directory(&node) => Shape::Directory,
                Kind::Regular => Shape::File,
                _ => Shape::Special,
            },
            policy,
            key: self.key(index)?,
        })
    }

    /// The entries that must share a key: each folder with all in it, and those with a common file.
    fn groups(&self, keys: &[Option<FileKey>]) -> Vec<Vec<usize>> {
        let mut tops: Vec<Option<usize>> = Vec::new();
        let mut first_names = HashMap::new();
        for (index, entry) in self.entries.iter().enumerate() {
            let above = entry.parent.and_then(|parent| tops[parent]);
            let top = above.or(keys[index].as_ref().map(|_| index));
            tops.push(top);
            if top.is_some() {
                let other = tops[*first_names.entry(entry.at).or_insert(index)];
                if other != top {
                    tops.iter_mut()
                        .filter(|it| **it == top)
                        .for_each(|it| *it = other);
                }
            }
        }
        let mut groups = BTreeMap::<usize, Vec<usize>>::new();
        for (index, top) in tops.into_iter().enumerate() {
            top.into_iter()
                .for_each(|top| groups.entry(top).or_default().push(index));
        }
        groups.into_values().collect()
    }
}

/// Returns how many folders are left, which are reported.
fn upgrade_folders(tree: &Tree, source: &KeySource) -> Result<u64> {
    let entries = &entries(tree)?;
    let offline = Offline { tree, entries };
    let key = |index: usize| {
        offline
            .key(index)
            .with_context(|| entries[index].path.clone())
    };
    let keys = (0..entries.len()).map(key).collect::<Result<Vec<_>>>();
    let keys = keys.context("run fsck.udf_rs first")?;
    let lender = Lender::new(source);
    let mut user: Option<Lent> = None;
    let mut left = 0;
    for group in offline.groups(&keys) {
        let own = || group.iter().filter_map(|&index| keys[index].as_ref());
        if !own().any(|key| key.is_old() || key.has(Seal::IN_OLD_FOLDER)) {
            continue;
        }
        let mut upgrade = || {
            let member = |&index: &usize| {
                let parent = entries[index]
                    .parent
                    .and_then(|it| group.binary_search(&it).ok());
                offline
                    .member(index, parent, &lender)
                    .with_context(|| entries[index].path.clone())
            };
            let members = group.iter().map(member).collect::<Result<Vec<_>>>()?;
            let goal = match (own().find(|key| !key.is_old()), &user) {
                (Some(begun), _) => Goal::Known(begun.status.key),
                (None, Some(user)) => Goal::New(user.0.id),
                (None, None) => Goal::New(user.insert(source.renew(Cost::LEAST)?.lend()).0.id),
            };
            let applied = rekey::apply(&offline, &members, goal, &|policy| policy);
            applied.with_context(|| entries[group[0]].path.clone())
        };
        if let Err(error) = upgrade() {
            report("udfctl", &error);
            left += 1;
        }
    }
    if left == 0 && tree.key_table()?.copies == 0 {
        tree.update_key_table(&mut |_| Ok(()))?;
    }
    if left == 0 && !tree.key_table()?.slots().is_empty() {
        // It holds what the old keys have encrypted, and any plaintext that 0.1.0 left behind.
        tree.note_unclean()?;
        tree.clean_free_space()?;
    }
    Ok(left)
}
